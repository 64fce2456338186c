"""From a formula to the estimates that tests, curves and forecasts all start from."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
from scipy import special

from warrantyglm.errors import ModelError, OptionError
from warrantyglm.formula.design import columns_used, split_formula, term_factors
from warrantyglm.numerics.arrays import FloatArray
from warrantyglm.regression.covariance import Covariance
from warrantyglm.regression.diagnostics import cautions, zero_levels
from warrantyglm.regression.dispersion import RegressionMoments, can_test
from warrantyglm.regression.solver.newton import Solution, full_rank, solve
from warrantyglm.regression.solver.observations import FrameCells, Observations, TableCells
from warrantyglm.regression.solver.problem import LogLinearModel
from warrantyglm.regression.solver.separable import sums_for
from warrantyglm.regression.solver.statsmodels_backend import by_statsmodels
from warrantyglm.regression.solver.variables import OF_AGE, Variables
from warrantyglm.tables.table import ClaimTable
from warrantyglm.validation import check_option, positive_number
from warrantyglm.variance.components import (
    Dispersion,
    Variance,
    VarianceComponents,
    choose_variance,
)

Engine = Literal["native", "statsmodels"]


@dataclass(frozen=True, eq=False, repr=False)
class Specification:
    """A checked formula on its data."""

    formula: str
    model: LogLinearModel
    context: Mapping[str, Any]
    exposure: str | None  # the column that `predict` looks for

    @classmethod
    def on(
        cls, formula: str, observed: Observations, context: Mapping[str, Any], exposure: str | None
    ) -> Self:
        """Learn the formula's levels and knots."""
        model = LogLinearModel.learn(formula, observed, observed.columns, context)
        response, terms = split_formula(formula)
        exposure = exposure if observed.table is None else "exposure"
        return cls(f"{response or 'claims'} ~ {terms}", model, context, exposure)

    def with_formula(self, formula: str) -> Self:
        """Another formula on the same data."""
        return self.on(formula, self.model.observed, self.context, self.exposure)

    def with_table(self, table: ClaimTable) -> Self:
        """The same formula on another table."""
        before = self.model.observed
        joined = before.variables.covariates if isinstance(before, TableCells) else None
        observed = observations(self.formula, table, None, None, joined, self.context)
        return self.on(self.formula, observed, self.context, None)


def observations(
    formula: str,
    data: ClaimTable | pd.DataFrame,
    exposure: str | None,
    unit: str | None,
    calendar_covariates: pd.DataFrame | None,
    context: Mapping[str, Any],
) -> Observations:
    """The cells of a table or the rows of a frame, once the arguments of `glm` are checked."""
    response, _ = split_formula(formula)
    observed: Observations
    if isinstance(data, ClaimTable):
        if exposure not in (None, "exposure") or unit is not None:
            raise OptionError(
                "A table knows its own exposure and units. Leave out exposure=, unit=."
            )
        if response not in ("", "claims"):
            fix = " For the cost of a claim, use wg.severity." * (response == "cost")
            raise ModelError(f'The response for a table is "claims", not "{response}".{fix}')
        observed = TableCells(Variables(data, calendar_covariates), ())
        _check_tabulated(formula, observed.variables, context)
    elif isinstance(data, pd.DataFrame):
        if calendar_covariates is not None:
            raise OptionError("calendar_covariates needs a table. Join them to the frame yourself.")
        if exposure is None and "exposure" in data:
            raise OptionError(
                'The frame has an "exposure" column. Pass exposure="exposure", or drop it.'
            )
        observed = FrameCells.of(data, _response(response or "claims", data), exposure, unit)
    else:
        raise OptionError(
            f"glm takes the result of wg.tabulate or a pandas frame, not a {type(data).__name__}."
        )
    return observed


def _response(text: str, frame: pd.DataFrame) -> str:
    used = columns_used(text, frame.columns)
    if (
        len(used) != 1
        or [len(term) for term in term_factors(text)] != [1]
        or (text != used[0] and not text.startswith("Q("))
    ):
        raise ModelError(f'The response must be one column of counts, not "{text}".')
    return used[0]


