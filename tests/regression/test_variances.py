"""Each variance against its definition, written out cell by cell."""

from dataclasses import replace

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats

import warrantyglm as wg

FORMULA = "claims ~ C(age) + C(plant) + calendar"


@pytest.fixture(scope="module")
def by_unit():
    """The table of a small fleet, and the same cells for each unit alone."""
    fleet = wg.simulate_fleet(250, rate=4, frailty=1, covariates={"plant": ["A", "B"]}, seed=2)
    sales = fleet.sales.assign(serial=fleet.sales["unit_id"])
    data = wg.load(sales, fleet.claims, as_of="2024-02-10", warranty=fleet.warranty)
    return wg.tabulate(data, by="plant"), wg.tabulate(data, by=["plant", "serial"]).to_frame()


def pieces(fit, frame):
    x = np.asarray(patsy.dmatrix(fit.formula.split("~")[1], frame))
    mu = frame["exposure"].to_numpy() * np.exp(x @ fit.params)
    return x, mu, np.linalg.inv(x.T @ (x * mu[:, None]))


def test_robust_is_statsmodels_cluster_sandwich_by_unit(by_unit, peer):
    table, frame = by_unit
    options = {"groups": frame["serial"], "use_correction": False}
    theirs = peer(FORMULA, frame, cov_type="cluster", cov_kwds=options)
    for model in (
        wg.glm(FORMULA, table),
        wg.glm(FORMULA, frame, exposure="exposure", unit="serial"),
    ):
        fit = model.fit()
        assert fit.variance == "robust"
        assert_allclose(fit.cov_params(), theirs.cov_params(), rtol=1e-6, atol=1e-12)
        assert_allclose(fit.bse, theirs.bse, rtol=1e-7)


def test_mixed_and_the_unit_dispersion(by_unit):
    table, frame = by_unit
    fit = wg.glm(FORMULA, table).fit("mixed")
    x, mu, bread = pieces(fit, frame)
    totals = frame.assign(mu=mu).groupby("serial")[["claims", "mu"]].sum()
    squares = ((totals["claims"] - totals["mu"]) ** 2).sum()
    frailty = (squares - totals["claims"].sum()) / (totals["mu"] ** 2).sum()
    scores = pd.DataFrame(x * mu[:, None]).groupby(frame["serial"]).sum().to_numpy()
    assert fit.frailty == pytest.approx(frailty)
    assert_allclose(
        fit.cov_params(), bread + frailty * bread @ scores.T @ scores @ bread, rtol=1e-6
    )
    assert fit.model.fit(dispersion="unit").scale == pytest.approx(squares / mu.sum())


def test_the_dispersions_of_cells(table):
    model, frame = wg.glm(FORMULA, table), table.to_frame()
    fit, y = model.fit("poisson"), frame["claims"].to_numpy()
    mu = fit.fittedvalues.to_numpy()
    pearson = np.sum((y - mu) ** 2 / mu) / fit.df_resid
    expected = {
        "pearson": pearson,
        "ratio": np.sum((y - mu) ** 2) / mu.sum(),
        "fletcher": pearson / (1 + np.mean((y - mu) / mu)),
    }
    assert fit.scale == 1
    for method, value in expected.items():
        quasi = model.fit(dispersion=method)
        assert (quasi.variance, quasi.scale) == ("quasi", pytest.approx(value))
        assert_allclose(quasi.bse, fit.bse * np.sqrt(value))


def test_frailty_by_equation_2_11(triangle, as_table):
    frame = triangle(rate=lambda f: np.random.default_rng(0).gamma(20, 0.02, len(f)))
    fit = wg.glm(FORMULA, as_table(frame)).fit("mixed", "pearson")
    mu = fit.fittedvalues
    terms = (frame["claims"] - mu) ** 2 / (mu * (1 + fit.frailty * mu / frame["exposure"]))
    assert fit.frailty > 0
    assert terms.sum() == pytest.approx(fit.df_resid)


