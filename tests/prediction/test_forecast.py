import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import warrantyglm as wg

VIEWS = ("by_period", "by_sale", "by_group", "by_part")


def assert_sound(forecast):
    for view in (*VIEWS, "cumulative"):
        rows = getattr(forecast, view)
        assert list(rows) == ["expected", "se", "lower", "upper"]
        assert np.isfinite(rows.to_numpy()).all()
        assert (rows["lower"] >= 0).all()
        assert ((rows["lower"] <= rows["expected"]) & (rows["expected"] <= rows["upper"])).all()
        if view in VIEWS:
            assert rows["expected"].sum() == pytest.approx(forecast.total["expected"])
    if len(forecast.cumulative):
        assert forecast.cumulative.iloc[-1].tolist() == pytest.approx(forecast.total.tolist())


def test_one_cell_is_equation_6_5(triangle):
    frame = pd.DataFrame(
        {"sale": [0, 0, 1, 1, 2], "age": [0, 1, 0, 1, 0], "claims": [9, 4, 31, 20, 18]}
    )
    table = triangle(frame.assign(units=[100, 100, 200, 200, 150]))
    rates = wg.claim_rates(table, "quasi", "pearson")
    total = wg.forecast(rates).total
    rate, units, at_risk = 24 / 300, 150, 300
    assert total["expected"] == pytest.approx(units * rate)
    assert total["se"] ** 2 == pytest.approx(
        rates.dispersion * units * rate * (1 + units / at_risk)
    )


@pytest.mark.parametrize("bins", [None, 3])
def test_the_total_is_the_finite_population_prediction(bins):
    fleet = wg.simulate_fleet(1500, production_days=500, rate=1)
    delay = wg.ReportingDelay.from_pmf(np.full(40, 1 / 40))
    data = fleet.load("2024-04-30")
    rates = wg.claim_rates(wg.tabulate(data, delay=delay), "quasi", "pearson", bins=bins)
    eventual, total = rates.finite_population().to_frame().iloc[-1], wg.forecast(rates).total
    assert total["expected"] == pytest.approx(data.n_units * eventual["expected"] - data.n_claims)
    assert total["se"] == pytest.approx(data.n_units * eventual["se"])


def test_a_regression_on_age_and_sale_is_the_chain_ladder(counts):
    frame = counts()
    so_far = frame.pivot(index="sale", columns="age", values="claims").cumsum(axis=1, skipna=False)
    final = so_far.copy()
    for age in range(1, 8):
        link = so_far[age].sum() / so_far[age - 1][so_far[age].notna()].sum()
        final[age] = final[age].fillna(final[age - 1] * link)
    fit = wg.glm("claims ~ C(age) + C(sale)", wg.ClaimTable.from_counts(frame)).fit()
    expected = final[7] - so_far.max(axis=1)
    assert wg.forecast(fit).by_sale["expected"].tolist() == pytest.approx(expected.tolist())


def test_taylor_ashe(shared):
    rows = pd.read_csv(shared / "taylor_ashe.csv")
    table = wg.ClaimTable.from_counts(rows, sale="origin", age="dev", claims="incremental")
    fit = wg.glm("claims ~ C(age) + C(sale)", table).fit(variance="quasi", dispersion="pearson")
    forecast = wg.forecast(fit)
    assert forecast.total["expected"] == pytest.approx(18_680_855.61, abs=0.01)
    assert forecast.total["se"] == pytest.approx(2_945_646, abs=1)
    printed = pd.read_csv(shared / "reference" / "taylor_ashe_odp_thousands.csv").iloc[:-1]
    ours = forecast.by_sale.loc[2:] / 1000
    assert ours["expected"].tolist() == pytest.approx(printed["reserve"].tolist(), abs=0.5)
    assert ours["se"].tolist() == pytest.approx(printed["prediction_error"].tolist(), abs=0.06)


