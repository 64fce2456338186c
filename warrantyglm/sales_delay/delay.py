"""The distribution of the sales delay: the time from production to sale."""

from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from warrantyglm.data.axis import TimeAxis
from warrantyglm.data.dataset import WarrantyData
from warrantyglm.display import COLOURS, Description, Result, axes
from warrantyglm.errors import (
    DataError,
    ModelError,
    ModelWarning,
    OptionError,
    check_option,
    check_probability,
    warn,
)
from warrantyglm.numerics.arrays import FloatArray, divide, sum_by
from warrantyglm.numerics.families import get_family
from warrantyglm.numerics.inference import critical_value
from warrantyglm.sales_delay import checks
from warrantyglm.sales_delay.curves import (
    REACH,
    DelayCurve,
    Parametric,
    Spline,
    discretised,
    padded,
)
from warrantyglm.sales_delay.likelihood import Sightings, fit
from warrantyglm.sales_delay.records import Records, read_records

Shape = Literal["spline", "lognormal", "weibull", "gamma", "loglogistic", "exponential"]
_FEWEST_DATES = 10
_DRAWS, _MOST_ERRORS = 200, 6
_UNSEEN = 0.1  # a share of delays longer than any wait, above which the estimate is a guess
_UNSTABLE = 1e-3  # a p-value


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
        ticks = np.floor(np.asarray(days, dtype=float) * self.axis.resolution + 1e-6)
        running = np.cumsum(self.chances).clip(0, 1)
        return np.interp(ticks, np.arange(len(running)), running, left=0)[()]

    def quantile(self, share: ArrayLike) -> Any:
        """The delay within which this share is sold; infinite past the range followed."""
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

    def plot(self, ax: Any = None) -> Any:
        """Draw G with its band."""
        frame, unit = self.to_frame(), self.axis.unit_name
        ax = axes(ax, xlabel=f"Time since production ({unit}s)", ylabel="Share of units sold")
        delay, colour = frame["delay"], COLOURS[0]
        ax.fill_between(delay, frame["lower"], frame["upper"], color=colour, alpha=0.2, lw=0)
        ax.plot(delay, frame["cdf"], color=colour)
        ax.set_ylim(0, 1.02)
        return ax

    def stretched(self, factor: float) -> "SalesDelay":
        """The distribution of `factor` times the delay."""
        ticks = np.arange(len(self.chances)) + 0.5
        running = np.cumsum(np.vstack([self.chances, self.errors]), axis=1)
        moved = [np.interp(ticks / factor, [0, *ticks], [0, *row]) for row in running]
        rows = np.diff(moved, prepend=0, axis=1)
        return replace(self, chances=rows[0], errors=rows[1:])

    def _shown(self) -> pd.DataFrame:
        frame = self.to_frame().drop(columns="pmf")
        rows = np.searchsorted(frame["cdf"], [0.1, 0.25, 0.5, 0.75, 0.9, 0.95, 0.99])
        return frame.iloc[np.unique(rows.clip(max=len(frame) - 1))]


def estimate_delay(data: WarrantyData, *, family: Shape = "spline", seed: int = 0) -> SalesDelay:
    """Estimate the sales delay from the units that have both a production and a sale date.

    It allows for the long delays that `as_of` cuts off and, where claim-free units lack dates, for
    a date being seen only if the unit has had time to claim.
    """
    check_option("family", family, Shape)
    records = read_records(data, [])
    return fit_delay(records, Sightings.of(records), data.axis, family, seed)[0]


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
        cdf = checks.distribution("delay", delay).cdf
        chances = discretised(lambda ticks: cdf(ticks / axis.resolution), REACH * size)
    elif isinstance(delay, Real):
        chances = np.append(np.zeros(int(axis.ticks(checks.number("delay", delay)))), 1)
    else:
        shares = checks.numbers("delay", delay)
        if abs(shares.sum() - 1) > 1e-3:
            raise OptionError(
                f"delay lists the chances of a sale after 0, 1, 2, ... {axis.unit_name}s, which "
                f"must add up to 1. These add up to {shares.sum():.6g}."
            )
        chances = np.repeat(shares / shares.sum() / axis.resolution, axis.resolution)
    return SalesDelay(chances, np.zeros((0, len(chances))), axis)


