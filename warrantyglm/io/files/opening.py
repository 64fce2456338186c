"""From whatever was given (a path, an open file, a frame) to a `RawTable`.

A file's first bytes say what it is. Its name does not, as exports are so often misnamed.
"""

import bz2
import gzip
import io
import lzma
import os
import zipfile
import zlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from warrantyglm.errors import DataError, OptionError, suggest
from warrantyglm.io.files.delimited import read_delimited, read_rows
from warrantyglm.io.files.excel import XLS, Workbook
from warrantyglm.io.files.raw import RawTable, empty, header_finder, tidy
from warrantyglm.io.options import ReadOptions
from warrantyglm.io.parse.cells import Clues
from warrantyglm.io.parse.roles import Columns
from warrantyglm.io.source import TableName

_UNPACKERS: dict[bytes, Any] = {
    b"\x1f\x8b": gzip.decompress,
    b"BZh91AY": bz2.decompress,
    b"\xfd7zXZ": lzma.decompress,
}
_DAMAGED = (OSError, EOFError, ValueError, RuntimeError, zlib.error, lzma.LZMAError)


@dataclass(frozen=True)
class Opened:
    """A frame, a workbook, or the bytes of a text file."""

    name: str
    content: pd.DataFrame | Workbook | bytes
    path: str | None = None

    def table(
        self,
        tables: Sequence[TableName],
        columns: Columns | None,
        options: ReadOptions,
    ) -> RawTable:
        """The table that has the roles of these `tables`."""
        content, find = self.content, header_finder(tables, columns)
        if not isinstance(content, Workbook):
            self._refuse_sheet(options)
        if isinstance(content, Workbook):
            raw = content.table(content.pick(options.sheet, tables, columns), find)
        elif isinstance(content, bytes):
            raw = read_delimited(content, self.name, options, find)
        else:
            raw = _from_frame(content, self.name)
        currencies = {i: raw.currencies.get(old, set()) for i, old in enumerate(raw.cells)}
        raw.cells.columns = pd.RangeIndex(len(raw.headings))
        return replace(raw, path=self.path, currencies=currencies)

    def grid(
        self, options: ReadOptions, suits: Callable[[list[list[Any]]], bool]
    ) -> tuple[list[list[Any]], Clues]:
        """Every row, headings included. Of a workbook, the rows of the one sheet that `suits`."""
        content = self.content
        if isinstance(content, Workbook):
            titles = [title for title in content.heads if suits(content.cells(title)[0])]
            return content.cells(content.choose(options.sheet, titles, "sheet"))[0], Clues()
        self._refuse_sheet(options)
        if isinstance(content, bytes):
            rows, delimiter = read_rows(content, self.name, options)
            return rows, Clues(continental=delimiter == ";")
        # The index holds the sale periods, unless it only numbers the rows.
        index = content.index
        numbered = index.dtype.kind == "i" and index.name is None and 0 in index
        frame = content if numbered else content.reset_index(allow_duplicates=True)
        levels = [frame.columns.get_level_values(i) for i in range(frame.columns.nlevels)]
        head = [["" if tidy(h).startswith("Unnamed: ") else h for h in level] for level in levels]
        if list(content.columns) == list(range(content.shape[1])):
            head = []
        return [*head, *frame.astype(object).to_numpy().tolist()], Clues()

    def _refuse_sheet(self, options: ReadOptions) -> None:
        if options.sheet is not None:
            raise OptionError(
                f"{self.name} is not a workbook, so it has no sheet {options.sheet!r}."
            )


def open_input(source: Any, what: str) -> Opened:
    """Open a path, a file or a frame. `what` names it in messages if it has no name of its own."""
    if isinstance(source, Opened):
        return source
    if isinstance(source, str | os.PathLike):
        path = Path(source).expanduser()
        name = path.name or str(path)
        return Opened(name, _read_path(path, name), str(path))
    if hasattr(source, "read") and callable(source.read):
        name = Path(str(getattr(source, "name", f"the {what} file"))).name
        data = source.read()
        return Opened(name, _content(data.encode() if isinstance(data, str) else data, name))
    return Opened(f"the {what} frame", _as_frame(source, what))


