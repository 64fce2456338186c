"""How much groups of units, ages and calendar periods scatter about a fit of a table.

These are moment estimates from a few totals. They decide whether a mixed model is called for, and
cost far less than fitting one.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from warrantyglm.errors import WarrantyError
from warrantyglm.formula.expression import spelt
from warrantyglm.numerics.arrays import FloatArray, distinct_rows, divide, locate, sum_by
from warrantyglm.regression.estimation import FitState
from warrantyglm.regression.solver.cellwise import Margins
from warrantyglm.regression.solver.separable import sums_for
from warrantyglm.tables.table import ClaimTable
from warrantyglm.variance.moments import UnitMoments

_FEWEST_EXPECTED = 0.5  # claims in a total; one claim in a smaller one would outweigh the rest
_FEWEST_DF = 3
_WORTH_A_LOOK = 0.1  # the p-value of a first look
_MOST_COLUMNS = 12  # of the sales table, searched for groups within a term


class Scatter(NamedTuple):
    """Pearson's statistic over its degrees of freedom, and the `terms` that would allow for it."""

    what: str
    terms: tuple[str, ...]
    ratio: float = 1.0
    pvalue: float = 1.0
    sd: float = 0.0  # of the log rate


def batch_column(table: ClaimTable) -> str:
    """What stands for a batch: the month of production, or else the period of sale."""
    known = [*table.unit_by, *(table.data.covariates if table.data else ())]
    return "production_month" if "production_month" in known else "sale"


def is_time(name: str) -> bool:
    """Whether the column is a period of production or of sale."""
    return name == "sale" or name.startswith(("production_", "sale_"))


