"""A weight that depends on the type of claim gives each type the table it would have alone."""

import numpy as np
import pandas as pd
import pytest

import warrantyglm as wg
from warrantyglm.tables.weights import ExposureWeight, Weight

pytestmark = pytest.mark.filterwarnings("ignore::warrantyglm.WarrantyWarning")
AS_OF, DAYS = "2024-01-20", {"fan": 100, "pump": 365}


class Cover(ExposureWeight):
    name, by = "cover", ("type",)

    def weight(self, data, timeline, strata):
        short = strata["type"] == "fan" if "type" in strata else np.zeros(len(strata))
        values = 1.0 - np.outer(short, [0, 1])
        return Weight(axis="age", starts=np.array([0, DAYS["fan"]]), values=values)


@pytest.fixture(scope="module", params=["day", "month"])
def tables(request):
    warranty, types = wg.Warranty(days=365), {"fan": 0.5, "pump": 0.5}
    fleet = wg.simulate_fleet(
        3000, rate=2, warranty=warranty, types=types, covariates={"plant": ["A", "B"]}
    )
    sold = fleet.claims.merge(fleet.sales, "left", "unit_id")["sale_date"].to_numpy()
    age = (fleet.claims["claim_date"] - sold).dt.days
    claims = fleet.claims[age < fleet.claims["type"].astype(str).map(DAYS)].assign(cost=10.0)
    options = {"period": request.param, "delay": wg.ReportingDelay.from_pmf([0.9, 0.1])}

    def table(rows, days, by):
        data = wg.load(fleet.sales, rows, as_of=AS_OF, warranty=wg.Warranty(days=days))
        return wg.tabulate(data, by=by, **options)

    alone = {kind: table(claims[claims["type"] == kind], DAYS[kind], "plant") for kind in DAYS}
    return table(claims, 365, ["plant", "type"]).retabulate(weights=[Cover()]), alone


def test_the_cells(tables):
    together, alone = tables
    for kind, cells in together.to_frame().groupby("type", observed=True):
        cells = cells.drop(columns="type").reset_index(drop=True)
        pd.testing.assert_frame_equal(cells, alone[kind].to_frame())


def test_regressions_and_their_forecasts(tables):
    together, alone = tables
    fit = wg.glm("claims ~ 0 + type + type:age", together).fit()
    by_type = wg.forecast(fit, by="type").by_group["expected"]
    for kind, table in alone.items():
        single = wg.glm("claims ~ age", table).fit()
        assert fit.params[f"type[{kind}]:age"] == pytest.approx(single.params["age"])
        assert fit.bse[f"type[{kind}]:age"] == pytest.approx(single.bse["age"])
        assert by_type[kind] == pytest.approx(wg.forecast(single).total["expected"])
    reserve = wg.reserve(fit, 10.0)
    assert reserve.ledger.by_sale["reserve"].sum() == pytest.approx(10 * by_type.sum())


def test_rates_and_the_monitor(tables):
    together, alone = tables
    rates = wg.claim_rates(together, by="type").to_frame()
    watched = wg.monitor(together, "type", baseline=0.01).periods
    for kind, table in alone.items():
        single = wg.claim_rates(table).to_frame()
        assert rates.loc[rates["type"] == kind, "rate"].tolist() == pytest.approx(single["rate"])
        totals = (
            rows.loc[rows["kind"] == "overall", "expected"].sum()
            for rows in (
                watched[watched["type"] == kind],
                wg.monitor(table, [], baseline=0.01).periods,
            )
        )
        assert next(totals) == pytest.approx(next(totals))
