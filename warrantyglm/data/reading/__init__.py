"""From a file or frame, as someone saved it, to a typed `Source`."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Real
from pathlib import Path
from typing import Any, Literal

import narwhals as nw
import numpy as np
import pandas as pd

from warrantyglm.data.source import ROLES, TIME_ROLES, Source, TableName, TimeKind
from warrantyglm.errors import DataError

__all__ = ["ReadOptions", "match_ids", "parse_as_of", "read_source", "read_unit_table"]


@dataclass(frozen=True)
class ReadOptions:
    dayfirst: bool | None = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    delimiter: str | None = None
    sheet: str | int | None = None
    numeric_time: bool = False
    timezone: str | None = None


def read_source(
    source: Any, table: TableName, columns: Mapping[str, Any] | None, options: ReadOptions
) -> Source:
    path = None if isinstance(source, pd.DataFrame) else str(source)
    if path is None:
        raw, name = source.reset_index(drop=True), f"the {table} frame"
    else:
        raw = pd.read_parquet(path) if path.endswith(".parquet") else pd.read_csv(path)
        name = Path(path).name
    headings = {role: role for role in ROLES[table] if role in raw} | dict(columns or {})
    headings = {role: heading for role, heading in headings.items() if heading is not None}
    if table == "sales" and "sale_date" not in headings:
        raise DataError(f"{name} has no sale_date column.")
    out: dict[str, Any] = {"row": np.arange(len(raw))}
    kinds: dict[str, TimeKind] = {}
    for role, heading in headings.items():
        values = raw[heading]
        if role in TIME_ROLES and not options.numeric_time:
            monthly = values.dtype == "period[M]"
            times = values.dt.to_timestamp() if monthly else pd.to_datetime(values)
            days = times.to_numpy().astype("datetime64[D]")
            out[role] = np.where(np.isnat(days), np.nan, days.astype("int64"))
            if values.notna().any():
                kinds[role] = "month" if monthly else "day"
        elif role in ("unit_id", "claim_id", "type"):
            out[role] = values
        else:
            out[role] = values.to_numpy(dtype=float, na_value=np.nan)
            if role in TIME_ROLES:
                kinds[role] = "number"
    others = [heading for heading in raw if heading not in headings.values()]
    out |= {f"x{i}": raw[heading] for i, heading in enumerate(others)}
    covariates = {str(heading): f"x{i}" for i, heading in enumerate(others)}
    frame = nw.from_native(pd.DataFrame(out))
    return Source(name, frame, headings, kinds, covariates, raw.take, path=path)


def match_ids(sales: Source, claims: Source) -> tuple[Source, Source]:
    ids = [s.frame.to_native()["unit_id"] for s in (sales, claims)]
    dtype = "Int64" if all(pd.api.types.is_numeric_dtype(i) for i in ids) else "string"
    a, b = (
        replace(s, frame=nw.from_native(s.frame.to_native().assign(unit_id=i.astype(dtype))))
        for s, i in zip((sales, claims), ids, strict=True)
    )
    return a, b


def parse_as_of(value: Any) -> tuple[float, TimeKind]:
    if isinstance(value, Real):
        return float(value), "number"
    stamp = value.end_time if isinstance(value, pd.Period) else pd.Timestamp(value)
    return float(np.datetime64(stamp.date(), "D").astype(int)), "day"


def read_unit_table(
    source: Any, columns: Mapping[str, Any] | None, options: ReadOptions
) -> tuple[Source, Source]:
    raise DataError("Give a sales table and a claims table.")
