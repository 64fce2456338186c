"""The mean and the variance of prediction of each row (Kalbfleisch & Lawless 1993, section 6).

To first order a forecast is a weighted sum of the observed counts. Its error is the future count
less that sum, so a random factor that the past and the future share enters through the difference
of its two loadings. With σ²μ alone this is eq. 6.5.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

from warrantyglm.numerics.arrays import FloatArray, IntArray, dense, divide, gather, one_hot, sum_by
from warrantyglm.projection.extrapolation import Extrapolation
from warrantyglm.projection.future import Future
from warrantyglm.projection.layout import Rows
from warrantyglm.projection.predictive import MomentDistribution
from warrantyglm.projection.rate_model import Loading, Prices, RateModel
from warrantyglm.results import format_number
from warrantyglm.variance.components import PeriodEffect, VarianceComponents
from warrantyglm.variance.moments import CellMoments

_MOST_RUNS = 60  # short periods are taken in runs, since neighbouring days share their shocks
# The p-value below which periods are taken to differ. An estimate that cannot go below zero would
# widen every plain fleet's interval, while a stricter test would miss effects that matter.
_EVIDENCE = 0.1
PROCESS, PARAMETERS = "chance in future claims", "estimated rates"
SHARED = "frailty and period effects"
EXPOSURE, COSTS = "estimated delay and sales", "estimated costs"


@dataclass(frozen=True, eq=False)
class Variation:
    """A model's `VarianceComponents`, spread over its strata and cohorts."""

    dispersion: FloatArray  # σ², by stratum
    frailty: FloatArray  # φ, by cohort
    df: float  # of the dispersion
    periods: Mapping[str, PeriodEffect]

    @classmethod
    def of(cls, model: RateModel) -> "Variation":
        """The fit's own components. A sandwich assumes none, so under it all are estimated."""
        components, n_strata = model.components, model.stratum.max() + 1
        if model.variance == "poisson" or not model.observed.counts.any():
            components = [VarianceComponents("poisson")] * n_strata
        elif model.variance in ("robust", "cohort"):
            components = [_all_components(model)] * n_strata
        dispersion, frailty = np.array([(c.dispersion, c.frailty) for c in components]).T
        if model.dispersion == "fletcher" and not (model.observed.counts % 1).any():
            # Below 1, the default estimate is luck: the future will scatter at least as Poisson.
            dispersion = np.maximum(dispersion, 1)
        by_stratum = [c.df for c in components if c.variance == "quasi"]
        df = components[0].df if model.variance in ("robust", "cohort") else sum(by_stratum)
        by_cohort = frailty[model.stratum].reshape(len(model.table.cohorts), -1).mean(axis=1)
        return cls(dispersion, by_cohort, df or np.inf, components[0].periods)

    def __str__(self) -> str:
        def span(values: FloatArray) -> str:
            return " to ".join(dict.fromkeys(map(format_number, (values.min(), values.max()))))

        parts = [f"dispersion {span(self.dispersion)}"]
        if self.frailty.any():
            parts.append(f"unit frailty variance {span(self.frailty)}")
        parts += [f"{n} periods differ by {p.variance**0.5:.0%}" for n, p in self.periods.items()]
        return ", ".join(parts)


