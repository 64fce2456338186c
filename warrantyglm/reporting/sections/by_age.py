"""Claims by age: per thousand, as curves, and by build month."""

from collections.abc import Iterator
from typing import Any

from warrantyglm.plotting import axes, line_style, plot_curves
from warrantyglm.rates import ClaimRates
from warrantyglm.reporting.document import (
    LEAST_REACHED,
    NAMED,
    Exhibit,
    Finding,
    counted,
    interval_text,
    listed,
    money_text,
    number_text,
)
from warrantyglm.reporting.study import ReportSection, Study, cover_ends
from warrantyglm.time_axis import DAYS

_BUILD_LINES = 4  # times in service on the build-month chart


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
        yield Exhibit.of(
            study.by_build_month,
            title=f"Claims per thousand by {by.replace('_', ' ')}",
            lead="Each line holds the time in service fixed, and stops at the last month whose "
            "units have reached it. Its final point rests on fewer units than the others.",
            drawings=[study.by_build_month.at_months(months).plot],
            notes=(),
        )


def _curves(rates: ClaimRates) -> Exhibit:
    frame, timeline = rates.to_frame(), rates.table.timeline
    clock, elapsed = f"Age ({timeline.name})", timeline.clock == "elapsed"
    if elapsed:  # the end of age 0 is one whole period in service
        frame, clock = frame.assign(age=frame["age"] + 1), timeline.name.capitalize()

    def cumulative(ax: Any) -> None:
        plot_curves(frame, rates.by, "cumulative", timeline.name, "Cumulative claims per unit", ax)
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


def _in_service_findings(study: Study) -> Iterator[Finding]:
    if study.in_service is None or study.table is None:
        return
    frame, limits = (
        study.in_service.to_frame().dropna(subset="per_thousand"),
        interval_text(study.level),
    )
    frame = frame[frame["reached"] >= LEAST_REACHED * study.table.cohorts["units"].sum()]
    if cover_ends(study.table):  # later months repeat the figure at the end of cover
        assert study.table.warranty and study.table.warranty.length_in_days
        cover = round(study.table.warranty.length_in_days / DAYS["month"])
        frame = frame[frame["months"].shift(fill_value=0) < cover]
    if frame.empty:
        return
    last, earlier = frame.iloc[-1], frame.iloc[:-1].tail(NAMED)
    months = counted(int(last["months"]), "month")
    measures = (
        ("Claims", "claims per thousand units", ["per_thousand", "lower", "upper"], number_text),
        ("Cost", "cost per unit", ["cost_per_unit", "cost_lower", "cost_upper"], money_text),
    )
    for topic, name, columns, written in measures[: 1 + ("cost_per_unit" in frame)]:
        value, lower, upper = map(written, last[columns])
        text = f"By {months} in service, {name} come{'s' * (topic == 'Cost')} to {value} "
        text += f"({limits} {lower} to {upper})."
        if len(earlier):
            pairs = zip(earlier[columns[0]], earlier["months"], strict=True)
            steps = (f"{written(then)} by {counted(month, 'month')}" for then, month in pairs)
            text += f" Earlier: {listed(steps)}."
        yield Finding(topic, text, value, f"{name} by {months} in service")


def _at_last_age(study: Study) -> Iterator[Finding]:
    """For data that cannot give months in service."""
    if study.overall is None:
        return
    frame = study.overall.to_frame()
    last = frame[frame["at_risk"] >= LEAST_REACHED * frame["at_risk"].max()].iloc[-1]
    value, lower, upper = map(number_text, last[["cumulative", "lower", "upper"]])
    age = f"age {last['age']:,.0f}"
    yield Finding(
        "Claims",
        f"By the end of {age} ({study.overall.table.timeline.name}), claims per unit come to "
        f"{value} ({interval_text(study.level)} {lower} to {upper}).",
        value,
        f"claims per unit by {age}",
    )


def _findings(study: Study) -> list[Finding]:
    return [*_in_service_findings(study)] or [*_at_last_age(study)]


BY_AGE = ReportSection("Claims by age", _by_age, _findings)
