"""One input table with its columns found and typed, and the engine that holds it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

import narwhals as nw
import numpy as np
import pandas as pd

from warrantyglm.io.backends.base import Detached, Engine, Frame, as_array
from warrantyglm.numerics.arrays import IntArray
from warrantyglm.time_axis import TimeKind

TableName = Literal["sales", "claims"]

ROLES: Mapping[TableName, tuple[str, ...]] = {
    "sales": ("sale_date", "unit_id", "units", "production_date", "entry_date", "end_date"),
    "claims": (
        "claim_date",
        "age",
        "unit_id",
        "sale_date",
        "production_date",
        "report_date",
        "claim_id",
        "claims",
        "cost",
        "usage",
        "type",
    ),
}
TIME_ROLES = ("sale_date", "production_date", "entry_date", "end_date", "claim_date", "report_date")


@dataclass(frozen=True, eq=False)
class Codebook:
    """The labels of a column that an engine holds as written, or as numbers already."""

    values: Any  # an array, by code
    codes: Frame | None = None  # the `code` of each `written` value
    missing: int = 0  # the code of null

    def itself(self) -> "Codebook":
        """For `Source.codebooks`, where there is nothing left to work out."""
        return self

    def encode(self, engine: Engine, frame: Frame, column: str) -> Frame:
        """Replace a column by its codes."""
        if self.codes is None:
            return frame
        frame = engine.look_up(frame, self.codes.rename({"written": column}), column)
        return frame.with_columns(nw.col("code").fill_null(self.missing).alias(column)).drop("code")


def with_labels(
    engine: Engine,
    frame: Frame,
    books: Mapping[str, Codebook],
    query: Callable[[Frame], pd.DataFrame],
) -> dict[str, Any]:
    """The columns that a query brings back, with labels in those that have a codebook."""
    for name, book in books.items():
        frame = book.encode(engine, frame, name)
    columns = {name: as_array(column) for name, column in query(frame).items()}
    return columns | {n: book.values.take(columns[n].astype(np.intp)) for n, book in books.items()}


@dataclass(frozen=True, eq=False)
class Source:
    """A typed table.

    `frame` has `row` (a unique integer that rises in file order), a column named after each role
    found, and the other columns under the safe names in `covariates`. Times and quantities are
    numeric, with null or NaN where missing. Ids, `type` and covariates are labels or numbers.
    """

    name: str  # as messages call it: "claims.csv", or "the claims frame"
    frame: Frame
    headings: Mapping[str, str]  # role -> the user's heading
    kinds: Mapping[str, TimeKind]  # time role -> its kind; left out when the column is all empty
    covariates: Mapping[str, str]  # the user's heading -> column of `frame` ("x0", "x1", ...)
    # The rows with these `row` values as the user wrote them, indexed by `row`.
    original: Callable[[IntArray], pd.DataFrame]
    engine: Engine = field(default_factory=Engine)
    path: str | None = None
    # Lines that are not data, by reason: {"total row": 1}. They are not in `frame`.
    skipped: Mapping[str, int] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    # Outside pandas, `type` and the covariates are cleaned when first used,
    codebooks: Mapping[str, Callable[[], Codebook]] = field(default_factory=dict)
    # and `row` still counts these skipped lines.
    dropped: IntArray = field(default_factory=lambda: np.zeros(0, np.int64))
    chart: bool = False  # read from a Nevada chart

    def __getstate__(self) -> dict[str, Any]:
        if self.engine.in_memory:
            return self.__dict__
        gone = Detached(self.engine.name)
        return self.__dict__ | {"frame": gone, "engine": gone, "original": gone, "codebooks": {}}

    def books(self, columns: Mapping[str, str]) -> dict[str, Codebook]:
        """The codebooks of these columns, given as name in a query: name in `frame`."""
        return {new: self.codebooks[old]() for new, old in columns.items() if old in self.codebooks}

    def positions(self, rows: np.ndarray) -> IntArray:
        """The place of each `row` among the rows of data, which is the same on every engine."""
        rows = rows.astype(np.int64, copy=False)
        return rows - np.searchsorted(self.dropped, rows) if len(self.dropped) else rows

    def where(self, role: str) -> str:
        """The opening of a message about one column."""
        return f'{self.name}, column "{self.headings[role]}"'
