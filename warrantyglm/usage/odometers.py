"""Usage rates from dirty odometers, a column of the sales or a survey, with an audit."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from warrantyglm.data.audit import Reason
from warrantyglm.data.dataset import WarrantyData
from warrantyglm.errors import DataError, OptionError
from warrantyglm.numerics.arrays import FloatArray
from warrantyglm.results import Description, Result
from warrantyglm.tables.usage_rates import implausible
from warrantyglm.usage.observed_ages import evenly_mixed
from warrantyglm.validation import numbers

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
_AGREEMENT = 1.25  # the factor within which given rates match the odometers, at the median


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

    def preview(self) -> pd.DataFrame:
        return self._lines.drop(columns=["table", "cost"])


def column_rates(
    rows: pd.DataFrame,
    column: str | None,
    data: WarrantyData,
    plausible: tuple[float, float] | None,
) -> tuple[FloatArray, list[str]]:
    """Each row's rate, NaN where it is blank or implausible, and a note of the latter."""
    if column is None:
        return np.full(len(rows), np.nan), []
    where = f'{data.inputs.sales.name}, column "{column}"'
    if rows[column].dtype.kind not in "iuf":
        raise DataError(f"{where} must hold usage per year as numbers, and be blank where unknown.")
    rate = rows[column].to_numpy(float, copy=True)
    bad = implausible(rate, plausible)
    notes = _set_aside(where, rate[bad], rows.loc[bad, "units"].sum())
    return np.where(bad, np.nan, rate), notes


def survey_rates(
    survey: ArrayLike, plausible: tuple[float, float] | None
) -> tuple[FloatArray, list[str]]:
    """The plausible rates in rising order, and a note of the others."""
    rate = np.sort(numbers("survey", survey, positive=True))
    bad = implausible(rate, plausible)
    return rate[~bad], _set_aside("survey=", rate[bad], bad.sum())


def disagreement(given: FloatArray, read: FloatArray, column: str | None) -> list[str]:
    """A sentence if the units that have both a given rate and an odometer show two scales."""
    ratios = (given / read)[np.isfinite(given / read)]
    if not len(ratios) or 1 / _AGREEMENT < (ratio := np.median(ratios)) < _AGREEMENT:
        return []
    return [
        f'The rates in "{column}" are typically {ratio:.3g} times those that the same units\' '
        "odometers show. Unless they are per year and in the odometer's unit, every estimate is "
        "wrong."
    ]


def add_survey(
    rows: pd.DataFrame, rate: FloatArray, claimants: int, found: FloatArray
) -> tuple[pd.DataFrame, FloatArray]:
    """Give the sorted survey rates to claim-free units spread evenly over the fleet."""
    free = rows["units"].to_numpy() * np.isnan(rate) * (np.arange(len(rows)) >= claimants)
    if len(found) > free.sum():
        raise OptionError(
            f"survey= has {len(found):,} rates, but only {free.sum():,.0f} units have neither a "
            "claim nor a known rate."
        )
    places = np.floor((np.arange(len(found)) + 0.5) * free.sum() / len(found))
    chosen = np.searchsorted(np.cumsum(free), places, "right")
    mixed = np.argsort(evenly_mixed(len(found)))  # high and low rates, among early and late sales
    rest = rows.assign(units=rows["units"] - np.bincount(chosen, minlength=len(rows)))
    rows = pd.concat([rest, rows.iloc[chosen].assign(units=1.0)], ignore_index=True)
    left = rows["units"].to_numpy() > 0
    return rows[left].reset_index(drop=True), np.append(rate, found[mixed])[left]


def _set_aside(where: str, rates: FloatArray, units: float) -> list[str]:
    if not len(rates):
        return []
    return [
        f"{where}: implausible usage rates, such as {rates[0]:g}, count as unknown "
        f"({units:,.0f} in all). plausible_rates= sets the range."
    ]
