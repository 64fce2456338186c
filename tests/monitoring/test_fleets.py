"""`monitor` on simulated sales and claims, and its false alarms over repeated looks."""

import importlib.util
import pickle
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import warrantyglm as wg
from warrantyglm.monitoring.cells import AgeWindows, MonitoredCells

pytestmark = pytest.mark.filterwarnings("ignore::warrantyglm.errors.DataWarning")


@pytest.fixture(scope="module")
def fleet():
    """Units built in May claim at three times the rate."""
    return wg.simulate_fleet(
        12_000,
        rate=0.5,
        frailty=1,
        sales_delay=[0.5, *[0] * 19, 0.5],
        report_delay=stats.gamma(2, scale=8),
        cost=stats.lognorm(0.5, scale=200),
        types={"pump": 2, "seal": 1},
        covariates={"plant": ["A", "B"]},
        unit_effect=lambda sales: 1 + 2 * (sales["production_date"].dt.month == 5),
    )


@pytest.fixture(scope="module")
def data(fleet):
    return fleet.load("2024-02-10")


@pytest.fixture(scope="module")
def study():
    path = Path(__file__).parents[2] / "benchmarks" / "coverage_monitor.py"
    spec = importlib.util.spec_from_file_location("coverage_monitor", path)
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


@pytest.mark.parametrize("ids", [True, False])
@pytest.mark.parametrize("by", [None, "type", ["type", "production_month"], "production_month"])
def test_a_bad_production_month_is_found_and_nothing_else(fleet, ids, by):
    table = wg.tabulate(fleet.load("2024-02-10", unit_ids=ids), by=["type", "production_month"])
    alarms = wg.monitor(table, by=by).alarms
    assert len(alarms) == (1 if by == "production_month" else 2)
    assert (alarms["kind"] == "production_month").all()
    assert (alarms["production_month"] == "2023-05").all()
    assert (alarms["start"] == pd.Timestamp("2023-05-01")).all()
    assert alarms["ratio"].to_numpy() == pytest.approx(3, rel=0.15)
    mean_cost = stats.lognorm(0.5, scale=200).mean()
    assert (alarms["excess_cost"] / alarms["excess_claims"]).to_numpy() == pytest.approx(
        mean_cost, rel=0.1
    )


def test_the_period_and_clock_of_the_table_do_not_matter(data):
    monthly = wg.monitor(wg.tabulate(data, "month", "type"))
    assert set(monthly.alarms["period"]) == {"2023-05", "2023-06"}
    for other in (
        wg.monitor(wg.tabulate(data, "day", "type")),
        wg.monitor(wg.tabulate(data, "month", "type", clock="elapsed")),
        wg.monitor(wg.tabulate(data, "week", "type"), period="month"),
        wg.monitor(wg.tabulate(data, "month", ["type", "production_month"]), "type", cohort="sale"),
    ):
        pd.testing.assert_frame_equal(other.periods, monthly.periods, rtol=1e-6)


def test_the_grid_holds_the_exposure_and_claims_of_the_table(data):
    table = wg.tabulate(data, "month", ["type", "plant"])
    periods = table.timeline.periods
    grid = MonitoredCells(table, table.by, "sale", periods, AgeWindows.graded(table, periods))
    aside = np.zeros((4, grid.n_rows), bool)
    aside[:, 4] = True
    claims, exposure = grid.rows(np.arange(4), aside)
    long = table.to_frame().query("plant == 'B' and type == 'pump'")
    series = grid.labels.query("plant == 'B' and type == 'pump'").index[0]
    sums = [long.groupby("sale"), long.query("sale != 4").groupby("calendar")]
    for scan, groups in zip(grid.scans, sums, strict=True):
        assert claims[series, scan].sum(axis=1) == pytest.approx(groups["claims"].sum())
        in_months = exposure[series, scan].sum(axis=1) / periods.length
        assert in_months == pytest.approx(groups["exposure"].sum())


