"""Claim rates as a `RateModel`, with the cost of a claim at each age."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from warrantyglm.errors import OptionError
from warrantyglm.numerics.arrays import FloatArray, IntArray, divide, one_hot
from warrantyglm.projection.predictive import cost_scatter
from warrantyglm.projection.rate_model import (
    CellRates,
    Cells,
    Loading,
    Prices,
    RateModel,
    TailCells,
)
from warrantyglm.rates.curve import Curve, VarianceOptions
from warrantyglm.tables.table import ClaimTable


class CurveModel(RateModel):
    """A free rate for each class of age in each group. Curves of cost also give prices."""

    def __init__(
        self,
        table: ClaimTable,
        by: tuple[str, ...],
        curves: Sequence[Curve],
        method: VarianceOptions,
        measure: str,
    ) -> None:
        if not set(by) <= set(table.by):
            raise OptionError(
                "These rates hold curves for several as_of days or cost classes. Forecast from "
                "claim_rates(table); for an earlier day, from claim_rates(table.at(day))."
            )
        table = table.keeping(by)
        self.table, self.by, self.curves, self.measure = table, by, curves, measure
        self.variables, self.variance = frozenset(), method.variance
        self.dispersion, self.components = method.dispersion, [c.components for c in curves]
        self.n_types = table.n_types if set(by) - set(table.unit_by) else 1
        self.stratum, self.edges = self.group, curves[0].sample.edges
        self.claims = np.array([c.sample.total(c.sample.events.claims) for c in curves])
        self.totals = np.array([c.sample.total(c.values) for c in curves])
        self.at_risk = np.array([c.sample.at_risk for c in curves])
        grouped = f" and {', '.join(by)}" if by else ""
        self.facts = {"model": f"{measure} per unit by age{grouped}"}
        self.notes = table.notes + (self._uncosted() if measure == "cost" else ())

    def at(self, cells: Cells) -> CellRates:
        place = self._place(cells)
        known = (self.at_risk.ravel()[place] > 0) & (cells.age < self.edges[-1])
        rate = divide(self.claims, self.at_risk).ravel()[place] * known
        return CellRates(rate, one_hot(place, self.claims.size), known)

    def solve(self, gradient: FloatArray) -> FloatArray:
        return gradient * divide(1, self.claims.ravel())

    @property
    def parameter_stratum(self) -> IntArray:
        return np.where(self.claims > 0, np.arange(len(self.claims))[:, None], -1).ravel()

    def prices(self, cells: Cells, tail: TailCells) -> Prices | None:
        """The mean cost of each class, so that rate times price is the step of K(a) (eq. 9.3).

        The tail is priced at the mean cost of the claims that it rests on.
        """
        if self.measure != "cost":
            return None
        claims, totals, (n_groups, n_classes) = self.claims, self.totals, self.claims.shape
        overall = float(divide(totals.sum(), claims.sum()))
        usual = divide(totals.sum(axis=1), claims.sum(axis=1), overall)
        mean = np.where(claims > 0, divide(totals, claims), usual[:, None])

        cost = np.concatenate([curve.values for curve in self.curves])
        counts = [curve.sample.events.claims for curve in self.curves]
        fitted, rank = np.repeat(usual, [*map(len, counts)]), int(np.sum(claims.sum(axis=1) > 0))
        scatter = cost_scatter(cost, np.concatenate(counts), fitted, rank)
        sd = np.abs(usual[:, None]) * np.sqrt(divide(scatter.variance, claims))

        series = np.zeros(n_groups, dtype=np.int64)
        series[self.stratum] = np.arange(len(self.stratum))
        behind = np.add.reduceat(tail.base[series, : self.edges[-1]], self.edges[:-1], axis=1)
        behind *= divide(claims, self.at_risk)
        share = divide(behind, behind.sum(axis=1, keepdims=True))
        in_tail = np.where(share.any(axis=1), np.sum(share * mean, axis=1), usual)
        of_tail = one_hot(np.repeat(np.arange(n_groups), n_classes), n_groups, (share * sd).ravel())
        onto = sparse.csr_array(sparse.vstack([sparse.diags(sd.ravel()), of_tail.T]))

        group = self.stratum[self.series(cells)]
        place = np.where(tail.where, claims.size + group, self._place(cells))
        errors = Loading(one_hot(place, claims.size + n_groups), onto)
        return Prices(np.append(mean, in_tail)[place], errors, scatter)

    def _place(self, cells: Cells) -> IntArray:
        """Each cell's parameter; that of the last class for ages beyond it."""
        size = len(self.edges) - 1
        in_class = np.searchsorted(self.edges, cells.age, side="right").clip(max=size) - 1
        return self.stratum[self.series(cells)] * size + in_class

    def _uncosted(self) -> tuple[str, ...]:
        assert self.table.events.cost is not None
        blank, alone = np.isnan(self.table.events.cost).sum(), self.totals[self.claims == 0].sum()
        cautions = {
            f"{blank:,} claims have no cost and count as costing 0.": blank,
            f"Costs of {alone:,.2f} at ages that have no claims are not carried forward.": alone,
        }
        return tuple(text for text, applies in cautions.items() if applies)
