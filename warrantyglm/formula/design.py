"""Design matrices from formulas. The only module that imports patsy.

patsy parses the formula, chooses each term's coding and supplies the splines and contrasts. The
columns are built from those here, so that a design pickles and a wide factor is never written out.
A formula is code and is evaluated. Headings and cell values never are.
"""

import keyword
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy
import patsy.builtins
import patsy.contrasts
import patsy.splines

from warrantyglm.errors import ModelError, suggest
from warrantyglm.formula.expression import Expression, spelt
from warrantyglm.formula.penalised import penalised_terms
from warrantyglm.formula.syntax import Special, separate
from warrantyglm.formula.terms import Contrast, Entries, Factor, Term, distinct_values
from warrantyglm.numerics.arrays import FloatArray

# Gives the named columns: on every observation if the flag is set, or else on the distinct ones.
Rows = Callable[[list[str], bool], pd.DataFrame]


class _Category(NamedTuple):
    """What `C()` returns."""

    data: Any
    contrast: Any = None
    levels: Any = None


FUNCTIONS = {
    **{name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__},
    "C": _Category,
    "np": np,
    "pd": pd,
    "log": np.log,
    "exp": np.exp,
    "sqrt": np.sqrt,
}


@dataclass(frozen=True, eq=False)
class Design:
    """The right-hand side of a formula, with the levels and knots that it learnt."""

    formula: str
    parts: tuple[Term, ...] = field(repr=False)
    rows: pd.DataFrame = field(repr=False, default_factory=pd.DataFrame)  # kept by `learn`
    offsets: tuple[Factor, ...] = field(repr=False, default=())  # with a coefficient of 1

    @classmethod
    def learn(cls, formula: str, frame: pd.DataFrame) -> "Design":
        """Check `formula` against `frame`. It has no response, or one that is ignored."""
        rows = plain_columns(frame, columns_used(formula, frame.columns))
        design = cls.learn_from(formula, frame.columns, lambda names, _: rows[names])
        for term in design.penalised:
            raise ModelError(f'"{term.name}" is a penalised term, which only wg.glm can fit.')
        if design.offsets:
            raise ModelError("offset() belongs in wg.glm on a plain frame.")
        return replace(design, rows=rows)

    @classmethod
    def learn_from(
        cls,
        formula: str,
        columns: Iterable[object],
        rows: Rows,
        context: Mapping[str, Any] | None = None,
    ) -> "Design":
        """As `learn`, for observations too many to list. `context` adds names to the formula."""
        known, context = [str(column) for column in columns], dict(context or {})
        fixed, specials = _specials(formula, known, context)
        terms = _parse(fixed, known).rhs_termlist

        def learn(code: str) -> Factor:
            return _learn(_read(code, known, context), rows, context)

        codes = dict.fromkeys(factor.code for term in terms for factor in term.factors)
        factors = {code: learn(code) for code in codes}
        parts = _coded(terms, factors) if terms or not specials else ()
        offsets = tuple(learn(each.x) for each in specials if each.kind == "offset")
        curves = [each for each in specials if each.kind != "offset"]
        parts += tuple(penalised_terms(curves, parts, learn, lambda names: rows(names, False)))
        return cls(split_formula(formula)[1], parts, offsets=offsets)

    @property
    def penalised(self) -> list[Term]:
        """The terms that have a variance component."""
        return [term for term in self.parts if term.component]

    @property
    def n_fixed(self) -> int:
        """The number of unpenalised columns, which come first."""
        return sum(term.width for term in self.parts if not term.component)

    @property
    def variables(self) -> list[str]:
        """The columns that the formula reads."""
        return list(dict.fromkeys(name for term in self.parts for name in term.variables))

    @cached_property
    def names(self) -> list[str]:
        """patsy's label for each column of the matrix."""
        return [label for term in self.parts for label in term.labels]

    @cached_property
    def terms(self) -> dict[str, slice]:
        """The columns of the matrix that belong to each term."""
        ends = np.cumsum([term.width for term in self.parts]).tolist()
        return {t.name: slice(end - t.width, end) for t, end in zip(self.parts, ends, strict=True)}

    def matrix(self, frame: pd.DataFrame | None = None) -> FloatArray:
        """The design matrix of `frame`, or of the rows it was learnt from."""
        rows = self.rows if frame is None else plain_columns(frame, self.variables)
        columns = [np.zeros((0, len(rows)))]
        for term in self.parts:
            values = [factor.values(rows) for factor in term.factors]
            for factor, own in zip(term.factors, values, strict=True):
                if not (known := factor.known(own)).all():
                    raise ModelError(factor.complaint(rows.iloc[[known.argmin()]]))
            columns.append(term.dense(values, len(rows)))
        return np.ascontiguousarray(np.concatenate(columns).T)


