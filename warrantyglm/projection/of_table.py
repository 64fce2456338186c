"""What every projection of a table shares: its cells, and where each belongs."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from warrantyglm.errors import OptionError
from warrantyglm.numerics.arrays import BoolArray, FloatArray, distinct_rows
from warrantyglm.projection.extrapolation import check_tail
from warrantyglm.projection.future import Future, check_cover_ends
from warrantyglm.projection.layout import UNREPORTED, ForecastLayout
from warrantyglm.projection.plan import OF_LIFETIMES, ForecastPlan
from warrantyglm.projection.protocol import Projection
from warrantyglm.projection.rate_model import RateModel
from warrantyglm.projection.simulation import SimulatedProjection
from warrantyglm.tables.table import ClaimTable
from warrantyglm.validation import By, column_names
from warrantyglm.variance.components import VarianceComponents

_MOST_GROUPS = 1_000


def _groups(model: RateModel, by: By) -> list[str]:
    table = model.table
    given = column_names(model.by if by is None else by)
    names = [name for name in given if not _is_period(name, table)]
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
        return given
    if by is None:
        return []
    raise OptionError(f"by={by!r} makes {count:,} groups, over the limit of {_MOST_GROUPS:,}.")


@dataclass(frozen=True, eq=False, kw_only=True)
class TableProjection(Projection):
    """The cells of a `Future`, however their rates were found."""

    future: Future
    layout: ForecastLayout
    mean: FloatArray
    table: ClaimTable
    n_types: int

    def middles(self) -> FloatArray:
        return self.future.window.middles()

    def column(self, name: str) -> ArrayLike:
        return self.future.cells.column(self.table, name)

    def by_profile(self, values: FloatArray) -> FloatArray:
        return self.future.by_profile(values)

    def simulated(
        self, draw: Callable[[np.random.Generator, int], FloatArray], components: VarianceComponents
    ) -> SimulatedProjection:
        """These cells, with a way to `draw` their means and the scatter of counts about those."""
        future = self.future
        cells = self.layout.cells.assign(cohort=future.fleet, units=future.units[future.fleet])
        return SimulatedProjection(
            layout=replace(self.layout, cells=cells),
            mean=self.mean,
            draw=draw,
            dispersion=components.dispersion if components.variance == "quasi" else 1.0,
            frailty=components.frailty,
            centred=True,
        )


def future_of(model: RateModel, plan: ForecastPlan) -> Future:
    """The cells to forecast, once the plan is known to suit a table."""
    plan.refuse("a fit to a table", *OF_LIFETIMES)
    if plan.needs_end and plan.horizon is None and plan.cover is None:
        check_cover_ends(model.table)
    check_tail(plan.tail, model.table)
    _groups(model, plan.by)
    return Future.of(model, plan)


def layout_of(
    model: RateModel,
    future: Future,
    plan: ForecastPlan,
    variance: str,
    notes: Sequence[str],
    assumptions: Mapping[str, tuple[str, BoolArray]],
) -> ForecastLayout:
    """With the model's own facts and notes first."""
    table = model.table
    facts = table.facts("age", "exposure", "reporting delay")
    if plan.cover is not None:
        facts["cover"] = f"to the end of age {int(plan.cover)}"
    elif table.warranty is not None:
        facts["cover"] = str(table.warranty)
    notes = [*model.notes, *future.notes, *notes]
    if not table.events.claims.any():
        notes.append("No claim has been seen, so only the upper limits say anything.")
    if not len(future.exposure):
        notes.append("No unit is still in service and under cover, so nothing is left to forecast.")
    cells, sales = future.frame(table)
    groups = {
        name: _periods(future) if _is_period(name, table) else future.cells.column(table, name)
        for name in _groups(model, plan.by)
    }
    return ForecastLayout(
        cells=cells,
        periods=future.window.periods,
        sales=sales,
        groups=pd.DataFrame(groups),
        facts={**model.facts, **facts, "variance": variance},
        notes=tuple(dict.fromkeys(notes)),
        assumptions={
            name: (text, where & (future.exposure > 0))
            for name, (text, where) in assumptions.items()
        },
        period_years=future.window.period_years,
    )


def _is_period(name: str, table: ClaimTable) -> bool:
    return name == "period" and name not in table.by


def _periods(future: Future) -> pd.Categorical:
    names = pd.Index([UNREPORTED, *future.window.periods.index], dtype=object)
    return pd.Categorical.from_codes(future.period, names, ordered=True)
