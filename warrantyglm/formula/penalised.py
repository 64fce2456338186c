"""Random effects, smooths, random walks and seasons, each as columns with N(0, σ²) coefficients.

Every one is written so that its penalty is a multiple of the identity. A random walk in x with
knots 0, 1, 2, 3 has a column for each step, which is 0 before the step and 1 after it:

    x = 0:  0 0 0        x = 2:  1 1 0
    x = 1:  1 0 0        x = 3:  1 1 1

At x = 5 the walk stands where it stood at 3, plus two steps that no claim has informed. Those are
its `unseen` columns, and a level that was never fitted has one too. They add variance, and no mean.
"""

import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy import interpolate, sparse

from warrantyglm.errors import ModelError
from warrantyglm.formula.syntax import Special
from warrantyglm.formula.terms import Contrast, Entries, Factor, Term
from warrantyglm.numerics.arrays import BoolArray, FloatArray, IntArray, distinct_rows

SPLINE_SIZE = 20  # more coefficients than this only cost time, since the penalty sets the shape
_MOST_STEPS = 72  # a longer walk takes longer steps, and is linear within them
_HARMONICS = np.arange(1, 7)  # six describe any pattern of twelve months


class CurveBasis(ABC):
    """Columns that are functions of one number."""

    @abstractmethod
    def __call__(self, x: FloatArray) -> FloatArray:
        """The fitted columns, with a row for each x."""

    def unseen(self, x: FloatArray) -> FloatArray:
        """The further columns that x outside the fitted range needs."""
        return np.zeros((len(x), 0))


@dataclass(frozen=True, eq=False)
class Line(CurveBasis):
    """x itself, from `centre`."""

    centre: float = 0.0

    def __call__(self, x: FloatArray) -> FloatArray:
        return x[:, None] - self.centre


@dataclass(frozen=True, eq=False)
class Walk(CurveBasis):
    """A random walk about its own mean. σ is the SD of its change when x grows by 1."""

    knots: FloatArray

    @classmethod
    def over(cls, x: FloatArray) -> "Walk":
        """With a knot at every whole number if x has few, and otherwise at even steps."""
        steps = _MOST_STEPS if (x % 1).any() else min(np.ptp(x), _MOST_STEPS)
        return cls(np.linspace(x.min(), x.max(), int(steps) + 1))

    def __call__(self, x: FloatArray) -> FloatArray:
        step = self.knots[1] - self.knots[0]
        taken = ((x[:, None] - self.knots[:-1]) / step).clip(0, 1)
        mean = np.arange(len(self.knots) - 1, 0, -1) / len(self.knots)
        return (taken - mean) * np.sqrt(step)

    def unseen(self, x: FloatArray) -> FloatArray:
        step = self.knots[1] - self.knots[0]
        return _steps_outside(x, self.knots[0], self.knots[-1], step).clip(max=1) * np.sqrt(step)


@dataclass(frozen=True, eq=False)
class PSpline(CurveBasis):
    """What a cubic P-spline with second differences adds to a straight line (Eilers & Marx 1996).

    σ is its root-mean-square departure from that line. Outside the data it runs straight on.
    """

    curve: interpolate.BSpline  # a column for each penalised coefficient
    low: float
    high: float
    curvature: float  # the SD of a second difference, over σ

    @classmethod
    def over(cls, x: FloatArray, size: int) -> "PSpline":
        """With evenly spaced knots, placed as in Wood (2017)."""
        low, high = x.min() - np.ptp(x) / 1000, x.max() + np.ptp(x) / 1000
        knots = low + (high - low) / (size - 3) * np.arange(-3, size + 1)
        coefficients = np.linalg.pinv(np.diff(np.eye(size), 2, axis=0))
        # A line in the coefficients is a line in x, so the best line can be taken out of them.
        lines = np.vander(np.arange(size), 2)
        values = interpolate.BSpline(knots, np.eye(size), 3)(x)
        coefficients -= lines @ np.linalg.lstsq(values @ lines, values @ coefficients, None)[0]
        curvature = 1 / np.sqrt(np.sum((values @ coefficients) ** 2) / len(x))
        return cls(interpolate.BSpline(knots, coefficients * curvature, 3), low, high, curvature)

    def __call__(self, x: FloatArray) -> FloatArray:
        inside = x.clip(self.low, self.high)
        return self.curve(inside) + (x - inside)[:, None] * self.curve(inside, 1)

    def unseen(self, x: FloatArray) -> FloatArray:
        step = self.curve.t[1] - self.curve.t[0]
        return _steps_outside(x, self.low, self.high, step) * self.curvature


