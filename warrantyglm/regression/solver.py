"""Newton's method for the Poisson log-likelihood Σ y x'β - Σ μ.

The general maximiser diagonalises the whole Hessian. Here it may have thousands of rows, the
likelihood is concave, and a maximum at infinity has a meaning: a rate of zero.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from warrantyglm.numerics.arrays import FloatArray
from warrantyglm.regression.information import Basis, Information
from warrantyglm.regression.listed import ListedSums, Moments
from warrantyglm.regression.model import Model
from warrantyglm.regression.sums import ProductSums, Sums, sums_for

MOST_STEPS = 100
_SETTLED = 1e-14  # a gain in log-likelihood this small moves no coefficient by 2e-7 of its error
_CREEPING = 1e-7
_LARGE = 200_000  # cells
_DEAR = 400  # columns
_MOST_SWEEPS = 40


@dataclass(frozen=True, eq=False)
class Solution:
    """A model at one value of β, with the information there."""

    model: Model
    beta: FloatArray
    basis: Basis
    information: Information
    total: float  # Σ μ
    n_cells: int
    converged: bool = True

    @cached_property
    def claimed_means(self) -> FloatArray:
        """μ for each cell that holds claims."""
        rates = np.exp(self.model.claimed_rows.dot(self.beta))
        return self.model.observed.claimed_exposure * rates

    @cached_property
    def deviance(self) -> float:
        """2 Σ y log(y/μ) - 2 Σ (y - μ), which needs only the cells with claims."""
        y = self.model.observed.claimed.amount
        return max(2 * float(y @ np.log(y / self.claimed_means) - y.sum() + self.total), 0.0)

    @property
    def df_resid(self) -> int:
        """Cells less coefficients, counting neither where the rate is zero."""
        return self.n_cells - self.basis.rank


def solve(model: Model) -> tuple[Solution, Sums]:
    """The maximum, and the sums that were used to find it."""
    while True:
        sums = sums_for(model)
        with np.errstate(over="ignore", invalid="ignore", under="ignore"):
            solution, runaway = _climb(sums, _start(sums))
        if runaway is None:
            return solution, sums
        model = replace(model, directions=(*model.directions, runaway))


def evaluate(model: Model, beta: FloatArray) -> tuple[Solution, Sums, FloatArray]:
    """The model at a given β, and the score there."""
    sums = sums_for(model)
    moments = sums.moments(beta)
    basis = Basis.of(moments.second)
    information = Information.of(moments.second, basis)
    solution = Solution(model, beta, basis, information, moments.total, sums.n_cells)
    return solution, sums, model.claim_totals - moments.first


def _start(sums: Sums) -> FloatArray:
    """When a large table must be summed cell by cell, start from the terms that need not be."""
    model = sums.model
    large = model.observed.product is not None and model.observed.product.size > _LARGE
    if isinstance(sums, ListedSums) and large and not model.directions:
        terms = [t for t in model.design.parts if len(model.layout.axes_of(t.variables)) <= 1]
        quick = ProductSums.of(model.with_terms(terms)) if any(t.width for t in terms) else None
        if quick is not None and (part := _climb(quick, _matched(quick))[0]).converged:
            beta = np.zeros(model.layout.width)
            for name, columns in part.model.design.terms.items():
                beta[model.design.terms[name]] = part.beta[columns]
            return beta
    return _matched(sums)


def _matched(sums: Sums) -> FloatArray:
    """Match the claims in total, and then in each level of each wide factor."""
    model = sums.model
    claims, observed = model.observed.claimed.amount.sum(), model.claim_totals
    beta, constant = np.zeros(len(observed)), np.zeros(len(observed))
    plain = [
        (term, model.design.terms[term.name])
        for term in model.design.parts
        if term.depth == 1 and all(f.levels is not None and not f.contrasts for f in term.factors)
    ]
    for _, columns in [pair for pair in plain if pair[0].spans_constant][:1]:
        constant[columns] = 1
    total, expected = sums.totals(beta)
    level = np.log(claims / total) * constant.any()
    beta, total, expected = level * constant, total * np.exp(level), expected * np.exp(level)
    # When Newton's steps would factorise a large matrix, matching again and again is far cheaper.
    repeat = isinstance(sums, ProductSums) and model.layout.factorised > _DEAR
    matched = [columns for term, columns in plain if term.width > (0 if repeat else 4)]
    for sweep in range(_MOST_SWEEPS if repeat else 1):
        before = beta.copy()
        for number, columns in enumerate(matched):
            if sweep or number:
                total, expected = sums.totals(beta)
            own, fitted = observed[columns], expected[columns]
            shift = 0.0
            if claims - own.sum() > 1e-9 * claims and total - fitted.sum() > 1e-9 * total:
                shift = np.log((claims - own.sum()) / (total - fitted.sum())) * constant.any()
            both = (own > 0) & (fitted > 0)
            beta += shift * constant
            beta[columns][both] += np.log(own[both] / fitted[both]) - shift
        if np.abs(beta - before).max() < 1e-10:
            break
    return beta


def _climb(sums: Sums, beta: FloatArray) -> tuple[Solution, FloatArray | None]:
    """Where the steps ended, and the direction in which they would go on for ever, if any."""
    model = sums.model
    claims, observed = model.observed.claimed.amount.sum(), model.claim_totals
    moments, before = sums.moments(beta), np.inf
    basis = Basis.of(moments.second)
    information = Information.of(moments.second, basis)

    def here(converged: bool) -> Solution:
        return Solution(model, beta, basis, information, moments.total, sums.n_cells, converged)

    for _ in range(MOST_STEPS):
        score = observed - moments.first
        step = information.solve(score)
        gain = float(score @ step) / 2
        # Near a finite maximum the gain is squared at each step; otherwise it is divided by e.
        creeping = 0.05 * before < gain < _CREEPING * max(claims / 1000, min(claims, 1))
        if creeping and (fall := sums.lowest(step)) < -0.5:
            if model.claimed_rows.dot(step).min() > -1e-3:
                return here(False), step * max(1, -0.9 / fall)
        elif creeping or gain < _SETTLED * min(claims, 1):
            beta = beta + step
            moments = moments._replace(total=moments.total + float(moments.first @ step))
            return here(True), None
        moved = _line_search(sums, beta, step, moments)
        if moved is None:
            break
        try:
            information = Information.of(moved[1].second, basis)
        except np.linalg.LinAlgError:
            break
        (beta, moments), before = moved, gain
    return here(False), None


def _line_search(
    sums: Sums, beta: FloatArray, step: FloatArray, now: Moments
) -> tuple[FloatArray, Moments] | None:
    """Halve the step until the likelihood does not fall."""
    for _ in range(40):
        then = sums.moments(beta + step)
        rise = sums.model.claim_totals @ step - (then.total - now.total)
        if rise > -1e-11 * now.total and np.isfinite(then.first).all():
            return beta + step, then
        step = step / 2
    return None
