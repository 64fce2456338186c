"""The forecast of a penalised or negative binomial fit, or of a weighted set of them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from warrantyglm.numerics.arrays import BoolArray, FloatArray, divide
from warrantyglm.projection.future import Future
from warrantyglm.projection.layout import ForecastTable
from warrantyglm.projection.of_table import TableProjection, future_of, layout_of
from warrantyglm.projection.plan import OF_TABLES, ForecastPlan
from warrantyglm.projection.rate_model import Prices
from warrantyglm.regression.estimation import FitState
from warrantyglm.regression.forecast import RegressionModel
from warrantyglm.regression.posterior import PosteriorRates
from warrantyglm.regression.solver.newton import Solution
from warrantyglm.variance.components import VarianceComponents

_MEMORY = 24  # periods


class Member(NamedTuple):
    """One of the solutions that a forecast is drawn from, with the share of the draws that it gets.

    `shock` is the variance that each period adds to a further walk in the log rate of every cell.
    """

    solution: Solution
    weight: float = 1.0
    shock: float = 0.0


@dataclass(frozen=True, eq=False, kw_only=True)
class PosteriorProjection(TableProjection):
    """Each draw takes one member's rates."""

    rates: Sequence[PosteriorRates]
    weights: FloatArray
    shocks: FloatArray
    components: VarianceComponents

    @classmethod
    def of(
        cls,
        fit: FitState,
        members: Sequence[Member],
        plan: ForecastPlan,
        least: Mapping[str, float] | None = None,
    ) -> "PosteriorProjection":
        """`least` has the least variance of the unseen steps of some terms."""
        others = (name for name in OF_TABLES if getattr(plan, name) != "formula")
        plan.refuse("a model whose own terms carry it forward", *others)
        model = RegressionModel(fit)
        future = future_of(model, plan)
        first = PosteriorRates(fit, members[0].solution, future.cells, least or {})
        rates = [first.under(member.solution) for member in members]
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
            shocks=np.array([member.shock for member in members]),
            components=components,
        )

    def summed(self, seed: int, prices: Prices | None = None) -> ForecastTable:
        future = self.future
        relative = np.column_stack([np.zeros((len(self.mean), 0)), *future.errors()])
        relative = divide(relative, future.exposure[:, None])
        plain = future.exposure * (self.weights @ [each.rates for each in self.rates])
        exposure = divide(future.exposure * self.mean, plain)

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
            return (
                means * exposure[:, None] * self._walks(rng, self.shocks[member])[future.period]
            ).T

        return self.simulated(draw, self.components).summed(seed, prices)

    def _walks(self, rng: np.random.Generator, shocks: FloatArray) -> FloatArray:
        """A factor for period 0, 1, 2, ... Steps fade over `_MEMORY`, so its spread is bounded."""
        logs, kept = np.zeros((len(self.layout.periods) + 1, len(shocks))), np.exp(-1 / _MEMORY)
        for period in range(1, len(logs) if shocks.any() else 0):
            logs[period] = kept * logs[period - 1] + np.sqrt(shocks) * rng.standard_normal(
                len(shocks)
            )
        variances = np.outer((1 - kept ** (2 * np.arange(len(logs)))) / (1 - kept**2), shocks)
        return np.exp(logs - variances / 2)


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
