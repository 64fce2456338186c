"""Subtotals, long tables, failure modes, padded ids and headings in pieces."""

import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import warrantyglm as wg
from warrantyglm.io.files.subtotals import find_subtotals
from warrantyglm.io.parse.numbers import parse_numbers

quick = settings(max_examples=8, deadline=None, derandomize=True, database=None)
seeds = st.integers(0, 10_000)
NO_CLAIMS = "Sale Date,Claim Date\n"
END = {"as_of": "2024-12-31"}


def text(content):
    return io.StringIO(content if isinstance(content, str) else content.to_csv(index=False))


@settings(quick, max_examples=25)
@given(
    seeds,
    st.sampled_from(["*", "", "Σ", "Alle Werke", "Razem {}"]),
    st.sampled_from(["below", "above", "apart", "grand"]),
)
def test_subtotals_under_any_label(seed, label, place):
    rng, rows, sums = np.random.default_rng(seed), [], []
    for month in range(1, rng.integers(4, 8)):
        plants = ["Oslo", "Lyon", "Graz", "Brno"][: rng.integers(1 + (month < 3), 5)]
        block = [(plant, f"2024-0{month}-09", rng.integers(1, 400)) for plant in plants]
        name = label.format("" if place == "apart" else month)
        sums.append((name, block[0][1], sum(row[2] for row in block)))
        rows += {"above": [sums[-1], *block], "apart": block}.get(place, [*block, sums[-1]])
    units = sum(row[2] for row in sums)
    rows += {"apart": sums, "grand": [("**", "2024-09-30", units)]}.get(place, [])
    sales = pd.DataFrame(rows, columns=["Plant", "Sale Date", "Qty"])
    data = wg.load(text(sales), text(NO_CLAIMS), **END)
    assert data.n_units == units
    assert data.inputs.sales.skipped == {"total row": len(sums) + (place == "grand")}


@pytest.mark.parametrize("most", [3, 10, 400])
def test_chance_sums_are_not_subtotals(most):
    rng = np.random.default_rng(most)
    for rows in rng.integers(3, 30, 300):
        plants = pd.Series(rng.choice(["Oslo", "Lyon", "Graz"], rows))
        days = pd.Series(np.sort(rng.integers(1, 10, rows))).map("2024-01-0{}".format)
        found = find_subtotals(rng.integers(1, most, rows).astype(float), [plants, days])
        assert not (found and found.sure)


def test_one_sum_may_be_chance_and_is_kept_with_a_warning():
    sales = "Plant,Sale Date,Qty\nOslo,2024-01-09,40\nLyon,2024-01-09,50\nGraz,2024-01-09,90\n"
    with pytest.warns(wg.DataWarning, match="row 4: 90 is the sum"):
        assert wg.load(text(sales), text(NO_CLAIMS), **END).n_units == 180


def test_subtotals_in_a_chart():
    chart = (
        "Month,Plant,Sold,2024-02,2024-03\n2024-01,Oslo,40,1,2\n2024-01,Lyon,50,3,1\n"
        "2024-01,*,90,4,3\n2024-02,Oslo,70,,1\n2024-02,Lyon,30,,2\n2024-02,*,100,,3\n"
    )
    data = wg.read_nevada(text(chart))
    assert (data.n_units, data.n_claims) == (190, 10)


@quick
@given(seeds, st.booleans())
def test_a_long_table_counts_each_batch_once(seed, once):
    rng = np.random.default_rng(seed)
    batches = [
        (f"2024-0{m}", p, rng.integers(50, 900)) for m in (1, 2, 3) for p in ("Oslo", "Lyon")
    ]
    rows = [
        (
            month,
            plant,
            None if once and age > 1 else units,
            f"2024-0{int(month[-1]) + age}",
            rng.integers(6),
        )
        for month, plant, units in batches
        for age in (1, 2, 3)
    ]
    table = pd.DataFrame(rows, columns=["Sale Month", "Plant", "Units", "Claim Month", "Claims"])
    data = wg.load(text(table.assign(running=table["Claims"].cumsum())), as_of="2024-06")
    assert data.n_units == sum(batch[2] for batch in batches)
    by_plant = wg.tabulate(data, by="Plant").to_frame().groupby("Plant", observed=True)["claims"]
    assert by_plant.sum().to_dict() == table.groupby("Plant")["Claims"].sum().to_dict()


