"""Lists, patterns, folders, zips and sheets as one table."""

import io
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import warrantyglm as wg

quick = settings(
    max_examples=4,
    deadline=None,
    derandomize=True,
    database=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)
SALES = pd.DataFrame({"VIN": [f"U{i}" for i in range(9)], "Sale Date": "2024-01-09"})
END = {"as_of": "2024-12-31"}
MONTHS = ["Feb", "Mar", "Apr"]


def give(parts, way, folder):
    """The claims and the options with which to read some frames, saved in one of the ways."""
    paths = [folder / f"claims_{month}.csv" for month in MONTHS]
    if way == "sheets":
        with pd.ExcelWriter(book := folder / "claims.xlsx") as writer:
            for part, month in zip(parts, MONTHS, strict=True):
                part.to_excel(writer, sheet_name=month, index=False)
        return book
    for part, path in zip(parts, paths, strict=True):
        path.write_text(f"Extract\n{part.to_csv(index=False)}({len(part)} rows affected)\n")
    if way == "zip":
        with zipfile.ZipFile(archive := folder / "claims.zip", "w") as packed:
            for path in paths:
                packed.write(path, path.name)
        return archive
    (folder / "README.md").write_text("Monthly extracts")
    mixed = [paths[0], parts[1].astype({"Claim Date": "datetime64[ns]"}), paths[2]]
    return {"list": paths, "pattern": folder / "claims_*.csv", "folder": folder, "mixed": mixed}[
        way
    ]


@pytest.mark.parametrize("way", ["list", "pattern", "folder", "zip", "sheets", "mixed"])
@quick
@given(seed=st.integers(0, 10_000), numbered=st.booleans())
def test_overlapping_extracts_equal_the_whole(tmp_path_factory, way, seed, numbered):
    rng = np.random.default_rng(seed)
    days = pd.Timestamp("2024-02-01") + pd.to_timedelta(np.sort(rng.integers(0, 90, 30)), "D")
    whole = pd.DataFrame({"VIN": rng.choice(SALES["VIN"], 30), "Claim Date": days.strftime("%F")})
    whole["Cost"] = rng.integers(1, 9000, 30) / 4
    whole = whole.drop_duplicates(["VIN", "Claim Date"])
    whole = whole.assign(**{"Claim No": whole.index}) if numbered else whole
    cuts = (whole[: rng.integers(10, 20)], whole[10 : rng.integers(20, 25)], whole[20:])
    parts = [part[rng.permutation(part.columns)] for part in cuts]
    data = wg.load(SALES, give(parts, way, tmp_path_factory.mktemp("parts")), **END)
    assert (data.n_claims, data.claims()["cost"].sum()) == (len(whole), whole["Cost"].sum())
    repeats = data.inputs.claims.skipped.get("repeated in another part", 0)
    assert repeats == sum(map(len, parts)) - len(whole)


def files(*texts):
    return [io.StringIO(text) for text in texts]


def test_the_later_extract_revises_a_claim(save):
    head = "Claim No,VIN,Claim Date,Cost\n"
    save(f"{head}7,U1,2024-02-03,100\n8,U2,2024-02-04,5\n", "Dec 2023.csv")
    path = save(f"{head}7,U1,2024-02-03,80\n", "Jan 2024.csv")
    with pytest.warns(wg.DataWarning, match="row 2 of Dec 2023.csv.*only the later"):
        assert sorted(wg.load(SALES, path.parent, **END).claims()["cost"]) == [5, 80]


def test_equal_rows_within_one_part_stay():
    twice = "VIN,Claim Date\nU1,2024-02-03\nU1,2024-02-03\n"
    assert wg.load(SALES, files(twice, twice), **END).n_claims == 2


def test_claims_numbered_afresh_in_each_part():
    parts = [f"Claim No,VIN,Claim Date\n1,U{m},2024-0{m}-03\n" for m in (2, 3)]
    with pytest.warns(wg.DataWarning, match="afresh"):
        wg.load(SALES, files(*parts), **END)
    assert wg.load(SALES, files(*parts), claims_columns={"claim_id": None}, **END).n_claims == 2


@pytest.mark.parametrize(("second", "units", "said"), [(20, 65, "count once"), (21, 96, "all are")])
def test_totals_without_ids_overlap_only_if_they_agree(second, units, said):
    head = "Sale Date,Qty\n"
    parts = files(
        f"{head}2024-01-09,5\n2024-01-10,10\n2024-01-11,20\n",
        f"{head}2024-01-10,10\n2024-01-11,{second}\n2024-01-12,30\n",
    )
    with pytest.warns(wg.DataWarning, match=said):
        assert wg.load(parts, io.StringIO("Sale Date,Claim Date\n"), **END).n_units == units


@pytest.mark.parametrize(
    ("second", "message"),
    [
        ("VIN,Claim Date\nU2,soon\n", 'row 2 of b.csv: "soon"'),
        ("VIN,Repair Date\nU2,2024-03-03\n", '"Claim Date" in a.csv but "Repair Date" in b.csv'),
        ("VIN,Sale Date\nU2,2024-03-03\n", "b.csv has no column recognised as claim_date"),
    ],
)
def test_a_faulty_part_is_named(save, second, message):
    parts = [save("VIN,Claim Date\nU1,2024-02-03\n", "a.csv"), save(second, "b.csv")]
    with pytest.raises(wg.DataError, match=message):
        wg.load(SALES, parts, **END)


def test_sheets_not_named_by_period_are_joined_only_when_asked(tmp_path):
    with pd.ExcelWriter(book := tmp_path / "claims.xlsx") as writer:
        for i, title in enumerate(["North", "South", "Draft"]):
            claims = pd.DataFrame({"VIN": [f"U{i}"], "Claim Date": "2024-02-03"})
            claims.to_excel(writer, sheet_name=title, index=False)
    with pytest.raises(wg.DataError, match=r'claims_sheet="\*"'):
        wg.load(SALES, book, **END)
    for sheets, claims in (("*", 3), ("*th", 2), (["North", 2], 2)):
        assert wg.load(SALES, book, claims_sheet=sheets, **END).n_claims == claims