@dataclass(frozen=True, eq=False)
class Wave(CurveBasis):
    """A smooth cycle: harmonic k has an SD in proportion to 1/k². σ is its root mean square."""

    period: float

    def __call__(self, x: FloatArray) -> FloatArray:
        angles, sizes = 2 * np.pi * np.outer(x / self.period, _HARMONICS), _HARMONICS**-2.0
        return np.hstack([np.cos(angles) * sizes, np.sin(angles) * sizes]) / np.linalg.norm(sizes)


def _steps_outside(x: FloatArray, low: float, high: float, step: float) -> FloatArray:
    """For each step below `low` or above `high`, how many steps x lies past its start."""
    sides = [np.nan_to_num(distance / step).clip(0) for distance in (low - x, x - high)]
    counts = (np.arange(np.ceil(side.max(initial=0) - 1e-9)) for side in sides)
    return np.hstack([(s[:, None] - n).clip(0) for s, n in zip(sides, counts, strict=True)])


@dataclass(frozen=True, eq=False)
class CurveFactor:
    """A basis in an expression. Labels and dates count by their places in order."""

    source: Factor
    basis: CurveBasis

    def position(self, frame: pd.DataFrame) -> FloatArray:
        """The number that the basis takes; NaN for a label that was not fitted."""
        return position(self.source, frame)

    def __call__(self, frame: pd.DataFrame) -> FloatArray:
        x = self.position(frame)
        known = np.isfinite(x)
        return np.where(known[:, None], self.basis(np.where(known, x, 0)), np.nan)


def position(source: Factor, frame: pd.DataFrame) -> FloatArray:
    """A factor of one column as numbers."""
    values = source.values(frame)
    return values[0] if source.levels is None else np.where(values < 0, np.nan, values)


@dataclass(frozen=True, eq=False)
class Groups(Factor):
    """The combinations of some categories that occur. Any other has a row of zeros."""

    members: tuple[Factor, ...] = ()
    keys: IntArray = field(default_factory=lambda: np.arange(0))  # of the levels, rising

    @classmethod
    def of(cls, code: str, members: Sequence[Factor], frame: pd.DataFrame) -> "Groups":
        """From rows that show every combination."""
        variables = tuple(dict.fromkeys(name for each in members for name in each.variables))
        shape = [len(each.levels or ()) for each in members]
        keys = np.unique(np.ravel_multi_index([each.values(frame) for each in members], shape))
        codes = zip(members, np.unravel_index(keys, shape), strict=True)
        labels = [[(each.levels or ())[number] for number in own] for each, own in codes]
        levels = tuple(labels[0] if len(members) == 1 else zip(*labels, strict=True))
        return cls(code, variables, members[0].evaluate, levels, members=tuple(members), keys=keys)

    def values(self, frame: pd.DataFrame) -> IntArray:
        codes = np.array([each.values(frame) for each in self.members])
        shape = [len(each.levels or ()) for each in self.members]
        keys = np.ravel_multi_index(tuple(codes), shape, "clip")
        place = np.searchsorted(self.keys, keys).clip(max=len(self.keys) - 1)
        return np.where((self.keys[place] == keys) & (codes >= 0).all(axis=0), place, -1)

    def known(self, values: Any) -> BoolArray:
        return np.ones(len(values), dtype=bool)

    def contrast(self, full: bool) -> Contrast:
        # The last entry is that of level -1.
        size = len(self.keys)
        entries = Entries(np.arange(size + 1)[None] % size, np.append(np.ones(size), 0)[None])
        return Contrast(entries, [f"[{level}]" for level in self.levels or ()])

    def numbered(self, frame: pd.DataFrame) -> IntArray:
        """`values`, with the levels that were not fitted numbered on from the last."""
        codes = self.values(frame)
        new = frame[codes < 0].reset_index(drop=True)
        labels = pd.DataFrame({k: np.asarray(f.evaluate(new)) for k, f in enumerate(self.members)})
        codes[codes < 0] = len(self.keys) + distinct_rows(labels)[1]
        return codes


