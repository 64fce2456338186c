import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import warrantyglm as wg
from warrantyglm import survival

SURVIVORS = pd.DataFrame({"age": [0, 4, 10.5], "units": [30, 20, 10]})


@pytest.fixture(scope="module")
def fitter():
    """So many units that the parameters are as good as known."""
    life = 10 * stats.weibull_min(2).ppf((np.arange(200) + 0.5) / 200)
    return survival.ParametricFitter("weibull").fit(life, weights=np.full(200, 1e6))


def failing(fitter, start, end):
    distribution = stats.weibull_min(fitter.params_["shape"], scale=fitter.params_["scale"])
    return 1 - distribution.sf(end) / distribution.sf(start)


def test_a_failed_unit_leaves_the_risk_set(fitter):
    forecast = wg.forecast(fitter, 8, survivors=SURVIVORS, level=0.9)
    chance, units = failing(fitter, SURVIVORS["age"], SURVIVORS["age"] + 8), SURVIVORS["units"]
    assert forecast.total["expected"] == pytest.approx(units @ chance)
    assert forecast.total["se"] ** 2 == pytest.approx(units @ (chance * (1 - chance)), rel=1e-3)
    assert forecast.by_period["expected"].sum() == pytest.approx(units @ chance)
    limits = forecast.by_sale.loc["age 4", ["lower", "upper"]]
    assert limits.tolist() == stats.binom.ppf([0.05, 0.95], 20, chance[1]).tolist()
    everything = wg.forecast(fitter, 1, survivors=SURVIVORS, period=500).total
    assert everything[["expected", "lower", "upper"]].tolist() == pytest.approx([60, 60, 60])


def test_a_future_sale_is_at_risk_for_its_whole_period(fitter):
    forecast = wg.forecast(fitter, 3, [100, 0, 50], survivors=SURVIVORS)
    new = 100 * failing(fitter, 0, 3) + 50 * failing(fitter, 0, 1)
    assert forecast.by_part.loc["future sales", "expected"] == pytest.approx(new)


def test_cover_ends_the_forecast(fitter):
    forecast = wg.forecast(fitter, None, [100], survivors=SURVIVORS, cover=9, period=2)
    expected = 130 * failing(fitter, 0, 9) + 20 * failing(fitter, 4, 9)
    assert forecast.total["expected"] == pytest.approx(expected)
    assert forecast.to_frame()["end"].tolist() == [2, 4, 6, 8, 10]
    assert wg.forecast(fitter, 2, survivors=SURVIVORS[1:], cover=3).total["upper"] == 0


def test_pooling_many_ages_keeps_the_mean(fitter, monkeypatch):
    many = pd.DataFrame({"age": np.linspace(0, 20, 5_000), "units": 1})
    monkeypatch.setattr("warrantyglm.survival.forecast._CELLS", 600)
    forecast = wg.forecast(fitter, 5, survivors=many, period=3)
    chance = failing(fitter, many["age"], many["age"] + 15)
    assert len(forecast.by_sale) == 100
    assert forecast.total["expected"] == pytest.approx(chance.sum())
    assert forecast.total["se"] ** 2 == pytest.approx(chance @ (1 - chance), rel=0.02)


def test_bearing_cage(shared):
    rows = pd.read_csv(shared / "bearing_cage.csv")
    failed = rows["event"] == "Failed"
    fitter = survival.ParametricFitter("weibull").fit(rows["hours"], failed, weights=rows["count"])
    survivors = rows[~failed].rename(columns={"hours": "age", "count": "units"})
    total = wg.forecast(fitter, survivors=survivors, horizon=300).total
    assert total["expected"] == pytest.approx(5.0582, abs=5e-5)
    assert total["upper"] > stats.poisson.ppf(0.975, 5.0582)


