"""`monitor` on ready triangles, where the truth is known cell by cell."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import warrantyglm as wg
from warrantyglm.monitoring.cells import AgeWindows, MonitoredCells
from warrantyglm.monitoring.compare import Comparison
from warrantyglm.monitoring.scan import shares

pytestmark = pytest.mark.filterwarnings(
    "ignore:Every .type. has the same exposure", "ignore:The counts have a column"
)


def cells(size=12, types=1):
    rows = [(k, d, a) for k in range(types) for d in range(size) for a in range(size - d)]
    frame = pd.DataFrame(rows, columns=["type", "sale", "age"])
    return frame.assign(units=10_000.0, calendar=frame["sale"] + frame["age"])


def table_of(frame, claims, **options):
    by = "type" if frame["type"].nunique() > 1 else None
    return wg.ClaimTable.from_counts(
        frame.assign(claims=claims), exposure="units", by=by, **options
    )


def triangle(effect=lambda f: 1, *, mean=50, size=12, types=1, seed=0):
    frame = cells(size, types)
    return table_of(frame, np.random.default_rng(seed).poisson(mean * effect(frame), len(frame)))


def found(result):
    return set(zip(result.alarms["kind"], result.alarms["start"], strict=True))


def test_two_cohorts_get_the_exact_conditional_binomial_test():
    frame = pd.DataFrame({"type": 0, "sale": [0, 1], "age": 0, "units": [3000, 1000]})
    result = wg.monitor(table_of(frame, [6, 19]), looks=5, variance="poisson")
    (alarm,) = result.alarms.itertuples()
    # Two cohorts and two calendar periods, in five looks.
    exact = stats.binomtest(19, 25, 0.25, alternative="greater").pvalue
    assert alarm.pvalue == pytest.approx(exact * 4 * 5)
    assert (alarm.kind, alarm.start, alarm.claims) == ("sale", 1, 19)
    assert (alarm.expected, alarm.ratio, alarm.excess_claims) == pytest.approx((2, 9.5, 17))


def test_a_known_rate_gets_the_exact_poisson_test():
    frame = pd.DataFrame({"type": [0], "sale": 0, "age": 0, "units": 1000})
    result = wg.monitor(table_of(frame, [14]), baseline=0.002, looks=1, variance="poisson")
    assert result.alarms["pvalue"].tolist() == pytest.approx([3 * stats.poisson.sf(13, 2)])


@pytest.mark.parametrize("factor", [2, 50])
@pytest.mark.parametrize("bad", [0, 5, 9])
@pytest.mark.parametrize("kind", ["sale", "calendar"])
def test_one_bad_period_raises_one_alarm(kind, bad, factor):
    bad = bad if kind == "sale" else 11 - bad
    result = wg.monitor(triangle(lambda f: np.where(f[kind] == bad, factor, 1), mean=200))
    assert found(result) == {(kind, bad)}
    assert result.alarms["ratio"][0] == pytest.approx(factor, rel=0.15)
    assert result.periods.query("not alarm")["z"].abs().max() < 4


def test_a_bad_cohort_and_a_bad_calendar_period_are_told_apart():
    table = triangle(lambda f: (1 + 3 * (f["sale"] == 2)) * (1 + (f["calendar"] == 8)))
    alarms = wg.monitor(table).alarms
    assert alarms[["kind", "start"]].to_numpy().tolist() == [["sale", 2], ["calendar", 8]]
    assert alarms["ratio"].tolist() == pytest.approx([4, 2], rel=0.1)
    assert alarms["claims"][0] == table.to_frame().query("sale == 2")["claims"].sum()


@pytest.mark.parametrize("bad", [[3, 4, 5], [6, 7, 8, 9, 10, 11]])
def test_bad_cohorts_do_not_hide_each_other(bad):
    result = wg.monitor(triangle(lambda f: 1 + f["sale"].isin(bad), mean=300))
    assert found(result) == {("sale", d) for d in bad}


def test_a_cohort_bad_in_every_type_is_not_taken_for_noise():
    result = wg.monitor(triangle(lambda f: 1 + f["sale"].isin([3, 4]), types=20))
    assert len(result.alarms) == 40
    assert found(result) == {("sale", 3), ("sale", 4)}


@pytest.mark.parametrize(("kind", "low"), [("sale", 2), ("calendar", 11)])
def test_a_very_good_period_does_not_make_the_rest_look_bad(kind, low):
    result = wg.monitor(triangle(lambda f: np.where(f[kind] == low, 0.1, 1), mean=5000))
    assert result.alarms.empty
    assert any(f"too few claims: {kind} {low}" in note for note in result.notes)


def test_a_fault_of_early_life_is_found_in_its_band():
    result = wg.monitor(triangle(lambda f: 1 + 2 * ((f["sale"] == 1) & f["age"].between(1, 2))))
    (alarm,) = result.alarms.itertuples()
    assert (alarm.kind, alarm.start, alarm.from_age, alarm.to_age) == ("sale", 1, 1, 2)


def test_alarms_are_ranked_by_excess_cost():
    frame = cells(types=2)
    claims = np.where(frame["sale"] == 4, np.where(frame["type"] == 0, 500, 200), 100)
    frame["cost"] = claims * np.where(frame["type"] == 0, 10, 1000)
    assert wg.monitor(table_of(frame, claims)).alarms["type"].tolist() == [0, 1]
    alarms = wg.monitor(table_of(frame, claims, cost="cost")).alarms
    assert alarms["type"].tolist() == [1, 0]
    assert alarms["excess_claims"].tolist() == pytest.approx([800, 3200])
    assert alarms["excess_cost"].tolist() == pytest.approx([800_000, 32_000])


def test_overdispersed_cells_raise_alarms_only_under_poisson():
    frame, rng = cells(types=200), np.random.default_rng(1)
    table = table_of(frame, rng.negative_binomial(10 / (1 + frame["type"] % 20), 0.25))
    assert len(wg.monitor(table, variance="poisson").alarms) > 20
    result = wg.monitor(table)
    assert result.alarms.empty
    assert "if claims were Poisson" in result.notes[-1]


@pytest.mark.parametrize("size", [2, 3, 4])
def test_few_cohorts_still_show_a_large_fault(size):
    result = wg.monitor(triangle(lambda f: 1 + 3 * (f["sale"] == 0), size=size, mean=100))
    assert len(result.alarms) == 1
    assert wg.monitor(triangle(size=size, mean=100)).alarms.empty


def test_one_cohort_cannot_be_tested_and_says_so():
    frame = cells().query("sale == 0")
    with pytest.warns(wg.ModelWarning, match="No cohort could be tested"):
        assert wg.monitor(table_of(frame, 5)).alarms.empty


def test_no_claims_give_no_alarms(ax):
    result = wg.monitor(triangle(mean=0, types=2))
    assert result.alarms.empty
    assert {"type", "period", "excess_claims", "pvalue"} <= set(result.alarms)
    assert "no claims" in repr(result)
    assert result.plot(ax) is ax


def test_a_triangle_of_days_is_pooled():
    table = triangle(lambda f: 1 + f["sale"].between(60, 89), size=240, mean=0.1)
    assert found(wg.monitor(table)) == {("sale", 60)}


def test_a_column_named_like_a_result_is_kept_apart():
    frame = cells(types=2).rename(columns={"type": "period"}).assign(claims=20)
    table = wg.ClaimTable.from_counts(frame, by="period")
    assert set(wg.monitor(table).periods["by_period"]) == {0, 1}


@pytest.mark.parametrize(
    "baseline",
    [
        0.005,
        [0.005] * 12,
        pd.Series([0.005] * 12),
        {0: 0.005, 1: [0.005] * 12},
        pd.DataFrame({"type": [0, 1], "rate": 0.005}),
    ],
)
def test_forms_of_a_known_baseline(baseline):
    table = triangle(lambda f: 1 + ((f["sale"] == 4) & (f["type"] == 1)), types=2)
    (alarm,) = wg.monitor(table, baseline=baseline).alarms.itertuples()
    assert (alarm.type, alarm.kind, alarm.start) == (1, "sale", 4)
    assert alarm.expected == pytest.approx(400)


def test_a_general_rise_shows_only_against_a_baseline():
    assert wg.monitor(triangle(mean=55)).alarms.empty
    assert "overall" in wg.monitor(triangle(mean=55), baseline=0.005).alarms["kind"].tolist()
    tripled = wg.monitor(triangle(mean=150), baseline=0.005).alarms
    assert tripled["excess_claims"].sum() == pytest.approx(100 * 78, rel=0.05)


def test_the_error_of_an_estimated_baseline_is_allowed_for():
    small = table_of(cells().assign(units=100.0), 1 * (np.arange(78) % 3 == 0))
    table = triangle()
    rates = wg.claim_rates(small)
    assert len(wg.monitor(table, baseline=rates.to_frame()).alarms)
    assert wg.monitor(table, baseline=rates).alarms.empty
    assert len(wg.monitor(table, baseline=triangle(mean=30, seed=1)).alarms)


def test_ages_that_the_baseline_lacks_are_reported():
    table = triangle()
    beyond = table.to_frame().query("age >= 6")["claims"].sum()
    for baseline in ([0.005] * 6, triangle(size=6, seed=1)):
        result = wg.monitor(table, baseline=baseline)
        assert result.alarms.empty
        assert any(note.startswith(f"{beyond:,} claims are at ages") for note in result.notes)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"alpha": 5}, "alpha=5"),
        ({"looks": 0}, "looks=0"),
        ({"looks": 1.5}, "looks=1.5"),
        ({"by": "typ"}, 'Did you mean "type"'),
        ({"cohort": "lot"}, 'cohort="lot"'),
        ({"variance": "robust"}, "unit ids"),
        ({"variance": "normal"}, "not an option"),
        ({"period": 0.5}, "multiple"),
        ({"baseline": "old"}, "not a baseline"),
        ({"baseline": -1}, "rate -1"),
        ({"baseline": [0.1, np.nan]}, "rate nan"),
        ({"baseline": {0: 0.1}}, 'nothing for type = "1"'),
        ({"baseline": {0: 0.1}, "by": []}, "one `by` column"),
        ({"baseline": pd.DataFrame({"age": [0, 0], "rate": 1})}, "two rates"),
        ({"baseline": pd.DataFrame({"age": [0]})}, '"rate"'),
        ({"baseline": triangle()}, "pools the claim types"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(wg.OptionError, match=message):
        wg.monitor(triangle(types=2), **options)


def test_only_a_table_is_taken():
    with pytest.raises(wg.OptionError, match="tabulate"):
        wg.monitor(cells())


def test_the_result_pickles_and_cannot_be_changed():
    result = wg.monitor(triangle(lambda f: 1 + (f["sale"] == 4)))
    result.periods.pop("alarm")
    assert len(result.alarms) == 1
    assert repr(pickle.loads(pickle.dumps(result))) == repr(result)


@pytest.mark.parametrize("types", [1, 3])
def test_the_heat_map_marks_the_alarm(ax, types):
    table = triangle(lambda f: 1 + ((f["calendar"] == 9) & (f["type"] == types - 1)), types=types)
    result = wg.monitor(table)
    assert result.plot(ax).get_xlabel() == "Period of claim"
    assert [9, 0] in ax.collections[0].get_offsets().tolist()
    assert ax.get_yticklabels()[0].get_text() == ("all" if types == 1 else "2")
    with pytest.raises(wg.OptionError, match="not watched"):
        result.plot(ax, kind="built")


@given(st.integers(2, 9), st.integers(1, 4), st.floats(0.01, 1e4), st.integers(0, 99))
def test_any_triangle_gives_a_sound_result(size, types, mean, seed):
    frame, rng = cells(size, types), np.random.default_rng(seed)
    frame["units"] = 10 ** rng.uniform(0, 4, len(frame))
    table = table_of(frame, rng.poisson(mean * rng.gamma(0.3, 1, len(frame))))
    for baseline in (None, 0.01):
        periods = wg.monitor(table, baseline=baseline).periods
        assert periods["pvalue"].between(0, 1).all()
        assert (periods["expected"] >= -1e-6).all()
        assert np.allclose(periods["claims"] - periods["expected"], periods["excess_claims"])
        assert (periods.query("alarm")["excess_claims"] > 0).all()


@given(st.integers(2, 15), st.integers(1, 4), st.integers(1, 36))
def test_each_look_spends_its_part_of_alpha(size, types, looks):
    table = triangle(size=size, types=types)
    periods = table.timeline.periods
    grid = MonitoredCells(table, table.by, "sale", periods, AgeWindows.graded(table, periods))
    first = Comparison.of(grid, np.arange(types), np.zeros((types, grid.n_rows), bool), None)
    assert shares(first, looks).sum() == pytest.approx(1 / looks)


def test_a_lasting_calendar_rise_is_not_blamed_on_cohorts():
    result = wg.monitor(triangle(lambda f: 1 + (f["calendar"] >= 8)), baseline=0.005)
    assert found(result) == {("calendar", t) for t in range(8, 12)}


def test_noisy_cells_in_a_tiny_triangle_raise_few_alarms():
    frame, rng = cells(4), np.random.default_rng(0)
    tables = (table_of(frame, rng.poisson(rng.gamma(10, 20, len(frame)))) for _ in range(30))
    assert sum(len(wg.monitor(table).alarms) > 0 for table in tables) <= 1


def test_a_fault_smeared_over_neighbouring_cohorts_is_not_taken_for_scatter():
    hump = {4: 1.07, 5: 1.15, 6: 1.3, 7: 1.18, 8: 1.12, 9: 1.08}
    result = wg.monitor(triangle(lambda f: f["sale"].map(hump).fillna(1), size=18, mean=60))
    assert ("sale", 6) in found(result)
    assert found(result) <= {("sale", d) for d in hump}
