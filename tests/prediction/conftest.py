import numpy as np
import pandas as pd
import pytest
from scipy import stats

import warrantyglm as wg
from warrantyglm.errors import quietly


@pytest.fixture(autouse=True)
def _quiet():
    with quietly():
        yield


@pytest.fixture(scope="session")
def fleet():
    return wg.simulate_fleet(
        3_000,
        production_days=600,
        warranty=wg.Warranty(months=24),
        rate=0.5,
        frailty=1,
        covariates={"part": ["A", "B"]},
        types={"x": 1, "y": 2},
        report_delay=stats.gamma(2, scale=8),
        cost=stats.lognorm(0.7, scale=100),
    )


@pytest.fixture(scope="session")
def table(fleet):
    """An immature fleet, seen in the middle of a month."""
    return wg.tabulate(fleet.load("2024-06-15"), by=["part", "type"])


@pytest.fixture(scope="session")
def counts():
    """Makes the rows of a triangle of Poisson counts."""

    def make(periods=8, ages=None, rate=lambda age: 0.05 / (1 + age) ** 0.5, units=1000, seed=0):
        cells = [(d, a) for d in range(periods) for a in range(min(periods - d, ages or periods))]
        frame = pd.DataFrame(cells, columns=["sale", "age"])
        frame["units"] = units * (1 + frame["sale"] / 4)
        mean = frame["units"] * rate(frame["age"])
        return frame.assign(claims=np.random.default_rng(seed).poisson(mean).astype(float))

    return make


@pytest.fixture(scope="session")
def triangle():
    """Makes a table of those rows."""
    return lambda frame, **options: wg.ClaimTable.from_counts(frame, exposure="units", **options)
