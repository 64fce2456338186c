"""What a forecast needs from a regression on a table."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from warrantyglm.numerics.arrays import FloatArray
from warrantyglm.regression.fitted import FittedCells
from warrantyglm.regression.layout import Layout
from warrantyglm.regression.variables import OF_AGE, Variables
from warrantyglm.tables.table import ClaimTable
from warrantyglm.tables.variance import Variance

if TYPE_CHECKING:
    from warrantyglm.regression.fit import RegressionFit


@dataclass(frozen=True, eq=False)
class Projection:
    """A fit's rates in any cell, and their uncertainty.

    The matrices have a row for every coefficient. It is zero for those that are not fitted:
    levels without claims, and one of each set of aliased columns.
    """

    fit: RegressionFit
    offered: Variables

    @property
    def table(self) -> ClaimTable:
        """The table that was fitted."""
        return self.offered.table

    @property
    def formula(self) -> str:
        """The formula."""
        return self.fit.formula

    @property
    def variables(self) -> list[str]:
        """The columns that the formula reads, and `age` or `calendar` where implied."""
        used = self.fit.solution.model.design.variables
        sources = {"age": OF_AGE, "calendar": self.offered.of_calendar}
        behind = [name for name, derived in sources.items() if set(derived) & set(used)]
        return list(dict.fromkeys(used + behind))

    @property
    def uses_calendar(self) -> bool:
        """Whether the rate changes with calendar time."""
        return "calendar" in self.variables

    @property
    def variance(self) -> Variance:
        """The variance that `covariance` rests on."""
        return self.fit.variance

    @property
    def df(self) -> float:
        """Degrees of freedom for Student's t."""
        periods = self.table.n_sale_periods
        return periods - 1 if self.variance == "cohort" else self.fit.covariance.noise.df

    @property
    def dispersion(self) -> float:
        """σ²; 1 under the Poisson variance, or if it cannot be estimated."""
        return self.fit.scale

    @property
    def frailty(self) -> float:
        """The variance φ of the unit frailties; 0 if it cannot be estimated."""
        return float(np.nan_to_num(self.fit.frailty))

    @cached_property
    def inverse_information(self) -> FloatArray:
        """The Poisson covariance."""
        return self.fit.solution.information.inverse

    @cached_property
    def sampling_covariance(self) -> FloatArray:
        """The covariance, were the exposure known exactly."""
        return self.fit.covariance.sampling_matrix()

    @property
    def exposure_shifts(self) -> FloatArray:
        """The change in β if each of `table.exposure.errors()` were added to the exposure."""
        return self.fit.covariance.shifts

    @cached_property
    def covariance(self) -> FloatArray:
        """The covariance, errors in exposure included."""
        return self.sampling_covariance + self.exposure_shifts.T @ self.exposure_shifts

    def refit(self, table: ClaimTable) -> RegressionFit:
        """The same formula and options on another table."""
        return self.fit.refit(table)

    def at(
        self,
        cohort: ArrayLike,
        type: ArrayLike,
        age: ArrayLike,
        cohorts: pd.DataFrame | None = None,
        *,
        calendar: ArrayLike | None = None,
    ) -> FittedCells:
        """The rates of any cells, past or future.

        `cohort` numbers the rows of `cohorts`, which has `sale` and the table's unit covariates,
        and is the table's own by default. `calendar` takes the place of sale + age.
        """
        cohorts = self.table.cohorts if cohorts is None else cohorts
        if calendar is None:
            calendar = cohorts["sale"].to_numpy()[np.asarray(cohort)] + np.asarray(age)
        places = np.broadcast_arrays(cohort, type, age, calendar)
        cohort, kind, age, calendar = (np.asarray(part, dtype=np.intp).ravel() for part in places)
        design, offered = self.fit.solution.model.design, self.offered
        rows = offered.rows([*design.variables, "sale", *offered.keys], cohorts)
        sizes = (int(part.max(initial=0)) + 1 for part in (age, calendar))
        grid = offered.grid(design.variables, rows, *sizes)
        index = grid.points(cohort * self.table.n_types + kind, age, calendar)
        return FittedCells.at(self.fit.solution, Layout(design, grid.axes), index)
