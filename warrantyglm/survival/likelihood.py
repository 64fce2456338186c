"""The likelihood of censored and truncated lifetimes, with its exact derivatives.

Each unit gives P(what was seen) / P(its window): eqs. 1, 2 and 9 to 11 of Kalbfleisch & Lawless
(1991), eqs. 10.2 and 10.3 of their 1993 paper and eq. 3 of Majeske (2003) are all of that form.
So the log-likelihood is a weighted sum of log probabilities, in which windows weigh negatively.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg, special

from warrantyglm.errors import ModelError, OptionError, suggest
from warrantyglm.formula.design import Design, plain_columns
from warrantyglm.numerics.arrays import FloatArray, IntArray, sum_by
from warrantyglm.numerics.distributions import Derivatives
from warrantyglm.survival.autodiff import Dual
from warrantyglm.survival.models import SHARES, Event, LifetimeModel, Mixture, Point
from warrantyglm.survival.sample import LifetimeSample, pool

Formula = str | Mapping[str, str] | None
Matrices = Sequence[FloatArray | None]  # for each parameter; None where it is constant
_BLOCK = 8192  # rows at a time, so that temporaries stay in the processor's cache


@dataclass(frozen=True, eq=False)
class Block:
    """The coefficients of one parameter. `basis @ x[place]` gives them as the formula has them."""

    name: str
    place: slice
    design: Design | None
    basis: FloatArray

    @property
    def link(self) -> str:
        """The scale on which the parameter is linear."""
        return "logit" if self.name in SHARES else "" if self.name.endswith("mu") else "log"

    def natural(self, value: Any) -> Any:
        """A constant parameter on its own scale; coefficients stay as they are."""
        if self.design is not None or not self.link:
            return value
        with np.errstate(over="ignore"):
            return special.expit(value) if self.link == "logit" else np.exp(value)


@dataclass(frozen=True, eq=False)
class Predictors:
    """A block for each parameter, the distinct rows of covariates, and each row's place in them."""

    blocks: tuple[Block, ...]
    patterns: pd.DataFrame
    group: IntArray

    @classmethod
    def learn(cls, model: LifetimeModel, formula: Formula, sample: LifetimeSample) -> "Predictors":
        """Check the formulas against the sample's covariates."""
        frame, formulas = sample.covariates, _by_parameter(model, formula)
        if (frame is None) != (not formulas):
            raise OptionError(
                'covariates= and formula= go together, as in covariates=frame, formula="C(plant)".'
            )
        designs = {name: Design.learn(text, frame) for name, text in formulas.items()}
        used = list(dict.fromkeys(name for d in designs.values() for name in d.variables))
        patterns, group = distinct_covariates(frame, used, len(sample.weight))
        weight = sum_by(group, sample.weight, len(patterns))
        blocks: list[Block] = []
        for name in model.names:
            design = designs.get(name)
            design = None if design is None or design.names == ["Intercept"] else design
            basis = np.eye(1) if design is None else standard_basis(design, patterns, weight)
            first = blocks[-1].place.stop if blocks else 0
            blocks.append(Block(name, slice(first, first + len(basis)), design, basis))
        return cls(tuple(blocks), patterns, group)

    @property
    def labels(self) -> list[str]:
        """The name of each reported value."""
        return [
            label
            for b in self.blocks
            for label in ([f"{b.name}:{n}" for n in b.design.names] if b.design else [b.name])
        ]

    @property
    def owners(self) -> list[Block]:
        """The block of each entry of `x`."""
        return [block for block in self.blocks for _ in block.basis]

    @property
    def basis(self) -> FloatArray:
        """The matrix that takes `x` to the reported values, before `Block.natural`."""
        return linalg.block_diag(*(block.basis for block in self.blocks))

    def matrices(self, frame: pd.DataFrame | None = None) -> Matrices:
        """The design of each block at `frame`, or at the `patterns`."""
        rows = self.patterns if frame is None else frame
        return [None if b.design is None else b.design.matrix(rows) @ b.basis for b in self.blocks]

    def at(self, covariates: Any) -> Matrices:
        """The designs at one row of covariates that a user gave."""
        return self.matrices(one_row(covariates, list(self.patterns.columns)))

    def eta(self, x: FloatArray, matrices: Matrices) -> list[FloatArray]:
        """Each parameter, with rows along the last axis. `x` may have a row for each draw."""
        return [
            x[..., block.place] if matrix is None else x[..., block.place] @ matrix.T
            for block, matrix in zip(self.blocks, matrices, strict=True)
        ]

    def constant(self, eta: Sequence[float]) -> FloatArray:
        """The `x` that comes nearest to giving every unit the parameters `eta`."""
        return np.concatenate(
            [
                [value] if m is None else np.linalg.lstsq(m, np.full(len(m), value), rcond=None)[0]
                for value, m in zip(eta, self.matrices(), strict=True)
            ]
        )


def distinct_covariates(frame: Any, used: list[str], size: int) -> tuple[pd.DataFrame, IntArray]:
    """The distinct rows of the `used` columns, and which of them each row is."""
    if not used:
        return pd.DataFrame(index=pd.RangeIndex(1)), np.zeros(size, dtype=np.int64)
    rows = plain_columns(frame, used)
    group = rows.groupby(used, observed=True).ngroup().to_numpy()
    return rows.iloc[np.unique(group, return_index=True)[1]].reset_index(drop=True), group


