"""The sales and the claims, from two inputs, from two sheets of one, or from one table of units."""

from dataclasses import replace
from typing import Any

import narwhals.stable.v2 as nw

from warrantyglm.errors import DataError
from warrantyglm.io.files.excel import Workbook
from warrantyglm.io.files.opening import Opened, open_input
from warrantyglm.io.layouts.nevada_chart import holds_chart
from warrantyglm.io.layouts.period_totals import find_totals
from warrantyglm.io.layouts.unit_table import read_unit_table
from warrantyglm.io.options import ReadOptions, Sheets
from warrantyglm.io.parse.headings import key
from warrantyglm.io.parse.labels import respellings
from warrantyglm.io.parse.roles import Columns, check_columns
from warrantyglm.io.reader import read_source
from warrantyglm.io.source import Source


def read_in_memory(
    sales: Any,
    claims: Any,
    sales_columns: Columns | None,
    claims_columns: Columns | None,
    options: ReadOptions,
    claims_sheet: Sheets = None,
) -> tuple[Source, Source]:
    """Both typed tables. `claims` is None if there is one input; `options.sheet` is for sales."""
    check_columns(sales_columns, "sales_columns")
    check_columns(claims_columns, "claims_columns")
    if claims is None:
        sales = claims = open_input(sales, "units")
        if claims_sheet is None and not _has_two_sheets(
            sales, sales_columns, claims_columns, options
        ):
            return _one_table(sales, {**(sales_columns or {}), **(claims_columns or {})}, options)
    elif claims is sales and hasattr(sales, "read"):  # an open file can be read only once
        sales = claims = open_input(sales, "sales")
    return (
        read_source(sales, "sales", sales_columns, options),
        read_source(claims, "claims", claims_columns, replace(options, sheet=claims_sheet)),
    )


def match_covariates(sales: Source, claims: Source, *, exact: bool) -> Source:
    """The claims, with the headings and labels of their covariates spelled as in the sales.

    Claims that have no unit id find their units by these.
    """
    if "unit_id" in sales.headings and "unit_id" in claims.headings:
        return claims
    spelled = {key(h): h for h in sales.covariates if key(h) and h not in claims.covariates}
    covariates = {spelled.pop(key(h), h): name for h, name in claims.covariates.items()}
    claims = replace(claims, covariates=covariates)
    if exact or not (sales.engine.in_memory and claims.engine.in_memory):
        return claims
    sold, claimed = sales.frame.to_native(), claims.frame.to_native()
    for heading in (heading for heading in covariates if heading in sales.covariates):
        name = covariates[heading]
        if pairs := respellings(claimed[name], sold[sales.covariates[heading]]):
            claimed = claimed.assign(**{name: claimed[name].cat.rename_categories(pairs)})
            old, new = next(iter(pairs.items()))
            note = (
                f'{claims.name}, column "{heading}": "{old}" is taken as "{new}" in {sales.name}.'
            )
            claims = replace(claims, frame=nw.from_native(claimed), notes=(*claims.notes, note))
    return claims


def _has_two_sheets(
    opened: Opened,
    sales_columns: Columns | None,
    claims_columns: Columns | None,
    options: ReadOptions,
) -> bool:
    book = opened.content
    if not isinstance(book, Workbook):
        return False
    sold, claimed = book.suited(["sales"], sales_columns), book.suited(["claims"], claims_columns)
    if options.sheet is not None:
        sold = [book.pick(options.sheet, ["sales"], sales_columns)]
    return bool(sold and claimed) and not set(sold) & set(claimed)


def _one_table(opened: Opened, columns: Columns, options: ReadOptions) -> tuple[Source, Source]:
    try:
        return read_unit_table(opened, columns, options)
    except DataError:
        if holds_chart(opened, options):
            message = f"{opened.name} is a Nevada chart. Read it with wg.read_nevada."
            raise DataError(message) from None
        if find_totals(opened, options):
            raise DataError(
                f"{opened.name} holds only each period's total sales and returns, with no ages. "
                "Fit them with wg.sales_delay.fit_returns."
            ) from None
        raise
