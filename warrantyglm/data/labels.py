"""The values of a column, as results show them and as users name them. None is ever evaluated."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from warrantyglm.numerics.arrays import BoolArray

MISSING = "(missing)"
_QUOTED = 5  # values that a message lists


def as_labels(values: pd.Series) -> pd.Series:
    """Text as a categorical in which missing is a level of its own; numbers and dates unchanged."""
    if values.dtype.kind in "iufM" or (values.dtype.kind == "b" and not values.hasnans):
        plain = getattr(values.dtype, "numpy_dtype", values.dtype)
        return values.astype(float if values.hasnans and values.dtype.kind != "M" else plain)
    labels = values.astype("category").cat.remove_unused_categories()
    if not labels.cat.ordered:
        labels = labels.cat.reorder_categories(labels.cat.categories.sort_values())
    if labels.hasnans:
        labels = labels.cat.rename_categories(str)
        if MISSING not in labels.cat.categories:
            labels = labels.cat.add_categories(MISSING)
        labels = labels.fillna(MISSING)
    return labels


def as_values(given: Any) -> tuple[Any, ...]:
    """One value, or a list of them, as a tuple."""
    return tuple(given) if pd.api.types.is_list_like(given) else (given,)


def spelled(value: Any) -> str:
    """A value as it would be typed."""
    if pd.api.types.is_scalar(value) and pd.isna(value):
        return MISSING
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    return str(value).removesuffix(" 00:00:00")


def is_among(column: pd.Series, values: Iterable[Any]) -> BoolArray:
    """Where a column has one of these values. Case and spaces count only if they tell two apart."""
    codes, levels = pd.factorize(column, use_na_sentinel=False)
    texts = pd.Index([spelled(level) for level in levels], dtype=object)
    folded, found = texts.map(_folded), np.zeros(len(texts), bool)
    for text in map(spelled, values):
        if column.dtype.kind in "iuf" and not pd.isna(number := pd.to_numeric(text, "coerce")):
            text = spelled(number)
        found |= texts == text if text in texts else folded == _folded(text)
    return found[codes]


def quoted(values: Iterable[Any], joint: str = "or") -> str:
    """Some values, for a message."""
    texts = [f'"{spelled(value)}"' for value in values]
    if len(texts) > _QUOTED + 1:
        texts[_QUOTED:] = [f"{len(texts) - _QUOTED:,} others"]
    return f" {joint} ".join(filter(None, [", ".join(texts[:-1]), *texts[-1:]]))


def _folded(text: str) -> str:
    return "".join(text.casefold().split())
