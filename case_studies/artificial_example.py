"""The artificial example of Kalbfleisch & Lawless (1993), section 4 and Table 1.

100 units are sold a day for a year, each claims 0.002 times a day, and reports take up to 59 days.
"""

import numpy as np
import pandas as pd

import warrantyglm as wg

EDGES = [0, 31, 61, 91, 122, 152, 182, 212, 243, 273, 304, 334, 365]
COUNTS = [2064, 1726, 1586, 1416, 1132, 1053, 870, 648, 470, 294, 136, 10]
AT_RISK = [32050, 29000, 26000, 22950, 19900, 16900, 13900, 10850, 7800, 4750, 1808.5, 169.7]
CUMULATIVE = [0.064, 0.124, 0.185, 0.247, 0.304, 0.366, 0.428, 0.488, 0.548, 0.610, 0.686, 0.744]
PMF = np.repeat([1 / 120, 1 / 30, 1 / 120], 20)
delay = wg.ReportingDelay.from_pmf(PMF)

# The paper prints claims by class of age only, and the grouped estimate needs no more.
sales = pd.DataFrame({"sale_date": range(365), "units": 100})
claims = pd.DataFrame({"sale_date": 0, "claim_date": np.subtract(EDGES[1:], 1), "claims": COUNTS})
table = wg.tabulate(wg.load(sales, claims, as_of=364), "day", delay=delay)
ours = wg.claim_rates(table, "poisson", bins=EDGES).to_frame()
side_by_side = ours[["age", "claims"]].assign(
    R_paper=AT_RISK,
    R_ours=ours["at_risk"].round(1),
    cumulative_paper=CUMULATIVE,
    cumulative_ours=ours["cumulative"].round(4),
)
print("Table 1, from its printed counts", side_by_side.to_string(index=False), sep="\n")

fleet = wg.simulate_fleet(36_500, rate=0.002 * 365.25, report_delay=PMF)
data = fleet.load("2023-12-31")
print("\nFigure 1, on a new simulated fleet: claims per unit by day 333 (truth 0.668)")
for label, used in (("allowing for the delay", delay), ("ignoring it", None)):
    row = wg.claim_rates(wg.tabulate(data, "day", delay=used)).to_frame().loc[333]
    print(f"  {label}: {row['cumulative']:.3f} ({row['lower']:.3f} to {row['upper']:.3f})")
