"""Do claims follow age or usage, and how far can the answer be trusted?"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy import special

from warrantyglm.errors import ModelError
from warrantyglm.numerics.arrays import FloatArray
from warrantyglm.numerics.inference import HypothesisTest, critical_value
from warrantyglm.plotting import COLOURS, Axes, axes
from warrantyglm.results import Description, Table, format_number, format_pvalue
from warrantyglm.usage.association import shared_frailty_pvalue
from warrantyglm.usage.estimate import UsageEstimate, parameter_table
from warrantyglm.usage.intensity import Baseline
from warrantyglm.usage.likelihood import BETA

Verdict = Literal["age", "usage", "both", "cannot tell"]
_CONFOUNDED = 0.8  # a correlation of β with μ above this means most of its variance is μ's
_FAR_WORSE = 10.0  # a rival model this far behind in log-likelihood has no say in the verdict
_FEW_CLAIMANTS = 30
_FRAILTY_NEEDED = 0.025
_SHARED_FRAILTY = 0.01
_CONTRADICTED = 0.001
_WRONG_FORM = 4.6  # in log-likelihood; two more parameters gain this by chance once in 100
_AT_ONE = {
    "accelerated": " (claims follow usage alone)",
    "multiplicative": " (claims scale with usage)",
}
_p = partial(format_pvalue, least=0.001)
_STEPS = (0.1, 0.5)  # the least and greatest default step in μ; between them it is one SE


def require_beta(estimate: UsageEstimate, purpose: str) -> None:
    """Refuse the additive form."""
    if estimate.settings.form == "additive":
        raise ModelError(f"The additive form has no beta {purpose}.")


def beta_test(estimate: UsageEstimate, value: float) -> HypothesisTest:
    """The likelihood-ratio test of β = `value`."""
    require_beta(estimate, "to test. fit.verdict says whether claims follow age or usage")
    if BETA not in estimate.objective.free:
        raise ModelError("beta is fixed in this model, so it cannot be tested.")
    failed = estimate.optimum.status == "not converged"
    statistic = (
        np.nan if failed else estimate.likelihood_ratio(BETA, estimate.inside("beta", value))
    )
    one = _AT_ONE.get(estimate.settings.form, "")
    meaning = {0.0: " (claims follow age alone)", 1.0: one}.get(value, "")
    pvalue = float(special.chdtrc(1, statistic))
    return HypothesisTest(f"beta = {value:g}{meaning}", "likelihood ratio", statistic, 1, pvalue)


def judge(estimate: UsageEstimate, level: float) -> tuple[Verdict, str]:
    """The verdict, and a sentence that gives it with its grounds."""
    if "beta" in estimate.settings.fixed:
        return "cannot tell", "None: beta was fixed, so the data were not asked."
    if estimate.settings.form != "accelerated":
        # Only in the accelerated form does one value of β mean "usage alone".
        verdict, sentence = judge(estimate.accelerated, level)
        return verdict, f"{sentence} (Judged in the accelerated form.)"
    if estimate.optimum.status == "not converged":
        return "cannot tell", "These data cannot tell: the fit did not converge."
    rivals = _rivals(estimate)
    (age, p_age), (usage, p_usage) = (_fits(estimate, rivals, value, level) for value in (0.0, 1.0))
    if age and usage:
        return "cannot tell", (
            f"These data cannot tell whether claims follow age or usage: age alone fits {p_age}, "
            f"and so does usage alone {p_usage}."
        )
    if age:
        return "age", (
            f"Claims follow age: age alone fits {p_age} and usage alone does not {p_usage}. "
            "Usage may still play a part, up to the limits of beta."
        )
    if usage:
        return "usage", (
            f"Claims follow usage: usage alone fits {p_usage} and age alone does not {p_age}. "
            "Age may still play a part, down to the limits of beta."
        )
    neither = f"neither age alone {p_age} nor usage alone {p_usage} fits"
    if estimate.theta[BETA] > 1:
        return "usage", f"Claims follow usage, and heavy use does extra harm: {neither}."
    if estimate.theta[BETA] < 0:
        return "age", f"Claims follow age, and lightly used units claim more: {neither}."
    return "both", f"Claims follow both age and usage: {neither}."


def _rivals(estimate: UsageEstimate) -> dict[str, UsageEstimate]:
    """Other models that fit about as well, when β rests on the model's form.

    Unless G is known, β is told apart from it partly by the shape of the baseline and by repeat
    claims, which a model without frailty can only put down to usage.
    """
    settings = estimate.settings
    if "mu" in settings.fixed:
        return {}
    other: Baseline = "exponential" if settings.baseline == "power" else "power"
    loose = {name: value for name, value in settings.fixed.items() if name not in ("phi", "shape")}
    variants = {f"the {other} baseline": replace(settings, baseline=other, fixed=loose)}
    if "phi" in settings.fixed:
        variants["frailty"] = replace(settings, fixed=loose)
    fits = {
        name: UsageEstimate.find(estimate.sample, variant) for name, variant in variants.items()
    }
    floor = estimate.optimum.log_likelihood - _FAR_WORSE
    return {name: fit for name, fit in fits.items() if fit.optimum.log_likelihood > floor}


def _fits(
    estimate: UsageEstimate, rivals: dict[str, UsageEstimate], value: float, level: float
) -> tuple[bool, str]:
    """Whether β = `value` passes its test in this model or a rival, and the p-value in words."""
    own = beta_test(estimate, value).pvalue
    for name, rival in rivals.items() if own < 1 - level else ():
        if (pvalue := beta_test(rival, value).pvalue) >= 1 - level:
            return (
                True,
                f"({_p(pvalue)} with {name}, though {_p(own)} in this model)",
            )
    return own >= 1 - level, f"({_p(own)})"


def cautions(estimate: UsageEstimate) -> list[str]:
    """What a user must be warned of."""
    notes, sample, free = [], estimate.sample, estimate.objective.free
    if not estimate.converged:
        notes.append(estimate.optimum.problem([estimate.names[place] for place in free]))
    if (claimants := np.count_nonzero(sample.histories.claims)) < _FEW_CLAIMANTS:
        notes.append(f"Only {claimants} units have claims, so intervals and tests are rough.")
    notes += _form_cautions(estimate)
    if not {"beta", "mu"} & set(estimate.settings.fixed):
        tie = _tie(estimate)
        what = "beta" if BETA in free else "The effect of usage"
        if not abs(tie) < _CONFOUNDED:
            how = "" if np.isnan(tie) else f" (correlation {tie:.2f} with mu)"
            notes.append(
                f"{what} is confounded with the distribution of usage rates{how}: claims from "
                "heavily used units may mean that usage causes claims, or that all units are "
                f"heavily used.{' See fit.sensitivity().' * (BETA in free)} Usage rates of units "
                "without claims (survey= or known_rates=) would settle it."
            )
    if (pvalue := _pvalue_of_holding(estimate, ["mu", "sigma"])) < _CONTRADICTED:
        notes.append(
            f"The claims contradict the usage rates that were given ({_p(pvalue)}), and beta rests "
            "on them. Check that they describe this fleet, per year and in the odometer's unit, "
            "and compare a fit that estimates them."
        )
    # φ = 0 lies on its bound, which halves the p-value.
    frail = estimate.settings.fixed.get("phi") != 0
    if not frail and (pvalue := _pvalue_of_holding(estimate, ["phi"]) / 2) < _FRAILTY_NEEDED:
        notes.append(
            f"More units claim repeatedly than a model without frailty allows ({_p(pvalue)}), so "
            "beta may be biased and the limits are too narrow. Fit with frailty=True."
        )
    joint = estimate.sound and len(sample.types) > 1
    if joint and (pvalue := shared_frailty_pvalue(estimate)) < _SHARED_FRAILTY:
        notes.append(
            f"Claims of different types fall on the same units more often than usage explains "
            f"({_p(pvalue)}), so beta and the usage rates may be biased. Add the covariate that "
            "links them, or load the claims of this type alone and compare."
        )
    return notes


def _form_cautions(estimate: UsageEstimate) -> list[str]:
    """A sentence if the default form fits clearly better than the one that was chosen."""
    form = estimate.settings.form
    if form == "accelerated" or "beta" in estimate.settings.fixed:
        return []
    gain = estimate.accelerated.optimum.log_likelihood - estimate.optimum.log_likelihood
    if not gain > _WRONG_FORM:
        return []
    why = " An additive rate cannot fall with age or with usage." * (form == "additive")
    return [
        f"The {form} form does not suit these claims, so its forecasts and limits may be far out: "
        f'form="accelerated" has a log-likelihood higher by {gain:,.1f}.{why}'
    ]


def _tie(estimate: UsageEstimate) -> float:
    """The correlation of β with μ; NaN if either is not identified."""
    with np.errstate(all="ignore"):
        beta, mu = estimate.errors(lambda process: [process.intensity.beta, process.rates.mu])[1].T
        tie = beta @ mu / np.sqrt((beta @ beta) * (mu @ mu))
    return tie if estimate.sound else np.nan


def _pvalue_of_holding(estimate: UsageEstimate, names: list[str]) -> float:
    """The likelihood-ratio test of the values at which any of these parameters are held."""
    fixed = {name: value for name, value in estimate.settings.fixed.items() if name not in names}
    if not (freed := len(estimate.settings.fixed) - len(fixed)):
        return 1.0
    wider = UsageEstimate.find(estimate.sample, replace(estimate.settings, fixed=fixed))
    gain = wider.optimum.log_likelihood - estimate.optimum.log_likelihood
    return float(special.chdtrc(freed, 2 * max(gain, 0)))


@dataclass(frozen=True, eq=False, repr=False)
class Sensitivity(Table):
    """The model refitted with the distribution of usage rates held at several values.

    A row for each assumption. `median_rate`, `mu` and `sigma`; each other parameter with its `_se`;
    `expected` claims per unit; `log_likelihood`; and the `verdict`.
    """

    _level: float
    _accelerated: bool  # in the other forms, β = 1 does not mean usage alone

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw β and its limits against the assumed median usage rate."""
        frame = self._frame
        label = "beta (0: age, 1: usage)" if self._accelerated else "beta (0: age)"
        ax = axes(ax, xlabel="Assumed median usage rate", ylabel=label)
        for value in (0, 1) if self._accelerated else (0,):
            ax.axhline(value, color=COLOURS[7], linestyle="--")
        reach = critical_value(self._level) * frame["beta_se"]
        ax.xaxis.set_major_formatter(lambda value, _: format_number(value))
        ax.errorbar(frame["median_rate"], frame["beta"], reach, fmt="o-", color=COLOURS[0])
        return ax

    def preview(self) -> pd.DataFrame:
        shown = ["median_rate", "mu", "sigma", "beta", "beta_se", "phi", "expected"]
        return self._frame[[*shown, "log_likelihood", "verdict"]]


