"""The exposure whose claims are not yet in a table: unreported, still to come, or not yet sold."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from warrantyglm.data.warranty import MixedWarranty
from warrantyglm.errors import DataWarning, Note, OptionError, warn
from warrantyglm.numerics.arrays import FloatArray, IntArray, distinct_rows, divide, sum_by
from warrantyglm.projection.layout import PARTS, Part
from warrantyglm.projection.plan import RECENT_SHARE, ForecastPlan, Window, check_cells, labels
from warrantyglm.projection.rate_model import Cells, RateModel
from warrantyglm.tables.exposure import NEVER, Exposure, Profiles
from warrantyglm.tables.table import ClaimTable


class _Terms(NamedTuple):
    """How a future sale is exposed: its row of the weights, and its ages in ticks."""

    stratum: int
    first_age: int
    last_age: int


@dataclass(frozen=True, eq=False)
class Piece:
    """The cells of one exposure that are not empty, with the period of each."""

    exposure: Exposure
    row: IntArray
    age: IntArray
    period: IntArray

    def of(self, exposure: Exposure, n_types: int) -> FloatArray:
        """An exposure in these cells (rows), for each type of claim."""
        return exposure.by_type(n_types)[self.row, :, self.age]


@dataclass(frozen=True, eq=False)
class Future:
    """A row per cell. For future sales, `cells.cohort` is the sold cohort that they resemble."""

    window: Window
    cells: Cells
    exposure: FloatArray
    period: IntArray
    sale: IntArray
    part: IntArray
    fleet: IntArray  # the cell's own cohort, numbering future ones after the table's
    units: FloatArray  # of each such cohort
    pieces: list[Piece]  # of the units sold, in the order of the cells
    n_types: int
    notes: tuple[str, ...]

    @classmethod
    def of(cls, model: RateModel, plan: ForecastPlan) -> "Future":
        """Everything within `horizon`, or else to the end of cover."""
        table = model.table
        window, n_ages, notes = _extent(table, plan.horizon, len(plan.future_sales), plan.cover)
        check_cells(len(table.cohorts) * model.n_types * n_ages)
        sales = table.cohorts["sale"].to_numpy()
        pieces = list(_ahead(table.exposure, sales, window, n_ages))
        if table.delay is not None:
            unreported = table.unreported()
            row, age = np.nonzero(unreported.matrix[:, :n_ages] > 1e-12)
            pieces.insert(0, Piece(unreported, row, age, 0 * row))
        columns = [
            (p.row, p.age, p.period, sales[p.row], p.row, p.of(p.exposure, model.n_types))
            for p in pieces
        ]
        units = table.cohorts["units"].to_numpy(float)
        planned, left_out = plan.sales_within(len(window.calendar))
        if planned.any():
            like, share, terms = _templates(model)
            check_cells(len(planned) * len(like) * model.n_types * n_ages)
            for one in sorted(set(terms)):
                kinds = np.flatnonzero([each == one for each in terms])
                fleet = replace(table.exposure, profiles=_planned(table, window, planned, one))
                for p in _ahead(fleet, window.calendar, window, n_ages):
                    cell = np.repeat(np.arange(len(p.row)), len(kinds))
                    kind, when = np.tile(kinds, len(p.row)), p.row[cell]
                    own = len(table.cohorts) + when * len(like) + kind
                    size = p.of(p.exposure, model.n_types)[cell] * share[kind, None]
                    columns.append(
                        (like[kind], p.age[cell], p.period[cell], window.calendar[when], own, size)
                    )
            units = np.append(units, np.outer(planned, share))
            if (share_left := window.shares[0]) < 1:
                notes += (
                    f"The first of future_sales is for the last {share_left:.0%} of "
                    f"{window.dates.index[0]}, the period that as_of falls in.",
                )
        notes += left_out
        *places, size = (np.concatenate(parts) for parts in zip(*columns, strict=True))
        cohort, age, period, sale, own = (np.repeat(place, model.n_types) for place in places)
        cells = Cells(cohort, np.resize(np.arange(model.n_types), len(age)), age, sale + age)
        part = np.where(own >= len(table.cohorts), Part.FUTURE_SALES, period > 0)
        notes += _attrition(table) + _pooled_covers(model, cells)
        notes += _of_triangle(table.exposure, planned)
        return cls(
            window,
            cells,
            size.ravel(),
            period,
            sale,
            part,
            own,
            units,
            pieces,
            model.n_types,
            notes,
        )

    def errors(self) -> Iterator[FloatArray]:
        """The change of each cell's exposure under each of `Exposure.errors`."""
        for errors in zip(*(piece.exposure.errors() for piece in self.pieces), strict=True):
            parts = [
                p.of(error, self.n_types).ravel()
                if error.counted.values.any()
                else np.zeros(len(p.row) * self.n_types)
                for p, error in zip(self.pieces, errors, strict=True)
            ]
            change = np.concatenate(parts)
            yield np.pad(change, (0, len(self.exposure) - len(change)))

    def by_profile(self, values: FloatArray) -> FloatArray:
        """Share the cells' values among the profiles of the units sold, by their exposure."""
        per_exposure = divide(values, self.exposure).reshape(-1, self.n_types)
        profiles, start = self.pieces[0].exposure.profiles, 0
        shared = np.zeros(len(profiles))
        for piece in self.pieces:
            grid = np.zeros((piece.exposure.n_cohorts, self.n_types, piece.exposure.n_ages))
            grid[piece.row, :, piece.age] = per_exposure[start : start + len(piece.row)]
            start += len(piece.row)
            for rows, each in piece.exposure.blocks_by_type(self.n_types):
                shared[rows] += np.einsum("pta,pta->p", each, grid[profiles.cohort[rows]])
        return shared * profiles.units

    def frame(self, table: ClaimTable) -> tuple[pd.DataFrame, pd.Index]:
        """The `cells` and `sales` of a `ForecastLayout`."""
        periods = np.union1d(table.cohorts["sale"], self.sale)
        sales = labels(table.timeline, periods)
        columns = {
            "period": self.period,
            "sale": pd.Categorical.from_codes(np.searchsorted(periods, self.sale), sales),
            "part": pd.Categorical.from_codes(self.part, PARTS),
        }
        return pd.DataFrame(columns), sales


