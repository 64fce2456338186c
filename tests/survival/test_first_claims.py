import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import warrantyglm as wg
from warrantyglm import survival
from warrantyglm.survival.unseen import Unseen

INF = np.inf
pytestmark = pytest.mark.filterwarnings("ignore::warrantyglm.WarrantyWarning")


def small(**options):
    sales = pd.DataFrame(
        {
            "unit_id": list("abcde"),
            "sale_date": ["2024-01-01"] * 2 + ["2024-01-21"] * 3,
            "end_date": [None, None, None, "2024-01-25", None],
        }
    )
    claims = pd.DataFrame(
        {
            "unit_id": list("aace"),
            "claim_date": ["2024-01-09", "2024-01-01", "2024-01-24", "2024-01-15"],
            "type": ["pump", "belt", "pump", "belt"],
        }
    )
    options = {"warranty": wg.Warranty(days=20)} | options
    return wg.load(sales, claims, as_of="2024-01-31", **options)


def rows(life, columns=("lower", "upper", "units"), **options):
    return life.to_frame(**options)[list(columns)].to_numpy().tolist()


@pytest.fixture(scope="module")
def delayed():
    fleet = wg.simulate_fleet(
        30_000,
        rate=0.4,
        report_delay=stats.gamma(2, scale=20),
        covariates={"plant": ["A", "B"]},
        unit_effect=lambda units: np.where(units["plant"] == "B", 1.5, 1),
    )
    return fleet, fleet.load("2023-10-31")


def test_censored_rows_by_hand():
    life = survival.first_claims(small())
    assert rows(life) == [[0, 1, 1], [3, 4, 1], [5, INF, 1], [11, INF, 1], [20, INF, 1]]
    assert life.survivors.to_numpy().tolist() == [[11, 1]]
    assert (life.cover, life.unit, life.unreported) == (20, "day", None)
    assert "later claims: 1" in repr(life)
    assert rows(survival.first_claims(small(), claim_type="pump"))[2] == [8, 9, 1]
    assert rows(survival.first_claims(small(), "week"))[1] == pytest.approx([3 / 7, 4 / 7, 1])
    renewing = small(warranty=wg.Warranty(days=20, renewing=True))
    assert rows(survival.first_claims(renewing)) == rows(life)


def test_truncated_rows_by_hand():
    life = survival.first_claims(small(undated="unknown"))
    assert rows(life, ["upper", "right_truncation"]) == [[1, 20], [4, 11]]
    assert life.survivors is None


def test_only_the_mixture_counts_pre_delivery_claims():
    life = survival.first_claims(small())
    assert rows(life, pre_delivery=True)[0] == [0, 0, 1]
    unfitted = survival.DefectMixtureFitter(2, family="exponential")
    fit = life.fit(unfitted)
    assert fit.params_["p"] * fit.params_["theta"] == pytest.approx(1 / 5, rel=1e-5)
    assert fit.survivors_.empty
    assert "not yet fitted" in repr(unfitted)


def test_nevada_chart():
    chart = pd.DataFrame(
        {
            "Sale month": ["2024-01", "2024-02"],
            "Units": [100, 200],
            "2024-02": [2, None],
            "2024-03": [5, 3],
        }
    )
    data = wg.read_nevada(chart)
    life = survival.first_claims(data)
    assert rows(life) == [[0, 1, 5], [1, 2, 5], [1, INF, 197], [2, INF, 93]]
    assert rows(survival.first_claims(data, timing="end"))[0] == [1, 1, 5]
    curve = life.fit(survival.ProductLimitFitter()).survival_function_["survival"]
    assert list(curve) == pytest.approx([295 / 300, 295 / 300 * 93 / 98])
    assert list(life.fit().survival_function_at_times([1, 2])) == pytest.approx(list(curve))


