"""A regression on a table as a `RateModel`."""

import numpy as np

from warrantyglm.errors import ModelError
from warrantyglm.numerics.arrays import FloatArray, IntArray
from warrantyglm.projection.rate_model import CellRates, Cells, RateModel
from warrantyglm.regression.estimation import FitState
from warrantyglm.regression.solver.fitted import FittedCells
from warrantyglm.regression.solver.layout import DesignLayout, Index


class RegressionModel(RateModel):
    """A fit's rate in any cell, past or future."""

    def __init__(self, fit: FitState) -> None:
        self.fit, self.table = fit, fit.table
        if not fit.converged:
            raise ModelError("The fit did not converge, so it cannot forecast. Its notes say why.")
        self.variance, self.dispersion = fit.variance, fit.dispersion_method
        self.components = [fit.covariance.components]
        self.variables = frozenset(fit.variables)
        self.by = tuple(name for name in self.table.by if name in self.variables)
        self.n_types, self.edges = self.table.n_types, np.arange(self.table.exposure.n_ages + 1)
        self.stratum = np.zeros(len(self.table.cohorts) * self.n_types, dtype=np.int64)
        self.facts, self.notes = {"model": fit.formula}, (*self.table.notes, *fit.notes)

    def at(self, cells: Cells) -> CellRates:
        fitted = FittedCells.at(self.fit.solution, *design_at(self.fit, cells))
        known = ~np.isnan(fitted.rates)
        return CellRates(np.where(known, fitted.rates, 0), fitted.design, known)

    def solve(self, gradient: FloatArray) -> FloatArray:
        return self.fit.solution.information.solve(gradient)

    @property
    def parameter_stratum(self) -> IntArray:
        return np.where(self.fit.solution.basis.kept, 0, -1)


def design_at(fit: FitState, cells: Cells) -> tuple[DesignLayout, Index]:
    """The fit's design on axes that reach these cells, and the cells' places on them."""
    cohort, kind, age, calendar = (np.asarray(part, dtype=np.intp) for part in cells)
    design, offered = fit.solution.model.design, fit.offered
    rows = offered.rows([*design.variables, "sale", *offered.keys], fit.table.cohorts)
    sizes = (int(part.max(initial=0)) + 1 for part in (age, calendar))
    grid = offered.grid(design.variables, rows, *sizes)
    return DesignLayout(design, grid.axes), grid.points(
        cohort * fit.table.n_types + kind, age, calendar
    )
