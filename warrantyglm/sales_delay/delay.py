"""The distribution of the sales delay, from production to sale, and the shapes it may take."""

from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, Protocol

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import interpolate, special

from warrantyglm import validation
from warrantyglm.errors import OptionError
from warrantyglm.numerics.arrays import FloatArray, IntArray, divide
from warrantyglm.numerics.distributions import Family
from warrantyglm.numerics.inference import critical_value
from warrantyglm.plotting import COLOURS, Axes, axes, plot_band
from warrantyglm.results import Description, Result
from warrantyglm.time_axis import TimeAxis
from warrantyglm.validation import check_probability

REACH = 3  # delays are followed up to this many times the longest wait in the data
_CURVED = 40  # ticks within which G bends too much to be averaged by its middle value
_POWER = 0.75
_GAP = 1.3  # times the mean gap between knots
_SLOWEST_FALL = 2.0  # of log g, over a further stretch of x as long as that seen
_PRIOR_SD = 5.0  # of any parameter; it matters only where the data say nothing


class DelayCurve(Protocol):
    """A shape, with parameters to start from that are also the centre of a vague prior."""

    @property
    def start(self) -> FloatArray: ...

    def pmf(self, theta: FloatArray, size: int) -> FloatArray:
        """The chance of each delay below `size`."""


def precision(curve: DelayCurve) -> FloatArray:
    """That of the vague prior."""
    return np.eye(len(curve.start)) / _PRIOR_SD**2


def quantiles(counts: FloatArray, shares: ArrayLike) -> IntArray:
    """The first index at which the running count reaches each share of the total."""
    running = np.cumsum(counts)
    return np.searchsorted(running, np.asarray(shares) * running[-1] * (1 - 1e-12))


def padded(values: FloatArray, size: int) -> FloatArray:
    """The last axis cut, or filled with zeros, to `size`."""
    kept = values[..., :size]
    return np.pad(kept, [(0, 0)] * (kept.ndim - 1) + [(0, size - kept.shape[-1])])


def discretised(cdf: Any, size: int, before: float = 0.0) -> FloatArray:
    """The chances of a difference of ticks, for a unit built at any moment within its tick."""
    near = min(size, _CURVED)
    within = np.arange(near)[:, None] + np.array([1, 3, 5, 7]) / 8
    values = cdf(np.append(within, np.arange(near, size) + 0.5))
    means = values[: within.size].reshape(within.shape).mean(axis=1)
    return np.diff(np.append(means, values[within.size :]), prepend=before).clip(0)


@dataclass(frozen=True, eq=False)
class Given:
    """Probabilities with nothing to estimate."""

    chances: FloatArray

    @property
    def start(self) -> FloatArray:
        return np.zeros(0)

    def pmf(self, theta: FloatArray, size: int) -> FloatArray:
        return padded(self.chances, size)


@dataclass(frozen=True, eq=False)
class Parametric:
    """One of the lifetime families, with time in ticks."""

    family: Family
    start: FloatArray

    @classmethod
    def of(cls, family: Family, delays: FloatArray) -> "Parametric":
        """For these counts by delay."""
        return cls(family, family.start(float(quantiles(delays, 0.5)) + 0.5))

    def pmf(self, theta: FloatArray, size: int) -> FloatArray:
        # Differences of the survivor function keep their digits in the right tail.
        return discretised(lambda ticks: -self.family.sf(ticks, theta), size, before=-1)


