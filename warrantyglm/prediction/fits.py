"""Which kinds of fit can be forecast, and how each is read."""

from typing import Any

from warrantyglm.errors import OptionError
from warrantyglm.prediction.calculation import Request
from warrantyglm.prediction.models import CurveModel, RateModel, RegressionModel
from warrantyglm.prediction.projection import Projection
from warrantyglm.rates.results import ClaimRates
from warrantyglm.regression import RegressionFit
from warrantyglm.tables.table import ClaimTable

_OF_TABLES = ("tail", "tail_from", "calendar")


def read_fit(fit: Any, request: Request) -> RateModel | Projection:
    """A rate for each cell of a table, or else the fit's own projection."""
    if isinstance(fit, ClaimRates):
        return CurveModel(fit)
    if isinstance(fit, RegressionFit):
        return RegressionModel(fit)
    # Imported late, so that a forecast from a table does not load every other model.
    from warrantyglm import sales_delay, survival, usage
    from warrantyglm.prediction import lifetimes, returns
    from warrantyglm.prediction import usage as by_usage

    if isinstance(fit, lifetimes.LifetimeFitter):
        request.refuse("a lifetime fit", *_OF_TABLES)
        return lifetimes.project(fit, request)
    adapters: dict[type, Any] = {usage.UsageFit: by_usage, sales_delay.ReturnsFit: returns}
    for kind, adapter in adapters.items():
        if isinstance(fit, kind):
            request.refuse(f"a {kind.__name__}", *_OF_TABLES, "by", "cover", "survivors", "period")
            return adapter.project(fit, horizon=request.horizon, future_sales=request.future_sales)
    hint = ""
    if isinstance(fit, ClaimTable):
        hint = " Fit it first: wg.claim_rates(table)."
    elif isinstance(fit, survival.ProductLimitFitter):
        hint = " It says nothing past its last failure: fit a family, or use wg.claim_rates."
    elif isinstance(fit, survival.ProportionalHazardsFitter):
        hint = " It says nothing past its last failure: use ParametricFitter with a formula."
    elif callable(getattr(fit, "fit", None)):
        hint = " Call its fit method first."
    raise OptionError(
        "A forecast needs claim rates, a fitted regression, or a fitted parametric lifetime, usage "
        f"or returns model, not a {type(fit).__name__}.{hint}"
    )
