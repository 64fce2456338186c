"""The nonparametric estimate of a distribution from censored and truncated lifetimes.

The data cut the time axis into cells, outside which the estimate has no mass (Turnbull 1976, as
corrected for truncation by Frydman 1994). Truncation on one side has a closed form in those cells.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, optimize, sparse
from scipy.sparse import csgraph

from warrantyglm.numerics.arrays import BoolArray, FloatArray, IntArray, divide, sum_by
from warrantyglm.numerics.inference import product_limit
from warrantyglm.survival.sample import LifetimeSample, pool

_MAX_ROUNDS = 2000
_TOLERANCE = 1e-8
_VANISHING = 1e-9
_VARIANCE_KNOTS = 600
_UNLINKED = (
    "The estimate is not unique, or does not exist: the truncation windows do not link all the "
    "lifetimes, so the data cannot say how the mass is shared between the groups."
)
_BAND_KNOTS = 250
_BAND_MARGIN = 5  # a simultaneous band needs this many failures on either side


@dataclass(frozen=True, eq=False)
class Ranges:
    """Each row lies in cells `first` to `last`, and had to lie in cells `opens` to `closes`."""

    first: IntArray
    last: IntArray
    opens: IntArray
    closes: IntArray
    weight: FloatArray
    size: int


def covering(first: IntArray, last: IntArray, weight: FloatArray, size: int) -> FloatArray:
    """For each cell, the total weight of the runs that include it."""
    return np.cumsum(sum_by(first, weight, size + 1) - sum_by(last + 1, weight, size + 1))[:-1]


@dataclass(frozen=True, eq=False)
class _Runs:
    """Distinct runs of cells, with their weights."""

    first: IntArray
    last: IntArray
    weight: FloatArray

    @classmethod
    def pooled(cls, first: IntArray, last: IntArray, weight: FloatArray) -> "_Runs":
        rows, total = pool([first, last], weight)
        return cls(first[rows], last[rows], total)

    def chance(self, mass: FloatArray) -> FloatArray:
        cdf = np.append(0, np.cumsum(mass))
        return np.where(
            self.first == self.last, mass[self.last], cdf[self.last + 1] - cdf[self.first]
        )

    def score(self, mass: FloatArray) -> FloatArray:
        """The derivative of the sum of weight * log(chance) in each cell's mass."""
        return covering(self.first, self.last, self.weight / self.chance(mass), len(mass))

    def information(self, mass: FloatArray) -> sparse.csr_array:
        """Minus its second derivatives in the distribution function at each cell boundary."""
        rows = np.tile(np.arange(len(self.weight)), 2)
        root = np.sqrt(self.weight) / self.chance(mass)
        entries = (np.append(root, -root), (rows, np.append(self.last + 1, self.first)))
        slopes = sparse.csr_array(entries, shape=(len(root), len(mass) + 1))
        return slopes.T @ slopes


def turnbull(ranges: Ranges) -> tuple[FloatArray, FloatArray, list[str]]:
    """The mass and the expected failures in each cell, and any cautions.

    Self-consistency steps are extrapolated (Varadhan & Roland 2008). With censoring they alternate
    with convex minorant steps (Wellner & Zhan 1997), which find the cells that get no mass.
    """
    lifetimes, windows = _both(ranges)
    censored = bool((lifetimes.first < lifetimes.last).any())

    def log_likelihood(mass: FloatArray) -> float:
        logs = (runs.weight @ np.log(runs.chance(mass)) for runs in (lifetimes, windows))
        value = np.subtract(*logs)
        return float(value) if np.isfinite(value) else -np.inf

    def consistent(mass: FloatArray) -> FloatArray:
        new = divide(mass * lifetimes.score(mass), windows.score(mass)).clip(0)
        return new / new.sum()

    def best_on_way(mass: FloatArray, trials: list[FloatArray]) -> FloatArray:
        floor = log_likelihood(mass) - 1e-13 * ranges.weight.sum()
        return next((t for t in trials if log_likelihood(t) >= floor), mass)

    possible = (
        covering(lifetimes.first, lifetimes.last, np.ones(len(lifetimes.first)), ranges.size) > 0.5
    )
    mass, linked, settled = possible / possible.sum(), True, False
    with np.errstate(all="ignore"):
        for _ in range(_MAX_ROUNDS):
            once = consistent(mass)
            twice = consistent(once)
            if not log_likelihood(twice) > -np.inf or windows.chance(twice).min() < _VANISHING:
                linked = False
                break
            mass = best_on_way(twice, [consistent(m) for m in _leaps(mass, once, twice)])
            if censored:
                target = _minorant(lifetimes, windows, mass)
                mass = best_on_way(mass, [mass + (target - mass) / 4**n for n in range(3)])
            excess = possible * (divide(lifetimes.score(mass), windows.score(mass)) - 1)
            if settled := np.where(mass > 0, np.abs(excess), excess).max() < _TOLERANCE:
                break
    unsettled = (
        "The iteration did not settle, so the curve is approximate. This happens when few units "
        "link the early lifetimes to the late ones; pass between=, or fit a family."
    )
    unlinked = f"{_UNLINKED} Pass between= to keep a part that is linked, or fit a family."
    cautions = [unlinked] if not linked else [] if settled else [unsettled]
    return mass, mass * lifetimes.score(mass), cautions


