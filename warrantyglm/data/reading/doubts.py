"""Checks on tables that read without fault and could still give wrong numbers."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from warrantyglm.data.reading.cells import MISSING, distinct, plain
from warrantyglm.data.reading.headings import Fit, fits, key, named_currency
from warrantyglm.data.reading.numbers import CURRENCIES
from warrantyglm.data.reading.raw import RawTable
from warrantyglm.data.reading.roles import Columns
from warrantyglm.data.source import Source, TableName
from warrantyglm.errors import DataError, DataWarning, warn


def check_currency(raw: RawTable, roles: Mapping[str, str]) -> None:
    """Refuse costs that a currency column, or a sheet's cell formats, show to be mixed."""
    cost = roles["cost"]
    opening = f'{raw.name}, column "{cost}": the costs are in'
    if len(formats := raw.currencies.get(raw.headings.index(cost), ())) > 1:
        listed = " and ".join(sorted(formats))
        raise DataError(f"{opening} {listed}, by their cell formats. Convert them to one currency.")
    if "currency" not in roles or named_currency(cost):
        return
    cells = distinct(raw.column(roles["currency"]))
    written = cells.text.filter(~cells.among(MISSING)).to_pylist()
    if len(named := {CURRENCIES.get(plain(text), text.upper()) for text in written}) > 1:
        raise DataError(
            f'{opening} {" and ".join(sorted(named)[:5])}, says column "{roles["currency"]}". '
            'Convert them to one currency. If that is done, pass claims_columns={"currency": None}; '
            'to do without costs, {"cost": None}.'
        )


def doubts(source: Source, table: TableName, given: Columns) -> tuple[str, ...]:
    """Notes on roles that were guessed or passed over. Those that put counts in doubt also warn."""
    notes = [
        f'{source.where(role)} is taken as the {role}. Pass {table}_columns={{"{role}": ...}} to '
        "confirm it or name another."
        for role, heading in source.headings.items()
        if role not in given and fits(heading, table).get(role) == Fit.VAGUE
    ]
    for heading in source.covariates:
        for role, fit in fits(heading, table).items():
            if fit > Fit.VAGUE and role in source.headings and role not in given:
                notes.append(f'{source.where(role)} is taken as the {role}, and not "{heading}".')
    count = "units" if table == "sales" else "claims"
    if count not in given and (caution := _doubtful_count(source, table, count)):
        notes.append(warn(caution, DataWarning))
    return tuple(notes)


def _doubtful_count(source: Source, table: TableName, role: str) -> str | None:
    frame, option = source.frame.to_native(), f"{table}_columns"
    if role in source.headings:
        if (
            fits(source.headings[role], table).get(role) == Fit.VAGUE
            and (frame[role] % 1 > 0).any()
        ):
            raise DataError(
                f"{source.where(role)} has fractions, so it may be money and not a count. Pass "
                f'{option}={{"{role}": "{source.headings[role]}"}} if it counts {role}, or '
                f'{{"{role}": None}} if each row is one.'
            )
        return None
    counts = [h for h, name in source.covariates.items() if _could_count(frame[name])]
    named = [heading for heading in counts if role in fits(heading, table)]
    if counts and not named and _one_row_a_cell(source, frame):
        named = [heading for heading in counts if "year" not in key(heading)]
    if not named:
        return None
    return (
        f'{source.name}: each row counts as one, and "{named[0]}" is not used as a count. Pass '
        f'{option}={{"{role}": "{named[0]}"}} if it counts {role}, or {{"{role}": None}} if not.'
    )


def _could_count(values: pd.Series) -> bool:
    if values.dtype.kind not in "if" or values.empty:
        return False
    numbers = values.to_numpy()
    whole = values.dtype.kind == "i" or not (numbers > np.floor(numbers)).any()
    return whole and bool((numbers > 1).any()) and not (numbers < 0).any()


def _one_row_a_cell(source: Source, frame: pd.DataFrame) -> bool:
    """Whether a table without ids has the look of totals: no two rows share dates and labels."""
    if {"unit_id", "claim_id"} & source.headings.keys() or not 2 <= len(frame) <= 100_000:
        return False
    labels = [name for name in source.covariates.values() if frame[name].dtype.kind not in "if"]
    times = [role for role in ("sale_date", "claim_date", "age") if role in source.headings]
    return not frame.duplicated(times + labels).any()
