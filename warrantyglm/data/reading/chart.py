"""Finding the parts of a Nevada chart in a grid of cells, whichever way round it lies."""

import re
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from warrantyglm.data.reading.cells import MISSING
from warrantyglm.data.reading.chart_periods import Label, read_label
from warrantyglm.data.reading.headings import Fit, fits, key
from warrantyglm.data.reading.opening import Opened
from warrantyglm.data.reading.options import ReadOptions
from warrantyglm.data.reading.raw import HEAD, TOTAL, rectangle, tidy
from warrantyglm.data.reading.workbook import Workbook
from warrantyglm.errors import DataError, WarrantyError, WarrantyWarning

_MOST_ROWS = 20_000  # a longer input is not searched for a chart unless it is said to be one
_SUMMARY = re.compile(rf"{TOTAL}|.*%.*|.*\b(?:rate|average|mean)\b.*")
_NUMBER = re.compile(r"-?\d[\d.,'\s]*(?:[eE]\+?\d+)?")
_QUANTITY = re.compile("quantit|qty|units|shipments|volume")


@dataclass(frozen=True)
class Chart:
    """A row for each batch of units and a column for each period of returns, as written."""

    sales: list[Label]
    returns: list[Label]
    units: np.ndarray
    cells: np.ndarray
    covariates: pd.DataFrame
    captions: str  # all the text above the data, in lower case
    totals: int  # rows of totals that were passed over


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
            found = _chart_under(cells, words, top)
            if isinstance(found, Chart):
                return found
            near_miss = near_miss or found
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
        return not any(map(_has_ids, heads)) and any(map(is_chart, heads))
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


def _has_ids(rows: list[list[Any]]) -> bool:
    cells = (tidy(cell) for row in rows[:HEAD] for cell in row)
    return any(fits(cell, "sales").get("unit_id", 0) > Fit.VAGUE for cell in cells)


def _chart_under(cells: np.ndarray, text: np.ndarray, top: int) -> Chart | str:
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
    below = range(top + 1, len(text))
    totals = [i for i in below if any(_SUMMARY.fullmatch(word) for word in text[i, :start])]
    # A line of words alone is a caption, such as "Shipping quantities:" or a footnote.
    data = [i for i in below if i not in totals and not _is_caption(text[i])]
    if not data:
        return ""
    headings = [next((word for word in text[top::-1, j] if word), "") for j in range(start)]
    quantity = _quantity_column(text[data, :start], headings)
    if quantity is None:
        return ""
    others = [j for j in range(start) if j != quantity]
    sales = {j: [read_label(word) for word in text[data, j]] for j in others}
    # Of several columns that read as periods, one of months or dates beats one of numbers.
    side = max(others, key=lambda j: _likeness(sales[j], headings[j]))
    if read_label(text[top, side]):
        return ""  # a row of data, whose numbers only look like ages
    if not all(sales[side]):
        odd = text[data[sales[side].index(None)], side]
        return f' ("{odd}" is not a sale period)' if any(sales[side]) else ""
    periods = [label for label in sales[side] if label]
    others.remove(side)
    for j in [j for j in others if key(headings[j]) == "year" and periods[0].form == "name"]:
        years = pd.Series(text[data, j]).where(lambda years: years != "").ffill()
        dated = [read_label(f"{p.text} {year}") for p, year in zip(periods, years, strict=True)]
        periods = [new or old for new, old in zip(dated, periods, strict=True)]
        others.remove(j)
    return Chart(
        periods,
        [label for label in labels[start:stop] if label],
        cells[data, quantity],
        cells[data, start:stop],
        pd.DataFrame(
            {headings[j]: cells[data, j] for j in others if headings[j]}, range(len(data))
        ),
        " ".join([*text[: top + 1].ravel(), *text[:, :start].ravel()]).lower(),
        len(totals),
    )


def _is_aside(column: np.ndarray, top: int) -> bool:
    """Whether a column at the far side holds totals or remarks."""
    if not column[top] or any(_SUMMARY.fullmatch(word) for word in column[: top + 1]):
        return True
    return not any(_NUMBER.fullmatch(word) for word in column[top + 1 :])


def _is_caption(row: np.ndarray) -> bool:
    words = [word for word in row if word.lower() not in MISSING]
    return len(words) <= 1 and not any(read_label(word) or word[0].isdigit() for word in words)


def _quantity_column(text: np.ndarray, headings: list[str]) -> int | None:
    """The column of numbers that is headed as a quantity, or else the last before the returns."""
    # Half will do, so that the parser gets to name a cell that is mistyped.
    numeric = [
        j
        for j, column in enumerate(text.T)
        if 2 * sum(bool(_NUMBER.fullmatch(word)) for word in column) >= max(sum(column != ""), 1)
    ]
    named = [
        j
        for j in numeric
        if "units" in fits(headings[j], "sales") or _QUANTITY.search(key(headings[j]))
    ]
    named = [j for j in named if not re.search("return|claim|fail", key(headings[j]))] or named
    last = text.shape[1] - 1
    return named[-1] if named else last if last in numeric else None


def _likeness(labels: list[Label | None], heading: str) -> tuple[int, int, bool]:
    dated = sum(label.form != "number" for label in labels if label)
    return (
        dated,
        sum(map(bool, labels)),
        "sale_date" in fits(heading, "sales") or "period" in key(heading),
    )
