"""Signs that the data are not what the age-and-usage model takes them for."""

import numpy as np
import pandas as pd

from warrantyglm.data.dataset import WarrantyData
from warrantyglm.errors import DataError
from warrantyglm.numerics.arrays import FloatArray
from warrantyglm.usage.histories import Histories
from warrantyglm.usage.odometers import OdometerAudit

_MANY_DIRTY = 0.2
_FEWEST_RATES = 3
_OVERRUN = 0.15  # the share of claims that may lie past their unit's mean reported age
_CLIFF = 12  # so many units with claims just short of the highest reading show a hard limit


def rate_cautions(
    data: WarrantyData, rate: FloatArray, size: int, audit: OdometerAudit
) -> list[str]:
    """Doubts about the usage rates, of which the first `size` are of units with claims."""
    name, cautions = data.inputs.claims.name, []
    own, others = (part[np.isfinite(part)] for part in (rate[:size], rate[size:]))
    if len(own) < _FEWEST_RATES or np.ptp(np.log(np.append(own, others))) < 1e-6:
        lines = audit.to_frame().query("outcome == 'kept'")
        found = ", ".join(f"{line.rows:,} {line.reason}" for line in lines.itertuples())
        raise DataError(
            f"{name}: fewer than {_FEWEST_RATES} units with claims have a usage rate, or all rates "
            f"are the same (readings: {found}). Age cannot be told from usage; use wg.claim_rates."
        )
    if len(own) < (1 - _MANY_DIRTY) * size:
        cautions.append(
            f"{name}: {size - len(own):,} of {size:,} units with claims have no usable odometer "
            "reading. The fit assumes that this has nothing to do with how much they are used; "
            "the model's audit lists them."
        )
    if len(others) and not 1 / 4 < (ratio := np.median(own) / np.median(others)) < 4:
        cautions.append(
            f"The median usage rate of units with claims is {ratio:.3g} times that of the units "
            "without. Check that the rates given are per year and in the odometer's unit."
        )
    if data.axis.unit in ("month", "quarter", "year") and data.axis.resolution == 1:
        cautions.append(
            f"Ages are known only to the {data.axis.unit}, which blurs the usage rates of young "
            "units. Use exact dates if there are any."
        )
    return cautions


def unstated_limits(data: WarrantyData, claims: pd.DataFrame, rows: Histories) -> list[str]:
    """Claims that stop dead where the stated cover goes on would be read as a falling rate."""
    warranty, found = data.warranty, []
    for scale in ("age", "usage"):
        top = claims[scale].max()
        near = claims.loc[claims[scale] > 0.9 * top, "history"].nunique()
        if scale == "usage":
            goes_on, where = (warranty.usage or np.inf) > 1.1 * top, f"a usage of {top:,.6g}"
        else:
            before, after = (rows.units @ (rows.stop > share * top) for share in (0.95, 1.05))
            goes_on, where = after > before / 2, "an age that many units have passed"
        if near >= _CLIFF and goes_on:
            found.append(
                f"{data.inputs.claims.name}: claims stop abruptly at {where}, though the warranty "
                f"({warranty}) goes on. If cover ends there, load with that warranty=; otherwise "
                "every estimate is biased."
            )
    return found


def check_delay(data: WarrantyData, claims: pd.DataFrame, rows: Histories) -> None:
    """Refuse a fleet so young that the allowance for the delay would outweigh the claims."""
    if np.mean(claims["age"].to_numpy() > rows.stop[claims["history"]]) > _OVERRUN:
        raise DataError(
            f"As of {data.as_of_text} the units are too young, beside the reporting delay, for the "
            "age-and-usage model to allow for it. Wait for more data, or use wg.claim_rates."
        )
