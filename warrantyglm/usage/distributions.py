"""The distribution G of usage rates. Everything works on w = log z."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from warrantyglm.errors import OptionError
from warrantyglm.numerics.arrays import FloatArray
from warrantyglm.numerics.quadrature import gauss_legendre, split_at

_EM_STEPS = 3
_NEWTON_STEPS = 100
# Integrals run between the quantiles at this normal score; 6e-14 of the units lie beyond.
REACH = 7.5
_PANELS = np.array([-1, -0.6, -0.28, 0, 0.28, 0.6, 1])


@dataclass(frozen=True, eq=False)
class MassProblem:
    """m, n and f as above. Each row of f may carry any positive factor."""

    m: FloatArray
    n: FloatArray
    f: FloatArray

    @property
    def units(self) -> float:
        """M."""
        return self.m.sum() + self.n.sum()

    def em_step(self, g: FloatArray) -> FloatArray:
        """Eq. A7."""
        return (self.m + g * ((self.n / (self.f @ g)) @ self.f)) / self.units

    def solve(self, g: FloatArray) -> FloatArray:
        """The fixed point of `em_step`, starting from `g`; NaN if it is not found.

        EM alone needs about M/m steps for each digit, so Newton's method on eq. A6 finishes.
        """
        for _ in range(_EM_STEPS):
            g = self.em_step(g)
        for _ in range(_NEWTON_STEPS):
            score = self.units * (self.em_step(g) / g - 1)
            if not np.isfinite(score).all():
                break
            step = self._divide_by_information(g, score[:, None])[:, 0]
            # No mass may lose more than half of itself in one step.
            g = g + step / max(1, 2 * np.max(-step / g))
            if score @ step < 1e-14:
                return g / g.sum()
        return g * np.nan

    def influence(self, g: FloatArray, basis: FloatArray) -> FloatArray:
        """How far one more unit at each rate (rows) would move each of the sums `g @ basis`."""
        return self._divide_by_information(g, basis) / g[:, None] - g @ basis / self.units

    def errors(self, g: FloatArray, basis: FloatArray) -> FloatArray:
        """Independent one-SD errors of g (rows), exact for sums weighted by columns of `basis`."""
        moved = g[:, None] * self.influence(g, basis)
        variances, axes = np.linalg.eigh(basis.T @ moved)
        real = variances > 1e-9 * variances.max()
        return (moved @ axes[:, real] / np.sqrt(variances[real])).T

    def _divide_by_information(self, g: FloatArray, columns: FloatArray) -> FloatArray:
        """The information is a diagonal plus one term a pool; invert on its shorter side."""
        root = (g / np.sqrt(self.m))[:, None]
        pools = self.f * (np.sqrt(self.n) / (self.f @ g))[:, None] * root.T
        right = root * columns
        if len(self.n) >= len(g):
            return root * np.linalg.solve(np.eye(len(g)) + pools.T @ pools, right)
        inner = np.linalg.solve(np.eye(len(self.n)) + pools @ pools.T, pools @ right)
        return root * (right - pools.T @ inner)


@dataclass(frozen=True)
class Smooth(ABC):
    """A parametric G, set by the mean and standard deviation of the log usage rate."""

    mu: float
    sigma: float

    @abstractmethod
    def log_density(self, w: FloatArray) -> FloatArray:
        """The log density of w."""

    @abstractmethod
    def scores(self, w: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The slopes of `log_density` in μ and in log σ."""

    @abstractmethod
    def cdf(self, w: Any) -> FloatArray:
        """The share of units whose log rate is at most w."""

    @abstractmethod
    def at_scores(self, scores: FloatArray) -> FloatArray:
        """The quantiles of w that match these quantiles of a standard normal."""

    def nodes(
        self, kinks: FloatArray, reach: float = REACH, order: int = 11
    ) -> tuple[FloatArray, FloatArray]:
        """Values of w and their probabilities, for each row of `kinks` in an integrand (eq. 9)."""
        w, widths = gauss_legendre(split_at(self.at_scores(reach * _PANELS), kinks), order)
        mass = widths * np.exp(self.log_density(w))
        return w, mass / mass.sum(axis=-1, keepdims=True)


