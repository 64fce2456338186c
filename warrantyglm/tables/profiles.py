"""A fleet's units as profiles with their windows of cover, and its claims placed among them."""

from dataclasses import replace

import numpy as np
import pandas as pd

from warrantyglm.data.dataset import MISSING, WarrantyData
from warrantyglm.errors import DataError
from warrantyglm.numerics.arrays import FloatArray, IntArray, distinct_rows, divide, locate, sum_by
from warrantyglm.tables.exposure import NEVER, Exposure, Profiles
from warrantyglm.tables.size_limits import check_levels
from warrantyglm.tables.table import ClaimTable, EstimatedSales, Events
from warrantyglm.tables.timeline import Timeline
from warrantyglm.tables.weights import ExposureWeight

_WINDOW = ["sale", "entry", "end"]
_MISSED = 20  # claims that would not all fail to come by chance


def pooled_units(
    data: WarrantyData, by: list[str], sales: EstimatedSales | None
) -> tuple[pd.DataFrame, FloatArray]:
    units, errors = (data.cohorts(by), None) if sales is None else sales.fleet(data, by)
    check_levels(units[by])
    return units, np.zeros((0, len(units))) if errors is None else errors


def cover_weights(data: WarrantyData) -> list[ExposureWeight]:
    """The limits of cover and of observation that the profiles' own windows do not express."""
    return []


def make_profiles(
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


def make_events(
    data: WarrantyData, units: pd.DataFrame, by: list[str], claim_by: list[str], timeline: Timeline
) -> tuple[Events, pd.DataFrame]:
    columns = ["claims", "cost", *claim_by]
    claims = data.claims(by, columns=[*columns, "unit"] if data.has_unit_ids else columns)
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
    types, kind = _types(claims[claim_by])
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
    return events, types


def _types(attributes: pd.DataFrame) -> tuple[pd.DataFrame, IntArray]:
    """The distinct rows of the claims' attributes, as categories, and each claim's row."""
    if attributes.empty:
        types = pd.DataFrame(dict.fromkeys(attributes, MISSING), index=range(1), dtype="category")
        return types, np.zeros(len(attributes), dtype=np.int32)
    check_levels(attributes)
    types, kind = distinct_rows(attributes)
    return pd.DataFrame({name: _categories(types[name]) for name in types}), kind


def _categories(values: pd.Series) -> pd.Categorical:
    codes, levels = pd.factorize(values, sort=True, use_na_sentinel=False)
    return pd.Categorical.from_codes(codes, [MISSING if pd.isna(v) else v for v in levels])


def window_cautions(data: WarrantyData, events: Events, exposure: Exposure) -> list[str]:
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


def check_claims_are_exposed(table: ClaimTable) -> None:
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
        exposed = (
            exposure.by_type(table.n_types)[
                exposure.profiles.cohort[events.profile], events.type, events.age
            ]
            > 0
        )
    if not exposed.all():
        raise DataError(
            f"{np.count_nonzero(~exposed):,} claims fall where there is no exposure: the reporting "
            "delay gives them no chance of being reported yet, or their units are outside "
            "entry_date to end_date. Check the delay, as_of and those dates."
        )