def turnbull_variance(
    ranges: Ranges, mass: FloatArray, knots: IntArray
) -> tuple[FloatArray, FloatArray]:
    """From the observed information: each variance (NaN if flat), and the correlation at `knots`.

    Cells without mass stay empty. With many cells, errors are taken as linear between some of them.
    """
    lifetimes, windows = _both(ranges)
    cdf = np.append(0, np.cumsum(mass))
    levels = np.unique(cdf)
    if len(levels) > _VARIANCE_KNOTS:
        places = np.sin(np.linspace(0, np.pi / 2, _VARIANCE_KNOTS)) ** 2 * (len(levels) - 1)
        levels = np.unique(np.append(levels[places.round().astype(int)], cdf[knots + 1]))
    if len(levels) < 3:
        return np.zeros(len(mass)), np.eye(len(knots))
    below, part = np.divmod(np.interp(cdf, levels, np.arange(len(levels))), 1)
    places = np.tile(np.arange(len(cdf)), 2), np.append(below, below + 1).astype(int)
    hats = sparse.csr_array((np.append(1 - part, part), places))[:, 1 : len(levels) - 1]
    gained, lost = ((hats.T @ r.information(mass) @ hats).toarray() for r in (lifetimes, windows))
    scale = np.outer(*[np.sqrt(divide(1, np.diag(gained)))] * 2)
    curvature, directions = linalg.eigh((gained - lost) * scale)
    flat = curvature < 1e-10
    firm = directions[:, ~flat]
    covariance = np.pad((firm / curvature[~flat]) @ firm.T * scale, 1)
    loose = np.pad(np.linalg.norm(directions[:, flat], axis=1) > 1e-4, 1)
    chosen = np.searchsorted(levels, cdf[knots + 1])
    chosen_covariance = covariance[np.ix_(chosen, chosen)]
    correlation = divide(
        chosen_covariance, np.sqrt(np.outer(np.diag(chosen_covariance), np.diag(chosen_covariance)))
    )
    variances = np.interp(cdf[1:], levels, np.diag(covariance))
    return np.where(np.interp(cdf[1:], levels, loose) > 0, np.nan, variances), correlation


def _both(ranges: Ranges) -> tuple[_Runs, _Runs]:
    lifetimes = _Runs.pooled(ranges.first, ranges.last, ranges.weight)
    return lifetimes, _Runs.pooled(ranges.opens, ranges.closes, ranges.weight)


def _leaps(start: FloatArray, once: FloatArray, twice: FloatArray) -> list[FloatArray]:
    """Where two steps of the iteration point to, in the logarithm of the mass."""
    live = twice > 0
    step = np.log(once[live] / start[live])
    turn = np.log(twice[live] / once[live]) - step
    stride = np.sqrt(divide(twice[live] @ step**2, twice[live] @ turn**2, 1)).clip(1, 1e4)
    leaps = np.zeros((2, len(start)))
    for leap, length in zip(leaps, (stride, np.sqrt(stride)), strict=True):
        leap[live] = start[live] * np.exp((2 * length * step + length**2 * turn).clip(-3, 3))
    return list(leaps)


def _minorant(seen: _Runs, windows: _Runs, mass: FloatArray) -> FloatArray:
    """A diagonal Newton step in the distribution function, projected to keep it rising."""
    slope = -np.diff(seen.score(mass) - windows.score(mass))
    row_curvature, size = seen.weight / seen.chance(mass) ** 2, len(mass) + 1
    curvature = (
        sum_by(seen.first, row_curvature, size) + sum_by(seen.last + 1, row_curvature, size)
    )[1:-1]
    curvature = curvature + 1e-3 * seen.weight.min()
    wanted = np.cumsum(mass)[:-1] + slope / curvature
    cdf = optimize.isotonic_regression(wanted, weights=curvature).x.clip(0, 1)
    return np.diff(cdf, prepend=0, append=1)


