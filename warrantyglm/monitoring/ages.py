"""The classes of age within which like is compared with like, and the windows that are tested."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from warrantyglm.data.axis import Periods
from warrantyglm.numerics.arrays import FloatArray, IntArray
from warrantyglm.tables.ageing import graded_steps
from warrantyglm.tables.table import ClaimTable

_BANDS = np.array([0, 1, *(3 * 2 ** np.arange(20))])


@dataclass(frozen=True, eq=False)
class Ages:
    """Classes of age. Class k starts `offsets[k]` ticks after the sale, in period `age[k]` of life.

    Without `offsets` the classes are the table's own ages.
    """

    age: IntArray
    offsets: IntArray | None

    @classmethod
    def graded(cls, table: ClaimTable, periods: Periods) -> "Ages":
        """Whole periods in service, cut finer near the sale and the end of cover."""
        return cls(*graded_steps(table.exposure, periods))

    @classmethod
    def own(cls, table: ClaimTable, periods: Periods) -> "Ages":
        """The ages of the table, on its own clock."""
        middle = (np.arange(table.exposure.n_ages) + 0.5) * table.timeline.periods.length
        return cls((middle // periods.length).astype(np.int64), None)

    def __len__(self) -> int:
        return len(self.age)

    def edges(self, table: ClaimTable, sale: IntArray) -> IntArray:
        """For each sale tick (rows), the tick at which each class starts, then the end."""
        if self.offsets is None:
            return table.timeline.birthdays(sale, len(self))
        return sale[:, None] + self.offsets

    def place(self, table: ClaimTable, sale: IntArray, ticks: IntArray) -> IntArray:
        """The class at `ticks` of units sold at `sale`; `len(self)` past the last."""
        if self.offsets is None:
            return table.timeline.age(sale, ticks)
        return np.searchsorted(self.offsets, ticks - sale, side="right") - 1

    @cached_property
    def band(self) -> IntArray:
        """Each class's band: ages 0, 1-2, 3-5, 6-11, 12-23 and so on."""
        return np.searchsorted(_BANDS, self.age, side="right") - 1

    @cached_property
    def windows(self) -> FloatArray:
        """Which classes (rows) each window holds. Window 0 is all ages; the bands follow."""
        bands = self.band[:, None] == np.arange(self.band[-1] + 1)
        return np.column_stack([np.ones(len(self)), bands])

    def in_periods(self, by_class: FloatArray) -> FloatArray:
        """Sum the last axis from classes into whole periods of age."""
        starts = np.flatnonzero(np.diff(self.age, prepend=-1))
        return by_class if len(starts) == len(self) else np.add.reduceat(by_class, starts, axis=-1)
