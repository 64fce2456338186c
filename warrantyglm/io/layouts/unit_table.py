"""One table with a row per unit, and a failure date or an age on the rows that failed."""

from dataclasses import replace
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from warrantyglm.errors import DataError, DataWarning, warn
from warrantyglm.io.diagnostics import doubts
from warrantyglm.io.files.opening import open_input
from warrantyglm.io.files.raw import RawTable
from warrantyglm.io.options import ReadOptions
from warrantyglm.io.parse.cells import MISSING, distinct
from warrantyglm.io.parse.headings import Fit, fits, key, named_period
from warrantyglm.io.parse.labels import clean_covariate, clean_labels, fold_label
from warrantyglm.io.parse.roles import Columns, chosen_roles, listing, recognise, with_only_date
from warrantyglm.io.reader import Parser, without_copies
from warrantyglm.io.source import ROLES, Source
from warrantyglm.numerics.arrays import BoolArray, IntArray
from warrantyglm.time_axis import DAYS, add_months

ROW_NUMBER = "(row number)"  # stands for the heading of ids that the table does not have
_OWN = (*(role for role in ROLES["claims"] if role not in ROLES["sales"]), "currency", "event")
_PERIODS = frozenset({"days", "weeks", "months", "years"})
_LIFETIMES = frozenset({"time", "duration", "life", "lifetime", "hours", "cycles"})
_YES, _NO = (
    frozenset({"1", "1.0", "true", "yes", "y", "x"}),
    frozenset({"0", "0.0", "false", "no", "n"}),
)
_FAILED = frozenset({"f", "fail", "failed", "failure", "claim", "returned", "repaired", "replaced"})
_RUNNING = frozenset(
    {"s", "c", "suspended", "suspension", "censored", "right", "running", "ok", "active"}
    | {"inservice", "survived", "working", "nofailure", "nofault", "notfailed", "alive"}
)


def read_unit_table(
    source: Any, columns: Columns | None, options: ReadOptions
) -> tuple[Source, Source]:
    """The sales (every row) and the claims (the rows that failed), linked by unit id."""
    opened, columns = open_input(source, "units"), columns or {}
    raw = without_copies(opened.table(["sales", "claims"], columns, options))
    roles = _find_roles(raw, columns, options)
    parser = Parser.of(raw, roles, roles.get("sale_date") or roles["age"], columns, options)
    _modes_as_events(parser, roles)
    if not {"sale_date", "event"} & roles.keys():
        raise _no_sale_date(raw)
    batch = _batches(parser, roles)
    failed = _failures(parser, roles) if batch is None else _with_claims(parser)
    shared = _describe_units(parser, roles, failed) if batch is None else []
    sold = [role for role in ROLES["sales"] if role in roles]
    sales = parser.source("sales", sold, parser.others() + shared)
    claims = parser.source("claims", [r for r in roles if r in ROLES["claims"] and r in _OWN], [])
    if batch is not None:
        return _link_batches(sales, claims, batch, failed)
    sales = replace(sales, notes=sales.notes + doubts(sales, "sales", columns))
    claims = replace(claims, notes=claims.notes + doubts(claims, "claims", columns))
    if "age" in roles and "event" in roles and "end_date" not in roles:
        sales = _end_at_age(sales, claims, failed, options)
    if len(failed) > 1 and failed.all():
        message = (
            f"Every row of {raw.name} is a failure. If it lists claims only, give the sales as "
            "well: rates need the units that did not fail."
        )
        sales = replace(sales, notes=(*sales.notes, warn(message, DataWarning)))
    if "units" in roles and not {"claims", "event"} & {*roles, *columns}:
        sales = _whole_rows_fail(sales, failed)
    return _link(sales, claims, failed)


def _batches(parser: Parser, roles: dict[str, str]) -> IntArray | None:
    """In a long table, with a row for each batch and age, the first row of each row's batch.

    It shows itself by giving the same units, or none, each time that a batch comes again.
    """
    if not {"sale_date", "units", "claims"} <= roles.keys() or {"unit_id", "event"} & roles.keys():
        return None
    raw, options = parser.raw, parser.options
    labels = [clean_covariate(raw.column(heading), options).values for heading in parser.others()]
    keys = [raw.column(roles[role]) for role in ("sale_date", "production_date") if role in roles]
    cells = [raw.column(roles[role]) for role in ("claim_date", "age", "type") if role in roles]
    units = pd.Series(parser.role("units", "sales"))
    # Numbers such as running totals vary within a batch, but a lot's number tells batches apart.
    for extra in ([each for each in labels if isinstance(each, pd.Categorical)], labels):
        codes = [pd.factorize(each)[0] for each in (*keys, *extra)]
        batch = pd.Series(units.index).groupby(codes).transform("min").to_numpy()
        sizes = units.groupby(batch)
        again = pd.MultiIndex.from_arrays(
            [batch, *(pd.factorize(c)[0] for c in cells)]
        ).duplicated()
        steady = (sizes.nunique() == 1).all() and units[batch].notna().all()
        if steady and sizes.ngroups < len(units) and not again.any():
            return batch
    return None


