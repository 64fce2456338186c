"""Monthly returns of networking equipment (Akbarov & Wu 2013, section 4.2), on ASSUMED sales.

data/networking_returns.csv is Table 6 of A. Akbarov and S. Wu, "Warranty claims data analysis
considering sales delay", Quality and Reliability Engineering International 29, 113-123. The paper
does not print the monthly sales, so its Tables 7 and 8 cannot be reproduced.
"""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special, stats

import warrantyglm as wg

warnings.simplefilter("ignore", wg.ModelWarning)  # the results print the same text as notes
returns = pd.read_csv(Path(__file__).parent / "data" / "networking_returns.csv")["claims"]


def compare(units, median):
    """The three models, assuming so many units and a lognormal sales delay with σ = 0.55."""
    sales = units * np.diff(stats.lognorm(0.55, scale=median).cdf(np.arange(61)))
    return wg.sales_delay.compare_returns(
        sales=sales, returns=returns, periods=24, horizons=(12, 24, 36), assumed_sales=True
    )


print("ASSUMED sales: 150,000 units, with a median delay of 3.3 months.\n")
ours = compare(150_000, 3.3)
print(ours)

print("\nThe paper's Tables 7 and 8, from its own sales, with ln n! taken off its ln L:")
printed = {
    "log_likelihood": np.array([51308, 51339, 51333]) - special.gammaln(returns[:24] + 1).sum(),
    "mse_12": [2033, 1131, 371],
    "mse_24": [1688, 821, 461],
    "mse_36": [1619, 754, 639],
    "scale": [467.85, 540.82, 874.34],
    "shape": [0.80, 0.75, 0.56],
}
print(pd.DataFrame(printed, pd.Index([1, 2, 3], name="model")).round(2))

print("\nThe model that predicts best over 12, 24 and 36 months, under other assumed sales:")
for units, median in ((100_000, 3.3), (150_000, 3.0), (150_000, 3.6)):
    best = compare(units, median).to_frame().filter(like="mse").idxmin().tolist()
    print(f"  {units:,} units, median delay {median} months: {best}")

print(f"\nMonths 25 to 36 brought {returns[24:36].sum():,} returns. From Model 3:\n")
print(wg.forecast(ours.fits[3], horizon=12))
