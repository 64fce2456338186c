"""Censoring that is not seen: late reports, and units that have run out their usage.

A claim with delay r shows only if it occurred r before `as_of`, and only if its unit was still
within the usage limit. Neither is known of a unit without a claim. So such units are shared out
over the delays and over the ages at which they leave cover, and censored at the earlier.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from warrantyglm.data.dataset import WarrantyData
from warrantyglm.numerics.arrays import FloatArray, IntArray, distinct_rows, divide, sum_by
from warrantyglm.survival.likelihood import distinct_covariates
from warrantyglm.survival.npmle import covering
from warrantyglm.tables.groups import place_among
from warrantyglm.tables.reporting_delay import ReportingDelay
from warrantyglm.tables.usage_limit import WithinUsageLimit

_MOST_ROUNDS = 50
_STEPS, _LATER_STEPS = 24, 16  # of p(a): up to the oldest unit's age, and for forecasts after it


@dataclass(frozen=True, eq=False)
class UsageExits:
    """p(a), the chance of being within the usage limit, in straight lines between `ages`."""

    groups: pd.DataFrame
    ages: FloatArray
    within: FloatArray  # a row for each group, and then one for all together

    @classmethod
    def of(
        cls,
        data: WarrantyData,
        usage: WithinUsageLimit,
        units: pd.DataFrame,
        kind: dict[str, Any],
        length: float,
    ) -> "UsageExits":
        """For `units` and claims of this `kind`, in ages of `length` on the data's axis."""
        groups, group = distinct_rows(units[[name for name in usage.by if name in units]])
        oldest = float(data.terms.as_of - units["sale"].min()) + 1 / data.axis.resolution
        oldest = min(oldest, float(np.max(data.last_covered(units["sale"]) - units["sale"])) + 1)
        ages = oldest * np.append(
            np.arange(_STEPS + 1) / _STEPS, 1.2 ** np.arange(1, _LATER_STEPS + 1)
        )
        ticks = ages.clip(ages[1] / 100) * data.axis.resolution
        within = np.minimum.accumulate(usage.shares(data, groups.assign(**kind), ticks)[0], axis=1)
        pooled = np.average(within, axis=0, weights=sum_by(group, units["units"], len(groups)))
        return cls(groups, ages / length, np.vstack([within, pooled]))

    def at(self, rows: pd.DataFrame, ages: FloatArray) -> FloatArray:
        """p at each row's own row of `ages`."""
        place = np.interp(ages, self.ages, np.arange(len(self.ages)))
        below, group = np.minimum(place.astype(int), len(self.ages) - 2), self._group(rows)[:, None]
        low, high = self.within[group, below], self.within[group, below + 1]
        return low + (place - below) * (high - low)

    def shared_out(
        self, rows: pd.DataFrame, until: FloatArray
    ) -> tuple[IntArray, FloatArray, FloatArray]:
        """Rows, ages of leaving cover and their chances. The age is infinite if after `until`."""
        edges = np.minimum(self.ages[: _STEPS + 2], until[:, None])
        within = self.at(rows, edges)
        chance = np.column_stack([-np.diff(within), within[:, -1]]) / within[:, :1]
        ages = np.column_stack([(edges[:, 1:] + edges[:, :-1]) / 2, np.full(len(rows), np.inf)])
        row, step = np.nonzero(chance > 1e-9)
        return row, ages[row, step], chance[row, step]

    def _group(self, rows: pd.DataFrame) -> IntArray:
        if not set(self.groups) <= set(rows) or self.groups.columns.empty:
            return np.full(len(rows), len(self.groups))
        return place_among(rows, self.groups)


@dataclass(frozen=True, eq=False)
class Unseen:
    """The delay and the usage limit, for claims whose attributes are `kind`."""

    data: WarrantyData
    delay: ReportingDelay | None
    exits: UsageExits | None
    kind: dict[str, Any]

    def leaving(
        self, rows: pd.DataFrame, until: FloatArray
    ) -> tuple[IntArray, FloatArray, FloatArray]:
        """`UsageExits.shared_out`; with no usage limit, each row whole and never leaving."""
        if self.exits is None:
            return np.arange(len(rows)), np.full(len(rows), np.inf), np.ones(len(rows))
        return self.exits.shared_out(rows, until)

    def lags(self, rows: pd.DataFrame, most: int) -> tuple[FloatArray, FloatArray]:
        """At most so many delays, and each row's chances of them.

        Delays longer than the data's span are gathered into one.
        """
        data = self.data
        if self.delay is None:
            return np.zeros(1), np.ones((len(rows), 1))
        as_of = int(data.axis.ticks(data.terms.as_of))
        span = as_of - int(data.axis.ticks(data.cohorts()["sale"].min()))
        lags = np.arange(span + 2) / data.axis.resolution
        delays, which = self.delay.of_rows(rows.assign(**self.kind))
        reported = [each.reported_share(lags[:-1], data.last_share, as_of)[0] for each in delays]
        chances = np.diff(reported, prepend=0, append=1).clip(0)
        possible = chances.any(axis=0)
        lags, chances = _thinned(lags[possible], chances[:, possible], most)
        return lags, chances[which]


def _thinned(lags: FloatArray, chances: FloatArray, most: int) -> tuple[FloatArray, FloatArray]:
    """At most that many delays, each the nearest to the mean of an equally likely run."""
    if len(lags) <= most:
        return lags, chances
    pooled = chances.mean(axis=0)
    starts = np.unique((most * (pooled.cumsum() - pooled / 2)).astype(int), return_index=True)[1]
    mean = np.add.reduceat(pooled * lags, starts) / np.add.reduceat(pooled, starts)
    nearest = lags[pd.Index(lags).get_indexer(pd.Index(mean), method="nearest")]
    return nearest, np.add.reduceat(chances, starts, axis=1)


def given_no_report(waiting: pd.DataFrame, failed: pd.DataFrame, by: list[str]) -> FloatArray:
    """The units of `waiting`, those of each `owner` shared out in proportion to units × S(age).

    Having no claim yet makes early censoring more likely. S is found with the shares, by EM: one
    hazard with no family assumed, times a ratio for each group.
    """
    rows, owner = pd.concat([waiting, failed]), waiting["owner"].to_numpy()
    group = distinct_covariates(rows, by, len(rows))[1]
    ages, event = np.unique(failed["age"]), np.arange(len(rows)) >= len(waiting)
    last = np.searchsorted(ages, rows["age"], side="right")
    first = np.minimum(np.searchsorted(ages, rows["entry"], side="right"), last - event)
    units = rows["units"].to_numpy(float, copy=True)
    prior, size = units[~event], group.max() + 1
    deaths, total = sum_by(last[event] - 1, units[event], len(ages)), sum_by(owner, prior, 1)
    observed, ratio = sum_by(group, units * event, size), np.ones(size)
    for _ in range(_MOST_ROUNDS):
        at_risk = covering(first, last - 1, units * ratio[group], len(ages))
        cumulative = np.append(0, np.cumsum(divide(deaths, at_risk)))
        hazard = cumulative[last] - cumulative[first]
        # One more claim above and below keeps the ratio of a tiny group near 1.
        ratio = (observed + 1) / (sum_by(group, units * hazard, size) + 1)
        shares = prior * np.exp(-(ratio[group] * hazard)[~event].clip(max=500))
        shared = shares * divide(total, sum_by(owner, shares, 1))[owner]
        moved = np.abs(shared - units[~event]).sum()
        units[~event] = shared
        if moved < 1e-5 * shared.sum():
            break
    return shared
