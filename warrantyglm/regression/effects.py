"""Linear functions of a fit with their limits: random effects, contrasts and predictions."""

from collections.abc import Mapping, Sequence
from itertools import combinations

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from warrantyglm.errors import ModelError, suggest
from warrantyglm.formula.design import linear_constraints, plain_columns
from warrantyglm.formula.penalised import CurveFactor, Groups, Line, unseen_columns
from warrantyglm.formula.terms import Term
from warrantyglm.numerics.arrays import FloatArray, distinct_rows
from warrantyglm.numerics.inference import ParameterEstimates, holm, log_limits
from warrantyglm.plotting import (
    COLOURS,
    MOST_RATIOS,
    Axes,
    axes,
    line_style,
    plain,
    plot_band,
    plot_ratios,
)
from warrantyglm.regression.estimation import FitState
from warrantyglm.regression.solver.fitted import FittedCells, every_cell, new_rows, predict
from warrantyglm.regression.solver.marginal import MarginalFit
from warrantyglm.validation import check_probability

Contrasts = str | Sequence[str] | Mapping[str, float]

_MOST_PAIRED = 50  # levels
_ENTRIES = 4_000_000  # of the design, written out at once


def marginal_of(fit: FitState) -> MarginalFit:
    """The variance components, or an error if the formula has none."""
    if fit.marginal is None:
        raise ModelError(f'"{fit.formula}" has no penalised term, such as (1|dealer) or s(age).')
    return fit.marginal


def random_effects(fit: FitState, name: str | None, level: float) -> pd.DataFrame:
    """A term's part of the log rate. Its errors take in that of σ (Kass & Steffey 1989)."""
    marginal, term = marginal_of(fit), _component(fit, name)
    design, errors = fit.solution.model.design, fit.covariance.component_errors
    assert errors is not None
    if _is_curve(term):
        points = fit.solution.model.observed.learning_rows(term.variables, False)
        points = distinct_rows(points)[0]
        rows = np.zeros((len(points), len(fit.solution.beta)))
        for part in (t for t in design.parts if term.name in (t.name, t.line_of)):
            values = [factor.values(points) for factor in part.factors]
            rows[:, design.terms[part.name]] = part.dense(values, len(points)).T
        estimate, moves = rows @ fit.solution.beta, marginal.moves @ rows.T
        variance = fit.covariance.of_each(rows) + np.sum(
            moves * (errors.covariance @ moves), axis=0
        )
        labels = _index(points)
    else:
        columns, groups = design.terms[term.name], term.factors[-1]
        assert isinstance(groups, Groups)
        estimate = fit.solution.beta[columns] * ~marginal.at_zero[marginal.terms.index(term)]
        names = [", ".join(member.variables) for member in groups.members]
        variance = fit.covariance.variances[columns]
        labels = _index(pd.DataFrame(list(groups.levels or ()), columns=names))
    table = ParameterEstimates(labels, estimate, variance).tidy(level)
    return table[["estimate", "se", "lower", "upper"]]


