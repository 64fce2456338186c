"""The account of every input row: kept, or excluded for a named reason."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import IntEnum
from functools import cached_property
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from warrantyglm.io.backends.base import Detached, Frame
from warrantyglm.io.source import Source, TableName
from warrantyglm.numerics.arrays import FloatArray
from warrantyglm.results import Description, Result

_LARGE_SHARE = 0.05
# The user's selections are reasons too, numbered from here to the top of a one-byte code.
SELECTIONS = range(32, 128)


class Reason(IntEnum):
    """Why a row is excluded. The name, in lower case with spaces, is what the audit prints."""

    KEPT = 0
    UNKNOWN_UNIT = 1
    MISSING_ID = 2
    REPEATED_ID = 3
    MISSING_DATE = 4
    IMPLAUSIBLE_DATE = 5
    MISSING_QUANTITY = 6
    AFTER_AS_OF = 7
    REPORTED_BEFORE_IT_OCCURRED = 8
    BEFORE_SALE = 9
    ENDS_BEFORE_IT_STARTS = 10
    UNIT_EXCLUDED = 11
    PAST_COVER = 12
    PAST_USAGE_LIMIT = 13
    BEFORE_ENTRY_DATE = 14
    AFTER_END_DATE = 15
    REJECTED = 16
    BEFORE_COVER_STARTS = 17
    BEFORE_CLAIMS_FROM = 18

    @property
    def text(self) -> str:
        """The reason as the audit words it."""
        words = self.name.lower().replace("_", " ")
        return words.replace("as of", "as_of").replace("claims from", "claims_from")


@dataclass(frozen=True, eq=False)
class Screened:
    """An input table with a `reason` on every row, and the rows and cost under each reason."""

    source: Source
    frame: Frame
    tally: pd.DataFrame  # reason, rows, and cost where known
    selections: Mapping[int, str] = field(default_factory=dict)  # their codes, and their wording

    def __getstate__(self) -> dict[str, Any]:
        engine = self.source.engine
        return self.__dict__ | ({} if engine.in_memory else {"frame": Detached(engine.name)})

    @cached_property
    def kept_tally(self) -> pd.DataFrame:
        """The lines of `tally` that count kept rows."""
        return self.tally[self.tally["reason"].to_numpy() == Reason.KEPT]

    @property
    def sale_dates(self) -> FloatArray:
        """Of a sales table, the days on which kept units were sold."""
        return self.kept_tally["sale_date"].to_numpy(float)

    @property
    def texts(self) -> dict[int, str]:
        """The wording of each code of `reason`."""
        return {reason.value: reason.text for reason in Reason} | dict(self.selections)

    def rows(self, *reasons: Reason) -> int:
        """The number of rows under these reasons."""
        return int(self.tally["rows"].to_numpy()[np.isin(self.tally["reason"], reasons)].sum())


@dataclass(frozen=True, eq=False, repr=False)
class Audit(Result):
    """What became of each row of the sales and claims tables."""

    _tables: Mapping[TableName, Screened]

    def to_frame(self) -> pd.DataFrame:
        """Rows and cost by `table`, `outcome` and `reason`. They add up to the input's."""
        lines = []
        for name, table in self._tables.items():
            sums = table.tally.groupby("reason").sum()
            sums = sums.reindex(sums.index.union([Reason.KEPT]), fill_value=0)
            for code, line in sums.iterrows():
                outcome = "excluded" if code else "kept"
                cost = line.get("cost", np.nan)
                lines.append((name, outcome, table.texts[code], int(line["rows"]), float(cost)))
            lines += [(name, "excluded", *item, np.nan) for item in table.source.skipped.items()]
        return pd.DataFrame(lines, columns=["table", "outcome", "reason", "rows", "cost"])

    def rows(self) -> pd.DataFrame:
        """The excluded rows as written, after their `table`, `row` (from 0) and `reason`."""
        parts = []
        for name, table in self._tables.items():
            excluded = nw.col("reason") != int(Reason.KEPT)
            excluded_rows = table.source.engine.fetch(table.frame, ["row", "reason"], excluded)
            rows = excluded_rows["row"].to_numpy()
            texts = excluded_rows["reason"].map(table.texts)
            places = table.source.positions(rows)
            front = pd.DataFrame({"table": name, "row": places, "reason": texts.to_numpy()})
            written = table.source.original(rows).reset_index(drop=True)
            written = written.rename(columns={c: f"{c} (input)" for c in front.columns})
            columns = (_as_objects(column) for _, column in written.items())
            parts.append(pd.concat([front, *columns], axis=1))
        return pd.concat([part for part in parts if len(part)] or parts[:1], ignore_index=True)

    def cautions(self, expected: Reason = Reason.AFTER_AS_OF) -> list[str]:
        """A sentence for each table that lost a large share of its rows.

        Rows that are meant to go do not count: those outside the dates or the selections that the
        user gave, rejected claims, and sales rows excluded for the `expected` reason.
        """
        sentences = []
        for name, table in self._tables.items():
            counts = np.bincount(table.tally["reason"], table.tally["rows"], len(Reason)).astype(
                int
            )
            counts[[Reason.AFTER_AS_OF, *[expected] * (name == "sales")]] = 0
            lost = np.append(0, counts[1 : len(Reason)])
            lost[[Reason.REJECTED, Reason.BEFORE_CLAIMS_FROM]] = 0
            if lost.sum() > _LARGE_SHARE * counts.sum():
                codes = np.argsort(-lost, kind="stable")[: np.count_nonzero(lost)]
                why = ", ".join(f"{lost[code]:,} {Reason(code).text}" for code in codes)
                sentences.append(
                    f"{table.source.name}: {lost.sum():,} of {counts.sum():,} rows "
                    f"({lost.sum() / counts.sum():.0%}) are excluded ({why}). "
                    "data.audit.rows() lists them."
                )
        return sentences

    def describe(self) -> Description:
        """The inputs, and the heading that each role was read from."""
        facts = {f"{name} table": _roles(table.source) for name, table in self._tables.items()}
        return Description("Audit of the input rows", facts, self.cautions())

    def preview(self) -> pd.DataFrame:
        frame = self.to_frame()
        costs = frame.pop("cost")
        if costs.isna().all():
            return frame
        return frame.assign(cost=["" if np.isnan(cost) else f"{cost:,.2f}" for cost in costs])


def _roles(source: Source) -> str:
    roles = {**source.headings, **({"status": source.status} if source.status else {})}
    listed = ", ".join(f'{role} = "{heading}"' for role, heading in roles.items())
    return f"{source.name} ({listed})"


def _as_objects(column: pd.Series) -> pd.Series:
    """pandas crashes on a zoned time at the ends of the calendar, so those stay in UTC."""
    if isinstance(column.dtype, pd.DatetimeTZDtype):
        utc = column.dt.tz_convert(None)
        column = column if utc.dropna().dt.year.between(1678, 2261).all() else utc
    return column.astype(object)
