"""Brake pad life under left truncation: Example 2 of Kalbfleisch & Lawless (1991).

The 98 cars are Table 1 of "Truncated data arising in warranty and field performance studies", IIQP
RR-91-02, University of Waterloo, with its two swapped headings put right. A car whose first pads
had worn out was not sampled, so each life is known to exceed the odometer reading.
"""

from pathlib import Path

import pandas as pd

from warrantyglm import survival

pads = pd.read_csv(Path(__file__).parent / "data" / "brake_pads.csv")
life, odometer = pads["life_km"], pads["odometer_km"]

lognormal = survival.ParametricFitter("lognormal").fit(life, entry=odometer)
print("Lognormal fit. The paper's estimates are not quite those of its printed table.")
print(pd.DataFrame({"paper": [11.00, 0.4368], "ours": lognormal.params_.round(5)}))
print(f"log-likelihood {lognormal.log_likelihood_:.3f}")

points = [10, 50, 90]
curve = survival.ProductLimitFitter().fit(life, entry=odometer)
table = pd.DataFrame(
    {
        "percent": points,
        "lognormal, paper": [34_000, 60_000, 105_000],
        "lognormal, ours": lognormal.b_life(points, method="wald")["life"],
        "product-limit, paper": [32_000, 61_000, 101_500],
        "product-limit, ours": curve.b_life(points)["life"],
        "truncation ignored": survival.ProductLimitFitter().fit(life).b_life(points)["life"],
    }
)
print("\nLife in km", table.round().astype(int).to_string(index=False), sep="\n")

print("\nThe paper prefers the lognormal to the Weibull. By AIC the Weibull is a little ahead.")
print(lognormal.compare())
print("\nIts Figure 4 shows no link between life and odometer reading.")
print(survival.quasi_independence_test(life, entry=odometer))
