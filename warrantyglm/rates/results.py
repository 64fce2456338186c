"""`ClaimRates`: curves of claims or cost per unit by age, and what can be asked of them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from warrantyglm.errors import OptionError, suggest
from warrantyglm.numerics.arrays import FloatArray, divide
from warrantyglm.numerics.inference import critical_value
from warrantyglm.plotting import Axes, plot_curves
from warrantyglm.projection.analytic import AnalyticProjection
from warrantyglm.projection.plan import ForecastPlan, TailRates
from warrantyglm.projection.protocol import Forecastable, Projection
from warrantyglm.rates.curve import Curve, VarianceOptions, frailty_variance, poisson_terms
from warrantyglm.rates.forecast import CurveModel
from warrantyglm.rates.sample import AgeClasses, Bins, CurveMoments
from warrantyglm.results import Description, Result, Table, format_number
from warrantyglm.tables.table import ClaimTable
from warrantyglm.variance.components import VARIANCE_NAMES, Variance

Measure = Literal["claims", "cost"]
Key = tuple[Any, ...]
_WIDER = 1.1  # 95% limits that should be this much wider cover only 92%


@dataclass(frozen=True, eq=False, repr=False)
class AgeTable(Table):
    """A quantity by age with limits: a difference of two curves, or a prediction."""

    _value: str
    _by: tuple[str, ...] = ()

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw it with its band."""
        about = self._about
        return plot_curves(self._frame, self._by, self._value, about.facts["age"], about.title, ax)