def split_formula(formula: str) -> tuple[str, str]:
    """The text before and after the tilde; the first is empty if there is no response."""
    if not isinstance(formula, str):
        raise ModelError('The formula comes first and is text, such as "claims ~ C(age)".')
    left, tilde, right = formula.partition("~")
    if not tilde or left.count("(") != left.count(")"):
        return "", formula.strip()
    return left.strip(), right.strip()


def columns_used(
    formula: str, columns: Iterable[object], context: Mapping[str, Any] | None = None
) -> list[str]:
    """The columns that a formula's right-hand side names; an unknown name is an error."""
    known = [str(column) for column in columns]
    fixed, specials = _specials(formula, known, context or {})
    codes = [factor.code for term in _parse(fixed, known).rhs_termlist for factor in term.factors]
    codes += [code for each in specials for code in (each.x, *each.groups) if code]
    read = (_read(code, known, context or {}) for code in codes)
    return list(dict.fromkeys(name for expression in read for name in expression.variables))


def term_factors(text: str) -> list[frozenset[str]]:
    """The factors of each term in `text` but the intercept, spelt as in a `Term`."""
    terms = _parse(text, []).rhs_termlist
    return [frozenset(factor.code for factor in term.factors) for term in terms if term.factors]


def penalised_columns(
    formula: str, columns: Iterable[object], context: Mapping[str, Any]
) -> list[str]:
    """The columns that the formula's penalised terms group by, or run along."""
    specials = separate(split_formula(formula)[1], context)[1]
    codes = {code for each in specials for code in (each.x, *each.groups)}
    return [name for name in map(str, columns) if {name, spelt(name), f"C({name})"} & codes]


def offsets_of(formula: str, frame: pd.DataFrame, context: Mapping[str, Any]) -> list[Factor]:
    """The expressions inside `offset()`."""
    known = [str(column) for column in frame.columns]
    codes = [each.x for each in _specials(formula, known, context)[1] if each.kind == "offset"]

    def rows(names: list[str], _: bool) -> pd.DataFrame:
        return plain_columns(frame, names)

    return [_learn(_read(code, known, context), rows, context) for code in codes]


def plain_columns(
    frame: pd.DataFrame, names: Iterable[str], *, complete: bool = True
) -> pd.DataFrame:
    """Those columns in plain dtypes. Missing values are refused if `complete`, never dropped."""
    plain = {}
    for name in names:
        if name not in frame:
            raise ModelError(f'The column "{name}" is needed.{suggest(name, frame.columns)}')
        if (column := frame[name]).ndim > 1:
            raise ModelError(f'Two columns are named "{name}". Rename one.')
        if (missing := int(pd.isna(column.array).sum())) and complete:
            raise ModelError(
                f'The column "{name}" is missing on {missing:,} of {len(column):,} rows. '
                "Fill those in, remove them, or leave the column out of the formula."
            )
        if isinstance(column.dtype, pd.CategoricalDtype):
            plain[name] = column.array
        elif pd.api.types.is_bool_dtype(column) and not missing:
            plain[name] = column.to_numpy(bool)
        elif pd.api.types.is_numeric_dtype(column):
            whole = column.dtype.kind in "iu" and not missing
            plain[name] = (
                column.to_numpy(np.int64) if whole else column.to_numpy(float, na_value=np.nan)
            )
        else:
            plain[name] = (
                column.astype(str).astype(object).where(column.notna()).reset_index(drop=True)
            )
    return pd.DataFrame(plain, index=pd.RangeIndex(len(frame)))


