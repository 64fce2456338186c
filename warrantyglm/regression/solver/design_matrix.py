"""A design matrix that is never written out, and the sums over its rows that a fit needs."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from warrantyglm.numerics.arrays import FloatArray, IntArray, one_hot, sum_by
from warrantyglm.regression.solver.information import Gram


class Slot(NamedTuple):
    """One entry in each row, somewhere among a term's columns. Place `width` stands for none."""

    columns: slice
    place: IntArray
    value: FloatArray | None  # None for ones
    period: int = 0  # if not zero, the entries repeat after this many rows

    @property
    def width(self) -> int:
        """The term's number of columns."""
        return self.columns.stop - self.columns.start

    def times(self, weights: FloatArray) -> FloatArray:
        """Each row's entry times its weight."""
        return weights if self.value is None else weights * self.value

    def entries(self, weights: FloatArray) -> tuple[IntArray, FloatArray]:
        """Each row's column of the matrix, and its weighted entry there."""
        columns = np.append(
            np.arange(self.columns.start, self.columns.stop), self.columns.start
        ).astype(np.int32)
        return columns.take(self.place), self.times(weights * (self.place < self.width))

    def totals(self, weighted: FloatArray) -> FloatArray:
        """The sum of each column, under each row of weights."""
        slot_run, weighted = self, np.atleast_2d(weighted)
        if self.period:
            slot_run = self.take(slice(self.period))
            weighted = np.ones(len(self.place) // self.period) @ weighted.reshape(
                len(weighted), -1, self.period
            )
        return np.array(
            [sum_by(slot_run.place, slot_run.times(row), self.width + 1)[:-1] for row in weighted]
        )

    def take(self, rows: Any) -> "Slot":
        """These rows."""
        return Slot(
            self.columns, self.place[rows], None if self.value is None else self.value[rows]
        )


