"""The parametric, limited-failure and defect-mixture fitters."""

from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from warrantyglm.display import Description, Table
from warrantyglm.errors import OptionError
from warrantyglm.numerics.families import FamilyName, get_family
from warrantyglm.survival import plots
from warrantyglm.survival.checks import RegularFamily
from warrantyglm.survival.estimate import Estimate
from warrantyglm.survival.fitter import LifetimeFitter
from warrantyglm.survival.likelihood import events, seen, take
from warrantyglm.survival.models import Limited, Mixture, Single
from warrantyglm.survival.sample import Sample, numbers

_GRID_POINTS = 40


class ParametricFitter(LifetimeFitter):
    """One family of lifetimes. `params_` are `scale` and `shape`; the lognormal's `mu`, `sigma`."""

    def __init__(self, family: RegularFamily = "weibull", *, level: float = 0.95) -> None:
        super().__init__(Single(get_family(family, allowed=RegularFamily)), level)


class LimitedFailureFitter(LifetimeFitter):
    """Only a share `p` of the units can fail, and their lives follow `family` (Meeker 1987)."""

    def __init__(self, family: RegularFamily = "weibull", *, level: float = 0.95) -> None:
        super().__init__(Limited(get_family(family, allowed=RegularFamily)), level)


class DefectMixtureFitter(LifetimeFitter):
    """Manufacturing defects and failures in use (Majeske 2003).

    A share `p` of units is defective. Dealers find a share `theta` of those: a claim at a duration
    of 0 or less. Customers find the rest by `t_star`, at times from `defect_family` cut off there.
    The other units fail at times from `family`.
    """

    _model: Mixture

    def __init__(
        self,
        t_star: float,
        *,
        family: RegularFamily = "weibull",
        defect_family: FamilyName = "uniform",
        level: float = 0.95,
    ) -> None:
        life = get_family(family, allowed=RegularFamily)
        defect = get_family(defect_family, "defect_family")
        super().__init__(Mixture(life, defect, _checked(t_star)), level)

    @property
    def t_star(self) -> float:
        """The age by which every defect has been found."""
        return self._model.t_star

    def defect_probability(
        self, durations: ArrayLike | None = None, covariates: Any = None
    ) -> pd.Series:
        """The chance that each fitted row, or a claim at each of `durations`, is a defect.

        For a unit without a claim it is the chance that a defect has yet to be found.
        """
        fit, model = self._fitted, self._model
        if durations is None:
            sample, designs, group = fit.sample, fit.predictors.matrices(), fit.predictors.group
        else:
            sample = Sample.of_durations(durations, None, None, None, None, None)
            designs, group = self._at(covariates), np.zeros(len(sample.weight), dtype=int)
        chance = np.full(len(group), fit.point(take(designs, group)).eta[0])
        chance = special.expit(chance)
        for rows, event in events(*seen(model, sample)):
            point = fit.point(take(designs, group[rows]))
            share, in_use = model.components(point)[-1]
            with np.errstate(all="ignore"):
                own = in_use.log(event, point)
                assert own is not None
                chance[rows] = np.abs(np.expm1((share + own - model.log(event, point)).value))
        return pd.Series(chance, sample.index, name="defect_probability")

    def profile_t_star(self, values: ArrayLike | None = None) -> "TStarProfile":
        """Refit at each t* in `values`; by default at up to 40 of the earlier failure times."""
        fit = self._fitted
        if values is None:
            times = np.unique(fit.sample.upper[fit.sample.failed & (fit.sample.upper > 0)])
            times = times[times <= max(3 * self.t_star, times[0])][: max(len(times) - 3, 1)]
            chosen = np.linspace(0, len(times) - 1, _GRID_POINTS).round().astype(int)
            values = np.append(times[chosen], self.t_star)
        rows = []
        for t_star in np.unique(numbers("values", values)):
            other = Estimate.find(
                replace(self._model, t_star=_checked(t_star)), fit.sample, fit.formula
            )
            params = zip(other.predictors.labels, self._natural(other.linear), strict=True)
            head = {"t_star": t_star, "log_likelihood": other.optimum.log_likelihood}
            rows.append({**head, **dict(params), "status": other.optimum.status})
        if not rows:
            raise OptionError("values is empty. Give the values of t* to try.")
        frame = pd.DataFrame(rows)
        best = float(frame.at[frame["log_likelihood"].idxmax(), "t_star"])
        note = (
            "The likelihood jumps as t* passes each claim, so it is a guide and gives no interval. "
            "Standard errors take t* as known."
        )
        about = Description("Profile over t*", {"highest at": f"{best:g}"}, (note,))
        return TStarProfile(frame, about, best, self._time_label)


@dataclass(frozen=True, eq=False, repr=False)
class TStarProfile(Table):
    """The maximum log-likelihood and the estimates at each t*. It is highest at `best`."""

    best: float
    _time_label: str

    def plot(self, ax: Any = None) -> Any:
        """The log-likelihood against t*."""
        return plots.plot_t_star(self._frame, self.best, self._time_label, ax)


def _checked(t_star: Any) -> float:
    if isinstance(t_star, bool) or not isinstance(t_star, Real) or not 0 < float(t_star) < np.inf:
        raise OptionError(
            f"t_star={t_star!r} must be a positive age, in the unit of the durations."
        )
    return float(t_star)
