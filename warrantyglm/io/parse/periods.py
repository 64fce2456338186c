"""Weeks, quarters, half-years and fiscal periods, as tables and charts write them."""

import datetime
import re
from typing import NamedTuple

from warrantyglm.io.parse.cells import plain
from warrantyglm.time_axis import MONTHS_IN, PeriodName, fiscal_lead

_GAP = r"[ ,./'’_-]{0,3}"
# FY24 and FY23/24 are both the fiscal year that ends in 2024.
_FISCAL = r"(?:fy|gj|fiscal(?: year)?)[ '’_-]?(?:\d\d(?:\d\d)?[/-])?"
_YEAR = rf"(?:(?P<fiscal>{_FISCAL})|cy ?)?(?P<year>(?:19|2[01])?\d\d)"
_PARTS: dict[PeriodName, str] = {
    "week": r"(?:[ck]?w|wk|week)[ .-]?(?P<part>\d\d?)",
    "month": r"(?:p|m|period) ?(?P<part>0?[1-9]|1[0-2])",
    "quarter": r"(?:(?:q|qtr|quarter|quartal) ?(?=[1-4])|(?=[1-4]q))(?P<part>[1-4])q?",
    "half-year": r"(?:(?:h|hy|hj|half) ?(?=[12])|(?=[12]h))(?P<part>[12])h?",
}
_FORMS: list[tuple[PeriodName, re.Pattern[str]]] = [
    *((unit, re.compile(_YEAR + _GAP + part)) for unit, part in _PARTS.items()),
    # W0724 could split in two places, so a week or month needs a mark before its year.
    *(
        (unit, re.compile(part + r"(?!\d)" * (unit in ("week", "month")) + _GAP + _YEAR))
        for unit, part in _PARTS.items()
    ),
    ("year", re.compile(_YEAR)),
]


class Span(NamedTuple):
    """The `part`-th week, month, quarter or half of a year, counted from 1; or a whole year."""

    unit: PeriodName
    year: int
    part: int
    fiscal: bool

    @property
    def number(self) -> int:
        """Such periods since the start of year 0. Not for weeks."""
        return self.year * 12 // MONTHS_IN[self.unit] + self.part - 1

    def first_date(self, fiscal_year_start: int | None) -> datetime.date:
        """The Monday of an ISO week, or the first day of a longer period."""
        if self.unit == "week":
            return datetime.date.fromisocalendar(self.year, self.part, 1)
        month = self.number * MONTHS_IN[self.unit]
        month -= fiscal_lead(fiscal_year_start or 1) if self.fiscal else 0
        return datetime.date(month // 12, month % 12 + 1, 1)


def full_year(digits: str) -> int:
    """Two-digit years run from 1969 to 2068, as in POSIX."""
    year = int(digits)
    return year if len(digits) > 2 else year + (1900 if year >= 69 else 2000)


def read_span(text: str) -> Span | None:
    """2024-W07, KW 7/2024, 2024Q1, 1Q24, H2 2024, FY24, FY23/24 Q3 or FY24 P03; else None."""
    word = plain(text)
    if not re.search(r"[whqy]|gj|fiscal", word):
        return None
    for unit, form in _FORMS:
        if not (found := form.fullmatch(word)):
            continue
        part = int(found.groupdict().get("part", 1))
        span = Span(unit, full_year(found["year"]), part, bool(found["fiscal"]))
        if unit == "week":  # fiscal weeks follow calendars of their own
            weeks = datetime.date(span.year, 12, 28).isocalendar().week
            return span if 1 <= part <= weeks and not span.fiscal else None
        return span if span.fiscal or unit != "month" else None
    return None
