"""`reporting_delay`: the delay estimated with its backlogs, batches, drift and groups."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal

import numpy as np

from warrantyglm.data.dataset import WarrantyData
from warrantyglm.docstrings import documented
from warrantyglm.errors import DataError, DataWarning, Note, OptionError, warn
from warrantyglm.numerics.arrays import sum_by
from warrantyglm.tables.batches import Batches, Schedule
from warrantyglm.tables.groups import FEWEST_CLAIMS, largest_groups, quoted
from warrantyglm.tables.reporting_delay import DelayGroups, ReportingDelay
from warrantyglm.tables.reports import Reports
from warrantyglm.validation import By, check_type, column_names, positive_number

Window = float | Literal["auto"] | None
_UNSTABLE = 1e-4  # the p-value below which the delay is taken to have changed
_DIFFERENT = 1e-3  # and that below which groups get their own; several columns may be tried
_MOST_GROUPS = 20  # each adds errors, which every later estimate must work through
_MODELLED = ("batches", "delay groups")  # the codes of notes that need no warning


@documented
def reporting_delay(data: WarrantyData, *, window: Window = None, by: By = None) -> ReportingDelay:
    """The right-truncated product-limit estimate of the delay (eq. 4).

    A one-off backlog is left out, and batches on fixed days of the week or month are allowed for.

    Parameters
    ----------
    window : float or "auto", optional
        Count only the reports of so many days up to `as_of`. The estimate then follows a process
        that has changed, while still reaching the long delays. `"auto"`, which `tabulate` uses,
        goes back only as far as the delay shows no change.
    by : str or list of str, optional
        Columns, of the units or the claims, whose values each get a delay of their own.

    Returns
    -------
    ReportingDelay
        Its `cdf`, its `groups`, a test of `stability` and a `nowcast`.

    Examples
    --------
    >>> data = wg.demo_fleet().load("2024-12-29")
    >>> print(f"{wg.reporting_delay(data).cdf(30):.2f}")
    0.80
    """
    check_type("reporting_delay", data, WarrantyData, "the result of wg.load")
    if window is not None and window != "auto":
        positive_number("window", window)
    if not data.n_reported:
        raise DataError(
            f"{data.inputs.claims.name} has no claims with a report date. Name the column with "
            'claims_columns={"report_date": HEADING}, or use wg.ReportingDelay.from_pmf.'
        )
    return _estimate(data, window, column_names(by), only_if_different=False)


def choose_delay(
    data: WarrantyData, delay: ReportingDelay | Literal["auto"] | None, by: Sequence[str] = ()
) -> ReportingDelay | None:
    """The reporting delay that a `delay=` option stands for, when groups in `by` are compared."""
    if isinstance(delay, str) and delay == "auto":
        columns = may_differ_in_delay(data, by)
        return _estimate(data, "auto", columns, only_if_different=True) if data.n_reported else None
    if delay is not None and not isinstance(delay, ReportingDelay):
        raise OptionError(
            f'delay={delay!r} must be "auto", None or a ReportingDelay, such as '
            "wg.ReportingDelay.from_pmf([0.2, 0.5, 0.3])."
        )
    if delay is not None:
        delay.check_unit(data.axis)
        for name in set(delay.by) - {*data.covariates, *data.claim_attributes}:
            raise OptionError(
                f'The delay is by "{name}", which these data lack. Estimate it without by=.'
            )
    return delay


def may_differ_in_delay(data: WarrantyData, by: Sequence[str]) -> list[str]:
    """The columns that are not made from dates. A delay that differs by date is one that drifts."""
    return [name for name in by if name not in data.derived and not data.is_of_sale(name)]


def _estimate(
    data: WarrantyData, window: Window, by: list[str], *, only_if_different: bool
) -> ReportingDelay:
    claims = Reports.of(data, by)
    reports, backlog = claims.backlog()
    if (delay := _of_one_group(reports, window)) is None:
        raise OptionError(f"No claim was reported in the last {window} {data.axis.unit_name}s.")
    notes = [backlog] * bool(backlog) + list(delay.notes)
    if only_if_different:
        by = [name for name in by if _differs(reports, name, delay._window)]
    if groups := _groups(reports, by, window, delay):
        of_units = [name for name in by if name not in data.claim_attributes]
        if of_units != by:
            groups = replace(groups, of_units=_groups(reports, of_units, window, delay))
        delay = replace(delay, _groups=groups, origin=f"{delay.origin}, by {' and '.join(by)}")
        notes += _group_notes(delay, found=only_if_different)
    elif by and not only_if_different:
        notes.append(f"No group by {quoted(by)} has {FEWEST_CLAIMS} reports, so all share a delay.")
    notes = [n if getattr(n, "code", "") in _MODELLED else warn(n, DataWarning) for n in notes]
    return replace(delay, notes=tuple(notes), _claims=claims)


def _of_one_group(reports: Reports, window: Window) -> ReportingDelay | None:
    """The estimate with its notes; None if there is no report in the window."""
    if not reports.dated.any():
        return None
    axis, schedule = reports.axis, Schedule.find(reports)
    notes: list[str] = []
    ticks = None if window is None or window == "auto" else int(axis.ticks(window))
    steady = reports if schedule is None else schedule.in_cycles(reports)
    if ticks is None and (pvalue := steady.compare(steady.runs_of_dates(3))[2]) < _UNSTABLE:
        text = 'Estimate it from recent reports with wg.reporting_delay(data, window="auto").'
        if window == "auto":
            ticks = _steady_window(reports, schedule)
            text = (
                f"It is estimated from the reports of the last {ticks / axis.resolution:g} "
                f"{axis.unit_name}s. If it is still changing, the latest rates lag behind it."
            )
        changed = f"The reporting delay has changed over time (p = {pvalue:.1g})."
        notes.append(Note(f"{changed} {text}", "delay changed"))
    if not reports.risk_sets(window=ticks)[0].any():
        return None
    delay = ReportingDelay.product_limit(reports, ticks)
    notes = [*_cut_off(delay, reports), *delay.notes, *notes]
    if schedule is not None:
        batches = Batches.estimate(reports, schedule, ticks)
        delay = replace(delay, _batches=batches)
        text = "The share of each day's claims that is still to come allows for that."
        notes.append(Note(f"{batches.text}. {text}", "batches"))
    return replace(delay, notes=tuple(notes))


def _steady_window(reports: Reports, schedule: Schedule | None) -> int:
    """In ticks. It holds whole weeks or whole batches, as part of one would skew the delays."""
    if schedule is None:
        return reports.steady_window(28 if reports.axis.unit == "day" else 2)
    days, cycles = schedule.days(reports), schedule.in_cycles(reports).steady_window(2)
    return int(reports.as_of - days[max(len(days) - 1 - cycles, 0)])


def _differs(reports: Reports, name: str, window: int | None) -> bool:
    group = largest_groups(reports.columns[[name]], reports.dated, _MOST_GROUPS)[1]
    return reports.compare(group, window)[2] < _DIFFERENT


def _groups(
    reports: Reports, by: list[str], window: Window, pooled: ReportingDelay
) -> DelayGroups | None:
    if not by:
        return None
    rows, group = largest_groups(reports.columns[by], reports.dated, _MOST_GROUPS)
    parts = [reports.take(group == number) for number in range(len(rows) + 1)]
    delays = (
        _of_one_group(part, window) if part.dated.sum() >= FEWEST_CLAIMS else None for part in parts
    )
    return DelayGroups(rows, tuple(delay or pooled for delay in delays)) if len(rows) else None


def _group_notes(delay: ReportingDelay, *, found: bool) -> list[str]:
    """That the groups differ, and the first group's notes of each kind that the whole lacks."""
    notes: list[str] = []
    if found:
        medians = sorted(
            (float(np.interp(0.5, *group.to_frame()[["cdf", "delay"]].T.to_numpy())), str(key))
            for key, group in delay.groups.items()
        )
        low, high = (f"{median:.3g} ({key})" for median, key in (medians[0], medians[-1]))
        text = (
            f"The reporting delay differs by {quoted(delay.by)}: its median in "
            f"{delay.unit or 'time unit'}s runs from {low} to {high}. Each group has its own."
        )
        notes.append(Note(text, "delay groups"))
    said = {getattr(note, "code", "") for note in delay.notes}
    for key, group in delay.groups.items():
        for note in group.notes:
            if (code := getattr(note, "code", "")) not in said:
                notes.append(Note(f"{key}: {note}", code))
                said.add(code)
    return notes


def _cut_off(delay: ReportingDelay, reports: Reports) -> list[str]:
    waits = np.cumsum(sum_by(reports.waited, reports.count, 1))
    # Few claims are older than this, so longer delays have had little chance to show.
    reach = np.searchsorted(waits, 0.9 * waits[-1]) / reports.axis.resolution
    if delay.cdf(0.75 * reach) >= 0.98:
        return []
    text = (
        "The tail of the reporting delay is cut off: reports are still arriving near the longest "
        f"wait these data can show (about {reach:g} {reports.axis.unit_name}s), and later ones are "
        "taken as impossible. Recent rates may be too low; give the delay of an older product."
    )
    return [Note(text, "delay cut off")]
