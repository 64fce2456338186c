"""A fit in words and in one picture."""

from __future__ import annotations

from html import escape
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from warrantyglm.display import COLOURS, Description, axes, format_number, plain
from warrantyglm.regression.observed import TableCells

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from warrantyglm.regression.fit import RegressionFit

_MOST_RATIOS = 30
_MOST_TWO_LINES = 8
_LEVEL = r"^(?:C\((\w+)\)|(\w+))\[T\.([^\]]*)\]$"  # one level of one plain column


class Summary(str):
    """Text that shows as it prints, with statsmodels' `as_text`."""

    @classmethod
    def of(cls, fit: RegressionFit) -> Summary:
        """The description and every coefficient."""
        about = fit.describe()
        facts = (f"  {name}: {value}" for name, value in about.facts.items())
        table = fit.tidy().to_string(float_format=format_number)
        return cls(
            "\n".join([about.title, *facts, "", table, *(f"Note: {n}" for n in about.notes)])
        )

    def as_text(self) -> str:
        """The plain string."""
        return str.__str__(self)

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return f"<pre>{escape(self)}</pre>"


def describe_fit(fit: RegressionFit) -> Description:
    """The heading of a fit."""
    observed, facts = fit.solution.model.observed, dict[str, str]()
    if isinstance(observed, TableCells):
        line, used = observed.table.timeline, fit.projection.variables
        facts |= observed.table.facts("age", "exposure")
        if "calendar" in used or "sale" in used:
            facts["period 0"] = line.labels([0])[0]
    else:
        facts["exposure"] = fit.model.exposure or "1 for every row"
    facts["claims"] = f"{observed.claimed.amount.sum():,.0f} in {fit.nobs:,} cells"
    facts["variance"] = fit.covariance.noise.name
    if len(fit.covariance.shifts):
        facts["variance"] += ", plus the error in the estimated exposure"
    if fit.variance == "mixed" or fit.covariance.noise.frailty:
        facts["frailty variance"] = format_number(fit.frailty)
    if not np.isnan(fit.dispersion):
        facts["dispersion"] = f"{format_number(fit.dispersion)} ({fit.dispersion_method})"
    facts["deviance"] = f"{format_number(fit.deviance)} on {fit.df_resid:,} df"
    return Description(f"Log-linear model: {fit.formula}", facts, fit.notes)


def plot_fit(fit: RegressionFit, ax: Axes | None) -> Axes:
    """Rate ratios if there are any to show."""
    ratios = fit.rate_ratios().dropna(subset="ratio")
    if 0 < len(ratios) <= _MOST_RATIOS:
        gap = "\n" if len(ratios) <= _MOST_TWO_LINES else " "
        names = ratios.index.str.replace(_LEVEL, rf"\1\2:{gap}\3", regex=True)
        return plot_ratios(ratios.set_axis(names), "Rate ratio", ax)
    if isinstance(fit.solution.model.observed, TableCells):
        return fit.curves().plot(ax)
    return fit.residuals().plot_fitted(ax)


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
    step = -(-len(place) // _MOST_RATIOS)
    ax.set_yticks(place[::step], [plain(name) for name in ratios.index[::step]])
    return ax
