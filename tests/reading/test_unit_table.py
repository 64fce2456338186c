"""One table with a row per unit."""

import numpy as np
import pytest

import warrantyglm as wg


@pytest.fixture
def units(save):
    return lambda text, **options: wg.load(
        save(text, "units.csv"), **{"as_of": "2024-12-31", **options}
    )


@pytest.mark.parametrize("never", ["", "NA", "-", "9999-12-31", "1900-01-01", "0000-00-00"])
@pytest.mark.parametrize("first", ["Serial", "Owner"])
def test_optional_failure_date(units, excluded, first, never):
    data = units(
        f"{first},Sold Date,Failure Date,Model\na,2024-01-15,2024-02-01,X\nb,2024-01-16,{never},Y\n"
    )
    assert (data.n_units, data.has_unit_ids, excluded(data)) == (2, True, {})
    assert data.claims("Model")[["Model", "age"]].values.tolist() == [["X", 17]]


def test_nothing_has_failed(units):
    assert units("serial,sold date,failure date\n1,2024-01-15\n2,2024-01-16\n").n_claims == 0


def test_everything_has_failed(units):
    with pytest.warns(wg.DataWarning, match="Every row of units.csv is a failure"):
        units("sold date,failure date\n2024-01-15,2024-02-01\n2024-01-16,2024-02-01\n")


@pytest.mark.filterwarnings("ignore:.*repeated id")
def test_unit_that_is_listed_once_for_each_claim(units):
    data = units(
        "VIN,sold date,repair date\nA,2024-01-15,2024-02-01\nA,2024-01-15,2024-03-01\nB,2024-01-16,"
    )
    assert (data.n_units, data.n_claims) == (2, 2)


@pytest.mark.parametrize(
    ("heading", "failed", "running"),
    [
        ("event", "1", "0"),
        ("failed", "TRUE", "False"),
        ("status", "F", "S"),
        ("status", "Failed.", "In service"),
        ("censored", "0", "1"),
        ("censored", "", "x"),
    ],
)
def test_ages_and_a_status(units, heading, failed, running):
    data = units(f"hours,{heading}\n30,{failed}\n20,{running}\n90,{running}\n", as_of=100)
    assert data.claims()["age"].tolist() == [30]
    assert data.cohorts()["follow_up"].tolist() == [20, 30, 90]


def test_running_unit_is_observed_to_its_age(units):
    data = units("sold date,age_days,failed\n2024-01-15,30,1\n2024-01-16,100,0\n")
    assert data.claims()["age"].tolist() == [30]
    assert (data.cohorts().eval("end - sale")).tolist() == [np.inf, 100]


def test_price_of_every_unit_is_not_a_claims_cost(units):
    data = units(
        "sold date,failure date,cost\n2024-01-15,2024-02-01,99\n2024-01-16,,98\n",
        sales_columns={"units": None},
    )
    assert not data.has("cost")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("VIN,sold date\nA,2024-01-15\n", "Give the claims as a second table"),
        ("VIN,repair date\nA,2024-01-15\n", "give the sales too"),
        ("sold date,age_days\n2024-01-15,3\n2024-01-15,4\n", "which units failed is unknown"),
        ("age,failed\n3,1\n4,0\n", "give as_of as a number"),
        ("sold date,age_days,status\n2024-01-15,3,2\n", "neither failed nor running"),
        ("sold date,failure date,failed\n2024-01-15,2024-02-01,0\n", "did not fail, yet"),
        (
            "sold date,event date,event type\n2024-01-15,2024-02-01,Suspension\n",
            "did not fail, yet",
        ),
        ("month,sold,2024-02,2024-03\n2024-01,100,1,2\n", "wg.read_nevada"),
    ],
)
def test_table_that_leaves_something_open(units, text, message):
    with pytest.raises(wg.DataError, match=message):
        units(text)


def test_only_some_units_of_a_lot_fail(units):
    text = "Sale Date,Qty,Return Date,Qty Returned\n2024-01-15,100,2024-03-15,2\n2024-01-16,50,,\n"
    data = units(text)
    assert (data.n_units, data.n_claims) == (150, 2)
    with pytest.warns(wg.DataWarning, match="every unit on a row with a failure counts as failed"):
        units(text.replace("Qty Returned", "Back"))


def test_grouped_lifetimes(units):
    data = units("hours,status,Freq,volts\n30,F,2,110\n90,S,40,230\n", as_of=100)
    assert (data.n_units, data.n_claims) == (42, 2)
    assert units("hours,status,volts\n30,F,110\n90,S,230\n", as_of=100).n_units == 2


def test_lifetimes_with_no_age_filled_in(units):
    with pytest.raises(wg.DataError, match="no units sold"):
        units("hours,status\n,F\n,S\n", as_of=100)
