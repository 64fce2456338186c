import pickle
from collections import Counter

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import warrantyglm as wg
from warrantyglm.projection.plan import ForecastPlan

START = pd.Timestamp("2023-12-20")
CODES = {"day": "D", "week": "W", "month": "M", "quarter": "Q", "year": "Y"}
LENGTHS = {"day": 1, "week": 7, "month": 30.4375, "quarter": 91.3125, "year": 365.25}
STEPS = {
    "day": {"days": 1},
    "week": {"days": 7},
    "month": {"months": 1},
    "quarter": {"months": 3},
    "year": {"years": 1},
}


def day_by_day(units, as_of, period, clock, cdf):
    """Walk through every day of every unit with pandas' own calendar."""
    number = lambda day: day.to_period(CODES[period]).ordinal  # noqa: E731
    first, cells = number(min(sale for sale, _ in units)), Counter()
    for sale, end in units:
        last = min(end, as_of, sale + pd.DateOffset(months=2) - pd.Timedelta(days=1))
        elapsed = 0
        for day in pd.date_range(sale, last):
            step = {name: size * (elapsed + 1) for name, size in STEPS[period].items()}
            elapsed += day >= sale + pd.DateOffset(**step)
            age = elapsed if clock == "elapsed" else number(day) - number(sale)
            cells[number(sale) - first, age] += cdf((as_of - day).days) / LENGTHS[period]
    return {cell: exposure for cell, exposure in cells.items() if exposure}


@pytest.mark.parametrize("clock", ["calendar", "elapsed"])
@given(
    st.lists(st.tuples(st.integers(0, 75), st.integers(0, 90)), min_size=1, max_size=4),
    st.integers(77, 130),
    st.sampled_from(list(CODES)),
)
def test_exposure_equals_a_walk_through_every_day(clock, offsets, last, period):
    days = pd.Timedelta(days=1)
    units = [(START + sold * days, START + (sold + life) * days) for sold, life in offsets]
    sales = pd.DataFrame(units, columns=["sale_date", "end_date"]).assign(unit_id=range(len(units)))
    claims = pd.DataFrame({"unit_id": [0], "claim_date": [units[0][0]]})
    as_of, delay = START + last * days, wg.ReportingDelay.from_pmf([0, 0.2, 0.3, 0, 0.5])
    data = wg.load(sales, claims, as_of=as_of, warranty=wg.Warranty(months=2))
    frame = wg.tabulate(data, period, delay=delay, clock=clock).to_frame()
    assert frame.set_index(["sale", "age"])["exposure"].to_dict() == pytest.approx(
        day_by_day(units, as_of, period, clock, delay.cdf)
    )
    assert (frame["calendar"] == frame["sale"] + frame["age"]).all()
    assert frame["claims"].sum() == 1


@pytest.fixture(scope="module")
def fleet():
    return wg.simulate_fleet(
        3000,
        rate=1,
        report_delay=[0.1] * 10,
        covariates={"plant": ["A", "B"]},
        types={"x": 1, "y": 1},
    )


@pytest.mark.parametrize("period", ["day", "month"])
def test_observed_unreported_and_future_make_up_the_cover(fleet, period):
    table = wg.tabulate(fleet.load("2023-11-17"), period)
    line, sold = table.timeline, fleet.sales.query("sale_date <= '2023-11-17'")["sale_date"]
    future = wg.claim_rates(table).project(ForecastPlan(horizon=None, seed=0)).future
    parts = table.exposure, *(piece.exposure for piece in future.pieces)
    days = ((sold + pd.DateOffset(months=12)) - sold).dt.days.sum()
    assert sum(part.by_age().sum() for part in parts) == pytest.approx(days / line.periods.length)
    assert len({len(part.errors()) for part in parts}) == 1


def test_the_long_table_matches_a_pandas_count(fleet):
    frame = wg.tabulate(fleet.load("2023-11-17"), "month", by=["plant", "type"]).to_frame()
    rows = fleet.claims.query("report_date <= '2023-11-17'").merge(fleet.sales)
    keys = [rows["claim_date"].dt.month - 1, rows["sale_date"].dt.month - 1, "plant", "type"]
    counted = frame.query("claims > 0").set_index(["calendar", "sale", "plant", "type"])["claims"]
    assert counted.to_dict() == rows.groupby(keys).size().to_dict()
    assert len(frame) == 4 * 11 * 12 / 2
    assert list(frame) == [
        "calendar",
        "age",
        "sale",
        "plant",
        "type",
        "units",
        "exposure",
        "claims",
    ]


