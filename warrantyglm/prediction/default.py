"""`default_model`: what `forecast`, `reserve`, `backtest` and the report use when given a table."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from warrantyglm.docstrings import documented
from warrantyglm.errors import ModelError, ModelWarning, quietly, warn, without_notes
from warrantyglm.formula.expression import spelt
from warrantyglm.plotting import Axes
from warrantyglm.prediction.candidates import CANDIDATES, Trials, default_formula
from warrantyglm.prediction.credibility import CredibilityModel, Prior
from warrantyglm.projection.exits import still_in_service
from warrantyglm.projection.plan import OF_TABLES, ForecastPlan
from warrantyglm.projection.protocol import Forecastable, Projection
from warrantyglm.rates import claim_rates
from warrantyglm.regression import RegressionFit, glm
from warrantyglm.regression.options import FitOptions
from warrantyglm.regression.posterior_projection import Member, PosteriorProjection
from warrantyglm.results import Description, Result
from warrantyglm.tables.cover import claims_column
from warrantyglm.tables.table import ClaimTable
from warrantyglm.validation import check_type

FEWEST_CLAIMS = 10  # with fewer, the variances cannot be estimated and plain rates serve better
_SLIGHT = 0.15  # a candidate with less weight is dropped, or its width would be paid for in vain
_SHOWN = 0.02  # the SD of a term's part of the log rate, below which it is not worth a word
_TAIL_DOUBT = 0.12  # at unseen ages, the least variance that a year adds to the log rate
# Effective degrees of freedom that chance seldom gives: of one slope (a z of 2), and of a series.
_CLEAR_SLOPE, _CLEAR_EDF = 0.75, 4.0
_DRIFT = "(0 + sale|1)"
_OF_AGE = ["rw(age)", "(1|age)"]
_WORDS = {
    _DRIFT: "Build quality has been drifting",
    "rw(sale)": "Build quality wanders from cohort to cohort",
    "(1|sale)": "Cohorts scatter",
    "rw(calendar)": "The level of claims wanders over calendar time",
    "(1|calendar)": "Single periods have their own shocks",
    "season(calendar)": "Claims follow the seasons",
}


@dataclass(frozen=True, eq=False, repr=False)
class DefaultModel(Result, Forecastable):
    """A penalised `fit`, and how far to trust its whole history against its recent past."""

    fit: RegressionFit
    weights: pd.Series  # of the candidates
    track_record: pd.DataFrame  # each candidate's forecasts of the table's past
    _members: tuple[Member, ...]
    _table: ClaimTable

    model_name = "default model"

    @property
    def formula(self) -> str:
        """The formula that the candidates share."""
        return self.fit.formula

    @property
    def variance_components(self) -> pd.Series:
        """The SD of each penalised term, on the scale of the log rate."""
        return self.fit.variance_components

    @property
    def findings(self) -> list[str]:
        """What the terms show, in words."""
        terms, found = self.to_frame(), []
        evident = terms["edf"] >= np.where(terms.index == _DRIFT, _CLEAR_SLOPE, _CLEAR_EDF)
        groups = ~terms.index.isin(list(_WORDS)) & (terms["edf"] >= _CLEAR_SLOPE)
        for name, spread in terms["spread"][
            (evident | groups) & (terms["spread"] >= _SHOWN)
        ].items():
            if name not in _OF_AGE:
                words = _WORDS.get(str(name), f"The values of {str(name)[3:-1]} differ")
                found.append(f"{words}, by about {spread:.0%}.")
        if self.weights.argmax():
            found.append(f"Its past was best forecast from {self.weights.idxmax()}.")
        if any(member.shock and member.weight > 0.5 for member in self._members):
            found.append("The limits allow for changes like those of the past.")
        return found or ["Beyond age, nothing but chance is evident."]

    def to_frame(self) -> pd.DataFrame:
        """Each term's `sd`, its `edf`, and the `spread` that it gives the claims' log rate."""
        solution, marginal, rows = self.fit.solution, self.fit.marginal, []
        model, sds = solution.model, self.variance_components.to_numpy()
        for number, columns in enumerate(marginal.columns if marginal else ()):
            beta = np.zeros(model.layout.width)
            beta[columns] = solution.beta[columns] * (sds[number] > 0)
            part, claims = model.claimed_rows.matvec(beta), model.observed.claimed.amount.clip(0)
            edf = marginal.effective_df[number] if marginal and sds[number] else 0.0
            rows.append((sds[number], edf, float(np.sqrt(np.cov(part, aweights=claims, ddof=0)))))
        names = pd.Index([term.name for term in model.design.penalised], name="term")
        return pd.DataFrame(rows, names, ["sd", "edf", "spread"])

    def describe(self) -> Description:
        """The formula, the findings and the weights."""
        weights = ", ".join(
            f"{name} {weight:.0%}" for name, weight in self.weights.items() if weight
        )
        facts = {"formula": self.formula, "found": " ".join(self.findings), "weights": weights}
        facts |= self._record_in_words()
        return Description("The default model", facts, without_notes(self.fit.notes, "at zero"))

    def plot(self, ax: Axes | None = None, *, term: str | None = None) -> Axes:
        """Draw one term, by default the one of most `spread` other than age."""
        if term is None:
            spreads = self.to_frame()["spread"].drop(_OF_AGE, errors="ignore")
            if spreads.max(skipna=True) < _SHOWN or spreads.empty:
                return self.fit.curves().plot(ax)
            term = str(spreads.idxmax())
        return self.fit.plot_effects(term, ax=ax)

    def behind(self) -> ClaimTable:
        """The table that it was given."""
        return self._table

    def refit(self, table: ClaimTable) -> Forecastable:
        """The default model of another table."""
        return model_for(table)

    def project(self, plan: ForecastPlan) -> Projection:
        """With exits carried on, and the errors that the table's past showed."""
        table = self.fit.table
        least = {"rw(age)": _TAIL_DOUBT * (table.timeline.periods.years or 1 / 12)}
        by = list(self._table.by) if plan.by is None and table.by != self._table.by else plan.by
        made = PosteriorProjection.of(self.fit, self._members, replace(plan, by=by), least)
        staying, exits = still_in_service(table, made.future)
        layout, notes = made.layout, without_notes(made.layout.notes, "at zero")
        assumptions = dict(layout.assumptions)
        if exits:
            rule = f"{exits:.2%} of the units leave service each {table.timeline.periods.name}"
            assumptions["exits"], notes = (rule, staying < 1), without_notes(notes, "exits")
        if assumptions["tail"][1].any() and self._is_climbing():
            notes += (
                "The rate is still climbing at the oldest ages seen. If parts are wearing out, "
                "the claims at later ages will be near the upper limit, or above it.",
            )
        facts = {**layout.facts, "model": f"the default model. {' '.join(self.findings)}"}
        facts |= self._record_in_words()
        layout = replace(layout, facts=facts, notes=notes, assumptions=assumptions)
        return replace(made, layout=layout, mean=made.mean * staying)

    def _record_in_words(self) -> dict[str, str]:
        record = self.track_record
        blended = record.assign(expected=record["expected"] * record["candidate"].map(self.weights))
        each = blended.groupby("last").agg({"expected": "sum", "actual": "first", "naive": "first"})
        if not (total := each["actual"].sum()):
            return {}
        own, naive = (
            (each[name] - each["actual"]).abs().sum() / total for name in ("expected", "naive")
        )
        text = (
            f'{own:.0%} out over {len(each)} past forecasts, where "the same as last time" was '
            f"{naive:.0%} out. They had hindsight of the variances and weights; backtest has none"
        )
        return {"track record": text}

    def _is_climbing(self) -> bool:
        """Whether the oldest quarter of the ages has a clearly higher rate than the one before."""
        table = self.fit.table
        exposure = table.exposure.by_age()
        ages = np.flatnonzero(exposure)
        claims = np.bincount(table.events.age, table.events.claims, len(exposure))
        younger, older = np.array_split(ages[len(ages) // 2 :], 2)
        total, share = claims[ages[len(ages) // 2 :]].sum(), exposure[older].sum()
        share /= share + exposure[younger].sum()
        return bool(claims[older].sum() - total * share > 2 * np.sqrt(total * share * (1 - share)))


@documented
def default_model(
    table: ClaimTable, *, prior: Prior | None = None, prior_sd: float = 0.3
) -> DefaultModel | CredibilityModel:
    """Fit age, cohort, calendar time, season and the table's groups, as far as each is evident.

    Versions that forget the past at different speeds are weighted by how they would have forecast
    it. A usage limit, and cover that depends on the claim, are allowed for.

    Parameters
    ----------
    table : ClaimTable
        With at least ten claims, or else with a `prior`.
    prior : float, ClaimTable or claim rates, optional
        For a new product, the claims per unit in a period, or its predecessor. The forecast is then
        that rate by age, scaled as far as the product's own claims bear out.
    prior_sd : float
        By what share the product's rate may differ from the prior's.

    Returns
    -------
    DefaultModel
        Its `formula`, `findings`, `weights` and `fit`. `forecast` and `reserve` take it. Given
        a prior, it has a `ratio` and a `credibility` in place of the last two.

    Examples
    --------
    >>> table = wg.tabulate(wg.demo_fleet().load("2024-12-29"))
    >>> "rw(calendar)" in wg.default_model(table).formula
    True
    """
    check_type("default_model", table, ClaimTable, "the result of wg.tabulate")
    if prior is not None:
        return CredibilityModel.of(table, prior, prior_sd)
    if (count := table.events.claims.sum()) < FEWEST_CLAIMS:
        raise ModelError(
            f"{count:g} claims are too few for the default model. Give a prior=, or forecast "
            "from wg.claim_rates(table)."
        )
    with quietly():  # the table has given its own warnings, and the fit's are kept as notes
        fitted = covers_apart(table).per_covered
        fit = RegressionFit.estimate(glm(default_formula(fitted), fitted), FitOptions(rough=True))
    if not fit.converged:
        raise ModelError("The default model did not converge. Forecast from wg.claim_rates(table).")
    return _weighed(fit, table)


def _weighed(fit: RegressionFit, table: ClaimTable) -> DefaultModel:
    trials, now, members = Trials(fit), fit.table.timeline.last_calendar, dict[str, Member]()
    for candidate, weight, shock in zip(CANDIDATES, *trials.weights(), strict=True):
        if weight >= _SLIGHT:
            forgets = np.isfinite(candidate.half_life)
            solution = trials.solution(candidate, now) if forgets else fit.solution
            if solution.converged:
                members[candidate.name] = Member(solution, weight, shock)
    members = members or {CANDIDATES[0].name: Member(fit.solution)}
    shares = pd.Series({name: member.weight for name, member in members.items()}, name="weight")
    shares = (shares / shares.sum()).reindex([each.name for each in CANDIDATES], fill_value=0.0)
    kept = tuple(member._replace(weight=shares[name]) for name, member in members.items())
    return DefaultModel(fit, shares, trials.record, kept, table)


def model_for(given: Forecastable | ClaimTable, plan: ForecastPlan | None = None) -> Forecastable:
    """A model as it is; for a table the default one, or claim rates where only they will serve.

    They serve a table of very few claims, and a plan that sets its own rule for the tail.
    """
    if not isinstance(given, ClaimTable):
        return given
    ruled = plan is not None and any(
        getattr(plan, name) not in (None, "auto") for name in OF_TABLES
    )
    if ruled or given.events.claims.sum() < FEWEST_CLAIMS:
        table = covers_apart(given)
        return claim_rates(table, by=list(table.by))
    try:
        return default_model(given)
    except ModelError:
        if not (given.events.claims < 0).any():
            raise
    note = warn(
        "The default model cannot fit these negative increments, so this is the chain ladder.",
        ModelWarning,
    )
    groups = "".join(f" + C({spelt(name)})" for name in given.by)
    ladder = glm(f"claims ~ C(age) + C(sale){groups}", given).fit()
    return replace(ladder, notes=(*ladder.notes, note))


def covers_apart(table: ClaimTable) -> ClaimTable:
    """The table by the column of the claims on which their cover depends, if there is one."""
    if (column := claims_column(table.data)) is None or column in table.by:
        return table
    return table.retabulate(by=[*table.by, column])
