"""Pictures of lifetime fits. Each draws the share failed, which is small in warranty data."""

from typing import Any, Literal

import numpy as np
import pandas as pd

from warrantyglm.errors import OptionError
from warrantyglm.numerics.arrays import FloatArray
from warrantyglm.plotting import COLOURS, Axes, axes, line_style, plain, plot_band
from warrantyglm.survival import diagnostics
from warrantyglm.survival.estimate import LifetimeEstimate
from warrantyglm.survival.intervals import probability_limits
from warrantyglm.survival.models import Event, Mixture
from warrantyglm.survival.sample import LifetimeSample
from warrantyglm.validation import check_option

Against = Literal["uniform", "truncation"]
_MOST_GROUPS = 8
_FEW_INTERVALS = 60
_MOST_POINTS = 3000
_PAPER_TICKS = np.array([*10.0 ** np.arange(-8, -1), 0.03, 0.1, 0.3, 0.5, 0.7, 0.9, 0.99, 0.999])
_FINE_TICKS = np.outer(10.0 ** np.arange(-8, 0), [1, 2, 5]).ravel()


def plot_steps(
    table: pd.DataFrame, sample: LifetimeSample, given: str, xlabel: str, ax: Axes | None
) -> Axes:
    """The nonparametric estimate with its pointwise band."""
    ax = _share_axes(ax, xlabel, "Share failed" + f"\ngiven {given}" * bool(given))
    low = sample.window[0]
    first = low if np.isfinite(low) else min(table["time"].min(), 0) if len(table) else 0
    times = np.concatenate([[first], table["time"], [sample.longest]])
    curve, low, high = (
        1 - np.pad(np.append(1, table[name]), (0, 1), mode="edge")
        for name in ("survival", "upper", "lower")
    )
    ax.step(times, curve, where="post", **line_style(0))
    plot_band(ax, times, low, high, step="post")
    ax.set_ylim(bottom=0)
    return ax


def plot_fit(
    fit: LifetimeEstimate,
    covariates: Any,
    level: float,
    xlabel: str,
    ax: Axes | None,
    paper: bool = False,
) -> Axes:
    """The fitted distribution and the nonparametric one, for each group of a few."""
    patterns = fit.predictors.patterns
    if covariates is None and len(patterns) > _MOST_GROUPS and not paper:
        return plot_residuals(fit, "uniform", ax)
    several = covariates is None and 1 < len(patterns) <= _MOST_GROUPS
    rows = patterns.to_dict("records") if several else [covariates]
    ax, sample = _share_axes(ax, xlabel, "Share failed"), fit.sample
    first = sample.upper[sample.failed & (sample.upper > 0)].min()
    times = np.linspace(0, sample.longest, 120)
    times = np.geomspace(0.8 * first, 1.2 * sample.longest, 120) if paper else times
    for index, row in enumerate(rows):
        style, design = line_style(index), fit.predictors.at(row)
        name = ", ".join(f"{k} = {v}" for k, v in row.items()) if several else fit.model.label
        ax.plot(times, fit.cdf(times, design), label=plain(name), **style)
        if not several and fit.usable:
            band = np.array([probability_limits(fit, t, design, level, "wald") for t in times])
            plot_band(ax, times, band[:, 2], band[:, 3], style["color"])
        if (observed := diagnostics.EmpiricalCurve.of(fit, row)) is not None:
            _draw_observed(ax, observed, style["color"] if several else "black", paper, not several)
    if paper:
        _probability_paper(ax, fit)
    else:
        ax.set_ylim(0, min(ax.get_ylim()[1], 1.02))
    ax.legend(frameon=False, fontsize="small", loc="upper left")
    return ax


def plot_hazard(
    fit: LifetimeEstimate, width: float | None, covariates: Any, xlabel: str, ax: Axes | None
) -> Axes:
    """The fitted hazard over that of the life table (Majeske 2003, figure 2)."""
    table, design = diagnostics.life_table(fit, width, covariates), fit.predictors.at(covariates)
    ax = _age_axes(ax, xlabel, "Hazard")
    edges = np.append(table["start"], table["end"].iloc[-1])
    ax.stairs(table["hazard"], edges, baseline=None, color="black", label="life table")
    times = np.linspace(edges[0], edges[-1], 400)[1:]
    if isinstance(fit.model, Mixture) and fit.model.t_star < edges[-1]:
        times = np.sort(np.append(times, fit.model.t_star * np.array([1, 1 + 1e-9])))
    hazard = np.exp(fit.log(Event(at=times), design) - fit.log_sf(times, design))
    ax.plot(times, hazard, label=plain(fit.model.label), **line_style(0))
    ax.set_ylim(0, 1.3 * table[["hazard", "fitted"]].max().max())
    ax.legend(frameon=False, fontsize="small")
    return ax


def plot_residuals(fit: LifetimeEstimate, against: Against, ax: Axes | None) -> Axes:
    """Figures 3 and 4 of Kalbfleisch & Lawless (1991). A row of counts gives a point per unit."""
    check_option("against", against, Against)
    sample = fit.sample
    total = np.cumsum(sample.weight)
    count = int(np.clip(round(total[-1]), 1, _MOST_POINTS))
    places = (np.arange(count) + 0.5) / count
    rows = np.searchsorted(total, places * total[-1])
    values = diagnostics.residuals(fit, rows, 0)
    if against == "uniform":
        ax = axes(ax, xlabel="Uniform quantile", ylabel="Ordered residual")
        ax.plot([0, 1], [0, 1], color=COLOURS[-1], linewidth=1)
        ax.plot(places, np.sort(values), ".", color=COLOURS[0], markersize=4)
        return ax
    left = bool((sample.entry > 0).any())
    if not left and np.isinf(sample.limit).all():
        raise OptionError('These data are not truncated, so use against="uniform".')
    ax = axes(ax, xlabel="Entry" if left else "Right truncation time", ylabel="Residual")
    times = sample.entry.clip(0) if left else sample.limit
    ax.plot(times[rows], values, ".", color=COLOURS[0], markersize=4)
    ax.set_xscale("log" if times.min() > 0 and times.max() > 20 * times.min() else "linear")
    return ax


