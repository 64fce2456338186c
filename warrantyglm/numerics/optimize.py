"""The one likelihood maximiser: damped Newton steps, then a verdict on where they ended.

Callers work on a scale where a change of 1 in any parameter is large but not absurd (logarithms,
logits, standardised covariates). The step limit and the tests of flatness assume that.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize, stats

from warrantyglm.numerics.arrays import BoolArray, FloatArray

# Returns the log-likelihood, or (value, gradient), or (value, gradient, Hessian). Derivatives that
# are left out are taken by central differences. A value that is not finite marks a forbidden point.
Objective = Callable[[FloatArray], Any]
Bounds = Sequence[tuple[float, float]]
Status = Literal["converged", "boundary", "flat", "runaway", "not converged"]

_MAX_ITER = 200
_LONGEST_STEP = 3.0
_GAIN_TOL = 1e-11  # stop when Newton's method predicts less gain than this
_STALLED_GAIN_TOL = 1e-5  # or less than this, when rounding lets no step improve the value
_FLAT = 1e-4  # information below this is a standard error above 100
_FARTHEST_LIMIT = 40.0


@dataclass(frozen=True, eq=False)
class Optimum:
    """Where the search ended. Rows of `covariance` are NaN for the `suspect` parameters."""

    x: FloatArray
    log_likelihood: float
    covariance: FloatArray
    status: Status
    suspect: BoolArray

    @property
    def converged(self) -> bool:
        """Whether this is an interior maximum at which every parameter is identified."""
        return self.status == "converged"

    def problem(self, names: Sequence[str]) -> str:
        """What is wrong, naming the parameters at fault; empty when nothing is."""
        which = ", ".join(name for name, bad in zip(names, self.suspect, strict=True) if bad)
        return {
            "converged": "",
            "boundary": f"The maximum lies on the boundary for {which}; no standard error applies.",
            "flat": f"The likelihood is flat in {which}: these data do not identify it.",
            "runaway": f"The likelihood has no maximum: it keeps rising as {which} runs away.",
            "not converged": "The search did not converge; the values shown are not estimates.",
        }[self.status]


def jacobian(
    function: Callable[[FloatArray], Any], x: FloatArray, step: float = 1e-5
) -> FloatArray:
    """Central differences of a scalar or array function; the last axis runs over `x`."""
    columns = [
        (np.asarray(function(x + move)) - np.asarray(function(x - move))) / (2 * step)
        for move in step * np.eye(len(x))
    ]
    return np.stack(columns, axis=-1)


def maximise(objective: Objective, starts: ArrayLike, *, bounds: Bounds | None = None) -> Optimum:
    """Maximise from one start, or from each row of `starts` and keep the best.

    With `bounds` and numerical derivatives, `objective` must be defined a little outside them.
    """
    points = np.atleast_2d(np.asarray(starts, dtype=float))
    low, high = _limits(bounds, points.shape[1])
    with np.errstate(all="ignore"):
        results = [_newton(objective, np.clip(point, low, high), low, high) for point in points]
        # A start that settled beats one that crept a rounding error higher without settling.
        best = max(results, key=lambda result: result.value + 1e-7 * result.settled)
        return _diagnose(objective, best, low, high)


def profile_limits(
    objective: Objective,
    optimum: Optimum,
    index: int,
    *,
    level: float = 0.95,
    bounds: Bounds | None = None,
) -> tuple[float, float]:
    """Profile-likelihood limits of one parameter; its bound or infinity where none is reached."""
    low, high = _limits(bounds, len(optimum.x))
    floor = optimum.log_likelihood - stats.chi2.ppf(level, 1) / 2
    centre, se = optimum.x[index], np.sqrt(optimum.covariance[index, index])

    def limit(direction: int, edge: float) -> float:
        start = optimum.x

        def height(value: float) -> float:
            nonlocal start
            point, top = maximise_others(objective, start, index, value, bounds=bounds)
            if top > floor:
                start = point
            return max(top - floor, -1e6)

        inner, reach = centre, min(2 * se, 1.0) if se > 0 else 0.5
        while inner != edge and abs(inner - centre) < _FARTHEST_LIMIT:
            outer = float(np.clip(inner + direction * reach, low[index], high[index]))
            if height(outer) < 0:
                return optimize.brentq(height, inner, outer, xtol=1e-7)
            inner, reach = outer, min(1.5 * reach, _LONGEST_STEP)
        return edge

    return limit(-1, low[index]), limit(1, high[index])


def maximise_others(
    objective: Objective,
    start: FloatArray,
    index: int,
    value: float,
    *,
    bounds: Bounds | None = None,
) -> tuple[FloatArray, float]:
    """The best point, and its log-likelihood, with parameter `index` held at `value`."""
    low, high = _limits(bounds, len(start))
    low[index] = high[index] = value
    with np.errstate(all="ignore"):
        result = _newton(objective, np.clip(start, low, high), low, high)
    return result.x, result.value


@dataclass(frozen=True, eq=False)
class _NewtonResult:
    x: FloatArray
    value: float
    information: FloatArray
    settled: bool


def _limits(bounds: Bounds | None, size: int) -> tuple[FloatArray, FloatArray]:
    pairs = np.array([(-np.inf, np.inf)] * size if bounds is None else bounds, dtype=float)
    return pairs[:, 0].copy(), pairs[:, 1].copy()


def _evaluate(objective: Objective, x: FloatArray) -> tuple[Any, ...]:
    answer = objective(x)
    value, *derivatives = answer if isinstance(answer, tuple) else (answer,)
    return (float(value) if np.isfinite(value) else -np.inf, *derivatives)


def _derivatives(
    objective: Objective, x: FloatArray, known: tuple[Any, ...]
) -> tuple[FloatArray, FloatArray]:
    """The gradient and the information, differencing whatever `known` lacks."""
    if len(known) == 3:
        gradient, hessian = known[1:]
    elif len(known) == 2:
        gradient, hessian = known[1], jacobian(lambda point: objective(point)[1], x)
    else:
        gradient = jacobian(objective, x)
        hessian = jacobian(lambda point: jacobian(objective, point, 3e-4), x, 3e-4)
    return np.asarray(gradient), -(hessian + np.transpose(hessian)) / 2


def _newton(
    objective: Objective, x: FloatArray, low: FloatArray, high: FloatArray
) -> _NewtonResult:
    known = _evaluate(objective, x)
    information = np.full((len(x), len(x)), np.nan)
    for _ in range(_MAX_ITER if known[0] > -np.inf else 0):
        gradient, information = _derivatives(objective, x, known)
        free = ~(((x <= low) & (gradient <= 0)) | ((x >= high) & (gradient >= 0)))
        if not free.any():
            return _NewtonResult(x, known[0], information, True)
        if not (np.isfinite(gradient).all() and np.isfinite(information).all()):
            break
        curvature, directions = np.linalg.eigh(information[np.ix_(free, free)])
        curvature = np.maximum(np.abs(curvature), 1e-14 * np.abs(curvature).max() + 1e-12)
        rotated_gradient = directions.T @ gradient[free]
        gain = float(np.sum(rotated_gradient**2 / curvature)) / 2
        if gain < _GAIN_TOL:
            return _NewtonResult(x, known[0], information, True)
        # Levenberg-Marquardt damping shortens the step and turns it towards the gradient.
        reach = _LONGEST_STEP
        while reach > 1e-12:
            step = rotated_gradient / curvature
            if np.linalg.norm(step) > reach:
                step = rotated_gradient / (curvature + _damping(rotated_gradient, curvature, reach))
            trial = x.copy()
            trial[free] = np.clip(x[free] + directions @ step, low[free], high[free])
            tried = _evaluate(objective, trial)
            if tried[0] > known[0]:
                x, known = trial, tried
                break
            if gain < 1e-14 * abs(known[0]):
                return _NewtonResult(x, known[0], information, True)
            reach = float(np.linalg.norm(step)) / 4
        else:
            return _NewtonResult(x, known[0], information, gain < _STALLED_GAIN_TOL)
    return _NewtonResult(x, known[0], information, False)


def _damping(rotated_gradient: FloatArray, curvature: FloatArray, reach: float) -> float:
    """About the least damping that brings the step within `reach`."""
    ladder = np.linalg.norm(rotated_gradient) / reach * 0.5 ** np.arange(60)
    lengths = np.linalg.norm(rotated_gradient / (curvature + ladder[:, None]), axis=1)
    return float(ladder[max(np.count_nonzero(lengths <= reach) - 1, 0)])


def _diagnose(
    objective: Objective, result: _NewtonResult, low: FloatArray, high: FloatArray
) -> Optimum:
    x, size = result.x, len(result.x)
    covariance = np.full((size, size), np.nan)
    failed = Optimum(x, result.value, covariance, "not converged", np.ones(size, dtype=bool))
    free = (x > low) & (x < high)
    information = result.information[np.ix_(free, free)]
    if not (np.isfinite(information).all() and np.isfinite(result.value)):
        return failed
    curvature, vectors = np.linalg.eigh(information)
    directions = np.zeros((size, len(curvature)))
    directions[free] = vectors
    noise = _FLAT + 1e-10 * np.abs(curvature).max(initial=0)
    weak = curvature < noise
    if (curvature < -100 * noise).any() or not (result.settled or weak.any()):
        return failed
    suspect = ~free | (np.linalg.norm(directions[:, weak], axis=1) > 0.05)
    covariance = (directions[:, ~weak] / curvature[~weak]) @ directions[:, ~weak].T
    covariance[suspect, :] = covariance[:, suspect] = np.nan

    def falls(direction: FloatArray) -> bool:
        probes = (np.clip(x + far * direction, low, high) for far in (1, 5, 25))
        return any(-np.inf < _evaluate(objective, p)[0] < result.value - 0.01 for p in probes)

    status: Status = "converged" if free.all() else "boundary"
    if weak.any():
        one_sided = any(falls(way) != falls(-way) for way in directions[:, weak].T)
        status = "runaway" if one_sided or not result.settled else "flat"
    return Optimum(x, result.value, covariance, status, suspect)
