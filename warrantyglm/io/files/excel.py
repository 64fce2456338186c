"""Excel workbooks: the choice of sheet, and cells as the sheet shows them."""

import datetime
import io
import re
import warnings
import zipfile
from calendar import monthrange
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple

from warrantyglm.errors import DataError, DataWarning, OptionError, suggest, warn
from warrantyglm.io.files.raw import (
    HEAD,
    FindHeader,
    RawTable,
    empty,
    from_grid,
    header_finder,
    rectangle,
    tidy,
)
from warrantyglm.io.parse.headings import Fit, fits
from warrantyglm.io.parse.numbers import CURRENCIES
from warrantyglm.io.parse.roles import Columns, lacks, survey
from warrantyglm.io.source import TIME_ROLES, TableName

Cell = tuple[Any, str]  # a value and its number format
Merged = tuple[int, int, int, int]  # first row, row after, first column, column after; from 0
XLS = b"\xd0\xcf\x11\xe0"
_YEAR_10000 = {False: 2_958_466, True: 2_957_004}  # as a serial, by whether days count from 1904
_CLAIMS = r"claim|return|repair|fail|\brma"
_NAMED = {
    "sales": rf"^(?!.*(?:{_CLAIMS})).*(?:sale|sold|ship|unit|fleet|population|vehicle|install)",
    "claims": _CLAIMS,
}
_NAMING = {*TIME_ROLES, "unit_id", "claim_id", "type"}  # roles whose numbers are not amounts
_FIGURE = r"\W*(?:[A-Z]{3} ?)?\d[\d.,' ]*\D{0,6}"


class Xlsx:
    """A workbook of Excel 2007 or later."""

    most_rows = 2**20

    def __init__(self, data: bytes) -> None:
        self.data, self.book = data, self._open(data, formulas=False)
        self.visible = {s.title: s.sheet_state == "visible" for s in self.book.worksheets}
        self.from_1904 = self.book.epoch.year == 1904

    def head(self, title: str, rows: int) -> list[list[Any]]:
        """The values in a sheet's first rows."""
        return [[cell.value for cell in row] for row in self._rows(self.book, title, rows)]

    def cells(self, title: str) -> list[list[Cell]]:
        """Every row of a sheet. A formula that was never calculated gives its text."""
        rows: list[list[Cell]] = []
        formulas = []
        for i, row in enumerate(self._rows(self._open(self.data, formulas=True), title)):
            rows.append([(cell.value, cell.number_format) for cell in row])
            formulas += [(i, j) for j, cell in enumerate(row) if cell.data_type == "f"]
        if formulas:
            saved = list(self._rows(self.book, title))
            results = [saved[i][j] for i, j in formulas]
            # Programs that cannot calculate write 0 for each result, and ask Excel to redo them.
            unset = all(cell.value in (0, datetime.time()) for cell in results) and re.search(
                b'fullCalcOnLoad="(1|true)"', self._part("xl/workbook.xml")
            )
            for (i, j), cell in zip(formulas, results, strict=True):
                written, form = rows[i][j]
                if unset or (cell.value is None and cell.data_type == "n"):
                    rows[i][j] = written if isinstance(written, str) else "=...", form
                else:
                    rows[i][j] = cell.value, form
        return rows

    def merged(self, title: str) -> list[Merged]:
        """A sheet's merged cells, which openpyxl leaves out when it reads row by row."""
        from openpyxl.utils import range_boundaries

        sheet = self._part(self.book[title]._worksheet_path)
        ranges = re.findall(rb'mergeCell ref="([A-Z]+\d+:[A-Z]+\d+)"', sheet)
        corners = (range_boundaries(cells.decode()) for cells in ranges)
        return [(top - 1, bottom, left - 1, right) for left, top, right, bottom in corners]

    def _part(self, name: str) -> bytes:
        return zipfile.ZipFile(io.BytesIO(self.data)).read(name)

    @staticmethod
    def _open(data: bytes, *, formulas: bool) -> Any:
        from openpyxl import load_workbook

        return load_workbook(io.BytesIO(data), read_only=True, data_only=not formulas)

    @staticmethod
    def _rows(book: Any, title: str, limit: int | None = None) -> Iterator[tuple[Any, ...]]:
        sheet = book[title]
        sheet.reset_dimensions()  # some programs record the size wrongly, which would lose rows
        return sheet.iter_rows(max_row=limit)


