"""`tabulate`: from audited data to a `ClaimTable`."""

from dataclasses import replace
from functools import partial
from typing import Any, Literal, Protocol, runtime_checkable

import numpy as np
import pandas as pd

from warrantyglm.data.axis import DAYS, PeriodName
from warrantyglm.data.dataset import MISSING, By, WarrantyData, column_names
from warrantyglm.errors import DataError, DataWarning, OptionError, check_option, warn
from warrantyglm.numerics.arrays import FloatArray, IntArray, divide, sum_by
from warrantyglm.tables.delay import ReportingDelay, reporting_delay
from warrantyglm.tables.exposure import NEVER, Exposure, Profiles
from warrantyglm.tables.keys import check_levels, check_size, distinct_rows, locate
from warrantyglm.tables.table import ClaimTable, Events
from warrantyglm.tables.timeline import Clock, Timeline

_WINDOW = ["sale", "entry", "end"]
_MISSED = 20  # claims that would not all fail to come by chance


@runtime_checkable
class EstimatedSales(Protocol):
    """Sales that are estimated, as by `sales_delay.estimate_sales`."""

    def fleet(self, data: WarrantyData, by: list[str]) -> tuple[pd.DataFrame, FloatArray]:
        """Every unit sold, in the form of `data.cohorts(by)`, and the error in `units`.

        The error has a row for each independent one-SD change and a column for each row of units.
        """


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

    `period` defaults to a month, or to the data's own unit when dates are numbers; a number is a
    width in that unit. `by` names covariates of the units, and `"type"` splits the claims.
    `delay="auto"` estimates the reporting delay if there are report dates. `clock="elapsed"` counts
    age in whole periods from each unit's own sale. `sales` stands in for missing sale dates.
    `exact_age` weights each day of exposure by the claim rate at that day's age.
    """
    if not isinstance(data, WarrantyData):
        raise OptionError(f"tabulate takes the result of wg.load, not a {type(data).__name__}.")
    check_option("clock", clock, Clock)
    check_option("exact_age", exact_age, Literal[False, True])
    if sales is not None and not isinstance(sales, EstimatedSales):
        raise OptionError(
            "sales= takes the result of wg.sales_delay.estimate_sales or uncertain_sales, not a "
            f"{type(sales).__name__}."
        )
    names = column_names(by)
    options: Any = {"delay": delay, "clock": clock, "sales": sales, "exact_age": exact_age}
    rebuild = partial(tabulate, period=period, by=names, **options)
    by_type = "type" in names and data.has("type")
    own = [name for name in names if name != "type" or not by_type]
    units, unit_errors = _fleet(data, own, sales)
    first = int(data.axis.ticks(units["sale"].min()))
    as_of = int(data.axis.ticks(data.terms.as_of))
    periods = data.axis.periods(period, first)
    line = Timeline(periods, clock, first, as_of, data.last_share, _months_of_cover(data))
    cohorts, profiles, order = _profiles(data, units, unit_errors, own, line)
    last = np.minimum(np.minimum(profiles.end, profiles.covered), as_of)
    n_ages = int(line.age(profiles.sale, last).max()) + 1
    check_size(cohorts=len(cohorts), types=1, ages=n_ages, ticks=as_of - first + 1)
    events, types = _events(data, units.iloc[order], own, by_type, line)
    check_size(cohorts=len(cohorts), types=max(len(types), 1), ages=n_ages, ticks=0)
    used = choose_delay(data, delay)
    exposure = Exposure(line, profiles, n_ages, *_reported_share(data, used, line))
    notes = (*(used.notes if used else ()), *_cautions(data, cohorts, own, sales))
    notes += tuple(_whole_first_period(data, exposure))
    doubts = (*_claim_cautions(data, events, used), *_silence(data, events, exposure))
    doubts += tuple(_finer_than_sales(data, line))
    notes += tuple(warn(doubt, DataWarning) for doubt in doubts)
    origin = (used, data.warranty, data, notes, rebuild, data.as_of_text)
    table = ClaimTable(cohorts, exposure, events, tuple(names), types, *origin)
    _check_claims_are_exposed(table)
    return table.by_exact_age if exact_age else table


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
    data: WarrantyData, units: pd.DataFrame, errors: FloatArray, by: list[str], line: Timeline
) -> tuple[pd.DataFrame, Profiles, IntArray]:
    def ticks(times: FloatArray) -> IntArray:
        finite = np.isfinite(times)
        return np.where(finite, data.axis.ticks(np.where(finite, times, 0)), NEVER)

    sale, entry, end = (ticks(units[name].to_numpy(float)) for name in _WINDOW)
    covered = ticks(data.last_covered(units["sale"].to_numpy(float)))
    cohorts, cohort = distinct_rows(units[by].assign(sale=line.index(sale)))
    count = units["units"].to_numpy(float)
    order = np.argsort(cohort, kind="stable")
    profiles = Profiles(cohort, count, sale, entry, end, covered, errors).take(order, cohort[order])
    return cohorts.assign(units=sum_by(cohort, count, len(cohorts))), profiles, order


def _events(
    data: WarrantyData, units: pd.DataFrame, by: list[str], by_type: bool, line: Timeline
) -> tuple[Events, tuple[object, ...]]:
    columns = ["claims", "cost", *["unit"] * data.has_unit_ids, *["type"] * by_type]
    claims = data.claims(by, columns=columns)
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
    age = line.age(data.axis.ticks(claims["sale"]), tick)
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


def _reported_share(
    data: WarrantyData, delay: ReportingDelay | None, line: Timeline
) -> tuple[FloatArray, FloatArray]:
    """F(T - t) for each tick t since the first sale, and its errors."""
    lags = np.arange(line.as_of - line.first_sale, -1, -1) / data.axis.resolution
    observed = np.append(np.ones(len(lags) - 1), line.last_share)
    if delay is None:
        return observed, np.zeros((0, len(lags)))
    shares, errors = delay.reported_share(lags, line.last_share)
    return observed * shares, observed * errors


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


def _finer_than_sales(data: WarrantyData, line: Timeline) -> list[str]:
    total = data.inputs.sales_period
    if total is None or line.periods.length >= DAYS[total]:
        return []
    return [
        f"The sales are totals by {total}, spread evenly over its days. Where they were in fact "
        f"uneven, {line.periods.name}s of sale will seem to differ: compare them by {total}."
    ]


def _silence(data: WarrantyData, events: Events, exposure: Exposure) -> list[str]:
    """An `as_of` after the files were taken adds exposure that can have no claims."""
    line, axis = exposure.timeline, data.axis
    if events.tick is None or not len(events.tick) or not np.ptp(exposure.profiles.sale):
        return []
    last = int(events.tick.max())
    month = axis.length("month") * axis.resolution if axis.unit else line.periods.length
    if line.as_of - last < month:
        return []
    early = np.arange(len(exposure.weights)) <= last - line.first_sale
    before, after = (
        replace(exposure, weights=exposure.weights * part).by_age() for part in (early, ~early)
    )
    claims = sum_by(events.age, events.claims, exposure.n_ages)
    # An age that few units had reached can only speak for as many again.
    if (missed := divide(claims, before) @ np.minimum(after, before)) < _MISSED:
        return []
    return [
        f"{data.inputs.claims.name} has no claim after {axis.format(last / axis.resolution)}, "
        f"though {missed:,.0f} or more would be expected by as_of={data.as_of_text}. If the file "
        "ends earlier, the rates are too low: set as_of to the day it was taken."
    ]


def _check_claims_are_exposed(table: ClaimTable) -> None:
    """A claim where nothing could have been observed would make a rate infinite."""
    seen, events = table.exposure, table.events
    assert table.data is not None
    windows = not table.data.inputs.by_id and (
        table.data.has("end_date") or table.data.has("entry_date")
    )
    if not windows and seen.weights.all():
        return
    if (bands := seen.bands()) is not None and not windows:
        exposed = bands.by_calendar[bands.sale[events.profile] + events.age] > 0
    else:
        exposed = seen.matrix[seen.profiles.cohort[events.profile], events.age] > 0
    if not exposed.all():
        raise DataError(
            f"{np.count_nonzero(~exposed):,} claims fall where there is no exposure: the reporting "
            "delay gives them no chance of being reported yet, or their units are outside "
            "entry_date to end_date. Check the delay, as_of and those dates."
        )
