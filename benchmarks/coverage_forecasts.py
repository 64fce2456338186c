"""How often 90% intervals for the next twelve months hold what follows, on simulated fleets.

    python benchmarks/coverage_forecasts.py [--fleets N] [SETTING ...]

Each fleet is sold evenly over 24 months and seen on the last day of the 24th. The plug-in interval
is the Poisson one about the same forecast; for cost, the compound Poisson one of the observed
amounts.
"""

import argparse
import warnings
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy import stats
from tqdm import tqdm

import warrantyglm as wg

AS_OF, END = pd.Timestamp("2024-12-31"), pd.Timestamp("2025-12-31")
LEVEL, TAILS = 0.9, [0.05, 0.95]


def wearing_in(days):
    """Claims a year: high in the first weeks, then flat."""
    return 0.25 + 0.5 * np.exp(-days / 45)


@dataclass(frozen=True)
class Setting:
    """Options of `simulate_fleet`, and how the fleet is analysed."""

    fleet: dict = field(default_factory=dict)
    units: int = 2_000
    cover: int = 18
    unit_ids: bool = True
    formula: str | None = None
    shocks: float = 0.0  # the SD of the factor of each sale month, and of each calendar month
    weibull_scale: float = 0.0  # in months, for units that fail at most once


DELAY = stats.gamma(2, scale=30)
MAIN = {
    "Poisson": Setting(),
    "frailty": Setting({"frailty": 3}),
    "delays": Setting({"report_delay": DELAY}),
    "skewed costs": Setting({"cost": stats.lognorm(1.5, scale=100)}),
    "few claims": Setting(units=40),
}
FURTHER = {
    "frailty, no unit ids": Setting({"frailty": 3}, unit_ids=False),
    "flat tail": Setting({"frailty": 1, "report_delay": DELAY}, cover=48),
    "flat tail, few claims": Setting(units=40, cover=48),
    "monthly shocks": Setting(units=8_000, shocks=0.2),
    "regression": Setting(
        {"frailty": 1, "report_delay": DELAY}, formula="claims ~ C(age) + C(sale)"
    ),
    "Weibull lifetimes": Setting(units=400, weibull_scale=70),
}


def simulate(setting, rng):
    """A fleet with all its claims, past and future."""
    options = dict(setting.fleet)
    if setting.shocks:
        shape = setting.shocks**-2
        sold, made = rng.gamma(shape, 1 / shape, (2, 120))
        options["unit_effect"] = lambda sales: sold[month(pd.DatetimeIndex(sales["sale_date"]))]
        options["calendar_effect"] = lambda days: made[month(days)]
    cover = wg.Warranty(months=setting.cover)
    return wg.simulate_fleet(
        setting.units, production_days=731, warranty=cover, rate=wearing_in, seed=rng, **options
    )


def month(days):
    return (days.year - 2023) * 12 + days.month - 1


def trial(setting, rng):
    """The outcome, the forecast, our limits and the plug-in limits for one fleet."""
    fleet = simulate(setting, rng)
    table = wg.tabulate(fleet.load(AS_OF, unit_ids=setting.unit_ids))
    fit = wg.glm(setting.formula, table).fit() if setting.formula else wg.claim_rates(table)
    claims = fleet.claims
    unseen = claims.get("report_date", claims["claim_date"]) > AS_OF
    coming = claims[unseen & (claims["claim_date"] <= END)]
    if "cost" in claims:
        ours = wg.reserve(fit, horizon=12, level=LEVEL)
        counts = rng.poisson(ours.frequency.total["expected"], 2_000)
        amounts = rng.choice(table.events.cost, counts.sum())
        totals = np.bincount(np.repeat(np.arange(len(counts)), counts), amounts, len(counts))
        actual, plug_in = coming["cost"].sum(), np.quantile(totals, TAILS)
    else:
        ours = wg.forecast(fit, horizon=12, level=LEVEL)
        actual, plug_in = len(coming), stats.poisson.ppf(TAILS, max(ours.total["expected"], 1e-9))
    sold = fleet.sales["sale_date"].to_numpy()[coming["unit_id"] - 1]
    period = coming["claim_date"].to_numpy().astype("datetime64[M]").astype(str)
    period = np.where(coming["claim_date"] <= AS_OF, "unreported", period)
    rows = [np.nan] * 2  # limits of costs are simulated row by row, which would be slow here
    if "cost" not in claims:
        sale = sold.astype("datetime64[M]").astype(str)
        rows = [rows_held(ours.by_period, period), rows_held(ours.by_sale, sale)]
    total = ours.total[["expected", "lower", "upper"]]
    return table.events.claims.sum(), actual, *total, *plug_in, *rows


def rows_held(rows, labels):
    """The share of the rows, of those that can have claims, whose interval holds their count."""
    rows = rows[rows["upper"] > 0]
    counts = np.array([np.count_nonzero(labels == label) for label in rows.index])
    return np.mean((rows["lower"].to_numpy() <= counts) & (counts <= rows["upper"].to_numpy()))


def lifetime_trial(setting, rng):
    """The same for units that fail once, by a Weibull law, with no end of cover."""
    age = rng.integers(1, 25, setting.units)
    life = setting.weibull_scale * rng.weibull(1.5, setting.units)
    fitter = wg.survival.ParametricFitter("weibull").fit(np.minimum(life, age), life <= age)
    survivors = pd.DataFrame({"age": age[life > age], "units": 1})
    ours = wg.forecast(fitter, horizon=1, period=12, survivors=survivors, level=LEVEL).total
    actual, plug_in = np.sum((age < life) & (life <= age + 12)), stats.poisson(ours["expected"])
    limits = ours[["expected", "lower", "upper"]]
    return np.sum(life <= age), actual, *limits, *plug_in.ppf(TAILS), np.nan, np.nan


def coverage(setting, fleets, seed=0):
    """Coverage, misses on each side and bias, in per cent."""
    rng = np.random.default_rng(seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", wg.WarrantyWarning)
        run = lifetime_trial if setting.weibull_scale else trial
        trials = [run(setting, rng) for _ in tqdm(range(fleets), disable=None, leave=False)]
    seen, actual, expected, lower, upper, plug_lower, plug_upper, *rows = np.transpose(trials)
    return {
        "claims seen": seen.mean(),
        "ours": 100 * np.mean((lower <= actual) & (actual <= upper)),
        "below": 100 * np.mean(actual < lower),
        "above": 100 * np.mean(actual > upper),
        "plug-in": 100 * np.mean((plug_lower <= actual) & (actual <= plug_upper)),
        "by period": 100 * rows[0].mean(),
        "by sale": 100 * rows[1].mean(),
        "bias": 100 * (expected.sum() / actual.sum() - 1),
    }


if __name__ == "__main__":
    settings = MAIN | FURTHER
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("settings", nargs="*", help=f"any of: {'; '.join(settings)}")
    parser.add_argument("--fleets", type=int, help="by default 1,000, and 400 for further settings")
    asked = parser.parse_args()
    for name in asked.settings or settings:
        fleets = asked.fleets or (1_000 if name in MAIN else 400)
        found = coverage(settings[name], fleets, seed=list(settings).index(name))
        met = found["ours"] >= 87 and (found["ours"] <= 93 or "few claims" in name)
        figures = "  ".join(f"{key} {value:5.1f}" for key, value in found.items())
        print(f"{name:22} {figures}  {'met' if met else 'MISSED'}", flush=True)
