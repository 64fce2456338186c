"""The likelihood against the paper's formulas, written out unit by unit."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, special, stats

import warrantyglm as wg
from warrantyglm.numerics.optimize import jacobian
from warrantyglm.usage.likelihood import Likelihood

COVER = wg.Warranty(days=1000, usage=30_000)
YEAR = 365.25


def one_type(params, form, z, days, start, stop, x):
    """The log of a unit's factor in eq. 11, for its claims of one type and its usage rate."""
    ends, r, phi = np.minimum([start, stop], 30_000 / z), z / 12_000, params["phi"]
    factor = np.exp(x * params["x"])
    if form == "additive":
        level, slope = (params[f"alpha{k}"] + params[f"alpha{k + 1}"] * r for k in (0, 2))
        mean = factor * np.diff(level * ends + slope * ends**2 / 2)[0]
        logs = np.log(level + slope * (days + 0.5) / YEAR)
    else:
        scale, curvature, beta = list(params.values())[:3]
        factor *= np.exp(min(beta * (r - 1), 300)) if form == "loglinear" else r**beta
        speed, size = (factor, 1) if form == "accelerated" else (1, factor)
    if "shape" in params:
        mean = size * np.diff((speed * ends / scale) ** curvature)[0]
        log_t = (special.xlogy(days + 1, days + 1) - special.xlogy(days, days)) - 1 - np.log(YEAR)
        logs = np.log(curvature / scale) + (curvature - 1) * (log_t + np.log(speed / scale))
    elif "growth" in params:
        mean = size * np.diff(np.expm1(curvature * speed * ends))[0] / (scale * curvature)
        logs = curvature * speed * (days + 0.5) / YEAR - np.log(scale)
    n, total = len(days), np.sum(logs + np.log(factor))
    if phi == 0:
        return total - mean
    w = 1 / phi
    mixed = special.gammaln(n + w) - special.gammaln(w) + w * np.log(w)
    return total + mixed - (n + w) * np.log(w + mean)


def written_out(params, sales, claims, as_of, *, form, family):
    """Eq. 11 for the `params` of each type, with scipy's quad where the usage rate is unknown."""
    mu, sigma = params["engine"][["mu", "sigma"]]
    params = {name: own.to_dict() for name, own in params.items()}
    rates = stats.lognorm(sigma, scale=np.exp(mu))
    if family == "gamma":
        k = optimize.brentq(lambda k: special.polygamma(1, k) - sigma**2, 0.01, 1e3, xtol=1e-14)
        rates = stats.gamma(k, scale=np.exp(mu - special.digamma(k)))

    def given(z, days, types, *window):
        return sum(one_type(own, form, z, days[types == t], *window) for t, own in params.items())

    def density(z):
        if family == "gamma":
            return np.exp((k - 1) * np.log(z / theta) - z / theta - special.gammaln(k)) / theta
        return np.exp(-(((np.log(z) - mu) / sigma) ** 2) / 2) / (z * sigma * np.sqrt(2 * np.pi))

    theta, total, done = rates.var() / rates.mean(), 0.0, {}
    made = dict(list(claims[claims["claim_date"] <= as_of].groupby("unit_id")))
    for unit in sales.itertuples():
        stop = min((pd.Timestamp(as_of) - unit.sale_date).days + 1, 1000) / YEAR
        window = ((unit.entry_date - unit.sale_date).days / YEAR, stop, unit.x)
        days, types, z = np.empty(0), np.empty(0, object), np.nan
        if unit.unit_id in made:
            days = (made[unit.unit_id]["claim_date"] - unit.sale_date).dt.days.to_numpy()
            types = made[unit.unit_id]["type"].to_numpy(object)
            z = made[unit.unit_id]["usage"].max() / (days[-1] + 0.5) * YEAR
        if np.isfinite(z):
            total += given(z, days, types, *window) + np.log(density(z))
            continue
        if (key := (*days, *types, *window)) not in done:
            top = 30_000 * YEAR / (days[-1] + 0.5) if len(days) else 1e7
            kinks = [1e3, 1e5, *(30_000 / age for age in window[:2] if age)]
            done[key] = integrate.quad(
                lambda z, *rest: np.exp(given(z, *rest)) * density(z),
                0,
                top,
                (days, types, *window),
                points=[kink for kink in kinks if kink < top],
                epsabs=0,
                epsrel=1e-11,
            )[0]
        total += np.log(done[key])
    return total


