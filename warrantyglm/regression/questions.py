"""Standard hypotheses about age and calendar time (Kalbfleisch & Lawless 1993, sections 7, 8)."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Literal

from warrantyglm.errors import ModelError, check_option, quietly
from warrantyglm.numerics.inference import HypothesisTest
from warrantyglm.regression.hypotheses import Method, Nested, find_terms
from warrantyglm.regression.observed import TableCells
from warrantyglm.regression.variables import OF_AGE

if TYPE_CHECKING:
    from warrantyglm.regression.fit import RegressionFit

_MOST_FREE_LEVELS = 60


def no_effect_of(
    fit: RegressionFit, time: Literal["age", "calendar"], method: Method | None
) -> HypothesisTest:
    """Drop all that changes with `time`. If nothing does, add a term and test that."""
    if method is not None:
        check_option("method", method, Method)
    observed, family = fit.solution.model.observed, {str(time)}
    if isinstance(observed, TableCells):
        family = set(OF_AGE if time == "age" else observed.variables.of_calendar)
    if family & set(fit.solution.model.design.variables):
        test = Nested.constant_in(fit, family).test(method)
    else:
        levels = observed.using([time]).learning_rows([time], False)[time].nunique()
        added = f"C({time})" if levels <= _MOST_FREE_LEVELS else f"bs({time}, df=8)"
        test = _adding(fit, added).test(fit, method)
        test = replace(test, notes=(f"The alternative adds {added} to the formula.", *test.notes))
    return replace(test, hypothesis=f"no {time} effect")


def proportional(fit: RegressionFit, term: str, method: Method | None) -> HypothesisTest:
    """Let the term's log rate ratio change in a straight line with log age, and test the slope."""
    model = fit.solution.model
    found = find_terms(model.design, term)
    if any(set(OF_AGE) & set(each.variables) or not each.factors for each in found):
        raise ModelError(f'"{term}" is not a covariate that could be proportional over age.')
    slope = "log(mid_age)" if isinstance(model.observed, TableCells) else "log(age + 0.5)"
    # The common slope is in both models, so that only its differences are tested.
    smaller = _adding(fit, slope)
    larger = _adding(smaller, " + ".join(f"{each.name}:{slope}" for each in found))
    test = larger.test(smaller, method)
    return replace(test, hypothesis=f"the rate ratios of {term} are the same at every age")


def _adding(fit: RegressionFit, terms: str) -> RegressionFit:
    """What the larger fit would warn of is either said already, or no part of the answer."""
    with quietly():
        return fit.model.with_formula(f"{fit.formula} + {terms}").fit(**fit.options)
