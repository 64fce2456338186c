"""`backtest`: forecasts made on past days, beside what followed."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from tqdm import tqdm

from warrantyglm.docstrings import documented
from warrantyglm.errors import ModelError, ModelWarning, OptionError, WarrantyError, quietly, warn
from warrantyglm.numerics.arrays import divide
from warrantyglm.plotting import Axes, axes, line_style, plain
from warrantyglm.prediction.default import DefaultModel
from warrantyglm.prediction.forecasting import forecast
from warrantyglm.projection.extrapolation import check_tail
from warrantyglm.projection.plan import CalendarRule, ForecastPlan, Tail, Window, labels
from warrantyglm.projection.protocol import Forecastable, Refittable
from warrantyglm.regression import RegressionFit, glm
from warrantyglm.results import Description, Table, format_number, format_time
from warrantyglm.tables.table import ClaimTable
from warrantyglm.validation import check_probability

Refit = Callable[[ClaimTable], Forecastable | ClaimTable]
_ORIGINS = 6
_REPORTED = 0.9  # by default a window is scored once this share of its last claims is in


@dataclass(frozen=True, eq=False, repr=False)
class Backtest(Table):
    """Made by `backtest`.

    A row per `model` and `as_of`: the forecast, the `actual`, its `error` and `score`, and the
    `naive` forecast, which is the claims then known of as many periods just before.
    """

    level: float
    measure: str

    @property
    def ranking(self) -> pd.DataFrame:
        """The models, best first, over the days on which all of them could forecast.

        `score` is the mean width of the interval, plus 2 / (1 - level) times any distance by which
        it missed, so it rewards intervals that are narrow and right. `bias` and `error` (the mean
        absolute one) are shares of what followed, as is the `naive_error`.
        """
        frame = self._frame
        common = frame.groupby("as_of")["model"].transform("size") == frame["model"].nunique()
        sizes = {"size": frame["error"].abs(), "naive": (frame["naive"] - frame["actual"]).abs()}
        rows = frame.assign(**sizes)[common].groupby("model", sort=False)
        sums = rows[["error", "size", "actual", "naive"]].sum()
        columns = {
            "forecasts": rows.size(),
            "bias": divide(sums["error"], sums["actual"], np.nan),
            "error": divide(sums["size"], sums["actual"], np.nan),
            "coverage": rows["covered"].mean(),
            "score": rows["score"].mean(),
            "naive_error": divide(sums["naive"], sums["actual"], np.nan),
        }
        return pd.DataFrame(columns).sort_values("score", kind="stable")

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw each forecast beside what followed."""
        return plot_backtest(self._frame, self.measure, ax)

    def preview(self) -> pd.DataFrame:
        return self.ranking


