"""Dates, numbers and labels, a column at a time."""

import datetime

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import warrantyglm as wg
from warrantyglm.io.options import ReadOptions
from warrantyglm.io.parse.dates import parse_times
from warrantyglm.io.parse.labels import clean_labels
from warrantyglm.io.parse.numbers import parse_numbers


def read_dates(*cells, **options):
    times = parse_times(pd.Series(cells), ReadOptions(**options))
    return [str(day.date()) for day in pd.to_datetime(times.values, unit="D")], times.kind


@pytest.mark.parametrize(
    "written",
    [
        *("2024-02-13", "2024/2/13", "13/02/2024", "2/13/24", "13.02.2024", "13-Feb-24"),
        *("February 13th, 2024", "Tue, 13 Feb 2024 10:00:00 +0000", "13. Februar 2024"),
        *("13FEB2024:10:00:00", "2024年2月13日", "20240213", 20240213, 20240213.0, "20240213T1010"),
        *("45335", 45335, 45335.99, "45335,5", "2/13/2024 11:59 PM", " 2024-02-13\xa0"),
        *("2024-02-13 23:59:59.999", "2024-02-13T23:30:00-05:00", "2024-02-13T00:30Z"),
        *("13-FEB-24 10.30.00.000000 PM", "2024-02-13-10.30.00.000000", "13.02.2024 10:30 Uhr"),
        datetime.date(2024, 2, 13),
        pd.Timestamp("2024-02-13 23:00", tz="America/Denver"),
    ],
    ids=repr,
)
def test_day(written):
    assert read_dates(written) == (["2024-02-13"], "day")


@pytest.mark.parametrize(
    "written",
    [
        "Mar-12",
        "March 2012",
        "2012-03",
        "03/2012",
        "3.2012",
        "2012M03",
        201203,
        pd.Period("2012-03"),
    ],
    ids=repr,
)
def test_month(written):
    assert read_dates(written) == (["2012-03-01"], "month")


def test_one_row_settles_the_order_of_the_whole_column():
    assert read_dates("03/04/2024", "13/04/2024")[0] == ["2024-04-03", "2024-04-13"]
    assert read_dates("03/04/2024", "04/13/2024")[0] == ["2024-03-04", "2024-04-13"]


def test_unsettled_order_names_the_cell_and_the_option(load):
    claims = "VIN,Repair Date\nA,03/04/2024\n"
    with pytest.raises(wg.DataError) as error:
        load(claims)
    assert str(error.value) == (
        'claims.csv, column "Repair Date", row 2: "03/04/2024" could be 3 April or 4 March, and no '
        "row settles it. Pass dayfirst=True or False."
    )
    assert load(claims, dayfirst=True).claims()["age"][0] == 79
    assert load(claims, dayfirst=False).claims()["age"][0] == 49


def test_another_column_may_settle_the_order(load):
    data = load("VIN,Repair Date,Report Date\nA,03/04/2024,13/04/2024\n")
    assert data.claims()["age"][0] == 79
    assert any("like the table's other dates" in note for note in data.notes)


@pytest.mark.parametrize(
    ("cells", "options", "message"),
    [
        (["13/04/2024", "04/13/2024"], {}, "has the month first but"),
        (["13/04/2024"], {"dayfirst": False}, "has the day first"),
        (["2024-02-30"], {}, "not a date in the calendar"),
        (["2024-02", "2024-02-13"], {}, "only a month"),
        (["24-03-15", "24-04-02"], {}, "year first or last"),
        (["12-03-15", "13-04-02"], {}, "year first or last"),
        (["13.03.2024", "04/05/2024"], {}, "no row written that way"),
        ([f"2024-0{month}-08" for month in range(1, 6)] + ["13/04/2024"], {}, "swapped their days"),
        (["13 Feb"], {}, "has no year"),
        (["2024Q5"], {}, "week or a quarter"),
        (["17"], {}, "give as_of as a number"),
        (["240213", "soon"], {"date_format": "%y%m%d"}, "does not fit"),
        (
            [datetime.datetime(2024, 3, 4), datetime.datetime(2024, 5, 4), "13/04/2024"],
            {},
            "swapped their days and months",
        ),
    ],
)
def test_doubtful_dates_are_refused(cells, options, message):
    with pytest.raises(wg.DataError, match=message):
        read_dates(*cells, **options)


