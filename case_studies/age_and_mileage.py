"""Do claims follow age or mileage, and what would a longer warranty cost?

Follows Lawless, Crowder & Lee, "Analysis of reliability and warranty claims in products with age
and usage scales". Their 44,890 cars are not public, so the fleet here is SIMULATED from the
estimates in their Table 3. Mileage is in thousands.
"""

import warnings

import numpy as np
import pandas as pd
from scipy import stats

import warrantyglm as wg

COVERS = [wg.Warranty(months=n, usage=n) for n in (36, 48, 60)]
TABLE_3 = pd.DataFrame(
    {
        "paper": [94.7, 0.320, 0.576, 10.1, 2.52, 0.738],
        "paper se": [5.3, 0.037, 0.096, 0.8, 0.065, 0.019],
    },
    ["scale", "growth", "beta", "phi", "mu", "sigma"],
)
printed = TABLE_3["paper"]
cars = wg.usage.UsageProcess(
    **printed[["scale", "growth", "beta", "phi"]],
    usage_rate=stats.lognorm(printed["sigma"], scale=np.exp(printed["mu"])),
    reference_rate=12,
)

print("Table 1: bias of the naive rates, for beta = 0.5 and shape 1.1")
example = wg.usage.UsageProcess(
    scale=1, shape=1.1, beta=0.5, usage_rate=stats.gamma(5.5, scale=2.5), reference_rate=12
)
bias = [*example.bias_by_age([1, 2, 3], COVERS[0]), *example.bias_by_usage([12, 24, 36], COVERS[0])]
points = ["age 1", "age 2", "age 3", "usage 12", "usage 24", "usage 36"]
paper = [0.998, 0.910, 0.787, 0.987, 0.915, 0.824]
print(pd.DataFrame([paper, bias], ["paper", "ours"], points).round(3))

data = cars.simulate(44_890, COVERS[0], seed=1).load("2022-12-31")
with warnings.catch_warnings():
    warnings.simplefilter("ignore", wg.ModelWarning)  # printed below, as the fit's notes
    fit = wg.usage.UsageModel(data, baseline="exponential", reference_rate=12).fit()
print("\nTable 3: the paper's real cars, and our fit to a simulated fleet")
print(TABLE_3.assign(simulated=fit.params, se=fit.bse).round(3))
about = fit.describe()
print(about.facts["verdict"], *about.notes, sep="\n")

print("\nTable 3: beta with the usage rates held at sigma = 0.7")
held = fit.sensitivity(mu=[2.5, 2.7], sigma=0.7).to_frame().set_index("mu")
print(pd.DataFrame({"paper": [0.616, 0.307], "simulated": held["beta"]}).round(3))

print("\nSection 5.2: cars with 0, 1, 2, 3 and 4 claims")
counts = fit.check_counts().to_frame().head(5).set_index("claims").add_prefix("simulated ")
counts.insert(0, "paper observed", [43620, 1068, 151, 40, 8])
counts.insert(1, "paper expected", [43624.9, 1073.1, 154.3, 29.4, 6.4])
print(counts.round(1).to_string())

print("\nSection 6: claims per car")
table = fit.compare_limits(COVERS).to_frame().set_index("warranty")
table = table[["expected", "lower", "upper"]].rename(columns={"expected": "simulated"})
table.insert(0, "paper", [0.0365, 0.0565, 0.0824])
table.insert(1, "from Table 3", [cars.expected_claims(cover) for cover in COVERS])
print(table.round(4).to_string())
