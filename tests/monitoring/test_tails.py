"""The tail probabilities against scipy and against brute force."""

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from scipy import special, stats

from warrantyglm.monitoring.compare import signed_root, upper_tail


def tail(count, total, mean, dispersion=1.0):
    return upper_tail(*np.array([[count], [total], [mean], [dispersion]], float))[0]


def test_poisson_binomial_and_negative_binomial_tails_are_exact():
    assert tail(9, np.inf, 0.4) == pytest.approx(stats.poisson.sf(8, 0.4), rel=1e-10)
    assert tail(12, 30, 2.5) == pytest.approx(stats.binom.sf(11, 30, 2.5 / 30), rel=1e-10)
    assert tail(40, np.inf, 4, 3) == pytest.approx(stats.nbinom.sf(39, 2, 1 / 3), rel=1e-10)


@pytest.mark.parametrize(
    ("count", "total", "share", "dispersion"),
    [(12, 30, 0.08, 1.5), (10, 10, 0.1, 4), (300, 2000, 0.08, 3), (9000, 100_000, 0.08, 30)],
)
def test_beta_binomial_tail_agrees_with_the_full_sum(count, total, share, dispersion):
    size = (total - (count - share * total) / 2 - 1) / (dispersion - 1) - 1
    law = stats.betabinom(total, share * size, (1 - share) * size)
    exact = law.pmf(np.arange(count, total + 1)).sum()
    assert tail(count, total, share * total, dispersion) == pytest.approx(exact, rel=0.01)


def test_claims_that_all_came_together_count_as_one():
    assert tail(10, 10, 1, 10) == pytest.approx(0.1, rel=1e-4)


@given(st.lists(st.tuples(st.integers(1, 15), st.floats(0.01, 0.95)), min_size=1, max_size=6))
def test_one_binomial_bounds_a_sum_of_unlike_binomials(classes):
    pmf = np.ones(1)
    for n, p in classes:
        pmf = np.convolve(pmf, stats.binom.pmf(np.arange(n + 1), n, p))
    total, mean = len(pmf) - 1, sum(n * p for n, p in classes)
    for count in range(int(np.ceil(mean + 1)), total + 1):
        assert tail(count, total, mean) >= pmf[count:].sum() * (1 - 1e-9)


@given(st.integers(1, 200), st.integers(0, 2000), st.floats(0.001, 0.99))
def test_the_screen_never_drops_a_significant_count(count, rest, share):
    total = count + rest
    assume(count > share * total)
    z = signed_root(*np.array([[count], [total], [share * total]], float))[0]
    assert special.ndtr(-z) <= tail(count, total, share * total) * (1 + 1e-9)


@pytest.mark.parametrize(
    ("mean", "share", "dispersion"), [(10, 0.125, 3), (10, 0.33, 3), (1, 0.1, 2), (0.2, 0.1, 2)]
)
def test_size_far_out_in_the_tail_of_negative_binomial_counts(mean, share, dispersion):
    own, other = (part.ravel() for part in np.meshgrid(np.arange(120.0), np.arange(170.0)))
    size = mean / (dispersion - 1)
    chance = stats.nbinom.pmf(own, size, 1 / dispersion)
    chance *= stats.nbinom.pmf(other, size * (1 - share) / share, 1 / dispersion)
    own, total, chance = (part[chance > 1e-13] for part in (own, own + other, chance))
    pvalue = upper_tail(own, total, share * total, dispersion)
    for alpha in (1e-3, 1e-5, 1e-7):
        assert chance[pvalue <= alpha].sum() <= alpha
