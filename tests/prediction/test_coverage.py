"""Quick versions of benchmarks/coverage_forecasts.py. Bounds are three binomial SDs about 90."""

import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import warrantyglm as wg

BENCHMARK = Path(__file__).parents[2] / "benchmarks" / "coverage_forecasts.py"


@pytest.mark.slow
def test_ninety_per_cent_intervals_cover_where_plug_in_ones_do_not():
    script = runpy.run_path(str(BENCHMARK))
    settings = enumerate(script["MAIN"].values())
    found = pd.DataFrame([script["coverage"](each, 25, seed) for seed, each in settings]).mean()
    assert 82 <= found["ours"] <= 98
    assert found["plug-in"] < found["ours"] - 7
    assert min(found["by period"], found["by sale"]) > 87


@pytest.mark.slow
def test_strong_frailty_without_unit_ids(triangle):
    rng, hits = np.random.default_rng(0), []
    sale, age = np.divmod(np.arange(20 * 12), 12)
    cells, seen = pd.DataFrame({"sale": sale, "age": age, "units": 30}), sale + age < 20
    for _ in range(200):
        claims = rng.poisson(0.5 * rng.gamma(30 / 4, 4, 20)[sale])
        rates = wg.claim_rates(triangle(cells.assign(claims=claims)[seen]))
        total = wg.forecast(rates, 12, level=0.9).total
        hits.append(total["lower"] <= claims[~seen].sum() <= total["upper"])
    assert 0.836 <= np.mean(hits) <= 0.964
