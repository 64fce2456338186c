"""Log probabilities that carry their first and second derivatives through sums and products."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from warrantyglm.numerics.arrays import BoolArray, FloatArray


@dataclass(frozen=True, eq=False)
class Jet:
    """A value by row, with a gradient (one leading axis) and a Hessian (two), or with neither."""

    value: FloatArray
    gradient: Any = None
    hessian: Any = None

    def __add__(self, other: "Jet") -> "Jet":
        if self.gradient is None:
            return Jet(self.value + other.value)
        return Jet(
            self.value + other.value, self.gradient + other.gradient, self.hessian + other.hessian
        )

    def __sub__(self, other: "Jet") -> "Jet":
        if self.gradient is None:
            return Jet(self.value - other.value)
        return Jet(
            self.value - other.value, self.gradient - other.gradient, self.hessian - other.hessian
        )

    def replaced(self, rows: BoolArray, other: "Jet | float | FloatArray") -> "Jet":
        """Another jet, or a constant, on those rows."""
        new = other if isinstance(other, Jet) else Jet(np.asarray(other), 0.0, 0.0)
        value = np.where(rows, new.value, self.value)
        if self.gradient is None:
            return Jet(value)
        gradient = np.where(rows, new.gradient, self.gradient)
        return Jet(value, gradient, np.where(rows, new.hessian, self.hessian))


def log_sum(a: Jet, b: Jet) -> Jet:
    """log(exp(a) + exp(b))."""
    value = np.logaddexp(a.value, b.value)
    if a.gradient is None:
        return Jet(value)
    return _blend(value, a, np.exp(a.value - value), b, np.exp(b.value - value))


def log_difference(a: Jet, b: Jet) -> Jet:
    """log(exp(a) - exp(b)), where a is the greater."""
    gap = np.where(b.value == -np.inf, np.inf, np.maximum(a.value - b.value, 0))
    value = a.value + np.log(-np.expm1(-gap))
    if a.gradient is None:
        return Jet(value)
    odds = 1 / np.expm1(gap)
    return _blend(value, a, 1 + odds, b, -odds)


def _blend(value: FloatArray, a: Jet, share_a: FloatArray, b: Jet, share_b: FloatArray) -> Jet:
    # A term that has underflowed may have infinite derivatives; it adds nothing.
    a, b = (
        jet if share.all() else jet.replaced(share == 0, 0.0)
        for jet, share in ((a, share_a), (b, share_b))
    )
    apart = a.gradient - b.gradient
    spread = (share_a * apart)[:, None] * (share_b * apart)
    gradient = share_a * a.gradient + share_b * b.gradient
    return Jet(value, gradient, share_a * a.hessian + share_b * b.hessian + spread)
