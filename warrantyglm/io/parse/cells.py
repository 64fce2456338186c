"""A column as its distinct values, so that each is parsed once however often it occurs."""

import datetime
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from warrantyglm.errors import DataError
from warrantyglm.io.options import Mark
from warrantyglm.numerics.arrays import BoolArray, FloatArray, IntArray

# "NA", "None" and "-" are real labels often enough (North America, no trim, low level) to keep.
MISSING_LABELS = frozenset({"", "n/a", "#n/a", "null", "(null)", "nan", "<na>", "\\n", "(blank)"})
MISSING = MISSING_LABELS | {
    *("na", "n.a.", "n.a", "#na", "#nv", "k.a.", "n/d", "nat", "none", "nil", "tbd"),
    *("missing", "unknown", "not available", "-", "--", "---", "–", "—", "?", "."),
}
PADDING = " \t\r\n\0\x1a\xa0\u2009\u200b\u200e\u200f\u202f\u3000\ufeff"


class BadValue(DataError):
    """One value cannot be read. `position` is where it first stands in the column.

    `wrong_type` marks a value that is no date or number at all, so that its column may have been
    mistaken. `ambiguity` gives the two readings of a value that could be either.
    """

    def __init__(
        self, message: str, position: int = 0, *, wrong_type: bool = False, ambiguity: str = ""
    ) -> None:
        super().__init__(message)
        self.position, self.wrong_type, self.ambiguity = position, wrong_type, ambiguity


@dataclass(frozen=True)
class Clues:
    """What the rest of a file says of its conventions; asked only when a column cannot tell."""

    dayfirst: Callable[[], bool | None] = lambda: None
    decimal: Callable[[], Mark | None] = lambda: None
    continental: bool = False  # it has semicolons or dotted dates, so 1,027 may well be 1.027
    from_1904: bool = False  # a workbook whose serials count from 1904


@dataclass(frozen=True)
class DistinctValues:
    """Row i of the column holds `text[codes[i]]`, or nothing where the code is -1."""

    codes: IntArray
    text: pa.Array  # trimmed
    typed: BoolArray  # a number or date in its own right, which `text` spells the standard way

    def among(self, words: frozenset[str]) -> BoolArray:
        """Which values are one of these lower-case words."""
        return to_numpy(pc.is_in(pc.ascii_lower(self.text), pa.array(list(words))))

    def match(self, pattern: str) -> BoolArray:
        """Which values fit a regular expression from end to end."""
        return to_numpy(pc.match_substring_regex(self.text, f"^(?:{pattern})$"))

    def spread(self, values: FloatArray | BoolArray) -> FloatArray:
        """From a number for each distinct value to one for each row."""
        return np.append(values, np.nan)[self.codes]

    def quote(self, index: int | np.integer) -> str:
        """One value, short enough for a message."""
        text = self.text[int(index)].as_py()
        return f'"{text}"' if len(text) <= 60 else f'"{text[:57]}..."'

    def refuse(
        self,
        index: int | np.integer,
        problem: str,
        *,
        wrong_type: bool = False,
        ambiguity: str = "",
    ) -> BadValue:
        """The error for one distinct value; `problem` carries on from the value."""
        value, position = self.quote(index), int(np.argmax(self.codes == index))
        readings = f"{value} {ambiguity}" if ambiguity else ""
        return BadValue(f"{value} {problem}", position, wrong_type=wrong_type, ambiguity=readings)


def distinct(column: pd.Series) -> DistinctValues:
    """The distinct values of a column of any type, in order of first appearance."""
    try:
        codes, values = pd.factorize(column)
    except (TypeError, NotImplementedError):  # lists and the like
        codes, values = pd.factorize(column.astype(object).map(str, na_action="ignore"))
    if isinstance(values.dtype, pd.CategoricalDtype):
        values = values.astype(values.categories.dtype)
    if values.inferred_type == "string":
        text, typed = to_arrow(values), np.zeros(len(values), bool)
    else:
        items = values.tolist()
        text = pa.array([spell(item) for item in items], pa.string())
        typed = np.array([not isinstance(item, str | bytes) for item in items], bool)
    return DistinctValues(codes, pc.utf8_trim(text, PADDING), typed)


def spell(value: Any) -> str:
    """A cell as text: whole numbers without a point, dates as ISO, nothing as nothing."""
    if isinstance(value, str):
        return value
    if value is None or value is pd.NA or value is pd.NaT:
        return ""
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    if isinstance(value, float | np.floating):
        whole = abs(float(value)) < 2**53 and value == int(value)
        return str(int(value)) if whole else "" if np.isnan(value) else str(value)
    if isinstance(value, Decimal) and value.is_finite() and value == int(value):
        return str(int(value))
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    if isinstance(value, datetime.timedelta):
        return f"{spell(value / datetime.timedelta(days=1))} days"
    return str(value)


def plain(text: str) -> str:
    """Text in lower case, without accents or full-width forms."""
    if text.isascii():
        return text.lower()
    parts = unicodedata.normalize("NFKD", text.casefold())
    return "".join(part for part in parts if not unicodedata.combining(part))


def fold(text: pa.Array) -> pa.Array:
    """What is left of each text when case, spaces and the Unicode form are set aside."""
    if not pc.all(pc.string_is_ascii(text)).as_py():
        text = pc.utf8_normalize(text, "NFKD")
    elif not pc.any(pc.match_substring_regex(text, r"\s")).as_py():
        return pc.ascii_lower(text)
    return pc.replace_substring_regex(pc.utf8_lower(text), r"[\s\p{Z}\p{Cf}]+", "")


def to_arrow(values: pd.Series | pd.Index) -> pa.Array:
    """Text or whole numbers as one Arrow array of text."""
    array = pa.array(
        values.to_numpy() if values.dtype == object else values.array, from_pandas=True
    )
    array = array.combine_chunks() if isinstance(array, pa.ChunkedArray) else array
    return array.cast(pa.large_string())


def to_numpy(array: pa.Array) -> np.ndarray:
    """An Arrow array in NumPy, copied if it must be."""
    return array.to_numpy(zero_copy_only=False)


def is_numeric(column: pd.Series) -> bool:
    """Whether a column is typed as integers or floats."""
    return column.dtype.kind in "iuf"


def floats(column: pd.Series) -> FloatArray:
    """A copy of a numeric column, with NaN for missing."""
    if isinstance(column.dtype, np.dtype):
        return column.to_numpy().astype(float)
    return column.to_numpy(dtype=float, na_value=np.nan, copy=True)
