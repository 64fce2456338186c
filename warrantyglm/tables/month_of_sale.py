"""The month of sale, when dates are only months.

A unit serves half of that month on average, but one that was built in the same month was sold late
in it. Its claims of that month come late too, so fewer of them are reported within it. The newest
build month has only such units, and so looks far better than it is. Both effects are measured on
the claims of the month of sale in the earlier build months.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from warrantyglm.data.dataset import WarrantyData
from warrantyglm.numerics.arrays import FloatArray, IntArray, divide, sum_by
from warrantyglm.tables.reporting_delay import ReportingDelay
from warrantyglm.tables.reports import Reports
from warrantyglm.tables.timeline import Timeline
from warrantyglm.tables.weights import ExposureWeight, Reported, Weight, reported_share
from warrantyglm.time_axis import DAYS

_STORED, _SOLD = "storage_days", "sale_month"
# The part of the month of sale that is served, over a half, after 0, 1 and more months in stock.
# Two times at random in one month leave a third of it after the later.
_EXPECTED = np.array([2 / 3, 1, 1])
_PRIOR_CLAIMS = 10  # hold each of those near that, and the level of a build month near the fleet's
_ROUNDS = 20


def month_of_sale_weights(
    data: WarrantyData, by: list[str], delay: ReportingDelay | None, *, dated: bool
) -> list[ExposureWeight]:
    """The reporting delay, and then any weight for the month of sale.

    Only a table by production dates or storage needs one. `dated` says that no sale is estimated.
    """
    own = data.screened_sales.source.covariates
    months = data.axis.kind == "month" and not data.inputs.claims.chart and dated
    derived = data.has("production_date") and any(n in data.derived and n not in own for n in by)
    if not (months and derived) or _STORED in own or _SOLD in own:
        return [Reported(delay)]
    claims = data.claims([_STORED], columns=["report", "claims"])
    claims = claims[claims["time"] == claims["sale"]]
    if not claims["claims"].sum():
        return [Reported(delay)]
    reported = _ReportedFromSale.of(data, claims, delay)
    return [reported, _ServedInMonthOfSale(claims, reported)]


def _months_stored(rows: pd.DataFrame) -> IntArray:
    return np.nan_to_num(rows[_STORED].to_numpy(float) / DAYS["month"], nan=2).round().astype(int)


def _stock_class(rows: pd.DataFrame) -> IntArray:
    stored = _months_stored(rows)
    return np.where(stored < 0, 2, stored.clip(max=2))


@dataclass(frozen=True, eq=False)
class _ReportedFromSale(ExposureWeight):
    """The reporting delay, with that of the month of sale scaled for each class of stock."""

    usual: Reported
    own: dict[int, ReportingDelay]
    name = Reported.name

    @classmethod
    def of(
        cls, data: WarrantyData, claims: pd.DataFrame, delay: ReportingDelay | None
    ) -> "_ReportedFromSale":
        own, stock = {}, _stock_class(claims)
        for number in range(len(_EXPECTED)):
            if delay and (found := delay.of_some(Reports.of_claims(data, claims[stock == number]))):
                own[number] = found
        return cls(Reported(delay), own)

    @property
    def by(self) -> tuple[str, ...]:  # type: ignore[override]
        return (*self.usual.by, *(_STORED, _SOLD) * bool(self.own))

    def factors(self, timeline: Timeline) -> tuple[FloatArray, FloatArray]:
        """Each class's F over the usual one, by class and month of sale, and its errors."""
        usual = reported_share(self.usual.delay, timeline).values[0]
        factors, errors = np.ones((len(_EXPECTED), len(usual))), []
        for number, delay in self.own.items():
            own = reported_share(delay, timeline)
            # A class with no report in its first month yet may still have one.
            factors[number] = np.where(own.values[0] > 0, divide(own.values[0], usual, 1), 0.1)
            # A unit has one month of sale, so errors of different months need not be kept apart.
            errors.append(np.zeros(factors.shape))
            errors[-1][number] = divide(np.sqrt(sum(error[0] ** 2 for error in own.errors)), usual)
        return factors, np.reshape(errors, (-1, *factors.shape))

    def weight(self, data: WarrantyData, timeline: Timeline, strata: pd.DataFrame) -> Weight:
        usual = self.usual.weight(data, timeline, strata)
        if not self.own:
            return usual
        labels = data.axis.periods("month", 0).labels(timeline.first_sale + usual.starts)
        sold = pd.Index(labels).get_indexer(strata[_SOLD].astype(str))
        in_month, stock = sold[:, None] == usual.starts, _stock_class(strata)
        factors, errors = self.factors(timeline)
        scale = np.where(in_month, factors[stock], 1)
        changes = [error * scale for error in usual.errors]
        changes += [usual.values * in_month * error[stock] for error in errors]
        whole = reported_share(None, timeline).values
        return replace(usual, values=np.minimum(usual.values * scale, whole), errors=changes)


@dataclass(frozen=True, eq=False)
class _ServedInMonthOfSale(ExposureWeight):
    """The rate in the month of sale by class of stock, at equal build months. Its mean is 1."""

    claims: pd.DataFrame  # those of the month of sale
    reported: _ReportedFromSale
    name, by = "time in stock, in the month of sale", (_STORED,)

    def weight(self, data: WarrantyData, timeline: Timeline, strata: pd.DataFrame) -> Weight:
        units, claims = data.cohorts(_STORED), self.claims
        units = units[units["entry"] == units["sale"]]
        seen = self.reported.factors(timeline)[0] * timeline.lengths(
            timeline.as_of - timeline.first_sale + 1
        )
        seen *= reported_share(self.reported.usual.delay, timeline).values
        at_risk = units["units"] * seen[_stock_class(units), units["sale"] - timeline.first_sale]
        both = pd.concat([units[[_STORED, "sale"]], claims[[_STORED, "sale"]]])
        built, months = pd.factorize(both["sale"] - _months_stored(both))
        cell, shape = built * len(_EXPECTED) + _stock_class(both), (len(months), len(_EXPECTED))
        expected, counts = (
            sum_by(cells, values, shape[0] * shape[1]).reshape(shape)
            for cells, values in (
                (cell[: len(units)], at_risk),
                (cell[len(units) :], claims["claims"]),
            )
        )
        by_class, by_month, ratio = counts.sum(axis=0), counts.sum(axis=1), _EXPECTED
        for _ in range(_ROUNDS):
            expected = expected * counts.sum() / np.sum(expected * ratio)
            level = (by_month + _PRIOR_CLAIMS) / (expected @ ratio + _PRIOR_CLAIMS)
            ratio = (by_class + _PRIOR_CLAIMS) / (level @ expected + _PRIOR_CLAIMS / _EXPECTED)
        mix = sum_by(_stock_class(units), units["units"], len(ratio)) / units["units"].sum()
        ratio = ratio / (mix @ ratio)
        changes = (np.eye(len(ratio)) - mix * ratio) * ratio[:, None]
        changes /= np.sqrt(by_class + _PRIOR_CLAIMS)
        stock = _stock_class(strata)
        return Weight(
            axis="age",
            starts=np.arange(2),
            values=np.column_stack([ratio[stock], np.ones(len(stock))]),
            errors=[np.outer(change[stock], [1, 0]) for change in changes.T],
        )
