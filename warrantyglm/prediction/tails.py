"""Rates at ages that the data have not reached."""

from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
from scipy import optimize, sparse, special

from warrantyglm.errors import ModelError, OptionError, check_option
from warrantyglm.numerics.arrays import BoolArray, FloatArray, IntArray, divide, sum_by
from warrantyglm.prediction.models import RateModel, Rates
from warrantyglm.prediction.rows import gather, one_hot
from warrantyglm.rates.results import ClaimRates
from warrantyglm.tables.table import ClaimTable

TailName = Literal["auto", "flat", "power", "formula"]
Tail = TailName | ClaimRates

_THIN_SHARE, _THIN_CLAIMS = 0.01, 5  # an age with less exposure and fewer claims says too little
_BASE_CLAIMS = 30  # a tail is levelled on at least this many claims, if there are so many
_STEEPEST = 10.0
FLAT_SHARE = 0.25  # of the ages, on which a flat tail rests


class Loading(NamedTuple):
    """A term of each cell's log rate: its gradient is `basis @ onto`."""

    basis: Any  # cells × q
    onto: Any = None  # q × parameters; None for the identity


def thin(units: FloatArray, exposure: FloatArray, claims: FloatArray) -> BoolArray:
    """The ages (columns) that too few units have reached to give a rate of their own."""
    typical = divide(claims.sum(axis=1), exposure.sum(axis=1))[:, None]
    few = units < _THIN_SHARE * units.max(axis=1, keepdims=True)
    return few & (exposure * typical < _THIN_CLAIMS)


@dataclass(frozen=True, eq=False)
class Ages:
    """What was observed at each age (columns) of each stratum (rows)."""

    stratum: IntArray  # by series
    exposure: FloatArray
    last: IntArray  # the oldest age that keeps its fitted rate
    claims: FloatArray

    @classmethod
    def of(cls, model: RateModel, known: BoolArray, tail_from: int | None, trim: bool) -> "Ages":
        """`known` is by series and age. With `trim`, thin ages at the end go to the tail."""
        seen, size = model.observed, known.shape[1]
        reach = np.where(known, np.arange(size), -1).max(axis=1)
        stratum = np.unique(model.stratum * (size + 1) + reach + 1, return_inverse=True)[1]
        cell, shape = stratum[seen.series] * size + seen.cells.age, (stratum.max() + 1, size)
        exposure, claims = (
            sum_by(cell, part, shape[0] * size).reshape(shape)
            for part in (seen.exposure, seen.mean)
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


def check_tail(tail: Any, table: ClaimTable) -> None:
    """Refuse a tail that is no option, or an earlier product measured in other periods."""
    if not isinstance(tail, ClaimRates):
        if not isinstance(tail, str):
            raise OptionError(
                'tail must be "flat", "power", "formula" or the wg.claim_rates of an earlier '
                f"product, not a {type(tail).__name__}."
            )
        check_option("tail", tail, TailName)
    elif tail.by or tail.measure != "claims":
        raise OptionError(
            "A borrowed tail is one curve: wg.claim_rates(earlier_table), with no by=."
        )
    elif (theirs := tail.table.timeline.name) != (ours := table.timeline.name):
        raise OptionError(
            f"The earlier product's age is in {theirs}, and this one's in {ours}. Tabulate both "
            "with the same period and clock."
        )


def fit_tail(
    tail: Tail, model: RateModel, ages: Ages, grid: Rates, series: IntArray, age: IntArray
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
    if isinstance(tail, ClaimRates):
        shape, outside = _borrowed(tail, base, stratum, age)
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
    model: RateModel, ages: Ages, base: FloatArray, grid: Rates, stratum: IntArray, age: IntArray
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
    earlier: ClaimRates, base: FloatArray, stratum: IntArray, age: IntArray
) -> tuple[FloatArray, list[Loading]]:
    sample, size = earlier.curves[()].sample, base.shape[1]
    place = np.searchsorted(sample.edges, np.arange(size), side="right") - 1
    seen = np.append(sample.at_risk > 0, False)[place]
    needed = np.union1d(age, np.flatnonzero(base[np.unique(stratum)].any(axis=0)))
    if not seen[needed].all():
        raise ModelError(
            f"The earlier product was not observed at age {needed[~seen[needed]][0]}. Shorten the "
            'horizon, or use tail="flat".'
        )
    place = place.clip(max=sample.size - 1)
    shape = sample.rate[place] * seen
    if not (base @ shape)[stratum].all():
        raise ModelError("The earlier product has no claims at the ages this one has reached.")
    sd = np.sqrt(divide(max(earlier.dispersion, 1), sample.total(sample.events.claims)))
    share = divide(base * shape, (base @ shape)[:, None]) @ one_hot(place, sample.size)
    outside = [
        Loading(one_hot(place[age], sample.size), sparse.csr_array(sparse.diags(sd))),
        Loading(one_hot(stratum, len(base)), -share * sd),
    ]
    return np.broadcast_to(shape, base.shape), outside
