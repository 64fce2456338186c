"""Ids inside an engine: cleaned there, and matched by `match_ids` on the few that are in doubt."""

import re
from dataclasses import replace

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from warrantyglm.errors import DataError
from warrantyglm.io.backends.base import Engine, Frame, as_array
from warrantyglm.io.backends.footer_rows import PAD, trimmed
from warrantyglm.io.backends.lazy import LazyEngine, LazyTable, Survey, how_many
from warrantyglm.io.parse.cells import MISSING, fold
from warrantyglm.io.parse.ids import match_ids
from warrantyglm.io.source import Codebook, Source

col = nw.col
ID = col("unit_id")
SCIENTIFIC = r"[0-9](?:[.,][0-9]+)?[eE]\+[0-9]{1,3}"
_PADDED = r"^0[0-9]+\z"
# What spreadsheets do to an id, and the part of it to take off.
_WRAPPINGS = {
    r"^-?[0-9]+(?:[.,]0{1,2}|\.0{4,})\z": r"[.,]0+\z",
    r"^'[^\n]+\z": r"^'",
    r'^="[^\n]*"\z': r'^="|"\z',
}
_OUTSIDE_PLAIN = r"[^A-Za-z0-9_/-]+"
_EXAMPLES = 20  # of ids that look alike, for the warnings
_ENOUGH_STRANGERS = 3  # one or two claims may well be for units that the sales leave out
_FEW = 100_000  # changed ids that are looked up in each query; for more, the table is rewritten


def typed_ids(
    scan: LazyTable, frame: Frame, index: int, cell: nw.Expr, role: str, survey: Survey | None
) -> Frame:
    """Add the ids as `clean_ids` would give them. Numbers that fit 64 bits have no `survey`.

    The columns `plain_<role>` and `distinct_<role>` mark ids that are known to be so.
    """
    engine = scan.engine
    if survey is None:
        floats = pa.types.is_floating(scan.types[index])
        if floats and engine.scalars(scan.frame, parts=how_many(cell != cell.floor()))["parts"]:
            raise DataError(
                f'{scan.name}, column "{scan.headings[index]}" has ids with fractions. Store them '
                "as text."
            )
        return frame.with_columns(cell.cast(nw.Int64).alias(role))
    odd, old, frame = survey.odd, col("id"), frame.with_columns(cell.alias(role))
    wrapped = old.str.contains(rf"^{PAD}|{PAD}\z|" + "|".join(_WRAPPINGS))
    counts = engine.scalars(
        odd, odd=nw.len(), missing=how_many(_is_missing(old)), wrapped=how_many(wrapped)
    )
    if counts["odd"] == (counts["missing"] or 0):
        marks = ["plain", *["distinct"] * survey.distinct]
        frame = frame.with_columns(nw.lit(True).alias(f"{mark}_{role}") for mark in marks)
    if not counts["wrapped"] and not counts["missing"]:
        return frame
    changed = odd.filter(wrapped | _is_missing(old)).select("id").unique()
    changed = changed.with_columns(new=trimmed(old))
    new = bare = col("new")
    for pattern, wrapping in _WRAPPINGS.items():
        unwrapped = new.str.replace_all(wrapping, "")
        bare = nw.when(new.str.contains(pattern)).then(unwrapped).otherwise(bare)
    changed = changed.select(old.alias(role), new=nw.when(~_is_missing(new)).then(bare))
    frame = respell(engine, frame, role, engine.hold(changed))
    return engine.hold(frame) if counts["wrapped"] > _FEW else frame


def as_text(cell: nw.Expr, kind: pa.DataType) -> nw.Expr | None:
    """A column of ids as text, or None if they are numbers that fit 64 bits."""
    if pa.types.is_floating(kind) or (pa.types.is_integer(kind) and kind != pa.uint64()):
        return None
    text = cell.cast(nw.String)
    if pa.types.is_decimal(kind) and kind.scale > 0:  # Spark may write zero as 0E-10
        return text.str.replace_all(r"\.0+\z", "").str.replace_all(r"^0E-[0-9]+\z", "0")
    return text


