"""The covariance of β under each variance, held as factors so that it is seldom written out."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from warrantyglm.numerics.arrays import FloatArray, divide, renumbered, sum_by
from warrantyglm.numerics.inference import covariance_root
from warrantyglm.regression.clusters import Clusters, cluster_scores, clusters_of
from warrantyglm.regression.components import ComponentErrors
from warrantyglm.regression.solver.information import Information
from warrantyglm.regression.solver.newton import Solution
from warrantyglm.regression.solver.scores import Meat, Scores
from warrantyglm.regression.solver.separable import Sums
from warrantyglm.variance.components import VarianceComponents

_MOST_KEPT = 12_000_000  # numbers in the scores of all profiles, before they are condensed


@dataclass(frozen=True, eq=False)
class Covariance:
    """scale H⁻¹ + H⁻¹ meat H⁻¹ + shifts'shifts.

    For penalised coefficients it is that of their error, averaged over their distribution.
    """

    components: VarianceComponents
    information: Information
    scale: float
    meat: Meat
    shifts: FloatArray  # the response of β to each error in the exposure (eq. 5.1)
    clusters: Clusters | None = None
    component_errors: ComponentErrors | None = None

    @classmethod
    def of(
        cls,
        solution: Solution,
        sums: Sums,
        components: VarianceComponents,
        *,
        at_maximum: bool = True,
    ) -> "Covariance":
        """Away from the maximum, residuals have not been shrunk by the fit and are not inflated."""
        scale, clusters = 0.0, None
        scores: list[tuple[int, Scores]] = []
        if components.variance == "robust":
            scores = _unit_scores(solution, sums)
        elif components.variance == "cohort" and at_maximum:
            clusters = clusters_of(solution, sums, max(components.dispersion, 1))
            scores = [(1, rows) for rows in clusters.scores]
        elif components.variance == "cohort":
            scores = [(1, cluster_scores(solution, sums)[0])]
        else:
            scale = components.dispersion if components.variance == "quasi" else 1.0
            scores = (
                _frailty_scores(solution, sums, components.frailty) if components.frailty else []
            )
        if solution.model.penalty and (prior := solution.model.scale - scale):
            rows = Scores.diagonal(abs(prior) * solution.model.precision)
            scores = [*scores, (int(np.sign(prior)), rows)]
        shifts = -solution.information.solve(sums.responses(solution.beta).first)
        return cls(
            components,
            solution.information,
            scale,
            Meat(len(solution.beta), scores),
            shifts,
            clusters,
        )

    @cached_property
    def variances(self) -> FloatArray:
        """The diagonal."""
        total = np.sum(self._shifts**2, axis=0) + self._diagonal
        if self.scale:
            total += self.scale * self.information.variances
        if self.meat.parts:
            total += self.meat.sandwich_diagonal(self.information)
        return total.clip(0)

    def matrix(self) -> FloatArray:
        """The matrix."""
        width, solve = self.information.width, self.information.solve
        whole = solve(solve(self.meat.matrix).T + self.scale * np.eye(width))
        return (
            (whole + whole.T) / 2 + np.eye(width) * self._diagonal + self._shifts.T @ self._shifts
        )

    def among(self, rows: FloatArray) -> FloatArray:
        """The covariance of x'β among these rows x."""
        solved, shifted = self.information.solve(rows), rows @ self._shifts.T
        total = (self.scale * solved + rows * self._diagonal) @ rows.T + shifted @ shifted.T
        return total + solved @ self.meat.times(solved.T) if self.meat.parts else total

    def of_each(self, rows: FloatArray) -> FloatArray:
        """The variance of x'β for each row x."""
        solved = self.information.solve(rows)
        total = np.sum((self.scale * solved + rows * self._diagonal) * rows, axis=1)
        total += np.sum((rows @ self._shifts.T) ** 2, axis=1)
        if self.meat.parts:
            total += np.sum(self.meat.times(solved.T).T * solved, axis=1)
        return total.clip(0)

    def each_df(self, rows: FloatArray) -> FloatArray:
        """The degrees of freedom of Student's t for each x'β."""
        if self.clusters is not None:
            return self.clusters.each_df(rows)
        if self.component_errors is None:
            return np.full(len(rows), self.components.df)
        solved = self.information.solve(rows)
        shares = divide(solved**2, self.of_each(rows)[:, None])
        return np.minimum(self.component_errors.df(shares), self.components.df)

    def joint_df(self, rows: FloatArray) -> float:
        """The denominator's degrees of freedom in a test of several x'β, but for clusters."""
        if self.component_errors is None:
            return self.components.df
        solved = self.information.solve(rows)
        shares = np.mean(solved * np.linalg.lstsq(self.among(rows), solved, None)[0], axis=0)
        return min(float(self.component_errors.df(shares[None])[0]), self.components.df)

    @property
    def has_one_df(self) -> bool:
        """Whether every x'β has the degrees of freedom of `components`."""
        return self.clusters is None and self.component_errors is None

    @property
    def _shifts(self) -> FloatArray:
        errors = self.component_errors
        return self.shifts if errors is None else np.vstack([self.shifts, errors.shifts])

    @property
    def _diagonal(self) -> FloatArray | float:
        return 0.0 if self.clusters is None else self.clusters.diagonal


