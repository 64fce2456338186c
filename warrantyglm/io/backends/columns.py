"""From a `LazyTable` to a `Source`. Distinct values go through the small-file parsers."""

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
import pyarrow as pa

from warrantyglm.errors import DataError
from warrantyglm.io.backends.base import Frame
from warrantyglm.io.backends.footer_rows import fits, set_aside, without_subtotals
from warrantyglm.io.backends.ids import SCIENTIFIC, as_text, respell, typed_ids
from warrantyglm.io.backends.lazy import (
    MOST_DISTINCT,
    LazyTable,
    Survey,
    has_zone,
    how_many,
    is_dated,
)
from warrantyglm.io.backends.profile import sketch
from warrantyglm.io.diagnostics import check_currency, doubts
from warrantyglm.io.files.opening import from_arrow
from warrantyglm.io.files.raw import RawTable, distinct_names, empty, tidy
from warrantyglm.io.options import ReadOptions
from warrantyglm.io.parse.dates import CLOCK, month_starts
from warrantyglm.io.parse.labels import clean_labels
from warrantyglm.io.parse.roles import NEEDED, Columns, find_roles
from warrantyglm.io.reader import QUANTITIES, Parser, without_misfits
from warrantyglm.io.source import ROLES, TIME_ROLES, Codebook, Source, TableName
from warrantyglm.numerics.arrays import IntArray

col = nw.col
_IDS = ("unit_id", "claim_id", "replacement_id")
_ISO_WITH_OFFSET = r"^\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(?:\.\d+)?(?:Z|[+-]\d\d(?::?\d\d)?)\z"


@dataclass(frozen=True, eq=False)
class _Digest(RawTable):
    """Stands in for a table: each column holds only the values that decide how it is read."""

    columns: dict[str, pd.Series] = field(default_factory=dict)  # indexed by their first rows

    def column(self, heading: str) -> pd.Series:
        return self.columns[heading]

    def where(self, heading: str, position: int) -> str:
        return RawTable.where(replace(self, cells=self.columns[heading]), heading, position)


def read_scan(
    scan: LazyTable, table: TableName, columns: Columns | None, options: ReadOptions
) -> Source:
    """What `read_source` does, for a table that stays in its engine."""
    if not scan.headings:
        raise empty(scan.name)
    headings = [tidy(heading) or f"column_{i + 1}" for i, heading in enumerate(scan.headings)]
    scan = _without_copies(replace(scan, headings=headings))
    return without_misfits(partial(_read, scan, table, options), columns)


def _read(scan: LazyTable, table: TableName, options: ReadOptions, columns: Columns) -> Source:
    roles = find_roles(scan.headings, table, columns, scan.name)
    places = {role: scan.headings.index(heading) for role, heading in roles.items()}
    anchor = next(places[role] for role in NEEDED[table][0] if role in roles)
    scan, dropped, last = set_aside(scan, anchor, [places[r] for r in QUANTITIES if r in roles])
    count = places.get("units", places.get("claims"))
    if count is not None and not roles.keys() & set(_IDS):
        scan, subtotals = without_subtotals(scan, count, options.decimal)
        dropped = np.union1d(dropped, subtotals)
    scan = replace(scan, headings=distinct_names(scan.headings))
    reader = _Reader(scan, table, roles, columns, options)
    source = replace(reader.source(), dropped=dropped)
    return source if last is None else _without_bare_total(source, scan, last)