def test_groups_are_watched_apart_or_compared():
    fleet = wg.simulate_fleet(
        6000,
        covariates={"plant": list("ABCD")},
        unit_effect=lambda sales: 1 + (sales["plant"] == "C"),
    )
    table = wg.tabulate(fleet.load("2024-06-30"), by="plant")
    apart = wg.monitor(table)
    assert apart.alarms.empty
    assert 'cohort="plant"' in apart.notes[0]
    assert wg.monitor(table, cohort="plant").alarms["plant"].tolist() == ["C"]


def test_infant_mortality_in_a_part_month_is_no_alarm():
    fleet = wg.simulate_fleet(20_000, rate=lambda age: 0.1 + 100 * (age == 0))
    assert wg.monitor(wg.tabulate(fleet.load("2023-10-04"))).alarms.empty


def test_a_rush_at_the_end_of_cover_is_no_alarm():
    fleet = wg.simulate_fleet(
        20_000,
        production_days=185,
        warranty=wg.Warranty(days=180),
        rate=lambda age: 0.1 + 40 * (age >= 177),
    )
    assert wg.monitor(wg.tabulate(fleet.load("2023-12-31"))).alarms.empty


def test_a_spike_in_the_latest_month_shows_only_once_delay_is_allowed_for():
    fleet = wg.simulate_fleet(
        20_000,
        rate=0.5,
        report_delay=stats.uniform(0, 40),
        calendar_effect=lambda days: 1 + (days >= "2023-12-01"),
    )
    data = fleet.load("2023-12-31")
    (alarm,) = wg.monitor(wg.tabulate(data)).alarms.itertuples()
    assert (alarm.kind, alarm.period) == ("calendar", "2023-12")
    assert alarm.ratio == pytest.approx(2, rel=0.15)
    assert wg.monitor(wg.tabulate(data, delay=None)).alarms.empty


def test_one_unit_with_many_claims_is_no_alarm():
    fleet = wg.simulate_fleet(3000, rate=0.01)
    days = pd.date_range("2023-09-01", periods=25)
    for units, alarms in ((1000, 0), (1000 + np.arange(25), 1)):
        extra = pd.DataFrame({"unit_id": units, "claim_date": days})
        data = replace(fleet, claims=pd.concat([fleet.claims, extra])).load("2024-01-31")
        assert len(wg.monitor(wg.tabulate(data)).alarms) == alarms


def test_an_earlier_product_as_baseline(data):
    earlier = wg.simulate_fleet(
        12_000, start="2020-03-01", rate=0.5, types={"pump": 2, "seal": 1}, seed=1
    )
    table = wg.tabulate(data, by=["type", "production_month"])
    old = wg.tabulate(earlier.load("2022-12-31"), "quarter", "type")
    assert wg.monitor(table, baseline=old).alarms["period"].tolist() == ["2023-05"] * 2
    known = wg.monitor(table, baseline={"pump": 0.5 / 18, "seal": 0.5 / 36}).alarms
    assert known["period"].tolist() == ["2023-05"] * 2
    assert known["ratio"].to_numpy() == pytest.approx(3, rel=0.15)


def test_a_type_that_the_earlier_product_never_had_is_an_alarm():
    new = wg.simulate_fleet(3000, types={"pump": 1, "seal": 1}).load("2024-06-30")
    old = wg.simulate_fleet(3000, rate=0.1, types={"pump": 1}, seed=1).load("2024-12-31")
    result = wg.monitor(wg.tabulate(new, by="type"), baseline=wg.tabulate(old, by="type"))
    assert set(result.alarms["type"]) == {"seal"}


def test_a_fleet_with_no_claims_yet(fleet):
    data = replace(fleet, claims=fleet.claims.tail(1)).load("2023-03-31")
    assert wg.monitor(wg.tabulate(data, by=["type", "production_month"])).alarms.empty