def linear_constraints(text: str | Sequence[str], labels: Sequence[str]) -> tuple[Any, Any]:
    """L and c of the hypothesis Lβ = c, from text such as "x - z" or "2 * x = 1"."""
    try:
        constraint = patsy.DesignInfo(list(labels)).linear_constraint(text)
    except (patsy.PatsyError, ValueError) as error:
        raise ModelError(
            f"The contrast cannot be read: {error}\nName a term of categories, or write a sum of "
            f"coefficients.{suggest('', labels)}"
        ) from None
    return constraint.coefs, constraint.constants.ravel()


def _specials(
    formula: str, columns: list[str], context: Mapping[str, Any]
) -> tuple[str, list[Special]]:
    """`separate`, with a table's calendar periods as times of year wherever a season has them."""
    fixed, specials = separate(split_formula(formula)[1], context)
    for number, special in enumerate(specials):
        for code in special.groups:
            if len(term_factors(code)) != 1:
                raise ModelError(f'In "{special.name}", join groups with : or nest them with /.')
        if special.kind != "season" or special.size or special.x == "time_of_year":
            continue
        if special.x != "calendar" or "time_of_year" not in columns:
            raise ModelError(
                f'"{special.name}" needs the length of its cycle, since it is not in dated '
                f"calendar periods. Give it, as in season({special.x}, period=12)."
            )
        specials[number] = replace(special, x="time_of_year")
    return fixed, specials


_described = lru_cache(patsy.ModelDesc.from_formula)


def _parse(formula: str, columns: list[str]) -> Any:
    right = split_formula(formula)[1]
    awkward = [n for n in columns if n in right and (not n.isidentifier() or keyword.iskeyword(n))]
    try:
        parsed = _described(right)
        for term in parsed.rhs_termlist:
            for factor in term.factors:
                compile(factor.code, "<formula>", "eval")
    except (patsy.PatsyError, SyntaxError) as error:
        hint = f' Write the heading as Q("{awkward[0]}").' if awkward else ""
        raise ModelError(f'"{right}" is not a valid formula.{hint}\n{error}') from None
    if parsed.lhs_termlist or not right:
        raise ModelError(f'"{formula}" needs one tilde with terms after it, or terms alone.')
    return parsed


def _read(code: str, columns: list[str], context: Mapping[str, Any]) -> Expression:
    return Expression.read(code, columns, {**FUNCTIONS, **context})


@dataclass(frozen=True, eq=False)
class _Learnt:
    """An expression, with the state of each of its stateful transforms in order of evaluation."""

    expression: Expression
    context: Mapping[str, Any]
    states: list[dict[str, Any]] = field(default_factory=list)

    def __call__(self, frame: pd.DataFrame) -> Any:
        result = self.run(frame)
        return result.data if isinstance(result, _Category) else result

    @property
    def transforms(self) -> dict[str, Any]:
        provided = {**FUNCTIONS, **self.context}
        mark = "__patsy_stateful_transform__"
        called = {name: provided.get(name) for name in self.expression.calls}
        return {name: getattr(f, mark) for name, f in called.items() if hasattr(f, mark)}

    def run(self, frame: pd.DataFrame) -> Any:
        """The first run learns the states."""
        known = iter(list(self.states))

        def stateful(kind: Any) -> Callable[..., Any]:
            def apply(*args: Any, **options: Any) -> Any:
                transform = kind()
                if (state := next(known, None)) is None:
                    transform.memorize_chunk(*args, **options)
                    transform.memorize_finish()
                    self.states.append(state := dict(vars(transform)))
                vars(transform).update(state)
                if kind is not patsy.splines.BS:
                    return transform.transform(*args, **options)
                # patsy raises outside the knots; here those rows alone are left undefined.
                x, knots = np.asarray(args[0], dtype=float).ravel(), state["_all_knots"]
                inside = (x >= knots[0]) & (x <= knots[-1])
                basis = transform.transform(np.where(inside, x, knots[0]), *args[1:], **options)
                return np.where(inside[:, None], basis, np.nan)

            return apply

        wrapped = {name: stateful(kind) for name, kind in self.transforms.items()}
        return self.expression.evaluate(frame, {**FUNCTIONS, **self.context, **wrapped})


