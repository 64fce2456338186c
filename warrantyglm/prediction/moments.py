"""The mean and the variance of prediction of each row (Kalbfleisch & Lawless 1993, section 6).

To first order a forecast is a weighted sum of the observed counts. Its error is the future count
less that sum, so a random factor that the past and the future share enters through the difference
of its two loadings. With σ²μ alone this is eq. 6.5.
"""

from dataclasses import dataclass

import numpy as np

from warrantyglm.numerics.arrays import FloatArray, IntArray, divide, sum_by
from warrantyglm.prediction.extension import Extension
from warrantyglm.prediction.future import Future
from warrantyglm.prediction.limits import CostScatter, MomentLaw
from warrantyglm.prediction.models import RateModel
from warrantyglm.prediction.rows import Rows, dense, gather, one_hot
from warrantyglm.prediction.tails import Loading
from warrantyglm.prediction.variation import Variation

PROCESS, PARAMETERS = "chance in future claims", "estimated rates"
SHARED = "frailty and period effects"
EXPOSURE, COSTS = "estimated delay and sales", "estimated costs"


@dataclass(frozen=True, eq=False)
class Prices:
    """The mean cost of a claim in each cell."""

    mean: FloatArray
    errors: Loading  # of `mean`, onto independent one-SD errors
    scatter: CostScatter


def predict(
    model: RateModel,
    future: Future,
    extension: Extension,
    variation: Variation,
    rows: Rows,
    prices: Prices | None,
    seed: int,
) -> tuple[MomentLaw, dict[str, FloatArray]]:
    """Each row's distribution, and its variance by source."""
    claims = future.exposure * extension.rate
    price = np.ones(len(claims)) if prices is None else prices.mean
    value, seen = claims * price, model.observed
    mean, dispersion = (
        rows.sum(value),
        variation.dispersion[model.stratum[model.series(future.cells)]],
    )
    gradient = _response(rows, value, extension.loadings)
    influence = model.solve(gradient)  # times a cell's design row: what one claim there adds
    scale = variation.dispersion[model.parameter_stratum]
    of_rates = np.sum(gradient * influence * scale, axis=1).clip(0)
    sources = {PROCESS: rows.sum(dispersion * value * price), PARAMETERS: of_rates}
    uncertain = [((sources[PROCESS] + of_rates) ** 2, variation.df)]

    def shared(past: IntArray, coming: IntArray, size: int) -> FloatArray:
        """For each row and factor, its part of the future less its part of the estimate."""
        score = gather(past, size, seen.mean, seen.design)
        return rows.sum(value, one_hot(coming, size)) - dense(score @ influence.T).T

    sources[SHARED] = np.zeros(len(mean))
    if variation.frailty.any():
        frailty = np.zeros(len(future.units))
        frailty[: len(variation.frailty)] = variation.frailty
        frailty[future.fleet] = variation.frailty[future.cells.cohort]
        loadings = shared(seen.cells.cohort, future.fleet, len(frailty))
        sources[SHARED] += loadings**2 @ divide(frailty, future.units)
    for name, (variance, df) in variation.shocks.items():
        past, coming = seen.cells.calendar, future.cells.calendar
        if name == "sale":
            past, coming = past - seen.cells.age, future.sale
        past, coming = past // variation.run, coming // variation.run
        size = int(max(past.max(), coming.max(initial=0))) + 1
        term = variance * np.sum(shared(past, coming, size) ** 2, axis=1)
        sources[SHARED] += term
        uncertain.append((term**2, df))
    for period, variance, together in extension.spreads:
        parts = rows.sum(value, one_hot(period + 1, period.max() + 2))[:, 1:]
        sources[SHARED] += variance * (np.sum(parts**2, axis=1) + together * parts.sum(axis=1) ** 2)
    if extension.outside:
        borrowed = np.sum(_response(rows, value, extension.outside) ** 2, axis=1)
        sources[PARAMETERS] = of_rates + borrowed
    sources[EXPOSURE] = _exposure_variance(model, future, rows, extension.rate * price, influence)
    if prices is not None:
        of_amounts = prices.scatter.variance * rows.sum(value * price)
        sources[PROCESS] = sources[PROCESS] + of_amounts
        sources[COSTS] = np.sum(_response(rows, claims, [prices.errors]) ** 2, axis=1)

    variance = np.sum(list(sources.values()), axis=0)
    dfs = divide(variance**2, sum(square / df for square, df in uncertain), np.inf)
    unseen, unseen_variance = _claim_free(model, future, extension, rows, price)
    estimated = of_rates + sources.get(COSTS, 0) + variation.dispersion.mean() * unseen_variance
    weight = divide(estimated, np.abs(mean) + unseen)
    if prices is None:
        return MomentLaw(mean, variance, weight, dfs), sources
    scatter = prices.scatter
    cost_df = min(scatter.df, 1e9) * divide(variance, of_amounts + sources[COSTS], 1e3) ** 2
    # Where no claim is expected, the half claim is priced by exposure.
    some = claims + 1e-12 * future.exposure
    typical = divide(rows.sum(some * price**2), rows.sum(some * price))
    return MomentLaw(
        mean, variance, weight * scatter.pull, dfs, typical, scatter, cost_df, seed
    ), sources


