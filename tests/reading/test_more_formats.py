"""Formats that a library reads otherwise than their makers mean, and files too large to be real."""

import bz2
import datetime
import gzip
import io
import re
import sys
import zipfile

import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st
from pyarrow import parquet

import warrantyglm as wg
from warrantyglm.data.nevada import is_nevada
from warrantyglm.io.backends import choice
from warrantyglm.io.files import packed

quick = settings(
    max_examples=5,
    deadline=None,
    derandomize=True,
    database=None,
    phases=[Phase.generate],
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)
days = st.dates(datetime.date(2024, 3, 1), datetime.date(2024, 12, 30))
rows = st.lists(
    st.tuples(st.sampled_from("ABC"), days, st.integers(0, 9999)), min_size=1, max_size=6
)
EPOCH = datetime.date(1970, 1, 1)
CLAIM = pd.DataFrame({"VIN": ["A"], "Claim Date": [datetime.date(2024, 5, 9)], "Cost": [7.5]})


def workbook(frame, engine="openpyxl"):
    frame.to_excel(content := io.BytesIO(), index=False, engine=engine)
    return content.getvalue()


def rewritten(book, old, new):
    with (
        zipfile.ZipFile(io.BytesIO(book)) as before,
        zipfile.ZipFile(copy := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as after,
    ):
        for name in before.namelist():
            after.writestr(name, re.sub(old, new, before.read(name)))
    return copy.getvalue()


def strict(frame, _):
    usual = rb"http://schemas.openxmlformats.org/(spreadsheetml|officeDocument)/2006/"
    return rewritten(workbook(frame), usual, rb"http://purl.oclc.org/ooxml/\1/")


def escaped(frame, _):
    return workbook(frame.assign(VIN=frame["VIN"] + "_x000D_"))


def ods(frame, _):
    return workbook(frame, "odf")


def bzip2(frame, _):
    return bz2.compress(frame.to_csv(index=False).encode(), len(frame))


def sas(frame, folder):
    named = frame.rename(columns={"Claim Date": "claim_date"})
    named["claim_date"] = [(day - datetime.date(1960, 1, 1)).days for day in named["claim_date"]]
    formats = {"claim_date": "YYMMDD10."}
    pytest.importorskip("pyreadstat").write_xport(named, folder / "x.xpt", variable_format=formats)
    return (folder / "x.xpt").read_bytes()


@pytest.mark.parametrize("write", [strict, escaped, ods, bzip2, sas])
@quick
@given(rows=rows)
def test_each_format_gives_the_frame(load, tmp_path, write, rows):
    frame = pd.DataFrame(rows, columns=["VIN", "Claim Date", "Cost"])
    pd.testing.assert_frame_equal(load(write(frame, tmp_path)).claims(), load(frame).claims())


@pytest.mark.parametrize("value", [" ", "x"])
def test_a_stray_cell_far_from_the_table(load, recwarn, value):
    book = openpyxl.load_workbook(io.BytesIO(workbook(CLAIM)))
    book.active["XFD90000"] = value
    book.save(content := io.BytesIO())
    data = load(content.getvalue())
    assert (data.n_claims, data.inputs.claims.skipped) == (1, {})
    assert any("row 90000, column 16384" in note for note in data.notes) == (value == "x")


def test_a_chart_beside_the_lists_is_not_the_data(tmp_path):
    chart = {
        "Month": ["2024-01", "2024-02"],
        "Sold": [9, 8],
        "2024-02": [1, None],
        "2024-03": [2, 1],
    }
    sheets = {
        "Overview": chart,
        "Out": {"Sale Date": ["2024-01-09"], "Qty": [40]},
        "Back": {"Sale Date": ["2024-01-09"], "Claim Date": ["2024-02-01"]},
    }
    with pd.ExcelWriter(path := tmp_path / "book.xlsx") as writer:
        for title, columns in sheets.items():
            pd.DataFrame(columns).to_excel(writer, sheet_name=title, index=False)
    assert not is_nevada(path)
    assert is_nevada(path, sheet="Overview")


@pytest.mark.parametrize("where", ["file", "folder", "large file", "large folder"])
@quick
@given(day=days, zone=st.sampled_from(["Asia/Tokyo", "Europe/Berlin", "Asia/Kolkata"]))
def test_int96_timestamps_are_instants(load, tmp_path_factory, monkeypatch, where, day, zone):
    monkeypatch.setattr(choice, "LARGE_ROWS", 0 if "large" in where else 100)
    path = tmp_path_factory.mktemp("spark") / "part.parquet"
    table = pa.table({"VIN": ["A"], "Claim Date": [pd.Timestamp(day, tz=zone)]})
    parquet.write_table(table, path, use_deprecated_int96_timestamps=True, store_schema=False)
    source = path.parent if "folder" in where else path
    assert load(source, timezone=zone).claims()["time"].tolist() == [(day - EPOCH).days]
    with pytest.warns(wg.DataWarning, match="a day early"):
        load(source)


def test_partitions_that_differ_in_leading_zeros(tmp_path):
    for dealer, vin in (("007", "A"), ("7", "B")):
        (folder := tmp_path / "sales" / f"dealer={dealer}").mkdir(parents=True)
        pd.DataFrame({"VIN": [vin], "Sale Date": "2024-01-09"}).to_parquet(folder / "0.parquet")
    data = wg.load(tmp_path / "sales", CLAIM, as_of="2024-12-31")
    assert set(wg.tabulate(data, by="dealer").to_frame()["dealer"]) == {"007", "7"}


def test_delta_lake_gives_its_current_version(load, tmp_path, monkeypatch):
    deltalake = pytest.importorskip("deltalake")
    for cost in (1.0, 7.5):
        table = pa.table({"VIN": ["A"], "claim_date": CLAIM["Claim Date"], "cost": [cost]})
        deltalake.write_deltalake(tmp_path / "lake", table, mode="overwrite", partition_by="VIN")
    assert load(tmp_path / "lake").claims()["cost"].tolist() == [7.5]
    for inside in ("VIN=A", "*/*.parquet"):
        with pytest.raises(wg.DataError, match="top folder"):
            load(tmp_path / "lake" / inside)
    monkeypatch.setitem(sys.modules, "deltalake", None)
    with pytest.raises(wg.DataError, match=r"warrantyglm\[delta\]"):
        load(tmp_path / "lake")


@pytest.mark.parametrize(
    ("log", "form"), [(".hoodie/x", "Hudi"), ("metadata/v1.metadata.json", "Iceberg")]
)
@pytest.mark.parametrize("given", ["", "data", "data/*.parquet"])
def test_other_table_formats_are_refused(load, tmp_path, log, form, given):
    for file in (log, "data/0.parquet"):
        (path := tmp_path / "lake" / file).parent.mkdir(parents=True)
        CLAIM.to_parquet(path)
    with pytest.raises(wg.DataError, match=form):
        load(tmp_path / "lake" / given)


@pytest.mark.parametrize("large", [False, True])
@pytest.mark.parametrize("form", ["gzip", "xlsx"])
def test_a_file_that_unpacks_beyond_reason(load, monkeypatch, form, large):
    monkeypatch.setattr(packed, "_HARMLESS", 100_000)
    monkeypatch.setattr(choice, "LARGE_TEXT", 6_000_000 if large else 10**9)
    content = (
        gzip.compress(b"VIN,Claim Date\n" + b"\n" * 30_000_000, 6)
        if form == "gzip"
        else rewritten(workbook(CLAIM), b"</sheetData>", b"<row/>" * 10**6 + b"</sheetData>")
    )
    with pytest.raises(wg.DataError, match=r"claims\.csv unpacks to more than 200 times"):
        load(content)


def test_a_line_of_a_million_columns(load):
    with pytest.raises(wg.DataError, match=r"claims\.csv, line 1, has more than 16,384 columns"):
        load("VIN,Claim Date" + ",x" * 10**6 + "\nA,2024-05-09\n")
