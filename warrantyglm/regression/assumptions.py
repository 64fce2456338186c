"""Whether batches, seasons or a curve that does not fit would change what a plain fit concludes."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy import special

from warrantyglm.errors import Note
from warrantyglm.formula.design import Design
from warrantyglm.formula.terms import Term
from warrantyglm.numerics.arrays import divide
from warrantyglm.numerics.inference import HypothesisTest
from warrantyglm.regression.diagnostics import listing
from warrantyglm.regression.estimation import FitState
from warrantyglm.regression.hypothesis_tests import Nested, Untestable, quadratic_form
from warrantyglm.regression.scatter import Scatter, Totals, is_time
from warrantyglm.regression.solver.newton import evaluate
from warrantyglm.regression.solver.variables import OF_AGE

_SIGNIFICANT = 0.05
_EVIDENT = 0.01  # the p-value of a scatter
_STILL_CLEAR = 0.001  # a finding with this p-value after a rough allowance will survive a full one
_MISFIT, _MISFIT_SHARE = 1e-4, 0.06  # the p-value of a curve, and the part of the claims misplaced
_MOST_STEPPED = 300_000  # cells; with more, a design effect stands in for a step of the fit
_WIDEST = 60  # columns of a term that is checked


def broken_assumptions(fit: FitState) -> list[Note]:
    """A warning for each, with the formula to use."""
    table = fit.solution.model.observed.table
    plain = fit.marginal is None and fit.options.family == "poisson"
    if table is None or table.data is None or not (plain and fit.converged):
        return []
    totals, doubtful, causes = Totals(fit), list[str](), dict[tuple[str, ...], Scatter]()
    for nested, test in _findings(fit):
        if found := list(_explanations(totals, nested, test)):
            doubtful.append(nested.gone[0].name)
            causes |= {scatter.terms: scatter for scatter in found}
    notes = _misfit(totals)
    if doubtful:
        added = dict.fromkeys(term for terms in causes for term in terms)
        reasons = (f"{s.what} differ by about {s.sd:.0%} beyond chance" for s in causes.values())
        text = (
            f"{'. '.join(dict.fromkeys(reasons))}. The model leaves that out, and it may account "
            f"for the finding on {listing(doubtful)}. Use: {' + '.join([fit.formula, *added])}"
        )
        notes.append(Note(text, "scatter"))
    return notes


def _findings(fit: FitState) -> Iterator[tuple[Nested, HypothesisTest]]:
    """The significant terms, other than those of age."""
    for term in fit.solution.model.design.parts:
        if term.variables and not set(OF_AGE) & set(term.variables) and term.width <= _WIDEST:
            nested = Nested.dropping(fit, [term])
            try:
                test = nested.wald()
            except Untestable:
                continue
            if test.pvalue < _SIGNIFICANT:
                yield nested, test


def _explanations(totals: Totals, nested: Nested, test: HypothesisTest) -> Iterator[Scatter]:
    fit, (term,) = totals.fit, nested.gone
    statistic = test.statistic * (1 if test.df_denominator is None else test.df)
    columns = term.variables
    # That periods of production differ is just what scatter between batches means.
    periods = any(map(is_time, columns)) and term.width > 1
    if set(columns) <= set(fit.table.cohorts) and not periods:
        scatters = [totals.between_batches(columns)] if totals.may_have_batches(columns) else []
        scatters += totals.within(columns) if term.categorical else []
        scatters = [
            each for each in scatters if each.pvalue < _EVIDENT and not _clustered(fit, each)
        ]
        design_effect = 1 + sum(each.ratio - 1 for each in scatters)
        if special.chdtrc(test.df, statistic / max(design_effect, 1)) > _STILL_CLEAR:
            yield from scatters
    timed = [each for each in totals.over_calendar if each.pvalue < _EVIDENT]
    if timed and not (term.categorical and set(columns) <= set(fit.offered.of_calendar)):
        if fit.nobs > _MOST_STEPPED:
            pvalue = float(special.chdtrc(test.df, statistic / max(each.ratio for each in timed)))
        else:
            pvalue = _allowing_for(fit, nested, timed)
        if pvalue > max(_STILL_CLEAR, 2 * test.pvalue):
            yield from timed


def _clustered(fit: FitState, scatter: Scatter) -> bool:
    """Whether the sandwich allows for this scatter already."""
    return f"(1|{fit.options.cluster})" in scatter.terms


def _allowing_for(fit: FitState, nested: Nested, scatters: Sequence[Scatter]) -> float:
    """The p-value after one Newton step with a penalised term for each scatter."""
    model, formula = fit.solution.model, " + ".join(each.terms[0] for each in scatters)
    observed = model.observed.using(["calendar", *set(model.observed.columns) & {"time_of_year"}])
    added: list[Term] = Design.learn_from(
        formula, observed.columns, observed.learning_rows
    ).penalised
    # The fit has absorbed some of each, so its SD about the fit is too small.
    penalty = {
        t.name: 1 / (1.5 * max(s.sd, 0.01)) ** 2 for t, s in zip(added, scatters, strict=True)
    }
    larger = replace(model.extended(added), penalty=penalty)
    padding = (0, larger.layout.width - model.layout.width)
    point, _, score = evaluate(larger, np.pad(fit.solution.beta, padding))
    rows, padded = nested.contrasts, np.pad(nested.contrasts, ((0, 0), padding))
    lost = (
        point.information.solve(padded) @ padded.T - fit.solution.information.solve(rows) @ rows.T
    )
    estimate = padded @ (point.beta + point.information.solve(score))
    return float(
        special.chdtrc(len(rows), quadratic_form(estimate, fit.covariance.among(rows) + lost))
    )


def _misfit(totals: Totals) -> list[Note]:
    """A curve in age that misplaces claims."""
    fit = totals.fit
    parts = fit.solution.model.design.parts
    curve = [term for term in parts if term.variables and set(term.variables) <= set(OF_AGE)]
    if not curve or any(term.categorical and term.width > 1 for term in curve):
        return []
    scatter = totals.over_age(1 + sum(term.width for term in curve))
    claims, expected = totals.claims.age, totals.expected.age
    misplaced = scatter.sd * np.sqrt(2 / np.pi)
    if scatter.pvalue > _MISFIT or misplaced < _MISFIT_SHARE:
        return []
    worst = int(np.abs(divide(claims - expected, np.sqrt(expected + 1))).argmax())
    others = [term.name for term in parts if term.factors and term not in curve]
    text = (
        f"The curve in age does not fit: age {worst} has {claims[worst]:,.0f} claims where it "
        f"expects {expected[worst]:,.0f}. Its shape and its test may mislead. Use: "
        f"{' + '.join(['claims ~ C(age)', *others])}"
    )
    return [Note(text, "misfit")]