class Xls:
    """A workbook of Excel 2003 or earlier."""

    most_rows = 2**16

    def __init__(self, data: bytes) -> None:
        from xlrd import open_workbook

        self.book = open_workbook(file_contents=data, formatting_info=True, logfile=io.StringIO())
        self.visible = {sheet.name: not sheet.visibility for sheet in self.book.sheets()}
        self.from_1904 = bool(self.book.datemode)

    def head(self, title: str, rows: int) -> list[list[Any]]:
        """The values in a sheet's first rows."""
        return [[value for value, _ in row] for row in self.cells(title, rows)]

    def cells(self, title: str, limit: int | None = None) -> list[list[Cell]]:
        """The rows of a sheet."""
        sheet = self.book.sheet_by_name(title)
        return [[self._cell(cell) for cell in sheet.row(i)] for i in range(sheet.nrows)[:limit]]

    def merged(self, title: str) -> list[Merged]:
        """A sheet's merged cells."""
        return self.book.sheet_by_name(title).merged_cells

    def _cell(self, cell: Any) -> Cell:
        import xlrd

        form = self.book.format_map.get(self.book.xf_list[cell.xf_index].format_key)
        value = None if cell.value == "" else cell.value
        if cell.ctype == xlrd.XL_CELL_BOOLEAN:
            value = bool(value)
        elif cell.ctype == xlrd.XL_CELL_ERROR:
            value = xlrd.error_text_from_code[value]
        elif cell.ctype == xlrd.XL_CELL_DATE and 0 <= cell.value < _YEAR_10000[self.from_1904]:
            stamp = xlrd.xldate_as_datetime(value, self.book.datemode)
            value = stamp.time() if cell.value < 1 else stamp
        return value, (form and form.format_str) or "General"


class _Format(NamedTuple):
    month_only: bool
    digits: int  # of a format such as 00000, which shows leading zeros
    currency: str | None


