"""One cumulative curve with its variance."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from warrantyglm.numerics.arrays import FloatArray, divide, whole_if_possible
from warrantyglm.numerics.inference import critical_value, log_limits
from warrantyglm.rates import variances
from warrantyglm.rates.sample import Sample
from warrantyglm.tables.variance import Dispersion, Variance


@dataclass(frozen=True)
class Method:
    """How variances are worked out."""

    variance: Variance
    dispersion: Dispersion
    frailty_from_cells: bool = False


@dataclass(frozen=True, eq=False)
class Curve:
    """The sum of `values` per unit, from sale to the end of each age class."""

    sample: Sample
    values: FloatArray  # of each claim: its count, or its cost
    weight: FloatArray  # by class
    sampling_variance: FloatArray
    df: FloatArray
    errors: FloatArray  # responses to the errors in exposure, a row each
    extra: (
        float  # σ² under `quasi`, the frailty variance under `mixed`; NaN otherwise or if unknown
    )

    @classmethod
    def estimate(
        cls, sample: Sample, values: FloatArray, method: Method, span: FloatArray | None = None
    ) -> "Curve":
        """`span` replaces the periods that each class adds to the cumulative sum."""
        weight = divide(sample.span if span is None else span, sample.at_risk)
        parts = (sample, values, weight)
        variance = np.cumsum(variances.poisson_terms(*parts))
        df, extra = np.full(sample.size, np.inf), np.nan
        if method.variance == "robust":
            variance = variances.robust_variance(*parts)
        elif method.variance == "cohort":
            variance, df = variances.cohort_variance(*parts)
        elif method.variance == "mixed":
            extra = sample.frailty(from_cells=method.frailty_from_cells)
            variance += np.nan_to_num(extra) * variances.frailty_variance(*parts)
        elif method.variance == "quasi":
            extra, left = sample.dispersion(method.dispersion)
            if not np.isnan(extra):
                variance, df = extra * variance, np.full(sample.size, float(left))
        return cls(*parts, variance, df, variances.exposure_errors(*parts), extra)

    @property
    def cumulative(self) -> FloatArray:
        """Λ (eq. 2.4), or K (9.3)."""
        return np.cumsum(self.weight * self.sample.total(self.values))

    @property
    def se(self) -> FloatArray:
        """The standard error of `cumulative`, errors in exposure included."""
        return np.sqrt(self.sampling_variance + np.sum(self.errors**2, axis=0))

    @property
    def thin_from(self) -> int | None:
        """The first age at which a single claim would outweigh the error of all those before."""
        claims = self.sample.total(self.sample.events.claims)
        error = np.sqrt(np.cumsum(claims * self.weight**2))
        thin = (self.weight > 1.001 * error) & (error > 0)
        return int(self.sample.edges[thin.argmax()]) if thin.any() else None

    @property
    def extrapolated(self) -> float:
        """The share of the last cumulative claims that falls past the oldest unit's age."""
        sample = self.sample
        if not (total := sample.rate @ sample.span):
            return 0.0
        return float(sample.rate[sample.at_risk > 0][-1] * sample.unreached / total)

    @property
    def has_no_scatter(self) -> bool:
        """Whether there are claims, and yet a variance of zero."""
        poisson = variances.poisson_terms(self.sample, self.values, self.weight).sum()
        return bool(self.sampling_variance[-1] < 1e-9 * poisson)

    def to_frame(self, level: float, *, counts: bool) -> pd.DataFrame:
        """A row per observed class, named by its last age. `counts` says the values are claims."""
        sample, cumulative, se = self.sample, self.cumulative, self.se
        at_risk = sample.at_risk / np.diff(sample.edges)
        lower, upper = log_limits(cumulative, se, level, self.df)
        # Before the first claim the limit is Poisson's exact one for a count of zero.
        none_yet = -np.log((1 - level) / 2) * np.maximum.accumulate(self.weight)
        if counts:
            upper = np.where(cumulative > 0, upper, none_yet)
        else:
            # Credits can bring a cost to zero or below, where a log scale means nothing.
            half = critical_value(level, self.df) * se
            signed = (se > cumulative) & bool((self.values < 0).any())
            lower = np.where(signed, cumulative - half, lower)
            upper = np.where(signed, cumulative + half, upper)
            claims = np.cumsum(sample.total(sample.events.claims))
            each = np.abs(self.values).sum() / claims[-1] if claims[-1] else np.nan
            upper = np.where((claims == 0) & (cumulative == 0), none_yet * each, upper)
        total = sample.total(self.values)
        columns: dict[str, Any] = {
            "age": sample.edges[1:] - 1,
            "claims": total if counts else sample.total(sample.events.claims),
            **({} if counts else {"cost": total}),
            "at_risk": at_risk,
            "rate": divide(total, at_risk),
            "cumulative": cumulative,
            "se": se,
            "lower": lower,
            "upper": upper,
        }
        columns["claims"] = whole_if_possible(columns["claims"])
        return pd.DataFrame({name: column[at_risk > 0] for name, column in columns.items()})
