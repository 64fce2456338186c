"""`forecast`, and its result: what is still to come, in rows that add up."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from warrantyglm.docstrings import documented
from warrantyglm.numerics.arrays import FloatArray
from warrantyglm.plotting import COLOURS, Axes, axes, date_axis
from warrantyglm.prediction.default import model_for
from warrantyglm.projection.layout import UNREPORTED, ForecastTable
from warrantyglm.projection.plan import CalendarRule, ForecastPlan, Tail, planned_sales
from warrantyglm.projection.protocol import Forecastable, project
from warrantyglm.results import Description, Result, format_number, format_time
from warrantyglm.tables.table import ClaimTable
from warrantyglm.validation import By, check_probability


@dataclass(frozen=True, eq=False, repr=False)
class Forecast(Result):
    """Made by `forecast`. Every table holds `expected`, `se`, `lower` and `upper`.

    `expected` adds up to the total in each table. Limits do not: each row has its own.
    """

    _table: ForecastTable
    level: float
    measure: Literal["claims", "cost"]

    @property
    def total(self) -> pd.Series:
        """Everything not yet in the data, claims incurred but not reported included."""
        return self._view("total").iloc[0]

    @property
    def by_period(self) -> pd.DataFrame:
        """By the calendar period in which claims occur, after a row for the unreported ones."""
        return self._view("period")

    @property
    def cumulative(self) -> pd.DataFrame:
        """Up to the end of each row of `by_period`."""
        return self._view("cumulative")

    @property
    def by_sale(self) -> pd.DataFrame:
        """By the period in which the units were, or will be, sold."""
        return self._view("sale")

    @property
    def by_group(self) -> pd.DataFrame:
        """By the model's groups."""
        return self._view("group")

    @property
    def by_part(self) -> pd.DataFrame:
        """Incurred but `unreported`, still to occur on the `units sold`, and on `future sales`."""
        return self._view("part")

    @property
    def assumptions(self) -> pd.DataFrame:
        """Each extrapolation's `rule`, and the `share` of the total that rests on it."""
        made = self._table.assumptions
        index = pd.Index(list(made), name="assumption", dtype=object)
        return pd.DataFrame(list(made.values()), index, ["rule", "share"])

    @property
    def sources(self) -> pd.Series:
        """The share of the total's variance that comes from each source of error."""
        variance = pd.Series(self._table.sources, name="share").rename_axis("source")
        return variance / (variance.sum() or 1)

    @property
    def notes(self) -> tuple[str, ...]:
        """What to distrust."""
        return self._table.notes

    def quantile(self, q: ArrayLike) -> Any:
        """The total that will not be exceeded with probability `q`; a Series for several."""
        chances = np.atleast_1d(q)
        for chance in chances.tolist():
            check_probability("q", chance)
        points = self._table.distribution.quantiles(self._table.rows("total"), chances)[0]
        return pd.Series(points, chances, name=self.measure) if np.ndim(q) else float(points[0])

    def to_frame(self) -> pd.DataFrame:
        """A row per `period`, with its `start` and `end`, and the `cumulative` figures as well."""
        dates = self._table.periods[["start", "end"]].reset_index(drop=True)
        frame = self.by_period.reset_index()
        dates.index += len(frame) - len(dates)
        running = self.cumulative.drop(columns="se").reset_index(drop=True)
        running.columns = ["cumulative", "cumulative_lower", "cumulative_upper"]
        return pd.concat([frame[["period"]], dates, frame.drop(columns="period"), running], axis=1)

    def describe(self) -> Description:
        """The total and its parts, the model, and each assumption with its share."""
        forecast_table, parts = self._table, self.by_part
        facts = {"total": self.in_words(self.total)}
        if len(parts) > 1:
            names = {UNREPORTED: "incurred but not reported"}
            facts |= {names.get(n, n): self.in_words(row) for n, row in parts.iterrows()}
        if len(forecast_table.periods):
            ends = forecast_table.periods["start"].iloc[0], forecast_table.periods["end"].iloc[-1]
            facts["from"] = " to ".join(map(format_time, ends))
        facts |= forecast_table.facts
        for name, (text, share) in forecast_table.assumptions.items():
            percent = "under 1%" if 0 < share < 0.005 else f"{share:.0%}"
            facts[name] = f"{text} ({percent} of the total rests on this)"
        return Description(f"Forecast of {self.measure}", facts, forecast_table.notes)

    def plot(self, ax: Axes | None = None, *, cumulative: bool = False) -> Axes:
        """Draw each period, or the running total, with its limits.

        A part period is drawn dotted, at the pace of a whole one.
        """
        periods = self._table.periods
        shares = np.broadcast_to(periods.get("share", 1.0), len(periods))
        return plot_forecast(self.to_frame(), shares, self.measure, self.level, cumulative, ax)

    def in_words(self, row: pd.Series) -> str:
        expected, lower, upper = map(format_number, row[["expected", "lower", "upper"]])
        return f"{expected} ({100 * self.level:g}% interval {lower} to {upper})"

    def preview(self) -> pd.DataFrame:
        return self.by_period

    @cached_property
    def _views(self) -> dict[str, pd.DataFrame]:
        return {}

    def _view(self, name: str) -> pd.DataFrame:
        """Limits of costs are simulated, so each table waits until it is asked for."""
        if name not in self._views:
            distribution, rows = self._table.distribution, self._table.rows(name)
            mean, tail = distribution.mean[rows], (1 - self.level) / 2
            lower, upper = distribution.quantiles(rows, np.array([tail, 1 - tail])).T
            if self.measure == "claims":
                lower = np.minimum(lower, np.floor(mean + 1e-9))
                upper = np.maximum(upper, np.ceil(mean - 1e-9))
            limits = {"lower": np.minimum(lower, mean), "upper": np.maximum(upper, mean)}
            columns = {"expected": mean, "se": distribution.se[rows], **limits}
            self._views[name] = pd.DataFrame(columns, self._table.labels[name])
        return self._views[name].copy()


