"""The likelihood of censored and truncated lifetimes, with its exact derivatives.

Each unit gives P(what was seen) / P(its window): eqs. 1, 2 and 9 to 11 of Kalbfleisch & Lawless
(1991), eqs. 10.2 and 10.3 of their 1993 paper and eq. 3 of Majeske (2003) are all of that form.
So the log-likelihood is a weighted sum of log probabilities, in which windows weigh negatively.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from warrantyglm.numerics.arrays import FloatArray
from warrantyglm.numerics.families import Derivatives
from warrantyglm.survival.jets import Jet
from warrantyglm.survival.models import Event, Mixture, Model, Point
from warrantyglm.survival.predictors import Matrices, Predictors
from warrantyglm.survival.sample import Sample, pool

_BLOCK = 8192  # rows at a time, so that temporaries stay in the processor's cache


@dataclass(frozen=True, eq=False)
class _Term:
    event: Event
    weight: FloatArray
    matrices: Matrices


@dataclass(frozen=True, eq=False)
class Likelihood:
    """A function of the maximiser's vector `x`."""

    model: Model
    predictors: Predictors
    terms: tuple[_Term, ...]

    @classmethod
    def of(cls, model: Model, predictors: Predictors, sample: Sample) -> "Likelihood":
        """Pool the ties and sort the rows by kind."""
        (after, until), (entry, limit) = seen(model, sample), window(sample)
        matrices, terms = predictors.matrices(), []
        for ends, count in (((after, until), sample.weight), ((entry, limit), -sample.weight)):
            for rows, event in events(*ends):
                times = {name: time for name, time in vars(event).items() if time is not None}
                group = predictors.group[rows]
                keys = [*times.values(), *[group] * (len(predictors.patterns) > 1)]
                distinct, weight = pool(keys, count[rows])
                distinct, weight = distinct[weight != 0], weight[weight != 0]
                for start in range(0, len(weight), _BLOCK):
                    part = distinct[start : start + _BLOCK]
                    own = Event(**{name: time[part] for name, time in times.items()})
                    designs = take(matrices, group[part])
                    terms.append(_Term(own, weight[start : start + _BLOCK], designs))
        return cls(model, predictors, tuple(terms))

    def __call__(self, x: FloatArray) -> Derivatives:
        """The log-likelihood, its gradient and its Hessian."""
        value, gradient, hessian = np.zeros(()), np.zeros(len(x)), np.zeros((len(x), len(x)))
        for term in self.terms:
            point = Point(self.predictors.eta(x, term.matrices), derivatives=True)
            own = self.total(self.model.log(term.event, point), term.weight, term.matrices)
            value, gradient, hessian = value + own[0], gradient + own[1], hessian + own[2]
        return value, gradient, hessian

    def values(self, xs: FloatArray) -> FloatArray:
        """The log-likelihood at each row of `xs`; minus infinity where it cannot be worked out."""
        sums = np.zeros(len(xs))
        with np.errstate(all="ignore"):
            for term in self.terms:
                many = max(2 * _BLOCK // len(term.weight), 1)
                for start in range(0, len(xs), many):
                    point = Point(self.predictors.eta(xs[start : start + many], term.matrices))
                    logs = self.model.log(term.event, point).value
                    sums[start : start + many] += logs @ term.weight
        return np.where(np.isfinite(sums), sums, -np.inf)

    def total(self, jet: Jet, weight: FloatArray, matrices: Matrices) -> Derivatives:
        """A weighted sum over rows, its derivatives carried from `eta` to `x` by the chain rule."""
        if all(matrix is None for matrix in matrices):
            return jet.value @ weight, jet.gradient @ weight, jet.hessian @ weight
        designs = [np.ones((len(weight), 1)) if m is None else m for m in matrices]
        gradient = [(slope * weight) @ m for slope, m in zip(jet.gradient, designs, strict=True)]
        hessian = [
            [(left.T * (jet.hessian[i, j] * weight)) @ right for j, right in enumerate(designs)]
            for i, left in enumerate(designs)
        ]
        return jet.value @ weight, np.concatenate(gradient), np.block(hessian)


def take(matrices: Matrices, rows: Any) -> Matrices:
    """Some rows of each design."""
    return [None if matrix is None else matrix[rows] for matrix in matrices]


def seen(model: Model, sample: Sample) -> tuple[FloatArray, FloatArray]:
    """The ends of what is known of each lifetime. A lower end that rules nothing out is -inf."""
    after = np.maximum(sample.lower, window(sample)[0])
    # In the mixture (0, t] leaves out pre-delivery claims, so that end does rule something out.
    is_open = (after < 0) | (sample.upper <= 0) if isinstance(model, Mixture) else after <= 0
    return np.where(is_open, -np.inf, after), np.maximum(sample.upper, 0)


def window(sample: Sample) -> tuple[FloatArray, FloatArray]:
    """The ends of each unit's truncation window."""
    return np.where(sample.entry > 0, sample.entry, -np.inf), sample.limit


def events(after: FloatArray, until: FloatArray) -> Iterator[tuple[Any, Event]]:
    """The rows of each kind, with their event. Rows that are open at both ends are certain."""
    left, right, exact = after > -np.inf, until < np.inf, after == until
    for chosen, ends in (
        (exact, {"at": after}),
        (left & ~right, {"after": after}),
        (~left & right, {"until": until}),
        (left & right & ~exact, {"after": after, "until": until}),
    ):
        if chosen.any():
            rows = slice(None) if chosen.all() else np.flatnonzero(chosen)
            yield rows, Event(**{name: end[rows] for name, end in ends.items()})
