"""Fitting a lifetime model, and what follows from the fitted parameters."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, special

from warrantyglm.errors import DataError, ModelError
from warrantyglm.numerics.arrays import BoolArray, FloatArray
from warrantyglm.numerics.distributions import Family
from warrantyglm.numerics.inference import ParameterEstimates
from warrantyglm.numerics.optimize import Optimum, Status, maximise, maximise_others
from warrantyglm.survival.likelihood import (
    Formula,
    LifetimeLikelihood,
    Matrices,
    Predictors,
    window,
)
from warrantyglm.survival.models import Event, LifetimeModel, Limited, Mixture, Point, Single
from warrantyglm.survival.sample import LifetimeSample

_SHAPES = np.linspace(-20, 20, 161)
_EDGE = 8.0  # a logit past this, with no information left in it, is a share of 0 or 1
_PILOT_ROWS = 4000


def starts(model: LifetimeModel, sample: LifetimeSample) -> list[list[float]]:
    """Several values of the model's parameters, as logarithms and logits."""
    centre, spread = failure_moments(sample)
    units, failures = sample.weight.sum(), sample.failures
    reached = np.where(sample.failed, sample.upper, sample.lower)
    exposure = sample.weight @ (reached - np.maximum(sample.entry, 0)).clip(0)
    mean_life = max(exposure / failures, np.exp(centre))
    # One start has the crude failure rate; the other has the failures as the whole population.
    reach = np.exp(centre + spread)
    crude = through(model.life, reach, -np.expm1(-min(reach / mean_life, 1)), 0.0)
    narrow = matching(model.life, centre, spread)
    if isinstance(model, Limited):
        failed_share = min(failures / units, 0.9)
        shares = np.minimum(
            [failed_share * 1.05, failed_share * 2, np.sqrt(failed_share), 0.9], 0.95
        )
        typical = np.exp(centre)
        return [
            [
                special.logit(p),
                *through(model.life, typical, min(failed_share / p / 2, 0.5), *narrow[1:]),
            ]
            for p in shares
        ]
    if isinstance(model, Mixture):
        before = sample.weight @ (sample.upper <= 0) + 0.5
        early = sample.weight @ ((sample.upper > 0) & (sample.upper <= model.t_star)) + 0.5
        defect = model.defect.start(model.t_star / 2)[: len(model.names) - 2 - len(crude)]
        typical_share = min(failures / units / 2, 0.5)
        steep = through(model.life, np.exp(centre), typical_share, *narrow[1:])
        guesses = ((0.5 * early, crude), (0.05 * early, crude), (0.95 * early, steep))
        return [
            [
                special.logit(min((before + n) / units, 0.9)),
                float(np.log(before / n)),
                *life,
                *defect,
            ]
            for n, life in guesses
        ]
    return [crude, narrow]


def failure_moments(sample: LifetimeSample) -> tuple[float, float]:
    """The mean and standard deviation of the logarithm of the positive failure times."""
    rows = sample.failed & (sample.upper > 0)
    logs = np.log((sample.lower[rows].clip(0) + sample.upper[rows]) / 2)
    centre = np.average(logs, weights=sample.weight[rows])
    spread = np.sqrt(np.average((logs - centre) ** 2, weights=sample.weight[rows]))
    return float(centre), float(spread) if spread > 1e-9 else 0.5


def through(family: Family, time: float, share: float, shape: float = 0.0) -> list[float]:
    """The parameters with that log shape under which `share` has failed by `time`."""
    x = [0.0, shape][: len(family.names)]
    return [float(np.log(time / family.quantile(share, x))), *x[1:]]


def matching(family: Family, centre: float, spread: float) -> list[float]:
    """Parameters under which the log lifetime has about that median and standard deviation."""
    shape = 0.0
    if len(family.names) == 2:
        with np.errstate(all="ignore"):
            low, high = np.log(family.quantile(np.array([[0.16], [0.84]]), [0.0, _SHAPES]))
            misfit = np.abs(np.log((high - low) / (2 * spread)))
        shape = float(_SHAPES[np.nanargmin(misfit)])
    return through(family, np.exp(centre), 0.5, shape)


