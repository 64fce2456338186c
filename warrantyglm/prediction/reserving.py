"""`reserve`: the cost still to be paid on the units sold, and how it moves."""

from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from warrantyglm.docstrings import documented
from warrantyglm.errors import DataWarning, ModelWarning, OptionError, warn
from warrantyglm.formula.expression import spelt
from warrantyglm.numerics.arrays import IntArray, distinct_rows, one_hot, sum_by
from warrantyglm.plotting import COLOURS, Axes, axes
from warrantyglm.prediction import costs
from warrantyglm.prediction.costs import Severity, check_rate
from warrantyglm.prediction.default import model_for
from warrantyglm.prediction.forecasting import Forecast
from warrantyglm.projection.layout import ForecastLayout
from warrantyglm.projection.plan import CalendarRule, ForecastPlan, Tail
from warrantyglm.projection.predictive import CostScatter
from warrantyglm.projection.protocol import Forecastable, Projection, project
from warrantyglm.projection.rate_model import Loading, Prices
from warrantyglm.results import Description, Result, format_number
from warrantyglm.tables.table import ClaimTable
from warrantyglm.tables.timeline import Timeline
from warrantyglm.validation import By, check_probability, is_number, positive_number

Cost = Severity | str | float | None
_FEW_LARGE = 10  # with fewer degrees of freedom, the variance of costs rests on a few claims
_FIXED = CostScatter(np.ones(1))
_RESTATED = 0.01  # a larger change in the units already sold earns a warning


@dataclass(frozen=True, eq=False)
class Ledger:
    """What a reserve keeps so that it can be compared with a later one."""

    timeline: Timeline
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
    ledger: Ledger | None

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
            else [("due within 12 months", self.in_words(self.within_year))]
        )
        claims = ("claims", self.frequency.in_words(self.frequency.total))
        return Description(
            "Reserve for units sold", dict([total, *due, claims, *rest]), about.notes
        )


