"""Table, audit and robust errors are those of pandas, on every engine."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from scipy import stats

import warrantyglm as wg

pytestmark = pytest.mark.filterwarnings("ignore::warrantyglm.WarrantyWarning")
TERMS = {"as_of": "2024-02-20", "warranty": wg.Warranty(months=9, usage=9000), "undated": "unsold"}


def spoil(frame, rng, column, value, share=0.02):
    frame[column] = frame[column].mask(rng.random(len(frame)) < share, value)


@pytest.fixture(scope="module")
def fleet():
    """A fleet with rows for every reason in the audit."""
    rng = np.random.default_rng(1)
    made = wg.simulate_fleet(
        1200,
        rate=1.0,
        frailty=1.0,
        sales_delay=stats.expon(scale=40),
        covariates={
            "plant": ["Ulm", "Ulm", "ulm ", "Lyon", None],
            "doors": [2, 4],
            "colour": ["red", "blue"],
            "litres": [1.6, 2.0, np.nan],
        },
        report_delay=stats.expon(scale=15),
        usage_rate=stats.lognorm(0.5, scale=12000),
        cost=stats.expon(scale=200),
        types={"pump": 2, "seal": 1},
    )
    sales, claims = (
        made.sales.astype({"unit_id": "Int64"}),
        made.claims.astype({"unit_id": "Int64"}),
    )
    sales["entry_date"] = sales["sale_date"] + pd.to_timedelta(
        rng.choice([0, 0, 30], len(sales)), "D"
    )
    sales["end_date"] = sales["sale_date"] + pd.to_timedelta(
        rng.integers(-20, 900, len(sales)), "D"
    )
    claims["claim_id"] = np.arange(len(claims))
    lines = claims.sample(100, random_state=rng)
    lines["claim_date"] -= pd.Timedelta(days=3)
    claims = pd.concat([claims, lines], ignore_index=True)
    for column, value in [
        ("unit_id", pd.NA),
        ("unit_id", 7),
        ("sale_date", pd.NaT),
        ("sale_date", pd.Timestamp("1900-01-01")),
        ("end_date", pd.NaT),
        ("entry_date", pd.NaT),
    ]:
        spoil(sales, rng, column, value)
    for column, value in [
        ("unit_id", pd.NA),
        ("claim_date", pd.NaT),
        ("claim_date", pd.Timestamp("2023-02-01")),
        ("report_date", pd.NaT),
        ("report_date", pd.Timestamp("2023-01-01")),
        ("cost", np.nan),
        ("usage", 999999),
        ("type", None),
    ]:
        spoil(claims, rng, column, value)
    return sales, claims


def without_ids(sales, claims):
    sales = sales.dropna(subset="unit_id").drop_duplicates("unit_id")
    sales = sales[["unit_id", "sale_date", "colour"]]
    claims = claims.drop(columns="report_date").merge(sales, on="unit_id")
    return sales.drop(columns="unit_id"), claims.drop(columns="unit_id")


@pytest.mark.parametrize(
    "form", ["csv", "parquet", "relation", "polars", pytest.param("spark", marks=pytest.mark.spark)]
)
def test_a_fleet_with_every_fault(both, fleet, form):
    data = both(*fleet, form, ["plant", "litres", "production_quarter", "type"], **TERMS)
    assert data.audit.to_frame()["reason"].nunique() == 15


def test_renewing_cover(both, fleet, form):
    data = both(*fleet, form, **TERMS | {"warranty": wg.Warranty(days=90, renewing=True)})
    assert data.claims()["age"].max() > 90


def test_claims_matched_by_sale_date(both, fleet, form):
    assert not both(*without_ids(*fleet), form, ["colour"], **TERMS).has_unit_ids


def test_monthly_totals_are_spread_over_days(both, fleet, form):
    sales, claims = without_ids(*fleet)
    month = sales["sale_date"].dt.to_period("M").dt.start_time
    totals = sales.groupby([month, "colour"]).size().reset_index(name="units")
    assert both(totals, claims, form, ["colour"], **TERMS).inputs.sales_period == "month"


def test_dates_that_are_only_months(both, fleet, form):
    sales, claims = fleet
    claims = claims[["unit_id", "cost"]].assign(
        claim_date=claims["claim_date"].dt.strftime("%b-%Y")
    )
    assert both(sales, claims, form, **TERMS).axis.kind == "month"


def test_ages_and_plain_numbers(both, form):
    sales = pd.DataFrame({"unit_id": [1.0, 2, 3, 4], "sale_date": [0, 0.5, 1.5, np.nan]})
    claims = pd.DataFrame(
        {"unit_id": [1, 1, 3, 4], "age": [0.25, 9, 1, 1], "claims": [2, 1, None, 1]}
    )
    assert both(sales, claims, form, as_of=5, undated="unsold").n_claims == 2


def test_no_claims_at_all(both, fleet, form):
    sales, claims = fleet
    assert both(sales, claims.drop(columns="type").head(0), form, ["doors"], **TERMS).n_claims == 0


def test_an_earlier_day_and_the_units_left_out(put, fleet, form):
    large, small = zip(put(fleet[0], form, "s"), put(fleet[1], form, "c"), strict=True)
    data, expected = wg.load(*large, **TERMS), wg.load(*small, **TERMS, engine="pandas")
    for view in (
        lambda d: wg.tabulate(d.at("2023-09-30"), "week", clock="elapsed").to_frame(),
        lambda d: d.undated("plant"),
        lambda d: d.pre_delivery("doors"),
        lambda d: d.to_frame(),
    ):
        pd.testing.assert_frame_equal(view(data), view(expected), rtol=1e-12)


@pytest.mark.parametrize("large", [0, 1])
def test_one_table_large_and_the_other_in_memory(put, agree, fleet, form, large):
    pairs = [(frame, frame) for frame in fleet]
    pairs[large] = put(fleet[large], form, "large")
    agree(*zip(*pairs, strict=True), ["plant", "litres", "type"], **TERMS)


day = st.one_of(st.none(), st.integers(0, 30))


@settings(max_examples=8, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.lists(st.tuples(st.integers(0, 6), day, day), max_size=8),
    st.lists(st.tuples(st.integers(0, 8), st.integers(0, 3), day, st.integers(-9, 99))),
    st.booleans(),
    st.sampled_from(["parquet", "polars"]),
)
def test_random_small_tables(both, sold, claimed, renewing, form):
    sales = pd.DataFrame(
        [(9, 0, None), *sold], columns=["unit_id", "sale_date", "end_date"], dtype=float
    )
    claims = pd.DataFrame(
        claimed, columns=["unit_id", "claim_id", "claim_date", "cost"], dtype=float
    )
    both(
        sales,
        claims,
        form,
        as_of=20,
        warranty=wg.Warranty(days=8, renewing=renewing),
        undated="unsold",
    )