def test_monthly_dates_with_a_part_month_and_an_end_of_cover_recover_the_truth():
    fleet = wg.simulate_fleet(60_000, rate=0.3, production_days=730, warranty=wg.Warranty(months=6))
    claims = fleet.claims[fleet.claims["claim_date"] <= "2024-06-15"]
    sales = fleet.sales[fleet.sales["sale_date"] <= "2024-06-15"]
    months = (
        frame.assign(**{name: frame[name].dt.strftime("%Y-%m")})[["unit_id", name]]
        for frame, name in ((sales, "sale_date"), (claims, "claim_date"))
    )
    life = survival.first_claims(wg.load(*months, as_of="2024-06-15", warranty=fleet.warranty))
    fit = life.fit()
    assert (life.cover, life.survivors["age"].min()) == (6, 0.25)
    assert (abs(fit.params_ - [40, 1]) < 3 * fit.standard_errors_).all()


@pytest.mark.parametrize("timing", ["interval", "end"])
def test_a_late_entrant_is_not_at_risk_the_day_before(timing):
    sales = pd.DataFrame({"unit_id": list("abc"), "sale_date": 0, "entry_date": [0, 0, 4]})
    claims = pd.DataFrame({"unit_id": list("ac"), "claim_date": [3, 4]})
    life = survival.first_claims(wg.load(sales, claims, as_of=9, time_unit="day"), timing=timing)
    assert list(life.fit(survival.ProductLimitFitter()).to_frame()["at_risk"]) == [2, 2]
    assert "no claim before they did" in repr(life)


def test_histories_keep_their_exact_ages():
    frame = pd.DataFrame(
        {"unit": [1, 1, 2, 3, 3], "age": [2.5, 9, 7.25, 4.75, 8], "event": [1, 0, 0, 1, 0]}
    )
    life = survival.first_claims(wg.from_histories(frame))
    assert rows(life) == [[2.5, 2.5, 1], [4.75, 4.75, 1], [7.25, INF, 1]]


def test_reporting_delay_is_allowed_for(delayed):
    fleet, data = delayed
    life = survival.first_claims(data, "year", by="plant")
    fit = pickle.loads(pickle.dumps(life.fit(formula="plant")))
    truth = [np.log(2.5), -np.log(1.5), 1]
    assert (abs(fit.params_ - truth) < 3 * fit.standard_errors_).all()
    ignored = survival.first_claims(data, "year", by="plant", delay=None).fit(formula="plant")
    assert (abs(ignored.params_ - truth) > 4 * ignored.standard_errors_).any()
    cox = life.fit(survival.ProportionalHazardsFitter(), formula="plant")
    assert cox.params_.item() == pytest.approx(-fit.params_.iloc[1], abs=0.02)

    pending, plain = life.unreported, life.fit()
    early, late = (
        plain.survival_function_at_times(pending[c]).to_numpy() for c in ("age", "until")
    )
    occurred = fleet.claims.loc[fleet.claims["claim_date"] <= "2023-10-31", "unit_id"].nunique()
    waiting = occurred - data.claims()["unit"].nunique()
    assert pending["units"] @ (1 - late / early) == pytest.approx(waiting, rel=0.1)


def test_long_delays_do_not_bias_a_life_that_most_units_reach():
    rng, unit = np.random.default_rng(0), np.arange(40_000)
    sale, weak = rng.integers(0, 100, len(unit)), unit % 2
    failure = sale + np.floor(np.where(weak, 15, 150) * rng.weibull(1.5, len(unit)))
    report = failure + rng.integers(0, 40, len(unit))
    sales = pd.DataFrame({"unit_id": unit, "sale_date": sale, "weak": weak})
    claims = pd.DataFrame({"unit_id": unit, "claim_date": failure, "report_date": report})
    data = wg.load(sales, claims, as_of=99, time_unit="day")
    delay = wg.ReportingDelay.from_pmf(np.full(40, 1 / 40))
    fit = survival.first_claims(data, by="weak", delay=delay).fit(formula="weak")
    assert (abs(fit.params_ - [np.log(150), np.log(0.1), 1.5]) < 3 * fit.standard_errors_).all()


def test_claims_alone_give_the_shape(delayed):
    fit = survival.first_claims(delayed[1], "year", sale_dates="claims").fit()
    assert abs(fit.params_["shape"] - 1) < 3 * fit.standard_errors_["shape"] < 0.1


