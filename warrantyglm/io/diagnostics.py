"""Checks on tables that read without fault and could still give wrong numbers."""

import re
from collections.abc import Mapping

import pandas as pd

from warrantyglm.errors import DataError, DataWarning, warn
from warrantyglm.io.files.raw import RawTable
from warrantyglm.io.parse.cells import MISSING, distinct, plain
from warrantyglm.io.parse.dates import month_starts
from warrantyglm.io.parse.headings import (
    Fit,
    dates_failure,
    fits,
    is_approved,
    is_claimed,
    key,
    named_currency,
)
from warrantyglm.io.parse.numbers import CURRENCIES, UNITS
from warrantyglm.io.parse.roles import Columns
from warrantyglm.io.source import COVER_ROLES, Source, TableName

# Roles that move every result, so that a choice between two headings is made aloud.
_WEIGHTY = {"sales": ("sale_date", *COVER_ROLES), "claims": ("claim_date", "cost")}
COUNTED = "qty|quantit|units|pieces|pcs|menge|claims"
JOB_NUMBER = re.compile(
    r"(?:claim|workorder|serviceorder|job|jobcard|ticket|case)(?:no|nr|nbr|num|number|id|ref)?"
)


def check_currency(raw: RawTable, roles: Mapping[str, str]) -> None:
    """Refuse costs that a currency column, or a sheet's cell formats, show to be mixed."""
    cost = roles["cost"]
    opening = f'{raw.name}, column "{cost}": the costs are in'
    if formats := raw.currencies.get(raw.headings.index(cost), set()):
        cells = distinct(raw.column(cost))
        typed_in = map(named_currency, cells.text.filter(~cells.typed).to_pylist())
        formats = formats | set(filter(None, typed_in))
    if len(formats) > 1:
        listed = " and ".join(sorted(formats))
        raise DataError(f"{opening} {listed}, by their cell formats. Convert them to one currency.")
    if "currency" not in roles or named_currency(cost):
        return
    cells = distinct(raw.column(roles["currency"]))
    written = cells.text.filter(~cells.among(MISSING)).to_pylist()
    if len(named := {CURRENCIES.get(plain(text), text.upper()) for text in written}) > 1:
        raise DataError(
            f'{opening} {" and ".join(sorted(named)[:5])}, says column "{roles["currency"]}". '
            "Convert them to one currency. If that is done, pass "
            'claims_columns={"currency": None}; to do without costs, {"cost": None}.'
        )


def doubts(source: Source, table: TableName, given: Columns) -> tuple[str, ...]:
    """Notes on roles that were guessed or passed over. Those that risk wrong numbers warn too."""
    guessed = {role: heading for role, heading in source.headings.items() if role not in given}
    notes = [
        f'{source.where(role)} is taken as the {role}. Pass {table}_columns={{"{role}": ...}} to '
        "confirm it or name another."
        for role, heading in guessed.items()
        if fits(heading, table).get(role) == Fit.VAGUE
    ]
    cautions = [_months_as_days(source, table)]
    for heading in source.covariates:
        for role, fit in fits(heading, table).items():
            if fit > Fit.VAGUE and guessed.get(role, heading) != heading:
                if _bears_on(role, guessed[role], heading):
                    continue
                choice = f'{source.where(role)} is taken as the {role}, and not "{heading}".'
                if role in _WEIGHTY[table] and guessed[role] != role:
                    option = f'{table}_columns={{"{role}": HEADING}}'
                    cautions.append(f"{choice} Pass {option} to confirm it or name the other.")
                else:
                    notes.append(choice)
    if table == "claims" and "cost" not in {*source.headings, *given}:
        notes += [
            f'{source.name}: no cost is read. If "{heading}" is the whole cost of a claim, pass '
            f'claims_columns={{"cost": "{heading}"}}.'
            for heading in source.covariates
            if re.search("cost|amount", key(heading))
        ][:1]
    if table == "claims":
        cautions += [_mixed_units(source, given), _lines_of_one_claim(source, given)]
        cautions += [_two_amounts(source, guessed), _two_dates(source, guessed)]
    cautions.append(_two_starts(source, guessed))
    if "claim_date" in guessed and "report_date" in fits(guessed["claim_date"], table):
        cautions.append(
            f"{source.where('claim_date')} is the claims' only date, so ages are ages at report "
            "and the reporting delay cannot be allowed for. Pass "
            f'claims_columns={{"claim_date": "{guessed["claim_date"]}"}} to confirm.'
        )
    if (count := "units" if table == "sales" else "claims") not in given:
        cautions.append(_doubtful_count(source, table, count))
    if table == "sales" and "sale_date" not in given:
        cautions.append(_claims_as_sales(source))
    return (*notes, *(warn(caution, DataWarning) for caution in cautions if caution))


