"""The exposure whose claims are not yet in a table: unreported, still to come, or not yet sold."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from warrantyglm.errors import DataWarning, OptionError, warn
from warrantyglm.numerics.arrays import FloatArray, IntArray, sum_by
from warrantyglm.prediction.models import Cells, RateModel, check_cells
from warrantyglm.prediction.projection import PARTS
from warrantyglm.prediction.window import Window, labels
from warrantyglm.tables.exposure import NEVER, Exposure, Profiles
from warrantyglm.tables.keys import distinct_rows
from warrantyglm.tables.table import ClaimTable

RECENT_SHARE = 0.25  # future sales resemble this last part of the units sold


@dataclass(frozen=True, eq=False)
class Piece:
    """The cells of one exposure that are not empty, with the period of each."""

    exposure: Exposure
    row: IntArray
    age: IntArray
    period: IntArray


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
    def of(
        cls, model: RateModel, horizon: int | None, future_sales: FloatArray, cover: float | None
    ) -> "Future":
        """Everything within `horizon`, or else to the end of cover."""
        table, line = model.table, model.table.timeline
        window, n_ages, notes = _extent(table, horizon, len(future_sales), cover)
        check_cells(len(table.cohorts) * model.n_types * n_ages)
        sales = table.cohorts["sale"].to_numpy()
        pieces = list(_ahead(table.exposure, sales, window, n_ages))
        if table.delay is not None:
            unreported = table.unreported()
            row, age = np.nonzero(unreported.matrix[:, :n_ages] > 1e-12)
            pieces.insert(0, Piece(unreported, row, age, 0 * row))
        columns = [
            (p.row, p.age, p.period, sales[p.row], p.row, p.exposure.matrix[p.row, p.age])
            for p in pieces
        ]
        units = table.cohorts["units"].to_numpy(float)
        if (planned := future_sales[: len(window.calendar)]).any():
            like, share = _templates(model)
            check_cells(len(planned) * len(like) * model.n_types * n_ages)
            fleet = replace(table.exposure, profiles=_planned(table, window, planned), given=None)
            for p in _ahead(fleet, window.calendar, window, n_ages):
                each = np.repeat(np.arange(len(p.row)), len(like))
                kind, when = np.tile(np.arange(len(like)), len(p.row)), p.row[each]
                own = len(table.cohorts) + when * len(like) + kind
                size = p.exposure.matrix[when, p.age[each]] * share[kind]
                columns.append(
                    (like[kind], p.age[each], p.period[each], window.calendar[when], own, size)
                )
            units = np.append(units, np.outer(planned, share))
            if (share_left := window.shares[0]) < 1:
                notes += (
                    f"The first of future_sales is for the last {share_left:.0%} of "
                    f"{window.dates.index[0]}, the period that as_of falls in.",
                )
        if planned.sum() < future_sales.sum():
            notes += ("Future sales after the horizon are left out.",)
        cohort, age, period, sale, own, size = (
            np.repeat(np.concatenate(parts), model.n_types) for parts in zip(*columns, strict=True)
        )
        cells = Cells(cohort, np.resize(np.arange(model.n_types), len(age)), age, sale + age)
        part = np.where(own >= len(table.cohorts), 2, period > 0)
        notes += _attrition(table.exposure.profiles, line.as_of)
        notes += _of_triangle(table.exposure, planned)
        return cls(
            window, cells, size, period, sale, part, own, units, pieces, model.n_types, notes
        )

    def errors(self) -> Iterator[FloatArray]:
        """The change of each cell's exposure under each of `Exposure.errors`."""
        for errors in zip(*(piece.exposure.errors() for piece in self.pieces), strict=True):
            parts = [
                error.matrix[p.row, p.age] if error.weights.any() else np.zeros(len(p.row))
                for p, error in zip(self.pieces, errors, strict=True)
            ]
            change = np.repeat(np.concatenate(parts), self.n_types)
            yield np.pad(change, (0, len(self.exposure) - len(change)))

    def by_profile(self, values: FloatArray) -> FloatArray:
        """Share the cells' values among the profiles of the units sold, by their exposure."""
        per_exposure = (values / self.exposure).reshape(-1, self.n_types).sum(axis=1)
        profiles, start = self.pieces[0].exposure.profiles, 0
        shared = np.zeros(len(profiles))
        for piece in self.pieces:
            grid = np.zeros(piece.exposure.matrix.shape)
            grid[piece.row, piece.age] = per_exposure[start : start + len(piece.row)]
            start += len(piece.row)
            for rows, each in piece.exposure.blocks():
                shared[rows] += np.einsum("pa,pa->p", each, grid[profiles.cohort[rows]])
        return shared * profiles.units

    def frame(self, table: ClaimTable) -> tuple[pd.DataFrame, pd.Index]:
        """The `cells` and `sales` of a `Layout`."""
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
    line, profiles = table.timeline, table.exposure.profiles
    sale, covered = profiles.sale, np.minimum(profiles.covered, profiles.end)
    if n_planned:
        latest = Window.after(line, n_planned).edges[n_planned : n_planned + 1] - 1
        sale, covered = np.append(sale, latest), np.append(covered, _covered(table, latest))
    ages, notes = _last_age(table, horizon, cover, endless=covered.max() == NEVER)
    if ages is not None:
        check_cells(ages * len(table.cohorts))
        by_calendar = line.clock == "calendar"
        end = line.start(line.index(sale) + ages) if by_calendar else line.periods.after(sale, ages)
        covered = np.minimum(covered, end - 1)
    if horizon is None:
        window = Window(line, max(int(covered.max()), line.as_of - 1))
    else:
        window = Window.after(line, horizon)
    oldest = int(line.age(sale, np.minimum(covered, max(window.last, line.as_of))).max())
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


