"""Residuals (Kalbfleisch & Lawless 1993, eqs. 2.8, 2.13), pooled where the cells are sparse."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd
from scipy import special, stats

from warrantyglm.errors import ModelError, OptionError
from warrantyglm.numerics.arrays import FloatArray, divide, sum_by, whole_if_possible
from warrantyglm.plotting import COLOURS, Axes, axes
from warrantyglm.regression.estimation import FitState
from warrantyglm.regression.solver.fitted import every_cell, fitted_runs
from warrantyglm.results import Description, Result
from warrantyglm.tables.timeline import Timeline
from warrantyglm.validation import generator

Pool = Literal["auto"] | int | None

_ENOUGH = 5  # expected claims in a typical pooled cell
_MOST_ACROSS = 120  # blocks along either side of the heat map
_MOST_POINTS = 5_000


@dataclass(frozen=True, eq=False, repr=False)
class Residuals(Result):
    """`claims`, `expected`, and the `pearson`, `deviance` and `quantile` residuals.

    All three are scaled by the fit's variance. In a pooled table `sale` and `age` are the first of
    `width` periods.
    """

    frame: pd.DataFrame
    width: int | None
    timeline: Timeline | None
    about: Description

    def to_frame(self) -> pd.DataFrame:
        """A row for each cell. Residuals are NaN where the fitted rate is zero."""
        return self.frame.copy()

    def describe(self) -> Description:
        """How the cells were pooled and scaled."""
        return self.about

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the quantile residuals by sale and age; for a plain frame, by fitted value."""
        frame, timeline, width = self.frame, self.timeline, self.width
        if timeline is None:
            ax = axes(ax, xlabel="Fitted claims", ylabel="Quantile residual")
            ax.plot(frame["expected"], frame["quantile"], ".", color=COLOURS[0])
            ax.axhline(0, color="black", linewidth=0.8)
            return ax
        if width is None:
            raise ModelError('The heat map needs pooled residuals: leave pool at "auto".')
        sale, age = frame["sale"].to_numpy() // width, frame["age"].to_numpy() // width
        grid = np.full((sale.max() + 1, age.max() + 1), np.nan)
        grid[sale, age] = frame["quantile"]
        ax = axes(ax, xlabel=f"Age ({timeline.name})", ylabel="Sold")
        ax.grid(False)
        ax.set_facecolor("#d9d9d9")
        n_sales, n_ages = (size * width - 0.5 for size in grid.shape)
        image = ax.imshow(
            grid, "RdBu_r", aspect="auto", vmin=-4, vmax=4, extent=(-0.5, n_ages, n_sales, -0.5)
        )
        ticks = np.unique(np.linspace(0, frame["sale"].max(), 7).round().astype(int))
        ax.set_yticks(ticks, timeline.labels(ticks))
        ax.figure.colorbar(image, ax=ax, label="Residual (red: more claims than fitted)")
        return ax

    def plot_fitted(self, ax: Axes | None = None) -> Axes:
        """Draw observed against fitted claims, on square-root scales."""
        frame = self._some()
        ax = axes(ax, xlabel="Fitted claims", ylabel="Observed claims")
        top = 1.05 * max(frame["expected"].max(), frame["claims"].max())
        ax.plot([0, top], [0, top], color="black", linewidth=0.8)
        ax.plot(frame["expected"], frame["claims"], ".", color=COLOURS[0], alpha=0.6)
        for scale in (ax.set_xscale, ax.set_yscale):
            scale("function", functions=(_signed_root, lambda v: v * np.abs(v)))
        ax.set(xlim=(0, top), ylim=(0, top))
        return ax

    def plot_quantiles(self, ax: Axes | None = None) -> Axes:
        """Draw the quantile residuals against those of the normal distribution."""
        values = np.sort(self._some()["quantile"].dropna())
        normal = special.ndtri((np.arange(len(values)) + 0.5) / len(values))
        ax = axes(ax, xlabel="Normal quantile", ylabel="Quantile residual")
        ax.axline((0, 0), slope=1, color="black", linewidth=0.8)
        ax.plot(normal, values, ".", color=COLOURS[0])
        return ax

    def _some(self) -> pd.DataFrame:
        many = len(self.frame) > _MOST_POINTS
        return self.frame.sample(_MOST_POINTS, random_state=0) if many else self.frame

    def preview(self) -> pd.DataFrame:
        """The ten that are farthest from the fit."""
        worst = self.frame.iloc[np.argsort(-self.frame["quantile"].abs().fillna(0).to_numpy())[:10]]
        if self.timeline is None:
            return worst.rename_axis("row")
        return worst.assign(sale=self.timeline.labels(worst["sale"]))


