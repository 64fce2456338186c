"""A ready triangle of counts, checked and put in the form that `ClaimTable` stores."""

from typing import Any

import numpy as np
import pandas as pd

from warrantyglm.data.dataset import as_labels
from warrantyglm.errors import DataError, DataWarning, suggest, warn
from warrantyglm.numerics.arrays import FloatArray, IntArray, distinct_rows, sum_by
from warrantyglm.tables.exposure import Exposure, Profiles
from warrantyglm.tables.size_limits import check_size
from warrantyglm.tables.timeline import Timeline
from warrantyglm.tables.weights import Weight
from warrantyglm.time_axis import TimeAxis

_RESULT_COLUMNS = {"calendar", "age", "sale", "units", "exposure", "claims", "cost"}
_RISING_BY_CHANCE = 9  # as for a Nevada chart: more rises, with never a fall, are seldom luck


def read_triangle(
    frame: pd.DataFrame,
    sale: str,
    age: str,
    claims: str,
    exposure: str | None,
    by: list[str],
    cost: str | None,
    cumulative: bool | None,
) -> tuple[pd.DataFrame, Exposure, dict[str, Any], tuple[str, ...]]:
    """The cohorts, their exposure, the fields of `Events`, and any notes."""
    if not isinstance(frame, pd.DataFrame):
        raise DataError("from_counts takes a pandas frame; read the file with pandas first.")
    if taken := _RESULT_COLUMNS.intersection(by):
        raise DataError(f'The counts: "{min(taken)}" names a result column. Rename it.')
    for name in (sale, age, claims, exposure, cost, *by):
        if name is not None and name not in frame:
            raise DataError(f'The counts have no column "{name}".{suggest(name, frame.columns)}')
    if frame.empty:
        raise DataError("The counts have no rows.")
    sold = _numbers(frame, sale, whole=True, signed=True).astype(np.int64)
    year, month = np.divmod(sold, 100)
    if np.ptp(year) and ((year >= 1950) & (year < 2200) & (month >= 1) & (month <= 12)).all():
        raise DataError(
            f'The counts, column "{sale}": {sold[0]} looks like a year and a month, which jump at '
            "each new year. Count months instead: 12 * (sale // 100) + sale % 100."
        )
    ages = _numbers(frame, age, whole=True).astype(np.int64)
    counts = _numbers(frame, claims, signed=True)
    costs = None if cost is None else _numbers(frame, cost, signed=True)
    size = np.ones(len(frame)) if exposure is None else _numbers(frame, exposure)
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
    before = pd.Index(cohort * (n_ages + 1) + ages).get_indexer(cohort * (n_ages + 1) + ages - 1)
    doubts = _doubts(frame, sale, age, exposure, by)
    if cumulative:
        if (lone := (before < 0) & (ages > ages.min())).any():
            row = int(lone.argmax())
            raise DataError(
                f"The running totals have no row before {sale} {sold[row]}, {age} {ages[row]}, so "
                "its increment is not known. Add that row, or give the increments that are known."
            )
        counts, costs = (
            _increments(counts, before),
            costs if costs is None else _increments(costs, before),
        )
    elif cumulative is None:
        doubts += _never_falling(_increments(counts, before)[before >= 0], claims)
    if ((size == 0) & (counts != 0)).any() or not size.any():
        raise DataError(f'The counts, column "{exposure}": a cell with claims has no exposure.')
    if (counts < 0).any():
        if counts.sum() <= 0:
            raise DataError(
                f'The counts, column "{claims}": they add up to {counts.sum():,.10g}. Claims must '
                "be zero or more, but for a few corrections. Check the sign."
            )
        group = distinct_rows(keys.assign(age=ages))[1]
        counts, said = _with_positive_totals(counts, {age: (group, ages), sale: (cohort, sold)})
        doubts += said
    grid = np.full((len(cohorts), n_ages), np.nan)
    grid[cohort, ages] = size
    start = cohorts["sale"].to_numpy() + first
    notes = _gaps(grid, start, last, int(ages.min()))
    notes += tuple(warn(doubt, DataWarning) for doubt in doubts)
    grid = np.nan_to_num(grid)
    units = grid.max(axis=1)
    profiles = Profiles.of(
        cohort=np.arange(len(cohorts)), units=units, sale=start, entry=start + ages.min()
    )
    timeline = Timeline(TimeAxis("number", None).periods(1, first), "calendar", first, last)
    counted = Weight.by_tick(np.ones(last - first + 1))
    given = grid / np.where(units > 0, units, 1)[:, None]
    observed = Exposure(
        timeline=timeline, profiles=profiles, n_ages=n_ages, counted=counted, given=given
    )
    rows = (counts != 0) if costs is None else (counts != 0) | ((costs != 0) & (size > 0))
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


def _increments(totals: FloatArray, before: IntArray) -> FloatArray:
    """`before` is the row of the same cohort one age earlier, or -1."""
    return totals - np.where(before >= 0, totals[before], 0)


def _never_falling(steps: FloatArray, claims: str) -> list[str]:
    if (steps < 0).any() or (steps > 0).sum() <= _RISING_BY_CHANCE:
        return []
    return [
        f'The counts, column "{claims}": they never fall with age, so they may be running totals. '
        "They are read as the claims of each period; pass cumulative=True or False."
    ]


def _with_positive_totals(
    counts: FloatArray, margins: dict[str, tuple[IntArray, IntArray]]
) -> tuple[FloatArray, list[str]]:
    """The counts, with 0 throughout any age or cohort whose negative cells cancel the rest.

    No rate is below zero, so nothing could fit them. `margins` has each cell's group and its label.
    """
    kept = counts.copy()
    places: list[str] = []
    while True:
        found = len(places)
        for name, (group, labels) in margins.items():
            net, gross = (sum_by(group, values, 1)[group] for values in (kept, np.abs(kept)))
            cancelled = (gross > 0) & (net <= 1e-12 * gross)
            places += [f"{name} {label}" for label in np.unique(labels[cancelled])]
            kept[cancelled] = 0
        if len(places) == found:
            break
    text = (
        f"The claims of {', '.join(dict.fromkeys(places))} add up to nothing or less, which no "
        f"rate can fit. Those cells, which total {np.sum(counts - kept):,.10g}, are taken as 0. "
        "A forecast has no net recoveries there, and so differs from the chain ladder's."
    )
    return kept, [text] if places else []


def _doubts(
    frame: pd.DataFrame, sale: str, age: str, exposure: str | None, by: list[str]
) -> list[str]:
    """Ways in which the exposure may not be what the user means."""
    if exposure is None:
        return [
            f'The counts have a column "{name}" that is not used, so every cell has exposure 1. '
            f'Pass exposure="{name}" for rates per unit.'
            for name in ("exposure", "units")
            if name in frame
        ][:1]
    if "type" not in by:
        return []
    cell = [sale, age, *(name for name in by if name != "type")]
    sizes = frame.groupby(cell, observed=True, dropna=False)[exposure]
    if sizes.size().max() == 1 or sizes.nunique().max() > 1:
        return []
    return [
        'Every "type" has the same exposure, but each counts as units of its own. If these are '
        'types of claim on the same units, rates by="type" are right and pooled rates are too '
        "low: add up the types' claims to pool them."
    ]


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
