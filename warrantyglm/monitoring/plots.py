"""The heat map of early warning."""

from __future__ import annotations

from numbers import Integral
from typing import TYPE_CHECKING

import numpy as np

from warrantyglm.display import axes, plain
from warrantyglm.errors import OptionError, suggest

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from warrantyglm.monitoring.results import EarlyWarning

_DARKEST = 6  # the z-score at the end of the colour scale


def heat_map(result: EarlyWarning, ax: Axes | None, kind: str | None, groups: int) -> Axes:
    """Periods across, and down the worst groups; with one group, its bands of age."""
    from matplotlib import colormaps

    kinds = [result.cohort, "calendar"]
    if kind is None:
        kind = next((name for name in result.alarms["kind"] if name in kinds), result.cohort)
    if kind not in kinds:
        raise OptionError(f"kind={kind!r} was not watched.{suggest(kind, kinds)}")
    if not isinstance(groups, Integral) or groups < 1:
        raise OptionError(f"groups={groups!r} must be a whole number, 1 or more.")
    rows = np.flatnonzero(result._rows["kind"] == kind)
    z, alarm = result._z[:, rows], result._pvalue[:, rows] <= result.alpha
    if len(z) == 1:
        z, alarm = z[0].T, alarm[0].T
        names, ylabel = list(result._bands), f"Age ({result.describe().facts['age']})"
    else:
        z = np.where(alarm.any(axis=2), np.where(alarm, z, 0).max(axis=2), z[..., 0])
        alarm = alarm.any(axis=2)
        worst = np.lexsort((-np.nan_to_num(z, nan=-np.inf).max(axis=1), ~alarm.any(axis=1)))
        shown = f" (worst {groups} of {len(z):,})" * (len(z) > groups)
        z, alarm = z[worst[:groups]], alarm[worst[:groups]]
        names, ylabel = [result._groups[k] for k in worst[:groups]], ", ".join(result.by) + shown
    named = {"sale": "Sold", "calendar": "Period of claim"}
    ax = axes(ax, xlabel=named.get(kind, kind), ylabel=ylabel)
    ax.grid(False)
    colours = colormaps["RdBu_r"].with_extremes(bad="#d9d9d9")
    image = ax.imshow(
        z, aspect="auto", cmap=colours, vmin=-_DARKEST, vmax=_DARKEST, interpolation="nearest"
    )
    down, across = np.nonzero(alarm)
    ax.scatter(across, down, s=28, c="white", edgecolors="black", linewidths=0.8)
    ticks = np.arange(0, len(rows), -(-len(rows) // 12))
    labels = [plain(label) for label in result._rows["period"].to_numpy()[rows[ticks]]]
    ax.set_xticks(ticks, labels, rotation=45, ha="right", rotation_mode="anchor")
    ax.set_yticks(range(len(names)), map(plain, names), fontsize=7 if len(names) > 15 else None)
    label = "Excess claims (z-score); a dot is an alarm"
    ax.figure.colorbar(image, ax=ax, label=label, extend="both")
    return ax
