"""Exposure of the form units[row] × by_calendar[sale + age], as on a daily table.

If each term also depends on the row, the age or the calendar period alone, then so does each factor
of μ[d, a] = u[d] v[a] w[d + a]. With three sale days and two ages, the sums by sale day are

    u[0] (v[0] w[0] + v[1] w[1]),   u[1] (v[0] w[1] + v[1] w[2]),   u[2] (v[0] w[2] + v[1] w[3]):

u times the correlation of w with v. The sums by age and by calendar day are alike. So a sum over
millions of cells takes one Fourier transform of two short vectors, and no cell is ever listed.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from warrantyglm.numerics.arrays import FloatArray, IntArray, divide, sum_by
from warrantyglm.tables.exposure import Bands, Exposure

AXES = ("row", "age", "calendar")
_MOST_WINDOWS = 8
_FEW_PRODUCTS = 200_000
_FFT_RTOL = 1e-4  # a sum above this share of its bound keeps eleven digits


@dataclass(frozen=True, eq=False)
class ProductExposure:
    """A weight for each row, age and calendar period. A row is exposed in one window of ages."""

    weights: Mapping[str, FloatArray]  # by axis
    sale: IntArray
    window: IntArray
    windows: FloatArray  # a row of ones and zeros for each

    @classmethod
    def of(cls, exposure: Exposure, n_types: int) -> "ProductExposure | None":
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
            bands.units.repeat(n_types),
            bands.sale.repeat(n_types),
            window.repeat(n_types),
        )
        weights = {"row": units, "age": np.ones(n_ages), "calendar": calendar}
        product = cls(weights, sale, window, ((ages >= first) & (ages < after)).astype(float))
        if exposure.given is None:
            return product
        # Two rows that differ in any cell differ in their sum under arbitrary weights.
        probe = np.random.default_rng(0).uniform(1, 2, n_ages)
        ours, given = product.times({"age": probe}).onto("row"), exposure.given @ probe
        return product if np.allclose(ours, given * exposure.profiles.units, 1e-10, 0) else None

    @property
    def size(self) -> int:
        """The number of cells, observed or not."""
        return len(self.sale) * self.windows.shape[1]

    def times(self, factors: Mapping[str, FloatArray]) -> "ProductExposure":
        """Each cell multiplied by a factor for its place on some of the axes."""
        return replace(self, weights={a: w * factors.get(a, 1) for a, w in self.weights.items()})

    def power(self, exponent: int) -> "ProductExposure":
        """Each cell raised to a power; 0 gives the indicator of the observed cells."""
        return replace(self, weights={a: (w != 0) * w**exponent for a, w in self.weights.items()})

    def at(self, row: IntArray, age: IntArray) -> FloatArray:
        """The value of some observed cells."""
        by_row, by_age, by_calendar = (self.weights[axis] for axis in AXES)
        return by_row.take(row) * by_age.take(age) * by_calendar.take(self.sale.take(row) + age)

    def onto(self, axis: str) -> FloatArray:
        """The sum of the cells at each place on one axis."""
        by_row, by_age, by_calendar = (self.weights[name] for name in AXES)
        ages = self.windows * by_age
        if axis == "row":
            sums = np.array([correlate(by_calendar, each) for each in ages])
            return by_row * sums[self.window, self.sale]
        pairs = zip(self._by_sale, ages, strict=True)
        if axis == "age":
            return np.sum([each * correlate(by_calendar, sold) for sold, each in pairs], axis=0)
        spread = [correlate(np.pad(sold, len(each) - 1), each[::-1]) for sold, each in pairs]
        return by_calendar * np.sum(spread, axis=0)

    def by_age(self, rows: Any, group: IntArray, n_groups: int) -> "AgeSums":
        """The sums by age of groups of these rows. Each group lies within one sale period."""
        n_windows, n_ages = self.windows.shape
        sale = np.zeros(n_groups, dtype=np.intp)
        sale[group] = self.sale[rows]
        place = group * n_windows + self.window[rows]
        sizes = sum_by(place, self.weights["row"][rows], n_groups * n_windows).reshape(
            -1, n_windows
        )
        windows, calendar = self.windows * self.weights["age"], self.weights["calendar"]
        return AgeSums(sizes, sale, windows, calendar, np.arange(n_ages), n_ages)

    def age_by_calendar(self) -> FloatArray:
        """The sum of the cells at each age (rows) and calendar period."""
        by_sale = (self.windows * self.weights["age"]).T @ self._by_sale
        grid = shifted(by_sale, np.arange(len(by_sale)), len(self.weights["calendar"]))
        grid *= self.weights["calendar"]
        return grid

    @cached_property
    def _by_sale(self) -> FloatArray:
        n_sales = int(self.sale.max()) + 1
        size = len(self.windows) * n_sales
        return sum_by(self.window * n_sales + self.sale, self.weights["row"], size).reshape(
            -1, n_sales
        )


@dataclass(frozen=True, eq=False)
class AgeSums:
    """The matrix (sizes @ windows)[g, a] × calendar[sale[g] + a], with age a in column `place[a]`.

    No two ages share a column, but for those of weight zero.
    """

    sizes: FloatArray
    sale: IntArray
    windows: FloatArray
    calendar: FloatArray
    place: IntArray
    width: int

    def placed(self, place: IntArray, value: FloatArray, width: int) -> "AgeSums":
        """Each age times its value, in a column of a wider matrix."""
        return replace(self, windows=self.windows * value, place=place, width=width)

    def scaled(self, factors: FloatArray) -> "AgeSums":
        """Each row times its factor."""
        return replace(self, sizes=self.sizes * factors[:, None])

    def times(self, right: FloatArray) -> FloatArray:
        """The matrix @ right."""
        result = np.zeros((len(self.sale), right.shape[1]))
        for size, window in zip(self.sizes.T, self.windows, strict=True):
            for own, column in zip(result.T, right[self.place].T, strict=True):
                own += size * correlate(self.calendar, window * column)[self.sale]
        return result

    def transposed_times(self, right: FloatArray) -> FloatArray:
        """Its transpose @ right."""
        result = np.zeros((self.width, right.shape[1]))
        n_sales = len(self.calendar) - len(self.place) + 1
        for size, window in zip(self.sizes.T, self.windows, strict=True):
            for own, column in zip(result.T, right.T, strict=True):
                by_age = correlate(self.calendar, sum_by(self.sale, size * column, n_sales))
                own += sum_by(self.place, window * by_age, self.width)
        return result

    def column_squares(self) -> FloatArray:
        """The sum of squares of each column."""
        return self._squared.transposed_times(np.ones((len(self.sale), 1)))[:, 0]

    def row_squares(self, weights: FloatArray) -> FloatArray:
        """The sum of squares of each row, with a weight for each column."""
        return self._squared.times(weights[:, None])[:, 0]

    def at(self, row: IntArray, column: IntArray) -> FloatArray:
        """Single entries."""
        ages = np.flatnonzero(self.windows.any(axis=0))
        age_of, used = np.zeros(self.width, dtype=np.intp), np.zeros(self.width)
        age_of[self.place[ages]], used[self.place[ages]] = ages, 1
        pairs = zip(self.sizes.T, self.windows[:, age_of] * used, strict=True)
        total = sum(size.take(row) * window.take(column) for size, window in pairs)
        return total * self.calendar.take(self.sale.take(row) + age_of.take(column))

    def grid(self) -> FloatArray:
        """The matrix written out, with a column for each age."""
        grid = sliding_window_view(self.calendar, len(self.place))[self.sale]
        if len(self.windows) > 1:
            return grid * (self.sizes @ self.windows)
        grid *= self.sizes
        grid *= self.windows
        return grid

    def to_array(self) -> FloatArray:
        """The matrix written out."""
        ages, rows = (
            np.flatnonzero(self.windows.any(axis=0)),
            np.zeros((len(self.sale), self.width)),
        )
        rows[:, self.place[ages]] = self.grid()[:, ages]
        return rows

    @property
    def _squared(self) -> "AgeSums":
        sizes = (self.sizes[:, :, None] * self.sizes[:, None]).reshape(len(self.sale), -1)
        windows = (self.windows[:, None] * self.windows).reshape(sizes.shape[1], -1)
        return replace(self, sizes=sizes, windows=windows, calendar=self.calendar**2)


def correlate(long: FloatArray, short: FloatArray) -> FloatArray:
    """`np.correlate`, by Fourier transform where that is quicker.

    Its rounding error is a fixed share of the largest sum, so small sums are taken again directly.
    """
    count, size = len(long) - len(short) + 1, fft.next_fast_len(len(long), real=True)
    if count * len(short) < _FEW_PRODUCTS:
        return np.correlate(long, short)
    sums = fft.irfft(fft.rfft(long, size) * fft.rfft(short, size).conj(), size)[:count]
    small = np.flatnonzero(~(np.abs(sums) > _FFT_RTOL * np.sqrt((long @ long) * (short @ short))))
    if len(small) > count // 20:
        return np.correlate(long, short)
    sums[small] = [long[start : start + len(short)] @ short for start in small]
    return sums


def shifted(grid: FloatArray, starts: IntArray, width: int) -> FloatArray:
    """Each row moved right to its start, in rows of `width`."""
    result = np.zeros((len(grid), width))
    places = sliding_window_view(result, grid.shape[1], axis=1, writeable=True)
    places[np.arange(len(grid)), starts] = grid
    return result


def _bands_of_triangle(exposure: Exposure) -> Bands:
    """The only bands that could give a ready triangle's exposure. The caller checks them."""
    given, profiles = exposure.given, exposure.profiles
    assert given is not None
    sale, n_ages = profiles.sale - exposure.timeline.first_sale, exposure.n_ages
    observed = given > 0
    first = observed.argmax(axis=1)
    last = first + observed.view(np.uint8).sum(axis=1, dtype=np.int32) - 1
    # Each calendar period is read from the first cohort of the oldest sale period that reaches it.
    rows = np.unique(sale, return_index=True)[1]
    calendar = np.arange(sale.max() + n_ages)
    reach = np.maximum.accumulate(sale[rows] + last[rows])
    source = rows[np.searchsorted(reach, calendar).clip(max=len(rows) - 1)]
    age = calendar - sale[source]
    by_calendar = given[source, age.clip(0, n_ages - 1)] * ((age >= 0) & (age < n_ages))
    size = divide(given[np.arange(len(sale)), first], by_calendar[sale + first])
    return Bands(
        profiles.cohort,
        sale,
        profiles.units * size,
        first,
        last,
        by_calendar[: exposure.n_ticks],
    )
