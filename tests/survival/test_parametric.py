import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

import warrantyglm as wg
from warrantyglm.numerics.distributions import get_family
from warrantyglm.numerics.optimize import jacobian
from warrantyglm.survival import LimitedFailureFitter, ParametricFitter

INF = np.inf
FAMILIES = ["weibull", "lognormal", "exponential", "gamma", "loglogistic"]
# Four failures among 1,500 units.
RARE = {
    "durations": np.array([230, 420, 990, 1400, 300, 800, 1500]),
    "event_observed": np.array([1, 1, 1, 1, 0, 0, 0]),
    "weights": np.array([1, 1, 1, 1, 700, 600, 196]),
}


def every_kind(size=300):
    rng = np.random.default_rng(0)
    y, kind = 10 * rng.weibull(1.6, size), rng.integers(0, 4, size)
    entry, limit = rng.choice([0, 2, 4], size), rng.choice([15, 25, INF], size)
    lower = np.choose(kind, [y, np.floor(y), 0, y / 2])
    upper = np.choose(kind, [y, np.floor(y) + 1, y + 2, INF])
    seen = (y > entry) & (y < limit)
    return [column[seen] for column in (lower, upper, 1 + kind, entry, limit)]


def plants(size=400):
    rng = np.random.default_rng(1)
    frame = pd.DataFrame({"plant": rng.choice(["A", "B"], size), "load": rng.normal(900, 50, size)})
    life = np.exp(5 + 0.5 * (frame["plant"] == "B") - 0.002 * frame["load"]) * rng.weibull(2, size)
    frame = frame.assign(time=life.clip(upper=40), event=life < 40, entry=rng.uniform(0, 15, size))
    return frame[frame["time"] > frame["entry"]]


def fit_plants(formula, fitter=None):
    rows = plants()
    given = rows["time"], rows["event"], rows["entry"]
    return (fitter or ParametricFitter()).fit(*given, covariates=rows, formula=formula)


@pytest.mark.parametrize("name", FAMILIES)
def test_any_mix_of_data_maximises_the_likelihood_written_with_scipy(name):
    lower, upper, count, entry, limit = every_kind()
    fit = ParametricFitter(name).fit_interval_censoring(
        lower, upper, count, entry=entry, right_truncation=limit
    )
    family = get_family(name)

    def log_likelihood(natural):
        law = family.frozen(family.free(natural))
        mass = law.cdf(np.minimum(upper, limit)) - law.cdf(np.maximum(lower, entry))
        seen = np.where(lower == upper, law.pdf(lower), mass)
        return count @ np.log(seen / (law.cdf(limit) - law.cdf(entry)))

    found = fit.params_.to_numpy()
    assert fit.converged_
    assert fit.log_likelihood_ == pytest.approx(log_likelihood(found), abs=1e-8)
    np.testing.assert_allclose(jacobian(log_likelihood, found), 0, atol=1e-3)
    information = -jacobian(lambda x: jacobian(log_likelihood, x, 1e-4), found, 1e-4)
    np.testing.assert_allclose(fit.variance_matrix_, np.linalg.inv(information), rtol=2e-3)


@given(st.sampled_from(FAMILIES), st.integers(-12, 12))
def test_the_unit_of_time_does_not_matter(name, power):
    one = ParametricFitter(name).fit(**RARE)
    other = ParametricFitter(name).fit(**RARE | {"durations": RARE["durations"] * 10.0**power})
    assert other.converged_
    assert other.median_survival_time_ / 10.0**power == pytest.approx(
        one.median_survival_time_, rel=1e-4
    )


def test_many_distinct_values_solve_the_score_equation():
    life = np.random.default_rng(2).weibull(3, 80_000)
    scale, shape = ParametricFitter().fit(life).params_
    assert np.mean((life / scale) ** shape) == pytest.approx(1, abs=1e-7)
    assert 1 / shape + np.log(life).mean() == pytest.approx(
        np.average(np.log(life), weights=life**shape), abs=1e-7
    )


