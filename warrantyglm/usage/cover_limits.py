"""What other warranty limits would cost (Lawless, Crowder & Lee, section 6)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from warrantyglm.data.warranty import Warranty
from warrantyglm.errors import ModelWarning, warn
from warrantyglm.numerics.arrays import FloatArray
from warrantyglm.numerics.inference import log_limits
from warrantyglm.plotting import COLOURS, Axes, axes
from warrantyglm.results import Description, Table, format_number
from warrantyglm.usage.curves import (
    BEYOND_THE_DATA,
    beyond_the_data,
    require_a_limit,
    tail_cautions,
)
from warrantyglm.usage.estimate import UsageEstimate
from warrantyglm.usage.intensity import Process
from warrantyglm.usage.sample import UsageSample

_STRETCHES = ((1, 1), (4 / 3, 1), (1, 4 / 3), (4 / 3, 4 / 3), (5 / 3, 5 / 3))


@dataclass(frozen=True, eq=False, repr=False)
class LimitsTable(Table):
    """Claims and cost per unit under each of several warranties.

    A row for each `warranty`. `expected` claims per unit with `se`, `lower` and `upper`; their
    `ratio` to the first row's and the `cost` per unit, each with its own limits; `any_claim`, the
    share of units with a claim; and whether the row is `extrapolated`.
    """

    _limits: FloatArray  # a row of T₀ and U₀ for each warranty
    _estimate: UsageEstimate
    _cost: float | None

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw contours of cost or claims per unit, with the warranties marked."""
        sample, process = self._estimate.sample, self._estimate.process
        finite = np.where(np.isfinite(self._limits), self._limits, 0).max(axis=0)
        rate = np.exp(process.rates.mu)
        age = 1.15 * (finite[0] or finite[1] / rate)
        usage = 1.15 * finite[1] or 2 * age * rate
        ages, usages = (np.linspace(top / 40, top, 40) for top in (age, usage))
        surface = np.array([process.mean(ages, u) for u in usages]) * (self._cost or 1)
        ax = axes(ax, xlabel=f"Age limit ({sample.clock.unit}s)", ylabel="Usage limit")
        ax.grid(False)
        corner = min(sample.oldest, age), min(sample.usage_limit, usage)
        ax.fill_between([0, corner[0]], 0, corner[1], color="#eeeeee", lw=0, label="Observed")
        lines = ax.contour(ages, usages, surface, levels=9, colors=COLOURS[0], linewidths=1)
        ax.clabel(lines, fmt=format_number, fontsize=8)
        marks, endless = np.minimum(self._limits, [age, usage]), np.isinf(self._limits)
        for chosen, marker, label in (
            (~endless.any(axis=1), "o", "Warranties compared"),
            (endless[:, 0], ">", "No age limit"),
            (endless[:, 1], "^", "No usage limit"),
        ):
            if chosen.any():
                ax.plot(*marks[chosen].T, marker, color=COLOURS[2], clip_on=False, label=label)
        ax.set(xlim=(0, age), ylim=(0, usage))
        ax.yaxis.set_major_formatter(lambda value, _: format_number(value))
        ax.set_title(f"Expected {'cost' if self._cost else 'claims'} per unit", loc="left")
        ax.legend(loc="lower left", fontsize=8)
        return ax

    def preview(self) -> pd.DataFrame:
        hidden = ["se", "any_claim", "ratio_lower", "ratio_upper"]
        return self._frame.drop(columns=hidden)


