"""The choices that the report and the command line make when the user has made none."""

import math
from collections.abc import Sequence

from warrantyglm.data.dataset import WarrantyData
from warrantyglm.data.inputs import time_on
from warrantyglm.data.production import DERIVED, OF_SALE
from warrantyglm.monitoring import EarlyWarning, monitor
from warrantyglm.tables import ClaimTable
from warrantyglm.tables.variance import Variance

PERIOD_COLUMNS = {*DERIVED, *OF_SALE} - {"production_date", "storage_days"}
_MOST_PERIODS = 8  # as many curves as there are colours


def knows_production(data: WarrantyData) -> bool:
    """Whether both the units and the claims can be split by production date."""
    linked = data.inputs.by_id or "production_date" in data.inputs.claims.headings
    return data.has("production_date") and linked


def with_few_periods(data: WarrantyData) -> WarrantyData:
    """Unless the user has set it, widen `production_period` until there are only a few."""
    name, axis = "production_period", data.axis
    if not knows_production(data) or data._derived[name] is not DERIVED[name]:
        return data
    if (built := data._built().dropna()).empty:
        return data
    span = time_on(axis, built.max()) - time_on(axis, built.min())
    if axis.unit is None:
        return data.with_production_period(days=math.floor(span / _MOST_PERIODS) + 1)
    needed = (span / axis.length("month") + 1) / _MOST_PERIODS
    months = next((n for n in (1, 2, 3, 6) if n >= needed), 12 * math.ceil(needed / 12))
    months = max(months, round(1 / axis.length("month")))
    return data if months == 1 else data.with_production_period(months=months)


def period_column(data: WarrantyData, table: ClaimTable) -> str | None:
    """The production period, or failing it the shortest sale period of which there are few."""
    if knows_production(data):
        return "production_period"
    sold = table.exposure.profiles.sale
    if data.axis.unit is None or sold.min() == sold.max():
        return None
    for name in ("month", "quarter"):
        if data.axis.length(name) >= 1:
            numbers = data.axis.periods(name, 0).number([sold.min(), sold.max()])
            if numbers[1] - numbers[0] < _MOST_PERIODS:
                return f"sale_{name}"
    return "sale_year"


def a_year(table: ClaimTable | None) -> int | None:
    """The periods in a year; None when their length is unknown."""
    if table is None:
        return 12
    periods = table.timeline.periods
    if periods.axis.unit is None:
        return None
    return max(round(periods.axis.length("year") * periods.axis.resolution / periods.length), 1)


def cover_ends(table: ClaimTable) -> bool:
    """Whether there is an age past which no unit is covered."""
    warranty = table.warranty
    return bool(warranty and warranty.length_in_days and not warranty.renewing)


def watch(
    table: ClaimTable,
    alpha: float,
    looks: int = 12,
    by: Sequence[str] = (),
    variance: Variance | None = None,
) -> list[EarlyWarning]:
    """Watch each value of `by`; or else all claims together, and each of several types as well.

    The runs share `alpha`, so that it bounds the chance of a false alarm in any of them.
    """
    periods = [name for name in by if name in PERIOD_COLUMNS]
    groups = [name for name in by if name not in periods]
    if (data := table.data) is not None:
        if not periods and knows_production(data) and data.axis.unit is not None:
            periods = ["production_month"]
        table = table.retabulate(by=[*periods, *(groups or ["type"] * data.has("type"))])
    runs = [groups, ["type"]] if table.n_types > 1 and not groups else [groups]
    cohort, share = next(iter(periods), None), alpha / len(runs)
    return [
        monitor(table, run, share, looks=looks, cohort=cohort, variance=variance) for run in runs
    ]
