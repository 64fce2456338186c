"""Newton's method for the penalised Poisson log-likelihood Σ y x'β - Σ μ - β'Sβ / 2.

The general maximiser diagonalises the whole Hessian. Here it may have thousands of rows, the
likelihood is concave, and a maximum at infinity (separation) has a meaning: a rate of zero.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from warrantyglm.numerics.arrays import FloatArray
from warrantyglm.regression.solver.cellwise import CellwiseSums, Moments
from warrantyglm.regression.solver.information import Basis, Information
from warrantyglm.regression.solver.problem import LogLinearModel, expected_claims
from warrantyglm.regression.solver.separable import SeparableSums, Sums, sums_for

MAX_ITER = 100
GAIN_TOL = 1e-14  # a gain in log-likelihood this small moves no coefficient by 2e-7 of its error
_SEPARATION_TOL = 1e-7  # below this gain, steps that shrink only linearly mean separation
_LARGE_TABLE = 200_000  # cells
_MAX_DENSE_COLUMNS = 400  # columns
_MOST_SWEEPS = 40


@dataclass(frozen=True, eq=False)
class Solution:
    """A model at one value of β, with the information there."""

    model: LogLinearModel
    beta: FloatArray
    basis: Basis
    information: Information
    total: float  # Σ μ
    n_cells: int
    converged: bool = True

    @cached_property
    def claimed_means(self) -> FloatArray:
        """μ for each cell that holds claims."""
        model = self.model
        return expected_claims(
            model.observed.claimed_exposure, model.claimed_rows.matvec(self.beta)
        )

    @cached_property
    def deviance(self) -> float:
        """2 Σ y log(y/μ) - 2 Σ (y - μ), which needs only the cells with claims.

        A negative y has no saturated fit. With |y| in the logarithm, differences stay right.
        """
        y = self.model.observed.claimed.amount
        deviance = 2 * float(y @ np.log(np.abs(y) / self.claimed_means) - y.sum() + self.total)
        return deviance if (y < 0).any() else max(deviance, 0.0)

    @property
    def df_resid(self) -> float:
        """Cells less coefficients, counting neither where the rate is zero."""
        return self.n_cells - self.effective_df

    @cached_property
    def effective_df(self) -> float:
        """The rank, less what the penalty takes away: the trace of H⁻¹X'WX."""
        if not self.model.penalty:
            return self.basis.rank
        return self.basis.rank - float(self.model.precision @ self.information.variances)


def solve(model: LogLinearModel, sums: Sums | None = None) -> tuple[Solution, Sums]:
    """The maximum, and the sums that were used to find it, which may be given."""
    sums = sums or sums_for(model)
    while True:
        with np.errstate(over="ignore", invalid="ignore", under="ignore"):
            solution, separation = newton(sums, model, _start(sums))
        if separation is None:
            return solution, sums
        model = replace(model, recessions=(*model.recessions, separation))
        sums = sums_for(model)


def evaluate(model: LogLinearModel, beta: FloatArray) -> tuple[Solution, Sums, FloatArray]:
    """The model at a given β, and the gradient there."""
    sums = sums_for(model)
    moments = sums.moments(beta)
    basis, information = penalised_information(model, moments)
    solution = Solution(model, beta, basis, information, moments.total, sums.n_cells)
    return solution, sums, _gradient(model, beta, moments)


def _gradient(model: LogLinearModel, beta: FloatArray, moments: Moments) -> FloatArray:
    """X'(y - μ) - Sβ."""
    return model.claim_totals - moments.first - model.precision * beta


def penalised_information(
    model: LogLinearModel, moments: Moments, basis: Basis | None = None
) -> tuple[Basis, Information]:
    """Minus the Hessian, X'WX + S with W = diag(μ), factorised on the columns that are kept."""
    gram = moments.second.plus_diagonal(model.precision)
    basis = basis or Basis.of(gram)
    return basis, Information.of(gram, basis)


def _start(sums: Sums) -> FloatArray:
    """When a large table must be summed cell by cell, start from the terms that need not be."""
    model = sums.model
    large = model.observed.product is not None and model.observed.product.size > _LARGE_TABLE
    if isinstance(sums, CellwiseSums) and large and not model.recessions:
        terms = [t for t in model.design.parts if len(model.layout.axes_of(t.variables)) <= 1]
        quick = SeparableSums.of(model.with_terms(terms)) if any(t.width for t in terms) else None
        if (
            quick is not None
            and (part := newton(quick, quick.model, _proportional_fit(quick))[0]).converged
        ):
            beta = np.zeros(model.layout.width)
            for name, columns in part.model.design.terms.items():
                beta[model.design.terms[name]] = part.beta[columns]
            return beta
    return _proportional_fit(sums)


