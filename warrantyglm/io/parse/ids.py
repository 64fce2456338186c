"""Ids: one form for 12208, 12208.0 and "12208", and the match between two tables."""

from dataclasses import replace
from decimal import Decimal
from typing import TypeAlias

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pandas.api.types import infer_dtype

from warrantyglm.errors import DataError, DataWarning, warn
from warrantyglm.io.parse.cells import (
    MISSING,
    PADDING,
    BadValue,
    DistinctValues,
    distinct,
    floats,
    fold,
    to_arrow,
    to_numpy,
)
from warrantyglm.io.source import Source

Ids: TypeAlias = np.ndarray | pd.api.extensions.ExtensionArray
_INTEGER = r"^(?:0|-?[1-9]\d{0,17})$"
_ROUNDED = (
    "is an id that has lost its last digits by being stored as a number, so it no longer tells "
    "one from another. Export or read the column again as text."
)


def clean_ids(column: pd.Series) -> Ids:
    """Integers where every id is one and has no leading zero, and otherwise trimmed text."""
    unsigned = column.dropna().to_numpy(np.uint64) if column.dtype.kind == "u" else None
    if column.dtype.kind == "i" or (unsigned is not None and not (unsigned >= 2**63).any()):
        return column.astype("Int64").array if column.hasnans else column.to_numpy("int64", True)
    if column.dtype.kind == "f":
        values = floats(column)
        missing = np.isnan(values)
        values[missing] = 0
        exact_below = 2**24 if column.dtype.itemsize == 4 else 2**53
        if (rounded := np.abs(values) >= exact_below).any():
            raise BadValue(f'"{values[rounded.argmax()]}" {_ROUNDED}', int(rounded.argmax()))
        if (values == np.floor(values)).all():
            return _integers(values.astype(np.int64), missing)
    if infer_dtype(column) == "string":
        # Ids are mostly distinct, so finding the distinct ones would only cost time.
        return _from_text(pc.utf8_trim(to_arrow(column).fill_null(""), PADDING), None)
    cells = distinct(column)
    return _from_text(cells.text, cells.codes)


def _from_text(text: pa.Array, codes: np.ndarray | None) -> Ids:
    """The ids `text[codes]`, or all of `text`."""
    cells = DistinctValues(
        np.arange(len(text)) if codes is None else codes, text, np.zeros(len(text), bool)
    )
    text = pc.if_else(cells.among(MISSING), None, _unwrap(cells))
    if codes is not None:
        text = text.take(pa.array(codes, mask=codes < 0))
    if all(_are_integers(part) for part in (text[:100], text)):
        numbers = text.cast(pa.int64())
        return _integers(to_numpy(numbers.fill_null(0)), to_numpy(numbers.is_null()))
    return _texts(text)


def _are_integers(text: pa.Array) -> bool:
    return pc.all(pc.match_substring_regex(text, _INTEGER), min_count=0).as_py()


def _unwrap(cells: DistinctValues) -> pa.Array:
    """Undo what spreadsheets and float columns do to ids: 12208.0, 1.2208E+04, '0012, ="0012"."""
    odd = cells.match(r"""-?\d+[.,]0{1,2}|-?\d+\.0{4,}|\d(?:[.,]\d+)?[eE]\+\d{1,3}|'.+|=".*\"""")
    if not odd.any():
        return cells.text
    text = pc.replace_substring_regex(
        cells.text, r"""^(?:(-?\d+)[.,]0+|'(.+)|="(.*)")$""", r"\1\2\3"
    )
    text = pc.if_else(odd, text, cells.text)
    scientific = odd & cells.match(r"\d.*\+.*")
    spelled = []
    for index in np.flatnonzero(scientific):
        number = Decimal(cells.text[int(index)].as_py().replace(",", "."))
        # R writes 100000 as 1e+05. Spreadsheets shorten only from twelve digits on.
        padded = int(number.as_tuple().exponent) > 0 and number >= 10**11
        if padded or number >= 2**53:
            raise cells.refuse(index, _ROUNDED)
        spelled.append(str(int(number)) if number == int(number) else str(number))
    return pc.replace_with_mask(text, pa.array(scientific), pa.array(spelled, text.type))


