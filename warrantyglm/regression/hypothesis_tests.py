"""Wald, score and quasi-likelihood F tests of a smaller model within a fit."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any, Literal

import numpy as np
from scipy import linalg

from warrantyglm.errors import ModelError, OptionError, quietly, suggest
from warrantyglm.formula.design import Design, term_factors
from warrantyglm.formula.terms import INTERCEPT, Term
from warrantyglm.numerics.arrays import FloatArray, IntArray
from warrantyglm.numerics.inference import HypothesisTest
from warrantyglm.regression.components import boundary_pvalue, likelihood_ratio
from warrantyglm.regression.covariance import Covariance
from warrantyglm.regression.diagnostics import coarse_ages
from warrantyglm.regression.dispersion import can_test
from warrantyglm.regression.estimation import FitState
from warrantyglm.regression.solver.layout import frame_at
from warrantyglm.regression.solver.newton import Solution, evaluate, full_rank, solve
from warrantyglm.regression.solver.problem import LogLinearModel
from warrantyglm.regression.solver.separable import Sums
from warrantyglm.regression.solver.variables import OF_AGE
from warrantyglm.validation import check_option
from warrantyglm.variance.components import VarianceComponents

TestMethod = Literal["wald", "score", "f"]

_SANDWICHES = ("robust", "cohort")
# A sandwich estimates each level's variance from its own claims. With fewer than this, and two more
# for each level tested, a 5% Wald test rejects too often, so the score test is used.
_FEWEST_CLAIMS = 20
_MOST_FREE_LEVELS = (
    60  # a free effect for more periods spreads a test too thin, so a spline is used
)


class Untestable(ModelError):
    """The data say nothing about the hypothesis."""


def find_terms(design: Design, wanted: str | Sequence[str]) -> list[Term]:
    """The terms with these names, spelt any way; a column's name stands for its only term."""
    if not isinstance(wanted, Iterable):
        raise OptionError(
            f"Name a term, not a {type(wanted).__name__}.{suggest('', design.terms)} To test a "
            "smaller model, pass the result of its fit()."
        )
    terms: list[Term] = []
    for text in [wanted] if isinstance(wanted, str) else wanted:
        if exact := _named(design.parts, text):
            terms += exact
            continue
        alone = [term for term in design.parts if term.variables == [text]]
        if not alone and design.penalised and "|" in str(text):
            raise ModelError(f'The model has no term "{text}".{suggest(text, design.terms)}')
        if any(term.categorical for term in alone):
            alone = [term for term in alone if not term.component]
        for factors in [] if alone else term_factors(str(text)) or [frozenset([str(text)])]:
            matching = [t for t in design.parts if {f.code for f in t.factors} == factors]
            if not matching:
                raise ModelError(f'The model has no term "{text}".{suggest(text, design.terms)}')
            terms += matching
        terms += alone
    if not terms:
        raise ModelError(f"Name a term to test.{suggest('', design.terms)}")
    return list(dict.fromkeys(terms))


def _named(terms: Sequence[Term], text: object) -> list[Term]:
    """The term of this name, or a penalised one by its component, each with its straight line."""
    wanted = str(text).replace(" ", "")
    found = [term for term in terms if term.name == text]
    found = found or [t for t in terms if t.component and t.name.replace(" ", "") == wanted]
    if not found and not any(t.variables == [text] and not t.component for t in terms):
        found = [term for term in terms if term.component.replace(" ", "") == wanted != ""]
    return [term for term in terms if term.line_of in [each.name for each in found]] + found


def columns_of(design: Design, terms: Sequence[Term]) -> IntArray:
    """The numbers of these terms' columns."""
    numbers = np.arange(len(design.names))
    return np.concatenate([numbers[:0], *(numbers[design.terms[term.name]] for term in terms)])


