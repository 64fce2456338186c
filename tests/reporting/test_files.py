"""Users' text stays text, and files are written whole and never over an input."""

import base64
import csv
import datetime
import io
import re
from html.parser import HTMLParser
from pathlib import Path
from xml.etree import ElementTree

import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import warrantyglm as wg
from warrantyglm.reporting.document import Document, Exhibit, Section
from warrantyglm.reporting.writers.data import to_excel
from warrantyglm.reporting.writers.files import csv_text
from warrantyglm.reporting.writers.html import picture

pytestmark = pytest.mark.filterwarnings("ignore::warrantyglm.WarrantyWarning")
LABELS = ["<script>alert(1)</script>", "=1+1", r"$\frac{a$ & b", "@SUM(A1)", "_北 {{ 7*7 }}"]


@pytest.fixture(scope="module")
def awkward():
    fleet = wg.simulate_fleet(500, rate=2, production_days=40, covariates={"plant": LABELS})
    table = wg.tabulate(fleet.load("2023-05-31"), by="plant")
    return [wg.glm("claims ~ C(plant)", table).fit(), wg.claim_rates(table, by="plant")]


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.addresses, self.texts = set(), [], []
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.addresses += [value for name, value in attrs if name in ("src", "srcset", "href")]

    def handle_data(self, data):
        self.texts.append(data)


def test_the_page_is_offline_and_labels_stay_text(awkward, tmp_path):
    html = wg.report(awkward, tmp_path / "r.html", title=LABELS[0]).read_text(encoding="utf-8")
    page = Page(html)
    assert not page.tags & {"script", "link", "iframe"}
    assert all(address.startswith(("data:", "#")) for address in page.addresses)
    assert not re.search(r"https?:|@import", html)
    assert set(LABELS) <= set(page.texts)
    drawn = set()
    for address in page.addresses:
        if address.startswith("data:"):
            svg = ElementTree.fromstring(base64.b64decode(address.partition(",")[2]))
            drawn |= {text.strip() for text in svg.itertext()}
    assert set(LABELS) <= drawn


def test_the_workbook_holds_text_and_numbers_but_no_formula(awkward, tmp_path):
    book = openpyxl.load_workbook(wg.report(awkward, tmp_path / "r.xlsx", title="=A1\x07"))
    cells = [cell for sheet in book for row in sheet.iter_rows() for cell in row]
    assert not [cell for cell in cells if cell.data_type == "f"]
    assert set(LABELS) <= {cell.value for cell in cells}
    (name,) = (name for name in book.sheetnames if name.endswith("Coefficients"))
    read = pd.read_excel(tmp_path / "r.xlsx", name, index_col=0)
    assert read["estimate"].to_dict() == pytest.approx(awkward[0].params.to_dict())


@given(st.text('=+-@ \t1a,"\n', min_size=1, max_size=5))
def test_no_csv_cell_starts_a_formula(text):
    rows = list(csv.reader(io.StringIO(csv_text(pd.DataFrame({text: [text], "n": [-1.5]})))))
    assert rows[1][1] == "-1.5"
    for cell in (rows[0][0], rows[1][0]):
        assert cell in (text, f"'{text}")
        if cell.lstrip().startswith(("=", "+", "-", "@")):
            assert re.fullmatch(r"\s*[+-]1+\s*", cell)


def test_an_input_is_never_overwritten(tmp_path):
    fleet, book = wg.simulate_fleet(50, rate=1), tmp_path / "fleet.xlsx"
    with pd.ExcelWriter(book) as writer:
        fleet.sales.to_excel(writer, sheet_name="sales", index=False)
        fleet.claims.to_excel(writer, sheet_name="claims", index=False)
    before, link = book.read_bytes(), tmp_path / "link.xlsx"
    link.symlink_to(book)
    rates = wg.claim_rates(wg.tabulate(wg.load(book, as_of="2024-01-31")))
    for path in (book, link):
        with pytest.raises(wg.OptionError, match="is an input file"):
            wg.report(rates, path)
    assert book.read_bytes() == before


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path, monkeypatch):
    def half_written(path, content):
        path.write_text("half")
        raise OSError(28, "No space left on device")

    target = tmp_path / "r.json"
    target.write_text("old")
    monkeypatch.setattr(Path, "write_bytes", half_written)
    with pytest.raises(wg.OptionError, match="No space left"):
        wg.report(wg.ReportingDelay.from_pmf([1]), target)
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("r.json", "old")]


@pytest.mark.parametrize(
    ("name", "message"), [("r.pdf", "ends in .html"), ("no/r.html", "no folder"), ("", "a folder")]
)
def test_bad_paths(name, message, tmp_path):
    with pytest.raises(wg.OptionError, match=message):
        wg.report(wg.ReportingDelay.from_pmf([1]), tmp_path / name)


def test_the_same_input_gives_the_same_page_and_opens_no_figure(tmp_path):
    import matplotlib.pyplot as plt

    delay, open_figures = wg.ReportingDelay.from_pmf([0.5, 0.5]), plt.get_fignums()
    first, second = (
        wg.report(delay, tmp_path / name).read_bytes() for name in ("a.html", "b.html")
    )
    assert first == second
    assert plt.get_fignums() == open_figures


def test_values_that_a_sheet_or_a_picture_cannot_hold():
    east = datetime.timezone(datetime.timedelta(hours=9))
    stamps = [datetime.datetime(2024, 5, 9, 1, tzinfo=zone) for zone in (east, datetime.UTC)]
    table = pd.DataFrame({"id": [10**18 + 1, 7], "at": stamps, "text": ["a\uffff", "b\x0b"]})
    document = Document("", {}, [], {}, [Section("", [Exhibit("Rows", table)])])
    sheet = pd.read_excel(io.BytesIO(to_excel(document)), sheet_name=1, dtype=object)
    assert sheet["id"].tolist() == ["1000000000000000001", 7]
    assert sheet["at"].tolist() == [datetime.datetime(2024, 5, 9, 1)] * 2
    assert sheet["text"].tolist() == ["a\ufffd", "b\ufffd"]
    address = picture(lambda ax: ax.set_title("b\x0b")).wide
    svg = ElementTree.fromstring(base64.b64decode(address.partition(",")[2]))
    assert "b\ufffd" in svg.itertext()