@pytest.fixture(scope="module")
def awkward(truth):
    """A small fleet with late entry, a covariate, and units whose odometer was never read."""
    fleet = truth(scale=3).simulate(160, COVER, sale_days=6, seed=4)
    late = pd.to_timedelta(np.where(fleet.sales["unit_id"] % 7, 3, 200), "D")
    sales = fleet.sales.assign(
        x=fleet.sales["unit_id"] % 2, entry_date=fleet.sales.sale_date + late
    )
    claims = fleet.claims.merge(sales[["unit_id", "entry_date"]]).query("claim_date >= entry_date")
    claims = claims.assign(usage=claims["usage"].where(claims["unit_id"] % 11 > 0))
    return fleet, sales, claims.drop(columns="entry_date").assign(type="engine")


@pytest.mark.parametrize(
    ("baseline", "form", "family", "frailty"),
    [
        ("power", "accelerated", "lognormal", True),
        ("exponential", "accelerated", "gamma", True),
        ("exponential", "multiplicative", "lognormal", False),
        ("power", "loglinear", "gamma", True),
        ("power", "additive", "lognormal", True),
    ],
)
def test_the_likelihood_is_equation_11(awkward, fit_to, baseline, form, family, frailty):
    fleet, sales, claims = awkward
    options = {"baseline": baseline, "form": form, "usage_rate": family, "frailty": frailty}
    fit = fit_to(fleet, sales=sales, claims=claims, formula="x", **options)
    params = {"engine": fit.params}
    plain = written_out(params, sales, claims, "2022-06-30", form=form, family=family)
    assert fit.converged
    assert fit.log_likelihood == pytest.approx(plain, abs=1e-7)


def two_types(claims):
    return claims.assign(type=np.where(np.arange(len(claims)) % 2, "engine", "trim"))


def test_types_multiply_inside_the_integral(awkward, fit_to):
    fleet, sales, claims = awkward
    claims = two_types(claims)
    fits = {
        name: fit_to(fleet, sales=sales, claims=claims, formula="x", claim_type=name)
        for name in ("engine", "trim")
    }
    params = {name: fit.params for name, fit in fits.items()}
    plain = written_out(params, sales, claims, "2022-06-30", form="accelerated", family="lognormal")
    assert [fit.log_likelihood for fit in fits.values()] == pytest.approx([plain] * 2, abs=1e-7)


def test_a_delay_thins_each_day_of_claims(truth, fit_to):
    fleet = truth(scale=2, shape=0.7).simulate(600, wg.Warranty(days=300, usage=9000), seed=1)
    reported = stats.geom(1 / 30).cdf(np.arange(1, 501))
    delay = wg.ReportingDelay.from_pmf(np.diff(reported, prepend=0))
    wait = pd.to_timedelta(np.random.default_rng(0).geometric(1 / 30, len(fleet.claims)) - 1, "D")
    claims = fleet.claims.assign(report_date=fleet.claims["claim_date"] + wait)
    options = {"known_rates": "true_rate", "frailty": False, "delay": delay}
    fit = fit_to(fleet, "2020-12-31", claims=claims, **options)
    scale, shape, beta = fit.params.iloc[:3]
    z = fleet.sales[["true_rate"]].to_numpy()
    ages = np.minimum(np.arange(301) / YEAR, 9000 / z)
    due = np.diff((ages * (z / 12_000) ** beta / scale) ** shape)
    lags = (pd.Timestamp("2020-12-31") - fleet.sales["sale_date"]).dt.days.to_numpy()[:, None]
    lags = lags - np.arange(300)
    seen = np.sum(due * reported[lags] * (lags >= 0))
    # A Poisson fit expects just as many claims as it has.
    assert seen == pytest.approx((claims["report_date"] <= "2020-12-31").sum(), rel=3e-4)
    assert wg.forecast(fit).total["expected"] == pytest.approx(due.sum() - seen, rel=1e-3)


@pytest.mark.parametrize("family", ["lognormal", "gamma", "nonparametric"])
@pytest.mark.parametrize("form", ["accelerated", "multiplicative"])
@pytest.mark.parametrize("baseline", ["power", "exponential"])
def test_the_gradient_is_the_slope(awkward, baseline, form, family):
    _, sales, claims = awkward
    data = wg.load(sales, claims, as_of="2022-06-30", warranty=COVER)
    rows = wg.usage.UsageModel(data, formula="x")._sample.histories
    likelihood = Likelihood(rows, 30_000, baseline=baseline, form=form, family=family)
    for curvature, phi in ((0.3, 0.7), (0.0, 2e-3)):
        theta = np.array([-0.5, curvature, 0.6, phi, -0.1, -0.6, 0.2])
        slope = jacobian(lambda point: likelihood(point)[0], theta)
        assert likelihood(theta)[1] == pytest.approx(slope, abs=1e-5)


