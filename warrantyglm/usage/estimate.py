"""The maximum of the likelihood, with its standard errors, profiles and tests."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from warrantyglm.errors import OptionError
from warrantyglm.numerics.arrays import FloatArray
from warrantyglm.numerics.inference import ParameterEstimates, critical_value
from warrantyglm.numerics.optimize import (
    Optimum,
    jacobian,
    maximise,
    maximise_others,
    profile_limits,
)
from warrantyglm.usage.distributions import Discrete
from warrantyglm.usage.intensity import ALPHAS, Baseline, Form, Intensity, Process
from warrantyglm.usage.likelihood import BETA, CURVATURE, GAMMA, LEVEL, MU, PHI, SIGMA, Likelihood
from warrantyglm.usage.sample import UsageSample

PLACES = {"shape": CURVATURE, "beta": BETA, "phi": PHI, "mu": MU, "sigma": SIGMA}
_NUDGE = 1e-5  # of a standard error, for the slopes of the delta method
_CLEAR = 0.25  # with a standard error of β below this, no second maximum is looked for
_KNOTS = 12
_FAR_OFF = 4.0  # SDs of the log usage rate


@dataclass(frozen=True)
class Settings:
    """Which model to fit."""

    baseline: Baseline
    form: Form
    family: str
    fixed: Mapping[str, float]
    reference_rate: float | None

    def __str__(self) -> str:
        frailty = "no frailty" if self.fixed.get("phi") == 0 else "gamma frailty"
        baseline = f", {self.baseline} baseline" * (self.form != "additive")
        return f"{self.form}{baseline}, {frailty}, {self.family} usage rates"

    @property
    def curve(self) -> str:
        """What sets the claim rate by age."""
        return "additive form" if self.form == "additive" else f"{self.baseline} baseline"


@dataclass(frozen=True, eq=False)
class UsageObjective:
    """The likelihood as a function of the parameters that are not held."""

    likelihood: Likelihood
    held: FloatArray  # θ, with NaN where it is free

    @cached_property
    def free(self) -> list[int]:
        """The places in θ that are estimated."""
        return np.flatnonzero(np.isnan(self.held)).tolist()

    @cached_property
    def alphas(self) -> list[int]:
        """The places in θ of the additive form's coefficients."""
        places = self.likelihood.places
        return [place for one in places for place in one.rate if len(one.rate) == len(ALPHAS)]

    @property
    def bounds(self) -> list[tuple[float, float]]:
        """Neither φ nor a term of the additive form can be negative."""
        positive = self.likelihood.phis + self.alphas
        return [(0.0 if place in positive else -np.inf, np.inf) for place in self.free]

    def theta(self, x: FloatArray) -> FloatArray:
        """θ with `x` in its free places."""
        theta = self.held.copy()
        theta[self.free] = x
        return theta

    def __call__(self, x: FloatArray) -> tuple[float, FloatArray]:
        value, gradient = self.likelihood(self.theta(x))
        return value, gradient[self.free]


