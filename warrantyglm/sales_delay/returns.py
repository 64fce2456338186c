"""Lifetimes from nothing but total sales and total returns (Akbarov & Wu 2013, section 4)."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from warrantyglm import validation
from warrantyglm.docstrings import documented
from warrantyglm.errors import DataError, ModelWarning, OptionError, warn
from warrantyglm.numerics.arrays import FloatArray, whole_if_possible
from warrantyglm.numerics.distributions import get_family
from warrantyglm.numerics.inference import ParameterEstimates
from warrantyglm.numerics.optimize import Optimum, jacobian
from warrantyglm.plotting import COLOURS, Axes, axes, date_axis, line_style
from warrantyglm.projection.plan import ForecastPlan
from warrantyglm.projection.protocol import Forecastable, Projection
from warrantyglm.results import Description, Result
from warrantyglm.sales_delay.forecast import Returns, project_returns
from warrantyglm.sales_delay.totals import ModelNumber, PeriodTotals, SoldAt, Totals
from warrantyglm.validation import check_option, check_probability, whole_number
from warrantyglm.variance.components import VARIANCE_NAMES, VarianceComponents
from warrantyglm.variance.moments import CellMoments

Life = Literal["weibull", "lognormal", "exponential", "gamma", "loglogistic"]
TotalsVariance = Literal["poisson", "quasi"]
_MEANINGS = {
    1: "no failures before the sale",
    2: "a share p is dead on arrival",
    3: "units fail and age in storage",
}
_LOOSE = 1.0  # a standard error of log λ or log ν above this spans a factor of 50
_VAGUE_SD = 3.0  # of log p, log λ or log ν, where the data say nothing
_POOR_FIT = 1e-3  # a p-value


@dataclass(frozen=True, eq=False, repr=False)
class ReturnsFit(Result, Forecastable):
    """Made by `fit_returns`. Times are in periods."""

    totals: Totals
    ledger: PeriodTotals
    periods: int  # those fitted; any later returns are held out
    optimum: Optimum
    variance: TotalsVariance
    dispersion: float
    df: float  # of the dispersion
    level: float
    notes: tuple[str, ...] = ()

    @property
    def params(self) -> pd.Series:
        """The estimates."""
        return pd.Series(self.totals.natural(self.optimum.x), self.totals.names)

    @property
    def bse(self) -> pd.Series:
        """Standard errors; NaN for a parameter on its bound or not identified."""
        return pd.Series(np.sqrt(np.diag(self.cov_params())), self.totals.names)

    @property
    def log_likelihood(self) -> float:
        """Eq. 20, with its ln n! term."""
        return self.optimum.log_likelihood

    @property
    def aic(self) -> float:
        """Akaike's criterion, from the Poisson likelihood."""
        return 2 * len(self.optimum.x) - 2 * self.log_likelihood

    @property
    def life(self) -> Any:
        """The life of a new unit in use, as a frozen scipy distribution."""
        return self.totals.family.frozen(self.optimum.x[: len(self.totals.family.names)])

    def cov_params(self) -> pd.DataFrame:
        """The covariance of `params`."""
        slopes = np.diag(jacobian(self.totals.natural, self.optimum.x))
        return self._estimates.reported_covariance(slopes)

    def errors(self) -> FloatArray:
        """Independent one-SD changes of the parameters `optimum.x` (rows), for predictions.

        Parameters on a bound or not identified vary too: to fix them would narrow the intervals.
        """
        returns, x = self.ledger.returns[: self.periods], self.optimum.x
        information = -self.totals.likelihood(x, returns, self.ledger.sales)[2] / self.dispersion
        vague = np.where(np.isfinite(self.totals.bounds)[:, 0], _VAGUE_SD**-2, 1e-6)
        curvature, directions = np.linalg.eigh(information + np.diag(vague))
        return (directions / np.sqrt(curvature.clip(1e-6))).T

    def predict(self, periods: int | None = None) -> pd.DataFrame:
        """The `expected` returns in each period from the first, beside `sales` and `returns`.

        Sales after the last one given count as zero.
        """
        ledger = self.ledger
        size = len(ledger.returns) if periods is None else whole_number("periods", periods)
        columns = {
            "sales": whole_if_possible(np.append(ledger.sales, np.zeros(size))[:size]),
            "returns": np.append(ledger.returns, np.full(size, np.nan))[:size],
            "expected": self.totals.means(self.optimum.x, ledger.sales, size),
        }
        return pd.DataFrame(columns, ledger.labels(size))

    def holdout(self, horizons: int | Sequence[int] | None = None) -> pd.Series:
        """The mean squared error over the first K periods after those fitted, for each K."""
        later = self.predict().iloc[self.periods :]
        if later.empty:
            raise OptionError("No returns were held out. Fit to fewer with periods=.")
        asked = np.atleast_1d(len(later) if horizons is None else horizons).tolist()
        for horizon in asked:
            if whole_number("horizon", horizon) > len(later):
                raise OptionError(f"horizon={horizon} is past the {len(later)} periods held out.")
        squares = ((later["returns"] - later["expected"]) ** 2).to_numpy()
        index = pd.Index(asked, name="horizon")
        return pd.Series([squares[:k].mean() for k in asked], index, name="mse")

    def to_frame(self) -> pd.DataFrame:
        """A row per parameter: `estimate`, `se`, and limits on the log scale."""
        lower, upper = self._estimates.limits(self.level)
        upper = np.minimum(upper, np.array(self.totals.bounds)[:, 1])
        limits = {"lower": self.totals.natural(lower), "upper": self.totals.natural(upper)}
        frame = pd.DataFrame({"estimate": self.params, "se": self.bse, **limits})
        return frame.rename_axis("parameter")

    def describe(self) -> Description:
        """The model, the periods and the fit."""
        totals, held = self.totals, len(self.ledger.returns) - self.periods
        scale = f", dispersion {self.dispersion:.3g}" * (self.variance == "quasi")
        facts = {
            "life": f"{totals.family.label}, first failures only",
            "age": f"periods since the sale, at the {totals.sold_at} of its period",
            "cover": "unlimited" if totals.cover == np.inf else f"{totals.cover:g} periods",
            "periods fitted": f"{self.periods}" + f" ({held} more held out)" * bool(held),
            "log-likelihood": f"{self.log_likelihood:,.2f}",
            "AIC": f"{self.aic:,.2f}",
            "variance": VARIANCE_NAMES[self.variance] + scale,
        }
        title = f"Returns by period, Model {totals.model}: {_MEANINGS[totals.model]}"
        return Description(title, facts, self.notes)

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the returns and their fitted means."""
        return _plot([self], ax)

    def project(self, plan: ForecastPlan) -> Projection:
        """Returns in the periods after those fitted, for `forecast` and `reserve`."""
        about = self.describe()
        facts = {"model": about.title, **{k: about.facts[k] for k in ("life", "age", "variance")}}
        components = VarianceComponents(self.variance, self.dispersion, df=self.df)
        fit = (self.totals, self.ledger, self.periods, self.optimum, self.errors, components)
        return project_returns(Returns(*fit, facts, self.notes), plan)

    @property
    def _estimates(self) -> ParameterEstimates:
        covariance = self.dispersion * self.optimum.covariance
        return ParameterEstimates(pd.Index(self.totals.names), self.optimum.x, covariance, self.df)


@dataclass(frozen=True, eq=False, repr=False)
class ReturnsComparison(Result):
    """Made by `compare_returns`. `fits[3]` is the fit of Model 3."""

    fits: dict[int, ReturnsFit]
    horizons: tuple[int, ...]

    def to_frame(self) -> pd.DataFrame:
        """A row per model: `log_likelihood`, `aic`, `mse_K` for each horizon, and the estimates."""
        rows = {
            model: {
                "log_likelihood": fit.log_likelihood,
                "aic": fit.aic,
                **(fit.holdout(self.horizons).add_prefix("mse_") if self.horizons else {}),
                **fit.params,
            }
            for model, fit in self.fits.items()
        }
        return pd.DataFrame.from_dict(rows, orient="index").sort_index().rename_axis("model")

    def describe(self) -> Description:
        """The periods, and each model's cautions."""
        shared = self.fits[1].describe().facts
        facts = {name: shared[name] for name in ("life", "cover", "periods fitted")}
        notes = dict.fromkeys(note for fit in self.fits.values() for note in fit.notes)
        return Description("Three models of returns by period", facts, list(notes))

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the returns and each model's means."""
        return _plot(list(self.fits.values()), ax)


