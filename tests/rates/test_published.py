import numpy as np
import pandas as pd
import pytest

import warrantyglm as wg

EDGES = [0, 31, 61, 91, 122, 152, 182, 212, 243, 273, 304, 334, 365]
COUNTS = [2064, 1726, 1586, 1416, 1132, 1053, 870, 648, 470, 294, 136, 10]


def test_table_1_of_the_1993_paper():
    sales = pd.DataFrame({"sale_date": np.arange(365), "units": 100})
    claims = pd.DataFrame(
        {"sale_date": 0, "claim_date": np.subtract(EDGES[1:], 1), "claims": COUNTS}
    )
    delay = wg.ReportingDelay.from_pmf(np.repeat([1 / 120, 1 / 30, 1 / 120], 20))
    table = wg.tabulate(wg.load(sales, claims, as_of=364), "day", delay=delay)
    daily = wg.claim_rates(table, "poisson").to_frame().set_index("age")["at_risk"]
    printed = {0: 33550, 30: 30550, 121: 21450, 242: 9350, 272: 6350, 303: 3250, 364: 0.83}
    assert daily[list(printed)].tolist() == pytest.approx(list(printed.values()), abs=0.005)
    assert round(daily[333]) == 635
    binned = wg.claim_rates(table, "poisson", bins=EDGES).to_frame()
    assert binned["at_risk"].tolist() == pytest.approx(
        [32050, 29000, 26000, 22950, 19900, 16900, 13900, 10850, 7800, 4750, 1808.5, 169.7],
        abs=0.06,
    )
    assert (binned["rate"] * 10_000).round().tolist() == [
        644, 595, 610, 617, 569, 623, 626, 597, 603, 619, 752, 589,
    ]  # fmt: skip
    # At age 333 the paper prints 0.686, the sum of its rounded rates; the exact sum is 0.68547.
    assert binned["cumulative"].round(3).tolist() == [
        0.064, 0.124, 0.185, 0.247, 0.304, 0.366, 0.428, 0.488, 0.548, 0.61, 0.685, 0.744,
    ]  # fmt: skip


def curve(path, unit):
    rows = pd.read_csv(path)
    rows["event"] = rows["event"].str.lower() == "replacement"
    table = wg.tabulate(wg.from_histories(rows, unit=unit, age="days", event="event"))
    return wg.claim_rates(table).to_frame().set_index("age")


def test_valve_seats(shared):
    row = curve(shared / "valve_seats.csv", "engine").loc[653]
    assert [row["cumulative"], row["se"]] == pytest.approx([1.542688, 0.311656], abs=1e-6)


def test_braking_grids(shared):
    published = pd.read_csv(shared / "reference" / "braking_grids1_mcf.csv", index_col="days")
    published = published.groupby("days").last()
    ours = curve(shared / "braking_grids1.csv", "unit").loc[published.index]
    assert ours[["cumulative", "se", "lower", "upper"]].to_numpy() == pytest.approx(
        published.to_numpy(), abs=6e-5
    )


def test_ford_field_reports(shared):
    with pytest.warns(wg.DataWarning, match="1,847 unknown unit, 7 before sale"):
        data = wg.load(
            shared / "ford_eps_units.csv",
            shared / "ford_eps_field_reports.csv",
            as_of="2014-11-20",
            claims_columns={"claim_date": "REPORT_DATE"},
        )
    row = wg.claim_rates(wg.tabulate(data, "day")).to_frame().set_index("age").loc[1095]
    assert (data.n_units, data.n_claims) == (58_297, 113)
    assert [row["cumulative"], row["se"]] == pytest.approx([0.00162369, 0.00017367], abs=5e-9)