def test_regression_agrees_with_lifelines():
    from lifelines import WeibullAFTFitter

    fit, rows = fit_plants("plant + load"), plants()
    rows = rows.assign(plant=1.0 * (rows["plant"] == "B"))
    peer = WeibullAFTFitter().fit(rows, "time", "event", entry_col="entry")
    order = [("lambda_", name) for name in ("Intercept", "plant", "load")]
    np.testing.assert_allclose(fit.params_[:3], peer.params_[order], rtol=1e-3)
    np.testing.assert_allclose(fit.standard_errors_[:3], peer.standard_errors_[order], rtol=1e-3)
    assert fit.log_likelihood_ == pytest.approx(peer.log_likelihood_, abs=1e-4)
    ours = fit.survival_function_at_times(30, {"plant": "B", "load": 900}).item()
    theirs = peer.predict_survival_function(pd.DataFrame({"plant": [1], "load": [900]}), times=[30])
    assert ours == pytest.approx(theirs.iloc[0, 0], rel=1e-3)
    wald, profile = (fit.confidence_intervals(method=m) for m in ("wald", "profile"))
    assert ((wald - profile).abs().div(fit.standard_errors_, axis=0) < 0.25).all(axis=None)


def test_formulas_for_scale_and_shape_give_the_separate_fits():
    both = fit_plants({"scale": "0 + plant", "shape": "plant"})
    rows = plants().query("plant == 'B'")
    alone = ParametricFitter().fit(rows["time"], rows["event"], rows["entry"])
    pd.testing.assert_frame_equal(both.b_life(10, {"plant": "B"}), alone.b_life(10), rtol=1e-4)
    assert set(both.compare().to_frame()["parameters"]) == {2, 4}


def test_profile_limits_are_where_the_deviance_reaches_its_critical_value():
    fit = ParametricFitter().fit(**RARE)
    time, event, count = RARE.values()

    def deviance(parameters):
        def loss(free):
            scale, shape = parameters(np.exp(free))
            hazard = (time / scale) ** shape
            return -count @ (event * np.log(shape * hazard / time) - hazard)

        best = optimize.minimize_scalar(loss, (-0.5, 0.5)).fun
        return 2 * (fit.log_likelihood_ + best)

    b10, chance = fit.b_life(10).iloc[0], fit.failure_probability(2000).iloc[0]
    limits = fit.confidence_intervals()
    for end in ("lower", "upper"):
        found = [
            deviance(lambda k, e=end: (limits.at["scale", e], k)),
            deviance(lambda s, e=end: (1e4 * s, limits.at["shape", e])),
            deviance(lambda k, e=end: (b10[e] / (-np.log(0.9)) ** (1 / k), k)),
            deviance(lambda k, e=end: (2000 / (-np.log1p(-chance[e])) ** (1 / k), k)),
        ]
        assert found == pytest.approx([stats.chi2.ppf(0.95, 1)] * 4, abs=2e-3)


def test_wald_b_life_of_the_exponential():
    fit = ParametricFitter("exponential").fit(**RARE)
    life = -np.log(0.9) * (RARE["durations"] @ RARE["weights"]) / 4
    expected = [10, life, life / 2, life / np.exp(1.959964 / 2), life * np.exp(1.959964 / 2)]
    assert list(fit.b_life(10, method="wald").iloc[0]) == pytest.approx(expected, rel=1e-5)


def test_draws_follow_the_exact_law_for_few_failures():
    # With equal follow-up and rare failures, H is gamma(r + 1/2) and the shape is gamma(r).
    times = np.array([350, 600, 800, 900, 1000])
    fit = ParametricFitter("exponential").fit(
        [*times, 1000], [1] * 5 + [0], weights=[1] * 5 + [1e5]
    )
    hazard = -np.log(fit.survival_draws([1000], draws=4000)[:, 0])
    assert stats.kstest(hazard * 1e5, stats.gamma(5.5).cdf).statistic < 0.03
    fit = ParametricFitter().fit([*times, 1000], [1] * 5 + [0], weights=[1] * 5 + [1e5])
    hazards = -np.log(fit.survival_draws([500, 1000], draws=4000))
    shape = np.log2(hazards[:, 1] / hazards[:, 0])
    assert stats.kstest(shape * np.log(1000 / times).sum(), stats.gamma(5).cdf).statistic < 0.04


