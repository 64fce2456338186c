"""Stretches of exposure with no claims, where many would be expected: a sign of a wrong window."""

from dataclasses import replace

import numpy as np

from warrantyglm.data.dataset import WarrantyData
from warrantyglm.data.warranty import MixedWarranty
from warrantyglm.numerics.arrays import BoolArray, IntArray, divide, sum_by
from warrantyglm.tables.cover import claims_column
from warrantyglm.tables.exposure import Exposure
from warrantyglm.tables.table import Events
from warrantyglm.time_axis import DAYS, first_day, month_of

_MISSED = 20  # claims that would not all fail to come by chance
# A few claims stray into any gap: late reports in an extract, and goodwill after cover. So each gap
# is also tried with this share of the claims inside it, which must be a tenth of those expected.
_STRAY_EARLY, _STRAY_OLD, _SHORTFALL = 0.02, 0.005, 10
# Shares of the ages with claims. The lower rate of the two is carried on, so that claims which only
# fade, as early failures and those under a usage limit do, are not taken to stop.
_LAST_STRETCHES = (0.25, 0.08)


def window_cautions(data: WarrantyData, events: Events, exposure: Exposure) -> list[str]:
    """A sentence if the claims stop before `as_of`, start late, or stop short of the cover."""
    if events.tick is None or not len(events.tick) or not np.ptp(exposure.profiles.sale):
        return []
    axis, periods = data.axis, exposure.timeline.periods
    month = axis.length("month") * axis.resolution if axis.unit else periods.length
    checks = (_stop_early, _start_late, _stop_short)
    found = (check(data, events, events.tick, exposure, month) for check in checks)
    return [caution for caution in found if caution]


def _stop_early(
    data: WarrantyData, events: Events, ticks: IntArray, exposure: Exposure, month: float
) -> str | None:
    """An `as_of` after the files were taken adds exposure that can have no claims."""
    timeline, axis, last = exposure.timeline, data.axis, int(ticks.max())
    if timeline.as_of - last < month:
        return None
    gap = exposure.counted.starts > last - timeline.first_sale
    if (missed := _expected(events, ticks, exposure, gap)) < _MISSED:
        return None
    return (
        f"{data.inputs.claims.name} has no claim after {axis.format(last / axis.resolution)}, "
        f"though {missed:,.0f} or more would be expected by as_of={data.as_of_text}. If the file "
        "ends earlier, the rates are too low: set as_of to the day it was taken."
    )


def _start_late(
    data: WarrantyData, events: Events, ticks: IntArray, exposure: Exposure, month: float
) -> str | None:
    """An extract of recent claims, beside the sales of all time."""
    units, timeline, axis = exposure.profiles, exposure.timeline, data.axis
    stop = np.minimum(np.minimum(units.end, units.covered), timeline.as_of) + 1
    in_all, total = units.units @ (stop - units.entry).clip(0), events.claims.sum()
    for first in (int(ticks.min()), _quantile(ticks, _STRAY_EARLY)):
        seen = events.claims[ticks < first].sum()
        # At a constant rate; it spares most tables the work by age.
        roughly = total * (units.units @ (np.minimum(stop, first) - units.entry).clip(0)) / in_all
        if first - units.entry.min() < month or roughly < max(_MISSED, _SHORTFALL * seen) / 2:
            continue
        gap = exposure.counted.starts < first - timeline.first_sale
        if (missed := _expected(events, ticks, exposure, gap)) < max(_MISSED, _SHORTFALL * seen):
            continue
        opening = int(first_day(month_of(first))) if axis.kind == "day" else first
        begins = opening if first - opening < 7 else first  # most extracts begin with a month
        day, advised = (axis.format(tick / axis.resolution) for tick in (first, begins))
        advised = advised if axis.kind == "number" else f'"{advised}"'
        return (
            f"{data.inputs.claims.name} has {f'only {seen:,.0f} claims' if seen else 'no claim'} "
            f"before {day}, though the sales begin earlier and {missed:,.0f} or more would be "
            "expected. If the file begins then, the rates are too low and old units look better "
            f"than new: give its first day, as in claims_from={advised}."
        )
    return None


def _stop_short(
    data: WarrantyData, events: Events, ticks: IntArray, exposure: Exposure, month: float
) -> str | None:
    """A real cover that is shorter than the stated one."""
    units, axis = exposure.profiles, data.axis
    if data.warranty.length_in_days is None or data.warranty.renewing:
        return None
    ages = ticks - units.sale[events.profile]
    last = np.minimum(np.minimum(units.end, units.covered), exposure.timeline.as_of)
    reached = int((last - units.sale).max())
    classes = data.warranty.classes if isinstance(data.warranty, MixedWarranty) else []
    lengths = sorted({terms.length_in_days or np.inf for terms in classes})
    drops = [days * month / DAYS["month"] for days in lengths[:-1] if claims_column(data)]
    for oldest in (int(ages.max()), _quantile(ages, 1 - _STRAY_OLD)):
        # Claims rightly drop where a shorter stated cover ends. Only later ones show the rate.
        least = max((int(drop) + 1 for drop in drops if drop < oldest + month), default=0)
        if reached - oldest < month or least > oldest:
            continue
        starts = [max(int((1 - share) * oldest), least) for share in _LAST_STRETCHES]
        steps = exposure.by_step(np.array([*starts, oldest + 1, reached + 1])).sum(axis=0)
        before, after = np.cumsum(steps[-2::-1])[::-1], steps[-1]
        seen = events.claims[ages > oldest].sum()
        recent = np.array([events.claims[ages >= start].sum() - seen for start in starts])
        # The rate is applied to no more exposure than it was estimated from.
        missed = divide(recent, before).min() * min(after, before[0])
        if missed < max(_MISSED, _SHORTFALL * seen):
            continue
        age = f"{oldest / month:.3g} months" if axis.unit else f"{oldest / axis.resolution:g}"
        return (
            f"{data.inputs.claims.name} has {f'only {seen:,.0f} claims' if seen else 'no claim'} "
            f"after an age of {age}, though the cover is {data.warranty} and {missed:,.0f} or more "
            "would be expected. If the cover of these claims is shorter, their rates are too low "
            "at later ages and a forecast runs on too long: state it with warranty=."
        )
    return None


def _expected(events: Events, ticks: IntArray, exposure: Exposure, gap: BoolArray) -> float:
    """The claims in the ticks of the `gap`, at the rates by age of the other ticks."""
    counted = exposure.counted
    outside, inside = (
        replace(exposure, counted=replace(counted, values=counted.values * part)).by_age()
        for part in (~gap, gap)
    )
    others = events.claims * ~gap[ticks - exposure.timeline.first_sale]
    # An age's rate is applied to no more exposure than it was estimated from.
    rates = divide(sum_by(events.age, others, exposure.n_ages), outside)
    return float(rates @ np.minimum(inside, outside))


def _quantile(values: IntArray, share: float) -> int:
    """Of some thousands of the values, which is near enough."""
    return int(np.quantile(values[:: 1 + len(values) // 20_000], share, method="lower"))
