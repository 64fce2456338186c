"""What every result has in common: a text form, a notebook form and one plotting style."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from html import escape
from typing import TYPE_CHECKING, Any

import pandas as pd

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Okabe and Ito's palette, which readers with any common colour blindness can tell apart.
COLOURS = ("#0072B2", "#E69F00", "#D55E00", "#009E73", "#CC79A7", "#56B4E9", "#000000", "#999999")
_DASHES = ("-", "--", ":", "-.")
_SHOWN_ROWS = 24
# Only differences between these matter, so they keep their decimals however large they are.
_COMPARED = ("log_likelihood", "AIC", "aic", "qaic")


@dataclass(frozen=True)
class Description:
    """A result's heading: what it is, how it was made and what to distrust in it."""

    title: str
    facts: Mapping[str, str] = field(default_factory=dict)
    notes: Sequence[str] = ()


class Result(ABC):
    """A result that prints well. Dataclasses that derive from it pass `repr=False`."""

    @abstractmethod
    def to_frame(self) -> pd.DataFrame:
        """The result as a new table."""

    @abstractmethod
    def describe(self) -> Description:
        """The title, settings and cautions printed above the table."""

    def _shown(self) -> pd.DataFrame:
        """The table to print; results whose `to_frame` is large or raw override this."""
        return self.to_frame()

    def __repr__(self) -> str:
        return as_text(self, _SHOWN_ROWS)

    def _repr_html_(self) -> str:
        about, table = self.describe(), self._shown()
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
    if rows != 0 and len(table := result._shown()):
        lines += ["", table.to_string(max_rows=rows, **_layout(table))]
    return "\n".join([*lines, *(f"Note: {note}" for note in about.notes)])


def _layout(table: pd.DataFrame) -> dict[str, Any]:
    labelled = table.index.name is not None or not pd.api.types.is_integer_dtype(table.index)
    formats = dict.fromkeys(_COMPARED, "{:,.2f}".format)
    return {"index": labelled, "float_format": format_number, "formatters": formats}


def format_number(value: float) -> str:
    """Four significant digits, with thousands written out in full."""
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e15 else f"{value:.4g}"


def plain(text: object) -> str:
    """A plot label that matplotlib draws as typed: `$` starts no formula, `_` hides no entry."""
    label = str(text).replace("$", r"\$")
    return f" {label}" if label.startswith("_") else label


def line_style(index: int) -> dict[str, Any]:
    """The colour and dash of a plot's `index`-th series."""
    turn, place = divmod(index, len(COLOURS))
    return {"color": COLOURS[place], "linestyle": _DASHES[turn % len(_DASHES)]}


def axes(ax: Axes | None, *, xlabel: str = "", ylabel: str = "") -> Axes:
    """The given axes, or those of a new pyplot figure, styled and labelled."""
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.figure(figsize=(7, 4), layout="constrained").add_subplot()
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(color="#e6e6e6", linewidth=0.6)
    ax.set_axisbelow(True)
    ax.set(xlabel=plain(xlabel), ylabel=plain(ylabel))
    return ax


def date_axis(ax: Axes) -> None:
    """Label a horizontal axis of dates without overlap."""
    from matplotlib import dates

    locator = dates.AutoDateLocator(minticks=3, maxticks=8)
    ax.xaxis.set_major_locator(locator)
    ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
