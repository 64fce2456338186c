import numpy as np
import pandas as pd
import pytest
from scipy import stats

import warrantyglm as wg
from warrantyglm.errors import quietly


@pytest.fixture(scope="session")
def results():
    """One of every public result, under its name in docs/api.md."""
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
            "check_fix": wg.check_fix(data, "2023-10-01"),
            "default_model": wg.default_model(table),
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
