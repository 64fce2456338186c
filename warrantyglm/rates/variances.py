"""Variances of a cumulative sum over claims (Kalbfleisch & Lawless 1993, section 2, Appendix 1).

The estimate is Σ `weight[class]` × `value` over the claims up to each class. With values of 1 and
weights of 1/R it is Λ; with costs it is K.
"""

import numpy as np

from warrantyglm.numerics.arrays import FloatArray, divide, sum_by
from warrantyglm.rates.sample import Sample


def poisson_terms(sample: Sample, values: FloatArray, weight: FloatArray) -> FloatArray:
    """Each class's term of eq. 2.5; for costs, that of a compound Poisson sum."""
    claims = sample.events.claims
    return weight**2 * sample.total(values**2 / np.where(claims > 0, claims, 1))


def frailty_variance(sample: Sample, values: FloatArray, weight: FloatArray) -> FloatArray:
    """What a frailty variance of 1 adds: the last two terms of eq. 2.12, for any exposure."""
    each_period = divide(sample.total(values), sample.at_risk) * weight
    units = sample.table.exposure.profiles.units
    return sum(
        (
            units[rows] @ np.cumsum(each * each_period, axis=1) ** 2
            for rows, each in sample.unit_exposure()
        ),
        np.zeros(sample.size),
    )


def robust_variance(sample: Sample, values: FloatArray, weight: FloatArray) -> FloatArray:
    """Eq. A.1: Σ (S - M)² over units, S being a unit's weighted claims and M their expectation.

    Expanded as ΣS² - 2ΣSM + ΣM², so that claim-free units enter only as counts.
    """
    events, place, size = sample.events, sample.place, sample.size
    assert events.unit is not None
    weighted = values * weight[place]
    order = np.argsort(events.unit.astype(np.int64) * size + place)
    step, unit = weighted[order], events.unit[order]
    running = np.cumsum(step) - step
    first = np.maximum.accumulate(np.arange(len(unit)) * (np.diff(unit, prepend=-1) != 0))
    before = running - running[first]
    variance = np.cumsum(sum_by(place[order], step * (step + 2 * before), size))

    each_period = divide(sample.total(values), sample.at_risk) * weight
    units = sample.table.exposure.profiles.units
    order = np.argsort(events.profile)
    profile, place, weighted = events.profile[order], place[order], weighted[order]
    for rows, each in sample.unit_exposure():
        own = slice(*np.searchsorted(profile, [rows.start, rows.stop]))
        cell = (profile[own] - rows.start) * size + place[own]
        observed = np.cumsum(sum_by(cell, weighted[own], each.size).reshape(each.shape), axis=1)
        expected = np.cumsum(each * each_period, axis=1)
        variance += units[rows] @ expected**2 - 2 * np.einsum("pa,pa->a", observed, expected)
    return variance.clip(0)


def cohort_variance(
    sample: Sample, values: FloatArray, weight: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """The sandwich by sale period, and Satterthwaite's degrees of freedom for it.

    A residual is divided by the square root of one minus its leverage, which makes the estimate
    unbiased for Poisson counts. Ages that only one period has reached keep their Poisson term.
    """
    share = divide(sample.exposure, sample.at_risk)
    alone = share > 1 - 1e-9
    residual = sample.grid(values) - share * sample.total(values)
    score = np.cumsum(weight * residual / np.sqrt(np.where(alone, np.inf, 1 - share)), axis=1)
    terms = poisson_terms(sample, values, weight)
    lonely = alone.any(axis=0)
    variance = np.sum(score**2, axis=0) + np.cumsum(terms * lonely)
    part = np.cumsum(share * terms * ~lonely, axis=1)
    effective = divide(part.sum(axis=0) ** 2, np.sum(part**2, axis=0), np.inf)
    return variance, np.maximum(effective - 1, 1)


def exposure_errors(sample: Sample, values: FloatArray, weight: FloatArray) -> FloatArray:
    """The estimate's response to each error in an estimated delay or estimated sales (eq. 5.1)."""
    each_period = divide(sample.total(values), sample.at_risk) * weight
    changes = [sample.in_classes(error.by_age()) for error in sample.table.exposure.errors()]
    return -np.cumsum(np.reshape(changes, (-1, sample.size)) * each_period, axis=1)
