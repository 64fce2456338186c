"""Fitted λ(a), Λ(a) and h(t) for any covariate values, with limits by the delta method."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from warrantyglm.data.inputs import time_on
from warrantyglm.errors import ModelError, OptionError, suggest
from warrantyglm.numerics.arrays import FloatArray, distinct_rows, divide, sum_by
from warrantyglm.numerics.inference import log_limits
from warrantyglm.plotting import (
    COLOURS,
    Axes,
    axes,
    date_axis,
    line_style,
    plain,
    plot_band,
    plot_curves,
)
from warrantyglm.regression.estimation import FitState
from warrantyglm.regression.solver.fitted import FittedCells
from warrantyglm.results import Description, Table
from warrantyglm.validation import By, check_probability, column_names

_MOST_CURVES = 200
_POINTS = 500_000  # worked on at once


@dataclass(frozen=True, eq=False, repr=False)
class _CurveTable(Table):
    """A row for each point of each curve."""

    by: tuple[str, ...]


class FittedCurves(_CurveTable):
    """`rate` is λ(a), with limits of its own; `se`, `lower` and `upper` are of `cumulative`."""

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw Λ(a)."""
        clock, title = self._about.facts["age"], "Fitted claims per unit"
        return plot_curves(
            self._frame.dropna(subset="cumulative"), self.by, "cumulative", clock, title, ax
        )

    def plot_rate(self, ax: Axes | None = None) -> Axes:
        """Draw λ(a)."""
        frame = self._frame.assign(lower=self._frame["rate_lower"], upper=self._frame["rate_upper"])
        clock, title = self._about.facts["age"], "Fitted claims per unit in a period"
        return plot_curves(frame.dropna(subset="rate"), self.by, "rate", clock, title, ax)


