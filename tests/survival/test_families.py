import pickle

import numpy as np
import pytest
from scipy import special

from warrantyglm.errors import OptionError
from warrantyglm.numerics.distributions import FAMILIES, get_family
from warrantyglm.numerics.optimize import jacobian

every_family = pytest.mark.parametrize("family", FAMILIES.values(), ids=list(FAMILIES))
TIMES = np.array([0.01, 0.4, 1.0, 2.5, 4.4])


def point(family):
    return np.array([1.5, 0.4])[: len(family.names)]


@every_family
def test_values_agree_with_scipy(family):
    x, times = point(family), np.r_[-1, TIMES, 30, np.inf]
    peer = family.frozen(x)
    np.testing.assert_allclose(family.sf(times, x), peer.sf(times), rtol=1e-10)
    np.testing.assert_allclose(family.cdf(times, x), peer.cdf(times), rtol=1e-10)
    np.testing.assert_allclose(family.pdf(times[:-1], x), peer.pdf(times[:-1]), rtol=1e-10)
    np.testing.assert_allclose(family.quantile(peer.cdf(TIMES), x), TIMES, rtol=1e-8)
    np.testing.assert_allclose(family.free(family.natural(x)), x)
    assert pickle.loads(pickle.dumps(family)) is family


@every_family
@pytest.mark.parametrize("part", ["pdf", "sf", "cdf"])
def test_derivatives_agree_with_differences(family, part):
    x, logs = point(family), np.log(TIMES)
    value, gradient, hessian = family.derivatives(part, logs, x)
    np.testing.assert_allclose(value, getattr(family, f"log_{part}")(TIMES, x))
    for order, exact in enumerate([gradient, hessian]):
        rough = jacobian(lambda v, order=order: family.derivatives(part, logs, v)[order], x)
        np.testing.assert_allclose(exact, np.moveaxis(rough, -1, 0), rtol=1e-5, atol=1e-6)


@every_family
def test_parameters_broadcast_against_times(family):
    draws = point(family)[:, None, None] + np.array([0, 0.2, 0.3])[:, None]
    many = family.sf(TIMES, draws)
    np.testing.assert_allclose(many[1], family.sf(TIMES, point(family) + 0.2))
    assert family.cdf(2.0, point(family)).shape == ()


def test_far_tails_keep_their_digits():
    assert get_family("weibull").log_cdf(1e-200, [0, np.log(5)]) == pytest.approx(
        -1000 * np.log(10)
    )
    gamma = get_family("gamma")
    assert gamma.log_sf(900.0, [0, np.log(2)]) == pytest.approx(-900 + np.log(901), rel=1e-12)
    assert gamma.log_cdf(1e-200, [0, np.log(4)]) == pytest.approx(
        -800 * np.log(10) - special.gammaln(5)
    )


def test_unknown_family_is_refused():
    assert get_family("log-logistic") is get_family("loglogistic")
    with pytest.raises(OptionError, match="weibul"):
        get_family("weibul")
