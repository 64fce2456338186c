"""Ids inside an engine: cleaned there, and matched by `match_ids` on the few that are in doubt."""

import string
import unicodedata
from dataclasses import replace

import narwhals as nw
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from warrantyglm.data.engine import Engine, Frame, as_array
from warrantyglm.data.engines.lazy import LazyEngine, Scan, how_many
from warrantyglm.data.engines.non_data import PAD, trimmed
from warrantyglm.data.reading import match_ids
from warrantyglm.data.reading.cells import MISSING
from warrantyglm.data.source import Codebook, Source
from warrantyglm.errors import DataError

col = nw.col
ID = col("unit_id")
SCIENTIFIC = r"[0-9](?:[.,][0-9]+)?[eE]\+[0-9]{1,3}"
# Two different ids of this form differ in more than case, spaces or leading zeros.
_PLAIN = r"^[A-Z1-9][A-Z0-9_/-]*\z"
_PADDED = r"^0[0-9]+\z"
# What spreadsheets do to an id, and the part of it to take off.
_WRAPPINGS = {
    r"^-?[0-9]+(?:[.,]0{1,2}|\.0{4,})\z": r"[.,]0+\z",
    r"^'.": r"^'",
    r'^=".*"\z': r'^="|"\z',
}
_EXAMPLES = 20  # of ids that look alike, for the warnings


def typed_ids(
    scan: Scan, frame: Frame, index: int, cell: nw.Expr, respelled: pa.Table, role: str
) -> Frame:
    """Add the ids as `clean_ids` would give them, and `plain_<role>` if all are `_PLAIN`.

    `respelled` has the `old` and `new` forms of those that were written like 1e+05.
    """
    engine, kind = scan.engine, scan.types[index]
    if pa.types.is_floating(kind):
        if engine.scalars(scan.frame, parts=how_many(cell != cell.floor()))["parts"]:
            raise DataError(
                f'{scan.name}, column "{scan.headings[index]}" has ids with fractions. Store them '
                "as text."
            )
        return frame.with_columns(cell.cast(nw.Int64).alias(role))
    if pa.types.is_integer(kind) and kind != pa.uint64():
        return frame.with_columns(cell.cast(nw.Int64).alias(role))
    text, ids = cell.cast(nw.String), col(role)
    odd = scan.frame.select(text.alias(role)).filter(~ids.str.contains(_PLAIN) | _is_missing(ids))
    wrapped = ids.str.contains(rf"^{PAD}|{PAD}\z|" + "|".join(_WRAPPINGS))
    found = engine.scalars(
        odd, odd=nw.len(), missing=how_many(_is_missing(ids)), wrapped=how_many(wrapped)
    )
    frame = frame.with_columns(text.alias(role))
    if found["odd"] == (found["missing"] or 0):
        frame = frame.with_columns(nw.lit(True).alias(f"plain_{role}"))
    if len(respelled):
        table = respelled.set_column(1, "new", respelled["new"].cast(pa.string()))
        frame = _respell(engine, frame, role, table)
    if found["wrapped"]:
        frame = frame.with_columns(trimmed(ids).alias(role))
    if found["wrapped"] or found["missing"]:
        frame = frame.with_columns(nw.when(~_is_missing(ids)).then(ids).alias(role))
    if found["wrapped"]:
        bare = ids
        for pattern, wrapping in _WRAPPINGS.items():
            unwrapped = ids.str.replace_all(wrapping, "")
            bare = nw.when(ids.str.contains(pattern)).then(unwrapped).otherwise(bare)
        frame = engine.hold(frame.with_columns(bare.alias(role)))
    return frame


