"""From production dates and the sales delay to the expected sales of each tick.

A unit built w ticks before as_of has no date because it is unsold, with probability 1 - G(w), or
because it was sold after s ticks, has not claimed and was not registered, with probability
g(s) (1 - ρH(w - s)) (1 - π). The undated units are shared out in those proportions.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from warrantyglm.errors import DataError
from warrantyglm.numerics.arrays import FloatArray, IntArray, divide, sum_by
from warrantyglm.sales_delay.delay import SalesDelay
from warrantyglm.sales_delay.likelihood import Sightings
from warrantyglm.sales_delay.records import Records
from warrantyglm.sales_delay.series import convolve, correlate
from warrantyglm.tables.keys import distinct_rows, locate

_MOST_CELLS = 10_000_000
_SHRINK = 5.0  # a group's ρ and π lean on those of all units with the weight of so many events
_STEP = 1e-3


@dataclass(frozen=True, eq=False)
class Pool:
    """The undated units in groups that share their `by` columns and window; arrays run by wait."""

    groups: pd.DataFrame
    undated: FloatArray
    # Of all units that have the group's `by` values:
    built: FloatArray
    claimed: FloatArray
    registered: FloatArray  # dated without a claim
    seen: Sightings
    lag_cdf: FloatArray
    all_sold: bool

    @classmethod
    def of(
        cls, records: Records, by: list[str], seen: Sightings, lag_cdf: FloatArray, all_sold: bool
    ) -> "Pool":
        """Undated units with no production date are taken as built like the other undated ones."""
        size, open_ = records.size, records.undated > 0
        windows = records.units.loc[open_, [*by, "entry", "end"]]
        # A date that was set aside is not the start of a window.
        own = windows["entry"] != records.units.loc[open_, "sale"]
        groups, group = distinct_rows(windows.assign(entry=windows["entry"].where(own)))
        if len(groups) * size > _MOST_CELLS:
            raise DataError(
                f"The undated units fall into {len(groups):,} groups by {', '.join(groups)}, too "
                "many to estimate the sales of each. Use fewer `by` columns, or round them."
            )
        waited, count = records.waited[open_], records.undated[open_]
        undated = _grid(group, waited, count, len(groups), size)
        usual = undated.sum(axis=0) if undated.any() else seen.built
        undated += np.outer(
            sum_by(group, count * np.isnan(waited), len(groups)), usual / usual.sum()
        )
        labels, label = distinct_rows(records.units[by])
        claims, n = records.usable_claims, len(labels)
        built = _grid(label, records.waited, records.dated + records.undated, n, size)
        dated = _grid(label, records.waited, records.dated, n, size)
        claimed = _grid(locate(claims[by], labels), claims["_waited"], claims["_count"], n, size)
        claimed, rows = claimed * records.linked, locate(groups[by], labels)
        counts = built[rows], claimed[rows], (dated - claimed).clip(0)[rows]
        return cls(groups, undated, *counts, seen, lag_cdf * records.linked, all_sold)

    def sold(self, delay: SalesDelay) -> tuple[FloatArray, FloatArray]:
        """Expected sales by group and by ticks before as_of, and their errors (a leading axis)."""
        g, errors = (self.seen.from_dates(part) for part in (delay.chances, delay.errors))
        sold = self._sold(g)
        moved = [(self._sold(g + _STEP * error) - sold) / _STEP for error in errors]
        return sold, np.reshape(moved, (len(errors), *sold.shape))

    def to_come(self, delay: SalesDelay) -> FloatArray:
        """Expected sales from the stock at 1, 2, ... ticks after as_of."""
        weight = self._weights(self.seen.from_dates(delay.chances))[0].sum(axis=0)
        g = self.seen.from_dates(delay.chances, len(delay.chances) + self.seen.spread)
        return np.append(correlate(g, weight)[1:].clip(0), 0) * (not self.all_sold)

    def _sold(self, g: FloatArray) -> FloatArray:
        g = g + 1e-10 * self.all_sold  # so that a unit built yesterday can be placed
        weight, level, missed = self._weights(g)
        anyway, claiming = (correlate(weight * missed * part, g) for part in (1, level))
        return anyway - self.lag_cdf * claiming

    def _weights(self, g: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        """The undated units over their chance of being undated; ρ; and 1 - π."""
        seen, sold, claiming = self.seen, np.cumsum(g), convolve(g, self.lag_cdf).clip(0)
        level = self._share(self.claimed, seen.claimed, claiming, claiming)
        level = np.minimum(level, seen.highest_level(self.lag_cdf))
        free, usually_free = (
            sold - r * claiming for r in (level, seen.claim_level(g, self.lag_cdf))
        )
        missed = 1 - self._share(self.registered, seen.registered, free, usually_free).clip(
            0, 0.999
        )
        chance = missed * free + (1 - sold).clip(0) * (not self.all_sold)
        return divide(self.undated, chance), level, missed

    def _share(
        self, counts: FloatArray, overall: FloatArray, chance: FloatArray, usual: FloatArray
    ) -> FloatArray:
        """Each group's `counts` over those of its units that had the `chance`, by run."""
        sums = self.seen.in_blocks
        pooled = divide(sums(overall), sums(self.seen.built * usual))
        return pooled * (sums(counts) + _SHRINK) / (pooled * sums(self.built * chance) + _SHRINK)


def _grid(row: IntArray, waited: FloatArray, count: FloatArray, rows: int, size: int) -> FloatArray:
    waited, count = np.asarray(waited), np.asarray(count)
    known = (waited >= 0) & (waited < size) & (row >= 0)
    cell = row[known] * size + waited[known].astype(int)
    return sum_by(cell, count[known], rows * size).reshape(rows, size)
