"""Forecasts from a `RateModel`, with their variances in closed form."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from warrantyglm.errors import ModelError, ModelWarning, OptionError, quietly, warn
from warrantyglm.numerics.arrays import FloatArray, distinct_rows
from warrantyglm.projection.discretisation import check_discretisation
from warrantyglm.projection.extrapolation import Extrapolation, check_tail, extrapolate
from warrantyglm.projection.future import Future, check_cover_ends
from warrantyglm.projection.layout import ForecastLayout, ForecastTable, Rows
from warrantyglm.projection.plan import OF_LIFETIMES, ForecastPlan
from warrantyglm.projection.prediction_error import Variation, predict
from warrantyglm.projection.protocol import Projection
from warrantyglm.projection.rate_model import Prices, RateModel, TailCells
from warrantyglm.tables.table import ClaimTable
from warrantyglm.validation import By, column_names

_MOST_GROUPS = 1_000
_ALLOWED_FOR = (
    "The tail allows for units running out their usage: the model was fitted again per unit still "
    "covered. The claims forecast are those within the limit."
)
_NOT_ALLOWED_FOR = (
    "The tail cannot allow for the usage limit without enough odometers, so it is too high if many "
    'units reach the limit. Tabulate with per="covered" and usage_rate=.'
)


@dataclass(frozen=True, eq=False, kw_only=True)
class AnalyticProjection(Projection):
    """A table's model carried into the future, ready to be summed as claims or as cost."""

    model: RateModel
    future: Future
    extrapolation: Extrapolation
    variation: Variation
    layout: ForecastLayout
    mean: FloatArray
    table: ClaimTable
    n_types: int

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
        plan.refuse("a fit to a table", *OF_LIFETIMES)
        if plan.needs_end and plan.horizon is None and plan.cover is None:
            check_cover_ends(model.table)
        check_tail(plan.tail, model.table)
        table, by = model.table, _groups(model, plan.by)
        future = Future.of(model, plan)
        extrapolation = extrapolate(model, future, plan.tail, plan.tail_from, plan.calendar)
        variation, facts = Variation.of(model), table.facts("age", "exposure", "reporting delay")
        if plan.cover is not None:
            facts["cover"] = f"to the end of age {int(plan.cover)}"
        elif table.warranty is not None:
            facts["cover"] = str(table.warranty)
        notes = [
            *model.notes,
            *future.notes,
            *extrapolation.notes,
            *check_discretisation(model, future),
        ]
        if not model.observed.counts.any():
            notes.append("No claim has been seen, so only the upper limits say anything.")
        if not len(future.exposure):
            notes.append(
                "No unit is still in service and under cover, so nothing is left to forecast."
            )
        cells, sales = future.frame(table)
        layout = ForecastLayout(
            cells=cells,
            periods=future.window.periods,
            sales=sales,
            groups=pd.DataFrame({name: future.cells.column(table, name) for name in by}),
            facts={**model.facts, **facts, "variance": f"{model.variance}; {variation}"},
            notes=tuple(dict.fromkeys(notes)),
            assumptions={
                name: (text, where & (future.exposure > 0))
                for name, (text, where) in extrapolation.assumptions.items()
            },
            period_years=future.window.period_years,
        )
        return cls(
            model=model,
            future=future,
            extrapolation=extrapolation,
            variation=variation,
            layout=layout,
            mean=future.exposure * extrapolation.rate,
            table=table,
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

    def middles(self) -> FloatArray:
        return self.future.window.middles()

    def column(self, name: str) -> ArrayLike:
        return self.future.cells.column(self.model.table, name)

    def by_profile(self, values: FloatArray) -> FloatArray:
        return self.future.by_profile(values)

    def _noting(self, note: str) -> "AnalyticProjection":
        return replace(self, layout=replace(self.layout, notes=(*self.layout.notes, note)))


def _groups(model: RateModel, by: By) -> list[str]:
    table = model.table
    names = column_names(model.by if by is None else by)
    for name in names:
        table.check_by(name)
        if name not in table.cohorts and model.n_types < table.n_types:
            raise OptionError(
                f'These rates pool the claim types. Use claim_rates(table, by="{name}").'
            )
    unit_columns = [name for name in names if name in table.cohorts]
    count = len(distinct_rows(table.cohorts[unit_columns])[0]) * (
        model.n_types if unit_columns != names else 1
    )
    if count <= _MOST_GROUPS:
        return names
    if by is None:
        return []
    raise OptionError(f"by={by!r} makes {count:,} groups, over the limit of {_MOST_GROUPS:,}.")
