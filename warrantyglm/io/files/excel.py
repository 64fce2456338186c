"""Workbooks: the choice of sheet, and cells as the sheet shows them."""

import datetime
import re
import warnings
from calendar import monthrange
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from fnmatch import fnmatchcase
from functools import lru_cache
from itertools import pairwise
from typing import Any, NamedTuple

from warrantyglm.errors import DataError, DataWarning, OptionError, suggest, warn
from warrantyglm.io.files.headings import joined, roles_named, whole_headings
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
from warrantyglm.io.files.sheets import XLS, Cell, Merged, open_sheets
from warrantyglm.io.options import Sheets
from warrantyglm.io.parse.dates import MONTHS
from warrantyglm.io.parse.headings import Fit
from warrantyglm.io.parse.numbers import CURRENCIES
from warrantyglm.io.parse.roles import Columns, lacks, survey
from warrantyglm.io.source import TIME_ROLES, TableName

# A cell beyond so many empty rows or columns was typed by accident.
_FAR_ROWS, _FAR_COLUMNS, _MOST_STRAYS = 1000, 100, 10
_MOST_CELLS = 50_000_000  # empty ones included; each takes 8 bytes several times over
_CLAIMS = r"claim|return|repair|fail|\brma"
_NAMED = {
    "sales": rf"^(?!.*(?:{_CLAIMS})).*(?:sale|sold|ship|unit|fleet|population|vehicle|install)",
    "claims": _CLAIMS,
}
_NAMING = {*TIME_ROLES, "unit_id", "claim_id", "type"}  # roles whose numbers are not amounts
_FIGURE = r"\W*(?:[A-Z]{3} ?)?\d[\d.,' ]*\D{0,6}"


class _Format(NamedTuple):
    month_only: bool
    digits: int  # of a format such as 00000, which shows leading zeros
    currency: str | None


class Workbook:
    """The sheets of a spreadsheet file."""

    def __init__(self, data: bytes, name: str) -> None:
        self.name, self.old = name, data.startswith(XLS)
        self._strays: dict[str, list[str]] = {}  # what was left out of each sheet
        with self._reading():
            self.file = open_sheets(data)
            self.names = list(self.file.visible)
            heads = {t: self.file.head(t, HEAD) for t in self.names if self.file.visible[t]}
        heads = {title: _tidied(head) for title, head in heads.items()}
        self.heads = {title: head for title, head in heads.items() if any(map(any, head))}

    def pick(self, sheet: Sheets, tables: Sequence[TableName], columns: Columns | None) -> str:
        """The first of the `picks`."""
        return self.picks(sheet, tables, columns)[0]

    def picks(
        self, sheet: Sheets, tables: Sequence[TableName], columns: Columns | None
    ) -> list[str]:
        """The sheets asked for, or those whose headings and names suit the table.

        Several are taken unasked only if they are named by period: "Budget" is no part of "Sales".
        """
        option = f"{tables[0]}_sheet"
        if isinstance(sheet, list | tuple):
            return list(
                dict.fromkeys(t for each in sheet for t in self.picks(each, tables, columns))
            )
        suited = self.suited(tables, columns)
        if suited:  # a sheet with the same headings may hold the rest of the table
            headings = {title: set(self._headings(title, tables, columns)) for title in self.heads}
            alike = [title for title in headings if headings[title] == headings[suited[0]]]
            suited = [title for title in self.heads if title in (*suited, *alike)]
        if isinstance(sheet, str) and "*" in sheet:  # no sheet's name may have one
            named = [t for t in self.heads if fnmatchcase(t.casefold(), sheet.casefold())]
            if titles := (suited or named) if sheet == "*" else named:
                return titles
        if sheet is None and len(suited) > 1 and _named_by_period(suited):
            return suited
        return [self.choose(sheet, suited, option)]

    def choose(self, sheet: Sheets, fitting: list[str], option: str) -> str:
        """The sheet asked for, or else the only `fitting` one."""
        if isinstance(sheet, Sequence) and not isinstance(sheet, str):
            raise OptionError(f"{option}={sheet!r} must be one sheet.")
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
                f'{option}="{fitting[0]}"'
                + ("." if option == "sheet" else f', or read them as one table with {option}="*".')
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
        notes = [warn(f"{name}: {stray}", DataWarning) for stray in self._strays.pop(title)]
        with self._reading():
            merged = self.file.merged(title)
        _join_headings(rows, merged)
        head = _tidied(rows[:HEAD])
        if not any(map(any, head)):
            raise empty(name)
        at, header = whole_headings(head, find(head))
        if _fill_merged(rows, merged, at):
            notes.append(f"{name}: a merged label, id or date counts for each row that it spans.")
        if len(rows) == self.file.most_rows:
            full = f"{name} fills all {len(rows):,} rows of its sheet, so it may be cut short."
            notes.append(warn(f"{full} Export it as CSV.", DataWarning))
        body = rectangle(rows).iloc[at + 1 :]
        body.index += 1
        table = from_grid(name, header, body, sum(map(any, head[:at])))
        return replace(
            table, currencies=currencies, from_1904=self.file.from_1904, notes=tuple(notes)
        )

    def _headings(
        self, title: str, tables: Sequence[TableName], columns: Columns | None
    ) -> list[str]:
        head = self.heads[title]
        return list(filter(None, whole_headings(head, header_finder(tables, columns)(head))[1]))

    def _has(self, title: str, tables: Sequence[TableName], columns: Columns | None) -> bool:
        headings = self._headings(title, tables, columns)
        return not any(lacks(survey(headings, table, columns), table) for table in tables)

    def cells(self, title: str) -> tuple[list[list[Any]], dict[int, set[str]]]:
        """A sheet's rows, and the currencies in each column's formats."""
        with self._reading():
            cells = self.file.cells(title)
        cells, self._strays[title] = _without_strays(cells)
        if len(cells) * (width := max(map(len, cells), default=0)) > _MOST_CELLS:
            raise DataError(
                f'{self.name}, sheet "{title}" spans {len(cells):,} rows and {width:,} columns, '
                "too many to read. Delete the cells outside the table, or save it as CSV."
            )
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


