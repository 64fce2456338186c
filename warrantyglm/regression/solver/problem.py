"""A design on its observations, with the cells whose fitted rate is exactly zero set aside."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from math import prod
from typing import Any

import numpy as np

from warrantyglm.errors import ModelError
from warrantyglm.formula.design import Design, columns_used
from warrantyglm.formula.penalised import Groups
from warrantyglm.formula.terms import Factor, Term
from warrantyglm.numerics.arrays import BoolArray, FloatArray, IntArray
from warrantyglm.regression.solver.design_matrix import DesignMatrix
from warrantyglm.regression.solver.layout import DesignLayout, Index, size_of
from warrantyglm.regression.solver.observations import Observations

MOST_COLUMNS = 20_000
MOST_LEVELS = 200_000  # of one random effect, whose coefficients are never set against each other
MOST_FACTORISED = 6_000
MOST_FRACTIONAL_LEVELS = 1_000  # more values than this, not all whole, are measurements
# A factor crossed with time fills the covariance of the scores, at profiles × columns² operations.
# Past both limits that takes from a quarter of a minute to hours.
MOST_CROSSED, MOST_OPERATIONS = 2_000, 2e11


def expected_claims(exposure: FloatArray, linear_predictor: FloatArray) -> FloatArray:
    """μ = exposure × exp(x'β) (Kalbfleisch & Lawless 1993, eq. 7.1). It overwrites x'β."""
    np.minimum(linear_predictor, 600, out=linear_predictor)  # finite, even without exposure
    rate = np.exp(linear_predictor, out=linear_predictor)
    return np.multiply(rate, exposure, out=rate)


def _check_not_continuous(factor: Factor) -> None:
    levels = factor.levels or ()
    if len(levels) > MOST_FRACTIONAL_LEVELS and any(
        isinstance(level, float | np.floating) and level % 1 > 0 for level in levels
    ):
        name = ", ".join(factor.variables)
        raise ModelError(
            f'"{name}" is continuous, and its {len(levels):,} values are too many to be groups. '
            f'Round it, or fit it as a number, as in "claims ~ C(age) + {name}".'
        )


@dataclass(frozen=True, eq=False)
class LogLinearModel:
    """A design on its observations, with a ridge `penalty` on any of its terms.

    Under separation the likelihood has no finite maximum: claims are absent in a way the formula
    can fit. Such cells are structural zeros, and take no further part. They are those in a
    combination of levels that is `empty`, and those where x'd is below -1/2 for one of the
    directions of recession d. A penalised term has neither, since it is shrunk instead.
    """

    observed: Observations
    design: Design
    empty: tuple[tuple[Term, IntArray], ...] = ()
    recessions: tuple[FloatArray, ...] = ()
    penalty: Mapping[str, float] = field(default_factory=dict)  # scale/σ² of some terms, by name
    scale: float = 1.0  # by which the log-likelihood is divided where it meets the penalty

    @classmethod
    def learn(
        cls,
        formula: str,
        observed: Observations,
        columns: Sequence[str],
        context: Mapping[str, Any],
    ) -> "LogLinearModel":
        """Check a formula, and take each reference level from those that have claims."""
        observed = observed.using(columns_used(formula, columns, context))
        design = Design.learn_from(formula, columns, observed.learning_rows, context)
        model = cls(observed, design, penalty={term.name: 1.0 for term in design.penalised})
        model._check()
        references = {}
        for factor in model.layout.factors:
            if factor.levels is not None and not (factor.contrasts or isinstance(factor, Groups)):
                references[factor.code] = int(
                    model.layout.values(factor, observed.claimed.index).min()
                )
        if any(references.values()):
            terms = tuple(term.referred_to(references) for term in model.design.parts)
            model = replace(model, design=replace(model.design, parts=terms))
        return model.with_terms(model.design.parts)

    @cached_property
    def layout(self) -> DesignLayout:
        """The design along the axes of the observations."""
        return DesignLayout(self.design, self.observed.axes)

    @cached_property
    def claimed_rows(self) -> DesignMatrix:
        """x for each cell that holds claims."""
        return self.layout.matrix(self.observed.claimed.index)

    @cached_property
    def claim_totals(self) -> FloatArray:
        """Σ y x."""
        return self.claimed_rows.transpose_matvec(self.observed.claimed.amount)

    @cached_property
    def precision(self) -> FloatArray:
        """The diagonal of the penalty S: the log-likelihood is lowered by β'Sβ / 2."""
        diagonal = np.zeros(self.layout.width)
        for name, columns in self.design.terms.items():
            diagonal[columns] = self.penalty.get(name, 0)
        return diagonal

    def with_penalty(self, penalty: Mapping[str, float], scale: float) -> "LogLinearModel":
        """The same model, and all that it has worked out so far, under another penalty."""
        model = replace(self, penalty=penalty, scale=scale)
        shared = ("layout", "claimed_rows", "claim_totals")
        vars(model).update({name: getattr(self, name) for name in shared})
        return model

    def with_terms(self, terms: Sequence[Term]) -> "LogLinearModel":
        """A model of these terms, with its empty levels found."""
        whole = tuple(terms) == self.design.parts
        formula = self.design.formula if whole else " + ".join(term.name for term in terms)
        model = (
            self
            if whole
            else replace(self, design=Design(formula, tuple(terms)), empty=(), recessions=())
        )
        # An interaction spans its combinations of levels only with the terms it was coded against.
        dropped = [{f.code for f in t.factors} for t in self.design.parts if t not in terms]
        spanned = [
            term
            for term in terms
            if term.categorical
            and not any(gone < {f.code for f in term.factors} for gone in dropped)
        ]
        without_claims = ((term, model._without_claims(term)) for term in spanned)
        empty = tuple((term, keys) for term, keys in without_claims if len(keys))
        if not empty and not model.recessions:
            return model
        found_empty = replace(model, empty=empty, recessions=())
        vars(found_empty)["layout"] = model.layout  # with the factors it has already evaluated
        return found_empty

    def extended(self, terms: Sequence[Term]) -> "LogLinearModel":
        """The same cells, with further columns."""
        design = Design(self.design.formula, (*self.design.parts, *terms))
        added = len(design.names) - len(self.design.names)
        recessions = tuple(np.pad(direction, (0, added)) for direction in self.recessions)
        observed = self.observed.using([*self.observed.names, *design.variables])
        return replace(self, observed=observed, design=design, recessions=recessions)

    def structural_zeros(self, layout: DesignLayout, index: Index) -> BoolArray:
        """The points, on any axes, at which the rate is zero."""
        structural_zeros = np.zeros(size_of(index), dtype=bool)
        for term, keys in self.empty:
            structural_zeros |= np.isin(layout.combination(term, index), keys)
        if self.recessions:
            structural_zeros |= (
                layout.matrix(index).matvec(np.transpose(self.recessions)) < -0.5
            ).any(axis=1)
        return structural_zeros

    def _without_claims(self, term: Term) -> IntArray:
        claimed = self.layout.combination(term, self.observed.claimed.index)
        if prod(term.shape) <= len(claimed) and np.bincount(claimed, None, prod(term.shape)).all():
            return np.arange(0)
        present = self.layout.combination(term, self.observed.places(term.variables))
        return np.unique(present[~np.isin(present, claimed)])

    def _check(self) -> None:
        if not self.observed.claimed.amount.size:
            raise ModelError("There are no claims, so no rate can be modelled.")
        for term in self.design.parts:
            for factor in term.factors:
                _check_not_continuous(factor)
            if prod(term.shape) > (MOST_LEVELS if term.component else 5 * MOST_COLUMNS):
                raise ModelError(self._too_wide(term, prod(term.shape)))
        layout = self.layout
        if self.design.n_fixed > MOST_COLUMNS or layout.factorised > MOST_FACTORISED:
            widest = max(self.design.parts, key=lambda term: term.width)
            raise ModelError(self._too_wide(widest, layout.width))
        for term in self.design.parts:
            self._check_crossing(term)
        if not layout.width:
            raise ModelError("The formula has no columns.")
        for factor in layout.factors:
            if reason := layout.unknown(self.observed.places(factor.variables), [factor])[1]:
                hint = " Use mid_age, which is never 0." if reason.code == "age zero" else ""
                raise ModelError(reason + hint)

    def _check_crossing(self, term: Term) -> None:
        if term.component or term.width <= MOST_CROSSED:
            return
        crossed = len(self.layout.axes_of(term.variables)) > 1
        if crossed and len(self.observed.units) * term.width**2 > MOST_OPERATIONS:
            raise ModelError(self._too_wide(term, self.layout.width))

    def _too_wide(self, term: Term, width: int) -> str:
        message = (
            f"The formula has {width:,} coefficients, too many to fit. Use a longer period, or a "
            f'spline or fewer levels in "{term.name}".'
        )
        times = self.observed.varying_with("age") | self.observed.varying_with("calendar")
        groups = [
            (len(factor.levels), factor.variables[0])
            for factor in term.factors
            if factor.levels and len(factor.variables) == 1 and factor.variables[0] not in times
        ]
        if term.component or not groups:
            return message
        levels, name = max(groups)
        code = name if name.isidentifier() else f"Q({name!r})"
        return f'{message} "{name}" has {levels:,} levels; a random effect, (1|{code}), takes many.'

    def __getstate__(self) -> dict[str, Any]:
        return {each.name: getattr(self, each.name) for each in fields(self)}
