import pickle
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

import warrantyglm as wg
from warrantyglm import sales_delay
from warrantyglm.numerics.optimize import jacobian

pytestmark = pytest.mark.usefixtures("quiet")
SALES = np.array([500, 2000, 4000, 5000, 3000, 1500, 800, 200] + [0] * 22, dtype=float)
LIFE = stats.weibull_min(1.3, scale=60)


def by_the_equations(model, life=LIFE, p=0.01, rate=0.3, aging=0.4, sales=SALES):
    """Eqs. 17 to 19 term by term, with their misprints mended."""
    alive, means = life.sf(np.arange(60)), np.zeros(len(sales))
    for i in np.flatnonzero(sales) + 1:
        ages = np.arange(len(sales) - i + 1)
        if model == 1:
            means[i - 1 :] += sales[i - 1] * (alive[ages] - alive[ages + 1])
            continue
        worn = aging * i if model == 3 else 0
        dead = 1 - life.sf(worn) ** (rate / aging) if model == 3 else p
        means[i - 1] += sales[i - 1] * dead
        means[i:] -= sales[i - 1] * (1 - dead) * np.diff(life.sf(worn + ages)) / life.sf(worn)
    return means


@cache
def own_means(model):
    return by_the_equations(model)


def drawn(model, seed=0):
    return np.random.default_rng(seed).poisson(own_means(model))


@pytest.mark.parametrize(("model", "more"), [(1, []), (2, [0.01]), (3, [0.3, 0.4])])
def test_each_model_recovers_its_own_means(model, more):
    fit = sales_delay.fit_returns(sales=SALES, returns=by_the_equations(model), model=model)
    np.testing.assert_allclose(fit.params, [60, 1.3, *more], rtol=1e-3)
    np.testing.assert_allclose(fit.predict()["expected"], by_the_equations(model), rtol=1e-5)


def test_the_maximum_and_its_errors_agree_with_a_general_optimiser():
    returns = drawn(2)

    def loss(x):
        means = by_the_equations(2, stats.weibull_min(x[1], scale=60 * x[0]), x[2] / 100)
        return -stats.poisson.logpmf(returns, means).sum()

    best = optimize.minimize(loss, [1, 1.3, 1], method="Nelder-Mead", options={"fatol": 1e-7})
    curvature = jacobian(lambda x: jacobian(loss, x, 1e-3), best.x, 1e-3)
    fit = sales_delay.fit_returns(sales=SALES, returns=returns, model=2, variance="poisson")
    np.testing.assert_allclose(fit.params, best.x * [60, 1, 0.01], rtol=1e-3)
    errors = np.sqrt(np.diag(np.linalg.inv(curvature))) * [60, 1, 0.01]
    np.testing.assert_allclose(fit.bse, errors, rtol=0.03)  # expected against observed information
    assert fit.aic == pytest.approx(2 * best.fun + 6, abs=1e-4)


def test_limits_cover_the_truth():
    fits = (
        sales_delay.fit_returns(sales=SALES, returns=drawn(1, seed)).to_frame()
        for seed in range(60)
    )
    covered = [(f["lower"] <= [60, 1.3]) & (f["upper"] >= [60, 1.3]) for f in fits]
    assert np.mean(covered) >= 0.9


def test_section_4_1_with_sales_on_any_day_comes_near_table_5():
    def worn(age):
        return (age / 75) ** 1.2

    sold = np.arange(0.005, 60, 0.01)
    units = 100 * stats.lognorm(np.sqrt(0.06), scale=np.exp(2.05)).pdf(sold)
    age = np.arange(61)[:, None] - sold
    hazard = (0.03 / 0.15 - 1) * worn(0.15 * sold) + worn(0.15 * sold + age.clip(0))
    returns = np.diff((-np.expm1(-hazard) * (age > 0)) @ units)
    sales = units.reshape(60, -1).sum(axis=1)
    found = sales_delay.compare_returns(
        sales=sales, returns=returns, periods=24, horizons=(12, 24, 36)
    )
    frame = found.to_frame()
    printed = [[73.98, 1.19], [79.31, 1.12], [75.05, 1.19]]  # from the authors' random draw
    np.testing.assert_allclose(frame[["scale", "shape"]], printed, rtol=0.02)
    assert (frame.filter(like="mse").idxmin() == 3).all()
    assert frame.loc[3, "aic"] > frame.loc[2, "aic"]


