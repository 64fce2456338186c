"""Which engine runs, what leaves it, and what it leaves behind."""

import copy
import gc
import pickle
import tempfile

import duckdb
import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from scipy import stats

import warrantyglm as wg
from warrantyglm.io.backends import choice, columns, ids
from warrantyglm.io.backends import duckdb as duckdb_engine
from warrantyglm.io.backends.lazy import are_odd, is_odd

AS_OF = "2024-06-30"


@pytest.fixture(scope="module")
def fleet():
    return wg.simulate_fleet(400, covariates={"plant": ["a", "b"]})


@pytest.fixture
def paths(put, fleet):
    return put(fleet.sales, "parquet", "sales")[0], put(fleet.claims, "parquet", "claims")[0]


@pytest.mark.filterwarnings("ignore::warrantyglm.DataWarning")
def test_claim_free_units_never_leave_the_engine(put, form, monkeypatch):
    made = wg.simulate_fleet(
        20_000, production_days=20, rate=0.01, covariates={"plant": ["a", "b"]}
    )
    sales, claims = (
        t.assign(unit_id="V" + t["unit_id"].astype(str)) for t in (made.sales, made.claims)
    )
    sales.loc[::4, "sale_date"] = pd.NaT
    sales["owner"] = "owner of " + sales["unit_id"]
    claims.loc[::9, "unit_id"] = claims["unit_id"].str.lower()
    inputs = put(sales, form, "sales")[0], put(claims, form, "claims")[0]
    engine = type(wg.load(*inputs, as_of=AS_OF, undated="unsold").inputs.sales.engine)
    tables, collect = [], engine.collect
    monkeypatch.setattr(engine, "collect", lambda *a: tables.append(collect(*a)) or tables[-1])

    data = wg.load(*inputs, as_of=AS_OF, undated="unsold")
    data.audit.to_frame()
    assert (
        wg.claim_rates(wg.tabulate(data, by="plant"), variance="robust").to_frame()["se"].max() > 0
    )

    assert max(map(len, tables)) <= len(claims) < 300
    seen = {
        v for t in tables for column in t.to_pydict().values() for v in column if isinstance(v, str)
    }
    claim_free = sales[~sales["unit_id"].isin(claims["unit_id"].str.upper())]
    assert seen & set(sales["unit_id"])
    assert not seen & {*claim_free["unit_id"], *sales["owner"]}


@pytest.mark.spark
def test_spark_has_executors_of_its_own_and_is_never_collected_whole(spark, put, fleet):
    sales = put(fleet.sales, "spark", "sales")[0].repartition(3)
    assert wg.load(sales, fleet.claims, as_of=AS_OF).n_units == 400
    assert spark.sparkContext._jsc.sc().getExecutorMemoryStatus().size() == 3  # with the driver
    for claims, engine in ((None, "auto"), (fleet.claims, "pandas")):
        with pytest.raises(wg.OptionError, match="never brought back whole"):
            wg.load(sales, claims, as_of=AS_OF, engine=engine)


@pytest.mark.spark
@pytest.mark.parametrize("typed", [False, True])
def test_csv_as_spark_reads_it_in_a_zone_of_its_own(spark, tmp_path, typed):
    fleet = wg.simulate_fleet(300, rate=1, cost=stats.expon(scale=80))
    late = fleet.claims["claim_date"] + pd.Timedelta(hours=23)
    paths = tmp_path / "sales.csv", tmp_path / "claims.csv"
    fleet.sales.to_csv(paths[0], index=False)
    fleet.claims.assign(claim_date=late).to_csv(paths[1], index=False)
    spark.conf.set("spark.sql.session.timeZone", "America/Los_Angeles")
    try:
        frames = [spark.read.csv(str(path), header=True, inferSchema=typed) for path in paths]
        table = wg.tabulate(wg.load(*frames, as_of=AS_OF), "day")
    finally:
        spark.conf.set("spark.sql.session.timeZone", "UTC")
    expected = wg.tabulate(wg.load(*paths, as_of=AS_OF, engine="pandas"), "day")
    pd.testing.assert_frame_equal(table.to_frame(), expected.to_frame())


def test_size_chooses_the_engine(monkeypatch, fleet, paths, tmp_path):
    def engine(sales, **options):
        return wg.load(sales, fleet.claims, as_of=AS_OF, **options).inputs.sales.engine.name

    fleet.sales.to_csv(packed := tmp_path / "sales.csv.gz", index=False)
    frame = pl.DataFrame(fleet.sales)
    inputs = [paths[0], packed, duckdb.from_df(fleet.sales), frame.lazy(), frame]
    monkeypatch.setattr(choice, "LARGE_ROWS", 401)
    monkeypatch.setattr(choice, "LARGE_TEXT", 100_000)
    assert set(map(engine, inputs)) == {"pandas"}
    monkeypatch.setattr(choice, "LARGE_ROWS", 400)
    monkeypatch.setattr(choice, "LARGE_TEXT", 10_000)  # more than the packed file
    assert list(map(engine, inputs)) == ["DuckDB"] * 4 + ["Polars"]
    assert {engine(each, engine="pandas") for each in inputs} == {"pandas"}


