"""The three lifetime models, each a weighted sum of parts.

A model's parameters `eta` are logarithms and logits. Each is an array that broadcasts against the
times, so one call serves every row of a regression, or every draw of a simulation.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
from scipy import special

from warrantyglm.numerics.arrays import FloatArray
from warrantyglm.numerics.distributions import Family, Part
from warrantyglm.survival.autodiff import Dual, log_difference, log_sum

SHARES = ("p", "theta")


@dataclass(frozen=True, eq=False)
class Event:
    """A lifetime in (after, until], where None is an open end, or else exactly at `at`."""

    after: Any = None
    until: Any = None
    at: Any = None


@dataclass(frozen=True, eq=False)
class Point:
    """Values of the parameters, and whether derivatives in them are wanted."""

    eta: Sequence[FloatArray]
    derivatives: bool = False

    def dual(
        self,
        value: FloatArray,
        first: int = 0,
        local_gradient: Any = None,
        local_hessian: Any = None,
    ) -> Dual:
        """A jet in all the parameters, from derivatives in a run of them that starts at `first`."""
        size = len(self.eta)
        if not self.derivatives:
            return Dual(value)
        if local_gradient is not None and len(local_gradient) == size:
            return Dual(value, local_gradient, local_hessian)
        gradient, hessian = np.zeros((size, *value.shape)), np.zeros((size, size, *value.shape))
        if local_gradient is not None:
            run = slice(first, first + len(local_gradient))
            gradient[run], hessian[run, run] = local_gradient, local_hessian
        return Dual(value, gradient, hessian)

    def shares(self, index: int) -> tuple[Dual, Dual]:
        """log p and log(1 - p), where `eta[index]` is the logit of p."""
        logit = self.eta[index]
        p, q = special.expit(logit)[None], special.expit(-logit)[None]
        local_hessian = -(p * q)[None]
        return (
            self.dual(special.log_expit(logit), index, q, local_hessian),
            self.dual(special.log_expit(-logit), index, -p, local_hessian),
        )


@dataclass(frozen=True, eq=False)
class _Spread:
    """A family whose parameters start at `eta[first]`."""

    family: Family
    first: int

    def log(self, event: Event, point: Point) -> Dual | None:
        if event.at is not None:
            return self._curve("pdf", event.at, point)
        if event.until is None:
            return self._curve("sf", event.after, point)
        if event.after is None:
            return self._curve("cdf", event.until, point)
        before = self._curve("cdf", event.after, point)
        mass = log_difference(self._curve("cdf", event.until, point), before)
        if (far := before.value > -1e-6).any():
            ends = (self._curve("sf", time, point) for time in (event.after, event.until))
            mass = mass.replaced(far, log_difference(*ends))
        return mass

    def quantile(self, q: FloatArray, point: Point) -> FloatArray:
        return self.family.quantile(q, self._own(point))

    def _own(self, point: Point) -> Sequence[FloatArray]:
        return point.eta[self.first : self.first + len(self.family.names)]

    def _curve(self, part: Part, time: FloatArray, point: Point) -> Dual:
        x, plain = self._own(point), getattr(self.family, f"log_{part}")
        if not point.derivatives:
            return Dual(plain(time, x))
        value, local_gradient, local_hessian = self.family.derivatives(part, np.log(time), x)
        dual = point.dual(value, self.first, local_gradient, local_hessian)
        return dual if time.min() > 0 else dual.replaced(time <= 0, plain(time, x))


@dataclass(frozen=True, eq=False)
class _Early:
    """A distribution cut off at `end`; uniform when there is no `spread`."""

    spread: _Spread | None
    end: float

    def log(self, event: Event, point: Point) -> Dual | None:
        if event.at is not None:
            inside = Event(at=np.minimum(event.at, self.end))
            width, outside = np.ones(np.shape(event.at)), (event.at > self.end) | (event.at < 0)
        else:
            after = np.zeros(1) if event.after is None else np.clip(event.after, 0, self.end)
            until = np.clip([self.end] if event.until is None else event.until, 0, self.end)
            inside = Event(None if event.after is None else after, until)
            width, outside = until - after, until <= after
        if self.spread is None:
            return point.dual(np.where(outside, -np.inf, np.log(width / self.end)))
        part, whole = self.spread.log(inside, point), self._whole(point)
        assert part is not None
        return (part - whole).replaced(outside, -np.inf)

    def quantile(self, q: FloatArray, point: Point) -> FloatArray:
        if self.spread is None:
            return q * self.end
        return self.spread.quantile(q * np.exp(self._whole(point).value), point)

    def _whole(self, point: Point) -> Dual:
        assert self.spread is not None
        return self.spread._curve("cdf", np.array([self.end]), point)


@dataclass(frozen=True, eq=False)
class _Certain:
    """A lifetime of zero, or of infinity. It lies only in events that are open at that end."""

    time: float

    def log(self, event: Event, point: Point) -> Dual | None:
        end = event.until if self.time else event.after
        return point.dual(np.zeros(1)) if event.at is None and end is None else None

    def quantile(self, q: FloatArray, point: Point) -> FloatArray:
        return np.full(q.shape, self.time)


Component = tuple[Dual, _Spread | _Early | _Certain]


@dataclass(frozen=True)
class LifetimeModel(ABC):
    """A lifetime distribution. `life` is the family of its main part."""

    life: Family

    @property
    @abstractmethod
    def names(self) -> tuple[str, ...]:
        """The parameters, in the order of `eta`."""

    @property
    @abstractmethod
    def label(self) -> str:
        """The model in words."""

    @abstractmethod
    def components(self, point: Point) -> list[Component]:
        """Each part, after the logarithm of its share. The `life` part is last."""

    @property
    def scale_index(self) -> int:
        """Where the parameters of `life` start."""
        return self.names.index(self.life.names[0])

    def log(self, event: Event, point: Point) -> Dual:
        """The log probability, or log density, of an event."""
        with np.errstate(all="ignore"):
            parts = ((share, part.log(event, point)) for share, part in self.components(point))
            return reduce(log_sum, (share + own for share, own in parts if own is not None))

    def simulate(self, size: int, point: Point, rng: np.random.Generator) -> FloatArray:
        """Lifetimes: zero before delivery, and infinite for a unit that never fails."""
        which, u, times = rng.random(size), rng.random(size), np.zeros(size)
        for share, part in self.components(point):
            times = np.where(which >= 0, part.quantile(u, point), times)
            which = which - np.exp(share.value)
        return times


@dataclass(frozen=True)
class Single(LifetimeModel):
    """One family for every unit."""

    @property
    def names(self) -> tuple[str, ...]:
        return self.life.names

    @property
    def label(self) -> str:
        return self.life.label

    def components(self, point: Point) -> list[Component]:
        return [(point.dual(np.zeros(1)), _Spread(self.life, 0))]

    def log(self, event: Event, point: Point) -> Dual:
        with np.errstate(all="ignore"):
            dual = _Spread(self.life, 0).log(event, point)
        assert dual is not None
        return dual


@dataclass(frozen=True)
class Limited(LifetimeModel):
    """F(t) = p F_Z(t): only a share p can fail (Meeker 1987)."""

    @property
    def names(self) -> tuple[str, ...]:
        return ("p", *self.life.names)

    @property
    def label(self) -> str:
        return f"limited-failure {self.life.label}"

    def components(self, point: Point) -> list[Component]:
        weak, sound = point.shares(0)
        return [(sound, _Certain(np.inf)), (weak, _Spread(self.life, 1))]


@dataclass(frozen=True)
class Mixture(LifetimeModel):
    """F(t) = pθ + p(1 - θ) F_Y(t) + (1 - p) F_Z(t) (Majeske 2003, eq. 1)."""

    defect: Family
    t_star: float

    @property
    def names(self) -> tuple[str, ...]:
        defect_names = () if self.defect.name == "uniform" else self.defect.names
        return (*SHARES, *self.life.names, *(f"defect_{name}" for name in defect_names))

    @property
    def label(self) -> str:
        return f"{self.life.label}-{self.defect.label} defect mixture, t* = {self.t_star:g}"

    def components(self, point: Point) -> list[Component]:
        (defective, sound), (caught, missed) = point.shares(0), point.shares(1)
        uniform = self.defect.name == "uniform"
        spread = None if uniform else _Spread(self.defect, 2 + len(self.life.names))
        return [
            (defective + caught, _Certain(0.0)),
            (defective + missed, _Early(spread, self.t_star)),
            (sound, _Spread(self.life, 2)),
        ]
