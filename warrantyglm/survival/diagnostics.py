"""Checks of a fitted model: residuals, the nonparametric estimate, the life table and AIC."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd

from warrantyglm.errors import Note, OptionError
from warrantyglm.formula.design import plain_columns
from warrantyglm.numerics.arrays import FloatArray, divide
from warrantyglm.numerics.distributions import get_family
from warrantyglm.results import Description, Table
from warrantyglm.survival.estimate import LifetimeEstimate
from warrantyglm.survival.likelihood import events, one_row, seen, take, window
from warrantyglm.survival.models import Mixture
from warrantyglm.survival.npmle import StepEstimate, estimate_steps
from warrantyglm.survival.sample import LifetimeSample
from warrantyglm.validation import generator

# The uniform's likelihood has a corner at its maximum, so it serves only with a fixed range.
RegularFamily = Literal["weibull", "lognormal", "exponential", "gamma", "loglogistic"]
REGULAR_FAMILIES: tuple[str, ...] = get_args(RegularFamily)
_MOST_BANDS = 10_000
_FEW_FAILURES = 30
_COARSE = 100  # rounding to more distinct ages than this does little harm
_LOOSE = 3.0  # the standard error of a logarithm or logit
_LOOSE_SCALE = 0.25


def residuals(fit: LifetimeEstimate, rows: Any, seed: int) -> FloatArray:
    """Uniform residuals (Kalbfleisch & Lawless 1991, eqs. 7 and 8), random where censored."""
    (after, until), (entry, limit) = seen(fit.model, fit.sample), window(fit.sample)
    if np.isinf(limit).all() and np.isfinite(entry).any():
        logs = [_log_chance(fit, end, limit) for end in (until, after)]
    else:
        logs = [_log_chance(fit, entry, end) for end in (after, until)]
    start, end = np.exp(np.array(logs) - _log_chance(fit, entry, limit))[:, rows]
    # A stream of its own, lest it repeat the numbers from which these very data were simulated.
    return start + (end - start) * generator(seed, 1).random(len(start))


def weakness(fit: LifetimeEstimate) -> str:
    """A caution when there is a maximum, but the data barely prefer it to very different values."""
    if isinstance(fit.model, Mixture) and fit.model.t_star >= fit.sample.longest:
        return (
            f"No unit is older than t* = {fit.model.t_star:g}, so only the shapes of the families "
            "tell defects from failures in use. Check that t* is in the unit of the durations."
        )
    spread = np.sqrt(np.diag(fit.optimum.covariance))
    scale = fit.predictors.blocks[fit.model.scale_index].place.start
    if np.isfinite(fit.sample.limit).all() and spread[scale] > _LOOSE_SCALE:
        return (
            "Right-truncated data say little about how many units fail later, so the scale, and "
            "every unconditional probability, is poorly determined. See confidence_intervals(). "
            "Knowing how many units are in service would help far more than more failures."
        )
    if loose := [
        name for name, se in zip(fit.predictors.labels, spread, strict=True) if se > _LOOSE
    ]:
        return (
            f"These data barely determine {', '.join(loose)}. Trust the fit only within the ages "
            "seen, and see confidence_intervals()."
        )
    return ""


def remarks(sample: LifetimeSample) -> list[str]:
    """What to bear in mind about a sound fit to these data."""
    notes, exact = list[str](), sample.exact & sample.failed & (sample.upper > 0)
    if sample.failures < _FEW_FAILURES:
        text = (
            f"With {sample.failures:g} failures Wald limits are rough. confidence_intervals() "
            "gives profile-likelihood limits."
        )
        notes.append(Note(text, "wald limits"))
    tied, ages = sample.weight @ exact, sample.upper[exact]
    # The first few rows usually settle it, which spares a sort of them all.
    times = len(np.unique(ages[: 10 * _COARSE]))
    times = len(np.unique(ages)) if times <= _COARSE else times
    if 0 < times <= _COARSE and tied >= 3 * times:
        notes.append(
            f"{tied:,.0f} failures are taken as exact but share {times} distinct ages. If those "
            "were rounded the fit is biased: give their intervals, as fit_interval_censoring and "
            'first_claims(timing="interval") do.'
        )
    return notes


@dataclass(frozen=True, eq=False)
class EmpiricalCurve:
    """The nonparametric estimate, placed between the fitted shares outside its window."""

    sample: LifetimeSample
    steps: StepEstimate
    before: float
    within: float

    @classmethod
    def of(cls, fit: LifetimeEstimate, covariates: Any) -> "EmpiricalCurve | None":
        """From the units that have these covariates; None if there are none."""
        patterns = fit.predictors.patterns
        row = plain_columns(one_row(covariates, list(patterns.columns)), patterns.columns)
        same = (patterns.to_numpy(object) == row.to_numpy(object)).all(axis=1)
        sample = fit.sample.take(same[fit.predictors.group] & (fit.sample.weight > 0))
        if not len(sample.weight):
            return None
        low, high = sample.window
        ends = fit.cdf(np.array([low if low > 0 else -1, high]), fit.predictors.at(covariates))
        within = (ends[1] if high < np.inf else 1) - ends[0]
        return cls(sample, estimate_steps(sample), ends[0], within)

    def cdf(self, times: FloatArray) -> FloatArray:
        """P(T <= t)."""
        return self.before + self.within * (1 - self.steps.at(times))


def life_table(fit: LifetimeEstimate, width: float | None, covariates: Any) -> pd.DataFrame:
    """The hazard 2q / (width (2 - q)), where a share q of those who start a band fail in it."""
    observed = EmpiricalCurve.of(fit, covariates)
    if observed is None:
        raise OptionError(f"No unit has the covariates {covariates!r}, so there is no life table.")
    edges = _edges(observed.sample, width)
    table = pd.DataFrame({"start": edges[:-1], "end": edges[1:]})
    counts = np.append(0, np.cumsum(observed.steps.events))
    table["events"] = np.diff(counts[np.searchsorted(observed.steps.time, edges, side="right")])
    fitted = np.exp(fit.log_sf(edges, fit.predictors.at(covariates)))
    for name, alive in (("hazard", 1 - observed.cdf(edges)), ("fitted", fitted)):
        person_time = np.diff(edges) * (alive[:-1] + alive[1:]) / 2
        table[name] = divide(alive[:-1] - alive[1:], person_time, np.nan)
    return table


def compare(own: LifetimeEstimate, others: Sequence[str | LifetimeEstimate]) -> Table:
    """The fits in order of AIC. A family's name stands for the same model with that family."""
    fits = [own]
    for other in others:
        if isinstance(other, str):
            family = get_family(other, allowed=RegularFamily)
            if family is not own.model.life:
                model = replace(own.model, life=family)
                fits.append(LifetimeEstimate.find(model, own.sample, _carried(own, family.names)))
        elif _same_data(own.sample, other.sample):
            fits.append(other)
        else:
            raise OptionError("These fits are to different data, so their AICs cannot be compared.")
    table = pd.DataFrame(
        [(_name(f), len(f.optimum.x), f.optimum.log_likelihood, f.optimum.status) for f in fits],
        columns=["model", "parameters", "log_likelihood", "status"],
    )
    table.insert(3, "AIC", 2 * table["parameters"] - 2 * table["log_likelihood"])
    table.insert(4, "delta_AIC", table["AIC"] - table["AIC"].min())
    failed = ("A fit that is not marked converged or boundary has no estimate to use.",)
    notes = () if all(fit.usable for fit in fits) else failed
    about = Description("Lifetime models, best first", own.sample.facts(), notes)
    return Table(table.sort_values("AIC", ignore_index=True), about)


