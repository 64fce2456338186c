"""From `WarrantyData` to each unit's follow-up, claims and usage rate."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from warrantyglm.data.dataset import WarrantyData
from warrantyglm.data.warranty import Warranty
from warrantyglm.errors import DataError, DataWarning, warn
from warrantyglm.numerics.arrays import FloatArray, sum_by
from warrantyglm.tables.delay import ReportingDelay
from warrantyglm.usage.cautions import check_delay, rate_cautions, unstated_limits
from warrantyglm.usage.clock import AgeClock
from warrantyglm.usage.covariates import Covariates
from warrantyglm.usage.histories import Histories
from warrantyglm.usage.odometers import OdometerAudit, judge_readings
from warrantyglm.usage.outside import add_survey, column_rates, disagreement, survey_rates

_WINDOW = ["sale", "entry", "end"]
_DELAY_POINTS = 32


@dataclass(frozen=True, eq=False)
class Sample:
    """The data as the model sees them. Ages are in `clock.unit`s."""

    histories: Histories
    # Row for row with `histories`: `sale` (a tick), `waited` (the age at `as_of`), and `cover`
    # (the age at which cover or observation ends, were there no usage limit).
    calendar: pd.DataFrame
    claims: pd.DataFrame  # `history` (its row there), `age`, `claims`, `usage` and `cost`
    delay: tuple[FloatArray, FloatArray]  # a few reporting delays, and their probabilities
    covariates: Covariates
    clock: AgeClock
    warranty: Warranty
    as_of: int
    as_of_text: str
    last_share: float
    audit: OdometerAudit
    notes: tuple[str, ...]

    @property
    def usage_limit(self) -> float:
        """U₀."""
        return self.clock.limits(self.warranty)[1]

    @property
    def oldest(self) -> float:
        """The greatest age that any unit has reached under observation."""
        return float(self.stops(slice(None), 0.0).max())

    def stops(self, rows: Any, delay: float) -> FloatArray:
        """The last age at which a claim with this reporting delay would be in the data."""
        waited, cover = (self.calendar[name].to_numpy()[rows] for name in ("waited", "cover"))
        return _stops(self.histories.start[rows], cover, waited, delay)

    def at_risk(self, ages: FloatArray) -> FloatArray:
        """Y(t) of eq. 28: the units observed at each age, times the share of claims reported."""

        def below(ends: FloatArray) -> FloatArray:
            order = np.argsort(ends)
            counts = np.append(0, np.cumsum(self.histories.units[order]))
            return counts[np.searchsorted(ends[order], ages)]

        left = sum(p * below(self.stops(slice(None), r)) for r, p in zip(*self.delay, strict=True))
        return below(self.histories.start) - left


def read_sample(
    data: WarrantyData,
    *,
    formula: str | None,
    known_rates: str | None,
    survey: ArrayLike | None,
    delay: ReportingDelay | None,
    plausible_rates: tuple[float, float] | None,
) -> Sample:
    """Clean the odometers and pool the units."""
    _check_data(data, known_rates)
    clock = AgeClock(data.axis)
    age_limit, usage_limit = clock.limits(data.warranty)
    by = list(dict.fromkeys([*Covariates.columns(formula, data), *filter(None, [known_rates])]))
    loaded = data.claims(by)
    claims = _claims(data, loaded.drop(columns=by), clock, plausible_rates)
    counted = claims[claims["claims"] > 0]
    history, _ = pd.factorize(counted["unit"])
    claimants = loaded.loc[counted.drop_duplicates("unit").index, by + _WINDOW].assign(units=1.0)
    size = len(claimants)
    rows = pd.concat([claimants, _claim_free(data.cohorts(by), claimants)], ignore_index=True)
    rate, notes = column_rates(rows, known_rates, data, plausible_rates)
    good = counted["reason"] == "kept"
    read = (counted["usage"] / counted["years"]).where(good).groupby(history).last()
    notes += disagreement(rate[:size], read.to_numpy(float), known_rates)
    rate[:size] = np.where(np.isnan(rate[:size]), read.to_numpy(float), rate[:size])
    # Rounded dates make a claim's own reading seem at most this much early or late.
    beyond = rate[history] * counted["earliest"] > usage_limit
    claims.loc[beyond.index[beyond], "reason"] = "rate would end cover before this claim"
    capped = beyond.groupby(history).any().to_numpy()
    last_age = counted["years"].groupby(history).max().to_numpy()
    rate[:size] = np.where(capped, usage_limit / last_age, rate[:size])
    if survey is not None:
        found, doubts = survey_rates(survey, plausible_rates)
        rows, rate = add_survey(rows, rate, size, found)
        notes += doubts

    calendar, start = _calendar(rows, data, clock, age_limit)
    lags = _delay_points(delay, data, clock)
    ends = calendar["cover"].to_numpy(), calendar["waited"].to_numpy()
    stop = np.sum([p * _stops(start, *ends, r) for r, p in zip(*lags, strict=True)], axis=0)
    count = counted["claims"].to_numpy(float)
    units, totals = rows["units"].to_numpy(float), sum_by(history, count, len(rows))
    covariates, x = Covariates.learn(formula, rows, units, totals)
    histories = Histories(
        units,
        start,
        stop,
        x,
        np.log(rate),
        totals.astype(int),
        sum_by(history, count * counted["years"], len(rows)),
        sum_by(history, count * counted["log_years"], len(rows)),
        np.append(last_age, np.zeros(len(rows) - size)),
    )
    kept = pd.DataFrame(
        {
            "history": history,
            "age": counted["years"].to_numpy(),
            "claims": count,
            "usage": np.where(good, counted["usage"], rate[history] * counted["years"]),
            "cost": counted["cost"].to_numpy(float, na_value=np.nan)
            if "cost" in counted
            else np.nan,
        }
    )
    if delay is not None:
        check_delay(data, kept, histories)
    known = np.isfinite(rate)
    facts = {
        "units with claims": f"{size:,}, of which {known[:size].sum():,} have a usage rate",
        "units without": f"{units[size:].sum():,.0f}, of which "
        f"{units[size:] @ known[size:]:,.0f} have a usage rate",
    }
    audit = OdometerAudit.of(data, claims, facts)
    notes += rate_cautions(data, rate, size, audit) + unstated_limits(data, kept, histories)
    return Sample(
        histories,
        calendar,
        kept,
        lags,
        covariates,
        clock,
        data.warranty,
        int(data.axis.ticks(data.terms.as_of)),
        data.as_of_text,
        data.last_share,
        audit,
        (*data.notes, *(warn(note, DataWarning) for note in notes)),
    )


def _check_data(data: WarrantyData, known_rates: str | None) -> None:
    name = data.inputs.claims.name
    if not data.has_unit_ids:
        raise DataError(
            "The age-and-usage model follows single units, so both tables need unit ids. Name "
            'the columns with sales_columns= and claims_columns={"unit_id": HEADING}.'
        )
    if not data.has("usage") and known_rates is None:
        raise DataError(
            f'{name} has no odometer column. Name it with claims_columns={{"usage": HEADING}}, or '
            "give known_rates=, a column of the sales table that holds usage per year."
        )
    if not data.n_claims:
        raise DataError(f"{name} has no claims up to {data.as_of_text}; data.audit says why.")


def _claims(
    data: WarrantyData, claims: pd.DataFrame, clock: AgeClock, plausible: tuple[float, float] | None
) -> pd.DataFrame:
    """The claims in order of unit and age, each with the `reason` of its reading."""
    for name in ("usage", "odometer"):
        claims[name] = claims[name].to_numpy(float, na_value=np.nan) if name in claims else np.nan
    if len(odd := claims.loc[claims["claims"] % 1 != 0, "claims"]):
        raise DataError(
            f"{data.inputs.claims.where('claims')}: {odd.iloc[0]:g} is not a whole number."
        )
    sale, time = data.axis.ticks(claims["sale"]), data.axis.ticks(claims["time"])
    low, high = clock.age_after(sale, time - 1), clock.age_after(sale, time)
    if data.axis.kind == "month":
        cap = np.minimum(clock.limits(data.warranty)[0], _waited(data, clock, sale))
        high = np.minimum(high, cap)
        low = np.minimum(low, np.maximum(high - clock.tick / 4, 0))
    claims = claims.assign(
        ticks=time - sale,
        earliest=low,
        years=(low + high) / 2,
        log_years=(special.xlogy(high, high) - special.xlogy(low, low)) / (high - low) - 1,
    ).sort_values(["unit", "ticks", "usage"])
    return claims.assign(reason=judge_readings(claims, data.axis.kind, plausible))


def _claim_free(cohorts: pd.DataFrame, claimants: pd.DataFrame) -> pd.DataFrame:
    both = pd.concat([cohorts[claimants.columns], claimants.assign(units=-1.0)])
    keys = list(claimants.columns.drop("units"))
    left = both.groupby(keys, observed=True, dropna=False)["units"].sum().reset_index()
    return left[left["units"] > 0]


def _waited(data: WarrantyData, clock: AgeClock, sale: Any) -> FloatArray:
    waited = clock.age_after(sale, data.axis.ticks(data.terms.as_of) - 1 + data.last_share)
    return np.maximum(waited, data.last_share * clock.tick / 2)


def _calendar(
    rows: pd.DataFrame, data: WarrantyData, clock: AgeClock, age_limit: float
) -> tuple[pd.DataFrame, FloatArray]:
    """`Sample.calendar`, and the age at which each row's observation begins."""
    sale, entry = data.axis.ticks(rows["sale"]), data.axis.ticks(rows["entry"])
    last = np.minimum(rows["end"].to_numpy(float), data.last_covered(rows["sale"].to_numpy(float)))
    ends = np.isfinite(last)
    cover = np.where(ends, clock.age_after(sale, data.axis.ticks(np.where(ends, last, 0))), np.inf)
    if data.axis.kind == "month":
        cover = np.minimum(cover, age_limit)
    calendar = pd.DataFrame({"sale": sale, "waited": _waited(data, clock, sale), "cover": cover})
    return calendar, clock.age_after(sale, entry - 1)


def _stops(start: FloatArray, cover: FloatArray, waited: FloatArray, delay: float) -> FloatArray:
    return np.maximum(np.minimum(cover, waited - delay), start)


def _delay_points(
    delay: ReportingDelay | None, data: WarrantyData, clock: AgeClock
) -> tuple[FloatArray, FloatArray]:
    """The delay's distribution gathered into a few points, keeping its mean."""
    if delay is None:
        return np.zeros(1), np.ones(1)
    frame = delay.to_frame()
    frame = frame[frame["pmf"] > 0]
    # Equal steps in the square root of the tail keep long delays apart.
    tail = np.sqrt((1 - frame["cdf"] + frame["pmf"] / 2).clip(0))
    group = np.unique(np.floor(tail * _DELAY_POINTS), return_inverse=True)[1]
    chance = sum_by(group, frame["pmf"], 1)
    mean = sum_by(group, frame["pmf"] * frame["delay"], 1) / chance
    return mean * data.axis.resolution * clock.tick, chance / chance.sum()