def test_section_4_1_recovers_the_life_and_model_3_predicts_best():
    rng, units, life = np.random.default_rng(0), 2_000_000, stats.weibull_min(1.2, scale=75)
    month = np.ceil(rng.lognormal(2.05, np.sqrt(0.06), units))
    worn = (0.15 * month / 75) ** 1.2
    dead = rng.exponential(size=units) < 0.03 / 0.15 * worn
    in_use = 75 * (worn + rng.exponential(size=units)) ** (1 / 1.2) - 0.15 * month
    failed = month + np.ceil(in_use) * ~dead
    sales, returns = (np.histogram(m, np.arange(61) + 0.5)[0] / 200 for m in (month, failed))
    found = sales_delay.compare_returns(
        sales=sales, returns=returns, periods=24, horizons=(12, 24, 36)
    )
    np.testing.assert_allclose(found.fits[3].params[:2], [life.kwds["scale"], 1.2], rtol=0.02)
    assert (found.to_frame().filter(like="mse").idxmin() == 3).all()
    assert "not identified" in " ".join(found.fits[3].notes)


def test_model_3_reaches_the_top_of_a_long_ridge():
    # One simulated run of section 4.1, on which scoring alone runs out of steps.
    sales = [0, 0, 0, 35, 326, 1079, 1873, 2116, 1794, 1256, 752, 424, 195, 77, 41, 13, 10, 3, 3, 2]
    returns = [0, 0, 0, 0, 1, 5, 18, 44, 66, 79, 70, 79, 95, 98, 95, 99, 94, 101, 100, 116, 107]
    fit = sales_delay.fit_returns(sales=[*sales, 0, 1], returns=[*returns, 105, 97, 98], model=3)
    assert fit.optimum.converged
    assert wg.forecast(fit, horizon=1).total["expected"] == pytest.approx(100, rel=0.1)


