"""A weight on exposure, a model and a report section, each defined here and nowhere else."""

import json
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest

import warrantyglm as wg
from warrantyglm.projection.layout import SOLD, ForecastLayout
from warrantyglm.projection.plan import OF_LIFETIMES, OF_TABLES, Window
from warrantyglm.projection.protocol import Forecastable
from warrantyglm.projection.simulation import SimulatedProjection
from warrantyglm.reporting.document import Exhibit, Finding
from warrantyglm.reporting.sections import SECTIONS
from warrantyglm.reporting.study import ReportSection
from warrantyglm.results import Description, Result
from warrantyglm.tables.weights import ExposureWeight, Weight

pytestmark = pytest.mark.filterwarnings("ignore::warrantyglm.WarrantyWarning")
AS_OF, KEPT, FROM_DAY = "2024-02-29", 0.4, 90


class Disclosure(ExposureWeight):
    """From the 90th day on, the owners of plant B's units bring in only 40% of their faults."""

    name, by = "disclosure", ("plant",)

    def __init__(self, sd=0.0):
        self.sd = sd

    def weight(self, data, timeline, strata):
        affected = np.outer(strata["plant"] == "B", [0, 1])
        starts, values = np.array([0, FROM_DAY]), 1 - (1 - KEPT) * affected
        return Weight(axis="age", starts=starts, values=values, errors=[self.sd * affected])


@pytest.fixture(scope="module")
def fleet():
    """A claim a year at both plants, thinned as `Disclosure` says."""
    made = wg.simulate_fleet(12_000, rate=1, covariates={"plant": ["A", "B"]}, seed=3)
    claims = made.claims.merge(made.sales[["unit_id", "plant", "sale_date"]])
    old = (claims["claim_date"] - claims["sale_date"]).dt.days >= FROM_DAY
    lost = old & (claims["plant"] == "B") & (np.random.default_rng(0).random(len(claims)) > KEPT)
    return made.sales, claims.loc[~lost, ["unit_id", "claim_date"]], made.warranty


@pytest.fixture(scope="module")
def plain(fleet):
    return wg.tabulate(wg.load(*fleet[:2], as_of=AS_OF, warranty=fleet[2]), by="plant")


@pytest.fixture(scope="module")
def weighted(plain):
    return plain.retabulate(weights=[Disclosure()])


def report_of(results, folder):
    return json.loads(wg.report(results, folder / "report.json").read_text(encoding="utf-8"))


@pytest.mark.parametrize("period", ["day", "week", "month"])
@pytest.mark.parametrize("by", ["plant", None])
def test_a_weight_equals_a_sum_over_days(plain, weighted, period, by):
    days = plain.retabulate(period="day").to_frame()
    share = np.where((days["plant"] == "B") & (days["age"] >= FROM_DAY), KEPT, 1)
    table = weighted.retabulate(period=period, by=by)
    total = table.exposure.matrix.sum() * table.timeline.periods.length
    assert total == pytest.approx(days["exposure"] @ share)


def test_a_weight_and_its_error_reach_rates_and_regressions(plain, weighted):
    def last(table):
        return wg.claim_rates(table, by="plant").to_frame().groupby("plant", observed=True).last()

    assert last(plain).loc["B", "cumulative"] < 0.6
    assert last(weighted)["cumulative"].tolist() == pytest.approx([1, 1], abs=0.06)
    vague = last(plain.retabulate(weights=[Disclosure(sd=0.04)]))
    added = np.sqrt(vague["se"] ** 2 - last(weighted)["se"] ** 2)
    assert added.tolist() == pytest.approx([0, 0.1 * (1 - FROM_DAY / 365)], abs=0.006)
    for period in ("day", "month"):
        before, after = (
            wg.glm("claims ~ age + plant", table.retabulate(period=period)).fit().test("plant")
            for table in (plain, weighted)
        )
        assert before.pvalue < 1e-20
        assert after.pvalue > 0.05


