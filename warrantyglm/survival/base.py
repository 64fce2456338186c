"""What every fitter has in common."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

import numpy as np
import pandas as pd

from warrantyglm.errors import ModelError, ModelWarning, OptionError, warn
from warrantyglm.numerics.arrays import FloatArray
from warrantyglm.results import Description, Result
from warrantyglm.survival.sample import numbers
from warrantyglm.survival.unseen import UsageExits
from warrantyglm.validation import check_probability

State = TypeVar("State")
# Columns of the survivors, where units have covers of their own: its ages still to come.
OWN_COVER = ["covered_from", "covered_to"]


@dataclass(frozen=True, eq=False)
class Origin:
    """What is known of lifetimes that came from `first_claims`."""

    unit: str | None = None
    survivors: pd.DataFrame | None = None
    unreported: pd.DataFrame | None = None
    cover: float = np.inf
    facts: Mapping[str, str] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    as_of: str = ""
    exits: UsageExits | None = None


class Fitter(Result, Generic[State]):
    """As in lifelines, `fit` returns the fitter, and what it found ends in an underscore."""

    def __init__(self, level: float) -> None:
        check_probability("level", level)
        self.level = level
        self._state: State | None = None
        self._cautions: tuple[str, ...] = ()
        self._origin = Origin()

    @property
    def notes_(self) -> tuple[str, ...]:
        """Everything to distrust in the fit."""
        return (*self._cautions, *self._origin.notes)

    @property
    def time_unit_(self) -> str | None:
        """What the times count, for a fit made by `first_claims`."""
        return self._origin.unit

    def describe(self) -> Description:
        """The model, the data and any cautions."""
        if self._state is None:
            return Description(f"{type(self).__name__}, not yet fitted")
        title, facts = self._heading()
        return Description(title, {**facts, **self._origin.facts}, self.notes_)

    @abstractmethod
    def _heading(self) -> tuple[str, dict[str, str]]: ...

    @property
    def _fitted(self) -> State:
        if self._state is None:
            raise ModelError(f"This {type(self).__name__} has not been fitted. Call fit first.")
        return self._state

    @property
    def _time_label(self) -> str:
        return f"Age ({self.time_unit_}s)" if self.time_unit_ else "Age"

    def _begin(self) -> None:
        """Forget any earlier fit, so that a failed one cannot leave its results behind."""
        self._state, self._cautions, self._origin = None, (), Origin()

    def _keep(self, state: State, cautions: list[str]) -> None:
        self._state = state
        self._cautions = tuple(warn(caution, ModelWarning) for caution in cautions if caution)

    def _level(self, level: float | None) -> float:
        level = self.level if level is None else level
        check_probability("level", level)
        return level

    def preview(self) -> pd.DataFrame:
        return pd.DataFrame() if self._state is None else self.to_frame()


def by_time(values: FloatArray, times: FloatArray, name: str) -> pd.Series:
    """Values indexed by their times, as lifelines returns them."""
    return pd.Series(values, index=pd.Index(times, name="time"), name=name)


def shares(name: str, values: Any, whole: float = 1) -> FloatArray:
    """Shares of `whole` that lie strictly between none and all, as fractions."""
    given = numbers(name, values)
    if (odd := given[(given <= 0) | (given >= whole)]).size:
        raise OptionError(f"{name}={odd[0]:g} must lie between 0 and {whole:g}.")
    return given / whole
