"""Fitted means in the observed cells, and fitted rates at any points that the fit determines."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from warrantyglm.errors import ModelError, Note, OptionError
from warrantyglm.formula.design import plain_columns
from warrantyglm.numerics.arrays import FloatArray, IntArray
from warrantyglm.regression.solver.design_matrix import DesignMatrix
from warrantyglm.regression.solver.frame_cells import amounts, offset_factors, spread_frame
from warrantyglm.regression.solver.layout import DesignLayout, Index, take
from warrantyglm.regression.solver.newton import Solution
from warrantyglm.regression.solver.problem import expected_claims
from warrantyglm.validation import check_type

_CELLS_AT_ONCE = 500_000


class ObservedCells(NamedTuple):
    """Cells in the order of the table's `to_frame`, or of the frame's rows."""

    index: Index  # type: ignore[assignment]  # hides tuple.index
    owner: IntArray
    exposure: FloatArray
    claims: FloatArray
    expected: FloatArray

    def take(self, rows: Any) -> "ObservedCells":
        """Some of them."""
        return ObservedCells(take(self.index, rows), *(part[rows] for part in self[1:]))


def fitted_runs(solution: Solution) -> Iterator[ObservedCells]:
    """Every observed cell, a run at a time."""
    model, observed = solution.model, solution.model.observed

    claimed = observed.keys(observed.claimed)
    for cells in observed.runs(_CELLS_AT_ONCE):
        if not len(keys := observed.keys(cells)):
            continue
        in_run = slice(*np.searchsorted(claimed, [keys[0], keys[-1] + 1]))
        claims = np.zeros(len(keys))
        claims[np.searchsorted(keys, claimed[in_run])] = observed.claimed.amount[in_run]
        log_rate = model.layout.matrix(cells.index).matvec(solution.beta)
        log_rate[model.structural_zeros(model.layout, cells.index)] = -np.inf
        yield ObservedCells(
            cells.index, cells.owner, cells.amount, claims, expected_claims(cells.amount, log_rate)
        )


def every_cell(solution: Solution) -> ObservedCells:
    """Every observed cell at once."""
    runs = list(fitted_runs(solution))
    index = {axis: np.concatenate([run.index[axis] for run in runs]) for axis in runs[0].index}
    return ObservedCells(
        index, *(np.concatenate(side) for side in zip(*(r[1:] for r in runs), strict=True))
    )


@dataclass(frozen=True, eq=False)
class FittedCells:
    """`rates` are claims per unit of exposure: 0 in a level without claims, NaN where unknown."""

    rates: FloatArray
    reason: str  # why the first unknown rate is unknown
    x: DesignMatrix

    @classmethod
    def at(cls, solution: Solution, layout: DesignLayout, index: Index) -> "FittedCells":
        """`layout` is the fit's design on any axes."""
        x, structural_zeros = layout.matrix(index), solution.model.structural_zeros(layout, index)
        unknown, reason = layout.unknown(index, layout.factors)
        if not solution.basis.kept.all():
            loose = ~solution.basis.determines(x.to_sparse()) & ~structural_zeros
            if loose.any() and not reason:
                row = layout.frame(layout.design.variables, take(index, [loose.argmax()]))
                where = ", ".join(f"{name} = {row[name].tolist()[0]!r}" for name in row)
                reason = Note(f"The data do not determine the rate at {where}.")
            unknown |= loose
        with np.errstate(over="ignore"):
            rates = np.exp(np.where(structural_zeros, -np.inf, x.matvec(solution.beta)))
        return cls(np.where(unknown, np.nan, rates), reason, x)

    @classmethod
    def of_frame(cls, solution: Solution, frame: pd.DataFrame) -> "FittedCells":
        """At the rows of a frame. Columns that follow from age, sale or calendar are filled in."""
        model = solution.model
        frame = model.observed.completed(frame, model.design.variables)
        axes, index = spread_frame(plain_columns(frame, model.design.variables))
        return cls.at(solution, DesignLayout(model.design, axes), index)

    @cached_property
    def design(self) -> sparse.csr_array:
        """The design matrix: a row for each cell."""
        return self.x.to_sparse()

    def gradient(
        self, exposure: ArrayLike, groups: ArrayLike | None = None, n_groups: int = 1
    ) -> FloatArray:
        """The derivative of Σ exposure × rate by β, for each group. Unknown rates count as 0."""
        group = np.zeros(len(self.x), dtype=np.intp) if groups is None else np.asarray(groups)
        return self.x.by_group(np.nan_to_num(self.rates) * np.asarray(exposure), group, n_groups)


def predict(
    solution: Solution, frame: pd.DataFrame | None, exposure: ArrayLike | None, column: str | None
) -> pd.Series:
    """Expected claims: exposure, from the argument or the `column`, times the fitted rate."""
    observed = solution.model.observed
    if frame is None:
        cells = every_cell(solution)
        size = (
            cells.exposure if exposure is None else _checked_exposure(exposure, len(cells.exposure))
        )
        return pd.Series(
            cells.expected / cells.exposure * size, observed.row_labels, name="expected"
        )
    frame = new_rows(frame)
    if exposure is None and column is not None and column not in frame:
        raise ModelError(
            f'The new rows have no "{column}" column, so their expected claims are unknown. Add '
            "it, or pass exposure=1 for claims per unit."
        )
    if exposure is None:
        exposure = 1.0 if column is None else amounts(frame, column)
        exposure = exposure * offset_factors(frame, solution.model.design.offsets)
    elif isinstance(exposure, pd.Series) and _same_labels(exposure.index, frame.index):
        exposure = exposure.reindex(frame.index)
    fitted = FittedCells.of_frame(solution, frame)
    if fitted.reason:
        raise ModelError(fitted.reason)
    return pd.Series(
        fitted.rates * _checked_exposure(exposure, len(frame)), frame.index, name="expected"
    )


def new_rows(frame: Any) -> pd.DataFrame:
    """The rows to predict at, given as a frame or as a dict of values."""
    if isinstance(frame, dict):
        frame = pd.DataFrame(frame, None if any(map(np.ndim, frame.values())) else [0])
    check_type("predict", frame, pd.DataFrame, "a pandas frame")
    return frame


def _same_labels(first: pd.Index, second: pd.Index) -> bool:
    return first.is_unique and len(first) == len(second) and bool(first.isin(second).all())


def _checked_exposure(exposure: ArrayLike, size: int) -> FloatArray:
    try:
        values = np.broadcast_to(np.asarray(exposure, dtype=float), size)
    except (TypeError, ValueError):
        raise OptionError(
            f"exposure= takes one number, or one for each of {size:,} rows."
        ) from None
    if not (np.isfinite(values) & (values >= 0)).all():
        raise OptionError("exposure= must be finite and not negative.")
    return values
