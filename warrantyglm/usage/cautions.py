"""Signs that the data are not what the age-and-usage model takes them for."""

import numpy as np
import pandas as pd

from warrantyglm.data.dataset import WarrantyData
from warrantyglm.errors import DataError
from warrantyglm.numerics.arrays import FloatArray
from warrantyglm.tables.usage_limit import usage_differences
from warrantyglm.time_axis import DAYS
from warrantyglm.usage.histories import Histories
from warrantyglm.usage.observed_ages import AgeClock
from warrantyglm.usage.odometers import OdometerAudit

_MANY_DIRTY = 0.2
_FEWEST_RATES = 3
_FINE_ENOUGH = 365  # ticks in the oldest age, for half a tick not to matter
_OVERRUN = 0.15  # the share of claims that may lie past their unit's mean reported age
_CLIFF = 12  # so many units with claims just short of the highest reading show a hard limit


def rate_cautions(
    data: WarrantyData, rate: FloatArray, size: int, audit: OdometerAudit
) -> list[str]:
    """Doubts about the usage rates, of which the first `size` are of units with claims."""
    name, cautions = data.inputs.claims.name, []
    rated, others = (part[np.isfinite(part)] for part in (rate[:size], rate[size:]))
    if len(rated) < _FEWEST_RATES or np.ptp(np.log(np.append(rated, others))) < 1e-6:
        lines = audit.to_frame().query("outcome == 'kept'")
        reasons = ", ".join(f"{line.rows:,} {line.reason}" for line in lines.itertuples())
        raise DataError(
            f"{name}: fewer than {_FEWEST_RATES} units with claims have a usage rate, or all rates "
            f"are the same (readings: {reasons}). Age cannot be told from usage; use "
            "wg.claim_rates."
        )
    if len(rated) < (1 - _MANY_DIRTY) * size:
        cautions.append(
            f"{name}: {size - len(rated):,} of {size:,} units with claims have no usable odometer "
            "reading. The fit assumes that this has nothing to do with how much they are used; "
            "the model's audit lists them."
        )
    if len(others) and not 1 / 4 < (ratio := np.median(rated) / np.median(others)) < 4:
        cautions.append(
            f"The median usage rate of units with claims is {ratio:.3g} times that of the units "
            "without. Check that the rates given are per year and in the odometer's unit."
        )
    return cautions


def unequal_groups(data: WarrantyData, columns: list[str]) -> list[str]:
    """The model has one distribution of usage rates, so a group's own is taken for its effect."""
    if not (differences := usage_differences(data, columns)):
        return []
    return [
        f"{differences} The model gives all units one distribution of usage rates, so the "
        "formula's effects can be false. Fit each group apart with data.select, or give every "
        "unit's rate as known_rates=."
    ]


def coarse_dates(clock: AgeClock, oldest: float) -> list[str]:
    """What rounded dates do to the fit. Only calendar months are averaged over the day of sale."""
    axis = clock.axis
    if axis.kind == "month":
        return [
            "Ages are known only to the month, which blurs the usage rates of young units. Use "
            "exact dates if there are any."
        ]
    daily = axis.unit is not None and clock.tick * DAYS["year"] < 1.5
    if daily or oldest > _FINE_ENOUGH * clock.tick:
        return []
    step = axis.unit_name if axis.resolution == 1 else f"{1 / axis.resolution:g} {axis.unit_name}"
    return [
        f"Ages are known only to the {step}, and each unit is taken as sold at the start of that "
        "period. If sales are spread through it, ages are half a period too high, which biases the "
        "baseline, mu and forecasts, most of all in a young fleet. Use exact dates or calendar "
        "months (2024-03) if there are any."
    ]


def unstated_limits(data: WarrantyData, claims: pd.DataFrame, rows: Histories) -> list[str]:
    """Claims that stop dead where the stated cover goes on would be read as a falling rate."""
    warranty, cautions = data.warranty, []
    for scale in ("age", "usage"):
        top = claims[scale].max()
        near = claims.loc[claims[scale] > 0.9 * top, "history"].nunique()
        if scale == "usage":
            goes_on, where = (warranty.usage or np.inf) > 1.1 * top, f"a usage of {top:,.6g}"
        else:
            before, after = (rows.units @ (rows.stop > share * top) for share in (0.95, 1.05))
            goes_on, where = after > before / 2, "an age that many units have passed"
        if near >= _CLIFF and goes_on:
            cautions.append(
                f"{data.inputs.claims.name}: claims stop abruptly at {where}, though the warranty "
                f"({warranty}) goes on. If cover ends there, load with that warranty=; otherwise "
                "every estimate is biased."
            )
    return cautions


def check_delay(data: WarrantyData, claims: pd.DataFrame, rows: Histories) -> None:
    """Refuse a fleet so young that the allowance for the delay would outweigh the claims."""
    if np.mean(claims["age"].to_numpy() > rows.stop[claims["history"]]) > _OVERRUN:
        raise DataError(
            f"As of {data.as_of_text} the units are too young, beside the reporting delay, for the "
            "age-and-usage model to allow for it. Wait for more data, or use "
            "wg.claim_rates."
        )
