"""The covariance of β under each variance, held as factors so that it is seldom written out."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from warrantyglm.numerics.arrays import FloatArray, divide
from warrantyglm.regression.clusters import Clusters, clusters_of, sale_scores
from warrantyglm.regression.information import Information
from warrantyglm.regression.matrix import summer
from warrantyglm.regression.solver import Solution
from warrantyglm.regression.sums import Sums
from warrantyglm.tables.variance import VARIANCE_NAMES, Variance

_MOST_KEPT = 10_000_000  # numbers in the scores of all profiles, before they are condensed


@dataclass(frozen=True)
class Noise:
    """How counts vary about their means. `df` belongs to the estimate of σ² or φ."""

    variance: Variance
    dispersion: float = 1.0
    frailty: float = 0.0
    df: float = np.inf

    @property
    def name(self) -> str:
        """The variance in words."""
        both = self.variance == "quasi" and self.frailty > 0
        return VARIANCE_NAMES[self.variance] + " with unit frailty" * both


@dataclass(frozen=True, eq=False)
class Covariance:
    """scale H⁻¹ + Σ ± H⁻¹F'FH⁻¹ + shifts'shifts, for the signed `scores` F."""

    noise: Noise
    information: Information
    scale: float
    scores: tuple[tuple[int, Any], ...]
    shifts: FloatArray  # the response of β to each error in the exposure (eq. 5.1)
    clusters: Clusters | None = None

    @classmethod
    def of(
        cls, solution: Solution, sums: Sums, noise: Noise, *, at_maximum: bool = True
    ) -> "Covariance":
        """Away from the maximum, residuals have not been shrunk by the fit and are not inflated."""
        scale, clusters = 0.0, None
        scores: list[tuple[int, Any]] = []
        if noise.variance == "robust":
            scores = _unit_scores(solution, sums)
        elif noise.variance == "cohort" and at_maximum:
            clusters = clusters_of(solution, sums, max(noise.dispersion, 1))
            scores = [(1, clusters.scores)]
        elif noise.variance == "cohort":
            scores = [(1, sale_scores(solution, sums)[0])]
        else:
            scale = noise.dispersion if noise.variance == "quasi" else 1.0
            scores = _frailty_scores(solution, sums, noise.frailty)
        shifts = -solution.information.solve(sums.responses(solution.beta).first)
        return cls(noise, solution.information, scale, tuple(scores), shifts, clusters)

    @cached_property
    def variances(self) -> FloatArray:
        """The diagonal."""
        total = np.sum(self.shifts**2, axis=0) + self._diagonal
        if self.scale:
            total += self.scale * self.information.variances
        for sign, scores in self.scores:
            total += sign * self.information.sandwich_diagonal(scores)
        return total.clip(0)

    def sampling_matrix(self) -> FloatArray:
        """The matrix, were the exposure known exactly."""
        width, solve = self.information.width, self.information.solve
        meat = np.zeros((width, width))
        for sign, scores in self.scores:
            meat += sign * (scores.T @ scores)
        whole = solve(solve(meat).T + self.scale * np.eye(width))
        return (whole + whole.T) / 2 + np.eye(width) * self._diagonal

    def matrix(self) -> FloatArray:
        """The matrix."""
        return self.sampling_matrix() + self.shifts.T @ self.shifts

    def among(self, rows: FloatArray) -> FloatArray:
        """The covariance of x'β among these rows x."""
        solved, shifted = self.information.solve(rows), rows @ self.shifts.T
        total = (self.scale * solved + rows * self._diagonal) @ rows.T + shifted @ shifted.T
        for sign, scores in self.scores:
            total += sign * _square(scores, solved)
        return total

    def of_each(self, rows: FloatArray) -> FloatArray:
        """The variance of x'β for each row x."""
        solved = self.information.solve(rows)
        total = np.sum((self.scale * solved + rows * self._diagonal) * rows, axis=1)
        total += np.sum((rows @ self.shifts.T) ** 2, axis=1)
        for sign, scores in self.scores:
            if scores.shape[0] * len(rows) > _MOST_KEPT:
                total += sign * np.sum((solved @ (scores.T @ scores)) * solved, axis=1)
            else:
                total += sign * np.sum((scores @ solved.T) ** 2, axis=0)
        return total.clip(0)

    def each_df(self, rows: FloatArray) -> FloatArray:
        """The degrees of freedom of Student's t for each x'β."""
        if self.clusters is None:
            return np.full(len(rows), self.noise.df)
        return self.clusters.each_df(rows)

    @property
    def _diagonal(self) -> FloatArray | float:
        return 0.0 if self.clusters is None else self.clusters.diagonal


def _square(scores: Any, solved: FloatArray) -> FloatArray:
    if scores.shape[0] * len(solved) > _MOST_KEPT:
        return solved @ (scores.T @ scores) @ solved.T
    influence = scores @ solved.T
    return influence.T @ influence


def _frailty_scores(solution: Solution, sums: Sums, frailty: float) -> list[tuple[int, Any]]:
    """Eq. 2.10: a unit whose expected score is g adds φgg' to the variance of the score."""
    units, blocks = solution.model.observed.units, _Blocks()
    for profiles, _, expected in sums.by_profile(solution.beta) if frailty else ():
        expected *= np.sqrt(divide(frailty, units[profiles]))[:, None]
        blocks.add(expected)
    return blocks.signed()


def _unit_scores(solution: Solution, sums: Sums) -> list[tuple[int, Any]]:
    """Eq. A.1: Σ (s - g)(s - g)' over units, s being Σ y x and g its expectation.

    That is the scatter of s within each profile, plus that of the profile's mean about g. So the
    units without claims enter only as counts.
    """
    model = solution.model
    events, units, unit = model.observed.events, model.observed.units, model.observed.unit
    assert unit is not None
    x, root = model.layout.matrix(events.index).to_sparse(), divide(1, np.sqrt(units))
    claimant, claimants = pd.factorize(unit)
    of_unit = summer(claimant, len(claimants), events.amount).tocsr() @ x
    of_profile = summer(events.owner, len(units), events.amount * root[events.owner]).tocsr() @ x
    blocks = _Blocks()
    for profiles, _, expected in sums.by_profile(solution.beta):
        expected *= root[profiles, None]
        own = of_profile[profiles].tocoo()
        expected[own.row, own.col] -= own.data
        blocks.add(expected)
    return [*blocks.signed(), (1, of_unit), (-1, of_profile)]


class _Blocks:
    """Rows F gathered block by block. When they are many, a square root of F'F stands for them."""

    def __init__(self) -> None:
        self._rows: list[FloatArray] = []
        self._meat: FloatArray | None = None

    def add(self, rows: FloatArray) -> None:
        self._rows.append(rows)
        if self._meat is not None or sum(block.size for block in self._rows) > _MOST_KEPT:
            start = np.zeros((rows.shape[1],) * 2) if self._meat is None else self._meat
            self._meat, self._rows = sum((block.T @ block for block in self._rows), start), []

    def signed(self) -> list[tuple[int, Any]]:
        if self._meat is None:
            return [(1, block) for block in self._rows]
        scale = np.sqrt(np.diag(self._meat))
        sizes, directions = np.linalg.eigh(divide(self._meat, np.outer(scale, scale)))
        return [(1, (directions * np.sqrt(sizes.clip(0))).T * scale)]
