"""Exposure N(d)F(T - a - d), summed from ticks into periods (Kalbfleisch & Lawless 1993, 2.19)."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from warrantyglm.numerics.arrays import FloatArray, IntArray, sum_by
from warrantyglm.tables.timeline import Timeline

NEVER = 2**40  # a tick later than any other
_BLOCK = 500_000  # values worked on at once


@dataclass(frozen=True, eq=False)
class Profiles:
    """Sets of interchangeable units: one cohort, one sale tick, one window. Sorted by cohort."""

    cohort: IntArray
    units: FloatArray
    sale: IntArray
    entry: IntArray  # first tick observed
    end: IntArray  # last tick observed; NEVER while in service
    covered: IntArray  # last tick of cover; NEVER if unlimited
    unit_errors: FloatArray  # when sales are estimated, a row per independent one-SD error

    def __len__(self) -> int:
        return len(self.cohort)

    def take(self, rows: IntArray, cohort: IntArray) -> "Profiles":
        """These rows, assigned to new cohorts."""
        kept = (getattr(self, name)[rows] for name in ("units", "sale", "entry", "end", "covered"))
        units, sale, entry, end, covered = kept
        return Profiles(cohort, units, sale, entry, end, covered, self.unit_errors[:, rows])


class Bands(NamedTuple):
    """Exposure as `units * by_calendar[sale + age]` for `first_age <= age <= last_age`.

    There is a band per profile; a cohort's exposure is the sum of its bands.
    """

    cohort: IntArray
    sale: IntArray
    units: FloatArray
    first_age: IntArray
    last_age: IntArray
    by_calendar: FloatArray


class Ageing(NamedTuple):
    """A further weight for each tick: the rate in its step of age, times its age's `scale`."""

    offsets: IntArray  # the edges of the steps, in ticks since the sale
    rates: FloatArray
    scale: FloatArray  # by age; makes a whole age as long as it is without these weights


