"""How often the age-and-usage model's 95% intervals cover the truth, in simulated fleets.

Run: python benchmarks/coverage_usage.py [FLEETS [SETTING ...]]
"""

import sys
import warnings
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import integrate, stats
from tqdm import tqdm

import warrantyglm as wg
from warrantyglm.usage.distributions import from_frozen
from warrantyglm.usage.estimate import direct_limits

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
ENDED, RUNNING, YOUNG = "2024-01-01", "2022-06-30", "2021-01-15"


@dataclass(frozen=True)
class Additive:
    """The additive form, which `UsageProcess` lacks, drawn by thinning a constant rate."""

    alpha0: float
    alpha1: float
    alpha2: float
    alpha3: float
    phi: float = 1.0
    usage_rate = RATES

    def rate(self, t, z):
        return self.alpha0 + self.alpha1 * z / 12 + (self.alpha2 + self.alpha3 * z / 12) * t

    def expected_claims(self, cover):
        def given(z):
            t = min(cover.months / 12, cover.usage / z)
            return t * self.rate(t / 2, z) * RATES.pdf(z)

        return integrate.quad(given, 0, 500, points=[12])[0]

    def simulate(self, units, cover, seed):
        fleet = replace(MANY, scale=1e9).simulate(units, cover, seed=seed)
        z, sold = (fleet.sales[name].to_numpy() for name in ("true_rate", "sale_date"))
        stop = np.minimum(cover.months / 12, cover.usage / z)
        most, frailty = self.rate(stop, z), seed.gamma(1 / self.phi, self.phi, units)
        unit = np.repeat(np.arange(units), seed.poisson(frailty * most * stop))
        age = stop[unit] * seed.random(len(unit))
        days = (age * 365.25).astype("timedelta64[D]")
        claims = pd.DataFrame(
            {"unit_id": unit + 1, "claim_date": sold[unit] + days, "usage": z[unit] * age}
        )
        kept = most[unit] * seed.random(len(unit)) < self.rate(age, z[unit])
        return replace(fleet, claims=claims[kept])


def with_other_type(fleet, rng, shared):
    """Add claims that follow age alone, at 0.15 a year, with a frailty of their own.

    If `shared`, the model is wrong: each claim of the first type adds 1 to its unit's frailty.
    """
    z, sold = (fleet.sales[name].to_numpy() for name in ("true_rate", "sale_date"))
    stop = np.minimum(3, COVER.usage / z)
    frailty = rng.gamma(2, 0.5, len(z))
    frailty += shared * np.bincount(fleet.claims["unit_id"] - 1, minlength=len(z))
    unit = np.repeat(np.arange(len(z)), rng.poisson(0.15 * stop * frailty))
    age = stop[unit] * rng.random(len(unit))
    date = sold[unit] + (age * 365.25).astype("timedelta64[D]")
    more = {"unit_id": unit + 1, "claim_date": date, "usage": z[unit] * age, "type": "trim"}
    return pd.concat([fleet.claims.assign(type="engine"), pd.DataFrame(more)], ignore_index=True)


def by_month(frame):
    dates = frame.filter(like="date")
    return frame.assign(
        **{name: dates[name].to_numpy("datetime64[M]").astype(str) for name in dates}
    )


# The first four are section 5.1 of Lawless, Crowder & Lee, with α₁ = 80 and α₁ = 500.
SETTINGS = {
    "many-known": (MANY, 1000, ENDED, {"usage_rate": RATES}),
    "many": (MANY, 1000, ENDED, {}),
    "few-known": (FEW, 1000, ENDED, {"usage_rate": RATES}),
    "few": (FEW, 1000, ENDED, {}),
    "table-3": (TABLE_3, 44_890, RUNNING, {"baseline": "exponential"}),
    "nonparametric": (MANY, 1000, ENDED, {"usage_rate": "nonparametric"}),
    "survey": (FEW, 4000, ENDED, {}),
    "rough": (MANY, 5000, ENDED, {}),
    "nonparametric-gamma": (
        replace(MANY, usage_rate=stats.gamma(4, scale=3.2)),
        1000,
        ENDED,
        {"usage_rate": "nonparametric"},
    ),
    "months": (MANY, 5000, RUNNING, {}),
    "young": (MANY, 10_000, YOUNG, {"usage_rate": RATES}),
    "young-delay": (MANY, 10_000, YOUNG, {"usage_rate": RATES}),
    "young-months": (MANY, 10_000, YOUNG, {"usage_rate": RATES}),
    "young-months-delay": (MANY, 10_000, YOUNG, {"usage_rate": RATES}),
    "loglinear": (replace(MANY, form="loglinear", beta=0.4), 3000, ENDED, {"form": "loglinear"}),
    "additive": (Additive(0.04, 0.04, 0.03, 0.03), 3000, ENDED, {"form": "additive"}),
    "additive-zeros": (Additive(0.04, 0.1, 0, 0), 3000, ENDED, {"form": "additive"}),
    "types": (FEW, 2000, ENDED, {"claim_type": "engine"}),
    "types-shared": (FEW, 2000, ENDED, {"claim_type": "engine"}),
    "one-type": (FEW, 2000, ENDED, {}),
}


