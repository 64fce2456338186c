"""Fiscal dates, headings of weeks and quarters, counts in histories, and files behind an input."""

import numpy as np
import pandas as pd
import pytest

import warrantyglm as wg

pytestmark = pytest.mark.filterwarnings("ignore::warrantyglm.DataWarning")

SALES = pd.DataFrame({"VIN": ["A", "B"], "Sale Date": ["2023-01-10", "2023-02-10"]})
CLAIMS = pd.DataFrame(
    {"VIN": ["A", "B", "B"], "Claim Date": ["2023-03-31", "2023-04-01", "2024-04-01"]}
)


def test_a_part_year_survives_screening_again():
    returns = {"2021": [3, None, None], "2022": [9, 4, None], "2023": [5, 6, 2]}
    chart = pd.DataFrame({"Year": [2021, 2022, 2023], "Units": [500, 600, 300], **returns})
    data = wg.read_nevada(chart, as_of="2023-06-30")
    assert data.last_share == 0.5
    assert data.at(data.as_of).last_share == 0.5
    assert data.at(data.as_of - 1).last_share == 1
    assert wg.tabulate(data.at(data.as_of)).to_frame().equals(wg.tabulate(data).to_frame())
    assert not any("dates are months" in note for note in data.notes)


@pytest.mark.parametrize("start", [1, 4, 10])
def test_fiscal_months_are_the_months_that_pandas_gives(start):
    months = pd.period_range("2022-01", periods=15, freq="M")
    years = months.asfreq(f"Y-{pd.Timestamp(2000, (start - 2) % 12 + 1, 1):%b}".upper())
    labels = [
        f"FY{y.year} P{(m.month - start) % 12 + 1:02}" for y, m in zip(years, months, strict=True)
    ]

    def table(names, as_of, **options):
        sales = pd.DataFrame({"Sale Month": names[:-2], "Units": np.arange(13) + 50})
        claims = pd.DataFrame({"Sale Month": names[:-2], "Claim Month": names[2:]})
        return wg.tabulate(wg.load(sales, claims, as_of=as_of, **options)).to_frame()

    expected = table(list(months.astype(str)), "2023-03-31")
    assert table(labels, labels[-1], fiscal_year_start=start).equals(expected)


def test_as_of_and_claims_from_may_be_fiscal():
    data = wg.load(SALES, CLAIMS, as_of="FY24", fiscal_year_start=4)
    assert (data.as_of_text, data.n_claims, data.at("FY23").n_claims) == ("2024-03-31", 2, 1)
    assert (
        wg.load(SALES, CLAIMS, as_of="FY25", claims_from="FY24", fiscal_year_start=4).n_claims == 2
    )
    with pytest.raises(wg.OptionError, match="fiscal_year_start=4"):
        wg.load(SALES, CLAIMS, as_of="FY24")


@pytest.mark.parametrize(("first", "claims"), [("2023Q2", 2), ("2023-W13", 3), ("2023-W14", 1)])
def test_claims_from_is_the_first_day_of_its_period(first, claims):
    assert wg.load(SALES, CLAIMS, as_of="2024-12-31", claims_from=first).n_claims == claims


@pytest.mark.parametrize(
    ("span", "sold", "claimed"), [("Week", "2024-W01", "2024-W14"), ("Quarter", "2024Q1", "2024Q2")]
)
def test_weeks_and_quarters_head_dates(span, sold, claimed):
    sales = pd.DataFrame({f"Sale {span}": [sold], "Quantity In-Service": [70]})
    claims = pd.DataFrame({f"{span} of Sale": [sold], f"Claim {span}": [claimed]})
    data = wg.load(sales, claims, as_of="2024-12-31")
    assert data.n_units == 70
    assert data.to_frame()["claim_date"].tolist() == [pd.Timestamp("2024-04-01")]


def test_a_quarter_beside_finer_dates_is_only_a_label():
    sales = SALES.rename(columns={"Sale Date": "Ship Date"}).assign(**{"Sale Quarter": "Q1"})
    claims = CLAIMS.assign(**{"Sale Quarter": "Q1", "Claim Week": 3})
    data = wg.load(sales, claims, as_of="2024-12-31")
    assert data.n_claims == 3
    assert "Sale Quarter" in data.covariates


@pytest.mark.parametrize("heading", ["Sale Week", "Sale Quarter"])
def test_weeks_and_quarters_are_not_misread_as_months(heading):
    with pytest.raises(wg.DataError, match="read as months"):
        wg.load(SALES[["VIN"]].assign(**{heading: [202301, 202302]}), CLAIMS, as_of="2024-12-31")


def test_counts_in_histories_equal_repeated_rows():
    rows = pd.DataFrame({"unit": [1, 1, 1, 2, 2], "age": [2, 4, 9, 3, 7], "event": [1, 1, 0, 1, 0]})
    counted = wg.from_histories(rows.assign(count=[3, 1, None, 2, 0]))
    repeated = wg.from_histories(rows.loc[rows.index.repeat([3, 1, 1, 2, 1])])
    assert (counted.n_claims, counted.n_units) == (6, 2)
    found, expected = (wg.claim_rates(wg.tabulate(d)).to_frame() for d in (counted, repeated))
    pd.testing.assert_frame_equal(found, expected, check_dtype=False)
    assert wg.from_histories(rows.assign(Count=[1, 1, 5, 1, 1])).n_units == 6
    with pytest.raises(wg.DataError, match="closing row"):
        wg.from_histories(rows.assign(claims=2))
    with pytest.raises(wg.DataError, match="-1 is not a count"):
        wg.from_histories(rows.assign(count=-1))


@pytest.mark.parametrize("given", ["parts", "parts/*.xlsx", ["parts/1.xlsx", "parts/2.xlsx"]])
def test_a_report_overwrites_no_part_of_its_input(given, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "parts").mkdir()
    CLAIMS[:2].to_excel("parts/1.xlsx", index=False)
    CLAIMS[2:].to_excel("parts/2.xlsx", index=False)
    data = wg.load(SALES, given, as_of="2024-12-31")
    monkeypatch.chdir("parts")
    with pytest.raises(wg.OptionError, match="is an input file"):
        wg.report(data, "2.xlsx")
