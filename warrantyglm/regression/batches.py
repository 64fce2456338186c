"""The ordinary scatter between batches, and the periods that stand out from it.

A variance component will not serve here: one bad batch, or a step, would swell the very scatter
that it is judged against. Differences between neighbours, less the few wild ones, are free of both.
"""

from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from warrantyglm.numerics.arrays import BoolArray, FloatArray, divide
from warrantyglm.numerics.inference import student_pvalue

_FEWEST_EXPECTED = 5.0  # claims in a batch, for its log rate to be about normal
_FEWEST_BATCHES = 8
_WILD = 3.5  # standard deviations
_EVIDENT = 0.1  # the p-value below which scatter is allowed for
_DF_A_DIFFERENCE = 2 / 3  # neighbouring differences share a batch (von Neumann 1941)


class BatchScatter(NamedTuple):
    """The variance of the log rate between batches, and its degrees of freedom."""

    variance: float = 0.0
    df: float = np.inf

    @classmethod
    def of(cls, claims: FloatArray, expected: FloatArray, noise: float) -> "BatchScatter":
        """From batches in order of time. `noise` is a total's variance over its mean."""
        used = expected >= _FEWEST_EXPECTED * noise
        if np.count_nonzero(used) < _FEWEST_BATCHES:
            return cls()
        counts = claims[used] + 0.5
        squares = np.diff(np.log(counts / expected[used])) ** 2
        chance = noise / counts[1:] + noise / counts[:-1]
        kept = squares / chance <= np.quantile(squares / chance, 0.75)

        def excess(variance: float) -> float:
            return float(np.mean((squares / (chance + 2 * variance))[kept]) - 1)

        while True:
            variance = optimize.brentq(excess, 0, squares.max()) if excess(0) > 0 else 0.0
            ordinary = kept | (squares < _WILD**2 * (chance + 2 * variance))
            if (ordinary == kept).all():
                break
            kept = ordinary
        df = _DF_A_DIFFERENCE * float(kept.sum())
        return cls(variance, df) if special.chdtrc(df, df * (1 + excess(0))) < _EVIDENT else cls()


def standing_out(
    log_rates: FloatArray, covariance: FloatArray, weights: FloatArray, df: float, level: float
) -> BoolArray:
    """Set aside the most extreme period, for as long as it is too far from the rest's mean."""
    ordinary, count = weights > 0, np.count_nonzero(weights)
    while np.count_nonzero(ordinary) > 1:
        share = weights * ordinary / np.sum(weights * ordinary)
        pull = covariance @ share
        variance = (np.diag(covariance) - 2 * pull + share @ pull).clip(0)
        statistic = divide(log_rates - share @ log_rates, np.sqrt(variance)) * ordinary
        # Of two periods, each is as far from the other: it is the worse that stands out.
        extreme = int((np.abs(statistic) + 1e-6 * statistic).argmax())
        if student_pvalue(statistic[extreme], np.asarray(df)) * (count - (count == 2)) > 1 - level:
            break
        ordinary[extreme] = False
    return ~ordinary