@dataclass(frozen=True, eq=False)
class UsageEstimate:
    """A fitted process with its uncertainty."""

    sample: UsageSample
    settings: Settings
    objective: UsageObjective
    optimum: Optimum
    _profiles: dict[tuple[Any, ...], Any] = field(default_factory=dict)

    @classmethod
    def find(cls, sample: UsageSample, settings: Settings) -> "UsageEstimate":
        """Maximise over the parameters that are not fixed."""
        fixed = settings.fixed
        likelihood = Likelihood(
            sample.histories,
            sample.usage_limit,
            baseline=settings.baseline,
            form=settings.form,
            family=settings.family,
            spans=sample.spans,
        )
        if "mu" in fixed:
            _check_median(fixed, likelihood)
        held = np.full(likelihood.size, np.nan)
        if settings.form == "additive":
            held[[LEVEL, CURVATURE, BETA]] = 0
        if not likelihood.parametric:
            held[[MU, SIGMA]] = 0
        for name, value in fixed.items():
            held[PLACES[name]] = _inside(name, value, likelihood, settings)
        objective = UsageObjective(likelihood, held)
        free, bounds = objective.free, objective.bounds
        start = likelihood.start(held[BETA] if "beta" in fixed else 0.5)
        best = maximise(objective, start[free], bounds=bounds)
        if cls(sample, settings, objective, best).unclear:
            # Repeat claims tell of the size of β but not of its sign, so there may be two maxima.
            starts = [best.x, *(likelihood.start(beta)[free] for beta in (-1.0, 2.0))]
            best = maximise(objective, starts, bounds=bounds)
        return cls(sample, settings, objective, _errors_at_zero(objective, best))

    @property
    def theta(self) -> FloatArray:
        """θ at the maximum."""
        return self.objective.theta(self.optimum.x)

    @property
    def names(self) -> list[str]:
        """The public name of each place in θ; empty for those that are idle."""
        likelihood, sample = self.objective.likelihood, self.sample
        shape_name = "shape" if self.settings.baseline == "power" else "growth"
        rate = ALPHAS if self.settings.form == "additive" else ["scale", shape_name, "beta"]
        names, type_names = {MU: "mu", SIGMA: "sigma"}, [*rate, *sample.covariates.names, "phi"]
        for kind, at in enumerate(likelihood.places):
            labels = [f"{name} of {sample.types[kind]}" if kind else name for name in type_names]
            names |= dict(zip([*at.rate, *at.gamma, at.phi], labels, strict=True))
        return [names.get(place, "") for place in range(likelihood.size)]

    @property
    def reference_rate(self) -> float:
        """The usage rate for which the baseline is reported."""
        centre = self.objective.likelihood.centre
        return self.settings.reference_rate or float(np.exp(centre))

    @property
    def suspects(self) -> list[int]:
        """The places in θ that lie on a boundary or are not identified."""
        return [p for p, bad in zip(self.objective.free, self.optimum.suspect, strict=True) if bad]

    @property
    def sound(self) -> bool:
        """Whether all is identified, but for φ = 0, covariate levels and other types of claim."""
        needed = {*range(GAMMA), *self.objective.likelihood.places[0].rate}
        return not needed.intersection(self.suspects) - ({PHI} if self.theta[PHI] == 0 else set())

    @property
    def converged(self) -> bool:
        """Whether every parameter is identified. φ may be 0."""
        return self.sound and set(self.suspects) <= set(self.objective.likelihood.phis)

    @property
    def unclear(self) -> bool:
        """Whether the part that usage plays may be too vague for one search and for Wald limits."""
        if self.settings.form == "additive":
            return True
        return BETA in self.objective.free and not self.se(BETA) < _CLEAR

    @property
    def profiled(self) -> list[int]:
        """The places in θ whose Wald limits cover too seldom; μ and σ do when β is unclear."""
        wanted = (BETA, PHI, *[MU, SIGMA] * self.unclear)
        return [place for place in wanted if place in self.objective.free]

    @cached_property
    def accelerated(self) -> "UsageEstimate":
        """The same data and settings, fitted in the default form."""
        return UsageEstimate.find(self.sample, replace(self.settings, form="accelerated"))

    @cached_property
    def claim_ages(self) -> FloatArray:
        """The ages of `sample.claims`; scattered within their ticks as the fitted rate has them."""
        return self.sample.spans[0].spread(self.process.intensity.shape if self.sound else 1.0)

    def inside(self, name: str, value: float) -> float:
        """A value of a named parameter, on the scale of θ."""
        return _inside(name, value, self.objective.likelihood, self.settings)

    def outside(self, place: int, values: Any) -> FloatArray:
        """The inverse of `inside`, for a place that may be `profiled`."""
        if place == MU:
            return np.add(values, self.objective.likelihood.centre)
        if place == PHI:
            return np.expm1(values)
        return np.exp(values) if place == SIGMA else np.divide(values, self.inside("beta", 1.0))

    @cached_property
    def process(self) -> Process:
        """The fitted process, for the fleet's mix of covariates."""
        return self._process(self.optimum.x)

    def se(self, place: int) -> float:
        """The standard error of one free element of θ."""
        index = self.objective.free.index(place)
        return float(np.sqrt(self.optimum.covariance[index, index]))

    def errors(self, quantity: Callable[[Process], Any]) -> tuple[FloatArray, FloatArray]:
        """A quantity, and its independent one-SD errors (rows), holding suspect parameters."""
        value = np.asarray(quantity(self.process), dtype=float)
        with np.errstate(invalid="ignore"):
            rows = [(quantity(nudged) - value) / _NUDGE for nudged in self._nudged]
        return value, np.reshape(rows, (len(rows), *value.shape))

    def with_se(self, quantity: Callable[[Process], Any]) -> tuple[FloatArray, FloatArray]:
        """A quantity and its standard error by the delta method; NaN if the fit is not sound."""
        value, errors = self.errors(quantity)
        return value, np.hypot.reduce(errors, axis=0, initial=0) * (1 if self.sound else np.nan)

    def expected(self, ages: Any, usages: Any) -> tuple[FloatArray, FloatArray]:
        """E N(t, u) and its standard error."""
        return self.with_se(lambda process: process.mean(ages, usages))

    def likelihood_ratio(self, place: int, value: float) -> float:
        """Twice the log-likelihood that is lost by holding one element of θ at `value`."""
        return max(2 * (self.optimum.log_likelihood - self._held_at(place, value)[1]), 0.0)

    def profile(self, place: int, level: float) -> tuple[float, float]:
        """Profile-likelihood limits of one element of θ.

        Those of β take in 0 and 1 if their tests pass, even across a dip in the profile.
        """
        if (key := ("limits", place, level)) not in self._profiles:
            index, bounds = self.objective.free.index(place), self.objective.bounds
            ends = profile_limits(self.objective, self.optimum, index, level=level, bounds=bounds)
            for value in (0.0, self.inside("beta", 1.0)) if place == BETA else ():
                passes = self.likelihood_ratio(place, value) < special.chdtri(1, 1 - level)
                if passes and not ends[0] <= value <= ends[1]:
                    there = replace(self.optimum, x=self._held_at(place, value)[0])
                    more = profile_limits(self.objective, there, index, level=level, bounds=bounds)
                    ends = min(ends[0], more[0]), max(ends[1], more[1])
            self._profiles[key] = ends
        return self._profiles[key]

    def _held_at(self, place: int, value: float) -> tuple[FloatArray, float]:
        if (key := ("held", place, value)) not in self._profiles:
            objective, free = self.objective, self.objective.free
            starts = [self.optimum.x]
            if place == BETA and self.unclear:
                starts.append(objective.likelihood.start(value)[free])
            tops = (
                maximise_others(objective, start, free.index(place), value, bounds=objective.bounds)
                for start in starts
            )
            self._profiles[key] = max(tops, key=lambda top: top[1])
        return self._profiles[key]

    def _process(self, x: FloatArray) -> Process:
        rows = self.sample.histories
        return self.objective.likelihood.process(self.objective.theta(x)).among(rows.x, rows.units)

    @cached_property
    def _nudged(self) -> list[Process]:
        """The process moved a little along each independent direction of its error."""
        variances, axes = np.linalg.eigh(np.nan_to_num(self.optimum.covariance))
        moves = (axes * np.sqrt(variances.clip(0))).T[variances > 0]
        nudged = [self._process(self.optimum.x + _NUDGE * move) for move in moves]
        rates = self.process.rates
        if isinstance(rates, Discrete) and np.isfinite(rates.masses).all():
            # Whatever is asked of G is smooth in the rate, so a small spline basis holds its error.
            w = (rates.support - rates.mu) / rates.sigma
            knots = np.quantile(w, np.linspace(0, 1, _KNOTS))[:-1]
            basis = np.column_stack([w**2, np.maximum(w[:, None] - knots, 0)])
            problem = self.objective.likelihood.mass_problem(self.process)
            for error in problem.errors(rates.masses, basis):
                moved = Discrete(rates.support, rates.masses + _NUDGE * error)
                nudged.append(replace(self.process, rates=moved))
        return nudged