@documented
def fit_returns(
    *,
    sales: ArrayLike,
    returns: ArrayLike,
    model: ModelNumber = 1,
    life: Life = "weibull",
    periods: int | None = None,
    cover: float | None = None,
    sold_at: SoldAt | None = None,
    storage: ArrayLike | None = None,
    assumed_sales: bool = False,
    variance: TotalsVariance = "quasi",
    level: float = 0.95,
) -> ReturnsFit:
    """Fit a life distribution to each period's total sales and returns.

    Parameters
    ----------
    sales, returns : list of float
        Each period's totals, from the first sale on.
    life : {"weibull", "lognormal", "exponential", "gamma", "loglogistic"}
        The distribution of lifetimes.
    periods : int, optional
        Fit only so many returns, and hold out the rest.
    cover : float, optional
        In periods.
    sold_at : {"start", "end"}, optional
        Of their period. By default the start in Model 1, and the end in Models 2 and 3.
    storage : float or list, optional
        Model 3's time on the shelf for each period's sales. By default every unit was built at the
        start of period 1.
    assumed_sales : bool
        Label the result as resting on sales that are not data.
    model : {1, 2, 3}
        No failures before the sale; a share dead on arrival; or failures and ageing in storage.
    variance : {"quasi", "poisson"}
        Whether to allow for more scatter than Poisson's.

    Returns
    -------
    ReturnsFit
        The estimates, which `forecast` takes.

    Examples
    --------
    >>> totals = {"sales": [900, 500], "returns": [9, 15, 14, 12, 15, 11, 13, 12, 9, 12]}
    >>> wg.sales_delay.fit_returns(**totals).params.round(1).tolist()
    [125.7, 0.9]
    """
    check_option("model", model, ModelNumber)
    if storage is not None and model != 3:
        raise OptionError(f"Model {model} makes no use of storage=. Pass model=3.")
    check_option("variance", variance, TotalsVariance)
    check_probability("level", level)
    sold_at = sold_at or ("start" if model == 1 else "end")
    check_option("sold_at", sold_at, SoldAt)
    ledger = PeriodTotals.of(sales, returns)
    limit = (
        np.inf
        if cover is None or np.array_equal(cover, np.inf)
        else validation.number("cover", cover)
    )
    totals = Totals(
        model, get_family(life, "life", Life), sold_at, limit, _storage(storage, ledger)
    )
    periods = len(ledger.returns) if periods is None else whole_number("periods", periods)
    possible = _possible(totals, ledger, periods)
    fitted_returns = ledger.returns[:periods]
    optimum = totals.maximum(fitted_returns, ledger.sales)
    n, mu = (
        fitted_returns[possible],
        totals.means(optimum.x, ledger.sales, periods)[possible].clip(1e-12),
    )
    moments = CellMoments(n[n > 0], mu[n > 0], len(n), len(optimum.x), mu.sum(), mu @ mu)
    scatter = moments.dispersion("fletcher")
    wide = variance == "quasi" and scatter > 1
    cautions = [*_identification(totals, optimum, scatter if wide else 1.0)]
    if special.chdtrc(moments.df, moments.df * scatter) < _POOR_FIT:
        cautions.append(
            f"Model {model} fits poorly: the returns have {scatter:.3g} times the variance of "
            "Poisson counts. Check the sales, and compare the models on held-out periods."
        )
    notes = ["The sales are assumed, not recorded. Every estimate rests on them."] * assumed_sales
    notes += [*ledger.notes, *(warn(caution, ModelWarning) for caution in cautions)]
    dispersion, df = (scatter, moments.df) if wide else (1.0, np.inf)
    return ReturnsFit(totals, ledger, periods, optimum, variance, dispersion, df, level, (*notes,))


