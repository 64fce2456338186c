"""`compare_periods`: do production periods differ (Kalbfleisch & Lawless 1993, section 7)?"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import special

from warrantyglm.data.dataset import MISSING, WarrantyData
from warrantyglm.docstrings import documented
from warrantyglm.errors import DataError, ModelError, ModelWarning, OptionError, quietly, warn
from warrantyglm.formula.expression import spelt
from warrantyglm.formula.terms import Term
from warrantyglm.numerics.arrays import BoolArray, FloatArray, divide, sum_by, whole_if_possible
from warrantyglm.numerics.inference import HypothesisTest, critical_value, holm, student_pvalue
from warrantyglm.plotting import Axes, plot_ratios
from warrantyglm.regression.batches import BatchScatter, standing_out
from warrantyglm.regression.changepoint import Baseline, ChangeSearch, search
from warrantyglm.regression.covariance import Covariance
from warrantyglm.regression.hypothesis_tests import Nested, find_terms
from warrantyglm.regression.model import glm, table_by
from warrantyglm.regression.options import FitOptions
from warrantyglm.regression.results import RegressionFit
from warrantyglm.regression.scatter import Totals, batch_column, is_time
from warrantyglm.regression.solver.separable import sums_for
from warrantyglm.regression.solver.variables import SEASONAL
from warrantyglm.results import Description, Result, format_number
from warrantyglm.tables.table import ClaimTable
from warrantyglm.tables.usage_limit import without_usage_warning
from warrantyglm.time_axis import PeriodLength
from warrantyglm.validation import By, check_probability, column_names
from warrantyglm.variance.components import Dispersion, Variance, VarianceComponents

SCATTER = "scatter between batches"  # a fact of the description, where there is any
_ADJUSTMENTS = {"season": "season(calendar)", "calendar": "rw(calendar) + (1|calendar)"}
# Scatter too slight to be sure of still spoils a comparison of groups; a season so slight does not.
_SUSPECTED, _EVIDENT = 0.25, 0.01
_MOST_COMPARED = 2_000
_FEW_CLAIMS = 20  # expected; below this a period gets binomial limits in place of normal ones


@dataclass(frozen=True, eq=False, repr=False)
class PeriodComparison(Result):
    """The `overall` test, each period against the rest, and the search for a `change`."""

    overall: HypothesisTest
    change: ChangeSearch | None
    fit: RegressionFit
    frame: pd.DataFrame
    about: Description

    def to_frame(self) -> pd.DataFrame:
        """Each period's `ratio` to the other periods' pooled rate at the same ages.

        `expected` is its claims at that rate. `lower`, `upper` and `pvalue` treat it alone, and
        `adjusted_pvalue` allows for there being many periods (Holm 1979). `stands_out` is whether
        it is also beyond the ordinary scatter between batches.
        """
        return self.frame.copy()

    def describe(self) -> Description:
        """The overall test, the periods that stand out and the changes found."""
        return self.about

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw each period's ratio with its limits."""
        frame = self.frame.set_index(self.frame.columns[0]).dropna(subset="ratio")
        return plot_ratios(frame, "Claim rate relative to the other periods", ax)

    def behind(self) -> Result:
        """The fit."""
        return self.fit


