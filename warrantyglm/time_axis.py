"""The time axis of a data set, and periods laid along it."""

import re
from dataclasses import dataclass
from numbers import Real
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from warrantyglm.errors import OptionError
from warrantyglm.numerics.arrays import FloatArray, IntArray
from warrantyglm.validation import check_option

PeriodName = Literal["day", "week", "month", "quarter", "half-year", "year"]
# A name, a fiscal period such as "quarter from April", or a number of time units.
PeriodLength = PeriodName | str | float
MONTHS_IN = {"month": 1, "quarter": 3, "half-year": 6, "year": 12}
DAYS = {"day": 1.0, "week": 7.0} | {name: 30.4375 * months for name, months in MONTHS_IN.items()}
MONTH_NAMES = (
    *("January", "February", "March", "April", "May", "June", "July", "August", "September"),
    *("October", "November", "December"),
)
_SHOW_A_GRAIN = 20  # the smallest of fewer gaps says little about how times were rounded
_A_MONDAY = -3
STAND_IN_YEAR = 2001  # of the first sale in a chart that names only months
# "day" columns hold days since 1970-01-01, "month" columns the same for the first of the month,
# and "number" columns the user's own numbers.
TimeKind = Literal["day", "month", "number"]


def month_of(days: ArrayLike) -> IntArray:
    """Months since January 1970, of days since its first."""
    days = np.asarray(days)
    days = days if days.dtype.kind == "i" else days.astype(np.int64)
    if days.size > 10_000 and (high := days.max()) - (low := days.min()) < days.size // 2:
        low = 0 if low >= 0 and high < days.size // 2 else low  # saves a copy
        return month_of(np.arange(low, high + 1))[days - low if low else days]
    return days.astype("datetime64[D]").astype("datetime64[M]").astype(np.int64)


def first_day(months: ArrayLike) -> IntArray:
    """The first day of each month; the inverse of `month_of`."""
    months = np.asarray(months).astype(np.int64, copy=False)
    if months.size > 1_000 and months.max() - (low := months.min()) < months.size // 2:
        return first_day(np.arange(low, months.max() + 1))[months - low]
    return months.astype("datetime64[M]").astype("datetime64[D]").astype(np.int64)


def add_months(days: ArrayLike, months: ArrayLike) -> IntArray:
    """The same day of a later month, or that month's last day if it is shorter."""
    month = month_of(days)
    later = month + np.asarray(months)
    into = np.asarray(days).astype(np.int64) - first_day(month)
    return np.minimum(first_day(later) + into, first_day(later + 1) - 1)


def fiscal_lead(fiscal_year_start: int) -> int:
    """The months by which a fiscal year starts before the calendar year in which it ends."""
    return (13 - fiscal_year_start) % 12


@dataclass(frozen=True)
class TimeAxis:
    """What the times in a data set mean.

    A *time* is days since 1970-01-01, months since January 1970, or the user's own number. A *tick*
    is a time on the whole-number grid that exposure is counted on; the two differ only for numbers
    with decimals.
    """

    kind: TimeKind
    unit: PeriodName | None  # what a difference of 1 is; None for numbers of unstated unit
    resolution: int = 1  # ticks in one unit
    yearless: bool = False  # months whose year the file does not give

    @property
    def unit_name(self) -> str:
        """The unit, for labels."""
        return self.unit or "time unit"

    def ticks(self, times: ArrayLike) -> IntArray:
        """The tick in which each time falls."""
        times = np.asarray(times)
        if times.dtype.kind == "i" and self.resolution == 1:
            return times
        return np.floor(times * self.resolution + 1e-6).astype(np.int64)

    def grain(self, *ticks: ArrayLike) -> int:
        """The step, in ticks, in which these were recorded.

        Days written as fractions of a year are coarser than the ticks. An age of 0 is then under
        half of their step, and to take it as one tick would make an early rate too steep.
        """
        if self.resolution == 1:
            return 1
        steps = np.diff(np.unique(np.concatenate([np.ravel(each) for each in ticks])))
        return int(steps.min()) if len(steps) >= _SHOW_A_GRAIN else 1

    def length(self, period: PeriodName) -> float:
        """The mean length of a named period, in units of this axis."""
        if self.unit is None:
            raise OptionError(
                f"The dates are plain numbers, so the length of a {period} is unknown. Say what "
                'they count by loading with time_unit="day", "week", "month", "quarter" or "year".'
            )
        return DAYS[period] / DAYS[self.unit]

    def dates(self, times: ArrayLike) -> pd.Index:
        """Times as people know them: timestamps (a month's first day), or their own numbers."""
        values = np.atleast_1d(np.asarray(times, dtype=float))
        known = np.isfinite(values)
        if self.kind == "number":
            whole = known.all() and (values == np.round(values)).all()
            return pd.Index(values.astype(np.int64) if whole else values)
        whole_times = np.where(known, np.floor(values), 0).astype(np.int64)
        days = first_day(whole_times) if self.kind == "month" else whole_times
        return pd.DatetimeIndex(days.astype("datetime64[D]").astype("datetime64[ns]")).where(known)

    def format(self, time: float) -> str:
        """One time as text."""
        if self.kind == "number":
            return f"{time:.10g}"
        date = self.dates(time)[0]
        if self.yearless:
            later = date.year - STAND_IN_YEAR
            return f"{date:%B}, year {later + 1}" if later > 0 else f"{date:%B}"
        return date.strftime("%Y-%m-%d" if self.kind == "day" else "%Y-%m")

    def periods(self, period: PeriodLength | None, origin: int) -> "Periods":
        """Periods of a named length, or of so many units counted from the tick `origin`.

        Fiscal periods are named with the first month of their year: "quarter from April".
        """
        if isinstance(period, str) and " from " in period:
            return self._fiscal_periods(period)
        if period is None:
            period = 1 if self.kind == "number" else "month"
        origin -= origin % self.resolution
        if isinstance(period, Real) and not isinstance(period, bool):
            length = float(period) * self.resolution
            if not (1 <= length < np.inf and abs(length - round(length)) < 1e-6):
                step = f"{1 / self.resolution:g} {self.unit_name}"
                raise OptionError(f"period={period!r} must be a multiple of {step}.")
            name = self.unit or "period" if period == 1 else f"{period:g}-{self.unit_name} period"
            return Periods(self, name.replace("-time unit", "-unit"), round(length), origin)
        check_option("period", period, PeriodName)
        named: Any = period
        if self.kind == "day":
            monday = _A_MONDAY if period == "week" else 0
            return Periods(self, named, DAYS[named], monday, MONTHS_IN.get(named, 0))
        units = 1.0 if self.unit is None and period == "day" else self.length(named)
        if units * self.resolution < 1:
            raise OptionError(
                f'period="{period}" is finer than the dates, which are {self.unit}s. '
                f'Use period="{self.unit}" or longer.'
            )
        return Periods(self, named, units * self.resolution, origin if self.kind == "number" else 0)

    def _fiscal_periods(self, period: str) -> "Periods":
        found = re.fullmatch(r"(quarter|half-year|year) from (\w{3,})", period.lower())
        starts = [
            i for i, m in enumerate(MONTH_NAMES, 1) if found and m.lower().startswith(found[2])
        ]
        if not found or not starts or self.kind == "number" or self.yearless:
            raise OptionError(
                f"period={period!r} needs real dates, and a quarter, half-year or year with the "
                'first month of the fiscal year, as in period="quarter from April".'
            )
        name, lead = found[1], fiscal_lead(starts[0])
        if self.kind == "day":
            return Periods(self, name, DAYS[name], 0, MONTHS_IN[name], lead)
        return Periods(self, name, MONTHS_IN[name], -lead, 0, lead)