def unseen_columns(term: Term, frame: pd.DataFrame) -> sparse.csr_array:
    """The columns of a penalised term that these rows need and the fit does not have."""
    size = len(frame)
    group: IntArray = np.zeros(size, dtype=np.intp)
    fitted, further, new = np.ones((size, 1)), np.zeros((size, 0)), np.zeros(size, dtype=bool)
    for factor in term.factors:
        if isinstance(factor, Groups):
            group = factor.numbered(frame)
            new = group >= len(factor.keys)
        elif isinstance(curve := factor.evaluate, CurveFactor):
            fitted, further = np.nan_to_num(curve(frame)), curve.basis.unseen(curve.position(frame))
    entries = sparse.coo_array(np.hstack([fitted * new[:, None], further]))
    used, column = np.unique(
        group[entries.row] * entries.shape[1] + entries.col, return_inverse=True
    )
    return sparse.csr_array((entries.data, (entries.row, column)), (size, len(used)))


def penalised_terms(
    specials: Sequence[Special],
    fixed: Sequence[Term],
    learn: Callable[[str], Factor],
    rows: Callable[[list[str]], pd.DataFrame],
) -> list[Term]:
    """The straight lines that splines leave unpenalised, and then the penalised terms.

    `learn` gives the factor of an expression, and `rows` the distinct values of some columns.
    """
    lines, terms = list[Term](), []
    straight = {":".join(factor.code for factor in term.factors) for term in fixed}
    for special in sorted(specials, key=lambda each: bool(each.groups) and each.kind == "s"):
        members = [learn(f"C({code})") for code in special.groups]
        factors = [] if not special.x else [_curve(special, learn(special.x), rows)]
        if members:
            names = list(dict.fromkeys(name for each in members for name in each.variables))
            factors.append(Groups.of(":".join(special.groups), members, rows(names)))
        block = tuple((number, True) for number in range(len(factors)))
        terms.append(Term(special.name, tuple(factors), (block,), component=special.component))
        if special.kind == "s" and (members or special.x not in straight):
            curve = factors[0].evaluate
            assert isinstance(curve, CurveFactor) and isinstance(curve.basis, PSpline)
            line = CurveFactor(curve.source, Line((curve.basis.low + curve.basis.high) / 2))
            slope = Factor(f"{special.name} slope", factors[0].variables, line)
            # Beside a common slope, each group's is measured from that of the first.
            block = ((0, True), (1, special.x not in straight))[: 1 + len(members)]
            lines.append(Term(slope.code, (slope, *members), (block,), line_of=special.name))
            straight.add(special.x)
    return [*lines, *terms]


def _curve(special: Special, source: Factor, rows: Callable[[list[str]], pd.DataFrame]) -> Factor:
    frame = rows(list(source.variables))
    ordered = source.levels is None or (special.kind in ("s", "rw") and _in_order(source, frame))
    if source.width != 1 or not ordered:
        raise ModelError(
            f'In "{special.name}", {special.x} must be one column of numbers, or of periods in '
            f"order. For labels, use (1|{special.x})."
        )
    x = np.unique(position(source, frame))
    x, least = x[np.isfinite(x)], {"effect": 1, "s": 3}.get(special.kind, 2)
    if len(x) < least:
        raise ModelError(
            f'"{special.name}" needs {least} or more values of {special.x}, and has {len(x)}. '
            "Leave it out."
        )
    basis: CurveBasis = Line()
    if special.kind == "s":
        basis = PSpline.over(x, int(special.size or np.clip(len(x), 4, SPLINE_SIZE)))
    elif special.kind == "rw":
        basis = Walk.over(x)
    elif special.kind == "season":
        basis = Wave(special.size or 1)
    return Factor(
        special.name, source.variables, CurveFactor(source, basis), width=basis(x[:1]).shape[1]
    )


def _in_order(source: Factor, frame: pd.DataFrame) -> bool:
    """Whether the labels are an ordered category, or all begin with a year."""
    ordered = getattr(getattr(source.evaluate(frame), "dtype", None), "ordered", False)
    return ordered or all(re.match(r"\d{4}", str(level)) for level in source.levels or ())
