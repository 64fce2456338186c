"""From whatever was given (a path, an open file, a frame) to a `RawTable`.

A file's first bytes say what it is. Its name does not, as exports are so often misnamed.
"""

import glob
import io
import os
import re
import zipfile
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path, PurePath
from typing import Any, NamedTuple, TypeAlias

import pandas as pd
import pyarrow as pa

from warrantyglm.errors import DataError, OptionError, suggest
from warrantyglm.io.files.delimited import read_delimited, read_rows
from warrantyglm.io.files.excel import Workbook
from warrantyglm.io.files.headings import with_whole_dates
from warrantyglm.io.files.packed import DAMAGED, ZIP, check_archive, members, unpacked
from warrantyglm.io.files.parquet import check_not_in_table, open_folder, read_parquet
from warrantyglm.io.files.parquet import from_arrow as from_arrow
from warrantyglm.io.files.raw import RawTable, empty, header_finder, tidy
from warrantyglm.io.files.sas import is_sas, read_sas
from warrantyglm.io.files.sheets import XLS, workbook_kind
from warrantyglm.io.files.stacking import stack
from warrantyglm.io.options import ReadOptions
from warrantyglm.io.parse.cells import Clues
from warrantyglm.io.parse.dates import MONTHS
from warrantyglm.io.parse.roles import Columns
from warrantyglm.io.source import TableName

# What lies beside extracts in a folder or a zip, and is not one of them.
_ASIDE = re.compile(
    r"(?i)(?:[._]|~\$|readme|thumbs\.db$|desktop\.ini$).*"
    r"|.*\.(?:md|pdf|docx?|pptx?|png|jpe?g|log|crc|sha\d*|md5|sql|py)"
)


class Parts(NamedTuple):
    """The files that make one table, and the names of those beside them that were passed over."""

    files: "list[Opened]"
    aside: Sequence[str] = ()


Content: TypeAlias = pd.DataFrame | Workbook | bytes | Parts


@dataclass(frozen=True)
class Opened:
    """A frame, a workbook, the bytes of a text file, or several of those."""

    name: str
    content: Content
    paths: tuple[Path, ...] = ()  # the files that were read

    def table(
        self,
        tables: Sequence[TableName],
        columns: Columns | None,
        options: ReadOptions,
    ) -> RawTable:
        """The table that has the roles of these `tables`."""
        parts = self._tables(tables, columns, options)
        raw = parts[0] if len(parts) == 1 else stack(self.name, parts, tables[0], columns, options)
        if isinstance(self.content, Parts) and self.content.aside:
            note = f"{self.name}: not read as tables are {', '.join(self.content.aside[:10])}."
            raw = replace(raw, notes=(*raw.notes, note))
        return replace(raw, paths=self.paths)

    def _tables(
        self, tables: Sequence[TableName], columns: Columns | None, options: ReadOptions
    ) -> list[RawTable]:
        content, find = self.content, header_finder(tables, columns)
        if isinstance(content, Parts):
            return [raw for file in content.files for raw in file._tables(tables, columns, options)]
        if isinstance(content, Workbook):
            titles = content.picks(options.sheet, tables, columns)
            found = [content.table(title, find) for title in titles]
        else:
            self._refuse_sheet(options)
            found = [
                read_delimited(content, self.name, options, find)
                if isinstance(content, bytes)
                else _from_frame(content, self.name)
            ]
        found = [_renumbered(raw) for raw in found]
        return (
            found if options.numeric_time else [with_whole_dates(r, tables, columns) for r in found]
        )

    def grid(
        self, options: ReadOptions, suits: Callable[[list[list[Any]]], bool]
    ) -> tuple[list[list[Any]], Clues]:
        """Every row, headings included. Of a workbook, the rows of the one sheet that `suits`."""
        content = self.content
        if isinstance(content, Parts):
            if len(content.files) > 1:
                raise DataError(f"{self.name} is several files, and a chart must be in one.")
            return content.files[0].grid(options, suits)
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


def _renumbered(raw: RawTable) -> RawTable:
    currencies = {i: raw.currencies.get(old, set()) for i, old in enumerate(raw.cells)}
    raw.cells.columns = pd.RangeIndex(len(raw.headings))
    return replace(raw, currencies=currencies)


def open_input(source: Any, what: str) -> Opened:
    """Open a path, a pattern, a file, a frame, or a list of those.

    `what` names it in messages if it has no name of its own.
    """
    if isinstance(source, Opened):
        return source
    if isinstance(source, str | os.PathLike):
        path = Path(source).expanduser()
        name = path.name or str(path)
        return Opened(name, _read_path(path, name), files_behind(path))
    if _is_list_of_inputs(source):
        files = [open_input(each, f"{what} [{i}]") for i, each in enumerate(source)]
        paths = tuple(path for file in files for path in file.paths)
        return files[0] if len(files) == 1 else Opened(f"the {what}", Parts(files), paths)
    if hasattr(source, "read") and callable(source.read):
        path, data = Path(str(getattr(source, "name", f"the {what} file"))), source.read()
        content = _content(data.encode() if isinstance(data, str) else data, path.name)
        return Opened(path.name, content, (path.absolute(),) if os.path.isfile(path) else ())
    return Opened(f"the {what} frame", _as_frame(source, what))


