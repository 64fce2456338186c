"""The forecast and the reserve."""

from collections.abc import Iterator

import pandas as pd

from warrantyglm.prediction import Forecast, Reserve
from warrantyglm.reporting.document import (
    Exhibit,
    Finding,
    counted,
    date_text,
    limits_text,
    number_text,
)
from warrantyglm.reporting.study import ReportSection, Study


def _future(study: Study) -> Iterator[Exhibit]:
    for result in (*study.forecasts, *study.reserves):
        exhibit = Exhibit.of(result)
        yield exhibit
        yield Exhibit(f"{exhibit.title}, by sale period", result.by_sale, shown=pd.DataFrame())


def _forecast_finding(forecast: Forecast, dated: bool) -> Finding:
    total, ends = forecast.total, forecast.to_frame()["end"].dropna()
    until = ""
    if len(ends):
        until = (
            f" up to {date_text(ends.iloc[-1])}" if dated else f" in {counted(len(ends), 'month')}"
        )
    what = "more claims" if forecast.measure == "claims" else "more in cost"
    value = number_text(total["expected"])
    text = f"Expect {value} {what}{until} {limits_text(total, forecast.level)}."
    if (parts := forecast.by_part["expected"]).get("unreported", 0) > 0:
        text += (
            f" Of that, {number_text(parts['unreported'])} have occurred but are not yet reported."
        )
    if "future sales" not in parts:
        text += " Units not yet sold are not counted."
    return Finding("Forecast", text, value, f"{what} expected{until}")


def _reserve_finding(reserve: Reserve) -> Finding:
    value = number_text(reserve.total["expected"])
    text = (
        f"{value} is still to be paid on the units sold {limits_text(reserve.total, reserve.level)}"
    )
    if reserve.within_year is not None:
        soon = number_text(reserve.within_year["expected"])
        text += f", {'all' if soon == value else soon} of it within twelve months"
    return Finding("Reserve", f"{text}.", value, "still to be paid on the units sold")


def _findings(study: Study) -> list[Finding]:
    dated = study.table is None or not study.table.timeline.periods.axis.yearless
    forecasts = [_forecast_finding(forecast, dated) for forecast in study.forecasts]
    return [*forecasts, *map(_reserve_finding, study.reserves)]


FUTURE = ReportSection("Forecast and reserve", _future, _findings, shows=(Forecast, Reserve))
