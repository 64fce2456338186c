"""Copy a large text file to Parquet, a block at a time, through the reader of small files."""

import bz2
import gzip
import io
import lzma
import re
import warnings
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import parquet
from tqdm import tqdm

from warrantyglm.errors import DataError, DataWarning, warn
from warrantyglm.io.backends.lazy import LazyTable
from warrantyglm.io.files import delimited
from warrantyglm.io.files import delimited as encoding
from warrantyglm.io.files.raw import FindHeader, blank, tidy
from warrantyglm.io.options import ReadOptions

if TYPE_CHECKING:
    from warrantyglm.io.backends.duckdb import DuckDB

BLOCK = 16_000_000  # characters
_UNPACKERS: dict[bytes, Any] = {
    b"\x1f\x8b": gzip.open,
    b"BZh91AY": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_DAMAGED = (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)


def open_text(path: Path) -> IO[bytes] | None:
    """The unpacked bytes of a file, or None if it is a workbook, Parquet or not readable."""
    try:
        stream = _unpacked(path)
        if stream is None:
            return None
        if stream.read(5).startswith((b"PK\x03\x04", b"PAR1\x15", b"\xd0\xcf\x11\xe0")):
            stream.close()
            return None
        stream.seek(0)
    except _DAMAGED:
        return None  # the reader of small files words the error
    return stream


def unpacked_size(path: Path, enough: int) -> int:
    """The bytes of text in a file, counted no further than `enough`; 0 if it is not text."""
    if (stream := open_text(path)) is None:
        return 0
    with closing(stream):
        if isinstance(stream, io.BufferedReader):
            return path.stat().st_size
        try:
            return stream.seek(enough)
        except _DAMAGED:
            return 0


def stage_text(
    engine: "DuckDB", stream: IO[bytes], name: str, options: ReadOptions, find: FindHeader
) -> LazyTable:
    """Every cell as text, as `read_delimited` would give it."""
    reader, path = _BlockReader(name, options, find), engine.scratch_file()
    progress = tqdm(desc=name, unit=" rows", unit_scale=True, delay=2, disable=None, leave=False)
    try:
        with closing(stream), progress:
            tables = reader.tables(stream)
            first = next(tables)
            with parquet.ParquetWriter(path, first.schema, write_statistics=False) as writer:
                writer.write_table(first, 2**17)
                for table in tables:
                    writer.write_table(table, 2**17)
                    progress.update(len(table))
    except _DAMAGED as error:
        raise DataError(
            f"{name} could not be copied to {path.parent} ({error}). Either it is damaged or cut "
            "short, or that disk is full; TMPDIR names another."
        ) from None
    kept = [i for i in range(len(reader.header)) if i not in reader.unused]
    scan = engine.scan(path, name)
    return replace(
        scan,
        frame=scan.frame.select("row", *(f"c{i}" for i in kept)).rename(
            {f"c{old}": f"c{new}" for new, old in enumerate(kept)}
        ),
        headings=[tidy(reader.header[i]) or f"column_{i + 1}" for i in kept],
        types=[pa.string()] * len(kept),
        first_line=reader.first_line,
        delimiter=reader.delimiter,
        skipped=reader.skipped,
        notes=tuple(reader.notes.values()),
    )


class _BlockReader:
    """Reads blocks in turn, and remembers what the first one settles."""

    def __init__(self, name: str, options: ReadOptions, find: FindHeader) -> None:
        self.name, self.options, self.find = name, options, find
        self.header: Sequence[str] = ()
        self.unused: set[int] = set()  # columns with no heading and, so far, no cells
        self.delimiter, self.first_line, self.rows = ",", 0, 0
        self.skipped: dict[str, int] = {}
        self.notes: dict[str, str] = {}  # the first of each kind

    def tables(self, stream: IO[bytes]) -> Iterator[pa.Table]:
        for number, (text, last) in enumerate(self._blocks(stream)):
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", DataWarning)
                cells, notes = self._later(text) if number else self._first(text)
            self.rows += len(cells)
            for note in notes:
                self._note(note, note in (str(w.message) for w in caught), last and not number)
            self.unused -= {i for i in self.unused if i in cells and not blank(cells[i]).all()}
            columns = [
                pa.array(cells[i].array) if i in cells else pa.repeat("", len(cells))
                for i in range(len(self.header))
            ]
            yield pa.table({f"c{i}": column.cast(pa.string()) for i, column in enumerate(columns)})

    def _first(self, text: str) -> tuple[pd.DataFrame, tuple[str, ...]]:
        def find(rows: Sequence[Sequence[str]]) -> int:
            at = self.find(rows)
            self.header, self.first_line = rows[at], at + 2
            return at

        options = replace(self.options, encoding="utf-8")
        raw = delimited.read_delimited(text.encode(), self.name, options, find)
        self.skipped = dict(raw.skipped)
        self.unused = {i for i, heading in enumerate(self.header) if not tidy(heading)}
        return raw.cells, raw.notes

    def _later(self, text: str) -> tuple[pd.DataFrame, tuple[str, ...]]:
        shape = (text, self.delimiter, len(self.header))
        if (cells := delimited.regular_rows(*shape)) is not None:
            return cells, ()
        return delimited.irregular_rows(*shape, self.name, self.first_line + self.rows)

    def _note(self, note: str, warned: bool, whole_file: bool) -> None:
        if (kind := re.sub(r"[\d,]+", "", note)) not in self.notes:
            if not whole_file:
                note += f" There may be more after row {self.first_line + self.rows - 1}."
            self.notes[kind] = warn(note, DataWarning) if warned else note

    def _blocks(self, stream: IO[bytes]) -> Iterator[tuple[str, bool]]:
        """Whole rows with one kind of line end, and whether they are the last."""
        head = stream.read(max(BLOCK, 4096))
        stream.seek(0)
        codec = self._encoding(head)
        file = io.TextIOWrapper(stream, codec, newline="\n" if b"\n" in head else "\r")
        try:
            text = _one_line_end(file.read(BLOCK) + file.readline()).removeprefix("\ufeff")
            self.delimiter = self.options.delimiter or delimited.find_delimiter(text[:100_000])
            while more := _one_line_end(file.read(BLOCK) + file.readline()):
                end = _end_of_rows(text, self.delimiter)
                yield text[:end], False
                text = text[end:] + more
            yield text, True
        except UnicodeError:
            raise DataError(
                f"{self.name} is not {codec} text all through; the fault is after row "
                f"{self.first_line + self.rows}. Save the file as UTF-8, or name its encoding, as "
                'in encoding="cp1252".'
            ) from None

    def _encoding(self, head: bytes) -> str:
        marked = next(
            (codec for mark, codec in encoding.BYTE_ORDER_MARKS if head.startswith(mark)), None
        )
        if known := marked or self.options.encoding or encoding.unmarked_utf16(head):
            return known
        head = head[: max(head.rfind(b"\n"), head.rfind(b"\r")) + 1]
        notes = encoding.decode(head, self.name, None)[1]
        self.notes |= {note: note for note in notes}
        return (encoding.code_page(head) if notes else None) or "utf-8"


def _unpacked(path: Path) -> Any:
    with path.open("rb") as file:
        start = file.read(8)
    if start.startswith(b"PK\x03\x04"):
        with zipfile.ZipFile(path) as archive:
            members = [m for m in archive.namelist() if not m.endswith("/") and "__MACOSX" not in m]
            return archive.open(members[0]) if len(members) == 1 else None
    return next((f for magic, f in _UNPACKERS.items() if start.startswith(magic)), open)(path, "rb")


def _one_line_end(text: str) -> str:
    if "\r" not in text:
        return text
    text = re.sub(r"\r+\n", "\n", text) if "\r\r\n" in text else text.replace("\r\n", "\n")
    return text.replace("\r", "\n")


def _end_of_rows(text: str, delimiter: str) -> int:
    """Where the last whole row ends: the text may stop inside a quoted cell of several lines."""
    if '"' not in text:
        return len(text)
    codes = np.frombuffer(text.encode(), np.uint8)
    marks = codes[(codes == ord('"')) | (codes == ord("\n"))]
    if not (np.diff(np.flatnonzero(marks == ord("\n")), prepend=-1) % 2 == 0).any():
        return len(text)  # every line closes the quotes that it opens
    gap = re.escape(delimiter)
    cell = rf'(?: *+"(?:[^"]++|"")*+"|(?! *+"))[^{gap}\n]*+'
    rows = re.match(rf"(?:{cell}(?:{gap}{cell})*+\n)*+", text)
    return (rows and rows.end()) or len(text)
