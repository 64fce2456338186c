"""A reference from outside the table: known rates, or the claims of an earlier product."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from warrantyglm.errors import OptionError
from warrantyglm.monitoring.cells import AgeWindows, MonitoredCells
from warrantyglm.numerics.arrays import FloatArray, distinct_rows, locate
from warrantyglm.rates.results import ClaimRates
from warrantyglm.tables.table import ClaimTable

Baseline: TypeAlias = (
    ClaimTable | ClaimRates | pd.DataFrame | Mapping[Any, Any] | Sequence[float] | float
)
_FORMS = (
    "Give the table of an earlier product, or claims per unit per period: one number, one for each "
    'age, a dict of those by group, or a frame with "age", "rate" and any `by` columns.'
)


@dataclass(frozen=True, eq=False)
class Reference:
    """Claims and exposure by series (rows) and class of age. No exposure means no reference."""

    claims: FloatArray
    exposure: FloatArray
    known: bool  # the rate, claims over exposure, has no sampling error
    name: str
    n_series: int = 0  # the series it provides for, those with no claims yet included


def is_estimated(baseline: Baseline) -> bool:
    """Whether the baseline is data, with a sampling error of its own."""
    return isinstance(baseline, ClaimTable | ClaimRates)


def reference(baseline: Baseline, grid: MonitoredCells) -> Reference:
    """The baseline, laid out like the grid."""
    if isinstance(baseline, ClaimRates):
        baseline = baseline.table
    if isinstance(baseline, ClaimTable):
        return _earlier_product(baseline, grid)
    return _known_rates(_as_frame(baseline, grid), grid)


def _earlier_product(earlier: ClaimTable, grid: MonitoredCells) -> Reference:
    mine, theirs = grid.table.timeline.periods.axis, earlier.timeline.periods.axis
    if (mine.unit, mine.resolution) != (theirs.unit, theirs.resolution):
        raise OptionError(
            f"The baseline counts time in {theirs.unit_name}s and the table in {mine.unit_name}s, "
            "or in different steps. Load both alike, or give the baseline as rates."
        )
    for name in grid.by:
        if (name == "type" or name in grid.table.types) and name not in earlier.by:
            raise OptionError(f'The baseline pools the claim types. Tabulate it with by="{name}".')
    assert grid.ages.offsets is not None
    beyond = max(earlier.timeline.as_of - earlier.timeline.first_sale, grid.ages.offsets[-1]) + 2
    ages = AgeWindows(
        np.append(grid.ages.age, grid.ages.age[-1]), np.append(grid.ages.offsets, beyond)
    )
    by = tuple(name for name in grid.by if name in earlier.by)
    other = replace(grid, table=earlier.keeping(by), by=by, cohort="sale", ages=ages)
    rows = other.rows(np.arange(other.n_series), np.zeros((other.n_series, other.n_rows), bool))
    claims, exposure = (part[:, other.scans[0], :-1].sum(axis=1) for part in rows)
    earlier_series = locate(grid.labels[list(by)], other.labels)
    # A type that the earlier product never had is a rate of zero on all of its units.
    units = [name for name in by if name in earlier.unit_by]
    group = _found(grid.labels[units], other.labels[units])
    name = f"an earlier product with {earlier.events.claims.sum():,.0f} claims"
    return Reference(
        claims[earlier_series] * (earlier_series >= 0)[:, None], exposure[group], False, name
    )


def _as_frame(baseline: Any, grid: MonitoredCells) -> pd.DataFrame:
    if isinstance(baseline, pd.DataFrame):
        return baseline
    if isinstance(baseline, pd.Series):
        by_group = baseline.index.dtype.kind != "i" or baseline.index.name in grid.by
        if not by_group:
            return pd.DataFrame({"age": baseline.index, "rate": baseline.to_numpy()})
        baseline = baseline.to_dict()
    if isinstance(baseline, Mapping):
        if len(grid.by) != 1 or not baseline:
            raise OptionError(f"A dict as baseline needs entries and one `by` column. {_FORMS}")
        parts = (_as_frame(v, grid).assign(**{grid.by[0]: key}) for key, v in baseline.items())
        return pd.concat(parts, ignore_index=True)
    try:
        rates = np.asarray(baseline, dtype=float)
    except (TypeError, ValueError):
        rates = np.zeros((0, 0))
    if rates.ndim > 1 or not rates.size or isinstance(baseline, bool):
        raise OptionError(f"This {type(baseline).__name__} is not a baseline. {_FORMS}")
    rates = rates if rates.ndim else np.full(len(grid.ages), rates)
    return pd.DataFrame({"age": np.arange(len(rates)), "rate": rates})


def _known_rates(frame: pd.DataFrame, grid: MonitoredCells) -> Reference:
    if "rate" not in frame or frame.empty:
        raise OptionError(f'The baseline has no rows with a "rate". {_FORMS}')
    if "age" not in frame:
        frame = frame.merge(pd.DataFrame({"age": np.arange(len(grid.ages))}), how="cross")
    age, rate = (pd.to_numeric(frame[name], "coerce").to_numpy(float) for name in ("age", "rate"))
    for name, values in (("age", age), ("rate", rate)):
        bad = ~np.isfinite(values) | (values < 0) | ((name == "age") & (np.floor(age) != age))
        if bad.any():
            raise OptionError(
                f"The baseline has the {name} {frame[name].iloc[bad.argmax()]}. Rates are numbers "
                "and ages whole numbers, zero or more."
            )
    if "cumulative" in frame and ("cost" in frame or (np.diff(np.unique(age)) > 1).any()):
        raise OptionError(
            "The baseline's rates are costs, or are for bins of age, so they are not claims per "
            "unit per period. Give the result of claim_rates itself, not its frame."
        )
    by = [name for name in grid.by if name in frame]
    if frame.duplicated([*by, "age"]).any():
        raise OptionError(
            "The baseline gives two rates for one age. Put the columns that differ in by=."
        )
    groups, group = distinct_rows(frame[by])
    rates, used = np.full((len(groups), len(grid.ages)), np.nan), age < len(grid.ages)
    rates[group[used], age[used].astype(int)] = rate[used]
    rates = rates[_found(grid.labels[by], groups)] / grid.table.timeline.periods.length
    return Reference(np.nan_to_num(rates), 1.0 * ~np.isnan(rates), True, "given rates", len(groups))


def _found(wanted: pd.DataFrame, among: pd.DataFrame) -> Any:
    places = locate(wanted, among)
    if (places < 0).any():
        first = wanted.iloc[int(places.argmin())]
        values = ", ".join(f'{name} = "{value}"' for name, value in first.items())
        raise OptionError(f"The baseline has nothing for {values}. Add it, or change by=.")
    return places
