"""CSV and its kin: the delimiter, the row of headings and the cells, all as text."""

import codecs
import csv
import io
import re
from collections import Counter
from dataclasses import replace
from itertools import islice

import pandas as pd
import pyarrow as pa
from pyarrow import csv as arrow_csv

from warrantyglm.errors import DataError, DataWarning, warn
from warrantyglm.io.files.headings import whole_headings
from warrantyglm.io.files.raw import HEAD, FindHeader, RawTable, empty, from_grid, is_remark
from warrantyglm.io.options import ReadOptions

_DELIMITERS = ("\t", ";", "|", ",")  # on a tie a comma loses, as it may be a decimal mark
_SAMPLE = 100_000  # characters
_MOST_COLUMNS = 2**14  # as in a spreadsheet
BYTE_ORDER_MARKS = (  # UTF-32's mark begins with UTF-16's, so it comes first
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_CODE_PAGES = [
    *(f"cp{page}" for page in range(1250, 1258)),
    "cp874",
    "cp932",
    "gbk",
    "cp949",
    "cp950",
]


def read_delimited(data: bytes, name: str, options: ReadOptions, find: FindHeader) -> RawTable:
    """The table in a text file."""
    text, delimiter, notes = _text(data, name, options)
    reader = _reader(text[:_SAMPLE], delimiter)
    head = [(row, reader.line_num) for row in islice(reader, HEAD)]
    if not any(cell.strip() for row, _ in head for cell in row):
        raise empty(name)
    rows = [row for row, _ in head]
    at, header = whole_headings(rows, find(rows))
    lines = head[at][1]
    rest = "".join(text.split("\n", lines)[lines:])
    body = regular_rows(rest, delimiter, len(header))
    if body is None:
        body, cautions = irregular_rows(rest, delimiter, len(header), name, at + 2)
        notes += cautions
    body.index = pd.RangeIndex(at + 2, at + 2 + len(body))
    above = sum(any(cell.strip() for cell in row) for row, _ in head[:at])
    return replace(from_grid(name, header, body, above), delimiter=delimiter, notes=notes)


def read_rows(data: bytes, name: str, options: ReadOptions) -> tuple[list[list[str]], str]:
    """Every row of a small text file, and its delimiter."""
    text, delimiter, _ = _text(data, name, options)
    if not _is_well_formed(text, delimiter):
        raise DataError(f'{name} has a quotation mark (") out of place. Remove it or close it.')
    return list(_reader(text, delimiter)), delimiter


def _text(data: bytes, name: str, options: ReadOptions) -> tuple[str, str, tuple[str, ...]]:
    """The text with one kind of line end, its delimiter, and notes."""
    text, notes = decode(data, name, options.encoding)
    if "\r" in text:
        text = re.sub(r"\r+\n|\r", "\n", text) if "\r\r\n" in text else text
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    if re.search(r"[\x01-\x08\x0e-\x19]", text[:200]):
        raise DataError(f"{name} is not a text file, an Excel workbook or a Parquet file.")
    if start := re.match(r'\s*(<[!?a-zA-Z][^,;\n]*>|\[\s*\{|\{\s*")', text[:200]):
        form = "HTML or XML" if start[1][0] == "<" else "JSON"
        raise DataError(f"{name} holds {form}. Save the table as CSV, xlsx or Parquet.")
    delimiter = options.delimiter or find_delimiter(text[:_SAMPLE])
    _check_width(text[: 100 * _SAMPLE], delimiter, name)
    return text, delimiter, notes


def _check_width(text: str, delimiter: str, name: str) -> None:
    for number, line in enumerate(text.split("\n", 20_000)[:20_000], 1):
        if len(line) > _MOST_COLUMNS and line.count(delimiter) >= _MOST_COLUMNS:
            raise DataError(
                f"{name}, line {number}, has more than {_MOST_COLUMNS:,} columns. Check that its "
                "rows end in line breaks, and that each unit or claim is a row and not a column."
            )


def find_delimiter(sample: str) -> str:
    """The delimiter that a first line of "sep=" names, or else that splits most rows alike."""
    if named := re.match(r'"?sep=([ -~\t])"?\n', sample, re.IGNORECASE):
        return named[1]

    def agreement(delimiter: str) -> tuple[int, int]:
        widths = Counter(
            len(row) for row in islice(_reader(sample, delimiter), 200) if len(row) > 1
        )
        alike = max(widths.values(), default=0)
        # A chart's rows may all differ in length, so rows that split at all count as well.
        return alike + widths.total(), max(widths, key=widths.__getitem__, default=0) // 3

    return max(_DELIMITERS, key=agreement)


def _reader(text: str, delimiter: str, *, strict: bool = False) -> "csv._reader":  # type: ignore[name-defined]
    spaced = delimiter != " "
    return csv.reader(
        io.StringIO(text), delimiter=delimiter, skipinitialspace=spaced, strict=strict
    )


def regular_rows(text: str, delimiter: str, width: int) -> pd.DataFrame | None:
    """The cells, quickly, if every line is one row of the full width."""
    if not text or f'{delimiter} "' in text:
        return None
    names = [str(i) for i in range(width)]
    try:
        table = arrow_csv.read_csv(
            pa.BufferReader(text.encode()),
            arrow_csv.ReadOptions(column_names=names),
            arrow_csv.ParseOptions(
                delimiter=delimiter, newlines_in_values=True, ignore_empty_lines=False
            ),
            arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        )
    except pa.ArrowInvalid:
        return None
    if table.num_rows != text.count("\n") + (not text.endswith("\n")):
        return None
    return table.to_pandas(types_mapper=pd.ArrowDtype).set_axis(range(width), axis=1)


def irregular_rows(
    text: str, delimiter: str, width: int, name: str, first: int
) -> tuple[pd.DataFrame, tuple[str, ...]]:
    """The cells of rows that may be short or run over several lines. `first` numbers the first."""
    rows: list[list[str]] = []
    short, long, cautions = [], [], []
    full = 0
    try:
        for number, row in enumerate(_reader(text, delimiter), first):
            if _swallowed_rows(row, delimiter, width):
                cautions.append(_stray_quote(name, number))
            if any(cell.strip() for cell in row[width:]):
                raise DataError(
                    f"{name}, row {number}, has {len(row)} cells but there are {width} headings: "
                    f"{delimiter.join(row)[:80]!r}. Put quotes round any value that contains "
                    f"{delimiter!r}, or pass delimiter= if that is not the delimiter."
                )
            if 1 < len(row) < width:
                short.append(number)
            elif len(row) > width and row[width - 1].strip():
                long.append(number)
            full += len(row) == width and any(row)
            rows.append(row[:width] + [""] * (width - len(row)))
    except csv.Error:  # a cell of more than 128 kB
        raise DataError(_stray_quote(name, first + len(rows))) from None
    if cautions and not _is_well_formed(text, delimiter):
        raise DataError(cautions[0])
    notes = [warn(caution, DataWarning) for caution in cautions[:1]]
    if long and full:
        caution = (
            f"{name}: {len(long):,} of the rows, first row {long[0]}, have more cells than the "
            f"others. If a value there contains {delimiter!r}, the cells after it are in the wrong "
            "columns: put quotes round it."
        )
        notes.append(warn(caution, DataWarning))
    last = first + len(rows) - 1
    if short == [last] and full and not text.endswith("\n") and not is_remark(rows[-1]):
        caution = f"{name} stops in the middle of row {last}. It may be cut short: export it again."
        notes.append(warn(caution, DataWarning))
    elif short:
        notes.append(
            f"{name}: {len(short):,} of the rows, first row {short[0]}, have fewer cells than "
            "there are headings; their last cells are taken as empty."
        )
    columns = zip(*rows, strict=True) if rows else [()] * width
    cells = {i: pd.array(column, pd.ArrowDtype(pa.string())) for i, column in enumerate(columns)}
    return pd.DataFrame(cells), tuple(notes)


def _swallowed_rows(row: list[str], delimiter: str, width: int) -> bool:
    """Whether a cell holds a full row's delimiters for each of its line breaks."""
    return any(
        cell.count(delimiter) >= (width - 1) * len(re.findall(r"\n+", cell.rstrip("\n"))) > 0
        for cell in row
        if "\n" in cell
    )


def _stray_quote(name: str, number: int) -> str:
    return (
        f'{name}, row {number}: a quotation mark (") opens a cell that takes in the lines below '
        "it. If those are rows of their own, remove the mark or close it."
    )


def _is_well_formed(text: str, delimiter: str) -> bool:
    try:
        return all(True for _ in _reader(text, delimiter, strict=True))
    except csv.Error:
        return False


def decode(data: bytes, name: str, encoding: str | None) -> tuple[str, tuple[str, ...]]:
    """The text of a file, and a note if its encoding had to be guessed."""
    known = next((codec for mark, codec in BYTE_ORDER_MARKS if data.startswith(mark)), encoding)
    known = known or unmarked_utf16(data)
    try:
        return data.decode(known or "utf-8").removeprefix("\ufeff"), ()
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
    guess = None if known or _is_mostly_utf8(data) else code_page(data)
    if guess is None:
        raise DataError(
            f"{name}, line {line}, is not {known or 'UTF-8'} text. Save the file as UTF-8, or name "
            'its encoding, as in encoding="cp1252".'
        )
    text = data.decode(guess)
    sample = re.findall(r"\w{0,15}[^\0-\x7f]\w{0,15}", text.split("\n", line)[line - 1])[:1]
    message = (
        f'{name} is not UTF-8 and was read as {guess}, which gives "{"".join(sample)}" on line '
        f'{line}. Pass encoding="{guess}" to confirm, or name the right encoding.'
    )
    return text, (warn(message, DataWarning),)


def unmarked_utf16(data: bytes) -> str | None:
    even, odd = data[0:400:2], data[1:400:2]
    for codec, high, low in (("utf-16-le", odd, even), ("utf-16-be", even, odd)):
        if 2 * high.count(0) > len(high) > 4 * low.count(0):
            return codec
    return None


def _is_mostly_utf8(data: bytes) -> bool:
    """Then the file is damaged or pasted together, and no code page would read it all."""
    text = data.decode(errors="replace")
    beyond_ascii = len(text) - len(text.encode("ascii", errors="ignore"))
    return beyond_ascii >= 2 * text.count("\ufffd") and code_page(data) not in _CODE_PAGES[-4:]


def code_page(data: bytes) -> str | None:
    """Western European where accents come singly, and otherwise what the detector makes of it."""
    from charset_normalizer import from_bytes

    words = list(dict.fromkeys(re.findall(rb"[^,;\t\r\n\"]+", data[:4_000_000])))
    sample = b" ".join([word for word in words if not word.isascii()][:2000])
    # These bytes are letters in Central European text, and rare signs in Western.
    foreign = re.search(rb"[\x80-\xff]{3}|[a-z][\xb3\xb9\xbe\xbf\x9c\x9f][a-z]", sample)
    candidates = (
        [match.encoding for match in from_bytes(sample, cp_isolation=_CODE_PAGES)]
        if foreign
        else []
    )
    for codec in (*candidates, "cp1252", "cp1250", "latin-1"):
        try:
            data.decode(codec)
        except UnicodeDecodeError:
            continue
        return codec
    return None
