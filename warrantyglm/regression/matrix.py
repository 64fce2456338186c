"""A design matrix that is never written out, and the sums over its rows that a fit needs."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from warrantyglm.numerics.arrays import BoolArray, FloatArray, IntArray, sum_by
from warrantyglm.numerics.formula import Design
from warrantyglm.numerics.terms import Factor, Term
from warrantyglm.regression.information import Gram

# Points are given by their place on each of a few short axes, such as age and calendar period.
Index = Mapping[str, IntArray]

_NARROW = 4  # a term with no more columns than this is written out
_BLOCK = 16_384  # points worked on at once, to stay in the processor's cache


def take(index: Index, rows: Any) -> dict[str, IntArray]:
    """Some of the points."""
    return {axis: places[rows] for axis, places in index.items()}


def size_of(index: Index) -> int:
    """The number of points."""
    return len(next(iter(index.values())))


def summer(group: IntArray, n_groups: int, weights: FloatArray | None = None) -> sparse.csc_array:
    """The matrix that adds up the rows of another by group, each row times its weight."""
    values = np.ones(len(group)) if weights is None else weights
    return sparse.csc_array((values, group, np.arange(len(group) + 1)), (n_groups, len(group)))


class Slot(NamedTuple):
    """One entry in each row, somewhere among a term's columns. Place `width` stands for none."""

    columns: slice
    place: IntArray
    value: FloatArray | None  # None for ones

    @property
    def width(self) -> int:
        """The term's number of columns."""
        return self.columns.stop - self.columns.start

    def times(self, weights: FloatArray) -> FloatArray:
        """Each row's entry times its weight."""
        return weights if self.value is None else weights * self.value

    def total(self, weights: FloatArray) -> FloatArray:
        """The weighted sum of each column."""
        return sum_by(self.place, self.times(weights), self.width + 1)[:-1]