@dataclass(frozen=True, eq=False)
class Nested:
    """A fit, and a smaller model that lacks its terms `gone` but may have `spare` ones."""

    fit: FitState
    gone: tuple[Term, ...]
    spare: tuple[Term, ...]
    hypothesis: str
    given: Solution | None = None

    @classmethod
    def dropping(cls, fit: FitState, gone: Sequence[Term], hypothesis: str = "") -> Nested:
        """A factor that stands in for the intercept is replaced by one."""
        spare = (INTERCEPT,) if any(t.spans_constant and t.factors for t in gone) else ()
        names = " or ".join(term.name for term in gone)
        return cls(fit, tuple(gone), spare, hypothesis or f"no effect of {names}")

    @classmethod
    def within(cls, fit: FitState, smaller: FitState) -> Nested:
        """Raises unless `smaller` is a special case of `fit`, on the same data."""
        check_same_data(fit, smaller)
        model, given = fit.solution.model, _on_data_of(fit.solution.model, smaller.solution)
        big, small = model.design.parts, given.model.design.parts
        shared = [t for pair in product(big, small) if _same(model, *pair) for t in pair]
        gone, spare = (tuple(t for t in terms if t not in shared) for terms in (big, small))
        if any(term.component for term in spare):
            raise ModelError(
                f'"{smaller.formula}" has a penalised term that "{fit.formula}" lacks. Compare '
                'their aic under method="ml".'
            )
        refitted = (
            fit.working is not fit.solution
            or fit.marginal
            or smaller.working is not smaller.solution
        )
        nested = cls(fit, gone, spare, f"{smaller.formula} is enough", None if refitted else given)
        if spare and full_rank(nested._larger) > full_rank(fit.working.model):
            raise ModelError(
                f'"{smaller.formula}" is not a special case of "{fit.formula}". Call test on the '
                "larger fit, or compare them by QAIC with compare()."
            )
        return nested

    @classmethod
    def constant_in(cls, fit: FitState, variables: set[str]) -> Nested:
        """The part of the fit that does not change with these variables.

        `C(age):plant` holds the effect of plant, which stays; `age:plant` does not.
        """
        model = fit.solution.model
        gone = tuple(term for term in model.design.parts if variables & set(term.variables))
        present = [set(term.factors) for term in model.design.parts if term not in gone]
        spare = []
        for term in gone:
            rest = tuple(f for f in term.factors if not variables & set(f.variables))
            if set(rest) in present or term.component:
                continue
            coding = (tuple((number, True) for number in range(len(rest))),)
            constant = Term(f"constant part of {term.name}", rest, coding) if rest else INTERCEPT
            if full_rank(model.extended([constant])) == full_rank(model):
                present.append(set(rest))
                spare.append(constant)
        return cls(fit, gone, tuple(spare), f"no effect of {' or '.join(t.name for t in gone)}")

    def test(self, method: TestMethod | None) -> HypothesisTest:
        """By default Wald's test; the score test where a level has too few claims for that."""
        check_option("method", method, TestMethod, optional=True)
        if any(term.component for term in self.gone):
            return self._of_components()
        if method == "f":
            self.fit.check_plain("The F test", "Leave out method=.")
        components, notes = self.fit.covariance.components, []
        if method is None:
            method = "score" if self._empty else "wald"
            if reason := self.too_little:
                components, method = self.fit.modelled_components, "score"
                notes.append(f"{reason}, so this test assumes {components.name}.")
        elif method == "wald" and self._empty:
            notes.append('Levels without claims are left out; method="score" takes them in.')
        if method == "f" and components.variance not in ("poisson", "quasi"):
            notes.append(
                "The F test takes the cells as independent, and is too keen under frailty."
            )
        parts = self.fit.working.model.design.parts
        kept = [term for term in parts if term not in self.gone and not term.component]
        inner = [{f.code for f in t.factors} for t in self.gone if t.factors]
        if self.given is None and any(
            own < {f.code for f in t.factors} for own in inner for t in kept
        ):
            notes.append(
                "The term is also in an interaction, so this is its effect where the other factor "
                "is at zero or at its reference level."
            )
        notes += coarse_ages(self.fit.solution, self.fit.covariance, self.gone)
        if not self.fit.converged:
            notes.append("The fit did not converge, so this test cannot be trusted.")
        test = (
            self.wald()
            if method == "wald"
            else self._score(components)
            if method == "score"
            else self._f()
        )
        return replace(test, notes=tuple(notes))

    @cached_property
    def smaller(self) -> Solution:
        """The fit under the hypothesis."""
        if self.given is not None:
            return self.given
        model = self.fit.working.model
        terms = [*self.spare, *(term for term in model.design.parts if term not in self.gone)]
        if not any(term.width for term in terms):
            raise Untestable("Without that term the model is empty. Use method='wald'.")
        return solve(model.with_terms(terms))[0]

    @cached_property
    def at_null(self) -> tuple[Solution, Sums, FloatArray, FloatArray]:
        """Both models' columns at the smaller fit: that point, its sums, score and contrasts."""
        small = self.smaller
        model = small.model.extended(_renamed(self.gone))
        added = np.arange(len(small.beta), len(model.design.names))
        point, sums, score = evaluate(model, np.pad(small.beta, (0, len(added))))
        return point, sums, score, self._checked(point.basis.testable(added))

    @property
    def _empty(self) -> bool:
        model = self.fit.working.model
        return bool(model.recessions) or any(term in self.gone for term, _ in model.empty)

    @cached_property
    def _larger(self) -> LogLinearModel:
        return self.fit.working.model.extended(_renamed(self.spare))

    @cached_property
    def _columns(self) -> IntArray:
        return columns_of(self.fit.working.model.design, self.gone)

    @cached_property
    def contrasts(self) -> FloatArray:
        """Rows L such that the hypothesis is Lβ = 0."""
        return self._checked(self._determined)

    @cached_property
    def _determined(self) -> FloatArray:
        point, width = self.fit.working, len(self.fit.working.beta)
        if self.spare:
            padding = len(self._larger.design.names) - width
            point = evaluate(self._larger, np.pad(point.beta, (0, padding)))[0]
        return point.basis.testable(self._columns)[:, :width]

    def _checked(self, contrasts: FloatArray) -> FloatArray:
        if not len(contrasts):
            raise Untestable(
                f'"{self.hypothesis}" cannot be tested: the other terms already allow for all that '
                "it could change."
            )
        return contrasts

    @cached_property
    def too_little(self) -> str:
        """Why a sandwich cannot be trusted for these terms; empty if it can."""
        if self.fit.variance not in _SANDWICHES:
            return ""
        solution, clusters = self.fit.working, self.fit.covariance.clusters
        levels = columns_of(solution.model.design, [t for t in self.gone if t.categorical])
        # The Poisson variance of a log ratio is the sum of the reciprocals of its two counts.
        fewest = 2 / solution.information.variances[levels].max(initial=1e-300)
        asked = self.fit.options.variance is not None or self.fit.options.cluster is not None
        if self._empty or (not asked and fewest < _FEWEST_CLAIMS + 2 * len(levels)):
            return "Some levels have too few claims for a sandwich"
        if clusters is not None and not can_test(solution, clusters, self._columns):
            size = len(self.contrasts)
            if not asked or size >= len(clusters.leverage) or clusters.df(self.contrasts) < size:
                cluster = self.fit.covariance.components.cluster or "sale period"
                return f"There are too few {cluster}s for a sandwich"
        return ""

    def wald(self) -> HypothesisTest:
        """Wald's test, whatever the counts."""
        covariance, contrasts = self.fit.covariance, self.contrasts
        size, df = len(contrasts), covariance.joint_df(contrasts)
        statistic = quadratic_form(contrasts @ self.fit.working.beta, covariance.among(contrasts))
        if covariance.clusters is not None:
            eta = covariance.clusters.df(contrasts)
            df = _positive(eta - size + 1)
            statistic *= df / eta
        return self._result("Wald", covariance.components, statistic, size, df)

    def _score(self, components: VarianceComponents) -> HypothesisTest:
        """Wald's statistic for one step of Newton's method from the smaller fit (Boos 1992)."""
        point, sums, score, contrasts = self.at_null
        covariance = Covariance.of(point, sums, components, at_maximum=False)
        size, df = len(contrasts), components.df
        if self.fit.marginal is not None and len(rows := self._determined):
            df = self.fit.covariance.joint_df(rows)
        step = contrasts @ point.information.solve(score)
        statistic = quadratic_form(step, covariance.among(contrasts))
        if components.variance == "cohort":
            # With uncentred cluster scores, the statistic is a function of Hotelling's T².
            count = int(point.model.observed.clusters.max()) + 1
            df = _positive(count - size)
            statistic *= df / max(count - statistic, 1e-9)
        return self._result("score", components, statistic, size, df)

    def _f(self) -> HypothesisTest:
        fit, size = self.fit, len(self.at_null[3])
        fall = max(self.smaller.deviance - fit.deviance, 0)
        if fit.variance == "poisson":
            return self._result(
                "likelihood-ratio", VarianceComponents("poisson"), fall, size, np.inf
            )
        df = _positive(fit.df_resid)
        return self._result("F", VarianceComponents("quasi"), fall / fit.scale, size, df)

    def _of_components(self) -> HypothesisTest:
        """The likelihood ratio for the variances, plus Wald's statistic for any fixed part."""
        marginal = self.fit.marginal
        assert marginal is not None
        numbers = [k for k, term in enumerate(marginal.terms) if term in self.gone]
        statistic, n_fixed = likelihood_ratio(marginal, numbers), 0
        if fixed := tuple(term for term in self.gone if not term.component):
            rows = replace(self, gone=fixed)._determined
            covariance, n_fixed = self.fit.covariance.among(rows), len(rows)
            statistic += quadratic_form(rows @ marginal.solution.beta, covariance) if n_fixed else 0
        method = (
            f"{'restricted ' * (marginal.method == 'reml')}likelihood-ratio test at the boundary"
        )
        pvalue = boundary_pvalue(statistic, len(numbers), n_fixed)
        return HypothesisTest(self.hypothesis, method, statistic, len(numbers) + n_fixed, pvalue)

    def _result(
        self, name: str, components: VarianceComponents, statistic: float, size: int, df: float
    ) -> HypothesisTest:
        method = f"{name} test, {components.name}"
        if self.fit.marginal is not None:
            method += ", and the random effects"
        return HypothesisTest.chi_squared(self.hypothesis, method, statistic, size, df)


