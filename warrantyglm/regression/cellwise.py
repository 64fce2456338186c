"""The observed cells one by one, with their claims and fitted means."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from warrantyglm.numerics.arrays import FloatArray, IntArray
from warrantyglm.regression.layout import Index, take
from warrantyglm.regression.observed import Cells, TableCells
from warrantyglm.regression.solver import Solution

_RUN = 500_000


class Fitted(NamedTuple):
    """Cells in the order of the table's `to_frame`, or of the frame's rows."""

    index: Index  # type: ignore[assignment]  # hides tuple.index
    owner: IntArray
    exposure: FloatArray
    claims: FloatArray
    expected: FloatArray

    def take(self, rows: Any) -> "Fitted":
        """Some of them."""
        return Fitted(take(self.index, rows), *(part[rows] for part in self[1:]))


def fitted_runs(solution: Solution) -> Iterator[Fitted]:
    """Every observed cell, a run at a time."""
    model, observed = solution.model, solution.model.observed

    def key(cells: Cells) -> IntArray:
        if isinstance(observed, TableCells):
            return cells.index["row"] * observed.table.exposure.n_ages + cells.index["age"]
        return cells.owner

    claimed = key(observed.claimed)
    for cells in observed.runs(_RUN):
        if not len(keys := key(cells)):
            continue
        own = slice(*np.searchsorted(claimed, [keys[0], keys[-1] + 1]))
        claims = np.zeros(len(keys))
        claims[np.searchsorted(keys, claimed[own])] = observed.claimed.amount[own]
        log_rate = model.layout.matrix(cells.index).dot(solution.beta)
        log_rate[model.silent(model.layout, cells.index)] = -np.inf
        yield Fitted(
            cells.index, cells.owner, cells.amount, claims, cells.amount * np.exp(log_rate)
        )


def every_cell(solution: Solution) -> Fitted:
    """Every observed cell at once."""
    runs = list(fitted_runs(solution))
    index = {axis: np.concatenate([run.index[axis] for run in runs]) for axis in runs[0].index}
    return Fitted(
        index, *(np.concatenate(side) for side in zip(*(r[1:] for r in runs), strict=True))
    )
