"""The default model on simulated fleets that drift, follow the seasons and lose units."""

import numpy as np
import pandas as pd
import pytest

import warrantyglm as wg

AS_OF = pd.Timestamp("2024-12-31")


def simulate(units=12_000, **options):
    options = {"rate": 0.5, "frailty": 0.5, "warranty": wg.Warranty(months=18)} | options
    return wg.simulate_fleet(units, start="2022-01-01", production_days=1090, **options)


def to_come(fleet, months):
    sold = fleet.sales["unit_id"][fleet.sales["sale_date"] <= AS_OF]
    claims = fleet.claims[fleet.claims["unit_id"].isin(sold)]
    last = AS_OF + pd.offsets.MonthEnd(months)
    return claims["claim_date"].between(AS_OF, last, inclusive="right").sum()


def drift(sales):
    return np.exp(0.3 * (sales["production_date"] - AS_OF).dt.days / 365)


def season(dates):
    return 1 + 0.5 * np.cos(2 * np.pi * (pd.DatetimeIndex(dates).dayofyear.to_numpy() - 45) / 365)


@pytest.fixture(scope="module")
def plain():
    return wg.tabulate(simulate(3000).load(AS_OF))


@pytest.mark.parametrize(
    ("options", "found"),
    [({"unit_effect": drift}, "drifting"), ({"calendar_effect": season}, "seasons")],
)
def test_it_is_right_where_pooled_rates_are_not(options, found):
    fleet = simulate(**options)
    table, actual = wg.tabulate(fleet.load(AS_OF)), to_come(fleet, 3)
    model = wg.default_model(table)
    total = wg.forecast(model, 3).total
    assert total["lower"] < actual < total["upper"] < 1.2 * actual and found in str(model)
    assert wg.forecast(wg.claim_rates(table), 3).total["expected"] < 0.85 * actual


def test_pooled_rates_warn_when_the_past_contradicts_them():
    table = wg.tabulate(simulate(unit_effect=drift).load(AS_OF))
    with pytest.warns(wg.ModelWarning, match="contradicts"):
        wg.forecast(wg.claim_rates(table), 3)


def test_on_a_plain_fleet_it_costs_little_and_every_call_agrees(plain, ax):
    model = wg.default_model(plain)
    own, pooled = (wg.forecast(basis, 6).total for basis in (plain, wg.claim_rates(plain)))
    assert own.equals(wg.forecast(model, 6).total)
    assert own["expected"] == pytest.approx(pooled["expected"], rel=0.05)
    assert own["se"] < 1.4 * pooled["se"]
    assert wg.reserve(model, 10.0, horizon=6).total["expected"] == pytest.approx(
        10 * own["expected"]
    )
    assert model.plot(ax).lines


def test_the_backtest_sets_it_beside_the_naive_forecast(plain):
    row = wg.backtest(plain, as_of="2024-06-30", horizon=3).to_frame().iloc[0]
    cells = plain.to_frame()
    assert row["naive"] == cells.loc[cells["calendar"].between(27, 29), "claims"].sum()
    assert row["model"] == "default model" and row["covered"]


def test_a_new_group_is_priced_from_its_peers():
    fleet = simulate(3000, covariates={"line": ["A", "B", "C"]})
    new = fleet.sales["sale_date"] > "2024-12-20"
    sales = fleet.sales.assign(line=fleet.sales["line"].mask(new, "new"))
    claims = fleet.claims[~fleet.claims["unit_id"].isin(sales["unit_id"][new])]
    table = wg.tabulate(wg.load(sales, claims, as_of=AS_OF, warranty=fleet.warranty), by="line")
    made = wg.forecast(table, 6)
    assert made.by_group.loc["new", "expected"] == pytest.approx(0.25 * new.sum(), rel=0.2)
    assert made.by_group["expected"].sum() == pytest.approx(made.total["expected"])


