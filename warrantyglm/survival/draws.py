"""Draws of the parameters from the likelihood itself, for when it is far from normal.

The draws are those of a posterior under weak, Jeffreys-like priors, chosen so that intervals have
their stated coverage with a handful of failures. The scale is replaced by log H(t0), the log
cumulative hazard at a time t0 among the failures, which heavily censored data do determine.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from warrantyglm.errors import ModelError
from warrantyglm.numerics.arrays import FloatArray
from warrantyglm.numerics.families import Derivatives, Family
from warrantyglm.numerics.maximise import jacobian, maximise
from warrantyglm.survival.estimate import Estimate
from warrantyglm.survival.starts import failure_moments, log_quantile

Density = Callable[[FloatArray], FloatArray]

_TAIL_DF = 5
_VAGUE_SD = 10.0  # keeps the draws finite along a plateau of the likelihood
_NEARLY_NORMAL = 0.08  # the SD of log(density / normal density) below which normal draws serve


def parameter_draws(fit: Estimate, draws: int, rng: np.random.Generator) -> FloatArray:
    """`draws` rows of the maximiser's vector."""
    blocks = fit.predictors.blocks
    shares = [block.place.start for block in blocks if block.link == "logit"]

    def with_share_priors(x: FloatArray) -> Derivatives:
        value, gradient, hessian = fit.likelihood(x)
        p = special.expit(x[shares])
        gradient[shares] += 0.5 - p
        hessian[shares, shares] -= p * (1 - p)
        return value + _jeffreys(x[shares]), gradient, hessian

    start = fit.optimum.x.copy()
    start[shares] = np.where(fit.optimum.suspect, start.clip(-8, 4), start)[shares]
    mode = maximise(with_share_priors, start) if shares else fit.optimum
    if not (fit.usable and mode.converged):
        problem = fit.problem() or mode.problem(fit.predictors.labels)
        raise ModelError(f"The error in the parameters cannot be simulated. {problem}")
    anchor = _Anchor.of(fit, mode.x)
    centre = anchor.working(mode.x)
    back = np.linalg.inv(jacobian(lambda w: anchor.original(w[None])[0], centre))
    covariance = back @ mode.covariance @ back.T
    root = np.linalg.cholesky((covariance + covariance.T) / 2)

    def log_density(z: FloatArray) -> FloatArray:
        w = centre + z @ root.T
        vague = np.sum((w - centre) ** 2, axis=1) / (2 * _VAGUE_SD**2)
        prior = anchor.log_prior(w) + _jeffreys(w[:, shares]) - vague
        value = fit.likelihood.values(anchor.original(w)) + prior
        return np.where(np.isfinite(value), value, -np.inf)

    with np.errstate(all="ignore"):
        return anchor.original(centre + _sample(log_density, len(centre), draws, rng) @ root.T)


def _jeffreys(logits: FloatArray) -> FloatArray:
    return np.sum(special.log_expit(logits) + special.log_expit(-logits), axis=-1) / 2


@dataclass(frozen=True)
class _Anchor:
    """Swaps the log scale (its intercept, with covariates) for log H at a fixed time."""

    family: Family
    scale: int
    shape: list[int]
    slopes: int
    log_time: float
    share: float

    @classmethod
    def of(cls, fit: Estimate, x: FloatArray) -> "_Anchor":
        family, first = fit.model.life, fit.model.scale_index
        own = fit.predictors.blocks[first : first + len(family.names)]
        places = [block.place.start for block in own]
        time = np.exp(sum(failure_moments(fit.sample)))
        share = float(np.clip(family.cdf(time, x[places]), 1e-12, 0.7))
        log_time = float(np.log(family.quantile(share, x[places])))
        return cls(family, places[0], places[1:], len(own[0].basis) - 1, log_time, share)

    def working(self, x: FloatArray) -> FloatArray:
        w = x.copy()
        w[self.scale] = np.log(-np.log1p(-self.share))
        return w

    def original(self, w: FloatArray) -> FloatArray:
        x = w.copy()
        x[:, self.scale] = self.log_time - self._log_quantile(self._failed(w), w)
        return x

    def log_prior(self, w: FloatArray) -> FloatArray:
        """Half a failure, as Jeffreys' prior for a rate gives; and flat in log hazard ratios."""
        prior = np.log(self._failed(w)) / 2
        if self.slopes and self.shape:
            late, early = (self._log_quantile(np.array(self.share / n), w) for n in (1, 2))
            prior = prior - self.slopes * (1 - self.share / 0.7) * np.log(late - early)
        return prior

    def _failed(self, w: FloatArray) -> FloatArray:
        return -np.expm1(-np.exp(w[:, self.scale]))

    def _log_quantile(self, share: FloatArray, w: FloatArray) -> FloatArray:
        return log_quantile(self.family, share, w[:, self.shape])


def _sample(log_density: Density, size: int, draws: int, rng: np.random.Generator) -> FloatArray:
    """Sequential Monte Carlo from Student's t to a density that is roughly standard normal."""
    pilot = rng.standard_normal((48, size))
    if np.std(log_density(pilot) + np.sum(pilot**2, axis=1) / 2) < _NEARLY_NORMAL:
        return rng.standard_normal((draws, size))
    count = int(np.clip(draws, 1000, 4000))
    z = rng.standard_normal((count, size)) / np.sqrt(rng.chisquare(_TAIL_DF, (count, 1)) / _TAIL_DF)
    logs, heat, stages = log_density(z), 0.0, 0
    while heat < 1:
        excess = logs - _log_student(z)
        excess, rise = excess - excess.max(), 1 - heat
        while _effective(np.exp(rise * excess)) < 0.5 * np.isfinite(excess).sum():
            rise *= 0.8
        heat, stages = 1.0 if rise == 1 - heat else heat + rise, stages + 1
        ladder = np.cumsum(np.exp(rise * excess))
        kept = np.searchsorted(ladder, (rng.random() + np.arange(count)) / count * ladder[-1])
        kept = rng.permutation(kept)
        z, logs = z[kept], logs[kept]
        for _ in range(2 if (heat, stages) == (1, 1) else 10):
            z, logs = _move(log_density, z, logs, heat, rng)
    batches = [z]
    while len(batches) * count < draws:
        z, logs = _move(log_density, z, logs, 1, rng)
        batches.append(z)
    return np.concatenate(batches)[:draws]


def _move(
    log_density: Density, z: FloatArray, logs: FloatArray, heat: float, rng: np.random.Generator
) -> tuple[FloatArray, FloatArray]:
    """A Metropolis step along the difference of two other draws (ter Braak 2006)."""
    stride = 1.7 / np.sqrt(z.shape[1]) * rng.uniform(0.2, 1, (len(z), 1))
    trial = z + stride * (rng.permutation(z) - rng.permutation(z))
    tried = log_density(trial)
    gain = heat * (tried - logs) + (1 - heat) * (_log_student(trial) - _log_student(z))
    accepted = np.log(rng.random(len(z))) < gain
    return np.where(accepted[:, None], trial, z), np.where(accepted, tried, logs)


def _log_student(z: FloatArray) -> FloatArray:
    return -(_TAIL_DF + z.shape[1]) / 2 * np.log1p(np.sum(z**2, axis=1) / _TAIL_DF)


def _effective(weights: FloatArray) -> float:
    return float(weights.sum() ** 2 / np.sum(weights**2))
