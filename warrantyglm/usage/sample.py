"""From `WarrantyData` to each unit's follow-up, claims and usage rate."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from warrantyglm.data.dataset import WarrantyData
from warrantyglm.data.warranty import MixedWarranty, Warranty
from warrantyglm.errors import DataError, DataWarning, ModelError, OptionError, warn
from warrantyglm.formula.design import Design, columns_used
from warrantyglm.numerics.arrays import FloatArray, IntArray, sum_by
from warrantyglm.survival.fleet import of_type
from warrantyglm.tables.cover import claims_column, one_cover_advice
from warrantyglm.tables.reporting_delay import ReportingDelay
from warrantyglm.usage.cautions import (
    check_delay,
    coarse_dates,
    rate_cautions,
    unequal_groups,
    unstated_limits,
)
from warrantyglm.usage.histories import Histories
from warrantyglm.usage.intensity import ALPHAS
from warrantyglm.usage.observed_ages import AgeClock, ObservedAges, Spans
from warrantyglm.usage.odometers import (
    TOO_RARE,
    OdometerAudit,
    add_survey,
    column_rates,
    disagreement,
    judge_readings,
    survey_rates,
)

_PARAMETERS = {"scale", "shape", "growth", "beta", "phi", "mu", "sigma", *ALPHAS}
_WINDOW = ["sale", "entry", "end"]
FEWEST_UNITS = 30  # with claims of a type, for it to have parameters of its own
_MOST_NAMED = 3
_REST = "(other)"


@dataclass(frozen=True, eq=False)
class Covariates:
    """A formula's columns, less the intercept, centred on the claims and scaled by the fleet.

    With that centre, a level without claims upsets only its own coefficient.
    """

    design: Design | None
    centre: FloatArray
    spread: FloatArray

    @staticmethod
    def columns(formula: str | None, data: WarrantyData) -> list[str]:
        """The columns of the sales table that `formula` reads."""
        if formula is None:
            return []
        if not isinstance(formula, str):
            raise OptionError(f'formula={formula!r} must be text, such as "C(plant) + power".')
        return columns_used(formula.split("~", 1)[-1], data.covariates)

    @classmethod
    def learn(
        cls, formula: str | None, rows: pd.DataFrame, units: FloatArray, claims: FloatArray
    ) -> tuple["Covariates", FloatArray]:
        """The covariates, and their standardised values on `rows`."""
        if formula is None:
            return cls(None, np.empty(0), np.empty(0)), np.empty((len(rows), 0))
        design = Design.learn(formula, rows)
        if design.names[:1] != ["Intercept"]:
            raise ModelError(f'"{formula}" must keep its intercept, which is the baseline.')
        if taken := _PARAMETERS.intersection(design.names):
            name = min(taken)
            raise ModelError(f'"{name}" names a parameter of the model. Write it as I({name}).')
        x = design.matrix()[:, 1:]
        scatter = np.sqrt(units / units.sum())[:, None] * (x - units @ x / units.sum())
        spread = np.linalg.norm(scatter, axis=0)
        new = np.zeros(x.shape[1])
        pivots = np.abs(np.diag(np.linalg.qr(scatter, mode="r")))
        new[: len(pivots)] = pivots
        if (aliased := new <= 1e-7 * spread + 1e-12 * np.abs(x).max(axis=0)).any():
            raise ModelError(
                f'The term "{design.names[1 + aliased.argmax()]}" is constant, or is made up of '
                "the terms before it. Leave it out of the formula."
            )
        centre = claims @ x / claims.sum()
        return cls(design, centre, spread), (x - centre) / spread

    @property
    def names(self) -> list[str]:
        """patsy's label for each coefficient."""
        return self.design.names[1:] if self.design else []

    def at(self, values: Mapping[str, object]) -> FloatArray:
        """One standardised row."""
        if self.design is None:
            raise OptionError("covariates= needs a model with a formula.")
        if not (
            isinstance(values, Mapping | pd.Series) and all(map(np.isscalar, dict(values).values()))
        ):
            raise OptionError('covariates= must give one value of each, like {"plant": "A"}.')
        row = pd.DataFrame({name: [value] for name, value in values.items()})
        return (self.design.matrix(row)[:, 1:] - self.centre) / self.spread


