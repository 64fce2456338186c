import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import warrantyglm as wg
from warrantyglm.numerics.optimize import jacobian
from warrantyglm.survival import DefectMixtureFitter, LimitedFailureFitter
from warrantyglm.survival.likelihood import LifetimeLikelihood, Predictors
from warrantyglm.survival.sample import LifetimeSample

TABLE_2 = {"p": 0.05604, "theta": 0.26081, "scale": 1 / 0.00018, "shape": 0.91626}


def cars(seed=0, units=9532, **changes):
    follow_up = np.where(np.arange(units) % 10, 700, 60)
    fitter = DefectMixtureFitter(119)
    return fitter.simulate(units, follow_up=follow_up, params=TABLE_2 | changes, seed=seed)


@pytest.fixture(scope="module")
def fit():
    return DefectMixtureFitter(119).fit(*cars().to_numpy().T)


def test_maximises_equation_6(fit):
    t, event = (cars()[name].to_numpy() for name in ("duration", "event"))

    def log_likelihood(logs):
        p, theta, scale, shape = np.exp(logs)
        use, defect, later = stats.weibull_min(shape, scale=scale), stats.uniform(0, 119), t[t > 0]
        density = p * (1 - theta) * defect.pdf(later) + (1 - p) * use.pdf(later)
        alive = p * (1 - theta) * defect.sf(later) + (1 - p) * use.sf(later)
        return (t <= 0).sum() * np.log(p * theta) + np.log(
            np.where(event[t > 0], density, alive)
        ).sum()

    found = np.log(fit.params_.to_numpy())
    assert list(fit.params_.index) == list(TABLE_2)
    assert fit.log_likelihood_ == pytest.approx(log_likelihood(found), abs=1e-7)
    np.testing.assert_allclose(jacobian(log_likelihood, found), 0, atol=1e-3)
    information = -jacobian(lambda x: jacobian(log_likelihood, x, 1e-3), found, 1e-3)
    se = np.sqrt(np.diag(np.linalg.inv(information))) * fit.params_
    np.testing.assert_allclose(fit.standard_errors_, se, rtol=1e-3)


def test_recovers_table_2_and_the_pre_delivery_share():
    covered = []
    for seed in range(20):
        rows = cars(seed)
        fit = DefectMixtureFitter(119).fit(rows["duration"].replace(0, -12), rows["event"])
        share = (rows["duration"] == 0).mean()
        assert fit.params_["p"] * fit.params_["theta"] == pytest.approx(share, rel=1e-6)
        assert list(fit.survival_function_at_times([-1, 0])) == pytest.approx([1, 1 - share])
        limits = fit.summary
        covered.append(pd.Series(TABLE_2).between(limits["lower"], limits["upper"]))
    assert np.mean(covered) > 0.88


@pytest.mark.parametrize(
    "fitter",
    [
        DefectMixtureFitter(119),
        DefectMixtureFitter(119, family="lognormal", defect_family="exponential"),
        DefectMixtureFitter(119, family="gamma", defect_family="weibull"),
        LimitedFailureFitter("loglogistic"),
    ],
    ids=lambda fitter: fitter._model.label,
)
def test_derivatives_for_every_kind_of_row(fitter):
    lower = np.array([0, 0, -np.inf, 30, 100, 100, 200, 50, 300, 400, 0])
    upper = np.array([0, 7, 60, 30, 140, np.inf, 200, 57, np.inf, 430, np.inf])
    upper[0] += isinstance(fitter, LimitedFailureFitter)
    frame = pd.DataFrame({"x": np.arange(11.0)})
    entry, limit = np.where(lower > 40, 20, 0), np.where(np.arange(11) % 3, np.inf, 500)
    sample, model = (
        LifetimeSample.of_intervals(lower, upper, entry, limit, None, frame),
        fitter._model,
    )
    likelihood = LifetimeLikelihood.of(
        model, Predictors.learn(model, {"p": "x", "scale": "x"}, sample), sample
    )
    eta = [5 if name.endswith(("scale", "mu")) else 0.2 for name in fitter._model.names]
    x = likelihood.predictors.constant(eta) + 0.1
    value, gradient, hessian = likelihood(x)
    assert value == pytest.approx(likelihood.values(x[None])[0])
    np.testing.assert_allclose(gradient, jacobian(lambda v: likelihood(v)[0], x), atol=1e-5)
    np.testing.assert_allclose(hessian, jacobian(lambda v: likelihood(v)[1], x), atol=1e-4)


