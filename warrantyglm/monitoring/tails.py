"""Tail probabilities that hold far out and at small counts.

A window has `count` of the `total` claims that it and its reference made at the same ages, where
`mean` were expected. Against a known rate the total is infinite.
"""

import numpy as np
from scipy import special

from warrantyglm.numerics.arrays import FloatArray, divide

_NODES = 64
_NO_EXTRA = 1e-4  # dispersions closer to 1 than this are Poisson


def signed_root(count: FloatArray, total: FloatArray, mean: FloatArray) -> FloatArray:
    """The signed square root of the binomial deviance: a z-score that allows for skewness."""
    finite = np.isfinite(total)
    total = np.where(finite, total, count + mean)
    rest = special.kl_div((total - count).clip(0), (total - mean).clip(1e-300))
    half = special.kl_div(count, mean.clip(1e-300)) + np.where(finite, rest, 0)
    return np.sign(count - mean) * np.sqrt(2 * half.clip(0))


def upper_tail(
    count: FloatArray, total: FloatArray, mean: FloatArray, dispersion: FloatArray | float = 1.0
) -> FloatArray:
    """P(X ≥ count) for a count above its mean, with `dispersion` times the binomial variance.

    Given the claims at each age, X is a sum of binomials with different chances. From one above
    the mean on, its tail is at most that of one binomial with the same mean (Hoeffding 1956).
    Extra variance makes that beta-binomial, which is what negative binomial counts become given
    their sum. With an infinite total the two are Poisson and negative binomial.
    """
    x, n, mu, sigma2 = np.broadcast_arrays(count, total, mean, dispersion)
    tail = np.ones(x.shape)
    known, extra = ~np.isfinite(n), (sigma2 > 1 + _NO_EXTRA) & (n > 1) & (mu > 0)
    above = (x > mu) & (x > 0)
    at = above & known & ~extra
    tail[at] = special.gammainc(x[at], mu[at])
    at = above & known & extra
    tail[at] = special.betainc(x[at], mu[at] / (sigma2[at] - 1), 1 - 1 / sigma2[at])
    at = above & ~known & ~extra
    tail[at] = special.betainc(x[at], n[at] - x[at] + 1, mu[at] / n[at])
    at = above & ~known & extra
    tail[at] = _beta_binomial_tail(x[at], n[at], mu[at] / n[at], sigma2[at])
    return tail


def _beta_binomial_tail(
    x: FloatArray, n: FloatArray, p: FloatArray, sigma2: FloatArray
) -> FloatArray:
    """Summed term by term at first; far out, in runs over which the terms fall geometrically."""
    # The correlation depends on the expected total. The observed one is swollen by the very excess
    # under test, which would make tails of 1e-7 three times too small; so half of that is left out.
    usual = n - (x - n * p) / 2
    correlation = np.minimum((sigma2 - 1) / (usual - 1).clip(1e-9), 1 - 1e-9)
    a, b = (p * (1 / correlation - 1))[:, None], ((1 - p) * (1 / correlation - 1))[:, None]
    span, step = (n - x).clip(0)[:, None], np.arange(_NODES)
    spread = np.round((span + 1) ** (step / (_NODES - 1)) - 1)
    k = x[:, None] + np.minimum(np.maximum(step, spread), span)
    rest = (n[:, None] - k).clip(0)
    log_term = (
        special.betaln(k + a, rest + b)
        - special.betaln(a, b)
        - special.betaln(k + 1, rest + 1)
        - np.log1p(n)[:, None]
    )
    width, fall = np.diff(k, axis=1), np.abs(np.diff(log_term, axis=1))
    slope = divide(fall, width)
    largest = np.maximum(log_term[:, :-1], log_term[:, 1:] - slope)
    runs = np.exp(largest) * width * special.exprel(-fall) / special.exprel(-slope)
    return np.minimum(runs.sum(axis=1) + np.exp(log_term[:, -1]), 1)
