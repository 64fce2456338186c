"""Files that were written elsewhere, read with no column options."""

import pandas as pd
import pytest

import warrantyglm as wg

pytestmark = pytest.mark.filterwarnings("ignore::warrantyglm.DataWarning")


def test_ford(shared, excluded):
    files = shared / "ford_eps_units.csv", shared / "ford_eps_field_reports.csv"
    data = wg.load(*files, as_of="2014-11-20")
    assert (data.n_units, data.n_claims) == (58_297, 113)
    assert excluded(data) == {"unknown unit": 1847, "before sale": 7}
    rates = wg.claim_rates(wg.tabulate(data, period="day")).to_frame().set_index("age")
    assert rates.loc[1095, "cumulative"] == pytest.approx(0.00162369, abs=5e-9)
    assert rates.loc[1095, "se"] == pytest.approx(0.00017367, abs=5e-9)


def test_backblaze_whole_and_split(shared, tmp_path):
    path = shared / "backblaze_2013_drives.csv"
    drives = pd.read_csv(path)
    sales = drives.rename(columns={"min_date": "sale_date", "max_date": "end_date"})
    sales.drop(columns="first_fail").to_csv(tmp_path / "sales.csv", index=False)
    failed = drives.dropna(subset="first_fail").rename(columns={"first_fail": "claim_date"})
    failed[["unit_id", "claim_date"]].to_csv(tmp_path / "claims.csv", index=False)
    tables = []
    for files in ([path], [tmp_path / "sales.csv", tmp_path / "claims.csv"]):
        with pytest.warns(wg.DataWarning, match="21,195 units .* earliest date, 2013-04-10"):
            data = wg.load(*files, as_of="2013-12-31")
        assert (data.n_units, data.n_claims) == (29_072, 724)
        tables.append(wg.tabulate(data, period="day").to_frame())
    pd.testing.assert_frame_equal(*tables)
    days = pd.to_datetime(drives["max_date"]) - pd.to_datetime(drives["min_date"])
    assert tables[0]["exposure"].sum() == pytest.approx((days.dt.days + 1).sum())
    later = wg.load(drives[drives["min_date"] > "2013-04-10"], as_of="2013-12-31")
    assert (later.n_units, later.n_claims) == (7877, 102)
    assert not any("earliest date" in note for note in later.notes)


def test_weibulltools(shared, excluded):
    with pytest.warns(wg.DataWarning, match="9,140 units.*have no sale date"):
        data = wg.load(shared / "weibulltools_field_data.csv", as_of="2016-12-31")
    assert data.n_units + excluded(data)["missing date"] == 10_684
    assert data.n_claims == data.n_reported == 684


def test_bearing_cage(shared):
    data = wg.load(shared / "bearing_cage.csv", as_of=2050)
    assert (data.n_units, data.n_claims) == (1703, 6)


def test_minitab_charts_agree(shared):
    a, b = (
        wg.tabulate(wg.read_nevada(shared / f"minitab_nevada_format_{form}.csv")).to_frame()
        for form in "ab"
    )
    pd.testing.assert_frame_equal(a, b)
    assert (len(a), a["age"].min(), a["claims"].sum()) == (10, 1, 2193)


def test_reliasoft_chart(shared):
    rates = wg.claim_rates(wg.tabulate(wg.read_nevada(shared / "reliasoft_nevada.csv"))).to_frame()
    assert rates.query("age > 0")["rate"].tolist() == pytest.approx([9 / 390, 7 / 240, 5 / 100])
