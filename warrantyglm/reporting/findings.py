"""What the results say, and what to distrust in them, in plain words."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from warrantyglm.data.audit import Reason
from warrantyglm.data.axis import DAYS
from warrantyglm.monitoring import EarlyWarning
from warrantyglm.prediction import Forecast, Reserve
from warrantyglm.rates.service import half_month_notes
from warrantyglm.regression import RegressionFit
from warrantyglm.regression.catalogue import Answer
from warrantyglm.regression.periods import PeriodComparison
from warrantyglm.reporting.defaults import cover_ends
from warrantyglm.reporting.document import Finding
from warrantyglm.reporting.study import Study

_NAMED = 3  # periods, alarms or ratios spelled out in one finding
_LEAST_REACHED = 0.05  # of the fleet, for a time in service to make the headline


def findings(study: Study) -> list[Finding]:
    """The conclusions, in the order in which a manager asks for them."""
    found = [*_in_service(study)] or [*_at_last_age(study)]
    if study.comparison is not None:
        found.append(_periods(study.comparison, study.level))
    for label, result in study.given.items():
        if isinstance(result, Answer):
            found.append(_answer(label, result, study.level))
        elif isinstance(result, RegressionFit):
            found.append(_model(label, result, study))
        elif verdict := result.describe().facts.get("verdict"):
            found.append(Finding(result.describe().title, verdict))
    if study.warnings:
        found.append(_alarms(study.warnings))
    dated = study.table is None or not study.table.timeline.periods.axis.yearless
    found += [_forecast(forecast, dated) for forecast in study.forecasts]
    return [*found, *map(_reserve, study.reserves)]


def cautions(study: Study) -> list[str]:
    """Whatever could make the findings wrong."""
    notes = [*_input_cautions(study), *_immaturity(study)]
    for what, results in (("forecast", study.forecasts), ("reserve", study.reserves)):
        for result in results:
            notes += [
                f"{_percent(share)} of the {what} rests on an assumption ({name}): {rule}."
                for name, (rule, share) in result.assumptions.iterrows()
            ]
            notes += result.notes
    for label, fit in study.models.items():
        if not fit.converged:
            notes.append(f"{label} did not converge. Do not use its figures.")
    notes += [f"{part} is left out. {reason}" for part, reason in study.left_out.items()]
    return list(dict.fromkeys(notes))


def _in_service(study: Study) -> Iterator[Finding]:
    if study.in_service is None or study.table is None:
        return
    frame, limits = (
        study.in_service.to_frame().dropna(subset="per_thousand"),
        _interval(study.level),
    )
    frame = frame[frame["reached"] >= _LEAST_REACHED * study.table.cohorts["units"].sum()]
    if cover_ends(study.table):  # later months repeat the figure at the end of cover
        assert study.table.warranty and study.table.warranty.length_in_days
        cover = round(study.table.warranty.length_in_days / DAYS["month"])
        frame = frame[frame["months"].shift(fill_value=0) < cover]
    if frame.empty:
        return
    last, earlier = frame.iloc[-1], frame.iloc[:-1].tail(_NAMED)
    months = _count(int(last["months"]), "month")
    measures = (
        ("Claims", "claims per thousand units", ["per_thousand", "lower", "upper"], _number),
        ("Cost", "cost per unit", ["cost_per_unit", "cost_lower", "cost_upper"], _money),
    )
    for topic, name, columns, written in measures[: 1 + ("cost_per_unit" in frame)]:
        value, lower, upper = map(written, last[columns])
        text = f"By {months} in service, {name} come{'s' * (topic == 'Cost')} to {value} "
        text += f"({limits} {lower} to {upper})."
        if len(earlier):
            pairs = zip(earlier[columns[0]], earlier["months"], strict=True)
            steps = (f"{written(then)} by {_count(month, 'month')}" for then, month in pairs)
            text += f" Earlier: {_listed(steps)}."
        yield Finding(topic, text, value, f"{name} by {months} in service")


def _at_last_age(study: Study) -> Iterator[Finding]:
    """For data that cannot give months in service."""
    if study.overall is None:
        return
    frame = study.overall.to_frame()
    last = frame[frame["at_risk"] >= _LEAST_REACHED * frame["at_risk"].max()].iloc[-1]
    value, lower, upper = map(_number, last[["cumulative", "lower", "upper"]])
    age = f"age {last['age']:,.0f}"
    yield Finding(
        "Claims",
        f"By the end of {age} ({study.overall.table.timeline.name}), claims per unit come to "
        f"{value} ({_interval(study.level)} {lower} to {upper}).",
        value,
        f"claims per unit by {age}",
    )


def _periods(comparison: PeriodComparison, level: float) -> Finding:
    frame, pvalue = comparison.to_frame(), comparison.overall.pvalue
    by = frame.columns[0]
    kind = by.split("_")[0]
    topic = f"{kind.capitalize()} periods" if kind in ("production", "sale") else f"Groups by {by}"
    groups = f"{len(frame):,} {topic[0].lower()}{topic[1:]}"
    if np.isnan(pvalue):
        return Finding(topic, f"These data cannot test whether the {groups} differ.")
    if pvalue >= 1 - level:
        doubt = f"There is no clear evidence that the {groups} differ at equal ages ({_p(pvalue)})."
        return Finding(topic, doubt)
    text = [f"At equal ages the {groups} differ ({_p(pvalue)})."]
    marked = frame[frame["adjusted_pvalue"] < 1 - level]
    marked = marked.sort_values("adjusted_pvalue").sort_values(
        "ratio", key=lambda ratio: ratio < 1, kind="stable"
    )
    # One bad period makes every other look better than a rest that includes it.
    worse = marked[marked["ratio"] > 1]
    marked = worse if len(worse) else marked
    for _, row in marked.head(_NAMED).iterrows():
        ratio, lower, upper = map(_ratio, row[["ratio", "lower", "upper"]])
        text.append(
            f"{row[by]} is {'worse' if row['ratio'] > 1 else 'better'}, at {ratio} times the claim "
            f"rate of the rest ({_interval(level)} {lower} to {upper})."
        )
    if len(marked) > _NAMED:
        text.append(f"{len(marked) - _NAMED:,} more stand out.")
    if marked.empty:
        text.append("No single one stands out from the rest.")
    if comparison.change is not None:
        changes = comparison.change.to_frame()
        changes = changes[changes["pvalue"] < 1 - level].sort_values("date")
        if len(changes):
            steps = (
                f"{'rose' if ratio > 1 else 'fell'} from {_date(date)}"
                for date, ratio in zip(changes["date"], changes["ratio"], strict=True)
            )
            text.append(f"By {kind} date, the rate {_listed(steps)}.")
    return Finding(topic, " ".join(text))


def _answer(label: str, answer: Answer, level: float) -> Finding:
    test = answer.test
    strength = "evidence" if test.pvalue < 1 - level else "no clear evidence"
    if np.isnan(test.pvalue):
        return Finding(label, f"{answer.question} These data cannot tell.")
    return Finding(
        label,
        f"{answer.question} There is {strength} against {test.hypothesis} ({_p(test.pvalue)}).",
    )


def _model(label: str, fit: RegressionFit, study: Study) -> Finding:
    if not fit.converged:
        return Finding(label, f"{fit.formula} did not converge.")
    tests, level = study.tests[label], study.level
    text = []
    for term, pvalue in tests["pvalue"].items():
        verdict = "affects the claim rate" if pvalue < 1 - level else "shows no clear effect"
        text.append(
            f"{term} cannot be tested." if np.isnan(pvalue) else f"{term} {verdict} ({_p(pvalue)})."
        )
    return Finding(label, f"With {fit.formula}:" if text else fit.formula, points=text)


def _alarms(runs: list[EarlyWarning]) -> Finding:
    alpha, looks = sum(run.alpha for run in runs), runs[0].looks
    promise = (
        f"If nothing were wrong, the chance of any alarm in {_count(looks, 'look')} at the data "
        f"would be at most {100 * alpha:g}%."
    )
    alarms = [(run, row) for run in runs for _, row in run.alarms.iterrows()]
    if not alarms:
        return Finding("Alarms", f"None. {promise}")
    alarms.sort(key=lambda pair: -pair[1].get("excess_cost", pair[1]["excess_claims"]))
    text = []
    for run, row in alarms[:_NAMED]:
        place = {"calendar": "Claims made in", "sale": "Units sold in", "overall": ""}.get(
            row["kind"], "Units built in" if row["kind"].startswith("production") else row["kind"]
        )
        group = ", ".join(str(row[name]) for name in run.by if name in row)
        cost = f", {_number(row['excess_cost'])} in extra cost" if "excess_cost" in row else ""
        text.append(
            f"{place} {row['period']}{f' ({group})' * bool(group)}: {row['claims']:,.0f} claims "
            f"against {_number(row['expected'])} expected{cost}.".strip()
        )
    largest = " The largest:" * (len(alarms) > _NAMED)
    return Finding("Alarms", f"{_count(len(alarms), 'alarm')}. {promise}{largest}", points=text)


def _forecast(forecast: Forecast, dated: bool) -> Finding:
    total, ends = forecast.total, forecast.to_frame()["end"].dropna()
    until = ""
    if len(ends):
        until = f" up to {_date(ends.iloc[-1])}" if dated else f" in {_count(len(ends), 'month')}"
    what = "more claims" if forecast.measure == "claims" else "more in cost"
    value = _number(total["expected"])
    text = f"Expect {value} {what}{until} {_limits(total, forecast.level)}."
    if (parts := forecast.by_part["expected"]).get("unreported", 0) > 0:
        text += f" Of that, {_number(parts['unreported'])} have occurred but are not yet reported."
    if "future sales" not in parts:
        text += " Units not yet sold are not counted."
    return Finding("Forecast", text, value, f"{what} expected{until}")


def _reserve(reserve: Reserve) -> Finding:
    value = _number(reserve.total["expected"])
    text = f"{value} is still to be paid on the units sold {_limits(reserve.total, reserve.level)}"
    if reserve.within_year is not None:
        soon = _number(reserve.within_year["expected"])
        text += f", {'all' if soon == value else soon} of it within twelve months"
    return Finding("Reserve", f"{text}.", value, "still to be paid on the units sold")


def _input_cautions(study: Study) -> Iterator[str]:
    data, table = study.data, study.source
    if data is not None:
        audit = data.audit.to_frame()
        lost = audit[
            (audit["outcome"] == "excluded") & (audit["reason"] != Reason.AFTER_AS_OF.text)
        ]
        for name, lines in lost.groupby("table", sort=False):
            pairs = zip(lines["rows"], lines["reason"], strict=True)
            cost = f", costing {_number(lines['cost'].sum())}," if lines["cost"].sum() else ""
            rows = lines["rows"].sum()
            yield (
                f"{rows:,} of the {audit.loc[audit['table'] == name, 'rows'].sum():,} {name} rows"
                f"{cost} {'is' if rows == 1 else 'are'} excluded: "
                f"{_listed(f'{count:,} {reason}' for count, reason in pairs)}."
            )
        if data.undated_are == "unknown" and table and len(table.exposure.profiles.unit_errors):
            yield "Units without a sale date are counted all the same, on estimated sale dates."
        yield from (note for note in data.notes if note not in data.audit.cautions())
    if table is not None:
        yield from table.notes
        if table.delay is None and data is not None:
            yield (
                "No reporting delay is allowed for. If claims take time to arrive, recent periods "
                "look better than they are and the forecast is too low."
            )


def _immaturity(study: Study) -> Iterator[str]:
    if study.in_service is None or study.table is None:
        return
    frame, units = study.in_service.to_frame(), study.table.cohorts["units"].sum()
    yield from half_month_notes(study.table)
    young = frame[frame["reached"].between(_LEAST_REACHED * units, 0.9 * units)]
    if len(young):
        shares = (
            f"{_percent(row.reached / units)} through {_count(row.months, 'month')}"
            for row in young.tail(_NAMED).itertuples()
        )
        yield (
            f"Not every unit has been followed for long: {_listed(shares)} in service. Figures for "
            "those ages rest on the earlier sales, and assume that later ones behave alike."
        )
    if study.curves is not None and study.curves.table.timeline.clock == "elapsed":
        curves, (by,) = study.curves.to_frame(), study.curves.by
        enough = curves["at_risk"] >= curves.groupby(by)["at_risk"].transform("max") / 2
        months = curves[enough].groupby(by, sort=False)["age"].max() + 1
        if len(young := months[months < 0.7 * months.max()]):
            periods = (f"{name} ({_count(age, 'month')})" for name, age in young.items())
            yield (
                "These periods are immature, with half their units followed for no longer than "
                f"shown, so a later problem would not be seen yet: {_listed(periods)}."
            )


def _limits(row: pd.Series, level: float) -> str:
    return f"({_interval(level)} {_number(row['lower'])} to {_number(row['upper'])})"


def _interval(level: float) -> str:
    return f"{100 * level:g}% interval"


def _number(value: float) -> str:
    """Three significant digits, with larger numbers written out in full."""
    if not np.isfinite(value):
        return "unknown" if np.isnan(value) else "no limit"
    decimals = 0 if value == round(value) else max(2 - int(np.floor(np.log10(abs(value)))), 0)
    return f"{value:,.{decimals}f}"


def _money(value: float) -> str:
    return f"{value:,.2f}" if 1 <= abs(value) < 1000 else _number(value)


def _ratio(value: float) -> str:
    return f"{value:.2f}" if 0.1 <= value < 10 else _number(value)


def _percent(share: float) -> str:
    return "Under 1%" if share < 0.005 else f"{share:.0%}"


def _p(pvalue: float) -> str:
    return "p < 0.0001" if pvalue < 1e-4 else f"p = {pvalue:.2g}"


def _date(time: Any) -> str:
    if isinstance(time, pd.Timestamp):
        return f"{time:%Y-%m-%d}"
    return f"{time:.10g}" if isinstance(time, float) else str(time)


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def _listed(parts: Iterable[str]) -> str:
    *first, last = parts
    return f"{', '.join(first)} and {last}" if first else last