@dataclass(frozen=True, eq=False)
class Matrix:
    """The rows x of a design: narrow terms as `dense` columns, and wide ones as `slots`."""

    width: int
    columns: IntArray  # of `dense`
    dense: FloatArray  # a row for each of those columns
    slots: tuple[Slot, ...]

    def __len__(self) -> int:
        return self.dense.shape[1]

    def take(self, rows: Any) -> "Matrix":
        """These rows."""
        slots = (
            Slot(s.columns, s.place[rows], None if s.value is None else s.value[rows])
            for s in self.slots
        )
        return Matrix(self.width, self.columns, self.dense[:, rows], tuple(slots))

    def dot(self, beta: FloatArray) -> FloatArray:
        """x'β for each row; a matrix of coefficients gives a column for each of its columns."""
        result = self.dense.T @ beta[self.columns]
        for slot in self.slots:
            own = np.concatenate([beta[slot.columns], np.zeros((1, *beta.shape[1:]))])
            result += slot.times(own.take(slot.place, axis=0).T).T
        return result

    def total(self, weights: FloatArray) -> FloatArray:
        """Σ w x."""
        total = np.zeros(self.width)
        total[self.columns] = self.dense @ weights
        for slot in self.slots:
            total[slot.columns] += slot.total(weights)
        return total

    def add_gram(self, weights: FloatArray, gram: Gram) -> None:
        """Add Σ w x x' to `gram`."""
        square = np.zeros((len(self.columns),) * 2)
        for start in range(0, len(self), _BLOCK):
            block = self.dense[:, start : start + _BLOCK]
            square += (block * weights[start : start + _BLOCK]) @ block.T
        gram.add_square(self.columns, square)
        for number, slot in enumerate(self.slots):
            weighted = slot.times(weights)
            gram.add_diagonal(slot.columns, slot.total(weighted))
            if len(self.columns):
                sums = self._dense_by_group(weighted, slot.place, slot.width + 1)
                gram.add_pair(slot.columns, self.columns, sums[:-1])
            for other in self.slots[:number]:
                shape = (other.width + 1, slot.width + 1)
                pair = other.place * shape[1] + slot.place
                sums = sum_by(pair, other.times(weighted), shape[0] * shape[1]).reshape(shape)
                gram.add_pair(other.columns, slot.columns, sums[:-1, :-1])

    def add_by_group(self, weights: FloatArray, group: IntArray, out: FloatArray) -> None:
        """Add Σ w x over the rows of each group to that group's row of `out`."""
        if len(self.columns):
            out[:, self.columns] += self._dense_by_group(weights, group, len(out))
        for column, value in self._slot_entries():
            np.add.at(out.reshape(-1), group * np.intp(self.width) + column, weights * value)

    def by_group(self, weights: FloatArray, group: IntArray, n_groups: int) -> FloatArray:
        """Σ w x over the rows of each group."""
        out = np.zeros((n_groups, self.width))
        self.add_by_group(weights, group, out)
        return out

    def after(self, weights: FloatArray) -> FloatArray:
        """`weights @ x`, for a matrix of weights with a column for each row."""
        out = np.zeros((len(weights), self.width))
        out[:, self.columns] = weights @ self.dense.T
        for slot in self.slots:
            rows = np.flatnonzero(slot.place < slot.width)
            if slot.value is None and np.array_equal(slot.place[rows], np.arange(slot.width)):
                run = rows[-1] - rows[0] < slot.width
                out[:, slot.columns] += weights[:, slice(rows[0], rows[-1] + 1) if run else rows]
            else:
                parts = (slot.times(np.ones(len(self))), slot.place, self._steps)
                table = sparse.csr_array(parts, (len(self), slot.width + 1))
                out[:, slot.columns] += (weights @ table)[:, :-1]
        return out

    def to_sparse(self) -> sparse.csr_array:
        """The matrix in scipy's form."""
        entries = [*zip(self.columns, self.dense, strict=True), *self._slot_entries()]
        columns = np.zeros((len(self), len(entries)), dtype=np.intp)
        values = np.zeros(columns.shape)
        for number, (column, value) in enumerate(entries):
            columns[:, number], values[:, number] = column, value
        parts = (values.ravel(), columns.ravel(), self._steps * len(entries))
        return sparse.csr_array(parts, (len(self), self.width))

    def to_array(self) -> FloatArray:
        """The matrix written out."""
        return self.by_group(np.ones(len(self)), self._steps[:-1], len(self))

    @property
    def _steps(self) -> IntArray:
        return np.arange(len(self) + 1)

    def _dense_by_group(self, weights: FloatArray, group: IntArray, n_groups: int) -> FloatArray:
        adder = summer(group, n_groups, weights)
        return np.column_stack([adder @ column for column in self.dense])

    def _slot_entries(self) -> Iterator[tuple[IntArray, FloatArray]]:
        for slot in self.slots:
            column = np.minimum(slot.place, slot.width - 1) + slot.columns.start
            yield column, slot.times((slot.place < slot.width).astype(float))


