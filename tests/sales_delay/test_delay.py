import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import warrantyglm as wg
from warrantyglm import sales_delay
from warrantyglm.numerics.optimize import jacobian
from warrantyglm.sales_delay import delay_fit
from warrantyglm.sales_delay.delay import Spline
from warrantyglm.sales_delay.records import read_records

DAYS = np.array([20, 45, 90, 150])


def assert_near_truth(delay, truth):
    rows = delay.to_frame().loc[DAYS]
    assert (abs(rows["cdf"] - truth.cdf(DAYS + 1)) < 3 * rows["se"]).all()
    assert rows["se"].max() < 0.03


@pytest.mark.parametrize("family", ["auto", "spline", "lognormal"])
def test_dates_seen_only_on_claims_give_the_delay_of_all_units(dealers, data, family):
    assert_near_truth(sales_delay.estimate_delay(data, family=family), dealers.delay)
    seen = data.claims("storage_days")["storage_days"]
    assert (seen <= 90).mean() > dealers.delay.cdf(91) + 0.05  # what no correction would give


@pytest.mark.parametrize("registered", [0.3, 0.9])
def test_dates_of_claim_free_units_sharpen_the_estimate(dealers, estimate, registered):
    found = sales_delay.estimate_sales(dealers.load(dealers.hidden(registered)))
    assert_near_truth(found.delay, dealers.delay)
    assert found.delay.to_frame().loc[90, "se"] < estimate.delay.to_frame().loc[90, "se"]
    assert found.to_frame()["units"].sum() == pytest.approx(dealers.sold(), rel=0.01)


def test_complete_dates_agree_with_the_right_truncated_product_limit(dealers):
    sold = dealers.sales[dealers.sales["sale_date"] <= dealers.as_of]
    built = sold["production_date"]
    delay, wait = (sold["sale_date"] - built).dt.days, (pd.Timestamp(dealers.as_of) - built).dt.days
    peer = wg.survival.ProductLimitFitter().fit(delay, right_truncation=wait)
    found = sales_delay.estimate_delay(dealers.fleet.load(dealers.as_of))
    seen = found.cdf(DAYS) / found.cdf(wait.max())
    np.testing.assert_allclose(seen, 1 - peer.survival_function_at_times(DAYS), atol=0.005)


def test_the_likelihood_equals_a_sum_over_claimants_and_its_score_is_its_slope(make_dealers):
    records = read_records(make_dealers(300).load(), [])
    seen = delay_fit.DelayObservations.of(records)
    curve = Spline.of(seen.delays)
    x, k = delay_fit._start(seen, curve), len(curve.start)
    g, h = curve.pmf(x[:k], records.size), np.exp(x[k:]) @ seen.lag_bins
    triples = records.claims[["_waited", "_sales_delay", "_lag"]].to_numpy(int)
    direct = sum(np.log(g[s] * h[u] / (g[: w + 1] @ np.cumsum(h)[w::-1])) for w, s, u in triples)
    objective = delay_fit._Likelihood(seen, curve, 0 * g, 0 * g)
    assert objective(x)[0] == pytest.approx(direct)
    slope = jacobian(lambda point: objective(point)[0], x + 0.1)
    np.testing.assert_allclose(objective(x + 0.1)[1], slope, atol=1e-4)


def test_a_bad_production_period_does_not_disturb_the_delay(make_dealers):
    def late_units_are_worse(sales):
        return np.where(sales["production_date"] > "2023-09-01", 4, 1)

    dealers = make_dealers(15_000, rate=0.3, frailty=1, unit_effect=late_units_are_worse)
    assert_near_truth(sales_delay.estimate_delay(dealers.load()), dealers.delay)


def test_sales_on_the_day_of_production_are_a_step(make_dealers):
    chances = np.append(0.3, 0.7 * np.diff(stats.gamma(3, scale=15).cdf(np.arange(300))))
    delay = sales_delay.estimate_delay(make_dealers(6000, sales_delay=chances).load())
    np.testing.assert_allclose(delay.cdf([0, 5, 45]), np.cumsum(chances)[[0, 5, 45]], atol=0.04)


def test_two_humps_are_followed_and_a_smooth_delay_keeps_a_simple_shape(make_dealers, estimate):
    humps = [np.diff(stats.gamma(k, scale=s).cdf(np.arange(900))) for k, s in ((3, 5), (6, 25))]
    chances = 0.6 * humps[0] + 0.4 * humps[1]
    delay = sales_delay.estimate_delay(make_dealers(6000, sales_delay=chances).load())
    np.testing.assert_allclose(delay.cdf(DAYS), np.cumsum(chances)[DAYS], atol=0.04)
    assert delay.origin.startswith("spline")
    assert estimate.delay.origin.startswith("lognormal")


def test_one_mistyped_production_year_does_not_decide_the_tail(dealers, estimate):
    sales = dealers.hidden()
    sales.loc[dealers.claims["unit_id"][50] - 1, "production_date"] = pd.Timestamp("2003-03-01")
    found = sales_delay.estimate_delay(dealers.load(sales))
    np.testing.assert_allclose(found.cdf(DAYS), estimate.delay.cdf(DAYS), atol=0.002)


def test_a_fleet_too_young_to_show_the_tail_says_so(dealers):
    with pytest.warns(wg.ModelWarning, match="tail of the sales delay is not identified"):
        sales_delay.estimate_delay(dealers.load(as_of="2023-04-15"))


def test_a_delay_that_drifts_says_so(make_dealers):
    dealers = make_dealers(6000)
    late = dealers.sales["production_date"] > "2023-06-30"
    dealers.sales.loc[late, "production_date"] -= pd.Timedelta(days=25)
    with pytest.warns(wg.ModelWarning, match="changes with the date of production"):
        sales_delay.estimate_delay(dealers.load(as_of="2024-12-31"))


def test_the_result_prints_plots_and_pickles(estimate, ax):
    delay = pickle.loads(pickle.dumps(estimate.delay))
    assert f"median: {delay.quantile(0.5):g} days" in repr(delay)
    assert delay.cdf(-1) == 0
    for method, value in ((delay.quantile, 50), (delay.stretched, 0), (delay.cdf, "30 days")):
        with pytest.raises(wg.OptionError):
            method(value)
    assert delay.stretched(2).quantile(0.5) == pytest.approx(2 * delay.quantile(0.5), abs=2)
    assert delay.plot(ax).get_xlabel() == "Time since production (days)"


def test_too_little_input_is_named(make_dealers):
    dealers = make_dealers(40, rate=0.2)
    with pytest.raises(wg.DataError, match="delay= of a similar product"):
        sales_delay.estimate_delay(dealers.load())
    with pytest.raises(wg.DataError, match="needs production dates"):
        sales_delay.estimate_delay(dealers.load(dealers.hidden().drop(columns="production_date")))
    with pytest.raises(wg.OptionError, match="not a DataFrame"):
        sales_delay.estimate_delay(dealers.sales)
