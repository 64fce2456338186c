"""Claims on a replacement belong to the unit first sold, whose age and cover it carries on."""

from collections import defaultdict
from dataclasses import replace

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from warrantyglm.io.backends.base import as_array, with_columns
from warrantyglm.io.backends.lazy import LazyEngine
from warrantyglm.io.parse.cells import to_arrow
from warrantyglm.io.source import Source

_IDS = ["unit_id", "replacement_id"]


def follow_replacements(sales: Source, claims: Source) -> Source:
    """The claims, with each replacement's id turned into that of the unit that it stands for.

    A replacement that is listed among the sales is exposed in its own right, and keeps its claims.
    """
    if "replacement_id" not in claims.headings:
        return claims
    engine, frame = claims.engine, claims.frame
    if not engine.in_memory:
        frame = frame.with_columns(nw.col(_IDS).cast(nw.String))
    lines = engine.fetch(frame, ["row", *_IDS, *{"claim_date"} & set(claims.headings)])
    units, issued = (pc.utf8_upper(_as_text(lines[name])) for name in _IDS)
    involved = pc.and_(pc.is_in(units, issued, skip_nulls=True), units.is_valid())
    places = np.flatnonzero(np.asarray(involved))
    listed = _listed(sales, _as_text(lines["unit_id"]).take(places).unique())
    places = places[~np.asarray(pc.is_in(_as_text(lines["unit_id"]).take(places), listed))]
    times = lines.get("claim_date", 0 * lines["row"]).to_numpy(float, na_value=np.nan)
    origin = _origins(places.tolist(), units.to_pylist(), issued.to_pylist(), times.tolist())
    moved = np.flatnonzero(origin != np.arange(len(origin)))
    if not len(moved):
        return claims
    if isinstance(engine, LazyEngine):
        first = _as_text(lines["unit_id"]).take(origin[moved])
        table = engine.lift_arrow(pa.table({"row": lines["row"].to_numpy()[moved], "first": first}))
        sold = nw.col("first").cast(claims.frame.collect_schema()["unit_id"])
        frame = engine.look_up(claims.frame, table, "row")
        frame = frame.with_columns(unit_id=nw.coalesce(sold, "unit_id")).drop("first")
    else:
        frame = with_columns(
            frame.to_native(), {"unit_id": as_array(lines["unit_id"]).take(origin)}
        )
    note = (
        f"{claims.where('replacement_id')}: {len(moved):,} of the rows are for a replacement. "
        "They count against the unit first sold, at its age and under its cover."
    )
    return replace(claims, frame=frame, notes=(*claims.notes, note))


def _origins(places: list[int], units: list, issued: list, times: list[float]) -> np.ndarray:
    """For each row, the row whose unit began its chain of replacements.

    A refurbished unit may be issued again, so a claim goes by the latest issue up to its own day.
    """
    wanted, issues = {units[place] for place in places}, defaultdict(list)
    for place, unit in enumerate(issued):
        if unit in wanted and units[place] not in (None, unit):
            issues[unit].append(place)
    origin = np.arange(len(units))
    for place in places:
        chain = [place]
        while earlier := [
            p for p in issues[units[chain[-1]]] if times[p] <= times[chain[-1]] and p not in chain
        ]:
            chain.append(max(earlier, key=times.__getitem__))
        origin[place] = chain[-1]
    return origin


def _listed(sales: Source, ids: pa.Array) -> pa.Array:
    """Those of the ids that stand in the sales."""
    engine = sales.engine
    if not len(ids):
        return ids
    if not isinstance(engine, LazyEngine):
        return ids.filter(pc.is_in(ids, _as_text(sales.frame.to_native()["unit_id"])))
    sold = sales.frame.select(id=nw.col("unit_id").cast(nw.String))
    found = engine.collect(sold.join(engine.lift_arrow(pa.table({"id": ids})), "id", "semi"))
    return found["id"].combine_chunks().cast(pa.string())


def _as_text(ids: pd.Series) -> pa.Array:
    return to_arrow(ids).cast(pa.string())
