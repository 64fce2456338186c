"""Units with and without a first claim, and the clock on which their ages are read."""

from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from warrantyglm.data.dataset import WarrantyData
from warrantyglm.data.follow_up import HALF, FollowUp, early_power
from warrantyglm.errors import DataError, OptionError, suggest
from warrantyglm.numerics.arrays import FloatArray, divide, sum_by
from warrantyglm.survival.base import OWN_COVER
from warrantyglm.survival.unseen import Unseen, given_no_report
from warrantyglm.tables.reporting_delay import ReportingDelay
from warrantyglm.time_axis import PeriodName
from warrantyglm.validation import check_option, number

Timing = Literal["interval", "end"]
_WINDOW = ["sale", "entry", "end"]
_ENDS = ["lower", "upper", "entry", "right_truncation"]
_MOST_ROWS = 1_000_000
_FEW_DELAYS = 16
_ROWS_PER_EXIT = 25


@dataclass(frozen=True, eq=False)
class Clock:
    """Turns times on the data's axis into ages."""

    data: WarrantyData
    unit: str | None
    length: float  # of `unit`, on the axis
    first_period: float
    exact: bool
    power: float = 1.0  # of age, to which the early claims add up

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

    def allowing_for(self, fleet: "UnitsAtRisk", delay: ReportingDelay | None) -> "Clock":
        """The clock for these first claims, if sales lie anywhere in their month."""
        data, claims = self.data, fleet.claims
        if data.axis.kind != "month" or self.first_period != HALF or self.exact:
            return self
        # Both counts must come from the same units: those seen through both whole months.
        whole = np.minimum(claims["last"], data.terms.as_of - (data.last_share < 1))
        claims = claims[(whole > claims["sale"]) & (claims["entry"] == claims["sale"])]
        waited = data.terms.as_of - claims["time"].to_numpy(float)
        shares = (
            1 if delay is None or claims.empty else delay.reported_share(waited, data.last_share)[0]
        )
        occurred, month = divide(claims["units"], shares), claims["time"] - claims["sale"]
        return replace(self, power=early_power(*sum_by(month, occurred, 2)[:2]))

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
        if self.power != 1:
            counted = (
                f"sales lie anywhere in their month, and early claims go as age^{self.power:.2f}"
            )
        return f"{self.unit or tick_name}s in service; a claim is {where}; {counted}"

    def start(self, time: Any, sale: Any) -> FloatArray:
        """The age at which the day or month `time` begins."""
        return self.end(np.asarray(time) - self.tick, sale)

    def end(self, time: Any, sale: Any) -> FloatArray:
        """The age at which it ends, or at which the data do."""
        time, sale = np.asarray(time, dtype=float), np.asarray(sale, dtype=float)
        observed = np.where(time >= self.data.terms.as_of, self.data.last_share, 1)
        ticks = ((time - sale) / self.tick).round(6)
        follow_up = FollowUp(first_share=self.first_period, power=self.power)
        age = follow_up.age_after(0, ticks, observed) * self.tick
        return np.where(time < sale, 0, age.round(9).clip(0, self._cap)) / self.length

    def own_cover(self, rows: pd.DataFrame) -> FloatArray:
        """The age at which each row's own cover ends; infinite if it has the longest."""
        if not self.data.warranty.varies:
            return np.full(len(rows), np.inf)
        return np.maximum(self._on_date(rows["end"], rows["sale"], ends=True), self._first)

    def own_start(self, rows: pd.DataFrame) -> FloatArray:
        """The age at which each row's cover begins, if that is still to come; otherwise 0."""
        begins = self._on_date(rows["entry"], rows["sale"], ends=False)
        return np.where(rows["entry"] > self.data.terms.as_of, begins, 0)

    def _on_date(self, time: pd.Series, sale: pd.Series, *, ends: bool) -> FloatArray:
        """By month, cover starts and ends on an anniversary, so at a whole number of months."""
        age = time.to_numpy(float) - sale.to_numpy(float)
        if self.data.axis.kind != "month":
            age = age + (self.first_period - (not ends)) * self.tick
        return age.round(9) / self.length

    @property
    def _first(self) -> float:
        """The age at the end of the day or month of sale."""
        return self.first_period * self.tick / self.length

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

    def censored(self, clock: Clock, unseen: Unseen) -> pd.DataFrame:
        """The rows of eq. 10.2."""
        rows = len(self.spared) * (1 if unseen.exits is None else _ROWS_PER_EXIT)
        waiting = self._waiting(clock, unseen, max(_MOST_ROWS // rows, _FEW_DELAYS))
        waiting = waiting.assign(lower=waiting["age"], upper=np.inf, right_truncation=np.inf)
        both = [part for part in (self._failed(clock, np.inf), waiting) if len(part)]
        return _pooled(pd.concat(both), self.by + _ENDS)

    def still_to_claim(self, clock: Clock, unseen: Unseen) -> dict[str, Any]:
        """The `survivors` and the `unreported` of an `Origin`.

        The first are the units with no claim that are still in service and under cover, by age.
        The second are the stretches of age whose claims have occurred but are not yet reported.
        """
        data, waiting = clock.data, self._waiting(clock, unseen, _FEW_DELAYS)
        late = waiting[waiting["age"] < waiting["until"]]
        rows = self.spared[self.spared["units"] > 0]
        if unseen.exits is not None:
            within = waiting["units"] * ~waiting["left"]
            rows = rows.assign(units=sum_by(waiting["owner"], within, len(rows)))
        last = np.minimum(rows["end"], last_covered(data, rows["sale"]))
        rows = rows[last >= data.terms.as_of + (data.last_share == 1) * 1e-6]
        rows = rows.assign(
            age=clock.end(rows["last"], rows["sale"]),
            covered_from=clock.own_start(rows),
            covered_to=clock.own_cover(rows),
        )
        rows = rows[rows["age"] < np.minimum(rows["covered_to"], clock.cover)]
        own = rows["covered_from"].any() or np.isfinite(rows["covered_to"]).any()
        return {
            "survivors": _pooled(rows, [*self.by, "age", *(OWN_COVER if own else [])]),
            "unreported": _pooled(late, [*self.by, "age", "until"]) if len(late) else None,
        }

    def truncated(self, clock: Clock, delayed: bool) -> pd.DataFrame:
        """The rows of eq. 10.3. A claim's own delay shortens the window in which it could show."""
        claims = self.claims
        if claims.empty:
            raise DataError("There are no claims, and the truncated likelihood uses nothing else.")
        lag = (claims["report"] - claims["time"]).fillna(0) if delayed and "report" in claims else 0
        last = np.minimum(claims["last"], clock.data.terms.as_of - lag)
        limit = clock.end(np.maximum(last, claims["time"]), claims["sale"])
        limit = np.minimum(limit, clock.own_cover(claims))
        return _pooled(self._failed(clock, limit), self.by + _ENDS)

    def _waiting(self, clock: Clock, unseen: Unseen, most_delays: int) -> pd.DataFrame:
        """Units without a claim: known to have none by `age`, though under cover `until` later.

        Each is a share of its `owner`, a row of those spared. `left` marks those past their usage.
        """
        spared = self.spared[self.spared["units"] > 0]
        sale, last = (spared[name].to_numpy()[:, None] for name in ("sale", "last"))
        entry, until = clock.start(spared["entry"], spared["sale"]), clock.end(last, sale)[:, 0]
        until = np.minimum(until, clock.own_cover(spared))
        lags, chances = unseen.lags(spared[self.by], most_delays)
        reported = clock.end(np.minimum(last, clock.data.terms.as_of - lags), sale)
        owner, leaves, share = unseen.leaving(spared, until)
        until, units = np.minimum(until[owner], leaves), spared["units"].to_numpy()[owner] * share
        age = np.maximum(np.minimum(reported[owner], until[:, None]), entry[owner, None])
        # Delays that censor at the same age are one row.
        starts = np.flatnonzero(np.diff(age, prepend=-1))
        row, chance = starts // len(lags), np.add.reduceat(chances[owner].ravel(), starts)
        rows = (
            spared[self.by]
            .iloc[owner[row]]
            .assign(
                units=units[row] * chance,
                entry=entry[owner[row]],
                age=age.ravel()[starts],
                until=until[row],
                owner=owner[row],
                left=np.isfinite(leaves)[row],
            )
        )
        rows = rows[rows["units"] > 0]
        if len(rows) == len(spared) or not len(self.claims):
            return rows
        failed = self._failed(clock, np.inf).rename(columns={"upper": "age"})
        return rows.assign(units=given_no_report(rows, failed, self.by))

    def _failed(self, clock: Clock, limit: Any) -> pd.DataFrame:
        claims = self.claims
        time, sale, early = claims["time"], claims["sale"], claims["early"].to_numpy()
        lower, upper = clock.start(time, sale), clock.end(time, sale)
        upper = np.minimum(upper, clock.own_cover(claims))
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
