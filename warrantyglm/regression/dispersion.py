"""How far the counts scatter about a regression, and which variance the data can support."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from warrantyglm.numerics.arrays import FloatArray, IntArray, divide, sum_by
from warrantyglm.regression.clusters import Clusters
from warrantyglm.regression.solver.cellwise import CellwiseSums, means
from warrantyglm.regression.solver.newton import Solution
from warrantyglm.regression.solver.separable import Sums
from warrantyglm.variance.components import VarianceComponents
from warrantyglm.variance.moments import (
    CellMeans,
    CellMoments,
    FittedMoments,
    ProfileTotals,
    UnitMoments,
)

# A sandwich by sale period with fewer degrees of freedom for each contrast has little power.
_DF_A_CONTRAST = 4
_MOST_UNITS_A_PROFILE = 100  # in larger sets, frailty cannot be told from a cohort's own effect
# Cells that scatter by less than 5% more than frailty explains, or by less than three standard
# errors more, are left to frailty: a dispersion that small moves no conclusion.
_EXCESS_SHARE, _EXCESS_ERRORS = 0.05, 3


class RegressionMoments(FittedMoments):
    """The sums about a solution."""

    def __init__(self, solution: Solution, sums: Sums) -> None:
        self.solution, self.sums, self.observed = solution, sums, solution.model.observed
        self.table = self.observed.table

    def cell_moments(self, *, squares: bool = False) -> CellMoments:
        fit, counts = self.solution, self.observed.claimed.amount
        squared = self.sums.squares(fit.beta) if squares else np.nan
        return CellMoments(
            counts, fit.claimed_means, fit.n_cells, fit.effective_df, fit.total, squared
        )

    def cell_means(self) -> tuple[CellMeans, CellMeans]:
        fit, units = self.solution, self.observed.cohort_units
        runs = [(means(c, x, fit.beta), units[c.owner]) for c, x in CellwiseSums(fit.model).runs()]
        every = CellMeans(*(np.concatenate(side) for side in zip(*runs, strict=True)))
        return every, CellMeans(fit.claimed_means, units[self.observed.claimed.owner])

    def unit_moments(self) -> UnitMoments | None:
        observed = self.observed
        if observed.unit is None:
            return None
        events, per_unit = observed.events, divide(self._expected, observed.units)
        return UnitMoments.of(observed.unit, events.owner, events.amount, per_unit, observed.units)

    def profile_totals(self) -> ProfileTotals:
        fit, events = self.solution, self.observed.events
        runs = [
            (totals, scores.quadratic(fit.information))
            for _, totals, scores in self.sums.by_profile(fit.beta)
        ]
        self._expected, variance = (np.concatenate(side) for side in zip(*runs, strict=True))
        claims = sum_by(events.owner, events.amount, len(variance))
        return ProfileTotals(claims, self._expected, variance)

    @cached_property
    def modelled(self) -> VarianceComponents:
        """The components to assume where a sandwich has too little to go on.

        They are unit frailty. If the cells scatter more than that allows, they are the dispersion,
        with whatever frailty is left to explain the totals.
        """
        mixed, quasi = self.components("mixed", "fletcher"), self.components("quasi", "fletcher")
        if mixed.variance != "mixed" or mixed.df < 2:
            return quasi
        fit, observed = self.solution, self.observed
        if (units := self.unit_moments()) is not None:
            fitting = divide(self.profile_totals().fitting_variance, observed.units).sum()
            mixed = replace(mixed, frailty=units.frailty(float(fitting)))
        per_unit = observed.claimed.amount / observed.cohort_units[observed.claimed.owner]
        allowed = 1 + mixed.frailty * float(per_unit.sum()) / fit.n_cells
        if not _exceeds(quasi, allowed):
            return mixed
        left = max(mixed.frailty - (quasi.dispersion - 1) / self.claims_per_unit, 0)
        return replace(quasi, frailty=left, df=min(quasi.df, mixed.df) if left else quasi.df)

    @cached_property
    def beside_effects(self) -> VarianceComponents:
        """The components to assume beside random effects: only those that the counts show."""
        observed, table = self.observed, self.table
        small = table is not None and observed.units.mean() <= _MOST_UNITS_A_PROFILE
        if observed.unit is not None or (small and table is not None and table.data is not None):
            return self.modelled
        quasi = self.components("quasi", "fletcher")
        return quasi if _exceeds(quasi, 1) else VarianceComponents("poisson", quasi.dispersion)

    @property
    def claims_per_unit(self) -> float:
        """Σ m²/Σ m of the units' expected totals. Frailty adds φ times this to the dispersion."""
        squares = divide(self._expected**2, self.observed.units)
        return float(squares.sum()) / self.solution.total

    @cached_property
    def _expected(self) -> FloatArray:
        """Each profile's fitted total."""
        return np.concatenate([run.totals for run in self.sums.by_profile(self.solution.beta)])


def _exceeds(quasi: VarianceComponents, allowed: float) -> bool:
    margin = max(_EXCESS_ERRORS * np.sqrt(2 / quasi.df), _EXCESS_SHARE)
    return quasi.dispersion > allowed * (1 + margin)


def can_test(solution: Solution, clusters: Clusters, columns: IntArray) -> bool:
    """Whether the sale periods are enough for a sandwich test of these coefficients."""
    needed = (_DF_A_CONTRAST + 1) * int(solution.basis.kept[columns].sum()) - 1
    if needed >= len(clusters.leverage):
        return False
    contrasts = solution.basis.testable(columns)
    if not len(contrasts):
        return True
    return clusters.leverage_one_share(contrasts) < 0.5 and clusters.df(contrasts) >= needed
