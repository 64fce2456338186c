"""Curves, checks and the choice of limits."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import warrantyglm as wg

COVER = wg.Warranty(months=36, usage=36_000)
LONGER = wg.Warranty(months=48, usage=48_000)
RESULTS = "compare_limits sensitivity by_age by_usage check_residuals check_mean check_counts"


def test_the_distribution_of_claims_matches_a_count_made_from_scratch(truth):
    rng, n = np.random.default_rng(0), 400_000
    z = np.exp(rng.normal(2.4, 0.58, n))
    counts = rng.poisson(rng.gamma(1, 1, n) * (np.minimum(4, 48 / z) * (z / 12) ** 0.95 / 5) ** 1.1)
    shares = np.bincount(counts.clip(max=5)) / n
    assert truth().claim_probabilities(LONGER).tolist() == pytest.approx(shares, abs=0.002)
    assert truth().expected_claims(LONGER) == pytest.approx(counts.mean(), rel=0.008)


@given(st.floats(-0.5, 1.5), st.floats(0.5, 2), st.integers(1, 100), st.floats(100, 1e5))
def test_means_with_one_limit_have_their_closed_forms(truth, beta, shape, months, usage):
    def moment(power):
        return np.exp(power * (2.4 - np.log(12)) + (power * 0.58) ** 2 / 2)

    process = truth(beta=beta, shape=shape)
    by_age = process.expected_claims(wg.Warranty(months=months))
    by_usage = process.expected_claims(wg.Warranty(usage=usage))
    assert by_age == pytest.approx((months / 60) ** shape * moment(beta * shape), rel=1e-7)
    assert by_usage == pytest.approx((usage / 60_000) ** shape * moment((beta - 1) * shape), 1e-7)
    both = process.expected_claims(wg.Warranty(months=months, usage=usage))
    assert 0 < both <= min(by_age, by_usage) * (1 + 1e-7)


def test_the_naive_estimates_are_out_by_the_bias_factors(truth, fit_to):
    process = truth(beta=0.5, scale=2, phi=0)
    fit = fit_to(process.simulate(20_000, COVER), "2023-03-31", usage_rate=process.usage_rate)
    for curve in (fit.by_age().to_frame(), fit.by_usage().to_frame()):
        bias = curve["bias"].rolling(2, min_periods=1).mean()
        biased = np.cumsum(np.diff(curve["cumulative"], prepend=0) * bias)
        assert curve["naive"][11::12].tolist() == pytest.approx(biased[11::12].tolist(), rel=0.02)
        assert curve["naive"].iloc[-1] < curve["lower"].iloc[-1]


def test_the_checks_pass_the_true_model_and_fail_wrong_ones(truth, fit_to, fleet, fit):
    assert fit.check_residuals().pvalue > 0.05
    assert "at 0 of" in fit.check_mean().describe().facts["outcome"]
    counts = fit.check_counts()
    assert counts.describe().facts["outcome"] == "they agree"
    assert counts.to_frame()[["observed", "expected"]].sum().tolist() == pytest.approx([3000] * 2)
    poisson = fit_to(fleet, frailty=False, usage_rate=truth().usage_rate)
    assert "differ" in poisson.check_counts().describe().facts["outcome"]
    wrong = fit_to(truth(shape=0.5).simulate(3000, COVER), baseline="exponential")
    assert wrong.check_residuals().pvalue < 1e-4
    assert "at 0 of" not in wrong.check_mean().describe().facts["outcome"]


@pytest.mark.parametrize("variance", ["robust", "poisson"])
def test_the_observed_curve_is_that_of_claim_rates(fleet, fit, variance):
    table = wg.tabulate(fleet.load("2022-06-30"), period="day")
    peer = wg.claim_rates(table, variance=variance).to_frame().iloc[-1]
    ours = fit.check_mean(variance=variance).to_frame().iloc[-1]
    assert [ours.observed, ours.se] == pytest.approx([peer.cumulative, peer.se])


def test_the_table_of_limits(fleet, fit_to, truth):
    cost = np.random.default_rng(0).gamma(2, 100, len(fleet.claims))
    fit = fit_to(fleet, "2024-01-01", claims=fleet.claims.assign(cost=cost))
    table = fit.compare_limits().to_frame().set_index("warranty")
    present, longer = table.iloc[0], table.loc[str(LONGER)]
    assert present.expected == pytest.approx(len(fleet.claims) / 3000, rel=0.01)
    assert longer.lower < truth().expected_claims(LONGER) < longer.upper
    assert longer.ratio_lower < longer.expected / present.expected < longer.ratio_upper
    assert longer.cost == pytest.approx(cost.mean() * fit.expected_claims(LONGER))
    assert longer.cost_upper / longer.cost > longer.upper / longer.expected
    assert longer.extrapolated and not present.extrapolated
    priced = fit.compare_limits([LONGER], cost=50).to_frame().iloc[0]
    assert priced.cost_upper == pytest.approx(50 * longer.upper)
    chances = fit.claim_probabilities(LONGER, most=40)
    assert chances["probability"] @ chances.index == pytest.approx(longer.expected)
    assert 1 - chances["probability"][0] == pytest.approx(longer.any_claim)
    assert (chances["lower"] <= chances["upper"]).all()


def test_curves_say_when_they_pass_the_data(fit):
    for curve, far in ((fit.by_age, 4), (fit.by_usage, 48_000)):
        assert not curve().describe().notes
        assert "rest on the form" in " ".join(curve([far]).describe().notes)


def test_questions_may_come_in_any_container(fit, ax):
    table = fit.compare_limits(pd.Series([COVER, wg.Warranty(months=36)]))
    assert table.to_frame()["expected"][0] == fit.expected_claims()
    assert "No usage limit" in table.plot(ax).get_legend_handles_labels()[1]
    held = fit.sensitivity(sigma=np.array([0.5, 0.6])).to_frame()
    assert held["sigma"].tolist() == [0.5, 0.6] and (held["mu"] == fit.params["mu"]).all()


def test_a_mean_that_the_tail_drives_is_flagged(truth):
    process = truth(shape=None, growth=0.5, beta=1)
    with pytest.warns(wg.ModelWarning, match="extreme usage rates"):
        process.expected_claims(wg.Warranty(months=36))
    with pytest.warns(wg.ModelWarning, match="extreme usage rates"):
        truth(beta=0, usage_rate=stats.gamma(1, scale=1e4)).expected_claims(wg.Warranty(usage=1e4))


@pytest.mark.parametrize("name", RESULTS.split())
def test_results_print_plot_and_pickle(fit, ax, name):
    result = pickle.loads(pickle.dumps(getattr(fit, name)()))
    assert result.describe().title in repr(result) and result.plot(ax) is ax
    assert not result.to_frame().isna().any(axis=None)


def test_the_fit_prints_plots_and_pickles(fit, ax):
    copy = pickle.loads(pickle.dumps(fit))
    assert "Claims follow usage" in repr(copy) and copy.plot(ax) is ax
    pd.testing.assert_series_equal(copy.bse, fit.bse)


def test_bad_questions_are_refused(fit):
    for ask in (
        lambda: fit.expected_claims(wg.Warranty()),
        lambda: fit.expected_claims(36),
        lambda: fit.expected_claims(covariates={"plant": "A"}),
        lambda: fit.compare_limits([]),
        lambda: fit.compare_limits(cost=-1),
        lambda: fit.by_age([0]),
        lambda: fit.tidy(level=95),
        lambda: fit.conf_int(5),
        lambda: fit.sensitivity(mu=[12_000]),
        lambda: fit.compare_limits("36"),
        lambda: fit.sensitivity(mu=[1, 2], sigma=[1, 2, 3]),
        lambda: fit.claim_probabilities(most=0),
        lambda: fit.test_beta("age"),
    ):
        with pytest.raises(wg.OptionError):
            ask()
