"""A test that lifetimes are independent of their truncation times, as every fitter assumes."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from warrantyglm.errors import DataError, OptionError
from warrantyglm.numerics.arrays import FloatArray, divide
from warrantyglm.numerics.inference import HypothesisTest
from warrantyglm.survival.sample import Sample, pool

_MOST_PAIRS = 1e8
_PAIRS_AT_ONCE = 200_000
_FEW = 20


def quasi_independence_test(
    durations: ArrayLike,
    event_observed: ArrayLike | None = None,
    entry: ArrayLike | None = None,
    right_truncation: ArrayLike | None = None,
    weights: ArrayLike | None = None,
) -> HypothesisTest:
    """Kendall's tau over the pairs that could have had each other's windows (Tsai 1990).

    With truncation on both sides the two taus are tested together (Martin & Betensky 2005).
    """
    sample = Sample.of_durations(durations, event_observed, entry, right_truncation, weights, None)
    sides = {"entry": sample.entry, "right_truncation": sample.limit}
    names = [name for name, times in sides.items() if (times != times[0]).any()]
    if not names:
        raise OptionError("The test needs entry= or right_truncation=, with times that vary.")
    if (np.isfinite(sample.limit) & ~sample.exact).any():
        raise DataError("The test cannot use units that are both censored and right-truncated.")
    failed = sample.exact
    blocks = _blocks(sample)
    sums = [_concordance(block, names) for block in blocks]
    score, variance, pairs = (np.sum(parts, axis=0) for parts in zip(*sums, strict=True))
    size, directions = np.linalg.eigh(variance)
    real = size > 1e-9 * max(size.max(), 1)
    statistic = float(np.sum((score @ directions)[real] ** 2 / size[real]))
    taus = (f"{tau:.3f} with {name}" for name, tau in zip(names, divide(score, pairs), strict=True))
    notes = [f"Conditional tau is {' and '.join(taus)}, over {pairs:,.0f} comparable pairs."]
    if len(blocks) > 1:
        notes.append(f"Pairs were formed within {len(blocks)} random blocks of the rows.")
    if sample.weight @ failed < _FEW or not real.any():
        notes.append("There are too few comparable failures for the p-value to be trusted.")
    return HypothesisTest(
        "lifetime is independent of the truncation time, where both can be seen",
        "conditional Kendall's tau",
        statistic,
        int(real.sum()),
        float(special.chdtrc(real.sum(), statistic)) if real.any() else np.nan,
        notes=tuple(notes),
    )


def _pooled(sample: Sample) -> Sample:
    rows, weight = pool([sample.lower, sample.upper, sample.entry, sample.limit], sample.weight)
    kept = sample.take(rows)
    return Sample(kept.lower, kept.upper, kept.entry, kept.limit, weight, kept.index)


def _blocks(sample: Sample) -> list[Sample]:
    """Independent parts of a sample with too many pairs. Large parts lose almost no power."""
    whole = _pooled(sample)
    count = int(np.ceil(whole.exact.sum() * len(whole.weight) / _MOST_PAIRS))
    if count <= 1 or sample.weight.max() > 1:
        return [whole]
    order = np.random.default_rng(0).permutation(len(sample.weight))
    return [_pooled(sample.take(rows)) for rows in np.array_split(order, count)]


def _concordance(sample: Sample, names: list[str]) -> tuple[FloatArray, FloatArray, float]:
    """Concordant less discordant pairs for each side, their null covariance, and the pairs."""
    time, weight, failed = sample.lower, sample.weight, sample.exact
    sides = (sample.entry if name == "entry" else sample.limit for name in names)
    ranks = np.array([np.unique(side, return_inverse=True)[1] for side in sides], dtype=float)
    own, squares, pairs = np.zeros(ranks.shape), np.zeros((len(names),) * 2), 0.0
    earlier, step = np.flatnonzero(failed), max(_PAIRS_AT_ONCE // len(time), 1)
    for start in range(0, len(earlier), step):
        rows = earlier[start : start + step]
        first = time[rows, None]
        outlives = (time > first) | ((time == first) & ~failed)
        comparable = outlives & (sample.entry <= first) & (time <= sample.limit[rows, None])
        signs = np.sign(ranks[:, None] - ranks[:, rows, None]) * comparable
        own[:, rows] += signs @ weight
        own += weight[rows] @ signs
        squares += (signs[:, None] * signs) @ weight @ weight[rows]
        pairs += weight[rows] @ comparable @ weight
    score, units = own @ weight / 2, weight.sum()
    variance = (own * weight) @ own.T - squares
    if units > _FEW:  # centring keeps the size near its nominal level, and leaves it unbiased
        variance = (variance - 4 * np.outer(score, score) / units) / (1 - 4 / units)
    return score, variance, pairs
