"""Estimating the sales delay, which is seen only if the unit is sold, or claims, in time."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np
import pandas as pd
from scipy import special

from warrantyglm.data.dataset import WarrantyData
from warrantyglm.docstrings import documented
from warrantyglm.errors import DataError, ModelError, ModelWarning, warn
from warrantyglm.numerics.arrays import FloatArray, IntArray, divide, sum_by
from warrantyglm.numerics.distributions import get_family
from warrantyglm.numerics.optimize import Optimum, jacobian, maximise
from warrantyglm.numerics.series import convolve, correlate
from warrantyglm.sales_delay.delay import (
    REACH,
    DelayCurve,
    Given,
    Parametric,
    SalesDelay,
    Spline,
    padded,
    precision,
    quantiles,
)
from warrantyglm.sales_delay.records import Records, read_records
from warrantyglm.time_axis import TimeAxis
from warrantyglm.validation import check_option, generator

_LAG_CUTS = np.array([1, 3, 6, 10, 20, 30, 40, 50, 60, 70, 80, 90, 94, 97, 99]) / 100
_LAG_PRIOR_SD = 3.0  # of a log height; it only pins the scale of h, and bins that nothing links
_FLOOR = 1e-13
_MOST_BLOCKS = 8
_DATES_A_BLOCK = 50
Shape = Literal["auto", "spline", "lognormal", "gamma", "weibull", "loglogistic", "exponential"]
_AVERAGED = ("lognormal", "gamma", "weibull", "loglogistic", "spline")
_FEWEST_DATES = 10
_DRAWS, _MOST_ERRORS = 100, 6
_UNSEEN = 0.1  # a share of delays longer than any wait, above which the estimate is a guess
_SMALL_P = 1e-3


@dataclass(frozen=True, eq=False)
class DelayObservations:
    """Counts of units by ticks: waited since production, of delay, or of lag."""

    built: FloatArray  # by wait: every unit
    claimants: pd.Series  # by wait and delay
    claim_free: pd.Series  # by wait and delay, those with a date
    lags: FloatArray
    spread: int = 1

    @classmethod
    def of(cls, records: Records) -> "DelayObservations":
        """From the units and claims that have a production date."""
        units, size = records.waited >= 0, records.size
        waited, delay = records.waited[units].astype(int), records.delay[units]
        dated = _cells(waited, delay, records.dated[units])
        claimants, lags = dated.iloc[:0], np.zeros(size)
        if len(records.claims):
            first = records.usable_claims
            claimants = _cells(
                *(first[c].to_numpy(float) for c in ("_waited", "_sales_delay", "_count"))
            )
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

    seen: DelayObservations
    curve: DelayCurve
    level: FloatArray  # ρ
    lag_cdf: FloatArray  # H

    def __call__(self, x: FloatArray) -> tuple[float, FloatArray, FloatArray]:
        """The value, the score and minus the expected information."""
        observations, curve, k = self.seen, self.curve, len(self.curve.start)
        log_g, size = self._log_g(x[:k]), len(self.level)
        slopes = jacobian(self._log_g, x[:k]).T if k else np.zeros((0, size))
        g_and_slopes = np.exp(log_g) * np.vstack([np.ones(size), slopes])
        value, score, information = (
            observations.delays @ log_g,
            np.zeros(len(x)),
            np.zeros((len(x),) * 2),
        )
        score[:k] = slopes @ observations.delays
        expected = np.zeros(size)  # delays, as the model would have them seen
        if len(observations.claim_free):
            totals = self._claim_free(g_and_slopes)
            value -= _condition(totals, observations.registered, score[:k], information[:k, :k])
            weight = divide(observations.registered, totals[0])
            unclaimed = _from_end(weight) - correlate(weight * self.level, self.lag_cdf)
            expected += g_and_slopes[0] * unclaimed
        if len(observations.claimants):
            h, by_bin = (
                np.exp(x[k:, None]) * observations.lag_bins,
                observations.lag_bins @ observations.lags,
            )
            in_bins = convolve(np.cumsum(h, axis=1), g_and_slopes[0])
            totals = np.vstack([convolve(g_and_slopes, np.cumsum(h.sum(axis=0))), in_bins])
            score[k:] = by_bin
            value += by_bin @ x[k:] - _condition(totals, observations.claimed, score, information)
            joint = g_and_slopes[0] * correlate(
                _from_end(divide(observations.claimed, totals[0])), h
            )
            expected += joint.sum(axis=0)
            information[k:, k:] += np.diag(joint.sum(axis=1))
            information[k:, :k] += joint @ slopes.T
            information[:k, k:] += slopes @ joint.T
        information[:k, :k] += (slopes * expected) @ slopes.T
        prior = np.eye(len(x)) / _LAG_PRIOR_SD**2
        prior[:k, :k] = precision(curve)
        away = x - _start(observations, curve)
        pull = prior @ away
        return float(value - away @ pull / 2), score - pull, -information - prior

    def dispersion(self, x: FloatArray) -> float:
        """The scatter of the counts by wait and delay, over what independent units would give.

        Units that are sold in lots raise it, and so do repeat claims that no id tells apart.
        """
        observations, g = self.seen, np.exp(self._log_g(x[: len(self.curve.start)]))
        lag_cdf, squares, total = observations.lag_cdf(x[len(self.curve.start) :]), 0.0, 0.0
        flat = np.ones(len(g))
        # A cell's chance is g(s) (a + b H(w - s)).
        for cells, counts, a, b in (
            (observations.claimants, observations.claimed, 0 * flat, flat),
            (observations.claim_free, observations.registered, flat, -self.level),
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


def _start(seen: DelayObservations, curve: DelayCurve) -> FloatArray:
    density = seen.lag_bins @ seen.lags / seen.lag_bins.sum(axis=1) / max(seen.lags.sum(), 1)
    return np.append(curve.start, np.log(density))


def log_likelihoods(seen: DelayObservations, g: FloatArray, lag_cdf: FloatArray) -> FloatArray:
    """The terms that depend on g, for each of its rows, with H and the first row's ρ held fixed."""
    g = seen.from_dates(g) + _FLOOR
    claiming = convolve(g, lag_cdf)
    free = np.cumsum(g, axis=1) - seen.claim_level(g[0], lag_cdf) * claiming
    claimed, registered = (np.log(chance.clip(_FLOOR)) for chance in (claiming, free))
    return np.log(g) @ seen.delays - claimed @ seen.claimed - registered @ seen.registered