def check_same_data(first: FitState, second: FitState) -> None:
    """Refuse to compare fits of different cells."""
    first_cells, other = (fit.solution.model.observed for fit in (first, second))
    pairs = (
        (first_cells.claimed.amount, other.claimed.amount),
        (first_cells.claimed_exposure, other.claimed_exposure),
        (first_cells.sale, other.sale),
    )
    if type(first_cells) is not type(other) or not all(np.array_equal(*pair) for pair in pairs):
        raise ModelError("The fits are of different tables. Fit both formulas to the same one.")


def _on_data_of(model: LogLinearModel, smaller: Solution) -> Solution:
    """The smaller fit with the larger one's columns at hand, if the two agree on those it uses."""
    smaller_model, names = smaller.model, smaller.model.design.variables
    observed = model.observed
    for name in names:
        if name not in observed.columns or not np.array_equal(
            *(_where_claimed(each, name) for each in (model, smaller_model))
        ):
            raise ModelError(
                f'The two fits do not have the same "{name}". Give both the same data and '
                "calendar_covariates."
            )
    return replace(smaller, model=replace(smaller_model, observed=observed.using(names)))


def _where_claimed(model: LogLinearModel, name: str) -> Any:
    observed = model.observed.using([name])
    return frame_at(observed.axes, [name], observed.claimed.index)[name].to_numpy()


