"""The one vocabulary of variances, and the components that a fit passes to its forecast."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np

from warrantyglm.errors import OptionError
from warrantyglm.validation import check_option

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
    check_option("variance", variance, Variance, optional=True)
    check_option("dispersion", dispersion, Dispersion, optional=True)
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


class PeriodEffect(NamedTuple):
    """A random factor of mean 1 that all the cells of a sale or calendar period share."""

    variance: float
    df: float
    run: int  # neighbouring periods that share one factor


@dataclass(frozen=True)
class VarianceComponents:
    """How counts vary about their means: Var y = σ²μ + φμ² for one unit (eqs. 2.6, 2.10).

    `variance` is the kind that could be estimated, and `df` belongs to the estimate of σ² or φ.
    """

    variance: Variance
    dispersion: float = 1.0
    frailty: float = 0.0
    df: float = np.inf
    periods: Mapping[str, PeriodEffect] = field(default_factory=dict)  # "sale" and "calendar"
    cluster: str = ""  # the column of a sandwich by cohort, if it is not the sale period
    theta: float = np.inf  # of a negative binomial: a cell's variance has μ²/θ more

    @property
    def name(self) -> str:
        """The variance in words."""
        if self.cluster:
            return f"sandwich by {self.cluster}"
        if np.isfinite(self.theta) and self.variance in ("poisson", "mixed"):
            return "negative binomial" + (" with unit frailty" if self.frailty else "")
        both = self.variance == "quasi" and self.frailty > 0
        return VARIANCE_NAMES[self.variance] + (" with unit frailty" if both else "")