def _with_claims(parser: Parser) -> BoolArray:
    return np.nan_to_num(parser.role("claims", "claims")) != 0


def _link_batches(
    sales: Source, claims: Source, batch: IntArray, failed: BoolArray
) -> tuple[Source, Source]:
    sold = sales.frame.to_native()
    first = batch == np.arange(len(batch))
    steady = {
        heading: name
        for heading, name in sales.covariates.items()
        if (sold[name].groupby(batch).nunique() <= 1).all()
    }
    message = (
        f"{sales.where('units')} repeats on the rows of each batch, so it counts once a batch: "
        f"{sold['units'][first].sum():,.0f} units in all. If each row is a batch of its own, add a "
        "column that numbers them."
    )
    # Two rows that agree may be two lots of one size; three or more hardly are.
    note = message if (~first).sum() > 2 else warn(message, DataWarning)
    headings = {"unit_id": ROW_NUMBER}
    sold = sold.drop(columns=list({*sales.covariates.values()} - {*steady.values()}))
    claimed = claims.frame.to_native().assign(unit_id=batch)[failed]
    return (
        replace(
            sales,
            frame=nw.from_native(sold.assign(unit_id=batch)[first].reset_index(drop=True)),
            headings={**headings, **sales.headings},
            covariates=steady,
            skipped={**sales.skipped, "further row of a batch": int((~first).sum())},
            notes=(*sales.notes, note),
        ),
        replace(
            claims,
            frame=nw.from_native(claimed.reset_index(drop=True)),
            headings={**claims.headings, **headings},
            skipped={},
        ),
    )


def _modes_as_events(parser: Parser, roles: dict[str, str]) -> None:
    """A column that names how each unit failed, and is empty for the rest, is status and type."""
    ages_only = "claim_date" not in roles and "event" not in parser.given
    heading = roles.get("event") or (roles.get("type") if ages_only else None)
    if heading is None or roles.get("type", heading) != heading:
        return
    vague = fits(heading, "claims").get("event") == Fit.VAGUE and "event" not in parser.given
    if vague or key(heading).startswith(("censor", "suspen")):
        return
    column = parser.raw.column(heading)
    cells = distinct(column)
    words = replace(cells, text=fold_label(cells.text))
    modes = ~(words.among(_RUNNING | _NO) | cells.among(MISSING))
    failed = cells.spread(modes) == 1
    if "event" in roles:
        if (words.among(_FAILED | _YES) | cells.match(r"[\d.,]+"))[modes].any():
            return
    elif not _filled(parser.raw, roles["age"]).all():
        return
    if failed.all() or not failed.any():
        return
    raw, status = parser.raw, f"{heading} (filled)"
    table = raw.cells.copy(deep=False)
    table[raw.headings.index(heading)] = column.astype(object).where(failed)
    table[len(raw.headings)] = failed.astype(int)
    parser.raw = replace(raw, headings=[*raw.headings, status], cells=table)
    roles |= {"event": status, "type": heading}
    names = ", ".join(f'"{name}"' for name in pd.unique(clean_labels(column[failed]).values)[:8])
    message = (
        f'{raw.name}, column "{heading}" is read as the type of failure ({names}), and the other '
        f"{(~failed).sum():,} rows as not failed. Empty the cell of any unit that did not fail."
    )
    parser.notes.append(message)


def _whole_rows_fail(sales: Source, failed: BoolArray) -> Source:
    if not (sales.frame.to_native()["units"][failed] > 1).any():
        return sales
    message = (
        f"{sales.where('units')}: every unit on a row with a failure counts as failed. Name the "
        'number that failed with claims_columns={"claims": HEADING}, or pass {"claims": None} to '
        "confirm."
    )
    return replace(sales, notes=(*sales.notes, warn(message, DataWarning)))


