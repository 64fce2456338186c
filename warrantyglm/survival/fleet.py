"""Units with and without a first claim, and the clock on which their ages are read."""

from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from warrantyglm.data.dataset import WarrantyData
from warrantyglm.data.follow_up import HALF, FollowUp
from warrantyglm.errors import DataError, OptionError, suggest
from warrantyglm.numerics.arrays import FloatArray, divide, sum_by
from warrantyglm.survival.likelihood import distinct_covariates
from warrantyglm.survival.npmle import covering
from warrantyglm.tables.reporting_delay import ReportingDelay
from warrantyglm.time_axis import PeriodName
from warrantyglm.validation import check_option, number

Timing = Literal["interval", "end"]
_WINDOW = ["sale", "entry", "end"]
_ENDS = ["lower", "upper", "entry", "right_truncation"]
_MOST_ROWS = 1_000_000
_FEW_DELAYS = 16
_MOST_ROUNDS = 50


@dataclass(frozen=True, eq=False)
class Clock:
    """Turns times on the data's axis into ages."""

    data: WarrantyData
    unit: str | None
    length: float  # of `unit`, on the axis
    first_period: float
    exact: bool

    @classmethod
    def of(
        cls, data: WarrantyData, period: PeriodName | None, timing: Timing, first: float | None
    ) -> "Clock":
        """Check the options. Unless told, decide how much of its first period a unit serves."""
        check_option("timing", timing, Timing)
        axis = data.axis
        check_option("period", period, PeriodName, optional=True)
        if first is None:
            at_once = (data.claims(columns=["age"])["age"] == 0).any()
            first = 1.0 if axis.unit == "day" and axis.resolution == 1 else HALF * at_once
        first = number("first_period", first, most=1)
        length = 1.0 if period is None else axis.length(period)
        return cls(data, period or axis.unit, length, first, timing == "end")

    @property
    def tick(self) -> float:
        """The finest step of the data's times."""
        return 1 / self.data.axis.resolution

    @property
    def cover(self) -> float:
        """The age at which cover ends; its mean, where months of cover differ in their days."""
        warranty, axis = self.data.warranty, self.data.axis
        if warranty.length_in_days is None:
            return np.inf
        if axis.kind == "day":
            return (warranty.length_in_days - 1 + self.first_period) / self.length
        last = float(last_covered(self.data, 0))
        return min(last + self.first_period * self.tick, self._cap) / self.length

    @property
    def text(self) -> str:
        """The clock in words."""
        tick_name = self.data.axis.unit or "period"
        if self.tick < 1:
            return f"{self.unit or 'time unit'}s since sale"
        where = f"at the end of its {tick_name}" if self.exact else f"anywhere in its {tick_name}"
        share = {0: "none", 0.5: "half", 1: "all"}.get(self.first_period, f"{self.first_period:g}")
        counted = f"{share} of the {tick_name} of sale counts"
        return f"{self.unit or tick_name}s in service; a claim is {where}; {counted}"

    def start(self, time: Any, sale: Any) -> FloatArray:
        """The age at which the day or month `time` begins."""
        return self.end(np.asarray(time) - self.tick, sale)

    def end(self, time: Any, sale: Any) -> FloatArray:
        """The age at which it ends, or at which the data do."""
        time, sale = np.asarray(time, dtype=float), np.asarray(sale, dtype=float)
        observed = np.where(time >= self.data.terms.as_of, self.data.last_share, 1)
        ticks = ((time - sale) / self.tick).round(6)
        age = FollowUp(first_share=self.first_period).age_after(0, ticks, observed) * self.tick
        return np.where(time < sale, 0, age.round(9).clip(0, self._cap)) / self.length

    @property
    def _cap(self) -> float:
        """By month, cover ends part of the way through the last month that it touches."""
        days = self.data.warranty.length_in_days
        monthly = self.data.axis.kind == "month" and days is not None
        return days * self.data.axis.length("day") if monthly and days else np.inf


