"""`EarlyWarning`: the alarms, and every period that was watched."""

import re
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from warrantyglm.errors import OptionError, suggest
from warrantyglm.monitoring.cells import MonitoredCells
from warrantyglm.monitoring.compare import with_overall
from warrantyglm.monitoring.scan import ScanResult
from warrantyglm.numerics.arrays import FloatArray, divide, whole_if_possible
from warrantyglm.plotting import Axes, axes, plain
from warrantyglm.results import Description, Result, format_number
from warrantyglm.validation import whole_number
from warrantyglm.variance.components import VARIANCE_NAMES, Variance

_DATE = re.compile(r"(?:from )?(\d{4}(?:Q\d|-\d\d(?:-\d\d)?)?)(?: to .*)?")
_SHOWN_LOW = 5
_COLUMNS = {"kind", "period", "start", "from_age", "to_age", "claims", "expected", "ratio"}
_COLUMNS |= {"excess_claims", "excess_cost", "z", "pvalue", "alarm"}
_DARKEST = 6  # the z-score at the end of the colour scale


@dataclass(frozen=True, eq=False, repr=False)
class EarlyWarning(Result):
    """Made by `monitor`."""

    by: tuple[str, ...]
    cohort: str
    alpha: float
    looks: int
    variance: Variance
    notes: tuple[str, ...]
    _periods: pd.DataFrame
    _facts: Mapping[str, str]
    _rows: pd.DataFrame  # the `kind` and `period` of each row
    _groups: tuple[str, ...]  # each series in words
    _bands: tuple[str, ...]  # each window in words
    _z: FloatArray  # by series, row and window
    _pvalue: FloatArray

    @property
    def alarms(self) -> pd.DataFrame:
        """A row per alarm, ranked by excess cost; without costs, by excess claims."""
        alarms = self._periods[self._periods["alarm"]].drop(columns="alarm")
        order = [name for name in ("excess_cost", "excess_claims") if name in alarms]
        return alarms.sort_values(order, ascending=False, kind="stable", ignore_index=True)

    @property
    def periods(self) -> pd.DataFrame:
        """Every group and period that was tested, in the columns of `alarms` and with `alarm`."""
        return self._periods.copy()

    def to_frame(self) -> pd.DataFrame:
        """The alarms."""
        return self.alarms

    def describe(self) -> Description:
        """What was compared with what, and the promise about false alarms."""
        return Description(f"Early warning: {self.outcome}", self._facts, self.notes)

    @property
    def outcome(self) -> str:
        """The number of alarms, in words."""
        count = int(self._periods["alarm"].sum())
        return "1 alarm" if count == 1 else f"{count or 'no'} alarms"

    def plot(self, ax: Axes | None = None, *, kind: str | None = None, groups: int = 25) -> Axes:
        """Draw a heat map of the worst `groups` by period, with the alarms marked.

        `kind` is `"calendar"` or the name of the cohorts; by default that of the first alarm.
        """
        return heat_map(self, ax, kind, groups)

    def preview(self) -> pd.DataFrame:
        return self.alarms.drop(columns=["start", _free(self.cohort), "z"], errors="ignore")


def summarise(
    findings: ScanResult, alpha: float, looks: int, notes: tuple[str, ...]
) -> EarlyWarning:
    """Put the findings into words and dates."""
    final = findings.final
    grid, rows = final.grid, _rows(final.grid, overall=final.baseline is not None)
    groups = tuple(", ".join(map(str, values)) for values in grid.labels.to_numpy(object))
    if len(low := np.argwhere(findings.low)):
        named = [
            " ".join([*rows.loc[row, ["kind", "period"]], f"({groups[series]})" * bool(grid.by)])
            for series, row in low[:_SHOWN_LOW]
        ]
        more = f" and {len(low) - _SHOWN_LOW:,} more" * (len(low) > _SHOWN_LOW)
        listed = "; ".join(name.strip() for name in named)
        notes += (f"Left out of the reference for having far too few claims: {listed}{more}.",)
    held = [grid.ages.age[window > 0] for window in grid.ages.windows.T[1:]]
    bands = ["-".join(map(str, np.unique([*ages[:1], *ages[-1:]]))) for ages in held]
    return EarlyWarning(
        grid.by,
        grid.cohort,
        alpha,
        looks,
        findings.variance_model.variance,
        notes,
        _frame(findings, rows, alpha),
        _facts(findings, alpha, looks),
        rows[["kind", "period"]],
        groups,
        ("all", *bands),
        findings.z,
        findings.pvalue,
    )


