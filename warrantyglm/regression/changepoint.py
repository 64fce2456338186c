"""The search for dates at which the claim rate changed, with p-values that allow for the search.

Each candidate date has a score statistic for "units from this date on have another rate". The
largest is referred to its own distribution, simulated from their joint covariance.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from warrantyglm.formula.expression import spelt
from warrantyglm.numerics.arrays import BoolArray, FloatArray, IntArray, divide, one_hot, sum_by
from warrantyglm.numerics.inference import covariance_root
from warrantyglm.plotting import COLOURS, Axes, axes, date_axis, plain
from warrantyglm.regression.batches import BatchScatter
from warrantyglm.regression.model import glm
from warrantyglm.regression.solver.newton import Solution, solve
from warrantyglm.regression.solver.separable import Sums
from warrantyglm.results import Description, Result
from warrantyglm.tables.table import ClaimTable
from warrantyglm.validation import generator
from warrantyglm.variance.components import VarianceComponents

_MOST_CANDIDATES = 400
_MOST_CHANGES = 5
_FEWEST_CLAIMS = 8  # expected on the smaller side of a candidate
_DRAWS = 4_000
_SEGMENT = "\0segment"  # a heading that no file has


@dataclass(frozen=True, eq=False, repr=False)
class ChangeSearch(Result):
    """The strongest candidate first; then, while each is significant, any further changes.

    `date` is the first at the new rate, between `earliest` and `latest`. `ratio` is the rate from
    it over the rate before it, each up to the next change found.
    """

    frame: pd.DataFrame
    scan: pd.DataFrame  # `date` and `statistic` of every candidate in the first search
    threshold: float
    about: Description

    @property
    def date(self) -> Any:
        """The strongest candidate."""
        return self.frame["date"].iloc[0]

    @property
    def pvalue(self) -> float:
        """The chance, with no change at all, of a candidate as strong anywhere."""
        return float(self.frame["pvalue"].iloc[0])

    def to_frame(self) -> pd.DataFrame:
        """A row for each change."""
        return self.frame.copy()

    def describe(self) -> Description:
        """What was searched, and how."""
        return self.about

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw each candidate's statistic, and the size that chance seldom reaches anywhere."""
        ax = axes(ax, xlabel=self.about.facts["searched"], ylabel="Evidence of a rise (z)")
        dates, changes = self.scan["date"], self.frame["date"]
        if dates.dtype.kind not in "iufM":
            dates, changes = dates.map(plain), changes.map(plain)
            ax.tick_params(axis="x", labelrotation=30)
        ax.plot(dates, self.scan["statistic"], color=COLOURS[0], marker="." * (len(dates) < 40))
        ax.axhspan(-self.threshold, self.threshold, color=COLOURS[7], alpha=0.2, linewidth=0)
        for date in changes[self.frame["statistic"].abs() > self.threshold]:
            ax.axvline(date, color=COLOURS[2], linestyle="--")
        if dates.dtype.kind == "M":
            date_axis(ax)
        return ax


class Baseline(NamedTuple):
    """The model without a change. Its penalties are held at those of the comparison."""

    formula: str
    penalty: Mapping[str, float]
    scale: float
    components: VarianceComponents


class _Moments(NamedTuple):
    """Each step's fitted claims; the covariance of observed less fitted, if Poisson and in all."""

    expected: FloatArray
    poisson: FloatArray
    covariance: FloatArray


class _Scan(NamedTuple):
    cuts: IntArray  # the first step after each candidate
    statistics: FloatArray
    correlation: FloatArray

    @property
    def cut(self) -> int:
        return int(self.cuts[np.abs(self.statistics).argmax()])

    @property
    def strongest(self) -> float:
        return float(self.statistics[np.abs(self.statistics).argmax()])