def test_totals_by_period_name_their_model():
    with pytest.raises(wg.DataError, match="fit_returns"):
        wg.load(text("Month,Units Sold,Returns\n2024-01,50,1\n2024-02,70,4\n"), **END)


@quick
@given(
    st.lists(st.sampled_from(["Seal", "Hinge", "", "Running"]), max_size=8),
    st.sampled_from(["event", "Failure Mode"]),
)
def test_a_status_that_names_the_failure(modes, heading):
    modes = ["Seal", "", *modes]
    table = pd.DataFrame({"Serial": range(len(modes)), "Days in Service": 50, heading: modes})
    data = wg.load(text(table), as_of=50)
    assert data.n_units == len(modes)
    assert data.claims()["type"].tolist() == [m for m in modes if m in ("Seal", "Hinge")]


@quick
@given(st.sets(st.integers(1, 999), min_size=3, max_size=9), st.permutations([4, 7, 18, 25]))
def test_ids_padded_to_two_widths(ids, widths):
    sold, claimed = ([f"{n:0{width}}" for n in ids] for width in widths[:2])
    sales = pd.DataFrame({"Serial": sold, "Sale Date": "2024-01-09"})
    claims = pd.DataFrame({"Serial": claimed[1:], "Claim Date": "2024-05-09"})
    with pytest.warns(wg.DataWarning, match="another width"):
        assert wg.load(sales, claims, **END).n_claims == len(ids) - 1


def test_claims_that_match_no_unit_show_both_kinds_of_id(load):
    with pytest.raises(wg.DataError, match=r'no claim matches.*"X-A", "X-B", "X-C".*"A", "B"'):
        load("VIN,Claim Date\nX-A,2024-05-09\nX-B,2024-05-09\nX-C,2024-05-09\n")


HEADS = [
    [("Serial", "Number"), ("Repair", "Date"), ("Total", "Cost")],
    [("VIN", ""), ("Date of", "Failure"), ("Claim", "Amount")],
    [("", "VIN"), ("Claim", "Date"), ("Warranty", "Cost")],
    [("VIN", "SERNR"), ("Claim Date", "AUSVN"), ("Cost", "NETWR")],
    [("VIN", "unit_key"), ("Claim Date", "clm_dt"), ("Cost", "amt_1")],
    [("VIN", "Seriennummer"), ("Claim Date", "Schadensdatum"), ("Cost", "Kosten")],
]


@settings(quick, max_examples=20)
@given(st.sampled_from(HEADS), st.permutations(range(3)), st.sampled_from(["", "Claims list\n\n"]))
def test_headings_on_two_rows(head, order, title):
    rows = [*zip(*head, strict=True), ("A", "2024-05-09", "7.5"), ("B", "2024-06-09", "4")]
    claims = title + "".join(",".join(row[i] for i in order) + "\n" for row in rows)
    sales = pd.DataFrame({"VIN": ["A", "B"], "Sale Date": "2024-01-09"})
    assert wg.load(sales, text(claims), **END).claims()["cost"].tolist() == [7.5, 4]


def test_a_heading_saved_from_merged_cells(load):
    claims = "VIN,Repair,\n,Cost,Date\nA,7.5,2024-05-09\n"
    assert load(claims).claims()["cost"].tolist() == [7.5]


@quick
@given(st.integers(1, 10**7), st.sampled_from(["{} CR", "{}CR", "${} Cr.", "{} EUR cr"]))
def test_credits_as_a_ledger_writes_them(cents, form):
    amount = f"{cents / 100:,.2f}"
    read = parse_numbers(pd.Series([form.format(amount), f"{amount} DR"]), "money")
    assert read.tolist() == [-cents / 100, cents / 100]
