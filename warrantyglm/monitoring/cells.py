"""Claims and exposure by series, period and class of age, with any periods left out.

A *series* is one claim type in one group of units. Its *rows* are its cohorts (sale or production
periods) and then its calendar periods, so every claim stands in two rows. Each of the two runs of
rows is a *scan*.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from warrantyglm.data.dataset import MISSING
from warrantyglm.errors import DataError
from warrantyglm.numerics.arrays import (
    BoolArray,
    FloatArray,
    IntArray,
    distinct_rows,
    divide,
    sum_by,
)
from warrantyglm.tables.exact_age import EXACT_AGE, graded_steps
from warrantyglm.tables.exposure import Exposure
from warrantyglm.tables.table import ClaimTable
from warrantyglm.time_axis import Periods

_BANDS = np.array([0, 1, *(3 * 2 ** np.arange(20))])
MAX_CELLS = 20_000_000


@dataclass(frozen=True, eq=False)
class AgeWindows:
    """Classes of age. Class k starts `offsets[k]` ticks after the sale, in period `age[k]` of life.

    Without `offsets` the classes are the table's own ages.
    """

    age: IntArray
    offsets: IntArray | None

    @classmethod
    def graded(cls, table: ClaimTable, periods: Periods) -> "AgeWindows":
        """Whole periods in service, cut finer near the sale and the end of cover."""
        return cls(*graded_steps(table.exposure, periods))

    @classmethod
    def own(cls, table: ClaimTable, periods: Periods) -> "AgeWindows":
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


class Places(NamedTuple):
    """Where some claims or pieces of exposure lie. The owner is a series, or a group of units."""

    owner: IntArray
    cohort: IntArray  # a row
    calendar: IntArray  # a row
    age: IntArray  # a class


@dataclass(frozen=True, eq=False)
class MonitoredCells:
    """A table seen by `by` and `cohort`, in `periods` and `ages`. Exposure is in unit-ticks."""

    table: ClaimTable
    by: tuple[str, ...]
    cohort: str
    periods: Periods
    ages: AgeWindows

    def __post_init__(self) -> None:
        if (cells := self.n_series * self.n_rows * len(self.ages)) > MAX_CELLS:
            raise DataError(
                f"{self.n_series:,} groups × {self.n_rows:,} periods × {len(self.ages):,} ages is "
                f"{cells:,} cells, over the limit of {MAX_CELLS:,}. Monitor by a longer period=, "
                "or by fewer columns."
            )

    @cached_property
    def n_types(self) -> int:
        """Claim types watched apart."""
        return self.table.n_types if set(self.by) - set(self.table.unit_by) else 1

    @property
    def n_series(self) -> int:
        """Groups of units times claim types."""
        return len(self._groups[0]) * self.n_types

    @property
    def n_rows(self) -> int:
        """Cohorts plus calendar periods."""
        return len(self.cohorts) + len(self.calendar)

    @cached_property
    def labels(self) -> pd.DataFrame:
        """The `by` values of each series."""
        group, kind = np.divmod(np.arange(self.n_series), self.n_types)
        frame = self._groups[0].iloc[group].reset_index(drop=True)
        for name in set(self.by) - set(frame):
            frame[name] = self.table.types[name].array.take(kind)
        return frame[list(self.by)]

    @property
    def cohorts(self) -> pd.Series:
        """Each cohort's value of the `cohort` column; for sale periods, its number."""
        return self._cohorts[0]

    @cached_property
    def calendar(self) -> IntArray:
        """The number of each calendar period."""
        first, last = self.periods.number(
            [self.table.timeline.first_sale, self.table.timeline.as_of]
        )
        return np.arange(first, last + 1)

    @property
    def scans(self) -> tuple[slice, slice]:
        """The rows of the cohorts, and those of the calendar periods."""
        return slice(0, len(self.cohorts)), slice(len(self.cohorts), self.n_rows)

    def owner(self, series: IntArray) -> IntArray:
        """Each series' row of `exposure`: its group of units, within its class of claim types."""
        group, kind = np.divmod(series, self.n_types)
        return self._classes[kind] * len(self._groups[0]) + group

    def rows(self, series: IntArray, aside: BoolArray) -> tuple[FloatArray, FloatArray]:
        """Claims and exposure by series, row and class, less the cells in crossing rows `aside`."""
        if not aside.any():
            counts = self._both(self._claims, self.table.events.claims, self.n_series)
            return counts[series], self.exposure[self.owner(series)]
        return (
            self._kept(self._crossed_claims, series, aside),
            self._kept(self._crossed_exposure, self.owner(series), aside),
        )

    @cached_property
    def exposure(self) -> FloatArray:
        """Exposure by `owner`, row and class."""
        return self._summed(self.table.exposure)

    @cached_property
    def exposure_errors(self) -> FloatArray:
        """One-SD changes of `exposure` (first axis) from an estimated delay or estimated sales."""
        changes = [self._summed(error) for error in self.table.exposure.errors()]
        return np.reshape(changes, (-1, *self.exposure.shape))

    @cached_property
    def units(self) -> FloatArray:
        """The units behind each row (columns) of each series."""
        profiles, size = self.table.exposure.profiles, self.n_rows + 1
        last = np.minimum(np.minimum(profiles.end, profiles.covered), self.table.timeline.as_of)
        base, cohort = self._group_of_profile * size, self._cohorts[1]
        begins = np.concatenate([base + cohort, base + self._calendar_row(profiles.sale)])
        ends = np.concatenate([base + cohort, base + self._calendar_row(last)]) + 1
        units, length = np.tile(profiles.units, 2), len(self._groups[0]) * size
        steps = (sum_by(begins, units, length) - sum_by(ends, units, length)).reshape(-1, size)
        return np.repeat(np.cumsum(steps, axis=1)[:, :-1].clip(0), self.n_types, axis=0)

    def by_window(self, values: FloatArray) -> FloatArray:
        """Sum a value of each claim by series, row and window."""
        return self._both(self._claims, values, self.n_series) @ self.ages.windows

    def repeats(self) -> FloatArray:
        """The variance of claims per unit over its mean, by series, row and window; at least 1.

        It is Σy²/Σy - ȳ over the units' totals y: eq. 3.4 of Kalbfleisch & Lawless (1993) within
        the window. Ten claims on one unit give 10, and so count as one.
        """
        events, places = self.table.events, self._claims
        assert events.unit is not None
        claims = self.by_window(events.claims)
        squares = self.by_window(events.claims**2)
        pair = pd.factorize(events.unit.astype(np.int64) * self.n_series + places.owner)[0]
        again = np.flatnonzero(np.bincount(pair)[pair] > 1)
        count, width = events.claims[again], claims.shape[2]
        for row in (places.cohort[again], places.calendar[again]):
            for window in (0, 1 + self.ages.band[places.age[again]]):
                cell = row * width + window
                cluster = pd.factorize(pair[again] * (self.n_rows * width) + cell)[0]
                others = sum_by(cluster, count, 0)[cluster] - count
                place = places.owner[again] * (self.n_rows * width) + cell
                squares += sum_by(place, count * others, squares.size).reshape(squares.shape)
        return np.maximum(divide(squares, claims) - divide(claims, self.units[..., None]), 1)

    @cached_property
    def _groups(self) -> tuple[pd.DataFrame, IntArray]:
        return distinct_rows(self.table.cohorts[[n for n in self.by if n in self.table.unit_by]])

    @cached_property
    def _group_of_profile(self) -> IntArray:
        return self._groups[1][self.table.exposure.profiles.cohort]

    @cached_property
    def _cohorts(self) -> tuple[pd.Series, IntArray]:
        profiles = self.table.exposure.profiles
        if self.cohort == "sale":
            numbers, row = np.unique(self.periods.number(profiles.sale), return_inverse=True)
            return pd.Series(numbers), row
        column = self.table.cohorts[self.cohort]
        if column.dtype.kind == "M" and self.periods.axis.kind == "day":
            # A single day's build is too small to show a fault, which the calendar would then get.
            days = (
                column.fillna(pd.Timestamp(0)).to_numpy().astype("datetime64[D]").astype(np.int64)
            )
            labels = self.periods.labels(self.periods.number(days))
            column = pd.Series(labels, column.index).where(column.notna(), MISSING)
        values, place = distinct_rows(column.to_frame(self.cohort))
        return values[self.cohort], place[profiles.cohort]

    def _calendar_row(self, ticks: IntArray) -> IntArray:
        first, last = self.table.timeline.first_sale, self.table.timeline.as_of
        rows = self.periods.number(np.arange(first, last + 1)) - self.calendar[0]
        return len(self.cohorts) + rows[(ticks - first).clip(0, last - first)]

    @cached_property
    def _claims(self) -> Places:
        events = self.table.events
        sale = self.table.exposure.profiles.sale[events.profile]
        ticks = sale + events.age if self.table.timeline.periods.length == 1 else events.tick
        assert ticks is not None
        kind = events.type if self.n_types > 1 else 0
        return Places(
            self._group_of_profile[events.profile] * self.n_types + kind,
            self._cohorts[1][events.profile],
            self._calendar_row(ticks),
            self.ages.place(self.table, sale, ticks),
        )

    def _pieces(self, exposure: Exposure) -> Iterator[tuple[Places, FloatArray]]:
        """Each profile's exposure, cut wherever a class of age or a calendar period begins."""
        # The classes of age are short enough for the rate to be constant within them.
        exposure = exposure.with_weight(EXACT_AGE, None)
        profiles, starts = exposure.profiles, self.periods.start(self.calendar)
        for rows in exposure.runs(len(self.ages) + len(starts)):
            sale = profiles.sale[rows]
            if exposure.given is not None:
                which, age = np.nonzero(exposure.given[rows])
                tick, per_unit = sale[which] + age, exposure.given[rows][which, age]
            else:
                by_calendar = np.broadcast_to(starts, (len(sale), len(starts)))
                cuts = np.sort(np.hstack([self.ages.edges(self.table, sale), by_calendar]))
                ticks = exposure.between(rows, cuts)
                which, cut = np.nonzero(ticks)
                tick = np.maximum(cuts[which, cut], profiles.entry[rows][which])
                per_unit = ticks[which, cut]
            profile = rows.start + which
            places = Places(
                self._group_of_profile[profile],
                self._cohorts[1][profile],
                self._calendar_row(tick),
                self.ages.place(self.table, sale[which], tick),
            )
            yield places, per_unit * profiles.units[profile]

    @cached_property
    def _classes(self) -> IntArray:
        """For each type that is watched apart, which of the distinct exposures it has."""
        classes = self.table.exposure.classes
        if classes is None or self.n_types == 1:
            return np.zeros(self.n_types, dtype=np.intp)
        return np.unique(classes, return_inverse=True)[1]

    @property
    def _n_owners(self) -> int:
        return int(self._classes.max() + 1) * len(self._groups[0])

    def _all_pieces(self, exposure: Exposure) -> Iterator[tuple[Places, FloatArray]]:
        classes = np.resize(self._classes, self.table.n_types)
        for number in range(classes.max() + 1):
            for places, size in self._pieces(exposure.of_types(np.flatnonzero(classes == number))):
                yield places._replace(owner=places.owner + number * len(self._groups[0])), size

    def _summed(self, exposure: Exposure) -> FloatArray:
        parts = (self._both(*piece, self._n_owners) for piece in self._all_pieces(exposure))
        return sum(parts, np.zeros(()))

    def _both(self, places: Places, values: FloatArray, owners: int) -> FloatArray:
        shape = (owners, self.n_rows, len(self.ages))
        rows = places.owner * self.n_rows + np.stack([places.cohort, places.calendar])
        cells = (rows * shape[2] + places.age).ravel()
        return sum_by(cells, np.tile(values, 2), int(np.prod(shape))).reshape(shape)

    @cached_property
    def _crossed_claims(self) -> sparse.csr_array:
        return self._crossed(self._claims, self.table.events.claims, self.n_series)

    @cached_property
    def _crossed_exposure(self) -> sparse.csr_array:
        pieces = self._all_pieces(self.table.exposure)
        return sum(self._crossed(*piece, self._n_owners) for piece in pieces)

    def _crossed(self, places: Places, values: FloatArray, owners: int) -> sparse.csr_array:
        """What each row of each owner adds to each class of the rows that it crosses."""
        rows = np.stack([places.cohort, places.calendar])
        source = places.owner * self.n_rows + rows
        target = rows[::-1] * len(self.ages) + places.age
        shape = (owners * self.n_rows, self.n_rows * len(self.ages))
        return sparse.csr_array((np.tile(values, 2), (source.ravel(), target.ravel())), shape)

    def _kept(self, crossed: sparse.csr_array, owners: IntArray, aside: BoolArray) -> FloatArray:
        which, row = np.nonzero(~aside)
        chosen = sparse.csr_array(
            (np.ones(len(row)), (which, owners[which] * self.n_rows + row)),
            (len(owners), crossed.shape[0]),
        )
        return (chosen @ crossed).toarray().reshape(len(owners), self.n_rows, len(self.ages))
