"""From the arguments of `select` and `exclude` to the inputs that they leave."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd

from warrantyglm.data.attributes import ClaimLines
from warrantyglm.data.audit import SELECTIONS, Screened
from warrantyglm.data.inputs import Inputs
from warrantyglm.data.labels import as_values
from warrantyglm.data.production import Derivation
from warrantyglm.data.screen import KEPT, Terms
from warrantyglm.data.selection import Column, Selection
from warrantyglm.data.warranty import MixedWarranty, Warranty
from warrantyglm.errors import DataError, OptionError
from warrantyglm.validation import check_type

# Claims of one cover that would not all be absent by chance: e^-5 is under 1%.
NOT_BY_CHANCE = 5


def chosen_inputs(
    inputs: Inputs,
    sold: Screened,
    made: Screened,
    terms: Terms,
    periods: Mapping[str, Derivation],
    where: Any,
    columns: Mapping[str, Any],
    keeps: bool,
) -> Inputs:
    """The inputs with a further selection for each column named."""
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
    if len(every := (*inputs.selections, *selections)) > len(SELECTIONS):
        raise OptionError(f"Make at most {len(SELECTIONS)} selections. Give values in lists.")
    warranty = _narrowed(inputs.warranty, sold, made, terms, selections)
    return replace(inputs, selections=every, warranty=warranty)


def _levels(column: Column, sold: Screened, made: Screened, terms: Terms) -> pd.Series:
    if column.derivation is None:
        return column.levels(sold.source, made.source)
    assert column.in_sales is not None
    known = ~terms.implausible(column.in_sales)
    times = sold.source.engine.distinct(sold.frame, column.in_sales, known)
    return column.derived(np.append(times, np.nan), terms.axis).drop_duplicates()


def _narrowed(
    warranty: Warranty, sold: Screened, made: Screened, terms: Terms, selections: list[Selection]
) -> Warranty:
    """The terms without those that the chosen rows cannot have.

    The claims of one part all fall under one cover, and are exposed only for as long as that lasts.
    """
    if not isinstance(warranty, MixedWarranty) or (column := terms.column) is None:
        return warranty
    levels = column.levels(sold.source, made.source)
    for selection in selections:
        levels = levels[~selection.drops(levels)] if selection.column == column else levels
    possible = set(warranty.classify(levels).tolist())
    of_claims = [each for each in selections if each.column.in_sales is None]
    if column.in_sales is None and of_claims:
        lines = ClaimLines(made.source, made.frame)
        rows = made.source.engine.fetch(made.frame, ["row"], KEPT & nw.col("leads"))["row"]

        def values(of: Column) -> pd.Series:
            return pd.Series(lines.of_rows(of.in_claims or "", rows.to_numpy()))

        classes, size = warranty.classify(values(column)), len(warranty.classes)
        left = ~np.any([each.drops(values(each.column)) for each in of_claims], axis=0)
        expected = np.bincount(classes, minlength=size) * left.sum() / max(len(left), 1)
        absent = (np.bincount(classes[left], minlength=size) == 0) & (expected >= NOT_BY_CHANCE)
        possible -= set(np.flatnonzero(absent).tolist())
    if not possible or possible >= set(warranty.classify(column.levels(sold.source, made.source))):
        return warranty
    return warranty.narrowed(possible)
