"""One table of claims, saved in many ways, gives one result."""

import bz2
import datetime
import decimal
import gzip
import io
import lzma
import zipfile

import pandas as pd
import pytest

import warrantyglm as wg

CLAIMS = "VIN,Repair Date,Cost,Claim Type\nA,2024-03-15,1027.5,câble\nB,2024-04-20,80,seal\n"
HEAD, FIRST, SECOND = CLAIMS.splitlines(keepends=True)


def is_clean(data):
    claims = data.claims()
    return claims[["age", "cost", "type"]].values.tolist() == [
        [60, 1027.5, "câble"],
        [60, 80, "seal"],
    ]


def zipped(**members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, text in members.items():
            archive.writestr(name, text)
    return buffer.getvalue()


SAVED = {
    **{code: CLAIMS.encode(code) for code in ("utf-8-sig", "utf-16", "utf-16-le", "utf-32")},
    "big-endian": CLAIMS.encode("utf-16-be"),
    "tabs": CLAIMS.replace(",", "\t"),
    "bars": CLAIMS.replace(",", "|"),
    "continental": CLAIMS.replace(",", ";").replace("1027.5", "1.027,50"),
    "quoted": CLAIMS.replace("1027.5", '"$1,027.50"'),
    "spaced": CLAIMS.replace(",", ", ").replace("1027.5", '"1,027.50"'),
    "crlf": CLAIMS.replace("\n", "\r\n"),
    "cr": CLAIMS.replace("\n", "\r"),
    "doubled cr": CLAIMS.replace("\n", "\r\r\n"),
    "no last line end": CLAIMS.rstrip(),
    "trailing delimiter": CLAIMS.replace("\n", ",\n"),
    "trailing delimiter below the headings": HEAD + (FIRST + SECOND).replace("\n", ",\n"),
    "headings": " vin ,REPAIR_DATE,Cost (USD),failure-mode\n" + FIRST + SECOND,
    "broken heading": CLAIMS.replace("Repair Date", '"Repair\nDate"'),
    "gzip": gzip.compress(CLAIMS.encode(), mtime=0),
    "bzip2": bz2.compress(CLAIMS.encode()),
    "xz": lzma.compress(CLAIMS.encode()),
    "zip": zipped(claims=CLAIMS),
}


@pytest.mark.parametrize("way", SAVED)
def test_text_file_however_saved(load, excluded, way):
    data = load(SAVED[way])
    assert is_clean(data)
    assert not excluded(data)


@pytest.mark.parametrize(
    ("text", "reasons"),
    [
        ("Claims, 2024\nRun by: QA\n\n" + CLAIMS, {"title row": 2}),
        ("sep=;\n" + CLAIMS.replace(",", ";"), {"title row": 1}),
        (HEAD + FIRST + "\n,,,\n" + SECOND, {"empty row": 2}),
        (CLAIMS + "Total,,1107.5,\n", {"total row": 1}),
        (CLAIMS + ",Grand Total,1107.5,\n\n", {"total row": 1, "empty row": 1}),
        (CLAIMS + "Total,2,1107.5,\n", {"total row": 1}),
        (CLAIMS + ",,1107.5,\n", {"total row": 1}),
        (HEAD + FIRST + "A Total,,1027.5,\n" + SECOND, {"total row": 1}),
        (HEAD + FIRST + HEAD + SECOND, {"repeated headings": 1}),
        (HEAD + ",yyyy-mm-dd,EUR,\n" + FIRST + SECOND, {"row of units": 1}),
        (CLAIMS + "(2 rows affected)\n", {"note": 1}),
        (CLAIMS + "Ergebnis,,1107.5,\n", {"total row": 1}),
        (
            HEAD + "---,----,----,----\n" + FIRST + SECOND + "-----\n",
            {"row of units": 1, "note": 1},
        ),
    ],
)
def test_rows_that_are_not_data_are_in_the_audit(load, excluded, text, reasons):
    data = load(text)
    assert is_clean(data)
    assert excluded(data) == reasons


def test_total_is_not_a_unit_when_times_are_numbers(save):
    sales = save("unit_id,sale_date\n1,2\n2,3\nTotal,5\n", "sales.csv")
    assert wg.load(sales, save("unit_id,claim_date\n1,7\n"), as_of=20).n_units == 2


@pytest.mark.parametrize(
    ("rows", "units"),
    [
        ("A,10 B,20 Total,30", 30),
        ("A,10 B,20 All,30", 30),
        ("A,10 Subtotal,10 B,20 Subtotal,20 Total,30", 30),
        ("Shell,10 Esso,20 Total,7", 37),
    ],
)
def test_dated_subtotals_are_not_sales(save, rows, units):
    text = "sale_date,customer,qty\n" + "".join(f"2024-01-15,{row}\n" for row in rows.split())
    data = wg.load(save(text, "sales.csv"), save("sale_date,claim_date\n"), as_of="2024-12-31")
    assert data.n_units == units


def test_file_that_stops_inside_a_row_warns(load):
    with pytest.warns(wg.DataWarning, match="stops in the middle of row 3"):
        load(HEAD + FIRST + "B,2024-04-20,8")
    assert is_clean(load(CLAIMS + "Total,,1107.5"))


def test_label_that_begins_with_total_is_data(save):
    sales = save("customer,sale_date\nAcme,2024-01-15\nTotal Oil,2024-01-16\n", "sales.csv")
    assert wg.load(sales, save("sale_date,claim_date\n"), as_of="2024-12-31").n_units == 2


@pytest.mark.parametrize(
    ("label", "encoding"),
    [
        ("câble usé", "cp1252"),
        ("Повреждение кабеля питания", "cp1251"),
        ("ケーブルの断線", "cp932"),
    ],
)
def test_code_page_is_guessed_aloud_or_given(load, label, encoding):
    saved = CLAIMS.replace("câble", label).encode(encoding)
    with pytest.warns(wg.DataWarning, match=f'encoding="{encoding}"'):
        assert load(saved).claims()["type"][0] == label
    assert load(saved, encoding=encoding).claims()["type"][0] == label


def frames():
    typed = pd.read_csv(io.StringIO(CLAIMS), parse_dates=["Repair Date"])
    days = typed["Repair Date"]
    return {
        "typed": typed,
        "text": pd.read_csv(io.StringIO(CLAIMS), dtype=str),
        "objects": typed.astype(object),
        "categories": typed.astype("category"),
        "nullable": typed.convert_dtypes(),
        "arrow": typed.convert_dtypes(dtype_backend="pyarrow"),
        "indexed": typed.set_index("VIN"),
        "zoned": typed.assign(**{"Repair Date": days.dt.tz_localize("Asia/Tokyo")}),
        "dates": typed.assign(**{"Repair Date": days.dt.date}),
        "decimals": typed.assign(Cost=[decimal.Decimal("1027.500"), decimal.Decimal(80)]),
        "records": typed.to_dict("records"),
    }


@pytest.mark.parametrize("kind", frames())
def test_frame_however_typed(load, kind):
    assert is_clean(load(frames()[kind]))


def test_parquet_whatever_its_name(load, tmp_path):
    frames()["dates"].to_parquet(tmp_path / "claims.dat")
    assert is_clean(load(tmp_path / "claims.dat"))


def test_open_files(load):
    assert is_clean(load(io.StringIO(CLAIMS)))
    assert is_clean(load(io.BytesIO(SAVED["gzip"])))


def test_frame_is_neither_changed_nor_shared(load):
    frame = frames()["typed"]
    data = load(frame)
    pd.testing.assert_frame_equal(frame, frames()["typed"])
    frame.loc[0, ["Cost", "Repair Date"]] = [0.0, datetime.datetime(2024, 5, 5)]
    assert is_clean(data.at("2024-12-30"))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "claims.csv is empty"),
        ("\n \n", "claims.csv is empty"),
        (SAVED["gzip"][:-12], "damaged or cut short"),
        (zipped(mimetype="text", b="2"), "not a workbook"),
        (b"\xd0\xcf\x11\xe0" + bytes(50), "with no password"),
        (b"PAR1\x15junk", "Parquet"),
        (b"\x89PNG\r\n\x1a\n\x00\x00\x00\rIHDR\x00\x00\x01", "not a text file"),
        ("<html><table>", "HTML"),
        ('[{"VIN": "A"}]', "JSON"),
        (CLAIMS.replace("1027.5", "1,027.5"), "row 2, has 5 cells but there are 4"),
        (CLAIMS.replace("câble", '"câble'), "row 2: a quotation mark"),
        (
            CLAIMS + "VIN,Repair Date,Claim Type,Cost\nC,2024-05-05,7,1\n",
            "row 4: the headings start",
        ),
        (HEAD + ",,(thousands),\n" + FIRST, "thousands"),
        (CLAIMS.encode() + b"C,2024-05-05,1,c\xe2ble\n", "line 4, is not UTF-8"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*is not UTF-8 and was read")
def test_unreadable_file_is_named(load, content, message):
    with pytest.raises(wg.DataError, match=message):
        load(content)


def test_unquoted_comma_that_spills_into_an_empty_column_warns(load):
    with pytest.warns(wg.DataWarning, match="first row 2, have more cells"):
        load("VIN,Repair Date,Cost,Note\nA,2024-03-15,1,027,\nB,2024-03-15,10,\n")


def test_missing_file_offers_its_neighbour(sales):
    with pytest.raises(wg.DataError, match=r'Did you mean "sales.csv"'):
        wg.load(sales.with_name("sale.csv"), sales, as_of="2024-12-31")


@pytest.mark.parametrize(
    "option",
    [
        {"dayfirst": "yes"},
        {"decimal": ";"},
        {"delimiter": ";;"},
        {"encoding": "klingon"},
        {"encoding": "hex"},
        {"timezone": "Mars/Olympus"},
        {"date_format": "dd/mm/yyyy"},
        {"claims_sheet": "Claims"},
        {"claims_columns": ["Cost"]},
        {"as_of": "03/04/2024"},
        {"as_of": None},
    ],
    ids=str,
)
def test_bad_option_is_refused(load, option):
    with pytest.raises(wg.OptionError, match=next(iter(option)).removeprefix("claims_")):
        load(CLAIMS, **option)
