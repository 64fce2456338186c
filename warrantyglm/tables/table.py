"""`ClaimTable`: claims and exposure by sale period, age and covariates."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cache, cached_property
from typing import Any, Literal, Protocol, runtime_checkable

import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionArray

from warrantyglm.data.dataset import WarrantyData
from warrantyglm.data.nevada import Layout, nevada_chart
from warrantyglm.data.warranty import Warranty
from warrantyglm.docstrings import documented
from warrantyglm.errors import DataError, OptionError, quietly, suggest
from warrantyglm.numerics.arrays import (
    FloatArray,
    IntArray,
    distinct_rows,
    divide,
    sum_by,
    whole_if_possible,
)
from warrantyglm.plotting import Axes, axes
from warrantyglm.results import Description, Result
from warrantyglm.tables.delay_estimate import may_differ_in_delay
from warrantyglm.tables.exact_age import EXACT_AGE, AgeSteps
from warrantyglm.tables.exposure import Exposure
from warrantyglm.tables.reporting_delay import ReportingDelay
from warrantyglm.tables.timeline import Clock, Timeline
from warrantyglm.tables.triangle import read_triangle
from warrantyglm.tables.usage_limit import USAGE_LIMIT, shows_usage
from warrantyglm.tables.weights import PART_MONTHS, ExposureWeight, Weight, reported_share
from warrantyglm.time_axis import PeriodLength
from warrantyglm.validation import By, check_option, column_names

Per = Literal["sold", "covered"]


@dataclass(frozen=True, eq=False)
class Events:
    """The claims one by one (cell by cell in a ready triangle), for variances that need them."""

    profile: IntArray
    type: IntArray
    age: IntArray
    claims: FloatArray
    cost: FloatArray | None = None  # NaN where a claim has none
    unit: IntArray | None = None
    tick: IntArray | None = None  # when each claim occurred; a ready triangle does not say

    def take(self, rows: IntArray) -> Events:
        """These rows."""
        return replace(
            self, **{n: part[rows] for n, part in vars(self).items() if part is not None}
        )

    def joined(self, other: Events) -> Events:
        """These rows and then those of `other`."""
        pairs = ((getattr(self, f.name), getattr(other, f.name)) for f in fields(self))
        parts: Any = (None if own is None else np.concatenate([own, more]) for own, more in pairs)
        return Events(*parts)


@dataclass(frozen=True, eq=False)
class ClaimedCells:
    """The cells that hold claims, in order of cohort, type and age."""

    cohort: IntArray
    type: IntArray
    age: IntArray
    claims: FloatArray
    cost: FloatArray | None


@runtime_checkable
class EstimatedSales(Protocol):
    """Sales that are estimated, as by `sales_delay.estimate_sales`."""

    def fleet(self, data: WarrantyData, by: list[str]) -> tuple[pd.DataFrame, FloatArray]:
        """Every unit sold, in the form of `data.cohorts(by)`, and the error in `units`.

        The error has a row for each independent one-SD change and a column for each row of units.
        """


@dataclass(frozen=True, eq=False, kw_only=True)
class Recipe(ABC):
    """The arguments of `tabulate`, and any further `weights`, kept to make the table again."""

    period: PeriodLength | None
    by: By
    delay: ReportingDelay | Literal["auto"] | None
    clock: Clock
    sales: EstimatedSales | None
    exact_age: bool
    per: Per = "sold"
    usage_rate: Any = None
    # Columns of the units that were found to differ in usage, and still count if `by` drops them.
    usage_by: tuple[str, ...] = ()
    weights: Sequence[ExposureWeight] = ()

    @abstractmethod
    def table(self, data: WarrantyData) -> ClaimTable:
        """The table of these data."""


@dataclass(frozen=True, eq=False, repr=False)
class ClaimTable(Result):
    """Made by `tabulate` or `from_counts`. Only the claims and each cohort's exposure are stored.

    A cohort is one sale period of one combination of the unit covariates; `cohorts` has a row for
    each, with its `sale` index and `units`. Likewise `types` has a row for each combination of the
    attributes of claims, and every cohort is exposed to each.
    """

    cohorts: pd.DataFrame
    exposure: Exposure
    events: Events
    by: tuple[str, ...] = ()
    types: pd.DataFrame = field(default_factory=lambda: pd.DataFrame(index=range(1)))
    delay: ReportingDelay | None = None
    warranty: Warranty | None = None
    data: WarrantyData | None = None
    notes: tuple[str, ...] = ()
    recipe: Recipe | None = None
    as_of_text: str = ""  # empty for a ready triangle

    @classmethod
    @documented
    def from_counts(
        cls,
        frame: pd.DataFrame,
        *,
        sale: str = "sale",
        age: str = "age",
        claims: str = "claims",
        exposure: str | None = None,
        by: By = None,
        cost: str | None = None,
        cumulative: bool | None = None,
    ) -> ClaimTable:
        """A ready triangle. Cells that have no row are unobserved, not zero.

        Parameters
        ----------
        frame : DataFrame
            A row per observed cell.
        sale, age : str
            The headings of the sale period and the age, which count periods of one length.
        claims, cost : str
            The headings of the claims and of their cost. An increment may be negative.
        exposure : str, optional
            The heading of the exposure, by default 1. A cohort's largest is its number of units.
        cumulative : bool, optional
            Whether claims and cost are running totals over age. By default they are increments,
            with a warning if they never fall.

        Returns
        -------
        ClaimTable
            The counts.

        Examples
        --------
        >>> import pandas as pd
        >>> cells = pd.DataFrame({"sale": [0, 0, 1], "age": [0, 1, 0], "claims": [8, 5, 6]})
        >>> wg.claim_rates(wg.ClaimTable.from_counts(cells)).to_frame()["cumulative"].tolist()
        [7.0, 12.0]
        """
        check_option("cumulative", cumulative, Literal[False, True], optional=True)
        names = column_names(by)
        cohorts, observed, cells, notes = read_triangle(
            frame, sale, age, claims, exposure, names, cost, cumulative
        )
        return cls(cohorts, observed, Events(**cells), tuple(names), notes=notes)

    @property
    def timeline(self) -> Timeline:
        """The periods and the clock; it turns indices into dates."""
        return self.exposure.timeline

    @property
    def unit_by(self) -> list[str]:
        """The `by` columns that belong to units: all but the attributes of claims."""
        return [name for name in self.by if name in self.cohorts]

    @property
    def n_types(self) -> int:
        """Claim types kept apart; 1 when they are pooled."""
        return len(self.types)

    @property
    def has_unit_ids(self) -> bool:
        """Whether unit-level variances can be had."""
        return self.events.unit is not None

    @property
    def has_exact_ages(self) -> bool:
        """Whether the exposure allows for the rate's changing within a period of age."""
        return EXACT_AGE in self.exposure.weights

    @property
    def per(self) -> Per:
        """Whether rates are per unit sold, or per unit still within its usage limit."""
        return "covered" if USAGE_LIMIT in self.exposure.weights else "sold"

    @property
    def n_sale_periods(self) -> int:
        """Periods in which anything was sold."""
        return int(self.cohorts["sale"].nunique())

    @property
    def estimated_sales(self) -> EstimatedSales | None:
        """What `tabulate` was given as `sales=`; None when the sales are taken as recorded."""
        return None if self.recipe is None else self.recipe.sales

    @cached_property
    def cells(self) -> ClaimedCells:
        """The claims summed into cells."""
        events, shape = self.events, self._shape
        place = (self.exposure.profiles.cohort[events.profile], events.type, events.age)
        which, keys = pd.factorize(np.ravel_multi_index(place, shape), sort=True)
        cost = None if events.cost is None else sum_by(which, np.nan_to_num(events.cost), len(keys))
        cohort, kind, age = np.unravel_index(keys, shape)
        return ClaimedCells(cohort, kind, age, sum_by(which, events.claims, len(keys)), cost)

    @cached_property
    def by_exact_age(self) -> ClaimTable:
        """The table with exposure that allows for the rate's changing within a period of age.

        It is this very table if no change is evident, or if the dates are no finer than a period.
        """
        exposure, events = self.exposure, self.events
        if events.tick is None or self.timeline.periods.length == 1 or self.has_exact_ages:
            return self
        if (
            ageing := AgeSteps(exposure).ageing(events.profile, events.tick, events.claims)
        ) is None:
            return self
        recipe = self.recipe and replace(self.recipe, exact_age=True)
        return replace(self, exposure=exposure.with_weight(EXACT_AGE, ageing), recipe=recipe)

    @cached_property
    def per_covered(self) -> ClaimTable:
        """The table per unit still covered, if there are a usage limit and odometers."""
        data, recipe = self.data, self.recipe
        if self.per == "covered" or data is None or recipe is None or not shows_usage(data):
            return self
        try:
            with quietly():  # this table has given the same warnings
                covered = self.retabulate(per="covered", delay=self.delay)
        except DataError as too_few:
            return replace(self, notes=tuple(dict.fromkeys([*self.notes, str(too_few)])))
        assert covered.recipe is not None
        return replace(covered, recipe=replace(covered.recipe, delay=recipe.delay))

    @property
    def for_comparison(self) -> ClaimTable:
        """The table on which groups and periods compare fairly: `per_covered`, by exact age."""
        return self.per_covered.by_exact_age

    def to_frame(self) -> pd.DataFrame:
        """The long table: every observed cell, those with no claims included."""
        exposure, cells, shape = self.exposure.by_type(self.n_types), self.cells, self._shape
        flat = np.flatnonzero(exposure > 0)
        cohort, kind, age = np.unravel_index(flat, shape)
        sale = self.cohorts["sale"].to_numpy()[cohort]
        columns: dict[str, Any] = {"calendar": sale + age, "age": age, "sale": sale}
        for name in self.by:
            columns[name] = self.column(name, cohort, kind)
        columns["units"] = self.cohorts["units"].to_numpy()[cohort]
        columns["exposure"] = exposure[cohort, kind, age]
        rows = np.searchsorted(
            flat, np.ravel_multi_index((cells.cohort, cells.type, cells.age), shape)
        )
        columns["claims"] = whole_if_possible(sum_by(rows, cells.claims, len(flat)))
        if cells.cost is not None:
            columns["cost"] = sum_by(rows, cells.cost, len(flat))
        return pd.DataFrame(columns)

    def to_nevada(self, *, layout: Layout = "calendar", cumulative: bool = False) -> pd.DataFrame:
        """The counts as a Nevada chart, which `read_nevada` reads back. Blank is unobserved.

        A chart has no place for a part period, a reporting delay or exits, so rates worked out
        from it can be lower than those of the table.
        """
        if self.timeline.clock == "elapsed" and layout == "calendar":
            raise OptionError('On the elapsed clock cells have no calendar period: layout="age".')
        return nevada_chart(
            self.to_frame(),
            layout=layout,
            cumulative=cumulative,
            by=self.unit_by,
            labels=self.timeline.labels,
        )

    def at(self, as_of: Any) -> ClaimTable:
        """The same table as it stood on an earlier day."""
        return self.retabulate(data=self._data("An earlier view").at(as_of))

    def retabulate(self, **changes: Any) -> ClaimTable:
        """Call `tabulate` again with other `data`, or with some fields of its `Recipe` changed."""
        data = self._data("Another period or clock")
        assert self.recipe is not None
        data = changes.pop("data", data)
        unseen = [name for name in column_names(changes.get("by")) if name not in self.by]
        if changes.get("delay", "") is self.delay and may_differ_in_delay(data, unseen):
            # An estimated delay has not been checked against the new columns.
            changes["delay"] = self.recipe.delay
        return replace(self.recipe, **changes).table(data)

    def unreported(self) -> Exposure:
        """Exposure up to `as_of` whose claims have occurred but are not yet reported."""
        counted, whole = self.exposure.counted, reported_share(None, self.timeline).values
        missing = whole - counted.values if self.delay is not None else 0 * whole
        counted = replace(counted, values=missing, errors=[-error for error in counted.errors])
        return replace(self.exposure, counted=counted, given=None)

    def check_by(self, name: str) -> None:
        """Refuse a column that the table has pooled away."""
        if name not in self.by:
            raise OptionError(
                f'The table is not by "{name}". Add it to tabulate(by=...).{suggest(name, self.by)}'
            )

    def column(self, name: str, cohort: IntArray, kind: IntArray) -> ExtensionArray:
        """A `by` column, or `sale` or `units`, for cells of these cohorts and types."""
        frame, rows = (self.types, kind) if name in self.types else (self.cohorts, cohort)
        return frame[name].array.take(rows)

    def keeping(self, names: Iterable[str]) -> ClaimTable:
        """The table with claims kept apart by the named attributes alone, if it names any."""
        kept = [name for name in self.types if name in names]
        if len(kept) in (0, self.types.shape[1]):
            return self
        types, merged = distinct_rows(self.types[kept])
        classes = self.exposure.classes
        if classes is not None:
            pairs = np.unique(np.column_stack([merged, classes]), axis=0)
            classes = pairs[:, 1] if len(pairs) == len(types) else None
        by = tuple(name for name in self.by if name in kept or name not in self.types)
        return replace(
            self,
            exposure=replace(self.exposure, classes=classes),
            events=replace(self.events, type=merged[self.events.type]),
            by=by,
            types=types,
            recipe=self.recipe and replace(self.recipe, by=by),
        )

    def split(self, by: By = None) -> Iterator[tuple[tuple[Any, ...], ClaimTable]]:
        """For each combination of the `by` columns, its values and a table pooled over the rest."""
        names = column_names(by)
        for name in names:
            self.check_by(name)
        if (merged := self.keeping(names)) is not self:
            yield from merged.split(names)
            return
        unit_columns = [name for name in names if name in self.cohorts]
        groups, group_of = distinct_rows(self.cohorts[unit_columns])
        of_profile = group_of[self.exposure.profiles.cohort]
        n_types = self.n_types if len(unit_columns) < len(names) else 1
        of_event = of_profile[self.events.profile] * n_types + self.events.type * (n_types > 1)
        events = _members(of_event, len(groups) * n_types)
        renumbered = np.zeros(len(of_profile), dtype=np.int64)
        ageings = self._ageing_by_type() if n_types > 1 and self.has_exact_ages else []
        for group, rows in enumerate(_members(of_profile, len(groups))):
            cohorts, pooled, rows = self._pooled(rows)
            renumbered[rows] = np.arange(len(rows))
            for kind, members in enumerate(np.array_split(np.arange(self.n_types), n_types)):
                chosen = self.events.take(events[group * n_types + kind])
                chosen = replace(chosen, profile=renumbered[chosen.profile], type=0 * chosen.type)
                key = tuple(
                    groups[name].iloc[group] if name in groups else self.types[name].array[kind]
                    for name in names
                )
                exposure = pooled.of_types(members)
                exposure = exposure.with_weight(EXACT_AGE, ageings[kind]) if ageings else exposure
                yield (
                    key,
                    ClaimTable(cohorts, exposure, chosen, delay=self.delay, warranty=self.warranty),
                )

    def describe(self) -> Description:
        """The clock, the delay and the size."""
        delay = "not allowed for" if self.delay is None else self.delay.origin
        weights = [name for name in self.exposure.weights if name != PART_MONTHS]
        facts = {
            "age": self.timeline.name,
            **({"as of": self.as_of_text} if self.as_of_text else {}),
            **({"exposure": f"weighted by {' and '.join(weights)}"} if weights else {}),
            "reporting delay": delay,
            "sale periods": " to ".join(
                self.timeline.labels(self.cohorts["sale"].agg(["min", "max"]))
            ),
            "units": f"{self.cohorts['units'].sum():,.0f}",
            "claims": f"{self.events.claims.sum():,.0f}",
        }
        return Description("Claim table", facts, self.notes)

    def facts(self, *names: str) -> dict[str, str]:
        """Those of the named facts that apply, for the results made from this table."""
        known = self.describe().facts
        return {name: known[name] for name in names if name in known}

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw claims per thousand unit-periods by sale period and age."""
        return plot_table(self, ax)

    @property
    def _shape(self) -> tuple[int, int, int]:
        return len(self.cohorts), self.n_types, self.exposure.n_ages

    def preview(self) -> pd.DataFrame:
        if np.prod(self._shape) > 1_000_000:
            return pd.DataFrame()
        frame = self.to_frame()
        return frame.assign(**{c: self.timeline.labels(frame[c]) for c in ("calendar", "sale")})

    def _data(self, purpose: str) -> WarrantyData:
        if self.data is None:
            raise OptionError(
                f"{purpose} needs the sales and claims; this table holds only counts."
            )
        return self.data

    def _ageing_by_type(self) -> list[Weight | None]:
        """Each type has its own, once the types no longer share one exposure."""
        if (tick := self.events.tick) is None:
            return [None] * self.n_types
        steps, events = cache(AgeSteps), self.events
        return [
            steps(self.exposure.of_types(np.array([kind]))).ageing(
                events.profile[rows], tick[rows], events.claims[rows]
            )
            for kind, rows in enumerate(_members(events.type, self.n_types))
        ]

    def _pooled(self, rows: IntArray) -> tuple[pd.DataFrame, Exposure, IntArray]:
        """These profiles' cohorts and exposure by sale period alone, and their new order."""
        exposure = self.exposure
        sale = self.cohorts["sale"].to_numpy()[exposure.profiles.cohort[rows]]
        order = np.argsort(sale, kind="stable")
        sales, cohort = np.unique(sale[order], return_inverse=True)
        profiles = exposure.profiles.take(rows[order], cohort)
        given = None if exposure.given is None else exposure.given[rows[order]]
        cohorts = pd.DataFrame({"sale": sales, "units": sum_by(cohort, profiles.units, len(sales))})
        return cohorts, replace(exposure, profiles=profiles, given=given), rows[order]

    def __getstate__(self) -> dict[str, Any]:
        # The files are left behind: a stored table holds its counts, not the fleet's rows.
        return {f.name: getattr(self, f.name) for f in fields(self)} | {"data": None}


