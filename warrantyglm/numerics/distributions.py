"""The one set of lifetime families.

A family takes its parameters as `x`, on the scale that the maximiser wants: `x[0]` is the
logarithm of the time scale (the lognormal's mu) and `x[1]`, if there is one, the logarithm of the
shape (of the lognormal's sigma). Each entry may be an array that broadcasts against the times, so
covariates and parameter draws need no loop. A change of time unit only shifts `x[0]`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy import special, stats

from warrantyglm.numerics.arrays import FloatArray
from warrantyglm.validation import check_option

FamilyName = Literal["weibull", "lognormal", "exponential", "gamma", "loglogistic", "uniform"]
Part = Literal["pdf", "sf", "cdf"]
Parameters = Sequence[Any] | FloatArray
# A value, its gradient in `x` (one leading axis) and its Hessian (two leading axes).
Derivatives = tuple[FloatArray, FloatArray, FloatArray]
# A function of the standardised log time z, and its first two derivatives in z.
_Curve = Callable[[FloatArray], Derivatives]

_TINY = 1e-300


@dataclass(frozen=True, repr=False)
class Family(ABC):
    """A distribution of positive times. Times may be zero, negative or infinite."""

    name: str
    label: str
    names: tuple[str, ...]

    @abstractmethod
    def derivatives(self, part: Part, log_time: FloatArray, x: Parameters) -> Derivatives:
        """The log density, log survivor function or log cdf at finite `log_time`, in `x`."""

    @abstractmethod
    def quantile(self, q: ArrayLike, x: Parameters) -> FloatArray:
        """The time by which a share `q` has failed."""

    @abstractmethod
    def frozen(self, x: Parameters) -> Any:
        """The same distribution as a frozen one of `scipy.stats`."""

    @abstractmethod
    def _log(self, part: Part, log_time: FloatArray, x: Parameters) -> FloatArray: ...

    def natural(self, x: ArrayLike) -> FloatArray:
        """The parameters called `names`; the first axis runs over them."""
        pairs = zip(self.names, np.asarray(x, dtype=float), strict=True)
        with np.errstate(over="ignore"):
            return np.array([value if name == "mu" else np.exp(value) for name, value in pairs])

    def free(self, natural: ArrayLike) -> FloatArray:
        """The inverse of `natural`."""
        pairs = zip(self.names, np.asarray(natural, dtype=float), strict=True)
        return np.array([value if name == "mu" else np.log(value) for name, value in pairs])

    def start(self, typical_time: float) -> FloatArray:
        """A starting `x`: that time scale, and a shape of 1."""
        return np.array([np.log(typical_time), 0.0][: len(self.names)])

    def log_pdf(self, t: ArrayLike, x: Parameters) -> FloatArray:
        """log f(t). At zero this is close to its limit from above, and is finite."""
        t = np.asarray(t, dtype=float)
        return np.where((t < 0) | (t == np.inf), -np.inf, self._at("pdf", t, x))

    def log_sf(self, t: ArrayLike, x: Parameters) -> FloatArray:
        """log P(T > t)."""
        t = np.asarray(t, dtype=float)
        return np.where(t <= 0, 0.0, np.where(t == np.inf, -np.inf, self._at("sf", t, x)))

    def log_cdf(self, t: ArrayLike, x: Parameters) -> FloatArray:
        """log P(T <= t)."""
        t = np.asarray(t, dtype=float)
        return np.where(t <= 0, -np.inf, np.where(t == np.inf, 0.0, self._at("cdf", t, x)))

    def pdf(self, t: ArrayLike, x: Parameters) -> FloatArray:
        """The density."""
        return np.exp(self.log_pdf(t, x))

    def sf(self, t: ArrayLike, x: Parameters) -> FloatArray:
        """P(T > t)."""
        return np.exp(self.log_sf(t, x))

    def cdf(self, t: ArrayLike, x: Parameters) -> FloatArray:
        """P(T <= t), accurate when it is tiny."""
        return np.exp(self.log_cdf(t, x))

    def hazard(self, t: ArrayLike, x: Parameters) -> FloatArray:
        """f(t) / P(T > t)."""
        with np.errstate(invalid="ignore", over="ignore"):
            return np.exp(self.log_pdf(t, x) - self.log_sf(t, x))

    def _at(self, part: Part, t: FloatArray, x: Parameters) -> FloatArray:
        with np.errstate(all="ignore"):
            return self._log(part, np.log(np.clip(t, _TINY, 1 / _TINY)), x)

    def __repr__(self) -> str:
        return f"get_family({self.name!r})"

    def __reduce__(self) -> tuple[Any, ...]:
        return get_family, (self.name,)


@dataclass(frozen=True, repr=False, eq=False)
class _LocationScale(Family):
    """z = (log t - x[0]) * exp(sign * x[1]) has a fixed distribution, given by `curves`."""

    curves: dict[str, _Curve]
    standard_quantile: Callable[[FloatArray], FloatArray]
    scipy: Any
    sign: int = 1

    def derivatives(self, part: Part, log_time: FloatArray, x: Parameters) -> Derivatives:
        log_k = self._log_slope(x)
        k = np.exp(log_k)
        z = (log_time - x[0]) * k
        value, first, second = self.curves[part](z)
        if part == "pdf":
            value = value + (log_k - log_time)
        if len(self.names) == 1:
            return value, -first[None], second[None, None]
        gradient, hessian = np.empty((2, *z.shape)), np.empty((2, 2, *z.shape))
        mixed = second * z + first
        gradient[0] = -k * first
        gradient[1] = self.sign * (first * z + (part == "pdf"))
        hessian[0, 0] = k * k * second
        hessian[0, 1] = hessian[1, 0] = -self.sign * k * mixed
        hessian[1, 1] = z * mixed
        return value, gradient, hessian

    def quantile(self, q: ArrayLike, x: Parameters) -> FloatArray:
        with np.errstate(divide="ignore", over="ignore"):
            z = self.standard_quantile(np.asarray(q, dtype=float))
            return np.exp(x[0] + z * np.exp(-self._log_slope(x)))

    def frozen(self, x: Parameters) -> Any:
        return self.scipy(*map(np.exp, x[1:]), scale=np.exp(x[0]))

    def _log(self, part: Part, log_time: FloatArray, x: Parameters) -> FloatArray:
        log_k = self._log_slope(x)
        value = self.curves[part]((log_time - x[0]) * np.exp(log_k))[0]
        return value + (log_k - log_time) if part == "pdf" else value

    def _log_slope(self, x: Parameters) -> Any:
        return self.sign * np.asarray(x[1]) if len(self.names) == 2 else 0.0


@dataclass(frozen=True, repr=False, eq=False)
class _Gamma(Family):
    """The incomplete gamma function has no closed derivative in its shape: that is differenced."""

    def derivatives(self, part: Part, log_time: FloatArray, x: Parameters) -> Derivatives:
        z, a = np.broadcast_arrays(log_time - x[0], np.exp(x[1]))
        u, value = np.exp(z), self._log(part, log_time, x)
        shape_score = a * (z - special.digamma(a))
        if part == "pdf":
            second = shape_score - a * a * special.polygamma(1, a)
            return value, np.array([u - a, shape_score]), np.array([[-u, -a], [-a, second]])
        # Five points: the error of three, times a large count, makes a flat ridge look curved.
        step = 2e-3 / np.sqrt(1 + a)
        up, down, far_up, far_down = (
            self._log(part, log_time, (x[0], x[1] + way * step)) - value for way in (1, -1, 2, -2)
        )
        by_shape = (8 * (up - down) - (far_up - far_down)) / (12 * step)
        second = (16 * (up + down) - (far_up + far_down)) / (12 * step**2)
        by_scale = np.exp(a * z - u - special.gammaln(a) - value) * (1 if part == "sf" else -1)
        mixed = by_scale * (shape_score - by_shape)
        hessian = np.array([[by_scale * (u - a - by_scale), mixed], [mixed, second]])
        return value, np.array([by_scale, by_shape]), hessian

    def quantile(self, q: ArrayLike, x: Parameters) -> FloatArray:
        return np.exp(x[0]) * special.gammaincinv(np.exp(x[1]), q)

    def frozen(self, x: Parameters) -> Any:
        return stats.gamma(np.exp(x[1]), scale=np.exp(x[0]))

    def _log(self, part: Part, log_time: FloatArray, x: Parameters) -> FloatArray:
        z, a = np.broadcast_arrays(log_time - x[0], np.exp(x[1]))
        u = np.exp(z)
        kernel = a * z - u - special.gammaln(a)
        if part == "pdf":
            return kernel - log_time
        # Work out the smaller tail, which keeps its digits, and take the other from it.
        left, log_tail = u < a, np.empty(z.shape)
        log_tail[left] = np.log(special.gammainc(a[left], u[left]))
        log_tail[~left] = np.log(special.gammaincc(a[~left], u[~left]))
        if (lost := log_tail < -650).any():  # underflow: the first terms of a continued fraction
            near = np.log(a - a * u / (a + 1 + u / (a + 2)))
            far = np.log(u + 1 - a + (a - 1) / (u + 3 - a))
            series = np.where(u == np.inf, -np.inf, kernel - np.where(left, near, far))
            log_tail = np.where(lost, series, log_tail)
        return np.where(left == (part == "cdf"), log_tail, np.log1p(-np.exp(log_tail)))


def _extreme_pdf(z: FloatArray) -> Derivatives:
    h = np.exp(z)
    return z - h, 1 - h, -h


def _extreme_sf(z: FloatArray) -> Derivatives:
    log_sf = -np.exp(z)
    return log_sf, log_sf, log_sf


def _extreme_cdf(z: FloatArray) -> Derivatives:
    h = np.exp(np.clip(z, -600, 6.5))
    ratio = h / np.expm1(h)
    value = np.where(z < 0, z - h - np.log(ratio), np.log1p(-np.exp(-np.maximum(h, 1))))
    return value, ratio, ratio * (1 - h - ratio)


def _normal_pdf(z: FloatArray) -> Derivatives:
    return -(z * z + np.log(2 * np.pi)) / 2, -z, np.full(np.shape(z), -1.0)


def _normal_cdf(z: FloatArray) -> Derivatives:
    ratio = np.sqrt(2 / np.pi) / special.erfcx(-z / np.sqrt(2))
    return special.log_ndtr(z), ratio, -ratio * (ratio + z)


def _logistic_pdf(z: FloatArray) -> Derivatives:
    log_cdf, sf, second = _logistic_cdf(z)
    return 2 * log_cdf - z, 2 * sf - 1, 2 * second


def _logistic_cdf(z: FloatArray) -> Derivatives:
    sf = special.expit(-z)
    return special.log_expit(z), sf, -sf * special.expit(z)


def _uniform_pdf(z: FloatArray) -> Derivatives:
    # The margin keeps the end of the range inside it when logarithms round.
    return np.where(z <= 1e-12, z, -np.inf), np.ones(np.shape(z)), np.zeros(np.shape(z))


def _uniform_sf(z: FloatArray) -> Derivatives:
    sf = -np.expm1(np.minimum(z, 0))
    odds = np.where(z < 0, np.exp(z) / sf, 0.0)
    return np.log(sf), -odds, -odds * (1 + odds)


def _uniform_cdf(z: FloatArray) -> Derivatives:
    return np.minimum(z, 0), np.where(z < 0, 1.0, 0.0), np.zeros(np.shape(z))


def _symmetric(pdf: _Curve, cdf: _Curve) -> dict[str, _Curve]:
    def sf(z: FloatArray) -> Derivatives:
        value, first, second = cdf(-z)
        return value, -first, second

    return {"pdf": pdf, "sf": sf, "cdf": cdf}


def _extreme_quantile(q: FloatArray) -> FloatArray:
    return np.log(-np.log1p(-q))


_EXTREME: dict[str, _Curve] = {"pdf": _extreme_pdf, "sf": _extreme_sf, "cdf": _extreme_cdf}
_UNIFORM: dict[str, _Curve] = {"pdf": _uniform_pdf, "sf": _uniform_sf, "cdf": _uniform_cdf}
_NORMAL = _symmetric(_normal_pdf, _normal_cdf)
_LOGISTIC = _symmetric(_logistic_pdf, _logistic_cdf)
_BOTH, _SCALE = ("scale", "shape"), ("scale",)

FAMILIES: dict[str, Family] = {
    family.name: family
    for family in (
        _LocationScale("weibull", "Weibull", _BOTH, _EXTREME, _extreme_quantile, stats.weibull_min),
        _LocationScale(
            "lognormal", "lognormal", ("mu", "sigma"), _NORMAL, special.ndtri, stats.lognorm, -1
        ),
        _LocationScale(
            "exponential", "exponential", _SCALE, _EXTREME, _extreme_quantile, stats.expon
        ),
        _Gamma("gamma", "gamma", _BOTH),
        _LocationScale("loglogistic", "log-logistic", _BOTH, _LOGISTIC, special.logit, stats.fisk),
        _LocationScale("uniform", "uniform", _SCALE, _UNIFORM, np.log, stats.uniform),
    )
}


def get_family(name: str, option: str = "family", allowed: Any = FamilyName) -> Family:
    """The family of that name. `option` and the `Literal` type `allowed` word the refusal."""
    name = "loglogistic" if name == "log-logistic" else name
    check_option(option, name, allowed)
    return FAMILIES[name]
