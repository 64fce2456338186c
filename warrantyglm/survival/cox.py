"""Proportional hazards under left truncation, and in reverse time under right truncation."""

import warnings
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from warrantyglm.docstrings import documented
from warrantyglm.errors import DataError, ModelError
from warrantyglm.formula.design import Design
from warrantyglm.numerics.arrays import FloatArray, IntArray, divide, sum_by
from warrantyglm.numerics.inference import ParameterEstimates
from warrantyglm.plotting import Axes
from warrantyglm.survival import plots
from warrantyglm.survival.base import Fitter, by_time
from warrantyglm.survival.likelihood import distinct_covariates, one_row, standard_basis
from warrantyglm.survival.npmle import covering
from warrantyglm.survival.sample import LifetimeSample, numbers, pool

_LARGEST_SE = 10.0  # of a standardised coefficient; past this it has run away
_MOST_FAILURES = 2_000_000


@dataclass(frozen=True, eq=False)
class _RiskSets:
    """Each row is at risk at the failure times numbered `enters` to `leaves`, in working order."""

    times: FloatArray
    enters: IntArray
    leaves: IntArray
    fails: Any
    weight: FloatArray

    @classmethod
    def of(
        cls, time: FloatArray, entry: FloatArray, sample: LifetimeSample, closed: bool
    ) -> "_RiskSets":
        times = np.unique(time[sample.failed])
        enters = np.searchsorted(times, entry, side="left" if closed else "right")
        leaves = np.searchsorted(times, time, side="right") - 1
        if (early := sample.failed & (leaves < enters)).any():
            raise DataError(
                f"Row {sample.index[early.argmax()]} fails at its entry time, when it is not yet "
                "at risk. Leave at_risk_on_entry=True, or enter it earlier."
            )
        return cls(times, enters, leaves, sample.failed, sample.weight)

    def total(self, risk: Any, *, failing: bool) -> FloatArray:
        """At each failure time, the total risk of those who fail, or of those who survive it."""
        size, risk = len(self.times), self.weight * risk
        if failing:
            return sum_by(self.leaves[self.fails], risk[self.fails], size)
        last = self.leaves - self.fails
        anyone = covering(self.enters, last, np.sign(self.weight), size) > 0.5
        return anyone * covering(self.enters, last, risk, size)

    def tied_with_all(self) -> float:
        """The failures that are tied with every other unit then at risk."""
        failing = self.total(1.0, failing=True)
        return float(failing[(self.total(1.0, failing=False) == 0) & (failing > 1)].sum())


@dataclass(frozen=True, eq=False, kw_only=True)
class _Cox:
    sample: LifetimeSample
    design: Design
    backwards: bool
    coef: FloatArray
    covariance: FloatArray
    log_likelihood: float
    centre: float  # the linear predictor at which `cumulative` is given
    times: FloatArray
    cumulative: FloatArray
    converged: bool
    left_out: float  # failures in risk sets that nobody survives


