"""The nonparametric estimate of a distribution from censored and truncated lifetimes.

The data cut the time axis into cells, outside which the estimate has no mass (Turnbull 1976, as
corrected for truncation by Frydman 1994). Truncation on one side has a closed form in those cells.
"""

from dataclasses import dataclass

import numpy as np

from warrantyglm.numerics.arrays import BoolArray, FloatArray, IntArray, divide, sum_by
from warrantyglm.survival import turnbull
from warrantyglm.survival.sample import Sample
from warrantyglm.survival.turnbull import Ranges, covering

_BAND_KNOTS = 250
_BAND_MARGIN = 5  # a simultaneous band needs this many failures on either side


@dataclass(frozen=True, eq=False)
class Steps:
    """P(T > t) just after each cell (start, time]. A cell whose ends are equal is a point."""

    method: str
    start: FloatArray
    time: FloatArray
    survival: FloatArray
    se: FloatArray
    events: FloatArray
    at_risk: FloatArray
    cautions: list[str]
    knots: IntArray  # some cells within the range of a simultaneous band
    correlation: FloatArray  # of the estimates at the knots

    def at(self, times: FloatArray) -> FloatArray:
        """P(T > t). The estimate steps down at the end of each cell."""
        return np.append(1.0, self.survival)[np.searchsorted(self.time, times, side="right")]


