"""The covariates x of eq. 31."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from warrantyglm.data.dataset import WarrantyData
from warrantyglm.errors import ModelError, OptionError
from warrantyglm.numerics.arrays import FloatArray
from warrantyglm.numerics.formula import Design, columns_used
from warrantyglm.usage.additive import ALPHAS

_PARAMETERS = {"scale", "shape", "growth", "beta", "phi", "mu", "sigma", *ALPHAS}


@dataclass(frozen=True, eq=False)
class Covariates:
    """A formula's columns, less the intercept, centred on the claims and scaled by the fleet.

    With that centre, a level without claims upsets only its own coefficient.
    """

    design: Design | None
    centre: FloatArray
    spread: FloatArray

    @staticmethod
    def columns(formula: str | None, data: WarrantyData) -> list[str]:
        """The columns of the sales table that `formula` reads."""
        if formula is None:
            return []
        if not isinstance(formula, str):
            raise OptionError(f'formula={formula!r} must be text, such as "C(plant) + power".')
        return columns_used(formula.split("~", 1)[-1], data.covariates)

    @classmethod
    def learn(
        cls, formula: str | None, rows: pd.DataFrame, units: FloatArray, claims: FloatArray
    ) -> tuple["Covariates", FloatArray]:
        """The covariates, and their standardised values on `rows`."""
        if formula is None:
            return cls(None, np.empty(0), np.empty(0)), np.empty((len(rows), 0))
        design = Design.learn(formula, rows)
        if design.names[:1] != ["Intercept"]:
            raise ModelError(f'"{formula}" must keep its intercept, which is the baseline.')
        if taken := _PARAMETERS.intersection(design.names):
            name = min(taken)
            raise ModelError(f'"{name}" names a parameter of the model. Write it as I({name}).')
        x = design.matrix()[:, 1:]
        scatter = np.sqrt(units / units.sum())[:, None] * (x - units @ x / units.sum())
        spread = np.linalg.norm(scatter, axis=0)
        new = np.zeros(x.shape[1])
        pivots = np.abs(np.diag(np.linalg.qr(scatter, mode="r")))
        new[: len(pivots)] = pivots
        if (aliased := new <= 1e-7 * spread + 1e-12 * np.abs(x).max(axis=0)).any():
            raise ModelError(
                f'The term "{design.names[1 + aliased.argmax()]}" is constant, or is made up of '
                "the terms before it. Leave it out of the formula."
            )
        centre = claims @ x / claims.sum()
        return cls(design, centre, spread), (x - centre) / spread

    @property
    def names(self) -> list[str]:
        """patsy's label for each coefficient."""
        return self.design.names[1:] if self.design else []

    def at(self, values: Mapping[str, object]) -> FloatArray:
        """One standardised row."""
        if self.design is None:
            raise OptionError("covariates= needs a model with a formula.")
        if not (
            isinstance(values, Mapping | pd.Series) and all(map(np.isscalar, dict(values).values()))
        ):
            raise OptionError('covariates= must give one value of each, like {"plant": "A"}.')
        row = pd.DataFrame({name: [value] for name, value in values.items()})
        return (self.design.matrix(row)[:, 1:] - self.centre) / self.spread
