"""`monitor`: its options, their defaults and its cautions."""

import re

import numpy as np

from warrantyglm.docstrings import documented
from warrantyglm.errors import ModelWarning, OptionError, suggest, warn
from warrantyglm.monitoring.baseline import Baseline, is_estimated, reference
from warrantyglm.monitoring.cells import AgeWindows, MonitoredCells
from warrantyglm.monitoring.results import EarlyWarning, summarise
from warrantyglm.monitoring.scan import Scan, ScanResult
from warrantyglm.rates.results import ClaimRates
from warrantyglm.tables.table import ClaimTable
from warrantyglm.time_axis import PeriodLength, Periods
from warrantyglm.validation import By, check_probability, check_type, column_names, whole_number
from warrantyglm.variance.components import Variance, choose_variance

_PRODUCTION = re.compile(
    r"(production|prod|build|built|manufactur[a-z]*|mfg)[ _]?"
    r"(date|day|week|month|quarter|year|period)",
    re.IGNORECASE,
)
_SURELY_DAYS = 200  # more periods of unstated length than this are pooled by 30


@documented
def monitor(
    table: ClaimTable,
    by: By = None,
    alpha: float = 0.01,
    *,
    looks: int = 12,
    cohort: str | None = None,
    baseline: Baseline | None = None,
    period: PeriodLength | None = None,
    variance: Variance | None = None,
) -> EarlyWarning:
    """Find the cohorts and calendar periods with more claims than chance explains.

    Parameters
    ----------
    by : str or list of str, optional
        Each value of these columns is watched by itself; by default all of the table's.
    alpha : float
        If nothing is wrong, the chance of any alarm in all the looks is at most this.
    looks : int
        The runs on the growing data that share `alpha`.
    cohort : str, optional
        The column of the cohorts, or `"sale"`. By default the table's production periods, if any.
    baseline : ClaimTable, float or list, optional
        An earlier product, or known claims per unit per period. By default each cohort is compared
        at equal ages with the others.
    period : str or float, optional
        The length of the sale and calendar periods. A table by day is watched by month.

    Returns
    -------
    EarlyWarning
        The `alarms`, and all the `periods` that were tested.

    Examples
    --------
    >>> data = wg.demo_fleet().load("2024-12-29")
    >>> sorted(wg.monitor(wg.tabulate(data, by="production_month")).alarms["period"])
    ['2023-11', '2023-12']
    """
    check_type("monitor", table, ClaimTable, "the result of wg.tabulate")
    check_probability("alpha", alpha)
    alpha, looks = float(alpha), whole_number("looks", looks)
    if variance is None:
        variance = "robust" if table.has_unit_ids else "mixed"
    # The choice of cohort= decides how many cohorts there are, so only the name is checked here.
    choose_variance(variance, None, unit_ids=table.has_unit_ids, sale_periods=2)
    names, cohort = _columns(table, by, cohort)
    table, baseline = _on_equal_terms(table.keeping(names), baseline)
    periods = _periods(table, period)
    by_days = baseline is None or is_estimated(baseline)
    ages = AgeWindows.graded(table, periods) if by_days else AgeWindows.own(table, periods)
    grid = MonitoredCells(table, names, cohort, periods, ages)
    given = None if baseline is None else reference(baseline, grid)
    findings = Scan(grid, given, variance, alpha, looks).run()
    return summarise(findings, alpha, looks, (*table.notes, *_notes(findings)))


def _on_equal_terms(
    table: ClaimTable, baseline: Baseline | None
) -> tuple[ClaimTable, Baseline | None]:
    """Both per unit still covered, if both can be. Known rates are per unit of the table given."""
    if baseline is None:
        return table.for_comparison, None
    if isinstance(baseline, ClaimRates):
        baseline = baseline.table
    if not isinstance(baseline, ClaimTable):
        return table, baseline
    for pair in ((table.for_comparison, baseline.for_comparison), (table, baseline)):
        if pair[0].per == pair[1].per:
            return pair
    raise OptionError(
        f"The table is per unit {table.per} and the baseline per unit {baseline.per}. Tabulate "
        "both with the same per=."
    )


def _columns(table: ClaimTable, by: By, cohort: str | None) -> tuple[tuple[str, ...], str]:
    """The columns that make the series, and the one that makes the cohorts."""
    names = list(table.by) if by is None else column_names(by)
    for name in names:
        if name != "sale":
            table.check_by(name)
    if cohort is None and "sale" not in names:
        built = [n for n in (*names, *table.by) if _PRODUCTION.fullmatch(str(n))]
        built = [name for name in built if name in names] or built
        cohort = max(built, key=lambda name: table.cohorts[name].nunique(), default=None)
        # A coarser production period would only split the finer one's reference.
        names = [name for name in names if name not in built]
    cohort = "sale" if cohort is None else cohort
    if cohort not in ("sale", *table.unit_by):
        raise OptionError(
            f'cohort="{cohort}" must be "sale" or a column of the units that the table is by.'
            + suggest(cohort, ["sale", *table.unit_by])
        )
    return tuple(name for name in names if name not in (cohort, "sale")), cohort


def _periods(table: ClaimTable, period: PeriodLength | None) -> Periods:
    timeline = table.timeline
    axis = timeline.periods.axis
    if period is None:
        by_unit = timeline.periods.length == axis.resolution
        if by_unit and axis.unit == "day":
            period = "month"
        elif by_unit and not axis.unit and timeline.last_calendar > _SURELY_DAYS:
            period = 30
        else:
            return timeline.periods
    return axis.periods(period, timeline.first_sale)


def _notes(findings: ScanResult) -> list[str]:
    final = findings.final
    grid, table, notes = final.grid, final.grid.table, []
    tested = findings.share.sum(axis=2) > 0
    claims = grid.by_window(table.events.claims)[:, grid.scans[0], 0].sum(axis=1)
    if not claims.any():
        return ["There are no claims, so there is nothing to raise an alarm."]
    if blind := np.count_nonzero((claims > 0) & ~tested[:, grid.scans[0]].any(axis=1)):
        where = f" in {blind:,} of {grid.n_series:,} groups" * (grid.n_series > 1)
        message = (
            f"No cohort could be tested{where}: none has a reference at the same ages. Give a "
            "baseline=, or make the cohorts another column with cohort=."
        )
        notes.append(warn(message, ModelWarning) if blind == np.count_nonzero(claims) else message)
    elif final.baseline is not None:
        uncovered = np.sum(final.claims[:, -1] * (final.baseline.exposure == 0))
        if uncovered:
            notes.append(
                f"{uncovered:,.0f} claims are at ages the baseline lacks; they are untested."
            )
    if groups := [name for name in grid.by if name in table.unit_by and name != "type"]:
        notes.append(
            f'Each "{groups[0]}" is watched by itself. To compare them with each other, pass '
            f'cohort="{groups[0]}".'
        )
    built = any(_PRODUCTION.fullmatch(str(name)) for name in table.by)
    if grid.cohort == "sale" and not built and table.data and table.data.has("production_date"):
        notes.append(
            'A production fault shows sooner by production month: tabulate(by="production_month").'
        )
    if table.delay is None and findings.low[:, -1].any():
        notes.append(
            "The latest period has too few claims. If that is late reporting, give report dates or "
            "tabulate(delay=...); until then a new problem will show late."
        )
    if muted := int(findings.muted.sum()):
        notes.append(
            f"{muted:,} period{'s' * (muted > 1)} without an alarm would raise one if claims were "
            'Poisson, but may be ordinary variation in these data. See variance="poisson".'
        )
    return notes
