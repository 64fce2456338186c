"""Every check of an option, so that one fault gets one message wherever it is made."""

import math
from collections.abc import Iterable
from numbers import Real
from types import UnionType
from typing import Any, get_args

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from warrantyglm.errors import OptionError

By = str | Iterable[str] | None


def check_option(name: str, value: object, literal: Any, *, optional: bool = False) -> None:
    """Refuse a value that is not among those of a `Literal` type, or None if `optional`."""
    if optional and value is None:
        return
    allowed = get_args(literal)
    if type(value).__module__ == "numpy" and not getattr(value, "ndim", 1):
        value = value.item()  # type: ignore[attr-defined]
    if not any(type(value) is type(option) and value == option for option in allowed):
        listed = ", ".join(repr(option) for option in allowed)
        raise OptionError(f"{name}={value!r} is not an option. Choose from {listed}.")


def check_probability(name: str, value: object) -> None:
    """Refuse a confidence level or error rate that is not strictly between 0 and 1."""
    if not (isinstance(value, Real) and 0 < float(value) < 1):
        raise OptionError(f"{name}={value!r} must lie between 0 and 1; write 95% as 0.95.")


def check_type(call: str, value: object, kind: type | UnionType, wanted: str) -> None:
    """Refuse an argument of the wrong class. `wanted` is what `call` takes, in words."""
    if not isinstance(value, kind):
        raise OptionError(f"{call} takes {wanted}, not a {type(value).__name__}.")


def is_number(value: object) -> bool:
    """Whether this is one finite number. True and False are not numbers."""
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def number(name: str, value: Any, *, least: float = 0, most: float = math.inf) -> float:
    """A finite number from `least` to `most`."""
    if not (is_number(value) and least <= value <= most):
        allowed = f" of {least:g} or more" if least > -math.inf else ""
        allowed = f" from {least:g} to {most:g}" if most < math.inf else allowed
        raise OptionError(f"{name}={value!r} must be a finite number{allowed}.")
    return float(value)


def positive_number(name: str, value: Any) -> float:
    """A finite number above zero."""
    if not (is_number(value) and value > 0):
        raise OptionError(f"{name}={value!r} must be a number above zero.")
    return float(value)


def whole_number(name: str, value: Any, *, least: int = 1) -> int:
    """A whole number of `least` or more, which may be written as 6.0."""
    if not (is_number(value) and value == int(value) and value >= least):
        raise OptionError(f"{name}={value!r} must be a whole number, {least} or more.")
    return int(value)


def generator(seed: Any, stream: int | None = None) -> np.random.Generator:
    """Random numbers. Each `stream` is unrelated to what others draw from the same whole number."""
    if isinstance(seed, Real):
        seed = whole_number("seed", int(seed) if isinstance(seed, bool) else seed, least=0)
        return np.random.default_rng(seed if stream is None else [seed, stream])
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise OptionError(f"seed={seed!r} must be a whole number, or a Generator.") from None


def column_names(by: By) -> list[str]:
    """`by` as a list without repeats."""
    if not isinstance(by, Iterable | None) or isinstance(by, pd.Series | pd.DataFrame):
        raise OptionError(
            f"by takes a column's name or a list of names, not a {type(by).__name__}."
        )
    return [by] if isinstance(by, str) else list(dict.fromkeys(() if by is None else by))


def numbers(name: str, values: ArrayLike, *, positive: bool = False) -> NDArray[np.float64]:
    """A new, flat array of finite numbers, none negative. A single column counts as a list."""
    try:
        array = np.atleast_1d(np.array(values, dtype=float).squeeze())
    except (TypeError, ValueError):
        shown = (
            f"{values!r:.60}" if isinstance(values, str | list) else f"a {type(values).__name__}"
        )
        raise OptionError(f"{name} must be a list of numbers, not {shown}.") from None
    if array.ndim != 1 or not array.size:
        raise OptionError(f"{name} must be one list of numbers, not of shape {array.shape}.")
    if (bad := ~np.isfinite(array) | (array <= 0 if positive else array < 0)).any():
        raise OptionError(
            f"{name} holds {array[bad.argmax()]:g} in place {bad.argmax() + 1}. Each value must be "
            f"a finite number {'above zero' if positive else 'of 0 or more'}."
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
