"""`severity`: a regression of the cost of a claim."""

from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, special

from warrantyglm.display import Description, Result, format_number
from warrantyglm.errors import (
    DataError,
    ModelError,
    ModelWarning,
    OptionError,
    check_probability,
    suggest,
    warn,
)
from warrantyglm.numerics.arrays import BoolArray, FloatArray, IntArray, divide, sum_by
from warrantyglm.numerics.formula import Design
from warrantyglm.numerics.inference import HypothesisTest, critical_value
from warrantyglm.numerics.maximise import maximise
from warrantyglm.prediction.limits import CostScatter
from warrantyglm.prediction.models import Cells
from warrantyglm.prediction.prices import cost_scatter
from warrantyglm.prediction.window import Window
from warrantyglm.tables.keys import distinct_rows
from warrantyglm.tables.table import ClaimTable
from warrantyglm.tables.timeline import Timeline

TIMES = ("age", "sale", "calendar")
_UNEXPLAINED = 1e-3  # the p-value below which a trend that the formula misses earns a warning


@dataclass(frozen=True, eq=False, repr=False)
class Severity(Result):
    """Made by `severity`. Coefficients are of the logarithm of the mean cost of a claim."""

    formula: str
    params: pd.Series
    mean: float  # of all the claims
    n_claims: float
    notes: tuple[str, ...]
    _covariance: FloatArray
    _design: Design
    _scatter: CostScatter
    _line: Timeline
    _by_age: pd.DataFrame
    _prices: str

    @property
    def bse(self) -> pd.Series:
        """Robust standard errors, clustered by unit when there are unit ids."""
        return pd.Series(np.sqrt(np.diag(self._covariance)), self.params.index)

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided Wald p-values."""
        return pd.Series(
            2 * special.ndtr(-np.abs(divide(self.params, self.bse))), self.params.index
        )

    @property
    def cv(self) -> float:
        """The coefficient of variation of one claim's cost about its fitted mean."""
        return float(np.sqrt(self._scatter.variance))

    def cov_params(self) -> pd.DataFrame:
        """The covariance of `params`."""
        return pd.DataFrame(self._covariance, self.params.index, self.params.index)

    def predict(self, frame: pd.DataFrame) -> pd.Series:
        """The mean cost of a claim for each row."""
        if not isinstance(frame, pd.DataFrame):
            raise OptionError(f"predict needs a DataFrame, not a {type(frame).__name__}.")
        return pd.Series(np.exp(self._design.matrix(frame) @ self.params), frame.index, name="cost")

    def test(self, term: str) -> HypothesisTest:
        """The Wald test that a term of the formula has no effect on cost."""
        terms = self._design.terms
        if term not in terms:
            raise OptionError(f'"{term}" is not a term of the formula.{suggest(term, terms)}')
        own = terms[term]
        size = self.params.to_numpy()[own]
        statistic = float(size @ np.linalg.pinv(self._covariance[own, own]) @ size)
        pvalue = float(special.chdtrc(len(size), statistic))
        return HypothesisTest(f"{term} has no effect on cost", "Wald", statistic, len(size), pvalue)

    def to_frame(self, level: float = 0.95) -> pd.DataFrame:
        """Each `term`'s `estimate` and `se`, and its `ratio` of costs with limits."""
        check_probability("level", level)
        half = critical_value(level, self._scatter.df + 2) * self.bse
        columns = {"estimate": self.params, "se": self.bse, "pvalue": self.pvalues}
        ratios = {"ratio": 0, "lower": -half, "upper": half}
        columns |= {
            name: np.exp((self.params + step).clip(upper=700)) for name, step in ratios.items()
        }
        return pd.DataFrame(columns).rename_axis("term").reset_index()

    def describe(self) -> Description:
        """The formula, the mean and the scatter."""
        facts = {
            "formula": self.formula,
            "claims with a cost": f"{self.n_claims:,.0f}",
            "mean cost": f"{format_number(self.mean)}, {self._prices}",
            "coefficient of variation": format_number(self.cv),
            "age": self._line.name,
        }
        return Description("Cost per claim", facts, self.notes)

    def plot(self, ax: Any = None) -> Any:
        """Draw the observed and fitted mean cost by age."""
        from warrantyglm.prediction.plots import plot_severity

        return plot_severity(self._by_age, self._line.name, ax)

    def _at(self, frame: pd.DataFrame) -> tuple[FloatArray, FloatArray, BoolArray]:
        """Means, their responses to independent one-SD errors, and which rows are of no seen level.

        Age, sale and calendar are held at the nearest value that had a claim.
        """
        seen, frame, new = self._design.rows, frame.copy(), np.zeros(len(frame), dtype=bool)
        for name in seen:
            if name in TIMES:
                values = np.unique(seen[name])
                frame[name] = values[np.searchsorted((values[1:] + values[:-1]) / 2, frame[name])]
            elif seen[name].dtype.kind not in "iuf":
                new |= ~frame[name].astype(str).isin(seen[name].astype(str).unique()).to_numpy()
        mean, errors = np.full(len(frame), self.mean), np.zeros((len(frame), len(self.params) + 1))
        errors[new, -1] = self.mean * self.cv
        if not new.all():
            matrix = self._design.matrix(frame[~new])
            sizes, directions = np.linalg.eigh(self._covariance)
            mean[~new] = np.exp(matrix @ self.params.to_numpy())
            errors[~new, :-1] = mean[~new, None] * (matrix @ directions) * np.sqrt(sizes.clip(0))
        return mean, errors, new


