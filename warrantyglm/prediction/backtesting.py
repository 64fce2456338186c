"""`backtest`: forecasts made on past days, beside what followed."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from tqdm import tqdm

from warrantyglm.display import Description, Table
from warrantyglm.errors import (
    ModelError,
    ModelWarning,
    OptionError,
    WarrantyError,
    check_probability,
    quietly,
    warn,
)
from warrantyglm.numerics.arrays import divide
from warrantyglm.prediction.calculation import Request
from warrantyglm.prediction.extension import CalendarRule
from warrantyglm.prediction.forecasting import forecast
from warrantyglm.prediction.results import as_text
from warrantyglm.prediction.tails import Tail, check_tail
from warrantyglm.prediction.window import Window, labels
from warrantyglm.rates import ClaimRates, claim_rates, cost_rates
from warrantyglm.regression import RegressionFit, glm
from warrantyglm.tables.table import ClaimTable

Refit = Callable[[ClaimTable], Any]
_ORIGINS = 6
_REPORTED = 0.9  # by default a window is scored once this share of its last claims is in


@dataclass(frozen=True, eq=False, repr=False)
class Backtest(Table):
    """Made by `backtest`.

    A row per `model` and `as_of`: the forecast, the `actual`, its `error` and `score`.
    """

    level: float
    measure: str

    @property
    def ranking(self) -> pd.DataFrame:
        """The models, best first, over the days on which all of them could forecast.

        `score` is the mean width of the interval, plus 2 / (1 - level) times any distance by which
        it missed, so it rewards intervals that are narrow and right. `bias` and `error` (the mean
        absolute one) are shares of what followed.
        """
        frame = self._frame
        common = frame.groupby("as_of")["model"].transform("size") == frame["model"].nunique()
        rows = frame[common].assign(size=frame["error"].abs()).groupby("model", sort=False)
        sums = rows[["error", "size", "actual"]].sum()
        columns = {
            "forecasts": rows.size(),
            "bias": divide(sums["error"], sums["actual"], np.nan),
            "error": divide(sums["size"], sums["actual"], np.nan),
            "coverage": rows["covered"].mean(),
            "score": rows["score"].mean(),
        }
        return pd.DataFrame(columns).sort_values("score", kind="stable")

    def plot(self, ax: Any = None) -> Any:
        """Draw each forecast beside what followed."""
        from warrantyglm.prediction.plots import plot_backtest

        return plot_backtest(self._frame, self.measure, ax)

    def _shown(self) -> pd.DataFrame:
        return self.ranking


def backtest(
    fit: Any,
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

    `fit` is claim rates, cost rates, a regression or a table. `formulas` are rivals, fitted to the
    same table; a dict gives them names. `as_of` lists the days, by default up to six ends of
    periods. `horizon` defaults to a quarter of the history, and to at most 12 periods.
    """
    check_probability("level", level)
    table, candidates = _candidates(fit, formulas)
    line = table.timeline
    measure = fit.measure if isinstance(fit, ClaimRates) else "claims"
    if horizon is None:
        horizon = int(np.clip((line.last_calendar + 1) // 4, 1, 12))
    request = Request(horizon, np.zeros(0), seed, None, tail, tail_from, calendar)
    assert request.horizon is not None
    check_tail(tail, table)
    run = partial(
        forecast, level=level, seed=seed, tail=tail, tail_from=tail_from, calendar=calendar
    )
    days = _origins(table, request.horizon) if as_of is None else as_of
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
            actual, missing = _what_followed(table, earlier, request.horizon, measure)
            stamp, tick = _as_of(earlier), earlier.timeline.as_of
            for name, refit in candidates.items():
                try:
                    total = run(refit(earlier), request.horizon).total
                except WarrantyError as error:
                    failures.setdefault(name, []).append(f"{as_text(stamp)}: {error}")
                    continue
                rows.append(
                    {"tick": tick, "model": name, "as_of": stamp, **total, "actual": actual}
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
    first, last = map(as_text, frame["as_of"].iloc[[0, -1]])
    count = frame["as_of"].nunique()
    facts = {
        "horizon": f"{request.horizon} {line.periods.name}{'s' * (request.horizon > 1)}",
        "as of": f"{count} days from {first} to {last}" if count > 1 else first,
        "level": f"{100 * level:g}%",
    }
    about = Description(f"Back-test of {measure}", facts, tuple(dict.fromkeys(notes)))
    return Backtest(frame, about, level, measure)


def _candidates(fit: Any, formulas: Any) -> tuple[ClaimTable, dict[str, Refit]]:
    listed = [formulas] if isinstance(formulas, str) else formulas
    if not isinstance(listed, Mapping | Sequence):
        raise OptionError('formulas must be a list, such as ["claims ~ C(age)", "claims ~ age"].')
    named = listed if isinstance(listed, Mapping) else {str(text): text for text in listed}
    own: dict[str, Refit] = {}
    if isinstance(fit, ClaimTable):
        table, own = fit, {} if named else {"claim rates": claim_rates}
    elif isinstance(fit, ClaimRates):
        if fit.measure == "cost" and named:
            raise OptionError("Formulas forecast claims, so they cannot be ranked with cost rates.")
        table, method = fit.table, fit.method
        estimate = claim_rates if fit.measure == "claims" else cost_rates
        dispersion = (
            method.dispersion if method.variance == "quasi" or method.frailty_from_cells else None
        )
        options: Any = {"variance": method.variance, "dispersion": dispersion, "bins": fit.bins}
        own = {f"{fit.measure.removesuffix('s')} rates": partial(estimate, by=fit.by, **options)}
    elif isinstance(fit, RegressionFit):
        table, own = fit.projection.table, {fit.projection.formula: fit.projection.refit}
    else:
        raise OptionError(
            f"A back-test needs a table, claim rates or a regression, not a {type(fit).__name__}."
        )
    for text in named.values():
        glm(text, table)  # a misspelt formula is an error, not a candidate that lost
    return table, {name: partial(_regress, text) for name, text in named.items()} | own


def _regress(formula: str, table: ClaimTable) -> RegressionFit:
    return glm(formula, table).fit()


def _origins(table: ClaimTable, horizon: int) -> list[Any]:
    """Ends of periods, from a third of the way through to the latest that has an outcome."""
    line = table.timeline
    ends = line.start(np.arange(1, line.last_calendar + 2)) - 1
    waited = (line.as_of - (line.last_share < 1) - ends) / line.periods.axis.resolution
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
    history = Window(replace(line, as_of=line.first_sale - 1, last_share=1.0), int(ends[latest]))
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
    line = table.timeline
    if line.periods.axis.yearless:
        return labels(line, [line.last_calendar])[0]
    return line.as_of if table.data is None else table.data.as_of


def _what_followed(
    table: ClaimTable, earlier: ClaimTable, horizon: int, measure: str
) -> tuple[float, float]:
    """The outcome of the earlier forecast, and the part of it that is still to be reported."""
    line, then, events, profiles = (
        table.timeline,
        earlier.timeline,
        table.events,
        table.exposure.profiles,
    )
    window, axis = Window.after(then, horizon), line.periods.axis
    if then.last_share < 1:
        raise OptionError("These claims are dated by the month, so each as_of must end a month.")
    if window.last + 1 > line.as_of + line.last_share:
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
    waited = (line.as_of - tick[inside]) / axis.resolution
    share = 1.0 if table.delay is None else table.delay.cdf(waited)
    missing = float(np.sum(now[inside] * (divide(1, share, 1) - 1)))
    missing = round(missing) if measure == "claims" else missing
    return float(now[inside].sum() - before.sum() + missing), missing