@dataclass(frozen=True, eq=False)
class Totals:
    """A fit's claims and expected claims, summed in several ways."""

    fit: FitState
    _kept: dict[tuple[str, ...], pd.DataFrame] = field(default_factory=dict)

    @cached_property
    def expected(self) -> Margins:
        """By cohort, by age and by calendar period."""
        return sums_for(self.fit.solution.model).margins(self.fit.solution.beta)

    @cached_property
    def claims(self) -> Margins:
        """Likewise."""
        cells = self.fit.solution.model.observed.claimed
        calendar = self.fit.table.cohorts["sale"].to_numpy()[cells.owner] + cells.index["age"]
        places = zip((cells.owner, cells.index["age"], calendar), self.expected, strict=True)
        return Margins(*(sum_by(place, cells.amount, len(like)) for place, like in places))

    @cached_property
    def noise(self) -> float:
        """The variance over the mean of the total of many units, from their frailty."""
        table, expected = self.fit.table, self.expected.cohort
        units, events = table.cohorts["units"].to_numpy(float), table.events
        each = divide(expected, units)
        if events.unit is None:
            # The frailty of large cohorts would take in the very scatter that is sought.
            frailty = min(np.nan_to_num(self.fit.frailty), 1)
        else:
            cohort = table.exposure.profiles.cohort[events.profile]
            frailty = UnitMoments.of(events.unit, cohort, events.claims, each, units).frailty()
        return 1 + frailty * float(each @ expected) / expected.sum()

    def may_have_batches(self, columns: list[str]) -> bool:
        """A first look, at the table's own cohorts by month of sale, that seldom misses them."""
        table = self.fit.table
        month = table.cohorts["sale"].to_numpy() // self._a_month
        level = distinct_rows(table.cohorts[columns])[1]
        group = month * (level.max() + 1) + level
        claims, expected = (sum_by(group, each.cohort, 0) for each in (self.claims, self.expected))
        noise = self.noise if table.has_unit_ids else 1.0
        return self._pearson(claims, expected, float(level.max() + 1), noise)[1] < _WORTH_A_LOOK

    def by(self, columns: list[str]) -> pd.DataFrame:
        """`claims` and `expected` for each combination of these columns of the units."""
        key = tuple(dict.fromkeys(columns))
        if key not in self._kept:
            self._kept[key] = self._grouped(list(key))
        return self._kept[key]

    def between_batches(self, columns: list[str]) -> Scatter:
        """The scatter that bears on a comparison of these columns' levels.

        Within a month it is that of level against level; between months, that of the months.
        """
        batch = batch_column(self.fit.table)
        rows = self.by([*columns, batch])
        month, level = (distinct_rows(rows[names])[1] for names in ([batch], columns))
        claims, expected = rows["claims"].to_numpy(), rows["expected"].to_numpy()
        of_month = sum_by(month, claims, 0), sum_by(month, expected, 0)
        share = divide(expected, of_month[1][month])
        overall = (sum_by(level, expected, 0) / expected.sum())[level]
        balance = float(np.clip(divide(expected @ (1 - share), expected @ (1 - overall)), 0, 1))
        months = int(np.count_nonzero(of_month[1] >= _FEWEST_EXPECTED))
        main = self._pearson(*of_month, 1 + level.max() * (1 - balance), self.noise)
        crossed = self._pearson(
            claims, share * of_month[0][month], months + int(level.max()), self.noise
        )
        balance *= len(rows) > 1.2 * len(of_month[0])
        terms = [f"(1|{batch})", f"(1|{':'.join(map(spelt, [*columns, batch]))})"]
        ratio = balance * crossed[0] + (1 - balance) * main[0]
        _, pvalue, sd = crossed if balance > 0.5 else main
        return Scatter("Batches", tuple(terms[: 1 + bool(balance)]), ratio, pvalue, sd)

    def within(self, columns: list[str]) -> list[Scatter]:
        """For each column whose groups lie within these columns' levels, as dealers in regions."""
        table, found = self.fit.table, list[Scatter]()
        others = table.data.screened_sales.source.covariates if table.data else table.unit_by
        unused = [name for name in others if name not in self.fit.variables and not is_time(name)]
        for name in unused[:_MOST_COLUMNS]:
            try:
                rows = self.by([*columns, name])
            except WarrantyError:
                continue  # claims without unit ids need not name it
            levels = len(self.by(columns))
            nested = len(rows) <= 1.2 * rows[name].nunique() and rows[name].dtype.kind not in "fM"
            if nested and 2 * levels <= len(rows) <= table.cohorts["units"].sum() / 5:
                totals = rows["claims"].to_numpy(), rows["expected"].to_numpy()
                test = self._pearson(*totals, levels, self.noise)
                found.append(Scatter(f"The values of {name}", (f"(1|{spelt(name)})",), *test))
        return found

    @cached_property
    def over_calendar(self) -> tuple[Scatter, Scatter]:
        """A yearly wave of two harmonics, and the shocks that are left beside it."""
        claims, expected = self.claims.calendar, self.expected.calendar
        season, offered = Scatter("Seasons", ("season(calendar)",)), self.fit.offered
        used = expected >= _FEWEST_EXPECTED
        years = np.count_nonzero(used) * self.fit.table.timeline.periods.years
        wavy = (
            "time_of_year" in offered.names and years >= 1 and np.count_nonzero(used) >= 4 * years
        )
        if wavy:
            frame = pd.DataFrame({"calendar": np.arange(len(expected))})
            time = self.fit.solution.model.observed.completed(frame, ["time_of_year"])
            angles = 2 * np.pi * np.outer(time["time_of_year"], [1, 2])
            waves = np.hstack([np.cos(angles), np.sin(angles)]) * np.sqrt(expected)[:, None]
            residuals = divide(claims - expected, np.sqrt(expected))
            slopes, _, rank, _ = np.linalg.lstsq(waves, residuals, 1e-2)
            explained = float(np.sum((waves @ slopes) ** 2))
            sd = np.sqrt(max(explained - rank, 0) / expected.sum())
            pvalue = float(special.chdtrc(rank, explained))
            season = season._replace(ratio=explained / rank, pvalue=pvalue, sd=sd)
            expected = expected * np.exp(divide(waves @ slopes, np.sqrt(expected)))
        month = np.arange(len(claims)) // self._a_month
        claims, expected = (sum_by(month, each, 0) for each in (claims, expected))
        shocks = self._pearson(claims, expected, 5 if wavy else 1, 1.0)
        terms = ("rw(calendar)", "(1|calendar)")[: 1 + (self._a_month == 1)]
        return season, Scatter("Calendar periods", terms, *shocks)

    def over_age(self, n_parameters: int) -> Scatter:
        """About a curve with so many parameters."""
        test = self._pearson(self.claims.age, self.expected.age, n_parameters, 1.0)
        return Scatter("Ages", ("C(age)",), *test)

    @property
    def _a_month(self) -> int:
        """In periods; 1 if they are longer, or of no known length."""
        return max(round(divide(1, 12 * self.fit.table.timeline.periods.years).item()), 1)

    @staticmethod
    def _pearson(
        claims: FloatArray, expected: FloatArray, n_parameters: float, noise: float
    ) -> tuple[float, float, float]:
        used = expected >= _FEWEST_EXPECTED
        if (df := float(np.count_nonzero(used) - n_parameters)) < _FEWEST_DF:
            return 1.0, 1.0, 0.0
        claims, expected = claims[used], expected[used]
        ratio = float(np.sum((claims - expected) ** 2 / expected)) / noise / df
        # Small counts make the statistic vary more than χ² does (Haldane 1937).
        df /= 1 + noise * np.mean(1 / expected) / 2
        sd = np.sqrt(max(ratio - 1, 0) * noise / expected.mean())
        return ratio, float(special.chdtrc(df, ratio * df)), float(sd)

    def _grouped(self, columns: list[str]) -> pd.DataFrame:
        table = self.fit.table
        if set(columns) <= set(table.cohorts):
            groups, group = distinct_rows(table.cohorts[columns])
            claims, expected = (sum_by(group, m.cohort, 0) for m in (self.claims, self.expected))
            return groups.assign(claims=claims, expected=expected)
        data, timeline = table.data, table.timeline
        assert data is not None
        names = [name for name in dict.fromkeys([*table.unit_by, *columns]) if name != "sale"]
        units, events = data.cohorts(names), data.claims(names, columns=["claims"])
        # A cohort's expected claims are shared among its units by their time under observation.
        last = np.minimum(data.last_covered(units["sale"].to_numpy(float)), data.terms.as_of)
        time = np.minimum(units["end"], last) - np.maximum(units["entry"], units["sale"])
        weight = units["units"].to_numpy() * (time.to_numpy() + 1 / data.axis.resolution).clip(0)
        units, events = (
            rows.assign(sale=timeline.index(data.axis.ticks(rows["sale"])))
            for rows in (units, events)
        )
        keys = [*table.unit_by, "sale"]
        cohort = locate(units[keys], table.cohorts[keys])
        weight = weight * (cohort >= 0)
        per_weight = divide(
            self.expected.cohort, sum_by(cohort.clip(0), weight, len(table.cohorts))
        )
        groups, group = distinct_rows(units[columns])
        place = locate(events[columns], groups)
        return groups.assign(
            claims=sum_by(place.clip(0), events["claims"].to_numpy() * (place >= 0), len(groups)),
            expected=sum_by(group, weight * per_weight[cohort], len(groups)),
        )
