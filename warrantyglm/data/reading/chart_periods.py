"""The periods along the edges of a Nevada chart, placed on one line of whole numbers."""

import datetime
import re
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from warrantyglm.data.axis import STAND_IN_YEAR, PeriodName, first_day, month_of
from warrantyglm.data.reading.calendar import MONTHS, take_apart
from warrantyglm.data.reading.cells import BadValue, plain
from warrantyglm.data.reading.dates import parse_times
from warrantyglm.data.reading.headings import named_period
from warrantyglm.data.reading.options import ReadOptions
from warrantyglm.numerics.arrays import IntArray

_WORD = r"(?:age|calendar|period|day|week|wk|month|mon|mo|quarter|year|mis|mos|[mpw])s?\.?"
_COUNT = re.compile(
    rf"(?:{_WORD}[ _]?|\+)?(\d{{1,4}})(?:\.0)?(?:st|nd|rd|th)? ?(?:{_WORD})?"
    r"(?: later| in service| after \w+| old)?"
)


class Label(NamedTuple):
    """One period as written. `value` is a month of the year, a count, or a quarter since 1970."""

    text: str
    form: Literal["name", "date", "quarter", "number"]
    value: int = 0


class Line(NamedTuple):
    """Periods as whole numbers: months since 1970 if `dated`, and otherwise plain counts."""

    sales: IntArray
    calendar: IntArray
    unit: PeriodName | None
    dated: bool = False
    yearless: bool = False
    note: str = ""


def read_label(text: str) -> Label | None:
    """A month's name, a date, a quarter, or a count such as 3, "Week 3" or "3 months later"."""
    word = plain(text).strip(" :")
    # pandas numbers the repeats of a heading: January, January.1. `to_nevada` numbers the years.
    if month := MONTHS.get(re.sub(r"(\.\d?|,? year \d\d?)$", "", word)):
        return Label(text, "name", month)
    if count := _COUNT.fullmatch(word):
        return Label(text, "number", int(count[1]))
    if quarter := re.fullmatch(r"(?=.*(\d{4}))(?:\d{4}\W?q([1-4])|q([1-4])\W?\d{4})", word):
        number = (int(quarter[1]) - 1970) * 4 + int(quarter[2] or quarter[3]) - 1
        return Label(text, "quarter", number)
    if week := re.fullmatch(r"([12]\d{3})-?w(0[1-9]|[1-4]\d|5[0-3])", word):
        monday = (
            datetime.date.fromisocalendar(int(week[1]), 1, 1).toordinal() + 7 * int(week[2]) - 7
        )
        return Label(datetime.date.fromordinal(monday).isoformat(), "date")
    return Label(text, "date") if take_apart(word) else None


