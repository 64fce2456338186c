"""Parquet files, folders of them, and the table formats that are built on such folders."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from warrantyglm.errors import DataError

# What marks the top folder of each format. Its log, and not its files, says which rows are current.
_LOGS = {"Delta Lake": "_delta_log", "Iceberg": "metadata/*.metadata.json*", "Hudi": ".hoodie"}


def read_parquet(data: bytes, name: str) -> pd.DataFrame:
    """The table in one file."""
    from pyarrow import parquet

    try:
        # Spark's timestamps overflow as nanoseconds, which turns the year 9999 into 1816.
        file = parquet.ParquetFile(pa.BufferReader(data), coerce_int96_timestamp_unit="us")
        return from_arrow(file.read().cast(with_instants(file.schema_arrow, file.schema)))
    except (pa.ArrowException, OSError) as error:
        raise DataError(
            f"{name} cannot be read as Parquet ({str(error).splitlines()[0]})."
        ) from None


def with_instants(schema: pa.Schema, stored: Any) -> pa.Schema:
    """A file's schema with Spark's INT96 timestamps as the instants in UTC that they are."""
    legacy = {column.path for column in stored if column.physical_type == "INT96"}
    fields = [
        field.with_type(pa.timestamp("us", field.type.tz or "UTC"))
        if field.name in legacy and pa.types.is_timestamp(field.type)
        else field
        for field in schema
    ]
    return pa.schema(fields, schema.metadata)


def from_arrow(table: pa.Table) -> pd.DataFrame:
    """An Arrow table in pandas."""

    def dtype(kind: pa.DataType) -> pd.ArrowDtype | None:
        # With a null among them, long integer ids would otherwise pass through floats.
        kept = pa.types.is_integer(kind) or kind in (pa.string(), pa.large_string())
        return pd.ArrowDtype(kind) if kept else None

    return table.to_pandas(types_mapper=dtype, date_as_object=False)


@dataclass(frozen=True)
class Folder:
    """Every column of every file; one that a file lacks is empty in its rows."""

    path: Path
    dataset: Any
    schema: pa.Schema  # the dataset's, `with_instants`
    rows: int
    labels: dict[str, pd.CategoricalDtype]  # values in names are labels even if they are numbers

    def batches(self) -> pa.RecordBatchReader:
        """The rows, a few at a time."""
        stored = self.dataset.scanner(batch_readahead=2, fragment_readahead=1).to_reader()
        return pa.RecordBatchReader.from_batches(self.schema, (b.cast(self.schema) for b in stored))

    def table(self) -> pa.Table:
        """The rows, all at once."""
        with _reading(self.path):
            table = self.dataset.to_table().cast(self.schema)
        for name in self.labels:
            place = table.schema.get_field_index(name)
            table = table.set_column(place, name, pc.dictionary_encode(table[name]))
        return table


def open_folder(path: Path) -> Folder | None:
    """None if the path is neither a folder of Parquet files nor a Delta Lake table."""
    if not os.path.isdir(path):
        return None
    if _table_format(path) == "Delta Lake":
        return _delta_table(path)
    check_not_in_table(path)
    patterns = ["**/*.parquet"] if path.suffix else ["*.parquet", "*=*/**/*.parquet"]
    if not any(any(path.glob(pattern)) for pattern in patterns):
        return None
    from pyarrow import dataset

    form = dataset.ParquetFileFormat(read_options={"coerce_int96_timestamp_unit": "us"})
    with _reading(path):
        found = dataset.dataset(path, format=form, partitioning="hive")
        if spelled := _spelled_partitions(found):
            parts = dataset.HivePartitioning.discover(schema=spelled)
            found = dataset.dataset(path, format=form, partitioning=parts)
        files = list(found.get_fragments())
        schemas = [found.schema, *(file.physical_schema for file in files)]
        meant = schema = pa.unify_schemas(schemas, promote_options="permissive")
        for file in files:
            meant = with_instants(meant, file.metadata.schema)
        parts = found.partitioning
        labels = {
            name: pd.CategoricalDtype(values.drop_null().unique().to_pandas())
            for name, values in zip(parts.schema.names, parts.dictionaries, strict=False)
            if values is not None
        }
        found = found.replace_schema(schema)
        return Folder(path, found, meant, found.count_rows(), labels)


def check_not_in_table(folder: Path) -> None:
    """Refuse to read the files of a table that keeps its superseded rows among them."""
    for top in (folder := folder.resolve(), *folder.parents):
        if form := _table_format(top):
            fix = (
                f'Give its top folder, "{top}", alone.'
                if form == "Delta Lake"
                else "Open it with Spark, DuckDB or Polars as such a table, and give the frame."
            )
            raise DataError(
                f"{top.name} is a table of {form}, whose files also hold rows that were later "
                f"changed or deleted. {fix}"
            )


def _table_format(folder: Path) -> str | None:
    return next((form for form, log in _LOGS.items() if any(folder.glob(log))), None)


def _delta_table(path: Path) -> Folder:
    """The current version."""
    try:
        from deltalake import DeltaTable
    except ImportError:
        raise DataError(
            f"{path.name} is a Delta Lake table, whose files also hold rows that were later "
            'changed or deleted. To read it, run: pip install "warrantyglm[delta]"'
        ) from None
    try:
        table = DeltaTable(path)
        if table.metadata().configuration.get("delta.columnMapping.mode", "none") != "none":
            raise NotImplementedError("its columns are mapped to other names")
        current = table.to_pyarrow_dataset()
        return Folder(path, current, current.schema, current.count_rows(), {})
    except Exception as error:  # the library has no one class of errors
        raise DataError(
            f"{path.name} cannot be read as a Delta Lake table ({str(error).splitlines()[0]}). "
            "Open it with Spark, DuckDB or Polars, and give the frame."
        ) from error


def _spelled_partitions(found: Any) -> pa.Schema | None:
    """The partitions' types with text for dealer=007, if Arrow would take any such for 7."""
    pairs = {part.partition("=") for file in found.files for part in Path(file).parent.parts}
    padded = {unquote(n) for n, _, value in pairs if value.isdecimal() and value != str(int(value))}
    schema = found.partitioning.schema
    padded &= {field.name for field in schema if pa.types.is_integer(field.type)}
    if not padded:
        return None
    return pa.schema([f.with_type(pa.string()) if f.name in padded else f for f in schema])


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, pa.ArrowException) as error:
        reason = str(error).splitlines()[0].rstrip(".")
        raise DataError(f"{path.name} cannot be read as one Parquet table ({reason}).") from None
