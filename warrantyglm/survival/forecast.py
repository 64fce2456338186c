"""Forecasts from a lifetime fit: each unit fails at most once."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import count
from typing import NamedTuple

import numpy as np
import pandas as pd

from warrantyglm.errors import DataError, OptionError, suggest, without_notes
from warrantyglm.numerics.arrays import FloatArray, IntArray, distinct_rows, divide, gather, sum_by
from warrantyglm.projection.layout import PARTS, ForecastLayout, Part
from warrantyglm.projection.plan import OF_TABLES, RECENT_SHARE, ForecastPlan, check_cells
from warrantyglm.projection.simulation import AT_MOST_ONCE, DRAWS, SimulatedProjection
from warrantyglm.survival.base import OWN_COVER, Origin
from warrantyglm.time_axis import DAYS
from warrantyglm.validation import column_names

_CELLS = 10_000  # beyond this many, ages are pooled into bands
_FEWEST_BANDS = 30
_MOST_CELLS = 400_000
_KNOTS = 2_000  # ages at which the drawn curves are worked out, over all groups
_NEW = -1.0  # an age before delivery, at which every unit works


@dataclass(frozen=True, eq=False)
class _Fleet:
    """A row for each set of like units. They are known to be working at `ages[:, 0]`."""

    group: IntArray
    part: IntArray
    band: IntArray  # the row of `by_sale`
    units: FloatArray
    ages: FloatArray  # then at as_of, and at the end of each period

    def failures(self, survival: FloatArray) -> FloatArray:
        """Expected failures in period 0, 1, 2, ..., given S at each of `ages`."""
        return -np.diff(survival) * divide(self.units, survival[:, 0])[:, None]


class Lifetimes(NamedTuple):
    """What a forecast needs of a fitter. The two functions are its methods of those names."""

    name: str
    covariates: list[str]
    oldest: float
    origin: Origin
    notes: tuple[str, ...]
    survival_function_at_times: Callable[..., pd.Series]
    survival_draws: Callable[..., FloatArray]


def project_lifetimes(fitter: Lifetimes, plan: ForecastPlan) -> SimulatedProjection:
    """Failures among the survivors and the future sales, by period."""
    plan.refuse("a lifetime fit", *OF_TABLES)
    names = list(dict.fromkeys([*fitter.covariates, *column_names(plan.by)]))
    if (exits := fitter.origin.exits) is not None and plan.survivors is None:
        names = list(dict.fromkeys([*names, *exits.groups]))
    cover, length = plan.cover or fitter.origin.cover, float(plan.period or 1)
    rows = _units(fitter, plan.survivors, names)
    rows = rows[(rows["age"] < rows["covered_to"].clip(upper=cover)) & (rows["units"] > 0)]
    if not len(rows) and names:
        raise DataError("survivors has no units under cover, so there is nothing to forecast.")
    planned, horizon = plan.future_sales, plan.horizon
    if horizon is None:
        if cover == np.inf:
            raise OptionError("A lifetime has no last age. Give horizon=, or the end of cover=.")
        youngest = min([*rows["until"], *(-length * np.flatnonzero(planned)), cover])
        horizon = max(int(np.ceil((cover - youngest) / length - 1e-9)), 0)
    groups, group = distinct_rows(rows[names])
    groups = groups if names else pd.DataFrame(index=[0])
    n_bands = max(_CELLS // ((horizon + 1) * len(groups)), _FEWEST_BANDS)
    n_cohorts = len(groups) * (min(n_bands, rows["until"].nunique()) + len(planned[:horizon]))
    if n_cohorts * horizon > _MOST_CELLS or len(groups) > _KNOTS // 4:
        raise OptionError(
            f"{horizon:,} periods of {len(groups):,} groups are too many to simulate. Give a "
            "longer period=, a shorter horizon=, or round the covariates."
        )
    check_cells(len(rows) * horizon)
    fleet, sales = _fleet(rows, group, planned[:horizon], n_bands, horizon, length, cover)
    covariates = [row if fitter.covariates else None for _, row in groups.iterrows()]
    survival = np.ones(fleet.ages.shape)
    for number, row in enumerate(covariates):
        if (in_group := fleet.group == number).any():
            curve = fitter.survival_function_at_times(fleet.ages[in_group].ravel(), row)
            survival[in_group] = curve.to_numpy().reshape(-1, horizon + 2)
    if (survival[:, 0] == 0).any():
        age = fleet.ages[survival[:, 0].argmin(), 0]
        raise DataError(f"survivors has units of age {age:g}, which the fit says none can reach.")
    failures = fleet.failures(survival)
    failures *= _still_working(fleet, failures)[:, None]
    if exits is not None:
        # Each row is known to be within the usage limit now.
        edges, of_row = fleet.ages[:, 1:], groups.iloc[fleet.group]
        within = exits.at(of_row, (edges[:, 1:] + edges[:, :-1]) / 2)
        failures[:, 1:] *= within / exits.at(of_row, edges[:, :1])

    keys, cohort = distinct_rows(pd.DataFrame({"g": fleet.group, "p": fleet.part, "b": fleet.band}))
    units = sum_by(cohort, fleet.units, len(keys))
    ages = gather(cohort, len(keys), fleet.units / units[cohort], fleet.ages)
    pooled = _Fleet(keys["g"].to_numpy(), keys["p"].to_numpy(), keys["b"].to_numpy(), units, ages)
    expected = gather(cohort, len(keys), np.ones(len(cohort)), failures)
    row, period = np.nonzero(np.diff(ages) > 1e-9 * length)
    cells = {
        "period": period,
        "sale": sales[pooled.band[row]],
        "part": np.array(PARTS)[pooled.part[row]],
        "cohort": row,
        "units": units[row],
    }
    oldest, unit, differ = fitter.oldest, fitter.origin.unit, _covers_differ(rows)
    assumptions = {
        "tail": (
            f"past age {oldest:.6g}, the oldest seen, the fitted family carried on",
            ages[row, period + 1] > oldest * (1 + 1e-9),
        ),
        "new units": (
            f"future sales have the mix of the {'youngest ' * differ}survivors",
            (pooled.part[row] == Part.FUTURE_SALES) & (bool(names) or differ),
        ),
    }
    ends = length * np.arange(horizon + 1)
    layout = ForecastLayout(
        cells=pd.DataFrame(cells),
        periods=pd.DataFrame({"start": ends[:-1], "end": ends[1:]}, np.arange(1, horizon + 1)),
        sales=sales,
        groups=groups[column_names(plan.by) or names].iloc[pooled.group[row]],
        facts={
            "model": fitter.name,
            **({"as of": fitter.origin.as_of} if fitter.origin.as_of else {}),
            "period": f"{length:g} {unit or 'time unit'}{'s' * (length != 1)}",
            "cover": "each unit's own, the longest " * differ
            + ("unlimited" if cover == np.inf else f"to age {cover:.6g}"),
        },
        notes=(*without_notes(fitter.notes, "wald limits"), *plan.sales_within(horizon)[1]),
        assumptions=assumptions,
        period_years=None if unit is None else length * DAYS[unit] / DAYS["year"],
    )
    mean = expected[row, period].clip(0)
    draw = _drawing(fitter, covariates, pooled, (row, period), mean, plan.seed)
    return SimulatedProjection(layout=layout, mean=mean, draw=draw, frailty=AT_MOST_ONCE)


def _units(fitter: Lifetimes, given: pd.DataFrame | None, names: list[str]) -> pd.DataFrame:
    """Units working at `age` that are `until` old now; the two differ where claims may be late."""
    survivors, late = (
        (fitter.origin.survivors, fitter.origin.unreported) if given is None else (given, None)
    )
    if not isinstance(survivors, pd.DataFrame):
        raise OptionError(
            "A lifetime forecast needs survivors=, a frame with the age and the number of units "
            'still working, such as pd.DataFrame({"age": [3, 6], "units": [200, 150]}).'
        )
    for name in ("age", "units", *names):
        if name not in survivors:
            raise DataError(f'survivors has no column "{name}".{suggest(name, survivors.columns)}')
    rows = survivors[names].reset_index(drop=True)
    whole_cover = {"covered_from": 0.0, "covered_to": np.inf}
    rows = rows.assign(**whole_cover)
    for name in ("age", "units", *(name for name in OWN_COVER if name in survivors)):
        values = pd.to_numeric(survivors[name], errors="coerce").to_numpy(float, na_value=np.nan)
        bad = ~((np.isfinite(values) | (name == "covered_to")) & (values >= 0))
        if bad.any() or survivors[name].dtype.kind in "mM":
            value = survivors[name].iloc[bad.argmax()]
            raise DataError(f'survivors, column "{name}": {value} is not a number, zero or more.')
        rows[name] = values
    rows = rows.assign(until=rows["age"])
    if late is not None and len(late):
        late = late.assign(**whole_cover)  # `until` is within each unit's own
        rows = pd.concat([rows, late.loc[late["until"] > late["age"], rows.columns]])
    key = [*names, "age", "until", *OWN_COVER]
    return rows.groupby(key, observed=True, dropna=False)["units"].sum().reset_index()


def _covers_differ(rows: pd.DataFrame) -> bool:
    return bool(rows["covered_from"].any() or np.isfinite(rows["covered_to"]).any())


def _new_units(rows: pd.DataFrame, group: IntArray) -> tuple[pd.DataFrame, FloatArray]:
    """The kinds of unit still to be sold, by `group` and own cover, and the share of each.

    Old survivors are mostly those with long covers, so where covers differ only the young count.
    """
    age = rows["age"].to_numpy(float)
    units = rows["units"].to_numpy(float) * (rows["until"].to_numpy(float) == age)
    if _covers_differ(rows):
        order = np.argsort(age)
        enough = np.searchsorted(np.cumsum(units[order]), RECENT_SHARE * units.sum())
        units = units * (age <= age[order[enough]])
    kinds, kind = distinct_rows(rows[OWN_COVER].assign(group=group)[["group", *OWN_COVER]])
    if kinds.empty:
        return pd.DataFrame({"group": [0], "covered_from": 0.0, "covered_to": np.inf}), np.ones(1)
    mix = sum_by(kind, units, len(kinds))
    return kinds, mix / mix.sum() if mix.any() else np.full(len(mix), 1 / len(mix))


def _fleet(
    rows: pd.DataFrame,
    group: IntArray,
    planned: FloatArray,
    n_bands: int,
    horizon: int,
    length: float,
    cover: float,
) -> tuple[_Fleet, pd.Index]:
    """The sold and the planned units, and the labels of `by_sale`: ages now, oldest first."""
    age, now, units = (rows[name].to_numpy(float) for name in ("age", "until", "units"))
    distinct, place = np.unique(-now, return_inverse=True)
    of_age = np.arange(len(distinct)) * min(n_bands, len(distinct)) // max(len(distinct), 1)
    spans = pd.Series(np.abs(distinct)).groupby(of_age).agg(["min", "max"]).to_numpy()
    labels = ["age " + " to ".join(dict.fromkeys(f"{end:.10g}" for end in span)) for span in spans]
    late, steps = now > age, length * np.arange(horizon + 1)
    ages = np.column_stack([age, now[:, None] + steps * ~late[:, None]])

    kinds, mix = _new_units(rows, group)
    when, kind = np.nonzero(np.outer(planned, mix))
    served = np.append(0, steps) - length * when[:, None]
    ages = np.vstack([ages, np.where(served > 1e-9 * length, served, _NEW)])
    begins, ends = (np.append(rows[n], kinds[n].to_numpy()[kind])[:, None] for n in OWN_COVER)
    fleet = _Fleet(
        np.append(group, kinds["group"].to_numpy()[kind]),
        np.append(
            np.where(late, Part.UNREPORTED, Part.SOLD), np.full(len(when), Part.FUTURE_SALES)
        ),
        np.append(of_age[place], len(labels) + when),
        np.append(units, planned[when] * mix[kind]),
        ages.clip(np.where(begins > 0, begins, _NEW), np.minimum(ends, cover)),
    )
    labels += [f"period {number + 1}" for number in range(len(planned))]
    return fleet, pd.Index(labels, dtype=object)


def _still_working(fleet: _Fleet, failures: FloatArray) -> FloatArray:
    """The share of each row that is truly at risk, since some have failed and not yet reported."""
    same = distinct_rows(pd.DataFrame({"group": fleet.group, "now": fleet.ages[:, 1]}))[1]
    gone, units = (
        sum_by(same, x, 1) for x in (failures[:, 0], fleet.units * (fleet.part == Part.SOLD))
    )
    return np.where(fleet.part == Part.SOLD, (1 - divide(gone, units)).clip(0)[same], 1)


def _drawing(
    fitter: Lifetimes,
    covariates: list[pd.Series | None],
    fleet: _Fleet,
    cells: tuple[IntArray, IntArray],
    mean: FloatArray,
    seed: int,
) -> Callable[[np.random.Generator, int], FloatArray]:
    """Each cell's mean, scaled as its chance of failure is scaled by a draw of the parameters."""
    row, period = cells
    knots = np.unique(np.append(fleet.ages, [_NEW, 0]))
    if len(knots) > (most := max(_KNOTS // len(covariates), 25)):
        knots = knots[
            np.unique(np.append([0, 1], np.linspace(0, len(knots) - 1, most).astype(int)))
        ]
    place = np.interp(fleet.ages, knots, np.arange(len(knots)))
    below = np.minimum(place.astype(int), len(knots) - 2)
    past, below = place - below, below + fleet.group[:, None] * len(knots)
    fitted = np.hstack([fitter.survival_function_at_times(knots, each) for each in covariates])
    drawn = [fitter.survival_draws(knots, draws=DRAWS, seed=seed, covariates=c) for c in covariates]
    curves, turn = np.hstack(drawn).T.copy(), count()

    def chances(survival: FloatArray) -> FloatArray:
        at = survival[below] * (1 - past[..., None]) + survival[below + 1] * past[..., None]
        alive = np.maximum(at[:, 0], 1e-300)[row]
        return ((at[row, period] - at[row, period + 1]) / alive).clip(0, 1)

    # Where the fit itself gives no chance of failure, there is no mean to scale.
    plug_in = chances(fitted[:, None])[:, 0]
    size = np.where(plug_in > 1e-12, divide(mean, plug_in), fleet.units[row])

    def draw(rng: np.random.Generator, n: int) -> FloatArray:
        return (size[:, None] * chances(curves[:, [next(turn) % DRAWS for _ in range(n)]])).T

    return draw
