"""The rates of a penalised fit in cells still to come, drawn with all that is unknown of them.

A draw has the coefficients from their normal posterior, and fresh values for what no claim has
informed: new levels, later steps of a walk, and a negative binomial's cells. The variances behind
those fresh values are drawn too. Each cell's draws are scaled to average its fitted rate.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from warrantyglm.errors import ModelError, Note
from warrantyglm.formula.penalised import unseen_columns
from warrantyglm.formula.terms import Term
from warrantyglm.numerics.arrays import BoolArray, FloatArray, IntArray, distinct_rows, divide
from warrantyglm.projection.rate_model import Cells
from warrantyglm.regression.estimation import FitState
from warrantyglm.regression.forecast import design_at
from warrantyglm.regression.solver.design_matrix import DesignMatrix
from warrantyglm.regression.solver.fitted import FittedCells
from warrantyglm.regression.solver.layout import DesignLayout, Index, take
from warrantyglm.regression.solver.newton import Solution

_PILOT = 100  # draws from which each cell's variance is estimated
_PLAUSIBLE = 0.01  # the variance of a step of which the data say nothing
_FARTHEST = 6.0  # on the log scale, from a cell's fitted rate


class _Part(NamedTuple):
    """The terms that read the same variables, at the distinct values of those."""

    place: IntArray  # of each cell
    x: DesignMatrix
    unseen: dict[str, sparse.csr_array]


@dataclass(frozen=True, eq=False)
class PosteriorRates:
    """`solution` is that of `fit`, or one of the same model on reweighted cells."""

    fit: FitState
    solution: Solution
    cells: Cells
    least: Mapping[str, float] = field(default_factory=dict)  # variances of unseen steps, by term

    @cached_property
    def rates(self) -> FloatArray:
        """Claims per unit of exposure."""
        log_rate = sum(part.x.matvec(self.solution.beta)[part.place] for part in self._parts)
        with np.errstate(over="ignore"):
            return np.exp(log_rate) * ~self.solution.model.structural_zeros(*self._design[:2])

    @property
    def held(self) -> BoolArray:
        """The cells whose age or period the fixed terms do not reach, so that the last is used."""
        return self._design[2]

    def under(self, solution: Solution) -> "PosteriorRates":
        """The same cells under another solution of the model."""
        other = replace(self, solution=solution)
        vars(other).update(_design=self._design, _parts=self._parts)
        return other

    def factors(self, rng: np.random.Generator, size: int, errors: FloatArray) -> FloatArray:
        """Each cell's rate over `rates`, a column for each draw of the exposure's `errors`."""
        logs = self._logs(rng, size, errors) - self._variances[:, None] / 2
        factors = np.exp(logs.clip(max=_FARTHEST))
        if np.isfinite(theta := self.fit.theta):
            factors *= rng.gamma(theta, 1 / theta, factors.shape)
        return factors

    def _logs(self, rng: np.random.Generator, size: int, errors: FloatArray) -> FloatArray:
        information, covariance = self.solution.information, self.fit.covariance
        beta = information.low_rank @ rng.standard_normal((len(information.rest), size))
        beta += np.sqrt(information.diagonal)[:, None] * rng.standard_normal(beta.shape)
        beta = beta * np.sqrt(self.solution.model.scale) + covariance.shifts.T @ errors
        variances, logs = self._component_draws(rng, size), np.zeros((len(self.cells.age), size))
        for part in self._parts:
            own = part.x.matvec(beta)
            for name, columns in part.unseen.items():
                fresh = columns @ rng.standard_normal((columns.shape[1], size))
                own += fresh * np.sqrt(variances[name])
            logs += own[part.place]
        return logs

    def _component_draws(self, rng: np.random.Generator, size: int) -> dict[str, FloatArray]:
        """Lognormal, with about the mean and spread of a variance that may be near zero."""
        if (marginal := self.fit.marginal) is None:
            return {}
        errors = divide(marginal.variances, np.sqrt(np.diag(marginal.fisher).clip(0)))
        errors = errors.clip(max=np.maximum(marginal.variances, _PLAUSIBLE))
        spread = divide(errors, marginal.variances + errors)[:, None]
        centres = (marginal.variances + errors / 2)[:, None]
        draws = centres * np.exp(spread * rng.standard_normal((len(errors), size)) - spread**2 / 2)
        # A term that this solution has penalised away takes no further steps.
        own, fitted = self.solution.model.penalty, marginal.solution.model.penalty
        draws *= np.array([fitted[term.name] / own[term.name] for term in marginal.terms])[:, None]
        pairs = zip(marginal.terms, draws, strict=True)
        return {term.name: each.clip(self.least.get(term.name, 0)) for term, each in pairs}

    @cached_property
    def _variances(self) -> FloatArray:
        none = np.zeros((len(self.fit.covariance.shifts), _PILOT))
        return np.mean(self._logs(np.random.default_rng(0), _PILOT, none) ** 2, axis=1)

    @cached_property
    def _design(self) -> tuple[DesignLayout, Index, BoolArray]:
        cells, held = self.cells, np.zeros(len(self.cells.age), dtype=bool)
        counts = self.fit.table.exposure.by_age()
        last = {
            "age": np.flatnonzero(counts)[-1],
            "calendar": self.fit.table.timeline.last_calendar,
        }
        for name in (*last, ""):
            layout, index = design_at(self.fit, cells)
            unknown, reason = layout.unknown(index, layout.factors)
            if not self.solution.basis.kept.all():
                fitted = FittedCells.at(self.solution, layout, index)
                unknown, reason = np.isnan(fitted.rates), Note(fitted.reason)
            if not unknown.any():
                return layout, index, held
            if name:
                beyond = unknown & (getattr(cells, name) > last[name])
                cells = cells._replace(**{name: np.where(beyond, last[name], getattr(cells, name))})
                held |= beyond
        raise ModelError(f"{reason} A penalised term, such as (1|g) or rw(x), has a rate anywhere.")

    @cached_property
    def _parts(self) -> list[_Part]:
        layout, index, _ = self._design
        alike: dict[tuple[str, ...], list[Term]] = {}
        for term in layout.design.parts:
            alike.setdefault(tuple(term.variables), []).append(term)
        parts = []
        for names, terms in alike.items():
            frame = layout.frame(names, index)
            place = distinct_rows(frame)[1] if names else np.zeros(len(frame), dtype=np.intp)
            first = np.unique(place, return_index=True)[1]
            rows: pd.DataFrame = frame.iloc[first].reset_index(drop=True)
            unseen = {term.name: unseen_columns(term, rows) for term in terms if term.component}
            parts.append(_Part(place, layout.matrix(take(index, first), terms), unseen))
        return parts
