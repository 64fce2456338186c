"""Variation beyond Poisson: how much there is, and how well that is known.

It is measured in three places. *Repeats* are claims that fall on the same unit. *Cells* scatter
about a fit that gives each row its own level, so a bad row does not add to them. *Rows* scatter
about each other. Arrays run over series and scan.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from warrantyglm.monitoring.compare import Comparison
from warrantyglm.numerics.arrays import BoolArray, FloatArray, IntArray, divide
from warrantyglm.variance.components import FEWEST_COHORTS, Variance

MAX_FRAILTY = 5.0  # the variance of unit frailties that is allowed for unseen
_EVIDENT = 0.01  # the p-value at which scatter is taken as real
# How far above its estimate a dispersion may be, when there are too few degrees of freedom to say.
_DOUBT, _DOUBT_IF_EVIDENT = 4.0, 25.0
# Normal scores at which the error of a dispersion is integrated out. A tail probability of 1e-8
# comes mostly from the rare samples in which the dispersion was badly underestimated.
_SCORES = np.arange(-8, 3.1, 0.5)
WEIGHTS = np.exp(-(_SCORES**2) / 2) / np.exp(-(_SCORES**2) / 2).sum()


class CellDispersion(NamedTuple):
    """What each series shows by itself, in the rows that are not aside."""

    cells: FloatArray  # σ² of the cells
    cells_df: FloatArray
    rows: FloatArray  # σ² of the rows' totals
    rows_df: FloatArray
    jitter: FloatArray  # the same σ² from neighbouring rows only
    repeats: FloatArray  # the σ² that repeat claims explain
    size: FloatArray  # expected claims in a typical row
    per_unit: FloatArray  # the same, per unit
    row_counts: FloatArray  # these three run over series and row
    row_means: FloatArray
    row_left: FloatArray  # one minus the leverage

    def updated(
        self, series: IntArray, new: "CellDispersion", scans: BoolArray, rows: BoolArray
    ) -> "CellDispersion":
        """With the new values of these series, in the scans and rows that are marked."""
        parts = [part.copy() for part in self]
        for name, part, fresh in zip(self._fields, parts, new, strict=True):
            part[series] = np.where(rows if name.startswith("row_") else scans, fresh, part[series])
        return CellDispersion(*parts)


def measure(state: Comparison, repeats: FloatArray) -> CellDispersion:
    """The scatter of this state's series."""
    grid, by_scan, by_row = state.grid, [], []
    for scan in grid.scans:
        kept = ~state.aside[:, scan, None]
        claims, exposure = state.claims[:, scan] * kept, state.exposure[:, scan] * kept
        chance = divide(exposure, exposure.sum(axis=1, keepdims=True))
        means = claims.sum(axis=1, keepdims=True) * chance
        count, mean = claims.sum(axis=2), means.sum(axis=2)
        left = divide(np.sum(means * (1 - chance), axis=2), mean)
        rows, df, weight = _dispersion(count, mean, left)
        unit = repeats[state.series, scan, 0], mean, divide(mean, grid.units[state.series, scan])
        typical = (divide(np.sum(weight * part, axis=1), weight.sum(axis=1)) for part in unit)
        cells = _cell_dispersion(grid.ages.in_periods(claims), grid.ages.in_periods(means))
        jitter = _jitter(divide(count - mean, np.sqrt(mean * left)), weight)
        by_scan.append([*cells, rows, df, jitter, *typical])
        by_row.append([count * (weight > 0), mean * (weight > 0), left])
    return CellDispersion(*np.stack(by_scan, axis=-1), *np.concatenate(by_row, axis=-1))


def _jitter(residual: FloatArray, weight: FloatArray) -> FloatArray:
    """Half the mean squared difference of successive rows, to which a hump or drift adds little."""
    latest = np.maximum.accumulate((weight > 0) * np.arange(weight.shape[1]), axis=1)
    before = np.arange(len(weight))[:, None], latest[:, :-1]
    pair = np.minimum(weight[:, 1:], weight[before])
    squares = (residual[:, 1:] - residual[before]) ** 2
    return divide(np.sum(pair * squares, axis=1), 2 * pair.sum(axis=1))


