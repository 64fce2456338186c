"""`RateModel`: a log-linear rate for any cell of a table, as claim rates and regressions give."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from warrantyglm.numerics.arrays import (
    BoolArray,
    FloatArray,
    IntArray,
    Matrix,
    distinct_rows,
    one_hot,
    sum_by,
)
from warrantyglm.projection.plan import check_cells
from warrantyglm.projection.predictive import CostScatter
from warrantyglm.tables.table import ClaimTable
from warrantyglm.variance.components import Dispersion, Variance, VarianceComponents


class Cells(NamedTuple):
    """Places in a table, observed or not."""

    cohort: IntArray
    type: IntArray
    age: IntArray
    calendar: IntArray

    def column(self, table: ClaimTable, name: str) -> Any:
        """The cells' values of a column of `table.to_frame()`."""
        if name in ("age", "calendar"):
            return getattr(self, name)
        return table.column(name, self.cohort, self.type)


class Loading(NamedTuple):
    """A term of each cell's log rate: its gradient is `basis @ onto`."""

    basis: Matrix  # cells × q
    onto: Matrix | None = None  # q × parameters; None for the identity


@dataclass(frozen=True, eq=False)
class Prices:
    """The mean cost of a claim in each cell."""

    mean: FloatArray
    errors: Loading  # of `mean`, onto independent one-SD errors
    scatter: CostScatter

    def scaled(self, factors: FloatArray) -> "Prices":
        """Each cell's price times its factor."""
        basis = one_hot(np.arange(len(factors)), len(factors), factors) @ self.errors.basis
        return Prices(self.mean * factors, Loading(basis, self.errors.onto), self.scatter)


class TailCells(NamedTuple):
    """The cells whose rate is extrapolated in age, and the exposure by series and age behind it."""

    where: BoolArray
    base: FloatArray


class CellRates(NamedTuple):
    """What a model says of some cells."""

    rate: FloatArray  # claims a unit-period; 0 where not `known`
    design: Matrix  # cells × parameters: the gradient of the log of the rate
    known: BoolArray


@dataclass(frozen=True, eq=False)
class FittedData:
    """The cells that the model was fitted to."""

    cells: Cells
    series: IntArray
    exposure: FloatArray
    counts: FloatArray
    rate: FloatArray
    design: Matrix

    @property
    def mean(self) -> FloatArray:
        """The fitted counts."""
        return self.exposure * self.rate


class RateModel(ABC):
    """A *series* is one claim type of one cohort, numbered `cohort * n_types + type`."""

    table: ClaimTable
    by: tuple[str, ...]  # the `by` columns that the rate depends on
    variables: frozenset[str]  # holds "sale" and "calendar" if it depends on them
    n_types: int
    variance: Variance
    dispersion: Dispersion
    stratum: IntArray  # by series; the series of a stratum were fitted together
    components: Sequence[VarianceComponents]  # by stratum, as the fit estimated them
    edges: IntArray  # of the classes of age within which the rate is constant
    facts: Mapping[str, str]
    notes: tuple[str, ...]

    @abstractmethod
    def at(self, cells: Cells) -> CellRates:
        """The rate in each cell."""

    @abstractmethod
    def solve(self, gradient: FloatArray) -> FloatArray:
        """Each row times the inverse of the Poisson information."""

    @property
    @abstractmethod
    def parameter_stratum(self) -> IntArray:
        """The stratum of each parameter that the data identify, and -1 for the others."""

    def series(self, cells: Cells) -> IntArray:
        """The series of each cell."""
        return cells.cohort * self.n_types + cells.type

    def prices(self, cells: Cells, tail: TailCells) -> Prices | None:
        """The cost of a claim in each cell, if the model is one of cost."""
        return None

    @cached_property
    def group(self) -> IntArray:
        """For each series, its combination of the `by` columns."""
        return group_of_series(self.table, self.by, self.n_types)

    @cached_property
    def observed(self) -> FittedData:
        """Every cell with exposure and a fitted rate."""
        table = self.table
        shape = len(table.cohorts), self.n_types, table.exposure.n_ages
        check_cells(int(np.prod(shape)))
        exposure = table.exposure.by_type(self.n_types)
        flat = np.flatnonzero(exposure > 0)
        cohort, kind, age = np.unravel_index(flat, shape)
        cells = Cells(cohort, kind, age, table.cohorts["sale"].to_numpy()[cohort] + age)
        claimed = table.cells
        place = np.ravel_multi_index(
            (claimed.cohort, claimed.type % self.n_types, claimed.age), shape
        )
        counts = sum_by(np.searchsorted(flat, place), claimed.claims, len(flat))
        rate, design, known = self.at(cells)
        return FittedData(
            cells,
            self.series(cells),
            exposure[cohort, kind, age] * known,
            counts * known,
            rate,
            design,
        )


def group_of_series(table: ClaimTable, by: tuple[str, ...], n_types: int) -> IntArray:
    """Each series' group, in the order of `table.split(by)`."""
    unit_columns = [name for name in by if name in table.cohorts]
    group = np.repeat(distinct_rows(table.cohorts[unit_columns])[1], n_types)
    if len(unit_columns) == len(by):
        return group
    of_type = distinct_rows(table.types[[name for name in table.types if name in by]])[1]
    return group * (of_type.max() + 1) + np.resize(of_type, len(group))
