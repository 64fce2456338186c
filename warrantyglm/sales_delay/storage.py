"""Expected claims under storage and renewals (Akbarov & Wu 2013, sections 2 and 3)."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special, stats

from warrantyglm import validation
from warrantyglm.docstrings import documented
from warrantyglm.errors import ModelWarning, OptionError, warn
from warrantyglm.numerics.arrays import FloatArray
from warrantyglm.numerics.quadrature import gauss_legendre
from warrantyglm.numerics.series import convolve, reciprocal
from warrantyglm.plotting import Axes, axes, line_style, plain
from warrantyglm.results import Description, Table
from warrantyglm.validation import check_option

TOLERANCE = 1e-6
_FEWEST_STEPS, _MOST_STEPS = 128, 2**20
_SHARED = 4  # times within this factor of each other share a grid
_BLOCK = 4096  # ages worked on at once
Over = Literal["storage_rate", "storage_aging", "delay"]
_LABELS = {
    "storage_rate": "Failure rate in storage, relative to use (λ)",
    "storage_aging": "Pace of ageing in storage, relative to use (ν)",
    "delay": "Mean sales delay",
}


@documented
def renewal_function(life: Any, times: ArrayLike, *, tolerance: float = TOLERANCE) -> Any:
    """Expected replacements by each time, when a failed unit is replaced at once by a new one.

    Parameters
    ----------
    times : float or array
        The times.
    tolerance : float
        The relative error allowed. A warning says if it was not reached.

    Returns
    -------
    float or array
        M(t), in the shape of `times`.

    Examples
    --------
    >>> from scipy import stats
    >>> print(f"{wg.sales_delay.renewal_function(stats.expon(scale=4), 10):.3f}")
    2.500
    """
    validation.distribution("life", life, continuous=True)
    if validation.number("tolerance", tolerance, most=0.1) < 1e-12:
        raise OptionError(f"tolerance={tolerance!r} is finer than rounding allows. Use 1e-12.")
    left = validation.numbers("times", np.ravel(times))
    renewals = np.zeros(len(left))
    while (top := left.max()) > 0:
        near = left > top / _SHARED
        renewals[near] = refine(partial(_at, life, left[near]), life, top, tolerance)
        left[near] = 0
    return renewals.reshape(np.shape(times))[()]


def on_grid(life: Any, end: float, steps: int) -> FloatArray:
    """M at `steps + 1` even times from 0 to `end`.

    With M linear between them, the integral is a convolution whose weights are the differences of
    F's means over the steps. Only F is used, so a density that is infinite at zero does no harm.
    """
    times = np.linspace(0, end, steps + 1)
    nodes, weights = gauss_legendre(np.arange(steps + 2), 2)
    means = (weights * life.cdf(nodes * times[1])).reshape(-1, 2).sum(axis=1)
    nodes, weights = gauss_legendre(np.append(0, 0.5 ** np.arange(30, -1, -1)), 4)
    means[0] = weights @ life.cdf(nodes * times[1])
    return convolve(life.cdf(times), reciprocal(-np.diff(means, prepend=1)))


def refine(solve: Callable[[int], Any], life: Any, end: float, tolerance: float) -> Any:
    """Halve the step of `solve(steps)` until the answer changes by less than `tolerance`.

    The method is of order 1 or better, so the last change bounds the error that is left.
    """
    # A grid too coarse to see the spread of the lives can agree with the next by accident.
    needed = 4 * end / (life.ppf(0.75) - life.ppf(0.25))
    if not needed <= _MOST_STEPS / 2:
        raise OptionError(
            f"A time of {end:g} is too long beside the spread of `life` to solve the renewal "
            "equation. Check that both are in the same unit."
        )
    steps = max(_FEWEST_STEPS, 2 ** int(np.ceil(np.log2(max(needed, 1)))))
    answer, change = solve(steps), np.inf
    while steps < _MOST_STEPS:
        steps, last, earlier = 2 * steps, answer, change
        answer = solve(steps)
        # The floor is the rounding error of the transforms.
        change = np.max(np.abs(answer - last) / (np.abs(answer) + 1e-7 * np.max(answer) + 1e-300))
        if max(change, earlier / 4) <= tolerance:
            return answer
    if change > tolerance:
        message = f"The renewal function is accurate to {change:.1g}, short of {tolerance:g}."
        warn(message, ModelWarning)
    return answer


def _at(life: Any, times: FloatArray, steps: int) -> FloatArray:
    """F exactly, plus the later renewals M - F, which are the smoother part, interpolated."""
    grid = np.linspace(0, times.max(), steps + 1)
    later = on_grid(life, times.max(), steps) - life.cdf(grid)
    first = life.cdf(times)
    return first + np.interp(times, grid, later).clip(0) * (first > 0)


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
            validation.distribution("life", life, continuous=True),
            validation.number("storage_rate", rate, most=1),
            validation.number("storage_aging", aging, most=1),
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


@documented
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

    Parameters
    ----------
    delay : distribution or float
        The time from production to sale, in the unit of the other times.
    cover : float
        The length of cover.

    Returns
    -------
    float
        The replacements.

    Examples
    --------
    >>> from scipy import stats
    >>> life = stats.weibull_min(1.5, scale=40)
    >>> print(f"{wg.sales_delay.expected_claims(life=life, cover=12, units=1000):.0f}")
    159
    """
    shelf = Shelf.of(life, storage_rate, storage_aging)
    if shelf.rate and not shelf.aging and shelf.hazard(0.0) == 0:
        message = (
            "storage_rate has no effect: with storage_aging=0 a stored unit keeps the failure rate "
            "of age 0, which is zero for this life."
        )
        warn(message, ModelWarning)
    check_option("renewing", renewing, Literal[True, False])
    per_unit = claims_per_unit(
        shelf, delay_rule(delay), validation.number("cover", cover), renewing
    )
    return validation.number("units", units) * per_unit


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