def log_quantile(family: Family, share: FloatArray, shape: FloatArray) -> FloatArray:
    """The log quantile at a scale of 1. `shape` has a column if the family has a shape."""
    return np.log(family.quantile(share, [0.0, *shape.T]))


@dataclass(frozen=True, eq=False)
class LifetimeEstimate:
    """A model at the maximum of its likelihood."""

    sample: LifetimeSample
    formula: Formula
    likelihood: LifetimeLikelihood
    optimum: Optimum

    @classmethod
    def find(
        cls, model: LifetimeModel, sample: LifetimeSample, formula: Formula
    ) -> "LifetimeEstimate":
        """Maximise the likelihood, with no starting values from the user."""
        _check(model, sample)
        predictors = Predictors.learn(model, formula, sample)
        likelihood = LifetimeLikelihood.of(model, predictors, sample)
        points = np.array([predictors.constant(eta) for eta in starts(model, sample)])
        optimum = (
            _from_best_start(likelihood, sample, points) if isinstance(model, Single) else None
        )
        if optimum is None or not optimum.converged:
            optimum = maximise(likelihood, points)
        optimum = _with_boundaries(_with_ridges(optimum, likelihood), predictors)
        return cls(sample, formula, likelihood, optimum)

    @property
    def model(self) -> LifetimeModel:
        """The model that was fitted."""
        return self.likelihood.model

    @property
    def predictors(self) -> Predictors:
        """How its covariates enter."""
        return self.likelihood.predictors

    @property
    def usable(self) -> bool:
        """Whether the data determine the fitted distribution, if only on a boundary."""
        return self.optimum.status in ("converged", "boundary")

    @property
    def suspect(self) -> BoolArray:
        """The reported values that have no standard error."""
        return (self.predictors.basis != 0) @ self.optimum.suspect

    @property
    def linear(self) -> FloatArray:
        """The reported values as logarithms, logits and coefficients."""
        values = self.predictors.basis @ self.optimum.x
        edge = _at_edge(self.optimum, self.predictors) & (self.optimum.status == "boundary")
        return np.where(edge, np.copysign(np.inf, values), values)

    @property
    def covariance(self) -> FloatArray:
        """The covariance of `linear`."""
        basis = self.predictors.basis
        covariance = basis @ np.nan_to_num(self.optimum.covariance) @ basis.T
        return np.where(self.suspect | self.suspect[:, None], np.nan, covariance)

    @property
    def parameters(self) -> ParameterEstimates:
        """`linear`, under the labels that users see."""
        labels = pd.Index(self.predictors.labels, name="parameter")
        return ParameterEstimates(labels, self.linear, self.covariance)

    def problem(self) -> str:
        """What is wrong with the maximum; empty when nothing is."""
        return replace(self.optimum, suspect=self.suspect).problem(self.predictors.labels)

    def point(self, matrices: Matrices) -> Point:
        """The fitted parameters at some covariates."""
        return Point(self.predictors.eta(self.optimum.x, matrices))

    def log(self, event: Event, matrices: Matrices) -> FloatArray:
        """The fitted log probability, or log density, of an event."""
        return self.model.log(event, self.point(matrices)).value

    def log_sf(self, times: FloatArray, matrices: Matrices, x: Any = None) -> FloatArray:
        """log P(T > t), at the estimate or at each row of `x`."""
        point = Point(self.predictors.eta(self.optimum.x if x is None else x, matrices))
        return np.where(times < 0, 0.0, self.model.log(Event(after=times), point).value.clip(max=0))

    def cdf(self, times: FloatArray, matrices: Matrices) -> FloatArray:
        """P(T <= t)."""
        return np.where(times < 0, 0.0, np.exp(self.log(Event(until=times), matrices).clip(max=0)))

    def quantile(self, share: float, matrices: Matrices) -> float:
        """The time by which `share` has failed; infinite if it never does."""

        def excess(log_time: float) -> float:
            return float(self.cdf(np.exp([log_time]), matrices)[0]) - share

        if excess(-600) >= 0 or excess(600) < 0:
            return 0.0 if excess(-600) >= 0 else np.inf
        return float(np.exp(optimize.brentq(excess, -600, 600, xtol=1e-13, maxiter=500)))


