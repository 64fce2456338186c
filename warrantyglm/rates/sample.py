"""One group's claims and exposure by class of age: all that a curve is estimated from."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import optimize

from warrantyglm.errors import OptionError
from warrantyglm.numerics.arrays import FloatArray, IntArray, divide, sum_by
from warrantyglm.tables.table import ClaimTable, Events
from warrantyglm.tables.variance import CellMoments, Dispersion, UnitMoments, cohort_frailty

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
class Sample:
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
        seen = self.table.exposure
        return self.in_classes(seen.spans() * (seen.by_age() > 0))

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
        seen, line = self.table.exposure, self.table.timeline
        if seen.given is not None or line.periods.length == 1 or not self.at_risk.any():
            return 0.0
        age, units = np.flatnonzero(seen.by_age()[: self.edges[-1]])[-1], seen.profiles
        begins = line.periods.after(units.sale, age)
        if line.clock == "calendar":
            begins = np.maximum(line.start(line.index(units.sale) + age), units.sale)
        ends = np.minimum(np.minimum(units.end, units.covered), line.as_of) + 1
        span = replace(seen, ageing=None).spans()[age]
        return max(float(span - np.max(ends - begins) / line.periods.length), 0.0)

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
        seen = self.table.exposure
        cell = seen.profiles.cohort[self.events.profile] * self.size + self.place
        return sum_by(cell, values, seen.n_cohorts * self.size).reshape(-1, self.size)

    def unit_exposure(self) -> Iterator[tuple[slice, FloatArray]]:
        """Runs of profiles, each with the exposure of one of its units by class."""
        return ((rows, self.in_classes(each)) for rows, each in self.table.exposure.blocks())

    def dispersion(self, method: Dispersion) -> tuple[float, float]:
        """σ² and its degrees of freedom; NaN when the counts cannot show it."""
        if not self.rate.any():
            return np.nan, np.inf
        if method == "unit":
            return self._unit_moments().dispersion(), np.inf
        moments = self._cell_moments()
        return moments.dispersion(method), moments.df

    def frailty(self, *, from_cells: bool = False) -> float:
        """The variance of the unit frailties: by eq. 2.11, or from unit or cohort totals."""
        if not self.rate.any():
            return np.nan
        if from_cells:
            return self._frailty_from_cells()
        if self.table.has_unit_ids:
            return self._unit_moments().frailty()
        profiles, means = self.table.exposure.profiles, self.exposure * self.rate
        squares = sum_by(profiles.cohort, profiles.units * self._unit_means() ** 2, len(means))
        expected = means.sum(axis=1)
        leverage = divide((means * divide(self.exposure, self.at_risk)).sum(axis=1), expected)
        return cohort_frailty(
            self.grid(self.events.claims).sum(axis=1), expected, squares, leverage
        )

    def frailty_excess(self) -> FloatArray:
        """Each cell's mean per unit, which times φ is its extra variance over Poisson (2.10)."""
        return divide(self.exposure * self.rate, self.table.cohorts["units"].to_numpy()[:, None])

    def _unit_means(self) -> FloatArray:
        return np.concatenate([each @ self.rate for _, each in self.unit_exposure()])

    def _unit_moments(self) -> UnitMoments:
        events, units = self.events, self.table.exposure.profiles.units
        assert events.unit is not None
        return UnitMoments.of(events.unit, events.profile, events.claims, self._unit_means(), units)

    def _cell_moments(self) -> CellMoments:
        counts, means = self.grid(self.events.claims), self.exposure * self.rate
        return CellMoments(
            counts[counts > 0],
            means[counts > 0],
            int(np.count_nonzero(means)),
            int(np.count_nonzero(self.rate)),
            float(means.sum()),
            float(np.sum(means**2)),
        )

    def _frailty_from_cells(self) -> float:
        means, df = self.exposure * self.rate, self._cell_moments().df
        terms = divide((self.grid(self.events.claims) - means) ** 2, means)
        if df <= 0 or terms.sum() <= df:
            return 0.0 if df > 0 else np.nan
        excess = self.frailty_excess()[terms > 0]
        terms = terms[terms > 0]
        ceiling = float(np.sum(terms / excess)) / df
        return optimize.brentq(lambda phi: np.sum(terms / (1 + phi * excess)) - df, 0, ceiling)