@dataclass(frozen=True, eq=False)
class UsageSample:
    """The data as the model sees them. Ages are in `clock.unit`s."""

    histories: Histories
    follow_up: ObservedAges  # row for row with `histories`
    # Those of the type reported: `history` (its row there), `age`, `claims`, `usage` and `cost`.
    claims: pd.DataFrame
    spans: list[Spans]  # of the claims of each type
    types: list[str]  # none when all claims count alike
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
        return self.follow_up.oldest

    @property
    def about_type(self) -> dict[str, str]:
        """A line for the heading of a result that leaves out other types of claim."""
        return {"claim type": f"{self.types[0]} only"} if self.types else {}

    def at_risk(self, ages: FloatArray) -> FloatArray:
        """Y(t) of eq. 28: the units observed at each age, times the share of claims reported."""

        def below(ends: FloatArray) -> FloatArray:
            order = np.argsort(ends)
            counts = np.append(0, np.cumsum(self.histories.units[order]))
            return counts[np.searchsorted(ends[order], ages)]

        left = sum(chance * below(stops) for chance, stops in self.follow_up.stops())
        return below(self.histories.start) - left


def read_sample(
    data: WarrantyData,
    *,
    claim_type: Any,
    formula: str | None,
    known_rates: str | None,
    survey: ArrayLike | None,
    delay: ReportingDelay | None,
    plausible_rates: tuple[float, float] | None,
) -> UsageSample:
    """Clean the odometers and pool the units."""
    _check_data(data, known_rates)
    clock = AgeClock(data.axis)
    usage_limit = clock.limits(data.warranty)[1]
    by = list(dict.fromkeys([*Covariates.columns(formula, data), *filter(None, [known_rates])]))
    loaded = data.claims(by)
    kind, types = group_types(loaded, claim_type)
    claims, spans = _claims(data, loaded.drop(columns=by).assign(kind=kind), clock, plausible_rates)
    counted = claims[(claims["claims"] > 0) & (claims["kind"] >= 0)]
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
        surveyed, doubts = survey_rates(survey, plausible_rates)
        rows, rate = add_survey(rows, rate, size, surveyed)
        notes += doubts

    follow_up, units = ObservedAges.of(rows, data, clock, delay), rows["units"].to_numpy(float)
    count, kind = counted["claims"].to_numpy(float), counted["kind"].to_numpy()
    counts, *tallies = _tallies(counted, history, len(rows))
    covariates, x = Covariates.learn(formula, rows, units, counts[:, 0])
    last_age = np.append(last_age, np.zeros(len(rows) - size))
    histories = Histories(
        units, follow_up.start, *follow_up.rule(), x, np.log(rate), last_age, counts, *tallies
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
        notes += delay.unit_cautions(data.axis)
        check_delay(data, kept, histories)
    known = np.isfinite(rate)
    facts = {
        "units with claims": f"{size:,}, of which {known[:size].sum():,} have a usage rate",
        "units without": f"{units[size:].sum():,.0f}, of which "
        f"{units[size:] @ known[size:]:,.0f} have a usage rate",
    }
    audit = OdometerAudit.of(data, claims, facts)
    notes += rate_cautions(data, rate, size, audit) + unstated_limits(data, kept, histories)
    notes += coarse_dates(clock, follow_up.oldest)
    if not known.all():
        notes += unequal_groups(data, Covariates.columns(formula, data))
    return UsageSample(
        histories,
        follow_up,
        kept[kind == 0].reset_index(drop=True),
        [spans[counted.index[kind == k]] for k in range(counts.shape[1])],
        types,
        covariates,
        clock,
        data.warranty,
        int(data.axis.ticks(data.terms.as_of)),
        data.as_of_text,
        data.last_share,
        audit,
        (
            *data.notes,
            *(delay.notes if delay else ()),
            *(warn(note, DataWarning) for note in notes),
        ),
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
    if isinstance(warranty := data.warranty, MixedWarranty):
        of_claims = claims_column(data) is not None
        # A unit's own age limit is in its `end`; no other limit can vary.
        if len({terms if of_claims else terms.usage for terms in warranty.classes}) > 1:
            one = "set of limits" if of_claims else "usage limit"
            raise OptionError(
                f"The age-and-usage model takes one {one}, and this cover is {warranty}. "
                f"{one_cover_advice(data)}"
            )


def _claims(
    data: WarrantyData, claims: pd.DataFrame, clock: AgeClock, plausible: tuple[float, float] | None
) -> tuple[pd.DataFrame, Spans]:
    """The claims in order of unit and age, with the `reason` of each reading; spans by index."""
    for name in ("usage", "odometer"):
        claims[name] = claims[name].to_numpy(float, na_value=np.nan) if name in claims else np.nan
    if len(odd := claims.loc[claims["claims"] % 1 != 0, "claims"]):
        raise DataError(
            f"{data.inputs.claims.where('claims')}: {odd.iloc[0]:g} is not a whole number."
        )
    sale, time = data.axis.ticks(claims["sale"]), data.axis.ticks(claims["time"])
    spans = ObservedAges.of(claims, data, clock, None).spans(
        time, claims["claims"].to_numpy(), clock
    )
    claims = claims.assign(
        ticks=time - sale,
        earliest=spans.low.min(axis=1),
        years=spans.mean,
        log_years=spans.mean_log,
    ).sort_values(["unit", "ticks", "usage"])
    reason = judge_readings(claims[claims["kind"] >= 0], data.axis.kind, plausible)
    return claims.assign(reason=reason.reindex(claims.index, fill_value=TOO_RARE)), spans


def _tallies(claims: pd.DataFrame, history: IntArray, size: int) -> tuple[Any, ...]:
    """The fields of `Histories` from `counts` on."""
    types, count = claims["kind"].max() + 1, claims["claims"].to_numpy(int)
    cell = history * types + claims["kind"].to_numpy()
    counts, sum_age, sum_log_age = (
        sum_by(cell, count * values, size * types).reshape(size, types)
        for values in (1, claims["years"], claims["log_years"])
    )
    counts, order = counts.astype(int), np.argsort(cell, kind="stable")
    first = np.cumsum(counts).reshape(counts.shape) - counts
    return (
        counts,
        sum_age,
        sum_log_age,
        first,
        claims["years"].to_numpy()[order].repeat(count[order]),
    )


def _claim_free(cohorts: pd.DataFrame, claimants: pd.DataFrame) -> pd.DataFrame:
    both = pd.concat([cohorts[claimants.columns], claimants.assign(units=-1.0)])
    keys = list(claimants.columns.drop("units"))
    left = both.groupby(keys, observed=True, dropna=False)["units"].sum().reset_index()
    return left[left["units"] > 0]


def group_types(claims: pd.DataFrame, wanted: Any) -> tuple[IntArray, list[str]]:
    """Each claim's group, and the groups' names. Group 0 is `wanted`, and −1 is left out.

    The commonest other types have a group each, and the rest share one. Without `wanted`, all
    claims count alike and there are no names.
    """
    if wanted is None:
        return np.zeros(len(claims), dtype=int), []
    real = claims[claims["claims"] > 0]
    chosen = of_type(real, wanted)["type"].unique().tolist()
    if not chosen:
        raise OptionError(f"claim_type={wanted!r} must name at least one type.")
    others = real[~real["type"].isin(chosen)]
    units = others.groupby("type", observed=True)["unit"].nunique()
    units = units[units >= FEWEST_UNITS].sort_values(ascending=False, kind="stable")
    named = units.index[:_MOST_NAMED].tolist()

    def rest() -> int:
        return others.loc[~others["type"].isin(named), "unit"].nunique()

    if 0 < rest() < FEWEST_UNITS:
        named = named[:-1]
    names = [", ".join(sorted(map(str, chosen))), *map(str, named)]
    group = np.full(len(claims), len(names) if rest() >= FEWEST_UNITS else -1)
    for number, types in enumerate([chosen, *([name] for name in named)]):
        group[claims["type"].isin(types).to_numpy()] = number
    return group, names + [_REST] * (rest() >= FEWEST_UNITS)
