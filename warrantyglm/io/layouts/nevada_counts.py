"""The numbers of a Nevada chart: which cells are observed, and the claims in each."""

import re
from dataclasses import dataclass, replace
from typing import Any, Literal

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
from scipy.special import bdtr

from warrantyglm.io.layouts.nevada_chart import Chart, Line, line_up
from warrantyglm.io.options import ReadOptions
from warrantyglm.io.parse.cells import BadValue, Clues
from warrantyglm.io.parse.headings import named_period
from warrantyglm.io.parse.labels import clean_covariate
from warrantyglm.io.parse.numbers import parse_numbers
from warrantyglm.io.source import TIME_ROLES, Source
from warrantyglm.numerics.arrays import BoolArray, FloatArray, IntArray
from warrantyglm.time_axis import MONTHS_IN, PeriodName, TimeKind, first_day

Layout = Literal["calendar", "age"]
Blanks = Literal["zero", "unobserved"]
_RISING_BY_CHANCE = 9  # steps along the rows; more, with never a fall, suggests running totals
_MISSED_BY_CHANCE = 10  # returns that the last empty periods would have had at the level before
# What a title calls a rate, and the number of units that such a rate is per.
_RATES = {
    r"(?:per|pro|/) ?(?:1[ ,.']?000[ ,.']?000|million)|\bd?ppm\b": 1e6,
    r"(?:per|pro|/) ?100[ ,.']?000\b": 1e5,
    r"(?:per|pro|/) ?10[ ,.']?000\b": 1e4,
    r"(?:per|pro|/) ?(?:1[ ,.']?000|thousand|mille|1?k)\b|\b(?:iptv|[cr]ptv?|promille)\b|‰": 1e3,
    r"(?:per|pro|/) ?(?:100|hundred)\b|\b(?:pph|pp100|per ?cent(?:age)?)\b|(?<![\d ]) ?%|^%": 100,
    r"per (?:unit|vehicle|machine)\b": 1,
}
_PART_PERIOD = 0.75, 1e-3  # of the returns expected in the last period, and its p-value
_FRACTIONS = "some returns are fractions. They are read as numbers of claims, not as rates."


