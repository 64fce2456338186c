"""`UsageModel`: the choices that define an age-and-usage fit."""

from collections.abc import Mapping
from typing import Any, Literal

import pandas as pd
from numpy.typing import ArrayLike

from warrantyglm.data.dataset import WarrantyData
from warrantyglm.errors import ModelWarning, OptionError, check_option, suggest, warn
from warrantyglm.tables.build import choose_delay
from warrantyglm.tables.delay import ReportingDelay
from warrantyglm.usage.distributions import Lognormal, from_frozen
from warrantyglm.usage.estimate import PLACES, Estimate, Settings
from warrantyglm.usage.fit import UsageFit
from warrantyglm.usage.intensity import Baseline, Form
from warrantyglm.usage.odometers import OdometerAudit
from warrantyglm.usage.options import check_number, rate_range
from warrantyglm.usage.sample import read_sample
from warrantyglm.usage.verdict import cautions

Family = Literal["lognormal", "gamma", "nonparametric"]


class UsageModel:
    """Claims at the rate v z^β λ₀(t z^β), for a unit of frailty v used at the rate z.

    β is 0 when claims follow age alone and 1 when they follow usage alone. Ages are in years, and
    usage rates are per year in the odometer's own unit.

    - `baseline`: Λ₀(x) is (x/scale)^shape, or (exp(growth x) − 1)/(scale growth).
    - `frailty`: whether v is gamma with variance `phi`, or 1 for every unit.
    - `usage_rate`: the distribution of z. Name one to estimate it, or pass a frozen
      `scipy.stats.lognorm` or `gamma` known from elsewhere.
    - `formula`: covariates of the sales table, which speed up the unit's clock as z^β does.
    - `form`: "multiplicative" makes z^β and the covariates multiply the rate λ₀(t) instead, and
      "loglinear" has exp(βz) for z^β. "additive" is the rate α₀ + α₁z + α₂t + α₃zt, which has no
      baseline. In the last two, z is in multiples of `reference_rate`.
    - `known_rates`: a column of the sales table with the usage rates of all units, or of some.
    - `survey`: the usage rates of a random sample of units without claims.
    - `fixed`: values at which to hold any of `shape`, `beta`, `phi`, `mu` and `sigma`.
    - `reference_rate`: the z for which `scale` and `growth` are given; by default the median
      among units with claims.
    - `plausible_rates`: the lowest and highest believable z; by default judged from the data.
    - `delay`: the reporting delay, as for `tabulate`.
    - `claim_type`: the type of claim to report on, or a list of types that count alike. The others
      are fitted beside it, so that a reading at any claim tells the unit's z.
    """

    def __init__(
        self,
        data: WarrantyData,
        *,
        baseline: Baseline = "power",
        frailty: bool = True,
        usage_rate: Family | Any = "lognormal",
        formula: str | None = None,
        form: Form = "accelerated",
        known_rates: str | None = None,
        survey: ArrayLike | None = None,
        fixed: Mapping[str, float] | None = None,
        reference_rate: float | None = None,
        plausible_rates: tuple[float, float] | None = None,
        delay: ReportingDelay | Literal["auto"] | None = "auto",
        claim_type: Any = None,
    ) -> None:
        if not isinstance(data, WarrantyData):
            raise OptionError(f"UsageModel takes the result of wg.load, not {type(data).__name__}.")
        check_option("baseline", baseline, Baseline)
        check_option("form", form, Form)
        check_option("frailty", frailty, Literal[True, False])
        if form == "additive" and baseline != "power":
            raise OptionError(
                'form="additive" is a straight line in age, so it takes no baseline=.'
            )
        absent = ["shape"] * (baseline != "power") + ["shape", "beta"] * (form == "additive")
        family, held = _held(usage_rate, frailty, absent, fixed)
        if reference_rate is not None:
            check_number("reference_rate", reference_rate)
        if not isinstance(known_rates, str | None):
            raise OptionError(
                "known_rates= names a column of the sales table. Pass a list of rates as survey=."
            )
        self._settings = Settings(baseline, form, family, held, reference_rate)
        self._sample = read_sample(
            data,
            claim_type=claim_type,
            formula=formula,
            known_rates=known_rates,
            survey=survey,
            delay=choose_delay(data, delay),
            plausible_rates=None if plausible_rates is None else rate_range(plausible_rates),
        )

    @property
    def audit(self) -> OdometerAudit:
        """What was made of each odometer reading."""
        return self._sample.audit

    def fit(self) -> UsageFit:
        """Maximise the likelihood (Lawless, Crowder & Lee, eq. 7, 8 or 11)."""
        estimate = Estimate.find(self._sample, self._settings)
        return UsageFit(estimate, tuple(warn(note, ModelWarning) for note in cautions(estimate)))

    def __repr__(self) -> str:
        return f"Age-and-usage model ({self._settings}); call .fit()"


def _held(
    usage_rate: Any, frailty: bool, absent: list[str], fixed: Mapping[str, float] | None
) -> tuple[str, dict[str, float]]:
    """The family of G, and every parameter that is not to be estimated."""
    held = {} if frailty else {"phi": 0.0}
    if isinstance(usage_rate, str):
        check_option("usage_rate", usage_rate, Family)
        family = usage_rate
    else:
        rates = from_frozen(usage_rate)
        family = "lognormal" if isinstance(rates, Lognormal) else "gamma"
        held |= {"mu": rates.mu, "sigma": rates.sigma}
    absent = absent + ["mu", "sigma"] * (family == "nonparametric")
    allowed = [name for name in PLACES if name not in held and name not in absent]
    if not isinstance(fixed, Mapping | pd.Series | None):
        raise OptionError(f'fixed={fixed!r} must be like {{"beta": 1}}.')
    for name, value in () if fixed is None else fixed.items():
        if name not in allowed:
            raise OptionError(f'"{name}" cannot be fixed in this model.{suggest(name, allowed)}')
        check_number(name, value)
        held[name] = float(value)
    return family, held