def last_covered(data: WarrantyData, sale: Any) -> Any:
    """The last time under the first cover. A first claim has had no chance to renew it."""
    return replace(data.warranty, renewing=False).ends(sale, data.axis) - 1 / data.axis.resolution


@dataclass(frozen=True, eq=False)
class UnitsAtRisk:
    """First `claims`, and the units `spared` one. `last` is the last time each could be seen."""

    by: list[str]
    claims: pd.DataFrame
    spared: pd.DataFrame
    facts: dict[str, str]

    @classmethod
    def of(
        cls,
        data: WarrantyData,
        by: list[str],
        units: pd.DataFrame,
        claim_type: Any,
        pre_delivery: bool,
    ) -> "UnitsAtRisk":
        """Keep each unit's first claim, and take those units from the cohorts in `units`."""
        typed = ["type"] * (claim_type is not None and data.has("type"))
        claims = data.claims(by, columns=["unit", "claims", "report", *typed]).assign(early=False)
        if pre_delivery:
            early = data.pre_delivery(by).assign(early=True)[claims.columns]
            claims = pd.concat([early, claims] if len(claims) else [early], ignore_index=True)
        claims = of_type(claims[claims["claims"] > 0], claim_type)
        count = claims["claims"].sum()
        claims = claims[claims["time"] <= last_covered(data, claims["sale"]) + 1e-9]
        if data.has_unit_ids:
            claims = claims.sort_values("time").drop_duplicates("unit").assign(claims=1)
        claims = claims.rename(columns={"claims": "units"})
        claims = claims if data.inputs.by_id else _with_windows(data, claims, units)
        spared = _spared(data, by + _WINDOW, claims, units)
        for name in (name for name in by if spared[name].isna().any()):
            raise DataError(f'"{name}" is missing for some units. Fill it in, or leave it out.')

        def with_last(rows: pd.DataFrame) -> pd.DataFrame:
            last = np.minimum(rows["end"], last_covered(data, rows["sale"]))
            return rows.assign(last=np.minimum(last, data.terms.as_of))

        later = count - claims["units"].sum()
        facts = {"later claims": f"{later:,.0f}, not used"} if later else {}
        return cls(by, with_last(claims), with_last(spared), facts)

    def censored(self, clock: Clock, lags: pd.Series) -> pd.DataFrame:
        """The rows of eq. 10.2."""
        most = max(_MOST_ROWS // len(self.spared), _FEW_DELAYS)
        waiting = self._waiting(clock, thinned(lags, most))
        waiting = waiting.assign(lower=waiting["age"], upper=np.inf, right_truncation=np.inf)
        both = [part for part in (self._failed(clock, np.inf), waiting) if len(part)]
        return _pooled(pd.concat(both), self.by + _ENDS)

    def unreported(self, clock: Clock, lags: pd.Series) -> pd.DataFrame | None:
        """The stretches of age whose claims have occurred but are not yet reported."""
        rows = self._waiting(clock, thinned(lags, _FEW_DELAYS))
        rows = rows[rows["age"] < rows["until"]]
        return _pooled(rows, [*self.by, "age", "until"]) if len(rows) else None

    def truncated(self, clock: Clock, delayed: bool) -> pd.DataFrame:
        """The rows of eq. 10.3. A claim's own delay shortens the window in which it could show."""
        claims = self.claims
        if claims.empty:
            raise DataError("There are no claims, and the truncated likelihood uses nothing else.")
        lag = (claims["report"] - claims["time"]).fillna(0) if delayed and "report" in claims else 0
        last = np.minimum(claims["last"], clock.data.terms.as_of - lag)
        limit = clock.end(np.maximum(last, claims["time"]), claims["sale"])
        return _pooled(self._failed(clock, limit), self.by + _ENDS)

    def survivors(self, clock: Clock) -> pd.DataFrame:
        """Units with no claim that are still in service and under cover, by age."""
        data, rows = clock.data, self.spared
        covered = (
            last_covered(data, rows["sale"]) >= data.terms.as_of + (data.last_share == 1) * 1e-6
        )
        rows = rows[np.isinf(rows["end"]) & covered & (rows["units"] > 0)]
        rows = rows.assign(age=clock.end(rows["last"], rows["sale"]))
        return _pooled(rows[rows["age"] < clock.cover], [*self.by, "age"])

    def _waiting(self, clock: Clock, lags: pd.Series) -> pd.DataFrame:
        """Units without a claim: known to have none by `age`, though in service `until` later.

        A claim with delay r shows only if it occurred r before `as_of`, so these units are shared
        out over the delays and censored that much earlier.
        """
        spared = self.spared[self.spared["units"] > 0]
        rows = spared.iloc[np.repeat(np.arange(len(spared)), len(lags))]
        reported = clock.data.terms.as_of - np.tile(lags.index, len(spared))
        entry = clock.start(rows["entry"], rows["sale"])
        rows = rows[self.by].assign(
            units=rows["units"] * np.tile(lags, len(spared)),
            entry=entry,
            age=np.maximum(clock.end(np.minimum(rows["last"], reported), rows["sale"]), entry),
            until=clock.end(rows["last"], rows["sale"]),
        )
        if len(lags) == 1 or not len(rows) or not len(self.claims):
            return rows
        failed = self._failed(clock, np.inf).rename(columns={"upper": "age"})
        return rows.assign(units=given_no_report(rows, failed, self.by, len(lags)))

    def _failed(self, clock: Clock, limit: Any) -> pd.DataFrame:
        claims = self.claims
        time, sale, early = claims["time"], claims["sale"], claims["early"].to_numpy()
        lower, upper = clock.start(time, sale), clock.end(time, sale)
        if (~early & (upper <= 0)).any():
            raise OptionError("Some claims are in the period of sale, so first_period cannot be 0.")
        axis = clock.data.axis
        if (grain := axis.grain(axis.ticks(sale[~early]), axis.ticks(time[~early]))) > 1:
            upper = np.where(time == sale, np.minimum(upper * grain, limit), upper)
        exact = clock.exact or (clock.tick < 1) & (lower > 0)
        return claims[[*self.by, "units"]].assign(
            lower=np.where(exact, upper, lower),
            upper=upper,
            entry=np.where(early, 0, clock.start(claims["entry"], sale)),
            right_truncation=limit,
        )


def of_type(claims: pd.DataFrame, wanted: Any) -> pd.DataFrame:
    if wanted is None:
        return claims
    if "type" not in claims:
        raise OptionError('claim_type needs claims loaded with claims_columns={"type": HEADING}.')
    known = list(claims["type"].unique())
    chosen = list(wanted) if pd.api.types.is_list_like(wanted) else [wanted]
    for kind in (kind for kind in chosen if kind not in known):
        raise OptionError(f"No claim has the type {kind!r}.{suggest(kind, known)}")
    return claims[claims["type"].isin(chosen)]


def _with_windows(data: WarrantyData, claims: pd.DataFrame, units: pd.DataFrame) -> pd.DataFrame:
    """Without ids, a claim takes the entry and end dates of the units that were sold with it."""
    key = [name for name in units if name in claims and name not in ("entry", "end", "units")]
    if units.duplicated(key).any():
        raise DataError(
            f"{data.inputs.claims.name} has no unit ids, so its claims cannot be matched to the "
            "entry and end dates of their units. Add ids, or load without those dates."
        )
    matched = claims.drop(columns=["entry", "end"]).merge(
        units[[*key, "entry", "end"]], "left", key
    )
    return matched.fillna({"entry": matched["sale"], "end": np.inf})


def _spared(
    data: WarrantyData, key: list[str], claims: pd.DataFrame, units: pd.DataFrame
) -> pd.DataFrame:
    """The cohorts, less the units that have claimed."""
    where = data.inputs.claims.name
    taken = _pooled(claims, key).rename(columns={"units": "claimed"})
    rows = units.merge(taken, on=key, how="outer").fillna({"units": 0, "claimed": 0})
    if (over := rows["claimed"] > rows["units"] + 1e-6).any():
        row = rows[over].iloc[0]
        raise DataError(
            f"{where}: {row['claimed']:,.0f} claims come from {row['units']:,.0f} units sold "
            f"{data.axis.format(row['sale'])}, so they cannot all be first claims. Add unit ids, "
            "or use wg.claim_rates for repeated claims."
        )
    return rows.assign(units=(rows["units"] - rows["claimed"]).clip(lower=0))


def _pooled(rows: pd.DataFrame, key: list[str]) -> pd.DataFrame:
    return rows.groupby(key, observed=True, dropna=False)["units"].sum().astype(float).reset_index()


def delay_chances(data: WarrantyData, delay: ReportingDelay | None) -> pd.Series:
    """The chance of each delay. Those longer than the data's span are gathered into one."""
    if delay is None:
        return pd.Series([1.0], index=[0.0])
    span = int(data.axis.ticks(data.terms.as_of - data.cohorts()["sale"].min()))
    lags = np.arange(span + 2) / data.axis.resolution
    reported = delay.reported_share(lags[:-1], data.last_share)[0]
    chances = pd.Series(np.diff(reported, prepend=0, append=1), lags)
    return chances[chances > 0]


def given_no_report(
    waiting: pd.DataFrame, failed: pd.DataFrame, by: list[str], delays: int
) -> FloatArray:
    """The units of `waiting`, each run of `delays` rows shared out in proportion to f(r) S(age).

    Having no claim yet makes a long delay more likely. S is found with the shares, by EM: one
    hazard with no family assumed, times a ratio for each group.
    """
    rows = pd.concat([waiting, failed])
    group = distinct_covariates(rows, by, len(rows))[1]
    ages, event = np.unique(failed["age"]), np.arange(len(rows)) >= len(waiting)
    last = np.searchsorted(ages, rows["age"], side="right")
    first = np.minimum(np.searchsorted(ages, rows["entry"], side="right"), last - event)
    units = rows["units"].to_numpy(float, copy=True)
    prior, size = units[~event].reshape(-1, delays), group.max() + 1
    deaths = sum_by(last[event] - 1, units[event], len(ages))
    observed, ratio = sum_by(group, units * event, size), np.ones(size)
    for _ in range(_MOST_ROUNDS):
        at_risk = covering(first, last - 1, units * ratio[group], len(ages))
        cumulative = np.append(0, np.cumsum(divide(deaths, at_risk)))
        hazard = cumulative[last] - cumulative[first]
        # One more claim above and below keeps the ratio of a tiny group near 1.
        ratio = (observed + 1) / (sum_by(group, units * hazard, size) + 1)
        row_hazard = (ratio[group] * hazard)[~event].reshape(prior.shape)
        shares = prior * np.exp(row_hazard.min(axis=1, keepdims=True) - row_hazard)
        shared = (shares * (prior.sum(axis=1) / shares.sum(axis=1))[:, None]).ravel()
        moved = np.abs(shared - units[~event]).sum()
        units[~event] = shared
        if moved < 1e-5 * shared.sum():
            break
    return shared


def thinned(lags: pd.Series, most: int) -> pd.Series:
    """At most that many delays, each the nearest to the mean of an equally likely run."""
    if len(lags) <= most:
        return lags
    run = (most * (lags.cumsum() - lags / 2)).astype(int).to_numpy()
    chance = lags.groupby(run).sum()
    mean = (lags * lags.index).groupby(run).sum() / chance
    return chance.set_axis(lags.index[lags.index.get_indexer(mean, method="nearest")])