def test_date_format_restores_a_lost_leading_zero():
    assert read_dates(1112024, date_format="%d%m%Y")[0] == ["2024-11-01"]


def test_time_zone_moves_the_date():
    late = "2024-02-13T23:30:00-05:00"
    for cell in (late, pd.Timestamp(late)):
        assert read_dates(cell, timezone="Europe/Berlin")[0] == ["2024-02-14"]


def test_dates_beside_a_numeric_as_of_are_refused(load):
    with pytest.raises(wg.DataError, match="is a date, but as_of is a number"):
        load("VIN,Repair Date\n", as_of=20241231)


@pytest.mark.filterwarnings("ignore:.*are excluded")
@pytest.mark.parametrize(
    "never", ["9999-12-31", "31/12/9999", "1900-01-01", "2958465", "0", "00.01.1900", "1/0/00"]
)
def test_placeholder_date_is_an_audit_line(load, excluded, never):
    data = load(f"VIN,Repair Date\nA,2024-03-15\nB,{never}\n")
    assert data.n_claims == 1
    assert excluded(data) in ({"implausible date": 1}, {"missing date": 1})


def test_month_only_dates_make_monthly_data(load):
    data = load("VIN,Repair Date\nA,Mar-24\n", as_of="2024-12")
    assert (data.axis.kind, data.as_of_text, data.claims()["age"][0]) == ("month", "2024-12-31", 2)


def test_firsts_of_months_are_noticed_and_can_be_months(load):
    claims = "VIN,Repair Date\n" + "".join(f"A,2024-0{month}-01\n" for month in range(3, 7))
    with pytest.warns(wg.DataWarning, match='time_unit="month"'):
        assert load(claims).axis.kind == "day"
    assert load(claims, time_unit="month").claims()["age"].tolist() == [2, 3, 4, 5]


@pytest.mark.parametrize(
    ("cells", "quantity", "values"),
    [
        (["1,027", "950"], "count", [1027, 950]),
        (["1.027,50", "1.027"], "money", [1027.5, 1027]),
        (["1,027.50", "1.027"], "money", [1027.5, 1.027]),
        (["1 027,5", "1\xa0027,5", "12,-"], "money", [1027.5, 1027.5, 12]),
        (["1'027.5", "1,00,027"], "money", [1027.5, 100027]),
        (["(12.50)", "($12.50)", "-$12.50", "12.50-", "−12.50"], "money", [-12.5] * 5),
        (["$ -   ", "$ 5"], "money", [0, 5]),
        (["€ 5", "5 EUR", "5"], "money", [5, 5, 5]),
        (["1.5E+03", "１２"], "number", [1500, 12]),
        (["12,000 km", "300km"], "usage", [12000, 300]),
        (["", "NA", "n/a", "#N/A", "NULL", "-", "?", "3"], "money", [np.nan] * 7 + [3]),
    ],
)
def test_numbers(cells, quantity, values):
    assert_array_equal(parse_numbers(pd.Series(cells), quantity), values)


@pytest.mark.parametrize(
    ("cells", "quantity", "message"),
    [
        (["1.027", "950"], "count", "could be 1027 or 1.027"),
        (["€1.027", "€950"], "money", "could be 1027 or 1.027"),
        (["45.000", "12.300"], "usage", "could be 45000 or 45"),
        (["1,5", "1.5"], "money", "decimal comma but"),
        (["$5", "€5"], "money", "one currency"),
        (["5 km", "5 mi"], "usage", "one unit"),
        (["12,34,5"], "money", "not a number"),
        (["#DIV/0!"], "money", "not a number"),
        (["5%"], "money", "not a number"),
        ([np.inf], "money", "not a finite number"),
    ],
)
def test_doubtful_numbers_are_refused(cells, quantity, message):
    with pytest.raises(wg.DataError, match=message):
        parse_numbers(pd.Series(cells), quantity)


def test_decimal_mark_in_a_file_of_semicolons(load):
    claims = "VIN;Repair Date;Cost;Odometer\nA;15.03.2024;1.027;{}\n"
    with pytest.raises(wg.DataError, match='decimal=","'):
        load(claims.format(10))
    assert load(claims.format(10), decimal=",").claims()["cost"][0] == 1027
    assert load(claims.format("10,5")).claims()["cost"][0] == 1027


