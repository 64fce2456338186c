"""`forecast`."""

from typing import Any

import pandas as pd
from numpy.typing import ArrayLike

from warrantyglm.data.dataset import By
from warrantyglm.errors import check_probability
from warrantyglm.prediction.calculation import Calculation, Request, planned_sales, simulate
from warrantyglm.prediction.extension import CalendarRule
from warrantyglm.prediction.fits import read_fit
from warrantyglm.prediction.models import CurveModel
from warrantyglm.prediction.prices import class_prices
from warrantyglm.prediction.projection import Projection
from warrantyglm.prediction.results import Forecast
from warrantyglm.prediction.tails import Tail


def forecast(
    fit: Any,
    horizon: int | None = None,
    future_sales: ArrayLike | None = None,
    level: float = 0.95,
    seed: int = 0,
    *,
    by: By = None,
    tail: Tail = "auto",
    tail_from: int | None = None,
    calendar: CalendarRule = "auto",
    cover: float | None = None,
    survivors: pd.DataFrame | None = None,
    period: float | None = None,
) -> Forecast:
    """The claims that are not yet in the data, with prediction intervals.

    `fit` is the result of `claim_rates`, `cost_rates` (which gives cost), `glm(...).fit()`, or a
    lifetime, usage or returns model. `horizon` counts periods after `as_of`; `None` runs to the end
    of cover, or of a triangle. `future_sales` lists the units to be sold in each coming period.

    Ages not yet observed get a `tail`: `"flat"`, `"power"`, the `"formula"` carried on, or the
    `claim_rates` of an earlier product. `tail_from` starts it at an earlier age. Future `calendar`
    effects follow the `"formula"`, the `"recent"` year or the `"last"` period. `"auto"` takes the
    formula where it has an answer, and otherwise `"flat"` and `"recent"`. `cover` is the last age
    that is covered, where the data do not say. `by` chooses the columns of `by_group`.

    A lifetime fitter needs `survivors`, a frame of the `age` and number of `units` still working,
    unless it came from `first_claims`. `period` is then the length of a period, by default 1.
    """
    check_probability("level", level)
    request = Request(
        horizon,
        planned_sales(future_sales),
        seed,
        by,
        tail,
        tail_from,
        calendar,
        cover,
        survivors,
        period,
    )
    model = read_fit(fit, request)
    if isinstance(model, Projection):
        return Forecast(simulate(model, request.seed), level, "claims")
    calculation = Calculation.of(model, request)
    if isinstance(model, CurveModel) and model.rates.measure == "cost":
        return Forecast(calculation.sheet(class_prices(model, calculation)), level, "cost")
    return Forecast(calculation.sheet(), level, "claims")
