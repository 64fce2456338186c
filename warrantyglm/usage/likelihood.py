"""Likelihoods (7), (8) and (11) of Lawless, Crowder & Lee, with their gradients."""

from dataclasses import dataclass, replace

import numpy as np

from warrantyglm.errors import ModelError, ModelWarning, warn
from warrantyglm.numerics.arrays import FloatArray, sum_by
from warrantyglm.usage.distributions import FAMILIES, Discrete, Rates
from warrantyglm.usage.histories import Histories
from warrantyglm.usage.intensity import Baseline, Form, Intensity, frailty_terms
from warrantyglm.usage.masses import MassProblem
from warrantyglm.usage.process import Process, age_reached

# The places in θ. It holds log(1 + φ), μ − log z₀ and log σ, and ends with γ.
LEVEL, BEND, BETA, PHI, MU, SIGMA, GAMMA = range(7)
_LARGEST_TABLE = 5_000_000
_SLOW = 5_000  # integrals in one value of the likelihood


@dataclass(frozen=True, eq=False)
class Terms:
    """For each history (rows) and usage rate (columns): Λ, the log-likelihood and its slopes."""

    mean: FloatArray
    value: FloatArray
    slopes: tuple[FloatArray, ...]  # in level, bend, η and φ


def terms(process: Process, rows: Histories, w: FloatArray, usage_limit: float) -> Terms:
    """What each history adds to eq. 11 (eq. 7 when φ is 0), were its log usage rate w."""
    intensity = process.intensity
    eta = intensity.eta(w, (rows.x @ process.gamma)[:, None])
    within = intensity.cumulative_slopes(age_reached(rows.stop[:, None], usage_limit, w), eta)
    mean, by_bend, by_eta = within
    if rows.start.any():
        before = intensity.cumulative_slopes(age_reached(rows.start[:, None], usage_limit, w), eta)
        mean, by_bend, by_eta = np.subtract(within, before)
    n = rows.claims[:, None]
    value, by_mean, by_phi = frailty_terms(n, mean, process.phi)
    slopes = (n + by_mean * mean, by_mean * by_bend, by_mean * by_eta, by_phi)
    if n.any():
        rates = intensity.log_rates(n, rows.sum_age[:, None], rows.sum_log_age[:, None], eta)
        value = value + rates[0]
        slopes = (slopes[0], slopes[1] + rates[1], slopes[2] + rates[2], by_phi)
    return Terms(mean, value, slopes)


def relative_likelihood(
    found: Terms, rows: Histories, w: FloatArray, usage_limit: float
) -> tuple[FloatArray, FloatArray]:
    """Each row's greatest log-likelihood, and its likelihood at each w relative to that.

    A rate that would have ended cover before the unit's last claim is impossible.
    """
    possible = ~np.isnan(found.value)
    if rows.claims.any():
        lowest = w == w.min(axis=1, keepdims=True)
        possible &= lowest | (np.exp(w) * rows.last_age[:, None] <= usage_limit * (1 + 1e-12))
    value = np.where(possible, found.value, -np.inf)
    top = value.max(axis=1)
    return top, np.exp(value - top[:, None])


