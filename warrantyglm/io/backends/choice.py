"""Which engine reads each input. Small inputs stay with pandas, which starts at once."""

import os
import re
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import pyarrow as pa
from narwhals import dependencies as kinds  # the stable one lacks Spark in older releases

from warrantyglm.errors import DataError, OptionError
from warrantyglm.io.backends.columns import read_scan
from warrantyglm.io.backends.lazy import LazyTable
from warrantyglm.io.files.opening import Opened, files_behind
from warrantyglm.io.files.parquet import Folder, from_arrow, open_folder
from warrantyglm.io.files.raw import header_finder
from warrantyglm.io.options import ReadOptions, Sheets
from warrantyglm.io.parse.roles import Columns, check_columns
from warrantyglm.io.reader import read_source
from warrantyglm.io.source import Source, TableName
from warrantyglm.io.tables import read_in_memory
from warrantyglm.validation import check_option

if TYPE_CHECKING:
    from warrantyglm.io.backends.duckdb import DuckDB

EngineName = Literal["auto", "pandas"]
LARGE_ROWS = 1_000_000
LARGE_TEXT = 64_000_000  # bytes, unpacked


def read_tables(
    sales: Any,
    claims: Any,
    sales_columns: Columns | None,
    claims_columns: Columns | None,
    options: ReadOptions,
    claims_sheet: Sheets = None,
    engine: EngineName = "auto",
) -> tuple[Source, Source]:
    """`read_in_memory`, with each large table left in an engine."""
    check_option("engine", engine, EngineName)
    check_columns(sales_columns, "sales_columns")
    check_columns(claims_columns, "claims_columns")
    if any(map(_is_spark, (sales, claims))) and (claims is None or engine == "pandas"):
        raise OptionError(
            "A Spark DataFrame is never brought back whole. Give two, the units and the rows that "
            "failed, and leave engine= out; or call .toPandas() on it yourself."
        )
    sales, claims = map(_prepared, (sales, claims))
    if claims is not None and engine == "auto":
        scanner = _Scanner(sales, claims)
        claims_options = replace(options, sheet=claims_sheet)
        sales = scanner.open(sales, "sales", sales_columns, options)
        claims = scanner.open(claims, "claims", claims_columns, claims_options)
        if isinstance(sales, LazyTable) or isinstance(claims, LazyTable):
            return (
                _read(sales, "sales", sales_columns, options),
                _read(claims, "claims", claims_columns, claims_options),
            )
    sales, claims = map(_whole, (sales, claims))
    return read_in_memory(sales, claims, sales_columns, claims_columns, options, claims_sheet)


def _read(source: Any, table: TableName, columns: Columns | None, options: ReadOptions) -> Source:
    if isinstance(source, LazyTable):
        return read_scan(source, table, columns, options)
    return read_source(_whole(source), table, columns, options)


def _prepared(source: Any) -> Any:
    """A folder opened, or a frame with text in the columns that Arrow or Parquet cannot hold."""
    if isinstance(source, str | os.PathLike):
        return open_folder(Path(os.path.expanduser(source))) or source
    if kinds.is_duckdb_relation(source):
        from warrantyglm.io.backends.duckdb import portable

        return portable(source)
    if _is_polars(source):
        from warrantyglm.io.backends import polars

        return polars.portable(source)
    return source


def _whole(source: Any) -> Any:
    """An input in a form that the reader of small files takes."""
    if isinstance(source, Folder):
        return Opened(source.path.name, from_arrow(source.table()), files_behind(source.path))
    return source.collect() if kinds.is_polars_lazyframe(source) else source