def search(
    table: ClaimTable,
    order: pd.Series,
    baseline: Baseline,
    level: float,
    seed: int,
) -> ChangeSearch | None:
    """`order` places each cohort, or is missing. None if no candidate has claims on both sides."""
    step, dates = _steps(order)
    components = baseline.components
    rng, scans, cuts = generator(seed), list[_Scan](), list[int]()

    def fitted(known: list[int]) -> tuple[Solution, Sums, IntArray]:
        segment = np.searchsorted(sorted(known), np.arange(len(dates)), side="right")
        cohorts = table.cohorts.assign(**{_SEGMENT: np.append(segment, -1)[step]})
        split = replace(table, cohorts=cohorts, by=(*table.by, _SEGMENT))
        model = glm(f"{baseline.formula} + C({spelt(_SEGMENT)})", split).model
        if model.penalty:
            penalty = {name: baseline.penalty[name] for name in model.penalty}
            model = model.with_penalty(penalty, baseline.scale)
        return *solve(model), segment

    unchanged = fitted([])
    moments = _step_moments(table, *unchanged[:2], step, len(dates), components)
    batches, scatter = _batches(unchanged[0], step, dates, moments)
    df = min(components.df, scatter.df)

    def scanned(known: list[int], around: int | None = None) -> _Scan | None:
        solution, sums, segment = fitted(known) if known else unchanged
        own = (
            _step_moments(table, solution, sums, step, len(dates), components) if known else moments
        )
        allowed = np.ones(len(dates), dtype=bool) if around is None else segment == segment[around]
        return _scan(_by_step(solution, step, len(dates)), own, batches, segment, allowed)

    pvalues: list[float] = []
    while len(scans) < _MOST_CHANGES and max(pvalues, default=0) < 1 - level:
        if (scan := scanned(cuts)) is None:
            break
        pvalue, bar = _significance(scan, df, level, rng)
        if not scans:
            threshold = bar
        elif pvalue >= 1 - level:
            break
        scans, cuts, pvalues = [*scans, scan], [*cuts, scan.cut], [*pvalues, pvalue]
    if not scans:
        return None
    # An early find is blurred by the changes not yet known, so each is placed again given the rest.
    placed = list(scans)
    for number in range(len(cuts) if len(cuts) > 1 else 0):
        placed[number] = scanned(cuts[:number] + cuts[number + 1 :], cuts[number]) or scans[number]
        cuts[number] = placed[number].cut
    solution, _, segment = fitted(cuts)
    rates, rows = _segment_rates(solution), []
    # Siegmund's (1988) likelihood-ratio set for a change point.
    drop = -2 * np.log(1 - np.sqrt(level))
    for found, scan, pvalue in zip(scans, placed, pvalues, strict=True):
        near = scan.cuts[scan.statistics**2 >= scan.strongest**2 - drop]
        ratio = float(divide(rates[segment[scan.cut]], rates[segment[scan.cut] - 1], np.inf))
        rows.append((*dates[[scan.cut, near[0], near[-1]]], ratio, found.strongest, pvalue))
    names = ["date", "earliest", "latest", "ratio", "statistic", "pvalue"]
    facts = {
        "searched": str(order.name),
        "candidates": f"{len(scans[0].cuts):,}",
        "variance": components.name,
        "limits": f"{100 * level:g}%",
    }
    if scatter.variance:
        facts["variance"] += f", and a scatter of {np.sqrt(scatter.variance):.0%} between batches"
    notes = ["Each ratio belongs to the date that fits best, so it tends to overstate the change."]
    if pvalues[0] >= 1 - level:
        notes = ["No change is evident: the best candidate is no stronger than chance would give."]
    first = pd.DataFrame({"date": dates[scans[0].cuts], "statistic": scans[0].statistics})
    about = Description("Search for a change in the claim rate", facts, notes)
    return ChangeSearch(pd.DataFrame(rows, columns=names), first, threshold, about)


