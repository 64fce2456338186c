"""The moment estimators of dispersion and frailty (Kalbfleisch & Lawless 1993, sections 2, 3)."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize

from warrantyglm.numerics.arrays import FloatArray, IntArray, divide, renumbered, sum_by
from warrantyglm.tables.exposure import Profiles
from warrantyglm.tables.table import ClaimTable
from warrantyglm.variance.components import Dispersion, Variance, VarianceComponents


@dataclass(frozen=True, eq=False)
class CellMoments:
    """What the dispersion estimators need: the non-zero cells, and sums over all cells.

    Cells whose fitted mean is zero, and the parameters that made them so, are not counted.
    """

    counts: FloatArray  # of the cells with claims
    means: FloatArray  # fitted, of the same cells
    n_cells: int
    n_parameters: float
    sum_means: float
    sum_squared_means: float

    @property
    def df(self) -> float:
        """Residual degrees of freedom."""
        return self.n_cells - self.n_parameters

    def dispersion(self, method: Dispersion) -> float:
        """σ² by Pearson (eq. 2.7), as a ratio (3.3) or by Fletcher (2012); NaN without df."""
        n, mu = self.counts, self.means
        if self.df <= 0:
            return np.nan
        if method == "ratio":
            return max(float(n @ (n - 2 * mu)) + self.sum_squared_means, 0) / self.sum_means
        pearson = max(float(n @ (n / mu - 2)) + self.sum_means, 0) / self.df
        # Fletcher's correction is for the skewness of counts, and negative ones can turn its sign.
        if method == "pearson" or (n < 0).any():
            return pearson
        return pearson / float(np.sum(n / mu) / self.n_cells)


@dataclass(frozen=True, eq=False)
class UnitMoments:
    """Sums over units of their total claims y and fitted totals μ."""

    observed: float  # Σ y
    expected: float  # Σ μ
    squared_residuals: float  # Σ (y - μ)²
    squared_means: float  # Σ μ²

    @classmethod
    def of(
        cls,
        unit: IntArray,
        profile: IntArray,
        claims: FloatArray,
        means: FloatArray,
        units: FloatArray,
    ) -> "UnitMoments":
        """From each claim's unit, profile and count, and each profile's fitted total and size."""
        totals = np.bincount(renumbered(unit)[0], claims)
        squared_means = float(units @ means**2)
        residuals = totals @ totals - 2 * claims @ means[profile] + squared_means
        return cls(float(claims.sum()), float(units @ means), float(residuals), squared_means)

    def dispersion(self) -> float:
        """σ² from unit totals (eq. 3.4)."""
        return self.squared_residuals / self.expected

    def frailty(self, fitting: float = 0.0) -> float:
        """The variance φ of the unit frailties, from Var y = μ + φμ².

        `fitting` is the summed Poisson variance of the fitted μ. Their error shrinks the residuals
        and swells Σμ², which matters when each parameter rests on few claims.
        """
        error = min(fitting * self.dispersion(), self.squared_means / 2)
        excess = self.squared_residuals + error - self.observed
        return max(excess / (self.squared_means - error), 0.0)


class ProfileTotals(NamedTuple):
    """For each profile, its claims, their fitted total, and the Poisson variance of that total."""

    claims: FloatArray
    expected: FloatArray
    fitting_variance: FloatArray


class CellMeans(NamedTuple):
    """The fitted means of some cells, and the units in each."""

    means: FloatArray
    units: FloatArray


class FittedMoments(ABC):
    """Variance components by the method of moments. Each is NaN when the counts cannot show it.

    Claim rates and regressions supply the sums, so that the same model gives the same estimates.
    """

    table: ClaimTable | None  # None for the rows of a plain frame

    @abstractmethod
    def cell_moments(self, *, squares: bool = False) -> CellMoments:
        """Sums over the cells. Σμ² may be NaN unless `squares` asks for it."""

    @abstractmethod
    def cell_means(self) -> tuple[CellMeans, CellMeans]:
        """Every cell of the table, and those with claims in the order of `cell_moments`."""

    @abstractmethod
    def unit_moments(self) -> UnitMoments | None:
        """Sums over the units; None without unit ids."""

    @abstractmethod
    def profile_totals(self) -> ProfileTotals:
        """Sums over each profile of the table."""

    def dispersion(self, method: Dispersion) -> tuple[float, float]:
        """σ² and its degrees of freedom."""
        if method == "unit" and (units := self.unit_moments()) is not None:
            return units.dispersion(), np.inf
        cells = self.cell_moments(squares=method == "ratio")
        return cells.dispersion(method), cells.df

    def frailty(self, *, from_cells: bool = False) -> tuple[float, float]:
        """φ and its degrees of freedom: by eq. 2.11, or from the totals of units or sale days."""
        if from_cells and self.table is not None:
            cells = self.cell_moments()
            return frailty_from_cells(cells, *self.cell_means()), cells.df
        if (units := self.unit_moments()) is not None:
            return units.frailty(), np.inf
        if self.table is None:
            return np.nan, 0
        return frailty_from_totals(self.table.exposure.profiles, self.profile_totals())

    def components(
        self, variance: Variance, method: Dispersion, *, from_cells: bool = False
    ) -> VarianceComponents:
        """The estimates that `variance` needs. What cannot be estimated is left at Poisson's."""
        dispersion, df = self.dispersion(method)
        if variance == "mixed":
            frailty, df = self.frailty(from_cells=from_cells)
            if np.isnan(frailty):
                return VarianceComponents("poisson", np.nan_to_num(dispersion, nan=1))
            return VarianceComponents(variance, np.nan_to_num(dispersion, nan=1), frailty, df)
        if np.isnan(dispersion):
            return VarianceComponents("poisson" if variance == "quasi" else variance)
        return VarianceComponents(variance, dispersion, df=df if variance == "quasi" else np.inf)


