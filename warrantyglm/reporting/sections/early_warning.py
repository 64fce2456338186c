"""The alarms."""

from collections.abc import Iterator

from warrantyglm.monitoring import EarlyWarning
from warrantyglm.reporting.document import NAMED, Exhibit, Finding, counted, number_text
from warrantyglm.reporting.study import ReportSection, Study


def _warnings(study: Study) -> Iterator[Exhibit]:
    for run in study.warnings:
        what = f"By {', '.join(run.by)}" if run.by else "All claims together"
        yield Exhibit.of(run, title=f"{what}: {run.outcome}")


def _alarm_finding(runs: list[EarlyWarning]) -> Finding:
    alpha, looks = sum(run.alpha for run in runs), runs[0].looks
    promise = (
        f"If nothing were wrong, the chance of any alarm in {counted(looks, 'look')} at the data "
        f"would be at most {100 * alpha:g}%."
    )
    alarms = [(run, row) for run in runs for _, row in run.alarms.iterrows()]
    if not alarms:
        return Finding("Alarms", f"None. {promise}")
    alarms.sort(key=lambda pair: -pair[1].get("excess_cost", pair[1]["excess_claims"]))
    text = []
    for run, row in alarms[:NAMED]:
        place = {"calendar": "Claims made in", "sale": "Units sold in", "overall": ""}.get(
            row["kind"], "Units built in" if row["kind"].startswith("production") else row["kind"]
        )
        group = ", ".join(str(row[name]) for name in run.by if name in row)
        cost = f", {number_text(row['excess_cost'])} in extra cost" if "excess_cost" in row else ""
        text.append(
            f"{place} {row['period']}{f' ({group})' * bool(group)}: {row['claims']:,.0f} claims "
            f"against {number_text(row['expected'])} expected{cost}.".strip()
        )
    largest = " The largest:" * (len(alarms) > NAMED)
    return Finding("Alarms", f"{counted(len(alarms), 'alarm')}. {promise}{largest}", points=text)


def _findings(study: Study) -> list[Finding]:
    return [_alarm_finding(study.warnings)] if study.warnings else []


EARLY_WARNING = ReportSection("Early warning", _warnings, _findings, shows=(EarlyWarning,))