def test_weak_storage_parameters_warn_and_strong_ones_do_not():
    with pytest.warns(wg.ModelWarning, match=r"\(λ\) and storage_aging \(ν\) are not identified"):
        sales_delay.fit_returns(sales=SALES / 10, returns=drawn(3) // 10, model=3)
    assert not sales_delay.fit_returns(
        sales=SALES * 1e3, returns=by_the_equations(3) * 1e3, model=3
    ).notes


def test_the_networking_returns_are_labelled_as_resting_on_assumed_sales(ax):
    file = Path(__file__).parents[2] / "case_studies" / "data" / "networking_returns.csv"
    returns = pd.read_csv(file, index_col="month")["claims"]
    sales = 150_000 * np.diff(stats.lognorm(0.55, scale=3.3).cdf(np.arange(61)))
    found = sales_delay.compare_returns(
        sales=sales, returns=returns, periods=24, assumed_sales=True
    )
    assert all(fit.params["shape"] < 1 for fit in found.fits.values())
    assert "sales are assumed" in repr(pickle.loads(pickle.dumps(found)))
    assert "sales are assumed" in repr(wg.forecast(found.fits[3], horizon=12))
    assert len(found.plot(ax).lines) == 4


def test_held_out_returns_are_scored_and_do_not_reach_the_fit():
    returns = drawn(1)
    fit = sales_delay.fit_returns(sales=SALES, returns=returns, periods=20)
    alone = sales_delay.fit_returns(sales=SALES[:20], returns=returns[:20])
    np.testing.assert_allclose(fit.params, alone.params)
    errors = returns[20:25] - alone.predict(25)["expected"].iloc[20:]
    assert fit.holdout([5, 10])[5] == pytest.approx(np.mean(errors**2))


def test_mid_period_sales_and_the_end_of_cover():
    by_age = np.diff(LIFE.cdf(np.minimum(np.arange(31) - 0.5, 12)))
    means = np.convolve(SALES, by_age)[:30]
    fit = sales_delay.fit_returns(
        sales=SALES, returns=means, periods=10, cover=12, sold_at="middle"
    )
    np.testing.assert_allclose(fit.params, [60, 1.3], rtol=1e-4)
    assert wg.forecast(fit).total["expected"] == pytest.approx(means[10:].sum(), rel=1e-4)


def test_one_storage_time_for_all_sales():
    alive = LIFE.sf(2.0) ** (0.3 / 0.4 - 1) * LIFE.sf(2.0 + np.arange(30))
    means = np.convolve(SALES, -np.diff(alive, prepend=1))[:30]
    fit = sales_delay.fit_returns(sales=SALES, returns=means, model=3, storage=5)
    np.testing.assert_allclose(fit.params, [60, 1.3, 0.3, 0.4], rtol=1e-3)


@given(st.sampled_from(["weibull", "lognormal", "gamma"]), st.integers(0, 5))
def test_leading_empty_periods_change_nothing(life, empty):
    returns = drawn(1)
    lists = {"sales": np.pad(SALES, (empty, 0)), "returns": np.pad(returns, (empty, 0))}
    plain = sales_delay.fit_returns(sales=SALES, returns=returns, life=life)
    np.testing.assert_allclose(
        sales_delay.fit_returns(**lists, life=life).params, plain.params, rtol=1e-4
    )


def test_dated_series_are_lined_up_and_forecast_by_month():
    months = pd.date_range("2022-01-01", periods=30, freq="MS")
    returns = np.append(0, drawn(2)[1:])
    with pytest.warns(wg.DataWarning, match="returns in 2022-02"):
        fit = sales_delay.fit_returns(
            sales=pd.Series(SALES, months), returns=pd.Series(returns, months).iloc[1:], model=2
        )
    assert fit.aic == pytest.approx(
        sales_delay.fit_returns(sales=SALES, returns=returns, model=2).aic
    )
    assert "2024-07" in repr(wg.forecast(fit, horizon=2))


MONTHS = pd.period_range("2022-12", periods=30, freq="M")


@pytest.mark.parametrize(
    "labels",
    [
        MONTHS.strftime("%Y-%m"),
        MONTHS.strftime("%b %Y"),
        MONTHS.strftime("%b-%y"),
        MONTHS.year * 100 + MONTHS.month,
        pd.period_range("2015Q4", periods=30, freq="Q").astype(str),
        pd.date_range("2022-12-26", periods=30, freq="7D"),
    ],
)
def test_series_are_lined_up_by_their_labels(labels):
    sales, returns = [9000, 8000], np.append(0, drawn(1)[1:])
    found = sales_delay.fit_returns(
        sales=pd.Series(sales, labels[:2]), returns=pd.Series(returns, labels).iloc[1:]
    )
    np.testing.assert_allclose(
        found.params, sales_delay.fit_returns(sales=sales, returns=returns).params
    )


@pytest.mark.parametrize("labels", [range(30), [f"period {n}" for n in range(30)]])
def test_series_whose_labels_disagree_are_not_lined_up_by_position(labels):
    sales, returns = pd.Series(SALES, labels), pd.Series(drawn(1), labels)
    assert sales_delay.fit_returns(sales=sales, returns=returns).periods == 30
    with pytest.raises(wg.DataError, match="where returns has"):
        sales_delay.fit_returns(sales=sales, returns=returns.iloc[2:])


def test_too_few_returns_to_fix_the_shape_say_so():
    lists = {"sales": [1000] * 12, "returns": [0, 1, 0, 0, 1, 0, 0, 0, 2, 0, 0, 1]}
    with pytest.warns(wg.ModelWarning, match="rising failure rate from a falling"):
        sales_delay.fit_returns(**lists, model=np.int64(1), cover=np.inf)
    constant = sales_delay.fit_returns(**lists, life="exponential")
    assert not constant.notes
    assert constant.params.iloc[0] == pytest.approx(78_000 / 5, rel=0.01)  # unit-periods a return


@pytest.mark.parametrize("model", [1, 2, 3])
def test_the_forecast_continues_the_means_with_future_sales(model):
    fit = sales_delay.fit_returns(
        sales=SALES[:20], returns=by_the_equations(model)[:20], model=model
    )
    found = wg.forecast(fit, horizon=10, future_sales=[0, 1000]).by_period
    means = by_the_equations(model, sales=SALES + 1000 * (np.arange(30) == 21))[20:]
    np.testing.assert_allclose(found["expected"], means, rtol=1e-3)
    assert (found["se"] > np.sqrt(means)).all()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"sales": drawn(1), "returns": SALES}, "swapped"),
        ({"returns": [3, None, 4]}, "place 2"),
        ({"returns": [0] * 30}, "needs some returns"),
        ({"returns": [1, 2]}, "more than 2 periods"),
        ({"cover": 3}, "Period 11 has returns"),
        ({"periods": 31}, "more than the 30"),
        ({"model": 4}, "model=4"),
        ({"storage": [1, 2], "model": 3}, "one for each"),
        ({"storage": 2}, "no use of storage"),
        (
            {"returns": pd.Series([1, 2, 3], ["Feb 2022", "Jan 2022", "Mar 2022"])},
            "Jan 2022 follows",
        ),
        ({"returns": pd.Series([1, 2, 3, 4], [1, 2, 4, 5])}, "4 follows 2"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(wg.WarrantyError, match=message):
        sales_delay.fit_returns(**{"sales": SALES, "returns": drawn(1)} | change)


def test_a_forecast_needs_an_end():
    with pytest.raises(wg.OptionError, match="horizon"):
        wg.forecast(sales_delay.fit_returns(sales=SALES, returns=drawn(1)))