def test_a_weight_reaches_forecasts(fleet, weighted):
    forecast = wg.forecast(wg.glm("claims ~ 1", weighted).fit(), future_sales=[1000])
    sold, later = forecast.by_part["expected"][["units sold", "future sales"]]
    assert sold == pytest.approx((fleet[1]["claim_date"] > AS_OF).sum(), rel=0.05)
    assert later == pytest.approx(1000 - 500 * (1 - KEPT) * (1 - FROM_DAY / 365), rel=0.03)


def test_a_weight_reaches_the_monitor_and_the_report(plain, weighted, tmp_path):
    options = {"by": [], "cohort": "plant", "variance": "poisson"}
    assert wg.monitor(plain, **options).alarms["period"].tolist()[:1] == ["A"]
    assert wg.monitor(weighted, **options).alarms.empty
    in_service = report_of(weighted, tmp_path)["tables"][0]
    assert "disclosure" in in_service["facts"]["exposure"]
    per_thousand = in_service["rows"][-1][in_service["columns"].index("per_thousand")]
    assert per_thousand == pytest.approx(1000, rel=0.04)


@dataclass(frozen=True, eq=False, repr=False)
class SameAgain(Result, Forecastable):
    """Every coming period has the claims of the last one."""

    table: wg.ClaimTable
    model_name = "the same again"

    @property
    def claims(self):
        return self.table.to_frame().groupby("calendar")["claims"].sum().iloc[-1]

    def to_frame(self):
        return pd.DataFrame({"claims": [self.claims]})

    def describe(self):
        return Description("The same again", verdict=f"Expect {self.claims} a period.")

    def behind(self):
        return self.table

    def refit(self, table):
        return SameAgain(table)

    def project(self, plan):
        plan.refuse(self.model_name, *OF_TABLES, *OF_LIFETIMES)
        periods = Window.after(self.table.timeline, plan.horizon).periods
        cells = {"period": 1 + np.arange(len(periods)), "sale": "all", "part": SOLD}
        layout = ForecastLayout(
            cells=pd.DataFrame(cells).assign(cohort=0, units=1.0),
            periods=periods,
            facts={"model": self.model_name},
        )
        mean = np.full(len(periods), float(self.claims))
        return SimulatedProjection(
            layout=layout,
            mean=mean,
            draw=lambda rng, n: rng.gamma(self.claims, size=(n, 1)) * np.ones(len(mean)),
        )


def test_a_model_reaches_forecasts_reserves_back_tests_and_the_report(plain, tmp_path):
    model = SameAgain(plain)
    total = wg.forecast(model, 3).total
    assert total["expected"] == 3 * model.claims
    assert total["se"] == pytest.approx(np.sqrt((3 + 9) * model.claims), rel=0.05)
    assert wg.reserve(model, 10.0, horizon=3).total["expected"] == pytest.approx(30 * model.claims)
    tested = wg.backtest(model, as_of=["2023-10-31"], horizon=2).to_frame()
    assert tested["expected"].tolist() == [2 * SameAgain(plain.at("2023-10-31")).claims]
    findings = {each["topic"]: each["text"] for each in report_of(model, tmp_path)["findings"]}
    assert findings["The same again"] == f"Expect {model.claims} a period."
    assert f"Expect {12 * model.claims:,} more claims" in findings["Forecast"]


def test_a_section_is_a_line_in_a_list(plain, tmp_path, request):
    section = ReportSection(
        "Plants",
        lambda study: [Exhibit("Units", study.source.cohorts)],
        lambda study: [Finding("Plants", f"There are {study.source.cohorts['plant'].nunique()}.")],
    )
    SECTIONS.insert(0, section)
    request.addfinalizer(lambda: SECTIONS.remove(section))
    report = report_of(plain, tmp_path)
    assert report["findings"][0] == {"topic": "Plants", "text": "There are 2."}
    assert report["tables"][0]["section"] == "Plants"
