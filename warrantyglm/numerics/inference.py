"""Standard errors, tests and confidence limits, written once for every estimator."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from warrantyglm.numerics.arrays import FloatArray, divide
from warrantyglm.results import Description, Result
from warrantyglm.validation import check_probability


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

    @classmethod
    def chi_squared(
        cls, hypothesis: str, method: str, statistic: float, df: float, df_variance: float = np.inf
    ) -> HypothesisTest:
        """Refer a statistic to χ², or to F if its variance is estimated on `df_variance`."""
        if np.isinf(df_variance):
            return cls(hypothesis, method, statistic, df, float(special.chdtrc(df, statistic)))
        pvalue = float(special.fdtrc(df, df_variance, statistic / df))
        return cls(hypothesis, method, statistic / df, df, pvalue, df_variance)


@dataclass(frozen=True, eq=False)
class ParameterEstimates:
    """Estimates that are about normal, or Student's t on `df`, on the scale of `values`.

    That is the working scale, such as the logarithm. A value without a standard error has NaN.
    """

    names: pd.Index
    values: FloatArray
    # The matrix, or its diagonal alone where the matrix would be costly.
    covariance: FloatArray
    df: FloatArray | float = np.inf

    @property
    def se(self) -> FloatArray:
        """The standard errors of `values`."""
        return np.sqrt(np.diag(self.covariance) if self.covariance.ndim == 2 else self.covariance)

    @property
    def statistics(self) -> FloatArray:
        """Each value over its standard error."""
        return divide(self.values, self.se, np.nan)

    @property
    def pvalues(self) -> FloatArray:
        """Two-sided p-values for a value of zero."""
        return student_pvalue(self.statistics, np.asarray(self.df))

    def limits(self, level: float) -> tuple[FloatArray, FloatArray]:
        """Wald limits."""
        check_probability("level", level)
        reach = critical_value(level, self.df) * self.se
        return self.values - reach, self.values + reach

    def tidy(self, level: float) -> pd.DataFrame:
        """`estimate`, `se`, `statistic`, `pvalue`, `lower` and `upper`, a row for each name."""
        lower, upper = self.limits(level)
        columns = {"estimate": self.values, "se": self.se}
        columns |= {"statistic": self.statistics, "pvalue": self.pvalues}
        return pd.DataFrame(columns | {"lower": lower, "upper": upper}, self.names)

    def reported_covariance(self, slopes: FloatArray) -> pd.DataFrame:
        """The delta method, given the slope of each reported value in its working one."""
        with np.errstate(all="ignore"):
            matrix = self.covariance * np.outer(slopes, slopes)
        return pd.DataFrame(matrix, self.names, self.names)

    def wald(self, hypothesis: str, columns: slice) -> HypothesisTest:
        """The test that these values are all zero."""
        values, covariance = self.values[columns], self.covariance[columns, columns]
        statistic = float(values @ np.linalg.pinv(covariance) @ values)
        return HypothesisTest.chi_squared(hypothesis, "Wald", statistic, len(values))


def covariance_root(covariance: FloatArray) -> FloatArray:
    """R such that RR' is the covariance: its columns are independent one-SD errors."""
    sizes, directions = np.linalg.eigh(covariance)
    return directions * np.sqrt(sizes.clip(0))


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


def product_limit(events: FloatArray, at_risk: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The running product of 1 - d/n and Greenwood's sum (Kalbfleisch & Lawless 1991, 4 to 6)."""
    terms = divide(events, at_risk * (at_risk - events).clip(0))
    return np.cumprod((1 - divide(events, at_risk)).clip(0)), np.cumsum(terms)


def student_pvalue(statistic: FloatArray, df: FloatArray) -> FloatArray:
    """The two-sided p-value of Student's t; of the normal distribution where `df` is infinite."""
    finite, low = np.isfinite(df), -np.abs(statistic)
    return 2 * np.where(finite, special.stdtr(np.where(finite, df, 1), low), special.ndtr(low))


def holm(pvalues: FloatArray) -> FloatArray:
    """Holm's adjusted p-values. Missing ones stay missing, and are not counted."""
    order = np.argsort(pvalues)
    left = np.count_nonzero(~np.isnan(pvalues)) - np.arange(len(pvalues))
    adjusted = np.empty(len(pvalues))
    adjusted[order] = np.maximum.accumulate(pvalues[order] * left).clip(max=1)
    return adjusted