def _steps(order: pd.Series) -> tuple[IntArray, pd.Index]:
    """Each cohort's step, -1 if unknown, and the value at which each step starts."""
    codes, values = pd.factorize(order, sort=True)
    per_step = max(-(-len(values) // _MOST_CANDIDATES), 1)
    return codes // per_step, pd.Index(np.asarray(values[::per_step]))


def _segment_rates(solution: Solution) -> dict[int, float]:
    model = solution.model
    term = next(term for term in model.design.parts if term.variables == [_SEGMENT])
    (factor,), columns = term.factors, model.design.terms[term.name]
    levels = factor.levels or ()
    rates = np.exp(solution.beta[columns] @ term.dense([np.arange(len(levels))], len(levels)))
    rates[[key for own, keys in model.empty if own is term for key in keys]] = 0
    return dict(zip(levels, rates, strict=True))


def _by_step(solution: Solution, step: IntArray, size: int) -> FloatArray:
    claimed = solution.model.observed.claimed
    return sum_by(step[claimed.owner] + 1, claimed.amount, size + 1)[1:]


def _batches(
    solution: Solution, step: IntArray, dates: pd.Index, moments: _Moments
) -> tuple[FloatArray, BatchScatter]:
    """The change in each step's log rate that one SD of each batch makes. Days make up months."""
    months = pd.DatetimeIndex(dates).to_period("M") if dates.dtype.kind == "M" else dates
    batch = pd.factorize(months)[0]
    member = one_hot(batch, int(batch.max()) + 1).toarray()
    noise = float(divide(np.trace(moments.covariance), np.trace(moments.poisson), 1))
    claims = _by_step(solution, step, len(dates))
    scatter = BatchScatter.of(claims @ member, moments.expected @ member, noise)
    return member * np.sqrt(scatter.variance), scatter


def _scan(
    observed: FloatArray,
    moments: _Moments,
    batches: FloatArray,
    segment: IntArray,
    allowed: BoolArray,
) -> _Scan | None:
    size, (expected, poisson, covariance) = len(segment), moments
    covariance = covariance + (poisson @ batches) @ (poisson @ batches).T
    same = segment == segment[:, None]
    after: BoolArray = same & (np.arange(size) >= np.arange(size)[:, None])
    usable = np.sum((after @ poisson) * after, axis=1) >= max(
        _FEWEST_CLAIMS, 0.005 * expected.sum()
    )
    if not (cuts := np.flatnonzero(usable & allowed)).size:
        return None
    sides = after[cuts].astype(float), (same & ~after)[cuts].astype(float)
    covariance = sides[0] @ covariance @ sides[0].T
    sd = np.sqrt(np.diag(covariance))
    # Counts are skewed, so each score is shrunk or stretched as a signed root of deviance would be.
    counts, means = (np.array([side @ part for side in sides]) for part in (observed, expected))
    deviance = 2 * np.sum(special.xlogy(counts, counts / means) - counts + means, axis=0)
    pearson = np.sum((counts - means) ** 2 / means, axis=0)
    statistics = (counts[0] - means[0]) / sd * np.sqrt(divide(deviance.clip(0), pearson, 1))
    return _Scan(cuts, statistics, covariance / sd / sd[:, None])


def _significance(
    scan: _Scan, df: float, level: float, rng: np.random.Generator
) -> tuple[float, float]:
    """The p-value of the strongest candidate, and the size that is significant at `level`."""
    largest, top = _largest(scan.correlation, df, rng), abs(scan.strongest)
    hits = int(np.count_nonzero(largest >= top))
    pvalue = (hits + 1) / (_DRAWS + 1)
    if hits < 10:
        pvalue = min(pvalue, _hunter_bound(top, np.diag(scan.correlation, 1), df))
    return pvalue, float(np.quantile(largest, level))


def _step_moments(
    table: ClaimTable,
    solution: Solution,
    sums: Sums,
    step: IntArray,
    size: int,
    components: VarianceComponents,
) -> _Moments:
    profiles, width = table.exposure.profiles, len(solution.beta)
    place = step[profiles.cohort] + 1  # 0 holds the cohorts of unknown date
    expected, squares = np.zeros((2, size + 1))
    scores, crossed, meat = *np.zeros((2, size + 1, width)), np.zeros((width, width))
    for rows, totals, each in sums.by_profile(solution.beta):
        expected_scores = each.to_array()
        weight = divide(components.frailty, profiles.units[rows])
        adder = one_hot(place[rows], size + 1).T
        expected += adder @ totals
        scores += adder @ expected_scores
        if components.frailty:
            squares += adder @ (weight * totals**2)
            crossed += adder @ (expected_scores * (weight * totals)[:, None])
            meat += (expected_scores.T * weight) @ expected_scores
    pull = solution.information.solve(scores)
    poisson = np.diag(expected) - pull @ scores.T
    frailty = np.diag(squares) - crossed @ pull.T - pull @ crossed.T + pull @ meat @ pull.T
    by_cohort, first = sums.responses(solution.beta)
    errors = one_hot(step + 1, size + 1).T @ by_cohort.T - pull @ first.T
    scale = components.dispersion if components.variance == "quasi" else 1
    whole = scale * poisson + frailty + errors @ errors.T
    return _Moments(expected[1:], poisson[1:, 1:], whole[1:, 1:])


def _largest(correlation: FloatArray, df: float, rng: np.random.Generator) -> FloatArray:
    """Draws of the largest absolute statistic when nothing has changed."""
    draws = covariance_root(correlation) @ rng.standard_normal((len(correlation), _DRAWS))
    largest = np.abs(draws).max(axis=0)
    return largest if np.isinf(df) else largest / np.sqrt(rng.chisquare(df, _DRAWS) / df)


def _hunter_bound(top: float, neighbours: FloatArray, df: float) -> float:
    """Hunter's (1976) upper bound on the p-value, for tails that simulation cannot reach."""
    if np.isfinite(df):
        top = -float(special.ndtri(special.stdtr(df, -top)))
    apart = np.sqrt(divide(1 - neighbours, 1 + neighbours, np.inf).clip(0))
    return float(2 * (special.ndtr(-top) + 2 * special.owens_t(top, apart).sum()))
