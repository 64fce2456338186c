"""The additive rate of Murthy, Iskandar & Wilson, as Lawless, Crowder & Lee give it in §2."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from warrantyglm.numerics.arrays import FloatArray
from warrantyglm.usage.histories import Claims
from warrantyglm.usage.intensity import Slopes

ALPHAS = ["alpha0", "alpha1", "alpha2", "alpha3"]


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