class _Reader:
    """Types the columns of one table."""

    def __init__(
        self,
        scan: LazyTable,
        table: TableName,
        roles: Mapping[str, str],
        given: Columns,
        options: ReadOptions,
    ) -> None:
        self.scan, self.table, self.roles, self.given = scan, table, roles, given
        self.options, self.frame = options, scan.frame
        self.scratch = scan.engine.scoped()  # holds what is needed only while reading
        self.surveys: dict[str, Survey] = {}  # of each role that has ids as text
        from_grid = scan.first_line is not None
        self.digest = _Digest(
            scan.name, scan.headings, pd.DataFrame(), from_grid=from_grid, delimiter=scan.delimiter
        )
        self.parser = Parser(self.digest, roles, set(given), options, notes=list(scan.notes))

    def source(self) -> Source:
        scan, parser = self.scan, self.parser
        table_roles = [role for role in self.roles if role in ROLES[self.table]]
        labels = ("type", "status")
        readings = {role: self._digest_role(role) for role in self.roles if role not in labels}
        if "cost" in self.roles:
            check_currency(self.digest, self.roles)
        parsed, books = {}, {}
        for role in table_roles:
            if role == "type":
                books[role] = cache(partial(self._codebook, self.roles[role], True))
                parsed[role] = books[role]().values
                self.frame = self.frame.with_columns(type=self._cell(self.roles[role]))
            else:
                parsed[role] = parser.role(role, self.table)
                self._add(role, parsed[role], *readings[role])
        names = {heading: f"x{i}" for i, heading in enumerate(parser.others())}
        books |= {name: cache(partial(self._codebook, h, False)) for h, name in names.items()}
        marks = [name for name in self.frame.columns if name.endswith("_unit_id")]
        source = Source(
            scan.name,
            self.frame.select(
                "row", *table_roles, *marks, **{n: self._cell(h) for h, n in names.items()}
            ),
            {role: self.roles[role] for role in table_roles},
            parser.kinds,
            names,
            partial(_original, scan),
            scan.engine,
            scan.paths,
            scan.skipped,
            codebooks=books,
            status=self.roles.get("status"),
        )
        small = sketch(source, scan, parsed, self.options, of_claims=self.table == "claims")
        cautions = doubts(small, self.table, self.given)
        return replace(source, notes=(*parser.notes, *cautions))

    def _cell(self, heading: str) -> nw.Expr:
        index = self.scan.headings.index(heading)
        cell, kind = col(f"c{index}"), self.scan.types[index]
        if pa.types.is_null(kind):
            return cell.cast(nw.String)
        return nw.when(~cell.is_nan()).then(cell) if pa.types.is_floating(kind) else cell

    def _digest_role(self, role: str) -> tuple[nw.Expr, pa.ChunkedArray | None]:
        """Put a column's telling values in the digest.

        Returns the column, and its distinct values if each must be replaced by its reading.
        """
        scan, heading = self.scan, self.roles[role]
        index = scan.headings.index(heading)
        value, kind, frame = self._cell(heading), scan.types[index], scan.frame
        if pa.types.is_nested(kind) or (role in _IDS and "binary" in str(kind)):
            raise DataError(
                f'{scan.name}, column "{heading}" has the type {kind}, which cannot be the {role}. '
                "Store it as text."
            )
        if role in _IDS:
            return self._digest_ids(role, value, index)
        number = (
            pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind)
        )
        as_it_is = number and (role not in TIME_ROLES or self.options.numeric_time)
        found = None
        if as_it_is:
            value = value.cast(nw.Float64)
            if QUANTITIES.get(role) in ("money", "usage", "age"):
                frame = frame.filter(value.abs() == float("inf"))
        elif is_dated(kind):
            value, as_it_is = col(f"t{index}"), not has_zone(kind)
            if as_it_is:  # the first few are enough if they show that the dates are days
                found = self._values(frame.filter(~value.is_null()).head(1000), value, index)
                if month_starts(found["value"].to_numpy().astype(float)):
                    found = None
        elif role in TIME_ROLES and scan.is_text(index) and not self.options.date_format:
            value = self._without_clock(value)
        if found is None:
            found = self._values(frame, value, index)
        values = found["value"]
        if is_dated(kind):
            seconds = values.to_numpy().astype(float) * (900 if has_zone(kind) else 86_400)
            stamps = pa.array(seconds, from_pandas=True).cast(pa.int64())
            values = stamps.cast(pa.timestamp("s", getattr(kind, "tz", None)))
        else:
            values = scan.as_written(values, index)
        self.digest.columns[heading] = self._series(values, found["row"].to_numpy())
        return value, None if as_it_is else found["value"]

    def _digest_ids(self, role: str, value: nw.Expr, index: int) -> tuple[nw.Expr, pa.ChunkedArray]:
        """Only the ids that may have lost digits by being stored as floats are told."""
        scan, kind = self.scan, self.scan.types[index]
        no_ids = pa.table({"value": pa.array([], pa.string()), "row": pa.array([], pa.int64())})
        if (text := as_text(value, kind)) is not None:
            written = scan.frame.select("row", id=text)
            self.surveys[role] = self.scratch.survey(written, of_units=self.table == "sales")
            value, ids = text, col("id")
            scientific = ids.str.contains("+", literal=True) & fits(ids, SCIENTIFIC)
            no_ids = self._values(self.surveys[role].odd.filter(scientific), ids, index)
        elif pa.types.is_floating(kind):
            rounded = value.abs() >= 2.0 ** (24 if kind == pa.float32() else 53)
            no_ids = self._values(scan.frame.filter(rounded), value, index)
        self.digest.columns[self.roles[role]] = self._series(
            no_ids["value"], no_ids["row"].to_numpy()
        )
        return value, no_ids["value"]

    def _add(self, role: str, parsed: Any, value: nw.Expr, written: pa.ChunkedArray | None) -> None:
        """Add a role's column to the frame."""
        if role in _IDS:
            scan, index = self.scan, self.scan.headings.index(self.roles[role])
            self.frame = typed_ids(scan, self.frame, index, value, role, self.surveys.get(role))
            if written is not None and len(written):  # as 1e+05 for 100000
                spelled = pa.array(parsed, from_pandas=True).cast(pa.string())
                pairs = scan.engine.lift_arrow(pa.table({"old": written, "new": spelled}))
                self.frame = respell(scan.engine, self.frame, role, pairs)
        elif written is None:
            self.frame = self.frame.with_columns(value.alias(role))
        else:
            days = role in TIME_ROLES and not self.options.numeric_time
            readings = pa.array(parsed, from_pandas=True).cast(pa.int32() if days else pa.float64())
            engine, table = self.scan.engine, pa.table({"written": written, role: readings})
            frame = self.frame.with_columns(written=value)
            self.frame = engine.look_up(frame, engine.lift_arrow(table), "written").drop("written")

    def _values(self, frame: Frame, value: nw.Expr, index: int) -> pa.Table:
        # The claims come back in any case, so only the sales need a limit.
        return self.scan.values(
            frame, value, index, MOST_DISTINCT if self.table == "sales" else None
        )

    def _series(self, values: Any, rows: IntArray) -> pd.Series:
        series = from_arrow(pa.table({"value": values}))["value"]
        return series.set_axis(rows + (self.scan.first_line or 0))

    def _without_clock(self, text: nw.Expr) -> nw.Expr:
        """Timestamps as text are nearly all different; their days, or minutes, are not."""
        first = self.scan.frame.select(text=text).filter(col("text").str.len_chars() > 5).head(1000)
        clocks = how_many(col("text").str.contains(":"))
        if not self.scan.engine.scalars(first, clocks=clocks)["clocks"]:
            return text
        offset = text.str.replace_all(r"^.{19}(?:\.\d+)?", "")
        return (
            nw.when(text.str.contains(_ISO_WITH_OFFSET))
            .then(nw.concat_str(text.str.slice(0, 16), offset))
            .otherwise(text.str.replace_all(rf"(?:T|,? +){CLOCK}\z", ""))
        )

    def _codebook(self, heading: str, is_type: bool) -> Codebook:
        """A column of labels, cleaned when it is first used: most never are."""
        scan, index = self.scan, self.scan.headings.index(heading)
        if pa.types.is_nested(kind := scan.types[index]):
            raise DataError(
                f'{scan.name}, column "{heading}" has the type {kind}. Store it as text.'
            )
        found = self._values(scan.frame, self._cell(heading), index)
        written = self._series(scan.as_written(found["value"], index), found["row"].to_numpy())
        if (saved := scan.categories.get(index)) is not None:
            others = pd.Index(written.dropna().tolist()).difference(saved.categories, sort=False)
            order = saved.categories.append(others) if len(others) else saved.categories
            written = written.astype(object).astype(pd.CategoricalDtype(order, saved.ordered))
        # The commonest spelling of a label wins, so each is repeated by its rank in rows.
        spellings = pd.Categorical(clean_labels(written).values).codes
        ranks = pd.Series(found["rows"].to_numpy()).groupby(spellings).rank(method="dense")
        copies = ranks.to_numpy(int)
        self.digest.columns[heading] = written.repeat(copies)
        parse: Callable[..., Any] = self.parser.role if is_type else self.parser.covariate
        values = parse("type" if is_type else heading, self.table)[np.cumsum(copies) - 1]
        codes = pa.table({"written": found["value"], "code": np.arange(len(found), dtype=np.int32)})
        missing = np.flatnonzero(found["value"].is_null().to_numpy())
        return Codebook(
            values, scan.engine.lift_arrow(codes), int(missing[0]) if len(missing) else 0
        )


