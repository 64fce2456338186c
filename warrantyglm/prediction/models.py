"""One face for claim rates and regressions: a log-linear rate for any cell of a table."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from warrantyglm.errors import DataError, ModelError, OptionError
from warrantyglm.numerics.arrays import BoolArray, FloatArray, IntArray, divide, sum_by
from warrantyglm.prediction.rows import one_hot
from warrantyglm.rates.results import ClaimRates
from warrantyglm.regression import RegressionFit
from warrantyglm.tables.keys import distinct_rows
from warrantyglm.tables.table import ClaimTable
from warrantyglm.tables.variance import Dispersion, Variance

MAX_CELLS = 30_000_000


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
        if name in table.cohorts:
            return table.cohorts[name].array.take(self.cohort)
        return pd.Categorical.from_codes(self.type, pd.Index(table.types))


class Rates(NamedTuple):
    """What a model says of some cells."""

    rate: FloatArray  # claims a unit-period; 0 where not `known`
    design: Any  # cells × parameters: the gradient of the log of the rate
    known: BoolArray


@dataclass(frozen=True, eq=False)
class Observed:
    """The cells that the model was fitted to."""

    cells: Cells
    series: IntArray
    exposure: FloatArray
    counts: FloatArray
    rate: FloatArray
    design: Any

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
    facts: Mapping[str, str]
    notes: tuple[str, ...]

    @abstractmethod
    def at(self, cells: Cells) -> Rates:
        """The rate in each cell."""

    @abstractmethod
    def solve(self, gradient: FloatArray) -> FloatArray:
        """Each row times the inverse of the Poisson information."""

    @abstractmethod
    def noise(self) -> tuple[FloatArray, FloatArray, float]:
        """Under `quasi` or `mixed`: each stratum's σ² and frailty, and the df of σ²."""

    @property
    @abstractmethod
    def parameter_stratum(self) -> IntArray:
        """The stratum of each parameter that the data identify, and -1 for the others."""

    def series(self, cells: Cells) -> IntArray:
        """The series of each cell."""
        return cells.cohort * self.n_types + cells.type

    @cached_property
    def group(self) -> IntArray:
        """For each series, its combination of the `by` columns."""
        return group_of_series(self.table, self.by, self.n_types)

    @cached_property
    def observed(self) -> Observed:
        """Every cell with exposure and a fitted rate."""
        table, matrix = self.table, self.table.exposure.matrix
        shape = len(matrix), self.n_types, matrix.shape[1]
        check_cells(int(np.prod(shape)))
        flat = np.flatnonzero(np.broadcast_to((matrix > 0)[:, None, :], shape))
        cohort, kind, age = np.unravel_index(flat, shape)
        cells = Cells(cohort, kind, age, table.cohorts["sale"].to_numpy()[cohort] + age)
        seen = table.cells
        place = np.ravel_multi_index((seen.cohort, seen.type % self.n_types, seen.age), shape)
        counts = sum_by(np.searchsorted(flat, place), seen.claims, len(flat))
        rate, design, known = self.at(cells)
        return Observed(
            cells, self.series(cells), matrix[cohort, age] * known, counts * known, rate, design
        )


