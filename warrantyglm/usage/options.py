"""Checks of the numbers that users pass."""

from numbers import Real
from typing import Any

import numpy as np

from warrantyglm.errors import OptionError
from warrantyglm.numerics.arrays import FloatArray

_POSITIVE = {"scale", "shape", "sigma", "reference_rate", "cost"}


def check_number(name: str, value: object) -> None:
    """Refuse a value that the parameter of this name cannot take."""
    if isinstance(value, bool) or not isinstance(value, Real) or not np.isfinite(float(value)):
        raise OptionError(f"{name}={value!r} must be a finite number.")
    if name in _POSITIVE and float(value) <= 0:
        raise OptionError(f"{name}={value!r} must be above zero.")
    if name == "phi" and float(value) < 0:
        raise OptionError(f"phi={value!r} is a variance, so it must be zero or more.")


def check_count(name: str, value: object) -> None:
    """Refuse all but a whole number above zero."""
    if not isinstance(value, int | np.integer) or value < 1:
        raise OptionError(f"{name}={value!r} must be a whole number above zero.")


def positive_numbers(name: str, values: Any) -> FloatArray:
    """One number or a list of them, each finite and above zero."""
    numbers = _numbers(values)
    odd = numbers[~(np.isfinite(numbers) & (numbers > 0))]
    if len(odd) or not len(numbers):
        found = f", but it holds {odd[0]:g}" if len(odd) else ""
        raise OptionError(f"{name}= must be a list of finite numbers above zero{found}.")
    return numbers


def rate_range(values: Any) -> tuple[float, float]:
    """The two ends of `plausible_rates`, which may be 0 and infinity."""
    ends = _numbers(values)
    if len(ends) != 2 or not 0 <= ends[0] < ends[1]:
        raise OptionError("plausible_rates= must be a pair: the lowest, then the highest.")
    return float(ends[0]), float(ends[1])


def _numbers(values: Any) -> FloatArray:
    """A number, a list or a single column as an array; anything else as an empty one."""
    try:
        numbers = np.atleast_1d(np.asarray(values, dtype=float).squeeze())
    except (TypeError, ValueError):
        return np.empty(0)
    return numbers if numbers.ndim == 1 else np.empty(0)
