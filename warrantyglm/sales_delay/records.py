"""What a data set shows of each unit's production, sale and first claim, on the grid of ticks."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from warrantyglm.data.audit import Reason
from warrantyglm.data.dataset import WarrantyData
from warrantyglm.data.screen import KEPT
from warrantyglm.errors import DataError
from warrantyglm.numerics.arrays import BoolArray, FloatArray, distinct_rows, locate, sum_by
from warrantyglm.sales_delay.delay import quantiles
from warrantyglm.sales_delay.shipments import BUILT, Shipments
from warrantyglm.time_axis import DAYS, TimeAxis, month_of
from warrantyglm.validation import check_type

WINDOW = ["sale", "entry", "end"]


@dataclass(frozen=True, eq=False)
class Records:
    """The units in pooled rows, and the claims that brought some of them to light.

    `units` has the `by` columns and `WINDOW`. The arrays that follow it run over its rows, and
    `waited` is NaN where the production date is missing.
    """

    units: pd.DataFrame
    waited: FloatArray  # ticks from production to as_of
    delay: FloatArray  # ticks from production to sale
    dated: FloatArray  # units whose sale by as_of is taken as known
    undated: FloatArray  # units whose sale is to be estimated
    claims: (
        pd.DataFrame
    )  # the `by` columns, `WINDOW`, and `_waited`, `_sales_delay`, `_lag`, `_count`
    linked: bool  # whether the units that claimed are among the dated ones
    spread: int  # a unit is built on any of so many ticks, from that of its production date

    @property
    def size(self) -> int:
        """One more than the longest wait."""
        return int(np.nanmax(self.waited, initial=0)) + 1

    @property
    def usable_claims(self) -> pd.DataFrame:
        """The claims whose production date is known, possible and not after the sale."""
        return self.claims[
            (self.claims["_sales_delay"] >= 0) & (self.claims["_waited"] < self.size)
        ]

    def split(self, by: list[str]) -> Iterator[tuple[tuple[Any, ...], "Records"]]:
        """For each combination of the `by` columns, its values and its records."""
        keys, of_units = distinct_rows(self.units[by])
        of_claims = locate(self.claims[by], keys)
        for place in range(len(keys)):
            yield tuple(keys.iloc[place]), self._take(of_units == place, of_claims == place)

    def _take(self, units: BoolArray, claims: BoolArray) -> "Records":
        arrays = (part[units] for part in (self.waited, self.delay, self.dated, self.undated))
        waited, delay, dated, undated = arrays
        rows, chosen_claims = self.units[units], self.claims[claims]
        return Records(rows, waited, delay, dated, undated, chosen_claims, self.linked, self.spread)


def read_records(data: WarrantyData, by: list[str]) -> Records:
    """Sort the units into dated and undated. A sale after as_of is a date not yet known."""
    _check(data)
    names = list(dict.fromkeys([*by, BUILT]))
    listed = [Reason.MISSING_DATE, Reason.KEPT, Reason.AFTER_AS_OF]
    listed = listed[:1] if isinstance(data, Shipments) else listed
    units = data.pool(data.screened_sales.frame, names, WINDOW, _among(listed))
    count, sale = units.pop("units").to_numpy(float), units["sale"].to_numpy(float)
    waited, delay = _waits(units, data)
    # A few production dates far before all others are slips, and would decide the delay's tail.
    slip = waited > 2 * _old(waited, count) + 2
    waited[slip] = delay[slip] = np.nan
    dated = count * (sale <= data.terms.as_of)
    own_cover = "covered" in data.screened_sales.frame.columns
    if own_cover and data.undated_are != "unsold" and np.isnan(sale).any():
        raise DataError(
            f"The cover differs between units ({data.warranty}), and without a sale date its end "
            "is not known. Select the units of one cover, and estimate their sales alone."
        )
    if data.undated_are == "unsold" or not (np.isnan(sale) & ~(waited < 0)).any():
        none = units.iloc[:0].assign(_waited=0.0, _sales_delay=0.0, _lag=0, _count=0.0)
        return Records(units, waited, delay, dated, 0 * count, none, True, _spread(data))
    claims = _first_claims(data, names)
    if not data.inputs.by_id:
        dated = 0 * count  # nothing says whether the units that claimed are among them
    elif data.has_unit_ids:
        # A date that is known only through a claim that does not count, such as one made after
        # as_of, is no random sample. Where dates come mainly from claims, it is set aside.
        other = _units_with_excluded_claims(data, names, claims["unit"])
        aside = sum_by(locate(other[units.columns], units), np.ones(len(other)), len(units))
        if dated.sum() - aside.sum() - len(claims) < count[np.isnan(sale)].sum():
            dated = dated - aside
    undated = (count - dated) * ~(waited < 0)
    return Records(units, waited, delay, dated, undated, claims, data.inputs.by_id, _spread(data))


def undated_claims(data: WarrantyData) -> float:
    """Claims, not known to be later than as_of, that the audit excluded for want of a date."""
    # Without ids, a claim's unit is unknown if no dated sale falls on its day.
    reasons = [Reason.MISSING_DATE, *[Reason.UNKNOWN_UNIT] * (not data.inputs.by_id)]
    if not data.screened_claims.rows(*reasons):
        return 0.0
    rows = data.claim_rows(_among(reasons), [], {"report", "claims"})
    later = (rows.filter(["time", "report"]) > data.terms.as_of).any(axis=1)
    return float(rows["claims"][~later].sum())


def _spread(data: WarrantyData) -> int:
    if data.axis.kind == "month":
        return (
            max(round(data.built_within / DAYS["month"]), 1) if isinstance(data, Shipments) else 1
        )
    if isinstance(data, Shipments):
        return max(round(data.built_within * data.axis.resolution), 1)
    return round(DAYS["month"]) if data.inputs.sales.kinds.get(BUILT) == "month" else 1


def _old(waited: FloatArray, count: FloatArray) -> float:
    """The wait that all but one unit in 200 are within."""
    known = waited >= 0
    by_wait = sum_by(waited[known].astype(int), count[known], 1)
    return float(quantiles(by_wait, 0.995))


def _among(reasons: list[Reason]) -> nw.Expr:
    return nw.col("reason").is_in([int(reason) for reason in reasons])


def _check(data: WarrantyData) -> None:
    check_type("The sales delay", data, WarrantyData, "the result of wg.load or load_shipments")
    if not data.has(BUILT):
        raise DataError(
            f"The sales delay needs production dates, and none were found in "
            f'{data.inputs.sales.name}. Name the column with sales_columns={{"{BUILT}": HEADING}}.'
        )


def _first_claims(data: WarrantyData, names: list[str]) -> pd.DataFrame:
    """Each unit's first claim to be reported, and the `_lag` from its sale to that report."""
    claims = data.claims(names, columns=["unit", "report", "claims"])
    claims = claims[claims["claims"] > 0]
    known_at = claims["time"].to_numpy(float)
    if "report" in claims:
        known_at = np.fmax(known_at, claims["report"].to_numpy(float, na_value=np.nan))
    waited, delay = _waits(claims, data)
    lag = data.axis.ticks(known_at) - data.axis.ticks(claims["sale"])
    claims = claims.assign(_waited=waited, _sales_delay=delay, _lag=lag, _count=claims["claims"])
    if data.has_unit_ids:
        claims = claims.sort_values("_lag").drop_duplicates("unit").assign(_count=1.0)
    return claims


def _units_with_excluded_claims(
    data: WarrantyData, names: list[str], claimants: pd.Series
) -> pd.DataFrame:
    rows = data.claim_rows(~KEPT & (nw.col("unit_reason") == int(Reason.KEPT)), names, {"unit"})
    return rows[~rows["unit"].isin(claimants)].drop_duplicates("unit")


def _waits(rows: pd.DataFrame, data: WarrantyData) -> tuple[FloatArray, FloatArray]:
    axis = data.axis
    built = _ticks(_times(rows[BUILT], axis), axis)
    return axis.ticks(data.terms.as_of) - built, _ticks(rows["sale"].to_numpy(float), axis) - built


def _times(dates: pd.Series, axis: TimeAxis) -> FloatArray:
    """The inverse of `axis.dates`."""
    if axis.kind == "number":
        return dates.to_numpy(float)
    days = np.where(dates.isna(), 0, dates.to_numpy("datetime64[D]").astype(np.int64))
    return np.where(dates.isna(), np.nan, month_of(days) if axis.kind == "month" else days)


def _ticks(times: FloatArray, axis: TimeAxis) -> FloatArray:
    return np.where(np.isnan(times), np.nan, axis.ticks(np.nan_to_num(times)))
