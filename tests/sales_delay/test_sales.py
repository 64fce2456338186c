import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import warrantyglm as wg
from warrantyglm import sales_delay


def cumulative(data, sales=None, age=5, **options):
    table = wg.tabulate(data, clock="elapsed", sales=sales, **options)
    return wg.claim_rates(table).to_frame().loc[age]


def test_load_does_not_drop_claim_free_units_in_silence(dealers, data):
    with pytest.raises(wg.DataError, match="estimate_sales"):
        dealers.load(as_of="2025-12-31", undated=None)
    with pytest.warns(wg.DataWarning) as caught:
        dealers.load(dealers.hidden(0.7), undated=None)
    assert any("estimate_sales" in str(each.message) for each in caught)
    with pytest.warns(wg.DataWarning, match="rates are too high"):
        wg.tabulate(data)


def test_estimated_sales_follow_the_true_ones(dealers, estimate):
    frame = estimate.to_frame().set_index("period")
    true = dealers.sales["sale_date"].dt.strftime("%Y-%m").value_counts().sort_index()
    assert (abs(frame["units"] - true[frame.index]) < 3 * frame["se"]).all()
    assert frame["units"].sum() + estimate.unsold == pytest.approx(20_000)
    np.testing.assert_allclose(estimate.future_sales(2), true[["2024-02", "2024-03"]], rtol=0.15)


def test_rates_match_those_from_complete_dates(dealers, data, estimate):
    found, full = cumulative(data, estimate), cumulative(dealers.fleet.load(dealers.as_of))
    assert found["claims"] == full["claims"]
    assert found["cumulative"] == pytest.approx(full["cumulative"], rel=0.02)


@pytest.mark.usefixtures("quiet")
@pytest.mark.slow
def test_rates_are_unbiased_and_their_limits_cover(make_dealers):
    rows = []
    for seed in range(15):
        data = make_dealers(2000, rate=1, frailty=1, seed=seed).load(as_of="2024-03-31")
        rows.append(cumulative(data, sales_delay.estimate_sales(data, family="lognormal")))
    found = pd.DataFrame(rows)
    assert found["cumulative"].mean() == pytest.approx(0.5, abs=3 * found["cumulative"].sem())
    assert ((found["lower"] < 0.5) & (found["upper"] > 0.5)).sum() >= 13


def test_the_errors_of_the_delay_reach_the_rates_as_refitting_would_have_it(data, estimate):
    table = wg.tabulate(data, clock="elapsed", delay=None, sales=estimate)
    found, errors = wg.claim_rates(table).to_frame().loc[5], estimate.delay.errors
    assert len(table.exposure.errors()) == len(errors) <= 6
    fixed = sales_delay.estimate_sales(data, delay=estimate.delay.chances)
    plain = cumulative(data, fixed, delay=None)
    assert plain["cumulative"] == pytest.approx(found["cumulative"], rel=1e-4)
    moved = [(estimate.delay.chances + row / 10).clip(0) for row in errors]
    shifts = [
        cumulative(data, sales_delay.estimate_sales(data, delay=g), delay=None) for g in moved
    ]
    extra = sum(100 * (row["cumulative"] - plain["cumulative"]) ** 2 for row in shifts)
    assert found["se"] ** 2 - plain["se"] ** 2 == pytest.approx(extra, rel=0.1)


@pytest.mark.parametrize("by", ["plant", "production_quarter", "sale_quarter"])
def test_each_group_gets_its_own_units(dealers, data, estimate, by):
    tables = (
        wg.tabulate(data, by=by, sales=estimate),
        wg.tabulate(dealers.fleet.load(dealers.as_of), by=by),
    )
    found, true = (t.cohorts.groupby(by, observed=True)["units"].sum() for t in tables)
    assert list(found.index) == list(true.index)
    np.testing.assert_allclose(found, true, rtol=0.05)


