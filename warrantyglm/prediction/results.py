"""`Forecast`: what is still to come, in rows that add up."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from warrantyglm.display import Description, Result, format_number
from warrantyglm.errors import check_probability
from warrantyglm.numerics.arrays import FloatArray, divide
from warrantyglm.prediction.limits import Law
from warrantyglm.prediction.projection import UNREPORTED, Layout
from warrantyglm.prediction.rows import Rows


@dataclass(frozen=True, eq=False)
class Sheet:
    """All that a result keeps of a calculation: its rows, but not its cells."""

    labels: Mapping[str, pd.Index]
    law: Law
    periods: pd.DataFrame
    sources: Mapping[str, float]  # the variance of the total
    assumptions: Mapping[str, tuple[str, float]]
    facts: Mapping[str, str]
    notes: tuple[str, ...]

    @classmethod
    def of(
        cls, layout: Layout, rows: Rows, law: Law, value: FloatArray, sources: Mapping[str, Any]
    ) -> "Sheet":
        """`value` is each cell's part of the forecast."""
        shares = {
            name: (text, float(divide(value[where].sum(), value.sum())))
            for name, (text, where) in layout.assumptions.items()
            if where.any()
        }
        of_total = {name: float(variance[0]) for name, variance in sources.items()}
        return cls(rows.labels, law, layout.periods, of_total, shares, layout.facts, layout.notes)

    def rows(self, view: str) -> slice:
        """Where a view's rows lie in `law`."""
        ends = dict(
            zip(self.labels, np.cumsum([len(x) for x in self.labels.values()]), strict=True)
        )
        return slice(ends[view] - len(self.labels[view]), ends[view])


@dataclass(frozen=True, eq=False, repr=False)
class Forecast(Result):
    """Made by `forecast`. Every table holds `expected`, `se`, `lower` and `upper`.

    `expected` adds up to the total in each table. Limits do not: each row has its own.
    """

    _sheet: Sheet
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
        made = self._sheet.assumptions
        index = pd.Index(list(made), name="assumption", dtype=object)
        return pd.DataFrame(list(made.values()), index, ["rule", "share"])

    @property
    def sources(self) -> pd.Series:
        """The share of the total's variance that comes from each source of error."""
        variance = pd.Series(self._sheet.sources, name="share").rename_axis("source")
        return variance / (variance.sum() or 1)

    @property
    def notes(self) -> tuple[str, ...]:
        """What to distrust."""
        return self._sheet.notes

    def quantile(self, q: ArrayLike) -> Any:
        """The total that will not be exceeded with probability `q`; a Series for several."""
        chances = np.atleast_1d(q)
        for chance in chances.tolist():
            check_probability("q", chance)
        points = self._sheet.law.quantiles(self._sheet.rows("total"), chances)[0]
        return pd.Series(points, chances, name=self.measure) if np.ndim(q) else float(points[0])

    def to_frame(self) -> pd.DataFrame:
        """A row per `period`, with its `start` and `end`, and the `cumulative` figures as well."""
        dates = self._sheet.periods[["start", "end"]].reset_index(drop=True)
        frame = self.by_period.reset_index()
        dates.index += len(frame) - len(dates)
        running = self.cumulative.drop(columns="se").reset_index(drop=True)
        running.columns = ["cumulative", "cumulative_lower", "cumulative_upper"]
        return pd.concat([frame[["period"]], dates, frame.drop(columns="period"), running], axis=1)

    def describe(self) -> Description:
        """The total and its parts, the model, and each assumption with its share."""
        sheet, parts = self._sheet, self.by_part
        facts = {"total": self._in_words(self.total)}
        if len(parts) > 1:
            names = {UNREPORTED: "incurred but not reported"}
            facts |= {names.get(n, n): self._in_words(row) for n, row in parts.iterrows()}
        if len(sheet.periods):
            ends = sheet.periods["start"].iloc[0], sheet.periods["end"].iloc[-1]
            facts["from"] = " to ".join(map(as_text, ends))
        facts |= sheet.facts
        for name, (text, share) in sheet.assumptions.items():
            percent = "under 1%" if 0 < share < 0.005 else f"{share:.0%}"
            facts[name] = f"{text} ({percent} of the total rests on this)"
        return Description(f"Forecast of {self.measure}", facts, sheet.notes)

    def plot(self, ax: Any = None, *, cumulative: bool = False) -> Any:
        """Draw each period, or the running total, with its limits.

        A part period is drawn dotted, at the pace of a whole one.
        """
        from warrantyglm.prediction.plots import plot_forecast

        periods = self._sheet.periods
        shares = np.broadcast_to(periods.get("share", 1.0), len(periods))
        return plot_forecast(self.to_frame(), shares, self.measure, self.level, cumulative, ax)

    def _in_words(self, row: pd.Series) -> str:
        expected, lower, upper = map(format_number, row[["expected", "lower", "upper"]])
        return f"{expected} ({100 * self.level:g}% interval {lower} to {upper})"

    def _shown(self) -> pd.DataFrame:
        return self.by_period

    @cached_property
    def _views(self) -> dict[str, pd.DataFrame]:
        return {}

    def _view(self, name: str) -> pd.DataFrame:
        """Limits of costs are simulated, so each table waits until it is asked for."""
        if name not in self._views:
            law, rows = self._sheet.law, self._sheet.rows(name)
            mean, tail = law.mean[rows], (1 - self.level) / 2
            lower, upper = law.quantiles(rows, np.array([tail, 1 - tail])).T
            if self.measure == "claims":
                lower = np.minimum(lower, np.floor(mean + 1e-9))
                upper = np.maximum(upper, np.ceil(mean - 1e-9))
            limits = {"lower": np.minimum(lower, mean), "upper": np.maximum(upper, mean)}
            columns = {"expected": mean, "se": law.se[rows], **limits}
            self._views[name] = pd.DataFrame(columns, self._sheet.labels[name])
        return self._views[name].copy()


def as_text(time: Any) -> str:
    """A date, a number or a month's name, for a heading."""
    if isinstance(time, str):
        return time
    return f"{time:%Y-%m-%d}" if isinstance(time, pd.Timestamp) else f"{time:.10g}"
