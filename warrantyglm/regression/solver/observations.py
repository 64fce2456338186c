"""The observations of a fit: the cells of a `ClaimTable`, or the rows of a plain frame.

Both kinds have the same members, so the solver and the statistics seldom ask which they hold.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from warrantyglm.errors import DataError, ModelError, suggest
from warrantyglm.formula.design import plain_columns
from warrantyglm.numerics.arrays import FloatArray, IntArray, distinct_rows, divide, one_hot, sum_by
from warrantyglm.regression.solver.layout import Index, frame_at, take
from warrantyglm.regression.solver.product import AXES, ProductExposure
from warrantyglm.regression.solver.variables import OF_AGE, VariableGrid, Variables, completed
from warrantyglm.tables.exposure import Exposure
from warrantyglm.tables.table import ClaimTable

_UNITS_AT_ONCE = 20_000  # units worked on at once


class CellBlock(NamedTuple):
    """Some cells, each with its exposure or its claims, and the cohort or profile it belongs to."""

    index: Index  # type: ignore[assignment]  # hides tuple.index
    amount: FloatArray
    owner: IntArray
    n_ages: int = 0  # if not zero, the cells are whole rows of this many ages

    def take(self, rows: Any) -> "CellBlock":
        """Some of them."""
        return CellBlock(take(self.index, rows), self.amount[rows], self.owner[rows])


@dataclass(frozen=True, eq=False)
class TableCells:
    """A table seen through the variables `names`."""

    variables: Variables
    names: tuple[str, ...]

    row_labels = None

    @property
    def table(self) -> ClaimTable:
        """The table."""
        return self.variables.table

    @property
    def columns(self) -> list[str]:
        """The names that a formula may use."""
        return self.variables.names

    @property
    def notes(self) -> tuple[str, ...]:
        """What to distrust in the observations."""
        return self.table.notes

    @property
    def cohort_units(self) -> FloatArray:
        """The size of each cohort."""
        return self.table.cohorts["units"].to_numpy(float)

    def varying_with(self, time: str) -> set[str]:
        """The columns that follow from "age" or from "calendar"."""
        return set(OF_AGE if time == "age" else self.variables.of_calendar)

    def keys(self, cells: CellBlock) -> IntArray:
        """A number for each cell, rising in the order of `runs`."""
        return cells.index["row"] * self.table.exposure.n_ages + cells.index["age"]

    def completed(self, frame: pd.DataFrame, needed: list[str]) -> pd.DataFrame:
        """New rows, with the columns that follow from age, sale or calendar filled in."""
        return completed(frame, self.variables, needed)

    def on(self, table: ClaimTable) -> "TableCells":
        """The same variables on another table."""
        return replace(self, variables=replace(self.variables, table=table))

    @cached_property
    def grid(self) -> VariableGrid:
        """The axes, long enough for every cohort at every age."""
        table, offered = self.table, self.variables
        rows = offered.rows([*self.names, "sale", *offered.keys], table.cohorts)
        n_ages = table.exposure.n_ages
        return offered.grid(self.names, rows, n_ages, int(table.cohorts["sale"].max()) + n_ages)

    @property
    def axes(self) -> Mapping[str, pd.DataFrame]:
        """The variables along each axis."""
        return self.grid.axes

    @cached_property
    def product(self) -> ProductExposure | None:
        """The exposure as a product, where it is one."""
        return ProductExposure.of(self.table.exposure, self.table.n_types)

    @cached_property
    def claimed(self) -> CellBlock:
        """The cells that hold claims, by cohort."""
        events, n_types = self.table.events, self.table.n_types
        shape = (len(self.sale) * n_types, self.table.exposure.n_ages)
        cells = sparse.coo_array((events.claims, (self._rows_of_events, events.age)), shape).tocsr()
        cells.eliminate_zeros()
        row = np.arange(shape[0]).repeat(np.diff(cells.indptr))
        index = self.grid.points(row, cells.indices.astype(np.intp, copy=False))
        return CellBlock(index, cells.data, row if n_types == 1 else row // n_types)

    @cached_property
    def claimed_exposure(self) -> FloatArray:
        """The exposure of those cells."""
        index = self.claimed.index
        if self.product is not None:
            return self.product.at(index["row"], index["age"])
        return self._in_cells(self.table.exposure, index)

    @cached_property
    def events(self) -> CellBlock:
        """The claims one by one, by profile."""
        events = self.table.events
        index = self.grid.points(self._rows_of_events, events.age.astype(np.intp))
        return CellBlock(index, events.claims, events.profile.astype(np.intp))

    @property
    def unit(self) -> IntArray | None:
        """The unit of each of the `events`."""
        return self.table.events.unit

    @property
    def units(self) -> FloatArray:
        """The size of each profile."""
        return self.table.exposure.profiles.units

    @cached_property
    def sale(self) -> IntArray:
        """Each cohort's place among the sale periods."""
        return np.unique(self.table.cohorts["sale"], return_inverse=True)[1]

    def using(self, names: Sequence[str]) -> "TableCells":
        """The same cells with other variables."""
        return self if set(names) == set(self.names) else replace(self, names=tuple(names))

    def blocks(self, size: int) -> Iterator[CellBlock]:
        """As `runs`, but in rectangles, which may take in cells that have no exposure."""
        return self.runs(size, whole_rows=True)

    def runs(self, size: int, *, whole_rows: bool = False) -> Iterator[CellBlock]:
        """Every observed cell by cohort, in the order of `to_frame`, at most `size` at a time."""
        n_cohorts, n_ages = len(self.sale), self.table.exposure.n_ages
        step = max(size // (self.table.n_types * n_ages), 1)
        for start in range(0, n_cohorts, step):
            cohort = np.arange(start, min(start + step, n_cohorts))
            if self.product is None:
                exposure = self.table.exposure.by_type(self.table.n_types)[start : start + step]
            else:
                rows = cohort * self.table.n_types
                exposure = self.product.by_age(rows, cohort - start, len(cohort)).grid()[:, None]
            cells = self._spread(exposure, cohort, whole_rows)
            yield cells._replace(owner=cells.owner + start) if start else cells

    def pooled_runs(self, size: int) -> Iterator[CellBlock] | None:
        """As `runs`, with cells that the formula cannot tell apart added up, if many are."""
        grid, n_types = self.grid, self.table.n_types
        keys = grid.axes["row"].iloc[::n_types]
        if "calendar" in self.claimed.index:
            place = 0 if grid.place is None else grid.place[::n_types]
            keys = keys.assign(sale=self.sale, calendar=place)
        groups, group = distinct_rows(keys)
        if 2 * len(groups) > len(group):
            return None
        example = np.unique(group, return_index=True)[1]
        exposure = self.table.exposure
        cells = exposure.by_type(1 if exposure.classes is None else n_types)
        pooled = one_hot(group, len(groups)).T @ cells.reshape(len(cells), -1)
        pooled = pooled.reshape(len(groups), *cells.shape[1:])
        step = max(size // (n_types * pooled.shape[2]), 1)
        starts = range(0, len(pooled), step)
        return (self._spread(pooled[k : k + step], example[k : k + step]) for k in starts)

    def profile_runs(self) -> Iterator[tuple[slice, CellBlock]]:
        """Runs of profiles with their cells. `owner` counts from the start of the run."""
        exposure = self.table.exposure
        for rows, each in exposure.blocks_by_type(
            1 if exposure.classes is None else self.table.n_types
        ):
            units, cohort = exposure.profiles.units[rows], exposure.profiles.cohort[rows]
            in_run = slice(rows.start, rows.start + len(units))
            yield in_run, self._spread(each * units[:, None, None], cohort)

    def errors(self) -> list[Exposure]:
        """One-SD changes of the exposure."""
        return self.table.exposure.errors()

    def error_factors(self, error: Exposure) -> dict[str, FloatArray]:
        """The factors, by axis, that turn `product` into one of the `errors`."""
        exposure, of_delay = self.table.exposure, np.zeros(len(self.axes["calendar"]))
        changed, usual = error.bands(), exposure.bands()
        assert changed is not None and usual is not None
        of_delay[: exposure.n_ticks] = divide(changed.by_calendar, usual.by_calendar)[
            : len(of_delay)
        ]
        of_sales = divide(error.profiles.units, exposure.profiles.units)
        return {"row": of_sales.repeat(self.table.n_types), "calendar": of_delay}

    def exposure_under(self, error: Exposure) -> Callable[[Index], FloatArray]:
        """The value of one of the `errors` in any observed cells."""
        if self.product is not None:
            product = self.product.times(self.error_factors(error))
            return lambda index: product.at(index["row"], index["age"])
        # A copy, so that the errors do not all keep their matrices.
        return partial(self._in_cells, replace(error))

    def places(self, names: Sequence[str], repeated: bool = False) -> Index:
        """Points that show every observed value of these variables: each cell if `repeated`."""
        axes = [axis for axis, frame in self.axes.items() if any(n in frame for n in names)]
        if len(axes) == 1:
            counts = self.counts[axes[0]]
            return {axes[0]: np.repeat(np.arange(len(counts)), counts if repeated else counts > 0)}
        pooled = None if repeated else self.pooled_runs(2**40)
        return next(pooled or self.runs(2**40)).index

    def learning_rows(self, names: list[str], repeated: bool) -> pd.DataFrame:
        """These variables at their `places`."""
        index = self.places(names, repeated)
        frame = frame_at(self.axes, names, index)
        for name in names:
            if (missing := pd.isna(frame[name].array)).any():
                raise ModelError(self._missing(name, take(index, missing)))
        return frame

    def _missing(self, name: str, index: Index) -> str:
        if name in self.table.cohorts:
            units = self.table.cohorts.loc[self.table.cohorts[name].isna(), "units"].sum()
            return (
                f'"{name}" is missing for {units:,.0f} units. Fill it in, remove those units, or '
                "leave it out of the formula."
            )
        periods = np.unique(
            index.get("local", index.get("calendar", 0)) % len(self.axes["calendar"])
        )
        return (
            f'calendar_covariates has no "{name}" for {len(periods):,} observed periods, the first '
            f"being {self.table.timeline.labels(periods[:1])[0]}. Add rows for them."
        )

    def _in_cells(self, exposure: Exposure, index: Index) -> FloatArray:
        cohort, kind = np.divmod(index["row"], self.table.n_types)
        return exposure.by_type(self.table.n_types)[cohort, kind, index["age"]]

    @cached_property
    def counts(self) -> dict[str, IntArray]:
        """The observed cells at each place on each axis."""
        if self.product is None:
            return {axis: self._counts(axis) for axis in self.claimed.index}
        indicator = self.product.power(0)
        counts = {axis: np.rint(indicator.onto(axis)).astype(np.intp) for axis in AXES}
        return counts | ({"local": self._counts("local")} if "local" in self.axes else {})

    def _counts(self, axis: str) -> IntArray:
        exposure, n_types = self.table.exposure, self.table.n_types
        if axis in ("row", "age"):
            observed = exposure.by_type(1 if exposure.classes is None else n_types) > 0
            repeats = n_types // observed.shape[1]
            if axis == "row":
                return observed.sum(axis=2).ravel().repeat(repeats)
            return observed.sum(axis=(0, 1)) * repeats
        size = len(self.axes[axis])
        return np.sum(
            [np.bincount(r.index[axis], minlength=size) for r in self.runs(2**21)], axis=0
        )

    @cached_property
    def _rows_of_events(self) -> IntArray:
        events, n_types = self.table.events, self.table.n_types
        cohort = self.table.exposure.profiles.cohort.astype(np.intp).take(events.profile)
        return cohort if n_types == 1 else cohort * n_types + events.type

    def _spread(
        self, exposure: FloatArray, cohort: IntArray, whole_rows: bool = False
    ) -> CellBlock:
        """The positive entries of exposure by owner, type and age. One type stands for all."""
        n_types, (n_owners, _, n_ages) = self.table.n_types, exposure.shape
        exposure = np.broadcast_to(exposure, (n_owners, n_types, n_ages)).reshape(-1, n_ages)
        observed: Any = exposure > 0
        if whole_rows:
            n_ages = n_ages - int(observed.any(axis=0)[::-1].argmax())
            counts, observed = np.full(len(observed), n_ages), np.s_[:, :n_ages]
        else:
            counts = np.count_nonzero(observed, axis=1)
        row = (cohort[:, None] * n_types + np.arange(n_types)).ravel().repeat(counts)
        age = np.broadcast_to(np.arange(exposure.shape[1]), exposure.shape)[observed].ravel()
        owner = np.arange(n_owners).repeat(n_types).repeat(counts)
        return CellBlock(
            self.grid.points(row, age), exposure[observed].ravel(), owner, n_ages * whole_rows
        )

    def __getstate__(self) -> dict[str, Any]:
        return {"variables": self.variables, "names": self.names}


@dataclass(frozen=True, eq=False)
class FrameCells:
    """The rows of a frame that have exposure. Each is a cohort; each unit is a profile."""

    frame: pd.DataFrame
    claims: FloatArray
    exposure: FloatArray
    unit_column: str | None
    names: tuple[str, ...]
    n_unexposed: int = 0  # rows left out
    product = None
    table = None

    @classmethod
    def of(
        cls, frame: pd.DataFrame, response: str, exposure: str | None, unit: str | None
    ) -> "FrameCells":
        """Check the counts and the exposure."""
        for name in (exposure, unit):
            if name is not None and (not isinstance(name, str) or name not in frame):
                shown = name if isinstance(name, str) else type(name).__name__
                raise DataError(
                    f'The frame has no column "{shown}".{suggest(shown, frame.columns)}'
                )
        claims = amounts(frame, response)
        size = np.ones(len(frame)) if exposure is None else amounts(frame, exposure)
        if (lost := (size == 0) & (claims > 0)).any():
            raise DataError(
                f'Row {frame.index[lost.argmax()]} has claims but "{exposure}" is 0. Correct one.'
            )
        exposed = size > 0
        return cls(
            frame[exposed].copy(), claims[exposed], size[exposed], unit, (), int(np.sum(~exposed))
        )

    @property
    def axes(self) -> Mapping[str, pd.DataFrame]:
        """Each variable's distinct values are an axis."""
        return self._spread[0]

    @property
    def columns(self) -> list[str]:
        """The names that a formula may use."""
        return [name for name in self.frame.columns if isinstance(name, str)]

    @property
    def notes(self) -> tuple[str, ...]:
        """What to distrust in the observations."""
        text = f"{self.n_unexposed:,} rows have no exposure, and are left out."
        return (text,) if self.n_unexposed else ()

    @property
    def cohort_units(self) -> FloatArray:
        """The size of each cohort."""
        return np.ones(len(self.frame))

    @property
    def row_labels(self) -> pd.Index:
        """The frame's own index."""
        return self.frame.index

    def varying_with(self, time: str) -> set[str]:
        """The column of that name."""
        return {time}

    def keys(self, cells: CellBlock) -> IntArray:
        """The number of each row."""
        return cells.owner

    def completed(self, frame: pd.DataFrame, needed: list[str]) -> pd.DataFrame:
        """New rows as they are: no column of a frame follows from another."""
        return frame

    @cached_property
    def claimed(self) -> CellBlock:
        """The rows that hold claims."""
        return self._all._replace(amount=self.claims).take(self.claims > 0)

    @property
    def claimed_exposure(self) -> FloatArray:
        """The exposure of those rows."""
        return self.exposure[self.claimed.owner]

    @property
    def events(self) -> CellBlock:
        """The same rows, by unit."""
        return self.claimed._replace(owner=self._unit[self.claimed.owner])

    @property
    def unit(self) -> IntArray | None:
        """The unit of each of the `events`."""
        return None if self.unit_column is None else self.events.owner

    @property
    def units(self) -> FloatArray:
        """The size of each profile."""
        return np.ones(self._unit.max() + 1)

    @cached_property
    def sale(self) -> IntArray:
        """Each row's place among the sale periods; all zero without a `sale` column."""
        known = "sale" in self.frame and self.frame["sale"].notna().all()
        return pd.factorize(self.frame["sale"])[0] if known else np.zeros(len(self.frame), np.intp)

    def using(self, names: Sequence[str]) -> "FrameCells":
        """The same rows with other variables."""
        return self if set(names) == set(self.names) else replace(self, names=tuple(names))

    def runs(self, size: int) -> Iterator[CellBlock]:
        """Every row, at most `size` at a time."""
        return (self._all.take(slice(k, k + size)) for k in range(0, len(self.frame), size))

    blocks = runs

    def pooled_runs(self, size: int) -> Iterator[CellBlock] | None:
        """As `runs`, with rows that the formula cannot tell apart added up, if many are."""
        shape = [len(axis) for axis in self.axes.values()]
        if np.prod(shape, dtype=float) > len(self.frame) / 2:
            return None
        key = np.ravel_multi_index([self._all.index[axis] for axis in self.axes], shape)
        pooled = sum_by(key, self.exposure, 0)
        places = np.flatnonzero(pooled)
        index = dict(zip(self.axes, np.unravel_index(places, shape), strict=True))
        cells = CellBlock(index, pooled[places], places)
        return (cells.take(slice(k, k + size)) for k in range(0, len(places), size))

    def profile_runs(self) -> Iterator[tuple[slice, CellBlock]]:
        """Runs of units with their rows. `owner` counts from the start of the run."""
        order, count = np.argsort(self._unit), len(self.units)
        for start in range(0, count, _UNITS_AT_ONCE):
            rows = order[
                slice(*np.searchsorted(self._unit, [start, start + _UNITS_AT_ONCE], sorter=order))
            ]
            cells = self._all.take(rows)._replace(owner=self._unit[rows] - start)
            yield slice(start, min(start + _UNITS_AT_ONCE, count)), cells

    def errors(self) -> list[Exposure]:
        """A frame's exposure is taken as known."""
        return []

    def places(self, names: Sequence[str], repeated: bool = False) -> Index:
        """Points that show every observed value of these variables: each row if `repeated`."""
        if len(names) == 1 and not repeated:
            return {f"of {names[0]}": np.arange(len(self.axes[f"of {names[0]}"]))}
        return self._all.index

    def learning_rows(self, names: list[str], repeated: bool) -> pd.DataFrame:
        """These variables at their `places`."""
        return frame_at(self.axes, names, self.places(names, repeated))

    @cached_property
    def _spread(self) -> tuple[dict[str, pd.DataFrame], Index]:
        return spread_frame(plain_columns(self.frame, self.names))

    @cached_property
    def _all(self) -> CellBlock:
        return CellBlock(self._spread[1], self.exposure, np.arange(len(self.frame)))

    @cached_property
    def _unit(self) -> IntArray:
        assert self.unit_column is not None
        return pd.factorize(plain_columns(self.frame, [self.unit_column])[self.unit_column])[0]


Observations = TableCells | FrameCells


def spread_frame(frame: pd.DataFrame) -> tuple[dict[str, pd.DataFrame], Index]:
    """An axis of the distinct values of each column, and the place of each row on them."""
    axes, index = {"row": pd.DataFrame(index=[0])}, {"row": np.zeros(len(frame), dtype=np.intp)}
    for name in frame:
        index[f"of {name}"], values = pd.factorize(frame[name], use_na_sentinel=False)
        axes[f"of {name}"] = pd.DataFrame({name: values})
    return axes, index


def amounts(frame: pd.DataFrame, name: str) -> FloatArray:
    """A column of counts or exposures."""
    column = plain_columns(frame, [name])[name]
    values = pd.to_numeric(column, errors="coerce").to_numpy(float, na_value=np.nan)
    if (bad := ~np.isfinite(values) | (values < 0)).any():
        raise DataError(
            f'Column "{name}", row {frame.index[bad.argmax()]}: {column.iloc[bad.argmax()]} is not '
            "a number, zero or more. Correct it or drop the row."
        )
    return values
