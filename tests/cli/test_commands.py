import io
import json

import pandas as pd
import pytest
from scipy import stats

import warrantyglm as wg
from warrantyglm.cli import main
from warrantyglm.cli.arguments import in_flags

AS_OF = "2023-12-15"
FILES = ["sales.csv", "claims.csv", "--as-of", AS_OF, "--warranty-months", "12"]


@pytest.fixture(scope="module")
def fleet():
    return wg.simulate_fleet(
        1500,
        production_days=181,
        rate=1,
        covariates={"plant": ["=North", "South"], "build line": ["a", "b"]},
        report_delay=[0.5, 0.3, 0.2],
        cost=stats.gamma(4, scale=25),
    )


@pytest.fixture
def run(fleet, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    fleet.sales.to_csv("sales.csv", index=False)
    fleet.claims.to_csv("claims.csv", index=False)

    def run(*words, status=0):
        assert main([str(word) for word in words]) == status
        return capsys.readouterr()

    return run


@pytest.mark.slow
def test_the_demo_finds_its_third_period(run, tmp_path):
    assert "demo/report.html" in run("demo").out
    page = (tmp_path / "demo" / "report.html").read_text(encoding="utf-8")
    assert "<time>2023-11-01</time> to <time>2023-12-31</time> is worse" in page
    assert page.count(" is worse") == 1
    assert "Simulated cars" in page
    assert len(pd.read_csv("demo/simulated_sales.csv")) == 36_683


def test_check_prints_the_audit_and_writes_the_excluded_rows(run, fleet):
    late = (fleet.claims["report_date"] > AS_OF).sum()
    assert f"after as_of {late:5}" in run("check", *FILES, "--out", "lost.csv").out
    assert pd.read_csv("lost.csv")["reason"].tolist() == ["after as_of"] * late


def test_rates_prints_only_csv_and_says_what_it_used(run, fleet):
    printed = run("rates", *FILES, "--period", "quarter", "--by", "plant", "--variance", "mixed")
    table = wg.tabulate(fleet.load(AS_OF), "quarter", by="plant")
    expected = wg.claim_rates(table, "mixed", by="plant").to_frame()
    found = pd.read_csv(io.StringIO(printed.out))
    assert found.pop("plant").unique().tolist() == ["'=North", "South"]
    pd.testing.assert_frame_equal(found, expected.drop(columns="plant"))
    assert "calendar quarters" in printed.err
    assert "mixed" in printed.err


def test_fit_tabulates_what_the_formula_needs(run, fleet):
    formula = 'claims ~ C(age) + C(Q("build line"))'
    assert "Tests" in run("fit", *FILES, "--formula", formula, "--out", "fit.csv").out
    fit = wg.glm(formula, wg.tabulate(fleet.load(AS_OF), by="build line")).fit()
    assert pd.read_csv("fit.csv")["se"].tolist() == pytest.approx(fit.bse.tolist())
    run("fit", *FILES, "--by", "build line", "--out", "by.csv")
    assert pd.read_csv("by.csv")["se"].tolist() == pytest.approx(fit.bse.tolist())


def test_fit_compares_production_periods_by_default(run):
    assert "2023-04-01 to 2023-06-30" in run("fit", *FILES, "--production-months", 3).out


def test_named_models_are_listed_and_run(run, tmp_path):
    assert "production_period: Do production periods differ?" in run("fit", "--list-models").out
    assert "South" in run("fit", *FILES, "--model", "group_effect", "--group", "plant").out
    own = 'question = "Ageing?"\nformula = "claims ~ age"\ntest = "age"\n'
    (tmp_path / "own.toml").write_text(own)
    assert "Ageing?" in run("fit", *FILES, "--model", "own.toml").out


def test_forecast_and_reserve(run, fleet):
    model = wg.default_model(wg.tabulate(fleet.load(AS_OF)))
    run("forecast", *FILES, "--horizon", 3, "--future-sales", "100,200", "--out", "f.csv")
    total = wg.forecast(model, 3, [100, 200]).total["expected"]
    assert pd.read_csv("f.csv")["expected"].sum() == pytest.approx(total)
    printed = run("forecast", *FILES, "--reserve", "--discount", 0.05).out
    assert f"total: {wg.reserve(model, discount=0.05).total['expected']:,.0f}" in printed


def test_monitor_finds_a_bad_month(run, fleet):
    assert "no alarms" in run("monitor", *FILES).out
    claims = fleet.claims.merge(fleet.sales[["unit_id", "production_date"]])
    again = claims[claims["production_date"].dt.month == 4].assign(unit_id=lambda c: c.unit_id + 1)
    pd.concat([claims, again]).drop(columns="production_date").to_csv("claims.csv", index=False)
    run("monitor", *FILES, "--out", "alarms.csv")
    assert pd.read_csv("alarms.csv")["period"].tolist() == ["2023-04"]
    by_plant = run("monitor", *FILES, "--by", "plant", "--variance", "poisson").out
    assert "each production_month and calendar month, in 2 groups by plant" in by_plant
    assert "--model group_effect" in by_plant


def test_a_report_records_its_command(run, tmp_path):
    run("report", *FILES, "--model", "trend", "--formula", "claims ~ age", "--out", "r.json")
    tables = {t["title"]: t for t in json.loads((tmp_path / "r.json").read_text())["tables"]}
    assert dict(tables["Settings"]["rows"])["command"].startswith("warrantyglm report sales.csv")
    assert len(tables["Models ranked"]["rows"]) == 2


def test_a_chart_stands_in_for_two_files(run, tmp_path):
    (tmp_path / "chart.csv").write_text(
        "Shipped,Units,2024-02,2024-03,2024-04\n2024-01,100,3,1,2\n2024-02,200,,4,2\n"
    )
    frame = pd.read_csv(io.StringIO(run("rates", "chart.csv").out)).set_index("age")
    assert frame.loc[1:, "rate"].tolist() == pytest.approx([7 / 300, 3 / 300, 2 / 100])


def test_numeric_dates_and_named_columns(run, tmp_path):
    (tmp_path / "s.csv").write_text("when,units\n0,10\n1,10\n")
    (tmp_path / "c.csv").write_text("sale_date,claim_date\n0,1\n1,2\n0,5\n")
    printed = run("rates", "s.csv", "c.csv", "--as-of", 2, "--sales-column", "sale_date=when")
    assert pd.read_csv(io.StringIO(printed.out))["cumulative"].tolist() == [0, 0.1, 0.1]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["check", "sales.csv", "claims.csv"], "--as-of"),
        (["check", "nowhere.csv", "claims.csv", "--as-of", AS_OF], "nowhere.csv"),
        (["check", "claims.csv", "sales.csv", "--as-of", AS_OF], "claims.csv"),
        (["check", "sales.csv", "claims.csv", "--as-of", "soon"], "soon"),
        (["check", *FILES, "--sales-column", "sale_date=sold"], "sold"),
        (["check", *FILES, "--year", "2024"], "--year does not apply"),
        (["check", *FILES, "--out", "claims.csv"], "is an input file"),
        (["rates", *FILES, "--period", "fortnight"], "--period fortnight"),
        (["rates", *FILES, "--by", "plnt"], 'Did you mean "plant"'),
        (["rates", *FILES, "--out", "r.xlsx"], "writes CSV"),
        (["fit"], "Name the sales and claims files"),
        (["fit", *FILES, "--formula", "claims ~ C(plnt)"], 'Did you mean "plant"'),
        (["fit", *FILES, "--formula", "claims ~ C(age"], "not a valid formula"),
        (["fit", *FILES, "--model", "trned"], 'Did you mean "trend"'),
        (["forecast", *FILES, "--discount", "0.1"], "--reserve"),
        (["monitor", *FILES, "--alpha", "5"], "between 0 and 1"),
        (["report", *FILES, "--out", "r.pdf"], "ends in .html"),
    ],
)
def test_bad_input_is_one_message_and_status_2(run, words, message):
    printed = run(*words, status=2)
    assert printed.out == ""
    assert printed.err.count("warrantyglm: ") == 1
    assert message in printed.err


