"""Recurrent-event histories, the layout of reliability textbooks, as `WarrantyData`."""

from typing import Any

import pandas as pd

from warrantyglm.data.axis import PeriodName
from warrantyglm.data.dataset import WarrantyData
from warrantyglm.data.load import load
from warrantyglm.data.source import ROLES
from warrantyglm.data.warranty import Warranty
from warrantyglm.errors import DataError, suggest


def from_histories(
    frame: pd.DataFrame,
    *,
    unit: str = "unit",
    age: str = "age",
    event: str = "event",
    cost: str | None = None,
    time_unit: PeriodName | None = None,
    warranty: Warranty | None = None,
) -> WarrantyData:
    """A row per claim with `event` true, and one with it false at each unit's last observed age.

    Every unit is taken as sold at time 0. A `type` column gives each claim's type, and other
    columns of the closing rows are covariates.
    """
    if not isinstance(frame, pd.DataFrame):
        raise DataError("from_histories takes a pandas frame; read the file with pandas first.")
    named = [name for name in (unit, age, event, cost) if name is not None]
    for name in named:
        if name not in frame:
            raise DataError(f'The histories have no column "{name}".{suggest(name, frame.columns)}')
    if len(odd := frame.loc[~frame[event].isin([0, 1, True, False]), event]):
        raise DataError(
            f'The histories, column "{event}": {odd.tolist()[0]!r} is neither true nor false. Make '
            f'the column true for claims, as in frame["{event}"] == "replacement".'
        )
    if frame[age].dtype.kind in "mM":
        raise DataError(
            f'The histories, column "{age}" holds dates or durations. Give ages as plain numbers, '
            "as .dt.days does, or use wg.load for dates."
        )
    ages = pd.to_numeric(frame[age], errors="coerce").astype(float)
    if (odd := frame.loc[~(ages >= 0) | (ages == float("inf")), age]).size or frame.empty:
        found = repr(odd.tolist()[0]) if odd.size else "an empty table"
        raise DataError(f'The histories, column "{age}": {found} is not an age of zero or more.')
    claimed = frame[event].astype(bool).to_numpy()
    closing = frame.loc[~claimed, unit]
    for odd, fault in (
        (frame.loc[~frame[unit].isin(closing), unit], "no row"),
        (closing[closing.duplicated()], "more than one row"),
    ):
        if len(odd):
            raise DataError(
                f'The histories: unit {odd.iloc[0]} has {fault} with "{event}" false. Each unit '
                "needs exactly one, at its last observed age."
            )
    if (late := (ages > ages[~claimed].max()).to_numpy()).any():
        raise DataError(
            f"The histories: unit {frame[unit].iloc[late.argmax()]} has a claim after its last "
            f'observed age, which is the row with "{event}" false.'
        )
    others = (
        frame.loc[~claimed]
        .drop(columns=named)
        .drop(columns=[*ROLES["sales"], "type"], errors="ignore")
    )
    sales = others.assign(
        unit_id=closing.to_numpy(), sale_date=0, end_date=ages[~claimed].to_numpy()
    )
    claims = pd.DataFrame({"unit_id": frame[unit], "claim_date": ages})[claimed]
    if cost is not None:
        claims["cost"] = frame.loc[claimed, cost].to_numpy()
    if "type" in frame and "type" not in named:
        claims["type"] = frame.loc[claimed, "type"].to_numpy()
    roles: dict[str, Any] = {role: role if role in sales else None for role in ROLES["sales"]}
    return load(
        sales,
        claims,
        as_of=float(sales["end_date"].max()),
        sales_columns=roles,
        time_unit=time_unit,
        warranty=warranty,
    )
