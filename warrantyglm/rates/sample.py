"""One group's claims and exposure by class of age: all that a curve is estimated from."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from warrantyglm.errors import OptionError
from warrantyglm.numerics.arrays import FloatArray, IntArray, divide, sum_by
from warrantyglm.tables.exact_age import EXACT_AGE
from warrantyglm.tables.table import ClaimTable, Events
from warrantyglm.variance.components import Dispersion
from warrantyglm.variance.moments import (
    CellMeans,
    CellMoments,
    FittedMoments,
    ProfileTotals,
    UnitMoments,
)

Bins = int | Sequence[int] | None


def age_edges(bins: Bins, n_ages: int) -> IntArray:
    """Edges a_0 = 0 < a_1 < ... of the classes [a_{i-1}, a_i), cut at the oldest observed age."""
    given = np.asarray(1 if bins is None else bins)
    whole = given.dtype.kind in "iuf" and given.size and np.all(given == np.floor(given))
    if whole and given.ndim == 0 and given >= 1:
        return np.append(np.arange(0, n_ages, int(min(float(given), n_ages))), n_ages)
    if whole and given.ndim == 1 and given[0] >= 0 < given[-1] and (np.diff(given) > 0).all():
        return np.unique(np.append(0, given.clip(max=n_ages))).astype(np.int64)
    raise OptionError(
        f"bins={bins!r} must be a width in periods, or rising edges such as [0, 31, 61, 91]."
    )


@dataclass(frozen=True, eq=False)
class AgeClasses:
    """A pooled table seen in age classes. The rate is constant within a class (eq. 2.15)."""

    table: ClaimTable
    edges: IntArray

    @property
    def size(self) -> int:
        """The number of classes."""
        return len(self.edges) - 1

    @cached_property
    def events(self) -> Events:
        """The claims that fall in a class."""
        events = self.table.events
        if self.edges[-1] == self.table.exposure.n_ages:
            return events
        return events.take(np.flatnonzero(events.age < self.edges[-1]))

    @cached_property
    def place(self) -> IntArray:
        """Each claim's class."""
        return np.repeat(np.arange(self.size), np.diff(self.edges))[self.events.age]

    @cached_property
    def at_risk(self) -> FloatArray:
        """The exposure of each class."""
        return self.in_classes(self.table.exposure.by_age())

    @cached_property
    def span(self) -> FloatArray:
        """The periods that a unit spends under cover in each class, counting observed ages only."""
        exposure = self.table.exposure
        return self.in_classes(exposure.spans() * (exposure.by_age() > 0))

    @cached_property
    def rate(self) -> FloatArray:
        """λ: claims a unit-period (eqs. 2.2, 3.1)."""
        return divide(self.total(self.events.claims), self.at_risk)

    @property
    def exposure(self) -> FloatArray:
        """Exposure by sale period (rows) and class."""
        return self.in_classes(self.table.exposure.matrix)

    @property
    def unreached(self) -> float:
        """The periods at the end of the last observed age that no unit has lived through."""
        exposure, timeline = self.table.exposure, self.table.timeline
        if exposure.given is not None or timeline.periods.length == 1 or not self.at_risk.any():
            return 0.0
        age, units = np.flatnonzero(exposure.by_age()[: self.edges[-1]])[-1], exposure.profiles
        begins = timeline.periods.after(units.sale, age)
        if timeline.clock == "calendar":
            begins = np.maximum(timeline.start(timeline.index(units.sale) + age), units.sale)
        ends = np.minimum(np.minimum(units.end, units.covered), timeline.as_of) + 1
        span = exposure.with_weight(EXACT_AGE, None).spans()[age]
        return max(float(span - np.max(ends - begins) / timeline.periods.length), 0.0)

    def in_classes(self, by_age: FloatArray) -> FloatArray:
        """Sum the last axis from ages into classes."""
        if self.size == by_age.shape[-1]:
            return by_age
        return np.add.reduceat(by_age[..., : self.edges[-1]], self.edges[:-1], axis=-1)

    def total(self, values: FloatArray) -> FloatArray:
        """Sum a value of each claim by class."""
        return sum_by(self.place, values, self.size)

    def grid(self, values: FloatArray) -> FloatArray:
        """Sum a value of each claim by sale period (rows) and class."""
        exposure = self.table.exposure
        cell = exposure.profiles.cohort[self.events.profile] * self.size + self.place
        return sum_by(cell, values, exposure.n_cohorts * self.size).reshape(-1, self.size)

    def unit_exposure(self) -> Iterator[tuple[slice, FloatArray]]:
        """Runs of profiles, each with the exposure of one of its units by class."""
        return ((rows, self.in_classes(each)) for rows, each in self.table.exposure.blocks())

    def frailty_excess(self) -> FloatArray:
        """Each cell's mean per unit, which times φ is its extra variance over Poisson (2.10)."""
        return divide(self.exposure * self.rate, self.table.cohorts["units"].to_numpy()[:, None])


class CurveMoments(FittedMoments):
    """The sums about a free rate for each class of age."""

    table: ClaimTable

    def __init__(self, sample: AgeClasses) -> None:
        self.sample, self.table = sample, sample.table

    def dispersion(self, method: Dispersion) -> tuple[float, float]:
        return super().dispersion(method) if self.sample.rate.any() else (np.nan, np.inf)

    def frailty(self, *, from_cells: bool = False) -> tuple[float, float]:
        return super().frailty(from_cells=from_cells) if self.sample.rate.any() else (np.nan, 0)

    def cell_moments(self, *, squares: bool = False) -> CellMoments:
        counts, means = self._cells
        return CellMoments(
            counts[counts != 0],
            means[counts != 0],
            int(np.count_nonzero(means)),
            int(np.count_nonzero(self.sample.rate)),
            float(means.sum()),
            float(np.sum(means**2)),
        )

    def cell_means(self) -> tuple[CellMeans, CellMeans]:
        counts, means = self._cells
        units = np.broadcast_to(self.table.cohorts["units"].to_numpy(float)[:, None], means.shape)
        return CellMeans(means, units), CellMeans(means[counts != 0], units[counts != 0])

    def unit_moments(self) -> UnitMoments | None:
        events, units = self.sample.events, self.table.exposure.profiles.units
        if events.unit is None:
            return None
        return UnitMoments.of(events.unit, events.profile, events.claims, self._per_unit(1), units)

    def profile_totals(self) -> ProfileTotals:
        events, units = self.sample.events, self.table.exposure.profiles.units
        claims = sum_by(events.profile, events.claims, len(units))
        return ProfileTotals(claims, units * self._per_unit(1), units**2 * self._per_unit(2))

    @cached_property
    def _cells(self) -> tuple[FloatArray, FloatArray]:
        """Claims and fitted means, by sale period (rows) and class."""
        sample = self.sample
        return sample.grid(sample.events.claims), sample.exposure * sample.rate

    def _per_unit(self, moment: Literal[1, 2]) -> FloatArray:
        """For one unit of each profile, its fitted total (1) or that total's variance (2)."""
        sample = self.sample
        weight = sample.rate if moment == 1 else divide(sample.rate, sample.at_risk)
        return np.concatenate([each**moment @ weight for _, each in sample.unit_exposure()])
