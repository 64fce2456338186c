"""The two typed tables, brought onto one time axis and screened for a given `as_of`."""

import math
import re
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from warrantyglm.data.audit import Reason, Screened
from warrantyglm.data.cover import cover_column, with_unit_cover
from warrantyglm.data.screen import KEPT, Terms, screen_claims, screen_sales
from warrantyglm.data.selection import Selection
from warrantyglm.data.warranty import Warranty
from warrantyglm.errors import DataError, OptionError
from warrantyglm.io.options import ReadOptions
from warrantyglm.io.parse.cells import spell
from warrantyglm.io.parse.dates import parse_as_of, parse_times
from warrantyglm.io.parse.periods import read_span
from warrantyglm.io.source import Source
from warrantyglm.numerics.arrays import FloatArray
from warrantyglm.time_axis import DAYS, PeriodName, TimeAxis, first_day, month_of

_FINEST_GRID = 200_000  # ticks across the data, for numbers with many decimals


def time_on(axis: TimeAxis, date: Any, options: ReadOptions | None = None) -> float:
    """A date or number that the user typed, as a time on `axis`."""
    time, kind = parse_as_of(date, options)
    if (kind == "number") != (axis.kind == "number"):
        form = "a plain number" if axis.kind == "number" else 'a date such as "2024-12-31"'
        raise OptionError(f"{date!r} must be {form}, like the dates in the data.")
    return float(month_of(time)) if axis.kind == "month" else time


def age_unit(claims: Source, time_unit: PeriodName | None) -> Any:
    """The unit of an `age` column beside real dates: as stated, or as its heading says."""
    heading = claims.headings["age"].casefold()
    named = [unit for unit in DAYS if unit in heading]
    if re.fullmatch("mis|mos|tis", heading):
        named = ["month"]
    return time_unit or (named[0] if named else None)


@dataclass(frozen=True, eq=False)
class Inputs:
    """Everything `load` was given except `as_of`, so that any past day's view can be rebuilt."""

    sales: Source
    claims: Source
    warranty: Warranty
    numeric: bool
    time_unit: PeriodName | None = None
    sales_period: PeriodName | None = None
    yearless: bool = False
    claims_from: Any = None
    selections: tuple[Selection, ...] = ()
    fiscal_year_start: int | None = None
    # A chart's last numbered period and the share of it that is observed, which no number shows.
    part_period: tuple[float, float] | None = None

    @property
    def by_id(self) -> bool:
        """Whether claims find their units by id, and not by sale date."""
        return "unit_id" in self.sales.headings and "unit_id" in self.claims.headings

    @property
    def axis(self) -> TimeAxis:
        """Days, unless the dates are numbers, or one that ages or delays need is only a month."""
        if self.numeric:
            by_days = self.time_unit is None and self.warranty.days is not None
            return TimeAxis("number", "day" if by_days else self.time_unit)
        kinds = [self.claims.kinds.get(role) for role in ("claim_date", "report_date")]
        if self.sales_period is None:
            kinds.append(self.sales.kinds.get("sale_date"))
        if not self.by_id:
            kinds.append(self.claims.kinds.get("sale_date"))
        if "claim_date" not in self.claims.headings:
            kinds.append("month" if age_unit(self.claims, self.time_unit) == "month" else "day")
        if "month" in kinds:
            return TimeAxis("month", "month", yearless=self.yearless)
        return TimeAxis("day", "day")

    def screen(self, as_of: Any) -> tuple[Terms, Screened, Screened, float]:
        """The terms, both screened tables, and the observed share of the last tick."""
        axis, last_day = self.axis, parse_as_of(as_of, self._calendar)[0]
        column = cover_column(self.warranty, self.sales, self.claims)
        last = time_on(axis, as_of, self._calendar)
        terms = Terms(axis, last, self.warranty, column, self._first_time(), self.selections)
        if terms.claims_from is not None and terms.claims_from > terms.as_of:
            raise OptionError(f"claims_from={self.claims_from} is after as_of={as_of}.")
        sales, claims = (
            _on_axis(replace(table, engine=table.engine.scoped()), axis, last_day)
            for table in (self.sales, self.claims)
        )
        sold = self._screen_sales(sales, terms)
        if not sold.kept_tally["units"].sum() > 0:
            raise DataError(_nothing_sold(sold, as_of, axis))
        sold, terms = with_unit_cover(sold, terms)
        scale = 1.0
        if "claim_date" not in claims.headings and axis.unit and not self.numeric:
            scale = DAYS[age_unit(claims, self.time_unit) or axis.unit] / DAYS[axis.unit]
        made = screen_claims(claims, sold, terms, by_id=self.by_id, age_scale=scale)
        if self.numeric:
            terms = replace(terms, axis=replace(axis, resolution=_resolution(sold, made, terms)))
        share = 1.0
        if axis.kind == "month":
            first, after = first_day([terms.as_of, terms.as_of + 1])
            share = float((last_day + 1 - first) / (after - first))
        elif self.part_period is not None and last == self.part_period[0]:
            share = self.part_period[1]
        return terms, sold, made, share

    @property
    def _calendar(self) -> ReadOptions:
        return ReadOptions(fiscal_year_start=self.fiscal_year_start)

    def _first_time(self) -> float | None:
        """`claims_from` on the axis. A week, month or longer period stands for its first day."""
        if self.claims_from is None:
            return None
        axis, given = self.axis, self.claims_from
        try:
            time, day = time_on(axis, given, self._calendar), parse_as_of(given, self._calendar)[0]
        except OptionError as error:
            raise OptionError(
                f"claims_from={given!r} must be the first day that the claims cover, such as "
                '"2024-01-01", or a plain number if the times are numbers.'
            ) from error
        if axis.kind == "number":
            return time
        if isinstance(given, pd.Period):
            day = parse_as_of(given.start_time)[0]
        elif span := read_span(spell(given).strip()):
            day = parse_as_of(span.first_date(self.fiscal_year_start))[0]
        elif parse_times(pd.Series([spell(given).strip()]), ReadOptions()).kind == "month":
            day = float(first_day(month_of(day)))
        if axis.kind == "day":
            return day
        if day != first_day(month_of(day)):
            raise OptionError(
                f"claims_from={given} is inside a month, but the dates are months. Give the first "
                f'whole one: claims_from="{axis.format(time + 1)}".'
            )
        return float(month_of(day))

    def _screen_sales(self, sales: Source, terms: Terms) -> Screened:
        if self.sales_period is None:
            return screen_sales(sales, terms, by_id=self.by_id)
        if self.by_id or terms.axis.kind != "day":
            raise OptionError(
                "sales_period= spreads dated totals over days. It needs sales totals without unit "
                "ids, and claims that give their sale and claim dates to the day."
            )
        return _spread(sales, terms, self.sales_period)


