"""Excel workbooks: the choice of sheet, and cells as the sheet shows them."""

import datetime
import io
import re
import warnings
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple

from warrantyglm.data.reading.numbers import CURRENCIES
from warrantyglm.data.reading.raw import (
    HEAD,
    FindHeader,
    RawTable,
    empty,
    from_grid,
    header_finder,
    rectangle,
    tidy,
)
from warrantyglm.data.reading.roles import Columns, lacks, survey
from warrantyglm.data.source import TableName
from warrantyglm.errors import DataError, OptionError, WarrantyError, suggest

_CLAIMS = r"claim|return|repair|fail|\brma"
_NAMED = {
    "sales": rf"^(?!.*(?:{_CLAIMS})).*(?:sale|sold|ship|unit|fleet|population|vehicle|install)",
    "claims": _CLAIMS,
}


class _Format(NamedTuple):
    month_only: bool
    digits: int  # of a format such as 00000, which shows leading zeros
    currency: str | None


class Workbook:
    """The sheets of an xlsx file."""

    def __init__(self, data: bytes, name: str) -> None:
        self.data, self.name = data, name
        with self._open(formulas=False) as book:
            self.names = [sheet.title for sheet in book.worksheets]
            self.heads = {
                sheet.title: head
                for sheet in book.worksheets
                if sheet.sheet_state == "visible" and any(map(any, head := _head(sheet)))
            }

    def pick(
        self, sheet: str | int | None, tables: Sequence[TableName], columns: Columns | None
    ) -> str:
        """The sheet asked for, or the only one whose headings and name suit the table."""
        return self.choose(sheet, self.suited(tables, columns), f"{tables[0]}_sheet")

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
        head = [[tidy(cell) for cell in row] for row in rows[:HEAD]]
        if not any(map(any, head)):
            raise empty(name)
        at = find(head)
        body = rectangle(rows).iloc[at + 1 :]
        body.index += 1
        table = from_grid(name, rows[at], body, sum(map(any, head[:at])))
        return replace(table, currencies=currencies)

    def _has(self, title: str, tables: Sequence[TableName], columns: Columns | None) -> bool:
        head = self.heads[title]
        headings = head[header_finder(tables, columns)(head)]
        return not any(lacks(survey(headings, table, columns), table) for table in tables)

    def cells(self, title: str) -> tuple[list[list[Any]], dict[int, set[str]]]:
        """A sheet's rows, and each column's currencies. An uncalculated formula gives its text."""
        currencies: dict[int, set[str]] = defaultdict(set)
        rows, has_formulas = [], False
        with self._open(formulas=True) as book:
            for row in _rows(book[title]):
                rows.append([_shown(cell, currencies[i]) for i, cell in enumerate(row)])
                has_formulas = has_formulas or any(cell.data_type == "f" for cell in row)
        if has_formulas:
            with self._open(formulas=False) as book:
                for values, row in zip(rows, _rows(book[title]), strict=True):
                    for i, cell in enumerate(row):
                        if cell.value is not None or cell.data_type != "n":
                            values[i] = _shown(cell, currencies[i])
        while rows and all(value is None for value in rows[-1]):
            rows.pop()
        return rows, dict(currencies)

    @contextmanager
    def _open(self, *, formulas: bool) -> Iterator[Any]:
        from openpyxl import load_workbook

        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", module="openpyxl")  # about styles and validation
                yield load_workbook(io.BytesIO(self.data), read_only=True, data_only=not formulas)
        except (WarrantyError, MemoryError):
            raise
        except Exception as error:  # a damaged file fails anywhere in zipfile, XML or openpyxl
            message = f"{self.name} cannot be read as a workbook ({error}). Save it again as xlsx."
            raise DataError(message) from error


def _both(titles: list[str], others: list[str]) -> list[str]:
    return [title for title in titles if title in others]


def _rows(sheet: Any, limit: int | None = None) -> Iterator[tuple[Any, ...]]:
    sheet.reset_dimensions()  # some programs record the size wrongly, which would lose rows
    return sheet.iter_rows(max_row=limit)


def _head(sheet: Any) -> list[list[str]]:
    return [[tidy(cell.value) for cell in row] for row in _rows(sheet, HEAD)]


def _shown(cell: Any, currencies: set[str]) -> Any:
    """A cell's value, as text where its format says more than the value does."""
    value = cell.value
    if cell.data_type == "f":
        return value if isinstance(value, str) else "=..."
    if value is None or isinstance(value, str | bool):
        return value
    form = _format(cell.number_format)
    if isinstance(value, datetime.date):
        return f"{value:%Y-%m}" if form.month_only and value.day == 1 else value
    if isinstance(value, datetime.time):  # serial 0 in a date format: no date
        return None if value == datetime.time() else value
    if not isinstance(value, int | float):
        return value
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
