"""How often the age-and-usage model's 95% intervals cover the truth, in simulated fleets.

Run: python benchmarks/coverage_usage.py [FLEETS [SETTING ...]]
"""

import sys
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import stats
from tqdm import tqdm

import warrantyglm as wg
from warrantyglm.usage.parameters import information_limits

COVER, LONGER = wg.Warranty(months=36, usage=36), wg.Warranty(months=48, usage=48)
RATES = stats.lognorm(0.58, scale=np.exp(2.4))
MANY = wg.usage.UsageProcess(
    scale=80 / 12**0.95, shape=1.1, beta=0.95, phi=1, usage_rate=RATES, reference_rate=12
)
FEW = replace(MANY, scale=500 / 12**0.95)
TABLE_3 = wg.usage.UsageProcess(
    scale=94.7,
    growth=0.320,
    beta=0.576,
    phi=10.1,
    usage_rate=stats.lognorm(0.738, scale=np.exp(2.52)),
    reference_rate=12,
)
ENDED, RUNNING = "2024-01-01", "2022-06-30"
# The first four are section 5.1 of Lawless, Crowder & Lee, with α₁ = 80 and α₁ = 500.
SETTINGS = {
    "many-known": (MANY, 1000, ENDED, {"usage_rate": RATES}),
    "many": (MANY, 1000, ENDED, {}),
    "few-known": (FEW, 1000, ENDED, {"usage_rate": RATES}),
    "few": (FEW, 1000, ENDED, {}),
    "table-3": (TABLE_3, 44_890, RUNNING, {"baseline": "exponential"}),
    "nonparametric": (MANY, 1000, ENDED, {"usage_rate": "nonparametric"}),
    "survey": (FEW, 4000, ENDED, {}),
    "delay": (MANY, 3000, "2021-06-30", {"usage_rate": RATES}),
    "rough": (MANY, 5000, ENDED, {}),
}


def parameters_covered(fit, process):
    rates, bend, estimate = process.usage_rate, fit.params.index[1], fit._estimate
    true = [process.scale, getattr(process, bend), process.beta, process.phi]
    true = pd.Series([*true, np.log(rates.median()), rates.args[0]], fit.params.index)
    ends = information_limits(fit.params, fit.cov_params(), 0.95)
    covers = true.between(ends["lower"], ends["upper"])
    # Profile limits cover the truth when its likelihood-ratio test passes, which is quicker to do.
    for place in estimate.profiled:
        name = true.index[place]
        covers[name] = (
            estimate.likelihood_ratio(place, estimate.inside(name, true[name])) < 3.841459
        )
    return covers.rename({bend: "shape or growth"})


def one_fleet(name, seed):
    process, units, as_of, options = SETTINGS[name]
    rng = np.random.default_rng(seed)
    fleet = process.simulate(units, COVER, seed=rng)
    sales, claims = fleet.sales, fleet.claims
    if name == "survey":
        free = sales.loc[~sales["unit_id"].isin(claims["unit_id"]), "true_rate"]
        options = {"survey": rng.choice(free, 300, replace=False)}
    if name == "delay":
        wait = pd.to_timedelta(rng.geometric(1 / 30, len(claims)), "D")
        claims = claims.assign(report_date=claims["claim_date"] + wait)
    if name == "rough":  # the model is wrong: readings stray by 20% from each unit's line
        strayed = claims["usage"] * rng.lognormal(0, 0.2, len(claims))
        claims = claims.assign(usage=strayed.clip(upper=COVER.usage))
    data = wg.load(sales, claims, as_of=as_of, warranty=COVER)
    fit = wg.usage.UsageModel(data, reference_rate=12, **options).fit()
    covers = parameters_covered(fit, process)
    line = fit.compare_limits([COVER, LONGER]).to_frame().iloc[1]
    longer = process.expected_claims(LONGER)
    found = {
        "units with claims": claims["unit_id"].nunique(),
        "converged": fit.converged,
        "median beta": fit.params["beta"],
        **covers.drop(["mu", "sigma"] if options.get("usage_rate") is RATES else []),
        "claims at 4/48": line.lower < longer < line.upper,
        "ratio to 3/36": line.ratio_lower
        < longer / process.expected_claims(COVER)
        < line.ratio_upper,
    }
    if as_of != ENDED:
        total = wg.forecast(fit).total
        found["forecast"] = total["lower"] <= len(claims) - data.n_claims <= total["upper"]
    return found


def main():
    warnings.simplefilter("ignore", wg.WarrantyWarning)
    fleets = int(sys.argv[1]) if len(sys.argv) > 1 else 200
    table = {}
    for name in sys.argv[2:] or SETTINGS:
        runs = [one_fleet(name, seed) for seed in tqdm(range(fleets), name, disable=None)]
        frame = pd.DataFrame(runs).astype(float)
        table[name] = frame.mean()
        table[name]["median beta"] = frame["median beta"].median()
    print(
        f"{fleets} fleets a setting; a share near 0.95 has an SE of {(0.0475 / fleets) ** 0.5:.3f}"
    )
    rows = dict.fromkeys(row for column in table.values() for row in column.index)
    print(pd.DataFrame(table, list(rows)).round(3).to_string(na_rep=""))


if __name__ == "__main__":
    main()
