"""A ready triangle of counts, checked and put in the form that `ClaimTable` stores."""

from typing import Any

import numpy as np
import pandas as pd

from warrantyglm.data.axis import TimeAxis
from warrantyglm.data.dataset import as_labels
from warrantyglm.errors import DataError, DataWarning, suggest, warn
from warrantyglm.numerics.arrays import FloatArray
from warrantyglm.tables.exposure import NEVER, Exposure, Profiles
from warrantyglm.tables.keys import check_size, distinct_rows
from warrantyglm.tables.timeline import Timeline


def read_triangle(
    frame: pd.DataFrame,
    sale: str,
    age: str,
    claims: str,
    exposure: str | None,
    by: list[str],
    cost: str | None,
) -> tuple[pd.DataFrame, Exposure, dict[str, Any], tuple[str, ...]]:
    """The cohorts, their exposure, the fields of `Events`, and any notes."""
    for name in (sale, age, claims, exposure, cost, *by):
        if name is not None and name not in frame:
            raise DataError(f'The counts have no column "{name}".{suggest(name, frame.columns)}')
    if frame.empty:
        raise DataError("The counts have no rows.")
    sold = _numbers(frame, sale, whole=True, signed=True).astype(np.int64)
    ages = _numbers(frame, age, whole=True).astype(np.int64)
    counts = _numbers(frame, claims)
    size = np.ones(len(frame)) if exposure is None else _numbers(frame, exposure)
    if ((size == 0) & (counts > 0)).any() or not size.any():
        raise DataError(f'The counts, column "{exposure}": a cell with claims has no exposure.')
    first, last, n_ages = int(sold.min()), int((sold + ages).max()), int(ages.max()) + 1
    keys = pd.DataFrame({name: as_labels(frame[name].reset_index(drop=True)) for name in by})
    cohorts, cohort = distinct_rows(keys.assign(sale=sold - first))
    check_size(cohorts=len(cohorts), types=1, ages=n_ages, ticks=last - first + 1)
    if (again := pd.Index(cohort * n_ages + ages).duplicated()).any():
        row = int(again.argmax())
        raise DataError(
            f"The counts have two rows for {sale} {sold[row]}, {age} {ages[row]}. Add them up, or "
            "name the columns that tell them apart with by=."
        )
    grid = np.full((len(cohorts), n_ages), np.nan)
    grid[cohort, ages] = size
    start = cohorts["sale"].to_numpy() + first
    notes = _gaps(grid, start, last, int(ages.min()))
    grid = np.nan_to_num(grid)
    units = grid.max(axis=1)
    profiles = Profiles(
        np.arange(len(cohorts)),
        units,
        start,
        start + ages.min(),
        np.full(len(cohorts), NEVER),
        np.full(len(cohorts), NEVER),
        np.zeros((0, len(cohorts))),
    )
    line = Timeline(TimeAxis("number", None).periods(1, first), "calendar", first, last)
    weights = np.ones(last - first + 1)
    given = grid / np.where(units > 0, units, 1)[:, None]
    observed = Exposure(line, profiles, n_ages, weights, np.zeros((0, len(weights))), given)
    costs = None if cost is None else _numbers(frame, cost, signed=True)
    rows = (counts > 0) if costs is None else (counts > 0) | ((costs != 0) & (size > 0))
    events = {"profile": cohort, "type": 0 * ages, "age": ages, "claims": counts, "cost": costs}
    events = {name: part[rows] for name, part in events.items() if part is not None}
    return cohorts.assign(units=units), observed, events, notes


def _numbers(
    frame: pd.DataFrame, name: str, *, whole: bool = False, signed: bool = False
) -> FloatArray:
    column = frame[name]
    numbers = pd.to_numeric(column if column.dtype.kind in "iuf" else column.astype(str), "coerce")
    values = numbers.to_numpy(float, na_value=np.nan)
    bad = (
        ~np.isfinite(values)
        | ((values < 0) & (not signed))
        | ((np.floor(values) != values) & whole)
    )
    if bad.any():
        kind = "whole number of periods" if whole else "number"
        raise DataError(
            f'The counts, column "{name}": {column.iloc[bad.argmax()]} is not a {kind}'
            f"{'' if signed else ', zero or more'}. Correct it, or drop the row if the cell is "
            "not observed."
        )
    return values


def _gaps(grid: FloatArray, sale: Any, last: int, first_age: int) -> tuple[str, ...]:
    ages = np.arange(grid.shape[1])
    inside = (ages >= first_age) & (sale[:, None] + ages <= last)
    if not (gaps := int(np.count_nonzero(inside & np.isnan(grid)))):
        return ()
    message = (
        f"{gaps:,} cells inside the triangle have no row, and count as not observed. If they had "
        "no claims, give them rows with 0; otherwise the rates are too high."
    )
    return (warn(message, DataWarning),)
