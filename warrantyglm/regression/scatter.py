"""How far the counts scatter about a fit: dispersion, frailty, and which variance to use."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import optimize

from warrantyglm.numerics.arrays import FloatArray, IntArray, divide, sum_by
from warrantyglm.regression.clusters import Clusters
from warrantyglm.regression.covariance import Noise
from warrantyglm.regression.listed import ListedSums, means
from warrantyglm.regression.observed import TableCells
from warrantyglm.regression.solver import Solution
from warrantyglm.regression.sums import Sums
from warrantyglm.tables.variance import (
    CellMoments,
    Dispersion,
    UnitMoments,
    Variance,
    cohort_frailty,
)

_DF_A_CONTRAST = 4  # a sandwich by sale period with less than this has little power


@dataclass(frozen=True, eq=False)
class Scatter:
    """Moment estimates at a solution. Each is NaN when the counts cannot show it."""

    solution: Solution
    sums: Sums

    def dispersion(self, method: Dispersion) -> tuple[float, float]:
        """σ² and its degrees of freedom."""
        if method == "unit":
            return self._unit_moments.dispersion(), np.inf
        fit = self.solution
        squares = self.sums.squares(fit.beta) if method == "ratio" else np.nan
        counts, rank = fit.model.observed.claimed.amount, fit.basis.rank
        moments = CellMoments(counts, fit.claimed_means, fit.n_cells, rank, fit.total, squares)
        return moments.dispersion(method), moments.df

    def frailty(self, *, from_cells: bool = False) -> tuple[float, float]:
        """φ and its degrees of freedom: by eq. 2.11, or from the totals of units or sale days."""
        observed = self.solution.model.observed
        if isinstance(observed, TableCells) and from_cells:
            return self._frailty_from_cells(observed), self.solution.df_resid
        if observed.unit is not None:
            return self._unit_moments.frailty(), np.inf
        return (
            self._frailty_from_totals(observed) if isinstance(observed, TableCells) else (np.nan, 0)
        )

    def noise(self, variance: Variance, method: Dispersion, *, from_cells: bool = False) -> Noise:
        """The estimates that `variance` needs. What cannot be estimated is left at Poisson's."""
        dispersion, df = self.dispersion(method)
        if variance == "mixed":
            frailty, df = self.frailty(from_cells=from_cells)
            if not np.isnan(frailty):
                return Noise(variance, np.nan_to_num(dispersion, nan=1), frailty, df)
            return Noise("poisson", np.nan_to_num(dispersion, nan=1))
        if np.isnan(dispersion):
            return Noise("poisson" if variance == "quasi" else variance)
        return Noise(variance, dispersion, df=df if variance == "quasi" else np.inf)

    @cached_property
    def modelled(self) -> Noise:
        """The noise to assume where a sandwich has too little to go on.

        It is unit frailty. If the cells scatter more than that allows, it is their dispersion, with
        whatever frailty is left to explain the totals.
        """
        mixed, quasi = self.noise("mixed", "fletcher"), self.noise("quasi", "fletcher")
        if mixed.variance != "mixed" or mixed.df < 2:
            return quasi
        fit, observed, size = self.solution, self.solution.model.observed, 1.0
        if observed.unit is not None:
            mixed = replace(mixed, frailty=self._unit_moments.frailty(self._fitting_variance()))
        if isinstance(observed, TableCells):
            size = observed.table.cohorts["units"].to_numpy()[observed.claimed.owner]
        allowed = 1 + mixed.frailty * float(np.sum(observed.claimed.amount / size)) / fit.n_cells
        if quasi.dispersion <= allowed * (1 + max(3 * np.sqrt(2 / quasi.df), 0.05)):
            return mixed
        each = float(np.sum(divide(self._profile_totals[0] ** 2, observed.units))) / fit.total
        left = max(mixed.frailty - (quasi.dispersion - 1) / each, 0)
        return Noise("quasi", quasi.dispersion, left, min(quasi.df, mixed.df) if left else quasi.df)

    @cached_property
    def _profile_totals(self) -> tuple[FloatArray, FloatArray]:
        """Each profile's fitted total, and that total times its leverage."""
        fit, wanted = self.solution, self.solution.model.observed.unit is None
        parts = [
            (totals, scores.quadratic(fit.information) if wanted else totals)
            for _, totals, scores in self.sums.by_profile(fit.beta)
        ]
        totals, pulls = (np.concatenate(side) for side in zip(*parts, strict=True))
        return totals, pulls

    def _fitting_variance(self) -> float:
        """The sum over units of the Poisson variance of their fitted totals."""
        fit, units = self.solution, self.solution.model.observed.units
        return sum(
            float(divide(scores.quadratic(fit.information), units[rows]).sum())
            for rows, _, scores in self.sums.by_profile(fit.beta)
        )

    @cached_property
    def _unit_moments(self) -> UnitMoments:
        observed = self.solution.model.observed
        assert observed.unit is not None
        events, each = observed.events, divide(self._profile_totals[0], observed.units)
        return UnitMoments.of(observed.unit, events.owner, events.amount, each, observed.units)

    def _frailty_from_totals(self, observed: TableCells) -> tuple[float, float]:
        """Without unit ids, a claim is known to belong to a cohort's units of one sale day."""
        profiles, (expected, pulls) = observed.table.exposure.profiles, self._profile_totals
        day = profiles.sale - profiles.sale.min()
        group, keys = pd.factorize(profiles.cohort.astype(np.int64) * (day.max() + 1) + day)
        claims = sum_by(group[observed.events.owner], observed.events.amount, len(keys))
        squares = sum_by(group, divide(expected**2, profiles.units), len(keys))
        leverage = sum_by(group, divide(pulls, expected), len(keys)) / np.bincount(group)
        expected = sum_by(group, expected, len(keys))
        # One claim on the newest few units would outweigh all the other totals.
        used = expected > min(0.1 * expected.mean(), 1)
        frailty = cohort_frailty(claims[used], expected[used], squares[used], leverage[used])
        return frailty, float(np.sum(1 - leverage[used]))

    def _frailty_from_cells(self, observed: TableCells) -> float:
        fit, units = self.solution, observed.table.cohorts["units"].to_numpy()
        listed = [(means(c, x, fit.beta), c.owner) for c, x in ListedSums(fit.model).runs()]
        mu, cohort = (np.concatenate(side) for side in zip(*listed, strict=True))
        y, own = observed.claimed.amount, fit.claimed_means
        each, each_own = mu / units[cohort], own / units[observed.claimed.owner]

        def excess(phi: float) -> float:
            claimed = np.sum(y * (y / own - 2) / (1 + phi * each_own))
            return float(np.sum(mu / (1 + phi * each)) + claimed) - fit.df_resid

        if fit.df_resid <= 0 or excess(0) <= 0:
            return 0.0 if fit.df_resid > 0 else np.nan
        ceiling = 1.0
        while excess(ceiling) > 0:
            ceiling *= 4
        return optimize.brentq(excess, 0, ceiling)


def can_test(solution: Solution, clusters: Clusters, columns: IntArray) -> bool:
    """Whether the sale periods are enough for a sandwich test of these coefficients."""
    needed = (_DF_A_CONTRAST + 1) * int(solution.basis.kept[columns].sum()) - 1
    if needed >= len(clusters.leverage):
        return False
    contrasts = solution.basis.testable(columns)
    if not len(contrasts):
        return True
    return clusters.lonely_share(contrasts) < 0.5 and clusters.df(contrasts) >= needed
