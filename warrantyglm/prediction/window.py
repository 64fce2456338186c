"""The stretch of time that a forecast covers."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from warrantyglm.data.axis import DAYS
from warrantyglm.errors import OptionError
from warrantyglm.numerics.arrays import FloatArray, IntArray
from warrantyglm.tables.keys import MAX_TICKS
from warrantyglm.tables.timeline import Timeline


@dataclass(frozen=True)
class Window:
    """From just after `as_of` to the tick `last`, of which `last_share` is inside."""

    line: Timeline
    last: int
    last_share: float = 1.0

    @classmethod
    def after(cls, line: Timeline, horizon: int) -> "Window":
        """Exactly `horizon` periods: from 15 March, one month runs to 15 April."""
        if horizon * line.periods.length > MAX_TICKS:
            raise OptionError(f"horizon={horizon} is too long: it counts {line.periods.name}s.")
        if line.last_share == 1 and line.index(line.as_of + 1) > line.last_calendar:
            return cls(line, int(line.start(line.last_calendar + 1 + horizon)) - 1)
        return cls(line, int(line.periods.after(line.as_of, horizon)), line.last_share)

    @property
    def first(self) -> int:
        """The first tick; that of `as_of` when only part of it is observed."""
        return self.line.as_of + (self.line.last_share == 1)

    @cached_property
    def calendar(self) -> IntArray:
        """The calendar index of periods 1, 2, ... The first and last may be parts of periods."""
        if self.last < self.first:
            return np.arange(0)
        return np.arange(int(self.line.index(self.first)), int(self.line.index(self.last)) + 1)

    @property
    def edges(self) -> IntArray:
        """The first tick of each period, and the tick after the last."""
        return np.append(np.maximum(self.line.start(self.calendar), self.first), self.last + 1)

    @property
    def periods(self) -> pd.DataFrame:
        """Each period's label, `start`, `end` and `share`. Months of no known year are names."""
        dates = self.dates.assign(share=self.shares)
        if self.line.periods.axis.yearless:
            return dates.assign(start=dates.index, end=dates.index)
        return dates

    @property
    def dates(self) -> pd.DataFrame:
        """The `start` and `end` of each period on the data's own axis."""
        axis, edges = self.line.periods.axis, self.edges / self.line.periods.axis.resolution
        start, end = axis.dates(edges[:-1]), axis.dates(edges[1:] - 1 / axis.resolution)
        if axis.kind == "month" and len(end):
            start, end = start.to_numpy().copy(), (end + pd.offsets.MonthEnd()).to_numpy().copy()
            start[0] += _days_into(start[0], self.line.last_share % 1)
            end[-1] -= _days_into(end[-1], 1) - _days_into(end[-1], self.last_share)
        return pd.DataFrame({"start": start, "end": end}, labels(self.line, self.calendar))

    @property
    def period_years(self) -> float | None:
        """The length of a period; None when the dates are numbers of no stated unit."""
        periods = self.line.periods
        if periods.axis.unit is None:
            return None
        return periods.length / periods.axis.resolution * DAYS[periods.axis.unit] / DAYS["year"]

    def weights(self) -> FloatArray:
        """The part of each tick since the first sale that lies inside."""
        line = self.line
        ticks = np.arange(line.first_sale, max(self.last, line.as_of) + 1)
        weights = np.where(ticks == line.as_of, 1 - line.last_share, ticks > line.as_of)
        weights[-1] *= self.last_share
        return weights

    @property
    def shares(self) -> FloatArray:
        """The part of each period that lies inside."""
        whole = self.line.start(self.calendar + 1) - self.line.start(self.calendar)
        return np.diff(self._exact_edges()) / whole

    def middles(self) -> FloatArray:
        """The time from `as_of` to the middle of each period, in periods."""
        edges = self._exact_edges()
        return ((edges[:-1] + edges[1:]) / 2 - edges[0]) / self.line.periods.length

    def _exact_edges(self) -> FloatArray:
        edges = self.edges.astype(float)
        edges[0], edges[-1] = self.line.as_of + self.line.last_share, self.last + self.last_share
        return edges


def labels(line: Timeline, indices: ArrayLike) -> pd.Index:
    """Sale or calendar periods as row labels: text for dates, or the user's own numbers."""
    if line.periods.axis.kind == "number":
        return line.dates(indices)
    return pd.Index(line.labels(indices), dtype=object)


def _days_into(day: np.datetime64, share: float) -> np.timedelta64:
    return np.timedelta64(round(share * pd.Timestamp(day).days_in_month), "D")
