"""`load` and `from_histories`: from tables of sales and claims to audited `WarrantyData`."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from warrantyglm.data.audit import Reason
from warrantyglm.data.cover import check_cover
from warrantyglm.data.dataset import WarrantyData
from warrantyglm.data.inputs import Inputs, age_unit
from warrantyglm.data.replacements import follow_replacements
from warrantyglm.data.warranty import Warranty
from warrantyglm.docstrings import documented
from warrantyglm.errors import DataError, DataWarning, OptionError, suggest, warn
from warrantyglm.io.backends.choice import EngineName, read_tables
from warrantyglm.io.backends.ids import link
from warrantyglm.io.diagnostics import as_days, unknown_ages
from warrantyglm.io.layouts.unit_table import ROW_NUMBER
from warrantyglm.io.options import ReadOptions, Sheets
from warrantyglm.io.parse.dates import month_starts, parse_as_of
from warrantyglm.io.parse.headings import counts_rows, fits
from warrantyglm.io.source import ROLES, Source
from warrantyglm.io.tables import match_covariates
from warrantyglm.numerics.arrays import BoolArray, FloatArray, IntArray
from warrantyglm.time_axis import PeriodName, month_of
from warrantyglm.validation import check_option

Undated = Literal["unsold", "unknown"]
Columns = Mapping[str, Any]


@documented
def load(
    sales: Any,
    claims: Any = None,
    *,
    as_of: Any,
    warranty: Warranty | None = None,
    claims_from: Any = None,
    sales_columns: Columns | None = None,
    claims_columns: Columns | None = None,
    time_unit: PeriodName | None = None,
    sales_period: PeriodName | None = None,
    undated: Undated | None = None,
    dayfirst: bool | None = None,
    date_format: str | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    timezone: str | None = None,
    exact_labels: bool = False,
    sales_sheet: Sheets = None,
    claims_sheet: Sheets = None,
    engine: EngineName = "auto",
    fiscal_year_start: int | None = None,
) -> WarrantyData:
    """Read and audit sales and claims as they stood at the end of `as_of`.

    The options for files settle what a file leaves open; an error names the one that is needed.

    Parameters
    ----------
    sales : path, frame or list of them
        A row per unit, or totals with a `units` column. It must hold every unit sold.
    claims : path, frame or list of them, optional
        A row per claim. Leave it out for one table with a row per unit and a failure date.
    claims_from : date or number, optional
        The first day that the claims cover, if they begin after the sales do. Earlier time in
        service then counts for nothing.
    sales_period : {"day", "week", "month", "quarter", "year"}, optional
        Each sales row is the total of such a period, to be spread over its days.
    undated : {"unsold", "unknown"}, optional
        What units without a sale date are: stock, or sold on an unknown day.
    engine : {"auto", "pandas"}
        Large tables are counted by DuckDB, Polars or Spark, unless pandas is to read them whole.
    fiscal_year_start : int, optional
        The month, from 1, in which fiscal years begin, for dates such as FY24 or FY24 Q3.

    Returns
    -------
    WarrantyData
        The rows that passed the `audit`.

    Examples
    --------
    >>> fleet = wg.simulate_fleet(1000)
    >>> wg.load(fleet.sales, fleet.claims, as_of="2024-06-30", warranty=fleet.warranty).n_units
    1000.0
    """
    for name, value, allowed in (
        ("time_unit", time_unit, PeriodName),
        ("sales_period", sales_period, PeriodName),
        ("undated", undated, Undated),
    ):
        check_option(name, value, allowed, optional=True)
    if not isinstance(warranty, Warranty | None):
        raise OptionError(f"warranty={warranty!r} must be like wg.Warranty(months=36).")
    numeric = parse_as_of(as_of, ReadOptions(fiscal_year_start=fiscal_year_start))[1] == "number"
    options = ReadOptions(
        dayfirst=dayfirst,
        date_format=date_format,
        decimal=decimal,
        encoding=encoding,
        delimiter=delimiter,
        timezone=timezone,
        exact_labels=exact_labels,
        time_unit=time_unit,
        sheet=sales_sheet,
        numeric_time=numeric,
        fiscal_year_start=fiscal_year_start,
    )
    tables = read_tables(
        sales, claims, sales_columns, claims_columns, options, claims_sheet, engine
    )
    tables = tables[0], match_covariates(*tables, exact=exact_labels)
    inputs = Inputs(
        *tables,
        warranty or Warranty(),
        numeric,
        time_unit,
        sales_period,
        claims_from=claims_from,
        fiscal_year_start=fiscal_year_start,
    )
    given = {**vars(options), "sales_period": sales_period, "undated": undated}
    given["claims_from"] = claims_from
    given |= {"sales_sheet": given.pop("sheet"), "claims_sheet": claims_sheet}
    given |= {"exact_labels": exact_labels or None, "numeric_time": None}
    read_with = {name: value for name, value in given.items() if value is not None}
    return replace(from_inputs(inputs, as_of, undated=undated), read_with=read_with)


def from_inputs(inputs: Inputs, as_of: Any, *, undated: Undated | None = None) -> WarrantyData:
    """Link and audit typed tables, and warn of whatever could distort a result."""
    notes = [*inputs.sales.notes, *inputs.claims.notes]
    if inputs.by_id:
        sales, claims = link(inputs.sales, follow_replacements(inputs.sales, inputs.claims))
        inputs = replace(inputs, sales=sales, claims=claims)
        notes = [*sales.notes, *claims.notes]
    elif "sale_date" not in inputs.claims.headings:
        raise DataError(
            f"{inputs.claims.name} identifies claims by unit id, but no unit id was found in "
            f'{inputs.sales.name}. Name its column with sales_columns={{"unit_id": HEADING}}.'
        )
    elif _are_monthly_totals(inputs):
        inputs = replace(inputs, sales_period="month")
        message = (
            f"{inputs.sales.where('sale_date')} has one date a month while the claims have exact "
            "sale dates, so each month's sales are spread evenly over its days. Pass "
            'sales_period="month" to confirm.'
        )
        notes.append(warn(message, DataWarning))
    cautions = check_cover(inputs.warranty, inputs.sales, inputs.claims)
    data = WarrantyData.screened(inputs, as_of)
    cautions += [*_undated_cautions(data, undated), *_date_cautions(data)]
    notes += [warn(caution, DataWarning) for caution in cautions]
    return replace(data, notes=tuple(dict.fromkeys(notes)), undated_are=undated).reviewed()


def _are_monthly_totals(inputs: Inputs) -> bool:
    if inputs.sales_period or inputs.axis.kind != "day":
        return False
    sold, claimed = _sale_days(inputs.sales), _sale_days(inputs.claims)
    one_a_month = len(set(month_of(sold))) == len(sold) > 1
    at_edge = (month_of(sold - 1) != month_of(sold)) | (month_of(sold + 1) != month_of(sold))
    return one_a_month and bool(at_edge.all()) and len(set(claimed) - set(sold)) > len(sold)


def _sale_days(source: Source) -> IntArray:
    return source.engine.distinct(source.frame, "sale_date").astype(np.int64)


def _undated_cautions(data: WarrantyData, undated: Undated | None) -> list[str]:
    """Dropping claim-free units that were in fact sold would inflate every rate."""
    if undated is not None or not data.screened_sales.rows(Reason.MISSING_DATE):
        return []
    missing = float(data.undated()["units"].iloc[0])
    claim_free = missing + max(data.n_units - data.n_claims, 0)
    claimed = data.screened_claims.rows(Reason.MISSING_DATE) * data.inputs.by_id
    if missing <= 0.02 * claim_free or claimed > 0.5 * missing * data.n_claims / data.n_units:
        return []
    message = (
        f"{data.inputs.sales.where('sale_date')}: {missing:,.0f} units, {missing / claim_free:.0%} "
        "of those without a claim, have no sale date. If they were sold, leaving them out inflates "
        f'every claim rate by up to {missing / data.n_units:.0%}. Load with undated="unknown" and '
        "estimate their sales from the sales delay (wg.sales_delay.estimate_sales), or with "
        'undated="unsold" if they are still in stock.'
    )
    if missing > 0.5 * claim_free and data.n_claims > 0.5 * data.n_units and missing >= 20:
        raise DataError(message)
    return [message]


def _date_cautions(data: WarrantyData) -> list[str]:
    inputs, cautions = data.inputs, []
    claims = inputs.claims
    by_age = "claim_date" not in claims.headings and not inputs.numeric
    if by_age and age_unit(claims, inputs.time_unit) is None:
        cautions.append(
            f"{claims.where('age')} does not name its unit, so ages are taken as "
            f"{data.axis.unit}s. Pass time_unit= to say what they count."
        )
    if by_age and age_unit(claims, inputs.time_unit) == "month":
        cautions.append(
            f"{claims.where('age')} is read as calendar months since the month of sale, so age n "
            "ends n + ½ months after the sale. If it counts completed months, or starts at 1, the "
            "ages are half a month out. Claim dates or ages in days would settle it."
        )
    if data.axis.kind == "day" and not inputs.sales_period:
        sold = data.screened_sales.kept_tally
        if heap := unknown_ages(inputs.sales, sold, data.axis.format(sold["sale_date"].min())):
            cautions.append(heap)
        if inputs.time_unit is None and month_starts(data.screened_sales.sale_dates) >= 4:
            cautions.append(as_days(inputs.sales, "sale_date"))
    if data.axis.kind == "month" and data.last_share < 1:
        month = data.axis.format(data.terms.as_of)
        if claims.kinds.get("claim_date") == "month" and data.as_of.day == 1:
            raise OptionError(
                f"as_of={data.as_of_text} is the first day of a month, but {claims.name} is dated "
                f'by month. Pass as_of="{month}" to include all of it, or the month before.'
            )
        cautions.append(
            f"The dates are months and as_of falls inside {month}, so that month counts as "
            f"{data.last_share:.0%} observed. A month-end as_of needs no such approximation."
        )
    if inputs.by_id and not data.has_unit_ids and inputs.sales.headings["unit_id"] != ROW_NUMBER:
        cautions.append(
            f"{inputs.sales.where('units')}: some ids stand for several units. Claims are matched "
            "by id, but variances and models that need single units are not available."
        )
    return cautions


@documented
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
    """Read recurrent-event histories, as textbooks lay them out. Every unit is sold at time 0.

    Parameters
    ----------
    frame : DataFrame
        A row per claim, and a closing row at each unit's last observed age. A `type` column gives
        each claim's type. A `count` column gives the claims that a row stands for or, on a closing
        row, the units. Other columns of the closing rows are covariates.
    unit, age, event, cost : str
        The headings. `event` is true for a claim and false for a closing row.

    Returns
    -------
    WarrantyData
        The units and their claims.

    Examples
    --------
    >>> import pandas as pd
    >>> rows = pd.DataFrame({"unit": [1, 1, 2], "age": [4, 9, 7], "event": [1, 0, 0]})
    >>> wg.from_histories(rows).n_claims
    1.0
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
        example = repr(odd.tolist()[0]) if odd.size else "an empty table"
        raise DataError(f'The histories, column "{age}": {example} is not an age of zero or more.')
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
    counts = [name for name in frame if name not in named and counts_rows(str(name))]
    others = (
        frame.loc[~claimed]
        .drop(columns=[*named, *counts])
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
    if counts:
        count = _row_counts(frame, counts, claimed)
        claims["claims"] = count[claimed]
        if (count[~claimed] > 1).any():
            sales["units"] = count[~claimed]
    roles: dict[str, Any] = {role: role if role in sales else None for role in ROLES["sales"]}
    return load(
        sales,
        claims,
        as_of=float(sales["end_date"].max()),
        sales_columns=roles,
        time_unit=time_unit,
        warranty=warranty,
    )


def _row_counts(frame: pd.DataFrame, headings: list[Any], claimed: BoolArray) -> FloatArray:
    """The claims on each claim's row, and the units on each closing row, where 0 or blank is 1."""
    heading, *rivals = headings
    if rivals:
        raise DataError(
            f'The histories: both "{heading}" and "{rivals[0]}" could be the count. Drop one.'
        )
    column, opening = frame[heading], f'The histories, column "{heading}"'
    count = pd.to_numeric(column, errors="coerce").to_numpy(float, na_value=np.nan)
    unstated = ~claimed & (column.isna().to_numpy() | (count == 0))
    count = np.where(unstated, 1, count)
    if (odd := ~(np.isfinite(count) & (count >= 0))).any():
        raise DataError(f"{opening}: {column[odd].tolist()[0]!r} is not a count of zero or more.")
    if "units" not in fits(str(heading), "sales") and (count[~claimed] > 1).any():
        raise DataError(
            f"{opening} counts claims on a closing row. Give those claims rows of their own, or "
            "drop the column if it holds each unit's total."
        )
    return count
