"""The demonstration fleet: a simulated look-alike of the cars in Kalbfleisch & Lawless (1993)."""

import numpy as np
import pandas as pd
from scipy import interpolate, stats

from warrantyglm.data.simulate import SimulatedFleet, simulate_fleet
from warrantyglm.data.warranty import Warranty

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


def demo_fleet(seed: int = 0) -> SimulatedFleet:
    """Cars of six two-month production periods, of which the third claims more."""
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
