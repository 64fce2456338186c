"""Cover that ends at different ages, as weights on exposure."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from warrantyglm.data.choosing import NOT_BY_CHANCE
from warrantyglm.data.cover import LENGTHS, OWN_SPAN, as_numbers
from warrantyglm.data.dataset import MISSING, WarrantyData
from warrantyglm.data.follow_up import share_in_service
from warrantyglm.data.labels import spelled
from warrantyglm.data.warranty import MixedWarranty
from warrantyglm.numerics.arrays import FloatArray, IntArray, divide
from warrantyglm.tables.timeline import Timeline
from warrantyglm.tables.weights import ExposureWeight, Weight
from warrantyglm.time_axis import DAYS

COVER = "cover"  # the name of these weights


@dataclass(frozen=True)
class CoverByColumn(ExposureWeight):
    """Each value of a column is exposed until its own age limit. Pooled, they have the longest."""

    warranty: MixedWarranty
    by: tuple[str, ...]
    name = COVER

    def weight(self, data: WarrantyData, timeline: Timeline, strata: pd.DataFrame) -> Weight:
        warranty, axis = self.warranty, data.axis
        if warranty.column not in strata:
            return Weight(axis="age", starts=np.zeros(1, np.int64), values=np.ones((1, 1)))
        number = warranty.classify(strata[warranty.column])
        if axis.kind == "month":
            months = np.array([_months(each.length_in_days) for each in warranty.classes])
            return _part_months(
                np.zeros(len(number)), months[number], _months(warranty.length_in_days)
            )
        lengths = as_numbers(strata[LENGTHS])[np.arange(len(strata)), number]
        ticks = np.round(lengths * axis.resolution)
        starts = np.union1d(0, ticks[np.isfinite(ticks)]).astype(np.int64)
        return Weight(axis="age", starts=starts, values=(starts < ticks[:, None]).astype(float))


class OwnPartMonths(ExposureWeight):
    """With dates that are only months, a unit's own cover starts and ends within a month."""

    name, by = COVER, (OWN_SPAN,)

    def weight(self, data: WarrantyData, timeline: Timeline, strata: pd.DataFrame) -> Weight:
        first, last = as_numbers(strata[OWN_SPAN]).T
        # Cover within a single month serves half of it.
        last = np.maximum(last, first + 1)
        return _part_months(first, last, _months(data.warranty.length_in_days))


def claims_column(data: WarrantyData | None) -> str | None:
    """The attribute of the claims on which the cover depends."""
    columns = () if data is None else set(data.warranty.columns) & set(data.claim_attributes)
    return next(iter(columns), None)


def one_cover_advice(data: WarrantyData) -> str:
    """For an analysis that takes one set of limits, when the terms depend on a column."""
    warranty = data.warranty
    assert isinstance(warranty, MixedWarranty)
    values = ", ".join(f'"{spelled(value)}"' for value in warranty.cases[0][0])
    return (
        f'Take one cover at a time, as in data.select({{"{warranty.column}": [{values}]}}), or '
        "load those rows with their cover alone."
    )


def implied_cover(
    warranty: MixedWarranty, values: pd.Series, types: pd.DataFrame, kind: IntArray
) -> pd.Series | None:
    """A value of the cover's column for each type of claim, if the type settles the cover.

    So it is with parts, each of which belongs to one system. `values` and `kind` are by claim.
    """
    classes = pd.Series(warranty.classify(values)).groupby(kind)
    mixed = (classes.min() != classes.max()).to_numpy()
    blank = (types.astype(object) == MISSING).all(axis=1).to_numpy()
    # Had type nothing to do with cover, about so many claims would differ from their type's first.
    minority = 1 - np.bincount(classes.obj).max() / len(kind)
    if (mixed & ~blank).any() or (len(kind) - len(types)) * minority < NOT_BY_CHANCE:
        return None
    lengths = np.array([_months(each.length_in_days) for each in warranty.classes])
    longest = pd.Series(lengths[classes.obj]).groupby(kind).idxmax()
    return values.take(longest).reset_index(drop=True)


def _months(days: float | None) -> float:
    return np.inf if days is None else days / DAYS["month"]


def _part_months(first: FloatArray, last: FloatArray, longest: float) -> Weight:
    """Cover between these ages, as a share of the `longest` cover's part of each month."""
    edges = np.concatenate([[0], first, last[np.isfinite(last)]]).astype(np.int64)
    starts = np.unique(edges[:, None] + np.arange(3))
    served = [
        share_in_service(starts, end) - share_in_service(starts, start)
        for start, end in zip(first, last, strict=True)
    ]
    values = divide(np.array(served), share_in_service(starts, longest))
    return Weight(axis="age", starts=starts, values=values)
