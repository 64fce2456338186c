"""The predictive distribution of each row of a forecast."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import special, stats

from warrantyglm.numerics.arrays import FloatArray, IntArray, divide, sum_by

OUTCOMES = 10_000  # simulated for each row that has no closed form
_SUMMED = 48  # claims whose costs are drawn one by one; further ones go by three moments
_NEAR_POISSON = 1e-7
_KEPT_RATIOS = 20_000


class PredictiveDistribution(Protocol):
    """The mean and the standard error of prediction of every row, and quantiles on demand."""

    @property
    def mean(self) -> FloatArray: ...

    @property
    def se(self) -> FloatArray: ...

    def quantiles(self, rows: slice, chances: FloatArray) -> FloatArray:
        """A row for each of `rows` and a column for each chance."""


@dataclass(frozen=True, eq=False)
class CostScatter:
    """How the costs of single claims scatter about their mean."""

    ratios: FloatArray  # of cost to mean cost; their own mean is 1
    df: float = np.inf  # how well their variance is known
    credits: bool = False

    @property
    def variance(self) -> float:
        """The squared coefficient of variation."""
        return float(self.ratios.var())

    @property
    def pull(self) -> float:
        """How far skewness raises the weight of the next claim: E r³ / (E r²)², at least 1."""
        return max(float(np.mean(self.ratios**3) / np.mean(self.ratios**2) ** 2), 1.0)

    def running_sums(self, rng: np.random.Generator) -> FloatArray:
        """For each outcome (rows), the sum of its first 0, 1, 2, ... ratios."""
        drawn = self.ratios[rng.integers(len(self.ratios), size=(OUTCOMES, _SUMMED))]
        return np.column_stack([np.zeros(OUTCOMES), np.cumsum(drawn, axis=1)])

    def totals(self, counts: IntArray, sums: FloatArray, rng: np.random.Generator) -> FloatArray:
        """The sum of so many ratios in each outcome."""
        if not self.variance:
            return counts.astype(float)
        first = np.minimum(counts, _SUMMED)
        rest, sd = counts - first, np.sqrt(self.variance)
        skew = float(np.mean((self.ratios - 1) ** 3)) / sd**3
        scale = np.copysign(max(abs(skew), 1e-3), skew) / 2
        shape = rest / scale**2
        return sums[np.arange(OUTCOMES), first] + rest + sd * scale * (rng.gamma(shape) - shape)


@dataclass(frozen=True, eq=False)
class MomentDistribution:
    """A Poisson count with a gamma mean, matched to each row's mean and variance.

    Half a claim is added to the data, which is Jeffreys's prior when the forecast is a multiple of
    one count. It keeps the limits sound when few claims, or none, have been seen. For costs each
    claim then draws one of the observed amounts.
    """

    mean: FloatArray
    variance: FloatArray
    weight: FloatArray  # what one more observed claim would add to the row
    df: FloatArray
    price: FloatArray | None = None  # the cost of a typical claim of the row
    scatter: CostScatter | None = None
    cost_df: FloatArray | None = None  # of the variance, for its part that rests on `scatter`
    seed: int = 0

    @property
    def se(self) -> FloatArray:
        """The standard error of prediction."""
        return np.sqrt(self.variance)

    def quantiles(self, rows: slice, chances: FloatArray) -> FloatArray:
        """A row for each of `rows` and a column for each chance."""
        half, price = self.weight[rows] / 2, 1.0 if self.price is None else self.price[rows]
        mean = self.mean[rows] + half
        variance = self.variance[rows] + half * (2 * half + price)
        stretch = _student(self.df[rows], chances)
        if self.scatter is None or self.price is None or self.cost_df is None:
            wider = special.ndtr(special.ndtri(chances) * stretch).clip(1e-12, 1 - 1e-12)
            return count_quantiles(mean[:, None], variance[:, None], wider)
        # A sample of skewed costs that has missed the large ones understates both its mean and its
        # variance, so the allowance for both tails goes to the upper one.
        stretch += 2 * (_student(self.cost_df[rows].clip(4), chances) - 1) * (chances > 0.5)
        sums = self.scatter.running_sums(np.random.default_rng(self.seed))
        found = np.zeros((len(mean), len(chances)))
        for row, moments in enumerate(zip(mean, variance, self.price[rows], strict=True)):
            points = np.quantile(self._costs(*moments, sums), [0.5, *chances])
            found[row] = points[0] + (points[1:] - points[0]) * stretch[row]
        return found if self.scatter.credits else found.clip(0)

    def _costs(self, mean: float, variance: float, price: float, sums: FloatArray) -> FloatArray:
        assert self.scatter is not None
        rng = np.random.default_rng([self.seed, 1])
        if mean <= 0 or price <= 0:
            return mean + np.sqrt(variance) * rng.standard_normal(OUTCOMES)
        count = mean / price
        of_count = max(variance / price**2 - count * self.scatter.variance, count)
        counts = draw_counts(np.full(OUTCOMES, count), np.full(OUTCOMES, of_count), rng)
        return price * self.scatter.totals(counts, sums, rng)


@dataclass(frozen=True, eq=False)
class SimulatedDistribution:
    """Outcomes simulated from draws of each row's mean and of its variance given that mean."""

    mean: FloatArray
    means: FloatArray  # rows × draws, in claims
    variances: FloatArray
    price: FloatArray  # the cost of a claim of each row; 1 for counts
    price_variance: float = 0.0  # relative, of the estimated mean cost
    scatter: CostScatter | None = None
    seed: int = 0

    @property
    def se(self) -> FloatArray:
        """The standard error of prediction."""
        count = self.means.mean(axis=1)
        variance = self.means.var(axis=1) + self.variances.mean(axis=1)
        if self.scatter is not None:
            variance += count * self.scatter.variance + self.price_variance * (count**2 + variance)
        return self.price * np.sqrt(variance)

    def quantiles(self, rows: slice, chances: FloatArray) -> FloatArray:
        """A row for each of `rows` and a column for each chance."""
        scatter, found = self.scatter, []
        sums = None if scatter is None else scatter.running_sums(np.random.default_rng(self.seed))
        for row in range(len(self.mean))[rows]:
            rng = np.random.default_rng([self.seed, 1])
            mean, variance = (np.resize(x[row], OUTCOMES) for x in (self.means, self.variances))
            counts = draw_counts(mean, variance, rng)
            outcomes = 1.0 * counts
            if scatter is not None and sums is not None:
                outcomes = scatter.totals(counts, sums, rng)
            if self.price_variance:
                outcomes *= rng.gamma(1 / self.price_variance, self.price_variance, OUTCOMES)
            found.append(self.price[row] * np.quantile(outcomes, chances, method="inverted_cdf"))
        points = np.reshape(found, (-1, len(chances)))
        return points if scatter is not None and scatter.credits else points.clip(0)


