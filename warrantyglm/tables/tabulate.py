"""`tabulate`: from audited data to a `ClaimTable`."""

from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from warrantyglm.data.dataset import MISSING, WarrantyData
from warrantyglm.docstrings import documented
from warrantyglm.errors import DataWarning, OptionError, warn
from warrantyglm.numerics.arrays import distinct_rows
from warrantyglm.tables.delay_estimate import choose_delay
from warrantyglm.tables.exposure import Exposure
from warrantyglm.tables.month_of_sale import month_of_sale_weights
from warrantyglm.tables.profiles import (
    check_claims_are_exposed,
    cover_weights,
    make_events,
    make_profiles,
    pooled_units,
    window_cautions,
)
from warrantyglm.tables.reporting_delay import ReportingDelay
from warrantyglm.tables.size_limits import check_size
from warrantyglm.tables.table import ClaimTable, EstimatedSales, Events, Per, Recipe
from warrantyglm.tables.timeline import Clock, Timeline
from warrantyglm.tables.usage_limit import WithinUsageLimit, unequal_usage
from warrantyglm.tables.weights import PART_MONTHS, evaluate_weights, part_months
from warrantyglm.time_axis import DAYS, PeriodLength
from warrantyglm.validation import By, check_option, check_type, column_names


@documented
def tabulate(
    data: WarrantyData,
    period: PeriodLength | None = None,
    by: By = None,
    delay: ReportingDelay | Literal["auto"] | None = "auto",
    *,
    clock: Clock = "calendar",
    sales: EstimatedSales | None = None,
    exact_age: bool = False,
    per: Per = "sold",
    usage_rate: Any = None,
) -> ClaimTable:
    """Count claims and exposure by sale period, age and the `by` columns.

    Parameters
    ----------
    clock : {"calendar", "elapsed"}
        Whether age counts calendar periods since that of the sale, or whole periods from each
        unit's own sale.
    sales : estimated sales, optional
        The result of `sales_delay.estimate_sales` or `uncertain_sales`.
    exact_age : bool
        Weight each day of exposure by the claim rate at that day's age.
    per : {"sold", "covered"}
        Whether rates are per unit sold, or per unit still within its usage limit. The second
        weights exposure by the chance of that, which is estimated from the claims' odometers.
    usage_rate : scipy distribution or dict, optional
        For `per="covered"`, the distribution of usage a year in place of the estimate; or one for
        each value of a column of the units, as in {"plant": {"East": ..., "West": ...}}.

    Returns
    -------
    ClaimTable
        `to_frame()` has a row for each calendar period, age, sale period and group.

    Examples
    --------
    >>> data = wg.demo_fleet().load("2024-12-29")
    >>> list(wg.tabulate(data, "quarter").to_frame())
    ['calendar', 'age', 'sale', 'units', 'exposure', 'claims', 'cost']
    """
    recipe = _Tabulation(
        period=period,
        by=by,
        delay=delay,
        clock=clock,
        sales=sales,
        exact_age=exact_age,
        per=per,
        usage_rate=usage_rate,
    )
    return recipe.table(data)


class _Tabulation(Recipe):
    def table(self, data: WarrantyData) -> ClaimTable:
        check_type("tabulate", data, WarrantyData, "the result of wg.load")
        check_option("clock", self.clock, Clock)
        check_option("exact_age", self.exact_age, Literal[False, True])
        check_option("per", self.per, Per)
        if self.usage_rate is not None and self.per == "sold":
            raise OptionError('usage_rate= has no effect per unit sold. Add per="covered".')
        wanted = "the result of wg.sales_delay.estimate_sales or uncertain_sales"
        check_type("sales=", self.sales, EstimatedSales | None, wanted)
        names = column_names(self.by)
        claim_by = [name for name in names if name in data.claim_attributes]
        unit_by = [name for name in names if name not in claim_by]
        delay, usage = choose_delay(data, self.delay, names), self._usage(data, names)
        reported = month_of_sale_weights(data, names, delay, dated=self.sales is None)
        recipes = [*reported, *cover_weights(data), *usage, *self.weights]
        weight_by = column_names(
            name for recipe in recipes for name in recipe.by if name not in data.claim_attributes
        )
        kept_apart = column_names([*unit_by, *weight_by])

        units, unit_errors = pooled_units(data, kept_apart, self.sales)
        first = int(data.axis.ticks(units["sale"].min()))
        as_of, cover = int(data.axis.ticks(data.terms.as_of)), _months_of_cover(data)
        periods = data.axis.periods(self.period, first)
        timeline = Timeline(periods, self.clock, first, as_of, data.last_share, cover is not None)
        strata, stratum = distinct_rows(units[weight_by])
        cohorts, profiles, order = make_profiles(
            data, units, unit_errors, unit_by, stratum, timeline
        )
        last = np.minimum(np.minimum(profiles.end, profiles.covered), as_of)
        n_ages = int(timeline.age(profiles.sale, last).max()) + 1
        check_size(cohorts=len(cohorts), types=1, ages=n_ages, ticks=as_of - first + 1)
        events, types = make_events(data, units.iloc[order], kept_apart, claim_by, timeline)
        check_size(cohorts=len(cohorts), types=len(types), ages=n_ages, ticks=0)

        (counted, *further), classes = evaluate_weights(recipes, data, timeline, strata, types)
        weights = {} if cover is None else {PART_MONTHS: part_months(cover)}
        weights |= {each.name: weight for each, weight in zip(recipes[1:], further, strict=True)}
        exposure = Exposure(
            timeline=timeline,
            profiles=profiles,
            n_ages=n_ages,
            counted=counted,
            n_strata=len(strata),
            classes=classes,
            weights=weights,
        )
        notes = [*(delay.notes if delay else ()), *_cautions(data, cohorts, unit_by, self.sales)]
        notes += _whole_first_period(data, exposure)
        cautions = [*_claim_cautions(data, events, delay), *window_cautions(data, events, exposure)]
        notes += [warn(text, DataWarning) for text in cautions + _finer_than_sales(data, timeline)]
        disputed = data.disagreements(claim_by)
        notes += [text if text in data.notes else warn(text, DataWarning) for text in disputed]
        notes += _usage_notes(data, unit_by, usage)
        usage_by = tuple(name for each in usage for name in each.unit_by)
        table = ClaimTable(
            cohorts,
            exposure,
            events,
            by=tuple(names),
            types=types,
            delay=delay,
            warranty=data.warranty,
            data=data,
            notes=tuple(notes),
            recipe=replace(self, by=names, usage_by=usage_by),
            as_of_text=data.as_of_text,
        )
        check_claims_are_exposed(table)
        return table.by_exact_age if self.exact_age else table

    def _usage(self, data: WarrantyData, by: list[str]) -> list[WithinUsageLimit]:
        if self.per == "sold":
            return []
        known = [name for name in self.usage_by if name in data.covariates]
        return [WithinUsageLimit.of(data, column_names([*by, *known]), self.usage_rate)]