def test_draws_are_seeded_and_shared_between_covariates():
    fit, times = fit_plants("plant"), [-1, 0, 20, INF]
    a, b = (fit.survival_draws(times, draws=5000, covariates={"plant": p}) for p in "AB")
    assert a.shape == (5000, 4)
    assert (a[:, [0, 1, 3]] == [1, 1, 0]).all()
    again = fit_plants("plant").survival_draws(times, draws=5000, covariates={"plant": "B"})
    np.testing.assert_array_equal(b, again)
    se = fit.failure_probability(20, {"plant": "A"}, method="wald")["se"].item()
    assert a[:, 2].std() == pytest.approx(se, rel=0.1)


def test_residuals_are_equations_7_and_8():
    y = np.array([3.0, 4, 6, 9, 14, 5, 7])
    left = ParametricFitter().fit(y, entry=y / 3)
    law = stats.weibull_min(left.params_["shape"], scale=left.params_["scale"])
    np.testing.assert_allclose(left.residuals(), law.sf(y) / law.sf(y / 3))
    right = ParametricFitter().fit(y, right_truncation=y + 9)
    law = stats.weibull_min(right.params_["shape"], scale=right.params_["scale"])
    np.testing.assert_allclose(right.residuals(), law.cdf(y) / law.cdf(y + 9))
    assert stats.kstest(fit_plants("plant + load").residuals(), "uniform").pvalue > 0.1


@pytest.mark.parametrize(
    ("status", "lower", "upper", "count", "limit"),
    [
        ("runaway", [5, 10], [INF, 10], [100, 1], None),
        ("runaway", [5], [5], [3], None),
        ("runaway", [0, 0], [10, 20], [5, 9], None),
        ("flat", [0, 10], [10, INF], [5, 1000], None),
        ("runaway", [2, 7, 9.5, 9.9], [2, 7, 9.5, 9.9], [1, 2, 9, 9], 10),
    ],
)
def test_a_likelihood_without_a_maximum_is_reported(status, lower, upper, count, limit):
    with pytest.warns(wg.ModelWarning) as caught:
        fit = ParametricFitter().fit_interval_censoring(lower, upper, count, right_truncation=limit)
    assert (fit.status_, fit.converged_) == (status, False)
    assert str(caught[0].message) in repr(fit)
    assert fit.standard_errors_.isna().any()
    with pytest.warns(wg.ModelWarning, match="fit that failed"):
        assert fit.b_life(10)["lower"].isna().all()
    with pytest.raises(wg.ModelError, match="cannot be simulated"):
        fit.survival_draws([1])


def test_a_group_without_failures_runs_away_alone():
    rows = plants().assign(event=lambda f: f["event"] & (f["plant"] == "A"))
    with pytest.warns(wg.ModelWarning, match=r"scale:plant\[T.B\] runs away"):
        fit = ParametricFitter().fit(rows["time"], rows["event"], covariates=rows, formula="plant")
    assert list(fit.standard_errors_.isna()) == [False, True, False]


def test_limited_failure_boundary_and_flatness():
    life = np.random.default_rng(3).weibull(2, 100)
    with pytest.warns(wg.ModelWarning, match="boundary for p"):
        fit = LimitedFailureFitter().fit(life)
    assert (fit.status_, fit.params_["p"]) == ("boundary", 1)
    np.testing.assert_allclose(fit.params_[1:], ParametricFitter().fit(life).params_, rtol=1e-5)
    assert list(fit.confidence_intervals().loc["p"]) == pytest.approx([np.exp(-0.0192073), 1])
    with pytest.warns(wg.ModelWarning, match="flat in p"):
        LimitedFailureFitter().fit(life, right_truncation=9)


def test_compare_ranks_by_aic_and_refuses_other_data():
    life = np.random.default_rng(4).lognormal(0, 1, 300)
    fit = ParametricFitter().fit(life)
    table = fit.compare().to_frame().set_index("model")
    assert (len(table), table.index[0]) == (5, "lognormal")
    assert table.at["Weibull", "AIC"] == pytest.approx(fit.AIC_)
    with pytest.raises(wg.OptionError, match="different data"):
        fit.compare(ParametricFitter().fit(life[1:]))


@pytest.mark.parametrize("name", FAMILIES)
def test_probability_paper_makes_the_family_straight(name, ax):
    ParametricFitter(name).fit(**RARE).plot_probability(ax)
    x, y = ax.transScale.transform(ax.lines[0].get_xydata()).T
    assert np.corrcoef(x, y)[0, 1] == pytest.approx(1, abs=1e-9)
    assert len(ax.lines[1].get_xdata()) == 4