def test_frailty_ties_the_future_to_the_past(counts, triangle):
    """Against the covariance matrix of eq. 2.10, written out over all 64 cells."""
    frame = counts()
    frame["claims"] *= np.array([1.3, 0.7, 1, 1.2, 0.8, 1.1, 0.9, 1])[frame["sale"]]
    rates = wg.claim_rates(triangle(frame), "mixed")
    assert rates.frailty > 1
    sale, age = np.divmod(np.arange(64), 8)
    units, seen = 1000 * (1 + sale / 4), sale + age < 8
    mean = units * rates.to_frame()["rate"].to_numpy()[age]
    shared = (sale[:, None] == sale) * np.outer(mean, mean) / units
    covariance = np.diag(mean) + rates.frailty * shared
    forecast = wg.forecast(rates)
    for wanted, row in ((~seen, forecast.total), (~seen & (sale == 3), forecast.by_sale.loc[3])):
        per_claim = np.bincount(age, units * wanted) / np.bincount(age, units * seen)
        error = wanted - seen * per_claim[age]
        assert row["se"] ** 2 == pytest.approx(error @ covariance @ error)


@pytest.mark.parametrize("clock", ["calendar", "elapsed"])
@pytest.mark.parametrize(
    ("as_of", "period", "horizon", "end"),
    [
        ("2023-09-15", "month", 3, "2023-12-15"),
        ("2023-11-30", "month", 3, "2024-02-29"),
        ("2023-09-13", "week", 5, "2023-10-18"),
        ("2023-08-31", "quarter", None, "2024-08-30"),
    ],
)
def test_each_row_is_its_days_under_cover(clock, as_of, period, horizon, end):
    fleet = wg.simulate_fleet(400, rate=1)
    data = fleet.load(as_of)
    fit = wg.glm("claims ~ 1", wg.tabulate(data, period, clock=clock)).fit()
    sold = fleet.sales["sale_date"][fleet.sales["sale_date"] <= as_of]
    last = sold + pd.DateOffset(months=12) - pd.Timedelta(days=1)
    a_day = data.n_claims / ((pd.Timestamp(as_of) - sold).dt.days + 1).sum()
    rows = wg.forecast(fit, horizon).to_frame()
    assert rows["start"].iloc[0] == pd.Timestamp(as_of) + pd.Timedelta(days=1)
    assert rows["end"].iloc[-1] == pd.Timestamp(end)
    for row in rows.itertuples():
        days = ((last.clip(upper=row.end) - row.start).dt.days + 1).clip(0).sum()
        assert row.expected == pytest.approx(a_day * days)


def test_monthly_data_seen_in_mid_month_run_to_mid_month():
    sales = pd.DataFrame({"sale_date": ["2024-01", "2024-02", "2024-03"], "units": 100})
    claims = pd.DataFrame(
        {"sale_date": "2024-01", "claim_date": ["2024-02", "2024-03"], "claims": 9}
    )
    fit = wg.glm("claims ~ 1", wg.tabulate(wg.load(sales, claims, as_of="2024-04-15"))).fit()
    rows, rate = wg.forecast(fit, 2).to_frame(), np.exp(fit.params.iloc[0])
    days = np.array([15, 31, 15])
    assert rows["expected"].tolist() == pytest.approx(300 * rate * days * 12 / 365.25)
    assert (rows["start"].iloc[0].day, rows["end"].iloc[-1].day) == (16, 15)


def test_months_of_no_known_year_are_not_given_one(ax):
    months = {"Jul": [3, None, None], "Aug": [3, 2, None], "Sep": [5, 4, 4]}
    chart = pd.DataFrame({"Month": ["Jun", "Jul", "Aug"], "Shipped": 100, **months})
    table = wg.tabulate(wg.read_nevada(chart))
    forecast = wg.forecast(wg.claim_rates(table), 14, [100] * 14)
    assert forecast.describe().facts["from"] == "October to November, year 2"
    assert forecast.by_sale.index.is_unique
    forecast.plot(ax)
    assert ax.get_xticklabels()[0].get_text() == "October"
    assert wg.backtest(table).to_frame()["as_of"].tolist() == ["July", "August"]


