"""Each estimator against the paper's formula written out over every unit and age."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import warrantyglm as wg

pytestmark = pytest.mark.filterwarnings("ignore:.*cost less than nothing")
T, UNITS = 7, 80
SOLD = np.arange(UNITS) % 6
F = np.array([0.5, 0.8, *[1] * T])


class Fleet:
    def __init__(self, seed, delayed=True, ids=True):
        rng = np.random.default_rng(seed)
        wait = T - SOLD[:, None] - np.arange(T + 1)
        self.seen = np.where(wait >= 0, F[wait.clip(0)] if delayed else 1, 0)
        self.counts = rng.poisson(0.6 * rng.gamma(1, 1, (UNITS, 1)) * self.seen)
        unit, age = (
            np.repeat(index.ravel(), self.counts.ravel()) for index in np.indices(wait.shape)
        )
        self.claims = pd.DataFrame(
            {"unit_id": unit, "sale_date": SOLD[unit], "claim_date": SOLD[unit] + age}
        )
        self.claims["cost"] = rng.normal(50, 40, len(unit)).round()
        self.claims["type"] = rng.choice(["x", "y"], len(unit))
        self.unit, self.age = unit, age
        sales = pd.DataFrame(
            {"unit_id": np.arange(UNITS), "sale_date": SOLD, "plant": np.arange(UNITS) // 40}
        )
        self.claims["plant"] = unit // 40
        claims = self.claims if ids else self.claims.drop(columns="unit_id")
        delay = wg.ReportingDelay.from_pmf([0.5, 0.3, 0.2]) if delayed else None
        self.table = wg.tabulate(wg.load(sales, claims, as_of=T), by=["plant", "type"], delay=delay)
        self.risk = self.seen.sum(axis=0)
        self.rate = self.counts.sum(axis=0) / self.risk
        self.cell_counts, self.cell_means = (
            np.array([part[d == SOLD].sum(axis=0) for d in range(6)])
            for part in (self.counts, self.seen * self.rate)
        )

    def se(self, *options, **more):
        return wg.claim_rates(self.table, *options, **more).to_frame()["se"].to_numpy()

    def sandwich(self, values):
        total = np.zeros(self.seen.shape)
        np.add.at(total, (self.unit, self.age), values)
        residual = total - self.seen * total.sum(axis=0) / self.risk
        return np.sqrt(np.sum(np.cumsum(residual / self.risk, axis=1) ** 2, axis=0))


@given(st.integers(0, 10_000))
def test_robust_is_equation_a1(seed):
    fleet = Fleet(seed)
    assert fleet.se() == pytest.approx(fleet.sandwich(1))


@pytest.fixture(scope="module")
def fleet():
    return Fleet(1)


def test_poisson_and_each_dispersion(fleet):
    poisson = np.sqrt(np.cumsum(fleet.rate / fleet.risk))
    seen = fleet.cell_means > 0
    n, mu = fleet.cell_counts[seen], fleet.cell_means[seen]
    pearson = np.sum((n - mu) ** 2 / mu) / (len(n) - T - 1)
    y, m = fleet.counts.sum(axis=1), fleet.seen @ fleet.rate
    expected = {
        "pearson": pearson,
        "ratio": np.sum((n - mu) ** 2) / mu.sum(),
        "fletcher": pearson / (1 + np.mean((n - mu) / mu)),
        "unit": np.sum((y - m) ** 2) / m.sum(),
    }
    assert fleet.se("poisson") == pytest.approx(poisson)
    for name, dispersion in expected.items():
        assert fleet.se("quasi", name) == pytest.approx(np.sqrt(dispersion) * poisson)
    residuals = wg.claim_rates(fleet.table, "quasi", "pearson").residuals()["residual"]
    assert residuals.tolist() == pytest.approx((n - mu) / np.sqrt(pearson * mu))


def test_mixed_is_equations_2_11_to_2_13():
    fleet = Fleet(5, delayed=False)
    rates = wg.claim_rates(fleet.table, "mixed", "pearson")
    phi, rate, risk = rates.frailty, fleet.rate, fleet.risk
    assert phi > 0
    assert np.sum(rates.residuals()["residual"] ** 2) == pytest.approx(
        np.count_nonzero(fleet.cell_means) - T - 1
    )
    vp = np.cumsum(rate / risk)
    variance = (
        vp + phi * np.cumsum(rate**2 / risk) + 2 * phi * np.cumsum(rate * np.append(0, vp[:-1]))
    )
    assert rates.to_frame()["se"].tolist() == pytest.approx(np.sqrt(variance))


def test_cohort_sandwich_corrects_for_leverage():
    fleet = Fleet(2, ids=False)
    rates = wg.claim_rates(fleet.table)
    leverage = fleet.cell_means / fleet.cell_means.sum(axis=0)
    scores = (
        (fleet.cell_counts - fleet.cell_means)[:, :7]
        / np.sqrt(1 - leverage[:, :7])
        / fleet.risk[:7]
    )
    assert rates.variance == "cohort"
    assert rates.to_frame()["se"][:7].tolist() == pytest.approx(
        np.sqrt(np.sum(scores.cumsum(axis=1) ** 2, axis=0))
    )
    with pytest.raises(wg.OptionError, match="no unit ids"):
        fleet.se("robust")


def test_costs_with_credits(fleet):
    frame = wg.cost_rates(fleet.table).to_frame()
    cost = fleet.claims["cost"].to_numpy()
    assert cost.min() < 0
    assert frame["cumulative"].tolist() == pytest.approx(
        np.cumsum(np.bincount(fleet.age, cost) / fleet.risk)
    )
    assert frame["se"].tolist() == pytest.approx(fleet.sandwich(cost))


def test_cost_classes_are_equations_9_1_to_9_3(fleet):
    rates = wg.cost_rates(fleet.table, "poisson", classes=[40, 80])
    classes = pd.cut(fleet.claims["cost"], [-np.inf, 40, 80, np.inf], right=False)
    k = fleet.claims.groupby(classes, observed=True)["cost"].mean().to_numpy()
    last = rates.by_class.to_frame().query(f"age == {T}")
    assert last["cost_class"].tolist() == ["under 40", "from 40", "from 80"]
    assert rates.to_frame().iloc[-1]["cumulative"] == pytest.approx(k @ last["cumulative"])
    assert rates.to_frame().iloc[-1]["se"] ** 2 == pytest.approx(k**2 @ last["se"] ** 2)


def test_differences_of_plants_add_variances_and_of_types_share_units(fleet):
    plants = wg.claim_rates(fleet.table, by="plant")
    first, second = (plants.to_frame().query(f"plant == {plant}").reset_index() for plant in (0, 1))
    gap = plants.difference(0, 1).to_frame()
    assert gap["difference"].tolist() == pytest.approx(first["cumulative"] - second["cumulative"])
    assert gap["se"].tolist() == pytest.approx(np.hypot(first["se"], second["se"]))
    types = wg.claim_rates(fleet.table, by="type").difference("x", "y").to_frame()
    assert types["se"].tolist() == pytest.approx(
        fleet.sandwich(np.where(fleet.claims["type"] == "x", 1, -1))
    )


def test_finite_population_is_equations_6_3_and_6_4(fleet):
    rates = wg.claim_rates(fleet.table, "quasi")
    terms = (UNITS - fleet.risk) / (UNITS * fleet.risk) * fleet.rate
    frame = rates.finite_population().to_frame()
    assert (frame["se"] ** 2).tolist() == pytest.approx(rates.dispersion * np.cumsum(terms))
    assert frame.loc[0, "se"] == 0
    binned = wg.claim_rates(fleet.table, "poisson", bins=4)
    risk, rate = (binned.to_frame()[name] for name in ("at_risk", "rate"))
    assert (binned.finite_population().to_frame()["se"] ** 2).tolist() == pytest.approx(
        np.cumsum((UNITS - risk) / (UNITS * risk) * rate)
    )


def test_failure_rates_are_equation_10_1(fleet):
    chance = 1 - np.arange(T + 1) / 10
    frame = (
        wg.claim_rates(fleet.table, "poisson").failure_rates(lambda age: 1 - age / 10).to_frame()
    )
    assert frame["cumulative"].tolist() == pytest.approx(np.cumsum(fleet.rate / chance))
    assert (frame["se"] ** 2).tolist() == pytest.approx(
        np.cumsum(fleet.rate / fleet.risk / chance**2)
    )


@pytest.mark.parametrize("covered", ["a", None, 0, 1.5, [0.5], [[0.5, 0.5]] * 500])
def test_a_chance_of_cover_that_is_none(covered):
    rates = wg.claim_rates(wg.tabulate(wg.simulate_fleet(200).load("2023-12-31")))
    with pytest.raises(wg.OptionError, match="needs a chance"):
        rates.failure_rates(covered)


@pytest.mark.filterwarnings("ignore::warrantyglm.WarrantyWarning")
def test_finite_population_allows_for_frailty():
    rng, sold, ages = np.random.default_rng(0), np.arange(1200) % 12, np.arange(12)
    sales = pd.DataFrame({"unit_id": range(len(sold)), "sale_date": sold})
    counts = rng.poisson(0.3 * rng.gamma(0.5, 2, (len(sold), 1)), (len(sold), 12))
    unit, age = (np.repeat(index.ravel(), counts.ravel()) for index in np.indices(counts.shape))
    claims = pd.DataFrame({"unit_id": unit, "claim_date": sold[unit] + age})
    table = wg.tabulate(wg.load(sales, claims, as_of=11))
    # The error of the prediction in many such fleets, from the counts of each cohort.
    frailties = rng.gamma(50, 2, (20_000, 12, 1))
    fleets, seen = rng.poisson(0.3 * frailties, (20_000, 12, 12)), ages[:, None] + ages < 12
    errors = (fleets * (seen / (100 * seen.sum(axis=0)) - 1 / 1200)).sum(axis=(1, 2))
    default = wg.claim_rates(table).finite_population()
    assert default.to_frame()["se"].iloc[-1] == pytest.approx(errors.std(), rel=0.12)
    paper = wg.claim_rates(table, "quasi").finite_population()
    assert paper.to_frame()["se"].iloc[-1] < 0.8 * errors.std()
    assert "would widen" in repr(paper)
    assert "would widen" not in repr(default)