def test_dated_quantities_give_the_table_that_units_do(fleet):
    by = ["plant", "production_quarter"]
    tables = [wg.tabulate(fleet.load("2023-11-17", unit_ids=ids), by=by) for ids in (True, False)]
    pd.testing.assert_frame_equal(*(table.to_frame() for table in tables))


def test_a_table_pickles_without_the_fleet(fleet):
    table = wg.tabulate(fleet.load("2023-11-17"))
    again = pickle.loads(pickle.dumps(table))
    pd.testing.assert_frame_equal(again.to_frame(), table.to_frame())
    assert again.data is None


def test_missing_covariates_are_a_named_group(fleet):
    sales = fleet.sales.assign(plant=fleet.sales["plant"].where(fleet.sales["unit_id"] > 100))
    data = wg.load(sales, fleet.claims, as_of="2023-11-17")
    with pytest.warns(wg.DataWarning, match="missing for 100 units"):
        frame = wg.tabulate(data, by="plant").to_frame()
    assert set(frame["plant"]) == {"A", "B", "(missing)"}
    assert frame["claims"].sum() == data.n_claims


def test_claims_that_fit_no_cohort_stop_the_table():
    sales = pd.DataFrame({"sale_date": [0], "units": 9, "plant": "A"})
    claims = pd.DataFrame({"sale_date": [0], "claim_date": 1, "plant": "B"})
    with pytest.raises(wg.DataError, match='plant = "B"'):
        wg.tabulate(wg.load(sales, claims, as_of=5), by="plant")
    with pytest.raises(wg.DataError, match='neither unit ids nor a "plant"'):
        wg.tabulate(wg.load(sales, claims.drop(columns="plant"), as_of=5), by="plant")
    with pytest.raises(wg.DataError, match="no exposure"):
        wg.tabulate(wg.load(sales, claims, as_of=1), delay=wg.ReportingDelay.from_pmf([0, 1]))


def test_a_table_past_the_limit_is_refused():
    sales = pd.DataFrame({"sale_date": np.arange(20_000)})
    data = wg.load(sales, pd.DataFrame({"sale_date": [0], "claim_date": 1}), as_of=20_000)
    with pytest.raises(wg.DataError, match="longer period"):
        wg.tabulate(data)
    assert wg.tabulate(data, 1000).to_frame()["claims"].sum() == 1


def test_numbers_of_unknown_unit_are_not_taken_for_months():
    sales, claims = (
        pd.DataFrame({"sale_date": [0]}),
        pd.DataFrame({"sale_date": [0], "claim_date": 40}),
    )
    with pytest.raises(wg.OptionError, match="time_unit"):
        wg.tabulate(wg.load(sales, claims, as_of=90), "month")
    table = wg.tabulate(wg.load(sales, claims, as_of=90, time_unit="day"), "month")
    assert table.to_frame()["claims"].tolist() == [0, 1, 0]


TRIANGLE = pd.DataFrame(
    {
        "sale": [5, 5, 5, 6, 6, 7],
        "age": [0, 1, 2, 0, 1, 0],
        "claims": [1, 0, 2, 3, 4, 5],
        "n": [9, 9, 8, 7, 7, 6],
    }
)


def test_a_ready_triangle_keeps_its_cells():
    frame = wg.ClaimTable.from_counts(TRIANGLE, exposure="n").to_frame()
    assert frame["sale"].tolist() == [0, 0, 0, 1, 1, 2]
    assert frame["exposure"].tolist() == pytest.approx(TRIANGLE["n"].tolist())
    assert frame["claims"].tolist() == TRIANGLE["claims"].tolist()


def test_a_hole_in_a_triangle_is_not_a_zero():
    with pytest.warns(wg.DataWarning, match="1 cells inside"):
        assert len(wg.ClaimTable.from_counts(TRIANGLE.drop(1)).to_frame()) == 5


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"age": 0}, "two rows"),
        ({"claims": -1}, "zero or more"),
        ({"sale": 0.5}, "whole"),
        ({"n": 0}, "no exposure"),
    ],
)
def test_faulty_triangles(change, message):
    with pytest.raises(wg.DataError, match=message):
        wg.ClaimTable.from_counts(TRIANGLE.assign(**change), exposure="n")
