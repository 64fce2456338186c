"""Forecasts from a `RateModel`, with their variances in closed form."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from warrantyglm.errors import ModelError, ModelWarning, quietly, warn
from warrantyglm.projection.discretisation import check_discretisation
from warrantyglm.projection.extrapolation import Extrapolation, extrapolate
from warrantyglm.projection.layout import ForecastTable, Rows
from warrantyglm.projection.of_table import TableProjection, future_of, layout_of
from warrantyglm.projection.plan import ForecastPlan
from warrantyglm.projection.prediction_error import Variation, predict
from warrantyglm.projection.rate_model import Prices, RateModel, TailCells
from warrantyglm.projection.track_record import check_track_record

_ALLOWED_FOR = (
    "The tail allows for units running out their usage: the model was fitted again per unit still "
    "covered. The claims forecast are those within the limit."
)
_NOT_ALLOWED_FOR = (
    "The tail cannot allow for the usage limit without enough odometers, so it is too high if many "
    'units reach the limit. Tabulate with per="covered" and usage_rate=.'
)


@dataclass(frozen=True, eq=False, kw_only=True)
class AnalyticProjection(TableProjection):
    """A table's model carried into the future, ready to be summed as claims or as cost."""

    model: RateModel
    extrapolation: Extrapolation
    variation: Variation

    @classmethod
    def of_fit(
        cls, fit: Any, model_of: Callable[[Any], RateModel], plan: ForecastPlan
    ) -> "AnalyticProjection":
        """The projection of a `Refittable` fit, whose tail allows for any usage limit.

        Per unit sold, the rate falls as units run out their usage, and no tail can know how fast.
        So a forecast that needs a tail is made from the same model per unit still covered. An
        earlier product's rates hold that fall already.
        """
        plain = cls.of(model_of(fit), plan)
        if "tail" not in plain.layout.assumptions or not isinstance(plan.tail, str):
            return plain
        table = fit.behind()
        if (covered := table.per_covered).per != table.per:
            with quietly():  # the plain forecast has given the same warnings
                return cls.of(model_of(fit.refit(covered)), plan)._noting(_ALLOWED_FOR)
        if table.per == "sold" and table.warranty is not None and table.warranty.usage:
            return plain._noting(warn(_NOT_ALLOWED_FOR, ModelWarning))
        return plain

    @classmethod
    def of(cls, model: RateModel, plan: ForecastPlan) -> "AnalyticProjection":
        """Lay out the cells and give each its rate."""
        future, variation = future_of(model, plan), Variation.of(model)
        extrapolation = extrapolate(model, future, plan.tail, plan.tail_from, plan.calendar)
        notes = [*extrapolation.notes, *check_discretisation(model, future)]
        notes += check_track_record(model, future.exposure * extrapolation.rate, future.cells)
        variance = f"{model.variance}; {variation}"
        layout = layout_of(model, future, plan, variance, notes, extrapolation.assumptions)
        return cls(
            model=model,
            future=future,
            extrapolation=extrapolation,
            variation=variation,
            layout=layout,
            mean=future.exposure * extrapolation.rate,
            table=model.table,
            n_types=model.n_types,
        )

    def summed(self, seed: int, prices: Prices | None = None) -> ForecastTable:
        rows, parts = Rows.of(self.layout), (self.future, self.extrapolation, self.variation)
        distribution, sources = predict(self.model, *parts, rows, prices, seed)
        if not np.isfinite(distribution.variance).all():
            raise ModelError(
                'The rates run away to infinity. Shorten the horizon, or use tail="flat".'
            )
        values = self.mean * (1 if prices is None else prices.mean)
        return ForecastTable.of(self.layout, rows, distribution, values, sources)

    def own_prices(self) -> Prices | None:
        rates = self.extrapolation
        tail = TailCells(rates.in_tail, rates.base[rates.ages.stratum])
        return self.model.prices(self.future.cells, tail)

    def _noting(self, note: str) -> "AnalyticProjection":
        return replace(self, layout=replace(self.layout, notes=(*self.layout.notes, note)))
