"""A model's rates carried to the cells of a forecast, with each assumption named."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy import optimize, sparse, special

from warrantyglm.errors import ModelError, ModelWarning, OptionError, warn
from warrantyglm.numerics.arrays import (
    BoolArray,
    FloatArray,
    IntArray,
    Matrix,
    divide,
    gather,
    one_hot,
    sum_by,
)
from warrantyglm.projection.future import Future
from warrantyglm.projection.layout import Part
from warrantyglm.projection.plan import (
    RECENT_SHARE,
    CalendarRule,
    EarlierProduct,
    Tail,
    TailName,
    TailRates,
    labels,
)
from warrantyglm.projection.rate_model import CellRates, Cells, Loading, RateModel
from warrantyglm.tables.table import ClaimTable
from warrantyglm.validation import check_option

_THIN_SHARE, _THIN_CLAIMS = 0.01, 5  # an age with less exposure and fewer claims says too little
_BASE_CLAIMS = 30  # a tail is levelled on at least this many claims, if there are so many
_STEEPEST = 10.0
FLAT_SHARE = 0.25  # of the ages, on which a flat tail rests
_RUNAWAY = 3  # a formula's tail this many times any fitted rate earns a warning


def thin(units: FloatArray, exposure: FloatArray, claims: FloatArray) -> BoolArray:
    """The ages (columns) that too few units have reached to give a rate of their own."""
    typical = divide(claims.sum(axis=1), exposure.sum(axis=1))[:, None]
    few = units < _THIN_SHARE * units.max(axis=1, keepdims=True)
    return few & (exposure * typical < _THIN_CLAIMS)


@dataclass(frozen=True, eq=False)
class ObservedAgeRange:
    """What was observed at each age (columns) of each stratum (rows)."""

    stratum: IntArray  # by series
    exposure: FloatArray
    last: IntArray  # the oldest age that keeps its fitted rate
    claims: FloatArray

    @classmethod
    def of(
        cls, model: RateModel, known: BoolArray, tail_from: int | None, trim: bool
    ) -> "ObservedAgeRange":
        """`known` is by series and age. With `trim`, thin ages at the end go to the tail."""
        observed, size = model.observed, known.shape[1]
        reach = np.where(known, np.arange(size), -1).max(axis=1)
        stratum = np.unique(model.stratum * (size + 1) + reach + 1, return_inverse=True)[1]
        cell, shape = (
            stratum[observed.series] * size + observed.cells.age,
            (stratum.max() + 1, size),
        )
        exposure, claims = (
            sum_by(cell, part, shape[0] * size).reshape(shape)
            for part in (observed.exposure, observed.mean)
        )
        usable = exposure > 0
        if tail_from is not None:
            usable[:, tail_from:] = False
        elif trim:
            # Cover may end part of the way into an age, which makes it short but not thin.
            spans = model.table.exposure.spans()
            usable &= ~thin(divide(exposure, np.pad(spans, (0, size))[:size]), exposure, claims)
        return cls(stratum, exposure, np.where(usable, np.arange(size), -1).max(axis=1), claims)

    def base(self, share: float) -> FloatArray:
        """The exposure of the ages that a tail rests on: the last `share`, or more if need be."""
        ages, last = np.arange(self.exposure.shape[1]), self.last[:, None]
        claims = self.claims * (ages <= last)
        older = claims.sum(axis=1, keepdims=True) - np.cumsum(claims, axis=1)
        youngest = (self.exposure > 0).argmax(axis=1)[:, None]
        # Claims at delivery say nothing of later life, so the first age is a last resort.
        allowed = (ages > youngest) | (older < 1e-9)
        wanted = (ages > last - np.ceil(share * (last + 1))) | (older < _BASE_CLAIMS - 1e-6)
        return self.exposure * (ages <= last) * wanted * allowed


@dataclass(frozen=True, eq=False)
class FittedTail:
    """The rate of the cells in the tail, and how it responds to each estimate."""

    rate: FloatArray
    loadings: list[Loading]
    outside: list[Loading]  # onto independent one-SD errors of an earlier product
    base: FloatArray  # by stratum and age
    text: str


def check_tail(tail: object, table: ClaimTable) -> None:
    """Refuse a tail that is no option, or an earlier product that does not suit the table."""
    if isinstance(tail, EarlierProduct):
        tail.tail_for(table)
    elif isinstance(tail, str):
        check_option("tail", tail, TailName)
    else:
        raise OptionError(
            'tail must be "flat", "power", "formula" or the wg.claim_rates of an earlier '
            f"product, not a {type(tail).__name__}."
        )


def fit_tail(
    tail: Tail,
    model: RateModel,
    ages: ObservedAgeRange,
    grid: CellRates,
    series: IntArray,
    age: IntArray,
) -> FittedTail:
    """The tail at these series and ages. `grid` holds the model's rates by series and age.

    Every tail is a shape times a level. A series' level makes the shape match its fitted rates,
    weighted by exposure, over the base ages; for a flat tail that is claims over exposure.
    """
    base, stratum = ages.base(0.75 if tail == "power" else FLAT_SHARE), ages.stratum[series]
    n_series, size = len(ages.stratum), base.shape[1]
    weight = base[ages.stratum] * grid.known.reshape(n_series, size)
    fitted = weight * grid.rate.reshape(n_series, size)
    loadings: list[Loading] = []
    outside: list[Loading] = []
    if not isinstance(tail, str):
        shape, outside = _borrowed(tail.tail_for(model.table), base, stratum, age)
        text = "the earlier product's rates, scaled to match at"
    elif tail == "power":
        shape, slopes, loadings = _power(model, ages, base, grid, stratum, age)
        powers = " to ".join(dict.fromkeys(f"{b:.2f}" for b in (slopes.min(), slopes.max())))
        text = f"in proportion to age^({powers}), as fitted to"
    else:
        shape, text = np.ones(base.shape), "flat, at the mean rate of"
    level = divide(fitted.sum(axis=1), (weight * shape[ages.stratum]).sum(axis=1))
    row, column = np.nonzero(fitted)
    share = fitted[row, column] / fitted.sum(axis=1)[row]
    of_level = gather(row, n_series, share, grid.design[row * size + column])
    used = np.unique(stratum)
    first, last = (base[used] > 0).argmax(axis=1), ages.last[used]
    if np.ptp(first) or np.ptp(last):
        text = f"from age {last.min() + 1} or later, {text} each group's oldest ages"
    else:
        span = f"ages {first[0]} to {last[0]}" if first[0] < last[0] else f"age {last[0]}"
        text = f"from age {last[0] + 1}, {text} {span}"
    loadings.append(Loading(one_hot(series, n_series), of_level))
    return FittedTail(level[series] * shape[stratum, age], loadings, outside, base, text)


def _power(
    model: RateModel,
    ages: ObservedAgeRange,
    base: FloatArray,
    grid: CellRates,
    stratum: IntArray,
    age: IntArray,
) -> tuple[FloatArray, FloatArray, list[Loading]]:
    """Poisson regression of each stratum's mean fitted rate on the log of age."""
    size = base.shape[1]
    x = np.log(model.table.exposure.mid_ages(np.arange(size)))
    units = np.repeat(model.table.cohorts["units"].to_numpy(float), model.n_types)
    fitted = base[ages.stratum] * grid.rate.reshape(-1, size) * units[:, None]
    claims = gather(ages.stratum, len(base), np.ones(len(units)), fitted)
    share = divide(claims, claims.sum(axis=1, keepdims=True))
    slope, centre, spread = np.zeros(len(base)), share @ x, np.zeros(len(base))

    def tilted(power: float, row: int) -> FloatArray:
        with np.errstate(divide="ignore"):
            return special.softmax(power * x + np.log(base[row]))

    def excess(power: float, row: int) -> float:
        return tilted(power, row) @ x - centre[row]

    for row in np.intersect1d(stratum, np.flatnonzero(share.any(axis=1))):
        if not excess(-_STEEPEST, row) < -1e-9 < 1e-9 < excess(_STEEPEST, row):
            raise ModelError(
                'Too few ages have claims to fit a power law. Use tail="flat", or borrow the rates '
                "of an earlier product."
            )
        slope[row] = optimize.brentq(excess, -_STEEPEST, _STEEPEST, args=(row,))
        spread[row] = tilted(slope[row], row) @ (x - centre[row]) ** 2
    pull = divide(x - centre[:, None], (spread * claims.sum(axis=1))[:, None])
    of_slope = gather(
        np.repeat(ages.stratum, size), len(base), (fitted * pull[ages.stratum]).ravel(), grid.design
    )
    basis = one_hot(stratum, len(base), x[age] - centre[stratum])
    return np.exp(slope[:, None] * x), slope[np.unique(stratum)], [Loading(basis, of_slope)]