@documented
class ProportionalHazardsFitter(Fitter[_Cox]):
    """Cox regression, by lifelines, for data truncated on one side.

    With `right_truncation` the model is F(t | x) = F0(t) ** exp(xβ), proportional hazards in
    reverse time (Kalbfleisch & Lawless 1991, section 4). There a positive β means a *longer* life.

    Parameters
    ----------
    at_risk_on_entry : bool
        Whether a unit is at risk at its entry time, as in Kalbfleisch & Lawless (1991), or only
        afterwards, as in lifelines.

    Returns
    -------
    Fitter
        Call its `fit`, or pass it to the `fit` of `first_claims`.

    Examples
    --------
    >>> import pandas as pd
    >>> loads = pd.DataFrame({"load": [3, 1, 2, 3, 1, 2]})
    >>> fitter = wg.survival.ProportionalHazardsFitter()
    >>> fitter.fit([1, 2, 3, 4, 5, 6], covariates=loads, formula="load").params_.round(2).tolist()
    [0.27]
    """

    instead_of_forecast = (
        "It says nothing past its last failure: use ParametricFitter with a formula."
    )

    def __init__(self, *, at_risk_on_entry: bool = True, level: float = 0.95) -> None:
        super().__init__(level)
        self.at_risk_on_entry = bool(at_risk_on_entry)

    def fit(
        self,
        durations: ArrayLike,
        event_observed: ArrayLike | None = None,
        entry: ArrayLike | None = None,
        right_truncation: ArrayLike | None = None,
        weights: ArrayLike | None = None,
        *,
        covariates: pd.DataFrame,
        formula: str,
    ) -> Self:
        """Fit `formula`, with Efron's rule for ties. `weights` are counts.

        A time at which all at risk fail is left out, as the exact partial likelihood leaves it.
        """
        self._begin()
        given = (durations, event_observed, entry, right_truncation, weights, covariates)
        return self._fit(LifetimeSample.of_durations(*given), formula)

    @property
    def params_(self) -> pd.Series:
        """The log hazard ratios."""
        names = pd.Index(self._fitted.design.names[1:], name="covariate")
        return pd.Series(self._fitted.coef, names, name="coef")

    @property
    def hazard_ratios_(self) -> pd.Series:
        """The hazard ratios."""
        return np.exp(self.params_).rename("ratio")

    @property
    def variance_matrix_(self) -> pd.DataFrame:
        """The covariance of `params_`."""
        return pd.DataFrame(self._fitted.covariance.copy(), *[self.params_.index] * 2)

    @property
    def standard_errors_(self) -> pd.Series:
        """The standard errors of `params_`; NaN for any that has run away."""
        return pd.Series(np.sqrt(np.diag(self._fitted.covariance)), self.params_.index, name="se")

    @property
    def log_likelihood_(self) -> float:
        """The partial log-likelihood."""
        return self._fitted.log_likelihood

    @property
    def converged_(self) -> bool:
        """Whether every coefficient is determined."""
        return self._fitted.converged

    @property
    def summary(self) -> pd.DataFrame:
        """`coef`, `se`, its Wald limits `lower` and `upper`, the hazard `ratio` and a `pvalue`."""
        fit = self._fitted
        frame = ParameterEstimates(self.params_.index, fit.coef, fit.covariance).tidy(self.level)
        frame = frame.assign(coef=fit.coef, ratio=np.exp(fit.coef))
        return frame[["coef", "se", "lower", "upper", "ratio", "pvalue"]]

    def survival_function_at_times(self, times: ArrayLike, covariates: Any = None) -> pd.Series:
        """P(T > t) at one row of covariates, given a lifetime within the widest window."""
        fit, at = self._fitted, numbers("times", times)
        row = fit.design.matrix(one_row(covariates, fit.design.variables))[0, 1:]
        passed = np.searchsorted(fit.times, *((-at, "left") if fit.backwards else (at, "right")))
        product = np.exp(-fit.cumulative[passed] * np.exp(row @ fit.coef - fit.centre))
        return by_time(1 - product if fit.backwards else product, at, "survival")

    def plot(self, ax: Axes | None = None) -> Axes:
        """The hazard ratios with their limits."""
        label = "Reverse-time hazard ratio" if self._fitted.backwards else "Hazard ratio"
        return plots.plot_ratios(self.summary, label, ax)

    def to_frame(self) -> pd.DataFrame:
        """The `summary`."""
        return self.summary

    def _fit(self, sample: LifetimeSample, formula: Any) -> Self:
        if sample.covariates is None or not isinstance(formula, str):
            raise ModelError(
                'Proportional hazards need covariates and a formula, as in "C(plant)".'
            )
        design = Design.learn(formula, sample.covariates)
        if design.names[:1] != ["Intercept"] or len(design.names) == 1:
            raise ModelError(f'"{formula}" needs a covariate, and must not remove the intercept.')
        backwards = _direction(sample)
        time, entry = (-sample.lower, -sample.limit) if backwards else (sample.lower, sample.entry)
        sets = _RiskSets.of(time, entry, sample, backwards or self.at_risk_on_entry)
        patterns, group = distinct_covariates(sample.covariates, design.variables, len(time))
        basis = standard_basis(design, patterns, sum_by(group, sample.weight, 1))[1:, 1:]
        matrix = design.matrix(patterns)[:, 1:]
        coef, covariance, log_likelihood, stopped = _cox(sets, matrix @ basis, group)
        runaway = ~(np.diag(covariance) < _LARGEST_SE**2)
        coef, covariance = basis @ coef, basis @ covariance @ basis
        covariance[runaway] = covariance[:, runaway] = np.nan
        linear = (matrix @ coef)[group]
        centre = float(np.average(linear, weights=sample.weight))
        which = ", ".join(np.array(design.names[1:])[runaway])
        caution = (
            f"The partial likelihood has no maximum: {which} runs away or is not identified. Look "
            "for a group with no failures, or one that is never at risk beside the others."
            if which
            else "The search did not converge; the values shown are not estimates." * stopped
        )
        fit = _Cox(
            sample=sample,
            design=design,
            backwards=backwards,
            coef=coef,
            covariance=covariance,
            log_likelihood=log_likelihood,
            centre=centre,
            times=sets.times,
            cumulative=_baseline(sets, np.exp(linear - centre)),
            converged=not caution,
            left_out=sets.tied_with_all(),
        )
        self._keep(fit, [caution])
        return self

    def _heading(self) -> tuple[str, dict[str, str]]:
        fit = self._fitted
        facts = {**fit.sample.facts(), "formula": fit.design.formula}
        facts["a ratio above 1 means"] = "a longer life" if fit.backwards else "a shorter life"
        facts["partial log-likelihood"] = f"{fit.log_likelihood:,.3f} (Efron's rule for ties)"
        if fit.left_out:
            facts["left out"] = (
                f"{fit.left_out:,.0f} tied failures, at times when all at risk fail. They say "
                "nothing of the effects, though plain Efron's rule, as in R, counts them"
            )
        facts["limits"] = f"{100 * self.level:g}% Wald, for coef"
        return "Proportional hazards" + " in reverse time" * fit.backwards, facts


