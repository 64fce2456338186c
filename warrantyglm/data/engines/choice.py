"""Which engine reads each input. Small inputs stay with pandas, which starts at once."""

import os
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import pandas as pd
import pyarrow as pa
from narwhals import dependencies as kinds

from warrantyglm.data import reading
from warrantyglm.data.engines.columns import read_scan
from warrantyglm.data.engines.lazy import Scan
from warrantyglm.data.reading import ReadOptions
from warrantyglm.data.reading.raw import header_finder
from warrantyglm.data.reading.roles import Columns, check_columns
from warrantyglm.data.source import Source, TableName
from warrantyglm.errors import DataError, OptionError, check_option

if TYPE_CHECKING:
    from warrantyglm.data.engines.duckdb import DuckDB

EngineName = Literal["auto", "pandas"]
LARGE_ROWS = 1_000_000
LARGE_TEXT = 64_000_000  # bytes, unpacked


def read_tables(
    sales: Any,
    claims: Any,
    sales_columns: Columns | None,
    claims_columns: Columns | None,
    options: ReadOptions,
    claims_sheet: str | int | None = None,
    engine: EngineName = "auto",
) -> tuple[Source, Source]:
    """`reading.read_tables`, with each large table left in an engine."""
    check_option("engine", engine, EngineName)
    check_columns(sales_columns, "sales_columns")
    check_columns(claims_columns, "claims_columns")
    if any(map(_is_spark, (sales, claims))) and (claims is None or engine == "pandas"):
        raise OptionError(
            "A Spark DataFrame is never brought back whole. Give two, the units and the rows that "
            "failed, and leave engine= out; or call .toPandas() on it yourself."
        )
    if claims is not None and engine == "auto":
        scanner = _Scanner(sales, claims)
        claims_options = replace(options, sheet=claims_sheet)
        sales = scanner.open(sales, "sales", sales_columns, options)
        claims = scanner.open(claims, "claims", claims_columns, claims_options)
        if isinstance(sales, Scan) or isinstance(claims, Scan):
            return (
                _read(sales, "sales", sales_columns, options),
                _read(claims, "claims", claims_columns, claims_options),
            )
    sales, claims = (s.collect() if kinds.is_polars_lazyframe(s) else s for s in (sales, claims))
    return reading.read_tables(sales, claims, sales_columns, claims_columns, options, claims_sheet)


def _read(source: Any, table: TableName, columns: Columns | None, options: ReadOptions) -> Source:
    if isinstance(source, Scan):
        return read_scan(source, table, columns, options)
    source = source.collect() if kinds.is_polars_lazyframe(source) else source
    return reading.read_source(source, table, columns, options)


class _Scanner:
    """Opens the two inputs so that whichever are large share one engine."""

    def __init__(self, *sources: Any) -> None:
        self.on_spark = any(map(_is_spark, sources))
        self.on_disk = any(_is_query(source) or _is_large_file(source) for source in sources)
        self._duckdb: DuckDB | None = None

    @property
    def duckdb(self) -> "DuckDB":
        from warrantyglm.data.engines.duckdb import DuckDB

        self._duckdb = self._duckdb or DuckDB()
        return self._duckdb

    def open(
        self, source: Any, table: TableName, columns: Columns | None, options: ReadOptions
    ) -> Any:
        """A `Scan`, or else something for pandas to read."""
        name = f"the {table} frame"
        large_polars = kinds.is_polars_dataframe(source) and len(source) >= LARGE_ROWS
        if _is_spark(source):
            from warrantyglm.data.engines.spark import Spark

            return Spark(source.sparkSession).scan(source, name, options.timezone)
        if self.on_spark or options.sheet is not None:
            return source
        if _is_query(source) or (large_polars and self.on_disk):
            return self._saved(source, name)
        if large_polars:
            from warrantyglm.data.engines.polars import Polars

            return Polars().scan(source, name)
        if not _is_large_file(source):
            return source
        from warrantyglm.data.engines.staging import open_text, stage_text

        path = Path(source).expanduser()
        if path.is_dir():
            scan = _with_partitions(self._saved(path, path.name), _folder(path).partitioning)
        elif (stream := open_text(path)) is not None:
            find = header_finder([table], columns)
            scan = stage_text(self.duckdb, stream, path.name, options, find)
        else:
            scan = self.duckdb.scan(path.resolve(), path.name)
        return replace(scan, path=str(path))

    def _saved(self, source: Any, name: str) -> Any:
        """Run a query once, into a temporary file: a second run might give other rows."""
        from pyarrow import parquet

        path = self.duckdb.scratch_file()
        try:
            if kinds.is_polars_dataframe(source) or kinds.is_polars_lazyframe(source):
                source.lazy().sink_parquet(path, compression="snappy")
            else:
                batches = _batches(source)
                with parquet.ParquetWriter(path, batches.schema) as writer:
                    for batch in batches:
                        writer.write_batch(batch, 2**17)
        except Exception as error:  # whatever the user's own query raises
            raise DataError(f"{name} cannot be read ({str(error).splitlines()[0]}).") from error
        if parquet.read_metadata(path).num_rows < LARGE_ROWS:
            return parquet.read_table(path)
        return self.duckdb.scan(path, name)


def _batches(source: Any) -> pa.RecordBatchReader:
    if not isinstance(source, Path):
        return pa.RecordBatchReader.from_stream(source)
    return _folder(source).scanner(batch_readahead=2, fragment_readahead=1).to_reader()


def _folder(path: Path) -> Any:
    from pyarrow import dataset

    return dataset.dataset(
        path, partitioning=dataset.HivePartitioning.discover(infer_dictionary=True)
    )


def _with_partitions(scan: Scan, partitioning: Any) -> Scan:
    """Values in the names of folders, such as line=2, are labels even if they are numbers."""
    names = [name for name in partitioning.schema.names if name in scan.headings]
    categories = {
        scan.headings.index(name): pd.CategoricalDtype(values.to_pandas())
        for name, values in zip(names, partitioning.dictionaries, strict=False)
        if values is not None
    }
    return replace(scan, categories={**scan.categories, **categories})


def _is_spark(source: Any) -> bool:
    return kinds.is_pyspark_dataframe(source) or kinds.is_pyspark_connect_dataframe(source)


def _is_query(source: Any) -> bool:
    return kinds.is_duckdb_relation(source) or kinds.is_polars_lazyframe(source)


def _is_large_file(source: Any) -> bool:
    """False too for whatever cannot be read, since the reader of small files words the errors."""
    if not isinstance(source, str | os.PathLike):
        return False
    from pyarrow import parquet

    from warrantyglm.data.engines.staging import unpacked_size

    try:
        path = Path(source).expanduser()
        if path.is_dir():
            holds_parquet = any(path.glob("**/*.parquet" if path.suffix else "*.parquet"))
            return holds_parquet and _folder(path).count_rows() >= LARGE_ROWS
        if not path.is_file():  # a pipe can be read only once
            return False
        with path.open("rb") as file:
            if file.read(5) == b"PAR1\x15":
                return parquet.read_metadata(path).num_rows >= LARGE_ROWS
        return unpacked_size(path, LARGE_TEXT) >= LARGE_TEXT
    except (OSError, ValueError, pa.ArrowException):
        return False
