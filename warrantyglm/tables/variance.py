"""The one vocabulary of variances, and the moment estimators of dispersion and frailty."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from warrantyglm.errors import OptionError, check_option
from warrantyglm.numerics.arrays import FloatArray, IntArray, renumbered

Variance = Literal["poisson", "quasi", "mixed", "robust", "cohort"]
Dispersion = Literal["pearson", "ratio", "unit", "fletcher"]

# With fewer sale periods than this, their scatter says too little to be the default.
FEWEST_COHORTS = 5
VARIANCE_NAMES = {
    "poisson": "Poisson",
    "quasi": "quasi-Poisson",
    "mixed": "Poisson with unit frailty",
    "robust": "sandwich by unit",
    "cohort": "sandwich by sale period",
}


def choose_variance(
    variance: Variance | None, dispersion: Dispersion | None, *, unit_ids: bool, sale_periods: int
) -> tuple[Variance, Dispersion]:
    """Check the two options and fill in their defaults. A dispersion alone implies `quasi`."""
    if variance is not None:
        check_option("variance", variance, Variance)
    if dispersion is not None:
        check_option("dispersion", dispersion, Dispersion)
    for name, value in (("variance", variance), ("dispersion", dispersion)):
        if value in ("robust", "unit") and not unit_ids:
            other = "cohort" if name == "variance" else "fletcher"
            raise OptionError(
                f'{name}="{value}" needs the claims of each unit, and these data have no unit ids '
                f'in both tables. Use {name}="{other}".'
            )
    if variance == "cohort" and sale_periods < 2:
        raise OptionError('variance="cohort" needs at least two sale periods. Use "quasi".')
    if variance is None:
        clustered: Variance = "cohort" if sale_periods >= FEWEST_COHORTS else "quasi"
        variance = "quasi" if dispersion else "robust" if unit_ids else clustered
    return variance, dispersion or "fletcher"


@dataclass(frozen=True, eq=False)
class CellMoments:
    """What the dispersion estimators need: the non-zero cells, and sums over all cells.

    Cells whose fitted mean is zero, and the parameters that made them so, are not counted.
    """

    counts: FloatArray  # of the cells with claims
    means: FloatArray  # fitted, of the same cells
    n_cells: int
    n_parameters: int
    sum_means: float
    sum_squared_means: float

    @property
    def df(self) -> int:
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
        return pearson if method == "pearson" else pearson / float(np.sum(n / mu) / self.n_cells)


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


def cohort_frailty(
    observed: FloatArray, expected: FloatArray, squared_means: FloatArray, leverage: FloatArray
) -> float:
    """φ without unit ids, from the cohorts' totals, whose variance is Σμ + φΣμ² over their units.

    Each cohort's squared residual is expected to be `1 - leverage` of its variance.
    """
    used = expected > 0
    observed, expected, left = observed[used], expected[used], 1 - leverage[used]
    excess = np.sum((observed - expected) ** 2 / expected - left)
    per_unit_frailty = np.sum(left * squared_means[used] / expected)
    return max(float(excess / per_unit_frailty), 0.0) if left.sum() > 0.5 else np.nan
