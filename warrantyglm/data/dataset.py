"""`WarrantyData`: the units and claims that passed the audit."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from warrantyglm.data.attributes import CLAIM_COLUMNS, RESERVED, ClaimLines, attribute_columns
from warrantyglm.data.audit import Audit, Reason, Screened
from warrantyglm.data.cautions import OF_ROWS, row_cautions, row_remarks, wording
from warrantyglm.data.choosing import Screening, choose, named_selections
from warrantyglm.data.cover import LENGTHS, OWN_SPAN, lengths_of_cover, own_spans
from warrantyglm.data.inputs import Inputs, time_on
from warrantyglm.data.labels import MISSING as MISSING
from warrantyglm.data.labels import as_labels
from warrantyglm.data.production import DERIVED, OF_SALE, Breaks, Derivation, EvenPeriods
from warrantyglm.data.screen import KEPT, NEVER, Terms, claim_covariate
from warrantyglm.data.warranty import Warranty
from warrantyglm.docstrings import documented
from warrantyglm.errors import DataError, DataWarning, OptionError, suggest, warn, without_notes
from warrantyglm.io.backends.base import Frame, Summaries, as_array
from warrantyglm.io.source import with_labels
from warrantyglm.results import Description, Result
from warrantyglm.time_axis import TimeAxis
from warrantyglm.validation import By, column_names

_SHORT = {
    "sale_date": "sale",
    "entry_date": "entry",
    "end_date": "end",
    "claim_date": "time",
    "report_date": "report",
    "total": "cost",
    "paid_date": "paid_date",
}
_UNITS: Summaries = {"units": ("units", "sum")}
_UNDATED = nw.col("reason") == int(Reason.MISSING_DATE)
_OF_COVER = ("start", "covered")  # of each unit, where covers differ


@dataclass(frozen=True, eq=False, repr=False)
class WarrantyData(Result):
    """Sales and claims as they stood on one day. Made by `load`, `from_histories`, `read_nevada`.

    `cohorts`, `claims` and their kin give times as numbers on `axis`: days since 1970-01-01 for
    dated files. `axis.dates` turns them back into dates.
    """

    inputs: Inputs
    terms: Terms
    screened_sales: Screened
    screened_claims: Screened
    last_share: float  # the part of the last tick that is observed; below 1 in a part month
    notes: tuple[str, ...] = ()
    undated_are: str | None = None  # the `undated` option of `load`
    derived: Mapping[str, Derivation] = field(default_factory=DERIVED.copy)
    read_with: Mapping[str, Any] = field(default_factory=dict)  # the options that were given

    def __deepcopy__(self, _: object) -> "WarrantyData":
        return self  # it never changes, and an engine cannot be copied

    @classmethod
    def screened(cls, inputs: Inputs, as_of: Any) -> "WarrantyData":
        """Run the audit on typed inputs."""
        return cls(inputs, *inputs.screen(as_of))

    @property
    def axis(self) -> TimeAxis:
        """What the times mean."""
        return self.terms.axis

    @property
    def as_of(self) -> Any:
        """The last day, or number, included."""
        if self.axis.kind == "month":
            first = self.axis.dates(self.terms.as_of)[0]
            return first + pd.Timedelta(days=round(self.last_share * first.days_in_month) - 1)
        return self.axis.dates(self.terms.as_of).tolist()[0]

    @property
    def as_of_text(self) -> str:
        """`as_of` for a heading."""
        dated = self.axis.kind != "number" and not self.axis.yearless
        return f"{self.as_of:%Y-%m-%d}" if dated else self.axis.format(self.terms.as_of)

    @property
    def warranty(self) -> Warranty:
        """The cover; unlimited when none was given. Where it varies, its limits are the longest."""
        return self.terms.warranty

    @property
    def audit(self) -> Audit:
        """What became of every input row."""
        return Audit({"sales": self.screened_sales, "claims": self.screened_claims})

    @property
    def n_units(self) -> float:
        """Units sold by `as_of`."""
        return float(self.screened_sales.kept_tally["units"].sum())

    @property
    def n_claims(self) -> float:
        """Claims kept."""
        kept = self.screened_claims.kept_tally
        return float((kept["claims"] * kept["leads"]).sum())

    @property
    def n_reported(self) -> int:
        """Kept claim rows that have a report date."""
        kept = self.screened_claims.kept_tally
        return (
            int(kept["with_report_date"].sum()) if self.has("report_date") and self.n_claims else 0
        )

    @property
    def has_unit_ids(self) -> bool:
        """Whether each claim is known to belong to one particular unit."""
        return self.inputs.by_id and bool(self.screened_sales.kept_tally["most"].max() <= 1)

    @property
    def covariates(self) -> list[str]:
        """The names that `by` accepts, other than the `claim_attributes`."""
        derived = self.derived if self.has("production_date") else ()
        return list(dict.fromkeys([*self.screened_sales.source.covariates, *derived, *OF_SALE]))

    @property
    def claim_attributes(self) -> list[str]:
        """The columns of the claims that `by` accepts. Every unit is exposed to each value."""
        return list(self._attributes)

    @property
    def has_windows(self) -> bool:
        """Whether units sold on one day can differ in their `entry` or `end`."""
        own_cover = "covered" in self.screened_sales.frame.columns
        return own_cover or self.has("entry_date") or self.has("end_date")

    def has(self, role: str) -> bool:
        """Whether the input has a column in this role."""
        if role == "status":
            return self.screened_claims.source.status is not None
        claims_own = role in self.screened_claims.source.headings and role != "production_date"
        return claims_own or role in self.screened_sales.source.headings

    def at(self, as_of: Any) -> "WarrantyData":
        """The same files as they stood on an earlier day."""
        earlier = WarrantyData.screened(self.inputs, as_of)
        if (earlier.terms.as_of, earlier.last_share) > (self.terms.as_of, self.last_share):
            raise OptionError(f"{as_of} is after as_of ({self.as_of_text}). Load the files again.")
        return replace(
            earlier, undated_are=self.undated_are, derived=self.derived, read_with=self.read_with
        )

    @documented
    def select(self, where: Mapping[str, Any] | None = None, /, **columns: Any) -> "WarrantyData":
        """Keep only the rows that have these values, in every column named.

        Choosing units takes their claims along. Choosing claims leaves the exposure alone.

        Parameters
        ----------
        where : dict, optional
            For each column of either table, a value or a list of them. None stands for a blank.
        columns
            The same, as keywords.

        Returns
        -------
        WarrantyData
            The same files. Each column named is a line of the `audit`.

        Examples
        --------
        >>> data = wg.simulate_fleet(1000, covariates={"plant": ["A", "B"]}).load("2024-06-30")
        >>> data.select(plant="A").n_units + data.select(plant="B").n_units
        1000.0
        """
        return self._chosen(where, columns, keeps=True)

    @documented
    def exclude(self, where: Mapping[str, Any] | None = None, /, **columns: Any) -> "WarrantyData":
        """Leave out the rows that have one of these values, in any column named.

        Parameters
        ----------
        where : dict, optional
            For each column of either table, a value or a list of them. None stands for a blank.
        columns
            The same, as keywords.

        Returns
        -------
        WarrantyData
            The same files. Each column named is a line of the `audit`.

        Examples
        --------
        >>> data = wg.simulate_fleet(1000, types={"fault": 9, "noise": 1}).load("2024-06-30")
        >>> data.exclude(type="noise").n_units
        1000.0
        """
        return self._chosen(where, columns, keeps=False)

    def reviewed(self) -> "WarrantyData":
        """These data with fresh notes on the rows that are kept. New cautions are warned of."""
        made, terms = self.screened_claims, self.terms
        expected = Reason.AFTER_AS_OF if self.undated_are is None else Reason.MISSING_DATE
        cautions = row_cautions(self.screened_sales, made, terms, expected)
        for caution in cautions:
            # The same doubt with other figures, after a selection, is not raised twice.
            if not any(wording(caution) == wording(note) for note in self.notes):
                warn(caution, DataWarning)
        notes = (*without_notes(self.notes, OF_ROWS), *cautions, *row_remarks(made, terms))
        return replace(self, notes=notes)

    def with_production_period(
        self,
        *,
        months: int | None = None,
        days: int | None = None,
        start: Any = None,
        breaks: Sequence[Any] | None = None,
        name: str = "production_period",
    ) -> "WarrantyData":
        """Add a covariate that groups production dates.

        Give a width in `months` or `days`, counted from `start` (by default the first month or day
        of production), or the `breaks` at which new periods begin.
        """
        axis, built = self.axis, self.production_dates()
        if breaks is not None and not np.ndim(breaks):
            breaks = [breaks]
        if sum(given is not None for given in (months, days, breaks)) != 1 or (
            breaks is not None and not len(breaks)
        ):
            raise OptionError("Give exactly one of months=, days= and breaks=.")
        rule: Derivation
        if breaks is not None:
            rule = Breaks(tuple(sorted({int(axis.ticks(time_on(axis, day))) for day in breaks})))
        else:
            count = months or days
            if not isinstance(count, int | np.integer) or count < 1:
                raise OptionError("The width of a production period is a whole number above zero.")
            one = axis.periods("month" if months else "day", 0)
            first = int(axis.ticks(time_on(axis, built.min() if start is None else start)))
            if start is None and one.months:
                first = int(one.start(one.number(first)))
            width = replace(one, length=one.length * count, months=one.months * count)
            rule = EvenPeriods(width, first)
        return replace(self, derived={**self.derived, name: rule})

    def cohorts(self, by: By = None) -> pd.DataFrame:
        """The units, pooled: the `by` columns, `sale`, `entry`, `end`, `units` and `follow_up`.

        `entry` and `end` are the first and last times observed; `end` is infinite for units still
        in service. They allow for `claims_from` and for a unit's own cover, so either may be after
        `as_of`. `follow_up` is the last age that is observed and within the age limit of cover.
        """
        names = column_names(by)
        sold = self.pool(self.screened_sales.frame, names, ["sale", "entry", "end"], KEPT)
        sale, end = sold["sale"].to_numpy(), sold["end"].to_numpy()
        sold["follow_up"] = (
            np.minimum(end, self.last_covered(sale)).clip(max=self.terms.as_of) - sale
        )
        return sold

    def undated(self, by: By = None) -> pd.DataFrame:
        """Units that were excluded for want of a sale date: the `by` columns and `units`."""
        return self.pool(self.screened_sales.frame, column_names(by), [], _UNDATED)

    def claims(self, by: By = None, *, columns: Iterable[str] = CLAIM_COLUMNS) -> pd.DataFrame:
        """A row per claim, with its unit's `by` columns, `sale`, `entry` and `end`.

        The other `columns`, where the input has them: `row`, `unit` (an integer key), `time`,
        `age`, `report`, `claims` (a count), `cost`, `usage`, `odometer` (usage as written,
        placeholders included), `type`, `paid_date` (missing until paid) and `recovery`. Any of the
        `claim_attributes` may be asked for too.
        """
        return self.claim_rows(KEPT, column_names(by), set(columns))

    def disagreements(self, attributes: Iterable[str]) -> list[str]:
        """A sentence for each of these attributes on which the lines of some claims disagree."""
        columns = dict.fromkeys(self._attributes[name] for name in attributes)
        return [text for column in columns for text in self._lines.disagreement(column)]

    def pre_delivery(self, by: By = None) -> pd.DataFrame:
        """Claims made before the sale of a unit that is in `cohorts`, in the form of `claims`."""
        early = (nw.col("reason") == int(Reason.BEFORE_SALE)) & (
            nw.col("unit_reason") == int(Reason.KEPT)
        )
        return self.claim_rows(early, column_names(by), set(CLAIM_COLUMNS))

    def last_covered(self, sale: Any) -> Any:
        """The last time within the longest cover; infinite if there is none or it renews."""
        warranty = Warranty() if self.warranty.renewing else self.warranty
        return warranty.ends(sale, self.axis) - 1 / self.axis.resolution

    def to_frame(self) -> pd.DataFrame:
        """The kept claims, with real dates."""
        claims = self.claims().sort_values("row", ignore_index=True)
        claims = claims.drop(columns=["entry", "end", "odometer"], errors="ignore")
        times = {
            short: role for role, short in _SHORT.items() if short in claims and role != "total"
        }
        return claims.assign(**{t: self.axis.dates(claims[t]) for t in times}).rename(columns=times)

    def describe(self) -> Description:
        """The size of the fleet and anything odd in the files."""
        facts = {
            "as of": self.as_of_text,
            "units": f"{self.n_units:,.0f}",
            "claims": f"{self.n_claims:,.0f}",
            "warranty": str(self.warranty),
            **self.audit.describe().facts,
        }
        return Description("Warranty data", facts, self.notes)

    def preview(self) -> pd.DataFrame:
        return self.audit.preview()

    def production_dates(self) -> pd.Series:
        """The production dates of the units that were sold, on a known day or not."""
        sold = KEPT | _UNDATED if self.undated_are == "unknown" else KEPT
        return self.pool(self.screened_sales.frame, ["production_date"], [], sold)[
            "production_date"
        ]

    def units_that_left(self) -> float:
        """Units whose `end_date` came before both `as_of` and the end of their own cover."""
        sold, ended = self.screened_sales, nw.col("end_date")
        if not self.has("end_date"):
            return 0.0
        early = KEPT & (ended < self.terms.as_of) & (ended < nw.col("covered"))
        return float(
            sold.source.engine.totals(sold.frame, ["reason"], _UNITS, early)["units"].sum()
        )

    def pool(
        self, frame: Frame, by: list[str], times: list[str], chosen: nw.Expr | None = None
    ) -> pd.DataFrame:
        """The `chosen` units of the sales `frame`, summed by the `by` columns and `times`."""
        source = self.screened_sales.source
        keys = [*(role for role in _SHORT if role in source.headings), *self._stored(by)]
        keys += [name for name in _OF_COVER if name in frame.columns]
        if chosen is KEPT and keys == ["sale_date"] and self.inputs.sales_period is None:
            # The audit has counted them already.
            sums = {
                name: as_array(self.screened_sales.kept_tally[name]) for name in (*keys, "units")
            }
        else:
            total = partial(source.engine.totals, by=keys, summaries=_UNITS, where=chosen)
            sums = with_labels(source.engine, frame, source.books({k: k for k in keys}), total)
        sold = np.flatnonzero(sums["units"] > 0)
        sold = sold[np.argsort(sums["sale_date"][sold], kind="stable")]
        rows = self._finish({name: values.take(sold) for name, values in sums.items()}, by)
        if not by + times:
            return pd.DataFrame({"units": [rows["units"].sum()]})
        pooled = pd.DataFrame({name: rows[name] for name in (*by, *times, "units")}, copy=False)
        if keys == ["sale_date"] and "sale" in times:
            return pooled
        return pooled.groupby(by + times, observed=True, dropna=False)["units"].sum().reset_index()

    def claim_rows(self, chosen: nw.Expr, by: list[str], wanted: set[str]) -> pd.DataFrame:
        sales, claims, by_id = (
            self.screened_sales.source,
            self.screened_claims.source,
            self.inputs.by_id,
        )
        attributes = {n: c for n, c in self._attributes.items() if n in wanted or n in by}
        by = [name for name in by if name not in attributes]
        frame, engine, stored = self.screened_claims.frame, claims.engine, self._stored(by)
        needed = (wanted - attributes.keys()) & {*CLAIM_COLUMNS}
        needed |= {
            "sale",
            "time",
            *("entry", "end", *_OF_COVER) * by_id,
            *["row"] * bool(attributes),
        }
        names = [c for c in frame.columns if _SHORT.get(c, c) in needed and c != "cost"]
        books = claims.books({name: name for name in names})
        where: nw.Expr | None = chosen & nw.col("leads")
        if by_id:
            books |= sales.books({name: name for name in stored})
            if absent := {name: name for name in stored if name not in frame.columns}:
                units = engine.pick(self.screened_sales.frame, {"unit": "row", **absent})
                kept = {n: n for n in ("row", "unit", *names, *stored) if n not in absent}
                frame, where = engine.look_up(engine.pick(frame, kept, where), units, "unit"), None
        elif stored:
            in_claims = {name: self._own_column(name) for name in stored}
            books |= claims.books(in_claims)
            joined = {
                n: c if c in claims.headings else claim_covariate(c) for n, c in in_claims.items()
            }
            frame = engine.pick(frame, {name: name for name in frame.columns} | joined)
        fetch = partial(engine.fetch, columns=names + stored, where=where)
        rows = self._finish(with_labels(engine, frame, books, fetch), by)
        rows["time"] = self._times(rows["time"])
        if "claims" in wanted and "claims" not in claims.headings:
            rows["claims"] = np.ones(len(rows["time"]))
        for name in {"report", "claims"} & rows.keys():
            rows[name] = rows[name].astype(float, copy=False)
        if "age" in wanted:
            rows["age"] = rows["time"] - rows["sale"]
        for name, column in attributes.items():
            rows[name] = as_labels(pd.Series(self._lines.of_rows(column, rows["row"])))
        if "row" not in wanted:
            rows.pop("row", None)
        for name, source in (("row", claims), ("unit", sales)):
            if name in rows:
                rows[name] = source.positions(rows[name])
        return pd.DataFrame(rows, copy=False)

    def _chosen(self, where: Any, columns: Mapping[str, Any], *, keeps: bool) -> "WarrantyData":
        periods: dict[str, Derivation] = {
            **OF_SALE,
            **(self.derived if self.has("production_date") else {}),
        }
        periods.pop("storage_days", None)
        as_of = self.terms.as_of if self.axis.kind == "number" else self.as_of
        before = Screening(self.inputs, self.terms, self.screened_sales, self.screened_claims)
        after = choose(before, named_selections(before, periods, where, columns, keeps), as_of)
        return replace(self, **after._asdict()).reviewed()

    @property
    def _attributes(self) -> dict[str, str]:
        every = attribute_columns(self.screened_sales.source, self.screened_claims.source)
        return {name: column for name, column in every.items() if name not in self.derived}

    @property
    def _lines(self) -> ClaimLines:
        return ClaimLines(self.screened_claims.source, self.screened_claims.frame)

    def _own_column(self, stored: str) -> str:
        """Without unit ids, a claim's covariates must stand in the claims table too."""
        claims = self.screened_claims.source
        heading = {c: h for h, c in self.screened_sales.source.covariates.items()}.get(
            stored, stored
        )
        if heading in claims.covariates:
            return claims.covariates[heading]
        if heading in claims.headings:
            return heading
        raise DataError(
            f'{claims.name} has neither unit ids nor a "{heading}" column, so its claims cannot '
            "be split that way. Add one of the two."
        )

    def _stored(self, by: list[str]) -> list[str]:
        """The engine's columns from which the `by` columns are made."""
        sales = self.screened_sales.source
        by = [name for name in by if name not in (LENGTHS, OWN_SPAN)]
        for name in by:
            if name in sales.covariates and name in RESERVED:
                raise DataError(f'{sales.name}: "{name}" names a result column. Rename it.')
            if name in self.covariates:
                continue
            if name in self.derived:
                raise DataError(
                    f'"{name}" needs production dates, and none were found in {sales.name}. '
                    'Name the column with sales_columns={"production_date": HEADING}.'
                )
            hint = suggest(name, [*self.covariates, *self._attributes])
            if name in self._attributes:
                hint = " It is an attribute of the claims: choose a value with data.select."
            elif name in self.screened_claims.source.covariates:
                hint = " The claims' column of that name must be renamed, as results use the name."
            raise OptionError(f'"{name}" is not a covariate in {sales.name}.{hint}')
        read = (name for name in by if name in sales.covariates or not self.is_of_sale(name))
        return list(dict.fromkeys(sales.covariates.get(name, "production_date") for name in read))

    def is_of_sale(self, name: str) -> bool:
        return name == LENGTHS or (name in OF_SALE and name not in self.derived)

    def _finish(self, columns: dict[str, Any], by: list[str]) -> dict[str, Any]:
        """Short names, the default window of observation, and the `by` columns."""
        rows = {_SHORT.get(name, name): values for name, values in columns.items()}
        rows["sale"] = sale = self._times(rows["sale"])
        entry = np.fmax(rows.get("entry", sale), sale)
        for start in (rows.get("start"), self.terms.claims_from):
            entry = entry if start is None else np.fmax(entry, start)
        rows["entry"] = self._times(entry)
        if "end" in rows:
            rows["end"] = np.where(rows["end"] < self.terms.as_of, rows["end"], np.inf)
        else:
            rows["end"] = np.full(len(sale), np.inf)
        if "covered" in rows:
            # The longest cover needs no end of its own: `last_covered` gives it.
            last = np.minimum(self.last_covered(np.nan_to_num(sale)), NEVER)
            steps = self.axis.resolution
            covered = (np.ceil((rows["covered"] + 1) * steps - 1e-9) - 1) / steps
            rows["end"] = np.minimum(rows["end"], np.where(covered < last, covered, np.inf))
        covariates, stored = self.screened_sales.source.covariates, self._stored(by)
        made = {
            name: rows[covariates[name]] if name in covariates else self.derive(name, rows)
            for name in by
        }
        labels = {name: as_labels(pd.Series(values, copy=False)) for name, values in made.items()}
        return labels | {
            name: values for name, values in rows.items() if name not in (*stored, *_OF_COVER)
        }

    def derive(self, name: str, rows: dict[str, Any]) -> Any:
        sold = rows["sale"].astype(float)
        if name == LENGTHS:
            return lengths_of_cover(self.warranty, self.axis, sold)
        if name == OWN_SPAN:
            return own_spans(sold, rows.get("start", sold), rows["covered"])
        if self.is_of_sale(name):
            return OF_SALE[name](sold, sold, self.axis)
        built = nw.from_native(pd.DataFrame({"built": rows["production_date"]}, dtype=float))
        built = built.select(nw.when(~self.terms.implausible("built")).then(nw.col("built")))
        return self.derived[name](built.to_numpy()[:, 0].astype(float), sold, self.axis)

    def _times(self, times: np.ndarray) -> np.ndarray:
        whole = self.axis.kind != "number" and (
            times.dtype.kind == "i" or not np.isnan(times).any()
        )
        return times.astype(np.int32 if whole else float, copy=False)
