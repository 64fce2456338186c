"""The models among which the default forecast chooses, and how each forecast the table's past.

They share one formula, and differ in how fast they forget. To test one, the cells after a past
period get no weight, the fit is moved by a few Newton steps, and it is asked for the next periods.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize, special

from warrantyglm.formula.expression import spelt
from warrantyglm.numerics.arrays import FloatArray, IntArray
from warrantyglm.regression import RegressionFit
from warrantyglm.regression.solver.newton import Solution, newton
from warrantyglm.regression.solver.observations import TableCells
from warrantyglm.regression.solver.problem import LogLinearModel
from warrantyglm.regression.solver.separable import sums_for
from warrantyglm.tables.table import ClaimTable

_MOST_FREE = 130  # periods; with more, each one's own effect is too slight to be worth a column
_OF_CALENDAR = ("rw(calendar)", "(1|calendar)")
_ABSENT = 1e12  # a penalty
_FEWEST_STEPS = 3
_ORIGINS = 8
_ENOUGH = 0.5  # a step that gains less leaves an error far below that of the estimates
_FEWEST_CLAIMS = 15  # before a past period, for a forecast from it to say anything
# A walk of less variance than this in a step hides in eight trials, so a candidate that leaves the
# walk out still takes its future steps up to this size.
_UNSEEN_WALK = 0.015
_FADING = 0.85  # the weight of each trial beside that of the next
_TAILS = 5.0  # degrees of freedom of the errors, so that one wild quarter does not settle all


class Candidate(NamedTuple):
    """A claim `half_life` steps ago counts half. A step is a quarter, or one longer period."""

    name: str
    half_life: float
    prior: float
    without: tuple[str, ...] = ()  # terms that it leaves out


CANDIDATES = (
    Candidate("the whole history", np.inf, 0.5),
    Candidate("mostly the last year", 2.0, 0.2, _OF_CALENDAR),
    Candidate("mostly the last quarter", 0.5, 0.3, (*_OF_CALENDAR, "season(calendar)")),
)


def default_formula(table: ClaimTable) -> str:
    """Age, cohort, calendar time, season and groups: each term that the table could show."""
    observed = table.exposure.matrix > 0
    sale = table.cohorts["sale"].to_numpy()
    cohort, age = np.nonzero(observed)
    counts = {
        name: len(np.unique(values))
        for name, values in (("age", age), ("sale", sale[cohort]), ("calendar", sale[cohort] + age))
    }
    terms = ["log(mid_age)" if counts["age"] > 1 else "1"]
    for name, count in counts.items():
        # Where all were sold at once, calendar time is age over again.
        if count >= _FEWEST_STEPS and (name != "calendar" or counts["sale"] > 1):
            terms += ["(0 + sale|1)"] * (name == "sale") + [f"rw({name})"]
            terms += [f"(1|{name})"] * (count <= _MOST_FREE)
    years = table.timeline.periods.years
    if (
        table.timeline.periods.axis.kind != "number"
        and years < 0.3
        and counts["calendar"] * years > 1
    ):
        terms.append("season(calendar)")
    for name in table.by:
        if (table.types if name in table.types else table.cohorts)[name].nunique() > 1:
            terms.append(f"(1|{spelt(name)})")
    return "claims ~ " + " + ".join(terms)


@dataclass(frozen=True, eq=False)
class Trials:
    """Forecasts of the table's own past, under the variance components of `fit`."""

    fit: RegressionFit

    @cached_property
    def step(self) -> int:
        """The periods that each forecast runs over."""
        years = self.fit.table.timeline.periods.years
        history = self.fit.table.timeline.last_calendar + 1
        return max(round(0.25 / years) if years else history // 16, 1)

    def solution(self, candidate: Candidate, last: int, start: Solution | None = None) -> Solution:
        """The fit as it would have been made at the end of the period `last`."""
        past = last - self._calendar
        weights = (past >= 0) * 0.5 ** (past.clip(0) / (candidate.half_life * self.step))
        model, start = self.fit.solution.model, start or self.fit.solution
        absent = {name: _ABSENT for name in candidate.without if name in model.penalty}
        model = self._weighted(weights, absent)
        beta = start.beta * (model.precision < _ABSENT)
        with np.errstate(over="ignore", invalid="ignore", under="ignore"):
            try:
                return newton(sums_for(model), model, beta, basis=start.basis, enough=_ENOUGH)[0]
            except np.linalg.LinAlgError:
                return replace(start, converged=False)

    @cached_property
    def record(self) -> pd.DataFrame:
        """For each candidate and past period: the `expected` and `actual` claims of the next step.

        `variance` is that of the logarithm of their ratio.
        """
        now, rows = self.fit.table.timeline.last_calendar, []
        starts = dict.fromkeys(CANDIDATES, self.fit.solution)
        claimed = self._observed.claimed
        before = self._calendar[claimed.index["row"], claimed.index["age"]]
        for last in range(now - self.step, 0, -self.step)[:_ORIGINS]:
            if claimed.amount[before <= last].sum() < _FEWEST_CLAIMS * max(self.fit.scale, 1):
                break
            sold = self._observed.grid.sale[:, None] <= last
            ahead = sold & (self._calendar > last) & (self._calendar <= last + self.step)
            outcome = self._weighted(ahead.astype(float), {})
            sums, actual = sums_for(outcome), float(outcome.observed.claimed.amount.sum())
            naive = float(claimed.amount[(before <= last) & (before > last - self.step)].sum())
            trial = []
            for candidate in CANDIDATES:
                starts[candidate] = solution = self.solution(candidate, last, starts[candidate])
                expected, gradient = sums.totals(solution.beta)
                if solution.converged and expected > 0:
                    error = float(gradient @ solution.information.solve(gradient)) / expected**2
                    variance = solution.model.scale * (error + 1 / max(expected, 1))
                    trial.append((candidate.name, last, expected, actual, naive, variance))
            rows += trial if len(trial) == len(CANDIDATES) else []
        names = ["candidate", "last", "expected", "actual", "naive", "variance"]
        return pd.DataFrame(rows, columns=names)

    def weights(self) -> tuple[FloatArray, FloatArray]:
        """Each candidate's weight, and the variance a period of its unforeseen errors."""
        priors = np.array([candidate.prior for candidate in CANDIDATES])
        if self.record.empty:
            return np.eye(len(priors))[0], 0 * priors
        expected, actual, variance = (
            self.record[name].to_numpy().reshape(-1, len(priors))
            for name in ("expected", "actual", "variance")
        )
        errors, fading = (
            np.log((actual + 0.5) / (expected + 0.5)),
            np.power(_FADING, np.arange(len(actual)), dtype=float),
        )
        excess = np.array(
            [_excess(*pair, fading) for pair in zip(errors.T, variance.T, strict=True)]
        )
        whole = variance + excess
        scores = -np.log(whole) / 2 - (_TAILS + 1) / 2 * np.log1p(errors**2 / whole / _TAILS)
        weights = special.softmax(np.log(priors) + fading @ scores / fading.mean())
        # The mean of a walk over n steps has about a third of the variance of its end.
        shocks = excess * 6 * self.step / ((self.step + 1) * (2 * self.step + 1))
        walk = self.fit.variance_components.get(_OF_CALENDAR[0], 0.0) ** 2
        slight = min(walk, _UNSEEN_WALK / self.step)
        return weights, np.maximum(shocks, [slight * bool(each.without) for each in CANDIDATES])

    def _weighted(self, weights: FloatArray, penalty: dict[str, float]) -> LogLinearModel:
        """The model on reweighted cells, with all that does not depend on the weights kept."""
        fitted, observed = self.fit.solution.model, replace(self._observed, weights=weights)
        claimed = self._observed.claimed
        amounts = claimed.amount * weights[claimed.index["row"], claimed.index["age"]]
        vars(observed).update(grid=self._observed.grid, claimed=claimed._replace(amount=amounts))
        model = replace(fitted, observed=observed, penalty={**fitted.penalty, **penalty})
        vars(model).update(layout=fitted.layout, claimed_rows=fitted.claimed_rows)
        return model

    @property
    def _observed(self) -> TableCells:
        observed = self.fit.solution.model.observed
        assert isinstance(observed, TableCells)
        return observed

    @cached_property
    def _calendar(self) -> IntArray:
        return np.add.outer(self._observed.grid.sale, np.arange(self.fit.table.exposure.n_ages))


def _excess(errors: FloatArray, variances: FloatArray, weights: FloatArray) -> float:
    """The variance to add to each, for the errors to be no larger than chance often makes them."""
    allowed = 1 + np.sqrt(2 / len(errors)) / 2

    def surplus(added: float) -> float:
        return float(np.average(errors**2 / (variances + added), weights=weights) - allowed)

    return optimize.brentq(surplus, 0, np.max(errors**2)) if surplus(0) > 0 else 0.0
