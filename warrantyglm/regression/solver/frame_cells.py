"""The rows of a plain frame as the observations of a fit."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from warrantyglm.errors import DataError, ModelError, suggest
from warrantyglm.formula.design import plain_columns
from warrantyglm.formula.terms import Factor
from warrantyglm.numerics.arrays import FloatArray, IntArray, sum_by
from warrantyglm.regression.solver.cell_block import CellBlock
from warrantyglm.regression.solver.layout import Index, frame_at
from warrantyglm.tables.exposure import Exposure

_UNITS_AT_ONCE = 20_000  # units worked on at once


@dataclass(frozen=True, eq=False)
class FrameCells:
    """The rows of a frame that have exposure. Each is a cohort; each unit is a profile."""

    frame: pd.DataFrame
    claims: FloatArray
    exposure: FloatArray
    unit_column: str | None
    names: tuple[str, ...]
    n_unexposed: int = 0  # rows left out
    cluster: str = "sale"  # the column of a sandwich by cohort
    product = None
    table = None

    @classmethod
    def of(
        cls,
        frame: pd.DataFrame,
        response: str,
        exposure: str | None,
        unit: str | None,
        offsets: Sequence[Factor] = (),
    ) -> "FrameCells":
        """Check the counts and the exposure."""
        for name in (exposure, unit):
            if name is not None and (not isinstance(name, str) or name not in frame):
                shown = name if isinstance(name, str) else type(name).__name__
                raise DataError(
                    f'The frame has no column "{shown}".{suggest(shown, frame.columns)}'
                )
        claims = amounts(frame, response)
        size = np.ones(len(frame)) if exposure is None else amounts(frame, exposure)
        size = size * offset_factors(frame, offsets)
        if (lost := (size == 0) & (claims > 0)).any():
            name = exposure or offsets[0].code
            raise DataError(
                f'Row {frame.index[lost.argmax()]} has claims but "{name}" is 0. Correct one.'
            )
        exposed = size > 0
        return cls(
            frame[exposed].copy(), claims[exposed], size[exposed], unit, (), int(np.sum(~exposed))
        )

    @property
    def axes(self) -> Mapping[str, pd.DataFrame]:
        """Each variable's distinct values are an axis."""
        return self._spread[0]

    @property
    def columns(self) -> list[str]:
        """The names that a formula may use."""
        return [name for name in self.frame.columns if isinstance(name, str)]

    @property
    def notes(self) -> tuple[str, ...]:
        """What to distrust in the observations."""
        text = f"{self.n_unexposed:,} rows have no exposure, and are left out."
        return (text,) if self.n_unexposed else ()

    @property
    def cohort_units(self) -> FloatArray:
        """The size of each cohort."""
        return np.ones(len(self.frame))

    @property
    def row_labels(self) -> pd.Index:
        """The frame's own index."""
        return self.frame.index

    def varying_with(self, time: str) -> set[str]:
        """The column of that name."""
        return {time}

    def keys(self, cells: CellBlock) -> IntArray:
        """The number of each row."""
        return cells.owner

    def completed(self, frame: pd.DataFrame, needed: list[str]) -> pd.DataFrame:
        """New rows as they are: no column of a frame follows from another."""
        return frame

    @cached_property
    def claimed(self) -> CellBlock:
        """The rows that hold claims."""
        return self._all._replace(amount=self.claims).take(self.claims > 0)

    @property
    def claimed_exposure(self) -> FloatArray:
        """The exposure of those rows."""
        return self.exposure[self.claimed.owner]

    @property
    def events(self) -> CellBlock:
        """The same rows, by unit."""
        return self.claimed._replace(owner=self._unit[self.claimed.owner])

    @property
    def unit(self) -> IntArray | None:
        """The unit of each of the `events`."""
        return None if self.unit_column is None else self.events.owner

    @property
    def units(self) -> FloatArray:
        """The size of each profile."""
        return np.ones(self._unit.max() + 1)

    @cached_property
    def sale(self) -> IntArray:
        """Each row's place among the sale periods; all zero without a `sale` column."""
        known = "sale" in self.frame and self.frame["sale"].notna().all()
        return pd.factorize(self.frame["sale"])[0] if known else np.zeros(len(self.frame), np.intp)

    @cached_property
    def clusters(self) -> IntArray:
        """Each row's cluster."""
        if self.cluster == "sale":
            return self.sale
        return pd.factorize(plain_columns(self.frame, [self.cluster])[self.cluster])[0]

    def weighted(self, cells: Index, weights: FloatArray) -> "FrameCells":
        """These observations with the claims and exposure of every row multiplied by its weight."""
        return replace(self, claims=self.claims * weights, exposure=self.exposure * weights)

    def using(self, names: Sequence[str]) -> "FrameCells":
        """The same rows with other variables."""
        return self if set(names) == set(self.names) else replace(self, names=tuple(names))

    def runs(self, size: int) -> Iterator[CellBlock]:
        """Every row, at most `size` at a time."""
        return (self._all.take(slice(k, k + size)) for k in range(0, len(self.frame), size))

    blocks = runs

    def pooled_runs(self, size: int) -> Iterator[CellBlock] | None:
        """As `runs`, with rows that the formula cannot tell apart added up, if many are."""
        shape = [len(axis) for axis in self.axes.values()]
        if np.prod(shape, dtype=float) > len(self.frame) / 2:
            return None
        key = np.ravel_multi_index([self._all.index[axis] for axis in self.axes], shape)
        pooled = sum_by(key, self.exposure, 0)
        places = np.flatnonzero(pooled)
        index = dict(zip(self.axes, np.unravel_index(places, shape), strict=True))
        cells = CellBlock(index, pooled[places], places)
        return (cells.take(slice(k, k + size)) for k in range(0, len(places), size))

    def profile_runs(self) -> Iterator[tuple[slice, CellBlock]]:
        """Runs of units with their rows. `owner` counts from the start of the run."""
        order, count = np.argsort(self._unit), len(self.units)
        for start in range(0, count, _UNITS_AT_ONCE):
            rows = order[
                slice(*np.searchsorted(self._unit, [start, start + _UNITS_AT_ONCE], sorter=order))
            ]
            cells = self._all.take(rows)._replace(owner=self._unit[rows] - start)
            yield slice(start, min(start + _UNITS_AT_ONCE, count)), cells

    def errors(self) -> list[Exposure]:
        """A frame's exposure is taken as known."""
        return []

    def places(self, names: Sequence[str], repeated: bool = False) -> Index:
        """Points that show every observed value of these variables: each row if `repeated`."""
        if len(names) == 1 and not repeated:
            return {f"of {names[0]}": np.arange(len(self.axes[f"of {names[0]}"]))}
        return self._all.index

    def learning_rows(self, names: list[str], repeated: bool) -> pd.DataFrame:
        """These variables at their `places`."""
        return frame_at(self.axes, names, self.places(names, repeated))

    @cached_property
    def _spread(self) -> tuple[dict[str, pd.DataFrame], Index]:
        return spread_frame(plain_columns(self.frame, self.names))

    @cached_property
    def _all(self) -> CellBlock:
        return CellBlock(self._spread[1], self.exposure, np.arange(len(self.frame)))

    @cached_property
    def _unit(self) -> IntArray:
        assert self.unit_column is not None
        return pd.factorize(plain_columns(self.frame, [self.unit_column])[self.unit_column])[0]