@dataclass(frozen=True, eq=False)
class Layout:
    """A design, and the values of its variables along each axis.

    A factor is evaluated once on its axis, however many points there are.
    """

    design: Design
    axes: Mapping[str, pd.DataFrame]
    _values: dict[Factor, Any] = field(default_factory=dict, repr=False)

    @property
    def width(self) -> int:
        """The number of columns."""
        return len(self.design.names)

    @cached_property
    def absorbed(self) -> slice:
        """The columns of the widest term with one entry a row, whose information is diagonal."""
        wide = [term for term in self.design.parts if term.depth == 1 and term.width > _NARROW]
        return self.design.terms[max(wide, key=lambda t: t.width).name] if wide else slice(0, 0)

    def axes_of(self, variables: Sequence[str]) -> list[str]:
        """The axes along which these variables vary."""
        return [axis for axis, frame in self.axes.items() if any(n in frame for n in variables)]

    def frame(self, variables: Sequence[str], index: Index) -> pd.DataFrame:
        """These variables at each point."""
        return frame_at(self.axes, variables, index)

    def values(self, factor: Factor, index: Index) -> Any:
        """A factor at each point."""
        axes = self.axes_of(factor.variables)
        if len(axes) > 1:
            return factor.values(self.frame(factor.variables, index))
        return self._on_axis(factor).take(index[axes[0]], axis=-1)

    @cached_property
    def factors(self) -> list[Factor]:
        """The factors of every term."""
        return list(dict.fromkeys(factor for term in self.design.parts for factor in term.factors))

    def combination(self, term: Term, index: Index) -> IntArray:
        """A number for each combination of the levels of a categorical term."""
        codes = [self.values(factor, index) for factor in term.factors]
        return codes[0] if len(codes) == 1 else np.ravel_multi_index(codes, term.shape, "clip")

    def unknown(self, index: Index, factors: Sequence[Factor]) -> tuple[BoolArray, str]:
        """The points at which a factor has no value, and why it has none at the first."""
        unknown, reason = np.zeros(size_of(index), dtype=bool), ""
        for factor in factors:
            alone = len(self.axes_of(factor.variables)) == 1
            if alone and factor.known(self._on_axis(factor)).all():
                continue
            if (bad := ~factor.known(self.values(factor, index))).any():
                first = self.frame(factor.variables, take(index, [bad.argmax()]))
                unknown, reason = unknown | bad, reason or factor.complaint(first)
        return unknown, reason

    def matrix(self, index: Index, terms: Sequence[Term] | None = None) -> Matrix:
        """The rows of these points. Columns outside `terms` are zero."""
        terms = [term for term in (self.design.parts if terms is None else terms) if term.width]
        narrow = [term for term in terms if self._is_narrow(term)]
        columns = [np.arange(self.width)[self.design.terms[term.name]] for term in narrow]
        dense, start = np.empty((sum(map(len, columns)), size_of(index))), 0
        for term in narrow:
            self._write(term, index, dense[start : start + term.width])
            start += term.width
        slots = [slot for term in terms if term not in narrow for slot in self._slots(term, index)]
        return Matrix(self.width, np.concatenate([np.arange(0), *columns]), dense, tuple(slots))

    def whole_axis(self, axis: str) -> Index:
        """Every place on one axis."""
        return {axis: np.arange(len(self.axes[axis]))}

    def _is_narrow(self, term: Term) -> bool:
        return term.width <= max(_NARROW, 2 * term.depth)

    def _on_axis(self, factor: Factor) -> Any:
        if factor not in self._values:
            self._values[factor] = factor.values(self.axes[self.axes_of(factor.variables)[0]])
        return self._values[factor]

    def _finite(self, term: Term, index: Index) -> list[Any]:
        """Points without a value are refused or masked elsewhere; they must not spoil a sum."""
        values = [self.values(factor, index) for factor in term.factors]
        return [v if np.isfinite(v.sum()) else np.where(np.isfinite(v), v, 0) for v in values]

    def _write(self, term: Term, index: Index, out: FloatArray) -> None:
        axes = self.axes_of(term.variables)
        if not axes:
            out[:] = 1
        elif len(axes) == 1:
            table = term.dense(
                self._finite(term, self.whole_axis(axes[0])), len(self.axes[axes[0]])
            )
            for column, values in zip(out, table, strict=True):
                values.take(index[axes[0]], out=column, mode="clip")
        else:
            for start in range(0, out.shape[1], 4 * _BLOCK):
                rows = slice(start, start + 4 * _BLOCK)
                block = take(index, rows)
                out[:, rows] = term.dense(self._finite(term, block), size_of(block))

    def _slots(self, term: Term, index: Index) -> Iterator[Slot]:
        axes = self.axes_of(term.variables)
        own = self.whole_axis(axes[0]) if len(axes) == 1 else index
        spread = index[axes[0]] if len(axes) == 1 else slice(None)
        for column, value in zip(*term.entries(self._finite(term, own), size_of(own)), strict=True):
            place = np.where(value == 0, term.width, column)[spread]
            ones = ((value == 0) | (value == 1)).all()
            yield Slot(self.design.terms[term.name], place, None if ones else value[spread])


def frame_at(
    axes: Mapping[str, pd.DataFrame], variables: Sequence[str], index: Index
) -> pd.DataFrame:
    """The values of these variables at each point."""
    home = {name: axis for axis, frame in axes.items() for name in frame}
    columns = {name: axes[home[name]][name].array.take(index[home[name]]) for name in variables}
    return pd.DataFrame(columns, index=pd.RangeIndex(size_of(index)))
