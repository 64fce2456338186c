"""Sums of the fitted means μ on a grid of rows by ages, for terms that each lie along one axis.

Smooths and walks have many dense columns. Summed cell by cell they cost cells × columns². Here μ is
first summed onto each pair of axes, which costs the cells alone.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from warrantyglm.numerics.arrays import FloatArray, IntArray, one_hot, sum_by
from warrantyglm.regression.solver.cellwise import (
    CellwiseSums,
    Grouped,
    Margins,
    Moments,
    Responses,
)
from warrantyglm.regression.solver.design_matrix import DesignMatrix
from warrantyglm.regression.solver.information import Gram
from warrantyglm.regression.solver.observations import TableCells
from warrantyglm.regression.solver.problem import LogLinearModel, expected_claims
from warrantyglm.regression.solver.product import AXES, shifted
from warrantyglm.regression.solver.scores import FEW_COLUMNS, Scores

_MOST_ENTRIES = 40_000_000  # rows × calendar periods
_MOST_TIMED = 600  # columns along age or calendar time, which are written out


@dataclass(frozen=True, eq=False)
class GridSums(CellwiseSums):
    """What it does not speed up, it takes cell by cell."""

    observed: TableCells
    x: dict[str, DesignMatrix]  # the columns along each axis
    terms: dict[str, list[slice]]

    @classmethod
    def of(cls, model: LogLinearModel) -> "GridSums | None":
        """None if the model or its table lacks that form."""
        observed, layout = model.observed, model.layout
        if not isinstance(observed, TableCells) or model.recessions:
            return None
        parts = [term for term in model.design.parts if term.width]
        homes = {term: layout.axes_of(term.variables) or ["row"] for term in parts}
        own = {axis: [term for term in parts if homes[term] == [axis]] for axis in AXES}
        timed = sum(term.width for axis in AXES[1:] for term in own[axis])
        size = len(observed.axes["row"]) * len(observed.axes["calendar"])
        if sum(map(len, own.values())) < len(parts) or timed > _MOST_TIMED or size > _MOST_ENTRIES:
            return None
        x = {axis: layout.along(axis, own[axis]) for axis in AXES}
        terms = {axis: [model.design.terms[term.name] for term in own[axis]] for axis in AXES}
        return cls(model, observed, x, terms)

    @cached_property
    def n_cells(self) -> int:
        return int(np.count_nonzero(self._exposure))

    def totals(self, beta: FloatArray) -> tuple[float, FloatArray]:
        margins = self._margins(self._means(beta))
        first = [self.x[axis].transpose_matvec(margins[axis]) for axis in AXES]
        return float(margins["age"].sum()), np.sum(first, axis=0)

    def moments(self, beta: FloatArray) -> Moments:
        mu, gram = self._means(beta), Gram(len(beta), self.model.layout.absorbed)
        margins = self._margins(mu)
        first = np.sum([self.x[axis].add_sandwich(margins[axis], gram) for axis in AXES], axis=0)
        for axis, other in combinations([axis for axis in AXES if self.terms[axis]], 2):
            if axis == "age":
                both = shifted((self._by_sale @ mu).T, np.arange(mu.shape[1]), self._n_calendar)
            else:
                both = mu if other == "age" else shifted(mu, self._sale, self._n_calendar)
            summed = self.x[axis].rmatmul(both.T)
            for timed in self.terms[other]:
                for columns in self.terms[axis]:
                    gram.add_pair(columns, timed, summed[:, columns].T @ self._written[timed.start])
        return Moments(float(margins["age"].sum()), first, gram)

    def margins(self, beta: FloatArray) -> Margins:
        by_row, by_age, by_calendar = self._margins(self._means(beta)).values()
        by_cohort = by_row.reshape(-1, self.observed.table.n_types).sum(axis=1)
        return Margins(by_cohort, by_age, by_calendar)

    def by_profile(self, beta: FloatArray) -> Iterator[Grouped]:
        exposure, n_types = self.observed.table.exposure, self.observed.table.n_types
        if len(exposure.profiles) == exposure.n_cohorts:
            whole = slice(0, exposure.n_cohorts), exposure.by_type(n_types)
            blocks: Iterable[tuple[slice, FloatArray]] = [whole]
        else:
            blocks = (
                (profiles, each * exposure.profiles.units[profiles, None, None])
                for profiles, each in exposure.blocks_by_type(n_types)
            )
        rates, wide = self._rates(beta), self.model.layout.absorbed
        thin = wide in self.terms["row"] and wide.stop - wide.start > FEW_COLUMNS
        rest = np.delete(np.arange(len(beta)), wide if thin and n_types == 1 else slice(0))
        for profiles, each in blocks:
            cohort, size = exposure.profiles.cohort[profiles].astype(np.intp), len(each)
            rows = (cohort[:, None] * n_types + np.arange(n_types)).ravel()
            mu = each * rates[rows].reshape(size, n_types, -1)
            along = {"age": mu.sum(axis=1)}
            if self.terms["calendar"]:
                sale = self._sale[cohort * n_types]
                along["calendar"] = shifted(along["age"], sale, self._n_calendar)
            scores = Scores(len(beta), rest, np.zeros((size, len(rest))))
            for axis, means in along.items():
                for timed in self.terms[axis]:
                    start, x = int(np.searchsorted(rest, timed.start)), self._written[timed.start]
                    scores.dense[:, start : start + x.shape[1]] = means @ x
            owner = np.arange(size).repeat(n_types)
            of_rows = Scores.summed(self.x["row"].take(rows), mu.sum(axis=2).ravel(), owner, size)
            run = slice(profiles.start, profiles.start + size)
            yield Grouped(run, along["age"].sum(axis=1), scores.added(of_rows))

    def responses(self, beta: FloatArray) -> Responses:
        errors, n_types = self.observed.errors(), self.observed.table.n_types
        rates = self._rates(beta)
        n_cohorts = len(rates) // n_types
        changes = Responses(np.zeros((len(errors), n_cohorts)), np.zeros((len(errors), len(beta))))
        for by_cohort, first, error in zip(*changes, errors, strict=True):
            # A copy, so that the errors do not all keep their matrices.
            margins = self._margins(rates * replace(error).by_type(n_types).reshape(rates.shape))
            by_cohort[:] = margins["row"].reshape(n_cohorts, -1).sum(axis=1)
            first += np.sum([self.x[a].transpose_matvec(margins[a]) for a in AXES], axis=0)
        return changes

    def _means(self, beta: FloatArray, exposure: FloatArray | None = None) -> FloatArray:
        log_rate = np.add.outer(self.x["row"].matvec(beta), self.x["age"].matvec(beta))
        if self.terms["calendar"]:
            log_rate += self._along_ages(self.x["calendar"].matvec(beta))
        return expected_claims(self._exposure if exposure is None else exposure, log_rate)

    def _rates(self, beta: FloatArray) -> FloatArray:
        """μ for each unit of the table's own exposure."""
        weights = self.observed.weights
        observed = (self._exposure > 0).astype(float)
        return self._means(beta, observed if weights is None else observed * weights)

    def _margins(self, mu: FloatArray) -> dict[str, FloatArray]:
        by_sale = self._by_sale @ mu
        calendar = np.add.outer(np.arange(len(by_sale)), np.arange(mu.shape[1]))
        by_calendar = sum_by(calendar.ravel(), by_sale.ravel(), self._n_calendar)
        return {"row": mu.sum(axis=1), "age": by_sale.sum(axis=0), "calendar": by_calendar}

    def _along_ages(self, by_calendar: Any) -> Any:
        """Each cell's value of something that is given by calendar period."""
        return sliding_window_view(by_calendar, len(self.x["age"]))[self._sale]

    @cached_property
    def _exposure(self) -> FloatArray:
        table, layout = self.observed.table, self.model.layout
        exposure = table.exposure.by_type(table.n_types).reshape(len(self._sale), -1)
        if self.observed.weights is not None:
            exposure = exposure * self.observed.weights
        for term, keys in self.model.empty:
            (axis,) = layout.axes_of(term.variables)
            alive = ~np.isin(layout.combination(term, layout.whole_axis(axis)), keys)
            alive = self._along_ages(alive) if axis == "calendar" else alive
            exposure = exposure * (alive[:, None] if axis == "row" else alive)
        return exposure

    @cached_property
    def _written(self) -> dict[int, FloatArray]:
        """The columns of each term of age or calendar time, by the number of its first."""
        whole = {axis: self.x[axis].to_sparse() for axis in AXES[1:]}
        return {t.start: x[:, t].toarray() for axis, x in whole.items() for t in self.terms[axis]}

    @property
    def _sale(self) -> IntArray:
        return self.observed.grid.sale

    @property
    def _n_calendar(self) -> int:
        return len(self.x["calendar"])

    @cached_property
    def _by_sale(self) -> Any:
        return one_hot(self._sale, int(self._sale.max()) + 1).T.tocsr()
