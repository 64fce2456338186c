"""Design matrices from formulas. The only module that imports patsy.

A formula is code and is evaluated. Headings and cell values never are.
"""

import ast
import keyword
import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from warrantyglm.errors import ModelError, suggest
from warrantyglm.numerics.arrays import FloatArray

_FUNCTIONS = {"np": np, "log": np.log, "exp": np.exp, "sqrt": np.sqrt}


@dataclass(frozen=True, eq=False)
class Design:
    """The right-hand side of a formula, with the levels and knots it learnt from `rows`."""

    formula: str
    rows: pd.DataFrame = field(repr=False)  # only the columns that the formula uses

    @classmethod
    def learn(cls, formula: str, frame: pd.DataFrame) -> "Design":
        """Check `formula` against `frame`. It has no response, or one that is ignored."""
        formula = formula.split("~", 1)[-1].strip()
        used = columns_used(formula, frame.columns)
        for name in used:
            if re.search(rf"(?<![\w.]){re.escape(name)}\s*\(", formula):
                raise ModelError(
                    f'The column "{name}" hides the function {name}() in "{formula}". '
                    "Rename the column."
                )
        return cls(formula, plain_columns(frame, used))

    @property
    def variables(self) -> list[str]:
        """The columns that the formula reads."""
        return list(self.rows.columns)

    @property
    def names(self) -> list[str]:
        """patsy's label for each column of the matrix."""
        return list(self._info.column_names)

    @property
    def terms(self) -> dict[str, slice]:
        """The columns of the matrix that belong to each term."""
        return dict(self._info.term_name_slices)

    def matrix(self, frame: pd.DataFrame | None = None) -> FloatArray:
        """The design matrix of `frame`, or of the rows it was learnt from."""
        rows = self.rows if frame is None else plain_columns(frame, self.variables)
        if not self.variables:
            return np.ones((len(rows), len(self.names)))
        try:
            with np.errstate(all="ignore"):
                built = patsy.build_design_matrices([self._info], rows, NA_action="raise")
        except patsy.PatsyError as error:
            raise ModelError(f"The formula cannot be applied to these rows: {error}") from None
        matrix = np.asarray(built[0])
        if (bad := ~np.isfinite(matrix).all(axis=0)).any():
            raise ModelError(f'The term "{self.names[bad.argmax()]}" is infinite on some rows.')
        return matrix

    @cached_property
    def _info(self) -> Any:
        try:
            with np.errstate(all="ignore"):
                return patsy.incr_dbuilder(
                    self.formula,
                    lambda: iter([self.rows]),
                    eval_env=patsy.EvalEnvironment([_FUNCTIONS]),
                    NA_action="raise",
                )
        except patsy.PatsyError as error:
            raise ModelError(f"The formula cannot be used: {error}") from None

    def __getstate__(self) -> dict[str, Any]:
        # patsy's DesignInfo does not pickle, so it is learnt again.
        return {"formula": self.formula, "rows": self.rows}


def columns_used(formula: str, columns: Iterable[object]) -> list[str]:
    """The columns that a formula's right-hand side names; an unknown name is an error."""
    known = [str(column) for column in columns]
    try:
        terms = patsy.ModelDesc.from_formula(formula).rhs_termlist
        trees = [ast.parse(f.code, mode="eval") for term in terms for f in term.factors]
    except (patsy.PatsyError, SyntaxError) as error:
        spaced = [name for name in known if not _is_name(name) and name in formula]
        hint = f' Write the heading as Q("{spaced[0]}").' if spaced else ""
        raise ModelError(f'"{formula}" is not a valid formula.{hint}\n{error}') from None
    used: dict[str, None] = {}
    for name in (name for tree in trees for name in _names(tree, known)):
        if name not in known:
            raise ModelError(
                f'The formula uses "{name}", which is no column.{suggest(name, known)}'
            )
        used[name] = None
    return list(used)


def plain_columns(frame: pd.DataFrame, names: Iterable[str]) -> pd.DataFrame:
    """Those columns in dtypes that patsy understands. Missing values are refused, not dropped."""
    plain = {}
    for name in names:
        if name not in frame:
            raise ModelError(f'The column "{name}" is needed.{suggest(name, frame.columns)}')
        column = frame[name].reset_index(drop=True)
        if missing := int(column.isna().sum()):
            raise ModelError(
                f'The column "{name}" is missing on {missing:,} of {len(column):,} rows. '
                "Fill those in, remove them, or leave the column out of the formula."
            )
        if isinstance(column.dtype, pd.CategoricalDtype):
            plain[name] = column.cat.remove_unused_categories()
        elif pd.api.types.is_bool_dtype(column):
            plain[name] = column.astype(bool)
        elif pd.api.types.is_numeric_dtype(column):
            plain[name] = column.astype(np.int64 if column.dtype.kind in "iu" else float)
        else:
            plain[name] = column.astype(str).astype(object)
    return pd.DataFrame(plain, index=pd.RangeIndex(len(frame)))


def _is_name(text: str) -> bool:
    return text.isidentifier() and not keyword.iskeyword(text)


def _names(tree: ast.AST, known: list[str]) -> Iterable[str]:
    calls = [node for node in ast.walk(tree) if isinstance(node, ast.Call)]
    called = {id(call.func) for call in calls}
    for call in calls:
        quoted = isinstance(call.func, ast.Name) and call.func.id == "Q"
        if quoted and call.args and isinstance(call.args[0], ast.Constant):
            yield str(call.args[0].value)
    for node in ast.walk(tree):
        if isinstance(node, ast.Name) and id(node) not in called:
            provided = node.id in _FUNCTIONS or node.id in patsy.builtins.__all__
            if node.id in known or not provided:
                yield node.id
