"""Bias and coverage when sales are estimated, and of the models of total returns, by simulation.

    python benchmarks/coverage_sales_delay.py [FLEETS] [DATA_FOLDER]

DATA_FOLDER holds ford_eps_units.csv, ford_eps_field_reports.csv and weibulltools_field_data.csv,
which the project does not ship. With it, the method is run on those files as well.
"""

import sys
import warnings
from functools import partial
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
    "30% registered, late reports": {"registered": 0.3, "report_delay": stats.gamma(2, scale=10)},
    "monthly shipments, no ids": {"totals": True},
}


def hide_dates(fleet, totals, registered):
    sales, claims, terms = fleet.sales, fleet.claims, {"as_of": AS_OF, "warranty": fleet.warranty}
    if totals:
        built = sales["production_date"].dt.strftime("%Y-%m").value_counts().rename("units")
        claims = claims.merge(sales).drop(columns="unit_id")
        return sd.load_shipments(built.reset_index(), claims, **terms)
    known = sales["unit_id"].isin(claims["unit_id"]) | (sales["unit_id"] % 10 < 10 * registered)
    dates = sales["sale_date"].where(known)
    return wg.load(sales.assign(sale_date=dates), claims, undated="unknown", **terms)


def one_fleet(seed, *, totals=False, registered=0, **setting):
    """Λ at six months, a constant rate by regression, and six months' claims on units sold."""
    setting = USUAL | setting
    fleet = wg.simulate_fleet(**setting, seed=seed)
    data = hide_dates(fleet, totals, registered)
    sales = sd.estimate_sales(data)
    table, rate = wg.tabulate(data, clock="elapsed", sales=sales), setting["rate"]
    curve, fit = wg.claim_rates(table).to_frame().loc[5], wg.glm("claims ~ 1", table).fit()
    low, high = np.exp(fit.conf_int().to_numpy()[0])
    ahead = wg.forecast(fit, horizon=6).total
    later = fleet.claims.merge(fleet.sales)
    unseen = later.get("report_date", later["claim_date"]) > AS_OF
    came = unseen & (later["claim_date"] <= "2024-07-31") & (later["sale_date"] <= AS_OF)
    return {
        "Λ bias": curve["cumulative"] / (rate / 2) - 1,
        "Λ": curve["lower"] <= rate / 2 <= curve["upper"],
        "glm": low <= rate / 12 <= high,
        "forecast": ahead["lower"] <= came.sum() <= ahead["upper"],
        "tail warning": any("tail" in note for note in sales.notes),
        "drift warning": any("changes" in note for note in sales.notes),
    }


def section_4_1(rng, units, month_end):
    """Monthly sales and first failures of the paper's simulation."""
    sold = rng.lognormal(2.05, np.sqrt(0.06), units)
    sold = np.ceil(sold) if month_end else sold  # as Models 2 and 3 assume
    worn = (0.15 * sold / 75) ** 1.2
    dead = rng.exponential(size=units) < 0.03 / 0.15 * worn
    in_use = 75 * (worn + rng.exponential(size=units)) ** (1 / 1.2) - 0.15 * sold
    months = np.ceil([sold, sold + in_use * ~dead])
    return np.array([np.histogram(each, np.arange(61) + 0.5)[0] for each in months])


def one_run(sales, returns):
    models = sd.compare_returns(sales=sales, returns=returns, periods=24)
    fit = models.fits[3]
    limits, ahead = fit.to_frame(), wg.forecast(fit, horizon=12).total
    return {
        "η": limits.loc["scale", "lower"] <= 75 <= limits.loc["scale", "upper"],
        "α": limits.loc["shape", "lower"] <= 1.2 <= limits.loc["shape", "upper"],
        "12-month forecast": ahead["lower"] <= returns[24:36].sum() <= ahead["upper"],
        "η within 10%": abs(fit.params["scale"] / 75 - 1) < 0.1,
        "α within 10%": abs(fit.params["shape"] / 1.2 - 1) < 0.1,
        "no limits for η or α": limits.loc[["scale", "shape"], "se"].hasnans,
        "λ and ν warning": any("(λ)" in note for note in fit.notes),
        "best over 36 months": models.to_frame()["mse_36"].idxmin() == 3,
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


def weibulltools(folder):
    columns = {"sale_date": "registration_date", "claim_date": "repair_date", "usage": None}
    file = folder / "weibulltools_field_data.csv"
    data = wg.load(file, as_of="2015-12-31", sales_columns=columns, undated="unknown")
    sales = sd.estimate_sales(data)
    print(*(f"  {name}: {fact}" for name, fact in sales.describe().facts.items()), sep="\n")
    for name, each in {"sales estimated": sales, "undated cars left out": None}.items():
        row = wg.claim_rates(wg.tabulate(data, clock="elapsed", sales=each)).to_frame().loc[11]
        limits = f"{row['lower']:.4f} to {row['upper']:.4f}"
        print(f"  {name}: Λ(12 months) = {row['cumulative']:.4f} ({limits})")


def percentages(rows):
    frame = pd.DataFrame(rows)
    errors = frame.filter(like="bias").sem().add_suffix(" se")
    return 100 * pd.concat([frame.mean(), errors])


if __name__ == "__main__":
    warnings.simplefilter("ignore", wg.WarrantyWarning)
    fleets = int(sys.argv[1]) if len(sys.argv) > 1 else 200
    print(f"Claim-free units undated: % of {fleets:,} fleets in which the 95% limits cover.")
    shares = {
        name: percentages(one_fleet(seed, **setting) for seed in range(fleets))
        for name, setting in SETTINGS.items()
    }
    print(pd.DataFrame(shares).T.round(1).to_string())

    print("\nSection 4.1. Truth: η = 75, α = 1.2, λ = 0.03, ν = 0.15.")
    compare = partial(sd.compare_returns, periods=24, horizons=(12, 24, 36))
    for month_end in (True, False):
        rng = np.random.default_rng(0)
        runs = [section_4_1(rng, 10_000, month_end) for _ in range(1000)]
        sales, returns = np.mean(runs, axis=0)
        print(f"\nThe mean of 1,000 runs, sales {'at month end' if month_end else 'on any day'}:")
        print(compare(sales=sales, returns=returns))
    print('\nThe same with sold_at="middle":')
    print(compare(sales=sales, returns=returns, sold_at="middle"))
    print(f"\nModel 3 on {min(fleets, 1000):,} single runs with sales on any day, %:")
    print(percentages(one_run(*run) for run in runs[:fleets]).round(1).to_string())
    if len(sys.argv) > 2:
        print("\nFord:")
        ford(Path(sys.argv[2]))
        print("\nweibulltools:")
        weibulltools(Path(sys.argv[2]))
