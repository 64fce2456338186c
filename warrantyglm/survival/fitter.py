"""The parametric, limited-failure and defect-mixture fitters, and all that they share."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from warrantyglm.docstrings import documented
from warrantyglm.errors import ModelWarning, OptionError, warn
from warrantyglm.numerics.arrays import FloatArray
from warrantyglm.numerics.distributions import FamilyName, get_family
from warrantyglm.plotting import Axes
from warrantyglm.projection.plan import ForecastPlan
from warrantyglm.projection.protocol import Forecastable, Projection
from warrantyglm.results import Description, Table
from warrantyglm.survival import diagnostics, intervals, plots
from warrantyglm.survival.base import Fitter, by_time, shares
from warrantyglm.survival.diagnostics import RegularFamily
from warrantyglm.survival.estimate import LifetimeEstimate
from warrantyglm.survival.forecast import Lifetimes, project_lifetimes
from warrantyglm.survival.intervals import IntervalMethod, given_point, parameter_draws, simulate
from warrantyglm.survival.likelihood import Formula, Matrices, events, seen, take
from warrantyglm.survival.models import Event, LifetimeModel, Limited, Mixture, Single
from warrantyglm.survival.sample import LifetimeSample, numbers
from warrantyglm.tables.table import ClaimTable
from warrantyglm.validation import check_option, generator, is_number, whole_number

_GRID_POINTS = 40


class LifetimeFitter(Fitter[LifetimeEstimate], Forecastable):
    """A lifetime model fitted by maximum likelihood."""

    def __init__(self, model: LifetimeModel, level: float) -> None:
        super().__init__(level)
        self._model = model
        self._last_draws: tuple[Any, Any] = (None, None)

    def fit(
        self,
        durations: ArrayLike,
        event_observed: ArrayLike | None = None,
        entry: ArrayLike | None = None,
        right_truncation: ArrayLike | None = None,
        weights: ArrayLike | None = None,
        *,
        covariates: pd.DataFrame | None = None,
        formula: Formula = None,
    ) -> Self:
        """Fit exact and right-censored lifetimes.

        A unit is in the data only because it survived to its `entry` and failed by its
        `right_truncation`. `weights` are counts. `formula` models the log scale on `covariates`;
        a dict gives a formula for each parameter that it names.
        """
        self._begin()
        given = (durations, event_observed, entry, right_truncation, weights, covariates)
        return self._fit(LifetimeSample.of_durations(*given), formula)

    def fit_interval_censoring(
        self,
        lower: ArrayLike,
        upper: ArrayLike,
        weights: ArrayLike | None = None,
        *,
        entry: ArrayLike | None = None,
        right_truncation: ArrayLike | None = None,
        covariates: pd.DataFrame | None = None,
        formula: Formula = None,
    ) -> Self:
        """Fit lifetimes in (lower, upper]: 0 is left-censored, inf right-censored, equal exact."""
        self._begin()
        given = (lower, upper, entry, right_truncation, weights, covariates)
        return self._fit(LifetimeSample.of_intervals(*given), formula)

    @property
    def params_(self) -> pd.Series:
        """The estimates. Where a parameter has a formula, its coefficients stand in for it."""
        return pd.Series(self._natural(self._fitted.linear), self._labels, name="coef")

    @property
    def variance_matrix_(self) -> pd.DataFrame:
        """The covariance of `params_`, from the observed information."""
        fit = self._fitted
        slope = [
            1 if block.design or not block.link else v * (1 - v) if block.link == "logit" else v
            for block, v in zip(fit.predictors.owners, self.params_, strict=True)
        ]
        return fit.parameters.reported_covariance(np.array(slope))

    @property
    def standard_errors_(self) -> pd.Series:
        """The standard errors of `params_`; NaN for any that the data do not determine."""
        return pd.Series(np.sqrt(np.diag(self.variance_matrix_)), self._labels, name="se")

    @property
    def summary(self) -> pd.DataFrame:
        """`coef`, `se`, Wald limits `lower` and `upper`, and with covariates a `pvalue`."""
        coef, se = self.params_, self.standard_errors_
        frame = pd.concat([coef, se, self.confidence_intervals(method="wald")], axis=1)
        if self.covariates_:
            tested = [":" in name and not name.endswith(":Intercept") for name in self._labels]
            frame["pvalue"] = np.where(tested, self._fitted.parameters.pvalues, np.nan)
        return frame

    @property
    def log_likelihood_(self) -> float:
        """The log-likelihood at the estimate."""
        return self._fitted.optimum.log_likelihood

    @property
    def AIC_(self) -> float:
        """Akaike's information criterion."""
        return 2 * len(self._labels) - 2 * self.log_likelihood_

    @property
    def status_(self) -> str:
        """One of `converged`, `boundary`, `flat`, `runaway` and `not converged`."""
        return self._fitted.optimum.status

    @property
    def converged_(self) -> bool:
        """Whether the estimate is an interior maximum that determines every parameter."""
        return self._fitted.optimum.converged

    @property
    def covariates_(self) -> list[str]:
        """The columns that a prediction needs."""
        return list(self._fitted.predictors.patterns.columns)

    @property
    def longest_duration_(self) -> float:
        """The greatest age in the data. Beyond it every answer rests on the family alone."""
        return self._fitted.sample.longest

    @property
    def median_survival_time_(self) -> float:
        """The age by which half have failed."""
        return self._fitted.quantile(0.5, self._at(None))

    @property
    def survivors_(self) -> pd.DataFrame | None:
        """`FirstClaims.survivors`, for a fit made from them."""
        return None if self._origin.survivors is None else self._origin.survivors.copy()

    @property
    def unreported_(self) -> pd.DataFrame | None:
        """`FirstClaims.unreported`, for a fit made from them."""
        return None if self._origin.unreported is None else self._origin.unreported.copy()

    @property
    def cover_(self) -> float:
        """The age at which cover ends, for a fit made by `first_claims`; otherwise infinite."""
        return self._origin.cover

    def confidence_intervals(
        self, *, method: IntervalMethod = "profile", level: float | None = None
    ) -> pd.DataFrame:
        """`lower` and `upper` for each parameter. Wald limits are on the log or logit scale."""
        check_option("method", method, IntervalMethod)
        ends = intervals.parameter_limits(self._fitted, self._level(level), method)
        return pd.DataFrame(self._natural(ends), self._labels, ["lower", "upper"])

    def survival_function_at_times(self, times: ArrayLike, covariates: Any = None) -> pd.Series:
        """P(T > t). `covariates` is one row: a dict, a Series or a frame."""
        at = numbers("times", times)
        return by_time(np.exp(self._fitted.log_sf(at, self._at(covariates))), at, "survival")

    def cumulative_density_at_times(self, times: ArrayLike, covariates: Any = None) -> pd.Series:
        """P(T <= t)."""
        at = numbers("times", times)
        return by_time(self._fitted.cdf(at, self._at(covariates)), at, "failed")

    def hazard_at_times(self, times: ArrayLike, covariates: Any = None) -> pd.Series:
        """The failure rate among survivors."""
        at, fit, row = numbers("times", times), self._fitted, self._at(covariates)
        with np.errstate(all="ignore"):
            return by_time(np.exp(fit.log(Event(at=at), row) - fit.log_sf(at, row)), at, "hazard")

    def failure_probability(
        self,
        times: ArrayLike,
        covariates: Any = None,
        *,
        method: IntervalMethod = "profile",
        level: float | None = None,
    ) -> pd.DataFrame:
        """The share failed by each `time`: `failed`, `se`, `lower`, `upper`."""
        check_option("method", method, IntervalMethod)
        at, given = numbers("times", times), (self._at(covariates), self._level(level), method)
        rows = [(time, *intervals.probability_limits(self._fitted, time, *given)) for time in at]
        return pd.DataFrame(rows, columns=["time", "failed", "se", "lower", "upper"])

    def b_life(
        self,
        percent: ArrayLike = 10,
        covariates: Any = None,
        *,
        method: IntervalMethod = "profile",
        level: float | None = None,
    ) -> pd.DataFrame:
        """The age by which each `percent` has failed: `life`, `se`, `lower`, `upper`."""
        check_option("method", method, IntervalMethod)
        at, given = shares("percent", percent, 100), (self._at(covariates), self._level(level))
        rows = [(100 * q, *intervals.quantile_limits(self._fitted, q, *given, method)) for q in at]
        return pd.DataFrame(rows, columns=["percent", "life", "se", "lower", "upper"])

    def survival_draws(
        self, times: ArrayLike, *, draws: int = 1000, seed: Any = 0, covariates: Any = None
    ) -> FloatArray:
        """Survival curves (rows) under the error in the parameters, drawn from the likelihood.

        The same whole-number `seed` and `draws` give the same parameters on every call.
        """
        draws = whole_number("draws", draws)
        fit, key = self._fitted, (self._fitted, draws, seed)
        if not isinstance(seed, int | np.integer) or self._last_draws[0] != key:
            self._last_draws = key, parameter_draws(fit, draws, generator(seed, 2))
        row = self._at(covariates)
        return np.exp(fit.log_sf(numbers("times", times), row, self._last_draws[1]))

    def residuals(self, *, seed: int = 0) -> pd.Series:
        """A value for each row that is uniform on (0, 1) if the model is right (eqs. 7 and 8).

        A censored row gets a random value from the range that its lifetime allows.
        """
        values = diagnostics.residuals(self._fitted, slice(None), seed)
        return pd.Series(values, self._fitted.sample.index, name="residual")

    def life_table(self, width: float | None = None, covariates: Any = None) -> pd.DataFrame:
        """The observed `hazard` beside the `fitted` one, in age bands from `start` to `end`."""
        return diagnostics.life_table(self._fitted, width, covariates)

    def compare(self, *others: "str | LifetimeFitter") -> Table:
        """Rank by AIC against other families, or fitters of the same data; by default all five."""
        fitted, fits = self._fitted, []
        for other in others or diagnostics.REGULAR_FAMILIES:
            if not isinstance(other, str | LifetimeFitter):
                raise OptionError("compare takes family names or fitted fitters, one by one.")
            fits.append(other if isinstance(other, str) else other._fitted)
        return diagnostics.compare(fitted, fits)

    def simulate(
        self,
        units: int,
        *,
        follow_up: ArrayLike = np.inf,
        params: Mapping[str, float] | None = None,
        covariates: Any = None,
        seed: Any = 0,
    ) -> pd.DataFrame:
        """`duration` and `event` of new units, from the fit or from given `params`."""
        if params is None:
            point = self._fitted.point(self._at(covariates))
        else:
            point = given_point(self._model, params)
        return simulate(self._model, point, units, follow_up, seed)

    def plot(self, ax: Axes | None = None, *, covariates: Any = None) -> Axes:
        """The share failed by age, with its Wald band, beside the nonparametric estimate."""
        return plots.plot_fit(self._fitted, covariates, self.level, self._time_label, ax)

    def plot_probability(self, ax: Axes | None = None, *, covariates: Any = None) -> Axes:
        """The same on the family's probability paper, where the family is a straight line."""
        return plots.plot_fit(self._fitted, covariates, self.level, self._time_label, ax, True)

    def plot_hazard(
        self, ax: Axes | None = None, *, width: float | None = None, covariates: Any = None
    ) -> Axes:
        """The fitted hazard beside that of the life table."""
        return plots.plot_hazard(self._fitted, width, covariates, self._time_label, ax)

    def plot_residuals(self, ax: Axes | None = None, *, against: plots.Against = "uniform") -> Axes:
        """The residuals against uniform quantiles, or against the `"truncation"` times."""
        return plots.plot_residuals(self._fitted, against, ax)

    def to_frame(self) -> pd.DataFrame:
        """The `summary`."""
        return self.summary

    def project(self, plan: ForecastPlan) -> Projection:
        """Failures among the survivors and the future sales, for `forecast` and `reserve`."""
        about = (self._name, self.covariates_, self.longest_duration_, self._origin, self.notes_)
        curves = (self.survival_function_at_times, self.survival_draws)
        return project_lifetimes(Lifetimes(*about, *curves), plan)

    def suits_report(self, table: ClaimTable | None) -> bool:
        """No: it counts first claims only."""
        return False

    def _fit(self, sample: LifetimeSample, formula: Formula) -> Self:
        fit = LifetimeEstimate.find(self._model, sample, formula)
        self._keep(fit, [fit.problem(), diagnostics.weakness(fit)])
        if fit.usable:
            self._cautions += tuple(diagnostics.remarks(sample))
        return self

    def _heading(self) -> tuple[str, dict[str, str]]:
        fit = self._fitted
        facts = fit.sample.facts()
        for block in fit.predictors.blocks:
            if block.design:
                facts[f"{block.link} {block.name}".strip()] = block.design.formula
        facts["log-likelihood"] = f"{self.log_likelihood_:,.3f} (AIC {self.AIC_:,.1f})"
        facts["limits"] = f"{100 * self.level:g}% Wald"
        return f"Lifetime fit: {self._name}", facts

    @property
    def _name(self) -> str:
        return self._model.label + ("" if self.converged_ else f" ({self.status_})")

    @property
    def _labels(self) -> pd.Index:
        return pd.Index(self._fitted.predictors.labels, name="parameter")

    def _natural(self, linear: FloatArray) -> FloatArray:
        owners = self._fitted.predictors.owners
        return np.array([b.natural(value) for b, value in zip(owners, linear, strict=True)])

    def _at(self, covariates: Any) -> Matrices:
        fit = self._fitted
        if not fit.usable:
            warn(f"This answer comes from a fit that failed. {fit.problem()}", ModelWarning)
        return fit.predictors.at(covariates)


