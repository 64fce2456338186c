"""`tabulate`: from audited data to a `ClaimTable`."""

from dataclasses import replace
from typing import Literal

import numpy as np
import pandas as pd

from warrantyglm.data.dataset import MISSING, WarrantyData
from warrantyglm.docstrings import documented
from warrantyglm.errors import DataError, DataWarning, OptionError, warn
from warrantyglm.numerics.arrays import FloatArray, IntArray, distinct_rows, divide, locate, sum_by
from warrantyglm.tables.exposure import NEVER, Exposure, Profiles
from warrantyglm.tables.reporting_delay import ReportingDelay, reporting_delay
from warrantyglm.tables.size_limits import check_levels, check_size
from warrantyglm.tables.table import ClaimTable, EstimatedSales, Events, Recipe
from warrantyglm.tables.timeline import Clock, Timeline
from warrantyglm.tables.weights import PART_MONTHS, part_months, reported_share
from warrantyglm.time_axis import DAYS, PeriodName
from warrantyglm.validation import By, check_option, check_type, column_names

_WINDOW = ["sale", "entry", "end"]
_MISSED = 20  # claims that would not all fail to come by chance


@documented
def tabulate(
    data: WarrantyData,
    period: PeriodName | float | None = None,
    by: By = None,
    delay: ReportingDelay | Literal["auto"] | None = "auto",
    *,
    clock: Clock = "calendar",
    sales: EstimatedSales | None = None,
    exact_age: bool = False,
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
        period=period, by=by, delay=delay, clock=clock, sales=sales, exact_age=exact_age
    )
    return recipe.table(data)


class _Tabulation(Recipe):
    def table(self, data: WarrantyData) -> ClaimTable:
        check_type("tabulate", data, WarrantyData, "the result of wg.load")
        check_option("clock", self.clock, Clock)
        check_option("exact_age", self.exact_age, Literal[False, True])
        wanted = "the result of wg.sales_delay.estimate_sales or uncertain_sales"
        check_type("sales=", self.sales, EstimatedSales | None, wanted)
        names = column_names(self.by)
        by_type = "type" in names and data.has("type")
        unit_by = [name for name in names if name != "type" or not by_type]
        weight_by = column_names([name for weight in self.weights for name in weight.by])
        kept_apart = column_names([*unit_by, *weight_by])

        units, unit_errors = _fleet(data, kept_apart, self.sales)
        first = int(data.axis.ticks(units["sale"].min()))
        as_of, cover = int(data.axis.ticks(data.terms.as_of)), _months_of_cover(data)
        periods = data.axis.periods(self.period, first)
        timeline = Timeline(periods, self.clock, first, as_of, data.last_share, cover is not None)
        strata, stratum = distinct_rows(units[weight_by])
        cohorts, profiles, order = _profiles(data, units, unit_errors, unit_by, stratum, timeline)
        last = np.minimum(np.minimum(profiles.end, profiles.covered), as_of)
        n_ages = int(timeline.age(profiles.sale, last).max()) + 1
        check_size(cohorts=len(cohorts), types=1, ages=n_ages, ticks=as_of - first + 1)
        events, types = _events(data, units.iloc[order], kept_apart, by_type, timeline)
        check_size(cohorts=len(cohorts), types=max(len(types), 1), ages=n_ages, ticks=0)

        delay = choose_delay(data, self.delay)
        weights = {} if cover is None else {PART_MONTHS: part_months(cover)}
        weights |= {each.name: each.weight(data, timeline, strata) for each in self.weights}
        exposure = Exposure(
            timeline=timeline,
            profiles=profiles,
            n_ages=n_ages,
            counted=reported_share(delay, timeline),
            weights=weights,
        )
        notes = [*(delay.notes if delay else ()), *_cautions(data, cohorts, unit_by, self.sales)]
        notes += _whole_first_period(data, exposure)
        cautions = [*_claim_cautions(data, events, delay), *_silence(data, events, exposure)]
        notes += [warn(text, DataWarning) for text in cautions + _finer_than_sales(data, timeline)]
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
            recipe=replace(self, by=names),
            as_of_text=data.as_of_text,
        )
        _check_claims_are_exposed(table)
        return table.by_exact_age if self.exact_age else table


def _months_of_cover(data: WarrantyData) -> float | None:
    """For dates that are only months. A Nevada chart counts whole months, as its trade does."""
    if data.axis.kind != "month" or data.inputs.claims.chart:
        return None
    days = data.warranty.length_in_days
    return np.inf if days is None or data.warranty.renewing else days / DAYS["month"]


def _fleet(
    data: WarrantyData, by: list[str], sales: EstimatedSales | None
) -> tuple[pd.DataFrame, FloatArray]:
    units, errors = (data.cohorts(by), None) if sales is None else sales.fleet(data, by)
    check_levels(units[by])
    return units, np.zeros((0, len(units))) if errors is None else errors


