import numpy as np
import pytest
from scipy import optimize, stats

from warrantyglm.numerics.optimize import maximise, profile_limits

SAMPLE = np.random.default_rng(0).normal(3, 2, 200)


def normal(x):
    return stats.norm.logpdf(SAMPLE, x[0], np.exp(x[1])).sum()


def test_normal_sample_gives_the_closed_form():
    top = maximise(normal, [-20, 4])
    assert top.converged
    assert top.x == pytest.approx([SAMPLE.mean(), np.log(SAMPLE.std())], abs=1e-6)
    assert np.diag(top.covariance) == pytest.approx([SAMPLE.var() / 200, 1 / 400], rel=1e-4)


def test_curved_valley_with_a_gradient():
    top = maximise(lambda x: (-optimize.rosen(x), -optimize.rosen_der(x)), [-1.2, 1])
    assert top.converged
    assert top.x == pytest.approx([1, 1], abs=1e-5)


def test_best_of_several_starts_is_kept():
    top = maximise(lambda x: -((x[0] ** 2 - 4) ** 2) + x[0], [[-2], [2]])
    assert top.x[0] > 2


@pytest.mark.parametrize(
    ("objective", "bounds", "status", "suspect"),
    [
        (lambda x: -np.exp(x[0]) - x[1] ** 2, None, "runaway", [True, False]),
        (lambda x: -((x[0] + x[1]) ** 2), None, "flat", [True, True]),
        (lambda x: x[0] - x[1] ** 2, [(0, 1), (-9, 9)], "boundary", [True, False]),
        (lambda x: np.nan, None, "not converged", [True, True]),
    ],
)
def test_trouble_is_named(objective, bounds, status, suspect):
    top = maximise(objective, [0.3, 0.4], bounds=bounds)
    assert (top.status, top.suspect.tolist()) == (status, suspect)
    assert np.isnan(np.diag(top.covariance)).tolist() == suspect
    assert top.problem(["a", "b"])


def test_profile_limits_of_a_normal_mean():
    half = SAMPLE.std() * np.sqrt(np.expm1(stats.chi2.ppf(0.95, 1) / 200))
    limits = profile_limits(normal, maximise(normal, [0, 0]), 0)
    assert limits == pytest.approx((SAMPLE.mean() - half, SAMPLE.mean() + half), abs=1e-5)


def test_profile_limit_that_is_never_reached_is_infinite():
    def no_events(x):
        return -np.exp(x[0])

    low, high = profile_limits(no_events, maximise(no_events, [0]), 0)
    assert low == -np.inf
    assert np.exp(high) == pytest.approx(stats.chi2.ppf(0.95, 1) / 2)
