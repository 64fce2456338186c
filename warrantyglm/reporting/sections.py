"""The evidence: each result as tables and pictures, with a line on how to read it."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from importlib.metadata import version
from typing import Any

import pandas as pd

from warrantyglm import __version__
from warrantyglm.data.dataset import WarrantyData
from warrantyglm.display import Result, axes, format_number, line_style
from warrantyglm.monitoring import EarlyWarning
from warrantyglm.prediction import Forecast, Reserve
from warrantyglm.rates import ClaimRates
from warrantyglm.rates.plots import plot_curves
from warrantyglm.regression import RegressionFit
from warrantyglm.regression.catalogue import Answer
from warrantyglm.regression.periods import PeriodComparison
from warrantyglm.reporting.document import Exhibit, Section
from warrantyglm.reporting.study import Study, table_of
from warrantyglm.tables import ClaimTable
from warrantyglm.usage import UsageFit

_PLACED = (
    Answer,
    ClaimTable,
    EarlyWarning,
    Forecast,
    PeriodComparison,
    RegressionFit,
    Reserve,
    WarrantyData,
)
_BUILD_LINES = 4  # times in service on the build-month chart
_EXCLUDED_ROWS = 10_000


def sections(study: Study, command: str) -> list[Section]:
    """Every section that has something to show."""
    parts = {
        "Claims by age": _by_age(study),
        "Periods compared": _periods(study),
        "Reporting delay": _delay(study),
        "Regression": _regression(study),
        "Further results": _further(study),
        "Early warning": _warnings(study),
        "Forecast and reserve": _future(study),
        "Data and settings": _inputs(study, command),
    }
    made = (Section(title, list(exhibits)) for title, exhibits in parts.items())
    return [section for section in made if section.exhibits]


def _by_age(study: Study) -> Iterator[Exhibit]:
    if study.in_service is not None:
        lead = (
            "Counted from each unit's own sale. Reached is the number of units that have been "
            "followed for that long."
        )
        yield Exhibit.of(study.in_service, lead=lead, drawings=())
    if (rates := study.curves or study.overall) is not None:
        yield _curves(rates)
    if study.by_build_month is not None:
        frame, (by,) = study.by_build_month.to_frame(), study.by_build_month.by
        # Later lines would hold only the first month or two.
        filled = frame[frame["reached"] > 0].groupby("months").size()
        months = filled.index[filled >= min(3, filled.max())][-_BUILD_LINES:]
        drawn = replace(study.by_build_month, _frame=frame[frame["months"].isin(months)])
        yield Exhibit.of(
            study.by_build_month,
            title=f"Claims per thousand by {by.replace('_', ' ')}",
            lead="Each line holds the time in service fixed, and stops at the last month whose "
            "units have reached it. Its final point rests on fewer units than the others.",
            drawings=[drawn.plot],
            notes=(),
        )


def _curves(rates: ClaimRates) -> Exhibit:
    frame, line = rates.to_frame(), rates.table.timeline
    clock, elapsed = f"Age ({line.name})", line.clock == "elapsed"
    if elapsed:  # the end of age 0 is one whole period in service
        frame, clock = frame.assign(age=frame["age"] + 1), line.name.capitalize()

    def cumulative(ax: Any) -> None:
        plot_curves(frame, rates.by, "cumulative", line.name, "Cumulative claims per unit", ax)
        ax.set_xlabel(clock)

    def at_risk(ax: Any) -> None:
        axes(ax, xlabel=clock, ylabel="Units at risk")
        groups = (
            frame.groupby(list(rates.by), sort=False, dropna=False) if rates.by else [(0, frame)]
        )
        for index, (_, rows) in enumerate(groups):
            ax.plot(rows["age"], rows["at_risk"], **line_style(index))
        ax.set_ylim(bottom=0)
        ax.xaxis.get_major_locator().set_params(integer=True)

    by = "".join(f" by {name.replace('_', ' ')}" for name in rates.by)
    return Exhibit.of(
        rates,
        title=f"Claims per unit{by}",
        lead="A steeper curve claims more. It is dotted where it rests on under a tenth of its "
        "units. The second chart shows those units, less the share whose claims would not yet have "
        "been reported.",
        drawings=[cumulative, at_risk],
    )


def _periods(study: Study) -> Iterator[Exhibit]:
    if (comparison := study.comparison) is None:
        return
    yield Exhibit.of(
        comparison,
        title=comparison.describe().title.replace("_", " "),
        lead="Each period against all the others, at equal ages. The adjusted p-value allows for "
        "there being several periods to choose from.",
    )
    if comparison.change is not None:
        lead = "Where the line leaves the grey band, chance alone is an unlikely explanation."
        yield Exhibit.of(comparison.change, lead=lead)


def _delay(study: Study) -> Iterator[Exhibit]:
    if study.table is not None and study.table.delay is not None:
        lead = "Recent exposure is scaled down by these shares, so that late reports bias nothing."
        yield Exhibit.of(study.table.delay, lead=lead)
    if study.nowcast is not None:
        lead = (
            "Reported claims scaled up by the delay alone, so the last days are very uncertain. "
            "The forecast also uses the claim rates, and is more precise."
        )
        yield Exhibit.of(study.nowcast, lead=lead, shown=study.nowcast.to_frame().tail(6))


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
        if isinstance(result, _PLACED):
            continue
        title = result.describe().title
        yield Exhibit.of(result, title=title if label.startswith(title) else f"{label}: {title}")
        if isinstance(result, UsageFit):
            parts: dict[str, Callable[[], Result]] = {
                "The choice of limits": result.compare_limits,
                "The sensitivity table": result.sensitivity,
                "The curve by age": result.by_age,
                "The curve by usage": result.by_usage,
                "The check of residuals": result.check_residuals,
                "The check of counts": result.check_counts,
            }
            if "claim type" in result.describe().facts:
                parts["The comparison of claim types"] = result.compare_types
            made: list[Result | None] = [study.attempt(*part) for part in parts.items()]
            yield from (Exhibit.of(part) for part in (*made, result.audit) if part is not None)


def _warnings(study: Study) -> Iterator[Exhibit]:
    for run in study.warnings:
        what = f"By {', '.join(run.by)}" if run.by else "All claims together"
        yield Exhibit.of(run, title=f"{what}:{run.describe().title.partition(':')[2]}")


def _future(study: Study) -> Iterator[Exhibit]:
    for result in (*study.forecasts, *study.reserves):
        exhibit = Exhibit.of(result)
        yield exhibit
        yield Exhibit(f"{exhibit.title}, by sale period", result.by_sale, shown=pd.DataFrame())


def _inputs(study: Study, command: str) -> Iterator[Exhibit]:
    settings: dict[str, object] = {}
    if (data := study.data) is not None:
        audit = Exhibit.of(data.audit, facts={}, notes=())
        yield replace(audit, lead="Every input row is kept, or excluded for one reason.")
        lines = data.audit.to_frame()
        if 0 < lines.loc[lines["outcome"] == "excluded", "rows"].sum() <= _EXCLUDED_ROWS:
            yield Exhibit("Excluded rows", data.audit.rows(), shown=pd.DataFrame())
        settings |= {**data.audit.describe().facts, "as of": data.as_of_text}
        settings |= {"warranty": data.warranty, **data.read_with}
    if (table := study.source) is not None:
        settings |= table.facts("age", "exposure", "reporting delay")
        settings["by"] = ", ".join(table.by) or "nothing"
    for label, fit in study.models.items():
        settings[f"formula ({label})"] = f"{fit.formula}, {fit.variance} variance"
    libraries = (f"{name} {version(name)}" for name in ("numpy", "scipy", "pandas", "patsy"))
    settings |= {"level": study.level, "seed": study.seed} | (
        {"command": command} if command else {}
    )
    settings["versions"] = ", ".join([f"warrantyglm {__version__}", *libraries])
    rows = [(name, str(value)) for name, value in settings.items()]
    yield Exhibit("Settings", pd.DataFrame(rows, columns=["setting", "value"]))