class Workbook:
    """The sheets of an Excel file."""

    def __init__(self, data: bytes, name: str) -> None:
        self.name, self.old = name, data.startswith(XLS)
        with self._reading():
            self.file = Xls(data) if self.old else Xlsx(data)
            self.names = list(self.file.visible)
            heads = {t: self.file.head(t, HEAD) for t in self.names if self.file.visible[t]}
        heads = {title: _tidied(head) for title, head in heads.items()}
        self.heads = {title: head for title, head in heads.items() if any(map(any, head))}

    def pick(
        self, sheet: str | int | None, tables: Sequence[TableName], columns: Columns | None
    ) -> str:
        """The sheet asked for, or the only one whose headings and name suit the table."""
        suited = self.suited(tables, columns)
        if len(suited) == 1:  # a sheet with the same headings may hold the rest of the table
            headings = {title: self._headings(title, tables, columns) for title in self.heads}
            suited = [title for title in headings if headings[title] == headings[suited[0]]]
        return self.choose(sheet, suited, f"{tables[0]}_sheet")

    def choose(self, sheet: str | int | None, fitting: list[str], option: str) -> str:
        """The sheet asked for, or else the only `fitting` one."""
        if isinstance(sheet, str):
            for title in sorted(self.names, key=lambda title: title != sheet):
                if title.strip().casefold() == sheet.strip().casefold():
                    return title
            raise OptionError(f'{self.name} has no sheet "{sheet}".{suggest(sheet, self.names)}')
        if sheet is not None:
            if not 0 <= sheet < len(self.names):
                last = len(self.names) - 1
                raise OptionError(f"{option}={sheet}: {self.name} has sheets 0 to {last}.")
            return self.names[sheet]
        if not self.heads:
            raise empty(self.name)
        fitting = fitting or list(self.heads)
        if len(fitting) > 1:
            listed = ", ".join(f'"{title}"' for title in fitting)
            raise DataError(
                f"{self.name} has several sheets that could be meant: {listed}. Choose one, as in "
                f'{option}="{fitting[0]}".'
            )
        return fitting[0]

    def suited(self, tables: Sequence[TableName], columns: Columns | None) -> list[str]:
        """The visible sheets with the needed headings, narrowed by their names if that helps."""
        titles = [title for title in self.heads if self._has(title, tables, columns)]
        pattern = "|".join(_NAMED[table] for table in tables)
        named = [title for title in self.heads if re.search(pattern, title.lower())]
        if list(tables) == ["sales"] and not set(named) & set(titles):
            # Claims often carry their sale dates too.
            plain = [title for title in self.heads if not self._has(title, ["claims"], None)]
            titles = _both(titles, plain) or _both(named, plain) or titles
        return _both(titles, named) or titles or named

    def table(self, title: str, find: FindHeader) -> RawTable:
        """The table on one sheet."""
        name = self.name if len(self.names) == 1 else f'{self.name}, sheet "{title}"'
        rows, currencies = self.cells(title)
        with self._reading():
            merged = self.file.merged(title)
        _join_headings(rows, merged)
        head = _tidied(rows[:HEAD])
        if not any(map(any, head)):
            raise empty(name)
        at = find(head)
        notes = []
        if _fill_merged(rows, merged, at):
            notes.append(f"{name}: a merged label, id or date counts for each row that it spans.")
        if len(rows) == self.file.most_rows:
            full = f"{name} fills all {len(rows):,} rows of its sheet, so it may be cut short."
            notes.append(warn(f"{full} Export it as CSV.", DataWarning))
        body = rectangle(rows).iloc[at + 1 :]
        body.index += 1
        table = from_grid(name, rows[at], body, sum(map(any, head[:at])))
        return replace(
            table, currencies=currencies, from_1904=self.file.from_1904, notes=tuple(notes)
        )

    def _headings(
        self, title: str, tables: Sequence[TableName], columns: Columns | None
    ) -> list[str]:
        head = self.heads[title]
        return list(filter(None, head[header_finder(tables, columns)(head)]))

    def _has(self, title: str, tables: Sequence[TableName], columns: Columns | None) -> bool:
        headings = self._headings(title, tables, columns)
        return not any(lacks(survey(headings, table, columns), table) for table in tables)

    def cells(self, title: str) -> tuple[list[list[Any]], dict[int, set[str]]]:
        """A sheet's rows, and the currencies in each column's formats."""
        with self._reading():
            cells = self.file.cells(title)
        currencies: dict[int, set[str]] = defaultdict(set)
        rows = [[_shown(cell, currencies[j]) for j, cell in enumerate(row)] for row in cells]
        _show_months(rows, cells)
        while rows and all(value is None for value in rows[-1]):
            rows.pop()
        return rows, dict(currencies)

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", module="openpyxl")  # about styles and validation
                yield
        except MemoryError:
            raise
        except Exception as error:  # a damaged file fails anywhere in the libraries
            fix = "Save it again as xlsx" + (", with no password." if self.old else ".")
            raise DataError(f"{self.name} cannot be read as a workbook ({error}). {fix}") from error


def _both(titles: list[str], others: list[str]) -> list[str]:
    return [title for title in titles if title in others]


def _tidied(rows: list[list[Any]]) -> list[list[str]]:
    return [[tidy(value) for value in row] for row in rows]


def _roles(heading: Any, least: Fit) -> set[str]:
    roles = fits(tidy(heading), "sales") | fits(tidy(heading), "claims")
    return {role for role, fit in roles.items() if fit >= least}


