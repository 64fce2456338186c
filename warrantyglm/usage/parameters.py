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
        log_scale, bend = process.intensity.log_scale_and_bend(float(-gamma @ covariates.centre))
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


def limits(estimate: Estimate, params: pd.Series, bse: pd.Series, level: float) -> pd.DataFrame:
    """Profile limits where they are needed; else Wald limits, on the log scale if positive."""
    reach = critical_value(level) * bse
    frame = pd.DataFrame({"lower": params - reach, "upper": params + reach})
    for name in params.index.intersection(["scale", "shape", "sigma"]):
        with np.errstate(all="ignore"):
            factor = np.exp(reach[name] / params[name])
            frame.loc[name] = params[name] / factor, params[name] * factor
    if estimate.optimum.status != "not converged":
        for place in estimate.profiled:
            frame.iloc[place] = estimate.outside(place, estimate.profile(place, level))
    return frame
