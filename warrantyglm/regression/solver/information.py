"""The information matrix, with its one wide diagonal block eliminated rather than inverted."""

from copy import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg

from warrantyglm.numerics.arrays import BoolArray, FloatArray, IntArray, divide

_ALIASED = 1e-11  # a column is aliased if the others explain all but this share of its information
_ESTIMABLE = 1e-6


class Gram:
    """Σ w x x', as [[D, B], [B', C]] with D the diagonal block of the `absorbed` columns."""

    def __init__(self, width: int, absorbed: slice) -> None:
        self.width, self.absorbed = width, absorbed
        self.rest = np.delete(np.arange(width), absorbed)
        self.diagonal = np.zeros(width - len(self.rest))
        self.border = np.zeros((len(self.diagonal), len(self.rest)))
        self.corner = np.zeros((len(self.rest), len(self.rest)))

    def add_diagonal(self, columns: slice, values: FloatArray) -> None:
        """Add to the diagonal of one term."""
        if columns == self.absorbed:
            self.diagonal += values
        else:
            places = np.arange(len(self.rest))[self._place(columns)]
            self.corner[places, places] += values

    def plus_diagonal(self, values: FloatArray) -> "Gram":
        """X'WX + S for a diagonal penalty S (Wood 2011); this very matrix if S is zero."""
        if not values.any():
            return self
        penalised = copy(self)
        penalised.diagonal = self.diagonal + values[self.absorbed]
        penalised.corner = self.corner + np.diag(values[self.rest])
        return penalised

    def among(self, columns: BoolArray) -> "Gram":
        """The matrix with zeros outside these rows and columns."""
        part, wide, rest = copy(self), columns[self.absorbed], columns[self.rest]
        part.diagonal, part.border = self.diagonal * wide, self.border * np.outer(wide, rest)
        part.corner = self.corner * np.outer(rest, rest)
        return part

    def times(self, vector: FloatArray) -> FloatArray:
        """The matrix @ vector."""
        result, wide, rest = np.zeros(self.width), vector[self.absorbed], vector[self.rest]
        result[self.absorbed] = self.diagonal * wide + self.border @ rest
        result[self.rest] = wide @ self.border + self.corner @ rest
        return result

    def add_square(self, columns: IntArray, block: FloatArray) -> None:
        """Add a symmetric block on columns that are not absorbed."""
        places = self._place(columns)
        self.corner[places[:, None], places] += block

    def add_pair(self, first: slice, second: slice | IntArray, block: FloatArray) -> None:
        """Add the block of one term's columns with others, and its transpose."""
        if isinstance(second, slice) and second == self.absorbed:
            self.border[:, self._place(first)] += block.T
        elif first == self.absorbed:
            self.border[:, self._place(second)] += block
        else:
            self.corner[self._place(first), self._place(second)] += block
            self.corner[self._place(second), self._place(first)] += block.T

    def add_column(self, column: int, values: FloatArray) -> None:
        """Add to a column that is not absorbed, and to its row. `values[column]` is zero."""
        place = np.searchsorted(self.rest, column)
        self.border[:, place] += values[self.absorbed]
        self.corner[:, place] += values[self.rest]
        self.corner[place, :] += values[self.rest]

    @property
    def squares(self) -> FloatArray:
        """The whole diagonal."""
        return np.insert(np.diag(self.corner), self.absorbed.start, self.diagonal)

    def to_array(self) -> FloatArray:
        """The matrix written out."""
        whole = np.diag(self.squares)
        whole[self.absorbed, self.rest] = self.border
        whole[self.rest, self.absorbed] = self.border.T
        whole[np.ix_(self.rest, self.rest)] = self.corner
        return whole

    def _place(self, columns: slice | IntArray) -> Any:
        if not isinstance(columns, slice):
            return np.searchsorted(self.rest, columns)
        start = columns.start - len(self.diagonal) * (columns.start >= self.absorbed.stop)
        return slice(start, start + columns.stop - columns.start)