def test_plots_and_pickling_with_covariates(ax):
    fit = pickle.loads(pickle.dumps(fit_plants("plant")))
    assert [t.get_text() for t in fit.plot(ax).get_legend().texts] == ["plant = A", "plant = B"]
    assert fit.plot_hazard(ax, covariates={"plant": "A"}).get_ylabel() == "Hazard"
    assert fit.plot_residuals(ax, against="truncation").get_xlabel() == "Entry"
    assert fit_plants("load").plot(ax).get_ylabel() == "Ordered residual"


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"durations": []}, "empty"),
        ({"durations": [1, np.nan, 3]}, "missing on 1 of 3"),
        ({"durations": pd.array([1, None, 3], dtype="Int64")}, "missing on 1 of 3"),
        ({"durations": [1, "soon", 3]}, "not 'soon'"),
        ({"durations": pd.to_timedelta([1, 2, 3], "D")}, "time spans"),
        ({"durations": [[1, 2], [3]]}, "one column"),
        ({"durations": [0, 2, 3]}, "before time 0"),
        ({"durations": [1, 2, INF]}, "not finite"),
        ({"event_observed": [1, 2, 0]}, "row 1: 2 is neither"),
        ({"event_observed": ["Failed", "Censored", "Failed"]}, "not 'Failed'"),
        ({"event_observed": [0, 0, 0]}, "No unit has failed"),
        ({"event_observed": [1, 0]}, "has 2 rows"),
        ({"entry": [0, 5, 0]}, "before its entry"),
        ({"right_truncation": 2}, "no room to fail"),
        ({"entry": [1, 0, 0], "right_truncation": [1, 9, 9]}, "no width"),
        ({"weights": [1, -1, 1]}, "not a count"),
        ({"durations": pd.Series([1, 2, 3]), "entry": pd.Series([0, 0, 1])[::-1]}, "another order"),
        ({"formula": "x"}, "go together"),
        ({"covariates": pd.DataFrame({"x": [1, 2, 4]}), "formula": "x + I(2*x)"}, "follows from"),
        ({"covariates": pd.DataFrame({"x": [0.1] * 3}), "formula": "x"}, "is constant"),
        ({"covariates": pd.DataFrame({"x": [1, 2, 4]}), "formula": {"shap": "x"}}, 'mean "shape"'),
    ],
)
def test_bad_input_is_refused_and_leaves_no_stale_fit(given, message):
    fitter = ParametricFitter().fit([1, 2, 3])
    with pytest.raises(wg.WarrantyError, match=message):
        fitter.fit(**{"durations": [1, 2, 3]} | given)
    with pytest.raises(wg.ModelError, match="not been fitted"):
        fitter.survival_function_at_times([1])


@pytest.mark.parametrize(
    ("name", "lower", "upper", "count", "entry"),
    [
        ("gamma", [0, 10], [10, INF], [1, 99_999], None),
        ("weibull", [5, 6], [6, INF], [5210, 3_525_647], 5),
        ("loglogistic", [5, 6], [6, INF], [3277, 1_695_564], 5),
        ("loglogistic", [5, 6], [6, INF], [27_024, 49_830_668], 5),
    ],
)
def test_one_share_never_determines_two_parameters(name, lower, upper, count, entry):
    with pytest.warns(wg.ModelWarning, match="flat in scale, shape"):
        fit = ParametricFitter(name).fit_interval_censoring(lower, upper, count, entry=entry)
    assert fit.standard_errors_.isna().all()


def test_rounded_ages_given_as_exact_get_a_note():
    life = 8 * np.random.default_rng(5).weibull(1, 500)
    month = np.ceil(life)
    rounded = ParametricFitter().fit(month)
    assert rounded.summary.at["shape", "lower"] > 1
    assert "taken as exact" in repr(rounded)
    assert ParametricFitter().fit(life).notes_ == ()
    assert ParametricFitter().fit_interval_censoring(month - 1, month).notes_ == ()


def test_arguments_that_cannot_apply_are_refused():
    fit = ParametricFitter().fit([1, 2, 3])
    with pytest.raises(wg.OptionError, match="has no covariates"):
        fit.b_life(10, {"plant": "A"})
    with pytest.raises(wg.OptionError, match="keys: scale, shape"):
        fit.simulate(5, params=[1, 2])