class Lognormal(Smooth):
    """w is normal."""

    def log_density(self, w: FloatArray) -> FloatArray:
        return -(((w - self.mu) / self.sigma) ** 2) / 2 - np.log(self.sigma * np.sqrt(2 * np.pi))

    def scores(self, w: FloatArray) -> tuple[FloatArray, FloatArray]:
        score = (w - self.mu) / self.sigma
        return score / self.sigma, score**2 - 1

    def cdf(self, w: Any) -> FloatArray:
        return special.ndtr((w - self.mu) / self.sigma)

    def at_scores(self, scores: FloatArray) -> FloatArray:
        return self.mu + self.sigma * scores


class Gamma(Smooth):
    """z is gamma, with σ² = ψ'(shape) and μ = ψ(shape) + log scale."""

    @cached_property
    def shape(self) -> float:
        """Newton's method on 1/ψ', which is nearly straight."""
        variance = np.float64(self.sigma) ** 2
        shape = 0.5 + 1 / variance
        for _ in range(50):
            trigamma = special.zeta(2, shape)
            step = trigamma * (trigamma / variance - 1) / (2 * special.zeta(3, shape))
            shape += step
            if not abs(step) > 1e-10 * shape:
                break
        return shape

    @property
    def log_scale(self) -> float:
        """The log of the scale of z."""
        return self.mu - special.digamma(self.shape)

    def log_density(self, w: FloatArray) -> FloatArray:
        v = w - self.log_scale
        return self.shape * v - np.exp(v) - special.gammaln(self.shape)

    def scores(self, w: FloatArray) -> tuple[FloatArray, FloatArray]:
        by_mu = np.exp(w - self.log_scale) - self.shape
        by_shape = w - self.mu - by_mu * self.sigma**2
        return by_mu, -by_shape * self.sigma**2 / special.zeta(3, self.shape)

    def cdf(self, w: Any) -> FloatArray:
        return special.gammainc(self.shape, np.exp(w - self.log_scale))

    def at_scores(self, scores: FloatArray) -> FloatArray:
        tail = special.ndtr(-np.abs(scores))
        low, high = special.gammaincinv(self.shape, tail), special.gammainccinv(self.shape, tail)
        return self.log_scale + np.log(np.where(scores < 0, low, high).clip(1e-300))


@dataclass(frozen=True, eq=False)
class Discrete:
    """Appendix 3's G: a mass at each observed rate."""

    support: FloatArray  # rising
    masses: FloatArray

    @property
    def mu(self) -> float:
        """The mean of w."""
        return float(self.masses @ self.support)

    @property
    def sigma(self) -> float:
        """The standard deviation of w."""
        return float(np.sqrt(self.masses @ (self.support - self.mu) ** 2))

    def cdf(self, w: Any) -> FloatArray:
        """The share of units whose log rate is at most w."""
        return np.append(0, np.cumsum(self.masses))[np.searchsorted(self.support, w, "right")]

    def nodes(
        self, kinks: FloatArray, reach: float = REACH, order: int = 0
    ) -> tuple[FloatArray, FloatArray]:
        """The support and its masses, for each row of `kinks`."""
        shape = (*kinks.shape[:-1], len(self.support))
        return np.broadcast_to(self.support, shape), np.broadcast_to(self.masses, shape)


Rates = Smooth | Discrete
FAMILIES: dict[str, type[Lognormal] | type[Gamma]] = {"lognormal": Lognormal, "gamma": Gamma}


def from_frozen(frozen: Any) -> Smooth:
    """The same distribution as a frozen `scipy.stats.lognorm` or `gamma` that starts at zero."""
    name = getattr(getattr(frozen, "dist", None), "name", None)
    if name not in ("lognorm", "gamma") or np.ndim(frozen.mean()) or frozen.support()[0] != 0:
        raise OptionError(
            f"usage_rate={frozen!r} must be a frozen scipy.stats.lognorm or gamma of usage per "
            "year, with loc=0, such as stats.lognorm(0.6, scale=12_000)."
        )
    if name == "lognorm":
        mu = np.log(frozen.median())
        return Lognormal(mu, np.log(frozen.ppf(special.ndtr(1))) - mu)
    scale = frozen.var() / frozen.mean()
    shape = frozen.mean() / scale
    return Gamma(special.digamma(shape) + np.log(scale), np.sqrt(special.zeta(2, shape)))
