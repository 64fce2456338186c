"""Each window of each row against its reference, age by age."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from warrantyglm.monitoring.baseline import Reference
from warrantyglm.monitoring.grid import Grid
from warrantyglm.monitoring.tails import signed_root
from warrantyglm.numerics.arrays import BoolArray, FloatArray, IntArray, divide


@dataclass(frozen=True, eq=False)
class Comparison:
    """Some series, with the rows `aside` kept out of every reference and of the rows they cross.

    Arrays run over series, row and class or window. Against a baseline there is one more row,
    which holds everything that is not aside.
    """

    grid: Grid
    series: IntArray
    aside: BoolArray
    claims: FloatArray
    exposure: FloatArray
    reference_claims: FloatArray
    reference_exposure: FloatArray
    baseline: Reference | None

    @classmethod
    def of(
        cls, grid: Grid, series: IntArray, aside: BoolArray, baseline: Reference | None
    ) -> "Comparison":
        """Against the baseline, or else against the other rows of the same scan."""
        own = grid.rows(series, aside)
        if baseline is None:
            claims, exposure = (others(part, aside, grid) for part in own)
            return cls(grid, series, aside, *own, claims, exposure, None)
        claims, exposure = (with_overall(part, grid, aside) for part in own)
        given = baseline.claims[series, None], baseline.exposure[series, None]
        return cls(grid, series, aside, claims, exposure, *given, baseline)

    @property
    def known(self) -> bool:
        """Whether the reference is free of sampling error."""
        return self.baseline is not None and self.baseline.known

    @cached_property
    def shared(self) -> BoolArray:
        """The classes in which both the row and its reference are observed."""
        return (self.exposure > 0) & (self.reference_exposure > 0)

    @cached_property
    def chance(self) -> FloatArray:
        """The chance that a claim of the row or its reference is the row's, if rates are equal."""
        both = self.exposure + self.reference_exposure
        return divide(self.exposure * self.shared, both) * (not self.known)

    @cached_property
    def count(self) -> FloatArray:
        """The claims that can be compared."""
        return self._by_window(self.claims * self.shared)

    @cached_property
    def total(self) -> FloatArray:
        """Those, and the reference's claims at the same ages."""
        if self.known:
            return np.full(self.count.shape, np.inf)
        return self.count + self._by_window(self.reference_claims * self.shared)

    @cached_property
    def means(self) -> FloatArray:
        """The claims expected in each class, given the total in that class (eq. 2.2)."""
        if self.known:
            return self.exposure * self.reference_claims
        return (self.claims + self.reference_claims) * self.chance

    @cached_property
    def mean(self) -> FloatArray:
        """The expectation of `count`."""
        return self._by_window(self.means)

    @cached_property
    def score(self) -> FloatArray:
        """`count` as a z-score under Poisson variation."""
        return signed_root(self.count, self.total, self.mean)

    def testable(self) -> BoolArray:
        """The windows with anything to compare."""
        return self._by_window(self.shared) > 0

    def at_reference_rate(self) -> FloatArray:
        """`count` over the ratio of rates of Mantel & Haenszel (1959).

        Unlike `mean`, it does not rise with the row's own excess.
        """
        if self.known:
            return self.mean
        own = self._by_window(self.claims * self.shared * (1 - self.chance))
        other = self._by_window(self.reference_claims * self.chance)
        pooled = divide(self.mean, 1 - divide(self.mean, self.total))
        return np.where(own > 0, divide(self.count * other, own), pooled)

    def exposure_variance(self, at: tuple[IntArray, ...]) -> FloatArray:
        """The variance of `mean` in these windows from an estimated delay or sales (eq. 5.1)."""
        grid, (which, row, window) = self.grid, at
        group, variance = self.series[which] // grid.n_types, np.zeros(len(row))
        rate = divide(self.means[which, row], self.exposure[which, row])
        rate, chance = rate * grid.ages.windows.T[window], self.chance[which, row]
        for change in grid.exposure_errors:
            none = np.zeros(change.shape[:2], bool)
            moved = with_overall(change, grid, none)[group, row] * (1 - chance)
            if self.baseline is None:
                moved -= others(change, none, grid)[group, row] * chance
            variance += np.sum(rate * moved, axis=1) ** 2
        return variance

    def _by_window(self, by_class: FloatArray | BoolArray) -> FloatArray:
        sums = by_class.reshape(-1, by_class.shape[2]) @ self.grid.ages.windows
        return sums.reshape(*by_class.shape[:2], sums.shape[1])


def others(values: FloatArray, aside: BoolArray, grid: Grid) -> FloatArray:
    """For each row, the sum over the other rows of its scan that are not aside."""
    kept = values * ~aside[..., None]
    for scan in grid.scans:
        kept[:, scan] = kept[:, scan].sum(axis=1, keepdims=True) - kept[:, scan]
    return kept


def with_overall(values: FloatArray, grid: Grid, aside: BoolArray) -> FloatArray:
    """The rows, and after them the sum of the cohorts that are not aside."""
    cohorts = grid.scans[0]
    overall = np.sum(values[:, cohorts] * ~aside[:, cohorts, None], axis=1, keepdims=True)
    return np.concatenate([values, overall], axis=1)
