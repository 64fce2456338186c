"""How a model is forecast: it is `Forecastable`, and turns a `ForecastPlan` into a `Projection`.

There are two kinds of projection, and a new model needs one of them. `AnalyticProjection` takes a
`RateModel`, which gives a log-linear rate for any cell of a table. `SimulatedProjection` takes the
expected claims of each cell, and a way to draw them afresh.
"""

from abc import ABC, abstractmethod
from typing import Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from warrantyglm.errors import OptionError
from warrantyglm.numerics.arrays import FloatArray
from warrantyglm.projection.layout import ForecastLayout, ForecastTable
from warrantyglm.projection.plan import ForecastPlan
from warrantyglm.projection.rate_model import Prices
from warrantyglm.tables.table import ClaimTable


class Projection(ABC):
    """The claims that are not yet in the data, cell by cell, ready to be summed."""

    layout: ForecastLayout
    mean: FloatArray  # the expected claims of each cell
    table: ClaimTable | None = None  # the counts behind it, where it has them
    n_types: int = 1  # claim types that the cells keep apart

    @abstractmethod
    def summed(self, seed: int, prices: Prices | None = None) -> ForecastTable:
        """The rows of the forecast, in claims or at these prices."""

    def own_prices(self) -> Prices | None:
        """The cost of a claim in each cell, if the model is one of cost."""
        return None

    def middles(self) -> FloatArray:
        """The time from `as_of` to the middle of each period, in periods."""
        return np.arange(0.5, len(self.layout.periods))

    def column(self, name: str) -> ArrayLike:
        """Each cell's value of a column of the table."""
        raise OptionError(f'The cells of this forecast have no "{name}".')

    def by_profile(self, values: FloatArray) -> FloatArray:
        """The cells' values, shared among the profiles of the table."""
        raise OptionError("This forecast is not of the units of a table.")


class Forecastable(ABC):
    """A fitted model that `forecast`, `reserve` and `report` accept."""

    @abstractmethod
    def project(self, plan: ForecastPlan) -> Projection:
        """What is still to come. Options that do not apply go to `plan.refuse`."""

    def suits_report(self, table: ClaimTable | None) -> bool:
        """Whether a report on `table` should forecast from this model, not from its own choice."""
        return True


@runtime_checkable
class Refittable(Protocol):
    """A forecastable model that `backtest` can fit again to its table as it stood earlier."""

    @property
    def model_name(self) -> str:
        """Its name among the candidates."""

    def behind(self) -> ClaimTable | None:
        """The table that it was fitted to."""

    def refit(self, table: ClaimTable) -> Forecastable:
        """The same model on another table."""


def project(fit: object, plan: ForecastPlan) -> Projection:
    """The projection of whatever the user passed as a fit."""
    if isinstance(fit, Forecastable):
        return fit.project(plan)
    unfitted = "Call its fit method first." if callable(getattr(fit, "fit", None)) else ""
    raise OptionError(
        "A forecast needs a table, claim rates, a fitted regression, or a fitted parametric "
        f"lifetime, usage or returns model, not a {type(fit).__name__}. "
        f"{getattr(fit, 'instead_of_forecast', unfitted)}".strip()
    )
