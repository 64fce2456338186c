"""Embedded DuckDB: Parquet files are read where they lie, and what does not fit goes to disk.

The only SQL written here is built from numbers. No path, heading or text enters it.
"""

import copy
import glob
import os
import re
import threading
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path
from typing import Any, Self

import duckdb
import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import parquet

from warrantyglm.errors import DataError, OptionError
from warrantyglm.io.backends.base import Frame
from warrantyglm.io.backends.lazy import (
    LazyEngine,
    LazyTable,
    Survey,
    are_odd,
    has_zone,
    is_dated,
    is_text,
)
from warrantyglm.io.backends.scratch import make_folder, remove_folder
from warrantyglm.io.backends.turns import taking_turns
from warrantyglm.io.files.parquet import with_instants
from warrantyglm.io.files.raw import empty

MEMORY_VARIABLE = "WARRANTYGLM_MEMORY"
_HASHES_AT_ONCE = 150_000_000  # 1.2 GB
_BATCH, _CACHED_BATCH = 2**18, 2**15  # rows; the second fits the processor's cache
_MOST_ODD = 500_000  # ids kept in memory on their way to a table
_MOST_SPREAD, _MOST_BITS = 16, 900_000_000  # DuckDB refuses a bitmap of a billion bits


class _Database:
    """A connection and its temporary folder, both gone when nothing needs them."""

    def __init__(self) -> None:
        self.folder = make_folder()
        self.connection = duckdb.connect(
            config={
                "temp_directory": str(self.folder / "spill"),
                "preserve_insertion_order": False,
                "enable_external_file_cache": False,
                "autoinstall_known_extensions": False,
                "arrow_large_buffer_size": True,
            }
        )
        weakref.finalize(self, _close, self.connection, self.folder, os.getpid())
        self.connection.execute("SET enable_progress_bar = false")
        threads = self.connection.sql("SELECT current_setting('threads')").fetchall()[0][0]
        memory = os.environ.get(MEMORY_VARIABLE, f"{max(1500, 250 * threads)}MB")
        if not re.fullmatch(r"(?i)\d+(\.\d+)? ?[MGT]i?B", memory):
            raise OptionError(f'{MEMORY_VARIABLE}="{memory}" must be an amount such as "8GB".')
        self.connection.execute("SET memory_limit = ?", [memory])
        self.lock = threading.RLock()
        self.frame = taking_turns(self.lock)
        self.numbers = count()
        self.unwanted: list[str] = []  # tables to drop when no query is running
        self.files: dict[Path, object] = {}
        self.rows = 0  # of the longest table


