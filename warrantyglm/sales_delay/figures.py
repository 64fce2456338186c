"""How claims and the failure rate depend on storage (Akbarov & Wu 2013, Figures 2 to 5)."""

from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from warrantyglm.display import Description, Table, axes, line_style, plain
from warrantyglm.errors import OptionError, check_option
from warrantyglm.sales_delay import checks
from warrantyglm.sales_delay.storage import Shelf, claims_per_unit, delay_rule

Over = Literal["storage_rate", "storage_aging", "delay"]
_LABELS = {
    "storage_rate": "Failure rate in storage, relative to use (λ)",
    "storage_aging": "Pace of ageing in storage, relative to use (ν)",
    "delay": "Mean sales delay",
}


@dataclass(frozen=True, eq=False, repr=False)
class Lines(Table):
    """Columns that are each a function of the first."""

    _xlabel: str
    _ylabel: str

    def plot(self, ax: Any = None) -> Any:
        """Draw a line for each column."""
        ax = axes(ax, xlabel=self._xlabel, ylabel=self._ylabel)
        x, *names = self._frame.columns
        for place, name in enumerate(names):
            label = plain(name.replace("non_", "non-").replace("_", " "))
            ax.plot(self._frame[x], self._frame[name], label=label, **line_style(place))
        ax.legend(frameon=False)
        return ax


def storage_sensitivity(
    over: Over,
    values: ArrayLike | None = None,
    *,
    life: Any,
    delay: Any,
    cover: float,
    units: float = 1.0,
    storage_rate: float = 0.0,
    storage_aging: float = 0.0,
) -> Lines:
    """`expected_claims` under both policies as one argument runs `over` some `values`.

    For `"delay"` the values are mean delays, and the distribution is stretched to each. By default
    they reach three times its mean, and those of λ and ν run from 0.05 to 1.
    """
    check_option("over", over, Over)
    shelf, (stored, weights) = Shelf.of(life, storage_rate, storage_aging), delay_rule(delay)
    cover, units = checks.number("cover", cover), checks.number("units", units)
    mean = float(weights @ stored)
    if over == "delay" and not mean:
        raise OptionError("A delay of 0 cannot be stretched. Give a distribution or a number.")
    usual = np.arange(1, 21) / 20 * (3 * mean if over == "delay" else 1)
    points = usual if values is None else checks.numbers("values", values)

    def claims(value: float, renewing: bool) -> float:
        if over == "delay":
            return claims_per_unit(shelf, (stored * value / mean, weights), cover, renewing)
        changed = replace(
            shelf, **{over.removeprefix("storage_"): checks.number(over, value, most=1)}
        )
        return claims_per_unit(changed, (stored, weights), cover, renewing)

    policies = {"non_renewing": False, "renewing": True}
    columns = {name: [units * claims(v, kind) for v in points] for name, kind in policies.items()}
    held = {"storage_rate": shelf.rate, "storage_aging": shelf.aging, "delay": mean}
    facts = {"units": f"{units:,.10g}", "cover": f"{cover:g}"}
    facts |= {n.replace("delay", "mean delay"): f"{v:.4g}" for n, v in held.items() if n != over}
    about = Description(f"Expected claims by {over}", facts)
    return Lines(pd.DataFrame({over: points, **columns}), about, _LABELS[over], "Expected claims")


def failure_rate(
    times: ArrayLike, *, life: Any, sold_at: float, storage_rate: float, storage_aging: float
) -> Lines:
    """The failure rate at `times` since production, of a unit that is stored until `sold_at`."""
    shelf, times = Shelf.of(life, storage_rate, storage_aging), checks.numbers("times", times)
    sold_at = checks.number("sold_at", sold_at)
    stored = shelf.rate * shelf.hazard(shelf.aging * times) if shelf.rate else 0 * times
    in_use = shelf.hazard(shelf.aging * sold_at + (times - sold_at).clip(0))
    columns = {
        "time": times,
        "stored_first": np.where(times <= sold_at, stored, in_use),
        "used_at_once": shelf.hazard(times),
    }
    about = Description("Failure rate in storage and in use", {"sold at": f"{sold_at:g}"})
    return Lines(pd.DataFrame(columns), about, "Time since production", "Failure rate")
