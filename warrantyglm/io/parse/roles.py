"""Which column plays which role, from the headings alone."""

import re
from collections.abc import Collection, Mapping, Sequence
from typing import Any

from warrantyglm.errors import DataError, OptionError, suggest
from warrantyglm.io.parse.headings import (
    Fit,
    dated,
    dates_failure,
    fits,
    is_approved,
    is_claimed,
    key,
    named_span,
)
from warrantyglm.io.source import DISPENSABLE, ROLES, TableName

Columns = Mapping[str, Any]
# Roles that help to read a table and are not passed on.
EXTRA_ROLES: Mapping[TableName, tuple[str, ...]] = {"sales": (), "claims": ("currency", "status")}
# One role of each group must be there.
NEEDED: Mapping[TableName, tuple[tuple[str, ...], ...]] = {
    "sales": (("sale_date",),),
    "claims": (("claim_date", "age"), ("unit_id", "sale_date")),
}


def find_roles(
    headings: Sequence[str], table: TableName, columns: Columns | None = None, name: str = ""
) -> dict[str, str]:
    """The heading for each role: as `columns` gives it, else as recognised.

    A role that `columns` maps to None is not looked for. `name` opens the messages.
    """
    name = name or f"the {table} table"
    roles = (*ROLES[table], *EXTRA_ROLES[table])
    given = chosen_roles(headings, columns, roles, f"{table}_columns", name)
    found = recognise(headings, table, given, roles, name)
    if table == "claims":
        found = with_only_date(_with_failure_date(found, headings, given), headings, given)
    elif "cover_start" in found and not {"sale_date"} & {*found, *given}:
        found["sale_date"] = found.pop("cover_start")
    if lacking := lacks(found, table):
        raise DataError(_missing(headings, table, found, lacking, name))
    return found


def _with_failure_date(
    found: dict[str, str], headings: Sequence[str], given: Collection[str]
) -> dict[str, str]:
    """Beside the date of the failure, a "Claim Date" is the day on which it was reported."""
    claimed = found.get("claim_date", "")
    if "claim_date" in given or claimed == "claim_date" or "claim" not in key(claimed):
        return found
    failed = [h for h in headings if dates_failure(h) and h not in found.values()]
    if len(failed) != 1:
        return found
    return ({} if "report_date" in given else {"report_date": claimed}) | (
        found | {"claim_date": failed[0]}
    )


def with_only_date(
    found: dict[str, str], headings: Sequence[str], given: Collection[str]
) -> dict[str, str]:
    """A report date serves as the claim date, unless another column might be that."""
    if "report_date" not in found or {"claim_date", "age"} & {*found, *given}:
        return found
    if "report_date" in given or any(dated(h) for h in headings if h not in found.values()):
        return found
    return {"claim_date" if role == "report_date" else role: h for role, h in found.items()}


def chosen_roles(
    headings: Sequence[str], columns: Columns | None, roles: Collection[str], option: str, name: str
) -> dict[str, str | None]:
    """The user's own mapping, checked, and with each heading as the table spells it."""
    check_columns(columns, option)
    chosen: dict[str, str | None] = {}
    for role, heading in (columns or {}).items():
        if role not in roles:
            backwards = isinstance(heading, str) and heading in roles
            fix = f' Write it as {{"{heading}": "{role}"}}.' if backwards else suggest(role, roles)
            raise OptionError(f'{option} maps roles to headings, and "{role}" is not a role.{fix}')
        chosen[role] = None if heading is None else _look_up(str(heading), headings, option, name)
    return chosen


def check_columns(columns: object, option: str) -> None:
    """Refuse anything but a mapping or None."""
    if not isinstance(columns, Mapping | None):
        raise OptionError(f'{option} must map roles to headings, as in {{"sale_date": "WSD"}}.')


def recognise(
    headings: Sequence[str],
    table: TableName,
    given: Mapping[str, str | None],
    roles: Collection[str],
    name: str | None,
) -> dict[str, str]:
    """Add the recognised `roles` to the given ones, surest first.

    Two headings that fit equally are an error, unless there is no `name` to report it under.
    """
    recognised = {role: heading for role, heading in given.items() if heading is not None}
    for fit in (Fit.EXACT, Fit.USUAL, Fit.VAGUE):
        for role in roles:
            if (
                role in recognised
                or role in given
                or (role == "age" and "claim_date" in recognised)
            ):
                continue
            rivals = [
                heading
                for heading in headings
                if fits(heading, table).get(role) == fit and heading not in recognised.values()
            ]
            if not rivals or (
                fit == Fit.VAGUE and _argued_against(role, rivals, headings, table, recognised)
            ):
                continue
            rivals = _preferred(role, rivals, table)
            if len(rivals) > 1 and name is not None and role not in DISPENSABLE:
                raise DataError(_rivalry(rivals, role, table, name))
            recognised[role] = rivals[0]
    # A date makes an age needless, and then "age" may as well be the customer's.
    if "claim_date" in recognised and "age" in recognised:
        if "age" not in given:
            del recognised["age"]
        elif "claim_date" not in given:
            del recognised["claim_date"]
    return recognised


