"""The size of the regression's tests and the coverage of its intervals, on simulated fleets.

    python benchmarks/coverage_regression.py [REPEATS [PART ...]]     # parts: periods others search

No fleet has any effect of production period, plant or calendar time, so every test should reject
5% of the time. Each fleet is tabulated once, and only its claims are drawn again.
"""

import sys
from collections import Counter
from dataclasses import replace

import numpy as np

import warrantyglm as wg
from warrantyglm.errors import quietly
from warrantyglm.tables.table import Events

PERIODS = "claims ~ C(age) + C(production_period)"


class Fleet:
    """Built through 2023 with a year's cover, and seen in the middle of June 2024."""

    def __init__(self, units, period, *, claims, frailty, months=2, storage=90, by=(), ids=True):
        fleet = wg.simulate_fleet(
            units, sales_delay=np.ones(storage), covariates={"plant": ["A", "B"]}
        )
        data = fleet.load("2024-06-14").with_production_period(months=months)
        table = wg.tabulate(data, period, by=list(by) or "production_period")
        self.table, self.frailty, self.ids = replace(table, data=None), frailty, ids
        seen = table.exposure
        rate = 1 + 2 * np.exp(-6 * np.arange(seen.n_ages) / seen.n_ages)
        self.rate = rate * claims / (seen.by_age() @ rate)
        self.means = np.concatenate([each for _, each in seen.blocks()]) * self.rate
        self.running = np.append(0, np.cumsum(self.means))
        self.profile = np.repeat(np.arange(len(self.means)), seen.profiles.units.astype(int))

    def draw(self, rng):
        size, n_ages = len(self.profile), self.means.shape[1]
        proneness = rng.gamma(1 / self.frailty, self.frailty, size) if self.frailty else 1
        low, high = (self.running[(self.profile + step) * n_ages] for step in (0, 1))
        unit = np.repeat(np.arange(size), rng.poisson(proneness * (high - low)))
        cell = np.searchsorted(self.running, rng.uniform(low[unit], high[unit])) - 1
        profile, age = np.divmod(cell, n_ages)
        events = Events(profile, 0 * age, age, np.ones(len(age)), None, unit if self.ids else None)
        return replace(self.table, events=events)


def as_counts(table):
    """Only the monthly totals, as in a Nevada chart."""
    return wg.ClaimTable.from_counts(table.to_frame(), exposure="exposure", by=table.by)


def share(label, fleet, trial, repeats):
    """Print how often each of a trial's outcomes holds, in per cent."""
    rng, tally = np.random.default_rng(0), Counter()
    with quietly():
        for _ in range(repeats):
            tally.update(
                {name: int(holds) for name, holds in trial(fleet.draw(rng), fleet).items()}
            )
    shares = ", ".join(f"{name} {100 * count / repeats:.1f}" for name, count in tally.items())
    print(f"{label:<52}{shares}", flush=True)


def periods(table, _):
    fit = wg.glm(PERIODS, table).fit()
    lower, upper = fit.conf_int().iloc[-3]
    return {
        "rejects": fit.test("C(production_period)").pvalue < 0.05,
        "ratio covered": lower < 0 < upper,
    }


def others(table, fleet):
    fit = wg.glm("claims ~ C(age) + plant + calendar", table).fit()
    middle = len(fleet.rate) // 2
    truth = np.cumsum(fleet.rate * table.exposure.spans())[middle]
    curve = fit.curves(at={"calendar": len(fleet.rate) // 2}).to_frame().iloc[middle]
    return {
        "plant": fit.test("plant").pvalue < 0.05,
        "plant by score": fit.test("plant", "score").pvalue < 0.05,
        "trend": fit.test("calendar").pvalue < 0.05,
        "proportional": fit.test_proportional("plant").pvalue < 0.05,
        "Λ covered": curve["lower"] < truth < curve["upper"],
    }


def calendar(table, _):
    return {"calendar effect": wg.glm("claims ~ C(age)", table).fit().test_calendar().pvalue < 0.05}


def search(table, _):
    found = wg.compare_periods(table, table.by[0])
    frame = found.to_frame()
    return {
        "overall": found.overall.pvalue < 0.05,
        "any period": (frame["adjusted_pvalue"] < 0.05).any(),
        "change": found.change.pvalue < 0.05,
        "ratio covered": frame["lower"].iloc[3] < 1 < frame["upper"].iloc[3],
    }


def main(repeats, parts):
    print(f"{repeats} repeats; a true 5% is seen within ±{196 * np.sqrt(0.0475 / repeats):.1f}")
    fleets = {
        "monthly, 3,000 claims, frailty 2": (8000, "month", {"claims": 3000, "frailty": 2}),
        "monthly, no frailty, no storage": (
            8000,
            "month",
            {"claims": 3000, "frailty": 0, "storage": 1},
        ),
        "monthly, 12 periods, frailty 2": (
            8000,
            "month",
            {"claims": 3000, "frailty": 2, "months": 1},
        ),
        "monthly, 80 claims, frailty 2": (2000, "month", {"claims": 80, "frailty": 2}),
        "daily, 1,500 claims, frailty 2": (4000, "day", {"claims": 1500, "frailty": 2}),
        "daily, 300 claims, frailty 2": (2000, "day", {"claims": 300, "frailty": 2}),
    }
    for ids in (True, False):
        known = "ids" if ids else "no ids"
        for label, (units, period, options) in fleets.items() if "periods" in parts else ():
            share(f"{label}, {known}", Fleet(units, period, ids=ids, **options), periods, repeats)
        if "others" in parts:
            fleet = Fleet(4000, "month", claims=2000, frailty=2, by=["plant"], ids=ids)
            share(f"monthly, frailty 2, {known}", fleet, others, repeats // 4)
            share(f"monthly, frailty 2, {known}", fleet, calendar, repeats // 2)
        if "search" in parts:
            fleet = Fleet(4000, "month", claims=1500, frailty=2, by=["production_week"], ids=ids)
            share(f"53 weekly periods, frailty 2, {known}", fleet, search, repeats // 2)
    if "periods" in parts:
        fleet = Fleet(8000, "month", claims=3000, frailty=2, ids=False)
        share("monthly totals only", fleet, lambda t, f: periods(as_counts(t), f), repeats)


if __name__ == "__main__":
    main(
        int(sys.argv[1]) if sys.argv[1:] else 2000, sys.argv[2:] or ["periods", "others", "search"]
    )
