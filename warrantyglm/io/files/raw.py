"""A table as it was written, and the rows around the data that are not data."""

import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import pandas as pd

from warrantyglm.errors import DataError, DataWarning, warn
from warrantyglm.io.files.subtotals import find_subtotals
from warrantyglm.io.options import Mark
from warrantyglm.io.parse.cells import MISSING, PADDING, BadValue, Clues, distinct, plain, spell
from warrantyglm.io.parse.dates import take_apart
from warrantyglm.io.parse.headings import fits
from warrantyglm.io.parse.numbers import UNITS, parse_numbers
from warrantyglm.io.parse.roles import Columns, lacks, survey
from warrantyglm.io.source import TableName
from warrantyglm.numerics.arrays import BoolArray, IntArray

HEAD = 60  # rows searched for the headings
SUM = (
    r"(?:grand |sub-? ?)?totals?|sum|(?:zwischen)?summe|gesamt\w*|ergebnis|overall result|totale"
    r"|totaal|total g.n.ral|合計|合计"
)
TOTAL = rf"(?i)(?:{SUM})(?:[ :(].*)?|.* (?:{SUM}):?"
FOOTER = (
    r"(?i)(?:#|```|\*).*|\(?\d+ (?:rows?|records?)\b.*|page \d+.*|end of \w+.*|[-=]{4,}"
    r"|(?:notes?|source|generated|exported|printed|created|confidential|applied filters)\b.*"
)
_UNIT_WORDS = {unit for units in UNITS.values() for unit in units} | {"date", "text", "months"}

FindHeader = Callable[[Sequence[Sequence[str]]], int]


@dataclass(frozen=True, eq=False)
class RawTable:
    """Cells under their headings. The columns of `cells` are numbered, as headings may repeat.

    The index of `cells` is the row's number in the file, or the frame's own index.
    """

    name: str
    headings: list[str]
    cells: pd.DataFrame
    paths: tuple[Path, ...] = ()  # the files that were read
    from_grid: bool = False  # a text file or a sheet, whose rows have numbers and may be empty
    delimiter: str | None = None
    currencies: Mapping[int, set[str]] = field(default_factory=dict)  # in a sheet's cell formats
    from_1904: bool = False
    skipped: Mapping[str, int] = field(default_factory=dict)
    notes: tuple[str, ...] = ()

    def column(self, heading: str) -> pd.Series:
        """The cells under a heading."""
        return self.cells[self.headings.index(heading)]

    def where(self, heading: str, position: int) -> str:
        """The opening of a message about one cell."""
        label = self.cells.index[position : position + 1].tolist()[0]
        return f'{self.name}, column "{heading}", {"row" if self.from_grid else "index"} {label}'

    def original(self, rows: IntArray) -> pd.DataFrame:
        """Some rows as they were written, indexed by their positions."""
        picked = self.cells.take(rows)
        return picked.set_axis(distinct_names(self.headings), axis=1).set_axis(rows, axis=0)

    def without(self, reasons: Mapping[str, IntArray]) -> "RawTable":
        """The table less the rows at these positions, which are counted under their reasons."""
        counts = {reason: len(rows) for reason, rows in reasons.items() if len(rows)}
        if not counts:
            return self
        keep = np.ones(len(self.cells), bool)
        keep[np.concatenate(list(reasons.values()))] = False
        skipped = dict(Counter(self.skipped) + Counter(counts))
        return replace(self, cells=self.cells[keep], skipped=skipped)


def empty(name: str) -> DataError:
    """The error for no headings and no rows, which is more often a failed export than no claims."""
    return DataError(
        f"{name} is empty. A table needs its row of headings, even with no rows below."
    )


def distinct_names(headings: Sequence[str]) -> list[str]:
    """Headings with repeats numbered: note, note_2."""
    names: dict[str, None] = {}
    for heading in headings:
        name, count = heading, 1
        while name in names or (count > 1 and name in headings):
            count += 1
            name = f"{heading}_{count}"
        names[name] = None
    return list(names)


def tidy(cell: object) -> str:
    """A heading as one trimmed line."""
    return " ".join(spell(cell).strip(PADDING).split())


def header_finder(tables: Sequence[TableName], columns: Columns | None) -> FindHeader:
    """A function that picks the row of headings from a file's first rows.

    It is the first full row that names the needed roles; failing that, the row that names most.
    """

    def find(rows: Sequence[Sequence[str]]) -> int:
        filled = [[cell for cell in map(tidy, row) if cell] for row in rows]
        widest = max(map(len, filled))
        scores: list[tuple[int, int]] = []
        for cells in filled:
            surveys = {table: survey(cells, table, columns) for table in ("sales", "claims")}  # type: ignore[arg-type]
            complete = not any(lacks(surveys[table], table) for table in tables)
            if complete and 2 * len(cells) > widest and not any(map(_is_full_date, cells)):
                return len(scores)
            # A cell of data may read like a heading ("In service"), but has numbers beside it.
            worded = 2 * len(cells) > widest and all(re.search(r"[^\W\d]", cell) for cell in cells)
            scores.append((max(map(len, surveys.values())) * worded, len(cells)))
        return scores.index(max(scores))

    return find


