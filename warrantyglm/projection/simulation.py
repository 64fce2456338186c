"""Forecasts by simulation, for models with a few parameters that can be drawn."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from tqdm import tqdm

from warrantyglm.errors import ModelError
from warrantyglm.numerics.arrays import FloatArray, divide, one_hot
from warrantyglm.projection.layout import ForecastLayout, ForecastTable, Rows
from warrantyglm.projection.prediction_error import PARAMETERS, PROCESS
from warrantyglm.projection.predictive import SimulatedDistribution
from warrantyglm.projection.protocol import Projection
from warrantyglm.projection.rate_model import Prices
from warrantyglm.validation import generator

DRAWS = 2_000
_BATCH = 2_000_000  # values drawn at once


AT_MOST_ONCE = -1.0  # the frailty of units that fail once: it turns Poisson counts into binomial


@dataclass(frozen=True, eq=False, kw_only=True)
class SimulatedProjection(Projection):
    """Expected claims, with the error of the parameters and the scatter about them.

    `layout.cells` has two more columns: `cohort`, an integer shared by the cells of the same
    units, and `units`, their number. Given the parameters, a cohort's claims in any set of cells
    with mean m have the variance `dispersion * m + frailty * m**2 / units`.
    """

    layout: ForecastLayout
    mean: FloatArray  # by cell, at the estimates
    # draw(rng, n): `mean` under n draws of all that was estimated, a row each. Called in batches.
    draw: Callable[[np.random.Generator, int], FloatArray]
    dispersion: float = 1.0
    frailty: float = 0.0
    centred: bool = False  # whether the draws of each row are scaled to have its `mean`

    def summed(self, seed: int, prices: Prices | None = None) -> ForecastTable:
        rows, rng, ones = Rows.of(self.layout), generator(seed), np.ones(len(self.mean))
        batch = int(np.clip(_BATCH // max(len(ones), 1), 1, DRAWS))
        sizes = np.diff([*range(0, DRAWS, batch), DRAWS])
        bar = tqdm(sizes, desc="Drawing", disable=None, delay=2, leave=False)
        means = np.hstack([rows.sum(ones, self.draw(rng, int(size)).T) for size in bar])
        if not np.isfinite(means).all():
            raise ModelError(
                "The fit is too uncertain to forecast from: some draws are not finite."
            )
        count, squares = rows.sum(self.mean), _cohort_squares(self.layout, rows, self.mean)
        if self.centred:
            means *= divide(count, means.mean(axis=1))[:, None]
        # A draw scales a row's cohorts nearly alike, so Σ m²/units goes with their sum squared.
        variances = self.dispersion * means
        variances += self.frailty * divide(squares, count**2)[:, None] * means**2
        value, price, price_variance = self.mean, np.ones(len(count)), 0.0
        if prices is not None:
            value, (basis, onto) = self.mean * prices.mean, prices.errors
            padded = self.mean + 1e-12  # a row without claims still has a price
            price = divide(rows.sum(padded * prices.mean), rows.sum(padded))
            error = padded @ basis if onto is None else padded @ basis @ onto
            price_variance = float(divide(error @ error, (padded @ prices.mean) ** 2))
        scatter = None if prices is None else prices.scatter
        distribution = SimulatedDistribution(
            rows.sum(value), means, variances.clip(0), price, price_variance, scatter, seed
        )
        of_parameters = price**2 * (means.var(axis=1) + price_variance * means.mean(axis=1) ** 2)
        sources = {PROCESS: distribution.se**2 - of_parameters, PARAMETERS: of_parameters}
        return ForecastTable.of(self.layout, rows, distribution, value, sources)


def _cohort_squares(layout: ForecastLayout, rows: Rows, mean: FloatArray) -> FloatArray:
    cohort, names = pd.factorize(layout.cells["cohort"])
    units = np.zeros(len(names))
    units[cohort] = layout.cells["units"]
    return rows.sum(mean, one_hot(cohort, len(units))) ** 2 @ divide(1, units)