@dataclass(frozen=True)
class Triangle:
    """`claims[i, j]` are made in the period `time[i, j]`, which rises with j. NaN is blank."""

    chart: Chart
    line: Line
    layout: Layout
    units: FloatArray
    claims: FloatArray
    time: IntArray
    last: int = 0  # the last period observed
    cautions: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()

    @classmethod
    def of(
        cls,
        chart: Chart,
        layout: Layout | None,
        unit: PeriodName | None,
        year: int | None,
        options: ReadOptions,
        clues: Clues,
    ) -> "Triangle":
        """Parse the cells and place them in time."""
        numbers = _numbers(chart, options, clues)
        layout = layout or _guess_layout(chart, numbers[:, 1:])
        by_age, first = layout == "age", chart.returns[0]
        if by_age and (odd := [label for label in chart.returns if label.form != "number"]):
            raise BadValue(f'"{odd[0].text}" is not an age, which layout="age" needs.')
        named: Any = named_period(first.text) if first.form == "number" else None
        groups = pd.factorize(pd.Series(list(map(str, chart.covariates.to_numpy().tolist()))))[0]
        calendar = [] if by_age else chart.returns
        spaced = by_age and named == "month" and _in_steps([p.value for p in chart.returns]) > 1
        line = line_up(
            chart.sales, calendar, groups, unit or (None if spaced else named), year, options
        )
        across = np.array([label.value for label in chart.returns]) if by_age else line.calendar
        notes: tuple[str, ...] = ()
        if by_age and (step := _months_a_period(across, named, line.unit)):
            across = across // step - (across.min() > 0)
            notes = (f'The ages are months, so "{first.text}" is age {across[0]} in {line.unit}s.',)
        elif by_age and named not in (None, line.unit):
            raise BadValue(f"The sale periods are {line.unit}s, but the ages are {named}s.")
        if line.dated and not by_age and _starts_early(across, line.sales.min(), numbers[:, 1:]):
            if first.form == "name":
                across = across - 12
            elif chart.sales[0].form == "name" and year is None:
                line = line._replace(sales=line.sales + 12)
        order = np.argsort(across, kind="stable")
        chart = replace(chart, returns=[chart.returns[j] for j in order])
        for j in np.flatnonzero(np.diff(across[order]) != 1):
            before, after = chart.returns[j : j + 2]
            raise BadValue(
                f'"{after.text}" does not come straight after "{before.text}". A chart needs one '
                "column for every period."
            )
        time = across[order] + line.sales[:, None] * by_age
        claims = numbers[:, 1:][:, order]
        claims, cautions = _as_counts(chart, numbers[:, 0], claims)
        return cls(
            chart, line, layout, numbers[:, 0], claims, time, 0, cautions, notes
        )._from_sale()

    @property
    def age(self) -> IntArray:
        """Each cell's periods since the sale."""
        return self.time - self.line.sales[:, None]

    @property
    def seen(self) -> BoolArray:
        """Which cells have an entry."""
        return ~np.isnan(self.claims)

    def last_entry(self) -> int:
        """The last period that has an entry, unless zeros seem to stand in for the future."""
        if not self.seen.any():
            raise BadValue("no cell of returns has an entry. Write 0 where there were none.")
        last = int(self.time[self.seen].max())
        rises = np.diff(np.nan_to_num(self.claims), axis=1, prepend=0) > 0
        corner = max(self.time[:, 0].max(), self.time[:, -1].min())
        future = self.seen & (self.time > corner)
        if (
            self.layout == "age"
            and self.seen.all()
            and future.sum() >= 3
            and not rises[future].any()
        ):
            raise BadValue(
                f"{self._cell(future)} and every later cell add no returns, so they may not have "
                "been observed yet. Leave such cells blank, or give the last period observed with "
                "as_of=."
            )
        return last

    def until(self, last: int) -> "Triangle":
        """The chart as it stood at the end of a period."""
        return replace(self, claims=np.where(self.time > last, np.nan, self.claims), last=last)

    def guess_cumulative(self) -> tuple["Triangle", bool]:
        """Running totals only if a caption says so; a caution if the rows merely never fall."""
        if re.search(
            r"(?<!non-)(?<!non )(?<!not )\b(cumul|kumul|running total)", self.chart.captions
        ):
            note = 'The returns are read as running totals, as a caption says "cumulative".'
            return replace(self, notes=(note,)), True
        steps = np.diff(self.claims, axis=1)
        if (steps < 0).any() or not (steps > 0).any():
            return self, False
        doubt = (
            "returns never fall along a row, so they may be running totals. They are read as "
            "returns in each period; pass cumulative=True or False."
        )
        if (steps > 0).sum() > _RISING_BY_CHANCE:
            return replace(self, cautions=(*self.cautions, doubt)), False
        return replace(self, notes=(f"The {doubt}",)), False

    def with_blanks(self, blanks: Blanks | None, cumulative: bool) -> "Triangle":
        """Fill blanks with zero if asked. Otherwise each row must be one unbroken run."""
        observed, age = self.seen, self.age
        if not observed.any():
            raise BadValue("no cell of returns has an entry by as_of.")
        due = (age >= min(age[observed].min(), 1)) & (self.time <= self.last)
        if blanks == "zero":
            filled = (
                pd.DataFrame(self.claims).ffill(axis=1).to_numpy() if cumulative else self.claims
            )
            return replace(self, claims=np.where(due, np.nan_to_num(filled), np.nan))
        inside = (observed.cumsum(axis=1) > 0) & (observed[:, ::-1].cumsum(axis=1)[:, ::-1] > 0)
        if (holes := inside & ~observed).any():
            raise BadValue(
                f"{self._cell(holes)} is blank between two entries, and blank is not zero. Fill it "
                'in, or pass blanks="zero" if a blank means no returns.'
            )
        # A chart may begin late, or stop at the end of cover, but it does so for every row.
        due &= (age <= age[observed].max()) & (self.time >= self.time[observed].min())
        if blanks is None and (odd := due & ~observed & (self.units > 0)[:, None]).any():
            caution = (
                f"{self._cell(odd)} is blank though that period has passed, so it counts as not "
                f'observed ({odd.sum():,} in all). Pass blanks="zero" if a blank means no returns, '
                'or blanks="unobserved" to confirm.'
            )
            return replace(self, cautions=(*self.cautions, caution))
        return self

    def incremental(self, cumulative: bool) -> "Triangle":
        """Returns in each period. A running total that starts after age 1 is only a baseline."""
        if not cumulative:
            return self
        before = np.column_stack([np.full(len(self.claims), np.nan), self.claims[:, :-1]])
        claims = self.claims - np.where(np.isnan(before) & (self.age <= 1), 0, before)
        if (falls := claims < 0).any():
            raise BadValue(
                f"{self._cell(falls)} is less than the cell before it, so the returns are not "
                "running totals. Correct it, or pass cumulative=False."
            )
        return replace(self, claims=claims)

    def check_end(self) -> "Triangle":
        """A caution if returns stop dead, as they do where formulas fill the future with zeros."""
        latest = self.time[self.claims > 0].max(initial=self.time.min())
        level = np.nansum(self.claims[self.time == latest])
        if level * (self.last - latest) < _MISSED_BY_CHANCE:
            return self
        caution = (
            f"{self._cell(self.seen & (self.time > latest))} and every later cell add no returns, "
            "and count as observed. If those periods are still to come, rates are too low. Give "
            "the last period observed with as_of=."
        )
        return replace(self, cautions=(*self.cautions, caution))

    def check_whole(self) -> "Triangle":
        """A caution if the last year or quarter has far fewer returns than the others imply."""
        if self.line.unit not in ("quarter", "half-year", "year"):
            return self
        earlier, latest = (
            self.seen & side for side in (self.time < self.last, self.time == self.last)
        )
        units = np.broadcast_to(self.units[:, None], self.claims.shape)
        seen = before = expected = 0.0
        for age in np.unique(self.age[latest]):
            then, now = (cells & (self.age == age) for cells in (earlier, latest))
            if units[then].sum() > 0:
                seen, before = seen + self.claims[now].sum(), before + self.claims[then].sum()
                expected += self.claims[then].sum() * units[now].sum() / units[then].sum()
        share, level = _PART_PERIOD
        if seen >= share * expected:
            return self
        # Given the total of both, the last period's part of it is binomial.
        if bdtr(round(seen), round(seen + before), expected / (expected + before)) > level:
            return self
        caution = (
            f"the last {self.line.unit} has {seen:,.0f} returns where earlier ones imply "
            f"{expected:,.0f}, and counts as whole. If it is only part of a {self.line.unit}, give "
            'the last day covered, as in as_of="2025-06-30".'
        )
        return replace(self, cautions=(*self.cautions, caution))

    def sources(self, name: str, options: ReadOptions) -> tuple[Source, Source]:
        """Sales, observed from `entry_date` to `end_date`, and a claims row for each cell."""
        observed, sold = self.seen, self.line.sales
        entry = np.where(observed, self.time, self.last + 1).min(axis=1)
        end = np.where(observed, self.time, sold.min()).max(axis=1)
        end = np.where(observed.any(axis=1) & (end < self.last), end, np.nan)
        rows, columns = np.nonzero(self.claims > 0)
        labels = np.array([label.text for label in self.chart.sales])
        returns = np.array([label.text for label in self.chart.returns])[columns]
        sales = {"sale_date": sold, "units": self.units, "entry_date": entry, "end_date": end}
        if np.isnan(end).all():
            del sales["end_date"]
        claims = {
            "sale_date": sold[rows],
            "claim_date": self.time[rows, columns],
            "claims": self.claims[rows, columns],
        }
        covariates = pd.DataFrame(
            {
                h: clean_covariate(cells, options).values
                for h, cells in self.chart.covariates.items()
            },
            range(len(sold)),
        )
        as_written = (
            {"sale period": labels, "units": self.units},
            {"sale period": labels[rows], "return period": returns, "claims": claims["claims"]},
        )
        skipped = self.chart.skipped
        return (
            replace(self._source(name, sales, covariates, as_written[0]), skipped=skipped),
            self._source(name, claims, covariates.take(rows), as_written[1]),
        )

    def _source(
        self, name: str, roles: dict[str, Any], covariates: pd.DataFrame, written: dict[str, Any]
    ) -> Source:
        kind: TimeKind = "month" if self.line.dated else "number"
        frame = pd.DataFrame(roles, dtype=float)
        kinds = {role: kind for role in roles if role in TIME_ROLES}
        for role in kinds if self.line.dated else ():
            frame[role] = first_day(frame[role].fillna(0)) + 0 * frame[role]
        names = {str(heading): f"x{i}" for i, heading in enumerate(covariates)}
        frame = frame.assign(row=frame.index, **{x: covariates[h].array for h, x in names.items()})
        headings = {role: _HEADINGS.get(role, role) for role in roles}
        original = pd.DataFrame(written).take
        return Source(name, nw.from_native(frame), headings, kinds, names, original, chart=True)

    def _from_sale(self) -> "Triangle":
        """Blank the zeros that pad a chart before each sale, and refuse anything else there."""
        age, early = self.age, self.seen & (self.age < 0)
        if (wrong := early & (self.claims != 0)).any():
            raise BadValue(f"{self._cell(wrong)} has returns before the sale. Is the row shifted?")
        # If the first batch has no column for age 0, zeros at age 0 are padding as well.
        if (age[:, 0] > 0).any() and not (self.claims[age == 0] > 0).any():
            early |= age == 0
        if (wrong := (self.claims > 0) & ~(self.units > 0)[:, None]).any():
            raise BadValue(f"{self._cell(wrong)} has returns, but its row has no units.")
        return replace(self, claims=np.where(early, np.nan, self.claims))

    def _cell(self, chosen: BoolArray) -> str:
        return _name_cell(self.chart, *np.argwhere(chosen)[0])


