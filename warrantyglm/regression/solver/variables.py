"""The columns that a formula may use on a `ClaimTable`, each laid along its own short axis."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from warrantyglm.data.inputs import time_on
from warrantyglm.errors import DataError, ModelError, WarrantyError
from warrantyglm.formula.design import plain_columns
from warrantyglm.numerics.arrays import IntArray, distinct_rows, locate
from warrantyglm.regression.solver.layout import Index, frame_at
from warrantyglm.tables.table import ClaimTable
from warrantyglm.tables.timeline import Timeline
from warrantyglm.time_axis import DAYS

OF_AGE = ("age", "mid_age")
SEASONAL = ("month_of_year", "time_of_year", "weekday")
_A_MONDAY = 4  # days from 1970-01-01


@dataclass(frozen=True, eq=False)
class VariableGrid:
    """Axes of rows (cohorts by claim types), ages and calendar periods, with their variables.

    Covariates that vary with both calendar time and a unit's group lie on a fourth, `local` axis.
    """

    axes: dict[str, pd.DataFrame]
    sale: IntArray  # of each row
    place: IntArray | None = None  # each row's group on the `local` axis

    def points(self, row: IntArray, age: IntArray, calendar: IntArray | None = None) -> Index:
        """Cells by row and age. `calendar` is sale + age unless given."""
        index = {"row": row, "age": age}
        if len(self.axes["calendar"].columns) or self.place is not None:
            index["calendar"] = self.sale.take(row) + age if calendar is None else calendar
        if self.place is not None:
            index["local"] = self.place[row] * len(self.axes["calendar"]) + index["calendar"]
        return index


@dataclass(frozen=True, eq=False)
class Variables:
    """What a table offers to a formula, with the user's `covariates` by date joined to it."""

    table: ClaimTable
    covariates: pd.DataFrame | None = None

    def __post_init__(self) -> None:
        if self.covariates is None:
            return
        if not isinstance(self.covariates, pd.DataFrame) or not len(self.covariates):
            raise DataError("calendar_covariates must be a pandas frame with a row for each date.")
        if sum(name in self.covariates for name in ("date", "calendar")) != 1:
            raise DataError(
                'calendar_covariates needs one column that says when: "date", or "calendar" for '
                "the table's own period numbers."
            )
        for name in self.joined:
            if name in (*OF_AGE, *self.table.by, "sale", "units", "claims", "exposure"):
                raise DataError(f'calendar_covariates: the table has its own "{name}". Rename it.')

    @cached_property
    def keys(self) -> list[str]:
        """The unit covariates by which `covariates` is split."""
        return (
            []
            if self.covariates is None
            else [n for n in self.table.unit_by if n in self.covariates]
        )

    @cached_property
    def joined(self) -> list[str]:
        """The user's columns."""
        given = [] if self.covariates is None else self.covariates.columns
        return [str(name) for name in given if name not in ("date", "calendar", *self.keys)]

    @cached_property
    def of_row(self) -> list[str]:
        """Columns that are fixed for a cohort and claim type."""
        return [*self.table.by, "sale", "units"]

    @cached_property
    def of_calendar(self) -> list[str]:
        """Columns that change with calendar time."""
        axis = self.table.timeline.periods.axis
        daily = axis.kind == "day" and self.table.timeline.periods.length == 1
        seasonal = () if axis.kind == "number" else SEASONAL[: 2 + daily]
        free = (name for name in seasonal if name not in (*self.table.by, *self.joined))
        return ["calendar", *free, *self.joined]

    @property
    def names(self) -> list[str]:
        """Every column."""
        return list(dict.fromkeys([*OF_AGE, *self.of_calendar, *self.of_row]))

    def rows(self, names: Sequence[str], cohorts: pd.DataFrame) -> pd.DataFrame:
        """Those of `names` that are fixed for a row, for each cohort and, within it, claim type."""
        table, wanted = self.table, [name for name in self.of_row if name in names]
        unit_columns = [name for name in wanted if name in table.cohorts]
        rows = plain_columns(cohorts, unit_columns, complete=False)
        if table.n_types > 1:
            rows = rows.loc[rows.index.repeat(table.n_types)].reset_index(drop=True)
        kinds = np.tile(np.arange(table.n_types), len(cohorts))
        for name in (name for name in wanted if name in table.types):
            rows[name] = table.types[name].array.take(kinds)
        return rows

    def grid(
        self, names: Sequence[str], rows: pd.DataFrame, n_ages: int, n_calendar: int
    ) -> VariableGrid:
        """The axes for the variables `names`. `rows` also holds `sale` and the `keys`."""
        ages, calendar = np.arange(n_ages), np.arange(n_calendar)
        timeline, place = self.table.timeline, None
        middles = self.table.exposure.mid_ages(ages)
        made: dict[str, Any] = {"age": ages, "mid_age": middles, "calendar": calendar}
        joined = [name for name in self.joined if name in names]
        if any(name in names and name not in joined for name in self.of_calendar[1:]):
            made |= _seasons(timeline, calendar)
        if joined and not self.keys:
            assert self.covariates is not None
            made |= _by_period(self.covariates, joined, timeline, n_calendar)
        timed = [n for n in self.of_calendar if n in names and not (self.keys and n in joined)]
        aged = [name for name in OF_AGE if name in names and name not in self.of_row]
        axes = {
            "row": pd.DataFrame({n: rows[n].array for n in self.of_row if n in names}, rows.index),
            "age": pd.DataFrame({name: made[name] for name in aged}, index=ages),
            "calendar": pd.DataFrame({name: made[name] for name in timed}, index=calendar),
        }
        if joined and self.keys:
            axes["local"], place = self._local(joined, rows, n_calendar)
        return VariableGrid(axes, rows["sale"].to_numpy(np.intp), place)

    def _local(
        self, names: list[str], rows: pd.DataFrame, n_calendar: int
    ) -> tuple[pd.DataFrame, IntArray]:
        assert self.covariates is not None
        groups, group = distinct_rows(plain_columns(self.covariates, self.keys))
        parts = [
            pd.DataFrame(
                _by_period(self.covariates[group == k], names, self.table.timeline, n_calendar)
            )
            for k in range(len(groups))
        ]
        place = locate(rows[self.keys], groups)
        if (place < 0).any():
            row = rows[self.keys].iloc[[place.argmin()]].to_dict("records")[0]
            raise ModelError(f"calendar_covariates has no rows for {row}.")
        return pd.concat(parts, ignore_index=True), place