def respell(engine: LazyEngine, frame: Frame, role: str, pairs: Frame) -> Frame:
    """Replace each id in the first column of `pairs` by the one in the second, or by null."""
    old, new = map(col, pairs.columns)
    frame = engine.look_up(frame, pairs.select(old.alias(role), new=new, found=nw.lit(1)), role)
    ids = nw.when(col("found").is_null()).then(col(role)).otherwise(col("new"))
    return frame.with_columns(ids.alias(role)).drop("new", "found")


def link(sales: Source, claims: Source) -> tuple[Source, Source]:
    """`match_ids` on any engine. A table in memory joins the other in its engine."""
    linked = _matched(sales, claims)
    _check_some_match(sales, claims, *linked)
    return linked


def _check_some_match(sales: Source, claims: Source, sold: Source, claimed: Source) -> None:
    """Several claims of which none finds a unit are a mismatch of files, not a lack of claims."""
    units, ids = (table.frame.select("unit_id").drop_nulls() for table in (sold, claimed))
    if isinstance(engine := sold.engine, LazyEngine):
        found = len(engine.collect(units.join(ids, "unit_id", "semi").head(1))) > 0
    else:
        units, ids = (frame.to_native()["unit_id"] for frame in (units, ids))
        found = units.isin(ids.iloc[:10]).any() or units.isin(ids).any()
    if found:
        return
    known, sought = _first_ids(sales), _first_ids(claims)
    if known and len(sought) >= _ENOUGH_STRANGERS:
        raise DataError(
            f"{claims.where('unit_id')}: no claim matches a unit in {sales.where('unit_id')}. The "
            f"claims have ids such as {', '.join(sought)}, and the sales {', '.join(known)}. Write "
            'them the same way, or name other columns, as in claims_columns={"unit_id": HEADING}.'
        )


def _first_ids(source: Source) -> list[str]:
    rows = source.frame.select("row", "unit_id").drop_nulls().sort("row").head(1000)
    ids = source.engine.fetch(rows, ["unit_id"])["unit_id"].unique()
    return [f'"{each}"' for each in ids[:_ENOUGH_STRANGERS]]


def _matched(sales: Source, claims: Source) -> tuple[Source, Source]:
    engine = claims.engine if sales.engine.in_memory else sales.engine
    if not isinstance(engine, LazyEngine):
        return match_ids(sales, claims)
    sales, claims = lift(sales, engine), lift(claims, engine)
    if all(table.frame.collect_schema()["unit_id"].is_integer() for table in (sales, claims)):
        return sales, claims
    sales, claims = (
        replace(table, frame=table.frame.with_columns(ID.cast(nw.String)))
        for table in (sales, claims)
    )
    scratch = engine.scoped()
    odd = [_odd_ids(scratch, table.frame) for table in (sales, claims)]
    if all(each is None for each in odd):
        return sales, claims
    units, ids = _in_doubt(scratch, sales.frame, claims.frame, *_keyed(scratch, odd))
    sold, claimed = match_ids(_in_memory(sales, units), _in_memory(claims, ids))
    numbers = [table.frame.to_native()["unit_id"].to_numpy(np.int64) for table in (sold, claimed)]
    place = pd.Index(numbers[0]).get_indexer(numbers[1])
    pairs = pa.table({"old": ids.filter(place >= 0), "new": units.take(place[place >= 0])})
    pairs = pairs.filter(pc.not_equal(pairs["old"], pairs["new"]))
    frame = claims.frame
    if len(pairs):
        frame = respell(engine, frame, "unit_id", engine.lift_arrow(pairs))
    return replace(sales, notes=sold.notes), replace(claims, frame=frame, notes=claimed.notes)


def lift(source: Source, engine: LazyEngine) -> Source:
    """Move a typed table from memory into an engine. Its labels go as numbers."""
    if not source.engine.in_memory:
        return source
    columns, books = dict(source.frame.to_native().items()), {}
    for name in {*source.covariates.values(), "type"} & columns.keys():
        codes = pd.factorize(columns[name], use_na_sentinel=False)[0]
        book = Codebook(as_array(columns[name])[np.unique(codes, return_index=True)[1]])
        columns[name], books[name] = codes.astype(np.int32), book.itself
    frame = engine.lift(pd.DataFrame(columns, copy=False))
    return replace(source, frame=frame, engine=engine, codebooks=books)


