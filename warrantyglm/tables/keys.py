"""Rows of a frame as integer keys, and the limits on a table's size."""

from typing import Any

import numpy as np
import pandas as pd

from warrantyglm.errors import DataError
from warrantyglm.numerics.arrays import IntArray

MAX_CELLS = 100_000_000
MAX_LEVELS = 100_000
MAX_TICKS = 2_000_000


def distinct_rows(frame: pd.DataFrame) -> tuple[pd.DataFrame, IntArray]:
    """The distinct rows in sorted order, and the place of each row among them."""
    key = np.zeros(len(frame), dtype=np.int64)
    for name in frame:
        codes, levels = pd.factorize(frame[name], sort=True, use_na_sentinel=False)
        key = pd.factorize(key * len(levels) + codes, sort=True)[0]
    example = np.zeros(key.max(initial=-1) + 1, dtype=np.int64)
    example[key] = np.arange(len(frame))
    return frame.iloc[example].reset_index(drop=True), key


def locate(rows: pd.DataFrame, among: pd.DataFrame) -> IntArray:
    """For each row, a row of `among` with the same values; -1 where there is none."""
    known: IntArray = np.zeros(len(among), dtype=np.int64)
    sought: IntArray = np.zeros(len(rows), dtype=np.int64)
    for number, name in enumerate(among):
        codes, levels = pd.factorize(among[name], use_na_sentinel=False)
        found = _places(rows[name], pd.Index(np.asarray(levels)))
        if number:
            codes, keys = pd.factorize(known * len(levels) + codes)
            found = _indexer(pd.Index(keys), np.where(found < 0, -1, sought * len(levels) + found))
        known, sought = codes, found
    example = np.full(known.max(initial=-1) + 2, -1)
    example[known] = np.arange(len(among))
    return example.take(sought)


def _places(values: pd.Series, levels: pd.Index) -> IntArray:
    if isinstance(values.dtype, pd.CategoricalDtype):
        return levels.get_indexer(values.cat.categories)[values.cat.codes.to_numpy()]
    return _indexer(levels, values)


def _indexer(levels: pd.Index, values: Any) -> IntArray:
    """`levels.get_indexer(values)`; for many small whole numbers, through a list of them."""
    if isinstance(values.dtype, np.dtype) and values.dtype.kind == "i" and len(values):
        low, high = int(values.min()), int(values.max())
        if low >= -1 and high < len(values) // 4:
            return levels.get_indexer(np.append(np.arange(high + 1), -1))[np.asarray(values)]
    return levels.get_indexer(values)


def check_size(*, cohorts: int, types: int, ages: int, ticks: int) -> None:
    """Refuse a table that is past the limits, before anything is allocated for it."""
    if ticks > MAX_TICKS:
        raise DataError(
            f"The data span {ticks:,} time steps, over the limit of {MAX_TICKS:,}. Check as_of and "
            "the earliest sale date, or count time in a larger unit."
        )
    if (cells := cohorts * types * ages) > MAX_CELLS:
        kinds = f" × {types:,} claim types" if types > 1 else ""
        raise DataError(
            f"{cohorts:,} cohorts{kinds} × {ages:,} ages is {cells:,} cells, over the limit of "
            f"{MAX_CELLS:,}. Use a longer period, fewer `by` columns, or round continuous ones."
        )


def check_levels(frame: pd.DataFrame) -> None:
    """Refuse a text column with so many levels that it can only be an id."""
    for name in frame:
        if frame[name].dtype.kind not in "iufM" and (levels := frame[name].nunique()) > MAX_LEVELS:
            raise DataError(
                f'"{name}" has {levels:,} levels, over the limit of {MAX_LEVELS:,}. Group them, or '
                "leave the column out of `by`."
            )