@dataclass(frozen=True, eq=False)
class Basis:
    """Which columns are fitted, and the directions in which the data say nothing."""

    kept: BoolArray
    blank: BoolArray  # zero in every cell
    null: FloatArray  # orthonormal columns, for coefficients multiplied by `scale`
    scale: FloatArray

    @classmethod
    def of(cls, gram: Gram) -> "Basis":
        """By Cholesky's factorisation with pivoting."""
        blank = gram.squares <= 0
        scale = np.sqrt(np.where(blank, 1, gram.squares))
        rest_scale = scale[gram.rest]
        schur = _schur(gram.diagonal, gram.border, gram.corner) / rest_scale / rest_scale[:, None]
        rank, order = 0, np.arange(len(rest_scale))
        if np.diag(schur).max(initial=0) > _ALIASED:
            factor, order, rank, _ = linalg.lapack.dpstrf(schur, tol=_ALIASED)
            order = order - 1
        else:
            factor = schur
        kept = ~blank
        kept[gram.rest[order[rank:]]] = False
        spare = rank + np.flatnonzero(~blank[gram.rest[order[rank:]]])
        null = np.zeros((gram.width, len(spare)))
        if len(spare):
            null[gram.rest[order[spare]], np.arange(len(spare))] = 1
            if rank:
                solved = linalg.solve_triangular(factor[:rank, :rank], factor[:rank, spare])
                null[gram.rest[order[:rank]]] = -solved
            moved = gram.border @ (null[gram.rest] / rest_scale[:, None])
            null[gram.absorbed] = -moved / scale[gram.absorbed, None]
            null = np.linalg.qr(null)[0]
        return cls(kept, blank, null, scale)

    @property
    def rank(self) -> int:
        """The number of coefficients fitted."""
        return int(self.kept.sum())

    @cached_property
    def estimable(self) -> BoolArray:
        """The coefficients that the data determine one by one."""
        return ~self.blank & (np.linalg.norm(self.null, axis=1) < _ESTIMABLE)

    def determines(self, rows: Any) -> BoolArray:
        """Whether x'β has one value for each row x, of an array or a sparse matrix."""
        if self.kept.all():
            return np.ones(rows.shape[0], dtype=bool)
        size = abs(rows) @ (~self.blank / self.scale)
        loose = np.linalg.norm(rows @ (self.null / self.scale[:, None]), axis=1)
        return (loose <= _ESTIMABLE * size) & (abs(rows) @ self.blank.astype(float) == 0)

    def testable(self, columns: IntArray) -> FloatArray:
        """Rows that span all that the data determine about these coefficients alone."""
        columns = columns[~self.blank[columns]]
        within = np.eye(len(columns))
        if not self.estimable[columns].all():
            directions, sizes, _ = np.linalg.svd(self.null[columns])
            within = directions[:, np.count_nonzero(sizes > _ESTIMABLE) :].T
        rows = np.zeros((len(within), len(self.kept)))
        rows[:, columns] = within * self.scale[columns]
        return rows