def _find_roles(raw: RawTable, columns: Columns, options: ReadOptions) -> dict[str, str]:
    headings, name = raw.headings, raw.name
    given = chosen_roles(headings, columns, (*ROLES["sales"], *_OWN), "sales_columns", name)
    roles = recognise(headings, "sales", given, ROLES["sales"], name)
    # A vague "count" is the sales' or nobody's, and a vague "date" is never the failure's.
    sure = [h for h in headings if h in roles.values() or key(h) not in ("date", "month", "period")]
    sure = [h for h in sure if h in roles.values() or "units" not in fits(h, "sales")]
    counted = "units" in roles or "claims" in map(key, headings)
    unit_roles = [role for role in _OWN if role != "claims" or counted]
    roles = with_only_date(
        recognise(sure, "claims", given | roles, unit_roles, name), headings, given
    )
    if "event" in roles and not {"claim_date", "age"} & {*roles, *given}:
        roles = _with_lifetime(roles, headings, options)
    if "claim_date" not in roles and "age" not in roles:
        if "units" in roles and (returns := _total_returns(headings, roles)):
            raise DataError(
                f'{name} has "{roles["units"]}" and "{returns}" for each period, but does not say '
                "when the returned units were sold. Fit such totals with "
                "wg.sales_delay.fit_returns."
            )
        raise DataError(
            f"{name} has no column recognised as claim_date or age, and no claims were given "
            f"beside it. {listing(headings)} Give the claims as a second table, or name the column "
            'with claims_columns={"claim_date": HEADING} or {"age": HEADING}.'
        )
    status = "event" in roles or ("type" in roles and options.numeric_time)
    if "sale_date" not in roles and not ("age" in roles and status):
        raise _no_sale_date(raw)
    if "sale_date" not in roles and not options.numeric_time:
        raise DataError(
            f"{name} has ages but no sale dates, so give as_of as a number: the greatest age to "
            "count."
        )
    return roles


def _no_sale_date(raw: RawTable) -> DataError:
    return DataError(
        f"{raw.name} has no column recognised as sale_date. {listing(raw.headings)} Name it with "
        'sales_columns={"sale_date": HEADING}. If the table lists claims, give the sales too.'
    )


def _total_returns(headings: list[str], roles: dict[str, str]) -> str | None:
    counts = (h for h in headings if "claims" in fits(h, "claims") and h != roles["units"])
    return None if "unit_id" in roles else next(counts, None)


def _with_lifetime(
    roles: dict[str, str], headings: list[str], options: ReadOptions
) -> dict[str, str]:
    """Beside a status and no failure date, a lone "hours" or "months" is the unit's age."""
    names = _PERIODS | _LIFETIMES if options.numeric_time else _PERIODS
    candidates = [h for h in headings if key(h) in names and h not in roles.values()]
    return roles | {"age": candidates[0]} if len(candidates) == 1 else roles


def _filled(raw: RawTable, heading: str) -> BoolArray:
    column = raw.column(heading)
    if column.dtype.kind in "iufMm":
        return column.notna().to_numpy()
    cells = distinct(column)
    return np.append(~cells.among(MISSING), False)[cells.codes]


def _failures(parser: Parser, roles: dict[str, str]) -> BoolArray:
    """Which rows failed: as a status column says, or else those with a failure date or age."""
    raw, time = parser.raw, "claim_date" if "claim_date" in roles else "age"
    times = parser.role(time, "claims")
    # Databases write "has not failed" as a date in 1900 or 9999.
    never = (
        (times < -25_000) | (times > 300_000)
        if parser.kinds.get(time) in ("day", "month")
        else False
    )
    dated = ~np.isnan(times) & ~np.asarray(never)
    said = _status(parser, roles, needed=time == "age" and bool(dated.all()))
    if said is None:
        if time == "age" and len(dated) > 1 and dated.all() and "event" not in parser.given:
            raise DataError(
                f'{raw.name}: every row has an age in "{roles["age"]}", so which units failed is '
                'unknown. Name the column that says so with claims_columns={"event": HEADING}, or '
                'pass {"event": None} if they all did.'
            )
        return dated
    if time == "claim_date" and "event" not in parser.given and (clash := dated & ~said).any():
        heading = roles["event"]
        raise DataError(
            f"{raw.where(heading, int(clash.argmax()))} says the unit did not fail, yet it has a "
            f'date in "{roles[time]}". Pass claims_columns={{"event": "{heading}"}} to go by the '
            'status, or {"event": None} to go by the dates.'
        )
    return said


