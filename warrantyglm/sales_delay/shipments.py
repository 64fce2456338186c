"""`load_shipments`: for makers who know what they built, and learn of a sale only from a claim."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Literal

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from warrantyglm.data.audit import Audit, Screened
from warrantyglm.data.dataset import WarrantyData
from warrantyglm.data.inputs import Inputs
from warrantyglm.data.load import Columns, from_inputs
from warrantyglm.data.warranty import Warranty
from warrantyglm.docstrings import documented
from warrantyglm.errors import DataError, DataWarning, OptionError, warn
from warrantyglm.io.files.opening import open_input
from warrantyglm.io.options import ReadOptions, Sheets
from warrantyglm.io.parse.dates import parse_as_of
from warrantyglm.io.parse.ids import match_ids
from warrantyglm.io.parse.roles import check_columns, chosen_roles, listing, recognise
from warrantyglm.io.reader import read_source
from warrantyglm.io.source import ROLES, Source
from warrantyglm.numerics.arrays import FloatArray, IntArray
from warrantyglm.results import Description
from warrantyglm.time_axis import DAYS, PeriodName
from warrantyglm.validation import By, check_option

BUILT = "production_date"
_OUTSIDE = "built outside the shipments"


@dataclass(frozen=True, eq=False, repr=False)
class Shipments(WarrantyData):
    """Totals built, and claims without unit ids.

    In `inputs.sales` every shipped unit is undated. Its dated rows are no units: they only give
    the claims' sale dates something to join. The audit counts the table as it was read.
    """

    shipped: Source | None = None  # as read, with the production date in the role of sale_date
    built_within: float = 1.0  # a unit is built within this time after its production date

    @classmethod
    def of(cls, data: WarrantyData, shipped: Source | None, built_within: float) -> "Shipments":
        """The same data, known to be shipments."""
        parts = {field.name: getattr(data, field.name) for field in fields(WarrantyData)}
        return cls(**parts, shipped=shipped, built_within=built_within)

    def reviewed(self) -> WarrantyData:
        if any(each.column.in_sales for each in self.inputs.selections):
            raise OptionError(
                "Totals shipped cannot be selected. Filter both tables, and load them."
            )
        return super().reviewed()

    @property
    def audit(self) -> Audit:
        """What became of every input row."""
        return Audit({"sales": self._as_read, "claims": self.screened_claims})

    @property
    def n_units(self) -> float:
        """Units shipped in the periods that have begun by `as_of`."""
        return float(self._as_read.kept_tally["units"].sum())

    def at(self, as_of: Any) -> "Shipments":
        """The same files as they stood on an earlier day."""
        return Shipments.of(super().at(as_of), self.shipped, self.built_within)

    def cohorts(self, by: By = None) -> pd.DataFrame:
        """Refused: the sales are not known."""
        raise DataError(
            f"{self.inputs.sales.name} holds shipments, so the sales must be estimated. Use "
            "wg.tabulate(data, sales=wg.sales_delay.estimate_sales(data))."
        )

    def describe(self) -> Description:
        """The size of the fleet and anything odd in the files."""
        about = super().describe()
        facts = {
            name: text.replace("(sale_date", f"({BUILT}") for name, text in about.facts.items()
        }
        return Description("Shipments and warranty claims", facts, about.notes)

    @cached_property
    def _as_read(self) -> Screened:
        assert self.shipped is not None
        inputs = replace(self.inputs, sales=self.shipped)
        return inputs.screen(self.as_of)[1]


@documented
def load_shipments(
    shipments: Any,
    claims: Any,
    *,
    as_of: Any,
    warranty: Warranty | None = None,
    period: PeriodName | None = None,
    sales_columns: Columns | None = None,
    claims_columns: Columns | None = None,
    time_unit: PeriodName | None = None,
    dayfirst: bool | None = None,
    date_format: str | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    timezone: str | None = None,
    exact_labels: bool = False,
    sales_sheet: Sheets = None,
    claims_sheet: Sheets = None,
) -> WarrantyData:
    """Read what was built and the claims, which carry the sale dates, for `estimate_sales`.

    Parameters
    ----------
    shipments : path or frame
        A `production_date`, and either `units` or a `unit_id`. The `sales_` options apply to it.
    claims : path or frame
        With sale dates. Without ids, each also needs its unit's `production_date`.
    period : str, optional
        What each total covers; by default the spacing of the dates says.

    Returns
    -------
    WarrantyData
        Data whose claim-free units have no sale date.

    Examples
    --------
    >>> from scipy import stats
    >>> fleet = wg.simulate_fleet(2000, rate=1, sales_delay=stats.expon(scale=30))
    >>> built, claims = fleet.sales.drop(columns="sale_date"), fleet.claims
    >>> claims = claims.merge(fleet.sales[["unit_id", "sale_date"]])
    >>> wg.sales_delay.load_shipments(built, claims, as_of="2024-06-30").undated_are
    'unknown'
    """
    for name, value in (("period", period), ("time_unit", time_unit)):
        check_option(name, value, PeriodName, optional=True)
    if not isinstance(warranty, Warranty | None):
        raise OptionError(f"warranty={warranty!r} must be like wg.Warranty(months=36).")
    last, kind = parse_as_of(as_of)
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
        numeric_time=kind == "number",
    )
    shipped = _read(shipments, sales_columns, options)
    claimed = read_source(claims, "claims", claims_columns, replace(options, sheet=claims_sheet))
    if not len(claimed.frame.to_native()):
        raise DataError(f"{claimed.name} has no rows, and only claims show when units were sold.")
    inputs = Inputs(shipped, claimed, warranty or Warranty(), kind == "number", time_unit)
    for role in ("sale_date", BUILT)[: 2 - inputs.by_id]:
        if role not in claimed.kinds:
            raise DataError(
                f"{claimed.name} gives no {role}, from which the delay is estimated. Name the "
                f'column with claims_columns={{"{role}": HEADING}}.'
            )
    if inputs.by_id:
        return from_inputs(_dated_by_claims(inputs), as_of, undated="unknown")
    inputs, within = _with_stand_ins(inputs, period, last)
    data = from_inputs(inputs, as_of, undated="unknown")
    kinds = {**shipped.kinds, "sale_date": claimed.kinds["sale_date"]}
    return Shipments.of(data, replace(shipped, kinds=kinds), within)


def _read(shipments: Any, columns: Columns | None, options: ReadOptions) -> Source:
    """The shipments, with their date in the one role that a sales table must have."""
    check_columns(columns, "sales_columns")
    opened = open_input(shipments, "shipments")
    headings = opened.table(["sales"], columns, options).headings
    roles = [role for role in ROLES["sales"] if role != "sale_date"]
    given = chosen_roles(headings, columns, roles, "sales_columns", opened.name)
    found = recognise(headings, "sales", given, ROLES["sales"], opened.name)
    if (date := found.get(BUILT) or found.get("sale_date")) is None:
        raise DataError(
            f"{opened.name} has no column recognised as {BUILT}. {listing(headings)} Name it with "
            f'sales_columns={{"{BUILT}": HEADING}}.'
        )
    return read_source(opened, "sales", {**given, "sale_date": date, BUILT: None}, options)


def _undated(shipped: Source, frame: pd.DataFrame, claims: Source) -> Source:
    """`shipped` with this frame, whose sale dates come from the claims."""
    headings = {BUILT: shipped.headings["sale_date"], "sale_date": claims.headings["sale_date"]}
    kinds = {BUILT: shipped.kinds.get("sale_date", "day"), "sale_date": claims.kinds["sale_date"]}
    return replace(
        shipped,
        frame=nw.from_native(frame),
        headings={**shipped.headings, **headings},
        kinds={**shipped.kinds, **kinds},
    )


def _dated_by_claims(inputs: Inputs) -> Inputs:
    """Give each unit the earliest sale date on its claims."""
    shipped, claims = match_ids(inputs.sales, inputs.claims)
    frame = shipped.frame.to_native()
    sold = claims.frame.to_native().groupby("unit_id")["sale_date"].min()
    dates = {BUILT: frame["sale_date"], "sale_date": frame["unit_id"].map(sold).astype(float)}
    return replace(inputs, sales=_undated(shipped, frame.assign(**dates), claims), claims=claims)


def _with_stand_ins(
    inputs: Inputs, period: PeriodName | None, as_of: float
) -> tuple[Inputs, float]:
    """Put both tables' production dates on one footing, and list the claims' sale dates.

    Also returns the length of time that a production date now stands for.
    """
    shipped, claims = inputs.sales, inputs.claims
    totals, lines = shipped.frame.to_native(), claims.frame.to_native()
    totals = totals.assign(units=totals.get("units", 1.0)).drop(columns="unit_id", errors="ignore")
    for role in ("sale_date", "units"):
        if totals[role].hasnans:
            raise DataError(f"{shipped.where(role)} has empty cells. Fill them or drop those rows.")
    if (least := totals["units"].min()) < 0:
        raise DataError(f"{shipped.where('units')}: {least:g} is negative. Net returns off totals.")
    if not len(totals):
        raise DataError(f"{shipped.name} has no rows.")
    dates, built = totals["sale_date"].to_numpy(float), lines[BUILT].to_numpy(float)
    start, length = _periods(dates, period, shipped, inputs)
    order = np.argsort(start)
    period_of_unit = order[np.searchsorted(start[order], built, side="right") - 1]
    outside = (built < start[period_of_unit]) | (
        built >= start[period_of_unit] + length[period_of_unit]
    )
    if outside.sum() > len(lines) / 2:
        raise DataError(
            f"{claims.where(BUILT)}: {outside.sum():,} of {len(lines):,} dates fall in no period "
            f"of {shipped.where('sale_date')}. Check both columns, and period=."
        )
    exact = ~np.isin(built, [*dates, *start]) & ~np.isnan(built) & ~outside
    totals = totals.assign(**{BUILT: start, "sale_date": np.nan})
    if exact.any() and not inputs.numeric:
        # The last total is whole if the file goes on past as_of, and otherwise the total to date.
        days = length if (start > as_of).any() else np.minimum(length, as_of + 1 - start)
        totals, within = _spread(totals, days.astype(np.int64)), 1.0
    else:
        within = float(length.mean())
        lines = lines.assign(**{BUILT: np.where(np.isnan(built), np.nan, start[period_of_unit])})
    if outside.any():
        message = (
            f"{claims.where(BUILT)}: {outside.sum():,} claims are left out, because nothing in "
            f"{shipped.name} was built then."
        )
        skipped = {**claims.skipped, _OUTSIDE: int(outside.sum())}
        claims = replace(claims, skipped=skipped, notes=(*claims.notes, warn(message, DataWarning)))
    lines = lines[~outside].reset_index(drop=True)
    sold = lines["sale_date"].dropna().unique()
    stand_ins = totals.iloc[np.zeros(len(sold), dtype=int)].assign(sale_date=sold, units=1.0)
    windows = dict.fromkeys(totals.columns.intersection(["entry_date", "end_date"]), np.nan)
    frame = pd.concat([totals, stand_ins.assign(**windows)], ignore_index=True)
    sales = _undated(shipped, frame.assign(row=np.arange(len(frame))), claims)
    headings = {role: heading for role, heading in sales.headings.items() if role != "unit_id"}
    sales = replace(sales, headings={"units": "(a row a unit)", **headings})
    claims = replace(claims, frame=nw.from_native(lines))
    return replace(inputs, sales=sales, claims=claims), within


def _periods(
    dates: FloatArray, period: PeriodName | None, shipped: Source, inputs: Inputs
) -> tuple[FloatArray, FloatArray]:
    """The start and the length of the period that each total covers."""
    gaps = np.diff(np.unique(dates))
    if inputs.numeric:
        step = gaps.min() if len(gaps) else 1.0
        return dates, np.full(len(dates), step if period is None else inputs.axis.length(period))
    if period is None:
        usual = "month" if shipped.kinds.get("sale_date") == "month" else "day"
        gap = gaps.min() if len(gaps) else 0
        period_name: Any = next(
            (n for n, days in DAYS.items() if abs(gap / days - 1) < 0.15), usual
        )
        return _periods(dates, period_name, shipped, inputs)
    if period in ("day", "week"):
        return dates, np.full(len(dates), DAYS[period])
    calendar = replace(inputs.axis, kind="day", unit="day").periods(period, 0)
    number = calendar.number(dates.astype(np.int64))
    start = calendar.start(number).astype(float)
    return start, calendar.start(number + 1) - start


def _spread(totals: pd.DataFrame, days: IntArray) -> pd.DataFrame:
    """Share each total evenly among its days."""
    daily = totals.assign(units=totals["units"] / days).iloc[np.repeat(np.arange(len(days)), days)]
    return daily.assign(**{BUILT: daily[BUILT] + daily.groupby("row").cumcount()})
