"""Sums of the fitted means μ over all cells, by correlation where possible and else one by one."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from warrantyglm.numerics.arrays import FloatArray, IntArray, divide, sum_by
from warrantyglm.regression.information import Gram
from warrantyglm.regression.matrix import Matrix
from warrantyglm.regression.model import Model
from warrantyglm.regression.observed import Cells, TableCells
from warrantyglm.regression.product import AXES, Product

_MOST_CORRELATED = 100  # columns beside those of the widest axis
_RUN = 50_000_000  # numbers held for one run of cells
_BLOCK = 1_000_000


class Moments(NamedTuple):
    """Σ μ, Σ μ x and Σ μ x x'."""

    total: float
    first: FloatArray
    second: Gram


class Grouped(NamedTuple):
    """Σ μ and Σ μ x for each of a run of groups."""

    groups: slice
    totals: FloatArray
    scores: FloatArray


class Responses(NamedTuple):
    """Changes in each cohort's Σ μ and in Σ μ x, a row for each error in the exposure."""

    by_cohort: FloatArray
    first: FloatArray


@dataclass(frozen=True, eq=False)
class ListedSums:
    """For any formula. Cells are listed in runs, and kept if there is only one run."""

    model: Model

    def runs(self) -> Iterator[tuple[Cells, Matrix]]:
        """Every cell whose rate is not zero, with its row of the design."""
        return self._listed(pooled=False)

    @cached_property
    def n_cells(self) -> int:
        """The number of those cells."""
        return sum(len(x) for _, x in self.runs())

    def totals(self, beta: FloatArray) -> tuple[float, FloatArray]:
        """Σ μ and Σ μ x."""
        total, first = 0.0, np.zeros(len(beta))
        for cells, x in self._listed(pooled=True):
            mu = means(cells, x, beta)
            total, first = total + mu.sum(), first + x.total(mu)
        return total, first

    def moments(self, beta: FloatArray) -> Moments:
        """All that a step of Newton's method needs."""
        total, first, gram = 0.0, np.zeros(len(beta)), Gram(len(beta), self.model.layout.absorbed)
        for cells, x in self._listed(pooled=True):
            mu = means(cells, x, beta)
            total, first = total + mu.sum(), first + x.total(mu)
            x.add_gram(mu, gram)
        return Moments(total, first, gram)

    def lowest(self, step: FloatArray) -> float:
        """The largest fall in a log rate that this step would make."""
        return min(x.dot(step).min(initial=0) for _, x in self._listed(pooled=True))

    def squares(self, beta: FloatArray) -> float:
        """Σ μ²."""
        return sum(float(np.sum(means(cells, x, beta) ** 2)) for cells, x in self.runs())

    def by_sale(self, beta: FloatArray) -> Grouped:
        """Sums for each sale period."""
        sale = self.model.observed.sale
        size = int(sale.max()) + 1
        totals, scores = np.zeros(size), np.zeros((size, len(beta)))
        for cells, x in self.runs():
            mu, group = means(cells, x, beta), sale[cells.owner]
            totals += sum_by(group, mu, size)
            x.add_by_group(mu, group, scores)
        return Grouped(slice(0, size), totals, scores)

    def by_profile(self, beta: FloatArray) -> Iterator[Grouped]:
        """Sums for each set of interchangeable units."""
        for profiles, everything in self.model.observed.profile_runs():
            cells, x = self._with_rows(everything)
            mu, size = means(cells, x, beta), profiles.stop - profiles.start
            yield Grouped(
                profiles, sum_by(cells.owner, mu, size), x.by_group(mu, cells.owner, size)
            )

    def responses(self, beta: FloatArray) -> Responses:
        """The changes that each error in the exposure makes."""
        errors, n_cohorts = self.model.observed.errors(), len(self.model.observed.sale)
        changes = Responses(np.zeros((len(errors), n_cohorts)), np.zeros((len(errors), len(beta))))
        for cells, x in self.runs() if errors else ():
            rate = np.exp(x.dot(beta))
            place = cells.owner * errors[0].n_ages + cells.index["age"]
            for by_cohort, first, error in zip(*changes, errors, strict=True):
                # A copy, so that the matrices of all the errors are not kept at once.
                change = rate * replace(error).matrix.take(place)
                by_cohort += sum_by(cells.owner, change, n_cohorts)
                first += x.total(change)
        return changes

    @cached_property
    def _kept(self) -> dict[bool, tuple[Cells, Matrix]]:
        return {}

    def _listed(self, *, pooled: bool) -> Iterator[tuple[Cells, Matrix]]:
        if pooled in self._kept:
            yield self._kept[pooled]
            return
        observed, terms = self.model.observed, self.model.design.parts
        size = _RUN // (5 + sum(min(term.width, 2 * term.depth + 2) for term in terms))
        runs = observed.pooled_runs(size) if pooled else observed.runs(size)
        count = 0
        for run in self.runs() if runs is None else map(self._with_rows, runs):
            count += 1
            yield run
        if count == 1:
            self._kept[pooled] = run

    def _with_rows(self, cells: Cells) -> tuple[Cells, Matrix]:
        model = self.model
        if model.empty or model.directions:
            cells = cells.take(~model.silent(model.layout, cells.index))
        return cells, model.layout.matrix(cells.index)


