"""Excel workbooks."""

import io
from datetime import datetime

import pytest
from openpyxl import Workbook

import warrantyglm as wg
from warrantyglm.data.nevada import is_nevada

AS_OF = "2024-12-31"
SALES = [["VIN", "Sale Date"], [12, datetime(2024, 1, 1)], [13, datetime(2024, 2, 1)]]
CLAIMS = [
    ["Claims report"],
    [],
    [None, "VIN", "Sale Date", "Repair Date", "Cost"],
    [None, 12, datetime(2024, 1, 1), datetime(2024, 3, 1, 14, 30), 10.5],
    [None, "13", "2024-02-01", 45383, "1,000.00"],
    [None, "Total", None, None, "=SUM(E4:E5)"],
]
NOTES = [["Exported for the quality team"]]


@pytest.fixture
def book(tmp_path):
    def write(formats=(), **sheets):
        workbook = Workbook()
        workbook.remove(workbook.active)
        for title, rows in sheets.items():
            sheet = workbook.create_sheet(title)
            for row in rows:
                sheet.append(row)
        for title, cell, code in formats:
            workbook[title][cell].number_format = code
        workbook.save(tmp_path / "book.xlsx")
        return tmp_path / "book.xlsx"

    return write


def is_clean(data):
    return data.n_units == 2 and data.claims()[["age", "cost"]].values.tolist() == [
        [60, 10.5],
        [60, 1000],
    ]


def test_sheets_are_found_by_their_headings(book):
    path = book(Notes=NOTES, Sheet1=CLAIMS, Sheet2=SALES)
    assert is_clean(wg.load(path, as_of=AS_OF))
    assert is_clean(wg.load(path, path, as_of=AS_OF))
    opened = io.BytesIO(path.read_bytes())
    assert is_clean(wg.load(opened, opened, as_of=AS_OF))
    assert not is_nevada(path)


def test_sheet_must_be_chosen_among_equals(book):
    path = book(Sales=SALES, Old=CLAIMS[:4], New=CLAIMS)
    with pytest.raises(wg.DataError, match=r'"Old", "New".*claims_sheet='):
        wg.load(path, as_of=AS_OF)
    assert is_clean(wg.load(path, as_of=AS_OF, claims_sheet="new"))
    assert is_clean(wg.load(path, as_of=AS_OF, sales_sheet=0, claims_sheet=2))
    with pytest.raises(wg.OptionError, match=r'Did you mean "New"'):
        wg.load(path, as_of=AS_OF, claims_sheet="News")


def test_claims_sheet_does_not_stand_in_for_unrecognised_sales(book):
    path = book(Sales=[["VIN", "Handover"], *SALES[1:]], Claims=CLAIMS)
    with pytest.raises(wg.DataError, match=r'sheet "Sales" has no column recognised as sale_date'):
        wg.load(path, as_of=AS_OF)
    assert is_clean(wg.load(path, as_of=AS_OF, sales_columns={"sale_date": "Handover"}))


def test_one_sheet_of_units(book):
    rows = [[*SALES[0], "Failure Date"], [*SALES[1], datetime(2024, 3, 1)], SALES[2]]
    data = wg.load(book(Notes=NOTES, Data=rows), as_of=AS_OF)
    assert (data.n_units, data.n_claims) == (2, 1)


def test_dates_shown_as_months_are_months(book):
    formats = [("Sales", cell, "mmm-yy") for cell in ("B2", "B3")]
    assert wg.load(book(formats, Sales=SALES, Claims=CLAIMS), as_of=AS_OF).axis.kind == "month"


def test_currencies_in_cell_formats_are_not_summed(book):
    claims = [*CLAIMS[:4], [*CLAIMS[4][:4], 7]]
    formats = [("Claims", "E4", '"$"#,##0.00'), ("Claims", "E5", "#,##0.00 [$€-407]")]
    with pytest.raises(wg.DataError, match=r"EUR and USD"):
        wg.load(book(formats, Sales=SALES, Claims=claims), as_of=AS_OF)


def test_formula_without_a_result_is_not_a_missing_cost(book):
    claims = [*CLAIMS[:4], [*CLAIMS[4][:4], "=E4*2"]]
    with pytest.raises(wg.DataError, match=r"row 5.*formula with no saved result"):
        wg.load(book(Sales=SALES, Claims=claims), as_of=AS_OF)


def test_chart_on_a_later_sheet(book):
    months = [datetime(2024, month, 1) for month in (1, 2, 3)]
    rows = [["Month", "Sold", *months[1:]], [months[0], 100, 2, 1], [months[1], 50, None, 4]]
    path = book(Notes=NOTES, Chart=rows)
    assert is_nevada(path)
    assert wg.read_nevada(path).claims()[["age", "claims"]].values.tolist() == [
        [1, 2],
        [2, 1],
        [1, 4],
    ]


def test_empty_and_damaged_workbooks(book, save):
    with pytest.raises(wg.DataError, match=r"is empty"):
        wg.load(book(Sheet=[]), as_of=AS_OF)
    with pytest.raises(wg.DataError, match=r"damaged"):
        wg.load(save(book(Sales=SALES).read_bytes()[:900], "cut.xlsx"), as_of=AS_OF)
