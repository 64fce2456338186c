import numpy as np
import pandas as pd
import pytest

import warrantyglm as wg
from warrantyglm import sales_delay


def load(dealers, built, claims, **options):
    terms = {"as_of": dealers.as_of, "warranty": dealers.fleet.warranty}
    return sales_delay.load_shipments(built, claims, **terms | options)


def rate(data, sales=None, by=None):
    table = wg.tabulate(
        data, by=by, clock="elapsed", sales=sales or sales_delay.estimate_sales(data)
    )
    return wg.claim_rates(table, by=by).to_frame().query("age == 5")["cumulative"].to_numpy()


@pytest.mark.parametrize("built_to", ["day", "month"])
def test_monthly_totals_and_claims_give_the_rates_of_unit_records(
    dealers, data, estimate, built_to
):
    built, claims = dealers.totals(["plant"])
    if built_to == "month":
        claims["production_date"] = claims["production_date"].dt.strftime("%Y-%m")
    found = rate(load(dealers, built, claims), by="plant")
    np.testing.assert_allclose(found, rate(data, estimate, "plant"), rtol=0.01)


def test_a_given_delay_runs_from_production_and_not_from_the_first_of_its_month(dealers):
    built, claims = dealers.totals()
    claims["production_date"] = claims["production_date"].dt.strftime("%Y-%m")
    found = sales_delay.estimate_sales(load(dealers, built, claims), delay=dealers.delay)
    assert found.to_frame()["units"].sum() == pytest.approx(dealers.sold(), rel=0.005)


def test_files_with_month_end_dates_and_a_ship_heading(dealers, tmp_path):
    built, claims = dealers.totals()
    ends = pd.to_datetime(built["production_month"]) + pd.offsets.MonthEnd()
    pd.DataFrame({"Ship Date": ends, "Qty": built["units"]}).to_csv(tmp_path / "s.csv", index=False)
    claims.to_csv(tmp_path / "c.csv", index=False)
    found = load(dealers, tmp_path / "s.csv", tmp_path / "c.csv")
    np.testing.assert_allclose(rate(found), rate(load(dealers, built, claims)))


def test_serial_numbers_take_their_sale_dates_from_the_claims(dealers, data, estimate):
    claims = dealers.claims.merge(dealers.sales[["unit_id", "sale_date"]])
    found = load(dealers, dealers.sales.drop(columns="sale_date"), claims)
    assert found.has_unit_ids
    np.testing.assert_allclose(rate(found), rate(data, estimate))


def test_the_audit_counts_the_rows_as_they_were_read(dealers):
    built, claims = dealers.totals()
    with pytest.warns(wg.DataWarning, match="nothing in the shipments frame was built then"):
        data = load(dealers, built.iloc[1:], claims, as_of="2023-11-30")
    rows = data.audit.to_frame().groupby("table")["rows"].sum()
    assert rows.to_dict() == {"claims": len(claims), "sales": 11}
    assert data.n_units == built["units"].iloc[1:11].sum()
    assert data.at("2023-06-30").n_units == built["units"].iloc[1:6].sum()


def test_a_sale_before_production_keeps_its_claim(dealers):
    built, claims = dealers.totals()
    claims.loc[0, "sale_date"] = pd.Timestamp("2022-11-20")
    data = load(dealers, built, claims)
    found = sales_delay.estimate_sales(data)
    assert "1 sale dates precede production" in repr(found)
    assert wg.tabulate(data, sales=found).events.claims.sum() == data.n_claims


def test_numbered_periods_with_sales_as_shares_of_shipments():
    built = pd.DataFrame({"production_date": [1, 2, 3], "units": [100, 200, 300]})
    claims = pd.DataFrame({"production_date": [1, 2], "sale_date": [2, 2], "claim_date": [3, 2]})
    data = sales_delay.load_shipments(built, claims, as_of=3)
    found = sales_delay.estimate_sales(data, delay=[0.5, 0.3, 0.2])
    np.testing.assert_allclose(wg.tabulate(data, sales=found).cohorts["units"], [50, 130, 230])
    np.testing.assert_allclose(found.future_sales(3), [130, 60, 0], atol=1e-9)


def test_shipments_are_never_taken_for_sales(dealers):
    with pytest.raises(wg.DataError, match="must be estimated"):
        wg.tabulate(load(dealers, *dealers.totals()))


def test_missing_columns_and_cells_are_named(dealers):
    built, claims = dealers.totals()
    with pytest.raises(wg.DataError, match="gives no production_date"):
        load(dealers, built, claims.drop(columns="production_date"))
    with pytest.raises(wg.DataError, match="no column recognised as production_date"):
        load(dealers, built.rename(columns={"production_month": "x"}), claims)
    with pytest.raises(wg.DataError, match="has no rows"):
        load(dealers, built, claims.iloc[:0])
    with pytest.raises(wg.DataError, match="empty cells"):
        load(dealers, built.assign(units=built["units"].shift()), claims)
    with pytest.raises(wg.DataError, match="fall in no period"):
        load(dealers, built, claims, period="day")
