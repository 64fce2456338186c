"""The cells of a `ClaimTable` as the observations of a fit."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from warrantyglm.errors import ModelError
from warrantyglm.numerics.arrays import FloatArray, IntArray
from warrantyglm.numerics.formula import plain_columns
from warrantyglm.regression.matrix import Index, frame_at, summer, take
from warrantyglm.regression.product import Product
from warrantyglm.regression.variables import Grid, Variables
from warrantyglm.tables.exposure import Exposure
from warrantyglm.tables.keys import distinct_rows
from warrantyglm.tables.table import ClaimTable


class Cells(NamedTuple):
    """Some cells, each with its exposure or its claims, and the cohort or profile it belongs to."""

    index: Index
    amount: FloatArray
    owner: IntArray

    def take(self, rows: Any) -> "Cells":
        """Some of them."""
        return Cells(take(self.index, rows), self.amount[rows], self.owner[rows])


@dataclass(frozen=True, eq=False)
class TableCells:
    """A table seen through the variables `names`."""

    variables: Variables
    names: tuple[str, ...]

    @property
    def table(self) -> ClaimTable:
        """The table."""
        return self.variables.table

    @cached_property
    def grid(self) -> Grid:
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
    def product(self) -> Product | None:
        """The exposure as a product, where it is one."""
        return Product.of(self.table.exposure, self.table.n_types)

    @cached_property
    def claimed(self) -> Cells:
        """The cells that hold claims, by cohort."""
        cells = self.table.cells
        rows = slice(None) if cells.claims.all() else cells.claims > 0
        index = self._points(cells.cohort[rows], cells.type[rows], cells.age[rows])
        return Cells(index, cells.claims[rows], cells.cohort[rows])

    @cached_property
    def claimed_exposure(self) -> FloatArray:
        """The exposure of those cells."""
        index = self.claimed.index
        if self.product is not None:
            return self.product.at(index["row"], index["age"])
        return self.table.exposure.matrix[self.claimed.owner, index["age"]]

    @cached_property
    def events(self) -> Cells:
        """The claims one by one, by profile."""
        events = self.table.events
        cohort = self.table.exposure.profiles.cohort[events.profile]
        index = self._points(cohort, events.type, events.age)
        return Cells(index, events.claims, events.profile.astype(np.intp))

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

    def runs(self, size: int) -> Iterator[Cells]:
        """Every observed cell by cohort, in the order of `to_frame`, at most `size` at a time."""
        matrix = self.table.exposure.matrix
        step = max(size // (self.table.n_types * matrix.shape[1]), 1)
        for start in range(0, len(matrix), step):
            cohort = np.arange(start, min(start + step, len(matrix)))
            cells = self._spread(matrix[start : start + step], cohort)
            yield cells._replace(owner=cells.owner + start) if start else cells

    def pooled_runs(self, size: int) -> Iterator[Cells] | None:
        """As `runs`, with cells that the formula cannot tell apart added up, if many are."""
        grid, n_types, matrix = self.grid, self.table.n_types, self.table.exposure.matrix
        keys = grid.axes["row"].iloc[::n_types]
        if "calendar" in self.claimed.index:
            place = 0 if grid.place is None else grid.place[::n_types]
            keys = keys.assign(sale=self.sale, calendar=place)
        groups, group = distinct_rows(keys)
        if 2 * len(groups) > len(group):
            return None
        example = np.unique(group, return_index=True)[1]
        pooled = summer(group, len(groups)) @ matrix
        step = max(size // (n_types * matrix.shape[1]), 1)
        starts = range(0, len(pooled), step)
        return (self._spread(pooled[k : k + step], example[k : k + step]) for k in starts)

    def profile_runs(self) -> Iterator[tuple[slice, Cells]]:
        """Runs of profiles with their cells. `owner` counts from the start of the run."""
        seen = self.table.exposure
        for rows, each in seen.blocks():
            units, cohort = seen.profiles.units[rows], seen.profiles.cohort[rows]
            own = slice(rows.start, rows.start + len(units))
            yield own, self._spread(each * units[:, None], cohort)

    def errors(self) -> list[Exposure]:
        """One-SD changes of the exposure."""
        return self.table.exposure.errors()

    def places(self, names: Sequence[str], repeated: bool = False) -> Index:
        """Points that show every observed value of these variables: each cell if `repeated`."""
        axes = [axis for axis, frame in self.axes.items() if any(n in frame for n in names)]
        if len(axes) == 1:
            counts = self._counts(axes[0])
            return {axes[0]: np.repeat(np.arange(len(counts)), counts if repeated else counts > 0)}
        pooled = None if repeated else self.pooled_runs(2**40)
        return next(pooled or self.runs(2**40)).index

    def learning_rows(self, names: list[str], repeated: bool) -> pd.DataFrame:
        """These variables at their `places`."""
        index = self.places(names, repeated)
        frame = frame_at(self.axes, names, index)
        for name in names:
            if (missing := frame[name].isna().to_numpy()).any():
                raise ModelError(self._missing(name, take(index, missing)))
        return plain_columns(frame, names)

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

    def _counts(self, axis: str) -> IntArray:
        """The observed cells at each place on an axis."""
        if self.product is not None and axis != "local":
            return np.rint(self.product.power(0).onto(axis)).astype(np.intp)
        seen, n_types = self.table.exposure.matrix > 0, self.table.n_types
        if axis in ("row", "age"):
            return seen.sum(axis=1).repeat(n_types) if axis == "row" else seen.sum(axis=0) * n_types
        size = len(self.axes[axis])
        return np.sum(
            [np.bincount(r.index[axis], minlength=size) for r in self.runs(2**21)], axis=0
        )

    def _points(self, cohort: IntArray, kind: IntArray, age: IntArray) -> Index:
        row = cohort if self.table.n_types == 1 else cohort * self.table.n_types + kind
        return self.grid.points(row.astype(np.intp, copy=False), age.astype(np.intp, copy=False))

    def _spread(self, exposure: FloatArray, cohort: IntArray) -> Cells:
        """The positive entries of some rows of exposure, once for each claim type."""
        n_types, (n_owners, n_ages) = self.table.n_types, exposure.shape
        if n_types > 1:
            exposure = exposure.repeat(n_types, axis=0)
        seen = exposure > 0
        counts = np.count_nonzero(seen, axis=1)
        row = (cohort[:, None] * n_types + np.arange(n_types)).ravel().repeat(counts)
        age = np.broadcast_to(np.arange(n_ages), seen.shape)[seen]
        owner = np.arange(n_owners).repeat(n_types).repeat(counts)
        return Cells(self.grid.points(row, age), exposure[seen], owner)

    def __getstate__(self) -> dict[str, Any]:
        return {"variables": self.variables, "names": self.names}
