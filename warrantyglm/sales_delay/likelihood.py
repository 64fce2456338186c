"""The likelihood of sales delays that are seen only if the unit is sold, or claims, in time.

A unit built w ticks before as_of has a delay s, with probability g(s), and a lag u from its sale to
the report of its first claim, with probability h(u). It shows as a claimant only if s + u ≤ w. The
lag holds the claim rate by age, the end of cover and the reporting delay together, so none of them
needs a model. Given w, a claimant's likelihood is g(s) h(u) / Σ_s g(s) H(w - s): eq. 10.3 of
Kalbfleisch & Lawless (1993) on two scales. It does not depend on how many units claim, so a bad
production period does not disturb it. A claim-free unit that happens to have a date adds
g(s) / Σ_s g(s) (1 - Q(w - s)), where Q = ρH is the chance of having claimed.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from warrantyglm.numerics.arrays import FloatArray, IntArray, divide, sum_by
from warrantyglm.numerics.maximise import Optimum, jacobian, maximise
from warrantyglm.sales_delay.curves import DelayCurve, padded, precision, quantiles
from warrantyglm.sales_delay.records import Records
from warrantyglm.sales_delay.series import convolve, correlate

_LAG_CUTS = np.array([1, 3, 6, 10, 20, 30, 40, 50, 60, 70, 80, 90, 94, 97, 99]) / 100
_LAG_PRIOR_SD = 3.0  # of a log height; it only pins the scale of h, and bins that nothing links
_FLOOR = 1e-13
_MOST_BLOCKS = 8
_DATES_A_BLOCK = 50


@dataclass(frozen=True, eq=False)
class Sightings:
    """Counts of units by ticks: waited since production, of delay, or of lag."""

    built: FloatArray  # by wait: every unit
    claimants: pd.Series  # by wait and delay
    claim_free: pd.Series  # by wait and delay, those with a date
    lags: FloatArray
    spread: int = 1

    @classmethod
    def of(cls, records: Records) -> "Sightings":
        """From the units and claims that have a production date."""
        units, size = records.waited >= 0, records.size
        waited, delay = records.waited[units].astype(int), records.delay[units]
        dated = _cells(waited, delay, records.dated[units])
        claimants, lags = dated.iloc[:0], np.zeros(size)
        if len(records.claims):
            first = records.usable_claims
            claimants = _cells(*(first[c].to_numpy(float) for c in ("_waited", "_delay", "_count")))
            lags = sum_by(first["_lag"], first["_count"], size)
        claim_free = dated - claimants.reindex(dated.index, fill_value=0)
        built = sum_by(waited, (records.dated + records.undated)[units], size)
        return cls(built, claimants, claim_free[claim_free > 1e-9], lags, records.spread)

    @cached_property
    def delays(self) -> FloatArray:
        """All dated units, by delay."""
        return self._margin(self.claimants, 1) + self._margin(self.claim_free, 1)

    @cached_property
    def claimed(self) -> FloatArray:
        """Claimants, by wait."""
        return self._margin(self.claimants, 0)

    @cached_property
    def registered(self) -> FloatArray:
        """Dated claim-free units, by wait."""
        return self._margin(self.claim_free, 0)

    @cached_property
    def lag_bins(self) -> FloatArray:
        """An indicator row for each run of lags over which h is taken as constant."""
        if not self.lags.any():
            return np.zeros((0, len(self.lags)))
        every = 1 if self.lags.sum() >= 200 else 2
        ends = np.unique(quantiles(self.lags, np.append(_LAG_CUTS[every - 1 :: every], 1)))
        which = np.searchsorted(ends, np.arange(len(self.lags)))
        return (which == np.arange(len(ends))[:, None]).astype(float)

    @cached_property
    def block(self) -> IntArray:
        """For each wait, its run of production, which has its own ρ and its own share of dates."""
        runs = int(np.clip(self.delays.sum() // _DATES_A_BLOCK, 1, _MOST_BLOCKS))
        starts = np.unique(quantiles(self.built, np.arange(1, runs) / runs))
        return np.searchsorted(starts, np.arange(len(self.built)))

    def from_dates(self, chances: FloatArray, size: int | None = None) -> FloatArray:
        """g, counted from a production date that may be only the start of the unit's period."""
        size = size or len(self.built)
        g, total = padded(chances, size), np.zeros((*chances.shape[:-1], size))
        for late in range(min(self.spread, size)):
            total[..., late:] += g[..., : size - late]
        return total / self.spread

    def lag_cdf(self, heights: FloatArray) -> FloatArray:
        """H, from the log height of h in each bin."""
        running = np.cumsum(np.exp(heights) @ self.lag_bins)
        return divide(running, running[-1])

    def claim_level(self, g: FloatArray, lag_cdf: FloatArray) -> FloatArray:
        """ρ for each wait: the scale of H that gives its run the claimants seen."""
        expected = self.built * convolve(g, lag_cdf).clip(0)
        level = divide(self.in_blocks(self.claimed), self.in_blocks(expected))
        return np.minimum(level, self.highest_level(lag_cdf))

    def highest_level(self, lag_cdf: FloatArray) -> FloatArray:
        """The ρ for each wait that just keeps ρH below 1."""
        oldest = np.searchsorted(self.block, self.block, side="right") - 1
        return divide(0.999, lag_cdf[oldest])

    def in_blocks(self, by_wait: FloatArray) -> FloatArray:
        """For each wait (the last axis), the sum over its run of production."""
        changes = np.diff(self.block, prepend=-1) > 0
        sums = np.add.reduceat(by_wait, np.flatnonzero(changes), axis=-1)
        return sums[..., np.cumsum(changes) - 1]

    def _margin(self, cells: pd.Series, level: int) -> FloatArray:
        return sum_by(cells.index.get_level_values(level), cells, len(self.built))


