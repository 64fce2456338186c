"""Models 1 to 3: the mean of each period's total returns (Akbarov & Wu 2013, eqs. 17 to 19).

Each is written with the increments of the life distribution at the unit's own age, and counts
failures in use only among units that reach the customer working.
"""

from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from warrantyglm import validation
from warrantyglm.errors import DataError, DataWarning, warn
from warrantyglm.numerics.arrays import FloatArray
from warrantyglm.numerics.distributions import Family
from warrantyglm.numerics.optimize import Optimum, jacobian, maximise
from warrantyglm.sales_delay.storage import log_survival

_MOST_PERIODS = 2_000
_FORMATS = ("ISO8601", "%b %Y", "%B %Y", "%b-%Y", "%b-%y", "%m/%Y")
_SPACINGS = {"Y": 300, "Q": 75, "M": 20, "W": 5, "D": 0}  # the fewest days between two dates
ModelNumber = Literal[1, 2, 3]
SoldAt = Literal["start", "middle", "end"]
_AGE_AT_END = {"start": 1.0, "middle": 0.5, "end": 0.0}  # of the period of sale
_EXTRA = {1: (), 2: ("p",), 3: ("storage_rate", "storage_aging")}
_LEAST = np.log(1e-6)  # of p, λ and ν, which stands for zero
_TINY = 1e-12


@dataclass(frozen=True, eq=False)
class PeriodTotals:
    """Both lists start in the period `first`, and either may be the longer."""

    sales: FloatArray
    returns: FloatArray
    first: Any  # a whole number or a pandas Period
    notes: tuple[str, ...] = ()

    @classmethod
    def of(cls, sales: ArrayLike, returns: ArrayLike) -> "PeriodTotals":
        """Lists are lined up by position, and two Series by their periods or dates."""
        sold, returned = validation.numbers("sales", sales), validation.numbers("returns", returns)
        starts = _first("sales", sales), _first("returns", returns)
        first = next((start for start in starts if start is not None), 1)
        notes = []
        if None in starts:
            _check_positions(sales, returns, starts)
        if None not in starts and starts[0] != starts[1]:
            kinds = {getattr(start, "freqstr", None) for start in starts}
            if len(kinds) > 1:
                raise DataError("sales and returns are indexed by different kinds of period.")
            ahead = int(getattr(starts[1], "ordinal", starts[1]) - getattr(first, "ordinal", first))
            sold = np.append(np.zeros(max(-ahead, 0)), sold)
            returned, first = np.append(np.zeros(max(ahead, 0)), returned), min(starts)
            if ahead > 0:
                message = (
                    f"sales start in period {starts[0]} and returns in {starts[1]}. The periods "
                    "between count as having no returns; if theirs are unknown, the fit is wrong."
                )
                notes.append(warn(message, DataWarning))
        if len(returned) > _MOST_PERIODS:
            raise DataError(f"returns has over {_MOST_PERIODS:,} periods. Use longer ones.")
        if len(sold) < len(returned):
            notes.append(f"No units count as sold after period {first + len(sold) - 1}.")
        return cls(sold, returned, first, tuple(notes))

    def labels(self, periods: int) -> pd.Index:
        """The first so many periods, as the user named them."""
        if isinstance(self.first, pd.Period):
            return pd.period_range(self.first, periods=periods, name="period")
        return pd.RangeIndex(self.first, self.first + periods, name="period")

    def positions(self, periods: int) -> pd.Index:
        """The same on the axis of a plot."""
        labels = self.labels(periods)
        return labels.to_timestamp() if isinstance(labels, pd.PeriodIndex) else labels


def _check_positions(sales: ArrayLike, returns: ArrayLike, starts: tuple[Any, Any]) -> None:
    """Refuse to line up by position two Series whose labels say otherwise."""
    if not (isinstance(sales, pd.Series) and isinstance(returns, pd.Series)):
        return
    # Row numbers beside periods or named labels say nothing against the positions.
    indexes = sales.index, returns.index
    rows = [index.dtype.kind == "i" and index.name is None for index in indexes]
    if any(row and start is None for row, start in zip(rows, starts, strict=True)) and not all(
        rows
    ):
        return
    for own, other in zip(*indexes, strict=False):
        if own != other:
            raise DataError(
                f"sales has the label {own} where returns has {other}. Index both by date or by "
                "period number, or pass lists that start in the same period."
            )


def _first(name: str, values: ArrayLike) -> Any:
    """The first period of a Series, unless its index only numbers the rows."""
    if not isinstance(values, pd.Series):
        return None
    index = values.index
    if index.dtype.kind == "i" and index.name is None and index[0] == 0:
        index = index + 1
        if (np.diff(index) == 1).all():
            return None
    if index.dtype.kind == "i" and index.min() > 190_000 and index.max() < 220_000:
        index = _periods(index.map(lambda month: f"{month // 100}-{month % 100:02}"))
    elif not isinstance(index, pd.PeriodIndex) and index.dtype.kind in "OM":
        index = _periods(index)
    if isinstance(index, pd.PeriodIndex):
        steps = np.diff(index.asi8)
    elif index.dtype.kind in "iuf":
        steps = np.diff(index.to_numpy(float))
    else:
        return None
    if (gap := steps != 1).any():
        before, after = values.index[gap.argmax()], values.index[gap.argmax() + 1]
        raise DataError(
            f"{name}: period {after} follows {before}. Give every period once and in order, with 0 "
            "where there were none."
        )
    return index[0] if isinstance(index, pd.PeriodIndex) else int(index[0])


def _periods(index: pd.Index) -> pd.Index:
    """Dates as the kind of period that their spacing shows. Other text stays as it is."""
    if index.astype(str).str.fullmatch(r"\d{4}-?Q[1-4]").all():
        return pd.PeriodIndex(index.astype(str), freq="Q")
    for form in _FORMATS:
        try:
            dates = pd.to_datetime(index.astype(str) if form != "ISO8601" else index, format=form)
        except (TypeError, ValueError):
            continue
        dates = dates.tz_localize(None)
        gaps = np.diff(dates.unique().sort_values()) / np.timedelta64(1, "D")
        gap = gaps.min() if len(gaps) else 30
        return dates.to_period(next(code for code, least in _SPACINGS.items() if not gap < least))
    return index


@dataclass(frozen=True, eq=False)
class Totals:
    """One model. Its parameters `x` are the family's, then the logarithms of p, or of λ and ν."""

    model: ModelNumber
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