def line_up(
    sales: list[Label],
    calendar: list[Label],
    groups: IntArray,
    unit: PeriodName | None,
    year: int | None,
    options: ReadOptions,
) -> Line:
    """Number the sale periods and the calendar periods (none in a chart by age) alike.

    Month names follow one another within each of the `groups` of rows.
    """
    both, n = [*sales, *calendar], len(sales)
    for labels in (sales, calendar):
        for odd in (label for label in labels if label.form != labels[0].form):
            raise BadValue(f'"{odd.text}" is not written like "{labels[0].text}".')
    forms = {label.form for label in both}
    values = np.array([label.value for label in both])
    if forms == {"number"}:
        named: Any = named_period(sales[0].text) or ("year" if values.min() >= 1950 else None)
        return Line(values[:n], values[n:], unit or named)
    if forms == {"quarter"}:
        return _counted(values, both, n, "quarter")
    if not forms <= {"name", "date"}:
        raise BadValue(f'"{calendar[0].text}" is not the same kind of period as "{sales[0].text}".')
    is_date = np.array([label.form == "date" for label in both])
    days = _days([label for label in both if label.form == "date"], options)
    months = month_of(days)
    at_edge = (days == first_day(months)) | (month_of(days + 1) > months)
    edges = np.split(days, [is_date[:n].sum()]) if at_edge.all() else [days]
    if not all(map(_are_months, edges)):
        if not is_date.all():
            raise BadValue("The dates are not whole months, so month names cannot go with them.")
        weekly = not (np.diff(days) % 7).any() and unit != "day"
        return _counted(days // 7 if weekly else days, both, n, "week" if weekly else "day")
    values[is_date] = months
    if sales[0].form == "name":
        first = 12 * ((year or STAND_IN_YEAR) - 1970)
        if calendar and calendar[0].form == "date" and year is None:
            first = values[n:].min() - 11
        values[:n] = _named_sales(values[:n], groups, first)
    if calendar and calendar[0].form == "name":
        values[n:] = _following(values[n:], values[:n].min())
    step = np.gcd.reduce(np.diff(values))
    spaced = {3: "quarter", 12: "year"}.get(step) if len(set(values)) > 2 else None
    longer: Any = unit or spaced
    if longer in ("quarter", "year"):
        return _counted(
            (values - values.min()) // (3 if longer == "quarter" else 12), both, n, longer
        )
    if unit not in (None, "month"):
        raise BadValue(f"The sale periods are months, but the ages are {unit}s.")
    return Line(values[:n], values[n:], "month", True, forms == {"name"} and year is None)


def _counted(values: IntArray, labels: list[Label], n: int, unit: PeriodName) -> Line:
    first = int(values[:n].argmin())
    values = values - values[first] + 1
    note = f"The chart's {unit}s are numbered, with {labels[first].text} as 1."
    return Line(values[:n], values[n:], unit, note=note)


def _days(labels: list[Label], options: ReadOptions) -> IntArray:
    """The dates' days. Of 01/02/2024, 01/03/2024, ... only one reading is a run of months."""
    texts = pd.Series([label.text for label in labels], dtype=object)
    if options.dayfirst is None and len(set(texts)) > 2:
        for dayfirst, field in ((True, "month"), (False, "day")):
            parts = [take_apart(plain(text)) for text in texts]
            if all(part and part.form == "either" and getattr(part, field) == 1 for part in parts):
                options = ReadOptions(dayfirst=dayfirst)
    days = parse_times(texts, options).values
    if (odd := ~((days > -7305) & (days < 84_006))).any():  # 1950 to 2199
        raise BadValue(f'"{texts[odd.argmax()]}" is not a plausible period.')
    return days.astype(np.int64)


def _are_months(days: IntArray) -> bool:
    """Whether dates stand for months, by having one day of the month or all the last."""
    months = month_of(days)
    return len(set(days - first_day(months))) <= 1 or bool((month_of(days + 1) > months).all())


def _named_sales(names: IntArray, groups: IntArray, earliest: int) -> IntArray:
    """Months since 1970, from `earliest` on. Each group of rows overlaps the others all it can."""
    steps, starts = set(np.diff(names) % 12), np.unique(groups, return_index=True)[1]
    unbroken = steps in ({1}, {11}) or (len(starts) == len(names) and 0 not in steps)
    if unbroken and len(set(names[starts])) > 1:  # lots or versions that follow one another
        return _following(names, earliest)
    months, placed = names.copy(), np.zeros(len(names), bool)
    for group in np.argsort(-np.bincount(groups), kind="stable"):
        rows = groups == group
        run = _following(names[rows], 0)
        if placed.any():
            options = [
                run + 12 * years for years in range(-1 - len(names) // 2, 2 + len(names) // 2)
            ]
            spans = np.array([np.ptp(np.append(months[placed], each)) for each in options])
            if (spans == spans.min()).sum() > 1:
                raise BadValue(
                    f"Without years, period {rows.argmax() + 1} could fall in more than one year. "
                    "Write the months as in 2024-03."
                )
            run = options[spans.argmin()]
        months[rows], placed = run, placed | rows
    return months - (months.min() - earliest) // 12 * 12


def _following(names: IntArray, earliest: int) -> IntArray:
    """Months since 1970 for months of the year: each the next of its name, from `earliest` on."""
    steps = (np.diff(names) - 1) % 12 + 1
    if len(steps) and ((steps > 6) & (steps < 12)).all():  # newest first
        return _following(names[::-1], earliest)[::-1]
    if (jumps := steps > 6).any():
        raise BadValue(
            f"Without years, the months must be in order, and period {jumps.argmax() + 2} is not. "
            "Write them as in 2024-03."
        )
    return earliest + (names[0] - 1 - earliest) % 12 + np.concatenate([[0], np.cumsum(steps)])
