"""Forecasts from Models 1 to 3 of Akbarov & Wu (2013), fitted to totals of returns."""

import numpy as np
import pandas as pd

from warrantyglm.data.axis import DAYS
from warrantyglm.errors import ModelError, OptionError
from warrantyglm.numerics.arrays import FloatArray, divide, sum_by
from warrantyglm.numerics.maximise import jacobian
from warrantyglm.prediction.projection import FUTURE_SALES, SOLD, Layout, Projection
from warrantyglm.sales_delay.returns import ReturnsFit

_MOST_CELLS = 20_000
_LONGEST = 2_000  # periods
_PERIODS = {"D": "day", "W": "week", "M": "month", "Q": "quarter", "Y": "year"}


def project(fit: ReturnsFit, *, horizon: int | None, future_sales: FloatArray) -> Projection:
    """Returns in the periods after those fitted. `future_sales` replaces any later sales listed."""
    if fit.optimum.status == "not converged":
        raise ModelError("The fit did not converge, so it cannot forecast. Try a simpler model.")
    totals, seen, listed = fit.totals, fit.periods, fit.ledger.sales
    later = future_sales if len(future_sales) else listed[seen:]
    sales = np.concatenate([np.append(listed, np.zeros(seen))[:seen], later])
    end = _end(fit, sales, horizon)
    sales, labels = sales[:end], fit.ledger.labels(end)
    cohort = _cohorts(len(sales), seen, end - seen)
    starts = np.flatnonzero(np.diff(cohort, prepend=-1))

    def means(x: FloatArray) -> FloatArray:
        return np.add.reduceat(totals.cells(x, sales, end)[:, seen:], starts)

    expected = means(fit.optimum.x)
    row, period = np.nonzero(expected > 0)
    mean, sale = expected[row, period], starts[row]
    changes = (jacobian(means, fit.optimum.x)[row, period] @ fit.errors().T).T
    cells = pd.DataFrame(
        {
            "period": period + 1,
            "sale": _names(labels)[sale],
            "part": np.where(sale < seen, SOLD, FUTURE_SALES),
            "cohort": row,
            "units": np.add.reduceat(sales, starts)[row],
        }
    )
    oldest = seen - 1 - np.flatnonzero(sales)[0]
    tail = (
        f"The {totals.family.label} life is extrapolated past {oldest + totals.first_age:g} periods"
    )
    about = fit.describe()
    layout = Layout(
        cells=cells,
        periods=_periods(labels[seen:]),
        facts={"model": about.title, **{k: about.facts[k] for k in ("life", "age", "variance")}},
        notes=fit.notes,
        assumptions={"tail": (f"{tail}, the oldest age seen", period + seen - sale > oldest)},
        period_years=_period_years(labels),
    )

    def draw(rng: np.random.Generator, n: int) -> FloatArray:
        # The totals fix combinations of the parameters far better than each one, so draws of the
        # parameters would leave the likelihood's ridge. Each period's log mean is drawn instead.
        z = rng.standard_normal((n, len(changes)))
        if np.isfinite(fit.df):
            z *= np.sqrt(fit.df / rng.chisquare(fit.df, (n, 1)))
        shares, total = (mean + z @ changes).clip(1e-3 * mean), sum_by(period, mean, 1)
        slopes = divide([sum_by(period, change, 1) for change in changes], total)
        drawn = total * np.exp((z @ slopes).clip(-10, 10))
        return shares * divide(drawn, [sum_by(period, each, 1) for each in shares])[:, period]

    return Projection(layout=layout, mean=mean, draw=draw, dispersion=fit.dispersion)


def _end(fit: ReturnsFit, sales: FloatArray, horizon: int | None) -> int:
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