@dataclass(frozen=True, eq=False)
class DesignMatrix:
    """The rows x of a design: narrow terms as `dense` columns, and wide ones as `slots`."""

    width: int
    columns: IntArray  # of `dense`
    dense: FloatArray  # a row for each of those columns
    slots: tuple[Slot, ...]
    n_ages: int = 0  # if not zero, the rows come in sets of this many, each set within one cohort

    def __len__(self) -> int:
        return self.dense.shape[1]

    def take(self, rows: Any) -> "DesignMatrix":
        """These rows."""
        slots = tuple(slot.take(rows) for slot in self.slots)
        return DesignMatrix(self.width, self.columns, self.dense[:, rows], slots)

    def without(self, term: slice) -> "DesignMatrix":
        """The matrix less one wide term's columns."""
        gap = term.stop - term.start

        def moved(columns: slice) -> slice:
            shift = gap * (columns.start >= term.stop)
            return slice(columns.start - shift, columns.stop - shift)

        slots = tuple(s._replace(columns=moved(s.columns)) for s in self.slots if s.columns != term)
        columns = self.columns - gap * (self.columns >= term.stop)
        return DesignMatrix(self.width - gap, columns, self.dense, slots, self.n_ages)

    def matvec(self, beta: FloatArray) -> FloatArray:
        """x'β for each row; a matrix of coefficients gives a column for each of its columns."""
        result = self.dense.T @ beta[self.columns]
        for slot in self.slots:
            padded = np.concatenate([beta[slot.columns], np.zeros((1, *beta.shape[1:]))])
            once = slot.take(slice(slot.period)) if slot.period else slot
            values = once.times(padded.take(once.place, axis=0).T).T
            sets = result.reshape(-1, *values.shape) if slot.period else result
            sets += values
        return result

    def transpose_matvec(self, weights: FloatArray) -> FloatArray:
        """Σ w x."""
        total = np.zeros(self.width)
        total[self.columns] = self.dense @ weights
        for slot in self.slots:
            total[slot.columns] += slot.totals(weights)[0]
        return total

    def add_sandwich(self, weights: FloatArray, gram: Gram) -> FloatArray:
        """Add Σ w x x' to `gram`, and return Σ w x."""
        weighted, total = self.dense * weights, np.zeros(self.width)
        total[self.columns] = self.dense @ weights
        gram.add_square(self.columns, weighted @ self.dense.T)
        for number, slot in enumerate(self.slots):
            total[slot.columns] += (column_totals := slot.totals(weights)[0])
            once = slot.times(weights)
            gram.add_diagonal(
                slot.columns, column_totals if slot.value is None else slot.totals(once)[0]
            )
            if len(self.columns):
                gram.add_pair(slot.columns, self.columns, slot.totals(weighted).T)
            for other in self.slots[:number]:
                shape = (other.width + 1, slot.width + 1)
                pair = other.place * shape[1] + slot.place
                sums = sum_by(pair, other.times(once), shape[0] * shape[1]).reshape(shape)
                gram.add_pair(other.columns, slot.columns, sums[:-1, :-1])
        return total

    def weights_by_group(self, weights: FloatArray, group: IntArray, n_groups: int) -> FloatArray:
        """Σ w over the rows of each group. A group holds whole cohorts."""
        if self.n_ages:
            weights, group = weights.reshape(-1, self.n_ages).sum(axis=1), group[:: self.n_ages]
        return sum_by(group, weights, n_groups)

    def dense_by_group(self, weights: FloatArray, group: IntArray, n_groups: int) -> FloatArray:
        """Σ w x over the rows of each group, for the dense columns."""
        sums = [self.weights_by_group(weights * x, group, n_groups) for x in self.dense]
        return np.reshape(sums, (len(self.columns), n_groups)).T

    def add_by_group(self, weights: FloatArray, group: IntArray, out: FloatArray) -> None:
        """Add Σ w x over the rows of each group to that group's row of `out`."""
        out[:, self.columns] += self.dense_by_group(weights, group, len(out))
        for slot in self.slots:
            if slot.period:
                groups, sums = group[:: slot.period], weights.reshape(-1, slot.period)
                if (np.diff(groups) <= 0).any():
                    groups, member = np.unique(groups, return_inverse=True)
                    sums = one_hot(member, len(groups)).T @ sums
                once = (slot.take(slice(slot.period)),)
                ages = DesignMatrix(
                    self.width, self.columns[:0], self.dense[:0, : slot.period], once
                )
                out[groups] += ages.rmatmul(sums)
            else:
                column, value = slot.entries(weights)
                np.add.at(out.reshape(-1), group * np.intp(self.width) + column, value)

    def by_group(self, weights: FloatArray, group: IntArray, n_groups: int) -> FloatArray:
        """Σ w x over the rows of each group."""
        out = np.zeros((n_groups, self.width))
        self.add_by_group(weights, group, out)
        return out

    def rmatmul(self, weights: FloatArray, out: FloatArray | None = None) -> FloatArray:
        """`weights @ x`, added to `out` if that is given."""
        out = np.zeros((len(weights), self.width)) if out is None else out
        out[:, self.columns] += weights @ self.dense.T
        for slot in self.slots:
            rows = np.flatnonzero(slot.place < slot.width)
            if slot.value is None and len(rows) and (np.diff(slot.place[rows]) == 1).all():
                # A free effect: its columns are stretches of those of the weights.
                start = slot.columns.start + slot.place[rows[0]]
                for run in np.split(rows, np.flatnonzero(np.diff(rows) > 1) + 1):
                    out[:, start : start + len(run)] += weights[:, run[0] : run[-1] + 1]
                    start += len(run)
            else:
                parts = (slot.times(np.ones(len(self))), slot.place, self._steps)
                table = sparse.csr_array(parts, (len(self), slot.width + 1))
                out[:, slot.columns] += (weights @ table)[:, :-1]
        return out

    def to_sparse(self) -> sparse.csr_array:
        """The matrix in scipy's form."""
        entries = [
            *zip(self.columns, self.dense, strict=True),
            *(slot.entries(np.ones(len(self))) for slot in self.slots),
        ]
        columns = np.zeros((len(self), len(entries)), dtype=np.intp)
        values = np.zeros(columns.shape)
        for number, (column, value) in enumerate(entries):
            columns[:, number], values[:, number] = column, value
        parts = (values.ravel(), columns.ravel(), self._steps * len(entries))
        return sparse.csr_array(parts, (len(self), self.width))

    def to_array(self) -> FloatArray:
        """The matrix written out."""
        return self.to_sparse().toarray()

    @property
    def _steps(self) -> IntArray:
        return np.arange(len(self) + 1)
