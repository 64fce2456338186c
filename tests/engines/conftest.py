"""Ways to put one pair of tables on each engine, and the comparison with pandas."""

import os
import sys
import warnings

import duckdb
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from pyarrow import parquet

import warrantyglm as wg
from warrantyglm.io.backends import choice, staging

ENGINES = {
    "csv": "DuckDB",
    "parquet": "DuckDB",
    "relation": "DuckDB",
    "polars": "Polars",
    "spark": "Spark",
}


@pytest.fixture(autouse=True)
def everything_is_large(monkeypatch):
    monkeypatch.setattr(choice, "LARGE_ROWS", 0)
    monkeypatch.setattr(choice, "LARGE_TEXT", 1)
    monkeypatch.setattr(staging, "BLOCK", 3000)


@pytest.fixture(scope="session")
def spark(tmp_path_factory):
    """Two executors in processes of their own, reachable from this machine only."""
    from pyspark.sql import SparkSession

    folder = tmp_path_factory.mktemp("spark")
    os.environ.update(
        SPARK_LOCAL_IP="127.0.0.1", SPARK_WORKER_DIR=str(folder), PYSPARK_PYTHON=sys.executable
    )
    settings = {
        "spark.driver.host": "127.0.0.1",
        "spark.driver.bindAddress": "127.0.0.1",
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
        "spark.master.rest.enabled": "false",
        "spark.local.dir": str(folder),
        "spark.sql.warehouse.dir": str(folder),
        "spark.sql.shuffle.partitions": "2",
        "spark.sql.session.timeZone": "UTC",
        "spark.sql.execution.arrow.maxRecordsPerBatch": "1000",
        "spark.sql.execution.arrow.localRelationThreshold": "0",
    }
    builder = SparkSession.builder.master("local-cluster[2,1,1024]")
    session = builder.config(map=settings).getOrCreate()
    yield session
    session.stop()


@pytest.fixture(params=["parquet", "polars", pytest.param("spark", marks=pytest.mark.spark)])
def form(request):
    return request.param


@pytest.fixture
def put(request, tmp_path):
    """Turns a frame into (an input for an engine, the same input for pandas)."""

    def put(frame, form, name):
        if form == "csv":
            frame.to_csv(path := tmp_path / f"{name}.csv", index=False)
            return path, path
        table = (
            frame
            if isinstance(frame, pa.Table)
            else pa.Table.from_pandas(frame, preserve_index=False)
        )
        if form == "parquet":
            parquet.write_table(table, path := tmp_path / f"{name}.parquet", row_group_size=500)
            return path, path
        if form == "spark":
            return request.getfixturevalue("spark").createDataFrame(table), table
        made = pl.DataFrame(table) if form == "polars" else duckdb.from_arrow(table)
        return made, table

    return put


@pytest.fixture
def both(put, agree):
    """Loads two frames on an engine, checks that pandas agrees, and returns the data."""

    def both(sales, claims, form, by=(), **options):
        large, small = zip(put(sales, form, "sales"), put(claims, form, "claims"), strict=True)
        data = agree(large, small, by, **options)
        assert data.inputs.sales.engine.name == ENGINES[form]
        return data

    return both


@pytest.fixture
def agree():
    def agree(large, small=None, by=(), notes=True, **options):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", wg.DataWarning)
            data = wg.load(*large, **options)
            expected = wg.load(*(small or large), **options, engine="pandas")
            assert not data.inputs.claims.engine.in_memory or not data.inputs.sales.engine.in_memory
            assert_same(data, expected, list(by))
        if notes:  # labels are merged, with the same warning, only when they are first used
            said = [
                {n for n in each.notes if "labels that differ" not in n}
                for each in (data, expected)
            ]
            assert said[0] == said[1]
        return data

    return agree


def assert_same(data, expected, by):
    same = pd.testing.assert_frame_equal
    same(data.audit.to_frame(), expected.audit.to_frame(), rtol=1e-12)
    rows = [
        each.audit.rows().map(lambda v: "" if pd.isna(v) else str(v)) for each in (data, expected)
    ]
    same(*rows)
    own = [name for name in by if name != "type"]
    same(data.claims(own), expected.claims(own), rtol=1e-12)
    tables = [wg.tabulate(each, by=by) for each in (data, expected)]
    same(*(table.to_frame() for table in tables), rtol=1e-12)
    if expected.has_unit_ids:
        rates = [wg.claim_rates(table, variance="robust").to_frame() for table in tables]
        same(*rates, check_exact=True)
