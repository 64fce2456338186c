"""Pictures of a claim table, a reporting delay and a nowcast."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from warrantyglm.display import COLOURS, axes, date_axis
from warrantyglm.numerics.arrays import divide

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from warrantyglm.tables.table import ClaimTable


def plot_table(table: ClaimTable, ax: Axes | None) -> Axes:
    """A heat map of the raw rates; cells not yet observed are blank."""
    _, pooled = next(table.split())
    sale, cells, line = pooled.cohorts["sale"].to_numpy(), pooled.cells, table.timeline
    counts = np.zeros(pooled.exposure.matrix.shape)
    counts[cells.cohort, cells.age] = cells.claims
    rates = np.full((sale.max() + 1, pooled.exposure.n_ages), np.nan)
    rates[sale] = 1000 * divide(counts, pooled.exposure.matrix, np.nan)
    ax = axes(ax, xlabel=f"Age ({line.name})", ylabel="Sold")
    ax.grid(False)
    top = np.nanquantile(rates, 0.99) or None
    image = ax.imshow(
        rates, aspect="auto", cmap="cividis", vmin=0, vmax=top, interpolation="nearest"
    )
    ticks = np.unique(np.linspace(0, sale.max(), 7).round().astype(int))
    ax.set_yticks(ticks, line.labels(ticks))
    ax.figure.colorbar(image, ax=ax, label=f"Claims per 1,000 units a {line.periods.name}")
    return ax


def plot_delay(frame: pd.DataFrame, unit: str, ax: Axes | None) -> Axes:
    """F as a step function with its band."""
    ax = axes(ax, xlabel=f"Reporting delay ({unit}s)", ylabel="Share of claims reported")
    ax.fill_between(
        frame["delay"],
        frame["lower"],
        frame["upper"],
        step="post",
        color=COLOURS[0],
        alpha=0.2,
        lw=0,
    )
    ax.step(frame["delay"], frame["cdf"], where="post", color=COLOURS[0])
    ax.set_ylim(0, 1.02)
    return ax


def plot_nowcast(frame: pd.DataFrame, ax: Axes | None) -> Axes:
    """Reported claims below the estimate of all that have occurred."""
    ax = axes(ax, xlabel="Period of claim", ylabel="Claims")
    start = frame["start"]
    ax.fill_between(start, frame["lower"], frame["upper"], color=COLOURS[2], alpha=0.2, lw=0)
    ax.plot(
        start, frame["expected"], color=COLOURS[2], linestyle="--", label="Occurred (estimated)"
    )
    ax.plot(start, frame["reported"], color=COLOURS[0], label="Reported")
    ax.set_ylim(bottom=0)
    ax.legend(frameon=False)
    if start.dtype.kind == "M":
        date_axis(ax)
    return ax
