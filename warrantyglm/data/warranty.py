"""The terms of cover."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from warrantyglm.docstrings import documented
from warrantyglm.errors import OptionError
from warrantyglm.numerics.arrays import FloatArray
from warrantyglm.time_axis import DAYS, TimeAxis, add_months
from warrantyglm.validation import is_number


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