@documented
class ParametricFitter(LifetimeFitter):
    """One family of lifetimes. `params_` are `scale` and `shape`; the lognormal's `mu`, `sigma`.

    Returns
    -------
    Fitter
        Call its `fit`, or pass it to the `fit` of `first_claims`.

    Examples
    --------
    >>> fitter = wg.survival.ParametricFitter("exponential").fit([2, 4, 6, 8], [1, 1, 0, 0])
    >>> fitter.params_.round(1).tolist()
    [10.0]
    """

    def __init__(self, family: RegularFamily = "weibull", *, level: float = 0.95) -> None:
        super().__init__(Single(get_family(family, allowed=RegularFamily)), level)


@documented
class LimitedFailureFitter(LifetimeFitter):
    """Only a share `p` of the units can fail, and their lives follow `family` (Meeker 1987).

    Returns
    -------
    Fitter
        Call its `fit`, or pass it to the `fit` of `first_claims`.

    Examples
    --------
    >>> fitter = wg.survival.LimitedFailureFitter()
    >>> fitter = fitter.fit([1, 2, 3, 5, 90], [1, 1, 1, 1, 0], weights=[5, 9, 4, 2, 180])
    >>> print(f"{fitter.params_['p']:.2f}")
    0.10
    """

    def __init__(self, family: RegularFamily = "weibull", *, level: float = 0.95) -> None:
        super().__init__(Limited(get_family(family, allowed=RegularFamily)), level)


