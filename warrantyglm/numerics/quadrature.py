"""Fixed quadrature: many integrals at once, each smooth in the parameters it depends on."""

from functools import cache

import numpy as np
from numpy.typing import ArrayLike

from warrantyglm.numerics.arrays import FloatArray, sum_by


def gauss_legendre(edges: ArrayLike, order: int = 12) -> tuple[FloatArray, FloatArray]:
    """Nodes and weights with `order` nodes between each pair of edges, along the last axis.

    `(weights * f(nodes)).sum(-1)` integrates f from the first edge to the last. Put an edge at
    each kink or jump of f; edges must not fall, and may coincide.
    """
    edges = np.asarray(edges, dtype=float)
    places, shares = _unit_rule(order)
    left, width = edges[..., :-1, None], np.diff(edges)[..., None]
    shape = (*edges.shape[:-1], (edges.shape[-1] - 1) * order)
    return (left + width * places).reshape(shape), (width * shares).reshape(shape)


def split_at(edges: FloatArray, kinks: FloatArray) -> FloatArray:
    """One list of `edges`, joined by each row of `kinks`. Kinks out of range move to its ends."""
    common = np.broadcast_to(edges, (*kinks.shape[:-1], len(edges)))
    return np.sort(np.concatenate([common, kinks.clip(edges[0], edges[-1])], axis=-1), axis=-1)


def condense(
    points: FloatArray, weights: FloatArray, *, width: float, order: int = 8
) -> tuple[FloatArray, FloatArray]:
    """Fewer points, with positive weights, that give the same sum `weights @ f(points)`.

    The points within each stretch of `width` are replaced by their own Gauss rule, which is exact
    where f is a polynomial of degree below `2 * order` on that stretch.
    """
    points, which = np.unique(points[weights > 0], return_inverse=True)
    weights = sum_by(which, weights[weights > 0], len(points))
    if len(points) <= order:
        return points, weights
    cuts = np.flatnonzero(np.diff((points - points[0]) // width)) + 1
    stretches = zip(np.split(points, cuts), np.split(weights, cuts), strict=True)
    nodes, masses = zip(*(_own_rule(x, w, order) for x, w in stretches), strict=True)
    return np.concatenate(nodes), np.concatenate(masses)


@cache
def _unit_rule(order: int) -> tuple[FloatArray, FloatArray]:
    nodes, weights = np.polynomial.legendre.leggauss(order)
    return (nodes + 1) / 2, weights / 2


def _own_rule(points: FloatArray, weights: FloatArray, order: int) -> tuple[FloatArray, FloatArray]:
    """The Gauss rule of a discrete measure: the eigenvalues of x among low polynomials."""
    if len(points) <= order:
        return points, weights
    middle, half = (points[-1] + points[0]) / 2, (points[-1] - points[0]) / 2
    x = (points - middle) / half
    polynomials = np.polynomial.legendre.legvander(x, order - 1)
    basis = np.linalg.qr(np.sqrt(weights)[:, None] * polynomials)[0]
    nodes, vectors = np.linalg.eigh(basis.T @ (x[:, None] * basis))
    return middle + half * nodes, weights.sum() * vectors[0] ** 2
