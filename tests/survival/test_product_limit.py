import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, special

import warrantyglm as wg
from warrantyglm.numerics.optimize import jacobian
from warrantyglm.survival import ProductLimitFitter, npmle

INF = np.inf


def doubly_truncated(size, seed=0):
    rng = np.random.default_rng(seed)
    life, opens = rng.weibull(2, 4 * size), rng.uniform(-1.5, 2.5, 4 * size)
    seen = (life >= opens) & (life <= opens + 1.5)
    return life[seen][:size], opens[seen][:size], opens[seen][:size] + 1.5


def test_left_truncation_by_hand():
    fit = ProductLimitFitter().fit([2, 3, 3, 5, 6], [1, 1, 0, 1, 0], entry=[0, 0, 2, 3, 1])
    table = fit.to_frame()
    assert list(table["at_risk"]) == [4, 4, 2]  # the units entering at 2 and 3 count there
    assert list(table["survival"]) == pytest.approx([3 / 4, 9 / 16, 9 / 32])
    assert table["se"][1] == pytest.approx(9 / 16 * np.sqrt(2 / 12))
    at = fit.survival_function_at_times([1.9, 2, 99, INF])
    assert list(at) == pytest.approx([1, 3 / 4, 9 / 32, 9 / 32])
    assert (fit.median_survival_time_, fit.b_life(90)["life"][0]) == (5, INF)


def test_right_truncation_is_equations_4_and_5():
    rng = np.random.default_rng(1)
    y, tau = rng.poisson(4, 300), rng.integers(0, 14, 300)
    y, tau = y[y <= tau], tau[y <= tau]
    table = ProductLimitFitter().fit(y, right_truncation=tau).to_frame()
    d = np.array([(y == t).sum() for t in table["time"]])
    n = np.array([((y <= t) & (t <= tau)).sum() for t in table["time"]])
    for j, row in table.iterrows():
        cdf = np.prod(1 - d[j + 1 :] / n[j + 1 :])
        variance = cdf**2 * np.sum(d[j + 1 :] / (n * (n - d))[j + 1 :])
        assert [1 - row["survival"], row["se"] ** 2] == pytest.approx([cdf, variance])
        assert row["lower"] <= row["survival"] <= row["upper"]


def test_agrees_with_lifelines_under_its_rule_for_ties():
    from lifelines import KaplanMeierFitter

    rng = np.random.default_rng(2)
    entry = rng.integers(0, 6, 200)
    time, event, count = entry + rng.integers(1, 9, 200), rng.random(200) < 0.5, 1 + entry % 3
    ours = ProductLimitFitter(at_risk_on_entry=False).fit(time, event, entry, weights=count)
    peer = KaplanMeierFitter().fit(time, event, entry=entry, weights=count)
    times = ours.survival_function_.index[:-1]
    for name in ("survival_function_", "confidence_interval_"):
        np.testing.assert_allclose(getattr(ours, name).loc[times], getattr(peer, name).loc[times])


def brute_force(lower, upper, entry, limit, grid):
    """The log-likelihood of masses on a grid, as a function of their logits."""
    inside = np.where((lower == upper)[:, None], grid == upper[:, None], grid > lower[:, None])
    window = (grid >= entry[:, None]) & (grid <= limit[:, None])
    inside &= (grid <= upper[:, None]) & window
    return lambda mass: np.sum(np.log(inside @ mass) - np.log(window @ mass))