def _proportional_fit(sums: Sums) -> FloatArray:
    """Match the claims in total, and then in each level of each wide factor."""
    model = sums.model
    claims, observed = model.observed.claimed.amount.sum(), model.claim_totals
    beta, constant = np.zeros(len(observed)), np.zeros(len(observed))
    plain = [
        (term, model.design.terms[term.name])
        for term in model.design.parts
        if term.depth == 1
        and term.name not in model.penalty
        and all(f.levels is not None and not f.contrasts for f in term.factors)
    ]
    for _, columns in [pair for pair in plain if pair[0].spans_constant][:1]:
        constant[columns] = 1
    total, expected = sums.totals(beta)
    level = np.log(claims / total) * constant.any()
    beta, total, expected = level * constant, total * np.exp(level), expected * np.exp(level)
    # When Newton's steps would factorise a large matrix, matching again and again is far cheaper.
    repeat = isinstance(sums, SeparableSums) and model.layout.factorised > _MAX_DENSE_COLUMNS
    matched = [columns for term, columns in plain if term.width > (0 if repeat else 4)]
    for sweep in range(_MOST_SWEEPS if repeat else 1):
        before = beta.copy()
        for number, columns in enumerate(matched):
            if sweep or number:
                total, expected = sums.totals(beta)
            level_claims, fitted = observed[columns], expected[columns]
            shift = 0.0
            if claims - level_claims.sum() > 1e-9 * claims and total - fitted.sum() > 1e-9 * total:
                shift = (
                    np.log((claims - level_claims.sum()) / (total - fitted.sum())) * constant.any()
                )
            both = (level_claims > 0) & (fitted > 0)
            beta += shift * constant
            beta[columns][both] += np.log(level_claims[both] / fitted[both]) - shift
        if np.abs(beta - before).max() < 1e-10:
            break
    return beta


def newton(
    sums: Sums,
    model: LogLinearModel,
    beta: FloatArray,
    *,
    basis: Basis | None = None,
    tilt: FloatArray | float = 0.0,
    enough: float = GAIN_TOL,
) -> tuple[Solution, FloatArray | None]:
    """Where the steps ended, and under separation the direction of recession.

    `model` is that of the sums but for its penalty. `tilt` is added to the gradient. The last step
    is the first that gains less than `enough`.
    """
    claims, moments, before = model.observed.claimed.amount.sum(), sums.moments(beta), np.inf
    basis, information = penalised_information(model, moments, basis)

    def here(converged: bool) -> Solution:
        return Solution(model, beta, basis, information, moments.total, sums.n_cells, converged)

    for _ in range(MAX_ITER):
        gradient = _gradient(model, beta, moments) + tilt
        step = information.solve(gradient)
        gain = float(gradient @ step) / 2
        # Near a finite maximum the gain is squared at each step; otherwise it is divided by e.
        linear = 0.05 * before < gain < _SEPARATION_TOL * max(claims / 1000, min(claims, 1))
        # A step that still lowers a log rate by a half, and no claimed one, would never end.
        if linear and (fall := sums.lowest(step)) < -0.5:
            if model.claimed_rows.matvec(step).min() > -1e-3:
                return here(False), step * max(1, -0.9 / fall)
        elif linear or gain < enough * min(claims, 1):
            beta = beta + step
            moments = moments._replace(total=moments.total + float(moments.first @ step))
            return here(True), None
        moved = _line_search(sums, model, beta, step, moments, tilt)
        if moved is None:
            break
        try:
            information = penalised_information(model, moved[1], basis)[1]
        except np.linalg.LinAlgError:
            break
        (beta, moments), before = moved, gain
    return here(False), None


def _line_search(
    sums: Sums,
    model: LogLinearModel,
    beta: FloatArray,
    step: FloatArray,
    now: Moments,
    tilt: FloatArray | float,
) -> tuple[FloatArray, Moments] | None:
    """Halve the step until the likelihood does not fall."""
    for _ in range(40):
        then = sums.moments(beta + step)
        linear = model.claim_totals + tilt - model.precision * (beta + step / 2)
        rise = linear @ step - (then.total - now.total)
        if rise > -1e-11 * now.total and np.isfinite(then.first).all():
            return beta + step, then
        step = step / 2
    return None


def full_rank(model: LogLinearModel) -> int:
    """The number of distinct parameters, those of levels without claims included."""
    whole = replace(model, empty=(), recessions=())
    return evaluate(whole, np.zeros(len(model.design.names)))[0].basis.rank
