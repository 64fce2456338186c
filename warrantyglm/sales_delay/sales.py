"""Sales estimated from production dates and the sales delay (Kalbfleisch & Lawless 1993, §5)."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy import linalg

from warrantyglm.data.axis import PeriodName, Periods
from warrantyglm.data.dataset import By, WarrantyData, as_labels, column_names
from warrantyglm.display import COLOURS, Description, Result, axes, date_axis
from warrantyglm.errors import (
    DataError,
    DataWarning,
    OptionError,
    check_option,
    check_probability,
    warn,
)
from warrantyglm.numerics.arrays import FloatArray, sum_by
from warrantyglm.numerics.inference import log_limits
from warrantyglm.sales_delay import checks
from warrantyglm.sales_delay.allocation import Pool
from warrantyglm.sales_delay.curves import padded
from warrantyglm.sales_delay.delay import SalesDelay, given_delay
from warrantyglm.sales_delay.delay_fit import Shape, fit_delay, fit_lag
from warrantyglm.sales_delay.likelihood import Sightings
from warrantyglm.sales_delay.records import WINDOW, Records, read_records, undated_claims
from warrantyglm.tables.keys import distinct_rows, locate

Key = tuple[Any, ...]
_STORAGE = "storage_days"
_NEGLIGIBLE = 1e-6  # units in a row


@dataclass(frozen=True, eq=False)
class Method:
    """The arguments of `estimate_sales`, kept so that an earlier day's view is estimated afresh."""

    delay: Any
    family: Shape
    by: tuple[str, ...]
    all_sold: bool
    seed: int

    @property
    def one_delay(self) -> bool:
        """Whether all groups were given the same delay, and so share its error."""
        return self.delay is not None and not isinstance(self.delay, Mapping)

    def given(self, key: Key, where: str) -> Any:
        """The delay given for a group."""
        if self.one_delay:
            return self.delay
        if not key:
            raise OptionError("delay= holds one delay for each group. Name their column with by=.")
        if (label := _label(key)) not in self.delay:
            raise OptionError(f"delay= has nothing for the units{where}. Add the key {label!r}.")
        return self.delay[label]


@dataclass(frozen=True, eq=False)
class Stratum:
    """What was estimated for units that share one delay."""

    key: Key
    delay: SalesDelay
    seen: Sightings
    lag_cdf: FloatArray


