"""Test results and confidence limits shared by the estimators."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from warrantyglm.display import Description, Result
from warrantyglm.numerics.arrays import FloatArray, divide


@dataclass(frozen=True, repr=False)
class HypothesisTest(Result):
    """A test of `hypothesis`. `df_denominator` is set when the statistic is referred to F."""

    hypothesis: str
    method: str
    statistic: float
    df: float
    pvalue: float
    df_denominator: float | None = None
    notes: tuple[str, ...] = ()

    def to_frame(self) -> pd.DataFrame:
        """One row: `statistic`, `df`, `df_denominator` where there is one, and `pvalue`."""
        names = ("statistic", "df", "df_denominator", "pvalue")
        return pd.DataFrame({n: [getattr(self, n)] for n in names if getattr(self, n) is not None})

    def describe(self) -> Description:
        """The hypothesis and the method."""
        return Description(f"Test of: {self.hypothesis}", {"method": self.method}, self.notes)


def critical_value(level: float, df: ArrayLike = np.inf) -> FloatArray:
    """The two-sided point of Student's t; of the normal distribution when `df` is infinite."""
    tail = (1 + level) / 2
    finite = np.isfinite(df)
    if not finite.any():
        return np.full(np.shape(df), special.ndtri(tail))
    return np.where(finite, special.stdtrit(np.where(finite, df, 1), tail), special.ndtri(tail))


def log_limits(
    estimate: ArrayLike, se: ArrayLike, level: float, df: ArrayLike = np.inf
) -> tuple[FloatArray, FloatArray]:
    """Limits that are symmetric in the logarithm, and so never negative."""
    factor = np.exp(np.minimum(critical_value(level, df) * divide(se, np.abs(estimate)), 300))
    return np.asarray(estimate) / factor, np.asarray(estimate) * factor
