"""The ages over which each unit's claims would be in the data."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from warrantyglm.data.dataset import WarrantyData
from warrantyglm.numerics.arrays import FloatArray, IntArray, sum_by
from warrantyglm.tables.delay import ReportingDelay
from warrantyglm.usage.clock import AgeClock
from warrantyglm.usage.histories import distinct, few_stops
from warrantyglm.usage.rounding import Spans, sale_times

_DELAY_POINTS = 32


@dataclass(frozen=True, eq=False)
class FollowUp:
    """For each of some units, ages in `clock.unit`s, counted from the mean time of its sale."""

    sale: IntArray  # a tick
    start: FloatArray  # at which observation begins
    waited: FloatArray  # at `as_of`
    cover: FloatArray  # at which cover or observation ends, were there no usage limit
    vagueness: FloatArray  # the length of time within which the sale is known to lie
    delay: tuple[FloatArray, FloatArray]  # a few reporting delays, and their probabilities

    @classmethod
    def of(
        cls, rows: pd.DataFrame, data: WarrantyData, clock: AgeClock, delay: ReportingDelay | None
    ) -> "FollowUp":
        """From each unit's `sale`, `entry` and `end`."""
        axis, monthly = data.axis, data.axis.kind == "month"
        sale, entry = axis.ticks(rows["sale"]), axis.ticks(rows["entry"])
        last = np.minimum(
            rows["end"].to_numpy(float), data.last_covered(rows["sale"].to_numpy(float))
        )
        ends = np.isfinite(last)
        cover = np.where(ends, clock.age_after(sale, axis.ticks(np.where(ends, last, 0))), np.inf)
        if monthly:
            cover = np.minimum(cover, clock.limits(data.warranty)[0])
        as_of = axis.ticks(data.terms.as_of)
        # What was sold in a part month was sold in its first part.
        waited = clock.age_after(
            sale - (sale == as_of) * (1 - data.last_share) / 2, as_of - 1 + data.last_share
        )
        vagueness = monthly * clock.tick * np.where(sale == as_of, data.last_share, 1)
        start = clock.age_after(sale, entry - 1)
        return cls(sale, start, waited, cover, vagueness, _delay_points(delay, data, clock))

    @property
    def delayed(self) -> bool:
        """Whether some claims are reported late."""
        return bool(self.delay[0].any())

    @property
    def vague(self) -> bool:
        """Whether the sales are dated only by month."""
        return bool(self.vagueness.any())

    @property
    def oldest(self) -> float:
        """The greatest age that any unit has reached under observation."""
        return float(np.maximum(np.minimum(self.cover, self.waited), self.start).max())

    def stops(self, rows: Any = slice(None)) -> Iterator[tuple[float, FloatArray]]:
        """The chance of each delay and time of sale, and the last ages then seen in the data."""
        start, cover, waited, vagueness = (
            ages[rows] for ages in (self.start, self.cover, self.waited, self.vagueness)
        )
        sales = zip(*sale_times(self.vague), strict=True)
        for (lag, p), (late, q) in product(zip(*self.delay, strict=True), sales):
            yield p * q, np.maximum(np.minimum(cover, waited - lag - late * vagueness), start)

    def rule(self) -> tuple[FloatArray, FloatArray]:
        """`Histories.stops` and `shares`."""
        if not (self.delayed or self.vague):
            return next(self.stops())[1][:, None], np.ones((len(self.start), 1))
        reach = self.cover + self.delay[0].max() + self.vagueness
        kind, first = distinct(
            self.start, self.cover, np.minimum(self.waited, reach), self.vagueness
        )
        chances, stops = map(np.array, zip(*self.stops(first), strict=True))
        rules = np.array(
            [few_stops(*unit, chances) for unit in zip(self.start[first], stops.T, strict=True)]
        )
        return rules[kind, 0], rules[kind, 1]

    def spans(self, ticks: IntArray, count: FloatArray, clock: AgeClock) -> Spans:
        """The ages of claims that were made in these `ticks`, one on each unit."""
        low, high = (clock.age_after(self.sale, time)[:, None] for time in (ticks - 1, ticks))
        late, chances = sale_times(self.vague)
        if (grain := clock.axis.grain(self.sale, ticks)) > 1:
            high = np.maximum(high, grain * clock.tick / 2)
        if self.vague:
            cover, shift = self.cover[:, None], late * self.vagueness[:, None]
            high = np.minimum(high, self.waited[:, None]) - shift
            low = np.where(low > 0, low - shift, 0)
            # A claim that was kept is covered, whatever the rounding of the last month says.
            cover = np.where(low.min(axis=1, keepdims=True) < cover, cover, np.inf)
            low, high = np.minimum(low, cover), np.minimum(high, cover)
        return Spans(low, high, chances, count)


def _delay_points(
    delay: ReportingDelay | None, data: WarrantyData, clock: AgeClock
) -> tuple[FloatArray, FloatArray]:
    """The delay's distribution gathered into a few points, keeping its mean."""
    if delay is None:
        return np.zeros(1), np.ones(1)
    frame = delay.to_frame()
    frame = frame[frame["pmf"] > 0]
    # Equal steps in the square root of the tail keep long delays apart.
    tail = np.sqrt((1 - frame["cdf"] + frame["pmf"] / 2).clip(0))
    group = np.unique(np.floor(tail * _DELAY_POINTS), return_inverse=True)[1]
    chance = sum_by(group, frame["pmf"], 1)
    mean = sum_by(group, frame["pmf"] * frame["delay"], 1) / chance
    return mean * data.axis.resolution * clock.tick, chance / chance.sum()
