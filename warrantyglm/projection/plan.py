"""What a forecast is asked for: its options, and the stretch of time that it covers."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal, NamedTuple, Protocol, runtime_checkable

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from warrantyglm.errors import DataError, OptionError
from warrantyglm.numerics.arrays import BoolArray, FloatArray, IntArray
from warrantyglm.tables.size_limits import MAX_TICKS
from warrantyglm.tables.table import ClaimTable
from warrantyglm.tables.timeline import Timeline
from warrantyglm.validation import By, check_option, positive_number, whole_number

MAX_CELLS = 30_000_000
CalendarRule = Literal["auto", "formula", "recent", "last"]
RECENT_SHARE = 0.25  # future sales resemble this last part of the units sold


class TailRates(NamedTuple):
    """An earlier product's rate in each class of age, and the SD of its logarithm."""

    edges: IntArray
    rate: FloatArray
    sd: FloatArray
    observed: BoolArray


@runtime_checkable
class EarlierProduct(Protocol):
    """Rates that can be borrowed for the ages that a product has not reached."""

    def tail_for(self, table: ClaimTable) -> TailRates:
        """The rates, if they suit the table's ages."""


TailName = Literal["auto", "flat", "power", "formula"]
Tail = TailName | EarlierProduct
OF_TABLES = ("tail", "tail_from", "calendar")  # options of forecasts from a table
OF_LIFETIMES = ("survivors", "period")


@dataclass(frozen=True, eq=False, kw_only=True)
class ForecastPlan:
    """The options that `forecast`, `reserve` and `backtest` share, once checked."""

    horizon: int | None
    seed: int
    future_sales: FloatArray = field(default_factory=lambda: np.zeros(0))
    by: By = None
    tail: Tail = "auto"
    tail_from: int | None = None
    calendar: CalendarRule = "auto"
    cover: float | None = None
    survivors: pd.DataFrame | None = None
    period: float | None = None
    needs_end: bool = False  # a reserve may not stop at whatever age the data have reached

    def __post_init__(self) -> None:
        for name, least in (("horizon", 1), ("tail_from", 1), ("seed", 0)):
            if (value := getattr(self, name)) is not None or name == "seed":
                object.__setattr__(self, name, whole_number(name, value, least=least))
        for name in ("cover", "period"):
            if (value := getattr(self, name)) is not None:
                positive_number(name, value)
        check_option("calendar", self.calendar, CalendarRule)

    def refuse(self, kind: str, *names: str) -> None:
        """Refuse options that would have no effect on this kind of fit."""
        for name in names:
            value = getattr(self, name)
            if value is not None and not (isinstance(value, str) and value == "auto"):
                raise OptionError(f"{name}= does not apply to {kind}. Leave it out.")

    def sales_within(self, periods: int) -> tuple[FloatArray, tuple[str, ...]]:
        """The future sales of so many periods, with a note if there are later ones."""
        late = self.future_sales[periods:].any()
        notes = ("Future sales after the horizon are left out.",) if late else ()
        return self.future_sales[:periods], notes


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


@dataclass(frozen=True)
class Window:
    """From just after `as_of` to the tick `last`, of which `last_share` is inside."""

    timeline: Timeline
    last: int
    last_share: float = 1.0

    @classmethod
    def after(cls, timeline: Timeline, horizon: int) -> "Window":
        """Exactly `horizon` periods: from 15 March, one month runs to 15 April."""
        if horizon * timeline.periods.length > MAX_TICKS:
            raise OptionError(f"horizon={horizon} is too long: it counts {timeline.periods.name}s.")
        if timeline.last_share == 1 and timeline.index(timeline.as_of + 1) > timeline.last_calendar:
            return cls(timeline, int(timeline.start(timeline.last_calendar + 1 + horizon)) - 1)
        return cls(
            timeline, int(timeline.periods.after(timeline.as_of, horizon)), timeline.last_share
        )

    @property
    def first(self) -> int:
        """The first tick; that of `as_of` when only part of it is observed."""
        return self.timeline.as_of + (self.timeline.last_share == 1)

    @cached_property
    def calendar(self) -> IntArray:
        """The calendar index of periods 1, 2, ... The first and last may be parts of periods."""
        if self.last < self.first:
            return np.arange(0)
        return np.arange(
            int(self.timeline.index(self.first)), int(self.timeline.index(self.last)) + 1
        )

    @property
    def edges(self) -> IntArray:
        """The first tick of each period, and the tick after the last."""
        return np.append(np.maximum(self.timeline.start(self.calendar), self.first), self.last + 1)

    @property
    def periods(self) -> pd.DataFrame:
        """Each period's label, `start`, `end` and `share`. Months of no known year are names."""
        dates = self.dates.assign(share=self.shares)
        if self.timeline.periods.axis.yearless:
            return dates.assign(start=dates.index, end=dates.index)
        return dates

    @property
    def dates(self) -> pd.DataFrame:
        """The `start` and `end` of each period on the data's own axis."""
        axis, edges = self.timeline.periods.axis, self.edges / self.timeline.periods.axis.resolution
        start, end = axis.dates(edges[:-1]), axis.dates(edges[1:] - 1 / axis.resolution)
        if axis.kind == "month" and len(end):
            start, end = start.to_numpy().copy(), (end + pd.offsets.MonthEnd()).to_numpy().copy()
            start[0] += _days_into(start[0], self.timeline.last_share % 1)
            end[-1] -= _days_into(end[-1], 1) - _days_into(end[-1], self.last_share)
        return pd.DataFrame({"start": start, "end": end}, labels(self.timeline, self.calendar))

    @property
    def period_years(self) -> float | None:
        """The length of a period; None when the dates are numbers of no stated unit."""
        return self.timeline.periods.years or None

    def weights(self) -> FloatArray:
        """The part of each tick since the first sale that lies inside."""
        timeline = self.timeline
        ticks = np.arange(timeline.first_sale, max(self.last, timeline.as_of) + 1)
        weights = np.where(ticks == timeline.as_of, 1 - timeline.last_share, ticks > timeline.as_of)
        weights[-1] *= self.last_share
        return weights

    @property
    def shares(self) -> FloatArray:
        """The part of each period that lies inside."""
        whole = self.timeline.start(self.calendar + 1) - self.timeline.start(self.calendar)
        return np.diff(self._exact_edges()) / whole

    def middles(self) -> FloatArray:
        """The time from `as_of` to the middle of each period, in periods."""
        edges = self._exact_edges()
        return ((edges[:-1] + edges[1:]) / 2 - edges[0]) / self.timeline.periods.length

    def _exact_edges(self) -> FloatArray:
        edges = self.edges.astype(float)
        edges[0], edges[-1] = (
            self.timeline.as_of + self.timeline.last_share,
            self.last + self.last_share,
        )
        return edges


def labels(timeline: Timeline, indices: ArrayLike) -> pd.Index:
    """Sale or calendar periods as row labels: text for dates, or the user's own numbers."""
    if timeline.periods.axis.kind == "number":
        return timeline.dates(indices)
    return pd.Index(timeline.labels(indices), dtype=object)


def _days_into(day: np.datetime64, share: float) -> np.timedelta64:
    return np.timedelta64(round(share * pd.Timestamp(day).days_in_month), "D")


def check_cells(count: int) -> None:
    """Refuse a forecast that is too fine to hold in memory."""
    if count > MAX_CELLS:
        raise DataError(
            f"The forecast would have {count:,} cells, over the limit of {MAX_CELLS:,}. Use a "
            "longer period, fewer `by` columns or a shorter horizon."
        )
