"""Validation and the join: the steps that grow with the fleet, written once for every engine."""

from collections.abc import Callable
from dataclasses import dataclass

import narwhals as nw
import pandas as pd

from warrantyglm.data.audit import Reason, Screened
from warrantyglm.data.axis import TimeAxis, month_of
from warrantyglm.data.source import Engine, Frame, Source
from warrantyglm.data.warranty import Warranty
from warrantyglm.errors import DataError
from warrantyglm.numerics.arrays import FloatArray

col = nw.col
KEPT = col("reason") == int(Reason.KEPT)
UNIT_DATES = ("sale_date", "production_date", "entry_date", "end_date")
_PLAUSIBLE_DAYS = (-7305, 84006)  # 1950 to 2199
_YEAR_2000 = 10957
_PLACEHOLDER_USAGE = [10.0**digits - 1 for digits in range(5, 11)]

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


def screen_sales(sales: Source, terms: Terms, *, by_id: bool) -> Screened:
    """Give each sales row a reason. The tally is by reason and sale date."""
    frame, has = sales.frame, sales.headings
    if "units" not in has:
        frame = frame.with_columns(units=nw.lit(1, nw.Int32))
    rules: list[Rule] = []
    if by_id:
        rules.append((Reason.MISSING_ID, col("unit_id").is_null()))
    if "unit_id" in has and sales.engine.has_repeats(frame, "unit_id"):
        # The earliest sale stands, so that the order of the file does not matter.
        frame = frame.with_columns(order=col("sale_date").fill_null(2**30)).with_columns(
            earliest=col("unit_id").is_first_distinct().over(order_by=["order", "row"])
        )
        rules.append((Reason.REPEATED_ID, ~col("earliest") & ~col("unit_id").is_null()))
    rules += [
        (Reason.MISSING_DATE, col("sale_date").is_null()),
        (Reason.IMPLAUSIBLE_DATE, terms.implausible("sale_date")),
        (Reason.AFTER_AS_OF, col("sale_date") > terms.as_of),
    ]
    if "units" in has:
        rules.append((Reason.MISSING_QUANTITY, col("units").is_null()))
    if "end_date" in has:
        starts = (name for name in ("sale_date", "entry_date") if name in has)
        rules += [(Reason.ENDS_BEFORE_IT_STARTS, col("end_date") < col(name)) for name in starts]
    frame = frame.with_columns(reason=_first_reason(rules))
    tally = sales.engine.fetch(
        frame.group_by("reason", "sale_date").agg(
            rows=nw.len(),
            units=col("units").sum(),
            least=col("units").min(),
            most=col("units").max(),
        )
    )
    _refuse_negative(sales, "units", tally)
    return Screened(sales, frame, tally)


def screen_claims(
    claims: Source, sales: Screened, terms: Terms, *, by_id: bool, age_scale: float
) -> Screened:
    """Join each claim line to its unit or its day's sales, and give it a reason.

    On the line marked `leads`, the dates, `usage` and `total` cost are the whole claim's.
    """
    engine, has = claims.engine, claims.headings
    frame = _join_units(claims, sales) if by_id else _join_days(claims, sales)
    if "claims" not in has:
        frame = frame.with_columns(claims=nw.lit(1, nw.Int32))
    if "claim_date" not in has:
        date = col("sale_date") + col("age") * age_scale
        whole = terms.axis.kind != "number"
        frame = frame.with_columns(claim_date=(date + 1e-9).floor() if whole else date)
    if "usage" in has:
        real = (col("usage") >= 0) & ~col("usage").is_in(_PLACEHOLDER_USAGE)
        frame = frame.with_columns(odometer=col("usage"), usage=nw.when(real).then(col("usage")))
    frame = frame.with_columns(reason=_first_reason(_line_rules(claims, terms, by_id)))
    frame = _gather_lines(frame, claims, ["unit" if by_id else "sale_date", "claim_id"])
    frame = frame.with_columns(reason=_first_reason(_unit_rules(frame), col("reason")))
    frame = _judge_cover(frame, claims, terms, by_id)
    frame = frame.with_columns(unit_kept=col("unit_reason") == int(Reason.KEPT))
    frame = engine.hold(frame.drop("unit_id", "claim_id", "age", "unit_reason", strict=False))
    sums = {"rows": nw.len(), "claims": col("claims").sum(), "least": col("claims").min()}
    if "cost" in has:
        sums["cost"] = col("cost").sum()
    counted = (("cost", "total"), ("report_date", "report_date"))
    known = {f"with_{role}": col(name).count() for role, name in counted if role in has}
    tally = engine.fetch(frame.group_by("reason", "leads").agg(**sums, **known))
    _refuse_negative(claims, "claims", tally)
    return Screened(claims, frame, tally)


def recode(
    frame: Frame, engine: Engine, column: str, into: str, rule: Callable[[FloatArray], FloatArray]
) -> Frame:
    """Apply a numpy function to a column's few distinct values, and join the answers back."""
    distinct = engine.fetch(frame.select(column).drop_nulls().unique())
    answers = distinct.assign(recoded=rule(distinct[column].to_numpy(float)).astype(float))
    joined = frame.join(engine.lift(answers), on=column, how="left")
    return joined.with_columns(col("recoded").alias(into)).drop("recoded")


def claim_covariate(column: str) -> str:
    """The name of a claims-table covariate after the join, apart from those of the sales table."""
    return f"claim_{column}"


