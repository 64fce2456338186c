"""Sums of the fitted means μ over all cells, taken one by one."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from math import prod
from typing import NamedTuple

import numpy as np

from warrantyglm.numerics.arrays import FloatArray, IntArray, one_hot, sum_by
from warrantyglm.regression.solver.cell_block import CellBlock
from warrantyglm.regression.solver.design_matrix import DesignMatrix
from warrantyglm.regression.solver.information import Gram
from warrantyglm.regression.solver.observations import TableCells
from warrantyglm.regression.solver.problem import LogLinearModel, expected_claims
from warrantyglm.regression.solver.scores import Scores

_RUN = 50_000  # cells worked on at once, to stay in the processor's cache
_MOST_KEPT = 60_000_000  # numbers held between one step and the next


class Moments(NamedTuple):
    """Σ μ, Σ μ x and Σ μ x x'."""

    total: float
    first: FloatArray
    second: Gram


class Grouped(NamedTuple):
    """Σ μ and Σ μ x for each of a run of groups."""

    groups: slice
    totals: FloatArray
    scores: Scores


class Responses(NamedTuple):
    """Changes in each cohort's Σ μ and in Σ μ x, a row for each error in the exposure."""

    by_cohort: FloatArray
    first: FloatArray


class Margins(NamedTuple):
    """Totals of a table's cells."""

    cohort: FloatArray
    age: FloatArray
    calendar: FloatArray