def _bears_on(role: str, taken: str, other: str) -> bool:
    """Whether two headings for one role are the amounts, or the dates, at two stages of a claim."""
    if role == "claim_date":
        return dates_failure(taken) != dates_failure(other)
    staged = any(is_approved(heading) or is_claimed(heading) for heading in (taken, other))
    return role == "cost" and staged and "cost" in fits(other, "claims")


def _two_starts(sales: Source, guessed: Mapping[str, str]) -> str | None:
    start = guessed.get("cover_start", "")
    if "sale_date" not in guessed or "sale_date" not in fits(start, "sales"):
        return None
    return (
        f'{sales.where("sale_date")} is taken as the sale_date, and not "{start}". Ages count from '
        'the first, and cover from the second. Pass sales_columns={"sale_date": HEADING} to '
        "confirm it or name the other."
    )


def _two_amounts(claims: Source, guessed: Mapping[str, str]) -> str | None:
    if "cost" not in guessed:
        return None
    other = next((h for h in claims.covariates if _bears_on("cost", guessed["cost"], h)), None)
    return other and (
        f'{claims.where("cost")} is taken as the cost, and not "{other}". What is claimed is often '
        'more than is approved. Pass claims_columns={"cost": HEADING} to confirm it or name the '
        "other."
    )


def _two_dates(claims: Source, guessed: Mapping[str, str]) -> str | None:
    if (taken := guessed.get("claim_date")) is None:
        return None
    reported = guessed.get("report_date", "")
    dates = (h for h in (reported, *claims.covariates) if "claim_date" in fits(h, "claims"))
    others = dates if dates_failure(taken) else filter(dates_failure, claims.covariates)
    if (other := next((h for h in others if _bears_on("claim_date", taken, h)), None)) is None:
        return None
    if other == reported:
        return (
            f'{claims.where("claim_date")} is taken as the claim_date, and "{other}" as the day '
            f'of its report. To count ages and cover to "{other}" and not "{taken}", pass '
            f'claims_columns={{"claim_date": "{other}"}}.'
        )
    return (
        f'{claims.where("claim_date")} is taken as the claim_date, and not "{other}". Ages and '
        'cover should count to the failure. Pass claims_columns={"claim_date": HEADING} to confirm '
        "it or name the other."
    )


def unknown_ages(sales: Source, sold: pd.DataFrame, first_day: str) -> str | None:
    """A heap of units on the first day is what a record that began after the sales looks like.

    `sold` has the `units` of each `sale_date`.
    """
    units = sold.sort_values("sale_date")["units"].to_numpy()
    if "entry_date" in sales.headings or len(units) < 20:
        return None
    if units[0] < max(0.1 * units.sum(), 3 * units[1:].max(), 20):
        return None
    return (
        f"{sales.where('sale_date')}: {units[0]:,.0f} units ({units[0] / units.sum():.0%}) have "
        f"the earliest date, {first_day}. If that is only when records began, they are older than "
        "they seem and rates by age are wrong. Leave them out, or give their true sale dates and "
        'name the first day observed with sales_columns={"entry_date": HEADING}.'
    )


def as_days(source: Source, role: str) -> str:
    """The caution for firsts of months: spreadsheets and pandas turn a month into its first day."""
    return (
        f"{source.where(role)}: every date is the first of a month, and is read as that day. If "
        'they stand for whole months, pass time_unit="month".'
    )


def _months_as_days(source: Source, table: TableName) -> str | None:
    if table == "sales" or source.kinds.get("claim_date") != "day":
        return None
    if month_starts(source.frame.to_native()["claim_date"].to_numpy()) < 4:
        return None
    return as_days(source, "claim_date")


