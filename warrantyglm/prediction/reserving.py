"""`reserve`: the cost still to be paid on the units sold."""

from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from warrantyglm.data.dataset import By
from warrantyglm.display import Description, format_number
from warrantyglm.errors import ModelWarning, OptionError, check_probability, warn
from warrantyglm.numerics.arrays import FloatArray, sum_by
from warrantyglm.prediction import costs
from warrantyglm.prediction.calculation import Calculation, Request, simulate
from warrantyglm.prediction.costs import Severity, check_rate
from warrantyglm.prediction.extension import CalendarRule
from warrantyglm.prediction.fits import read_fit
from warrantyglm.prediction.future import check_cover_ends
from warrantyglm.prediction.limits import CostScatter
from warrantyglm.prediction.models import CurveModel, RateModel
from warrantyglm.prediction.moments import Prices
from warrantyglm.prediction.prices import class_prices
from warrantyglm.prediction.projection import Layout, Projection
from warrantyglm.prediction.results import Forecast, Sheet
from warrantyglm.prediction.rows import one_hot
from warrantyglm.prediction.tails import Loading, Tail
from warrantyglm.tables.keys import distinct_rows
from warrantyglm.tables.timeline import Timeline

Cost = Severity | str | float | None
_FEW_LARGE = 10  # degrees of freedom of the variance of costs
_FIXED = CostScatter(np.ones(1))


@dataclass(frozen=True, eq=False)
class Ledger:
    """What a reserve keeps so that it can be compared with a later one."""

    line: Timeline
    as_of: str
    by_sale: pd.DataFrame  # `units`, `paid` and `reserve` by the tick of sale
    discount: float
    period_years: float | None


@dataclass(frozen=True, eq=False, repr=False)
class Reserve(Forecast):
    """Made by `reserve`: a `Forecast` of cost, inflated and discounted to `as_of`."""

    frequency: Forecast  # the claims behind it
    severity: Severity | None  # the cost of a claim, where that was fitted
    within_year: pd.Series | None  # None for a shorter horizon, or periods of unknown length
    _undiscounted: Forecast
    _ledger: Ledger | None

    @property
    def cash_flow(self) -> pd.DataFrame:
        """`by_period` before discounting."""
        return self._undiscounted.by_period

    def describe(self) -> Description:
        """The total, the part due within a year, and every assumption."""
        about = super().describe()
        total, *rest = about.facts.items()
        due = (
            []
            if self.within_year is None
            else [("due within 12 months", self._in_words(self.within_year))]
        )
        claims = ("claims", self.frequency._in_words(self.frequency.total))
        return Description(
            "Reserve for units sold", dict([total, *due, claims, *rest]), about.notes
        )


