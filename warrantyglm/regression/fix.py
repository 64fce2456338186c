"""`check_fix`: did the change made on some date lower the claim rate, and when will we know?"""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy import special

from warrantyglm.data.dataset import MISSING, WarrantyData
from warrantyglm.docstrings import documented
from warrantyglm.errors import OptionError
from warrantyglm.numerics.arrays import divide, sum_by
from warrantyglm.plotting import Axes
from warrantyglm.regression.periods import PeriodComparison, compare_periods
from warrantyglm.regression.scatter import Totals, batch_column
from warrantyglm.results import Description, Result, format_number
from warrantyglm.validation import By, check_probability, check_type

Verdict = Literal["worked", "made it worse", "fell short", "too soon"]

_SIDE = "production_side"
_POWER = 0.8
_MOST_PERIODS = 120  # that are looked ahead


@dataclass(frozen=True, eq=False, repr=False)
class FixCheck(Result):
    """`ratio` is the rate after the fix over that before it, at equal ages.

    When the `verdict` is "too soon", `known_by` is the period in which a fix of the size hoped for
    would show four times in five. It is None if no wait would be enough.
    """

    verdict: Verdict
    ratio: float
    lower: float
    upper: float
    pvalue: float
    known_by: str | None
    comparison: PeriodComparison
    about: Description

    def to_frame(self) -> pd.DataFrame:
        """One row."""
        names = ("verdict", "ratio", "lower", "upper", "pvalue", "known_by")
        return pd.DataFrame({name: [getattr(self, name)] for name in names})

    def describe(self) -> Description:
        """The verdict, and what it allows for."""
        return self.about

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the fitted claims per unit before and after."""
        return self.comparison.fit.curves(by=_SIDE).plot(ax)

    def behind(self) -> Result:
        """The comparison of the two periods."""
        return self.comparison


@documented
def check_fix(
    data: WarrantyData,
    date: Any,
    *,
    reduction: float = 0.3,
    adjust: By = None,
    level: float = 0.95,
) -> FixCheck:
    """Compare units built from `date` on with earlier ones, against the scatter between batches.

    Parameters
    ----------
    data : WarrantyData
        The fleet, with production dates. `select` the claims that the fix was meant to stop.
    date : date or str
        The first day of production with the fix.
    reduction : float
        The fall in the rate that was hoped for. The fix "fell short" once that is ruled out.
    adjust : str or list of str, optional
        As for `compare_periods`.

    Returns
    -------
    FixCheck
        The `verdict`, the `ratio` with its limits, and if it is too soon, `known_by`.

    Examples
    --------
    >>> data = wg.demo_fleet().load("2024-12-29")
    >>> wg.check_fix(data, "2024-01-01").ratio < 1
    True
    """
    check_type("check_fix", data, WarrantyData, "the result of wg.load")
    check_probability("reduction", reduction)
    split = data.with_production_period(breaks=[date], name=_SIDE)
    sides = split.cohorts(_SIDE)[_SIDE]
    if sides[sides != MISSING].nunique() < 2:
        raise OptionError(f"The units sold were not built on both sides of {date}. Check the date.")
    comparison = compare_periods(split, _SIDE, adjust=adjust, level=level)
    before, after = (comparison.frame.iloc[side] for side in (0, 1))
    ratio, lower, upper, pvalue = (float(after[n]) for n in ("ratio", "lower", "upper", "pvalue"))
    verdict: Verdict = "fell short" if lower > 1 - reduction else "too soon"
    if upper < 1 or lower > 1:
        verdict = "worked" if upper < 1 else "made it worse"
    facts = {
        "verdict": str(verdict),
        "rate after over before": f"{ratio:.3g} ({lower:.3g} to {upper:.3g})",
        "p": format_number(pvalue),
        "claims": f"{after['claims']:,.0f} after, {before['claims']:,.0f} before",
    }
    facts |= {name: comparison.about.facts[name] for name in ("adjusted for", "limits")}
    known_by, notes = None, list(comparison.about.notes)
    if verdict == "too soon":
        known_by = _known_by(comparison, reduction, level)
        facts[f"a fall of {reduction:.0%} would show by"] = known_by or "no wait is enough"
        notes.append("That date takes sales to go on at the pace of the last three periods.")
    about = Description(f"The fix of {date}", facts, notes)
    return FixCheck(verdict, ratio, lower, upper, pvalue, known_by, comparison, about)


def _known_by(comparison: PeriodComparison, reduction: float, level: float) -> str | None:
    """Carry the fixed units' claims forward at the old rate by age, less the reduction."""
    fit, frame = comparison.fit, comparison.frame
    table, totals, now = fit.table, Totals(fit), fit.table.timeline.last_calendar
    sale, units = (table.cohorts[name].to_numpy() for name in ("sale", "units"))
    fixed = (table.cohorts[_SIDE] == frame[_SIDE].iloc[1]).to_numpy()
    old, exposure = ~fixed[table.cells.cohort], table.exposure
    claims = sum_by(table.cells.age[old], table.cells.claims[old], exposure.n_ages)
    rate = divide(claims, exposure.matrix[~fixed].sum(axis=0)) * exposure.spans()
    sold = sum_by(sale, units * fixed, now + 1 + _MOST_PERIODS)
    sold[now + 1 :] = units[sale > now - 3].sum() / min(3, now + 1)
    coming = np.convolve(sold, rate)[now + 1 : now + 1 + _MOST_PERIODS]
    expected = (np.nan_to_num(frame["expected"].iloc[1]) + np.cumsum(coming)) * (1 - reduction)
    batches = totals.by([_SIDE, batch_column(table)])[_SIDE].value_counts()[frame[_SIDE][:2]]
    ahead = np.arange(1, _MOST_PERIODS + 1)
    months = (
        batches.iloc[1] + ahead * table.timeline.periods.years * 12 / 2
    )  # the newest count for little
    scatter = float(fit.variance_components.get(batch_column(table), 0.0)) ** 2
    variance = totals.noise * (divide(1, expected, np.inf) + divide(1, claims.sum(), np.inf))
    variance = variance + scatter * (1 / batches.iloc[0] + 1 / months)
    needed = special.ndtri((1 + level) / 2) + special.ndtri(_POWER)
    enough = -np.log1p(-reduction) >= needed * np.sqrt(variance)
    return table.timeline.labels([now + ahead[enough.argmax()]])[0] if enough.any() else None
