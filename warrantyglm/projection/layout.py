"""Where the cells of a forecast belong, and the rows that they add up to."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from warrantyglm.numerics.arrays import (
    BoolArray,
    FloatArray,
    IntArray,
    Matrix,
    dense,
    distinct_rows,
    divide,
)
from warrantyglm.projection.predictive import PredictiveDistribution

UNREPORTED, SOLD, FUTURE_SALES = PARTS = ("unreported", "units sold", "future sales")


class Part(IntEnum):
    """The places of `PARTS`."""

    UNREPORTED, SOLD, FUTURE_SALES = range(3)


@dataclass(frozen=True, eq=False, kw_only=True)
class ForecastLayout:
    """Where each cell of a forecast belongs.

    `cells` has a row for each cohort in each period, with the columns

    - `period`: 1 for the first after `as_of`, and so on; 0 for claims incurred but not reported;
    - `sale`: the row of `by_sale`, as people should see it. Rows keep their order of appearance;
    - `part`: one of `PARTS`.
    """

    cells: pd.DataFrame
    # A row for period 1, 2, ...: its label as the index, `start`, `end` and, where some periods
    # are only partly inside the forecast, the `share` of each that is.
    periods: pd.DataFrame
    sales: pd.Index | None = None  # every row of `by_sale`, where some have no cells
    groups: pd.DataFrame | None = None  # each cell's values of the columns of `by_group`
    facts: Mapping[str, str] = field(default_factory=dict)  # the model, the clock, the variance
    notes: tuple[str, ...] = ()
    # Each assumption in words, under a short name such as "tail", with the cells that rest on it.
    assumptions: Mapping[str, tuple[str, BoolArray]] = field(default_factory=dict)
    period_years: float | None = None  # the length of a period, where it is known


@dataclass(frozen=True, eq=False)
class Rows:
    """Every view's rows, stacked: the total, the running totals, then the four ways of dividing."""

    labels: dict[str, pd.Index]
    _places: IntArray  # for each cell, its row in each of the four divisions

    @classmethod
    def of(cls, layout: ForecastLayout) -> Rows:
        """The rows that `layout` calls for."""
        cells = layout.cells
        period, periods = cells["period"].to_numpy(np.int64), layout.periods.index
        if (period == 0).any():
            periods = pd.Index([UNREPORTED, *periods], dtype=object)
        else:
            period = period - 1
        sales = pd.Index(list(cells["sale"].unique())) if layout.sales is None else layout.sales
        names, group = pd.Index(["all"], name="group"), 0 * period
        if layout.groups is not None and len(layout.groups.columns):
            groups, group = distinct_rows(layout.groups)
            names = pd.MultiIndex.from_frame(groups)
        part = _codes(cells["part"], pd.Index(PARTS))
        parts = np.union1d(part, [Part.SOLD]).astype(int)
        divisions = {
            "period": (periods.rename("period"), period),
            "sale": (sales.rename("sale"), _codes(cells["sale"], sales)),
            "group": (names if names.nlevels > 1 else names.get_level_values(0), group),
            "part": (pd.Index(PARTS, name="part")[parts], np.searchsorted(parts, part)),
        }
        labels = {view: index for view, (index, _) in divisions.items()}
        starts = np.cumsum([0, *map(len, labels.values())])
        places = np.column_stack([code for _, code in divisions.values()]) + starts[:-1]
        stacked = {"total": pd.Index(["total"]), "cumulative": labels["period"], **labels}
        return cls(stacked, places.astype(np.int32))

    def sum(self, values: FloatArray, basis: Matrix | None = None) -> FloatArray:
        """Each row's sum of `values`; with a `basis` (cells × q), of `values` times each column."""
        n_cells, n_divisions = self._places.shape
        size = sum(map(len, list(self.labels.values())[2:]))
        spread = np.repeat(values, n_divisions)
        if basis is None:
            sums = np.bincount(self._places.ravel(), spread, size).astype(float)
        else:
            starts = np.arange(n_cells + 1) * n_divisions
            sums = sparse.csc_array((spread, self._places.ravel(), starts), (size, n_cells)) @ basis
            sums = dense(sums)
        running = np.cumsum(sums[: len(self.labels["period"])], axis=0)
        total = running[-1:] if len(running) else np.zeros((1, *sums.shape[1:]))
        return np.concatenate([total, running, sums])


def _codes(column: pd.Series, labels: pd.Index) -> IntArray:
    codes, levels = pd.factorize(column)
    return labels.get_indexer(pd.Index(list(levels), dtype=labels.dtype))[codes]


@dataclass(frozen=True, eq=False)
class ForecastTable:
    """All that a result keeps of a calculation: its rows, but not its cells."""

    labels: Mapping[str, pd.Index]
    distribution: PredictiveDistribution
    periods: pd.DataFrame
    sources: Mapping[str, float]  # the variance of the total
    assumptions: Mapping[str, tuple[str, float]]
    facts: Mapping[str, str]
    notes: tuple[str, ...]

    @classmethod
    def of(
        cls,
        layout: ForecastLayout,
        rows: Rows,
        distribution: PredictiveDistribution,
        value: FloatArray,
        sources: Mapping[str, Any],
    ) -> ForecastTable:
        """`value` is each cell's part of the forecast."""
        shares = {
            name: (text, float(divide(value[where].sum(), value.sum())))
            for name, (text, where) in layout.assumptions.items()
            if where.any()
        }
        of_total = {name: float(variance[0]) for name, variance in sources.items()}
        return cls(
            rows.labels, distribution, layout.periods, of_total, shares, layout.facts, layout.notes
        )

    def rows(self, view: str) -> slice:
        """Where a view's rows lie in `distribution`."""
        ends = dict(
            zip(self.labels, np.cumsum([len(x) for x in self.labels.values()]), strict=True)
        )
        return slice(ends[view] - len(self.labels[view]), ends[view])
