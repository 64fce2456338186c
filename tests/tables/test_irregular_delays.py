"""Delays that differ by group, come in batches, hold a backlog or drift; all simulated."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import warrantyglm as wg

pytestmark = pytest.mark.filterwarnings("ignore::warrantyglm.WarrantyWarning")
START, AS_OF = pd.Timestamp("2023-01-01"), pd.Timestamp("2024-06-30")
SALES = pd.DataFrame({"sale_date": [START] * 2, "region": ["North", "South"], "units": 5000})


def simulated(mean_days=lambda claims: 10.0, size=12_000, days=547):
    rng = np.random.default_rng(0)
    claims = pd.DataFrame(
        {
            "sale_date": START,
            "claim_date": START + pd.to_timedelta(rng.integers(0, days, size), "D"),
            "region": rng.choice(["North", "South"], size),
            "type": rng.choice(["fan", "pump"], size),
        }
    )
    lag = np.floor(rng.gamma(2, 0.5, size) * np.asarray(mean_days(claims)))
    return claims.assign(report_date=claims["claim_date"] + pd.to_timedelta(lag, "D"))


def load(claims, as_of=AS_OF):
    return wg.load(SALES, claims, as_of=as_of, warranty=wg.Warranty(months=24))


def check_unreported(claims, as_of=AS_OF, **options):
    """Against the claims that were in fact still to be reported; returns the table's notes."""
    table = wg.tabulate(load(claims, as_of), **options)
    late = ((claims["claim_date"] <= as_of) & (claims["report_date"] > as_of)).sum()
    forecast = wg.forecast(wg.glm("claims ~ 1", table).fit("poisson"), 1)
    assert forecast.by_part["expected"]["unreported"] == pytest.approx(late, abs=3 * late**0.5)
    return " ".join(table.notes)


def test_a_steady_delay_gets_no_note():
    assert check_unreported(simulated(), by=["region", "type"]) == ""


@pytest.mark.parametrize(("name", "slow"), [("type", "pump"), ("region", "South")])
def test_groups_that_differ_get_their_own_delay(name, slow):
    claims = simulated(lambda claims: np.where(claims[name] == slow, 40, 5), days=240)
    data = load(claims, START + pd.Timedelta(days=239))
    found = wg.tabulate(data, by=["region", "type"])
    assert found.delay.by == (name,)
    assert f'delay differs by "{name}"' in " ".join(found.notes)
    pooled = found.retabulate(delay=wg.reporting_delay(data))
    before, after = (
        wg.glm(f"claims ~ {name}", t).fit("poisson").test(name) for t in (pooled, found)
    )
    assert before.pvalue < 1e-6
    assert after.pvalue > 0.05
    delay = wg.reporting_delay(data, by=name)
    assert delay.groups[slow].cdf(29) == pytest.approx(stats.gamma(2, scale=20).cdf(30), abs=0.02)
    total = delay.nowcast().total
    assert total["expected"] == pytest.approx(len(claims), abs=2.5 * total["se"])
    assert (
        wg.claims_per_thousand(wg.tabulate(data), 6, by=name)
        .to_frame()
        .equals(wg.claims_per_thousand(data, 6, by=name).to_frame())
    )


def test_delays_by_columns_of_both_tables_serve_a_table_by_neither():
    def mean_days(claims):
        return 5 + 20 * (claims["type"] == "pump") + 20 * (claims["region"] == "South")

    claims = simulated(mean_days)
    delay = wg.reporting_delay(load(claims), by=["region", "type"])
    assert len(delay.groups) == 4
    for by in (None, "type", "region"):
        check_unreported(claims, by=by, delay=delay)


@pytest.mark.parametrize("as_of", [AS_OF, pd.Timestamp("2024-06-19")], ids=["end", "middle"])
@pytest.mark.parametrize(
    ("offset", "share", "words"),
    [
        (pd.offsets.MonthEnd(0), 1, "Reports arrive in batches, on the last day of each month"),
        (pd.offsets.BMonthEnd(0), 1, "on the last working day of each month"),
        (pd.offsets.Week(0, weekday=4), 1, "on each Friday"),
        (pd.offsets.MonthEnd(0), 0.5, "% of reports arrive in batches"),
    ],
    ids=["month", "working", "week", "some"],
)
def test_batches_are_found_and_allowed_for(offset, share, words, as_of):
    claims = simulated()
    batched = np.arange(len(claims)) < share * len(claims)
    claims["report_date"] = claims["report_date"].mask(batched, claims["report_date"] + offset)
    notes = check_unreported(claims, as_of)
    assert words in notes
    assert "changed" not in notes
    assert "backlog" not in notes


def test_a_claim_since_the_last_batch_with_no_report_date_still_counts():
    claims, as_of = simulated(size=2000), pd.Timestamp("2024-06-19")
    claims["report_date"] += pd.offsets.MonthEnd(0)
    claims.loc[0, ["claim_date", "report_date"]] = as_of, pd.NaT
    cells = wg.tabulate(load(claims, as_of)).to_frame()
    assert cells["claims"].iloc[-1] == 1


def test_working_days_are_no_batches():
    claims = simulated()
    claims["report_date"] += pd.offsets.BusinessDay(0)
    assert "batches" not in " ".join(wg.tabulate(load(claims)).notes)


@pytest.mark.parametrize("days", [1, 4])
def test_a_backlog_is_named_and_left_out_of_the_delay(days):
    claims = simulated()
    held = (claims.index % 5 == 0) & (claims["claim_date"] < "2024-03-01")
    cleared = pd.Timestamp("2024-04-08") + pd.to_timedelta(claims.index % days, "D")
    claims["report_date"] = claims["report_date"].mask(held, cleared)
    with pytest.warns(wg.DataWarning, match="backlog of 1,... old claims .*2024-04-08"):
        assert "changed" not in check_unreported(claims)
    total = wg.reporting_delay(load(claims)).nowcast().total
    assert total["reported"] == (claims["report_date"] <= AS_OF).sum()


@pytest.mark.parametrize("batches", [False, True])
def test_a_drifting_delay_is_followed(batches):
    claims = simulated(lambda claims: np.where(claims["claim_date"] < "2024-01-01", 30, 8))
    if batches:
        claims["report_date"] += pd.offsets.MonthEnd(0)
    assert "estimated from the reports of the last" in check_unreported(claims)
    with pytest.warns(wg.DataWarning, match='window="auto"'):
        wg.reporting_delay(load(claims))


def test_lifetimes_take_each_groups_delay():
    rng, size = np.random.default_rng(1), 20_000
    region = rng.choice(["North", "South"], size)
    sales = pd.DataFrame({"unit_id": range(size), "sale_date": 0, "region": region})
    failed = np.floor(rng.exponential(600, size))
    lag = rng.integers(0, np.where(region == "South", 80, 6))
    claims = sales[["unit_id"]].assign(claim_date=failed, report_date=failed + lag)
    data = wg.load(sales, claims, as_of=150, time_unit="day")

    fit = wg.survival.first_claims(data, by="region").fit("exponential", formula="region")
    assert fit.params_.iloc[1] == pytest.approx(0, abs=0.08)