def reserve(
    fit: Any,
    severity: Cost = None,
    *,
    horizon: int | None = None,
    inflation: float = 0.0,
    discount: float = 0.0,
    level: float = 0.95,
    seed: int = 0,
    by: By = None,
    tail: Tail = "auto",
    tail_from: int | None = None,
    calendar: CalendarRule = "auto",
    cover: float | None = None,
    survivors: pd.DataFrame | None = None,
    period: float | None = None,
    periods_per_year: float | None = None,
) -> Reserve:
    """The cost of the claims not yet in the data, to the end of cover: frequency times severity.

    `fit` gives the frequency, with the options of `forecast`. Where cover has no end, give `cover`
    or a `horizon`. `severity` is a formula for `wg.severity`, its result, or a fixed cost. By
    default it is the mean cost of each claim type that `fit` keeps apart, and with `cost_rates`
    that of each age.

    `inflation` and `discount` are rates a year; a claim is paid when it occurs, and an unreported
    one at once. `periods_per_year` is needed for them, and for `within_year`, when the data do not
    say how long a period is.
    """
    check_probability("level", level)
    request = Request(
        horizon, np.zeros(0), seed, by, tail, tail_from, calendar, cover, survivors, period
    )
    model = read_fit(fit, request)
    if isinstance(model, RateModel) and horizon is None and cover is None:
        check_cover_ends(model.table)
    book = _Book.of(model, request)
    years = _period_years(book.layout, periods_per_year)
    for name, rate in (("inflation", inflation), ("discount", discount)):
        check_rate(name, rate, years)
    cost = _cost(model, severity, inflation if book.layout.period_years else 0.0)
    real = (1 + inflation) / (1 + discount)
    sheet, values = book.priced(cost, real, years)
    facts = {"cost of a claim": _in_words(cost)}
    if inflation or discount:
        facts["money"] = f"inflation {100 * inflation:g}%, discount {100 * discount:g}% a year"
    notes = (*sheet.notes, *(cost.notes if isinstance(cost, Severity) else ()))
    if isinstance(model, RateModel) and isinstance(cost, Severity):
        notes += _unpriced(book, cost)
    if isinstance(cost, Severity) and cost.cv > 1 and cost._scatter.df < _FEW_LARGE:
        notes += ("A few large claims dominate the costs, so the upper limits may be too low.",)
    sheet = replace(sheet, facts={**facts, **sheet.facts}, notes=notes)
    result, due = Forecast(sheet, level, "cost"), None
    if years is not None and (horizon or np.inf) >= (in_a_year := max(round(1 / years), 1)):
        due = result
        if horizon != in_a_year:
            short = replace(request, horizon=in_a_year)
            part = _Book.of(model if isinstance(model, RateModel) else read_fit(fit, short), short)
            due = Forecast(part.priced(cost, real, years)[0], level, "cost")
    cash = (
        Forecast(book.priced(cost, 1 + inflation, years)[0], level, "cost") if discount else result
    )
    return Reserve(
        sheet,
        level,
        "cost",
        Forecast(book.counted(), level, "claims"),
        cost if isinstance(cost, Severity) else None,
        None if due is None else due.total.rename("within 12 months"),
        cash,
        book.ledger(values, discount, years) if horizon is None else None,
    )


@dataclass(frozen=True, eq=False)
class _Book:
    """The cells of a reserve, from either kind of fit."""

    source: Calculation | Projection
    seed: int

    @classmethod
    def of(cls, model: RateModel | Projection, request: Request) -> "_Book":
        source = model if isinstance(model, Projection) else Calculation.of(model, request)
        return cls(source, request.seed)

    @property
    def layout(self) -> Layout:
        return self.source.layout

    def counted(self) -> Sheet:
        source = self.source
        return simulate(source, self.seed) if isinstance(source, Projection) else source.sheet()

    def priced(
        self, cost: Severity | float | None, growth: float, years: float | None
    ) -> tuple[Sheet, FloatArray]:
        """The rows and each cell's value, when prices grow by a factor of `growth` a year."""
        source, period = self.source, self.layout.cells["period"].to_numpy()
        middles = np.arange(len(self.layout.periods)) + 0.5
        if isinstance(source, Calculation):
            middles = source.future.window.middles()
        factor = (growth ** (np.append(0, middles) * (years or 0)))[period]
        if isinstance(source, Projection):
            assert cost is not None
            mean, variance, scatter = cost, 0.0, _FIXED
            if isinstance(cost, Severity):
                mean, variance, scatter = cost.mean, cost.bse.iloc[0] ** 2, cost._scatter
            price = factor * mean
            return simulate(source, self.seed, price, variance, scatter), source.mean * price
        prices = _prices(source, cost)
        scaled = one_hot(np.arange(len(factor)), len(factor), factor) @ prices.errors.basis
        prices = Prices(prices.mean * factor, Loading(scaled, prices.errors.onto), prices.scatter)
        return source.sheet(prices), source.values(prices)

    def ledger(self, values: FloatArray, discount: float, years: float | None) -> Ledger | None:
        if isinstance(self.source, Projection):
            return None
        table = self.source.model.table
        profiles, events, line = table.exposure.profiles, table.events, table.timeline
        if events.cost is None:
            return None
        columns = {
            "units": profiles.units,
            "paid": sum_by(events.profile, np.nan_to_num(events.cost), len(profiles)),
            "reserve": self.source.future.by_profile(values),
        }
        axis = line.periods.axis
        as_of = table.as_of_text or axis.format(line.as_of / axis.resolution)
        return Ledger(
            line, as_of, pd.DataFrame(columns).groupby(profiles.sale).sum(), discount, years
        )