def _all_components(model: RateModel) -> VarianceComponents:
    """Equate Pearson's sums over cells, sale periods and calendar periods to their means."""
    in_data, table = model.observed, model.table
    mean, cohort = in_data.mean, in_data.cells.cohort
    units = table.cohorts["units"].to_numpy(float)
    frailty = _repeat_frailty(model) if table.has_unit_ids else 0.0
    used = (in_data.counts != 0) & (mean > 0)
    n_cells, rank = int(np.sum(mean > 0)), int(np.sum(model.parameter_stratum >= 0))
    cells = CellMoments(
        in_data.counts[used], mean[used], n_cells, rank, mean.sum(), np.sum(mean**2)
    )
    if cells.df <= 0:
        return VarianceComponents(model.variance, frailty=frailty)
    run = -(-(table.timeline.last_calendar + 1) // _MOST_RUNS)
    periods = {"sale": (in_data.cells.calendar - in_data.cells.age) // run}
    periods["calendar"] = in_data.cells.calendar // run
    # Each equation: the observed excess over 1, its mean per unit of σ² - 1 and of each shock, df.
    excess = (
        cells.dispersion("fletcher") - 1 - frailty * divide(mean, units[cohort]).sum() / n_cells
    )
    equations = [(excess, [1.0, *[mean.sum() / n_cells] * 2], float(cells.df))]
    names = []
    for name, period in periods.items():
        total = sum_by(period, mean, 1)
        score = dense(gather(period, len(total), mean, in_data.design))
        free = (1 - divide(np.sum(model.solve(score) * score, axis=1), total, 1)).clip(0)
        if (df := free.sum()) < 1.5:
            continue
        weight = divide(free, total) / df
        shared = weight @ _squares(period, cohort, mean, divide(1, units))
        residual = sum_by(period, in_data.counts, 1) - total
        statistic = np.sum(divide(residual**2, total)) / df
        # With few claims a period, Pearson's sum scatters more than chi-squared does.
        noise = df / (1 + np.sum(divide(free**2, total)) / (2 * df))
        null = 1 + max(excess, 0) + frailty * shared
        if special.chdtrc(noise, noise * statistic / null) < _EVIDENCE:
            per_shock = [weight @ _squares(period, other, mean) for other in periods.values()]
            equations.append((statistic - 1 - frailty * shared, [1.0, *per_shock], df))
            names.append(name)
    columns = [0, *(1 + list(periods).index(name) for name in names)]
    observed, terms, dfs = (np.array(part) for part in zip(*equations, strict=True))
    precision = np.sqrt(dfs) / (1 + observed.clip(0))
    sizes = optimize.nnls(terms[:, columns] * precision[:, None], observed * precision)[0]
    shocks = {
        name: PeriodEffect(size, df, run)
        for name, size, df in zip(names, sizes[1:], dfs[1:], strict=True)
        if size > 0
    }
    return VarianceComponents(model.variance, 1 + sizes[0], frailty, cells.df, shocks)


def _repeat_frailty(model: RateModel) -> float:
    """φ from pairs of one unit's claims in different cells, of which 1 + φ times Poisson occur.

    Pairs within a cell are left to σ², since several lines of one repair foretell nothing.
    """
    observed, events = model.observed, model.table.events
    events = events.take(
        np.flatnonzero(events.age <= observed.cells.age[observed.exposure > 0].max())
    )
    assert events.unit is not None
    units, size = model.table.cohorts["units"].to_numpy(float), model.table.exposure.n_ages
    unit = np.unique(events.unit, return_inverse=True)[1]
    place = (unit * model.n_types + events.type % model.n_types) * size + events.age
    by_cell = np.bincount(np.unique(place, return_inverse=True)[1], events.claims)
    by_unit = np.bincount(unit, events.claims)
    totals, squares = (sum_by(observed.cells.cohort, observed.mean**k, len(units)) for k in (1, 2))
    expected = divide(totals**2 - squares, units).sum()
    pairs = by_unit @ by_unit - by_cell @ by_cell
    return max(float(pairs / expected - 1), 0.0) if expected > 1e-9 else 0.0


def _squares(
    period: IntArray, other: IntArray, mean: FloatArray, weight: FloatArray | None = None
) -> FloatArray:
    """For each period, the weighted sum over the `other` groups of the squared mean they share."""
    size = int(other.max()) + 1
    shared = sum_by(period * size + other, mean, (period.max() + 1) * size).reshape(-1, size)
    return shared**2 @ (np.ones(size) if weight is None else weight[:size])


def predict(
    model: RateModel,
    future: Future,
    extrapolation: Extrapolation,
    variation: Variation,
    rows: Rows,
    prices: Prices | None,
    seed: int,
) -> tuple[MomentDistribution, dict[str, FloatArray]]:
    """Each row's distribution, and its variance by source."""
    claims = future.exposure * extrapolation.rate
    price = np.ones(len(claims)) if prices is None else prices.mean
    value, observed = claims * price, model.observed
    mean, dispersion = (
        rows.sum(value),
        variation.dispersion[model.stratum[model.series(future.cells)]],
    )
    gradient = _response(rows, value, extrapolation.loadings)
    influence = model.solve(gradient)  # times a cell's design row: what one claim there adds
    scale = variation.dispersion[model.parameter_stratum]
    of_rates = np.sum(gradient * influence * scale, axis=1).clip(0)
    sources = {PROCESS: rows.sum(dispersion * value * price), PARAMETERS: of_rates}
    uncertain = [((sources[PROCESS] + of_rates) ** 2, variation.df)]

    def shared(past: IntArray, coming: IntArray, size: int) -> FloatArray:
        """For each row and factor, its part of the future less its part of the estimate."""
        score = gather(past, size, observed.mean, observed.design)
        return rows.sum(value, one_hot(coming, size)) - dense(score @ influence.T).T

    sources[SHARED] = np.zeros(len(mean))
    if variation.frailty.any():
        frailty = np.zeros(len(future.units))
        frailty[: len(variation.frailty)] = variation.frailty
        frailty[future.fleet] = variation.frailty[future.cells.cohort]
        loadings = shared(observed.cells.cohort, future.fleet, len(frailty))
        sources[SHARED] += loadings**2 @ divide(frailty, future.units)
    for name, (variance, df, run) in variation.periods.items():
        past, coming = observed.cells.calendar, future.cells.calendar
        if name == "sale":
            past, coming = past - observed.cells.age, future.sale
        past, coming = past // run, coming // run
        size = int(max(past.max(), coming.max(initial=0))) + 1
        term = variance * np.sum(shared(past, coming, size) ** 2, axis=1)
        sources[SHARED] += term
        uncertain.append((term**2, df))
    for period, variance, together in extrapolation.spreads:
        parts = rows.sum(value, one_hot(period + 1, period.max() + 2))[:, 1:]
        sources[SHARED] += variance * (np.sum(parts**2, axis=1) + together * parts.sum(axis=1) ** 2)
    if extrapolation.outside:
        borrowed = np.sum(_response(rows, value, extrapolation.outside) ** 2, axis=1)
        sources[PARAMETERS] = of_rates + borrowed
    sources[EXPOSURE] = _exposure_variance(
        model, future, rows, extrapolation.rate * price, influence
    )
    if prices is not None:
        of_amounts = prices.scatter.variance * rows.sum(value * price)
        sources[PROCESS] = sources[PROCESS] + of_amounts
        sources[COSTS] = np.sum(_response(rows, claims, [prices.errors]) ** 2, axis=1)

    variance = np.sum(list(sources.values()), axis=0)
    dfs = divide(variance**2, sum(square / df for square, df in uncertain), np.inf)
    unseen, unseen_variance = _claim_free(model, future, extrapolation, rows, price)
    estimated = of_rates + sources.get(COSTS, 0) + variation.dispersion.mean() * unseen_variance
    weight = divide(estimated, np.abs(mean) + unseen)
    if prices is None:
        return MomentDistribution(mean, variance, weight, dfs), sources
    scatter = prices.scatter
    cost_df = min(scatter.df, 1e9) * divide(variance, of_amounts + sources[COSTS], 1e3) ** 2
    # Where no claim is expected, the half claim is priced by exposure.
    some = claims + 1e-12 * future.exposure
    typical = divide(rows.sum(some * price**2), rows.sum(some * price))
    return MomentDistribution(
        mean, variance, weight * scatter.pull, dfs, typical, scatter, cost_df, seed
    ), sources


def _response(rows: Rows, values: FloatArray, loadings: list[Loading]) -> FloatArray:
    sums = ((rows.sum(values, basis), onto) for basis, onto in loadings)
    return np.sum([part if onto is None else dense(part @ onto) for part, onto in sums], axis=0)


def _exposure_variance(
    model: RateModel, future: Future, rows: Rows, per_exposure: FloatArray, influence: FloatArray
) -> FloatArray:
    """More past exposure than estimated lowers the rates; more future exposure adds claims."""
    observed, variance = model.observed, np.zeros(len(influence))
    for past, coming in zip(model.table.exposure.errors(), future.errors(), strict=True):
        cells = observed.cells
        change = past.by_type(model.n_types)[cells.cohort, cells.type, cells.age]
        score = observed.design.T @ (change * observed.rate)
        variance += (rows.sum(coming * per_exposure) - influence @ score) ** 2
    return variance


def _claim_free(
    model: RateModel, future: Future, extrapolation: Extrapolation, rows: Rows, price: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Each row's mean and estimation variance from levels with no claims, had they the usual rate.

    They add nothing to the forecast, but their ratio says how much one claim there would.
    """
    observed, empty = model.observed, extrapolation.rate == 0
    if not empty.any():
        return np.zeros(1), np.zeros(1)
    series, n_past = model.series(future.cells)[empty], len(observed.series)
    both, age = (
        np.append(observed.series, series),
        np.append(observed.cells.age, future.cells.age[empty]),
    )
    group, size = model.group[both], int(age.max()) + 1
    sale = model.table.cohorts["sale"].to_numpy()[both // model.n_types]
    calendar = np.append(observed.cells.calendar, future.cells.calendar[empty])
    level, offset = np.full(len(both), -1), 0
    # The widest set of cells without claims that a cell belongs to is taken as its level.
    for key in (group, age, sale, calendar, group * size + age, both // model.n_types):
        count = int(key.max()) + 1
        fitted, exposure = (
            sum_by(key[:n_past], x, count) for x in (observed.mean, observed.exposure)
        )
        level = np.where((level < 0) & ((fitted == 0) & (exposure > 0))[key], offset + key, level)
        offset += count
    level = np.unique(np.append(level, -1), return_inverse=True)[1][:-1]
    claims, exposure = (
        sum_by(group[:n_past], x, group.max() + 1) for x in (observed.mean, observed.exposure)
    )
    usual = divide(np.maximum(claims, 0.5), exposure)[group]
    past = sum_by(level[:n_past], observed.exposure * usual[:n_past], level.max() + 1)
    values, coming = np.zeros(len(empty)), np.zeros(len(empty), dtype=np.int64)
    values[empty], coming[empty] = future.exposure[empty] * usual[n_past:], level[n_past:]
    sums = rows.sum(values * np.abs(price), one_hot(coming, len(past)))[:, 1:]
    return sums.sum(axis=1), sums**2 @ divide(1, past[1:])
