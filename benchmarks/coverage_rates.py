"""How often the 95% limits of Λ at nine months in service hold the truth, on simulated fleets.

python benchmarks/coverage_rates.py [FLEETS]
"""

import sys
import warnings

import numpy as np
import pandas as pd

import warrantyglm as wg

DELAY = np.repeat([1 / 120, 1 / 30, 1 / 120], 20)
SETTINGS = {
    "Poisson": {"units": 2000, "rate": 1.0},
    "frailty variance 2": {"units": 2000, "rate": 1.0, "frailty": 2},
    "frailty, estimated delay": {"units": 2000, "rate": 1.0, "frailty": 2, "report_delay": DELAY},
    "frailty, 6 sale months": {"units": 2000, "rate": 1.0, "frailty": 2, "production_days": 181},
    "frailty, about 30 claims": {"units": 2000, "rate": 0.026, "frailty": 2},
    "frailty, no unit ids": {"units": 2000, "rate": 1.0, "frailty": 2, "ids": False},
}
VARIANCES = ["robust", "cohort", "mixed", "quasi", "poisson"]


def covered(seed, *, ids=True, **setting):
    fleet = wg.simulate_fleet(**setting, seed=seed)
    sales, claims = fleet.sales, fleet.claims
    if not ids:
        claims = claims.merge(sales[["unit_id", "sale_date"]]).drop(columns="unit_id")
        sales = sales.groupby("sale_date").size().reset_index(name="units")
    data = wg.load(sales, claims, as_of="2024-02-14", warranty=fleet.warranty)
    table = wg.tabulate(data, "month", clock="elapsed")

    def holds(variance):
        row = wg.claim_rates(table, variance).to_frame().loc[8]
        return row["lower"] <= 0.75 * setting["rate"] <= row["upper"]

    return [holds(variance) if ids or variance != "robust" else np.nan for variance in VARIANCES]


if __name__ == "__main__":
    warnings.simplefilter("ignore", wg.WarrantyWarning)
    fleets = int(sys.argv[1]) if len(sys.argv) > 1 else 1000
    shares = {
        name: np.mean([covered(seed, **setting) for seed in range(fleets)], axis=0)
        for name, setting in SETTINGS.items()
    }
    print(f"Coverage in {fleets:,} fleets a row; the target for robust and cohort is 93-97%.")
    print((100 * pd.DataFrame(shares, index=VARIANCES).T).round(1))