@dataclass(frozen=True, eq=False)
class CellwiseSums:
    """For any formula. Cells are listed in runs, which are kept if they are not too many."""

    model: LogLinearModel

    def runs(self) -> Iterator[tuple[CellBlock, DesignMatrix]]:
        """Every cell with its row of the design. Those whose rate is zero have no exposure."""
        return self._listed(pooled=False)

    @cached_property
    def n_cells(self) -> int:
        """The number of cells whose rate is not zero."""
        return sum(int(np.count_nonzero(cells.amount)) for cells, _ in self.runs())

    def totals(self, beta: FloatArray) -> tuple[float, FloatArray]:
        """Σ μ and Σ μ x."""
        total, first = 0.0, np.zeros(len(beta))
        for cells, x in self._listed(pooled=True):
            mu = means(cells, x, beta)
            total, first = total + mu.sum(), first + x.transpose_matvec(mu)
        return total, first

    def moments(self, beta: FloatArray) -> Moments:
        """All that a step of Newton's method needs."""
        total, first, gram = 0.0, np.zeros(len(beta)), Gram(len(beta), self.model.layout.absorbed)
        for cells, x in self._listed(pooled=True):
            mu = means(cells, x, beta)
            total, first = total + mu.sum(), first + x.add_sandwich(mu, gram)
        return Moments(total, first, gram)

    def lowest(self, step: FloatArray) -> float:
        """The largest fall in a log rate that this step would make."""
        return min(
            x.matvec(step).min(initial=0, where=cells.amount > 0)
            for cells, x in self._listed(pooled=True)
        )

    def squares(self, beta: FloatArray) -> float:
        """Σ μ²."""
        return sum(float(np.sum(means(cells, x, beta) ** 2)) for cells, x in self.runs())

    def margins(self, beta: FloatArray) -> Margins:
        """Σ μ over a table's cells, by cohort, by age and by calendar period."""
        table = self.model.observed.table
        assert table is not None
        sale, n_ages = table.cohorts["sale"].to_numpy(), table.exposure.n_ages
        by_cohort, grid = np.zeros(len(sale)), np.zeros((sale.max() + 1, n_ages))
        for cells, x in self.runs():
            rows, owner = (
                means(cells, x, beta).reshape(-1, cells.n_ages),
                cells.owner[:: cells.n_ages],
            )
            by_cohort += sum_by(owner, rows.sum(axis=1), len(sale))
            sales, place = np.unique(sale[owner], return_inverse=True)
            grid[sales, : cells.n_ages] += one_hot(place, len(sales)).T @ rows
        calendar = np.add.outer(np.arange(len(grid)), np.arange(n_ages))
        return Margins(by_cohort, grid.sum(axis=0), sum_by(calendar.ravel(), grid.ravel(), 0))

    def by_cluster(self, beta: FloatArray) -> Grouped:
        """Sums for each sale period, or other cluster of cohorts."""
        cluster = self.model.observed.clusters
        size = int(cluster.max()) + 1
        totals, scores = np.zeros(size), np.zeros((size, len(beta)))
        for cells, x in self.runs():
            mu, group = means(cells, x, beta), cluster[cells.owner]
            totals += x.weights_by_group(mu, group, size)
            x.add_by_group(mu, group, scores)
        return Grouped(slice(0, size), totals, Scores.of(scores))

    def by_profile(self, beta: FloatArray) -> Iterator[Grouped]:
        """Sums for each set of interchangeable units."""
        for profiles, owner, cells, x in self._profile_runs():
            mu, size = means(cells, x, beta), profiles.stop - profiles.start
            scores = Scores.expected(x, mu, owner, size, self.model.layout.absorbed)
            yield Grouped(profiles, x.weights_by_group(mu, owner, size), scores)

    def by_kind(self, beta: FloatArray) -> tuple[IntArray, Iterator[Grouped]]:
        """Each profile's kind, which here is itself, and the sums for each kind."""
        return np.arange(len(self.model.observed.units)), self.by_profile(beta)

    def responses(self, beta: FloatArray) -> Responses:
        """The changes that each error in the exposure makes."""
        observed = self.model.observed
        errors, n_cohorts = observed.errors(), len(observed.sale)
        changes = Responses(np.zeros((len(errors), n_cohorts)), np.zeros((len(errors), len(beta))))
        for by_cohort, first, error in zip(*changes, errors, strict=True):
            assert isinstance(observed, TableCells)
            exposure_of = observed.exposure_under(error)
            for cells, x in self.runs():
                change = means(
                    cells._replace(amount=exposure_of(cells.index) * (cells.amount > 0)), x, beta
                )
                by_cohort += sum_by(cells.owner, change, n_cohorts)
                first += x.transpose_matvec(change)
        return changes

    @cached_property
    def _kept(self) -> dict[bool, list[tuple[CellBlock, DesignMatrix]]]:
        return {}

    def _listed(self, *, pooled: bool) -> Iterator[tuple[CellBlock, DesignMatrix]]:
        if pooled in self._kept:
            yield from self._kept[pooled]
            return
        observed, terms = self.model.observed, self.model.design.parts
        # Each run adds to the whole block of the two widest terms, so it should not be smaller.
        size = max(_RUN, prod(sorted(term.width for term in terms)[-2:]))
        runs = observed.pooled_runs(size) if pooled else observed.blocks(size)
        kept, held = [], 0
        for cells, x in self.runs() if runs is None else map(self._with_rows, runs):
            held += len(x) * (5 + len(x.columns) + 2 * len(x.slots))
            if held <= _MOST_KEPT:
                kept.append((cells, x))
            yield cells, x
        if held <= _MOST_KEPT:
            self._kept[pooled] = kept

    def _profile_runs(self) -> Iterator[tuple[slice, IntArray, CellBlock, DesignMatrix]]:
        observed, start = self.model.observed, 0
        if observed.table is not None and len(observed.units) == len(observed.sale):
            for cells, x in self.runs():
                stop = int(cells.owner.max(initial=start - 1)) + 1
                yield slice(start, stop), cells.owner - start, cells, x
                start = stop
            none = slice(0)
            yield (
                slice(start, len(observed.sale)),
                cells.owner[none],
                cells.take(none),
                x.take(none),
            )
        else:
            for profiles, everything in observed.profile_runs():
                cells, x = self._with_rows(everything)
                yield profiles, cells.owner, cells, x

    def _with_rows(self, cells: CellBlock) -> tuple[CellBlock, DesignMatrix]:
        model = self.model
        if (structural_zeros := model.structural_zeros(model.layout, cells.index)).any():
            cells = cells._replace(amount=cells.amount * ~structural_zeros)
        return cells, model.layout.matrix(cells.index, n_ages=cells.n_ages)


def means(cells: CellBlock, x: DesignMatrix, beta: FloatArray) -> FloatArray:
    """μ for some cells, whose rows of the design are `x`."""
    return expected_claims(cells.amount, x.matvec(beta))
