"""Wald and profile-likelihood limits for parameters, failure probabilities and quantiles."""

from collections.abc import Callable
from dataclasses import replace
from typing import Literal

import numpy as np
from scipy import linalg, special

from warrantyglm.numerics.arrays import FloatArray
from warrantyglm.numerics.families import Derivatives
from warrantyglm.numerics.inference import critical_value
from warrantyglm.numerics.maximise import profile_limits
from warrantyglm.survival.estimate import Estimate
from warrantyglm.survival.models import Event, Point
from warrantyglm.survival.predictors import Matrices

Method = Literal["wald", "profile"]
Row = tuple[float, ...]  # estimate, se, lower, upper

# A constraint is held to within 1% of its standard error, which widens the limits by 0.005%.
_STIFFNESS = 1e4
_FARTHEST_LOGIT = 15.0


def parameter_limits(fit: Estimate, level: float, method: Method) -> FloatArray:
    """Two columns of limits for `fit.linear`."""
    if method == "profile":
        return np.array([_profile_parameter(fit, i, level) for i in range(len(fit.linear))])
    reach = critical_value(level) * np.sqrt(np.diag(fit.covariance))
    return np.column_stack([fit.linear - reach, fit.linear + reach])


def probability_limits(
    fit: Estimate, time: float, matrices: Matrices, level: float, method: Method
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
    fit: Estimate, share: float, matrices: Matrices, level: float, method: Method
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


def _logit(fit: Estimate, x: FloatArray, time: float, matrices: Matrices) -> Derivatives:
    """The logit of P(T <= time), with its derivatives in `x`."""
    point, at = Point(fit.predictors.eta(x, matrices), derivatives=True), np.array([time])
    jet = fit.model.log(Event(until=at), point) - fit.model.log(Event(after=at), point)
    return fit.likelihood.total(jet, np.ones(1), matrices)


def _logit_and_se(fit: Estimate, time: float, matrices: Matrices) -> tuple[float, float]:
    logit, slope, _ = _logit(fit, fit.optimum.x, time, matrices)
    return float(logit), float(np.sqrt(slope @ np.nan_to_num(fit.optimum.covariance) @ slope))


def _inside(fit: Estimate) -> FloatArray:
    """The estimate, with a share of 0 or 1 moved just far enough in to be able to leave."""
    edge = np.isinf(fit.linear)
    return np.where(edge, fit.optimum.x.clip(-_FARTHEST_LOGIT, _FARTHEST_LOGIT), fit.optimum.x)


def _profile(
    fit: Estimate,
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
        logit, slope, bend = _logit(fit, x, time, matrices)
        value, gradient, hessian = fit.likelihood(x)
        pull = stiffness * (logit - wanted)
        # Far from the constraint the pull is no guide to the curvature along it.
        bend = bend * np.clip(pull, -5 / logit_se, 5 / logit_se)
        hessian = linalg.block_diag(hessian - stiffness * np.outer(slope, slope) - bend, 0)
        return value - pull * (logit - wanted) / 2, np.append(gradient - pull * slope, 0), hessian

    x = np.append(_inside(fit), centre)
    optimum = replace(fit.optimum, x=x, covariance=np.eye(len(x)) * se**2)
    return np.array(profile_limits(tied, optimum, len(x) - 1, level=level))


def _profile_parameter(fit: Estimate, index: int, level: float) -> tuple[float, float]:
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
