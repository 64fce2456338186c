"""Regressions in full, and whatever other results the user gave."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

from warrantyglm.regression import RegressionFit
from warrantyglm.regression.catalogue import Answer
from warrantyglm.reporting.document import Exhibit, Finding
from warrantyglm.reporting.study import ReportSection, Study, table_of
from warrantyglm.results import format_number, format_pvalue


def _regression(study: Study) -> Iterator[Exhibit]:
    several = len(study.models) > 1
    if several:
        yield from _side_by_side(study)
    for label, fit in study.models.items():
        name = f"{label}: " * several
        about, ratios = fit.describe(), fit.rate_ratios(level=study.level)
        answer = study.given.get(label)
        yield Exhibit(
            f"{name}{fit.formula}",
            ratios if len(ratios) else None,
            lead="Rate ratios: each level against the first, or the effect of one unit more, with "
            "the other terms held equal." * bool(len(ratios)),
            drawings=[answer.plot if isinstance(answer, Answer) else fit.plot],
            facts=about.facts,
            notes=about.notes,
        )
        if label in study.tests:
            lead = "Each term is tested with all the others kept."
            yield Exhibit(f"{name}Tests", study.tests[label], lead=lead)
        yield Exhibit(f"{name}Coefficients", fit.tidy(study.level))
        residuals = study.attempt(f"{name}Diagnostics", partial(fit.residuals, seed=study.seed))
        if residuals is not None:
            on_table = table_of(fit) is not None
            yield Exhibit.of(
                residuals,
                title=f"{name}Diagnostics",
                lead="A model that fits leaves no pattern. A row of one colour is a sale period "
                "that differs, and a diagonal is a calendar period." * on_table,
                drawings=[*[residuals.plot] * on_table, residuals.plot_fitted],
                shown=pd.DataFrame(),
            )


def _side_by_side(study: Study) -> Iterator[Exhibit]:
    def cell(row: pd.Series) -> str:
        ratio, lower, upper = (format_number(row[name]) for name in ("ratio", "lower", "upper"))
        return "not identified" if pd.isna(row["ratio"]) else f"{ratio} ({lower} to {upper})"

    columns = {}
    for label, fit in study.models.items():
        ratios = fit.rate_ratios(level=study.level)
        cells = {term: cell(row) for term, row in ratios.iterrows()}
        columns[label] = pd.Series({"formula": fit.formula, **cells}, dtype=object)
    lead = (
        f"Rate ratios with {100 * study.level:g}% limits. A blank is a term the model leaves out."
    )
    yield Exhibit("Models side by side", pd.concat(columns, axis=1, sort=False), lead=lead)
    first, *others = study.models.values()
    if (
        ranks := study.attempt("The ranking of models", lambda: first.compare(*others))
    ) is not None:
        yield Exhibit(
            "Models ranked", ranks, lead="The lowest QAIC is best; under 2 apart is a tie."
        )


def _further(study: Study) -> Iterator[Exhibit]:
    for label, result in study.given.items():
        if isinstance(result, study.placed):
            continue
        title = result.describe().title
        yield Exhibit.of(result, title=title if label.startswith(title) else f"{label}: {title}")
        made = (study.attempt(*part) for part in result.companions().items())
        yield from (Exhibit.of(part) for part in made if part is not None)


def _answer_finding(label: str, answer: Answer, level: float) -> Finding:
    test = answer.test
    strength = "evidence" if test.pvalue < 1 - level else "no clear evidence"
    if np.isnan(test.pvalue):
        return Finding(label, f"{answer.question} These data cannot tell.")
    return Finding(
        label,
        f"{answer.question} There is {strength} against {test.hypothesis} "
        f"({format_pvalue(test.pvalue)}).",
    )


def _model_finding(label: str, fit: RegressionFit, study: Study) -> Finding:
    if not fit.converged:
        return Finding(label, f"{fit.formula} did not converge.")
    tests, level = study.tests[label], study.level
    text = []
    for term, pvalue in tests["pvalue"].items():
        verdict = "affects the claim rate" if pvalue < 1 - level else "shows no clear effect"
        text.append(
            f"{term} cannot be tested."
            if np.isnan(pvalue)
            else f"{term} {verdict} ({format_pvalue(pvalue)})."
        )
    return Finding(label, f"With {fit.formula}:" if text else fit.formula, points=text)


def _findings(study: Study) -> Iterator[Finding]:
    """One for each given model that has a conclusion, in the order given."""
    for label, result in study.given.items():
        if isinstance(result, Answer):
            yield _answer_finding(label, result, study.level)
        elif isinstance(result, RegressionFit):
            yield _model_finding(label, result, study)
        elif (about := result.describe()).verdict:
            yield Finding(about.title, about.verdict)


REGRESSION = ReportSection("Regression", _regression, _findings, shows=(Answer, RegressionFit))
FURTHER = ReportSection("Further results", _further)