def _name(fit: LifetimeEstimate) -> str:
    formulas = [f"{b.name} ~ {b.design.formula}" for b in fit.predictors.blocks if b.design]
    return ", ".join([fit.model.label, *formulas])


def _carried(fit: LifetimeEstimate, names: tuple[str, ...]) -> Any:
    """The fit's formulas under another family's names for its scale and shape."""
    if not isinstance(fit.formula, Mapping):
        return fit.formula
    renamed = dict(zip(fit.model.life.names, (*names, None), strict=False))
    carried = {renamed.get(name, name): text for name, text in fit.formula.items()}
    return {name: text for name, text in carried.items() if name is not None} or "1"


def _same_data(one: LifetimeSample, other: LifetimeSample) -> bool:
    def totals(sample: LifetimeSample) -> FloatArray:
        columns = np.array([sample.lower, sample.upper, sample.entry, sample.limit])
        finite = np.where(np.isfinite(columns), columns, 0)
        return np.vstack([finite, finite**2, sample.failed, sample.exact]) @ sample.weight

    return bool(np.allclose(totals(one), totals(other), rtol=1e-10, atol=0))


def _log_chance(fit: LifetimeEstimate, after: FloatArray, until: FloatArray) -> FloatArray:
    logs, designs = np.zeros(len(after)), fit.predictors.matrices()
    empty = after >= until
    for rows, event in events(np.where(empty, -np.inf, after), np.where(empty, np.inf, until)):
        logs[rows] = fit.log(event, take(designs, fit.predictors.group[rows]))
    return np.where(empty, -np.inf, logs)


def _edges(sample: LifetimeSample, width: Any) -> FloatArray:
    first, last = max(sample.window[0], 0), sample.longest
    if width is None:
        width = (last - first) / np.clip(round(np.sqrt(sample.failures)), 4, 40) or 1.0
    if not (isinstance(width, Real) and (last - first) / _MOST_BANDS < float(width) < np.inf):
        raise OptionError(f"width={width!r} must be a positive age that gives under 10,000 bands.")
    edges = np.append(np.arange(first, last - 1e-9 * float(width), float(width)), last)
    if (sample.failed & ~sample.exact & (sample.upper > 0)).any():
        # A band must not split the intervals in which the failures were counted.
        known = np.unique(np.concatenate([[first], sample.lower, sample.upper]))
        edges = np.unique(known[np.searchsorted(known, edges * (1 + 1e-9), side="right") - 1])
    return edges
