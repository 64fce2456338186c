"""Each window of each row against its reference, with tails that hold at small counts."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from warrantyglm.monitoring.baseline import Reference
from warrantyglm.monitoring.cells import MonitoredCells
from warrantyglm.numerics.arrays import BoolArray, FloatArray, IntArray, divide

_NODES = 64
_NO_EXTRA = 1e-4  # dispersions closer to 1 than this are Poisson


def signed_root(count: FloatArray, total: FloatArray, mean: FloatArray) -> FloatArray:
    """The signed square root of the binomial deviance: a z-score that allows for skewness."""
    finite = np.isfinite(total)
    total = np.where(finite, total, count + mean)
    rest = special.kl_div((total - count).clip(0), (total - mean).clip(1e-300))
    half = special.kl_div(count, mean.clip(1e-300)) + np.where(finite, rest, 0)
    return np.sign(count - mean) * np.sqrt(2 * half.clip(0))


def upper_tail(
    count: FloatArray, total: FloatArray, mean: FloatArray, dispersion: FloatArray | float = 1.0
) -> FloatArray:
    """P(X ≥ count) for a count above its mean, with `dispersion` times the binomial variance.

    Given the claims at each age, X is a sum of binomials with different chances. From one above
    the mean on, its tail is at most that of one binomial with the same mean (Hoeffding 1956).
    Extra variance makes that beta-binomial, which is what negative binomial counts become given
    their sum. With an infinite total the two are Poisson and negative binomial.
    """
    x, n, mu, sigma2 = np.broadcast_arrays(count, total, mean, dispersion)
    tail = np.ones(x.shape)
    known, extra = ~np.isfinite(n), (sigma2 > 1 + _NO_EXTRA) & (n > 1) & (mu > 0)
    above = (x > mu) & (x > 0)
    at = above & known & ~extra
    tail[at] = special.gammainc(x[at], mu[at])
    at = above & known & extra
    tail[at] = special.betainc(x[at], mu[at] / (sigma2[at] - 1), 1 - 1 / sigma2[at])
    at = above & ~known & ~extra
    tail[at] = special.betainc(x[at], n[at] - x[at] + 1, mu[at] / n[at])
    at = above & ~known & extra
    tail[at] = _beta_binomial_tail(x[at], n[at], mu[at] / n[at], sigma2[at])
    return tail


def _beta_binomial_tail(
    x: FloatArray, n: FloatArray, p: FloatArray, sigma2: FloatArray
) -> FloatArray:
    """Summed term by term at first; far out, in runs over which the terms fall geometrically."""
    # The correlation depends on the expected total. The observed one is swollen by the very excess
    # under test, which would make tails of 1e-7 three times too small; so half of that is left out.
    usual = n - (x - n * p) / 2
    correlation = np.minimum((sigma2 - 1) / (usual - 1).clip(1e-9), 1 - 1e-9)
    a, b = (p * (1 / correlation - 1))[:, None], ((1 - p) * (1 / correlation - 1))[:, None]
    span, step = (n - x).clip(0)[:, None], np.arange(_NODES)
    spread = np.round((span + 1) ** (step / (_NODES - 1)) - 1)
    k = x[:, None] + np.minimum(np.maximum(step, spread), span)
    rest = (n[:, None] - k).clip(0)
    log_term = (
        special.betaln(k + a, rest + b)
        - special.betaln(a, b)
        - special.betaln(k + 1, rest + 1)
        - np.log1p(n)[:, None]
    )
    width, fall = np.diff(k, axis=1), np.abs(np.diff(log_term, axis=1))
    slope = divide(fall, width)
    largest = np.maximum(log_term[:, :-1], log_term[:, 1:] - slope)
    runs = np.exp(largest) * width * special.exprel(-fall) / special.exprel(-slope)
    return np.minimum(runs.sum(axis=1) + np.exp(log_term[:, -1]), 1)


@dataclass(frozen=True, eq=False)
class Comparison:
    """Some series, with the rows `aside` kept out of every reference and of the rows they cross.

    Arrays run over series, row and class or window. Against a baseline there is one more row,
    which holds everything that is not aside.
    """

    grid: MonitoredCells
    series: IntArray
    aside: BoolArray
    claims: FloatArray
    exposure: FloatArray
    reference_claims: FloatArray
    reference_exposure: FloatArray
    baseline: Reference | None

    @classmethod
    def of(
        cls, grid: MonitoredCells, series: IntArray, aside: BoolArray, baseline: Reference | None
    ) -> "Comparison":
        """Against the baseline, or else against the other rows of the same scan."""
        sums = grid.rows(series, aside)
        if baseline is None:
            claims, exposure = (others(part, aside, grid) for part in sums)
            return cls(grid, series, aside, *sums, claims, exposure, None)
        claims, exposure = (with_overall(part, grid, aside) for part in sums)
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
        at_own_rate = self._by_window(self.claims * self.shared * (1 - self.chance))
        other = self._by_window(self.reference_claims * self.chance)
        pooled = divide(self.mean, 1 - divide(self.mean, self.total))
        return np.where(at_own_rate > 0, divide(self.count * other, at_own_rate), pooled)

    def exposure_variance(self, at: tuple[IntArray, ...]) -> FloatArray:
        """The variance of `mean` in these windows from an estimated delay or sales (eq. 5.1)."""
        grid, (which, row, window) = self.grid, at
        group, variance = grid.owner(self.series[which]), np.zeros(len(row))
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


def others(values: FloatArray, aside: BoolArray, grid: MonitoredCells) -> FloatArray:
    """For each row, the sum over the other rows of its scan that are not aside."""
    kept = values * ~aside[..., None]
    for scan in grid.scans:
        kept[:, scan] = kept[:, scan].sum(axis=1, keepdims=True) - kept[:, scan]
    return kept


def with_overall(values: FloatArray, grid: MonitoredCells, aside: BoolArray) -> FloatArray:
    """The rows, and after them the sum of the cohorts that are not aside."""
    cohorts = grid.scans[0]
    overall = np.sum(values[:, cohorts] * ~aside[:, cohorts, None], axis=1, keepdims=True)
    return np.concatenate([values, overall], axis=1)
