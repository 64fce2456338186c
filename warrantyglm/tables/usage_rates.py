"""The distribution of usage rates, from odometers that are seen only on covered claims.

A claim at two years, under a limit of 36,000 miles, can come only from a unit that does at most
18,000 a year. So each reading's rate is right-truncated at the limit over its age, and the
likelihood is conditional on that (Kalbfleisch & Lawless 1991).

The log density of the log rate is a parabola, which alone is the lognormal, plus penalised bumps,
which let it be skewed or a mixture. A column by which usage differs adds a curve of the same kind
for each of its values. The distribution is that of the units behind the claims. Where heavy use
brings more claims it leans to heavy users, and that is the very weight that those claims need.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import special

from warrantyglm.numerics.arrays import (
    BoolArray,
    FloatArray,
    IntArray,
    distinct_rows,
    divide,
    sum_by,
)
from warrantyglm.numerics.inference import covariance_root
from warrantyglm.numerics.optimize import maximise
from warrantyglm.tables.groups import largest_groups, place_among

_OUTLYING = 5.0  # a rate is implausible this many robust SDs, and this many times, from the median
_FEWEST_TO_JUDGE = 10
_BINS, _BUMPS = 150, 10
_MOST_LEVELS = 60
# The p-value below which a column's values get their own usage. A difference too faint for this
# test moves a comparison of rates by about half a standard error at most.
_EVIDENT = 0.01
# Prior SDs of the slope, the curvature and each bump: for the fleet, and for a group's departure.
_FLEET_PRIOR = np.array([3, 1, *[0.7] * _BUMPS])
_GROUP_PRIOR = np.array([2, 0.3, *[0.15] * _BUMPS])


def implausible(rates: FloatArray, plausible: tuple[float, float] | None) -> BoolArray:
    """Which rates lie outside `plausible`, or by default far from the others. NaN does not."""
    low, high = plausible or _usual_range(rates[np.isfinite(rates) & (rates > 0)])
    return (rates <= 0) | (rates < low) | (rates > high) | (rates == np.inf)


def _usual_range(rates: FloatArray) -> tuple[float, float]:
    if len(rates) < _FEWEST_TO_JUDGE:
        return 0.0, np.inf
    logs = np.log(rates)
    middle = np.median(logs)
    reach = max(_OUTLYING * 1.4826 * np.median(np.abs(logs - middle)), np.log(_OUTLYING))
    return np.exp(middle - reach), np.exp(middle + reach)


@dataclass(frozen=True, eq=False)
class Readings:
    """The claims that have a usable odometer. Ages are in ticks, and rates in usage a tick."""

    columns: pd.DataFrame
    age: IntArray
    rate: FloatArray
    limit: FloatArray
    followed: IntArray  # the unit's last observed age
    unit: IntArray  # each claim is its own, without ids

    def __len__(self) -> int:
        return len(self.age)


@dataclass(frozen=True, eq=False)
class UsageRates:
    """The fitted distribution in each group."""

    edges: FloatArray  # of the bins of log rate
    basis: FloatArray  # bins × curves
    levels: dict[str, pd.DataFrame]  # the values that have curves of their own, by column
    coefficients: FloatArray  # the fleet and then each value (rows) × curves
    covariance: FloatArray

    @classmethod
    def estimate(cls, readings: Readings, candidates: Sequence[str]) -> "UsageRates":
        """Fit, adding one at a time those of the columns by which usage evidently differs."""
        sample = _Binned.of(readings)
        fit = sample.fit({}, 1.0)
        # A unit's claims all repeat its one rate, so they count for less than their number.
        residual = sample.residuals(fit)
        repeats = divide(np.sum(sum_by(sample.unit, residual, 1) ** 2), residual @ residual, 1)
        weight, ones = 1 / max(float(repeats), 1), np.ones(len(residual))
        fit = sample.fit({}, weight)
        left = {n: largest_groups(sample.columns[[n]], ones, _MOST_LEVELS) for n in candidates}
        while left:
            residual = sample.residuals(fit)
            pvalues = {n: _score_test(residual, sample.unit, left[n][1]) for n in left}
            if pvalues[name := min(pvalues, key=pvalues.__getitem__)] >= _EVIDENT:
                break
            fit = sample.fit(fit.levels | {name: left.pop(name)[0]}, weight)
        return fit

    @property
    def by(self) -> tuple[str, ...]:
        """The columns by which usage differs."""
        return tuple(self.levels)

    def cdf(self, rows: pd.DataFrame, rates: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The share at or below each rate (columns) in each row's group, and its one-SD errors.

        The errors lie along the last axis.
        """
        design, group = _design(self.levels, rows)
        chance = special.softmax(design @ self.coefficients @ self.basis.T, axis=1)
        centred = self.basis - (chance @ self.basis)[:, None]
        place = np.interp(np.log(rates), self.edges, np.arange(len(self.edges)))
        below = (place[:, None] - np.arange(len(self.basis))).clip(0, 1)
        root = covariance_root(self.covariance).reshape(*self.coefficients.shape, -1)
        errors = below @ (chance[..., None] * centred) @ np.tensordot(design, root, 1)
        return (chance @ below.T)[group], errors[group]

    def medians(self, rows: pd.DataFrame) -> FloatArray:
        """The median rate in each row's group."""
        shares = self.cdf(rows, np.exp(self.edges))[0]
        return np.exp([np.interp(0.5, row, self.edges) for row in shares])