class CalendarEffect(_CurveTable):
    """`effect` is h(t), which is 1 in the reference period."""

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw h(t)."""
        ax = axes(
            ax,
            xlabel="Period of claim",
            ylabel=f"Rate relative to {self._about.facts['reference']}",
        )
        groups = self._frame.groupby(list(self.by), sort=False) if self.by else [((), self._frame)]
        for number, (key, rows) in enumerate(groups):
            style, label = line_style(number), plain(", ".join(map(str, key)))
            ax.plot(rows["start"], rows["effect"], label=label, **style)
            limits = rows["start"], rows["lower"], rows["upper"]
            plot_band(ax, *limits, colour=style["color"])
        ax.axhline(1, color=COLOURS[6], linewidth=0.8)
        ax.set_ylim(0, min(ax.get_ylim()[1], 2 * self._frame["effect"].max()))
        if self.by:
            ax.legend(title=plain(", ".join(self.by)), frameon=False, fontsize="small")
        if self._frame["start"].dtype.kind == "M":
            date_axis(ax)
        elif self._frame["start"].dtype.kind == "O":
            ax.tick_params(axis="x", labelrotation=90)
        return ax


def curves(fit: FitState, by: By, at: Mapping[str, Any], level: float) -> FittedCurves:
    """Λ(a) sums λ over the part of each period spent under cover, as `claim_rates` does."""
    check_probability("level", level)
    table, at, facts = fit.table, dict(at), dict[str, str]()
    if "age" in at or "age" in column_names(by):
        raise OptionError("The curves run over every age. Leave age out of by= and at=.")
    if fit.uses_calendar and not {"calendar", "sale"} & {*at, *column_names(by)}:
        at["calendar"] = _busiest(fit, "calendar")
    exposure = table.exposure
    ages = np.flatnonzero(exposure.by_age() > 0)
    span, frames, reason = exposure.spans()[ages], [], ""
    names, settings = _settings(fit, by, at, facts)
    for label, fixed in settings:
        rate, gradient, why = _averaged(fit, fixed, pd.DataFrame({"age": ages}))
        cumulative, summed = np.cumsum(rate * span), np.cumsum(gradient * span[:, None], axis=0)
        _, rate_lower, rate_upper = _limits(fit, rate, gradient, level)
        se, lower, upper = _limits(fit, cumulative, summed, level)
        columns = {"age": ages, "rate": rate, "rate_lower": rate_lower, "rate_upper": rate_upper}
        columns |= {"cumulative": cumulative, "se": se, "lower": lower, "upper": upper}
        frames.append(pd.DataFrame({**label, **columns}))
        reason = reason or why
    notes = [f"Some values are unknown. {reason}"] if reason else []
    if ages[0] or ages[-1] >= len(ages):
        notes.append("Ages that were not observed add nothing to the cumulative curve.")
    facts = {"age": table.timeline.name, **facts, **_method(fit, level)}
    about = Description(f"Fitted claims per unit: {fit.formula}", facts, notes)
    return FittedCurves(pd.concat(frames, ignore_index=True), about, names)


def calendar_effect(fit: FitState, at: Mapping[str, Any], level: float) -> CalendarEffect:
    """`at["calendar"]` is the reference period; by default the one with most claims."""
    check_probability("level", level)
    if not fit.uses_calendar:
        raise ModelError(f'"{fit.formula}" has no calendar effect. Add calendar or C(calendar).')
    timeline, at, facts = fit.table.timeline, dict(at), dict[str, str]()
    reference = _period(fit, at.pop("calendar", _busiest(fit, "calendar")))
    if "age" in fit.variables:
        at.setdefault("age", _busiest(fit, "age"))
    periods = np.arange(timeline.last_calendar + 1)
    if reference not in periods:
        raise OptionError(f"The reference period must be one of those observed, not {reference}.")
    names, settings = _settings(fit, None, at, facts)
    frames, reason = [], ""
    for label, fixed in settings:
        rate, gradient, why = _averaged(fit, fixed, pd.DataFrame({"calendar": periods}))
        if not rate[reference] > 0:
            raise ModelError(f"The reference period has no rate above zero. {why}".strip())
        effect = rate / rate[reference]
        gradient = (gradient - np.nan_to_num(effect)[:, None] * gradient[reference]) / rate[
            reference
        ]
        se, lower, upper = _limits(fit, effect, gradient, level)
        start = (
            timeline.labels(periods) if timeline.periods.axis.yearless else timeline.dates(periods)
        )
        when = {"calendar": periods, "start": start}
        values = {"effect": effect, "se": se, "lower": lower, "upper": upper}
        frames.append(pd.DataFrame({**label, **when, **values}))
        reason = reason or why
    facts = {"reference": timeline.labels([reference])[0], **facts, **_method(fit, level)}
    notes = [f"Some values are unknown. {reason}"] if reason else []
    about = Description(f"Calendar effect: {fit.formula}", facts, notes)
    return CalendarEffect(pd.concat(frames, ignore_index=True), about, names)


def _method(fit: FitState, level: float) -> dict[str, str]:
    return {"limits": f"{100 * level:g}% pointwise, {fit.covariance.components.name}"}


def _busiest(fit: FitState, time: str) -> int:
    cells = fit.table.cells
    sale = fit.table.cohorts["sale"].to_numpy()[cells.cohort] if time == "calendar" else 0
    return int(np.bincount(sale + cells.age, cells.claims).argmax())


def _period(fit: FitState, value: Any) -> int:
    """A period given by its index, or by a date within it."""
    if isinstance(value, int | np.integer):
        return int(value)
    timeline = fit.table.timeline
    return int(timeline.index(timeline.periods.axis.ticks(time_on(timeline.periods.axis, value))))


def _settings(
    fit: FitState, by: By, at: Mapping[str, Any], facts: dict[str, str]
) -> tuple[tuple[str, ...], Iterator[tuple[dict[str, Any], dict[str, Any]]]]:
    """The columns that tell curves apart; and for each curve, its labels and all that is fixed."""
    offered, table = fit.offered, fit.table
    rows = offered.rows(offered.of_row, table.cohorts)
    for name in (*column_names(by), *at):
        known = offered.names if name in at else offered.of_row
        if name not in known:
            raise OptionError(f'The table has no covariate "{name}".{suggest(name, known)}')
    grouped = [name for name in column_names(by) if name not in at]
    groups = distinct_rows(rows[grouped].dropna())[0].to_dict("records") if grouped else [{}]
    lists = {name: list(v) if np.ndim(v) else [v] for name, v in at.items()}
    for name in {"sale", "calendar"} & set(lists):
        lists[name] = [_period(fit, value) for value in lists[name]]
    if len(groups) * np.prod([len(values) for values in lists.values()]) not in range(
        1, _MOST_CURVES + 1
    ):
        raise OptionError(f"Ask for between 1 and {_MOST_CURVES} curves: list the values in at=.")

    def shown(name: str, value: Any) -> Any:
        return table.timeline.labels([value])[0] if name in ("sale", "calendar") else value

    if held := [f"{n} = {shown(n, lists[n][0])}" for n in at if not np.ndim(at[n])]:
        facts["held at"] = ", ".join(held)
    if free := [n for n in fit.variables if n in table.cohorts and n not in (*grouped, *at)]:
        facts["averaged over"] = ", ".join(free)
    names = (*grouped, *(name for name in at if np.ndim(at[name])))
    every = (g | dict(zip(lists, v, strict=True)) for g in groups for v in product(*lists.values()))
    return names, (({n: shown(n, fixed[n]) for n in names}, fixed) for fixed in every)


def _averaged(
    fit: FitState, fixed: Mapping[str, Any], along: pd.DataFrame
) -> tuple[FloatArray, FloatArray, str]:
    """The rate at each row of `along` and its gradient: a mean over units, a sum over types."""
    table, offered, used = fit.table, fit.offered, fit.solution.model.design.variables
    free = [n for n in (*used, *offered.keys) if n in offered.of_row and n not in fixed]
    mix, group = distinct_rows(offered.rows(free, table.cohorts))
    units = table.cohorts["units"].to_numpy(float)
    # Only the types that have the fixed attributes are summed. A value never seen keeps them all.
    chosen = np.ones(table.n_types, dtype=bool)
    for name in set(fixed) & set(table.types):
        chosen &= (table.types[name].astype(object) == fixed[name]).to_numpy()
    chosen |= not chosen.any()
    share = sum_by(group, np.outer(units, chosen).ravel(), len(mix)) / units.sum()
    rate, gradient, reason = (
        np.zeros(len(along)),
        np.zeros((len(along), len(fit.solution.beta))),
        "",
    )
    step = max(_POINTS // len(along), 1)
    for start in range(0, len(mix), step):
        members = np.arange(start, min(start + step, len(mix)))
        member, point = members.repeat(len(along)), np.tile(np.arange(len(along)), len(members))
        columns = {name: mix[name].array.take(member) for name in mix}
        columns |= {name: along[name].to_numpy()[point] for name in along}
        cells = FittedCells.of_frame(fit.solution, pd.DataFrame({**columns, **fixed}))
        rate += sum_by(point, cells.rates * share[member], len(along))
        gradient += cells.gradient(share[member], point, len(along))
        reason = reason or cells.reason
    if np.isnan(rate).all():
        raise ModelError(reason)
    return rate, gradient, reason


def _limits(
    fit: FitState, estimate: FloatArray, gradient: FloatArray, level: float
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """The standard error and limits. A rate of zero has no upper limit on the log scale."""
    se = np.where(np.isnan(estimate), np.nan, np.sqrt(fit.covariance.of_each(gradient)))
    relative = gradient * divide(1, np.nan_to_num(estimate))[:, None]
    lower, upper = log_limits(estimate, se, level, fit.covariance.each_df(relative))
    return se, lower, np.where(estimate == 0, np.nan, upper)
