"""Weeks, quarters, half-years and fiscal periods, in tables and in charts."""

import datetime

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import warrantyglm as wg
from warrantyglm.io.options import ReadOptions
from warrantyglm.io.parse.dates import parse_as_of, parse_times
from warrantyglm.io.reader import read_source

quick = settings(max_examples=15, deadline=None, derandomize=True, database=None)
dates = st.dates(datetime.date(1990, 1, 1), datetime.date(2060, 1, 1))
WEEKS = ["{y}-W{w:02}", "{y}W{w:02}", "W{w} {y}", "KW {w}/{y}", "Week {w}, {y}", "CW{w:02}-{y}"]
QUARTERS = ["{y}Q{q}", "{y}-Q{q}", "Q{q} {y}", "{q}Q{short:02}", "Q{q}'{short:02}", "Qtr {q} {y}"]


def read(cells, **options):
    days = parse_times(pd.Series(cells), ReadOptions(**options)).values
    return days.astype("datetime64[D]").tolist()


@quick
@given(st.lists(dates, min_size=1, max_size=4), st.sampled_from(WEEKS))
def test_a_week_is_its_monday(days, form):
    written = [form.format(y=d.isocalendar().year, w=d.isocalendar().week) for d in days]
    mondays = [d - datetime.timedelta(d.weekday()) for d in days]
    assert read(written) == mondays
    assert read([str(pd.Period(d, "W")) for d in days]) == mondays
    assert read([f"{d:%G-W%V-%u}" for d in days]) == days


@quick
@given(dates, st.sampled_from(["%Y-W%W", "%Y/%U", "%G.%V"]))
def test_a_format_of_weeks_keeps_the_week(day, form):
    assert 0 <= (day - read([day.strftime(form)], date_format=form)[0]).days < 7


@quick
@given(dates, st.sampled_from(QUARTERS))
def test_a_quarter_is_its_first_month_and_as_of_its_last_day(day, form):
    quarter = pd.Period(day, "Q")
    text = form.format(y=day.year, q=quarter.quarter, short=day.year % 100)
    with pytest.warns(wg.DataWarning, match='period="quarter"'):
        assert read([text]) == [quarter.start_time.date()]
    assert np.datetime64(int(parse_as_of(text)[0]), "D") == quarter.end_time.date()


@quick
@given(dates, st.integers(2, 12))
def test_fiscal_quarters_agree_with_pandas(day, start):
    quarter = pd.Period(day, f"Q-{datetime.date(2000, start - 1, 1):%b}".upper())
    text = f"FY{quarter.qyear} Q{quarter.quarter}"
    with pytest.warns(wg.DataWarning, match="quarter from"):
        assert read([text], fiscal_year_start=start) == [quarter.start_time.date()]
    with pytest.raises(wg.DataError, match="fiscal_year_start"):
        read([text])


@pytest.mark.parametrize("cells", [["2024Q1", "2024-02-03"], ["2024-02-03", "2024Q1"]])
def test_periods_do_not_mix_with_dates(cells):
    with pytest.raises(wg.DataError, match="whole column one way"):
        read(cells)


def test_tables_of_quarters_give_the_rates_of_their_chart():
    sales = pd.DataFrame({"Sale Date": ["2023Q4", "2024Q1"], "Qty": [100, 300]})
    claims = pd.DataFrame(
        {"Sale Date": ["2023Q4", "2023Q4", "2024Q1"], "Claim Date": ["2024Q1", "2024Q2", "2024Q2"]}
    )
    with pytest.warns(wg.DataWarning, match="first month"):
        data = wg.load(sales, claims, as_of="2024Q2")
    rates = wg.claim_rates(wg.tabulate(data, "quarter")).to_frame()
    assert rates["cumulative"].tolist() == pytest.approx([0, 2 / 400, 2 / 400 + 1 / 100], rel=0.02)


@pytest.mark.parametrize("unit", [None, "month"])
@pytest.mark.parametrize(
    ("period", "freq"), [("quarter from May", "Q-APR"), ("year from Oct", "Y-SEP")]
)
def test_tables_by_fiscal_period(period, freq, unit):
    rng = np.random.default_rng(1)
    sold = pd.Series(pd.Timestamp("2021-01-01") + pd.to_timedelta(rng.integers(0, 700, 80), "D"))
    failed = sold + pd.to_timedelta(rng.integers(0, 500, 80), "D")
    units = pd.DataFrame({"sale_date": sold, "claim_date": failed})
    units = units.map(lambda day: f"{day:%Y-%m}") if unit else units
    table = wg.tabulate(
        wg.load(
            units.assign(serial=range(80)).drop(columns="claim_date"),
            units.assign(serial=range(80)),
            as_of="2024-12-31",
        ),
        period,
    )
    ages = failed.dt.to_period(freq).array.asi8 - sold.dt.to_period(freq).array.asi8
    by_age = table.to_frame().groupby("age")["claims"].sum()
    assert by_age[by_age > 0].to_dict() == pd.Series(ages).value_counts().to_dict()
    first = sold.min().to_period(freq)
    label = f"FY{first.qyear}Q{first.quarter}" if "Q" in freq else f"FY{first.year}"
    assert table.to_nevada()["sale"].iloc[0] == label