def _errors_at_zero(objective: UsageObjective, best: Optimum) -> Optimum:
    """Give the additive terms that are estimated at 0 their errors, as if they had no bound.

    Such a term may well be above 0, so limits that took it as known would be too narrow.
    """
    at_zero = np.isin(objective.free, objective.alphas) & (best.x == 0)
    if not at_zero.any() or best.status != "boundary":
        return best
    suspect = best.suspect & ~at_zero
    inner = np.ix_(~suspect, ~suspect)
    with np.errstate(all="ignore"):
        information = -jacobian(lambda x: objective(x)[1], best.x)[inner]
    if not (np.isfinite(information).all() and np.linalg.eigvalsh(information)[0] > 0):
        return best
    covariance = best.covariance.copy()
    covariance[inner] = np.linalg.inv((information + information.T) / 2)
    return replace(best, covariance=covariance, suspect=suspect)


def _check_median(fixed: Mapping[str, float], likelihood: Likelihood) -> None:
    """Refuse a G under which the rates that were seen could hardly occur."""
    median, spread = likelihood.centre, max(likelihood.spread, fixed.get("sigma", 0))
    if abs(fixed["mu"] - median) > max(_FAR_OFF * spread, np.log(2)):
        raise OptionError(
            f"The usage rates given have mu = {fixed['mu']:.4g}, but the median unit with claims "
            f"is used at {np.exp(median):,.6g} a year, whose log is {median:.4g}. Give rates per "
            "year and in the odometer's unit; mu is the mean of their logs."
        )


def _inside(name: str, value: float, likelihood: Likelihood, settings: Settings) -> float:
    if name == "mu":
        return value - likelihood.centre
    if name == "phi":
        return np.log1p(value)
    if name != "beta":
        return np.log(value)
    template, reference = likelihood.templates[0], settings.reference_rate
    if reference and isinstance(template, Intensity):
        return value / template.beta_unit(np.log(reference))
    return value