def product_limit(events: FloatArray, at_risk: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The running product of 1 - d/n and Greenwood's sum (Kalbfleisch & Lawless 1991, 4 to 6)."""
    terms = divide(events, at_risk * (at_risk - events).clip(0))
    return np.cumprod((1 - divide(events, at_risk)).clip(0)), np.cumsum(terms)


def estimate_steps(sample: Sample, *, at_risk_on_entry: bool = True) -> Steps:
    """The nonparametric maximum-likelihood estimate."""
    counted = sample if sample.weight.all() else sample.take(sample.weight > 0)
    start, time, ranges = _cells(counted, at_risk_on_entry)
    last, single = ranges.size - 1, ranges.first == ranges.last
    if (ranges.closes == last).all() and (single | (ranges.last == last)).all():
        # A censored unit left with one cell to fail in was not seen to fail there.
        seen = single & (counted.failed | np.isinf(time[-1]))
        return _one_sided(start, time, ranges, seen, backwards=False)
    if (ranges.opens == 0).all() and (single | (ranges.first == 0)).all():
        return _one_sided(start, time, ranges, single, backwards=True)
    linked, gap = turnbull.linked_part(ranges, time) if single.all() else (ranges, "")
    mass, events, cautions = turnbull.solve(linked or ranges)
    knots = _band_knots(events)
    se, correlation = np.full(len(mass), np.nan), np.eye(len(knots))
    if linked and not cautions:
        variance, correlation = turnbull.variance(linked, mass, knots)
        se = np.sqrt(variance)
        if len(loose := time[np.isnan(se)]):
            cautions = [
                f"The estimate is not unique at some times from {loose[0]:.6g} on: other values "
                "fit these data just as well. Those steps have no standard error."
            ]
    cautions = [gap, *(cautions if linked else ())] if gap else cautions
    survival = np.append(np.cumsum(mass[:0:-1])[::-1], 0).clip(max=1)
    method = "Efron-Petrosian" if single.all() else "Turnbull"
    unknown = np.full(len(mass), np.nan)
    return Steps(method, start, time, survival, se, events, unknown, cautions, knots, correlation)


def _cells(sample: Sample, at_risk_on_entry: bool) -> tuple[FloatArray, FloatArray, Ranges]:
    """The ends of the cells, and the cells that each row's lifetime and window span."""
    ends = np.array([sample.lower, sample.upper, sample.entry, sample.limit])
    fresh = np.isfinite(ends)  # only these need sorting
    fresh[1] &= ~sample.exact
    finite, rank = np.unique(ends[fresh], return_inverse=True)
    values = np.concatenate([[-np.inf], finite, [np.inf]])
    # Cut 2r lies just before the r-th value, and cut 2r + 1 just after it.
    after = np.where(ends > 0, np.int32(2 * len(values) - 1), np.int32(1))
    after[fresh] = 2 * rank + 3
    lower, upper, entry, limit = after
    upper = np.where(sample.exact, lower, upper)
    entry = entry - at_risk_on_entry * np.isfinite(sample.entry)
    lower = np.maximum(lower - sample.exact, entry)
    is_left, is_right = np.zeros((2, 2 * len(values)), dtype=bool)
    is_left[lower] = is_left[limit] = is_right[upper] = is_right[entry] = True
    cuts = np.flatnonzero(is_left | is_right)
    possible = covering(lower, upper - 1, np.ones(len(lower)), len(is_left)) > 0.5
    inner = is_left[cuts[:-1]] & is_right[cuts[1:]] & possible[cuts[:-1]]
    left, right = cuts[:-1][inner], cuts[1:][inner]
    before = np.cumsum(np.bincount(right, minlength=len(is_left)))  # cells that end by each cut
    spans = before[lower], before[upper] - 1, before[entry], before[limit] - 1
    return values[left // 2], values[right // 2], Ranges(*spans, sample.weight, len(left))


def _one_sided(
    start: FloatArray, time: FloatArray, ranges: Ranges, fails: BoolArray, backwards: bool
) -> Steps:
    """Eq. 6, or eq. 4 by running it in reverse time."""
    size, weight = ranges.size, ranges.weight
    enters, first = ranges.opens, ranges.first
    if backwards:
        enters, first = size - 1 - ranges.closes, size - 1 - ranges.last
    events = sum_by(first, weight * fails, size)
    leaves = first - ~fails
    # Counting rows as well keeps the rounding of fractional weights out of "nobody is left".
    others = covering(enters, leaves - fails, np.ones(len(weight)), size) > 0.5
    at_risk = events + others * covering(enters, leaves - fails, weight, size)
    product, greenwood = product_limit(events, at_risk)
    product[-1] = 0
    se = product * np.sqrt(greenwood)
    cautions = _gap_cautions(start, time, events, at_risk, backwards)
    if backwards:
        failed, se, greenwood = (
            np.append(values[-2::-1], end)
            for values, end in ((product, 1), (se, 0), (greenwood, 0))
        )
        product, events, at_risk = 1 - failed, events[::-1], at_risk[::-1]
    knots = _band_knots(events)
    own = greenwood[knots]
    correlation = np.sqrt(divide(np.minimum.outer(own, own), np.maximum.outer(own, own), 1))
    method = "product-limit" + " in reverse time" * backwards
    return Steps(method, start, time, product, se, events, at_risk, cautions, knots, correlation)


def _gap_cautions(
    start: FloatArray, time: FloatArray, events: FloatArray, at_risk: FloatArray, backwards: bool
) -> list[str]:
    cautions, beyond = [], "before" if backwards else "after"
    time = time[::-1] if backwards else time
    if len(cut := np.flatnonzero(((events == at_risk) & (events > 0))[:-1])):
        firsts = np.append(0, cut + 1)
        first = firsts[np.add.reduceat(events, firsts).argmax()]
        window = (-np.inf, float(time[first])) if backwards else (float(start[first]), np.inf)
        fix = f" Most failures are linked between={window}; pass that, or fit a family."
        cautions.append(
            f"An empty risk set cuts the curve: every unit at risk at {time[cut[0]]:.10g} failed "
            f"there, so the estimate puts nothing {beyond} it, though the data do."
            + (fix if first else "")
        )
    if len(empty := np.flatnonzero(at_risk[:-1] == 0)):
        cautions.append(
            f"The risk set is empty in the gap that ends at {time[empty[0]]:.10g}, so the estimate "
            "is not unique. The curve assumes that nothing fails there."
        )
    return cautions


def _band_knots(events: FloatArray) -> IntArray:
    total = np.cumsum(events)
    inside = np.flatnonzero((total >= _BAND_MARGIN) & (total[-1] - total >= _BAND_MARGIN))
    inside = inside[events[inside] > 0]
    if len(inside) <= _BAND_KNOTS:
        return inside
    # The estimates are least alike near the ends, so the knots are closest there.
    half = np.geomspace(_BAND_MARGIN, len(inside) / 2 + _BAND_MARGIN, _BAND_KNOTS // 2)
    places = (half - _BAND_MARGIN).round().astype(int)
    return np.unique(inside[np.append(places, -1 - places)])
