"""Which claims are reported on, and how the others are grouped beside them."""

from typing import Any

import numpy as np
import pandas as pd

from warrantyglm.errors import OptionError
from warrantyglm.numerics.arrays import IntArray
from warrantyglm.survival.fleet import _of_type

FEWEST_UNITS = 30  # with claims of a type, for it to have parameters of its own
_MOST_NAMED = 3
_REST = "(other)"


def group_types(claims: pd.DataFrame, wanted: Any) -> tuple[IntArray, list[str]]:
    """Each claim's group, and the groups' names. Group 0 is `wanted`, and −1 is left out.

    The commonest other types have a group each, and the rest share one. Without `wanted`, all
    claims count alike and there are no names.
    """
    if wanted is None:
        return np.zeros(len(claims), dtype=int), []
    real = claims[claims["claims"] > 0]
    chosen = _of_type(real, wanted)["type"].unique().tolist()
    if not chosen:
        raise OptionError(f"claim_type={wanted!r} must name at least one type.")
    others = real[~real["type"].isin(chosen)]
    units = others.groupby("type", observed=True)["unit"].nunique()
    units = units[units >= FEWEST_UNITS].sort_values(ascending=False, kind="stable")
    named = units.index[:_MOST_NAMED].tolist()

    def rest() -> int:
        return others.loc[~others["type"].isin(named), "unit"].nunique()

    if 0 < rest() < FEWEST_UNITS:
        named = named[:-1]
    names = [", ".join(sorted(map(str, chosen))), *map(str, named)]
    group = np.full(len(claims), len(names) if rest() >= FEWEST_UNITS else -1)
    for number, types in enumerate([chosen, *([name] for name in named)]):
        group[claims["type"].isin(types).to_numpy()] = number
    return group, names + [_REST] * (rest() >= FEWEST_UNITS)
