"""`glm`: the log-linear model of Kalbfleisch & Lawless (1993, eqs. 7.1, 8.2, 8.3)."""

import re
import sys
from collections.abc import Mapping, Sequence
from dataclasses import replace
from types import FrameType
from typing import Any

import pandas as pd

from warrantyglm.data.dataset import WarrantyData
from warrantyglm.docstrings import documented
from warrantyglm.errors import ModelWarning, OptionError, suggest, warn
from warrantyglm.formula.design import FUNCTIONS, split_formula
from warrantyglm.formula.expression import QUOTED, detached
from warrantyglm.regression.assumptions import broken_assumptions
from warrantyglm.regression.options import Engine, Family, FitOptions
from warrantyglm.regression.results import RegressionFit
from warrantyglm.regression.solver.marginal import Criterion
from warrantyglm.regression.solver.variables import Variables
from warrantyglm.regression.specification import Specification, observations
from warrantyglm.tables.table import ClaimTable
from warrantyglm.tables.tabulate import tabulate
from warrantyglm.time_axis import PeriodLength
from warrantyglm.validation import check_type
from warrantyglm.variance.components import Dispersion, Variance


@documented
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

    A formula is Python code and is run: never take one from someone you do not trust.

    Parameters
    ----------
    formula : str
        Such as "claims ~ C(age) + C(plant)". A table offers `age`, `mid_age`, `sale`, `calendar`,
        `month_of_year`, `time_of_year` and its `by` columns. `(1|g)`, `(0 + x|g)`, `s(x)`, `rw(x)`
        and `season(calendar)` are penalised terms.
    data : ClaimTable or DataFrame
        A table carries its own exposure.
    exposure, unit : str, optional
        For a frame, the columns of the exposure and of the unit that each row belongs to.
    calendar_covariates : DataFrame, optional
        A `date` column, and values that change with calendar time.
    context : dict, optional
        The formula's other names. By default they are the caller's variables.

    Returns
    -------
    GLM
        The checked model. Call its `fit`.

    Examples
    --------
    >>> data = wg.demo_fleet().load("2024-12-29")
    >>> table = wg.tabulate(data, by="production_quarter")
    >>> wg.glm("claims ~ C(age) + C(production_quarter)", table).fit().test("production_quarter").df
    3
    """
    split_formula(formula)
    if context is None:
        context = _callers_names(formula, data, sys._getframe(1), calendar_covariates)
    check_type("context=", context, Mapping, "a dict of names")
    context = {name: detached(value) for name, value in context.items()}
    observed = observations(formula, data, exposure, unit, calendar_covariates, context)
    return GLM.on(formula, observed, context, exposure)


def table_by(
    data: ClaimTable | WarrantyData, by: Sequence[str], period: PeriodLength | None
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


class GLM(Specification):
    """A checked formula on its data, made by `glm`."""

    @documented
    def fit(
        self,
        variance: Variance | None = None,
        dispersion: Dispersion | None = None,
        engine: Engine = "native",
        *,
        method: Criterion = "reml",
        family: Family = "poisson",
        cluster: str | None = None,
    ) -> RegressionFit:
        """Maximise the Poisson likelihood, and estimate the covariance under `variance`.

        The default is `robust` given unit ids. Without them it is `cohort` if there are enough sale
        periods for every term, and otherwise `mixed` or `quasi`, whichever the counts support.
        With penalised terms it is the frailty and dispersion that the counts show beside them.

        Parameters
        ----------
        engine : {"native", "statsmodels"}
            statsmodels gives the same answer from the design matrix written out, as a check.
        method : {"reml", "ml"}
            How the variances of penalised terms are estimated, each by Laplace's approximation.
        family : {"poisson", "negative_binomial"}
            The second has the variance μ + μ²/θ in each cell.
        cluster : str, optional
            A column of the units, for a sandwich by its values that is corrected for their number.

        Returns
        -------
        RegressionFit
            The estimates under statsmodels' names, with tests, curves and residuals.

        Examples
        --------
        >>> table = wg.tabulate(wg.demo_fleet().load("2024-12-29"))
        >>> wg.glm("claims ~ log(mid_age)", table).fit("quasi").params.round(2).tolist()
        [-3.9, -0.24]
        """
        options = FitOptions(variance, dispersion, engine, method, family, cluster)
        fit = RegressionFit.estimate(self, options)
        if found := tuple(warn(text, ModelWarning) for text in broken_assumptions(fit)):
            return replace(fit, notes=fit.notes + found)
        return fit

    def __repr__(self) -> str:
        return f"Model {self.formula}, not yet fitted: call .fit()"


def _callers_names(formula: str, data: object, caller: FrameType, joined: object) -> dict[str, Any]:
    """Never a variable that shares its name with a column, tabulated or not."""
    if str(caller.f_globals.get("__name__")).startswith("warrantyglm."):
        return {}
    taken = {"C", "Q", "np", "pd", "claims", *getattr(joined, "columns", ())}
    if isinstance(data, ClaimTable):
        pooled = [*data.data.covariates, *data.data.claim_attributes] if data.data else []
        taken |= {*Variables(data).names, "type", *pooled}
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
