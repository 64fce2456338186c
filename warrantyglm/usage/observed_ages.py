"""The ages over which each unit is observed, and those that a claim's rounded dates allow."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from warrantyglm.data.dataset import WarrantyData
from warrantyglm.data.follow_up import HALF, FollowUp
from warrantyglm.data.warranty import Warranty
from warrantyglm.errors import OptionError
from warrantyglm.numerics.arrays import FloatArray, IntArray, sum_by
from warrantyglm.numerics.quadrature import gauss_legendre
from warrantyglm.tables.reporting_delay import ReportingDelay
from warrantyglm.time_axis import DAYS, TimeAxis
from warrantyglm.usage.histories import distinct, few_stops

_SALE_POINTS = 6
_SHARP = 1.4  # ages known to within this factor are as good as exact
_DELAY_POINTS = 32


def sale_times(vague: bool) -> tuple[FloatArray, FloatArray]:
    """When a sale may have been, from −½ to ½ of the span that its date allows, and the chances."""
    return gauss_legendre([-0.5, 0.5], _SALE_POINTS if vague else 1)


def evenly_mixed(count: int) -> FloatArray:
    """Numbers between 0 and 1, any run of which is evenly spread: multiples of the golden ratio."""
    return np.arange(count) * (np.sqrt(5) - 1) / 2 % 1


def scatter(ends: FloatArray) -> tuple[IntArray, FloatArray]:
    """From running sums of weights, a column for each row, and a place short of its end."""
    target = ends[:, -1] * (1 - evenly_mixed(len(ends) + 1)[1:])
    column = (ends < target[:, None]).sum(axis=1)
    return column, ends[np.arange(len(ends)), column] - target


@dataclass(frozen=True, eq=False)
class Spans:
    """For each claim (rows) and each time of sale (columns), its age lies from `low` to `high`."""

    low: FloatArray
    high: FloatArray
    chances: FloatArray  # of the columns
    count: FloatArray  # the claims on each row

    def __getitem__(self, rows: Any) -> "Spans":
        return Spans(self.low[rows], self.high[rows], self.chances, self.count[rows])

    @cached_property
    def mean(self) -> FloatArray:
        """Each row's mean age, were the claim rate flat."""
        return self._widths * (self.low + self.high) / 2 @ self.chances / self._width

    @cached_property
    def mean_log(self) -> FloatArray:
        """And its mean log age."""
        ends = special.xlogy(self.high, self.high) - special.xlogy(self.low, self.low)
        return ends @ self.chances / self._width - 1

    def wide(self) -> "Spans":
        """The distinct rows whose ages are too vague to be taken as exact."""
        rows = self[self.high.max(axis=1) > _SHARP * self.low.min(axis=1)]
        group, first = distinct(rows.low, rows.high)
        return replace(rows[first], count=sum_by(group, rows.count, 0))

    def correction(self, k: float) -> tuple[float, float]:
        """Σ log E t^(k−1) less Σ (k − 1) E log t, and its slope in log k.

        Added to a power law's log-likelihood at `mean_log`, it gives that of the whole spans.
        """
        top, bottom = self.high**k, self.low**k
        area = (top - bottom) @ self.chances
        by_k = (special.xlogy(top, self.high) - special.xlogy(bottom, self.low)) @ self.chances
        value = np.log(area / (k * self._width)) - (k - 1) * self.mean_log
        slope = k * (by_k / area - self.mean_log) - 1
        return float(self.count @ value), float(self.count @ slope)

    def spread(self, k: float) -> FloatArray:
        """An age for each row, scattered over its span as the rate t^(k−1) would have them."""
        ends = np.cumsum((self.high**k - self.low**k) * self.chances, axis=1)
        column, short = scatter(ends)
        return (self.high[np.arange(len(ends)), column] ** k - short / self.chances[column]) ** (
            1 / k
        )

    @property
    def _widths(self) -> FloatArray:
        return self.high - self.low

    @property
    def _width(self) -> FloatArray:
        return self._widths @ self.chances


@dataclass(frozen=True)
class AgeClock:
    """Ages in years; in the data's own unit when that is not stated."""

    axis: TimeAxis

    @property
    def unit(self) -> str:
        """What an age of 1 is."""
        return "year" if self.axis.unit else "time unit"

    @property
    def tick(self) -> float:
        """The length of one tick."""
        return 1 / (self.axis.resolution * (self.axis.length("year") if self.axis.unit else 1))

    def age_after(self, sale: ArrayLike, ticks: ArrayLike, observed: float = 1) -> FloatArray:
        """The age, at the end of the tick `ticks`, of a unit sold in the tick `sale`.

        The day of sale counts in full, as it does for cover. A sale known only by its month is
        taken to be on the middle day of it.
        """
        follow_up = FollowUp(first_share=1.0)
        if self.axis.kind == "month":
            follow_up = FollowUp(first_share=HALF, head_start=HALF / DAYS["month"])
        return follow_up.age_after(sale, ticks, observed) * self.tick

    def limits(self, warranty: Warranty) -> tuple[float, float]:
        """T₀ and U₀; infinite where there is no limit."""
        if not isinstance(warranty, Warranty):
            raise OptionError(f"{warranty!r} must be like wg.Warranty(months=48, usage=48_000).")
        if warranty.renewing:
            raise OptionError(
                "The age-and-usage model has fixed limits, so it cannot take a renewing warranty."
            )
        days = warranty.length_in_days or np.inf
        if self.axis.unit is None and warranty.months is not None:
            self.axis.length("month")  # raises, saying how to name the unit
        return days / (DAYS["year"] if self.axis.unit else 1), float(warranty.usage or np.inf)


@dataclass(frozen=True, eq=False)
class ObservedAges:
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
    ) -> "ObservedAges":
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
            if data.warranty.varies:  # a unit's own cover also ends on an anniversary
                cover = np.minimum(cover, (last - sale).clip(HALF) * clock.tick)
        as_of = axis.ticks(data.terms.as_of)
        waited = clock.age_after(sale, as_of, data.last_share)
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
    frame, as_of = delay.to_frame(), int(data.axis.ticks(data.terms.as_of))
    # With batches, what has been reported depends on the day of as_of.
    cdf = delay.reported_share(frame["delay"].to_numpy(float), 1, as_of)[0]
    frame = frame.assign(cdf=cdf, pmf=np.diff(cdf, prepend=0))
    frame = frame[frame["pmf"] > 0]
    # Equal steps in the square root of the tail keep long delays apart.
    tail = np.sqrt((1 - frame["cdf"] + frame["pmf"] / 2).clip(0))
    group = np.unique(np.floor(tail * _DELAY_POINTS), return_inverse=True)[1]
    chance = sum_by(group, frame["pmf"], 1)
    mean = sum_by(group, frame["pmf"] * frame["delay"], 1) / chance
    return mean * data.axis.resolution * clock.tick, chance / chance.sum()