def _integers(values: np.ndarray, missing: np.ndarray) -> Ids:
    return pd.arrays.IntegerArray(values.copy(), missing) if missing.any() else values.copy()


def _texts(text: pa.Array) -> Ids:
    return pd.array(text.cast(pa.large_string()), dtype=pd.StringDtype("pyarrow"))


def match_ids(sales: Source, claims: Source) -> tuple[Source, Source]:
    """Make `unit_id` an integer in both tables, the same for a claim as for its unit.

    An exact match always stands. Otherwise an id may match the one unit that differs from it only
    in case, spaces or separators of thousands, or in leading zeros that one whole table has lost
    or pads to another width.
    """
    sold, claimed = (source.frame.to_native()["unit_id"] for source in (sales, claims))
    if sold.dtype.kind == claimed.dtype.kind == "i":
        if sold.dtype == claimed.dtype:
            return sales, claims
        return _with_ids(sales, sold.astype("Int64")), _with_ids(claims, claimed.astype("Int64"))
    units, ids = to_arrow(sold), to_arrow(claimed)
    coded = pa.concat_arrays([units, ids]).dictionary_encode()
    names, unit_codes, codes = (
        coded.dictionary,
        coded.indices[: len(units)],
        coded.indices[len(units) :],
    )
    # Names are numbered as they appear, so those that only the claims have come last.
    known = 0 if unit_codes.null_count == len(unit_codes) else pc.max(unit_codes).as_py() + 1
    units, lost = names[:known], names[known:]
    spelled, notes = _match_loosely(units, ids, lost, sales, claims)
    lost = lost.filter(pc.is_in(lost, spelled)) if notes else lost
    spelled, zero_notes = _match_without_zeros(units, spelled, lost, sales, claims)
    if not spelled.equals(ids):
        codes = pc.index_in(spelled, names)
    numbered = [
        _integers(to_numpy(each.fill_null(0)).astype(np.int64), to_numpy(each.is_null()))
        for each in (unit_codes, codes)
    ]
    return match_ids(
        _with_ids(sales, numbered[0], _case_twins(units, sales)),
        _with_ids(claims, numbered[1], notes + zero_notes),
    )


def _with_ids(source: Source, ids: Ids | pd.Series, notes: tuple[str, ...] = ()) -> Source:
    frame = source.frame.to_native().copy(deep=False)
    frame["unit_id"] = ids
    return replace(source, frame=nw.from_native(frame), notes=source.notes + notes)


def _pairs(
    ids: pa.Array, id_keys: pa.Array, units: pa.Array, unit_keys: pa.Array, claims: Source
) -> pd.DataFrame:
    """Each id with the unit that has its key. An id that fits two units is refused."""
    near = pc.is_in(unit_keys, id_keys)
    pairs = pd.DataFrame({"id": to_numpy(ids), "key": to_numpy(id_keys)}, dtype=object).merge(
        pd.DataFrame(
            {"unit": to_numpy(units.filter(near)), "key": to_numpy(unit_keys.filter(near))},
            dtype=object,
        ).drop_duplicates()
    )
    twice = pairs[pairs.duplicated("id", keep=False)].sort_values("id", kind="stable")
    if len(twice):
        raise DataError(
            f'{claims.where("unit_id")}: "{twice["id"].iloc[0]}" could be the unit '
            f'"{twice["unit"].iloc[0]}" or "{twice["unit"].iloc[1]}". Write the ids the same way '
            "in both tables, as text."
        )
    return pairs