class Likelihood:
    """The log-likelihood of θ; for a nonparametric G, with G at its best for that θ."""

    def __init__(
        self,
        histories: Histories,
        usage_limit: float,
        *,
        baseline: Baseline,
        form: Form,
        family: str,
    ) -> None:
        rows = histories[(histories.stop > histories.start) | (histories.claims > 0)]
        rated, claimed = np.isfinite(rows.log_rate), rows.claims > 0
        self.usage_limit, self.family, self.known = usage_limit, family, rows[rated]
        seen = rows.log_rate[rated & claimed]
        self.spread = float(np.clip(seen.std(), 0.05, 1))
        self.unknown = rows[~rated & ~claimed].condensed(self.spread) + rows[~rated & claimed]
        typical_age = float(np.average(rows.stop, weights=rows.units))
        centre = float(np.median(seen))
        self.template = Intensity(baseline, form, 0.0, 0.0, 0.0, typical_age, centre)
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
        every = self.known + self.unknown
        claims, exposure = every.claims, every.units @ (every.stop - every.start)
        repeats = claims @ (claims - 1) * every.units.sum() / claims.sum() ** 2
        w = np.average(self.known.log_rate, weights=self.known.units)
        tilt = beta * self.spread**2 * np.average(self.known.claims > 0, weights=self.known.units)
        theta = np.zeros(GAMMA + every.x.shape[1])
        theta[BETA], theta[PHI] = beta, np.log(max(repeats, 1.5))
        theta[MU], theta[SIGMA] = w - tilt - self.template.log_rate, np.log(self.spread)
        theta[LEVEL] = np.log(claims.sum() / exposure * self.template.age) - beta * theta[MU]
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
        if theta[PHI] < 0:  # asked for only to difference the gradient at φ = 0
            zero, mirrored = theta.copy(), theta.copy()
            zero[PHI], mirrored[PHI] = 0, -theta[PHI]
            (value, gradient), (other, its_gradient) = self(zero), self(mirrored)
            return 2 * value - other, 2 * gradient - its_gradient
        process, rows = self._process(theta), self.unknown
        w, mass = process.rates.nodes(rows.kinks(self.usage_limit))
        found = terms(process, rows, w, self.usage_limit)
        top, f = relative_likelihood(found, rows, w, self.usage_limit)
        if not self.parametric:
            mass = self._best_masses(MassProblem(self.counts, rows.units, f))
        total = (mass * f).sum(axis=1)
        value = rows.units @ (top + np.log(total))
        gradient = self._gradient(process, rows, w, found, mass * f / total[:, None])

        rows, w = self.known, self.known.log_rate[:, None]
        found = terms(process, rows, w, self.usage_limit)
        value += rows.units @ found.value[:, 0]
        gradient += self._gradient(process, rows, w, found, np.ones(w.shape))
        if isinstance(process.rates, Discrete):
            return value + self.counts @ np.log(mass), gradient
        log_g = process.rates.log_density(self.support) - self.support
        return value + self.counts @ log_g, gradient

    def _gradient(
        self, process: Process, rows: Histories, w: FloatArray, found: Terms, posterior: FloatArray
    ) -> FloatArray:
        """The score is the posterior mean of the score that each usage rate would give."""
        weight, impossible = rows.units[:, None] * posterior, posterior == 0
        level, bend, eta, phi = (np.where(impossible, 0, weight * s) for s in found.slopes)
        beta = np.vdot(eta, w - self.template.log_rate)
        rates = process.rates
        of_g = (
            (0, 0) if isinstance(rates, Discrete) else [np.vdot(weight, s) for s in rates.scores(w)]
        )
        first = [level.sum(), bend.sum(), beta, phi.sum() * (1 + process.phi), *of_g]
        return np.append(first, eta.sum(axis=1) @ rows.x)

    def _process(self, theta: FloatArray) -> Process:
        intensity = replace(self.template, level=theta[LEVEL], bend=theta[BEND], beta=theta[BETA])
        rates: Rates = Discrete(self.support, self._latest)
        if self.parametric:
            rates = FAMILIES[self.family](theta[MU] + intensity.log_rate, np.exp(theta[SIGMA]))
        return Process(intensity, np.expm1(theta[PHI]), rates, theta[GAMMA:])

    def _with_best_masses(self, process: Process) -> tuple[Process, MassProblem]:
        rows = self.unknown
        w = np.broadcast_to(self.support, (len(rows), len(self.support)))
        with np.errstate(all="ignore"):
            found = terms(process, rows, w, self.usage_limit)
            f = relative_likelihood(found, rows, w, self.usage_limit)[1]
            problem = MassProblem(self.counts, rows.units, f)
            rates = Discrete(self.support, self._best_masses(problem))
        return replace(process, rates=rates), problem

    def _best_masses(self, problem: MassProblem) -> FloatArray:
        masses = problem.solve(self._latest)
        if np.isfinite(masses).all():
            self._latest = masses
        return masses
