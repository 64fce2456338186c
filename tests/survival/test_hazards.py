import itertools
import pickle

import numpy as np
import pandas as pd
import pytest

import warrantyglm as wg
from warrantyglm.survival import (
    ProductLimitFitter,
    ProportionalHazardsFitter,
    product_limit,
    quasi_independence_test,
)


def tied(size=150):
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"x": rng.normal(5, 2, size).round(), "entry": rng.integers(0, 4, size)})
    life = np.ceil(rng.exponential(np.exp(3 - 0.3 * rows["x"])))
    rows = rows.assign(time=life.clip(0, 9), event=life <= 9, count=rng.integers(1, 4, size))
    return rows[rows["time"] >= rows["entry"]]


def test_counts_and_late_entry_agree_with_statsmodels(ax):
    from statsmodels.duration.hazard_regression import PHReg

    rows = tied()
    fit = ProportionalHazardsFitter().fit(
        rows["time"],
        rows["event"],
        rows["entry"],
        None,
        rows["count"],
        covariates=rows,
        formula="x",
    )
    long = rows.loc[rows.index.repeat(rows["count"])]
    start = (long["entry"] - 0.5).clip(0)
    peer = PHReg(long["time"], long[["x"]], long["event"], entry=start, ties="efron").fit()
    np.testing.assert_allclose(fit.params_, peer.params, rtol=1e-5)
    np.testing.assert_allclose(fit.standard_errors_, peer.bse, rtol=1e-5)
    assert pickle.loads(pickle.dumps(fit)).plot(ax).get_xlabel() == "Hazard ratio"


def test_reverse_time_recovers_the_power_of_the_distribution():
    rng = np.random.default_rng(1)
    rows = pd.DataFrame({"x": rng.integers(0, 2, 1200), "limit": rng.uniform(0.2, 1.2, 1200)})
    rows = rows.assign(y=rng.random(1200) ** np.exp(-0.7 * rows["x"])).query("y <= limit")
    fit = ProportionalHazardsFitter().fit(
        rows["y"], right_truncation=rows["limit"], covariates=rows, formula="x"
    )
    assert abs(fit.params_["x"] - 0.7) < 2.5 * fit.standard_errors_["x"] < 0.25
    at_half = fit.survival_function_at_times(0.5, {"x": 1}).item()
    assert at_half == pytest.approx(1 - 0.5 ** np.exp(0.7), abs=0.05)
    assert "a longer life" in repr(fit)


@pytest.mark.parametrize("side", ["entry", "right_truncation"])
def test_without_an_effect_the_curve_is_the_product_limit(side):
    rows = pd.concat([tied().assign(g=0), tied().assign(g=1)], ignore_index=True)
    window = {side: rows["entry"] if side == "entry" else rows["time"] + rows["entry"]}
    fit = ProportionalHazardsFitter().fit(rows["time"], **window, covariates=rows, formula="g")
    times = np.arange(0, 11, 0.5)
    plain = ProductLimitFitter().fit(rows["time"], **window).survival_function_at_times(times)
    np.testing.assert_allclose(fit.survival_function_at_times(times, {"g": 1}), plain, atol=1e-8)


def test_what_cannot_be_fitted_says_so():
    rows = tied().assign(g=lambda f: ~f["event"])
    with pytest.warns(wg.ModelWarning, match="runs away"):
        fit = ProportionalHazardsFitter().fit(
            rows["time"], rows["event"], covariates=rows, formula="g + x"
        )
    assert not fit.converged_
    assert list(fit.standard_errors_.isna()) == [True, False]
    with pytest.raises(wg.ModelError, match="no left truncation"):
        fit.fit(rows["time"], None, rows["entry"], 20, covariates=rows, formula="x")


def test_independence_statistic_by_brute_force():
    rows = tied(40)
    long = rows.loc[rows.index.repeat(rows["count"])]
    time, event, entry = (long[name].to_numpy() for name in ("time", "event", "entry"))
    signs = np.zeros((len(long),) * 2)
    for i, j in itertools.permutations(range(len(long)), 2):
        later = time[j] > time[i] or (time[j] == time[i] and not event[j])
        if event[i] and later and entry[j] <= time[i]:
            signs[i, j] = signs[j, i] = np.sign(entry[j] - entry[i])
    own, size = signs.sum(axis=0), len(long)
    expected = (own.sum() / 2) ** 2 * (1 - 4 / size) / (size * own.var() - np.sum(signs**2) / 2)
    test = quasi_independence_test(
        rows["time"], rows["event"], rows["entry"], weights=rows["count"]
    )
    assert (test.statistic, test.df) == (pytest.approx(expected), 1)


@pytest.mark.parametrize("most_pairs", [1e8, 5000])
def test_independence_test_keeps_its_size_and_has_power(most_pairs, monkeypatch):
    monkeypatch.setattr(product_limit, "_MOST_PAIRS", most_pairs)
    rng = np.random.default_rng(2)

    def rejects(link):
        entry = rng.uniform(0, 2, 400)
        life, limit = link * entry + rng.weibull(2, 400), entry + rng.uniform(1, 6, 400)
        seen = (life > entry) & (life < limit)
        return quasi_independence_test(life[seen], None, entry[seen], limit[seen]).pvalue < 0.05

    assert 0.02 <= np.mean([rejects(0) for _ in range(200)]) <= 0.09
    assert np.mean([rejects(0.7) for _ in range(10)]) > 0.6
    with pytest.raises(wg.OptionError, match="times that vary"):
        quasi_independence_test([1, 2, 3], entry=0)


def test_failures_tied_with_all_at_risk_are_left_out_and_counted():
    rows = tied().assign(limit=lambda f: f["time"] + f["entry"])
    fit = ProportionalHazardsFitter().fit(
        rows["time"], right_truncation=rows["limit"], covariates=rows, formula="x"
    )
    first = (rows["time"] == rows["time"].min()).sum()
    assert fit.describe().facts["left out"].startswith(f"{first} tied failures")
    fit.fit(rows["time"], rows["event"] & (rows["time"] < 9), covariates=rows, formula="x")
    assert "left out" not in fit.describe().facts
