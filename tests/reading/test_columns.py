"""Headings and their roles, ids and their matches, and tables that are empty, swapped or odd."""

import pandas as pd
import pytest

import warrantyglm as wg
from warrantyglm.io.parse.roles import find_roles

AS_OF = "2024-12-31"


def test_usual_headings():
    assert find_roles(
        ["Serial #", "Warranty Start Date", "Build Date", "QTY", "Model"], "sales"
    ) == {
        "unit_id": "Serial #",
        "sale_date": "Warranty Start Date",
        "production_date": "Build Date",
        "units": "QTY",
    }
    roles = {
        "claim_id": "Claim No.",
        "unit_id": "vin",
        "claim_date": "Date of Repair",
        "report_date": "ReportedOn",
        "usage": "Odometer (km)",
        "cost": "cost_eur",
    }
    assert find_roles([*roles.values(), "Cost (parts)"], "claims") == roles


def test_surer_heading_wins_and_equals_are_refused():
    assert find_roles(["Ship Date", "In-Service Date"], "sales")["sale_date"] == "In-Service Date"
    headings = ["VIN", "Failure Date", "Repair Date"]
    with pytest.raises(wg.DataError, match=r'claims_columns={"claim_date": "Failure Date"}'):
        find_roles(headings, "claims")
    chosen = find_roles(headings, "claims", {"claim_date": "repair date"})
    assert chosen["claim_date"] == "Repair Date"


def test_ages_are_passed_over_beside_a_date():
    roles = find_roles(["VIN", "Repair Date", "MIS", "Days in Service"], "claims")
    assert roles == {"unit_id": "VIN", "claim_date": "Repair Date"}


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"claimdate": "When"}, 'Did you mean "claim_date"'),
        ({"When": "claim_date"}, 'Write it as {"claim_date": "When"}'),
        ({"claim_date": "Wehn"}, 'Did you mean "When"'),
        ({}, 'claims_columns={"claim_date": "When"}'),
    ],
)
def test_mistakes_in_the_mapping(columns, message):
    with pytest.raises(wg.WarrantyError, match=message):
        find_roles(["VIN", "When"], "claims", columns)


def test_lone_report_date_serves_as_claim_date(load):
    claims = "VIN,Report Date\nA,2024-03-15\n"
    with pytest.warns(wg.DataWarning, match=r"ages at report"):
        data = load(claims)
    assert data.claims()["age"][0] == 60
    assert not data.has("report_date")
    assert load(claims, claims_columns={"claim_date": "Report Date"}).n_claims == 1


def test_report_date_does_not_stand_in_for_an_unrecognised_date():
    with pytest.raises(wg.DataError, match=r'{"claim_date": "DEFECT_DT"}'):
        find_roles(["VIN", "DEFECT_DT", "Report Date"], "claims")


@pytest.mark.parametrize("quantity", [3, 0, -1])
def test_quantity_beside_an_id_is_not_a_count_unless_named(load, quantity):
    with pytest.warns(wg.DataWarning, match=r'"Qty" is not used as a count'):
        assert load(f"VIN,Repair Date,Qty\nA,2024-03-15,{quantity}\n").n_claims == 1


def test_named_quantity_counts_claims(load):
    data = load("VIN,Repair Date,Qty\nA,2024-03-15,3\n", claims_columns={"claims": "Qty"})
    assert data.n_claims == 3


def test_totals_under_an_unknown_heading_warn(save):
    sales = save("sale_date,Absatz\n2024-01-15,200\n2024-01-16,300\n", "sales.csv")
    with pytest.warns(wg.DataWarning, match=r'{"units": "Absatz"}'):
        wg.load(sales, save("sale_date,claim_date\n"), as_of=AS_OF)


def test_quantity_of_order_lines_under_an_unknown_heading_warns(save):
    sales = save("sale_date,Billed Qty\n2024-01-15,200\n2024-01-15,300\n", "sales.csv")
    with pytest.warns(wg.DataWarning, match=r'{"units": "Billed Qty"}'):
        wg.load(sales, save("sale_date,claim_date\n"), as_of=AS_OF)