def _cell_dispersion(claims: FloatArray, means: FloatArray) -> tuple[FloatArray, FloatArray]:
    """σ² and its df about the fit of row × age (eq. 8.2), by iterative proportional fitting."""
    rows, ages = claims.sum(axis=2, keepdims=True), claims.sum(axis=1, keepdims=True)
    for _ in range(4):
        means = means * divide(rows, means.sum(axis=2, keepdims=True))
        means = means * divide(ages, means.sum(axis=1, keepdims=True))
    left = (1 - means * divide(1, rows)).clip(0) * (1 - means * divide(1, ages)).clip(0)
    left *= means > 0
    # That is exact for a full table. A triangle needs it scaled to add up to the residual df.
    n_cells, n_rows, n_ages = (np.count_nonzero(v, axis=(1, 2)) for v in (means, rows, ages))
    left *= divide(n_cells - n_rows - n_ages + 1, left.sum(axis=(1, 2))).clip(0, 1)[:, None, None]
    return _dispersion(*(part.reshape(len(claims), -1) for part in (claims, means, left)))[:2]


def _dispersion(
    count: FloatArray, mean: FloatArray, left: FloatArray
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """σ² over the last axis, its df and each term's weight. `left` is one minus the leverage.

    It is Pearson's estimate (eq. 2.7) where means are large and the ratio (3.3) where they are
    small. Taking the count, not the mean, as the Poisson part keeps it steady in sparse tables.
    """
    scale = (left > 1e-6) / np.maximum(mean, 1)
    weight = scale * mean * left
    excess = divide(
        np.sum(scale * ((count - mean) ** 2 - count * left), axis=1), weight.sum(axis=1)
    )
    df = divide(weight.sum(axis=1) ** 2, np.sum(weight * scale * mean, axis=1))
    df = np.minimum(df, count.sum(axis=1))
    return np.where(df >= 0.5, 1 + excess, 1).clip(0), np.where(df >= 0.5, df, 0), weight


@dataclass(frozen=True, eq=False)
class VarianceModel:
    """The dispersion to use for each series, once the series have borrowed from one another."""

    variance: Variance
    own: CellDispersion
    cells: FloatArray
    cells_df: FloatArray
    cells_most: FloatArray  # the most that `cells` may really be; 0 where it does not count
    within: FloatArray  # the σ² of a row's total that cells and repeats explain
    rows_count: BoolArray  # whether the series' own scatter of rows counts in full
    common: FloatArray  # by scan: τ² in Var = within × μ + τ²μ², from all the series together

    @classmethod
    def of(
        cls,
        own: CellDispersion,
        first: CellDispersion,
        variance: Variance,
        scans: tuple[slice, slice],
    ) -> "VarianceModel":
        """Decide what counts under this kind of variance. `first` is the scatter of all rows."""
        # Rows that go for being noisy take their noise with them. Put it back, but no more of it
        # than is left, since what a real fault added to the first estimate is not noise.
        restored = np.maximum(own.cells, np.minimum(first.cells, 2 * own.cells - 1))
        cells, df = _moderated(restored, own.cells_df)
        # The few rows left in a small table may hide a scatter that all of them showed.
        before = first.cells * _exceeds(first.cells, 1, first.cells_df)
        evident = _exceeds(cells, 1, df) | (before > 0)
        assumed = variance in ("quasi", "mixed", "cohort")
        doubt = np.where(evident, _DOUBT_IF_EVIDENT, _DOUBT * assumed) * (variance != "poisson")
        within = np.maximum(np.maximum(cells * (doubt > 0), own.repeats), 1)
        between = variance not in ("poisson", "quasi")
        common = np.zeros(2)
        if between and len(within) > 1:
            for scan, rows in enumerate(scans):
                count, mean, left = (part[:, rows] for part in own[-3:])
                common[scan] = _shared_variance(count, mean, within[:, scan, None])
                common[scan] += _separate_variance(count, mean, left, within[:, scan, None])
        unseen = MAX_FRAILTY * own.per_unit * (variance == "mixed")
        explained = within + np.maximum(common * own.size, unseen)
        # One bad production month makes a hump over several sale months. That is not scatter.
        scattered = _exceeds(np.minimum(own.rows, own.jitter), explained, own.rows_df)
        counts = (scattered | (variance == "cohort")) & between
        most = doubt * np.maximum(cells, before).clip(1)
        return cls(variance, own, cells, df, most, within, counts, common)

    def dispersions(
        self,
        at: tuple[IntArray, IntArray],
        size: FloatArray,
        per_unit: FloatArray,
        *,
        doubted: bool = True,
    ) -> FloatArray:
        """σ² for windows of these series and scans that expect `size` claims, `per_unit` a unit.

        There is a column for each of `WEIGHTS`: averaging a tail over them does for counts what
        Student's t does for normal data. If not `doubted`, the one column is the best estimate.
        """

        def pick(values: Any) -> Any:
            return values[at][:, None]

        def possible(estimate: FloatArray, df: FloatArray, most: FloatArray) -> FloatArray:
            if not doubted:
                return np.minimum(estimate, most)
            factor = df.clip(0.5) / special.chdtri(df.clip(0.5), special.ndtr(-_SCORES))
            return np.where(df > 0, np.minimum(estimate * factor, most), most)

        by_series, size, per_unit = self.own, size[:, None], per_unit[:, None]
        cells, within, counts = pick(self.cells), pick(self.within), pick(self.rows_count)
        cells = possible(cells, pick(self.cells_df), pick(self.cells_most))
        rows = pick(by_series.rows)
        most = np.where(counts, _DOUBT_IF_EVIDENT, _DOUBT) * np.maximum(rows, within)
        extra = (possible(rows, pick(by_series.rows_df), most) - within).clip(0)
        # Frailty grows with the claims per unit (eq. 2.10); a row's own level, with its claims.
        frailty = extra * divide(per_unit, pick(by_series.per_unit), 1)
        level = np.maximum(extra * divide(size, pick(by_series.size), 1), frailty)
        unseen = np.minimum(frailty, MAX_FRAILTY * per_unit) * (self.variance == "mixed")
        between = np.maximum(np.where(counts, level, unseen), self.common[at[1], None] * size)
        return np.maximum(np.maximum(cells, 1), (within + between) * (between > 0))


def _exceeds(estimate: FloatArray, value: FloatArray | float, df: FloatArray) -> BoolArray:
    return (df > 0) & (special.chdtrc(df.clip(0.5), df * estimate / value) < _EVIDENT)


def _ceiling(df: FloatArray) -> FloatArray:
    """The most that one series may add to a pooled estimate, as a multiple of that estimate."""
    return special.chdtri(df.clip(1), 1e-3) / df.clip(1)


def _moderated(own: FloatArray, df: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Each σ² drawn towards the others as far as they agree, and its df (after Smyth 2004)."""
    total, peers, ceiling = df.sum(axis=0), np.count_nonzero(df, axis=0) - 1, _ceiling(df)
    pooled = divide(np.sum(df * own, axis=0), total, 1).clip(1)
    for _ in range(5):
        capped = np.minimum(own, pooled * ceiling)
        pooled = divide(np.sum(df * capped, axis=0), total, 1).clip(1)
    unlike = divide(np.sum(df * (own / pooled - 1) ** 2, axis=0) - 2 * peers, total).clip(0)
    borrowed = np.minimum(np.minimum(divide(2, unlike, np.inf), peers.clip(0)), total - df).clip(0)
    borrowed = borrowed * ~_exceeds(own, pooled, df)
    return divide(df * own + borrowed * pooled, df + borrowed, 1), df + borrowed


def _shared_variance(count: FloatArray, mean: FloatArray, within: FloatArray) -> float:
    """The τ² of ups and downs that all series have together, such as a month's working days.

    It is a median deviation, because a few periods that are bad in every series are a finding.
    """
    total = mean.sum(axis=0)
    usable = total > 0.25 * total.mean()
    if np.count_nonzero(usable) < FEWEST_COHORTS:
        return 0.0
    level = count.sum(axis=0)[usable] / total[usable]
    spread = (np.median(np.abs(level - np.median(level))) / special.ndtri(0.75)) ** 2
    chance = np.median(np.sum(within * mean, axis=0)[usable] / total[usable] ** 2)
    # A median deviation has 37% of the degrees of freedom of a standard deviation.
    return float((spread - chance) * _exceeds(spread, chance, np.asarray(0.37 * len(level))))


def _separate_variance(
    count: FloatArray, mean: FloatArray, left: FloatArray, within: FloatArray
) -> float:
    """The τ² of the ups and downs that each series has by itself; zero unless it is evident."""
    left = left * (1 - divide(mean, mean.sum(axis=0)))
    mean = mean * divide(count.sum(axis=0), mean.sum(axis=0)) * (left > 1e-6)
    terms = 1 + divide((count - mean) ** 2 - count * left, mean * left)
    most, common = divide(_ceiling(np.ones(1)), mean.clip(max=1)), 0.0
    for step in range(10):
        fitted = within + common * mean
        excess = np.sum(left * (np.minimum(terms, most * fitted) - within) * mean / fitted**2)
        information = np.sum(left * (mean / fitted) ** 2)
        if step == 0 and excess <= -special.ndtri(_EVIDENT) * np.sqrt(2 * information):
            break
        common = max(float(excess / information), 0.0)
    return common
