"""Rates on simulated fleets whose truth is known."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import warrantyglm as wg

AS_OF = "2024-02-14"
DELAY = np.repeat([1 / 120, 1 / 30, 1 / 120], 20)


@pytest.fixture(scope="module")
def fleet():
    return wg.simulate_fleet(120_000, rate=1.0, report_delay=DELAY, cost=stats.expon(scale=50))


@pytest.fixture(scope="module")
def data(fleet):
    return fleet.load(AS_OF)


def test_daily_and_monthly_tables_both_recover_a_constant_rate(fleet, data):
    daily = wg.claim_rates(wg.tabulate(data, "day")).to_frame().set_index("age")
    assert abs(daily.loc[364, "cumulative"] - 365 / 365.25) < 3 * daily.loc[364, "se"] < 0.02
    monthly = wg.claim_rates(wg.tabulate(data, "month")).to_frame()
    assert (np.abs(monthly["rate"] * 12 - 1) < 3.5 / np.sqrt(monthly["claims"])).all()
    sold = fleet.sales["sale_date"]
    days = ((sold + pd.offsets.MonthEnd(0) + pd.offsets.MonthEnd(5)) - sold).dt.days.mean() + 1
    assert abs(monthly.loc[5, "cumulative"] - days / 365.25) < 3 * monthly.loc[5, "se"]
    assert abs(monthly.loc[12, "cumulative"] - 1) < 3 * monthly.loc[12, "se"]


def test_no_calendar_month_stands_out(data):
    months = wg.tabulate(data, "month").to_frame().groupby("calendar")[["claims", "exposure"]].sum()
    assert (
        np.abs(months["claims"] - months["exposure"] / 12) < 3.5 * np.sqrt(months["claims"])
    ).all()


def test_ignoring_the_delay_shows_figure_1s_bias(data):
    last = wg.claim_rates(wg.tabulate(data, "month", delay=None)).to_frame().iloc[-1]
    assert last["upper"] < 0.85


def test_claims_per_thousand_at_months_in_service(data):
    frame = wg.claims_per_thousand(data, [3, 12, 24]).to_frame().set_index("months")
    for months in (3, 12):
        assert (
            abs(frame.loc[months, "per_thousand"] - 1000 * months / 12)
            < 3 * frame.loc[months, "se"]
        )
    assert frame.loc[12, "cost_per_unit"] == pytest.approx(50, rel=0.03)
    assert frame.loc[24, "reached"] == 0
    assert np.isnan(frame.loc[24, "per_thousand"])


def test_earlier_views_equal_a_fresh_load():
    fleet = wg.simulate_fleet(3000, rate=1, report_delay=[0.5, 0.5])
    views = wg.claim_rates(wg.tabulate(fleet.load(AS_OF)), as_of=["2023-06-30", AS_OF]).to_frame()
    early = views.query("as_of == '2023-06-30'").drop(columns="as_of")
    pd.testing.assert_frame_equal(
        early, wg.claim_rates(wg.tabulate(fleet.load("2023-06-30"))).to_frame()
    )


@pytest.mark.filterwarnings("ignore::warrantyglm.DataWarning")
def test_an_estimated_delay_widens_the_limits_as_a_bootstrap_would():
    data = wg.simulate_fleet(5000, rate=2, report_delay=DELAY).load("2023-04-10")
    estimated = wg.tabulate(data, "week")
    known = wg.tabulate(
        data, "week", delay=wg.ReportingDelay.from_pmf(estimated.delay.to_frame()["pmf"])
    )
    wide, narrow = (wg.claim_rates(table).to_frame().loc[3] for table in (estimated, known))
    assert wide["cumulative"] == pytest.approx(narrow["cumulative"])
    # The added variance is that of Λ when the delay is estimated again from resampled claims.
    claims, rng = data.claims(), np.random.default_rng(0)
    lag, waited = (
        (claims["report"] - claims["time"]).to_numpy(int),
        data.terms.as_of - claims["time"],
    )
    lags = np.arange(lag.max() + 1)[:, None]
    at_lag, at_risk = lag == lags, (lag <= lags) & (waited.to_numpy() >= lags)
    again = []
    for weights in rng.exponential(size=(150, len(lag))):
        steps = 1 - (at_lag @ weights)[1:] / np.maximum(at_risk @ weights, 1e-9)[1:]
        share = np.cumprod(np.append(steps, 1)[::-1])[::-1]
        ticks = np.arange(known.exposure.n_ticks)[::-1].clip(max=len(share) - 1)
        table = replace(known, exposure=known.exposure.counting(share[ticks]))
        again.append(wg.claim_rates(table, "poisson").to_frame().loc[3, "cumulative"])
    assert np.sqrt(wide["se"] ** 2 - narrow["se"] ** 2) == pytest.approx(np.std(again), rel=0.2)


@pytest.mark.slow
def test_default_intervals_cover_under_frailty_and_quasi_poisson_does_not():
    hits = {"robust": [], "cohort": [], "mixed": [], "quasi": []}
    for seed in range(100):
        fleet = wg.simulate_fleet(600, rate=2, frailty=2, seed=seed)
        table = wg.tabulate(fleet.load(AS_OF), clock="elapsed")
        for variance, found in hits.items():
            row = wg.claim_rates(table, variance).to_frame().loc[8]
            found.append(row["lower"] < 1.5 < row["upper"])
    assert np.mean(hits.pop("quasi")) < 0.85
    assert all(0.89 <= np.mean(found) < 1 for found in hits.values())


def test_no_claims_at_all_gives_zero_with_an_upper_limit():
    fleet = wg.simulate_fleet(100, rate=0, production_days=1)
    frame = wg.claim_rates(wg.tabulate(fleet.load("2023-01-31"), "day")).to_frame()
    assert not frame[["claims", "cumulative", "lower"]].to_numpy().any()
    assert frame["upper"].iloc[-1] == pytest.approx(stats.gamma.ppf(0.975, 1) / 100)


def test_one_cohort_says_that_its_limits_are_poisson():
    table = wg.ClaimTable.from_counts(pd.DataFrame({"sale": 0, "age": [0, 1], "claims": [4, 5]}))
    with pytest.warns(wg.ModelWarning, match="one sale period"):
        assert wg.claim_rates(table).to_frame()["se"].tolist() == [2, 3]


@pytest.mark.parametrize(
    "options", [{"variance": "HC1"}, {"level": 95}, {"bins": [3, 2]}, {"by": "plant"}]
)
def test_bad_options(data, options):
    with pytest.raises(wg.OptionError):
        wg.claim_rates(wg.tabulate(data, "year", delay=None), **options)


@pytest.mark.parametrize("seed", range(3))
def test_rates_and_regression_estimate_one_frailty_without_unit_ids(seed):
    fleet = wg.simulate_fleet(3000, rate=0.6, frailty=1.0, seed=seed)
    claims = fleet.claims.merge(fleet.sales[["unit_id", "sale_date"]]).drop(columns="unit_id")
    sales = fleet.sales.groupby("sale_date").size().reset_index(name="units")
    table = wg.tabulate(wg.load(sales, claims, as_of="2024-06-30", warranty=fleet.warranty))
    frailty = wg.claim_rates(table, "mixed").frailty
    assert frailty == pytest.approx(wg.glm("claims ~ C(age)", table).fit("mixed").frailty)
    assert frailty == pytest.approx(1, abs=0.6)
