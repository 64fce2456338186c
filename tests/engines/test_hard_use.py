"""Engines under threads, signals and a full disk, and on tables with rows that are not data."""

import errno
import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pandas as pd
import pytest
from pyarrow import parquet

import warrantyglm as wg

SALES = pd.DataFrame({"serial": ["0041", "0042", "0043"], "sale_date": "2024-01-09"})
CLAIMS = pd.DataFrame({"serial": ["0041", "0042", "0043"], "claim_date": "2024-05-09"})
END = {"as_of": "2024-12-31"}


def test_threads_share_one_duckdb_dataset(put):
    fleet = wg.simulate_fleet(500)
    paths = put(fleet.sales, "parquet", "sales")[0], put(fleet.claims, "parquet", "claims")[0]
    data = wg.load(*paths, as_of="2024-06-30")

    def table(task):
        then = data.at("2024-05-31") if task % 4 == 0 else data
        return wg.tabulate(then, by=["production_year"] * (task % 2)).to_frame()

    with ThreadPoolExecutor(4) as pool:
        tables = list(pool.map(table, range(12)))
    for task in range(4):
        for found in tables[task::4]:
            pd.testing.assert_frame_equal(found, table(task))


@pytest.mark.parametrize("kind", ["csv", "parquet", "polars"])
def test_subtotals_are_found_by_their_sums(both, kind):
    rows = []
    for day in range(1, 9):
        block = [("Oslo", 7 * day), ("Lyon", 30), ("*", 7 * day + 30)]
        rows += [(plant, f"2024-01-0{day}", units) for plant, units in block]
    sales = pd.DataFrame(rows, columns=["plant", "sale_date", "units"])
    claims = pd.DataFrame({"sale_date": ["2024-01-02"], "claim_date": "2024-05-09"})
    assert both(sales, claims, kind, **END).n_units == 492


def test_ids_padded_to_two_widths_and_ids_that_never_match(both, put, form):
    assert both(SALES, CLAIMS.assign(serial="000" + CLAIMS["serial"]), form, **END).n_claims == 3
    strangers = put(CLAIMS.assign(serial="X" + CLAIMS["serial"]), form, "claims")[0]
    with pytest.raises(wg.DataError, match=r'no claim matches.*"X0041".*"0041"'):
        wg.load(put(SALES, form, "sales")[0], strangers, **END)


def test_headings_on_two_rows(agree, tmp_path):
    (sales := tmp_path / "sales.csv").write_text("Serial,Sale\nNo,Date\n0041,2024-01-09\n")
    (claims := tmp_path / "c.csv").write_text("VIN,Claim Date\nSERNR,AUSVN\n0041,2024-05-09\n")
    assert agree([sales, claims], **END).n_claims == 1


@pytest.mark.parametrize("kind", ["csv", "relation"])
def test_a_full_disk_is_one_error(put, monkeypatch, kind):
    def full(*_, **__):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(parquet, "ParquetWriter", full)
    with pytest.raises(wg.DataError, match="disk is full"):
        wg.load(put(SALES, kind, "sales")[0], CLAIMS, **END)


@pytest.mark.skipif(sys.platform == "win32", reason="Windows does not deliver SIGTERM")
def test_sigterm_leaves_no_copy(tmp_path):
    script = (
        "import os, signal\nfrom warrantyglm.io.backends.duckdb import DuckDB\n"
        "engine = DuckDB()\nengine.scratch_file().write_text('data')\n"
        "os.kill(os.getpid(), signal.SIGTERM)"
    )
    ran = subprocess.run(
        [sys.executable, "-c", script], env={**os.environ, "TMPDIR": str(tmp_path)}
    )
    assert (ran.returncode, list(tmp_path.iterdir())) == (-signal.SIGTERM, [])


@pytest.mark.spark
def test_unused_intervals_on_spark(spark):
    sales = spark.createDataFrame(SALES).selectExpr(
        "*", "INTERVAL '3' YEAR AS cover", "make_interval(1, 2) AS term", "INTERVAL '3' DAY AS lag"
    )
    assert wg.load(sales, CLAIMS, **END).n_claims == 3
