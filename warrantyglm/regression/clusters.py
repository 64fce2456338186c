"""The sandwich by sale period or by another column, corrected for few clusters.

The scores are Bell and McCaffrey's (2002), which make it unbiased for Poisson counts. The degrees
of freedom are Satterthwaite's, as Pustejovsky and Tipton (2018) extend them to several contrasts.
"""

from dataclasses import dataclass

import numpy as np

from warrantyglm.numerics.arrays import FloatArray, divide
from warrantyglm.regression.solver.cellwise import CellwiseSums, means
from warrantyglm.regression.solver.information import Information
from warrantyglm.regression.solver.newton import Solution
from warrantyglm.regression.solver.scores import Scores
from warrantyglm.regression.solver.separable import Sums

# The exact correction costs clusters × rank³. Past these sizes it would take longer than the fit,
# and each leverage is so small that the cheap one agrees with it.
_MOST_EXACT, _MOST_OPERATIONS, _MOST_ENTRIES = 160, 1e8, 2e7
_LEVERAGE_ONE = 1 - 1e-7  # a leverage above this leaves no residual


@dataclass(frozen=True, eq=False)
class FewClusters:
    """The exact correction, in coordinates where the information is the identity."""

    scores: list[Scores]
    whiten: FloatArray  # x @ whiten has those coordinates
    leverage: FloatArray  # K: each cluster's information
    inflation: FloatArray  # (I - K)^(-1/2), and 0 where K is 1
    leverage_one: FloatArray  # rows: the directions that one cluster alone informs
    diagonal = 0.0

    @classmethod
    def of(cls, solution: Solution, residuals: FloatArray, dispersion: float) -> "FewClusters":
        """From each cluster's score. A lonely direction keeps its quasi-Poisson variance."""
        model, kept = solution.model, solution.basis.kept
        by_cluster = np.zeros((len(residuals), kept.sum(), kept.sum()))
        for cells, x in CellwiseSums(model).runs():
            rows = x.to_array()[:, kept] * np.sqrt(means(cells, x, solution.beta))[:, None]
            cluster = model.observed.clusters[cells.owner]
            ends = np.cumsum(np.bincount(cluster, minlength=len(by_cluster)))[:-1]
            for number, part in enumerate(np.split(rows[np.argsort(cluster)], ends)):
                by_cluster[number] += part.T @ part
        root = np.zeros((kept.sum(), len(kept)))
        root[:, kept] = np.linalg.cholesky(by_cluster.sum(axis=0)).T
        whiten = np.zeros(root.T.shape)
        whiten[kept] = np.linalg.inv(root[:, kept])
        leverage = whiten[kept].T @ by_cluster @ whiten[kept]
        sizes, directions = np.linalg.eigh(leverage)
        factor = np.where(sizes < _LEVERAGE_ONE, 1 - sizes, np.inf) ** -0.5
        inflation = (directions * factor[:, None, :]) @ directions.transpose(0, 2, 1)
        leverage_one = directions.transpose(0, 2, 1)[sizes >= _LEVERAGE_ONE]
        adjusted = np.einsum("cij,cj->ci", inflation, residuals @ whiten)
        scores = np.concatenate([adjusted, leverage_one * np.sqrt(dispersion)]) @ root
        return cls([Scores.of(scores)], whiten, leverage, inflation, leverage_one)

    def df(self, contrasts: FloatArray) -> float:
        """η: the sandwich for these contrasts varies about as a Wishart matrix on η degrees."""
        unit = np.linalg.qr((contrasts @ self.whiten).T)[0].T
        inflated = unit @ self.inflation
        weighted = inflated @ self.leverage
        spread = 0.0
        for number, (each, joint) in enumerate(zip(inflated, weighted, strict=True)):
            covariances = -joint @ weighted.transpose(0, 2, 1)
            covariances[number] += joint @ each.T
            spread += np.einsum("dst,dts->", covariances, covariances)
            spread += np.sum(np.trace(covariances, axis1=1, axis2=2) ** 2)
        return _wishart_df(len(unit), spread, len(weighted))

    def each_df(self, contrasts: FloatArray) -> FloatArray:
        """Satterthwaite's degrees of freedom for each contrast alone."""
        unit = contrasts @ self.whiten
        unit = divide(unit, np.linalg.norm(unit, axis=1, keepdims=True))
        inflated = (unit @ self.inflation).transpose(1, 0, 2)
        weighted = (inflated.transpose(1, 0, 2) @ self.leverage).transpose(1, 0, 2)
        covariances, steps = -weighted @ weighted.transpose(0, 2, 1), np.arange(len(self.leverage))
        covariances[:, steps, steps] += np.sum(weighted * inflated, axis=2)
        df = divide(1, np.sum(covariances**2, axis=(1, 2)), np.inf)
        return df.clip(1, max(len(steps) - 1, 1))

    def leverage_one_share(self, contrasts: FloatArray) -> float:
        """The largest share of a contrast's variance that no residual can show."""
        unit = np.linalg.qr((contrasts @ self.whiten).T)[0]
        return (
            float(np.linalg.norm(self.leverage_one @ unit, 2) ** 2)
            if len(self.leverage_one)
            else 0.0
        )


