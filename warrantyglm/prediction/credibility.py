"""A new product's forecast: a prior rate by age, scaled as far as its own claims bear out.

The scale has a gamma prior of mean 1, so its posterior mean is Bühlmann's (1967) credibility
estimate. With no exposure yet it is the method of Bornhuetter and Ferguson (1972).
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from warrantyglm.errors import ModelWarning, OptionError, quietly, warn
from warrantyglm.numerics.arrays import FloatArray, IntArray, divide, sum_by
from warrantyglm.projection.layout import ForecastTable
from warrantyglm.projection.of_table import TableProjection
from warrantyglm.projection.plan import OF_TABLES, EarlierProduct, ForecastPlan, TailRates
from warrantyglm.projection.protocol import Forecastable, Projection
from warrantyglm.projection.rate_model import Prices
from warrantyglm.rates import claim_rates
from warrantyglm.results import Description, Result, format_number
from warrantyglm.tables.table import ClaimTable
from warrantyglm.validation import positive_number
from warrantyglm.variance.components import VarianceComponents

Prior = float | ClaimTable | EarlierProduct

_SHAPE_DOUBT = 0.04  # the variance that each year of age not yet reached adds to the log rate
_MISFIT = 1e-3  # the p-value at which the product's own ages contradict the prior's shape
_FEWEST_EXPECTED = 2.0


@dataclass(frozen=True, eq=False, repr=False)
class CredibilityModel(Result, Forecastable):
    """`ratio` is the rate over the prior's, and `credibility` the weight of its own claims."""

    table: ClaimTable
    prior: TailRates
    prior_sd: float

    model_name = "prior, by credibility"
    formula = "claims ~ offset(log(prior))"

    @classmethod
    def of(cls, table: ClaimTable, prior: Prior, prior_sd: float) -> "CredibilityModel":
        """Warn if the product's own claims by age contradict the prior's shape."""
        if table.n_types > 1:
            raise OptionError(
                "A prior is for all the claims together. Tabulate without their types."
            )
        prior = claim_rates(prior) if isinstance(prior, ClaimTable) else prior
        if isinstance(prior, EarlierProduct):
            rates = prior.tail_for(table)
        else:
            rate = np.full(1, positive_number("prior", prior))
            rates = TailRates(np.arange(2), rate, 0 * rate, rate > 0)
        model = cls(table, rates, positive_number("prior_sd", prior_sd))
        for note in model.notes:
            warn(note, ModelWarning)
        return model

    @property
    def credibility(self) -> float:
        """Z: 0 before any exposure, and near 1 once many claims are expected."""
        expected = float(self._expected.sum()) / self._noise
        return expected / (expected + self.prior_sd**-2)

    @property
    def ratio(self) -> float:
        """Z times claims over those expected, plus 1 - Z."""
        own = float(divide(self._claims.sum(), self._expected.sum()))
        return self.credibility * own + 1 - self.credibility

    @property
    def findings(self) -> list[str]:
        """The experience and its weight, in words."""
        claims, expected = (format_number(each.sum()) for each in (self._claims, self._expected))
        return [
            f"It has {claims} claims where the prior expects {expected}.",
            f"At a credibility of {self.credibility:.0%}, its rate is × {self.ratio:.3g}.",
        ]

    @cached_property
    def notes(self) -> tuple[str, ...]:
        """What to distrust."""
        fitted = self._expected * divide(self._claims.sum(), self._expected.sum())
        used = fitted >= _FEWEST_EXPECTED
        chance = fitted + (fitted * self._at(np.arange(len(fitted)), self.prior.sd)) ** 2
        pearson = np.sum((self._claims - fitted)[used] ** 2 / chance[used]) / self._noise
        if used.sum() < 2 or special.chdtrc(used.sum() - 1, pearson) > _MISFIT:
            return ()
        return ("Its own claims change with age unlike the prior's. Compare without prior=.",)

    def to_frame(self) -> pd.DataFrame:
        """By `age`, its `claims` and those `expected` at the prior's rate."""
        ages = np.arange(len(self._claims))
        return pd.DataFrame({"age": ages, "claims": self._claims, "expected": self._expected})

    def describe(self) -> Description:
        """The findings."""
        return Description(
            "A prior rate, by credibility", {"found": " ".join(self.findings)}, self.notes
        )

    def behind(self) -> ClaimTable:
        """The new product's table."""
        return self.table

    def refit(self, table: ClaimTable) -> "CredibilityModel":
        """The same prior on another table."""
        return replace(self, table=table)

    def project(self, plan: ForecastPlan) -> Projection:
        """Ages past the predecessor's oldest keep its last rate."""
        plan.refuse("a forecast from a prior", *OF_TABLES)
        with quietly():  # only its cells are wanted
            own = self._rates.project(replace(plan, tail="flat", tail_from=None))
        assert isinstance(own, TableProjection)
        future, last = own.future, int(np.flatnonzero(self.table.exposure.by_age()).max(initial=0))
        rule = f"after age {last}, the prior's shape"
        layout = replace(
            own.layout,
            facts={**own.layout.facts, "model": " ".join(self.findings), "variance": "simulated"},
            notes=(*self.table.notes, *future.notes, *self.notes),
            assumptions={"tail": (rule, future.cells.age > last)},
        )
        mean = future.exposure * self.ratio * self._at(future.cells.age, self.prior.rate)
        return _Scaled(
            future=future, layout=layout, mean=mean, table=self.table, n_types=1, model=self
        )

    def factors(self, ages: IntArray, rng: np.random.Generator, size: int) -> FloatArray:
        """Draws of the true rate at these ages over its estimate, a row for each draw."""
        shape = self.prior_sd**-2 + self._claims.sum() / self._noise
        n_ages, last = int(ages.max(initial=0)) + 1, np.flatnonzero(self._expected).max(initial=0)
        steps = (
            (np.arange(n_ages) > last)
            * _SHAPE_DOUBT
            * (self.table.timeline.periods.years or 1 / 12)
        )
        logs = np.cumsum(rng.standard_normal((size, n_ages)) * np.sqrt(steps), axis=1)
        of_prior = rng.standard_normal((size, len(self.prior.sd))) * np.nan_to_num(
            self.prior.sd
        ).clip(max=1)
        logs += self._at(np.arange(n_ages), of_prior.T).T - np.cumsum(steps) / 2
        return rng.gamma(shape, 1 / shape, (size, 1)) * np.exp(logs)[:, ages]

    @property
    def components(self) -> VarianceComponents:
        """Unit frailty, where ids show it."""
        frailty = self._rates.frailty if self.table.has_unit_ids and self._claims.any() else 0.0
        return VarianceComponents("mixed", frailty=float(np.nan_to_num(frailty)))

    def _at(self, ages: IntArray, values: FloatArray) -> FloatArray:
        """The prior's values at these ages, from the nearest class at or below that it observed."""
        seen = np.flatnonzero(self.prior.observed)
        place = np.searchsorted(self.prior.edges[seen], ages, side="right") - 1
        return np.nan_to_num(values[seen[place.clip(0)]])

    @cached_property
    def _rates(self) -> Any:
        with quietly():
            return claim_rates(self.table)

    @cached_property
    def _claims(self) -> FloatArray:
        return sum_by(self.table.events.age, self.table.events.claims, self.table.exposure.n_ages)

    @cached_property
    def _expected(self) -> FloatArray:
        exposure = self.table.exposure.by_age()
        return exposure * self._at(np.arange(len(exposure)), self.prior.rate)

    @cached_property
    def _noise(self) -> float:
        return 1 + self.components.frailty * self._claims.sum() / self.table.cohorts["units"].sum()


@dataclass(frozen=True, eq=False, kw_only=True)
class _Scaled(TableProjection):
    model: CredibilityModel

    def summed(self, seed: int, prices: Prices | None = None) -> ForecastTable:
        def draw(rng: np.random.Generator, size: int) -> FloatArray:
            return self.mean * self.model.factors(self.future.cells.age, rng, size)

        return self.simulated(draw, self.model.components).summed(seed, prices)