def _named_by_period(titles: list[str]) -> bool:
    """Whether names differ only in months, quarters or years: "Jan" and "Feb", "Claims 2024"."""
    period = rf"(?<![a-z])(?:{'|'.join(MONTHS)}|[qhw]\d\d?|fy)(?![a-z])|(?:19|20)\d\d"
    rests = {re.sub(r"[\W\d_]+", "", re.sub(period, "", title.lower())) for title in titles}
    dated = all(re.search(period, title.lower()) and "(" not in title for title in titles)
    return dated and len(rests) == 1


def _without_strays(cells: list[list[Cell]]) -> tuple[list[list[Cell]], list[str]]:
    """The rows less trailing blanks and a few cells far from the rest, and a word on those."""
    for row in cells:
        while row and (
            row[-1][0] is None or (isinstance(row[-1][0], str) and not tidy(row[-1][0]))
        ):
            row.pop()
    used = [i for i, row in enumerate(cells) if row]
    height = _before_gap(used, _FAR_ROWS)
    wide = [cells[i] for i in used if len(cells[i]) > _FAR_COLUMNS]
    columns = {j for row in wide for j, (value, _) in enumerate(row) if value is not None}
    columns |= {len(cells[i]) - 1 for i in used}
    width = _before_gap(sorted(columns), _FAR_COLUMNS)
    far = [i for i in used if i >= height or len(cells[i]) > width]
    strays = [
        (i, j)
        for i in far[: _MOST_STRAYS + 1]
        for j, (value, _) in enumerate(cells[i])
        if value is not None and (i >= height or j >= width)
    ]
    # Two cells on a row below the table may be a row of data.
    lone = len({i for i, _ in strays}) == len(strays) <= _MOST_STRAYS
    if not strays or not lone:
        return cells[: used[-1] + 1 if used else 0], []
    (i, j), others = strays[0], f", and {len(strays) - 1} more" * (len(strays) > 1)
    note = f'"{tidy(cells[i][j][0])[:40]}" in row {i + 1}, column {j + 1}{others},'
    return [row[:width] for row in cells[:height]], [f"{note} is far from the table and left out."]


def _before_gap(used: list[int], gap: int) -> int:
    """How many rows or columns there are up to the first long run of unused ones."""
    ends = (before for before, after in pairwise(used) if after - before > gap)
    return next(ends, used[-1] if used else -1) + 1


def _join_headings(rows: list[list[Any]], merged: list[Merged]) -> None:
    """Make one row of headings in two tiers: "Repair", merged over "Date" and "Cost"."""
    tall = [top for top, after, _, _ in merged if after == top + 2 <= min(len(rows), HEAD)]
    for top in sorted(set(tall)):
        spans = [range(*cells[2:]) for cells in merged if cells[:2] == (top, top + 1)]
        upper, lower = _tidied(rectangle(rows[top : top + 2]).to_numpy().tolist())
        if not spans or any(re.search(r"\d\d", word) for word in upper + lower):
            continue  # a title, or rows of data
        over = {j: upper[span.start] for span in spans for j in span if span.start < len(upper)}
        rows[top + 1] = [joined(over.get(j, upper[j]), own) for j, own in enumerate(lower)]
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
        if not figure or roles_named(rows[at][column], Fit.VAGUE) & _NAMING:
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
