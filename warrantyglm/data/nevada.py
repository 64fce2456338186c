"""Nevada charts, in and out: units by sale period beside their returns by month or by age."""

import math
import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any, Literal

import numpy as np
import pandas as pd

from warrantyglm.data.dataset import WarrantyData
from warrantyglm.data.inputs import Inputs
from warrantyglm.data.load import from_inputs
from warrantyglm.data.warranty import Warranty
from warrantyglm.docstrings import documented
from warrantyglm.errors import DataError, DataWarning, OptionError, WarrantyError, warn
from warrantyglm.io.files.opening import open_input
from warrantyglm.io.files.raw import tidy
from warrantyglm.io.layouts.nevada_chart import (
    RUNNING_UNITS,
    Line,
    find_chart,
    holds_chart,
    is_chart,
    period_length,
    read_label,
)
from warrantyglm.io.layouts.nevada_counts import Blanks, Layout, Triangle
from warrantyglm.io.options import ReadOptions
from warrantyglm.io.parse.cells import BadValue
from warrantyglm.io.parse.dates import parse_as_of
from warrantyglm.numerics.arrays import IntArray
from warrantyglm.time_axis import MONTHS_IN, PeriodName, first_day, month_of
from warrantyglm.validation import check_option

_LARGEST_CHART = 10_000_000  # bytes


@documented
def read_nevada(
    chart: Any,
    *,
    layout: Layout | None = None,
    cumulative: bool | None = None,
    blanks: Blanks | None = None,
    year: int | None = None,
    as_of: Any = None,
    warranty: Warranty | None = None,
    time_unit: PeriodName | None = None,
    sheet: str | int | None = None,
    dayfirst: bool | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    fiscal_year_start: int | None = None,
) -> WarrantyData:
    """Read a Nevada chart. Returns in the period after the sale are age 1.

    Parameters
    ----------
    chart : path or frame
        Units by sale period, beside their returns.
    layout : {"calendar", "age"}, optional
        What the returns are headed by.
    cumulative : bool, optional
        Whether rows are running totals. By default they are only if a caption says so.
    blanks : {"unobserved", "zero"}, optional
        What a blank cell is; by default unobserved.
    year : int, optional
        That of the first sale, for months that are only named.
    as_of : date or number, optional
        The last period observed; by default the last that has an entry. A date may fall inside
        the last period, which then counts in part.
    fiscal_year_start : int, optional
        The month, from 1, in which fiscal years begin; needed where they meet dates.

    Returns
    -------
    WarrantyData
        The units and returns, without unit ids.

    Examples
    --------
    >>> import pandas as pd
    >>> returns = {"2024-02": [3, None], "2024-03": [5, 2]}
    >>> chart = pd.DataFrame({"sale": ["2024-01", "2024-02"], "units": [100, 120], **returns})
    >>> wg.read_nevada(chart).n_claims
    10.0
    """
    for option, value, allowed in (
        ("layout", layout, Layout),
        ("cumulative", cumulative, Literal[True, False]),
        ("blanks", blanks, Blanks),
        ("time_unit", time_unit, PeriodName),
    ):
        check_option(option, value, allowed, optional=True)
    if year is not None and not (isinstance(year, Integral) and 1950 <= year < 2200):
        raise OptionError(f"year={year!r} must be a year from 1950 on, such as 2024.")
    if not isinstance(warranty, Warranty | None):
        raise OptionError(f"warranty={warranty!r} must be like wg.Warranty(months=36).")
    given: dict[str, Any] = {"dayfirst": dayfirst, "decimal": decimal, "sheet": sheet}
    given |= {"encoding": encoding, "delimiter": delimiter, "fiscal_year_start": fiscal_year_start}
    options = ReadOptions(**given)
    given |= {"layout": layout, "cumulative": cumulative, "blanks": blanks}
    given |= {"year": year, "time_unit": time_unit}
    opened = open_input(chart, "chart")
    rows, clues = opened.grid(options, is_chart)
    found = find_chart(rows, opened.name)
    try:
        cells = Triangle.of(found, layout, time_unit, year, options, clues)
        if year := _calendar_year(cells, as_of, options):
            cells = Triangle.of(found, layout, time_unit, year, options, clues)
        period, share = _last_period(cells, as_of, options)
        cells = cells.until(period)
        if cumulative is None:
            cells, cumulative = cells.guess_cumulative()
        cells = cells.with_blanks(blanks, cumulative).incremental(cumulative)
        cells = cells.check_end() if as_of is None else cells
        cells = cells if _is_date(as_of) else cells.check_whole()
    except BadValue as error:
        raise DataError(f"{opened.name}: {error}") from None
    notes = [warn(f"{opened.name}: {caution}", DataWarning) for caution in cells.cautions]
    sales, claims = cells.sources(opened.name, options)
    timeline, notes = cells.line, [*notes, *filter(None, [cells.line.note]), *cells.notes]
    if share < 1:
        notes.append(f"{opened.name}: the last {timeline.unit} counts as {share:.0%} observed.")
    inputs = Inputs(
        replace(sales, paths=opened.paths, notes=tuple(notes)),
        replace(claims, paths=opened.paths),
        warranty or Warranty(),
        numeric=not timeline.dated,
        time_unit=timeline.unit,
        yearless=timeline.yearless,
        fiscal_year_start=fiscal_year_start,
        part_period=(cells.last, share) if share < 1 else None,
    )
    last: Any = cells.last
    if timeline.dated and _is_date(as_of):
        last = np.datetime64(_last_day(as_of, options), "D")
    elif timeline.dated:
        last = np.datetime64(last, "M")
    read_with = {name: value for name, value in given.items() if value is not None}
    return replace(from_inputs(inputs, last), read_with=read_with)


