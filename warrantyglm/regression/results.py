"""`RegressionFit`: the result of `glm(...).fit()`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from html import escape
from typing import Any, overload

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from warrantyglm.errors import OptionError, quietly
from warrantyglm.numerics.inference import HypothesisTest
from warrantyglm.plotting import MOST_RATIOS, Axes, plot_ratios
from warrantyglm.projection.analytic import AnalyticProjection
from warrantyglm.projection.plan import ForecastPlan
from warrantyglm.projection.protocol import Forecastable, Projection
from warrantyglm.regression import effects, hypothesis_tests, tables
from warrantyglm.regression.components import component_table, standard_deviations
from warrantyglm.regression.curves import CalendarEffect, FittedCurves, calendar_effect, curves
from warrantyglm.regression.estimation import FitState
from warrantyglm.regression.forecast import RegressionModel
from warrantyglm.regression.hypothesis_tests import Nested, TestMethod, columns_of, find_terms
from warrantyglm.regression.negative_binomial import theta_error
from warrantyglm.regression.posterior_projection import Member, PosteriorProjection
from warrantyglm.regression.residuals import Pool, Residuals, residuals
from warrantyglm.regression.solver.fitted import every_cell, predict
from warrantyglm.regression.solver.statsmodels_backend import on_new_rows, statsmodels_fit
from warrantyglm.regression.specification import finer
from warrantyglm.results import Description, Result, format_number
from warrantyglm.tables.table import ClaimTable
from warrantyglm.validation import By, check_probability, check_type

_MOST_TWO_LINES = 8
_LEVEL = r"^(?:C\((\w+)\)|(\w+))\[T\.([^\]]*)\]$"  # one level of one plain column


class RegressionFit(FitState, Result, Forecastable):
    """A fitted log-linear model, under statsmodels' names and patsy's coefficient labels."""

    @property
    def tvalues(self) -> pd.Series:
        """β over its standard error."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values."""
        return self.tidy()["pvalue"].rename(None).rename_axis(None)

    @property
    def fittedvalues(self) -> pd.Series:
        """Expected claims in each row of the table's `to_frame()`, or of the frame."""
        return self.predict()

    def cov_params(self) -> pd.DataFrame:
        """The covariance of β, with the error of an estimated delay or estimated sales."""
        penalised = self.marginal is not None
        matrix = self.covariance.among(self._fixed_rows) if penalised else self.covariance.matrix()
        matrix = matrix * self._has_error * self._has_error[:, None]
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

    @overload
    def predict(
        self, frame: pd.DataFrame | None = None, *, exposure: ArrayLike | None = None
    ) -> pd.Series: ...

    @overload
    def predict(
        self, frame: pd.DataFrame | None = None, *, exposure: ArrayLike | None = None, level: float
    ) -> pd.DataFrame: ...

    def predict(
        self,
        frame: pd.DataFrame | None = None,
        *,
        exposure: ArrayLike | None = None,
        level: float | None = None,
    ) -> pd.Series | pd.DataFrame:
        """Expected claims in each row. New rows need their exposure, as a column or here.

        `exposure=1` gives rates: claims per unit in a whole period. With a `level`, it is a frame
        of `expected`, `se`, `lower` and `upper`, the limits being those of the mean.
        """
        if level is not None:
            return effects.prediction_limits(self, frame, exposure, level)
        return predict(self.solution, frame, exposure, self.model.exposure)

    def contrast(self, contrast: effects.Contrasts, level: float = 0.95) -> pd.DataFrame:
        """Every pair of a category's levels, or sums of coefficients such as "x - z".

        A dict gives each coefficient's weight. `adjusted_pvalue` is Holm's, over the rows.
        """
        return effects.contrasts(self, contrast, level)

    @property
    def variance_components(self) -> pd.Series:
        """The SD of each penalised term, on the scale of the log rate."""
        if self.marginal is None:
            return pd.Series(index=pd.Index([], name="component"), dtype=float, name="sd")
        return standard_deviations(self.marginal)

    def component_table(self, level: float = 0.95) -> pd.DataFrame:
        """Each component's `sd`, profile limits `lower` and `upper`, `edf` and `pvalue`."""
        return component_table(effects.marginal_of(self), level)

    def random_effects(self, name: str | None = None, level: float = 0.95) -> pd.DataFrame:
        """A component's shrunken `estimate`, `se`, `lower` and `upper`, by level or along x."""
        return effects.random_effects(self, name, level)

    def plot_effects(
        self, name: str | None = None, level: float = 0.95, ax: Axes | None = None
    ) -> Axes:
        """Draw a component's effects as rate ratios."""
        return effects.plot_effects(self, name, level, ax)

    @property
    def theta_se(self) -> float:
        """The standard error of `theta`."""
        finite = np.isfinite(self.theta)
        return theta_error(every_cell(self.solution), self.theta) if finite else np.nan

    def test(
        self, term: str | Sequence[str] | RegressionFit, method: TestMethod | None = None
    ) -> HypothesisTest:
        """Test that some terms have no effect, or that a smaller fit of the same data is enough."""
        if isinstance(term, RegressionFit):
            return Nested.within(self, term._beside(self)).test(method)
        return Nested.dropping(self, find_terms(self.solution.model.design, term)).test(method)

    def tests(self, method: TestMethod | None = None) -> pd.DataFrame:
        """A test of every term, with all the others kept."""
        return tables.every_term(self, method)

    def test_age(self, method: TestMethod | None = None) -> HypothesisTest:
        """Test that the rate is the same at every age."""
        return hypothesis_tests.no_effect_of(self, "age", method)

    def test_calendar(self, method: TestMethod | None = None) -> HypothesisTest:
        """Test that the rate is the same in every calendar period."""
        return hypothesis_tests.no_effect_of(self, "calendar", method)

    def test_proportional(self, term: str, method: TestMethod | None = None) -> HypothesisTest:
        """Test that a term's rate ratio is the same at every age."""
        return hypothesis_tests.proportional(self, term, method)

    def anova(self) -> pd.DataFrame:
        """The sequential analysis of deviance. Its F tests take the cells as independent."""
        return tables.analysis_of_deviance(self)

    def compare(self, *others: RegressionFit) -> pd.DataFrame:
        """Rank fits of the same data by QAIC, on the dispersion of the largest."""
        if not all(isinstance(other, RegressionFit) for other in others):
            raise OptionError("compare takes fitted models, as in fit.compare(second, third).")
        finest = max((self, *others), key=lambda fit: len(fit.solution.model.observed.sale))
        return tables.qaic_table([fit._beside(finest) for fit in (self, *others)])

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

    def to_statsmodels(self) -> Any:
        """statsmodels' results for the cells and columns that were fitted, with this covariance.

        Its `predict` takes rows of the formula's columns, or of the design matrix. Without an
        exposure, as a column or an argument, it takes that to be 1.
        """
        self.check_plain("to_statsmodels", "This fit has its own params, tests and predict.")
        kept, results = self.solution.basis.kept, statsmodels_fit(self.solution, self.scale)
        results._results.cov_params_default = self.cov_params().to_numpy()[np.ix_(kept, kept)]
        results._results._cache.pop("bse", None)
        for name in ("predict", "get_prediction"):
            call = partial(on_new_rows, getattr(results, name), self.solution, self.model.exposure)
            setattr(results, name, call)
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

    def project(self, plan: ForecastPlan) -> Projection:
        """The fitted rates carried into the future, for `forecast` and `reserve`."""
        if self.marginal is not None or np.isfinite(self.theta):
            return PosteriorProjection.of(self, [Member(self.working)], plan)
        return AnalyticProjection.of_fit(self, RegressionModel, plan)

    def suits_report(self, table: ClaimTable | None) -> bool:
        """Whether it converged, on the same periods and clock as `table`."""
        fitted = self.behind()
        return bool(self.converged and fitted and table and fitted.timeline == table.timeline)

    def behind(self) -> ClaimTable | None:
        """The table, unless the fit is of a plain frame."""
        return self.solution.model.observed.table

    @property
    def model_name(self) -> str:
        """The formula, for a back-test."""
        return self.formula

    def preview(self) -> pd.DataFrame:
        design = self.solution.model.design
        terms = [term for term in design.parts if not (tables.is_baseline(term) or term.component)]
        if not any(term.factors for term in terms):
            return self.tidy()
        return self.tidy().iloc[columns_of(design, terms)]

    def _beside(self, other: RegressionFit) -> RegressionFit:
        """This fit, made again if the other's penalised terms have split their shared table."""
        own, theirs = self.behind(), other.behind()
        if own is None or theirs is None or own.data is None or own.data is not theirs.data:
            return self
        added = set(theirs.by) - set(own.by)
        split = {name for term in other.solution.model.design.penalised for name in term.variables}
        if not (added and added <= split and own.timeline == theirs.timeline):
            return self
        with quietly():
            return self.refit(finer(own, [name for name in theirs.by if name in added]))


