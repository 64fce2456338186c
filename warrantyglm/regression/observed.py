"""The cells of a `ClaimTable` as the observations of a fit."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from warrantyglm.errors import ModelError
from warrantyglm.numerics.arrays import FloatArray, IntArray, divide
from warrantyglm.regression.layout import Index, frame_at, take
from warrantyglm.regression.matrix import summer
from warrantyglm.regression.product import AXES, Product
from warrantyglm.regression.variables import Grid, Variables
from warrantyglm.tables.exposure import Exposure
from warrantyglm.tables.keys import distinct_rows
from warrantyglm.tables.table import ClaimTable


class Cells(NamedTuple):
    """Some cells, each with its exposure or its claims, and the cohort or profile it belongs to."""

    index: Index  # type: ignore[assignment]  # hides tuple.index
    amount: FloatArray
    owner: IntArray
    n_ages: int = 0  # if not zero, the cells are whole rows of this many ages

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
        events, n_types = self.table.events, self.table.n_types
        shape = (len(self.sale) * n_types, self.table.exposure.n_ages)
        cells = sparse.coo_array((events.claims, (self._rows_of_events, events.age)), shape).tocsr()
        cells.eliminate_zeros()
        row = np.arange(shape[0]).repeat(np.diff(cells.indptr))
        index = self.grid.points(row, cells.indices.astype(np.intp, copy=False))
        return Cells(index, cells.data, row if n_types == 1 else row // n_types)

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
        index = self.grid.points(self._rows_of_events, events.age.astype(np.intp))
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

    def blocks(self, size: int) -> Iterator[Cells]:
        """As `runs`, but in rectangles, which may take in cells that have no exposure."""
        return self.runs(size, whole_rows=True)

    def runs(self, size: int, *, whole_rows: bool = False) -> Iterator[Cells]:
        """Every observed cell by cohort, in the order of `to_frame`, at most `size` at a time."""
        n_cohorts, n_ages = len(self.sale), self.table.exposure.n_ages
        step = max(size // (self.table.n_types * n_ages), 1)
        for start in range(0, n_cohorts, step):
            cohort = np.arange(start, min(start + step, n_cohorts))
            if self.product is None:
                exposure = self.table.exposure.matrix[start : start + step]
            else:
                rows = cohort * self.table.n_types
                exposure = self.product.by_age(rows, cohort - start, len(cohort)).grid()
            cells = self._spread(exposure, cohort, whole_rows)
            yield cells._replace(owner=cells.owner + start) if start else cells

    def pooled_runs(self, size: int) -> Iterator[Cells] | None:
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
        pooled = summer(group, len(groups)) @ self.table.exposure.matrix
        step = max(size // (n_types * pooled.shape[1]), 1)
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

    def error_factors(self, error: Exposure) -> dict[str, FloatArray]:
        """The factors, by axis, that turn `product` into one of the `errors`."""
        seen, of_delay = self.table.exposure, np.zeros(len(self.axes["calendar"]))
        of_delay[: len(seen.weights)] = divide(error.weights, seen.weights)[: len(of_delay)]
        of_sales = divide(error.profiles.units, seen.profiles.units)
        return {"row": of_sales.repeat(self.table.n_types), "calendar": of_delay}

    def exposure_under(self, error: Exposure) -> Callable[[Index], FloatArray]:
        """The value of one of the `errors` in any observed cells."""
        if self.product is not None:
            product = self.product.times(self.error_factors(error))
            return lambda index: product.at(index["row"], index["age"])
        matrix = replace(error).matrix  # of a copy, so that the errors do not all keep theirs
        return lambda index: matrix[index["row"] // self.table.n_types, index["age"]]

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

    @cached_property
    def counts(self) -> dict[str, IntArray]:
        """The observed cells at each place on each axis."""
        if self.product is None:
            return {axis: self._counts(axis) for axis in self.claimed.index}
        seen = self.product.power(0)
        counts = {axis: np.rint(seen.onto(axis)).astype(np.intp) for axis in AXES}
        return counts | ({"local": self._counts("local")} if "local" in self.axes else {})

    def _counts(self, axis: str) -> IntArray:
        seen, n_types = self.table.exposure.matrix > 0, self.table.n_types
        if axis in ("row", "age"):
            return seen.sum(axis=1).repeat(n_types) if axis == "row" else seen.sum(axis=0) * n_types
        size = len(self.axes[axis])
        return np.sum(
            [np.bincount(r.index[axis], minlength=size) for r in self.runs(2**21)], axis=0
        )

    @cached_property
    def _rows_of_events(self) -> IntArray:
        events, n_types = self.table.events, self.table.n_types
        cohort = self.table.exposure.profiles.cohort.astype(np.intp).take(events.profile)
        return cohort if n_types == 1 else cohort * n_types + events.type

    def _spread(self, exposure: FloatArray, cohort: IntArray, whole_rows: bool = False) -> Cells:
        """The positive entries of some rows of exposure, once for each claim type."""
        n_types, (n_owners, n_ages) = self.table.n_types, exposure.shape
        if n_types > 1:
            exposure = exposure.repeat(n_types, axis=0)
        seen: Any = exposure > 0
        if whole_rows:
            n_ages = n_ages - int(seen.any(axis=0)[::-1].argmax())
            counts, seen = np.full(len(seen), n_ages), np.s_[:, :n_ages]
        else:
            counts = np.count_nonzero(seen, axis=1)
        row = (cohort[:, None] * n_types + np.arange(n_types)).ravel().repeat(counts)
        age = np.broadcast_to(np.arange(exposure.shape[1]), exposure.shape)[seen].ravel()
        owner = np.arange(n_owners).repeat(n_types).repeat(counts)
        return Cells(self.grid.points(row, age), exposure[seen].ravel(), owner, n_ages * whole_rows)

    def __getstate__(self) -> dict[str, Any]:
        return {"variables": self.variables, "names": self.names}
