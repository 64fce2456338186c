"""How the default forecast fares on simulated fleets that drift, wear and follow the seasons.

    python benchmarks/coverage_default.py FLEETS [SCENARIO ...]
    python benchmarks/coverage_default.py backblaze | squares

The fleets are those of `book` in the shared fleets.py beside the checkout, and the drives and
insurance squares are in the shared data. The intervals are 90%.
"""

import sys
import warnings
from importlib import import_module
from pathlib import Path

import numpy as np
import pandas as pd

import warrantyglm as wg

SHARED = Path(__file__).parents[2] / "shared"
sys.path.insert(0, str(SHARED))
book = import_module("fleets").book

AS_OF = "2024-12-31"
DEPARTURES = {
    "drift": {"drift": 0.12},
    "cohort_walk": {"cohort_walk": 0.05},
    "calendar_walk": {"calendar_walk": 0.05},
    "season": {"season": 0.3},
    "wear": {"wear": 1.5},
    "usage_limit": {"usage_limit": 24_000},
}
EVERY = {name: value for switches in DEPARTURES.values() for name, value in switches.items()}
SCENARIOS = {"plain": {}, **DEPARTURES, "all": EVERY}


def simulated(seed, switches):
    fleet = book(seed, **switches)
    sales, claims = fleet.files(AS_OF)
    sales = sales[["unit_id", "sale_date"]]
    warranty = wg.Warranty(months=24, usage=switches.get("usage_limit"))
    data = wg.load(
        sales, claims.drop(columns=["paid_date", "cost"]), as_of=AS_OF, warranty=warranty
    )
    table = wg.tabulate(data)
    models = {"default": wg.default_model(table), "pooled": wg.claim_rates(table)}
    for name, horizon in (("default", 6), ("default", None), ("pooled", 6)):
        total = wg.forecast(models[name], horizon, level=0.9).total
        actual = len(fleet.to_come(AS_OF, horizon))
        yield {"model": name, "months": horizon or "all", **total, "actual": actual}


def backblaze():
    """The next three months from 13 quarter-ends, for the drives then in service."""
    dates = ["sale_date", "entry_date", "end_date"]
    drives = pd.read_csv(SHARED / "data/backblaze_units.csv.gz", parse_dates=dates)
    failures = pd.read_csv(SHARED / "data/backblaze_failures.csv", parse_dates=["claim_date"])
    for day in pd.date_range("2013-12-31", periods=13, freq="QE"):
        known = drives[drives["entry_date"] <= day]
        known = known.assign(end_date=known["end_date"].where(known["end_date"] < day))
        theirs = failures[failures["unit_id"].isin(known["unit_id"])]
        data = wg.load(known, theirs[theirs["claim_date"] <= day], as_of=day)
        table = wg.tabulate(data, "month", by="model")
        later = theirs["claim_date"].between(day, day + pd.offsets.MonthEnd(3), inclusive="right")
        total = wg.forecast(table, 3, level=0.9).total
        yield {"model": "default", "months": 3, **total, "actual": later.sum()}


def squares():
    """The reserve of each of Meyers's (2019) paid triangles, beside what was paid."""
    for _, square in pd.read_csv(SHARED / "data/cas_paid_squares.csv.gz").groupby(
        ["line", "group"]
    ):
        known = square[square["upper"] == 1].sort_values("lag").eval("lag = lag - 1")
        names = {"sale": "origin", "age": "lag", "claims": "cum_paid", "exposure": "premium"}
        table = wg.ClaimTable.from_counts(known, cumulative=True, **names)
        paid = known.groupby("origin")["cum_paid"].last().sum()
        actual = square.loc[square["lag"] == 10, "cum_paid"].sum() - paid
        yield {
            "model": "default",
            "months": "all",
            **wg.forecast(table, level=0.9).total,
            "actual": actual,
        }


def summary(rows):
    frame = pd.DataFrame(rows)
    miss = np.maximum(frame["lower"] - frame["actual"], frame["actual"] - frame["upper"]).clip(0)
    error, width = frame["expected"] - frame["actual"], frame["upper"] - frame["lower"]
    parts = {"bias": error, "error": error.abs(), "width": width, "score": width + 20 * miss}
    keys = [frame["model"], frame["months"].astype(str)]
    shares = (
        pd.DataFrame(parts).groupby(keys).sum().div(frame["actual"].groupby(keys).sum(), axis=0)
    )
    return shares.assign(held=(miss == 0).groupby(keys).mean()).round(3)


if __name__ == "__main__":
    warnings.simplefilter("ignore", wg.WarrantyWarning)
    if real := {"backblaze": backblaze, "squares": squares}.get(sys.argv[1]):
        sys.exit(print(summary(real())))
    for scenario in sys.argv[2:] or SCENARIOS:
        seeds = range(int(sys.argv[1]))
        outcomes = (row for seed in seeds for row in simulated(seed, SCENARIOS[scenario]))
        print(scenario, summary(outcomes), sep="\n", flush=True)
