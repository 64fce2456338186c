"""docs/api.md pins the public surface. Add to it; never change or remove what it lists."""

import inspect
import pickle
import re
from operator import attrgetter
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats

import warrantyglm as wg
from warrantyglm.errors import quietly

pytestmark = pytest.mark.filterwarnings("ignore::warrantyglm.WarrantyWarning")
PAGE = (Path(__file__).parents[2] / "docs" / "api.md").read_text(encoding="utf-8")
CALLS = dict(re.findall(r"^- `([\w.]+)(\(.*\))`$", PAGE, re.MULTILINE))
RESULTS = {
    source: re.findall(r"`(\w+)`", members)
    for source, members in re.findall(r"^\| `([\w.]+)` \| (`.*) \|$", PAGE, re.MULTILINE)
}


def signature(call):
    whole = inspect.signature(call)
    bare = [each.replace(annotation=each.empty) for each in whole.parameters.values()]
    return str(whole.replace(parameters=bare, return_annotation=whole.empty)).replace("'", '"')


def test_every_call_has_the_signature_on_the_page():
    assert {name: signature(attrgetter(name)(wg)) for name in CALLS} == CALLS


def test_nothing_is_public_that_the_page_leaves_out():
    parts = ("survival", "usage", "sales_delay")
    public = {*wg.__all__, *(f"{p}.{name}" for p in parts for name in getattr(wg, p).__all__)}
    assert public - {*parts, *re.findall(r"`([\w.]+)[`(]", PAGE)} == set()


@pytest.fixture(scope="module")
def results():
    fleet = wg.simulate_fleet(
        1500,
        rate=0.6,
        sales_delay=stats.expon(scale=20),
        covariates={"plant": ["A", "B"]},
        report_delay=stats.expon(scale=5),
        cost=stats.expon(scale=100),
        usage_rate=stats.lognorm(0.5, scale=10_000),
    )
    survival, sd = wg.survival, wg.sales_delay
    with quietly():
        data = fleet.load("2024-03-31")
        table = wg.tabulate(data, by="plant")
        rates, fit = wg.claim_rates(table), wg.glm("claims ~ C(age) + calendar", table).fit()
        periods, reserve = wg.compare_periods(data, "production_quarter"), wg.reserve(rates)
        life = survival.first_claims(data, "month", by="plant")
        claimed = fleet.sales["unit_id"].isin(fleet.claims["unit_id"])
        hidden = fleet.sales.assign(sale_date=fleet.sales["sale_date"].where(claimed))
        undated = wg.load(hidden, fleet.claims, as_of="2024-03-31", undated="unknown")
        totals = {"sales": [900, 500, *[0] * 8], "returns": [9, 15, 14, 12, 15, 11, 13, 12, 9, 12]}
        times = np.arange(1.0, 41)
        return {
            "load": data,
            "data.audit": data.audit,
            "tabulate": table,
            "reporting_delay": table.delay,
            "delay.nowcast": table.delay.nowcast(),
            "claim_rates": rates,
            "cost_rates": wg.cost_rates(table, classes=[100]),
            "claims_per_thousand": wg.claims_per_thousand(data),
            "glm.fit": fit,
            "fit.test": fit.test("calendar"),
            "fit.curves": fit.curves(),
            "fit.calendar_effect": fit.calendar_effect(),
            "fit.residuals": fit.residuals(),
            "compare_periods": periods,
            "periods.change": periods.change,
            "named_model.run": wg.named_model("trend").run(table),
            "forecast": wg.forecast(rates),
            "severity": wg.severity(table, "cost ~ plant"),
            "reserve": reserve,
            "reserve_movement": wg.reserve_movement(
                wg.reserve(wg.claim_rates(table.at("2024-01-31"))), reserve
            ),
            "backtest": wg.backtest(rates, as_of=["2023-12-31"], horizon=3),
            "monitor": wg.monitor(table),
            "first_claims": life,
            "ProductLimitFitter.fit": survival.ProductLimitFitter().fit(times),
            "ParametricFitter.fit": life.fit("weibull"),
            "DefectMixtureFitter.fit": life.fit(survival.DefectMixtureFitter(2)),
            "ProportionalHazardsFitter.fit": survival.ProportionalHazardsFitter().fit(
                times, covariates=pd.DataFrame({"load": times % 3}), formula="load"
            ),
            "UsageModel.fit": wg.usage.UsageModel(data).fit(),
            "estimate_delay": sd.estimate_delay(undated),
            "estimate_sales": sd.estimate_sales(undated),
            "fit_returns": sd.fit_returns(**totals),
            "compare_returns": sd.compare_returns(**totals, periods=8, horizons=[2]),
        }


def test_every_result_has_its_members_and_its_forms(results):
    assert set(results) == set(RESULTS)
    for source, result in results.items():
        assert [name for name in RESULTS[source] if not hasattr(result, name)] == [], source
        assert " at 0x" not in repr(result), source
        assert "<table" in result._repr_html_(), source
        again = pickle.loads(pickle.dumps(result))
        pd.testing.assert_frame_equal(again.to_frame(), result.to_frame())
        if "plot" in RESULTS[source]:
            ax = Figure().add_subplot()
            assert result.plot(ax=ax) is ax, source
            assert ax.has_data(), source


def test_a_report_takes_each_of_them(results, tmp_path):
    written = wg.report(results, tmp_path / "all.json").read_text(encoding="utf-8")
    # These three take their usual places; the rest appear under their labels.
    placed = [source for source in results if source not in written]
    assert placed == ["compare_periods", "forecast", "monitor"]
