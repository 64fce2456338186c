"""Sales estimated from production dates and the sales delay (Kalbfleisch & Lawless 1993, §5)."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy import linalg

from warrantyglm.data.dataset import WarrantyData, as_labels
from warrantyglm.docstrings import documented
from warrantyglm.errors import DataError, DataWarning, OptionError, warn
from warrantyglm.numerics.arrays import FloatArray, IntArray, distinct_rows, divide, locate, sum_by
from warrantyglm.numerics.inference import log_limits
from warrantyglm.numerics.series import convolve, correlate
from warrantyglm.plotting import COLOURS, Axes, axes, date_axis, plot_band
from warrantyglm.results import Description, Result
from warrantyglm.sales_delay.delay import SalesDelay, given_delay, padded
from warrantyglm.sales_delay.delay_fit import DelayObservations, Shape, fit_delay, fit_lag
from warrantyglm.sales_delay.records import WINDOW, Records, read_records, undated_claims
from warrantyglm.time_axis import PeriodLength, Periods
from warrantyglm.validation import By, check_option, check_probability, column_names, whole_number

_MOST_CELLS = 10_000_000
_SHRINK = 5.0  # a group's ρ and π lean on those of all units with the weight of so many events
_STEP = 1e-3
Key = tuple[Any, ...]
_STORAGE = "storage_days"
_NEGLIGIBLE = 1e-6  # units in a row


@dataclass(frozen=True, eq=False)
class Pool:
    """The undated units in groups that share their `by` columns and window; arrays run by wait."""

    groups: pd.DataFrame
    undated: FloatArray
    # Of all units that have the group's `by` values:
    built: FloatArray
    claimed: FloatArray
    registered: FloatArray  # dated without a claim
    seen: DelayObservations
    lag_cdf: FloatArray
    all_sold: bool

    @classmethod
    def of(
        cls,
        records: Records,
        by: list[str],
        seen: DelayObservations,
        lag_cdf: FloatArray,
        all_sold: bool,
    ) -> "Pool":
        """Undated units with no production date are taken as built like the other undated ones."""
        size, open_ = records.size, records.undated > 0
        windows = records.units.loc[open_, [*by, "entry", "end"]]
        # A date that was set aside is not the start of a window.
        late_entry = windows["entry"] != records.units.loc[open_, "sale"]
        groups, group = distinct_rows(windows.assign(entry=windows["entry"].where(late_entry)))
        if len(groups) * size > _MOST_CELLS:
            raise DataError(
                f"The undated units fall into {len(groups):,} groups by {', '.join(groups)}, too "
                "many to estimate the sales of each. Use fewer `by` columns, or round them."
            )
        waited, count = records.waited[open_], records.undated[open_]
        undated = _grid(group, waited, count, len(groups), size)
        usual = undated.sum(axis=0) if undated.any() else seen.built
        undated += np.outer(
            sum_by(group, count * np.isnan(waited), len(groups)), usual / usual.sum()
        )
        labels, label = distinct_rows(records.units[by])
        claims, n = records.usable_claims, len(labels)
        built = _grid(label, records.waited, records.dated + records.undated, n, size)
        dated = _grid(label, records.waited, records.dated, n, size)
        claimed = _grid(locate(claims[by], labels), claims["_waited"], claims["_count"], n, size)
        claimed, rows = claimed * records.linked, locate(groups[by], labels)
        counts = built[rows], claimed[rows], (dated - claimed).clip(0)[rows]
        return cls(groups, undated, *counts, seen, lag_cdf * records.linked, all_sold)

    def sold(self, delay: SalesDelay) -> tuple[FloatArray, FloatArray]:
        """Expected sales by group and by ticks before as_of, and their errors (a leading axis)."""
        g, errors = (self.seen.from_dates(part) for part in (delay.chances, delay.errors))
        sold = self._sold(g)
        moved = [(self._sold(g + _STEP * error) - sold) / _STEP for error in errors]
        return sold, np.reshape(moved, (len(errors), *sold.shape))

    def to_come(self, delay: SalesDelay) -> FloatArray:
        """Expected sales from the stock at 1, 2, ... ticks after as_of."""
        weight = self._weights(self.seen.from_dates(delay.chances))[0].sum(axis=0)
        g = self.seen.from_dates(delay.chances, len(delay.chances) + self.seen.spread)
        return np.append(correlate(g, weight)[1:].clip(0), 0) * (not self.all_sold)

    def _sold(self, g: FloatArray) -> FloatArray:
        g = g + 1e-10 * self.all_sold  # so that a unit built yesterday can be placed
        weight, level, missed = self._weights(g)
        anyway, claiming = (correlate(weight * missed * part, g) for part in (1, level))
        return anyway - self.lag_cdf * claiming

    def _weights(self, g: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        """The undated units over their chance of being undated; ρ; and 1 - π."""
        observations, sold, claiming = self.seen, np.cumsum(g), convolve(g, self.lag_cdf).clip(0)
        level = self._share(self.claimed, observations.claimed, claiming, claiming)
        level = np.minimum(level, observations.highest_level(self.lag_cdf))
        free, usually_free = (
            sold - r * claiming for r in (level, observations.claim_level(g, self.lag_cdf))
        )
        missed = 1 - self._share(self.registered, observations.registered, free, usually_free).clip(
            0, 0.999
        )
        chance = missed * free + (1 - sold).clip(0) * (not self.all_sold)
        return divide(self.undated, chance), level, missed

    def _share(
        self, counts: FloatArray, overall: FloatArray, chance: FloatArray, usual: FloatArray
    ) -> FloatArray:
        """Each group's `counts` over those of its units that had the `chance`, by run."""
        sums = self.seen.in_blocks
        pooled = divide(sums(overall), sums(self.seen.built * usual))
        return pooled * (sums(counts) + _SHRINK) / (pooled * sums(self.built * chance) + _SHRINK)


