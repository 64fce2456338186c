"""The claims still to come from units whose history so far is known."""

import numpy as np

from warrantyglm.numerics.arrays import FloatArray
from warrantyglm.usage.histories import Histories
from warrantyglm.usage.likelihood import usage_given
from warrantyglm.usage.process import Process, age_reached


def outlook(
    process: Process, rows: Histories, ages: FloatArray, usage_limit: float, delayed: bool
) -> tuple[FloatArray, FloatArray]:
    """A unit's expected claims between each pair of its `ages`, and the variance of their total.

    The variance is that due to the unit's unknown frailty and usage rate. Given n claims where Λ
    were expected, the frailty is gamma with mean (1 + nφ)/(1 + φΛ), and G is weighted by the
    likelihood of the history. So heavy users, whose cover has ended, drop out. If reports are
    `delayed`, the first interval holds the claims that have occurred and are not yet in the data.
    """
    means, variances = np.zeros((len(rows), ages.shape[1] - 1)), np.zeros(len(rows))
    running, rated = ages[:, -1] > ages[:, 0] * (1 + 1e-12), np.isfinite(rows.log_rate)
    for known in (True, False):
        if not (chosen := running & (rated == known)).any():
            continue
        some, phi, cumulative = rows[chosen], process.phi, process.intensity.cumulative
        w, chance, found = usage_given(process, some, usage_limit)
        shape = 1 + phi * some.claims[:, None]
        frailty, effect = shape / (1 + phi * found.means[0]), (some.x @ process.gamma)[:, None]
        due = (
            frailty * cumulative(age_reached(age[:, None], usage_limit, w), w, effect)
            for age in (some.start if delayed else ages[chosen, 0], *ages[chosen, 1:].T)
        )
        first = last = next(due) + (frailty * found.means[0] if delayed else 0)
        totals = [(chance * first).sum(axis=1)]
        for last in due:
            totals.append((chance * last).sum(axis=1))
        means[chosen] = np.diff(totals, axis=0).T
        square = (chance * (last - first) ** 2 * (1 + phi / shape)).sum(axis=1)
        variances[chosen] = square - (totals[-1] - totals[0]) ** 2
    return means, variances