def _preferred(role: str, rivals: list[str], table: TableName) -> list[str]:
    """Those of equally good headings that the others' meaning leaves for the role."""
    if role == "cost":
        paid, approved = [h for h in rivals if "paid" in key(h)], [*filter(is_approved, rivals)]
        return (
            (approved and (paid or approved)) or [h for h in rivals if not is_claimed(h)] or rivals
        )
    for coarse in ("quarter", "week"):
        rivals = [h for h in rivals if named_span(h) != coarse] or rivals
    if role == "sale_date":
        return [h for h in rivals if "cover_start" not in fits(h, table)] or rivals
    return rivals


def lacks(found: Collection[str], table: TableName) -> tuple[str, ...]:
    """The first group of needed roles of which none was found; empty if there is none."""
    return next((group for group in NEEDED[table] if not any(r in found for r in group)), ())


def survey(headings: Sequence[str], table: TableName, columns: Columns | None) -> dict[str, str]:
    """The roles that a row of cells would give as headings. It never raises."""
    spelled = {key(heading): heading for heading in headings}
    given = {
        role: spelled[key(heading)]
        for role, heading in (columns or {}).items()
        if heading is not None and key(heading) in spelled and role in ROLES[table]
    }
    return recognise(headings, table, given, ROLES[table], None)


def _argued_against(
    role: str, rivals: list[str], headings: Sequence[str], table: TableName, found: Collection[str]
) -> bool:
    """Whether taking a vague heading for a role could change the numbers wrongly."""
    if role == "sale_date" and all(map(named_span, rivals)):  # a grouping, if days are known
        by_cover = any("cover_start" in fits(heading, table) for heading in headings)
        if by_cover or (table == "claims" and "unit_id" in found):
            return True
    if table == "claims":
        # Beside an id, a quantity counts parts; a claim is still one claim.
        counted = role == "claims" and ("claim_id" in found or "unit_id" in found)
        return counted or (role == "claim_date" and "age" in found)

    def shown(table: TableName, *roles: str) -> bool:
        return any(fits(h, table).get(role, 0) >= Fit.USUAL for h in headings for role in roles)

    if role == "sale_date":  # "date" in a claims file is no sale date
        return shown("claims", "claim_id") and key(rivals[0]) in ("date", "month", "period")
    if role == "unit_id":  # beside a quantity, "id" numbers the orders and "unit" is "each"
        return any("units" in fits(heading, table) for heading in headings)
    return role == "units" and "unit_id" in found


def _look_up(heading: str, headings: Sequence[str], option: str, name: str) -> str:
    matches = [each for each in headings if each == heading]
    matches = matches or [each for each in headings if key(each) == key(heading) != ""]
    if not matches:
        hint = suggest(heading, headings)
        raise DataError(f'{name} has no column "{heading}", which {option} names.{hint}')
    if len(matches) > 1:
        raise DataError(
            f'{name} has {len(matches)} columns headed "{heading}". Rename all but one.'
        )
    return matches[0]


def _rivalry(rivals: list[str], role: str, table: TableName, name: str) -> str:
    first, second = rivals[:2]
    if first == second:
        return f'{name} has {rivals.count(first)} columns headed "{first}". Rename all but one.'
    optional = not any(role in group for group in NEEDED[table])
    return (
        f'{name}: both "{first}" and "{second}" could be the {role}. Choose with '
        f'{table}_columns={{"{role}": "{first}"}}'
        + (f', or {{"{role}": None}} for neither.' if optional else ".")
    )


def listing(headings: Sequence[str]) -> str:
    """The sentence of a message that shows a table's headings."""
    shown = ", ".join(f'"{heading[:40]}"' for heading in headings[:25])
    return f"Its headings are {shown}{', ...' if len(headings) > 25 else '.'}"


def _is_known(heading: str) -> bool:
    return any(fit > Fit.VAGUE for table in ROLES for fit in fits(heading, table).values())


def _missing(
    headings: Sequence[str],
    table: TableName,
    found: Mapping[str, str],
    lacking: tuple[str, ...],
    name: str,
) -> str:
    role = lacking[0]
    opening = f"{name} has no column recognised as {' or '.join(lacking)}. {listing(headings)}"
    others = [h for h in headings if h not in found.values() and not _is_known(h)]
    likely = [
        h
        for h in others
        if (re.search("(id|no|number)$", key(h)) if role == "unit_id" else dated(h))
    ]
    example = f'"{likely[0]}"' if len(likely) == 1 else "HEADING"
    message = f'{opening} Name the column with {table}_columns={{"{role}": {example}}}.'
    if role == "claim_date" and "report_date" in found:
        return (
            f'{message} If the claims have no date but "{found["report_date"]}", name that; ages '
            "are then ages at report."
        )
    other: TableName = "sales" if table == "claims" else "claims"
    plainly_claims = role == "unit_id" and any(
        fits(found[time], table).get(time) != Fit.VAGUE
        for time in NEEDED[table][0]
        if time in found
    )
    if not plainly_claims and not lacks(survey(headings, other, None), other):
        message += f" It looks like a table of {other}: are the two swapped? Sales come first."
    return message