@documented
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

    Cover lasts for the sum of the durations, so a renewing cover starts the states again.

    Parameters
    ----------
    rate : float
        γ: the failure rate at full load.
    durations, loads : list of float
        The length of each state, and α, its share of that rate.
    delay : distribution or float
        The time from production to sale, in the unit of the other times.

    Returns
    -------
    float
        The replacements.

    Examples
    --------
    >>> print(wg.sales_delay.multistate_claims(rate=0.01, durations=[4, 8], loads=[1, 0.5]))
    0.08
    """
    times, shares = validation.numbers("durations", durations), validation.numbers("loads", loads)
    if len(times) != len(shares):
        raise OptionError(f"There are {len(times)} durations but {len(shares)} loads.")
    check_option("renewing", renewing, Literal[True, False])
    in_use = validation.number("rate", rate) * float(shares @ times)
    stored, weights = delay_rule(delay)
    dead = weights @ stats.expon.cdf(
        validation.number("storage_rate", storage_rate, most=1) * rate * stored
    )
    # Eq. 9 divides by 1 - H₀(w) = exp(-in_use).
    later = special.expm1(in_use) if renewing else in_use
    return validation.number("units", units) * float(dead + later)


def delay_rule(delay: Any) -> tuple[FloatArray, FloatArray]:
    """Delays and weights for ∫ dG. Nodes lie on normal scores, so that any tail is reached."""
    if isinstance(delay, Real):
        return np.array([validation.number("delay", delay)]), np.ones(1)
    validation.distribution("delay", delay)
    if hasattr(delay, "pmf"):
        stored = np.arange(delay.ppf(1e-12), delay.isf(1e-10) + 1)
        if abs((weights := delay.pmf(stored)).sum() - 1) > 1e-6:
            raise OptionError("A discrete delay must take values that are whole steps apart.")
        return stored[weights > 0], weights[weights > 0]
    scores, weights = gauss_legendre(np.linspace(-6, 6, 25), 6)
    return delay.ppf(special.ndtr(scores)).clip(0), weights * stats.norm.pdf(scores)


@dataclass(frozen=True, eq=False, repr=False)
class Lines(Table):
    """Columns that are each a function of the first."""

    _xlabel: str
    _ylabel: str

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw a line for each column."""
        ax = axes(ax, xlabel=self._xlabel, ylabel=self._ylabel)
        x, *names = self._frame.columns
        for place, name in enumerate(names):
            label = plain(name.replace("non_", "non-").replace("_", " "))
            ax.plot(self._frame[x], self._frame[name], label=label, **line_style(place))
        ax.legend(frameon=False)
        return ax


