"""Lifetime data in one form: what is known of each lifetime, and the window it had to fall in."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from warrantyglm.errors import DataError
from warrantyglm.numerics.arrays import BoolArray, FloatArray, IntArray, sum_by


@dataclass(frozen=True, eq=False)
class LifetimeSample:
    """Each row is `weight` units whose lifetime lies in (lower, upper], or equals both.

    They are in the data only because it lies in [entry, limit]. Open ends are infinite.
    """

    lower: FloatArray
    upper: FloatArray
    entry: FloatArray
    limit: FloatArray
    weight: FloatArray
    index: pd.Index
    covariates: pd.DataFrame | None = None

    @classmethod
    def of_durations(
        cls, durations: Any, event_observed: Any, entry: Any, limit: Any, weights: Any, frame: Any
    ) -> "LifetimeSample":
        """Exact and right-censored lifetimes."""
        columns = _Arguments("durations", durations)
        time = columns.read("durations", durations)
        columns.refuse(np.isinf(time), "durations", time, "is not finite. Give the last age seen")
        event = columns.read("event_observed", event_observed, 1)
        fix = "is neither 1 (failed) nor 0 (censored). Pass counts as weights="
        columns.refuse((event != 0) & (event != 1), "event_observed", event, fix)
        sample = columns.sample(time, np.where(event == 1, time, np.inf), entry, limit, weights)
        fix = "is before its entry. Count both from the start of the unit's life"
        columns.refuse(time < sample.entry, "durations", time, fix)
        return replace(sample, covariates=columns.frame(frame))

    @classmethod
    def of_intervals(
        cls, lower: Any, upper: Any, entry: Any, limit: Any, weights: Any, frame: Any
    ) -> "LifetimeSample":
        """Lifetimes known to lie in (lower, upper]."""
        columns = _Arguments("lower", lower)
        low, high = columns.read("lower", lower), columns.read("upper", upper)
        columns.refuse(low > high, "lower", low, "is above its upper. Are the two swapped?")
        columns.refuse(np.isinf(low) & (low == high), "lower", low, "is not a possible lifetime")
        sample = columns.sample(low, high, entry, limit, weights)
        early = (high < sample.entry) | ((high == sample.entry) & (low < high))
        columns.refuse(early, "upper", high, "is not after its entry, so the unit was never seen")
        return replace(sample, covariates=columns.frame(frame))

    @property
    def exact(self) -> BoolArray:
        """The rows whose lifetime is known exactly."""
        return self.lower == self.upper

    @property
    def failed(self) -> BoolArray:
        """The rows known to have failed."""
        return (self.upper < np.inf) & (self.weight > 0)

    @property
    def failures(self) -> float:
        """The number of units known to have failed."""
        return float(self.weight @ self.failed)

    @property
    def longest(self) -> float:
        """The greatest age that any unit was seen to reach."""
        return float(np.where(self.failed, self.upper, self.lower)[self.weight > 0].max())

    @property
    def window(self) -> tuple[float, float]:
        """The range outside which no lifetime could have been seen."""
        counted = self.weight > 0
        return float(self.entry[counted].min()), float(self.limit[counted].max())

    def take(self, rows: Any) -> "LifetimeSample":
        """Some of the rows."""
        arrays = (self.lower, self.upper, self.entry, self.limit, self.weight, self.index)
        frame = None if self.covariates is None else self.covariates.iloc[rows]
        lower, upper, entry, limit, weight, index = (array[rows] for array in arrays)
        return LifetimeSample(lower, upper, entry, limit, weight, index, frame)

    def facts(self) -> dict[str, str]:
        """The size and kind of the data, for a heading."""
        counted = self.weight > 0
        sides = {
            "left": np.isfinite(self.entry) & ((self.entry != 0) | (self.lower.min() < 0)),
            "right": np.isfinite(self.limit),
        }
        cut = " and ".join(side for side, rows in sides.items() if (rows & counted).any())
        grouped = self.weight @ (self.failed & ~self.exact)
        text = f"{self.weight.sum():,.0f} units, {self.failures:,.0f} failed"
        text += f" ({grouped:,.0f} known only to an interval)" if grouped else ""
        return {"data": text + (f"; truncated on the {cut}" if cut else "")}


def pool(columns: list[Any], weight: FloatArray) -> tuple[IntArray, FloatArray]:
    """One row for each distinct combination of `columns`, and its total weight."""
    ordered = np.sort(columns[0])
    if (ordered[1:] != ordered[:-1]).all():  # sorting is far quicker than hashing
        return np.arange(len(weight)), weight
    codes, size = np.zeros(len(weight), dtype=np.int64), 1
    for place, column in enumerate(columns):
        own, levels = pd.factorize(column)
        codes, distinct = pd.factorize(codes * len(levels) + own) if place else (own, levels)
        size = len(distinct)
    rows = np.zeros(size, dtype=np.int64)
    rows[codes] = np.arange(len(weight))
    return rows, sum_by(codes, weight, size)


def numbers(name: str, values: Any) -> FloatArray:
    """An argument as a new one-dimensional array of numbers, none of them missing."""
    try:
        if np.ndim(values) > 1:
            (values,) = np.asarray(values).T
    except ValueError:
        raise DataError(f"{name} must be one column of numbers, not a table.") from None
    column = pd.Series(values if isinstance(values, pd.Series) else np.atleast_1d(values))
    if column.dtype.kind in "mM":
        raise DataError(f"{name} holds dates or time spans. Give numbers, such as span.dt.days.")
    try:
        array = column.to_numpy(float, na_value=np.nan, copy=True)
    except (TypeError, ValueError):
        odd = column[pd.to_numeric(column.astype(object), errors="coerce").isna()].dropna()
        example = f", not {odd.iloc[0]!r}" if len(odd) else ""
        raise DataError(f"{name} must hold numbers{example}.") from None
    if (missing := np.isnan(array)).any():
        fix = _FOR_MISSING.get(name, "Fill those in or remove them")
        raise DataError(
            f"{name} is missing on {missing.sum():,} of {len(array):,} rows, first at "
            f"{column.index[missing.argmax()]}. {fix}."
        )
    return array


_FOR_MISSING = {
    "upper": "Write inf for a unit that has not failed",
    "lower": "Write 0 for a unit that failed before it was first inspected",
    "entry": "Write 0 for a unit that was watched from new",
    "right_truncation": "Write inf where there is no limit",
}


class _Arguments:
    """Reads arguments that must line up, row by row, with the first."""

    def __init__(self, name: str, first: Any) -> None:
        self.name, self.size = name, len(numbers(name, first))
        self.labelled = isinstance(first, pd.Series)
        self.index = first.index if self.labelled else pd.RangeIndex(self.size)
        if not self.size:
            raise DataError(f"{name} is empty.")

    def read(self, name: str, values: Any, default: float = np.nan) -> FloatArray:
        if values is None and not np.isnan(default):
            return np.full(self.size, float(default))
        array = numbers(name, values)
        if np.ndim(values) == 0:
            return np.full(self.size, array[0])
        self._line_up(name, values)
        return array

    def frame(self, covariates: Any) -> pd.DataFrame | None:
        if covariates is None:
            return None
        if not isinstance(covariates, pd.DataFrame):
            raise DataError("covariates must be a pandas frame with a row for each lifetime.")
        self._line_up("covariates", covariates)
        return covariates.reset_index(drop=True)

    def sample(
        self, lower: FloatArray, upper: FloatArray, entry: Any, limit: Any, weights: Any
    ) -> LifetimeSample:
        first, last = self.read("entry", entry, -np.inf), self.read(_LIMIT, limit, np.inf)
        weight = self.read("weights", weights, 1)
        self.refuse((weight < 0) | np.isinf(weight), "weights", weight, "is not a count")
        if not weight.any():
            raise DataError("The weights are all zero.")
        self.refuse(first > last, "entry", first, f"is after its {_LIMIT}")
        late = (lower > last) | ((lower == last) & (lower < upper))
        fix = f"leaves no room to fail by its {_LIMIT}. If survivors are known, they are censored"
        self.refuse(late, self.name, lower, f"{fix}, not truncated")
        return LifetimeSample(lower, np.minimum(upper, last), first, last, weight, self.index)

    def refuse(self, bad: BoolArray, name: str, values: FloatArray, fault: str) -> None:
        if bad.any():
            others = f" {bad.sum() - 1:,} more rows do likewise." if bad.sum() > 1 else ""
            where = f"{name}, row {self.index[bad.argmax()]}: {values[bad.argmax()]:g}"
            raise DataError(f"{where} {fault}{'' if fault.endswith('?') else '.'}{others}")

    def _line_up(self, name: str, values: Any) -> None:
        if len(values) != self.size:
            raise DataError(f"{name} has {len(values):,} rows but {self.name} has {self.size:,}.")
        labels = values.index if isinstance(values, pd.Series | pd.DataFrame) else self.index
        if self.labelled and not labels.equals(self.index) and labels.isin(self.index).all():
            raise DataError(
                f"{name} has the rows of {self.name} in another order. Take both from one frame."
            )


_LIMIT = "right_truncation"