def _direction(sample: LifetimeSample) -> bool:
    """Whether time must run backwards."""
    if not sample.failures:
        raise ModelError("No unit has failed. Check that event_observed is 1 for a failure.")
    backwards = bool(np.isfinite(sample.limit).any())
    left = (sample.entry > sample.lower.min()).any()
    if backwards and (left or not sample.exact.all()):
        raise ModelError(
            "Under right truncation, proportional hazards need exact lifetimes and no left "
            "truncation. Use ParametricFitter with a formula."
        )
    return backwards


def _cox(
    sets: _RiskSets, matrix: FloatArray, group: IntArray
) -> tuple[FloatArray, FloatArray, float, bool]:
    """The coefficients, their covariance, the log-likelihood, and whether lifelines gave up."""
    from lifelines import CoxPHFitter
    from lifelines.exceptions import ConvergenceError

    # When all at risk fail together nothing is learnt, though Efron's rule would make it seem so.
    fails = sets.fails & (sets.total(1.0, failing=False) > 0)[sets.leaves]
    rows, weight = pool([sets.enters, sets.leaves, fails, group], sets.weight)
    useful = (weight > 0) & (sets.enters <= sets.leaves)[rows]
    rows, weight = rows[useful], weight[useful]
    # lifelines counts tied rows, not their weights, so each failure needs a row of its own.
    copies = np.where(fails[rows], np.ceil(weight), 1).astype(int)
    if not 0 < copies @ fails[rows] <= _MOST_FAILURES:
        raise ModelError(
            f"Proportional hazards need from 1 to {_MOST_FAILURES:,} failures beside units that "
            "survive them. Use ParametricFitter with a formula."
        )
    rows, weight = np.repeat(rows, copies), np.repeat(weight / copies, copies)
    frame = pd.DataFrame(matrix[group[rows]]).add_prefix("x")
    frame = frame.assign(time=sets.leaves[rows] + 1.0, event=fails[rows], weight=weight)
    late = {"entry": sets.enters[rows] + 0.5} if sets.enters.any() else {}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            fit = CoxPHFitter().fit(
                frame.assign(**late),
                "time",
                "event",
                weights_col="weight",
                entry_col="entry" if late else None,
                fit_options={"r_precision": 1e-13, "precision": 1e-9},
            )
        except (ConvergenceError, np.linalg.LinAlgError):
            raise ModelError(
                "The partial likelihood has no maximum. Look for a covariate that is constant "
                "within every risk set, or that orders the failures perfectly."
            ) from None
    stopped = any("failed to converge" in str(warning.message) for warning in caught)
    return fit.params_.to_numpy(), fit.variance_matrix_.to_numpy(), fit.log_likelihood_, stopped


def _baseline(sets: _RiskSets, risk: FloatArray) -> FloatArray:
    """The cumulative hazard at unit risk, in a form that is the product-limit's when β = 0."""
    failing, surviving = sets.total(risk, failing=True), sets.total(risk, failing=False)
    steps = np.log1p(divide(failing, surviving, np.inf)) * sets.total(1.0, failing=True) / failing
    return np.append(0, np.cumsum(steps))
