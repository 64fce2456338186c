"""The cost of a claim in each cell of a forecast."""

import numpy as np
from scipy import sparse

from warrantyglm.numerics.arrays import FloatArray, divide, sum_by
from warrantyglm.prediction.calculation import Calculation
from warrantyglm.prediction.limits import CostScatter
from warrantyglm.prediction.models import CurveModel
from warrantyglm.prediction.moments import Prices
from warrantyglm.prediction.rows import one_hot
from warrantyglm.prediction.tails import Loading

_KEPT_RATIOS = 20_000


def cost_scatter(cost: FloatArray, claims: FloatArray, mean: FloatArray, rank: int) -> CostScatter:
    """From rows of so many `claims` with their total `cost`, and the fitted `mean` of one claim.

    The variance is weighted by the square of the mean, as it will be in a total.
    """
    counted = (claims > 0) & (mean != 0)
    residual, n = cost - claims * mean, int(counted.sum())
    credits = bool((cost < 0).any())
    if n <= rank:
        # Nothing shows how costs scatter, so they are taken as exponential.
        spread = -np.log((np.arange(200) + 0.5) / 200)
        return CostScatter(spread / spread.mean(), 2.0, credits)
    variance = residual @ residual / np.sum((mean**2)[counted] * claims[counted]) * n / (n - rank)
    if variance < 1e-12:
        return CostScatter(np.ones(1), np.inf, credits)
    squares = (residual**2 / np.maximum(claims, 1))[counted]
    df = min(2 * n * float(divide(squares.mean() ** 2, squares.var(), np.inf)), n - rank)
    shapes = np.sort(residual[counted] / (mean * np.sqrt(claims))[counted])
    if n > _KEPT_RATIOS:
        block = np.arange(n) * _KEPT_RATIOS // n
        shapes = sum_by(block, shapes, 1) / np.bincount(block)
    ratios = 1 + np.sqrt(variance) * divide(shapes - shapes.mean(), shapes.std())
    return CostScatter(ratios, df, credits)


def class_prices(model: CurveModel, calculation: Calculation) -> Prices:
    """The mean cost of each class of age, so that rate times price is the step of K(a) (eq. 9.3).

    The tail is priced at the mean cost of the claims that it rests on.
    """
    curves, claims = model.rates.curves.values(), model.claims
    totals = np.array([curve.sample.total(curve.values) for curve in curves])
    overall = float(divide(totals.sum(), claims.sum()))
    usual = divide(totals.sum(axis=1), claims.sum(axis=1), overall)
    mean = np.where(claims > 0, divide(totals, claims), usual[:, None])
    cost = np.concatenate([curve.values for curve in curves])
    counts = [curve.sample.events.claims for curve in curves]
    fitted = np.repeat(usual, [len(part) for part in counts])
    scatter = cost_scatter(
        cost, np.concatenate(counts), fitted, int(np.sum(claims.sum(axis=1) > 0))
    )
    sd = np.abs(usual[:, None]) * np.sqrt(divide(scatter.variance, claims))

    cells, extension = calculation.future.cells, calculation.extension
    stratum = np.zeros(len(claims), dtype=np.int64)
    stratum[model.stratum] = extension.ages.stratum
    reach = min(extension.base.shape[1], model.edges[-1])
    behind = np.add.reduceat(extension.base[stratum, :reach], model.edges[:-1], axis=1)
    behind *= divide(claims, model.at_risk)
    share = divide(behind, behind.sum(axis=1, keepdims=True))
    in_tail = np.where(share.any(axis=1), np.sum(share * mean, axis=1), usual)
    own = one_hot(
        np.repeat(np.arange(len(claims)), claims.shape[1]), len(claims), (share * sd).ravel()
    )
    onto = sparse.csr_array(sparse.vstack([sparse.diags(sd.ravel()), own.T]))
    group = model.stratum[model.series(cells)]
    place = np.where(extension.in_tail, claims.size + group, model.place(cells))
    errors = Loading(one_hot(place, claims.size + len(claims)), onto)
    return Prices(np.append(mean, in_tail)[place], errors, scatter)
