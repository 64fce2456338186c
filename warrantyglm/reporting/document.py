"""What a report holds, whatever its format, and how it words numbers and dates."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from warrantyglm.results import Result

NAMED = 3  # periods, alarms or ratios spelled out in one finding
LEAST_REACHED = 0.05  # of the fleet, for a time in service to make the headline
Drawing = Callable[[Any], object]  # draws on the matplotlib axes it is given


def limits_text(row: pd.Series, level: float) -> str:
    return f"({interval_text(level)} {number_text(row['lower'])} to {number_text(row['upper'])})"


def interval_text(level: float) -> str:
    return f"{100 * level:g}% interval"


def number_text(value: float) -> str:
    """Three significant digits, with larger numbers written out in full."""
    if not np.isfinite(value):
        return "unknown" if np.isnan(value) else "no limit"
    decimals = 0 if value == round(value) else max(2 - int(np.floor(np.log10(abs(value)))), 0)
    return f"{value:,.{decimals}f}"


def money_text(value: float) -> str:
    return f"{value:,.2f}" if 1 <= abs(value) < 1000 else number_text(value)


def ratio_text(value: float) -> str:
    return f"{value:.2f}" if 0.1 <= value < 10 else number_text(value)


def percent_text(share: float) -> str:
    return "Under 1%" if share < 0.005 else f"{share:.0%}"


def date_text(time: Any) -> str:
    if isinstance(time, pd.Timestamp):
        return f"{time:%Y-%m-%d}"
    return f"{time:.10g}" if isinstance(time, float) else str(time)


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def listed(parts: Iterable[str]) -> str:
    *first, last = parts
    return f"{', '.join(first)} and {last}" if first else last


@dataclass(frozen=True, eq=False)
class Exhibit:
    """A titled table, with the pictures, settings and cautions that go with it."""

    title: str
    table: pd.DataFrame | None = None  # in full, for Excel and JSON
    shown: pd.DataFrame | None = None  # the page's version of it, where that differs
    lead: str = ""
    drawings: Sequence[Drawing] = ()
    facts: Mapping[str, str] = field(default_factory=dict)
    notes: Sequence[str] = ()

    @classmethod
    def of(cls, result: Result, **changes: Any) -> "Exhibit":
        """Any result, as it describes, tabulates and draws itself."""
        about, plot = result.describe(), getattr(result, "plot", None)
        drawings = [] if plot is None else [lambda ax: plot(ax=ax)]
        table, shown = result.to_frame(), result.preview()
        return replace(
            cls(about.title, table, shown, "", drawings, about.facts, about.notes), **changes
        )

    @property
    def on_page(self) -> bool:
        """False for a table that is only exported: an empty `shown`, and nothing else to see."""
        return bool(self.shown is None or len(self.shown) or self.drawings or self.facts)


@dataclass(frozen=True)
class Section:
    """Exhibits on one question."""

    title: str
    exhibits: Sequence[Exhibit]


@dataclass(frozen=True)
class Finding:
    """A conclusion in plain words. One with a `figure` is also shown large, above its `caption`."""

    topic: str
    text: str
    figure: str = ""
    caption: str = ""
    points: Sequence[str] = ()  # listed under the text

    def __str__(self) -> str:
        return " ".join([self.text, *self.points])


@dataclass(frozen=True)
class Document:
    """Findings first, then what to distrust, then the evidence."""

    title: str
    facts: Mapping[str, str]
    findings: Sequence[Finding]
    cautions: Mapping[str, str]  # each as a result words it, and as the report does
    sections: Sequence[Section]


def flat(table: pd.DataFrame) -> pd.DataFrame:
    """The table with a meaningful index turned into columns, and text for headings."""
    index = table.index
    if any(index.names) or not pd.api.types.is_integer_dtype(index):
        names = [name or ("term" if index.nlevels == 1 else "group") for name in index.names]
        table = table.rename_axis(names).reset_index(allow_duplicates=True)
    headings = [" ".join(map(str, c)) if isinstance(c, tuple) else str(c) for c in table.columns]
    return table.set_axis(headings, axis=1).reset_index(drop=True)
