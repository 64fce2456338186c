import numpy as np
import pandas as pd
import pytest
from scipy import stats

import warrantyglm as wg


def reports(occurred, lags, as_of):
    claims = pd.DataFrame({"sale_date": 0, "claim_date": occurred, "report_date": occurred + lags})
    return wg.load(pd.DataFrame({"sale_date": [0]}), claims, as_of=as_of, time_unit="day")


def simulated(seed, size=1500, days=150):
    rng = np.random.default_rng(seed)
    return rng.integers(0, days, size), rng.geometric(0.1, size) - 1


def test_estimate_and_variance_follow_equations_4_and_5():
    occurred, lags = simulated(0, 300)
    seen = occurred + lags <= 149
    y, tau = lags[seen], 149 - occurred[seen]
    frame = wg.reporting_delay(reports(occurred, lags, 149)).to_frame()
    for lag in (0, 3, 20):
        sets = [((y == j).sum(), ((y <= j) & (j <= tau)).sum()) for j in np.unique(y[y > lag])]
        cdf = np.prod([1 - d / n for d, n in sets])
        se = cdf * np.sqrt(sum(d / (n * (n - d)) for d, n in sets))
        assert frame.loc[lag, ["cdf", "se"]].tolist() == pytest.approx([cdf, se])


def test_errors_carry_the_whole_variance():
    delay = wg.reporting_delay(reports(*simulated(1), 149))
    frame = delay.to_frame()
    assert np.sum(delay.errors(frame["delay"]) ** 2, axis=0) == pytest.approx(frame["se"] ** 2)


@pytest.mark.slow
def test_limits_nowcast_and_stability_keep_their_promises():
    covered, nowcast, rejected = [], [], []
    for seed in range(100):
        occurred, lags = simulated(seed)
        delay = wg.reporting_delay(reports(occurred, lags, 149))
        row, total = delay.to_frame(0.9).loc[9], delay.nowcast(level=0.9).total
        covered.append(row["lower"] < 1 - 0.9**10 < row["upper"])
        nowcast.append(total["lower"] < len(occurred) < total["upper"])
        rejected.append(delay.stability().pvalue < 0.1)
    for share in (np.mean(covered), np.mean(nowcast), 1 - np.mean(rejected)):
        assert share == pytest.approx(0.9, abs=0.075)  # 2.5 standard errors


def test_nowcast_is_equation_3():
    occurred, lags = simulated(2)
    delay = wg.ReportingDelay.from_pmf(stats.geom(0.1, loc=-1).pmf(np.arange(300)))
    frame = delay.nowcast(reports(occurred, lags, 149)).by_period
    seen = np.sum((occurred == 147) & (lags <= 2))
    assert frame.loc[147, ["reported", "expected"]].tolist() == pytest.approx([seen, seen / 0.271])


def test_a_report_blown_up_by_a_tiny_chance_is_given_its_error():
    delay = wg.ReportingDelay.from_pmf([0.001, 0.999])
    with pytest.warns(wg.ModelWarning, match="makes 1,020 claims of 21 reports"):
        total = delay.nowcast(reports(np.arange(21), np.append(np.ones(20), 0), 20)).total
    assert total["se"] == pytest.approx(np.sqrt(0.999) / 0.001)
    assert total["lower"] == 21


def test_a_changed_delay_is_noticed_and_a_window_follows_it():
    occurred, lags = simulated(3, 6000, 400)
    data = reports(occurred, np.where(occurred < 200, lags, lags // 3), 399)
    with pytest.warns(wg.DataWarning, match="changed over time"):
        assert wg.reporting_delay(data).cdf(2) < 0.5
    assert wg.reporting_delay(data, window=100).cdf(2) == pytest.approx(1 - 0.9**9, abs=0.04)


def test_a_cut_off_tail_warns():
    occurred, lags = simulated(4, days=20)
    with pytest.warns(wg.DataWarning, match="cut off"):
        wg.reporting_delay(reports(occurred, lags, 19))


def test_a_broken_risk_set_does_not_make_reported_claims_impossible():
    with pytest.warns(wg.DataWarning) as caught:
        delay = wg.reporting_delay(reports(np.array([0, 99]), np.array([30, 1]), 100))
    assert any("too few reports" in str(warning.message) for warning in caught)
    assert delay.cdf(1) == 0.5


def test_a_given_distribution():
    delay = wg.ReportingDelay.from_pmf([0.25, 0.25, 0.5])
    assert delay.cdf([-1, 0, 1.5, 2, 99]).tolist() == [0, 0.25, 0.5, 1, 1]
    assert wg.ReportingDelay.from_pmf({2: 0.5, 0: 0.5}).cdf(1) == 0.5
    with pytest.raises(wg.OptionError, match=r"add up to 1\.7"):
        wg.ReportingDelay.from_pmf([0.2, 0.5, 1])


def test_a_delay_in_days_is_not_applied_to_months():
    fleet = wg.simulate_fleet(500, rate=1, report_delay=[1, 1, 1])
    delay = wg.reporting_delay(fleet.load("2023-12-31"))
    sales = pd.DataFrame({"sale_date": ["2023-11"], "units": 100})
    monthly = wg.load(
        sales, sales.assign(claim_date="2023-12").drop(columns="units"), as_of="2023-12"
    )
    for use in (delay.nowcast, lambda data: wg.tabulate(data, delay=delay)):
        with pytest.raises(wg.OptionError, match="in days but these data are in months"):
            use(monthly)
