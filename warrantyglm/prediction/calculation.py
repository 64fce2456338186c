"""From a fit of any kind to the rows of its forecast."""

from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from tqdm import tqdm

from warrantyglm.data.dataset import By, column_names
from warrantyglm.errors import (
    ModelError,
    OptionError,
    check_option,
    suggest,
)
from warrantyglm.numerics.arrays import FloatArray, divide
from warrantyglm.prediction.coarseness import check_coarseness
from warrantyglm.prediction.extension import CalendarRule, Extension, extend
from warrantyglm.prediction.future import Future
from warrantyglm.prediction.limits import CostScatter, DrawnLaw
from warrantyglm.prediction.models import RateModel
from warrantyglm.prediction.moments import PARAMETERS, PROCESS, Prices, predict
from warrantyglm.prediction.projection import Layout, Projection
from warrantyglm.prediction.results import Sheet
from warrantyglm.prediction.rows import Rows, one_hot
from warrantyglm.prediction.tails import Tail, check_tail
from warrantyglm.prediction.variation import Variation
from warrantyglm.tables.keys import distinct_rows

DRAWS = 2_000
_BATCH = 2_000_000  # values drawn at once
_MOST_GROUPS = 1_000


@dataclass(frozen=True, eq=False)
class Request:
    """The options that `forecast`, `reserve` and `backtest` share, once checked."""

    horizon: int | None
    future_sales: FloatArray
    seed: int
    by: By = None
    tail: Tail = "auto"
    tail_from: int | None = None
    calendar: CalendarRule = "auto"
    cover: float | None = None
    survivors: Any = None
    period: float | None = None

    def __post_init__(self) -> None:
        for name, least in (("horizon", 1), ("tail_from", 1), ("seed", 0)):
            value = getattr(self, name)
            if value is None and name != "seed":
                continue
            number = isinstance(value, Real) and not isinstance(value, bool)
            if not (number and float(value).is_integer() and value >= least):
                raise OptionError(f"{name}={value!r} must be a whole number, {least} or more.")
            object.__setattr__(self, name, int(value))
        for name in ("cover", "period"):
            value = getattr(self, name)
            number = isinstance(value, Real) and not isinstance(value, bool)
            if value is not None and not (number and 0 < value < np.inf):
                raise OptionError(f"{name}={value!r} must be a number above zero.")
        check_option("calendar", self.calendar, CalendarRule)

    def refuse(self, kind: str, *names: str) -> None:
        """Refuse options that would have no effect on this kind of fit."""
        for name in names:
            value = getattr(self, name)
            if value is not None and not (isinstance(value, str) and value == "auto"):
                raise OptionError(f"{name}= does not apply to {kind}. Leave it out.")


def planned_sales(future_sales: ArrayLike | None) -> FloatArray:
    """`future_sales` as an array."""
    try:
        units = np.asarray([] if future_sales is None else future_sales, dtype=float)
    except (TypeError, ValueError):
        units = np.array(np.nan)
    if units.ndim != 1 or not np.all(np.isfinite(units) & (units >= 0)):
        raise OptionError(
            "future_sales must list the units to be sold in each coming period, none negative or "
            "missing, such as [500, 500, 400]."
        )
    return units


