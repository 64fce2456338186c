"""Sums of w x over groups of cells, a row for each group, kept in whatever form is smallest."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from warrantyglm.numerics.arrays import FloatArray, IntArray, sum_by
from warrantyglm.regression.solver.design_matrix import DesignMatrix
from warrantyglm.regression.solver.information import Information
from warrantyglm.regression.solver.product import AgeSums

FEW_COLUMNS = 50  # beside the absorbed ones; with more, whole matrix products are quicker


@dataclass(frozen=True, eq=False)
class Scores:
    """F = `dense` in some columns, and `thin` + `by_age` in the others."""

    width: int
    columns: IntArray
    dense: FloatArray
    thin: sparse.csr_array | None = None
    by_age: AgeSums | None = None

    @classmethod
    def of(cls, rows: FloatArray) -> "Scores":
        """From rows that are written out."""
        return cls(rows.shape[1], np.arange(rows.shape[1]), rows)

    @classmethod
    def diagonal(cls, values: FloatArray) -> "Scores":
        """Rows whose F'F is the diagonal matrix of these values."""
        used = np.flatnonzero(values)
        entries = np.sqrt(values[used]), (np.arange(len(used)), used)
        thin = sparse.csr_array(entries, (len(used), len(values)))
        return cls(len(values), used[:0], np.zeros((len(used), 0)), thin)

    @classmethod
    def summed(
        cls, x: DesignMatrix, weights: FloatArray, group: IntArray, n_groups: int
    ) -> "Scores":
        """Σ w x for each group."""
        thin = None
        for slot in x.slots:
            column, value = slot.entries(weights)
            slot_sums = sparse.coo_array(
                (value, (group.astype(np.int32), column)), (n_groups, x.width)
            ).tocsr()
            thin = slot_sums if thin is None else thin + slot_sums
        return cls(x.width, x.columns, x.dense_by_group(weights, group, n_groups), thin)

    @classmethod
    def expected(
        cls, x: DesignMatrix, means: FloatArray, group: IntArray, n_groups: int, wide: slice
    ) -> "Scores":
        """Σ μ x for each group, whose rows are adjacent.

        It is written out, but for the `wide` columns if each group is within one of their levels.
        """
        slot = next((slot for slot in x.slots if slot.columns == wide), None)
        starts = np.flatnonzero(np.diff(group, prepend=-1))
        changes = slot is None or ((np.diff(slot.place) != 0) & (np.diff(group) == 0)).any()
        if slot is None or changes or slot.width <= FEW_COLUMNS or not len(x):
            return cls.of(x.by_group(means, group, n_groups))
        column = slot.take(starts).entries(np.ones(len(starts)))[0]
        values = np.add.reduceat(slot.times(means), starts) * (slot.place[starts] < slot.width)
        thin = sparse.csr_array((values, (group[starts], column)), (n_groups, x.width))
        rest = np.delete(np.arange(x.width), wide)
        return cls(x.width, rest, x.without(wide).by_group(means, group, n_groups), thin)

    def __len__(self) -> int:
        return len(self.dense)

    @property
    def plain(self) -> bool:
        """Whether `dense` is all of it."""
        return len(self.columns) == self.width

    @property
    def is_sparse(self) -> bool:
        """Whether F'F is quicker to form from its parts than from F written out."""
        crowded = self.thin is not None and self.thin.nnz > 0.03 * len(self) * self.width
        return not (self.plain or self.by_age is not None or crowded)

    def added(self, other: "Scores") -> "Scores":
        """The sum with some that are `summed`, for the same groups."""
        dense, thin = self.dense.copy(), other.thin
        dense[:, np.searchsorted(self.columns, other.columns)] += other.dense
        if thin is not None and self.plain:
            dense, thin = _plus(dense, thin), None
        elif thin is not None and len(self.columns) > len(other.columns):
            dense += thin[:, self.columns].toarray()
            outside = ~np.isin(np.arange(self.width), self.columns)[thin.indices]
            thin = sparse.csr_array((thin.data * outside, thin.indices, thin.indptr), thin.shape)
        if self.thin is not None:
            thin = self.thin if thin is None else self.thin + thin
        return replace(self, dense=dense, thin=thin)

    def scaled(self, factors: FloatArray) -> "Scores":
        """Each row times its factor."""
        thin, by_age = self.thin, self.by_age and self.by_age.scaled(factors)
        if thin is not None:
            values = thin.data * factors.repeat(np.diff(thin.indptr))
            thin = sparse.csr_array((values, thin.indices, thin.indptr), thin.shape)
        return Scores(self.width, self.columns, self.dense * factors[:, None], thin, by_age)

    def times(self, right: FloatArray) -> FloatArray:
        """F @ right."""
        result = self.dense @ right[self.columns]
        if self.thin is not None:
            result += self.thin @ right
        return result if self.by_age is None else result + self.by_age.times(right)

    def transposed_times(self, right: FloatArray) -> FloatArray:
        """F' @ right."""
        result = np.zeros((self.width, right.shape[1]))
        result[self.columns] = self.dense.T @ right
        if self.thin is not None:
            result += self.thin.T @ right
        return result if self.by_age is None else result + self.by_age.transposed_times(right)

    def column_squares(self) -> FloatArray:
        """The diagonal of F'F."""
        squares = np.zeros(self.width) if self.by_age is None else self.by_age.column_squares()
        squares[self.columns] = np.einsum("ij,ij->j", self.dense, self.dense)
        if (thin := self.thin) is not None:
            beside: FloatArray | float = 0.0
            if self.by_age is not None:
                beside = self.by_age.at(
                    np.arange(len(self)).repeat(np.diff(thin.indptr)), thin.indices
                )
            squares += sum_by(thin.indices, thin.data * (thin.data + 2 * beside), self.width)
        return squares

    def quadratic(self, information: Information) -> FloatArray:
        """f'H⁻¹f for each row f of expected scores, whose `thin` is in the absorbed columns."""
        if (
            self.thin is not None
            and self.by_age is None
            and len(self.columns) == self.width - len(information.inverse_diagonal)
        ):
            low_rank_part = np.sum(self.times(information.low_rank) ** 2, axis=1)
            return low_rank_part + self.thin.power(2) @ information.diagonal
        if self.by_age is None:
            return information.quadratic(self.to_array())
        low_rank_part = np.sum(self.times(information.low_rank) ** 2, axis=1)
        return low_rank_part + self.by_age.row_squares(information.diagonal)

    def to_array(self) -> FloatArray:
        """F written out."""
        if self.plain:
            return self.dense
        rows = np.zeros((len(self), self.width)) if self.by_age is None else self.by_age.to_array()
        rows[:, self.columns] = self.dense
        return rows if self.thin is None else _plus(rows, self.thin)


