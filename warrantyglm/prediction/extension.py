"""A model's rates carried to the cells of a forecast, with each assumption named."""

from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np
from scipy import sparse

from warrantyglm.errors import ModelError, ModelWarning, OptionError, warn
from warrantyglm.numerics.arrays import BoolArray, FloatArray, IntArray, divide, sum_by
from warrantyglm.prediction.future import RECENT_SHARE, Future
from warrantyglm.prediction.models import Cells, RateModel
from warrantyglm.prediction.rows import gather, one_hot
from warrantyglm.prediction.tails import Ages, Loading, Tail, fit_tail
from warrantyglm.prediction.window import labels

CalendarRule = Literal["auto", "formula", "recent", "last"]
_RUNAWAY = 3  # a formula's tail this many times any fitted rate earns a warning


class Spread(NamedTuple):
    """New periods will differ as the fitted ones did: each has its own unknown factor."""

    period: IntArray  # by cell; -1 where the period is not new
    variance: float  # of the factors
    shared: float  # the sum of the squared weights of the periods that stand in for them


@dataclass(eq=False)
class Extension:
    """Filled in by `extend`."""

    rate: FloatArray
    ages: Ages
    in_tail: BoolArray
    base: FloatArray  # the exposure of the ages behind the tail, by stratum and age
    loadings: list[Loading]
    outside: list[Loading] = field(default_factory=list)
    spreads: list[Spread] = field(default_factory=list)
    assumptions: dict[str, tuple[str, BoolArray]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


def extend(
    model: RateModel, future: Future, tail: Tail, tail_from: int | None, calendar: CalendarRule
) -> Extension:
    """Where the model cannot speak, take a cell where it can and multiply by a ratio.

    Each series has an anchor cell. The tail's ratio is its rate over the anchor's, and a future
    calendar period's is the rate of the periods that stand in for it over the anchor's.
    """
    cells, series, anchor = future.cells, model.series(future.cells), _anchors(model)
    size = max(int(cells.age.max(initial=0)), model.table.exposure.n_ages) + 1
    grid = model.at(_across(anchor, age=np.arange(size)))
    known = grid.known.reshape(-1, size)
    if (blind := known.sum(axis=1)[series] == 0).any():
        raise ModelError(_unknown(model, future, int(blind.argmax())))
    smooth = bool(known[series, cells.age].all() and known[series, -1].all())
    if tail == "formula" and not known[series, cells.age].all():
        raise OptionError(
            'This model gives no rate at ages it has not seen. Use tail="flat" or "power", or a '
            "formula that is smooth in age."
        )
    own_tail = tail == "formula" or (tail == "auto" and smooth and tail_from is None)
    ages = Ages.of(model, known, tail_from, trim=not smooth)
    if (ages.last[ages.stratum[series]] < 0).any() and not own_tail:
        raise OptionError(f"No age before {tail_from or 'the tail'} is observed in some groups.")
    beyond = cells.age > ages.last[ages.stratum[series]]
    in_tail = beyond & (not own_tail)
    new, stand_ins, rule = _new_periods(model, future, anchor, calendar)
    age = np.where(in_tail, anchor.age[series], _nearest(known)[series, cells.age])
    held = new & (stand_ins is not None)
    rate, design, spoken = model.at(
        cells._replace(age=age, calendar=np.where(held, anchor.calendar[series], cells.calendar))
    )
    if not spoken.all():
        raise ModelError(_unknown(model, future, int(spoken.argmin())))
    result = Extension(rate, ages, in_tail, ages.exposure, [Loading(design)])
    at_anchor = model.at(anchor)
    if model.observed.counts.any() and (idle := at_anchor.rate[series] == 0).any():
        result.notes.append(
            f"{future.exposure[idle].sum() / future.exposure.sum():.1%} of the coming exposure is "
            "in groups or sale periods without a claim so far. Their expected claims are zero, "
            "which is too low; the upper limits allow for some. Pool them with others."
        )

    def rescale(where: BoolArray, rates: FloatArray, loadings: list[Loading]) -> None:
        result.rate[where] *= divide(rates, at_anchor.rate[series[where]])
        away = Loading(one_hot(series[where], len(anchor.age), -1), at_anchor.design)
        result.loadings += _placed(where, [*loadings, away])

    if in_tail.any():
        fitted = fit_tail(tail, model, ages, grid, series[in_tail], cells.age[in_tail])
        rescale(in_tail, fitted.rate, fitted.loadings)
        result.outside, result.base = _placed(in_tail, fitted.outside), fitted.base
        result.assumptions["tail"] = fitted.text, beyond
    elif beyond.any():
        text = f"from age {cells.age[beyond].min()}, the formula carried on"
        result.assumptions["tail"] = text, beyond
        result.notes += _runaway(model, rate, beyond, "tail")
    if (gaps := ~beyond & (age != cells.age)).any():
        result.assumptions["unobserved ages"] = "the rate of the next observed age", gaps
    if stand_ins is not None and held.any():
        level, gradient, variance = _calendar_level(model, anchor, *stand_ins)
        rescale(held, level[series[held]], [Loading(one_hot(series[held], len(level)), gradient)])
        period = np.where(held, cells.calendar, -1)
        result.spreads.append(Spread(period, variance, float(stand_ins[1] @ stand_ins[1])))
    elif new.any():
        result.notes += _runaway(model, rate, new & ~beyond, "calendar")
    if new.any():
        result.assumptions["calendar"] = rule, new
    if (planned := future.part == 2).any():
        _describe_future_sales(model, future, anchor, planned, result)
    return result


def _anchors(model: RateModel) -> Cells:
    """For each series, a cell with claims: the fullest of the table, or else of its own group."""
    seen, n_series = model.observed, len(model.stratum)
    cohort, kind = np.divmod(np.arange(n_series), model.n_types)
    fullness = seen.mean + 1e-9 * seen.exposure / seen.exposure.max()
    order = np.argsort(fullness, kind="stable")
    best = np.full(model.group.max() + 1, order[-1])
    best[model.group[seen.series[order]]] = order
    place = np.full(n_series, order[-1])
    overall = model.at(Cells(cohort, kind, seen.cells.age[place], seen.cells.calendar[place]))
    place = np.where(overall.rate > 0, place, best[model.group])
    return Cells(cohort, kind, seen.cells.age[place], seen.cells.calendar[place])


def _across(anchor: Cells, **varied: IntArray) -> Cells:
    """Each anchor in turn at each of some ages or calendar periods."""
    ((name, values),) = varied.items()
    repeated = Cells(*(np.repeat(part, len(values)) for part in anchor))
    return repeated._replace(**{name: np.tile(values, len(anchor.age))})


def _nearest(known: BoolArray) -> IntArray:
    """For each series and age, that age if it is known and otherwise the next that is."""
    size = known.shape[1]
    places = np.where(known, np.arange(size), size)
    return np.minimum.accumulate(places[:, ::-1], axis=1)[:, ::-1].clip(max=size - 1)


def _placed(where: BoolArray, loadings: list[Loading]) -> list[Loading]:
    """Loadings of some cells, with empty rows for the rest."""
    rows = sparse.csr_array(one_hot(np.flatnonzero(where), len(where)).T)
    return [Loading(rows @ basis, onto) for basis, onto in loadings]


def _new_periods(
    model: RateModel, future: Future, anchor: Cells, rule: CalendarRule
) -> tuple[BoolArray, tuple[IntArray, FloatArray] | None, str]:
    """The cells of calendar periods that need a rule, the periods that stand in, and the words."""
    cells, seen, line = future.cells, model.observed, model.table.timeline
    if "calendar" not in model.variables:
        return np.zeros(len(cells.age), dtype=bool), None, ""
    exposure = sum_by(seen.cells.calendar, seen.exposure, int(cells.calendar.max(initial=0)) + 1)
    new = exposure[cells.calendar] == 0
    if rule in ("auto", "formula"):
        at_anchor = cells._replace(age=anchor.age[model.series(cells)])
        if model.at(at_anchor).known.all():
            return new, None, "future periods follow the formula's calendar terms"
        if rule == "formula":
            raise OptionError(
                'This model has no effect for a future period. Use calendar="recent" or "last", '
                "or a formula with a trend or a season."
            )
    # A period seen for less than half its exposure speaks neither for its own rest nor for others.
    coming = sum_by(cells.calendar, future.exposure * (future.part < 2), len(exposure))
    settled = np.flatnonzero((exposure > 0) & (exposure >= coming))
    settled = settled if len(settled) else np.flatnonzero(exposure)
    new |= (cells.calendar > settled[-1]) & (future.part > 0)
    year = max(round(1 / (future.window.period_years or 1 / 12)), 1)
    used = settled[-1:] if rule == "last" else settled[-year:]
    span = " to ".join(dict.fromkeys(map(str, labels(line, used[[0, -1]]))))
    text = f"future periods are at the {'mean ' * (len(used) > 1)}level of {span}"
    recent = settled[-max(year, 4) :]
    weights = np.where(np.isin(recent, used), exposure[recent], 0)
    return new, (recent, weights / weights.sum()), text


def _calendar_level(
    model: RateModel, anchor: Cells, periods: IntArray, weights: FloatArray
) -> tuple[FloatArray, object, float]:
    """Each anchor's weighted rate over `periods`, its log gradient, and how the periods vary."""
    n_series, seen = len(anchor.age), model.observed
    rate, design, known = model.at(_across(anchor, calendar=periods))
    rate, known = rate.reshape(n_series, -1), known.reshape(n_series, -1)
    share = divide(rate * weights, (rate @ weights)[:, None]).ravel()
    gradient = gather(np.repeat(np.arange(n_series), len(periods)), n_series, share, design)
    claims = sum_by(seen.cells.calendar, seen.mean, periods[-1] + 1)[periods]
    variance = _between(rate[known.all(axis=1)].sum(axis=0), claims)
    return divide(rate @ weights, known @ weights), gradient, variance


def _between(levels: FloatArray, claims: FloatArray) -> float:
    """The relative variance of some periods' true levels: their scatter less its Poisson part."""
    size = divide(claims, levels)
    size = np.where(size > 0, size, size[size > 0].mean() if size.any() else 0)
    if len(size) < 2 or not size.any():
        return 0.0
    mean = size * claims.sum() / size.sum()
    excess = np.sum((claims - mean) ** 2 / mean) - (len(mean) - 1)
    return max(float(excess / (mean.sum() - mean @ mean / mean.sum())), 0.0)


def _describe_future_sales(
    model: RateModel, future: Future, anchor: Cells, planned: BoolArray, result: Extension
) -> None:
    if "sale" not in model.variables and not set(model.by) & set(model.table.unit_by):
        return
    text = f"future sales have the mix and the rates of the latest {RECENT_SHARE:.0%} of units sold"
    result.assumptions["new units"] = text, planned
    if "sale" in model.variables:
        seen, sale = model.observed, model.table.cohorts["sale"].to_numpy()
        # Each cell as if its units had been sold in the anchor's period.
        fullest = int(seen.cells.cohort[seen.mean.argmax()])
        moved = Cells(*(np.full(len(sale), part[fullest * model.n_types]) for part in anchor))
        rates = model.at(moved._replace(cohort=np.arange(len(sale)))).rate
        units = model.table.cohorts["units"].to_numpy(float)
        levels = divide(sum_by(sale, units * rates, 1), sum_by(sale, units, 1))
        claims = sum_by(sale[seen.cells.cohort], seen.mean, len(levels))
        sold = np.unique(sale)
        used = len(np.unique(sale[future.cells.cohort[planned]]))
        variance = _between(levels[sold], claims[sold])
        result.spreads.append(Spread(np.where(planned, future.sale, -1), variance, 1 / used))


def _runaway(model: RateModel, rate: FloatArray, where: BoolArray, option: str) -> list[str]:
    if not rate[where].max(initial=0) > _RUNAWAY * model.observed.rate.max():
        return []
    fix = {"tail": 'tail="flat"', "calendar": 'calendar="recent"'}[option]
    message = (
        f"Carried on, the formula reaches {rate[where].max() / model.observed.rate.max():.3g} "
        f"times the highest fitted rate. Compare with {fix}."
    )
    return [warn(message, ModelWarning)]


def _unknown(model: RateModel, future: Future, cell: int) -> str:
    table, cells = model.table, future.cells
    group = "".join(f', {name} "{cells.column(table, name)[cell]}"' for name in model.by)
    sold = labels(table.timeline, [future.sale[cell]])[0]
    return (
        f"The model gives no rate for units sold in {sold}"
        f"{group} at age {cells.age[cell]}: nothing like them has been observed yet, or the terms "
        "for sale, age and calendar cannot be told apart. Use a simpler model."
    )
