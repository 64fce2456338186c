"""A design along the short axes of its variables, from which the rows of any cells are made."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from warrantyglm.errors import Note
from warrantyglm.formula.design import Design
from warrantyglm.formula.terms import Factor, Term
from warrantyglm.numerics.arrays import BoolArray, IntArray
from warrantyglm.regression.solver.design_matrix import DesignMatrix, Slot

# Points are given by their place on each of a few short axes, such as age and calendar period.
Index = Mapping[str, IntArray]

_NARROW = 4  # a term with no more columns than this is written out


def take(index: Index, rows: Any) -> dict[str, IntArray]:
    """Some of the points."""
    return {axis: places[rows] for axis, places in index.items()}


def size_of(index: Index) -> int:
    """The number of points."""
    return len(next(iter(index.values())))


@dataclass(frozen=True, eq=False)
class DesignLayout:
    """A design, and the values of its variables along each axis.

    A factor is evaluated once on its axis, however many points there are.
    """

    design: Design
    axes: Mapping[str, pd.DataFrame]
    _values: dict[Factor, Any] = field(default_factory=dict, repr=False)
    _slots_on_axis: dict[Term, list[Slot]] = field(default_factory=dict, repr=False)
    _whole_axes: dict[tuple[str, tuple[Term, ...]], DesignMatrix] = field(
        default_factory=dict, repr=False
    )

    @property
    def width(self) -> int:
        """The number of columns."""
        return len(self.design.names)

    @cached_property
    def absorbed(self) -> slice:
        """The columns of the widest term with one entry a row, whose information is diagonal."""
        wide = [term for term in self.design.parts if term.depth == 1 and term.width > _NARROW]
        return self.design.terms[max(wide, key=lambda t: t.width).name] if wide else slice(0, 0)

    @property
    def factorised(self) -> int:
        """The number of the other columns."""
        return self.width - (self.absorbed.stop - self.absorbed.start)

    def axes_of(self, variables: Sequence[str]) -> list[str]:
        """The axes along which these variables vary."""
        homes = {self._homes[name] for name in variables}
        return [axis for axis in self.axes if axis in homes]

    def frame(self, variables: Sequence[str], index: Index) -> pd.DataFrame:
        """These variables at each point."""
        return frame_at(self.axes, variables, index)

    def values(self, factor: Factor, index: Index) -> Any:
        """A factor at each point."""
        axes = self.axes_of(factor.variables)
        if len(axes) > 1:
            return factor.values(self.frame(factor.variables, index))
        return self._on_axis(factor).take(index[axes[0]], axis=-1)

    @cached_property
    def factors(self) -> list[Factor]:
        """The factors of every term."""
        return list(dict.fromkeys(factor for term in self.design.parts for factor in term.factors))

    def combination(self, term: Term, index: Index) -> IntArray:
        """A number for each combination of the levels of a categorical term."""
        codes = [self.values(factor, index) for factor in term.factors]
        return codes[0] if len(codes) == 1 else np.ravel_multi_index(codes, term.shape, "clip")

    def unknown(self, index: Index, factors: Sequence[Factor]) -> tuple[BoolArray, Note]:
        """The points at which a factor has no value, and why it has none at the first."""
        unknown, reason = np.zeros(size_of(index), dtype=bool), Note("")
        for factor in factors:
            if (
                not self._is_known(factor)
                and (bad := ~factor.known(self.values(factor, index))).any()
            ):
                first = self.frame(factor.variables, take(index, [bad.argmax()]))
                unknown, reason = unknown | bad, reason or factor.complaint(first)
        return unknown, reason

    def matrix(
        self, index: Index, terms: Sequence[Term] | None = None, *, n_ages: int = 0
    ) -> DesignMatrix:
        """The rows of these points. Columns outside `terms` are zero."""
        terms = [term for term in (self.design.parts if terms is None else terms) if term.width]
        narrow = [term for term in terms if self._is_narrow(term)]
        written = [pair for term in narrow for pair in self._written(term, index, n_ages)]
        dense = np.empty((len(written), size_of(index)))
        for row, (_, values) in zip(dense, written, strict=True):
            if isinstance(values, tuple):
                values[0].take(values[1], out=row, mode="clip")
            else:
                row[:] = values
        columns = np.array([column for column, _ in written], dtype=np.intp)
        slots = [
            s for term in terms if term not in narrow for s in self._slots(term, index, n_ages)
        ]
        return DesignMatrix(self.width, columns, dense, tuple(slots), n_ages)

    def whole_axis(self, axis: str) -> Index:
        """Every place on one axis."""
        return {axis: np.arange(len(self.axes[axis]))}

    def along(self, axis: str, terms: Sequence[Term]) -> DesignMatrix:
        """The columns of these terms at every place on their axis."""
        if (key := (axis, tuple(terms))) not in self._whole_axes:
            self._whole_axes[key] = self.matrix(self.whole_axis(axis), terms)
        return self._whole_axes[key]

    @cached_property
    def _homes(self) -> dict[str, str]:
        return {name: axis for axis, frame in self.axes.items() for name in frame}

    def _is_narrow(self, term: Term) -> bool:
        return term.width <= max(_NARROW, 2 * term.depth)

    def _on_axis(self, factor: Factor) -> Any:
        if factor not in self._values:
            self._values[factor] = factor.values(self.axes[self.axes_of(factor.variables)[0]])
        return self._values[factor]

    def _finite(self, factor: Factor, index: Index) -> Any:
        """Points without a value are refused or masked elsewhere; they must not spoil a sum."""
        values = self.values(factor, index)
        if factor.levels is not None or self._is_known(factor):
            return values
        return np.where(np.isfinite(values), values, 0)

    def _is_known(self, factor: Factor) -> bool:
        """Whether the factor lies along one axis, and has a value all along it."""
        alone = len(self.axes_of(factor.variables)) == 1
        return alone and bool(factor.known(self._on_axis(factor)).all())

    def _written(self, term: Term, index: Index, n_ages: int) -> Iterator[tuple[int, Any]]:
        """Each column's number and its values, or its values on an axis and the places there.

        In a rectangle, columns of zeros are left out.
        """
        start, axes = self.design.terms[term.name].start, self.axes_of(term.variables)
        if len(axes) == 1 and size_of(index) > len(self.axes[axes[0]]) and not n_ages:
            whole = self.whole_axis(axes[0])
            table = term.dense([self._finite(f, whole) for f in term.factors], size_of(whole))
            yield from enumerate(((values, index[axes[0]]) for values in table), start)
            return
        values = [self._shortened(factor, index, n_ages) for factor in term.factors]
        size = max((own.shape[-1] for own in values), default=1)
        entries = term.entries(values, size)
        if n_ages and (size == 1 or not entries.column.strides[1]):
            pairs = zip(start + entries.column[:, 0], entries.value, strict=True)
            yield from ((column, value) for column, value in pairs if value[-1] or value.any())
        else:
            yield from enumerate(term.dense(values, size), start)

    def _shortened(self, factor: Factor, index: Index, n_ages: int) -> Any:
        """The factor at each point, or its one value if that holds throughout a rectangle."""
        if n_ages and self.axes_of(factor.variables) == ["row"]:
            values = self._finite(factor, {"row": index["row"][::n_ages]})
            same = (values == values[..., :1]).all()
            return values[..., :1] if same else values.repeat(n_ages, axis=-1)
        return self._finite(factor, index)

    def _slots(self, term: Term, index: Index, n_ages: int) -> Iterator[Slot]:
        axes = self.axes_of(term.variables)
        if len(axes) > 1:
            yield from self._slots_at(term, index)
            return
        if term not in self._slots_on_axis:
            self._slots_on_axis[term] = list(self._slots_at(term, self.whole_axis(axes[0])))
        for slot in self._slots_on_axis[term]:
            yield slot.take(index[axes[0]])._replace(period=n_ages * (axes == ["age"]))

    def _slots_at(self, term: Term, index: Index) -> Iterator[Slot]:
        values = [self._finite(factor, index) for factor in term.factors]
        entries = term.entries(values, size_of(index))
        known = np.all([f.known(v) for f, v in zip(term.factors, values, strict=True)], axis=0)
        for column, value in zip(entries.column, entries.value * known, strict=True):
            ones = ((value == 0) | (value == 1)).all()
            place = np.where(value == 0, term.width, column)
            yield Slot(self.design.terms[term.name], place, None if ones else value)


def frame_at(
    axes: Mapping[str, pd.DataFrame], variables: Sequence[str], index: Index
) -> pd.DataFrame:
    """The values of these variables at each point."""
    home = {name: axis for axis, frame in axes.items() for name in frame}
    columns = {name: axes[home[name]][name].array.take(index[home[name]]) for name in variables}
    return pd.DataFrame(columns, index=pd.RangeIndex(size_of(index)))
