import warnings

import numpy as np
import pytest
from scipy import stats

import warrantyglm as wg

COVER = wg.Warranty(months=36, usage=36_000)


@pytest.fixture(scope="session")
def truth():
    """Section 5.1's process in miles, with more claims; keywords change it."""

    def make(**changes):
        rates = stats.lognorm(0.58, scale=1000 * np.exp(2.4))
        base = {"scale": 5, "shape": 1.1, "beta": 0.95, "phi": 1.0, "reference_rate": 12_000}
        return wg.usage.UsageProcess(**{"usage_rate": rates} | base | changes)

    return make


@pytest.fixture(scope="session")
def fit_to():
    """Fit a fleet, whose tables may be replaced, without the warnings."""

    def fit(fleet, as_of="2022-06-30", *, sales=None, claims=None, **options):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", wg.WarrantyWarning)
            data = wg.load(
                fleet.sales if sales is None else sales,
                fleet.claims if claims is None else claims,
                as_of=as_of,
                warranty=fleet.warranty,
            )
            return wg.usage.UsageModel(data, **{"reference_rate": 12_000} | options).fit()

    return fit


@pytest.fixture(scope="session")
def fleet(truth):
    return truth().simulate(3000, COVER, seed=1)


@pytest.fixture(scope="session")
def fit(fleet, fit_to):
    return fit_to(fleet)


@pytest.fixture(scope="session")
def by_month():
    """Take the days off a table's dates."""

    def rounded(table):
        dates = table.filter(like="date").items()
        return table.assign(**{name: d.to_numpy("datetime64[M]").astype(str) for name, d in dates})

    return rounded


@pytest.fixture(scope="session")
def recovers():
    """Assert that each named parameter is within 3.3 standard errors of its true value."""

    def check(fit, **true):
        misses = {n: (fit.params[n] - value) / fit.bse[n] for n, value in true.items()}
        assert fit.converged and all(abs(miss) < 3.3 for miss in misses.values()), misses

    return check