def spread_frame(frame: pd.DataFrame) -> tuple[dict[str, pd.DataFrame], Index]:
    """An axis of the distinct values of each column, and the place of each row on them."""
    axes, index = {"row": pd.DataFrame(index=[0])}, {"row": np.zeros(len(frame), dtype=np.intp)}
    for name in frame:
        index[f"of {name}"], values = pd.factorize(frame[name], use_na_sentinel=False)
        axes[f"of {name}"] = pd.DataFrame({name: values})
    return axes, index


def amounts(frame: pd.DataFrame, name: str) -> FloatArray:
    """A column of counts or exposures."""
    column = plain_columns(frame, [name])[name]
    values = pd.to_numeric(column, errors="coerce").to_numpy(float, na_value=np.nan)
    if (bad := ~np.isfinite(values) | (values < 0)).any():
        raise DataError(
            f'Column "{name}", row {frame.index[bad.argmax()]}: {column.iloc[bad.argmax()]} is not '
            "a number, zero or more. Correct it or drop the row."
        )
    return values


def offset_factors(frame: pd.DataFrame, offsets: Sequence[Factor]) -> FloatArray:
    """The exponential of the sum of a formula's offsets, which multiplies the exposure."""
    factors = np.ones(len(frame))
    for offset in offsets:
        if offset.levels is not None or offset.width != 1:
            raise ModelError(f"offset({offset.code}) must be one column of numbers.")
        with np.errstate(over="ignore"):
            factors *= np.exp(offset.values(plain_columns(frame, offset.variables))[0])
        if not np.isfinite(factors).all():
            raise DataError(
                f"offset({offset.code}) is missing or too large in row "
                f"{frame.index[np.isfinite(factors).argmin()]}. It is a logarithm: write "
                "offset(log(x))."
            )
    return factors
