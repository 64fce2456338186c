"""From the arguments of `select` and `exclude` to the audit that they leave."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from warrantyglm.data.audit import SELECTIONS, Screened
from warrantyglm.data.inputs import Inputs
from warrantyglm.data.labels import as_values
from warrantyglm.data.production import Derivation
from warrantyglm.data.screen import KEPT, Terms, select_claims
from warrantyglm.data.selection import Column, Selection
from warrantyglm.data.warranty import MixedWarranty, Warranty
from warrantyglm.errors import DataError, OptionError
from warrantyglm.io.backends.base import Summaries
from warrantyglm.validation import check_type

# Claims of one cover that would not all be absent by chance: e^-5 is under 1%.
NOT_BY_CHANCE = 5


class Screening(NamedTuple):
    """The fields of `WarrantyData` that a selection changes."""

    inputs: Inputs
    terms: Terms
    screened_sales: Screened
    screened_claims: Screened


def choose(data: Screening, selections: list[Selection], as_of: Any) -> Screening:
    """The audit with further selections."""
    inputs, terms, sold, before = data
    if len(every := (*inputs.selections, *selections)) > len(SELECTIONS):
        raise OptionError(f"Make at most {len(SELECTIONS)} selections. Give values in lists.")
    codes = list(SELECTIONS[len(inputs.selections) : len(every)])
    inputs = replace(inputs, selections=every, warranty=_narrowed(inputs, terms, selections))
    of_claims = [each for each in selections if each.column.in_sales is None]
    if 0 < len(of_claims) < len(selections):
        of_units = [each for each in selections if each not in of_claims]
        return choose(choose(data, of_units, as_of), of_claims, as_of)
    if not of_claims or inputs.warranty is not data.inputs.warranty:
        return Screening(inputs, *inputs.screen(as_of)[:3])
    # The units and the join stand as they are.
    terms = replace(terms, selections=every)
    made = select_claims(before.source, before.frame, terms, codes, by_id=inputs.by_id)
    by_claims = terms.column is not None and terms.column.in_sales is None
    if by_claims and (left := _of_claims_left(inputs.warranty, before, made)) != inputs.warranty:
        inputs = replace(inputs, warranty=left)
        return Screening(inputs, *inputs.screen(as_of)[:3])
    return Screening(inputs, terms, sold, made)


def named_selections(
    data: Screening,
    periods: Mapping[str, Derivation],
    where: Any,
    columns: Mapping[str, Any],
    keeps: bool,
) -> list[Selection]:
    """A selection for each column named, with its values checked."""
    inputs, terms, sold, made = data
    call = "select" if keeps else "exclude"
    check_type(call, where, Mapping | None, 'columns and their values, as in {"plant": "Ulm"}')
    if not (named := [*(where or {}).items(), *columns.items()]):
        raise OptionError(f'{call} needs a column and its values, as in {call}(plant="Ulm").')
    selections = []
    for name, given in named:
        column, values = Column.named(name, inputs.sales, inputs.claims, periods), as_values(given)
        if not values:
            raise OptionError(f'{call} is given no value of "{name}".')
        for message in column.absent(values, _levels(column, sold, made, terms)).values():
            raise OptionError(message)
        if column.in_sales and not (inputs.by_id or column.in_claims):
            raise DataError(
                f'{inputs.claims.name} has neither unit ids nor a "{name}" column, so its claims '
                "cannot follow the units chosen. Add one of the two."
            )
        selections.append(Selection(column, values, keeps))
    return selections


def _levels(column: Column, sold: Screened, made: Screened, terms: Terms) -> pd.Series:
    if column.derivation is None:
        return column.levels(sold.source, made.source)
    assert column.in_sales is not None
    known = ~terms.implausible(column.in_sales)
    times = sold.source.engine.distinct(sold.frame, column.in_sales, known)
    return column.derived(np.append(times, np.nan), terms.axis).drop_duplicates()


def _narrowed(inputs: Inputs, terms: Terms, selections: list[Selection]) -> Warranty:
    """The warranty without the terms of the values that the selections leave out."""
    warranty, column = inputs.warranty, terms.column
    if not isinstance(warranty, MixedWarranty) or column is None:
        return warranty
    every = left = column.levels(inputs.sales, inputs.claims)
    for selection in selections:
        left = left[~selection.drops(left)] if selection.column == column else left
    used = set(warranty.classify(left).tolist())
    return warranty.narrowed(used) if set() < used < set(warranty.classify(every)) else warranty


def _of_claims_left(warranty: Warranty, before: Screened, after: Screened) -> Warranty:
    """The warranty without the terms that the chosen claims evidently cannot have.

    The claims of one part all fall under one cover, and are exposed only for as long as that lasts.
    """
    assert isinstance(warranty, MixedWarranty)
    rows: Summaries = {"rows": ("reason", "len")}
    had, left = (
        each.source.engine.totals(each.frame, ["terms"], rows, KEPT & nw.col("leads")).set_index(
            "terms"
        )["rows"]
        for each in (before, after)
    )
    expected = had * left.sum() / max(had.sum(), 1)
    gone = set(expected.index[expected >= NOT_BY_CHANCE]) - set(left.index)
    stated = range(warranty.default is None, len(warranty.classes))
    return warranty.narrowed(set(stated) - gone) if gone else warranty
