"""Exposure of the form units[row] × by_calendar[sale + age], as on a daily table.

If each term also depends on the row, the age or the calendar period alone, a sum over millions of
cells is a correlation of two short vectors.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from warrantyglm.numerics.arrays import FloatArray, IntArray, divide, sum_by
from warrantyglm.tables.exposure import Bands, Exposure

AXES = ("row", "age", "calendar")
_MOST_WINDOWS = 8


@dataclass(frozen=True, eq=False)
class Product:
    """A weight for each row, age and calendar period. A row is exposed in one window of ages."""

    weights: Mapping[str, FloatArray]  # by axis
    sale: IntArray
    window: IntArray
    windows: FloatArray  # a row of ones and zeros for each

    @classmethod
    def of(cls, exposure: Exposure, n_types: int) -> "Product | None":
        """The product form of a table's exposure, if it has one."""
        bands = exposure.bands() if exposure.given is None else _bands_of_triangle(exposure)
        if bands is None or len(bands.cohort) != exposure.n_cohorts:
            return None
        n_ages, ages = exposure.n_ages, np.arange(exposure.n_ages)
        # The calendar's own weights end a band at `as_of`, so such bands can share a window.
        open_ended = bands.sale + bands.last_age >= len(bands.by_calendar) - 1
        last = np.where(open_ended, n_ages - 1, bands.last_age).clip(-1)
        limits, window = np.unique(
            bands.first_age.clip(0, n_ages) * (n_ages + 1) + last + 1, return_inverse=True
        )
        if len(limits) > _MOST_WINDOWS:
            return None
        first, after = np.divmod(limits[:, None], n_ages + 1)
        calendar = np.zeros(bands.sale.max() + n_ages)
        calendar[: len(bands.by_calendar)] = bands.by_calendar[: len(calendar)]
        units, sale, window = (
            np.repeat(part, n_types) for part in (bands.units, bands.sale, window)
        )
        weights = {"row": units, "age": np.ones(n_ages), "calendar": calendar}
        return cls(weights, sale, window, 1.0 * ((ages >= first) & (ages < after)))

    def times(self, factors: Mapping[str, FloatArray]) -> "Product":
        """Each cell multiplied by a factor for its place on some of the axes."""
        return replace(self, weights={a: w * factors.get(a, 1) for a, w in self.weights.items()})

    def power(self, exponent: int) -> "Product":
        """Each cell raised to a power; 0 gives the indicator of the observed cells."""
        return replace(self, weights={a: (w != 0) * w**exponent for a, w in self.weights.items()})

    def at(self, row: IntArray, age: IntArray) -> FloatArray:
        """The value of some observed cells."""
        own, by_age, by_calendar = (self.weights[axis] for axis in AXES)
        return own[row] * by_age[age] * by_calendar[self.sale[row] + age]

    def onto(self, axis: str) -> FloatArray:
        """The sum of the cells at each place on one axis."""
        own, by_age, by_calendar = (self.weights[name] for name in AXES)
        ages = self.windows * by_age
        if axis == "row":
            sums = np.array([np.correlate(by_calendar, each) for each in ages])
            return own * sums[self.window, self.sale]
        pairs = zip(self._by_sale, ages, strict=True)
        if axis == "age":
            return np.sum([each * np.correlate(by_calendar, sold) for sold, each in pairs], axis=0)
        return by_calendar * np.sum([np.convolve(sold, each) for sold, each in pairs], axis=0)

    def by_age(self, rows: slice, group: IntArray, n_groups: int) -> FloatArray:
        """The sums by age of groups of these rows. Each group lies within one sale period."""
        n_windows, n_ages = self.windows.shape
        sale = np.zeros(n_groups, dtype=np.intp)
        sale[group] = self.sale[rows]
        place = group * n_windows + self.window[rows]
        size = sum_by(place, self.weights["row"][rows], n_groups * n_windows)
        sums = size.reshape(n_groups, n_windows) @ (self.windows * self.weights["age"])
        sums *= sliding_window_view(self.weights["calendar"], n_ages)[sale]
        return sums

    @cached_property
    def _by_sale(self) -> FloatArray:
        n_sales = int(self.sale.max()) + 1
        size = len(self.windows) * n_sales
        return sum_by(self.window * n_sales + self.sale, self.weights["row"], size).reshape(
            -1, n_sales
        )


def _bands_of_triangle(exposure: Exposure) -> Bands | None:
    """Read the calendar's weights off the oldest cohorts, and see whether every cell agrees."""
    given, profiles = exposure.given, exposure.profiles
    assert given is not None
    sale, n_ages = profiles.sale - exposure.timeline.first_sale, exposure.n_ages
    seen = given > 0
    first, last = seen.argmax(axis=1), n_ages - 1 - seen[:, ::-1].argmax(axis=1)
    by_calendar = np.zeros(sale.max() + n_ages)
    for row in np.unique(sale, return_index=True)[1][::-1]:
        span = by_calendar[sale[row] : sale[row] + n_ages]
        np.copyto(span, given[row], where=seen[row])
    size = divide(given[np.arange(len(sale)), first], by_calendar[sale + first])
    if np.count_nonzero(seen) != np.sum((last - first + 1) * (size > 0)):
        return None
    spans, step = sliding_window_view(by_calendar, n_ages), max(50_000 // n_ages, 1)
    for start in range(0, len(sale), step):
        rows = slice(start, start + step)
        error = spans[sale[rows]] * size[rows, None] * seen[rows] - given[rows]
        if (np.abs(error) > 1e-12 * given[rows]).any():
            return None
    by_calendar = by_calendar[: len(exposure.weights)]
    return Bands(profiles.cohort, sale, profiles.units * size, first, last, by_calendar)
