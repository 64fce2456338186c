"""Comparisons on simulated fleets whose batches, dealers and seasons break independence."""

import warnings

import numpy as np
import pandas as pd
import pytest

import warrantyglm as wg


def simulate(unit_effect=None, as_of="2024-12-31", **options):
    covariates = {"plant": ["A", "B"], "dealer": [f"D{k:02}" for k in range(20)]}
    fleet = wg.simulate_fleet(
        8000, production_days=600, rate=1, covariates=covariates, unit_effect=unit_effect, **options
    )
    sales = fleet.sales.assign(region=np.where(fleet.sales["dealer"] < "D10", "N", "S"))
    return wg.load(sales, fleet.claims, as_of=as_of, warranty=fleet.warranty)


def month(sales):
    return (sales["production_date"].dt.year - 2023) * 12 + sales["production_date"].dt.month - 1


def scattered(group, lean):
    """Groups differ by 25%. By chance, those of one side average 10% more than the other's."""

    def effect(sales):
        own = pd.Series(np.random.default_rng(0).lognormal(0, 0.25, 100)[group(sales)])
        side = lean(sales).to_numpy()
        return (own / own.groupby(side).transform("mean") * (1 + 0.1 * side)).to_numpy()

    return effect


BATCHES = scattered(lambda s: month(s) * 2 + (s["plant"] == "B"), lambda s: s["plant"] == "B")
DEALERS = scattered(lambda s: s["dealer"].str[1:].astype(int), lambda s: s["dealer"] >= "D10")


@pytest.mark.parametrize(("effect", "by"), [(BATCHES, "plant"), (DEALERS, "region")])
def test_scatter_is_named_and_its_formula_removes_the_finding(effect, by):
    table = wg.tabulate(simulate(effect), by=by)
    with pytest.warns(wg.ModelWarning, match="beyond chance") as caught:
        plain = wg.glm(f"claims ~ C(age) + C({by})", table).fit()
    advised = wg.glm(str(caught[-1].message).partition("Use: ")[2], table).fit()
    assert plain.test(by).pvalue < 0.01 and advised.test(by).pvalue > 0.05
    assert wg.compare_periods(table, by).overall.pvalue > 0.05


def test_a_season_is_not_taken_for_a_bad_period():
    def wave(dates):
        return 1 + 0.6 * np.cos(2 * np.pi * pd.DatetimeIndex(dates).dayofyear.to_numpy() / 365)

    data = simulate(calendar_effect=wave, warranty=wg.Warranty(months=4))
    table = wg.tabulate(data, by="production_quarter")
    with pytest.warns(wg.ModelWarning, match=r"season\(calendar\)"):
        plain = wg.glm("claims ~ C(age) + C(production_quarter)", table).fit()
    assert plain.test("production_quarter").pvalue < 1e-6
    for adjust in (None, "season"):
        comparison = wg.compare_periods(table, "production_quarter", adjust=adjust)
        assert comparison.overall.pvalue > 0.05 and comparison.change.pvalue > 0.05


def test_a_plain_fleet_gets_the_plain_model_and_no_warning():
    table = wg.tabulate(simulate(lambda s: 1 + 0.3 * (s["plant"] == "B")), by="plant")
    with warnings.catch_warnings(action="error"):
        assert wg.glm("claims ~ C(age) + C(plant)", table).fit().test("plant").pvalue < 1e-9


def test_only_the_bad_batch_stands_out_from_the_scatter():
    def effect(sales):
        logs = np.random.default_rng(1).normal(0, 0.2, 24)
        logs[7] = 1.3
        return np.exp(logs[month(sales)])

    frame = wg.compare_periods(simulate(effect), "production_month").to_frame()
    assert (frame["adjusted_pvalue"] < 0.05).sum() > 3
    assert frame.loc[frame["stands_out"], "production_month"].tolist() == ["2023-08"]


def test_a_curve_that_misses_a_spike_is_named():
    table = wg.tabulate(spiked())
    with pytest.warns(wg.ModelWarning, match="does not fit: age 1[12]"):
        wg.glm("claims ~ log(mid_age)", table).fit()


def spiked():
    return wg.simulate_fleet(4000, rate=lambda age: 0.5 + 1.5 * (age > 335)).load("2025-03-31")


def test_a_fix_is_too_soon_and_then_shows_when_it_was_said_to():
    data = simulate(lambda s: np.where(s["production_date"] >= "2024-06-01", 0.7, 1), seed=2)
    early = wg.check_fix(data.at("2024-06-15"), "2024-06-01")
    assert early.verdict == "too soon" and "2024-07" <= early.known_by <= "2024-11"
    late = wg.check_fix(data, "2024-06-01")
    assert wg.check_fix(data, "2024-06-01", adjust="rw(production_month)").verdict == "worked"
    assert late.verdict == "worked" and late.lower < 0.7 < late.upper
    assert wg.check_fix(data.at("2024-05-31"), "2023-09-01").verdict == "fell short"
    with pytest.raises(wg.OptionError, match="both sides"):
        wg.check_fix(data, "2030-01-01")
