"""`severity`: a regression of the cost of a claim."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, special

from warrantyglm.docstrings import documented
from warrantyglm.errors import DataError, ModelError, ModelWarning, OptionError, suggest, warn
from warrantyglm.formula.design import Design
from warrantyglm.numerics.arrays import BoolArray, FloatArray, IntArray, distinct_rows, sum_by
from warrantyglm.numerics.inference import HypothesisTest, ParameterEstimates, covariance_root
from warrantyglm.numerics.optimize import maximise
from warrantyglm.plotting import COLOURS, Axes, axes
from warrantyglm.projection.plan import Window
from warrantyglm.projection.predictive import CostScatter, cost_scatter
from warrantyglm.projection.rate_model import Cells
from warrantyglm.results import Description, Result, format_number
from warrantyglm.tables.table import ClaimTable
from warrantyglm.tables.timeline import Timeline
from warrantyglm.validation import check_type, is_number

TIMES = ("age", "sale", "calendar")
_UNEXPLAINED = 1e-3  # the p-value below which a trend that the formula misses earns a warning


@dataclass(frozen=True, eq=False, repr=False)
class Severity(Result):
    """Made by `severity`. Coefficients are of the logarithm of the mean cost of a claim."""

    formula: str
    estimates: ParameterEstimates
    mean: float  # of all the claims
    n_claims: float
    notes: tuple[str, ...]
    design: Design
    scatter: CostScatter
    timeline: Timeline
    _by_age: pd.DataFrame
    prices_text: str

    @property
    def params(self) -> pd.Series:
        """The coefficients."""
        return pd.Series(self.estimates.values, self.estimates.names)

    @property
    def bse(self) -> pd.Series:
        """Robust standard errors, clustered by unit when there are unit ids."""
        return pd.Series(self.estimates.se, self.estimates.names)

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided Wald p-values."""
        return pd.Series(np.nan_to_num(self.estimates.pvalues, nan=1), self.estimates.names)

    @property
    def cv(self) -> float:
        """The coefficient of variation of one claim's cost about its fitted mean."""
        return float(np.sqrt(self.scatter.variance))

    def cov_params(self) -> pd.DataFrame:
        """The covariance of `params`."""
        return self.estimates.reported_covariance(np.ones(len(self.params)))

    def predict(self, frame: pd.DataFrame) -> pd.Series:
        """The mean cost of a claim for each row."""
        check_type("predict", frame, pd.DataFrame, "a pandas DataFrame")
        return pd.Series(np.exp(self.design.matrix(frame) @ self.params), frame.index, name="cost")

    def test(self, term: str) -> HypothesisTest:
        """The Wald test that a term of the formula has no effect on cost."""
        terms = self.design.terms
        if term not in terms:
            raise OptionError(f'"{term}" is not a term of the formula.{suggest(term, terms)}')
        return self.estimates.wald(f"{term} has no effect on cost", terms[term])

    def to_frame(self, level: float = 0.95) -> pd.DataFrame:
        """Each `term`'s `estimate` and `se`, and its `ratio` of costs with limits."""
        lower, upper = replace(self.estimates, df=self.scatter.df + 2).limits(level)
        ratios = pd.DataFrame({"ratio": self.params, "lower": lower, "upper": upper})
        frame = pd.DataFrame({"estimate": self.params, "se": self.bse, "pvalue": self.pvalues})
        return frame.join(np.exp(ratios.clip(upper=700))).rename_axis("term").reset_index()

    def describe(self) -> Description:
        """The formula, the mean and the scatter."""
        facts = {
            "formula": self.formula,
            "claims with a cost": f"{self.n_claims:,.0f}",
            "mean cost": f"{format_number(self.mean)}, {self.prices_text}",
            "coefficient of variation": format_number(self.cv),
            "age": self.timeline.name,
        }
        return Description("Cost per claim", facts, self.notes)

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the observed and fitted mean cost by age."""
        return plot_severity(self._by_age, self.timeline.name, ax)

    def priced(self, frame: pd.DataFrame) -> tuple[FloatArray, FloatArray, BoolArray]:
        """Means, their responses to independent one-SD errors, and which rows are of no seen level.

        Age, sale and calendar are held at the nearest value that had a claim.
        """
        fitted_rows, frame, new = self.design.rows, frame.copy(), np.zeros(len(frame), dtype=bool)
        for name in fitted_rows:
            if name in TIMES:
                values = np.unique(fitted_rows[name])
                frame[name] = values[np.searchsorted((values[1:] + values[:-1]) / 2, frame[name])]
            elif fitted_rows[name].dtype.kind not in "iuf":
                new |= (
                    ~frame[name].astype(str).isin(fitted_rows[name].astype(str).unique()).to_numpy()
                )
        mean, errors = np.full(len(frame), self.mean), np.zeros((len(frame), len(self.params) + 1))
        errors[new, -1] = self.mean * self.cv
        if not new.all():
            matrix = self.design.matrix(frame[~new])
            mean[~new] = np.exp(matrix @ self.params.to_numpy())
            errors[~new, :-1] = mean[~new, None] * (
                matrix @ covariance_root(self.estimates.covariance)
            )
        return mean, errors, new


@documented
def severity(table: ClaimTable, formula: str = "cost ~ 1", *, inflation: float = 0.0) -> Severity:
    """Fit the mean cost of a claim.

    The fitted costs add up to the actual ones within every level of a factor, and credits count
    with their sign.

    Parameters
    ----------
    formula : str
        The log of the mean, in `age`, `sale`, `calendar` and the table's `by` columns.
    inflation : float
        A rate a year, at which past costs are first restated to `as_of`.

    Returns
    -------
    Severity
        The coefficients with robust errors, for `reserve`.

    Examples
    --------
    >>> table = wg.tabulate(wg.demo_fleet().load("2024-12-29"))
    >>> round(wg.severity(table, "cost ~ age").mean)
    184
    """
    check_type("severity", table, ClaimTable, "the result of wg.tabulate")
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
    fitted_cost = np.exp(matrix @ params)
    scatter = cost_scatter(cost, claims, fitted_cost[row], len(params))
    residual = cost - claims * fitted_cost[row]
    unit = np.arange(len(row)) if events.unit is None else pd.factorize(events.unit)[0]
    covariance = _sandwich(
        matrix, counts * fitted_cost, fitted_cost, row, unit, residual, scatter.variance
    )
    if len(row) <= len(params):
        notes.append("Too few claims to show how costs scatter; they are taken as exponential.")
    elif "age" not in design.variables and _trend(events.age, claims * fitted_cost[row], residual):
        notes.append('The cost of a claim changes with age. Add it to the formula: "cost ~ age".')
    by_age = pd.DataFrame({"age": events.age, "claims": claims, "cost": cost})
    by_age = by_age.assign(fitted=cost - residual).groupby("age").sum()
    return Severity(
        f"cost ~ {design.formula}",
        ParameterEstimates(pd.Index(design.names), params, covariance),
        float(cost.sum() / claims.sum()),
        float(claims.sum()),
        tuple(warn(note, ModelWarning) for note in notes),
        design,
        scatter,
        table.timeline,
        by_age,
        f"restated at {100 * inflation:g}% a year to as_of" if inflation else "as paid",
    )


def check_rate(name: str, rate: Any, period_years: float | None) -> None:
    """Refuse a yearly rate that is no fraction, or that has no years to apply to."""
    if not (is_number(rate) and -0.5 < rate <= 1):
        raise OptionError(f"{name}={rate!r} must be a rate a year; write 3% as 0.03.")
    if rate and period_years is None:
        raise OptionError(
            f"{name}= is a rate a year, and the length of these periods is unknown. Give reserve "
            "periods_per_year=, or load the data with time_unit=."
        )


def _restated(table: ClaimTable, calendar: IntArray, tick: IntArray | None, rate: float) -> Any:
    timeline = table.timeline
    years = Window(timeline, timeline.as_of).period_years
    check_rate("inflation", rate, years)
    if not rate or years is None:
        return 1.0
    ticks = timeline.start(calendar) if tick is None else tick
    return (1 + rate) ** ((timeline.as_of + 0.5 - ticks) / timeline.periods.length * years)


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


def plot_severity(by_age: pd.DataFrame, clock: str, ax: Axes | None) -> Axes:
    """Mean cost by age, with the area of each point in proportion to its claims."""
    ax = axes(ax, xlabel=f"Age ({clock})", ylabel="Mean cost of a claim")
    rows = by_age[by_age["claims"] > 0]
    size = 80 * rows["claims"] / rows["claims"].max()
    ax.scatter(rows.index, rows["cost"] / rows["claims"], size, COLOURS[0], label="observed")
    ax.plot(rows.index, rows["fitted"] / rows["claims"], color=COLOURS[1], label="fitted")
    ax.set_ylim(min(0, ax.get_ylim()[0]), 1.1 * ax.get_ylim()[1])
    ax.legend(frameon=False, fontsize="small")
    return ax
