"""One unit's claim rate, given its usage rate (Lawless, Crowder & Lee, eqs. 5, 25, 31 and §7).

Throughout, w is the log usage rate and `effect` is x'γ. A method that gives slopes returns a value,
its slope in each of the rate's coefficients, and its slope in `effect`.
"""

from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from scipy import special

from warrantyglm.numerics.arrays import FloatArray
from warrantyglm.usage.histories import Claims

Baseline = Literal["power", "exponential"]
BaselineForm = Literal["accelerated", "multiplicative", "loglinear"]
Form = Literal[BaselineForm, "additive"]
Slopes = tuple[FloatArray, ...]


@dataclass(frozen=True)
class Intensity:
    """Λ(t | η) = Λ₀(t e^η) when accelerated, and otherwise e^η Λ₀(t).

    Here η = β log(z / z₀) + x'γ, or β (z / z₀ − 1) + x'γ when loglinear. With s = t / `age`, Λ₀ is
    e^level s^k, where k = e^bend, or e^level (exp(bend s) − 1) / bend. No parameter then depends on
    the unit of age or of usage.
    """

    baseline: Baseline
    form: BaselineForm
    level: float
    bend: float
    beta: float
    age: float
    log_rate: float  # log z₀

    @property
    def explosive(self) -> bool:
        """Whether claims may grow exponentially with the usage rate, or with its inverse."""
        return self.baseline == "exponential" or self.form == "loglinear"

    @property
    def shape(self) -> float:
        """Over a short span of age, the rate goes as t^(shape − 1)."""
        return np.exp(self.bend) if self.baseline == "power" else 1.0

    def at(self, coefficients: FloatArray) -> "Intensity":
        """The same form with this level, bend and β."""
        return replace(self, level=coefficients[0], bend=coefficients[1], beta=coefficients[2])

    def start(self, rate: float, beta: float) -> list[float]:
        """Coefficients for a constant `rate` at z₀, which grows with usage about as z^beta."""
        return [np.log(rate * self.age), 0.0, beta / (2 if self.form == "loglinear" else 1)]

    def cumulative(self, age: Any, w: Any, effect: Any) -> FloatArray:
        """Expected claims up to `age` (eq. 6)."""
        return self._cumulative(*self._scaled(age, w, effect))

    def cumulative_slopes(self, age: Any, w: Any, effect: Any) -> Slopes:
        """`cumulative` with its slopes."""
        s, level = self._scaled(age, w, effect)
        value = self._cumulative(s, level)
        if self.baseline == "power":
            by_speed = self.shape * value
            by_bend = special.xlogy(by_speed, s)
        else:
            by_speed = np.exp(level + self.bend * s) * s
            if abs(self.bend) > 1e-6:
                by_bend = (by_speed - value) / self.bend
            else:
                by_bend = value * s * (1 / 2 + self.bend * s / 12)
        by_eta = by_speed if self.form == "accelerated" else value
        return value, value, by_bend, by_eta * self._usage(w), by_eta

    def log_rates(self, claims: Claims, w: Any, effect: Any) -> Slopes:
        """Σ log λ(t | z) over each unit's claims, with its slopes."""
        return self._log_rates(claims.n, claims.sum_age, claims.sum_log_age, w, effect)

    def rate(self, age: Any, w: Any, effect: Any) -> FloatArray:
        """λ(t | z) (eq. 5)."""
        return np.exp(self._log_rates(1.0, age, np.log(age), w, effect)[0])

    def age_at(self, cumulative: FloatArray, w: FloatArray) -> FloatArray:
        """The inverse of `cumulative`, with no covariates."""
        speed, level = self._scaled(1.0, w, 0.0)
        base = cumulative * np.exp(-level)
        if self.baseline == "power":
            return base ** np.exp(-self.bend) / speed
        return (np.log1p(self.bend * base) / self.bend if self.bend else base) / speed

    def beta_unit(self, w: float) -> float:
        """The factor on β when z₀ is moved to e^w."""
        return np.exp(w - self.log_rate) if self.form == "loglinear" else 1.0

    def published(self, w: float, effect: float) -> list[float]:
        """α₁ and α₂ of eq. 25, and β, with this unit as the reference."""
        (speed, level), beta = self._scaled(1.0, w, effect), self.beta * self.beta_unit(w)
        if self.baseline == "power":
            return [np.exp(-np.log(speed) - level / self.shape), self.shape, beta]
        return [np.exp(-np.log(speed) - level), self.bend * speed, beta]

    def _usage(self, w: Any) -> Any:
        return np.expm1(w - self.log_rate) if self.form == "loglinear" else w - self.log_rate

    def _scaled(self, age: Any, w: Any, effect: Any) -> tuple[Any, Any]:
        eta = self.beta * self._usage(w) + effect
        if self.form == "accelerated":
            return age / self.age * np.exp(eta), self.level
        return age / self.age, self.level + eta

    def _cumulative(self, s: Any, level: Any) -> FloatArray:
        if self.baseline == "power":
            return np.exp(level) * s**self.shape
        return np.exp(level) * s * special.exprel(self.bend * s)

    def _log_rates(self, n: Any, sum_age: Any, sum_log_age: Any, w: Any, effect: Any) -> Slopes:
        eta = self.beta * self._usage(w) + effect
        speed = eta if self.form == "accelerated" else 0.0
        value = n * (self.level + eta - np.log(self.age))
        if self.baseline == "power":
            k, log_s = self.shape, sum_log_age + n * (speed - np.log(self.age))
            value = value + n * self.bend + (k - 1) * log_s
            by_bend, by_speed = n + k * log_s, (k - 1) * n
        else:
            by_bend = sum_age / self.age * np.exp(speed)
            by_speed = self.bend * by_bend
            value = value + by_speed
        by_eta = n + by_speed if self.form == "accelerated" else n
        return value, n, by_bend, by_eta * self._usage(w), by_eta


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
