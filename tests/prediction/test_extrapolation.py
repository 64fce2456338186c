import re

import numpy as np
import pandas as pd
import pytest

import warrantyglm as wg


def exact(frame, rate):
    return frame.assign(claims=frame["units"] * rate(frame["age"]))


def test_the_default_on_a_young_fleet_names_its_tail(table):
    forecast = wg.forecast(wg.claim_rates(table), horizon=12)
    rule, share = forecast.assumptions.loc["tail"]
    start = int(rule.split()[2].rstrip(","))
    observed = wg.forecast(wg.claim_rates(table), horizon=12, cover=start - 1)
    assert share == pytest.approx(1 - observed.total["expected"] / forecast.total["expected"])
    assert observed.assumptions.empty
    assert f"{rule} ({share:.0%} of the total rests on this)" in repr(forecast)


def test_a_flat_tail_is_claims_over_exposure_at_the_oldest_ages(counts, triangle):
    frame = counts()
    rates, oldest = wg.claim_rates(triangle(frame)), frame[frame["age"] >= 6]
    forecast = wg.forecast(rates, cover=10)
    in_tail = forecast.total["expected"] - wg.forecast(rates).total["expected"]
    units = frame.groupby("sale")["units"].first().sum()
    assert in_tail == pytest.approx(3 * units * oldest["claims"].sum() / oldest["units"].sum())
    assert forecast.assumptions.loc["tail", "rule"].endswith("ages 6 to 7")


def test_a_power_tail_and_a_formula_carry_on_a_power_law(counts, triangle):
    def rate(age):
        return 0.01 * np.maximum(age, 1 / 3) ** 0.8

    frame = exact(counts(), rate)
    table, units = triangle(frame), frame.groupby("sale")["units"].first().sum()
    truth = units * rate(np.arange(15)).sum() - frame["claims"].sum()
    power = wg.forecast(wg.claim_rates(table), cover=14, tail="power")
    formula = wg.forecast(wg.glm("claims ~ log(np.maximum(age, 1 / 3))", table).fit(), cover=14)
    assert power.total["expected"] == pytest.approx(truth)
    assert formula.total["expected"] == pytest.approx(truth)
    assert "age^(0.80)" in power.assumptions.loc["tail", "rule"]
    assert formula.assumptions["share"].tolist() == pytest.approx(
        power.assumptions["share"].tolist()
    )


def test_a_borrowed_tail_has_the_shape_and_the_error_of_the_earlier_product(counts, triangle):
    def rate(age):
        return 0.01 + 0.02 * (age > 9)

    frame = exact(counts(), lambda age: 2 * rate(age))
    rates, units = wg.claim_rates(triangle(frame)), frame.groupby("sale")["units"].first().sum()

    def borrowing(earlier, cover=12):
        tail = wg.claim_rates(triangle(earlier), "poisson")
        return wg.forecast(rates, cover=cover, tail=tail).total

    earlier = exact(counts(13), rate)
    total = borrowing(earlier)
    truth = units * 2 * rate(np.arange(13)).sum() - frame["claims"].sum()
    assert total["expected"] == pytest.approx(truth)
    known = borrowing(earlier.assign(units=earlier["units"] * 1e9, claims=earlier["claims"] * 1e9))
    variance = 0
    for age, claims in earlier.groupby("age")["claims"].sum().items():
        more = earlier.assign(claims=earlier["claims"] * (1 + 1e-6 * (earlier["age"] == age)))
        variance += ((borrowing(more)["expected"] - truth) / 1e-6) ** 2 / claims
    assert total["se"] ** 2 - known["se"] ** 2 == pytest.approx(variance, rel=1e-3)
    with pytest.raises(wg.ModelError, match="not observed at age 13"):
        borrowing(earlier, 20)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (None, {"tail": "flat"}),
        (None, {"tail": "power", "tail_from": 3}),
        ("claims ~ C(age) + C(sale)", {"tail": "power", "future_sales": [500]}),
        ("claims ~ C(age) + C(calendar)", {}),
        ("claims ~ age + calendar", {"calendar": "last"}),
    ],
)
def test_the_error_of_the_rates_is_the_response_to_each_count(counts, triangle, formula, options):
    def fitted(frame):
        table = triangle(frame)
        if formula is None:
            return wg.claim_rates(table, "poisson")
        return wg.glm(formula, table).fit(variance="poisson")

    frame = exact(counts(4, units=4000), lambda age: 0.05 * 0.9**age)
    forecast = wg.forecast(fitted(frame), cover=8, **options)
    mean, variance = forecast.total["expected"], 0
    for cell, claims in enumerate(frame["claims"]):
        more = frame.assign(claims=frame["claims"] + 0.01 * (frame.index == cell))
        moved = wg.forecast(fitted(more), cover=8, **options).total["expected"]
        variance += ((moved - mean) / 0.01) ** 2 * claims
    ours = forecast.sources["estimated rates"] * forecast.total["se"] ** 2
    assert ours == pytest.approx(variance, rel=1e-3)


