"""Defects and failures in use: section 4 of Majeske (2003), on SIMULATED cars.

The paper's 9,532 cars are not public, so these are drawn from its Table 2. It says only that the
data were taken about two years after assembly; 550 to 730 days in service is our assumption.
"""

import numpy as np
import pandas as pd

from warrantyglm import survival

CARS = 9532
TABLE_2 = pd.DataFrame(
    {
        "paper": [0.05604, 0.26081, 0.00018, 0.91626],
        "paper se": [0.003939, 0.0227802, 0.0000043, 0.0167756],
    },
    index=["p", "theta", "alpha", "shape"],
)
truth = TABLE_2["paper"].to_dict()
truth["scale"] = 1 / truth.pop("alpha")

rng = np.random.default_rng(2003)
mixture = survival.DefectMixtureFitter(t_star=119)
cars = mixture.simulate(CARS, follow_up=rng.integers(550, 731, CARS), params=truth, seed=rng)

# Claims are dated to the day. Day 0 is before delivery.
day = np.ceil(cars["duration"])
mixture.fit_interval_censoring((day - cars["event"]).clip(0), day.where(cars["event"], np.inf))

ours = mixture.summary[["coef", "se"]].set_axis(["ours", "our se"], axis=1)
scale, se = ours.loc["scale"]
ours.loc["alpha"] = 1 / scale, se / scale**2
print(f"{CARS:,} simulated cars", TABLE_2.join(ours).to_string(float_format="%.4g"), sep="\n")
print("The paper's standard errors for alpha and shape are well below those of these cars.")

p, theta = mixture.params_[["p", "theta"]]
print(f"\npθ = {p * theta:.6f}; share with a pre-delivery claim = {(day == 0).mean():.6f}")
print(f"In the paper pθ = {truth['p'] * truth['theta']:.4f} but the share is {107 / CARS:.4f}.")

print("\nChance that a claim on each day is a defect")
print(mixture.defect_probability(pd.Series([0, 7, 60, 119, 120], [0, 7, 60, 119, 120])).to_string())
print("\nHazard per day (the paper's Figure 2)")
print(mixture.life_table(width=59.5).head(6).to_string(index=False, float_format="%.4g"))
print(f"\n{mixture.profile_t_star(range(91, 148, 7))}")