_HEADINGS = {
    "sale_date": "sale period",
    "entry_date": "first entry",
    "end_date": "last entry",
    "claim_date": "return period",
}


def _in_steps(ages: Any) -> int:
    """The step of ages such as 12, 24, 36 or 0, 3, 6; otherwise 0."""
    ages = np.sort(ages)
    step = int(ages[-1] - ages[-2]) if len(ages) > 1 else 0
    return step if (np.diff(ages) == step).all() and ages[0] in (0, step) else 0


def _months_a_period(ages: IntArray, named: str | None, unit: PeriodName | None) -> int:
    """Actuaries head a year's first age 12, for the months from the start of that year."""
    step = _in_steps(ages)
    return step if named in (None, "month") and 1 < step == MONTHS_IN.get(unit or "") else 0


def _as_counts(
    chart: Chart, units: FloatArray, cells: FloatArray
) -> tuple[FloatArray, tuple[str, ...]]:
    """The returns, from rates if a title says that the cells are those; and the cautions."""
    fractions = bool((cells % 1 > 0).any())
    for pattern, per in _RATES.items():
        if said := re.search(pattern, chart.titles):
            caution = (
                f'a title says "{said[0].strip()}", so cells are read as rates per {per:,.0f} of '
                "their row's units. If they are numbers of returns, take those words out."
            )
            return cells * units[:, None] / per, (*chart.cautions, caution)
    if said := re.search(r"\b(?:rates?|ratios?|costs?|amounts?|spend)\b|[$€£]", chart.titles):
        caution = (
            f'a title says "{said[0]}", but the cells are read as numbers of returns. If they are '
            'rates, add "per 1000", "%" or "per unit" to the title; if costs, give the counts.'
        )
        return cells, (*chart.cautions, caution)
    return cells, (*chart.cautions, *[_FRACTIONS] * fractions)


