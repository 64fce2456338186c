"""Whether exposure is right under usage limits, batched reports and dates that are only months.

python benchmarks/coverage_exposure.py [FLEETS] [SETTING ...]

The fleets are simulated by ../shared/fleets.py, and their plants and periods never differ. Λ is at
the end of cover, per unit still covered, and its truth is that of the simulator's own rates.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import warrantyglm as wg

sys.path.append(str(Path(__file__).parents[2] / "shared"))
from fleets import YEAR, book

AS_OF, START, UNITS = "2024-12-31", "2022-07-01", 20_000
LIMITED = {"usage_limit": 24_000, "usage_medians": (10_000, 20_000)}
SETTINGS = {
    "usage": LIMITED,
    "month-end": {"month_end_reports": True},
    "mid-month": {"month_end_reports": True, "as_of": "2024-12-15"},
    "months": {"months": True},
    "young": {**LIMITED, "start": "2024-01-01", "early": 0},
}


def loaded(fleet, as_of, limit, months):
    tables = [
        frame.drop(columns=["Warranty End Date", "paid_date", "dealer"], errors="ignore")
        for frame in fleet.files(as_of)
    ]
    if months:
        tables = [
            frame.assign(
                **{name: frame[name].dt.to_period("M") for name in frame.filter(like="date")}
            )
            for frame in tables
        ]
    return wg.load(*tables, as_of=as_of, warranty=wg.Warranty(months=24, usage=limit))


def one_fleet(seed, *, as_of=AS_OF, months=False, start=START, early=1.5, **options):
    fleet = book(seed, units=UNITS, start=start, early=early, **options)
    data = loaded(fleet, as_of, options.get("usage_limit"), months)
    by_plant = wg.tabulate(data, by="plant")
    rates = wg.claim_rates(by_plant)
    to_come, reserve = fleet.to_come(as_of), wg.forecast(rates, level=0.9)
    total = reserve.total
    row = {
        "reserve": total["expected"],
        "to come": len(to_come),
        "reserve held": total["lower"] <= len(to_come) <= total["upper"],
        "unreported": reserve.by_part["expected"]["unreported"],
        "late": np.sum(to_come["claim_date"] <= as_of),
    }
    if start != START:
        return row
    curve = wg.claim_rates(by_plant.for_comparison).to_frame().iloc[-1]
    truth = 0.15 * (2 + early * 45 / YEAR)
    built = "production_month" if months else "production_quarter"
    by_period = wg.tabulate(data, by=built).for_comparison
    plants = wg.glm("claims ~ C(age) + C(plant)", by_plant.for_comparison).fit()
    periods = wg.glm(f"claims ~ C(age) + C({built})", by_period).fit()
    return row | {
        "plants": plants.test("plant").pvalue < 0.05,
        "periods": periods.test(built).pvalue < 0.05,
        "Λ": curve["cumulative"] / truth - 1,
        "Λ held": curve["lower"] <= truth <= curve["upper"],
    }


def summary(rows):
    mean = pd.DataFrame(rows).mean()
    mean["reserve"] = mean["reserve"] / mean.pop("to come") - 1
    mean["unreported"] = mean["unreported"] / mean.pop("late") - 1
    return 100 * mean


if __name__ == "__main__":
    warnings.simplefilter("ignore", wg.WarrantyWarning)
    fleets = int(sys.argv[1]) if len(sys.argv) > 1 else 200
    print(f"Per cent, in {fleets} fleets a row. Targets: tests reject 3-7%, and Λ is within 2%.")
    for name in sys.argv[2:] or SETTINGS:
        figures = summary([one_fleet(seed, **SETTINGS[name]) for seed in range(fleets)])
        print(f"{name}:", ", ".join(f"{k} {v:.1f}" for k, v in figures.items()), flush=True)
