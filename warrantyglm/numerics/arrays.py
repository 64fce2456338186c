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


def whole_if_possible(values: FloatArray) -> FloatArray | IntArray:
    """Counts as integers, unless some are fractions."""
    whole = values.astype(np.int64)
    return whole if np.array_equal(whole, values) else values