def _respell(ids: pa.Array, pairs: pd.DataFrame) -> pa.Array:
    old, new = (pa.array(pairs[name].tolist(), ids.type) for name in ("id", "unit"))
    return pc.coalesce(new.take(pc.index_in(ids, old)), ids)


def _example(pairs: pd.DataFrame) -> str:
    return f'"{pairs["id"].iloc[0]}" with "{pairs["unit"].iloc[0]}"'


def _match_loosely(
    units: pa.Array, ids: pa.Array, lost: pa.Array, sales: Source, claims: Source
) -> tuple[pa.Array, tuple[str, ...]]:
    def key(text: pa.Array) -> pa.Array:
        text = fold(text)
        grouped = pc.match_substring_regex(text, r"^[1-9]\d{0,2}(?:,\d{3})+$")
        return pc.if_else(grouped, pc.replace_substring(text, ",", ""), text)

    if not len(lost) or not len(pairs := _pairs(lost, key(lost), units, key(units), claims)):
        return ids, ()
    note = (
        f"{claims.where('unit_id')}: {len(pairs):,} of the ids match {sales.name} apart from case "
        f"or spacing, such as {_example(pairs)}."
    )
    return _respell(ids, pairs), (note,)


def _match_without_zeros(
    units: pa.Array, ids: pa.Array, lost: pa.Array, sales: Source, claims: Source
) -> tuple[pa.Array, tuple[str, ...]]:
    def padded(text: pa.Array) -> pa.Array:
        text = text.filter(pc.starts_with(text, "0"))
        return text.filter(pc.match_substring_regex(text, r"^0\d+$"))

    def key(text: pa.Array) -> pa.Array:
        return pc.replace_substring_regex(text, r"^0+(\d+)$", r"\1")

    padded_units = padded(units)
    widths = [set(pc.unique(pc.utf8_length(t)).to_pylist()) for t in (padded_units, padded(ids))]
    # Where the tables share a width, a zero more or less is part of the id.
    if widths[0] & widths[1] or not any(widths):
        return ids, ()
    bare = claims if len(padded_units) else sales
    fault = "is padded to another width with" if all(widths) else "seems to have lost its"
    pairs = _pairs(lost, key(lost), units, key(units), claims)
    # Two ids that are distinct in the claims stay distinct.
    taken = to_numpy(pc.is_in(pa.array(pairs["unit"].tolist(), ids.type), ids))
    pairs = pairs[~taken & ~pairs.duplicated("unit", keep=False)]
    messages = []
    if len(pairs):
        messages.append(
            f"{bare.where('unit_id')} {fault} leading zeros, so {len(pairs):,} of "
            f"the ids were matched without them, such as {_example(pairs)}."
        )
    twins = padded_units.filter(
        pc.and_(pc.is_in(key(padded_units), ids), pc.is_in(key(padded_units), units))
    )
    if len(twins) and not all(widths):
        messages.append(
            f'{sales.where("unit_id")} has both "{twins[0]}" and "{key(twins)[0]}", and no id in '
            f'{claims.name} has a leading zero. Claims for "{key(twins)[0]}" go to the unit '
            "written that way; if zeros were lost, read the claims' ids as text."
        )
    return _respell(ids, pairs), tuple(warn(message, DataWarning) for message in messages)


def _case_twins(units: pa.Array, sales: Source) -> tuple[str, ...]:
    """Ids that differ only in case may be two units (some keys are case-sensitive) or one."""
    if pc.ascii_upper(units).equals(units) or pc.ascii_lower(units).equals(units):
        return ()
    names = pd.Series(_texts(units))
    if not len(twins := names[names.str.upper().duplicated(keep=False)]):
        return ()
    first, second = twins[twins.str.upper() == twins.iloc[0].upper()].iloc[:2]
    message = (
        f'{sales.where("unit_id")} has both "{first}" and "{second}", which count as two units. '
        "If they are one, write them the same way."
    )
    return (warn(message, DataWarning),)
