"""Total sales and total returns, lined up on consecutive periods."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from warrantyglm.errors import DataError, DataWarning, warn
from warrantyglm.numerics.arrays import FloatArray
from warrantyglm.sales_delay import checks

_MOST_PERIODS = 2_000
_FORMATS = ("ISO8601", "%b %Y", "%B %Y", "%b-%Y", "%b-%y", "%m/%Y")
_SPACINGS = {"Y": 300, "Q": 75, "M": 20, "W": 5, "D": 0}  # the fewest days between two dates


@dataclass(frozen=True, eq=False)
class Ledger:
    """Both lists start in the period `first`, and either may be the longer."""

    sales: FloatArray
    returns: FloatArray
    first: Any  # a whole number or a pandas Period
    notes: tuple[str, ...] = ()

    @classmethod
    def of(cls, sales: ArrayLike, returns: ArrayLike) -> "Ledger":
        """Lists are lined up by position, and two Series by their periods or dates."""
        sold, returned = checks.numbers("sales", sales), checks.numbers("returns", returns)
        starts = _first("sales", sales), _first("returns", returns)
        first = next((start for start in starts if start is not None), 1)
        notes = []
        if None in starts:
            _check_positions(sales, returns, starts)
        if None not in starts and starts[0] != starts[1]:
            kinds = {getattr(start, "freqstr", None) for start in starts}
            if len(kinds) > 1:
                raise DataError("sales and returns are indexed by different kinds of period.")
            ahead = int(getattr(starts[1], "ordinal", starts[1]) - getattr(first, "ordinal", first))
            sold = np.append(np.zeros(max(-ahead, 0)), sold)
            returned, first = np.append(np.zeros(max(ahead, 0)), returned), min(starts)
            if ahead > 0:
                message = (
                    f"sales start in period {starts[0]} and returns in {starts[1]}. The periods "
                    "between count as having no returns; if theirs are unknown, the fit is wrong."
                )
                notes.append(warn(message, DataWarning))
        if len(returned) > _MOST_PERIODS:
            raise DataError(f"returns has over {_MOST_PERIODS:,} periods. Use longer ones.")
        if len(sold) < len(returned):
            notes.append(f"No units count as sold after period {first + len(sold) - 1}.")
        return cls(sold, returned, first, tuple(notes))

    def labels(self, periods: int) -> pd.Index:
        """The first so many periods, as the user named them."""
        if isinstance(self.first, pd.Period):
            return pd.period_range(self.first, periods=periods, name="period")
        return pd.RangeIndex(self.first, self.first + periods, name="period")

    def positions(self, periods: int) -> pd.Index:
        """The same on the axis of a plot."""
        labels = self.labels(periods)
        return labels.to_timestamp() if isinstance(labels, pd.PeriodIndex) else labels


def _check_positions(sales: ArrayLike, returns: ArrayLike, starts: tuple[Any, Any]) -> None:
    """Refuse to line up by position two Series whose labels say otherwise."""
    if not (isinstance(sales, pd.Series) and isinstance(returns, pd.Series)):
        return
    # Row numbers beside periods or named labels say nothing against the positions.
    indexes = sales.index, returns.index
    rows = [index.dtype.kind == "i" and index.name is None for index in indexes]
    if any(row and start is None for row, start in zip(rows, starts, strict=True)) and not all(
        rows
    ):
        return
    for own, other in zip(*indexes, strict=False):
        if own != other:
            raise DataError(
                f"sales has the label {own} where returns has {other}. Index both by date or by "
                "period number, or pass lists that start in the same period."
            )


def _first(name: str, values: ArrayLike) -> Any:
    """The first period of a Series, unless its index only numbers the rows."""
    if not isinstance(values, pd.Series):
        return None
    index = values.index
    if index.dtype.kind == "i" and index.name is None and index[0] == 0:
        index = index + 1
        if (np.diff(index) == 1).all():
            return None
    if index.dtype.kind == "i" and index.min() > 190_000 and index.max() < 220_000:
        index = _periods(index.map(lambda month: f"{month // 100}-{month % 100:02}"))
    elif not isinstance(index, pd.PeriodIndex) and index.dtype.kind in "OM":
        index = _periods(index)
    if isinstance(index, pd.PeriodIndex):
        steps = np.diff(index.asi8)
    elif index.dtype.kind in "iuf":
        steps = np.diff(index.to_numpy(float))
    else:
        return None
    if (gap := steps != 1).any():
        before, after = values.index[gap.argmax()], values.index[gap.argmax() + 1]
        raise DataError(
            f"{name}: period {after} follows {before}. Give every period once and in order, with 0 "
            "where there were none."
        )
    return index[0] if isinstance(index, pd.PeriodIndex) else int(index[0])


def _periods(index: pd.Index) -> pd.Index:
    """Dates as the kind of period that their spacing shows. Other text stays as it is."""
    if index.astype(str).str.fullmatch(r"\d{4}-?Q[1-4]").all():
        return pd.PeriodIndex(index.astype(str), freq="Q")
    for form in _FORMATS:
        try:
            dates = pd.to_datetime(index.astype(str) if form != "ISO8601" else index, format=form)
        except (TypeError, ValueError):
            continue
        dates = dates.tz_localize(None)
        gaps = np.diff(dates.unique().sort_values()) / np.timedelta64(1, "D")
        gap = gaps.min() if len(gaps) else 30
        return dates.to_period(next(code for code, least in _SPACINGS.items() if not gap < least))
    return index