@pytest.mark.parametrize("seed", range(4))
def test_any_mix_reaches_the_brute_force_maximum(seed):
    rng = np.random.default_rng(seed)
    y, entry = rng.integers(1, 8, 150), rng.integers(-3, 5, 150).astype(float)
    limit = np.where(rng.random(150) < 0.5, INF, entry + rng.integers(3, 8, 150))
    lower, upper = y - rng.integers(0, 3, 150), y + rng.choice([0, 0, 1, INF], 150)
    lower = np.where((lower == y) & (upper > y), y - 1, lower)
    seen = (entry < y) & (y <= limit)
    lower, upper, entry, limit = (column[seen] for column in (lower, upper, entry, limit))
    fit = ProductLimitFitter().fit_interval_censoring(
        lower, upper, entry=entry, right_truncation=limit
    )
    grid = np.arange(-3, 13, 0.5)
    value = brute_force(lower, upper, entry, limit, grid)
    best = optimize.minimize(lambda x: -value(special.softmax(x)), 0 * grid, method="L-BFGS-B")
    steps = fit._fitted.steps
    places = np.where(steps.start == steps.time, steps.time, np.minimum(steps.time, 13) - 0.5)
    ours = brute_force(lower, upper, entry, limit, places)(-np.diff(steps.survival, prepend=1))
    assert -best.fun - 1e-6 <= ours <= -best.fun + 0.01


def test_double_truncation_has_the_errors_of_the_observed_information():
    y, entry, limit = (np.ceil(4 * column) for column in doubly_truncated(200))
    table = ProductLimitFitter().fit(y, entry=entry, right_truncation=limit).to_frame()
    value = brute_force(y, y, entry, limit, table["time"].to_numpy())

    def slope(survival):
        return jacobian(lambda s: value(-np.diff(s, prepend=1, append=0)), survival, 1e-6)

    estimate = table["survival"].to_numpy()[:-1]
    np.testing.assert_allclose(slope(estimate), 0, atol=1e-3)
    se = np.sqrt(np.diag(np.linalg.inv(-jacobian(slope, estimate, 1e-5))))
    np.testing.assert_allclose(table["se"][:-1], se, rtol=2e-3)


def test_errors_from_fewer_knots_are_close_to_the_full_ones(monkeypatch):
    y, entry, limit = doubly_truncated(400)
    full = ProductLimitFitter().fit(y, entry=entry, right_truncation=limit).to_frame()
    monkeypatch.setattr(npmle, "_VARIANCE_KNOTS", 100)
    few = ProductLimitFitter().fit(y, entry=entry, right_truncation=limit).to_frame()
    np.testing.assert_allclose(few["se"], full["se"], rtol=0.02)


def test_current_status_data_give_the_isotonic_estimate():
    rng = np.random.default_rng(3)
    seen = np.sort(rng.uniform(0, 2, 300))
    failed = rng.weibull(2, 300) <= seen
    ends = np.where(failed, 0, seen), np.where(failed, seen, INF)
    fit = ProductLimitFitter().fit_interval_censoring(*ends)
    expected = optimize.isotonic_regression(failed).x
    np.testing.assert_allclose(fit.cumulative_density_at_times(seen), expected, atol=1e-6)


rows = st.lists(st.tuples(*[st.integers(0, 5)] * 3, st.integers(1, 3)), min_size=1, max_size=12)


@given(rows)
@pytest.mark.filterwarnings("ignore::warrantyglm.ModelWarning")
def test_counts_and_mirroring_change_nothing(rows):
    y, before, after, count = np.array(rows).T
    for entry, limit in ((y - before, y + INF), (y - before, y + after)):
        fit = ProductLimitFitter().fit(y, None, entry, limit, count)
        long = ProductLimitFitter().fit(
            np.repeat(y, count), None, *np.repeat([entry, limit], count, 1)
        )
        mirror = ProductLimitFitter().fit(-y, None, -limit, -entry, count)
        assert bool(fit.notes_) == bool(long.notes_) == bool(mirror.notes_)
        if not fit.notes_:
            table = fit.to_frame()
            pd.testing.assert_frame_equal(table, long.to_frame(), atol=1e-6)
            np.testing.assert_allclose(table["mass"], mirror.to_frame()["mass"][::-1], atol=1e-6)


