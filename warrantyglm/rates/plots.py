"""Pictures of cumulative curves."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from warrantyglm.display import axes, line_style, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_BANDS = 3
_MOST_LABELS = 16
_THIN = 0.1  # of a curve's units


def plot_curves(
    frame: pd.DataFrame, by: Sequence[str], value: str, clock: str, title: str, ax: Axes | None
) -> Axes:
    """A line for each group by age, dotted at the oldest ages where few units are at risk."""
    ax = axes(ax, xlabel=f"Age ({clock})", ylabel=title)
    groups = list(frame.groupby(list(by), sort=False, dropna=False)) if by else [((), frame)]
    for index, (key, rows) in enumerate(groups):
        style = line_style(index)
        at_risk = rows["at_risk"].to_numpy() if "at_risk" in rows else np.ones(len(rows))
        firm = rows.iloc[: np.flatnonzero(at_risk >= _THIN * at_risk.max())[-1] + 1]
        ax.plot(firm["age"], firm[value], label=_label(key), marker="." * (len(firm) < 3), **style)
        if len(thin := rows.iloc[len(firm) - 1 :]) > 1:
            ax.plot(thin["age"], thin[value], color=style["color"], linestyle=":", linewidth=1)
        if len(groups) <= _MOST_BANDS:
            limits = rows["age"], rows["lower"], rows["upper"]
            ax.fill_between(*limits, color=style["color"], alpha=0.18, linewidth=0)
    # The last ages rest on few units; their limits must not flatten the rest of the picture.
    low, high = ax.get_ylim()
    if (frame[value] >= 0).all() and (frame["lower"] >= 0).all():
        ax.set_ylim(0, min(high, 2 * frame[value].max() or high))
    else:
        ax.axhline(0, color="black", linewidth=0.8)
        ax.set_ylim(low, high)
    ax.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    if by and len(groups) <= _MOST_LABELS:
        ax.legend(title=plain(", ".join(by)), frameon=False, fontsize="small")
    return ax


def plot_in_service(frame: pd.DataFrame, by: Sequence[str], ax: Axes | None) -> Axes:
    """Groups across, and a line for each time in service."""
    ax = axes(ax, xlabel=", ".join(by) or "Months in service", ylabel="Claims per 1,000 units")
    if not by:
        reach = [frame["per_thousand"] - frame["lower"], frame["upper"] - frame["per_thousand"]]
        ax.errorbar(frame["months"], frame["per_thousand"], reach, marker="o", **line_style(0))
        ax.set_ylim(bottom=0)
        return ax
    place, groups = pd.MultiIndex.from_frame(frame[list(by)]).factorize()
    for index, (months, rows) in enumerate(frame.assign(place=place).groupby("months")):
        style = line_style(index)
        label = f"{months} month{'s' * (months != 1)}"
        ax.plot(rows["place"], rows["per_thousand"], marker="o", markersize=4, label=label, **style)
    ticks = np.arange(0, len(groups), -(-len(groups) // 12))
    ax.set_xticks(ticks, [_label(groups[tick]) for tick in ticks], rotation=45, ha="right")
    ax.set_ylim(bottom=0)
    above: dict[str, Any] = {"loc": "lower left", "bbox_to_anchor": (0, 1), "columnspacing": 1}
    ax.legend(frameon=False, fontsize="small", ncols=4, handlelength=1.2, borderpad=0, **above)
    return ax


def _label(key: Sequence[object]) -> str:
    return plain(", ".join(str(part).removesuffix(" 00:00:00") for part in key))