class CurveModel(RateModel):
    """`claim_rates`: a free rate for each class of age in each group."""

    def __init__(self, rates: ClaimRates) -> None:
        if not set(rates.by) <= set(rates.table.by):
            raise OptionError(
                "These rates hold curves for several as_of days or cost classes. Forecast from "
                "claim_rates(table); for an earlier day, from claim_rates(table.at(day))."
            )
        self.rates, self.table, self.by = rates, rates.table, rates.by
        self.variables, self.variance = frozenset(), rates.variance
        self.dispersion = rates.method.dispersion
        self.n_types = self.table.n_types if set(self.by) - set(self.table.unit_by) else 1
        self.stratum = self.group
        samples = [curve.sample for curve in rates.curves.values()]
        self.edges = samples[0].edges
        self.claims = np.array([s.total(s.events.claims) for s in samples])
        self.at_risk = np.array([s.at_risk for s in samples])
        grouped = f" and {', '.join(self.by)}" if self.by else ""
        self.facts = {"model": f"{rates.measure} per unit by age{grouped}"}
        self.notes = self.table.notes
        if rates.measure == "cost":
            self.notes += self._uncosted()

    def _uncosted(self) -> tuple[str, ...]:
        assert self.table.events.cost is not None
        costs = np.array([curve.sample.total(curve.values) for curve in self.rates.curves.values()])
        blank, alone = np.isnan(self.table.events.cost).sum(), costs[self.claims == 0].sum()
        cautions = {
            f"{blank:,} claims have no cost and count as costing 0.": blank,
            f"Costs of {alone:,.2f} at ages that have no claims are not carried forward.": alone,
        }
        return tuple(text for text, applies in cautions.items() if applies)

    def place(self, cells: Cells) -> IntArray:
        """Each cell's parameter; that of the last class for ages beyond it."""
        size = len(self.edges) - 1
        in_class = np.searchsorted(self.edges, cells.age, side="right").clip(max=size) - 1
        return self.stratum[self.series(cells)] * size + in_class

    def at(self, cells: Cells) -> Rates:
        place = self.place(cells)
        known = (self.at_risk.ravel()[place] > 0) & (cells.age < self.edges[-1])
        rate = divide(self.claims, self.at_risk).ravel()[place] * known
        return Rates(rate, one_hot(place, self.claims.size), known)

    def solve(self, gradient: FloatArray) -> FloatArray:
        return gradient * divide(1, self.claims.ravel())

    def noise(self) -> tuple[FloatArray, FloatArray, float]:
        curves = self.rates.curves.values()
        extra = np.array([curve.extra for curve in curves])
        if self.variance == "mixed":
            return np.ones(len(extra)), np.nan_to_num(extra), np.inf
        df = sum(curve.df[0] for curve in curves if not np.isnan(curve.extra))
        return np.nan_to_num(extra, nan=1), np.zeros(len(extra)), df or np.inf

    @property
    def parameter_stratum(self) -> IntArray:
        return np.where(self.claims > 0, np.arange(len(self.claims))[:, None], -1).ravel()


class RegressionModel(RateModel):
    """`glm(formula, table).fit()`."""

    def __init__(self, fit: RegressionFit) -> None:
        self.fit, self.projection = fit, fit.projection
        if not fit.converged:
            raise ModelError("The fit did not converge, so it cannot forecast. Its notes say why.")
        self.table, self.variance = self.projection.table, fit.variance
        self.dispersion = fit.dispersion_method
        self.variables = frozenset(self.projection.variables)
        self.by = tuple(name for name in self.table.by if name in self.variables)
        self.n_types = self.table.n_types
        self.stratum = np.zeros(len(self.table.cohorts) * self.n_types, dtype=np.int64)
        self.facts, self.notes = {"model": fit.formula}, (*self.table.notes, *fit.notes)

    def at(self, cells: Cells) -> Rates:
        fitted = self.projection.at(cells.cohort, cells.type, cells.age, calendar=cells.calendar)
        known = ~np.isnan(fitted.rates)
        return Rates(np.where(known, fitted.rates, 0), fitted.design, known)

    def solve(self, gradient: FloatArray) -> FloatArray:
        return self.fit.solution.information.solve(gradient)

    def noise(self) -> tuple[FloatArray, FloatArray, float]:
        noise = self.fit.covariance.noise
        df = noise.df if self.variance == "quasi" else np.inf
        return np.array([noise.dispersion]), np.array([noise.frailty]), df

    @property
    def parameter_stratum(self) -> IntArray:
        return np.where(self.fit.solution.basis.kept, 0, -1)


def group_of_series(table: ClaimTable, by: tuple[str, ...], n_types: int) -> IntArray:
    """Each series' group, in the order of `table.split(by)`."""
    own = [name for name in by if name in table.cohorts]
    group = np.repeat(distinct_rows(table.cohorts[own])[1], n_types)
    if len(own) == len(by):
        return group
    return group * n_types + np.resize(np.arange(n_types), len(group))


def check_cells(count: int) -> None:
    """Refuse a forecast that is too fine to hold in memory."""
    if count > MAX_CELLS:
        raise DataError(
            f"The forecast would have {count:,} cells, over the limit of {MAX_CELLS:,}. Use a "
            "longer period, fewer `by` columns or a shorter horizon."
        )
