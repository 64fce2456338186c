"""The table of parameters, in the units and under the names that users see."""

import numpy as np
import pandas as pd

from warrantyglm.numerics.arrays import FloatArray
from warrantyglm.numerics.inference import critical_value
from warrantyglm.usage.estimate import Estimate
from warrantyglm.usage.likelihood import GAMMA, LEVEL, MU, SIGMA
from warrantyglm.usage.process import Process


def parameters(estimate: Estimate) -> tuple[pd.Series, pd.DataFrame]:
    """The estimates and their covariance, which is NaN for those fixed or not identified."""
    covariates, names = estimate.sample.covariates, estimate.names

    def public(process: Process) -> FloatArray:
        gamma, rates = process.gamma / covariates.spread, process.rates
        eta = process.intensity.eta(np.log(estimate.reference_rate), -gamma @ covariates.centre)
        log_scale, bend = process.intensity.log_scale_and_bend(float(eta))
        first = [
            np.exp(log_scale),
            bend,
            process.intensity.beta,
            process.phi,
            rates.mu,
            rates.sigma,
        ]
        return np.append(first, gamma)

    with np.errstate(all="ignore"):
        values, errors = estimate.errors(public)
        covariance = errors.T @ errors
    blank = [*estimate.suspects, *map(names.index, estimate.settings.fixed)]
    if not estimate.sound or max(estimate.suspects, default=0) >= GAMMA:
        blank.append(LEVEL)
    if not (estimate.sound or estimate.objective.likelihood.parametric):
        blank += [MU, SIGMA]
    covariance[blank, :] = covariance[:, blank] = np.nan
    params = pd.Series(values, pd.Index(names, name="term"), name="estimate")
    for name, value in estimate.settings.fixed.items():
        params[name] = value
    return params, pd.DataFrame(covariance, params.index, params.index)


def limits(
    estimate: Estimate, params: pd.Series, covariance: pd.DataFrame, level: float
) -> pd.DataFrame:
    """Profile limits where they are needed, and `information_limits` elsewhere."""
    frame = information_limits(params, covariance, level)
    if estimate.optimum.status != "not converged":
        for place in estimate.profiled:
            frame.iloc[place] = estimate.outside(place, estimate.profile(place, level))
    return frame


def information_limits(params: pd.Series, covariance: pd.DataFrame, level: float) -> pd.DataFrame:
    """Wald limits, on the log scale if positive; Fieller's for the scale of a power law."""
    z = float(critical_value(level))
    reach = z * pd.Series(np.sqrt(np.diag(covariance)), params.index)
    frame = pd.DataFrame({"lower": params - reach, "upper": params + reach})
    with np.errstate(all="ignore"):
        for name in params.index.intersection(["scale", "shape", "sigma"]):
            frame.loc[name] = params[name] * np.exp(np.array([-1, 1]) * reach[name] / params[name])
        if np.isfinite(reach.get("shape", np.nan) + reach["scale"]):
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
