import numpy as np
import pandas as pd
import pytest
from scipy import stats

import warrantyglm as wg

COVER = wg.Warranty(months=36, usage=36_000)
SOLD = pd.Timestamp("2020-01-01")
# unit, age in days, odometer, and the reason expected
CASES = [
    (1, 200, 0, "odometer zero"),
    (2, 200, 999_999, "odometer placeholder"),
    (3, 200, -5, "odometer placeholder"),
    (4, 200, np.nan, "odometer missing"),
    (5, 0, 12, "read on the day of sale"),
    (6, 2, 40, "read too soon after sale"),
    (7, 400, 3, "implausible usage rate"),
    (8, 300, 9_000, "kept"),
    (8, 400, 7_000, "odometer fell between claims"),
    (9, 365, 30_000, "kept"),
    (9, 730, np.nan, "rate would end cover before this claim"),
    (10, 500, 40_000, "past usage limit"),
]


def load(fleet, claims=None, sales=None, **options):
    sales = fleet.sales if sales is None else sales
    claims = fleet.claims if claims is None else claims
    return wg.load(sales, claims, **{"as_of": "2024-01-01", "warranty": COVER} | options)


def test_each_dirty_case_is_named_and_follows_its_rule(fleet):
    cases = pd.DataFrame(CASES, columns=["unit_id", "age", "usage", "reason"])
    dirty = cases.assign(claim_date=SOLD + pd.to_timedelta(cases["age"], "D"))
    clean = fleet.claims.query("unit_id > 10 and usage > 1000")
    claims = pd.concat([dirty[clean.columns], clean], ignore_index=True).assign(cost=10.0)
    sales = fleet.sales.assign(sale_date=fleet.sales.sale_date.where(fleet.sales.index > 9, SOLD))
    data = load(fleet, claims, sales)
    model = wg.usage.UsageModel(data)
    audit = model.audit.to_frame()
    assert list(audit) == [*data.audit.to_frame(), "rule"]
    assert audit[["rows", "cost"]].sum().tolist() == [len(claims), 10 * len(claims)]
    counts = audit.set_index("reason")["rows"].drop("kept")
    assert counts.to_dict() == cases["reason"].value_counts().drop("kept").to_dict()
    listed = model.audit.rows()
    assert listed["reason"].tolist() == cases.loc[listed["row"], "reason"].tolist()
    rates = np.exp(model._sample.histories.log_rate[:9])
    assert np.isnan(rates[:7]).all() and model._sample.histories.claims.sum() == len(claims) - 1
    assert rates[7:] == pytest.approx(np.array([9_000 / 300.5, 36_000 / 730.5]) * 365.25)
    wide = wg.usage.UsageModel(data, plausible_rates=np.array([0, np.inf]))
    assert "implausible usage rate" not in set(wide.audit.to_frame()["reason"])


def test_claims_without_odometers_still_count(fleet, fit, fit_to):
    blank = np.random.default_rng(0).choice([0, 999_999, np.nan], len(fleet.claims))
    usage = fleet.claims["usage"].where(fleet.claims["unit_id"] % 3 > 0, blank)
    dirty = fit_to(fleet, claims=fleet.claims.assign(usage=usage))
    assert dirty.expected_claims() == pytest.approx(fit.expected_claims(), rel=0.01)
    assert abs(dirty.params["beta"] - fit.params["beta"]) < fit.bse["beta"] < dirty.bse["beta"]
    assert "no usable odometer" in " ".join(dirty.describe().notes)


def test_lines_of_one_claim_add_up(fleet):
    claims = pd.concat([fleet.claims.assign(claim_id=fleet.claims.index)] * 2)
    audit = wg.usage.UsageModel(load(fleet, claims)).audit.to_frame().set_index("reason")["rows"]
    assert audit.sum() == len(claims) == 2 * audit["further line of a claim"]


@pytest.mark.filterwarnings("ignore::warrantyglm.errors.DataWarning")
def test_data_that_cannot_be_fitted_are_refused(fleet):
    for data, words in (
        (fleet.load("2024-01-01", unit_ids=False), "unit ids"),
        (load(fleet, fleet.claims.drop(columns="usage")), "no odometer column"),
        (load(fleet, fleet.claims.assign(usage=0)), "odometer zero"),
        (load(fleet, fleet.claims.assign(usage=np.nan)), "odometer missing"),
        (load(fleet, fleet.claims.tail(3), as_of="2020-06-01"), "no claims"),
        (load(fleet, fleet.claims.assign(claims=0.5)), "whole number"),
        (load(fleet, warranty=wg.Warranty(months=36, renewing=True)), "renewing"),
    ):
        with pytest.raises(wg.WarrantyError, match=words):
            wg.usage.UsageModel(data)


