"""From dirty odometer readings to one usage rate a unit, with an account of every claim."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from warrantyglm.data.audit import Reason
from warrantyglm.data.dataset import WarrantyData
from warrantyglm.display import Description, Result
from warrantyglm.numerics.arrays import BoolArray, FloatArray

_IGNORED = "the claim counts; its reading is ignored"
TOO_RARE = "of another type"
RULES = {
    "kept": "the unit's last good reading, over its age, is its usage rate",
    "odometer missing": _IGNORED,
    "odometer placeholder": _IGNORED,
    "odometer zero": _IGNORED,
    "read on the day of sale": _IGNORED,
    "read too soon after sale": _IGNORED,
    "implausible usage rate": _IGNORED,
    "odometer fell between claims": _IGNORED,
    "rate would end cover before this claim": "the claim counts; the rate is lowered to cover it",
    TOO_RARE: "too few units have claims of other types to model them; the claim is not used",
}
_SOONEST = 3  # ticks; before this the rounding of the dates alone moves a rate by 20% or more
_OUTLYING = 5.0  # a rate is implausible this many robust SDs, and this many times, from the median
_FEWEST_TO_JUDGE = 10


def judge_readings(
    claims: pd.DataFrame, tick_name: str, plausible: tuple[float, float] | None
) -> pd.Series:
    """The first rule that each reading breaks, or "kept".

    `claims` has `unit`, `ticks` (whole age), `years`, `usage` and `odometer`, in order of age.
    """
    usage, written = claims["usage"], claims["odometer"]
    reason = pd.Series("kept", index=claims.index, dtype=object)

    def set_aside(name: str, broken: Any) -> None:
        reason[broken & (reason == "kept")] = name

    set_aside("odometer missing", usage.isna() & written.isna())
    set_aside("odometer placeholder", ~np.isfinite(usage))
    set_aside("odometer zero", usage == 0)
    set_aside("read on the day of sale", (claims["ticks"] == 0) & (tick_name != "month"))
    set_aside("read too soon after sale", claims["ticks"] < _SOONEST)
    rate = (usage / claims["years"]).where(reason == "kept")
    set_aside("implausible usage rate", implausible(rate.to_numpy(float), plausible))
    highest = usage.where(reason == "kept").groupby(claims["unit"]).cummax()
    set_aside("odometer fell between claims", usage < highest)
    return reason


def implausible(rates: FloatArray, plausible: tuple[float, float] | None) -> BoolArray:
    """Which rates lie outside `plausible`, or by default far from the others. NaN does not."""
    low, high = plausible or _usual_range(rates[np.isfinite(rates) & (rates > 0)])
    return (rates <= 0) | (rates < low) | (rates > high) | (rates == np.inf)


def _usual_range(rates: FloatArray) -> tuple[float, float]:
    if len(rates) < _FEWEST_TO_JUDGE:
        return 0.0, np.inf
    logs = np.log(rates)
    middle = np.median(logs)
    reach = max(_OUTLYING * 1.4826 * np.median(np.abs(logs - middle)), np.log(_OUTLYING))
    return np.exp(middle - reach), np.exp(middle + reach)


@dataclass(frozen=True, eq=False, repr=False)
class OdometerAudit(Result):
    """What the model made of each row of the claims table."""

    _lines: pd.DataFrame
    _dirty: pd.DataFrame
    _facts: Mapping[str, str]

    @classmethod
    def of(
        cls, data: WarrantyData, claims: pd.DataFrame, facts: Mapping[str, str]
    ) -> "OdometerAudit":
        """From the kept claims with their `reason`, and the rows that `load` had excluded."""
        cost = claims.get("cost", pd.Series(np.nan, index=claims.index))
        lines: list[tuple[Any, ...]] = []
        for reason, rule in RULES.items():
            if (chosen := claims["reason"] == reason).any() or reason == "kept":
                outcome = "excluded" if reason == TOO_RARE else "kept"
                lines.append((outcome, reason, chosen.sum(), cost[chosen].sum(min_count=1), rule))
        loaded = data.audit.to_frame()
        for line in loaded[loaded["table"] == "claims"].itertuples():
            if line.outcome == "excluded":
                past = line.reason == Reason.PAST_USAGE_LIMIT.text
                rule = "not a claim under this warranty" if past else "excluded on loading"
                lines.append(("excluded", line.reason, line.rows, line.cost, rule))
            elif further := line.rows - len(claims):
                rule = "counted and costed with the claim's first line"
                lines.append(("kept", "further line of a claim", further, np.nan, rule))
        frame = pd.DataFrame(lines, columns=["outcome", "reason", "rows", "cost", "rule"])
        frame.insert(0, "table", "claims")
        dirty = claims.loc[
            ~claims["reason"].isin(["kept", TOO_RARE]), ["row", "reason", "age", "odometer"]
        ]
        return cls(frame, dirty.sort_values("row", ignore_index=True), facts)

    def to_frame(self) -> pd.DataFrame:
        """The columns of `data.audit.to_frame()`, and `rule`. Rows add up to the claims table's."""
        return self._lines.copy()

    def rows(self) -> pd.DataFrame:
        """Kept claims with a dirty reading: `row` (counted from 0), `reason`, `age`, `odometer`."""
        return self._dirty.copy()

    def describe(self) -> Description:
        """How many units have a usage rate."""
        return Description("Audit of the odometer readings", self._facts)

    def _shown(self) -> pd.DataFrame:
        return self._lines.drop(columns=["table", "cost"])