@pytest.mark.parametrize("heading", ["Currency", "Claim Currency", "CCY", "Doc. Currency", "WAERS"])
def test_currency_column_stops_a_mixed_sum(load, heading):
    claims = f"VIN,Repair Date,Cost,{heading}\nA,2024-03-15,10,USD\nB,2024-03-15,5,EUR\n"
    with pytest.raises(wg.DataError, match="EUR and USD"):
        load(claims)
    assert load(claims, claims_columns={"currency": None}).claims()["cost"].sum() == 15
    assert load(claims.replace("EUR", "$")).claims()["cost"].sum() == 15


@pytest.mark.parametrize(
    ("heading", "units", "answer"),
    [("Cost", ("EUR", "JPY"), {"currency": None}), ("Odo", ("km", "mi"), {"usage": "Odo"})],
)
def test_mixed_units_under_any_heading_warn(load, heading, units, answer):
    claims = f"VIN,Repair Date,{heading},UoM\n" + "".join(f"A,2024-03-15,10,{u}\n" for u in units)
    with pytest.warns(wg.DataWarning, match='says column "UoM"'):
        load(claims)
    assert load(claims, claims_columns=answer).n_claims == 2


def test_sales_on_firsts_of_months_are_noticed(save):
    text = "VIN,Sale Date\n" + "".join(f"{month},2024-0{month}-01\n" for month in range(1, 5))
    files = save(text, "sales.csv"), save("VIN,Repair Date\n1,2024-03-15\n")
    with pytest.warns(wg.DataWarning, match='"Sale Date": every date is the first'):
        wg.load(*files, as_of="2024-12-31")
    for unit, age in (("month", 2), ("day", 74)):
        assert wg.load(*files, as_of="2024-12-31", time_unit=unit).claims()["age"][0] == age


def test_claims_that_all_fall_after_as_of_warn(load):
    with pytest.warns(wg.DataWarning, match="no claim is kept, and 1 are after as_of"):
        load("VIN,Repair Date\nA,2026-03-24\n")


def test_labels_are_merged_aloud(load):
    spellings = ["Fuel pump", "FUEL  PUMP", "Fuel pump ", "Fuel pump.", "Fuel pump"]
    claims = pd.DataFrame({"VIN": "A", "Repair Date": "2024-03-15", "type": spellings})
    with pytest.warns(wg.DataWarning, match="exact_labels=True"):
        assert set(load(claims).claims()["type"]) == {"Fuel pump"}
    assert load(claims, exact_labels=True).claims()["type"].nunique() == 3


def test_labels_that_look_missing_or_composed():
    labels = clean_labels(pd.Series(["NA", "None", "#N/A", "", "Ko\u0308ln", "Köln"])).values
    assert labels.categories.tolist() == ["Köln", "NA", "None"]
    assert labels.codes.tolist() == [1, 2, -1, -1, 0, 0]


def test_covariates_are_numbers_only_when_plainly_so(save):
    text = (
        "sale_date,VIN,litres,code,version,rating\n2024-01-15,A,1.6,01,1.1,5\n"
        "2024-01-15,B,2.5,02,1.10,6\n2024-01-15,C,2.5,02,1.10,about 6\n"
    )
    data = wg.load(save(text, "sales.csv"), save("VIN,claim_date\n"), as_of="2024-12-31")
    assert data.cohorts("litres")["litres"].tolist() == [1.6, 2.5]
    assert data.cohorts("code")["code"].tolist() == ["01", "02"]
    assert data.cohorts("version")["version"].tolist() == ["1.1", "1.10"]
    assert any('because "about 6" is not a number' in note for note in data.notes)


def test_covariate_is_one_across_both_tables(save):
    sales = save(
        "sale_date,qty,Sales Region\n2024-01-15,100,North\n2024-01-15,200,South\n", "s.csv"
    )
    claims = save("sale_date,claim_date,sales_region\n2024-01-15,2024-02-02,NORTH\n")
    cells = wg.tabulate(wg.load(sales, claims, as_of="2024-02-29"), by="Sales Region").to_frame()
    assert cells.groupby("Sales Region", observed=True)["claims"].sum().to_dict() == {
        "North": 1,
        "South": 0,
    }