def _from_best_start(
    likelihood: LifetimeLikelihood, sample: LifetimeSample, points: FloatArray
) -> Optimum:
    """Climb from one start: the best, or for many distinct times the fit to some of them."""
    if len(likelihood.terms) > 6:
        rows = np.random.default_rng(0).integers(len(sample.weight), size=_PILOT_ROWS)
        predictors = replace(likelihood.predictors, group=likelihood.predictors.group[rows])
        pilot = maximise(
            LifetimeLikelihood.of(likelihood.model, predictors, sample.take(rows)), points
        )
        if pilot.converged:
            return maximise(likelihood, pilot.x)
    return maximise(likelihood, points[likelihood.values(points).argmax()])


def _with_ridges(optimum: Optimum, likelihood: LifetimeLikelihood) -> Optimum:
    """The optimum, marked flat or runaway unless its loosest profile falls on both sides.

    With large counts the Hessian can be negative definite along a curved ridge of equal likelihood.
    """
    x, variance = optimum.x, np.nan_to_num(np.diag(optimum.covariance))
    if variance.max() < 1:
        return optimum
    index, top = int(variance.argmax()), optimum.log_likelihood
    probes = [maximise_others(likelihood, x, index, x[index] + way) for way in (-1, 1)]
    level = [point for point, height in probes if height > top - 1e-6 - 1e-13 * abs(top)]
    if not level:
        return optimum
    suspect = optimum.suspect | (np.abs(level[0] - x) > 1e-3)
    covariance = np.where(suspect | suspect[:, None], np.nan, optimum.covariance)
    rising = max(height for _, height in probes) > top + 1e-4
    status: Status = "runaway" if rising or optimum.status == "runaway" else "flat"
    return replace(optimum, covariance=covariance, status=status, suspect=suspect)


def _at_edge(optimum: Optimum, predictors: Predictors) -> BoolArray:
    shares = [block.link == "logit" and block.design is None for block in predictors.owners]
    return optimum.suspect & shares & (np.abs(optimum.x) > _EDGE)


def _with_boundaries(optimum: Optimum, predictors: Predictors) -> Optimum:
    """A logit that runs away is a share that has reached 0 or 1."""
    of_life = [block.link != "logit" or block.design is not None for block in predictors.owners]
    if _at_edge(optimum, predictors).any() and not (optimum.suspect & of_life).any():
        return replace(optimum, status="boundary")
    return optimum


def _check(model: LifetimeModel, sample: LifetimeSample) -> None:
    counted, mixture = sample.weight > 0, isinstance(model, Mixture)
    faults = {
        "have a negative age without having failed. Leave out units not yet in service": (
            ~sample.failed & (sample.lower < 0) & np.isfinite(sample.lower)
        ),
        "failed at or before time 0, which no lifetime family allows. For failures on the first "
        "day use fit_interval_censoring with (0, 1]; for pre-delivery claims, "
        "DefectMixtureFitter": (sample.upper <= 0) & (not mixture),
        "have a truncation window of no width. Use fit_interval_censoring, with an entry at the "
        "start of the period and a right_truncation at its end": window(sample)[0] == sample.limit,
    }
    for fault, rows in faults.items():
        if (bad := rows & counted).any():
            first = sample.index[bad.argmax()]
            raise DataError(f"{bad.sum():,} rows (the first is row {first}) {fault}.")
    if not (sample.failed & (sample.upper > 0)).any():
        raise ModelError(
            "No unit has failed in service, so the likelihood has no maximum and no lifetime can "
            "be estimated. Check that event_observed is 1 for a failure."
        )
