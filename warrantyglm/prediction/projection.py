"""What a model with a few parameters hands to `forecast`: expected claims by cell, and draws."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from warrantyglm.numerics.arrays import BoolArray, FloatArray

UNREPORTED, SOLD, FUTURE_SALES = PARTS = ("unreported", "units sold", "future sales")


@dataclass(frozen=True, eq=False, kw_only=True)
class Layout:
    """Where each cell of a forecast belongs.

    `cells` has a row for each cohort in each period, with the columns

    - `period`: 1 for the first after `as_of`, and so on; 0 for claims incurred but not reported;
    - `sale`: the row of `by_sale`, as people should see it. Rows keep their order of appearance;
    - `part`: one of `PARTS`.
    """

    cells: pd.DataFrame
    # A row for period 1, 2, ...: its label as the index, `start`, `end` and, where some periods
    # are only partly inside the forecast, the `share` of each that is.
    periods: pd.DataFrame
    sales: pd.Index | None = None  # every row of `by_sale`, where some have no cells
    groups: pd.DataFrame | None = None  # each cell's values of the columns of `by_group`
    facts: Mapping[str, str] = field(default_factory=dict)  # the model, the clock, the variance
    notes: tuple[str, ...] = ()
    # Each assumption in words, under a short name such as "tail", with the cells that rest on it.
    assumptions: Mapping[str, tuple[str, BoolArray]] = field(default_factory=dict)
    period_years: float | None = None  # the length of a period, where it is known


@dataclass(frozen=True, eq=False, kw_only=True)
class Projection:
    """Expected claims, with the error of the parameters and the scatter about them.

    `layout.cells` has two more columns: `cohort`, an integer shared by the cells of the same
    units, and `units`, their number. Given the parameters, a cohort's claims in any set of cells
    with mean m have the variance `dispersion * m + frailty * m**2 / units`. Units that fail at
    most once are the case `frailty=-1`.
    """

    layout: Layout
    mean: FloatArray  # by cell, at the estimates
    # draw(rng, n): `mean` under n draws of all that was estimated, a row each. Called in batches.
    draw: Callable[[np.random.Generator, int], FloatArray]
    dispersion: float = 1.0
    frailty: float = 0.0
