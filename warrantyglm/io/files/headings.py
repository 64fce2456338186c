"""Headings that are written in pieces: on two rows, or a date in two or three columns."""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import accumulate, zip_longest

import numpy as np
import pandas as pd

from warrantyglm.io.files.raw import RawTable, tidy
from warrantyglm.io.parse.cells import MISSING, distinct, plain
from warrantyglm.io.parse.dates import MONTHS
from warrantyglm.io.parse.headings import Fit, fits, key
from warrantyglm.io.parse.roles import Columns, survey
from warrantyglm.io.source import ROLES, TIME_ROLES, TableName

_YEAR, _DAY = r"year|jahr|yr", r"day|tag"
# The word in a heading, and what stands between a year and that part of it.
_WITHIN_YEAR = {r"month|monat|period": "-", r"quarter|qtr": "-Q", r"week|kw": "-W"}


def roles_named(heading: object, least: Fit) -> set[str]:
    """The roles, in either table, that a heading names at least so surely."""
    roles = fits(tidy(heading), "sales") | fits(tidy(heading), "claims")
    return {role for role, fit in roles.items() if fit >= least}


def joined(upper: str, lower: str) -> str:
    """One heading from two tiers, unless the upper only groups headings that stand alone."""
    both = f"{upper} {lower}".strip()
    return lower if roles_named(lower, Fit.USUAL) and not roles_named(both, Fit.USUAL) else both


def whole_headings(rows: Sequence[Sequence[str]], at: int) -> tuple[int, Sequence[str]]:
    """The last row of headings, and the headings, given the row `at` that seemed to hold them.

    It is joined to a row of words above or below it if that names more roles than either alone.
    """
    best, most = (at, rows[at]), _strength(rows[at])
    for top in range(max(at - 1, 0), min(at + 1, len(rows) - 1)):
        pairs = zip_longest(*(map(tidy, row) for row in rows[top : top + 2]), fillvalue="")
        upper, lower = zip(*pairs, strict=True) if rows[top] and rows[top + 1] else ((), ())
        if not any(upper[1:]) or any(re.search(r"\d\d", word) for word in upper + lower):
            continue  # a title, or a row of data
        # A merged cell is saved as its text and then empty cells.
        spread: list[str] = list(accumulate(upper, lambda left, word: word or left))
        headings = [
            joined(own or (wide if roles_named(f"{wide} {below}", Fit.USUAL) else ""), below)
            for own, wide, below in zip(upper, spread, lower, strict=True)
        ]
        if (strength := _strength(headings)) > max(most, _strength(upper), _strength(lower)):
            best, most = (top + 1, headings), strength
    return best


def _strength(headings: Sequence[str]) -> int:
    """Two points for each role that is named, or one if only vaguely."""
    headings = [tidy(heading) for heading in headings]
    return max(
        sum(
            min(fits(h, table)[role], Fit.USUAL)
            for role, h in survey(headings, table, None).items()
        )
        for table in ROLES
    )


def with_whole_dates(
    raw: RawTable, tables: Sequence[TableName], columns: Columns | None
) -> RawTable:
    """Put "Ship Year", and any "Ship Day", into a "Ship Month" that has a date's role."""
    surveys = [survey(raw.headings, table, columns) for table in tables]
    for heading in {h for roles in surveys for role, h in roles.items() if role in TIME_ROLES}:
        for word, mark in _WITHIN_YEAR.items():
            year, day = (_sibling(raw, heading, word, other) for other in (_YEAR, _DAY))
            if year is None:
                continue
            dates = _dates(raw, year, heading, mark, day if mark == "-" else None)
            if dates is not None:
                cells = raw.cells.copy(deep=False)
                cells[raw.headings.index(heading)] = dates
                note = f'{raw.name}, column "{heading}" takes its year from "{year}".'
                raw = replace(raw, cells=cells, notes=(*raw.notes, note))
    return raw


def _sibling(raw: RawTable, heading: str, word: str, other: str) -> str | None:
    """The heading that has the `other` word in place of `word`."""
    if not (parts := re.fullmatch(f"(.*)(?:{word})(.*)", key(heading))):
        return None
    named = [h for h in raw.headings if re.fullmatch(f"{parts[1]}(?:{other}){parts[2]}", key(h))]
    return named[0] if named else None


def _dates(raw: RawTable, year: str, heading: str, mark: str, day: str | None) -> np.ndarray | None:
    """None unless the column holds bare months, quarters or weeks. Odd cells stay as they are."""
    years, parts = _texts(raw.column(year)), _texts(raw.column(heading))
    numbers = parts.map({text: _number(text) for text in parts.unique()}).astype(object)
    if not (known := (numbers != "") & years.str.fullmatch(r"(?i)\d{4}|fy ?\d\d(?:\d\d)?")).any():
        return None
    if mark == "-Q":
        numbers = numbers.str.lstrip("0")
    dates = years + np.where(years.str.isdigit() | (mark != "-"), mark, " P") + numbers
    if day is not None:
        dates += "-" + _texts(raw.column(day))
    return np.where(known, dates, parts)


def _number(text: str) -> str:
    word = plain(text).rstrip(".")
    digits = re.fullmatch(r"[mpqw]?(\d\d?)", word)
    number = int(digits[1]) if digits else MONTHS.get(word)
    return f"{number:02}" if number else ""


def _texts(column: pd.Series) -> pd.Series:
    cells = distinct(column)
    texts = np.where(cells.among(MISSING), "", np.array(cells.text.to_pylist(), object))
    return pd.Series(np.append(texts, "")[cells.codes], dtype=object)