def _join_headings(rows: list[list[Any]], merged: list[Merged]) -> None:
    """Make one row of headings in two tiers: "Repair", merged over "Date" and "Cost"."""
    tall = [top for top, after, _, _ in merged if after == top + 2 <= min(len(rows), HEAD)]
    for top in sorted(set(tall)):
        spans = [range(*cells[2:]) for cells in merged if cells[:2] == (top, top + 1)]
        upper, lower = _tidied(rectangle(rows[top : top + 2]).to_numpy().tolist())
        if not spans or any(re.search(r"\d\d", word) for word in upper + lower):
            continue  # a title, or rows of data
        over = {j: upper[span.start] for span in spans for j in span if span.start < len(upper)}
        both = [f"{over.get(j, upper[j])} {own}".strip() for j, own in enumerate(lower)]
        rows[top + 1] = [
            own if _roles(own, Fit.USUAL) and not _roles(joined, Fit.USUAL) else joined
            for own, joined in zip(lower, both, strict=True)
        ]
        rows[top] = list(filter(None, upper))[:1]  # what is left counts as a title


def _fill_merged(rows: list[list[Any]], merged: list[Merged], at: int) -> bool:
    """Copy merged cells down, but never a figure, which would then be counted twice."""
    filled = False
    for top, after, column, _ in merged:
        if not (at < top < after - 1 and top < len(rows)):
            continue
        if column >= min(len(rows[at]), len(rows[top])):
            continue
        value = rows[top][column]
        figure = not isinstance(value, datetime.date) and re.fullmatch(_FIGURE, tidy(value))
        if not figure or _roles(rows[at][column], Fit.VAGUE) & _NAMING:
            for row in rows[top + 1 : after]:
                row += [None] * (column + 1 - len(row))
                row[column], filled = value, True
    return filled


def _show_months(rows: list[list[Any]], cells: list[list[Cell]]) -> None:
    """Dates shown as months are months, unless their column hides real days."""
    shown = defaultdict(list)
    for i, row in enumerate(cells):
        for j, (value, code) in enumerate(row):
            if isinstance(value, datetime.date) and _format(code).month_only:
                shown[j].append(i)
    for j, places in shown.items():
        days = [rows[i][j] for i in places]
        if all(d.day == 1 for d in days) or all(
            d.day == monthrange(d.year, d.month)[1] for d in days
        ):
            for i in places:
                rows[i][j] = f"{rows[i][j]:%Y-%m}"


def _shown(cell: Cell, currencies: set[str]) -> Any:
    """A cell's value, as text where its format says more than the value does."""
    value, code = cell
    if isinstance(value, datetime.time):  # serial 0 in a date format: no date
        return None if value == datetime.time() else value
    if isinstance(value, bool) or not isinstance(value, int | float):
        return value
    form = _format(code)
    if form.currency:
        currencies.add(form.currency)
    if abs(value) >= 1e15:  # a sheet keeps 15 digits, so a longer id has been rounded
        return f"{value:.14E}"
    return f"{int(value):0{form.digits}}" if form.digits > 1 and value % 1 == 0 else value


@lru_cache(maxsize=256)
def _format(code: str) -> _Format:
    positive = code.split(";")[0]
    bare = re.sub(r'\[.*?\]|".*?"|\\.', "", positive).lower()
    written = re.sub(r"[_*].", "", re.sub(r"\[\$([^\]-]*)[^\]]*\]|\[.*?\]", r" \1 ", positive))
    words = re.findall(r"[^\W\d]+\$?|[^\w\s]", written.replace("\\", "").lower())
    return _Format(
        month_only="m" in bare and "y" in bare and "d" not in bare,
        digits=len(code) if set(code) == {"0"} else 0,
        currency=next((CURRENCIES[word] for word in words if word in CURRENCIES), None),
    )