def _borrowed(
    earlier: TailRates, base: FloatArray, stratum: IntArray, age: IntArray
) -> tuple[FloatArray, list[Loading]]:
    n_classes, size = len(earlier.rate), base.shape[1]
    place = np.searchsorted(earlier.edges, np.arange(size), side="right") - 1
    observed = np.append(earlier.observed, False)[place]
    needed = np.union1d(age, np.flatnonzero(base[np.unique(stratum)].any(axis=0)))
    if not observed[needed].all():
        raise ModelError(
            f"The earlier product was not observed at age {needed[~observed[needed]][0]}. "
            'Shorten the horizon, or use tail="flat".'
        )
    place = place.clip(max=n_classes - 1)
    shape = earlier.rate[place] * observed
    if not (base @ shape)[stratum].all():
        raise ModelError("The earlier product has no claims at the ages this one has reached.")
    share = divide(base * shape, (base @ shape)[:, None]) @ one_hot(place, n_classes)
    outside = [
        Loading(one_hot(place[age], n_classes), sparse.csr_array(sparse.diags(earlier.sd))),
        Loading(one_hot(stratum, len(base)), -share * earlier.sd),
    ]
    return np.broadcast_to(shape, base.shape), outside


class PeriodScatter(NamedTuple):
    """New periods will differ as the fitted ones did: each has its own unknown factor."""

    period: IntArray  # by cell; -1 where the period is not new
    variance: float  # of the factors
    shared: float  # the sum of the squared weights of the periods that stand in for them


