"""`LifetimeFitter`: all that the parametric, limited-failure and mixture fitters share."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from warrantyglm.display import Table
from warrantyglm.errors import ModelWarning, OptionError, check_option, warn
from warrantyglm.numerics.arrays import FloatArray
from warrantyglm.survival import checks, limits, plots
from warrantyglm.survival.base import Fitter, by_time, check_count, generator, shares
from warrantyglm.survival.draws import parameter_draws
from warrantyglm.survival.estimate import Estimate
from warrantyglm.survival.limits import Method
from warrantyglm.survival.models import Event, Model
from warrantyglm.survival.predictors import Formula, Matrices
from warrantyglm.survival.sample import Sample, numbers
from warrantyglm.survival.simulate import given_point, simulate


class LifetimeFitter(Fitter[Estimate]):
    """A lifetime model fitted by maximum likelihood."""

    def __init__(self, model: Model, level: float) -> None:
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
        return self._fit(Sample.of_durations(*given), formula)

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
        return self._fit(Sample.of_intervals(*given), formula)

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
        with np.errstate(all="ignore"):
            return pd.DataFrame(fit.covariance * np.outer(slope, slope), self._labels, self._labels)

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
            frame["pvalue"] = (2 * special.ndtr(-np.abs(coef / se))).where(tested)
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
        self, *, method: Method = "profile", level: float | None = None
    ) -> pd.DataFrame:
        """`lower` and `upper` for each parameter. Wald limits are on the log or logit scale."""
        check_option("method", method, Method)
        ends = limits.parameter_limits(self._fitted, self._level(level), method)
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
        method: Method = "profile",
        level: float | None = None,
    ) -> pd.DataFrame:
        """The share failed by each `time`: `failed`, `se`, `lower`, `upper`."""
        check_option("method", method, Method)
        at, given = numbers("times", times), (self._at(covariates), self._level(level), method)
        rows = [(time, *limits.probability_limits(self._fitted, time, *given)) for time in at]
        return pd.DataFrame(rows, columns=["time", "failed", "se", "lower", "upper"])

    def b_life(
        self,
        percent: ArrayLike = 10,
        covariates: Any = None,
        *,
        method: Method = "profile",
        level: float | None = None,
    ) -> pd.DataFrame:
        """The age by which each `percent` has failed: `life`, `se`, `lower`, `upper`."""
        check_option("method", method, Method)
        at, given = shares("percent", percent, 100), (self._at(covariates), self._level(level))
        rows = [(100 * q, *limits.quantile_limits(self._fitted, q, *given, method)) for q in at]
        return pd.DataFrame(rows, columns=["percent", "life", "se", "lower", "upper"])

    def survival_draws(
        self, times: ArrayLike, *, draws: int = 1000, seed: Any = 0, covariates: Any = None
    ) -> FloatArray:
        """Survival curves (rows) under the error in the parameters, drawn from the likelihood.

        The same whole-number `seed` and `draws` give the same parameters on every call.
        """
        check_count("draws", draws)
        fit, key = self._fitted, (self._fitted, draws, seed)
        if not isinstance(seed, int | np.integer) or self._last_draws[0] != key:
            self._last_draws = key, parameter_draws(fit, draws, generator(seed, 2))
        row = self._at(covariates)
        return np.exp(fit.log_sf(numbers("times", times), row, self._last_draws[1]))

    def residuals(self, *, seed: int = 0) -> pd.Series:
        """A value for each row that is uniform on (0, 1) if the model is right (eqs. 7 and 8).

        A censored row gets a random value from the range that its lifetime allows.
        """
        values = checks.residuals(self._fitted, slice(None), seed)
        return pd.Series(values, self._fitted.sample.index, name="residual")

    def life_table(self, width: float | None = None, covariates: Any = None) -> pd.DataFrame:
        """The observed `hazard` beside the `fitted` one, in age bands from `start` to `end`."""
        return checks.life_table(self._fitted, width, covariates)

    def compare(self, *others: "str | LifetimeFitter") -> Table:
        """Rank by AIC against other families, or fitters of the same data; by default all five."""
        own, fits = self._fitted, []
        for other in others or checks.REGULAR_FAMILIES:
            if not isinstance(other, str | LifetimeFitter):
                raise OptionError("compare takes family names or fitted fitters, one by one.")
            fits.append(other if isinstance(other, str) else other._fitted)
        return checks.compare(own, fits)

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

    def plot(self, ax: Any = None, *, covariates: Any = None) -> Any:
        """The share failed by age, with its Wald band, beside the nonparametric estimate."""
        return plots.plot_fit(self._fitted, covariates, self.level, self._time_label, ax)

    def plot_probability(self, ax: Any = None, *, covariates: Any = None) -> Any:
        """The same on the family's probability paper, where the family is a straight line."""
        return plots.plot_fit(self._fitted, covariates, self.level, self._time_label, ax, True)

    def plot_hazard(
        self, ax: Any = None, *, width: float | None = None, covariates: Any = None
    ) -> Any:
        """The fitted hazard beside that of the life table."""
        return plots.plot_hazard(self._fitted, width, covariates, self._time_label, ax)

    def plot_residuals(self, ax: Any = None, *, against: plots.Against = "uniform") -> Any:
        """The residuals against uniform quantiles, or against the `"truncation"` times."""
        return plots.plot_residuals(self._fitted, against, ax)

    def to_frame(self) -> pd.DataFrame:
        """The `summary`."""
        return self.summary

    def _fit(self, sample: Sample, formula: Formula) -> Self:
        fit = Estimate.find(self._model, sample, formula)
        self._keep(fit, [fit.problem(), checks.weakness(fit)])
        if fit.usable:
            self._cautions += tuple(checks.remarks(sample))
        return self

    def _heading(self) -> tuple[str, dict[str, str]]:
        fit, label = self._fitted, self._model.label
        facts = fit.sample.facts()
        for block in fit.predictors.blocks:
            if block.design:
                facts[f"{block.link} {block.name}".strip()] = block.design.formula
        facts["log-likelihood"] = f"{self.log_likelihood_:,.3f} (AIC {self.AIC_:,.1f})"
        facts["limits"] = f"{100 * self.level:g}% Wald"
        state = "" if self.converged_ else f" ({self.status_})"
        return f"Lifetime fit: {label}{state}", facts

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
