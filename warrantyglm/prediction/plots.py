"""Pictures of forecasts, costs and back-tests."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from warrantyglm.display import COLOURS, axes, date_axis, format_number, line_style, plain
from warrantyglm.prediction.projection import UNREPORTED
from warrantyglm.prediction.results import as_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from warrantyglm.numerics.arrays import FloatArray


def plot_forecast(
    frame: pd.DataFrame,
    shares: FloatArray,
    measure: str,
    level: float,
    cumulative: bool,
    ax: Axes | None,
) -> Axes:
    """Steps by period, or a rising line; unreported claims stand at the start."""
    label = f"Cumulative {measure}" if cumulative else f"{measure.capitalize()} a period"
    ax = axes(ax, xlabel="When the claims occur", ylabel=label)
    is_late = (frame["period"].astype(str) == UNREPORTED).to_numpy()
    names = ["expected", "lower", "upper"]
    if cumulative:
        names = ["cumulative", "cumulative_lower", "cumulative_upper"]
    late, values = (frame.loc[rows, names].to_numpy(float) for rows in (is_late, ~is_late))
    edges = _time_axis(ax, frame[~is_late])
    band: dict[str, Any] = {"color": COLOURS[0], "alpha": 0.18, "linewidth": 0}
    band["label"] = f"{100 * level:g}% interval"
    for mean, lower, upper in late:
        reach = [[mean - lower], [upper - mean]]
        ax.errorbar(edges[:1], [mean], reach, fmt="o", color=COLOURS[1], label="not yet reported")
    if len(values) and cumulative:
        mean, lower, upper = np.vstack([late.sum(axis=0), values]).T
        ax.plot(edges, mean, color=COLOURS[0], label="expected")
        ax.fill_between(edges, lower, upper, **band)
    elif len(values):
        whole = shares > 1 - 1e-9
        mean, lower, upper = np.repeat(values.T / shares, 2, axis=1)
        x = np.repeat(edges, 2)[1:-1]
        if whole.any():
            ax.plot(x[whole.repeat(2)], mean[whole.repeat(2)], color=COLOURS[0], label="expected")
        if not whole.all():
            ax.plot(x, mean, ":", color=COLOURS[0], label="part period, scaled to a whole one")
        ax.fill_between(x, lower, upper, **band)
        # Scaled up, the limits of a day or two would flatten all the rest.
        top = max(upper[(shares >= min(0.1, shares.max())).repeat(2)].max(), *mean, *late[:, 2])
        ax.set_ylim(top=1.05 * top if top > 0 else None)
    ax.set_ylim(bottom=min(0, frame[names[1]].min() if len(frame) else 0))
    ax.yaxis.set_major_formatter(lambda value, _: format_number(value))
    if len(frame):
        ax.legend(frameon=False, fontsize="small")
    return ax


def _time_axis(ax: Axes, rows: pd.DataFrame) -> np.ndarray:
    """Label the axis; return where each period begins on it, and where the last ends."""
    if not len(rows):
        return np.zeros(1)
    edges = np.append(rows["start"].to_numpy(), rows["end"].to_numpy()[-1:])
    if edges.dtype.kind == "O":  # months of no known year
        edges, shown = np.arange(len(edges)), slice(None, None, len(rows) // 8 + 1)
        ax.set_xticks((edges[:-1] + 0.5)[shown], rows["end"][shown], rotation=30, ha="right")
    elif edges.dtype.kind == "M":
        edges[-1] += np.timedelta64(1, "D")
        date_axis(ax)
    elif edges[-1] == edges[-2]:
        edges = np.append(edges[0] - 1, rows["end"])  # whole numbers name a period by its end
    return edges


def plot_severity(by_age: pd.DataFrame, clock: str, ax: Axes | None) -> Axes:
    """Mean cost by age, with the area of each point in proportion to its claims."""
    ax = axes(ax, xlabel=f"Age ({clock})", ylabel="Mean cost of a claim")
    rows = by_age[by_age["claims"] > 0]
    size = 80 * rows["claims"] / rows["claims"].max()
    ax.scatter(rows.index, rows["cost"] / rows["claims"], size, COLOURS[0], label="observed")
    ax.plot(rows.index, rows["fitted"] / rows["claims"], color=COLOURS[1], label="fitted")
    ax.set_ylim(min(0, ax.get_ylim()[0]), 1.1 * ax.get_ylim()[1])
    ax.legend(frameon=False, fontsize="small")
    return ax


def plot_movement(amounts: pd.Series, ax: Axes | None) -> Axes:
    """A waterfall from the opening to the closing reserve."""
    ax = axes(ax, ylabel="Cost")
    sizes = amounts.to_numpy()
    bottoms = np.append(np.cumsum(sizes[:-1]) - sizes[:-1], 0)
    colours = [COLOURS[0], *(COLOURS[3 if size < 0 else 1] for size in sizes[1:-1]), COLOURS[0]]
    names = [name.replace(" of ", " of\n") for name in amounts.index]
    bars = ax.bar(names, sizes, bottom=bottoms, color=colours)
    ax.bar_label(bars, [format_number(size) for size in sizes], fontsize="small", padding=2)
    ax.yaxis.set_major_formatter(lambda value, _: format_number(value))
    ax.use_sticky_edges = False
    ax.set_ylim(min(0, bottoms.min()), 1.1 * (bottoms + sizes).max() or 1)
    ax.grid(False, axis="x")
    return ax


def plot_backtest(frame: pd.DataFrame, measure: str, ax: Axes | None) -> Axes:
    """Each candidate's intervals beside what followed."""
    ax = axes(ax, xlabel="Forecast made as of", ylabel=f"{measure.capitalize()} that followed")
    place, days = pd.factorize(frame["as_of"])
    groups = list(frame.assign(place=place).groupby("model", sort=False))
    for index, (name, rows) in enumerate(groups):
        mean, lower, upper = rows[["expected", "lower", "upper"]].to_numpy().T
        reach = [mean - lower, upper - mean]
        x = rows["place"].to_numpy() + 0.6 * ((index + 0.5) / len(groups) - 0.5)
        colour = line_style(index)["color"]
        ax.errorbar(x, mean, reach, fmt="o", ms=4, color=colour, label=plain(name))
    ax.hlines(frame["actual"].to_numpy(), place - 0.4, place + 0.4, color="black", label="actual")
    ax.set_xticks(range(len(days)), list(map(as_text, days)), rotation=30, ha="right")
    ax.yaxis.set_major_formatter(lambda value, _: format_number(value))
    ax.legend(frameon=False, fontsize="small")
    return ax
