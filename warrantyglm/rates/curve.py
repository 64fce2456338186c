"""One cumulative curve and its variances (Kalbfleisch & Lawless 1993, section 2, Appendix 1).

The estimate is Σ `weight[class]` × `value` over the claims up to each class. With values of 1 and
weights of 1/R it is Λ; with costs it is K.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from warrantyglm.numerics.arrays import FloatArray, divide, sum_by, whole_if_possible
from warrantyglm.numerics.inference import critical_value, log_limits
from warrantyglm.rates.sample import AgeClasses, CurveMoments
from warrantyglm.variance.components import Dispersion, Variance, VarianceComponents


def poisson_terms(sample: AgeClasses, values: FloatArray, weight: FloatArray) -> FloatArray:
    """Each class's term of eq. 2.5; for costs, that of a compound Poisson sum."""
    claims = sample.events.claims
    return weight**2 * sample.total(values**2 / np.where(claims != 0, claims, 1)).clip(0)


def frailty_variance(
    sample: AgeClasses, values: FloatArray, weight: FloatArray, target: FloatArray | float = 0.0
) -> FloatArray:
    """What a frailty variance of 1 adds: the last two terms of eq. 2.12, for any exposure.

    In a prediction, `target` is each unit's weighted exposure in the outcome, which moves with the
    same frailty.
    """
    rate = divide(sample.total(values), sample.at_risk)
    units = sample.table.exposure.profiles.units
    return sum(
        (
            units[rows] @ np.cumsum((each * weight - target) * rate, axis=1) ** 2
            for rows, each in sample.unit_exposure()
        ),
        np.zeros(sample.size),
    )


def robust_variance(sample: AgeClasses, values: FloatArray, weight: FloatArray) -> FloatArray:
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
        claims_of_run = slice(*np.searchsorted(profile, [rows.start, rows.stop]))
        cell = (profile[claims_of_run] - rows.start) * size + place[claims_of_run]
        observed = np.cumsum(
            sum_by(cell, weighted[claims_of_run], each.size).reshape(each.shape), axis=1
        )
        expected = np.cumsum(each * each_period, axis=1)
        variance += units[rows] @ expected**2 - 2 * np.einsum("pa,pa->a", observed, expected)
    return variance.clip(0)


