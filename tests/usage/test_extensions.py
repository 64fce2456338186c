"""Section 7: other forms of the rate, and several types of claim."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import warrantyglm as wg

COVER = wg.Warranty(months=36, usage=36_000)
RATES = stats.lognorm(0.58, scale=11_000)
G = {"mu": np.log(11_000), "sigma": 0.58}
ALPHAS = {"alpha0": 0.1, "alpha1": 0.1, "alpha2": 0.05, "alpha3": 0.05}


def draw(units, types, *, shared=False):
    """Claims of each type, at a rate c (z/12,000)^b t^(k−1) summed over its list of (c, b, k)."""
    rng = np.random.default_rng(1)
    fleet = wg.simulate_fleet(units, start="2020-01-01", warranty=COVER, rate=0)
    z, frailty, parts = RATES.rvs(units, random_state=rng), rng.exponential(size=units), []
    stop, sold = np.minimum(3, 36_000 / z), fleet.sales["sale_date"].to_numpy()
    for name, terms in types.items():
        frailty = frailty if shared else rng.exponential(size=units)
        for c, b, k in terms:
            counts = rng.poisson(frailty * c * (z / 12_000) ** b * stop**k / k)
            unit = np.repeat(np.arange(units), counts)
            age = stop[unit] * rng.random(len(unit)) ** (1 / k)
            date = sold[unit] + (365.25 * age).astype("timedelta64[D]")
            part = {"unit_id": unit + 1, "claim_date": date, "usage": z[unit] * age, "type": name}
            parts.append(pd.DataFrame(part))
    return type(fleet)(fleet.sales, pd.concat(parts, ignore_index=True), COVER)


def fleet_mean(value):
    return integrate.quad(lambda z: value(z) * RATES.pdf(z), 0, 5e5, points=[12_000])[0]


@pytest.fixture(scope="module")
def loglinear(truth, fit_to):
    fleet = truth(form="loglinear", beta=0.3, usage_rate=RATES).simulate(2500, COVER, seed=1)
    return fleet, fit_to(fleet, form="loglinear")


@pytest.fixture(scope="module")
def additive(fit_to):
    fleet = draw(2500, {"all": [(0.1, 0, 1), (0.1, 1, 1), (0.05, 0, 2), (0.05, 1, 2)]})
    return fleet, fit_to(fleet, form="additive")


@pytest.fixture(scope="module")
def joint(fit_to):
    fleet = draw(2500, {"engine": [(0.04, 1, 1)], "trim": [(0.3, 0, 1)]})
    return fleet, fit_to(fleet, claim_type="engine")


def test_the_loglinear_beta_is_per_reference_rate(loglinear, fit_to, recovers):
    fleet, fit = loglinear
    recovers(fit, scale=5, shape=1.1, beta=0.3, phi=1, **G)
    per_mile = fit_to(fleet, form="loglinear", reference_rate=1)
    ends = per_mile.conf_int().loc["beta"]
    assert (12_000 * ends).tolist() == pytest.approx(fit.conf_int().loc["beta"].tolist())
    assert per_mile.test_beta(ends[1]).pvalue == pytest.approx(0.05, abs=1e-4)
    held = fit_to(fleet, form="loglinear", fixed={"beta": fit.params["beta"]})
    assert held.log_likelihood == pytest.approx(fit.log_likelihood)


def test_a_loglinear_beta_of_one_is_not_marked_as_usage(loglinear, ax):
    assert loglinear[1].sensitivity(mu=[G["mu"]]).plot(ax).get_ylabel() == "beta (0: age)"


def test_a_loglinear_mean_that_the_tail_drives_is_flagged(truth):
    with pytest.warns(wg.ModelWarning, match="extreme usage rates"):
        truth(form="loglinear", beta=1).expected_claims(COVER)


def test_the_additive_form(additive, recovers):
    fit = additive[1]
    recovers(fit, **ALPHAS, phi=1, **G)
    assert fit.params.index.tolist() == [*ALPHAS, "phi", "mu", "sigma"]
    for ask in (fit.sensitivity, lambda: fit.test_beta(0)):
        with pytest.raises(wg.ModelError, match="has no beta"):
            ask()


def test_an_additive_term_at_zero_keeps_its_error(truth, fit_to):
    fleet = truth(shape=0.8).simulate(1000, COVER, seed=1)
    fit = fit_to(fleet, form="additive", known_rates="true_rate")
    line = fit.tidy().loc["alpha2"]
    assert fit.converged and line.estimate == line.lower == 0 < line.upper
    assert fit.check_residuals().pvalue < 0.05


def test_a_form_that_does_not_suit_is_warned_of(additive, loglinear):
    fleet = draw(1500, {"all": [(0.15, 1, 0.6)]})  # the additive forecast is twice too high
    with pytest.warns(wg.ModelWarning, match="additive form does not suit.*cannot fall"):
        wg.usage.UsageModel(fleet.load("2021-08-20"), form="additive", usage_rate=RATES).fit()
    for _, fit in (additive, loglinear):
        assert "does not suit" not in " ".join(fit.describe().notes)


def test_other_types_tell_the_usage_rates(joint, fit_to, recovers):
    fleet, fit = joint
    recovers(fit, scale=25, shape=1, beta=1, phi=1, **G)
    alone = fit_to(fleet, claims=fleet.claims.query("type == 'engine'"))
    assert fit.verdict == "usage" and fit.bse["beta"] < alone.bse["beta"] / 2
    assert "different types" not in " ".join(fit.describe().notes)
    assert fit.audit.to_frame()["rows"].sum() == len(fleet.claims)
    for check in (fit.check_residuals, fit.check_mean, fit.check_counts):
        assert check().describe().facts["claim type"] == "engine only"


def test_the_covariance_of_types_is_equation_30(fit_to):
    fleet = draw(1500, {"engine": [(0.2, 1, 1)], "trim": [(0.3, 0.5, 1)]})
    options = {"usage_rate": RATES, "form": "multiplicative"}
    fits = [fit_to(fleet, claim_type=name, **options) for name in ("engine", "trim")]

    def mean(fit):
        scale, shape, beta = fit.params.iloc[:3]
        return lambda z: (z / 12_000) ** beta * (min(3, 36_000 / z) / scale) ** shape

    first, second = map(mean, fits)
    table = fits[0].compare_types().to_frame()
    means = fleet_mean(first), fleet_mean(second)
    variance = (1 + fits[0].params["phi"]) * fleet_mean(lambda z: first(z) ** 2)
    variance += means[0] - means[0] ** 2
    covariance = fleet_mean(lambda z: first(z) * second(z)) - np.prod(means)
    assert table["expected"].tolist() == pytest.approx(means, rel=1e-5)
    assert table["covariance"].tolist() == pytest.approx([variance, covariance], rel=1e-5)
    assert table.loc["trim", "beta_se"] == pytest.approx(fits[1].bse["beta"], rel=1e-3)


def test_a_frailty_that_types_share_is_noticed(fit_to):
    fleet = draw(2500, {"engine": [(0.1, 1, 1)], "trim": [(0.3, 0, 1)]}, shared=True)
    assert "different types" in " ".join(fit_to(fleet, claim_type="engine").describe().notes)


def test_rare_types_are_pooled_or_left_out(joint, fit_to):
    fleet = joint[0]
    claims = fleet.claims.copy()
    claims.loc[claims.index[-5:], "type"] = "horn"
    data = wg.load(fleet.sales, claims, as_of="2024-01-01", warranty=COVER)
    assert wg.usage.UsageModel(data, claim_type="engine")._sample.types == ["engine", "(other)"]
    fit = fit_to(fleet, "2024-01-01", claims=claims, claim_type=["trim", "engine"])
    alone = fit_to(fleet, "2024-01-01", claims=claims[:-5])
    assert fit.params.tolist() == pytest.approx(alone.params.tolist())
    line = fit.audit.to_frame().set_index("reason").loc["of another type"]
    assert (line.outcome, line.rows) == ("excluded", 5)
    with pytest.raises(wg.ModelError, match="one type"):
        fit.compare_types()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"claim_type": "engin"}, 'mean "engine"'),
        ({"claim_type": []}, "at least one"),
        ({"form": "additive", "baseline": "exponential"}, "no baseline"),
        ({"form": "additive", "fixed": {"beta": 1}}, "cannot be fixed"),
    ],
)
def test_bad_options_are_refused(joint, options, words):
    with pytest.raises(wg.OptionError, match=words):
        wg.usage.UsageModel(joint[0].load("2022-06-30"), **options)


@pytest.mark.filterwarnings("ignore::warrantyglm.errors.ModelWarning")
@pytest.mark.parametrize("name", ["loglinear", "additive", "joint"])
def test_each_fit_checks_out_and_forecasts_the_claims_that_came(request, name):
    fleet, fit = pickle.loads(pickle.dumps(request.getfixturevalue(name)))
    claims = fleet.claims.query("type == 'engine'") if name == "joint" else fleet.claims
    assert fit.check_residuals().pvalue > 0.05
    assert fit.check_counts().describe().facts["outcome"] == "they agree"
    for curve in (fit.check_mean(), fit.by_age(), fit.by_usage()):
        assert not curve.to_frame().isna().any(axis=None)
    line = fit.compare_limits().to_frame().iloc[0]
    assert line.lower < len(claims) / len(fleet.sales) < line.upper
    total = wg.forecast(fit).total
    assert total["lower"] < (claims["claim_date"] > "2022-06-30").sum() < total["upper"]
    extra = wg.forecast(fit, future_sales=[100]).total["expected"] - total["expected"]
    assert extra == pytest.approx(100 * line.expected, rel=2e-3)


def test_a_report_says_what_the_additive_form_lacks(additive, tmp_path):
    written = wg.report(additive[1], tmp_path / "additive.json").read_text(encoding="utf-8")
    assert "has no beta" in written and "Judged in the accelerated form" in written
