"""Rows that the user chooses by the values of a column."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from warrantyglm.data.attributes import attribute_columns
from warrantyglm.data.labels import is_among, quoted, spelled
from warrantyglm.data.production import Derivation
from warrantyglm.errors import OptionError, suggest
from warrantyglm.io.source import Source
from warrantyglm.numerics.arrays import BoolArray, FloatArray
from warrantyglm.time_axis import TimeAxis


@dataclass(frozen=True)
class Column:
    """Where a name that the user gave stands in the typed tables."""

    name: str
    in_sales: str | None  # None for an attribute of the claims
    in_claims: str | None  # of an attribute; or of a covariate, where claims have no unit id
    derivation: Derivation | None = None  # from the date `in_sales`

    @classmethod
    def named(
        cls, name: Any, sales: Source, claims: Source, periods: Mapping[str, Derivation]
    ) -> "Column":
        """A covariate, an attribute, or one of the `periods` of production or sale."""
        attributes = attribute_columns(sales, claims)
        by_id = "unit_id" in sales.headings and "unit_id" in claims.headings
        if name in attributes:
            return cls(name, None, attributes[name])
        if name in sales.covariates:
            return cls(name, sales.covariates[name], None if by_id else claims.covariates.get(name))
        if name in periods:
            date = "sale_date" if name.startswith("sale_") else "production_date"
            return cls(
                name, date, date if date in claims.headings and not by_id else None, periods[name]
            )
        for table in (sales, claims):
            for role in (
                role for role, heading in table.headings.items() if name in (role, heading)
            ):
                raise OptionError(
                    f"{table.where(role)} is the {role}, and rows cannot be chosen by that. Filter "
                    "the table before loading it, or copy the column under another heading."
                )
        hint = suggest(name, [*sales.covariates, *attributes, *periods])
        raise OptionError(f'"{name}" is not a column of {sales.name} or {claims.name}.{hint}')

    def derived(self, times: FloatArray, axis: TimeAxis) -> pd.Series:
        """The period in which each time falls."""
        assert self.derivation is not None
        return pd.Series(self.derivation(times, times, axis))

    def levels(self, sales: Source, claims: Source) -> pd.Series:
        """The values that a covariate or an attribute has."""
        return sales.levels(self.in_sales) if self.in_sales else claims.levels(self.in_claims or "")

    def absent(self, values: Iterable[Any], levels: pd.Series) -> dict[Any, str]:
        """Each of the values that no row has, with a message that offers the nearest."""
        return {
            value: f'No row has "{spelled(value)}" in "{self.name}".'
            + suggest(spelled(value), map(spelled, levels))
            for value in values
            if not is_among(levels, [value]).any()
        }


@dataclass(frozen=True)
class Selection:
    """The rows with some values in one column are the only ones kept, or are left out."""

    column: Column
    values: tuple[Any, ...]
    keeps: bool

    def drops(self, values: pd.Series) -> BoolArray:
        """Which values of the column leave their rows out."""
        return np.asarray(is_among(values, self.values) != self.keeps)

    def __str__(self) -> str:
        return f"{self.column.name} is {'not ' * self.keeps}{quoted(self.values)}"