def _is_missing(ids: nw.Expr) -> nw.Expr:
    # Lower case is dear, and the length spares most ids the test.
    short = ids.str.len_chars() <= max(map(len, MISSING))
    return nw.when(short).then(ids.str.to_lowercase().is_in(sorted(MISSING))).otherwise(False)


def _odd_ids(engine: LazyEngine, frame: Frame) -> Frame | None:
    if "plain_unit_id" in frame.columns:
        return None
    odd = engine.survey(frame.select("row", id=ID)).odd
    return odd if engine.scalars(odd, rows=nw.len())["rows"] else None


def _keyed(engine: LazyEngine, tables: list[Frame | None]) -> list[Frame | None]:
    """Add a `key` that any two ids share if `match_ids` could take one for the other.

    It is what is left in the plain form, so a plain id is its own key.
    """
    key = col("id")
    every = nw.concat([table.select("id") for table in tables if table is not None])
    foreign = every.filter(key.str.contains(r"[^\x00-\x7f]"))
    foreign = engine.collect(foreign.select(key.str.replace_all(r"[\x00-\x7f]+", "")).unique())
    signs = pa.array(sorted(set("".join(foreign["id"].to_pylist()))), pa.string())
    for sign, folded in zip(signs.to_pylist(), fold(signs).to_pylist(), strict=True):
        if letters := re.sub(_OUTSIDE_PLAIN, "", folded):  # as in É, ﬁ or a full-width 3
            key = key.str.replace_all(sign, letters, literal=True)
    key = key.str.replace_all(f"^[^A-Za-z1-9]+|{_OUTSIDE_PLAIN}", "").str.to_uppercase()
    return [None if t is None else engine.hold(t.with_columns(key=key)) for t in tables]


def _in_doubt(
    engine: LazyEngine, sales: Frame, claims: Frame, odd_units: Frame, odd_ids: Frame
) -> tuple[pa.Array, pa.Array]:
    """Of each table, the ids on which `match_ids` would act or remark, in file order."""
    units, ids = (frame.select("row", id=ID, key=ID) for frame in (sales, claims))
    padded = col("id").str.contains(_PADDED)
    doubts = [t.filter(padded).sort("row").head(1) for t in (odd_units, odd_ids) if t is not None]
    if odd_units is None:
        doubts.append(odd_ids)
    else:
        doubts.append(ids.join(odd_units, "key", "semi"))
        if odd_ids is not None:
            doubts.append(odd_ids.join(odd_units, "id", "anti"))
        doubts += _alike(engine, _near(units, odd_units, odd_units), odd_ids)
    wanted = engine.hold(nw.concat([frame.select("key") for frame in doubts]).unique())

    def in_order(rows: Frame) -> pa.Array:
        doubtful = engine.collect(rows.group_by("id").agg(col("row").min()))
        return doubtful.sort_by("row")["id"].combine_chunks().cast(pa.string())

    return in_order(_near(units, odd_units, wanted)), in_order(_near(ids, odd_ids, wanted))


def _near(every: Frame, odd: Frame | None, keys: Frame) -> Frame:
    """The rows, plain or odd, that have one of these keys."""
    parts = (frame for frame in (every, odd) if frame is not None)
    return nw.concat(
        [frame if frame is keys else frame.join(keys, "key", "semi") for frame in parts]
    )


def _alike(engine: LazyEngine, units: Frame, odd_ids: Frame | None) -> list[Frame]:
    """The first few keys that different units share, and the first few of those with odd claims."""
    units = engine.hold(units)
    if (shared := engine.repeats(units, "key")) is None:
        return []
    alike = units.join(shared, "key", "semi").group_by("key")
    alike = alike.agg(col("row").min(), least=col("id").min(), most=col("id").max())
    groups = [alike.filter(col("least") != col("most"))]
    if odd_ids is not None:
        groups.append(groups[0].join(odd_ids, "key", "semi"))
    return [group.sort("row").head(_EXAMPLES) for group in groups]


def _in_memory(source: Source, ids: pa.Array) -> Source:
    frame = pd.DataFrame({"unit_id": pd.array(ids, pd.StringDtype("pyarrow"))})
    return replace(source, frame=nw.from_native(frame), engine=Engine())