def one_row(covariates: Any, needed: list[str]) -> pd.DataFrame:
    """A dict, a Series or a frame of one row, as a frame."""
    if covariates is None and needed:
        example = ", ".join(f'"{name}": ...' for name in needed)
        raise OptionError(f"This fit has covariates. Pass covariates={{{example}}}.")
    if not needed:
        if covariates is not None:
            raise OptionError("This fit has no covariates. Fit with formula= to predict by them.")
        return pd.DataFrame(index=pd.RangeIndex(1))
    if isinstance(covariates, Mapping | pd.Series):
        covariates = pd.DataFrame([dict(covariates)])
    if not isinstance(covariates, pd.DataFrame) or len(covariates) != 1:
        raise OptionError("covariates must be one row: a dict, a Series or a frame of length 1.")
    return covariates


def standard_basis(design: Design, patterns: pd.DataFrame, weight: FloatArray) -> FloatArray:
    """Centre and scale the columns that are not indicators, and refuse any that is redundant."""
    matrix, share = design.matrix(patterns), weight / weight.sum()
    if not matrix.shape[1]:
        raise ModelError(f'The formula "{design.formula}" has no terms.')
    indicator = np.isin(matrix, (0, 1)).all(axis=0)
    centre = np.where(indicator, 0, share @ matrix) * (design.names[0] == "Intercept")
    spread = np.sqrt(share @ (matrix - centre) ** 2)
    varies = spread > 1e-12 * np.abs(centre)
    basis = np.diag(1 / np.where(indicator | ~varies, 1, spread))
    basis[0] -= centre * np.diag(basis)
    fresh = np.zeros(len(basis))
    diagonal = np.abs(np.diag(np.linalg.qr((matrix @ basis)[weight > 0], mode="r")))
    fresh[: len(diagonal)] = diagonal * varies[: len(diagonal)]
    if (redundant := fresh < 1e-8 * np.sqrt(len(matrix))).any():
        raise ModelError(
            f'In "{design.formula}", {design.names[redundant.argmax()]} is constant or follows '
            "from the terms before it. Leave it out."
        )
    return basis


def _by_parameter(model: LifetimeModel, formula: Formula) -> dict[str, str]:
    scale = model.life.names[0]
    given = {"scale": formula} if isinstance(formula, str) else formula or {}
    if not isinstance(given, Mapping) or not all(isinstance(f, str) for f in given.values()):
        raise OptionError('formula must be text, or a dict such as {"scale": "C(plant)"}.')
    named = {scale if name == "scale" else name: text for name, text in given.items()}
    for name in named.keys() - set(model.names):
        raise OptionError(f'"{name}" is not a parameter of the model.{suggest(name, model.names)}')
    return named


@dataclass(frozen=True, eq=False)
class _Term:
    event: Event
    weight: FloatArray
    matrices: Matrices


@dataclass(frozen=True, eq=False)
class LifetimeLikelihood:
    """A function of the maximiser's vector `x`."""

    model: LifetimeModel
    predictors: Predictors
    terms: tuple[_Term, ...]

    @classmethod
    def of(
        cls, model: LifetimeModel, predictors: Predictors, sample: LifetimeSample
    ) -> "LifetimeLikelihood":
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
                    part_event = Event(**{name: time[part] for name, time in times.items()})
                    designs = take(matrices, group[part])
                    terms.append(_Term(part_event, weight[start : start + _BLOCK], designs))
        return cls(model, predictors, tuple(terms))

    def __call__(self, x: FloatArray) -> Derivatives:
        """The log-likelihood, its gradient and its Hessian."""
        value, gradient, hessian = np.zeros(()), np.zeros(len(x)), np.zeros((len(x), len(x)))
        for term in self.terms:
            point = Point(self.predictors.eta(x, term.matrices), derivatives=True)
            term_total = self.total(self.model.log(term.event, point), term.weight, term.matrices)
            value, gradient, hessian = (
                value + term_total[0],
                gradient + term_total[1],
                hessian + term_total[2],
            )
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

    def total(self, dual: Dual, weight: FloatArray, matrices: Matrices) -> Derivatives:
        """A weighted sum over rows, its derivatives carried from `eta` to `x` by the chain rule."""
        if all(matrix is None for matrix in matrices):
            return dual.value @ weight, dual.gradient @ weight, dual.hessian @ weight
        designs = [np.ones((len(weight), 1)) if m is None else m for m in matrices]
        gradient = [(slope * weight) @ m for slope, m in zip(dual.gradient, designs, strict=True)]
        hessian = [
            [(left.T * (dual.hessian[i, j] * weight)) @ right for j, right in enumerate(designs)]
            for i, left in enumerate(designs)
        ]
        return dual.value @ weight, np.concatenate(gradient), np.block(hessian)


def take(matrices: Matrices, rows: Any) -> Matrices:
    """Some rows of each design."""
    return [None if matrix is None else matrix[rows] for matrix in matrices]


def seen(model: LifetimeModel, sample: LifetimeSample) -> tuple[FloatArray, FloatArray]:
    """The ends of what is known of each lifetime. A lower end that rules nothing out is -inf."""
    after = np.maximum(sample.lower, window(sample)[0])
    # In the mixture (0, t] leaves out pre-delivery claims, so that end does rule something out.
    is_open = (after < 0) | (sample.upper <= 0) if isinstance(model, Mixture) else after <= 0
    return np.where(is_open, -np.inf, after), np.maximum(sample.upper, 0)


def window(sample: LifetimeSample) -> tuple[FloatArray, FloatArray]:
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