def compare_limits(
    estimate: UsageEstimate, warranties: Sequence[Warranty] | None, cost: float | None, level: float
) -> LimitsTable:
    """Eq. 29 for each warranty, with limits by the delta method."""
    sample, process = estimate.sample, estimate.process
    warranties = _candidates(estimate) if warranties is None else warranties
    limits = np.array([require_a_limit(*sample.clock.limits(w)) for w in warranties])
    ages, usages = limits.T

    def ratios(process: Process) -> FloatArray:
        means = process.mean(ages, usages)
        return means / means[0]

    expected, se = estimate.expected(ages, usages)
    frame = pd.DataFrame({"warranty": list(map(str, warranties)), "expected": expected, "se": se})
    frame["lower"], frame["upper"] = log_limits(expected, se, level)
    frame["ratio"], ratio_se = estimate.with_se(ratios)
    frame["ratio_lower"], frame["ratio_upper"] = log_limits(frame["ratio"], ratio_se, level)
    facts = {
        **sample.about_type,
        "model": str(estimate.settings),
        "expected": f"claims per unit over the whole of cover, with {level:.0%} limits",
        "ratio": f"to {warranties[0]}",
    }
    per_claim, relative_se, source = (cost, 0.0, "given") if cost else _mean_cost(sample)
    if per_claim:
        frame["cost"] = per_claim * expected
        cost_se = abs(per_claim) * np.hypot(se, relative_se * expected)
        frame["cost_lower"], frame["cost_upper"] = log_limits(frame["cost"], cost_se, level)
        facts["cost"] = (
            f"per unit, at {per_claim:,.2f} a claim ({source}) whatever its age or usage"
        )
    frame["any_claim"] = 1 - process.probability(0, ages, usages)
    frame["extrapolated"] = beyond_the_data(sample, ages, usages)
    notes = [warn(note, ModelWarning) for note in tail_cautions(process, ages, usages)]
    notes += [BEYOND_THE_DATA] * bool(frame["extrapolated"].any())
    about = Description("Claims under other warranty limits", facts, notes)
    return LimitsTable(frame, about, limits, estimate, per_claim)


def claim_probabilities(
    estimate: UsageEstimate, limits: tuple[float, float], most: int, level: float
) -> pd.DataFrame:
    """Pr{N(t, u) = r}, with limits that are symmetric in the log odds."""
    chance, se = estimate.with_se(lambda process: distribution(process, limits, most))
    odds = log_limits(chance / (1 - chance).clip(1e-16), se / (1 - chance).clip(1e-16) ** 2, level)
    columns = {"probability": chance, "se": se}
    columns["lower"], columns["upper"] = (end / (1 + end) for end in odds)
    return pd.DataFrame(columns, pd.RangeIndex(most + 1, name="claims"))


def distribution(process: Process, limits: tuple[float, float], most: int) -> FloatArray:
    """The chances of 0, 1, ... claims on a unit; the last is that of `most` or more."""
    chances = [process.probability(claims, *limits) for claims in range(most)]
    return np.append(chances, max(1 - np.sum(chances), 0))


def _mean_cost(sample: UsageSample) -> tuple[float | None, float, str]:
    """The mean cost of a claim, its relative standard error by unit, and its source in words."""
    costed = sample.claims.dropna(subset="cost").groupby("history")[["cost", "claims"]].sum()
    total, count = costed.sum()
    if len(costed) < 2 or total <= 0:
        return None, 0.0, ""
    scatter = np.linalg.norm(costed["cost"] - total / count * costed["claims"])
    return total / count, scatter / total, f"the mean of {count:,.0f}"


def _candidates(estimate: UsageEstimate) -> list[Warranty]:
    """The present warranty and some longer ones; a missing limit is taken from the data."""
    sample, present = estimate.sample, estimate.sample.warranty
    age = sample.clock.limits(present)[0]
    if age == np.inf:
        age = np.floor(0.6 * sample.oldest) or 0.6 * sample.oldest
    usage = present.usage or float(f"{age * np.exp(estimate.process.rates.mu):.2g}")

    def stretched(longer: float, further: float) -> Warranty:
        distance = float(f"{usage * further:.3g}") if further > 1 else usage
        if sample.clock.axis.unit is None or present.days:
            days = max(round((present.days or age) * longer), 1)
            return Warranty(days=days, usage=distance)
        return Warranty(months=max(round(12 * age * longer), 1), usage=distance)

    limited = [present] * (present != Warranty())
    return list(dict.fromkeys([*limited, *(stretched(*pair) for pair in _STRETCHES)]))