def _on_axis(source: Source, axis: TimeAxis, last_day: float) -> Source:
    """Turn days into months on a monthly axis; on a daily one, closing months into month ends."""
    frame = source.frame
    for role, kind in source.kinds.items():
        if axis.kind == "month":
            rule = partial(_months, last_day=last_day)
            frame = source.engine.recode(frame, role, role, rule)
        elif kind == "month" and role == "end_date":
            frame = source.engine.recode(frame, role, role, partial(_month_end, last_day=last_day))
        elif kind == "month" and role == "cover_end":
            frame = source.engine.recode(frame, role, role, partial(_month_end, last_day=-np.inf))
    return replace(source, frame=frame)


def _months(days: FloatArray, last_day: float) -> Any:
    # A day after as_of must stay after it, even in the same month.
    later = np.where(days > last_day, month_of(last_day) + 1, np.iinfo(np.int64).min)
    return np.maximum(month_of(days), later)


def _month_end(days: FloatArray, last_day: float) -> Any:
    end = first_day(month_of(days) + 1) - 1
    return np.where(days <= last_day, np.minimum(end, last_day), end)


def _spread(sales: Source, terms: Terms, period: PeriodName) -> Screened:
    """Share each period's total evenly among its days. The audit still counts the input's rows."""
    periods = terms.axis.periods(period, 0)
    starts = sales.engine.recode(
        sales.frame, "sale_date", "sale_date", partial(_period_start, periods)
    )
    sold = screen_sales(replace(sales, frame=starts), terms, by_id=False)
    first = sold.sale_dates.astype(np.int64)
    length = periods.after(first, 1) - first
    days = np.minimum(length, int(terms.as_of) + 1 - first)
    # The last total is whole if the file goes on past as_of; otherwise it is the total to date.
    over = length if sold.rows(Reason.AFTER_AS_OF) else days
    shares = pd.DataFrame({"period": first, "over": over}, dtype=float).take(
        np.repeat(np.arange(len(days)), days)
    )
    shares["day"] = shares["period"] + shares.groupby("period").cumcount()
    frame = (
        sold.frame.with_columns(period=nw.when(KEPT).then(nw.col("sale_date")))
        .join(sales.engine.lift(shares.reset_index(drop=True)), on="period", how="left")
        .with_columns(
            sale_date=nw.coalesce("day", "sale_date"),
            units=nw.col("units") / nw.col("over").fill_null(1.0),
        )
    )
    tally = sold.tally.copy()
    tally.loc[tally["reason"] == Reason.KEPT, "units"] *= days / over
    return Screened(sales, frame.drop("period", "day", "over"), tally, sold.selections)


def _period_start(periods: Any, days: FloatArray) -> Any:
    return periods.start(periods.number(days.astype(np.int64)))


def _resolution(sold: Screened, made: Screened, terms: Terms) -> int:
    """The least power of ten that makes every time whole, within `_FINEST_GRID` ticks."""
    sales = sold.sale_dates
    parts = [sales, np.array([terms.as_of])]
    for table, role in ((made, "claim_date"), (sold, "end_date")):
        if role in table.frame.columns:
            parts.append(table.source.engine.distinct(table.frame, role, KEPT))
    times = np.concatenate(parts)
    times = times[times <= terms.as_of]
    finest = math.floor(math.log10(_FINEST_GRID / max(terms.as_of - sales.min(), 1e-3)))
    for digits in range(max(finest, 0) + 1):
        if np.allclose(times * 10**digits, np.round(times * 10**digits), rtol=0, atol=1e-6):
            break
    return int(10**digits)


def _nothing_sold(sold: Screened, as_of: Any, axis: TimeAxis) -> str:
    counts = sold.tally.groupby("reason")["rows"].sum()
    why = ", ".join(f"{rows:,} {sold.texts[code]}" for code, rows in counts.items())
    later = sold.tally.loc[sold.tally["reason"] == Reason.AFTER_AS_OF, "sale_date"]
    fix = f" The first sale is on {axis.format(later.min())}; check as_of." if len(later) else ""
    if set(counts.index) == {Reason.MISSING_DATE}:
        fix = " If only the claims carry sale dates, use wg.sales_delay.load_shipments."
    return f"{sold.source.name} has no units sold by as_of={as_of} (rows: {why or 'none'}).{fix}"