def _mixed_units(claims: Source, given: Columns) -> str | None:
    """A column of currencies, or of km and miles, under a heading that does not say so."""
    frame = claims.frame.to_native()
    for role, units, settles in (
        ("cost", CURRENCIES, "currency"),
        ("usage", UNITS["usage"], "usage"),
    ):
        if role not in claims.headings or settles in given:
            continue
        if role == "cost" and named_currency(claims.headings[role]):
            continue
        for heading, name in claims.covariates.items():
            labels = frame[name].cat.categories[:50] if frame[name].dtype == "category" else []
            named = {units.get(plain(str(label)), "") for label in labels}
            if len(named) > 1 and all(named):
                answer = "None" if role == "cost" else f'"{claims.headings[role]}"'
                return (
                    f"{claims.where(role)} is in {' and '.join(sorted(named)[:5])}, says column "
                    f'"{heading}", and is read as if in one unit. Convert it; if that is done, '
                    f'pass claims_columns={{"{settles}": {answer}}}.'
                )
    return None


def _lines_of_one_claim(claims: Source, given: Columns) -> str | None:
    """Without a claim id, the parts and labour lines of one repair count as several claims."""
    if "claim_id" in {*claims.headings, *given} or "unit_id" not in claims.headings:
        return None
    frame = claims.frame.to_native()
    for heading, name in claims.covariates.items():
        if (
            JOB_NUMBER.fullmatch(key(heading))
            and frame[["unit_id", name]].dropna().duplicated().any()
        ):
            return (
                f'{claims.name}: some rows of one unit share a "{heading}", and each counts as a '
                f'claim. Pass claims_columns={{"claim_id": "{heading}"}} if they are lines of one '
                'claim, or {"claim_id": None} if not.'
            )
    return None


def _claims_as_sales(sales: Source) -> str | None:
    for heading, name in sales.covariates.items():
        roles = fits(heading, "claims")
        of_claims = max(roles.get("claim_date", 0), roles.get("claim_id", 0)) > Fit.VAGUE
        if of_claims and len(column := sales.frame.to_native()[name]) and not column.hasnans:
            return (
                f'{sales.name} is given as the sales, but every row has a "{heading}". If it lists '
                "claims, the units that never failed are missing, or the two tables are swapped."
            )
    return None


def _doubtful_count(source: Source, table: TableName, role: str) -> str | None:
    frame, option = source.frame.to_native(), f"{table}_columns"
    if role in source.headings:
        if (
            fits(source.headings[role], table).get(role) == Fit.VAGUE
            and (frame[role] % 1 > 0).any()
        ):
            raise DataError(
                f"{source.where(role)} has fractions, so it may be money and not a count. Pass "
                f'{option}={{"{role}": "{source.headings[role]}"}} if it counts {role}, or '
                f'{{"{role}": None}} if each row is one.'
            )
        return None
    totals = not {"unit_id", "claim_id"} & source.headings.keys()
    named = [
        heading
        for heading, name in source.covariates.items()
        if role in fits(heading, table) or (totals and re.search(COUNTED, key(heading)))
        if _whole(frame[name]) and (frame[name] != 1).any()
    ]
    if not named and _could_be_totals(source, frame):
        named = [
            heading
            for heading, name in source.covariates.items()
            if _whole(counts := frame[name]) and counts.min() >= 0 and counts.max() > 1
            if "year" not in key(heading)
            and not re.fullmatch(r"column\d+|unnamed\d+", key(heading))
        ]
    if not named:
        return None
    return (
        f'{source.name}: each row counts as one, and "{named[0]}" is not used as a count. Pass '
        f'{option}={{"{role}": "{named[0]}"}} if it counts {role}, or {{"{role}": None}} if not.'
    )


def _whole(values: pd.Series) -> bool:
    return values.dtype.kind in "if" and not (values % 1 > 0).any()


def _could_be_totals(source: Source, frame: pd.DataFrame) -> bool:
    """Whether a table without ids has the look of totals: no two rows share dates and labels."""
    if {"unit_id", "claim_id"} & source.headings.keys() or not 2 <= len(frame) <= 100_000:
        return False
    labels = [name for name in source.covariates.values() if frame[name].dtype.kind not in "if"]
    times = [role for role in ("sale_date", "claim_date", "age") if role in source.headings]
    if not times or len(labels) == len(source.covariates):
        return False
    return not frame.duplicated(times + labels).any()
