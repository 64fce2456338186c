"""Nevada charts, in and out."""

import io

import pandas as pd
import pytest

import warrantyglm as wg
from warrantyglm.data.nevada import is_nevada, nevada_chart

CHART = "Month,Sold,Dec,Jan,Feb\nNov,1000,5,3,0\nDec,1200,,7,2\nJan,900,,,4\n"
CELLS = [  # sale, age, units, claims
    [0, 1, 1000, 5],
    [0, 2, 1000, 3],
    [0, 3, 1000, 0],
    [1, 1, 1200, 7],
    [1, 2, 1200, 2],
    [2, 1, 900, 4],
]
DATED = CHART.replace("Nov", "2023-11").replace("Dec", "2023-12")
DATED = DATED.replace("Jan", "2024-01").replace("Feb", "2024-02")


def read(text, **options):
    return wg.read_nevada(io.StringIO(text), **options)


def cells(data):
    return wg.tabulate(data).to_frame()[["sale", "age", "units", "claims"]].values.tolist()


LAYOUTS = {
    "month names": CHART,
    "dated": DATED,
    "by age": "Month,Sold,1,2,3\nNov-23,1000,5,3,0\nDec-23,1200,7,2,\nJan-24,900,4,,\n",
    "on its side": ",Nov,Dec,Jan\nSold,1000,1200,900\n1 month later,5,7,4\n"
    "2 months later,3,2,\n3 months later,0,,\n",
    "numbered": "Period,Sold,2,3,4\n1,1000,5,3,0\n2,1200,,7,2\n3,900,,,4\n",
    "numbered ages": "Period,Sold,1,2,3\n1,1000,5,3,0\n2,1200,7,2,\n3,900,4,,\n",
    "quarters": "q,Sold,2023Q4,2024Q1,2024Q2\n2023Q3,1000,5,3,0\n2023Q4,1200,,7,2\n2024Q1,900,,,4",
    "weeks": "w,Sold,2024-W02,2024-W03,2024-W04\n2024-W01,1000,5,3,0\n2024-W02,1200,,7,2\n"
    "2024-W03,900,,,4\n",
    "dashes": CHART.replace(",,,", ",–,–,").replace(",,", ",-,"),
    "zeros before the sale": CHART.replace(",,,", ",0,0,").replace(",,", ",0,"),
    "columns before the first sale": "Month,Sold,Sep,Oct,Nov,Dec,Jan,Feb\nNov,1000,,,,5,3,0\n"
    "Dec,1200,,,,,7,2\nJan,900,,,,,,4\n",
    "newest first": "Month,Sold,Feb,Jan,Dec\nJan,900,4,,\nDec,1200,2,7,\nNov,1000,0,3,5\n",
    "cumulative": "Cumulative returns\n" + CHART.replace("5,3,0", "5,8,8").replace("7,2", "7,9"),
    "titles and totals": "Pump returns\n\nMonth,Sold,Dec,Jan,Feb,Total,Remarks\n,-,-,-,-,-,\n"
    'Nov,"1,000",5,3,0,8,ok\nDec,1.2E+03,,7,2,9,\nJan,900,,,4,4,\nTotal,3100,5,10,6,21,\n',
    "returned total at the side": "Month,Qty sold,Qty returned,Dec,Jan,Feb\nNov,1000,8,5,3,0\n"
    "Dec,1200,9,,7,2\nJan,900,4,,,4\n",
    "newest first, dated": "Month,Sold,Feb-24,Jan-24,Dec-23\nJan-24,900,4,,\nDec-23,1200,2,7,\n"
    "Nov-23,1000,0,3,5\n",
    "newest first, numbered": "Period,Sold,4,3,2\n1,1000,0,3,5\n2,1200,2,7,\n3,900,4,,\n",
    "greatest age first": "Period,Sold,3,2,1\n3,900,,,4\n2,1200,,2,7\n1,1000,0,3,5\n",
    "newest first, with lots": "Lot,Month,Sold,Total,Feb,Jan,Dec\nc,Jan,900,4,4,,\n"
    "b,Dec,1200,9,2,7,\na,Nov,1000,8,0,3,5\n",
    "newest first, by plant": "Plant,Month,Sold,1,2,3\nA,Jan,900,4,,\n,Dec,200,3,0,\n"
    "B,Dec,1000,4,2,\n,Nov,1000,5,3,0\n",
    "a total beside unnamed units": "Month,Production,Total returns,Dec,Jan,Feb\n"
    "Nov,1000,8,5,3,0\nDec,1200,9,,7,2\nJan,900,4,,,4\n",
    "worked-out columns and rows": "Month,Units sold,Cumulative units,Units surviving,Rate,Dec,Jan,"
    "Feb,Cumulative\nNov,1000,1000,992,0.8%,5,3,0,8\nDec,1200,2200,1191,0.8%,,7,2,9\n"
    "Jan,900,3100,896,0.4%,,,4,4\nCumulative total,,,,,5,15,21,\n",
    "built and sold": "Month,Units sold,Units built,Dec,Jan,Feb\nNov,1000,1,5,3,0\n"
    "Dec,1200,2,,7,2\nJan,900,3,,,4\n",
    "months to come": "Month,Sold,Dec,Jan,Feb,Mar\nNov,1000,5,3,0,\nDec,1200,,7,2,\nJan,900,,,4,\n"
    "Feb,,,,,\n",
    "years apart from months": ",,,2023,2024,\nYear,Month,Sold,Dec,Jan,Feb\n2023,11,1000,5,3,0\n"
    ",12,1200,,7,2\n2024,1,900,,,4\n",
    "dated columns before a named sale": "Month,Sold,Oct-23,Nov-23,Dec-23,Jan-24,Feb-24\n"
    "Nov,1000,,,5,3,0\nDec,1200,,,,7,2\nJan,900,,,,,4\n",
    "firsts and lasts": "Month,Sold,31/12/2023,31/01/2024,29/02/2024\n01/11/2023,1000,5,3,0\n"
    "01/12/2023,1200,,7,2\n01/01/2024,900,,,4\n",
    "all plants": "Plant,Month,Sold,Dec,Jan,Feb\nA,Nov,1000,5,3,0\nAll,Nov,1000,5,3,0\n"
    "A,Dec,1200,,7,2\nA,Jan,900,,,4\n",
    "units headed like a date": CHART.replace("Sold", "In service"),
    "continental": CHART.replace(",", ";").replace("1200", "1.200").replace("Dec", "Dez"),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts_give_one_table(save, layout):
    path = save(LAYOUTS[layout], "chart.csv")
    assert cells(wg.read_nevada(path)) == CELLS
    assert is_nevada(path)


@pytest.mark.parametrize("index", [None, 0])
def test_chart_in_a_frame(index):
    assert cells(wg.read_nevada(pd.read_csv(io.StringIO(CHART), index_col=index))) == CELLS


@pytest.mark.parametrize(
    "text",
    [
        "unit_id,sale_date,claim_date\n1,0,5\n2,1,\n3,1,\n",
        "hours,status,count\n1,F,2\n2,S,3\n3,S,4\n",
        "date,qty\n2024-01,5\n2024-02,6\n",
        "Report\nserial,sold,failure date\n1,2024-01,2024-02\n2,2024-01,\n",
        "",
    ],
)
def test_other_tables_are_not_charts(save, text):
    assert not is_nevada(save(text))
    assert not is_nevada(save(text).with_name("absent.csv"))


def test_blank_is_not_zero():
    ended = CHART.replace("7,2", "7,")
    with pytest.warns(wg.DataWarning, match='"Dec" under "Feb" is blank'):
        assert cells(read(ended)) == [cell for cell in CELLS if cell[:2] != [1, 2]]
    assert [1, 2, 1200, 0] in cells(read(ended, blanks="zero"))
    assert len(cells(read(ended, blanks="unobserved"))) == 5


def test_running_totals_without_a_caption():
    text = CHART.replace("5,3,0", "5,8,8").replace("7,2", "7,9")
    assert cells(read(text, cumulative=True)) == CELLS
    assert any("may be running totals" in note for note in read(text).notes)
    long = "Month,Sold," + ",".join(map(str, range(1, 13)))
    with pytest.warns(wg.DataWarning, match="cumulative=True or False"):
        read(long + "\n2023-01,500," + ",".join(map(str, range(10, 22))))


@pytest.mark.parametrize(
    ("text", "options", "as_of", "claims"),
    [
        (CHART, {}, "February, year 2", 21),
        (CHART, {"year": 2023}, "2024-02-29", 21),
        (CHART, {"as_of": "2024-02-29"}, "2024-02-29", 21),
        (CHART, {"as_of": "January"}, "January, year 2", 15),
        (DATED, {}, "2024-02-29", 21),
        (DATED, {"as_of": "2024-01"}, "2024-01-31", 15),
        (DATED, {"as_of": pd.Timestamp("2024-06-30")}, "2024-06-30", 21),
        (LAYOUTS["numbered"], {"as_of": "3"}, "3", 15),
    ],
)
def test_as_of(text, options, as_of, claims):
    data = read(text, **options)
    assert (data.as_of_text, data.n_claims) == (as_of, claims)
    assert data.read_with == {name: options[name] for name in options if name != "as_of"}
    assert cells(data) == [cell for cell in CELLS if claims == 21 or cell[0] + cell[1] < 3]


def test_only_the_last_month_can_be_part_observed():
    with pytest.warns(wg.DataWarning, match="48% observed"):
        assert read(DATED, as_of="2024-02-14").last_share == 14 / 29
    with pytest.raises(wg.OptionError, match="Give a whole month"):
        read(DATED, as_of="2024-01-14")


def test_years_above_the_months_date_the_returns():
    data = read(",,2024,,\nMonth,Sold,Jan,Feb,Mar\nNov-22,1000,5,3,1\n")
    assert data.claims()["age"].tolist() == [14, 15, 16]


def test_versions_that_follow_one_another_are_one_run_of_months():
    months = pd.period_range("2023-01", periods=16, freq="M").strftime("%b")
    rows = [f"{'AB'[i // 8]},{month},100,1" for i, month in enumerate(months)]
    data = read("\n".join(["Version,Month,Sold,age 1", *rows]), year=2023)
    assert data.as_of_text == "2024-05-31"


def test_blank_label_is_missing_where_labels_are_repeated():
    rows = "A,2023-11,10,1\nA,2023-12,20,1\n,2023-12,5,1\n"
    cohorts = read("Plant,Month,Sold,age 1\n" + rows).cohorts("Plant")
    assert cohorts.loc[cohorts["Plant"] == "A", "units"].sum() == 30


def test_zeros_in_months_to_come_are_noticed():
    text = "Month,Sold,Dec,Jan,Feb,Mar\nNov,1000,5,3,0,0\nDec,1200,,7,0,0\n"
    with pytest.warns(wg.DataWarning, match='"Nov" under "Feb" and every later cell'):
        read(text)
    assert [len(cells(read(text, as_of=month))) for month in ("Jan", "Mar")] == [3, 7]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Month,Bestand,Absatz,Dec\nNov,70,1000,5\n", '"Absatz" is taken as the units sold'),
        ("Month,Sold,age 1\nCounts\n2023-11,90,5\nCosts\n2023-11,90,500\n", "added together"),
    ],
)
def test_guess_about_a_chart_is_aloud(text, message):
    with pytest.warns(wg.DataWarning, match=message):
        read(text)