def _cells(waited: FloatArray, delay: FloatArray, count: FloatArray) -> pd.Series:
    used = (delay >= 0) & (count > 0)
    keys = [waited[used].astype(np.int64), delay[used].astype(np.int64)]
    return pd.Series(count[used], pd.MultiIndex.from_arrays(keys)).groupby(level=[0, 1]).sum()


@dataclass(frozen=True, eq=False)
class _Likelihood:
    """In the curve's parameters, then the log heights of h. Q is held at an earlier estimate."""

    seen: Sightings
    curve: DelayCurve
    level: FloatArray  # ρ
    lag_cdf: FloatArray  # H

    def __call__(self, x: FloatArray) -> tuple[float, FloatArray, FloatArray]:
        """The value, the score and minus the expected information."""
        seen, curve, k = self.seen, self.curve, len(self.curve.start)
        log_g, size = self._log_g(x[:k]), len(self.level)
        slopes = jacobian(self._log_g, x[:k]).T if k else np.zeros((0, size))
        g_and_slopes = np.exp(log_g) * np.vstack([np.ones(size), slopes])
        value, score, information = seen.delays @ log_g, np.zeros(len(x)), np.zeros((len(x),) * 2)
        score[:k] = slopes @ seen.delays
        expected = np.zeros(size)  # delays, as the model would have them seen
        if len(seen.claim_free):
            totals = self._claim_free(g_and_slopes)
            value -= _condition(totals, seen.registered, score[:k], information[:k, :k])
            weight = divide(seen.registered, totals[0])
            unclaimed = _from_end(weight) - correlate(weight * self.level, self.lag_cdf)
            expected += g_and_slopes[0] * unclaimed
        if len(seen.claimants):
            h, by_bin = np.exp(x[k:, None]) * seen.lag_bins, seen.lag_bins @ seen.lags
            in_bins = convolve(np.cumsum(h, axis=1), g_and_slopes[0])
            totals = np.vstack([convolve(g_and_slopes, np.cumsum(h.sum(axis=0))), in_bins])
            score[k:] = by_bin
            value += by_bin @ x[k:] - _condition(totals, seen.claimed, score, information)
            joint = g_and_slopes[0] * correlate(_from_end(divide(seen.claimed, totals[0])), h)
            expected += joint.sum(axis=0)
            information[k:, k:] += np.diag(joint.sum(axis=1))
            information[k:, :k] += joint @ slopes.T
            information[:k, k:] += slopes @ joint.T
        information[:k, :k] += (slopes * expected) @ slopes.T
        prior = np.eye(len(x)) / _LAG_PRIOR_SD**2
        prior[:k, :k] = precision(curve)
        away = x - _start(seen, curve)
        pull = prior @ away
        return float(value - away @ pull / 2), score - pull, -information - prior

    def dispersion(self, x: FloatArray) -> float:
        """The scatter of the counts by wait and delay, over what independent units would give.

        Units that are sold in lots raise it, and so do repeat claims that no id tells apart.
        """
        seen, g = self.seen, np.exp(self._log_g(x[: len(self.curve.start)]))
        lag_cdf, squares, total = seen.lag_cdf(x[len(self.curve.start) :]), 0.0, 0.0
        flat = np.ones(len(g))
        # A cell's chance is g(s) (a + b H(w - s)).
        for cells, counts, a, b in (
            (seen.claimants, seen.claimed, 0 * flat, flat),
            (seen.claim_free, seen.registered, flat, -self.level),
        ):
            wait, delay = (cells.index.get_level_values(level).to_numpy() for level in (0, 1))
            norm = a * np.cumsum(g) + b * convolve(g, lag_cdf)
            scale, powers = divide(counts, norm), convolve(lag_cdf ** np.arange(3)[:, None], g**2)
            means = scale[wait] * g[delay] * (a[wait] + b[wait] * lag_cdf[wait - delay])
            squared = scale**2 * (a**2 * powers[0] + 2 * a * b * powers[1] + b**2 * powers[2])
            squares += cells.to_numpy() @ (cells.to_numpy() - 2 * means) + squared.sum()
            total += np.sum(counts - divide(squared, counts))
        return max(squares / total, 1.0) if total > 1 else 1.0

    def _log_g(self, theta: FloatArray) -> FloatArray:
        return np.log(self.seen.from_dates(self.curve.pmf(theta, len(self.level))) + _FLOOR)

    def _claim_free(self, g: FloatArray) -> FloatArray:
        return np.cumsum(g, axis=-1) - self.level * convolve(g, self.lag_cdf)


