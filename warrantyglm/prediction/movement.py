"""`reserve_movement`: how one reserve became the next."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from warrantyglm.display import Description, Result
from warrantyglm.errors import DataWarning, OptionError, warn
from warrantyglm.prediction.reserving import Ledger, Reserve

_RESTATED = 0.01  # a larger change in the units already sold earns a warning


@dataclass(frozen=True, eq=False, repr=False)
class Movement(Result):
    """Made by `reserve_movement`. `amounts` adds up from `opening` to `closing`."""

    amounts: pd.Series
    _about: Description

    def to_frame(self) -> pd.DataFrame:
        """A row for each `line`, with its `amount`."""
        return self.amounts.reset_index()

    def describe(self) -> Description:
        """The two dates."""
        return self._about

    def plot(self, ax: Any = None) -> Any:
        """Draw the lines as a waterfall."""
        from warrantyglm.prediction.plots import plot_movement

        return plot_movement(self.amounts, ax)


def reserve_movement(opening: Reserve, closing: Reserve) -> Movement:
    """Roll an earlier reserve forward to a later one of the same fleet.

    `paid` is the cost that entered the data in between. `new sales` is the whole cost, paid and
    reserved, of the units sold in between. `unwinding of discount` is the interest on the reserve
    for the older units, and `change of estimate` all else that moved it.
    """
    before, after = _ledger(opening), _ledger(closing)
    start, end = (book.line.as_of + book.line.last_share for book in (before, after))
    if before.line.periods.axis != after.line.periods.axis:
        raise OptionError("The two reserves count time differently, so they are not of one fleet.")
    if end <= start:
        raise OptionError(
            f"Give the earlier reserve first: {before.as_of} is not before {after.as_of}."
        )
    is_new = after.by_sale.index > before.line.as_of
    first, last = opening.total["expected"], closing.total["expected"]
    paid = after.by_sale["paid"].sum() - before.by_sale["paid"].sum()
    new = after.by_sale.loc[is_new, ["paid", "reserve"]].to_numpy().sum()
    lines = {"opening": first, "paid": -paid, "new sales": new}
    if before.discount and before.period_years:
        growth = (1 + before.discount) ** (
            (end - start) / before.line.periods.length * before.period_years
        )
        # What was paid on the older units is taken to have left half way.
        on_old = paid - after.by_sale.loc[is_new, "paid"].sum()
        lines["unwinding of discount"] = first * (growth - 1) - on_old * (growth**0.5 - 1)
    lines |= {"change of estimate": last - sum(lines.values()), "closing": last}
    then, now = before.by_sale["units"].sum(), after.by_sale.loc[~is_new, "units"].sum()
    notes = []
    if abs(now - then) > _RESTATED * then:
        message = (
            f"The opening reserve has {then:,.0f} units sold by {before.as_of}, and the closing "
            f"one {now:,.0f}. The change of estimate includes the difference; check that both are "
            "of one fleet."
        )
        notes.append(warn(message, DataWarning))
    dates = {"from": f"{before.as_of} to {after.as_of}"}
    about = Description("Movement of the reserve", dates, tuple(notes))
    return Movement(pd.Series(lines, name="amount").rename_axis("line"), about)


def _ledger(reserve: Any) -> Ledger:
    if not isinstance(reserve, Reserve) or reserve._ledger is None:
        raise OptionError(
            "A movement needs two results of wg.reserve, each to the end of cover and from claim "
            "rates or a regression on a table with costs."
        )
    return reserve._ledger
