"""Sums of the fitted means μ over all cells, by correlation where the model allows it."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from warrantyglm.numerics.arrays import FloatArray, IntArray, distinct_rows, sum_by
from warrantyglm.regression.solver.cellwise import (
    CellwiseSums,
    Grouped,
    Margins,
    Moments,
    Responses,
)
from warrantyglm.regression.solver.design_matrix import DesignMatrix
from warrantyglm.regression.solver.grid import GridSums
from warrantyglm.regression.solver.information import Gram
from warrantyglm.regression.solver.observations import TableCells
from warrantyglm.regression.solver.problem import LogLinearModel
from warrantyglm.regression.solver.product import AXES, ProductExposure, shifted
from warrantyglm.regression.solver.scores import FEW_COLUMNS, Scores

_MOST_CORRELATED = 100  # columns that are taken one at a time
_BLOCK = 5_000_000  # numbers in the scores of one run of profiles, were they written out


@dataclass(frozen=True, eq=False)
class SeparableSums:
    """For exposure that is a product, and terms that each lie along one axis."""

    model: LogLinearModel
    observed: TableCells
    product: ProductExposure  # with zero weight on the empty levels
    x: dict[str, DesignMatrix]  # the columns along each axis
    columns: dict[str, IntArray]

    @classmethod
    def of(cls, model: LogLinearModel) -> "SeparableSums | None":
        """None if the model or its table lacks that form."""
        observed, layout = model.observed, model.layout
        if not isinstance(observed, TableCells) or observed.product is None or model.recessions:
            return None
        homes = {term: layout.axes_of(term.variables) or ["row"] for term in model.design.parts}
        if any(len(axes) > 1 or axes[0] not in AXES for axes in homes.values()):
            return None
        terms = {axis: [term for term in homes if homes[term] == [axis]] for axis in AXES}
        numbers = np.arange(layout.width)
        columns = {
            axis: np.concatenate([numbers[:0], *(numbers[model.design.terms[t.name]] for t in own)])
            for axis, own in terms.items()
        }
        # The axis that holds the absorbed term comes last, and is never taken column by column.
        absorbed = numbers[layout.absorbed][:1]
        order = sorted(AXES, key=lambda a: (np.isin(absorbed, columns[a]).any(), len(columns[a])))
        # Ages and calendar periods, though, can be crossed whole.
        one_by_one = order[:1] if order[0] == "row" else order[:2]
        if sum(len(columns[axis]) for axis in one_by_one) > _MOST_CORRELATED:
            return None
        product = observed.product
        for term, keys in model.empty:
            (axis,) = layout.axes_of(term.variables)
            alive = ~np.isin(layout.combination(term, layout.whole_axis(axis)), keys)
            product = product.times({axis: alive.astype(float)})
        x = {axis: layout.matrix(layout.whole_axis(axis), terms[axis]) for axis in order}
        return cls(model, observed, product, x, columns)

    @cached_property
    def n_cells(self) -> int:
        """The number of cells whose rate is not zero."""
        counts = (
            self.product.power(0).onto("age") if self.model.empty else self.observed.counts["age"]
        )
        return round(counts.sum())

    def totals(self, beta: FloatArray) -> tuple[float, FloatArray]:
        """Σ μ and Σ μ x."""
        by_row, first = self._totals(self._means(beta))
        return float(by_row.sum()), first

    def moments(self, beta: FloatArray) -> Moments:
        """All that a step of Newton's method needs."""
        mu, axes = self._means(beta), list(self.x)
        first, gram = np.zeros(len(beta)), Gram(len(beta), self.model.layout.absorbed)
        whole = axes[0] == "row" and len(self.columns[axes[1]]) > _MOST_CORRELATED
        margins = {axis: mu.onto(axis) for axis in axes if len(self.columns[axis])}
        for number, (axis, margin) in enumerate(margins.items()):
            first += self.x[axis].add_sandwich(margin, gram)
            later = [a for a in list(margins)[number + 1 :] if not whole or axis == "row"]
            for column, values in self._written(axis) if later else ():
                weighted, ones = mu.times({axis: values}), (values == 1).all()
                sums = (
                    self.x[a].transpose_matvec(margins[a] if ones else weighted.onto(a))
                    for a in later
                )
                gram.add_column(column, sum(sums, np.zeros(len(beta))))
        if whole:
            self._add_age_by_calendar(mu, gram)
        return Moments(float(margin.sum()), first, gram)

    def lowest(self, step: FloatArray) -> float:
        """The largest fall in a log rate that this step would make."""
        return CellwiseSums(self.model).lowest(step)

    def squares(self, beta: FloatArray) -> float:
        """Σ μ²."""
        return float(self._means(beta).power(2).onto("age").sum())

    def margins(self, beta: FloatArray) -> Margins:
        """Σ μ by cohort, by age and by calendar period."""
        by_row, by_age, by_calendar = map(self._means(beta).onto, AXES)
        return Margins(
            by_row.reshape(-1, self.observed.table.n_types).sum(axis=1), by_age, by_calendar
        )

    def by_cluster(self, beta: FloatArray) -> Grouped:
        """Sums for each sale period, or other cluster of cohorts."""
        if self.observed.cluster != "sale":
            return CellwiseSums(self.model).by_cluster(beta)
        sale = self.observed.sale
        return next(self._grouped(beta, sale, len(sale)))

    def by_profile(self, beta: FloatArray) -> Iterator[Grouped]:
        """Sums for each cohort, which here is one profile."""
        return self._grouped(beta, np.arange(len(self.observed.sale)), self._step(beta))

    def by_kind(self, beta: FloatArray) -> tuple[IntArray, Iterator[Grouped]]:
        """As `by_profile`, with profiles pooled whose units the formula cannot tell apart."""
        first = slice(None, None, self.observed.table.n_types)
        rows = self.observed.axes["row"].iloc[first]
        alike = rows.assign(sale=self.observed.sale, age=self.product.window[first])
        kind = distinct_rows(alike)[1]
        return kind, self._grouped(beta, kind, self._step(beta))

    def responses(self, beta: FloatArray) -> Responses:
        """The changes that each error in the exposure makes."""
        mu, exposure, errors = (
            self._means(beta),
            self.observed.table.exposure,
            self.observed.errors(),
        )
        changes = Responses(
            np.zeros((len(errors), exposure.n_cohorts)), np.zeros((len(errors), len(beta)))
        )
        for by_cohort, first, error in zip(*changes, errors, strict=True):
            by_row, first[:] = self._totals(mu.times(self.observed.error_factors(error)))
            by_cohort[:] = by_row.reshape(len(by_cohort), -1).sum(axis=1)
        return changes

    def _step(self, beta: FloatArray) -> int:
        return max(_BLOCK // max(len(beta), len(self.x["age"])), 1)

    def _means(self, beta: FloatArray) -> ProductExposure:
        # Each axis is centred, since one alone may overflow where their product does not.
        logs = {axis: x.matvec(beta)[self._live[axis]] for axis, x in self.x.items()}
        centres = {axis: own.mean() for axis, own in logs.items()}
        factors = {axis: np.zeros(len(x)) for axis, x in self.x.items()}
        for axis, own in logs.items():
            factors[axis][self._live[axis]] = np.exp(
                own - centres[axis] + sum(centres.values()) / 3
            )
        return self.product.times(factors)

    @cached_property
    def _live(self) -> dict[str, IntArray]:
        return {axis: np.flatnonzero(self.observed.counts[axis]) for axis in AXES}

    def _totals(self, mu: ProductExposure) -> tuple[FloatArray, FloatArray]:
        margins = {axis: mu.onto(axis) for axis in AXES if len(self.columns[axis]) or axis == "row"}
        first = np.sum(
            [self.x[axis].transpose_matvec(margin) for axis, margin in margins.items()], axis=0
        )
        return margins["row"], first

    def _written(
        self, axis: str, among: IntArray | None = None
    ) -> Iterator[tuple[int, FloatArray]]:
        """Each column along an axis, with its number."""
        x, columns = self.x[axis], self.columns[axis]
        for column in columns if among is None else np.intersect1d(columns, among):
            yield int(column), x.matvec(1.0 * (np.arange(x.width) == column))

    def _add_age_by_calendar(self, mu: ProductExposure, gram: Gram) -> None:
        by_age = self.x["calendar"].rmatmul(mu.age_by_calendar())
        terms = self.model.design.terms.values()
        aged, timed = (
            [c for c in terms if c.start in self.columns[a] and c.stop > c.start] for a in AXES[1:]
        )
        for second in timed:
            block = self.x["age"].rmatmul(by_age[:, second].T)
            for first in aged:
                gram.add_pair(first, second, block[:, first].T)

    def _grouped(self, beta: FloatArray, of_cohort: IntArray, step: int) -> Iterator[Grouped]:
        """For groups of cohorts that each lie within one sale period, `step` groups at a time."""
        mu, of_row = self._means(beta), of_cohort.repeat(self.observed.table.n_types)
        by_row, count, width = mu.onto("row"), int(of_row.max()) + 1, len(beta)
        free = [s for s in self.x["age"].slots if s.columns == self.model.layout.absorbed]
        if free and np.bincount(free[0].place)[: free[0].width].max(initial=0) > 1:
            free = []  # its levels are classes of age
        rest = np.delete(np.arange(width), free[0].columns if free else slice(0))
        few = len(rest) <= FEW_COLUMNS
        timed = [
            (np.searchsorted(rest, column), mu.times({axis: x}).onto("row"))
            for axis in AXES[1:]
            for column, x in (self._written(axis, rest) if few else ())
        ]
        for start in range(0, count, step):
            rows = np.flatnonzero((of_row >= start) & (of_row < start + step))
            group, size = of_row[rows] - start, min(step, count - start)
            by_age = mu.by_age(rows, group, size)
            if not few:
                grid = by_age.grid()
                written = self.x["age"].rmatmul(grid)
                if len(self.columns["calendar"]):
                    by_calendar = shifted(grid, by_age.sale, len(self.x["calendar"]))
                    self.x["calendar"].rmatmul(by_calendar, written)
                scores = Scores.of(written)
            else:
                wide = (
                    by_age.placed(*free[0].entries(np.ones(len(self.x["age"]))), width)
                    if free
                    else None
                )
                scores = Scores(width, rest, np.zeros((size, len(rest))), None, wide)
                for column, sums in timed:
                    scores.dense[:, column] = sum_by(group, sums[rows], size)
            scores = scores.added(
                Scores.summed(self.x["row"].take(rows), by_row[rows], group, size)
            )
            yield Grouped(slice(start, start + size), sum_by(group, by_row[rows], size), scores)


Sums = CellwiseSums | SeparableSums


def sums_for(model: LogLinearModel) -> Sums:
    """The faster form that suits the model."""
    on_grid = GridSums.of(model) if model.penalty else None
    return on_grid or SeparableSums.of(model) or CellwiseSums(model)
