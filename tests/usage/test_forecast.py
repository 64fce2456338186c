import numpy as np
import pandas as pd
import pytest

import warrantyglm as wg

COVER = wg.Warranty(months=36, usage=36_000)


def near(line, actual):
    return abs(line["expected"] - actual) < 3 * line["se"]


def test_the_forecast_meets_the_claims_that_came(truth, fit_to):
    fleet = truth(scale=3).simulate(20_000, COVER, seed=1)
    fit, dates = fit_to(fleet, "2022-03-15"), fleet.claims["claim_date"]
    whole, year = wg.forecast(fit), wg.forecast(fit, horizon=12)
    assert near(whole.total, (dates > "2022-03-15").sum())
    assert near(year.total, dates.between("2022-03-16", "2023-03-15").sum())
    assert near(year.by_period.loc["2022-08"], (dates.dt.strftime("%Y-%m") == "2022-08").sum())
    assert whole.total["se"] < 0.04 * whole.total["expected"]
    assert whole.by_period.index[-1] == "2023-12"


def test_a_forecast_for_one_unit_with_known_usage_has_its_closed_form(truth, fit_to):
    fleet = truth().simulate(800, wg.Warranty(days=1000, usage=30_000), seed=2)
    fit = fit_to(fleet, "2021-06-30", known_rates="true_rate")
    scale, shape, beta, phi = fit.params.iloc[:4]
    z, now = fleet.sales["true_rate"], (pd.Timestamp("2021-07") - fleet.sales["sale_date"]).dt.days
    past, whole = (
        (np.minimum(days / 365.25, 30_000 / z) * (z / 12_000) ** beta / scale) ** shape
        for days in (now, 1000)
    )
    n = np.bincount(fleet.claims.query("claim_date < '2021-07-01'")["unit_id"] - 1, minlength=800)
    due = np.sum((1 + n * phi) / (1 + phi * past) * (whole - past))
    assert wg.forecast(fit).total["expected"] == pytest.approx(due, rel=1e-6)


def test_future_sales_bring_their_whole_cover(fit):
    extra = wg.forecast(fit, future_sales=[500, 0, 250]).total - wg.forecast(fit).total
    assert extra["expected"] == pytest.approx(750 * fit.expected_claims(), rel=1e-3)


def test_unreported_claims_are_forecast(truth, fit_to):
    fleet = truth(scale=3).simulate(10_000, COVER, seed=3)
    wait = np.random.default_rng(0).geometric(1 / 40, len(fleet.claims))
    claims = fleet.claims.assign(
        report_date=fleet.claims["claim_date"] + pd.to_timedelta(wait, "D")
    )
    fit = fit_to(fleet, claims=claims)
    due = (claims["report_date"] > "2022-06-30") & (claims["claim_date"] <= "2022-07-31")
    assert near(wg.forecast(fit, horizon=1).total, due.sum())


def test_nothing_is_due_once_cover_has_ended(fleet, fit_to):
    assert wg.forecast(fit_to(fleet, "2024-06-30")).total["expected"] == 0


@pytest.mark.filterwarnings("ignore::warrantyglm.errors.ModelWarning")
def test_cover_without_an_age_limit_needs_a_horizon(fleet):
    data = wg.load(fleet.sales, fleet.claims, as_of="2022-06-30", warranty=wg.Warranty(usage=36e3))
    fit = wg.usage.UsageModel(data).fit()
    with pytest.raises(wg.OptionError, match="horizon"):
        wg.forecast(fit)
    due = fleet.claims["claim_date"].between("2022-07-01", "2022-12-31").sum()
    assert near(wg.forecast(fit, horizon=6).total, due)