def test_lines_that_share_a_job_number_warn(load):
    claims = "Work Order,VIN,Repair Date\n7,A,2024-03-15\n7,A,2024-03-15\n8,B,2024-03-15\n"
    with pytest.warns(wg.DataWarning, match=r'{"claim_id": "Work Order"}'):
        assert load(claims).n_claims == 3
    assert load(claims, claims_columns={"claim_id": None}).n_claims == 3
    assert load(claims.replace("Work Order", "CLAIM_NBR")).n_claims == 2


def test_choice_between_two_dates_of_a_claim_is_aloud(load):
    claims = "VIN,Failure Date,Claim Date\nA,2024-03-15,2024-04-15\n"
    with pytest.warns(wg.DataWarning, match=r'and not "Failure Date"'):
        load(claims)
    assert load(claims, claims_columns={"claim_date": "Failure Date"}).claims()["age"][0] == 60


def test_usage_limit_with_no_usage_warns(load):
    with pytest.warns(wg.DataWarning, match=r"no claim is checked against the usage limit"):
        load("VIN,Repair Date,Rdg\nA,2024-03-15,50000\n", warranty=wg.Warranty(months=9, usage=9))


def test_amount_in_a_currency_is_not_the_currency():
    roles = find_roles(["VIN", "Repair Date", "Cost in €", "Amount in local currency"], "claims")
    assert roles == {"unit_id": "VIN", "claim_date": "Repair Date", "cost": "Cost in €"}


def test_revenue_is_not_taken_for_units(save):
    sales = save("date,sales\n2024-01-15,199.99\n", "sales.csv")
    with pytest.raises(wg.DataError, match=r"may be money"):
        wg.load(sales, save("sale_date,claim_date\n"), as_of=AS_OF)


def test_part_of_a_cost_is_not_taken_for_the_whole(load):
    data = load("VIN,Repair Date,Parts Cost,Labor Cost\nA,2024-03-15,1,2\n")
    assert not data.has("cost")
    assert any("no cost is read" in note for note in data.notes)


@pytest.mark.parametrize(
    ("heading", "cell", "options", "unit", "age"),
    [
        ("Age (days)", "30", {}, "day", 30),
        ("Days in Service", "30 days", {}, "day", 30),
        ("Age in weeks", "2", {}, "day", 14),
        ("MIS", "2", {}, "month", 2),
        ("Age", "2", {"time_unit": "month"}, "month", 2),
    ],
)
@pytest.mark.filterwarnings("ignore:.*is read as calendar months")
def test_ages_in_place_of_dates(load, heading, cell, options, unit, age):
    data = load(f"VIN,{heading}\nA,{cell}\n", **options)
    assert (data.axis.kind, data.claims()["age"][0]) == (unit, age)


@pytest.mark.parametrize(
    ("heading", "cell", "options", "message"),
    [
        ("MIS", "20 days", {}, "not a number"),
        ("Age (hours)", "48", {}, "cannot be added to sale dates"),
        ("Age (days)", "30", {"time_unit": "month"}, "counts days"),
    ],
)
def test_age_in_a_conflicting_unit_is_refused(load, heading, cell, options, message):
    with pytest.raises(wg.DataError, match=message):
        load(f"VIN,{heading}\nA,{cell}\n", **options)


def matched(sold, claimed):
    """For each claim that is kept, the position of its unit."""
    sales = pd.DataFrame({"unit_id": sold, "sale_date": range(len(sold))})
    claims = pd.DataFrame({"unit_id": claimed, "claim_date": 50})
    return wg.load(sales, claims, as_of=99).claims().sort_values("row")["sale"].tolist()


@pytest.mark.parametrize(
    ("sold", "claimed"),
    [
        ([7, 12208], ["12208.0"]),
        ([7, 12208], [12208.0]),
        (["x", "12208"], [12208]),
        (["x", "12208"], ["12,208"]),
        ([7, 100000], ["1e+05"]),
        (["12", "0012"], ['="0012"']),
        (["AB1", "AB2"], [" ab 2"]),
        ([2**60, 2**60 + 1], [str(2**60 + 1)]),
    ],
)
def test_id_finds_its_unit(sold, claimed):
    assert matched(sold, claimed) == [1]


