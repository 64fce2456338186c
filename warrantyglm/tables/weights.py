"""Weights on exposure: the chance that a claim on a given tick would be in the data.

The reporting delay, part months of cover and exact ages are all a `Weight`. Only `Exposure`
integrates them, so a new one reaches rates, regressions, forecasts and early warning unchanged.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np
import pandas as pd

from warrantyglm.data.dataset import WarrantyData
from warrantyglm.data.follow_up import share_in_service
from warrantyglm.numerics.arrays import FloatArray, IntArray, distinct_rows
from warrantyglm.tables.principal_errors import principal_errors
from warrantyglm.tables.reporting_delay import ReportingDelay
from warrantyglm.tables.timeline import Timeline

PART_MONTHS = "part months"  # the name of `part_months` among the weights


@dataclass(frozen=True, eq=False, kw_only=True)
class Weight:
    """A step function of time, for each stratum of units. The last step runs on for ever.

    Time is ticks since a unit's own sale on the `age` axis, and ticks since the first sale of all
    on the `calendar` axis.
    """

    axis: Literal["age", "calendar"]
    starts: IntArray  # of the steps, from 0
    values: FloatArray  # strata × steps; a single row serves every stratum
    # Independent one-SD errors of `values`, if they are estimated.
    errors: Sequence[FloatArray] = ()
    # A further factor for each age of the table; the last serves all older ones.
    by_age: FloatArray = field(default_factory=lambda: np.ones(1))
    # Whether it measures time itself, and so counts in the length of an age. If not, it thins the
    # units, and rates are per unit that remains.
    in_span: bool = False

    @classmethod
    def by_tick(cls, values: FloatArray, errors: Iterable[FloatArray] = ()) -> "Weight":
        """One value for each calendar tick, or a row of them for each stratum."""
        starts, rows = np.arange(values.shape[-1]), [np.atleast_2d(row) for row in errors]
        return cls(axis="calendar", starts=starts, values=np.atleast_2d(values), errors=rows)

    def at(self, ticks: IntArray) -> FloatArray:
        """The value in each stratum (rows) at these ticks."""
        return self.values[:, np.searchsorted(self.starts, ticks, side="right") - 1]

    def changes(self) -> list["Weight"]:
        """Each error, as a weight in its own right."""
        return [replace(self, values=error, errors=()) for error in self.errors]

    def take(self, rows: IntArray) -> "Weight":
        """These rows; a single row still serves every stratum."""
        if len(self.values) == 1:
            return self
        return replace(self, values=self.values[rows], errors=[e[rows] for e in self.errors])

    def above(self, other: "Weight", n_rows: tuple[int, int]) -> "Weight":
        """The rows of this weight and then those of the other, so many of each."""
        starts = np.union1d(self.starts, other.starts)
        first, second = (
            [np.broadcast_to(w.at(starts), (size, len(starts))) for w in (part, *part.changes())]
            for part, size in zip((self, other), n_rows, strict=True)
        )
        errors = [np.vstack([error, 0 * second[0]]) for error in first[1:]]
        errors += [np.vstack([0 * first[0], error]) for error in second[1:]]
        return replace(self, starts=starts, values=np.vstack([first[0], second[0]]), errors=errors)


class ExposureWeight(ABC):
    """How to weight a table's exposure. It is asked again whenever the table is rebuilt."""

    name: str  # for the table's heading
    by: tuple[str, ...] = ()  # the columns, of the units or of the claims, that it depends on

    @abstractmethod
    def weight(self, data: WarrantyData, timeline: Timeline, strata: pd.DataFrame) -> Weight:
        """The weight, with a row for each row of `strata`, which has the `by` columns.

        Without the claims' columns in `strata`, it is the weight for all their values together,
        and must be above zero wherever that of any one value is.
        """


def reported_share(delay: ReportingDelay | None, timeline: Timeline) -> Weight:
    """F(T - t) for each tick t from the first sale to `as_of`, of which part may be observed."""
    waited = np.arange(timeline.as_of - timeline.first_sale, -1, -1)
    observed = np.where(waited == 0, timeline.last_share, 1)
    if delay is None:
        return Weight.by_tick(observed)
    lags = waited / timeline.periods.axis.resolution
    shares, errors = delay.reported_share(lags, timeline.last_share, timeline.as_of)
    return Weight.by_tick(observed * shares, observed * errors)


@dataclass(frozen=True)
class Reported(ExposureWeight):
    """The reporting delay, of each group if it has groups."""

    delay: ReportingDelay | None
    name = "reporting delay"

    @property
    def by(self) -> tuple[str, ...]:  # type: ignore[override]
        return () if self.delay is None else self.delay.by

    def weight(self, data: WarrantyData, timeline: Timeline, strata: pd.DataFrame) -> Weight:
        if self.delay is None or not self.by:
            return reported_share(self.delay, timeline)
        delays, which = self.delay.of_rows(strata)
        parts = [reported_share(delay, timeline) for delay in delays]
        errors = [
            error * (which == number)[:, None]
            for number, part in enumerate(parts)
            if len(part.errors) and number in which
            for error in principal_errors(np.array(part.errors), 0.97)
        ]
        return Weight.by_tick(np.vstack([part.values for part in parts])[which], errors)


def evaluate_weights(
    recipes: Sequence[ExposureWeight],
    data: WarrantyData,
    timeline: Timeline,
    strata: pd.DataFrame,
    types: pd.DataFrame,
) -> tuple[list[Weight], IntArray | None]:
    """Each weight, in the rows that `Exposure` expects, and the class of each type of claim."""
    names = [name for name in types if any(name in recipe.by for recipe in recipes)]
    together = [recipe.weight(data, timeline, strata) for recipe in recipes]
    if not names:
        return together, None
    classes, of_type = distinct_rows(types[names])
    crossed, size = classes.merge(strata, how="cross"), len(strata)
    apart = {
        number: recipe.weight(data, timeline, crossed)
        for number, recipe in enumerate(recipes)
        if set(names) & set(recipe.by)
    }
    # Types whose weights agree share a class, and so one working of the exposure.
    values = (np.broadcast_to(w.values, (len(crossed), len(w.starts))) for w in apart.values())
    by_class = np.hstack([each.reshape(len(classes), -1) for each in values])
    alike = pd.factorize(np.array([row.tobytes() for row in by_class], dtype=object))[0]
    rows = (np.unique(alike, return_index=True)[1][:, None] * size + np.arange(size)).ravel()
    weights = [
        weight.above(apart[number].take(rows), (size, len(rows)))
        if number in apart
        else weight.take(np.resize(np.arange(size), size + len(rows)))
        for number, weight in enumerate(together)
    ]
    return weights, alike[of_type] + 1


def part_months(cover: float) -> Weight:
    """The part of each month that is served, when a sale is known only by its month."""
    ends = np.arange(0) if cover == np.inf else int(cover) + np.arange(3)
    starts = np.union1d([0, 1], ends).astype(np.int64)
    values = share_in_service(starts, cover)[None]
    return Weight(axis="age", starts=starts, values=values, in_span=True)
