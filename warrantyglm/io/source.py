"""One input table with its columns found and typed, and the engine that holds it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, Literal

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from warrantyglm.io.backends.base import Detached, Engine, Frame, as_array, with_columns
from warrantyglm.numerics.arrays import IntArray
from warrantyglm.time_axis import TimeKind

TableName = Literal["sales", "claims"]

COVER_ROLES = ("cover_start", "cover_end", "cover_months")
ROLES: Mapping[TableName, tuple[str, ...]] = {
    "sales": (
        "sale_date",
        "unit_id",
        "units",
        "production_date",
        "entry_date",
        "end_date",
        *COVER_ROLES,
    ),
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
        "paid_date",
        "recovery",
        "replacement_id",
    ),
}
TIME_ROLES = (
    "sale_date",
    "production_date",
    "entry_date",
    "end_date",
    "cover_start",
    "cover_end",
    "claim_date",
    "report_date",
    "paid_date",
)
# A table can do without these, so a doubt about one of them never stops it from being read.
DISPENSABLE = (*COVER_ROLES, "status", "paid_date", "recovery", "replacement_id")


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
    paths: tuple[Path, ...] = ()  # the files that were read
    # Lines that are not data, by reason: {"total row": 1}. They are not in `frame`.
    skipped: Mapping[str, int] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    # Outside pandas, `type` and the covariates are cleaned when first used,
    codebooks: Mapping[str, Callable[[], Codebook]] = field(default_factory=dict)
    # and `row` still counts these skipped lines.
    dropped: IntArray = field(default_factory=lambda: np.zeros(0, np.int64))
    chart: bool = False  # read from a Nevada chart
    status: str | None = None  # the heading, among `covariates`, of the claims' status

    def __getstate__(self) -> dict[str, Any]:
        if self.engine.in_memory:
            return self.__dict__
        gone = Detached(self.engine.name)
        return self.__dict__ | {"frame": gone, "engine": gone, "original": gone, "codebooks": {}}

    def books(self, columns: Mapping[str, str]) -> dict[str, Codebook]:
        """The codebooks of these columns, given as name in a query: name in `frame`."""
        return {new: self.codebooks[old]() for new, old in columns.items() if old in self.codebooks}

    def values(self, column: str) -> tuple[IntArray, Any]:
        """Each `row`, and its value of a covariate or of `type`."""
        fetch = partial(self.engine.fetch, columns=["row", column])
        frame = self.engine.pick(self.frame, {"row": "row", column: column})
        fetched = with_labels(self.engine, frame, self.books({column: column}), fetch)
        return fetched["row"], fetched[column]

    def levels(self, column: str) -> pd.Series:
        """The distinct values of a covariate or of `type`, a missing one included."""
        book = self.books({column: column}).get(column)
        values = self.frame.to_native()[column] if book is None else pd.Series(book.values)
        return values.drop_duplicates().reset_index(drop=True)

    def classify(
        self, frame: Frame, column: str, into: str, rule: Callable[[pd.Series], Any]
    ) -> Frame:
        """Add to `frame` the whole number that `rule` gives each value of a covariate."""
        engine, book = self.engine, self.books({column: column}).get(column)
        if book is None:
            codes, levels = pd.factorize(frame.to_native()[column], use_na_sentinel=False)
            classes = np.asarray(rule(pd.Series(levels)), np.int32)[codes]
            return with_columns(frame.to_native(), {into: classes})
        classes = np.asarray(rule(pd.Series(book.values)), np.int32)
        table = pd.DataFrame({"label": np.arange(len(classes), dtype=np.int32), into: classes})
        coded = book.encode(engine, frame.with_columns(label=nw.col(column)), "label")
        return engine.look_up(coded, engine.lift(table), "label").drop("label")

    def positions(self, rows: np.ndarray) -> IntArray:
        """The place of each `row` among the rows of data, which is the same on every engine."""
        rows = rows.astype(np.int64, copy=False)
        return rows - np.searchsorted(self.dropped, rows) if len(self.dropped) else rows

    def where(self, role: str) -> str:
        """The opening of a message about one column."""
        return f'{self.name}, column "{self.headings[role]}"'