def fit_delay(
    records: Records, seen: Sightings, axis: TimeAxis, family: Shape, seed: int, where: str = ""
) -> tuple[SalesDelay, FloatArray]:
    """The delay, and H. `where` names the group of units in messages."""
    if (dates := seen.delays.sum()) < _FEWEST_DATES:
        raise DataError(
            f"Only {dates:g} units{where} have both a production and a sale date; the sales delay "
            f"needs {_FEWEST_DATES}. Give estimate_sales the delay= of a similar product."
        )
    curve: DelayCurve = (
        Spline.of(seen.delays)
        if family == "spline"
        else Parametric.of(get_family(family), seen.delays)
    )
    optimum, dispersion = fit(seen, curve)
    k, size = len(curve.start), REACH * records.size
    theta, covariance = optimum.x[:k], dispersion * optimum.covariance[:k, :k]
    if not np.isfinite(covariance).all():
        raise ModelError(
            f"The estimate of the sales delay{where} did not converge. Try another family=, or "
            "give estimate_sales a delay=."
        )
    chances = curve.pmf(theta, size)
    moves = np.random.default_rng(seed).standard_normal((_DRAWS // 2, k))
    moves = np.vstack([moves, -moves])
    # Give the draws exactly the covariance of the estimate, so that the seed hardly matters.
    moves = np.linalg.solve(np.linalg.cholesky(moves.T @ moves / _DRAWS), moves.T)
    changes = np.array(
        [curve.pmf(theta + m, size) for m in (np.linalg.cholesky(covariance) @ moves).T]
    )
    parts = (
        (seen.claimants, "that claimed"),
        (seen.claim_free, "others" if len(records.claims) else "in all"),
    )
    counts = " and ".join(f"{cells.sum():,.0f} {what}" for cells, what in parts if len(cells))
    origin = f"{family} fitted to the dates of units: {counts}"
    delay = SalesDelay(chances, _compressed(changes - chances, records.size), axis, origin)
    cautions = [warn(text, ModelWarning) for text in _cautions(delay, records, seen, where)]
    if early := records.dated[records.delay < 0].sum() or (records.claims["_delay"] < 0).sum():
        cautions.append(f"{early:,.0f} sale dates{where} precede production and are not fitted.")
    return replace(delay, notes=tuple(cautions)), seen.lag_cdf(optimum.x[k:])


def _compressed(changes: FloatArray, size: int) -> FloatArray:
    """A few independent rows with the mean squares of these simulated changes of g.

    They are the principal components of the changes in G over the delays that the data can reach.
    """
    running = np.cumsum(changes[:, :size], axis=1)
    squares, weights = np.linalg.eigh(running @ running.T)
    needed = np.searchsorted(np.cumsum(squares[::-1]), 0.995 * squares.sum()) + 1
    return weights.T[::-1][: min(needed, _MOST_ERRORS)] @ changes / np.sqrt(len(changes))


def _cautions(delay: SalesDelay, records: Records, seen: Sightings, where: str) -> list[str]:
    size, unit, cautions = records.size, f"{delay.axis.unit_name}s", []
    unseen = 1 - delay.chances[:size].sum() + 2 * np.linalg.norm(delay.errors[:, :size].sum(axis=1))
    if unseen > _UNSEEN:
        cautions.append(
            f"The tail of the sales delay{where} is not identified: up to {min(unseen, 1):.0%} of "
            f"units may wait longer than the {(size - 1) / delay.axis.resolution:g} {unit} these "
            "data can show. The number sold, and every rate with it, is an extrapolation. Give "
            "estimate_sales the delay= of an older product."
        )
    if (pvalue := _stability(padded(delay.chances, size), records, seen)) < _UNSTABLE:
        cautions.append(
            f"The sales delay{where} changes with the date of production (p = {pvalue:.1g}), which "
            'the intervals do not allow for. Try estimate_sales(by="production_year") and '
            "sales_sensitivity."
        )
    return cautions


def _stability(g: FloatArray, records: Records, seen: Sightings) -> float:
    """The p-value of one delay for all runs of production.

    Given the longest delay that could have been seen, a delay's rank G(s) / G(longest) is uniform.
    An analysis of variance compares the runs' mean ranks.
    """
    if len(claims := records.usable_claims):
        wait, delay, lag = (claims[c].to_numpy(int) for c in ("_waited", "_delay", "_lag"))
        count, longest = claims["_count"].to_numpy(float), wait - lag
    else:
        wait, delay = (seen.claim_free.index.get_level_values(i).to_numpy() for i in (0, 1))
        count, longest = seen.claim_free.to_numpy(), wait
    # Units built and sold on the same days may be one lot, so their ranks are one cluster.
    cell, which = np.unique(wait * len(g) + delay, return_inverse=True)
    running = np.cumsum(g)
    rank = divide(running[delay] - g[delay] / 2, running[longest], 0.5)
    residual = sum_by(which, count * (rank - np.average(rank, weights=count)), 1)
    block = seen.block[cell // len(g)]
    used = np.bincount(block) >= 20
    scores = divide(sum_by(block, residual, 1) ** 2, sum_by(block, residual**2, 1))[used]
    return float(special.chdtrc(len(scores) - 1, scores.sum())) if len(scores) > 1 else 1.0
