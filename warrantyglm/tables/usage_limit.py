"""The chance of being within the usage limit: p(a) of Kalbfleisch & Lawless (1993, eq. 10.1)."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from warrantyglm.data.dataset import WarrantyData
from warrantyglm.errors import DataError, DataWarning, Note, OptionError, suggest
from warrantyglm.numerics.arrays import FloatArray, IntArray, distinct_rows, divide
from warrantyglm.tables.groups import FEWEST_CLAIMS, claims_by, place_among, quoted
from warrantyglm.tables.principal_errors import principal_errors
from warrantyglm.tables.timeline import Timeline
from warrantyglm.tables.usage_rates import Readings, UsageRates, implausible, usage_power
from warrantyglm.tables.weights import ExposureWeight, Weight

USAGE_LIMIT = "usage limit"  # the name of its weight
_LIMIT = "(usage limit)"  # the column of the readings that holds each one's limit
_DIFFERS = "Usage differs by"
_SOONEST, _SOONEST_DAYS = 3, 7  # ticks; a younger claim's rate is mostly the rounding of its dates
_STEPS, _LATER_STEPS = 36, 8
_LEAST_SHARE = 1e-6  # a claim shows that some unit was still covered, whatever the fit says
_LEAST_COVERED = 0.01  # no claim stands for more than a hundred failures
_PRIOR_CLAIMS = 10  # hold the mix of limits at one age near that of the age before
# Claims are said to follow usage when its power is this many standard errors from 0, and this big.
_CLEAR, _MATERIAL_POWER = 3.3, 0.2
_UNCERTAIN = 0.15  # a relative error of p(a) above this earns a note


def limit_columns(data: WarrantyData) -> tuple[str, ...]:
    """The columns, of either table, on which the usage limit depends."""
    return data.warranty.columns if data.warranty.usage else ()


def usage_limits(data: WarrantyData, strata: pd.DataFrame) -> FloatArray:
    """The usage limit of each row, which has the `limit_columns`; infinite where there is none."""
    terms = data.warranty.of_rows(strata)
    return np.array([np.inf if each.renewing else each.usage or np.inf for each in terms], float)


def has_usage_limit(data: WarrantyData) -> bool:
    """Whether any cover ends at a usage."""
    names = limit_columns(data)
    rows = claims_by(data, names, [])[list(names)] if names else pd.DataFrame(index=[0])
    return bool(np.isfinite(usage_limits(data, rows.drop_duplicates())).any())


def shows_usage(data: WarrantyData) -> bool:
    """Whether there is a usage limit, and odometers by which to allow for it."""
    return data.has("usage") and has_usage_limit(data)


@dataclass(frozen=True, eq=False)
class GivenRates:
    """The user's distributions of usage a year, in the form of `UsageRates`."""

    by: tuple[str, ...]
    distributions: Mapping[Any, Any]
    ticks: float  # in a year

    @classmethod
    def of(cls, data: WarrantyData, given: Any) -> "GivenRates":
        """Check the `usage_rate` option."""
        by: tuple[str, ...] = ()
        distributions = {None: given}
        if isinstance(given, Mapping) and len(given) == 1:
            by, (distributions,) = tuple(given), given.values()
        if not isinstance(distributions, Mapping) or not all(
            callable(getattr(each, "cdf", None)) for each in distributions.values()
        ):
            raise OptionError(
                "usage_rate= takes the distribution of usage a year, such as "
                "scipy.stats.lognorm(0.55, scale=12_000), or one for each value of a column of the "
                'units, as in {"plant": {"East": ..., "West": ...}}.'
            )
        for name in set(by) - set(data.covariates):
            raise OptionError(
                f'usage_rate=: the units have no column "{name}".{suggest(name, data.covariates)}'
            )
        axis = data.axis
        return cls(by, distributions, (axis.length("year") if axis.unit else 1) * axis.resolution)

    def cdf(self, rows: pd.DataFrame, rates: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The share at or below each rate (columns) in each row's group. It has no errors."""
        keys = list(rows[self.by[0]]) if self.by else [None] * len(rows)
        for key in set(keys) - set(self.distributions):
            raise OptionError(f'usage_rate= has no distribution for {self.by[0]} "{key}". Add one.')
        shares = {key: self.distributions[key].cdf(rates * self.ticks) for key in set(keys)}
        return np.array([shares[key] for key in keys]), np.zeros((len(keys), len(rates), 0))


@dataclass(frozen=True, eq=False)
class WithinUsageLimit(ExposureWeight):
    """p(a) by group. Types of claim have their own, since some follow usage more than others."""

    of_units: UsageRates | GivenRates
    of_claims: UsageRates | GivenRates  # by the columns of the claims as well
    readings: Readings | None  # needed where the limit differs between claims
    by: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    name = USAGE_LIMIT

    @classmethod
    def of(cls, data: WarrantyData, by: Sequence[str], given: Any = None) -> "WithinUsageLimit":
        """From the `given` distributions, or else from the odometers, for groups in `by`."""
        if not has_usage_limit(data):
            raise OptionError(
                'per="covered" allows for a usage limit, and this cover has none (or renews). Load '
                "the data with one, such as warranty=wg.Warranty(months=36, usage=36_000)."
            )
        limited = limit_columns(data)
        of_claims = [name for name in by if name in data.claim_attributes]
        mixed = bool(set(limited) & set(data.claim_attributes))
        needed = [*limited, *of_claims * mixed]
        if given is not None:
            rates = GivenRates.of(data, given)
            readings = read_odometers(data, [*needed, *rates.by])[0] if mixed else None
            notes = (_per_covered("as given"), *_against_odometers(data, rates))
            return cls(rates, rates, readings, tuple(dict.fromkeys([*rates.by, *needed])), notes)
        readings, unused = read_odometers(data, [*by, *limited])
        # Claims under a longer limit are of other parts, which may follow usage more or less.
        of_units = [name for name in by if name not in of_claims] + [_LIMIT] * bool(limited)
        units = UsageRates.estimate(readings, of_units)
        claims = UsageRates.estimate(readings, of_units + of_claims) if of_claims else units
        source = f"estimated from {len(readings):,} odometers"
        source += f" ({unused:,} more are missing, implausible or too early)" * bool(unused)
        notes = (_per_covered(source), *_findings(data, readings, units, claims))
        names = tuple(dict.fromkeys([*_named(units), *_named(claims), *needed]))
        return cls(units, claims, readings, names, notes)

    def weight(self, data: WarrantyData, timeline: Timeline, strata: pd.DataFrame) -> Weight:
        starts = _steps(data, timeline.first_sale, timeline.as_of)
        middles = ((starts + np.append(starts[1:] - 1, starts[-1])) / 2).clip(0.25)
        values, errors = self.shares(data, strata, middles)
        kept = principal_errors(np.moveaxis(errors, 2, 0))
        return Weight(axis="age", starts=starts, values=values, errors=list(kept))

    def shares(
        self, data: WarrantyData, strata: pd.DataFrame, ages: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """p(a) by stratum and age in ticks, and its errors along a further axis."""
        rates = self.of_claims if set(_named(self.of_claims)) <= set(strata) else self.of_units
        if set(limit_columns(data)) <= set(strata):
            limits, which = np.unique(usage_limits(data, strata), return_inverse=True)
            mix = np.eye(len(limits))[which][..., None]
        else:
            limits, mix = self._mix_of_limits(strata, ages)
        values, errors = _by_limit(rates, strata, limits, ages)
        shares = np.sum(values * mix, axis=1).clip(_LEAST_SHARE, 1)
        return shares, np.sum(errors * mix[..., None], axis=1)

    @property
    def unit_by(self) -> tuple[str, ...]:
        """The columns of the units by which usage differs."""
        return _named(self.of_units)

    def _mix_of_limits(
        self, strata: pd.DataFrame, ages: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """The distinct limits, and each one's share of the failures by stratum, limit and age.

        Each claim stands for 1/p(a) failures. The mix changes with age, as shorter cover runs out.
        """
        readings = self.readings
        assert readings is not None
        limits, which = np.unique(readings.limit, return_inverse=True)
        groups, group = distinct_rows(readings.columns[[n for n in self.by if n in strata]])
        step = np.searchsorted((ages[1:] + ages[:-1]) / 2, readings.age)
        covered = _by_limit(self.of_units, groups, limits, ages)[0]
        cell = np.ravel_multi_index((group, which, step), covered.shape)
        failures = np.bincount(cell, minlength=covered.size).reshape(covered.shape)
        failures = failures / covered.clip(_LEAST_COVERED)
        failures = np.vstack([failures, failures.sum(axis=0)[None]])  # for groups with no reading
        share, mix = failures.sum(axis=2), np.zeros(failures.shape)
        for column in range(len(ages)):
            share = failures[..., column] + _PRIOR_CLAIMS * share / share.sum(axis=1)[:, None]
            mix[..., column] = share / share.sum(axis=1)[:, None]
        return limits, mix[place_among(strata, groups)]


def _named(rates: UsageRates | GivenRates) -> tuple[str, ...]:
    """Those of the user's own columns on which the rates depend."""
    return tuple(name for name in rates.by if name != _LIMIT)


def _by_limit(
    rates: UsageRates | GivenRates, rows: pd.DataFrame, limits: FloatArray, ages: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """p(a) by row, limit and age, and its errors along a further axis."""
    parts = [rates.cdf(rows.assign(**{_LIMIT: limit}), limit / ages) for limit in limits]
    values, errors = zip(*parts, strict=True)
    return np.stack(values, axis=1), np.stack(errors, axis=1)


def read_odometers(data: WarrantyData, by: Sequence[str]) -> tuple[Readings, int]:
    """The usable readings with the `by` columns, and the number of claims that have none."""
    where, axis, by = data.inputs.claims.name, data.axis, list(dict.fromkeys(by))
    fix = "or give tabulate the distribution of usage a year as usage_rate=."
    if not data.has("usage"):
        raise DataError(
            f'{where} has no odometers. Name them with claims_columns={{"usage": HEADING}}, {fix}'
        )
    claims = claims_by(data, by, ["usage", "claims", *["unit"] * data.has_unit_ids])
    claims = claims[claims["claims"] > 0]
    sale = axis.ticks(claims["sale"])
    age = axis.ticks(claims["time"]) - sale
    soonest = _SOONEST_DAYS if axis.unit == "day" else _SOONEST
    usage = claims["usage"].to_numpy(float, na_value=np.nan)
    rate = divide(usage, age * (age >= soonest), np.nan)
    good = np.isfinite(rate) & ~implausible(rate, None)
    if good.sum() < FEWEST_CLAIMS:
        raise DataError(
            f"{where} has {good.sum()} usable odometers, and the usage limit cannot be allowed for "
            f"from under {FEWEST_CLAIMS}. Wait for more, {fix}"
        )
    followed = axis.ticks(np.minimum(claims["end"].to_numpy(float), data.terms.as_of)) - sale
    unit = claims["unit"].to_numpy() if "unit" in claims else np.arange(len(claims))
    columns = claims.loc[good, by].reset_index(drop=True)
    columns[_LIMIT] = limit = usage_limits(data, columns)
    readings = Readings(columns, age[good], rate[good], limit, followed[good], unit[good])
    return readings, int(np.count_nonzero(~good))


def usage_differences(data: WarrantyData, by: Sequence[str]) -> str:
    """A sentence if the odometers show that these groups of units differ in usage."""
    if not by:
        return ""
    try:
        readings = read_odometers(data, [*by, *limit_columns(data)])[0]
    except DataError:
        return ""  # too few odometers to tell
    rates = UsageRates.estimate(readings, by)
    return _differences(data, rates) if rates.by else ""


def unequal_usage(data: WarrantyData, by: Sequence[str]) -> list[str]:
    """For a table per unit sold: a caution if its groups of units differ in usage."""
    if not (by and shows_usage(data) and (differences := usage_differences(data, by))):
        return []
    text = (
        f"{differences} Heavy users leave cover sooner, so per unit sold their "
        'groups look better than they are. To compare the groups, tabulate with per="covered".'
    )
    return [Note(text, "unequal usage")]


@contextmanager
def without_usage_warning() -> Iterator[None]:
    """A context in which to make a table that is wanted only for its `for_comparison`."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", _DIFFERS, DataWarning)
        yield


def _steps(data: WarrantyData, first_sale: int, as_of: int) -> IntArray:
    """Even steps of age to the end of cover, and a few long ones after it."""
    last = float(np.max(data.last_covered(np.array([first_sale / data.axis.resolution]))))
    end = last * data.axis.resolution - first_sale if last < np.inf else 2 * (as_of - first_sale)
    parts = np.append(np.arange(_STEPS + 1) / _STEPS, 1.25 ** np.arange(1, _LATER_STEPS + 1))
    return np.unique(np.round(parts * (end + 1))).astype(np.int64)


def _per_covered(source: str) -> str:
    text = (
        f"Exposure is weighted by the chance of being within the usage limit, {source}. Rates are "
        "per unit still covered: what they would be with no usage limit."
    )
    return Note(text, "per covered")


def _differences(data: WarrantyData, rates: UsageRates) -> str:
    name, values = next(iter(rates.levels.items()))
    text = f"{_DIFFERS} {quoted(_named(rates))}"
    if len(rates.by) > 1 or len(values) < 2:
        return f"{text}."
    axis = data.axis
    medians = rates.medians(values) * (axis.length("year") if axis.unit else 1) * axis.resolution
    low, high = (
        f"{float(f'{medians[row]:.3g}'):,.10g} ({values[name].iloc[row]})"
        for row in (medians.argmin(), medians.argmax())
    )
    return f"{text}: the median a {'year' if axis.unit else 'time unit'} runs from {low} to {high}."


def _findings(
    data: WarrantyData, readings: Readings, units: UsageRates, claims: UsageRates
) -> list[str]:
    notes = [f"{_differences(data, units)} Each group has its own weight."] if _named(units) else []
    if own := [name for name in claims.by if name in data.claim_attributes]:
        notes.append(
            f"The odometers differ by {quoted(own)}, so some kinds of claim follow usage more than "
            "others. Each kind has its own weight."
        )
    notes += _follows_usage(readings)
    groups = distinct_rows(readings.columns[list(units.by)])[0]
    shares, errors = units.cdf(groups, np.array([np.median(readings.limit / readings.age)]))
    if (error := divide(np.linalg.norm(errors, axis=2), shares).max()) > _UNCERTAIN:
        notes.append(
            f"The share of units within the usage limit is known only to {error:.0%}, as few "
            "claims come early enough to show the heaviest users. Give a survey's as usage_rate=."
        )
    return notes


def _follows_usage(readings: Readings) -> list[str]:
    power, se = usage_power(readings)
    if power < max(_CLEAR * se, _MATERIAL_POWER):
        return []
    text = (
        f"Claims follow usage, not age alone: a unit's later claims go as its usage rate to the "
        f"power {power:.1f} (standard error {se:.1g}; 0 is age alone, 1 usage alone). A group that "
        "is used more has more claims for that reason. wg.usage models this."
    )
    return [Note(text, "follows usage")]


def _against_odometers(data: WarrantyData, rates: GivenRates) -> list[str]:
    """A sentence if the given distributions are not those of the units that claim."""
    try:
        readings = read_odometers(data, [*rates.by, *limit_columns(data)])[0]
    except DataError:
        return []  # nothing to check them against
    groups, group = distinct_rows(readings.columns[list(rates.by)])
    # Given its ceiling, each rate's place in the distribution is uniform.
    place, ceiling = np.zeros(len(readings)), readings.limit / readings.age
    for number in range(len(groups)):
        rows, one = group == number, groups.iloc[[number]]
        below, possible = (rates.cdf(one, each[rows])[0][0] for each in (readings.rate, ceiling))
        place[rows] = divide(below, possible, 1)
    mean, se = place.mean(), (12 * len(np.unique(readings.unit))) ** -0.5
    if abs(mean - 0.5) < max(_CLEAR * se, 0.03):
        return []
    text = (
        f"The odometers show {'heavier' if mean > 0.5 else 'lighter'} use than usage_rate= does: "
        f"the average claim is at its {mean:.0%} point, not 50%. Either it is not these units' "
        "usage a year, or claims follow usage. Leave it out to estimate it from the odometers."
    )
    return [Note(text, "usage rate doubted")]
