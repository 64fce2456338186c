"""Whatever is written in an ordinary way reads back, and nothing ends in a traceback."""

import contextlib
import csv
import datetime
import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import warrantyglm as wg
from warrantyglm.data.nevada import is_nevada, nevada_chart
from warrantyglm.io.options import ReadOptions
from warrantyglm.io.parse.dates import parse_times
from warrantyglm.io.parse.numbers import parse_numbers

DAYS = st.dates(datetime.date(1990, 1, 1), datetime.date(2040, 12, 31))
PATTERNS = st.sampled_from(
    ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%m-%d-%y", "%Y%m%d", "%d-%b-%y", "%B %d, %Y"]
)
STYLES = st.sampled_from([("", "."), (",", "."), (".", ","), (" ", ","), ("'", "."), ("", ",")])


def money(cents, style, brackets=False):
    text = f"{abs(cents) / 100:,.2f}".translate({ord(","): style[0], ord("."): style[1]})
    return text if cents >= 0 else f"({text})" if brackets else f"-{text}"


@settings(max_examples=80)
@given(st.lists(DAYS, min_size=1, max_size=5), PATTERNS, st.sampled_from(["", " 23:59", "T08:00Z"]))
def test_dates_are_right_or_an_option_makes_them_so(days, pattern, time):
    column = pd.Series([day.strftime(pattern) + time for day in days])
    try:
        times = parse_times(column, ReadOptions())
    except wg.DataError as error:
        assert "Pass dayfirst=True" in str(error)
        times = parse_times(column, ReadOptions(dayfirst=pattern.startswith("%d")))
    assert times.values.tolist() == [(day - datetime.date(1970, 1, 1)).days for day in days]


@settings(max_examples=80)
@given(st.lists(st.integers(-(10**10), 10**10), min_size=1, max_size=5), STYLES, st.booleans())
def test_money_reads_back(cents, style, brackets):
    column = pd.Series([money(each, style, brackets) for each in cents])
    assert np.round(100 * parse_numbers(column, "money")).tolist() == cents


@given(
    st.lists(st.tuples(st.integers(0, 3), st.integers(0, 300), st.integers(0, 10**7)), max_size=6),
    PATTERNS,
    STYLES,
    st.sampled_from(",;\t|"),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    st.sampled_from([str.upper, str.lower, lambda text: text.replace(" ", "_")]),
    st.booleans(),
)
def test_saved_claims_read_back(claims, pattern, style, delimiter, encoding, respell, dressed):
    claims = [(0, 10, 1), *claims]  # 25 January settles the order of day and month
    sold = datetime.date(2024, 1, 15)
    rows = [[respell(heading) for heading in ("Serial No", "Repair Date", "Total Cost")]]
    for unit, age, cents in claims:
        day = sold + datetime.timedelta(age)
        rows.append([f"U{unit}", day.strftime(pattern), money(cents, style)])
    if dressed:
        rows = [["Claims, all regions"], [], *rows, [], ["Total", "", money(1, style)]]
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter).writerows(rows)
    sales = pd.DataFrame({"serial": ["U0", "U1", "U2", "U3"], "sale_date": sold})
    saved = io.BytesIO(text.getvalue().encode(encoding))
    settled = {"dayfirst": pattern.startswith("%d")} if pattern == "%d.%m.%y" else {}
    data = wg.load(sales, saved, as_of="2024-12-31", **settled)
    found = data.claims().sort_values("row")
    assert list(zip(found["unit"], found["age"], round(100 * found["cost"]), strict=True)) == claims
    assert (
        data.audit.to_frame().query("table == 'claims'")["rows"].sum() == len(claims) + 3 * dressed
    )


@given(
    st.integers(2, 14),
    st.integers(0, 1),
    st.sampled_from(["calendar", "age"]),
    st.booleans(),
    st.sampled_from([None, "%Y-%m", "%b-%y", "%B"]),
    st.integers(0, 11),
)
def test_chart_goes_out_and_back(size, first_age, layout, cumulative, pattern, start):
    rng = np.random.default_rng([size, start])
    sale, calendar = np.triu_indices(size + first_age, first_age)
    cells = pd.DataFrame({"calendar": calendar, "age": calendar - sale, "sale": sale})
    cells["units"] = rng.integers(100, 5000, size)[sale]
    cells["claims"] = rng.poisson(2, len(cells))
    months = pd.period_range("2022-01", periods=40, freq="M")[start:]
    labels = pattern and (lambda indices: list(months[indices].strftime(pattern)))
    chart = nevada_chart(cells, layout=layout, cumulative=cumulative, labels=labels)
    saved = io.StringIO(chart.to_csv(index=False))
    data = wg.read_nevada(saved, cumulative=None if cumulative else False)
    assert wg.tabulate(data).to_frame()[cells.columns].values.tolist() == cells.values.tolist()


ODD = st.sampled_from(
    [
        *("", " ", "-", "0", "-1", "1.5", "1,5", "1e999", "9" * 25, "inf", "Total", "x", '"', "\n"),
        *(
            "9999-12-31",
            "0001-01-01",
            "2024-13-45",
            "03/04/05",
            "Mar",
            "2024-03",
            "2024Q1",
            "45335",
        ),
        *("VIN", "age", "qty", "status", "cost", "sale_date", "٣", "²", "\0", "=1+1", "(", "€5"),
    ]
)
TABLES = {
    "sales": "VIN,sale_date,qty,end_date,plant\nA,2024-01-15,1,,x\nB,2024-02-20,1,2024-09-09,y",
    "claims": "VIN,claim_date,cost,claim_id,usage\nA,2024-03-15,5,1,9\nB,2024-04-20,6,2,8",
    "units": "VIN,sale_date,age_days,failed\nA,2024-01-15,30,1\nB,2024-02-20,60,0",
    "chart": "month,sold,2024-02,2024-03\n2024-01,100,1,2\n2024-02,50,,1",
}


@pytest.mark.filterwarnings("ignore::warrantyglm.WarrantyWarning")
@pytest.mark.parametrize("kind", TABLES)
@given(st.lists(st.tuples(st.integers(0, 2), st.integers(0, 4), ODD), min_size=1, max_size=4))
def test_spoilt_file_gives_a_result_or_a_clear_error(kind, changes):
    rows = [line.split(",") for line in TABLES[kind].splitlines()]
    for row, column, cell in changes:
        rows[row][column % len(rows[row])] = cell
    texts = TABLES | {kind: "\n".join(map(",".join, rows))}
    files = {name: io.StringIO(text) for name, text in texts.items()}
    assert not (is_nevada(io.StringIO(texts[kind])) and rows[0][0] == "VIN")
    with contextlib.suppress(wg.WarrantyError):
        if kind == "chart":
            data = wg.read_nevada(files["chart"])
        else:
            given = [files["units"]] if kind == "units" else [files["sales"], files["claims"]]
            data = wg.load(*given, as_of="2024-12-31")
        assert data.claims()["claims"].sum() == pytest.approx(data.n_claims)
        assert (data.claims()["age"] >= 0).all()