@documented
def compare_periods(
    data: ClaimTable | WarrantyData,
    by: str = "production_period",
    *,
    adjust: By = None,
    period: PeriodLength | None = None,
    variance: Variance | None = None,
    dispersion: Dispersion | None = None,
    level: float = 0.95,
    seed: int = 0,
) -> PeriodComparison:
    """Compare the claim rates of production periods, or of any groups, at equal ages.

    Seasons and calendar shocks are allowed for where the data show them. Groups such as plants, and
    two periods such as before and after a fix, are judged against the scatter between batches and
    between any groups within them. Naming a `variance` or `dispersion` turns those choices off.

    The search for a change runs over production dates if `by` is made from them, and otherwise over
    the groups if they have an order.

    Parameters
    ----------
    data : WarrantyData or ClaimTable
        The fleet.
    by : str
        The column to compare, or `"sale"` for sale periods.
    adjust : str or list of str, optional
        Other covariates to hold equal, `"season"`, `"calendar"`, or terms such as `"(1|dealer)"`.

    Returns
    -------
    PeriodComparison
        The `overall` test, each period against the rest, and the search for a `change`.

    Examples
    --------
    >>> data = wg.demo_fleet().load("2024-12-29").with_production_period(months=2)
    >>> wg.compare_periods(data).overall.pvalue < 0.001
    True
    """
    check_probability("level", level)
    others, asked = _adjustments(data, column_names(adjust))
    if not isinstance(by, str) or by in others:
        raise OptionError("by= names one column, which adjust= must leave out.")
    with without_usage_warning():
        table = table_by(data, [by, *others], period).for_comparison
    if by not in table.cohorts or table.cohorts[by].nunique() < 2:
        raise ModelError(f'The units have fewer than two values of "{by}" to compare.')
    baseline = " + ".join(["claims ~ C(age)", *map(spelt, others)])
    fit = _fitted(
        f"{baseline} + C({spelt(by)})", table, by, asked, FitOptions(variance, dispersion)
    )
    (term,) = find_terms(fit.solution.model.design, by)
    nested = Nested.dropping(fit, [term], f"every {by} has the same claim rate")
    overall, covariance = nested.test(None), fit.covariance
    # The search compares groups of a few days, too small for a sandwich.
    components = (
        fit.modelled_components if fit.variance in ("robust", "cohort") else covariance.components
    )
    if nested.too_little:
        covariance = Covariance.of(fit.solution, sums_for(fit.solution.model), components)
    frame = _against_the_rest(fit, term, covariance, components, level)
    stands_out, scatter = _standing_out(fit, term, covariance, frame, level)
    frame["stands_out"] = stands_out
    if by == "sale":
        frame[by] = table.timeline.labels(frame[by])
    ordered = _in_order(table, by, others)
    model, of_calendar = fit.solution.model, set(fit.offered.of_calendar)
    timed = [t.name for t in model.design.parts if t.variables and set(t.variables) <= of_calendar]
    null = Baseline(" + ".join([baseline, *timed]), model.penalty, model.scale, components)
    change = None if ordered is None else search(*ordered, null, level, seed)
    allowed = [*others, *dict.fromkeys([*timed, *model.penalty])]
    about = _describe(fit, overall, frame, change, allowed, covariance.components, scatter, level)
    return PeriodComparison(overall, change, fit, frame, about)


def _adjustments(data: ClaimTable | WarrantyData, names: list[str]) -> tuple[list[str], list[str]]:
    """The columns among these names, and the others as terms of a formula."""
    source = data.data if isinstance(data, ClaimTable) else data
    known = [*getattr(data, "by", ()), *getattr(source, "covariates", ())]
    terms = {
        name: _ADJUSTMENTS.get(name, f"C({name})" if name in SEASONAL else name)
        for name in names
        if name not in known and (name in (*_ADJUSTMENTS, *SEASONAL) or str(name).endswith(")"))
    }
    return [name for name in names if name not in terms], list(terms.values())


def _fitted(
    formula: str, table: ClaimTable, by: str, asked: list[str], options: FitOptions
) -> RegressionFit:
    """The fit with the terms that were `asked` for, and those that the data call for."""
    if not options.by_default or table.data is None:
        return glm(" + ".join([formula, *asked]), table).fit(options.variance, options.dispersion)
    plain = RegressionFit.estimate(glm(formula, table), options)
    totals = Totals(plain)
    found = [each for each in totals.over_calendar if each.pvalue < _EVIDENT]
    if not is_time(by) or table.cohorts[by][table.cohorts[by] != MISSING].nunique() == 2:
        groups = [totals.between_batches([by]), *totals.within([by])]
        found += [each for each in groups if each.pvalue < _SUSPECTED]
    if not (terms := [*asked, *(term for each in found for term in each.terms)]):
        return plain
    with quietly():
        mixed = RegressionFit.estimate(
            glm(" + ".join([formula, *dict.fromkeys(terms)]), table), options
        )
    if not mixed.converged:
        warn(f'"{mixed.formula}" did not converge, so the p-values may be wrong.', ModelWarning)
    return mixed if asked or mixed.variance_components.any() else plain


