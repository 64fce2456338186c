import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import warrantyglm as wg

pytestmark = pytest.mark.filterwarnings("ignore:.*cost less than nothing")


@pytest.fixture(scope="module")
def mature():
    """Costs that rise with age and differ by type; one line in twenty is a credit."""
    fleet = wg.simulate_fleet(2_000, production_days=600, rate=0.8, types={"x": 1, "y": 2}, seed=1)
    claims, rng = fleet.claims, np.random.default_rng(1)
    age = (
        claims["claim_date"] - fleet.sales["sale_date"].to_numpy()[claims["unit_id"] - 1]
    ).dt.days
    mean = 100 * np.exp(0.002 * age) * np.where(claims["type"] == "y", 3, 1)
    claims["cost"] = (
        mean * rng.gamma(2, 0.5, len(age)) * rng.choice([1, -1], len(age), p=[0.95, 0.05])
    )
    return wg.tabulate(fleet.load("2024-06-30"), by="type")


def test_a_forecast_of_cost_rates_is_the_rest_of_k(mature):
    for classes in (None, [100, 400]):
        rates = wg.cost_rates(mature, "poisson", classes=classes)
        eventual, total = rates.finite_population().to_frame().iloc[-1], wg.forecast(rates).total
        units, paid = mature.data.n_units, mature.events.cost.sum()
        assert total["expected"] == pytest.approx(units * eventual["expected"] - paid)
        # Section 9 takes the scatter of costs age by age; the forecast pools it.
        assert total["se"] == pytest.approx(units * eventual["se"], rel=0.1)
        assert wg.reserve(rates).total.equals(total)


def test_the_tail_of_cost_rates_is_cost_over_exposure(counts, triangle):
    frame = counts()
    frame["cost"] = frame["claims"] * (50 + 10 * frame["age"] + frame["sale"])
    rates, oldest = wg.cost_rates(triangle(frame, cost="cost")), frame[frame["age"] >= 6]
    in_tail = wg.forecast(rates, cover=8).total["expected"] - wg.forecast(rates).total["expected"]
    units = frame.groupby("sale")["units"].first().sum()
    assert in_tail == pytest.approx(units * oldest["cost"].sum() / oldest["units"].sum())


def test_severity_agrees_with_statsmodels(table):
    import statsmodels.api as sm

    ours, events = wg.severity(table, "cost ~ C(type) + age"), table.events
    x = np.column_stack([np.ones(len(events.age)), events.type, events.age])
    peer = sm.GLM(events.cost, x, sm.families.Poisson()).fit(
        cov_type="cluster", cov_kwds={"groups": events.unit, "use_correction": False}
    )
    assert ours.params.tolist() == pytest.approx(peer.params, rel=1e-6)
    assert ours.bse.tolist() == pytest.approx(peer.bse, rel=0.01)
    assert ours.test("age").pvalue == pytest.approx(ours.pvalues["age"])


def test_severity_takes_credits_and_finds_the_truth(mature, ax):
    fit = wg.severity(mature, "cost ~ C(type) + age")
    rows = fit.to_frame(0.99).set_index("term")
    for term, ratio in (("Intercept", 90), ("C(type)[T.y]", 3), ("age", np.exp(0.002 * 30.4))):
        assert rows.loc[term, "lower"] < ratio < rows.loc[term, "upper"]
    claims = pd.DataFrame(
        {"type": np.array(["x", "y"])[mature.events.type], "age": mature.events.age}
    )
    assert fit.predict(claims).sum() == pytest.approx(mature.events.cost.sum())
    with pytest.raises(wg.OptionError, match="takes a pandas DataFrame"):
        fit.predict({"type": ["x"], "age": [1]})
    assert fit.plot(ax) is ax
    with pytest.warns(wg.ModelWarning, match="changes with age"):
        wg.severity(mature, "cost ~ C(type)")