def _extent(
    table: ClaimTable, horizon: int | None, n_planned: int, cover: float | None
) -> tuple[Window, int, tuple[str, ...]]:
    """The window, the number of ages under cover in it, and what the user should know of them."""
    timeline, profiles = table.timeline, table.exposure.profiles
    sale, covered = profiles.sale, np.minimum(profiles.covered, profiles.end)
    if n_planned:
        latest = Window.after(timeline, n_planned).edges[n_planned : n_planned + 1] - 1
        sale, covered = np.append(sale, latest), np.append(covered, _covered(table, latest))
    ages, notes = _last_age(table, horizon, cover, endless=covered.max() == NEVER)
    if ages is not None:
        check_cells(ages * len(table.cohorts))
        by_calendar = timeline.clock == "calendar"
        end = (
            timeline.start(timeline.index(sale) + ages)
            if by_calendar
            else timeline.periods.after(sale, ages)
        )
        covered = np.minimum(covered, end - 1)
    if horizon is None:
        window = Window(timeline, max(int(covered.max()), timeline.as_of - 1))
    else:
        window = Window.after(timeline, horizon)
    oldest = int(timeline.age(sale, np.minimum(covered, max(window.last, timeline.as_of))).max())
    # Cover of a fixed length can touch one more calendar period for a unit sold on a later day.
    return window, min(oldest + 1 + bool(n_planned), ages or NEVER), notes


def _last_age(
    table: ClaimTable, horizon: int | None, cover: float | None, *, endless: bool
) -> tuple[int | None, tuple[str, ...]]:
    """The number of ages to forecast where the warranty does not settle it, with any note."""
    if cover is not None:
        sale = table.exposure.profiles.sale
        if (covered := _covered(table, sale)).max() < NEVER:
            last = table.timeline.age(sale, covered).max()
            if cover >= last + 2:
                raise OptionError(
                    f"cover={cover:g} cannot lengthen the warranty of {table.warranty}, which ends "
                    f"at age {last} ({table.timeline.name}). Leave it out."
                )
        return int(cover) + 1, ()
    ages = table.exposure.n_ages
    if table.exposure.given is not None or not endless:
        return ages if endless else None, ()
    what = "runs on at every age" if horizon else f"stops at age {ages - 1}, the oldest observed"
    return None if horizon else ages, (_no_end(table, f"the forecast {what}"),)


