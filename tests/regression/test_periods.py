"""`compare_periods`, and the size of the default test of production periods."""

import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.stats.multitest import multipletests

import warrantyglm as wg
from warrantyglm.errors import quietly

SIMULATION = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks/coverage_regression.py"))


@pytest.fixture(scope="module")
def demo():
    return wg.compare_periods(wg.demo_fleet().load("2024-12-29").with_production_period(months=2))


def test_the_demos_third_period_and_its_dates_are_found(demo):
    frame = demo.to_frame()
    worse = frame[(frame["adjusted_pvalue"] < 0.05) & (frame["ratio"] > 1)]
    assert demo.overall.pvalue < 1e-10
    assert worse.index.tolist() == [2]
    assert worse["lower"].item() < 0.23 / 0.16 < worse["upper"].item()
    changes = demo.change.to_frame().sort_values("date")
    truth = pd.to_datetime(["2023-11-01", "2024-01-01"])
    assert ((changes["earliest"] <= truth) & (truth <= changes["latest"])).all()


def test_adjusted_pvalues_are_holms(demo):
    frame = demo.to_frame()
    assert_allclose(frame["adjusted_pvalue"], multipletests(frame["pvalue"], method="holm")[1])


def test_with_two_groups_each_against_the_rest_is_the_rate_ratio(triangle, as_table):
    table = as_table(triangle(plants="AB", rate=lambda f: 0.2 + 0.1 * (f["plant"] == "B")))
    found = wg.compare_periods(table, "plant", variance="poisson")
    ratio = wg.glm("claims ~ C(age) + plant", table).fit("poisson").rate_ratios().iloc[0]
    assert_allclose(found.to_frame().loc[1, ratio.index].astype(float), ratio)
    assert found.change is None


def test_the_fit_names_the_users_own_columns(data):
    found = wg.compare_periods(data, "plant", adjust="size")
    assert set(found.fit.tests().index) == {"C(age)", "size", "C(plant)"}
    assert found.to_frame()["ratio"].idxmax() == 2


@pytest.mark.parametrize("heading", ["exit()", "a') + 1/0 + Q('", '~"\n#', "class", "ﬁ", "np"])
def test_a_heading_is_never_run(triangle, heading):
    frame = triangle(4).rename(columns={"plant": heading})
    table = wg.ClaimTable.from_counts(frame, exposure="exposure", by=heading)
    named = wg.named_model("group_effect").run(table, group=heading)
    assert wg.compare_periods(table, heading).overall.pvalue == named.test.pvalue
    assert named.test.df == 2


def test_a_chart_without_years_is_given_none():
    returns = {"Dec": [20, None, None], "Jan": [21, 19, None], "Feb": [18, 22, 70]}
    chart = pd.DataFrame({"Month": ["Nov", "Dec", "Jan"], "Shipped": 1000, **returns})
    assert wg.compare_periods(wg.read_nevada(chart), "sale").change.date == "January, year 2"


def test_a_group_without_claims_has_an_upper_limit(triangle, as_table):
    table = as_table(triangle(rate=lambda f: 0.05 * (f["plant"] != "B")))
    with pytest.warns(wg.ModelWarning, match="no claims at B"):
        row = wg.compare_periods(table, "plant").to_frame().iloc[1]
    assert row["ratio"] == row["lower"] == 0 < row["upper"] < 0.02


@pytest.mark.parametrize(
    ("period", "claims", "ids"), [("month", 1500, True), ("month", 1500, False), ("day", 300, True)]
)
@pytest.mark.slow
def test_the_default_test_keeps_its_size_under_frailty(period, claims, ids):
    fleet = SIMULATION["Fleet"](1000, period, claims=claims, frailty=2, storage=20, ids=ids)
    rng, repeats = np.random.default_rng(0), 40 if period == "day" else 150
    with quietly():
        fits = (wg.glm(SIMULATION["PERIODS"], fleet.draw(rng)).fit() for _ in range(repeats))
        pvalues = np.array([fit.test("C(production_period)").pvalue for fit in fits])
    assert np.mean(pvalues < 0.05) < 0.05 + 3 * np.sqrt(0.0475 / repeats)
    assert abs(pvalues.mean() - 0.5) < 3 * np.sqrt(1 / 12 / repeats)


def test_the_search_allows_for_itself():
    fleet = SIMULATION["Fleet"](1000, "quarter", claims=800, frailty=1, by=["production_week"])
    rng = np.random.default_rng(0)
    with quietly():
        found = [wg.compare_periods(fleet.draw(rng), "production_week").change for _ in range(25)]
    pointwise = sum(each.scan["statistic"].abs().max() > 1.96 for each in found)
    assert sum(each.pvalue < 0.05 for each in found) <= 3 < pointwise


def test_many_small_periods_do_not_shrink_the_frailty_behind_their_test():
    fleet = SIMULATION["Fleet"](2000, "quarter", claims=750, frailty=2, by=["production_week"])
    rng, formula = np.random.default_rng(0), "claims ~ C(age) + C(production_week)"
    with quietly():
        fits = [wg.glm(formula, fleet.draw(rng)).fit() for _ in range(60)]
    estimates = np.array([fit.modelled_components.frailty for fit in fits])
    assert estimates.mean() == pytest.approx(2, abs=3 * estimates.std() / np.sqrt(len(fits)))
    assert np.mean([fit.frailty for fit in fits]) < 1.8