def _status(parser: Parser, roles: dict[str, str], *, needed: bool) -> BoolArray | None:
    """The failures by the status column. A guessed one that is not understood loses the role."""
    if "event" not in roles:
        return None
    heading = roles["event"]
    cells = distinct(parser.raw.column(heading))
    words = replace(cells, text=fold_label(cells.text))
    yes, no = (_NO, _YES) if key(heading).startswith(("censor", "suspen")) else (_YES, _NO)
    failed = words.among(_FAILED | yes)
    unknown = ~(failed | words.among(_RUNNING | no) | cells.among(MISSING))
    if unknown.any():
        if (
            not needed
            and "event" not in parser.given
            and fits(heading, "claims")["event"] == Fit.VAGUE
        ):
            del roles["event"]
            return None
        with parser.reporting("event", "claims"):
            problem = "says neither failed nor running. Write 1 and 0, or failed and censored."
            raise cells.refuse(unknown.argmax(), problem)
    # A "censored" column may mark the running units and leave the failures empty.
    empty = np.append(cells.among(MISSING), True)[cells.codes]
    failed_rows = cells.spread(failed) == 1
    return (
        failed_rows | empty if not failed.any() and (~empty).any() and yes is _NO else failed_rows
    )


def _describe_units(parser: Parser, roles: dict[str, str], failed: BoolArray) -> list[str]:
    """A type or cost on units that did not fail is the product's, and not a claim's.

    Such a column gives up its role. Returns the headings that serve as covariates as well.
    """
    for role in ("type", "cost"):
        if role in roles and role not in parser.given:
            cells = distinct(parser.raw.column(roles[role])[~failed])
            if not (cells.among(MISSING) | cells.match(r"\D{0,4}0+[.,]?0*\D{0,4}")).all():
                del roles[role]
    return (
        [roles["usage"]]
        if "usage" in roles and _filled(parser.raw, roles["usage"])[~failed].any()
        else []
    )


def _end_at_age(sales: Source, claims: Source, failed: BoolArray, options: ReadOptions) -> Source:
    """A running unit is observed to its age. With no sale dates, so is one that failed."""
    frame, heading = sales.frame.to_native(), claims.headings["age"]
    age = claims.frame.to_native()["age"].to_numpy()
    headings, kinds = {**sales.headings, "end_date": heading}, dict(sales.kinds)
    if "sale_date" in headings:
        age = np.where(failed, np.nan, age)
        note = f'{sales.name}: a unit that did not fail is observed up to its age in "{heading}".'
    else:
        frame = frame.assign(sale_date=np.where(np.isnan(age), np.nan, 0.0))
        headings["sale_date"], kinds["sale_date"] = heading, "number"
        note = (
            f'{sales.name} has no sale dates, so each unit runs from 0 to its age in "{heading}".'
        )
    if "sale_date" not in kinds or (np.isnan(age).all() and "sale_date" in sales.headings):
        return sales
    sold, kind = frame["sale_date"].to_numpy(), kinds["sale_date"]
    unit = options.time_unit or named_period(heading) or kind
    if kind == "number":
        end = sold + age
    elif unit == "month":
        later = add_months(np.nan_to_num(sold), np.nan_to_num(age).clip(-1e5, 1e5).astype(int))
        end = np.where(np.isnan(sold + age), np.nan, later)
    else:
        end = np.floor(sold + age * DAYS[unit] + 1e-9)
    return replace(
        sales,
        frame=nw.from_native(frame.assign(end_date=end)),
        headings=headings,
        kinds=kinds | {"end_date": kind},
        notes=(*sales.notes, note),
    )


def _link(sales: Source, claims: Source, failed: BoolArray) -> tuple[Source, Source]:
    """Give each claim its row's id, which is the row's number where the table has none."""
    sold, claimed = sales.frame.to_native(), claims.frame.to_native()
    headings = {"unit_id": ROW_NUMBER, **sales.headings}
    ids = sold.get("unit_id", sold["row"])
    if ids.hasnans:
        text = pd.StringDtype("pyarrow")
        ids = ids.astype(text).fillna("(row " + sold["row"].astype(text) + ")")
    own = {**claims.headings, "unit_id": headings["unit_id"]}
    claimed = claimed.assign(unit_id=ids)
    if "units" in headings and "claims" not in own:  # a row of so many units that all failed
        own["claims"], claimed["claims"] = headings["units"], sold["units"]
    claimed = claimed[failed].reset_index(drop=True)
    return (
        replace(sales, frame=nw.from_native(sold.assign(unit_id=ids)), headings=headings),
        replace(claims, frame=nw.from_native(claimed), headings=own, skipped={}),
    )
