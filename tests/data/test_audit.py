import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

import warrantyglm as wg

pytestmark = pytest.mark.filterwarnings("ignore::warrantyglm.DataWarning")

SALES = pd.DataFrame(
    [
        (1, "2024-01-10", None),
        (2, "2024-01-31", None),
        (3, "2024-02-01", "2024-03-01"),
        (4, None, None),
        (5, "2024-08-01", None),
        (6, "1900-01-01", None),
        (1, "2024-02-10", None),
        (None, "2024-02-10", None),
        (7, "2024-02-10", "2024-01-01"),
    ],
    columns=["unit_id", "sale_date", "end_date"],
)
CLAIMS = pd.DataFrame(
    [
        (1, "2024-01-10", "2024-01-10", 1, "kept"),
        (1, "2024-04-09", "2024-06-30", 2, "kept"),
        (1, "2024-04-10", "2024-04-11", 4, "past cover"),
        (2, "2024-04-29", "2024-04-29", 8, "kept"),
        (2, "2024-04-30", "2024-04-30", 16, "past cover"),
        (2, "2024-01-30", "2024-02-02", 32, "before sale"),
        (2, "2024-03-01", "2024-07-01", 64, "after as_of"),
        (2, "2024-07-01", "2024-07-02", 128, "after as_of"),
        (2, "2024-03-02", "2024-03-01", 256, "reported before it occurred"),
        (2, None, "2024-03-01", 512, "missing date"),
        (3, "2024-03-02", "2024-03-03", 1024, "after end date"),
        (4, "2024-03-02", "2024-03-03", 2048, "missing date"),
        (99, "2024-03-02", "2024-03-03", 4096, "unknown unit"),
        (None, "2024-03-02", "2024-03-03", 8192, "unknown unit"),
        (1, "9999-12-31", None, 16384, "implausible date"),
        (7, "2024-03-02", "2024-03-03", 32768, "unit excluded"),
    ],
    columns=["unit_id", "claim_date", "report_date", "cost", "truth"],
)


def load(sales=SALES, claims=CLAIMS, **options):
    options = {"as_of": "2024-06-30", "warranty": wg.Warranty(months=3), **options}
    return wg.load(sales, claims, **options)


def test_every_claim_row_and_cost_has_its_reason():
    audit = load().audit.to_frame().query("table == 'claims'").set_index("reason")
    truth = CLAIMS.groupby("truth")["cost"].agg(["size", "sum"])
    assert audit["rows"].to_dict() == truth["size"].to_dict()
    assert audit["cost"].to_dict() == truth["sum"].to_dict()
    assert set(audit.query("outcome == 'kept'").index) == {"kept"}


def test_excluded_rows_come_back_as_written():
    rows = load().audit.rows()
    claims = rows.query("table == 'claims'")
    assert claims["reason"].tolist() == claims["truth"].tolist()
    assert rows.query("table == 'sales'")["reason"].tolist() == [
        "missing date",
        "after as_of",
        "implausible date",
        "repeated id",
        "missing id",
        "ends before it starts",
    ]


def test_a_large_excluded_share_warns_but_as_of_does_not():
    with pytest.warns(wg.DataWarning) as caught:
        load()
    assert any("11 of 14 rows" in str(warning.message) for warning in caught)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert 0 < wg.simulate_fleet(500).load("2023-06-30").n_units < 500


def test_pre_delivery_claims_stay_available():
    assert load().pre_delivery()[["age", "cost"]].to_numpy().tolist() == [[-1, 32]]


def test_days_of_cover_end_the_day_before():
    claims = pd.DataFrame({"sale_date": 0, "claim_date": [0, 364, 365]})
    data = load(pd.DataFrame({"sale_date": [0]}), claims, as_of=400, warranty=wg.Warranty(days=365))
    assert data.claims()["age"].tolist() == [0, 364]


def test_lines_of_one_claim_are_one_claim():
    claims = pd.DataFrame(
        [
            (1, "a", "2024-04-12", 5.0),  # past cover, but the claim began within it
            (1, "a", "2024-04-08", 10.0),
            (1, "a", "2024-07-08", 100.0),  # not yet in the data
            (2, "a", "2024-03-01", 1.0),  # another dealer's number
            (2, None, "2024-03-01", 2.0),
            (2, None, "2024-03-01", 3.0),
        ],
        columns=["unit_id", "claim_id", "claim_date", "cost"],
    )
    data = load(claims=claims)
    assert sorted(data.claims()["cost"]) == [1, 2, 3, 15]
    kept = data.audit.to_frame().query("table == 'claims' and outcome == 'kept'")
    assert (kept["rows"].item(), kept["cost"].item(), data.n_claims) == (5, 21, 4)