def test_calendar_rules(counts, triangle):
    frame = counts(16, 4, units=1e5)
    calendar = frame["sale"] + frame["age"]
    frame["claims"] = 0.01 * frame["units"] * 1.05**calendar
    trend, free = (
        wg.glm(f"claims ~ C(age) + {term}", triangle(frame)).fit()
        for term in ("calendar", "C(calendar)")
    )
    at_level_one = 0.01 * frame.loc[(calendar == 15) & (frame["age"] < 3), "units"].sum()
    recent = np.average(1.05 ** calendar[calendar > 3], weights=frame["units"][calendar > 3])
    for fit, rule, level in (
        (trend, "auto", 1.05**16),
        (trend, "last", 1.05**15),
        (free, "last", 1.05**15),
        (free, "auto", recent),
    ):
        forecast = wg.forecast(fit, 1, calendar=rule)
        assert forecast.total["expected"] == pytest.approx(at_level_one * level)
        assert forecast.assumptions.loc["calendar", "share"] == 1
    # The fitted months differ by about a sixth, and so may the next.
    assert forecast.total["se"] / forecast.total["expected"] == pytest.approx(0.17, abs=0.03)
    with pytest.raises(wg.OptionError, match="no effect for a future period"):
        wg.forecast(free, calendar="formula")


def test_one_claim_on_a_handful_of_early_units_does_not_set_the_rate_of_the_fleet(counts, triangle):
    frame = counts(units=10_000, rate=lambda age: 0.01)
    early = frame["sale"] == 0
    frame.loc[early, ["units", "claims"]] = 2, 0
    frame.loc[early & (frame["age"] == 7), "claims"] = 1
    rates = wg.claim_rates(triangle(frame))
    forecast = wg.forecast(rates)
    truth = 0.01 * (frame.groupby("sale")["units"].first() @ np.arange(8))
    assert forecast.total["expected"] == pytest.approx(truth, rel=0.1)
    assert forecast.assumptions.loc["tail", "rule"].startswith("from age 7")
    assert wg.forecast(rates, tail_from=8).total["expected"] > 5 * truth


def test_a_young_group_has_its_own_tail(counts, triangle):
    old, new = exact(counts(), lambda age: 0.01), exact(counts(3), lambda age: 0.03)
    frame = pd.concat([old.assign(plant="old"), new.assign(plant="new", sale=new["sale"] + 5)])
    table = triangle(frame, by="plant")
    truth = 8 * 0.03 * 3750 - new["claims"].sum()
    for fit in (
        wg.claim_rates(table, by="plant"),
        wg.glm("claims ~ C(age) * C(plant)", table).fit(),
    ):
        forecast = wg.forecast(fit)
        assert forecast.by_group.loc["new", "expected"] == pytest.approx(truth)
        assert forecast.assumptions.loc["tail", "rule"].startswith("from age 3")