@documented
class DefectMixtureFitter(LifetimeFitter):
    """Manufacturing defects and failures in use (Majeske 2003).

    A share `p` of units is defective. Dealers find a share `theta` of those: a claim at a duration
    of 0 or less. Customers find the rest by `t_star`, at times from `defect_family` cut off there.
    The other units fail at times from `family`.

    Parameters
    ----------
    t_star : float
        The age by which every defect has shown.
    defect_family : str
        "uniform", or a family of lifetimes, for the times at which customers find defects.

    Returns
    -------
    Fitter
        Call its `fit`, or pass it to the `fit` of `first_claims`.

    Examples
    --------
    >>> lives = wg.survival.first_claims(wg.demo_fleet().load("2024-12-29"), "month")
    >>> lives.fit(wg.survival.DefectMixtureFitter(t_star=2)).params_.index.tolist()
    ['p', 'theta', 'scale', 'shape']
    """

    _model: Mixture

    def __init__(
        self,
        t_star: float,
        *,
        family: RegularFamily = "weibull",
        defect_family: FamilyName = "uniform",
        level: float = 0.95,
    ) -> None:
        life = get_family(family, allowed=RegularFamily)
        defect = get_family(defect_family, "defect_family")
        super().__init__(Mixture(life, defect, _checked(t_star)), level)

    @property
    def t_star(self) -> float:
        """The age by which every defect has been found."""
        return self._model.t_star

    def defect_probability(
        self, durations: ArrayLike | None = None, covariates: Any = None
    ) -> pd.Series:
        """The chance that each fitted row, or a claim at each of `durations`, is a defect.

        For a unit without a claim it is the chance that a defect has yet to be found.
        """
        fit, model = self._fitted, self._model
        if durations is None:
            sample, designs, group = fit.sample, fit.predictors.matrices(), fit.predictors.group
        else:
            sample = LifetimeSample.of_durations(durations, None, None, None, None, None)
            designs, group = self._at(covariates), np.zeros(len(sample.weight), dtype=int)
        chance = np.full(len(group), fit.point(take(designs, group)).eta[0])
        chance = special.expit(chance)
        for rows, event in events(*seen(model, sample)):
            point = fit.point(take(designs, group[rows]))
            share, in_use = model.components(point)[-1]
            with np.errstate(all="ignore"):
                in_use_log = in_use.log(event, point)
                assert in_use_log is not None
                chance[rows] = np.abs(
                    np.expm1((share + in_use_log - model.log(event, point)).value)
                )
        return pd.Series(chance, sample.index, name="defect_probability")

    def profile_t_star(self, values: ArrayLike | None = None) -> "TStarProfile":
        """Refit at each t* in `values`; by default at up to 40 of the earlier failure times."""
        fit = self._fitted
        if values is None:
            times = np.unique(fit.sample.upper[fit.sample.failed & (fit.sample.upper > 0)])
            times = times[times <= max(3 * self.t_star, times[0])][: max(len(times) - 3, 1)]
            chosen = np.linspace(0, len(times) - 1, _GRID_POINTS).round().astype(int)
            values = np.append(times[chosen], self.t_star)
        rows = []
        for t_star in np.unique(numbers("values", values)):
            other = LifetimeEstimate.find(
                replace(self._model, t_star=_checked(t_star)), fit.sample, fit.formula
            )
            params = zip(other.predictors.labels, self._natural(other.linear), strict=True)
            head = {"t_star": t_star, "log_likelihood": other.optimum.log_likelihood}
            rows.append({**head, **dict(params), "status": other.optimum.status})
        if not rows:
            raise OptionError("values is empty. Give the values of t* to try.")
        frame = pd.DataFrame(rows)
        best = float(frame.at[frame["log_likelihood"].idxmax(), "t_star"])
        note = (
            "The likelihood jumps as t* passes each claim, so it is a guide and gives no interval. "
            "Standard errors take t* as known."
        )
        about = Description("Profile over t*", {"highest at": f"{best:g}"}, (note,))
        return TStarProfile(frame, about, best, self._time_label)


@dataclass(frozen=True, eq=False, repr=False)
class TStarProfile(Table):
    """The maximum log-likelihood and the estimates at each t*. It is highest at `best`."""

    best: float
    _time_label: str

    def plot(self, ax: Axes | None = None) -> Axes:
        """The log-likelihood against t*."""
        return plots.plot_t_star(self._frame, self.best, self._time_label, ax)


def _checked(t_star: Any) -> float:
    if not (is_number(t_star) and t_star > 0):
        raise OptionError(
            f"t_star={t_star!r} must be a positive age, in the unit of the durations."
        )
    return float(t_star)
