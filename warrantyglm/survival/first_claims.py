"""`first_claims`: from warranty data to lifetimes (Kalbfleisch & Lawless 1993, section 10)."""

from copy import copy
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from warrantyglm.data.dataset import WarrantyData
from warrantyglm.docstrings import documented
from warrantyglm.errors import DataError, DataWarning, OptionError, warn, without_notes
from warrantyglm.plotting import Axes
from warrantyglm.results import Description, Result
from warrantyglm.survival.base import OWN_COVER, Origin
from warrantyglm.survival.cox import ProportionalHazardsFitter
from warrantyglm.survival.fitter import DefectMixtureFitter, LifetimeFitter, ParametricFitter
from warrantyglm.survival.fleet import Clock, Timing, UnitsAtRisk
from warrantyglm.survival.likelihood import Formula
from warrantyglm.survival.product_limit import ProductLimitFitter
from warrantyglm.survival.sample import LifetimeSample
from warrantyglm.survival.unseen import Unseen, UsageExits
from warrantyglm.tables.cover import claims_column, one_cover_advice
from warrantyglm.tables.delay_estimate import choose_delay
from warrantyglm.tables.reporting_delay import ReportingDelay
from warrantyglm.tables.table import EstimatedSales
from warrantyglm.tables.usage_limit import WithinUsageLimit, has_usage_limit
from warrantyglm.time_axis import PeriodName
from warrantyglm.validation import By, check_option, check_type, column_names

SaleDates = Literal["auto", "all", "claims"]
_OWN_COLUMNS = (
    "lower",
    "upper",
    "entry",
    "right_truncation",
    "units",
    "age",
    "until",
    "owner",
    "left",
    *OWN_COVER,
)


@dataclass(frozen=True, eq=False, repr=False)
class FirstClaims(Result):
    """Each unit's time to its first claim, pooled. Made by `first_claims`."""

    by: tuple[str, ...]
    _rows: pd.DataFrame
    _origin: Origin
    _with_pre_delivery: "FirstClaims | None" = None

    @property
    def unit(self) -> str | None:
        """What the times count: "day", "month", ..., or None for the user's own numbers."""
        return self._origin.unit

    @property
    def cover(self) -> float:
        """The age at which cover ends; infinite if it does not."""
        return self._origin.cover

    @property
    def survivors(self) -> pd.DataFrame | None:
        """Units under cover with no claim yet: the `by` columns, `age` and `units`.

        Where covers differ, `covered_from` and `covered_to` are the ages of each unit's own: 0 if
        it has begun, and infinite for the longest. None when sale dates are known only for claims.
        """
        return None if self._origin.survivors is None else self._origin.survivors.copy()

    @property
    def unreported(self) -> pd.DataFrame | None:
        """`units` whose claims between `age` and `until` would not have been reported yet."""
        return None if self._origin.unreported is None else self._origin.unreported.copy()

    def fit(self, fitter: Any = "weibull", *, formula: Formula = None) -> Any:
        """Fit a family by name, or a copy of any fitter. `formula` uses the `by` columns.

        Only a `DefectMixtureFitter` counts pre-delivery claims.
        """
        fitter = ParametricFitter(fitter) if isinstance(fitter, str) else copy(fitter)  # type: ignore[arg-type]
        if not isinstance(fitter, LifetimeFitter | ProductLimitFitter | ProportionalHazardsFitter):
            raise OptionError('fit takes a family such as "weibull", or a fitter from wg.survival.')
        if formula is not None and (not self.by or isinstance(fitter, ProductLimitFitter)):
            raise OptionError(
                "A formula needs a regression fitter, and first_claims(data, by=...)."
            )
        mixture = isinstance(fitter, DefectMixtureFitter)
        source = self._with_pre_delivery if mixture and self._with_pre_delivery else self
        rows = source._rows
        covariates = None if formula is None else rows[list(self.by)]
        ends = (rows[name] for name in ("lower", "upper", "entry", "right_truncation", "units"))
        lower, upper, entry, limit, units = ends
        fitter._begin()
        if isinstance(fitter, LifetimeFitter):
            fitter._fit(
                LifetimeSample.of_intervals(lower, upper, entry, limit, units, covariates), formula
            )
        elif isinstance(fitter, ProductLimitFitter):
            fitter.fit_interval_censoring(
                lower, upper, units, entry=_just_after(entry), right_truncation=limit
            )
        else:  # only the order matters, so a claim stands at the end of its interval
            failed = np.isfinite(upper)
            time = upper.where(failed, np.maximum(lower, _just_after(entry)))
            given = (time, failed, _just_after(entry), limit, units, covariates)
            fitter._fit(LifetimeSample.of_durations(*given), formula)
        fitter._origin = source._origin
        return fitter

    def to_frame(self, *, pre_delivery: bool = False) -> pd.DataFrame:
        """The `by` columns, then `lower`, `upper`, `entry`, `right_truncation` and `units`."""
        return ((pre_delivery and self._with_pre_delivery) or self)._rows.copy()

    def plot(self, ax: Axes | None = None) -> Axes:
        """The share of units with a claim, by age, with no family assumed."""
        return self.fit(ProductLimitFitter()).plot(ax)

    def describe(self) -> Description:
        """How the lifetimes were counted."""
        claimed = self._rows.loc[np.isfinite(self._rows["upper"]), "units"].sum()
        facts = {"units": f"{self._rows['units'].sum():,.0f}", "first claims": f"{claimed:,.0f}"}
        facts.update(self._origin.facts)
        return Description("Time to first claim", facts, self._origin.notes)

    def preview(self) -> pd.DataFrame:
        idle = [name for name in ("entry", "right_truncation") if np.isinf(self._rows[name]).all()]
        return self._rows.drop(columns=idle + ["entry"] * (not self._rows["entry"].any()))


