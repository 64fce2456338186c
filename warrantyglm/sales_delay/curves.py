"""Shapes for the distribution of the sales delay, as probabilities of 0, 1, 2, ... ticks."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike
from scipy import interpolate, special

from warrantyglm.numerics.arrays import FloatArray, IntArray
from warrantyglm.numerics.families import Family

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
        seen = self.basis @ theta
        x = (np.arange(len(seen) - 2, REACH * len(seen)) + 0.5) ** _POWER
        # Past the longest wait g must fall, or it could put any share of the units out of sight.
        fall = max((seen[-2] - seen[-1]) / (x[1] - x[0]), 0)
        fall = (fall**4 + (_SLOWEST_FALL / x[1]) ** 4) ** 0.25
        return padded(special.softmax(np.append(seen, seen[-1] - fall * (x[2:] - x[1]))), size)


def _knots(delays: FloatArray) -> IntArray:
    """Quantiles, more of them for more dates, and a knot within any wide gap between them."""
    count = int(np.clip(delays.sum() ** 0.25, 3, 10))
    shares = special.ndtr(np.linspace(-2.2, 2.5, count))
    knots = np.unique(quantiles(delays, shares))
    roots = np.sqrt(knots)
    wide = np.diff(roots) > _GAP * np.ptp(roots) / (count - 1)
    knots = np.union1d(knots, (((roots[:-1] + roots[1:]) / 2)[wide] ** 2).astype(int))
    return np.union1d(knots, knots[-1] + np.arange(max(4 - len(knots), 1)))
