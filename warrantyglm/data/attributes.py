"""The claims' other columns. They stay in the input table until one is asked for."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from warrantyglm.data.labels import spelled
from warrantyglm.data.production import DERIVED, OF_SALE
from warrantyglm.io.backends.base import Frame
from warrantyglm.io.source import Source
from warrantyglm.numerics.arrays import BoolArray, IntArray

CLAIM_COLUMNS = (
    "row",
    "unit",
    "time",
    "age",
    "report",
    "claims",
    "cost",
    "usage",
    "odometer",
    "type",
    "paid_date",
    "recovery",
)
# The names of the columns of results.
RESERVED = {*CLAIM_COLUMNS, "sale", "entry", "end", "units", "follow_up", "calendar", "exposure"}
RESERVED -= {"paid_date", "recovery"}
_REJECTED = re.compile(
    r"(?:claim )?(?:reject|denied|deny|declin|refused|disallow|disapprov|void|cancel|withdrawn"
    r"|not approved|abgelehnt|storniert|rechazad|refusé)"
)


def attribute_columns(sales: Source, claims: Source) -> dict[str, str]:
    """Each attribute's name, with its column in `claims.frame`. A unit's name comes first."""
    typed = {claims.headings["type"]: "type"} if "type" in claims.headings else {}
    taken = {*sales.covariates, *DERIVED, *OF_SALE, *RESERVED}
    others = {h: column for h, column in {**typed, **claims.covariates}.items() if h not in taken}
    return ({"type": "type"} if typed else {}) | others


def are_rejected(statuses: pd.Series) -> BoolArray:
    """Which statuses say that nothing will be paid. "Partly rejected" and "pending" do not."""
    texts = (spelled(status).casefold().strip() for status in statuses)
    return np.array([bool(_REJECTED.match(t)) and "part" not in t.split() for t in texts], bool)


@dataclass(frozen=True, eq=False)
class ClaimLines:
    """Gives a claim of several lines each attribute of its costliest line that has one."""

    source: Source
    frame: Frame  # on the lines of such claims, `claim` is the row of the first

    def values(self, column: str) -> tuple[IntArray, Any]:
        """Every `row` of the input, and its claim's value of an attribute."""
        rows, values = self.source.values(column)
        if "claim" not in self.frame.columns:
            return rows, values
        place, claim = np.searchsorted(rows, self._lines["row"]), self._lines["claim"].to_numpy()
        filled = ~np.asarray(pd.isna(values))[place]
        claims, first = np.unique(claim[filled], return_index=True)
        taken, has_one = np.arange(len(rows)), np.isin(claim, claims)
        taken[place[has_one]] = place[filled][first][np.searchsorted(claims, claim[has_one])]
        return rows, values.take(taken)

    def classify(self, column: str, into: str, rule: Callable[[pd.Series], Any]) -> Frame:
        """`frame`, with the whole number that `rule` gives each claim's value of an attribute."""
        source, engine = self.source, self.source.engine
        if "claim" in self.frame.columns:
            rows, values = self.values(column)
            classes = np.asarray(rule(pd.Series(values)), np.int32)
            table = engine.lift(pd.DataFrame({"row": rows, into: classes}))
        else:  # no row need leave the engine
            table = source.classify(source.frame, column, into, rule)
            table = engine.pick(table, {"row": "row", into: into})
        return engine.look_up(self.frame, table, "row")

    def of_rows(self, column: str, rows: IntArray) -> Any:
        """The attribute of the claims on these rows."""
        every, values = self.values(column)
        return values.take(np.searchsorted(every, rows))

    def disagreement(self, column: str) -> list[str]:
        """A sentence, if some claims have lines with different values of an attribute."""
        if "claim" not in self.frame.columns:
            return []
        rows, values = self.source.values(column)
        codes = pd.Series(pd.factorize(values)[0][np.searchsorted(rows, self._lines["row"])])
        by_claim = codes[codes >= 0].groupby(self._lines["claim"])
        if not (count := int((by_claim.min() != by_claim.max()).sum())):
            return []
        headings = {name: heading for heading, name in self.source.covariates.items()}
        line = "costliest" if "cost" in self._lines else "first"
        return [
            f'{self.source.name}, column "{headings.get(column) or self.source.headings[column]}": '
            f"the lines of {count:,} claim{'s' * (count != 1)} disagree. Each claim takes the "
            f"value of its {line} line that has one."
        ]

    @cached_property
    def _lines(self) -> pd.DataFrame:
        """The lines of claims that have several, costliest first and then in file order."""
        columns = [name for name in ("row", "claim", "cost") if name in self.frame.columns]
        lines = self.source.engine.fetch(self.frame, columns, ~nw.col("claim").is_null())
        if "cost" in lines:
            lines = lines.sort_values("cost", ascending=False, kind="stable", ignore_index=True)
        return lines
