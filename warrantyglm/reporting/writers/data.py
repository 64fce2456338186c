"""A report's findings and tables as an Excel workbook or as JSON."""

import datetime
import io
import json
import math
import re
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from warrantyglm import __version__
from warrantyglm.errors import OptionError
from warrantyglm.plotting import NOT_XML
from warrantyglm.reporting.document import Document, Exhibit, flat

JSON_FORMAT = 1
_SHEET_ROWS, _SHEET_NAME = 1_048_000, 31  # Excel's limits, less room for a heading


def to_json(document: Document) -> bytes:
    """Strict JSON: dates are ISO text, missing values null, and infinities "inf" and "-inf"."""
    content = {
        "format": JSON_FORMAT,
        "version": __version__,
        "title": document.title,
        "facts": dict(document.facts),
        "findings": [{"topic": found.topic, "text": str(found)} for found in document.findings],
        "cautions": list(document.cautions.values()),
        "tables": [
            {
                "section": section,
                "title": exhibit.title,
                "facts": dict(exhibit.facts),
                "notes": list(exhibit.notes),
                "columns": list(table.columns),
                "rows": list(_rows(table)),
            }
            for section, exhibit, table in _tables(document)
        ],
    }
    return json.dumps(content, allow_nan=False, default=lambda date: date.isoformat()).encode()


def to_excel(document: Document) -> bytes:
    """A sheet of findings and contents, then a sheet for each table, headings in its first row."""
    try:
        return _workbook(document)
    except OSError as error:  # the sheets pass through temporary files
        raise OptionError(
            f"The workbook cannot be made ({error.strerror}). Free some space, or point TMPDIR "
            "to another disk."
        ) from None


def _workbook(document: Document) -> bytes:
    from openpyxl import Workbook

    tables = list(_tables(document))
    for _, exhibit, table in tables:
        if len(table) > _SHEET_ROWS:
            raise OptionError(
                f'"{exhibit.title}" has {len(table):,} rows, more than a sheet holds. Use a longer '
                "period, or write JSON."
            )
    book = Workbook(write_only=True)
    front = book.create_sheet("Findings")
    front.column_dimensions["A"].width, front.column_dimensions["B"].width = 34, 110
    _append(front, [document.title], bold=True)
    for pair in document.facts.items():
        _append(front, pair)
    front.append([])
    for found in document.findings:
        _append(front, [found.topic, str(found)], wrap=True)
    for caution in document.cautions.values():
        _append(front, ["What to distrust", caution], wrap=True)
    front.append([])
    _append(front, ["Sheet", "Contents"], bold=True)
    for number, (_, exhibit, table) in enumerate(tables, start=1):
        words = " ".join(re.findall(r"[\w-]+", exhibit.title))
        sheet = book.create_sheet(f"{number} {words}"[:_SHEET_NAME].strip())
        _fill(sheet, table)
        facts = (f"{name}: {value}" for name, value in exhibit.facts.items())
        _append(front, [sheet.title, "\n".join([exhibit.title, *facts, *exhibit.notes])], wrap=True)
    content = io.BytesIO()
    book.save(content)
    return content.getvalue()


def _tables(document: Document) -> Iterator[tuple[str, Exhibit, pd.DataFrame]]:
    for section in document.sections:
        for exhibit in section.exhibits:
            if exhibit.table is not None:
                yield section.title, exhibit, flat(exhibit.table)


def _fill(sheet: Any, table: pd.DataFrame) -> None:
    from openpyxl.utils import get_column_letter

    sheet.freeze_panes = "A2"
    for place, (name, column) in enumerate(table.items(), start=1):
        texts = [] if column.dtype.kind in "iufM" else [str(value) for value in column.head(200)]
        width = max(map(len, [name, *texts]))
        sheet.column_dimensions[get_column_letter(place)].width = min(max(width + 2, 13), 60)
    _append(sheet, table.columns, bold=True)
    for row in _rows(table):
        _append(sheet, row)


def _append(sheet: Any, values: Iterable[Any], *, bold: bool = False, wrap: bool = False) -> None:
    from openpyxl.cell.cell import WriteOnlyCell
    from openpyxl.styles import Alignment, Font

    def cell(value: Any) -> Any:
        if not isinstance(value, str):
            return value
        text = WriteOnlyCell(sheet, NOT_XML.sub("\ufffd", value))
        text.data_type = "s"  # never a formula or an error code, whatever it starts with
        if value.startswith(("=", "+", "-", "@")):
            text.quotePrefix = True  # and it stays text when the cell is edited
        if bold:
            text.font = Font(bold=True)
        if wrap:
            text.alignment = Alignment(wrap_text=True, vertical="top")
        return text

    sheet.append([cell(_for_sheet(value)) for value in values])


def _for_sheet(value: Any) -> Any:
    """A sheet keeps 15 digits, and knows no time zones and no dates before 1900."""
    if isinstance(value, int) and abs(value) >= 10**15:
        return str(value)
    if isinstance(value, datetime.date) and value.year < 1900:
        return value.isoformat()
    return value.replace(tzinfo=None) if isinstance(value, datetime.datetime) else value


def _rows(table: pd.DataFrame) -> Iterator[list[Any]]:
    return ([_plain(value) for value in row] for row in table.itertuples(index=False, name=None))


def _plain(value: Any) -> Any:
    """A value of a type that both formats can hold."""
    if pd.api.types.is_scalar(value) and pd.isna(value):
        return None
    if isinstance(value, pd.Timestamp):
        value = value.tz_localize(None)
        return value.date() if value == value.normalize() else value.to_pydatetime()
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, float) and math.isinf(value):
        return str(value)
    return value if isinstance(value, str | int | float | datetime.date) else str(value)
