"""The nonparametric estimate of G (Lawless, Crowder & Lee, Appendix 3).

With the other parameters held, the log-likelihood is Σ m_r log g_r + Σ n_c log(Σ_r f_cr g_r):
m_r units are known to have the r-th rate, and f_cr is the likelihood of the n_c units of pool c
were that their rate.
"""

from dataclasses import dataclass

import numpy as np

from warrantyglm.numerics.arrays import FloatArray

_EM_STEPS = 3
_NEWTON_STEPS = 100


@dataclass(frozen=True, eq=False)
class MassProblem:
    """m, n and f as above. Each row of f may carry any positive factor."""

    m: FloatArray
    n: FloatArray
    f: FloatArray

    @property
    def units(self) -> float:
        """M."""
        return self.m.sum() + self.n.sum()

    def em_step(self, g: FloatArray) -> FloatArray:
        """Eq. A7."""
        return (self.m + g * ((self.n / (self.f @ g)) @ self.f)) / self.units

    def solve(self, g: FloatArray) -> FloatArray:
        """The fixed point of `em_step`, starting from `g`; NaN if it is not found.

        EM alone needs about M/m steps for each digit, so Newton's method on eq. A6 finishes.
        """
        for _ in range(_EM_STEPS):
            g = self.em_step(g)
        for _ in range(_NEWTON_STEPS):
            score = self.units * (self.em_step(g) / g - 1)
            if not np.isfinite(score).all():
                break
            step = self._divide_by_information(g, score[:, None])[:, 0]
            # No mass may lose more than half of itself in one step.
            g = g + step / max(1, 2 * np.max(-step / g))
            if score @ step < 1e-14:
                return g / g.sum()
        return g * np.nan

    def influence(self, g: FloatArray, basis: FloatArray) -> FloatArray:
        """How far one more unit at each rate (rows) would move each of the sums `g @ basis`."""
        return self._divide_by_information(g, basis) / g[:, None] - g @ basis / self.units

    def errors(self, g: FloatArray, basis: FloatArray) -> FloatArray:
        """Independent one-SD errors of g (rows), exact for sums weighted by columns of `basis`."""
        moved = g[:, None] * self.influence(g, basis)
        variances, axes = np.linalg.eigh(basis.T @ moved)
        real = variances > 1e-9 * variances.max()
        return (moved @ axes[:, real] / np.sqrt(variances[real])).T

    def _divide_by_information(self, g: FloatArray, columns: FloatArray) -> FloatArray:
        """The information is a diagonal plus one term a pool; invert on its shorter side."""
        root = (g / np.sqrt(self.m))[:, None]
        pools = self.f * (np.sqrt(self.n) / (self.f @ g))[:, None] * root.T
        right = root * columns
        if len(self.n) >= len(g):
            return root * np.linalg.solve(np.eye(len(g)) + pools.T @ pools, right)
        inner = np.linalg.solve(np.eye(len(self.n)) + pools @ pools.T, pools @ right)
        return root * (right - pools.T @ inner)
