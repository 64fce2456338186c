"""Many small errors of a weight as a few large ones. Each costs a pass over the exposure."""

import numpy as np

from warrantyglm.numerics.arrays import FloatArray, divide


def principal_errors(errors: FloatArray, explained: float = 0.995) -> FloatArray:
    """The principal components that hold this share of the variance, all strata counting alike.

    Both the independent one-SD `errors` and the result are errors × strata × steps.
    """
    size = np.sqrt(np.sum(errors**2, axis=(0, 2), keepdims=True))
    if not size.any():
        return errors[:0]
    scaled = divide(errors, size).reshape(len(errors), -1)
    variances, directions = (part[..., ::-1] for part in np.linalg.eigh(scaled @ scaled.T))
    count = np.searchsorted(np.cumsum(variances), explained * variances.sum()) + 1
    return np.tensordot(directions[:, :count].T, errors, 1)