def test_an_ambiguous_date_names_the_flag_that_settles_it(run, tmp_path):
    (tmp_path / "s.csv").write_text("unit_id,sale_date\n1,2024-01-01\n")
    (tmp_path / "c.csv").write_text("unit_id,Repair Date\n1,03/04/2024\n")
    words = ["rates", "s.csv", "c.csv", "--as-of", "2024-06-30"]
    assert "--dayfirst or --no-dayfirst" in run(*words, status=2).err
    for flag, age in (("--dayfirst", 3), ("--no-dayfirst", 2)):
        assert pd.read_csv(io.StringIO(run(*words, flag).out))["claims"].idxmax() == age


@pytest.mark.parametrize(
    ("python", "flags"),
    [
        ('with sales_columns={"sale_date": HEADING}.', "with --sales-column sale_date=HEADING."),
        ('claims_columns={"cost": None}', "--claims-column cost="),
        ("Pass time_unit= to say", "Pass --time-unit to say"),
        ('Pass decimal=","', 'Pass --decimal ","'),
        ("wg.reporting_delay(data, window=...)", "wg.reporting_delay(data, window=...)"),
    ],
)
def test_messages_name_flags(python, flags):
    assert in_flags(python) == flags


@pytest.mark.slow
def test_the_ford_and_backblaze_reports(run, shared, tmp_path):
    def tables(*words):
        run("report", *words, "--out", "r.json")
        content = json.loads((tmp_path / "r.json").read_text())
        return {
            t["title"]: pd.DataFrame(t["rows"], columns=t["columns"]) for t in content["tables"]
        }

    files = shared / "ford_eps_units.csv", shared / "ford_eps_field_reports.csv"
    ford = tables(*files, "--as-of", "2014-11-20")
    assert ford["Audit of the input rows"]["rows"].tolist() == [58_297, 113, 1847, 7]
    by_month = ford["Claims per thousand units by months in service"].set_index("months")
    assert by_month.loc[36, ["per_thousand", "se"]].tolist() == pytest.approx(
        [1.62369, 0.17367], abs=1e-3
    )
    drives = tables(shared / "backblaze_2013_drives.csv", "--as-of", "2013-12-31")
    assert drives["Audit of the input rows"]["rows"].tolist() == [29_072, 724]