def frailty_from_cells(moments: CellMoments, every: CellMeans, claimed: CellMeans) -> float:
    """Eq. 2.11: the φ at which Σ (y - μ)² / (μ + φμ²/N) equals its degrees of freedom."""
    counts = moments.counts

    def excess(phi: float) -> float:
        # (y - μ)²/μ is μ + y(y/μ - 2), whose second part needs only the cells with claims.
        of_all, of_claimed = (1 + phi * divide(*cells) for cells in (every, claimed))
        rest = counts * (counts / claimed.means - 2) / of_claimed
        return float(np.sum(every.means / of_all) + rest.sum()) - moments.df

    if moments.df <= 0 or excess(0) <= 0:
        return 0.0 if moments.df > 0 else np.nan
    ceiling = 1.0
    while excess(ceiling) > 0:
        ceiling *= 4
    return optimize.brentq(excess, 0, ceiling)


def frailty_from_totals(profiles: Profiles, totals: ProfileTotals) -> tuple[float, float]:
    """φ and its degrees of freedom without unit ids, from the smallest sets that a claim names.

    Those are a cohort's units of one sale day. Their total has the variance Σμ + φΣμ² over the
    units, of which its squared residual is expected to keep one minus its leverage.
    """
    day = profiles.sale - profiles.sale.min()
    group, keys = pd.factorize(profiles.cohort.astype(np.int64) * (day.max() + 1) + day)
    parts = (totals.claims, totals.expected, divide(totals.expected**2, profiles.units))
    claims, expected, squares = (sum_by(group, part, len(keys)) for part in parts)
    leverage = sum_by(group, divide(totals.fitting_variance, totals.expected), len(keys))
    # One claim on the newest few units would outweigh all the other totals.
    used = expected > min(0.1 * expected.mean(), 1)
    left = (1 - leverage / np.bincount(group))[used]
    if left.sum() <= 0.5:
        return np.nan, float(left.sum())
    excess = np.sum((claims - expected)[used] ** 2 / expected[used] - left)
    per_unit_frailty = np.sum(left * squares[used] / expected[used])
    return max(float(excess / per_unit_frailty), 0.0), float(left.sum())
