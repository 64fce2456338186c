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
    try:
        numbers = np.atleast_1d(np.asarray(values, dtype=float))
    except (TypeError, ValueError):
        numbers = np.empty(0)
    if numbers.ndim != 1 or not len(numbers) or not (np.isfinite(numbers) & (numbers > 0)).all():
        raise OptionError(f"{name}= must be a list of finite numbers above zero.")
    return numbers
