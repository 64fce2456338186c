"""Do claims follow age or usage, and how far can the answer be trusted?"""

from dataclasses import replace
from typing import Literal

import numpy as np
from scipy import special

from warrantyglm.errors import ModelError
from warrantyglm.numerics.inference import HypothesisTest
from warrantyglm.usage.estimate import Estimate
from warrantyglm.usage.intensity import Baseline
from warrantyglm.usage.likelihood import BETA, MU, PHI
from warrantyglm.usage.parameters import parameters

Verdict = Literal["age", "usage", "both", "cannot tell"]
_CONFOUNDED = 0.8  # a correlation of β with μ above this means most of its variance is μ's
_FAR_WORSE = 10.0  # a rival model this far behind in log-likelihood has no say in the verdict
_FEW_CLAIMANTS = 30
_DELAY_ERROR = 0.01
_FRAILTY_NEEDED = 0.025
_CONTRADICTED = 0.001


def beta_test(estimate: Estimate, value: float) -> HypothesisTest:
    """The likelihood-ratio test of β = `value`."""
    if BETA not in estimate.objective.free:
        raise ModelError("beta is fixed in this model, so it cannot be tested.")
    failed = estimate.optimum.status == "not converged"
    statistic = np.nan if failed else estimate.likelihood_ratio(BETA, value)
    one = "follow usage alone" if estimate.settings.form == "accelerated" else "scale with usage"
    meaning = {0.0: " (claims follow age alone)", 1.0: f" (claims {one})"}.get(value, "")
    pvalue = float(special.chdtrc(1, statistic))
    return HypothesisTest(f"beta = {value:g}{meaning}", "likelihood ratio", statistic, 1, pvalue)


def judge(estimate: Estimate, level: float) -> tuple[Verdict, str]:
    """The verdict, and a sentence that gives it with its grounds."""
    if BETA not in estimate.objective.free:
        return "cannot tell", "None: beta was fixed, so the data were not asked."
    if estimate.settings.form != "accelerated":
        # Only in the accelerated form does one value of β mean "usage alone".
        twin = Estimate.find(estimate.sample, replace(estimate.settings, form="accelerated"))
        verdict, sentence = judge(twin, level)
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


def _rivals(estimate: Estimate) -> dict[str, Estimate]:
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
    fits = {name: Estimate.find(estimate.sample, variant) for name, variant in variants.items()}
    floor = estimate.optimum.log_likelihood - _FAR_WORSE
    return {name: fit for name, fit in fits.items() if fit.optimum.log_likelihood > floor}


def _fits(
    estimate: Estimate, rivals: dict[str, Estimate], value: float, level: float
) -> tuple[bool, str]:
    """Whether β = `value` passes its test in this model or a rival, and the p-value in words."""
    own = beta_test(estimate, value).pvalue
    for name, rival in rivals.items() if own < 1 - level else ():
        if (pvalue := beta_test(rival, value).pvalue) >= 1 - level:
            return True, f"({_p(pvalue)} with {name}, though {_p(own)} in this model)"
    return own >= 1 - level, f"({_p(own)})"


def _p(pvalue: float) -> str:
    return "p < 0.001" if pvalue < 0.001 else f"p = {pvalue:.2g}"


def cautions(estimate: Estimate) -> list[str]:
    """What a user must be warned of."""
    notes, sample, free = [], estimate.sample, estimate.objective.free
    if set(estimate.suspects) - {PHI} or not estimate.sound:
        notes.append(estimate.optimum.problem([estimate.names[place] for place in free]))
    if (claimants := np.count_nonzero(sample.histories.claims)) < _FEW_CLAIMANTS:
        notes.append(f"Only {claimants} units have claims, so intervals and tests are rough.")
    if BETA in free and "mu" not in estimate.settings.fixed:
        covariance = parameters(estimate)[1].to_numpy()
        tie = covariance[BETA, MU] / np.sqrt(covariance[BETA, BETA] * covariance[MU, MU])
        if not abs(tie) < _CONFOUNDED:
            how = "" if np.isnan(tie) else f" (correlation {tie:.2f} with mu)"
            notes.append(
                f"beta is confounded with the distribution of usage rates{how}: claims from "
                "heavily used units may mean that usage causes claims, or that all units are "
                "heavily used. See fit.sensitivity(). Usage rates of units without claims "
                "(survey= or known_rates=) would settle it."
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
    if abs(error := _delay_error(estimate)) > _DELAY_ERROR:
        notes.append(
            "The reporting delay is long beside the units' ages, and the allowance for it is off "
            f"by {abs(error):.1%} of expected claims. It will improve as the units age."
        )
    return notes


def _pvalue_of_holding(estimate: Estimate, names: list[str]) -> float:
    """The likelihood-ratio test of the values at which any of these parameters are held."""
    fixed = {name: value for name, value in estimate.settings.fixed.items() if name not in names}
    if not (freed := len(estimate.settings.fixed) - len(fixed)):
        return 1.0
    wider = Estimate.find(estimate.sample, replace(estimate.settings, fixed=fixed))
    gain = wider.optimum.log_likelihood - estimate.optimum.log_likelihood
    return float(special.chdtrc(freed, 2 * max(gain, 0)))


def _delay_error(estimate: Estimate) -> float:
    """Expected reported claims with each follow-up cut by the mean delay, against the exact sum."""
    sample, rows = estimate.sample, estimate.sample.histories
    if not (sample.delay[0].any() and estimate.sound):
        return 0.0
    ages = np.linspace(0, sample.oldest, 400)
    curve = estimate.process.mean(ages.clip(1e-12), sample.usage_limit)

    def total(stops: np.ndarray) -> float:
        return rows.units @ (np.interp(stops, ages, curve) - np.interp(rows.start, ages, curve))

    exact = sum(p * total(sample.stops(slice(None), r)) for r, p in zip(*sample.delay, strict=True))
    return total(rows.stop) / exact - 1
