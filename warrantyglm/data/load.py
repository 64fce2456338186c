"""`load`: from sales and claims tables to audited `WarrantyData`."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Literal

from warrantyglm.data.audit import Reason
from warrantyglm.data.axis import PeriodName, month_of
from warrantyglm.data.dataset import WarrantyData
from warrantyglm.data.engines import EngineName, link, read_tables
from warrantyglm.data.inputs import Inputs, age_unit
from warrantyglm.data.reading import ReadOptions, parse_as_of
from warrantyglm.data.reading.dates import month_starts
from warrantyglm.data.reading.doubts import as_days, unknown_ages
from warrantyglm.data.reading.tables import match_covariates
from warrantyglm.data.reading.unit_table import ROW_NUMBER
from warrantyglm.data.source import Source
from warrantyglm.data.warranty import Warranty
from warrantyglm.errors import DataError, DataWarning, OptionError, check_option, warn
from warrantyglm.numerics.arrays import IntArray

Undated = Literal["unsold", "unknown"]
Columns = Mapping[str, Any]


def load(
    sales: Any,
    claims: Any = None,
    *,
    as_of: Any,
    warranty: Warranty | None = None,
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
    sales_sheet: str | int | None = None,
    claims_sheet: str | int | None = None,
    engine: EngineName = "auto",
) -> WarrantyData:
    """Read and audit sales and claims as they stood at the end of `as_of`.

    `sales` and `claims` are paths or frames. Leave `claims` out for one table with a row per unit
    and an optional failure date. `*_columns` map a role to a heading that is not recognised.

    `time_unit` says what plain numbers count, whether they are dates or ages. `sales_period` says
    that each sales row is a whole period's total, to be spread over its days. `undated` says what
    units without a sale date are: `"unsold"` stock, or sold on an `"unknown"` day. The remaining
    options settle files that are ambiguous; an error names the one that is needed, and
    docs/files.md lists them all.

    Large tables are counted by DuckDB, Polars or Spark (docs/large-data.md), unless `engine` is
    `"pandas"`, which reads everything into memory.
    """
    for name, value, allowed in (
        ("time_unit", time_unit, PeriodName),
        ("sales_period", sales_period, PeriodName),
        ("undated", undated, Undated),
    ):
        if value is not None:
            check_option(name, value, allowed)
    if not isinstance(warranty, Warranty | None):
        raise OptionError(f"warranty={warranty!r} must be like wg.Warranty(months=36).")
    numeric = parse_as_of(as_of)[1] == "number"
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
    )
    tables = read_tables(
        sales, claims, sales_columns, claims_columns, options, claims_sheet, engine
    )
    tables = tables[0], match_covariates(*tables, exact=exact_labels)
    inputs = Inputs(*tables, warranty or Warranty(), numeric, time_unit, sales_period)
    given = {**vars(options), "sales_period": sales_period, "undated": undated}
    given |= {"sales_sheet": given.pop("sheet"), "claims_sheet": claims_sheet}
    given |= {"exact_labels": exact_labels or None, "numeric_time": None}
    read_with = {name: value for name, value in given.items() if value is not None}
    return replace(from_inputs(inputs, as_of, undated=undated), read_with=read_with)


def from_inputs(inputs: Inputs, as_of: Any, *, undated: Undated | None = None) -> WarrantyData:
    """Link and audit typed tables, and warn of whatever could distort a result."""
    notes = [*inputs.sales.notes, *inputs.claims.notes]
    if inputs.by_id:
        sales, claims = link(inputs.sales, inputs.claims)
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
    data = WarrantyData.screened(inputs, as_of)
    cautions = [*_undated_cautions(data, undated), *_date_cautions(data), *_claim_cautions(data)]
    if undated is None:
        cautions += data.audit.cautions()
    else:
        cautions += data.audit.cautions(expected=Reason.MISSING_DATE)
    notes += [warn(caution, DataWarning) for caution in cautions]
    return replace(data, notes=tuple(dict.fromkeys(notes)), undated_are=undated)


def _are_monthly_totals(inputs: Inputs) -> bool:
    if inputs.sales_period or inputs.axis.kind != "day":
        return False
    sold, claimed = _sale_days(inputs.sales), _sale_days(inputs.claims)
    one_a_month = len(set(month_of(sold))) == len(sold) > 1
    at_edge = (month_of(sold - 1) != month_of(sold)) | (month_of(sold + 1) != month_of(sold))
    return one_a_month and bool(at_edge.all()) and len(set(claimed) - set(sold)) > len(sold)


def _sale_days(source: Source) -> IntArray:
    return source.engine.distinct(source.frame, "sale_date").astype(int)


def _undated_cautions(data: WarrantyData, undated: Undated | None) -> list[str]:
    """Dropping claim-free units that were in fact sold would inflate every rate."""
    if undated is not None or not data._sales.rows(Reason.MISSING_DATE):
        return []
    missing = float(data.undated()["units"].iloc[0])
    claim_free = missing + max(data.n_units - data.n_claims, 0)
    claimed = data._claims.rows(Reason.MISSING_DATE) * data.inputs.by_id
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
        sold = data._sales.kept_tally
        if heap := unknown_ages(inputs.sales, sold, data.axis.format(sold["sale_date"].min())):
            cautions.append(heap)
        if inputs.time_unit is None and month_starts(data._sales.sale_dates) >= 4:
            cautions.append(as_days(inputs.sales, "sale_date"))
    if data.last_share < 1:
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


def _claim_cautions(data: WarrantyData) -> list[str]:
    kept, source = data._claims.kept_tally, data.inputs.claims
    kept = kept[kept["leads"].astype(bool)]
    outcomes = {
        "cost": "have no cost, so totals of cost are too low",
        "report_date": "have no report date; they count as reported, but not towards the delay",
    }
    cautions = []
    if kept.empty and (late := data._claims.rows(Reason.AFTER_AS_OF)):
        cautions.append(
            f"{source.name}: no claim is kept, and {late:,} are after as_of={data.as_of_text}. "
            "Check as_of, and the years of the dates."
        )
    if data.inputs.warranty.usage is not None and "usage" not in source.headings:
        cautions.append(
            f"{source.name} has no column recognised as usage, so no claim is checked against the "
            'usage limit. Name it with claims_columns={"usage": HEADING}.'
        )
    for role, outcome in outcomes.items():
        if role in source.headings and (blank := kept["rows"].sum() - kept[f"with_{role}"].sum()):
            cautions.append(f"{source.where(role)}: {blank:,.0f} claims {outcome}.")
    return cautions