@dataclass(frozen=True, eq=False)
class Information:
    """H⁻¹ on the kept columns, zero on the others: D⁻¹ + U S⁻¹ U', with U = [-D⁻¹B; I].

    S = C - B'D⁻¹B is all that is factorised, so a thousand ages cost no more than a vector.
    """

    absorbed: slice
    rest: IntArray
    inverse_diagonal: FloatArray
    loading: FloatArray  # D⁻¹B
    root: FloatArray  # S⁻¹ = root' root
    width: int

    @classmethod
    def of(cls, gram: Gram, basis: Basis) -> "Information":
        """Raises `LinAlgError` if the kept columns have become dependent."""
        kept, border, corner = basis.kept[gram.rest], gram.border, gram.corner
        if not kept.all():
            border, corner = border[:, kept], corner[np.ix_(kept, kept)]
        inverse = divide(1, gram.diagonal)
        root = _inverse_of_lower(np.linalg.cholesky(_schur(gram.diagonal, border, corner)))
        loading = border * inverse[:, None]
        return cls(gram.absorbed, gram.rest[kept], inverse, loading, root, gram.width)

    def solve(self, rows: FloatArray) -> FloatArray:
        """H⁻¹ times a vector, or times each row of a matrix."""
        rest_solution = self._whitened(rows) @ self.root
        result = np.zeros(rows.shape)
        result[..., self.rest] = rest_solution
        wide = result[..., self.absorbed]
        np.multiply(rows[..., self.absorbed], self.inverse_diagonal, out=wide)
        wide -= rest_solution @ self.loading.T
        return result

    def quadratic(self, rows: FloatArray) -> FloatArray:
        """x'H⁻¹x for each row x."""
        wide = rows[:, self.absorbed]
        rest_part = np.sum(self._whitened(rows) ** 2, axis=1)
        return rest_part + np.einsum("ij,ij,j->i", wide, wide, self.inverse_diagonal)

    @property
    def log_determinant(self) -> float:
        """log |H| on the kept columns."""
        diagonal = self.inverse_diagonal[self.inverse_diagonal > 0]
        return -float(np.log(diagonal).sum() + 2 * np.log(np.diag(self.root)).sum())

    @cached_property
    def diagonal(self) -> FloatArray:
        """D⁻¹, as long as β."""
        diagonal = np.zeros(self.width)
        diagonal[self.absorbed] = self.inverse_diagonal
        return diagonal

    @cached_property
    def low_rank(self) -> FloatArray:
        """R such that H⁻¹ = D⁻¹ + RR'."""
        root = np.zeros((self.width, len(self.rest)))
        root[self.rest] = self.root.T
        root[self.absorbed] = -self.loading @ self.root.T
        return root

    def sandwich_diagonal(self, meat: FloatArray) -> FloatArray:
        """The diagonal of H⁻¹MH⁻¹, with every product no wider than S."""
        wide, inverse_diagonal = self.absorbed, self.inverse_diagonal
        inverse = self.root.T @ self.root
        right = meat[:, self.rest] - meat[:, wide] @ self.loading  # MU
        middle, pull = right[self.rest] - self.loading.T @ right[wide], self.loading @ inverse
        result = np.zeros(self.width)
        result[self.rest] = np.einsum("ij,ij->i", inverse @ middle, inverse)
        through = pull @ middle - 2 * inverse_diagonal[:, None] * right[wide]
        result[wide] = inverse_diagonal**2 * np.diag(meat)[wide] + np.einsum(
            "ij,ij->i", through, pull
        )
        return result

    @cached_property
    def variances(self) -> FloatArray:
        """The diagonal of H⁻¹."""
        return self.diagonal + np.einsum("ij,ij->i", self.low_rank, self.low_rank)

    def _whitened(self, rows: FloatArray) -> FloatArray:
        efficient = rows[..., self.rest] - rows[..., self.absorbed] @ self.loading
        return efficient @ self.root.T


def _inverse_of_lower(factor: np.ndarray) -> FloatArray:
    """By halves, in numpy alone: scipy's own BLAS threads would fight numpy's for the cores."""
    if len(factor) <= 64:
        return np.tril(np.linalg.inv(factor / np.diag(factor)[:, None]) / np.diag(factor))
    half, inverse = len(factor) // 2, np.zeros(factor.shape)
    inverse[:half, :half] = first = _inverse_of_lower(factor[:half, :half])
    inverse[half:, half:] = second = _inverse_of_lower(factor[half:, half:])
    inverse[half:, :half] = -second @ factor[half:, :half] @ first
    return inverse


def _schur(diagonal: FloatArray, border: FloatArray, corner: FloatArray) -> FloatArray:
    scaled = border * np.sqrt(divide(1, diagonal))[:, None]
    return corner - scaled.T @ scaled