def _read_path(path: Path, name: str) -> pd.DataFrame | Workbook | bytes:
    try:
        if path.is_dir() and any(path.glob("**/*.parquet" if path.suffix else "*.parquet")):
            return _parquet(path, name)
        data = path.read_bytes()
    except FileNotFoundError:
        near = suggest(name, os.listdir(path.parent)) if os.access(path.parent, os.R_OK) else ""
        hint = near if near.startswith(" Did") else ""
        raise DataError(f'There is no file "{path}".{hint}') from None
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise DataError(f'"{str(path)[:200]}" cannot be read: {reason}.') from None
    return _content(data, name)


def _content(data: bytes, name: str) -> pd.DataFrame | Workbook | bytes:
    try:
        for magic, unpack in _UNPACKERS.items():
            if data.startswith(magic):
                data = unpack(data)
        if data.startswith(b"PK\x03\x04"):
            data = _unzip(data, name)
    except DataError:
        raise
    except (*_DAMAGED, zipfile.BadZipFile) as error:
        raise DataError(f"{name} is damaged or cut short ({error}).") from None
    if data.startswith((b"PK\x03\x04", XLS)):
        return Workbook(data, name)
    return (
        _parquet(pa.BufferReader(data), name)
        if data.startswith(b"PAR1\x15") or data[-4:] == b"PAR1" == data[:4]
        else data
    )


def _unzip(data: bytes, name: str) -> bytes:
    """A workbook as it is, or the one file in an archive."""
    archive = zipfile.ZipFile(io.BytesIO(data))
    members = [m for m in archive.namelist() if not m.endswith("/") and "__MACOSX" not in m]
    if "xl/workbook.xml" in members:
        return data
    if len(members) != 1:
        raise DataError(
            f"{name} is neither an xlsx workbook nor an archive of one file. Unpack it, or save "
            "the table as xlsx or CSV."
        )
    return archive.read(members[0])


def _parquet(source: Any, name: str) -> pd.DataFrame:
    from pyarrow import parquet

    try:
        # Spark's timestamps overflow as nanoseconds, which turns the year 9999 into 1816.
        return from_arrow(parquet.read_table(source, coerce_int96_timestamp_unit="us"))
    except (pa.ArrowException, OSError) as error:
        raise DataError(
            f"{name} cannot be read as Parquet ({str(error).splitlines()[0]})."
        ) from None


def from_arrow(table: pa.Table) -> pd.DataFrame:
    def dtype(kind: pa.DataType) -> pd.ArrowDtype | None:
        # With a null among them, long integer ids would otherwise pass through floats.
        kept = pa.types.is_integer(kind) or kind in (pa.string(), pa.large_string())
        return pd.ArrowDtype(kind) if kept else None

    return table.to_pandas(types_mapper=dtype, date_as_object=False)


def _as_frame(source: Any, what: str) -> pd.DataFrame:
    if isinstance(source, pd.DataFrame):
        return source
    if isinstance(source, pd.Series):
        return source.to_frame()
    if hasattr(source, "__arrow_c_stream__"):
        return from_arrow(pa.table(source))
    records = isinstance(source, list) and all(isinstance(row, Mapping) for row in source)
    if records or isinstance(source, Mapping):
        try:
            return pd.DataFrame(source)
        except ValueError as error:
            raise DataError(f"The {what} do not make a table: {error}.") from None
    raise DataError(f"Give the {what} as a path or a data frame, not as {type(source).__name__}.")


def _from_frame(frame: pd.DataFrame, name: str) -> RawTable:
    """A named index counts as columns. Later edits to the frame do not reach the copy."""
    levels = [level for level in frame.index.names if level is not None and level not in frame]
    cells = frame.reset_index(levels) if levels else frame.copy()
    if not cells.shape[1]:
        raise empty(name)
    headings = [
        tidy(" ".join(map(tidy, label)) if isinstance(label, tuple) else label) or f"column_{i + 1}"
        for i, label in enumerate(cells.columns)
    ]
    cells.columns = pd.RangeIndex(len(headings))
    return RawTable(name, headings, cells)
