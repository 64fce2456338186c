"""`ProductLimitFitter`: the distribution of lifetimes, with no family assumed."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from warrantyglm.errors import DataError, OptionError
from warrantyglm.numerics.arrays import FloatArray, divide, whole_if_possible
from warrantyglm.numerics.inference import critical_value
from warrantyglm.survival import plots
from warrantyglm.survival.base import Fitter, by_time, generator, shares
from warrantyglm.survival.sample import Sample, numbers
from warrantyglm.survival.steps import Steps, estimate_steps

Between = tuple[float, float] | None
_BAND_DRAWS = 4000
_THIN = 0.25  # a step this large, from a risk set that later grows fourfold, earns a warning


@dataclass(frozen=True, eq=False)
class _Curve:
    sample: Sample
    steps: Steps
    left_out: float


class ProductLimitFitter(Fitter[_Curve]):
    """The product-limit estimate under censoring and under truncation on either side, or both.

    The curve is P(T > t), as in lifelines. A unit is at risk at its entry time, as in Kalbfleisch
    & Lawless (1991); with `at_risk_on_entry=False` it is at risk only afterwards, as in lifelines.
    """

    def __init__(self, *, at_risk_on_entry: bool = True, level: float = 0.95) -> None:
        super().__init__(level)
        self.at_risk_on_entry = bool(at_risk_on_entry)

    def fit(
        self,
        durations: ArrayLike,
        event_observed: ArrayLike | None = None,
        entry: ArrayLike | None = None,
        right_truncation: ArrayLike | None = None,
        weights: ArrayLike | None = None,
        *,
        between: Between = None,
    ) -> Self:
        """Fit exact and right-censored lifetimes. `weights` are counts.

        `between=(low, high)` estimates the distribution given a lifetime in that closed range.
        """
        self._begin()
        given = (durations, event_observed, entry, right_truncation, weights, None)
        return self._fit(Sample.of_durations(*given), between)

    def fit_interval_censoring(
        self,
        lower: ArrayLike,
        upper: ArrayLike,
        weights: ArrayLike | None = None,
        *,
        entry: ArrayLike | None = None,
        right_truncation: ArrayLike | None = None,
        between: Between = None,
    ) -> Self:
        """Fit lifetimes in (lower, upper]. The curve steps down at the end of each interval."""
        self._begin()
        given = (lower, upper, entry, right_truncation, weights, None)
        return self._fit(Sample.of_intervals(*given), between)

    @property
    def conditional_on_(self) -> tuple[float, float]:
        """The curve is that of lifetimes known to lie in this range."""
        return self._fitted.sample.window

    @property
    def survival_function_(self) -> pd.DataFrame:
        """The `survival` just after each failure time, which is the index."""
        return self.to_frame().set_index("time")[["survival"]]

    @property
    def confidence_interval_(self) -> pd.DataFrame:
        """Its pointwise limits."""
        return self.to_frame().set_index("time")[["lower", "upper"]]

    @property
    def summary(self) -> pd.DataFrame:
        """The same as `to_frame`."""
        return self.to_frame()

    @property
    def median_survival_time_(self) -> float:
        """The first time by which half have failed; infinite if that is not reached."""
        return float(self.b_life(50)["life"].iloc[0])

    def survival_function_at_times(self, times: ArrayLike) -> pd.Series:
        """P(T > t), given `conditional_on_`. Past the last time seen it stays level."""
        at = numbers("times", times)
        steps = self._fitted.steps
        return by_time(steps.at(np.minimum(at, np.finfo(float).max)), at, "survival")

    def cumulative_density_at_times(self, times: ArrayLike) -> pd.Series:
        """P(T <= t), given `conditional_on_`."""
        return (1 - self.survival_function_at_times(times)).rename("failed")

    def to_frame(self, level: float | None = None) -> pd.DataFrame:
        """A row per step: `time`, `at_risk`, `events`, `mass`, `survival`, `se`, `lower`, `upper`.

        `start` is added when some mass is known only to lie in (start, time]. `at_risk` is left
        out where the estimate has no closed form.
        """
        return self._table(float(critical_value(self._level(level))))

    def confidence_band(self, *, level: float | None = None, seed: int = 0) -> pd.DataFrame:
        """Limits that hold the whole curve at once, from the fifth failure to the fifth last."""
        steps, level = self._fitted.steps, self._level(level)
        if not len(steps.knots):
            raise OptionError("A band for the whole curve needs at least ten distinct failures.")
        size, directions = np.linalg.eigh(steps.correlation)
        noise = generator(seed).standard_normal((_BAND_DRAWS, len(size)))
        widest = np.abs(noise @ (directions * np.sqrt(size.clip(0))).T).max(axis=1)
        table = self._table(float(np.quantile(widest, level)))
        inside = table["time"].between(*steps.time[steps.knots[[0, -1]]])
        return table.loc[inside, ["time", "survival", "lower", "upper"]].reset_index(drop=True)

    def b_life(self, percent: ArrayLike = 10, *, level: float | None = None) -> pd.DataFrame:
        """The first time by which each `percent` has failed: `life`, `lower`, `upper`.

        The limits are where the pointwise limits cross it. What is never reached is infinite,
        except that `lower` stops at the greatest age seen.
        """
        table, wanted = self.to_frame(level), shares("percent", percent, 100)
        times = np.append(table["time"], np.inf)

        def crossing(column: str) -> FloatArray:
            reached = np.maximum.accumulate(1 - table[column].fillna(1).to_numpy())
            found = times[np.searchsorted(reached, wanted - 1e-12)]
            return np.where(len(table) and table[column].isna().all(), np.nan, found)

        lower = np.minimum(crossing("lower"), self._fitted.sample.longest)
        found = {"life": crossing("survival"), "lower": lower}
        return pd.DataFrame({"percent": 100 * wanted, **found, "upper": crossing("upper")})

    def plot(self, ax: Any = None) -> Any:
        """The share failed by age, with its pointwise band."""
        sample = self._fitted.sample
        return plots.plot_steps(self.to_frame(), sample, self._condition(), self._time_label, ax)

    def _fit(self, sample: Sample, between: Between) -> Self:
        kept = sample if between is None else _within(sample, between)
        if not self.at_risk_on_entry and (tied := kept.upper == kept.entry).any():
            raise DataError(
                f"Row {kept.index[tied.argmax()]} fails at its entry time, when it is not yet at "
                "risk. Leave at_risk_on_entry=True, or enter it earlier."
            )
        steps = estimate_steps(kept, at_risk_on_entry=self.at_risk_on_entry)
        left_out = float(sample.weight.sum() - kept.weight.sum())
        self._keep(_Curve(kept, steps, left_out), steps.cautions or [_thin_caution(steps)])
        return self

    def _table(self, critical: float) -> pd.DataFrame:
        steps = self._fitted.steps
        survival, backwards = steps.survival, "reverse" in steps.method
        # Limits are symmetric in log(-log) of whichever of S and F is the product.
        product = 1 - survival if backwards else survival
        with np.errstate(all="ignore"):
            spread = divide(steps.se, np.nan_to_num(-product * np.log(product)))
            ends = product ** np.exp(np.outer([critical, -critical], spread))
        lower, upper = np.where(np.isnan(steps.se), np.nan, 1 - ends[::-1] if backwards else ends)
        rows = (steps.events > 0) & np.isfinite(steps.time)
        columns = {
            "start": steps.start,
            "time": steps.time,
            "at_risk": steps.at_risk,
            "events": steps.events,
            "mass": np.abs(np.diff(survival, prepend=1)),
            "survival": survival,
            "se": steps.se,
            "lower": lower,
            "upper": upper,
        }
        table = pd.DataFrame({name: values[rows] for name, values in columns.items()})
        if np.isnan(steps.at_risk).any():
            del table["at_risk"]
        for name in {"at_risk", "events"}.intersection(table):
            table[name] = whole_if_possible(table[name].to_numpy().round(8))
        return table.drop(columns="start") if table["start"].equals(table["time"]) else table

    def _condition(self) -> str:
        (low, high), sample = self.conditional_on_, self._fitted.sample
        bounded = low > -np.inf and bool(low != 0 or sample.lower.min() < 0)
        sign = "≤" if self.at_risk_on_entry else "<"
        text = f"{low:,.7g} {sign} " * bounded + "T" + f" ≤ {high:,.7g}" * (high < np.inf)
        return "" if text == "T" else text

    def _heading(self) -> tuple[str, dict[str, str]]:
        curve = self._fitted
        facts = {**curve.sample.facts(), "method": curve.steps.method}
        if self._condition():
            facts["conditional on"] = f"{self._condition()}; the data say nothing outside that"
        if curve.left_out:
            facts["left out by between="] = f"{curve.left_out:,.0f} units"
        facts["limits"] = f"{100 * self.level:g}% pointwise"
        return "Nonparametric lifetime distribution", facts

    def _shown(self) -> pd.DataFrame:
        table = super()._shown()
        return table.iloc[np.unique(np.linspace(0, len(table) - 1, min(len(table), 12)).round())]


def _within(sample: Sample, between: Any) -> Sample:
    """The rows whose lifetime is known to be in the range, truncated to it."""
    ends = numbers("between", between)
    if len(ends) != 2 or ends[0] >= ends[1]:
        raise OptionError(f"between={between!r} must be a pair (low, high), with low below high.")
    (low, high), exact = ends, sample.exact
    lower = np.maximum(sample.lower, sample.entry)
    inside = (lower >= low) & (sample.upper <= high)
    outside = np.where(exact, ~inside, (sample.upper <= low) | (lower >= high))
    # A unit censored before `low` has no part in the hazard from there on.
    outside |= (lower < low) & np.isinf(sample.upper) & np.isinf(high)
    if (astride := ~inside & ~outside & (sample.weight > 0)).any():
        raise OptionError(
            f"between={between!r} cuts through the interval of row "
            f"{sample.index[astride.argmax()]}. Choose ends that no censored lifetime spans."
        )
    if not sample.weight[inside].any():
        raise OptionError(f"No lifetime lies in between={between!r}.")
    kept = sample.take(inside)
    return replace(kept, entry=np.maximum(kept.entry, low), limit=np.minimum(kept.limit, high))


def _thin_caution(steps: Steps) -> str:
    """One failure in a tiny early risk set rescales the whole curve (Woodroofe 1985)."""
    order = slice(None, None, -1 if "reverse" in steps.method else 1)
    at_risk, events, time = steps.at_risk[order], steps.events[order], steps.time[order]
    later = np.maximum.accumulate(at_risk[::-1])[::-1]
    thin = (events >= _THIN * at_risk) & (events > 0) & (at_risk < 10) & (later >= 4 * at_risk)
    if not thin.any():
        return ""
    place = thin.argmax()
    return (
        f"Only {at_risk[place]:g} units are at risk at {time[place]:.10g}, and the step there "
        "rescales the rest of the curve. Pass between= to leave that stretch out, or fit a family."
    )