def _learn(expression: Expression, rows: Rows, context: Mapping[str, Any]) -> Factor:
    code, learnt = expression.code, _Learnt(expression, context)
    if not expression.variables:
        raise ModelError(f'The term "{code}" uses no column. Put its values in the data.')
    frame = rows(list(expression.variables), bool(learnt.transforms))
    result = learnt.run(frame)
    category = result if isinstance(result, _Category) else None
    data = result if category is None else category.data
    if np.ndim(data) not in (1, 2) or len(data) != len(frame):
        raise ModelError(f'The term "{code}" must give one value for each row.')
    factor = Factor(code, expression.variables, learnt)
    labelled = isinstance(getattr(data, "dtype", None), pd.CategoricalDtype)
    if category is None and not labelled and np.asarray(data).dtype.kind in "iuf":
        factor = replace(factor, width=np.size(data) // len(frame))
    else:
        factor = _with_levels(factor, category or _Category(data))
    if factor.levels is None and expression.is_bare_or:
        raise ModelError(
            f'"({code})" would be a bitwise or. For random effects write (1|g), and add (0 + x|g) '
            "for slopes."
        )
    _check_row_by_row(factor, frame.iloc[:: max(len(frame) // 1000, 1)])
    return factor


def _with_levels(factor: Factor, category: _Category) -> Factor:
    try:
        if np.ndim(category.data) > 1:
            raise ValueError("a category is one column")
        if category.levels is not None:
            levels = list(category.levels)
        elif getattr(category.data, "dtype", None) == np.dtype(bool):
            levels = [False, True]
        else:
            levels = distinct_values(category.data, sort=True)[1]

        def contrast(full: bool) -> Contrast:
            coded = patsy.contrasts.code_contrast_matrix(full, levels, category.contrast)
            value = np.array(coded.matrix, dtype=float).T
            if len(value) and (np.count_nonzero(value, axis=0) <= 1).all():
                entries = Entries(np.abs(value).argmax(axis=0)[None], value.sum(axis=0)[None])
            else:
                entries = Entries(np.indices(value.shape)[0], value)
            if value.shape[1] != len(levels):
                raise ValueError(f"its contrast needs a row for each of {len(levels)} levels")
            return Contrast(entries, list(coded.column_suffixes))

        contrasts = None if category.contrast is None else {f: contrast(f) for f in (False, True)}
    except (patsy.PatsyError, TypeError, ValueError, AttributeError) as error:
        raise ModelError(f'The term "{factor.code}" cannot be coded: {error}') from None
    return replace(factor, levels=tuple(levels), contrasts=contrasts)


def _check_row_by_row(factor: Factor, frame: pd.DataFrame) -> None:
    """A value that depends on the other rows would change between the fit and a prediction."""
    if factor.code in (*factor.variables, f"C({factor.variables[0]})") or len(frame) < 2:
        return
    whole = factor.values(frame)
    for rows in (slice(len(frame) // 2), slice(len(frame) // 2, None), slice(-1, None)):
        part = factor.values(frame.iloc[rows].reset_index(drop=True))
        if not np.allclose(part, whole[..., rows], equal_nan=True):
            raise ModelError(
                f'The term "{factor.code}" changes with the rows it is given, so it could not be '
                "used to predict. Use center() or standardize(), or write out the numbers."
            )


def _coded(terms: list[Any], factors: Mapping[str, Factor]) -> tuple[Term, ...]:
    """Ask patsy for the order and coding of the terms, with two-row stand-ins for the factors."""
    lookups = {code: patsy.LookupFactor(code) for code in factors}
    data = {
        code: np.zeros(2) if factor.levels is None else np.array([False, True])
        for code, factor in factors.items()
    }
    asked = [patsy.Term([lookups[factor.code] for factor in term.factors]) for term in terms]
    if not asked:
        raise ModelError('The formula has no terms. Write "1" for a constant rate.')
    (info,) = patsy.design_matrix_builders([asked], lambda: iter([data]), 0)

    def block(term: Any, coding: Any) -> tuple[tuple[int, bool], ...]:
        full = {f: matrix.matrix.shape[1] == 2 for f, matrix in coding.contrast_matrices.items()}
        return tuple((term.factors.index(f), full.get(f, True)) for f in coding.factors)

    return tuple(
        Term(
            term.name(),
            tuple(factors[factor.name()] for factor in term.factors),
            tuple(block(term, coding) for coding in codings),
        )
        for term, codings in info.term_codings.items()
    )
