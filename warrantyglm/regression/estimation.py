"""From a formula to the estimates that tests, curves and forecasts all start from."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
from scipy import special

from warrantyglm.errors import ModelError
from warrantyglm.numerics.arrays import FloatArray
from warrantyglm.regression.covariance import Covariance
from warrantyglm.regression.diagnostics import at_bounds, cautions, few_units, zero_levels
from warrantyglm.regression.dispersion import RegressionMoments
from warrantyglm.regression.fitting import estimates, fewest_units
from warrantyglm.regression.negative_binomial import log_likelihood
from warrantyglm.regression.options import FitOptions
from warrantyglm.regression.solver.fitted import every_cell
from warrantyglm.regression.solver.marginal import MarginalFit
from warrantyglm.regression.solver.newton import Solution, full_rank
from warrantyglm.regression.solver.observations import TableCells
from warrantyglm.regression.solver.separable import sums_for
from warrantyglm.regression.solver.variables import OF_AGE, Variables
from warrantyglm.regression.specification import Specification
from warrantyglm.tables.table import ClaimTable
from warrantyglm.validation import positive_number
from warrantyglm.variance.components import (
    Dispersion,
    Variance,
    VarianceComponents,
)

_FEW_UNITS = 8  # behind a level; with fewer, a plain sandwich is too small by a tenth or more


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FitState:
    """The estimates of a log-linear model and their covariance."""

    model: Specification
    options: FitOptions
    solution: Solution
    covariance: Covariance
    dispersion_method: Dispersion
    dispersion: float  # the estimate of σ²; NaN without residual degrees of freedom
    notes: tuple[str, ...]
    working: Solution  # the weighted or finer form of `solution`, on which tests are made
    marginal: MarginalFit | None  # the variance components of any penalised terms

    @classmethod
    def estimate(cls, model: Specification, options: FitOptions) -> Self:
        """Solve, estimate the variance components, and warn of what to distrust."""
        chosen, method = options.chosen(model.model)
        solution, working, covariance, moments, marginal = estimates(model.model, options)
        used = covariance.components.variance
        if working is not solution or marginal is not None:
            chosen = used if options.by_default else chosen
        by_default = options.by_default and not covariance.components.cluster
        notes = cautions(solution, covariance, chosen, by_default=by_default)
        if used == "robust" and (fewest := fewest_units(model.model))[0] < _FEW_UNITS:
            notes += (few_units(model.model, *fewest),)
        return cls(
            model=model,
            options=options,
            solution=solution,
            covariance=covariance,
            dispersion_method=method,
            dispersion=moments.dispersion(method)[0],
            notes=notes + at_bounds(marginal, options, covariance),
            working=working,
            marginal=marginal,
        )

    @property
    def offered(self) -> Variables:
        """What the table offers to a formula."""
        observed = self.solution.model.observed
        if not isinstance(observed, TableCells):
            raise ModelError(
                "This needs a fit of a table, not of a plain frame. Make one with wg.tabulate or "
                "wg.ClaimTable.from_counts."
            )
        return observed.variables

    @property
    def table(self) -> ClaimTable:
        """The table that was fitted."""
        return self.offered.table

    @property
    def variables(self) -> list[str]:
        """The table's columns that the formula reads, and `age` or `calendar` where implied."""
        used = self.solution.model.design.variables
        sources = {"age": OF_AGE, "calendar": self.offered.of_calendar}
        behind = [name for name, derived in sources.items() if set(derived) & set(used)]
        return list(dict.fromkeys(used + behind))

    @property
    def uses_calendar(self) -> bool:
        """Whether the rate changes with calendar time."""
        return "calendar" in self.variables

    @property
    def formula(self) -> str:
        """The formula, with its response."""
        return self.model.formula

    @property
    def variance(self) -> Variance:
        """The variance behind the standard errors."""
        return self.covariance.components.variance

    @property
    def converged(self) -> bool:
        """Whether the maximum was reached."""
        return self.solution.converged

    @property
    def params(self) -> pd.Series:
        """The fixed effects: minus infinity for a level without claims, and NaN where aliased."""
        beta = np.where(self.solution.basis.estimable, self.solution.beta, np.nan)
        beta = np.where(zero_levels(self.solution), -np.inf, beta)
        return pd.Series(beta[: len(self._labels)], self._labels)

    @property
    def bse(self) -> pd.Series:
        """The standard errors of β."""
        se = np.sqrt(self.covariance.variances[: len(self._labels)])
        return pd.Series(se * self._has_error, self._labels)

    @property
    def scale(self) -> float:
        """σ²: 1 under the Poisson variance, and otherwise `dispersion` if there is one."""
        return 1.0 if self.variance == "poisson" else float(self.covariance.components.dispersion)

    @cached_property
    def frailty(self) -> float:
        """The variance of the unit frailties; NaN if these data cannot show it."""
        components = self.covariance.components
        return (
            components.frailty
            if components.variance == "mixed" or components.frailty
            else self._moments().frailty()[0]
        )

    @property
    def deviance(self) -> float:
        """The deviance of the family, unscaled."""
        if np.isfinite(self.theta):
            claims = every_cell(self.solution).claims
            return 2 * (log_likelihood(claims, claims, self.theta) - self._log_likelihood)
        return self.solution.deviance

    @property
    def df_resid(self) -> float:
        """Cells less coefficients, counting neither where the fitted rate is zero."""
        return self.solution.df_resid

    @property
    def nobs(self) -> int:
        """The cells whose fitted rate is above zero."""
        return self.solution.n_cells

    @cached_property
    def n_parameters(self) -> float:
        """Distinct parameters, with those of levels without claims; `edf` of penalised terms."""
        model, rank = self.solution.model, self.solution.basis.rank
        unfitted = full_rank(model) - rank if model.empty or model.recessions else 0
        return self.edf + unfitted

    @property
    def edf(self) -> float:
        """The effective degrees of freedom of the whole model."""
        return self.solution.effective_df

    @property
    def theta(self) -> float:
        """θ of the negative binomial, whose variance is μ + μ²/θ; infinite for Poisson's."""
        return self.covariance.components.theta

    @property
    def llf(self) -> float:
        """The log-likelihood, unscaled: given any random effects, or under "ml" integrated."""
        if self.marginal is None or self.options.method != "ml":
            return self._log_likelihood
        model, beta = self.working.model, self.solution.beta
        log_ratio = np.log(model.precision[model.precision > 0]).sum()
        log_ratio -= self.marginal.integrated.log_determinant
        return self._log_likelihood + float(log_ratio - model.precision @ beta**2 / model.scale) / 2

    @property
    def aic(self) -> float:
        """-2 `llf` + 2k. Under "ml", k counts each variance; under "reml", the effects' `edf`."""
        size = self.n_parameters + (self.options.family != "poisson")
        if self.marginal is not None and self.options.method == "ml":
            size += len(self.marginal.terms) - self.marginal.effective_df.sum()
        return float(2 * size - 2 * self.llf)

    @cached_property
    def _log_likelihood(self) -> float:
        if np.isfinite(self.theta):
            cells = every_cell(self.solution)
            return log_likelihood(cells.claims, cells.expected, self.theta)
        y = self.solution.model.observed.claimed.amount
        terms = y * np.log(self.solution.claimed_means) - special.gammaln(y.clip(0) + 1)
        return float(terms.sum() - self.solution.total)

    def check_plain(self, what: str, instead: str) -> None:
        """Refuse what has a meaning only for Poisson's likelihood without a penalty."""
        if self.marginal is not None or self.options.family != "poisson":
            raise ModelError(f"{what} needs a Poisson model without penalised terms. {instead}")

    @cached_property
    def coefficient_df(self) -> FloatArray:
        """The degrees of freedom of Student's t for each coefficient."""
        if self.covariance.has_one_df:
            return np.full(len(self._labels), self.covariance.components.df)
        return self.covariance.each_df(self._fixed_rows)

    @cached_property
    def modelled_components(self) -> VarianceComponents:
        """The variance that a test falls back on when a sandwich has too little to go on."""
        return self._moments().modelled

    def qaic(self, dispersion: float | None = None) -> float:
        """QAIC. Fits can be compared only on one `dispersion`, which `compare` sees to."""
        scale = positive_number("dispersion", self.scale if dispersion is None else dispersion)
        return -2 * self.llf / scale + 2 * (self.n_parameters + 1)

    def refit(self, table: ClaimTable) -> Self:
        """The same formula and options on another table."""
        return self.estimate(self.model.with_table(table), self.options)

    @property
    def _labels(self) -> pd.Index:
        design = self.solution.model.design
        return pd.Index(design.names[: design.n_fixed])

    @property
    def _fixed_rows(self) -> FloatArray:
        return np.eye(len(self._labels), len(self.solution.beta))

    @property
    def _has_error(self) -> FloatArray:
        known = self.solution.basis.estimable[: len(self._labels)] & self.converged
        return np.where(known, 1.0, np.nan)

    def _moments(self) -> RegressionMoments:
        return RegressionMoments(self.solution, sums_for(self.solution.model))
