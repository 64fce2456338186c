"""A small table that raises the same diagnostics as a large one."""

import re
from dataclasses import replace
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
import pyarrow as pa

from warrantyglm.io.backends.base import Frame
from warrantyglm.io.backends.lazy import LazyTable, how_many
from warrantyglm.io.diagnostics import COUNTED, JOB_NUMBER
from warrantyglm.io.options import ReadOptions
from warrantyglm.io.parse.cells import plain
from warrantyglm.io.parse.headings import fits, key
from warrantyglm.io.parse.labels import clean_covariate, clean_labels
from warrantyglm.io.parse.numbers import CURRENCIES, UNITS
from warrantyglm.io.source import Source

col = nw.col
_NOT_TOTALS = {"unit_id", "claim_id", "units", "claims"}
_MOST_TOTALS = 100_000  # rows


def sketch(
    source: Source,
    scan: LazyTable,
    parsed: dict[str, Any],
    options: ReadOptions,
    *,
    of_claims: bool,
) -> Source:
    """`parsed` has the telling values of each role; those of the covariates are found here."""
    columns = parsed | {name: np.array([None]) for name in source.covariates.values()}
    by_unit = of_claims and "unit_id" in parsed and "claim_id" not in parsed
    texts = []
    for heading, name in source.covariates.items():
        index = scan.headings.index(heading)
        if pa.types.is_nested(scan.types[index]):
            continue
        roles = {*fits(heading, "sales"), *fits(heading, "claims")}
        if by_unit and JOB_NUMBER.fullmatch(key(heading)):
            columns["unit_id"] = np.ones(1)
            columns[name] = clean_covariate(_shared(source, scan, name), options).values
        elif roles & {"units", "claims"} or re.search(COUNTED, key(heading)):
            counts = _some(scan, source.frame.select(name), 10_000)
            columns[name] = clean_covariate(counts, options).values
        elif roles:
            columns[name] = clean_covariate(_ends(source, scan, name), options).values
        if scan.is_text(index):
            texts.append(name)
    if texts and {"cost", "usage"} & parsed.keys():
        columns |= {n: source.codebooks[n]().values for n in _may_name_units(source, scan, texts)}
    totals = {} if parsed.keys() & _NOT_TOTALS else _numbers_of_totals(source, scan, options)
    columns |= totals
    # Twice over, so that it does not have the look of totals unless it is given it.
    length = 2 * max(1, *map(len, columns.values()))
    cycled = {
        name: values[np.arange(length) % len(values)] if len(values) else np.full(length, np.nan)
        for name, values in columns.items()
    }
    if totals:
        cycled = {name: values[:_MOST_TOTALS] for name, values in cycled.items()}
        cycled["sale_date"] = np.arange(min(length, _MOST_TOTALS))
    return replace(source, frame=nw.from_native(pd.DataFrame(cycled)))


def _numbers_of_totals(source: Source, scan: LazyTable, options: ReadOptions) -> dict[str, Any]:
    """The numeric covariates, if no two rows share their dates and labels."""
    names = [
        name
        for heading, name in source.covariates.items()
        if not pa.types.is_nested(scan.types[scan.headings.index(heading)])
    ]
    if not names or not 2 <= scan.rows <= _MOST_TOTALS:
        return {}
    first = scan.engine.collect(source.frame.select(names).head(1000))
    numeric = [
        n for n in names if clean_covariate(first[n].to_pandas(), options).values.dtype.kind in "if"
    ]
    times = [role for role in ("sale_date", "claim_date", "age") if role in source.headings]
    groups = source.frame.group_by(*times, *(n for n in names if n not in numeric)).agg(
        rows=nw.len()
    )
    if not numeric or scan.engine.scalars(groups, most=col("rows").max())["most"] != 1:
        return {}
    samples = {name: _some(scan, source.frame.select(name), _MOST_TOTALS) for name in numeric}
    return {name: clean_covariate(values, options).values for name, values in samples.items()}


def _ends(source: Source, scan: LazyTable, name: str) -> pd.Series:
    """A column's least and greatest values, and a blank if it has one."""
    cell = col(name)
    ends = scan.engine.scalars(
        source.frame, least=cell.min(), most=cell.max(), blank=how_many(cell.is_null())
    )
    return pd.Series([ends["least"], ends["most"], *[None] * bool(ends["blank"])])


def _shared(source: Source, scan: LazyTable, name: str) -> pd.Series:
    """Some of the values that stand on two rows of one unit."""
    pairs = source.frame.select("unit_id", name).drop_nulls().group_by("unit_id", name)
    twice = pairs.agg(rows=nw.len()).filter(col("rows") > 1)
    return _some(scan, twice.select(name), 100)


def _some(scan: LazyTable, column: Frame, most: int) -> pd.Series:
    """The distinct values of a frame of one column, as far as `most`."""
    return scan.engine.collect(column.unique().head(most))[0].to_pandas()


def _may_name_units(source: Source, scan: LazyTable, texts: list[str]) -> list[str]:
    """The columns whose first rows hold nothing but currencies, or km and miles."""
    first = scan.engine.collect(source.frame.select(texts).head(1000))
    units = {*CURRENCIES, *UNITS["usage"]}
    labels = {name: pd.Series(clean_labels(first[name].to_pandas()).values) for name in texts}
    return [name for name in texts if set(map(plain, labels[name].dropna().unique())) <= units]