@documented
def storage_sensitivity(
    over: Over,
    values: ArrayLike | None = None,
    *,
    life: Any,
    delay: Any,
    cover: float,
    units: float = 1.0,
    storage_rate: float = 0.0,
    storage_aging: float = 0.0,
) -> Lines:
    """`expected_claims` under both policies, as one of its arguments varies.

    Parameters
    ----------
    over : {"delay", "storage_rate", "storage_aging"}
        The argument.
    values : list of float, optional
        For the delay they are means, to which its distribution is stretched; by default they reach
        three times its own. Those of λ and ν run by default from 0.05 to 1.
    cover : float
        The length of cover.
    delay : distribution or float
        The time from production to sale, in the unit of the other times.

    Returns
    -------
    Lines
        The replacements at each value.

    Examples
    --------
    >>> from scipy import stats
    >>> model = {"life": stats.expon(scale=50), "delay": 3, "cover": 12}
    >>> len(wg.sales_delay.storage_sensitivity("storage_rate", [0, 0.5], **model).to_frame())
    2
    """
    check_option("over", over, Over)
    shelf, (stored, weights) = Shelf.of(life, storage_rate, storage_aging), delay_rule(delay)
    cover, units = validation.number("cover", cover), validation.number("units", units)
    mean = float(weights @ stored)
    if over == "delay" and not mean:
        raise OptionError("A delay of 0 cannot be stretched. Give a distribution or a number.")
    usual = np.arange(1, 21) / 20 * (3 * mean if over == "delay" else 1)
    points = usual if values is None else validation.numbers("values", values)

    def claims(value: float, renewing: bool) -> float:
        if over == "delay":
            return claims_per_unit(shelf, (stored * value / mean, weights), cover, renewing)
        changed = replace(
            shelf, **{over.removeprefix("storage_"): validation.number(over, value, most=1)}
        )
        return claims_per_unit(changed, (stored, weights), cover, renewing)

    policies = {"non_renewing": False, "renewing": True}
    columns = {name: [units * claims(v, kind) for v in points] for name, kind in policies.items()}
    held = {"storage_rate": shelf.rate, "storage_aging": shelf.aging, "delay": mean}
    facts = {"units": f"{units:,.10g}", "cover": f"{cover:g}"}
    facts |= {n.replace("delay", "mean delay"): f"{v:.4g}" for n, v in held.items() if n != over}
    about = Description(f"Expected claims by {over}", facts)
    return Lines(pd.DataFrame({over: points, **columns}), about, _LABELS[over], "Expected claims")


@documented
def failure_rate(
    times: ArrayLike, *, life: Any, sold_at: float, storage_rate: float, storage_aging: float
) -> Lines:
    """The failure rate of a unit that is stored and then used.

    Parameters
    ----------
    times : list of float
        Times since production.
    sold_at : float
        The time at which storage ends.

    Returns
    -------
    Lines
        The rate at each time.

    Examples
    --------
    >>> from scipy import stats
    >>> stored = {"sold_at": 3, "storage_rate": 0.2, "storage_aging": 0.5}
    >>> len(wg.sales_delay.failure_rate([1, 6], life=stats.expon(scale=50), **stored).to_frame())
    2
    """
    shelf, times = Shelf.of(life, storage_rate, storage_aging), validation.numbers("times", times)
    sold_at = validation.number("sold_at", sold_at)
    stored = shelf.rate * shelf.hazard(shelf.aging * times) if shelf.rate else 0 * times
    in_use = shelf.hazard(shelf.aging * sold_at + (times - sold_at).clip(0))
    columns = {
        "time": times,
        "stored_first": np.where(times <= sold_at, stored, in_use),
        "used_at_once": shelf.hazard(times),
    }
    about = Description("Failure rate in storage and in use", {"sold at": f"{sold_at:g}"})
    return Lines(pd.DataFrame(columns), about, "Time since production", "Failure rate")