@documented
def first_claims(
    data: WarrantyData,
    period: PeriodName | None = None,
    by: By = None,
    *,
    claim_type: Any = None,
    sale_dates: SaleDates = "auto",
    timing: Timing = "interval",
    first_period: float | None = None,
    delay: ReportingDelay | Literal["auto"] | None = "auto",
    sales: EstimatedSales | None = None,
) -> FirstClaims:
    """Times to first claim, ready to fit.

    Parameters
    ----------
    period : {"day", "week", "month", "quarter", "year"}, optional
        The unit of the times; by default the data's own.
    claim_type : str or list, optional
        Count only claims of these types.
    sale_dates : {"auto", "all", "claims"}
        With `"all"`, units without a claim are censored (eq. 10.2). With `"claims"` they are not
        used, and claims are right-truncated (eq. 10.3). `"auto"` takes the second for data loaded
        with `undated="unknown"`, unless `sales` is given.
    timing : {"interval", "end"}
        Whether a claim lies anywhere in its day or month, or exactly at the end of it.
    first_period : float, optional
        The share of its day or month of sale for which a unit is in service.
    sales : estimated sales, optional
        The result of `sales_delay.estimate_sales`, to stand in for missing dates.

    Returns
    -------
    FirstClaims
        Call its `fit` with a family or a fitter.

    Examples
    --------
    >>> lives = wg.survival.first_claims(wg.demo_fleet().load("2024-12-29"), "month")
    >>> print(f"{lives.fit('weibull').params_['shape']:.2f}")
    0.72
    """
    check_type("first_claims", data, WarrantyData, "the result of wg.load or wg.read_nevada")
    check_option("sale_dates", sale_dates, SaleDates)
    names = column_names(by)
    for name in set(names) & set(_OWN_COLUMNS):
        raise OptionError(f'"{name}" names a column of the result. Rename that covariate.')
    if sales is not None and (sale_dates == "claims" or not isinstance(sales, EstimatedSales)):
        raise OptionError(
            'sales= takes estimate_sales(data), and is no use with sale_dates="claims".'
        )
    if claim_type is not None and claims_column(data) and data.has("type"):
        data = data.select(type=claim_type)  # which leaves the cover of these types, if it is one
    unknown = data.undated_are == "unknown" and sales is None
    truncated = sale_dates == "claims" or (sale_dates == "auto" and unknown)
    units = data.cohorts(names) if sales is None else sales.fleet(data, names)[0]
    clock = Clock.of(data, period, timing, first_period)
    plain, cautions = UnitsAtRisk.of(data, names, units, claim_type, pre_delivery=False), []
    types = np.ravel([] if claim_type is None else claim_type)
    kind = {"type": types[0]} if len(types) == 1 else {}
    used, delay_text = _delay(data, delay, truncated, [*names, *kind])
    if first_period is None and not data.inputs.claims.chart:
        clock = clock.allowing_for(plain, used)
    exits, of_usage = _usage_exits(clock, units[[*names, "sale", "units"]], kind, truncated)
    unseen = Unseen(data, used, exits, kind)
    facts = {
        "time": clock.text,
        "as of": data.as_of_text,
        "likelihood": "claims only, right-truncated" if truncated else "all units, censored",
        **({} if claim_type is None else {"claim type": str(claim_type)}),
        **({"reporting delay": delay_text} if delay_text else {}),
    }
    if sales is not None:
        facts["sales"] = "estimated, and taken as known, so the limits are too narrow"
    elif not truncated:
        cautions += _cautions(data, plain, sale_dates)
    cautions += _mixed_covers(data)
    warned = [warn(caution, DataWarning) for caution in cautions]
    notes = (*warned, *(used.notes if used else ()), *of_usage, *_remarks(data, plain, clock))

    def made(fleet: UnitsAtRisk, more: dict[str, str]) -> FirstClaims:
        origin = Origin(
            clock.unit, None, None, clock.cover, facts | fleet.facts | more, notes, data.as_of_text
        )
        if truncated:
            return FirstClaims(tuple(names), fleet.truncated(clock, bool(delay_text)), origin)
        origin = replace(origin, exits=exits, **fleet.still_to_claim(clock, unseen))
        return FirstClaims(tuple(names), fleet.censored(clock, unseen), origin)

    early = (
        UnitsAtRisk.of(data, names, units, claim_type, True) if len(data.pre_delivery()) else plain
    )
    if not (count := early.claims.loc[early.claims["early"], "units"].sum()):
        return made(plain, {})
    left_out = {"pre-delivery claims": f"{count:,.0f}, used only by the defect mixture"}
    mixed = made(early, {"pre-delivery claims": f"{count:,.0f}"})
    return replace(made(plain, left_out), _with_pre_delivery=mixed)