@dataclass(frozen=True, eq=False)
class ProductSums:
    """For exposure that is a product, and terms that each lie along one axis."""

    model: Model
    observed: TableCells
    product: Product  # with zero weight on the empty levels
    x: dict[str, Matrix]  # the columns along each axis
    columns: dict[str, IntArray]

    @classmethod
    def of(cls, model: Model) -> "ProductSums | None":
        """None if the model or its table lacks that form."""
        observed, layout = model.observed, model.layout
        if not isinstance(observed, TableCells) or observed.product is None or model.directions:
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
        if len(columns[order[0]]) + len(columns[order[1]]) > _MOST_CORRELATED:
            return None
        product = observed.product
        for term, keys in model.empty:
            (axis,) = layout.axes_of(term.variables)
            alive = ~np.isin(layout.combination(term, layout.whole_axis(axis)), keys)
            product = product.times({axis: 1.0 * alive})
        x = {axis: layout.matrix(layout.whole_axis(axis), terms[axis]) for axis in order}
        return cls(model, observed, product, x, columns)

    @cached_property
    def n_cells(self) -> int:
        """The number of cells whose rate is not zero."""
        return round(self.product.power(0).onto("age").sum())

    def totals(self, beta: FloatArray) -> tuple[float, FloatArray]:
        """Σ μ and Σ μ x."""
        by_row, first = self._totals(self._means(beta))
        return float(by_row.sum()), first

    def moments(self, beta: FloatArray) -> Moments:
        """All that a step of Newton's method needs."""
        mu, axes = self._means(beta), list(self.x)
        first, gram = np.zeros(len(beta)), Gram(len(beta), self.model.layout.absorbed)
        for number, (axis, x) in enumerate(self.x.items()):
            margin = mu.onto(axis)
            first += x.total(margin)
            x.add_gram(margin, gram)
            for column, values in self._written(axis) if axis != axes[-1] else ():
                weighted = mu.times({axis: values})
                later = (self.x[other].total(weighted.onto(other)) for other in axes[number + 1 :])
                gram.add_column(column, sum(later, np.zeros(len(beta))))
        return Moments(float(margin.sum()), first, gram)

    def lowest(self, step: FloatArray) -> float:
        """The largest fall in a log rate that this step would make."""
        return ListedSums(self.model).lowest(step)

    def squares(self, beta: FloatArray) -> float:
        """Σ μ²."""
        return float(self._means(beta).power(2).onto("age").sum())

    def by_sale(self, beta: FloatArray) -> Grouped:
        """Sums for each sale period."""
        if len(self.columns["calendar"]) > _MOST_CORRELATED:
            return ListedSums(self.model).by_sale(beta)
        return next(self._grouped(beta, self.observed.sale, len(self.observed.sale)))

    def by_profile(self, beta: FloatArray) -> Iterator[Grouped]:
        """Sums for each cohort, which here is one profile."""
        if len(self.columns["calendar"]) > _MOST_CORRELATED:
            return ListedSums(self.model).by_profile(beta)
        step = max(_BLOCK // max(len(beta), len(self.x["age"])), 1)
        return self._grouped(beta, np.arange(len(self.observed.sale)), step)

    def responses(self, beta: FloatArray) -> Responses:
        """The changes that each error in the exposure makes."""
        mu, seen, errors = self._means(beta), self.observed.table.exposure, self.observed.errors()
        changes = Responses(
            np.zeros((len(errors), seen.n_cohorts)), np.zeros((len(errors), len(beta)))
        )
        for by_cohort, first, error in zip(*changes, errors, strict=True):
            of_sales = divide(error.profiles.units, seen.profiles.units)
            of_delay = np.zeros(len(self.x["calendar"]))
            of_delay[: len(seen.weights)] = divide(error.weights, seen.weights)[: len(of_delay)]
            factors = {"row": of_sales.repeat(self.observed.table.n_types), "calendar": of_delay}
            by_row, first[:] = self._totals(mu.times(factors))
            by_cohort[:] = by_row.reshape(len(by_cohort), -1).sum(axis=1)
        return changes

    def _means(self, beta: FloatArray) -> Product:
        # Each axis is centred, since one alone may overflow where their product does not.
        logs = {axis: x.dot(beta)[self._live[axis]] for axis, x in self.x.items()}
        centres = {axis: own.mean() for axis, own in logs.items()}
        factors = {axis: np.zeros(len(x)) for axis, x in self.x.items()}
        for axis, own in logs.items():
            factors[axis][self._live[axis]] = np.exp(
                own - centres[axis] + sum(centres.values()) / 3
            )
        return self.product.times(factors)

    @cached_property
    def _live(self) -> dict[str, IntArray]:
        return {axis: np.flatnonzero(self.product.onto(axis)) for axis in AXES}

    def _totals(self, mu: Product) -> tuple[FloatArray, FloatArray]:
        margins = {axis: mu.onto(axis) for axis in AXES if len(self.columns[axis]) or axis == "row"}
        first = np.sum([self.x[axis].total(margin) for axis, margin in margins.items()], axis=0)
        return margins["row"], first

    def _written(self, axis: str) -> Iterator[tuple[int, FloatArray]]:
        x = self.x[axis]
        return ((c, x.dot(1.0 * (np.arange(x.width) == c))) for c in self.columns[axis].tolist())

    def _grouped(self, beta: FloatArray, of_cohort: IntArray, step: int) -> Iterator[Grouped]:
        mu, n_types = self._means(beta), self.observed.table.n_types
        by_row = mu.onto("row")
        timed = [(c, mu.times({"calendar": v}).onto("row")) for c, v in self._written("calendar")]
        for start in range(0, len(of_cohort), step):
            rows = slice(start * n_types, (start + step) * n_types)
            group = of_cohort[start : start + step].repeat(n_types) - start
            size = int(group.max()) + 1
            if len(self.columns["age"]):
                scores = self.x["age"].after(mu.by_age(rows, group, size))
            else:
                scores = np.zeros((size, len(beta)))
            self.x["row"].take(rows).add_by_group(by_row[rows], group, scores)
            for column, sums in timed:
                scores[:, column] = sum_by(group, sums[rows], size)
            yield Grouped(slice(start, start + size), sum_by(group, by_row[rows], size), scores)


Sums = ListedSums | ProductSums


def sums_for(model: Model) -> Sums:
    """The faster form that suits the model."""
    return ProductSums.of(model) or ListedSums(model)


def means(cells: Cells, x: Matrix, beta: FloatArray) -> FloatArray:
    """μ = exposure × exp(x'β) (Kalbfleisch & Lawless 1993, eq. 7.1)."""
    mu = x.dot(beta)
    np.exp(mu, out=mu)
    return np.multiply(mu, cells.amount, out=mu)