def _ahead(seen: Exposure, sales: IntArray, window: Window, n_ages: int) -> Iterator[Piece]:
    """On the elapsed clock an age straddles two periods, so odd and even ones are taken apart."""
    line, weights = window.line, window.weights()
    errors = np.zeros((len(seen.weight_errors), len(weights)))
    straddles = line.clock == "elapsed" and line.periods.length != 1
    parity = line.index(line.first_sale + np.arange(len(weights))) % 2 if straddles else 0
    for turn in range(1 + straddles):
        own = weights * (parity == turn)
        exposure = Exposure(line, seen.profiles, n_ages, own, errors, ageing=seen.ageing)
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


def _planned(table: ClaimTable, window: Window, planned: FloatArray) -> Profiles:
    """Each period's sales, spread evenly over its ticks."""
    edges, sold = window.edges[: len(planned) + 1], table.exposure.profiles
    ticks, cohort = (
        np.arange(edges[0], edges[-1]),
        np.repeat(np.arange(len(planned)), np.diff(edges)),
    )
    entry = ticks + (sold.entry - sold.sale).min()
    units, never = (planned / np.diff(edges))[cohort], np.full(len(ticks), NEVER)
    covered = _covered(table, ticks)
    return Profiles(cohort, units, ticks, entry, never, covered, np.zeros((0, len(ticks))))


def _templates(model: RateModel) -> tuple[IntArray, FloatArray]:
    """The recent cohorts that future sales resemble, and the share of each."""
    cohorts = model.table.cohorts
    sale, units = cohorts["sale"].to_numpy(), cohorts["units"].to_numpy(float)
    # A cohort that has not yet been observed has no estimate to lend.
    units = units * (model.table.exposure.matrix.sum(axis=1) > 0)
    later = np.cumsum(sum_by(sale, units, 1)[::-1])[::-1]
    first = np.flatnonzero(later >= RECENT_SHARE * later[0])[-1]
    recent = np.flatnonzero((sale >= first) & (units > 0))
    if not len(recent):
        raise OptionError("future_sales needs some units already sold, for them to resemble.")
    alike = [*model.table.unit_by, *["sale"] * ("sale" in model.variables)]
    kinds, kind = distinct_rows(cohorts.iloc[recent][alike])
    like = np.zeros(len(kinds), dtype=np.int64)
    like[kind] = recent
    return like, sum_by(kind, units[recent], len(kinds)) / units[recent].sum()


def _attrition(profiles: Profiles, as_of: int) -> tuple[str, ...]:
    left = profiles.end < np.minimum(profiles.covered, as_of)
    if (share := profiles.units[left].sum() / profiles.units.sum()) < 0.01:
        return ()
    return (
        f"{share:.0%} of the units left service while covered. The forecast keeps all the rest in "
        "service, so it is too high if more leave.",
    )


def _of_triangle(seen: Exposure, planned: FloatArray) -> tuple[str, ...]:
    if seen.given is None:
        return ()
    notes = []
    if ((seen.given > 0) & (seen.given < 0.99)).any():
        notes.append(
            "Exposure varies within a sale period. Every future cell is given its largest."
        )
    if planned.any() and (seen.profiles.units == 1).all():
        message = (
            "The triangle has no exposure, so 1 in future_sales is a whole period's sales. To "
            "count units, give from_counts their number as exposure=."
        )
        notes.append(warn(message, DataWarning))
    return tuple(notes)
