"""Reports that arrive in batches, such as at each month's end.

A claim is ready after a delay with distribution F, and a share π of claims then wait for the next
batch. So one of day t is reported by day x with chance π F(b(x) - t) + (1 - π) F(x - t), where b(x)
is the last batch day up to x. At a month's end nothing is waiting, and a delay that is averaged
over the month makes far too many claims unreported. The likelihood is right-truncated at `as_of`,
and log F is piecewise linear in the log of the delay.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
from scipy import special

from warrantyglm.numerics.arrays import BoolArray, FloatArray, IntArray, distinct_rows, sum_by
from warrantyglm.numerics.inference import covariance_root
from warrantyglm.numerics.optimize import jacobian, maximise
from warrantyglm.tables.principal_errors import principal_errors
from warrantyglm.tables.reports import Reports
from warrantyglm.time_axis import first_day, month_of

_TIMES = 4  # a batch day has this many times an even share; a Monday, with its weekend, has only 3
_EVIDENT = 1e-8  # the p-value for that, small as some forty schedules are tried
_FEWEST_BATCHES = 3
_KNOT_RATIO = 1.3
_ROUGHNESS = 1.5  # prior SD of the change in the log slope of log F from one knot to the next
_LONGEST_GAP = 62  # days; a schedule such as "day 30" skips February


def _weekday(days: IntArray, number: int) -> BoolArray:
    return (days + 3) % 7 == number


def _day_of_month(days: IntArray, number: int) -> BoolArray:
    return days - first_day(month_of(days)) + 1 == number


def _last_day(days: IntArray) -> BoolArray:
    return _day_of_month(days + 1, 1)


def _working_day(days: IntArray, *, last: bool) -> BoolArray:
    edges = (first_day(month_of(days) + last) - last).astype("datetime64[D]")
    working = np.busday_offset(edges, 0, "backward" if last else "forward")
    return days == working.astype(np.int64)


_WEEKDAYS = ("Mon", "Tues", "Wednes", "Thurs", "Fri", "Satur", "Sun")
_RULES: dict[str, Callable[[IntArray], BoolArray]] = {
    "the last day of each month": _last_day,
    "the last working day of each month": partial(_working_day, last=True),
    "the first working day of each month": partial(_working_day, last=False),
    **{f"day {n} of each month": partial(_day_of_month, number=n) for n in range(1, 31)},
    **{f"each {name}day": partial(_weekday, number=n) for n, name in enumerate(_WEEKDAYS)},
}


@dataclass(frozen=True)
class Schedule:
    """The days on which batches arrive."""

    rules: tuple[str, ...]

    @classmethod
    def find(cls, reports: Reports) -> Schedule | None:
        """The days of the week or month that take far more than their share of reports, if any."""
        if reports.axis.kind != "day":
            return None
        count = np.trim_zeros(sum_by(reports.ago, reports.dated, 1), "b")
        days = reports.as_of - np.arange(len(count))
        marks = {name: rule(days) for name, rule in _RULES.items()}
        other = np.ones(len(days), dtype=bool)
        rules: list[str] = []
        while True:
            gains = {n: _excess(count[other], on[other]) for n, on in marks.items()}
            if not gains[best := max(gains, key=gains.__getitem__)]:
                return cls(tuple(rules)) if rules else None
            rules.append(best)
            other &= ~marks[best]

    def days(self, reports: Reports) -> IntArray:
        """The batch days up to `as_of`, from one before the first claim."""
        return self.between(reports.as_of - int(reports.waited.max()), reports.as_of)

    def between(self, first: int, last: int) -> IntArray:
        """The batch days up to `last`, from one before `first`."""
        days = np.arange(first - _LONGEST_GAP, last + 1)
        return days[np.any([_RULES[name](days) for name in self.rules], axis=0)]

    def in_cycles(self, reports: Reports) -> Reports:
        """The reports with time counted in batches, on which scale a steady delay looks steady."""
        days = self.days(reports)
        occurred, reported = (
            np.searchsorted(days, reports.as_of - ago) for ago in (reports.waited, reports.ago)
        )
        lag = np.where(reports.lag < 0, -1, reported - occurred)
        cycles = replace(reports, waited=len(days) - 1 - occurred, lag=lag)
        return cycles.take(reported < len(days))


def _excess(count: FloatArray, on: BoolArray) -> float:
    """The log likelihood ratio for batches `on` these days; 0 unless they are evident."""
    if np.count_nonzero(count[on]) < _FEWEST_BATCHES:
        return 0.0
    # One big day is no schedule.
    size = np.sort(count[on])
    inside, outside, even = size[:-1].sum() + size[-2], count[~on].sum(), on.mean()
    share = inside / (inside + outside)
    if share < _TIMES * even or special.betainc(inside, outside + 1, even) > _EVIDENT:
        return 0.0
    return inside * np.log(share / even) + special.xlogy(outside, (1 - share) / (1 - even))


@dataclass(frozen=True, eq=False)
class Batches:
    """The fitted model. The parameters are the logit of π, and the log of each fall in log F."""

    schedule: Schedule
    beyond: FloatArray  # for each delay (rows), the part of each stretch between knots after it
    parameters: FloatArray
    root: FloatArray  # of their covariance
    always: bool  # whether π is 1, as no report has come on another day

    @classmethod
    def estimate(cls, reports: Reports, schedule: Schedule, window: int | None) -> Batches:
        """Maximum likelihood. Of a report before the `window`, only that fact is used."""
        days, longest = schedule.days(reports), max(int(reports.lag.max()), 1)
        # A claim since the last batch has come some other way, even if its report has no date.
        since = reports.waited.min() < reports.as_of - days[-1]
        reports = reports.take(reports.lag >= 0)
        occurred, reported = reports.as_of - reports.waited, reports.as_of - reports.ago
        knots = np.linspace(0, np.log1p(longest), int(np.log1p(longest) / np.log(_KNOT_RATIO)) + 1)
        beyond = ((knots[1:] - np.log1p(np.arange(longest + 1))[:, None]) / knots[1]).clip(0, 1)

        before = np.zeros(len(occurred), bool) if window is None else reports.ago >= window
        upper = np.where(before, reports.as_of - (window or 0), reported)
        # Each claim gives the chance of its report day, over that of any day to as_of.
        uppers = np.append(upper, np.full(len(upper), reports.as_of))
        lowers = np.append(np.where(before, occurred, reported), occurred) - 1
        ends = [_places(days, np.tile(occurred, 2), x, longest) for x in (uppers, lowers)]
        terms, term = distinct_rows(pd.DataFrame(np.vstack(ends).T))
        count = sum_by(term, np.append(reports.count, -reports.count), len(terms))
        places, always = terms.to_numpy().T, bool(np.isin(reported, days).all() and not since)
        steps = np.diff(np.eye(len(knots))[1:], axis=0) / _ROUGHNESS
        penalty = steps.T @ steps + np.eye(len(knots)) / 10**2

        def objective(x: FloatArray) -> tuple[float, FloatArray]:
            batched, cdf = _curve(x, beyond, always)
            by_batch, by_day = cdf[places[0]] - cdf[places[2]], cdf[places[1]] - cdf[places[3]]
            chance = (batched * by_batch + (1 - batched) * by_day).clip(1e-300)
            pull, signs = count / chance, (batched, 1 - batched, -batched, batched - 1)
            of_cdf = sum(s * sum_by(p, pull, len(cdf)) for s, p in zip(signs, places, strict=True))
            of_share = pull @ (by_batch - by_day) * batched * (1 - batched)
            gradient = np.append(of_share, -((of_cdf * cdf)[1:] @ beyond) * np.exp(x[1:]))
            return count @ np.log(chance) - x @ penalty @ x / 2, gradient - penalty @ x

        best = maximise(objective, np.append(0, np.linspace(-1, -4, len(knots) - 1))).x
        information = -jacobian(lambda x: objective(x)[1], best)
        root = covariance_root(np.linalg.pinv((information + information.T) / 2).astype(float))
        return cls(schedule, beyond, best, root, always)

    @property
    def text(self) -> str:
        """The schedule in words."""
        share = _curve(self.parameters, self.beyond, self.always)[0]
        which = "Reports" if share > 0.995 else f"About {share:.0%} of reports"
        return f"{which} arrive in batches, on {' and '.join(self.schedule.rules)}"

    def reported_share(self, lags: FloatArray, as_of: int) -> tuple[FloatArray, FloatArray]:
        """The share reported of the claims that occurred `lags` before `as_of`, and its errors."""
        days, occurred = self.schedule.between(as_of, as_of), as_of - lags.astype(np.int64)
        places = _places(days, occurred, np.array([as_of]), len(self.beyond) - 1)

        def shares(x: FloatArray) -> FloatArray:
            batched, cdf = _curve(x, self.beyond, self.always)
            return batched * cdf[places[0]] + (1 - batched) * cdf[places[1]]

        errors = (jacobian(shares, self.parameters) @ self.root).T
        return shares(self.parameters), principal_errors(errors[:, None])[:, 0]


def _places(days: IntArray, occurred: IntArray, until: IntArray, longest: int) -> IntArray:
    """Where in `_curve` to read the chance of a report by `until`: in a batch, and outside one."""
    last_batch = days[np.searchsorted(days, until, side="right") - 1]
    return np.array([last_batch - occurred, until - occurred]).clip(-1, longest) + 1


def _curve(x: FloatArray, beyond: FloatArray, always: bool) -> tuple[float, FloatArray]:
    """π, and F at delays of -1, 0, 1, ..."""
    return 1.0 if always else special.expit(x[0]), np.append(0, np.exp(-beyond @ np.exp(x[1:])))
