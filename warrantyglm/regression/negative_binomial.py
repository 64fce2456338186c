"""The negative binomial with Var y = μ + μ²/θ, as Poisson's model with weights θ/(θ + μ).

The weighted fit and the maximum in θ take turns until both stand still (Venables & Ripley 2002).
"""

from dataclasses import replace

import numpy as np
from scipy import optimize, special

from warrantyglm.numerics.arrays import FloatArray
from warrantyglm.regression.solver.fitted import ObservedCells, every_cell
from warrantyglm.regression.solver.marginal import MarginalFit
from warrantyglm.regression.solver.newton import Solution, newton
from warrantyglm.regression.solver.separable import sums_for

_LOG_THETA = (-9.0, 16.0)  # above the second, the counts are Poisson's
_MAX_ITER = 200


def negative_binomial(
    poisson: Solution, marginal: MarginalFit | None
) -> tuple[Solution, MarginalFit | None, float]:
    """The weighted solution, its variance components if it has any, and θ."""
    model, working, theta = poisson.model, poisson, np.inf
    for _ in range(_MAX_ITER):
        cells = every_cell(replace(working, model=model))
        penalised_df = 0.0 if marginal is None else float(marginal.effective_df.sum())
        before, theta = working.beta, _theta(cells, penalised_df)
        weights = 1 / (1 + cells.expected / theta)
        weighted = replace(working.model, observed=model.observed.weighted(cells.index, weights))
        sums = sums_for(weighted)
        working = newton(sums, weighted, before, basis=poisson.basis)[0]
        if marginal is not None:
            marginal = replace(marginal, solution=working, sums=sums).at(marginal.variances)
            marginal = marginal.maximised(exact=False)
            working = marginal.solution
        if np.abs(working.beta - before).max() < (1e-9 if marginal is None else 1e-6):
            return working, marginal, theta
    return replace(working, converged=False), marginal, theta


def log_likelihood(claims: FloatArray, means: FloatArray, theta: float) -> float:
    """Of counts with these means."""
    some = claims[claims > 0]
    ways = -np.sum(special.betaln(some, theta) + np.log(some))
    rest = special.xlogy(claims, means / (means + theta)) - theta * np.log1p(means / theta)
    return float(ways + rest.sum())


def theta_error(cells: ObservedCells, theta: float) -> float:
    """The standard error of θ, from its observed information."""
    y, total = cells.claims, cells.expected + theta
    each = special.polygamma(1, theta) - special.polygamma(1, theta + y) - 1 / theta
    information = np.sum(each + 2 / total - (y + theta) / total**2)
    return float(information**-0.5) if information > 0 else np.nan


def _theta(cells: ObservedCells, penalised_df: float) -> float:
    """By maximum likelihood. Integrating out penalised effects adds their part of -log |H| / 2."""
    y, mu = cells.claims, cells.expected

    def score(log_theta: float) -> float:
        theta = np.exp(log_theta)
        each = special.digamma(theta + y) - special.digamma(theta) - np.log1p(mu / theta)
        integrated = np.average(mu / (mu + theta), weights=mu / (mu + theta)) * penalised_df / 2
        return float(theta * np.sum(each + (mu - y) / (mu + theta)) - integrated)

    if np.sum((y - mu) ** 2 - y) + penalised_df * np.average(mu, weights=mu) <= 0:
        return np.inf
    low, high = _LOG_THETA
    while (
        score(high) >= 0 and high > low
    ):  # where rounding hides the sign, θ is as good as infinite
        high -= 4
    if high <= low or score(low) <= 0:
        return np.inf if high <= low else float(np.exp(low))
    return float(np.exp(optimize.brentq(score, low, high, xtol=1e-12)))