def test_an_exponential_life_has_the_error_of_its_count():
    fitter = survival.ParametricFitter("exponential").fit([1, 2], [1, 0], weights=[25, 10_000])
    survivors = pd.DataFrame({"age": [2], "units": [10_000]})
    forecast = wg.forecast(fitter, 4, survivors=survivors, seed=3)
    assert forecast.total["se"] ** 2 == pytest.approx(50 + 50**2 / 25, rel=0.1)
    assert forecast.assumptions.loc["tail", "share"] == 1
    assert forecast.total.equals(wg.forecast(fitter, 4, survivors=survivors, seed=3).total)
    assert repr(pickle.loads(pickle.dumps(forecast))) == repr(forecast)


def test_a_mixture_claims_at_delivery_only_on_units_not_yet_sold():
    truth = {"p": 0.1, "theta": 0.3, "scale": 900, "shape": 1.5}
    fitter = survival.DefectMixtureFitter(t_star=100)
    rows = fitter.simulate(2_000, follow_up=400, params=truth)
    fitter.fit(rows["duration"], rows["event"])
    fresh = pd.DataFrame({"age": [0], "units": [1000]})
    parts = wg.forecast(fitter, 2, [1000], survivors=fresh, period=30).by_part["expected"]
    start, end = fitter.survival_function_at_times([0, 60])
    assert parts.tolist() == pytest.approx([1000 * (1 - end / start), 1000 * (1 - end)])


def test_first_claims_bring_their_survivors_groups_and_unreported_claims(fleet, table):
    life = survival.first_claims(table.data, "month", by="part")
    forecast = wg.forecast(life.fit("weibull", formula="C(part)"), 3, level=0.99)
    claims = fleet.claims.merge(fleet.sales, on="unit_id").query("sale_date <= '2024-06-15'")
    known = claims.loc[claims["report_date"] <= "2024-06-15", "unit_id"]
    first = claims[~claims["unit_id"].isin(known)].groupby("unit_id")["claim_date"].min()
    for row, end in ((forecast.by_part.loc["unreported"], "06-15"), (forecast.total, "09-15")):
        assert row["lower"] <= (first <= f"2024-{end}").sum() <= row["upper"]
    assert forecast.by_group["expected"].sum() == pytest.approx(forecast.total["expected"])
    assert forecast.by_group.index.tolist() == ["A", "B"]


def test_a_reserve_prices_the_failures(fitter, table):
    claims = wg.forecast(fitter, 8, survivors=SURVIVORS).total
    fixed = wg.reserve(fitter, 250, horizon=8, survivors=SURVIVORS, periods_per_year=4)
    assert fixed.total.tolist() == pytest.approx((250 * claims).tolist())
    year = wg.forecast(fitter, 4, survivors=SURVIVORS).total["expected"]
    assert fixed.within_year["expected"] == pytest.approx(250 * year)
    cost = wg.severity(table)
    total = wg.reserve(fitter, cost, horizon=8, survivors=SURVIVORS).total
    variance = claims["se"] ** 2 + claims["expected"] * cost.cv**2
    variance += (claims["expected"] * cost.bse.iloc[0]) ** 2
    assert total["se"] == pytest.approx(cost.mean * np.sqrt(variance), rel=1e-3)
    assert total["upper"] - total["lower"] == pytest.approx(3.92 * total["se"], rel=0.05)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"survivors": None}, "needs survivors="),
        ({"survivors": SURVIVORS.rename(columns={"age": "ages"})}, 'Did you mean "ages"'),
        ({"survivors": SURVIVORS.assign(units=-1)}, 'column "units": -1'),
        ({"survivors": SURVIVORS.assign(age=np.nan)}, 'column "age"'),
        ({"survivors": SURVIVORS.assign(age=1e4)}, "none can reach"),
        ({"horizon": None}, "no last age"),
        ({"horizon": 10**6}, "longer period="),
        ({"tail": "flat"}, "does not apply"),
        ({"period": 0}, "above zero"),
    ],
)
def test_bad_input_is_explained(fitter, options, message):
    with pytest.raises(wg.WarrantyError, match=message):
        wg.forecast(fitter, **{"survivors": SURVIVORS, "horizon": 2} | options)
