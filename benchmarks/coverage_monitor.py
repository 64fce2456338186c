"""False alarms over twelve monthly looks, and how soon a doubled rate is found. All simulated.

python benchmarks/coverage_monitor.py [FLEETS] [false | found]
"""

import sys
import warnings
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import pandas as pd
from tqdm import tqdm

import warrantyglm as wg
from warrantyglm.tables.table import Events

LOOKS = pd.date_range("2023-04-30", periods=12, freq="ME")
DELAY = np.repeat([1 / 120, 1 / 30, 1 / 120], 20)  # Kalbfleisch & Lawless 1993, section 4
BY = ["type", "production_month"]
UNITS = 24_000  # built evenly through 2023, and sold 0, 20 or 40 days later
BAD_MONTH = 5  # June
WARRANTY = wg.Warranty(days=365)
# The rate starts at six times its later level and falls within the first weeks.
HAZARD = 1 + 5 * np.exp(-np.arange(365) / 10)

BUILT = np.datetime64("2023-01-01") + (np.arange(UNITS) * 73 // UNITS * 5).astype("timedelta64[D]")
SOLD = BUILT + (np.arange(UNITS) % 3 * 20).astype("timedelta64[D]")
MONTH = BUILT.astype("datetime64[M]").astype(np.int64) % 12
SALES = pd.DataFrame({"unit_id": range(UNITS), "production_date": BUILT, "sale_date": SOLD})


@dataclass(frozen=True)
class Setting:
    types: int = 200  # the k-th is 1/k as common as the first
    rate: float = 0.5  # claims a unit in its year of cover, all types together
    frailty: float = 0  # variance, by unit and type
    ids: bool = True
    delay: bool = False
    batch: float = 1  # mean claims that arrive together
    scatter: float = 0  # SD of the log rate, by production month and type
    variance: str | None = None

    @property
    def rates(self):
        common = 1 / np.arange(1, self.types + 1)
        return self.rate * common / common.sum()


NOTHING_WRONG = {
    "200 types, Poisson": Setting(),
    "200 types, frailty 4": Setting(frailty=4),
    "200 types, frailty 4, no ids": Setting(frailty=4, ids=False),
    "200 types, frailty 4, estimated delay": Setting(frailty=4, delay=True),
    "200 types, batches of 2, no ids": Setting(batch=2, ids=False),
    "200 types, months scatter by 15%": Setting(scatter=0.15),
    "1 type, frailty 4, no ids": Setting(types=1, frailty=4, ids=False),
    "1 type, months scatter by 15%": Setting(types=1, scatter=0.15),
    'the same, variance="cohort"': Setting(types=1, scatter=0.15, variance="cohort"),
}
# A setting, and the type whose rate doubles in units built in June.
DOUBLED = {
    "200 types, commonest": (Setting(delay=True), 0),
    "200 types, third": (Setting(delay=True), 2),
    "200 types, commonest, no ids": (Setting(delay=True, ids=False), 0),
    "1 type": (Setting(types=1, rate=Setting().rates[0], delay=True), 0),
    "1 type, common": (Setting(types=1, delay=True), 0),
}


def simulate(setting, rng, doubled=None):
    """Each claim's unit, type, age and delay."""
    units, kinds = [], []
    for kind, rate in enumerate(setting.rates / setting.batch):
        level = np.exp(rng.normal(0, setting.scatter, 12))
        level[BAD_MONTH] *= 2 if kind == doubled else 1
        rate, phi = rate * level.max(), setting.frailty
        # A negative binomial count is a Poisson number of runs of logarithmic length.
        runs = rng.poisson(UNITS * (np.log1p(phi * rate) / phi if phi else rate))
        unit = rng.integers(UNITS, size=runs)
        if phi:
            unit = np.repeat(unit, rng.logseries(phi * rate / (1 + phi * rate), runs))
        unit = unit[rng.uniform(0, level.max(), len(unit)) < level[MONTH[unit]]]
        units.append(unit)
        kinds.append(np.full(len(unit), kind))
    unit, kind = np.concatenate(units), np.concatenate(kinds)
    age = rng.choice(365, len(unit), p=HAZARD / HAZARD.sum())
    lag = rng.choice(len(DELAY), len(unit), p=DELAY) * setting.delay
    together = rng.geometric(1 / setting.batch, len(unit))
    return tuple(np.repeat(part, together) for part in (unit, kind, age, lag))


def loaded(claims, looks):
    """The tables at each look, made as a user would make them."""
    unit, kind, age, lag = claims
    day = SOLD[unit] + age
    frame = pd.DataFrame(
        {"unit_id": unit, "type": kind, "claim_date": day, "report_date": day + lag}
    )
    data = wg.load(SALES, frame, as_of=looks[-1], warranty=WARRANTY)
    return (wg.tabulate(data.at(look), "month", BY) for look in looks)


@cache
def empty_table(look, delay):
    """The exposure at one look, and each unit's profile in it."""
    one = pd.DataFrame({"unit_id": [0], "type": ["a"], "claim_date": SOLD[:1]})
    data = wg.load(SALES, one, as_of=look, warranty=WARRANTY)
    table = wg.tabulate(data, "month", BY, wg.ReportingDelay.from_pmf(DELAY) if delay else None)
    profiles = table.exposure.profiles
    month = table.cohorts["production_month"].astype(str).str[-2:].astype(int).to_numpy() - 1
    keys = pd.Index(profiles.sale * 12 + month[profiles.cohort])
    return table, keys.get_indexer(SOLD.astype(int) * 12 + MONTH)


def filled(claims, looks, setting):
    """The same tables with the delay known, made without loading, which is faster."""
    for look in looks:
        table, profile = empty_table(look, setting.delay)
        seen = SOLD[claims[0]] + claims[2] + claims[3] <= look.to_datetime64()
        unit, kind, age, _ = (part[seen] for part in claims)
        sale = SOLD[unit].astype(int)
        months = table.timeline.age(sale, sale + age)
        ids = unit if setting.ids else None
        events = Events(profile[unit], kind, months, np.ones(len(unit)), None, ids, sale + age)
        yield replace(
            table, events=events, types=pd.DataFrame({"type": pd.Categorical(range(setting.types))})
        )


def smallest_alpha(setting, seed):
    """The smallest alpha at which a fleet with nothing wrong raises an alarm at some look."""
    claims = simulate(setting, np.random.default_rng(seed))
    tables = loaded(claims, LOOKS) if setting.delay else filled(claims, LOOKS, setting)
    return min(wg.monitor(t, variance=setting.variance).periods["pvalue"].min() for t in tables)


def months_to_find(setting, doubled, seed):
    """Months from the end of the bad month to its alarm, and whether any other came with it."""
    claims = simulate(setting, np.random.default_rng(seed), doubled)
    looks = pd.date_range("2023-06-30", periods=13, freq="ME")
    for months, table in enumerate(filled(claims, looks, setting)):
        alarms = wg.monitor(table).alarms
        right = (alarms["type"] == doubled) & (alarms["period"] == "2023-06")
        if right.any():
            return months, not right.all()
    return np.inf, False


def false_alarms(fleets):
    print(f"Fleets with any alarm in 12 looks, of {fleets:,}; the target share is alpha or less")
    for number, (name, setting) in enumerate(NOTHING_WRONG.items()):
        seeds = tqdm(range(fleets), name, leave=False, disable=None)
        smallest = np.array([smallest_alpha(setting, [number, seed]) for seed in seeds])
        counts = (f"alpha {alpha}: {np.sum(smallest <= alpha):3}" for alpha in (0.01, 0.1, 0.5))
        print(f"{name:40}", *counts, sep="  ", flush=True)


def detection(fleets):
    print(f"June's rate of one type doubled, in {fleets:,} fleets; months from the end of June")
    for name, (setting, doubled) in DOUBLED.items():
        seeds = tqdm(range(fleets), name, leave=False, disable=None)
        months, others = np.transpose([months_to_find(setting, doubled, seed) for seed in seeds])
        found = (f"by {limit}: {np.mean(months <= limit):4.0%}" for limit in (3, 6, 12))
        print(
            f"{name:30} {setting.rates[doubled] * UNITS / 12:5.0f} claims a year",
            f"median {np.sort(months)[fleets // 2]:3g}",
            *found,
            f"with another alarm: {others.sum():.0f}",
            sep="  ",
            flush=True,
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore", wg.WarrantyWarning)
    fleets = int(sys.argv[1]) if len(sys.argv) > 1 else 100
    if "found" not in sys.argv:
        false_alarms(fleets)
    if "false" not in sys.argv:
        detection(max(fleets // 2, 1))
