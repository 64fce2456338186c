"""What every result has in common: a text form, a notebook form and one plotting style."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from html import escape
from typing import Any

import pandas as pd

_SHOWN_ROWS = 24
# Only differences between these matter, so they keep their decimals however large they are.
_COMPARED = ("log_likelihood", "AIC", "aic", "qaic")


@dataclass(frozen=True)
class Description:
    """A result's heading: what it is, how it was made and what to distrust in it."""

    title: str
    facts: Mapping[str, str] = field(default_factory=dict)
    notes: Sequence[str] = ()
    verdict: str = ""  # its conclusion in a sentence, which a report lists among its findings


class Result(ABC):
    """A result that prints well. Dataclasses that derive from it pass `repr=False`."""

    @abstractmethod
    def to_frame(self) -> pd.DataFrame:
        """The result as a new table."""

    @abstractmethod
    def describe(self) -> Description:
        """The title, settings and cautions printed above the table."""

    def preview(self) -> pd.DataFrame:
        """The table to print; results whose `to_frame` is large or raw override this."""
        return self.to_frame()

    def behind(self) -> Result | None:
        """The result that this one was estimated from, by which a report finds the data."""
        return None

    def companions(self) -> Mapping[str, Callable[[], Result]]:
        """Further results that a report shows after this one, each under a name for its absence."""
        return {}

    def __repr__(self) -> str:
        return as_text(self, _SHOWN_ROWS)

    def _repr_html_(self) -> str:
        about, table = self.describe(), self.preview()
        facts = "".join(f"<li>{escape(k)}: {escape(v)}</li>" for k, v in about.facts.items())
        notes = "".join(f"<p><em>Note: {escape(note)}</em></p>" for note in about.notes)
        body = table.to_html(max_rows=_SHOWN_ROWS, border=0, **_layout(table))
        return f"<div><strong>{escape(about.title)}</strong><ul>{facts}</ul>{body}{notes}</div>"


@dataclass(frozen=True, eq=False, repr=False)
class Table(Result):
    """A table with its heading."""

    _frame: pd.DataFrame
    _about: Description

    def to_frame(self) -> pd.DataFrame:
        """The table."""
        return self._frame.copy()

    def describe(self) -> Description:
        """Its heading."""
        return self._about


def as_text(result: Result, rows: int | None = None) -> str:
    """A result's heading, at most `rows` of its table, and its notes."""
    about = result.describe()
    lines = [about.title, *(f"  {name}: {value}" for name, value in about.facts.items())]
    if rows != 0 and len(table := result.preview()):
        lines += ["", table.to_string(max_rows=rows, **_layout(table))]
    return "\n".join([*lines, *(f"Note: {note}" for note in about.notes)])


def _layout(table: pd.DataFrame) -> dict[str, Any]:
    labelled = table.index.name is not None or not pd.api.types.is_integer_dtype(table.index)
    formats = dict.fromkeys(_COMPARED, "{:,.2f}".format)
    return {"index": labelled, "float_format": format_number, "formatters": formats}


def format_number(value: float) -> str:
    """Four significant digits, with thousands written out in full."""
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e15 else f"{value:.4g}"


def format_time(time: Any) -> str:
    """A date, a number or a month's name, for a heading."""
    if isinstance(time, str):
        return time
    return f"{time:%Y-%m-%d}" if isinstance(time, pd.Timestamp) else f"{time:.10g}"


def format_pvalue(pvalue: float, least: float = 0.0001) -> str:
    """A p-value as an equation, or as below the `least` that is worth printing."""
    return f"p < {least:g}" if pvalue < least else f"p = {pvalue:.2g}"
