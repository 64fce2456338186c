"""`RegressionFit`: the result of `glm(...).fit()`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from warrantyglm.data.dataset import By
from warrantyglm.display import Description, Result
from warrantyglm.errors import ModelError, OptionError, check_option, check_probability
from warrantyglm.numerics.arrays import FloatArray
from warrantyglm.numerics.inference import HypothesisTest
from warrantyglm.regression import questions, tables
from warrantyglm.regression.cautions import zero_levels
from warrantyglm.regression.covariance import Covariance, Noise
from warrantyglm.regression.curves import CalendarEffect, FittedCurves, calendar_effect, curves
from warrantyglm.regression.fitted import predict
from warrantyglm.regression.hypotheses import Method, Nested, columns_of, find_terms, full_rank
from warrantyglm.regression.observed import TableCells
from warrantyglm.regression.projection import Projection
from warrantyglm.regression.reference import statsmodels_fit
from warrantyglm.regression.residuals import Pool, Residuals, residuals
from warrantyglm.regression.scatter import Scatter
from warrantyglm.regression.solver import Solution
from warrantyglm.regression.summary import Summary, describe_fit, plot_fit
from warrantyglm.regression.sums import sums_for
from warrantyglm.tables.table import ClaimTable
from warrantyglm.tables.variance import Dispersion, Variance

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from warrantyglm.regression.specify import GLM


@dataclass(frozen=True, eq=False, repr=False)
class RegressionFit(Result):
    """A fitted log-linear model, under statsmodels' names and patsy's coefficient labels."""

    model: GLM
    options: Mapping[str, Any]  # the arguments of `fit`
    solution: Solution
    covariance: Covariance
    dispersion_method: Dispersion
    dispersion: float  # the estimate of σ²; NaN without residual degrees of freedom
    notes: tuple[str, ...]

    @property
    def formula(self) -> str:
        """The formula, with its response."""
        return self.model.formula

    @property
    def table(self) -> ClaimTable:
        """The table that was fitted."""
        return self.projection.table

    @property
    def variance(self) -> Variance:
        """The variance behind the standard errors."""
        return self.covariance.noise.variance

    @property
    def converged(self) -> bool:
        """Whether the maximum was reached."""
        return self.solution.converged

    @property
    def params(self) -> pd.Series:
        """β: minus infinity for a level without claims, and NaN where aliased."""
        beta = np.where(self.solution.basis.estimable, self.solution.beta, np.nan)
        return pd.Series(np.where(zero_levels(self.solution), -np.inf, beta), self._labels)

    @property
    def bse(self) -> pd.Series:
        """The standard errors of β."""
        return pd.Series(np.sqrt(self.covariance.variances) * self._has_error, self._labels)

    @property
    def tvalues(self) -> pd.Series:
        """β over its standard error."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values."""
        return self.tidy()["pvalue"].rename(None).rename_axis(None)

    @property
    def scale(self) -> float:
        """σ²: 1 under the Poisson variance, and otherwise `dispersion` if there is one."""
        return 1.0 if self.variance == "poisson" else float(self.covariance.noise.dispersion)

    @cached_property
    def frailty(self) -> float:
        """The variance of the unit frailties; NaN if these data cannot show it."""
        noise = self.covariance.noise
        return (
            noise.frailty
            if noise.variance == "mixed" or noise.frailty
            else self._scatter().frailty()[0]
        )

    @property
    def deviance(self) -> float:
        """The Poisson deviance, unscaled."""
        return self.solution.deviance

    @property
    def df_resid(self) -> int:
        """Cells less coefficients, counting neither where the fitted rate is zero."""
        return self.solution.df_resid

    @property
    def nobs(self) -> int:
        """The cells whose fitted rate is above zero."""
        return self.solution.n_cells

    @cached_property
    def n_parameters(self) -> int:
        """Distinct parameters, those of levels without claims included."""
        model = self.solution.model
        return full_rank(model) if model.empty or model.directions else self.solution.basis.rank

    @property
    def llf(self) -> float:
        """The Poisson log-likelihood, unscaled."""
        y = self.solution.model.observed.claimed.amount
        terms = y * np.log(self.solution.claimed_means) - special.gammaln(y + 1)
        return float(terms.sum() - self.solution.total)

    @property
    def fittedvalues(self) -> pd.Series:
        """Expected claims in each row of the table's `to_frame()`, or of the frame."""
        return self.predict()

    @property
    def projection(self) -> Projection:
        """What a forecast needs."""
        observed = self.solution.model.observed
        if not isinstance(observed, TableCells):
            raise ModelError(
                "This needs a fit of a table, not of a plain frame. Make one with wg.tabulate or "
                "wg.ClaimTable.from_counts."
            )
        return Projection(self, observed.variables)

    @cached_property
    def coefficient_df(self) -> FloatArray:
        """The degrees of freedom of Student's t for each coefficient."""
        return self.covariance.each_df(np.eye(len(self._labels)))

    @cached_property
    def modelled_noise(self) -> Noise:
        """The variance that a test falls back on when a sandwich has too little to go on."""
        return self._scatter().modelled

    def cov_params(self) -> pd.DataFrame:
        """The covariance of β, with the error of an estimated delay or estimated sales."""
        matrix = self.covariance.matrix() * self._has_error * self._has_error[:, None]
        return pd.DataFrame(matrix, self._labels, self._labels)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Limits for β in columns 0 and 1, as statsmodels gives them."""
        check_probability("alpha", alpha)
        limits = self.tidy(1 - alpha)[["lower", "upper"]]
        return limits.set_axis([0, 1], axis=1).rename_axis(None)

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """Each coefficient's `estimate`, `se`, `statistic`, `pvalue`, `lower` and `upper`."""
        return tables.coefficients(self, level)

    def rate_ratios(
        self, term: str | Sequence[str] | None = None, level: float = 0.95
    ) -> pd.DataFrame:
        """exp(β) with limits; for splines and free age or calendar effects, only if named."""
        terms = None if term is None else find_terms(self.solution.model.design, term)
        return tables.rate_ratios(self, terms, level)

    def predict(
        self, frame: pd.DataFrame | None = None, *, exposure: ArrayLike | None = None
    ) -> pd.Series:
        """Expected claims in each row. New rows need their exposure, as a column or here.

        `exposure=1` gives rates: claims per unit in a whole period.
        """
        return predict(self.solution, frame, exposure, self.model.exposure)

    def test(
        self, term: str | Sequence[str] | RegressionFit, method: Method | None = None
    ) -> HypothesisTest:
        """Test that some terms have no effect, or that a smaller fit of the same data is enough."""
        if method is not None:
            check_option("method", method, Method)
        if isinstance(term, RegressionFit):
            return Nested.within(self, term).test(method)
        return Nested.dropping(self, find_terms(self.solution.model.design, term)).test(method)

    def tests(self, method: Method | None = None) -> pd.DataFrame:
        """A test of every term, with all the others kept."""
        if method is not None:
            check_option("method", method, Method)
        return tables.every_term(self, method)

    def test_age(self, method: Method | None = None) -> HypothesisTest:
        """Test that the rate is the same at every age."""
        return questions.no_effect_of(self, "age", method)

    def test_calendar(self, method: Method | None = None) -> HypothesisTest:
        """Test that the rate is the same in every calendar period."""
        return questions.no_effect_of(self, "calendar", method)

    def test_proportional(self, term: str, method: Method | None = None) -> HypothesisTest:
        """Test that a term's rate ratio is the same at every age."""
        return questions.proportional(self, term, method)

    def anova(self) -> pd.DataFrame:
        """The sequential analysis of deviance. Its F tests take the cells as independent."""
        return tables.analysis_of_deviance(self)

    def qaic(self, dispersion: float | None = None) -> float:
        """QAIC. Fits can be compared only on one `dispersion`, which `compare` sees to."""
        scale = self.scale if dispersion is None else dispersion
        if not (isinstance(scale, Real) and scale > 0):
            raise OptionError(f"dispersion={dispersion!r} must be a number above zero.")
        return -2 * self.llf / scale + 2 * (self.n_parameters + 1)

    def compare(self, *others: RegressionFit) -> pd.DataFrame:
        """Rank fits of the same data by QAIC, on the dispersion of the largest."""
        if not all(isinstance(other, RegressionFit) for other in others):
            raise OptionError("compare takes fitted models, as in fit.compare(second, third).")
        return tables.qaic_table([self, *others])

    def curves(
        self, by: By = None, at: Mapping[str, Any] | None = None, level: float = 0.95
    ) -> FittedCurves:
        """λ(a) and Λ(a) for each value of `by`, with the covariates in `at` held at those values.

        Other covariates are averaged over the whole fleet. A list in `at` gives several curves.
        """
        return curves(self, by, _held(at), level)

    def calendar_effect(
        self, at: Mapping[str, Any] | None = None, level: float = 0.95
    ) -> CalendarEffect:
        """h(t): the rate in each calendar period over that in a reference one (eq. 8.2)."""
        return calendar_effect(self, _held(at), level)

    def residuals(self, pool: Pool = "auto", *, seed: int = 0) -> Residuals:
        """Pearson, deviance and randomised quantile residuals. `pool=None` gives every cell's."""
        return residuals(self, pool, seed)

    def refit(self, table: ClaimTable) -> RegressionFit:
        """The same formula and options on another table."""
        return self.model.with_table(table).fit(**self.options)

    def to_statsmodels(self) -> Any:
        """statsmodels' results for the cells and columns that were fitted, with this covariance.

        Its own `predict` takes the exposure of new rows to be 1.
        """
        kept, results = self.solution.basis.kept, statsmodels_fit(self.solution, self.scale)
        results._results.cov_params_default = self.cov_params().to_numpy()[np.ix_(kept, kept)]
        results._results._cache.pop("bse", None)
        return results

    def to_frame(self) -> pd.DataFrame:
        """The same as `tidy()`."""
        return self.tidy()

    def describe(self) -> Description:
        """The formula, the clock, the variance and the fit."""
        return describe_fit(self)

    def summary(self) -> Summary:
        """The description and every coefficient, as text."""
        return Summary.of(self)

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the rate ratios with their limits, or if there are none the fitted curve."""
        return plot_fit(self, ax)

    @property
    def _labels(self) -> pd.Index:
        return pd.Index(self.solution.model.design.names)

    @property
    def _has_error(self) -> FloatArray:
        return np.where(self.solution.basis.estimable & self.converged, 1.0, np.nan)

    def _scatter(self) -> Scatter:
        return Scatter(self.solution, sums_for(self.solution.model))

    def _shown(self) -> pd.DataFrame:
        design = self.solution.model.design
        terms = [term for term in design.parts if not tables.is_baseline(term)]
        if not any(term.factors for term in terms):
            return self.tidy()
        return self.tidy().iloc[columns_of(design, terms)]


def _held(at: Mapping[str, Any] | None) -> dict[str, Any]:
    if at is not None and not isinstance(at, Mapping | pd.Series):
        raise OptionError(f'at= takes a dict such as {{"plant": "A"}}, not a {type(at).__name__}.')
    return {} if at is None else dict(at)
