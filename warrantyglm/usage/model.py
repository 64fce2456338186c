"""`UsageModel`: the choices that define an age-and-usage fit."""

from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from warrantyglm.data.dataset import WarrantyData
from warrantyglm.docstrings import documented
from warrantyglm.errors import ModelWarning, OptionError, suggest, warn
from warrantyglm.tables.delay_estimate import choose_delay
from warrantyglm.tables.reporting_delay import ReportingDelay
from warrantyglm.usage.distributions import Lognormal, from_frozen
from warrantyglm.usage.estimate import PLACES, Settings, UsageEstimate
from warrantyglm.usage.intensity import Baseline, Form, check_parameter
from warrantyglm.usage.odometers import OdometerAudit
from warrantyglm.usage.results import UsageFit
from warrantyglm.usage.sample import read_sample
from warrantyglm.usage.verdict import cautions
from warrantyglm.validation import check_option, check_type

RateFamily = Literal["lognormal", "gamma", "nonparametric"]


@documented
class UsageModel:
    """Claims at the rate v z^β λ₀(t z^β), for a unit of frailty v used at the rate z.

    β is 0 when claims follow age alone and 1 when they follow usage alone. Ages are in years, and
    usage rates are per year in the odometer's own unit.

    Parameters
    ----------
    baseline : {"power", "exponential"}
        Λ₀(x) is (x/scale)^shape, or (exp(growth x) − 1)/(scale growth).
    frailty : bool
        Whether v is gamma with variance `phi`, or 1 for every unit.
    usage_rate : {"lognormal", "gamma", "nonparametric"} or distribution
        The family of z to estimate, or a frozen `scipy.stats.lognorm` or `gamma` known from
        elsewhere.
    formula : str, optional
        Covariates of the sales table, which speed up the unit's clock as z^β does.
    form : {"accelerated", "multiplicative", "loglinear", "additive"}
        The second makes z^β and the covariates multiply the rate λ₀(t) instead, and the third has
        exp(βz) for z^β. The last is the rate α₀ + α₁z + α₂t + α₃zt, which has no baseline. In the
        last two, z is in multiples of `reference_rate`.
    known_rates : str, optional
        A column of the sales table with the usage rates of all units, or of some.
    survey : array, optional
        The usage rates of a random sample of units without claims.
    fixed : dict, optional
        Values at which to hold any of `shape`, `beta`, `phi`, `mu` and `sigma`.
    reference_rate : float, optional
        The z for which `scale` and `growth` are given; by default the median among claimants.
    plausible_rates : pair of float, optional
        The lowest and highest believable z; by default judged from the data.
    claim_type : str or list, optional
        The type to report on, or types that count alike. The others are fitted beside it, so that a
        reading at any claim tells the unit's z.

    Returns
    -------
    UsageModel
        Call its `fit`.

    Examples
    --------
    >>> from scipy import stats
    >>> fleet = wg.simulate_fleet(2000, rate=1, usage_rate=stats.lognorm(0.6, scale=12_000))
    >>> wg.usage.UsageModel(fleet.load("2024-12-31")).fit().verdict
    'age'
    """

    def __init__(
        self,
        data: WarrantyData,
        *,
        baseline: Baseline = "power",
        frailty: bool = True,
        usage_rate: RateFamily | Any = "lognormal",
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
        check_type("UsageModel", data, WarrantyData, "the result of wg.load")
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
            check_parameter("reference_rate", reference_rate)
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
            plausible_rates=None if plausible_rates is None else _rate_range(plausible_rates),
        )

    @property
    def audit(self) -> OdometerAudit:
        """What was made of each odometer reading."""
        return self._sample.audit

    def fit(self) -> UsageFit:
        """Maximise the likelihood (Lawless, Crowder & Lee, eq. 7, 8 or 11)."""
        estimate = UsageEstimate.find(self._sample, self._settings)
        return UsageFit(estimate, tuple(warn(note, ModelWarning) for note in cautions(estimate)))

    def __repr__(self) -> str:
        return f"Age-and-usage model ({self._settings}); call .fit()"


def _held(
    usage_rate: Any, frailty: bool, absent: list[str], fixed: Mapping[str, float] | None
) -> tuple[str, dict[str, float]]:
    """The family of G, and every parameter that is not to be estimated."""
    held = {} if frailty else {"phi": 0.0}
    if isinstance(usage_rate, str):
        check_option("usage_rate", usage_rate, RateFamily)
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
        check_parameter(name, value)
        held[name] = float(value)
    return family, held


def _rate_range(values: Any) -> tuple[float, float]:
    """The two ends of `plausible_rates`, which may be 0 and infinity."""
    try:
        lowest, highest = np.asarray(values, dtype=float).squeeze().tolist()
    except (TypeError, ValueError):
        lowest = highest = np.nan
    if not (isinstance(lowest, float) and 0 <= lowest < highest):
        raise OptionError("plausible_rates= must be a pair: the lowest, then the highest.")
    return lowest, highest
