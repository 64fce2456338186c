"""A rate that changes within a period of age must not pass for a difference between cohorts."""

import pickle

import numpy as np
import pandas as pd
import pytest

import warrantyglm as wg
from warrantyglm.cli import main

AS_OF = "2023-12-10"
FORMULA = "claims ~ C(age) + C(production_period)"


def steep(day):
    return 8 / np.sqrt(day + 1)


def fleet(rate=steep, **options):
    return wg.simulate_fleet(12_000, production_days=340, rate=rate, **options)


@pytest.fixture(scope="module")
def data():
    return fleet(report_delay=[0.5, 0.3, 0.2]).load(AS_OF)


@pytest.mark.parametrize("clock", ["calendar", "elapsed"])
def test_weighted_exposure_equals_a_sum_over_days(clock):
    made = fleet()
    sales = made.sales.assign(end_date=made.sales["sale_date"] + np.timedelta64(100, "D"))
    with pytest.warns(wg.DataWarning, match="after end date"):
        data = wg.load(sales, made.claims, as_of=AS_OF, warranty=made.warranty)
    delay = wg.ReportingDelay.from_pmf([0.5, 0.3, 0.2])
    plain, exact = (
        wg.tabulate(data, "month", delay=delay, clock=clock, exact_age=e) for e in (False, True)
    )
    ageing = exact.exposure.weights["exact age"]
    offsets, (rates,), scale = ageing.starts, ageing.values, ageing.by_age[:-1]
    days = wg.tabulate(data, "day", delay=delay).to_frame()
    line, sold = plain.timeline, plain.timeline.first_sale + days["sale"].to_numpy()
    weight = rates[np.searchsorted(offsets, days["age"], side="right") - 1]
    summed = np.zeros(plain.exposure.matrix.shape)
    cell = line.index(sold), line.age(sold, sold + days["age"].to_numpy())
    np.add.at(summed, cell, days["exposure"] * weight)
    assert exact.exposure.matrix == pytest.approx(summed * scale / line.periods.length)
    assert exact.exposure.spans() == pytest.approx(plain.exposure.spans())


@pytest.mark.parametrize("clock", ["calendar", "elapsed"])
def test_a_young_fleets_curve_is_what_it_will_become(data, clock):
    def curve(data, **options):
        return wg.claim_rates(wg.tabulate(data, "quarter", clock=clock, **options)).to_frame()[:2]

    with pytest.warns(wg.ModelWarning, match="moves the cumulative values"):
        plain = curve(data.at("2023-07-20"))
    exact = curve(data.at("2023-07-20"), exact_age=True)
    line = wg.tabulate(data.at("2023-07-20"), "quarter", clock=clock).timeline
    sold = np.arange(line.first_sale, line.as_of + 1)
    days = line.birthdays(sold, 1)[:, 1] - sold
    truth = np.cumsum(steep(np.arange(100)) / 365.25)[days - 1].mean()
    assert exact["lower"][0] < truth < exact["upper"][0]
    assert truth < plain["lower"][0]


def test_claims_at_delivery_do_not_make_the_newest_build_month_look_bad():
    def rate(day):
        return 0.2 + 20 * np.exp(-day / 2)

    made = fleet(rate, sales_delay=np.ones(60))
    frame = wg.claims_per_thousand(made.load("2023-10-15"), 1, by="production_month").to_frame()
    newest = frame[frame["reached"] > 0].iloc[-1]
    assert newest["lower"] < 1000 * rate(np.arange(30)).sum() / 365.25 < newest["upper"]
    built = made.sales[made.sales["production_date"] < "2023-02-01"]
    own = made.claims.merge(built)
    early = own["claim_date"] < own["sale_date"] + pd.DateOffset(months=1)
    assert frame["per_thousand"][0] == pytest.approx(1000 * early.sum() / len(built))