def _check_tabulated(formula: str, offered: Variables, context: Mapping[str, Any]) -> None:
    """Say so when the formula names a covariate that the table has pooled away."""
    data = offered.table.data
    if data is None:
        return
    others = [*data.covariates, *data.claim_attributes]
    known = [*offered.names, *(name for name in others if name not in context)]
    for name in columns_used(formula, known, context):
        if name not in offered.names:
            raise ModelError(f'The table is not by "{name}". Add it to tabulate(by=...).')


@dataclass(frozen=True)
class FitOptions:
    """The arguments of `GLM.fit`."""

    variance: Variance | None = None
    dispersion: Dispersion | None = None
    engine: Engine = "native"

    def __post_init__(self) -> None:
        check_option("engine", self.engine, Engine)

    def chosen(self, observed: Observations) -> tuple[Variance, Dispersion]:
        """The variance and the estimator of dispersion, checked and with their defaults."""
        variance, dispersion = self.variance, self.dispersion
        ids, periods = observed.unit is not None, int(observed.sale.max()) + 1
        if observed.table is None:
            if not ids and (variance in ("robust", "mixed") or dispersion == "unit"):
                raise OptionError(
                    "That variance needs to know which rows belong to one unit. Pass unit= to "
                    "glm, or fit a table from wg.tabulate or wg.ClaimTable.from_counts."
                )
            if variance == "cohort" and "sale" not in observed.columns:
                raise OptionError('variance="cohort" needs the sale period in a column "sale".')
        return choose_variance(variance, dispersion, unit_ids=ids, sale_periods=periods)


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

    @classmethod
    def estimate(cls, model: Specification, options: FitOptions) -> Self:
        """Solve, estimate the variance components, and warn of what to distrust."""
        chosen, method = options.chosen(model.model.observed)
        solution, sums = solve(model.model)
        if options.engine == "statsmodels" and solution.converged:
            solution = by_statsmodels(solution)
        moments = RegressionMoments(solution, sums)
        components = moments.components(chosen, method, from_cells=options.dispersion == "pearson")
        covariance = Covariance.of(solution, sums, components)
        by_default = options.variance is None and options.dispersion is None
        too_few = by_default and chosen != "robust" and not _enough(solution, covariance)
        if too_few and moments.modelled != components:
            covariance = Covariance.of(solution, sums, moments.modelled)
        return cls(
            model=model,
            options=options,
            solution=solution,
            covariance=covariance,
            dispersion_method=method,
            dispersion=moments.dispersion(method)[0],
            notes=cautions(solution, covariance, chosen, by_default=by_default),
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
        """β: minus infinity for a level without claims, and NaN where aliased."""
        beta = np.where(self.solution.basis.estimable, self.solution.beta, np.nan)
        return pd.Series(np.where(zero_levels(self.solution), -np.inf, beta), self._labels)

    @property
    def bse(self) -> pd.Series:
        """The standard errors of β."""
        return pd.Series(np.sqrt(self.covariance.variances) * self._has_error, self._labels)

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
        return full_rank(model) if model.empty or model.recessions else self.solution.basis.rank

    @property
    def llf(self) -> float:
        """The Poisson log-likelihood, unscaled."""
        y = self.solution.model.observed.claimed.amount
        terms = y * np.log(self.solution.claimed_means) - special.gammaln(y + 1)
        return float(terms.sum() - self.solution.total)

    @cached_property
    def coefficient_df(self) -> FloatArray:
        """The degrees of freedom of Student's t for each coefficient."""
        return self.covariance.each_df(np.eye(len(self._labels)))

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
        return pd.Index(self.solution.model.design.names)

    @property
    def _has_error(self) -> FloatArray:
        return np.where(self.solution.basis.estimable & self.converged, 1.0, np.nan)

    def _moments(self) -> RegressionMoments:
        return RegressionMoments(self.solution, sums_for(self.solution.model))


def _enough(solution: Solution, covariance: Covariance) -> bool:
    """Whether a sandwich by sale period can test every term that compares cohorts."""
    if covariance.clusters is None:
        return False
    model = solution.model
    timed = {"age", "calendar", "local", "of age", "of calendar"}
    for term in model.design.parts:
        if term.factors and not timed & set(model.layout.axes_of(term.variables)):
            columns = np.arange(model.layout.width)[model.design.terms[term.name]]
            if not can_test(solution, covariance.clusters, columns):
                return False
    return True