@dataclass(frozen=True, eq=False, repr=False)
class SalesEstimate(Result):
    """Made by `estimate_sales`. Pass it to `tabulate(sales=)`."""

    _method: Method
    _strata: tuple[Stratum, ...]
    _made_from: tuple[float, ...]
    _periods: Periods
    _as_of: int  # tick
    # By period, from the first with a sale; `_errors` has a row for each independent change.
    _dated: FloatArray
    _estimated: FloatArray
    _errors: FloatArray
    _to_come: FloatArray  # by tick after as_of
    unsold: float  # the expected number of units built by as_of and still in stock
    notes: tuple[str, ...] = ()
    _stretch: float = 1.0
    _scale: float = 1.0

    @property
    def delay(self) -> SalesDelay | Mapping[Any, SalesDelay]:
        """The sales delay; with `by`, one for each group."""
        if not self._method.by:
            return self._strata[0].delay
        return {_label(s.key): s.delay for s in self._strata}

    def fleet(self, data: WarrantyData, by: list[str]) -> tuple[pd.DataFrame, FloatArray]:
        """Every unit sold, in the form of `data.cohorts(by)`, and the errors in `units` (rows)."""
        method, strata = self._method, self._strata
        if (
            _STORAGE in by
            and _STORAGE not in data.inputs.sales.covariates
            and self._estimated.any()
        ):
            raise OptionError(
                '"storage_days" needs the sale dates of claim-free units. From claims alone, an '
                "effect of storage cannot be told from a longer sales delay."
            )
        # Covariates of the sale date are worked out last, when every row has one.
        of_sale = [n for n in by if data._of_sale(n) and n not in data.inputs.sales.covariates]
        by = [name for name in by if name not in of_sale]
        names = list(dict.fromkeys([*by, *method.by]))
        records = read_records(data, names)
        if _fingerprint(data, records) != self._made_from:
            strata = tuple(_strata(data, records, method))
        parts = (part for _, part in records.split(list(method.by)))
        found = [
            self._undated(data, Pool.of(part, names, s.seen, s.lag_cdf, method.all_sold), s.delay)
            for part, s in zip(parts, strata, strict=True)
        ]
        known = records.units[[*names, *WINDOW]].assign(units=records.dated)[records.dated > 0]
        rows = pd.concat([part for part in (known, *(rows for rows, _ in found)) if len(part)])
        errors = linalg.block_diag(np.zeros((0, len(known))), *(errors for _, errors in found))
        if method.one_delay and len(strata) > 1:
            errors = errors.reshape(len(strata), -1, len(rows)).sum(axis=0)
        if not records.linked:
            rows = _with_claims(rows, records.claims, by, data)
        units, place = distinct_rows(rows[[*by, *WINDOW]])
        values = np.vstack([rows["units"], padded(errors, len(rows))])
        pooled = np.array([sum_by(place, row, len(units)) for row in values])
        for name in of_sale:
            values = data._derive(name, {"sale": units["sale"].to_numpy()})
            units.insert(0, name, as_labels(pd.Series(values)))
        last = np.minimum(units["end"], data.last_covered(units["sale"])).clip(
            upper=data.terms.as_of
        )
        return units.assign(units=pooled[0], follow_up=last - units["sale"]), pooled[1:]

    def varied(self, *, units: float = 1.0, delay: float = 1.0) -> "SalesEstimate":
        """For `sales_sensitivity`: multiply the estimated units, or every delay, in `fleet`."""
        return replace(self, _scale=units, _stretch=delay)

    def future_sales(self, horizon: int) -> list[float]:
        """Expected sales from today's stock in each coming period, for `forecast`."""
        start = self._as_of + 1
        edges = self._periods.after(start, np.arange(checks.count("horizon", horizon) + 1)) - start
        running = np.append(0, np.cumsum(self._to_come))
        return np.diff(running[edges.clip(max=len(self._to_come))]).tolist()

    def to_frame(self, level: float = 0.95) -> pd.DataFrame:
        """By period: the units `dated` and `estimated`, their sum `units`, its `se` and limits."""
        check_probability("level", level)
        last = int(self._periods.number(self._as_of))
        numbers = np.arange(last + 1 - len(self._dated), last + 1)
        # The second term bounds the chance variation of the sales about their expectation.
        se = np.sqrt(np.sum(self._errors**2, axis=0) + self._estimated)
        lower, upper = log_limits(self._estimated + 1, se, level)
        columns = {
            "period": self._periods.labels(numbers),
            "start": self._periods.dates(numbers),
            "dated": self._dated,
            "estimated": self._estimated,
            "units": self._dated + self._estimated,
            "se": se,
            "lower": self._dated + (lower - 1).clip(0),
            "upper": self._dated + upper - 1,
        }
        return pd.DataFrame(columns)

    def describe(self) -> Description:
        """The totals, and where the delay came from."""
        se = np.linalg.norm(self._errors.sum(axis=1))
        facts = {
            "units with a sale date": f"{self._dated.sum():,.0f}",
            "others sold (estimated)": f"{self._estimated.sum():,.0f} (se {se:,.0f})",
            "still unsold (estimated)": f"{self.unsold:,.0f}",
        }
        for stratum in self._strata:
            about = stratum.delay.describe().facts
            name = ", ".join(["sales delay", *map(str, stratum.key)])
            facts[name] = f"median {about['median']}; {about['source']}"
        return Description(f"Estimated sales by {self._periods.name}", facts, self.notes)

    def plot(self, ax: Any = None) -> Any:
        """Draw the sales with their band, above those that have a date."""
        frame = self.to_frame()
        ax = axes(ax, xlabel=f"Sale {self._periods.name}", ylabel="Units sold")
        start = frame["start"]
        ax.fill_between(start, frame["lower"], frame["upper"], color=COLOURS[0], alpha=0.2, lw=0)
        ax.plot(start, frame["units"], color=COLOURS[0], label="All (estimated)")
        ax.plot(start, frame["dated"], color=COLOURS[1], linestyle="--", label="With a sale date")
        if start.dtype.kind == "M":
            date_axis(ax)
        ax.set_ylim(bottom=0)
        ax.legend(frameon=False)
        return ax

    def _shown(self) -> pd.DataFrame:
        return self.to_frame().drop(columns="start").round(1)

    def _undated(
        self, data: WarrantyData, pool: Pool, delay: SalesDelay
    ) -> tuple[pd.DataFrame, FloatArray]:
        sold, errors = pool.sold(delay if self._stretch == 1 else delay.stretched(self._stretch))
        # Ticks by which not even half a unit is expected to be sold would only add empty ages.
        begun = np.cumsum(sold.sum(axis=0)[::-1])[::-1] >= min(0.5, sold.sum() / 1000)
        times = (data.axis.ticks(data.terms.as_of) - np.arange(len(begun))) / data.axis.resolution
        observed = times <= pool.groups["end"].to_numpy()[:, None]
        group, age = np.nonzero((sold > _NEGLIGIBLE) & begun & observed)
        rows = pool.groups.iloc[group].assign(sale=times[age], units=self._scale * sold[group, age])
        rows["entry"] = np.fmax(rows["entry"], rows["sale"])
        return rows, self._scale * errors[:, group, age]


