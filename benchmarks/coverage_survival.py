"""How often the intervals of the lifetime fitters cover a known truth, and the tests reject it."""

import sys
import warnings
from collections import defaultdict

import numpy as np
import pandas as pd
from scipy import stats

import warrantyglm as wg
from warrantyglm import survival

# Majeske (2003), Table 2, whose α is 1 / scale.
LUXURY_CARS = {"p": 0.05604, "theta": 0.26081, "scale": 1 / 0.00018, "shape": 0.91626}


def inside(frame, truth):
    return ((frame["lower"] <= truth) & (truth <= frame["upper"])).to_numpy()


def parameters(fit, truth, method):
    covered = inside(fit.confidence_intervals(method=method), pd.Series(truth))
    return {f"{name}, {method}": hit for name, hit in zip(truth, covered, strict=True)}


def by_draws(fit, time, truth, **covariates):
    curves = fit.survival_draws([time], covariates=covariates or None)
    lower, upper = np.quantile(curves, [0.025, 0.975])
    return lower <= truth <= upper


def luxury_cars(rng):
    """9,532 cars from Table 2, in service for 550 to 730 days"""
    mixture, follow_up = survival.DefectMixtureFitter(119), rng.integers(550, 731, 9532)
    cars = mixture.simulate(9532, follow_up=follow_up, params=LUXURY_CARS, seed=rng)
    fit = mixture.fit(cars["duration"], cars["event"])
    share = (cars["duration"] <= 0).mean()
    exact = abs(fit.params_["p"] * fit.params_["theta"] / share - 1) < 1e-6
    return parameters(fit, LUXURY_CARS, "wald") | {"pθ is the pre-delivery share": exact}


def few_failures(rng):
    """Weibull, 1,700 units, about 6 failures"""
    life, age = 11_000 * rng.weibull(2, 1700), 50 + 100 * rng.integers(0, 11, 1700)
    if (life <= age).sum() < 2:
        return {}
    fit = survival.ParametricFitter().fit(np.minimum(life, age), life <= age)
    if not fit.converged_:
        return {}
    truth, b10 = {"scale": 11_000, "shape": 2}, 11_000 * np.sqrt(-np.log(0.9))
    return {
        **parameters(fit, truth, "wald"),
        **parameters(fit, truth, "profile"),
        **{f"B10, {m}": inside(fit.b_life(10, method=m), b10)[0] for m in ("wald", "profile")},
        **{f"S({t}), draws": by_draws(fit, t, np.exp(-((t / 11_000) ** 2))) for t in (1000, 3000)},
    }


def groups(rng):
    """Weibull, six plants, about 40 failures"""
    plant = np.arange(6000) % 6
    life, age = 9000 * rng.weibull(2, 6000), 100 * rng.integers(1, 13, 6000)
    given = {"covariates": pd.DataFrame({"plant": plant}), "formula": "C(plant)"}
    fit = survival.ParametricFitter().fit(np.minimum(life, age), life <= age, **given)
    if not fit.converged_:
        return {}
    return {"S(3000), draws": by_draws(fit, 3000, np.exp(-1 / 9), plant=2)}


def limited_failure(rng):
    """Limited failure, 4,156 units, p = 0.0067"""
    fitter, truth = survival.LimitedFailureFitter(), {"p": 0.0067, "scale": 28, "shape": 0.5}
    units = fitter.simulate(4156, follow_up=1370, params=truth, seed=rng)
    fit = fitter.fit(units["duration"], units["event"])
    return parameters(fit, truth, "profile") | {"S(inf), draws": by_draws(fit, np.inf, 0.9933)}


def windows(rng, size, left, right):
    life, opens = rng.weibull(2, 8 * size), rng.uniform(-1.5, 3, 8 * size)
    ends = {"entry": opens, "right_truncation": opens + 1.5}
    seen = ((life >= opens) | (not left)) & ((life <= opens + 1.5) | (not right))
    used = (name for name, wanted in zip(ends, (left, right), strict=True) if wanted)
    return life[seen][:size], {name: ends[name][seen][:size] for name in used}


def truncated(rng):
    """200 truncated lifetimes"""
    found = {}
    for side, wanted in {"left": (1, 0), "right": (0, 1), "both": (1, 1)}.items():
        life, ends = windows(rng, 200, *wanted)
        fit = survival.ProductLimitFitter().fit(life, **ends)
        table, band = fit.to_frame(), fit.confidence_band()
        found[f"{side}: S(0.8)"] = inside(table[table["time"] <= 0.8].tail(1), np.exp(-0.64))[0]
        found[f"{side}: band"] = inside(band, np.exp(-(band["time"] ** 2))).all()
        found[f"{side}: median"] = inside(fit.b_life(50), np.sqrt(np.log(2)))[0]
        test = survival.quasi_independence_test(life, **ends)
        found[f"{side}: quasi-independence kept"] = test.pvalue > 0.05
    return found


def reverse_time(rng):
    """Proportional hazards in reverse time, β = 0.5"""
    x = rng.integers(0, 2, 500)
    life, limit = rng.random(500) ** np.exp(-0.5 * x), rng.uniform(0.2, 1.2, 500)
    seen = life <= limit
    fit = survival.ProportionalHazardsFitter().fit(
        life[seen],
        right_truncation=limit[seen],
        covariates=pd.DataFrame({"x": x[seen]}),
        formula="x",
    )
    return {"β": inside(fit.summary, 0.5)[0]}


def delayed_reports(rng):
    """first_claims: 5,000 units, reports 40 days late on average"""
    fleet = wg.simulate_fleet(5000, rate=0.2, report_delay=stats.gamma(2, scale=20), seed=rng)
    fit = survival.first_claims(fleet.load("2023-12-31"), "year").fit("weibull")
    return parameters(fit, {"scale": 5, "shape": 1}, "wald")


def long_delays(rng):
    """first_claims: 5,000 units of which most fail, reports 90 days late on average"""
    fleet = wg.simulate_fleet(5000, rate=2, report_delay=stats.gamma(2, scale=45), seed=rng)
    claims = fleet.claims.sort_values("claim_date").drop_duplicates("unit_id")
    data = wg.load(fleet.sales, claims, as_of="2024-06-30", warranty=fleet.warranty)
    fit = survival.first_claims(data, "year").fit("weibull")
    return parameters(fit, {"scale": 0.5, "shape": 1}, "wald")


STUDIES = {
    luxury_cars: 500,
    few_failures: 400,
    groups: 200,
    limited_failure: 300,
    truncated: 400,
    reverse_time: 200,
    delayed_reports: 200,
    long_delays: 200,
}

if __name__ == "__main__":
    warnings.simplefilter("ignore", wg.WarrantyWarning)
    for study, runs in STUDIES.items():
        if sys.argv[1:] and study.__name__ not in sys.argv:
            continue
        rng, hits = np.random.default_rng(0), defaultdict(list)
        for _ in range(runs):
            for name, hit in study(rng).items():
                hits[name].append(hit)
        print(f"{study.__doc__} (nominal 95%)")
        for name, own in hits.items():
            print(f"  {name:36}{np.mean(own):7.1%} of {len(own)}", flush=True)
