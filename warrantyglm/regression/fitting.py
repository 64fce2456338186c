"""The ways from a model to its solution and covariance: plain, by cluster, or mixed."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from warrantyglm.errors import ModelError, OptionError, suggest
from warrantyglm.formula.terms import Term
from warrantyglm.regression.components import ComponentErrors
from warrantyglm.regression.covariance import Covariance
from warrantyglm.regression.dispersion import RegressionMoments, can_test
from warrantyglm.regression.negative_binomial import negative_binomial
from warrantyglm.regression.options import FitOptions
from warrantyglm.regression.solver.frame_cells import FrameCells
from warrantyglm.regression.solver.marginal import MarginalFit, first_fit, rescaled
from warrantyglm.regression.solver.newton import Solution, evaluate, solve
from warrantyglm.regression.solver.problem import LogLinearModel
from warrantyglm.regression.solver.separable import sums_for
from warrantyglm.regression.solver.statsmodels_backend import by_statsmodels
from warrantyglm.regression.specification import finer
from warrantyglm.variance.components import VarianceComponents

_VANISHED = 1e-4  # a fitted mean below this share of a negative count is on its way to zero
_ROUGH = 0.05  # a gain in the criterion that no longer changes the scatter of the counts


class Estimates(NamedTuple):
    """`working` is the weighted or finer form of `solution` to which the covariance belongs."""

    solution: Solution
    working: Solution
    covariance: Covariance
    moments: RegressionMoments
    marginal: MarginalFit | None = None


def estimates(model: LogLinearModel, options: FitOptions) -> Estimates:
    """Solve the model, and estimate its covariance."""
    plain = not model.penalty and options.family == "poisson"
    return _plain(model, options) if plain else _mixed(model, options)


def _plain(model: LogLinearModel, options: FitOptions) -> Estimates:
    chosen, method = options.chosen(model)
    solution, sums = solve(model)
    if options.engine == "statsmodels" and solution.converged:
        solution = by_statsmodels(solution)
    moments = RegressionMoments(solution, sums)
    components = moments.components(chosen, method, from_cells=options.dispersion == "pearson")
    lone = chosen == "robust" and fewest_units(model)[0] == 1
    if cluster := getattr(model.observed, "unit_column", None) if lone else options.cluster:
        return Estimates(solution, *_by_cluster(solution, components, cluster), moments)
    covariance = Covariance.of(solution, sums, components)
    too_few = options.by_default and chosen != "robust" and not _enough(solution, covariance)
    if too_few and moments.modelled != components:
        covariance = Covariance.of(solution, sums, moments.modelled)
    return Estimates(solution, solution, covariance, moments)


def _mixed(model: LogLinearModel, options: FitOptions) -> Estimates:
    """The scatter of the counts is read from a rough fit, and then held while σ is refined."""
    chosen, method = options.chosen(model)
    marginal, theta = None, np.inf
    if model.penalty:
        marginal = first_fit(model, options.method).maximised(exact=False, gain=_ROUGH)
    solution, sums = working, _ = (marginal.solution, marginal.sums) if marginal else solve(model)
    if options.family == "negative_binomial":
        working, marginal, theta = negative_binomial(solution, marginal)
        total = sums.totals(working.beta)[0]
        unweighted = solution.model.with_penalty(working.model.penalty, 1.0)
        solution = replace(working, model=unweighted, total=total)
    _check_bounded(solution)
    moments = RegressionMoments(solution, sums)
    if not options.by_default:
        components = moments.components(chosen, method, from_cells=options.dispersion == "pearson")
    elif options.family == "poisson":
        components = moments.beside_effects
    else:
        components = moments.components(
            "poisson" if model.observed.unit is None else "mixed", method
        )
    components = replace(components, theta=theta)
    if options.cluster is not None:
        return Estimates(solution, *_by_cluster(working, components, options.cluster), moments)
    if marginal is not None and options.family == "poisson":
        noise = moments.beside_effects if chosen == "robust" and options.variance else components
        marginal = rescaled(marginal, _scale(moments, noise))
        marginal = (
            marginal.maximised(exact=False, gain=_ROUGH) if options.rough else marginal.maximised()
        )
        solution = working = marginal.solution
        _check_bounded(solution)
        moments = RegressionMoments(solution, sums)
    sums = sums if working is solution else sums_for(working.model)
    covariance = Covariance.of(working, sums, components)
    if marginal is not None:
        covariance = replace(covariance, component_errors=ComponentErrors.of(marginal))
        if not (marginal.converged or options.rough):
            solution = replace(solution, converged=False)
    return Estimates(solution, working, covariance, moments, marginal)


def _check_bounded(solution: Solution) -> None:
    """A negative count gains without end as its mean falls, if some effect can reach it alone."""
    counts = solution.model.observed.claimed.amount
    if not (solution.claimed_means >= -_VANISHED * counts).all():
        raise ModelError(
            "The negative increments draw some of the model's effects down without end. Use "
            '"claims ~ C(age) + C(sale)", which is the chain ladder.'
        )


def _scale(moments: RegressionMoments, noise: VarianceComponents) -> float:
    """The variance over the mean of the totals that the random effects are estimated from."""
    model = moments.solution.model
    scale = noise.dispersion if noise.variance == "quasi" else 1.0
    if noise.frailty and any(_between_units(model, term) for term in model.design.penalised):
        scale += noise.frailty * moments.claims_per_unit
    return max(scale, 1e-6)


def _between_units(model: LogLinearModel, term: Term) -> bool:
    observed = model.observed
    if not isinstance(observed, FrameCells):
        return set(term.variables) <= set(observed.table.cohorts)
    rows = observed.frame[list(dict.fromkeys([observed.unit_column, *term.variables]))]
    return len(rows.drop_duplicates()) == len(observed.units)


def _by_cluster(
    solution: Solution, components: VarianceComponents, cluster: str
) -> tuple[Solution, Covariance]:
    observed = solution.model.observed
    if isinstance(observed, FrameCells):
        known = observed.columns
    else:
        table = observed.table
        pooled = table.data and observed.weights is None and "units" not in observed.names
        known = [*table.unit_by, "sale", *(table.data.covariates if pooled and table.data else ())]
    if cluster not in known:
        fix = " Add it to tabulate(by=...)." * (observed.table is not None)
        raise OptionError(
            f'cluster="{cluster}" is not a column of the units.{fix}{suggest(cluster, known)}'
        )
    if not isinstance(observed, FrameCells):
        observed = observed.on(finer(observed.table, [cluster]))
    observed = replace(observed, cluster=cluster)
    if not observed.clusters.any():
        raise OptionError(f'cluster="{cluster}" has one value, so it cannot show any scatter.')
    point, sums, _ = evaluate(replace(solution.model, observed=observed), solution.beta)
    point = replace(point, converged=solution.converged)
    components = replace(components, variance="cohort", cluster=cluster * (cluster != "sale"))
    return point, Covariance.of(point, sums, components)


def fewest_units(model: LogLinearModel) -> tuple[float, str]:
    """In a frame with `unit=`, the fewest units behind any level, and the term that has it."""
    observed = model.observed
    if not isinstance(observed, FrameCells) or observed.unit_column is None:
        return np.inf, ""
    counts = [(float(len(observed.units)), "the fit")]
    unit = pd.Series(pd.factorize(observed.frame[observed.unit_column])[0])
    for term in model.design.parts:
        if term.categorical and _between_units(model, term):
            level = model.layout.combination(term, observed.places(term.variables, repeated=True))
            counts.append((float(unit.groupby(level).nunique().min()), term.name))
    return min(counts)


def _enough(solution: Solution, covariance: Covariance) -> bool:
    """Whether a sandwich by sale period can test every term that compares cohorts."""
    if covariance.clusters is None:
        return False
    model = solution.model
    timed = {"age", "calendar", "local", "of age", "of calendar"}
    for term in model.design.parts:
        if term.factors and not timed & set(model.layout.axes_of(term.variables)):
            columns = np.arange(model.layout.width)[model.design.terms[term.name]]
            if not can_test(solution, covariance.clusters, columns):
                return False
    return True