class _Scanner:
    """Opens the two inputs so that whichever are large share one engine."""

    def __init__(self, *sources: Any) -> None:
        self.on_spark = any(map(_is_spark, sources))
        self.on_disk = any(_is_query(source) or _is_large_file(source) for source in sources)
        self._duckdb: DuckDB | None = None

    @property
    def duckdb(self) -> "DuckDB":
        from warrantyglm.io.backends.duckdb import DuckDB

        self._duckdb = self._duckdb or DuckDB()
        return self._duckdb

    def open(
        self, source: Any, table: TableName, columns: Columns | None, options: ReadOptions
    ) -> Any:
        """A `LazyTable`, or else something for pandas to read."""
        name = f"the {table} frame"
        large_polars = kinds.is_polars_dataframe(source) and len(source) >= LARGE_ROWS
        if _is_spark(source):
            from warrantyglm.io.backends.spark import Spark

            return Spark(source.sparkSession).scan(source, name, options.timezone)
        if self.on_spark or options.sheet is not None:
            return source
        if _is_query(source) or (large_polars and self.on_disk):
            return self._saved(source, name)
        if large_polars:
            from warrantyglm.io.backends.polars import Polars

            return Polars().scan(source, name)
        if not _is_large_file(source):
            return source
        if isinstance(source, Folder):
            scan = self._saved(source, source.path.name)
            named = {scan.headings.index(name): kind for name, kind in source.labels.items()}
            return replace(
                scan, categories={**scan.categories, **named}, paths=files_behind(source.path)
            )
        from warrantyglm.io.backends.staging import open_text, stage_text

        path = Path(source).expanduser()
        with open_text(path) as text:
            if text is None:
                scan = self.duckdb.scan(path.resolve(), path.name)
            else:
                find = header_finder([table], columns)
                scan = stage_text(self.duckdb, text, path.name, options, find)
        return replace(scan, paths=files_behind(path))

    def _saved(self, source: Any, name: str) -> Any:
        """Run a query once, into a temporary file: a second run might give other rows."""
        from pyarrow import parquet

        path = self.duckdb.scratch_file()
        try:
            if _is_polars(source):
                source.lazy().sink_parquet(path, compression="snappy")
            else:
                batches = _batches(source)
                with parquet.ParquetWriter(path, batches.schema) as writer:
                    for batch in batches:
                        writer.write_batch(batch, 2**17)
        except Exception as error:  # whatever the user's own query raises
            if re.search("(?i)no space left|quota exceeded|file too large", str(error)):
                raise DataError(
                    f"{name} could not be copied to {path.parent}, as that disk is full. Free some "
                    "space, or point TMPDIR to another."
                ) from None
            raise DataError(f"{name} cannot be read ({str(error).splitlines()[0]}).") from error
        if parquet.read_metadata(path).num_rows < LARGE_ROWS:
            return parquet.read_table(path)
        return self.duckdb.scan(path, name)


def _batches(source: Any) -> pa.RecordBatchReader:
    if isinstance(source, Folder):
        return source.batches()
    return pa.RecordBatchReader.from_stream(source)


def _is_polars(source: Any) -> bool:
    return kinds.is_polars_dataframe(source) or kinds.is_polars_lazyframe(source)


def _is_spark(source: Any) -> bool:
    return kinds.is_pyspark_dataframe(source) or kinds.is_pyspark_connect_dataframe(source)


def _is_query(source: Any) -> bool:
    return kinds.is_duckdb_relation(source) or kinds.is_polars_lazyframe(source)


def _is_large_file(source: Any) -> bool:
    """False too for whatever cannot be read, since the reader of small files words the errors."""
    if isinstance(source, Folder):
        return source.rows >= LARGE_ROWS
    if not isinstance(source, str | os.PathLike):
        return False
    from pyarrow import parquet

    from warrantyglm.io.backends.staging import unpacked_size

    try:
        path = Path(source).expanduser()
        if not path.is_file():  # a pipe can be read only once
            return False
        with path.open("rb") as file:
            if file.read(5) == b"PAR1\x15":
                return parquet.read_metadata(path).num_rows >= LARGE_ROWS
        return unpacked_size(path, LARGE_TEXT) >= LARGE_TEXT
    except (OSError, ValueError, pa.ArrowException):
        return False
