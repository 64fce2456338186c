"""Claims keep their columns, and rows can be chosen by any of them."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import warrantyglm as wg

pytestmark = pytest.mark.filterwarnings("ignore::warrantyglm.WarrantyWarning")
AS_OF = "2024-06-30"
SALES = pd.DataFrame({"VIN": list("ABC"), "Sale Date": "2024-01-10", "doors": [2, 4, 4]})


def load(sales=SALES, as_of=AS_OF, options=None, **claims):
    frame = pd.DataFrame({"VIN": "A", "Repair Date": "2024-03-01"} | claims)
    return wg.load(sales, frame, as_of=as_of, **(options or {}))


def lines(data, table):
    audit = data.audit.to_frame().query("table == @table")
    return dict(zip(audit["reason"], audit["rows"], strict=True))


@pytest.fixture(scope="module")
def fleet():
    made = wg.simulate_fleet(1500, rate=1.5, covariates={"plant": ["Ulm", "Lyon"]})
    rng = np.random.default_rng(0)
    claims = made.claims.assign(
        part=rng.choice(["fan", "pump", "seal"], len(made.claims)),
        cost=100.0,
        **{"Claim Type": rng.choice(["Warranty", "Campaign"], len(made.claims), p=[0.8, 0.2])},
    )
    return made.sales, claims, {"as_of": AS_OF, "warranty": made.warranty}


@pytest.fixture(scope="module")
def data(fleet):
    return wg.load(*fleet[:2], **fleet[2])


def test_two_attributes_reach_tables_formulas_forecasts_and_the_monitor(data):
    by = ["part", "Claim Type"]
    table = wg.tabulate(data, "quarter", by=["plant", *by])
    counted = table.to_frame().groupby(by, observed=True)["claims"].sum()
    assert counted.to_dict() == data.claims(columns=by).groupby(by, observed=True).size().to_dict()
    fit = wg.glm("claims ~ part + Q('Claim Type')", table).fit()
    assert fit.params.iloc[-1] == pytest.approx(np.log(4), abs=0.15)
    pooled = wg.forecast(wg.glm("claims ~ 1", wg.tabulate(data, "quarter")).fit())
    assert wg.forecast(fit, by="part").by_group["expected"].sum() == pytest.approx(
        pooled.total["expected"]
    )
    assert set(wg.monitor(table, "part").periods["part"]) == {"fan", "pump", "seal"}


def test_choosing_equals_filtering_the_files(fleet, data):
    sales, claims, terms = fleet
    chosen = data.select(plant="ulm", part=["fan", "pump"]).exclude({"Claim Type": "Campaign"})
    sales = sales[sales["plant"] == "Ulm"]
    wanted = claims["unit_id"].isin(sales["unit_id"]) & (claims["part"] != "seal")
    filtered = wg.load(sales, claims[wanted & (claims["Claim Type"] == "Warranty")], **terms)
    for day in (AS_OF, "2023-12-31"):
        pd.testing.assert_frame_equal(
            *(wg.tabulate(d.at(day)).to_frame() for d in (chosen, filtered))
        )
    audit = lines(chosen, "claims")
    assert sum(audit.values()) == len(claims)
    assert audit['plant is not "ulm"'] == (~claims["unit_id"].isin(sales["unit_id"])).sum()
    assert {'part is not "fan" or "pump"', 'Claim Type is "Campaign"'} < audit.keys()
    assert set(chosen.audit.rows()["reason"]) == audit.keys() - {"kept"}
    assert chosen.notes == ()


def test_choosing_by_a_period_of_sale(fleet, data):
    sold = fleet[0]["sale_date"]
    assert data.select(sale_quarter="2023Q2").n_units == (sold.dt.to_period("Q") == "2023Q2").sum()


def test_totals_are_chosen_with_their_claims():
    sales = pd.DataFrame({"sale_date": "2024-01-10", "units": [50, 70], "line": ["a", "b"]})
    claims = pd.DataFrame({"sale_date": "2024-01-10", "claim_date": AS_OF, "line": list("abb")})
    chosen = wg.load(sales, claims, as_of=AS_OF).select(line="b")
    assert (chosen.n_units, chosen.n_claims) == (70, 2)
    with pytest.raises(wg.DataError, match='neither unit ids nor a "line"'):
        wg.load(sales, claims.drop(columns="line"), as_of=AS_OF).select(line="b")


@pytest.mark.parametrize(
    ("where", "message"),
    [
        ({"part": "pmup"}, 'Did you mean "pump"'),
        ({"prat": "pump"}, 'Did you mean "part"'),
        ({"part": "1 / 0"}, 'No row has "1 / 0"'),
        ({"part": []}, "no value"),
        ({"cost": 100}, "is the cost"),
        ({}, "needs a column"),
    ],
)
def test_a_bad_choice_is_explained(data, where, message):
    with pytest.raises(wg.OptionError, match=message):
        data.select(where)


def test_numbers_and_blanks_can_be_named():
    data = load(part=["fan", None])
    assert [data.select(doors=value).n_units for value in (4, "4", 4.0, "4.0")] == [2] * 4
    assert data.exclude(part=None).claims(columns=["part"])["part"].tolist() == ["fan"]


@given(
    st.lists(
        st.tuples(st.integers(0, 3), st.integers(-1, 4), st.sampled_from(["x", "y", None])),
        min_size=1,
        max_size=12,
    )
)
def test_a_claim_takes_the_value_of_its_costliest_line_that_has_one(rows):
    number, cost, part = map(list, zip(*rows, strict=True))
    data = load(claim_id=number, cost=cost, part=part, type=part)
    filled = [[row for row in rows if row[0] == n and row[2]] for n in dict.fromkeys(number)]
    expected = [max(own, key=lambda row: row[1])[2] if own else "(missing)" for own in filled]
    claims = data.claims(columns=["part", "type"])
    assert claims["part"].tolist() == claims["type"].tolist() == expected
    split = sum(len({row[2] for row in own}) > 1 for own in filled)
    assert any(f"lines of {split} claim" in note for note in data.notes) == bool(split)
    if "x" in part:
        assert data.select(part="x").n_claims == expected.count("x")


def test_lines_that_disagree_are_named_when_their_column_is_used():
    data = load(claim_id=[1, 1], part=["fan", "pump"])
    with pytest.warns(wg.DataWarning, match='"part": the lines of 1 claim disagree'):
        table = wg.tabulate(data, by="part")
    assert sum("1 claim disagree" in note for note in table.notes) == 1


def test_rejected_claims_are_audited_out_and_the_approved_amount_is_the_cost():
    columns = {
        "Claim Status": ["Paid", "DENIED", "Partly rejected", "Rejected - late"],
        "Claim Amount": [400, 900, 200, 50],
        "Amount Approved": [350, 0, 100, 0],
    }
    with pytest.warns(wg.DataWarning, match='"Amount Approved" is taken as the cost, and not "Cl'):
        data = load(**columns)
    assert lines(data, "claims") == {"kept": 2, "rejected": 2}
    assert data.claims()["cost"].sum() == 450
    assert "Claim Status" in data.claim_attributes
    assert load(options={"claims_columns": {"status": None}}, **columns).n_claims == 4


def test_a_failure_date_comes_before_a_claim_date():
    claims = pd.DataFrame(
        {"VIN": ["A"], "Claim Date": "2024-04-20", "Unit Breakdown Date": "2024-04-01"}
    )
    with pytest.warns(wg.DataWarning, match='"Claim Date" as the day of its report'):
        data = wg.load(SALES, claims, as_of=AS_OF, warranty=wg.Warranty(months=3))
    assert (data.claims()["report"] - data.claims()["time"]).tolist() == [19]
    with pytest.warns(wg.DataWarning, match='and not "Unit Breakdown Date"'):
        wg.load(SALES, claims.rename(columns={"Claim Date": "Repair Date"}), as_of=AS_OF)


@pytest.mark.parametrize(
    ("column", "values", "advice"),
    [
        (
            "Job Kind",
            ["Repair", "Safety recall", "Good will"],
            {"Job Kind": ["Good will", "Safety recall"]},
        ),
        ("Campaign No", [None, "24V1", "24V2"], None),
    ],
)
def test_campaigns_are_named_and_the_advice_helps(column, values, advice):
    with pytest.warns(wg.DataWarning, match=f'"{column}": 2 of the 3 claims kept are campaigns'):
        data = load(**{column: values})
    with warnings.catch_warnings(action="error"):
        chosen = data.exclude(advice) if advice else data.select({column: ["(missing)"]})
    assert (chosen.n_claims, chosen.notes) == (1, ())


def test_a_replacement_leads_back_to_the_sale():
    """R1 is refurbished and issued again. C was sold in its own right."""
    days = ["04-01", "02-01", "03-01", "05-01", "06-01", "06-02", "06-03"]
    data = load(
        VIN=["R2", "A", "R1", "B", "R1", "R9", "C"],
        **{
            "Repair Date": [f"2024-{day}" for day in days],
            "Replacement Serial No": [None, "R1", "R2", "R1", "C", None, None],
        },
    )
    assert data.claims()["unit"].tolist() == [0, 0, 0, 1, 1, 2]
    assert lines(data, "claims")["unknown unit"] == 1


def test_payments_and_recoveries_are_read_whole_and_as_of_the_day():
    columns = {"Paid Date": ["2024-03-20", "2024-04-02", "2024-07-05"], "Recovery": [5, 7, None]}
    claims = load(claim_id=[1, 1, 2], **columns).to_frame()
    assert claims["paid_date"].tolist() == [pd.Timestamp("2024-04-02"), pd.NaT]
    assert claims["recovery"].fillna(-1).tolist() == [12, -1]


def test_a_column_that_does_not_suit_its_heading_stays_an_attribute():
    data = load(Recovery=["towed", "driven"])
    assert data.claim_attributes == ["Recovery"]
    assert "not used as the recovery" in data.notes[0]


def test_a_claim_that_is_left_out_has_still_renewed_the_cover():
    options = {"warranty": wg.Warranty(months=3, renewing=True)}
    data = load(
        options=options, part=["fan", "pump"], **{"Repair Date": ["2024-04-01", "2024-06-01"]}
    )
    assert data.select(part="pump").n_claims == data.select(part="pump").at(AS_OF).n_claims == 1