@documented
def compare_returns(
    *,
    sales: ArrayLike,
    returns: ArrayLike,
    periods: int | None = None,
    horizons: int | Sequence[int] | None = None,
    life: Life = "weibull",
    cover: float | None = None,
    sold_at: SoldAt | None = None,
    storage: ArrayLike | None = None,
    assumed_sales: bool = False,
) -> ReturnsComparison:
    """Fit Models 1 to 3 of `fit_returns`, and score them on the returns held out.

    Parameters
    ----------
    sales, returns : list of float
        Each period's totals, from the first sale on.
    life : {"weibull", "lognormal", "exponential", "gamma", "loglogistic"}
        The distribution of lifetimes.
    periods : int, optional
        Fit only so many returns, and hold out the rest.
    cover : float, optional
        In periods.
    sold_at : {"start", "end"}, optional
        Of their period. By default the start in Model 1, and the end in Models 2 and 3.
    storage : float or list, optional
        Model 3's time on the shelf for each period's sales. By default every unit was built at the
        start of period 1.
    assumed_sales : bool
        Label the result as resting on sales that are not data.
    horizons : int or list of int, optional
        The numbers of held-out periods to score; by default all of them.

    Returns
    -------
    ReturnsComparison
        A row per model, and their `fits`.

    Examples
    --------
    >>> totals = {"sales": [900, 500], "returns": [9, 15, 14, 12, 15, 11, 13, 12, 9, 12]}
    >>> wg.sales_delay.compare_returns(**totals, periods=8).to_frame().index.tolist()
    [1, 2, 3]
    """
    fit = partial(fit_returns, sales=sales, returns=returns, life=life, periods=periods)
    fit = partial(fit, cover=cover, sold_at=sold_at, assumed_sales=assumed_sales)
    fits = {1: fit(model=1), 2: fit(model=2), 3: fit(model=3, storage=storage)}
    scored = horizons is not None or fits[1].periods < len(fits[1].ledger.returns)
    return ReturnsComparison(fits, tuple(fits[1].holdout(horizons).index) if scored else ())


