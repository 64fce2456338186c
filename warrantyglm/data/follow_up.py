"""The one conversion from dates to ages.

A date names a whole tick, so an age depends on when in its tick a unit was sold. With days, the day
of sale counts in full, as it does for cover: `first_share` is 1. With months, a unit is sold
anywhere in its month and serves half of it on average.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from warrantyglm.numerics.arrays import FloatArray, IntArray, divide

HALF = 0.5
_FEWEST_CLAIMS = 20  # with fewer, the error of a fit is many times any bias from the time of sale
_CLEAR = 2.5  # standard errors; a power nearer to 1 than this would only add noise
_LEAST_POWER, _MOST_POWER = 0.1, 4.0


@dataclass(frozen=True, kw_only=True)
class FollowUp:
    """Ages in ticks, for units that serve `first_share` of the tick in which they are sold."""

    first_share: float
    head_start: float = 0.0  # ticks of service that every unit has on top
    power: float = 1.0  # of age, to which early claims add up, where sales lie anywhere in a tick

    def age_after(self, sale: ArrayLike, ticks: ArrayLike, observed: ArrayLike = 1) -> FloatArray:
        """The age at the end of `ticks`, or of the share of them that is `observed`.

        What was sold in a part of a tick was sold within that part, so it loses less.
        """
        elapsed = np.asarray(ticks, dtype=float) - np.asarray(sale)
        missing = (1 - np.asarray(observed)) * np.where(elapsed == 0, self.first_share, 1)
        age = np.maximum(elapsed + self.first_share + self.head_start - missing, 0)
        return age if self.power == 1 else _equivalent_age(age, self.power)


def early_power(first: float, second: float) -> float:
    """b in F(t) ∝ t^b, from the first claims in the tick of sale and in the next; 1 if unclear.

    Averaged over the time of sale, F by the end of those ticks is as 1 to 2^(b + 1) - 1.
    """
    if min(first, second) < _FEWEST_CLAIMS:
        return 1.0
    power = np.log2(2 + second / first) - 1
    se = np.sqrt(1 / first + 1 / second) * second / (2 * first + second) / np.log(2)
    return float(np.clip(power, _LEAST_POWER, _MOST_POWER)) if abs(power - 1) > _CLEAR * se else 1.0


def _equivalent_age(mean: FloatArray, power: float) -> FloatArray:
    """The one age with the same F(t) ∝ t^power as ages spread over a tick about `mean`."""
    half = np.minimum(mean, HALF)
    integral = ((mean + half) ** (power + 1) - (mean - half) ** (power + 1)) / (power + 1)
    return divide(integral, 2 * half) ** (1 / power)


def share_in_service(elapsed: IntArray, cover: float) -> FloatArray:
    """The mean part of a tick that is spent under `cover`, so many ticks after that of the sale.

    The sale is anywhere in its tick. A unit then serves `HALF` of its month of sale, and as much of
    the month in which its cover ends.
    """

    def begun(lag: float) -> FloatArray:
        early, late = (np.clip(elapsed + shift - lag, 0, 1) for shift in (1, 0))
        return early**2 / 2 + late - late**2 / 2

    return begun(0) - begun(cover)