def parameters_covered(fit, process):
    rates, estimate = from_frozen(process.usage_rate), fit._estimate
    true = {"mu": rates.mu, "sigma": rates.sigma}
    true = pd.Series(vars(process) | true)[fit.params.index].astype(float)
    ends = direct_limits(estimate, fit.params, fit.cov_params(), 0.95)
    covers = true.between(ends["lower"], ends["upper"])
    # Profile limits cover the truth when its likelihood-ratio test passes, which is quicker to do.
    for place in estimate.profiled:
        name = estimate.names[place]
        covers[name] = (
            estimate.likelihood_ratio(place, estimate.inside(name, true[name])) < 3.841459
        )
    return covers.rename(dict.fromkeys(["shape", "growth"], "shape or growth"))


def one_fleet(name, seed):
    process, units, as_of, options = SETTINGS[name]
    rng = np.random.default_rng(seed)
    fleet = process.simulate(units, COVER, seed=rng)
    sales, claims = fleet.sales, fleet.claims
    if name == "survey":
        free = sales.loc[~sales["unit_id"].isin(claims["unit_id"]), "true_rate"]
        options = {"survey": rng.choice(free, 300, replace=False)}
    if "delay" in name:
        wait = pd.to_timedelta(rng.geometric(1 / 30, len(claims)), "D")
        claims = claims.assign(report_date=claims["claim_date"] + wait)
    if name == "rough":  # the model is wrong: readings stray by 20% from each unit's line
        strayed = claims["usage"] * rng.lognormal(0, 0.2, len(claims))
        claims = claims.assign(usage=strayed.clip(upper=COVER.usage))
    known = with_other_type(fleet, rng, "shared" in name) if "types" in name else claims
    if "months" in name:  # an extract made in the middle of a month, with the days taken off
        last = known["report_date" if "delay" in name else "claim_date"]
        sales, known = by_month(sales), by_month(known[last <= as_of])
    data = wg.load(sales, known, as_of=as_of, warranty=COVER)
    try:
        fit = wg.usage.UsageModel(data, reference_rate=12, **options).fit()
    except wg.DataError:  # too young beside its delay; the other shares are of the fleets fitted
        return {"refused": True}
    covers = parameters_covered(fit, process)
    line = fit.compare_limits([COVER, LONGER]).to_frame().iloc[1]
    longer = process.expected_claims(LONGER)
    found = {
        "refused": False,
        "units with claims": claims["unit_id"].nunique(),
        "converged": fit.converged,
        "median beta": fit.params.get("beta", np.nan),
        "median se of beta": fit.bse.get("beta", np.nan),
        "median sigma": fit.params["sigma"],
        **covers.drop(["mu", "sigma"] if options.get("usage_rate") is RATES else []),
        "estimate over truth at 4/48": line.expected / longer,
        "claims at 4/48": line.lower < longer < line.upper,
        "ratio to 3/36": line.ratio_lower
        < longer / process.expected_claims(COVER)
        < line.ratio_upper,
    }
    if "form" in options:
        found["wrong form suspected"] = any("does not suit" in n for n in fit._warnings)
    if "types" in name:
        found["shared frailty suspected"] = any("different types" in n for n in fit._warnings)
    if as_of != ENDED:
        total = wg.forecast(fit).total
        came = len(claims) - data.n_claims
        found["forecast"] = total["lower"] <= came <= total["upper"]
        found["forecast over claims that came"] = total["expected"] / came
    return found


def main():
    warnings.simplefilter("ignore", wg.WarrantyWarning)
    fleets = int(sys.argv[1]) if len(sys.argv) > 1 else 200
    table = {}
    for name in sys.argv[2:] or SETTINGS:
        runs = [one_fleet(name, seed) for seed in tqdm(range(fleets), name, disable=None)]
        frame = pd.DataFrame(runs).astype(float)
        table[name] = frame.mean()
        table[name].update(frame.filter(like="median").median())
    print(
        f"{fleets} fleets a setting; a share near 0.95 has an SE of {(0.0475 / fleets) ** 0.5:.3f}"
    )
    rows = dict.fromkeys(row for column in table.values() for row in column.index)
    print(pd.DataFrame(table, list(rows)).round(3).to_string(na_rep=""))


if __name__ == "__main__":
    main()