def test_cohort_is_bell_and_mccaffreys_sandwich_with_satterthwaites_df(triangle, as_table):
    frame = triangle(10, ages=6)
    fit = wg.glm(FORMULA, as_table(frame)).fit("cohort")
    x, mu, bread = pieces(fit, frame)
    z, residuals = x * np.sqrt(mu)[:, None], (frame["claims"].to_numpy() - mu) / np.sqrt(mu)
    maker = np.eye(len(z)) - z @ bread @ z.T
    influence, weights = [], []
    for rows in frame.groupby("sale").indices.values():
        adjusted = bread @ z[rows].T @ linalg.inv(linalg.sqrtm(maker[np.ix_(rows, rows)]))
        influence.append(adjusted @ residuals[rows])
        weights.append(adjusted[-1] @ maker[rows])
    assert_allclose(fit.cov_params(), np.transpose(influence) @ influence, rtol=1e-6, atol=1e-12)
    gram = np.array(weights) @ np.transpose(weights)
    df = np.trace(gram) ** 2 / np.sum(gram**2)
    assert fit.test("calendar").df_denominator == pytest.approx(df)
    assert fit.pvalues["calendar"] == pytest.approx(
        2 * stats.t.sf(abs(fit.tvalues["calendar"]), df)
    )
    assert fit.test("calendar").pvalue == pytest.approx(fit.pvalues["calendar"])
    plain = wg.glm(FORMULA, frame, exposure="exposure").fit("cohort")
    assert_allclose(plain.bse, fit.bse)


def test_the_cheap_correction_is_close_to_the_exact_one(triangle, as_table, monkeypatch):
    model = wg.glm(FORMULA + " + C(sale // 10)", as_table(triangle(60, ages=12)))
    exact = model.fit("cohort")
    monkeypatch.setattr("warrantyglm.regression.clusters._MOST_EXACT", 0)
    cheap = model.fit("cohort")
    assert_allclose(cheap.bse, exact.bse, rtol=0.12)
    tests = [fit.test("C(sale // 10)") for fit in (cheap, exact)]
    assert tests[0].df_denominator == pytest.approx(tests[1].df_denominator, rel=0.25)


def test_the_default_without_ids_suits_the_formula(triangle, as_table):
    fleet = wg.simulate_fleet(4000, rate=1, frailty=0.8, sales_delay=np.ones(60))
    data = fleet.load("2024-03-17", unit_ids=False).with_production_period(months=2)
    table = wg.tabulate(data, by="production_period")
    assert wg.glm("claims ~ C(age) + calendar", table).fit().variance == "cohort"
    fit = wg.glm("claims ~ C(age) + production_period", table).fit()
    assert fit.variance == "mixed"
    assert 0.5 < fit.frailty < 1.3
    assert any("too few sale periods" in note for note in fit.notes)
    rough = triangle(rate=lambda f: np.random.default_rng(0).gamma(4, 0.1, len(f)))
    assert wg.glm("claims ~ C(age) + C(sale)", as_table(rough)).fit().variance == "quasi"


def test_a_sandwich_that_rests_on_one_cluster_says_so(triangle, as_table):
    with pytest.warns(wg.ModelWarning, match="rest on one sale period"):
        fit = wg.glm("claims ~ C(age) + C(sale)", as_table(triangle())).fit("cohort")
    assert (fit.bse > 0.5 * fit.model.fit("poisson").bse).filter(like="sale").all()


@pytest.mark.parametrize("period", ["day", "month"])
def test_errors_in_exposure_reach_the_covariance(period):
    fleet = wg.simulate_fleet(2000, production_days=90, rate=3, report_delay=np.ones(30))
    table = wg.tabulate(fleet.load("2023-04-10"), period)
    fit = wg.glm("claims ~ age + calendar", table).fit("poisson")
    seen, shifts = table.exposure, []
    for error in seen.counted.errors:
        moved = seen.counting(seen.counted.values[0] + 1e-4 * error[0])
        shifts.append((fit.refit(replace(table, exposure=moved)).params - fit.params) / 1e-4)
    assert_allclose(fit.covariance.shifts, shifts, rtol=1e-2, atol=1e-8)
    known = replace(table, exposure=seen.counting(seen.counted.values[0]))
    extra = fit.cov_params() - fit.refit(known).cov_params()
    assert_allclose(extra, np.transpose(shifts) @ shifts, rtol=1e-2)
