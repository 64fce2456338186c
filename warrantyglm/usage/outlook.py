"""The claims still to come from units whose history so far is known."""

import numpy as np

from warrantyglm.numerics.arrays import FloatArray
from warrantyglm.usage.histories import Histories
from warrantyglm.usage.likelihood import relative_likelihood, terms
from warrantyglm.usage.process import Process, age_reached

_ORDER = 20  # nodes a panel: more than in the likelihood, as each later age has its own kink


def outlook(
    process: Process, rows: Histories, ages: FloatArray, usage_limit: float
) -> tuple[FloatArray, FloatArray]:
    """A unit's expected claims between each pair of its `ages`, and the variance of their total.

    The variance is that due to the unit's unknown frailty and usage rate. Given n claims where Λ
    were expected, the frailty is gamma with mean (1 + nφ)/(1 + φΛ), and G is weighted by the
    likelihood of the history. So heavy users, whose cover has ended, drop out.
    """
    means, variances = np.zeros((len(rows), ages.shape[1] - 1)), np.zeros(len(rows))
    running, rated = ages[:, -1] > ages[:, 0], np.isfinite(rows.log_rate)
    for known in (True, False):
        if not (chosen := running & (rated == known)).any():
            continue
        some, phi = rows[chosen], process.phi
        with np.errstate(all="ignore"):
            w, chance = some.log_rate[:, None], np.ones((len(some), 1))
            if not known:
                w, chance = process.rates.nodes(some.kinks(usage_limit), process.reach, _ORDER)
            found = terms(process, some, w, usage_limit)
            chance = chance * relative_likelihood(found, some, w, usage_limit)[1]
        chance /= chance.sum(axis=1, keepdims=True)
        shape = 1 + phi * some.claims[:, None]
        frailty = shape / (1 + phi * found.mean)
        eta = process.intensity.eta(w, (some.x @ process.gamma)[:, None])
        due = (
            frailty * process.intensity.cumulative(age_reached(age[:, None], usage_limit, w), eta)
            for age in ages[chosen].T
        )
        first = last = next(due)
        totals = [(chance * first).sum(axis=1)]
        for last in due:
            totals.append((chance * last).sum(axis=1))
        means[chosen] = np.diff(totals, axis=0).T
        square = (chance * (last - first) ** 2 * (1 + phi / shape)).sum(axis=1)
        variances[chosen] = square - (totals[-1] - totals[0]) ** 2
    return means, variances