def test_the_id_decides_over_a_sale_date_on_the_claim():
    claims = pd.DataFrame(
        {"unit_id": [1, 99], "sale_date": "2024-01-31", "claim_date": "2024-02-01"}
    )
    assert load(claims=claims).claims()["age"].tolist() == [22]


def test_ids_match_across_forms_but_distinct_text_stays_distinct(tmp_path):
    sales, claims = tmp_path / "sales.csv", tmp_path / "claims.csv"
    sales.write_text("unit_id,sale_date\n0012,2024-01-01\n12,2024-01-02\n12208,2024-01-03\n")
    claims.write_text("unit_id,claim_date\n0012,2024-01-04\n12,2024-01-04\n12208.0,2024-01-04\n")
    assert load(sales, claims).claims()["age"].tolist() == [3, 2, 1]


def test_renewing_cover_follows_the_chain_of_claims():
    sales = pd.DataFrame({"unit_id": [1, 2], "sale_date": 0})
    claims = pd.DataFrame({"unit_id": [1, 1, 1, 1, 2], "claim_date": [9, 18, 28, 29, 10]})
    data = load(sales, claims, as_of=50, warranty=wg.Warranty(days=10, renewing=True))
    assert data.claims()["age"].tolist() == [9, 18]


def test_usage_past_the_limit_is_excluded_but_a_placeholder_is_not():
    claims = pd.DataFrame({"unit_id": 1, "claim_date": "2024-02-01", "usage": [100, 101, 999999]})
    data = load(claims=claims, warranty=wg.Warranty(months=3, usage=100))
    assert data.claims()["odometer"].tolist() == [100, 999999]
    assert data.claims()["usage"].isna().tolist() == [False, True]


def test_negative_quantities_are_refused():
    sales = pd.DataFrame({"sale_date": [0, 1], "units": [5, -2]})
    with pytest.raises(wg.DataError, match='column "units": -2 is negative'):
        wg.load(sales, pd.DataFrame({"sale_date": [0], "claim_date": [1]}), as_of=5)


def test_nothing_sold_names_the_first_sale():
    with pytest.raises(wg.DataError, match="first sale is on 2024-01-10"):
        load(as_of="2020-01-01")


def test_missing_costs_and_report_dates_are_reported():
    claims = CLAIMS.head(2).assign(cost=[1, None], report_date=[None, "2024-05-01"])
    notes = " ".join(load(claims=claims).notes)
    assert "1 claims have no cost" in notes
    assert "1 claims have no report date" in notes


day = st.one_of(st.none(), st.integers(0, 30))


@given(
    st.lists(st.tuples(st.integers(0, 6), day, day), max_size=8),
    st.lists(
        st.tuples(st.integers(0, 8), st.integers(0, 3), day, day, st.integers(-9, 99)), min_size=1
    ),
    st.integers(5, 25),
)
def test_the_audit_adds_up_and_past_views_are_exact(sold, claimed, as_of):
    sales = pd.DataFrame(
        [(9, 0, None), *sold], columns=["unit_id", "sale_date", "end_date"], dtype=float
    )
    claims = pd.DataFrame(
        claimed, columns=["unit_id", "claim_id", "claim_date", "report_date", "cost"], dtype=float
    )
    assume(claims["unit_id"].isin(sales["unit_id"]).any())  # with no match at all it is refused
    terms = {"warranty": wg.Warranty(days=12), "undated": "unsold"}
    data = wg.load(sales, claims, as_of=as_of, **terms)
    audit = data.audit.to_frame()
    assert audit.groupby("table")["rows"].sum().to_dict() == {
        "sales": len(sales),
        "claims": len(claims),
    }
    assert audit["cost"].sum() == claims["cost"].sum()
    table = wg.tabulate(data, delay=None).to_frame()
    assert table["cost"].sum() == np.nansum(audit.query("outcome == 'kept'")["cost"])
    rebuilt = wg.load(sales, claims, as_of=30, **terms).at(as_of)
    pd.testing.assert_frame_equal(rebuilt.audit.to_frame(), audit)
