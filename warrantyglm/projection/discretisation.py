"""Whether a table's periods, or its bins, are too long for the rate to be constant within them."""

from dataclasses import replace

import numpy as np

from warrantyglm.errors import ModelWarning, warn
from warrantyglm.numerics.arrays import FloatArray, IntArray, divide, sum_by
from warrantyglm.projection.extrapolation import FLAT_SHARE, ObservedAgeRange, thin
from warrantyglm.projection.future import Future
from warrantyglm.projection.rate_model import RateModel
from warrantyglm.tables.exact_age import EXACT_AGE
from warrantyglm.tables.exposure import Exposure
from warrantyglm.tables.timeline import Timeline
from warrantyglm.time_axis import Periods

_LONG = 0.2  # years; shorter classes are not checked
_STEPS = 12  # into which the longest class is cut
_MATERIAL, _CLEAR = 0.05, 2.5  # the least difference worth a warning: as a share, and in SEs


def check_discretisation(model: RateModel, future: Future) -> list[str]:
    """Forecast the units sold from pooled rates twice: by the model's classes, and by short steps.

    The exposure seen so far in a class of age leans to its young end and the exposure to come to
    its old end, so the two differ when the rate changes within classes.
    """
    table, timeline, events = model.table, model.table.timeline, model.table.events
    edges = model.edges
    widest = int(np.diff(edges).max())
    years, ticks = future.window.period_years, widest * timeline.periods.length
    if events.tick is None or ticks == 1 or (years is not None and widest * years < _LONG):
        return []
    steps = Periods(timeline.periods.axis, "step", max(round(ticks / _STEPS), 1))
    fine = replace(timeline, periods=steps, clock="elapsed")
    exposures = [table.exposure, *(piece.exposure for piece in future.pieces)]
    fine_age = fine.age(table.exposure.profiles.sale[events.profile], events.tick)
    by_step = _weights([_on(fine, each).by_age() for each in exposures], fine_age, events.claims)

    def in_class(age: IntArray) -> IntArray:
        return np.searchsorted(edges, age, side="right") - 1

    classes = [sum_by(in_class(np.arange(e.n_ages)), e.by_age(), 1) for e in exposures]
    by_class = _weights(classes, in_class(events.age), events.claims)
    total, gap = events.claims @ by_step, events.claims @ (by_class - by_step)
    se = np.sqrt(events.claims @ (by_class - by_step) ** 2)
    if not total or abs(gap) <= _MATERIAL * total:
        return []
    span, fix = (
        ("bin", "narrower bins") if widest > 1 else (timeline.periods.name, "a shorter period")
    )
    taken = f"The claim rate is taken as constant within each {span} of age"
    size = f"about {abs(gap) / total:.0%} too {'high' if gap > 0 else 'low'}"
    if abs(gap) <= _CLEAR * se:
        return [f"{taken}. The forecast for the units sold may be {size}; compare with {fix}."]
    message = f"{taken}, and it is not. The forecast for the units sold is {size}. Use {fix}."
    return [warn(message, ModelWarning)]


def _on(timeline: Timeline, exposure: Exposure) -> Exposure:
    """The same ticks of the same units, with their ages read on another timeline."""
    profiles = exposure.profiles
    sales, which = np.unique(profiles.sale, return_inverse=True)
    too_old = exposure.timeline.birthdays(sales, exposure.n_ages)[which, -1]
    covered = np.minimum(profiles.covered, too_old - 1)
    pooled = replace(profiles, cohort=0 * profiles.cohort, covered=covered)
    n_ages = int(timeline.age(profiles.sale, covered).max()) + 1
    plain = exposure.with_weight(EXACT_AGE, None)
    return replace(plain, timeline=timeline, profiles=pooled, n_ages=n_ages)


def _weights(exposures: list[FloatArray], age: IntArray, claims: FloatArray) -> FloatArray:
    """What each claim adds to a forecast with a flat tail. The first exposure is the one seen."""
    size = max(map(len, exposures))
    observed, *parts = (np.pad(each, (0, size - len(each))) for each in exposures)
    ahead, counts = np.sum(parts, axis=0), sum_by(age, claims, size)
    last = np.flatnonzero(
        ~thin(observed[None], observed[None], counts[None])[0] & (observed > 0)
    ).max(initial=0)
    base = ObservedAgeRange(
        np.zeros(1, np.int64), observed[None], np.array([last]), counts[None]
    ).base(FLAT_SHARE)[0]
    at_own_ages = divide(ahead, observed) * (np.arange(size) <= last)
    return (at_own_ages + (base > 0) * divide(ahead[last + 1 :].sum(), base.sum()))[age]