def test_exits_carry_on():
    fleet, rng = simulate(), np.random.default_rng(0)
    ends = fleet.sales["sale_date"] + pd.to_timedelta(rng.exponential(365, 12_000) // 1, "D")
    claims = fleet.claims.merge(fleet.sales.assign(end=ends)[["unit_id", "end"]])
    claims = claims[claims["claim_date"] <= claims.pop("end")]
    sales = fleet.sales.assign(end_date=ends.where(ends < AS_OF))
    made = wg.forecast(wg.tabulate(wg.load(sales, claims, as_of=AS_OF, warranty=fleet.warranty)))
    assert made.total["lower"] < (claims["claim_date"] > AS_OF).sum() < made.total["upper"]
    assert "exits" in made.assumptions.index


def test_a_young_products_interval_is_wide():
    fleet = wg.simulate_fleet(
        8000,
        start="2024-05-01",
        production_days=240,
        warranty=wg.Warranty(months=36),
        rate=lambda age: 0.3 * (1 + (age / 900) ** 2),
    )
    total = wg.forecast(wg.tabulate(fleet.load(AS_OF))).total
    assert total["expected"] < to_come(fleet, 36) < total["upper"]


@pytest.mark.parametrize(
    ("terms", "family"), [("C(age) + (1|sale)", "poisson"), ("C(age)", "negative_binomial")]
)
def test_a_users_own_model_matches_the_closed_form_when_it_finds_nothing(plain, terms, family):
    own = wg.forecast(wg.glm(terms, plain).fit(family=family), 6, [100]).total
    pooled = wg.forecast(wg.claim_rates(plain), 6, [100]).total
    assert own["expected"] == pytest.approx(pooled["expected"], rel=0.02)
    assert own["se"] == pytest.approx(pooled["se"], rel=0.2)


def test_a_table_of_few_claims_gets_claim_rates():
    table = wg.tabulate(simulate(8).load(AS_OF))
    assert wg.forecast(table).total.equals(wg.forecast(wg.claim_rates(table)).total)
    with pytest.raises(wg.ModelError, match="too few"):
        wg.default_model(table)


def test_groups_by_period_add_up():
    table = wg.tabulate(simulate(2000, types={"a": 1, "b": 3}).load(AS_OF), by="type")
    made = wg.forecast(table, 3, by=["type", "period"])
    by_period = made.by_group["expected"].groupby("period", observed=True).sum()
    assert by_period.tolist() == pytest.approx(made.by_period["expected"].tolist())


def test_a_new_product_moves_from_its_prior_to_its_own_claims(plain):
    fleet = wg.simulate_fleet(
        4000, start="2024-12-01", production_days=30, rate=1.0, warranty=wg.Warranty(months=18)
    )
    first, later = (wg.tabulate(fleet.load(day)) for day in ("2024-12-02", "2025-03-31"))
    for prior in (plain, 0.5 / 12):
        early, late = (wg.default_model(table, prior=prior) for table in (first, later))
        assert early.credibility < 0.1 and late.credibility > 0.95
        # Half a claim a year for 18 months, on the units sold.
        units = first.cohorts["units"].sum()
        assert wg.forecast(early).total["expected"] == pytest.approx(0.75 * units, rel=0.15)
        total = wg.forecast(late).total
        assert total["lower"] < (fleet.claims["claim_date"] > "2025-03-31").sum() < total["upper"]
        assert late.ratio == pytest.approx(2, rel=0.15)


def test_nothing_is_left_once_all_cover_has_ended():
    table = wg.tabulate(wg.simulate_fleet(500).load("2027-12-31"))
    assert wg.forecast(table).total.tolist() == [0, 0, 0, 0]


def test_a_large_negative_increment_falls_back_on_the_chain_ladder():
    cells = pd.DataFrame([(s, a) for s in range(7) for a in range(7 - s)], columns=["sale", "age"])
    cells["claims"] = np.round(9000 * 0.7 ** cells["age"] * (1 + 0.1 * np.sin(cells.index)))
    cells.loc[(cells["sale"] == 0) & (cells["age"] == 0), "claims"] = -3000
    with pytest.warns(wg.WarrantyWarning):
        table = wg.ClaimTable.from_counts(cells)
        own, ladder = (wg.forecast(m) for m in (table, wg.glm("C(age) + C(sale)", table).fit()))
    assert own.total.equals(ladder.total) and any("so this is the chain" in n for n in own.notes)