def test_a_file_that_changes_after_loading_is_noticed(fleet, paths):
    data = wg.load(*paths, as_of=AS_OF)
    fleet.sales.head(10).to_parquet(paths[0])
    with pytest.raises(wg.DataError, match=r"sales\.parquet has changed"):
        wg.tabulate(data, by="plant")


def test_damage_inside_a_parquet_file_is_a_clear_error(paths):
    content = paths[0].read_bytes()
    paths[0].write_bytes(content[:5] + b"\xff" * 300 + content[305:])
    with pytest.raises(wg.DataError, match=r"could not read sales\.parquet"):
        wg.load(*paths, as_of=AS_OF)


def test_results_pickle_without_the_rows(paths):
    data = wg.load(*paths, as_of=AS_OF)
    table = wg.tabulate(data)
    revived, revived_table = pickle.loads(pickle.dumps((data, table)))
    assert str(wg.claim_rates(revived_table)) == str(wg.claim_rates(table))
    assert str(revived) == str(data)
    for ask in (revived.claims, revived.audit.rows, lambda: revived.at("2023-12-31")):
        with pytest.raises(wg.DataError, match="Load them again"):
            ask()
    assert len(copy.deepcopy(data).claims()) == data.n_claims


def test_nothing_is_left_behind(monkeypatch, put, fleet, tmp_path):
    (folder := tmp_path / "temporary").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    data = wg.load(put(fleet.sales, "csv", "sales")[0], fleet.claims, as_of=AS_OF)
    connection, held = data.inputs.sales.engine._database.connection, []
    for _ in range(3):
        data.at("2023-12-31")
        held.append(len(connection.sql("SHOW TABLES").fetchall()))
    assert held[0] == held[-1]
    assert list(folder.rglob("*.parquet"))
    del data
    gc.collect()
    assert not list(folder.iterdir())


def test_the_memory_limit_can_be_set(monkeypatch, paths):
    monkeypatch.setenv("WARRANTYGLM_MEMORY", "512MiB")
    database = wg.load(*paths, as_of=AS_OF).inputs.sales.engine._database
    limit = database.connection.sql("SELECT current_setting('memory_limit')").fetchall()
    assert limit == [("512.0 MiB",)]
    monkeypatch.setenv("WARRANTYGLM_MEMORY", "lots")
    with pytest.raises(wg.OptionError, match="8GB"):
        wg.load(*paths, as_of=AS_OF)


def test_a_column_of_too_many_values_is_refused_only_when_used(monkeypatch, put, fleet):
    monkeypatch.setattr(columns, "MOST_DISTINCT", 380)
    sales = put(fleet.sales.assign(owner=np.arange(400)), "parquet", "sales")[0]
    data = wg.load(sales, fleet.claims, as_of=AS_OF)
    with pytest.raises(wg.DataError, match='"owner" has more than 380 different'):
        wg.tabulate(data, by="owner")


def test_repeated_ids_are_found_in_several_passes(monkeypatch, both, fleet):
    monkeypatch.setattr(duckdb_engine, "_HASHES_AT_ONCE", 150)
    data = both(
        pd.concat([fleet.sales, fleet.sales.head(15)]), fleet.claims, "parquet", as_of=AS_OF
    )
    assert data.n_units == 400


@pytest.mark.parametrize(("last", "units"), [("V400", 401), ("V7", 400), (" V7", 400), ("NA", 400)])
def test_a_text_id_that_repeats_is_found(both, fleet, last, units):
    sales = pd.concat([fleet.sales, fleet.sales.head(1)])
    sales["unit_id"] = [*(f"V{i}" for i in range(400)), last]
    claims = fleet.claims.assign(unit_id="V" + fleet.claims["unit_id"].astype(str))
    assert both(sales, claims, "parquet", as_of=AS_OF).n_units == units


def test_ids_that_all_need_cleaning(monkeypatch, both, fleet):
    monkeypatch.setattr(duckdb_engine, "_MOST_ODD", 50)
    monkeypatch.setattr(ids, "_FEW", 50)
    sales = fleet.sales.assign(unit_id=fleet.sales["unit_id"].astype(str) + ".0")
    assert both(sales, fleet.claims, "parquet", as_of="2030-01-01").n_claims == len(fleet.claims)


@example([f"A{chr(code)}" for code in range(256)] + [f"{chr(code)}A" for code in range(256)], 0)
@given(
    st.lists(
        st.none() | st.sampled_from(["NA", "N/A"]) | st.text("AZ019_/-@[.:az É\n", max_size=3)
    ),
    st.integers(0, 2),
)
def test_the_bytes_of_ids_tell_what_the_pattern_does(texts, start):
    batch = pa.array(texts, pa.large_string())[start:-1]
    expected = nw.from_native(pl.DataFrame({"id": batch})).select(is_odd(nw.col("id")))
    assert are_odd(batch).tolist() == [bool(odd) for odd in expected["id"]]


@pytest.mark.parametrize("start", [-(2**63), -200, 2**63 - 500])
@pytest.mark.parametrize("repeated", [0, 1])
def test_serial_numbers_at_the_ends_of_their_range(both, fleet, start, repeated):
    sales, claims = (t.assign(unit_id=t["unit_id"] + start) for t in (fleet.sales, fleet.claims))
    data = both(pd.concat([sales, sales.tail(repeated)]), claims, "parquet", as_of=AS_OF)
    assert data.n_units == 400
