"""The operations of `Engine` as narwhals queries, for engines that keep the rows themselves."""

import re
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from warrantyglm.errors import DataError
from warrantyglm.io.backends.base import Engine, Frame, PairRecoding, Recoding, Summaries
from warrantyglm.io.parse.cells import MISSING, to_numpy
from warrantyglm.numerics.arrays import BoolArray, IntArray

col = nw.col
MOST_DISTINCT = 5_000_000  # values of one column of the sales that may come back to be parsed
# Two different ids of this form differ in more than case, spaces or leading zeros.
_PLAIN = "[A-Z1-9][A-Z0-9_/-]*"
# The first byte and the length of each run of bytes that it has no place for. The last wraps round.
_GAPS = ((ord("."), 1), (ord(":"), 7), (ord("["), 4), (ord("`"), 256 - ord("`") + ord("-")))
_WORDS = sorted(word for word in map(str.upper, MISSING) if re.fullmatch(_PLAIN, word))


class Survey(NamedTuple):
    """What one pass over a column of ids shows."""

    odd: Frame  # the `row` and `id` of those that are not plain
    distinct: bool = False  # True only if they were seen to be all different


class LazyEngine(Engine):
    """A subclass supplies `collect`, `lift_arrow` and `hold`; the rest is the same for all."""

    in_memory = False

    def collect(self, frame: Frame) -> pa.Table:
        """Run a query. Everything that leaves the engine passes through here."""
        raise NotImplementedError

    def lift_arrow(self, table: pa.Table) -> Frame:
        """`lift`, for a table whose types must stay as they are."""
        raise NotImplementedError

    def lift(self, table: pd.DataFrame) -> Frame:
        return self.lift_arrow(pa.Table.from_pandas(table, preserve_index=False))

    def scalars(self, frame: Frame, **summaries: nw.Expr) -> dict[str, Any]:
        """Summaries of the whole frame."""
        return self.collect(frame.select(**summaries)).to_pylist()[0]

    def survey(self, ids: Frame, *, of_units: bool = False) -> Survey:
        """Look over a table of `row` and text `id`. Ids `of_units` are likely to be distinct."""
        return Survey(self.hold(ids.filter(is_odd(col("id")))))

    def fetch(
        self, frame: Frame, columns: Sequence[str] | None = None, where: nw.Expr | None = None
    ) -> pd.DataFrame:
        names = list(dict.fromkeys(columns or frame.columns))
        table = self.collect(_filtered(frame, where).select(*dict.fromkeys(["row", *names])))
        order = _order(table["row"].to_numpy())
        with ThreadPoolExecutor(2) as pool:
            arrays = pool.map(lambda name: table[name].to_numpy().take(order), names)
            return pd.DataFrame(dict(zip(names, arrays, strict=True)), copy=False)

    def totals(
        self, frame: Frame, by: Sequence[str], summaries: Summaries, where: nw.Expr | None = None
    ) -> pd.DataFrame:
        counted = {into for into, (_, how) in summaries.items() if how in ("len", "count")}
        rules = {
            into: nw.len() if how == "len" else getattr(col(name), how)()
            for into, (name, how) in summaries.items()
        }
        table = self.collect(_filtered(frame, where).group_by(*by).agg(**rules))
        table = table.sort_by([(name, "ascending") for name in by])
        keys = {name: table[name].to_numpy() for name in by}
        kinds = {into: np.int64 if into in counted else float for into in summaries}
        return pd.DataFrame(keys | {n: table[n].to_numpy().astype(k) for n, k in kinds.items()})

    def repeats(self, frame: Frame, column: str) -> Frame | None:
        counts = frame.select(column).drop_nulls().group_by(column).agg(rows=nw.len())
        twice = self.hold(counts.filter(col("rows") > 1).select(column))
        return twice if self.scalars(twice, rows=nw.len())["rows"] else None

    def assign(self, frame: Frame, columns: Mapping[str, nw.Expr | float]) -> Frame:
        rules = {
            n: rule if isinstance(rule, nw.Expr) else nw.lit(rule) for n, rule in columns.items()
        }
        return frame.with_columns(**rules) if rules else frame

    def pick(self, frame: Frame, columns: Mapping[str, str], where: nw.Expr | None = None) -> Frame:
        return _filtered(frame, where).select(**{new: col(old) for new, old in columns.items()})

    def first_true(self, frame: Frame, into: str, cases: Sequence[tuple[int, nw.Expr]]) -> Frame:
        code = nw.lit(0, nw.Int8)
        for value, holds in reversed(cases):
            code = nw.when(holds).then(nw.lit(int(value), nw.Int8)).otherwise(code)
        if into in frame.columns:
            code = nw.when(col(into) != 0).then(col(into)).otherwise(code)
        return frame.with_columns(code.cast(nw.Int8).alias(into))

    def look_up(self, frame: Frame, table: Frame, on: str) -> Frame:
        kind = frame.collect_schema()[on]
        if table.collect_schema()[on] != kind:
            frame, table = (each.with_columns(col(on).cast(nw.Float64)) for each in (frame, table))
        return frame.join(table, on=on, how="left")

    def recode(
        self, frame: Frame, column: str, into: str, rule: Recoding, among: Any = None
    ) -> Frame:
        values = self.distinct(frame, column) if among is None else np.unique(among)
        answers = pd.DataFrame({column: values, "recoded": np.asarray(rule(values), float)})
        table = self.lift(answers).with_columns(col(column).cast(frame.collect_schema()[column]))
        joined = self.look_up(frame, table, column)
        return joined.with_columns(col("recoded").alias(into)).drop("recoded")

    def recode_pairs(
        self, frame: Frame, columns: tuple[str, str], into: str, rule: PairRecoding
    ) -> Frame:
        keys = ["first", "second"]
        frame = frame.with_columns(
            col(name).cast(nw.Float64).alias(key) for name, key in zip(columns, keys, strict=True)
        )
        pairs = self.totals(frame, keys, {"rows": (keys[0], "len")}).dropna()[keys]
        pairs[into] = np.asarray(rule(*(pairs[key].to_numpy(float) for key in keys)), float)
        return frame.join(self.lift(pairs), on=keys, how="left").drop(keys)


