"""Sales that are known only roughly, and how much that matters (Kalbfleisch & Lawless 1993, §5)."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from warrantyglm import validation
from warrantyglm.data.dataset import WarrantyData
from warrantyglm.docstrings import documented
from warrantyglm.errors import DataError, OptionError
from warrantyglm.numerics.arrays import FloatArray
from warrantyglm.plotting import Axes, axes, line_style, plain
from warrantyglm.results import Description, Result
from warrantyglm.sales_delay.sales import SalesEstimate
from warrantyglm.tables.table import ClaimTable
from warrantyglm.time_axis import PeriodLength

_MOST_PERIODS = 400
_MOST_LABELS = 12
BASE = "as estimated"


@dataclass(frozen=True)
class UncertainSales:
    """Made by `uncertain_sales`. Pass it to `tabulate(sales=)`."""

    total: float
    each_period: float
    period: PeriodLength | None
    scale: float = 1.0

    def fleet(self, data: WarrantyData, by: list[str]) -> tuple[pd.DataFrame, FloatArray]:
        """`data.cohorts(by)`, and the errors in `units` (rows)."""
        fleet = data.cohorts(by)
        if data.undated_are == "unknown" and (undated := data.undated()["units"].sum()):
            raise DataError(
                f"{data.inputs.sales.name}: {undated:,.0f} units were sold on an unknown day, and "
                "leaving them out inflates the rates. Tabulate with "
                "sales=wg.sales_delay.estimate_sales(data)."
            )
        units, sale = self.scale * fleet["units"].to_numpy(), data.axis.ticks(fleet["sale"])
        rows = [self.total * units] * bool(self.total)
        if self.each_period:
            number = data.axis.periods(self.period, int(sale.min())).number(sale)
            if len(periods := np.unique(number)) > _MOST_PERIODS:
                raise OptionError(f"Sales fall in {len(periods):,} periods. Use a longer period=.")
            rows += [self.each_period * units * (number == each) for each in periods]
        return fleet.assign(units=units), np.reshape(rows, (len(rows), len(units)))


@documented
def uncertain_sales(
    *, total: float = 0.0, each_period: float = 0.0, period: PeriodLength | None = None
) -> UncertainSales:
    """State how far the recorded sales may be out, as standard deviations: 0.05 is 5%.

    Parameters
    ----------
    total : float
        An error common to all sales.
    each_period : float
        An error that is new in each `period`.

    Returns
    -------
    UncertainSales
        Pass it to `tabulate(sales=)`.

    Examples
    --------
    >>> data = wg.demo_fleet().load("2024-12-29")
    >>> table = wg.tabulate(data, sales=wg.sales_delay.uncertain_sales(total=0.05))
    >>> print(f"{wg.claim_rates(table).to_frame()['se'].iloc[-1]:.3f}")
    0.009
    """
    errors = (
        validation.number("total", total, most=1),
        validation.number("each_period", each_period, most=1),
    )
    return UncertainSales(*errors, period)


@dataclass(frozen=True, eq=False, repr=False)
class SalesSensitivity(Result):
    """Made by `sales_sensitivity`. `results` holds the analysis under each scenario."""

    results: dict[str, Any]

    def to_frame(self) -> pd.DataFrame:
        """The tables of the results one below the other, after a `scenario` column."""
        frames = {name: _table(result) for name, result in self.results.items()}
        stacked = pd.concat(frames, names=["scenario"]).reset_index(level=0)
        return stacked.reset_index(drop=True)

    def describe(self) -> Description:
        """What was varied."""
        first = self.results[BASE]
        what = first.describe().title if isinstance(first, Result) else "the analysis"
        return Description("Sensitivity to the sales", {"of": what})

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw each scenario's curve, or else its estimates row by row."""
        frame, base = self.to_frame(), self.results[BASE]
        known = [name for name in ("cumulative", "expected", "estimate", "value") if name in frame]
        if frame.empty or not (names := known or list(frame.select_dtypes("number"))):
            raise OptionError("The analysis returned no numbers to draw.")
        y, by_age, rows_of = names[0], "age" in frame, frame.groupby("scenario", sort=False)
        named = base.describe().facts.get("age") if isinstance(base, Result) else None
        clock = f"Age ({named})" if named else "Age"
        ax = axes(ax, xlabel=clock * by_age, ylabel=str(y).capitalize())
        for place, (name, rows) in enumerate(rows_of):
            style: dict[str, Any] = {"label": plain(name), **line_style(place)}
            if by_age:
                x, values = rows["age"].to_numpy(float), rows[y].to_numpy(float)
                breaks = np.flatnonzero(np.diff(x) < 0) + 1  # between the curves of groups
                ax.plot(*(np.insert(v, breaks, np.nan) for v in (x, values)), **style)
            else:
                style["linestyle"] = ""
                x = np.arange(len(rows)) + 0.6 * ((place + 0.5) / len(rows_of) - 0.5)
                ax.plot(x, rows[y].to_numpy(float), marker="o", **style)
        if not by_age:
            first = rows_of.get_group(BASE).iloc[:, 1]
            at = np.arange(0, len(first), len(first) // _MOST_LABELS + 1)
            labels = [plain(label) * (first.name != y) for label in first.iloc[at]]
            ax.set_xticks(at, labels, rotation=30, ha="right")
            ax.set_xlim(-0.5, len(first) - 0.5)
        ax.legend(frameon=False)
        return ax

    def preview(self) -> pd.DataFrame:
        frame = self.to_frame()
        if "cumulative" not in frame or "age" not in frame:
            return frame
        # The oldest ages rest on few units, so show the last that half of them have reached.
        base = frame[frame["scenario"] == BASE]
        size = base["at_risk"] if "at_risk" in base else np.ones(len(base))
        return frame[frame["age"] == base["age"][size >= np.max(size) / 2].max()]


@documented
def sales_sensitivity(
    table: ClaimTable,
    analysis: Callable[[ClaimTable], Any],
    *,
    units: Sequence[float] = (0.9, 1.1),
    delay: Sequence[float] | None = None,
) -> SalesSensitivity:
    """Repeat an analysis under other plausible sales.

    Parameters
    ----------
    analysis : function
        Takes a table and returns a result, as `wg.claim_rates` does.
    units : list of float
        Factors of the sales: the estimated ones, if the table was made with `estimate_sales`.
    delay : list of float, optional
        Factors that stretch an estimated sales delay; by default 0.8 and 1.25.

    Returns
    -------
    SalesSensitivity
        The tables of the results, one under another.

    Examples
    --------
    >>> table = wg.tabulate(wg.demo_fleet().load("2024-12-29"))
    >>> len(wg.sales_delay.sales_sensitivity(table, wg.claim_rates).to_frame())
    39
    """
    if not isinstance(table, ClaimTable) or not callable(analysis):
        raise OptionError("Call it like sales_sensitivity(table, wg.claim_rates).")
    sales: Any = table.estimated_sales or uncertain_sales()
    scenarios: dict[str, Any] = {}
    for factor in _factors("units", units):
        estimated = isinstance(sales, SalesEstimate)
        changed = sales.varied(units=factor) if estimated else replace(sales, scale=factor)
        scenarios[f"units × {factor:g}"] = changed
    if isinstance(sales, SalesEstimate):
        factors = _factors("delay", (0.8, 1.25) if delay is None else delay)
        scenarios |= {f"delay × {factor:g}": sales.varied(delay=factor) for factor in factors}
    elif delay is not None:
        raise OptionError("delay= needs a table made with tabulate(sales=estimate_sales(data)).")
    tables = {BASE: table} | {name: table.retabulate(sales=s) for name, s in scenarios.items()}
    return SalesSensitivity({name: analysis(each) for name, each in tables.items()})


def _factors(name: str, values: Sequence[float]) -> list[float]:
    factors = validation.numbers(name, values).tolist() if np.size(values) else []
    if not all(factors):
        raise OptionError(f"{name} lists factors above 0, such as (0.9, 1.1).")
    return factors


def _table(result: Any) -> pd.DataFrame:
    if isinstance(result, Result):
        frame = result.to_frame()
    elif isinstance(result, pd.DataFrame):
        frame = result
    else:
        frame = pd.Series(result).to_frame("value")
    numbered = frame.index.name is None and frame.index.dtype.kind == "i"
    return frame if numbered else frame.reset_index()