def _response(rows: Rows, values: FloatArray, loadings: list[Loading]) -> FloatArray:
    sums = ((rows.sum(values, basis), onto) for basis, onto in loadings)
    return np.sum([part if onto is None else dense(part @ onto) for part, onto in sums], axis=0)


def _exposure_variance(
    model: RateModel, future: Future, rows: Rows, per_exposure: FloatArray, influence: FloatArray
) -> FloatArray:
    """More past exposure than estimated lowers the rates; more future exposure adds claims."""
    seen, variance = model.observed, np.zeros(len(influence))
    for past, coming in zip(model.table.exposure.errors(), future.errors(), strict=True):
        score = seen.design.T @ (past.matrix[seen.cells.cohort, seen.cells.age] * seen.rate)
        variance += (rows.sum(coming * per_exposure) - influence @ score) ** 2
    return variance


def _claim_free(
    model: RateModel, future: Future, extension: Extension, rows: Rows, price: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Each row's mean and estimation variance from levels with no claims, had they the usual rate.

    They add nothing to the forecast, but their ratio says how much one claim there would.
    """
    seen, empty = model.observed, extension.rate == 0
    if not empty.any():
        return np.zeros(1), np.zeros(1)
    series, n_past = model.series(future.cells)[empty], len(seen.series)
    both, age = np.append(seen.series, series), np.append(seen.cells.age, future.cells.age[empty])
    group, size = model.group[both], int(age.max()) + 1
    sale = model.table.cohorts["sale"].to_numpy()[both // model.n_types]
    calendar = np.append(seen.cells.calendar, future.cells.calendar[empty])
    level, offset = np.full(len(both), -1), 0
    # The widest set of cells without claims that a cell belongs to is taken as its level.
    for key in (group, age, sale, calendar, group * size + age, both // model.n_types):
        count = int(key.max()) + 1
        fitted, exposure = (sum_by(key[:n_past], x, count) for x in (seen.mean, seen.exposure))
        level = np.where((level < 0) & ((fitted == 0) & (exposure > 0))[key], offset + key, level)
        offset += count
    level = np.unique(np.append(level, -1), return_inverse=True)[1][:-1]
    claims, exposure = (
        sum_by(group[:n_past], x, group.max() + 1) for x in (seen.mean, seen.exposure)
    )
    usual = divide(np.maximum(claims, 0.5), exposure)[group]
    past = sum_by(level[:n_past], seen.exposure * usual[:n_past], level.max() + 1)
    values, coming = np.zeros(len(empty)), np.zeros(len(empty), dtype=np.int64)
    values[empty], coming[empty] = future.exposure[empty] * usual[n_past:], level[n_past:]
    sums = rows.sum(values * np.abs(price), one_hot(coming, len(past)))[:, 1:]
    return sums.sum(axis=1), sums**2 @ divide(1, past[1:])