def cohort_variance(
    sample: AgeClasses, values: FloatArray, weight: FloatArray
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
    leverage_one = alone.any(axis=0)
    variance = np.sum(score**2, axis=0) + np.cumsum(terms * leverage_one)
    part = np.cumsum(share * terms * ~leverage_one, axis=1)
    effective = divide(part.sum(axis=0) ** 2, np.sum(part**2, axis=0), np.inf)
    return variance, np.maximum(effective - 1, 1)


def exposure_errors(sample: AgeClasses, values: FloatArray, weight: FloatArray) -> FloatArray:
    """The estimate's response to each error in an estimated delay or estimated sales (eq. 5.1)."""
    each_period = divide(sample.total(values), sample.at_risk) * weight
    changes = [sample.in_classes(error.by_age()) for error in sample.table.exposure.errors()]
    return -np.cumsum(np.reshape(changes, (-1, sample.size)) * each_period, axis=1)


@dataclass(frozen=True)
class VarianceOptions:
    """How variances are worked out."""

    variance: Variance
    dispersion: Dispersion
    frailty_from_cells: bool = False


@dataclass(frozen=True, eq=False)
class Curve:
    """The sum of `values` per unit, from sale to the end of each age class."""

    sample: AgeClasses
    values: FloatArray  # of each claim: its count, or its cost
    weight: FloatArray  # by class
    sampling_variance: FloatArray
    df: FloatArray
    errors: FloatArray  # responses to the errors in exposure, a row each
    components: VarianceComponents  # Poisson's, under a sandwich or if they cannot be estimated

    @classmethod
    def estimate(
        cls,
        sample: AgeClasses,
        values: FloatArray,
        method: VarianceOptions,
        span: FloatArray | None = None,
    ) -> "Curve":
        """`span` replaces the periods that each class adds to the cumulative sum."""
        weight = divide(sample.span if span is None else span, sample.at_risk)
        parts = (sample, values, weight)
        variance = np.cumsum(poisson_terms(*parts))
        df, components = np.full(sample.size, np.inf), VarianceComponents("poisson")
        if method.variance == "robust":
            variance = robust_variance(*parts)
        elif method.variance == "cohort":
            variance, df = cohort_variance(*parts)
        elif method.variance != "poisson":
            components = CurveMoments(sample).components(
                method.variance, method.dispersion, from_cells=method.frailty_from_cells
            )
            if method.variance == "mixed":
                components = replace(components, dispersion=1.0, df=np.inf)
                variance += components.frailty * frailty_variance(*parts)
            variance, df = components.dispersion * variance, np.full(sample.size, components.df)
        return cls(*parts, variance, df, exposure_errors(*parts), components)

    @property
    def cumulative(self) -> FloatArray:
        """Λ (eq. 2.4), or K (9.3)."""
        return np.cumsum(self.weight * self.sample.total(self.values))

    @property
    def se(self) -> FloatArray:
        """The standard error of `cumulative`, errors in exposure included."""
        return np.sqrt(self.sampling_variance + np.sum(self.errors**2, axis=0))

    @property
    def thin_from(self) -> int | None:
        """The first age at which a single claim would outweigh the error of all those before."""
        claims = self.sample.total(self.sample.events.claims)
        error = np.sqrt(np.cumsum(claims * self.weight**2))
        thin = (self.weight > 1.001 * error) & (error > 0)
        return int(self.sample.edges[thin.argmax()]) if thin.any() else None

    @property
    def extrapolated(self) -> float:
        """The share of the last cumulative claims that falls past the oldest unit's age."""
        sample = self.sample
        if not (total := sample.rate @ sample.span):
            return 0.0
        return float(sample.rate[sample.at_risk > 0][-1] * sample.unreached / total)

    @property
    def has_no_scatter(self) -> bool:
        """Whether there are claims, and yet a variance of zero."""
        poisson = poisson_terms(self.sample, self.values, self.weight).sum()
        return bool(self.sampling_variance[-1] < 1e-9 * poisson)

    def to_frame(self, level: float, *, counts: bool) -> pd.DataFrame:
        """A row per observed class, named by its last age. `counts` says the values are claims."""
        sample, cumulative, se = self.sample, self.cumulative, self.se
        at_risk = sample.at_risk / np.diff(sample.edges)
        lower, upper = log_limits(cumulative, se, level, self.df)
        # Before the first claim the limit is Poisson's exact one for a count of zero.
        none_yet = -np.log((1 - level) / 2) * np.maximum.accumulate(self.weight)
        if counts:
            upper = np.where(cumulative > 0, upper, none_yet)
        else:
            # Credits can bring a cost to zero or below, where a log scale means nothing.
            half = critical_value(level, self.df) * se
            signed = (se > cumulative) & bool((self.values < 0).any())
            lower = np.where(signed, cumulative - half, lower)
            upper = np.where(signed, cumulative + half, upper)
            claims = np.cumsum(sample.total(sample.events.claims))
            mean_cost = np.abs(self.values).sum() / claims[-1] if claims[-1] else np.nan
            upper = np.where((claims == 0) & (cumulative == 0), none_yet * mean_cost, upper)
        total = sample.total(self.values)
        columns: dict[str, Any] = {
            "age": sample.edges[1:] - 1,
            "claims": total if counts else sample.total(sample.events.claims),
            **({} if counts else {"cost": total}),
            "at_risk": at_risk,
            "rate": divide(total, at_risk),
            "cumulative": cumulative,
            "se": se,
            "lower": lower,
            "upper": upper,
        }
        columns["claims"] = whole_if_possible(columns["claims"])
        return pd.DataFrame({name: column[at_risk > 0] for name, column in columns.items()})
