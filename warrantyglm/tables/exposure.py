"""Exposure N(d)F(T - a - d), summed from ticks into periods (Kalbfleisch & Lawless 1993, 2.19).

Take 100 units sold on 30 January, as of 2 February, when half of all claims are reported on their
own day and the rest on the next. The four days have the weights 1, 1, 1 and 1/2. By calendar month,
age 0 then holds 100 × 2 unit-days and age 1 holds 100 × 1.5. Each is a difference of the running
sum of the weights, taken where the ages begin, so no day of any unit is ever listed.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from warrantyglm.numerics.arrays import FloatArray, IntArray, sum_by
from warrantyglm.tables.timeline import Timeline
from warrantyglm.tables.weights import Weight

NEVER = 2**40  # a tick later than any other
_BLOCK = 500_000  # values worked on at once


@dataclass(frozen=True, eq=False, kw_only=True)
class Profiles:
    """Sets of interchangeable units: one cohort, one sale tick, one window. Sorted by cohort."""

    cohort: IntArray
    units: FloatArray
    sale: IntArray
    entry: IntArray  # first tick observed
    end: IntArray  # last tick observed; NEVER while in service
    covered: IntArray  # last tick of cover; NEVER if unlimited
    stratum: IntArray  # the row of each `Weight` that applies
    unit_errors: FloatArray  # when sales are estimated, a row per independent one-SD error

    @classmethod
    def of(cls, *, sale: IntArray, **given: Any) -> "Profiles":
        """By default in one stratum, exactly counted, and in service and under cover for ever."""
        never, errors = np.full(len(sale), NEVER), np.zeros((0, len(sale)))
        usual: dict[str, Any] = {
            "end": never,
            "covered": never,
            "stratum": 0 * never,
            "unit_errors": errors,
        }
        return cls(sale=sale, **usual | given)

    def __len__(self) -> int:
        return len(self.cohort)

    def take(self, rows: IntArray, cohort: IntArray) -> "Profiles":
        """These rows, assigned to new cohorts."""
        taken: dict[str, Any] = {name: values[..., rows] for name, values in vars(self).items()}
        return replace(Profiles(**taken), cohort=cohort)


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


def cell_exposure(
    units: float, cdf: Callable[[int], float], as_of: int, age: int, sale: int
) -> float:
    """N(d)F(T - a - d) for one day of sale and one day of age. `Exposure` is sums of these."""
    return units * cdf(as_of - age - sale)


@dataclass(frozen=True, eq=False, kw_only=True)
class Exposure:
    """Unit-periods under cover by cohort and age, with each tick weighted.

    `counted` has a step for each tick from the first sale, and later ticks count for nothing. It is
    F(T - t) for observed exposure, 1 - F(T - t) for unreported, and 1 for the future. The other
    `weights` apply to all three alike.

    It is the exposure to all types of claim together. Where a weight depends on the type, as cover
    or delay may, types fall into `classes` 1, 2, ..., and each class has `n_strata` further rows
    in that weight. Whatever keeps types apart asks for `by_type`.
    """

    timeline: Timeline
    profiles: Profiles
    n_ages: int
    counted: Weight
    weights: Mapping[str, Weight] = field(default_factory=dict)
    given: FloatArray | None = None  # a ready triangle's exposure per unit, in place of weights
    n_strata: int = 1
    classes: IntArray | None = None  # of each type of claim

    @property
    def n_cohorts(self) -> int:
        """Rows of `matrix`."""
        return int(self.profiles.cohort[-1]) + 1

    @property
    def n_ticks(self) -> int:
        """The ticks from the first sale that can count."""
        return len(self.counted.starts)

    @cached_property
    def matrix(self) -> FloatArray:
        """Exposure by cohort (rows) and age. Zero marks a cell that is not observed."""
        total = self._by_cohort(self.blocks(), self.n_ages)
        total.flags.writeable = False
        return total

    def with_weight(self, name: str, weight: Weight | None) -> "Exposure":
        """This exposure with a weight added or replaced, or for None taken away."""
        weights = {**self.weights, name: weight}
        return replace(self, weights={n: w for n, w in weights.items() if w is not None})

    def of_types(self, types: IntArray) -> "Exposure":
        """The exposure to these types of claim: that of their class, if they are all of one."""
        numbers = np.arange(0) if self.classes is None else np.unique(self.classes[types])
        if len(numbers) == 1:
            return self._of_classes[numbers[0]]
        return self if self.classes is None else replace(self, classes=None)

    def by_type(self, n_types: int) -> FloatArray:
        """`matrix` by cohort, type and age. It is a view, unless the types differ."""
        return self._stacked([each.matrix for each in self._in_use(n_types)], n_types)

    def blocks_by_type(self, n_types: int) -> Iterator[tuple[slice, FloatArray]]:
        """`blocks` by profile, type and age."""
        for blocks in zip(*(each.blocks() for each in self._in_use(n_types)), strict=True):
            yield blocks[0][0], self._stacked([per_unit for _, per_unit in blocks], n_types)

    def counting(self, shares: FloatArray) -> "Exposure":
        """The same units with these shares of each tick counted, and known exactly."""
        errors = np.zeros((len(self.counted.errors), len(shares)))
        return replace(self, counted=Weight.by_tick(shares, errors), given=None)

    def blocks(self) -> Iterator[tuple[slice, FloatArray]]:
        """Runs of profiles, each with the exposure of one of its units by age."""
        for rows in self.runs(self.n_ages):
            yield rows, self._per_unit(rows) if self.given is None else self.given[rows]

    def runs(self, width: int) -> Iterator[slice]:
        """Runs of profiles that are small enough for `width` values of each to be worked on."""
        size = max(_BLOCK // max(width, len(self._by_age[0])), 1)
        return (slice(start, start + size) for start in range(0, len(self.profiles), size))

    def between(self, rows: slice, edges: IntArray) -> FloatArray:
        """The weighted ticks of one unit of each profile, between its row of rising `edges`."""
        edges, stratum = self._within(rows, edges), self.profiles.stratum[rows, None]
        elapsed = _of_stratum(self._running, stratum, edges)
        starts, values = self._by_age
        if len(starts) == 1:
            return np.diff(elapsed, axis=1) * _of_stratum(values, stratum, starts[None])
        # Add up the whole steps of age before each edge, and then the part of its own step.
        sale, steps = self.profiles.sale[rows, None], np.arange(len(starts))[None]
        at_steps = _of_stratum(self._running, stratum, self._within(rows, sale + starts))
        whole = np.diff(at_steps, axis=1) * _of_stratum(values, stratum, steps[:, :-1])
        before = np.cumsum(np.pad(whole, ((0, 0), (1, 0))), axis=1)
        step = np.searchsorted(starts[1:], edges + self.timeline.first_sale - sale, side="right")
        into = (elapsed - np.take_along_axis(at_steps, step, 1)) * _of_stratum(
            values, stratum, step
        )
        return np.diff(np.take_along_axis(before, step, 1) + into, axis=1)

    def by_step(self, offsets: IntArray) -> FloatArray:
        """Unit-ticks by cohort (rows), between edges that lie so many ticks after each sale."""
        sale, runs = self.profiles.sale, self.runs(len(offsets))
        blocks = ((rows, self.between(rows, sale[rows, None] + offsets)) for rows in runs)
        return self._by_cohort(blocks, len(offsets) - 1)

    def by_age(self) -> FloatArray:
        """R(a): the exposure of all cohorts."""
        if (bands := self.bands()) is None or np.ptp(bands.by_calendar):
            return self.matrix.sum(axis=0)
        # With equal weights R(a) only counts the bands that contain a.
        units = np.where(bands.first_age <= bands.last_age, bands.units, 0)
        size = self.n_ages + 1
        steps = sum_by(bands.first_age.clip(0, size - 1), units, size)
        steps -= sum_by((bands.last_age + 1).clip(0), units, size)
        count = np.cumsum(steps)[:-1]
        return np.where(abs(count) > 1e-12 * abs(units).sum(), count, 0) * bands.by_calendar[0]

    def bands(self) -> Bands | None:
        """The product form, if a period is one tick and weights depend on the calendar alone."""
        by_age = any(weight.axis == "age" for weight in self.weights.values())
        if self.timeline.periods.length != 1 or by_age or self.given is not None:
            return None
        if len(self._by_calendar) > 1 or self.classes is not None:
            return None
        profiles, zero = self.profiles, self.timeline.first_sale
        last = np.minimum(np.minimum(profiles.end, profiles.covered), zero + self.n_ticks - 1)
        ages = profiles.entry - profiles.sale, np.minimum(last - profiles.sale, self.n_ages - 1)
        sale = profiles.sale - zero
        return Bands(profiles.cohort, sale, profiles.units, *ages, self._by_calendar[0])

    def errors(self) -> list["Exposure"]:
        """Independent one-SD changes of this exposure, from estimated weights and estimated sales.

        They may be negative. An estimate's extra variance is the sum of its squared responses to
        them. The list lines up across a table's observed, unreported and future exposure.
        """
        of_sales = (replace(self.profiles, units=row) for row in self.profiles.unit_errors)
        return [
            *(replace(self, counted=change) for change in self.counted.changes()),
            *(self.with_weight(n, c) for n, w in self.weights.items() for c in w.changes()),
            *(replace(self, profiles=profiles) for profiles in of_sales),
        ]

    def spans(self) -> FloatArray:
        """The mean part of a whole period that a unit spends under cover at each age.

        About a half at age 0 on the calendar clock, since units are sold throughout the period.
        The start of life is left out of a longer period if no unit was observed then, as in a chart
        that has no returns for the month of sale.
        """
        profiles, timeline = self.profiles, self.timeline
        sale, first, which = np.unique(profiles.sale, return_index=True, return_inverse=True)
        fleet = Profiles.of(
            cohort=np.zeros_like(sale),
            units=sum_by(which, profiles.units, len(sale)),
            sale=sale,
            entry=sale + np.min(profiles.entry - profiles.sale) * (timeline.periods.length > 1),
            covered=profiles.covered[first],
        )
        ticks = timeline.birthdays(sale[-1:], self.n_ages)[0, -1] - timeline.first_sale
        weights = {name: weight for name, weight in self.weights.items() if weight.in_span}
        whole = replace(
            self.counting(np.ones(ticks)), profiles=fleet, weights=weights, classes=None
        )
        return whole.by_age() / fleet.units.sum()

    def mid_ages(self, ages: IntArray) -> FloatArray:
        """The mean time in service during each age, in periods.

        On the calendar clock units are sold throughout a period, so age a is centred on a; the
        exposure at age 0 is a triangle, centred on a third. In a chart whose first returns come a
        month after the sale, that month is the first in service.
        """
        timeline, profiles = self.timeline, self.profiles
        if timeline.periods.length != 1:
            shift = 0.5 * (timeline.clock == "elapsed")
        elif timeline.periods.axis.kind == "month":
            shift = -0.5 * (profiles.entry > profiles.sale).all()
        else:
            shift = 0.5 * (self.given is None)
        return np.maximum(ages + shift, 1 / 3)

    @cached_property
    def _of_classes(self) -> list["Exposure"]:
        """The exposure to all types together, and then to each class."""
        assert self.classes is not None
        strata = (self.profiles.stratum + k * self.n_strata for k in range(self.classes.max() + 1))
        return [
            replace(self, profiles=replace(self.profiles, stratum=s), classes=None) for s in strata
        ]

    def _in_use(self, n_types: int) -> list["Exposure"]:
        apart = self.classes is not None and len(self.classes) == n_types
        return self._of_classes[1:] if apart else [self]

    def _stacked(self, by_class: list[FloatArray], n_types: int) -> FloatArray:
        if len(by_class) == 1:
            rows, n_ages = by_class[0].shape
            return np.broadcast_to(by_class[0][:, None], (rows, n_types, n_ages))
        assert self.classes is not None
        return np.stack(by_class, axis=1)[:, self.classes - 1]

    @cached_property
    def _by_calendar(self) -> FloatArray:
        """The weighted length of each tick since the first sale, by stratum (rows)."""
        ticks, product = self.counted.starts, self.counted.values
        for weight in self.weights.values():
            product = product * weight.at(ticks) if weight.axis == "calendar" else product
        return product * self.timeline.lengths(self.n_ticks)

    @cached_property
    def _running(self) -> FloatArray:
        """The weighted time that has passed when each tick begins, and when the last one ends."""
        return np.cumsum(np.pad(self._by_calendar, ((0, 0), (1, 0))), axis=1)

    @cached_property
    def _by_age(self) -> tuple[IntArray, FloatArray]:
        """The product of the weights on age: where its steps start, and its values by stratum."""
        weights = [weight for weight in self.weights.values() if weight.axis == "age"]
        starts = np.unique(np.concatenate([[0], *(weight.starts for weight in weights)]))
        return starts, math.prod((weight.at(starts) for weight in weights), start=np.ones((1, 1)))

    def _by_cohort(self, blocks: Iterator[tuple[slice, FloatArray]], width: int) -> FloatArray:
        total = np.zeros((self.n_cohorts, width))
        for rows, per_unit in blocks:
            cohort, scaled = self.profiles.cohort[rows], per_unit * self.profiles.units[rows, None]
            starts = np.flatnonzero(np.diff(cohort, prepend=-1))
            pooled = scaled if len(starts) == len(cohort) else np.add.reduceat(scaled, starts)
            total[cohort[0] : cohort[-1] + 1] += pooled
        return total

    def _within(self, rows: slice, ticks: IntArray) -> IntArray:
        """Each profile's row of ticks, held within its window and counted from the first sale."""
        profiles, zero = self.profiles, self.timeline.first_sale
        edges, stop = (
            ticks - zero,
            np.minimum(profiles.end[rows], profiles.covered[rows]) + 1 - zero,
        )
        np.maximum(edges, (profiles.entry[rows] - zero)[:, None], out=edges)
        return np.minimum(edges, np.minimum(stop, self.n_ticks)[:, None], out=edges)

    def _per_unit(self, rows: slice) -> FloatArray:
        timeline, ages = self.timeline, np.arange(self.n_ages)
        sale, which = np.unique(self.profiles.sale[rows], return_inverse=True)
        birthdays = timeline.birthdays(sale, self.n_ages)[which]
        if timeline.periods.length == 1:  # a product has none of the rounding of a difference
            edges, stratum = self._within(rows, birthdays), self.profiles.stratum[rows, None]
            padded = np.pad(self._by_calendar, ((0, 0), (0, 1)))
            ticks = _of_stratum(padded, stratum, edges[:, :-1]) * (edges[:, 1:] > edges[:, :-1])
            if self.weights:
                step = np.searchsorted(self._by_age[0][1:], ages[None], side="right")
                ticks *= _of_stratum(self._by_age[1], stratum, step)
        else:
            ticks = self.between(rows, birthdays) / timeline.periods.length
        for weight in self.weights.values():
            ticks *= weight.by_age[ages.clip(max=len(weight.by_age) - 1)]
        return ticks

    def __getstate__(self) -> dict[str, Any]:
        return {each.name: getattr(self, each.name) for each in fields(self)}


def _of_stratum(table: FloatArray, stratum: IntArray, columns: IntArray) -> FloatArray:
    """The `columns` of each profile's own row of the table, or of its only row."""
    return table[0][columns] if len(table) == 1 else table[stratum, columns]
