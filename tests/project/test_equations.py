"""The fast paths equal the plain equations, and docs/validation.md names real functions."""

import re
from dataclasses import replace
from pathlib import Path
from pkgutil import resolve_name

import numpy as np
import pytest

import warrantyglm as wg
from warrantyglm.regression.solver.newton import solve
from warrantyglm.regression.solver.problem import expected_claims
from warrantyglm.regression.solver.separable import SeparableSums
from warrantyglm.tables.exposure import cell_exposure

PAGE = (Path(__file__).parents[2] / "docs" / "validation.md").read_text(encoding="utf-8")
DELAY = wg.ReportingDelay.from_pmf([0.1, 0.2, 0.3, 0.4])


@pytest.fixture(scope="module")
def table():
    fleet = wg.simulate_fleet(900, production_days=20, rate=9, covariates={"lot": list("abcdef")})
    return wg.tabulate(fleet.load("2023-01-30"), "day", by="lot", delay=DELAY)


def test_exposure_is_units_times_the_share_reported(table):
    cells, last = table.to_frame(), table.timeline.last_calendar
    plain = [cell_exposure(c.units, DELAY.cdf, last, c.age, c.sale) for c in cells.itertuples()]
    assert cells["exposure"].tolist() == pytest.approx(plain)


def test_sums_by_correlation_are_sums_of_exposure_times_the_rate(table):
    cells, model = table.to_frame(), wg.glm("claims ~ age + sale + I(calendar**2)", table).model
    x = np.column_stack([cells["age"] ** 0, cells["age"], cells["sale"], cells["calendar"] ** 2])
    beta = np.array([-3, 0.02, -0.05, 0.001])
    means = expected_claims(cells["exposure"].to_numpy(), x @ beta)
    assert means == pytest.approx(cells["exposure"] * np.exp(x @ beta))
    total, first, second = SeparableSums.of(model).moments(beta)
    assert total == pytest.approx(means.sum())
    assert first == pytest.approx(means @ x)
    assert second.to_array() == pytest.approx((x.T * means) @ x)


def test_a_penalised_fit_solves_the_penalised_score_equations(table):
    model = wg.glm("claims ~ 0 + C(lot) + age", table).model
    solution, _ = solve(replace(model, penalty={"C(lot)": 7.0}))
    cells = table.to_frame()
    x = np.column_stack([cells["lot"].to_numpy()[:, None] == list("abcdef"), cells["age"]])
    means, penalty = cells["exposure"] * np.exp(x @ solution.beta), np.diag([7.0] * 6 + [0])
    assert (cells["claims"] - means) @ x == pytest.approx(penalty @ solution.beta, abs=1e-6)
    information = (x.T * means.to_numpy()) @ x + penalty
    assert solution.information.solve(information) == pytest.approx(np.eye(7), abs=1e-6)


def test_the_index_of_equations_names_functions_that_exist():
    index = PAGE.partition("## Where each equation is")[2].partition("\n## ")[0]
    names = re.findall(r"`([\w.]+:[\w.]+)`", index)
    assert len(names) > 30
    for name in names:
        assert resolve_name(f"warrantyglm.{name}") is not None