def test_rates_are_not_taken_for_counts_silently():
    with pytest.warns(wg.DataWarning, match="not as rates"):
        read(CHART.replace("5,3", "0.05,0.03"))


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("", {}, "is empty"),
        ("VIN,Repair Date\nA,2024-03-15\n", {}, "not laid out as a Nevada chart"),
        (CHART.replace("5,3,0", "5,,1"), {}, "blank is not zero"),
        (CHART.replace("5,3,0", "5,-3,0"), {}, '"Nov" under "Jan", -3 is negative'),
        (CHART.replace(",,,4", ",4,,"), {}, "before the sale"),
        (CHART.replace("1200", ""), {}, "has no units"),
        (CHART.replace("Jan,Feb", "Jan,Mar"), {}, "one column for every period"),
        (CHART, {"cumulative": True}, "not running totals"),
        (CHART, {"layout": "age"}, "is not an age"),
        ("p,Sold,1,2\n1,10,1,2\n2,10,1,3\n", {}, 'layout="calendar" or layout="age"'),
        (LAYOUTS["by age"].replace(",\n", ",0\n").replace(",,", ",0,"), {}, "as_of="),
        (CHART + "Cost\n" + CHART, {}, "it holds several"),
        (CHART.replace("Sold", "Sold (000)"), {}, "not the number of units sold"),
        (CHART.replace("Sold", "Cumulative sales"), {}, "not the number of units sold"),
        # The first row's counts, 5, 6 and 4, must not be taken for ages.
        ("m,n,1,2,3\n2024-01,about 90,5,6,4\n2024-02,80,7,3,\n2024-03,70,2,,\n", {}, "about 90"),
    ],
)
def test_doubtful_chart_is_refused(text, options, message):
    with pytest.raises(wg.DataError, match=message):
        read(text, **options)


