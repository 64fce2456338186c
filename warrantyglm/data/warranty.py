"""The terms of cover."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from warrantyglm.data.labels import as_values, is_among, quoted
from warrantyglm.docstrings import documented
from warrantyglm.errors import OptionError
from warrantyglm.numerics.arrays import FloatArray, IntArray
from warrantyglm.time_axis import DAYS, TimeAxis, add_months
from warrantyglm.validation import check_type, is_number

_SPREAD = 3  # days by which a run of calendar months can be longer than its mean


@documented
@dataclass(frozen=True, kw_only=True)
class Warranty:
    """The terms of cover.

    Parameters
    ----------
    months, days : int, optional
        The age limit. `days=365` covers ages 0 to 364, and `months=12` ends the day before the
        anniversary.
    usage : float, optional
        The limit on mileage or hours, in the data's own unit.

    Returns
    -------
    Warranty
        The terms, for `load`.

    Examples
    --------
    >>> print(wg.Warranty(months=36, usage=36_000))
    36 months or 36,000 of usage
    """

    months: int | None = None
    days: int | None = None
    usage: float | None = None
    renewing: bool = False

    def __post_init__(self) -> None:
        if self.months is not None and self.days is not None:
            raise OptionError("Give a Warranty months= or days=, not both.")
        for name, value in (("months", self.months), ("days", self.days), ("usage", self.usage)):
            if value is None:
                continue
            if not (is_number(value) and value > 0):
                raise OptionError(f"Warranty({name}={value!r}) must be a positive number.")
            if name != "usage" and value != int(value):
                raise OptionError(f"Warranty({name}={value!r}) must be a whole number.")
        if self.renewing and self.length_in_days is None:
            raise OptionError("A renewing Warranty needs months= or days=.")

    @staticmethod
    @documented
    def by(
        column: str, terms: Mapping[Any, "Warranty"], *, default: "Warranty | None" = None
    ) -> "Warranty":
        """Terms that depend on a column of the sales or of the claims.

        Parameters
        ----------
        column : str
            Its heading, such as that of the product line or of the system that failed.
        terms : dict
            The `Warranty` of each value, or of each tuple of values.
        default : Warranty, optional
            That of all other values, and of blanks. Without it, every value must be named.

        Returns
        -------
        Warranty
            The terms, for `load`. Its `months`, `days` and `usage` are the longest stated.

        Examples
        --------
        >>> long, short = wg.Warranty(months=60), wg.Warranty(months=36)
        >>> print(wg.Warranty.by("System", {"Powertrain": long}, default=short))
        60 months where System is "Powertrain", otherwise 36 months
        """
        check_type("Warranty.by", column, str, "a column's heading first")
        check_type("Warranty.by", terms, Mapping, "a dict from each value to its Warranty")
        if not terms:
            raise OptionError("Warranty.by needs the terms of at least one value.")
        stated = [*terms.values(), *([] if default is None else [default])]
        for each in stated:
            if type(each) is not Warranty or each.renewing:
                raise OptionError(
                    f"Warranty.by takes plain terms that do not renew, such as "
                    f"wg.Warranty(months=36), and not {each}."
                )
        cases = tuple((as_values(values), each) for values, each in terms.items())
        return MixedWarranty(**vars(longest(stated)), column=column, cases=cases, default=default)

    @property
    def columns(self) -> tuple[str, ...]:
        """The columns, of either table, on which the terms depend."""
        return ()

    @property
    def varies(self) -> bool:
        """Whether some units or claims have other limits than `months`, `days` and `usage`."""
        return False

    def of_rows(self, frame: pd.DataFrame) -> list["Warranty"]:
        """The plain terms of each row of a frame; the longest, if it lacks one of `columns`."""
        return [self] * len(frame)

    @property
    def length_in_days(self) -> float | None:
        """The mean length of cover; None when only usage limits it."""
        return self.days if self.months is None else self.months * DAYS["month"]

    def ends(self, starts: ArrayLike, axis: TimeAxis) -> FloatArray:
        """The first time that is past cover, for cover that begins at `starts`."""
        starts = np.asarray(starts, dtype=float)
        if self.length_in_days is None:
            return np.full(starts.shape, np.inf)
        if axis.kind == "day" and self.months is not None:
            return add_months(starts, int(self.months)).astype(float)
        if axis.unit is None and self.days is not None:
            return starts + self.days
        length = self.length_in_days / DAYS["month"] * axis.length("month")
        if axis.kind == "month":
            # A unit sold during a month is still covered during part of the anniversary month.
            return starts + math.ceil(length - 0.05) + 1
        return starts + round(length * axis.resolution) / axis.resolution

    def __str__(self) -> str:
        named = ((self.months, "months"), (self.days, "days"), (self.usage, "of usage"))
        limits = " or ".join(f"{value:,.10g} {unit}" for value, unit in named if value is not None)
        return f"{limits or 'unlimited'}{', renewing' if self.renewing else ''}"


@dataclass(frozen=True, kw_only=True)
class MixedWarranty(Warranty):
    """Terms that differ between units or between claims. The inherited limits are the longest."""

    column: str | None = None
    cases: tuple[tuple[tuple[Any, ...], Warranty], ...] = ()  # some values, and their terms
    default: Warranty | None = None
    # Set by `load`:
    by_unit: bool = False  # whether units' covers differ, and so are in their `entry` and `end`
    own: tuple[str, ...] = ()  # the headings that give each unit its own dates or length of cover

    @property
    def columns(self) -> tuple[str, ...]:
        return () if self.column is None else (self.column,)

    @property
    def varies(self) -> bool:
        return True

    @property
    def classes(self) -> list[Warranty]:
        """The default, and then the terms of each case."""
        stated = [terms for _, terms in self.cases]
        return [self.default or longest(stated), *stated]

    def classify(self, values: pd.Series) -> IntArray:
        """The place in `classes` of each value of `column`."""
        named = [is_among(values, case) for case, _ in self.cases]
        return np.select(named, list(range(1, len(named) + 1)), 0).astype(np.int64)

    def of_rows(self, frame: pd.DataFrame) -> list[Warranty]:
        classes = self.classes
        if self.column not in frame:
            return [Warranty(months=self.months, days=self.days, usage=self.usage)] * len(frame)
        return [classes[number] for number in self.classify(frame[self.column])]

    def narrowed(self, used: Iterable[int]) -> Warranty:
        """The terms of rows that all fall in these `classes`."""
        classes, numbers = self.classes, sorted(used)
        if len({classes[number] for number in numbers}) == 1:
            return classes[numbers[0]]
        cases = tuple(self.cases[number - 1] for number in numbers if number)
        limits = vars(longest([classes[number] for number in numbers]))
        return replace(self, **limits, cases=cases, default=classes[numbers[0]])

    def __str__(self) -> str:
        parts = [f"{terms} where {self.column} is {quoted(case)}" for case, terms in self.cases]
        if self.own:
            parts.insert(0, f"each unit's own {quoted(self.own, 'and')}")
        rest = [] if self.default in (None, Warranty()) and self.own else [self.default]
        return ", ".join([*parts, *(f"otherwise {terms}" for terms in rest if terms)])


def longest(warranties: list[Warranty]) -> Warranty:
    """An age limit that none of these outlasts, with the highest usage limit that any states."""
    usage = max((each.usage for each in warranties if each.usage is not None), default=None)
    if any(each.length_in_days is None for each in warranties):
        return Warranty(usage=usage)
    months, days = (max(getattr(w, name) or 0 for w in warranties) for name in ("months", "days"))
    if days <= max(months * DAYS["month"] - _SPREAD, 0):
        return Warranty(months=months, usage=usage)
    in_days = math.floor(months * DAYS["month"] + _SPREAD) if months else 0
    return Warranty(days=max(days, in_days), usage=usage)