def severity(table: ClaimTable, formula: str = "cost ~ 1", *, inflation: float = 0.0) -> Severity:
    """Fit the mean cost of a claim, log-linear in `age`, `sale`, `calendar` and the `by` columns.

    The fitted costs add up to the actual ones within every level of a factor, and credits count
    with their sign. `inflation`, a rate a year, first restates past costs at `as_of` prices.
    """
    if not isinstance(table, ClaimTable):
        raise OptionError(
            f"severity needs the result of wg.tabulate, not a {type(table).__name__}."
        )
    if not isinstance(formula, str) or formula.rpartition("~")[0].strip() not in ("", "cost"):
        raise OptionError(f'formula={formula!r} must model cost, such as "cost ~ C(type) + age".')
    events, notes = table.events, []
    if events.cost is None or np.isnan(events.cost).all():
        raise DataError('No claim has a cost. Name its column with claims_columns={"cost": ...}.')
    if blank := int(np.isnan(events.cost).sum()):
        notes.append(f"{blank:,} claims have no cost. They are taken to cost the same as the rest.")
        events = events.take(np.flatnonzero(~np.isnan(events.cost)))
    assert events.cost is not None
    cohort = table.exposure.profiles.cohort[events.profile]
    sale = table.cohorts["sale"].to_numpy()[cohort]
    cells = Cells(cohort, events.type, events.age, sale + events.age)
    frame = pd.DataFrame({name: cells.column(table, name) for name in (*TIMES, *table.by)})
    cost = events.cost * _restated(table, cells.calendar, events.tick, inflation)
    design, claims = Design.learn(formula, frame), events.claims
    distinct, row = distinct_rows(design.rows)
    matrix = design.matrix(distinct)
    counts, totals = (sum_by(row, part, len(matrix)) for part in (claims, cost))
    params = _solve(matrix, counts, totals, design.names)
    each = np.exp(matrix @ params)
    scatter = cost_scatter(cost, claims, each[row], len(params))
    residual = cost - claims * each[row]
    unit = np.arange(len(row)) if events.unit is None else pd.factorize(events.unit)[0]
    covariance = _sandwich(matrix, counts * each, each, row, unit, residual, scatter.variance)
    if len(row) <= len(params):
        notes.append("Too few claims to show how costs scatter; they are taken as exponential.")
    elif "age" not in design.variables and _trend(events.age, claims * each[row], residual):
        notes.append('The cost of a claim changes with age. Add it to the formula: "cost ~ age".')
    by_age = pd.DataFrame({"age": events.age, "claims": claims, "cost": cost})
    by_age = by_age.assign(fitted=cost - residual).groupby("age").sum()
    return Severity(
        f"cost ~ {design.formula}",
        pd.Series(params, design.names),
        float(cost.sum() / claims.sum()),
        float(claims.sum()),
        tuple(warn(note, ModelWarning) for note in notes),
        covariance,
        design,
        scatter,
        table.timeline,
        by_age,
        f"restated at {100 * inflation:g}% a year to as_of" if inflation else "as paid",
    )


