"""Claims per thousand units at fixed months in service."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from warrantyglm.data.dataset import By, WarrantyData, column_names
from warrantyglm.display import Description, Table
from warrantyglm.errors import OptionError
from warrantyglm.rates.estimate import claim_rates, cost_rates
from warrantyglm.rates.results import ClaimRates
from warrantyglm.tables import ClaimTable, ReportingDelay, tabulate
from warrantyglm.tables.variance import Variance

USUAL_MONTHS = (1, 3, 6, 12, 18, 24, 36, 48, 60, 84, 120)


@dataclass(frozen=True, eq=False, repr=False)
class InService(Table):
    """Made by `claims_per_thousand`.

    The columns are the `by` ones, `months`, `reached`, `per_thousand`, `se`, `lower` and `upper`.
    `reached` counts the units observed through that month; at 0 the figures are missing. With costs
    there are also `cost_per_unit`, `cost_lower` and `cost_upper`.
    """

    by: tuple[str, ...]

    def plot(self, ax: Any = None) -> Any:
        """Draw a line for each time in service across the groups: the build-month chart."""
        from warrantyglm.rates.plots import plot_in_service

        return plot_in_service(self._frame, self.by, ax)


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

    `months` defaults to the usual ones that some unit has completed. Given a table, its own delay
    and sales are used.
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
    line, rows = rates.table.timeline, []
    # When only the month of sale is known, the month after it is the first month in service.
    ages = months if line.periods.axis.kind == "month" else months - 1
    for key, curve in rates.curves.items():
        units = curve.sample.table.exposure.profiles
        frame = curve.to_frame(rates.level, counts=rates.measure != "cost").set_index("age")
        for month, age in zip(months, ages, strict=True):
            done = line.periods.after(units.sale, age + 1) - 1
            reached = units.units[done <= np.minimum(units.end, line.as_of)].sum()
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