def _rows(grid: MonitoredCells, *, overall: bool) -> pd.DataFrame:
    """The `kind`, `period` and `start` of each row."""
    periods, values = grid.periods, grid.cohorts
    calendar = periods.dates(grid.calendar)
    if grid.cohort == "sale":
        labels, starts = periods.labels(values), periods.dates(values)
    elif calendar.dtype.kind == "M":
        labels = [f"{v:%Y-%m-%d}" if isinstance(v, pd.Timestamp) else str(v) for v in values]
        dates = [(_DATE.fullmatch(label) or [None, None])[1] for label in labels]
        starts = pd.to_datetime(dates, format="mixed", errors="coerce")
        # A lot numbered 1234 is not a year.
        starts = starts.where(abs(starts.year - calendar.year[-1]) <= 50)
    else:
        labels = [f"{v:.10g}" if isinstance(v, float) else str(v) for v in values]
        starts = pd.Index(pd.to_numeric(values.astype(object), errors="coerce"))
    kinds = [grid.cohort] * len(labels) + ["calendar"] * len(calendar) + ["overall"] * overall
    rows = pd.DataFrame(
        {
            "kind": kinds,
            "period": [*labels, *periods.labels(grid.calendar), *["all"] * overall],
            "start": starts.append(calendar).append(calendar[: int(overall)]),
        }
    )
    if periods.axis.yearless:
        rows["start"] = rows["period"]
    if grid.cohort != "sale":
        rows[_free(grid.cohort)] = values.reindex(rows.index)
    return rows


def _free(name: str) -> str:
    """A user's column name, changed if a result column has it."""
    return f"by_{name}" if name in _COLUMNS else name


def _frame(findings: ScanResult, rows: pd.DataFrame, alpha: float) -> pd.DataFrame:
    """A row per series and period: over all ages, or in the band that best explains its alarm."""
    final = findings.final
    grid, events = final.grid, final.grid.table.events
    series, row = np.nonzero(findings.share.any(axis=2))
    alarming = findings.pvalue[series, row] <= alpha
    share = np.where(alarming, findings.share[series, row], 1)
    evidence = np.where(alarming, final.score[series, row] ** 2 / 2 + np.log(share), -np.inf)
    window = evidence.argmax(axis=1)
    at = series, row, window

    def in_window(values: FloatArray) -> FloatArray:
        return with_overall(grid.by_window(values), grid, np.zeros_like(final.aside))[at]

    # Claims that another alarm explains, or that have no reference, count as expected.
    count, usual = final.count[at], final.at_reference_rate()[at]
    claims = in_window(events.claims)
    observed = (final.exposure[series, row] > 0) & (grid.ages.windows.T[window] > 0)
    figures = {
        "from_age": grid.ages.age[observed.argmax(axis=1)],
        "to_age": grid.ages.age[::-1][observed[:, ::-1].argmax(axis=1)],
        "claims": whole_if_possible(claims),
        "expected": claims - count + usual,
        "ratio": np.where(usual > 0, divide(count, usual), np.where(count > 0, np.inf, np.nan)),
        "excess_claims": count - usual,
    }
    if events.cost is not None:
        costed = in_window(events.claims * ~np.isnan(events.cost))
        mean_cost = divide(in_window(np.nan_to_num(events.cost)), costed, np.nan)
        figures["excess_cost"] = (count - usual) * mean_cost
    figures |= {
        "z": findings.z[at],
        "pvalue": findings.pvalue[series, row].min(axis=1),
        "alarm": alarming.any(axis=1),
    }
    labels = grid.labels.rename(columns=_free).iloc[series].reset_index(drop=True)
    return pd.concat([labels, rows.iloc[row].reset_index(drop=True), pd.DataFrame(figures)], axis=1)


