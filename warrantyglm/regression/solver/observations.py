"""The observations of a fit: the cells of a `ClaimTable`, or the rows of a plain frame.

Both kinds have the same members, so the solver and the statistics seldom ask which they hold.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from warrantyglm.errors import ModelError
from warrantyglm.numerics.arrays import FloatArray, IntArray, distinct_rows, divide, one_hot
from warrantyglm.regression.solver.cell_block import CellBlock
from warrantyglm.regression.solver.frame_cells import (
    FrameCells,
)
from warrantyglm.regression.solver.layout import Index, frame_at, take
from warrantyglm.regression.solver.product import AXES, ProductExposure
from warrantyglm.regression.solver.variables import OF_AGE, VariableGrid, Variables, completed
from warrantyglm.tables.exposure import Exposure
from warrantyglm.tables.table import ClaimTable


@dataclass(frozen=True, eq=False)
class TableCells:
    """A table seen through the variables `names`."""

    variables: Variables
    names: tuple[str, ...]
    weights: FloatArray | None = None  # of claims and exposure alike, by row and age
    cluster: str = "sale"  # the column of a sandwich by cohort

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
        if self.weights is not None:
            return None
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
        return CellBlock(
            index, self._weighted(index, cells.data), row if n_types == 1 else row // n_types
        )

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
        return CellBlock(
            index, self._weighted(index, events.claims), events.profile.astype(np.intp)
        )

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

    @cached_property
    def clusters(self) -> IntArray:
        """Each cohort's cluster."""
        return distinct_rows(self.table.cohorts[[self.cluster]])[1]

    def weighted(self, cells: Index, weights: FloatArray) -> "TableCells":
        """The same cells, with the claims and exposure of each multiplied by its weight."""
        grid = np.zeros((len(self.sale) * self.table.n_types, self.table.exposure.n_ages))
        grid[cells["row"], cells["age"]] = weights
        return replace(self, weights=grid)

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
        if 2 * len(groups) > len(group) or self.weights is not None:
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
        return self._weighted(
            index, exposure.by_type(self.table.n_types)[cohort, kind, index["age"]]
        )

    def _weighted(self, index: Index, values: FloatArray) -> FloatArray:
        return values if self.weights is None else values * self.weights[index["row"], index["age"]]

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
        index = self.grid.points(row, age)
        amount = self._weighted(index, exposure[observed].ravel())
        return CellBlock(index, amount, owner, n_ages * whole_rows)

    def __getstate__(self) -> dict[str, Any]:
        return {each.name: getattr(self, each.name) for each in fields(self)}


Observations = TableCells | FrameCells
