"""Variance components that maximise the Laplace approximation to the marginal likelihood.

With penalty S = diag(λ) and H = X'WX + S at the penalised maximum, the criterion is

    V = (log-likelihood - β'Sβ / 2) / scale + log |S| / 2 - log |H| / 2.

Under REML every coefficient is integrated out (Wood 2011). Under ML only the penalised ones are, so
H is their block, and the others move to where they maximise V. A term's variance is scale / λ.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np

from warrantyglm.formula.terms import Term
from warrantyglm.numerics.arrays import BoolArray, FloatArray
from warrantyglm.regression.solver.cellwise import CellwiseSums, means
from warrantyglm.regression.solver.information import Basis, Information
from warrantyglm.regression.solver.newton import (
    GAIN_TOL,
    Solution,
    newton,
    penalised_information,
    solve,
)
from warrantyglm.regression.solver.problem import LogLinearModel
from warrantyglm.regression.solver.separable import Sums, sums_for

Criterion = Literal["reml", "ml"]

_MAX_ITER = 60
_START = 0.04  # each term starts as the variance of a log rate with an SD of 20%
_ZERO_DF = 1e-4  # a term that could have no more effective degrees of freedom is at zero
_LARGEST = 1e4  # the variance of a log rate, past which a term is as good as unpenalised
_SHRINK, _GROW = 0.02, 20.0  # the most by which one step multiplies a variance
_RESTART = 1e6  # but from zero it may rise to this multiple of its bound
_STEP = 1e-5  # of β, for the change in log |H|


@dataclass(frozen=True, eq=False)
class MarginalFit:
    """A penalised solution, with the criterion and its derivatives in each term's log variance."""

    solution: Solution
    sums: Sums
    method: Criterion
    integrated: Information  # H on the coefficients that are integrated out
    lowest: FloatArray  # the variance at which each term counts as zero
    tilt: FloatArray | float = 0.0  # under ML, the gradient of -log |H| / 2 in the fixed effects
    third: FloatArray | None = None  # under ML, the gradient of log |H| in every coefficient
    converged: bool = True

    @property
    def terms(self) -> list[Term]:
        """The penalised terms."""
        return self.solution.model.design.penalised

    @property
    def variances(self) -> FloatArray:
        """σ² of each of them."""
        model = self.solution.model
        return np.array([model.scale / model.penalty[term.name] for term in self.terms])

    @property
    def at_zero(self) -> BoolArray:
        """The terms whose variance is at its bound."""
        return self.variances <= self.lowest * (1 + 1e-9)

    @cached_property
    def value(self) -> float:
        """V, without the terms in the counts alone."""
        model, beta = self.solution.model, self.solution.beta
        fit = model.claim_totals @ beta - self.solution.total - model.precision @ beta**2 / 2
        penalty = np.log(model.precision[model.precision > 0]).sum()
        return float(fit / model.scale + (penalty - self.integrated.log_determinant) / 2)

    @cached_property
    def effective_df(self) -> FloatArray:
        """Each term's columns, less what its penalty takes away."""
        shares = 1 - self.solution.model.precision * self.solution.information.variances
        return np.array([shares[columns].sum() for columns in self.columns])

    def gradient(self, *, exact: bool) -> FloatArray:
        """dV by each log variance. Unless `exact`, W is held fixed (Wood & Fasiolo 2017)."""
        model, beta = self.solution.model, self.solution.beta
        each = model.precision * (beta**2 / model.scale + self.integrated.variances) - 1
        gradient = np.array([each[columns].sum() for columns in self.columns])
        if exact:
            gradient -= [self._weight_change(move) for move in self.moves]
        return gradient / 2

    @cached_property
    def fisher(self) -> FloatArray:
        """The expected information of the log variances: |δI - √λ H⁻¹ √λ|² / 2, block by block."""
        information, precision = self.integrated, self.solution.model.precision
        root = information.low_rank * np.sqrt(precision)[:, None]
        grams = np.array([root[columns].T @ root[columns] for columns in self.columns])
        squares = np.einsum("jab,kab->jk", grams, grams)
        for number, columns in enumerate(self.columns):
            if columns == information.absorbed:
                left = 1 - precision[columns] * information.inverse_diagonal
                squares[number, number] += left @ (left - 2 * np.sum(root[columns] ** 2, axis=1))
            else:
                block = root[columns] @ root[columns].T
                squares[number, number] = np.sum((np.eye(len(block)) - block) ** 2)
        return squares / 2

    @property
    def observed(self) -> FloatArray:
        """Minus the Hessian of V in the variances, each relative to its value, at fixed W."""
        model, pulls = self.solution.model, self._pulls
        average = np.diag(pulls @ self.solution.beta) - pulls @ self.moves.T
        return average / model.scale - self.fisher

    def at(self, variances: FloatArray, enough: float = GAIN_TOL) -> "MarginalFit":
        """The penalised solution under other variances, from this one as a start."""
        scale = self.solution.model.scale
        penalty = {term.name: scale / v for term, v in zip(self.terms, variances, strict=True)}
        model, fit = self.solution.model.with_penalty(penalty, scale), self
        for _ in range(_MAX_ITER):
            start, before = fit.solution, fit.tilt
            with np.errstate(over="ignore", invalid="ignore", under="ignore"):
                solution = newton(
                    self.sums, model, start.beta, basis=start.basis, tilt=before, enough=enough
                )[0]
            fit = replace(fit, solution=solution, integrated=solution.information)
            if self.method == "reml":
                break
            fit = fit._given_fixed_effects()
            if np.abs(solution.information.solve(np.subtract(fit.tilt, before))).max() < 1e-8:
                break
        return fit

    def maximised(
        self, held: Mapping[int, float] | None = None, *, exact: bool = True, gain: float = 1e-10
    ) -> "MarginalFit":
        """The maximum of V, with some variances `held`. It stops when a step would `gain` less."""
        variances, movable = self.variances, np.ones(len(self.terms), dtype=bool)
        for number, variance in (held or {}).items():
            variances[number], movable[number] = max(variance, self.lowest[number]), False
        fit = self.at(variances) if held else self
        highest = self.lowest * _LARGEST * self.solution.total / _ZERO_DF
        enough = GAIN_TOL if exact else max(gain**2 / 10, GAIN_TOL)
        for _ in range(_MAX_ITER):
            gradient = fit.gradient(exact=exact)
            bound = np.where(gradient < 0, fit.at_zero, fit.variances >= highest * (1 - 1e-9))
            step = _projected_step(fit.observed, fit.fisher, gradient, movable & ~bound)
            if gradient @ step / 2 < gain and (step > _SHRINK - 1).all():
                return fit
            # Without the change in W the gradient is not quite that of V, which may then dip.
            floor = fit.value - (1e-9 * (1 + abs(fit.value)) if exact else 0.05)
            room = np.maximum(_GROW, self.lowest * _RESTART / fit.variances)
            step = step / max(1, (step / room).max())
            for _ in range(8):
                trial = fit.at((fit.variances * (1 + step)).clip(self.lowest, highest), enough)
                if trial.solution.converged and trial.value >= floor:
                    break
                step = step / 3
            else:
                return replace(fit, converged=bool(gradient @ step < 1e-4))
            fit = trial
        return replace(fit, converged=False)

    @cached_property
    def columns(self) -> list[slice]:
        """Those of each penalised term."""
        return [self.solution.model.design.terms[term.name] for term in self.terms]

    @cached_property
    def _pulls(self) -> FloatArray:
        """Sβ, a row for each term's part of it."""
        whole = self.solution.model.precision * self.solution.beta
        pulls = np.zeros((len(self.terms), len(whole)))
        for row, columns in zip(pulls, self.columns, strict=True):
            row[columns] = whole[columns]
        return pulls

    @cached_property
    def moves(self) -> FloatArray:
        """The derivative of the integrated coefficients by each log variance."""
        return self.integrated.solve(self._pulls)

    def _weight_change(self, move: FloatArray) -> float:
        """The derivative of log |H| as β moves this way, which changes W."""
        if self.third is not None:
            return float(self.third @ move)
        if not (size := np.abs(move).max()):
            return 0.0
        solution = self.solution
        moments = self.sums.moments(solution.beta + move * (_STEP / size))
        moved = penalised_information(solution.model, moments, solution.basis)[1]
        return (moved.log_determinant - self._log_determinant) * size / _STEP

    @cached_property
    def _log_determinant(self) -> float:
        """At β itself. The solution's information is that of one tiny step earlier."""
        solution = self.solution
        moments = self.sums.moments(solution.beta)
        return penalised_information(solution.model, moments, solution.basis)[1].log_determinant

    def _given_fixed_effects(self) -> "MarginalFit":
        """This fit with only its penalised coefficients integrated out."""
        model, beta = self.solution.model, self.solution.beta
        gram, random = self.sums.moments(beta).second, model.precision > 0
        block = gram.among(random).plus_diagonal(model.precision)
        integrated, third = Information.of(block, Basis.of(block)), np.zeros(len(beta))
        sums = self.sums if isinstance(self.sums, CellwiseSums) else CellwiseSums(model)
        for cells, x in sums.runs():
            leverage = np.sum(x.matvec(integrated.low_rank) ** 2, axis=1)
            leverage += x.to_sparse().power(2) @ integrated.diagonal
            third += x.transpose_matvec(means(cells, x, beta) * leverage)
        tilt = (gram.times(integrated.solve(third)) - third) * ~random * model.scale / 2
        return replace(self, integrated=integrated, tilt=tilt, third=third)


