import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import warrantyglm as wg
from warrantyglm.sales_delay import renewal_function, storage


@pytest.mark.parametrize("shape", [0.3, 0.5, 1, 3, 30])
def test_gamma_lives_match_the_sum_of_their_convolutions(shape):
    times = shape * np.array([0.01, 0.5, 2, 40])
    exact = special.gammainc(shape * np.arange(1, 1000)[:, None], times).sum(axis=0)
    np.testing.assert_allclose(renewal_function(stats.gamma(shape), times), exact, rtol=1e-6)


@pytest.mark.parametrize("tolerance", [1e-3, 1e-9])
def test_uniform_life_is_solved_to_the_stated_accuracy(tolerance):
    found = renewal_function(stats.uniform(), [0.7, 1.5], tolerance=tolerance)
    exact = [np.expm1(0.7), np.expm1(1.5) - 0.5 * np.exp(0.5)]
    np.testing.assert_allclose(found, exact, rtol=tolerance)


def test_the_paper_s_weibull():
    assert renewal_function(stats.weibull_min(1.5, scale=100), 24) == pytest.approx(
        0.114828, abs=5e-7
    )


def test_a_long_time_reaches_the_asymptote():
    life = stats.weibull_min(0.7)
    mean, variance = life.stats()
    line = 100 / mean + (variance / mean**2 - 1) / 2
    assert renewal_function(life, 100) == pytest.approx(line, rel=1e-6)


def test_the_shape_of_the_times_is_kept_and_nothing_fails_before_it_can():
    found = renewal_function(stats.expon(loc=1), [[0, 0.5], [1.5, 1]])
    np.testing.assert_allclose(found, [[0, 0], [-np.expm1(-0.5), 0]], atol=1e-9)


@given(st.floats(0.6, 6), st.floats(0.01, 4))
def test_renewals_lie_within_the_classical_bounds(shape, time):
    life = stats.weibull_min(shape)
    found, first = renewal_function(life, time, tolerance=1e-4), life.cdf(time)
    assert max(first, time / life.mean() - 1) <= found * (1 + 1e-4)
    assert found * life.sf(time) <= first * (1 + 1e-4)


def test_a_missed_tolerance_is_reported(monkeypatch):
    monkeypatch.setattr(storage, "_MOST_STEPS", 512)
    with pytest.warns(wg.ModelWarning, match="short of 1e-09"):
        renewal_function(stats.weibull_min(0.4), 3, tolerance=1e-9)


@pytest.mark.parametrize(
    ("life", "time", "message"),
    [
        (stats.weibull_min, 1, "frozen"),
        (stats.poisson(3), 1, "continuous"),
        (stats.norm(1, 1), 1, "negative times"),
        (stats.weibull_min(-1), 1, "parameters"),
        (stats.expon(), -1, "0 or more"),
        (stats.expon(), 1e9, "same unit"),
    ],
)
def test_bad_input_is_named(life, time, message):
    with pytest.raises(wg.OptionError, match=message):
        renewal_function(life, time)
