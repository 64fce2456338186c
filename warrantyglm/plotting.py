"""One plotting style, and the marks that several pictures share."""

import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

if TYPE_CHECKING:
    from matplotlib.axes import Axes
else:
    Axes = Any  # matplotlib is slow to import, and is loaded by the first picture


# Okabe and Ito's palette, which readers with any common colour blindness can tell apart.
COLOURS = ("#0072B2", "#E69F00", "#D55E00", "#009E73", "#CC79A7", "#56B4E9", "#000000", "#999999")
_DASHES = ("-", "--", ":", "-.")
MOST_RATIOS = 30
_MOST_BANDS = 3
_MOST_LABELS = 16
_THIN = 0.1  # of a curve's units
# What XML cannot hold even when escaped, and so neither an SVG picture nor a workbook.
NOT_XML = re.compile("[\0-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def plain(text: object) -> str:
    """A plot label that matplotlib draws as typed: `$` starts no formula, `_` hides no entry."""
    label = NOT_XML.sub("\ufffd", str(text)).replace("$", r"\$")
    return f" {label}" if label.startswith("_") else label


def line_style(index: int) -> dict[str, Any]:
    """The colour and dash of a plot's `index`-th series."""
    turn, place = divmod(index, len(COLOURS))
    return {"color": COLOURS[place], "linestyle": _DASHES[turn % len(_DASHES)]}


def axes(ax: Axes | None, *, xlabel: str = "", ylabel: str = "") -> Axes:
    """The given axes, or those of a new pyplot figure, styled and labelled."""
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.figure(figsize=(7, 4), layout="constrained").add_subplot()
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(color="#e6e6e6", linewidth=0.6)
    ax.set_axisbelow(True)
    ax.set(xlabel=plain(xlabel), ylabel=plain(ylabel))
    return ax


def date_axis(ax: Axes) -> None:
    """Label a horizontal axis of dates without overlap."""
    from matplotlib import dates

    locator = dates.AutoDateLocator(minticks=3, maxticks=8)
    ax.xaxis.set_major_locator(locator)
    ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))


def plot_band(
    ax: Axes, x: Any, lower: Any, upper: Any, colour: str = COLOURS[0], **style: Any
) -> None:
    """Shade the space between two limits."""
    ax.fill_between(x, lower, upper, **{"color": colour, "alpha": 0.18, "linewidth": 0, **style})


def plot_ratios(ratios: pd.DataFrame, label: str, ax: Axes | None) -> Axes:
    """A row for each `ratio` with its limits, on a log scale. A ratio of 0 is an arrow."""
    from matplotlib import ticker

    ax = axes(ax, xlabel=label)
    values = ratios[["lower", "ratio", "upper"]].to_numpy()
    shown = np.append(values[np.isfinite(values) & (values > 0)], 1).clip(1e-3, 1e3)
    margin = (shown.max() / shown.min()) ** 0.08 * 1.01
    low, high = shown.min() / margin, shown.max() * margin
    (lower, ratio, upper), place = values.clip(low, high).T, np.arange(len(values))
    ax.hlines(place, lower, upper, color=COLOURS[0])
    for marker, rows in (("o", values[:, 1] > 0), ("<", values[:, 1] == 0)):
        ax.plot(ratio[rows], place[rows], marker, color=COLOURS[0], clip_on=False)
    ax.axvline(1, color="black", linewidth=0.8)
    ax.set(xscale="log", xlim=(low, high), ylim=(len(values) - 0.5, -0.5))
    wide = high / low > 5
    even = ticker.MaxNLocator(7, steps=[1, 2, 5, 10])
    ax.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)) if wide else even)
    ax.xaxis.set_major_formatter(ticker.FormatStrFormatter("%g"))
    ax.xaxis.set_minor_locator(ticker.NullLocator())
    step = -(-len(place) // MOST_RATIOS)
    ax.set_yticks(place[::step], [plain(name) for name in ratios.index[::step]])
    return ax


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
        ax.plot(
            firm["age"], firm[value], label=group_label(key), marker="." * (len(firm) < 3), **style
        )
        if len(thin := rows.iloc[len(firm) - 1 :]) > 1:
            ax.plot(thin["age"], thin[value], color=style["color"], linestyle=":", linewidth=1)
        if len(groups) <= _MOST_BANDS:
            limits = rows["age"], rows["lower"], rows["upper"]
            plot_band(ax, *limits, style["color"])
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


def group_label(key: Sequence[object]) -> str:
    return plain(", ".join(str(part).removesuffix(" 00:00:00") for part in key))