def estimate_sales(
    data: WarrantyData,
    *,
    delay: Any = None,
    family: Shape = "auto",
    by: By = None,
    all_sold: bool = False,
    period: PeriodName | float | None = None,
    seed: int = 0,
) -> SalesEstimate:
    """Estimate when, and whether, the units without a sale date were sold.

    The sales delay is fitted as in `estimate_delay`, separately for each value of the `by` columns.
    Or give `delay`: an earlier estimate, or in the data's time unit a frozen scipy distribution or
    the chances of 0, 1, 2, ...; or a dict of these by group. `all_sold` says that no undated unit
    is still in stock. `period` is that of the result's own table; `tabulate` may use any.
    """
    check_option("family", family, Shape)
    check_option("all_sold", all_sold, Literal[True, False])
    names = column_names(by)
    method = Method(delay, family, tuple(names), all_sold, checks.count("seed", seed, least=0))
    records = read_records(data, names)
    for name in names:
        if name not in data.inputs.sales.covariates and (data._of_sale(name) or name == _STORAGE):
            raise OptionError(f'by="{name}" depends on the sale date, which is to be estimated.')
    strata = tuple(_strata(data, records, method))
    as_of, size = int(data.axis.ticks(data.terms.as_of)), records.size
    sold, to_come, errors = np.zeros(size), np.zeros(1), []
    for (_, part), stratum in zip(records.split(names), strata, strict=True):
        pool = Pool.of(part, names, stratum.seen, stratum.lag_cdf, all_sold)
        own, own_errors = pool.sold(stratum.delay)
        sold += padded(own.sum(axis=0), size).clip(0)
        errors.append(padded(own_errors.sum(axis=1), size))
        later = pool.to_come(stratum.delay)
        longest = max(len(later), len(to_come))
        to_come = padded(to_come, longest) + padded(later, longest)
    if not sold.sum() + records.dated.sum() > _NEGLIGIBLE:
        raise OptionError(f"This delay leaves no unit sold. Is it in {data.axis.unit_name}s?")
    sale = data.axis.ticks(records.units["sale"][records.dated > 0])
    first = int(sale.min(initial=as_of - size + 1))
    periods = data.axis.periods(period, first)
    zero, ticks = periods.number(first), as_of - np.arange(size)
    n = int(periods.number(as_of) - zero) + 1
    dated = sum_by(periods.number(sale) - zero, records.dated[records.dated > 0], n)
    rows = np.vstack([sold, *([np.sum(errors, axis=0)] if method.one_delay else errors)])
    estimated, *changes = (sum_by(periods.number(ticks) - zero, row, n) for row in rows)
    notes = [note for s in strata for note in s.delay.notes] + _cautions(data, records)
    return SalesEstimate(
        method,
        strata,
        _fingerprint(data, records),
        periods,
        as_of,
        dated,
        estimated,
        np.reshape(changes, (len(changes), n)),
        to_come,
        max(float(records.undated.sum() - sold.sum()), 0.0),
        tuple(dict.fromkeys(notes)),
    )


