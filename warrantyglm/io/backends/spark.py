"""Spark: the rows stay on the cluster, and its executors need nothing installed."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pyarrow as pa
from pyspark.errors import PySparkException
from pyspark.sql import functions as F
from pyspark.sql.pandas.types import to_arrow_type
from pyspark.sql.types import CharType, StringType, TimestampType, VarcharType

from warrantyglm.errors import DataError
from warrantyglm.io.backends.base import Frame
from warrantyglm.io.backends.lazy import LazyEngine, LazyTable, has_zone, is_dated

_OFFSET_BITS = 33  # of monotonically_increasing_id; the partition's number stands above them
_BROADCAST_BYTES = 50_000_000
_TASK_ROWS = 50_000  # for fewer, starting a task costs more than its work, in each of 30 queries


class Spark(LazyEngine):
    """Queries in the session that the user's DataFrame belongs to. No setting is changed."""

    name = "Spark"

    def __init__(self, session: Any) -> None:
        self._session = session

    def scan(self, source: Any, name: str, timezone: str | None) -> LazyTable:
        """A Spark DataFrame. Timestamps take their dates in `timezone`, else in the session's."""
        if source.isStreaming:
            raise DataError(f"{name} is a stream. Give a table that stands still.")
        cells = source.toDF(*(f"c{place}" for place in range(len(source.columns))))
        odd = [field.name for field in cells.schema if not _is_portable(field.dataType)]
        cells = cells.withColumns({c: F.col(c).cast(StringType()) for c in odd}) if odd else cells
        types = [_arrow_type(field.dataType, timezone) for field in cells.schema]
        zoned = [field.name for field in cells.schema if isinstance(field.dataType, TimestampType)]
        if zoned and timezone is None:
            cells = cells.withColumns({c: F.col(c).cast("timestamp_ntz") for c in zoned})
        # Checkpointed, since rows computed a second time may come in another order.
        held = self.hold(nw.from_native(cells.withColumn("row", F.monotonically_increasing_id())))
        cells, part = held.to_native(), F.shiftright("row", _OFFSET_BITS).cast("int")
        counts = self.collect(nw.from_native(cells.groupBy(part.alias("part")).count()))
        sizes = np.bincount(counts["part"].to_numpy(), counts["count"].to_numpy(), 1).astype(
            np.int64
        )
        starts = F.lit((np.cumsum(sizes) - sizes).tolist())
        made = {"row": F.col("row") % 2**_OFFSET_BITS + starts[part]}
        for place, kind in enumerate(types):
            if has_zone(kind):
                made[f"t{place}"] = F.floor(F.unix_seconds(f"c{place}") / 900)
            elif is_dated(kind):
                made[f"t{place}"] = F.unix_date(F.col(f"c{place}").cast("date"))
        rows = int(sizes.sum())
        frame = nw.from_native(cells.withColumns(made).coalesce(2 + rows // _TASK_ROWS))
        return LazyTable(name, self, frame, rows, source.columns, types)

    def collect(self, frame: Frame) -> pa.Table:
        with _reporting():
            return frame.to_native().toArrow()

    def lift_arrow(self, table: pa.Table) -> Frame:
        lifted = self._session.createDataFrame(table)
        return nw.from_native(F.broadcast(lifted) if table.nbytes < _BROADCAST_BYTES else lifted)

    def hold(self, frame: Frame) -> Frame:
        with _reporting():
            return nw.from_native(frame.to_native().localCheckpoint())


def _arrow_type(kind: Any, timezone: str | None) -> pa.DataType:
    if isinstance(kind, TimestampType):
        return pa.timestamp("us", timezone and "UTC")
    if isinstance(kind, CharType | VarcharType):
        return pa.string()
    return to_arrow_type(kind)


def _is_portable(kind: Any) -> bool:
    """Whether Arrow can bring a type back. It cannot bring intervals of months."""
    if re.search(r"interval(?! (?:day|hour|minute|second))", kind.simpleString()):
        return False
    try:
        _arrow_type(kind, None)
    except PySparkException:
        return False
    return True


@contextmanager
def _reporting() -> Iterator[None]:
    try:
        yield
    except PySparkException as error:
        raise DataError(f"Spark could not read the data ({str(error).splitlines()[0]}).") from error