@dataclass(frozen=True, eq=False)
class ManyClusters:
    """For large tables: each score is inflated by the leverage of its cluster's total alone."""

    scores: list[Scores]
    information: Information
    totals: Scores  # rows: Σ μ x / √Σ μ, whose squared length under H⁻¹ is the leverage
    leverage: FloatArray
    diagonal: FloatArray  # the variance of the absorbed levels that their residuals cannot show

    @classmethod
    def of(
        cls,
        solution: Solution,
        residuals: Scores,
        expected: Scores,
        totals: FloatArray,
        dispersion: float,
    ) -> "ManyClusters":
        """From each cluster's score, Σ μ x and Σ μ."""
        information = solution.information
        diagonal = expected.column_squares() * information.diagonal**3 * dispersion
        expected = expected.scaled(divide(1, np.sqrt(totals)))
        leverage = expected.quadratic(information)
        scores = [residuals.scaled(np.where(leverage < _LEVERAGE_ONE, 1 - leverage, 1) ** -0.5)]
        if (alone := leverage >= _LEVERAGE_ONE).any():
            scores.append(expected.scaled(alone * np.sqrt(dispersion)))
        return cls(scores, information, expected, leverage, diagonal)

    def df(self, contrasts: FloatArray) -> float:
        """η, as if what the totals do not explain were spread evenly over the clusters."""
        shares, size = self._shares(contrasts), len(self.totals)
        even = (np.eye(shares.shape[1]) - shares.T @ shares) / size
        lengths = np.sum(shares**2, axis=1)
        squares = lengths**2 + 2 * np.sum((shares @ even) * shares, axis=1) + np.sum(even**2)
        spread = (squares + (lengths + np.trace(even)) ** 2) @ self._inflation
        return _wishart_df(shares.shape[1], float(spread), size)

    def each_df(self, contrasts: FloatArray) -> FloatArray:
        """Satterthwaite's degrees of freedom for each contrast alone."""
        solved = self.information.solve(contrasts)
        shares = divide(
            (solved @ self.totals.to_array().T) ** 2, np.sum(solved * contrasts, axis=1)[:, None]
        )
        shares += (1 - shares.sum(axis=1, keepdims=True)) / len(self.totals)
        return (1 / (shares**2 @ self._inflation)).clip(1, max(len(self.totals) - 1, 1))

    def leverage_one_share(self, contrasts: FloatArray) -> float:
        """The largest share of a contrast's variance that no residual can show."""
        alone = self.leverage >= _LEVERAGE_ONE
        return float(np.linalg.norm(self._shares(contrasts)[alone], 2) ** 2) if alone.any() else 0.0

    @property
    def _inflation(self) -> FloatArray:
        return 1 / np.where(self.leverage < _LEVERAGE_ONE, 1 - self.leverage, 1)

    def _shares(self, contrasts: FloatArray) -> FloatArray:
        solved = self.information.solve(contrasts)
        return self.totals.times(
            np.linalg.solve(np.linalg.cholesky(solved @ contrasts.T), solved).T
        )


Clusters = FewClusters | ManyClusters


def cluster_scores(solution: Solution, sums: Sums) -> tuple[Scores, Scores, FloatArray]:
    """Σ (μ - y) x, Σ μ x and Σ μ for each cluster."""
    model = solution.model
    _, totals, expected = sums.by_cluster(solution.beta)
    claimed, sale = model.observed.claimed, model.observed.clusters
    residuals = expected.added(
        Scores.summed(model.claimed_rows, -claimed.amount, sale[claimed.owner], len(totals))
    )
    return residuals, expected, totals


def clusters_of(solution: Solution, sums: Sums, dispersion: float) -> Clusters:
    """The exact correction where it takes a moment, and otherwise the cheap one."""
    residuals, expected, totals = cluster_scores(solution, sums)
    count, width, rank = len(expected), expected.width, solution.basis.rank
    quick = count * rank**3 <= _MOST_OPERATIONS and solution.n_cells * width <= _MOST_ENTRIES
    if count <= _MOST_EXACT and quick:
        return FewClusters.of(solution, residuals.to_array(), dispersion)
    return ManyClusters.of(solution, residuals, expected, totals, dispersion)


def _wishart_df(size: int, spread: float, n_clusters: int) -> float:
    return float(np.clip(divide(size * (size + 1), spread, np.inf), 1, max(n_clusters - 1, 1)))