def first_fit(model: LogLinearModel, method: Criterion = "reml") -> MarginalFit:
    """The solution at starting values of the variances."""
    sums = sums_for(model)
    total, _, gram = sums.moments(np.zeros(model.layout.width))
    terms, claims = model.design.penalised, model.observed.claimed.amount.sum()
    # The variance that a term gives the log rate is its own times this size.
    sizes = np.array([gram.squares[model.design.terms[t.name]].sum() / total for t in terms])
    sizes = np.where(sizes > 0, sizes, 1)
    penalty = {term.name: size / _START for term, size in zip(terms, sizes, strict=True)}
    solution, sums = solve(model.with_penalty(penalty, 1.0), sums)
    fit = MarginalFit(solution, sums, method, solution.information, _ZERO_DF / (sizes * claims))
    return fit if method == "reml" else fit.at(fit.variances)


def rescaled(fit: MarginalFit, scale: float) -> MarginalFit:
    """The same solution, for counts with `scale` times the variance of Poisson's."""
    model = fit.solution.model
    solution = replace(fit.solution, model=model.with_penalty(model.penalty, scale))
    return replace(fit, solution=solution, lowest=fit.lowest * scale / model.scale)


def _projected_step(
    observed: FloatArray, fisher: FloatArray, gradient: FloatArray, free: BoolArray
) -> FloatArray:
    """Newton's relative change in each free variance; Fisher's scoring far from the maximum.

    A variance that the step would take below zero goes most of the way there, and the step of the
    others is worked out again given that.
    """
    step, free = np.zeros(len(gradient)), free & (np.diag(fisher) > 1e-16)
    size = np.sqrt(np.diag(fisher).clip(1e-16))
    observed, fisher = (matrix / np.outer(size, size) for matrix in (observed, fisher))
    concave = np.linalg.eigvalsh(observed[np.ix_(free, free)]).min(initial=1) > 0.05
    curvature = (observed if concave else fisher) + 1e-8 * np.eye(len(step))
    while free.any():
        left = gradient / size - curvature @ (step * size * ~free)
        step[free] = np.linalg.solve(curvature[np.ix_(free, free)], left[free]) / size[free]
        if not (past := free & (step < _SHRINK - 1)).any():
            break
        rising = past & (gradient > 0)
        past = rising if rising.any() else past
        step[past], free = np.where(rising[past], 0, _SHRINK - 1), free & ~past
    return step
