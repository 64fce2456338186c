"""One input table with its columns found and typed, and the engine that holds it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Literal

import pandas as pd

from warrantyglm.data.engine import Engine, Frame
from warrantyglm.numerics.arrays import IntArray

TableName = Literal["sales", "claims"]
# "day" columns hold days since 1970-01-01, "month" columns the same for the first of the month,
# and "number" columns the user's own numbers.
TimeKind = Literal["day", "month", "number"]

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

    def where(self, role: str) -> str:
        """The opening of a message about one column."""
        return f'{self.name}, column "{self.headings[role]}"'