@pytest.mark.parametrize("form", ["accelerated", "loglinear", "additive"])
def test_the_gradient_is_the_slope_with_types_months_and_a_delay(awkward, by_month, form):
    _, sales, claims = awkward
    sales = by_month(sales.drop(columns="entry_date"))
    data = wg.load(sales, by_month(two_types(claims)), as_of="2022-06", warranty=COVER)
    options = {"delay": wg.ReportingDelay.from_pmf([0.5, 0.3, 0.2]), "claim_type": "trim"}
    with pytest.warns(wg.DataWarning):
        sample = wg.usage.UsageModel(data, formula="x", **options)._sample
    model = {"baseline": "power", "form": form, "family": "gamma", "spans": sample.spans}
    likelihood = Likelihood(sample.histories, 30_000, **model)
    theta = likelihood.start(0.4) + np.linspace(0.2, 0.1, likelihood.size)
    slope = jacobian(lambda point: likelihood(point)[0], theta)
    assert likelihood(theta)[1] == pytest.approx(slope, abs=1e-5)


def test_pooling_follow_up_times_changes_nothing(truth, fit_to, monkeypatch):
    fleet = truth(scale=20).simulate(4000, COVER, sale_days=900, seed=2)
    fit = fit_to(fleet, "2022-06-18")
    estimate = fit._estimate
    monkeypatch.setattr(type(estimate.sample.histories), "condensed", lambda self, width: self)
    options = {"baseline": "power", "form": "accelerated", "family": "lognormal"}
    whole = Likelihood(estimate.sample.histories, 30_000, **options)
    assert len(whole.unknown) > 10 * len(estimate.objective.likelihood.unknown)
    assert whole(estimate.theta)[0] == pytest.approx(fit.log_likelihood, abs=1e-8)


def test_with_every_rate_known_it_is_a_poisson_regression(truth, fit_to):
    import statsmodels.api as sm

    fleet = truth(shape=1, phi=0).simulate(1500, wg.Warranty(days=700), seed=3)
    options = {"known_rates": "true_rate", "frailty": False, "fixed": {"shape": 1}}
    fit = fit_to(fleet, "2023-01-01", **options)
    w = np.log(fleet.sales["true_rate"])
    counts = np.bincount(fleet.claims["unit_id"] - 1, minlength=1500)
    design = sm.add_constant(w.to_numpy() - np.log(12_000))
    peer = sm.Poisson(counts, design, exposure=np.full(1500, 700 / YEAR)).fit(disp=0)
    ours = [-np.log(fit.params["scale"]), fit.params["beta"], fit.bse["beta"]]
    assert ours == pytest.approx([*peer.params, peer.bse[1]], rel=1e-5)
    assert fit.params[["mu", "sigma"]].tolist() == pytest.approx([w.mean(), w.std(ddof=0)])
    free = fit_to(fleet, "2023-01-01", usage_rate="nonparametric", **options)
    assert free.params.tolist() == pytest.approx(fit.params.tolist(), rel=1e-5)
    assert free.bse["mu"] == pytest.approx(w.std(ddof=0) / np.sqrt(1500), rel=1e-4)


def test_the_nonparametric_masses_are_where_plain_em_ends(truth, fit_to):
    fleet = truth().simulate(400, COVER, sale_days=1, seed=5)
    fit = fit_to(fleet, "2023-06-30", usage_rate="nonparametric")
    assert len(fit.audit.rows()) == 0
    last = fleet.claims.groupby("unit_id").last()
    z = np.sort(last["usage"] / ((last["claim_date"] - pd.Timestamp("2020")).dt.days + 0.5) * YEAR)
    scale, shape, beta, phi = fit.params.iloc[:4]
    mean = (np.minimum(1000 / YEAR, 30_000 / z) * (z / 12_000) ** beta / scale) ** shape
    none, g = (1 + phi * mean) ** (-1 / phi), np.full(len(z), 1 / len(z))
    for _ in range(500):
        g = (1 + (400 - len(z)) * g * none / (g @ none)) / 400
    assert fit.usage_rate_cdf(z * 1.0000001)["fleet"].tolist() == pytest.approx(np.cumsum(g))
