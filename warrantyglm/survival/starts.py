"""Starting values, read off the data so that they follow the unit of time."""

import numpy as np
from scipy import special

from warrantyglm.numerics.arrays import FloatArray
from warrantyglm.numerics.families import Family
from warrantyglm.survival.models import Limited, Mixture, Model
from warrantyglm.survival.sample import Sample

_SHAPES = np.linspace(-20, 20, 161)


def starts(model: Model, sample: Sample) -> list[list[float]]:
    """Several values of the model's parameters, as logarithms and logits."""
    centre, spread = failure_moments(sample)
    units, failures = sample.weight.sum(), sample.failures
    reached = np.where(sample.failed, sample.upper, sample.lower)
    exposure = sample.weight @ (reached - np.maximum(sample.entry, 0)).clip(0)
    mean_life = max(exposure / failures, np.exp(centre))
    # One start has the crude failure rate; the other has the failures as the whole population.
    reach = np.exp(centre + spread)
    crude = through(model.life, reach, -np.expm1(-min(reach / mean_life, 1)), 0.0)
    narrow = matching(model.life, centre, spread)
    if isinstance(model, Limited):
        seen = min(failures / units, 0.9)
        shares = np.minimum([seen * 1.05, seen * 2, np.sqrt(seen), 0.9], 0.95)
        typical = np.exp(centre)
        return [
            [special.logit(p), *through(model.life, typical, min(seen / p / 2, 0.5), *narrow[1:])]
            for p in shares
        ]
    if isinstance(model, Mixture):
        before = sample.weight @ (sample.upper <= 0) + 0.5
        early = sample.weight @ ((sample.upper > 0) & (sample.upper <= model.t_star)) + 0.5
        defect = model.defect.start(model.t_star / 2)[: len(model.names) - 2 - len(crude)]
        typical_share = min(failures / units / 2, 0.5)
        steep = through(model.life, np.exp(centre), typical_share, *narrow[1:])
        guesses = ((0.5 * early, crude), (0.05 * early, crude), (0.95 * early, steep))
        return [
            [
                special.logit(min((before + n) / units, 0.9)),
                float(np.log(before / n)),
                *life,
                *defect,
            ]
            for n, life in guesses
        ]
    return [crude, narrow]


def failure_moments(sample: Sample) -> tuple[float, float]:
    """The mean and standard deviation of the logarithm of the positive failure times."""
    rows = sample.failed & (sample.upper > 0)
    logs = np.log((sample.lower[rows].clip(0) + sample.upper[rows]) / 2)
    centre = np.average(logs, weights=sample.weight[rows])
    spread = np.sqrt(np.average((logs - centre) ** 2, weights=sample.weight[rows]))
    return float(centre), float(spread) if spread > 1e-9 else 0.5


def through(family: Family, time: float, share: float, shape: float = 0.0) -> list[float]:
    """The parameters with that log shape under which `share` has failed by `time`."""
    x = [0.0, shape][: len(family.names)]
    return [float(np.log(time / family.quantile(share, x))), *x[1:]]


def matching(family: Family, centre: float, spread: float) -> list[float]:
    """Parameters under which the log lifetime has about that median and standard deviation."""
    shape = 0.0
    if len(family.names) == 2:
        with np.errstate(all="ignore"):
            low, high = np.log(family.quantile(np.array([[0.16], [0.84]]), [0.0, _SHAPES]))
            misfit = np.abs(np.log((high - low) / (2 * spread)))
        shape = float(_SHAPES[np.nanargmin(misfit)])
    return through(family, np.exp(centre), 0.5, shape)


def log_quantile(family: Family, share: FloatArray, shape: FloatArray) -> FloatArray:
    """The log quantile at a scale of 1. `shape` has a column if the family has a shape."""
    return np.log(family.quantile(share, [0.0, *shape.T]))