@dataclass(frozen=True)
class Periods:
    """Consecutive numbered periods: calendar months when `months` is set, else of even length."""

    axis: TimeAxis
    name: str
    length: float  # mean ticks in a period
    origin: int = 0
    months: int = 0
    lead: int = 0  # see `fiscal_lead`

    def number(self, ticks: ArrayLike) -> IntArray:
        """The period in which each tick falls."""
        if self.months:
            return (
                (month_of(ticks) + self.lead) // self.months if self.months > 1 else month_of(ticks)
            )
        return self._whole(np.asarray(ticks) - self.origin)

    def start(self, numbers: ArrayLike) -> IntArray:
        """The first tick of each period."""
        if self.months:
            return first_day(np.asarray(numbers) * self.months - self.lead)
        return self.after(self.origin, numbers)

    @property
    def years(self) -> float:
        """The length of one; 0 when the dates are numbers of no stated unit."""
        days = DAYS[self.axis.unit] if self.axis.unit else 0
        return self.length / self.axis.resolution * days / DAYS["year"]

    def after(self, ticks: ArrayLike, count: ArrayLike) -> IntArray:
        """The tick `count` periods later."""
        if self.months:
            return add_months(ticks, np.asarray(count) * self.months)
        return np.asarray(ticks) + np.floor(np.asarray(count) * self.length + 0.5).astype(np.int64)

    def elapsed(self, first: ArrayLike, ticks: ArrayLike) -> IntArray:
        """Whole periods from `first` to `ticks`."""
        if self.months:
            count = (month_of(ticks) - month_of(first)) // self.months
            return count - (self.after(first, count) > np.asarray(ticks))
        return self._whole(np.asarray(ticks) - np.asarray(first))

    def dates(self, numbers: ArrayLike) -> pd.Index:
        """The date, or the user's number, on which each period starts."""
        return self.axis.dates(self._start_times(numbers))

    def labels(self, numbers: ArrayLike) -> list[str]:
        """Each period as text: 2024-03, 2024Q1, 2024H1, FY2025Q1, or the date it starts."""
        if self.axis.kind != "number" and self.name in MONTHS_IN and not self.axis.yearless:
            if self.lead or self.name == "half-year":
                return [self._part_of_year(int(number)) for number in np.atleast_1d(numbers)]
            code = self.name[0].upper()
            return list(self.dates(numbers).to_period(code).astype(str))
        return [self.axis.format(time) for time in self._start_times(numbers)]

    def _part_of_year(self, number: int) -> str:
        years, part = divmod(number, 12 // MONTHS_IN[self.name])
        within = "" if self.name == "year" else f"{self.name[0].upper()}{part + 1}"
        return f"{'FY' * bool(self.lead)}{1970 + years}{within}"

    def _start_times(self, numbers: ArrayLike) -> FloatArray:
        return self.start(np.atleast_1d(numbers)) / self.axis.resolution

    def _whole(self, ticks: IntArray) -> IntArray:
        if self.length == int(self.length):
            return ticks // int(self.length)
        return np.ceil((ticks + 0.5) / self.length).astype(np.int64) - 1