def residuals(fit: FitState, pool: Pool, seed: int) -> Residuals:
    """`pool` is the width of the blocks of sale periods and ages; they pool covariates too."""
    if not (pool is None or pool == "auto" or (isinstance(pool, int) and pool >= 1)):
        raise OptionError(f'pool={pool!r} must be "auto", None or a number of periods.')
    observed, width, line = fit.solution.model.observed, None, None
    if observed.table is not None:
        line = observed.table.timeline
        frame, width = (_cells(fit), None) if pool is None else _blocks(fit, pool)
        cells = (
            f"blocks of {width} by {width} {line.periods.name}s" if width != 1 else "sale by age"
        )
        facts = {"age": line.name, "cells": "as in the table" if width is None else cells}
    else:
        rows = every_cell(fit.solution)
        frame = pd.DataFrame(
            {"claims": rows.claims, "expected": rows.expected}, observed.row_labels
        )
        frame, facts = frame.assign(excess=frame["expected"]), {"cells": "the rows of the frame"}
    y, mu, excess = frame["claims"].to_numpy(), frame["expected"].to_numpy(), frame.pop("excess")
    if np.isfinite(fit.theta):
        scale, facts["scaled by"] = 1 + excess.to_numpy() / fit.theta, f"θ = {fit.theta:.4g}"
    elif fit.variance == "mixed":
        scale, facts["scaled by"] = 1 + fit.frailty * excess.to_numpy(), "the frailty variance"
    else:
        scale = np.full(len(mu), fit.scale or 1.0)
        facts["scaled by"] = f"a dispersion of {fit.scale:.4g}"
    live = np.where(mu > 0, 1, np.nan)
    unit_deviance = 2 * (special.xlogy(y, divide(np.abs(y), mu, 1)) - y + mu).clip(0)
    frame = frame.assign(
        claims=whole_if_possible(y),
        pearson=divide(y - mu, np.sqrt(scale * mu), np.nan),
        deviance=np.sign(y - mu) * np.sqrt(unit_deviance / scale) * live,
        quantile=_quantile_residuals(y, np.where(mu > 0, mu, 1), scale, seed) * live,
    )
    title = f"Residuals, largest first: {fit.formula}"
    return Residuals(frame, width, line, Description(title, facts))


def _cells(fit: FitState) -> pd.DataFrame:
    frame, expected = fit.table.to_frame(), every_cell(fit.solution).expected
    kept = frame[["calendar", "age", "sale", *fit.table.by, "claims"]]
    sharing = 1 if np.isfinite(fit.theta) else frame["units"]
    return kept.assign(expected=expected, excess=expected / sharing)


def _blocks(fit: FitState, pool: int | str) -> tuple[pd.DataFrame, int]:
    table = fit.table
    sale, units = (table.cohorts[name].to_numpy() for name in ("sale", "units"))
    shape = (int(sale.max()) + 1, table.exposure.n_ages)
    width = pool if isinstance(pool, int) else -(-max(shape) // _MOST_ACROSS)
    while True:
        n_sales, n_ages = (-(-size // width) for size in shape)
        sums = np.zeros((4, n_sales * n_ages))
        for run in fitted_runs(fit.solution):
            # A cohort's frailty acts on its whole total within a block.
            block = (run.owner - run.owner[0]) * n_ages + run.index["age"] // width
            size = int(block.max()) + 1
            totals = [
                sum_by(block, part, size) for part in (run.exposure, run.claims, run.expected)
            ]
            cohort, age = np.divmod(np.arange(size) + run.owner[0] * n_ages, n_ages)
            if np.isfinite(fit.theta):
                totals.append(sum_by(block, run.expected**2, size))
            else:
                totals.append(divide(totals[2] ** 2, units[cohort]))
            place = sale[cohort] // width * n_ages + age
            sums += [sum_by(place, part, sums.shape[1]) for part in totals]
        observed = np.flatnonzero(sums[0])
        typical = float(np.median(sums[2][sums[2] > 0]))
        if pool != "auto" or typical >= _ENOUGH or len(observed) <= 16:
            break
        widest = max(int(width * np.sqrt(len(observed) / 12)), width + 1)
        width = min(max(int(np.ceil(width * np.sqrt(_ENOUGH / typical))), width + 1), widest)
    _, claims, expected, squares = sums[:, observed]
    columns = {
        "sale": observed // n_ages * width,
        "age": observed % n_ages * width,
        "claims": claims,
    }
    return pd.DataFrame(
        {**columns, "expected": expected, "excess": divide(squares, expected)}
    ), width


def _quantile_residuals(y: FloatArray, mu: FloatArray, scale: FloatArray, seed: int) -> FloatArray:
    """Dunn and Smyth (1996), for negative binomial counts with the variance `scale * mu`."""
    extra = np.maximum(scale - 1, 1e-8)
    counts, y = stats.nbinom(mu / extra, 1 / (1 + extra)), np.round(y)
    share = generator(seed).uniform(size=len(y))
    here = counts.pmf(y)
    # Each tail is worked out from its own end, so that neither rounds to 1.
    below, above = counts.cdf(y - 1) + share * here, counts.sf(y) + (1 - share) * here
    return np.where(below < above, 1, -1) * special.ndtri(np.minimum(below, above).clip(1e-300))


def _signed_root(values: FloatArray) -> FloatArray:
    return np.sign(values) * np.sqrt(np.abs(values))