def _label(key: Key) -> Any:
    return key if len(key) > 1 else key[0]


def _strata(data: WarrantyData, records: Records, method: Method) -> Iterator[Stratum]:
    for key, part in records.split(list(method.by)):
        named = " and ".join(
            f"{name} = {value}" for name, value in zip(method.by, key, strict=True)
        )
        where, seen = f" with {named}" * bool(named), Sightings.of(part)
        if not seen.built.any():
            raise DataError(
                f"{data.inputs.sales.name}: no unit{where} has a production date by as_of."
            )
        if method.delay is None:
            delay, lag_cdf = fit_delay(part, seen, data.axis, method.family, method.seed, where)
        else:
            given = given_delay(method.given(key, where), data.axis, records.size)
            delay, lag_cdf = fit_lag(part, seen, given, where)
        yield Stratum(key, delay, seen, lag_cdf)


def _fingerprint(data: WarrantyData, records: Records) -> tuple[float, ...]:
    """Sums that differ between data sets and between views of one."""
    waited, claims = np.nan_to_num(records.waited), records.claims
    sums = (
        data.terms.as_of,
        records.dated @ np.nan_to_num(records.delay),
        claims["_count"] @ claims["_lag"],
        records.undated @ waited,
        records.undated.sum(),
    )
    return tuple(float(f"{value:.10g}") for value in sums)


def _with_claims(
    rows: pd.DataFrame, claims: pd.DataFrame, by: list[str], data: WarrantyData
) -> pd.DataFrame:
    """Add a unit wherever a claim shows a sale that the delay gives no chance."""

    def on_ticks(frame: pd.DataFrame) -> pd.DataFrame:
        return frame[by].assign(sale=data.axis.ticks(frame["sale"].to_numpy(float)))

    lost = claims[locate(claims[[*by, "sale"]], rows[[*by, "sale"]]) < 0]
    lost = lost[[*by, *WINDOW]].drop_duplicates()
    # A time with more decimals than the ticks only needs a row to stand in.
    count = np.where(locate(on_ticks(lost), on_ticks(rows)) < 0, 1.0, _NEGLIGIBLE)
    return pd.concat([rows, lost.assign(units=count)]) if len(lost) else rows


def _cautions(data: WarrantyData, records: Records) -> list[str]:
    sales, cautions = data.inputs.sales.name, []
    if not records.undated.any():
        why = 'were loaded as "unsold"' if data.undated_are == "unsold" else "are none"
        return [f"Nothing is estimated: units without a sale date {why}."]
    if lost := undated_claims(data):
        on_claims = data.inputs.by_id and "sale_date" in data.inputs.claims.kinds
        cautions.append(
            f"{data.inputs.claims.name}: {lost:,.0f} claims are left out for want of a date, "
            f"while their units count as sold. Rates are about {lost / (lost + data.n_claims):.1%} "
            "too low; data.audit.rows() lists the claims."
            + " wg.sales_delay.load_shipments takes the sale dates from the claims."
            * on_claims
        )
    if blind := records.undated[np.isnan(records.waited)].sum():
        cautions.append(
            f"{sales}: {blind:,.0f} units have neither a sale date nor a plausible production "
            "date. They are taken as built on the same days as the other undated units."
        )
    return [warn(caution, DataWarning) for caution in cautions]
