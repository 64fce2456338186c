"""One unit's claim rate, and a fleet's claims (Lawless, Crowder & Lee, eqs. 5, 25, 29, 31)."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np
from scipy import special

from warrantyglm.numerics.arrays import FloatArray, divide
from warrantyglm.numerics.quadrature import condense
from warrantyglm.usage.distributions import REACH, Rates
from warrantyglm.usage.histories import Claims
from warrantyglm.validation import number, positive_number

Baseline = Literal["power", "exponential"]
BaselineForm = Literal["accelerated", "multiplicative", "loglinear"]
Form = Literal[BaselineForm, "additive"]
Slopes = tuple[FloatArray, ...]
ALPHAS = ["alpha0", "alpha1", "alpha2", "alpha3"]
# A rate that is exponential in age or in z can have an infinite mean under a lognormal G, so
# its means leave out the 3 units in 10 million at either end of G.
_EXPONENTIAL_REACH = 5.0


@dataclass(frozen=True)
class Intensity:
    """Λ(t | η) = Λ₀(t e^η) when accelerated, and otherwise e^η Λ₀(t).

    Here η = β log(z / z₀) + x'γ, or β (z / z₀ − 1) + x'γ when loglinear. With s = t / `age`, Λ₀ is
    e^level s^k, where k = e^c, or e^level (exp(c s) − 1) / c, c being the `curvature`. No parameter
    then depends on the unit of age or of usage.
    """

    baseline: Baseline
    form: BaselineForm
    level: float
    curvature: float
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
        return np.exp(self.curvature) if self.baseline == "power" else 1.0

    def at(self, coefficients: FloatArray) -> "Intensity":
        """The same form with this level, curvature and β."""
        return replace(self, level=coefficients[0], curvature=coefficients[1], beta=coefficients[2])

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
            by_curvature = special.xlogy(by_speed, s)
        else:
            by_speed = np.exp(level + self.curvature * s) * s
            if abs(self.curvature) > 1e-6:
                by_curvature = (by_speed - value) / self.curvature
            else:
                by_curvature = value * s * (1 / 2 + self.curvature * s / 12)
        by_eta = by_speed if self.form == "accelerated" else value
        return value, value, by_curvature, by_eta * self._usage(w), by_eta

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
            return base ** np.exp(-self.curvature) / speed
        return (
            np.log1p(self.curvature * base) / self.curvature if self.curvature else base
        ) / speed

    def beta_unit(self, w: float) -> float:
        """The factor on β when z₀ is moved to e^w."""
        return np.exp(w - self.log_rate) if self.form == "loglinear" else 1.0

    def published(self, w: float, effect: float) -> list[float]:
        """α₁ and α₂ of eq. 25, and β, with this unit as the reference."""
        (speed, level), beta = self._scaled(1.0, w, effect), self.beta * self.beta_unit(w)
        if self.baseline == "power":
            return [np.exp(-np.log(speed) - level / self.shape), self.shape, beta]
        return [np.exp(-np.log(speed) - level), self.curvature * speed, beta]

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
        return np.exp(level) * s * special.exprel(self.curvature * s)

    def _log_rates(self, n: Any, sum_age: Any, sum_log_age: Any, w: Any, effect: Any) -> Slopes:
        eta = self.beta * self._usage(w) + effect
        speed = eta if self.form == "accelerated" else 0.0
        value = n * (self.level + eta - np.log(self.age))
        if self.baseline == "power":
            k, log_s = self.shape, sum_log_age + n * (speed - np.log(self.age))
            value = value + n * self.curvature + (k - 1) * log_s
            by_curvature, by_speed = n + k * log_s, (k - 1) * n
        else:
            by_curvature = sum_age / self.age * np.exp(speed)
            by_speed = self.curvature * by_curvature
            value = value + by_speed
        by_eta = n + by_speed if self.form == "accelerated" else n
        return value, n, by_curvature, by_eta * self._usage(w), by_eta


def check_parameter(name: str, value: object) -> None:
    """Refuse a value that the parameter of this name cannot take."""
    if name in ("scale", "shape", "sigma", "reference_rate"):
        positive_number(name, value)
    else:
        number(name, value, least=0 if name == "phi" else -np.inf)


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


@dataclass(frozen=True, eq=False)
class Additive:
    """λ(t | z) = `size` e^effect (a₀ + a₁ r + a₂ s + a₃ r s), for r = z / z₀ and s = t / `age`.

    Its methods are those of `Intensity`. `size` is a typical rate, so that each a is of order 1.
    """

    a: FloatArray
    size: float
    age: float
    log_rate: float  # log z₀

    explosive = False
    shape = 1.0

    @property
    def beta(self) -> float:
        """The slope of log Λ in log z, for a unit of the typical age that is used at z₀."""
        return (self.a[1] + self.a[3] / 2) / (self.a @ [1, 1, 1 / 2, 1 / 2])

    def at(self, coefficients: FloatArray) -> "Additive":
        """The same form with these four a."""
        return replace(self, a=coefficients)

    def start(self, rate: float, beta: float) -> list[float]:
        """Coefficients for about this `rate` at z₀, of which about `beta` is due to usage."""
        share = np.clip(beta, 0.05, 0.95)
        return list(rate / self.size * np.outer([0.8, 0.4], [1 - share, share]).ravel())

    def cumulative(self, age: Any, w: Any, effect: Any) -> FloatArray:
        """Expected claims up to `age`."""
        return age * self.rate(age / 2, w, effect)

    def cumulative_slopes(self, age: Any, w: Any, effect: Any) -> Slopes:
        """`cumulative` with its slopes."""
        value, factor = self.cumulative(age, w, effect), age * self.size * np.exp(effect)
        return value, *(factor * part for part in self._parts(age / 2, w)), value

    def log_rates(self, claims: Claims, w: Any, effect: Any) -> Slopes:
        """Σ log λ(t | z) over each unit's claims, with its slopes."""
        n = claims.n[:, 0]
        row = np.repeat(np.arange(len(n)), n)
        begins = np.cumsum(n) - n
        age = claims.ages[(claims.first[:, 0] - begins)[row] + np.arange(len(row))]
        parts = np.array(np.broadcast_arrays(*self._parts(age[:, None], w[row])))
        total = np.tensordot(self.a, parts, 1)
        sums = np.zeros((1 + len(parts), *w.shape))
        sums[:, n > 0] = np.add.reduceat([np.log(total), *parts / total], begins[n > 0], axis=1)
        return sums[0] + claims.n * (np.log(self.size) + effect), *sums[1:], claims.n.astype(float)

    def rate(self, age: Any, w: Any, effect: Any) -> FloatArray:
        """λ(t | z)."""
        total = sum(a * part for a, part in zip(self.a, self._parts(age, w), strict=True))
        return self.size * np.exp(effect) * total

    def published(self, w: float, effect: float) -> list[float]:
        """α₀ to α₃, for ages in years and with this unit as the reference."""
        return list(self.size * np.exp(effect) * self.a * self._parts(1.0, w))

    def _parts(self, age: Any, w: Any) -> tuple[Any, ...]:
        r, s = np.exp(w - self.log_rate), age / self.age
        return 1.0, r, s, r * s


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
        averages, whole = (self._average(age, limit, rate) for limit in (usage_limit, np.inf))
        return divide(averages, whole * covered, np.nan)

    def bias_by_usage(self, usage: FloatArray, stops: FloatArray, shares: FloatArray) -> FloatArray:
        """B_u(u) (eq. 19), when these `shares` of the units have τ* equal to `stops`."""

        def rate(t: FloatArray, u: FloatArray, w: FloatArray, effect: float) -> FloatArray:
            age = u * np.exp(-w)
            return self.intensity.rate(np.minimum(age, t), w, effect) * np.exp(-w) * (age <= t)

        reached = (1 - self.rates.cdf(np.log(usage[:, None]) - np.log(stops))) @ shares
        average = self._average(stops, usage[:, None], rate) @ shares
        return divide(average, self._average(np.inf, usage, rate) * reached, np.nan)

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
