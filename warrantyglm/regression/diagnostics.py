"""What to distrust in a fit, in words."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from warrantyglm.errors import ModelWarning, Note, warn
from warrantyglm.formula.terms import Factor, Term
from warrantyglm.numerics.arrays import BoolArray, IntArray, divide
from warrantyglm.regression.covariance import Covariance
from warrantyglm.regression.options import FitOptions
from warrantyglm.regression.solver.marginal import MarginalFit
from warrantyglm.regression.solver.newton import Solution, full_rank
from warrantyglm.regression.solver.observations import TableCells
from warrantyglm.regression.solver.problem import LogLinearModel
from warrantyglm.regression.solver.separable import sums_for
from warrantyglm.regression.solver.variables import OF_AGE
from warrantyglm.tables.exact_age import MATERIAL, caution
from warrantyglm.variance.components import VARIANCE_NAMES, Variance

_TIMED = {"age", "calendar"}
_ROUNDING = 1e-9


def cautions(
    solution: Solution, covariance: Covariance, chosen: Variance, *, by_default: bool
) -> tuple[str, ...]:
    """Warn of what is serious, and return that with the lesser notes."""
    model, observed = solution.model, solution.model.observed
    notes = list(observed.notes)
    serious = []
    if not solution.converged:
        serious.append("The fit did not converge; the values shown are not estimates.")
    for term, keys in model.empty:
        codes = zip(term.factors, np.unravel_index(keys, term.shape), strict=True)
        named = (_levels(model, factor, own) for factor, own in codes)
        levels = [":".join(parts) for parts in zip(*named, strict=True)]
        note = f"{term.name} has no claims at {listing(levels)}, so the fitted rate there is zero."
        # On a fine table, ages and periods without claims are routine.
        (notes if _TIMED & set(term.variables) else serious).append(note)
    for factor in {factor.code: factor for factor in model.layout.factors}.values():
        if factor.reference:
            (level,) = _levels(model, factor, np.array([factor.reference]))
            notes.append(
                f"The first level of {factor.code} has no claims, so {level} is the reference."
            )
    if model.recessions:
        serious.append(
            "The formula can fit some cells without claims exactly, so their fitted rate is zero "
            "and they are left out of the degrees of freedom."
        )
    if (aliased := ~solution.basis.estimable & ~solution.basis.blank).any():
        serious.append(_aliasing(solution, _terms(solution, aliased)))
    if (absent := solution.basis.blank & ~zero_levels(solution)).any():
        names = np.array(model.design.names)[absent].tolist()
        notes.append(f"No cell with a rate above zero bears on {listing(names)}.")
    used = covariance.components.variance
    if used == "poisson" and chosen != "poisson":
        serious.append(
            "The model leaves too few degrees of freedom to show extra-Poisson variation. Its "
            "errors are Poisson ones and may be too small."
        )
    elif used != chosen and not covariance.components.cluster:
        notes.append(
            f"There are too few sale periods for a {VARIANCE_NAMES['cohort']} of every term, so "
            f"the variance is {covariance.components.name}."
        )
    if covariance.clusters is not None and not by_default:
        serious += _leverage_one_terms(solution, covariance)
    serious += coarse_ages(solution, covariance, model.design.parts)
    if observed.table is not None and observed.table.timeline.clock == "elapsed":
        timed = observed.varying_with("calendar") & set(model.design.variables)
        if timed and observed.table.timeline.periods.length > 1:
            notes.append("On the elapsed clock a cell straddles its calendar period and the next.")
    return (*notes, *(warn(caution, ModelWarning) for caution in serious))


def at_bounds(
    marginal: MarginalFit | None, options: FitOptions, covariance: Covariance
) -> tuple[str, ...]:
    """Notes on the variances that are estimated as zero."""
    notes: list[str] = []
    if marginal is not None and marginal.at_zero.any():
        names = [t.name for t, zero in zip(marginal.terms, marginal.at_zero, strict=True) if zero]
        text = (
            f"The variance of {listing(names)} is estimated as zero. component_table() shows how "
            "large it could be."
        )
        notes.append(Note(text, "at zero"))
    if options.family != "poisson" and np.isinf(covariance.components.theta):
        notes.append("The counts scatter no more than Poisson's, so θ is infinite.")
    return tuple(notes)


def few_units(model: LogLinearModel, count: float, term: str) -> str:
    """Warn that a sandwich by unit has little to go on."""
    unit = getattr(model.observed, "unit_column", "")
    message = (
        f'Part of {term} rests on {count:.0f} values of "{unit}", so its errors are too small. '
        f'fit(cluster="{unit}") corrects for that.'
    )
    return warn(message, ModelWarning)


def zero_levels(solution: Solution) -> BoolArray:
    """The coefficients that are minus infinity: indicators of a level without claims."""
    model, zero = solution.model, np.zeros(len(solution.beta), dtype=bool)
    for term, keys in model.empty:
        entries = term.entries(np.unravel_index(keys, term.shape), len(keys))
        zero[model.design.terms[term.name]][entries.column[entries.value == 1]] = True
    return zero & solution.basis.blank


def listing(names: Sequence[str], most: int = 8) -> str:
    """The first few names, and a count of the rest."""
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more


def _levels(model: LogLinearModel, factor: Factor, codes: IntArray) -> list[str]:
    """Levels as text; sale and calendar periods by their dates."""
    levels, observed = [(factor.levels or ())[code] for code in codes], model.observed
    dated = factor.variables in (("sale",), ("calendar",)) and re.fullmatch(
        r"C\(\w+\)", factor.code
    )
    if dated and observed.table is not None:
        return observed.table.timeline.labels(levels)
    return [str(level) for level in levels]


def _terms(solution: Solution, columns: BoolArray) -> str:
    return listing(
        [name for name, own in solution.model.design.terms.items() if columns[own].any()]
    )


def _aliasing(solution: Solution, terms: str) -> str:
    basis, model = solution.basis, solution.model
    # Along an exact alias no rate moves. Each column has length 1 in this measure.
    moved = model.claimed_rows.matvec(basis.null / basis.scale[:, None])
    if (model.observed.claimed.amount @ moved**2).max(initial=0) > _ROUNDING**2:
        return (
            f"The columns of {terms} are too nearly alike to be told apart, so part of the formula "
            "was not fitted and those coefficients have no value or error. Centre a large number, "
            "as in I(year - 2020)."
        )
    return (
        f"The data cannot tell apart some effects of {terms}. Those coefficients are aliased, and "
        f"have no value or error; the fitted claims are sound. {_remedy(solution)}"
    )


def _remedy(solution: Solution) -> str:
    if {"age", "sale", "calendar"} <= set(solution.model.design.variables):
        return "Since calendar = sale + age, drop one of the three."
    if solution.model.empty and full_rank(solution.model) == len(solution.beta):
        return (
            "They are measured from a level that has no claims: merge it with another, or choose "
            "another reference with Treatment()."
        )
    return "Drop a term or merge levels."


def _leverage_one_terms(solution: Solution, covariance: Covariance) -> list[str]:
    model, leverage_one = solution.model, np.zeros(len(solution.beta), dtype=bool)
    assert covariance.clusters is not None
    for term in model.design.parts:
        columns = np.arange(len(leverage_one))[model.design.terms[term.name]]
        if term.factors and not _TIMED & set(term.variables):
            contrasts = solution.basis.testable(columns)
            leverage_one[columns] = (
                len(contrasts) and covariance.clusters.leverage_one_share(contrasts) > 0.5
            )
    if not leverage_one.any():
        return []
    cluster = covariance.components.cluster or "sale period"
    return [
        f"Some effects of {_terms(solution, leverage_one)} rest on one {cluster}, which cannot "
        f"show how {cluster}s vary. Their errors are quasi-Poisson ones and may be too small."
    ]


def coarse_ages(solution: Solution, covariance: Covariance, terms: Sequence[Term]) -> list[str]:
    """A sentence if one Newton step towards the fit by exact age would move these terms."""
    model, observed = solution.model, solution.model.observed
    names = [
        term.name for term in terms if set(term.variables) - set(OF_AGE) and not term.component
    ]
    if not (names and solution.converged and isinstance(observed, TableCells)):
        return []
    if (exact := observed.table.by_exact_age) is observed.table:
        return []
    cells, fitted = observed.on(exact), model.claim_totals - model.precision * solution.beta
    if np.isfinite(covariance.components.theta):
        return []  # the step would need the weights of the other table
    expected = sums_for(replace(model, observed=cells)).totals(solution.beta)[1]
    step = solution.information.solve(fitted - expected) * solution.basis.estimable
    moves = divide(np.abs(step), np.sqrt(covariance.variances))
    largest = {name: moves[model.design.terms[name]].max(initial=0) for name in names}
    if not (moved := [name for name in names if largest[name] > MATERIAL]):
        return []
    what = f"the coefficients of {', '.join(moved)}"
    return [caution(exact.timeline.periods, what, max(largest[name] for name in moved))]
