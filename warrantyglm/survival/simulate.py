"""Lifetimes drawn from a model."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from warrantyglm.errors import OptionError
from warrantyglm.survival.base import check_count, generator
from warrantyglm.survival.models import SHARES, Model, Point
from warrantyglm.survival.sample import numbers


def given_point(model: Model, params: Mapping[str, float]) -> Point:
    """Parameters as a user writes them, on the model's own scale."""
    given = dict(params) if isinstance(params, Mapping | pd.Series) else {}
    if set(given) != set(model.names):
        raise OptionError(f"params needs exactly these keys: {', '.join(model.names)}.")
    eta = []
    for name in model.names:
        value = numbers(name, given[name])
        with np.errstate(all="ignore"):
            link = special.logit if name in SHARES else np.log
            eta.append(value if name.endswith("mu") else link(value))
        if len(value) != 1 or np.isnan(eta[-1][0]) or (name not in SHARES and np.isinf(eta[-1][0])):
            raise OptionError(f"{name}={given[name]!r} is outside the range of that parameter.")
    return Point(eta)


def simulate(model: Model, point: Point, units: int, follow_up: Any, seed: Any) -> pd.DataFrame:
    """`duration` and `event` of units that are each watched for `follow_up`."""
    check_count("units", units)
    last = numbers("follow_up", follow_up)
    if len(last) not in (1, units) or (last < 0).any():
        raise OptionError(f"follow_up must be an age of 0 or more, or {units:,} such ages.")
    life = model.simulate(units, point, generator(seed))
    event = (life <= last) & (life < np.inf)
    return pd.DataFrame({"duration": np.minimum(life, last), "event": event})