def test_a_reserve_is_frequency_times_severity(mature):
    rates = wg.claim_rates(mature, "poisson", by="type")
    reserve, events = wg.reserve(rates), mature.events
    claims = reserve.frequency.by_group
    assert claims.equals(wg.forecast(rates).by_group)
    mean = pd.Series(events.cost).groupby(events.type).mean().to_numpy()
    assert reserve.by_group["expected"].tolist() == pytest.approx(claims["expected"] * mean)
    assert reserve.cash_flow["expected"].sum() == pytest.approx(reserve.total["expected"])
    assert reserve.quantile(0.5) < reserve.quantile(0.975) == reserve.total["upper"]


def test_the_variance_is_that_of_a_compound_sum(table):
    reserve = wg.reserve(wg.claim_rates(table), horizon=6)
    claims, cost = reserve.frequency.total, reserve.severity
    assert cost.cv == pytest.approx(table.events.cost.std(ddof=1) / cost.mean)
    variance = claims["se"] ** 2 + claims["expected"] * cost.cv**2
    variance += (claims["expected"] * cost.bse.iloc[0]) ** 2
    total = reserve.total
    assert total["se"] == pytest.approx(cost.mean * np.sqrt(variance))
    assert total["upper"] - total["lower"] == pytest.approx(3.92 * total["se"], rel=0.04)


def test_inflation_discounting_and_the_part_due_within_a_year(table):
    rates = wg.claim_rates(table)
    claims = wg.forecast(rates).to_frame()
    reserve = wg.reserve(rates, 100, inflation=0.04, discount=0.1)
    middle = claims["start"] + (claims["end"] - claims["start"] + pd.Timedelta(days=1)) / 2
    years = ((middle - pd.Timestamp("2024-06-16")) / pd.Timedelta(days=365.25)).fillna(0)
    cash = 100 * claims["expected"] * 1.04**years
    assert reserve.cash_flow["expected"].tolist() == pytest.approx(cash.tolist())
    assert reserve.total["expected"] == pytest.approx((cash / 1.1**years).sum())
    due = wg.reserve(rates, 100).within_year["expected"]
    assert due == pytest.approx(100 * wg.forecast(rates, 12).total["expected"])


def test_past_costs_are_restated_before_they_are_inflated(fleet):
    years = (pd.Timestamp("2024-06-15") - fleet.claims["claim_date"]).dt.days / 365.25
    claims = fleet.claims.assign(cost=200 / 1.1**years)
    table = wg.tabulate(wg.load(fleet.sales, claims, as_of="2024-06-15", warranty=fleet.warranty))
    reserve = wg.reserve(wg.claim_rates(table), inflation=0.1, discount=0.1)
    assert reserve.total["expected"] == pytest.approx(
        200 * reserve.frequency.total["expected"], 1e-3
    )


def test_claims_without_a_cost_are_not_taken_as_free(fleet):
    claims = fleet.claims.assign(cost=np.where(fleet.claims["type"] == "x", np.nan, 80.0))
    data = wg.load(fleet.sales, claims, as_of="2024-06-15", warranty=fleet.warranty)
    reserve = wg.reserve(wg.claim_rates(wg.tabulate(data, by="type"), by="type"), horizon=3)
    assert reserve.total["expected"] == pytest.approx(80 * reserve.frequency.total["expected"])
    assert "have no cost" in repr(reserve)
    assert "kind that has no costs yet" in repr(reserve)
    assert "count as costing 0" in wg.forecast(wg.cost_rates(wg.tabulate(data)), 1).notes[-1]


def test_the_reserve_runs_off_to_nothing():
    fleet = wg.simulate_fleet(300, production_days=30, rate=1, cost=stats.expon(scale=50))
    tables = (wg.tabulate(fleet.load(day)) for day in ("2023-12-31", "2024-02-29"))
    opening, closing = (wg.reserve(wg.claim_rates(each), "cost ~ age") for each in tables)
    assert closing.total.tolist() == closing.within_year.tolist() == [0, 0, 0, 0]
    amounts = wg.reserve_movement(opening, closing).amounts
    paid = fleet.claims.query("claim_date > '2023-12-31'")["cost"].sum()
    assert amounts["change of estimate"] == pytest.approx(paid - amounts["opening"])