def _condition(
    totals: FloatArray, counts: FloatArray, score: FloatArray, information: FloatArray
) -> float:
    """Σ n log C, for the chances C (first row) of being seen and their derivatives (the rest).

    The mean score at each wait is taken off `score` and `information` in place.
    """
    totals, counts = totals[:, counts > 0], counts[counts > 0]
    means = totals[1:] / totals[0]
    score -= means @ counts
    information -= (means * counts) @ means.T
    return float(counts @ np.log(totals[0]))


def _from_end(values: FloatArray) -> FloatArray:
    return np.cumsum(values[::-1])[::-1]


def _start(seen: Sightings, curve: DelayCurve) -> FloatArray:
    density = seen.lag_bins @ seen.lags / seen.lag_bins.sum(axis=1) / max(seen.lags.sum(), 1)
    return np.append(curve.start, np.log(density))


def log_likelihoods(seen: Sightings, g: FloatArray, lag_cdf: FloatArray) -> FloatArray:
    """The terms that depend on g, for each of its rows, with H and the first row's ρ held fixed."""
    g = seen.from_dates(g) + _FLOOR
    claiming = convolve(g, lag_cdf)
    free = np.cumsum(g, axis=1) - seen.claim_level(g[0], lag_cdf) * claiming
    claimed, registered = (np.log(chance.clip(_FLOOR)) for chance in (claiming, free))
    return np.log(g) @ seen.delays - claimed @ seen.claimed - registered @ seen.registered


def fit(seen: Sightings, curve: DelayCurve) -> tuple[Optimum, float]:
    """The maximum, in the curve's parameters and then the log heights of h, and the dispersion."""
    x, k, size = _start(seen, curve), len(curve.start), len(seen.built)
    if not len(x):
        return Optimum(x, 0.0, np.zeros((0, 0)), "converged", np.zeros(0, dtype=bool)), 1.0
    for _ in range(3 if len(seen.claimants) and len(seen.claim_free) else 1):
        lag_cdf = seen.lag_cdf(x[k:])
        level = seen.claim_level(seen.from_dates(curve.pmf(x[:k], size)), lag_cdf)
        likelihood = _Likelihood(seen, curve, level, lag_cdf)
        optimum = maximise(likelihood, x)
        x = optimum.x
    return optimum, likelihood.dispersion(x)
