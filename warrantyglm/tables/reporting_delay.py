"""The reporting delay (Kalbfleisch & Lawless 1991, Example 3)."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from warrantyglm.data.dataset import WarrantyData
from warrantyglm.docstrings import documented
from warrantyglm.errors import DataError, DataWarning, OptionError, warn
from warrantyglm.numerics.arrays import FloatArray, IntArray, divide, sum_by
from warrantyglm.numerics.inference import HypothesisTest, critical_value, product_limit
from warrantyglm.plotting import COLOURS, Axes, axes, plot_band
from warrantyglm.results import Description, Result
from warrantyglm.tables.nowcast import Nowcast, nowcast
from warrantyglm.time_axis import PeriodName, TimeAxis
from warrantyglm.validation import (
    check_probability,
    check_type,
    positive_number,
)

_ERROR_BLOCKS = 6
_UNSTABLE = 1e-4  # a p-value below this earns a warning


@dataclass(frozen=True, eq=False)
class Reports:
    """Claims by the tick they occurred, and those with a report date by their delay as well."""

    axis: TimeAxis
    as_of: int
    waited: IntArray  # T - t: the longest delay that could have been seen
    lag: IntArray  # -1 where the report date is missing
    count: FloatArray
    last_share: float  # the observed part of the `as_of` tick

    def risk_sets(
        self, rows: Any = True, window: int | None = None
    ) -> tuple[FloatArray, FloatArray]:
        """d_j and n_j of eq. 4 at every lag j; with `window`, from reports that recent only."""
        size, count = int(self.lag.max()) + 1, self.count * (rows & (self.lag >= 0))
        lag, waited = self.lag.clip(0), self.waited
        if self.last_share < 1 and (earlier := (self.lag >= 0) & (lag < waited)).any():
            # A part month is short of reports, which would make every delay look shorter.
            count, waited = count * earlier, waited - 1
        enters = lag if window is None else np.maximum(lag, waited - window + 1)
        steps = sum_by(enters.clip(max=size), count, size + 1)
        steps -= sum_by((waited + 1).clip(max=size), count, size + 1)
        return sum_by(lag, count * (enters == lag), size), np.cumsum(steps)[:-1].round(6)


@dataclass(frozen=True, eq=False, repr=False)
class ReportingDelay(Result):
    """F(r), the chance that a claim is reported within r days (or the data's own time unit)."""

    _cdf: FloatArray
    _greenwood: FloatArray  # each lag's term in the variance of log F (eq. 5)
    origin: str = "given"
    unit: PeriodName | None = None
    notes: tuple[str, ...] = ()
    _reports: Reports | None = field(default=None)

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

    def reported_share(self, lags: FloatArray, last_share: float) -> tuple[FloatArray, FloatArray]:
        """The share reported of the claims that occurred `lags` before `as_of`, and its errors.

        Inside a month they are interpolated from those of whole months.
        """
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
        by_age = np.cumsum(sum_by(reports.waited, reports.count * (reports.lag >= 0), 1))
        cuts = np.unique(np.searchsorted(by_age, by_age[-1] * np.arange(1, groups) / groups))
        group = np.searchsorted(cuts, reports.waited)
        d, n = np.transpose([reports.risk_sets(group == g) for g in np.unique(group)], (1, 0, 2))
        events, at_risk = d.sum(axis=0), n.sum(axis=0)
        share = divide(n, at_risk)
        spread = share * divide(events * (at_risk - events), np.maximum(at_risk - 1, 0))
        excess = (d - share * events).sum(axis=1)
        covariance = np.diag(spread.sum(axis=1)) - spread @ share.T
        df = int(np.linalg.matrix_rank(covariance, tol=1e-8 * (1 + spread.sum())))
        statistic = float(excess @ np.linalg.pinv(covariance, 1e-9) @ excess) if df else 0.0
        return HypothesisTest(
            "the reporting delay does not change over time",
            f"reverse-time log-rank over {len(d)} runs of claim dates",
            statistic,
            df,
            float(special.chdtrc(df, statistic)) if df else np.nan,
        )

    def nowcast(
        self,
        data: WarrantyData | None = None,
        *,
        period: PeriodName | float | None = None,
        level: float = 0.95,
    ) -> Nowcast:
        """Claims that have occurred in each period, reported or not (eq. 3), with intervals.

        `data` defaults to those from which the delay was estimated.
        """
        check_probability("level", level)
        check_type("nowcast", data, WarrantyData | None, "the result of wg.load")
        reports = self._estimated_from("A nowcast without data") if data is None else _reports(data)
        self.check_unit(reports.axis)
        reported = sum_by(reports.waited, reports.count, 1)
        lags = np.arange(len(reported)) / reports.axis.resolution
        periods = reports.axis.periods(period, reports.as_of - len(reported) + 1)
        shares = self.reported_share(lags, reports.last_share)
        return nowcast(reported, *shares, periods, reports.as_of, level, self.notes)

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


@documented
def reporting_delay(data: WarrantyData, *, window: float | None = None) -> ReportingDelay:
    """The right-truncated product-limit estimate of the delay (eq. 4).

    Parameters
    ----------
    window : float, optional
        Count only the reports of so many days up to `as_of`. The estimate then follows a process
        that has changed, while still reaching the long delays.

    Returns
    -------
    ReportingDelay
        Its `cdf`, a test of `stability` and a `nowcast`.

    Examples
    --------
    >>> data = wg.demo_fleet().load("2024-12-29")
    >>> print(f"{wg.reporting_delay(data).cdf(30):.2f}")
    0.80
    """
    check_type("reporting_delay", data, WarrantyData, "the result of wg.load")
    if window is not None:
        positive_number("window", window)
    if not data.n_reported:
        raise DataError(
            f"{data.inputs.claims.name} has no claims with a report date. Name the column with "
            'claims_columns={"report_date": HEADING}, or use wg.ReportingDelay.from_pmf.'
        )
    reports = _reports(data)
    d, n = reports.risk_sets(window=None if window is None else int(data.axis.ticks(window)))
    if not d.any():
        raise OptionError(f"No claim was reported in the last {window} {data.axis.unit_name}s.")
    # n = d above the shortest delay would make F zero below it, though claims were reported there.
    broken = (d > 0) & (n <= d) & (np.arange(len(d)) > reports.lag[reports.lag >= 0].min())
    n = n + broken
    cdf = np.append(product_limit(d[:0:-1], n[:0:-1])[0][::-1], 1)  # in reverse time
    recent = "" if window is None else f" in the last {window:g} {data.axis.unit_name}s"
    origin = f"estimated from {d.sum():,.0f} reports{recent}"
    delay = ReportingDelay(cdf, divide(d, n * (n - d)), origin, data.axis.unit, (), reports)
    cautions = _cautions(delay, reports, bool(broken.any()), window)
    return replace(delay, notes=tuple(warn(caution, DataWarning) for caution in cautions))


def _reports(data: WarrantyData) -> Reports:
    claims, axis = data.claims(columns=["report", "claims"]), data.axis
    time, as_of = axis.ticks(claims["time"]), int(axis.ticks(data.terms.as_of))
    report = claims["report"].to_numpy(float, na_value=np.nan) if "report" in claims else np.nan
    lag = np.where(np.isnan(report), -1, axis.ticks(np.nan_to_num(report)) - time)
    width = int(lag.max(initial=0)) + 2
    which, keys = pd.factorize((as_of - time).astype(np.int64) * width + lag + 1)
    count = sum_by(which, claims["claims"], len(keys))
    keys, count = keys[count > 0], count[count > 0]
    return Reports(axis, as_of, keys // width, keys % width - 1, count, data.last_share)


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


def _cautions(
    delay: ReportingDelay, reports: Reports, broken: bool, window: float | None
) -> list[str]:
    unit, cautions = f"{reports.axis.unit_name}s", []
    waits = np.cumsum(sum_by(reports.waited, reports.count, 1))
    # Few claims are older than this, so longer delays have had little chance to show.
    reach = np.searchsorted(waits, 0.9 * waits[-1]) / reports.axis.resolution
    if delay.cdf(0.75 * reach) < 0.98:
        cautions.append(
            f"The tail of the reporting delay is cut off: reports are still arriving near the "
            f"longest wait these data can show (about {reach:g} {unit}), and later ones are taken "
            "as impossible. Recent rates may be too low; give the delay of an older product."
        )
    if broken:
        cautions.append(
            "There are too few reports to link the short delays to the long ones, so the "
            "reporting delay is poorly estimated. Give one with wg.ReportingDelay.from_pmf."
        )
    if window is None and (pvalue := delay.stability().pvalue) < _UNSTABLE:
        cautions.append(
            f"The reporting delay has changed over time (p = {pvalue:.1g}). Estimate it from "
            "recent reports with wg.reporting_delay(data, window=...)."
        )
    return cautions


def plot_delay(frame: pd.DataFrame, unit: str, ax: Axes | None) -> Axes:
    """F as a step function with its band."""
    ax = axes(ax, xlabel=f"Reporting delay ({unit}s)", ylabel="Share of claims reported")
    plot_band(ax, frame["delay"], frame["lower"], frame["upper"], step="post", alpha=0.2)
    ax.step(frame["delay"], frame["cdf"], where="post", color=COLOURS[0])
    ax.set_ylim(0, 1.02)
    return ax


def choose_delay(
    data: WarrantyData, delay: ReportingDelay | Literal["auto"] | None
) -> ReportingDelay | None:
    """The reporting delay that a `delay=` option stands for."""
    if isinstance(delay, str) and delay == "auto":
        return reporting_delay(data) if data.n_reported else None
    if delay is not None and not isinstance(delay, ReportingDelay):
        raise OptionError(
            f'delay={delay!r} must be "auto", None or a ReportingDelay, such as '
            "wg.ReportingDelay.from_pmf([0.2, 0.5, 0.3])."
        )
    if delay is not None:
        delay.check_unit(data.axis)
    return delay
