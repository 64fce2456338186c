"""Simulated fleets with a known truth, for demonstrations and for checking methods."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from warrantyglm.data.axis import DAYS, TimeAxis
from warrantyglm.data.dataset import WarrantyData
from warrantyglm.data.inputs import time_on
from warrantyglm.data.load import load
from warrantyglm.data.warranty import Warranty
from warrantyglm.errors import OptionError
from warrantyglm.numerics.arrays import FloatArray, IntArray

_AXIS = TimeAxis("day", "day")
_ONE_YEAR = Warranty(months=12)


@dataclass(frozen=True, eq=False, repr=False)
class SimulatedFleet:
    """Every sale and every claim to the end of cover, so that a forecast can be checked."""

    sales: pd.DataFrame
    claims: pd.DataFrame
    warranty: Warranty

    def load(self, as_of: Any, *, unit_ids: bool = True) -> WarrantyData:
        """The data as they stood on `as_of`; without `unit_ids`, claims carry their sale date."""
        sales, claims = self.sales, self.claims
        if not unit_ids:
            claims = claims.merge(sales, on="unit_id").drop(columns="unit_id")
            sales = sales.drop(columns="unit_id")
        return load(sales, claims, as_of=as_of, warranty=self.warranty)

    def __repr__(self) -> str:
        return f"Simulated fleet of {len(self.sales):,} units with {len(self.claims):,} claims"


def simulate_fleet(
    units: int = 10_000,
    *,
    start: Any = "2023-01-01",
    production_days: int = 365,
    sales_delay: Any = None,
    warranty: Warranty = _ONE_YEAR,
    rate: float | Callable[[IntArray], ArrayLike] = 0.2,
    frailty: float = 0.0,
    covariates: Mapping[str, Sequence[Any]] | None = None,
    unit_effect: Callable[[pd.DataFrame], ArrayLike] | None = None,
    calendar_effect: Callable[[pd.DatetimeIndex], ArrayLike] | None = None,
    report_delay: Any = None,
    usage_rate: Any = None,
    cost: Any = None,
    types: Mapping[str, float] | None = None,
    seed: int | np.random.Generator = 0,
) -> SimulatedFleet:
    """Simulate production, sales and claims.

    Units are built evenly over `production_days` from `start`. Each makes claims as a Poisson
    process at `rate` claims a year, a number or a function of age in days. The rate is multiplied
    by a gamma frailty of mean 1 and variance `frailty`, by `unit_effect(sales)` and by
    `calendar_effect(dates)`. `covariates` lists the equally likely values of each extra column,
    and `types` the share of each claim type.

    `sales_delay` and `report_delay` (days), `usage_rate` (a year) and `cost` are frozen scipy
    distributions; a delay may also be a list of probabilities for 0, 1, 2, ... days.
    """
    if not isinstance(warranty, Warranty) or warranty.length_in_days is None or warranty.renewing:
        raise OptionError("The simulator needs a warranty of months= or days= that does not renew.")
    if min(units, production_days) < 1 or frailty < 0:
        raise OptionError("units and production_days must be 1 or more, and frailty 0 or more.")
    if not isinstance(types, Mapping | None):
        raise OptionError('types gives the share of each, as in {"pump": 0.7, "seal": 0.3}.')
    for name, given in (("cost", cost), ("usage_rate", usage_rate)):
        if given is not None and not hasattr(given, "rvs"):
            raise OptionError(f"{name} must be a frozen scipy distribution, not {given!r}.")
    units, production_days = int(units), int(production_days)
    rng = np.random.default_rng(seed)
    built = int(time_on(_AXIS, start)) + np.arange(units) * production_days // units
    sold = built + _days(sales_delay, units, rng)
    sales = pd.DataFrame(
        {
            "unit_id": np.arange(1, units + 1),
            "production_date": _AXIS.dates(built),
            "sale_date": _AXIS.dates(sold),
            **{name: rng.choice(levels, units) for name, levels in (covariates or {}).items()},
        }
    )
    proneness = rng.gamma(1 / frailty, frailty, units) if frailty else np.ones(units)
    if unit_effect is not None:
        proneness = proneness * np.asarray(unit_effect(sales), dtype=float)
    cover = (warranty.ends(sold, _AXIS) - sold).astype(int)
    unit, age = _claims(rng, proneness, sold, cover, rate, calendar_effect)
    claims = pd.DataFrame({"unit_id": unit + 1, "claim_date": _AXIS.dates(sold[unit] + age)})
    if report_delay is not None:
        claims["report_date"] = _AXIS.dates(sold[unit] + age + _days(report_delay, len(age), rng))
    if types is not None:
        shares = np.array(list(types.values()), dtype=float)
        claims["type"] = rng.choice(list(types), len(age), p=shares / shares.sum())
    if cost is not None:
        claims["cost"] = np.round(cost.rvs(len(age), random_state=rng), 2)
    if usage_rate is not None:
        a_day = usage_rate.rvs(units, random_state=rng) / DAYS["year"]
        claims["usage"] = np.ceil(a_day[unit] * (age + 0.5))
        claims = claims[claims["usage"] <= (warranty.usage or np.inf)]
    claims = claims.sort_values(["claim_date", "unit_id"], ignore_index=True)
    return SimulatedFleet(sales, claims, warranty)


def _days(delay: Any, size: int, rng: np.random.Generator) -> IntArray:
    if delay is None:
        return np.zeros(size, dtype=np.int64)
    if hasattr(delay, "rvs"):
        return np.floor(delay.rvs(size, random_state=rng)).clip(0).astype(np.int64)
    chances = np.asarray(delay, dtype=float)
    if chances.ndim != 1 or not (chances >= 0).all() or not chances.any():
        raise OptionError(
            f"A delay is a frozen scipy distribution or a list of probabilities, not {delay!r}."
        )
    return rng.choice(len(chances), size, p=chances / chances.sum())


def _claims(
    rng: np.random.Generator,
    proneness: FloatArray,
    sold: IntArray,
    cover: IntArray,
    rate: float | Callable[[IntArray], ArrayLike],
    calendar_effect: Callable[[pd.DatetimeIndex], ArrayLike] | None,
) -> tuple[IntArray, IntArray]:
    """Each claim's unit and age: drawn at the peak rate over the longest cover, then thinned."""
    ages = np.arange(cover.max())
    yearly = np.broadcast_to(np.asarray(rate(ages) if callable(rate) else rate, float), ages.shape)
    days = np.arange(sold.min(), sold.max() + len(ages))
    season = np.ones(len(days))
    if calendar_effect is not None:
        season = np.asarray(calendar_effect(_AXIS.dates(days)), dtype=float)
    if not all(np.all(np.isfinite(part) & (part >= 0)) for part in (yearly, season, proneness)):
        raise OptionError("rate, unit_effect and calendar_effect must be finite and not negative.")
    cumulative = np.cumsum(yearly) / DAYS["year"]
    counts = rng.poisson(proneness * cumulative[-1] * season.max())
    unit = np.repeat(np.arange(len(sold)), counts)
    age = np.searchsorted(cumulative, rng.uniform(0, cumulative[-1], len(unit)))
    real = rng.uniform(0, season.max(), len(unit)) < season[sold[unit] + age - days[0]]
    real &= age < cover[unit]
    return unit[real], age[real]
