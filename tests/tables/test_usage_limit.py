"""Exposure per unit still covered, on simulated fleets whose usage is known."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import warrantyglm as wg
from warrantyglm.cli import main
from warrantyglm.projection.analytic import AnalyticProjection
from warrantyglm.projection.plan import ForecastPlan
from warrantyglm.regression.forecast import RegressionModel
from warrantyglm.tables import usage_limit
from warrantyglm.tables.principal_errors import principal_errors
from warrantyglm.tables.usage_rates import Readings, UsageRates

pytestmark = pytest.mark.filterwarnings("ignore::warrantyglm.WarrantyWarning")
START, AS_OF, YOUNG = pd.Timestamp("2022-01-01"), "2024-06-30", "2022-09-30"
COVER, RATE, SIGMA = wg.Warranty(months=24, usage=24_000), 0.5, 0.35
HEAVY = {"East": 0.1, "West": 0.6}  # the share of units that do 30,000 a year, and not 10,000


class Mixture:
    def __init__(self, heavy):
        self.heavy = heavy

    def cdf(self, yearly):
        light, heavy = (stats.lognorm.cdf(yearly, SIGMA, scale=m) for m in (10_000, 30_000))
        return (1 - self.heavy) * light + self.heavy * heavy


def simulated(units=12_000, power=0.0, limit=24_000, seed=0):
    """The same seed gives the same units. Claims come at RATE × (usage / 15,000)^power a year."""
    rng = np.random.default_rng(seed)
    sold, plant = rng.uniform(0, 365, units), rng.choice(list(HEAVY), units)
    heavy = rng.random(units) < pd.Series(plant).map(HEAVY).to_numpy()
    yearly = rng.lognormal(np.log(np.where(heavy, 30_000, 10_000)), SIGMA)
    unit = np.repeat(np.arange(units), rng.poisson(2 * RATE * (yearly / 15_000) ** power))
    years = rng.uniform(0, 2, len(unit))

    def dates(days):
        return START + pd.to_timedelta(np.floor(days), "D")

    sales = pd.DataFrame({"unit_id": range(units), "sale_date": dates(sold), "plant": plant})
    claims = {"claim_date": dates(sold[unit] + 365.25 * years), "usage": yearly[unit] * years}
    return sales, pd.DataFrame({"unit_id": unit, **claims}).query("usage <= @limit")


def said(result):
    return " ".join(result.describe().notes)


@pytest.fixture(scope="module")
def fleet():
    return simulated()


@pytest.fixture(scope="module")
def data(fleet):
    return wg.load(*fleet, as_of=AS_OF, warranty=COVER)


@pytest.fixture(scope="module")
def sold(data):
    return wg.tabulate(data, by="plant")


def test_the_estimate_recovers_each_plants_mixture(sold):
    weight = sold.for_comparison.exposure.weights["usage limit"]
    steps = np.searchsorted(weight.starts, [200, 400, 700])
    years = (weight.starts[steps] + weight.starts[steps + 1] - 1) / 2 / 365.25
    truth = [Mixture(heavy).cdf(24_000 / years) for heavy in HEAVY.values()]
    assert weight.values[:, steps] == pytest.approx(np.array(truth), abs=0.025)


def test_the_error_of_the_share_matches_its_scatter():
    def z_score(seed):
        rng = np.random.default_rng(seed)
        unit = np.repeat(np.arange(700), 2)
        rate, age = rng.lognormal(0, 0.5, 700)[unit], rng.integers(7, 700, len(unit))
        seen = rate * age <= 600
        limit, rows = np.full(seen.sum(), 600.0), pd.DataFrame(index=range(seen.sum()))
        fit = UsageRates.estimate(Readings(rows, age[seen], rate[seen], limit, age, unit[seen]), [])
        share, errors = fit.cdf(rows[:1], np.ones(1))
        return (share[0, 0] - 0.5) / np.linalg.norm(errors)

    scores = [z_score(seed) for seed in range(100)]
    assert abs(np.mean(scores)) < 0.3  # three standard errors, as is the next
    assert np.std(scores) == pytest.approx(1, abs=0.21)


def test_a_table_per_unit_sold_warns_and_its_advice_helps(data):
    with pytest.warns(wg.DataWarning, match='Usage differs by "plant".*per="covered"'):
        plain = wg.tabulate(data, by="plant")
    with warnings.catch_warnings(action="error"):
        covered = wg.tabulate(data, by="plant", per="covered")
    before, after = (wg.glm("claims ~ age + plant", t).fit() for t in (plain, covered))
    assert max(before.pvalues["age"], before.test("plant").pvalue) < 1e-10
    assert min(after.pvalues["age"], after.test("plant").pvalue) > 0.05
    assert "follow usage" not in said(covered)


def test_given_rates_are_exact_and_an_estimate_adds_its_error(data, sold):
    rates = {"plant": {plant: Mixture(heavy) for plant, heavy in HEAVY.items()}}
    known = wg.tabulate(data, per="covered", usage_rate=rates)
    exact, estimated = (wg.claim_rates(t).to_frame().iloc[-1] for t in (known, sold.per_covered))
    for row in (exact, estimated):
        assert row["cumulative"] == pytest.approx(2 * RATE, abs=2.5 * row["se"])
    assert estimated["se"] > 1.05 * exact["se"]
    assert "odometers show" not in said(known)
    with pytest.warns(wg.DataWarning, match="odometers show heavier use"):
        wg.tabulate(data, per="covered", usage_rate=Mixture(0.0))


def test_named_models_and_the_monitor_allow_for_it_unasked(data, sold):
    with warnings.catch_warnings(action="error"):
        answer = wg.named_model("group_effect").run(data, group="plant")
    assert answer.test.pvalue > 0.05
    watched = wg.monitor(sold, [], cohort="plant", variance="poisson")
    assert watched.alarms.empty
    for result in (answer, watched):
        assert "within the usage limit" in said(result)


def test_groups_keep_their_usage_when_the_table_drops_them(sold):
    covered = sold.per_covered
    pooled = covered.retabulate(by=None).exposure.by_age()
    assert pooled == pytest.approx(covered.exposure.by_age())


def test_a_young_fleets_tail_allows_for_it_unasked(fleet):
    sales, claims = fleet
    table = wg.tabulate(wg.load(sales, claims, as_of=YOUNG, warranty=COVER))
    plants = sales.loc[sales["sale_date"] <= YOUNG, "plant"].value_counts()
    ages = np.linspace(0.001, 2, 2000)
    whole = sum(
        n * 2 * RATE * Mixture(HEAVY[p]).cdf(24_000 / ages).mean() for p, n in plants.items()
    )
    truth = whole - table.events.claims.sum()
    forecast = wg.forecast(wg.claim_rates(table))
    assert forecast.total["expected"] == pytest.approx(truth, rel=0.07)
    assert "tail allows for units running out their usage" in said(forecast)
    fit = wg.glm("claims ~ 1", table).fit()
    projection = AnalyticProjection.of_fit(fit, RegressionModel, ForecastPlan(horizon=None, seed=0))
    assert projection.mean.sum() == pytest.approx(truth, rel=0.05)
    stored = pickle.loads(pickle.dumps(table))
    with pytest.warns(wg.ModelWarning, match="tail cannot allow for the usage limit"):
        assert wg.forecast(wg.claim_rates(stored)).total["expected"] > 1.2 * truth


def test_lifetimes_are_of_failures_and_their_forecast_of_claims(fleet):
    claims = fleet[1]
    as_of = "2023-06-30"
    lives = wg.survival.first_claims(wg.load(*fleet, as_of=as_of, warranty=COVER), "month", "plant")
    fit = lives.fit()
    assert fit.params_.tolist() == pytest.approx([12 / RATE, 1], rel=0.04)
    assert "censored as they run out their usage" in said(fit)
    to_come = (claims.groupby("unit_id")["claim_date"].min() > as_of).sum()
    forecast = wg.forecast(pickle.loads(pickle.dumps(fit)))
    assert forecast.total["expected"] == pytest.approx(to_come, rel=0.06)


def test_claims_that_follow_usage_are_named():
    data = wg.load(*simulated(power=1.0), as_of=AS_OF, warranty=COVER)
    assert "Claims follow usage, not age alone" in said(wg.tabulate(data, per="covered"))


@pytest.mark.parametrize("by", [["plant"], ["plant", "type"]])
def test_limits_that_differ_between_claims(monkeypatch, by):
    limits, (sales, short) = {"body": 16_000, "engine": 40_000}, simulated(limit=16_000)
    long = simulated(power=0.5, limit=40_000)[1]
    claims = pd.concat([short.assign(type="body"), long.assign(type="engine")])
    monkeypatch.setattr(usage_limit, "limit_columns", lambda data: ("type",))
    monkeypatch.setattr(
        usage_limit, "usage_limits", lambda data, rows: rows["type"].map(limits).to_numpy(float)
    )
    data = wg.load(sales, claims, as_of=AS_OF, warranty=wg.Warranty(months=24, usage=40_000))
    frame = wg.claim_rates(wg.tabulate(data, by=by, per="covered"), by=by).to_frame()
    last = frame.groupby(by, observed=True)["cumulative"].last()
    for plant, heavy in HEAVY.items():
        engine = np.exp(SIGMA**2 / 8) * ((1 - heavy) * (2 / 3) ** 0.5 + heavy * 2**0.5)
        truth = [1, engine] if "type" in by else [1 + engine]
        assert np.ravel(last[plant]) == pytest.approx(truth, rel=0.06)


def test_dirty_odometers_are_set_aside_and_counted(fleet, sold):
    sales, claims = fleet
    usage = claims["usage"].to_numpy(copy=True)
    usage[::10], usage[1::10], usage[2::50] = np.nan, 0, 1
    dirty = wg.load(sales, claims.assign(usage=usage), as_of=AS_OF, warranty=COVER)
    table = wg.tabulate(dirty, by="plant", per="covered")
    assert table.exposure.by_age() == pytest.approx(sold.per_covered.exposure.by_age(), rel=0.03)
    assert "more are missing, implausible or too early" in said(table)


def test_what_cannot_be_done_is_said(fleet, data, sold):
    sales, claims = fleet
    few = wg.load(sales, claims[:10], as_of=AS_OF, warranty=COVER)
    unlimited = wg.load(sales, claims[:10], as_of=AS_OF)
    for source, options, message in [
        (few, {"per": "covered"}, "usable odometers.*usage_rate="),
        (unlimited, {"per": "covered"}, "this cover has none"),
        (few, {"per": "coverd"}, "Choose from 'sold', 'covered'"),
        (few, {"usage_rate": Mixture(0)}, 'Add per="covered"'),
        (few, {"per": "covered", "usage_rate": 12_000}, "takes the distribution"),
        (few, {"per": "covered", "usage_rate": {"plnt": {"East": Mixture(0)}}}, '"plant"'),
        (few, {"per": "covered", "usage_rate": {"plant": {"East": Mixture(0)}}}, 'plant "West"'),
    ]:
        with pytest.raises(wg.WarrantyError, match=message):
            wg.tabulate(source, **options)
    assert "cannot be allowed for" in said(wg.tabulate(few).for_comparison)
    with pytest.raises(wg.OptionError, match="failure rates already"):
        wg.claim_rates(sold.per_covered).failure_rates(0.5)
    with pytest.raises(wg.OptionError, match="same per="):
        wg.forecast(wg.claim_rates(sold), tail=wg.claim_rates(sold.per_covered))


@given(st.integers(1, 90), st.integers(1, 20))
def test_principal_errors_keep_each_stratums_variance(count, strata):
    errors = np.random.default_rng(count).normal(size=(count, strata, 5))
    kept = principal_errors(errors, 1 - 1e-12)
    assert len(kept) <= 32
    assert np.sum(kept**2, axis=(0, 2)) == pytest.approx(np.sum(errors**2, axis=(0, 2)))


@pytest.fixture(scope="module")
def two_limits():
    """Half of the failures are of the engine, whose limit is twice as high."""
    sales, claims = simulated(limit=48_000)
    claims["system"] = np.random.default_rng(1).choice(["engine", "body"], len(claims))
    terms = wg.Warranty.by(
        "system", {"engine": wg.Warranty(months=24, usage=48_000)}, default=COVER
    )
    return wg.load(sales, claims, as_of=AS_OF, warranty=terms)


@pytest.mark.parametrize("by", [[], ["system"], ["system", "plant"]])
def test_each_claim_is_weighted_for_its_own_usage_limit(two_limits, by):
    def last(per):
        frame = wg.claim_rates(wg.tabulate(two_limits, by=by, per=per), by=by).to_frame()
        return frame[frame["age"] == frame["age"].max()]

    truth, covered = 2 * RATE / (2 if by else 1), last("covered")
    assert (abs(covered["cumulative"] - truth) < 3 * covered["se"]).all()
    assert covered["cumulative"].to_numpy() == pytest.approx(truth, rel=0.07)
    assert last("sold")["cumulative"].min() < 0.9 * truth


def test_the_usage_model_takes_one_usage_limit(fleet, two_limits):
    with pytest.raises(wg.OptionError, match=r'one set of limits.*"system": \["engine"\]'):
        wg.usage.UsageModel(two_limits)
    engine = wg.usage.UsageModel(two_limits.select({"system": ["engine"]})).fit()
    assert engine.params["shape"] == pytest.approx(1, abs=0.05)
    terms = wg.Warranty.by("plant", {"East": wg.Warranty(months=24, usage=12_000)}, default=COVER)
    with pytest.raises(wg.OptionError, match=r'one usage limit.*"plant": \["East"\]'):
        wg.usage.UsageModel(wg.load(*fleet, as_of=AS_OF, warranty=terms))


def test_the_usage_model_forecasts_each_unit_to_its_own_age_limit(fleet):
    terms = wg.Warranty.by("plant", {"West": wg.Warranty(months=12, usage=24_000)}, default=COVER)
    sales, claims = fleet
    sales = sales.assign(plant=np.where(sales["unit_id"] % 2, "East", "West"))
    fit = wg.usage.UsageModel(wg.load(sales, claims, as_of=YOUNG, warranty=terms)).fit()
    every = wg.load(sales[sales["sale_date"] <= YOUNG], claims, as_of="2025-12-31", warranty=terms)
    late = (every.to_frame()["claim_date"] > "2023-09-30").sum()
    forecast = wg.forecast(fit).to_frame()
    assert forecast["expected"].iloc[12:].sum() == pytest.approx(late, rel=0.25)
    with pytest.raises(wg.OptionError, match="covers differ"):
        wg.forecast(fit, future_sales=[100])


def test_the_usage_model_warns_when_its_groups_are_driven_differently(fleet):
    sales = fleet[0].assign(line=fleet[0]["unit_id"] % 2)
    data = wg.load(sales, fleet[1], as_of=AS_OF, warranty=COVER)
    with pytest.warns(wg.DataWarning, match='differs by "plant".*effects can be false'):
        wg.usage.UsageModel(data, formula="C(plant)")
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*effects can be false")
        wg.usage.UsageModel(data, formula="C(line)")
    for plant in HEAVY:  # as the warning advises
        assert abs(wg.usage.UsageModel(data.select(plant=plant)).fit().params["beta"]) < 0.15


def test_per_is_a_flag_and_the_warning_names_it(fleet, data, tmp_path, capsys):
    files = [str(tmp_path / name) for name in ("sales.csv", "claims.csv", "rates.csv")]
    for frame, name in zip(fleet, files, strict=False):
        frame.to_csv(name, index=False)
    words = ["rates", *files[:2], "--as-of", AS_OF, "--by", "plant", "--out", files[2]]
    words += ["--warranty-months", "24", "--warranty-usage", "24000"]
    assert main(words) == 0
    assert "use --per covered" in capsys.readouterr().err
    assert main([*words, "--per", "covered"]) == 0
    assert "use --per covered" not in capsys.readouterr().err
    rates = wg.claim_rates(wg.tabulate(data, by="plant", per="covered"), by="plant").to_frame()
    assert pd.read_csv(files[2])["rate"].tolist() == pytest.approx(rates["rate"].tolist(), rel=1e-4)
