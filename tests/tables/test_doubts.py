"""Input that reads cleanly but could give a wrong rate without a word."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import warrantyglm as wg

pytestmark = pytest.mark.filterwarnings("ignore::warrantyglm.WarrantyWarning")
SALES = pd.DataFrame({"unit_id": ["a", "b", "c"], "sale_date": "2024-01-01"})
TRIANGLE = pd.DataFrame(
    [(d, a, 3 + a + d, 100) for d in range(4) for a in range(4 - d)],
    columns=["sale", "age", "claims", "units"],
)


@pytest.fixture(scope="module")
def fleet():
    return wg.simulate_fleet(
        20_000, production_days=150, rate=3.0, report_delay=stats.expon(scale=25), seed=2
    )


def by_month(fleet, as_of):
    sales = fleet.sales.assign(sale_date=fleet.sales["sale_date"].dt.strftime("%Y-%m"))
    return wg.load(sales, fleet.claims, as_of=as_of)


@pytest.mark.parametrize("as_of", ["2023-09-05", "2023-09-15"])
def test_a_part_month_biases_neither_the_delay_nor_the_rates(fleet, as_of):
    data = by_month(fleet, as_of)
    delay = wg.reporting_delay(data)
    whole = data.at("2023-08-31")
    assert delay.cdf([0, 1, 2]) == pytest.approx(wg.reporting_delay(whole).cdf([0, 1, 2]))
    rates = wg.claim_rates(wg.tabulate(data)).to_frame()[1:]
    assert rates["claims"].sum() / rates["at_risk"].sum() == pytest.approx(3 / 12, rel=0.02)
    occurred = (fleet.claims["claim_date"] <= as_of).sum()
    assert delay.nowcast().total["expected"] == pytest.approx(occurred, rel=0.04)


def test_a_delay_by_day_on_monthly_data_is_doubted(fleet):
    data = by_month(fleet, "2023-09-30")
    with pytest.warns(wg.DataWarning, match="read in months"):
        wg.tabulate(data, delay=wg.ReportingDelay.from_pmf(np.full(60, 1 / 60)))
    assert not wg.tabulate(data, delay=wg.ReportingDelay.from_pmf([0.4, 0.4, 0.2])).notes
    assert "half a month more" in str(wg.claims_per_thousand(data))


def test_an_as_of_after_the_files_end_is_doubted():
    fleet = wg.simulate_fleet(3_000, rate=0.5)
    taken = fleet.claims[fleet.claims["claim_date"] <= "2024-01-31"]
    with pytest.warns(wg.DataWarning, match="no claim after 2024-01-31"):
        wg.tabulate(wg.load(fleet.sales, taken, as_of="2024-06-30", warranty=fleet.warranty))
    assert not wg.tabulate(fleet.load("2026-06-30")).notes  # cover has ended: no claim is due


@pytest.mark.parametrize(("clock", "months"), [("elapsed", 2), ("calendar", 1)])
def test_quarters_invent_no_returns_for_a_charts_month_of_sale(clock, months):
    names = [f"2024-{month:02}" for month in range(1, 8)]
    rows = [[names[d], 100, *[None] * d, *[2] * (6 - d)] for d in range(6)]
    data = wg.read_nevada(pd.DataFrame(rows, columns=["Month", "Shipped", *names[1:]]))
    curve = wg.claim_rates(wg.tabulate(data, "quarter", clock=clock)).to_frame()
    assert curve["cumulative"][0] == pytest.approx(0.02 * months)


def test_a_credit_that_counts_as_a_claim_is_doubted():
    claims = pd.DataFrame({"unit_id": "a", "claim_date": "2024-02-01", "cost": [-20, 50]})
    with pytest.warns(wg.DataWarning, match="1 of the claims cost less than nothing"):
        wg.tabulate(wg.load(SALES, claims, as_of="2024-06-30"))
    for settled in ({"claim_id": 7}, {"claims": [0, 1]}, {"claim_id": 7, "claims": [0, 1]}):
        table = wg.tabulate(wg.load(SALES, claims.assign(**settled), as_of="2024-06-30"))
        assert table.to_frame()[["claims", "cost"]].sum().tolist() == [1, 30]
        assert not table.notes


def test_a_rate_carried_past_the_oldest_unit_is_named():
    rows = {"unit": [1, 1, 2, 2], "age": [0.03, 0.09, 0.05, 0.07], "event": [1, 0, 1, 0]}
    data = wg.from_histories(pd.DataFrame(rows))
    with pytest.warns(wg.ModelWarning, match="That makes 90% of the last"):
        wg.claim_rates(wg.tabulate(data))
    exact = wg.claim_rates(wg.tabulate(data, 0.01), "poisson")
    assert exact.to_frame()["cumulative"].iloc[-1] == pytest.approx(1)
    assert "carried on" not in str(exact)


def test_limits_of_no_width_are_explained():
    even = wg.ClaimTable.from_counts(TRIANGLE.assign(claims=5), exposure="units")
    with pytest.warns(wg.ModelWarning, match="no scatter"):
        wg.claim_rates(even)
    claims = pd.DataFrame({"unit_id": ["a"], "claim_date": "2024-03-01", "cost": 80})
    table = wg.tabulate(wg.load(SALES, claims, as_of="2024-06-30"))
    costs, counts = (f(table).to_frame()["upper"][0] for f in (wg.cost_rates, wg.claim_rates))
    assert costs == pytest.approx(80 * counts)


def test_histories_carry_the_type_of_each_claim():
    rows = {"unit": [1, 1, 1, 2], "age": [3, 5, 9, 9], "event": [1, 1, 0, 0]}
    data = wg.from_histories(pd.DataFrame(rows).assign(type=["x", "y", None, None]))
    curves = wg.claim_rates(wg.tabulate(data, by="type"), by="type").to_frame()
    assert curves.groupby("type")["cumulative"].last().to_dict() == {"x": 0.5, "y": 0.5}


def test_a_triangle_that_may_mean_something_else():
    from_counts = wg.ClaimTable.from_counts
    with pytest.warns(wg.DataWarning, match='Pass exposure="units"'):
        from_counts(TRIANGLE)
    with pytest.warns(wg.DataWarning, match="pooled rates are too low"):
        both = pd.concat([TRIANGLE.assign(type="x"), TRIANGLE.assign(type="y")])
        from_counts(both, exposure="units", by="type")
    with pytest.raises(wg.DataError, match="looks like a year and a month"):
        from_counts(TRIANGLE.replace({"sale": {0: 202311, 1: 202312, 2: 202401, 3: 202402}}))
    with pytest.raises(wg.DataError, match="names a result column"):
        from_counts(TRIANGLE, by="units")


@pytest.mark.parametrize(
    "call",
    [
        lambda data: wg.ClaimTable.from_counts("counts.csv"),
        lambda data: wg.reporting_delay(wg.tabulate(data)),
        lambda data: wg.reporting_delay(data, window="90D"),
        lambda data: wg.reporting_delay(data).nowcast(wg.tabulate(data)),
        lambda data: wg.reporting_delay(data).cdf(pd.Timedelta(days=3)),
        lambda data: wg.ReportingDelay.from_pmf(stats.expon()),
        lambda data: wg.tabulate(data, by=3),
        lambda data: wg.tabulate(data, np.inf),
        lambda data: wg.claim_rates(wg.tabulate(data), as_of=[]),
        lambda data: wg.simulate_fleet(10, report_delay=5),
        lambda data: wg.simulate_fleet(10, warranty=None),
        lambda data: wg.simulate_fleet(10, cost=50.0),
        lambda data: wg.simulate_fleet(10, types=["a", "b"]),
    ],
)
def test_a_slip_gets_a_message(call):
    data = wg.simulate_fleet(200, rate=1.0, report_delay=[0.5, 0.5]).load("2023-12-31")
    with pytest.raises(wg.WarrantyError):
        call(data)