def _grid(row: IntArray, waited: FloatArray, count: FloatArray, rows: int, size: int) -> FloatArray:
    waited, count = np.asarray(waited), np.asarray(count)
    known = (waited >= 0) & (waited < size) & (row >= 0)
    cell = row[known] * size + waited[known].astype(int)
    return sum_by(cell, count[known], rows * size).reshape(rows, size)


@dataclass(frozen=True, eq=False)
class SalesOptions:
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
    seen: DelayObservations
    lag_cdf: FloatArray


@dataclass(frozen=True, eq=False, repr=False)
class SalesEstimate(Result):
    """Made by `estimate_sales`. Pass it to `tabulate(sales=)`."""

    _method: SalesOptions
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
        of_sale = [n for n in by if data.is_of_sale(n) and n not in data.inputs.sales.covariates]
        by = [name for name in by if name not in of_sale]
        names = list(dict.fromkeys([*by, *method.by]))
        records = read_records(data, names)
        if _fingerprint(data, records) != self._made_from:
            strata = tuple(_strata(data, records, method))
        parts = (part for _, part in records.split(list(method.by)))
        undated_rows = [
            self._undated(data, Pool.of(part, names, s.seen, s.lag_cdf, method.all_sold), s.delay)
            for part, s in zip(parts, strata, strict=True)
        ]
        known = records.units[[*names, *WINDOW]].assign(units=records.dated)[records.dated > 0]
        rows = pd.concat(
            [part for part in (known, *(rows for rows, _ in undated_rows)) if len(part)]
        )
        errors = linalg.block_diag(
            np.zeros((0, len(known))), *(errors for _, errors in undated_rows)
        )
        if method.one_delay and len(strata) > 1:
            errors = errors.reshape(len(strata), -1, len(rows)).sum(axis=0)
        if not records.linked:
            rows = _with_claims(rows, records.claims, by, data)
        units, place = distinct_rows(rows[[*by, *WINDOW]])
        values = np.vstack([rows["units"], padded(errors, len(rows))])
        pooled = np.array([sum_by(place, row, len(units)) for row in values])
        for name in of_sale:
            values = data.derive(name, {"sale": units["sale"].to_numpy()})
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
        edges = self._periods.after(start, np.arange(whole_number("horizon", horizon) + 1)) - start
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

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the sales with their band, above those that have a date."""
        frame = self.to_frame()
        ax = axes(ax, xlabel=f"Sale {self._periods.name}", ylabel="Units sold")
        start = frame["start"]
        plot_band(ax, start, frame["lower"], frame["upper"], alpha=0.2)
        ax.plot(start, frame["units"], color=COLOURS[0], label="All (estimated)")
        ax.plot(start, frame["dated"], color=COLOURS[1], linestyle="--", label="With a sale date")
        if start.dtype.kind == "M":
            date_axis(ax)
        ax.set_ylim(bottom=0)
        ax.legend(frameon=False)
        return ax

    def preview(self) -> pd.DataFrame:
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


@documented
def estimate_sales(
    data: WarrantyData,
    *,
    delay: Any = None,
    family: Shape = "auto",
    by: By = None,
    all_sold: bool = False,
    period: PeriodLength | None = None,
    seed: int = 0,
) -> SalesEstimate:
    """Estimate when, and whether, the units without a sale date were sold.

    Parameters
    ----------
    delay : distribution, list or dict, optional
        An earlier `estimate_delay`, or in the data's time unit a frozen scipy distribution or the
        chances of 0, 1, 2, ...; or a dict of these by group. By default it is estimated.
    family : str
        "auto" averages over the other families, each weighted by how well it fits; or name one,
        such as "lognormal" or "spline".
    by : str or list of str, optional
        Each value of these columns has its own delay.
    all_sold : bool
        No undated unit is still in stock.
    period : str or float, optional
        That of the result's own table; `tabulate` may use any.

    Returns
    -------
    SalesEstimate
        Pass it to `tabulate(sales=)`.

    Examples
    --------
    >>> from scipy import stats
    >>> fleet = wg.simulate_fleet(2000, rate=1, sales_delay=stats.expon(scale=30))
    >>> sales = fleet.sales.assign(sale_date=fleet.sales["sale_date"].iloc[::2])
    >>> data = wg.load(sales, fleet.claims, as_of="2023-12-31", undated="unknown")
    >>> round(wg.sales_delay.estimate_sales(data, delay=stats.expon(scale=30)).unsold)
    163
    """
    check_option("family", family, Shape)
    check_option("all_sold", all_sold, Literal[True, False])
    names = column_names(by)
    method = SalesOptions(
        delay, family, tuple(names), all_sold, whole_number("seed", seed, least=0)
    )
    records = read_records(data, names)
    for name in names:
        if name not in data.inputs.sales.covariates and (data.is_of_sale(name) or name == _STORAGE):
            raise OptionError(f'by="{name}" depends on the sale date, which is to be estimated.')
    strata = tuple(_strata(data, records, method))
    as_of, size = int(data.axis.ticks(data.terms.as_of)), records.size
    sold, to_come, errors = np.zeros(size), np.zeros(1), []
    for (_, part), stratum in zip(records.split(names), strata, strict=True):
        pool = Pool.of(part, names, stratum.seen, stratum.lag_cdf, all_sold)
        stratum_sold, own_errors = pool.sold(stratum.delay)
        sold += padded(stratum_sold.sum(axis=0), size).clip(0)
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


def _strata(data: WarrantyData, records: Records, method: SalesOptions) -> Iterator[Stratum]:
    for key, part in records.split(list(method.by)):
        named = " and ".join(
            f"{name} = {value}" for name, value in zip(method.by, key, strict=True)
        )
        where, observations = f" with {named}" * bool(named), DelayObservations.of(part)
        if not observations.built.any():
            raise DataError(
                f"{data.inputs.sales.name}: no unit{where} has a production date by as_of."
            )
        if method.delay is None:
            delay, lag_cdf = fit_delay(
                part, observations, data.axis, method.family, method.seed, where
            )
        else:
            given = given_delay(method.given(key, where), data.axis, records.size)
            delay, lag_cdf = fit_lag(part, observations, given, where)
        yield Stratum(key, delay, observations, lag_cdf)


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