def test_estimated_sales_stand_in_for_missing_dates():
    fleet = wg.simulate_fleet(10_000, rate=0.3, production_days=120, sales_delay=stats.expon(0, 30))
    seen = fleet.claims.loc[fleet.claims["claim_date"] <= "2023-12-31", "unit_id"]
    sold = fleet.sales["sale_date"].where(fleet.sales["unit_id"].isin(seen))
    data = wg.load(
        fleet.sales.assign(sale_date=sold), fleet.claims, as_of="2023-12-31", undated="unknown"
    )
    sales = wg.sales_delay.estimate_sales(data, delay=stats.expon(0, 30))
    fit = survival.first_claims(data, "year", sales=sales).fit("exponential")
    known = survival.first_claims(fleet.load("2023-12-31"), "year").fit("exponential")
    assert fit.params_.item() == pytest.approx(known.params_.item(), rel=0.02)
    with pytest.warns(wg.DataWarning, match="no sale date and are left out"):
        survival.first_claims(data, sale_dates="all")


def test_fewer_delays_keep_the_mean(delayed):
    unseen = Unseen(delayed[1], wg.reporting_delay(delayed[1]), None, {})
    (lags, chances), (few, theirs) = (unseen.lags(pd.DataFrame(index=[0]), n) for n in (999, 16))
    assert len(few) <= 16 < len(lags)
    assert theirs @ few == pytest.approx(chances @ lags, abs=0.3)


def test_a_delay_that_cannot_be_allowed_for_is_not_passed_over(delayed):
    with pytest.warns(wg.DataWarning, match="cut off"):
        young = survival.first_claims(delayed[0].load("2023-03-31"))
    assert "cut off" in repr(young.fit())
    with pytest.raises(wg.OptionError, match="own report date"):
        survival.first_claims(small(undated="unknown"), delay=wg.ReportingDelay.from_pmf([0, 1]))


def test_refusals_and_cautions():
    with pytest.raises(wg.OptionError, match="not a DataFrame"):
        survival.first_claims(pd.DataFrame())
    with pytest.raises(wg.OptionError, match='mean "pump"'):
        survival.first_claims(small(), claim_type="pumps")
    with pytest.raises(wg.OptionError, match="first_period cannot be 0"):
        survival.first_claims(small(), first_period=0)
    with pytest.raises(wg.OptionError, match="by="):
        survival.first_claims(small()).fit(formula="plant")
    sales = pd.DataFrame({"sale_date": [0], "units": [2]})
    claims = pd.DataFrame({"sale_date": 0, "claim_date": [1, 2, 3]})
    with pytest.raises(wg.DataError, match="3 claims come from 2 units"):
        survival.first_claims(wg.load(sales, claims, as_of=5))
    with pytest.warns(wg.DataWarning, match="Every unit has a claim"):
        survival.first_claims(wg.load(sales, claims[:2], as_of=5))
    nothing = survival.first_claims(wg.load(sales, claims.assign(claim_date=9), as_of=5))
    assert rows(nothing) == [[5, INF, 2]]
    with pytest.raises(wg.DataError, match="no claims"):
        survival.first_claims(wg.load(sales, claims[:0], as_of=5), sale_dates="claims")


@pytest.mark.parametrize("kind", [list, np.array, pd.Series, pd.Index], ids=lambda k: k.__name__)
def test_claim_types_may_come_in_any_sequence(kind):
    both = survival.first_claims(small(), claim_type=kind(["pump", "belt"]))
    assert rows(both) == rows(survival.first_claims(small()))


@pytest.mark.parametrize("decimals", [4, 9])
def test_days_written_as_fractions_of_a_year_fit_as_days_do(decimals):
    rng = np.random.default_rng(0)
    sale = rng.uniform(0, 300, 5_000)
    failure = sale + 4_000 * rng.weibull(0.5, len(sale))

    def shape(written, unit, **options):
        sales = pd.DataFrame({"unit_id": range(len(sale)), "sale_date": written(np.floor(sale))})
        claims = sales[["unit_id"]].assign(claim_date=written(np.floor(failure)))[failure < 300]
        data = wg.load(sales, claims, as_of=written(299), time_unit=unit)
        return survival.first_claims(data, **options).fit().params_["shape"]

    years = shape(lambda days: np.round(days / 365.25, decimals), "year")
    assert years == pytest.approx(shape(lambda days: days, "day", first_period=0.5), rel=0.01)
