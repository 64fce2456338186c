import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from warrantyglm.numerics.quadrature import condense, gauss_legendre, split_at


def test_an_edge_at_the_kink_makes_the_integral_exact():
    kinks = np.array([[-np.inf], [0.3], [0.77], [np.inf]])
    nodes, weights = gauss_legendre(split_at(np.array([0.0, 0.5, 1.0]), kinks), 3)
    k = kinks.clip(0, 1)
    exact = (k**3 / 3 + k**2 * (1 - k))[:, 0]
    assert (weights * np.minimum(nodes, k) ** 2).sum(-1) == pytest.approx(exact, abs=1e-15)


@given(st.integers(0, 10_000), st.integers(1, 400), st.sampled_from([1e-9, 1.0, 6.0]))
def test_condensed_points_give_the_same_sum(seed, size, spread):
    rng = np.random.default_rng(seed)
    points, weights = spread * rng.beta(0.3, 2, size), rng.lognormal(0, 3, size)
    nodes, masses = condense(points, weights, width=1.0)
    assert len(nodes) <= 8 * np.ceil(spread) and (masses >= 0).all()
    assert masses @ np.exp(np.sin(nodes)) == pytest.approx(weights @ np.exp(np.sin(points)), 1e-11)
