"""`glm`: the log-linear model of Kalbfleisch & Lawless (1993, eqs. 7.1, 8.2, 8.3)."""

import re
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from types import FrameType
from typing import Any, Literal

import numpy as np
import pandas as pd

from warrantyglm.data.axis import PeriodName
from warrantyglm.data.dataset import WarrantyData
from warrantyglm.errors import ModelError, OptionError, check_option, suggest
from warrantyglm.numerics.expression import QUOTED, detached
from warrantyglm.numerics.formula import FUNCTIONS, columns_used, split_formula, term_factors
from warrantyglm.regression.cautions import cautions
from warrantyglm.regression.covariance import Covariance
from warrantyglm.regression.fit import RegressionFit
from warrantyglm.regression.frames import FrameCells, Observed
from warrantyglm.regression.model import Model
from warrantyglm.regression.observed import TableCells
from warrantyglm.regression.reference import by_statsmodels
from warrantyglm.regression.scatter import Scatter, can_test
from warrantyglm.regression.solver import Solution, solve
from warrantyglm.regression.sums import Sums
from warrantyglm.regression.variables import Variables
from warrantyglm.tables.build import tabulate
from warrantyglm.tables.table import ClaimTable
from warrantyglm.tables.variance import Dispersion, Variance, choose_variance

Engine = Literal["native", "statsmodels"]


def glm(
    formula: str,
    data: ClaimTable | pd.DataFrame,
    *,
    exposure: str | None = None,
    unit: str | None = None,
    calendar_covariates: pd.DataFrame | None = None,
    context: Mapping[str, Any] | None = None,
) -> "GLM":
    """A model for expected claims, exposure × exp(x'β), with x given by a patsy formula.

    A table carries its own exposure. For a plain frame, `exposure` names that column, and `unit`
    the one that says which rows belong to one unit. `calendar_covariates` has a `date` column and
    values that change with calendar time. Other names in the formula are the caller's variables,
    or the entries of `context` if that is given.

    A formula is Python code and is run: never take one from someone you do not trust.
    """
    response, _ = split_formula(formula)
    if context is None:
        context = _callers_names(formula, data, sys._getframe(1), calendar_covariates)
    elif not isinstance(context, Mapping):
        raise OptionError(f"context= takes a dict of names, not a {type(context).__name__}.")
    context = {name: detached(value) for name, value in context.items()}
    observed: Observed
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
    return GLM.on(formula, observed, context, exposure)


def table_by(
    data: ClaimTable | WarrantyData, by: Sequence[str], period: PeriodName | float | None
) -> ClaimTable:
    """The table itself if it has these columns and that period; otherwise one made to have them."""
    if isinstance(data, WarrantyData):
        return tabulate(data, period, [name for name in by if name != "sale"])
    if not isinstance(data, ClaimTable):
        raise OptionError(
            f"Pass the result of wg.load or wg.tabulate, not a {type(data).__name__}."
        )
    lacking = [name for name in by if name not in (*data.by, "sale")]
    if lacking and data.data is None:
        raise OptionError(
            f'The table is not by "{lacking[0]}".{suggest(lacking[0], [*data.by, "sale"])}'
        )
    changes = {} if period is None else {"period": period}
    return data.retabulate(by=[*data.by, *lacking], **changes) if lacking or changes else data


