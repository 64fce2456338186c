"""A fit's tables: coefficients, a test of every term, the analysis of deviance and QAIC."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from warrantyglm.errors import ModelError
from warrantyglm.formula.terms import Term
from warrantyglm.numerics.inference import ParameterEstimates
from warrantyglm.regression.estimation import FitState
from warrantyglm.regression.hypothesis_tests import (
    Nested,
    TestMethod,
    Untestable,
    check_same_data,
    columns_of,
    find_terms,
)
from warrantyglm.regression.solver.newton import full_rank, solve
from warrantyglm.regression.solver.separable import sums_for
from warrantyglm.validation import check_option


def coefficients(fit: FitState, level: float) -> pd.DataFrame:
    """Estimates with Student or normal limits. A level without claims has Poisson's exact limit."""
    estimate, names = fit.params.to_numpy(), fit.params.index.rename("coefficient")
    estimates = ParameterEstimates(names, estimate, fit.bse.to_numpy() ** 2, fit.coefficient_df)
    lower, upper = estimates.limits(level)
    model = fit.solution.model
    for term, _ in model.empty:
        columns = columns_of(model.design, [term])
        if len(zero := columns[np.isneginf(estimate[columns])]):
            others = tuple(pair for pair in model.empty if pair[0] is not term)
            expected = sums_for(replace(model, empty=others)).totals(fit.solution.beta)[1][zero]
            lower[zero] = -np.inf
            if fit.solution.basis.estimable[columns].any() or fit.solution.basis.null.size == 0:
                with np.errstate(divide="ignore"):
                    upper[zero] = np.log(-np.log((1 - level) / 2) * max(fit.scale, 1) / expected)
    return estimates.tidy(level).assign(lower=lower, upper=upper)


def rate_ratios(fit: FitState, terms: Sequence[Term] | None, level: float) -> pd.DataFrame:
    """exp(β) for `terms`, or for all whose coefficients can be read one by one."""
    design = fit.solution.model.design
    if terms is None:
        terms = [
            term
            for term in design.parts
            if not (
                term.spans_constant or is_baseline(term) or any(f.width > 1 for f in term.factors)
            )
            and not (term.component or term.line_of)
        ]
    for term in (term for term in terms if term.component):
        raise ModelError(f'"{term.name}" is penalised. Use random_effects("{term.component}").')
    rows = coefficients(fit, level).iloc[columns_of(design, terms)]
    with np.errstate(over="ignore"):
        ratios = np.exp(rows[["estimate", "lower", "upper"]])
    return ratios.rename(columns={"estimate": "ratio"}).assign(pvalue=rows["pvalue"])


def is_baseline(term: Term) -> bool:
    """Whether the term is a free effect for each age or calendar period."""
    return term.categorical and term.variables in (["age"], ["calendar"])


def every_term(fit: FitState, method: TestMethod | None) -> pd.DataFrame:
    """Each term tested with all the others kept."""
    check_option("method", method, TestMethod, optional=True)
    rows: dict[str, tuple[float, float, float, float, str]] = {}
    design = fit.solution.model.design
    for term in design.parts:
        if not term.factors or term.line_of:
            continue
        try:
            test = Nested.dropping(fit, find_terms(design, term.name)).test(method)
        except Untestable:
            rows[term.name] = (np.nan, 0, np.nan, np.nan, "cannot be tested")
        else:
            denominator = np.nan if test.df_denominator is None else test.df_denominator
            rows[term.name] = (test.statistic, test.df, denominator, test.pvalue, test.method)
    names = ["statistic", "df", "df_denominator", "pvalue", "method"]
    return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="term"), names)


def analysis_of_deviance(fit: FitState) -> pd.DataFrame:
    """Terms added one at a time, each fall in deviance scaled by the full model's dispersion."""
    fit.check_plain("The analysis of deviance", "Use tests().")
    model = fit.solution.model
    terms = [term for term in model.design.parts if term.width]
    steps = [solve(model.with_terms(terms[:count]))[0] for count in range(1, len(terms))]
    steps.append(fit.solution)
    ranks = [
        full_rank(s.model) if s.model.empty or s.model.recessions else s.basis.rank for s in steps
    ]
    df = np.diff(ranks, prepend=np.nan)
    fall = -np.diff([step.deviance for step in steps], prepend=np.nan).clip(max=0)
    size = np.where(df > 0, df, np.nan)
    if fit.variance == "poisson" or fit.df_resid <= 0:
        statistic, pvalue = fall, special.chdtrc(size, fall)
    else:
        statistic = fall / size / fit.scale
        pvalue = special.fdtrc(size, fit.df_resid, statistic)
    table = {
        "df": df,
        "deviance": fall,
        "df_resid": [step.df_resid for step in steps],
        "residual_deviance": [step.deviance for step in steps],
        "statistic": statistic,
        "pvalue": pvalue,
    }
    return pd.DataFrame(table, pd.Index([term.name for term in terms], name="term"))


def qaic_table(fits: Sequence[FitState]) -> pd.DataFrame:
    """QAIC = -2 log L / σ² + 2(k + 1), with the σ² of the largest model; best first."""
    for other in fits[1:]:
        check_same_data(fits[0], other)
    if any(
        f.options.family != "poisson" or (f.marginal and f.options.method == "ml") for f in fits
    ):
        raise ModelError("QAIC is for Poisson fits given their effects. Compare the fits' aic.")
    sizes = [fit.n_parameters for fit in fits]
    scale = max(float(np.nan_to_num(fits[int(np.argmax(sizes))].dispersion)), 1.0)
    qaic = np.array([fit.qaic(scale) for fit in fits])
    support = np.exp((qaic.min() - qaic) / 2)
    table = {
        "parameters": sizes,
        "deviance": [fit.deviance for fit in fits],
        "dispersion": scale,
        "qaic": qaic,
        "difference": qaic - qaic.min(),
        "weight": support / support.sum(),
    }
    formulas = pd.Index([fit.formula for fit in fits], name="formula")
    return pd.DataFrame(table, formulas).sort_values("qaic", kind="stable")
