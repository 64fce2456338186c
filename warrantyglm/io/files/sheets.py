"""The cells of each format of workbook, through the library that reads it."""

import datetime
import io
import re
import zipfile
from collections.abc import Iterator
from typing import Any, Literal

Cell = tuple[Any, str]  # a value and its number format
Merged = tuple[int, int, int, int]  # first row, row after, first column, column after; from 0
XLS = b"\xd0\xcf\x11\xe0"
_YEAR_10000 = {False: 2_958_466, True: 2_957_004}  # as a serial, by whether days count from 1904
_STRICT = b"http://purl.oclc.org/ooxml/"
_STRICT_NAMES = re.compile(re.escape(_STRICT) + rb"(spreadsheetml|officeDocument|drawingml)/")


def workbook_kind(archive: zipfile.ZipFile) -> Literal["xlsx", "xlsb", "ods"] | None:
    """What a zip is, if it is a workbook."""
    names = archive.namelist()
    if "mimetype" in names and b"opendocument.spreadsheet" in archive.read("mimetype"):
        return "ods"
    return "xlsx" if "xl/workbook.xml" in names else "xlsb" if "xl/workbook.bin" in names else None


def open_sheets(data: bytes) -> "Xls | Xlsx | OdsOrXlsb":
    """The reader for a workbook."""
    if data.startswith(XLS):
        return Xls(data)
    archive = zipfile.ZipFile(io.BytesIO(data))
    if workbook_kind(archive) != "xlsx":
        return OdsOrXlsb(data)
    return Xlsx(_transitional(archive) if _STRICT in archive.read("xl/workbook.xml") else data)


def _transitional(strict: zipfile.ZipFile) -> bytes:
    """Strict Open XML under the usual namespaces, which are the only ones that openpyxl knows."""
    usual = io.BytesIO()
    with zipfile.ZipFile(usual, "w") as copy:
        for name in strict.namelist():
            part = _STRICT_NAMES.sub(
                rb"http://schemas.openxmlformats.org/\1/2006/", strict.read(name)
            )
            copy.writestr(name, part)
    return usual.getvalue()


def _unescaped(value: Any) -> Any:
    """Excel writes a carriage return as _x000D_, and likewise what else XML would lose."""
    if isinstance(value, str) and "_x" in value:
        return re.sub(r"_x(00[01][0-9A-Fa-f]|0020)_", lambda code: chr(int(code[1], 16)), value)
    return value


class Xlsx:
    """A workbook of Excel 2007 or later."""

    most_rows = 2**20

    def __init__(self, data: bytes) -> None:
        self.data, self.book = data, self._open(data, formulas=False)
        self.visible = {s.title: s.sheet_state == "visible" for s in self.book.worksheets}
        self.from_1904 = self.book.epoch.year == 1904

    def head(self, title: str, rows: int) -> list[list[Any]]:
        """The values in a sheet's first rows."""
        return [
            [_unescaped(cell.value) for cell in row] for row in self._rows(self.book, title, rows)
        ]

    def cells(self, title: str) -> list[list[Cell]]:
        """Every row of a sheet. A formula that was never calculated gives its text."""
        rows: list[list[Cell]] = []
        formulas = []
        for i, row in enumerate(self._rows(self._open(self.data, formulas=True), title)):
            rows.append([(_unescaped(cell.value), cell.number_format) for cell in row])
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
                    rows[i][j] = _unescaped(cell.value), form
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


class OdsOrXlsb:
    """An OpenDocument or binary Excel workbook. calamine gives values, but not their formats."""

    most_rows = 2**20
    from_1904 = False

    def __init__(self, data: bytes) -> None:
        from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

        self.book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        self.visible = {
            sheet.name: sheet.visible == SheetVisibleEnum.Visible
            for sheet in self.book.sheets_metadata
            if sheet.typ == SheetTypeEnum.WorkSheet
        }

    def head(self, title: str, rows: int) -> list[list[Any]]:
        """The values in a sheet's first rows."""
        return [[value for value, _ in row] for row in self.cells(title, rows)]

    def cells(self, title: str, limit: int | None = None) -> list[list[Cell]]:
        """The rows of a sheet."""
        rows = self.book.get_sheet_by_name(title).to_python(skip_empty_area=False, nrows=limit)
        return [[(None if value == "" else value, "General") for value in row] for row in rows]

    def merged(self, title: str) -> list[Merged]:
        """calamine does not report merged cells in these formats."""
        return []
