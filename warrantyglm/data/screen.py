"""Validation and the join: the steps that grow with the fleet, written once for every engine."""

from dataclasses import dataclass
from functools import partial

import narwhals as nw
import pandas as pd

from warrantyglm.data.audit import Reason, Screened
from warrantyglm.data.warranty import Warranty
from warrantyglm.errors import DataError
from warrantyglm.io.backends.base import Engine, Frame, Recoding, Summary
from warrantyglm.io.source import Source
from warrantyglm.time_axis import TimeAxis, month_of

col = nw.col
KEPT = col("reason") == int(Reason.KEPT)
UNIT_DATES = ("sale_date", "production_date", "entry_date", "end_date")
_PLAUSIBLE_DAYS = (-7305, 84006)  # 1950 to 2199
_YEAR_2000 = 10957
_NEVER = 2**30
_CARRIED = 3  # covariates that go through a costly join; others are looked up when asked for
_PLACEHOLDER_USAGE = [10.0**digits - 1 for digits in range(5, 11)]
_SCAFFOLD = ("unit_id", "claim_id", "age", "cover", "lapsed")

Rule = tuple[Reason, nw.Expr]


@dataclass(frozen=True)
class Terms:
    """What rows are judged against."""

    axis: TimeAxis
    as_of: float
    warranty: Warranty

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
    frame = engine.first_true(frame, "reason", rules)
    tally = _tally(sales, frame, ["reason", "sale_date"], "units", {})
    return Screened(sales, frame if "units" in has else engine.assign(frame, {"units": 1}), tally)


def screen_claims(
    claims: Source, sales: Screened, terms: Terms, *, by_id: bool, age_scale: float
) -> Screened:
    """Join each claim line to its unit or its day's sales, and give it a reason.

    On the line marked `leads`, the dates, `usage` and `total` cost are the whole claim's.
    """
    engine, has = claims.engine, claims.headings
    frame = _join_units(claims, sales) if by_id else _join_days(claims, sales)
    frame = engine.assign(frame, _line_columns(claims, terms, age_scale))
    frame = engine.first_true(frame, "reason", _line_rules(claims, terms, by_id))
    if "claim_id" in has and (repeats := engine.repeats(claims.frame, "claim_id")) is not None:
        frame = _gather_lines(engine.hold(frame), engine, repeats, "unit" if by_id else "sale_date")
    frame = engine.first_true(frame, "reason", _unit_rules(frame))
    frame = _judge_cover(frame, claims, sales, terms, by_id)
    frame = engine.hold(engine.pick(frame, {n: n for n in frame.columns if n not in _SCAFFOLD}))
    sums: dict[str, Summary] = {}
    if "cost" in has:
        sums |= {"cost": ("cost", "sum"), "with_cost": ("total", "count")}
    if "report_date" in has:
        sums["with_report_date"] = ("report_date", "count")
    tally = _tally(claims, frame, ["reason", "leads"], "claims", sums)
    return Screened(claims, frame, tally)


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


def _later_sales(frame: Frame, repeats: Frame) -> Frame:
    """The rows that repeat an id. The earliest sale stands, whatever the order of the file."""
    rows = frame.select("row", "unit_id", order=col("sale_date").fill_null(_NEVER))
    rows = rows.join(repeats, on="unit_id", how="semi")
    place = col("row").cum_count().over("unit_id", order_by=["order", "row"])
    later = rows.with_columns(place=place).filter(col("place") > 1)
    return later.select("row", repeated=nw.lit(1, nw.Int8))


def _join_units(claims: Source, sales: Screened) -> Frame:
    engine, source = claims.engine, sales.source
    carried = [
        "unit_id",
        *(n for n in UNIT_DATES if n in source.headings),
        *list(source.covariates.values())[: 0 if engine.in_memory else _CARRIED],
    ]
    columns = {name: name for name in carried} | {"unit": "row", "unit_reason": "reason"}
    first = col("reason") != int(Reason.REPEATED_ID) if sales.rows(Reason.REPEATED_ID) else None
    claim_columns = ["row", *(role for role in claims.headings if role not in UNIT_DATES)]
    lines = engine.pick(claims.frame, {name: name for name in claim_columns})
    return engine.look_up(lines, engine.pick(sales.frame, columns, first), "unit_id")