def _members(group: IntArray, n_groups: int) -> list[IntArray]:
    if n_groups == 1:
        return [np.arange(len(group))]
    ends = np.cumsum(np.bincount(group, minlength=n_groups))
    return np.split(np.argsort(group, kind="stable"), ends[:-1])


def plot_table(table: ClaimTable, ax: Axes | None) -> Axes:
    """A heat map of the raw rates; cells not yet observed are blank."""
    _, pooled = next(table.split())
    sale, cells, timeline = pooled.cohorts["sale"].to_numpy(), pooled.cells, table.timeline
    counts = np.zeros(pooled.exposure.matrix.shape)
    counts[cells.cohort, cells.age] = cells.claims
    rates = np.full((sale.max() + 1, pooled.exposure.n_ages), np.nan)
    rates[sale] = 1000 * divide(counts, pooled.exposure.matrix, np.nan)
    ax = axes(ax, xlabel=f"Age ({timeline.name})", ylabel="Sold")
    ax.grid(False)
    top = np.nanquantile(rates, 0.99) or None
    image = ax.imshow(
        rates, aspect="auto", cmap="cividis", vmin=0, vmax=top, interpolation="nearest"
    )
    ticks = np.unique(np.linspace(0, sale.max(), 7).round().astype(int))
    ax.set_yticks(ticks, timeline.labels(ticks))
    ax.figure.colorbar(image, ax=ax, label=f"Claims per 1,000 units a {timeline.periods.name}")
    return ax
