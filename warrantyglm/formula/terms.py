"""The factors and terms of a formula, and the columns that they make, in patsy's order."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from math import prod
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from warrantyglm.errors import ModelError, Note
from warrantyglm.numerics.arrays import BoolArray, FloatArray, IntArray


class Entries(NamedTuple):
    """The entries of a matrix that may be non-zero: a few for each of its rows (the last axis)."""

    column: IntArray
    value: FloatArray


class Contrast(NamedTuple):
    """How the levels of a factor become columns."""

    entries: Entries
    suffixes: list[str]


@dataclass(frozen=True, eq=False)
class Factor:
    """One expression of a formula: numbers in `width` columns, or a category with `levels`."""

    code: str
    variables: tuple[str, ...]
    evaluate: Callable[[pd.DataFrame], Any]
    levels: tuple[Any, ...] | None = None
    width: int = 1
    contrasts: Mapping[bool, Contrast] | None = None  # by whether of full rank; None for treatment
    reference: int = 0

    def values(self, frame: pd.DataFrame) -> Any:
        """Each row's level number, -1 if unseen; or a row of numbers for each column."""
        result = self.evaluate(frame)
        if self.levels is None:
            try:
                return np.asarray(result, dtype=float).reshape(len(frame), self.width).T
            except (TypeError, ValueError):
                raise ModelError(f'"{self.code}" must be a number, as it was in the fit.') from None
        codes, levels = distinct_values(result)
        return np.array([*(self._numbers.get(value, -1) for value in levels), -1])[codes]

    def known(self, values: Any) -> BoolArray:
        """Which of these values the model has a meaning for."""
        return np.isfinite(values).all(axis=0) if self.levels is None else values >= 0

    def complaint(self, row: pd.DataFrame) -> Note:
        """Why the one `row` is not `known`."""
        where = ", ".join(f"{name} = {row[name].tolist()[0]!r}" for name in self.variables)
        if self.levels is None:
            text = f'The term "{self.code}" is infinite, missing or outside its knots at {where}.'
            at_zero = self.variables[-1:] == ("age",) and row["age"].iloc[0] == 0
            return Note(text, "age zero" if at_zero else "")
        return Note(f'"{self.code}" was not fitted with the level at {where}.')

    def contrast(self, full: bool) -> Contrast:
        """The coding, with a column for every level or for all but one."""
        if self.contrasts is not None:
            return self.contrasts[full]
        assert self.levels is not None
        number = np.arange(len(self.levels))
        names = [level if isinstance(level, str) else repr(level) for level in self.levels]
        if full:
            return Contrast(
                Entries(number[None], np.ones((1, len(number)))), [f"[{n}]" for n in names]
            )
        del names[self.reference]
        column = (number - (number >= self.reference)).clip(0)
        entries = Entries(column[None], (number != self.reference)[None].astype(float))
        return Contrast(entries, [f"[T.{name}]" for name in names])

    @cached_property
    def _numbers(self) -> dict[Any, int]:
        return {level: number for number, level in enumerate(self.levels or ())}


def distinct_values(data: Any, *, sort: bool = False) -> tuple[IntArray, list[Any]]:
    """Each entry's place among the values that occur, or -1 if it is missing; and those values."""
    data = data.array if isinstance(data, pd.Series) else data
    if isinstance(data, pd.Categorical):
        used = (
            np.bincount(data.codes.astype(np.intp) + 1, minlength=len(data.categories) + 1)[1:] > 0
        )
        return np.append(np.cumsum(used) - 1, -1)[data.codes], data.categories[used].tolist()
    codes, coded = pd.factorize(np.asarray(data), sort=sort)
    return codes, coded.tolist()


@dataclass(frozen=True, eq=False)
class Term:
    """A product of factors. Each of its `blocks` lists factor numbers, and whether of full rank."""

    name: str
    factors: tuple[Factor, ...]
    blocks: tuple[tuple[tuple[int, bool], ...], ...]
    component: str = ""  # the name of its variance component, if it is penalised
    line_of: str = ""  # the spline whose unpenalised part it is

    @cached_property
    def labels(self) -> list[str]:
        """patsy's name for each column."""
        return [
            ":".join(reversed(parts)) or "Intercept"
            for block in self._codings
            for parts in product(*(labels for _, _, labels in reversed(block)))
        ]

    @property
    def width(self) -> int:
        """The number of columns."""
        return len(self.labels)

    @property
    def variables(self) -> list[str]:
        """The columns that the term reads."""
        return list(dict.fromkeys(name for factor in self.factors for name in factor.variables))

    @property
    def categorical(self) -> bool:
        """Whether it is unpenalised, and has factors that are all categories."""
        categories = all(factor.levels is not None for factor in self.factors)
        return bool(self.factors) and categories and not self.component

    @property
    def shape(self) -> list[int]:
        """The number of levels of each factor that has any."""
        return [len(factor.levels) for factor in self.factors if factor.levels is not None]

    @property
    def spans_constant(self) -> bool:
        """Whether it is the intercept, or a category that stands in for it."""
        return any(all(full for _, full in block) for block in self.blocks) and (
            self.categorical or not self.factors
        )

    @cached_property
    def depth(self) -> int:
        """The most non-zero entries that a row can have."""
        return sum(
            prod(len(names) if coding is None else len(coding.column) for _, coding, names in block)
            for block in self._codings
        )

    def entries(self, values: Sequence[Any], size: int) -> Entries:
        """The term's columns on `size` rows, from the `values` of each of its factors there."""
        parts, start = [], 0
        for block in self._codings:
            column, value, width = np.full((1, 1), start), np.ones((1, 1)), 1
            for number, coding, labels in block:
                entries = Entries(np.arange(len(labels))[:, None], values[number])
                if coding is not None:
                    entries = Entries(*(part.take(values[number], axis=1) for part in coding))
                column = np.concatenate([column + width * row for row in entries.column])
                value = np.concatenate([value * row for row in entries.value])
                width *= len(labels)
            parts.append([np.broadcast_to(part, (len(part), size)) for part in (column, value)])
            start += width
        if not parts:
            return Entries(np.zeros((0, size), dtype=np.intp), np.zeros((0, size)))
        if len(parts) == 1:
            return Entries(*parts[0])
        return Entries(*(np.concatenate(side) for side in zip(*parts, strict=True)))

    def dense(self, values: Sequence[Any], size: int) -> FloatArray:
        """The same columns written out, a row of the result for each."""
        entries = self.entries(values, size)
        if self.depth == self.width and len(self._codings) == 1:
            return entries.value
        matrix = np.zeros((self.width, size))
        matrix[entries.column, np.arange(size)] = entries.value
        return matrix

    def referred_to(self, references: Mapping[str, int]) -> "Term":
        """The same term with other reference levels, given by factor code."""
        factors = (replace(f, reference=references.get(f.code, f.reference)) for f in self.factors)
        return replace(self, factors=tuple(factors))

    @cached_property
    def _codings(self) -> list[list[tuple[int, Entries | None, list[str]]]]:
        def coding(number: int, full: bool) -> tuple[int, Entries | None, list[str]]:
            factor = self.factors[number]
            if factor.levels is None:
                tails = [f"[{k}]" for k in range(factor.width)] if factor.width > 1 else [""]
                return number, None, [factor.code + tail for tail in tails]
            entries, suffixes = factor.contrast(full)
            return number, entries, [factor.code + suffix for suffix in suffixes]

        blocks = [[coding(*member) for member in block] for block in self.blocks]
        return [block for block in blocks if all(labels for _, _, labels in block)]


INTERCEPT = Term("Intercept", (), ((),))
