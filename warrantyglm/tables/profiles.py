"""A fleet's units as profiles with their windows of cover, and its claims placed among them."""

import numpy as np
import pandas as pd

from warrantyglm.data.cover import LENGTHS
from warrantyglm.data.dataset import MISSING, WarrantyData
from warrantyglm.data.warranty import MixedWarranty
from warrantyglm.errors import DataError
from warrantyglm.numerics.arrays import FloatArray, IntArray, distinct_rows, locate, sum_by
from warrantyglm.tables.cover import CoverByColumn, OwnPartMonths, claims_column, implied_cover
from warrantyglm.tables.exposure import NEVER, Profiles
from warrantyglm.tables.gaps import window_cautions as window_cautions
from warrantyglm.tables.size_limits import check_levels
from warrantyglm.tables.table import ClaimTable, EstimatedSales, Events
from warrantyglm.tables.timeline import Timeline
from warrantyglm.tables.weights import ExposureWeight

_WINDOW = ["sale", "entry", "end"]


def pooled_units(
    data: WarrantyData, by: list[str], sales: EstimatedSales | None
) -> tuple[pd.DataFrame, FloatArray]:
    units, errors = (data.cohorts(by), None) if sales is None else sales.fleet(data, by)
    check_levels(units[by])
    return units, np.zeros((0, len(units))) if errors is None else errors


def cover_weights(data: WarrantyData) -> list[ExposureWeight]:
    """The limits of cover and of observation that the profiles' own windows do not express."""
    warranty, monthly = data.warranty, data.axis.kind == "month"
    if not isinstance(warranty, MixedWarranty):
        return []
    if not warranty.by_unit:
        return [CoverByColumn(warranty, (*warranty.columns, *[LENGTHS] * (not monthly)))]
    if monthly and data.inputs.by_id:
        return [OwnPartMonths()]
    in_both = data.terms.column is not None and data.terms.column.in_claims is not None
    return [CoverByColumn(warranty, warranty.columns)] * (monthly and in_both and not warranty.own)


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
    covers = [name for name in [claims_column(data)] if name and claim_by and name not in claim_by]
    columns = ["claims", "cost", *claim_by, *covers]
    claims = data.claims(by, columns=[*columns, "unit"] if data.has_unit_ids else columns)
    key = [*by, *(_WINDOW if data.inputs.by_id and data.has_windows else ["sale"])]
    profile = locate(claims[key], units[key])
    if (lost := profile < 0).any():
        example = claims.iloc[lost.argmax()]
        values = "".join(f'{name} = "{example[name]}", ' for name in by if name != LENGTHS)
        raise DataError(
            f"{data.inputs.claims.name}: {lost.sum():,} claims belong to no units in "
            f"{data.inputs.sales.name}; the first has {values}sold "
            f"{data.axis.format(example['sale'])}. Make the tables agree, or give both unit ids."
        )
    types, kind = _types(claims[claim_by])
    if covers and len(claims):
        assert isinstance(data.warranty, MixedWarranty)
        if (implied := implied_cover(data.warranty, claims[covers[0]], types, kind)) is not None:
            types[covers[0]] = _categories(implied)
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


def check_claims_are_exposed(table: ClaimTable) -> None:
    """A claim where nothing could have been observed would make a rate infinite."""
    exposure, events = table.exposure, table.events
    assert table.data is not None
    thinning = (weight for weight in exposure.weights.values() if not weight.in_span)
    windows = not table.data.inputs.by_id and table.data.has_windows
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