@dataclass(frozen=True, eq=False, repr=False)
class ClaimRates(Result, Forecastable):
    """Made by `claim_rates` and `cost_rates`: one curve for each value of the `by` columns."""

    table: ClaimTable
    by: tuple[str, ...]
    bins: Bins
    level: float
    measure: Measure
    method: VarianceOptions
    curves: Mapping[Key, Curve]
    notes: tuple[str, ...]
    refit: Callable[[ClaimTable], "ClaimRates"]  # the same call on another table
    by_class: "ClaimRates | None" = None  # Λ of each cost class (eq. 9.2)

    @property
    def variance(self) -> Variance:
        """The kind of variance used."""
        return self.method.variance

    @property
    def dispersion(self) -> Any:
        """σ²: a number, or a Series by group. Under `poisson` it is 1."""
        return self._by_group(lambda curve: self._sigma_squared(curve.sample))

    @property
    def frailty(self) -> Any:
        """The variance of the unit frailties: a number, or a Series by group."""
        from_cells = self.method.frailty_from_cells
        return self._by_group(
            lambda curve: CurveMoments(curve.sample).frailty(from_cells=from_cells)[0]
        )

    def to_frame(self) -> pd.DataFrame:
        """The `by` columns, `age`, `claims`, `at_risk`, `rate`, `cumulative`, `se` and its limits.

        `rate` is per unit for a whole period or bin. `cumulative` runs from sale to the end of
        that age, so it takes only the part of a period that units spend sold and under cover.
        """
        counts = self.measure != "cost"
        return self._stacked(lambda curve: curve.to_frame(self.level, counts=counts))

    def residuals(self) -> pd.DataFrame:
        """Each cell's standardised count: eq. 2.13 under `mixed`, otherwise eq. 2.8."""

        def of(curve: Curve) -> pd.DataFrame:
            sample = curve.sample
            counts, means = sample.grid(sample.events.claims), sample.exposure * sample.rate
            if self.variance == "mixed":
                variance = means * (1 + curve.components.frailty * sample.frailty_excess())
            else:
                variance = means * self._sigma_squared(sample)
            observed = row, place = np.nonzero(sample.exposure)
            sale = sample.table.cohorts["sale"].to_numpy()[row]
            return pd.DataFrame(
                {
                    "sale": sale,
                    "sold": sample.table.timeline.dates(sale),
                    "age": sample.edges[place + 1] - 1,
                    "claims": counts[observed],
                    "expected": means[observed],
                    "residual": divide(counts - means, np.sqrt(variance))[observed],
                }
            )

        return self._stacked(of)

    def difference(self, first: Any, second: Any) -> AgeTable:
        """The curve of group `first` minus that of `second`, at the ages both have reached."""
        keys = self._key(first), self._key(second)
        differ = [name for name, a, b in zip(self.by, *keys, strict=True) if a != b]
        if not differ or not set(differ) <= set(self.table.by):
            raise OptionError("A difference needs two different groups of one table.")
        one, other = (self.curves[key] for key in keys)
        if set(differ) & set(self.table.unit_by):
            variance = one.sampling_variance + other.sampling_variance
            parts = sum(curve.sampling_variance**2 / curve.df for curve in (one, other))
            df = divide(variance**2, parts, np.inf)
        else:
            variance, df = self._same_units(one, other)
        se = np.sqrt(variance + np.sum((one.errors - other.errors) ** 2, axis=0))
        gap, half = one.cumulative - other.cumulative, critical_value(self.level, df) * se
        frame = pd.DataFrame({"age": one.sample.edges[1:] - 1, "difference": gap, "se": se})
        frame = frame.assign(lower=gap - half, upper=gap + half)
        shared = (one.sample.at_risk > 0) & (other.sample.at_risk > 0)
        title = f"{self.measure.capitalize()} per unit, {first} minus {second}"
        about = replace(self.describe(), title=title)
        return AgeTable(frame[shared].reset_index(drop=True), about, "difference")

    def finite_population(self) -> AgeTable:
        """M(a): what the units sold so far will have averaged by each age (eqs. 6.1-6.4).

        The limits are for that outcome and close once every unit has passed the age. They allow for
        unit frailty, except under `"quasi"` and `"poisson"`, which keep the paper's variance σ²μ.
        """
        with_frailty, widenings = self.variance not in ("quasi", "poisson"), [1.0]

        def of(curve: Curve) -> pd.DataFrame:
            sample, units = curve.sample, curve.sample.table.cohorts["units"].sum()
            unseen = (1 - divide(sample.at_risk, units * sample.span)).round(12).clip(0)
            terms = poisson_terms(sample, curve.values, curve.weight) * unseen
            of_exposure, sigma_squared = (
                np.sum(curve.errors**2, axis=0),
                self._sigma_squared(sample),
            )
            plain = np.sqrt(sigma_squared * np.cumsum(terms) + of_exposure)
            frailty = np.nan_to_num(CurveMoments(sample).frailty()[0])
            shared = frailty_variance(sample, curve.values, curve.weight, sample.span / units)
            # Frailty explains a part of the cells' dispersion, which must not count twice.
            explained = frailty * divide(sample.frailty_excess().sum(), np.sum(sample.exposure > 0))
            rest = max(sigma_squared - float(explained), min(sigma_squared, 1))
            shared *= frailty * (np.cumsum(unseen * (sample.at_risk > 0)) > 0)
            full = np.sqrt(rest * np.cumsum(terms) + shared + of_exposure)
            widenings.append(float(divide(full[-1], plain[-1], 1)))
            se = full if with_frailty else plain
            mean, half = curve.cumulative, critical_value(self.level) * se
            so_far = np.cumsum(sample.total(curve.values)) / units
            frame = pd.DataFrame({"age": sample.edges[1:] - 1, "expected": mean, "se": se})
            frame = frame.assign(lower=np.maximum(mean - half, np.minimum(so_far, mean)))
            return frame.assign(upper=mean + half)[sample.at_risk > 0]

        frame, about = self._stacked(of), self.describe()
        variance = f"quasi-Poisson, {self.method.dispersion} dispersion"
        facts = {**about.facts, "variance": variance + ", with unit frailty" * with_frailty}
        notes = tuple(about.notes)
        if not with_frailty and max(widenings) > _WIDER:
            notes += (
                "Some units claim more than others, which would widen the last limits by "
                f"{max(widenings) - 1:.0%}. To allow for it, leave out variance= and dispersion=.",
            )
        if self.variance == "poisson":
            facts["variance"] = "Poisson"
        about = Description(f"Eventual {self.measure} per unit sold", facts, notes)
        return AgeTable(frame, about, "expected", self.by)

    def failure_rates(self, covered: ArrayLike | Callable[[Any], ArrayLike]) -> AgeTable:
        """Failures per unit (eq. 10.1), given the chance that one at each age becomes a claim.

        `covered` is a number, a value for each age, or a function of age. It is taken as known.
        """
        if self.table.per == "covered":
            raise OptionError(
                "These rates are per unit still covered, so they are failure rates already. For a "
                'chance of your own, tabulate with per="sold".'
            )
        ages = np.arange(self.table.exposure.n_ages)
        chance = np.asarray(covered(ages) if callable(covered) else covered)
        chance = np.full(len(ages), chance) if chance.ndim == 0 else chance[: len(ages)]
        numbers = chance.shape == ages.shape and chance.dtype.kind in "iuf"
        if not numbers or not np.all((chance > 0) & (chance <= 1)):
            raise OptionError(f"covered needs a chance in (0, 1] for ages 0 to {ages[-1]}.")

        def of(curve: Curve) -> pd.DataFrame:
            sample, by_age = curve.sample, curve.sample.table.exposure.by_age()
            share = divide(sample.in_classes(by_age * chance), sample.at_risk, 1)
            scaled = Curve.estimate(sample, curve.values, self.method, sample.span / share)
            frame = scaled.to_frame(self.level, counts=self.measure == "claims")
            return frame.assign(rate=frame["rate"] / share[sample.at_risk > 0])

        what = "Failures" if self.measure == "claims" else "Cost of all failures"
        about = replace(self.describe(), title=f"{what} per unit, covered or not")
        return AgeTable(self._stacked(of), about, "cumulative", self.by)

    def describe(self) -> Description:
        """The clock, the delay and the variance used."""
        table, variance = self.table, f"{self.variance} ({VARIANCE_NAMES[self.variance]})"
        known = (c.components for c in self.curves.values() if c.components.variance != "poisson")
        extras = sorted({c.frailty if self.variance == "mixed" else c.dispersion for c in known})
        if extras:
            name: str = "frailty variance" if self.variance == "mixed" else self.method.dispersion
            name += " dispersion" * (self.variance == "quasi")
            sizes = dict.fromkeys(map(format_number, (extras[0], extras[-1])))
            variance += f", {name} {' to '.join(sizes)}"
        facts = table.facts("age", "as of", "exposure", "reporting delay")
        facts |= {"variance": variance, "level": f"{100 * self.level:g}%"}
        return Description(f"{self.measure.capitalize()} per unit", facts, self.notes)

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the cumulative curves, with bands when there are few."""
        clock, title = self.table.timeline.name, f"Cumulative {self.measure} per unit"
        return plot_curves(self.to_frame(), self.by, "cumulative", clock, title, ax)

    def project(self, plan: ForecastPlan) -> Projection:
        """The rates carried into the future, for `forecast` and `reserve`."""
        return AnalyticProjection.of_fit(self, ClaimRates._model, plan)

    def _model(self) -> CurveModel:
        return CurveModel(self.table, self.by, [*self.curves.values()], self.method, self.measure)

    def tail_for(self, table: ClaimTable) -> TailRates:
        """These rates as the tail of a younger product."""
        if self.by or self.measure != "claims":
            raise OptionError(
                "A borrowed tail is one curve: wg.claim_rates(earlier_table), with no by=."
            )
        if self.table.per != table.per:
            raise OptionError(
                f"The earlier product's rates are per unit {self.table.per}, and these per unit "
                f"{table.per}. Tabulate both with the same per=."
            )
        if (theirs := self.table.timeline.name) != (ours := table.timeline.name):
            raise OptionError(
                f"The earlier product's age is in {theirs}, and this one's in {ours}. Tabulate "
                "both with the same period and clock."
            )
        sample = self.curves[()].sample
        sd = np.sqrt(divide(max(self.dispersion, 1), sample.total(sample.events.claims)))
        return TailRates(sample.edges, sample.rate, sd, sample.at_risk > 0)

    def suits_report(self, table: ClaimTable | None) -> bool:
        """No: a report makes its own curves, by period where the periods differ."""
        return False

    def behind(self) -> ClaimTable:
        """The table."""
        return self.table

    @property
    def model_name(self) -> str:
        """Its name in a back-test."""
        return "claim rates" if self.measure == "claims" else "cost rates"

    def _sigma_squared(self, sample: AgeClasses) -> float:
        if self.variance == "poisson":
            return 1.0
        return float(CurveMoments(sample).components("quasi", self.method.dispersion).dispersion)

    def _same_units(self, one: Curve, other: Curve) -> tuple[FloatArray, FloatArray]:
        """Two claim types share their units, so their difference is one curve of signed claims."""
        table = replace(one.sample.table, events=one.sample.events.joined(other.sample.events))
        values = np.concatenate([one.values, -other.values])
        signed = Curve.estimate(AgeClasses(table, one.sample.edges), values, self.method)
        return signed.sampling_variance, signed.df

    def _key(self, group: Any) -> Key:
        key = tuple(group) if isinstance(group, tuple | list) else (group,)
        if key not in self.curves:
            known = [k[0] if len(k) == 1 else k for k in self.curves if k]
            hint = suggest(group, known) or " Ask for groups with claim_rates(table, by=...)."
            raise OptionError(f"There is no group {group!r}.{hint}")
        return key

    def _by_group(self, value: Callable[[Curve], float]) -> Any:
        frame = self._stacked(lambda curve: pd.DataFrame({"value": [value(curve)]}))
        return frame.set_index(list(self.by))["value"] if self.by else float(frame["value"].iloc[0])

    def _stacked(self, frame_of: Callable[[Curve], pd.DataFrame]) -> pd.DataFrame:
        frames = [frame_of(curve) for curve in self.curves.values()]
        stacked = pd.concat(frames, ignore_index=True)
        keys = pd.DataFrame(list(self.curves), columns=list(self.by))
        keys = keys.iloc[np.repeat(np.arange(len(keys)), [len(frame) for frame in frames])]
        return pd.concat([keys.reset_index(drop=True), stacked], axis=1) if self.by else stacked
