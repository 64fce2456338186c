"""Forecasts from the age-and-usage model, given what each unit has claimed so far."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from warrantyglm.errors import ModelError, OptionError
from warrantyglm.numerics.arrays import FloatArray, divide, sum_by
from warrantyglm.projection.layout import FUTURE_SALES, SOLD, UNREPORTED, ForecastLayout
from warrantyglm.projection.plan import (
    OF_LIFETIMES,
    OF_TABLES,
    RECENT_SHARE,
    ForecastPlan,
    Window,
    labels,
)
from warrantyglm.projection.simulation import SimulatedProjection
from warrantyglm.tables.timeline import Timeline
from warrantyglm.usage.curves import tail_cautions
from warrantyglm.usage.estimate import UsageEstimate
from warrantyglm.usage.histories import Histories, distinct
from warrantyglm.usage.intensity import Process, age_reached
from warrantyglm.usage.likelihood import usage_given
from warrantyglm.usage.sample import UsageSample

_SLICES = 4  # sale dates are pooled into this many parts of a period
_EFFECT_STEP = 0.1  # and covariates into steps of this much in x'γ
_COVER_STEP = 1 / 12  # and covers that differ into steps of this many years
_MOST_CELLS = 200_000


def project_usage(
    estimate: UsageEstimate, cautions: Sequence[str], plan: ForecastPlan
) -> SimulatedProjection:
    """Claims within both limits, by month; by the data's own unit if that is longer."""
    plan.refuse("a UsageFit", *OF_TABLES, "by", "cover", *OF_LIFETIMES)
    sample = estimate.sample
    if not estimate.sound:
        raise ModelError("The fit is not identified, so it cannot forecast. Its notes say why.")
    window = _window(sample, plan.horizon, len(plan.future_sales))
    timeline, (planned, left_out) = window.timeline, plan.sales_within(len(window.calendar))
    rows, sale, cover = _sold(estimate, timeline)
    n_sold = len(rows)
    if planned.any():
        if sample.warranty.varies:
            raise OptionError(
                "The units' covers differ, so that of future sales is not known. Leave out "
                "future_sales=, or fit the units of one cover, chosen with data.select."
            )
        more, later = _planned(estimate, window, planned)
        rows, sale = rows + more, np.append(sale, later)
        cover = np.append(cover, np.full(len(more), sample.clock.limits(sample.warranty)[0]))
    unsold = np.arange(len(rows)) >= n_sold
    keys, cohort = np.unique(2 * timeline.index(np.floor(sale)) + unsold, return_inverse=True)
    if len(keys) * len(window.calendar) > _MOST_CELLS:
        raise OptionError("This forecast has too many periods. Give a shorter horizon=.")

    # A unit's age where its reported claims end, at as_of, and at the end of each period.
    ends = window.edges - 1.0
    ends[0], ends[-1] = (
        timeline.as_of - 1 + timeline.last_share,
        window.last - 1 + window.last_share,
    )
    # What was sold in a part month was sold in its first part.
    early = (~unsold & (sale >= timeline.as_of)) * (1 - timeline.last_share) / 2
    reached = np.minimum(sample.clock.age_after((sale - early)[:, None], ends), cover[:, None])
    ages = np.maximum.accumulate(np.column_stack([rows.stop, reached]), axis=1)
    if not (delayed := sample.follow_up.delayed):
        ages[:, 0] = ages[:, 1]

    def by_cohort(process: Process) -> FloatArray:
        per_row = expected_to_come(process, rows, ages, sample.usage_limit, delayed)[0]
        return np.column_stack([sum_by(cohort, rows.units * one, len(keys)) for one in per_row.T])

    expected, errors = estimate.errors(by_cohort)
    row, period = np.nonzero(expected > 1e-12 * expected.max())
    mean, units = expected[row, period], sum_by(cohort, rows.units, len(keys))
    slopes = errors[:, row, period] / mean
    # One frailty that gives the whole forecast the variance of its units' frailties and usage.
    excess = (
        rows.units @ expected_to_come(estimate.process, rows, ages, sample.usage_limit, delayed)[1]
    )
    frailty = float(divide(excess, np.sum(expected.sum(axis=1) ** 2 / units)))

    oldest = pd.DataFrame(ages[:, 1:]).groupby(cohort).max().to_numpy()[row, period]
    tail = (
        f"The {estimate.settings.curve} is extrapolated past "
        f"{sample.oldest:.3g} {sample.clock.unit}s, the oldest age seen"
    )
    cells = {
        "period": period,
        "sale": labels(timeline, keys // 2)[row],
        "part": np.where(keys[row] % 2, FUTURE_SALES, np.where(period, SOLD, UNREPORTED)),
        "cohort": row,
        "units": units[row],
    }
    notes = [*sample.notes, *cautions]
    notes += [f"Only claims of this type are forecast: {name}." for name in sample.types[:1]]
    notes += tail_cautions(estimate.process, ages.max(), sample.usage_limit)
    notes += left_out
    layout = ForecastLayout(
        cells=pd.DataFrame(cells),
        periods=window.periods,
        sales=labels(timeline, np.unique(keys // 2)),
        facts={
            "model": f"claims by age and usage ({estimate.settings})",
            "warranty": str(sample.warranty),
            "clock": f"{sample.clock.unit}s since sale, forecast by {timeline.periods.name}",
            "variance": "the parameters, each unit's frailty and usage rate, and chance",
        },
        notes=tuple(notes),
        assumptions={"tail": (tail, oldest > 1.01 * sample.oldest)},
        period_years=window.period_years,
    )

    def draw(rng: np.random.Generator, n: int) -> FloatArray:
        # β and G may be confounded where expected claims are not, so the log means are drawn.
        return mean * np.exp((rng.standard_normal((n, len(slopes))) @ slopes).clip(-10, 10))

    return SimulatedProjection(layout=layout, mean=mean, draw=draw, frailty=frailty)


def _window(sample: UsageSample, horizon: int | None, n_planned: int) -> Window:
    """The `horizon`, or else the time until the last unit's cover ends."""
    axis, clock, calendar = sample.clock.axis, sample.clock, sample.follow_up
    first = int(calendar.sale.min())
    periods = axis.periods("month" if axis.unit in ("day", "week") else None, first)
    timeline = Timeline(periods, "calendar", first, sample.as_of, sample.last_share)
    if horizon is not None:
        return Window.after(timeline, horizon)
    if (age_limit := clock.limits(sample.warranty)[0]) == np.inf:
        raise OptionError("Cover has no age limit. Give a horizon=, or load with warranty=.")
    ends = [*(calendar.sale + calendar.cover / clock.tick)]
    if n_planned:
        ends.append(Window.after(timeline, n_planned).edges[n_planned] - 1 + age_limit / clock.tick)
    last = np.ceil(max(ends) - clock.age_after(0, 0) / clock.tick - 1e-6)
    return Window(timeline, max(int(last), sample.as_of - 1))


def _sold(estimate: UsageEstimate, timeline: Timeline) -> tuple[Histories, FloatArray, FloatArray]:
    """The units sold, with their sale ticks and ages at the end of cover; like ones are pooled."""
    rows, calendar = estimate.sample.histories, estimate.sample.follow_up
    sale, cover = calendar.sale.astype(float), calendar.cover
    apart = (
        rows.claimed | np.isfinite(rows.log_rate) | (rows.start > 0) | (cover <= calendar.waited)
    )
    index = timeline.index(sale.astype(int))
    part = (sale - timeline.start(index)) * _SLICES // timeline.periods.length
    term = np.round(np.minimum(cover, 1e9) / _COVER_STEP) * estimate.sample.warranty.varies
    steps = _effect_steps(estimate, rows.x[~apart])
    group = distinct(index[~apart], part[~apart], term[~apart], steps)[0]
    pools = rows[~apart].pooled(group)
    sold, covered = (
        sum_by(group, (rows.units * values)[~apart], 0) / pools.units
        for values in (sale, np.minimum(cover, 1e9))
    )
    # Rounding must not move a pool's mean sale into the period before.
    return (
        rows[apart] + pools,
        np.append(sale[apart], sold + 1e-6),
        np.append(cover[apart], covered),
    )


def _planned(
    estimate: UsageEstimate, window: Window, planned: FloatArray
) -> tuple[Histories, FloatArray]:
    """Each period's sales, spread evenly over it, with the covariates of recent ones."""
    rows, sold = estimate.sample.histories, estimate.sample.follow_up.sale
    order = np.argsort(-sold)
    enough = np.searchsorted(np.cumsum(rows.units[order]), RECENT_SHARE * rows.units.sum())
    recent = rows[sold >= sold[order[enough]]]
    recent = replace(recent.blank(), start=0 * recent.start, stops=0 * recent.stops)
    kinds = recent.pooled(distinct(_effect_steps(estimate, recent.x))[0])
    sale, units = [], []
    for number in np.flatnonzero(planned):
        ticks = np.arange(*window.edges[number : number + 2])
        for run in np.array_split(ticks, min(_SLICES, len(ticks))):
            sale.append(run.mean())
            units.append(planned[number] * len(run) / len(ticks))
    count = np.outer(units, kinds.units / kinds.units.sum()).ravel()
    fleet = replace(kinds[np.tile(np.arange(len(kinds)), len(sale))], units=count)
    return fleet, np.repeat(sale, len(kinds))


def _effect_steps(estimate: UsageEstimate, x: FloatArray) -> FloatArray:
    return np.round(
        np.column_stack([x @ one.gamma for one in estimate.process.types]) / _EFFECT_STEP
    )


def expected_to_come(
    process: Process, rows: Histories, ages: FloatArray, usage_limit: float, delayed: bool
) -> tuple[FloatArray, FloatArray]:
    """A unit's expected claims between each pair of its `ages`, and the variance of their total.

    The variance is that due to the unit's unknown frailty and usage rate. Given n claims where Λ
    were expected, the frailty is gamma with mean (1 + nφ)/(1 + φΛ), and G is weighted by the
    likelihood of the history. So heavy users, whose cover has ended, drop out. If reports are
    `delayed`, the first interval holds the claims that have occurred and are not yet in the data.
    """
    means, variances = np.zeros((len(rows), ages.shape[1] - 1)), np.zeros(len(rows))
    running, rated = ages[:, -1] > ages[:, 0] * (1 + 1e-12), np.isfinite(rows.log_rate)
    for known in (True, False):
        if not (chosen := running & (rated == known)).any():
            continue
        some, phi, cumulative = rows[chosen], process.phi, process.intensity.cumulative
        w, chance, usage_terms = usage_given(process, some, usage_limit)
        shape = 1 + phi * some.claims[:, None]
        frailty, effect = (
            shape / (1 + phi * usage_terms.means[0]),
            (some.x @ process.gamma)[:, None],
        )
        due = (
            frailty * cumulative(age_reached(age[:, None], usage_limit, w), w, effect)
            for age in (some.start if delayed else ages[chosen, 0], *ages[chosen, 1:].T)
        )
        first = last = next(due) + (frailty * usage_terms.means[0] if delayed else 0)
        totals = [(chance * first).sum(axis=1)]
        for last in due:
            totals.append((chance * last).sum(axis=1))
        means[chosen] = np.diff(totals, axis=0).T
        square = (chance * (last - first) ** 2 * (1 + phi / shape)).sum(axis=1)
        variances[chosen] = square - (totals[-1] - totals[0]) ** 2
    return means, variances
