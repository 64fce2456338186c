"""Claims by when they occurred and were reported, and the checks of one steady delay."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from warrantyglm.data.dataset import WarrantyData
from warrantyglm.numerics.arrays import FloatArray, IntArray, distinct_rows, divide, sum_by
from warrantyglm.tables.groups import claims_by
from warrantyglm.time_axis import TimeAxis

_FEWEST_RECENT = 300  # reports in the shortest window; they give F to about 0.03
_ALIKE = 0.05  # the p-value down to which older reports join a window
# A backlog is a day with at least so many late reports, and so many times its neighbours'.
_BACKLOG_REPORTS, _BACKLOG_TIMES = 15, 8
_LATE = 0.1  # the share of an ordinary day's reports that count as late
_NEIGHBOURS = 41  # days with reports, over which the usual number is a median
_MOST_BACKLOGS = 2  # separate ones; more are a habit, which will recur


@dataclass(frozen=True, eq=False)
class Reports:
    """Claims by the tick they occurred, and those with a report date by their delay as well."""

    axis: TimeAxis
    as_of: int
    waited: IntArray  # T - t: the longest delay that could have been seen
    lag: IntArray  # -1 where the report date is missing
    count: FloatArray
    last_share: float  # the observed part of the `as_of` tick
    columns: pd.DataFrame

    @classmethod
    def of(cls, data: WarrantyData, by: Sequence[str] = ()) -> Reports:
        """The claims of the data, pooled within the values of the `by` columns."""
        return cls.of_claims(data, claims_by(data, by, ["report", "claims"]), by)

    @classmethod
    def of_claims(cls, data: WarrantyData, claims: pd.DataFrame, by: Sequence[str] = ()) -> Reports:
        """The same of some rows of `data.claims`."""
        axis = data.axis
        time, as_of = axis.ticks(claims["time"]), int(axis.ticks(data.terms.as_of))
        report = claims["report"].to_numpy(float, na_value=np.nan) if "report" in claims else np.nan
        lag = np.where(np.isnan(report), -1, axis.ticks(np.nan_to_num(report)) - time)
        width = int(lag.max(initial=0)) + 2
        keys = (as_of - time).astype(np.int64) * width + lag + 1
        groups, group = distinct_rows(claims[list(by)]) if by else (pd.DataFrame(index=[0]), 0)
        which, keys = pd.factorize(keys * len(groups) + group if by else keys)
        count = sum_by(which, claims["claims"], len(keys))
        keys, group = np.divmod(keys[count > 0], max(len(groups), 1))
        lags = keys // width, keys % width - 1
        return cls(axis, as_of, *lags, count[count > 0], data.last_share, groups.iloc[group])

    @property
    def dated(self) -> FloatArray:
        """The counts, with 0 where the report date is missing."""
        return self.count * (self.lag >= 0)

    @property
    def ago(self) -> IntArray:
        """The ticks from each report to `as_of`."""
        return self.waited - self.lag.clip(0)

    def take(self, rows: Any) -> Reports:
        """These rows."""
        parts = {name: getattr(self, name)[rows] for name in ("waited", "lag", "count", "columns")}
        return replace(self, **parts)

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

    def compare(self, group: IntArray, window: int | None = None) -> tuple[float, int, float]:
        """The test that these groups of rows share one delay."""
        return log_rank([self.risk_sets(group == g, window) for g in np.unique(group)])

    def runs_of_dates(self, groups: int) -> IntArray:
        """Each row's run of claim dates, the runs holding about equally many reports."""
        by_age = np.cumsum(sum_by(self.waited, self.dated, 1))
        cuts = np.unique(np.searchsorted(by_age, by_age[-1] * np.arange(1, groups) / groups))
        return np.searchsorted(cuts, self.waited)

    def steady_window(self, shortest: int) -> int:
        """The latest ticks over which the delay shows no change: `shortest`, doubled while so."""
        window, span = shortest, int(self.waited.max()) + 1
        recent = np.array(self.risk_sets(window=window))
        while window < span:
            longer = np.array(self.risk_sets(window=2 * window))
            if (
                recent[0].sum() >= _FEWEST_RECENT
                and log_rank([recent, longer - recent])[2] < _ALIKE
            ):
                break
            window, recent = 2 * window, longer
        return window

    def backlog(self) -> tuple[Reports, str]:
        """The reports less any one-off backlog of old claims, and a sentence about it.

        Left in, a backlog makes long delays look usual, and so recent claims look unreported.
        """
        ticks, tick = np.unique(self.ago, return_inverse=True)
        count = sum_by(tick, self.dated, len(ticks))
        if np.count_nonzero(count) < 2 * _MOST_BACKLOGS + 2:
            return self, ""
        # No day has more say in what is late than a typical one.
        say = self.dated * divide(np.median(count[count > 0]), count).clip(max=1)[tick]
        by_lag = np.cumsum(sum_by(self.lag.clip(0), say, 1))
        is_late = self.lag > np.searchsorted(by_lag, (1 - _LATE) * by_lag[-1])
        late = sum_by(tick, self.count * is_late, len(ticks))
        usual = pd.Series(late).rolling(_NEIGHBOURS, 1, center=True).median().to_numpy()
        odd = late >= np.maximum(_BACKLOG_REPORTS, _BACKLOG_TIMES * usual)
        odd &= late > 3 * _LATE * count
        apart = 14 if self.axis.unit == "day" else 1
        if not odd.any() or np.count_nonzero(np.diff(ticks[odd]) > apart) >= _MOST_BACKLOGS:
            return self, ""
        held, axis = odd[tick] & is_late, self.axis
        days = [axis.format((self.as_of - ago) / axis.resolution) for ago in ticks[odd][::-1]]
        when = " and ".join(days) if len(days) < 3 else f"{days[0]} to {days[-1]}"
        return self.take(~held), (
            f"A backlog of {self.count[held].sum():,.0f} old claims was reported at once ({when}). "
            "They count as claims, but are left out of the reporting delay as a one-off. If "
            "claims are being held back again, recent rates are too low."
        )


def log_rank(risk_sets: Sequence[Any]) -> tuple[float, int, float]:
    """The statistic, degrees of freedom and p-value, from the d and n of each group."""
    d, n = np.transpose(risk_sets, (1, 0, 2))
    events, at_risk = d.sum(axis=0), n.sum(axis=0)
    share = divide(n, at_risk)
    spread = share * divide(events * (at_risk - events), np.maximum(at_risk - 1, 0))
    excess = (d - share * events).sum(axis=1)
    covariance = np.diag(spread.sum(axis=1)) - spread @ share.T
    if not (df := int(np.linalg.matrix_rank(covariance, tol=1e-8 * (1 + spread.sum())))):
        return 0.0, 0, np.nan
    statistic = float(excess @ np.linalg.pinv(covariance, 1e-9) @ excess)
    return statistic, df, float(special.chdtrc(df, statistic))
