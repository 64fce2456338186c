"""Checks of the numbers and distributions that this subpackage's functions take."""

from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from warrantyglm.errors import OptionError
from warrantyglm.numerics.arrays import FloatArray


def number(name: str, value: Any, *, most: float = np.inf) -> float:
    """A finite number from 0 to `most`."""
    real = isinstance(value, Real) and not isinstance(value, bool)
    if not (real and 0 <= value <= most and np.isfinite(value)):
        allowed = "of 0 or more" if most == np.inf else f"from 0 to {most:g}"
        raise OptionError(f"{name}={value!r} must be a finite number {allowed}.")
    return float(value)


def count(name: str, value: Any, *, least: int = 1) -> int:
    """A whole number."""
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < least:
        raise OptionError(f"{name}={value!r} must be a whole number, {least} or more.")
    return int(value)


def numbers(name: str, values: ArrayLike) -> FloatArray:
    """A new, flat array of finite numbers, none negative."""
    try:
        array = np.array(values, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        shown = (
            f"{values!r:.60}" if isinstance(values, str | list) else f"a {type(values).__name__}"
        )
        raise OptionError(f"{name} must be a list of numbers, not {shown}.") from None
    if array.ndim != 1 or not array.size:
        raise OptionError(f"{name} must be one list of numbers, not of shape {array.shape}.")
    if (bad := ~np.isfinite(array) | (array < 0)).any():
        raise OptionError(
            f"{name} holds {array[bad.argmax()]:g} in place {bad.argmax() + 1}. Each value must be "
            "a finite number of 0 or more."
        )
    return array


def distribution(name: str, given: Any, *, continuous: bool = False) -> Any:
    """A frozen scipy distribution of a time that is not negative."""
    needed = ("cdf", "ppf", "isf", "logsf", *["logpdf"] * continuous)
    # An unfrozen scipy distribution has the same methods, and is callable. So is a table of values.
    unfrozen = callable(given) and not hasattr(given, "xk")
    if unfrozen or not all(hasattr(given, method) for method in needed):
        raise OptionError(
            f"{name} must be a frozen{' continuous' * continuous} scipy distribution, such as "
            f"scipy.stats.weibull_min(1.5, scale=100), not a {type(given).__name__}."
        )
    below = given.cdf(-1e-12)
    if np.ndim(below) or np.isnan(below):
        raise OptionError(f"{name} must be one distribution, with parameters that scipy allows.")
    if below > 1e-6:
        raise OptionError(f"{name} gives negative times a chance of {below:.2g}. Truncate it at 0.")
    return given
