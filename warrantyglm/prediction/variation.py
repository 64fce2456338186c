"""How claims vary beyond Poisson: by cell, by unit, by sale period and by calendar period.

A cell's variance is σ²μ. On top of that each unit, sale period and calendar period may have a
random factor of mean 1, which ties together all its cells, past and future.
"""

from dataclasses import dataclass, field

import numpy as np
from scipy import optimize, special

from warrantyglm.display import format_number
from warrantyglm.numerics.arrays import FloatArray, IntArray, divide, sum_by
from warrantyglm.prediction.models import RateModel
from warrantyglm.prediction.rows import dense, gather
from warrantyglm.tables.variance import CellMoments

_MOST_RUNS = 60  # short periods are taken in runs, since neighbouring days share their shocks
_EVIDENCE = 0.1  # the p-value below which periods are taken to differ


@dataclass(frozen=True, eq=False)
class Variation:
    """The variance components of a fit."""

    dispersion: FloatArray  # σ², by stratum
    frailty: FloatArray  # φ, by cohort
    df: float = np.inf  # of the dispersion
    shocks: dict[str, tuple[float, float]] = field(default_factory=dict)  # variance and its df
    run: int = 1  # periods that share a shock

    @classmethod
    def of(cls, model: RateModel) -> "Variation":
        """What the fit's own variance assumes. The two sandwiches assume nothing, so all apply."""
        ones, zeros = np.ones(model.stratum.max() + 1), np.zeros(len(model.table.cohorts))
        if model.variance == "poisson" or not model.observed.counts.any():
            return cls(ones, zeros)
        if model.variance not in ("quasi", "mixed"):
            return _estimate(model)
        dispersion, frailty, df = model.noise()
        if model.dispersion == "fletcher" and not (model.observed.counts % 1).any():
            # Below 1, the default estimate is luck: the future will scatter at least as Poisson.
            dispersion = np.maximum(dispersion, 1)
        return cls(dispersion, frailty[model.stratum].reshape(len(zeros), -1).mean(axis=1), df)

    def __str__(self) -> str:
        def span(values: FloatArray) -> str:
            return " to ".join(dict.fromkeys(map(format_number, (values.min(), values.max()))))

        parts = [f"dispersion {span(self.dispersion)}"]
        parts += [f"unit frailty variance {span(self.frailty)}"] * bool(self.frailty.any())
        parts += [f"{name} periods differ by {v**0.5:.0%}" for name, (v, _) in self.shocks.items()]
        return ", ".join(parts)


def _estimate(model: RateModel) -> Variation:
    """Equate Pearson's sums over cells, sale periods and calendar periods to their means."""
    seen, table = model.observed, model.table
    mean, cohort, n_strata = seen.mean, seen.cells.cohort, model.stratum.max() + 1
    units = table.cohorts["units"].to_numpy(float)
    frailty = _unit_frailty(model) if table.has_unit_ids else 0.0
    used = (seen.counts > 0) & (mean > 0)
    n_cells, rank = int(np.sum(mean > 0)), int(np.sum(model.parameter_stratum >= 0))
    cells = CellMoments(seen.counts[used], mean[used], n_cells, rank, mean.sum(), np.sum(mean**2))
    if cells.df <= 0:
        return Variation(np.ones(n_strata), np.full(len(units), frailty))
    run = -(-(table.timeline.last_calendar + 1) // _MOST_RUNS)
    periods = {"sale": (seen.cells.calendar - seen.cells.age) // run}
    periods["calendar"] = seen.cells.calendar // run
    # Each equation: the observed excess over 1, its mean per unit of σ² - 1 and of each shock, df.
    excess = (
        cells.dispersion("fletcher") - 1 - frailty * divide(mean, units[cohort]).sum() / n_cells
    )
    equations = [(excess, [1.0, *[mean.sum() / n_cells] * 2], float(cells.df))]
    names = []
    for name, period in periods.items():
        total = sum_by(period, mean, 1)
        score = dense(gather(period, len(total), mean, seen.design))
        free = (1 - divide(np.sum(model.solve(score) * score, axis=1), total, 1)).clip(0)
        if (df := free.sum()) < 1.5:
            continue
        weight = divide(free, total) / df
        shared = weight @ _squares(period, cohort, mean, divide(1, units))
        residual = sum_by(period, seen.counts, 1) - total
        statistic = np.sum(divide(residual**2, total)) / df
        # With few claims a period, Pearson's sum scatters more than chi-squared does.
        noise = df / (1 + np.sum(divide(free**2, total)) / (2 * df))
        null = 1 + max(excess, 0) + frailty * shared
        if special.chdtrc(noise, noise * statistic / null) < _EVIDENCE:
            each = [weight @ _squares(period, other, mean) for other in periods.values()]
            equations.append((statistic - 1 - frailty * shared, [1.0, *each], df))
            names.append(name)
    columns = [0, *(1 + list(periods).index(name) for name in names)]
    observed, terms, dfs = (np.array(part) for part in zip(*equations, strict=True))
    precision = np.sqrt(dfs) / (1 + observed.clip(0))
    sizes = optimize.nnls(terms[:, columns] * precision[:, None], observed * precision)[0]
    shocks = {
        name: (size, df)
        for name, size, df in zip(names, sizes[1:], dfs[1:], strict=True)
        if size > 0
    }
    dispersion = np.full(n_strata, 1 + sizes[0])
    return Variation(dispersion, np.full(len(units), frailty), cells.df, shocks, run)


def _unit_frailty(model: RateModel) -> float:
    """φ from pairs of one unit's claims in different cells, of which 1 + φ times Poisson occur.

    Pairs within a cell are left to σ², since several lines of one repair foretell nothing.
    """
    seen, events = model.observed, model.table.events
    events = events.take(np.flatnonzero(events.age <= seen.cells.age[seen.exposure > 0].max()))
    assert events.unit is not None
    units, size = model.table.cohorts["units"].to_numpy(float), model.table.exposure.n_ages
    unit = np.unique(events.unit, return_inverse=True)[1]
    place = (unit * model.n_types + events.type % model.n_types) * size + events.age
    by_cell = np.bincount(np.unique(place, return_inverse=True)[1], events.claims)
    by_unit = np.bincount(unit, events.claims)
    totals, squares = (sum_by(seen.cells.cohort, seen.mean**k, len(units)) for k in (1, 2))
    expected = divide(totals**2 - squares, units).sum()
    pairs = by_unit @ by_unit - by_cell @ by_cell
    return max(float(pairs / expected - 1), 0.0) if expected > 1e-9 else 0.0


def _squares(
    period: IntArray, other: IntArray, mean: FloatArray, weight: FloatArray | None = None
) -> FloatArray:
    """For each period, the weighted sum over the `other` groups of the squared mean they share."""
    size = int(other.max()) + 1
    shared = sum_by(period * size + other, mean, (period.max() + 1) * size).reshape(-1, size)
    return shared**2 @ (np.ones(size) if weight is None else weight[:size])
