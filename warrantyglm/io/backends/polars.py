"""Polars: a frame in memory is counted where it is."""

from typing import Any

import narwhals.stable.v2 as nw
import pandas as pd
import polars as pl
import pyarrow as pa

from warrantyglm.errors import DataError
from warrantyglm.io.backends.base import Frame
from warrantyglm.io.backends.lazy import LazyEngine, LazyTable, has_zone, is_dated


class Polars(LazyEngine):
    """Lazy queries on the user's frame, which is not copied."""

    name = "Polars"

    def scan(self, source: Any, name: str) -> LazyTable:
        """A Polars DataFrame."""
        columns, types, categories = [], [], {}
        for place, (dtype, kind) in enumerate(
            zip(source.dtypes, source.head(0).to_arrow().schema.types, strict=True)
        ):
            cell = pl.nth(place)
            if isinstance(dtype, pl.Enum):
                categories[place] = pd.CategoricalDtype(dtype.categories.to_list(), kind.ordered)
            if pa.types.is_dictionary(kind):
                cell, kind = cell.cast(pl.String), pa.string()
            columns.append(cell.alias(f"c{place}"))
            if has_zone(kind):
                columns.append((cell.dt.epoch("s") // 900).alias(f"t{place}"))
            elif is_dated(kind):
                columns.append(cell.cast(pl.Date).cast(pl.Int32).alias(f"t{place}"))
            types.append(kind)
        cells = source.select(columns).with_row_index("row").cast({"row": pl.Int64})
        frame = nw.from_native(cells.lazy())
        return LazyTable(
            name, self, frame, len(source), source.columns, types, categories=categories
        )

    def collect(self, frame: Frame) -> pa.Table:
        return _run(frame).to_arrow(compat_level=pl.CompatLevel.oldest())

    def lift_arrow(self, table: pa.Table) -> Frame:
        return nw.from_native(pl.DataFrame(table).lazy())

    def hold(self, frame: Frame) -> Frame:
        return nw.from_native(_run(frame).lazy())


def portable(source: Any) -> Any:
    """A user's frame or query, with text for the 128-bit integers that Arrow cannot hold."""
    wide = [getattr(pl, name) for name in ("Int128", "UInt128") if hasattr(pl, name)]
    return source.cast(dict.fromkeys(wide, pl.String))


def _run(frame: Frame) -> pl.DataFrame:
    try:
        return frame.to_native().collect()
    except pl.exceptions.PolarsError as error:
        raise DataError(
            f"Polars could not read the data ({str(error).splitlines()[0]})."
        ) from error
