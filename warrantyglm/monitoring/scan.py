"""Finding the rows that stand out, without letting them cast suspicion on the rest.

In each series the row with the strongest evidence is set aside and everything is compared again,
until nothing stands out under Poisson variation. Each row is then judged against the rows that
were left when it went, and their scatter. As in Rosner's (1983) test for several outliers, all rows
up to the last significant one stay aside, so that bad rows cannot hide each other. Rows that are
far too low go the same way, but raise no alarm.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from warrantyglm.monitoring.baseline import Reference
from warrantyglm.monitoring.cells import MonitoredCells
from warrantyglm.monitoring.compare import Comparison, upper_tail, with_overall
from warrantyglm.monitoring.dispersion import WEIGHTS, VarianceModel, measure
from warrantyglm.numerics.arrays import BoolArray, FloatArray, IntArray, divide
from warrantyglm.variance.components import Variance

_MOST_ASIDE = 0.6  # of a scan's rows; the rest are the norm
_LOW_HANDICAP = 1.5  # where "these are high" and "those are low" fit alike, take the first
_PATIENCE = 8  # rows set aside in vain before a series is given up
_ABOVE_THE_RISE = 3.5  # standard deviations
_NEVER = np.iinfo(np.int64).max
Windows = tuple[IntArray, ...]  # places in a comparison: series, row and window


@dataclass(frozen=True, eq=False)
class ScanResult:
    """The outcome by series, row and window. P-values allow for all tests and looks."""

    final: Comparison
    share: FloatArray
    pvalue: FloatArray
    z: FloatArray
    low: BoolArray  # by series and row: set aside for having too few claims
    muted: BoolArray  # the same: high enough for an alarm under Poisson variation only
    variance_model: VarianceModel


class Scan:
    """One run of the procedure on a grid."""

    def __init__(
        self,
        grid: MonitoredCells,
        baseline: Reference | None,
        variance: Variance,
        alpha: float,
        looks: int,
    ) -> None:
        self.grid, self.baseline, self.variance, self.alpha = grid, baseline, variance, alpha
        self.everything = np.arange(grid.n_series)
        none = np.zeros((grid.n_series, grid.n_rows), bool)
        self.first = Comparison.of(grid, self.everything, none, baseline)
        self.share = shares(self.first, looks)
        self.repeats = np.ones(self.share.shape)
        if grid.table.has_unit_ids and variance in ("robust", "cohort"):
            repeats, claims = grid.repeats(), self.first.count[:, : grid.n_rows]
            squares, counts = (with_overall(v, grid, none) for v in (repeats * claims, claims))
            self.repeats[:, -1] = divide(squares, counts)[:, -1].clip(1)
            self.repeats[:, : grid.n_rows] = repeats
        self.units = with_overall(grid.units[..., None], grid, none)[..., 0]
        self.scan = np.zeros(self.share.shape[1], np.int64)
        self.scan[grid.scans[1]] = 1
        self.scatter = self.first_scatter = measure(self.first, self.repeats)

    def run(self) -> ScanResult:
        """Set rows aside, take back those that were not significant, and judge what stays."""
        turn, low, pvalue = self._set_aside()
        n_rows = self.grid.n_rows
        significant = pvalue[:, :n_rows].min(axis=2) <= self.alpha
        aside = turn <= np.max(np.where(significant, turn, -1), axis=1, keepdims=True)
        final = self.first
        if (turn < _NEVER).any():
            final = Comparison.of(self.grid, self.everything, aside, self.baseline)
        variance_model = self._noise(final)
        judged = np.ones(self.share.shape[:2], bool)  # the overall row is always judged
        judged[:, :n_rows] = aside
        pvalue[judged] = 1
        pvalue[final.score <= 0] = 1
        at = np.nonzero(self._candidates(final, judged) & (final.score > 0))
        pvalue[at] = self._pvalues(final, at, variance_model)
        at = np.nonzero(self.share)
        z = np.full(self.share.shape, np.nan)
        z[at] = final.score[at] / np.sqrt(
            self._dispersions(final, at, variance_model, doubted=False)[:, 0]
        )
        plain = self._candidates(final, np.ones_like(judged), self.alpha) & (final.score > 0)
        muted = plain.any(axis=2) & (pvalue.min(axis=2) > self.alpha)
        return ScanResult(
            final, self.share, pvalue, z, low & aside & significant, muted, variance_model
        )

    def _set_aside(self) -> tuple[IntArray, BoolArray, FloatArray]:
        """The turn at which each row went, whether it was low, and its p-values at that turn."""
        state, n_rows = self.first, self.grid.n_rows
        turn = np.full(state.aside.shape, _NEVER)
        low, pvalue = np.zeros(turn.shape, bool), np.ones(self.share.shape)
        in_vain = np.zeros(len(turn), np.int64)
        for step in range(n_rows):
            row, is_low = self._next(state)
            going = (row >= 0) & (in_vain[state.series] < max(_PATIENCE, n_rows // 8))
            if not going.any():
                break
            series, row, is_low = state.series[going], row[going], is_low[going]
            turn[series, row], low[series, row] = step, is_low
            state = Comparison.of(self.grid, series, turn[series] < _NEVER, self.baseline)
            latest = np.arange(len(self.scan)) == row[:, None]
            same_side = (state.score < 0) == is_low[:, None, None]
            at = np.nonzero(self._candidates(state, latest) & same_side)
            pvalue[series[at[0]], at[1], at[2]] = self._pvalues(state, at, self._noise(state))
            # Each turn trims the scatter further and is one more chance to be wrong.
            pvalue[series, row] = np.minimum(pvalue[series, row] * (step + 1) ** 2, 1)
            alarmed = pvalue[series, row].min(axis=1) <= self.alpha
            in_vain[series] = np.where(alarmed, 0, in_vain[series] + 1)
        return turn, low, pvalue

    def _next(self, state: Comparison) -> tuple[IntArray, BoolArray]:
        """Each series' next row to set aside, or -1, and whether it is a low one."""
        free = np.zeros(state.score.shape[:2], bool)
        for scan, room in zip(self.grid.scans, self._room(state).T, strict=True):
            free[:, scan] = ~state.aside[:, scan] & ((room >= 1) | bool(self.baseline))[:, None]
        candidates = self._candidates(state, free)
        if self.baseline is not None:
            candidates[:, self.grid.scans[1]] &= ~self._part_of_a_general_rise(state)
        share = np.where(candidates, self.share[state.series], 1)
        strength = np.where(state.score < 0, 1 / _LOW_HANDICAP, 1) * state.score
        evidence = np.where(candidates, strength**2 / 2 + np.log(share), -np.inf)
        flat = evidence.reshape(len(free), -1).argmax(axis=1)
        row, window = np.divmod(flat, evidence.shape[2])
        best = np.arange(len(free)), row, window
        return np.where(candidates[best], row, -1), state.score[best] < 0

    def _part_of_a_general_rise(self, state: Comparison) -> BoolArray:
        """The calendar windows that are above the baseline only as everything else is.

        Cohorts explain that as well, and reporting it under both would split it up at random.
        """
        count, mean = (part[:, self.grid.scans[1]] for part in (state.count, state.mean))
        level = divide(state.count[:, -1:, :1], state.mean[:, -1:, :1])
        risen = state.score[:, -1:, :1] > state.score[:, self.grid.scans[1]]
        return risen & (count - level * mean < _ABOVE_THE_RISE * np.sqrt(level * mean))

    def _room(self, state: Comparison) -> FloatArray:
        """How many more rows of each scan may go before too few are left to be the norm."""
        observed = self.first.exposure[state.series].sum(axis=2) > 0
        return np.column_stack(
            [
                _MOST_ASIDE * observed[:, scan].sum(axis=1) - state.aside[:, scan].sum(axis=1)
                for scan in self.grid.scans
            ]
        )

    def _candidates(self, state: Comparison, rows: BoolArray, alpha: float = 1) -> BoolArray:
        """The windows of these rows whose Poisson p-value is below their share of `alpha`."""
        share = alpha * self.share[state.series]
        score = np.abs(state.score) if self.baseline is None else state.score
        # The normal tail of the signed root is below the exact tail, so this loses nothing.
        chosen = rows[..., None] & (score > 0) & (special.ndtr(-score) < share)
        at = np.nonzero(chosen)
        chosen[at] = upper_tail(*_upwards(state, at)) < share[at]
        return chosen

    def _noise(self, state: Comparison) -> VarianceModel:
        """The noise, with the scatter of this state's series measured afresh."""
        if state is not self.first:
            # Against a baseline every row may go; the last estimate from enough rows then stands.
            enough = self._room(state) >= 0
            rows = enough[:, self.scan[: self.grid.n_rows]]
            measured = measure(state, self.repeats)
            self.scatter = self.scatter.updated(state.series, measured, enough, rows)
        return VarianceModel.of(self.scatter, self.first_scatter, self.variance, self.grid.scans)

    def _pvalues(self, state: Comparison, at: Windows, variance_model: VarianceModel) -> FloatArray:
        """The smallest alpha at which each of these windows is significant."""
        if not len(at[0]):
            return np.zeros(0)
        count, total, mean = _upwards(state, at)
        drift = divide(state.exposure_variance(at), mean * (1 - mean / total))
        dispersion = self._dispersions(state, at, variance_model) + drift[:, None]
        tails = upper_tail(count[:, None], total[:, None], mean[:, None], dispersion)
        return np.minimum(tails @ WEIGHTS / self.share[state.series[at[0]], at[1], at[2]], 1)

    def _dispersions(
        self, state: Comparison, at: Windows, variance_model: VarianceModel, *, doubted: bool = True
    ) -> FloatArray:
        series, row, window = state.series[at[0]], at[1], at[2]
        where, mean = (series, self.scan[row]), state.mean[at]
        # The overall row averages the cohorts' own levels, so they add to it as to one cohort.
        size = np.where(
            row < self.grid.n_rows, mean, np.minimum(mean, variance_model.own.size[where])
        )
        per_unit = divide(mean, self.units[series, row])
        modelled = variance_model.dispersions(where, size, per_unit, doubted=doubted)
        # A shortfall is made of claims that are not there, so their repeats cannot be counted.
        repeats = np.where(state.score[at] < 0, variance_model.within[where], 1)
        return np.maximum(modelled, np.maximum(repeats, self.repeats[series, row, window])[:, None])


