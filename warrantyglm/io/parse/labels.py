"""Labels and covariates. Spellings that differ only in case or spaces are one label."""

import unicodedata
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from warrantyglm.io.options import ReadOptions
from warrantyglm.io.parse.cells import (
    MISSING,
    MISSING_LABELS,
    BadValue,
    Clues,
    DistinctValues,
    distinct,
    floats,
    fold,
    is_numeric,
    to_arrow,
    to_numpy,
)
from warrantyglm.io.parse.numbers import parse_numbers
from warrantyglm.numerics.arrays import BoolArray, FloatArray

# No leading zero, no more digits than a float holds, and no code such as 2E5.
_NUMBER = r"[-+−]?(?:0|[1-9]\d{0,14})(?:[.,' \x{a0}\x{202f}]\d+)*(?:[eE][-+]\d+)?"


class Labels(NamedTuple):
    """A cleaned column, and each spelling that was replaced with the one that replaced it."""

    values: pd.Categorical | np.ndarray
    merged: dict[str, str]
    stray: str | None = None  # the text that kept a column of numbers from being read as numbers


def clean_labels(column: pd.Series, *, exact: bool = False) -> Labels:
    """A column as categories, each under its commonest spelling.

    Categories are sorted, unless the column came with an order of its own.
    """
    return _categories(column, distinct(column), exact)


def clean_covariate(column: pd.Series, options: ReadOptions, clues: Clues = Clues()) -> Labels:  # noqa: B008
    """Numbers where the whole column is plainly numeric, and otherwise labels."""
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biufM":
        return Labels(column.to_numpy(copy=True), {})
    if isinstance(column.dtype, pd.CategoricalDtype):
        if column.cat.categories.inferred_type != "string":
            return Labels(column.array.remove_unused_categories(), {})
        return clean_labels(column, exact=options.exact_labels)
    if column.dtype.kind in "biu" and not column.hasnans:
        return Labels(column.to_numpy(column.dtype.numpy_dtype, copy=True), {})
    if is_numeric(column) and not (column.dtype.kind in "iu" and (column.abs() > 2**53).any()):
        return Labels(floats(column), {})
    cells = distinct(column)
    numeric = cells.match(_NUMBER)
    words = ~(numeric | cells.among(MISSING))
    numbers = None if words.any() else _as_numbers(cells, numeric, options, clues)
    if numbers is None:
        labels = _categories(column, cells, options.exact_labels)
        few = words.any() and 2 * words.sum() <= numeric.sum()
        return labels._replace(stray=cells.quote(words.argmax())) if few else labels
    values = cells.spread(numbers)
    whole = (np.abs(values) < 2**53).all() and (values == np.floor(values)).all()
    return Labels(values.astype(np.int64) if whole else values, {})


def fold_label(text: pa.Array) -> pa.Array:
    """What is left of each label without its case, its spaces and a full stop after a word."""
    return pc.replace_substring_regex(fold(text), r"([^\d.])\.$", r"\1")


def respellings(labels: pd.Series, model: pd.Series) -> dict[str, str]:
    """The labels of one cleaned column that another spells differently, with that spelling."""
    spellings = []
    for column in (labels, model):
        if column.dtype != "category" or column.cat.categories.inferred_type != "string":
            return {}
        names = column.cat.categories
        spellings.append(dict(zip(fold_label(to_arrow(names)).to_pylist(), names, strict=True)))
    known_spellings, theirs = spellings
    return {
        name: theirs[bare]
        for bare, name in known_spellings.items()
        if theirs.get(bare, name) != name
    }


def _as_numbers(
    cells: DistinctValues, numeric: BoolArray, options: ReadOptions, clues: Clues
) -> FloatArray | None:
    if not numeric.any():
        return None
    values = pd.Series(pd.arrays.ArrowExtensionArray(cells.text))
    if cells.typed.any():
        values = values.astype(object)
        values[cells.typed & numeric] = to_numpy(cells.text.filter(cells.typed & numeric)).astype(
            float
        )
    try:
        numbers = parse_numbers(values, "number", options.decimal, clues)
    except BadValue:
        return None
    # Versions 1.1 and 1.10 are two labels, not one number.
    fractions = numeric & (numbers != np.floor(numbers))
    spellings = pc.count_distinct(cells.text.filter(fractions)).as_py()
    return numbers if len(np.unique(numbers[fractions])) == spellings else None


def _categories(column: pd.Series, cells: DistinctValues, exact: bool) -> Labels:
    text = cells.text
    if not pc.all(pc.string_is_ascii(text), min_count=0).as_py():
        text = pa.array([unicodedata.normalize("NFC", each) for each in text.to_pylist()])
    group = to_numpy((text if exact else fold_label(text)).dictionary_encode().indices)
    filled = np.flatnonzero(~cells.among(MISSING_LABELS))
    rows = np.bincount(cells.codes + 1, minlength=len(text) + 1)[1:]
    # Ties go to the spelling that sorts first, so that the order of the rows does not matter.
    rank = to_numpy(pc.rank(text, tiebreaker="first")).astype(np.int64)
    commonest_first = filled[np.lexsort((rank[filled], -rows[filled]))]
    chosen = commonest_first[np.unique(group[commonest_first], return_index=True)[1]]
    ordered = False
    if isinstance(column.dtype, pd.CategoricalDtype):
        ordered = bool(column.cat.ordered)
        rank = pd.unique(column.cat.codes.to_numpy()[cells.codes >= 0])
    chosen = chosen[np.argsort(rank[chosen])]
    code_of_group = np.full(len(text), -1)
    code_of_group[group[chosen]] = np.arange(len(chosen))
    codes = np.full(len(text) + 1, -1, np.int32)
    codes[filled] = code_of_group[group[filled]]
    names = to_numpy(text.take(chosen))
    others = np.setdiff1d(filled, chosen, assume_unique=True)
    merged = dict(zip(text.take(others).to_pylist(), names[codes[others]], strict=True))
    dtype = pd.CategoricalDtype(pd.Index(names), ordered)
    values = pd.Categorical.from_codes(codes[cells.codes], dtype=dtype, validate=False)
    return Labels(values, merged)