def test_chart_out():
    table = wg.tabulate(read(DATED))
    chart = nevada_chart(table.to_frame(), labels=table.timeline.labels)
    assert chart.to_csv(index=False, lineterminator="\n") == DATED.replace(
        "Month,Sold", "sale,units"
    )


@pytest.mark.parametrize("layout", ["calendar", "age"])
def test_daily_fleet_goes_out_and_back_by_plant(layout):
    fleet = wg.simulate_fleet(400, production_days=90, rate=2, covariates={"plant": ["A", "B"]})
    table = wg.tabulate(fleet.load("2023-06-30"), period="month", by="plant")
    chart = nevada_chart(
        table.to_frame(), layout=layout, by=["plant"], labels=table.timeline.labels
    )
    back = wg.tabulate(read(chart.to_csv(index=False)), by="plant")
    counts = ["plant", "sale", "age", "units", "claims"]
    assert back.to_frame()[counts].values.tolist() == table.to_frame()[counts].values.tolist()


def test_a_chart_without_years_can_be_written_and_read_back(tmp_path):
    (tmp_path / "chart.csv").write_text(CHART)
    table = wg.tabulate(wg.read_nevada(tmp_path / "chart.csv"))
    assert table.to_nevada()["sale"].tolist() == ["November", "December", "January, year 2"]
    again = wg.tabulate(wg.read_nevada(table.to_nevada()))
    pd.testing.assert_frame_equal(again.to_frame(), table.to_frame())
