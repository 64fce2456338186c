"""The parts of a Nevada chart in a grid of cells, and the periods along its edges."""

import re
import warnings
from dataclasses import dataclass
from itertools import accumulate, compress, pairwise
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from warrantyglm.errors import DataError, WarrantyError, WarrantyWarning
from warrantyglm.io.files.excel import Workbook
from warrantyglm.io.files.opening import Opened, Parts
from warrantyglm.io.files.raw import HEAD, TOTAL, rectangle, tidy
from warrantyglm.io.files.subtotals import find_subtotals
from warrantyglm.io.options import ReadOptions
from warrantyglm.io.parse.cells import MISSING, BadValue, plain
from warrantyglm.io.parse.dates import MONTHS, parse_times, take_apart
from warrantyglm.io.parse.headings import Fit, fits, key, named_period
from warrantyglm.io.parse.periods import Span, read_span
from warrantyglm.io.parse.roles import lacks, survey
from warrantyglm.numerics.arrays import IntArray
from warrantyglm.time_axis import MONTHS_IN, STAND_IN_YEAR, PeriodName, first_day, month_of

_WORD = r"(?:age|calendar|period|day|week|wk|month|mon|mo|quarter|year|mis|mos|[mpw])s?\.?"
_COUNT = re.compile(
    rf"(?:{_WORD}[ _]?|\+)?(\d{{1,4}})(?:\.0)?(?:st|nd|rd|th)? ?(?:{_WORD})?"
    r"(?: later| in service| after \w+| old)?"
)
_MOST_ROWS = 20_000  # a longer input is not searched for a chart unless it is said to be one
_SUMMARY = re.compile(rf"{TOTAL}|(?!\d).*%.*|.*\b(?:rate|average|mean)\b.*")
_NUMBER = re.compile(r"-?\d[\d.,'\s]*(?:[eE]\+?\d+)?")
_QUANTITY = re.compile("quantit|qty|units|ship|volume")
_SEVERAL = " (it holds several, one below another)"
_YEAR = re.compile(r"(?:19|2[01])\d\d")
RUNNING_UNITS = "units (returns are cumulative)"  # the heading of the units in a chart written out
# Columns beside the units that were worked out from them, or from the returns.
_WORKED_OUT = re.compile(
    r"%|\b(?:[ck]um|ytd|surviv|remain|rate\b)|^(?:grand )?(?:total|sum|summe|gesamt)$"
    r"|^(?!.*(?:sold|sale|ship|period|month)).*(?:return|claim|fail)"
)


class Label(NamedTuple):
    """One period as written. `value` is a month of the year, a count, or the number of a `span`."""

    text: str
    form: Literal["name", "date", "span", "number"]
    value: int = 0
    span: Span | None = None


class Line(NamedTuple):
    """Periods as whole numbers: months since 1970 if `dated`, and otherwise plain counts."""

    sales: IntArray
    calendar: IntArray
    unit: PeriodName | None
    dated: bool = False
    yearless: bool = False
    note: str = ""
    # Of numbered periods that have dates, the start of number 0: a month since 1970, or else a day.
    origin: int | None = None


