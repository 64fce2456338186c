"""Log probabilities that carry their first and second derivatives through sums and products."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from warrantyglm.numerics.arrays import BoolArray, FloatArray


@dataclass(frozen=True, eq=False)
class Dual:
    """A value by row, with a gradient (one leading axis) and a Hessian (two), or with neither."""

    value: FloatArray
    gradient: Any = None
    hessian: Any = None

    def __add__(self, other: "Dual") -> "Dual":
        if self.gradient is None:
            return Dual(self.value + other.value)
        return Dual(
            self.value + other.value, self.gradient + other.gradient, self.hessian + other.hessian
        )

    def __sub__(self, other: "Dual") -> "Dual":
        if self.gradient is None:
            return Dual(self.value - other.value)
        return Dual(
            self.value - other.value, self.gradient - other.gradient, self.hessian - other.hessian
        )

    def replaced(self, rows: BoolArray, other: "Dual | float | FloatArray") -> "Dual":
        """Another jet, or a constant, on those rows."""
        new = other if isinstance(other, Dual) else Dual(np.asarray(other), 0.0, 0.0)
        value = np.where(rows, new.value, self.value)
        if self.gradient is None:
            return Dual(value)
        gradient = np.where(rows, new.gradient, self.gradient)
        return Dual(value, gradient, np.where(rows, new.hessian, self.hessian))


def log_sum(a: Dual, b: Dual) -> Dual:
    """log(exp(a) + exp(b))."""
    value = np.logaddexp(a.value, b.value)
    if a.gradient is None:
        return Dual(value)
    return _blend(value, a, np.exp(a.value - value), b, np.exp(b.value - value))


def log_difference(a: Dual, b: Dual) -> Dual:
    """log(exp(a) - exp(b)), where a is the greater."""
    gap = np.where(b.value == -np.inf, np.inf, np.maximum(a.value - b.value, 0))
    value = a.value + np.log(-np.expm1(-gap))
    if a.gradient is None:
        return Dual(value)
    odds = 1 / np.expm1(gap)
    return _blend(value, a, 1 + odds, b, -odds)


def _blend(value: FloatArray, a: Dual, share_a: FloatArray, b: Dual, share_b: FloatArray) -> Dual:
    # A term that has underflowed may have infinite derivatives; it adds nothing.
    a, b = (
        dual if share.all() else dual.replaced(share == 0, 0.0)
        for dual, share in ((a, share_a), (b, share_b))
    )
    apart = a.gradient - b.gradient
    spread = (share_a * apart)[:, None] * (share_b * apart)
    gradient = share_a * a.gradient + share_b * b.gradient
    return Dual(value, gradient, share_a * a.hessian + share_b * b.hessian + spread)
