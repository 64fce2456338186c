"""Simulated fleets with a known truth, for demonstrations and for checking methods."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import interpolate, stats

from warrantyglm.data.dataset import WarrantyData
from warrantyglm.data.inputs import time_on
from warrantyglm.data.load import load
from warrantyglm.data.warranty import Warranty
from warrantyglm.docstrings import documented
from warrantyglm.errors import OptionError
from warrantyglm.numerics.arrays import FloatArray, IntArray
from warrantyglm.time_axis import DAYS, TimeAxis
from warrantyglm.validation import generator

_AXIS = TimeAxis("day", "day")
_ONE_YEAR = Warranty(months=12)
UNITS = 36_683
START = "2023-07-01"
AS_OF = "2024-12-29"  # the paper's day 547
PERIOD_MONTHS = 2
WARRANTY = Warranty(months=12)
# Table 2: the share of claims reported within so many days. Its tail is closed here at day 180.
REPORTED_WITHIN = {
    0: 0, 10: 0.058, 20: 0.553, 30: 0.811, 40: 0.903, 50: 0.934, 60: 0.96, 80: 0.981, 100: 0.989,
    120: 0.992, 180: 1,
}  # fmt: skip
_USUAL, _THIRD_PERIOD = 0.16, 0.23  # claims per car in a year, as in the paper's section 4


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


@documented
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

    Each unit claims as a Poisson process. Distributions are frozen scipy ones, and a delay may also
    be a list of probabilities for 0, 1, 2, ... days.

    Parameters
    ----------
    start : date
        The first day of production.
    production_days : int
        The days over which units are built, evenly.
    sales_delay, report_delay : distribution, optional
        Days from production to sale, and from a claim to its report.
    warranty : Warranty
        The cover.
    rate : float or function
        Claims a year, or a function of age in days that gives them.
    frailty : float
        The variance of each unit's gamma factor of mean 1.
    covariates : dict, optional
        The equally likely values of each further column.
    unit_effect, calendar_effect : function, optional
        Factors of the rate, given the sales frame or the dates.
    usage_rate, cost : distribution, optional
        Usage a year, and the cost of a claim.
    types : dict, optional
        The share of each claim type.

    Returns
    -------
    Fleet
        The frames `sales` and `claims`, the `warranty`, and `load(as_of)`.

    Examples
    --------
    >>> len(wg.simulate_fleet(500, rate=0.4, covariates={"plant": ["A", "B"]}).sales)
    500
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
    rng = generator(seed)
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


@documented
def demo_fleet(seed: int = 0) -> SimulatedFleet:
    """Simulate cars of six two-month production periods, of which the third claims more.

    Returns
    -------
    Fleet
        As `simulate_fleet` gives.

    Examples
    --------
    >>> len(wg.demo_fleet().sales)
    36683
    """
    days, shares = zip(*REPORTED_WITHIN.items(), strict=True)
    reported = interpolate.PchipInterpolator(days, shares)(np.arange(max(days) + 1))
    early = 1 + 1.5 * np.exp(-np.arange(366) / 45)
    third = pd.date_range(START, periods=4, freq=f"{PERIOD_MONTHS}MS")[2:]
    return simulate_fleet(
        UNITS,
        start=START,
        production_days=366,
        sales_delay=stats.beta(2, 7, scale=180),
        warranty=WARRANTY,
        rate=lambda age: _USUAL * early[age] / early.mean(),
        frailty=4.0,
        covariates={"plant": ["North", "South"]},
        unit_effect=lambda sales: np.where(
            sales["production_date"].between(*third, inclusive="left"), _THIRD_PERIOD / _USUAL, 1
        ),
        report_delay=np.diff(reported, prepend=0).clip(0),
        usage_rate=stats.lognorm(0.5, scale=11_000),
        cost=stats.lognorm(0.9, scale=120),
        types={"electrical": 0.4, "engine": 0.25, "brakes": 0.2, "body": 0.15},
        seed=seed,
    )