def sensitivity(
    estimate: UsageEstimate, mu: FloatArray | None, sigma: FloatArray | None, level: float
) -> Sensitivity:
    """Refit at each pair of μ and σ."""
    require_beta(estimate, 'to follow. Refit with fixed={"mu": ...} at several values')
    sample, settings, rates = estimate.sample, estimate.settings, estimate.process.rates
    if not estimate.objective.likelihood.parametric:
        settings = replace(settings, family="lognormal")
    age = sample.clock.limits(sample.warranty)[0]
    age = age if np.isfinite(age) else sample.oldest
    if mu is None and sigma is not None and len(sigma) > 1:
        mu = np.array([rates.mu])
    elif mu is None:
        se = np.nan_to_num(estimate.with_se(lambda process: process.rates.mu)[1], nan=np.inf)
        mu = rates.mu + np.clip(se, *_STEPS) * np.arange(-2, 3)
    pairs = np.broadcast_arrays(mu, rates.sigma if sigma is None else sigma)
    lines = []
    for held in ({"mu": m, "sigma": s} for m, s in zip(*pairs, strict=True)):
        refit = UsageEstimate.find(sample, replace(settings, fixed={**settings.fixed, **held}))
        params, covariance = parameter_table(refit)
        centre: Any = refit.process.rates
        line: dict[str, Any] = {"median_rate": np.exp(centre.at_scores(np.zeros(1))[0]), **held}
        for name in params.index.drop(["mu", "sigma"]):
            line |= {name: params[name], f"{name}_se": np.sqrt(covariance.loc[name, name])}
        line["expected"] = float(refit.process.mean(age, sample.usage_limit))
        line["log_likelihood"] = refit.optimum.log_likelihood
        lines.append(line | {"verdict": judge(refit, level)[0]})
    frame = pd.DataFrame(lines)
    stable = "is the same on every row" if frame["verdict"].nunique() == 1 else "changes"
    facts = {
        **sample.about_type,
        "model": f"{settings}, with mu and sigma held",
        "expected": f"claims per unit under the warranty, to {age:.3g} {sample.clock.unit}s",
        "outcome": f"beta runs from {frame['beta'].min():.2f} to {frame['beta'].max():.2f}, and "
        f"the verdict {stable}",
    }
    about = Description("Sensitivity to the usage rates assumed", facts)
    return Sensitivity(frame, about, level, settings.form == "accelerated")
