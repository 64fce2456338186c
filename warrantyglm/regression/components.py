"""What is known of the variance components: their errors, profile limits and tests."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd
from scipy import optimize, special

from warrantyglm.formula.penalised import Groups
from warrantyglm.numerics.arrays import FloatArray, divide
from warrantyglm.numerics.inference import covariance_root
from warrantyglm.regression.solver.marginal import MarginalFit
from warrantyglm.validation import check_probability

_LARGEST_SD = 30.0  # in steps of the SD's own error; a profile still flat there has no limit
_GAIN = 1e-5  # of the criterion, at which a profile's other variances are near enough


@dataclass(frozen=True, eq=False)
class ComponentErrors:
    """The sampling error of the log variances, for Satterthwaite's (1946) degrees of freedom."""

    priors: FloatArray  # each term's part of scale × S, a row for each
    covariance: FloatArray
    shifts: FloatArray  # β's response to each one-SD error in the variances of groups

    @classmethod
    def of(cls, fit: MarginalFit) -> "ComponentErrors":
        """A curve at zero is taken as absent. Groups at zero are still only so many groups."""
        model = fit.solution.model
        priors = np.zeros((len(fit.terms), model.layout.width))
        for row, columns in zip(priors, fit.columns, strict=True):
            row[columns] = model.precision[columns] * model.scale
        grouped = np.array([isinstance(term.factors[0], Groups) for term in fit.terms])
        size = np.sqrt(np.diag(fit.fisher).clip(0))
        weights = np.outer(*[divide(grouped | ~fit.at_zero, size) * (size > 1e-7)] * 2)
        covariance = np.linalg.pinv(fit.fisher * weights, 1e-4, hermitian=True) * weights
        # Kass and Steffey (1989), on the criterion's own curvature where it is clearly a peak.
        own = np.ix_(grouped, grouped)
        peak, free = fit.observed * weights, ~fit.at_zero
        of_groups = covariance[own]
        if (
            free[grouped].all()
            and np.linalg.eigvalsh(peak[np.ix_(free, free)]).min(initial=1) > 0.1
        ):
            of_groups = (np.linalg.pinv(peak * np.outer(free, free), hermitian=True) * weights)[own]
        return cls(priors, covariance, covariance_root(of_groups).T @ fit.moves[grouped])

    def df(self, shares: FloatArray) -> FloatArray:
        """2v²/Var v for each variance v, from a row of (H⁻¹x)²/v."""
        slopes = shares @ self.priors.T
        return divide(2, np.sum((slopes @ self.covariance) * slopes, axis=1), np.inf).clip(1)


def standard_deviations(fit: MarginalFit) -> pd.Series:
    """σ of each term, and exactly 0 at the bound."""
    names = pd.Index([term.component for term in fit.terms], name="component")
    return pd.Series(np.sqrt(fit.variances) * ~fit.at_zero, names, name="sd")


def component_table(fit: MarginalFit, level: float) -> pd.DataFrame:
    """Each SD with its profile-likelihood limits, effective degrees of freedom and test."""
    check_probability("level", level)
    numbers = range(len(fit.terms))
    limits = np.array([_profile_limits(fit, number, level) for number in numbers])
    return (
        standard_deviations(fit)
        .to_frame()
        .assign(
            lower=limits[:, 0],
            upper=limits[:, 1],
            edf=fit.effective_df * ~fit.at_zero,
            pvalue=[boundary_pvalue(likelihood_ratio(fit, [number]), 1) for number in numbers],
        )
    )


def likelihood_ratio(fit: MarginalFit, numbers: Sequence[int]) -> float:
    """Twice the fall in the criterion when these variances are zero."""
    if fit.at_zero[list(numbers)].all():
        return 0.0
    return _fall(fit, dict.fromkeys(numbers, 0.0))


def boundary_pvalue(statistic: float, n_components: int, n_fixed: int = 0) -> float:
    """From the mixture of χ² for variances tested at zero (Self & Liang 1987)."""
    if statistic <= 0:
        return 1.0
    free = np.arange(int(not n_fixed), n_components + 1)
    weights = special.binom(n_components, free) / 2**n_components
    return float(weights @ special.chdtrc(n_fixed + free, statistic))


def _fall(fit: MarginalFit, held: dict[int, float]) -> float:
    return max(2 * (fit.value - fit.maximised(held, gain=_GAIN).value), 0.0)


def _profile_limits(fit: MarginalFit, number: int, level: float) -> tuple[float, float]:
    variance, bar = fit.variances[number], np.sqrt(special.chdtri(1, 1 - level))

    @cache
    def excess(sd: float) -> float:
        return float(np.sqrt(_fall(fit, {number: sd**2})) - bar)

    sd = float(np.sqrt(variance))
    lower = 0.0 if excess(0.0) <= 0 else optimize.brentq(excess, 0.0, sd, xtol=sd * 1e-4)
    step = float(np.sqrt(variance * (1 + 2 / np.sqrt(max(fit.fisher[number, number], 1e-14)))))
    near, far = sd, step
    while excess(far) < 0:
        if far > _LARGEST_SD * step:
            return lower, np.inf
        near, far = far, 2 * far
    return lower, optimize.brentq(excess, near, far, xtol=far * 1e-4)
