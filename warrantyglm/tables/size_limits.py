"""The sizes past which a table is refused, before anything is allocated for it."""

import pandas as pd

from warrantyglm.errors import DataError

MAX_CELLS = 100_000_000
MAX_LEVELS = 100_000
MAX_TICKS = 2_000_000


def check_size(*, cohorts: int, types: int, ages: int, ticks: int) -> None:
    """Refuse a table that is past the limits, before anything is allocated for it."""
    if ticks > MAX_TICKS:
        raise DataError(
            f"The data span {ticks:,} time steps, over the limit of {MAX_TICKS:,}. Check as_of and "
            "the earliest sale date, or count time in a larger unit."
        )
    if (cells := cohorts * types * ages) > MAX_CELLS:
        kinds = f" × {types:,} claim types" if types > 1 else ""
        raise DataError(
            f"{cohorts:,} cohorts{kinds} × {ages:,} ages is {cells:,} cells, over the limit of "
            f"{MAX_CELLS:,}. Use a longer period, fewer `by` columns, or round continuous ones."
        )


def check_levels(frame: pd.DataFrame) -> None:
    """Refuse a text column with so many levels that it can only be an id."""
    for name in frame:
        if frame[name].dtype.kind not in "iufM" and (levels := frame[name].nunique()) > MAX_LEVELS:
            raise DataError(
                f'"{name}" has {levels:,} levels, over the limit of {MAX_LEVELS:,}. Group them, or '
                "leave the column out of `by`."
            )