def check_rate(name: str, rate: Any, period_years: float | None) -> None:
    """Refuse a yearly rate that is no fraction, or that has no years to apply to."""
    if isinstance(rate, bool) or not isinstance(rate, Real) or not -0.5 < float(rate) <= 1:
        raise OptionError(f"{name}={rate!r} must be a rate a year; write 3% as 0.03.")
    if rate and period_years is None:
        raise OptionError(
            f"{name}= is a rate a year, and the length of these periods is unknown. Give reserve "
            "periods_per_year=, or load the data with time_unit=."
        )


def _restated(table: ClaimTable, calendar: IntArray, tick: IntArray | None, rate: float) -> Any:
    line = table.timeline
    years = Window(line, line.as_of).period_years
    check_rate("inflation", rate, years)
    if not rate or years is None:
        return 1.0
    ticks = line.start(calendar) if tick is None else tick
    return (1 + rate) ** ((line.as_of + 0.5 - ticks) / line.periods.length * years)


def _solve(
    matrix: FloatArray, claims: FloatArray, cost: FloatArray, names: list[str]
) -> FloatArray:
    """Solve Σ x (cost - claims × mean) = 0, on orthonormal columns and in units of the mean."""
    if cost.sum() <= 0 or claims.sum() <= 0:
        raise ModelError("The credits outweigh the costs, so there is no mean cost to model.")
    root, typical = np.sqrt(claims / claims.sum()), cost.sum() / claims.sum()
    triangle = np.linalg.qr(root[:, None] * matrix, mode="r")
    sizes = np.pad(np.abs(np.diag(triangle)), (0, max(len(names) - len(triangle), 0)))
    if (aliased := sizes <= 1e-9 * np.linalg.norm(root[:, None] * matrix, axis=0)).any():
        raise ModelError(
            f'The claims cannot tell "{names[aliased.argmax()]}" apart from the other terms of the '
            "cost formula. Leave it out, or pool its levels."
        )
    back = np.linalg.inv(triangle)
    x, y = matrix @ back, cost / typical

    def objective(beta: FloatArray) -> tuple[float, FloatArray, FloatArray]:
        eta = x @ beta - np.log(typical)
        mean = claims * np.exp(eta)
        return y @ eta - mean.sum(), x.T @ (y - mean), -(x.T * mean) @ x

    optimum = maximise(objective, x.T @ root**2 * np.log(typical))
    params = back @ optimum.x
    if not optimum.converged:
        raise ModelError(
            f'The cost formula has no solution near "{names[np.argmin(params)]}": the claims of '
            "some level cost nothing, or less, in all. Pool that level with another."
        )
    return params


def _sandwich(
    matrix: FloatArray,
    fitted: FloatArray,
    each: FloatArray,
    row: IntArray,
    unit: IntArray,
    residual: FloatArray,
    variance: float,
) -> FloatArray:
    """Clustered by unit. What leverage takes from a residual is put back at the pooled variance."""
    bread = np.linalg.inv((matrix.T * fitted) @ matrix)
    scores = sparse.csr_array((residual, (unit, row)), (unit.max() + 1, len(matrix)))
    claims = sum_by(row, np.ones(len(row)), len(matrix))
    leverage = np.sum((matrix @ bread) * matrix, axis=1) * fitted / claims
    meat = matrix.T @ ((scores.T @ scores) @ matrix)
    meat += (matrix.T * (leverage * variance * fitted * each)) @ matrix
    return bread @ meat @ bread


def _trend(age: IntArray, fitted: FloatArray, residual: FloatArray) -> bool:
    """A robust score test for the logarithm of age."""
    x = np.log1p(age) - np.average(np.log1p(age), weights=fitted)
    terms = x * residual
    noise = terms @ terms + 1e-12 * fitted @ fitted
    return bool(special.chdtrc(1, terms.sum() ** 2 / noise) < _UNEXPLAINED)