def _is_full_date(text: str) -> bool:
    date = take_apart(text)
    return date is not None and date.form in ("day", "either")


def from_grid(name: str, header: Sequence[object], body: pd.DataFrame, above: int) -> RawTable:
    """The table under a row of headings, less the unheaded columns that are empty."""
    headings = [tidy(cell) for cell in header]
    headings += [""] * (body.shape[1] - len(headings))
    kept = [i for i, heading in enumerate(headings) if heading or not blank(body[i]).all()]
    return RawTable(
        name,
        [headings[i] or f"column_{i + 1}" for i in kept],
        body[kept],
        from_grid=True,
        skipped={"title row": above} if above else {},
    )


def rectangle(rows: Sequence[Sequence[object]]) -> pd.DataFrame:
    """Rows of any lengths as a frame of objects, the short ones filled with None."""
    width = max(map(len, rows), default=0)
    return pd.DataFrame([[*row, *[None] * (width - len(row))] for row in rows], dtype=object)


def blank(column: pd.Series) -> BoolArray:
    """Which cells are empty."""
    cells = distinct(column)
    return np.append(cells.match(""), True)[cells.codes]


def drop_non_data(raw: RawTable, anchor: str, quantities: Sequence[str]) -> RawTable:
    """Set aside empty rows, totals, repeated headings, a row of units and notes at the foot.

    Rows are suspected if they have no value in `anchor`, a column that every real row should fill.
    Whatever is not plainly one of these stays, for the parser or the audit to report.
    """
    column = raw.column(anchor)
    if column.dtype.kind in "iufMm" or isinstance(column.dtype, pd.PeriodDtype):
        suspect = column.isna().to_numpy()
    else:
        cells = distinct(column)
        odd = ~cells.match(r"(?s).*\d.*") | cells.match(f"{TOTAL}|{FOOTER}")
        odd |= cells.among(frozenset({anchor.lower()}))
        suspect = np.append(odd, True)[cells.codes]
    rows = np.union1d(np.flatnonzero(suspect), _labelled_total(raw))
    if not len(rows):
        return raw
    kinds = _kinds_of_rows(raw, rows, quantities)
    return raw.without({kind: rows[kinds == kind] for kind in pd.unique(kinds) if kind})


def is_remark(row: Sequence[str]) -> bool:
    """Whether a row opens like a total or a footnote."""
    return bool(re.match(f"{TOTAL}|{FOOTER.removeprefix('(?i)')}", next(filter(None, row), "")))


def drop_subtotals(raw: RawTable, count: str, decimal: Mark | None) -> RawTable:
    """Set aside rows whose counts repeat those of the rest, by their labels or by their sums."""
    raw = drop_labelled_subtotals(raw, count, decimal)
    try:
        counts = parse_numbers(raw.column(count), "count", decimal, Clues(continental=True))
    except BadValue:
        return raw
    others = [raw.cells[i] for i, heading in enumerate(raw.headings) if heading != count]
    if (found := find_subtotals(counts, others)) is None:
        return raw
    first = int(found.rows[0])
    opening = f"{raw.where(count, first)}: {counts[first]:,.10g} is the sum of other rows"
    if not found.sure:
        caution = f"{opening}, and is counted as well. If it is a total, delete every such row."
        return replace(raw, notes=(*raw.notes, warn(caution, DataWarning)))
    note = f"{opening}, so it is set aside as a total ({len(found.rows):,} in all)."
    return replace(raw, notes=(*raw.notes, note)).without({"total row": found.rows})


def drop_labelled_subtotals(raw: RawTable, count: str, decimal: Mark | None) -> RawTable:
    """Set aside dated rows labelled "Total" or "All", if their counts repeat those of the rest."""
    labelled = np.zeros(len(raw.cells), bool)
    for _, column in raw.cells.items():
        if column.dtype.kind in "OU":
            cells = distinct(column)
            sums = cells.spread(cells.match(rf"(?i)(?:.* )?(?:{SUM}):?|\(?all\)?")) == 1
            labelled |= sums & ~sums.all()
    if not labelled.any():
        return raw
    try:
        counts = parse_numbers(raw.column(count), "count", decimal, Clues(continental=True))
    except BadValue:
        return raw
    sums, rest = np.nansum(counts[labelled]), np.nansum(counts[~labelled])
    # Each level of subtotals counts every unit once more.
    repeats = rest > 0 and np.isclose(sums / rest, [1, 2, 3]).any()
    return raw.without({"total row": np.flatnonzero(labelled)}) if repeats else raw