@dataclass(frozen=True, eq=False)
class Calculation:
    """A table's model carried into the future, ready to be summed as claims or as cost."""

    model: RateModel
    future: Future
    extension: Extension
    variation: Variation
    layout: Layout
    seed: int

    @classmethod
    def of(cls, model: RateModel, request: Request) -> "Calculation":
        """Lay out the cells and give each its rate."""
        request.refuse("a fit to a table", "survivors", "period")
        check_tail(request.tail, model.table)
        table, by = model.table, _groups(model, request.by)
        future = Future.of(model, request.horizon, request.future_sales, request.cover)
        extension = extend(model, future, request.tail, request.tail_from, request.calendar)
        variation, facts = Variation.of(model), table.facts("age", "exposure", "reporting delay")
        if request.cover is not None:
            facts["cover"] = f"to the end of age {int(request.cover)}"
        elif table.warranty is not None:
            facts["cover"] = str(table.warranty)
        notes = [*model.notes, *future.notes, *extension.notes, *check_coarseness(model, future)]
        if not model.observed.counts.any():
            notes.append("No claim has been seen, so only the upper limits say anything.")
        if not len(future.exposure):
            notes.append(
                "No unit is still in service and under cover, so nothing is left to forecast."
            )
        cells, sales = future.frame(table)
        layout = Layout(
            cells=cells,
            periods=future.window.periods,
            sales=sales,
            groups=pd.DataFrame({name: future.cells.column(table, name) for name in by}),
            facts={**model.facts, **facts, "variance": f"{model.variance}; {variation}"},
            notes=tuple(dict.fromkeys(notes)),
            assumptions=extension.assumptions,
            period_years=future.window.period_years,
        )
        return cls(model, future, extension, variation, layout, request.seed)

    def values(self, prices: Prices | None) -> FloatArray:
        """Each cell's expected claims, or their cost."""
        return self.future.exposure * self.extension.rate * (1 if prices is None else prices.mean)

    def sheet(self, prices: Prices | None = None) -> Sheet:
        """The rows, in claims or at these prices."""
        rows = Rows.of(self.layout)
        parts = (self.model, self.future, self.extension, self.variation)
        law, sources = predict(*parts, rows, prices, self.seed)
        if not np.isfinite(law.variance).all():
            raise ModelError(
                'The rates run away to infinity. Shorten the horizon, or use tail="flat".'
            )
        return Sheet.of(self.layout, rows, law, self.values(prices), sources)


def simulate(
    projection: Projection,
    seed: int,
    price: FloatArray | None = None,
    price_variance: float = 0.0,
    scatter: CostScatter | None = None,
) -> Sheet:
    """The rows of a `Projection`, in claims or at each cell's `price`."""
    layout, rng = projection.layout, np.random.default_rng(seed)
    rows, n_cells = Rows.of(layout), len(projection.mean)
    ones = np.ones(n_cells)
    squares = _cohort_squares(layout, rows, projection.mean)
    batch = int(np.clip(_BATCH // max(n_cells, 1), 1, DRAWS))
    sizes = np.diff([*range(0, DRAWS, batch), DRAWS])
    bar = tqdm(sizes, desc="Drawing", disable=None, delay=2, leave=False)
    means = np.hstack([rows.sum(ones, projection.draw(rng, int(size)).T) for size in bar])
    if not np.isfinite(means).all():
        raise ModelError("The fit is too uncertain to forecast from: some draws are not finite.")
    count = rows.sum(projection.mean)
    # A draw scales a row's cohorts nearly alike, so Σ m²/units goes with the square of their sum.
    variances = projection.dispersion * means
    variances += projection.frailty * divide(squares, count**2)[:, None] * means**2
    value = projection.mean * (1 if price is None else price)
    mean = rows.sum(value)
    each = np.ones(len(mean))
    if price is not None:
        each = divide(mean + 1e-12 * rows.sum(price), count + 1e-12 * rows.sum(ones))
    law = DrawnLaw(mean, means, variances.clip(0), each, price_variance, scatter, seed)
    of_parameters = each**2 * (means.var(axis=1) + price_variance * means.mean(axis=1) ** 2)
    sources = {PROCESS: law.se**2 - of_parameters, PARAMETERS: of_parameters}
    return Sheet.of(layout, rows, law, value, sources)


def _cohort_squares(layout: Layout, rows: Rows, mean: FloatArray) -> FloatArray:
    cohort, names = pd.factorize(layout.cells["cohort"])
    units = np.zeros(len(names))
    units[cohort] = layout.cells["units"]
    return rows.sum(mean, one_hot(cohort, len(units))) ** 2 @ divide(1, units)


def _groups(model: RateModel, by: By) -> list[str]:
    table = model.table
    names = column_names(model.by if by is None else by)
    for name in names:
        if name not in table.by:
            raise OptionError(
                f'The table is not by "{name}". Add it to tabulate(by=...).'
                + suggest(name, table.by)
            )
        if name not in table.cohorts and model.n_types < table.n_types:
            raise OptionError(
                'These rates pool the claim types. Use claim_rates(table, by="type").'
            )
    own = [name for name in names if name in table.cohorts]
    count = len(distinct_rows(table.cohorts[own])[0]) * (model.n_types if own != names else 1)
    if count <= _MOST_GROUPS:
        return names
    if by is None:
        return []
    raise OptionError(f"by={by!r} makes {count:,} groups, over the limit of {_MOST_GROUPS:,}.")
