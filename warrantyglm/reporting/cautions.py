"""What to distrust in a report, in plain words."""

from collections.abc import Iterator

from warrantyglm.data.audit import Reason
from warrantyglm.rates.service import half_month_notes
from warrantyglm.reporting.document import (
    LEAST_REACHED,
    NAMED,
    counted,
    listed,
    number_text,
    percent_text,
)
from warrantyglm.reporting.study import Study


def cautions(study: Study) -> list[str]:
    """Whatever could make the findings wrong."""
    notes = [*_input_cautions(study), *_immaturity(study)]
    for what, results in (("forecast", study.forecasts), ("reserve", study.reserves)):
        for result in results:
            notes += [
                f"{percent_text(share)} of the {what} rests on an assumption ({name}): {rule}."
                for name, (rule, share) in result.assumptions.iterrows()
            ]
            notes += result.notes
    for label, fit in study.models.items():
        if not fit.converged:
            notes.append(f"{label} did not converge. Do not use its figures.")
    notes += [f"{part} is left out. {reason}" for part, reason in study.left_out.items()]
    return list(dict.fromkeys(notes))


def _input_cautions(study: Study) -> Iterator[str]:
    data, table = study.data, study.source
    if data is not None:
        audit = data.audit.to_frame()
        meant = [Reason.AFTER_AS_OF.text, *map(str, data.inputs.selections)]
        lost = audit[(audit["outcome"] == "excluded") & ~audit["reason"].isin(meant)]
        if meant[1:]:
            yield f"Rows are left out, as asked, where {'; and where '.join(meant[1:])}."
        for name, lines in lost.groupby("table", sort=False):
            pairs = zip(lines["rows"], lines["reason"], strict=True)
            cost = f", costing {number_text(lines['cost'].sum())}," if lines["cost"].sum() else ""
            rows = lines["rows"].sum()
            yield (
                f"{rows:,} of the {audit.loc[audit['table'] == name, 'rows'].sum():,} {name} rows"
                f"{cost} {'is' if rows == 1 else 'are'} excluded: "
                f"{listed(f'{count:,} {reason}' for count, reason in pairs)}."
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
    young = frame[frame["reached"].between(LEAST_REACHED * units, 0.9 * units)]
    if len(young):
        shares = (
            f"{percent_text(row.reached / units)} through {counted(row.months, 'month')}"
            for row in young.tail(NAMED).itertuples()
        )
        yield (
            f"Not every unit has been followed for long: {listed(shares)} in service. Figures for "
            "those ages rest on the earlier sales, and assume that later ones behave alike."
        )
    if study.curves is not None and study.curves.table.timeline.clock == "elapsed":
        curves, (by,) = study.curves.to_frame(), study.curves.by
        enough = curves["at_risk"] >= curves.groupby(by)["at_risk"].transform("max") / 2
        months = curves[enough].groupby(by, sort=False)["age"].max() + 1
        if len(young := months[months < 0.7 * months.max()]):
            periods = (f"{name} ({counted(age, 'month')})" for name, age in young.items())
            yield (
                "These periods are immature, with half their units followed for no longer than "
                f"shown, so a later problem would not be seen yet: {listed(periods)}."
            )