def _facts(findings: ScanResult, alpha: float, looks: int) -> dict[str, str]:
    final, variance_model = findings.final, findings.variance_model
    grid, table, unit = final.grid, final.grid.table, final.grid.periods.name
    cohorts = f"sale {unit}" if grid.cohort == "sale" else grid.cohort
    groups = f", in {grid.n_series:,} groups by {' and '.join(grid.by)}" * bool(grid.by)
    age = f"elapsed {unit}s in service"
    as_tabulated = grid.ages.offsets is None or table.timeline.periods.length == 1
    if as_tabulated and grid.periods == table.timeline.periods:
        age = table.timeline.name
    variance = VARIANCE_NAMES[variance_model.variance]
    if variance_model.variance != "poisson":
        variance += (
            f", dispersion {format_number(round(np.median(variance_model.within[:, 0]), 2))}"
        )
        variance += " (median)" * (grid.n_series > 1)
    return {
        **({"as of": table.as_of_text} if table.as_of_text else {}),
        "watched": f"each {cohorts} and calendar {unit}{groups}",
        "against": final.baseline.name if final.baseline else "the others, at the same ages",
        "age": age,
        "reporting delay": "not allowed for" if table.delay is None else table.delay.origin,
        "variance": variance,
        "chance of any false alarm": f"at most {alpha:g} in {looks} look{'s' * (looks > 1)} "
        f"({np.count_nonzero(findings.share):,} tests in this one)",
    }


def heat_map(result: EarlyWarning, ax: Axes | None, kind: str | None, groups: int) -> Axes:
    """Periods across, and down the worst groups; with one group, its bands of age."""
    from matplotlib import colormaps

    kinds = [result.cohort, "calendar"]
    if kind is None:
        kind = next((name for name in result.alarms["kind"] if name in kinds), result.cohort)
    if kind not in kinds:
        raise OptionError(f"kind={kind!r} was not watched.{suggest(kind, kinds)}")
    groups = whole_number("groups", groups)
    rows = np.flatnonzero(result._rows["kind"] == kind)
    z, alarm = result._z[:, rows], result._pvalue[:, rows] <= result.alpha
    if len(z) == 1:
        z, alarm = z[0].T, alarm[0].T
        names, ylabel = list(result._bands), f"Age ({result.describe().facts['age']})"
    else:
        z = np.where(alarm.any(axis=2), np.where(alarm, z, 0).max(axis=2), z[..., 0])
        alarm = np.asarray(alarm.any(axis=2))
        worst = np.lexsort((-np.nan_to_num(z, nan=-np.inf).max(axis=1), ~alarm.any(axis=1)))
        shown = f" (worst {groups} of {len(z):,})" * (len(z) > groups)
        z, alarm = z[worst[:groups]], alarm[worst[:groups]]
        names, ylabel = [result._groups[k] for k in worst[:groups]], ", ".join(result.by) + shown
    named = {"sale": "Sold", "calendar": "Period of claim"}
    ax = axes(ax, xlabel=named.get(kind, kind), ylabel=ylabel)
    ax.grid(False)
    colours = colormaps["RdBu_r"].with_extremes(bad="#d9d9d9")
    image = ax.imshow(
        z, aspect="auto", cmap=colours, vmin=-_DARKEST, vmax=_DARKEST, interpolation="nearest"
    )
    down, across = np.nonzero(alarm)
    ax.scatter(across, down, s=28, c="white", edgecolors="black", linewidths=0.8)
    ticks = np.arange(0, len(rows), -(-len(rows) // 12))
    labels = [plain(label) for label in result._rows["period"].to_numpy()[rows[ticks]]]
    ax.set_xticks(ticks, labels, rotation=45, ha="right", rotation_mode="anchor")
    ax.set_yticks(range(len(names)), map(plain, names), fontsize=7 if len(names) > 15 else None)
    label = "Excess claims (z-score); a dot is an alarm"
    ax.figure.colorbar(image, ax=ax, label=label, extend="both")
    return ax
