"""A design on its observations, with the cells whose fitted rate is exactly zero set aside."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from math import prod
from typing import Any

import numpy as np

from warrantyglm.errors import ModelError
from warrantyglm.numerics.arrays import BoolArray, FloatArray, IntArray
from warrantyglm.numerics.formula import Design, columns_used
from warrantyglm.numerics.terms import Term
from warrantyglm.regression.frames import Observed
from warrantyglm.regression.layout import Index, Layout, size_of
from warrantyglm.regression.matrix import Matrix

MOST_COLUMNS = 20_000
MOST_FACTORISED = 6_000


@dataclass(frozen=True, eq=False)
class Model:
    """The likelihood has no finite maximum where claims are absent in a way the formula can fit.

    Such cells get a rate of zero and take no further part: those in a combination of levels that
    is `empty`, and those where x'd is below -1/2 for one of the other `directions` d.
    """

    observed: Observed
    design: Design
    empty: tuple[tuple[Term, IntArray], ...] = ()
    directions: tuple[FloatArray, ...] = ()

    @classmethod
    def learn(
        cls, formula: str, observed: Observed, columns: Sequence[str], context: Mapping[str, Any]
    ) -> "Model":
        """Check a formula, and take each reference level from those that have claims."""
        observed = observed.using(columns_used(formula, columns, context))
        model = cls(observed, Design.learn_from(formula, columns, observed.learning_rows, context))
        model._check()
        references = {}
        for factor in model.layout.factors:
            if factor.levels is not None and factor.contrasts is None:
                references[factor.code] = int(
                    model.layout.values(factor, observed.claimed.index).min()
                )
        if any(references.values()):
            terms = tuple(term.referred_to(references) for term in model.design.parts)
            model = cls(observed, replace(model.design, parts=terms))
        return model.with_terms(model.design.parts)

    @cached_property
    def layout(self) -> Layout:
        """The design along the axes of the observations."""
        return Layout(self.design, self.observed.axes)

    @cached_property
    def claimed_rows(self) -> Matrix:
        """x for each cell that holds claims."""
        return self.layout.matrix(self.observed.claimed.index)

    @cached_property
    def claim_totals(self) -> FloatArray:
        """Σ y x."""
        return self.claimed_rows.total(self.observed.claimed.amount)

    def with_terms(self, terms: Sequence[Term]) -> "Model":
        """A model of these terms, with its empty levels found."""
        whole = tuple(terms) == self.design.parts
        formula = self.design.formula if whole else " + ".join(term.name for term in terms)
        model = self if whole else Model(self.observed, Design(formula, tuple(terms)))
        # An interaction spans its combinations of levels only with the terms it was coded against.
        dropped = [{f.code for f in t.factors} for t in self.design.parts if t not in terms]
        spanned = [
            term
            for term in terms
            if term.categorical
            and not any(gone < {f.code for f in term.factors} for gone in dropped)
        ]
        found = ((term, model._without_claims(term)) for term in spanned)
        empty = tuple((term, keys) for term, keys in found if len(keys))
        if not empty and not model.directions:
            return model
        found_empty = replace(model, empty=empty, directions=())
        vars(found_empty)["layout"] = model.layout  # with the factors it has already evaluated
        return found_empty

    def extended(self, terms: Sequence[Term]) -> "Model":
        """The same cells, with further columns."""
        design = Design(self.design.formula, (*self.design.parts, *terms))
        added = len(design.names) - len(self.design.names)
        directions = tuple(np.pad(direction, (0, added)) for direction in self.directions)
        observed = self.observed.using([*self.observed.names, *design.variables])
        return Model(observed, design, self.empty, directions)

    def silent(self, layout: Layout, index: Index) -> BoolArray:
        """The points, on any axes, at which the rate is zero."""
        silent = np.zeros(size_of(index), dtype=bool)
        for term, keys in self.empty:
            silent |= np.isin(layout.combination(term, index), keys)
        if self.directions:
            silent |= (layout.matrix(index).dot(np.transpose(self.directions)) < -0.5).any(axis=1)
        return silent

    def _without_claims(self, term: Term) -> IntArray:
        claimed = self.layout.combination(term, self.observed.claimed.index)
        if prod(term.shape) <= len(claimed) and np.bincount(claimed, None, prod(term.shape)).all():
            return np.arange(0)
        seen = self.layout.combination(term, self.observed.places(term.variables))
        return np.unique(seen[~np.isin(seen, claimed)])

    def _check(self) -> None:
        if not self.observed.claimed.amount.size:
            raise ModelError("There are no claims, so no rate can be modelled.")
        for term in self.design.parts:
            if prod(term.shape) > 5 * MOST_COLUMNS:
                raise ModelError(self._too_wide(term, prod(term.shape)))
        layout = self.layout
        if layout.width > MOST_COLUMNS or layout.factorised > MOST_FACTORISED:
            widest = max(self.design.parts, key=lambda term: term.width)
            raise ModelError(self._too_wide(widest, layout.width))
        if not layout.width:
            raise ModelError("The formula has no columns.")
        for factor in layout.factors:
            if reason := layout.unknown(self.observed.places(factor.variables), [factor])[1]:
                hint = " Use mid_age, which is never 0." if reason.endswith(" age = 0.") else ""
                raise ModelError(reason + hint)

    @staticmethod
    def _too_wide(term: Term, width: int) -> str:
        return (
            f"The formula has {width:,} coefficients, too many to fit. Use a longer period, or a "
            f'spline or fewer levels in "{term.name}".'
        )

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}