def test_future_sales_are_kept_apart():
    data = wg.simulate_fleet(400, rate=1).load("2023-12-31")
    fit = wg.glm("claims ~ 1", wg.tabulate(data)).fit()
    without, planned = wg.forecast(fit, 2), wg.forecast(fit, 2, [310, 0, 50])
    a_day = np.exp(fit.params.iloc[0]) / 30.4375
    assert planned.by_part.loc["units sold"].tolist() == pytest.approx(without.total.tolist())
    # Ten a day through January, each in service from its day of sale to 29 February.
    new = 10 * a_day * np.arange(30, 61).sum()
    assert planned.by_part.loc["future sales", "expected"] == pytest.approx(new)
    assert planned.by_sale.loc["2024-01", "expected"] == pytest.approx(new)
    assert "after the horizon" in planned.notes[-1]
    to_the_end = wg.forecast(fit, future_sales=[310]).by_part.loc["future sales", "expected"]
    assert to_the_end == pytest.approx(310 * 366 * a_day)


def test_unreported_claims_have_their_own_line(table):
    rates = wg.claim_rates(table, bins=100)
    forecast = wg.forecast(rates, 3)
    sold = table.data.cohorts()
    waited = (table.data.terms.as_of - sold["sale"]).astype(int)
    seen, unseen = (
        sold["units"] @ np.cumsum(share)[waited]
        for share in (table.delay.cdf(np.arange(600)), 1 - table.delay.cdf(np.arange(600)))
    )
    late = forecast.by_part.loc["unreported"]
    assert late["expected"] == pytest.approx(table.data.n_claims * unseen / seen)
    assert late.equals(forecast.by_period.iloc[0])
    assert "incurred but not reported" in forecast.describe().facts


def test_the_error_of_the_delay_is_the_response_to_it(table):
    plain = table.retabulate(by=[])
    forecast = wg.forecast(wg.claim_rates(plain, "poisson"), 2, cover=14)
    lags, step = np.arange(200), 1e-4

    def with_delay(cdf):
        known = plain.retabulate(delay=wg.ReportingDelay(cdf, 0 * cdf))
        return wg.forecast(wg.claim_rates(known, "poisson"), 2, cover=14).total

    cdf = table.delay.cdf(lags)
    base = with_delay(cdf)
    moves = [with_delay(cdf + step * error)["expected"] for error in table.delay.errors(lags)]
    variance = np.sum((np.array(moves) - base["expected"]) ** 2) / step**2
    assert forecast.total["se"] ** 2 - base["se"] ** 2 == pytest.approx(variance, rel=1e-3)
    assert forecast.sources["estimated delay and sales"] > 0.005


def test_an_error_common_to_all_estimated_sales_cancels(table):
    class Estimated:
        def __init__(self, since):
            self.since = since

        def fleet(self, data, by):
            units = data.cohorts(by)
            return units, 0.2 * (units["units"] * (units["sale"] >= self.since)).to_numpy()[None]

    def share(since):
        seen = wg.tabulate(table.data, delay=None, sales=Estimated(since))
        return wg.forecast(wg.claim_rates(seen, "poisson")).sources["estimated delay and sales"]

    assert share(0) == pytest.approx(0, abs=1e-12)
    assert share(table.data.terms.as_of - 200) > 0.1


def test_claims_past_the_last_bin_are_not_taken_for_frailty():
    table = wg.tabulate(wg.simulate_fleet(1000, rate=3).load("2024-06-30"))
    every, some = (wg.forecast(wg.claim_rates(table, bins=b), 1) for b in (None, [0, 3, 6]))
    for forecast in (every, some):
        assert forecast.sources["frailty and period effects"] < 0.05