def parameter_table(estimate: UsageEstimate) -> tuple[pd.Series, pd.DataFrame]:
    """The estimates and their covariance, which is NaN for those fixed or not identified."""
    covariates, likelihood = estimate.sample.covariates, estimate.objective.likelihood
    own, reference = likelihood.places[0], np.log(estimate.reference_rate)
    places = [*own.rate, PHI, MU, SIGMA, *own.gamma]
    names = pd.Index([estimate.names[place] for place in places], name="term")

    def public(process: Process) -> FloatArray:
        gamma, rates = process.gamma / covariates.spread, process.rates
        first = process.intensity.published(reference, float(-gamma @ covariates.centre))
        return np.array([*first, process.phi, rates.mu, rates.sigma, *gamma])

    with np.errstate(all="ignore"):
        values, errors = estimate.errors(public)
        covariance = errors.T @ errors
    unknown = [*estimate.suspects]
    if not estimate.sound or set(own.gamma) & set(unknown):
        unknown += own.rate if estimate.settings.form == "additive" else [LEVEL]
    if not (estimate.sound or likelihood.parametric):
        unknown += [MU, SIGMA]
    blank = np.isin(places, unknown) | names.isin(list(estimate.settings.fixed))
    covariance[blank, :] = covariance[:, blank] = np.nan
    params = pd.Series(values, names, name="estimate")
    for name, value in estimate.settings.fixed.items():
        params[name] = value
    return params, pd.DataFrame(covariance, params.index, params.index)


def parameter_limits(
    estimate: UsageEstimate, params: pd.Series, covariance: pd.DataFrame, level: float
) -> pd.DataFrame:
    """Profile limits where they are needed, and `direct_limits` elsewhere."""
    frame = direct_limits(estimate, params, covariance, level)
    if estimate.optimum.status != "not converged":
        for place in estimate.profiled:
            ends = estimate.outside(place, estimate.profile(place, level))
            frame.loc[estimate.names[place]] = ends
    return frame


def direct_limits(
    estimate: UsageEstimate, params: pd.Series, covariance: pd.DataFrame, level: float
) -> pd.DataFrame:
    """The limits that need no further search."""
    frame = _information_limits(params, covariance, level)
    rates, variance = estimate.process.rates, np.diag(covariance)[params.index.get_loc("sigma")]
    if isinstance(rates, Discrete) and np.isfinite(variance):
        frame.loc["sigma"] = _sigma_limits(estimate, rates, variance, level)
    return frame


def _sigma_limits(
    estimate: UsageEstimate, rates: Discrete, variance: float, level: float
) -> FloatArray:
    """Wald limits of a nonparametric σ, each as if the unit that moves it most were seen twice.

    A few lightly used claimants stand for many units. A sample short of them has both σ and its
    standard error too low, as a Poisson count has, whose exact upper limit also adds one event.
    """
    slopes = (rates.support[:, None] - rates.mu) ** 2 / (2 * rates.sigma)
    problem = estimate.objective.likelihood.mass_problem(estimate.process)
    moves = problem.influence(rates.masses, slopes)
    most = np.array([moves.min(), moves.max()])
    reach = critical_value(level) * np.sqrt(variance + most**2) * [-1, 1]
    return (rates.sigma + most + reach).clip(0)


def _information_limits(params: pd.Series, covariance: pd.DataFrame, level: float) -> pd.DataFrame:
    """Wald limits, on the log scale if positive; Fieller's for the scale of a power law."""
    estimates = ParameterEstimates(params.index, params.to_numpy(), covariance.to_numpy())
    frame, z = estimates.tidy(level)[["lower", "upper"]].copy(), float(critical_value(level))
    reach = z * pd.Series(estimates.se, params.index)
    if ALPHAS[0] == params.index[0]:
        frame.loc[ALPHAS] = frame.loc[ALPHAS].clip(lower=0)
    with np.errstate(all="ignore"):
        for name in params.index.intersection(["scale", "shape", "sigma"]):
            frame.loc[name] = params[name] * np.exp(np.array([-1, 1]) * reach[name] / params[name])
        if np.isfinite(reach.reindex(["scale", "shape"]).sum(skipna=False)):
            pair = params[["scale", "shape"]].to_numpy()
            relative = covariance.to_numpy()[:2, :2] / np.outer(pair, pair)
            frame.loc["scale"] = pair[0] * np.exp(_fieller(z**2 * relative))
    return frame


def _fieller(v: FloatArray) -> FloatArray:
    """The moves d in log scale at which a Wald test just rejects log Λ₀(scale e^d) = 0.

    `v` is z² times the covariance of log scale and log shape. When claims are few the scale lies
    far past the ages observed, and limits symmetric in its log miss almost only on one side.
    """
    if v[1, 1] >= 1:
        return np.array([-np.inf, np.inf])
    root = np.sqrt(v[0, 1] ** 2 + (1 - v[1, 1]) * v[0, 0])
    return (np.array([-root, root]) - v[0, 1]) / (1 - v[1, 1])
