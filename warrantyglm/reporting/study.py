"""The results behind a report: those the user gave, and the usual ones that are still missing."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import TypeVar

import pandas as pd

from warrantyglm.data.dataset import WarrantyData
from warrantyglm.data.inputs import time_on
from warrantyglm.data.production import DERIVED, OF_SALE
from warrantyglm.errors import WarrantyError
from warrantyglm.monitoring import EarlyWarning, monitor
from warrantyglm.prediction import Forecast, Reserve, forecast, reserve
from warrantyglm.prediction.default import model_for
from warrantyglm.projection.protocol import Forecastable
from warrantyglm.rates import ClaimRates, claim_rates, claims_per_thousand
from warrantyglm.rates.service import InService
from warrantyglm.regression import RegressionFit, compare_periods
from warrantyglm.regression.catalogue import Answer
from warrantyglm.regression.periods import PeriodComparison
from warrantyglm.reporting.document import Exhibit, Finding
from warrantyglm.results import Result
from warrantyglm.tables import ClaimTable, tabulate
from warrantyglm.tables.nowcast import Nowcast
from warrantyglm.validation import check_probability, whole_number
from warrantyglm.variance.components import Variance

PERIOD_COLUMNS = {*DERIVED, *OF_SALE} - {"production_date", "storage_days"}
_MOST_PERIODS = 8  # as many curves as there are colours
T = TypeVar("T")

ALPHA = 0.01  # the chance of any false alarm, shared between the runs of `monitor`


def knows_production(data: WarrantyData) -> bool:
    """Whether both the units and the claims can be split by production date."""
    linked = data.inputs.by_id or "production_date" in data.inputs.claims.headings
    return data.has("production_date") and linked


def with_few_periods(data: WarrantyData) -> WarrantyData:
    """Unless the user has set it, widen `production_period` until there are only a few."""
    name, axis = "production_period", data.axis
    if not knows_production(data) or data.derived[name] is not DERIVED[name]:
        return data
    if (built := data.production_dates().dropna()).empty:
        return data
    span = time_on(axis, built.max()) - time_on(axis, built.min())
    if axis.unit is None:
        return data.with_production_period(days=math.floor(span / _MOST_PERIODS) + 1)
    needed = (span / axis.length("month") + 1) / _MOST_PERIODS
    months = next((n for n in (1, 2, 3, 6) if n >= needed), 12 * math.ceil(needed / 12))
    months = max(months, round(1 / axis.length("month")))
    return data if months == 1 else data.with_production_period(months=months)


def period_column(data: WarrantyData, table: ClaimTable) -> str | None:
    """The production period, or failing it the shortest sale period of which there are few."""
    if knows_production(data):
        return "production_period"
    sold = table.exposure.profiles.sale
    if data.axis.unit is None or sold.min() == sold.max():
        return None
    for name in ("month", "quarter"):
        if data.axis.length(name) >= 1:
            numbers = data.axis.periods(name, 0).number([sold.min(), sold.max()])
            if numbers[1] - numbers[0] < _MOST_PERIODS:
                return f"sale_{name}"
    return "sale_year"


def a_year(table: ClaimTable | None) -> int | None:
    """The periods in a year; None when their length is unknown."""
    if table is None:
        return 12
    periods = table.timeline.periods
    if periods.axis.unit is None:
        return None
    return max(round(periods.axis.length("year") * periods.axis.resolution / periods.length), 1)


def cover_ends(table: ClaimTable) -> bool:
    """Whether there is an age past which no unit is covered."""
    warranty = table.warranty
    return bool(warranty and warranty.length_in_days and not warranty.renewing)


def watch(
    table: ClaimTable,
    alpha: float,
    looks: int = 12,
    by: Sequence[str] = (),
    variance: Variance | None = None,
) -> list[EarlyWarning]:
    """Watch each value of `by`; or else all claims together, and each of several types as well.

    The runs share `alpha`, so that it bounds the chance of a false alarm in any of them.
    """
    periods = [name for name in by if name in PERIOD_COLUMNS]
    groups = [name for name in by if name not in periods]
    if (data := table.data) is not None:
        if not periods and knows_production(data) and data.axis.unit is not None:
            periods = ["production_month"]
        table = table.retabulate(by=[*periods, *(groups or ["type"] * data.has("type"))])
    runs = [groups, ["type"]] if table.n_types > 1 and not groups else [groups]
    cohort, share = next(iter(periods), None), alpha / len(runs)
    return [
        monitor(table, run, share, looks=looks, cohort=cohort, variance=variance) for run in runs
    ]


@dataclass(frozen=True, eq=False)
class Study:
    """Each part is worked out when first asked for, and is None if these data cannot give it."""

    given: Mapping[str, Result]  # by label
    level: float
    seed: int
    horizon: int | None
    command: str = ""  # what was typed to make the report
    by_default: bool = field(default=False, kw_only=True)  # forecast from none of the given fits
    placed: tuple[type[Result], ...] = ()  # classes of result that have a section of their own
    left_out: dict[str, str] = field(default_factory=dict)  # each missing part, and why

    def __post_init__(self) -> None:
        check_probability("level", self.level)
        if self.horizon is not None:
            whole_number("horizon", self.horizon)

    def attempt(self, part: str, make: Callable[[], T]) -> T | None:
        """What `make` returns, or None with its refusal kept for the reader."""
        try:
            return make()
        except WarrantyError as error:
            self.left_out[part] = str(error)
            return None

    def of_type(self, kind: type[T]) -> dict[str, T]:
        """The given results of exactly this class."""
        return {label: result for label, result in self.given.items() if type(result) is kind}

    @cached_property
    def source(self) -> ClaimTable | None:
        """The first table among the given results, or behind one of them."""
        for result in self.given.values():
            if (table := table_of(result)) is not None:
                return table
        data = next(iter(self.of_type(WarrantyData).values()), None)
        return None if data is None else tabulate(data)

    @cached_property
    def data(self) -> WarrantyData | None:
        """The audited rows, which a ready triangle and a stored table do not have."""
        of_source = None if self.source is None else self.source.data
        return of_source or next(iter(self.of_type(WarrantyData).values()), None)

    @cached_property
    def table(self) -> ClaimTable | None:
        """The counts by `group`, on the calendar clock, by month or a longer period."""
        source = self.source
        if source is None or source.data is None:
            return source
        changes = {"clock": "calendar", "delay": source.delay, "exact_age": True}
        periods = source.timeline.periods
        if periods.axis.unit is not None and periods.name in ("day", "week"):
            changes["period"] = "month"
        # A period column that the user has tabulated is kept as it is.
        period_columns = [name for name in source.unit_by if name in PERIOD_COLUMNS]
        data = source.data if period_columns else with_few_periods(source.data)
        by = period_columns[:1] or period_column(data, source)
        grouped = self.attempt("Periods", lambda: source.retabulate(data=data, by=by, **changes))
        return grouped or source.retabulate(by=None, **changes)

    @cached_property
    def group(self) -> str | None:
        """The column that holds the production periods, or failing them the sale periods."""
        names = () if self.table is None else self.table.unit_by
        return next((name for name in names if name in PERIOD_COLUMNS), None)

    @cached_property
    def overall(self) -> ClaimRates | None:
        """The whole fleet's curve."""
        if (table := self.table) is None:
            return None
        return self.attempt("Claims by age", lambda: claim_rates(table, level=self.level))

    @cached_property
    def in_service(self) -> InService | None:
        """Claims per thousand at the usual months in service."""
        return self._in_service(None)

    @cached_property
    def by_build_month(self) -> InService | None:
        """The same for each month of production, or failing that of sale."""
        if self.in_service is None or self.group is None:
            return None
        return self._in_service(f"{self.group.split('_')[0]}_month")

    @cached_property
    def curves(self) -> ClaimRates | None:
        """A curve for each period, by elapsed time in service where the dates allow."""
        table, group = self.table, self.group
        if table is None or group is None:
            return None
        if table.data is not None and table.timeline.periods.axis.kind == "day":
            table = table.retabulate(period="month", clock="elapsed")
        return self.attempt("Curves", lambda: claim_rates(table, by=group, level=self.level))

    @cached_property
    def comparison(self) -> PeriodComparison | None:
        """The periods against each other."""
        table, by = self.table, self.group or "sale"
        if given := self.of_type(PeriodComparison):
            return next(iter(given.values()))
        if table is None or table.cohorts[by].nunique() < 2:
            return None
        return self.attempt(
            "The comparison of periods",
            lambda: compare_periods(table, by, level=self.level, seed=self.seed),
        )

    @cached_property
    def nowcast(self) -> Nowcast | None:
        """Claims that have occurred, reported or not."""
        table = self.table
        if table is None or (delay := table.delay) is None or table.data is None:
            return None
        return self.attempt("The nowcast", lambda: delay.nowcast(table.data, level=self.level))

    @cached_property
    def models(self) -> dict[str, RegressionFit]:
        """The given regressions, or else the one that compares the periods."""
        fits = {
            label: result.fit if isinstance(result, Answer) else result
            for label, result in self.given.items()
            if isinstance(result, RegressionFit | Answer)
        }
        return fits or ({} if self.comparison is None else {"Periods": self.comparison.fit})

    @cached_property
    def tests(self) -> dict[str, pd.DataFrame]:
        """A test of every term of each model that converged."""
        return {label: fit.tests() for label, fit in self.models.items() if fit.converged}

    @cached_property
    def warnings(self) -> list[EarlyWarning]:
        """Early warning for all claims together, and for each claim type."""
        table = self.table
        if (given := self.of_type(EarlyWarning)) or table is None:
            return list(given.values())
        return self.attempt("Early warning", lambda: watch(table, ALPHA)) or []

    @cached_property
    def basis(self) -> Forecastable | None:
        """The fit from which the forecast and the reserve are made."""
        for result in () if self.by_default else self.given.values():
            fit = result.fit if isinstance(result, Answer) else result
            if isinstance(fit, Forecastable) and fit.suits_report(self.table):
                return fit
        if (table := self.table) is None or (source := self.source) is None:
            return None
        if source.timeline != table.timeline:
            source = table.retabulate(by=source.by, data=source.data, exact_age=False)
        return self.attempt("The forecast", partial(model_for, source))

    @cached_property
    def forecasts(self) -> list[Forecast]:
        """The claims of the coming year, or of `horizon` periods."""
        if (given := self.of_type(Forecast)) or (basis := self.basis) is None:
            return list(given.values())
        made = self.attempt(
            "The forecast",
            lambda: forecast(
                basis, self.horizon or a_year(self.table), level=self.level, seed=self.seed
            ),
        )
        return [] if made is None else [made]

    @cached_property
    def reserves(self) -> list[Reserve]:
        """The cost still to be paid on the units sold."""
        costed = self.table is not None and self.table.events.cost is not None
        if (given := self.of_type(Reserve)) or not costed:
            return list(given.values())
        if (basis := self.basis) is None or table_of(basis) is None:
            return []
        if self.table is not None and self.table.warranty and not cover_ends(self.table):
            self.left_out["The reserve"] = "It needs cover that ends. Load the data with warranty=."
            return []
        made = self.attempt("The reserve", lambda: reserve(basis, level=self.level, seed=self.seed))
        return [] if made is None else [made]

    def _in_service(self, by: str | None) -> InService | None:
        table = self.table
        if table is None or table.data is None or table.data.axis.unit is None:
            return None
        made = self.attempt(
            "Claims per thousand", lambda: claims_per_thousand(table, by=by, level=self.level)
        )
        return made if made is not None and len(made.to_frame()) else None


@dataclass(frozen=True)
class ReportSection:
    """One question: its evidence, its conclusions, and the classes of result that it shows."""

    title: str
    exhibits: Callable[[Study], Iterable[Exhibit]]
    findings: Callable[[Study], Iterable[Finding]] = lambda _: ()
    shows: tuple[type[Result], ...] = ()


def table_of(result: object) -> ClaimTable | None:
    """The table that a result is, or was estimated from."""
    while isinstance(result, Result) and not isinstance(result, ClaimTable):
        result = result.behind()
    return result if isinstance(result, ClaimTable) else None