@dataclass(frozen=True, eq=False)
class Spline:
    """log g(s) is a natural cubic spline in x = s^¾, plus a multiple of log s.

    Past the last knot log g is straight in x, between the tails of a gamma and a lognormal. Sales
    on the day of production get a parameter of their own when they stand out.
    """

    basis: FloatArray  # a row for each delay that could have been seen
    start: FloatArray

    @classmethod
    def of(cls, delays: FloatArray) -> "Spline":
        """For these counts by delay."""
        s = np.arange(max(len(delays), 2)) + 0.5
        spike = len(delays) > 30 and delays[0] > 2 * delays[1:8].max() + 3 and delays[1:].any()
        smooth = np.append(0, delays[1:]) if spike else delays
        knots, x = _knots(smooth) + 0.5, s**_POWER
        at = knots**_POWER
        spline = interpolate.CubicSpline(at, np.eye(len(at)), bc_type="natural")
        inside = x.clip(at[0], at[-1])
        columns = spline(inside) + spline(inside, 1) * (x - inside)[:, None]
        # The part of log s that the spline cannot give shapes the rise from zero.
        rise = (np.log(s) - columns @ np.log(knots)) * (s < knots[-1])
        more = [rise, *[s < 1] * bool(spike)]
        logs = np.log(s[: len(smooth)])
        mean = np.average(logs, weights=smooth)
        variance = np.average((logs - mean) ** 2, weights=smooth) + 0.05
        lognormal = -np.log(knots) - (np.log(knots) - mean) ** 2 / (2 * variance)
        start = np.append(lognormal - lognormal.max(), np.zeros(len(more)))
        return cls(np.column_stack([columns, *more]), start)

    def pmf(self, theta: FloatArray, size: int) -> FloatArray:
        log_pmf = self.basis @ theta
        x = (np.arange(len(log_pmf) - 2, REACH * len(log_pmf)) + 0.5) ** _POWER
        # Past the longest wait g must fall, or it could put any share of the units out of sight.
        fall = max((log_pmf[-2] - log_pmf[-1]) / (x[1] - x[0]), 0)
        fall = (fall**4 + (_SLOWEST_FALL / x[1]) ** 4) ** 0.25
        return padded(
            special.softmax(np.append(log_pmf, log_pmf[-1] - fall * (x[2:] - x[1]))), size
        )


def _knots(delays: FloatArray) -> IntArray:
    """Quantiles, more of them for more dates, and a knot within any wide gap between them."""
    count = int(np.clip(delays.sum() ** 0.25, 3, 10))
    shares = special.ndtr(np.linspace(-2.2, 2.5, count))
    knots = np.unique(quantiles(delays, shares))
    roots = np.sqrt(knots)
    wide = np.diff(roots) > _GAP * np.ptp(roots) / (count - 1)
    knots = np.union1d(knots, (((roots[:-1] + roots[1:]) / 2)[wide] ** 2).astype(int))
    return np.union1d(knots, knots[-1] + np.arange(max(4 - len(knots), 1)))


