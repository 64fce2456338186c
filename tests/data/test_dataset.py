import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import warrantyglm as wg


@pytest.fixture(scope="module")
def fleet():
    return wg.simulate_fleet(1200, start="2023-01-15", sales_delay=stats.expon(scale=20), rate=1)


def test_production_periods_of_any_width(fleet):
    data = fleet.load("2025-06-30").with_production_period(months=2, start="2023-01-15")
    units = (
        data.cohorts("production_period").groupby("production_period", observed=True)["units"].sum()
    )
    assert units.index[[0, -1]].tolist() == ["2023-01-15 to 2023-03-14", "2023-11-15 to 2024-01-14"]
    assert units.iloc[0] == (fleet.sales["production_date"] < "2023-03-15").sum()


def test_production_breaks_and_days(fleet):
    data = fleet.load("2025-06-30").with_production_period(breaks=["2023-05-01"], name="fix")
    data = data.with_production_period(days=100).at("2025-01-31")
    cohorts = data.cohorts(["fix", "production_period"])
    assert cohorts["production_period"].nunique() == 4
    before = cohorts.loc[cohorts["fix"] == "before 2023-05-01", "units"].sum()
    assert before == (fleet.sales["production_date"] < "2023-05-01").sum()


def test_storage_days(fleet):
    cohorts = fleet.load("2025-06-30").cohorts("storage_days")
    stored = (fleet.sales["sale_date"] - fleet.sales["production_date"]).dt.days
    assert cohorts["storage_days"] @ cohorts["units"] == stored.sum()


def test_a_misspelt_covariate_gets_the_nearest(fleet):
    with pytest.raises(wg.OptionError, match='Did you mean "production_month"'):
        fleet.load("2024-01-01").cohorts("producton_month")


def test_data_pickle(fleet):
    data = fleet.load("2024-01-01")
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(data)).to_frame(), data.to_frame())


def test_a_later_view_is_refused(fleet):
    with pytest.raises(wg.OptionError, match="after as_of"):
        fleet.load("2024-01-01").at("2024-01-02")


def test_monthly_totals_are_spread_over_their_days():
    sales = pd.DataFrame({"sale_date": ["2024-01-01", "2024-02-01"], "units": [310, 100]})
    claims = pd.DataFrame({"sale_date": ["2024-01-05", "2024-01-20", "2024-02-03"]})
    claims["claim_date"] = "2024-02-05"
    with pytest.warns(wg.DataWarning, match="spread evenly"):
        data = wg.load(sales, claims, as_of="2024-02-10")
    assert data.cohorts()["units"].tolist() == [10] * 41
    assert (data.n_units, data.n_claims) == (410, 3)
    assert data.audit.to_frame()["rows"].tolist() == [2, 3]
    assert data.at("2024-01-15").n_units == 150


def test_month_only_dates_are_months():
    months = pd.period_range("2024-01", periods=3, freq="M")
    sales = pd.DataFrame({"sale_date": months, "units": 100})
    claims = pd.DataFrame({"sale_date": months[[0, 0]], "claim_date": months[[0, 2]]})
    data = wg.load(sales, claims, as_of="2024-03-31")
    unit_days = wg.claim_rates(wg.tabulate(data)).to_frame()["at_risk"] * 365.25 / 12
    assert unit_days.tolist() == pytest.approx([50 * (31 + 29 + 31), 100 * (29 + 31), 100 * 31])
    with pytest.raises(wg.OptionError, match="finer than the dates"):
        wg.tabulate(data, "day")
    with pytest.raises(wg.OptionError, match="first day of a month"):
        wg.load(sales, claims, as_of="2024-03-01")


def test_claim_free_units_without_a_sale_date_are_not_dropped_quietly(fleet):
    sales = fleet.sales.assign(
        sale_date=fleet.sales["sale_date"].where(
            fleet.sales["unit_id"].isin(fleet.claims["unit_id"])
        )
    )
    with pytest.raises(wg.DataError, match="estimate_sales"):
        wg.load(sales, fleet.claims, as_of="2025-06-30")
    data = wg.load(sales, fleet.claims, as_of="2025-06-30", undated="unknown")
    with pytest.warns(wg.DataWarning, match="rates are too high"):
        wg.tabulate(data)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([(1, 5, True)], "unit 1 has no row"),
        ([(1, 5, False), (1, 6, False)], "more than one row"),
        ([(1, 5, "end")], "neither true nor false"),
        ([(1, -5, False)], "not an age"),
    ],
)
def test_faulty_histories(rows, message):
    with pytest.raises(wg.DataError, match=message):
        wg.from_histories(pd.DataFrame(rows, columns=["unit", "age", "event"]))


def test_fractional_ages_keep_their_exposure():
    rows = [(1, 0.25, True), (1, 1.49, False), (2, 0.49, False)]
    data = wg.from_histories(pd.DataFrame(rows, columns=["unit", "age", "event"]))
    assert wg.tabulate(data).to_frame()["exposure"].tolist() == pytest.approx([1.5, 0.5])


@pytest.mark.parametrize(
    "terms", [{"months": 1, "days": 1}, {"days": 0}, {"months": 1.5}, {"renewing": True}]
)
def test_impossible_warranties(terms):
    with pytest.raises(wg.OptionError):
        wg.Warranty(**terms)


def test_the_simulator_has_the_moments_it_was_given():
    fleet = wg.simulate_fleet(
        40_000,
        warranty=wg.Warranty(days=365),
        rate=lambda age: np.where(age < 100, 2.0, 1.0),
        frailty=0.5,
        calendar_effect=lambda dates: np.full(len(dates), 0.5),
    )
    counts = np.bincount(fleet.claims["unit_id"] - 1, minlength=40_000)
    mean = 0.5 * 465 / 365.25
    assert counts.mean() == pytest.approx(mean, abs=0.015)
    assert counts.var() == pytest.approx(mean + 0.5 * mean**2, rel=0.04)
    pd.testing.assert_frame_equal(
        wg.simulate_fleet(50, seed=3).claims, wg.simulate_fleet(50, seed=3).claims
    )


@pytest.mark.parametrize("unit_ids", [True, False])
def test_sale_periods_are_covariates_of_every_fleet(unit_ids):
    fleet = wg.simulate_fleet(400, rate=1)
    cells = wg.tabulate(fleet.load("2025-01-31", unit_ids=unit_ids), by="sale_quarter").to_frame()
    sold = fleet.claims.merge(fleet.sales)["sale_date"].dt.to_period("Q").astype(str)
    found = cells.groupby("sale_quarter", observed=True)["claims"].sum()
    assert found.to_dict() == sold.value_counts().to_dict()
