"""Fitted curves, covariates that change with time, and residuals."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import warrantyglm as wg


def test_a_curve_and_its_error_by_the_delta_method(triangle, as_table):
    fit = wg.glm("claims ~ age + plant", as_table(triangle())).fit("poisson")
    curve = fit.curves(at={"plant": "B"}).to_frame()
    x = pd.DataFrame({"Intercept": 1, "plant[T.B]": 1, "plant[T.C]": 0, "age": range(8)})
    x = x[fit.params.index].to_numpy()
    rate = np.exp(x @ fit.params.to_numpy())
    gradient = np.cumsum(x * rate[:, None], axis=0)
    assert_allclose(curve["cumulative"], np.cumsum(rate))
    assert_allclose(curve["se"] ** 2, np.diag(gradient @ fit.cov_params().to_numpy() @ gradient.T))


def test_covariates_not_named_are_averaged_over_the_fleet(fit):
    each = fit.curves(by="plant").to_frame().pivot(index="age", columns="plant", values="rate")
    units = fit.table.cohorts.groupby("plant", observed=True)["units"].sum()
    assert_allclose(fit.curves().to_frame()["rate"], np.average(each, axis=1, weights=units))


def test_the_calendar_effect_is_a_ratio_of_coefficients(triangle, as_table):
    frame = triangle(rate=lambda f: 0.2 + 0.2 * (f["calendar"] == 5))
    fit = wg.glm("claims ~ C(age) + C(calendar)", as_table(frame)).fit("poisson")
    effect, ratios = fit.calendar_effect({"calendar": 0}).to_frame(), fit.rate_ratios("C(calendar)")
    assert_allclose(effect[["effect", "lower", "upper"]][1:], ratios[["ratio", "lower", "upper"]])
    assert effect["effect"].idxmax() == 5


def test_a_calendar_covariate_is_joined_by_date(fleet, table, peer):
    days = pd.date_range(fleet.sales["sale_date"].min(), "2024-03-31")
    weather = pd.DataFrame({"date": days, "heat": np.sin(np.arange(len(days)) / 20)})
    fit = wg.glm("claims ~ C(age) + heat", table, calendar_covariates=weather).fit()
    monthly = weather.groupby(days.to_period("M"))["heat"].mean().to_numpy()
    frame = table.to_frame()
    theirs = peer(fit.formula, frame.assign(heat=monthly[frame["calendar"]]))
    assert fit.params["heat"] == pytest.approx(theirs.params["heat"])
    with pytest.raises(wg.ModelError, match=r'no "heat" for 3 observed periods.*2024-01'):
        wg.glm(fit.formula, table, calendar_covariates=weather[days.year == 2023])


def test_each_group_may_have_its_own_series(triangle, as_table, peer):
    frame = triangle()
    series = frame[["plant", "calendar"]].drop_duplicates()
    series["heat"] = np.random.default_rng(0).normal(size=len(series))
    fit = wg.glm("claims ~ age + heat", as_table(frame), calendar_covariates=series).fit()
    assert_allclose(fit.params, peer(fit.formula, frame.merge(series)).params)


def test_residuals_of_cells_are_statsmodels(table, peer):
    fit = wg.glm("claims ~ C(age) + plant", table).fit("poisson")
    ours, theirs = fit.residuals(pool=None).to_frame(), peer(fit.formula, table.to_frame())
    assert_allclose(ours["pearson"], theirs.resid_pearson, atol=1e-7)
    assert_allclose(ours["deviance"], theirs.resid_deviance, atol=1e-6)


def test_sparse_cells_are_pooled_and_quantile_residuals_are_normal(triangle, as_table):
    fit = wg.glm("claims ~ age", as_table(triangle(60, lambda f: 0.0005))).fit("poisson")
    cells, pooled = fit.residuals(pool=None).to_frame(), fit.residuals().to_frame()
    assert cells["expected"].max() < 1 < 5 <= pooled["expected"].median()
    assert_allclose(pooled[["claims", "expected"]].sum(), cells[["claims", "expected"]].sum())
    for frame in (cells, pooled):
        assert stats.kstest(frame["quantile"], "norm").pvalue > 0.01


def test_the_heat_map_shows_a_bad_cohort(triangle, as_table, ax):
    frame = triangle(rate=lambda f: 0.2 + 0.1 * (f["sale"] == 2))
    checks = wg.glm("claims ~ C(age)", as_table(frame)).fit("poisson").residuals()
    assert checks.plot(ax).images[0].get_array().mean(axis=1).argmax() == 2


def test_ratios_are_drawn_under_plain_names(fit, ax):
    assert [label.get_text() for label in fit.plot(ax).get_yticklabels()] == [
        "plant:\nB",
        "plant:\nC",
    ]
    assert 1 in ax.get_xticks().round(9)


def test_every_picture_has_labelled_axes_and_something_in_it(table):
    from matplotlib.figure import Figure

    fit = wg.glm("claims ~ C(age) + C(plant) + calendar", table).fit()
    checks, curves = fit.residuals(), fit.curves(by="plant")
    plots = [fit.plot, curves.plot, curves.plot_rate, fit.calendar_effect().plot]
    for plot in (*plots, checks.plot_fitted, checks.plot_quantiles):
        ax = plot(Figure().add_subplot())
        assert ax.get_xlabel()
        assert ax.has_data()