def _profiles(
    data: WarrantyData,
    units: pd.DataFrame,
    errors: FloatArray,
    by: list[str],
    stratum: IntArray,
    timeline: Timeline,
) -> tuple[pd.DataFrame, Profiles, IntArray]:
    def ticks(times: FloatArray) -> IntArray:
        finite = np.isfinite(times)
        return np.where(finite, data.axis.ticks(np.where(finite, times, 0)), NEVER)

    sale, entry, end = (ticks(units[name].to_numpy(float)) for name in _WINDOW)
    covered = ticks(data.last_covered(units["sale"].to_numpy(float)))
    cohorts, cohort = distinct_rows(units[by].assign(sale=timeline.index(sale)))
    count = units["units"].to_numpy(float)
    order = np.argsort(cohort, kind="stable")
    profiles = Profiles(
        cohort=cohort,
        units=count,
        sale=sale,
        entry=entry,
        end=end,
        covered=covered,
        stratum=stratum,
        unit_errors=errors,
    ).take(order, cohort[order])
    return cohorts.assign(units=sum_by(cohort, count, len(cohorts))), profiles, order


def _events(
    data: WarrantyData, units: pd.DataFrame, by: list[str], by_type: bool, timeline: Timeline
) -> tuple[Events, tuple[object, ...]]:
    wanted = {"claims": True, "cost": True, "unit": data.has_unit_ids, "type": by_type}
    claims = data.claims(by, columns=[name for name in wanted if wanted[name]])
    window = (name for name in _WINDOW[1:] if data.inputs.by_id and data.has(f"{name}_date"))
    key = [*by, "sale", *window]
    profile = locate(claims[key], units[key])
    if (lost := profile < 0).any():
        example = claims.iloc[lost.argmax()]
        values = "".join(f'{name} = "{example[name]}", ' for name in by)
        raise DataError(
            f"{data.inputs.claims.name}: {lost.sum():,} claims belong to no units in "
            f"{data.inputs.sales.name}; the first has {values}sold "
            f"{data.axis.format(example['sale'])}. Make the tables agree, or give both unit ids."
        )
    kind, types = np.zeros(len(claims), dtype=np.int32), pd.Index([MISSING] * by_type)
    if by_type and len(claims):
        check_levels(claims[["type"]])
        kind, types = pd.factorize(claims["type"], sort=True, use_na_sentinel=False)
    tick = data.axis.ticks(claims["time"])
    age = timeline.age(data.axis.ticks(claims["sale"]), tick)
    events = Events(
        profile.astype(np.int32),
        kind.astype(np.int32, copy=False),
        age.astype(np.int32),
        claims["claims"].to_numpy(float),
        claims["cost"].to_numpy(float, na_value=np.nan) if "cost" in claims else None,
        claims["unit"].to_numpy() if "unit" in claims else None,
        tick,
    )
    return events, tuple(MISSING if pd.isna(label) else label for label in types)


def choose_delay(
    data: WarrantyData, delay: ReportingDelay | Literal["auto"] | None
) -> ReportingDelay | None:
    """The reporting delay that a `delay=` option stands for."""
    if isinstance(delay, str) and delay == "auto":
        return reporting_delay(data) if data.n_reported else None
    if delay is not None and not isinstance(delay, ReportingDelay):
        raise OptionError(
            f'delay={delay!r} must be "auto", None or a ReportingDelay, such as '
            "wg.ReportingDelay.from_pmf([0.2, 0.5, 0.3])."
        )
    if delay is not None:
        delay.check_unit(data.axis)
    return delay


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


def _silence(data: WarrantyData, events: Events, exposure: Exposure) -> list[str]:
    """An `as_of` after the files were taken adds exposure that can have no claims."""
    timeline, axis = exposure.timeline, data.axis
    if events.tick is None or not len(events.tick) or not np.ptp(exposure.profiles.sale):
        return []
    last = int(events.tick.max())
    month = axis.length("month") * axis.resolution if axis.unit else timeline.periods.length
    if timeline.as_of - last < month:
        return []
    counted = exposure.counted
    early = counted.starts <= last - timeline.first_sale
    before, after = (
        replace(exposure, counted=replace(counted, values=counted.values * part)).by_age()
        for part in (early, ~early)
    )
    claims = sum_by(events.age, events.claims, exposure.n_ages)
    # An age's rate is applied to no more exposure than it was estimated from.
    if (missed := divide(claims, before) @ np.minimum(after, before)) < _MISSED:
        return []
    return [
        f"{data.inputs.claims.name} has no claim after {axis.format(last / axis.resolution)}, "
        f"though {missed:,.0f} or more would be expected by as_of={data.as_of_text}. If the file "
        "ends earlier, the rates are too low: set as_of to the day it was taken."
    ]


def _check_claims_are_exposed(table: ClaimTable) -> None:
    """A claim where nothing could have been observed would make a rate infinite."""
    exposure, events = table.exposure, table.events
    assert table.data is not None
    thinning = (weight for weight in exposure.weights.values() if not weight.in_span)
    windows = not table.data.inputs.by_id and (
        table.data.has("end_date") or table.data.has("entry_date")
    )
    if not windows and all(weight.values.all() for weight in (exposure.counted, *thinning)):
        return
    if (bands := exposure.bands()) is not None and not windows:
        exposed = bands.by_calendar[bands.sale[events.profile] + events.age] > 0
    else:
        exposed = exposure.matrix[exposure.profiles.cohort[events.profile], events.age] > 0
    if not exposed.all():
        raise DataError(
            f"{np.count_nonzero(~exposed):,} claims fall where there is no exposure: the reporting "
            "delay gives them no chance of being reported yet, or their units are outside "
            "entry_date to end_date. Check the delay, as_of and those dates."
        )
