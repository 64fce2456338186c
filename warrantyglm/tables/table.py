"""`ClaimTable`: claims and exposure by sale period, age and covariates."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from warrantyglm.data.dataset import By, WarrantyData, column_names
from warrantyglm.data.nevada import Layout, nevada_chart
from warrantyglm.data.warranty import Warranty
from warrantyglm.display import Description, Result
from warrantyglm.errors import OptionError, suggest
from warrantyglm.numerics.arrays import FloatArray, IntArray, sum_by, whole_if_possible
from warrantyglm.tables.ageing import Steps
from warrantyglm.tables.delay import ReportingDelay
from warrantyglm.tables.exposure import Ageing, Exposure
from warrantyglm.tables.keys import distinct_rows
from warrantyglm.tables.timeline import Timeline
from warrantyglm.tables.triangle import read_triangle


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

    def take(self, rows: IntArray) -> "Events":
        """These rows."""
        return replace(
            self, **{n: part[rows] for n, part in vars(self).items() if part is not None}
        )

    def joined(self, other: "Events") -> "Events":
        """These rows and then those of `other`."""
        pairs = ((getattr(self, f.name), getattr(other, f.name)) for f in fields(self))
        parts: Any = (None if own is None else np.concatenate([own, more]) for own, more in pairs)
        return Events(*parts)


@dataclass(frozen=True, eq=False)
class Cells:
    """The cells that hold claims, in order of cohort, type and age."""

    cohort: IntArray
    type: IntArray
    age: IntArray
    claims: FloatArray
    cost: FloatArray | None


@dataclass(frozen=True, eq=False, repr=False)
class ClaimTable(Result):
    """Made by `tabulate` or `from_counts`. Only the claims and each cohort's exposure are stored.

    A cohort is one sale period of one combination of the unit covariates; `cohorts` has a row for
    each, with its `sale` index and `units`. Every cohort is exposed to each of the claim `types`.
    """

    cohorts: pd.DataFrame
    exposure: Exposure
    events: Events
    by: tuple[str, ...] = ()
    types: tuple[Any, ...] = ()  # empty unless the table is by claim type
    delay: ReportingDelay | None = None
    warranty: Warranty | None = None
    data: WarrantyData | None = None
    notes: tuple[str, ...] = ()
    _rebuild: Callable[..., "ClaimTable"] | None = None
    as_of_text: str = ""  # empty for a ready triangle

    @classmethod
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
    ) -> "ClaimTable":
        """A ready triangle: a row per observed cell, `sale` and `age` in periods of one length.

        `claims` are incremental. Without `exposure` every cell has 1. A cohort's largest exposure
        is taken as its number of units. Cells that have no row are unobserved, not zero.
        """
        names = column_names(by)
        cohorts, observed, cells, notes = read_triangle(
            frame, sale, age, claims, exposure, names, cost
        )
        return cls(cohorts, observed, Events(**cells), tuple(names), notes=notes)

    @property
    def timeline(self) -> Timeline:
        """The periods and the clock; it turns indices into dates."""
        return self.exposure.timeline

    @property
    def unit_by(self) -> list[str]:
        """The `by` columns that belong to units: all but the claim type."""
        return [name for name in self.by if name in self.cohorts]

    @property
    def n_types(self) -> int:
        """Claim types kept apart; 1 when they are pooled."""
        return max(len(self.types), 1)

    @property
    def has_unit_ids(self) -> bool:
        """Whether unit-level variances can be had."""
        return self.events.unit is not None

    @property
    def n_sale_periods(self) -> int:
        """Periods in which anything was sold."""
        return int(self.cohorts["sale"].nunique())

    @property
    def estimated_sales(self) -> Any:
        """What `tabulate` was given as `sales=`; None when the sales are taken as recorded."""
        return getattr(self._rebuild, "keywords", {}).get("sales")

    @cached_property
    def cells(self) -> Cells:
        """The claims summed into cells."""
        events, shape = self.events, self._shape
        place = (self.exposure.profiles.cohort[events.profile], events.type, events.age)
        which, keys = pd.factorize(np.ravel_multi_index(place, shape), sort=True)
        cost = None if events.cost is None else sum_by(which, np.nan_to_num(events.cost), len(keys))
        cohort, kind, age = np.unravel_index(keys, shape)
        return Cells(cohort, kind, age, sum_by(which, events.claims, len(keys)), cost)

    @cached_property
    def by_exact_age(self) -> "ClaimTable":
        """The table with exposure that allows for the rate's changing within a period of age.

        It is this very table if no change is evident, or if the dates are no finer than a period.
        """
        seen, events = self.exposure, self.events
        if events.tick is None or self.timeline.periods.length == 1 or seen.ageing is not None:
            return self
        if (ageing := Steps(seen).ageing(events.profile, events.tick, events.claims)) is None:
            return self
        rebuild = self._rebuild and partial(self._rebuild, exact_age=True)
        return replace(self, exposure=replace(seen, ageing=ageing), _rebuild=rebuild)

    def to_frame(self) -> pd.DataFrame:
        """The long table: every observed cell, those with no claims included."""
        matrix, cells, shape = self.exposure.matrix, self.cells, self._shape
        flat = np.flatnonzero(np.broadcast_to((matrix > 0)[:, None, :], shape))
        cohort, kind, age = np.unravel_index(flat, shape)
        sale = self.cohorts["sale"].to_numpy()[cohort]
        columns: dict[str, Any] = {"calendar": sale + age, "age": age, "sale": sale}
        for name in self.by:
            own = name in self.cohorts
            values = self.cohorts[name].array if own else pd.Categorical(self.types, self.types)
            columns[name] = values.take(cohort if own else kind)
        columns["units"] = self.cohorts["units"].to_numpy()[cohort]
        columns["exposure"] = matrix[cohort, age]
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

    def at(self, as_of: Any) -> "ClaimTable":
        """The same table as it stood on an earlier day."""
        return self.retabulate(data=self._data("An earlier view").at(as_of))

    def retabulate(self, **changes: Any) -> "ClaimTable":
        """Call `tabulate` again with some of its arguments changed."""
        data = self._data("Another period or clock")
        assert self._rebuild is not None
        return self._rebuild(**{"data": data, **changes})

    def unreported(self) -> Exposure:
        """Exposure up to `as_of` whose claims have occurred but are not yet reported."""
        seen = self.exposure
        whole = np.ones(len(seen.weights))
        whole[-1] = self.timeline.last_share
        missing = whole - seen.weights if self.delay is not None else 0 * whole
        return replace(seen, weights=missing, weight_errors=-seen.weight_errors, given=None)

    def split(self, by: By = None) -> Iterator[tuple[tuple[Any, ...], "ClaimTable"]]:
        """For each combination of the `by` columns, its values and a table pooled over the rest."""
        names = column_names(by)
        for name in names:
            if name not in self.by:
                raise OptionError(
                    f'The table is not by "{name}". Add it to tabulate(by=...).'
                    + suggest(name, self.by)
                )
        own = [name for name in names if name in self.cohorts]
        groups, group_of = distinct_rows(self.cohorts[own])
        of_profile = group_of[self.exposure.profiles.cohort]
        kinds = self.types if len(own) < len(names) else (None,)
        of_event = of_profile[self.events.profile] * len(kinds) + self.events.type * (
            len(kinds) > 1
        )
        profiles = _members(of_profile, len(groups))
        events = _members(of_event, len(groups) * len(kinds))
        renumbered = np.zeros(len(of_profile), dtype=np.int64)
        ageings = self._ageing_by_type() if len(kinds) > 1 else [self.exposure.ageing]
        for group, rows in enumerate(profiles):
            cohorts, exposure, rows = self._pooled(rows)
            renumbered[rows] = np.arange(len(rows))
            for place, kind in enumerate(kinds):
                chosen = self.events.take(events[group * len(kinds) + place])
                chosen = replace(chosen, profile=renumbered[chosen.profile], type=0 * chosen.type)
                key = tuple(groups[n].iloc[group] if n in own else kind for n in names)
                aged = replace(exposure, ageing=ageings[place]) if exposure.ageing else exposure
                yield key, ClaimTable(cohorts, aged, chosen, (), (), self.delay, self.warranty)

    def describe(self) -> Description:
        """The clock, the delay and the size."""
        delay = "not allowed for" if self.delay is None else self.delay.origin
        facts = {
            "age": self.timeline.name,
            **({"as of": self.as_of_text} if self.as_of_text else {}),
            **({"exposure": "weighted by exact age"} if self.exposure.ageing else {}),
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

    def plot(self, ax: Any = None) -> Any:
        """Draw claims per thousand unit-periods by sale period and age."""
        from warrantyglm.tables.plots import plot_table

        return plot_table(self, ax)

    @property
    def _shape(self) -> tuple[int, int, int]:
        return len(self.cohorts), self.n_types, self.exposure.n_ages

    def _shown(self) -> pd.DataFrame:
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

    def _ageing_by_type(self) -> list[Ageing | None]:
        """Each type has its own, once the types no longer share one exposure."""
        if self.exposure.ageing is None or (tick := self.events.tick) is None:
            return [None] * self.n_types
        steps, events = Steps(self.exposure), self.events
        members = _members(events.type, self.n_types)
        return [steps.ageing(events.profile[own], tick[own], events.claims[own]) for own in members]

    def _pooled(self, rows: IntArray) -> tuple[pd.DataFrame, Exposure, IntArray]:
        """These profiles' cohorts and exposure by sale period alone, and their new order."""
        seen = self.exposure
        sale = self.cohorts["sale"].to_numpy()[seen.profiles.cohort[rows]]
        order = np.argsort(sale, kind="stable")
        sales, cohort = np.unique(sale[order], return_inverse=True)
        profiles = seen.profiles.take(rows[order], cohort)
        given = None if seen.given is None else seen.given[rows[order]]
        cohorts = pd.DataFrame({"sale": sales, "units": sum_by(cohort, profiles.units, len(sales))})
        return cohorts, replace(seen, profiles=profiles, given=given), rows[order]

    def __getstate__(self) -> dict[str, Any]:
        # The files are left behind: a stored table holds its counts, not the fleet's rows.
        return {f.name: getattr(self, f.name) for f in fields(self)} | {"data": None}


def _members(group: IntArray, n_groups: int) -> list[IntArray]:
    if n_groups == 1:
        return [np.arange(len(group))]
    ends = np.cumsum(np.bincount(group, minlength=n_groups))
    return np.split(np.argsort(group, kind="stable"), ends[:-1])