def _standing_out(
    fit: RegressionFit, term: Term, covariance: Covariance, frame: pd.DataFrame, level: float
) -> tuple[BoolArray, BatchScatter]:
    model, (factor,), by = fit.solution.model, term.factors, term.variables[0]
    differs, claims = frame["adjusted_pvalue"].to_numpy() < 1 - level, frame["claims"].to_numpy()
    if len(frame) > _MOST_COMPARED:
        return differs, BatchScatter()
    rows = np.zeros((len(frame), len(fit.solution.beta)))
    rows[:, model.design.terms[term.name]] = term.dense([np.arange(len(frame))], len(frame)).T
    log_rates, totals = rows @ fit.solution.beta, Totals(fit)
    scatter, of_batches = BatchScatter(), np.zeros(len(frame))
    if is_time(by) and len(frame) > 2:
        batch = "sale" if by.startswith("sale") else batch_column(fit.table)
        batches = totals.by([batch, by])
        period, expected = factor.values(batches), batches["expected"].to_numpy()
        common = expected * np.exp(-log_rates[period])
        common *= claims.sum() / common.sum()
        scatter = BatchScatter.of(batches["claims"].to_numpy(), common, totals.noise)
        squares, whole = (sum_by(period, expected**power, len(frame)) for power in (2, 1))
        of_batches = scatter.variance * divide(squares, whole**2)
    weights = divide(claims, totals.noise + claims * of_batches) * frame["ratio"].notna().to_numpy()
    whole_covariance = covariance.among(rows) + np.diag(of_batches)
    df = min(scatter.df, covariance.joint_df(rows[1:] - rows[0]))
    beyond = standing_out(log_rates, whole_covariance, weights, df, level)
    return beyond & ((claims >= _FEW_CLAIMS) | differs) & frame["ratio"].notna().to_numpy(), scatter


def _against_the_rest(
    fit: RegressionFit,
    term: Term,
    covariance: Covariance,
    components: VarianceComponents,
    level: float,
) -> pd.DataFrame:
    model, table, (factor,) = fit.solution.model, fit.table, term.factors
    levels, columns = factor.levels or (), model.design.terms[term.name]
    group, claimed = factor.values(table.cohorts), model.observed.claimed
    claims = sum_by(group[claimed.owner], claimed.amount, len(levels))
    units = sum_by(group[group >= 0], table.cohorts["units"][group >= 0], len(levels))
    # Each period's claims if all had the reference period's rate.
    beta = fit.solution.beta.copy()
    beta[columns] = 0
    equal = replace(model, empty=tuple(pair for pair in model.empty if pair[0] is not term))
    total, first = sums_for(equal).totals(beta)
    share = np.insert(first[columns], factor.reference, total - first[columns].sum()) / total
    rest = claims.sum() - claims
    expected = rest * divide(share, 1 - share, np.nan)
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = claims / expected

    weights = -divide(claims, rest[:, None])
    np.fill_diagonal(weights, 1)
    contrasts = np.zeros((len(levels), len(beta)))
    contrasts[:, columns] = np.delete(weights, factor.reference, axis=1)
    se, df = np.sqrt(covariance.of_each(contrasts)), covariance.each_df(contrasts)
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        reach = np.exp(critical_value(level, df) * se)
        limits = np.array([ratio / reach, ratio * reach, student_pvalue(np.log(ratio) / se, df)])

    spread = components.frailty * divide(share * claims.sum(), units)
    spread += max(components.dispersion, 1) if components.variance == "quasi" else 1
    fewest = np.minimum(np.minimum(share, 1 - share) * claims.sum(), 4 * np.minimum(claims, rest))
    binomial = _binomial(claims / spread, rest / spread, share, level)
    limits = np.where(fewest < _FEW_CLAIMS * spread, binomial, limits)
    known = (fit.solution.basis.determines(contrasts) | (claims * rest == 0)) & (share > 0)
    ratio, lower, upper, pvalue = np.where(known, [ratio, *limits], np.nan)
    frame = {
        factor.variables[0]: list(levels),
        "units": whole_if_possible(units),
        "claims": whole_if_possible(claims),
        "expected": expected,
        "ratio": ratio,
        "lower": lower,
        "upper": upper,
        "pvalue": pvalue,
        "adjusted_pvalue": holm(pvalue),
    }
    return pd.DataFrame(frame)