def test_markets_may_each_have_their_own_delay(make_dealers):
    home, export = make_dealers(6000), make_dealers(6000, stats.gamma(12, scale=12), seed=1)
    sales = pd.concat(
        [home.hidden().assign(market="home"), export.hidden().assign(market="export")]
    )
    sales["unit_id"] = np.arange(1, 12_001)
    claims = pd.concat([home.claims, export.claims.assign(unit_id=export.claims["unit_id"] + 6000)])
    data = wg.load(
        sales, claims, as_of="2024-03-31", warranty=home.fleet.warranty, undated="unknown"
    )
    found = sales_delay.estimate_sales(data, by="market")
    assert found.delay["export"].quantile(0.5) == pytest.approx(140, abs=8)
    rates = wg.claim_rates(
        wg.tabulate(data, by="market", clock="elapsed", sales=found), by="market"
    )
    at_5 = rates.to_frame().query("age == 5")
    assert (abs(at_5["cumulative"] - 0.25) < 3 * at_5["se"]).all()

    again = sales_delay.estimate_sales(data, by="market", delay=found.delay)
    pd.testing.assert_frame_equal(again.to_frame(), found.to_frame(), rtol=0.01)
    with pytest.raises(wg.OptionError, match="Add the key 'export'"):
        sales_delay.estimate_sales(data, by="market", delay={"home": home.delay})
    with pytest.raises(wg.OptionError, match="by="):
        sales_delay.estimate_sales(data, delay=found.delay)


@pytest.mark.usefixtures("quiet")
def test_an_earlier_view_uses_nothing_learnt_later(dealers, data, estimate):
    day = "2023-10-31"
    claims = dealers.claims[dealers.claims["report_date"] <= day]
    sales = dealers.hidden()
    sales["sale_date"] = sales["sale_date"].where(sales["unit_id"].isin(claims["unit_id"]))
    sales = sales[sales["production_date"] <= day]
    then = wg.load(sales, claims, as_of=day, warranty=dealers.fleet.warranty, undated="unknown")
    rebuilt = wg.tabulate(data, sales=estimate).at(day)
    expected = wg.tabulate(then, sales=sales_delay.estimate_sales(then))
    np.testing.assert_allclose(rebuilt.cohorts["units"], expected.cohorts["units"], rtol=1e-6)


def test_a_given_delay_in_any_form(dealers, data, estimate):
    chances = np.diff(dealers.delay.cdf(np.arange(2000)))
    for delay in (dealers.delay, chances, estimate.delay):
        sold = sales_delay.estimate_sales(data, delay=delay).to_frame()["units"].sum()
        assert sold == pytest.approx(dealers.sold(), rel=0.015)
    with pytest.warns(wg.ModelWarning, match="longer delays than the one given.*in days"):
        sales_delay.estimate_sales(data, delay=stats.lognorm(0.7, scale=2))
    with pytest.raises(wg.OptionError, match="add up to 1"):
        sales_delay.estimate_sales(data, delay=[0.2, 0.3])
    with pytest.raises(wg.OptionError, match="index of this Series"):
        sales_delay.estimate_sales(data, delay=pd.Series([0.2, 0.5, 0.3], [30, 60, 90]))


def test_units_known_to_be_sold_are_all_placed(data):
    table = wg.tabulate(data, sales=sales_delay.estimate_sales(data, all_sold=True))
    assert table.cohorts["units"].sum() == pytest.approx(20_000, abs=1)


def test_complete_sales_are_left_as_they_are(dealers):
    data = dealers.fleet.load(dealers.as_of)
    found = sales_delay.estimate_sales(data)
    assert "Nothing is estimated" in repr(found)
    pd.testing.assert_series_equal(cumulative(data, found), cumulative(data))


def test_units_without_either_date_are_counted_and_reported(dealers):
    sales = dealers.hidden()
    blank = sales["sale_date"].isna() & (sales["unit_id"] % 10 == 0)
    data = dealers.load(sales.assign(production_date=sales["production_date"].mask(blank)))
    with pytest.warns(wg.DataWarning, match=f"{blank.sum():,} units have neither"):
        found = sales_delay.estimate_sales(data)
    assert found.to_frame()["units"].sum() == pytest.approx(dealers.sold(), rel=0.015)