@dataclass(frozen=True, eq=False)
class Exposure:
    """Unit-periods under cover by cohort and age, with each tick weighted.

    `weights[k]` applies to the tick `k` after the first sale, and later ticks weigh nothing. The
    weight is F(T - t) for observed exposure, 1 - F(T - t) for unreported, and 1 for the future.
    """

    timeline: Timeline
    profiles: Profiles
    n_ages: int
    weights: FloatArray
    weight_errors: FloatArray  # when F is estimated, a row per independent one-SD error
    given: FloatArray | None = None  # a ready triangle's exposure per unit, in place of weights
    ageing: Ageing | None = None

    @property
    def n_cohorts(self) -> int:
        """Rows of `matrix`."""
        return int(self.profiles.cohort[-1]) + 1

    @cached_property
    def matrix(self) -> FloatArray:
        """Exposure by cohort (rows) and age. Zero marks a cell that is not observed."""
        total = self._by_cohort(self.blocks(), self.n_ages)
        total.flags.writeable = False
        return total

    def blocks(self) -> Iterator[tuple[slice, FloatArray]]:
        """Runs of profiles, each with the exposure of one of its units by age."""
        for rows in self._runs(self.n_ages):
            yield rows, self._per_unit(rows) if self.given is None else self.given[rows]

    def by_step(self, offsets: IntArray) -> FloatArray:
        """Unit-ticks by cohort (rows), between edges that lie so many ticks after each sale."""
        steps = (
            (rows, self._within(rows, self.profiles.sale[rows, None] + offsets))
            for rows in self._runs(len(offsets))
        )
        each = ((rows, np.diff(self.running[edges], axis=1)) for rows, edges in steps)
        return self._by_cohort(each, len(offsets) - 1) * self.timeline.served(offsets[:-1])

    def by_age(self) -> FloatArray:
        """R(a): the exposure of all cohorts."""
        if (bands := self.bands()) is None or self.weights.min() != self.weights.max():
            return self.matrix.sum(axis=0)
        # With equal weights R(a) only counts the bands that contain a.
        units = np.where(bands.first_age <= bands.last_age, bands.units, 0)
        size = self.n_ages + 1
        steps = sum_by(bands.first_age.clip(0, size - 1), units, size)
        steps -= sum_by((bands.last_age + 1).clip(0), units, size)
        count = np.cumsum(steps)[:-1]
        return np.where(np.abs(count) > 1e-12 * np.abs(units).sum(), count, 0) * self.weights[0]

    def bands(self) -> Bands | None:
        """The product form that holds when a period is one tick; otherwise None."""
        line = self.timeline
        if line.periods.length != 1 or line.cover is not None or self.given is not None:
            return None
        p, zero = self.profiles, line.first_sale
        last = np.minimum(np.minimum(p.end, p.covered), zero + len(self.weights) - 1)
        last_age = np.minimum(last - p.sale, self.n_ages - 1)
        return Bands(p.cohort, p.sale - zero, p.units, p.entry - p.sale, last_age, self.weights)

    def errors(self) -> list["Exposure"]:
        """Independent one-SD changes of this exposure, from an estimated delay and estimated sales.

        They may be negative. An estimate's extra variance is the sum of its squared responses to
        them. The list lines up across a table's observed, unreported and future exposure.
        """
        of_sales = (replace(self.profiles, units=row) for row in self.profiles.unit_errors)
        return [
            *(replace(self, weights=row) for row in self.weight_errors),
            *(replace(self, profiles=profiles) for profiles in of_sales),
        ]

    def spans(self) -> FloatArray:
        """The mean part of a whole period that a unit spends under cover at each age.

        About a half at age 0 on the calendar clock, since units are sold throughout the period.
        The start of life is left out of a longer period if no unit was observed then, as in a chart
        that has no returns for the month of sale.
        """
        p, line = self.profiles, self.timeline
        sale, first, which = np.unique(p.sale, return_index=True, return_inverse=True)
        units, never = sum_by(which, p.units, len(sale)), np.full(len(sale), NEVER)
        entry = sale + np.min(p.entry - p.sale) * (line.periods.length > 1)
        fleet = Profiles(0 * sale, units, sale, entry, never, p.covered[first], p.unit_errors[:0])
        ticks = line.birthdays(sale[-1:], self.n_ages)[0, -1] - line.first_sale
        whole = replace(self, profiles=fleet, weights=np.ones(ticks), given=None)
        return whole.by_age() / units.sum()

    def mid_ages(self, ages: IntArray) -> FloatArray:
        """The mean time in service during each age, in periods.

        On the calendar clock units are sold throughout a period, so age a is centred on a; the
        exposure at age 0 is a triangle, centred on a third. In a chart whose first returns come a
        month after the sale, that month is the first in service.
        """
        line, p = self.timeline, self.profiles
        if line.periods.length != 1:
            shift = 0.5 * (line.clock == "elapsed")
        elif line.periods.axis.kind == "month":
            shift = -0.5 * (p.entry > p.sale).all()
        else:
            shift = 0.5 * (self.given is None)
        return np.maximum(ages + shift, 1 / 3)

    @property
    def running(self) -> FloatArray:
        """The weighted time that has passed when each tick begins, and when the last one ends."""
        return np.concatenate([[0], np.cumsum(self._weighted_lengths)])

    @property
    def _weighted_lengths(self) -> FloatArray:
        return self.weights * self.timeline.lengths(len(self.weights))

    def _tick_weights(self) -> Ageing:
        """The ageing, carried on to every age, times the part of each month that is served."""
        offsets, rates, scale = self.ageing or Ageing(np.arange(2), np.ones(1), np.ones(0))
        scale = np.append(scale, np.full(self.n_ages, 1 / rates[-1]))[: self.n_ages]
        if self.timeline.cover is None:
            return Ageing(offsets, rates, scale)
        ticks = np.arange(len(self.weights) + 1)
        rates = rates[np.searchsorted(offsets[1:-1], ticks[:-1], side="right")]
        return Ageing(ticks, rates * self.timeline.served(ticks[:-1]), scale)

    def _runs(self, width: int) -> Iterator[slice]:
        size = max(_BLOCK // width, 1)
        return (slice(start, start + size) for start in range(0, len(self.profiles), size))

    def _by_cohort(self, blocks: Iterator[tuple[slice, FloatArray]], width: int) -> FloatArray:
        total = np.zeros((self.n_cohorts, width))
        for rows, each in blocks:
            cohort, scaled = self.profiles.cohort[rows], each * self.profiles.units[rows, None]
            starts = np.flatnonzero(np.diff(cohort, prepend=-1))
            pooled = scaled if len(starts) == len(cohort) else np.add.reduceat(scaled, starts)
            total[cohort[0] : cohort[-1] + 1] += pooled
        return total

    def _within(self, rows: slice, ticks: IntArray) -> IntArray:
        """Each profile's row of ticks, held within its window and counted from the first sale."""
        p, zero = self.profiles, self.timeline.first_sale
        edges, stop = ticks - zero, np.minimum(p.end[rows], p.covered[rows]) + 1 - zero
        np.maximum(edges, (p.entry[rows] - zero)[:, None], out=edges)
        return np.minimum(edges, np.minimum(stop, len(self.weights))[:, None], out=edges)

    def _per_unit(self, rows: slice) -> FloatArray:
        line = self.timeline
        sale, which = np.unique(self.profiles.sale[rows], return_inverse=True)
        edges = self._within(rows, line.birthdays(sale, self.n_ages)[which])
        if line.periods.length == 1:
            inside = edges[:, 1:] > edges[:, :-1]
            each = np.append(self._weighted_lengths, 0)[edges[:, :-1]] * inside
            return each if line.cover is None else each * line.served(np.arange(self.n_ages))
        if self.ageing is None and line.cover is None:
            return np.diff(self.running[edges], axis=1) / line.periods.length
        offsets, rates, scale = self._tick_weights()
        sold, running = self.profiles.sale[rows, None], self.running
        at_steps = running[self._within(rows, sold + offsets)]
        before = np.cumsum(np.pad(np.diff(at_steps, axis=1) * rates, ((0, 0), (1, 0))), axis=1)
        step = np.searchsorted(offsets[1:-1], edges + line.first_sale - sold, side="right")
        into = running[edges] - np.take_along_axis(at_steps, step, axis=1)
        weighted = np.take_along_axis(before, step, axis=1) + rates[step] * into
        return np.diff(weighted, axis=1) * scale / line.periods.length

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "matrix"}