@documented
def backtest(
    fit: ClaimTable | Refittable,
    formulas: str | Sequence[str] | Mapping[str, str] = (),
    *,
    as_of: Any = None,
    horizon: int | None = None,
    level: float = 0.95,
    seed: int = 0,
    tail: Tail = "auto",
    tail_from: int | None = None,
    calendar: CalendarRule = "auto",
) -> Backtest:
    """Refit as of past days, forecast the units sold by then, and compare with what followed.

    Parameters
    ----------
    fit : ClaimTable or fitted model
        A table, for its default model; or claim rates, cost rates or a regression on one.
    formulas : list or dict of str
        Rivals, fitted to the same table. A dict gives them names.
    as_of : list of dates, optional
        The days to forecast from; by default up to six ends of periods.
    horizon : int, optional
        By default a quarter of the history, and at most 12 periods.

    Returns
    -------
    Backtest
        A row per model and day, and their `ranking`.

    Examples
    --------
    >>> table = wg.tabulate(wg.demo_fleet().load("2024-12-29"))
    >>> len(wg.backtest(table, as_of=["2024-03-31", "2024-06-30"], horizon=3).to_frame())
    2
    """
    check_probability("level", level)
    table, candidates = _candidates(fit, formulas)
    timeline = table.timeline
    measure = getattr(fit, "measure", "claims")
    if horizon is None:
        horizon = int(np.clip((timeline.last_calendar + 1) // 4, 1, 12))
    plan = ForecastPlan(horizon=horizon, seed=seed, tail_from=tail_from, calendar=calendar)
    assert plan.horizon is not None
    check_tail(tail, table)
    run = partial(
        forecast, level=level, seed=seed, tail=tail, tail_from=tail_from, calendar=calendar
    )
    days = _origins(table, plan.horizon) if as_of is None else as_of
    if not np.size(days):
        raise OptionError("as_of lists no days. Leave it out to have them chosen.")
    rows, notes = [], []
    failures: dict[str, list[str]] = {}
    for day in tqdm(
        days if np.ndim(days) else [days], "Back-test", disable=None, delay=2, leave=False
    ):
        # Each refit would repeat the cautions that the full data have already given.
        with quietly():
            earlier = _as_it_stood(table, day)
            actual, missing = _what_followed(table, earlier, plan.horizon, measure)
            stamp, tick = _as_of(earlier), earlier.timeline.as_of
            naive = _naive(earlier, plan.horizon, measure)
            for name, refit in candidates.items():
                try:
                    total = run(refit(earlier), plan.horizon).total
                except WarrantyError as error:
                    failures.setdefault(name, []).append(f"{format_time(stamp)}: {error}")
                    continue
                rows.append(
                    {
                        "tick": tick,
                        "model": name,
                        "as_of": stamp,
                        **total,
                        "actual": actual,
                        "naive": naive,
                    }
                )
        if missing > 0.01 * abs(actual):
            notes.append(
                "The latest outcomes are not fully reported, and are scaled up by the delay."
            )
    for name, errors in failures.items():
        message = f'"{name}" failed on {len(errors)} of the days, first as of {errors[0]}'
        notes.append(warn(message, ModelWarning))
    if not rows:
        raise ModelError(f"No forecast could be made. {' '.join(notes)}")
    frame = pd.DataFrame(rows).sort_values("tick", kind="stable").drop(columns="tick")
    frame = frame.drop_duplicates(["model", "as_of"], ignore_index=True)
    miss = np.maximum(frame["lower"] - frame["actual"], frame["actual"] - frame["upper"]).clip(0)
    frame["error"], frame["covered"] = frame["expected"] - frame["actual"], miss == 0
    frame["score"] = frame["upper"] - frame["lower"] + 2 / (1 - level) * miss
    frame["naive"] = frame.pop("naive")
    first, last = map(format_time, frame["as_of"].iloc[[0, -1]])
    count = frame["as_of"].nunique()
    facts = {
        "horizon": f"{plan.horizon} {timeline.periods.name}{'s' * (plan.horizon > 1)}",
        "as of": f"{count} days from {first} to {last}" if count > 1 else first,
        "level": f"{100 * level:g}%",
    }
    about = Description(f"Back-test of {measure}", facts, tuple(dict.fromkeys(notes)))
    return Backtest(frame, about, level, measure)


def _candidates(fit: object, formulas: object) -> tuple[ClaimTable, dict[str, Refit]]:
    listed = [formulas] if isinstance(formulas, str) else formulas
    if not isinstance(listed, Mapping | Sequence):
        raise OptionError('formulas must be a list, such as ["claims ~ C(age)", "claims ~ age"].')
    named = listed if isinstance(listed, Mapping) else {str(text): text for text in listed}
    given_model: dict[str, Refit] = {}
    if isinstance(fit, ClaimTable):
        table, given_model = (
            fit,
            {} if named else {DefaultModel.model_name: lambda earlier: earlier},
        )
    elif isinstance(fit, Refittable) and (fitted := fit.behind()) is not None:
        if getattr(fit, "measure", "claims") == "cost" and named:
            raise OptionError("Formulas forecast claims, so they cannot be ranked with cost rates.")
        table, given_model = fitted, {fit.model_name: fit.refit}
    else:
        raise OptionError(
            "A back-test needs a table, or claim rates or a regression on one, not a "
            f"{type(fit).__name__}."
        )
    for text in named.values():
        glm(text, table)  # a misspelt formula is an error, not a candidate that lost
    return table, {name: partial(_regress, text) for name, text in named.items()} | given_model


def _regress(formula: str, table: ClaimTable) -> RegressionFit:
    return glm(formula, table).fit()


def _origins(table: ClaimTable, horizon: int) -> list[Any]:
    """Ends of periods, from a third of the way through to the latest that has an outcome."""
    timeline = table.timeline
    ends = timeline.start(np.arange(1, timeline.last_calendar + 2)) - 1
    waited = (timeline.as_of - (timeline.last_share < 1) - ends) / timeline.periods.axis.resolution
    complete = np.flatnonzero(waited >= 0)
    latest = len(complete) - 1 - horizon
    if table.delay is not None:
        settled = int(np.sum(table.delay.cdf(waited) >= _REPORTED)) - 1 - horizon
        latest = min(latest, max(settled, 1))
    if latest < 1:
        raise OptionError(
            f"{len(complete)} complete periods are too few to back-test a horizon of {horizon}. "
            "Give a shorter horizon=."
        )
    earliest = min(max(len(complete) // 3, 1), latest)
    chosen = np.unique(np.linspace(earliest, latest, _ORIGINS).round().astype(int))
    history = Window(
        replace(timeline, as_of=timeline.first_sale - 1, last_share=1.0), int(ends[latest])
    )
    return history.dates["end"].iloc[chosen].tolist()


def _as_it_stood(table: ClaimTable, day: Any) -> ClaimTable:
    if table.exposure.given is None:
        return table.at(day)
    frame, first = table.to_frame(), table.timeline.first_sale
    if not isinstance(day, int | np.integer) or not (frame["calendar"] + first == day).any():
        raise OptionError(f"as_of={day!r} must be a period of the triangle: a sale plus an age.")
    rows = frame[frame["calendar"] + first <= day]
    return ClaimTable.from_counts(
        rows.assign(sale=rows["sale"] + first),
        exposure="exposure",
        by=table.by,
        cost="cost" if "cost" in rows else None,
    )


def _as_of(table: ClaimTable) -> Any:
    timeline = table.timeline
    if timeline.periods.axis.yearless:
        return labels(timeline, [timeline.last_calendar])[0]
    return timeline.as_of if table.data is None else table.data.as_of


def _naive(table: ClaimTable, horizon: int, measure: str) -> float:
    """The same as last time: the claims known so far of the latest `horizon` periods."""
    events, timeline = table.events, table.timeline
    amounts = events.claims if measure == "claims" or events.cost is None else events.cost
    calendar = table.cohorts["sale"].to_numpy()[table.exposure.profiles.cohort[events.profile]]
    recent = calendar + events.age > timeline.last_calendar - horizon
    return float(np.nansum(amounts[recent]))


def _what_followed(
    table: ClaimTable, earlier: ClaimTable, horizon: int, measure: str
) -> tuple[float, float]:
    """The outcome of the earlier forecast, and the part of it that is still to be reported."""
    timeline, then, events, profiles = (
        table.timeline,
        earlier.timeline,
        table.events,
        table.exposure.profiles,
    )
    window, axis = Window.after(then, horizon), timeline.periods.axis
    if then.last_share < 1:
        raise OptionError("These claims are dated by the month, so each as_of must end a month.")
    if window.last + 1 > timeline.as_of + timeline.last_share:
        raise OptionError(
            f"{horizon} periods after {axis.format(then.as_of / axis.resolution)} "
            "is beyond the data. Give an earlier as_of= or a shorter horizon=."
        )
    sale, known = profiles.sale[events.profile], earlier.exposure.profiles
    tick = sale + events.age if events.tick is None else events.tick
    watched = profiles.entry[events.profile] <= max(then.as_of, known.entry.max())
    inside = (sale <= known.sale.max()) & watched & (tick <= window.last)
    if table.exposure.given is not None:
        inside &= events.age < earlier.exposure.n_ages
    now, before = (
        part.claims if measure == "claims" or part.cost is None else np.nan_to_num(part.cost)
        for part in (events, earlier.events)
    )
    waited = (timeline.as_of - tick[inside]) / axis.resolution
    delay = table.delay
    share = 1.0 if delay is None else delay.reported_share(waited, 1, timeline.as_of)[0]
    missing = float(np.sum(now[inside] * (divide(1, share, 1) - 1)))
    missing = round(missing) if measure == "claims" else missing
    return float(now[inside].sum() - before.sum() + missing), missing


def plot_backtest(frame: pd.DataFrame, measure: str, ax: Axes | None) -> Axes:
    """Each candidate's intervals beside what followed."""
    ax = axes(ax, xlabel="Forecast made as of", ylabel=f"{measure.capitalize()} that followed")
    place, days = pd.factorize(frame["as_of"])
    groups = list(frame.assign(place=place).groupby("model", sort=False))
    for index, (name, rows) in enumerate(groups):
        mean, lower, upper = rows[["expected", "lower", "upper"]].to_numpy().T
        reach = [mean - lower, upper - mean]
        x = rows["place"].to_numpy() + 0.6 * ((index + 0.5) / len(groups) - 0.5)
        colour = line_style(index)["color"]
        ax.errorbar(x, mean, reach, fmt="o", ms=4, color=colour, label=plain(name))
    ax.hlines(frame["actual"].to_numpy(), place - 0.4, place + 0.4, color="black", label="actual")
    ax.set_xticks(range(len(days)), list(map(format_time, days)), rotation=30, ha="right")
    ax.yaxis.set_major_formatter(lambda value, _: format_number(value))
    ax.legend(frameon=False, fontsize="small")
    return ax