def _seasons(timeline: Timeline, calendar: IntArray) -> dict[str, Any]:
    axis, first, after = (
        timeline.periods.axis,
        timeline.start(calendar),
        timeline.start(calendar + 1),
    )
    start, end = axis.dates(first), axis.dates(after)
    middle = start + (end - start) / 2
    return {
        "month_of_year": middle.month.to_numpy(np.int64),
        "time_of_year": (middle.day_of_year.to_numpy() - 0.5) / DAYS["year"],
        "weekday": (first - _A_MONDAY) % 7,
    }


def _by_period(
    frame: pd.DataFrame, names: list[str], timeline: Timeline, size: int
) -> dict[str, Any]:
    """Each column's value in each calendar period; missing where the frame does not reach.

    A dated row holds until the next, but no longer than rows usually do. A period gets the mean
    over its days, or for a label the one on its middle day.
    """
    values = plain_columns(frame, names, complete=False)
    by_number = "calendar" in frame
    try:
        when = frame["calendar" if by_number else "date"]
        if when.isna().any():
            raise ValueError("some are missing")
        axis = timeline.periods.axis
        times = when if by_number else axis.ticks([time_on(axis, day) for day in when])
        ticks = np.asarray(times, dtype=np.int64)
    except (WarrantyError, TypeError, ValueError) as error:
        raise DataError(f"calendar_covariates: its dates cannot be read: {error}") from None
    order = np.argsort(ticks)
    if not (gaps := np.diff(ticks[order])).all():
        raise DataError(
            f"calendar_covariates has two rows for {when.iloc[order[gaps.argmin()]]}. Keep one, or "
            "add the column that tells them apart to tabulate(by=...)."
        )
    if by_number:
        return {name: values[name].set_axis(ticks).reindex(np.arange(size)) for name in names}
    edges = timeline.start(np.arange(size + 1)).clip(timeline.first_sale)
    every = np.arange(edges[0], edges[-1])
    usual = np.median(gaps) if len(gaps) else np.ceil(timeline.periods.length)
    latest = np.searchsorted(ticks[order], every, side="right") - 1
    held = (latest >= 0) & (every - ticks[order][latest] < np.floor(1.12 * usual))
    daily = values.iloc[order[latest]].reset_index(drop=True).where(pd.Series(held), axis=0)
    period = timeline.index(every)
    columns = {}
    for name in names:
        known = daily[name].dropna().groupby(period[daily[name].notna()])
        if values[name].dtype.kind in "iuf":
            summary = known.mean()
        else:
            summary = known.agg(lambda labels: labels.iloc[len(labels) // 2])
        columns[name] = summary.reindex(np.arange(size))
    return columns


def completed(frame: pd.DataFrame, offered: Variables, needed: list[str]) -> pd.DataFrame:
    """The frame with those `needed` columns added that follow from age, sale or calendar."""
    if all(name in frame for name in needed):
        return frame
    given = [name for name in ("calendar", "sale", "age") if name in frame]
    times = plain_columns(frame, given)
    if any(times[name].dtype.kind not in "iuf" or (times[name] % 1).any() for name in given):
        raise ModelError("calendar, sale and age count whole periods, as in table.to_frame().")
    if len(given) == 2:
        sign = 1 if "calendar" not in given else -1
        (third,) = {"calendar", "sale", "age"} - set(given)
        times[third] = times[given[0]] + sign * times[given[1]]
    frame = frame.assign(**{name: times[name].to_numpy() for name in times})
    sources = {"age": OF_AGE, "calendar": offered.of_calendar}
    for source, derived in sources.items():
        if wanted := [name for name in needed if name in derived and name not in frame]:
            time = plain_columns(frame, [source])[source].to_numpy(np.intp)
            if time.min(initial=0) < 0:
                raise ModelError(f"{source} = {time.min()} is before the first period, 0.")
            keys = offered.keys if set(wanted) & set(offered.joined) else []
            size = int(time.max(initial=0)) + 1
            grid = offered.grid(wanted, plain_columns(frame, keys).assign(sale=0), size, size)
            made = frame_at(grid.axes, wanted, grid.points(np.arange(len(frame)), time))
            frame = frame.assign(**{name: made[name].array for name in wanted})
    return frame
