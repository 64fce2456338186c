"""The reporting delay (Kalbfleisch & Lawless 1991, Example 3)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from warrantyglm.data.dataset import WarrantyData
from warrantyglm.docstrings import documented
from warrantyglm.errors import Note, OptionError
from warrantyglm.numerics.arrays import FloatArray, IntArray, divide, sum_by
from warrantyglm.numerics.inference import HypothesisTest, critical_value, product_limit
from warrantyglm.plotting import COLOURS, Axes, axes, plot_band
from warrantyglm.results import Description, Result
from warrantyglm.tables.batches import Batches
from warrantyglm.tables.groups import FEWEST_CLAIMS, place_among
from warrantyglm.tables.nowcast import Nowcast, nowcast
from warrantyglm.tables.reports import Reports
from warrantyglm.time_axis import PeriodLength, PeriodName, TimeAxis
from warrantyglm.validation import check_probability, check_type

_ERROR_BLOCKS = 6
_TOO_FEW = Note(
    "There are too few reports to link the short delays to the long ones, so the reporting delay "
    "is poorly estimated. Give one with wg.ReportingDelay.from_pmf.",
    "too few reports",
)


@dataclass(frozen=True, eq=False)
class DelayGroups:
    """The groups that have a delay of their own. The last of `delays` serves all others."""

    rows: pd.DataFrame
    delays: tuple[ReportingDelay, ...]
    of_units: DelayGroups | None = None  # the same without the columns of the claims


@dataclass(frozen=True, eq=False, repr=False)
class ReportingDelay(Result):
    """F(r), the chance that a claim is reported within r days (or the data's own time unit).

    `cdf`, `to_frame` and `plot` are of all claims together, whatever their group or their day of
    the month. `groups` has the delay of each group.
    """

    _cdf: FloatArray
    _greenwood: FloatArray  # each lag's term in the variance of log F (eq. 5)
    origin: str = "given"
    unit: PeriodName | None = None
    notes: tuple[str, ...] = ()
    _reports: Reports | None = None  # those behind the estimate
    _claims: Reports | None = None  # the same with any backlog
    _window: int | None = None  # in ticks
    _batches: Batches | None = None
    _groups: DelayGroups | None = None

    @classmethod
    @documented
    def from_pmf(cls, f: ArrayLike) -> ReportingDelay:
        """A delay known from elsewhere.

        Parameters
        ----------
        f : list of float
            The chances of 0, 1, 2, ... days; of the data's own unit if that is months or numbers.

        Returns
        -------
        ReportingDelay
            A delay that is taken as exact.

        Examples
        --------
        >>> print(wg.ReportingDelay.from_pmf([0.2, 0.5, 0.3]).cdf(1))
        0.7
        """
        try:
            pmf = np.asarray(list(f.values()) if isinstance(f, dict) else f, dtype=float)
        except (TypeError, ValueError):
            raise OptionError(
                f"from_pmf takes a list of probabilities, not a {type(f).__name__}. For a scipy "
                "distribution, pass np.diff(distribution.cdf(np.arange(366)))."
            ) from None
        if isinstance(f, dict | pd.Series):
            given = pd.Series(f, dtype=float)
            if given.index.dtype.kind != "i" or (given.index < 0).any():
                raise OptionError("The delays that index the probabilities must be 0, 1, 2, ...")
            pmf = sum_by(given.index, given, 1)
        if pmf.ndim != 1 or not (pmf >= 0).all() or not abs(pmf.sum() - 1) < 1e-3:
            raise OptionError(
                "from_pmf takes the probabilities of delays 0, 1, 2, ...: none negative, adding up "
                f"to 1. These add up to {pmf.sum():.6g}."
            )
        running = np.cumsum(pmf)
        return cls(running / running[-1], np.zeros(len(pmf)))

    @classmethod
    def product_limit(cls, reports: Reports, window: int | None = None) -> ReportingDelay:
        """The right-truncated product-limit estimate (eq. 4), from the last `window` ticks."""
        (d, n), axis = reports.risk_sets(window=window), reports.axis
        # n = d above the shortest delay would make F zero below it, though it had reports.
        broken = (d > 0) & (n <= d) & (np.arange(len(d)) > reports.lag[reports.lag >= 0].min())
        n = n + broken
        cdf = np.append(product_limit(d[:0:-1], n[:0:-1])[0][::-1], 1)  # in reverse time
        origin = f"estimated from {d.sum():,.0f} reports"
        if window is not None:
            origin += f" in the last {window / axis.resolution:g} {axis.unit_name}s"
        notes = (_TOO_FEW,) * bool(broken.any())
        return cls(cdf, divide(d, n * (n - d)), origin, axis.unit, notes, reports, _window=window)

    @property
    def by(self) -> tuple[str, ...]:
        """The columns whose values have delays of their own."""
        return () if self._groups is None else tuple(self._groups.rows)

    @property
    def groups(self) -> dict[Any, ReportingDelay]:
        """The delay of each group that has its own, by its value or tuple of values."""
        if self._groups is None:
            return {}
        keys = self._groups.rows.itertuples(index=False, name=None)
        pairs = zip(keys, self._groups.delays, strict=False)
        return {key if len(key) > 1 else key[0]: delay for key, delay in pairs}

    def of_some(self, reports: Reports) -> ReportingDelay | None:
        """The estimate from some reports in the same window; None if too few, or this is given."""
        if self._reports is None or not reports.dated.any():
            return None
        enough = reports.risk_sets(window=self._window)[0].sum() >= FEWEST_CLAIMS
        return self.product_limit(reports, self._window) if enough else None

    def of_rows(self, rows: pd.DataFrame) -> tuple[Sequence[ReportingDelay], IntArray]:
        """Some delays, and which is each row's. Columns that the rows lack are pooled."""
        for groups in (self._groups, self._groups and self._groups.of_units):
            if groups is not None and set(groups.rows) <= set(rows):
                return groups.delays, place_among(rows, groups.rows)
        return [self], np.zeros(len(rows), dtype=np.int64)

    def cdf(self, days: ArrayLike) -> Any:
        """F at each delay; a number for a number."""
        return self._at(self._cdf, days)[()]

    def errors(self, days: ArrayLike) -> FloatArray:
        """Independent one-SD errors of F (rows), whose squares add up to its variance.

        The terms of eq. 5 are gathered into a few runs of lags. Each variance is exact; a
        covariance is slightly overstated within a run.
        """
        terms, rows = self._greenwood, []
        if terms.any():
            # Cut where the error of the smallest F, and of the total shortfall, builds up evenly.
            shares = np.arange(1, _ERROR_BLOCKS) / _ERROR_BLOCKS
            sizes = (np.cumsum(terms), np.cumsum(terms * np.cumsum(self._cdf) ** 2))
            cuts = np.concatenate([np.searchsorted(size, shares * size[-1]) + 1 for size in sizes])
            block = np.searchsorted(np.unique(cuts), np.arange(len(terms)), side="right")
            for number in np.unique(block[terms > 0]):
                rows.append(self._at(self._cdf * np.sqrt(_beyond(terms * (block == number))), days))
        return np.reshape(rows, (len(rows), *np.shape(days)))

    def reported_share(
        self, lags: FloatArray, last_share: float, as_of: int | None = None
    ) -> tuple[FloatArray, FloatArray]:
        """The share reported of the claims that occurred `lags` before `as_of`, and its errors.

        Inside a month they are interpolated from those of whole months. With batches they depend on
        the tick `as_of`.
        """
        if self._batches is not None and as_of is not None:
            return self._batches.reported_share(lags, as_of)
        if last_share == 1:
            return self.cdf(lags), self.errors(lags)
        months, whole = lags.astype(np.int64), np.arange(int(np.max(lags)) + 3)
        cdf = self.cdf(whole)
        least = np.where(months > 0, cdf[months - 1], cdf[0] * last_share**2)
        shares = _part_month(cdf, months, last_share).clip(least, cdf[months])
        return shares, _part_month(self.errors(whole), months, last_share)

    def to_frame(self, level: float = 0.95) -> pd.DataFrame:
        """`delay`, `pmf`, `cdf`, its `se` (eq. 5) and limits on the log(-log) scale."""
        check_probability("level", level)
        cdf, sd = self._cdf, np.sqrt(_beyond(self._greenwood))
        power = np.exp(critical_value(level) * divide(sd, -np.log(np.where(cdf > 0, cdf, 1))))
        lags = np.arange(len(cdf))
        return pd.DataFrame(
            {
                "delay": lags if self._resolution == 1 else lags / self._resolution,
                "pmf": np.diff(cdf, prepend=0),
                "cdf": cdf,
                "se": cdf * sd,
                "lower": cdf**power,
                "upper": cdf ** (1 / power),
            }
        )

    def stability(self, groups: int = 3) -> HypothesisTest:
        """Test whether early and late claims share one delay: a log-rank test in reverse time."""
        reports = self._estimated_from("A test of stability")
        if groups < 2:
            raise OptionError(f"groups={groups} must be 2 or more.")
        if self._batches is not None:
            reports = self._batches.schedule.in_cycles(reports)
        group = reports.runs_of_dates(groups)
        return HypothesisTest(
            "the reporting delay does not change over time",
            f"reverse-time log-rank over {len(np.unique(group))} runs of claim dates",
            *reports.compare(group),
        )

    def nowcast(
        self,
        data: WarrantyData | None = None,
        *,
        period: PeriodLength | None = None,
        level: float = 0.95,
    ) -> Nowcast:
        """Claims that have occurred in each period, reported or not (eq. 3), with intervals.

        `data` defaults to those from which the delay was estimated.
        """
        check_probability("level", level)
        check_type("nowcast", data, WarrantyData | None, "the result of wg.load")
        if data is None:
            reports = self._claims or self._estimated_from("A nowcast without data")
        else:
            reports = Reports.of(data, self.by)
        self.check_unit(reports.axis)
        lags = np.arange(reports.waited.max(initial=0) + 1) / reports.axis.resolution
        periods = reports.axis.periods(period, reports.as_of - len(lags) + 1)
        delays, which = self.of_rows(reports.columns)
        parts = [
            (
                sum_by(reports.waited, reports.count * (which == number), len(lags)),
                *delay.reported_share(lags, reports.last_share, reports.as_of),
            )
            for number, delay in enumerate(delays)
        ]
        return nowcast(parts, periods, reports.as_of, level, self.notes)

    def check_unit(self, axis: TimeAxis) -> None:
        """Refuse data that count time in another unit."""
        if self.unit and axis.unit and self.unit != axis.unit:
            raise OptionError(f"The delay is in {self.unit}s but these data are in {axis.unit}s.")

    def unit_cautions(self, axis: TimeAxis) -> list[str]:
        """A sentence if probabilities that were given by day seem to meet data in longer units."""
        if self.unit or axis.unit in (None, "day"):
            return []
        if (most := np.searchsorted(self._cdf, 0.95)) <= max(axis.length("year"), 4):
            return []
        return [
            f"These data count {axis.unit}s, so the given delay is read in {axis.unit}s and takes "
            f"{most:,} of them to reach 95%. If its probabilities are by day, the rates are far "
            f"too high: give them by {axis.unit}."
        ]

    def describe(self) -> Description:
        """Where the distribution came from, and its quantiles."""
        half, most = np.searchsorted(self._cdf, [0.5, 0.95]) / self._resolution
        unit = f"{self.unit}s" if self.unit else "time units"
        facts = {
            "source": self.origin,
            "median": f"{half:g} {unit}",
            "95% within": f"{most:g} {unit}",
        }
        for key, delay in self.groups.items():
            facts[f"median of {key}"] = delay.describe().facts["median"]
        return Description("Reporting delay", facts, self.notes)

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw F with its band."""
        return plot_delay(self.to_frame(), self.unit or "time unit", ax)

    @property
    def _resolution(self) -> int:
        return 1 if self._reports is None else self._reports.axis.resolution

    def preview(self) -> pd.DataFrame:
        rows = np.unique(np.searchsorted(self._cdf, [0.1, 0.25, 0.5, 0.75, 0.9, 0.95, 0.99]))
        return self.to_frame().drop(columns="pmf").iloc[rows]

    def _at(self, by_lag: FloatArray, days: ArrayLike) -> FloatArray:
        if np.asarray(days).dtype.kind not in "iuf":
            raise OptionError(f"A delay is a plain number of {self.unit or 'time unit'}s.")
        lag = np.floor(np.asarray(days, dtype=float) * self._resolution + 1e-6)
        place = np.nan_to_num(lag).clip(0, len(by_lag) - 1).astype(int)
        return np.where(lag >= 0, by_lag[place], np.where(lag < 0, 0.0, np.nan))

    def _estimated_from(self, purpose: str) -> Reports:
        if self._reports is None:
            raise OptionError(f"{purpose} needs a delay estimated by wg.reporting_delay(data).")
        return self._reports


def _part_month(cdf: FloatArray, lags: IntArray, share: float) -> FloatArray:
    """F by month (last axis), when only `share` of the last month has passed.

    Let I be the integral of the delay's own distribution. Claims spread over a month that began x
    months ago are reported with chance I(x) - I(x - 1), so the running sum of F by month is I at
    whole months. I is smooth, and a cubic through its four nearest values gives it in between.
    """
    integral = np.cumsum(np.insert(cdf, 0, 0, axis=-1), axis=-1)

    def at(month: IntArray) -> FloatArray:
        first = np.maximum(month - 1, 0)
        powers = np.vander(month + share - first, 4) @ np.linalg.inv(np.vander(np.arange(4)))
        return np.sum(integral[..., first[:, None] + np.arange(4)] * powers, axis=-1)

    return np.where(lags > 0, at(lags) - at(np.maximum(lags - 1, 0)), at(lags) / share)


def _beyond(terms: FloatArray) -> FloatArray:
    """The sum of the terms at greater lags."""
    return np.append(np.cumsum(terms[:0:-1])[::-1], 0)


def plot_delay(frame: pd.DataFrame, unit: str, ax: Axes | None) -> Axes:
    """F as a step function with its band."""
    ax = axes(ax, xlabel=f"Reporting delay ({unit}s)", ylabel="Share of claims reported")
    plot_band(ax, frame["delay"], frame["lower"], frame["upper"], step="post", alpha=0.2)
    ax.step(frame["delay"], frame["cdf"], where="post", color=COLOURS[0])
    ax.set_ylim(0, 1.02)
    return ax