@given(rows)
def test_warns_exactly_when_the_windows_do_not_link_the_lifetimes(rows):
    y, before, after, _ = np.array(rows).T
    entry, limit = y - before // 2, y + after // 2
    links = 1.0 * ((y >= entry[:, None]) & (y <= limit[:, None]))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", wg.ModelWarning)
        notes = " ".join(ProductLimitFitter().fit(y, None, entry, limit).notes_)
    linked = np.linalg.matrix_power(links, len(y)).all()
    assert linked == ("not unique" not in notes and "cuts the curve" not in notes)


def test_a_stray_lifetime_leaves_the_rest_of_a_doubly_truncated_curve_standing():
    rows = np.array(doubly_truncated(60))
    whole = ProductLimitFitter().fit(rows[0], None, *rows[1:]).to_frame()
    y, entry, limit = np.column_stack([rows, [rows[2].max(), rows[2].max(), 9]])
    with pytest.warns(wg.ModelWarning, match="windows of 1 of the 61 units"):
        table = ProductLimitFitter().fit(y, None, entry, limit).to_frame()
    pd.testing.assert_frame_equal(table, whole, atol=1e-7)


def test_an_empty_risk_set_is_reported_and_can_be_avoided():
    data = {"durations": [1, 5, 6, 7], "entry": [0, 2, 2, 3]}
    with pytest.warns(wg.ModelWarning, match=r"cuts the curve.*between=\(5.0, inf\)"):
        assert ProductLimitFitter().fit(**data).survival_function_at_times(1).item() == 0
    fit = ProductLimitFitter().fit(**data, between=(5, INF))
    assert list(fit.survival_function_["survival"]) == pytest.approx([2 / 3, 1 / 3, 0])
    assert "left out by between=: 1 units" in repr(fit)
    with pytest.warns(wg.ModelWarning, match="not unique"):
        ProductLimitFitter().fit([1, 5, 6], [0, 1, 1], entry=[0, 2, 2])
    with pytest.warns(wg.ModelWarning, match="Only 2 units"):
        ProductLimitFitter().fit([1, *range(5, 25)], entry=[0, 0, *[2] * 19])
    with pytest.raises(wg.OptionError, match="cuts through"):
        ProductLimitFitter().fit_interval_censoring([0, 4], [3, 5], between=(2, 9))


@pytest.mark.filterwarnings("ignore::warrantyglm.ModelWarning")
def test_limits_and_band_cover():
    rng, hits = np.random.default_rng(0), []
    for _ in range(30):
        entry = rng.uniform(-1, 1, 80).clip(0)
        fit = ProductLimitFitter().fit(np.sqrt(entry**2 + rng.exponential(size=80)), entry=entry)
        band, median = fit.confidence_band(), fit.b_life(50).iloc[0]
        whole = np.exp(-(band["time"] ** 2)).between(band["lower"], band["upper"]).all()
        hits.append([whole, median["lower"] <= np.sqrt(np.log(2)) <= median["upper"]])
    assert (np.mean(hits, axis=0) >= 0.85).all()


@pytest.mark.parametrize("event", [[1, 0, 1], [0, 0, 0]])
def test_prints_plots_and_pickles(event, ax):
    fit = pickle.loads(pickle.dumps(ProductLimitFitter().fit([1, 2, 3], event)))
    assert f"3 units, {sum(event)} failed" in repr(fit)
    assert fit.plot(ax).lines[0].get_ydata()[-1] == any(event)
    assert fit.median_survival_time_ == (3 if any(event) else INF)
    assert "not yet fitted" in repr(ProductLimitFitter())


def test_units_censored_before_the_last_failure_are_not_counted_in_it():
    table = ProductLimitFitter().fit([1, 5, 5, 7], [1, 0, 0, 1]).to_frame()
    assert table[["at_risk", "events", "survival"]].to_numpy().tolist() == [[4, 1, 0.75], [1, 1, 0]]


def test_a_life_that_is_not_reached_is_known_only_to_exceed_the_oldest_age():
    curve = ProductLimitFitter().fit([3, 9], [1, 0], weights=[10, 990])
    assert list(curve.b_life(10).iloc[0]) == [10, np.inf, 9, np.inf]