def link(sales: Source, claims: Source) -> tuple[Source, Source]:
    """`match_ids` on any engine. A table in memory joins the other in its engine."""
    engine = claims.engine if sales.engine.in_memory else sales.engine
    if not isinstance(engine, LazyEngine):
        return match_ids(sales, claims)
    sales, claims = lift(sales, engine), lift(claims, engine)
    if all(table.frame.collect_schema()["unit_id"].is_integer() for table in (sales, claims)):
        return sales, claims
    plain = all(_are_plain(table) for table in (sales, claims))
    sales, claims = (
        replace(table, frame=table.frame.with_columns(ID.cast(nw.String)))
        for table in (sales, claims)
    )
    if plain:
        return sales, claims
    units, ids = _in_doubt(engine, sales.frame, claims.frame)
    sold, claimed = match_ids(_in_memory(sales, units), _in_memory(claims, ids))
    numbers = [table.frame.to_native()["unit_id"].to_numpy(np.int64) for table in (sold, claimed)]
    place = pd.Index(numbers[0]).get_indexer(numbers[1])
    pairs = pa.table({"old": ids.filter(place >= 0), "new": units.take(place[place >= 0])})
    pairs = pairs.filter(pc.not_equal(pairs["old"], pairs["new"]))
    frame = _respell(engine, claims.frame, "unit_id", pairs) if len(pairs) else claims.frame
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


def _are_plain(source: Source) -> bool:
    if "plain_unit_id" in source.frame.columns:
        return True
    engine, ids = source.engine, source.frame.select(ID.cast(nw.String))
    assert isinstance(engine, LazyEngine)
    return not engine.scalars(ids.filter(~ID.str.contains(_PLAIN)).head(1), n=nw.len())["n"]


def _respell(engine: LazyEngine, frame: Frame, role: str, pairs: pa.Table) -> Frame:
    frame = engine.look_up(frame, engine.lift_arrow(pairs.rename_columns([role, "new"])), role)
    return frame.with_columns(nw.coalesce("new", role).alias(role)).drop("new")


def _outline(ids: nw.Expr) -> nw.Expr:
    """A key that any two ids share if `match_ids` could take one for the other."""
    lower = narrow = ids.str.to_lowercase()
    for letter in string.digits + string.ascii_lowercase:
        narrow = narrow.str.replace_all(chr(ord(letter) + 0xFEE0), letter, literal=True)
    text = nw.when(ids.str.contains(r"[\x{ff10}-\x{ff5a}]")).then(narrow).otherwise(lower)
    return text.str.replace_all(r"^[^a-z1-9]+|[^a-z0-9]+", "")


def _in_doubt(engine: LazyEngine, sales: Frame, claims: Frame) -> tuple[pa.Array, pa.Array]:
    """Of each table, the ids on which `match_ids` would act or remark, in file order."""
    units, ids = (
        engine.hold(frame.filter(~ID.is_null()).select("row", "unit_id", key=_outline(ID)))
        for frame in (sales, claims)
    )
    lost = engine.collect(ids.join(units, "unit_id", "anti").select("unit_id", "key").unique())
    keys = [lost["key"]]
    if foreign := [text for text in lost["unit_id"].to_pylist() if not text.isascii()]:
        forms = [unicodedata.normalize(form, text) for text in foreign for form in ("NFKC", "NFKD")]
        spellings = engine.lift_arrow(pa.table({"unit_id": forms}))
        keys.append(engine.collect(spellings.select(key=_outline(ID)))["key"])
    examples = [
        frame.filter(ID.str.contains(_PADDED)).sort("row").head(1) for frame in (units, ids)
    ]
    if (shared := engine.repeats(units, "key")) is not None:
        alike = units.join(shared, "key", "semi").group_by("key")
        alike = alike.agg(col("row").min(), least=ID.min(), most=ID.max())
        alike = alike.filter(col("least") != col("most"))
        for frame in (alike, alike.join(ids, "key", "semi")):
            examples.append(frame.sort("row").head(_EXAMPLES))
    keys += [engine.collect(frame.select("key"))["key"] for frame in examples]
    chunks = [chunk.cast(pa.string()) for each in keys for chunk in each.chunks]
    wanted = engine.lift_arrow(pa.table({"key": pa.chunked_array(chunks, pa.string()).unique()}))

    def near(frame: Frame) -> pa.Array:
        found = frame.join(wanted, "key", "semi").group_by("unit_id").agg(col("row").min())
        return engine.collect(found).sort_by("row")["unit_id"].combine_chunks().cast(pa.string())

    return near(units), near(ids)


def _in_memory(source: Source, ids: pa.Array) -> Source:
    frame = pd.DataFrame({"unit_id": pd.array(ids, pd.StringDtype("pyarrow"))})
    return replace(source, frame=nw.from_native(frame), engine=Engine())