class DuckDB(LazyEngine):
    """A private database, so that nothing of the user's is changed."""

    name = "DuckDB"

    def __init__(self) -> None:
        self._database = _Database()
        self._tables: list[str] = []

    def scoped(self) -> Self:
        engine = copy.copy(self)
        engine._tables = []
        weakref.finalize(engine, self._database.unwanted.extend, engine._tables)
        return engine

    def scratch_file(self) -> Path:
        """A new path in the temporary folder."""
        return self._database.folder / f"{next(self._database.numbers)}.parquet"

    def scan(self, path: Path, name: str) -> LazyTable:
        """A Parquet file."""
        # pandas tells Arrow of its types on first use. Until then a period looks like an integer.
        pa.array(pd.array([], "period[D]"))
        file = parquet.ParquetFile(path)
        schema, rows = with_instants(file.schema_arrow, file.schema), file.metadata.num_rows
        if not schema.names:
            raise empty(name)
        if "file_row_number" in map(str.lower, schema.names):
            raise DataError(f'{name}: DuckDB reserves the heading "file_row_number". Rename it.')
        self._database.files[path] = _stamp(path)
        self._database.rows = max(self._database.rows, rows)
        cells, headings, types = _columns(schema)
        categories = {
            place: _categories(file, heading)
            for place, (heading, kind) in enumerate(zip(headings, types, strict=True))
            if pa.types.is_dictionary(kind) and rows
        }
        types = [_as_read(kind) for kind in types]
        columns = [f'file_row_number::{"INTEGER" if rows < 2**31 else "BIGINT"} AS "row"']
        for place, (cell, kind) in enumerate(zip(cells, types, strict=True)):
            columns.append(f"{cell}{'::VARCHAR' * is_text(kind)} AS c{place}")
            if has_zone(kind):
                columns.append(f"floor(epoch({cell}) / 900)::BIGINT AS t{place}")
            elif is_dated(kind):
                columns.append(f"({cell}::DATE - DATE '1970-01-01')::INTEGER AS t{place}")
        with self._running() as connection:
            variable = f"file_{next(self._database.numbers)}"
            connection.execute(f"SET VARIABLE {variable} = ?", [glob.escape(str(path))])
            # Without can_have_nan, DuckDB trusts statistics that leave NaN out, and misses it.
            relation = connection.sql(
                f"SELECT {', '.join(columns)} FROM read_parquet(getvariable('{variable}'), "
                "file_row_number = true, hive_partitioning = false, can_have_nan = true)"
            )
        return LazyTable(
            name, self, self._database.frame(relation), rows, headings, types, categories=categories
        )

    def collect(self, frame: Frame) -> pa.Table:
        with self._running():
            return pa.table(frame.to_native())

    def lift_arrow(self, table: pa.Table) -> Frame:
        self._database.rows = max(self._database.rows, len(table))
        with self._running() as connection:
            return self.hold(nw.from_native(connection.from_arrow(table)))

    def hold(self, frame: Frame) -> Frame:
        database = self._database
        name = f"held_{next(database.numbers)}"
        with self._running() as connection:
            while database.unwanted:
                connection.execute(f"DROP TABLE {database.unwanted.pop()}")
            frame.to_native().create(name)
            self._tables.append(name)
            return database.frame(connection.table(name))

    def survey(self, ids: Frame, *, of_units: bool = False) -> Survey:
        hashing = of_units and self._database.rows <= _HASHES_AT_ONCE
        with self._running():
            relation = ids.to_native().select("*, hash(id) AS h") if hashing else ids.to_native()
        if (odd_ids := self._few_odd_ids(relation)) is None:
            return super().survey(ids)
        return Survey(self.lift_arrow(odd_ids[0]), hashing and not len(_twice(odd_ids[1])))

    def _few_odd_ids(self, relation: Any) -> tuple[pa.Table, bytearray] | None:
        odd_batches, rows, hashes = [], 0, bytearray()
        with self._running(), _batches(relation, _CACHED_BATCH) as batches:
            for batch in batches:
                if "h" in batch.schema.names:
                    hashes += batch["h"].to_numpy().data
                if (odd := are_odd(batch["id"])).any():
                    odd_batches.append(batch.filter(odd))
                    if (rows := rows + len(odd_batches[-1])) > _MOST_ODD:
                        return None
            return pa.Table.from_batches(odd_batches, batches.schema).select(["row", "id"]), hashes

    def repeats(self, frame: Frame, column: str) -> Frame | None:
        """Hashes take a fraction of the time and memory of a table of all the ids."""
        with self._running():
            return self._repeats(frame, column)

    def _repeats(self, frame: Frame, column: str) -> Frame | None:
        if f"distinct_{column}" in frame.columns:
            return None
        ids = frame.select(id=nw.col(column)).drop_nulls()
        if ids.collect_schema()["id"].is_integer() and self._are_distinct_serials(ids):
            return None
        hashed = ids.to_native().select("id, hash(id) AS h")
        parts = -(-self._database.rows // _HASHES_AT_ONCE) or 1
        shares = (
            [hashed.filter(f"h % {parts} = {i}") for i in range(parts)] if parts > 1 else [hashed]
        )
        twice = np.concatenate([self._repeated_hashes(share) for share in shares])
        if not len(twice):
            return None
        suspects = nw.from_native(hashed).join(self.lift(pd.DataFrame({"h": twice})), "h", "semi")
        return super().repeats(suspects.select(nw.col("id").alias(column)), column)

    def _are_distinct_serials(self, ids: Frame) -> bool:
        """Whole numbers that lie close together can be ticked off in a bitmap."""
        extent = self.scalars(ids, low=nw.col("id").min(), high=nw.col("id").max(), rows=nw.len())
        low, high, rows = extent.values()
        if not rows or high - low > min(_MOST_SPREAD * rows, _MOST_BITS):
            return False
        ticked = f"bit_count(bitstring_agg(id::BIGINT, {low:d}::BIGINT, {high:d}::BIGINT)) AS n"
        return (
            self.collect(nw.from_native(ids.to_native().aggregate(ticked)))["n"][0].as_py() == rows
        )

    def _repeated_hashes(self, hashed: Any) -> np.ndarray:
        held = bytearray()  # it grows in place, where joining the batches would double the memory
        with self._running():
            for batch in _batches(hashed.select("h")):
                held += batch["h"].to_numpy().data
        return _twice(held)

    @contextmanager
    def _running(self) -> Iterator[duckdb.DuckDBPyConnection]:
        database = self._database
        for path, stamp in list(database.files.items()):
            if _stamp(path) != stamp:
                raise DataError(
                    f"{path.name} has changed or gone since it was loaded. Load it again."
                )
        try:
            with database.lock:
                yield database.connection
        except (duckdb.Error, OSError, pa.ArrowInvalid, RuntimeError) as error:
            if re.search(
                "(?i)query interrupted|^interrupt", str(error)
            ):  # DuckDB's word for Ctrl-C
                raise KeyboardInterrupt from None
            if isinstance(error, RuntimeError):
                raise
            reason, fix = str(error).splitlines()[0], ""
            if "memory" in reason.lower() or "space" in reason.lower():
                fix = f' Allow it more, as with {MEMORY_VARIABLE}="8GB", or point TMPDIR elsewhere.'
            names = [path.name for path in database.files if path.parent != database.folder]
            raise DataError(
                f"DuckDB could not read {' and '.join(names) or 'the data'} ({reason}).{fix}"
            ) from None


def portable(relation: Any) -> Any:
    """A user's relation, with text for the types that Parquet or pandas cannot hold."""
    odd = [kind.id in ("interval", "union", "bignum", "varint") for kind in relation.types]
    if not any(odd):
        return relation
    cells = (f"#{place + 1}{'::VARCHAR' * cast}" for place, cast in enumerate(odd))
    return relation.select(
        *(duckdb.SQLExpression(c).alias(n) for c, n in zip(cells, relation.columns, strict=True))
    )


def _columns(schema: pa.Schema) -> tuple[list[str], list[str], list[pa.DataType]]:
    """The SQL, heading and type of each column. As in pandas, a named index comes first."""
    columns = [(f"#{i + 1}", field.name, field.type) for i, field in enumerate(schema)]
    front = []
    for index in (schema.pandas_metadata or {}).get("index_columns", ()):
        if isinstance(index, str) and index in schema.names:
            column = columns.pop([heading for _, heading, _ in columns].index(index))
            front += [column] * (not re.fullmatch(r"__index_level_\d+__", index))
        elif isinstance(index, dict) and index["name"] not in (None, *schema.names):
            steps = f"{int(index['start'])} + {int(index['step'])} * file_row_number"
            front.append((steps, str(index["name"]), pa.int64()))
    cells, headings, types = map(list, zip(*front, *columns, strict=True))
    return cells, headings, types


def _twice(held: bytearray) -> np.ndarray:
    """The 64-bit hashes that stand twice. They are sorted where they lie."""
    hashes = np.frombuffer(held, np.uint64)
    hashes.sort()
    return np.unique(hashes[1:][hashes[1:] == hashes[:-1]])


def _as_read(kind: pa.DataType) -> pa.DataType:
    """The type that a column of a file has in DuckDB's hands, or can be given back."""
    if pa.types.is_dictionary(kind):
        return _as_read(kind.value_type)
    if getattr(kind, "extension_name", None) in ("arrow.uuid", "arrow.json"):
        return pa.string()
    return pa.float64() if pa.types.is_decimal(kind) and kind.precision > 38 else kind


def _batches(relation: Any, rows: int = _BATCH) -> pa.RecordBatchReader:
    # The method was renamed in DuckDB 1.5.
    return (getattr(relation, "to_arrow_reader", None) or relation.fetch_arrow_reader)(rows)


def _categories(file: parquet.ParquetFile, heading: str) -> pd.CategoricalDtype:
    """The order that a column's labels were saved with."""
    return file.read_row_group(0, [heading])[0].slice(0, 1).to_pandas().dtype


def _stamp(path: Path) -> object:
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_size, status.st_mtime_ns


def _close(connection: duckdb.DuckDBPyConnection, folder: Path, owner: int) -> None:
    if os.getpid() == owner:  # a forked process leaves its parent's files alone
        connection.close()
        remove_folder(folder)