def test_a_default_dispersion_below_one_does_not_narrow_the_interval(counts, triangle):
    table = triangle(counts(4).assign(claims=lambda rows: rows["units"] // 49))
    default, poisson = (wg.forecast(wg.claim_rates(table, v)).total for v in (None, "poisson"))
    assert default["se"] == pytest.approx(poisson["se"])


def test_groups_are_the_forecasts_of_their_own_tables(table):
    together = wg.forecast(wg.claim_rates(table, "poisson", by=["part", "type"]), 12)
    for key, part in table.split(["part", "type"]):
        alone = wg.forecast(wg.claim_rates(part, "poisson"), 12).total
        assert together.by_group.loc[key].tolist() == pytest.approx(alone.tolist())


@pytest.mark.parametrize(
    "formula",
    [
        "claims ~ C(age) + C(part) * C(type)",
        "claims ~ C(age) + C(type) * C(calendar)",
        "claims ~ log(mid_age) + C(sale)",
        "claims ~ bs(age, 4) + C(month_of_year)",
    ],
)
def test_rows_add_up_for_a_regression(table, formula):
    forecast = wg.forecast(wg.glm(formula, table).fit(), 12, [150] * 4, by=["part", "type"])
    assert_sound(forecast)
    assert len(forecast.by_group) == 4
    # The fleet makes half a claim a unit-year, whatever the model.
    flat = wg.forecast(wg.glm("claims ~ 1", table).fit(), 12, [150] * 4)
    assert forecast.total["lower"] < flat.total["expected"] < forecast.total["upper"]


@given(
    periods=st.integers(1, 7),
    units=st.sampled_from([1, 20, 1e6]),
    horizon=st.none() | st.integers(1, 9),
    cover=st.none() | st.integers(1, 12),
    planned=st.lists(st.sampled_from([0, 0.5, 100]), max_size=3),
    seed=st.integers(0, 99),
)
def test_any_triangle_gives_sound_rows(
    counts, triangle, periods, units, horizon, cover, planned, seed
):
    rates = wg.claim_rates(triangle(counts(periods, units=units, seed=seed)))
    assert_sound(wg.forecast(rates, horizon, planned, cover=cover))


@pytest.mark.parametrize("seen", [0, 1, 7])
def test_small_counts_get_the_jeffreys_limits(triangle, seen):
    frame = pd.DataFrame({"sale": [0, 0, 1], "age": [0, 1, 0], "units": [100, 100, 900]})
    rates = wg.claim_rates(triangle(frame.assign(claims=[2, seen, 9])), "poisson")
    total = wg.forecast(rates, level=0.9).total
    lower, upper = stats.nbinom.ppf([0.05, 0.95], seen + 0.5, 100 / (100 + 900))
    assert total[["expected", "lower", "upper"]].tolist() == pytest.approx([9 * seen, lower, upper])


def test_no_claims_at_all_still_has_an_upper_limit():
    fleet = wg.simulate_fleet(200, rate=0)
    forecast = wg.forecast(wg.claim_rates(wg.tabulate(fleet.load("2023-06-30"))), 12)
    assert forecast.total["expected"] == forecast.total["lower"] == 0 < forecast.total["upper"]
    assert "No claim has been seen" in forecast.notes[-1]


def test_a_group_without_claims_is_named_and_given_an_upper_limit(counts, triangle):
    frame = pd.concat([counts().assign(plant="old"), counts(units=3).assign(plant="new", claims=0)])
    fit = wg.glm("claims ~ C(age) + C(plant)", triangle(frame, by="plant")).fit()
    forecast = wg.forecast(fit)
    assert forecast.by_group.loc["new", "expected"] == 0 < forecast.by_group.loc["new", "upper"]
    assert "without a claim so far" in forecast.notes[-1]


def test_nothing_is_left_after_cover_ends(ax):
    data = wg.simulate_fleet(300, production_days=30, rate=1).load("2025-01-31")
    rates = wg.claim_rates(wg.tabulate(data))
    for forecast in (wg.forecast(rates), wg.forecast(rates, 2)):
        assert forecast.total.tolist() == [0, 0, 0, 0]
        assert "nothing is left" in repr(forecast)
        forecast.plot(ax)


def test_monthly_shocks_widen_the_interval(counts, triangle):
    frame = counts(24, 12, units=20_000)
    shock = np.random.default_rng(1).gamma(25, 1 / 25, 24)[frame["sale"] + frame["age"]]
    table = triangle(frame.assign(claims=(frame["claims"] * shock).round()))
    forecast = wg.forecast(wg.claim_rates(table), 1)
    assert "calendar periods differ" in forecast.describe().facts["variance"]
    assert forecast.total["se"] / forecast.total["expected"] == pytest.approx(0.2, rel=0.3)


def test_it_prints_pickles_and_plots(table, ax):
    forecast = wg.forecast(wg.claim_rates(table), 12)
    assert repr(pickle.loads(pickle.dumps(forecast))) == repr(forecast)
    assert "2024-06-16 to 2025-06-15" in repr(forecast)
    assert forecast.quantile([0.025, 0.975]).tolist() == forecast.total[["lower", "upper"]].tolist()
    assert forecast.sources.sum() == pytest.approx(1)
    assert forecast.plot(ax) is forecast.plot(ax, cumulative=True) is ax
    rows = forecast.by_period
    rows.loc[:, "expected"] = 0
    assert forecast.by_period["expected"].all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"horizon": 0}, "horizon=0"),
        ({"horizon": 1.5}, "whole number"),
        ({"horizon": "12"}, "whole number"),
        ({"horizon": np.inf}, "whole number"),
        ({"horizon": 10**9}, "too long"),
        ({"level": 95}, "between 0 and 1"),
        ({"seed": -1}, "seed"),
        ({"cover": True}, "above zero"),
        ({"future_sales": 500}, "must list"),
        ({"future_sales": [5, -1]}, "none negative"),
        ({"future_sales": ["many"]}, "must list"),
        ({"tail": "linear"}, "not an option"),
        ({"tail": [0.1]}, "earlier product"),
        ({"tail": "formula"}, "no rate at ages"),
        ({"calendar": "trend"}, "not an option"),
        ({"by": "prt"}, 'Did you mean "part"'),
        ({"by": "type"}, "pool the claim types"),
        ({"survivors": pd.DataFrame()}, "does not apply"),
    ],
)
def test_bad_options_are_explained(table, options, message):
    with pytest.raises(wg.OptionError, match=message):
        wg.forecast(wg.claim_rates(table), **options)


