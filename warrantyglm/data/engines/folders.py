"""A folder of Parquet files as one table, with the values in names such as line=2 as columns."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from warrantyglm.errors import DataError


@dataclass(frozen=True)
class Folder:
    """Every column of every file; one that a file lacks is empty in its rows."""

    path: Path
    dataset: Any
    rows: int
    labels: dict[str, pd.CategoricalDtype]  # values in names are labels even if they are numbers

    def batches(self) -> pa.RecordBatchReader:
        """The rows, a few at a time."""
        return self.dataset.scanner(batch_readahead=2, fragment_readahead=1).to_reader()

    def table(self) -> pa.Table:
        """The rows, all at once."""
        with _reading(self.path):
            table = self.dataset.to_table()
        for name in self.labels:
            place = table.schema.get_field_index(name)
            table = table.set_column(place, name, pc.dictionary_encode(table[name]))
        return table


def open_folder(path: Path) -> Folder | None:
    """None if the path is not a folder of Parquet files."""
    patterns = ["**/*.parquet"] if path.suffix else ["*.parquet", "*=*/**/*.parquet"]
    if not os.path.isdir(path) or not any(any(path.glob(pattern)) for pattern in patterns):
        return None
    from pyarrow import dataset

    # Spark's timestamps would be read as nanoseconds, in which year 9999 wraps round to 1816.
    form = dataset.ParquetFileFormat(read_options={"coerce_int96_timestamp_unit": "us"})
    with _reading(path):
        found = dataset.dataset(path, format=form, partitioning="hive")
        files = [file.physical_schema for file in found.get_fragments()]
        schema = pa.unify_schemas([found.schema, *files], promote_options="permissive")
        parts = found.partitioning
        labels = {
            name: pd.CategoricalDtype(values.drop_null().to_pandas())
            for name, values in zip(parts.schema.names, parts.dictionaries, strict=False)
            if values is not None
        }
        found = found.replace_schema(schema)
        return Folder(path, found, found.count_rows(), labels)


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, pa.ArrowException) as error:
        reason = str(error).splitlines()[0].rstrip(".")
        raise DataError(f"{path.name} cannot be read as one Parquet table ({reason}).") from None