def _usage_notes(data: WarrantyData, by: list[str], usage: list[WithinUsageLimit]) -> list[str]:
    notes = usage[0].notes if usage else unequal_usage(data, by)
    doubts = ("unequal usage", "usage rate doubted")
    return [warn(n, DataWarning) if getattr(n, "code", "") in doubts else n for n in notes]


def _months_of_cover(data: WarrantyData) -> float | None:
    """For dates that are only months. A Nevada chart counts whole months, as its trade does."""
    if data.axis.kind != "month" or data.inputs.claims.chart:
        return None
    days = data.warranty.length_in_days
    return np.inf if days is None or data.warranty.renewing else days / DAYS["month"]


def _cautions(
    data: WarrantyData, cohorts: pd.DataFrame, by: list[str], sales: EstimatedSales | None
) -> list[str]:
    cautions = []
    for name in by:
        blank = cohorts[name].isna() | (cohorts[name].astype(object) == MISSING)
        if units := cohorts.loc[blank, "units"].sum():
            cautions.append(
                f'"{name}" is missing for {units:,.0f} units; they are a group of their own.'
            )
    if data.undated_are == "unknown" and sales is None and data.undated()["units"].sum():
        cautions.append(
            "Units sold on an unknown day are left out, so the rates are too high. Pass "
            "sales=wg.sales_delay.estimate_sales(data)."
        )
    return [warn(caution, DataWarning) for caution in cautions]


def _claim_cautions(data: WarrantyData, events: Events, delay: ReportingDelay | None) -> list[str]:
    cautions = [] if delay is None else delay.unit_cautions(data.axis)
    if events.cost is not None and (credits := events.claims[events.cost < 0].sum()):
        cautions.append(
            f"{data.inputs.claims.name}: {credits:,.0f} of the claims cost less than nothing. If "
            "they are credits for other claims, the counts are too high: give each the claim_id "
            "of its claim, or 0 in a claims column."
        )
    return cautions


def _whole_first_period(data: WarrantyData, exposure: Exposure) -> list[str]:
    """A chart, or numbered months, cannot say whether units were sold as their period began."""
    axis, units, claims = data.axis, exposure.profiles, data.inputs.claims
    numbered = axis.kind == "number" and axis.resolution == 1 and axis.unit not in (None, "day")
    periodic = claims.chart or (numbered and "claim_date" in claims.headings)
    if not (periodic and np.ptp(units.sale) and (units.entry == units.sale).any()):
        return []
    name = axis.unit or "period"
    return [
        f"The {name} of sale counts as a whole {name} in service. If units were sold throughout "
        "it, the rate at age 0 is half too low, and a smooth curve or a test of age will show "
        "false wear: add I(age == 0) to the formula."
    ]


def _finer_than_sales(data: WarrantyData, timeline: Timeline) -> list[str]:
    total = data.inputs.sales_period
    if total is None or timeline.periods.length >= DAYS[total]:
        return []
    return [
        f"The sales are totals by {total}, spread evenly over its days. Where they were in fact "
        f"uneven, {timeline.periods.name}s of sale will seem to differ: compare them by {total}."
    ]
