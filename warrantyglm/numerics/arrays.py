"""Array types, keys for rows, and sums by group."""

from typing import Any, TypeAlias, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

FloatArray = NDArray[np.float64]
IntArray = NDArray[np.integer]
BoolArray = NDArray[np.bool_]
Matrix: TypeAlias = FloatArray | sparse.sparray


def divide(top: ArrayLike, bottom: ArrayLike, otherwise: float = 0.0) -> FloatArray:
    """`top / bottom`, and `otherwise` where `bottom` is zero."""
    top, bottom = np.broadcast_arrays(np.asarray(top, float), np.asarray(bottom, float))
    return np.divide(top, bottom, out=np.full(top.shape, float(otherwise)), where=bottom != 0)


def sum_by(index: ArrayLike, values: ArrayLike, size: int) -> FloatArray:
    """The sum of `values` for each index from 0 to `size - 1`."""
    return np.bincount(np.asarray(index), np.asarray(values), size).astype(float, copy=False)


def renumbered(keys: IntArray) -> tuple[IntArray, int]:
    """Keys of 0 or more, numbered from 0 with no gaps, and how many differ."""
    if (size := int(keys.max(initial=-1)) + 1) > 8 * len(keys):
        distinct, numbers = np.unique(keys, return_inverse=True)
        return numbers, len(distinct)
    used = np.zeros(size, dtype=bool)
    used[keys] = True
    return np.cumsum(used, dtype=np.intp).take(keys) - 1, int(np.count_nonzero(used))


def whole_if_possible(values: FloatArray) -> FloatArray | IntArray:
    """Counts as integers, unless some are fractions."""
    whole = values.astype(np.int64)
    return whole if np.array_equal(whole, values) else values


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
        places = _places(rows[name], pd.Index(np.asarray(levels)))
        if number:
            codes, keys = pd.factorize(known * len(levels) + codes)
            places = _indexer(
                pd.Index(keys), np.where(places < 0, -1, sought * len(levels) + places)
            )
        known, sought = codes, places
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


def one_hot(index: IntArray, size: int, values: Any = 1.0) -> sparse.csr_array:
    """A row for each index, with its value in that column."""
    data = np.broadcast_to(values, index.shape).astype(float)
    return sparse.csr_array((data, index, np.arange(len(index) + 1)), (len(index), size))


def gather(index: IntArray, size: int, values: FloatArray, design: Matrix) -> Matrix:
    """For each index from 0 to `size - 1`, the sum of `values` times its rows of `design`."""
    return one_hot(index, size, values).T @ design


def dense(matrix: Matrix) -> FloatArray:
    """A sparse or dense matrix as an array."""
    return cast(sparse.sparray, matrix).toarray() if sparse.issparse(matrix) else np.asarray(matrix)
