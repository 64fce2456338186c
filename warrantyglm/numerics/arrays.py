"""Array types and small array operations."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

FloatArray = NDArray[np.float64]
IntArray = NDArray[np.integer]
BoolArray = NDArray[np.bool_]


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
