"""The cases in which a general GLM gives a plausible wrong answer."""

import math
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import warrantyglm as wg
from warrantyglm.regression.solver import newton

FORMULA = "claims ~ C(age) + C(plant)"


@pytest.mark.parametrize("empty", ["A", "C"])
def test_a_level_without_claims_spoils_nothing(triangle, as_table, peer, empty):
    frame = triangle(rate=lambda f: 0.05 * (f["plant"] != empty))
    with pytest.warns(wg.ModelWarning, match=f"no claims at {empty}"):
        fit = wg.glm(FORMULA, as_table(frame)).fit(dispersion="pearson")
    rest, name = peer(FORMULA, frame[frame["plant"] != empty], scale="X2"), f"C(plant)[T.{empty}]"
    assert fit.params[name] == -np.inf
    assert np.isnan(fit.bse[name])
    assert_allclose(fit.params[rest.params.index], rest.params, atol=1e-8)
    assert_allclose(fit.bse[rest.params.index], rest.bse, rtol=1e-6)
    assert (fit.df_resid, fit.scale) == (rest.df_resid, pytest.approx(rest.scale))
    assert 0 < fit.rate_ratios().loc[name, "upper"] < 0.02
    assert (fit.test("plant").df, fit.test("plant").pvalue < 1e-20) == (2, True)
    assert fit.predict(frame)[frame["plant"] == empty].eq(0).all()
    assert np.isfinite(wg.forecast(fit).total).all()


def test_aliased_terms_get_no_invented_errors(table):
    with pytest.warns(wg.ModelWarning, match=r"calendar = sale \+ age"):
        fit = wg.glm("claims ~ plant + sale + age + calendar", table).fit()
    sound = wg.glm("claims ~ plant + sale + age", table).fit()
    assert fit.tidy().loc[["sale", "age", "calendar"]].isna().all(axis=None)
    assert_allclose(fit.bse.filter(like="plant"), sound.bse.filter(like="plant"))
    assert_allclose(fit.fittedvalues, sound.fittedvalues)
    assert fit.df_resid == sound.df_resid
    with pytest.raises(wg.ModelError, match="cannot be tested"):
        fit.test("calendar")


def test_a_slope_that_runs_away_is_named():
    frame = pd.DataFrame({"x": [0, 0, 1, 2], "claims": [3, 5, 0, 0]})
    with pytest.warns(wg.ModelWarning, match="fitted rate is zero"):
        fit = wg.glm("claims ~ x", frame).fit()
    assert_allclose(fit.fittedvalues, [4, 4, 0, 0])
    assert np.isnan(fit.bse["x"])


def test_a_fit_that_did_not_converge_says_so(table, monkeypatch):
    monkeypatch.setattr(newton, "MAX_ITER", 1)
    with pytest.warns(wg.ModelWarning, match="did not converge"):
        fit = wg.glm("claims ~ age * plant", table).fit()
    assert not fit.converged
    assert fit.bse.isna().all()
    assert "did not converge" in fit.summary()


def test_the_reference_engine_is_not_trusted_short_of_the_maximum(table):
    with pytest.raises(wg.ModelError, match="short of the maximum"):
        wg.glm("claims ~ plant + I(age * 1e150)", table).fit(engine="statsmodels")


def test_predict_never_forgets_exposure(fit):
    rows = fit.table.to_frame().iloc[[5, 50]]
    assert_allclose(fit.predict(rows), fit.fittedvalues.iloc[[5, 50]])
    bare = rows[["age", "plant"]]
    with pytest.raises(wg.ModelError, match="exposure=1"):
        fit.predict(bare)
    assert_allclose(fit.predict(bare, exposure=1) * rows["exposure"], fit.predict(rows))
    assert_allclose(fit.predict(dict(rows.iloc[0])), fit.predict(rows.head(1)))
    with pytest.raises(wg.ModelError, match="plant = 'Z'"):
        fit.predict(rows.assign(plant="Z"))
    with pytest.raises(wg.OptionError, match='exposure="exposure"'):
        wg.glm(FORMULA, fit.table.to_frame())


def test_columns_that_are_missing_or_misspelt(fleet, table):
    with pytest.raises(wg.ModelError, match='Did you mean "plant"'):
        wg.glm("claims ~ C(plnat)", table)
    with pytest.raises(wg.ModelError, match=r'not by "size".*tabulate'):
        wg.glm("claims ~ size", table)
    sales = fleet.sales.assign(size=fleet.sales["size"].mask(fleet.sales.index < 7))
    with pytest.warns(wg.DataWarning):
        gaps = wg.tabulate(wg.load(sales, fleet.claims, as_of="2024-03-17"), by="size")
    with pytest.raises(wg.ModelError, match='"size" is missing for 7 units'):
        wg.glm("claims ~ size", gaps)