def is_nevada(
    source: Any,
    *,
    sheet: str | int | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
) -> bool:
    """Whether an input is for `read_nevada` and not `load`. An unreadable one is for `load`."""
    if isinstance(source, str | os.PathLike) and _size(source) > _LARGEST_CHART:
        return False
    try:
        options = ReadOptions(sheet=sheet, encoding=encoding, delimiter=delimiter)
        return holds_chart(open_input(source, "chart"), options)
    except WarrantyError:
        return False


def nevada_chart(
    cells: pd.DataFrame,
    *,
    layout: Layout = "calendar",
    cumulative: bool = False,
    by: Sequence[str] = (),
    labels: Callable[[IntArray], Sequence[str]] | None = None,
) -> pd.DataFrame:
    """The long table as a chart that `read_nevada` reads back. Unobserved cells are blank.

    `by` names the covariates of the units; claims are summed over any other column. `labels` turns
    sale and calendar indices into text.
    """
    check_option("layout", layout, Layout)
    check_option("cumulative", cumulative, Literal[True, False])
    keys = [*by, "sale"]
    sums = cells.groupby([*keys, layout], observed=True, dropna=False)["claims"].sum()
    periods = np.arange(cells[layout].min(), cells[layout].max() + 1)
    wide = sums.unstack(layout).reindex(columns=periods).astype(float)
    wide = wide.cumsum(axis=1) if cumulative else wide
    units = cells.groupby(keys, observed=True, dropna=False)["units"].first().reindex(wide.index)
    side = units.convert_dtypes().reset_index()
    if cumulative:  # so that neither a person nor `read_nevada` takes them for increments
        side = side.rename(columns={"units": RUNNING_UNITS})
    name = labels or (lambda indices: [str(index) for index in indices])
    side["sale"] = name(side["sale"].to_numpy())
    if layout == "age":
        headings = [f"age {age}" for age in periods]
    else:
        headings = [f"calendar {text}" if text.isdigit() else text for text in name(periods)]
    wide = wide.convert_dtypes().set_axis(headings, axis=1).reset_index(drop=True)
    return pd.concat([side, wide], axis=1)


def _size(path: "str | os.PathLike[str]") -> float:
    """The bytes in a file. A folder of Parquet files or a pipe is no place to look for a chart."""
    path = os.path.expanduser(path)
    return os.path.getsize(path) if os.path.isfile(path) else np.inf


def _calendar_year(cells: Triangle, as_of: Any, options: ReadOptions) -> int | None:
    """The year of the first sale in a chart without years, if a dated `as_of` gives it away."""
    if not (cells.line.yearless and _is_date(as_of)):
        return None
    month = int(month_of(_last_day(as_of, options)))
    # The chart's last entry falls in the twelve months that end with as_of.
    return int(cells.line.sales.min()) // 12 + (month - cells.last_entry()) // 12 + 1970


def _is_date(as_of: Any) -> bool:
    label = read_label(tidy(as_of))
    return label is not None and label.form == "date"


def _last_day(as_of: Any, options: ReadOptions) -> int:
    return int(parse_as_of(tidy(as_of), options)[0])


def _last_period(cells: Triangle, as_of: Any, options: ReadOptions) -> tuple[int, float]:
    """The last period observed and, if the periods are numbered, the share of it that is."""
    if as_of is None:
        return cells.last_entry(), 1
    timeline, label = cells.line, read_label(tidy(as_of))
    if label and timeline.dated and label.form == "name":
        entry = cells.last_entry()
        return entry - (entry - label.value + 1) % 12, 1
    if label and not timeline.dated and label.form == "number":
        return label.value, 1
    span, first = label and label.span, cells.chart.sales[0]
    if span and first.span and (span.unit, span.fiscal) == (first.span.unit, first.span.fiscal):
        return int(timeline.sales[0]) + span.number - first.value, 1
    if (_is_date(as_of) or span) and (timeline.dated or timeline.origin is not None):
        period, share = _period_of(_last_day(as_of, options), timeline)
        if share < 1 and (cells.seen & (cells.time > period)).any():
            unit = timeline.unit
            example = f', as in as_of="{np.datetime64(period, "M")}"' if timeline.dated else ""
            raise OptionError(
                f"as_of={as_of!r} falls inside a {unit} whose returns the chart gives only in "
                f"full. Give a whole {unit}{example}."
            )
        return period, 1 if timeline.dated else share
    form = 'a month, such as "2024-05"' if timeline.dated else "a period's number"
    if first.span and first.span.fiscal:
        form = f'a period such as "{first.text}", or a date with fiscal_year_start='
    raise OptionError(f"as_of={as_of!r} must be {form}. {timeline.note}".strip())


def _period_of(day: int, line: Line) -> tuple[int, float]:
    """The period that holds a day, and the share of it that has passed when the day ends."""
    unit, time = line.unit or "day", float(day + 1)
    if unit in MONTHS_IN:
        start, end = first_day(month_of(day) + np.arange(2))
        time = month_of(day) + (day + 1 - start) / (end - start)
    passed = float(time - (line.origin or 0)) / period_length(unit)
    period = math.ceil(passed) - 1
    return period, passed - period
