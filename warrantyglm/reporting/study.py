"""The results behind a report: those the user gave, and the usual ones that are still missing."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from numbers import Integral
from typing import Any, TypeVar

import pandas as pd

from warrantyglm.data.dataset import WarrantyData
from warrantyglm.display import Result
from warrantyglm.errors import ModelError, OptionError, WarrantyError, check_probability
from warrantyglm.monitoring import EarlyWarning
from warrantyglm.prediction import Forecast, Reserve, forecast, reserve
from warrantyglm.rates import ClaimRates, claim_rates, claims_per_thousand
from warrantyglm.rates.service import InService
from warrantyglm.regression import RegressionFit, compare_periods
from warrantyglm.regression.catalogue import Answer
from warrantyglm.regression.periods import PeriodComparison
from warrantyglm.reporting.defaults import (
    PERIOD_COLUMNS,
    a_year,
    cover_ends,
    period_column,
    watch,
    with_few_periods,
)
from warrantyglm.sales_delay import ReturnsFit
from warrantyglm.tables import ClaimTable, tabulate
from warrantyglm.tables.nowcast import Nowcast
from warrantyglm.usage import UsageFit

T = TypeVar("T")

ALPHA = 0.01  # the chance of any false alarm, shared between the runs of `monitor`


@dataclass(frozen=True, eq=False)
class Study:
    """Each part is worked out when first asked for, and is None if these data cannot give it."""

    given: Mapping[str, Result]  # by label
    level: float
    seed: int
    horizon: int | None
    left_out: dict[str, str] = field(default_factory=dict)  # each missing part, and why

    def __post_init__(self) -> None:
        check_probability("level", self.level)
        if self.horizon is not None and not (
            isinstance(self.horizon, Integral) and self.horizon > 0
        ):
            raise OptionError(f"horizon={self.horizon!r} must be a whole number of periods.")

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
        own = None if self.source is None else self.source.data
        return own or next(iter(self.of_type(WarrantyData).values()), None)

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
        own = [name for name in source.unit_by if name in PERIOD_COLUMNS]
        data = source.data if own else with_few_periods(source.data)
        by = own[:1] or period_column(data, source)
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
    def basis(self) -> Any:
        """The fit from which the forecast and the reserve are made."""
        for result in self.given.values():
            fit = result.fit if isinstance(result, Answer) else result
            if isinstance(fit, UsageFit | ReturnsFit):
                return fit
            own = table_of(fit) if isinstance(fit, RegressionFit) and fit.converged else None
            if own is not None and self.table is not None and own.timeline == self.table.timeline:
                return fit
        periods = self.comparison
        if periods is None or periods.overall.pvalue >= 1 - self.level:
            return self.overall
        # A period without claims has a fitted rate of zero, which is no basis for a reserve.
        return periods.fit if periods.frame["claims"].all() else self.overall

    @cached_property
    def forecasts(self) -> list[Forecast]:
        """The claims of the coming year, or of `horizon` periods."""
        if (given := self.of_type(Forecast)) or self.basis is None:
            return list(given.values())
        made = self.attempt(
            "The forecast",
            lambda: forecast(
                self.basis, self.horizon or a_year(self.table), level=self.level, seed=self.seed
            ),
        )
        return [] if made is None else [made]

    @cached_property
    def reserves(self) -> list[Reserve]:
        """The cost still to be paid on the units sold."""
        costed = self.table is not None and self.table.events.cost is not None
        if (given := self.of_type(Reserve)) or not costed:
            return list(given.values())
        if not isinstance(self.basis, RegressionFit | ClaimRates):
            return []
        if self.table is not None and self.table.warranty and not cover_ends(self.table):
            self.left_out["The reserve"] = "It needs cover that ends. Load the data with warranty=."
            return []
        made = self.attempt(
            "The reserve", lambda: reserve(self.basis, level=self.level, seed=self.seed)
        )
        return [] if made is None else [made]

    def _in_service(self, by: str | None) -> InService | None:
        table = self.table
        if table is None or table.data is None or table.data.axis.unit is None:
            return None
        made = self.attempt(
            "Claims per thousand", lambda: claims_per_thousand(table, by=by, level=self.level)
        )
        return made if made is not None and len(made.to_frame()) else None


def table_of(result: Result) -> ClaimTable | None:
    """The table that a result is, or was estimated from."""
    result = result.fit if isinstance(result, Answer | PeriodComparison) else result
    try:
        table = result.table if isinstance(result, RegressionFit | ClaimRates) else result
    except ModelError:
        return None  # a fit of a plain frame
    return table if isinstance(table, ClaimTable) else None
