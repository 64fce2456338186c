"""`UsageProcess`: the age-and-usage model with parameters that are given, not fitted."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from warrantyglm.data.simulate import SimulatedFleet, simulate_fleet
from warrantyglm.data.warranty import Warranty
from warrantyglm.docstrings import documented
from warrantyglm.errors import ModelWarning, OptionError, warn
from warrantyglm.numerics.arrays import FloatArray
from warrantyglm.time_axis import DAYS, TimeAxis
from warrantyglm.usage.cover_limits import distribution
from warrantyglm.usage.curves import require_a_limit, tail_cautions
from warrantyglm.usage.distributions import from_frozen
from warrantyglm.usage.intensity import (
    BaselineForm,
    Intensity,
    Process,
    age_reached,
    check_parameter,
)
from warrantyglm.usage.observed_ages import AgeClock
from warrantyglm.validation import check_option, generator, numbers, whole_number

_CLOCK = AgeClock(TimeAxis("day", "day"))
_MOST_CLAIMS = 50_000_000


@documented
@dataclass(frozen=True, kw_only=True)
class UsageProcess:
    """The age-and-usage model with given parameters, for planning and simulation.

    Parameters
    ----------
    scale, beta, phi : float
        As in `UsageFit.params`.
    shape, growth : float, optional
        Give the first for the power baseline, or the second for the exponential one.
    usage_rate : distribution
        A frozen `scipy.stats.lognorm` or `gamma` of usage per year.
    reference_rate : float
        The usage rate of the unit that the baseline is for.
    form : {"accelerated", "multiplicative", "loglinear"}
        As for `UsageModel`.

    Returns
    -------
    UsageProcess
        It gives expected claims and their probabilities, and simulates fleets.

    Examples
    --------
    >>> from scipy import stats
    >>> usage = {"usage_rate": stats.lognorm(0.6, scale=12_000), "reference_rate": 12_000}
    >>> process = wg.usage.UsageProcess(scale=10, shape=1, beta=0, **usage)
    >>> print(f"{process.expected_claims(wg.Warranty(months=36)):.2f}")
    0.30
    """

    scale: float
    beta: float
    usage_rate: Any
    reference_rate: float
    shape: float | None = None
    growth: float | None = None
    phi: float = 0.0
    form: BaselineForm = "accelerated"

    def __post_init__(self) -> None:
        if (self.shape is None) == (self.growth is None):
            raise OptionError("Give shape= for a power baseline or growth= for an exponential one.")
        shape_name = "growth" if self.shape is None else "shape"
        for name in ("scale", "beta", "reference_rate", "phi", shape_name):
            check_parameter(name, getattr(self, name))
        check_option("form", self.form, BaselineForm)
        from_frozen(self.usage_rate)

    def expected_claims(self, warranty: Warranty) -> float:
        """Claims per unit over the whole of `warranty` (eq. 29)."""
        limits = require_a_limit(*_CLOCK.limits(warranty))
        for note in tail_cautions(self._process, *limits):
            warn(note, ModelWarning)
        return float(self._process.mean(*limits))

    def claim_probabilities(self, warranty: Warranty, *, most: int = 5) -> pd.Series:
        """The chance of each number of claims on a unit; the last is `most` or more."""
        most = whole_number("most", most)
        chances = distribution(self._process, require_a_limit(*_CLOCK.limits(warranty)), most)
        return pd.Series(chances, pd.RangeIndex(most + 1, name="claims"), name="probability")

    def bias_by_age(self, ages: ArrayLike, warranty: Warranty) -> FloatArray:
        """The naive claim rate at each age, in years, over the true one (eq. 18)."""
        return self._process.bias_by_age(
            numbers("ages", ages, positive=True), _CLOCK.limits(warranty)[1]
        )

    def bias_by_usage(self, usages: ArrayLike, warranty: Warranty) -> FloatArray:
        """The naive claim rate at each usage over the true one, once cover has ended (eq. A5)."""
        stop = np.array(_CLOCK.limits(warranty)[:1])
        return self._process.bias_by_usage(
            numbers("usages", usages, positive=True), stop, np.ones(1)
        )

    def simulate(
        self,
        units: int,
        warranty: Warranty,
        *,
        start: Any = "2020-01-01",
        sale_days: int = 365,
        seed: int | np.random.Generator = 0,
    ) -> SimulatedFleet:
        """Units sold evenly over `sale_days`, and all their claims under `warranty`.

        The sales table has each unit's `true_rate` of usage, which a real one lacks.
        """
        units = whole_number("units", units)
        sale_days = whole_number("sale_days", sale_days)
        rng, intensity = generator(seed), self._intensity
        usage_limit = _CLOCK.limits(warranty)[1]
        fleet = simulate_fleet(
            units, start=start, production_days=sale_days, warranty=warranty, rate=0
        )
        sold = fleet.sales["sale_date"].to_numpy("datetime64[D]").astype(np.int64)
        cover = (warranty.ends(sold, _CLOCK.axis) - sold) / DAYS["year"]
        z = self.usage_rate.rvs(units, random_state=rng)
        w = np.log(z)
        mean = intensity.cumulative(age_reached(cover, usage_limit, w), w, 0.0)
        if not mean.sum() < _MOST_CLAIMS:
            raise OptionError(f"These parameters give {mean.sum():.3g} claims, too many to draw.")
        frailty = rng.gamma(1 / self.phi, self.phi, units) if self.phi else 1.0
        unit = np.repeat(np.arange(units), rng.poisson(frailty * mean))
        age = intensity.age_at(mean[unit] * rng.random(len(unit)), w[unit])
        claims = pd.DataFrame(
            {
                "unit_id": unit + 1,
                "claim_date": _CLOCK.axis.dates(sold[unit] + age * DAYS["year"]),
                "usage": z[unit] * age,
            }
        ).sort_values(["claim_date", "unit_id"], ignore_index=True)
        return SimulatedFleet(fleet.sales.assign(true_rate=z), claims, warranty)

    @cached_property
    def _intensity(self) -> Intensity:
        rest = self.beta, self.scale, np.log(self.reference_rate)
        if self.shape is not None:
            return Intensity("power", self.form, 0.0, np.log(self.shape), *rest)
        return Intensity("exponential", self.form, 0.0, (self.growth or 0) * self.scale, *rest)

    @cached_property
    def _process(self) -> Process:
        return Process(self._intensity, self.phi, from_frozen(self.usage_rate))
