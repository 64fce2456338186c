import json

import numpy as np
import pytest
from scipy import stats

import warrantyglm as wg


@pytest.fixture(scope="session")
def fleet():
    return wg.simulate_fleet(
        6000,
        production_days=181,
        rate=0.8,
        covariates={"plant": ["North", "South"]},
        unit_effect=lambda sales: np.where(sales["production_date"].dt.month == 3, 2, 1),
        report_delay=stats.expon(scale=5),
        cost=stats.gamma(4, scale=25),
        types={"pump": 0.5, "valve": 0.5},
    )


@pytest.fixture(scope="session")
def data(fleet):
    return fleet.load("2023-10-31")


@pytest.fixture
def reported(tmp_path):
    """A report as JSON, with its findings by topic and its tables by title."""

    def write(results, **options):
        content = json.loads(wg.report(results, tmp_path / "r.json", **options).read_text())
        content["findings"] = {found["topic"]: found["text"] for found in content["findings"]}
        content["tables"] = {table["title"]: table for table in content["tables"]}
        return content

    return write
