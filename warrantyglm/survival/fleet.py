"""Units with and without a first claim, and the clock on which their ages are read."""

from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, Literal

import numpy as np
import pandas as pd

from warrantyglm.data.axis import PeriodName
from warrantyglm.data.dataset import WarrantyData
from warrantyglm.errors import DataError, OptionError, check_option, suggest
from warrantyglm.numerics.arrays import FloatArray
from warrantyglm.survival.delays import given_no_report, thinned

Timing = Literal["interval", "end"]
_WINDOW = ["sale", "entry", "end"]
_ENDS = ["lower", "upper", "entry", "right_truncation"]
_MOST_ROWS = 1_000_000
_FEW_DELAYS = 16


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
        if period is not None:
            check_option("period", period, PeriodName)
        if first is None:
            at_once = (data.claims(columns=["age"])["age"] == 0).any()
            first = 1.0 if axis.unit == "day" and axis.resolution == 1 else 0.5 * at_once
        elif not (isinstance(first, Real) and 0 <= first <= 1):
            raise OptionError(f"first_period={first!r} must be a share from 0 to 1.")
        length = 1.0 if period is None else axis.length(period)
        return cls(data, period or axis.unit, length, float(first), timing == "end")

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
        own = self.data.axis.unit or "period"
        if self.tick < 1:
            return f"{self.unit or 'time unit'}s since sale"
        where = f"at the end of its {own}" if self.exact else f"anywhere in its {own}"
        share = {0: "none", 0.5: "half", 1: "all"}.get(self.first_period, f"{self.first_period:g}")
        counted = f"{share} of the {own} of sale counts"
        return f"{self.unit or own}s in service; a claim is {where}; {counted}"

    def start(self, time: Any, sale: Any) -> FloatArray:
        """The age at which the day or month `time` begins."""
        return self.end(np.asarray(time) - self.tick, sale)

    def end(self, time: Any, sale: Any) -> FloatArray:
        """The age at which it ends, or at which the data do."""
        time, sale = np.asarray(time, dtype=float), np.asarray(sale, dtype=float)
        seen = np.where(time >= self.data.terms.as_of, self.data.last_share, 1)
        later = time - sale + (self.first_period + seen - 1) * self.tick
        age = np.where(time == sale, self.first_period * seen * self.tick, later).round(9)
        return np.where(time < sale, 0, age.clip(0, self._cap)) / self.length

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
class Fleet:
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
    ) -> "Fleet":
        """Keep each unit's first claim, and take those units from the cohorts in `units`."""
        typed = ["type"] * (claim_type is not None and data.has("type"))
        claims = data.claims(by, columns=["unit", "claims", "report", *typed]).assign(early=False)
        if pre_delivery:
            early = data.pre_delivery(by).assign(early=True)[claims.columns]
            claims = pd.concat([early, claims] if len(claims) else [early], ignore_index=True)
        claims = _of_type(claims[claims["claims"] > 0], claim_type)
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


def _of_type(claims: pd.DataFrame, wanted: Any) -> pd.DataFrame:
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
    own = claims.drop(columns=["entry", "end"]).merge(units[[*key, "entry", "end"]], "left", key)
    return own.fillna({"entry": own["sale"], "end": np.inf})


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
