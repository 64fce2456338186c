"""How the estimates move with the assumed usage rates (Lawless, Crowder & Lee, Table 3)."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from warrantyglm.display import COLOURS, Description, Table, axes, format_number
from warrantyglm.numerics.arrays import FloatArray
from warrantyglm.numerics.inference import critical_value
from warrantyglm.usage.estimate import Estimate
from warrantyglm.usage.parameters import parameters
from warrantyglm.usage.verdict import judge, require_beta

_STEPS = (0.1, 0.5)  # the least and greatest default step in μ; between them it is one SE


@dataclass(frozen=True, eq=False, repr=False)
class Sensitivity(Table):
    """The model refitted with the distribution of usage rates held at several values.

    A row for each assumption. `median_rate`, `mu` and `sigma`; each other parameter with its `_se`;
    `expected` claims per unit; `log_likelihood`; and the `verdict`.
    """

    _level: float
    _accelerated: bool  # in the other forms, β = 1 does not mean usage alone

    def plot(self, ax: Any = None) -> Any:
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

    def _shown(self) -> pd.DataFrame:
        shown = ["median_rate", "mu", "sigma", "beta", "beta_se", "phi", "expected"]
        return self._frame[[*shown, "log_likelihood", "verdict"]]


def sensitivity(
    estimate: Estimate, mu: FloatArray | None, sigma: FloatArray | None, level: float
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
        refit = Estimate.find(sample, replace(settings, fixed={**settings.fixed, **held}))
        params, covariance = parameters(refit)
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