def plot_effects(fit: FitState, name: str | None, level: float, ax: Axes | None) -> Axes:
    """Groups from lowest to highest, or a curve, as ratios to the population's rate."""
    term = _component(fit, name)
    ratios = np.exp(random_effects(fit, name, level)).rename(columns={"estimate": "ratio"})
    title = f"Rate ratio: {plain(term.component)}"
    if not _is_curve(term):
        ratios = ratios.sort_values("ratio")
        if len(ratios) <= MOST_RATIOS:
            names = [":".join(map(str, np.atleast_1d(key))) for key in ratios.index]
            return plot_ratios(ratios.set_axis(names), title, ax)
        ratios = ratios.set_axis(pd.RangeIndex(1, len(ratios) + 1, name="Rank"))
    ax = axes(ax, xlabel=plain(str(ratios.index.names[0])), ylabel=title)
    others = list(range(1, ratios.index.nlevels))
    curves = ratios.groupby(level=others[0], observed=True) if others else [("", ratios)]
    for number, (key, rows) in enumerate(curves):
        x, style = np.asarray(rows.index.get_level_values(0)), line_style(number)
        ax.plot(x, rows["ratio"], label=plain(str(key)), **style)
        plot_band(ax, x, rows["lower"], rows["upper"], colour=style["color"])
    ax.axhline(1, color=COLOURS[6], linewidth=0.8)
    if x.dtype.kind == "O":
        ax.set_xticks(ax.get_xticks()[:: max(len(x) // 6, 1)])
    if others:
        ax.legend(frameon=False, fontsize="small")
    return ax


def contrasts(fit: FitState, wanted: Contrasts, level: float) -> pd.DataFrame:
    """Every pair of levels of a term, or stated sums of the coefficients."""
    design, solution = fit.solution.model.design, fit.solution
    labels, constants = design.names[: design.n_fixed], np.zeros(1)
    named = [t for t in design.parts if t.categorical and wanted in (t.name, *t.variables[:1])]
    if single := [term for term in named if len(term.factors) == 1]:
        names, rows = _pairs(fit, single[0])
    elif isinstance(wanted, Mapping):
        for label in (label for label in wanted if label not in labels):
            raise ModelError(f'The model has no coefficient "{label}".{suggest(label, labels)}')
        names, rows = ["contrast"], np.array([[float(wanted.get(label, 0)) for label in labels]])
    else:
        rows, constants = linear_constraints(wanted, labels)
        names = [wanted] if isinstance(wanted, str) else list(wanted)
        names = names if len(names) == len(rows) else [f"contrast {k}" for k in range(len(rows))]
    rows = np.pad(rows, ((0, 0), (0, len(solution.beta) - rows.shape[1])))
    known = np.where(solution.basis.determines(rows) & fit.converged, 1, np.nan)
    table = ParameterEstimates(
        pd.Index(names, name="contrast"),
        (rows @ solution.beta - constants) * known,
        fit.covariance.of_each(rows) * known,
        fit.covariance.each_df(rows),
    ).tidy(level)
    return table.assign(
        ratio=np.exp(table["estimate"]), adjusted_pvalue=holm(table["pvalue"].to_numpy())
    )


def prediction_limits(
    fit: FitState, frame: pd.DataFrame | None, exposure: ArrayLike | None, level: float
) -> pd.DataFrame:
    """Limits for the expected claims. A level or time that was not fitted adds its variance."""
    check_probability("level", level)
    solution, model = fit.solution, fit.solution.model
    expected = predict(solution, frame, exposure, fit.model.exposure)
    variance, df = np.zeros((2, len(expected)))
    if frame is None:
        x = model.layout.matrix(every_cell(solution).index).to_sparse()
    else:
        frame = model.observed.completed(new_rows(frame), model.design.variables)
        x = FittedCells.of_frame(solution, frame).design
        if (marginal := fit.marginal) is not None:
            rows = plain_columns(frame, model.design.variables)
            for term, own in zip(marginal.terms, marginal.variances, strict=True):
                variance += own * unseen_columns(term, rows).power(2).sum(axis=1)
    step = max(_ENTRIES // x.shape[1], 1)
    for start in range(0, len(expected), step):
        part, written = slice(start, start + step), x[start : start + step].toarray()
        variance[part] += fit.covariance.of_each(written)
        df[part] = fit.covariance.each_df(written)
    se = expected.to_numpy() * np.sqrt(variance)
    lower, upper = log_limits(expected.to_numpy(), se, level, df)
    return expected.to_frame().assign(
        se=se, lower=lower, upper=np.where(expected > 0, upper, np.nan)
    )


def _component(fit: FitState, name: str | None) -> Term:
    terms = marginal_of(fit).terms
    wanted = terms[0].name if name is None and len(terms) == 1 else str(name)
    for term in terms:
        if wanted.replace(" ", "") in (term.name.replace(" ", ""), term.component.replace(" ", "")):
            return term
    known = suggest(name or "", [term.component for term in terms])
    raise ModelError(
        f'The model has no component "{name}".{known}' if name else f"Name one.{known}"
    )


def _is_curve(term: Term) -> bool:
    curve = term.factors[0].evaluate
    line = not isinstance(curve, CurveFactor) or isinstance(curve.basis, Line)
    return not (line and isinstance(term.factors[-1], Groups))


def _index(frame: pd.DataFrame) -> pd.Index:
    index = pd.MultiIndex.from_frame(frame)
    return index if index.nlevels > 1 else pd.Index(list(frame.iloc[:, 0]), name=frame.columns[0])


def _pairs(fit: FitState, term: Term) -> tuple[list[str], FloatArray]:
    levels, design = term.factors[0].levels or (), fit.solution.model.design
    if len(levels) > _MOST_PAIRED:
        raise ModelError(
            f'"{term.name}" has {len(levels):,} levels, too many to pair. Write the contrast that '
            "you want, or make it a random effect."
        )
    each = np.zeros((len(levels), design.n_fixed))
    each[:, design.terms[term.name]] = term.dense([np.arange(len(levels))], len(levels)).T
    pairs = list(combinations(range(len(levels)), 2))
    names = [f"{levels[later]} - {levels[first]}" for first, later in pairs]
    return names, np.array([each[later] - each[first] for first, later in pairs])
