"""Several files or sheets as one table: columns meet by heading, and an overlap counts once."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from warrantyglm.errors import DataError, DataWarning, quietly, warn
from warrantyglm.io.files.raw import RawTable, distinct_names, drop_non_data, drop_subtotals
from warrantyglm.io.options import ReadOptions
from warrantyglm.io.parse.cells import MISSING, BadValue, Clues, distinct, fold, to_numpy
from warrantyglm.io.parse.dates import parse_times
from warrantyglm.io.parse.headings import key
from warrantyglm.io.parse.ids import clean_ids
from warrantyglm.io.parse.numbers import parse_numbers
from warrantyglm.io.parse.roles import NEEDED, Columns, lacks, listing, survey
from warrantyglm.io.source import TIME_ROLES, TableName
from warrantyglm.numerics.arrays import BoolArray, IntArray

_QUANTITIES = ("units", "claims", "cost", "usage", "age")
_IDS = ("claim_id", "unit_id")


def stack(
    name: str,
    parts: Sequence[RawTable],
    table: TableName,
    columns: Columns | None,
    options: ReadOptions,
) -> RawTable:
    """The rows of each part in turn. Each row's label says where it came from."""
    roles = _shared_roles(parts, table, columns)
    parts = [_data_rows(part, table, columns, options) for part in parts]
    keys = [distinct_names([key(h) or h for h in part.headings]) for part in parts]
    headings: dict[str, str] = {}
    for part, own in zip(parts, keys, strict=True):
        headings |= {k: h for k, h in zip(own, part.headings, strict=True) if k not in headings}
    notes = [f"{name} is read from {len(parts)} parts: {_some([part.name for part in parts])}."]
    cells, currencies = {}, {}
    for place, (known, heading) in enumerate(headings.items()):
        places = [own.index(known) if known in own else None for own in keys]
        pairs = list(zip(parts, places, strict=True))
        cells[place] = _joined([(p.cells[i] if i is not None else len(p.cells)) for p, i in pairs])
        currencies[place] = set().union(
            *(p.currencies.get(i, ()) for p, i in pairs if i is not None)
        )
        if lacking := [part.name for part, i in pairs if i is None and len(part.cells)]:
            note = f'{name}: "{heading}" is not in {_some(lacking)}, and is empty in those rows.'
            notes.append(warn(note, DataWarning) if known in roles.values() else note)
    labels = [f"{row} of {part.name}" for part in parts for row in part.cells.index]
    delimiters = {part.delimiter for part in parts}
    raw = RawTable(
        name,
        list(headings.values()),
        pd.DataFrame(cells).set_axis(labels),
        from_grid=any(part.from_grid for part in parts),
        delimiter=";" if ";" in delimiters else parts[0].delimiter,
        currencies=currencies,
        from_1904=any(part.from_1904 for part in parts),
        skipped=dict(sum((Counter(part.skipped) for part in parts), Counter())),
        notes=(*notes, *(note for part in parts for note in part.notes)),
    )
    origin = np.repeat(np.arange(len(parts)), [len(part.cells) for part in parts])
    return _without_overlap(raw, origin, {r: headings[k] for r, k in roles.items()}, table, options)


def _roles(part: RawTable, table: TableName, columns: Columns | None) -> dict[str, str]:
    """The roles of one part, less those that the user leaves out."""
    found = survey(part.headings, table, columns)
    return {role: h for role, h in found.items() if (columns or {}).get(role, h) is not None}


def _shared_roles(
    parts: Sequence[RawTable], table: TableName, columns: Columns | None
) -> dict[str, str]:
    """The `key` of each role's heading, which must be the same in every part that has the role."""
    found = [_roles(part, table, columns) for part in parts]
    first: dict[str, tuple[str, str]] = {}
    for part, roles in zip(parts, found, strict=True):
        if (lacking := lacks(roles, table)) and not all(lacks(each, table) for each in found):
            raise DataError(
                f"{part.name} has no column recognised as {' or '.join(lacking)}, unlike the other "
                f"parts of the {table}. {listing(part.headings)} Leave it out, or head it alike."
            )
        for role, heading in roles.items():
            other, where = first.setdefault(role, (heading, part.name))
            if key(other) != key(heading):
                raise DataError(
                    f'The {role} is "{other}" in {where} but "{heading}" in {part.name}. If both '
                    f"hold {table}, give the column one heading."
                )
    return {role: key(heading) for role, (heading, _) in first.items()}


def _data_rows(
    part: RawTable, table: TableName, columns: Columns | None, options: ReadOptions
) -> RawTable:
    """Each part has its own totals and footnotes."""
    roles = _roles(part, table, columns)
    if not (anchors := [roles[role] for role in NEEDED[table][0] if role in roles]):
        return part
    part = drop_non_data(part, anchors[0], [roles[r] for r in _QUANTITIES if r in roles])
    count = roles.get("units") or roles.get("claims")
    if count and not roles.keys() & set(_IDS):
        return drop_subtotals(part, count, options.decimal)
    return part


def _joined(pieces: list[pd.Series | int]) -> pd.Series:
    """One column from each part's, or from its number of rows where it has none."""
    columns = [
        pd.Series([None] * piece, dtype=object) if isinstance(piece, int) else piece
        for piece in pieces
    ]
    columns = [column for column in columns if len(column)] or columns[:1]
    if len({str(column.dtype) for column in columns}) == 1:
        return pd.concat(columns, ignore_index=True)
    # As objects, long ids do not pass through floats, nor dates through text.
    return pd.Series(np.concatenate([c.astype(object).to_numpy() for c in columns]), dtype=object)


