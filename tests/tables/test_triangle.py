"""Ready triangles of running totals, and with negative increments, against the chain ladder."""

import numpy as np
import pandas as pd
import pytest

import warrantyglm as wg

pytestmark = pytest.mark.filterwarnings("ignore::warrantyglm.ModelWarning")
FORMULA = "claims ~ C(age) + C(sale)"
ROWS = [[50, 31, 12, -4, 3], [61, 28, -2, 9], [48, 35, 10], [70, 33], [55]]


def long(rows):
    cells = [(sale, age, n) for sale, row in enumerate(rows) for age, n in enumerate(row)]
    return pd.DataFrame(cells, columns=["sale", "age", "claims"]).eval("cost = 2.5 * claims")


def chain_ladder(rows):
    totals = [list(np.cumsum(row)) for row in rows]
    for age in range(1, len(rows)):
        known = totals[: len(rows) - age]
        factor = sum(row[age] for row in known) / sum(row[age - 1] for row in known)
        for row in totals[len(known) :]:
            row.append(row[-1] * factor)
    return sum(row[-1] for row in totals) - sum(map(sum, rows))


def test_negative_increments_give_the_chain_ladder():
    table = wg.ClaimTable.from_counts(long(ROWS))
    fit = wg.glm(FORMULA, table).fit(dispersion="pearson")
    assert wg.forecast(fit).total["expected"] == pytest.approx(chain_ladder(ROWS))
    smaller = wg.glm("claims ~ C(age)", table).fit(dispersion="pearson")
    assert smaller.deviance - fit.deviance == pytest.approx(2 * (fit.llf - smaller.llf))
    cells = long(ROWS)
    means = cells.groupby("age")["claims"].transform("mean")
    pearson = ((cells["claims"] - means) ** 2 / means).sum() / 10
    assert smaller.dispersion == pytest.approx(pearson)
    assert wg.claim_rates(table, "quasi").dispersion == pytest.approx(pearson)
    poisson = wg.claim_rates(table, "poisson").to_frame()
    assert (poisson["se"] ** 2).tolist() == pytest.approx(
        np.cumsum(poisson["rate"] / poisson["at_risk"])
    )


def test_an_age_whose_total_is_negative_has_no_claims():
    with pytest.warns(wg.DataWarning, match="claims of age 2 add up.*total -3,"):
        table = wg.ClaimTable.from_counts(long([[9, 5, 2, 1], [8, 4, -5], [7, 6], [9]]))
    expected = chain_ladder([[9, 5, 0, 1], [8, 4, 0], [7, 6], [9]])
    assert wg.forecast(wg.glm(FORMULA, table).fit()).total["expected"] == pytest.approx(expected)


def test_running_totals_are_differenced_in_any_order_of_rows():
    totals = long(map(np.cumsum, ROWS)).sample(frac=1, random_state=0)
    pd.testing.assert_frame_equal(
        wg.ClaimTable.from_counts(totals, cost="cost", cumulative=True).to_frame(),
        wg.ClaimTable.from_counts(long(ROWS), cost="cost").to_frame(),
    )
    with pytest.raises(wg.DataError, match="no row before sale 0, age 2"):
        wg.ClaimTable.from_counts(totals.drop(index=1), cumulative=True)


def test_rows_that_never_fall_are_doubted_unless_the_user_has_said():
    totals = long(np.cumsum(np.abs(row)) for row in ROWS)
    with pytest.warns(wg.DataWarning, match="running totals"):
        wg.ClaimTable.from_counts(totals)
    assert not wg.ClaimTable.from_counts(totals, cumulative=False).notes
