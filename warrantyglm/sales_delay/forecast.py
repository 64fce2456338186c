"""Forecasts from Models 1 to 3 of Akbarov & Wu (2013), fitted to totals of returns."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from warrantyglm.errors import ModelError, OptionError
from warrantyglm.numerics.arrays import FloatArray, divide, sum_by
from warrantyglm.numerics.optimize import Optimum, jacobian
from warrantyglm.projection.layout import FUTURE_SALES, SOLD, ForecastLayout
from warrantyglm.projection.plan import OF_LIFETIMES, OF_TABLES, ForecastPlan
from warrantyglm.projection.simulation import SimulatedProjection
from warrantyglm.sales_delay.totals import PeriodTotals, Totals
from warrantyglm.time_axis import DAYS
from warrantyglm.variance.components import VarianceComponents

_MOST_CELLS = 20_000
_LONGEST = 2_000  # periods
_PERIODS = {"D": "day", "W": "week", "M": "month", "Q": "quarter", "Y": "year"}


class Returns(NamedTuple):
    """What a forecast needs of a fit."""

    totals: Totals
    ledger: PeriodTotals
    periods: int
    optimum: Optimum
    errors: Callable[[], FloatArray]
    components: VarianceComponents
    facts: Mapping[str, str]
    notes: tuple[str, ...]


def project_returns(fit: Returns, plan: ForecastPlan) -> SimulatedProjection:
    """Returns in the periods after those fitted. `future_sales` replaces any later sales listed."""
    plan.refuse("a ReturnsFit", *OF_TABLES, "by", "cover", *OF_LIFETIMES)
    if fit.optimum.status == "not converged":
        raise ModelError("The fit did not converge, so it cannot forecast. Try a simpler model.")
    totals, fitted_periods, listed = fit.totals, fit.periods, fit.ledger.sales
    later = plan.future_sales if len(plan.future_sales) else listed[fitted_periods:]
    sales = np.concatenate([np.append(listed, np.zeros(fitted_periods))[:fitted_periods], later])
    end = _end(fit, sales, plan.horizon)
    sales, labels = sales[:end], fit.ledger.labels(end)
    cohort = _cohorts(len(sales), fitted_periods, end - fitted_periods)
    starts = np.flatnonzero(np.diff(cohort, prepend=-1))

    def means(x: FloatArray) -> FloatArray:
        return np.add.reduceat(totals.cells(x, sales, end)[:, fitted_periods:], starts)

    expected = means(fit.optimum.x)
    row, period = np.nonzero(expected > 0)
    mean, sale = expected[row, period], starts[row]
    changes = (jacobian(means, fit.optimum.x)[row, period] @ fit.errors().T).T
    cells = pd.DataFrame(
        {
            "period": period + 1,
            "sale": _names(labels)[sale],
            "part": np.where(sale < fitted_periods, SOLD, FUTURE_SALES),
            "cohort": row,
            "units": np.add.reduceat(sales, starts)[row],
        }
    )
    oldest = fitted_periods - 1 - np.flatnonzero(sales)[0]
    tail = (
        f"The {totals.family.label} life is extrapolated past {oldest + totals.first_age:g} periods"
    )
    layout = ForecastLayout(
        cells=cells,
        periods=_periods(labels[fitted_periods:]),
        facts=fit.facts,
        notes=fit.notes,
        assumptions={
            "tail": (f"{tail}, the oldest age seen", period + fitted_periods - sale > oldest)
        },
        period_years=_period_years(labels),
    )

    def draw(rng: np.random.Generator, n: int) -> FloatArray:
        # The totals fix combinations of the parameters far better than each one, so draws of the
        # parameters would leave the likelihood's ridge. Each period's log mean is drawn instead.
        z = rng.standard_normal((n, len(changes)))
        if np.isfinite(df := fit.components.df):
            z *= np.sqrt(df / rng.chisquare(df, (n, 1)))
        shares, total = (mean + z @ changes).clip(1e-3 * mean), sum_by(period, mean, 1)
        slopes = divide([sum_by(period, change, 1) for change in changes], total)
        drawn = total * np.exp((z @ slopes).clip(-10, 10))
        return shares * divide(drawn, [sum_by(period, each, 1) for each in shares])[:, period]

    return SimulatedProjection(
        layout=layout, mean=mean, draw=draw, dispersion=fit.components.dispersion
    )


def _end(fit: Returns, sales: FloatArray, horizon: int | None) -> int:
    """The number of periods from the first sale to the end of the forecast."""
    if horizon is None:
        if fit.totals.cover == np.inf:
            raise OptionError("The cover has no end. Give a horizon=, or fit with cover=.")
        last = np.flatnonzero(sales)[-1] + 1 + np.ceil(fit.totals.cover - fit.totals.first_age)
        horizon = max(int(last) - fit.periods, 0)
    if horizon > _LONGEST:
        raise OptionError(
            f"A forecast of {horizon:,} periods is too long. Give a shorter horizon=."
        )
    return fit.periods + horizon


def _cohorts(sales: int, seen: int, horizon: int) -> np.ndarray:
    """Sale periods pooled into runs if there would be too many cells; none spans the last seen."""
    width = sales * horizon // _MOST_CELLS + 1
    runs = (np.arange(sales) - seen) // width
    return runs - runs[0]


def _names(labels: pd.Index) -> pd.Index:
    return labels.astype(str).astype(object) if isinstance(labels, pd.PeriodIndex) else labels


def _periods(labels: pd.Index) -> pd.DataFrame:
    start = end = labels
    if isinstance(labels, pd.PeriodIndex):
        start, end = labels.start_time, labels.end_time.normalize()
    return pd.DataFrame({"start": start, "end": end}, _names(labels).rename(None))


def _period_years(labels: pd.Index) -> float | None:
    name = _PERIODS.get(labels.freqstr[0]) if isinstance(labels, pd.PeriodIndex) else None
    return None if name is None else DAYS[name] / DAYS["year"]
