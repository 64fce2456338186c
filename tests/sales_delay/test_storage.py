import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

import warrantyglm as wg
from warrantyglm import sales_delay

DELAY = stats.lognorm(0.7, scale=np.exp(1.5))
TABLE_1 = {
    "life": stats.weibull_min(1.5, scale=100),
    "delay": DELAY,
    "cover": 24,
    "units": 1000,
    "storage_rate": 0.2,
    "storage_aging": 0.2,
}
TABLE_2 = {"rate": 0.04, "durations": [2, 3, 2, 5], "loads": [0.008, 0.016, 0.024, 0.032]}


def test_the_three_state_example():
    assert sales_delay.expected_claims(**TABLE_1) == pytest.approx(122.978, abs=5e-4)
    assert sales_delay.expected_claims(**TABLE_1, renewing=True) == pytest.approx(133.282, abs=5e-4)


def test_table_3():
    printed = {
        False: [3.336, 5.504, 7.596, 9.615, 11.567, 13.453, 15.279, 17.045, 18.756, 20.415],
        # The paper misprints the last as 20.412.
        True: [3.342, 5.510, 7.602, 9.621, 11.573, 13.459, 15.284, 17.051, 18.762, 20.421],
    }
    for renewing, row in printed.items():
        terms = {**TABLE_2, "delay": DELAY, "units": 100, "renewing": renewing}
        found = [sales_delay.multistate_claims(**terms, storage_rate=k / 10) for k in range(1, 11)]
        np.testing.assert_allclose(found, row, atol=5e-4)


def simulated_claims(life, cover, rate, aging, renewing, units=200_000):
    rng = np.random.default_rng(0)
    age = aging * DELAY.rvs(units, random_state=rng)
    dead = rng.random(units) > life.sf(age) ** (rate / aging)
    time = np.where(dead, 0, life.isf(rng.random(units) * life.sf(age)) - age)
    claims, covered = np.zeros(units), np.flatnonzero(time < cover)
    while len(covered):
        claims[covered] += 1
        time[covered] = life.rvs(len(covered), random_state=rng) + (
            0 if renewing else time[covered]
        )
        covered = covered[time[covered] < cover]
    return claims


@pytest.mark.parametrize("renewing", [False, True])
@pytest.mark.parametrize(
    "life",
    [stats.weibull_min(2.5, scale=20), stats.weibull_min(0.5, scale=30), stats.uniform(0, 25)],
)
def test_the_formulas_agree_with_simulated_units(life, renewing):
    claims = simulated_claims(life, 18, 0.4, 0.25, renewing)
    terms = {"life": life, "delay": DELAY, "cover": 18, "renewing": renewing}
    found = sales_delay.expected_claims(**terms, storage_rate=0.4, storage_aging=0.25)
    assert found == pytest.approx(claims.mean(), abs=3 * stats.sem(claims))


def test_eq_6_by_adaptive_quadrature_with_a_wide_delay():
    life, delay = stats.weibull_min(0.6, scale=80), stats.lognorm(1.5, scale=2)

    def first_claim(u):
        age = 0.3 * delay.ppf(u)
        return 1 - life.sf(age) ** (0.1 / 0.3 - 1) * life.sf(age + 12)

    exact = integrate.quad(first_claim, 0, 1, epsabs=1e-8)[0] / life.sf(12)
    terms = {"life": life, "delay": delay, "cover": 12, "renewing": True}
    found = sales_delay.expected_claims(**terms, storage_rate=0.1, storage_aging=0.3)
    assert found == pytest.approx(exact, rel=1e-6)


@pytest.mark.parametrize(
    "delay", [DELAY, 5, stats.poisson(4), stats.rv_discrete(values=([1, 6], [0.3, 0.7]))]
)
@pytest.mark.parametrize("aging", [0, 0.6])
@pytest.mark.parametrize("renewing", [False, True])
def test_an_exponential_life_is_one_state_at_full_load(delay, aging, renewing):
    shared = {"delay": delay, "storage_rate": 0.3, "renewing": renewing}
    general = sales_delay.expected_claims(
        life=stats.expon(scale=10), cover=7, storage_aging=aging, **shared
    )
    one_state = sales_delay.multistate_claims(rate=0.1, durations=[7], loads=[1], **shared)
    assert general == pytest.approx(one_state, rel=1e-6)


@given(st.floats(1, 4), st.floats(0, 0.9), st.floats(0.01, 0.9))
def test_harsher_storage_brings_more_claims_when_units_wear_out(shape, rate, aging):
    terms = {"life": stats.weibull_min(shape, scale=40), "delay": 9, "cover": 12}
    mild = sales_delay.expected_claims(**terms, storage_rate=rate, storage_aging=aging)
    harsh = sales_delay.expected_claims(**terms, storage_rate=rate + 0.1, storage_aging=aging + 0.1)
    assert sales_delay.renewal_function(terms["life"], 12) * (1 - 2e-6) <= mild < harsh


@pytest.mark.parametrize(
    ("over", "value"), [("storage_rate", 0.2), ("storage_aging", 0.2), ("delay", DELAY.mean())]
)
def test_figures_2_to_4_rise_through_the_example(over, value, ax):
    lines = sales_delay.storage_sensitivity(over, [value / 2, value, 2 * value], **TABLE_1)
    frame = pickle.loads(pickle.dumps(lines)).to_frame().set_index(over)
    np.testing.assert_allclose(frame.iloc[1], [122.978, 133.282], atol=1e-3)
    assert (frame.diff().iloc[1:] > 0).all(axis=None)
    assert len(lines.plot(ax).lines) == 2


def test_figure_5_jumps_at_the_sale():
    terms = {"life": stats.weibull_min(2), "storage_rate": 0.2, "storage_aging": 0.5}
    frame = sales_delay.failure_rate([4, 7], sold_at=5, **terms).to_frame()
    np.testing.assert_allclose(frame["stored_first"], [0.2 * 2 * 2, 2 * (2.5 + 2)])


def test_a_storage_rate_that_cannot_act_is_pointed_out():
    with pytest.warns(wg.ModelWarning, match="no effect"):
        sales_delay.expected_claims(**TABLE_1 | {"storage_aging": 0})


@pytest.mark.parametrize(
    "change",
    [
        {"storage_rate": 20},
        {"storage_aging": -0.1},
        {"cover": "24"},
        {"units": np.nan},
        {"delay": [1, 2]},
        {"renewing": "yes"},
        {"storage_aging": 0, "life": stats.weibull_min(0.5)},
    ],
)
def test_bad_input_is_named(change):
    with pytest.raises(wg.OptionError, match=next(iter(change))):
        sales_delay.expected_claims(**TABLE_1 | change)