@quick
@given(st.lists(dates, min_size=2, max_size=5), st.sampled_from(["%b", "%B", "%m"]), st.booleans())
def test_year_and_month_in_columns_of_their_own(days, form, with_day):
    sales = pd.DataFrame({"Sale Year": [d.year for d in days]})
    sales["Sale Month"] = [d.strftime(form) for d in days]
    sales = sales.assign(**{"Sale Day": [d.day for d in days]} if with_day else {})
    source = read_source(sales.assign(VIN=range(len(days))), "sales", None, ReadOptions())
    found = source.frame["sale_date"].to_numpy().astype("datetime64[D]").tolist()
    assert found == [d if with_day else d.replace(day=1) for d in days]


def chart(sales, returns, units, cells, title=""):
    rows = [
        ["Period", "Shipped", *returns],
        *([s, u, *c] for s, u, c in zip(sales, units, cells, strict=True)),
    ]
    return pd.DataFrame([[title], *rows] if title else rows)


def rates(data):
    return wg.claim_rates(wg.tabulate(data)).to_frame()["rate"].to_numpy()


triangles = st.lists(st.integers(20, 24), min_size=6, max_size=6)


@quick
@given(
    triangles,
    st.sampled_from(
        [
            (["FY21", "FY22", "FY23"], None),
            (["FY20/21", "FY21/22", "FY22/23"], None),
            (["2023H2", "2024H1", "2024H2"], None),
            (["FY24 Q4", "FY25 Q1", "FY25 Q2"], None),
            (["FY24 P12", "FY25 P01", "FY25 P02"], None),
            (["2019", "2020", "2021"], ["12", "24", "36"]),
            (["2019", "2020", "2021"], ["12 months", "24 months", "36 months"]),
            (["2019Q4", "2020Q1", "2020Q2"], ["3", "6", "9"]),
        ]
    ),
)
def test_chart_headings(counts, edges):
    (a, b, c, d, e, f), (sales, ages) = counts, edges
    cells = (
        [[a, b, c], [d, e, None], [f, None, None]]
        if ages
        else [[a, b, c], [None, d, e], [None, None, f]]
    )
    data = wg.read_nevada(chart(sales, ages or sales, [500, 510, 490], cells))
    assert rates(data) == pytest.approx([(a + d + f) / 1500, (b + e) / 1010, c / 500])


@quick
@given(st.integers(1, 12), st.integers(1, 12), triangles)
def test_a_last_year_in_part(months, start, counts):
    a, b, c = counts[:3]
    table = chart(["FY21", "FY22"], ["FY22", "FY23"], [500, 400], [[a, b], [None, c]])
    last = pd.Period(year=2023 - (start > 1), month=start, freq="M") + (months - 1)
    data = wg.read_nevada(table, as_of=f"{last.end_time:%Y-%m-%d}", fiscal_year_start=start)
    share = months / 12
    assert rates(data) == pytest.approx([(a + c) / (500 + 400 * share), b / (500 * share)])


def test_a_thin_last_year_is_doubted():
    table = chart(["2021", "2022"], ["2022", "2023"], [900, 900], [[200, 90], [None, 50]])
    with pytest.warns(wg.DataWarning, match="only part of a year"):
        wg.read_nevada(table)
    assert rates(wg.read_nevada(table, as_of="2023-03-31"))[0] == pytest.approx(250 / 1125)


@quick
@given(
    triangles,
    st.sampled_from(
        [
            ("Returns per 1,000", 1e3),
            ("IPTV", 1e3),
            ("Failures (%)", 100),
            ("R/100", 100),
            ("ppm", 1e6),
        ]
    ),
)
def test_chart_of_rates(counts, caption):
    (a, b, c), (title, per) = counts[:3], caption
    cells = [[a / 800 * per, b / 800 * per], [None, c / 200 * per]]
    table = chart(["2024-01", "2024-02"], ["2024-02", "2024-03"], [800, 200], cells, title)
    with pytest.warns(wg.DataWarning, match="read as rates"):
        assert wg.read_nevada(table).n_claims == pytest.approx(a + b + c)


def test_a_figure_in_a_title_is_not_a_unit():
    cells, title = [[5, 3], [None, 2]], "Returns of the 100% cotton range, 12/2024"
    table = chart(["2024-01", "2024-02"], ["2024-02", "2024-03"], [800, 200], cells, title)
    assert wg.read_nevada(table).n_claims == 10
