"""Models 1 to 3: the mean of each period's total returns (Akbarov & Wu 2013, eqs. 17 to 19).

Each is written with the increments of the life distribution at the unit's own age, and counts
failures in use only among units that reach the customer working.
"""

from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Literal

import numpy as np
from scipy import special

from warrantyglm.numerics.arrays import FloatArray
from warrantyglm.numerics.families import Family
from warrantyglm.numerics.maximise import Optimum, jacobian, maximise
from warrantyglm.sales_delay.storage import log_survival

Model = Literal[1, 2, 3]
SoldAt = Literal["start", "middle", "end"]
_AGE_AT_END = {"start": 1.0, "middle": 0.5, "end": 0.0}  # of the period of sale
_EXTRA = {1: (), 2: ("p",), 3: ("storage_rate", "storage_aging")}
_LEAST = np.log(1e-6)  # of p, λ and ν, which stands for zero
_TINY = 1e-12


@dataclass(frozen=True, eq=False)
class Totals:
    """One model. Its parameters `x` are the family's, then the logarithms of p, or of λ and ν."""

    model: Model
    family: Family
    sold_at: SoldAt
    cover: float  # in periods; may be infinite
    storage: FloatArray | None  # by period of sale, the last value going on; None for 1, 2, 3, ...

    @property
    def names(self) -> list[str]:
        """The parameters."""
        return [*self.family.names, *_EXTRA[self.model]]

    @property
    def bounds(self) -> list[tuple[float, float]]:
        """The limits of `x`."""
        return [(-np.inf, np.inf)] * len(self.family.names) + [(_LEAST, 0)] * (self.model - 1)

    @property
    def first_age(self) -> float:
        """The age of a unit at the end of the period of its sale."""
        return _AGE_AT_END[self.sold_at]

    def natural(self, x: FloatArray) -> FloatArray:
        """The parameters called `names`; the first axis runs over them."""
        k = len(self.family.names)
        return np.concatenate([self.family.natural(x[:k]), np.exp(x[k:])])

    def cells(self, x: FloatArray, sales: FloatArray, periods: int) -> FloatArray:
        """Expected returns by period of sale (rows) and of return."""
        k, sale = len(self.family.names), np.arange(len(sales))
        log_sf = partial(self.family.log_sf, x=x[:k])
        ages = np.minimum(np.arange(periods) + self.first_age, self.cover)[None, :]
        if self.model == 3:
            stored = sale + 1 - self.first_age
            if self.storage is not None:
                stored = self.storage[sale.clip(max=len(self.storage) - 1)]
            log_alive = log_survival(log_sf, ages, stored[:, None], *np.exp(x[k:]))
            failed = -np.expm1(log_alive)
        else:
            p = np.exp(x[k:]).sum()
            failed = p - (1 - p) * np.expm1(log_sf(ages))
        by_age = sales[:, None] * np.diff(failed, prepend=0, axis=1)
        lag = np.arange(periods) - sale[:, None]
        return np.where(lag >= 0, by_age[sale[:, None], lag.clip(0)], 0)

    def means(self, x: FloatArray, sales: FloatArray, periods: int) -> FloatArray:
        """μ for each period."""
        return self.cells(x, sales[:periods], periods).sum(axis=0)

    def likelihood(
        self, x: FloatArray, returns: FloatArray, sales: FloatArray
    ) -> tuple[float, FloatArray, FloatArray]:
        """Eq. 20, its score, and minus the expected information."""
        means = partial(self.means, sales=sales, periods=len(returns))
        mu, slopes = np.maximum(means(x), _TINY), jacobian(means, x)
        value = np.sum(special.xlogy(returns, mu) - mu - special.gammaln(returns + 1))
        return value, (returns / mu - 1) @ slopes, -(slopes.T / mu) @ slopes

    def maximum(self, returns: FloatArray, sales: FloatArray) -> Optimum:
        """The best of the maxima reached from several starts."""
        objective = partial(self.likelihood, returns=returns, sales=sales)
        best = maximise(objective, self._starts(returns, sales), bounds=self.bounds)
        if best.status == "not converged":
            # Scoring can crawl along the ridge in λ and ν, where the observed curvature does not.
            top = maximise(lambda x: objective(x)[:2], best.x, bounds=self.bounds)
            best = maximise(objective, top.x, bounds=self.bounds)
        return best

    def _starts(self, returns: FloatArray, sales: FloatArray) -> list[FloatArray]:
        """Falling and rising hazards that each give about the returns seen."""
        sold = sales[: len(returns)]
        share = min(returns.sum() / sold.sum(), 0.9)
        age = min(np.average(np.arange(len(returns), 0, -1)[: len(sold)], weights=sold), self.cover)
        lives = []
        for shape in (-0.4, 0.4)[: len(self.family.names)]:
            x = np.array([0.0, shape])[: len(self.family.names)]
            x[0] = np.log(age / self.family.quantile(share, x))
            lives.append(x)
        extras: dict[int, list[list[float]]]
        extras = {1: [[]], 2: [[share / 5], [share / 100]], 3: [[0.05, 0.05], [0.3, 0.7]]}
        return [np.append(x, np.log(more)) for x, more in product(lives, extras[self.model])]
