"""Rows that add up other rows, known by their sums whatever they are called.

In the quantities 100, 200, 300, 150, 250, 400, the last is the sum of the two above it, and so is
the row above those. A sum can be met by chance, so it counts only if such blocks fill the whole
table, and the evidence is weighed by the number of blocks and by the labels.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from warrantyglm.io.parse.cells import distinct
from warrantyglm.io.parse.dates import take_apart
from warrantyglm.numerics.arrays import BoolArray, FloatArray, IntArray

LEVELS = 3  # of totals: by month, by year and overall
_LARGE_SUM = 20  # small counts such as 1, 1, 2 often add up by chance


class Subtotals(NamedTuple):
    """The positions of rows that add up others. Unless `sure`, they may be data."""

    rows: IntArray
    sure: bool


def find_subtotals(counts: FloatArray, columns: Sequence[pd.Series]) -> Subtotals | None:
    """Subtotals among `counts`; `columns` are the table's others."""
    counts = np.nan_to_num(counts)
    if len(counts) < 3 or (counts < 0).any():
        return None
    labels = [_Labels.of(column) for column in columns]
    found = _by_label(counts, labels)
    for order in (np.arange(len(counts)), np.arange(len(counts))[::-1]):  # totals last, or first
        for levels in range(LEVELS, 0, -1):
            if not (found and found.sure):
                found = _in_blocks(counts, order, levels, labels) or found
    return found


class _Labels(NamedTuple):
    codes: IntArray  # 0 for an empty cell
    words: BoolArray  # which rows are empty or hold something other than a date or a number

    @classmethod
    def of(cls, column: pd.Series) -> "_Labels":
        cells = distinct(column)
        filled = np.append(~cells.match(""), False)[cells.codes]
        figures = cells.typed | cells.match(r"[-+]?\d[\d\s.,/:T-]*")
        if len(figures) <= 1000:
            figures |= np.array([bool(take_apart(t)) for t in cells.text.to_pylist()], bool)
        return cls((cells.codes + 1) * filled, np.append(~figures, True)[cells.codes])

    def unlike(self, others: IntArray) -> BoolArray:
        """Which rows have a word, or an empty cell, that none of the `others` has."""
        return self.words & ~np.isin(self.codes, self.codes[others])


def closing_rows(counts: FloatArray, times: int) -> IntArray:
    """Going up from the last row, each row that is the sum of a block above it.

    A block that has subtotals of its own counts every unit several `times`. The blocks reach the
    top if the first position is -1.
    """
    above = np.round(np.append(0, np.cumsum(counts)), 6)
    ends = [len(counts) - 1]
    while (end := ends[-1]) > 0:
        before = np.round(above[end] - times * counts[end], 6)
        start = int(np.searchsorted(above, before))
        if start >= end or above[start] != before:
            break
        ends.append(start - 1)
    return np.array(ends[::-1])


def _in_blocks(
    counts: FloatArray, order: IntArray, levels: int, labels: list[_Labels]
) -> Subtotals | None:
    details = order
    for times in range(levels, 0, -1):
        ends = closing_rows(counts[details], times)
        if ends[0] != -1:
            return None
        sums, details = details[ends[1:]], np.delete(details, ends[1:])
    sizes = np.diff(ends) - 1
    rows = np.setdiff1d(order, details)
    # Each block of several rows is one coincidence, and a long block is a rarer one.
    telling = (sizes >= 2) & (counts[sums] > 0)
    large = telling & (counts[sums] >= _LARGE_SUM)
    named = bool(labels) and np.any([each.unlike(details)[rows] for each in labels], 0).all()
    if named:
        sure = telling.sum() >= 2 or (large & (sizes >= 4)).any()
        return Subtotals(rows, bool(sure)) if sure or large.any() else None
    if large.sum() >= 2 or (large & (sizes >= 4)).any():
        return Subtotals(rows, bool(large.sum() >= 3))
    return None


def _by_label(counts: FloatArray, labels: list[_Labels]) -> Subtotals | None:
    """A label whose rows, wherever they stand, match the rest date by date."""
    for place, own in enumerate(labels):
        totals = np.bincount(own.codes, counts)
        for code in np.flatnonzero(np.isclose(2 * totals, counts.sum(), 1e-12))[:2]:
            marked = own.codes == code
            for other in (*labels[:place], *labels[place + 1 :]):
                balance = np.bincount(other.codes, np.where(marked, counts, -counts))
                parts = np.bincount(other.codes, ~marked & (counts > 0))
                sums = np.bincount(other.codes, marked)
                several = ((parts >= 2) & (sums == 1)).sum()
                if np.allclose(balance, 0) and several >= 2 and own.words[marked].all():
                    return Subtotals(np.flatnonzero(marked), True)
    return None