def check_cover_ends(table: ClaimTable) -> None:
    """Refuse a reserve that could only stop at whatever age the data happen to have reached."""
    profiles = table.exposure.profiles
    if table.exposure.given is None and np.minimum(profiles.covered, profiles.end).max() == NEVER:
        raise OptionError(_no_end(table, "a reserve has no total"))


def _no_end(table: ClaimTable, outcome: str) -> str:
    why, fix = "Cover has no age limit", "Load the data with warranty=, or give"
    if table.warranty is not None and table.warranty.renewing:
        why, fix = "Renewing cover has no fixed end", "Give"
    return f"{why}, so {outcome}. {fix} the last age as cover=."


def _ahead(
    table_exposure: Exposure, sales: IntArray, window: Window, n_ages: int
) -> Iterator[Piece]:
    """On the elapsed clock an age straddles two periods, so odd and even ones are taken apart."""
    timeline, weights = window.timeline, window.weights()
    straddles = timeline.clock == "elapsed" and timeline.periods.length != 1
    parity = timeline.index(timeline.first_sale + np.arange(len(weights))) % 2 if straddles else 0
    for turn in range(1 + straddles):
        exposure = replace(table_exposure.counting(weights * (parity == turn)), n_ages=n_ages)
        row, age = np.nonzero(exposure.matrix > 1e-12)
        calendar = sales[row] + age
        calendar += straddles * ((calendar - turn) % 2)
        period = np.searchsorted(window.calendar, calendar) + 1
        yield Piece(exposure, row, age, period.clip(max=len(window.calendar)))


def _covered(table: ClaimTable, sale: IntArray) -> IntArray:
    warranty, axis = table.warranty, table.timeline.periods.axis
    if warranty is None or warranty.renewing or warranty.length_in_days is None:
        return np.full(len(sale), NEVER)
    return axis.ticks(warranty.ends(sale / axis.resolution, axis)) - 1


def _planned(table: ClaimTable, window: Window, planned: FloatArray, terms: _Terms) -> Profiles:
    """Each period's sales, spread evenly over its ticks."""
    edges = window.edges[: len(planned) + 1]
    ticks, cohort = (
        np.arange(edges[0], edges[-1]),
        np.repeat(np.arange(len(planned)), np.diff(edges)),
    )
    return Profiles.of(
        cohort=cohort,
        units=(planned / np.diff(edges))[cohort],
        sale=ticks,
        entry=ticks + terms.first_age,
        end=np.minimum(ticks + terms.last_age, NEVER),
        covered=_covered(table, ticks),
        stratum=np.full(len(ticks), terms.stratum),
    )


def _templates(model: RateModel) -> tuple[IntArray, FloatArray, list[_Terms]]:
    """The recent cohorts that future sales resemble, with the share and the terms of each."""
    table, cohorts = model.table, model.table.cohorts
    sale, units = cohorts["sale"].to_numpy(), cohorts["units"].to_numpy(float)
    # A cohort that has not yet been observed has no estimate to lend.
    units = units * (table.exposure.matrix.sum(axis=1) > 0)
    later = np.cumsum(sum_by(sale, units, 1)[::-1])[::-1]
    first = np.flatnonzero(later >= RECENT_SHARE * later[0])[-1]
    recent = np.flatnonzero((sale >= first) & (units > 0))
    if not len(recent):
        raise OptionError("future_sales needs some units already sold, for them to resemble.")
    alike = [*table.unit_by, *["sale"] * ("sale" in model.variables)]
    profiles = table.exposure.profiles
    rows = np.flatnonzero(np.isin(profiles.cohort, recent))
    cohort, sold, ages = profiles.cohort[rows], profiles.units[rows], _covered_ages(table)[rows]
    # Covers that agree to the month are one, at their mean length.
    periods = table.timeline.periods
    month = periods.axis.length("month") * periods.axis.resolution if periods.axis.unit else 1
    keys = [
        distinct_rows(cohorts[alike])[1][cohort],
        profiles.stratum[rows],
        *np.round(ages / month).T,
    ]
    kinds, kind = distinct_rows(pd.DataFrame(dict(enumerate(keys))))
    like, size = np.zeros(len(kinds), dtype=np.int64), sum_by(kind, sold, len(kinds))
    like[kind] = cohort
    mean = (divide(sum_by(kind, sold * age, len(kinds)), size).round() for age in ages.T)
    terms = [_Terms(*map(int, each)) for each in zip(kinds[1], *mean, strict=True)]
    return like, size / sold.sum(), terms


