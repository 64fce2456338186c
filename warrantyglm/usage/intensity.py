"""One unit's claim rate, given its usage rate (Lawless, Crowder & Lee, eqs. 5, 25 and 31)."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from scipy import special

from warrantyglm.numerics.arrays import FloatArray

Baseline = Literal["power", "exponential"]
Form = Literal["accelerated", "multiplicative"]
Slopes = tuple[FloatArray, FloatArray, FloatArray]  # a value, and its slopes in `bend` and in η


@dataclass(frozen=True)
class Intensity:
    """Λ(t | η) = Λ₀(t e^η) when accelerated and e^η Λ₀(t) when multiplicative.

    Here η = β log(z / z₀) + x'γ. With s = t / `age`, Λ₀ is e^level s^k, where k = e^bend, or
    e^level (exp(bend s) − 1) / bend. No parameter then depends on the unit of age or of usage.
    """

    baseline: Baseline
    form: Form
    level: float
    bend: float
    beta: float
    age: float
    log_rate: float  # log z₀

    def eta(self, log_rate: Any, effect: Any) -> FloatArray:
        """η of units with this log usage rate and this effect x'γ of their covariates."""
        return self.beta * (log_rate - self.log_rate) + effect

    def cumulative(self, age: Any, eta: Any) -> FloatArray:
        """Expected claims up to `age` (eq. 6)."""
        s, level = self._scaled(age, eta)
        if self.baseline == "power":
            return np.exp(level) * s ** np.exp(self.bend)
        return np.exp(level) * s * special.exprel(self.bend * s)

    def cumulative_slopes(self, age: Any, eta: Any) -> Slopes:
        """`cumulative` with its slopes. Its slope in `level` is the value itself."""
        s, level = self._scaled(age, eta)
        value = self.cumulative(age, eta)
        if self.baseline == "power":
            by_speed = np.exp(self.bend) * value
            by_bend = special.xlogy(by_speed, s)
        else:
            by_speed = np.exp(level + self.bend * s) * s
            if abs(self.bend) > 1e-6:
                by_bend = (by_speed - value) / self.bend
            else:
                by_bend = value * s * (1 / 2 + self.bend * s / 12)
        return value, by_bend, by_speed if self.form == "accelerated" else value

    def log_rates(self, claims: Any, sum_age: Any, sum_log_age: Any, eta: Any) -> Slopes:
        """Σ log λ(t | η) over a unit's claims, with its slopes. That in `level` is `claims`."""
        speed = eta if self.form == "accelerated" else 0.0
        value = claims * (self.level + eta - np.log(self.age))
        if self.baseline == "power":
            k, log_s = np.exp(self.bend), sum_log_age + claims * (speed - np.log(self.age))
            value = value + claims * self.bend + (k - 1) * log_s
            by_bend, by_speed = claims + k * log_s, (k - 1) * claims
        else:
            by_bend = sum_age / self.age * np.exp(speed)
            by_speed = self.bend * by_bend
            value = value + by_speed
        return value, by_bend, claims + by_speed if self.form == "accelerated" else claims

    def rate(self, age: Any, eta: Any) -> FloatArray:
        """λ(t | η) (eq. 5)."""
        return np.exp(self.log_rates(1.0, age, np.log(age), eta)[0])

    def age_at(self, cumulative: FloatArray, eta: FloatArray) -> FloatArray:
        """The inverse of `cumulative`."""
        speed, level = self._scaled(1.0, eta)
        base = cumulative * np.exp(-level)
        if self.baseline == "power":
            return base ** np.exp(-self.bend) / speed
        return (np.log1p(self.bend * base) / self.bend if self.bend else base) / speed

    def log_scale_and_bend(self, eta: float) -> tuple[float, float]:
        """log α₁ and α₂ of eq. 25, for a unit with this η."""
        speed, level = self._scaled(1.0, eta)
        if self.baseline == "power":
            return -np.log(speed) - level * np.exp(-self.bend), np.exp(self.bend)
        return -np.log(speed) - level, self.bend * speed

    def _scaled(self, age: Any, eta: Any) -> tuple[Any, Any]:
        if self.form == "accelerated":
            return age / self.age * np.exp(eta), self.level
        return age / self.age, self.level + eta


def frailty_terms(claims: Any, mean: FloatArray, phi: float) -> Slopes:
    """log E{vⁿ exp(−vΛ)} for gamma frailty v (Appendix 1), and its slopes in Λ and in φ."""
    n = np.asarray(claims)
    if phi < 1e-9:
        return -mean, -np.ones_like(mean), ((mean - n) ** 2 - n) / 2
    earlier = np.arange(n.max(initial=0))
    rising = np.append(0, np.cumsum(np.log1p(earlier * phi)))[n]
    rising_slope = np.append(0, np.cumsum(earlier / (1 + earlier * phi)))[n]
    log_growth, by_mean = np.log1p(phi * mean), -(1 + n * phi) / (1 + phi * mean)
    by_phi = rising_slope + (log_growth / phi + mean * by_mean) / phi
    return rising - (n + 1 / phi) * log_growth, by_mean, by_phi
