"""How covariates enter a model's parameters, and how the maximiser's vector `x` is reported."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg, special

from warrantyglm.errors import ModelError, OptionError, suggest
from warrantyglm.numerics.arrays import FloatArray, IntArray, sum_by
from warrantyglm.numerics.formula import Design, plain_columns
from warrantyglm.survival.models import SHARES, Model
from warrantyglm.survival.sample import Sample

Formula = str | Mapping[str, str] | None
Matrices = Sequence[FloatArray | None]  # for each parameter; None where it is constant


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
    def learn(cls, model: Model, formula: Formula, sample: Sample) -> "Predictors":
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


def _by_parameter(model: Model, formula: Formula) -> dict[str, str]:
    scale = model.life.names[0]
    given = {"scale": formula} if isinstance(formula, str) else formula or {}
    if not isinstance(given, Mapping) or not all(isinstance(f, str) for f in given.values()):
        raise OptionError('formula must be text, or a dict such as {"scale": "C(plant)"}.')
    named = {scale if name == "scale" else name: text for name, text in given.items()}
    for name in named.keys() - set(model.names):
        raise OptionError(f'"{name}" is not a parameter of the model.{suggest(name, model.names)}')
    return named
