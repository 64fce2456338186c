"""The distribution of the sales delay: the time from production to sale."""

from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from warrantyglm.data.axis import TimeAxis
from warrantyglm.display import COLOURS, Description, Result, axes
from warrantyglm.errors import OptionError, check_probability
from warrantyglm.numerics.arrays import FloatArray, divide
from warrantyglm.numerics.inference import critical_value
from warrantyglm.sales_delay import checks
from warrantyglm.sales_delay.curves import REACH, discretised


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
            checks.number("share", each, most=1)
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
        if not checks.number("factor", factor):
            raise OptionError("factor must be above 0.")
        ticks = np.arange(len(self.chances)) + 0.5
        running = np.cumsum(np.vstack([self.chances, self.errors]), axis=1)
        moved = [np.interp(ticks / factor, [0, *ticks], [0, *row]) for row in running]
        rows = np.diff(moved, prepend=0, axis=1)
        return replace(self, chances=rows[0], errors=rows[1:])

    def _shown(self) -> pd.DataFrame:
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
        cdf = checks.distribution("delay", delay).cdf
        chances = discretised(lambda ticks: cdf(ticks / axis.resolution), REACH * size)
    elif isinstance(delay, Real):
        chances = np.append(np.zeros(int(axis.ticks(checks.number("delay", delay)))), 1)
    else:
        shares = checks.numbers("delay", delay)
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
