"""Expected claims when units fail and age in storage (Akbarov & Wu 2013, sections 2 and 3)."""

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy import special, stats

from warrantyglm.errors import ModelWarning, OptionError, check_option, warn
from warrantyglm.numerics.arrays import FloatArray
from warrantyglm.numerics.quadrature import gauss_legendre
from warrantyglm.sales_delay import checks
from warrantyglm.sales_delay.renewal import TOLERANCE, on_grid, refine

_BLOCK = 4096  # ages worked on at once


def log_survival(
    log_sf: Callable[[Any], FloatArray], age: Any, stored: Any, rate: float, aging: float
) -> FloatArray:
    """The log chance of surviving the time `stored` (eq. 11), and then `age` in use (eq. 12)."""
    at_sale = log_sf(aging * stored)
    alive = at_sale > -np.inf
    at_sale = np.where(alive, at_sale, 0)
    in_use = log_sf(aging * stored + age) - at_sale
    return np.where(alive, rate / aging * at_sale + in_use, -np.inf)


@dataclass(frozen=True, eq=False)
class Shelf:
    """A life in use, and what storage does to it: the failure rate there is λ r(νt) (eq. 10)."""

    life: Any
    rate: float  # λ
    aging: float  # ν

    @classmethod
    def of(cls, life: Any, rate: float, aging: float) -> "Shelf":
        """From the user's arguments."""
        return cls(
            checks.distribution("life", life, continuous=True),
            checks.number("storage_rate", rate, most=1),
            checks.number("storage_aging", aging, most=1),
        )

    def hazard(self, age: ArrayLike) -> FloatArray:
        """r: the failure rate of a new unit in use."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.exp(self.life.logpdf(age) - self.life.logsf(age))

    def failed(self, ages: FloatArray, stored: FloatArray, weights: FloatArray) -> FloatArray:
        """The chance of a first claim by each age, dead on arrival included: ∫ F₁ + F̄₁F₂ dG."""
        blocks = np.array_split(ages[:, None], len(ages) // _BLOCK + 1)
        return np.concatenate([-np.expm1(self._log_alive(b, stored)) @ weights for b in blocks])

    def _log_alive(self, age: FloatArray, stored: FloatArray) -> FloatArray:
        with np.errstate(divide="ignore", over="ignore"):
            if self.aging:
                return log_survival(self.life.logsf, age, stored, self.rate, self.aging)
            at_rest = self.rate * self.hazard(0.0) if self.rate else 0.0
            if at_rest == np.inf:
                raise OptionError(
                    "With storage_aging=0 a stored unit keeps the failure rate of age 0, which is "
                    "infinite for this life. Give a storage_aging above 0."
                )
            return self.life.logsf(age) - at_rest * stored


def expected_claims(
    *,
    life: Any,
    delay: Any = 0.0,
    cover: float,
    units: float = 1.0,
    storage_rate: float = 0.0,
    storage_aging: float = 0.0,
    renewing: bool = False,
) -> float:
    """Expected replacements under cover, counting units found dead at the sale (eqs. 3 and 6).

    `life` (in use) and `delay` (production to sale) are frozen scipy distributions in the unit of
    `cover`; `delay` may also be one number. A stored unit ages at `storage_aging` (ν) times the
    pace in use, and fails at `storage_rate` (λ) times the rate of a unit of that age.
    """
    shelf = Shelf.of(life, storage_rate, storage_aging)
    if shelf.rate and not shelf.aging and shelf.hazard(0.0) == 0:
        message = (
            "storage_rate has no effect: with storage_aging=0 a stored unit keeps the failure rate "
            "of age 0, which is zero for this life."
        )
        warn(message, ModelWarning)
    check_option("renewing", renewing, Literal[True, False])
    each = claims_per_unit(shelf, delay_rule(delay), checks.number("cover", cover), renewing)
    return checks.number("units", units) * each


def claims_per_unit(
    shelf: Shelf, delays: tuple[FloatArray, FloatArray], cover: float, renewing: bool
) -> float:
    """S₂ (eq. 6), or S₁ (eq. 3) integrated by parts: Φ(w) + ∫ Φ(w - y) dM(y), with Φ = `failed`."""
    first = float(shelf.failed(np.array([cover]), *delays)[0])
    if renewing:
        lasts = float(shelf.life.sf(cover))
        return first / lasts if lasts else np.inf

    def solve(steps: int) -> float:
        ages = cover * (np.arange(steps, 0, -1) - 0.5) / steps
        renewals = np.diff(on_grid(shelf.life, cover, steps))
        return first + float(shelf.failed(ages, *delays) @ renewals)

    return float(refine(solve, shelf.life, cover, TOLERANCE)) if cover else first


def multistate_claims(
    *,
    rate: float,
    durations: ArrayLike,
    loads: ArrayLike,
    delay: Any = 0.0,
    units: float = 1.0,
    storage_rate: float = 0.0,
    renewing: bool = False,
) -> float:
    """Expected replacements of a unit that passes through several states of use (eqs. 8 and 9).

    The failure rate is `rate` (γ) at full load, `loads[i]` (α) times that for the time
    `durations[i]`, and `storage_rate` (λ) times that before the sale. Cover lasts for the sum of
    the durations, so a renewing cover starts the states again.
    """
    times, shares = checks.numbers("durations", durations), checks.numbers("loads", loads)
    if len(times) != len(shares):
        raise OptionError(f"There are {len(times)} durations but {len(shares)} loads.")
    check_option("renewing", renewing, Literal[True, False])
    in_use = checks.number("rate", rate) * float(shares @ times)
    stored, weights = delay_rule(delay)
    dead = weights @ stats.expon.cdf(
        checks.number("storage_rate", storage_rate, most=1) * rate * stored
    )
    # Eq. 9 divides by 1 - H₀(w) = exp(-in_use).
    later = special.expm1(in_use) if renewing else in_use
    return checks.number("units", units) * float(dead + later)


def delay_rule(delay: Any) -> tuple[FloatArray, FloatArray]:
    """Delays and weights for ∫ dG. Nodes lie on normal scores, so that any tail is reached."""
    if isinstance(delay, Real):
        return np.array([checks.number("delay", delay)]), np.ones(1)
    checks.distribution("delay", delay)
    if hasattr(delay, "pmf"):
        stored = np.arange(delay.ppf(1e-12), delay.isf(1e-10) + 1)
        if abs((weights := delay.pmf(stored)).sum() - 1) > 1e-6:
            raise OptionError("A discrete delay must take values that are whole steps apart.")
        return stored[weights > 0], weights[weights > 0]
    scores, weights = gauss_legendre(np.linspace(-6, 6, 25), 6)
    return delay.ppf(special.ndtr(scores)).clip(0), weights * stats.norm.pdf(scores)
