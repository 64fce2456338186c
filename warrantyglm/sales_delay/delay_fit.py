"""Estimating the sales delay, its error, and whether one delay fits the dates."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy import special

from warrantyglm.data.axis import TimeAxis
from warrantyglm.data.dataset import WarrantyData
from warrantyglm.errors import DataError, ModelError, ModelWarning, check_option, warn
from warrantyglm.numerics.arrays import FloatArray, IntArray, divide, sum_by
from warrantyglm.numerics.families import get_family
from warrantyglm.sales_delay.curves import REACH, DelayCurve, Given, Parametric, Spline
from warrantyglm.sales_delay.delay import SalesDelay
from warrantyglm.sales_delay.likelihood import Sightings, fit, log_likelihoods
from warrantyglm.sales_delay.records import Records, read_records

Shape = Literal["auto", "spline", "lognormal", "gamma", "weibull", "loglogistic", "exponential"]
_AVERAGED = ("lognormal", "gamma", "weibull", "loglogistic", "spline")
_FEWEST_DATES = 10
_DRAWS, _MOST_ERRORS = 100, 6
_UNSEEN = 0.1  # a share of delays longer than any wait, above which the estimate is a guess
_SMALL_P = 1e-3


@dataclass(frozen=True, eq=False)
class _Fitted:
    """One shape at its maximum."""

    name: str
    curve: DelayCurve
    theta: FloatArray
    covariance: FloatArray
    lag_cdf: FloatArray
    log_likelihood: float
    dispersion: float

    @classmethod
    def of(cls, name: str, seen: Sightings) -> "_Fitted":
        delays, spline = seen.delays, name == "spline"
        curve: DelayCurve = Spline.of(delays) if spline else Parametric.of(get_family(name), delays)
        (optimum, dispersion), k = fit(seen, curve), len(curve.start)
        x, covariance = optimum.x, dispersion * optimum.covariance[:k, :k]
        lag_cdf = seen.lag_cdf(x[k:])
        return cls(name, curve, x[:k], covariance, lag_cdf, optimum.log_likelihood, dispersion)

    def draws(self, seen: Sightings, size: int, rng: np.random.Generator) -> FloatArray:
        """g under draws of the parameters, a row each, after g at the estimate."""
        z = rng.standard_normal((_DRAWS // 2, len(self.theta)))
        # Give the draws exactly the mean and covariance wanted, so that the seed hardly matters.
        z = np.linalg.solve(np.linalg.cholesky(z.T @ z / len(z)), z.T).T
        z = np.vstack([0 * z[0], z, -z])
        moves = z @ np.linalg.cholesky(self.covariance).T
        g = np.array([self.curve.pmf(self.theta + move, size) for move in moves])
        # Where the likelihood is flat on one side only, a normal draw can flatly contradict it.
        heights = log_likelihoods(seen, g, self.lag_cdf) / self.dispersion
        return g[heights[0] - heights < 20 + 2.5 * np.sum(z**2, axis=1)]


def estimate_delay(data: WarrantyData, *, family: Shape = "auto", seed: int = 0) -> SalesDelay:
    """Estimate the sales delay from the units that have both a production and a sale date.

    It allows for the long delays that `as_of` cuts off and, where claim-free units lack dates, for
    a date being seen only if the unit has had time to claim. `"auto"` averages over the other
    families, each weighted by how well it fits.
    """
    check_option("family", family, Shape)
    records = read_records(data, [])
    return fit_delay(records, Sightings.of(records), data.axis, family, seed)[0]


def fit_delay(
    records: Records, seen: Sightings, axis: TimeAxis, family: Shape, seed: int, where: str = ""
) -> tuple[SalesDelay, FloatArray]:
    """The delay, and H. `where` names the group of units in messages."""
    if (dates := seen.delays.sum()) < _FEWEST_DATES:
        raise DataError(
            f"Only {dates:g} units{where} have both a production and a sale date; the sales delay "
            f"needs {_FEWEST_DATES}. Give estimate_sales the delay= of a similar product."
        )
    fits = [_Fitted.of(name, seen) for name in (_AVERAGED if family == "auto" else [family])]
    if not (fits := [each for each in fits if np.isfinite(each.covariance).all()]):
        raise ModelError(
            f"The estimate of the sales delay{where} did not converge. Try another family=, or "
            "give estimate_sales a delay=."
        )
    fits, weights = _weighted(fits)
    rng = np.random.default_rng(seed)
    draws = [each.draws(seen, REACH * records.size, rng) for each in fits]
    chances = weights @ np.array([rows[0] for rows in draws])
    pairs = zip(draws, weights, strict=True)
    changes = np.vstack(
        [(rows - chances) * np.sqrt(w / max(len(rows) - 1, 1)) for rows, w in pairs]
    )
    origin = _origin(fits, weights, seen, bool(len(records.claims)))
    delay = SalesDelay(chances, _compressed(changes, records.size), axis, origin)
    notes = [warn(text, ModelWarning) for text in _cautions(delay, records, seen, where)]
    if early := records.dated[records.delay < 0].sum() or (records.claims["_delay"] < 0).sum():
        notes.append(f"{early:,.0f} sale dates{where} precede production and are not fitted.")
    return replace(delay, notes=tuple(notes)), fits[0].lag_cdf


def fit_lag(
    records: Records, seen: Sightings, delay: SalesDelay, where: str
) -> tuple[SalesDelay, FloatArray]:
    """A given delay, with a note if the dates contradict it, and H."""
    notes: tuple[str, ...] = ()
    if seen.delays.sum() >= _FEWEST_DATES:
        _, count, excess = _ranks(seen.from_dates(delay.chances), records, seen)
        if abs(excess.sum()) > max(0.1 * count.sum(), 3.3 * np.sqrt(count @ count / 12)):
            message = (
                f"The sale dates{where} show {'longer' if excess.sum() > 0 else 'shorter'} delays "
                f"than the one given. Check that it is in {delay.axis.unit_name}s."
            )
            notes = (warn(message, ModelWarning),)
    lag_cdf = seen.lag_cdf(fit(seen, Given(delay.chances))[0].x)
    return replace(delay, notes=delay.notes + notes), lag_cdf


def _weighted(fits: list[_Fitted]) -> tuple[list[_Fitted], FloatArray]:
    """The fits that matter, best first, and their Akaike weights.

    A harsher penalty would cling to a simple shape that is slightly wrong, and to its small error.
    """
    scale = min(each.dispersion for each in fits)
    weights = special.softmax([f.log_likelihood / scale - len(f.theta) for f in fits])
    kept = np.argsort(-weights)[: np.count_nonzero(weights >= 0.01)]
    return [fits[place] for place in kept], weights[kept] / weights[kept].sum()


def _origin(fits: list[_Fitted], weights: FloatArray, seen: Sightings, by_claims: bool) -> str:
    pairs = zip(fits, weights, strict=True)
    shapes = ", ".join(each.name + f" {w:.0%}" * (len(fits) > 1) for each, w in pairs)
    claimed = f", {seen.claimed.sum():,.0f} of them from claims" * by_claims
    return f"{shapes}, fitted to {seen.delays.sum():,.0f} sale dates{claimed}"


def _compressed(changes: FloatArray, size: int) -> FloatArray:
    """A few independent rows with the sums of squares of these simulated changes of g.

    They are the principal components of the changes in G over the delays that the data can reach.
    """
    weights, spread, _ = np.linalg.svd(np.cumsum(changes[:, :size], axis=1), full_matrices=False)
    needed = np.searchsorted(np.cumsum(spread**2), 0.995 * spread @ spread) + 1
    return weights.T[: min(needed, _MOST_ERRORS)] @ changes


def _cautions(delay: SalesDelay, records: Records, seen: Sightings, where: str) -> list[str]:
    size, unit, cautions = records.size, f"{delay.axis.unit_name}s", []
    unseen = 1 - delay.chances[:size].sum() + 2 * np.linalg.norm(delay.errors[:, :size].sum(axis=1))
    if unseen > _UNSEEN:
        cautions.append(
            f"The tail of the sales delay{where} is not identified: up to {min(unseen, 1):.0%} of "
            f"units may wait longer than the {(size - 1) / delay.axis.resolution:g} {unit} these "
            "data can show. The number sold, and every rate with it, is an extrapolation. Give "
            "estimate_sales the delay= of an older product."
        )
    if (pvalue := _stability(seen.from_dates(delay.chances), records, seen)) < _SMALL_P:
        cautions.append(
            f"The sales delay{where} changes with the date of production (p = {pvalue:.1g}), which "
            'the intervals do not allow for. Try estimate_sales(by="production_year") and '
            "sales_sensitivity."
        )
    return cautions


def _stability(g: FloatArray, records: Records, seen: Sightings) -> float:
    """The p-value of one delay for all runs of production: an analysis of variance of the ranks."""
    block, count, excess = _ranks(g, records, seen)
    residual = excess - count * excess.sum() / count.sum()
    # The floor is for a delay that hardly varies, whose ranks differ only by rounding.
    scores = divide(sum_by(block, residual, 1) ** 2, sum_by(block, residual**2 + 1e-4, 1))
    scores = scores[np.bincount(block) >= 20]
    return float(special.chdtrc(len(scores) - 1, scores.sum())) if len(scores) > 1 else 1.0


def _ranks(
    g: FloatArray, records: Records, seen: Sightings
) -> tuple[IntArray, FloatArray, FloatArray]:
    """For units built and sold on the same ticks: their run, number, and sum of ranks less a half.

    Given the longest delay that could have been seen, a delay's rank G(s) / G(longest) is uniform.
    """
    if len(claims := records.usable_claims):
        wait, delay, lag = (claims[c].to_numpy(int) for c in ("_waited", "_delay", "_lag"))
        count, longest = claims["_count"].to_numpy(float), wait - lag
    else:
        wait, delay = (seen.claim_free.index.get_level_values(i).to_numpy() for i in (0, 1))
        count, longest = seen.claim_free.to_numpy(), wait
    cell, which = np.unique(wait * len(g) + delay, return_inverse=True)
    running = np.cumsum(g)
    excess = divide(running[delay] - g[delay] / 2, running[longest]) - 0.5
    return seen.block[cell // len(g)], sum_by(which, count, 1), sum_by(which, count * excess, 1)