def _held(at: Mapping[str, Any] | None) -> dict[str, Any]:
    check_type("at=", at, Mapping | pd.Series | None, 'a dict such as {"plant": "A"}')
    return {} if at is None else dict(at)


class Summary(str):
    """Text that shows as it prints, with statsmodels' `as_text`."""

    @classmethod
    def of(cls, fit: RegressionFit) -> Summary:
        """The description and every coefficient."""
        about = fit.describe()
        facts = (f"  {name}: {value}" for name, value in about.facts.items())
        table = fit.tidy().to_string(float_format=format_number)
        return cls(
            "\n".join([about.title, *facts, "", table, *(f"Note: {n}" for n in about.notes)])
        )

    def as_text(self) -> str:
        """The plain string."""
        return str.__str__(self)

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return f"<pre>{escape(self)}</pre>"


def describe_fit(fit: RegressionFit) -> Description:
    """The heading of a fit."""
    observed, facts = fit.solution.model.observed, dict[str, str]()
    if observed.table is not None:
        timeline, used = observed.table.timeline, fit.variables
        facts |= observed.table.facts("age", "exposure")
        if "calendar" in used or "sale" in used:
            facts["period 0"] = timeline.labels([0])[0]
    else:
        facts["exposure"] = fit.model.exposure or "1 for every row"
    facts["claims"] = f"{observed.claimed.amount.sum():,.0f} in {fit.nobs:,} cells"
    facts["variance"] = fit.covariance.components.name
    if len(fit.covariance.shifts):
        facts["variance"] += ", plus the error in the estimated exposure"
    if fit.variance == "mixed" or fit.covariance.components.frailty:
        facts["frailty variance"] = format_number(fit.frailty)
    if not np.isnan(fit.dispersion) and np.isinf(fit.theta):
        facts["dispersion"] = f"{format_number(fit.dispersion)} ({fit.dispersion_method})"
    if np.isfinite(fit.theta):
        facts["θ"] = f"{format_number(fit.theta)} (SE {format_number(fit.theta_se)})"
    if fit.marginal is not None:
        sds = zip(fit.variance_components.items(), fit.marginal.effective_df, strict=True)
        facts |= {
            f"SD of {name}": f"{format_number(sd)} ({edf:.1f} edf)" for (name, sd), edf in sds
        }
        facts["components by"] = fit.options.method.upper()
    facts["deviance"] = f"{format_number(fit.deviance)} on {round(fit.df_resid, 1):,} df"
    return Description(f"Log-linear model: {fit.formula}", facts, fit.notes)


def plot_fit(fit: RegressionFit, ax: Axes | None) -> Axes:
    """Rate ratios if there are any to show."""
    ratios = fit.rate_ratios().dropna(subset="ratio")
    if 0 < len(ratios) <= MOST_RATIOS:
        gap = "\n" if len(ratios) <= _MOST_TWO_LINES else " "
        names = ratios.index.str.replace(_LEVEL, rf"\1\2:{gap}\3", regex=True)
        return plot_ratios(ratios.set_axis(names), "Rate ratio", ax)
    groups = [t for t in fit.solution.model.design.penalised if t.name.startswith("(")]
    if groups or (fit.marginal and fit.solution.model.observed.table is None):
        return fit.plot_effects((groups or fit.solution.model.design.penalised)[0].name, ax=ax)
    if fit.solution.model.observed.table is not None:
        return fit.curves().plot(ax)
    return fit.residuals().plot_fitted(ax)
