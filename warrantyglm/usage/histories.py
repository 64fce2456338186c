"""What the likelihood needs to know of each unit, as arrays."""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from warrantyglm.numerics.arrays import FloatArray, IntArray
from warrantyglm.numerics.quadrature import condense


@dataclass(frozen=True, eq=False)
class Histories:
    """A row for each unit with claims, and for each pool of alike units without."""

    units: FloatArray
    start: FloatArray  # the age at which observation begins
    stop: FloatArray  # τ*: the age at which it ends, unless the usage limit comes first
    x: FloatArray  # covariates, standardised
    log_rate: FloatArray  # NaN where unknown
    claims: IntArray
    sum_age: FloatArray  # over the unit's claims
    sum_log_age: FloatArray
    last_age: FloatArray  # the unit was still within the usage limit at this age

    @classmethod
    def claim_free(
        cls, units: FloatArray, start: FloatArray, stop: FloatArray, x: FloatArray
    ) -> "Histories":
        """Pools with no claims and unknown usage."""
        zero = np.zeros(len(units))
        return cls(units, start, stop, x, zero + np.nan, zero.astype(int), zero, zero, zero)

    def __len__(self) -> int:
        return len(self.units)

    def __getitem__(self, rows: Any) -> "Histories":
        return Histories(*(getattr(self, field.name)[rows] for field in fields(self)))

    def __add__(self, other: "Histories") -> "Histories":
        pairs = ((getattr(self, f.name), getattr(other, f.name)) for f in fields(self))
        return Histories(*(np.concatenate(pair) for pair in pairs))

    def kinks(self, usage_limit: float) -> FloatArray:
        """For each row, the log rates at which the limit meets the ends of what is known."""
        ages = [age for age in (self.stop, self.start, self.last_age) if age.any()]
        if usage_limit == np.inf or not ages:
            return np.empty((len(self), 0))
        with np.errstate(divide="ignore"):
            return np.log(usage_limit / np.column_stack(ages))

    def condensed(self, width: float) -> "Histories":
        """Claim-free pools of unknown usage, with their follow-up times put on a few Gauss points.

        The log chance of no claim is smooth in log τ* on the scale of σ, so with `width` near σ
        the log-likelihood is unchanged, and its cost no longer grows with the number of sale dates.
        """
        alike = np.column_stack([self.start, self.x])
        order = np.lexsort(alike.T)
        changes = np.flatnonzero(np.diff(alike[order], axis=0).any(axis=1)) + 1
        if len(changes) > len(self) / 8 or not len(self):
            return self
        groups = np.split(order, changes)
        rules = [condense(np.log(self.stop[g]), self.units[g], width=width) for g in groups]
        first = np.repeat([group[0] for group in groups], [len(rule[0]) for rule in rules])
        log_stop, units = (np.concatenate(part) for part in zip(*rules, strict=True))
        return replace(self[first], stop=np.exp(log_stop), units=units)
