"""The error of a lifetime fit: Wald and profile limits, and draws from the likelihood."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy import linalg, special

from warrantyglm.errors import ModelError, OptionError
from warrantyglm.numerics.arrays import FloatArray
from warrantyglm.numerics.distributions import Derivatives, Family
from warrantyglm.numerics.inference import critical_value
from warrantyglm.numerics.optimize import jacobian, maximise, profile_limits
from warrantyglm.survival.estimate import LifetimeEstimate, failure_moments, log_quantile
from warrantyglm.survival.likelihood import Matrices
from warrantyglm.survival.models import SHARES, Event, LifetimeModel, Point
from warrantyglm.survival.sample import numbers
from warrantyglm.validation import generator, whole_number

Density = Callable[[FloatArray], FloatArray]

_TAIL_DF = 5
_VAGUE_SD = 10.0  # keeps the draws finite along a plateau of the likelihood
_NEARLY_NORMAL = 0.08  # the SD of log(density / normal density) below which normal draws serve
IntervalMethod = Literal["wald", "profile"]
Row = tuple[float, ...]  # estimate, se, lower, upper

# A constraint is held to within 1% of its standard error, which widens the limits by 0.005%.
_STIFFNESS = 1e4
_FARTHEST_LOGIT = 15.0


def parameter_draws(fit: LifetimeEstimate, draws: int, rng: np.random.Generator) -> FloatArray:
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
    def of(cls, fit: LifetimeEstimate, x: FloatArray) -> "_Anchor":
        family, first = fit.model.life, fit.model.scale_index
        family_blocks = fit.predictors.blocks[first : first + len(family.names)]
        places = [block.place.start for block in family_blocks]
        time = np.exp(sum(failure_moments(fit.sample)))
        share = float(np.clip(family.cdf(time, x[places]), 1e-12, 0.7))
        log_time = float(np.log(family.quantile(share, x[places])))
        return cls(family, places[0], places[1:], len(family_blocks[0].basis) - 1, log_time, share)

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


def given_point(model: LifetimeModel, params: Mapping[str, float]) -> Point:
    """Parameters as a user writes them, on the model's own scale."""
    given = dict(params) if isinstance(params, Mapping | pd.Series) else {}
    if set(given) != set(model.names):
        raise OptionError(f"params needs exactly these keys: {', '.join(model.names)}.")
    eta = []
    for name in model.names:
        value = numbers(name, given[name])
        with np.errstate(all="ignore"):
            link = special.logit if name in SHARES else np.log
            eta.append(value if name.endswith("mu") else link(value))
        if len(value) != 1 or np.isnan(eta[-1][0]) or (name not in SHARES and np.isinf(eta[-1][0])):
            raise OptionError(f"{name}={given[name]!r} is outside the range of that parameter.")
    return Point(eta)


def simulate(
    model: LifetimeModel, point: Point, units: int, follow_up: Any, seed: Any
) -> pd.DataFrame:
    """`duration` and `event` of units that are each watched for `follow_up`."""
    units = whole_number("units", units)
    last = numbers("follow_up", follow_up)
    if len(last) not in (1, units) or (last < 0).any():
        raise OptionError(f"follow_up must be an age of 0 or more, or {units:,} such ages.")
    life = model.simulate(units, point, generator(seed))
    event = (life <= last) & (life < np.inf)
    return pd.DataFrame({"duration": np.minimum(life, last), "event": event})


def parameter_limits(fit: LifetimeEstimate, level: float, method: IntervalMethod) -> FloatArray:
    """Two columns of limits for `fit.linear`."""
    if method == "profile":
        return np.array([_profile_parameter(fit, i, level) for i in range(len(fit.linear))])
    return np.column_stack(fit.parameters.limits(level))


def probability_limits(
    fit: LifetimeEstimate, time: float, matrices: Matrices, level: float, method: IntervalMethod
) -> Row:
    """P(T <= time), with limits worked out for its logit."""
    share = float(fit.cdf(np.array([time]), matrices)[0])
    if not (fit.usable and 0 < share < 1 and time < np.inf):
        return (share, 0.0, share, share) if time <= 0 and not share else (share, *_UNKNOWN)
    logit, se = _logit_and_se(fit, time, matrices)
    ends = logit + np.array([-1, 1]) * critical_value(level) * se
    if method == "profile":
        ends = _profile(fit, lambda c: (time, c), logit, se, se, matrices, level)
    return (share, se * share * (1 - share), *special.expit(ends))


