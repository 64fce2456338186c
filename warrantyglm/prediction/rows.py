"""The rows of a forecast, each a set of cells."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from warrantyglm.numerics.arrays import FloatArray, IntArray
from warrantyglm.prediction.projection import PARTS, UNREPORTED, Layout
from warrantyglm.tables.keys import distinct_rows


@dataclass(frozen=True, eq=False)
class Rows:
    """Every view's rows, stacked: the total, the running totals, then the four ways of dividing."""

    labels: dict[str, pd.Index]
    _places: IntArray  # for each cell, its row in each of the four divisions

    @classmethod
    def of(cls, layout: Layout) -> "Rows":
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
        parts = np.union1d(part, [1]).astype(int)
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

    def sum(self, values: FloatArray, basis: Any = None) -> FloatArray:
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


def one_hot(index: IntArray, size: int, values: Any = 1.0) -> sparse.csr_array:
    """A row for each index, with its value in that column."""
    data = np.broadcast_to(values, index.shape).astype(float)
    return sparse.csr_array((data, index, np.arange(len(index) + 1)), (len(index), size))


def gather(index: IntArray, size: int, values: FloatArray, design: Any) -> Any:
    """For each index from 0 to `size - 1`, the sum of `values` times its rows of `design`."""
    return one_hot(index, size, values).T @ design


def dense(matrix: Any) -> FloatArray:
    """A sparse or dense matrix as an array."""
    return matrix.toarray() if sparse.issparse(matrix) else np.asarray(matrix)


def _codes(column: pd.Series, labels: pd.Index) -> IntArray:
    codes, levels = pd.factorize(column)
    return labels.get_indexer(pd.Index(list(levels), dtype=labels.dtype))[codes]