def files_behind(source: str | os.PathLike[str]) -> tuple[Path, ...]:
    """The files that a path, a folder or a pattern stands for, by their absolute paths."""
    path = Path(source).expanduser()
    if os.path.isdir(path):
        found = list(path.rglob("*"))
    else:
        found = [path] if os.path.exists(path) else _matches(path)
    return tuple(each.absolute() for each in found if os.path.isfile(each))


def _matches(pattern: Path) -> list[Path]:
    return [Path(match) for match in glob.glob(str(pattern), recursive=True)]


def _is_list_of_inputs(source: Any) -> bool:
    def is_input(item: Any) -> bool:
        tabular = isinstance(item, pd.DataFrame) or hasattr(item, "__arrow_c_stream__")
        return tabular or isinstance(item, str | os.PathLike) or hasattr(item, "read")

    return isinstance(source, list | tuple) and bool(source) and all(map(is_input, source))


def _read_path(path: Path, name: str) -> Content:
    try:
        if folder := open_folder(path):
            return from_arrow(folder.table())
        if path.is_dir():
            return _read_files([p for p in path.rglob("*") if _is_visible(p, path)], path, name)
        if not path.exists() and (files := _matches(path)):
            return _read_files(files, Path(os.path.commonpath([f.parent for f in files])), name)
        data = path.read_bytes()
    except FileNotFoundError:
        near = suggest(name, os.listdir(path.parent)) if os.access(path.parent, os.R_OK) else ""
        hint = near if near.startswith(" Did") else ""
        raise DataError(f'There is no file "{path}".{hint}') from None
    except DataError:
        raise
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise DataError(f'"{str(path)[:200]}" cannot be read: {reason}.') from None
    return _content(data, name)


def _is_visible(path: Path, top: Path) -> bool:
    return not any(part.startswith(".") for part in path.relative_to(top).parent.parts)


def _read_files(paths: list[Path], top: Path, name: str) -> Content:
    files = [path for path in paths if path.is_file()]
    for folder in {file.parent for file in files}:
        check_not_in_table(folder)
    names = [file.relative_to(top).as_posix() for file in files]
    return _parts(names, lambda each: _read_path(top / each, each), name)


def _parts(names: list[str], read: Callable[[str], Content], name: str) -> Content:
    """Files in the order of their names, in which a later one revises an earlier."""
    aside = sorted(each for each in names if _ASIDE.fullmatch(PurePath(each).name))
    files = [Opened(each, read(each)) for each in sorted({*names} - {*aside}, key=_calendar_order)]
    if not files:
        raise DataError(f"{name} holds no file that could be a table.")
    shown = [each for each in aside if not PurePath(each).name.startswith((".", "_", "~"))]
    return files[0].content if len(files) == 1 and not shown else Parts(files, shown)


def _calendar_order(name: str) -> tuple[list[tuple[int, int, str]], str]:
    """Years first; then 9 before 10, and January before February."""
    words = re.findall(r"\d+|[^\W\d_]+", name.lower())
    words.sort(key=lambda word: not re.fullmatch(r"(?:19|20)\d\d", word))
    numbers = [int(word) if word.isdecimal() else MONTHS.get(word) for word in words]
    return [(n is None, n or 0, w * (n is None)) for n, w in zip(numbers, words, strict=True)], name


def _content(data: bytes, name: str, *, in_zip: bool = False) -> Content:
    try:
        data = unpacked(data, name)
        if data.startswith(ZIP):
            archive = zipfile.ZipFile(io.BytesIO(data))
            check_archive(archive, name)
            if not workbook_kind(archive):
                return _unzip(archive, name, in_zip)
    except DataError:
        raise
    except (*DAMAGED, ValueError) as error:
        raise DataError(f"{name} is damaged or cut short ({error}).") from None
    if data.startswith((ZIP, XLS)):
        return Workbook(data, name)
    if data.startswith(b"PAR1\x15") or data[-4:] == b"PAR1" == data[:4]:
        return read_parquet(data, name)
    return read_sas(data, name) if is_sas(data) else data


def _unzip(archive: zipfile.ZipFile, name: str, in_zip: bool) -> Content:
    names = members(archive)
    logs = r"(?:^|/)(?:_delta_log/|\.hoodie/|metadata/.*\.metadata\.json|[^/]+=[^/]*/)"
    if in_zip or any(re.search(logs, each) for each in names):
        raise DataError(f"{name} holds a zip or a partitioned table. Unpack it first.")
    if "[Content_Types].xml" in names or "mimetype" in names:
        raise DataError(f"{name} is a document, but not a workbook. Save the table as xlsx or CSV.")
    if len(names) == 1:
        return _content(archive.read(names[0]), name, in_zip=True)
    return _parts(names, lambda each: _content(archive.read(each), each, in_zip=True), name)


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
