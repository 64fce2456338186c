"""The claims of a whole fleet: means and probabilities averaged over usage rates."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import special

from warrantyglm.numerics.arrays import FloatArray, divide
from warrantyglm.numerics.quadrature import condense
from warrantyglm.usage.additive import Additive
from warrantyglm.usage.distributions import REACH, Rates
from warrantyglm.usage.intensity import Intensity, frailty_terms

# A rate that is exponential in age or in z can have an infinite mean under a lognormal G, so
# its means leave out the 3 units in 10 million at either end of G.
_EXPONENTIAL_REACH = 5.0


def age_reached(age: Any, usage: Any, log_rate: FloatArray) -> FloatArray:
    """min(t, u / z): the age at which the first of two limits is met."""
    return np.minimum(age, usage * np.exp(-log_rate))


@dataclass(frozen=True, eq=False)
class Process:
    """The model of eqs. 4, 10 and 31 (Lawless, Crowder & Lee) with every parameter set."""

    intensity: Intensity | Additive
    phi: float
    rates: Rates
    gamma: FloatArray = field(default_factory=lambda: np.empty(0))
    # The fleet's values of x'γ, and the share of units at each.
    effects: tuple[FloatArray, FloatArray] = field(
        default_factory=lambda: (np.zeros(1), np.ones(1))
    )
    trim: float = 0.0  # taken off the reach of the means, to see how much they owe to the tails
    others: tuple["Process", ...] = ()  # the other types of claim on the same units

    @property
    def types(self) -> list["Process"]:
        """This process, and the others with its G."""
        return [self, *(replace(other, rates=self.rates) for other in self.others)]

    @property
    def reach(self) -> float:
        """The normal score of the most extreme usage rates that count towards a mean."""
        return (_EXPONENTIAL_REACH if self.intensity.explosive else REACH) - self.trim

    def among(self, x: FloatArray, units: FloatArray) -> "Process":
        """The same process for a fleet with these covariates."""
        if not len(self.gamma):
            return self
        effects = condense(x @ self.gamma, units / units.sum(), width=3.0)
        others = tuple(other.among(x, units) for other in self.others)
        return replace(self, effects=effects, others=others)

    def mean(self, age: Any, usage: Any) -> FloatArray:
        """E N(t, u) (eq. 29). With one limit infinite it is eq. 12 or 13; at U₀ it is eq. 27."""
        return self._average(age, usage, self._within)

    def probability(self, claims: int, age: Any, usage: Any) -> FloatArray:
        """Pr{N(t, u) = claims} (section 6)."""
        return self._average(age, usage, lambda *unit: self.chance(claims, self._within(*unit)))

    def chance(self, claims: int, mean: FloatArray) -> FloatArray:
        """p_r(t | z): the negative binomial or Poisson chance of so many claims."""
        mean = np.clip(np.nan_to_num(mean, nan=np.inf), 0, 1e100)
        log_mixed = frailty_terms(claims, mean, self.phi)[0]
        return np.exp(special.xlogy(claims, mean) - special.gammaln(claims + 1) + log_mixed)

    def bias_by_age(self, age: FloatArray, usage_limit: float) -> FloatArray:
        """B_a(t) (eq. 18): the limit of estimator (14) over the true rate."""

        def rate(t: FloatArray, u: FloatArray, w: FloatArray, effect: float) -> FloatArray:
            return self.intensity.rate(t, w, effect) * (np.exp(w) * t <= u)

        covered = self.rates.cdf(np.log(usage_limit / age))
        seen, whole = (self._average(age, limit, rate) for limit in (usage_limit, np.inf))
        return divide(seen, whole * covered, np.nan)

    def bias_by_usage(self, usage: FloatArray, stops: FloatArray, shares: FloatArray) -> FloatArray:
        """B_u(u) (eq. 19), when these `shares` of the units have τ* equal to `stops`."""

        def rate(t: FloatArray, u: FloatArray, w: FloatArray, effect: float) -> FloatArray:
            age = u * np.exp(-w)
            return self.intensity.rate(np.minimum(age, t), w, effect) * np.exp(-w) * (age <= t)

        reached = (1 - self.rates.cdf(np.log(usage[:, None]) - np.log(stops))) @ shares
        seen = self._average(stops, usage[:, None], rate) @ shares
        return divide(seen, self._average(np.inf, usage, rate) * reached, np.nan)

    def _within(self, t: FloatArray, u: FloatArray, w: FloatArray, effect: float) -> FloatArray:
        return self.intensity.cumulative(age_reached(t, u, w), w, effect)

    def _average(self, age: Any, usage: Any, value: Callable[..., FloatArray]) -> FloatArray:
        """The mean over units of value(t, u, w, x'γ), which may have a kink at z = u / t."""
        t, u = (np.asarray(a, dtype=float)[..., None] for a in np.broadcast_arrays(age, usage))
        with np.errstate(all="ignore"):
            w, mass = self.rates.nodes(np.log(u / t), self.reach)
            parts = [
                share * (mass * value(t, u, w, effect)).sum(axis=-1)
                for effect, share in zip(*self.effects, strict=True)
            ]
        return np.sum(parts, axis=0)