def test_another_defect_family_from_daily_counts():
    fitter = DefectMixtureFitter(119, family="lognormal", defect_family="exponential")
    truth = {"p": 0.1, "theta": 0.2, "mu": 7.5, "sigma": 1, "defect_scale": 40}
    rows = fitter.simulate(20_000, follow_up=700, params=truth)
    day = np.ceil(rows["duration"])
    fitter.fit_interval_censoring((day - rows["event"]).clip(0), day.where(rows["event"], np.inf))
    assert ((fitter.params_ - pd.Series(truth)).abs() < 3 * fitter.standard_errors_).all()


def test_covariates_on_p_theta_and_scale_give_the_separate_fits():
    a, b = cars(1, 4000), cars(2, 4000, p=0.15, theta=0.5, scale=3000)
    rows = pd.concat([a.assign(plant="A"), b.assign(plant="B")], ignore_index=True)
    both = DefectMixtureFitter(119, family="exponential").fit(
        rows["duration"],
        rows["event"],
        covariates=rows,
        formula=dict.fromkeys(["p", "theta", "scale"], "plant"),
    )
    alone = DefectMixtureFitter(119, family="exponential").fit(b["duration"], b["event"])
    np.testing.assert_allclose(
        both.defect_probability()[4000:], alone.defect_probability(), atol=1e-5
    )
    assert both.summary.at["p:plant[T.B]", "pvalue"] < 1e-6


def test_defect_probability(fit):
    p, theta, scale, shape = fit.params_
    defect, use = p * (1 - theta) / 119, (1 - p) * stats.weibull_min.pdf(50, shape, scale=scale)
    expected = [1, 1, defect / (defect + use), 0]
    assert list(fit.defect_probability([-3, 0, 50, 120])) == pytest.approx(expected)
    assert fit.defect_probability().mean() == pytest.approx(p, rel=1e-6)  # the score equation of p


def test_no_pre_delivery_claims_is_a_boundary():
    rows = cars(theta=0, units=3000)
    with pytest.warns(wg.ModelWarning, match="boundary for theta"):
        fit = DefectMixtureFitter(119).fit(rows["duration"], rows["event"])
    assert (fit.status_, fit.params_["theta"]) == ("boundary", 0)
    assert list(fit.standard_errors_.isna()) == [False, True, False, False]
    assert 0 < (1 - fit.survival_draws([0])).mean() < 1 / 3000


def test_no_defects_at_all_is_a_boundary():
    ages = np.arange(150.0, 700, 10)
    weights = np.append(np.ones(len(ages)), 2000)
    with pytest.warns(wg.ModelWarning, match="boundary for p"):
        fit = DefectMixtureFitter(119).fit([*ages, 700], weights == 1, weights=weights)
    assert fit.params_["p"] == 0


def test_profile_finds_t_star(ax):
    rows = cars(units=1000, p=0.25)
    wrong = DefectMixtureFitter(80).fit(np.ceil(rows["duration"]), rows["event"])
    profile = pickle.loads(pickle.dumps(wrong.profile_t_star()))
    assert abs(profile.best - 119) < 8
    own = profile.to_frame().set_index("t_star").loc[80]
    assert own["log_likelihood"] == pytest.approx(wrong.log_likelihood_)
    assert profile.plot(ax).lines[0].get_ydata().max() == 0


def test_life_table_is_the_actuarial_hazard(fit, ax):
    t, event = (cars()[name].to_numpy() for name in ("duration", "event"))
    row = fit.life_table(width=7).iloc[2]
    failing = (event & (t > 14) & (t <= 21)).sum()
    assert row["events"] == failing
    assert row["hazard"] == pytest.approx(failing / (7 * ((t > 14).sum() - failing / 2)))
    assert row["fitted"] == pytest.approx(fit.hazard_at_times(17.5).item(), rel=1e-3)
    assert len(fit.plot_hazard(ax, width=7).get_legend().texts) == 2
    assert stats.kstest(fit.residuals(), "uniform").pvalue > 0.1


def test_b_life_inverts_the_distribution(fit):
    lives = fit.b_life([0.5, 4, 15], method="wald")["life"]
    assert lives[0] == 0
    assert list(fit.cumulative_density_at_times(lives[1:])) == pytest.approx([0.04, 0.15])


def test_bad_options():
    with pytest.warns(wg.ModelWarning) as caught:
        DefectMixtureFitter(5000).fit(*cars(units=300).to_numpy().T)
    assert "No unit is older than t*" in str(caught[-1].message)
    with pytest.raises(wg.OptionError, match="seed"):
        cars(seed=-1)
    for t_star in (0, np.nan, "119"):
        with pytest.raises(wg.OptionError, match="t_star"):
            DefectMixtureFitter(t_star)
    with pytest.raises(wg.OptionError, match="outside the range"):
        cars(p=1.2)
    with pytest.raises(wg.OptionError, match="exactly these keys"):
        cars(alpha=1)
