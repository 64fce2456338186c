"""Fitted rates at any points, and whether the fit can speak for them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from warrantyglm.errors import ModelError, OptionError
from warrantyglm.numerics.arrays import FloatArray
from warrantyglm.numerics.formula import plain_columns
from warrantyglm.regression.cellwise import every_cell
from warrantyglm.regression.frames import amounts, spread_frame
from warrantyglm.regression.layout import Index, Layout, frame_at, take
from warrantyglm.regression.matrix import Matrix
from warrantyglm.regression.observed import TableCells
from warrantyglm.regression.solver import Solution
from warrantyglm.regression.variables import OF_AGE, Variables


@dataclass(frozen=True, eq=False)
class FittedCells:
    """`rates` are claims per unit of exposure: 0 in a level without claims, NaN where unknown."""

    rates: FloatArray
    reason: str  # why the first unknown rate is unknown
    x: Matrix

    @classmethod
    def at(cls, solution: Solution, layout: Layout, index: Index) -> "FittedCells":
        """`layout` is the fit's design on any axes."""
        x, silent = layout.matrix(index), solution.model.silent(layout, index)
        unknown, reason = layout.unknown(index, layout.factors)
        if not solution.basis.kept.all():
            loose = ~solution.basis.determines(x.to_sparse()) & ~silent
            if loose.any() and not reason:
                row = layout.frame(layout.design.variables, take(index, [loose.argmax()]))
                where = ", ".join(f"{name} = {row[name].tolist()[0]!r}" for name in row)
                reason = f"The data do not determine the rate at {where}."
            unknown |= loose
        with np.errstate(over="ignore"):
            rates = np.exp(np.where(silent, -np.inf, x.dot(solution.beta)))
        return cls(np.where(unknown, np.nan, rates), reason, x)

    @classmethod
    def of_frame(cls, solution: Solution, frame: pd.DataFrame) -> "FittedCells":
        """At the rows of a frame. Columns that follow from age, sale or calendar are filled in."""
        model = solution.model
        if isinstance(model.observed, TableCells):
            frame = _completed(frame, model.observed.variables, model.design.variables)
        axes, index = spread_frame(plain_columns(frame, model.design.variables))
        return cls.at(solution, Layout(model.design, axes), index)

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

    def shift(self, deviations: FloatArray) -> FloatArray:
        """The change in each log rate; a column for each row of `deviations`."""
        return self.x.dot(np.transpose(deviations))


def _completed(frame: pd.DataFrame, offered: Variables, needed: list[str]) -> pd.DataFrame:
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


def predict(
    solution: Solution, frame: pd.DataFrame | None, exposure: ArrayLike | None, column: str | None
) -> pd.Series:
    """Expected claims: exposure, from the argument or the `column`, times the fitted rate."""
    observed = solution.model.observed
    if frame is None:
        cells = every_cell(solution)
        rows = None if isinstance(observed, TableCells) else observed.frame.index
        size = cells.exposure if exposure is None else _checked(exposure, len(cells.exposure))
        return pd.Series(cells.expected / cells.exposure * size, rows, name="expected")
    if isinstance(frame, dict):
        frame = pd.DataFrame(frame, None if any(map(np.ndim, frame.values())) else [0])
    if not isinstance(frame, pd.DataFrame):
        raise OptionError(f"predict takes a pandas frame, not a {type(frame).__name__}.")
    if exposure is None and column is not None and column not in frame:
        raise ModelError(
            f'The new rows have no "{column}" column, so their expected claims are unknown. Add '
            "it, or pass exposure=1 for claims per unit."
        )
    if exposure is None:
        exposure = 1.0 if column is None else amounts(frame, column)
    elif isinstance(exposure, pd.Series) and _same_labels(exposure.index, frame.index):
        exposure = exposure.reindex(frame.index)
    fitted = FittedCells.of_frame(solution, frame)
    if fitted.reason:
        raise ModelError(fitted.reason)
    return pd.Series(fitted.rates * _checked(exposure, len(frame)), frame.index, name="expected")


def _same_labels(first: pd.Index, second: pd.Index) -> bool:
    return first.is_unique and len(first) == len(second) and bool(first.isin(second).all())


def _checked(exposure: ArrayLike, size: int) -> FloatArray:
    try:
        values = np.broadcast_to(np.asarray(exposure, dtype=float), size)
    except (TypeError, ValueError):
        raise OptionError(
            f"exposure= takes one number, or one for each of {size:,} rows."
        ) from None
    if not (np.isfinite(values) & (values >= 0)).all():
        raise OptionError("exposure= must be finite and not negative.")
    return values
