"""Claims per thousand units at fixed months in service."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from warrantyglm.data.dataset import WarrantyData
from warrantyglm.docstrings import documented
from warrantyglm.errors import OptionError
from warrantyglm.plotting import Axes, axes, group_label, line_style
from warrantyglm.rates.estimators import claim_rates, cost_rates
from warrantyglm.rates.results import ClaimRates
from warrantyglm.results import Description, Table
from warrantyglm.tables import ClaimTable, ReportingDelay, tabulate
from warrantyglm.validation import By, column_names
from warrantyglm.variance.components import Variance

USUAL_MONTHS = (1, 3, 6, 12, 18, 24, 36, 48, 60, 84, 120)


@dataclass(frozen=True, eq=False, repr=False)
class InService(Table):
    """Made by `claims_per_thousand`.

    The columns are the `by` ones, `months`, `reached`, `per_thousand`, `se`, `lower` and `upper`.
    `reached` counts the units observed through that month; at 0 the figures are missing. With costs
    there are also `cost_per_unit`, `cost_lower` and `cost_upper`.
    """

    by: tuple[str, ...]

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw a line for each time in service across the groups: the build-month chart."""
        return plot_in_service(self._frame, self.by, ax)

    def at_months(self, months: Iterable[int]) -> "InService":
        """The rows of these times in service."""
        return InService(self._frame[self._frame["months"].isin(months)], self._about, self.by)


@documented
def claims_per_thousand(
    data: WarrantyData | ClaimTable,
    months: int | Sequence[int] | None = None,
    *,
    by: By = None,
    delay: ReportingDelay | Literal["auto"] | None = "auto",
    variance: Variance | None = None,
    level: float = 0.95,
) -> InService:
    """Claims per 1,000 units in their first `months` of service, counted from each unit's sale.

    Parameters
    ----------
    data : WarrantyData or ClaimTable
        Given a table, its own delay and sales are used.
    months : int or list of int, optional
        By default the usual ones that some unit has completed.

    Returns
    -------
    InService
        A row for each group and time in service.

    Examples
    --------
    >>> data = wg.demo_fleet().load("2024-12-29")
    >>> wg.claims_per_thousand(data, [3, 12]).to_frame()["per_thousand"].round().tolist()
    [60.0, 176.0]
    """
    names = column_names(by)
    if isinstance(data, ClaimTable):
        table = data.retabulate(period="month", by=names, clock="elapsed", delay=data.delay)
    else:
        table = tabulate(data, "month", names, delay, clock="elapsed")
    table = table.by_exact_age
    wanted = np.atleast_1d(USUAL_MONTHS if months is None else months)
    if wanted.dtype.kind != "i" or (wanted < 1).any():
        raise OptionError(f"months={months!r} must be whole numbers of months, such as [3, 6, 12].")
    rates = claim_rates(table, variance, by=names, level=level)
    frame = _at_months(rates, wanted).rename(columns={"cumulative": "per_thousand"})
    frame[["per_thousand", "se", "lower", "upper"]] *= 1000
    if table.events.cost is not None:
        costs = _at_months(cost_rates(table, variance, by=names, level=level), wanted)
        frame[["cost_per_unit", "cost_lower", "cost_upper"]] = costs[
            ["cumulative", "lower", "upper"]
        ]
    if months is None:
        frame = frame[frame.groupby("months")["reached"].transform("sum") > 0]
    about = rates.describe()
    notes = (*about.notes, *half_month_notes(table))
    about = Description("Claims per thousand units by months in service", about.facts, notes)
    return InService(frame.reset_index(drop=True), about, tuple(names))


def half_month_notes(table: ClaimTable) -> list[str]:
    """A sentence if dates that are only months make each time in service longer than its name."""
    if table.timeline.periods.axis.kind != "month" or not (table.events.age == 0).any():
        return []
    return [
        "The dates are months, so each figure for months in service also holds the claims of the "
        "month of sale: about half a month more than exact dates would give."
    ]


def _at_months(rates: ClaimRates, months: Any) -> pd.DataFrame:
    timeline, rows = rates.table.timeline, []
    # When only the month of sale is known, the month after it is the first month in service.
    ages = months if timeline.periods.axis.kind == "month" else months - 1
    for key, curve in rates.curves.items():
        units = curve.sample.table.exposure.profiles
        frame = curve.to_frame(rates.level, counts=rates.measure != "cost").set_index("age")
        for month, age in zip(months, ages, strict=True):
            done = timeline.periods.after(units.sale, age + 1) - 1
            reached = units.units[done <= np.minimum(units.end, timeline.as_of)].sum()
            figures = {}
            if reached := reached * (age in frame.index):
                figures = frame.loc[age].to_dict()
            rows.append(
                {
                    **dict(zip(rates.by, key, strict=True)),
                    **figures,
                    "months": month,
                    "reached": round(reached),
                }
            )
    return pd.DataFrame(
        rows, columns=[*rates.by, "months", "reached", "cumulative", "se", "lower", "upper"]
    )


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
    ax.set_xticks(ticks, [group_label(groups[tick]) for tick in ticks], rotation=45, ha="right")
    ax.set_ylim(bottom=0)
    above: dict[str, Any] = {"loc": "lower left", "bbox_to_anchor": (0, 1), "columnspacing": 1}
    ax.legend(frameon=False, fontsize="small", ncols=4, handlelength=1.2, borderpad=0, **above)
    return ax
