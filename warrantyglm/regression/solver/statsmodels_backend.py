"""The same fit by statsmodels' GLM on the written-out design matrix."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from warrantyglm.errors import ModelError
from warrantyglm.regression.solver.fitted import FittedCells, every_cell, new_rows
from warrantyglm.regression.solver.frame_cells import amounts, offset_factors
from warrantyglm.regression.solver.information import Gram, Information
from warrantyglm.regression.solver.newton import Solution

_MOST_ENTRIES = 200_000_000


def statsmodels_fit(solution: Solution, scale: float = 1.0) -> Any:
    """statsmodels' results for the cells and columns that `solution` kept, from its own start."""
    import statsmodels.api as sm

    model, kept = solution.model, solution.basis.kept
    if solution.n_cells * len(kept) > _MOST_ENTRIES:
        raise ModelError(
            f"statsmodels would need a matrix of {solution.n_cells:,} cells by {len(kept):,} "
            "columns, which is too large. Use the default engine, or a longer period."
        )
    cells = every_cell(solution)
    live = cells.take(~model.structural_zeros(model.layout, cells.index))
    x = model.layout.matrix(live.index).to_array()[:, kept]
    glm = sm.GLM(
        pd.Series(live.claims, name="claims"),
        pd.DataFrame(x, columns=np.array(model.design.names)[kept]),
        family=sm.families.Poisson(),
        exposure=live.exposure,
    )
    with warnings.catch_warnings():
        # A saturated model fits every cell exactly, which statsmodels takes for separation.
        warnings.simplefilter("ignore")
        return glm.fit(scale=float(scale), tol=1e-10, tol_criterion="params", maxiter=50)


def on_new_rows(
    method: Callable[..., Any],
    solution: Solution,
    column: str | None,
    exog: Any = None,
    *args: Any,
    **options: Any,
) -> Any:
    """Call a `predict` of statsmodels, on rows of the design or of the formula's own columns."""
    names = np.array(solution.model.design.names)[solution.basis.kept]
    if isinstance(exog, dict) or (isinstance(exog, pd.DataFrame) and not set(names) <= set(exog)):
        rows = new_rows(exog)
        if (fitted := FittedCells.of_frame(solution, rows)).reason:
            raise ModelError(fitted.reason)
        exog = pd.DataFrame(fitted.x.to_array()[:, solution.basis.kept], rows.index, names)
        if not (args or {"exposure", "offset"} & set(options)):
            size = amounts(rows, column) if column is not None and column in rows else 1.0
            options["exposure"] = size * offset_factors(rows, solution.model.design.offsets)
        if "exposure" in options:
            options["exposure"] = np.asarray(options["exposure"]) * (fitted.rates > 0)
    with np.errstate(divide="ignore"):
        return method(exog, *args, **options)


def by_statsmodels(solution: Solution) -> Solution:
    """The solution with statsmodels' coefficients, means and information in place of its own."""
    results, kept = statsmodels_fit(solution), solution.basis.kept
    if not results.deviance <= solution.deviance + 1e-6 * (1 + solution.deviance):
        raise ModelError(
            "statsmodels stopped short of the maximum. Rescale very large or small covariates, or "
            "use the default engine."
        )
    beta, gram = np.zeros(len(kept)), Gram(len(kept), slice(0, 0))
    beta[kept] = results.params
    gram.add_square(np.flatnonzero(kept), -results.model.hessian(beta[kept], scale=1.0))
    information = Information.of(gram, solution.basis)
    return replace(solution, beta=beta, information=information, total=float(results.mu.sum()))