@dataclass(eq=False)
class Extrapolation:
    """Filled in by `extrapolate`."""

    rate: FloatArray
    ages: ObservedAgeRange
    in_tail: BoolArray
    base: FloatArray  # the exposure of the ages behind the tail, by stratum and age
    loadings: list[Loading]
    outside: list[Loading] = field(default_factory=list)
    spreads: list[PeriodScatter] = field(default_factory=list)
    assumptions: dict[str, tuple[str, BoolArray]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


def extrapolate(
    model: RateModel, future: Future, tail: Tail, tail_from: int | None, calendar: CalendarRule
) -> Extrapolation:
    """The rate of every future cell. One that the model lacks is a known rate times a ratio.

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
    ages = ObservedAgeRange.of(model, known, tail_from, trim=not smooth)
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
    result = Extrapolation(rate, ages, in_tail, ages.exposure, [Loading(design)])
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
        result.spreads.append(PeriodScatter(period, variance, float(stand_ins[1] @ stand_ins[1])))
    elif new.any():
        result.notes += _runaway(model, rate, new & ~beyond, "calendar")
    if new.any():
        result.assumptions["calendar"] = rule, new
    if (planned := future.part == Part.FUTURE_SALES).any():
        _describe_future_sales(model, future, anchor, planned, result)
    return result


def _anchors(model: RateModel) -> Cells:
    """For each series, a cell with claims: the fullest of the table, or else of its own group."""
    observed, n_series = model.observed, len(model.stratum)
    cohort, kind = np.divmod(np.arange(n_series), model.n_types)
    fullness = observed.mean + 1e-9 * observed.exposure / observed.exposure.max()
    order = np.argsort(fullness, kind="stable")
    best = np.full(model.group.max() + 1, order[-1])
    best[model.group[observed.series[order]]] = order
    place = np.full(n_series, order[-1])
    overall = model.at(
        Cells(cohort, kind, observed.cells.age[place], observed.cells.calendar[place])
    )
    place = np.where(overall.rate > 0, place, best[model.group])
    return Cells(cohort, kind, observed.cells.age[place], observed.cells.calendar[place])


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
    cells, observed, timeline = future.cells, model.observed, model.table.timeline
    if "calendar" not in model.variables:
        return np.zeros(len(cells.age), dtype=bool), None, ""
    exposure = sum_by(
        observed.cells.calendar, observed.exposure, int(cells.calendar.max(initial=0)) + 1
    )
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
    coming = sum_by(
        cells.calendar, future.exposure * (future.part != Part.FUTURE_SALES), len(exposure)
    )
    settled = np.flatnonzero((exposure > 0) & (exposure >= coming))
    settled = settled if len(settled) else np.flatnonzero(exposure)
    new |= (cells.calendar > settled[-1]) & (future.part != Part.UNREPORTED)
    year = max(round(1 / (future.window.period_years or 1 / 12)), 1)
    used = settled[-1:] if rule == "last" else settled[-year:]
    span = " to ".join(dict.fromkeys(map(str, labels(timeline, used[[0, -1]]))))
    text = f"future periods are at the {'mean ' * (len(used) > 1)}level of {span}"
    recent = settled[-max(year, 4) :]
    weights = np.where(np.isin(recent, used), exposure[recent], 0)
    return new, (recent, weights / weights.sum()), text


def _calendar_level(
    model: RateModel, anchor: Cells, periods: IntArray, weights: FloatArray
) -> tuple[FloatArray, Matrix, float]:
    """Each anchor's weighted rate over `periods`, its log gradient, and how the periods vary."""
    n_series, observed = len(anchor.age), model.observed
    rate, design, known = model.at(_across(anchor, calendar=periods))
    rate, known = rate.reshape(n_series, -1), known.reshape(n_series, -1)
    share = divide(rate * weights, (rate @ weights)[:, None]).ravel()
    gradient = gather(np.repeat(np.arange(n_series), len(periods)), n_series, share, design)
    claims = sum_by(observed.cells.calendar, observed.mean, periods[-1] + 1)[periods]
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
    model: RateModel, future: Future, anchor: Cells, planned: BoolArray, result: Extrapolation
) -> None:
    if "sale" not in model.variables and not set(model.by) & set(model.table.unit_by):
        return
    text = f"future sales have the mix and the rates of the latest {RECENT_SHARE:.0%} of units sold"
    result.assumptions["new units"] = text, planned
    if "sale" in model.variables:
        observed, sale = model.observed, model.table.cohorts["sale"].to_numpy()
        # Each cell as if its units had been sold in the anchor's period.
        fullest = int(observed.cells.cohort[observed.mean.argmax()])
        moved = Cells(*(np.full(len(sale), part[fullest * model.n_types]) for part in anchor))
        rates = model.at(moved._replace(cohort=np.arange(len(sale)))).rate
        units = model.table.cohorts["units"].to_numpy(float)
        levels = divide(sum_by(sale, units * rates, 1), sum_by(sale, units, 1))
        claims = sum_by(sale[observed.cells.cohort], observed.mean, len(levels))
        sold = np.unique(sale)
        used = len(np.unique(sale[future.cells.cohort[planned]]))
        variance = _between(levels[sold], claims[sold])
        result.spreads.append(PeriodScatter(np.where(planned, future.sale, -1), variance, 1 / used))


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