def _frailty_scores(solution: Solution, sums: Sums, frailty: float) -> list[tuple[int, Scores]]:
    """Eq. 2.10: a unit whose expected score is g adds φgg' to the variance of the score."""
    units, blocks = solution.model.observed.units, _Blocks()
    for profiles, _, expected in sums.by_profile(solution.beta):
        blocks.add(expected.scaled(np.sqrt(divide(frailty, units[profiles]))))
    return blocks.signed()


def _unit_scores(solution: Solution, sums: Sums) -> list[tuple[int, Scores]]:
    """Eq. A.1: Σ (s - g)(s - g)' over units, s being Σ y x and g its expectation.

    That is the scatter of s among units of one kind, plus that of their mean about g. So the
    units without claims enter only as counts.
    """
    model = solution.model
    events, unit = model.observed.events, model.observed.unit
    assert unit is not None
    kind, runs = sums.by_kind(solution.beta)
    units, owner = sum_by(kind, model.observed.units, 0), kind.take(events.owner)
    x, root = model.layout.matrix(events.index), divide(1, np.sqrt(units))
    within = [(1, Scores.summed(x, events.amount, *renumbered(unit)))]
    blocks = _Blocks()
    for profiles, _, expected in runs:
        rows_of_run, group, claims = x, owner, events.amount
        if len(expected) < len(units):
            rows = np.flatnonzero((group >= profiles.start) & (group < profiles.stop))
            rows_of_run, group, claims = x.take(rows), group[rows] - profiles.start, claims[rows]
        observed = Scores.summed(rows_of_run, -claims, group, len(expected)).scaled(root[profiles])
        within.append((-1, observed))
        blocks.add(expected.scaled(root[profiles]).added(observed))
    return [*blocks.signed(), *within]


class _Blocks:
    """Rows F gathered block by block. When they are many, a square root of F'F stands for them."""

    def __init__(self) -> None:
        self._parts: list[tuple[int, Scores]] = []
        self._meat: FloatArray | None = None

    def add(self, rows: Scores) -> None:
        self._parts.append((1, rows))
        if sum(part.dense.size for _, part in self._parts) > _MOST_KEPT:
            self._condense()

    def signed(self) -> list[tuple[int, Scores]]:
        if self._meat is None:
            return self._parts
        meat = self._condense() if self._parts else self._meat
        scale = np.sqrt(np.diag(meat))
        return [(1, Scores.of(covariance_root(divide(meat, np.outer(scale, scale))).T * scale))]

    def _condense(self) -> FloatArray:
        added = Meat(self._parts[0][1].width, self._parts).matrix
        self._meat, self._parts = added if self._meat is None else self._meat + added, []
        return self._meat
