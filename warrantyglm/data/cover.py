"""Cover that differs between units or claims: where it is stated, and each unit's last day."""

import math
from dataclasses import replace
from difflib import get_close_matches
from functools import partial
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from warrantyglm.data.audit import Screened
from warrantyglm.data.labels import quoted, spelled
from warrantyglm.data.screen import KEPT, NEVER, Terms, last_times
from warrantyglm.data.selection import Column
from warrantyglm.data.warranty import MixedWarranty, Warranty
from warrantyglm.errors import OptionError
from warrantyglm.io.source import COVER_ROLES, Source
from warrantyglm.numerics.arrays import FloatArray, distinct_rows
from warrantyglm.time_axis import DAYS, TimeAxis, add_months

col = nw.col
_MISSPELT = 0.8  # a likeness at which an absent value is a slip, and not one still to occur
# Columns that `WarrantyData` derives for the weights of cover. No heading can be spelled so.
LENGTHS = " days of each cover"  # under each class of the terms, from the day of sale
OWN_SPAN = " months of own cover"  # the ages at which a unit's own cover starts and ends


def cover_column(warranty: Warranty, sales: Source, claims: Source) -> Column | None:
    """The column on which the terms depend."""
    return next((Column.named(name, sales, claims, {}) for name in warranty.columns), None)


def check_cover(warranty: Warranty, sales: Source, claims: Source) -> list[str]:
    """Refuse terms that do not fit the tables. Returns cautions about those that may not."""
    own = [role for role in COVER_ROLES if role in sales.headings]
    if own and warranty.renewing:
        return [f"{sales.where(role)} is not used, because the cover renews." for role in own]
    if (column := cover_column(warranty, sales, claims)) is None:
        return []
    assert isinstance(warranty, MixedWarranty)
    if own and column.in_sales is None:
        raise OptionError(
            f'{sales.where(own[0])} gives each unit its own cover, and the warranty depends on "'
            f'{column.name}" of the claims. Only one can apply: pass sales_columns={{"{own[0]}": '
            "None}, or select the claims of one cover and state that alone."
        )
    levels = column.levels(sales, claims)
    absent = column.absent((value for case, _ in warranty.cases for value in case), levels)
    rest = levels[warranty.classify(levels) == 0]
    for value, text in column.absent(absent, rest).items():
        if get_close_matches(spelled(value), [*map(spelled, rest)], cutoff=_MISSPELT):
            raise OptionError(f"The warranty names a value that is not there. {text}")
    if warranty.default is None and len(rest):
        raise OptionError(
            f'The warranty has no terms for {quoted(rest, "and")} in "{column.name}". Name them, '
            "or give Warranty.by a default=."
        )
    return [f"The warranty names a value that is not there. {text}" for text in absent.values()]


def with_unit_cover(sold: Screened, terms: Terms) -> tuple[Screened, Terms]:
    """Give each unit its last time `covered`, if units differ in that, and say so in the terms.

    A unit's own `cover_end` comes first, then its `cover_months`, then the stated terms.
    """
    source, warranty, column = sold.source, terms.warranty, terms.column
    own = {r: source.headings[r] for r in COVER_ROLES if r in source.headings}
    by_column = column is not None and column.in_sales is not None
    if warranty.renewing or not (own or by_column):
        return sold, terms
    engine, frame = source.engine, sold.frame
    if isinstance(warranty, MixedWarranty):
        assert column is not None and column.in_sales is not None
        frame, mixed = source.classify(frame, column.in_sales, "terms", warranty.classify), warranty
    else:
        frame = engine.assign(frame, {"terms": 0})
        mixed = MixedWarranty(**vars(warranty), default=warranty)
    start = terms.known("cover_start") if "cover_start" in own else col("sale_date")
    frame = engine.assign(frame, {"start": nw.coalesce(start, "sale_date")})
    stated = partial(last_times, mixed.classes, terms.axis)
    frame, ends = engine.recode_pairs(frame, ("start", "terms"), "stated", stated), [col("stated")]
    if "cover_months" in own:
        of_months = partial(_last_of_months, terms.axis)
        frame = engine.recode_pairs(frame, ("start", "cover_months"), "termed", of_months)
        ends.insert(0, col("termed"))
    if "cover_end" in own:
        # Cover lasts until `covered` + 1. A date is a whole day, but a number is an instant.
        instant = (1 - 1e-7) * (terms.axis.kind == "number")
        ends.insert(0, terms.known("cover_end").cast(nw.Float64) - instant)
    covered = nw.when(~col("sale_date").is_null()).then(nw.coalesce(ends))
    frame = engine.assign(frame, {"covered": covered})
    if own:
        keys = ["sale_date", "start", "covered"]
        spans = engine.totals(frame, keys, {"rows": ("reason", "len")}, KEPT)
        if not by_column and (plain := _uniform(spans, warranty, terms.axis)):
            return sold, replace(terms, warranty=plain)
        limits = _longest(float((spans["covered"] - spans["sale_date"]).max()), terms.axis)
        mixed = replace(mixed, **limits, own=tuple(own.values()))
    added = ["covered", *["start"] * ("cover_start" in own), *["terms"] * by_column]
    frame = engine.pick(frame, {name: name for name in (*sold.frame.columns, *added)})
    return replace(sold, frame=frame), replace(terms, warranty=replace(mixed, by_unit=True))


