"""How the claim rate changes within a period of age.

Eq. 2.19 of Kalbfleisch & Lawless (1993) takes it as constant. But the newest units have seen only
the first days of their period of age, and on the calendar clock those sold late in a period are
always younger than those sold early. Where the rate is steep, that passes for a difference
between cohorts.
"""

from dataclasses import replace

import numpy as np
from scipy import special

from warrantyglm.numerics.arrays import FloatArray, IntArray, divide, sum_by
from warrantyglm.tables.exposure import NEVER, Exposure
from warrantyglm.tables.weights import Weight
from warrantyglm.time_axis import Periods

EXACT_AGE = "exact age"  # the name of its weight
MATERIAL = 0.4  # standard errors; such a bias makes a 5% test reject 7% of the time
# In periods. Rates move fast just after the sale and just before the end of cover.
_AFTER_SALE = np.array([1, 2, 4, 7, 11, 16, 23, 45, 75]) / 30
_BEFORE_EXPIRY = np.array([3, 7, 15]) / 30
_UNEVEN_DAYS = 3  # the most by which a run of calendar months exceeds its mean length
# The p-value below which the rate is taken to change with age. A weight fitted to noise would only
# add variance, and a change too faint for this test is too faint to bias a comparison.
_EVIDENT = 0.01
_PRIOR_CLAIMS = 10  # hold the level of a small cohort near the fleet's
_LAST_CLAIMS = 30  # the oldest steps are joined until they hold so many
_ROUNDS = 10


def graded_steps(exposure: Exposure, periods: Periods) -> tuple[IntArray, IntArray]:
    """Whole periods in service, cut finer near the sale and the end of cover.

    Returns the period in which each step lies, and the steps' edges in ticks since the sale.
    """
    profiles, length = exposure.profiles, periods.length
    oldest = int((np.minimum(profiles.covered, exposure.timeline.as_of) - profiles.sale).max())
    whole = np.floor(np.arange(oldest / length + 2) * length + 0.5)
    cuts = [np.round(_AFTER_SALE * length)]
    if profiles.covered.max() < NEVER:
        cover = (profiles.covered - profiles.sale).max() + 1
        cuts.append(cover - np.round(_BEFORE_EXPIRY * length))
        if periods.months:
            # These are months of mean length. A leap day of cover begins no thirteenth.
            whole = whole[whole < max(cover - _UNEVEN_DAYS, 1)]
    starts = np.unique(np.concatenate([whole, *cuts]).clip(0)).astype(np.int64)
    starts = starts[starts <= oldest]
    return np.searchsorted(whole, starts, side="right") - 1, np.append(starts, oldest + 1)


class AgeSteps:
    """A table's plain exposure in short steps of age, against which any of its claims are set."""

    def __init__(self, exposure: Exposure) -> None:
        self.seen = exposure.with_weight(EXACT_AGE, None)
        self.offsets = graded_steps(exposure, _short_periods(exposure.timeline.periods))[1]
        self.exposure = self.seen.by_step(self.offsets)

    def ageing(self, profile: IntArray, tick: IntArray, claims: FloatArray) -> Weight | None:
        """How the rate of these claims changes with age; None if no change is evident.

        Ticks that no unit has reached are given the rate of the last step.
        """
        plain, offsets = self.seen, self.offsets
        step = np.searchsorted(offsets, tick - plain.profiles.sale[profile], side="right") - 1
        by_step = sum_by(step, claims, len(offsets) - 1)
        by_cohort = sum_by(plain.profiles.cohort[profile], claims, plain.n_cohorts)
        starts = np.arange(max(int((np.cumsum(by_step[::-1]) >= _LAST_CLAIMS).sum()), 1))
        exposure, by_step = (np.add.reduceat(x, starts, axis=-1) for x in (self.exposure, by_step))
        if (rates := _shape(exposure, by_cohort, by_step)) is None:
            return None
        weight = Weight(axis="age", starts=offsets[starts], values=rates[None], in_span=True)
        # A whole age is as long as it would be without the weight.
        scale = divide(plain.spans(), plain.with_weight(EXACT_AGE, weight).spans(), 1)
        return replace(weight, by_age=np.append(scale, 1 / rates[-1]))


def caution(periods: Periods, moved: str, errors: float) -> str:
    """The sentence for results that exact ages would move by so many standard errors."""
    return (
        f"The claim rate changes within each {periods.name} of age, and some cells hold younger "
        f"units than others. That moves {moved} by up to {errors:.1f} standard errors. Tabulate "
        "with exact_age=True."
    )


def _short_periods(periods: Periods) -> Periods:
    """Months, unless the table's own periods are shorter or of unknown length."""
    axis = periods.axis
    month = axis.length("month") * axis.resolution if axis.unit else periods.length / 3
    return periods if periods.length < 1.01 * month else Periods(axis, "step", max(month, 1))


def _shape(exposure: FloatArray, by_cohort: FloatArray, by_step: FloatArray) -> FloatArray | None:
    """Each step's rate, given a level for each cohort, shrunk towards 1 as by James and Stein."""
    level = np.ones(len(exposure))
    for _ in range(_ROUNDS):
        at_risk = level @ exposure
        level = (by_cohort + _PRIOR_CLAIMS) / (exposure @ divide(by_step, at_risk) + _PRIOR_CLAIMS)
    flat = at_risk * divide(by_step.sum(), at_risk.sum())
    ratio, df = divide(by_step, flat, 1), np.count_nonzero(flat) - 1
    deviance = 2 * special.xlogy(by_step, ratio).sum()
    if df < 1 or special.chdtrc(df, deviance) >= _EVIDENT:
        return None
    return 1 + (1 - df / deviance) * (ratio - 1)
