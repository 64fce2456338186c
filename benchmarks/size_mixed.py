"""How often a 5% test finds a difference on simulated fleets with batches, dealers and seasons.

    python benchmarks/size_mixed.py FLEETS UNITS [SCENARIO ...]

For each scenario it prints the share of fleets in which the plain model, `compare_periods` and the
formula that the warning prints reject, and how often the plain model warns. The fleets are
those of `book` in the shared fleets.py beside the checkout.
"""

import sys
import warnings
from importlib import import_module
from pathlib import Path

import numpy as np
import pandas as pd

import warrantyglm as wg

sys.path.insert(0, str(Path(__file__).parents[2] / "shared"))
book = import_module("fleets").book

AS_OF = "2024-12-31"
BATCHES = "(1|production_month) + (1|plant:production_month)"
# The column compared, the terms that the warning adds, and the switches of the fleet.
NULLS = {
    "plain": ("plant", BATCHES, {}),
    "batches": ("plant", BATCHES, {"batch_scatter": 0.15}),
    "dealers": ("region", "(1|dealer)", {"dealer_scatter": 0.15}),
    "season": ("production_quarter", "season(calendar)", {"season": 0.3}),
}
# For power, a name with "+" takes 15% of the claims from one plant, region or quarter.
SCENARIOS = NULLS | {f"{n}+": (by, t, {**s, "fall": 0.15}) for n, (by, t, s) in NULLS.items()}


def fleet(seed, units, by, fall=0.0, **switches):
    sales, claims = book(seed, units=units, **switches).files(AS_OF)
    levels = sales[by] if by in sales else sales["production_date"].dt.to_period("Q")
    lowered = claims["unit_id"].isin(sales["unit_id"][levels == levels.min()])
    claims = claims[~lowered | (np.random.default_rng(seed).random(len(claims)) >= fall)]
    sales = sales.drop(columns=["Warranty End Date", "product"])
    claims = claims.drop(columns=["paid_date", "cost"])
    return wg.load(sales, claims, as_of=AS_OF, warranty=wg.Warranty(months=24))


def outcomes(seed, units, by, terms, switches):
    data = fleet(seed, units, by, **switches)
    table, formula = wg.tabulate(data, by=by).for_comparison, f"claims ~ C(age) + C({by})"
    plain, comparison = wg.glm(formula, table).fit(), wg.compare_periods(table, by)
    wanted = f"{formula} + {terms}"
    mixed = comparison.fit if comparison.fit.formula == wanted else wg.glm(wanted, table).fit()
    return {
        "plain": plain.test(by).pvalue < 0.05,
        "compare_periods": comparison.overall.pvalue < 0.05,
        "printed formula": mixed.test(by).pvalue < 0.05,
        "warned": any(getattr(note, "code", "") == "scatter" for note in plain.notes),
        "stands out": comparison.frame["stands_out"].any(),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", wg.WarrantyWarning)
    count, units = int(sys.argv[1]), int(sys.argv[2])
    for name in sys.argv[3:] or SCENARIOS:
        rows = pd.DataFrame([outcomes(seed, units, *SCENARIOS[name]) for seed in range(count)])
        shares = {**rows.mean(), "warned when it rejects": rows["warned"][rows["plain"]].mean()}
        print(
            name,
            count,
            units,
            {key: round(float(share), 3) for key, share in shares.items()},
            flush=True,
        )