@dataclass(frozen=True, eq=False, repr=False)
class GLM:
    """A checked formula on its data, made by `glm`."""

    formula: str
    model: Model
    context: Mapping[str, Any]
    exposure: str | None  # the column that `predict` looks for

    @classmethod
    def on(
        cls, formula: str, observed: Observed, context: Mapping[str, Any], exposure: str | None
    ) -> "GLM":
        """Learn the formula's levels and knots."""
        if isinstance(observed, TableCells):
            columns, exposure = observed.variables.names, "exposure"
        else:
            columns = [name for name in observed.frame.columns if isinstance(name, str)]
        model = Model.learn(formula, observed, columns, context)
        response, terms = split_formula(formula)
        return cls(f"{response or 'claims'} ~ {terms}", model, context, exposure)

    def fit(
        self,
        variance: Variance | None = None,
        dispersion: Dispersion | None = None,
        engine: Engine = "native",
    ) -> RegressionFit:
        """Maximise the Poisson likelihood, and estimate the covariance under `variance`.

        The default is `robust` given unit ids. Without them it is `cohort` if there are enough
        sale periods for every term, and otherwise `mixed` or `quasi`, whichever the counts support.
        """
        check_option("engine", engine, Engine)
        chosen, method = self._choose(variance, dispersion)
        solution, sums = solve(self.model)
        if engine == "statsmodels" and solution.converged:
            solution = by_statsmodels(solution)
        scatter = Scatter(solution, sums)
        noise = scatter.noise(chosen, method, from_cells=dispersion == "pearson")
        covariance = Covariance.of(solution, sums, noise)
        by_default = variance is None and dispersion is None
        too_few = by_default and chosen != "robust" and not _enough(solution, covariance)
        if too_few:
            covariance = _fall_back(scatter, sums, covariance)
        estimate = scatter.dispersion(method)[0]
        notes = cautions(solution, covariance, chosen, by_default=by_default)
        options = {"variance": variance, "dispersion": dispersion, "engine": engine}
        return RegressionFit(self, options, solution, covariance, method, estimate, notes)

    def with_formula(self, formula: str) -> "GLM":
        """Another formula on the same data."""
        return GLM.on(formula, self.model.observed, self.context, self.exposure)

    def with_table(self, table: ClaimTable) -> "GLM":
        """The same formula on another table."""
        observed = self.model.observed
        joined = observed.variables.covariates if isinstance(observed, TableCells) else None
        return glm(self.formula, table, calendar_covariates=joined, context=self.context)

    def __repr__(self) -> str:
        return f"Model {self.formula}, not yet fitted: call .fit()"

    def _choose(
        self, variance: Variance | None, dispersion: Dispersion | None
    ) -> tuple[Variance, Dispersion]:
        observed = self.model.observed
        ids, periods = observed.unit is not None, int(observed.sale.max()) + 1
        if isinstance(observed, FrameCells):
            if not ids and (variance in ("robust", "mixed") or dispersion == "unit"):
                raise OptionError(
                    "That variance needs to know which rows belong to one unit. Pass unit= to "
                    "glm, or fit a table from wg.tabulate or wg.ClaimTable.from_counts."
                )
            if variance == "cohort" and "sale" not in observed.frame:
                raise OptionError('variance="cohort" needs the sale period in a column "sale".')
        return choose_variance(variance, dispersion, unit_ids=ids, sale_periods=periods)


def _callers_names(formula: str, data: object, caller: FrameType, joined: object) -> dict[str, Any]:
    """Never a variable that shares its name with a column, tabulated or not."""
    if str(caller.f_globals.get("__name__")).startswith("warrantyglm."):
        return {}
    taken = {"C", "Q", "np", "pd", "claims", *getattr(joined, "columns", ())}
    if isinstance(data, ClaimTable):
        taken |= {*Variables(data).names, "type", *(data.data.covariates if data.data else ())}
    elif isinstance(data, pd.DataFrame):
        taken |= set(data.columns)
    scope = {**caller.f_globals, **caller.f_locals}
    unquoted = re.sub(rf"{QUOTED}|\.\w+|\w+ *=(?!=)", " ", split_formula(formula)[1])
    names, called = (set(re.findall(form, unquoted)) for form in (r"\w+", r"(\w+) *\("))

    def meant(name: str) -> bool:
        """It replaces a function of ours only if it suits the use: `math.log` takes no array."""
        value = scope[name]
        suits = callable(value) == (name in called) and getattr(value, "__module__", "") != "math"
        return name not in FUNCTIONS or (suits and value is not FUNCTIONS[name])

    return {name: scope[name] for name in names - taken & set(scope) if meant(name)}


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


def _fall_back(scatter: Scatter, sums: Sums, covariance: Covariance) -> Covariance:
    same = scatter.modelled == covariance.noise
    return covariance if same else Covariance.of(scatter.solution, sums, scatter.modelled)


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
    others = [*data.covariates, *["type"] * data.has("type")]
    known = [*offered.names, *(name for name in others if name not in context)]
    for name in columns_used(formula, known, context):
        if name not in offered.names:
            raise ModelError(f'The table is not by "{name}". Add it to tabulate(by=...).')