def _design(levels: dict[str, pd.DataFrame], rows: pd.DataFrame) -> tuple[FloatArray, IntArray]:
    """Indicators of the fleet and of each value for each distinct group, and each row's group."""
    places = {name: place_among(rows, values) for name, values in levels.items()}
    groups, group = distinct_rows(pd.DataFrame(places, index=range(len(rows))))
    parts = [np.eye(len(values) + 1)[groups[name]] for name, values in levels.items()]
    return np.hstack([np.ones((len(groups), 1)), *parts]), group


@dataclass(frozen=True, eq=False)
class _Binned:
    """Readings by bin of log rate, each with the highest bin that its claim could have shown."""

    edges: FloatArray
    basis: FloatArray
    columns: pd.DataFrame
    unit: IntArray
    bin: IntArray
    ceiling: IntArray

    @classmethod
    def of(cls, readings: Readings) -> "_Binned":
        logs = np.log(readings.rate)
        spread = max(float(logs.std()), 0.05)
        edges = np.linspace(logs.min() - spread, logs.max() + 2 * spread, _BINS + 1)
        z = ((edges[:-1] + edges[1:]) / 2 - logs.mean()) / spread
        knots, gap = np.linspace(-2.5, 2.5, _BUMPS, retstep=True)
        basis = np.column_stack([z, z**2, np.exp(-(((z[:, None] - knots) / gap) ** 2) / 2)])
        bins = np.searchsorted(edges, logs, side="right") - 1
        # A bin that the limit cuts through is left out whole, which keeps the likelihood exact.
        ceiling = np.searchsorted(edges, np.log(readings.limit / readings.age), side="right") - 2
        kept = bins <= ceiling
        unit = pd.factorize(readings.unit[kept])[0]
        return cls(edges, basis, readings.columns[kept], unit, bins[kept], ceiling[kept])

    def fit(self, levels: dict[str, pd.DataFrame], weight: float) -> UsageRates:
        """Maximise the penalised conditional likelihood, each reading counting for `weight`."""
        basis, (design, group) = self.basis, _design(levels, self.columns)
        shape, size = (design.shape[1], basis.shape[1]), len(design) * _BINS
        seen, ceilings = (
            weight * np.bincount(group * _BINS + bins, minlength=size).reshape(-1, _BINS)
            for bins in (self.bin, self.ceiling)
        )
        penalty = np.vstack([_FLEET_PRIOR, *[_GROUP_PRIOR] * (shape[0] - 1)]).ravel() ** -2.0
        normal = np.zeros(len(penalty))
        normal[1] = -0.5
        pairs = (design[:, :, None] * design[:, None]).reshape(len(design), -1)

        def objective(x: FloatArray) -> tuple[float, FloatArray, FloatArray]:
            density, below, means = _truncated(design @ x.reshape(shape), basis)
            expected = density * np.cumsum((ceilings / below)[:, ::-1], axis=1)[:, ::-1]
            value = np.sum(seen * np.log(density) - ceilings * np.log(below))
            gradient = (design.T @ (seen - expected) @ basis).ravel()
            within = (basis.T * expected[:, None]) @ basis
            within -= (means * ceilings[..., None]).transpose(0, 2, 1) @ means
            blocks = (pairs.T @ within.reshape(len(design), -1)).reshape(
                shape[0], shape[0], shape[1], shape[1]
            )
            information = blocks.transpose(0, 2, 1, 3).reshape(len(x), len(x)) + np.diag(penalty)
            pull = penalty * (x - normal)
            return value - pull @ (x - normal) / 2, gradient - pull, -information

        # The objective is strictly concave, so there is one maximum and it has a covariance.
        best = maximise(objective, normal).x
        covariance = np.linalg.inv(-objective(best)[2]).astype(float)
        return UsageRates(self.edges, basis, levels, best.reshape(shape), covariance)

    def residuals(self, fit: UsageRates) -> FloatArray:
        """Each log rate less its mean, given the group and the ceiling."""
        design, group = _design(fit.levels, self.columns)
        means = _truncated(design @ fit.coefficients, self.basis)[2]
        return self.basis[self.bin, 0] - means[group, self.ceiling, 0]


