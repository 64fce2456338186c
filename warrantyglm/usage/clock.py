"""From the data's dates to the model's continuous age, in years."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from warrantyglm.data.axis import DAYS, TimeAxis
from warrantyglm.data.warranty import Warranty
from warrantyglm.errors import OptionError
from warrantyglm.numerics.arrays import FloatArray


@dataclass(frozen=True)
class AgeClock:
    """Ages in years; in the data's own unit when that is not stated."""

    axis: TimeAxis

    @property
    def unit(self) -> str:
        """What an age of 1 is."""
        return "year" if self.axis.unit else "time unit"

    @property
    def tick(self) -> float:
        """The length of one tick."""
        return 1 / (self.axis.resolution * (self.axis.length("year") if self.axis.unit else 1))

    def age_after(self, sale: Any, ticks: Any) -> FloatArray:
        """The age, at the end of the tick `ticks`, of a unit sold in the tick `sale`.

        The day of sale counts in full, as it does for cover. A sale known only by its month is
        taken to be on the middle day of it.
        """
        first = (1 + 1 / DAYS["month"]) / 2 if self.axis.kind == "month" else 1.0
        return np.maximum(np.asarray(ticks, dtype=float) - sale + first, 0) * self.tick

    def limits(self, warranty: Warranty) -> tuple[float, float]:
        """T₀ and U₀; infinite where there is no limit."""
        if not isinstance(warranty, Warranty):
            raise OptionError(f"{warranty!r} must be like wg.Warranty(months=48, usage=48_000).")
        if warranty.renewing:
            raise OptionError(
                "The age-and-usage model has fixed limits, so it cannot take a renewing warranty."
            )
        days = warranty.length_in_days or np.inf
        if self.axis.unit is None and warranty.months is not None:
            self.axis.length("month")  # raises, saying how to name the unit
        return days / (DAYS["year"] if self.axis.unit else 1), float(warranty.usage or np.inf)
