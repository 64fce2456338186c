"""From a raw table to a `Source`: each column parsed for its role."""

import re
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from warrantyglm.errors import DataError, DataWarning, warn
from warrantyglm.io.diagnostics import check_currency, doubts
from warrantyglm.io.files.opening import open_input
from warrantyglm.io.files.raw import RawTable, distinct_names, drop_non_data, drop_subtotals
from warrantyglm.io.options import ReadOptions
from warrantyglm.io.parse.cells import BadValue, Clues, spell
from warrantyglm.io.parse.dates import day_order, parse_times
from warrantyglm.io.parse.headings import key, named_period, named_span
from warrantyglm.io.parse.ids import clean_ids
from warrantyglm.io.parse.labels import Labels, clean_covariate, clean_labels
from warrantyglm.io.parse.numbers import Quantity, decimal_mark, parse_numbers
from warrantyglm.io.parse.roles import NEEDED, Columns, check_columns, find_roles
from warrantyglm.io.source import COVER_ROLES, DISPENSABLE, ROLES, TIME_ROLES, Source, TableName
from warrantyglm.numerics.arrays import FloatArray
from warrantyglm.time_axis import TimeKind, month_of

QUANTITIES: Mapping[str, Quantity] = {
    "units": "count",
    "claims": "count",
    "cost": "money",
    "recovery": "money",
    "usage": "usage",
    "age": "age",
}


def read_source(
    source: Any, table: TableName, columns: Columns | None, options: ReadOptions
) -> Source:
    """Read the sales or the claims from a path, an open file or a frame."""
    check_columns(columns, f"{table}_columns")
    opened = open_input(source, table)
    raw = without_copies(opened.table([table], columns, options))
    return without_misfits(partial(_read, raw, table, options), columns)


class MisfitError(DataError):
    """A column that was taken for a dispensable role, by its heading, does not hold such values."""

    role: str


def without_misfits(read: Callable[[Columns], Source], columns: Columns | None) -> Source:
    """Read a table, leaving as a covariate each column that proves not to suit its guessed role."""
    try:
        return read(columns or {})
    except MisfitError as error:
        source = without_misfits(read, {**(columns or {}), error.role: None})
        note = f"{error} The column is not used as the {error.role}."
        note = warn(note, DataWarning) if error.role in COVER_ROLES else note
        return replace(source, notes=(*source.notes, note))


def _read(raw: RawTable, table: TableName, options: ReadOptions, columns: Columns) -> Source:
    roles = find_roles(raw.headings, table, columns, raw.name)
    anchor = next(roles[role] for role in NEEDED[table][0] if role in roles)
    parser = Parser.of(raw, roles, anchor, columns, options)
    source = parser.source(table, [role for role in roles if role in ROLES[table]], parser.others())
    return replace(source, notes=source.notes + doubts(source, table, columns))


def without_copies(raw: RawTable) -> RawTable:
    """Drop a column that repeats another, heading and all, as the export of a join does."""
    if len(set(raw.headings)) == len(raw.headings):
        return raw
    kept = [
        i
        for i, heading in enumerate(raw.headings)
        if raw.headings.index(heading) == i or not raw.cells[i].equals(raw.column(heading))
    ]
    return replace(
        raw,
        headings=[raw.headings[i] for i in kept],
        cells=raw.cells[kept].set_axis(range(len(kept)), axis=1),
        currencies={new: raw.currencies[old] for new, old in enumerate(kept)},
    )


