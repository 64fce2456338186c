"""The robust Λ(a) of a million simulated units, against surpyval's mean cumulative function.

Each side starts from frames in memory, in the layout it asks for.
"""

import numpy as np
import pandas as pd
from surpyval.recurrent import NonParametricCounting
from timing import best_time, verdict

import warrantyglm as wg

AS_OF = pd.Timestamp("2024-06-30")
fleet = wg.simulate_fleet(1_000_000, rate=0.2, frailty=2, warranty=wg.Warranty(days=1096))
sales = fleet.sales[["unit_id", "sale_date"]]
claims = fleet.claims[fleet.claims["claim_date"] <= AS_OF]

dated = claims.merge(sales)
histories = pd.concat(
    [
        dated.assign(x=(dated["claim_date"] - dated["sale_date"]).dt.days + 1, c=0),
        sales.assign(x=(AS_OF - sales["sale_date"]).dt.days + 1, c=1),
    ]
)
x, i, c = (histories[name].to_numpy() for name in ("x", "unit_id", "c"))

ours, rates = best_time(
    lambda: wg.claim_rates(wg.tabulate(wg.load(sales, claims, as_of=AS_OF), "day")).to_frame()
)
theirs, mcf = best_time(lambda: NonParametricCounting.fit(x=x, i=i, c=c), repeats=1)
np.testing.assert_allclose(rates.loc[364, "cumulative"], mcf.mcf(365), rtol=1e-9)
print(f"warrantyglm {ours:.2f} s, surpyval {theirs:.2f} s")
verdict("Robust Λ of a million units, times faster than surpyval", theirs / ours, at_least=5)