def _labelled_total(raw: RawTable) -> IntArray:
    """A last row that opens with "Total" is one even if a sum or a count stands among the dates."""
    labels = raw.cells[0].array
    if labels.dtype.kind in "OU":
        for row in range(len(labels) - 1, max(len(labels) - HEAD, 0), -1):
            if re.fullmatch(rf"(?i)(?:{SUM}):?", tidy(labels[row])):
                alone = (raw.cells[0].astype(object) == labels[row]).sum() == 1
                return np.array([row] if alone else [], int)
    return np.array([], int)


def _kinds_of_rows(raw: RawTable, rows: IntArray, quantities: Sequence[str]) -> np.ndarray:
    filled, echoes = np.zeros(len(rows), int), np.zeros(len(rows), int)
    total, footer = np.zeros(len(rows), bool), np.zeros(len(rows), bool)
    for heading, (_, column) in zip(raw.headings, raw.cells.take(rows).items(), strict=True):
        if column.dtype.kind in "biufMm":
            filled += column.notna().to_numpy()
            continue
        cells = distinct(column)
        has, sums, notes, echo = (
            np.append(mask, False)[cells.codes]
            for mask in (
                ~cells.match(""),
                cells.match(TOTAL),
                cells.match(FOOTER),
                cells.among(frozenset({heading.lower(), heading})),
            )
        )
        total |= sums & (filled == 0)
        footer |= notes & (filled == 0)
        filled += has
        echoes += echo
    kinds = np.full(len(rows), "", object)
    kinds[total] = "total row"
    kinds[(echoes > 0) & (2 * echoes > filled)] = "repeated headings"
    for row in rows[(echoes > 0) & (echoes < filled)]:
        _check_same_order(raw, row)
    if raw.from_grid:
        kinds[filled == 0] = "empty row"
        at_foot = rows == np.arange(len(raw.cells) - len(rows), len(raw.cells))
        kinds[footer & (filled <= 2) & (at_foot | (filled == 1)) & (kinds == "")] = "note"
        if rows[0] == 0 and not kinds[0] and _is_units_row(raw.cells.iloc[0]):
            kinds[0] = "row of units"
        elif rows[0] == 0 and not kinds[0] and _is_second_headings(raw.cells.iloc[0]):
            kinds[0] = "second row of headings"
    for index in np.flatnonzero((kinds == "") & (filled > 0) & (filled <= len(quantities)))[-1:]:
        if _is_bare_total(raw, rows[index], rows[kinds != ""], quantities):
            kinds[index] = "total row"
    return kinds


def _check_same_order(raw: RawTable, row: int) -> None:
    """Exports pasted one below another may have their columns in different orders."""
    names = [heading.lower() for heading in raw.headings]
    for heading, cell in zip(raw.headings, map(tidy, raw.cells.iloc[row]), strict=True):
        if cell.lower() != heading.lower() and cell.lower() in names:
            raise DataError(
                f'{raw.where(heading, row)}: the headings start again, with "{cell}" in this '
                "column. Give the rows below the same order of columns as those above."
            )


def _is_units_row(row: pd.Series) -> bool:
    cells = [text for cell in row if (text := plain(tidy(cell))) not in MISSING]
    unit = r"(?!.*(?:thousand|million))[(\[]\D*[)\]]|[dmy./ -]{6,}|[-=]+|%|#"
    return all(text in _UNIT_WORDS or re.fullmatch(unit, text) for text in cells)


def _is_second_headings(row: pd.Series) -> bool:
    """Whether a row gives a database's names for the columns, or their headings in other words."""
    cells = [text for cell in row if plain(text := tidy(cell)) not in MISSING]
    if len(set(cells)) < max(2, len(row) - 1) or any(re.search(r"\d\d", text) for text in cells):
        return False
    field = r"[A-Z][A-Z0-9]{2,}|\w+[_.][\w.]+|[A-Za-z][a-z]+[A-Z]\w*"
    named = sum(bool(fits(text, "sales") or fits(text, "claims")) for text in cells)
    return named >= 2 or all(re.fullmatch(field, text) for text in cells)


def _is_bare_total(raw: RawTable, row: int, others: IntArray, quantities: Sequence[str]) -> bool:
    """Whether the last row holds nothing but sums of the rows above it, with no label."""
    data = np.setdiff1d(np.arange(len(raw.cells)), others)
    filled = [h for h, cell in zip(raw.headings, raw.cells.iloc[row], strict=True) if tidy(cell)]
    if data[-1] != row or len(data) < 3 or not set(filled) <= set(quantities):
        return False
    try:
        columns = [parse_numbers(raw.column(heading).take(data), "money") for heading in filled]
    except BadValue:
        return False
    return all(np.isclose(np.nansum(values[:-1]), values[-1], 1e-9, 0.005) for values in columns)