def test_repeats_match_the_units_totals(data):
    table = wg.tabulate(data, by="production_month")
    periods = table.timeline.periods
    grid = MonitoredCells(table, (), "production_month", periods, AgeWindows.graded(table, periods))
    claims = data.claims("production_month").query("production_month == '2023-05'")
    totals = np.zeros(int(grid.units[0, 4]))
    totals[: claims["unit"].nunique()] = claims.groupby("unit").size()
    assert len(totals) == table.cohorts.query("production_month == '2023-05'")["units"].sum()
    assert grid.repeats()[0, 4, 0] == pytest.approx(totals.var() / totals.mean())


@pytest.mark.parametrize(
    "name",
    ["200 types, Poisson", "200 types, frailty 4, no ids", "200 types, batches of 2, no ids"],
)
def test_200_types_raise_no_false_alarm_in_twelve_looks(study, name):
    assert min(study.smallest_alpha(study.NOTHING_WRONG[name], seed) for seed in range(2)) > 0.01


def test_a_doubled_month_among_200_types_is_found_within_the_year(study):
    setting, doubled = study.DOUBLED["200 types, commonest"]
    for seed in range(2):
        months, others = study.months_to_find(setting, doubled, seed)
        assert months <= 9
        assert not others


def test_production_days_are_pooled_into_months(data):
    by_day, by_month = (wg.tabulate(data, by=f"production_{p}") for p in ("date", "month"))
    columns = ["period", "start", "claims", "expected", "pvalue"]
    pd.testing.assert_frame_equal(
        wg.monitor(by_day).alarms[columns], wg.monitor(by_month).alarms[columns]
    )


def test_dates_that_are_plain_numbers():
    rng = np.random.default_rng(0)
    sold = rng.uniform(0, 12, 3000).round(2)
    unit = np.append(rng.integers(3000, size=600), rng.choice(np.flatnonzero(sold // 1 == 3), 150))
    sales = pd.DataFrame({"unit_id": range(3000), "sale_date": sold})
    when = (sold[unit] + rng.uniform(0, 12, len(unit))).round(2)
    data = wg.load(sales, pd.DataFrame({"unit_id": unit, "claim_date": when}), as_of=12.5)
    assert wg.monitor(wg.tabulate(data)).alarms["start"].tolist() == [3]


@pytest.mark.parametrize("months", [1, 2, 6, 12])
def test_no_age_lies_past_the_end_of_cover(months):
    """Twelve months from March 2023 are 366 days, one more than twelve months of mean length."""
    fleet = wg.simulate_fleet(500, rate=3, warranty=wg.Warranty(months=months))
    periods = wg.monitor(wg.tabulate(fleet.load("2025-01-31"))).periods
    assert periods["to_age"].max() == months - 1
    assert periods.query("kind == 'sale'")["claims"].sum() == len(fleet.claims)


def test_months_of_no_known_year_are_not_given_one():
    months = {"Jul": [3, None, None], "Aug": [3, 2, None], "Sep": [5, 4, 4]}
    chart = pd.DataFrame({"Month": ["Jun", "Jul", "Aug"], "Shipped": 100, **months})
    periods = wg.monitor(wg.tabulate(wg.read_nevada(chart))).periods
    assert periods["start"].tolist()[:3] == ["June", "July", "August"]


def test_rates_that_are_not_claims_a_period_are_no_baseline(data):
    table = wg.tabulate(data)
    for rates in (wg.claim_rates(table, bins=3), wg.cost_rates(table)):
        with pytest.raises(wg.OptionError, match="not claims per unit per period"):
            wg.monitor(table, baseline=rates.to_frame())


def test_numpy_options_and_a_stored_table(data):
    table = pickle.loads(pickle.dumps(wg.tabulate(data)))
    facts = wg.monitor(table, alpha=np.float32(0.25), looks=np.int64(3)).describe().facts
    assert facts["chance of any false alarm"].startswith("at most 0.25 in 3 looks")
    assert facts["as of"] == "2024-02-10"
