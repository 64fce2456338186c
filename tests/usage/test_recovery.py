"""Fits to fleets simulated from a known truth."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import warrantyglm as wg

COVER = wg.Warranty(months=36, usage=36_000)
MU = 2.4 + np.log(1000)
TRUE = {"scale": 5, "shape": 1.1, "beta": 0.95, "phi": 1, "mu": MU, "sigma": 0.58}


@pytest.mark.slow
def test_section_5_1_intervals_cover(truth, fit_to):
    process, longer = truth(scale=80 / 12**0.95), wg.Warranty(months=48, usage=48_000)
    true, claims = pd.Series(TRUE | {"scale": process.scale}), process.expected_claims(longer)
    misses = []
    for seed in range(12):
        fit = fit_to(process.simulate(1000, COVER, seed=seed), "2024-01-01")
        line = fit.compare_limits([longer]).to_frame().iloc[0]
        misses.append([*((fit.params - true) / fit.bse), (line.expected - claims) / line.se])
    assert np.mean(np.abs(misses) < 1.96) > 0.9
    assert np.abs(np.mean(misses, axis=0)).max() < 3.25 / np.sqrt(12)
    assert 0.8 < np.std(misses) < 1.2


@pytest.mark.parametrize(
    ("beta", "verdict"), [(0, "age"), (0.5, "both"), (1, "usage"), (1.6, "usage"), (-0.6, "age")]
)
def test_the_verdict(truth, fit_to, beta, verdict):
    process = truth(beta=beta)
    fit = fit_to(process.simulate(3000, COVER, seed=1), usage_rate=process.usage_rate)
    assert fit.verdict == verdict
    assert np.isnan(fit.bse["mu"]) and fit.params["mu"] == pytest.approx(MU)


@pytest.mark.slow
def test_few_claims_cannot_tell_and_a_survey_helps(truth, fit_to, recovers):
    fleet = truth(scale=60).simulate(4000, COVER, seed=2)
    data = fleet.load("2024-01-01")
    with pytest.warns(wg.ModelWarning, match="confounded"):
        alone = wg.usage.UsageModel(data).fit()
    assert alone.verdict == "cannot tell"
    held = fit_to(fleet, "2024-01-01", fixed={"mu": alone.tidy().loc["mu", "upper"]})
    assert 2 * (alone.log_likelihood - held.log_likelihood) == pytest.approx(3.8415, abs=1e-3)
    free = fleet.sales[~fleet.sales["unit_id"].isin(fleet.claims["unit_id"])]
    asked = free["true_rate"].sample(400, random_state=0)
    listed = fit_to(fleet, "2024-01-01", survey=asked)
    linked = fit_to(fleet, "2024-01-01", sales=fleet.sales.assign(z=asked), known_rates="z")
    recovers(listed, **TRUE | {"scale": 60})
    assert listed.test_beta(0).pvalue < 0.001 and listed.bse["beta"] < alone.bse["beta"] / 3
    assert "confounded" not in " ".join(listed.describe().notes)
    assert listed.params.tolist() == pytest.approx(linked.params.tolist(), rel=1e-3)


def test_profile_limits_are_where_the_test_rejects(fleet, fit, fit_to):
    limits = fit.conf_int(0.1)
    for end in limits.loc["beta"]:
        assert fit.test_beta(end).pvalue == pytest.approx(0.1, abs=1e-4)
    held = fit_to(fleet, fixed={"phi": limits.loc["phi", 1]})
    assert 2 * (fit.log_likelihood - held.log_likelihood) == pytest.approx(2.70554, abs=1e-3)


def test_the_limits_of_scale_are_where_one_claim_a_unit_is_just_rejected(truth, fit_to):
    process = truth(scale=47)
    fit = fit_to(process.simulate(1000, COVER), "2024-01-01", usage_rate=process.usage_rate)
    (scale, shape), covariance = fit.params.iloc[:2], fit.cov_params().iloc[:2, :2].to_numpy()
    low, high = fit.conf_int().loc["scale"]
    for end, z in ((low, -1.959964), (high, 1.959964)):
        slopes = np.array([-shape / scale, np.log(end / scale)])
        assert shape * slopes[1] / np.sqrt(slopes @ covariance @ slopes) == pytest.approx(z)
    assert high / scale > scale / low


def test_the_reference_rate_only_restates_the_scale(fleet, fit, fit_to):
    other = fit_to(fleet, reference_rate=1e-9)
    assert other.params["scale"] == pytest.approx(fit.params["scale"] * 12e12 ** fit.params["beta"])
    pd.testing.assert_series_equal(other.bse.drop("scale"), fit.bse.drop("scale"))


def test_gamma_rates_and_an_exponential_baseline(truth, fit_to, recovers):
    process = truth(shape=None, growth=-0.4, beta=0.5, usage_rate=stats.gamma(3, scale=4500))
    fit = fit_to(process.simulate(6000, COVER), baseline="exponential", usage_rate="gamma")
    mu, sigma = special.digamma(3) + np.log(4500), np.sqrt(special.polygamma(1, 3))
    recovers(fit, scale=5, growth=-0.4, beta=0.5, phi=1, mu=mu, sigma=sigma)


def test_the_multiplicative_power_law_is_the_accelerated_one(fleet, fit, fit_to):
    other = fit_to(fleet, form="multiplicative")
    assert other.log_likelihood == pytest.approx(fit.log_likelihood, abs=1e-7)
    assert other.params["beta"] == pytest.approx(fit.params["beta"] * fit.params["shape"], 1e-5)
    assert other.verdict == fit.verdict == "usage"


def test_nonparametric_rates(fleet, fit_to, recovers):
    fit = fit_to(fleet, usage_rate="nonparametric")
    recovers(fit, **TRUE)
    median = fit.usage_rate_cdf(np.exp(MU)).iloc[0]
    assert abs(median["fleet"] - 0.5) < 3 * median["se"] < 0.5 - median["claimants"] + 0.05


def test_the_limits_of_a_nonparametric_sigma_allow_for_one_more_unit(truth, fit_to):
    fit = fit_to(truth(scale=8).simulate(600, COVER, seed=1), usage_rate="nonparametric")
    process = fit._estimate.process
    problem = fit._estimate.objective.likelihood.mass_problem(process)
    sigma, se, lower, upper = fit.tidy().loc["sigma"]
    more = (replace(problem, m=problem.m + step) for step in 1e-4 * np.eye(len(problem.m)))
    masses = (each.solve(process.rates.masses) for each in more)
    move = max(replace(process.rates, masses=g).sigma - sigma for g in masses) / 1e-4
    assert upper - sigma == pytest.approx(move + 1.96 * np.hypot(se, move), rel=1e-3)
    assert upper - sigma > sigma - lower > 1.96 * se


def test_covariates_speed_up_the_clock(truth, fit_to, recovers):
    old = truth().simulate(2500, COVER, seed=1)
    new = truth(scale=5 / np.exp(0.7)).simulate(1500, COVER, start="2021-01-01", seed=2)
    sales, claims = (
        pd.concat([a, b.assign(unit_id=b["unit_id"] + 2500)], ignore_index=True)
        for a, b in ((old.sales, new.sales), (old.claims, new.claims))
    )
    sales["plant"] = np.where(sales["unit_id"] > 2500, "B", "A")
    fit = fit_to(old, sales=sales, claims=claims, formula="C(plant)")
    recovers(fit, **TRUE, **{"C(plant)[T.B]": 0.7})
    each = [fit.expected_claims(covariates={"plant": plant}) for plant in "AB"]
    assert each[1] / each[0] == pytest.approx(np.exp(fit.params.iloc[-1] * fit.params["shape"]))
    assert fit.expected_claims() == pytest.approx(np.average(each, weights=[2500, 1500]))
    check = fit.check_mean().to_frame().iloc[-1]
    assert abs(check["expected"] - check["observed"]) < check["se"]

    sales.loc[~sales["unit_id"].isin(claims["unit_id"]) & (sales.index % 20 == 0), "plant"] = "C"
    fit = fit_to(old, sales=sales, claims=claims, formula="C(plant)")
    assert not fit.converged and "C(plant)[T.C]" in " ".join(fit.describe().notes)
    assert np.isnan(fit.bse["C(plant)[T.C]"]) and np.isfinite(fit.bse["beta"])


def test_reporting_delay_is_allowed_for(truth, fit_to, recovers):
    process = truth(scale=3)
    fleet = process.simulate(20_000, COVER, sale_days=540, seed=3)
    wait = np.random.default_rng(0).geometric(1 / 40, len(fleet.claims))
    claims = fleet.claims.assign(
        report_date=fleet.claims["claim_date"] + pd.to_timedelta(wait, "D")
    )
    options = {"claims": claims, "usage_rate": process.usage_rate}
    fit, blind = (fit_to(fleet, "2021-06-30", delay=delay, **options) for delay in ("auto", None))
    recovers(fit, scale=3, shape=1.1, beta=0.95, phi=1)
    assert blind.params["scale"] > 3 + 4 * blind.bse["scale"]
    assert fit.check_residuals().pvalue > 0.05
    assert "not allowed" in blind.describe().facts["reporting delay"]


def test_frailty_on_its_bound_is_no_failure(truth, fit_to):
    fleet = truth(phi=0).simulate(1000, COVER, seed=1)
    once = fleet.claims.groupby("unit_id").head(2)
    fit, poisson = fit_to(fleet, claims=once), fit_to(fleet, claims=once, frailty=False)
    assert fit.converged and fit.params["phi"] == 0
    assert fit.bse["beta"] == pytest.approx(poisson.bse["beta"], rel=1e-4)
    assert fit.tidy().loc["phi", "lower"] == 0 < fit.tidy().loc["phi", "upper"]


@settings(max_examples=3)
@given(st.floats(-6, 6))
def test_the_unit_of_usage_does_not_matter(fleet, fit, power):
    k = 10.0**power
    claims, cover = fleet.claims.assign(usage=k * fleet.claims["usage"]), {"months": 36}
    warranty = wg.Warranty(usage=36_000 * k, **cover)
    data = wg.load(fleet.sales, claims, as_of="2022-06-30", warranty=warranty)
    with pytest.warns(wg.ModelWarning, match="confounded"):
        other = wg.usage.UsageModel(data, reference_rate=12_000 * k).fit()
    assert (other.params - fit.params).tolist() == pytest.approx([0] * 4 + [np.log(k), 0], abs=1e-5)
    assert other.expected_claims() == pytest.approx(fit.expected_claims(), rel=1e-6)


@pytest.mark.filterwarnings("ignore::warrantyglm.errors.WarrantyWarning")
@pytest.mark.parametrize(("unit", "days"), [("day", 1), ("week", 7), ("year", 365.25), (None, 1)])
def test_the_unit_of_age_does_not_matter(fleet, fit, unit, days):
    def number(dates, shift=0.0):
        return ((dates - pd.Timestamp("2020")).dt.days + shift * (days > 1)) / days

    sales = fleet.sales[["unit_id"]].assign(sale_date=number(fleet.sales["sale_date"]))
    claims = fleet.claims.assign(claim_date=number(fleet.claims["claim_date"], 0.5))
    cover = wg.Warranty(days=1096, usage=36_000)
    as_of = (911 + (days > 1)) / days
    warranty = cover if unit else wg.Warranty(usage=36_000)  # days= would name the unit
    data = wg.load(sales, claims, as_of=as_of, warranty=warranty, time_unit=unit)
    other = wg.usage.UsageModel(data).fit()
    assert other.params["beta"] == pytest.approx(fit.params["beta"], abs=0.01)
    per_year = other.params["mu"] + np.log(365.25) * (unit is None)
    assert per_year == pytest.approx(fit.params["mu"], abs=0.01)
    assert other.expected_claims(cover) == pytest.approx(fit.expected_claims(cover), rel=1e-3)


def test_dates_known_only_by_month(truth, fit_to, recovers, by_month):
    fleet = truth().simulate(6000, COVER, seed=6)
    fit = fit_to(fleet, "2023-06", sales=by_month(fleet.sales), claims=by_month(fleet.claims))
    recovers(fit, **TRUE)
    assert "only to the month" in " ".join(fit.describe().notes)


@pytest.mark.parametrize("monthly", [False, True])
@pytest.mark.parametrize("late", [False, True])
def test_a_young_fleet_with_early_failures_in_a_part_month(
    truth, fit_to, recovers, by_month, monthly, late
):
    process, as_of = truth(scale=2, shape=0.5), "2020-10-15"
    fleet = process.simulate(8000, COVER, sale_days=289, seed=1)
    wait = late * np.random.default_rng(0).geometric(1 / 25, len(fleet.claims))
    claims = fleet.claims.assign(report_date=fleet.claims.claim_date + pd.to_timedelta(wait, "D"))
    sales, known = fleet.sales, claims[claims["report_date"] <= as_of]
    if monthly:
        sales, known = by_month(sales), by_month(known)
    fit = fit_to(fleet, as_of, sales=sales, claims=known, usage_rate=process.usage_rate)
    recovers(fit, scale=2, shape=0.5, beta=0.95, phi=1)
    assert fit.check_residuals().pvalue > 0.05
    assert "at 0 of" in fit.check_mean().describe().facts["outcome"]


def test_the_first_days_count_as_whole_days(truth, fit_to, recovers):
    process = truth(scale=0.02, shape=0.3, phi=0)
    fleet = process.simulate(1500, wg.Warranty(days=30), seed=1)
    recovers(fit_to(fleet, known_rates="true_rate", frailty=False), scale=0.02, shape=0.3)


def numbered(fleet, number, as_of, unit):
    """Load a fleet whose dates are replaced by a `number` of their days since 2020."""

    def times(dates):
        return number((dates - pd.Timestamp("2020")).dt.days)

    sales = fleet.sales[["unit_id"]].assign(sale_date=times(fleet.sales["sale_date"]))
    claims = fleet.claims.assign(claim_date=times(fleet.claims["claim_date"]))
    return wg.load(sales, claims, as_of=as_of, warranty=COVER, time_unit=unit)


def test_days_written_as_fractions_of_a_year(truth, fit_to):
    process = truth(scale=2, shape=0.6)
    fleet, known = process.simulate(3000, COVER, seed=1), {"usage_rate": process.usage_rate}
    data = numbered(fleet, lambda days: days / 365.25, 365.5 / 365.25, "year")
    fit, daily = wg.usage.UsageModel(data, **known).fit(), fit_to(fleet, "2020-12-31", **known)
    assert fit.params["shape"] == pytest.approx(daily.params["shape"], abs=2 * daily.bse["shape"])


@pytest.mark.filterwarnings("ignore:.*no usable odometer")
@pytest.mark.parametrize(("unit", "days"), [("week", 7), ("month", 30.4375)])
def test_numbered_periods_say_when_sales_are_taken_to_be(fleet, unit, days):
    data = numbered(fleet, lambda day: day // days, 365 // days, unit)
    with pytest.warns(wg.DataWarning, match=f"only to the {unit}.*sold at the start"):
        wg.usage.UsageModel(data)