@dataclass(frozen=True, eq=False)
class LazyTable:
    """A table as it was written, inside an engine. No heading is the name of a column there.

    `frame` has `row`, counted from 0, and the cells as `c0`, `c1`, ... Beside a column of dates or
    timestamps, `t0`, `t1`, ... hold days since 1970, or quarters of an hour if it has a time zone.
    """

    name: str
    engine: LazyEngine
    frame: Frame
    rows: int
    headings: list[str]
    types: list[pa.DataType]
    paths: tuple[Path, ...] = ()  # the files that were read
    first_line: int | None = None  # the number of row 0 in a text file
    delimiter: str | None = None
    categories: Mapping[int, pd.CategoricalDtype] = field(default_factory=dict)
    skipped: Mapping[str, int] = field(default_factory=dict)
    notes: tuple[str, ...] = ()

    def is_text(self, index: int) -> bool:
        """Whether a column is typed as text."""
        return is_text(self.types[index])

    def values(self, frame: Frame, value: nw.Expr, index: int, limit: int | None) -> pa.Table:
        """Each distinct `value`, the `row` where it first stands, and its `rows`, in file order."""
        counted = frame.select("row", value=value).group_by("value")
        counted = counted.agg(col("row").min(), rows=nw.len())
        table = self.engine.collect(counted if limit is None else counted.head(limit + 1))
        if limit is not None and len(table) > limit:
            raise DataError(
                f'{self.name}, column "{self.headings[index]}" has more than {limit:,} different '
                "values, too many to read in a table of this size. Store dates as dates, and round "
                "numbers or group labels."
            )
        return table.sort_by("row")

    def as_written(self, values: pa.ChunkedArray, index: int) -> pa.ChunkedArray:
        """Cells with their column's type again: DuckDB knows no durations, periods or zones."""
        kind = self.types[index]
        storage = getattr(kind, "storage_type", kind)
        if values.type == kind or not (
            has_zone(kind) or pa.types.is_duration(kind) or storage != kind
        ):
            return values
        values = values.cast(storage)
        return values if storage == kind else kind.wrap_array(values)


def how_many(holds: nw.Expr) -> nw.Expr:
    """The rows on which a test holds. Spark does not add up truth values."""
    return holds.cast(nw.Int64).sum()


def is_text(kind: pa.DataType) -> bool:
    """Whether an Arrow type is one of text."""
    return kind in (pa.string(), pa.large_string(), pa.string_view())


def has_zone(kind: pa.DataType) -> bool:
    """Whether an Arrow type is a timestamp with a time zone."""
    return pa.types.is_timestamp(kind) and kind.tz is not None


def is_dated(kind: pa.DataType) -> bool:
    """Whether an Arrow type is a date or a timestamp."""
    return pa.types.is_date(kind) or pa.types.is_timestamp(kind)


def _filtered(frame: Frame, where: nw.Expr | None) -> Frame:
    return frame if where is None else frame.filter(where)


def _order(rows: IntArray) -> IntArray:
    """`np.argsort` for distinct row numbers, in linear time when few are left out."""
    if not len(rows) or rows.max() > min(8 * len(rows), 2**31 - 2):
        return np.argsort(rows)
    places = np.full(rows.max() + 1, -1, np.int32)
    places[rows] = np.arange(len(rows), dtype=np.int32)
    return places[places >= 0].astype(np.intp)


def is_odd(ids: nw.Expr) -> nw.Expr:
    """Whether an id is not plain; null for null."""
    return ~ids.str.contains(rf"^{_PLAIN}\z") | ids.is_in(_WORDS)


def are_odd(ids: pa.LargeStringArray) -> BoolArray:
    """`is_odd` from the bytes of a batch. A regular expression makes a whole load 40% slower."""
    offsets = np.frombuffer(ids.buffers()[1], np.int64)[ids.offset : ids.offset + len(ids) + 1]
    starts, lengths = offsets[:-1], np.diff(offsets)
    odd = lengths == 0
    if not odd.all():
        text = np.frombuffer(ids.buffers()[2], np.uint8)[offsets[0] : offsets[-1]]
        first = text.take(starts - offsets[0], mode="clip")
        odd |= (first < ord("1")) | (first == ord("_"))
        moved = np.empty_like(text)
        for low, width in _GAPS:
            if np.subtract(text, np.uint8(low), out=moved).min() < width:  # below `low` wraps round
                places = offsets[0] + np.flatnonzero(moved < width)
                odd[np.searchsorted(offsets, places, "right") - 1] = True
        if lengths.min() <= max(map(len, _WORDS)):
            odd |= to_numpy(pc.is_in(ids, pa.array(_WORDS, ids.type)))
    return odd & to_numpy(ids.is_valid()) if ids.null_count else odd
