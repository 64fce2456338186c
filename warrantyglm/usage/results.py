"""`UsageFit`: a fitted age-and-usage model and all that can be asked of it."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from warrantyglm.data.warranty import Warranty
from warrantyglm.errors import ModelWarning, OptionError, warn
from warrantyglm.numerics.arrays import FloatArray
from warrantyglm.numerics.inference import HypothesisTest
from warrantyglm.plotting import Axes
from warrantyglm.projection.plan import ForecastPlan
from warrantyglm.projection.protocol import Forecastable, Projection
from warrantyglm.results import Description, Result, Table
from warrantyglm.usage import association, cover_limits, curves, diagnostics
from warrantyglm.usage.curves import require_a_limit, tail_cautions
from warrantyglm.usage.estimate import UsageEstimate, parameter_limits, parameter_table
from warrantyglm.usage.forecast import project_usage
from warrantyglm.usage.intensity import check_parameter
from warrantyglm.usage.likelihood import PHI
from warrantyglm.usage.odometers import OdometerAudit
from warrantyglm.usage.verdict import Sensitivity, Verdict, beta_test, judge, sensitivity
from warrantyglm.validation import (
    check_option,
    check_probability,
    numbers,
    positive_number,
    whole_number,
)

_LEVEL = 0.95


@dataclass(frozen=True, eq=False, repr=False)
class UsageFit(Result, Forecastable):
    """The result of `UsageModel.fit`. Ages are in years, and usage in the odometer's unit."""

    _estimate: UsageEstimate
    _warnings: tuple[str, ...]

    @property
    def params(self) -> pd.Series:
        """`scale`, `shape` or `growth`, `beta`, `phi`, `mu`, `sigma`, then any covariates.

        `mu` and `sigma` are the mean and standard deviation of log usage per year in all units.
        The additive form has `alpha0` to `alpha3` in place of the first three.
        """
        return self._parameters[0].copy()

    @property
    def bse(self) -> pd.Series:
        """Standard errors; NaN for a parameter that is fixed, at its bound or not identified."""
        return pd.Series(np.sqrt(np.diag(self._parameters[1])), self.params.index, name="se")

    @property
    def log_likelihood(self) -> float:
        """The maximum, with ages in years and usage rates per year."""
        return self._estimate.optimum.log_likelihood

    @property
    def converged(self) -> bool:
        """Whether a maximum was found at which every parameter is identified. φ may be 0."""
        return self._estimate.converged

    @property
    def verdict(self) -> Verdict:
        """What claims follow, by 5% tests: "age", "usage", "both" or "cannot tell"."""
        return self._judgement[0]

    @property
    def audit(self) -> OdometerAudit:
        """What was made of each odometer reading."""
        return self._estimate.sample.audit

    def cov_params(self) -> pd.DataFrame:
        """The inverse of the observed information."""
        return self._parameters[1].copy()

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """The limits of `tidy` in columns 0 and 1, as a regression gives them."""
        check_probability("alpha", alpha)
        return self.tidy(1 - alpha)[["lower", "upper"]].set_axis([0, 1], axis=1)

    def tidy(self, level: float = _LEVEL) -> pd.DataFrame:
        """Each parameter's `estimate`, `se`, `lower` and `upper`.

        The limits come from the profile likelihood for `beta` and `phi`, and for `mu` and `sigma`
        when `beta` is unclear. The rest come from the observed information.
        """
        check_probability("level", level)
        ends = parameter_limits(self._estimate, *self._parameters, level)
        return pd.concat([self.params, self.bse, ends], axis=1)

    def test_beta(self, value: float) -> HypothesisTest:
        """Test β = 0 (age alone), β = 1 (usage alone) or any other value."""
        check_parameter("value", value)
        return beta_test(self._estimate, float(value))

    def sensitivity(
        self, *, mu: ArrayLike | None = None, sigma: ArrayLike | None = None, level: float = _LEVEL
    ) -> Sensitivity:
        """Refit with `mu` and `sigma` held; by default over the range that the data allow.

        Given several values of one, the other stays at its estimate.
        """
        check_probability("level", level)
        for value in () if mu is None else np.ravel(mu):
            check_parameter("mu", value)
        mus = None if mu is None else np.ravel(mu).astype(float)
        sigmas = _points("sigma", sigma)
        sizes = {len(values) for values in (mus, sigmas) if values is not None} - {1}
        if len(sizes) > 1 or 0 in sizes:
            raise OptionError("Give one sigma=, or one for each value of mu=.")
        return sensitivity(self._estimate, mus, sigmas, level)

    def expected_claims(
        self, warranty: Warranty | None = None, *, covariates: Mapping[str, Any] | None = None
    ) -> float:
        """Claims per unit over the whole of `warranty`, by default the data's own (eq. 29).

        They are averaged over the fleet, or are for a unit with the given `covariates`.
        """
        process, ends = self._estimate.process, self._limits(warranty)
        if covariates is not None:
            process = process.among(self._estimate.sample.covariates.at(covariates), np.ones(1))
        for note in tail_cautions(process, *ends):
            warn(note, ModelWarning)
        return float(process.mean(*ends))

    def claim_probabilities(
        self, warranty: Warranty | None = None, *, most: int = 5, level: float = _LEVEL
    ) -> pd.DataFrame:
        """The chance of each number of claims on a unit; the last row is `most` or more."""
        check_probability("level", level)
        most = whole_number("most", most)
        return cover_limits.claim_probabilities(self._estimate, self._limits(warranty), most, level)

    def compare_limits(
        self,
        warranties: Warranty | Iterable[Warranty] | None = None,
        *,
        cost: float | None = None,
        level: float = _LEVEL,
    ) -> cover_limits.LimitsTable:
        """Claims and cost per unit under each warranty; by default the present and longer ones.

        `cost` is that of one claim, by default the mean in the data.
        """
        check_probability("level", level)
        if cost is not None:
            positive_number("cost", cost)
        if warranties is None:
            return cover_limits.compare_limits(self._estimate, None, cost, level)
        listed = list(warranties) if isinstance(warranties, Iterable) else [warranties]
        if not listed or isinstance(warranties, str):
            raise OptionError("Give a list of warranties, like [wg.Warranty(months=48)].")
        return cover_limits.compare_limits(self._estimate, listed, cost, level)

    def compare_types(self, warranty: Warranty | None = None, *, level: float = _LEVEL) -> Table:
        """For a fit with `claim_type=`, a row for that type and for each group of the others.

        It has their `claims`, `beta`, and `expected` claims per unit under `warranty`, and the
        `covariance` (eq. 30) and `correlation` of a unit's count with that of the first row.
        """
        check_probability("level", level)
        return association.compare_types(self._estimate, self._limits(warranty), level)

    def by_age(
        self, ages: ArrayLike | None = None, *, level: float = _LEVEL
    ) -> curves.MarginalCurve:
        """Claims per unit by age with no usage limit, beside the naive estimate and its bias."""
        check_probability("level", level)
        return curves.by_age(self._estimate, _points("ages", ages), level)

    def by_usage(
        self, usages: ArrayLike | None = None, *, level: float = _LEVEL
    ) -> curves.MarginalCurve:
        """Claims per unit by usage with no age limit, beside the naive estimate and its bias."""
        check_probability("level", level)
        return curves.by_usage(self._estimate, _points("usages", usages), level)

    def usage_rate_cdf(self, rates: ArrayLike) -> pd.DataFrame:
        """The share of the `fleet` used at most at each rate, its `se`, and that of `claimants`."""
        z = numbers("rates", rates, positive=True)
        fleet, se = self._estimate.with_se(lambda process: process.rates.cdf(np.log(z)))
        rows = self._estimate.sample.histories
        claimant_rates = np.sort(rows.log_rate[rows.claimed & np.isfinite(rows.log_rate)])
        claimants = np.searchsorted(claimant_rates, np.log(z), "right") / len(claimant_rates)
        return pd.DataFrame({"rate": z, "fleet": fleet, "se": se, "claimants": claimants})

    def check_residuals(self) -> diagnostics.ResidualCheck:
        """Are the claims spread over each unit's cover as the baseline says?"""
        return diagnostics.check_residuals(self._estimate)

    def check_mean(
        self, *, variance: diagnostics.CheckVariance = "robust", level: float = _LEVEL
    ) -> diagnostics.MeanCheck:
        """Do expected claims per unit under the warranty follow the Nelson–Aalen estimate?"""
        check_option("variance", variance, diagnostics.CheckVariance)
        check_probability("level", level)
        return diagnostics.check_mean(self._estimate, variance, level)

    def check_counts(self) -> diagnostics.CountCheck:
        """Are there as many units with 0, 1, 2, ... claims as the model expects?"""
        return diagnostics.check_counts(self._estimate)

    def to_frame(self) -> pd.DataFrame:
        """The same as `tidy()`."""
        return self.tidy()

    def describe(self) -> Description:
        """The verdict in plain words, the model and the data."""
        estimate, sample = self._estimate, self._estimate.sample
        unit = sample.clock.unit
        lags, chances = sample.follow_up.delay
        mean_delay = lags @ chances / sample.clock.tick / sample.clock.axis.resolution
        profiled = ", ".join(estimate.names[place] for place in estimate.profiled)
        facts = {
            "verdict": self._judgement[1],
            **sample.about_type,
            "model": str(estimate.settings),
            "data": f"{sample.claims['claims'].sum():,.0f} claims on "
            f"{np.count_nonzero(sample.histories.claims):,} of {sample.histories.units.sum():,.0f} "
            f"units, as of {sample.as_of_text}",
            "warranty": str(sample.warranty),
            "clock": f"{unit}s since sale; the baseline is for a unit used at "
            f"{estimate.reference_rate:,.6g} a {unit}",
            "reporting delay": f"allowed for (mean {mean_delay:.3g} "
            f"{sample.clock.axis.unit_name}s); the limits take it as exact"
            if mean_delay
            else "not allowed for: every claim to date is taken as reported",
            "variance": "observed information"
            + f"; profile limits for {profiled}" * bool(profiled),
            "log-likelihood": f"{self.log_likelihood:,.2f}",
        }
        notes = [*sample.notes, *self._warnings]
        if held := [n for n, value in estimate.settings.fixed.items() if (n, value) != ("phi", 0)]:
            notes.append(f"Held fixed: {', '.join(held)}. The limits take those values as exact.")
        if others := sample.types[1:]:
            notes.append(
                f"Usage rates are also learnt from {sample.histories.counts[:, 1:].sum():,} claims "
                f"of other types, with parameters of their own: {', '.join(others)}."
            )
        if PHI in estimate.suspects and estimate.sound:
            notes.append("phi is 0: usage rates explain all the difference between units.")
        return Description("Claims by age and usage", facts, notes, self._judgement[1])

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the model's claims per unit under the warranty over those observed."""
        return self.check_mean().plot(ax)

    def project(self, plan: ForecastPlan) -> Projection:
        """Claims within both limits, for `forecast` and `reserve`."""
        return project_usage(self._estimate, self._warnings, plan)

    def companions(self) -> Mapping[str, Callable[[], Result]]:
        """The choice of limits, the curves and the checks."""
        parts: dict[str, Callable[[], Result]] = {
            "The choice of limits": self.compare_limits,
            "The sensitivity table": self.sensitivity,
            "The curve by age": self.by_age,
            "The curve by usage": self.by_usage,
            "The check of residuals": self.check_residuals,
            "The check of counts": self.check_counts,
        }
        if self._estimate.sample.types:
            parts["The comparison of claim types"] = self.compare_types
        return parts | {"The audit of odometers": lambda: self.audit}

    @cached_property
    def _parameters(self) -> tuple[pd.Series, pd.DataFrame]:
        return parameter_table(self._estimate)

    @cached_property
    def _judgement(self) -> tuple[Verdict, str]:
        return judge(self._estimate, _LEVEL)

    def _limits(self, warranty: Warranty | None) -> tuple[float, float]:
        sample = self._estimate.sample
        return require_a_limit(
            *sample.clock.limits(sample.warranty if warranty is None else warranty)
        )


def _points(name: str, values: ArrayLike | None) -> FloatArray | None:
    return None if values is None else numbers(name, values, positive=True)
