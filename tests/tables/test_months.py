"""Dates that are only months must give what the same fleet's exact dates give."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import warrantyglm as wg

pytestmark = pytest.mark.filterwarnings("ignore:The dates are months")
DELAY = stats.gamma(2, scale=10)


def by_month(fleet, as_of):
    sales = fleet.sales[fleet.sales["sale_date"] <= as_of]
    claims = fleet.claims[fleet.claims.filter(like="date").max(axis=1) <= as_of]
    frames = (
        frame.assign(**{name: frame[name].dt.to_period("M") for name in frame.filter(like="date")})
        for frame in (sales, claims)
    )
    return wg.load(*frames, as_of=as_of, warranty=fleet.warranty)


@pytest.fixture(scope="module")
def fleet():
    return wg.simulate_fleet(40_000, rate=0.6)


@pytest.mark.parametrize("period", ["month", "quarter"])
@pytest.mark.parametrize("cover", [wg.Warranty(months=12), wg.Warranty(days=45)], ids=str)
def test_exposure_is_that_of_sales_spread_over_their_months(period, cover):
    fleet = wg.simulate_fleet(3_650, warranty=cover)
    months, days = (
        wg.tabulate(data, period).exposure.by_age()
        for data in (by_month(fleet, "2024-06-30"), fleet.load("2024-06-30"))
    )
    assert months == pytest.approx(days, abs=0.025 * days.max())


def test_a_constant_rate_is_not_taken_for_wear(fleet):
    table = wg.tabulate(by_month(fleet, "2024-06-30"))
    for name in ("power_law", "age_effect"):
        assert wg.named_model(name).run(table).test.pvalue > 0.05
    assert wg.claim_rates(table).to_frame()["cumulative"].iloc[-1] == pytest.approx(0.6, rel=0.02)


def test_a_short_february_is_not_taken_for_a_quiet_one(fleet):
    months, days = (
        wg.tabulate(data).to_frame().groupby("calendar")["exposure"].sum()
        for data in (by_month(fleet, "2024-06-30"), fleet.load("2024-06-30"))
    )
    assert months[11:15].to_numpy() == pytest.approx(days[11:15].to_numpy(), rel=0.01)
    assert months[13] / months[12] == pytest.approx(days[13] / days[12], rel=0.005)


@pytest.mark.parametrize("tail", ["flat", "power"])
def test_a_tail_stops_half_way_through_the_last_month(fleet, tail):
    months, days = (
        wg.forecast(wg.claim_rates(wg.tabulate(data)), tail=tail).total["expected"]
        for data in (by_month(fleet, "2023-08-31"), fleet.load("2023-08-31"))
    )
    assert months == pytest.approx(days, rel=0.03)


def test_known_rates_expect_half_a_month_of_claims_in_the_month_of_sale(fleet):
    table = wg.tabulate(by_month(fleet, "2024-06-30"))
    frame = wg.monitor(table, baseline=0.6 / 12).to_frame()
    assert frame["expected"].sum() == pytest.approx(frame["claims"].sum(), rel=0.02)


@pytest.mark.parametrize("share", [0.15, 0.35, 0.7])
def test_reports_in_a_part_month_follow_the_daily_delay(share):
    def reported(begun, length):
        return integrate.quad(lambda u: DELAY.cdf(30.4 * (begun - u)), 0, length)[0] / length

    whole = [reported(lag + 1, 1) for lag in range(12)]
    delay = wg.ReportingDelay.from_pmf(np.diff(whole, prepend=0))
    truth = [reported(lag + share, 1 if lag else share) for lag in range(4)]
    assert delay.reported_share(np.arange(4.0), share)[0] == pytest.approx(truth, abs=0.07)
    at_once = wg.ReportingDelay.from_pmf([1]).reported_share(np.arange(4.0), share)[0]
    assert at_once == pytest.approx(1)


def test_first_claims_allow_for_the_reports_still_to_come_in_a_part_month():
    fleet = wg.simulate_fleet(30_000, rate=0.6, report_delay=DELAY)
    months, days = (
        wg.survival.first_claims(data, "month").fit().params_["scale"]
        for data in (by_month(fleet, "2023-10-10"), fleet.load("2023-10-10"))
    )
    assert months == pytest.approx(days, rel=0.03)


def chart(first_age, claims):
    months = pd.period_range("2024-01", periods=8, freq="M").astype(str)
    age = np.arange(8) - np.arange(7)[:, None]
    counts = pd.DataFrame(np.where(age >= first_age, claims(age.clip(1)), np.nan), columns=months)
    return pd.concat([pd.DataFrame({"Month": months[:7], "Shipped": 10**6}), counts], axis=1)


def test_a_charts_first_month_of_returns_is_its_first_in_service():
    weibull = chart(1, lambda age: 100 * (age**2 - (age - 1) ** 2))
    fit = (
        wg.named_model("power_law").run(wg.tabulate(wg.read_nevada(weibull, cumulative=False))).fit
    )
    assert 1 + fit.params["log(mid_age)"] == pytest.approx(2)
    assert not fit.table.notes


def test_a_chart_with_returns_in_the_month_of_sale_says_how_it_counts_them():
    table = wg.tabulate(wg.read_nevada(chart(0, lambda age: 100 + 0 * age)))
    assert table.to_frame()["exposure"].eq(10**6).all()
    assert "counts as a whole month" in table.notes[0]


def test_report_dates_that_are_months_do_not_inflate_the_latest_claims():
    fleet = wg.simulate_fleet(20_000, rate=0.6, report_delay=DELAY)
    claims = fleet.claims.assign(report_date=fleet.claims["report_date"].dt.to_period("M"))
    months, days = (
        wg.reporting_delay(data).nowcast().total["expected"]
        for data in (wg.load(fleet.sales, claims, as_of="2023-10-31"), fleet.load("2023-10-31"))
    )
    assert months == pytest.approx(days, rel=0.03)


def test_ages_in_months_say_how_they_are_read():
    sales = pd.DataFrame({"unit_id": [1, 2], "sale_date": ["2024-01-10", "2024-02-10"]})
    with pytest.warns(wg.DataWarning, match="calendar months since the month of sale"):
        wg.load(sales, pd.DataFrame({"unit_id": [1], "MIS": [2]}), as_of="2024-06-30")


def test_numbered_months_say_that_the_first_counts_in_full():
    sales = pd.DataFrame({"sale_date": [1, 2], "units": 10})
    claims = pd.DataFrame({"sale_date": [1], "claim_date": [1]})
    table = wg.tabulate(wg.load(sales, claims, as_of=4, time_unit="month"))
    assert "counts as a whole month" in table.notes[0]


def test_years_with_decimals_can_be_tabulated_by_month():
    sales = pd.DataFrame({"sale_date": [0.0], "units": 10})
    claims = pd.DataFrame({"sale_date": 0.0, "claim_date": [0.05, 0.125, 0.95]})
    table = wg.tabulate(wg.load(sales, claims, as_of=0.999, time_unit="year"), "month")
    assert table.to_frame()["claims"].tolist() == [1, 1, *[0] * 9, 1]


def test_periods_shorter_than_the_sales_totals_are_doubted():
    sales = pd.DataFrame({"sale_date": ["2024-01-01", "2024-04-01"], "units": 90})
    claims = pd.DataFrame({"sale_date": ["2024-02-10"], "claim_date": ["2024-06-20"]})
    data = wg.load(sales, claims, as_of="2024-06-30", sales_period="quarter")
    with pytest.warns(wg.DataWarning, match="compare them by quarter"):
        wg.tabulate(data, "month")
    assert not wg.tabulate(data, "quarter").notes


def in_months(days):
    return (pd.Timestamp("2024-01-01") + pd.to_timedelta(np.floor(days), "D")).to_period("M")


@pytest.mark.filterwarnings("ignore::warrantyglm.WarrantyWarning")
@pytest.mark.parametrize("delayed", [False, True])
def test_the_newest_build_month_is_not_taken_for_a_good_one(delayed):
    rng, units = np.random.default_rng(0), 60_000
    built = rng.uniform(0, 182, units)
    sold = built + rng.gamma(2, 10, units)
    unit = np.repeat(np.arange(units), 6)
    occurred = sold[unit] + rng.uniform(0, 182, len(unit))
    sales = {"unit_id": range(units), "production_date": in_months(built)}
    claims = pd.DataFrame({"unit_id": unit, "claim_date": in_months(occurred)})
    if delayed:
        claims["report_date"] = in_months(occurred + rng.gamma(2, 4, len(unit)))
    sales = pd.DataFrame(sales | {"sale_date": in_months(sold)})
    data = wg.load(sales, claims[occurred < 182], as_of="2024-06")
    newest = wg.compare_periods(data, "production_month", variance="poisson").to_frame().iloc[-1]
    assert newest["ratio"] == pytest.approx(1, abs=0.08)
    assert newest["lower"] < 1 < newest["upper"]


@pytest.mark.parametrize("shape", [0.4, 2.5])
def test_a_steep_early_hazard_is_fitted_from_months(shape):
    rng, units = np.random.default_rng(0), 60_000
    sold, scale = rng.uniform(0, 366, units), 300 if shape < 1 else 5
    failed = sold + 30.4375 * np.minimum(scale * rng.weibull(shape, units), 99)
    sales = pd.DataFrame({"unit_id": range(units), "sale_date": in_months(sold)})
    claims = sales[["unit_id"]].assign(claim_date=in_months(failed))
    data = wg.load(sales, claims, as_of="2024-12")
    fitted, halves = (
        wg.survival.first_claims(data, first_period=first).fit().params_["shape"]
        for first in (None, 0.5)
    )
    assert fitted == pytest.approx(shape, rel=0.025)
    assert abs(halves - shape) > 2 * abs(fitted - shape)
