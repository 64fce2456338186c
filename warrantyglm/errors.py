"""The package's errors and warnings, and the checks of options that raise them."""

import difflib
import sys
import warnings
from collections.abc import Iterable
from numbers import Real
from pathlib import Path
from typing import Any, get_args

_PACKAGE = str(Path(__file__).parent)


class WarrantyError(Exception):
    """Base class of every error this package raises."""


class DataError(WarrantyError, ValueError):
    """The input cannot be used as it is."""


class OptionError(WarrantyError, ValueError):
    """An argument has a value that is not allowed, or does not suit these data."""


class ModelError(WarrantyError, ValueError):
    """The model cannot be built, or cannot answer what was asked of it."""


class WarrantyWarning(UserWarning):
    """Base class of every warning this package gives."""


class DataWarning(WarrantyWarning):
    """Something in the input may distort the result."""


class ModelWarning(WarrantyWarning):
    """An estimate did not converge, is not identified or rests on little."""


def warn(message: str, category: type[WarrantyWarning]) -> str:
    """Warn at the first line outside this package; return the message, to keep as a note."""
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
    return message


def quietly() -> warnings.catch_warnings:
    """A context for auxiliary work, whose cautions are given elsewhere or kept as notes."""
    return warnings.catch_warnings(action="ignore", category=WarrantyWarning)


def suggest(word: object, known: Iterable[object]) -> str:
    """A sentence offering the nearest known word, or else listing them. It starts with a space."""
    names = {str(name).casefold(): str(name) for name in known}
    if nearest := difflib.get_close_matches(str(word).casefold(), names, n=1):
        return f' Did you mean "{names[nearest[0]]}"?'
    shown = ", ".join(f'"{name}"' for name in list(names.values())[:20])
    return f" Choose from {shown}{', ...' if len(names) > 20 else '.'}" if names else ""


def check_option(name: str, value: object, literal: Any) -> None:
    """Refuse a value that is not among those of a `Literal` type."""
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