def _binomial(own: FloatArray, rest: FloatArray, share: FloatArray, level: float) -> FloatArray:
    """Clopper and Pearson's limits and p-value for a period's part of the claims, as a ratio."""
    tail, some, others = (1 - level) / 2, own.clip(1e-300), rest.clip(1e-300)
    low = np.where(own > 0, special.betaincinv(some, rest + 1, tail), 0)
    high = np.where(rest > 0, special.betaincinv(own + 1, others, 1 - tail), 1)
    at_least = np.where(own > 0, special.betainc(some, rest + 1, share), 1)
    at_most = np.where(rest > 0, special.betainc(others, own + 1, 1 - share), 1)
    lower, upper = (divide(part * (1 - share), (1 - part) * share, np.inf) for part in (low, high))
    return np.array([lower, upper, np.minimum(2 * np.minimum(at_least, at_most), 1)])


def _in_order(table: ClaimTable, by: str, others: list[str]) -> tuple[ClaimTable, pd.Series] | None:
    """The table to search, and the place in time of each of its cohorts."""
    data = table.data
    if data is not None and data.has("production_date") and by.startswith("production_"):
        try:
            with quietly():
                fine = table.retabulate(by=["production_date", *others], delay=table.delay)
            return fine.by_exact_age, fine.cohorts["production_date"]
        except DataError:
            pass  # too many cells; the periods themselves are searched, as the result says
    order = table.cohorts[by]
    if by == "sale" and table.timeline.periods.axis.yearless:
        sales, codes = np.unique(order, return_inverse=True)
        names = pd.Categorical.from_codes(codes, table.timeline.labels(sales), ordered=True)
        return table, pd.Series(names, name="sale")
    if by == "sale":
        return table, pd.Series(table.timeline.dates(order), name="sale")
    if isinstance(order.dtype, pd.CategoricalDtype) and order.cat.ordered:
        return table, order.where(order != MISSING)
    return (table, order) if order.dtype.kind in "iufM" else None


def _describe(
    fit: RegressionFit,
    overall: HypothesisTest,
    frame: pd.DataFrame,
    change: ChangeSearch | None,
    others: list[str],
    components: VarianceComponents,
    scatter: BatchScatter,
    level: float,
) -> Description:
    by, marked = frame.columns[0], frame[frame["adjusted_pvalue"] < 1 - level]
    age = "exact age" if fit.table.has_exact_ages else "age"
    facts = {"age": fit.table.timeline.name, "adjusted for": ", ".join([age, *others])}
    facts["all equal"] = f"p = {format_number(overall.pvalue)} ({overall.method})"
    for word, rows in (("worse", marked["ratio"] > 1), ("better", marked["ratio"] < 1)):
        if rows.any() or word == "worse":
            facts[f"{word} than the rest"] = ", ".join(map(str, marked.loc[rows, by])) or "none"
    if scatter.variance:
        facts[SCATTER] = f"{np.sqrt(scatter.variance):.0%}"
        facts["beyond that scatter"] = (
            ", ".join(map(str, frame.loc[frame["stands_out"], by])) or "none"
        )
    if change is not None:
        significant = change.frame[change.frame["pvalue"] < 1 - level]
        dates = significant["date"].astype(str)
        parts = zip(dates, significant["ratio"], significant["pvalue"], strict=True)
        facts["rate changed"] = (
            "; ".join(
                f"× {ratio:.3g} from {date} (p = {format_number(p)})" for date, ratio, p in parts
            )
            or f"no date stands out (p = {format_number(change.pvalue)})"
        )
    facts["limits"] = f"{100 * level:g}%, {components.name}"
    notes = list(dict.fromkeys([*fit.notes, *overall.notes]))
    if "better than the rest" in facts and (marked["ratio"] > 1).any():
        notes.append(
            "A bad period is part of every other's rest, so ordinary ones can look better."
        )
    return Description(f"Claim rates by {by}", facts, notes)
