"""Likelihoods (7), (8) and (11) of Lawless, Crowder & Lee, with their gradients.

Given a unit's usage rate its types of claim are independent (§7), so their terms multiply inside
the one integral over G.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import count, islice
from typing import Any, NamedTuple

import numpy as np

from warrantyglm.errors import ModelError, ModelWarning, warn
from warrantyglm.numerics.arrays import FloatArray, sum_by
from warrantyglm.usage.distributions import FAMILIES, Discrete, MassProblem, Rates, Smooth
from warrantyglm.usage.histories import Histories
from warrantyglm.usage.intensity import (
    ALPHAS,
    Additive,
    Baseline,
    Form,
    Intensity,
    Process,
    age_reached,
    frailty_terms,
)
from warrantyglm.usage.observed_ages import Spans

# The places in θ. It holds log(1 + φ), μ − log z₀ and log σ, and then γ. After γ come the additive
# form's coefficients, which leave the first three places idle, and those of other types of claim.
LEVEL, CURVATURE, BETA, PHI, MU, SIGMA, GAMMA = range(7)
_LARGEST_TABLE = 5_000_000
_FINE = 20  # nodes a panel for what follows a history, as each later age has its own kink
_SLOW = 5_000  # integrals in one value of the likelihood


class ParameterPlaces(NamedTuple):
    """Where one type of claim has its parameters in θ."""

    rate: list[int]
    gamma: list[int]
    phi: int


@dataclass(frozen=True, eq=False)
class LikelihoodTerms:
    """For each history (rows) and usage rate (columns): the log-likelihood, and lists by type."""

    value: FloatArray
    means: list[FloatArray]  # Λ
    slopes: list[list[FloatArray]]  # in each coefficient of the rate, in x'γ and in φ


class Weighed(NamedTuple):
    """Some histories, the log usage rates that they may have, and the chance of each."""

    rows: Histories
    w: FloatArray
    terms: LikelihoodTerms
    posterior: FloatArray
    log_likelihood: float


def over_follow_up(
    function: Any, rows: Histories, w: FloatArray, effect: FloatArray, usage_limit: float
) -> Any:
    """The rise of function(age, w, effect) over the ages at which claims would be in the data."""

    def at(age: FloatArray) -> Any:
        return function(age_reached(age[:, None], usage_limit, w), w, effect)

    if rows.exact and not rows.start.any():
        return at(rows.stop)
    ends = [*zip(rows.stops.T, rows.shares.T, strict=True)]
    ends += [(rows.start, -rows.shares.sum(axis=1))] * bool(rows.start.any())
    return sum(share[:, None] * np.asarray(at(age)) for age, share in ends)


def terms(process: Process, rows: Histories, w: FloatArray, usage_limit: float) -> LikelihoodTerms:
    """What each history adds to eq. 11 (eq. 7 when φ is 0), were its log usage rate w."""
    total, means, slopes = np.zeros(w.shape), [], []
    for kind, one in enumerate(process.types):
        claims, effect = rows.of_type(kind), (rows.x @ one.gamma)[:, None]
        mean, *rises = over_follow_up(one.intensity.cumulative_slopes, rows, w, effect, usage_limit)
        value, by_mean, by_phi = frailty_terms(claims.n, mean, one.phi)
        gradient_parts = [by_mean * rise for rise in rises]
        if claims.n.any():
            log_rates, *more = one.intensity.log_rates(claims, w, effect)
            value, gradient_parts = (
                value + log_rates,
                [a + b for a, b in zip(gradient_parts, more, strict=True)],
            )
        total += value
        means.append(mean)
        slopes.append([*gradient_parts, by_phi])
    return LikelihoodTerms(total, means, slopes)


def relative_likelihood(
    found: LikelihoodTerms, rows: Histories, w: FloatArray, usage_limit: float
) -> tuple[FloatArray, FloatArray]:
    """Each row's greatest log-likelihood, and its likelihood at each w relative to that.

    A rate that would have ended cover before the unit's last claim is impossible.
    """
    possible = ~np.isnan(found.value)
    if rows.counts.any():
        lowest = w == w.min(axis=1, keepdims=True)
        possible &= lowest | (np.exp(w) * rows.last_age[:, None] <= usage_limit * (1 + 1e-12))
    value = np.where(possible, found.value, -np.inf)
    top = value.max(axis=1)
    return top, np.exp(value - top[:, None])


def usage_given(
    process: Process, rows: Histories, usage_limit: float
) -> tuple[FloatArray, FloatArray, LikelihoodTerms]:
    """The log usage rates that each history allows, and their chances. All or none are known."""
    with np.errstate(all="ignore"):
        w, chance = rows.log_rate[:, None], np.ones((len(rows), 1))
        if np.isnan(w).any():
            w, chance = process.rates.nodes(rows.kinks(usage_limit), process.reach, _FINE)
        usage_terms = terms(process, rows, w, usage_limit)
        chance = chance * relative_likelihood(usage_terms, rows, w, usage_limit)[1]
    return w, chance / chance.sum(axis=1, keepdims=True), usage_terms


class Likelihood:
    """The log-likelihood of θ; for a nonparametric G, with G at its best for that θ.

    `spans` has the claims of each type, to allow for the rounding of their ages.
    """

    def __init__(
        self,
        histories: Histories,
        usage_limit: float,
        *,
        baseline: Baseline,
        form: Form,
        family: str,
        spans: Sequence[Spans] = (),
    ) -> None:
        rows = histories[(histories.stop > histories.start) | histories.claimed]
        rated, claimed = np.isfinite(rows.log_rate), rows.claimed
        self.usage_limit, self.family, self.known = usage_limit, family, rows[rated]
        known_rates = rows.log_rate[rated & claimed]
        self.spread = float(np.clip(known_rates.std(), 0.05, 1))
        free, unread = rows[~rated & ~claimed], rows[~rated & claimed]
        self.unknown = free.condensed(self.spread) + unread.merged()
        age = float(np.average(rows.stop, weights=rows.units))
        self.centre = float(np.median(known_rates))
        self._crude = rows.counts.sum(axis=0) / (rows.units @ (rows.stop - rows.start))
        self.templates: list[Intensity | Additive] = [
            Additive(np.ones(len(ALPHAS)), rate, age, self.centre)
            if form == "additive"
            else Intensity(baseline, form, 0.0, 0.0, 0.0, age, self.centre)
            for rate in self._crude
        ]
        self.places = _places(form == "additive", rows.x.shape[1], len(self._crude))
        self.phis = [places.phi for places in self.places]
        self.size = 1 + max(SIGMA, *(max(p.phi, *p.rate, *p.gamma) for p in self.places))
        power_law = baseline == "power" and form != "additive"
        self._spans = [each.wide() for each in spans if power_law]
        self.support, which = np.unique(self.known.log_rate, return_inverse=True)
        self.counts = sum_by(which, self.known.units, 1)
        self._latest = self.counts / self.counts.sum()  # where the next search for G starts
        if not self.parametric and len(self.unknown) * len(self.support) > _LARGEST_TABLE:
            raise ModelError(
                f"A nonparametric fit would weigh {len(self.support):,} usage rates for each of "
                f"{len(self.unknown):,} kinds of unit, which is too many. Group any continuous "
                'covariate, or use usage_rate="lognormal".'
            )
        if len(self.unknown) > _SLOW:
            warn(
                f"The fit will be slow: {len(self.unknown):,} kinds of unit each need an integral. "
                "Rounding any continuous covariate to a dozen values lets them be pooled.",
                ModelWarning,
            )

    @property
    def parametric(self) -> bool:
        """Whether θ sets G."""
        return self.family in FAMILIES

    def start(self, beta: float) -> FloatArray:
        """A rough θ with this β: a constant rate, and G as the claimants' would be if so tilted."""
        every, theta = self.known + self.unknown, np.zeros(self.size)
        w = np.average(self.known.log_rate, weights=self.known.units)
        tilt = beta * self.spread**2 * np.average(self.known.claimed, weights=self.known.units)
        theta[MU], theta[SIGMA] = w - tilt - self.centre, np.log(self.spread)
        units = every.units
        by_type = zip(self.templates, self.places, self._crude, every.counts.T, strict=True)
        for template, places, rate, claims in by_type:
            repeats = units @ (claims * (claims - 1)) * units.sum() / (units @ claims) ** 2
            theta[places.phi] = np.log(max(repeats, 1.5))
            theta[places.rate] = template.start(rate * np.exp(-beta * theta[MU]), beta)
        return theta

    def process(self, theta: FloatArray) -> Process:
        """The process at θ."""
        process = self._process(theta)
        return process if self.parametric else self._with_best_masses(process)[0]

    def mass_problem(self, process: Process) -> MassProblem:
        """The likelihood of a nonparametric G, with all else as in `process`."""
        return self._with_best_masses(process)[1]

    def __call__(self, theta: FloatArray) -> tuple[float, FloatArray]:
        """The log-likelihood and its gradient."""
        if below := [place for place in self.phis if theta[place] < 0]:
            # Asked for only to difference the gradient at φ = 0.
            zero, mirrored = theta.copy(), theta.copy()
            zero[below], mirrored[below] = 0, -theta[below]
            (value, gradient), (other, its_gradient) = self(zero), self(mirrored)
            return 2 * value - other, 2 * gradient - its_gradient
        process, value, gradient = self._process(theta), 0.0, np.zeros(self.size)
        rates = None if isinstance(process.rates, Discrete) else process.rates
        for part in self.weighed(process):
            value += part.log_likelihood
            gradient += part.rows.units @ self.scores(process, part, rates)
        for spans, places in zip(self._spans, self.places, strict=False):
            more, slope = spans.correction(np.exp(theta[places.rate[CURVATURE]]))
            value += more
            gradient[places.rate[CURVATURE]] += slope
        return value, gradient

    def weighed(self, process: Process) -> Iterator[Weighed]:
        """The histories whose usage rate is unknown, and then the others."""
        rows = self.unknown
        w, mass = process.rates.nodes(rows.kinks(self.usage_limit))
        usage_terms = terms(process, rows, w, self.usage_limit)
        top, f = relative_likelihood(usage_terms, rows, w, self.usage_limit)
        if isinstance(process.rates, Discrete):
            mass = self._best_masses(MassProblem(self.counts, rows.units, f))
            log_g = np.log(mass)
        else:
            log_g = process.rates.log_density(self.support) - self.support
        total = (mass * f).sum(axis=1)
        value = float(rows.units @ (top + np.log(total)))
        yield Weighed(rows, w, usage_terms, mass * f / total[:, None], value)

        rows, w = self.known, self.known.log_rate[:, None]
        usage_terms = terms(process, rows, w, self.usage_limit)
        value = float(rows.units @ usage_terms.value[:, 0] + self.counts @ log_g)
        yield Weighed(rows, w, usage_terms, np.ones(w.shape), value)

    def scores(self, process: Process, part: Weighed, rates: Smooth | None) -> FloatArray:
        """A unit's score in θ, for each row: the mean of those that its usage rates would give."""
        scores = np.zeros((self.size, len(part.rows)))
        for one, places, slopes in zip(process.types, self.places, part.terms.slopes, strict=True):
            *by_rate, by_effect, by_phi = (posterior_mean(part, slope) for slope in slopes)
            scores[places.rate], scores[places.gamma] = by_rate, by_effect * part.rows.x.T
            scores[places.phi] = by_phi * (1 + one.phi)
        if rates is not None:
            scores[[MU, SIGMA]] = [posterior_mean(part, slope) for slope in rates.scores(part.w)]
        return scores.T

    def _process(self, theta: FloatArray) -> Process:
        rates: Rates = Discrete(self.support, self._latest)
        if self.parametric:
            rates = FAMILIES[self.family](theta[MU] + self.centre, np.exp(theta[SIGMA]))
        first, *others = (
            Process(template.at(theta[at.rate]), np.expm1(theta[at.phi]), rates, theta[at.gamma])
            for template, at in zip(self.templates, self.places, strict=True)
        )
        return replace(first, others=tuple(others))

    def _with_best_masses(self, process: Process) -> tuple[Process, MassProblem]:
        rows = self.unknown
        w = np.broadcast_to(self.support, (len(rows), len(self.support)))
        with np.errstate(all="ignore"):
            usage_terms = terms(process, rows, w, self.usage_limit)
            f = relative_likelihood(usage_terms, rows, w, self.usage_limit)[1]
            problem = MassProblem(self.counts, rows.units, f)
            rates = Discrete(self.support, self._best_masses(problem))
        return replace(process, rates=rates), problem

    def _best_masses(self, problem: MassProblem) -> FloatArray:
        masses = problem.solve(self._latest)
        if np.isfinite(masses).all():
            self._latest = masses
        return masses


def posterior_mean(part: Weighed, values: FloatArray) -> FloatArray:
    """Each row's mean of `values`, which may be undefined at impossible rates."""
    return np.einsum("ij,ij->i", part.posterior, np.where(part.posterior == 0, 0, values))


def _places(additive: bool, covariates: int, types: int) -> list[ParameterPlaces]:
    free = count(GAMMA)

    def take(number: int) -> list[int]:
        return list(islice(free, number))

    gamma = take(covariates)
    rate = take(len(ALPHAS)) if additive else [LEVEL, CURVATURE, BETA]
    others = [
        ParameterPlaces(take(len(rate)), take(covariates), next(free)) for _ in range(types - 1)
    ]
    return [ParameterPlaces(rate, gamma, PHI), *others]
