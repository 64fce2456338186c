"""A table of each period's total sales and returns, which does not say when a return was sold."""

import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from warrantyglm.errors import DataError, DataWarning, WarrantyError, quietly, warn
from warrantyglm.io.files.excel import Workbook
from warrantyglm.io.files.headings import roles_named
from warrantyglm.io.files.opening import Opened
from warrantyglm.io.files.raw import RawTable
from warrantyglm.io.layouts.nevada_chart import is_chart
from warrantyglm.io.options import ReadOptions
from warrantyglm.io.parse.cells import BadValue
from warrantyglm.io.parse.headings import Fit, fits, key
from warrantyglm.io.parse.numbers import parse_numbers
from warrantyglm.io.reader import Parser
from warrantyglm.time_axis import MONTH_NAMES

# Not "Ship Month": beside that, returns are those of the month's own units.
_PERIOD = re.compile(r"(?:calendar|fiscal)?(?:year|quarter|month|week|period|date)|fy")


class TotalsTable(NamedTuple):
    """The cells, and the headings of `sale_date` (the period), `units` and `claims`."""

    raw: RawTable
    roles: dict[str, str]

    def read(self, options: ReadOptions) -> pd.DataFrame:
        """`sales` and `returns` by period, oldest first. Only the last returns may be missing."""
        parser = Parser.of(self.raw, self.roles, self.roles["sale_date"], self.roles, options)
        columns = {"sales": "units", "returns": "claims"}
        counts = {name: parser.role(role, "sales") for name, role in columns.items()}
        if np.isnan(counts["returns"]).all():
            raise DataError(f'{self.raw.name}, column "{self.roles["claims"]}" has no returns.')
        if skipped := ", ".join(f"{n:,} {why}" for why, n in parser.raw.skipped.items()):
            warn(f"{self.raw.name}: not read as periods are {skipped}.", DataWarning)
        totals = pd.DataFrame(counts, _periods(parser)).sort_index()
        to_come = totals["returns"].isna()[::-1].cummin()[::-1].to_numpy()
        for name, role in columns.items():
            blank = totals[name].isna().to_numpy() & (~to_come | (name == "sales"))
            if blank.any():
                raise DataError(
                    f'{self.raw.name}, column "{self.roles[role]}" is empty for period '
                    f"{totals.index[blank.argmax()]}. Write 0 where there were none."
                )
        return totals


def find_totals(opened: Opened, options: ReadOptions) -> TotalsTable | None:
    """None unless the headings name a period, units and returns, and no other role or period.

    Of a workbook, the one such sheet, unless it only summarises claims on another.
    """
    book = opened.content
    if not isinstance(book, Workbook) or options.sheet is not None:
        return _as_totals(opened, options)
    sheets = {title: _as_totals(opened, replace(options, sheet=title)) for title in book.heads}
    found = [table for table in sheets.values() if table is not None]
    listed = book.suited(["claims"], None)
    detail = any(t in listed or is_chart(book.heads[t]) for t in sheets if sheets[t] is None)
    return found[0] if len(found) == 1 and not detail else None


def _as_totals(opened: Opened, options: ReadOptions) -> TotalsTable | None:
    try:
        with quietly():
            raw = opened.table(["sales"], None, options)
    except WarrantyError:
        return None
    periods = [h for h in raw.headings if _PERIOD.fullmatch(key(h))]
    units = [h for h in raw.headings if "units" in fits(h, "sales")]
    returns = [h for h in raw.headings if "claims" in fits(h, "claims") and h not in units]
    if not len(periods) == len(units) == len(returns) == 1:
        return None
    others = set(raw.headings) - {*periods, *units, *returns}
    if any(roles_named(h, Fit.VAGUE) - {"cost"} or re.search(r"\d", h) for h in others):
        return None
    return TotalsTable(raw, {"sale_date": periods[0], "units": units[0], "claims": returns[0]})


def _periods(parser: Parser) -> pd.Index:
    """Periods of the calendar where the cells show them, and otherwise the cells' own numbers."""
    heading = parser.roles["sale_date"]
    column = parser.raw.column(heading)
    try:
        numbers = None if column.dtype.kind == "M" else parse_numbers(column, "number", ".")
    except BadValue:
        numbers = None
    if numbers is not None and ((numbers < 2200) & (numbers == numbers.round())).all():
        whole = pd.Index(numbers.astype(np.int64), name="period")
        if whole.min() < 1950:
            return whole
        fiscal = key(heading).startswith(("fiscal", "fy"))
        if fiscal and parser.options.fiscal_year_start is None:
            return whole
        first = (parser.options.fiscal_year_start if fiscal else None) or 1
        return pd.PeriodIndex(whole.astype(str), freq=f"Y-{_abbreviation(first - 1)}")
    with quietly():  # what it says of ages in whole quarters does not apply
        days = replace(parser, notes=[]).role("sale_date", "sales")
    if np.isnan(days).any():
        where = parser.raw.where(heading, int(np.isnan(days).argmax()))
        raise DataError(f"{where} has no period. Give one, or remove the row.")
    dates = pd.DatetimeIndex(days.astype(np.int64).astype("datetime64[D]").astype("datetime64[ns]"))
    gap = np.diff(np.unique(days)).min(initial=366)
    if gap < 75:  # days: less than any quarter
        return dates.to_period("M" if gap >= 20 else "W" if gap >= 5 else "D")
    # A year or quarter is dated by its first month, or by its last day.
    last = dates[0].month - (not dates.is_month_end.all())
    if gap >= 300:
        return dates.to_period(f"Y-{_abbreviation(last)}")
    fiscal_end = (parser.options.fiscal_year_start or 1) - 1
    return dates.to_period(f"Q-{_abbreviation(last if (last - fiscal_end) % 3 else fiscal_end)}")


def _abbreviation(month: int) -> str:
    """As pandas names the last month of a year. Month 0 is December."""
    return MONTH_NAMES[month - 1][:3].upper()
