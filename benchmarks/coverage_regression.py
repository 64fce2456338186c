"""The size of the regression's tests and the coverage of its intervals, on simulated fleets.

    python benchmarks/coverage_regression.py [REPEATS [PART ...]]     # see PARTS

No fleet has any effect of production period, plant or calendar time, so every test should reject
5% of the time. Each fleet is tabulated once, and only its claims are drawn again, by the day.
"""

import sys
from collections import Counter
from dataclasses import replace

import numpy as np

import warrantyglm as wg
from warrantyglm.errors import quietly
from warrantyglm.tables.table import Events

PERIODS = "claims ~ C(age) + C(production_period)"
PARTS = ("periods", "others", "search", "ages")


def early(day):
    """Three times as many claims at first as at the end."""
    return 1 + 2 * np.exp(-day / 60)


def steep(day):
    """A Weibull process of shape 0.5, which has 5% of a year's claims on the day of sale."""
    return np.sqrt(day + 1) - np.sqrt(day)


class Fleet:
    """Built through 2023 with a year's cover, and seen in the middle of June 2024."""

    as_of, rate = "2024-06-14", staticmethod(early)

    def __init__(self, units, period, *, claims, frailty, months=2, storage=90, by=(), ids=True):
        fleet = wg.simulate_fleet(
            units, sales_delay=np.ones(storage), covariates={"plant": ["A", "B"]}
        )
        data = fleet.load(self.as_of).with_production_period(months=months)
        table = wg.tabulate(data, period, by=list(by) or "production_period")
        self.table, self.frailty, self.ids = replace(table, data=None), frailty, ids
        profiles = table.exposure.profiles
        self.profile = np.repeat(np.arange(len(profiles)), profiles.units.astype(int))
        self.sale = profiles.sale[self.profile]
        days = np.minimum(profiles.covered[self.profile], table.timeline.as_of) + 1 - self.sale
        running = np.append(0, np.cumsum(self.rate(np.arange(366))))
        self.running = running * claims / running[days].sum()
        self.means = self.running[days]

    def draw(self, rng):
        size = len(self.profile)
        proneness = rng.gamma(1 / self.frailty, self.frailty, size) if self.frailty else 1
        unit = np.repeat(np.arange(size), rng.poisson(proneness * self.means))
        day = np.searchsorted(self.running, rng.uniform(0, self.means[unit])) - 1
        sale, ids = self.sale[unit], unit if self.ids else None
        age = self.table.timeline.age(sale, sale + day)
        events = Events(self.profile[unit], 0 * age, age, np.ones(len(age)), None, ids, sale + day)
        return replace(self.table, events=events)

    def cumulative(self, age):
        """The true claims per unit to the end of an age."""
        days = self.table.timeline.birthdays(self.sale, age + 1)[:, -1] - self.sale
        return self.running[days].mean()


class YoungFleet(Fleet):
    """Still being sold, and with a steep early rate."""

    as_of, rate = "2023-12-10", staticmethod(steep)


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
    truth, curve = fleet.cumulative(6), fit.curves(at={"calendar": 6}).to_frame().iloc[6]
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


def exact_age(table, _):
    name = table.by[0]
    fit = wg.glm(f"claims ~ C(age) + C({name})", table).fit()
    found = wg.compare_periods(table, name)
    return {
        "glm rejects": fit.test(name).pvalue < 0.05,
        "glm warns": any("exact_age" in note for note in fit.notes),
        "by exact age": found.overall.pvalue < 0.05,
        "any period": (found.to_frame()["adjusted_pvalue"] < 0.05).any(),
        "change": found.change.pvalue < 0.05,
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
            share(f"monthly, frailty 2, {known}", fleet, others, repeats)
            share(f"monthly, frailty 2, {known}", fleet, calendar, repeats // 2)
        if "search" in parts:
            fleet = Fleet(4000, "month", claims=1500, frailty=2, by=["production_week"], ids=ids)
            share(f"53 weekly periods, frailty 2, {known}", fleet, search, repeats // 2)
    if "periods" in parts:
        fleet = Fleet(8000, "month", claims=3000, frailty=2, ids=False)
        share("monthly totals only", fleet, lambda t, f: periods(as_counts(t), f), repeats)
    for period in ("month", "quarter", "year") if "ages" in parts else ():
        fleet = YoungFleet(30_000, period, claims=10_000, frailty=1, months=1, storage=1)
        share(f"steep early rate, 12 periods, by {period}", fleet, exact_age, repeats // 2)


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 2000, sys.argv[2:] or PARTS)