def count_quantiles(mean: FloatArray, variance: FloatArray, chances: FloatArray) -> FloatArray:
    """Quantiles of the negative binomial, or binomial, count with this mean and variance."""
    mean, variance, chances = np.broadcast_arrays(mean, variance, chances)
    ratio = divide(variance, mean, 1)
    points = np.zeros(mean.shape)
    huge = mean > 1e6 * np.minimum(ratio, 1) ** 2  # steps of one claim no longer matter
    huge &= (ratio > 0) & (mean > 1e4)
    points[huge] = ratio[huge] * special.gammaincinv(
        (mean / np.where(huge, ratio, 1))[huge], chances[huge]
    )
    over = ~huge & (mean > 1e-12) & (ratio > 1 - _NEAR_POISSON)
    if over.any():
        excess = np.maximum(ratio[over] - 1, _NEAR_POISSON)
        points[over] = stats.nbinom.ppf(chances[over], mean[over] / excess, 1 / (1 + excess))
    if (under := ~huge & ~over & (mean > 1e-12)).any():
        trials = _trials(mean[under], ratio[under])
        points[under] = stats.binom.ppf(chances[under], trials, (mean[under] / trials).clip(0, 1))
    return points


def draw_counts(mean: FloatArray, variance: FloatArray, rng: np.random.Generator) -> IntArray:
    """One negative binomial, or binomial, count for each mean and variance."""
    mean = mean.clip(0, 1e15)
    ratio = divide(variance, mean, 1)
    under, counts = ratio < 1 - _NEAR_POISSON, np.zeros(len(mean), dtype=np.int64)
    excess = np.maximum(ratio[~under] - 1, _NEAR_POISSON)
    counts[~under] = rng.poisson(rng.gamma(mean[~under] / excess, excess).clip(max=1e17))
    trials = _trials(mean[under], ratio[under])
    counts[under] = rng.binomial(trials, (mean[under] / trials).clip(0, 1))
    return counts


def _student(df: FloatArray, chances: FloatArray) -> FloatArray:
    """How far a variance that is itself estimated moves each quantile out: t over z."""
    return divide(special.stdtrit(df[:, None].clip(2, 1e9), chances), special.ndtri(chances), 1)


def _trials(mean: FloatArray, ratio: FloatArray) -> IntArray:
    return np.ceil(mean / (1 - ratio.clip(0)) - 1e-6).clip(1, 1e17).astype(np.int64)


def cost_scatter(cost: FloatArray, claims: FloatArray, mean: FloatArray, rank: int) -> CostScatter:
    """From rows of so many `claims` with their total `cost`, and the fitted `mean` of one claim.

    The variance is weighted by the square of the mean, as it will be in a total.
    """
    counted = (claims > 0) & (mean != 0)
    residual, n = cost - claims * mean, int(counted.sum())
    credits = bool((cost < 0).any())
    if n <= rank:
        # Nothing shows how costs scatter, so they are taken as exponential.
        spread = -np.log((np.arange(200) + 0.5) / 200)
        return CostScatter(spread / spread.mean(), 2.0, credits)
    variance = residual @ residual / np.sum((mean**2)[counted] * claims[counted]) * n / (n - rank)
    if variance < 1e-12:
        return CostScatter(np.ones(1), np.inf, credits)
    squares = (residual**2 / np.maximum(claims, 1))[counted]
    df = min(2 * n * float(divide(squares.mean() ** 2, squares.var(), np.inf)), n - rank)
    shapes = np.sort(residual[counted] / (mean * np.sqrt(claims))[counted])
    if n > _KEPT_RATIOS:
        block = np.arange(n) * _KEPT_RATIOS // n
        shapes = sum_by(block, shapes, 1) / np.bincount(block)
    ratios = 1 + np.sqrt(variance) * divide(shapes - shapes.mean(), shapes.std())
    return CostScatter(ratios, df, credits)