@dataclass(frozen=True, eq=False, repr=False)
class SalesDelay(Result):
    """G(s), the chance that a unit is sold within s days (or the data's own time unit)."""

    chances: FloatArray  # of 0, 1, 2, ... ticks; what they lack of 1 lies further out
    errors: FloatArray  # independent one-SD changes of `chances`, a row each
    axis: TimeAxis
    origin: str = "given, and taken as exact"
    notes: tuple[str, ...] = ()

    def cdf(self, days: ArrayLike) -> Any:
        """G at each delay; a number for a number."""
        if np.asarray(days).dtype.kind not in "iuf":
            raise OptionError(f"Give delays as numbers of {self.axis.unit_name}s.")
        ticks = np.floor(np.asarray(days, dtype=float) * self.axis.resolution + 1e-6)
        running = np.cumsum(self.chances).clip(0, 1)
        return np.interp(ticks, np.arange(len(running)), running, left=0)[()]

    def quantile(self, share: ArrayLike) -> Any:
        """The delay within which this share is sold; infinite past the range followed."""
        for each in np.ravel(share):
            validation.number("share", each, most=1)
        ticks = np.searchsorted(np.cumsum(self.chances), np.asarray(share) - 1e-12)
        return np.where(ticks < len(self.chances), ticks / self.axis.resolution, np.inf)[()]

    def to_frame(self, level: float = 0.95) -> pd.DataFrame:
        """`delay`, `pmf`, `cdf`, its `se`, and limits on the logit scale."""
        check_probability("level", level)
        cdf = np.cumsum(self.chances).clip(0, 1)
        se = np.linalg.norm(np.cumsum(self.errors, axis=1), axis=0)
        half = np.minimum(critical_value(level) * divide(se, cdf * (1 - cdf)), 50)
        ticks = np.arange(len(cdf))
        columns = {
            "delay": ticks if self.axis.resolution == 1 else ticks / self.axis.resolution,
            "pmf": self.chances,
            "cdf": cdf,
            "se": se,
            "lower": special.expit(special.logit(cdf) - half),
            "upper": special.expit(special.logit(cdf) + half),
        }
        return pd.DataFrame(columns).iloc[: np.searchsorted(cdf, 0.999) + 1]

    def describe(self) -> Description:
        """Where the distribution came from, and its quantiles."""
        unit = f"{self.axis.unit_name}s"
        half, most = (f"{self.quantile(share):g} {unit}" for share in (0.5, 0.95))
        facts = {"source": self.origin, "median": half, "95% within": most}
        return Description("Sales delay", facts, self.notes)

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw G with its band."""
        frame, unit = self.to_frame(), self.axis.unit_name
        ax = axes(ax, xlabel=f"Time since production ({unit}s)", ylabel="Share of units sold")
        delay, colour = frame["delay"], COLOURS[0]
        plot_band(ax, delay, frame["lower"], frame["upper"], colour=colour, alpha=0.2)
        ax.plot(delay, frame["cdf"], color=colour)
        ax.set_ylim(0, 1.02)
        return ax

    def stretched(self, factor: float) -> "SalesDelay":
        """The distribution of `factor` times the delay."""
        if not validation.number("factor", factor):
            raise OptionError("factor must be above 0.")
        ticks = np.arange(len(self.chances)) + 0.5
        running = np.cumsum(np.vstack([self.chances, self.errors]), axis=1)
        moved = [np.interp(ticks / factor, [0, *ticks], [0, *row]) for row in running]
        rows = np.diff(moved, prepend=0, axis=1)
        return replace(self, chances=rows[0], errors=rows[1:])

    def preview(self) -> pd.DataFrame:
        frame = self.to_frame().drop(columns="pmf")
        rows = np.searchsorted(frame["cdf"], [0.1, 0.25, 0.5, 0.75, 0.9, 0.95, 0.99])
        return frame.iloc[np.unique(rows.clip(max=len(frame) - 1))]


def given_delay(delay: Any, axis: TimeAxis, size: int) -> SalesDelay:
    """A delay known from elsewhere: an earlier estimate, a distribution, or a list of chances."""
    if isinstance(delay, SalesDelay):
        if (delay.axis.unit, delay.axis.resolution) != (axis.unit, axis.resolution):
            raise OptionError(
                f"The delay is counted in steps of {1 / delay.axis.resolution:g} "
                f"{delay.axis.unit_name}, and these data in {1 / axis.resolution:g} "
                f"{axis.unit_name}."
            )
        return delay
    if hasattr(delay, "cdf"):
        cdf = validation.distribution("delay", delay).cdf
        chances = discretised(lambda ticks: cdf(ticks / axis.resolution), REACH * size)
    elif isinstance(delay, Real):
        chances = np.append(np.zeros(int(axis.ticks(validation.number("delay", delay)))), 1)
    else:
        shares = validation.numbers("delay", delay)
        if isinstance(delay, pd.Series) and list(delay.index) != list(range(len(delay))):
            raise OptionError(
                f"delay lists the chances of a sale after 0, 1, 2, ... {axis.unit_name}s, and the "
                "index of this Series is not 0, 1, 2, ... Reindex it with fill_value=0."
            )
        if abs(shares.sum() - 1) > 1e-3:
            raise OptionError(
                f"delay lists the chances of a sale after 0, 1, 2, ... {axis.unit_name}s, which "
                f"must add up to 1. These add up to {shares.sum():.6g}."
            )
        chances = np.repeat(shares / shares.sum() / axis.resolution, axis.resolution)
    return SalesDelay(chances, np.zeros((0, len(chances))), axis)
