"""The terms that patsy does not know: `(1|g)`, `s(x)`, `rw(x)`, `season(x)` and `offset(x)`."""

import ast
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

from warrantyglm.errors import ModelError, suggest
from warrantyglm.formula.expression import QUOTED, spelt
from warrantyglm.validation import positive_number, whole_number

CURVES = ("s", "rw", "season")
_OPTIONS = {"s": ("by", "k", "df"), "rw": ("by",), "season": ("by", "period")}


@dataclass(frozen=True, kw_only=True)
class Special:
    """One such term. `x` and `groups` are Python expressions, and `x` is empty for `(1|g)`."""

    kind: Literal["effect", "s", "rw", "season", "offset"]
    name: str
    x: str = ""
    groups: tuple[str, ...] = ()
    size: float | None = None  # a spline's coefficients, or the length of a season's cycle

    @property
    def component(self) -> str:
        """The name of its variance component: that of the groups, for a random intercept."""
        if self.kind != "effect":
            return self.name
        groups = ":".join(map(_heading, self.groups))
        return f"{self.x}|{groups or 1}" if self.x else groups


def separate(terms: str, context: Mapping[str, Any]) -> tuple[str, list[Special]]:
    """The text that is left for patsy, and the special terms. A function in `context` is theirs."""
    rest, specials = list[str](), list[Special]()
    pieces = _split(terms, "+-")
    for piece in pieces:
        sign, text = (piece[0], piece[1:].strip()) if piece[:1] in ("+", "-") else ("", piece)
        found = _effects(text) or _call(text, context)
        if found and sign == "-":
            raise ModelError(f'"{text}" cannot be subtracted. Leave it out of the formula.')
        specials += found
        rest += [] if found else [piece]
    if not specials:
        return terms, []
    unique = {special.name: special for special in specials}
    return " ".join(rest).strip() or "1", list(unique.values())


def _split(text: str, marks: str) -> list[str]:
    """The text cut before each mark that stands outside brackets and quotes."""
    cuts, depth = [0], 0
    for token in re.finditer(rf"{QUOTED}|\d[eE][+-]\d|.", text, re.DOTALL):
        depth += (token[0] in ("(", "[", "{")) - (token[0] in (")", "]", "}"))
        if depth == 0 and token[0] in tuple(marks):
            cuts.append(token.start())
    return [
        text[start:end].strip() for start, end in zip(cuts, [*cuts[1:], len(text)], strict=True)
    ]


def _effects(text: str) -> list[Special]:
    """The random effects of a term such as `(1|a/b)` or `(1 + x||g)`; none if it is not one."""
    if not (text.startswith("(") and text.endswith(")")) or len(_split(text, ":*/")) > 1:
        return []
    left, *right = _split(text[1:-1], "|")
    independent = len(right) == 2 and right[0] == "|"
    parts = [part.lstrip("+ ") for part in _split(left, "+")]
    if not (independent or (len(right) == 1 and parts[0] in ("0", "1"))):
        return []
    slopes = [part for part in parts if part not in ("0", "1")]
    slopes = slopes if "0" in parts else ["", *slopes]
    if not slopes or (len(slopes) > 1 and not independent):
        raise ModelError(
            f'"{text}" asks for {"correlated effects" if slopes else "no effect"}, which are not '
            "fitted. Write independent ones, as in (1|g) + (0 + x|g)."
        )
    specials, groups = [], list[str]()
    for level in _split(right[-1][1:], "/"):
        groups += [name.lstrip("/: ") for name in _split(level, ":")]
        shown = ":".join(groups)
        for x in slopes:
            name = f"(0 + {x}|{shown})" if x else f"(1|{shown})"
            # `(0 + x|1)` is one slope for all the rows, shrunk towards zero.
            own = () if x and groups == ["1"] else tuple(groups)
            specials.append(Special(kind="effect", name=name, x=x, groups=own))
    return specials


def _call(text: str, context: Mapping[str, Any]) -> list[Special]:
    """The term, if it is a call of one of our functions."""
    try:
        call = ast.parse(text, mode="eval").body
    except SyntaxError:
        return []
    if not (isinstance(call, ast.Call) and isinstance(call.func, ast.Name)):
        return []
    kind: Any = call.func.id
    if kind not in (*CURVES, "offset") or callable(context.get(kind)):
        return []
    if len(call.args) != 1:
        raise ModelError(f'"{text}" takes one column, as in {kind}(x). Options have names.')
    options = {str(option.arg): option.value for option in call.keywords}
    for name in options.keys() - set(_OPTIONS.get(kind, ())):
        raise ModelError(f'"{text}" has no option "{name}".{suggest(name, _OPTIONS.get(kind, ()))}')
    groups: tuple[str, ...] = ()
    size = None
    if (by := options.pop("by", None)) is not None:
        groups = (spelt(str(by.value)) if isinstance(by, ast.Constant) else ast.unparse(by),)
    for name, value in options.items():
        given = value.value if isinstance(value, ast.Constant) else context.get(ast.unparse(value))
        size = (
            positive_number(name, given) if kind == "season" else whole_number(name, given, least=4)
        )
    x = ast.unparse(call.args[0])
    return [Special(kind=kind, name=ast.unparse(call), x=x, groups=groups, size=size)]


def _heading(code: str) -> str:
    """The heading inside `Q("...")` or `C(...)`; any other code as it is."""
    wrapped = re.fullmatch(rf"C\((\w+)\)|Q\(({QUOTED})\)", code)
    return code if wrapped is None else wrapped[1] or ast.literal_eval(wrapped[2])