def test_awkward_headings_on_a_table(fleet, fit):
    for heading, term in (("C", "C(C)"), ("Built at", 'C(Q("Built at"))')):
        sales = fleet.sales.rename(columns={"plant": heading})
        data = wg.load(sales, fleet.claims, as_of="2024-03-17", warranty=fleet.warranty)
        renamed = wg.glm(f"claims ~ C(age) + {term}", wg.tabulate(data, by=heading)).fit()
        assert renamed.test(term).statistic == pytest.approx(fit.test("plant").statistic)


def test_a_formula_sees_the_callers_variables_but_never_in_place_of_a_column(table):
    knots, size, plant, log = [3, 6], 2.0, "A", None  # noqa: F841
    own = wg.glm("claims ~ bs(age, knots=knots) + plant + log(sale + 1)", table).fit()
    plain = wg.glm("claims ~ bs(age, knots=[3, 6]) + plant + log(sale + 1)", table).fit()
    assert_allclose(own.params, plain.params)
    assert list(own.model.context) == ["knots"]
    with pytest.raises(wg.ModelError, match='not by "size"'):
        wg.glm("claims ~ I(age * size)", table)


def test_results_pickle(table):
    fit = wg.glm("claims ~ bs(age, df=4) + C(plant) + center(calendar)", table).fit()
    again, rows = pickle.loads(pickle.dumps(fit)), table.to_frame().head()
    assert again.summary() == fit.summary()
    assert_allclose(again.predict(rows), fit.predict(rows))
    assert again.test("plant", "score") == fit.test("plant", "score")


def test_the_callers_function_wins_over_patsys(table):
    def scale(values):
        return values / 1000

    center, log = 5, math.log  # noqa: F841
    own = wg.glm("claims ~ scale(sale) + log(age + center)", table).fit()
    plain = wg.glm("claims ~ I(sale / 1000) + log(age + 5)", table).fit()
    assert_allclose(own.params, plain.params)


def test_a_fit_keeps_the_callers_values_and_pickles_with_a_module(table):
    edges, rows = [3, 6], table.to_frame()
    fit = wg.glm("claims ~ np.digitize(age, edges) + np.sin(math.pi * sale / 6)", table).fit()
    edges[0] = 1
    assert_allclose(fit.predict(rows), fit.fittedvalues)
    assert_allclose(pickle.loads(pickle.dumps(fit)).predict(rows), fit.fittedvalues)


def test_a_mean_over_the_rows_is_refused_even_if_each_half_has_the_same():
    frame = pd.DataFrame({"x": [1, 3, 1, 3], "z": [1, 1, 2, 2], "claims": [3, 5, 4, 9]})
    with pytest.raises(wg.ModelError, match="changes with the rows"):
        wg.glm("claims ~ I((x - x.mean()) * z)", frame)


def test_columns_that_are_only_nearly_aliased_are_not_called_sound(triangle):
    frame = triangle().assign(year=lambda f: 2020 + f["sale"])
    with pytest.warns(wg.ModelWarning, match="part of the formula was not fitted.*Centre"):
        wg.glm("claims ~ year + I(year**2)", frame, exposure="exposure").fit()
    with pytest.warns(wg.ModelWarning, match="fitted claims are sound"):
        wg.glm("claims ~ year + sale", frame, exposure="exposure").fit()


def test_a_reference_cell_without_claims_is_blamed_for_the_aliasing(triangle, as_table):
    frame = triangle(4, lambda f: 0.05 * ((f["plant"] != "A") | (f["age"] > 0)))
    with pytest.warns(wg.ModelWarning, match="measured from a level that has no claims"):
        wg.glm("claims ~ C(age) * plant", as_table(frame)).fit("poisson")


def test_exposure_in_a_series_goes_by_its_labels(fit):
    rows = fit.table.to_frame().iloc[[5, 50]]
    assert_allclose(fit.predict(rows, exposure=rows["exposure"][::-1]), fit.predict(rows))


def test_arguments_of_the_wrong_kind_are_explained(fit):
    for call in (
        lambda: fit.test(fit.model),
        lambda: fit.rate_ratios(0.9),
        lambda: fit.compare([fit]),
        lambda: fit.qaic("pearson"),
        lambda: fit.curves(at=pd.DataFrame({"plant": ["A"]})),
        lambda: wg.glm(FORMULA, fit.table, context=3),
    ):
        with pytest.raises(wg.OptionError):
            call()