def test_lost_leading_zeros_are_restored_aloud():
    with pytest.warns(wg.DataWarning, match=r"lost its leading zeros"):
        assert matched(["007", "012"], [12]) == [1]


def test_ids_that_differ_in_case_stay_two_units():
    with pytest.warns(wg.DataWarning, match=r"count as two units"):
        assert matched(["aB", "Ab"], ["Ab"]) == [1]


@pytest.mark.filterwarnings("ignore:.*are excluded")
def test_missing_and_unknown_ids_match_nothing():
    assert matched(["A", None, "B"], [None, "Z", "B", "n/a"]) == [2]


@pytest.mark.parametrize(
    ("sold", "claimed", "message"),
    [
        (["1", "2"], ["3.56938E+14"], "lost its last digits"),
        ([1, 2], [2.0**60], "lost its last digits"),
        (["A B", "AB"], ["ab"], "could be the unit"),
    ],
)
def test_id_that_could_be_several_units_is_refused(sold, claimed, message):
    with pytest.raises(wg.DataError, match=message):
        matched(sold, claimed)


@pytest.mark.parametrize(
    "claims", ["VIN,Repair Date,Cost", pd.DataFrame(columns=["unit_id", "claim_date"])], ids=type
)
def test_no_claims_at_all(load, claims):
    data = load(claims)
    assert (data.n_units, data.n_claims) == (3, 0)
    assert wg.tabulate(data).to_frame()["claims"].sum() == 0


def test_no_sales(save):
    with pytest.raises(wg.DataError, match=r"no units sold"):
        wg.load(save("VIN,sale_date\n", "sales.csv"), save("VIN,claim_date\n"), as_of=AS_OF)


def test_one_cohort(save):
    sales = save('Month,Qty\nMar-24,"1,000"\n', "sales.csv")
    data = wg.load(sales, save("Sale Month,Repair Month,Qty\nMar-24,May-24,3\n"), as_of="2024-05")
    cells = wg.tabulate(data).to_frame()
    assert cells[["age", "units", "claims"]].values.tolist()[-1] == [2, 1000, 3]


@pytest.mark.filterwarnings("ignore:.*is given as the sales")
@pytest.mark.parametrize(
    ("sold", "claimed"),
    [
        ("VIN,Sale Date\nA,2024-01-15\n", "VIN,Repair Date\nA,2024-03-15\n"),
        ("VIN,Sale Date\nA,2024-01-15\n", "VIN,Sale Date,Repair Date\nA,2024-01-15,2024-03-15\n"),
        ("date,qty\n2024-01-15,20\n", "sale_date,claim_date\n2024-01-15,2024-03-15\n"),
    ],
)
def test_swapped_files(save, sold, claimed):
    with pytest.raises(wg.DataError, match=r"are the two swapped"):
        wg.load(save(claimed), save(sold, "sales.csv"), as_of=AS_OF)


def test_claims_given_twice_warn(save):
    claims = save("VIN,Sale Date,Repair Date\nA,2024-01-15,2024-03-15\n")
    with pytest.warns(wg.DataWarning, match=r"units that never failed are missing"):
        wg.load(claims, claims, as_of=AS_OF)


@pytest.mark.parametrize("written", ["-2", "(2)"])
def test_negative_quantity(save, written):
    sales = save(f"date,qty\n2024-01-15,20\n2024-01-16,{written}\n", "sales.csv")
    with pytest.raises(wg.DataError, match=r'column "qty": -2 is negative'):
        wg.load(sales, save("sale_date,claim_date\n"), as_of=AS_OF)


def test_heap_of_units_on_the_first_day_warns():
    days = pd.date_range("2024-01-10", periods=30)
    claims = pd.DataFrame(columns=["sale_date", "claim_date"])
    sales = pd.DataFrame({"sale_date": days, "units": [500] + [10] * 29})
    with pytest.warns(
        wg.DataWarning, match=r"500 units \(63%\) have the earliest date, 2024-01-10"
    ):
        wg.load(sales, claims, as_of=AS_OF)
    assert not wg.load(sales.assign(units=sales["units"].values[::-1]), claims, as_of=AS_OF).notes