def _covered_ages(table: ClaimTable) -> IntArray:
    """The first and last age, in ticks, at which a new sale like each profile is observed."""
    units, data = table.exposure.profiles, table.data
    waits, first = units.entry - units.sale, None if data is None else data.terms.claims_from
    # Units that were sold before the claims begin enter late, but later sales will not.
    own = (
        waits
        if first is None
        else waits * (units.entry != table.timeline.periods.axis.ticks(first))
    )
    if not _by_unit(table):
        return np.tile([own.min(), NEVER], (len(units), 1))
    started = own if data is None or data.has("cover_start") else np.full(len(own), own.min())
    return np.column_stack([started, np.where(units.end < NEVER, units.end - units.sale, NEVER)])


def _by_unit(table: ClaimTable) -> bool:
    """Whether a profile's `end` may be that of its own cover."""
    return isinstance(table.warranty, MixedWarranty) and table.warranty.by_unit


def ends_are_exits(table: ClaimTable) -> bool:
    """Whether a unit that ends before its cover does has left service."""
    return not _by_unit(table) and table.exposure.given is None


def _attrition(table: ClaimTable) -> tuple[str, ...]:
    profiles = table.exposure.profiles
    left = profiles.units[profiles.end < np.minimum(profiles.covered, table.timeline.as_of)].sum()
    if _by_unit(table):
        left = 0 if table.data is None else table.data.units_that_left()
    if (share := left / profiles.units.sum()) < 0.01:
        return ()
    text = (
        f"{share:.0%} of the units left service while covered. The forecast keeps all the rest in "
        "service, so it is too high if more leave."
    )
    return (Note(text, "exits"),)


def _pooled_covers(model: RateModel, cells: Cells) -> tuple[str, ...]:
    """Pooled claims drop where a shorter cover ends. Only a free rate at each age follows that."""
    table, warranty = model.table, model.table.warranty
    if not isinstance(warranty, MixedWarranty) or warranty.by_unit or not len(cells.age):
        return ()
    if len({terms.length_in_days for terms in warranty.classes}) == 1:
        return ()
    if model.n_types > 1 and table.exposure.classes is not None:
        return ()
    seen = model.observed
    fitted, counted = (sum_by(seen.cells.age, claims, 1) for claims in (seen.mean, seen.counts))
    if cells.age.max() <= seen.cells.age.max() and np.allclose(fitted, counted, 1e-4, 1e-3):
        return ()
    message = (
        f'The cover depends on "{warranty.column}", but this forecast pools the claims. It carries '
        "those with a short cover on into ages at which only the longest applies, and so may be "
        f'far too high. Keep them apart: tabulate with by="{warranty.column}", and use that '
        "in the rates or the formula."
    )
    return (warn(message, DataWarning),)


def _of_triangle(exposure: Exposure, planned: FloatArray) -> tuple[str, ...]:
    if exposure.given is None:
        return ()
    notes = []
    if ((exposure.given > 0) & (exposure.given < 0.99)).any():
        notes.append(
            "Exposure varies within a sale period. Every future cell is given its largest."
        )
    if planned.any() and (exposure.profiles.units == 1).all():
        message = (
            "The triangle has no exposure, so 1 in future_sales is a whole period's sales. To "
            "count units, give from_counts their number as exposure=."
        )
        notes.append(warn(message, DataWarning))
    return tuple(notes)
