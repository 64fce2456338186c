"""Claims that have occurred, reported or not (Kalbfleisch & Lawless 1991, eq. 3)."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from warrantyglm.errors import ModelWarning, warn
from warrantyglm.numerics.arrays import FloatArray, divide, sum_by
from warrantyglm.numerics.inference import critical_value
from warrantyglm.plotting import COLOURS, Axes, axes, date_axis, plot_band
from warrantyglm.results import Description, Result
from warrantyglm.time_axis import Periods

_WELL_REPORTED = 0.5
_FEW_REPORTED = 0.25
_POOLED_TICKS = 3.0  # fully reported ticks' worth of claims behind a local rate


@dataclass(frozen=True, eq=False, repr=False)
class Nowcast(Result):
    """`reported` claims, and the `expected` number that have occurred, with its limits."""

    by_period: pd.DataFrame
    total: pd.Series
    level: float
    notes: tuple[str, ...]

    def to_frame(self) -> pd.DataFrame:
        """A row per period, which is named by its `start`."""
        return self.by_period.reset_index()

    def describe(self) -> Description:
        """The totals."""
        total = self.total
        facts = {
            "reported": f"{total['reported']:,.0f}",
            "occurred": f"{total['expected']:,.0f} ({self.level:.0%} interval "
            f"{total['lower']:,.0f} to {total['upper']:,.0f})",
        }
        return Description("Claims that have occurred", facts, self.notes)

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw reported and estimated claims by period."""
        return plot_nowcast(self.to_frame(), ax)


def nowcast(
    groups: Sequence[tuple[FloatArray, FloatArray, FloatArray]],
    periods: Periods,
    as_of: int,
    level: float,
    notes: tuple[str, ...],
) -> Nowcast:
    """From each group's claims reported for 0, 1, 2, ... ticks ago, F at those, and its errors."""
    *by_group, of_delay = zip(*(_occurred(*group) for group in groups), strict=True)
    reported, expected, variance = np.sum(by_group, axis=1)
    errors = np.vstack(of_delay)
    number = periods.number(as_of - np.arange(len(reported)))
    row, size = number - number.min(), int(np.ptp(number)) + 1

    def summary(row: Any, size: int) -> pd.DataFrame:
        reported_claims, mean, spread = (
            sum_by(row, part, size) for part in (reported, expected, variance)
        )
        se = np.sqrt(spread + sum(sum_by(row, error, size) ** 2 for error in errors))
        half = critical_value(level) * se
        limits = {"lower": np.maximum(mean - half, reported_claims), "upper": mean + half}
        return pd.DataFrame({"reported": reported_claims, "expected": mean, "se": se, **limits})

    starts = periods.dates(number.min() + np.arange(size)).rename("start")
    total = summary(0 * row, 1).iloc[0].rename("total")
    if total["reported"] < _FEW_REPORTED * total["expected"]:
        message = (
            f"The nowcast makes {total['expected']:,.0f} claims of {total['reported']:,.0f} "
            "reports, by dividing the latest by very small chances of being reported yet. Do not "
            "rely on it; wait for more reports, or give the delay of an older product."
        )
        notes = (*notes, warn(message, ModelWarning))
    return Nowcast(summary(row, size).set_index(starts), total, level, notes)


def _occurred(
    reported: FloatArray, share: FloatArray, share_errors: FloatArray
) -> tuple[FloatArray, FloatArray, FloatArray, FloatArray]:
    """By tick: the claims reported, those expected, their variance, and the errors from F."""
    local = _local_rate(reported, share)
    # Eq. 3 says nothing where F is zero, so those ticks get the rate of the ticks before them.
    expected = np.where(share > 0, divide(reported, share), local)
    # A few early reports are blown up by a small F, and the error must then be as large.
    rate = np.where(share > _WELL_REPORTED, expected, np.maximum(local, expected))
    variance = rate * divide(1 - share, share, otherwise=1 + np.sum(share == 0) / _POOLED_TICKS)
    return reported, expected, variance, share_errors * divide(rate, share)


def _local_rate(reported: FloatArray, share: FloatArray) -> FloatArray:
    """Claims a tick, from each tick and just enough earlier ones."""
    claims, weight = (np.concatenate([[0], np.cumsum(part)]) for part in (reported, share))
    stop = np.searchsorted(weight, weight[:-1] + _POOLED_TICKS).clip(max=len(share))
    return divide(claims[stop] - claims[:-1], weight[stop] - weight[:-1])


def plot_nowcast(frame: pd.DataFrame, ax: Axes | None) -> Axes:
    """Reported claims below the estimate of all that have occurred."""
    ax = axes(ax, xlabel="Period of claim", ylabel="Claims")
    start = frame["start"]
    plot_band(ax, start, frame["lower"], frame["upper"], colour=COLOURS[2], alpha=0.2)
    ax.plot(
        start, frame["expected"], color=COLOURS[2], linestyle="--", label="Occurred (estimated)"
    )
    ax.plot(start, frame["reported"], color=COLOURS[0], label="Reported")
    ax.set_ylim(bottom=0)
    ax.legend(frameon=False)
    if start.dtype.kind == "M":
        date_axis(ax)
    return ax
