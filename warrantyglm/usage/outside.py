"""Usage rates that come from outside the claims: a column of the sales table, or a survey."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from warrantyglm.data.dataset import WarrantyData
from warrantyglm.errors import DataError, OptionError
from warrantyglm.numerics.arrays import FloatArray
from warrantyglm.usage.odometers import implausible
from warrantyglm.usage.options import positive_numbers
from warrantyglm.usage.rounding import evenly_mixed

_AGREEMENT = 1.25  # the factor within which given rates match the odometers, at the median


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
    rate = np.sort(positive_numbers("survey", survey))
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