def fit(seen: DelayObservations, curve: DelayCurve) -> tuple[Optimum, float]:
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


@dataclass(frozen=True, eq=False)
class _Fitted:
    """One shape at its maximum."""

    name: str
    curve: DelayCurve
    theta: FloatArray
    covariance: FloatArray
    lag_cdf: FloatArray
    log_likelihood: float
    dispersion: float

    @classmethod
    def of(cls, name: str, seen: DelayObservations) -> "_Fitted":
        delays, spline = seen.delays, name == "spline"
        curve: DelayCurve = Spline.of(delays) if spline else Parametric.of(get_family(name), delays)
        (optimum, dispersion), k = fit(seen, curve), len(curve.start)
        x, covariance = optimum.x, dispersion * optimum.covariance[:k, :k]
        lag_cdf = seen.lag_cdf(x[k:])
        return cls(name, curve, x[:k], covariance, lag_cdf, optimum.log_likelihood, dispersion)

    def draws(self, seen: DelayObservations, size: int, rng: np.random.Generator) -> FloatArray:
        """g under draws of the parameters, a row each, after g at the estimate."""
        z = rng.standard_normal((_DRAWS // 2, len(self.theta)))
        # Give the draws exactly the mean and covariance wanted, so that the seed hardly matters.
        z = np.linalg.solve(np.linalg.cholesky(z.T @ z / len(z)), z.T).T
        z = np.vstack([0 * z[0], z, -z])
        moves = z @ np.linalg.cholesky(self.covariance).T
        g = np.array([self.curve.pmf(self.theta + move, size) for move in moves])
        # Where the likelihood is flat on one side only, a normal draw can flatly contradict it.
        heights = log_likelihoods(seen, g, self.lag_cdf) / self.dispersion
        return g[heights[0] - heights < 20 + 2.5 * np.sum(z**2, axis=1)]


@documented
def estimate_delay(data: WarrantyData, *, family: Shape = "auto", seed: int = 0) -> SalesDelay:
    """Estimate the sales delay from the units that have both a production and a sale date.

    It allows for the long delays that `as_of` cuts off and, where claim-free units lack dates, for
    a date being seen only if the unit has had time to claim.

    Parameters
    ----------
    family : str
        "auto" averages over the other families, each weighted by how well it fits; or name one,
        such as "lognormal" or "spline".

    Returns
    -------
    SalesDelay
        Its `cdf` and `quantile`.

    Examples
    --------
    >>> data = wg.demo_fleet().load("2024-12-29")
    >>> round(wg.sales_delay.estimate_delay(data, family="lognormal").quantile(0.5))
    32
    """
    check_option("family", family, Shape)
    records = read_records(data, [])
    return fit_delay(records, DelayObservations.of(records), data.axis, family, seed)[0]


def fit_delay(
    records: Records,
    seen: DelayObservations,
    axis: TimeAxis,
    family: Shape,
    seed: int,
    where: str = "",
) -> tuple[SalesDelay, FloatArray]:
    """The delay, and H. `where` names the group of units in messages."""
    if (dates := seen.delays.sum()) < _FEWEST_DATES:
        raise DataError(
            f"Only {dates:g} units{where} have both a production and a sale date; the sales delay "
            f"needs {_FEWEST_DATES}. Give estimate_sales the delay= of a similar product."
        )
    fits = [_Fitted.of(name, seen) for name in (_AVERAGED if family == "auto" else [family])]
    if not (fits := [each for each in fits if np.isfinite(each.covariance).all()]):
        raise ModelError(
            f"The estimate of the sales delay{where} did not converge. Try another family=, or "
            "give estimate_sales a delay=."
        )
    fits, weights = _weighted(fits)
    rng = generator(seed)
    draws = [each.draws(seen, REACH * records.size, rng) for each in fits]
    chances = weights @ np.array([rows[0] for rows in draws])
    pairs = zip(draws, weights, strict=True)
    changes = np.vstack(
        [(rows - chances) * np.sqrt(w / max(len(rows) - 1, 1)) for rows, w in pairs]
    )
    origin = _origin(fits, weights, seen, bool(len(records.claims)))
    delay = SalesDelay(chances, _compressed(changes, records.size), axis, origin)
    notes = [warn(text, ModelWarning) for text in _cautions(delay, records, seen, where)]
    if (
        early := records.dated[records.delay < 0].sum()
        or (records.claims["_sales_delay"] < 0).sum()
    ):
        notes.append(f"{early:,.0f} sale dates{where} precede production and are not fitted.")
    return replace(delay, notes=tuple(notes)), fits[0].lag_cdf


def fit_lag(
    records: Records, seen: DelayObservations, delay: SalesDelay, where: str
) -> tuple[SalesDelay, FloatArray]:
    """A given delay, with a note if the dates contradict it, and H."""
    notes: tuple[str, ...] = ()
    if seen.delays.sum() >= _FEWEST_DATES:
        _, count, excess = _ranks(seen.from_dates(delay.chances), records, seen)
        if abs(excess.sum()) > max(0.1 * count.sum(), 3.3 * np.sqrt(count @ count / 12)):
            message = (
                f"The sale dates{where} show {'longer' if excess.sum() > 0 else 'shorter'} delays "
                f"than the one given. Check that it is in {delay.axis.unit_name}s."
            )
            notes = (warn(message, ModelWarning),)
    lag_cdf = seen.lag_cdf(fit(seen, Given(delay.chances))[0].x)
    return replace(delay, notes=delay.notes + notes), lag_cdf


def _weighted(fits: list[_Fitted]) -> tuple[list[_Fitted], FloatArray]:
    """The fits that matter, best first, and their Akaike weights.

    A harsher penalty would cling to a simple shape that is slightly wrong, and to its small error.
    """
    scale = min(each.dispersion for each in fits)
    weights = special.softmax([f.log_likelihood / scale - len(f.theta) for f in fits])
    kept = np.argsort(-weights)[: np.count_nonzero(weights >= 0.01)]
    return [fits[place] for place in kept], weights[kept] / weights[kept].sum()


def _origin(
    fits: list[_Fitted], weights: FloatArray, seen: DelayObservations, by_claims: bool
) -> str:
    pairs = zip(fits, weights, strict=True)
    shapes = ", ".join(each.name + f" {w:.0%}" * (len(fits) > 1) for each, w in pairs)
    claimed = f", {seen.claimed.sum():,.0f} of them from claims" * by_claims
    return f"{shapes}, fitted to {seen.delays.sum():,.0f} sale dates{claimed}"


def _compressed(changes: FloatArray, size: int) -> FloatArray:
    """A few independent rows with the sums of squares of these simulated changes of g.

    They are the principal components of the changes in G over the delays that the data can reach.
    """
    weights, spread, _ = np.linalg.svd(np.cumsum(changes[:, :size], axis=1), full_matrices=False)
    needed = np.searchsorted(np.cumsum(spread**2), 0.995 * spread @ spread) + 1
    return weights.T[: min(needed, _MOST_ERRORS)] @ changes


def _cautions(
    delay: SalesDelay, records: Records, seen: DelayObservations, where: str
) -> list[str]:
    size, unit, cautions = records.size, f"{delay.axis.unit_name}s", []
    unseen = 1 - delay.chances[:size].sum() + 2 * np.linalg.norm(delay.errors[:, :size].sum(axis=1))
    if unseen > _UNSEEN:
        cautions.append(
            f"The tail of the sales delay{where} is not identified: up to {min(unseen, 1):.0%} of "
            f"units may wait longer than the {(size - 1) / delay.axis.resolution:g} {unit} these "
            "data can show. The number sold, and every rate with it, is an extrapolation. Give "
            "estimate_sales the delay= of an older product."
        )
    if (pvalue := _stability(seen.from_dates(delay.chances), records, seen)) < _SMALL_P:
        cautions.append(
            f"The sales delay{where} changes with the date of production (p = {pvalue:.1g}), which "
            'the intervals do not allow for. Try estimate_sales(by="production_year") and '
            "sales_sensitivity."
        )
    return cautions


def _stability(g: FloatArray, records: Records, seen: DelayObservations) -> float:
    """The p-value of one delay for all runs of production: an analysis of variance of the ranks."""
    block, count, excess = _ranks(g, records, seen)
    residual = excess - count * excess.sum() / count.sum()
    # The floor is for a delay that hardly varies, whose ranks differ only by rounding.
    scores = divide(sum_by(block, residual, 1) ** 2, sum_by(block, residual**2 + 1e-4, 1))
    scores = scores[np.bincount(block) >= 20]
    return float(special.chdtrc(len(scores) - 1, scores.sum())) if len(scores) > 1 else 1.0


def _ranks(
    g: FloatArray, records: Records, seen: DelayObservations
) -> tuple[IntArray, FloatArray, FloatArray]:
    """For units built and sold on the same ticks: their run, number, and sum of ranks less a half.

    Given the longest delay that could have been seen, a delay's rank G(s) / G(longest) is uniform.
    """
    if len(claims := records.usable_claims):
        wait, delay, lag = (claims[c].to_numpy(int) for c in ("_waited", "_sales_delay", "_lag"))
        count, longest = claims["_count"].to_numpy(float), wait - lag
    else:
        wait, delay = (seen.claim_free.index.get_level_values(i).to_numpy() for i in (0, 1))
        count, longest = seen.claim_free.to_numpy(), wait
    cell, which = np.unique(wait * len(g) + delay, return_inverse=True)
    running = np.cumsum(g)
    excess = divide(running[delay] - g[delay] / 2, running[longest]) - 0.5
    return seen.block[cell // len(g)], sum_by(which, count, 1), sum_by(which, count * excess, 1)
