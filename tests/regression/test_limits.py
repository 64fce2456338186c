"""Models that would run for minutes are refused before they start."""

import numpy as np
import pytest

import warrantyglm as wg

pytestmark = pytest.mark.filterwarnings("ignore::warrantyglm.WarrantyWarning")


@pytest.fixture(scope="module")
def data():
    fleet, rng = wg.simulate_fleet(20_000, rate=0.2), np.random.default_rng(0)
    sales = fleet.sales.assign(
        dealer=rng.integers(200, size=20_000),
        owner=np.arange(20_000.0),
        price=rng.normal(100, 9, 20_000).round(2),
    )
    return wg.load(sales, fleet.claims, as_of="2025-12-31")


def test_a_wide_crossing_is_refused_and_its_advice_works(data):
    table = wg.tabulate(data, by="dealer")
    with pytest.raises(wg.ModelError, match=r'"dealer" has 200 levels.*\(1\|dealer\)'):
        wg.glm("claims ~ C(age) * C(dealer)", table).fit()
    assert wg.glm("claims ~ C(age) + (1|dealer)", table).fit().converged


def test_a_continuous_column_is_not_a_group(data):
    table = wg.tabulate(data, by="price")
    for call in (
        lambda: wg.glm("claims ~ C(age) + C(price)", table).fit(),
        lambda: wg.compare_periods(table, "price"),
        lambda: wg.forecast(table),
    ):
        with pytest.raises(wg.ModelError, match='"price" is continuous'):
            call()
    assert wg.glm("claims ~ C(age) + price", table).fit().converged


def test_a_random_effect_may_have_many_levels(data):
    table = wg.tabulate(data, "year", by="owner")
    assert wg.glm("claims ~ C(age) + (1|owner)", table).fit().converged
