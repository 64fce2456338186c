"""The groups of claims that get an estimate of their own, of usage or of the reporting delay."""

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from warrantyglm.data.dataset import WarrantyData
from warrantyglm.numerics.arrays import FloatArray, IntArray, distinct_rows, locate, sum_by

FEWEST_CLAIMS = 30  # a distribution from fewer is worse than that of the other groups


def claims_by(data: WarrantyData, by: Sequence[str], columns: Iterable[str]) -> pd.DataFrame:
    """The claims with these `columns` and the `by` ones, whichever table they belong to."""
    own = [name for name in by if name in data.claim_attributes]
    return data.claims([name for name in by if name not in own], columns=[*columns, *own])


def largest_groups(
    rows: pd.DataFrame, claims: FloatArray, most: int
) -> tuple[pd.DataFrame, IntArray]:
    """The `most` distinct rows that have enough claims, and each row's place; the rest are last."""
    groups, group = distinct_rows(rows)
    size = sum_by(group, claims, len(groups))
    largest = np.argsort(-size, kind="stable")[:most]
    kept = np.sort(largest[size[largest] >= FEWEST_CLAIMS])
    place = np.full(len(groups), len(kept))
    place[kept] = np.arange(len(kept))
    return groups.iloc[kept].reset_index(drop=True), place[group]


def place_among(rows: pd.DataFrame, groups: pd.DataFrame) -> IntArray:
    """Each row's place among the groups, or `len(groups)` if it is one of the rest."""
    if not len(groups):
        return np.zeros(len(rows), dtype=np.int64)
    place = locate(rows[list(groups)], groups)
    return np.where(place < 0, len(groups), place)


def quoted(names: Iterable[str]) -> str:
    """Column names for a sentence."""
    return " and ".join(f'"{name}"' for name in names)
