"""Units that leave service while covered, carried on at the rate of the last year."""

import numpy as np

from warrantyglm.numerics.arrays import FloatArray, distinct_rows, divide, sum_by
from warrantyglm.projection.future import Future, ends_are_exits
from warrantyglm.tables.table import ClaimTable

_RECENT = 12  # periods, where they have no known length
_PRIOR_EXITS = 5.0  # the weight of the fleet's rate in that of a group


def still_in_service(table: ClaimTable, future: Future) -> tuple[FloatArray, float]:
    """The share of each cell's exposure that will be left, and the fleet's rate of exit a period.

    Exits that are dated after `as_of` are in the exposure already, so then none is added.
    """
    profiles, timeline, years = table.exposure.profiles, table.timeline, future.window.period_years
    early = profiles.end < profiles.covered
    left = early & (profiles.end < timeline.as_of)
    if (
        not (left.any() and ends_are_exits(table))
        or (early & (profiles.end > timeline.as_of)).any()
    ):
        return np.ones(len(future.exposure)), 0.0
    start = timeline.as_of - (1 / years if years else _RECENT) * timeline.periods.length
    last = np.minimum(np.minimum(profiles.end, profiles.covered), timeline.as_of)
    watched = (last + 1 - np.maximum(profiles.entry, start)).clip(0) / timeline.periods.length
    of_cohort = distinct_rows(table.cohorts[table.unit_by])[1]
    group, size = of_cohort[profiles.cohort], int(of_cohort.max()) + 1
    exits = sum_by(group, profiles.units * (left & (profiles.end >= start)), size)
    time = sum_by(group, profiles.units * watched, size)
    if not (pooled := float(divide(exits.sum(), time.sum()))):
        return np.ones(len(future.exposure)), 0.0
    rates = (exits + _PRIOR_EXITS) / (time + _PRIOR_EXITS / pooled)
    waited = np.minimum(
        np.append(0, future.window.middles())[future.period], future.cells.age + 0.5
    )
    return np.exp(-rates[of_cohort[future.cells.cohort]] * waited), pooled
