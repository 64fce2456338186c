"""`claim_rates` and `cost_rates` (Kalbfleisch & Lawless 1993, sections 2, 3 and 9)."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from warrantyglm.docstrings import documented
from warrantyglm.errors import DataError, ModelWarning, OptionError, warn
from warrantyglm.numerics.arrays import FloatArray, divide, sum_by
from warrantyglm.rates.curve import Curve, VarianceOptions
from warrantyglm.rates.results import ClaimRates, Key
from warrantyglm.rates.sample import AgeClasses, Bins, age_edges
from warrantyglm.tables.exact_age import MATERIAL, caution
from warrantyglm.tables.table import ClaimTable
from warrantyglm.validation import By, check_probability, check_type, column_names
from warrantyglm.variance.components import Dispersion, Variance, choose_variance

_LEAST_MOVE = 0.01  # of a cumulative value; less is no concern, however small the error
_EXTRAPOLATED = 0.1  # a larger share of a curve's last value earns a note


@documented
def claim_rates(
    table: ClaimTable,
    variance: Variance | None = None,
    dispersion: Dispersion | None = None,
    by: By = None,
    bins: Bins = None,
    level: float = 0.95,
    *,
    as_of: Sequence[Any] | None = None,
) -> ClaimRates:
    """Claims per unit at each age, λ(a), and up to it, Λ(a).

    There is a curve for each value of the `by` columns; the table's others are pooled.

    Parameters
    ----------
    bins : int or list of int, optional
        Pool ages by this width, or into the classes [a_0, a_1), [a_1, a_2), ...
    as_of : list of dates, optional
        Earlier days, for the curve as it looked on each.

    Returns
    -------
    ClaimRates
        The curves with their limits, which `forecast` takes.

    Examples
    --------
    >>> table = wg.tabulate(wg.demo_fleet().load("2024-12-29"))
    >>> wg.claim_rates(table).to_frame()["cumulative"].round(3).tolist()[:3]
    [0.013, 0.035, 0.052]
    """
    method, names = _method(table, variance, dispersion, level), column_names(by)
    views = _views(table, as_of)
    samples = dict(_samples(views, names, bins))
    curves = {key: Curve.estimate(s, s.events.claims, method) for key, s in samples.items()}
    labels = ("as_of", *names) if as_of is not None else tuple(names)
    notes = _notes(table, curves, method) + _coarse_ages(views, names, bins, curves)
    refit = partial(
        claim_rates, variance=method.variance, dispersion=dispersion, by=labels, bins=bins
    )
    return ClaimRates(table, labels, bins, level, "claims", method, curves, notes, refit)


@documented
def cost_rates(
    table: ClaimTable,
    variance: Variance | None = None,
    dispersion: Dispersion | None = None,
    by: By = None,
    bins: Bins = None,
    level: float = 0.95,
    *,
    classes: Sequence[float] | None = None,
) -> ClaimRates:
    """Cost per unit at each age and up to it, K(a). Credits count with their sign.

    Parameters
    ----------
    bins : int or list of int, optional
        Pool ages by this width, or into the classes [a_0, a_1), [a_1, a_2), ...
    classes : list of float, optional
        The amounts at which a dearer class begins. Each claim is then valued at the mean of its
        class (eqs. 9.1-9.3), and `by_class` holds the claims per unit of each.

    Returns
    -------
    ClaimRates
        The curves with their limits, which `forecast` takes.

    Examples
    --------
    >>> table = wg.tabulate(wg.demo_fleet().load("2024-12-29"))
    >>> wg.cost_rates(table).to_frame()["cumulative"].round(1).tolist()[:3]
    [2.6, 6.7, 9.9]
    """
    method, names = _method(table, variance, dispersion, level), column_names(by)
    if table.events.cost is None:
        raise DataError(
            'The claims have no cost. Name its column with claims_columns={"cost": ...}, '
            "or with cost= in from_histories and from_counts."
        )
    views = _views(table, None)
    samples = dict(_samples(views, names, bins))
    values = {key: _costs(sample) for key, sample in samples.items()}
    in_class: dict[Key, Curve] = {}
    if classes is not None:
        cuts = np.unique(np.asarray(classes, dtype=float))
        if not len(cuts) or not np.isfinite(cuts).all():
            raise OptionError(f"classes={classes!r} must list amounts, such as [100, 500].")
        labels = [f"under {cuts[0]:,.10g}", *(f"from {cut:,.10g}" for cut in cuts)]
        for key, sample in samples.items():
            claims = sample.events.claims
            which = np.searchsorted(cuts, divide(values[key], claims), side="right")
            mean = divide(
                sum_by(which, values[key], len(labels)), sum_by(which, claims, len(labels))
            )
            values[key] = np.where(claims > 0, claims * mean[which], values[key])
            for place, label in enumerate(labels):
                in_class[*key, label] = Curve.estimate(sample, claims * (which == place), method)
    curves = {key: Curve.estimate(sample, values[key], method) for key, sample in samples.items()}
    notes = _notes(table, curves, method) + _coarse_ages(views, names, bins, curves)
    if blank := int(np.isnan(table.events.cost).sum()):
        notes += (warn(f"{blank:,} claims have no cost and count as costing 0.", ModelWarning),)
    refit = partial(
        cost_rates, variance=method.variance, dispersion=dispersion, by=names, bins=bins
    )
    rates = ClaimRates(table, tuple(names), bins, level, "cost", method, curves, notes, refit)
    if classes is None:
        return rates
    by_class = replace(rates, by=(*names, "cost_class"), measure="claims", curves=in_class)
    return replace(rates, by_class=by_class)


def _costs(sample: AgeClasses) -> FloatArray:
    assert sample.events.cost is not None
    return np.nan_to_num(sample.events.cost)


def _method(
    table: ClaimTable, variance: Variance | None, dispersion: Dispersion | None, level: float
) -> VarianceOptions:
    check_type("A curve of rates", table, ClaimTable, "the result of wg.tabulate")
    check_probability("level", level)
    chosen = choose_variance(
        variance, dispersion, unit_ids=table.has_unit_ids, sale_periods=table.n_sale_periods
    )
    return VarianceOptions(*chosen, frailty_from_cells=dispersion == "pearson")


def _views(table: ClaimTable, as_of: Sequence[Any] | None) -> dict[Key, ClaimTable]:
    if as_of is None:
        return {(): table}
    if not np.size(as_of):
        raise OptionError('as_of lists earlier days, such as as_of=["2024-03-31"].')
    earlier = (table.at(day) for day in (as_of if np.ndim(as_of) else [as_of]))
    return {(view.as_of_text,): view for view in earlier}


def _samples(
    views: dict[Key, ClaimTable], by: list[str], bins: Bins
) -> Iterator[tuple[Key, AgeClasses]]:
    for label, view in views.items():
        edges = age_edges(bins, view.exposure.n_ages)
        for key, part in view.split(by):
            yield (*label, *key), AgeClasses(part, edges)


def _coarse_ages(
    views: dict[Key, ClaimTable], by: list[str], bins: Bins, curves: dict[Key, Curve]
) -> tuple[str, ...]:
    """Warn if a curve by exact age would differ materially."""
    exact = {key: view.by_exact_age for key, view in views.items() if view.by_exact_age is not view}
    largest = 0.0
    for key, sample in _samples(exact, by, bins):
        curve = curves[key]
        change = divide(sample.span, sample.at_risk) - curve.weight
        moves = np.abs(np.cumsum(change * curve.sample.total(curve.values)))
        moves *= moves > _LEAST_MOVE * np.abs(curve.cumulative)
        largest = max(largest, divide(moves, curve.se).max())
    if largest <= MATERIAL:
        return ()
    periods = next(iter(views.values())).timeline.periods
    return (warn(caution(periods, "the cumulative values", largest), ModelWarning),)


def _notes(table: ClaimTable, curves: dict[Key, Curve], method: VarianceOptions) -> tuple[str, ...]:
    notes, cautions = list(table.notes), []
    samples = [curve.sample for curve in curves.values()]
    if beyond := sum(s.table.events.claims.sum() - s.events.claims.sum() for s in samples):
        notes.append(f"{beyond:,.0f} claims are older than the last bin and are not shown.")
    fleets = (s.table.exposure.profiles for s in samples)
    if any(s.at_risk[0] == 0 for s in samples) or any((p.entry > p.sale).all() for p in fleets):
        notes.append("The earliest ages are not observed; the curve starts at the first that is.")
    if thin := [age for curve in curves.values() if (age := curve.thin_from) is not None]:
        notes.append(
            f"From age {min(thin)}{' in some groups' * (len(curves) > 1)}, so few units are at "
            "risk that one more claim would move the curve by over its standard error."
        )
    if any((np.trim_zeros(s.at_risk) == 0).any() for s in samples):
        cautions.append(
            "Some ages are not observed. They add nothing, so later values are too low."
        )
    if (share := max(curve.extrapolated for curve in curves.values())) > _EXTRAPOLATED:
        several = len(curves) > 1
        (cautions if share > 0.5 and not several else notes).append(
            f"No unit has reached the end of the last age{' in some groups' * several}, and its "
            f"rate is carried on to there. That makes {'up to ' * several}{share:.0%} of the last "
            "cumulative value; a shorter period= stops where the data do."
        )
    if any(curve.has_no_scatter for curve in curves.values()):
        cautions.append(
            "The claims of a curve show no scatter at all, so its limits have no width. There are "
            'too few units or cells to estimate a variance; use variance="poisson".'
        )
    if method.variance in ("quasi", "mixed"):
        blind = any(
            c.components.variance == "poisson" and c.sample.rate.any() for c in curves.values()
        )
    else:
        blind = method.variance == "cohort" and any(s.table.n_sale_periods < 2 for s in samples)
    if blind:
        cautions.append(
            "A curve rests on one sale period, which cannot show extra-Poisson variation. Its "
            "limits are Poisson ones and may be too narrow."
        )
    return (*notes, *(warn(caution, ModelWarning) for caution in cautions))
