"""Validation and the join: the steps that grow with the fleet, written once for every engine."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from warrantyglm.data.attributes import ClaimLines, are_rejected
from warrantyglm.data.audit import SELECTIONS, Reason, Screened
from warrantyglm.data.selection import Column, Selection
from warrantyglm.data.warranty import MixedWarranty, Warranty
from warrantyglm.errors import DataError
from warrantyglm.io.backends.base import Engine, Frame, Recoding, Summary
from warrantyglm.io.source import Source
from warrantyglm.numerics.arrays import FloatArray
from warrantyglm.time_axis import TimeAxis, month_of

col = nw.col
KEPT = col("reason") == int(Reason.KEPT)
UNIT_DATES = ("sale_date", "production_date", "entry_date", "end_date")
_PLAUSIBLE_DAYS = (-7305, 84006)  # 1950 to 2199
_YEAR_2000 = 10957
NEVER = 2**30
_CARRIED = 3  # covariates that go through a costly join; others are looked up when asked for
_PLACEHOLDER_USAGE = [10.0**digits - 1 for digits in range(5, 11)]
_SCAFFOLD = ("unit_id", "claim_id", "age", "cover", "lapsed", "rejected")
_OF_COVER = ("start", "covered", "terms")  # the sales have these where their covers differ
_NOT_JOINED = (*UNIT_DATES, "type", "replacement_id")

Rule = tuple[int, nw.Expr]


@dataclass(frozen=True)
class Terms:
    """What rows are judged against."""

    axis: TimeAxis
    as_of: float
    warranty: Warranty
    column: Column | None = None  # on which the warranty depends
    claims_from: float | None = None
    selections: Sequence[Selection] = ()

    @property
    def chosen(self) -> dict[int, Selection]:
        """The selections, by their codes in the audit."""
        return dict(zip(SELECTIONS, self.selections, strict=False))

    def implausible(self, column: str) -> nw.Expr:
        """Placeholder dates: before 1950, after 2199, or 1970-01-01 in data of this century."""
        if self.axis.kind == "number":
            return col(column).abs() == float("inf")
        days = (*_PLAUSIBLE_DAYS, _YEAR_2000)
        low, high, recent = map(int, month_of(days) if self.axis.kind == "month" else days)
        outside = (col(column) < low) | (col(column) >= high)
        return outside | (col(column) == 0) if self.as_of >= recent else outside

    def known(self, column: str) -> nw.Expr:
        """A date that may be left empty, so that a placeholder says only that it is not known."""
        return nw.when(~self.implausible(column)).then(col(column))


def screen_sales(sales: Source, terms: Terms, *, by_id: bool) -> Screened:
    """Give each sales row a reason. The tally is by reason and sale date."""
    frame, has, engine = sales.frame, sales.headings, sales.engine
    rules: list[Rule] = []
    if by_id:
        rules.append((Reason.MISSING_ID, col("unit_id").is_null()))
    if "unit_id" in has and (repeats := engine.repeats(frame, "unit_id")) is not None:
        frame = engine.look_up(frame, engine.hold(_later_sales(frame, repeats)), "row")
        rules.append((Reason.REPEATED_ID, col("repeated") == 1))
    of_units = {code: each for code, each in terms.chosen.items() if each.column.in_sales}
    for code, selection in of_units.items():
        frame = _mark_units(sales, frame, f"dropped_{code}", selection, terms)
        rules.append((code, col(f"dropped_{code}") == 1))
    rules += [
        (Reason.MISSING_DATE, col("sale_date").is_null()),
        (Reason.IMPLAUSIBLE_DATE, terms.implausible("sale_date")),
        (Reason.AFTER_AS_OF, col("sale_date") > terms.as_of),
    ]
    if "units" in has:
        rules.append((Reason.MISSING_QUANTITY, col("units").is_null()))
    if "end_date" in has:
        frame = engine.assign(frame, {"end_date": terms.known("end_date")})
        starts = (name for name in ("sale_date", "entry_date") if name in has)
        rules += [(Reason.ENDS_BEFORE_IT_STARTS, col("end_date") < col(name)) for name in starts]
    if not terms.warranty.renewing:
        rules += [(Reason.ENDS_BEFORE_IT_STARTS, empty) for empty in _empty_covers(sales, terms)]
    frame = engine.first_true(frame, "reason", rules)
    tally = _tally(sales, frame, ["reason", "sale_date"], "units", {})
    frame = frame if "units" in has else engine.assign(frame, {"units": 1})
    return Screened(sales, frame, tally, {code: str(each) for code, each in of_units.items()})


def screen_claims(
    claims: Source, sales: Screened, terms: Terms, *, by_id: bool, age_scale: float
) -> Screened:
    """Join each claim line to its unit or its day's sales, and give it a reason.

    On the line marked `leads`, the dates, `usage` and `total` cost are the whole claim's.
    """
    engine, has = claims.engine, claims.headings
    lines = claims.frame
    if claims.status is not None:
        lines = claims.classify(lines, claims.covariates[claims.status], "rejected", are_rejected)
    frame = (_join_units if by_id else _join_days)(claims, lines, sales)
    frame = engine.assign(frame, _line_columns(claims, terms, age_scale))
    frame = engine.first_true(frame, "reason", _line_rules(claims, terms, by_id))
    if "claim_id" in has and (repeats := engine.repeats(claims.frame, "claim_id")) is not None:
        frame = _gather_lines(engine.hold(frame), engine, repeats, "unit" if by_id else "sale_date")
    if isinstance(terms.warranty, MixedWarranty) and terms.column and terms.column.in_claims:
        gathered = ClaimLines(claims, engine.hold(frame) if "claim" in frame.columns else frame)
        frame = gathered.classify(terms.column.in_claims, "terms", terms.warranty.classify)
    frame = engine.first_true(frame, "reason", _unit_rules(frame))
    frame = _judge_cover(frame, claims, sales, terms, by_id)
    frame = engine.hold(engine.pick(frame, {n: n for n in frame.columns if n not in _SCAFFOLD}))
    return select_claims(claims, frame, terms, list(terms.chosen), by_id=by_id)


def select_claims(
    claims: Source, frame: Frame, terms: Terms, codes: list[int], *, by_id: bool
) -> Screened:
    """Apply the selections that have these codes to screened claims, and tally them."""
    has = claims.headings
    if codes:
        frame = claims.engine.hold(_apply_selections(frame, claims, terms, codes, by_id))
    sums: dict[str, Summary] = {}
    if "cost" in has:
        sums |= {"cost": ("cost", "sum"), "with_cost": ("total", "count")}
    if "report_date" in has:
        sums["with_report_date"] = ("report_date", "count")
    tally = _tally(claims, frame, ["reason", "leads"], "claims", sums)
    return Screened(claims, frame, tally, {code: str(each) for code, each in terms.chosen.items()})


def last_times(
    classes: list[Warranty], axis: TimeAxis, starts: FloatArray, numbers: FloatArray
) -> FloatArray:
    """The last time of cover from each start, under the terms that have its number."""
    ends = np.array([terms.ends(starts, axis) for terms in classes])
    ends = ends[numbers.astype(np.intp), np.arange(len(starts))]
    return np.minimum(ends - 1 / axis.resolution, NEVER)


def claim_covariate(column: str) -> str:
    """The name of a claims-table covariate after the join, apart from those of the sales table."""
    return f"claim_{column}"


def _tally(
    source: Source, frame: Frame, by: list[str], count: str, sums: dict[str, Summary]
) -> pd.DataFrame:
    """The rows, the total of the `count` role, the `most` on one row, and other `sums`."""
    sums = {"rows": ("reason", "len"), **sums}
    if count not in source.headings:
        tally = source.engine.totals(frame, by, sums)
        tally[count], tally["most"] = tally["rows"].to_numpy(float), 1.0
        return tally
    sums |= {count: (count, "sum"), "least": (count, "min"), "most": (count, "max")}
    tally = source.engine.totals(frame, by, sums)
    if (least := tally.pop("least").min()) < 0:
        raise DataError(
            f"{source.where(count)}: {least:g} is negative. Take returns and reversals off the "
            "rows they cancel, so that each quantity is zero or more."
        )
    return tally


def _empty_covers(sales: Source, terms: Terms) -> list[nw.Expr]:
    has, tests = sales.headings, []
    if "cover_end" in has:
        starts = [col("sale_date"), *[terms.known("cover_start")] * ("cover_start" in has)]
        tests += [terms.known("cover_end") < start for start in starts]
    if "cover_months" in has:
        tests.append(col("cover_months") <= 0)
    return tests


def _mark_units(table: Source, frame: Frame, into: str, chosen: Selection, terms: Terms) -> Frame:
    """Mark with 1 the rows that a selection of units leaves out."""
    column = chosen.column
    assert column.in_sales is not None
    if column.derivation is None:
        return table.classify(frame, column.in_sales, into, chosen.drops)
    frame = table.engine.assign(frame, {into: terms.known(column.in_sales)})
    frame = table.engine.recode(
        frame, into, into, lambda times: chosen.drops(column.derived(times, terms.axis))
    )
    undated = int(chosen.drops(pd.Series([None]))[0])
    return table.engine.assign(frame, {into: col(into).fill_null(undated)})


def _apply_selections(
    frame: Frame, claims: Source, terms: Terms, codes: Iterable[int], by_id: bool
) -> Frame:
    """A selection overrides any other reason: a row that is not wanted needs no further word.

    It comes last, because a claim that is not wanted may still have renewed the cover.
    """
    engine, columns = claims.engine, list(frame.columns)
    rules: list[Rule] = []
    for code in codes:
        selection, name = terms.chosen[code], f"dropped_{code}"
        column = selection.column
        if column.in_sales and by_id:
            rules.append((code, col("unit_reason") == code))
            continue
        rules.append((code, col(name) == 1))
        if column.derivation is not None:
            frame = _mark_units(claims, frame, name, selection, terms)
        else:
            frame = ClaimLines(claims, frame).classify(
                column.in_claims or "", name, selection.drops
            )
    if not rules:
        return frame
    frame = engine.first_true(frame, "choice", rules)
    first = (col("choice") != 0) & (col("reason") < SELECTIONS.start)
    reason = nw.when(first).then(col("choice")).otherwise(col("reason"))
    return engine.pick(engine.assign(frame, {"reason": reason}), {name: name for name in columns})


def _later_sales(frame: Frame, repeats: Frame) -> Frame:
    """The rows that repeat an id. The earliest sale stands, whatever the order of the file."""
    rows = frame.select("row", "unit_id", order=col("sale_date").fill_null(NEVER))
    rows = rows.join(repeats, on="unit_id", how="semi")
    place = col("row").cum_count().over("unit_id", order_by=["order", "row"])
    later = rows.with_columns(place=place).filter(col("place") > 1)
    return later.select("row", repeated=nw.lit(1, nw.Int8))


def _join_units(claims: Source, lines: Frame, sales: Screened) -> Frame:
    engine, source = claims.engine, sales.source
    carried = [
        "unit_id",
        *(n for n in UNIT_DATES if n in source.headings),
        *(n for n in _OF_COVER if n in sales.frame.columns),
        *list(source.covariates.values())[: 0 if engine.in_memory else _CARRIED],
    ]
    columns = {name: name for name in carried} | {"unit": "row", "unit_reason": "reason"}
    first = col("reason") != int(Reason.REPEATED_ID) if sales.rows(Reason.REPEATED_ID) else None
    lines = engine.pick(lines, _joined_columns(claims, _NOT_JOINED))
    return engine.look_up(lines, engine.pick(sales.frame, columns, first), "unit_id")


def _join_days(claims: Source, lines: Frame, sales: Screened) -> Frame:
    has, engine = sales.source.headings, claims.engine
    filled: dict[str, nw.Expr] = {}
    window: dict[str, Summary] = {"unit_reason": ("reason", "min")}
    if "entry_date" in has:
        filled["entry_date"] = nw.coalesce("entry_date", "sale_date")
        window["entry_date"] = ("entry_date", "min")
    if "end_date" in has:
        filled["end_date"] = col("end_date").fill_null(NEVER)
        window["end_date"] = ("end_date", "max")
    if "start" in sales.frame.columns:
        window["start"] = ("start", "min")
    if "covered" in sales.frame.columns:
        window["covered"] = ("covered", "max")
    units = sales.source.engine.assign(sales.frame, filled)
    days = sales.source.engine.totals(units, ["sale_date"], window, KEPT & (col("units") > 0))
    claim_columns = _joined_columns(claims, ("type", "replacement_id")) | {
        claim_covariate(name): name
        for heading, name in claims.covariates.items()
        if heading in sales.source.covariates
    }
    return engine.look_up(engine.pick(lines, claim_columns), engine.lift(days), "sale_date")


def _joined_columns(claims: Source, left_behind: Sequence[str]) -> dict[str, str]:
    names = ("row", *claims.headings, *["rejected"] * (claims.status is not None))
    return {name: name for name in names if name not in left_behind}


def _line_columns(claims: Source, terms: Terms, age_scale: float) -> dict[str, nw.Expr | float]:
    has = claims.headings
    columns: dict[str, nw.Expr | float] = {"leads": True}
    if "claim_date" not in has:
        date = col("sale_date") + col("age") * age_scale
        columns["claim_date"] = date if terms.axis.kind == "number" else (date + 1e-9).floor()
    if "report_date" in has:
        columns["report_date"] = terms.known("report_date")
    if "paid_date" in has:  # as of that day, a later payment has not been made
        columns["paid_date"] = nw.when(col("paid_date") <= terms.as_of).then(
            terms.known("paid_date")
        )
    if "usage" in has:
        real = (col("usage") >= 0) & ~col("usage").is_in(_PLACEHOLDER_USAGE)
        columns |= {"odometer": col("usage"), "usage": nw.when(real).then(col("usage"))}
    if "cost" in has:
        columns["total"] = col("cost")
    return columns


def _line_rules(claims: Source, terms: Terms, by_id: bool) -> list[Rule]:
    unknown = (Reason.UNKNOWN_UNIT, col("unit_reason").is_null())
    rules: list[Rule] = [
        (Reason.MISSING_DATE, col("claim_date").is_null() | col("sale_date").is_null()),
        (Reason.IMPLAUSIBLE_DATE, terms.implausible("claim_date") | terms.implausible("sale_date")),
        (Reason.AFTER_AS_OF, col("claim_date") > terms.as_of),
    ]
    if "report_date" in claims.headings:
        rules += [
            (Reason.AFTER_AS_OF, col("report_date") > terms.as_of),
            (Reason.REPORTED_BEFORE_IT_OCCURRED, col("report_date") < col("claim_date")),
        ]
    if "claims" in claims.headings:
        rules.append((Reason.MISSING_QUANTITY, col("claims").is_null()))
    rejected: list[Rule] = [(Reason.REJECTED, col("rejected") == 1)] * (claims.status is not None)
    if by_id:
        return [*rejected, unknown, *rules]
    return [*rejected, *rules, (Reason.BEFORE_SALE, col("sale_date") > terms.as_of), unknown]


def _gather_lines(frame: Frame, engine: Engine, repeats: Frame, owner: str) -> Frame:
    """Make one claim of the lines of one claim_id: first dates, highest usage, summed cost.

    Its count is the largest on a line, and it is paid when its last line is. `claim` is the row of
    its first line.
    """
    whole = {name: col(name).min() for name in ("row", "claim_date", "report_date")}
    whole |= {"usage": col("usage").max(), "total": col("total").sum()}
    whole |= {name: col(name).max() for name in ("claims", "paid_date")}
    whole["recovery"] = col("recovery").sum()
    whole = {name: rule for name, rule in whole.items() if name in frame.columns}
    summed = [name for name in ("total", "recovery") if name in whole]
    filled = {f"filled_{name}": col(name).count() for name in summed}
    key = [owner, "claim_id"]
    lines = engine.pick(frame, {name: name for name in (*key, *whole)}, KEPT)
    lines = lines.join(repeats, on="claim_id", how="semi")
    sums = lines.group_by(*key).agg(**{f"whole_{n}": rule for n, rule in whole.items()}, **filled)
    for name in summed:  # a sum of blanks is a blank
        total = nw.when(col(f"filled_{name}") > 0).then(col(f"whole_{name}"))
        sums = sums.with_columns(total.alias(f"whole_{name}"))
    sums = (
        lines.select("row", *key).join(sums, on=key).select("row", *(f"whole_{n}" for n in whole))
    )
    gathered = engine.assign(
        engine.look_up(frame, sums, "row"),
        {
            "leads": col("whole_row").is_null() | (col("whole_row") == col("row")),
            **{name: nw.coalesce(f"whole_{name}", name) for name in whole if name != "row"},
        },
    )
    return engine.pick(gathered, {name: name for name in frame.columns} | {"claim": "whole_row"})


def _unit_rules(frame: Frame) -> list[Rule]:
    rules: list[Rule] = [
        (Reason.BEFORE_SALE, col("claim_date") < col("sale_date")),
        (Reason.UNIT_EXCLUDED, col("unit_reason") != int(Reason.KEPT)),
    ]
    if "entry_date" in frame.columns:
        rules.append((Reason.BEFORE_ENTRY_DATE, col("claim_date") < col("entry_date")))
    if "end_date" in frame.columns:
        rules.append((Reason.AFTER_END_DATE, col("claim_date") > col("end_date")))
    if "start" in frame.columns:
        rules.append((Reason.BEFORE_COVER_STARTS, col("claim_date") < col("start")))
    return rules


def _judge_cover(frame: Frame, claims: Source, sales: Screened, terms: Terms, by_id: bool) -> Frame:
    warranty, engine = terms.warranty, claims.engine
    ends = partial(warranty.ends, axis=terms.axis)
    rules: list[Rule] = []
    classes = warranty.classes if isinstance(warranty, MixedWarranty) else [warranty]
    own = isinstance(warranty, MixedWarranty) and bool(warranty.own)
    if "terms" in frame.columns and not own and not (by_id and "covered" in frame.columns):
        last = partial(last_times, classes, terms.axis)
        frame = engine.recode_pairs(frame, ("sale_date", "terms"), "cover", last)
        rules.append((Reason.PAST_COVER, col("claim_date") >= col("cover") + 1))
    elif "covered" in frame.columns:
        rules.append((Reason.PAST_COVER, col("claim_date") >= col("covered") + 1))
    elif warranty.renewing and by_id:
        frame = _follow_renewals(frame, engine, ends)
        rules.append((Reason.PAST_COVER, col("lapsed") == 1))
    elif warranty.length_in_days is not None and not warranty.renewing:
        sold = sales.sale_dates if by_id else None  # totals may be spread over other days
        frame = engine.recode(frame, "sale_date", "cover", ends, among=sold)
        rules.append((Reason.PAST_COVER, col("claim_date") >= col("cover")))
    if "usage" in claims.headings and "terms" in frame.columns:
        limits = {n: each.usage for n, each in enumerate(classes) if each.usage is not None}
        past = ((col("terms") == number) & (col("usage") > most) for number, most in limits.items())
        rules += [(Reason.PAST_USAGE_LIMIT, test) for test in past]
    elif "usage" in claims.headings and all(w.usage for w in classes) and not warranty.renewing:
        rules.append((Reason.PAST_USAGE_LIMIT, col("usage") > warranty.usage))
    # Last, because a claim from before that day may have renewed the cover.
    if terms.claims_from is not None:
        rules.append((Reason.BEFORE_CLAIMS_FROM, col("claim_date") < terms.claims_from))
    return engine.first_true(frame, "reason", rules) if rules else frame


def _follow_renewals(frame: Frame, engine: Engine, ends: Recoding) -> Frame:
    """Mark as `lapsed` each unit's claims from the first that came after its cover ran out."""
    frame, order = engine.hold(frame), ["claim_date", "row"]
    chain = engine.pick(frame, {name: name for name in ("unit", "sale_date", *order)}, KEPT)
    chain = chain.with_columns(previous=col("claim_date").shift(1).over("unit", order_by=order))
    chain = engine.hold(chain.with_columns(cover=nw.coalesce("previous", "sale_date")))
    chain = engine.recode(chain, "cover", "cover", ends)
    chain = chain.with_columns(lapsed=(col("claim_date") >= col("cover")).cast(nw.Int8))
    chain = chain.with_columns(col("lapsed").cum_max().over("unit", order_by=order))
    return engine.look_up(frame, chain.select("row", "lapsed"), "row")