def test_a_reserve_is_seeded_and_pickles(table, ax):
    rates = wg.claim_rates(table)
    one, again, other = (wg.reserve(rates, "cost ~ age", horizon=2, seed=s) for s in (1, 1, 2))
    assert repr(pickle.loads(pickle.dumps(one))) == repr(again) != repr(other)
    assert one.cumulative.iloc[-1].tolist() == pytest.approx(one.total.tolist())
    assert one.plot(ax) is ax


def test_the_movement_of_a_reserve(fleet, table, ax):
    """With one rate and one cost, the new units' reserve is their days under cover."""
    opening, closing = (
        wg.reserve(wg.glm("claims ~ 1", seen.retabulate(delay=None)).fit(), 100)
        for seen in (table.at("2024-03-10"), table)
    )
    movement = wg.reserve_movement(pickle.loads(pickle.dumps(opening)), closing)
    amounts = movement.amounts
    claims = fleet.claims.merge(fleet.sales, on="unit_id")
    paid = claims[claims["report_date"].between("2024-03-11", "2024-06-15")]
    sold = fleet.sales["sale_date"][fleet.sales["sale_date"] <= "2024-06-15"]
    left = (sold + pd.DateOffset(months=24) - pd.Timestamp("2024-06-16")).dt.days
    new = closing.total["expected"] * left[sold > "2024-03-10"].sum() / left.sum()
    assert amounts["paid"] == pytest.approx(-paid["cost"].sum())
    assert amounts["new sales"] == pytest.approx(
        new + paid.query("sale_date > '2024-03-10'")["cost"].sum()
    )
    assert amounts.iloc[:-1].sum() == pytest.approx(amounts["closing"])
    assert movement.plot(ax) is ax
    with pytest.raises(wg.OptionError, match="earlier reserve first"):
        wg.reserve_movement(closing, opening)


@pytest.mark.parametrize("discount", [0, 0.1])
def test_nothing_changes_when_claims_come_as_expected(counts, triangle, discount):
    frame = counts(12, 6)
    frame = frame.assign(claims=0.02 * frame["units"], cost=frame["units"])
    opening, closing = (
        wg.reserve(
            wg.claim_rates(triangle(rows, cost="cost")), discount=discount, periods_per_year=12
        )
        for rows in (frame.query("sale + age < 11"), frame)
    )
    amounts = wg.reserve_movement(opening, closing).amounts
    assert amounts["change of estimate"] == pytest.approx(0, abs=1e-6)
    assert ("unwinding of discount" in amounts) == bool(discount)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"severity": "claims ~ age"}, "must model cost"),
        ({"severity": "cost ~ agee"}, 'Did you mean "age"'),
        ({"severity": "cost ~ C(type)"}, "forecast by it too"),
        ({"severity": "cost ~ age + sale + calendar"}, "cannot tell"),
        ({"severity": -5}, "above zero"),
        ({"inflation": 3}, "3% as 0.03"),
        ({"periods_per_year": 4}, "12 periods a year"),
    ],
)
def test_bad_options_are_explained(table, options, message):
    with pytest.raises(wg.WarrantyError, match=message):
        wg.reserve(wg.claim_rates(table), **options)


def test_missing_costs_and_lengths_are_explained(counts, triangle):
    rates = wg.claim_rates(triangle(counts()))
    with pytest.raises(wg.DataError, match="No claim has a cost"):
        wg.reserve(rates)
    with pytest.raises(wg.OptionError, match="periods_per_year"):
        wg.reserve(rates, 10, discount=0.03)
    assert wg.reserve(rates, 10).within_year is None
    frame = counts().assign(cost=lambda rows: np.where(rows["age"] == 3, -1, 50) * rows["claims"])
    with pytest.raises(wg.ModelError, match=r"C\(age\)\[T.3\]"):
        wg.severity(triangle(frame, cost="cost"), "cost ~ C(age)")


def test_a_movement_between_different_fleets_warns(fleet, table):
    other = wg.load(fleet.sales[::2], fleet.claims, as_of="2024-01-31", warranty=fleet.warranty)
    opening, closing = (wg.reserve(wg.claim_rates(t), 1) for t in (wg.tabulate(other), table))
    with pytest.warns(wg.DataWarning, match="of one fleet"):
        assert "of one fleet" in repr(wg.reserve_movement(opening, closing))