def test_what_is_not_a_fit_is_explained(table):
    with pytest.raises(wg.OptionError, match="needs a table"):
        wg.forecast(table.to_frame())
    with pytest.raises(wg.OptionError, match="ParametricFitter with a formula"):
        wg.forecast(wg.survival.ProportionalHazardsFitter())
    with pytest.raises(wg.OptionError, match="Call its fit"):
        wg.forecast(wg.glm("claims ~ age", table))
    with pytest.raises(wg.ModelError, match="cannot be told apart"):
        wg.forecast(wg.glm("claims ~ C(age) + C(sale) + C(calendar)", table).fit())


def test_part_periods_are_drawn_at_the_pace_of_whole_ones(ax):
    data = wg.simulate_fleet(400, production_days=60, rate=1).load("2023-06-25")
    forecast = wg.forecast(wg.glm("claims ~ 1", wg.tabulate(data)).fit(), 2, [0, 1e-9])
    a_day = forecast.total["expected"] / 61
    solid, dotted = forecast.plot(ax).lines
    assert solid.get_ydata() == pytest.approx(a_day * np.array([31, 31]))
    assert dotted.get_ydata() == pytest.approx(a_day * np.repeat([30, 31, 31], 2))
    assert "the last 17% of 2023-06" in forecast.notes[-1]
