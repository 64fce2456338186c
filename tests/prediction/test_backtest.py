import pickle

import numpy as np
import pandas as pd
import pytest

import warrantyglm as wg


@pytest.mark.parametrize(("estimate", "column"), [(wg.claim_rates, "one"), (wg.cost_rates, "cost")])
def test_the_outcome_is_what_was_not_yet_in_the_data(fleet, table, estimate, column):
    row = wg.backtest(estimate(table, by="type"), as_of="2023-09-20", horizon=2).to_frame().iloc[0]
    claims = fleet.claims.merge(fleet.sales, on="unit_id").assign(one=1)
    came = claims.query("sale_date <= '2023-09-20' < report_date and claim_date <= '2023-11-20'")
    assert row["actual"] == pytest.approx(came[column].sum())
    then = wg.tabulate(fleet.load("2023-09-20"), by=["part", "type"])
    total = wg.forecast(estimate(then, by="type"), 2).total
    assert row[total.index].tolist() == pytest.approx(total.tolist())


def test_the_right_formula_ranks_first(counts, triangle, ax):
    frame = counts(15, 6, rate=lambda age: 0.1 * 0.5**age)
    fit = wg.glm("claims ~ 1", triangle(frame)).fit(variance="poisson")
    test = wg.backtest(fit, {"decay": "claims ~ age"}, horizon=2)
    assert test.ranking.index.tolist() == ["decay", "claims ~ 1"]
    assert test.ranking["coverage"].iloc[0] > 0.6 > test.ranking["coverage"].iloc[1]
    assert abs(test.ranking.loc["decay", "bias"]) < 0.05
    for row in test.to_frame().itertuples():
        came = frame.query(f"sale <= {row.as_of} < sale + age <= {row.as_of + 2}")
        assert row.actual == came["claims"].sum()
    assert repr(pickle.loads(pickle.dumps(test))) == repr(test)
    assert test.plot(ax) is ax


def test_default_days_leave_time_for_the_outcome(table):
    rows = wg.backtest(table).to_frame()
    assert rows["as_of"].dt.is_month_end.all()
    assert rows["as_of"].max() + pd.offsets.MonthEnd(4) < table.data.as_of
    assert len(rows) == 6


def test_a_model_that_fails_is_reported(counts, triangle):
    formulas = ["claims ~ C(age)", "claims ~ age + sale + calendar"]
    with pytest.warns(wg.ModelWarning, match="failed on 1 of the days"):
        test = wg.backtest(triangle(counts()), formulas, as_of=[4], calendar="last")
    assert test.ranking.index.tolist() == formulas[:1]


def test_bad_options_are_explained(table):
    with pytest.raises(wg.OptionError, match="beyond the data"):
        wg.backtest(table, as_of="2024-05-31", horizon=3)
    with pytest.raises(wg.OptionError, match="lists no days"):
        wg.backtest(table, as_of=[])
    with pytest.raises(wg.OptionError, match="too few"):
        wg.backtest(table, horizon=20)
    with pytest.raises(wg.ModelError, match="no column"):
        wg.backtest(table, "claims ~ agee")


def test_the_hus_o104_nowcast(shared):
    """Hospital admissions in the outbreak of 2011, nowcast on each day from 2 to 21 June."""
    cases = pd.read_csv(shared / "hus_o104_delays.csv", parse_dates=["dHosp", "dReport"])
    claims = cases.set_axis(["claim_date", "report_date"], axis=1).assign(sale_date="2011-05-01")
    sales = pd.DataFrame({"sale_date": ["2011-05-01"], "units": [1e6]})
    rows = []
    for day in pd.date_range("2011-06-02", "2011-06-21"):
        data, actual = wg.load(sales, claims, as_of=day), (cases["dHosp"] <= day).sum()
        for window in (None, 7):
            total = wg.reporting_delay(data, window=window).nowcast().total
            rows.append({"window": window or 0, "actual": actual, **total})
    rows = pd.DataFrame(rows)
    rows["error"], rows["raw"] = (
        np.abs(rows[c] - rows["actual"]) for c in ("expected", "reported")
    )
    rows["covered"] = rows["actual"].between(rows["lower"], rows["upper"])
    found = rows.groupby("window").agg({"raw": "mean", "error": "mean", "covered": "sum"})
    print(found.round(1))
    # The delay shortened during the outbreak, so only the estimate from recent reports helps.
    assert found.loc[7, "error"] < 0.6 * found.loc[7, "raw"]
    assert found["covered"].tolist() == [20, 16]


@pytest.mark.filterwarnings("error::FutureWarning")
def test_a_single_day_prints_and_plots(counts, triangle, ax):
    test = wg.backtest(triangle(counts()), as_of=4)
    assert test.describe().facts["as of"] == "4"
    assert test.plot(ax) is ax