def _some(names: Sequence[str]) -> str:
    return ", ".join(names) if len(names) <= 4 else f"{names[0]}, {names[1]}, ..., {names[-1]}"


def _without_overlap(
    raw: RawTable, origin: IntArray, roles: dict[str, str], table: TableName, options: ReadOptions
) -> RawTable:
    """Of a row that stands in several parts, keep the last part's."""
    times = [role for role in NEEDED[table][0] if role in roles]
    if not times or not len(origin):
        return raw
    by_role = {role: _codes(raw, heading, role, options) for role, heading in roles.items()}
    if ids := [role for role in _IDS if role in roles]:
        content = _together(list(by_role.values()))
        named = np.any([by_role[role] >= 0 for role in ids], axis=0)
        same = named & _in_later_part(content, origin)
        # A claim is revised as it is paid. A unit sold twice is left for the audit to report.
        claim = _together([by_role[role] for role in (*ids, times[0])])
        revised = named & ~same & (origin < _last_part(claim, origin)) & (table == "claims")
        cautions = [_revised(raw, revised)]
        if "claim_id" in roles:
            kept = ~(same | revised) & (by_role["claim_id"] >= 0)
            cautions.append(_shared_ids(raw, roles["claim_id"], by_role["claim_id"], origin, kept))
    else:
        others = [_codes(raw, h, "", options) for h in raw.headings if h not in roles.values()]
        content = _together([*by_role.values(), *others])
        same, revised = _in_later_part(content, origin), np.zeros(len(origin), bool)
        # With no ids, equal rows are copies only if the parts agree on all their shared dates.
        shared = origin < _last_part(by_role[times[0]], origin)
        whole = bool((same == shared).all())
        cautions = [_alike_rows(raw, same, whole)]
        same &= whole
    notes = [warn(caution, DataWarning) for caution in cautions if caution]
    raw = replace(raw, notes=(*raw.notes, *notes))
    reasons = {"repeated in another part": same, "revised in a later part": revised}
    return raw.without({reason: np.flatnonzero(rows) for reason, rows in reasons.items()})


def _codes(raw: RawTable, heading: str, role: str, options: ReadOptions) -> IntArray:
    """A number for each value, so that 12.5 in one part equals "12.50" in another; -1 if empty."""
    column, clues = raw.column(heading), Clues(continental=raw.delimiter == ";")
    try:
        with quietly():
            if role in TIME_ROLES:
                return pd.factorize(parse_times(column, options, clues).values)[0]
            if role in _QUANTITIES:
                return pd.factorize(parse_numbers(column, "money", options.decimal, clues))[0]
            if role in _IDS:
                column = pd.Series(clean_ids(column))
    except BadValue:  # the parser will report it
        pass
    cells = distinct(column)
    codes = to_numpy(fold(cells.text).dictionary_encode().indices)
    return np.append(np.where(cells.among(MISSING), -1, codes), -1)[cells.codes]


def _together(codes: list[IntArray]) -> IntArray:
    return pd.DataFrame(dict(enumerate(codes))).groupby(list(range(len(codes)))).ngroup().to_numpy()


def _last_part(codes: IntArray, origin: IntArray) -> IntArray:
    return pd.Series(origin).groupby(codes).transform("max").to_numpy()


def _in_later_part(content: IntArray, origin: IntArray) -> BoolArray:
    """Which rows a later part repeats. Two equal rows within one part stay two."""
    occurrence = pd.Series(origin).groupby([content, origin]).cumcount().to_numpy()
    return origin < _last_part(_together([content, occurrence]), origin)


def _first(raw: RawTable, rows: BoolArray) -> str:
    return f"{rows.sum():,} of the rows, first row {raw.cells.index[rows.argmax()]},"


def _revised(raw: RawTable, rows: BoolArray) -> str | None:
    if not rows.any():
        return None
    return (
        f"{raw.name}: {_first(raw, rows)} are for claims that a later part gives differently, and "
        "only the later rows count. Give the parts as a list, oldest first, if the order is wrong; "
        "if the rows are further lines of those claims, put them in one file."
    )


def _shared_ids(
    raw: RawTable, heading: str, ids: IntArray, origin: IntArray, kept: BoolArray
) -> str | None:
    rows = kept & (origin < _last_part(np.where(kept, ids, -1), origin))
    if not rows.any():
        return None
    return (
        f'{raw.name}: {_first(raw, rows)} share a "{heading}" with a row of another part that has '
        "another unit or date, and count as lines of one claim. If each part numbers its claims "
        'afresh, pass claims_columns={"claim_id": None}.'
    )


def _alike_rows(raw: RawTable, rows: BoolArray, copies: bool) -> str | None:
    if not rows.any():
        return None
    outcome = (
        "The parts agree on every date that they share, so these count once. If they are not "
        "copies, add a column that tells the parts apart."
        if copies
        else "The parts differ on dates that they share, so all are counted. If the parts overlap, "
        "cut each to its own dates."
    )
    return f"{raw.name}: {_first(raw, rows)} stand again in a later part, with no id. {outcome}"
