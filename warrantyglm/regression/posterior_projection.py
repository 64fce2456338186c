"""The forecast of a penalised or negative binomial fit, or of a weighted set of them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from warrantyglm.numerics.arrays import BoolArray, FloatArray
from warrantyglm.projection.future import Future
from warrantyglm.projection.layout import ForecastTable
from warrantyglm.projection.of_table import TableProjection, future_of, layout_of
from warrantyglm.projection.plan import OF_TABLES, ForecastPlan
from warrantyglm.projection.rate_model import Prices
from warrantyglm.projection.simulation import SimulatedProjection
from warrantyglm.regression.estimation import FitState
from warrantyglm.regression.forecast import RegressionModel
from warrantyglm.regression.posterior import PosteriorRates
from warrantyglm.regression.solver.newton import Solution
from warrantyglm.variance.components import VarianceComponents

_MEMORY = 24  # periods


class Member(NamedTuple):
    """One of the models that a forecast is drawn from, with the share of the draws that it gets."""

    fit: FitState
    solution: Solution
    weight: float = 1.0


@dataclass(frozen=True, eq=False, kw_only=True)
class PosteriorProjection(TableProjection):
    """`shock` is the variance that each period adds to a walk in the log rate of every cell."""

    rates: Sequence[PosteriorRates]
    weights: FloatArray
    components: VarianceComponents
    shock: float = 0.0

    @classmethod
    def of(
        cls, members: Sequence[Member], plan: ForecastPlan, least: Mapping[str, float] | None = None
    ) -> "PosteriorProjection":
        """The members are of one table, and the first speaks for them."""
        others = (name for name in OF_TABLES if getattr(plan, name) != "formula")
        plan.refuse("a model whose own terms carry it forward", *others)
        fit = members[0].fit
        model = RegressionModel(fit)
        future = future_of(model, plan)
        rates = [PosteriorRates(m.fit, m.solution, future.cells, least or {}) for m in members]
        weights = np.array([member.weight for member in members])
        components, assumptions = (
            fit.covariance.components,
            _assumptions(fit, future, rates[0].held),
        )
        variance = f"{components.name}, and the random effects; simulated"
        return cls(
            future=future,
            layout=layout_of(model, future, plan, variance, (), assumptions),
            mean=future.exposure * (weights @ [each.rates for each in rates]),
            table=fit.table,
            n_types=fit.table.n_types,
            rates=rates,
            weights=weights,
            components=components,
        )

    def summed(self, seed: int, prices: Prices | None = None) -> ForecastTable:
        future, components = self.future, self.components
        cells = self.layout.cells.assign(cohort=future.fleet, units=future.units[future.fleet])
        relative = np.reshape(list(future.errors()), (-1, len(self.mean))).T
        relative = relative / np.where(future.exposure > 0, future.exposure, np.inf)[:, None]
        plain = future.exposure * (self.weights @ [each.rates for each in self.rates])
        exposure = future.exposure * self.mean / np.where(plain > 0, plain, np.inf)

        def draw(rng: np.random.Generator, size: int) -> FloatArray:
            errors = rng.standard_normal((len(self.rates[0].fit.covariance.shifts), size))
            member, means = (
                rng.choice(len(self.rates), size, p=self.weights),
                np.empty((len(exposure), size)),
            )
            for number, each in enumerate(self.rates):
                own = member == number
                means[:, own] = each.rates[:, None] * each.factors(
                    rng, int(own.sum()), errors[:, own]
                )
            if relative.shape[1] == len(errors):
                means *= (1 + relative @ errors).clip(0)
            return (means * exposure[:, None] * self._shocks(rng, size)[future.period]).T

        return SimulatedProjection(
            layout=replace(self.layout, cells=cells),
            mean=self.mean,
            draw=draw,
            dispersion=components.dispersion if components.variance == "quasi" else 1.0,
            frailty=components.frailty,
            centred=True,
        ).summed(seed, prices)

    def _shocks(self, rng: np.random.Generator, size: int) -> FloatArray:
        """A factor for period 0, 1, 2, ... It fades as `_MEMORY` passes, so its spread is bounded."""
        logs = np.zeros((len(self.layout.periods) + 1, size))
        kept = np.exp(-1 / _MEMORY)
        for period in range(1, len(logs) if self.shock else 0):
            logs[period] = kept * logs[period - 1] + np.sqrt(self.shock) * rng.standard_normal(size)
        variances = self.shock * (1 - kept ** (2 * np.arange(len(logs)))) / (1 - kept**2)
        return np.exp(logs - variances[:, None] / 2)


def _assumptions(
    fit: FitState, future: Future, held: BoolArray
) -> dict[str, tuple[str, BoolArray]]:
    oldest = int(np.flatnonzero(fit.table.exposure.by_age())[-1])
    beyond = future.cells.age > oldest
    rule = "the rate of that age" if held[beyond].any() else "the model's own curve, ever less sure"
    return {
        "tail": (f"after age {oldest}, {rule}", beyond),
        "calendar": ("the level of the latest period", held & ~beyond),
    }