def _upwards(state: Comparison, at: Windows) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Count, total and mean; those of the reference where the row is low."""
    count, total, mean = state.count[at], state.total[at], state.mean[at]
    low = count < mean
    return np.where(low, total - count, count), total, np.where(low, total - mean, mean)


def shares(first: Comparison, looks: int) -> FloatArray:
    """The part of alpha spent on each window at this look, by series, row and window.

    The parts add up to at most 1 / `looks`, so by Bonferroni's inequality the chance of any false
    alarm in all the looks is at most alpha, however the tests depend on one another. They are equal
    over series, over the scans of a series and over the rows of a scan. A row spends half on all
    ages together and half on its bands of age. They depend on the claims only through totals that
    the tests hold fixed.
    """
    testable = first.testable() & (first.total[..., :1] > 0)
    bands = testable[..., 1:].sum(axis=2, keepdims=True)
    share = np.concatenate(
        [np.where(bands > 1, 0.5, bands), divide(testable[..., 1:] * (bands > 1), 2 * bands)],
        axis=2,
    )
    scans = np.zeros((len(share), 1, 1))
    for scan in (*first.grid.scans, slice(first.grid.n_rows, None)):
        rows = np.count_nonzero(bands[:, scan], axis=1, keepdims=True)
        share[:, scan] = divide(share[:, scan], rows)
        scans += rows > 0
    foreseen = first.baseline.n_series if first.baseline else 0
    return divide(share, scans * max(int(np.count_nonzero(scans)), foreseen) * looks)
