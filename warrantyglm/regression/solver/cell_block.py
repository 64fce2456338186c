"""A run of cells, as every sum over the observations takes them."""

from typing import Any, NamedTuple

from warrantyglm.numerics.arrays import FloatArray, IntArray
from warrantyglm.regression.solver.layout import Index, take


class CellBlock(NamedTuple):
    """Some cells, each with its exposure or its claims, and the cohort or profile it belongs to."""

    index: Index  # type: ignore[assignment]  # hides tuple.index
    amount: FloatArray
    owner: IntArray
    n_ages: int = 0  # if not zero, the cells are whole rows of this many ages

    def take(self, rows: Any) -> "CellBlock":
        """Some of them."""
        return CellBlock(take(self.index, rows), self.amount[rows], self.owner[rows])
