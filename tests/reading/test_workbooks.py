"""Excel workbooks."""

import io
import re
import zipfile
from datetime import datetime

import pytest
import xlwt
from openpyxl import Workbook
from openpyxl.utils import coordinate_to_tuple, range_boundaries
from openpyxl.utils.datetime import MAC_EPOCH

import warrantyglm as wg
from warrantyglm.data.nevada import is_nevada
from warrantyglm.io.files.sheets import Xls, Xlsx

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


def write_xlsx(path, sheets, formats, merged, from_1904):
    workbook = Workbook()
    workbook.remove(workbook.active)
    workbook.epoch = MAC_EPOCH if from_1904 else workbook.epoch
    for title, rows in sheets.items():
        sheet = workbook.create_sheet(title)
        for row in rows:
            sheet.append(row)
    for title, cell, code in formats:
        workbook[title][cell].number_format = code
    for cells in merged:
        sheet.merge_cells(cells)
    workbook.save(path)


def write_xls(path, sheets, formats, merged, from_1904):
    workbook = xlwt.Workbook()
    workbook.dates_1904 = from_1904
    codes = {(title, *coordinate_to_tuple(cell)): code for title, cell, code in formats}
    for title, rows in sheets.items():
        sheet = workbook.add_sheet(title)
        for i, row in enumerate(rows):
            for j, value in enumerate(row):
                usual = "yyyy-mm-dd" if isinstance(value, datetime) else "General"
                style = xlwt.easyxf(num_format_str=codes.get((title, i + 1, j + 1), usual))
                if value is not None:
                    sheet.write(i, j, 0 if str(value).startswith("=") else value, style)
    for left, top, right, bottom in map(range_boundaries, merged):
        sheet.merged_ranges.append((top - 1, bottom - 1, left - 1, right - 1))
    workbook.save(path)


@pytest.fixture(params=[write_xlsx, write_xls], ids=["xlsx", "xls"])
def book(tmp_path, request):
    """Write a workbook. The `merged` cells are on its last sheet."""

    def write(formats=(), merged=(), from_1904=False, **sheets):
        request.param(tmp_path / "book", sheets, formats, merged, from_1904)
        return tmp_path / "book"

    return write


only_xlsx = pytest.mark.parametrize("book", [write_xlsx], indirect=True)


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


def test_currency_typed_among_formatted_costs_is_not_summed(book):
    claims = [*CLAIMS[:4], [*CLAIMS[4][:4], "€7"]]
    with pytest.raises(wg.DataError, match=r"EUR and USD"):
        wg.load(book([("Claims", "E4", '"$"0')], Sales=SALES, Claims=claims), as_of=AS_OF)


def with_results(path, result):
    """The workbook with this result saved for each formula."""
    saved = io.BytesIO()
    with zipfile.ZipFile(path) as old, zipfile.ZipFile(saved, "w") as new:
        for name in old.namelist():
            new.writestr(name, re.sub(rb"<v ?/>|<v></v>", b"<v>%s</v>" % result, old.read(name)))
    return io.BytesIO(saved.getvalue())


@only_xlsx
def test_formula_counts_only_with_its_result(book):
    path = book(Sales=SALES, Claims=[*CLAIMS[:4], [*CLAIMS[4][:4], "=500*2"]])
    assert is_clean(wg.load(with_results(path, b"1000"), as_of=AS_OF))
    for uncalculated in (path, with_results(path, b"0")):
        with pytest.raises(wg.DataError, match=r"row 5.*formula with no saved result"):
            wg.load(uncalculated, as_of=AS_OF)


def test_month_format_does_not_hide_real_days(book):
    sales = [SALES[0], [12, datetime(2024, 1, 1)], [13, datetime(2024, 2, 10)]]
    formats = [("Sales", cell, "mmm-yy") for cell in ("B2", "B3")]
    data = wg.load(book(formats, Sales=sales, Claims=CLAIMS), as_of=AS_OF)
    assert data.claims()["age"].tolist() == [60, 51]


def test_days_counted_from_1904(book):
    claims = [CLAIMS[2], CLAIMS[3], [None, 13, None, datetime(2024, 4, 1), 1000]]
    assert is_clean(wg.load(book(from_1904=True, Sales=SALES, Claims=claims), as_of=AS_OF))
    with pytest.raises(wg.DataError, match=r'"45383" could count days from 1900 or'):
        wg.load(book(from_1904=True, Sales=SALES, Claims=CLAIMS), as_of=AS_OF)


def test_merged_headings_and_cells(book):
    claims = [
        ["Claim No", "VIN", "Repair", None, "Cost", None],
        [None, None, "Date", "Odometer", "Parts", "Total"],
        [1, 12, datetime(2024, 3, 1), 900, 1, 10.5],
        [None, None, None, None, 2, None],
        [2, 13, datetime(2024, 4, 1), 800, 3, 400],
        [None, None, None, None, 4, 600],
    ]
    merged = ["A1:A2", "B1:B2", "C1:D1", "E1:F1", "F3:F4"]
    merged += [f"{column}{row}:{column}{row + 1}" for column in "ABCD" for row in (3, 5)]
    data = wg.load(book(merged=merged, Sales=SALES, Claims=claims), as_of=AS_OF)
    assert is_clean(data)
    assert data.claims()["usage"].tolist() == [900, 800]


def test_sheet_with_the_same_headings_is_not_passed_over(book):
    with pytest.raises(wg.DataError, match=r'"Claims", "Sheet3"'):
        wg.load(book(Sales=SALES, Claims=CLAIMS, Sheet3=CLAIMS[2:4]), as_of=AS_OF)


def test_full_sheet_may_be_cut_short(book, monkeypatch):
    for kind in (Xls, Xlsx):
        monkeypatch.setattr(kind, "most_rows", len(CLAIMS))
    with pytest.warns(wg.DataWarning, match="may be cut short"):
        wg.load(book(Sales=SALES, Claims=CLAIMS), as_of=AS_OF)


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
    with pytest.raises(wg.DataError, match=r"damaged|cannot be read as a workbook"):
        wg.load(save(book(Sales=SALES).read_bytes()[:900], "cut.xlsx"), as_of=AS_OF)
