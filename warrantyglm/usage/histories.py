"""What the likelihood needs to know of each unit, as arrays."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from warrantyglm.numerics.arrays import BoolArray, FloatArray, IntArray, sum_by
from warrantyglm.numerics.quadrature import condense

_STOPS = 3  # Gauss points for a follow-up time that is not known exactly
_POOLS = 25  # and the number of groups into which such times are pooled


class Claims(NamedTuple):
    """The claims of one type. Each but `ages` is a column, with a row for each history."""

    n: IntArray
    sum_age: FloatArray
    sum_log_age: FloatArray
    first: IntArray  # where the unit's claims begin in `ages`
    ages: FloatArray


@dataclass(frozen=True, eq=False)
class Histories:
    """A row for each unit with claims, and for each pool of alike units without.

    A late report or a vague sale date makes τ* uncertain. A unit then expects the claims between
    `start` and each of its `stops`, times their `shares`, which add up to 1 or less.
    """

    units: FloatArray
    start: FloatArray  # the age at which observation begins
    stops: FloatArray  # τ*: the age at which it ends, unless the usage limit comes first
    shares: FloatArray
    x: FloatArray  # covariates, standardised
    log_rate: FloatArray  # NaN where unknown
    last_age: FloatArray  # the unit was still within the usage limit at this age
    # The next four have a column for each type of claim. The type that is reported comes first.
    counts: IntArray
    sum_age: FloatArray  # over the unit's claims
    sum_log_age: FloatArray
    first: IntArray
    ages: FloatArray  # of all claims, by unit and type; not cut when rows are chosen

    def __len__(self) -> int:
        return len(self.units)

    def __getitem__(self, rows: Any) -> "Histories":
        names = (field.name for field in fields(self) if field.name != "ages")
        return replace(self, **{name: getattr(self, name)[rows] for name in names})

    def __add__(self, other: "Histories") -> "Histories":
        other = replace(other, first=other.first + len(self.ages))
        pairs = ((getattr(self, f.name), getattr(other, f.name)) for f in fields(self))
        return Histories(*(np.concatenate(pair) for pair in pairs))

    @property
    def claims(self) -> IntArray:
        """Each row's claims of the type that is reported."""
        return self.counts[:, 0]

    @property
    def claimed(self) -> BoolArray:
        """Whether each row has a claim of any type."""
        return self.counts.sum(axis=1) > 0

    @cached_property
    def stop(self) -> FloatArray:
        """The mean of τ*."""
        return (self.shares * self.stops).sum(axis=1) + (1 - self.shares.sum(axis=1)) * self.start

    @property
    def exact(self) -> bool:
        """Whether every τ* is known."""
        return self.stops.shape[1] == 1

    def of_type(self, kind: int) -> Claims:
        """The claims of one type."""
        at = np.s_[:, kind, None]
        return Claims(
            self.counts[at], self.sum_age[at], self.sum_log_age[at], self.first[at], self.ages
        )

    def blank(self) -> "Histories":
        """The same units with no claims and unknown usage."""
        names = ("last_age", "counts", "sum_age", "sum_log_age")
        none = {name: np.zeros_like(getattr(self, name)) for name in names}
        return replace(self, log_rate=np.full(len(self), np.nan), **none)

    def kinks(self, usage_limit: float) -> FloatArray:
        """For each row, the log rates at which the limit meets the ends of what is known."""
        ages = [age for age in (*self.stops.T, self.start, self.last_age) if age.any()]
        if usage_limit == np.inf or not ages:
            return np.empty((len(self), 0))
        with np.errstate(divide="ignore"):
            return np.log(usage_limit / np.column_stack(ages))

    def merged(self) -> "Histories":
        """Units of unknown usage whose histories are the same, on one row each."""
        claims = self.counts, self.sum_age, self.sum_log_age, self.last_age
        group, first = distinct(self.start, self.stops, self.shares, self.x, *claims)
        return replace(self[first], units=sum_by(group, self.units, 0))

    def pooled(self, group: IntArray) -> "Histories":
        """A row for each group of claim-free pools of unknown usage that share their `start`."""
        units, order = sum_by(group, self.units, 0), np.argsort(group, kind="stable")
        weight, edges = self.units / units[group], np.searchsorted(group[order], range(len(units)))
        pools, x = self[order[edges]], np.zeros((len(units), self.x.shape[1]))
        np.add.at(x, group, weight[:, None] * self.x)
        if self.exact:
            stops = sum_by(group, weight * self.stop, 0)[:, None]
            return replace(pools, units=units, x=x, stops=stops)
        stops, shares = pools.stops.copy(), pools.shares.copy()
        for k, rows in enumerate(np.split(order, edges)[1:]):
            weighted_shares = weight[rows, None] * self.shares[rows]
            stops[k], shares[k] = few_stops(
                pools.start[k], self.stops[rows].ravel(), weighted_shares.ravel()
            )
        return replace(pools, units=units, x=x, stops=stops, shares=shares)

    def condensed(self, width: float) -> "Histories":
        """Claim-free pools of unknown usage, with their follow-up times put on a few Gauss points.

        The log chance of no claim is smooth in log τ* on the scale of σ, so with `width` near σ
        the log-likelihood is unchanged, and its cost no longer grows with the number of sale dates.
        Uncertain times are pooled with their neighbours instead, which keeps the expected claims.
        """
        alike = np.column_stack([self.start, self.x])
        order = np.lexsort(alike.T)
        changes = np.flatnonzero(np.diff(alike[order], axis=0).any(axis=1)) + 1
        if len(changes) > len(self) / 8 or not len(self):
            return self
        if not self.exact:
            steps = np.ceil(_POOLS * np.sqrt(self.stop / self.stop.max()))
            return self.pooled(distinct(alike, steps)[0])
        parts = np.split(order, changes)
        rules = [condense(np.log(self.stop[g]), self.units[g], width=width) for g in parts]
        first = np.repeat([part[0] for part in parts], [len(rule[0]) for rule in rules])
        log_stop, units = (np.concatenate(part) for part in zip(*rules, strict=True))
        return replace(self[first], stops=np.exp(log_stop)[:, None], units=units)


def distinct(*keys: np.ndarray) -> tuple[IntArray, IntArray]:
    """For each row of the keys a number, from 0, that equal rows share; and the first of each."""
    _, first, group = np.unique(np.column_stack(keys), True, True, axis=0)
    return group.ravel(), first


def few_stops(start: float, stops: FloatArray, shares: FloatArray) -> tuple[FloatArray, FloatArray]:
    """A Gauss rule in √τ*, which suits a rate that is steep near the sale as well as a flat one."""
    roots, weights = condense(np.sqrt(stops), shares * (stops > start), width=np.inf, order=_STOPS)
    spare = _STOPS - len(roots)
    return np.append(roots**2, [start] * spare), np.append(weights, [0.0] * spare)
