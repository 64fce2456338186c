"""The three checks of the model (Lawless, Crowder & Lee, section 5.2)."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy import stats

from warrantyglm.numerics.arrays import FloatArray, divide, sum_by
from warrantyglm.numerics.inference import log_limits
from warrantyglm.plotting import COLOURS, Axes, axes, plot_band
from warrantyglm.results import Description, Table, format_number
from warrantyglm.usage.curves import grid, running_sum
from warrantyglm.usage.estimate import UsageEstimate
from warrantyglm.usage.intensity import age_reached
from warrantyglm.usage.likelihood import over_follow_up, usage_given
from warrantyglm.usage.observed_ages import scatter
from warrantyglm.variance.components import VARIANCE_NAMES

CheckVariance = Literal["robust", "poisson"]
_MOST_CLAIMS = 20


@dataclass(frozen=True, eq=False, repr=False)
class ResidualCheck(Table):
    """The ordered `residual`s (eq. 26) against the `uniform` order statistics."""

    pvalue: float

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the probability plot, which follows the diagonal if the baseline suits."""
        ax = axes(ax, xlabel="Uniform quantile", ylabel="Residual")
        ax.plot([0, 1], [0, 1], color=COLOURS[7], linestyle="--")
        ax.plot(self._frame["uniform"], self._frame["residual"], color=COLOURS[0])
        return ax

    def preview(self) -> pd.DataFrame:
        return self._frame.iloc[np.unique(np.arange(1, 10) * len(self._frame) // 10)]


@dataclass(frozen=True, eq=False, repr=False)
class MeanCheck(Table):
    """By `age`: `expected` (eq. 27), and `observed` (eq. 28) with `se`, `lower` and `upper`."""

    _unit: str

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the model's curve over the observed one and its band."""
        frame, age = self._frame, self._frame["age"]
        ax = axes(ax, xlabel=f"Age ({self._unit}s)", ylabel="Claims per unit under warranty")
        plot_band(ax, age, frame["lower"], frame["upper"], alpha=0.2)
        ax.plot(age, frame["observed"], color=COLOURS[0], label="Observed (Nelson–Aalen)")
        ax.plot(age, frame["expected"], color=COLOURS[2], linestyle="--", label="Model")
        ax.set(xlim=(0, None), ylim=(0, None))
        ax.legend(frameon=False)
        return ax

    def preview(self) -> pd.DataFrame:
        return self._frame.iloc[2::3]


class CountCheck(Table):
    """The `observed` and `expected` units with each number of `claims`; the last is "or more"."""

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the observed numbers as bars and the expected as points."""
        frame = self._frame
        ax = axes(ax, xlabel="Claims on a unit", ylabel="Units")
        ax.bar(frame["claims"], frame["observed"], color=COLOURS[5], label="Observed")
        ax.plot(frame["claims"], frame["expected"], "o", color=COLOURS[2], label="Model")
        ax.set_yscale("symlog", linthresh=1)
        ax.yaxis.set_major_formatter(lambda value, _: format_number(value))
        ax.set_xticks(frame["claims"], [*map(str, frame["claims"][:-1]), f"{len(frame) - 1}+"])
        ax.legend(frameon=False)
        return ax


def check_residuals(estimate: UsageEstimate) -> ResidualCheck:
    """Eq. 26. A unit with no usage rate takes one of those that its history allows.

    Leaving such units out would leave out early claims, whose readings are not used.
    """
    sample, process = estimate.sample, estimate.process
    claims = sample.claims.assign(age=estimate.claim_ages)
    claims = claims.loc[claims.index.repeat(claims["claims"].astype(int))]
    which, every = claims["history"].to_numpy(), sample.histories
    rates, unread = every.log_rate.copy(), (every.claims > 0) & np.isnan(every.log_rate)
    if unread.any():
        allowed, chance, _ = usage_given(process, every[unread], sample.usage_limit)
        rates[unread] = allowed[np.arange(len(allowed)), scatter(chance.cumsum(axis=1))[0]]
    rows = every[which]
    w, effect = rates[which], rows.x @ process.gamma

    def mean(ages: FloatArray) -> FloatArray:
        return process.intensity.cumulative(age_reached(ages, sample.usage_limit, w), w, effect)

    def reported(ages: Any) -> FloatArray:
        by_delay = (p * mean(np.minimum(ages, stops)) for p, stops in sample.follow_up.stops(which))
        return sum(by_delay) - mean(rows.start)

    with np.errstate(all="ignore"):
        residuals = np.sort(divide(reported(claims["age"].to_numpy()), reported(np.inf), 1.0))
    test = stats.kstest(residuals, "uniform")
    outcome = "suits the claims" if test.pvalue > 0.05 else "does not suit the claims"
    facts = {
        **estimate.sample.about_type,
        "claims": f"{len(claims):,}, of which {unread[which].sum():,} on units of unknown usage",
        "largest gap": f"{test.statistic:.3f} (Kolmogorov–Smirnov p = {test.pvalue:.2g}; lenient, "
        "since the model was fitted to these claims)",
        "outcome": f"the {estimate.settings.curve} {outcome}",
    }
    uniform = np.arange(1, len(residuals) + 1) / (len(residuals) + 1)
    frame = pd.DataFrame({"uniform": uniform, "residual": residuals})
    return ResidualCheck(frame, Description("Check: uniform residuals", facts), float(test.pvalue))


def check_mean(estimate: UsageEstimate, variance: CheckVariance, level: float) -> MeanCheck:
    """Eq. 27 against eq. 28."""
    sample, rows = estimate.sample, estimate.sample.histories
    ages, t = grid(sample.oldest), estimate.claim_ages
    weight = divide(1, sample.at_risk(t))
    steps = sample.claims["claims"].to_numpy() * weight
    observed, squares = running_sum(t, steps, ages), running_sum(t, steps * weight, ages)
    if variance == "robust":
        due = [running_sum(t, steps * weight, ends) for ends in (rows.start, rows.stop)]
        for k, (age, most) in enumerate(zip(ages, squares.copy(), strict=True)):
            unit_steps = sum_by(sample.claims["history"], steps * (t <= age), len(rows))
            squares[k] = (
                rows.units @ (unit_steps - due[1].clip(max=most) + due[0].clip(max=most)) ** 2
            )
    se = np.sqrt(squares)
    lower, upper = log_limits(observed, se, level)
    expected = _expected_among_those_at_risk(estimate, ages)
    outside = (observed > 0) & ((expected < lower) | (expected > upper))
    facts = {
        **estimate.sample.about_type,
        "band": f"{level:.0%} at each age; variance: {VARIANCE_NAMES[variance]}",
        "outcome": f"the model leaves the band at {outside.sum()} of {len(ages)} ages",
    }
    columns = ("age", "expected", "observed", "se", "lower", "upper")
    frame = pd.DataFrame(
        dict(zip(columns, (ages, expected, observed, se, lower, upper), strict=True))
    )
    about = Description("Check: expected against observed claims per unit", facts)
    return MeanCheck(frame, about, sample.clock.unit)


def _expected_among_those_at_risk(estimate: UsageEstimate, ages: FloatArray) -> FloatArray:
    """Eq. 27, following the mix of covariates as it changes with age, as eq. 28 does."""
    process, rows, limit = estimate.process, estimate.sample.histories, estimate.sample.usage_limit
    if not len(process.gamma):
        return process.mean(ages, limit)
    steps = []
    for low, high in zip(np.append(1e-12, ages[:-1]), ages, strict=True):
        time = rows.units * (rows.stop.clip(low, high) - rows.start.clip(low, high))
        mix = process.among(rows.x, time) if time.any() else process
        steps.append(np.diff(mix.mean([low, high], limit))[0])
    return np.cumsum(steps)


def check_counts(estimate: UsageEstimate) -> CountCheck:
    """f_r against e_r, the sum over units of p_i(r) (Appendix 1)."""
    process, rows, limit = estimate.process, estimate.sample.histories, estimate.sample.usage_limit
    top = min(int(rows.claims.max()) + 1, _MOST_CLAIMS)
    observed = sum_by(rows.claims.clip(max=top), rows.units, top + 1)
    pools = rows.blank()[rows.stop > rows.start].condensed(estimate.objective.likelihood.spread)
    with np.errstate(all="ignore"):
        w, mass = process.rates.nodes(pools.kinks(limit))
        effect = (pools.x @ process.gamma)[:, None]
        mean = over_follow_up(process.intensity.cumulative, pools, w, effect, limit)
        expected = [pools.units @ (mass * process.chance(r, mean)).sum(axis=1) for r in range(top)]
    expected[0] += rows.units.sum() - pools.units.sum()
    expected.append(max(rows.units.sum() - sum(expected), 0))
    frame = pd.DataFrame(
        {"claims": np.arange(top + 1), "observed": observed.astype(int), "expected": expected}
    )
    tails = stats.poisson.cdf(observed, expected), stats.poisson.sf(observed - 1, expected)
    odd = ", ".join(map(str, np.flatnonzero(np.minimum(*tails) < 0.025 / len(frame))))
    facts = {
        **estimate.sample.about_type,
        "last row": f"{top} claims or more",
        "outcome": f"the numbers differ beyond chance at {odd} claims" if odd else "they agree",
    }
    return CountCheck(frame, Description("Check: units with each number of claims", facts))
