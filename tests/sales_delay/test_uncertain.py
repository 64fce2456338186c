import numpy as np
import pandas as pd
import pytest

import warrantyglm as wg
from warrantyglm import sales_delay


@pytest.fixture(scope="module")
def known(dealers):
    return dealers.fleet.load(dealers.as_of)


def tables(data, **errors):
    sales = (None, sales_delay.uncertain_sales(**errors))
    return (wg.tabulate(data, delay=None, sales=each) for each in sales)


def test_an_error_in_the_total_adds_its_share_of_the_rate(known):
    plain, rough = (wg.claim_rates(table).to_frame() for table in tables(known, total=0.05))
    np.testing.assert_allclose(
        rough["se"] ** 2 - plain["se"] ** 2, (0.05 * plain["cumulative"]) ** 2
    )


def test_errors_by_period_match_eq_5_1_by_simulation(known):
    exact, rough = tables(known, each_period=0.1)
    rates = wg.claim_rates(exact).to_frame()
    matrix, steps = exact.exposure.matrix, np.diff(rates["cumulative"], prepend=0)
    at_risk = np.random.default_rng(0).normal(1, 0.1, (20_000, len(matrix))) @ matrix
    simulated = np.cumsum(steps * at_risk / matrix.sum(axis=0), axis=1).var(axis=0)
    added = wg.claim_rates(rough).to_frame()["se"] ** 2 - rates["se"] ** 2
    np.testing.assert_allclose(added, simulated, rtol=0.04)


def test_the_error_reaches_a_regression(known):
    plain, rough = (wg.glm("claims ~ age", table).fit().bse for table in tables(known, total=0.05))
    np.testing.assert_allclose(rough**2 - plain**2, [0.05**2, 0], atol=1e-8)


def test_the_error_reaches_a_forecast(known):
    def variances(errors, **options):
        fits = (wg.glm("claims ~ 1", table).fit() for table in tables(known, **errors))
        return (wg.forecast(fit, horizon=3, **options).total for fit in fits)

    # More units sold mean a lower rate, so for those units a common error cancels.
    plain, rough = variances({"total": 0.05})
    assert rough["se"] == pytest.approx(plain["se"], rel=0.01)
    before = plain["expected"]
    plain, rough = variances({"total": 0.05}, future_sales=[30_000])
    added = np.sqrt(rough["se"] ** 2 - plain["se"] ** 2)
    assert added == pytest.approx(0.05 * (plain["expected"] - before), rel=0.05)


def test_sensitivity_to_the_number_of_units(known, ax):
    found = sales_delay.sales_sensitivity(wg.tabulate(known), wg.claim_rates, units=[0.8])
    curves = found.to_frame().pivot(index="age", columns="scenario", values="cumulative")
    np.testing.assert_allclose(curves["units × 0.8"], curves["as estimated"] / 0.8)
    assert len(found.plot(ax).lines) == 2
    with pytest.raises(wg.OptionError, match="estimate_sales"):
        sales_delay.sales_sensitivity(wg.tabulate(known), wg.claim_rates, delay=[2])


def test_rough_sales_do_not_stand_in_for_units_without_a_date(data):
    with pytest.raises(wg.DataError, match="estimate_sales"):
        wg.tabulate(data, sales=sales_delay.uncertain_sales(total=0.05))


def test_a_longer_delay_raises_the_rate(data, estimate, ax):
    table = wg.tabulate(data, sales=estimate)
    assert table.estimated_sales is estimate
    found = sales_delay.sales_sensitivity(
        table, lambda t: wg.glm("claims ~ 1", t).fit().params, units=()
    )
    level = found.to_frame().set_index("scenario")["value"]
    assert level["delay × 0.8"] < level["as estimated"] < level["delay × 1.25"]
    assert [label.get_text() for label in found.plot(ax).get_xticklabels()] == ["Intercept"]


@pytest.mark.filterwarnings("ignore:The sales are totals by month")
def test_monthly_sales_are_spread_over_days(dealers):
    sold = dealers.sales[dealers.sales["sale_date"] <= dealers.as_of]
    months = sold["sale_date"].dt.strftime("%Y-%m").value_counts().rename("units").reset_index()
    claims = dealers.claims.merge(sold)[["sale_date", "claim_date"]]
    spread = wg.load(months, claims, as_of=dealers.as_of, sales_period="month")
    exact = wg.load(sold[["sale_date"]], claims, as_of=dealers.as_of)
    found, true = (
        wg.claim_rates(wg.tabulate(d, "day")).to_frame().loc[200] for d in (spread, exact)
    )
    assert found["cumulative"] == pytest.approx(true["cumulative"], rel=0.005)


@pytest.mark.parametrize("per_100_days", [0, 0.3])
def test_glm_measures_the_effect_of_storage(make_dealers, per_100_days):
    def effect(sales):
        stored = (sales["sale_date"] - sales["production_date"]) / pd.Timedelta(days=100)
        return np.exp(per_100_days * stored)

    data = make_dealers(6000, unit_effect=effect).fleet.load("2024-06-30")
    table = wg.tabulate(data, "quarter", by="storage_days")
    fit = wg.glm("claims ~ C(age) + storage_days", table).fit()
    slope, se = 100 * fit.params["storage_days"], 100 * fit.bse["storage_days"]
    assert slope == pytest.approx(per_100_days, abs=3 * se)
    assert (fit.test("storage_days").pvalue < 0.001) == bool(per_100_days)