def _delay(
    data: WarrantyData, delay: Any, truncated: bool, by: list[str]
) -> tuple[ReportingDelay | None, str]:
    """The delay over which to share the units without a claim, and its treatment in words."""
    if not truncated:
        used = choose_delay(data, delay, by)
        return used, f"{used.origin}, and taken as known" if used else ""
    if delay is not None and not (isinstance(delay, str) and delay == "auto"):
        raise OptionError(
            "With sale dates for claims only, each claim's own report date allows for the delay. "
            'Leave delay="auto", or pass None to ignore those dates.'
        )
    return None, "each claim's own shortens its window" if delay and data.n_reported else ""


def _usage_exits(
    clock: Clock, units: pd.DataFrame, kind: dict[str, Any], truncated: bool
) -> tuple[UsageExits | None, list[str]]:
    """When units run out their usage, if they do and the odometers show it, and the notes."""
    data, by = clock.data, [name for name in units if name not in ("sale", "units")]
    if not has_usage_limit(data):
        return None, []
    ignored = (
        "Units leave cover unseen at the usage limit, so this is the time to a claim, not to a "
        "failure. wg.usage models the limit."
    )
    if truncated:
        return None, [ignored]
    try:
        usage = WithinUsageLimit.of(data, [*by, *kind])
    except DataError:  # too few odometers, or none
        return None, [ignored]
    allowed = (
        "Units without a claim are censored as they run out their usage, at ages estimated from "
        "the odometers and taken as known. So this is the time to a failure, covered or not; "
        "forecasts count only those within the limit."
    )
    exits = UsageExits.of(data, usage, units, kind, clock.length)
    return exits, [allowed, *without_notes(usage.notes, "per covered")]


def _just_after(entry: pd.Series) -> pd.Series:
    """A unit that enters as one period begins was not at risk when the one before it ended."""
    return entry.where(entry <= 0, np.nextafter(entry.clip(lower=1e-300), np.inf))


def _cautions(data: WarrantyData, fleet: UnitsAtRisk, asked: SaleDates) -> list[str]:
    cautions, undated = [], data.undated()["units"].sum()
    if data.undated_are != "unsold" and undated > 0.02 * data.n_units:
        cautions.append(
            f"{undated:,.0f} units have no sale date and are left out. If they were sold, failure "
            'probabilities are too high: pass sale_dates="claims", or estimate their sales=.'
        )
    if asked == "auto" and not fleet.spared["units"].any():
        cautions.append(
            "Every unit has a claim. If units are listed only once they fail, pass "
            'sale_dates="claims"; if these are all the units, sale_dates="all".'
        )
    return cautions


def _mixed_covers(data: WarrantyData) -> list[str]:
    if (column := claims_column(data)) is None:
        return []
    return [
        f'Cover depends on "{column}" of the claims, but every unit is taken to be at risk through '
        "the longest. Claims thin out where a shorter one ends, which a fit takes for a falling "
        f"hazard, and its forecast is wrong. {one_cover_advice(data)}"
    ]


def _remarks(data: WarrantyData, fleet: UnitsAtRisk, clock: Clock) -> list[str]:
    late = clock.start(fleet.spared["entry"], fleet.spared["sale"]).any()
    remarks = {
        "Without an id for each unit, every claim is taken as a different unit's first.": (
            not data.has_unit_ids
        ),
        "Units that enter late are taken to have had no claim before they did.": late,
    }
    return [remark for remark, applies in remarks.items() if applies]
