"""How units without a claim are shared out over the reporting delays that might be hiding one."""

import numpy as np
import pandas as pd

from warrantyglm.data.dataset import WarrantyData
from warrantyglm.numerics.arrays import FloatArray, divide, sum_by
from warrantyglm.survival.predictors import distinct_covariates
from warrantyglm.survival.turnbull import covering
from warrantyglm.tables.delay import ReportingDelay

_MOST_ROUNDS = 50


def delay_chances(data: WarrantyData, delay: ReportingDelay | None) -> pd.Series:
    """The chance of each delay. Those longer than the data's span are gathered into one."""
    if delay is None:
        return pd.Series([1.0], index=[0.0])
    span = int(data.axis.ticks(data.terms.as_of - data.cohorts()["sale"].min()))
    lags = np.arange(span + 2) / data.axis.resolution
    reported = delay.reported_share(lags[:-1], data.last_share)[0]
    chances = pd.Series(np.diff(reported, prepend=0, append=1), lags)
    return chances[chances > 0]


def given_no_report(
    waiting: pd.DataFrame, failed: pd.DataFrame, by: list[str], delays: int
) -> FloatArray:
    """The units of `waiting`, each run of `delays` rows shared out in proportion to f(r) S(age).

    Having no claim yet makes a long delay more likely. S is found with the shares, by EM: one
    hazard with no family assumed, times a ratio for each group.
    """
    rows = pd.concat([waiting, failed])
    group = distinct_covariates(rows, by, len(rows))[1]
    ages, event = np.unique(failed["age"]), np.arange(len(rows)) >= len(waiting)
    last = np.searchsorted(ages, rows["age"], side="right")
    first = np.minimum(np.searchsorted(ages, rows["entry"], side="right"), last - event)
    units = rows["units"].to_numpy(float, copy=True)
    prior, size = units[~event].reshape(-1, delays), group.max() + 1
    deaths = sum_by(last[event] - 1, units[event], len(ages))
    observed, ratio = sum_by(group, units * event, size), np.ones(size)
    for _ in range(_MOST_ROUNDS):
        at_risk = covering(first, last - 1, units * ratio[group], len(ages))
        cumulative = np.append(0, np.cumsum(divide(deaths, at_risk)))
        hazard = cumulative[last] - cumulative[first]
        # One more claim above and below keeps the ratio of a tiny group near 1.
        ratio = (observed + 1) / (sum_by(group, units * hazard, size) + 1)
        own = (ratio[group] * hazard)[~event].reshape(prior.shape)
        shares = prior * np.exp(own.min(axis=1, keepdims=True) - own)
        shared = (shares * (prior.sum(axis=1) / shares.sum(axis=1))[:, None]).ravel()
        moved = np.abs(shared - units[~event]).sum()
        units[~event] = shared
        if moved < 1e-5 * shared.sum():
            break
    return shared


def thinned(lags: pd.Series, most: int) -> pd.Series:
    """At most that many delays, each the nearest to the mean of an equally likely run."""
    if len(lags) <= most:
        return lags
    run = (most * (lags.cumsum() - lags / 2)).astype(int).to_numpy()
    chance = lags.groupby(run).sum()
    mean = (lags * lags.index).groupby(run).sum() / chance
    return chance.set_axis(lags.index[lags.index.get_indexer(mean, method="nearest")])
