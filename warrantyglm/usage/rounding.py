"""The ages that a claim may have had, when its dates are rounded to ticks."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from warrantyglm.numerics.arrays import FloatArray, IntArray, sum_by
from warrantyglm.numerics.quadrature import gauss_legendre
from warrantyglm.usage.histories import distinct

_SALE_POINTS = 6
_SHARP = 1.4  # ages known to within this factor are as good as exact


def sale_times(vague: bool) -> tuple[FloatArray, FloatArray]:
    """When a sale may have been, from −½ to ½ of the span that its date allows, and the chances."""
    return gauss_legendre([-0.5, 0.5], _SALE_POINTS if vague else 1)


def evenly_mixed(count: int) -> FloatArray:
    """Numbers between 0 and 1, any run of which is evenly spread: multiples of the golden ratio."""
    return np.arange(count) * (np.sqrt(5) - 1) / 2 % 1


def scatter(ends: FloatArray) -> tuple[IntArray, FloatArray]:
    """From running sums of weights, a column for each row, and a place short of its end."""
    target = ends[:, -1] * (1 - evenly_mixed(len(ends) + 1)[1:])
    column = (ends < target[:, None]).sum(axis=1)
    return column, ends[np.arange(len(ends)), column] - target


@dataclass(frozen=True, eq=False)
class Spans:
    """For each claim (rows) and each time of sale (columns), its age lies from `low` to `high`."""

    low: FloatArray
    high: FloatArray
    chances: FloatArray  # of the columns
    count: FloatArray  # the claims on each row

    def __getitem__(self, rows: Any) -> "Spans":
        return Spans(self.low[rows], self.high[rows], self.chances, self.count[rows])

    @cached_property
    def mean(self) -> FloatArray:
        """Each row's mean age, were the claim rate flat."""
        return self._widths * (self.low + self.high) / 2 @ self.chances / self._width

    @cached_property
    def mean_log(self) -> FloatArray:
        """And its mean log age."""
        ends = special.xlogy(self.high, self.high) - special.xlogy(self.low, self.low)
        return ends @ self.chances / self._width - 1

    def wide(self) -> "Spans":
        """The distinct rows whose ages are too vague to be taken as exact."""
        rows = self[self.high.max(axis=1) > _SHARP * self.low.min(axis=1)]
        group, first = distinct(rows.low, rows.high)
        return replace(rows[first], count=sum_by(group, rows.count, 0))

    def correction(self, k: float) -> tuple[float, float]:
        """Σ log E t^(k−1) less Σ (k − 1) E log t, and its slope in log k.

        Added to a power law's log-likelihood at `mean_log`, it gives that of the whole spans.
        """
        top, bottom = self.high**k, self.low**k
        area = (top - bottom) @ self.chances
        by_k = (special.xlogy(top, self.high) - special.xlogy(bottom, self.low)) @ self.chances
        value = np.log(area / (k * self._width)) - (k - 1) * self.mean_log
        slope = k * (by_k / area - self.mean_log) - 1
        return float(self.count @ value), float(self.count @ slope)

    def spread(self, k: float) -> FloatArray:
        """An age for each row, scattered over its span as the rate t^(k−1) would have them."""
        ends = np.cumsum((self.high**k - self.low**k) * self.chances, axis=1)
        column, short = scatter(ends)
        return (self.high[np.arange(len(ends)), column] ** k - short / self.chances[column]) ** (
            1 / k
        )

    @property
    def _widths(self) -> FloatArray:
        return self.high - self.low

    @property
    def _width(self) -> FloatArray:
        return self._widths @ self.chances
