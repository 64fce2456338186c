"""How the types of claim go together on one unit (Lawless, Crowder & Lee, eq. 30)."""

import numpy as np
import pandas as pd
from scipy import special

from warrantyglm.errors import ModelError, ModelWarning, warn
from warrantyglm.numerics.arrays import FloatArray
from warrantyglm.numerics.inference import log_limits
from warrantyglm.results import Description, Table
from warrantyglm.usage.curves import BEYOND_THE_DATA, beyond_the_data, tail_cautions
from warrantyglm.usage.distributions import Lognormal, Smooth
from warrantyglm.usage.estimate import UsageEstimate
from warrantyglm.usage.histories import distinct
from warrantyglm.usage.intensity import age_reached
from warrantyglm.usage.likelihood import MU, SIGMA, posterior_mean


def compare_types(estimate: UsageEstimate, limits: tuple[float, float], level: float) -> Table:
    """Each type's β and expected claims, and the covariance of its count with the first's."""
    sample, likelihood = estimate.sample, estimate.objective.likelihood
    if len(sample.types) < 2:
        raise ModelError(
            "This fit has one type of claim. Fit with claim_type=, to data that hold other types."
        )
    reference = np.log(estimate.reference_rate)
    counts = sample.histories.counts.sum(axis=0)
    frame = pd.DataFrame({"claims": counts}, pd.Index(sample.types, name="type"))
    doubtful = set(estimate.suspects) - set(likelihood.phis)
    known = [np.nan if doubtful & set(places.rate) else 1 for places in likelihood.places]
    if estimate.settings.form != "additive":
        frame["beta"], se = estimate.with_se(
            lambda process: [one.intensity.published(reference, 0.0)[-1] for one in process.types]
        )
        frame["beta_se"] = np.where(se > 0, se, np.nan) * known
    expected, se = estimate.with_se(lambda process: [one.mean(*limits) for one in process.types])
    frame["expected"], frame["se"] = expected, se * known
    frame["lower"], frame["upper"] = log_limits(expected, frame["se"], level)
    with np.errstate(all="ignore"):
        covariance = _covariance(estimate, *limits)
    frame["covariance"] = covariance[0]
    frame["correlation"] = covariance[0] / np.sqrt(covariance[0, 0] * np.diag(covariance))
    facts = {
        "model": str(estimate.settings),
        "expected": f"claims per unit over the whole of cover, with {level:.0%} limits",
        "covariance": f"with a unit's number of {sample.types[0]} claims",
    }
    doubts = (note for one in estimate.process.types for note in tail_cautions(one, *limits))
    notes = [warn(note, ModelWarning) for note in dict.fromkeys(doubts)]
    notes += [BEYOND_THE_DATA] * bool(beyond_the_data(sample, *limits))
    return Table(frame, Description("Claims of each type", facts, notes))


def _covariance(estimate: UsageEstimate, age: float, usage: float) -> FloatArray:
    """Eq. 30 over usage rates and covariates; on the diagonal, frailty and chance add to it."""
    process, rows = estimate.process, estimate.sample.histories
    kind, first = distinct(np.zeros(len(rows)), rows.x)
    x = rows.x[first]
    w, mass = process.rates.nodes(np.log([np.divide(usage, age)]), process.reach)
    weight = np.outer(np.bincount(kind, rows.units) / rows.units.sum(), mass).ravel()
    reached, types = age_reached(age, usage, w), process.types
    means = np.array([t.intensity.cumulative(reached, w, (x @ t.gamma)[:, None]) for t in types])
    means = means.reshape(len(types), -1)
    second_moment = (means + np.array([[one.phi] for one in types]) * means**2) @ weight
    return np.cov(means, aweights=weight, ddof=0) + np.diag(second_moment)


def shared_frailty_pvalue(estimate: UsageEstimate) -> float:
    """The score test of a frailty that all of a unit's types share, against none.

    The score is Σ a_j a_k over pairs of types, where a is a unit's claims less those expected of it
    given its usage rate and frailty. Its variance is what the fitted parameters leave unexplained.
    """
    likelihood, process = estimate.objective.likelihood, estimate.process
    rates, free = process.rates, estimate.objective.free
    if not isinstance(rates, Smooth):
        rates, free = Lognormal(rates.mu, rates.sigma), [*free, MU, SIGMA]
    blocks, units = [], []
    with np.errstate(all="ignore"):
        for part in likelihood.weighed(process):
            by_type = zip(
                process.types, part.rows.counts.T[..., None], part.terms.means, strict=True
            )
            a = np.array([(n - mean) / (1 + one.phi * mean) for one, n, mean in by_type])
            pairs = posterior_mean(part, a.sum(axis=0) ** 2 - (a**2).sum(axis=0)) / 2
            blocks.append(
                np.column_stack([pairs, likelihood.scores(process, part, rates)[:, free]])
            )
            units.append(part.rows.units)
    root = np.sqrt(np.concatenate(units))
    scores = root[:, None] * np.concatenate(blocks)
    left = scores[:, 0] - scores[:, 1:] @ np.linalg.lstsq(scores[:, 1:], scores[:, 0])[0]
    return float(special.ndtr(-(root @ left) / np.linalg.norm(left)))
