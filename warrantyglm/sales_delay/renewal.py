"""The renewal function M(t) = F(t) + ∫ M(t - x) dF(x), for any lifetime distribution."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from warrantyglm.errors import ModelWarning, OptionError, warn
from warrantyglm.numerics.arrays import FloatArray
from warrantyglm.numerics.quadrature import gauss_legendre
from warrantyglm.sales_delay import checks
from warrantyglm.sales_delay.series import convolve, reciprocal

TOLERANCE = 1e-6
_FEWEST_STEPS, _MOST_STEPS = 128, 2**20
_SHARED = 4  # times within this factor of each other share a grid


def renewal_function(life: Any, times: ArrayLike, *, tolerance: float = TOLERANCE) -> Any:
    """Expected replacements by each time, when a failed unit is replaced at once by a new one.

    `life` is a frozen scipy distribution. The relative error is below `tolerance`, or a warning
    says what was reached. A number gives a number.
    """
    checks.distribution("life", life, continuous=True)
    if checks.number("tolerance", tolerance, most=0.1) < 1e-12:
        raise OptionError(f"tolerance={tolerance!r} is finer than rounding allows. Use 1e-12.")
    left = checks.numbers("times", np.ravel(times))
    renewals = np.zeros(len(left))
    while (top := left.max()) > 0:
        near = left > top / _SHARED
        renewals[near] = refine(partial(_at, life, left[near]), life, top, tolerance)
        left[near] = 0
    return renewals.reshape(np.shape(times))[()]


def on_grid(life: Any, end: float, steps: int) -> FloatArray:
    """M at `steps + 1` even times from 0 to `end`.

    With M linear between them, the integral is a convolution whose weights are the differences of
    F's means over the steps. Only F is used, so a density that is infinite at zero does no harm.
    """
    times = np.linspace(0, end, steps + 1)
    nodes, weights = gauss_legendre(np.arange(steps + 2), 2)
    means = (weights * life.cdf(nodes * times[1])).reshape(-1, 2).sum(axis=1)
    nodes, weights = gauss_legendre(np.append(0, 0.5 ** np.arange(30, -1, -1)), 4)
    means[0] = weights @ life.cdf(nodes * times[1])
    return convolve(life.cdf(times), reciprocal(-np.diff(means, prepend=1)))


def refine(solve: Callable[[int], Any], life: Any, end: float, tolerance: float) -> Any:
    """Halve the step of `solve(steps)` until the answer changes by less than `tolerance`.

    The method is of order 1 or better, so the last change bounds the error that is left.
    """
    # A grid too coarse to see the spread of the lives can agree with the next by accident.
    needed = 4 * end / (life.ppf(0.75) - life.ppf(0.25))
    if not needed <= _MOST_STEPS / 2:
        raise OptionError(
            f"A time of {end:g} is too long beside the spread of `life` to solve the renewal "
            "equation. Check that both are in the same unit."
        )
    steps = max(_FEWEST_STEPS, 2 ** int(np.ceil(np.log2(max(needed, 1)))))
    answer, change = solve(steps), np.inf
    while steps < _MOST_STEPS:
        steps, last, earlier = 2 * steps, answer, change
        answer = solve(steps)
        # The floor is the rounding error of the transforms.
        change = np.max(np.abs(answer - last) / (np.abs(answer) + 1e-7 * np.max(answer) + 1e-300))
        if max(change, earlier / 4) <= tolerance:
            return answer
    if change > tolerance:
        message = f"The renewal function is accurate to {change:.1g}, short of {tolerance:g}."
        warn(message, ModelWarning)
    return answer


def _at(life: Any, times: FloatArray, steps: int) -> FloatArray:
    """F exactly, plus the later renewals M - F, which are the smoother part, interpolated."""
    grid = np.linspace(0, times.max(), steps + 1)
    later = on_grid(life, times.max(), steps) - life.cdf(grid)
    first = life.cdf(times)
    return first + np.interp(times, grid, later).clip(0) * (first > 0)