def lengths_of_cover(warranty: Warranty, axis: TimeAxis, sold: FloatArray) -> pd.Categorical:
    """`LENGTHS`. Twelve months are 365 days for some units and 366 for others."""
    assert isinstance(warranty, MixedWarranty)
    codes, days = pd.factorize(sold)
    return _as_text([each.ends(days, axis) - days for each in warranty.classes]).take(codes)


def own_spans(sold: FloatArray, start: FloatArray, covered: FloatArray) -> pd.Categorical:
    """`OWN_SPAN`."""
    return _as_text([np.fmax(start - sold, 0), np.where(covered < NEVER, covered - sold, np.inf)])


def as_numbers(texts: pd.Series) -> FloatArray:
    """The numbers in each value (rows) of `LENGTHS` or `OWN_SPAN`."""
    return np.array([text.split() for text in texts], dtype=float)


def _as_text(columns: list[FloatArray]) -> pd.Categorical:
    rows, codes = distinct_rows(pd.DataFrame(dict(enumerate(columns))))
    return pd.Categorical.from_codes(codes, [" ".join(map(str, row)) for row in rows.to_numpy()])


def _last_of_months(axis: TimeAxis, starts: FloatArray, months: FloatArray) -> FloatArray:
    """The last time of cover that lasts so many months, or parts of a month."""
    months = months.clip(0, 12 * 200)
    if axis.kind == "day":
        part = np.round(months % 1 * DAYS["month"])
        return add_months(starts, months.astype(np.int64)) + part - 1
    if axis.kind == "month":
        return starts + np.ceil(months)
    return starts + np.round(months * axis.length("month")) - 1


def _uniform(spans: pd.DataFrame, stated: Warranty, axis: TimeAxis) -> Warranty | None:
    """The plain terms that give every unit just the cover that it has, if there are any."""
    sale, start, covered = (spans[n].to_numpy(float) for n in ("sale_date", "start", "covered"))
    candidates = [stated]
    if axis.kind != "number" and 0 < (length := (covered - sale).max()) < NEVER / 2:
        months = max(round(length / axis.length("month")), 1)
        candidates.append(Warranty(months=months, usage=stated.usage))
    for terms in candidates:
        short = last_times([terms], axis, sale, 0 * sale) - covered
        # By month, cover that begins on the 1st ends in the month before its anniversary.
        if (start == sale).all() and ((short >= 0) & (short <= (axis.kind == "month"))).all():
            return terms
    return None


def _longest(oldest: float, axis: TimeAxis) -> dict[str, Any]:
    """The limits of a `Warranty` whose last covered age is `oldest`, or a little more."""
    if oldest > NEVER / 2:
        return {"months": None, "days": None}
    if axis.kind == "month":
        return {"months": max(math.ceil(oldest), 1), "days": None}
    return {"months": None, "days": math.ceil((oldest + 1) * DAYS[axis.unit or "day"])}