@documented
def reserve(
    fit: Forecastable | ClaimTable,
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

    Where cover has no end, give `cover` or a `horizon`.

    Parameters
    ----------
    fit : ClaimTable or fitted model
        The frequency, as for `forecast`.
    severity : str, Severity or float, optional
        A formula for `wg.severity`, its result, or a fixed cost. By default the mean cost of each
        claim type that `fit` keeps apart, and with `cost_rates` that of each age.
    inflation, discount : float
        Rates a year. A claim is paid when it occurs, and an unreported one at once.
    periods_per_year : float, optional
        Needed for those rates, and for `within_year`, when the data do not say.
    by : str or list of str, optional
        The columns of `by_group`; by default the model's own. One may be `"period"`.
    cover : float, optional
        The last age that is covered, where the data do not say.
    survivors : DataFrame, optional
        For a lifetime fit that is not from `first_claims`, the `age` and number of `units` still
        working.
    period : float, optional
        For a lifetime fit, the length of a period; by default 1.

    Returns
    -------
    Reserve
        A forecast of cost, with the part due `within_year` and the `cash_flow`.

    Examples
    --------
    >>> table = wg.tabulate(wg.demo_fleet().load("2024-12-29"))
    >>> round(wg.reserve(wg.claim_rates(table), discount=0.04).total["expected"])
    235847
    """
    check_probability("level", level)
    plan = ForecastPlan(
        horizon=horizon,
        seed=seed,
        by=by,
        tail=tail,
        tail_from=tail_from,
        calendar=calendar,
        cover=cover,
        survivors=survivors,
        period=period,
        needs_end=True,
    )
    fit = model_for(fit, plan)
    projection = project(fit, plan)
    years = _period_years(projection.layout, periods_per_year)
    for name, rate in (("inflation", inflation), ("discount", discount)):
        check_rate(name, rate, years)
    cost = _cost(projection, severity, inflation if projection.layout.period_years else 0.0)
    real = (1 + inflation) / (1 + discount)

    def valued(cells: Projection, growth: float) -> Forecast:
        return Forecast(cells.summed(plan.seed, _prices(cells, cost, growth, years)), level, "cost")

    prices = _prices(projection, cost, real, years)
    rows = projection.summed(plan.seed, prices)
    facts = {"cost of a claim": _in_words(cost)}
    if inflation or discount:
        facts["money"] = f"inflation {100 * inflation:g}%, discount {100 * discount:g}% a year"
    notes = _cost_notes(projection, cost) if isinstance(cost, Severity) else []
    rows = replace(rows, facts={**facts, **rows.facts}, notes=(*rows.notes, *notes))
    result, due = Forecast(rows, level, "cost"), None
    if years is not None and (horizon or np.inf) >= (in_a_year := max(round(1 / years), 1)):
        due = result
        if horizon != in_a_year:
            due = valued(project(fit, replace(plan, horizon=in_a_year)), real)
    cash = valued(projection, 1 + inflation) if discount else result
    return Reserve(
        rows,
        level,
        "cost",
        frequency=Forecast(projection.summed(plan.seed), level, "claims"),
        severity=cost if isinstance(cost, Severity) else None,
        within_year=None if due is None else due.total.rename("within 12 months"),
        _undiscounted=cash,
        ledger=_ledger(projection, prices, discount, years) if horizon is None else None,
    )


def _period_years(layout: ForecastLayout, periods_per_year: float | None) -> float | None:
    if periods_per_year is None:
        return layout.period_years
    positive_number("periods_per_year", periods_per_year)
    if layout.period_years and abs(periods_per_year * layout.period_years - 1) > 0.02:
        raise OptionError(f"These data have {1 / layout.period_years:.4g} periods a year.")
    return 1 / periods_per_year


def _ledger(
    projection: Projection, prices: Prices, discount: float, years: float | None
) -> Ledger | None:
    """What was paid and what is reserved by the tick of sale, given a table with costs."""
    if (table := projection.table) is None or table.events.cost is None:
        return None
    profiles, timeline = table.exposure.profiles, table.timeline
    columns = {
        "units": profiles.units,
        "paid": sum_by(table.events.profile, np.nan_to_num(table.events.cost), len(profiles)),
        "reserve": projection.by_profile(projection.mean * prices.mean),
    }
    axis, by_sale = timeline.periods.axis, pd.DataFrame(columns).groupby(profiles.sale).sum()
    as_of = table.as_of_text or axis.format(timeline.as_of / axis.resolution)
    return Ledger(timeline, as_of, by_sale, discount, years)


def _cost(projection: Projection, given: Cost, inflation: float) -> Severity | float | None:
    """A fitted or a fixed cost; None for the model's own prices."""
    if isinstance(given, Real) and is_number(given) and float(given) > 0:
        return float(given)
    if given is not None and not isinstance(given, Severity | str):
        raise OptionError(
            f'severity={given!r} must be a formula such as "cost ~ age", the result of '
            "wg.severity, or a cost above zero."
        )
    if given is None and projection.own_prices() is not None:
        if inflation:
            raise OptionError(
                "Past costs must be restated before they are inflated. Give a formula, such as "
                'severity="cost ~ age".'
            )
        return None
    if isinstance(given, Severity) and (projection.table or not given.design.variables):
        return given
    if projection.table is None or isinstance(given, Severity):
        raise OptionError(
            "This fit holds no costs. Give severity= a cost per claim, or wg.severity(table) "
            "with its default formula."
        )
    factors = [
        f"C({spelt(name)})"
        for name in projection.table.types
        if projection.n_types > 1 and name in projection.table.by
    ]
    default = f"cost ~ {' + '.join(factors) or 1}"
    return costs.severity(projection.table, given or default, inflation=inflation)


def _prices(
    projection: Projection, cost: Severity | float | None, growth: float, years: float | None
) -> Prices:
    """The price in each cell, when prices grow by a factor of `growth` a year."""
    size = len(projection.mean)
    if isinstance(cost, Severity):
        distinct, row = _severity_rows(projection, cost)
        mean, errors, _ = cost.priced(distinct)
        today = Prices(mean[row], Loading(one_hot(row, len(mean)), errors), cost.scatter)
    else:
        of_model = projection.own_prices() if cost is None else None
        today = of_model or Prices(np.full(size, cost), Loading(np.zeros((size, 1))), _FIXED)
    factors = growth ** (np.append(0, projection.middles()) * (years or 0))
    return today.scaled(factors[projection.layout.cells["period"].to_numpy()])


def _severity_rows(projection: Projection, cost: Severity) -> tuple[pd.DataFrame, IntArray]:
    """The distinct values that the cost formula needs, and each cell's row of them."""
    table, names = projection.table, cost.design.variables
    for name in names:
        assert table is not None
        if name in costs.TIMES:
            ours, theirs = table.timeline, cost.timeline
            if ours.name != theirs.name or (name != "age" and ours.first_sale != theirs.first_sale):
                raise OptionError(f'The severity was fitted to a table whose "{name}" differs.')
        elif name not in table.unit_by and (
            name not in table.by or projection.n_types < table.n_types
        ):
            raise OptionError(
                f'The cost formula uses "{name}", so the claims must be forecast by it too. Add it '
                "to by= in tabulate and in claim_rates."
            )
    columns = {name: projection.column(name) for name in names}
    return distinct_rows(pd.DataFrame(columns, pd.RangeIndex(len(projection.mean))))


def _cost_notes(projection: Projection, cost: Severity) -> list[str]:
    """The severity's own notes, and those on claims that it has not seen the like of."""
    distinct, row = _severity_rows(projection, cost)
    claims, notes = projection.mean, list(cost.notes)
    if new := claims[cost.priced(distinct)[2][row]].sum():
        message = (
            f"{new / claims.sum():.1%} of the coming claims are of a kind that has no costs yet. "
            "They are priced at the mean of all claims."
        )
        notes.append(warn(message, ModelWarning))
    for name in [name for name in costs.TIMES if name in distinct]:
        if later := claims[(distinct[name] > cost.design.rows[name].max()).to_numpy()[row]].sum():
            notes.append(
                f"{later / claims.sum():.0%} of the coming claims lie beyond the last {name} that "
                "has costs, and are priced as at that one."
            )
    if cost.cv > 1 and cost.scatter.df < _FEW_LARGE:
        notes.append("A few large claims dominate the costs, so the upper limits may be too low.")
    return notes


def _in_words(cost: Severity | float | None) -> str:
    if isinstance(cost, Severity):
        return f"{cost.formula}; mean {format_number(cost.mean)}, {cost.prices_text}"
    return "the mean at each age" if cost is None else f"fixed at {format_number(cost)}"


@dataclass(frozen=True, eq=False, repr=False)
class Movement(Result):
    """Made by `reserve_movement`. `amounts` adds up from `opening` to `closing`."""

    amounts: pd.Series
    _about: Description

    def to_frame(self) -> pd.DataFrame:
        """A row for each `timeline`, with its `amount`."""
        return self.amounts.reset_index()

    def describe(self) -> Description:
        """The two dates."""
        return self._about

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the lines as a waterfall."""
        return plot_movement(self.amounts, ax)


@documented
def reserve_movement(opening: Reserve, closing: Reserve) -> Movement:
    """Roll an earlier reserve forward to a later one of the same fleet.

    `paid` is the cost that entered the data in between. `new sales` is the whole cost, paid and
    reserved, of the units sold in between. `unwinding of discount` is the interest on the reserve
    for the older units, and `change of estimate` all else that moved it.

    Parameters
    ----------
    opening, closing : Reserve
        The earlier and the later result of `reserve`, each to the end of cover.

    Returns
    -------
    Movement
        The `amounts`, which add up from the opening to the closing reserve.

    Examples
    --------
    >>> table = wg.tabulate(wg.demo_fleet().load("2024-12-29"))
    >>> opening = wg.reserve(wg.claim_rates(table.at("2024-06-30")))
    >>> wg.reserve_movement(opening, wg.reserve(wg.claim_rates(table))).amounts.index.tolist()
    ['opening', 'paid', 'new sales', 'change of estimate', 'closing']
    """
    before, after = _ledger_of(opening), _ledger_of(closing)
    start, end = (book.timeline.as_of + book.timeline.last_share for book in (before, after))
    if before.timeline.periods.axis != after.timeline.periods.axis:
        raise OptionError("The two reserves count time differently, so they are not of one fleet.")
    if end <= start:
        raise OptionError(
            f"Give the earlier reserve first: {before.as_of} is not before {after.as_of}."
        )
    is_new = after.by_sale.index > before.timeline.as_of
    first, last = opening.total["expected"], closing.total["expected"]
    paid = after.by_sale["paid"].sum() - before.by_sale["paid"].sum()
    new = after.by_sale.loc[is_new, ["paid", "reserve"]].to_numpy().sum()
    lines = {"opening": first, "paid": -paid, "new sales": new}
    if before.discount and before.period_years:
        growth = (1 + before.discount) ** (
            (end - start) / before.timeline.periods.length * before.period_years
        )
        # What was paid on the older units is taken to have left half way.
        on_old = paid - after.by_sale.loc[is_new, "paid"].sum()
        lines["unwinding of discount"] = first * (growth - 1) - on_old * (growth**0.5 - 1)
    lines |= {"change of estimate": last - sum(lines.values()), "closing": last}
    then, now = before.by_sale["units"].sum(), after.by_sale.loc[~is_new, "units"].sum()
    notes = []
    if abs(now - then) > _RESTATED * then:
        message = (
            f"The opening reserve has {then:,.0f} units sold by {before.as_of}, and the closing "
            f"one {now:,.0f}. The change of estimate includes the difference; check that both are "
            "of one fleet."
        )
        notes.append(warn(message, DataWarning))
    dates = {"from": f"{before.as_of} to {after.as_of}"}
    about = Description("Movement of the reserve", dates, tuple(notes))
    return Movement(pd.Series(lines, name="amount").rename_axis("line"), about)


def _ledger_of(reserve: Any) -> Ledger:
    if not isinstance(reserve, Reserve) or reserve.ledger is None:
        raise OptionError(
            "A movement needs two results of wg.reserve, each to the end of cover and from claim "
            "rates or a regression on a table with costs."
        )
    return reserve.ledger


def plot_movement(amounts: pd.Series, ax: Axes | None) -> Axes:
    """A waterfall from the opening to the closing reserve."""
    ax = axes(ax, ylabel="Cost")
    sizes = amounts.to_numpy()
    bottoms = np.append(np.cumsum(sizes[:-1]) - sizes[:-1], 0)
    colours = [COLOURS[0], *(COLOURS[3 if size < 0 else 1] for size in sizes[1:-1]), COLOURS[0]]
    names = [name.replace(" of ", " of\n") for name in amounts.index]
    bars = ax.bar(names, sizes, bottom=bottoms, color=colours)
    ax.bar_label(bars, [format_number(size) for size in sizes], fontsize="small", padding=2)
    ax.yaxis.set_major_formatter(lambda value, _: format_number(value))
    ax.use_sticky_edges = False
    ax.set_ylim(min(0, bottoms.min()), 1.1 * (bottoms + sizes).max() or 1)
    ax.grid(False, axis="x")
    return ax
