"""The table of parameters, in the units and under the names that users see."""

import numpy as np
import pandas as pd

from warrantyglm.numerics.arrays import FloatArray
from warrantyglm.numerics.inference import critical_value
from warrantyglm.usage.additive import ALPHAS
from warrantyglm.usage.distributions import Discrete
from warrantyglm.usage.estimate import Estimate
from warrantyglm.usage.likelihood import LEVEL, MU, PHI, SIGMA
from warrantyglm.usage.process import Process


def parameters(estimate: Estimate) -> tuple[pd.Series, pd.DataFrame]:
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


def limits(
    estimate: Estimate, params: pd.Series, covariance: pd.DataFrame, level: float
) -> pd.DataFrame:
    """Profile limits where they are needed, and `direct_limits` elsewhere."""
    frame = direct_limits(estimate, params, covariance, level)
    if estimate.optimum.status != "not converged":
        for place in estimate.profiled:
            ends = estimate.outside(place, estimate.profile(place, level))
            frame.loc[estimate.names[place]] = ends
    return frame


def direct_limits(
    estimate: Estimate, params: pd.Series, covariance: pd.DataFrame, level: float
) -> pd.DataFrame:
    """The limits that need no further search."""
    frame = _information_limits(params, covariance, level)
    rates, variance = estimate.process.rates, np.diag(covariance)[params.index.get_loc("sigma")]
    if isinstance(rates, Discrete) and np.isfinite(variance):
        frame.loc["sigma"] = _sigma_limits(estimate, rates, variance, level)
    return frame


def _sigma_limits(estimate: Estimate, rates: Discrete, variance: float, level: float) -> FloatArray:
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
    z = float(critical_value(level))
    reach = z * pd.Series(np.sqrt(np.diag(covariance)), params.index)
    frame = pd.DataFrame({"lower": params - reach, "upper": params + reach})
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
