"""What a report says, checked against the results it is made from."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import warrantyglm as wg

pytestmark = pytest.mark.filterwarnings("ignore::warrantyglm.WarrantyWarning")


def test_the_findings_are_the_results_in_words(data, reported):
    table = wg.tabulate(data, by="production_period")
    fit = wg.glm("claims ~ C(age) + C(production_period)", table).fit()
    content = reported(fit)
    found = content["findings"]
    row = wg.claims_per_thousand(data, 6).to_frame().iloc[0]
    assert (
        f"6 months in service, claims per thousand units come to {row['per_thousand']:.0f}"
        in found["Claims"]
    )
    assert f"{row['cost_per_unit']:.2f} (95% interval {row['cost_lower']:.2f}" in found["Cost"]
    ratio = wg.compare_periods(table).to_frame()["ratio"][2]
    assert f"2023-03 is worse, at {ratio:.2f} times" in found["Production periods"]
    assert "C(production_period) affects the claim rate (p < 0.0001)" in found["Model"]
    assert "Units built in 2023-03" in found["Alarms"]
    total = wg.forecast(fit, 12).total
    assert f"Expect {total['expected']:,.0f} more claims up to 2024-10-31" in found["Forecast"]
    assert f"{total['lower']:,.0f} to {total['upper']:,.0f}" in found["Forecast"]
    assert found["Reserve"].startswith(f"{wg.reserve(fit).total['expected']:,.0f} is still")
    cautions = " ".join(content["cautions"])
    assert "of the reserve rests on an assumption (tail)" in cautions
    assert "immature" in cautions
    coefficients = pd.DataFrame(content["tables"]["Coefficients"]["rows"]).set_index(0)[1]
    assert coefficients.to_dict() == pytest.approx(fit.params.to_dict())


def test_equal_periods_are_not_said_to_differ(reported):
    found = reported(wg.simulate_fleet(3000, rate=0.5).load("2024-03-31"))["findings"]
    assert "no clear evidence that the 6 production periods differ" in found["Production periods"]
    assert found["Alarms"].startswith("None.")
    assert "Cost" not in found


def test_models_stand_side_by_side_and_given_results_are_used(data, reported):
    table = wg.tabulate(data, by=["plant", "production_period"])
    models = {
        "Plants": wg.glm("claims ~ C(age) + C(plant)", table).fit(),
        "Both": wg.glm("claims ~ C(age) + C(plant) + C(production_period)", table).fit(),
    }
    plan = wg.forecast(models["Both"], 3, future_sales=[1000] * 3, level=0.8)
    content = reported({**models, "Plan": plan})
    side = content["tables"]["Models side by side"]
    assert side["columns"] == ["term", "Plants", "Both"]
    assert [row[1] is None for row in side["rows"]] == [False] * 2 + [True] * 5
    assert content["tables"]["Models ranked"]["rows"][0][0] == models["Both"].formula
    assert f"Expect {plan.total['expected']:,.0f} more" in content["findings"]["Forecast"]
    assert "80% interval" in content["findings"]["Forecast"]
    assert "not yet sold" not in content["findings"]["Forecast"]


def test_excluded_rows_are_a_caution(fleet, reported):
    claims = fleet.claims[fleet.claims["report_date"] <= "2023-10-31"].copy()
    claims.loc[claims.index[:3], ["unit_id", "cost"]] = -1, 1000
    content = reported(wg.load(fleet.sales, claims, as_of="2023-10-31"))
    assert content["cautions"][0] == (
        f"3 of the {len(claims):,} claims rows, costing 3,000, are excluded: 3 unknown unit."
    )
    assert len(content["tables"]["Excluded rows"]["rows"]) == 3
    assert any(caution.startswith("The reserve is left out.") for caution in content["cautions"])


def triangle():
    cells = [(sale, age, 20 + sale - 3 * age) for sale in range(5) for age in range(5 - sale)]
    return pd.DataFrame(cells, columns=["sale", "age", "claims"]).assign(units=100.0)


def small(**options):
    return wg.simulate_fleet(300, **{"rate": 1, **options})


def histories():
    rows = {"unit": [1, 1, 2, 2, 3], "age": [3, 20, 7, 15, 18], "event": [1, 0, 1, 0, 0]}
    return wg.from_histories(pd.DataFrame(rows))


def usage_fit():
    fleet = small(usage_rate=stats.lognorm(0.4, scale=12_000))
    return wg.usage.UsageModel(fleet.load("2024-06-30")).fit()


ODD_INPUTS = {
    "no claims": (lambda: small(rate=0).load("2023-08-31"), "Claims"),
    "one day of sales": (lambda: small(production_days=1).load("2023-08-31"), "Claims"),
    "the first day": (lambda: small(production_days=1).load("2023-01-01"), "Claims"),
    "no unit ids": (lambda: small().load("2023-08-31", unit_ids=False), "Production periods"),
    "a daily table": (lambda: wg.tabulate(small().load("2023-08-31"), "day"), "Forecast"),
    "a yearly table": (lambda: wg.tabulate(small().load("2024-08-31"), "year"), "Claims"),
    "histories": (histories, "Claims"),
    "a triangle": (lambda: wg.ClaimTable.from_counts(triangle(), exposure="units"), "Forecast"),
    "a stored fit": (
        lambda: pickle.loads(
            pickle.dumps(wg.glm("claims ~ age", wg.tabulate(small().load("2023-08-31"))).fit())
        ),
        "Model",
    ),
    "a fit of a frame": (
        lambda: wg.glm("claims ~ age", triangle(), exposure="units").fit(),
        "Model",
    ),
    "a usage fit": (usage_fit, "Forecast"),
    "a returns fit": (
        lambda: wg.sales_delay.fit_returns(sales=[500] * 10, returns=np.arange(2, 22, 2)),
        "Forecast",
    ),
}


@pytest.mark.parametrize("name", ODD_INPUTS)
def test_every_kind_of_input_gives_findings(name, reported):
    make, topic = ODD_INPUTS[name]
    content = reported(make())
    assert topic in content["findings"]
    assert "nan" not in " ".join([*content["findings"].values(), *content["cautions"]]).split()


def test_a_lifetime_fit_is_drawn_and_tabulated(tmp_path):
    fitter = wg.survival.ParametricFitter("weibull").fit([3, 5, 8, 13, 21])
    page = wg.report(fitter, tmp_path / "r.html").read_text(encoding="utf-8")
    assert page.count("<img") == 1
    assert "<td>shape</td>" in page


@pytest.mark.parametrize(
    ("results", "options", "message"),
    [
        ([], {}, "nothing to report"),
        (triangle(), {}, "not a DataFrame"),
        (wg.glm("claims ~ age", triangle()), {}, r"Call \.fit\(\)"),
        (histories(), {"level": 95}, "between 0 and 1"),
        (histories(), {"horizon": -1}, "whole number"),
    ],
)
def test_bad_arguments(results, options, message, tmp_path):
    with pytest.raises(wg.OptionError, match=message):
        wg.report(results, tmp_path / "r.html", **options)


def test_a_usage_fit_of_one_type_is_set_beside_the_others(reported):
    fleet = small(usage_rate=stats.lognorm(0.4, scale=12_000), types={"pump": 1, "belt": 1})
    fit = wg.usage.UsageModel(fleet.load("2024-06-30"), claim_type="pump").fit()
    compared = fit.compare_types()
    rows = reported(fit)["tables"][compared.describe().title]["rows"]
    assert [row[:2] for row in rows] == compared.to_frame()["claims"].reset_index().values.tolist()