def _original(scan: LazyTable, rows: IntArray) -> pd.DataFrame:
    names = [f"c{i}" for i in range(len(scan.headings))]
    wanted = scan.engine.lift(pd.DataFrame({"row": rows}))
    matched = scan.engine.collect(scan.frame.join(wanted, "row", "semi").select("row", *names))
    matched = matched.sort_by("row")
    cells = from_arrow(pa.table({n: scan.as_written(matched[n], i) for i, n in enumerate(names)}))
    return cells.set_axis(scan.headings, axis=1).set_axis(np.sort(rows), axis=0).loc[rows]


def _without_copies(scan: LazyTable) -> LazyTable:
    """Drop a column that repeats another, heading and all."""
    kept = []
    for index, heading in enumerate(scan.headings):
        first = scan.headings.index(heading)
        if first != index and scan.types[first] == scan.types[index]:
            one, other = col(f"c{first}"), col(f"c{index}")
            differ = (one != other) | (one.is_null() != other.is_null())
            if not scan.engine.scalars(scan.frame.filter(differ), rows=nw.len())["rows"]:
                continue
        kept.append(index)
    if len(kept) == len(scan.headings):
        return scan
    names = {f"{k}{new}": f"{k}{old}" for new, old in enumerate(kept) for k in "ct"}
    present = {new: old for new, old in names.items() if old in scan.frame.columns}
    return replace(
        scan,
        frame=scan.engine.pick(scan.frame, {"row": "row", **present}),
        headings=[scan.headings[i] for i in kept],
        types=[scan.types[i] for i in kept],
        categories={kept.index(i): saved for i, saved in scan.categories.items() if i in kept},
    )


def _without_bare_total(source: Source, scan: LazyTable, row: int) -> Source:
    """Drop the last row if it holds the sums of the rows above it."""
    roles = [role for role in QUANTITIES if role in source.headings]
    last = source.engine.fetch(source.frame, roles, col("row") == row).iloc[0].dropna()
    above = source.frame.filter(col("row") != row)
    sums = scan.engine.scalars(above, rows=nw.len(), **{r: col(r).sum() for r in last.index})
    if sums.pop("rows") < 2 or not sums or not np.allclose(list(sums.values()), last, 1e-9, 0.005):
        return source
    return replace(
        source,
        frame=above,
        skipped=dict(Counter(source.skipped) + Counter({"total row": 1})),
        dropped=np.union1d(source.dropped, [row]),
    )