@dataclass(frozen=True, eq=False)
class Meat:
    """M = Σ ± F'F: the variance of the score that a sandwich has in its middle."""

    width: int
    parts: Sequence[tuple[int, Scores]]

    def times(self, right: FloatArray) -> FloatArray:
        """M @ right."""
        if not self._is_thin(right.shape[1]):
            return self.matrix @ right
        products = (sign * rows.transposed_times(rows.times(right)) for sign, rows in self.parts)
        return sum(products, np.zeros(right.shape))

    @cached_property
    def matrix(self) -> FloatArray:
        """M written out."""
        # One product of all the rows that can be written out is far quicker than one for each part.
        written = [(sign, rows.to_array()) for sign, rows in self.parts if not rows.is_sparse]
        meat = self._square([rows for sign, rows in written if sign > 0])
        if less := [rows for sign, rows in written if sign < 0]:
            meat -= self._square(less)
        for sign, rows in ((sign, rows) for sign, rows in self.parts if rows.is_sparse):
            beside = rows.transposed_times(rows.dense)
            beside[rows.columns] /= 2
            meat[:, rows.columns] += sign * beside
            meat[rows.columns] += sign * beside.T
            if rows.thin is not None:
                _plus(meat, sign * (rows.thin.T @ rows.thin))
        return meat

    def _is_thin(self, columns: int) -> bool:
        """Whether a product with so many columns is quicker than writing M out."""
        all_sparse = all(rows.is_sparse or len(rows) < self.width / 8 for _, rows in self.parts)
        return columns <= FEW_COLUMNS or (all_sparse and columns < self.width / 8)

    def _square(self, parts: list[FloatArray]) -> FloatArray:
        whole = parts[0] if len(parts) == 1 else np.concatenate([np.zeros((0, self.width)), *parts])
        return whole.T @ whole

    def sandwich_diagonal(self, information: Information) -> FloatArray:
        """The diagonal of H⁻¹MH⁻¹."""
        if self._is_thin(len(information.rest)):
            diagonal, low_rank = information.diagonal, information.low_rank
            squares = sum(sign * rows.column_squares() for sign, rows in self.parts)
            product = self.times(low_rank)
            through = 2 * diagonal[:, None] * product + low_rank @ (low_rank.T @ product)
            return squares * diagonal**2 + np.sum(low_rank * through, axis=1)
        if (
            all(sign > 0 for sign, _ in self.parts)
            and sum(len(f) for _, f in self.parts) < self.width
        ):
            influences = information.solve(np.concatenate([f.to_array() for _, f in self.parts]))
            return np.einsum("ij,ij->j", influences, influences)
        return information.sandwich_diagonal(self.matrix)


def _plus(dense: FloatArray, thin: sparse.sparray) -> FloatArray:
    """Add in place. No entry of `thin` stands twice."""
    entries = thin.tocoo(copy=False)
    dense[entries.row, entries.col] += entries.data
    return dense
