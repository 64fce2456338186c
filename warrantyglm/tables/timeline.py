"""How a table turns ticks into its sale, age and calendar indices."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from warrantyglm.numerics.arrays import FloatArray, IntArray
from warrantyglm.time_axis import DAYS, Periods, first_day

Clock = Literal["calendar", "elapsed"]


@dataclass(frozen=True)
class Timeline:
    """Periods numbered from the first sale, and the clock on which age is read.

    On the calendar clock a unit turns one period older when a new period begins. On the elapsed
    clock it does so a whole period after its own sale.
    """

    periods: Periods
    clock: Clock
    first_sale: int  # tick
    as_of: int  # tick
    last_share: float = 1.0  # the observed part of the `as_of` tick
    real_months: bool = False  # whether ticks are months that differ in their days

    @property
    def name(self) -> str:
        """The clock in words, for every output."""
        name = self.periods.name
        if self.periods.length == 1 or self.periods.axis.kind == "number":
            since = "since sale" if self.clock == "elapsed" or self.periods.length == 1 else None
            return f"{name}s {since or 'since the period of sale'}"
        if self.clock == "elapsed":
            return f"elapsed {name}s in service"
        return f"calendar {name}s since the {name} of sale"

    @property
    def last_calendar(self) -> int:
        """The index of the period that holds `as_of`."""
        return int(self.index(self.as_of))

    def index(self, ticks: ArrayLike) -> IntArray:
        """The sale or calendar index of each tick."""
        return self.periods.number(ticks) - self._zero

    def start(self, indices: ArrayLike) -> IntArray:
        """The first tick of each sale or calendar period."""
        return self.periods.start(np.asarray(indices) + self._zero)

    def dates(self, indices: ArrayLike) -> pd.Index:
        """The date, or the user's number, on which each sale or calendar period starts."""
        return self.periods.dates(np.asarray(indices) + self._zero)

    def labels(self, indices: ArrayLike) -> list[str]:
        """Each sale or calendar period as text."""
        return self.periods.labels(np.asarray(indices) + self._zero)

    def age(self, sale: ArrayLike, ticks: ArrayLike) -> IntArray:
        """The age at `ticks` of units sold at the ticks `sale`."""
        if self.clock == "elapsed":
            return self.periods.elapsed(sale, ticks)
        return self.periods.number(ticks) - self.periods.number(sale)

    def birthdays(self, sale: IntArray, n_ages: int) -> IntArray:
        """For each sale tick (rows), the tick at which each age from 0 to `n_ages` begins."""
        ages = np.arange(n_ages + 1)
        if self.clock == "elapsed":
            return self.periods.after(sale[:, None], ages)
        index = self.index(sale)
        return self.start(np.arange(index.max() + n_ages + 1))[index[:, None] + ages]

    def lengths(self, count: int) -> FloatArray:
        """The length of each tick from the first sale on, over the mean; February is short."""
        if not self.real_months:
            return np.ones(count)
        return np.diff(first_day(self.first_sale + np.arange(count + 1))) / DAYS["month"]

    @property
    def _zero(self) -> int:
        return int(self.periods.number(self.first_sale))
