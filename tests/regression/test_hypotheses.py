"""Each test statistic against its definition, and the tables that compare models."""

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import warrantyglm as wg

SMALL, LARGE = "claims ~ C(age)", "claims ~ C(age) + C(plant)"


def test_wald_is_the_quadratic_form_in_the_fits_covariance(fit):
    beta = fit.params.filter(like="plant")
    expected = beta @ np.linalg.solve(fit.cov_params().loc[beta.index, beta.index], beta)
    for term in ("C(plant)", "C( plant )", "plant", ["C(plant)"], wg.glm(SMALL, fit.table).fit()):
        test = fit.test(term)
        assert (test.statistic, test.df) == (pytest.approx(expected), 2)
        assert test.pvalue == pytest.approx(stats.chi2.sf(expected, 2))


def test_score_and_likelihood_ratio_under_poisson(table, peer):
    frame, fit = table.to_frame(), wg.glm(LARGE, table).fit("poisson")
    small, large = peer(SMALL, frame), peer(LARGE, frame)
    x, mu = np.asarray(patsy.dmatrix("C(age) + C(plant)", frame)), np.asarray(small.mu)
    score = x.T @ (frame["claims"].to_numpy() - mu)
    expected = score @ np.linalg.solve(x.T @ (x * mu[:, None]), score)
    assert fit.test("plant", "score").statistic == pytest.approx(expected)
    assert fit.test("plant", "f").statistic == pytest.approx(small.deviance - large.deviance)


def test_the_f_test_and_the_analysis_of_deviance(table, peer):
    frame, fit = table.to_frame(), wg.glm(LARGE, table).fit(dispersion="pearson")
    steps = [peer(formula, frame, scale="X2") for formula in ("claims ~ 1", SMALL, LARGE)]
    statistic = (steps[1].deviance - steps[2].deviance) / 2 / steps[2].scale
    test, anova = fit.test("plant", "f"), fit.anova()
    assert test.statistic == pytest.approx(statistic)
    assert test.pvalue == pytest.approx(stats.f.sf(statistic, 2, steps[2].df_resid))
    assert_allclose(anova["residual_deviance"], [step.deviance for step in steps])
    assert anova["df_resid"].tolist() == [step.df_resid for step in steps]
    assert anova.loc["C(plant)", "pvalue"] == pytest.approx(test.pvalue)


def test_qaic_uses_the_largest_models_dispersion(triangle, as_table, peer):
    frame = triangle(rate=lambda f: np.random.default_rng(0).gamma(4, 0.1, len(f)))
    small, large = (wg.glm(f, as_table(frame)).fit(dispersion="pearson") for f in (SMALL, LARGE))
    ranking = small.compare(large)
    for formula in (SMALL, LARGE):
        theirs = peer(formula, frame)
        expected = -2 * theirs.llf / large.scale + 2 * (len(theirs.params) + 1)
        assert ranking.loc[formula, "qaic"] == pytest.approx(expected)
    assert ranking["qaic"].is_monotonic_increasing


def test_a_spline_is_nested_in_free_ages(table, peer):
    smooth = "claims ~ bs(age, df=4) + C(plant)"
    small, large = (wg.glm(formula, table).fit("poisson") for formula in (smooth, LARGE))
    test = large.test(small, "f")
    assert test.statistic == pytest.approx(small.deviance - large.deviance)
    assert test.df == large.test(small).df == small.df_resid - large.df_resid
    with pytest.raises(wg.ModelError, match="not a special case"):
        small.test(large)


def test_the_standard_questions_find_what_is_there_and_no_more(triangle, as_table):
    def fitted(rate):
        return wg.glm(LARGE, as_table(triangle(12, rate, units=2000))).fit("poisson")

    def answers(fit):
        tests = fit.test_age(), fit.test_calendar(), fit.test_proportional("plant")
        return [test.pvalue < 1e-3 for test in tests]

    assert answers(fitted(lambda f: 0.05)) == [False, False, False]
    assert answers(fitted(lambda f: 0.05 + 0.01 * f["age"])) == [True, False, False]
    assert answers(fitted(lambda f: 0.05 + 0.02 * (f["calendar"] == 7)))[1:] == [True, False]
    assert answers(fitted(lambda f: 0.05 + 0.01 * f["age"] * (f["plant"] == "B")))[2]


