"""Claims per unit by age and by usage, as if cover had no limits (Lawless, Crowder & Lee, §4)."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from warrantyglm.errors import ModelWarning, OptionError, warn
from warrantyglm.numerics.arrays import FloatArray, divide
from warrantyglm.numerics.inference import log_limits
from warrantyglm.numerics.quadrature import condense
from warrantyglm.plotting import COLOURS, Axes, axes, plot_band
from warrantyglm.results import Description, Table, format_number
from warrantyglm.usage.estimate import UsageEstimate
from warrantyglm.usage.intensity import Process
from warrantyglm.usage.sample import UsageSample

_TAIL_SHARE = 0.02
BEYOND_THE_DATA = (
    "Figures past the oldest age or the highest usage observed rest on the form of the baseline, "
    "and their intervals take that form as true. Compare the other baseline."
)
POINTS = 36


def require_a_limit(age: float, usage: float) -> tuple[float, float]:
    """Refuse cover that never ends."""
    if age == usage == np.inf:
        raise OptionError(
            "Claims under an unlimited warranty never end. Pass one with limits, such as "
            "wg.Warranty(months=36, usage=36_000)."
        )
    return age, usage


def beyond_the_data(sample: UsageSample, ages: Any, usages: Any) -> Any:
    """Whether cover to these limits lasts longer, or runs further, than any that was observed."""
    return (np.asarray(ages) > 1.01 * sample.oldest) | (np.asarray(usages) > sample.usage_limit)


def tail_cautions(process: Process, ages: Any, usages: Any) -> list[str]:
    """A sentence if a mean owes much to usage rates too rare to have been seen."""
    with np.errstate(all="ignore"):
        kept = replace(process, trim=1.0).mean(ages, usages) / process.mean(ages, usages)
    if np.all(kept > 1 - _TAIL_SHARE):
        return []
    return [
        "Expected claims here are driven by a very few units with extreme usage rates, and are not "
        'to be trusted. Limit both age and usage, or use baseline="power" and the default form.'
    ]


@dataclass(frozen=True, eq=False, repr=False)
class MarginalCurve(Table):
    """The model's mean claims per unit on one scale, beside the usual nonparametric estimate.

    `age` or `usage`; `cumulative` with `se`, `lower` and `upper`; `naive`; `bias`. `naive` adds up
    estimator (14) or (16). `bias` is the factor by which that estimator's rate, at this point, is
    expected to be out.
    """

    _label: str

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw both curves, the model's with its band."""
        frame = self._frame.sort_values(self._frame.columns[0])
        x = frame.iloc[:, 0]
        ax = axes(ax, xlabel=self._label, ylabel="Claims per unit, without limits")
        plot_band(ax, x, frame["lower"], frame["upper"], alpha=0.2)
        ax.plot(x, frame["cumulative"], color=COLOURS[0], label="Model")
        ax.plot(x, frame["naive"], color=COLOURS[2], linestyle="--", label="Naive estimate")
        ax.set(xlim=(0, None), ylim=(0, None))
        ax.xaxis.set_major_formatter(lambda value, _: format_number(value))
        ax.legend(frameon=False)
        return ax

    def preview(self) -> pd.DataFrame:
        return self._frame.iloc[2::3] if len(self._frame) == POINTS else self._frame


def grid(top: float) -> FloatArray:
    """Evenly spaced points above zero."""
    return top * np.arange(1, POINTS + 1) / POINTS


def running_sum(at: FloatArray, steps: FloatArray, points: FloatArray) -> FloatArray:
    """The sum of the `steps` taken at or before each of the `points`."""
    order = np.argsort(at)
    return np.append(0, np.cumsum(steps[order]))[np.searchsorted(at[order], points, "right")]


def by_age(estimate: UsageEstimate, ages: FloatArray | None, level: float) -> MarginalCurve:
    """Eqs. 12, 14 and 18."""
    sample, process = estimate.sample, estimate.process
    ages = grid(sample.oldest) if ages is None else ages
    t = estimate.claim_ages
    covered = sample.at_risk(t) * process.rates.cdf(np.log(sample.usage_limit / t))
    naive = running_sum(t, divide(sample.claims["claims"], covered), ages)
    columns = {
        "naive": np.where(ages <= 1.01 * sample.oldest, naive, np.nan),
        "bias": process.bias_by_age(ages, sample.usage_limit),
    }
    return _curve(estimate, "age", (ages, np.inf), columns, level)


def by_usage(estimate: UsageEstimate, usages: FloatArray | None, level: float) -> MarginalCurve:
    """Eqs. 13, 16 and 19. Claims whose usage is unknown are shared among the others."""
    sample, process, rows = estimate.sample, estimate.process, estimate.sample.histories
    read = sample.claims.dropna(subset="usage")
    u = read["usage"].to_numpy().clip(max=sample.usage_limit)
    top = sample.usage_limit if np.isfinite(sample.usage_limit) else np.quantile(u, 0.95)
    usages = grid(top) if usages is None else usages

    def pooled(ages: FloatArray) -> tuple[FloatArray, FloatArray]:
        width = estimate.objective.likelihood.spread
        return condense(np.log(ages[ages > 0]), rows.units[ages > 0], width=width, order=4)

    def passed(ages: FloatArray) -> FloatArray:
        """The expected number of units that have run past each claim's usage by these ages."""
        log_ages, units = pooled(ages)
        return (1 - process.rates.cdf(np.log(u)[:, None] - log_ages - 1e-9)) @ units

    counts = read["claims"] * sample.claims["claims"].sum() / read["claims"].sum()
    naive = running_sum(u, divide(counts, passed(rows.stop) - passed(rows.start)), usages)
    log_stops, units = pooled(rows.stop)
    columns = {
        "naive": np.where(usages <= sample.usage_limit, naive, np.nan),
        "bias": process.bias_by_usage(usages, np.exp(log_stops), units / units.sum()),
    }
    return _curve(estimate, "usage", (np.inf, usages), columns, level)


def _usage_seen(sample: UsageSample) -> float:
    """The usage limit; without one, the highest reading."""
    limit = sample.usage_limit
    return limit if np.isfinite(limit) else float(sample.claims["usage"].max())


def _curve(
    estimate: UsageEstimate,
    scale: str,
    limits: tuple[Any, Any],
    naive: dict[str, Any],
    level: float,
) -> MarginalCurve:
    cumulative, se = estimate.expected(*limits)
    lower, upper = log_limits(cumulative, se, level)
    points = np.minimum(*limits)
    columns = {scale: points, "cumulative": cumulative, "se": se, "lower": lower, "upper": upper}
    label = f"Age ({estimate.sample.clock.unit}s)" if scale == "age" else "Usage"
    other = "usage" if scale == "age" else "age"
    facts = {
        **estimate.sample.about_type,
        "scale": label.lower(),
        "cumulative": f"the model's claims per unit with no limit on {other}; {level:.0%} limits",
        "naive": f"claims over the units still covered, "
        f"which is right only if claims follow {scale} alone",
        "bias": "the naive rate over the true rate, according to the model",
    }
    notes = [warn(note, ModelWarning) for note in tail_cautions(estimate.process, *limits)]
    sample = estimate.sample
    reach = sample.oldest if scale == "age" else _usage_seen(sample)
    notes += [BEYOND_THE_DATA] * bool(points.max() > 1.01 * reach)
    about = Description(f"Claims per unit by {scale}", facts, notes)
    return MarginalCurve(pd.DataFrame(columns | naive), about, label)
