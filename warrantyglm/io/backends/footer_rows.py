"""Totals, empty rows and notes in a large table. The engine finds suspects; the reader judges."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import reduce
from operator import add

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
import pyarrow as pa

from warrantyglm.io.backends.base import Frame
from warrantyglm.io.backends.lazy import LazyTable
from warrantyglm.io.files.parquet import from_arrow
from warrantyglm.io.files.raw import (
    FOOTER,
    HEAD,
    SUM,
    TOTAL,
    RawTable,
    drop_labelled_subtotals,
    drop_non_data,
    drop_subtotals,
)
from warrantyglm.io.files.subtotals import LEVELS, closing_rows
from warrantyglm.io.options import Mark
from warrantyglm.io.parse.cells import PADDING, BadValue, Clues
from warrantyglm.io.parse.numbers import parse_numbers
from warrantyglm.numerics.arrays import FloatArray, IntArray

col = nw.col
_END_ROWS = 500  # looked at for subtotals, at the top and at the foot
# Patterns keep to what the regular expressions of DuckDB, Polars and Spark have in common.
PAD = "[" + "".join(f"\\x{{{ord(character):x}}}" for character in PADDING) + "]"


def fits(text: nw.Expr, pattern: str) -> nw.Expr:
    """Whether a text, less its padding, fits a pattern from end to end."""
    return text.str.contains(rf"^{PAD}*(?:{pattern}){PAD}*\z")


def trimmed(text: nw.Expr) -> nw.Expr:
    """A text without its padding."""
    return text.str.replace_all(rf"^{PAD}+|{PAD}+\z", "")


def without_rows(scan: LazyTable, rows: IntArray, frame: Frame) -> Frame:
    """A frame less these rows, given in order."""
    if not len(rows):
        return frame
    if rows[0] == scan.rows - len(rows):
        return frame.filter(col("row") < int(rows[0]))
    unwanted = scan.engine.lift(pd.DataFrame({"row": rows}))
    return frame.join(
        unwanted.select(col("row").cast(frame.collect_schema()["row"])), "row", "anti"
    )


def set_aside(
    scan: LazyTable, anchor: int, quantities: Sequence[int]
) -> tuple[LazyTable, IntArray, int | None]:
    """The table less the rows that are not data, and those rows.

    Last comes the final row, if it holds nothing but quantities and so may be their sum.
    """
    suspects = _suspects(scan, anchor, quantities)
    rows = suspects["row"].to_numpy().astype(np.int64)
    if not len(rows):
        return scan, rows, None
    # One row of data stands for each run of rows that stayed in the engine.
    stand_ins = np.setdiff1d(np.append(rows - 1, scan.rows - 1), np.append(rows, -1))
    cells = pd.DataFrame(
        {i: suspects[f"c{i}"].to_pylist() for i in range(len(scan.headings))}, rows, dtype=object
    )
    cells = cells.reindex(np.union1d(rows, stand_ins))
    cells.loc[stand_ins, anchor] = "1"
    cells.index += (first_line := scan.first_line or 0)
    raw = RawTable(scan.name, scan.headings, cells, from_grid=scan.first_line is not None)
    raw = drop_non_data(raw, scan.headings[anchor], [])
    kept = raw.cells.index - first_line
    dropped = np.setdiff1d(rows, kept)
    last = kept[-1:].intersection(rows[suspects["bare"].to_numpy().astype(bool)])
    return _less(scan, dropped, raw.skipped), dropped, int(last[0]) if len(last) else None


def without_subtotals(
    scan: LazyTable, count: int, decimal: Mark | None
) -> tuple[LazyTable, IntArray]:
    """What `drop_subtotals` leaves, and the rows it drops."""
    scan, labelled = _without_labelled(scan, count, decimal)
    if not _may_have_subtotals(scan, count, decimal):
        return scan, labelled
    names = [f"c{i}" for i in range(len(scan.headings))]
    table = scan.engine.collect(scan.frame.select("row", *names)).sort_by("row")
    rows, first_line = table["row"].to_numpy().astype(np.int64), scan.first_line or 0
    cells = from_arrow(table.select(names)).set_axis(range(len(names)), axis=1)
    raw = RawTable(scan.name, scan.headings, cells.set_axis(rows + first_line))
    raw = replace(raw, from_grid=scan.first_line is not None)
    raw = drop_subtotals(raw, scan.headings[count], decimal)
    summed = np.setdiff1d(rows, raw.cells.index - first_line)
    scan = replace(_less(scan, summed, raw.skipped), notes=(*scan.notes, *raw.notes))
    return scan, np.union1d(labelled, summed)


def _may_have_subtotals(scan: LazyTable, count: int, decimal: Mark | None) -> bool:
    """Whether the counts at either end add up, or one is the sum of all. Few tables pass."""

    def numbers(cells: pa.ChunkedArray) -> FloatArray:
        parsed = parse_numbers(cells.to_pandas(), "count", decimal, Clues(continental=True))
        return np.nan_to_num(parsed)

    frame = scan.frame.select("row", count=col(f"c{count}"))
    outer = frame.filter((col("row") < _END_ROWS) | (col("row") >= scan.rows - _END_ROWS))
    groups = scan.engine.collect(frame.group_by("count").agg(rows=nw.len()))
    try:
        values = numbers(groups["count"])
        counts = numbers(scan.engine.collect(outer).sort_by("row")["count"])
    except BadValue:
        return False
    if len(counts) < 3 or (counts < 0).any():
        return False
    levels = np.arange(1, LEVELS + 1)
    if np.isclose(values @ groups["rows"].to_numpy(), (levels + 1) * values.max()).any():
        return True
    for ends in (
        closing_rows(each, int(times)) for each in (counts, counts[::-1]) for times in levels
    ):
        covered = len(counts) - 1 - ends[0]
        if covered >= len(counts) / 4 and (np.diff(ends) > 2).any():
            return True
    return False


def _without_labelled(
    scan: LazyTable, count: int, decimal: Mark | None
) -> tuple[LazyTable, IntArray]:
    """What `drop_labelled_subtotals` leaves, judged on the counts by label."""
    engine, none = scan.engine, np.zeros(0, np.int64)
    cells = {
        f"c{i}": col(f"c{i}") for i in range(len(scan.types)) if scan.is_text(i) and i != count
    }
    if not cells:
        return scan, none
    labels = {
        name: nw.when(fits(cell, rf"{TOTAL}|(?i)\(?all\)?")).then(cell).otherwise(nw.lit(""))
        for name, cell in cells.items()
    }
    frame = scan.frame.select("row", count=col(f"c{count}"), **labels)
    groups = engine.collect(frame.group_by("count", *labels).agg(rows=nw.len()))
    try:
        counts = parse_numbers(
            groups["count"].to_pandas(), "count", decimal, Clues(continental=True)
        )
    except BadValue:
        return scan, none
    columns = [counts * groups["rows"].to_numpy(), *(groups[name].to_pylist() for name in labels)]
    raw = RawTable(scan.name, ["count", *labels], pd.DataFrame(dict(enumerate(columns))))
    sums = raw.cells.index.difference(drop_labelled_subtotals(raw, "count", decimal).cells.index)
    if not len(sums):
        return scan, none
    marks = engine.lift_arrow(groups.take(sums.to_numpy()).select(list(labels)))
    labelled = engine.collect(frame.join(marks, list(labels), "semi").select("row"))
    rows = np.sort(labelled["row"].to_numpy()).astype(np.int64)
    return _less(scan, rows, {"total row": len(rows)}), rows


def _less(scan: LazyTable, rows: IntArray, reasons: Mapping[str, int]) -> LazyTable:
    skipped = dict(Counter(scan.skipped) + Counter(reasons))
    return replace(scan, frame=without_rows(scan, rows, scan.frame), skipped=skipped)


def _suspects(scan: LazyTable, anchor: int, quantities: Sequence[int]) -> pa.Table:
    """Rows that may not be data. A unit that only lacks its date is not among them."""
    places, from_grid = range(len(scan.headings)), scan.first_line is not None
    cells = [col(f"c{i}") for i in places]
    suspect = cells[anchor].is_null()
    if scan.is_text(anchor):
        worded = ~cells[anchor].str.contains("[0-9]") | fits(cells[anchor], f"{TOTAL}|{FOOTER}")
        suspect |= worded | _echoes(scan, anchor)
    elif pa.types.is_floating(scan.types[anchor]):
        suspect |= cells[anchor].is_nan()
    filled = [_is_filled(scan, i) for i in places]
    count = reduce(add, (each.cast(nw.Int32) for each in filled))
    at_foot = col("row") >= scan.rows - HEAD
    only_sums = ~nw.any_horizontal(
        *(filled[i] for i in places if i not in quantities), ignore_nulls=True
    )
    signs = [col("bare"), *(_echoes(scan, i) for i in places if scan.is_text(i))]
    if texts := [i for i in places if scan.is_text(i)]:
        label = nw.coalesce(*(nw.when(filled[i]).then(cells[i]) for i in texts))
        signs.append(fits(label, TOTAL))
    if from_grid:
        signs += [count == 0, (count <= 2) & fits(label, FOOTER), at_foot, col("row") == 0]
    frame = scan.frame.with_columns(bare=(only_sums & at_foot & (count > 0)).fill_null(False))
    chosen = frame.filter(suspect).filter(nw.any_horizontal(*signs, ignore_nulls=True))
    names = ["row", "bare", *(f"c{i}" for i in places)]
    suspect_rows = [scan.engine.collect(chosen.select(names))]
    if scan.is_text(0):  # a last row that opens with "Total" counts if no other does
        opens = fits(cells[0], f"(?i)(?:{SUM}):?")
        suspect_rows.append(scan.engine.collect(frame.filter(at_foot).filter(opens).select(names)))
        if len(suspect_rows[-1]) == 1 and suspect_rows[-1]["row"][0] not in suspect_rows[0]["row"]:
            alike = frame.filter(cells[0] == nw.lit(suspect_rows[-1]["c0"][0].as_py()))
            if scan.engine.scalars(alike, rows=nw.len())["rows"] > 1:
                suspect_rows.pop()
    table = pa.concat_tables(suspect_rows, promote_options="default")
    return table.take(np.unique(table["row"].to_numpy(), return_index=True)[1])


def _is_filled(scan: LazyTable, index: int) -> nw.Expr:
    cell = col(f"c{index}")
    if scan.is_text(index):
        return (~fits(cell, "")).fill_null(False)
    if pa.types.is_floating(scan.types[index]):
        return (~cell.is_nan()).fill_null(False)
    return ~cell.is_null()


def _echoes(scan: LazyTable, index: int) -> nw.Expr:
    """Whether a cell repeats its heading, which goes to the engine as a value."""
    heading = scan.headings[index].lower().replace("\0", "")
    return trimmed(col(f"c{index}")).str.to_lowercase() == nw.lit(heading)
