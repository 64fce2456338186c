"""What a report holds, whatever the format it is written in."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd

from warrantyglm.display import Result

Drawing = Callable[[Any], object]  # draws on the matplotlib axes it is given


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
        table, shown = result.to_frame(), result._shown()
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