def quantile_limits(
    fit: LifetimeEstimate, share: float, matrices: Matrices, level: float, method: IntervalMethod
) -> Row:
    """The time by which `share` has failed, with limits worked out for its logarithm."""
    time = fit.quantile(share, matrices)
    if not (fit.usable and 0 < time < np.inf):
        return (time, *_UNKNOWN)
    logit, logit_se = _logit_and_se(fit, time, matrices)
    density = np.exp(fit.log(Event(at=np.array([time])), matrices)[0])
    se = logit_se * share * (1 - share) / (time * density)
    ends = np.log(time) + np.array([-1, 1]) * critical_value(level) * se
    if method == "profile":
        ends = _profile(
            fit, lambda c: (np.exp(c), logit), np.log(time), se, logit_se, matrices, level
        )
    with np.errstate(over="ignore"):
        return (time, time * se, *np.exp(ends))


_UNKNOWN = (np.nan, np.nan, np.nan)


def _logit(fit: LifetimeEstimate, x: FloatArray, time: float, matrices: Matrices) -> Derivatives:
    """The logit of P(T <= time), with its derivatives in `x`."""
    point, at = Point(fit.predictors.eta(x, matrices), derivatives=True), np.array([time])
    dual = fit.model.log(Event(until=at), point) - fit.model.log(Event(after=at), point)
    return fit.likelihood.total(dual, np.ones(1), matrices)


def _logit_and_se(fit: LifetimeEstimate, time: float, matrices: Matrices) -> tuple[float, float]:
    logit, logit_gradient, _ = _logit(fit, fit.optimum.x, time, matrices)
    return float(logit), float(
        np.sqrt(logit_gradient @ np.nan_to_num(fit.optimum.covariance) @ logit_gradient)
    )


def _inside(fit: LifetimeEstimate) -> FloatArray:
    """The estimate, with a share of 0 or 1 moved just far enough in to be able to leave."""
    edge = np.isinf(fit.linear)
    return np.where(edge, fit.optimum.x.clip(-_FARTHEST_LOGIT, _FARTHEST_LOGIT), fit.optimum.x)


def _profile(
    fit: LifetimeEstimate,
    target: Callable[[float], tuple[float, float]],
    centre: float,
    se: float,
    logit_se: float,
    matrices: Matrices,
    level: float,
) -> FloatArray:
    """Limits for c, where `target(c)` is a time and the logit of the share failed by then.

    c is appended to the parameters, and a stiff penalty ties them to it.
    """
    if not logit_se > 0:
        return np.full(2, np.nan)
    stiffness = _STIFFNESS / min(logit_se, 1) ** 2

    def tied(point: FloatArray) -> Derivatives:
        x, (time, wanted) = point[:-1], target(point[-1])
        logit, logit_gradient, logit_hessian = _logit(fit, x, time, matrices)
        value, gradient, hessian = fit.likelihood(x)
        pull = stiffness * (logit - wanted)
        # Far from the constraint the pull is no guide to the curvature along it.
        logit_hessian = logit_hessian * np.clip(pull, -5 / logit_se, 5 / logit_se)
        hessian = linalg.block_diag(
            hessian - stiffness * np.outer(logit_gradient, logit_gradient) - logit_hessian, 0
        )
        return (
            value - pull * (logit - wanted) / 2,
            np.append(gradient - pull * logit_gradient, 0),
            hessian,
        )

    x = np.append(_inside(fit), centre)
    optimum = replace(fit.optimum, x=x, covariance=np.eye(len(x)) * se**2)
    return np.array(profile_limits(tied, optimum, len(x) - 1, level=level))


def _profile_parameter(fit: LifetimeEstimate, index: int, level: float) -> tuple[float, float]:
    if fit.optimum.status == "not converged":
        return np.nan, np.nan
    row = fit.predictors.basis[index]
    forward = np.eye(len(row))  # to coordinates of which one is this reported value, rescaled
    forward[index] = row / row[index]
    back = np.linalg.inv(forward)

    def objective(point: FloatArray) -> Derivatives:
        value, gradient, hessian = fit.likelihood(back @ point)
        return value, gradient @ back, back.T @ hessian @ back

    covariance = fit.covariance / row[index] ** 2
    optimum = replace(fit.optimum, x=forward @ _inside(fit), covariance=covariance)
    lower, upper = profile_limits(objective, optimum, index, level=level)
    return lower * row[index], upper * row[index]
