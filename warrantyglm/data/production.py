"""Covariates worked out from the dates of production and sale."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from warrantyglm.numerics.arrays import FloatArray, IntArray
from warrantyglm.time_axis import DAYS, PeriodName, Periods, TimeAxis

# Takes the production times (NaN where unknown), the sale times and their axis.
Derivation = Callable[[FloatArray, FloatArray, TimeAxis], Any]


@dataclass(frozen=True)
class CalendarPeriod:
    """The calendar week, month, quarter or year in which a date falls."""

    period: PeriodName | None

    def __call__(self, built: FloatArray, _: FloatArray, axis: TimeAxis) -> Any:
        periods = axis.periods(self.period, 0)
        label = periods.dates if axis.kind == "number" else periods.labels
        return _labelled(built, axis, periods.number, label)


@dataclass(frozen=True)
class EvenPeriods:
    """Periods of one width, counted from the tick `start`."""

    width: Periods
    start: int

    def __call__(self, built: FloatArray, _: FloatArray, axis: TimeAxis) -> Any:
        def label(numbers: IntArray) -> Any:
            first, after = (self.width.after(self.start, numbers + step) for step in (0, 1))
            if axis.kind == "number":
                return axis.dates(first / axis.resolution)
            return [_span(axis, *pair) for pair in zip(first, after, strict=True)]

        return _labelled(built, axis, lambda ticks: self.width.elapsed(self.start, ticks), label)


@dataclass(frozen=True)
class Breaks:
    """Periods that change at the given ticks."""

    ticks: tuple[int, ...]

    def __call__(self, built: FloatArray, _: FloatArray, axis: TimeAxis) -> Any:
        edges = [axis.format(tick / axis.resolution) for tick in self.ticks]
        names = [f"before {edges[0]}", *(f"from {edge}" for edge in edges)]
        place = np.searchsorted(self.ticks, axis.ticks(np.nan_to_num(built)), side="right")
        return pd.Categorical.from_codes(np.where(np.isnan(built), -1, place), names, ordered=True)


def _date(built: FloatArray, _: FloatArray, axis: TimeAxis) -> Any:
    return axis.dates(built)


def _storage_days(built: FloatArray, sold: FloatArray, axis: TimeAxis) -> Any:
    return (sold - built) * DAYS[axis.unit or "day"]


DERIVED: dict[str, Derivation] = {
    "production_date": _date,
    "production_week": CalendarPeriod("week"),
    "production_month": CalendarPeriod("month"),
    "production_quarter": CalendarPeriod("quarter"),
    "production_year": CalendarPeriod("year"),
    "production_period": CalendarPeriod(None),
    "storage_days": _storage_days,
}
# These take the sale time in place of the production time, so every fleet has them.
OF_SALE = {
    "sale_month": CalendarPeriod("month"),
    "sale_quarter": CalendarPeriod("quarter"),
    "sale_year": CalendarPeriod("year"),
}


def _span(axis: TimeAxis, first: int, after: int) -> str:
    if after - first == 1:
        return axis.format(first)
    return f"{axis.format(first)} to {axis.format(after - 1)}"


def _labelled(
    built: FloatArray,
    axis: TimeAxis,
    number: Callable[[IntArray], IntArray],
    label: Callable[[IntArray], Sequence[Any]],
) -> Any:
    known = ~np.isnan(built)
    codes = np.full(len(built), -1)
    codes[known], numbers = pd.factorize(number(axis.ticks(built[known])), sort=True)
    values = pd.Categorical.from_codes(codes, label(numbers), ordered=True)
    return np.asarray(values) if axis.kind == "number" else values