def _join_days(claims: Source, sales: Screened) -> Frame:
    has, engine = sales.source.headings, claims.engine
    filled: dict[str, nw.Expr] = {}
    window: dict[str, Summary] = {"unit_reason": ("reason", "min")}
    if "entry_date" in has:
        filled["entry_date"] = nw.coalesce("entry_date", "sale_date")
        window["entry_date"] = ("entry_date", "min")
    if "end_date" in has:
        filled["end_date"] = col("end_date").fill_null(_NEVER)
        window["end_date"] = ("end_date", "max")
    units = sales.source.engine.assign(sales.frame, filled)
    days = sales.source.engine.totals(units, ["sale_date"], window, KEPT & (col("units") > 0))
    claim_columns = {name: name for name in ("row", *claims.headings)} | {
        claim_covariate(name): name
        for heading, name in claims.covariates.items()
        if heading in sales.source.covariates
    }
    return engine.look_up(engine.pick(claims.frame, claim_columns), engine.lift(days), "sale_date")


def _line_columns(claims: Source, terms: Terms, age_scale: float) -> dict[str, nw.Expr | float]:
    has = claims.headings
    columns: dict[str, nw.Expr | float] = {"leads": True}
    if "claim_date" not in has:
        date = col("sale_date") + col("age") * age_scale
        columns["claim_date"] = date if terms.axis.kind == "number" else (date + 1e-9).floor()
    if "report_date" in has:
        columns["report_date"] = terms.known("report_date")
    if "usage" in has:
        real = (col("usage") >= 0) & ~col("usage").is_in(_PLACEHOLDER_USAGE)
        columns |= {"odometer": col("usage"), "usage": nw.when(real).then(col("usage"))}
    if "cost" in has:
        columns["total"] = col("cost")
    return columns


def _line_rules(claims: Source, terms: Terms, by_id: bool) -> list[Rule]:
    unknown = (Reason.UNKNOWN_UNIT, col("unit_reason").is_null())
    rules = [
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
    if by_id:
        return [unknown, *rules]
    return [*rules, (Reason.BEFORE_SALE, col("sale_date") > terms.as_of), unknown]


def _gather_lines(frame: Frame, engine: Engine, repeats: Frame, owner: str) -> Frame:
    """Make one claim of the lines of one claim_id: first dates, highest usage, summed cost.

    Its count is the largest on a line, and its type that of the first line.
    """
    whole = {name: col(name).min() for name in ("row", "claim_date", "report_date")}
    whole |= {"usage": col("usage").max(), "total": col("total").sum()}
    whole["claims"] = col("claims").max()
    whole = {name: rule for name, rule in whole.items() if name in frame.columns}
    costed = {"costed": col("total").count()} if "total" in whole else {}
    key = [owner, "claim_id"]
    lines = engine.pick(frame, {name: name for name in (*key, *whole)}, KEPT)
    lines = lines.join(repeats, on="claim_id", how="semi")
    sums = lines.group_by(*key).agg(**{f"whole_{n}": rule for n, rule in whole.items()}, **costed)
    if costed:
        sums = sums.with_columns(whole_total=nw.when(col("costed") > 0).then(col("whole_total")))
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
    return engine.pick(gathered, {name: name for name in frame.columns})


def _unit_rules(frame: Frame) -> list[Rule]:
    rules = [
        (Reason.BEFORE_SALE, col("claim_date") < col("sale_date")),
        (Reason.UNIT_EXCLUDED, col("unit_reason") != int(Reason.KEPT)),
    ]
    if "entry_date" in frame.columns:
        rules.append((Reason.BEFORE_ENTRY_DATE, col("claim_date") < col("entry_date")))
    if "end_date" in frame.columns:
        rules.append((Reason.AFTER_END_DATE, col("claim_date") > col("end_date")))
    return rules


def _judge_cover(frame: Frame, claims: Source, sales: Screened, terms: Terms, by_id: bool) -> Frame:
    warranty, engine = terms.warranty, claims.engine
    ends = partial(warranty.ends, axis=terms.axis)
    rules: list[Rule] = []
    if warranty.renewing and by_id:
        frame = _follow_renewals(frame, engine, ends)
        rules.append((Reason.PAST_COVER, col("lapsed") == 1))
    elif warranty.length_in_days is not None and not warranty.renewing:
        sold = sales.sale_dates if by_id else None  # totals may be spread over other days
        frame = engine.recode(frame, "sale_date", "cover", ends, among=sold)
        rules.append((Reason.PAST_COVER, col("claim_date") >= col("cover")))
    if warranty.usage is not None and "usage" in claims.headings and not warranty.renewing:
        rules.append((Reason.PAST_USAGE_LIMIT, col("usage") > warranty.usage))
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