def linked_part(ranges: Ranges, time: FloatArray) -> tuple[Ranges | None, str]:
    """The exact lifetimes that get the mass, or None if that is undecided, and a caution.

    There is a maximum only if each lifetime leads to every other through the windows (Xiao &
    Hudgens 2019). Otherwise the mass drains to the groups that no other group's windows reach.
    """
    last = ranges.size - 1
    mirrored = replace(ranges, first=last - ranges.first, closes=last - ranges.opens)
    edges = np.concatenate([_nearest_reaching(ranges), last - _nearest_reaching(mirrored)])
    graph = sparse.csr_array((np.ones(len(edges)), edges.T.astype(np.int32)), (ranges.size,) * 2)
    count, group = csgraph.connected_components(graph, connection="strong")
    if count == 1:
        return ranges, ""
    source, target = group[edges.T]
    unreached = np.setdiff1d(group, target[source != target])
    units = sum_by(group[ranges.first], ranges.weight, count)
    low, high = time[group == units.argmax()][[0, -1]]
    fix = f"The largest linked group is between=({float(low)!r}, {float(high)!r}). Or fit a family."
    if len(unreached) > 1:
        return None, f"{_UNLINKED} {fix}"
    kept = group[ranges.first] == unreached[0]
    runs = (ends[kept] for ends in (ranges.first, ranges.last, ranges.opens, ranges.closes))
    first, last_cell, opens, closes = runs
    return Ranges(first, last_cell, opens, closes, ranges.weight[kept], ranges.size), (
        f"An empty risk set cuts the curve: the windows of {ranges.weight[~kept].sum():,g} of the "
        f"{units.sum():,g} units reach none of the others' lifetimes, so the estimate gives theirs "
        f"no mass. {fix}"
    )


def _nearest_reaching(ranges: Ranges) -> IntArray:
    """Pairs of a cell's nearest earlier cell with a window over it, and that cell.

    Windows are runs, so these few links give the same paths as all of them would.
    """
    reach = np.arange(ranges.size)
    np.maximum.at(reach, ranges.first, ranges.closes)
    farthest, edges = reach.tolist(), []
    stack: list[int] = []
    for cell in range(ranges.size):
        while stack and farthest[stack[-1]] < cell:
            stack.pop()
        edges.append((stack[-1] if stack else cell, cell))
        stack.append(cell)
    return np.array(edges)


@dataclass(frozen=True, eq=False)
class StepEstimate:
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


def estimate_steps(sample: LifetimeSample, *, at_risk_on_entry: bool = True) -> StepEstimate:
    """The nonparametric maximum-likelihood estimate."""
    counted = sample if sample.weight.all() else sample.take(sample.weight > 0)
    start, time, ranges = _cells(counted, at_risk_on_entry)
    last, single = ranges.size - 1, ranges.first == ranges.last
    if (ranges.closes == last).all() and (single | (ranges.last == last)).all():
        # A censored unit left with one cell to fail in was not seen to fail there.
        failed = single & (counted.failed | np.isinf(time[-1]))
        return _one_sided(start, time, ranges, failed, backwards=False)
    if (ranges.opens == 0).all() and (single | (ranges.first == 0)).all():
        return _one_sided(start, time, ranges, single, backwards=True)
    linked, gap = linked_part(ranges, time) if single.all() else (ranges, "")
    mass, events, cautions = turnbull(linked or ranges)
    knots = _band_knots(events)
    se, correlation = np.full(len(mass), np.nan), np.eye(len(knots))
    if linked and not cautions:
        variance, correlation = turnbull_variance(linked, mass, knots)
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
    return StepEstimate(
        method, start, time, survival, se, events, unknown, cautions, knots, correlation
    )


def _cells(sample: LifetimeSample, at_risk_on_entry: bool) -> tuple[FloatArray, FloatArray, Ranges]:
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
) -> StepEstimate:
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
    knot_greenwood = greenwood[knots]
    correlation = np.sqrt(
        divide(
            np.minimum.outer(knot_greenwood, knot_greenwood),
            np.maximum.outer(knot_greenwood, knot_greenwood),
            1,
        )
    )
    method = "product-limit" + " in reverse time" * backwards
    return StepEstimate(
        method, start, time, product, se, events, at_risk, cautions, knots, correlation
    )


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
