"""Whether a fit's comparisons are biased by the rate's changing within a period of age."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from warrantyglm.numerics.arrays import divide
from warrantyglm.numerics.terms import Term
from warrantyglm.regression.covariance import Covariance
from warrantyglm.regression.observed import TableCells
from warrantyglm.regression.solver import Solution
from warrantyglm.regression.sums import sums_for
from warrantyglm.regression.variables import OF_AGE
from warrantyglm.tables.ageing import MATERIAL, caution


def coarse_ages(solution: Solution, covariance: Covariance, terms: Sequence[Term]) -> list[str]:
    """A sentence if one Newton step towards the fit by exact age would move these terms."""
    model, observed = solution.model, solution.model.observed
    names = [term.name for term in terms if set(term.variables) - set(OF_AGE)]
    if not (names and solution.converged and isinstance(observed, TableCells)):
        return []
    if (exact := observed.table.by_exact_age) is observed.table:
        return []
    cells = replace(observed, variables=replace(observed.variables, table=exact))
    expected = sums_for(replace(model, observed=cells)).totals(solution.beta)[1]
    step = solution.information.solve(model.claim_totals - expected) * solution.basis.estimable
    moves = divide(np.abs(step), np.sqrt(covariance.variances))
    largest = {name: moves[model.design.terms[name]].max(initial=0) for name in names}
    if not (moved := [name for name in names if largest[name] > MATERIAL]):
        return []
    what = f"the coefficients of {', '.join(moved)}"
    return [caution(exact.timeline.periods, what, max(largest[name] for name in moved))]