def _starts_early(months: IntArray, first_sale: int, claims: FloatArray) -> bool:
    """Columns from January on, empty until a first sale in March, start in that same year."""
    early = months - 12 < first_sale
    return months.min() > first_sale + 1 and not early.all() and not (claims[:, early] > 0).any()


def _name_cell(chart: Chart, row: int, column: int) -> str:
    under = f'"{chart.returns[column].text}"' if column >= 0 else "the units"
    return f'the cell for "{chart.sales[row].text}" under {under}'


def _numbers(chart: Chart, options: ReadOptions, clues: Clues) -> FloatArray:
    """The units and then the returns, read together so that they share a decimal mark."""
    cells = np.column_stack([chart.units, chart.cells])
    try:
        numbers = parse_numbers(
            pd.Series(cells.ravel(), dtype=object), "count", options.decimal, clues
        )
        if (wrong := numbers < 0).any():
            raise BadValue(f"{numbers[wrong][0]:g} is negative.", int(wrong.argmax()))
    except BadValue as error:
        row, column = divmod(error.position, cells.shape[1])
        raise BadValue(f"in {_name_cell(chart, row, column - 1)}, {error}") from None
    return numbers.reshape(cells.shape)


def _guess_layout(chart: Chart, claims: FloatArray) -> Layout:
    """By the headings; if both edges are bare numbers, by the corner in which the blanks lie."""
    sale, first = chart.sales[0], chart.returns[0]
    word = first.text.lower()
    if first.form != "number" or "calendar" in word or first.value >= 1950:
        return "calendar"
    if (
        sale.form != "number"
        or sale.value >= 1950
        or re.search("age|later|service|after|mis", word)
    ):
        return "age"
    observed = ~np.isnan(claims[:, np.argsort([label.value for label in chart.returns])])
    observed = observed[np.ix_(observed.any(axis=1), observed.any(axis=0))]
    late, short = not observed[:, :1].all(), not observed[:, -1:].all()
    if late != short:
        return "calendar" if late else "age"
    raise BadValue(
        f'the headings "{first.text}" to "{chart.returns[-1].text}" could be calendar periods or '
        'ages. Pass layout="calendar" or layout="age".'
    )