@pytest.mark.usefixtures("quiet")
def test_sale_dates_left_on_the_claims_point_to_load_shipments(make_dealers):
    dealers = make_dealers(600)
    claims = dealers.claims.merge(dealers.sales[["unit_id", "sale_date"]])
    sales = dealers.sales.assign(sale_date=dealers.sales["sale_date"].iloc[::2])
    data = wg.load(sales, claims, as_of=dealers.as_of, undated="unknown")
    assert "load_shipments takes" in repr(sales_delay.estimate_sales(data, delay=dealers.delay))


def test_claims_on_undated_units_are_reported(dealers):
    sales = dealers.hidden()
    data = dealers.load(sales.assign(sale_date=sales["sale_date"].mask(sales["unit_id"] % 50 == 0)))
    lost = 1 - data.n_claims / dealers.load().n_claims
    with pytest.warns(wg.DataWarning, match=f"Rates are about {lost:.1%} too low"):
        sales_delay.estimate_sales(data)


@pytest.mark.parametrize("form", ["months", "numbers", "decimals"])
def test_other_time_axes(dealers, form):
    def written(dates):
        days = (dates - pd.Timestamp("2023-01-01")).dt.days
        return (
            dates.dt.strftime("%Y-%m")
            if form == "months"
            else days / (10 - 9 * (form == "numbers"))
        )

    sales = dealers.hidden()[["unit_id", "production_date", "sale_date"]]
    sales = sales.assign(**{c: written(sales[c]) for c in ("production_date", "sale_date")})
    claims = dealers.claims[["unit_id"]].assign(claim_date=written(dealers.claims["claim_date"]))
    as_of = written(pd.Series(pd.to_datetime([dealers.as_of]))).iloc[0]
    data = wg.load(sales, claims, as_of=as_of, undated="unknown")
    table = wg.tabulate(
        data, None if form == "months" else 10, sales=sales_delay.estimate_sales(data)
    )
    assert table.cohorts["units"].sum() == pytest.approx(dealers.sold(), rel=0.02)


def test_storage_time_cannot_be_split_on_estimated_dates(data, estimate):
    with pytest.raises(wg.OptionError, match="cannot be told from a longer sales delay"):
        wg.tabulate(data, by="storage_days", sales=estimate)
    with pytest.raises(wg.OptionError, match="depends on the sale date"):
        sales_delay.estimate_sales(data, by="sale_month")


def test_the_result_prints_plots_and_pickles(data, estimate, ax):
    table = pickle.loads(pickle.dumps(wg.tabulate(data, sales=estimate)))
    assert table.cohorts["units"].sum() == pytest.approx(estimate.to_frame()["units"].sum(), abs=1)
    assert "still unsold" in repr(estimate)
    assert len(estimate.plot(ax).lines) == 2


def test_weibulltools_field_data(shared):
    columns = {"sale_date": "registration_date", "claim_date": "repair_date", "usage": None}
    file = shared / "weibulltools_field_data.csv"
    data = wg.load(file, as_of="2015-12-31", sales_columns=columns, undated="unknown")
    found = sales_delay.estimate_sales(data)
    assert found.to_frame()["units"].sum() == pytest.approx(10_684, abs=10)
    assert 33 <= found.delay.quantile(0.5) <= 40
    assert 0.02 < cumulative(data, found, age=11)["cumulative"] < 0.04


@pytest.mark.usefixtures("quiet")
def test_ford_with_the_dates_of_claim_free_cars_hidden(shared):
    units = pd.read_csv(shared / "ford_eps_units.csv")
    reports = pd.read_csv(shared / "ford_eps_field_reports.csv")
    hidden = units.assign(WSD=units["WSD"].where(units["unit_id"].isin(reports["unit_id"])))
    data = wg.load(hidden, reports, as_of="2014-11-20", undated="unknown")
    rates = wg.claim_rates(wg.tabulate(data, "day", sales=sales_delay.estimate_sales(data)))
    found = rates.to_frame().set_index("age").loc[1095]
    assert found["cumulative"] == pytest.approx(0.00162369, rel=0.01)
