"""Copy a large text file to Parquet, a block at a time, through the reader of small files."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import IO, TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import parquet
from tqdm import tqdm

from warrantyglm.errors import DataError, DataWarning, warn
from warrantyglm.io.backends.lazy import LazyTable
from warrantyglm.io.files import delimited
from warrantyglm.io.files import delimited as encoding
from warrantyglm.io.files.headings import whole_headings
from warrantyglm.io.files.packed import DAMAGED, ZIP, check_growth, members, unpacking
from warrantyglm.io.files.raw import FindHeader, blank, tidy
from warrantyglm.io.files.sas import is_sas
from warrantyglm.io.files.sheets import XLS
from warrantyglm.io.options import ReadOptions

if TYPE_CHECKING:
    from warrantyglm.io.backends.duckdb import DuckDB

BLOCK = 16_000_000  # characters
_LONGEST_LINE = 10_000_000


class Text(NamedTuple):
    """The unpacked bytes of a text file, and the file that they are drawn from."""

    stream: IO[bytes]
    file: IO[bytes]


@contextmanager
def open_text(path: Path) -> Iterator[Text | None]:
    """None if a file is a workbook, Parquet, SAS, a zip of several files, or not readable."""
    with ExitStack() as opened:
        try:
            file = opened.enter_context(path.open("rb"))
            stream = _unpacked(file)
            start = ZIP if stream is None else opened.enter_context(stream).read(80)
            if stream is None or start.startswith((ZIP, b"PAR1\x15", XLS)) or is_sas(start):
                text = None
            else:
                stream.seek(0)
                text = Text(stream, file)
        except DAMAGED:
            text = None  # the reader of small files words the error
        yield text


def unpacked_size(path: Path, enough: int) -> int:
    """The bytes of text in a file, counted no further than `enough`; 0 if it is not text."""
    with open_text(path) as text:
        if text is None:
            return 0
        if text.stream is text.file:
            return path.stat().st_size
        try:
            size = text.stream.seek(enough)
        except DAMAGED:
            return 0
        check_growth(text.file.tell(), size, path.name)
        return size


def stage_text(
    engine: "DuckDB", text: Text, name: str, options: ReadOptions, find: FindHeader
) -> LazyTable:
    """Every cell as text, as `read_delimited` would give it."""
    reader, path = _BlockReader(name, options, find), engine.scratch_file()
    progress = tqdm(desc=name, unit=" rows", unit_scale=True, delay=2, disable=None, leave=False)
    try:
        with progress:
            tables = reader.tables(text.stream)
            first = next(tables)
            with parquet.ParquetWriter(path, first.schema, write_statistics=False) as writer:
                writer.write_table(first, 2**17)
                for table in tables:
                    check_growth(text.file.tell(), text.stream.tell(), name)
                    writer.write_table(table, 2**17)
                    progress.update(len(table))
    except DAMAGED as error:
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
            last, self.header = whole_headings(rows, at)
            self.first_line = last + 2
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
            text = self._block(file).removeprefix("\ufeff")
            self.delimiter = self.options.delimiter or delimited.find_delimiter(text[:100_000])
            while more := self._block(file):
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

    def _block(self, file: IO[str]) -> str:
        block, rest = file.read(BLOCK), file.readline(_LONGEST_LINE)
        if len(rest) == _LONGEST_LINE:
            raise DataError(
                f"{self.name} has a line of more than {_LONGEST_LINE:,} characters. Check that its "
                "rows end in line breaks."
            )
        return _one_line_end(block + rest)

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


def _unpacked(file: IO[bytes]) -> IO[bytes] | None:
    zipped = file.read(4) == ZIP
    file.seek(0)
    if not zipped:
        return unpacking(file)
    archive = zipfile.ZipFile(file)
    return archive.open(names[0]) if len(names := members(archive)) == 1 else None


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