def test_a_formula_that_runs_away_warns(counts, triangle):
    fit = wg.glm("claims ~ age", triangle(counts(rate=lambda age: 0.01 * 1.3**age))).fit()
    with pytest.warns(wg.ModelWarning, match="times the highest fitted rate"):
        wg.forecast(fit, cover=20)


def test_what_a_triangle_does_not_say_is_pointed_out(counts, triangle):
    with pytest.warns(wg.DataWarning, match="a whole period's sales"):
        wg.forecast(wg.claim_rates(wg.ClaimTable.from_counts(counts())), 2, [500])
    shrinking = counts().assign(units=lambda rows: rows["units"] * 0.9 ** rows["age"])
    assert "given its largest" in wg.forecast(wg.claim_rates(triangle(shrinking))).notes[-1]


def test_unlimited_cover_is_pointed_out():
    fleet = wg.simulate_fleet(300, rate=1)
    rates = wg.claim_rates(wg.tabulate(wg.load(fleet.sales, fleet.claims, as_of="2023-08-31")))
    assert "stops at age 7" in wg.forecast(rates).notes[-1]
    assert "runs on at every age" in wg.forecast(rates, 12).notes[-1]


def test_a_reserve_needs_an_end_of_cover():
    fleet = wg.simulate_fleet(300, rate=1)
    rates = wg.claim_rates(wg.tabulate(wg.load(fleet.sales, fleet.claims, as_of="2023-08-31")))
    with pytest.raises(wg.OptionError, match="a reserve has no total"):
        wg.reserve(rates, 10)
    for options in ({"cover": 7}, {"cover": 20}, {"horizon": 18}):
        reserve = wg.reserve(rates, 10, **options)
        in_a_year = reserve.cumulative["expected"].iloc[:12].iloc[-1]
        assert reserve.within_year["expected"] == pytest.approx(in_a_year)


def test_cover_shortens_a_warranty_but_cannot_lengthen_it(table):
    rates = wg.claim_rates(table)
    whole, named = wg.forecast(rates), wg.forecast(rates, cover=24)
    assert named.total.tolist() == pytest.approx(whole.total.tolist())
    assert whole.describe().facts["cover"] == "24 months"
    assert named.describe().facts["cover"] == "to the end of age 24"
    with pytest.raises(wg.OptionError, match="cannot lengthen the warranty of 24 months"):
        wg.forecast(rates, cover=36)


def young_fleet(rate):
    cover = wg.Warranty(months=36)
    return wg.simulate_fleet(6_000, production_days=250, warranty=cover, rate=rate).load(
        "2023-09-15"
    )


@pytest.mark.parametrize(("period", "bins"), [("year", None), ("month", 12)])
@pytest.mark.parametrize(
    ("rate", "side"),
    [(lambda day: 3 / np.sqrt(day + 1), "high"), (lambda day: day / 300, "low")],
    ids=["early failures", "wear"],
)
def test_the_error_of_long_periods_is_measured(period, bins, rate, side):
    data = young_fleet(rate)
    with pytest.warns(wg.ModelWarning, match=f"% too {side}. Use") as caught:
        coarse = wg.forecast(
            wg.claim_rates(wg.tabulate(data, period), bins=bins, variance="poisson")
        )
    (said,) = re.findall(r"about (\d+)% too", " ".join(str(each.message) for each in caught))
    fine = wg.forecast(wg.claim_rates(wg.tabulate(data, "month", clock="elapsed")))
    corrected = coarse.total["expected"] / (1 + int(said) / (100 if side == "high" else -100))
    assert corrected == pytest.approx(fine.total["expected"], abs=fine.total["se"])
    assert not fine.total["lower"] < coarse.total["expected"] < fine.total["upper"]
    assert not any("taken as constant" in note for note in fine.notes)


def test_long_periods_raise_no_warning_when_the_rate_is_constant():
    forecast = wg.forecast(wg.claim_rates(wg.tabulate(young_fleet(0.5), "quarter")))
    assert not any("and it is not" in note for note in forecast.notes)