@pytest.mark.parametrize("columns", [["sale"], []])
def test_every_term_of_a_frame_can_be_tested(triangle, columns):
    frame = triangle(10)[["claims", "exposure", "age", "plant", *columns]]
    tests = wg.glm("claims ~ age + plant", frame, exposure="exposure").fit().tests()
    assert tests["df"].to_dict() == {"age": 1, "plant": 2}
    assert tests["pvalue"].between(0.001, 1).all()


def test_what_cannot_be_tested_is_explained(fit, data):
    with pytest.raises(wg.ModelError, match=r'Did you mean "C\(plant\)"'):
        fit.test("C(plnt)")
    with pytest.raises(wg.OptionError, match="wald"):
        fit.test("plant", "lr")
    with pytest.raises(wg.ModelError, match="different tables"):
        fit.test(wg.glm(SMALL, wg.tabulate(data)).fit())
    crossed = wg.glm("claims ~ age * plant", fit.table).fit()
    assert "also in an interaction" in str(crossed.test("plant"))


@pytest.mark.parametrize("method", ["wald", "score", "f"])
@pytest.mark.parametrize(
    ("terms", "ageless"),
    [
        ("C(age):plant", "plant"),
        ("0 + C(age):plant", "plant"),
        ("0 + cr(age, df=4)", "1"),
        ("0 + cr(age, df=4):plant", "plant"),
        ("age:plant", "1"),
    ],
)
def test_no_age_effect_keeps_what_does_not_change_with_age(table, terms, ageless, method):
    large, small = (wg.glm(f"claims ~ {f}", table).fit("poisson") for f in (terms, ageless))
    test = large.test_age(method)
    assert test.df == small.df_resid - large.df_resid
    assert test.statistic == pytest.approx(large.test(small, method).statistic)
    if method == "f":
        assert test.statistic == pytest.approx(small.deviance - large.deviance)


def test_terms_that_are_only_spelt_alike_are_not_nested(table):
    def fitted(terms, cut):
        return wg.glm(f"claims ~ {terms}", table, context={"cut": cut}).fit()

    large = fitted("I(age > cut) + plant", 2)
    assert large.test(fitted("I(age > cut)", 2)).df == 2
    with pytest.raises(wg.ModelError, match="not a special case"):
        large.test(fitted("I(age > cut)", 7))


def test_nested_fits_with_calendar_covariates(table):
    def fitted(terms, months=None):
        winter = [period % 12 in (months or ()) for period in range(15)]
        joined = pd.DataFrame({"calendar": range(15), "winter": winter}) if months else None
        return wg.glm(f"claims ~ {terms}", table, calendar_covariates=joined).fit()

    large = fitted("plant + winter", [0, 1])
    expected = large.test("winter", "score").statistic
    assert large.test(fitted("plant"), "score").statistic == pytest.approx(expected)
    for other in (large, fitted("C(calendar)")):
        with pytest.raises(wg.ModelError, match='same "winter"'):
            other.test(fitted("winter", [10, 11]))


def test_a_singular_sandwich_gives_no_pvalue():
    covariates = {"plant": list("ABC"), "size": [1.0, 2, 4]}
    fleet = wg.simulate_fleet(900, rate=0.3, covariates=covariates, types={"e": 2, "b": 1}, seed=1)
    table = wg.tabulate(fleet.load("2024-03-17"), "month", by=["plant", "size", "type"])
    with pytest.warns(wg.ModelWarning):
        fit = wg.glm("claims ~ C(age):C(month_of_year)", table).fit()
    with pytest.raises(wg.ModelError, match="too few degrees of freedom"):
        fit.test_calendar("score")
    assert fit.test_calendar().pvalue > 0.05
