"""Many small errors of a weight as a few large ones. Each costs a pass over the exposure."""

import numpy as np

from warrantyglm.numerics.arrays import FloatArray, divide

_KEPT, _FOLDED = 12, 20


def principal_errors(errors: FloatArray, explained: float = 0.995) -> FloatArray:
    """The principal components that hold this share of the variance, all strata counting alike.

    Both the independent one-SD `errors` and the result are errors × strata × steps. Dozens of
    groups need as many components, so the lesser ones are then added together in a few rows. Each
    stratum keeps its variance, and gains a faint correlation with some others.
    """
    size = np.sqrt(np.sum(errors**2, axis=(0, 2), keepdims=True))
    if not size.any():
        return errors[:0]
    scaled = divide(errors, size).reshape(len(errors), -1)
    variances, directions = (part[..., ::-1] for part in np.linalg.eigh(scaled @ scaled.T))
    count = np.searchsorted(np.cumsum(variances), explained * variances.sum()) + 1
    components = np.tensordot(directions[:, :count].T, errors, 1)
    if count <= _KEPT + _FOLDED:
        return components
    lesser = components[_KEPT:]
    folded = np.array([lesser[row::_FOLDED].sum(axis=0) for row in range(_FOLDED)])
    scale = divide(*(np.sum(part**2, axis=(0, 2), keepdims=True) for part in (lesser, folded)))
    return np.concatenate([components[:_KEPT], folded * np.sqrt(scale)])