def test_each_claim_type_is_weighted_by_its_own_rate():
    early, flat = fleet(), fleet(rate=2.0)
    claims = pd.concat([early.claims.assign(type="early"), flat.claims.assign(type="flat")])
    both, alone = (
        wg.load(early.sales, rows[["unit_id", "claim_date", "type"]], as_of=AS_OF)
        for rows in (claims, claims[claims["type"] == "flat"])
    )
    ours = wg.claims_per_thousand(both, 1, by="type").to_frame().set_index("type")["per_thousand"]
    assert ours["flat"] == pytest.approx(
        wg.claims_per_thousand(alone, 1).to_frame()["per_thousand"][0]
    )


def test_a_test_that_adds_its_own_term_carries_the_caution(data):
    with pytest.warns(wg.ModelWarning, match="younger units"):
        wg.claim_rates(table := wg.tabulate(data.at("2023-10-10"), "quarter"))
    assert "exact_age=True" in repr(wg.glm("claims ~ C(age)", table).fit().test_calendar())


@pytest.mark.parametrize("period", ["month", "quarter"])
def test_coefficients_match_those_of_a_daily_table(data, period):
    def fit(*args, **options):
        return wg.glm(FORMULA, wg.tabulate(data, *args, by="production_period", **options)).fit()

    with pytest.warns(wg.ModelWarning, match="exact_age=True") as caught:
        plain = fit(period)
    daily, exact = fit("day"), fit(period, exact_age=True)
    names = [name for name in exact.params.index if "production" in name]
    plain_error, exact_error = (
        ((each.params - daily.params) / daily.bse)[names].abs().max() for each in (plain, exact)
    )
    assert exact_error < 0.3 < 1 < plain_error
    moved = ((plain.params - exact.params) / plain.bse)[names].abs().max()
    said = float(str(caught[0].message).split("by up to ")[1].split()[0])
    assert said == pytest.approx(moved, rel=0.25)
    assert not any("exact_age" in note for note in exact.notes)
    assert exact.describe().facts["exposure"] == "weighted by exact age"


def test_compare_periods_finds_nothing_where_only_the_ages_differ(data):
    table = wg.tabulate(data, "quarter", by="production_period")
    with pytest.warns(wg.ModelWarning, match="younger units"):
        assert wg.glm(FORMULA, table).fit().test("production_period").pvalue < 1e-6
    for by in ("production_period", "sale"):
        found = wg.compare_periods(table, by)
        assert found.overall.pvalue > 0.05
        assert found.change.pvalue > 0.05
        assert found.describe().facts["adjusted for"] == "exact age"


def test_a_worse_period_is_not_taken_for_an_effect_of_age():
    def effect(sales):
        return np.where(sales["production_date"] >= "2023-11-01", 2.0, 1.0)

    data = fleet(unit_effect=effect).load(AS_OF).with_production_period(months=2)
    last = wg.compare_periods(data, period="year").to_frame().iloc[-1]
    assert last["lower"] < 2 < last["upper"]


def test_a_constant_rate_leaves_the_exposure_alone():
    data = fleet(rate=0.8).load(AS_OF)
    plain, exact = (wg.tabulate(data, "quarter", exact_age=e) for e in (False, True))
    assert np.array_equal(exact.exposure.matrix, plain.exposure.matrix)


def test_the_weighting_is_kept_by_later_steps(data):
    table = wg.tabulate(data, by="production_period", exact_age=True)
    for later in (table.at("2023-10-20"), pickle.loads(pickle.dumps(table))):
        assert later.describe().facts["exposure"] == "weighted by exact age"
    ours, daily = (
        wg.forecast(wg.claim_rates(each), horizon=horizon).by_part["expected"]
        for each, horizon in ((table, 1), (wg.tabulate(data, "day"), 31))
    )
    assert ours.to_numpy() == pytest.approx(daily.to_numpy(), rel=0.02)


def test_the_command_names_its_own_flag(tmp_path, capsys):
    made, files = fleet(), [str(tmp_path / name) for name in ("sales.csv", "claims.csv")]
    made.sales.to_csv(files[0], index=False)
    made.claims.to_csv(files[1], index=False)
    command = ["fit", *files, "--as-of", AS_OF, "--period", "quarter", "--formula", FORMULA]
    assert main(command) == 0
    assert "Add --exact-age" in capsys.readouterr().err
    assert main([*command, "--exact-age"]) == 0
    assert "exact-age" not in capsys.readouterr().err
