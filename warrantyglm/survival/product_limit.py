"""Lifetimes with no family assumed, and a test of the independence that this needs."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from warrantyglm.docstrings import documented
from warrantyglm.errors import DataError, OptionError
from warrantyglm.numerics.arrays import FloatArray, divide, whole_if_possible
from warrantyglm.numerics.inference import HypothesisTest, critical_value
from warrantyglm.plotting import Axes
from warrantyglm.survival import plots
from warrantyglm.survival.base import Fitter, by_time, shares
from warrantyglm.survival.npmle import StepEstimate, estimate_steps
from warrantyglm.survival.sample import LifetimeSample, numbers, pool
from warrantyglm.validation import generator

_MOST_PAIRS = 1e8
_PAIRS_AT_ONCE = 200_000
_FEW = 20
Between = tuple[float, float] | None
_BAND_DRAWS = 4000
_THIN = 0.25  # a step this large, from a risk set that later grows fourfold, earns a warning


@documented
def quasi_independence_test(
    durations: ArrayLike,
    event_observed: ArrayLike | None = None,
    entry: ArrayLike | None = None,
    right_truncation: ArrayLike | None = None,
    weights: ArrayLike | None = None,
) -> HypothesisTest:
    """Kendall's tau over the pairs that could have had each other's windows (Tsai 1990).

    With truncation on both sides the two taus are tested together (Martin & Betensky 2005).

    Parameters
    ----------
    durations, event_observed : array
        The times, and whether each is a failure.
    entry, right_truncation : array, optional
        The ends of the window within which each lifetime had to fall.
    weights : array, optional
        The units on each row.

    Returns
    -------
    HypothesisTest
        The test that lifetimes are independent of their windows.

    Examples
    --------
    >>> lives, entries = [5, 7, 6, 9, 8, 10], [1, 4, 2, 0, 3, 2]
    >>> wg.survival.quasi_independence_test(lives, entry=entries).pvalue > 0.05
    True
    """
    sample = LifetimeSample.of_durations(
        durations, event_observed, entry, right_truncation, weights, None
    )
    sides = {"entry": sample.entry, "right_truncation": sample.limit}
    names = [name for name, times in sides.items() if (times != times[0]).any()]
    if not names:
        raise OptionError("The test needs entry= or right_truncation=, with times that vary.")
    if (np.isfinite(sample.limit) & ~sample.exact).any():
        raise DataError("The test cannot use units that are both censored and right-truncated.")
    failed = sample.exact
    blocks = _blocks(sample)
    sums = [_concordance(block, names) for block in blocks]
    score, variance, pairs = (np.sum(parts, axis=0) for parts in zip(*sums, strict=True))
    size, directions = np.linalg.eigh(variance)
    real = size > 1e-9 * max(size.max(), 1)
    statistic = float(np.sum((score @ directions)[real] ** 2 / size[real]))
    taus = (f"{tau:.3f} with {name}" for name, tau in zip(names, divide(score, pairs), strict=True))
    notes = [f"Conditional tau is {' and '.join(taus)}, over {pairs:,.0f} comparable pairs."]
    if len(blocks) > 1:
        notes.append(f"Pairs were formed within {len(blocks)} random blocks of the rows.")
    if sample.weight @ failed < _FEW or not real.any():
        notes.append("There are too few comparable failures for the p-value to be trusted.")
    return HypothesisTest(
        "lifetime is independent of the truncation time, where both can be seen",
        "conditional Kendall's tau",
        statistic,
        int(real.sum()),
        float(special.chdtrc(real.sum(), statistic)) if real.any() else np.nan,
        notes=tuple(notes),
    )


def _pooled(sample: LifetimeSample) -> LifetimeSample:
    rows, weight = pool([sample.lower, sample.upper, sample.entry, sample.limit], sample.weight)
    kept = sample.take(rows)
    return LifetimeSample(kept.lower, kept.upper, kept.entry, kept.limit, weight, kept.index)


def _blocks(sample: LifetimeSample) -> list[LifetimeSample]:
    """Independent parts of a sample with too many pairs. Large parts lose almost no power."""
    whole = _pooled(sample)
    count = int(np.ceil(whole.exact.sum() * len(whole.weight) / _MOST_PAIRS))
    if count <= 1 or sample.weight.max() > 1:
        return [whole]
    order = np.random.default_rng(0).permutation(len(sample.weight))
    return [_pooled(sample.take(rows)) for rows in np.array_split(order, count)]


def _concordance(sample: LifetimeSample, names: list[str]) -> tuple[FloatArray, FloatArray, float]:
    """Concordant less discordant pairs for each side, their null covariance, and the pairs."""
    time, weight, failed = sample.lower, sample.weight, sample.exact
    sides = (sample.entry if name == "entry" else sample.limit for name in names)
    ranks = np.array([np.unique(side, return_inverse=True)[1] for side in sides], dtype=float)
    earlier_ranks, squares, pairs = np.zeros(ranks.shape), np.zeros((len(names),) * 2), 0.0
    earlier, step = np.flatnonzero(failed), max(_PAIRS_AT_ONCE // len(time), 1)
    for start in range(0, len(earlier), step):
        rows = earlier[start : start + step]
        first = time[rows, None]
        outlives = (time > first) | ((time == first) & ~failed)
        comparable = outlives & (sample.entry <= first) & (time <= sample.limit[rows, None])
        signs = np.sign(ranks[:, None] - ranks[:, rows, None]) * comparable
        earlier_ranks[:, rows] += signs @ weight
        earlier_ranks += weight[rows] @ signs
        squares += (signs[:, None] * signs) @ weight @ weight[rows]
        pairs += weight[rows] @ comparable @ weight
    score, units = earlier_ranks @ weight / 2, weight.sum()
    variance = (earlier_ranks * weight) @ earlier_ranks.T - squares
    if units > _FEW:  # centring keeps the size near its nominal level, and leaves it unbiased
        variance = (variance - 4 * np.outer(score, score) / units) / (1 - 4 / units)
    return score, variance, pairs


@dataclass(frozen=True, eq=False)
class _Curve:
    sample: LifetimeSample
    steps: StepEstimate
    left_out: float


@documented
class ProductLimitFitter(Fitter[_Curve]):
    """The product-limit estimate under censoring and under truncation on either side, or both.

    The curve is P(T > t), as in lifelines.

    Parameters
    ----------
    at_risk_on_entry : bool
        Whether a unit is at risk at its entry time, as in Kalbfleisch & Lawless (1991), or only
        afterwards, as in lifelines.

    Returns
    -------
    Fitter
        Call its `fit`, or pass it to the `fit` of `first_claims`.

    Examples
    --------
    >>> fitter = wg.survival.ProductLimitFitter().fit([2, 4, 6, 8], [1, 1, 0, 0])
    >>> fitter.survival_function_at_times([3, 5]).round(2).tolist()
    [0.75, 0.5]
    """

    instead_of_forecast = (
        "It says nothing past its last failure: fit a family, or use wg.claim_rates."
    )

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
        return self._fit(LifetimeSample.of_durations(*given), between)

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
        return self._fit(LifetimeSample.of_intervals(*given), between)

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
            columns = times[np.searchsorted(reached, wanted - 1e-12)]
            return np.where(len(table) and table[column].isna().all(), np.nan, columns)

        lower = np.minimum(crossing("lower"), self._fitted.sample.longest)
        columns = {"life": crossing("survival"), "lower": lower}
        return pd.DataFrame({"percent": 100 * wanted, **columns, "upper": crossing("upper")})

    def plot(self, ax: Axes | None = None) -> Axes:
        """The share failed by age, with its pointwise band."""
        sample = self._fitted.sample
        return plots.plot_steps(self.to_frame(), sample, self._condition(), self._time_label, ax)

    def _fit(self, sample: LifetimeSample, between: Between) -> Self:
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

    def preview(self) -> pd.DataFrame:
        table = super().preview()
        return table.iloc[np.unique(np.linspace(0, len(table) - 1, min(len(table), 12)).round())]


def _within(sample: LifetimeSample, between: Any) -> LifetimeSample:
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


def _thin_caution(steps: StepEstimate) -> str:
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
