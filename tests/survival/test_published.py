"""Figures printed elsewhere, or computed independently from public data."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import warrantyglm as wg
from warrantyglm import survival

PADS = pd.read_csv(Path(__file__).parents[2] / "case_studies" / "data" / "brake_pads.csv")


def test_brake_pads():
    life, odometer = PADS["life_km"], PADS["odometer_km"]
    fit = survival.ParametricFitter("lognormal").fit(life, entry=odometer)
    assert fit.params_.to_dict() == pytest.approx({"mu": 11.01706, "sigma": 0.42139}, abs=5e-6)
    assert fit.log_likelihood_ == pytest.approx(-1129.204, abs=5e-4)
    curve = survival.ProductLimitFitter().fit(life, entry=odometer)
    assert list(curve.b_life([10, 50, 90])["life"]) == [33_598, 61_904, 101_869]
    assert curve.conditional_on_ == (6951, np.inf)
    assert "6,951 ≤ T" in repr(curve)


def test_bearing_cage(shared):
    cages = pd.read_csv(shared / "bearing_cage.csv")
    failed = cages["event"] == "Failed"
    fit = survival.ParametricFitter().fit(cages["hours"], failed, weights=cages["count"])
    assert fit.params_["shape"] == pytest.approx(2.035319, abs=1e-6)
    assert fit.params_["scale"] == pytest.approx(11_792.18, abs=0.01)
    age, units = cages.loc[~failed, ["hours", "count"]].to_numpy().T
    now, later = (fit.survival_function_at_times(age + more).to_numpy() for more in (0, 300))
    assert units @ (1 - later / now) == pytest.approx(5.0582, abs=5e-5)


def test_device_n(shared):
    rows = pd.read_csv(shared / "device_n.csv")
    left, months = rows["event"] == "Left", rows["months"]
    ends = np.where(left, 0, months), np.where(left, months, np.inf)
    fit = survival.ParametricFitter("lognormal").fit_interval_censoring(*ends, rows["counts"])
    assert list(fit.params_) == pytest.approx([3.7393, 0.7639], abs=5e-5)


def test_circuits_as_a_limited_failure_population(shared):
    rows = pd.read_csv(shared / "ic_lfp_1370h.csv")
    fit = survival.LimitedFailureFitter("weibull")
    fit.fit(rows["hours"], rows["event"] == "Failure", weights=rows["count"])
    p, scale, shape = fit.params_
    assert p == pytest.approx(0.0067445, abs=1e-7)
    assert [np.log(scale), 1 / shape] == pytest.approx([3.34523, 2.01623], abs=1e-5)
    assert fit.log_likelihood_ == pytest.approx(-293.033, abs=5e-4)


def test_circuits_truncated_at_100_hours(shared):
    rows = pd.read_csv(shared / "ic_right_truncated_100h.csv")
    with pytest.warns(wg.ModelWarning, match="poorly determined"):
        fit = survival.ParametricFitter().fit(
            rows["hours"], right_truncation=rows["truntime"], weights=rows["count"]
        )
    assert fit.log_likelihood_ == pytest.approx(-95.15, abs=5e-3)
    assert fit.confidence_intervals().at["scale", "upper"] == np.inf


def test_quasars(shared):
    y, low, high = pd.read_csv(shared / "quasars_doubly_truncated.csv").to_numpy().T
    table = survival.ProductLimitFitter().fit(y, entry=low, right_truncation=high).to_frame()
    assert list(table["mass"][:3]) == pytest.approx([0.488934, 0.098263, 0.049612], abs=5e-7)


def test_reliasoft_chart(shared):
    chart = wg.read_nevada(shared / "reliasoft_nevada.csv")
    life = survival.first_claims(chart, timing="end")
    assert list(life.fit().params_) == pytest.approx([6.695053, 2.492775], abs=1e-6)
    assert life.survivors.to_numpy().tolist() == [[1, 146], [2, 134], [3, 89]]
    assert survival.first_claims(chart).fit().params_["shape"] == pytest.approx(1.39, abs=0.005)