def _same(model: LogLinearModel, term: Term, other: Term) -> bool:
    """Equal labels are not enough: the caller's variables may have changed between two fits."""
    if term.labels != other.labels or len(term.factors) != len(other.factors):
        return False
    for own, theirs in zip(term.factors, other.factors, strict=True):
        rows = model.observed.learning_rows(list(own.variables), False)
        if own.variables != theirs.variables or not np.array_equal(
            own.values(rows), theirs.values(rows)
        ):
            return False
    return True


def _renamed(terms: Sequence[Term]) -> list[Term]:
    """Two models may code one term differently, and a design's terms need distinct names."""
    return [replace(term, name=f"added {term.name}") for term in terms]


def quadratic_form(estimate: FloatArray, covariance: FloatArray) -> float:
    """Wald's statistic."""
    scale = np.sqrt(np.diag(covariance).clip(1e-300))
    # Without pivoting, rounding can make a singular sandwich look like one of full rank.
    root, order, rank, _ = linalg.lapack.dpstrf(covariance / scale / scale[:, None], tol=1e-11)
    if rank < len(scale):
        raise Untestable(_SINGULAR)
    whitened = linalg.solve_triangular(root, (estimate / scale)[order - 1], "T", check_finite=False)
    return float(whitened @ whitened)


def _positive(df: float) -> float:
    if df <= 0:
        raise Untestable(_SINGULAR)
    return df


_SINGULAR = (
    "The data leave too few degrees of freedom to estimate the variance of so many effects. Leave "
    'out method=, or fit with variance="mixed" or "poisson".'
)


def no_effect_of(
    fit: FitState, time: Literal["age", "calendar"], method: TestMethod | None
) -> HypothesisTest:
    """Drop all that changes with `time`. If nothing does, add a term and test that."""
    observed = fit.solution.model.observed
    family = observed.varying_with(time)
    if family & set(fit.solution.model.design.variables):
        test = Nested.constant_in(fit, family).test(method)
    else:
        levels = observed.using([time]).learning_rows([time], False)[time].nunique()
        added = f"C({time})" if levels <= _MOST_FREE_LEVELS else f"bs({time}, df=8)"
        test = Nested.within(_adding(fit, added), fit).test(method)
        test = replace(test, notes=(f"The alternative adds {added} to the formula.", *test.notes))
    return replace(test, hypothesis=f"no {time} effect")


def proportional(fit: FitState, term: str, method: TestMethod | None) -> HypothesisTest:
    """Let the term's log rate ratio change in a straight line with log age, and test the slope."""
    model = fit.solution.model
    terms = find_terms(model.design, term)
    if any(set(OF_AGE) & set(each.variables) or not each.factors for each in terms):
        raise ModelError(f'"{term}" is not a covariate that could be proportional over age.')
    slope = "log(age + 0.5)" if model.observed.table is None else "log(mid_age)"
    # The common slope is in both models, so that only its differences are tested.
    smaller = _adding(fit, slope)
    larger = _adding(smaller, " + ".join(f"{each.name}:{slope}" for each in terms))
    test = Nested.within(larger, smaller).test(method)
    return replace(test, hypothesis=f"the rate ratios of {term} are the same at every age")


def _adding(fit: FitState, terms: str) -> FitState:
    """The fit with further terms. Its warnings are given already, or no part of the answer."""
    with quietly():
        return FitState.estimate(fit.model.with_formula(f"{fit.formula} + {terms}"), fit.options)
