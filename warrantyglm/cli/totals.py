"""`forecast` on a file that holds only each period's total sales and returns."""

import math
import os
from argparse import Namespace

import numpy as np
import pandas as pd

from warrantyglm import prediction
from warrantyglm.cli.arguments import FILE_OPTIONS, flag, make_parser
from warrantyglm.errors import DataWarning, OptionError, warn
from warrantyglm.io.files.opening import open_input
from warrantyglm.io.layouts.period_totals import find_totals
from warrantyglm.io.options import ReadOptions
from warrantyglm.io.parse.dates import parse_as_of
from warrantyglm.results import Result
from warrantyglm.sales_delay import fit_returns
from warrantyglm.time_axis import DAYS

_LARGEST = 1_000_000  # bytes; `fit_returns` takes 2,000 periods at most
_READING = (*FILE_OPTIONS, "date_format")
_APPLY = {
    *_READING,
    *("sales", "sales_sheet", "as_of", "out", "horizon", "future_sales", "level", "seed"),
    *("variance", "cover", "warranty_months", "warranty_days"),
}
_UNITS = {"D": "day", "W": "week", "M": "month", "Q": "quarter", "Y": "year", "A": "year"}


def forecast_totals(options: Namespace) -> list[Result]:
    """The fit of `fit_returns` and its forecast; nothing if the input is of another kind."""
    path = os.path.expanduser(options.sales)
    if options.claims or options.claims_sheet or options.sheet:
        return []
    if not os.path.isfile(path) or os.path.getsize(path) > _LARGEST:
        return []
    given = {name: getattr(options, name) for name in _READING}
    reading = ReadOptions(sheet=options.sales_sheet, **given)
    if (table := find_totals(open_input(path, "totals"), reading)) is None:
        return []
    name = table.raw.name
    for option, default in vars(make_parser().parse_args(["forecast", "-"])).items():
        if option not in _APPLY and getattr(options, option) != default:
            raise OptionError(f"{flag(option)} does not apply: {name} holds only totals by period.")
    totals = table.read(reading)
    if options.as_of is not None:
        totals = _until(totals, options.as_of, reading, name)
    days = _days_in_period(totals.index)
    cover, horizon = _cover(options, days), options.horizon
    if cover is None and horizon is None:
        horizon = 12 if days is None else math.floor(DAYS["year"] / days)
    fit = fit_returns(
        sales=totals["sales"],
        returns=totals["returns"].dropna(),
        cover=cover,
        variance=options.variance or "quasi",
        level=options.level,
    )
    warn(
        f'{name} holds only totals, so "{table.roles["claims"]}" is read as the returns that came '
        "in each period, whenever they were sold. If they are those of each period's own sales, "
        "this forecast is wrong: give a Nevada chart instead.",
        DataWarning,
    )
    shared = {"level": options.level, "seed": options.seed}
    return [fit, prediction.forecast(fit, horizon, options.future_sales, **shared)]


def _until(totals: pd.DataFrame, as_of: object, reading: ReadOptions, name: str) -> pd.DataFrame:
    """The periods up to `as_of`, which must end one of them: a total cannot be split."""
    (last, kind), index = parse_as_of(as_of, reading), totals.index
    if not isinstance(index, pd.PeriodIndex):
        ends, examples = index.to_numpy(), index
    elif kind == "number":
        ends, examples = np.where(index.freqstr[0] in "YA", index.year, np.nan), index.asfreq("D")
    else:
        ends, examples = index.asfreq("D").asi8, index.asfreq("D")
    known = totals["returns"].notna().to_numpy()
    if last not in ends[known]:
        raise OptionError(
            f"--as-of {as_of} must end a period whose returns are in {name}, such as "
            f"{examples[known][-1]}. Leave it out to use them all."
        )
    return totals[ends <= last]


def _days_in_period(index: pd.Index) -> float | None:
    return DAYS[_UNITS[index.freqstr[0]]] if isinstance(index, pd.PeriodIndex) else None


def _cover(options: Namespace, days: float | None) -> float | None:
    """The shortest limit given, in periods."""
    limits = [] if options.cover is None else [options.cover]
    for count, unit in ((options.warranty_months, "month"), (options.warranty_days, "day")):
        if count is None:
            continue
        if days is None and options.time_unit is None:
            raise OptionError(
                f"--warranty-{unit}s needs the length of the numbered periods. Add --time-unit."
            )
        limits.append(count * DAYS[unit] / (days or DAYS[options.time_unit]))
    return min(limits, default=None)
