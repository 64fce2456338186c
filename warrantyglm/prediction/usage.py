"""Forecasts from the age-and-usage model, given what each unit has claimed so far."""

from dataclasses import replace

import numpy as np
import pandas as pd

from warrantyglm.errors import ModelError, OptionError
from warrantyglm.numerics.arrays import FloatArray, divide, sum_by
from warrantyglm.prediction.projection import FUTURE_SALES, SOLD, UNREPORTED, Layout, Projection
from warrantyglm.prediction.window import Window, labels
from warrantyglm.tables.timeline import Timeline
from warrantyglm.usage.estimate import Estimate
from warrantyglm.usage.extrapolation import tail_cautions
from warrantyglm.usage.fit import UsageFit
from warrantyglm.usage.histories import Histories, distinct
from warrantyglm.usage.outlook import outlook
from warrantyglm.usage.process import Process
from warrantyglm.usage.sample import Sample

_SLICES = 4  # sale dates are pooled into this many parts of a period
_EFFECT_STEP = 0.1  # and covariates into steps of this much in x'γ
_RECENT_SHARE = 0.25  # future sales resemble this last part of the units sold
_MOST_CELLS = 200_000


def project(fit: UsageFit, *, horizon: int | None, future_sales: FloatArray) -> Projection:
    """Claims within both limits, by month; by the data's own unit if that is longer."""
    estimate, sample = fit._estimate, fit._estimate.sample
    if not estimate.sound:
        raise ModelError("The fit is not identified, so it cannot forecast. Its notes say why.")
    window = _window(sample, horizon, len(future_sales))
    line, planned = window.line, future_sales[: len(window.calendar)]
    rows, sale, cover = _sold(estimate, line)
    n_sold = len(rows)
    if planned.any():
        more, later = _planned(estimate, window, planned)
        rows, sale = rows + more, np.append(sale, later)
        cover = np.append(cover, np.full(len(more), sample.clock.limits(sample.warranty)[0]))
    unsold = np.arange(len(rows)) >= n_sold
    keys, cohort = np.unique(2 * line.index(np.floor(sale)) + unsold, return_inverse=True)
    if len(keys) * len(window.calendar) > _MOST_CELLS:
        raise OptionError("This forecast has too many periods. Give a shorter horizon=.")

    # A unit's age where its reported claims end, at as_of, and at the end of each period.
    ends = window.edges - 1.0
    ends[0], ends[-1] = line.as_of - 1 + line.last_share, window.last - 1 + window.last_share
    # What was sold in a part month was sold in its first part.
    early = (~unsold & (sale >= line.as_of)) * (1 - line.last_share) / 2
    reached = np.minimum(sample.clock.age_after((sale - early)[:, None], ends), cover[:, None])
    ages = np.maximum.accumulate(np.column_stack([rows.stop, reached]), axis=1)
    if not (delayed := sample.follow_up.delayed):
        ages[:, 0] = ages[:, 1]

    def by_cohort(process: Process) -> FloatArray:
        each = outlook(process, rows, ages, sample.usage_limit, delayed)[0]
        return np.column_stack([sum_by(cohort, rows.units * one, len(keys)) for one in each.T])

    expected, errors = estimate.errors(by_cohort)
    row, period = np.nonzero(expected > 1e-12 * expected.max())
    mean, units = expected[row, period], sum_by(cohort, rows.units, len(keys))
    slopes = errors[:, row, period] / mean
    # One frailty that gives the whole forecast the variance of its units' frailties and usage.
    excess = rows.units @ outlook(estimate.process, rows, ages, sample.usage_limit, delayed)[1]
    frailty = float(divide(excess, np.sum(expected.sum(axis=1) ** 2 / units)))

    oldest = pd.DataFrame(ages[:, 1:]).groupby(cohort).max().to_numpy()[row, period]
    tail = (
        f"The {estimate.settings.curve} is extrapolated past "
        f"{sample.oldest:.3g} {sample.clock.unit}s, the oldest age seen"
    )
    cells = {
        "period": period,
        "sale": labels(line, keys // 2)[row],
        "part": np.where(keys[row] % 2, FUTURE_SALES, np.where(period, SOLD, UNREPORTED)),
        "cohort": row,
        "units": units[row],
    }
    notes = [*sample.notes, *fit._warnings]
    notes += [f"Only claims of this type are forecast: {name}." for name in sample.types[:1]]
    notes += tail_cautions(estimate.process, ages.max(), sample.usage_limit)
    notes += ["Future sales after the horizon are left out."] * (
        bool(planned.sum() < future_sales.sum())
    )
    layout = Layout(
        cells=pd.DataFrame(cells),
        periods=window.periods,
        sales=labels(line, np.unique(keys // 2)),
        facts={
            "model": f"claims by age and usage ({estimate.settings})",
            "warranty": str(sample.warranty),
            "clock": f"{sample.clock.unit}s since sale, forecast by {line.periods.name}",
            "variance": "the parameters, each unit's frailty and usage rate, and chance",
        },
        notes=tuple(notes),
        assumptions={"tail": (tail, oldest > 1.01 * sample.oldest)},
        period_years=window.period_years,
    )

    def draw(rng: np.random.Generator, n: int) -> FloatArray:
        # β and G may be confounded where expected claims are not, so the log means are drawn.
        return mean * np.exp((rng.standard_normal((n, len(slopes))) @ slopes).clip(-10, 10))

    return Projection(layout=layout, mean=mean, draw=draw, frailty=frailty)


def _window(sample: Sample, horizon: int | None, n_planned: int) -> Window:
    """The `horizon`, or else the time until the last unit's cover ends."""
    axis, clock, calendar = sample.clock.axis, sample.clock, sample.follow_up
    first = int(calendar.sale.min())
    periods = axis.periods("month" if axis.unit in ("day", "week") else None, first)
    line = Timeline(periods, "calendar", first, sample.as_of, sample.last_share)
    if horizon is not None:
        return Window.after(line, horizon)
    if (age_limit := clock.limits(sample.warranty)[0]) == np.inf:
        raise OptionError("Cover has no age limit. Give a horizon=, or load with warranty=.")
    ends = [*(calendar.sale + calendar.cover / clock.tick)]
    if n_planned:
        ends.append(Window.after(line, n_planned).edges[n_planned] - 1 + age_limit / clock.tick)
    last = np.ceil(max(ends) - clock.age_after(0, 0) / clock.tick - 1e-6)
    return Window(line, max(int(last), sample.as_of - 1))


def _sold(estimate: Estimate, line: Timeline) -> tuple[Histories, FloatArray, FloatArray]:
    """The units sold, with their sale ticks and ages at the end of cover; like ones are pooled."""
    rows, calendar = estimate.sample.histories, estimate.sample.follow_up
    sale, cover = calendar.sale.astype(float), calendar.cover
    own = rows.claimed | np.isfinite(rows.log_rate) | (rows.start > 0) | (cover <= calendar.waited)
    index = line.index(sale.astype(int))
    part = (sale - line.start(index)) * _SLICES // line.periods.length
    group = distinct(index[~own], part[~own], _effect_steps(estimate, rows.x[~own]))[0]
    pools = rows[~own].pooled(group)
    sold, covered = (
        sum_by(group, (rows.units * values)[~own], 0) / pools.units
        for values in (sale, np.minimum(cover, 1e9))
    )
    # Rounding must not move a pool's mean sale into the period before.
    return rows[own] + pools, np.append(sale[own], sold + 1e-6), np.append(cover[own], covered)


def _planned(
    estimate: Estimate, window: Window, planned: FloatArray
) -> tuple[Histories, FloatArray]:
    """Each period's sales, spread evenly over it, with the covariates of recent ones."""
    rows, sold = estimate.sample.histories, estimate.sample.follow_up.sale
    order = np.argsort(-sold)
    enough = np.searchsorted(np.cumsum(rows.units[order]), _RECENT_SHARE * rows.units.sum())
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


def _effect_steps(estimate: Estimate, x: FloatArray) -> FloatArray:
    return np.round(
        np.column_stack([x @ one.gamma for one in estimate.process.types]) / _EFFECT_STEP
    )