def plot_t_star(table: pd.DataFrame, best: float, xlabel: str, ax: Axes | None) -> Axes:
    """The profile log-likelihood of t*, below its highest point."""
    ax = axes(ax, xlabel=xlabel.replace("Age", "t*"), ylabel="Log-likelihood, less its maximum")
    height = table["log_likelihood"] - table["log_likelihood"].max()
    ax.plot(table["t_star"], height, marker="o", markersize=3, **line_style(0))
    ax.axvline(best, color=COLOURS[-1], linewidth=1)
    return ax


def plot_ratios(table: pd.DataFrame, xlabel: str, ax: Axes | None) -> Axes:
    """Hazard ratios with their limits."""
    ax = axes(ax, xlabel=xlabel)
    table = table.dropna(subset="se")
    ratio, lower, upper = np.exp(table[["coef", "lower", "upper"]].to_numpy().T)
    places = np.arange(len(table))[::-1]
    ax.errorbar(ratio, places, xerr=[ratio - lower, upper - ratio], fmt="o", color=COLOURS[0])
    ax.axvline(1, color=COLOURS[-1], linewidth=1)
    ax.set_yticks(places, [plain(name) for name in table.index])
    ax.set_ylim(-0.6, len(table) - 0.4)
    return ax


def _age_axes(ax: Any, xlabel: str, ylabel: str) -> Any:
    ax = axes(ax, xlabel=xlabel, ylabel=ylabel)
    ax.locator_params(axis="x", nbins=7, steps=[1, 2, 5, 10])
    ax.xaxis.set_major_formatter(_age)
    return ax


def _age(time: float, _: object = None) -> str:
    return f"{time:,.9g}"


def _share_axes(ax: Any, xlabel: str, ylabel: str) -> Any:
    ax = _age_axes(ax, xlabel, ylabel)
    ax.yaxis.set_major_formatter(_percent)
    return ax


def _percent(share: float, _: object = None) -> str:
    return f"{100 * share:.6g}%"


def _draw_observed(
    ax: Any, observed: diagnostics.EmpiricalCurve, colour: str, paper: bool, labelled: bool
) -> None:
    steps, sample = observed.steps, observed.sample
    times = steps.time[(steps.events > 0) & np.isfinite(steps.time)]
    label = "nonparametric" + " (unreliable here)" * bool(steps.cautions) if labelled else None
    if paper or (len(times) <= _FEW_INTERVALS and not sample.exact.any()):
        # An exact failure is drawn half way up its step; a count, at the end of its interval.
        point = np.isin(times, steps.start[steps.start == steps.time])
        before = observed.cdf(np.where(point, np.nextafter(times, -np.inf), times))
        heights = (observed.cdf(times) + before) / 2
        shown = (times > 0) & (heights < 1)
        ax.plot(times[shown], heights[shown], ".", color=colour, markersize=6, label=label)
    else:
        times = np.concatenate([[max(sample.window[0], 0)], times[times > 0], [sample.longest]])
        ax.step(times, observed.cdf(times), where="post", color=colour, linewidth=0.9, label=label)


def _probability_paper(ax: Any, fit: LifetimeEstimate) -> None:
    family, first = fit.model.life, fit.model.scale_index
    # The gamma is straight only on paper made for its own shape.
    shape = fit.optimum.x[fit.predictors.blocks[first + len(family.names) - 1].place.start]
    x = [0.0, float(np.clip(shape, -2, 10)) * (family.name == "gamma")][: len(family.names)]

    def forward(share: FloatArray) -> FloatArray:
        return np.log(family.quantile(np.clip(share, 1e-12, 1 - 1e-12), x))

    def inverse(height: FloatArray) -> FloatArray:
        return family.cdf(np.exp(np.clip(height, -600, 600)), x)

    heights = [line.get_ydata() for line in ax.lines if line.get_linestyle() == "None"]
    shares = np.concatenate(heights if sum(map(len, heights)) else [ax.lines[-1].get_ydata()])
    low, high = max(shares.min(), 1e-9) / 2, min(3 * shares.max(), (1 + shares.max()) / 2, 0.9999)
    ax.set_xscale("log")
    decades = np.log10(ax.get_xlim()[1] / ax.get_xlim()[0])
    ax.locator_params(axis="x", subs=[1] if decades > 2.5 else [1, 2, 5])
    ax.xaxis.set_major_formatter(_age)
    ax.tick_params(axis="x", which="minor", labelbottom=False)
    ax.set_yscale("function", functions=(forward, inverse))
    ticks = _FINE_TICKS if high < 0.5 and high / low < 2000 else _PAPER_TICKS
    ax.set_yticks(ticks[(ticks >= low) & (ticks <= high)])
    ax.yaxis.set_major_formatter(_percent)
    ax.set(ylim=(low, high), ylabel=f"Share failed ({family.label} paper)")
