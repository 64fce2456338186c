"""Bias and coverage when sales are estimated, and of the models of total returns. All simulated.

    python benchmarks/coverage_sales_delay.py [FLEETS] [FORD_FOLDER]

FORD_FOLDER holds ford_eps_units.csv and ford_eps_field_reports.csv. With it, the estimate from
hidden sale dates is compared with the one from all dates.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import warrantyglm as wg
from warrantyglm import sales_delay as sd

AS_OF = "2024-01-31"  # a month after a year's production ends
USUAL = {"units": 6000, "rate": 0.3, "sales_delay": stats.lognorm(0.7, scale=60)}
HUMPS = [np.diff(stats.gamma(k, scale=s).cdf(np.arange(1500))) for k, s in ((3, 5), (6, 25))]
SETTINGS = {
    "lognormal delay": {},
    "gamma delay, frailty 2": {"sales_delay": stats.gamma(1.5, scale=60), "frailty": 2},
    "two-humped delay": {"sales_delay": 0.6 * HUMPS[0] + 0.4 * HUMPS[1]},
    "about 60 claims": {"rate": 0.025},
    "monthly shipments, no ids": {"totals": True},
}


def hide_dates(fleet, totals):
    sales, claims, terms = fleet.sales, fleet.claims, {"as_of": AS_OF, "warranty": fleet.warranty}
    if totals:
        built = sales["production_date"].dt.strftime("%Y-%m").value_counts().rename("units")
        claims = claims.merge(sales).drop(columns="unit_id")
        return sd.load_shipments(built.reset_index(), claims, **terms)
    dates = sales["sale_date"].where(sales["unit_id"].isin(claims["unit_id"]))
    return wg.load(sales.assign(sale_date=dates), claims, undated="unknown", **terms)


def one_fleet(seed, *, totals=False, **setting):
    """Λ at six months, a constant rate by regression, and six months' claims on units sold."""
    setting = USUAL | setting
    fleet = wg.simulate_fleet(**setting, seed=seed)
    data = hide_dates(fleet, totals)
    sales = sd.estimate_sales(data)
    table, rate = wg.tabulate(data, clock="elapsed", sales=sales), setting["rate"]
    curve, fit = wg.claim_rates(table).to_frame().loc[5], wg.glm("claims ~ 1", table).fit()
    low, high = np.exp(fit.conf_int().to_numpy()[0])
    ahead = wg.forecast(fit, horizon=6).total
    later = fleet.claims.merge(fleet.sales)
    came = later["claim_date"].between(AS_OF, "2024-07-31", "right") & (later["sale_date"] <= AS_OF)
    return {
        "Λ bias": curve["cumulative"] / (rate / 2) - 1,
        "Λ": curve["lower"] <= rate / 2 <= curve["upper"],
        "glm": low <= rate / 12 <= high,
        "forecast": ahead["lower"] <= came.sum() <= ahead["upper"],
        "tail warning": any("tail" in note for note in sales.notes),
        "drift warning": any("changes" in note for note in sales.notes),
    }


def section_4_1(rng, units):
    """Monthly sales and first failures of the paper's simulation; sales are at the month's end."""
    month = np.ceil(rng.lognormal(2.05, np.sqrt(0.06), units))
    worn = (0.15 * month / 75) ** 1.2
    dead = rng.exponential(size=units) < 0.03 / 0.15 * worn
    in_use = 75 * (worn + rng.exponential(size=units)) ** (1 / 1.2) - 0.15 * month
    months = (month, month + np.ceil(in_use) * ~dead)
    return np.array([np.histogram(each, np.arange(61) + 0.5)[0] for each in months])


def one_run(sales, returns):
    fit = sd.fit_returns(sales=sales, returns=returns, model=3, periods=24)
    limits, ahead = fit.to_frame(), wg.forecast(fit, horizon=12).total
    return {
        "η": limits.loc["scale", "lower"] <= 75 <= limits.loc["scale", "upper"],
        "α": limits.loc["shape", "lower"] <= 1.2 <= limits.loc["shape", "upper"],
        "12-month forecast": ahead["lower"] <= returns[24:36].sum() <= ahead["upper"],
        "λ and ν warning": any("(λ)" in note for note in fit.notes),
    }


def ford(folder):
    units = pd.read_csv(folder / "ford_eps_units.csv")
    reports = pd.read_csv(folder / "ford_eps_field_reports.csv")
    hidden = units.assign(WSD=units["WSD"].where(units["unit_id"].isin(reports["unit_id"])))
    for as_of, age in (("2014-11-20", 1095), ("2012-06-30", 730)):
        data = wg.load(hidden, reports, as_of=as_of, undated="unknown")
        tables = {
            "all dates": wg.tabulate(wg.load(units, reports, as_of=as_of), "day"),
            "dates hidden": wg.tabulate(data, "day", sales=sd.estimate_sales(data)),
        }
        for name, table in tables.items():
            row = wg.claim_rates(table).to_frame().set_index("age").loc[age]
            print(f"  {as_of}, {name}: Λ({age}) = {row['cumulative']:.8f}, se {row['se']:.8f}")


def percentages(rows):
    return 100 * pd.DataFrame(rows).mean()


if __name__ == "__main__":
    warnings.simplefilter("ignore", wg.WarrantyWarning)
    fleets = int(sys.argv[1]) if len(sys.argv) > 1 else 100
    print(f"Claim-free units undated: % of {fleets:,} fleets in which the 95% limits cover.")
    shares = {
        name: percentages(one_fleet(seed, **setting) for seed in range(fleets))
        for name, setting in SETTINGS.items()
    }
    print(pd.DataFrame(shares).T.round(1).to_string())

    rng = np.random.default_rng(0)
    runs = [section_4_1(rng, 10_000) for _ in range(1000)]
    sales, returns = np.mean(runs, axis=0)
    print("\nSection 4.1, the mean of 1,000 runs. Truth: η = 75, α = 1.2, λ = 0.03, ν = 0.15.")
    print(sd.compare_returns(sales=sales, returns=returns, periods=24, horizons=(12, 24, 36)))
    print(f"\nModel 3 on {min(fleets, 1000):,} single runs, %:")
    print(percentages(one_run(*run) for run in runs[:fleets]).round(1).to_string())
    if len(sys.argv) > 2:
        print("\nFord:")
        ford(Path(sys.argv[2]))
