"""The package's errors and warnings, and the checks of options that raise them."""

import difflib
import sys
import warnings
from collections.abc import Iterable
from pathlib import Path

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


class Note(str):
    """A sentence with a `code`, by which other code can know it however it is worded."""

    code: str

    def __new__(cls, text: str, code: str = "") -> "Note":
        note = super().__new__(cls, text)
        note.code = code
        return note


def without_notes(notes: Iterable[str], *codes: str) -> tuple[str, ...]:
    """The notes that have none of these codes."""
    return tuple(note for note in notes if getattr(note, "code", "") not in codes)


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