def _truncated(curves: FloatArray, basis: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
    """By group and bin: the density, its sum up to that bin, and the mean of the basis so far."""
    density = special.softmax(curves @ basis.T, axis=1).clip(1e-200)
    below = np.cumsum(density, axis=1)
    return density, below, np.cumsum(density[..., None] * basis, axis=1) / below[..., None]


def _score_test(residual: FloatArray, unit: IntArray, group: IntArray) -> float:
    """The p-value for equal mean log rates in the groups, with a sandwich by unit."""
    size = int(group.max(initial=0)) + 1
    cluster, keys = pd.factorize(unit.astype(np.int64) * size + group)
    totals = sum_by(cluster, residual, len(keys))
    score, variance = (sum_by(keys % size, part, size) for part in (totals, totals**2))
    if (df := np.count_nonzero(variance) - 1) < 1:
        return 1.0
    statistic = divide(score**2, variance).sum() - score.sum() ** 2 / variance.sum()
    return float(special.chdtrc(df, max(statistic, 0)))


def usage_power(readings: Readings, margin: float = 0.7) -> tuple[float, float]:
    """β in "claims go as the usage rate to the power β", and its standard error.

    A first claim reveals a unit's rate, so its later claims can be set against those of the other
    such units of its age. This is one Newton step of Cox's regression, with a sandwich by unit.
    A unit is followed only to `margin` of the lowest limit, as usage is never quite steady.
    """
    order = np.lexsort((readings.age, readings.unit))
    seen = replace(readings, **{n: getattr(readings, n)[order] for n in ("age", "rate", "unit")})
    first = np.diff(seen.unit, prepend=seen.unit[0] - 1) != 0
    unit, rate, entry = np.cumsum(first) - 1, seen.rate[first], seen.age[first] + 1
    last = np.minimum(readings.followed[order][first], margin * readings.limit.min() / rate)
    stop, z = np.maximum(last.astype(np.int64) + 1, entry), np.log(rate / np.median(rate))
    later = (seen.age >= entry[unit]) & (seen.age < stop[unit])
    size, age, owner = int(stop.max()) + 1, seen.age[later], unit[later]
    at_risk, total, squares = (
        np.cumsum(sum_by(entry, z**k, size) - sum_by(stop, z**k, size)) for k in range(3)
    )
    mean, events = divide(total, at_risk), np.bincount(age, minlength=size)
    information = events @ (divide(squares, at_risk) - mean**2)
    if information < 1e-6:
        return 0.0, np.inf
    hazard, centre = (np.append(0, np.cumsum(divide(events * m, at_risk))) for m in (1, mean))
    score = sum_by(owner, z[owner] - mean[age], len(z))
    score -= z * (hazard[stop] - hazard[entry]) - (centre[stop] - centre[entry])
    variance = max(score @ score, information)
    return float(score.sum() / information), float(np.sqrt(variance) / information)