def read_label(text: str) -> Label | None:
    """A month's name, a date, a span, or a count such as 3, "Week 3" or "3 months later"."""
    word = plain(text).strip(" :")
    # pandas numbers the repeats of a heading: January, January.1. `to_nevada` numbers the years.
    if month := MONTHS.get(re.sub(r"(\.\d?|,? year \d\d?)$", "", word)):
        return Label(text, "name", month)
    if count := _COUNT.fullmatch(word):
        return Label(text, "number", int(count[1]))
    if span := read_span(word):
        if span.unit == "week":
            return Label(span.first_date(None).isoformat(), "date")
        return Label(text, "span", span.number, span)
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
        years = named == "year" == (unit or named) and values.min() >= 1950
        return Line(values[:n], values[n:], unit or named, origin=-1970 * 12 if years else None)
    if forms == {"span"}:
        return _spans(both, n, options.fiscal_year_start)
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
        earliest = int(days[:n].min())
        if not weekly:
            return _counted(days, both, n, "day", earliest)
        monday = earliest % 7 == 4  # any other day may be the one that ends its week
        return _counted(days // 7, both, n, "week", earliest if monday else None)
    values[is_date] = months
    if sales[0].form == "name":
        first = 12 * ((year or STAND_IN_YEAR) - 1970)
        if calendar and calendar[0].form == "date" and year is None:
            first = values[n:].min() - 11
        values[:n] = _named_sales(values[:n], groups, first)
    if calendar and calendar[0].form == "name":
        values[n:] = _following(values[n:], values[:n].min())
    step = np.gcd.reduce(np.diff(values))
    spaced = {3: "quarter", 6: "half-year", 12: "year"}.get(step) if len(set(values)) > 2 else None
    longer: Any = unit or spaced
    if longer in ("quarter", "half-year", "year"):
        # A quarter may be written as its first or as its last month.
        known = forms == {"date"} and (days == first_day(months - months % MONTHS_IN[longer])).all()
        first_month = int(values[:n].min()) if known else None
        return _counted((values - values.min()) // MONTHS_IN[longer], both, n, longer, first_month)
    if unit not in (None, "month"):
        raise BadValue(f"The sale periods are months, but the ages are {unit}s.")
    return Line(values[:n], values[n:], "month", True, forms == {"name"} and year is None)


def _spans(labels: list[Label], n: int, fiscal_year_start: int | None) -> Line:
    spans = [label.span for label in labels if label.span]
    unit, fiscal = spans[0].unit, spans[0].fiscal
    for label, span in zip(labels, spans, strict=True):
        if (span.unit, span.fiscal) != (unit, fiscal):
            raise BadValue(f'"{label.text}" is not the same kind of period as "{labels[0].text}".')
    date = min(spans[:n]).first_date(fiscal_year_start)
    start = None if fiscal and not fiscal_year_start else 12 * (date.year - 1970) + date.month - 1
    values = np.array([label.value for label in labels])
    if unit != "year":
        return _counted(values, labels, n, unit, start)
    origin = None if start is None else start - 12 * int(values[:n].min())
    return Line(values[:n], values[n:], unit, origin=origin)


def _counted(
    values: IntArray, labels: list[Label], n: int, unit: PeriodName, start: int | None
) -> Line:
    """Periods numbered from the first of sale, which begins in the month or on the day `start`."""
    first = int(values[:n].argmin())
    values = values - values[first] + 1
    note = f"The chart's {unit}s are numbered, with {labels[first].text} as 1."
    origin = None if start is None else start - period_length(unit)
    return Line(values[:n], values[n:], unit, note=note, origin=origin)


def period_length(unit: PeriodName) -> int:
    """In months, or else in days."""
    return MONTHS_IN.get(unit) or (7 if unit == "week" else 1)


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


@dataclass(frozen=True)
class Chart:
    """A row for each batch of units and a column for each period of returns, as written."""

    sales: list[Label]
    returns: list[Label]
    units: np.ndarray
    cells: np.ndarray
    covariates: pd.DataFrame
    captions: str  # the text that may describe the returns, in lower case
    titles: str  # the part of it that stands above the returns
    skipped: dict[str, int]  # rows that were passed over, by reason
    cautions: tuple[str, ...]


def find_chart(rows: list[list[Any]], name: str) -> Chart:
    """Look for batches down the side and returns along the top, then the other way round."""
    grid = rectangle(rows).to_numpy()
    text = np.frompyfunc(tidy, 1, 1)(grid)
    used = np.ix_((text != "").any(axis=1), (text != "").any(axis=0))
    grid, text = grid[used], text[used]
    if not grid.size:
        raise DataError(f"{name} is empty.")
    near_miss = ""
    for cells, words in ((grid, text), (grid.T, text.T)):
        for top in range(min(len(cells) - 1, HEAD)):
            parts = _parts_under(words, top)
            if isinstance(parts, _Parts):
                return _chart(cells, words, parts)
            near_miss = parts if parts == _SEVERAL else near_miss or parts
    raise DataError(
        f"{name} is not laid out as a Nevada chart{near_miss}. A chart has a column of sale "
        "periods, a column of units sold, and then a column for each month or age of return, each "
        "under its heading. For a list of claims use wg.load."
    )


def is_chart(rows: list[list[Any]]) -> bool:
    """Whether a grid is laid out as a chart."""
    try:
        return bool(find_chart(rows, ""))
    except DataError:
        return False


def holds_chart(opened: Opened, options: ReadOptions) -> bool:
    """Whether an input, or one of its sheets, is a chart and not a list of units or claims."""
    content = opened.content
    if isinstance(content, Workbook) and options.sheet is None:
        heads = content.heads.values()
        lists = [head for head in heads if not is_chart(head)]
        # A chart beside the lists that it summarises is not the data.
        listed = all(any(_lists(head, table) for head in lists) for table in ("sales", "claims"))
        return not any(map(_has_ids, heads)) and len(lists) < len(heads) and not listed
    if isinstance(content, Parts) and len(content.files) > 1:
        return False
    if isinstance(content, bytes) and content.count(b"\n") > _MOST_ROWS:
        return False
    if isinstance(content, pd.DataFrame) and len(content) > _MOST_ROWS:
        return False
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", WarrantyWarning)
            rows = opened.grid(options, is_chart)[0]
    except WarrantyError:
        return False
    return not _has_ids(rows) and is_chart(rows)


def _lists(rows: list[list[str]], table: Any) -> bool:
    return any(not lacks(survey(row, table, None), table) for row in rows)


def _has_ids(rows: list[list[Any]]) -> bool:
    cells = (tidy(cell) for row in rows[:HEAD] for cell in row)
    return any(fits(cell, "sales").get("unit_id", 0) > Fit.VAGUE for cell in cells)


class _Parts(NamedTuple):
    """Where the parts of a chart lie in a grid."""

    top: int  # the row of return periods
    returns: slice  # their columns
    data: list[int]  # rows
    totals: list[int]
    headings: list[str]  # of the columns before the returns
    ranks: dict[int, int]  # how surely each of those holds the units
    quantity: int
    side: int  # the column of sale periods


def _parts_under(text: np.ndarray, top: int) -> _Parts | str:
    """The chart whose return periods are in row `top`, or else what nearly made it one."""
    labels = [read_label(word) for word in text[top]]
    stop = len(labels)
    while stop and not labels[stop - 1] and _is_aside(text[:, stop - 1], top):
        stop -= 1
    start = stop
    while start and labels[start - 1]:
        start -= 1
    if any(_NUMBER.fullmatch(word) for word in text[top, : min(start, 3)]):
        return ""  # a row of data
    if sum(map(bool, labels[2:start])) > 1:
        return f' ("{text[top, start - 1]}" is not a month or an age)'
    if not 2 <= start < stop:
        return ""
    data, totals = _rows_below(text, top, start)
    headings = [next((word for word in text[top::-1, j] if word), "") for j in range(start)]
    if not data or not (ranks := _rank_quantities(text[data, :start], headings)):
        return ""
    quantity = max(ranks, key=lambda j: (ranks[j], j))
    if ranks[quantity] < 0 or re.search(r"\b000s?\b|thousand", headings[quantity].lower()):
        return f' ("{headings[quantity]}" is not the number of units sold)'
    summed = _summed_rows(text[data, :stop], quantity, start)
    data, totals = np.delete(data, summed).tolist(), [*totals, *np.take(data, summed).tolist()]
    others = [j for j in range(start) if j != quantity and ranks.get(j, 0) >= 0]
    sales = {j: [read_label(word) for word in text[data, j]] for j in others}
    # Of several columns that read as periods, one of months or dates beats one of numbers.
    side = max(others, key=lambda j: _likeness(sales[j], headings[j]), default=None)
    if side is None or read_label(text[top, side]):
        return ""  # a row of data, whose numbers only look like ages
    if not all(sales[side]):
        odd = text[data[sales[side].index(None)], side]
        problem = f'"{odd}" is not a sale period' if odd else "a row has no sale period"
        return f" ({problem})" if any(sales[side]) else ""
    for row in text[:top]:
        numbers = [bool(_NUMBER.fullmatch(word)) for word in row]
        if read_label(row[side]) and numbers[quantity] and any(numbers[start:stop]):
            return _SEVERAL
    return _Parts(top, slice(start, stop), data, totals, headings, ranks, quantity, side)


def _summed_rows(text: np.ndarray, quantity: int, start: int) -> IntArray:
    """Rows whose units add up those of others; if that may be chance, their returns must too."""
    digits = pd.Series(text.ravel(), dtype=object).str.replace(
        r"[,.'\s](?=\d{3}\b)", "", regex=True
    )
    numbers = pd.to_numeric(digits, errors="coerce").to_numpy(float).reshape(text.shape)
    labels = [pd.Series(text[:, j], dtype=object) for j in range(start) if j != quantity]
    if (found := find_subtotals(numbers[:, quantity], labels)) is None:
        return np.zeros(0, int)
    sums, rest = (
        np.nansum(each[:, start:], 0)
        for each in (numbers[found.rows], np.delete(numbers, found.rows, 0))
    )
    return found.rows if found.sure or (rest.any() and np.allclose(sums, rest)) else found.rows[:0]


def _chart(cells: np.ndarray, text: np.ndarray, parts: _Parts) -> Chart:
    top, across, rows, totals, headings, ranks, quantity, side = parts
    sales, returns = (
        [label for word in edge if (label := read_label(word))]
        for edge in (text[rows, side], text[top, across])
    )
    returns = (top and _in_years(returns, text[top - 1, across], "")) or returns
    given = [j for j in range(across.start) if ranks.get(j, 0) >= 0]
    others = [j for j in given if j not in (quantity, side) and headings[j]]
    for j in [j for j in others if key(headings[j]) in ("year", "jahr")]:
        if dated := _in_years(sales, text[rows, j], key(headings[side])):
            sales = dated
            others.remove(j)
    covariates = {}
    for j in others:
        # A pivot table names each group on its first row only.
        named_once = not any(word == below != "" for word, below in pairwise(text[rows, j]))
        fill = _filled_down if named_once and len(set(sales)) < len(sales) else list
        covariates[headings[j]] = fill(cells[rows, j])
    cautions = [
        f'"{headings[quantity]}" is taken as the units sold, and not "{headings[j]}". Head the '
        'right column "Units sold".'
        for j in others
        if ranks.get(j) == ranks[quantity]
    ]
    repeats = pd.MultiIndex.from_arrays(
        [[p.text for p in sales], *covariates.values()]
    ).duplicated()
    if sales[0].form != "name" and repeats.any():
        cautions.append(
            f'"{sales[repeats.argmax()].text}" has several rows, which are added together. If they '
            "are different products, name each in a column; if one holds totals or costs, drop it."
        )
    filled = (text[rows, quantity] != "") | (text[rows, across] != "").any(axis=1)
    skipped = {"total row": len(totals), "empty row": int((~filled).sum())}
    captions = [*text[: top + 1, across].ravel(), *np.delete(text[:, given], totals, 0).ravel()]
    return Chart(
        list(compress(sales, filled)),
        returns,
        cells[rows, quantity][filled],
        cells[rows, across][filled],
        pd.DataFrame(covariates, range(len(rows)), dtype=object)[filled].reset_index(drop=True),
        " ".join(captions).lower(),
        " ".join([*text[:top, : across.stop].ravel(), *text[top, given]]).lower(),
        {reason: count for reason, count in skipped.items() if count},
        tuple(cautions),
    )


def _rows_below(text: np.ndarray, top: int, start: int) -> tuple[list[int], list[int]]:
    """The rows of data, and those of totals."""
    # A line of words alone is a caption, such as "Shipping quantities:" or a footnote.
    below = [i for i in range(top + 1, len(text)) if not _is_caption(text[i])]
    overall = np.isin(np.char.lower(text[below, :start].astype(str)), ["all", "overall"])
    totals = [
        i
        for i, sums in zip(below, overall & ~overall.all(axis=0), strict=True)
        if sums.any() or any(_SUMMARY.fullmatch(word) for word in text[i, :start])
    ]
    return [i for i in below if i not in totals], totals


def _filled_down(cells: Any) -> list[Any]:
    return list(accumulate(cells, lambda above, cell: cell if tidy(cell) else above))


def _in_years(periods: list[Label], years: np.ndarray, heading: str) -> list[Label] | None:
    """Months with the years that stand beside them, each written once or on every month."""
    if not all(map(_YEAR.fullmatch, written := _filled_down(years))):
        return None
    numbered = heading in ("month", "monat") and all(1 <= p.value <= 12 for p in periods)
    if not all(p.form == "name" or (numbered and p.form == "number") for p in periods):
        return None
    return [Label(f"{y}-{p.value:02}", "date") for p, y in zip(periods, written, strict=True)]


def _is_aside(column: np.ndarray, top: int) -> bool:
    """Whether a column at the far side holds totals or remarks."""
    if not column[top] or _WORKED_OUT.search(plain(column[top])):
        return True
    if any(_SUMMARY.fullmatch(word) for word in column[: top + 1]):
        return True
    return not any(_NUMBER.fullmatch(word) for word in column[top + 1 :])


def _is_caption(row: np.ndarray) -> bool:
    words = [word for word in row if word.lower() not in MISSING]
    return len(words) <= 1 and not any(read_label(word) or word[0].isdigit() for word in words)


def _rank_quantities(text: np.ndarray, headings: list[str]) -> dict[int, int]:
    """How surely each column of numbers holds the units sold: -1 if it is worked out from others.

    An unknown heading will do only just before the returns.
    """
    ranks: dict[int, int] = {}
    for j in reversed(range(len(headings))):
        column, heading = text[:, j], plain(headings[j].replace(RUNNING_UNITS, "units"))
        # Half will do, so that the parser gets to name a cell that is mistyped.
        numbers = sum(bool(_NUMBER.fullmatch(word.rstrip("%"))) for word in column)
        period = "sale_date" in fits(heading, "sales") and j < len(headings) - 1
        if period or 2 * numbers < max(sum(column != ""), 1):
            continue
        if j and _WORKED_OUT.search(heading):
            ranks[j] = -1
        elif "units" in fits(heading, "sales") or _QUANTITY.search(key(heading)):
            ranks[j] = (
                1 + ("units" in fits(heading, "sales")) + bool(re.search("sold|sales", heading))
            )
        elif j and all(ranks.get(later, 1) <= 0 for later in range(j + 1, len(headings))):
            ranks[j] = 0
    return ranks


def _likeness(labels: list[Label | None], heading: str) -> tuple[int, int, bool]:
    dated = sum(label.form != "number" for label in labels if label)
    return (
        dated,
        sum(map(bool, labels)),
        "sale_date" in fits(heading, "sales") or "period" in key(heading),
    )
