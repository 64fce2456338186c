"""Cautions on expected claims that the data do not reach."""

from dataclasses import replace
from typing import Any

import numpy as np

from warrantyglm.errors import OptionError
from warrantyglm.usage.process import Process
from warrantyglm.usage.sample import Sample

_TAIL_SHARE = 0.02
BEYOND_THE_DATA = (
    "Figures past the oldest age or the highest usage observed rest on the form of the baseline, "
    "and their intervals take that form as true. Compare the other baseline."
)


def require_a_limit(age: float, usage: float) -> tuple[float, float]:
    """Refuse cover that never ends."""
    if age == usage == np.inf:
        raise OptionError(
            "Claims under an unlimited warranty never end. Pass one with limits, such as "
            "wg.Warranty(months=36, usage=36_000)."
        )
    return age, usage


def beyond_the_data(sample: Sample, ages: Any, usages: Any) -> Any:
    """Whether cover to these limits lasts longer, or runs further, than any that was observed."""
    return (np.asarray(ages) > 1.01 * sample.oldest) | (np.asarray(usages) > sample.usage_limit)


def tail_cautions(process: Process, ages: Any, usages: Any) -> list[str]:
    """A sentence if a mean owes much to usage rates too rare to have been seen."""
    with np.errstate(all="ignore"):
        kept = replace(process, trim=1.0).mean(ages, usages) / process.mean(ages, usages)
    if np.all(kept > 1 - _TAIL_SHARE):
        return []
    return [
        "Expected claims here are driven by a very few units with extreme usage rates, and are not "
        'to be trusted. Limit both age and usage, or use baseline="power" and the default form.'
    ]