@documented
def forecast(
    fit: Forecastable | ClaimTable,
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

    Parameters
    ----------
    fit : ClaimTable or fitted model
        A table gets `default_model`. Otherwise the result of `claim_rates`, of `cost_rates` (which
        gives cost) or of `glm(...).fit()`, or a lifetime, usage or returns model.
    future_sales : list of float, optional
        The units to be sold in each coming period.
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
    Forecast
        The `total`, and its parts by period, sale period and group.

    Examples
    --------
    >>> table = wg.tabulate(wg.demo_fleet().load("2024-12-29"))
    >>> round(wg.forecast(wg.claim_rates(table), horizon=3).total["expected"])
    924
    """
    check_probability("level", level)
    plan = ForecastPlan(
        horizon=horizon,
        future_sales=planned_sales(future_sales),
        seed=seed,
        by=by,
        tail=tail,
        tail_from=tail_from,
        calendar=calendar,
        cover=cover,
        survivors=survivors,
        period=period,
    )
    projection = project(model_for(fit, plan), plan)
    prices = projection.own_prices()
    return Forecast(
        projection.summed(plan.seed, prices), level, "claims" if prices is None else "cost"
    )


def plot_forecast(
    frame: pd.DataFrame,
    shares: FloatArray,
    measure: str,
    level: float,
    cumulative: bool,
    ax: Axes | None,
) -> Axes:
    """Steps by period, or a rising line; unreported claims stand at the start."""
    label = f"Cumulative {measure}" if cumulative else f"{measure.capitalize()} a period"
    ax = axes(ax, xlabel="When the claims occur", ylabel=label)
    is_late = (frame["period"].astype(str) == UNREPORTED).to_numpy()
    names = ["expected", "lower", "upper"]
    if cumulative:
        names = ["cumulative", "cumulative_lower", "cumulative_upper"]
    late, values = (frame.loc[rows, names].to_numpy(float) for rows in (is_late, ~is_late))
    edges = _time_axis(ax, frame[~is_late])
    band: dict[str, Any] = {"color": COLOURS[0], "alpha": 0.18, "linewidth": 0}
    band["label"] = f"{100 * level:g}% interval"
    for mean, lower, upper in late:
        reach = [[mean - lower], [upper - mean]]
        ax.errorbar(edges[:1], [mean], reach, fmt="o", color=COLOURS[1], label="not yet reported")
    if len(values) and cumulative:
        mean, lower, upper = np.vstack([late.sum(axis=0), values]).T
        ax.plot(edges, mean, color=COLOURS[0], label="expected")
        ax.fill_between(edges, lower, upper, **band)
    elif len(values):
        whole = shares > 1 - 1e-9
        mean, lower, upper = np.repeat(values.T / shares, 2, axis=1)
        x = np.repeat(edges, 2)[1:-1]
        if whole.any():
            ax.plot(x[whole.repeat(2)], mean[whole.repeat(2)], color=COLOURS[0], label="expected")
        if not whole.all():
            ax.plot(x, mean, ":", color=COLOURS[0], label="part period, scaled to a whole one")
        ax.fill_between(x, lower, upper, **band)
        # Scaled up, the limits of a day or two would flatten all the rest.
        top = max(upper[(shares >= min(0.1, shares.max())).repeat(2)].max(), *mean, *late[:, 2])
        ax.set_ylim(top=1.05 * top if top > 0 else None)
    ax.set_ylim(bottom=min(0, frame[names[1]].min() if len(frame) else 0))
    ax.yaxis.set_major_formatter(lambda value, _: format_number(value))
    if len(frame):
        ax.legend(frameon=False, fontsize="small")
    return ax


def _time_axis(ax: Axes, rows: pd.DataFrame) -> np.ndarray:
    """Label the axis; return where each period begins on it, and where the last ends."""
    if not len(rows):
        return np.zeros(1)
    edges = np.append(rows["start"].to_numpy(), rows["end"].to_numpy()[-1:])
    if edges.dtype.kind == "O":  # months of no known year
        edges, shown = np.arange(len(edges)), slice(None, None, len(rows) // 8 + 1)
        ax.set_xticks((edges[:-1] + 0.5)[shown], rows["end"][shown], rotation=30, ha="right")
    elif edges.dtype.kind == "M":
        edges[-1] += np.timedelta64(1, "D")
        date_axis(ax)
    elif edges[-1] == edges[-2]:
        edges = np.append(edges[0] - 1, rows["end"])  # whole numbers name a period by its end
    return edges