def _storage(storage: ArrayLike | None, ledger: PeriodTotals) -> FloatArray | None:
    if storage is None:
        return None
    times = validation.numbers("storage", storage)
    if 1 < len(times) < len(np.trim_zeros(ledger.sales, "b")):
        raise OptionError("storage must be one number, or one for each period of sales.")
    return times


def _possible(totals: Totals, ledger: PeriodTotals, periods: int) -> Any:
    """The fitted periods in which the model allows returns. Returns in any other are refused."""
    returns, k = ledger.returns, len(totals.names)
    if periods > len(returns):
        raise OptionError(f"periods={periods} is more than the {len(returns)} periods of returns.")
    if (returned := returns[:periods].sum()) > (sold := ledger.sales[:periods].sum()):
        raise DataError(
            f"There are {returned:,.0f} returns but {sold:,.0f} sales. These models count first "
            "failures only; check that the two lists are not swapped or cumulative."
        )
    typical = np.append(totals.family.start(len(returns)), [-2.0] * (totals.model - 1))
    possible = totals.means(typical, ledger.sales, periods) > 0
    if (stray := ~possible & (returns[:periods] > 0)).any():
        raise DataError(
            f"Period {ledger.labels(periods)[stray.argmax()]} has returns, but no unit is sold and "
            "under cover then. Start both lists at the first sale, and check cover and sold_at."
        )
    if not returned or possible.sum() <= k:
        raise DataError(
            f"Model {totals.model} needs some returns and more than {k} periods with units under "
            f"cover. There are {returned:,.0f} returns in {possible.sum()} such periods."
        )
    return possible


def _identification(totals: Totals, optimum: Optimum, dispersion: float) -> list[str]:
    k, problem = len(totals.family.names), optimum.problem(totals.names)
    sd = np.sqrt(dispersion * np.diag(optimum.covariance))
    cautions = [f"Model {totals.model}: {problem}"] if problem else []
    if (sd[1:k] > _LOOSE / 2).any():
        cautions.append(
            f"Model {totals.model}: these returns hardly tell a rising failure rate from a falling "
            'one, so a forecast far ahead is a guess. life="exponential" assumes a constant rate.'
        )
    if totals.model == 3 and not (sd[k:] < _LOOSE).all():
        cautions.append(
            "storage_rate (λ) and storage_aging (ν) are not identified by these totals: very "
            "different pairs fit about as well. Do not quote those two values, and take the limits "
            "of the life's shape as too narrow."
        )
    return cautions


def _plot(fits: list[ReturnsFit], ax: Axes | None) -> Axes:
    ax, first = axes(ax, xlabel="Period", ylabel="Returns"), fits[0]
    x = first.ledger.positions(len(first.ledger.returns))
    ax.plot(x, first.ledger.returns, "o", color=COLOURS[7], markersize=3.5, label="Returns")
    for place, fit in enumerate(fits):
        label = f"Model {fit.totals.model}"
        ax.plot(x, fit.predict()["expected"].to_numpy(), label=label, **line_style(place))
    if first.periods < len(x):
        ax.axvspan(x[first.periods], x[-1], color="#000000", alpha=0.05, lw=0, label="Held out")
    if x.dtype.kind == "M":
        date_axis(ax)
    ax.set_ylim(bottom=0)
    ax.legend(frameon=False)
    return ax