@dataclass
class Parser:
    """Parses the columns of one table, and keeps the notes that arise."""

    raw: RawTable
    roles: Mapping[str, str]
    given: Collection[str]  # the roles that the user mapped
    options: ReadOptions
    kinds: dict[str, TimeKind] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    @classmethod
    def of(
        cls,
        raw: RawTable,
        roles: Mapping[str, str],
        anchor: str,
        columns: Columns | None,
        options: ReadOptions,
    ) -> "Parser":
        """A parser for the rows of `raw` that are data."""
        raw = drop_non_data(raw, anchor, [roles[role] for role in QUANTITIES if role in roles])
        count = roles.get("units") or roles.get("claims")
        if count and not {"unit_id", "claim_id"} & roles.keys():
            raw = drop_subtotals(raw, count, options.decimal)
        raw = replace(raw, headings=distinct_names(raw.headings))
        if "cost" in roles:
            check_currency(raw, roles)
        return cls(raw, roles, set(columns or ()), options, notes=list(raw.notes))

    def others(self) -> list[str]:
        """The headings that have no role, or one that leaves them of use as covariates."""
        shared = ("currency", "status", "cover_months")
        taken = {heading for role, heading in self.roles.items() if role not in shared}
        return [heading for heading in self.raw.headings if heading not in taken]

    def source(self, table: TableName, roles: Collection[str], covariates: list[str]) -> Source:
        """The typed table with these roles and covariates."""
        raw, names = self.raw, {heading: f"x{i}" for i, heading in enumerate(covariates)}
        columns = {"row": np.arange(len(raw.cells), dtype=np.int64)}
        columns |= {role: self.role(role, table) for role in roles}
        columns |= {name: self.covariate(heading, table) for heading, name in names.items()}
        notes, self.notes = tuple(self.notes), []
        return Source(
            raw.name,
            nw.from_native(pd.DataFrame(columns, copy=False)),
            {role: self.roles[role] for role in roles},
            {role: self.kinds[role] for role in roles if role in self.kinds},
            names,
            raw.original,
            paths=raw.paths,
            skipped=raw.skipped,
            notes=notes,
            status=self.roles.get("status"),
        )

    def role(self, role: str, table: TableName) -> Any:
        """The typed values of the column in a role."""
        heading, options = self.roles[role], self.options
        column = self.raw.column(heading)
        with self.reporting(role, table):
            if role == "age":
                return parse_numbers(column, self._age_quantity(), options.decimal, self.clues)
            if role in QUANTITIES:
                return parse_numbers(column, QUANTITIES[role], options.decimal, self.clues)
            if role == "cover_months":
                if column.dtype.kind in "OU":
                    column = column.astype(object).replace(r"(?i)\s*months?\s*$", "", regex=True)
                return parse_numbers(column, "number", options.decimal, self.clues)
            if role == "type":
                return self._labels(clean_labels(column, exact=options.exact_labels), heading, True)
            if role not in TIME_ROLES:
                return clean_ids(column)
            times = parse_times(column, options, self.clues)
        if times.kind == "month":
            self._check_span(heading, times.values)
        if times.kind:
            self.kinds[role] = times.kind
        if times.note:
            self.notes.append(f'{self.raw.name}, column "{heading}": {times.note}')
        return times.values

    def covariate(self, heading: str, table: TableName) -> Any:
        """The values of a column without a role."""
        labels = clean_covariate(self.raw.column(heading), self.options, self.clues)
        # The claims' other columns are mostly free text, which nobody will group by.
        return self._labels(labels, heading, table == "sales")

    @contextmanager
    def reporting(self, role: str, table: TableName) -> Iterator[None]:
        """Turn a bad value into an error that says where it stands."""
        try:
            yield
        except BadValue as error:
            message = f"{self.raw.where(self.roles[role], error.position)}: {error}"
            needed = any(role in group for group in NEEDED[table])
            if role not in self.given and not needed and error.wrong_type:
                message += f' To leave the column out, pass {table}_columns={{"{role}": None}}.'
            misfit = MisfitError(message)
            misfit.role = role
            guessed = role in DISPENSABLE and role not in self.given
            raise misfit if guessed else DataError(message) from None

    @cached_property
    def clues(self) -> Clues:
        """What one column can learn from the others."""
        dates = [self.raw.column(h) for role, h in self.roles.items() if role in TIME_ROLES]
        numbers = [self.raw.column(h) for role, h in self.roles.items() if role in QUANTITIES]
        firsts = [
            spell(v) for column in dates if column.dtype.kind in "OU" for v in column.array[:5]
        ]
        dotted = any(re.match(r"\s*\d\d?\.\d\d?\.\d", text) for text in firsts)
        return Clues(
            partial(_agreed, day_order, dates),
            partial(_agreed, decimal_mark, numbers),
            continental=dotted or self.raw.delimiter == ";",
            from_1904=self.raw.from_1904,
        )

    def _check_span(self, heading: str, days: FloatArray) -> None:
        """Under "Sale Week", 2024-03 is not March."""
        if (span := named_span(heading)) is None:
            return
        months = np.unique(month_of(days[~np.isnan(days)]))
        if span == "week" or (np.diff(months) % 3).any():
            raise DataError(
                f'{self.raw.name}, column "{heading}" is headed as {span}s, but its values read as '
                f"months. Write them as in {'2024-W03' if span == 'week' else '2024-Q3'}, or head "
                "the column as months."
            )

    def _age_quantity(self) -> Quantity:
        """Cells such as "20 days" are ages only where ages are counted in days."""
        heading, stated = self.roles["age"], self.options.time_unit
        opening, named = f'{self.raw.name}, column "{heading}"', named_period(heading)
        if stated and named and stated != named:
            raise DataError(f'{opening} counts {named}s, but time_unit="{stated}". Use one unit.')
        if not self.options.numeric_time and re.search("hour|hrs|cycle|mile|km", key(heading)):
            raise DataError(
                f"{opening} is not in days, weeks, months or years, so it cannot be added to sale "
                "dates. Give claim dates, or ages in one of those units."
            )
        return "age" if (stated or named or "day") == "day" else "number"

    def _labels(self, labels: Labels, heading: str, caution: bool) -> Any:
        if labels.stray and caution:
            self.notes.append(
                f'{self.raw.name}, column "{heading}" is read as labels, because {labels.stray} is '
                "not a number."
            )
        respelled = [pair for pair in labels.merged.items() if pair[0] != pair[1]]
        if respelled and caution:
            examples = ", ".join(f'"{old}" as "{new}"' for old, new in respelled[:3])
            message = (
                f'{self.raw.name}, column "{heading}": labels that differ only in case, spaces '
                f"or a full stop are counted as one ({examples}). Pass exact_labels=True to keep "
                "them apart."
            )
            self.notes.append(warn(message, DataWarning))
        return labels.values


def _agreed(evidence: Callable[[pd.Series], Any], columns: list[pd.Series]) -> Any:
    shown = set(map(evidence, columns)) - {None}
    return shown.pop() if len(shown) == 1 else None
