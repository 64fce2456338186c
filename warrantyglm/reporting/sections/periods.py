"""Production periods against each other, and the reporting delay."""

from collections.abc import Iterator

import numpy as np

from warrantyglm.regression.periods import SCATTER, PeriodComparison
from warrantyglm.reporting.document import (
    NAMED,
    Exhibit,
    Finding,
    date_text,
    interval_text,
    listed,
    ratio_text,
)
from warrantyglm.reporting.study import ReportSection, Study
from warrantyglm.results import format_pvalue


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


def _period_finding(comparison: PeriodComparison, level: float) -> Finding:
    frame, pvalue = comparison.to_frame(), comparison.overall.pvalue
    by = frame.columns[0]
    kind = by.split("_")[0]
    topic = f"{kind.capitalize()} periods" if kind in ("production", "sale") else f"Groups by {by}"
    groups = f"{len(frame):,} {topic[0].lower()}{topic[1:]}"
    equal = "equal ages" + " and per unit still covered" * (comparison.fit.table.per == "covered")
    if np.isnan(pvalue):
        return Finding(topic, f"These data cannot test whether the {groups} differ.")
    if pvalue >= 1 - level:
        doubt = f"There is no clear evidence that the {groups} differ at {equal}"
        return Finding(topic, f"{doubt} ({format_pvalue(pvalue)}).")
    text = [f"At {equal} the {groups} differ ({format_pvalue(pvalue)})."]
    marked = frame[frame["adjusted_pvalue"] < 1 - level]
    if scatter := comparison.describe().facts.get(SCATTER):
        text.append(f"Ordinary batches scatter by about {scatter}; only those beyond it are named.")
        marked = marked[marked["stands_out"]]
    marked = marked.sort_values("adjusted_pvalue").sort_values(
        "ratio", key=lambda ratio: ratio < 1, kind="stable"
    )
    # One bad period makes every other look better than a rest that includes it.
    worse = marked[marked["ratio"] > 1]
    marked = worse if len(worse) else marked
    for _, row in marked.head(NAMED).iterrows():
        ratio, lower, upper = map(ratio_text, row[["ratio", "lower", "upper"]])
        text.append(
            f"{row[by]} is {'worse' if row['ratio'] > 1 else 'better'}, at {ratio} times the claim "
            f"rate of the rest ({interval_text(level)} {lower} to {upper})."
        )
    if len(marked) > NAMED:
        text.append(f"{len(marked) - NAMED:,} more stand out.")
    if marked.empty:
        text.append("No single one stands out from the rest.")
    if comparison.change is not None:
        changes = comparison.change.to_frame()
        changes = changes[changes["pvalue"] < 1 - level].sort_values("date")
        if len(changes):
            steps = (
                f"{'rose' if ratio > 1 else 'fell'} from {date_text(date)}"
                for date, ratio in zip(changes["date"], changes["ratio"], strict=True)
            )
            text.append(f"By {kind} date, the rate {listed(steps)}.")
    return Finding(topic, " ".join(text))


def _findings(study: Study) -> list[Finding]:
    return [] if study.comparison is None else [_period_finding(study.comparison, study.level)]


PERIODS = ReportSection("Periods compared", _periods, _findings, shows=(PeriodComparison,))
DELAY = ReportSection("Reporting delay", _delay)
