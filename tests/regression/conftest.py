import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import warrantyglm as wg


@pytest.fixture(scope="session")
def fleet():
    """Built through 2023 at three plants, of which C is half as bad again."""
    return wg.simulate_fleet(
        4000,
        rate=lambda age: 0.6 + np.exp(-age / 50),
        frailty=0.8,
        sales_delay=np.ones(60),
        covariates={"plant": ["A", "B", "C"], "size": [1.0, 1.6, 2.0, 3.0]},
        unit_effect=lambda sales: np.where(sales["plant"] == "C", 1.5, 1),
        types={"engine": 2, "body": 1},
        seed=1,
    )


@pytest.fixture(scope="session")
def data(fleet):
    return fleet.load("2024-03-17")


@pytest.fixture(scope="session")
def table(data):
    return wg.tabulate(data, by="plant")


@pytest.fixture(scope="session")
def fit(table):
    return wg.glm("claims ~ C(age) + C(plant)", table).fit()


@pytest.fixture(scope="session")
def triangle():
    """Makes a frame of Poisson counts, given a function of it for the rate."""

    def make(size=8, rate=lambda f: 0.05, *, ages=None, units=200, plants="ABC", seed=0):
        cells = [
            (plant, sale, age)
            for plant in plants
            for sale in range(size)
            for age in range(min(size - sale, ages or size))
        ]
        frame = pd.DataFrame(cells, columns=["plant", "sale", "age"]).astype({"plant": object})
        frame["calendar"] = frame["sale"] + frame["age"]
        frame["exposure"] = units * (1.0 + frame["sale"] % 3)
        frame["claims"] = np.random.default_rng(seed).poisson(frame["exposure"] * rate(frame))
        return frame

    return make


@pytest.fixture(scope="session")
def as_table():
    return lambda frame: wg.ClaimTable.from_counts(frame, exposure="exposure", by="plant")


@pytest.fixture(scope="session")
def peer():
    """statsmodels' own formula GLM on a long frame."""

    def run(formula, frame, **options):
        model = smf.glm(formula, frame, family=sm.families.Poisson(), exposure=frame["exposure"])
        return model.fit(tol=1e-13, maxiter=30, **options)

    return run