def _first_reason(rules: list[Rule], earlier: nw.Expr | None = None) -> nw.Expr:
    """The first rule that a row breaks, unless an `earlier` step has already excluded it."""
    reason = nw.lit(int(Reason.KEPT), nw.Int8)
    for code, broken in reversed(rules):
        reason = nw.when(broken).then(nw.lit(int(code), nw.Int8)).otherwise(reason)
    if earlier is not None:
        reason = nw.when(earlier != int(Reason.KEPT)).then(earlier).otherwise(reason)
    return reason.cast(nw.Int8)


def _refuse_negative(source: Source, role: str, tally: pd.DataFrame) -> None:
    if (least := tally["least"].min()) < 0:
        raise DataError(
            f"{source.where(role)}: {least:g} is negative. Take returns and reversals off the rows "
            "they cancel, so that each quantity is zero or more."
        )


def _join_units(claims: Source, sales: Screened) -> Frame:
    carried = [name for name in UNIT_DATES if name in sales.source.headings]
    units = sales.frame.filter(
        (col("reason") != int(Reason.REPEATED_ID)) & (col("reason") != int(Reason.MISSING_ID))
    ).select(
        "unit_id",
        *carried,
        *sales.source.covariates.values(),
        unit=col("row"),
        unit_reason=col("reason"),
    )
    own = [role for role in claims.headings if role not in UNIT_DATES]
    return claims.frame.select("row", *own).join(units, on="unit_id", how="left")


def _join_days(claims: Source, sales: Screened) -> Frame:
    has, engine = sales.source.headings, claims.engine
    kept = sales.frame.filter(KEPT & (col("units") > 0))
    window = {}
    if "entry_date" in has:
        kept = kept.with_columns(entry_date=nw.coalesce("entry_date", "sale_date"))
        window["entry_date"] = col("entry_date").min()
    if "end_date" in has:
        kept = kept.with_columns(col("end_date").fill_null(2**30))
        window["end_date"] = col("end_date").max()
    days = engine.fetch(kept.group_by("sale_date").agg(unit_reason=col("reason").min(), **window))
    shared = [
        name for heading, name in claims.covariates.items() if heading in sales.source.covariates
    ]
    own = claims.frame.select(
        "row", *claims.headings, *(col(name).alias(claim_covariate(name)) for name in shared)
    )
    return own.join(engine.lift(days), on="sale_date", how="left")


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


def _gather_lines(frame: Frame, claims: Source, key: list[str]) -> Frame:
    """Make one claim of the lines of one claim_id: first dates, highest usage, summed cost."""
    has = claims.headings
    frame = frame.with_columns(leads=nw.lit(True))
    if "cost" in has:
        frame = frame.with_columns(total=col("cost"))
    if "claim_id" not in has or not claims.engine.has_repeats(claims.frame, "claim_id"):
        return frame
    frame = claims.engine.hold(frame)
    whole = {name: col(name).min() for name in ("row", "claim_date", "report_date")}
    whole |= {"usage": col("usage").max(), "total": col("total").sum()}
    whole = {name: rule for name, rule in whole.items() if name in frame.columns}
    costed = {"costed": col("total").count()} if "cost" in has else {}
    sums = (
        frame.filter(KEPT & ~col("claim_id").is_null())
        .group_by(*key, "reason")
        .agg(**{f"whole_{name}": rule for name, rule in whole.items()}, **costed)
    )
    if costed:
        sums = sums.with_columns(whole_total=nw.when(col("costed") > 0).then(col("whole_total")))
    return (
        frame.join(sums, on=[*key, "reason"], how="left")
        .with_columns(
            leads=col("whole_row").is_null() | (col("whole_row") == col("row")),
            **{name: nw.coalesce(f"whole_{name}", name) for name in whole if name != "row"},
        )
        .drop(*(f"whole_{name}" for name in whole), *costed)
    )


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


def _judge_cover(frame: Frame, claims: Source, terms: Terms, by_id: bool) -> Frame:
    warranty, engine = terms.warranty, claims.engine
    rules: list[Rule] = []
    if warranty.length_in_days is not None and (by_id or not warranty.renewing):
        frame = frame.with_columns(cover=nw.when(KEPT).then(col("sale_date")))
        chain = {"order_by": ["claim_date", "row"]}
        if warranty.renewing:
            frame = frame.with_columns(chain=nw.when(KEPT).then(col("unit")).otherwise(-1))
            previous = col("claim_date").shift(1).over("chain", **chain)
            frame = frame.with_columns(previous=previous).with_columns(
                cover=nw.when(KEPT).then(nw.coalesce("previous", "cover"))
            )
        frame = recode(
            engine.hold(frame), engine, "cover", "cover", lambda t: warranty.ends(t, terms.axis)
        )
        lapsed = nw.when(col("claim_date") >= col("cover")).then(1).otherwise(0)
        frame = frame.with_columns(cover=lapsed.cast(nw.Int8))
        if warranty.renewing:
            frame = frame.with_columns(cover=col("cover").cum_max().over("chain", **chain))
        rules.append((Reason.PAST_COVER, col("cover") == 1))
    if warranty.usage is not None and "usage" in claims.headings and not warranty.renewing:
        rules.append((Reason.PAST_USAGE_LIMIT, col("usage") > warranty.usage))
    if rules:
        frame = frame.with_columns(reason=_first_reason(rules, col("reason")))
    return frame.drop("cover", "chain", "previous", strict=False)
