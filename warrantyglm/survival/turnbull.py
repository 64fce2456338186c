"""The nonparametric estimate that has no closed form (Turnbull 1976; Efron & Petrosian 1999)."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, optimize, sparse
from scipy.sparse import csgraph

from warrantyglm.numerics.arrays import FloatArray, IntArray, divide, sum_by
from warrantyglm.survival.sample import pool

_MAX_ROUNDS = 2000
_TOLERANCE = 1e-8
_VANISHING = 1e-9
_VARIANCE_KNOTS = 600
_UNLINKED = (
    "The estimate is not unique, or does not exist: the truncation windows do not link all the "
    "lifetimes, so the data cannot say how the mass is shared between the groups."
)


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


def solve(ranges: Ranges) -> tuple[FloatArray, FloatArray, list[str]]:
    """The mass and the expected failures in each cell, and any cautions.

    Self-consistency steps are extrapolated (Varadhan & Roland 2008). With censoring they alternate
    with convex minorant steps (Wellner & Zhan 1997), which find the cells that get no mass.
    """
    seen, windows = _both(ranges)
    censored = bool((seen.first < seen.last).any())

    def log_likelihood(mass: FloatArray) -> float:
        logs = (runs.weight @ np.log(runs.chance(mass)) for runs in (seen, windows))
        value = np.subtract(*logs)
        return float(value) if np.isfinite(value) else -np.inf

    def consistent(mass: FloatArray) -> FloatArray:
        new = divide(mass * seen.score(mass), windows.score(mass)).clip(0)
        return new / new.sum()

    def best_on_way(mass: FloatArray, trials: list[FloatArray]) -> FloatArray:
        floor = log_likelihood(mass) - 1e-13 * ranges.weight.sum()
        return next((t for t in trials if log_likelihood(t) >= floor), mass)

    possible = covering(seen.first, seen.last, np.ones(len(seen.first)), ranges.size) > 0.5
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
                target = _minorant(seen, windows, mass)
                mass = best_on_way(mass, [mass + (target - mass) / 4**n for n in range(3)])
            excess = possible * (divide(seen.score(mass), windows.score(mass)) - 1)
            if settled := np.where(mass > 0, np.abs(excess), excess).max() < _TOLERANCE:
                break
    unsettled = (
        "The iteration did not settle, so the curve is approximate. This happens when few units "
        "link the early lifetimes to the late ones; pass between=, or fit a family."
    )
    unlinked = f"{_UNLINKED} Pass between= to keep a part that is linked, or fit a family."
    cautions = [unlinked] if not linked else [] if settled else [unsettled]
    return mass, mass * seen.score(mass), cautions


def variance(ranges: Ranges, mass: FloatArray, knots: IntArray) -> tuple[FloatArray, FloatArray]:
    """From the observed information: each variance (NaN if flat), and the correlation at `knots`.

    Cells without mass stay empty. With many cells, errors are taken as linear between some of them.
    """
    seen, windows = _both(ranges)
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
    gained, lost = ((hats.T @ r.information(mass) @ hats).toarray() for r in (seen, windows))
    scale = np.outer(*[np.sqrt(divide(1, np.diag(gained)))] * 2)
    curvature, directions = linalg.eigh((gained - lost) * scale)
    flat = curvature < 1e-10
    firm = directions[:, ~flat]
    covariance = np.pad((firm / curvature[~flat]) @ firm.T * scale, 1)
    loose = np.pad(np.linalg.norm(directions[:, flat], axis=1) > 1e-4, 1)
    chosen = np.searchsorted(levels, cdf[knots + 1])
    own = covariance[np.ix_(chosen, chosen)]
    correlation = divide(own, np.sqrt(np.outer(np.diag(own), np.diag(own))))
    variances = np.interp(cdf[1:], levels, np.diag(covariance))
    return np.where(np.interp(cdf[1:], levels, loose) > 0, np.nan, variances), correlation


def _both(ranges: Ranges) -> tuple[_Runs, _Runs]:
    seen = _Runs.pooled(ranges.first, ranges.last, ranges.weight)
    return seen, _Runs.pooled(ranges.opens, ranges.closes, ranges.weight)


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
    bend, size = seen.weight / seen.chance(mass) ** 2, len(mass) + 1
    curvature = (sum_by(seen.first, bend, size) + sum_by(seen.last + 1, bend, size))[1:-1]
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