def _period_years(layout: Layout, periods_per_year: float | None) -> float | None:
    if periods_per_year is None:
        return layout.period_years
    if not (isinstance(periods_per_year, Real) and 0 < periods_per_year < np.inf):
        raise OptionError(f"periods_per_year={periods_per_year!r} must be a number above zero.")
    if layout.period_years and abs(periods_per_year * layout.period_years - 1) > 0.02:
        raise OptionError(f"These data have {1 / layout.period_years:.4g} periods a year.")
    return 1 / periods_per_year


def _cost(model: RateModel | Projection, given: Cost, inflation: float) -> Severity | float | None:
    """A fitted or a fixed cost; None for the classes of `cost_rates`."""
    if isinstance(given, Real) and not isinstance(given, bool) and 0 < float(given) < np.inf:
        return float(given)
    if given is not None and not isinstance(given, Severity | str):
        raise OptionError(
            f'severity={given!r} must be a formula such as "cost ~ age", the result of '
            "wg.severity, or a cost above zero."
        )
    if isinstance(model, Projection):
        if not isinstance(given, Severity) or given._design.variables:
            raise OptionError(
                "This fit holds no costs. Give severity= a cost per claim, or wg.severity(table) "
                "with its default formula."
            )
        return given
    if isinstance(given, Severity):
        return given
    by_class = isinstance(model, CurveModel) and model.rates.measure == "cost"
    if given is None and by_class and inflation:
        raise OptionError(
            "Past costs must be restated before they are inflated. Give a formula, such as "
            'severity="cost ~ age".'
        )
    if given is None and by_class:
        return None
    default = "cost ~ C(type)" if model.n_types > 1 else "cost ~ 1"
    return costs.severity(model.table, given or default, inflation=inflation)


def _prices(calculation: Calculation, cost: Severity | float | None) -> Prices:
    model, size = calculation.model, len(calculation.future.exposure)
    if cost is None:
        assert isinstance(model, CurveModel)
        return class_prices(model, calculation)
    if not isinstance(cost, Severity):
        return Prices(np.full(size, cost), Loading(np.zeros((size, 1))), _FIXED)
    distinct, row = _severity_rows(calculation, cost)
    mean, errors, _ = cost._at(distinct)
    return Prices(mean[row], Loading(one_hot(row, len(mean)), errors), cost._scatter)


def _severity_rows(calculation: Calculation, cost: Severity) -> tuple[pd.DataFrame, Any]:
    model, cells, names = calculation.model, calculation.future.cells, cost._design.variables
    table, line = model.table, model.table.timeline
    for name in names:
        if name in costs.TIMES:
            same = line.name == cost._line.name
            if not same or (name != "age" and line.first_sale != cost._line.first_sale):
                raise OptionError(f'The severity was fitted to a table whose "{name}" differs.')
        elif name not in table.unit_by and (name not in table.by or model.n_types < table.n_types):
            raise OptionError(
                f'The cost formula uses "{name}", so the claims must be forecast by it too. Add it '
                "to by= in tabulate and in claim_rates."
            )
    columns = {name: cells.column(table, name) for name in names}
    return distinct_rows(pd.DataFrame(columns, pd.RangeIndex(len(cells.age))))


def _unpriced(book: _Book, cost: Severity) -> tuple[str, ...]:
    assert isinstance(book.source, Calculation)
    distinct, row = _severity_rows(book.source, cost)
    claims, notes = book.source.values(None), []
    if new := claims[cost._at(distinct)[2][row]].sum():
        message = (
            f"{new / claims.sum():.1%} of the coming claims are of a kind that has no costs yet. "
            "They are priced at the mean of all claims."
        )
        notes.append(warn(message, ModelWarning))
    for name in [name for name in costs.TIMES if name in distinct]:
        if later := claims[(distinct[name] > cost._design.rows[name].max()).to_numpy()[row]].sum():
            notes.append(
                f"{later / claims.sum():.0%} of the coming claims lie beyond the last {name} that "
                "has costs, and are priced as at that one."
            )
    return tuple(notes)


def _in_words(cost: Severity | float | None) -> str:
    if isinstance(cost, Severity):
        return f"{cost.formula}; mean {format_number(cost.mean)}, {cost._prices}"
    return "the mean at each age" if cost is None else f"fixed at {format_number(cost)}"
