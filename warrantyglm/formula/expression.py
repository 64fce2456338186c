"""One Python expression of a formula, evaluated on the columns of a frame.

A bare name is a column if there is one, and a called name is a function, so a column may be named
`C`, `Q` or `log`. Columns are looked up by heading: no heading or cell becomes code.
"""

import ast
import copy
import importlib
import keyword
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from functools import cache
from types import CodeType, ModuleType
from typing import Any

import numpy as np
import pandas as pd

from warrantyglm.errors import ModelError, suggest

_PYTHON: dict[str, Any] = {
    f.__name__: f for f in (abs, bool, float, int, len, list, max, min, range, round, str, tuple)
}


_ALONE = " It must be a term by itself, joined with +. For a curve in each group, add by=."
_INSTEAD = {
    **dict.fromkeys(("s", "rw", "season"), _ALONE),
    "offset": " It must be a term by itself, joined with +.",
    "factor": " Write C(x) for the levels of x.",
    "ns": " Write cr(x, df=4, constraints='center') for a natural spline, or s(x).",
    "poly": " Write x + I(x**2), or s(x).",
}
QUOTED = r""""[^"]*"|'[^']*'"""  # a string within a formula


def spelt(heading: str) -> str:
    """A column as a formula names it: bare if it can be, and otherwise as a quoted string."""
    bare = heading.isascii() and heading.isidentifier() and not keyword.iskeyword(heading)
    return heading if bare else f"Q({heading!r})"


def detached(value: Any) -> Any:
    """A caller's variable as a fit keeps it: safe from later edits, and a module able to pickle."""
    if isinstance(value, ModuleType):
        return _Module(value)
    editable = isinstance(value, list | dict | set | np.ndarray | pd.Series)
    return copy.copy(value) if editable else value


class _Module:
    """A module that pickles as its name."""

    def __init__(self, module: ModuleType | str) -> None:
        self._module = importlib.import_module(module) if isinstance(module, str) else module

    def __getattr__(self, name: str) -> Any:
        return getattr(self._module, name)

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return _Module, (self._module.__name__,)


@dataclass(frozen=True, eq=False)
class Expression:
    """Code, and the columns that it reads."""

    code: str
    variables: tuple[str, ...]
    calls: tuple[str, ...]

    @classmethod
    def read(cls, code: str, columns: Collection[str], provided: Mapping[str, Any]) -> "Expression":
        """Sort the names in `code` into columns and `provided` objects; refuse any other."""
        tree = ast.parse(code, mode="eval")
        finder = _Columns(columns)
        finder.visit(tree)
        local = {node.arg for node in ast.walk(tree) if isinstance(node, ast.arg)}
        local |= {
            node.id
            for node in ast.walk(tree)
            if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)
        }
        offered = {*provided, *_PYTHON, *local}
        offered -= {
            name for name in _INSTEAD if name in finder.calls and not callable(provided.get(name))
        }
        for name in finder.calls:
            if name not in offered:
                fix = _INSTEAD.get(name) or suggest(name, provided)
                raise ModelError(f"The formula calls {name}(), which is not known.{fix}")
        unknown = [name for name in finder.found if name not in columns]
        for name in unknown + [name for name in finder.others if name not in offered]:
            raise ModelError(
                f'The formula uses "{name}", which is no column.{suggest(name, columns)}'
            )
        return cls(code, tuple(dict.fromkeys(finder.found)), tuple(finder.calls))

    @property
    def is_bare_or(self) -> bool:
        """Whether it is `a | b` and nothing more, which looks like a random effect."""
        node = ast.parse(self.code, mode="eval").body
        return isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitOr)

    def evaluate(self, frame: pd.DataFrame, provided: Mapping[str, Any]) -> Any:
        """The value on `frame`."""
        column: Callable[[str], pd.Series] = frame.__getitem__
        scope = {**_PYTHON, **provided, "_column": column, "_xor": _xor}
        try:
            with np.errstate(all="ignore"):
                return eval(_compiled(self.code, self.variables), scope)
        except Exception as error:
            hint = " For random slopes write (1|g) + (0 + x|g)." if self.is_bare_or else ""
            message = f'The term "{self.code}" cannot be worked out: {error}{hint}'
            raise ModelError(message) from None


def _xor(left: Any, right: Any) -> Any:
    """`^` of two truth values. With numbers, a user of R means a power."""
    if not all(np.asarray(side).dtype == bool for side in (left, right)):
        raise ValueError("^ is an exclusive or in Python. Write a power with **, as in I(age**2).")
    return left ^ right


@cache
def _compiled(code: str, variables: tuple[str, ...]) -> CodeType:
    tree = _Columns(variables).visit(ast.parse(code, mode="eval"))
    return compile(ast.fix_missing_locations(tree), "<formula>", "eval")


class _Columns(ast.NodeTransformer):
    """Turns `plant` and `Q("plant")` into `_column("plant")`, and lists the names it met."""

    def __init__(self, columns: Collection[str]) -> None:
        self.columns = columns
        self.found: list[str] = []
        self.calls: list[str] = []
        self.others: list[str] = []

    def visit_Call(self, node: ast.Call) -> ast.AST:
        function = node.func
        if not isinstance(function, ast.Name):
            return self.generic_visit(node)
        if function.id == "Q" and len(node.args) == 1 and isinstance(node.args[0], ast.Constant):
            return self._lookup(str(node.args[0].value))
        self.calls.append(function.id)
        node.args = [self.visit(argument) for argument in node.args]
        node.keywords = [self.visit(keyword) for keyword in node.keywords]
        return node

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        self.generic_visit(node)
        if isinstance(node.op, ast.BitXor):
            return ast.Call(ast.Name("_xor", ast.Load()), [node.left, node.right], [])
        return node

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        module = isinstance(node.value, ast.Name) and node.value.id in ("np", "pd")
        return node if module else self.generic_visit(node)

    def visit_Name(self, node: ast.Name) -> ast.AST:
        if node.id in self.columns:
            return self._lookup(node.id)
        self.others.append(node.id)
        return node

    def _lookup(self, heading: str) -> ast.AST:
        self.found.append(heading)
        return ast.Call(ast.Name("_column", ast.Load()), [ast.Constant(heading)], [])