@pytest.fixture(scope="module")
def data(fleet):
    return load(fleet, sales=fleet.sales.assign(plant="A", one=1.0))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"baseline": "weibull"}, "not an option"),
        ({"frailty": "gamma"}, "not an option"),
        ({"usage_rate": 12_000}, "frozen"),
        ({"fixed": {"bta": 1}}, 'mean "beta"'),
        ({"fixed": {"sigma": 0}}, "above zero"),
        ({"fixed": {"phi": 1}, "frailty": False}, "cannot be fixed"),
        ({"fixed": {"mu": 1}, "usage_rate": "nonparametric"}, "cannot be fixed"),
        ({"survey": [1, -1]}, "above zero"),
        ({"survey": np.ones(5000)}, "5,000 rates"),
        ({"known_rates": "plant"}, "as numbers"),
        ({"known_rates": "true_rat"}, 'mean "true_rate"'),
        ({"known_rates": [1.0]}, "survey="),
        ({"formula": "one"}, "constant"),
        ({"formula": "0 + true_rate"}, "intercept"),
        ({"formula": "colour"}, "no column"),
        ({"plausible_rates": (5, 1)}, "lowest"),
        ({"delay": 30}, "ReportingDelay"),
    ],
)
def test_bad_options_are_refused(data, options, words):
    with pytest.raises(wg.WarrantyError, match=words):
        wg.usage.UsageModel(data, **options)


def test_a_survey_in_the_wrong_unit_is_noticed(data):
    with pytest.warns(wg.DataWarning, match="per year"):
        wg.usage.UsageModel(data, survey=[900, 1000, 1200])


@pytest.mark.parametrize("factor", [1 / 12, 1.609])
def test_known_rates_in_the_wrong_unit_are_noticed(fleet, factor):
    data = load(fleet, sales=fleet.sales.assign(z=factor * fleet.sales["true_rate"]))
    with pytest.warns(wg.DataWarning, match=f"typically {factor:.3g} times"):
        wg.usage.UsageModel(data, known_rates="z")


def test_a_distribution_in_the_wrong_unit_is_refused_or_noticed(data, fit):
    for median in (11, 11_000 / 12):
        with pytest.raises(wg.OptionError, match="per year"):
            wg.usage.UsageModel(data, usage_rate=stats.lognorm(0.58, scale=median)).fit()
    with pytest.warns(wg.ModelWarning, match="contradict"):
        wg.usage.UsageModel(data, usage_rate=stats.lognorm(0.58, scale=1.609 * 11_000)).fit()
    right = wg.usage.UsageModel(data, fixed=fit.params[["mu", "sigma"]]).fit()
    assert "contradict" not in " ".join(right.describe().notes)


def test_placeholders_among_outside_rates_count_as_unknown(fleet, fit_to):
    rates, spoilt = fleet.sales["true_rate"], fleet.sales.index % 50 == 0
    dirty, blank = (
        fit_to(fleet, sales=fleet.sales.assign(z=rates.mask(spoilt, value)), known_rates="z")
        for value in (999_999, np.nan)
    )
    assert dirty.params.tolist() == pytest.approx(blank.params.tolist(), rel=1e-5)
    assert "such as 999999, count as unknown (60 in all)" in " ".join(dirty.describe().notes)
    dirty, clean = (fit_to(fleet, survey=[*rates[:100], *more]) for more in ([999_999], []))
    assert dirty.params.tolist() == clean.params.tolist()


@pytest.mark.parametrize(
    ("stated", "words"),
    [(wg.Warranty(months=36), "a usage of 35,9"), (wg.Warranty(usage=36_000), "an age")],
)
def test_a_limit_that_was_not_stated_is_noticed(fleet, fit, stated, words):
    with pytest.warns(wg.DataWarning, match=f"stop abruptly at {words}"):
        wg.usage.UsageModel(load(fleet, warranty=stated))
    assert "abruptly" not in " ".join(fit.describe().notes)


def test_a_covariate_may_have_any_name(fleet):
    names = ["x", "years", "ticks", "reason", "beta"]
    data = load(fleet, sales=fleet.sales.assign(**dict.fromkeys(names, fleet.sales.index % 3)))
    first, *others = (wg.usage.UsageModel(data, formula=f"I({n})")._sample for n in names)
    assert all(np.array_equal(first.histories.x, other.histories.x) for other in others)
    with pytest.raises(wg.ModelError, match=r"I\(beta\)"):
        wg.usage.UsageModel(data, formula="beta")


def test_a_delay_as_long_as_the_follow_up_is_refused(fleet):
    slow = wg.ReportingDelay.from_pmf(np.full(400, 1 / 400))
    with pytest.raises(wg.DataError, match="too young"):
        wg.usage.UsageModel(load(fleet, as_of="2021-01-15"), delay=slow)
