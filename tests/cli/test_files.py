"""Several files, fiscal periods, totals by period, and where the output goes."""

import errno
import io
import sys
from pathlib import Path

import pandas as pd
import pytest

import warrantyglm as wg
from warrantyglm.cli import commands, main

AS_OF = ["--as-of", "2024-03-31"]
SOLD, RETURNED = [900, 1500, 2000, 2200, 2100, 1900], [12, 45, 98, 170, 251, 330]


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("claims").mkdir()
    for name, text in {
        "s1.csv": "VIN,Sale Date,Plant\nA,2023-01-10,Łódź\nB,2023-05-10,Łódź\n",
        "s2.csv": "VIN,Sale Date,Plant\nC,2023-02-10,Ulm\n",
        "claims/1.csv": "VIN,Claim Date\nA,2023-03-31\n",
        "claims/2.csv": "VIN,Claim Date\nB,2023-06-01\nA,2024-02-01\n",
    }.items():
        Path(name).write_text(text, encoding="utf-8")

    def run(*words, status=0):
        assert main([str(word) for word in words]) == status
        return capsys.readouterr()

    return run


def test_several_paths_are_one_table(run):
    out = run(
        "check", "s1.csv", "claims/1.csv", "claims/2.csv", "--more-sales", "s2.csv", *AS_OF
    ).out
    assert "units: 3\n" in out
    assert "claims: 3\n" in out


@pytest.mark.parametrize("given", [["claims"], ["claims/*.csv"], ["claims/1.csv", "claims/2.csv"]])
def test_no_part_of_an_input_is_overwritten(run, given):
    error = run("check", "s1.csv", *given, *AS_OF, "--out", "claims/2.csv", status=2).err
    assert "is an input file" in error


def test_fiscal_periods(run):
    words = ["rates", "s1.csv", "claims", "--as-of", "FY24", "--period", "year from April"]
    assert "--fiscal-year-start 4" in run(*words, status=2).err
    found = pd.read_csv(io.StringIO(run(*words, "--fiscal-year-start", 4).out))
    assert found["claims"].tolist() == [2, 1]


def test_a_named_sheet_is_not_taken_for_a_chart(run):
    chart = {"Month": ["2023-01", "2023-02"], "Units": 9, "2023-02": [1, None], "2023-03": [2, 1]}
    with pd.ExcelWriter("book.xlsx") as book:
        pd.DataFrame(chart).to_excel(book, sheet_name="Chart", index=False)
        lives = pd.DataFrame({"hours": [230, 450], "status": ["F", "S"], "count": [2, 106]})
        lives.to_excel(book, sheet_name="Lives", index=False)
    assert "units: 108" in run("check", "book.xlsx", "--sales-sheet", "Lives", "--as-of", 450).out


def test_redirected_csv_is_utf8(run, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", stream := io.TextIOWrapper(io.BytesIO(), "cp1252"))
        run("rates", "s1.csv", "claims", *AS_OF, "--by", "Plant")
    assert "Łódź".encode() in stream.buffer.getvalue()


def test_a_full_disk_gives_one_message(run, monkeypatch):
    class Full(io.StringIO):
        def write(self, _):
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", Full())
        error = run("check", "s1.csv", "claims", *AS_OF, status=2).err
    assert error.count("\n") == 1
    assert "No space left" in error


def test_an_interrupted_query_ends_quietly(run, monkeypatch):
    def interrupted(_):
        raise RuntimeError("Query interrupted") from KeyboardInterrupt()

    monkeypatch.setattr(commands, "check", interrupted)
    assert run("check", "s1.csv", status=130).err == ""


@pytest.mark.parametrize(
    ("heading", "labels", "words", "following"),
    [
        ("Year", range(2018, 2024), ["--as-of", "2023-12-31"], "2024"),
        ("Period", range(1, 7), ["--as-of", 6], "7"),
        ("Month", [f"{m} 2023" for m in ("Jan", "Feb", "Mar", "Apr", "May", "Jun")], [], "2023-07"),
        (
            "Quarter",
            pd.period_range("2022Q1", periods=6, freq="Q"),
            ["--as-of", "2023Q2"],
            "2023Q3",
        ),
        ("Year", [f"FY{y}" for y in range(19, 25)], [*AS_OF, "--fiscal-year-start", 4], "2025"),
        ("Fiscal Year", range(2019, 2025), [*AS_OF, "--fiscal-year-start", 4], "2025"),
    ],
)
def test_totals_are_forecast_by_fit_returns(run, heading, labels, words, following):
    totals = pd.DataFrame({heading: labels, "Units Sold": SOLD, "Returns": RETURNED})
    totals[::-1].to_csv("totals.csv", index=False)
    run("forecast", "totals.csv", *words, "--horizon", 1, "--out", "out.csv")
    found = pd.read_csv("out.csv", dtype={"period": str})
    fit = wg.sales_delay.fit_returns(sales=SOLD, returns=RETURNED)
    assert found["period"].tolist() == [following]
    assert found["expected"][0] == pytest.approx(fit.predict(7)["expected"].iloc[-1])


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["forecast", "--as-of", "2023-06-30"], "must end a period"),
        (["forecast", "--as-of", "2024-12-31"], "such as 2023-12-31"),
        (["forecast", "--reserve"], "--reserve does not apply"),
        (["rates", "--as-of", "2023-12-31"], "Run warrantyglm forecast"),
    ],
)
def test_what_totals_cannot_do(run, words, message):
    totals = pd.DataFrame({"Year": range(2018, 2024), "Units Sold": SOLD, "Returns": RETURNED})
    totals.to_csv("totals.csv", index=False)
    assert message in run(words[0], "totals.csv", *words[1:], status=2).err


def test_a_sheet_of_totals_is_used_unless_the_claims_are_beside_it(run):
    totals = pd.DataFrame({"Year": range(2018, 2024), "Units Sold": SOLD, "Returns": RETURNED})
    for name, other in (
        ("notes", pd.DataFrame({"Notes": ["x"]})),
        ("claims", pd.read_csv("claims/1.csv")),
    ):
        with pd.ExcelWriter(f"{name}.xlsx") as book:
            other.to_excel(book, sheet_name="Other", index=False)
            totals.to_excel(book, sheet_name="Years", index=False)
    assert "periods fitted: 6" in run("forecast", "notes.xlsx").out
    assert "--as-of" in run("forecast", "claims.xlsx", status=2).err
