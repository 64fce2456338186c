"""Attributes, selections and mixed cover give the answers of pandas on every engine."""

import numpy as np
import pandas as pd
import pytest

import warrantyglm as wg

pytestmark = pytest.mark.filterwarnings("ignore::warrantyglm.WarrantyWarning")
SHORT, LONG = wg.Warranty(months=4, usage=600), wg.Warranty(months=9, usage=900)
TERMS = {"as_of": "2024-02-20", "claims_from": "2023-03-01"}


@pytest.fixture(scope="module")
def fleet():
    rng = np.random.default_rng(2)
    made = wg.simulate_fleet(600, rate=2, covariates={"plant": ["Ulm", "ulm", "Lyon", None]})
    sales, claims = (
        frame.assign(unit_id="U" + frame["unit_id"].astype(str))
        for frame in (made.sales, made.claims)
    )
    claims = claims.sort_values("claim_date", ignore_index=True)
    replaced = claims["unit_id"].str.endswith("7")
    later = replaced & claims["unit_id"].duplicated()
    claims["Replacement Serial"] = ("R" + claims["unit_id"]).where(replaced & ~later)
    claims["unit_id"] = claims["unit_id"].mask(later, "R" + claims["unit_id"])
    claims = claims.assign(claim_id=claims.index).loc[
        claims.index.repeat(rng.integers(1, 3, len(claims)))
    ]
    size = len(claims)
    return sales, claims.assign(
        cost=rng.choice([10, 20, np.nan], size),
        usage=rng.integers(0, 1000, size),
        system=rng.choice(["Body", "body", "Engine", None], size),
        kind=rng.choice(["Repair", "Campaign"], size, p=[0.9, 0.1]),
        status=rng.choice(["Paid", "Rejected", None], size, p=[0.8, 0.1, 0.1]),
        paid_date=claims["claim_date"] + pd.Timedelta(days=30),
        recovery=rng.choice([5, np.nan], size),
    )


def check_choices(data, sales, claims, **options):
    expected = wg.load(sales, claims, **options)
    pair = [
        d.exclude(kind="Campaign").select(plant=["Ulm", None]).exclude(sale_month="2023-02")
        for d in (data, expected)
    ]
    assert 0 < pair[0].n_claims < data.n_claims
    assert "unknown unit" not in set(data.audit.to_frame()["reason"])
    pd.testing.assert_frame_equal(*(each.audit.to_frame() for each in pair))
    pd.testing.assert_frame_equal(
        *(wg.tabulate(d, by=["system", "status"]).to_frame() for d in pair)
    )


def test_cover_by_a_column_of_the_claims(fleet, both, form):
    terms = TERMS | {"warranty": wg.Warranty.by("system", {"Engine": LONG}, default=SHORT)}
    check_choices(both(*fleet, form, by=["system"], **terms), *fleet, **terms)


def test_cover_by_unit(fleet, both, form):
    sales, rng = fleet[0], np.random.default_rng(3)

    def days_later(low, high):
        days = pd.to_timedelta(rng.integers(low, high, len(sales)), "D")
        return (sales["sale_date"] + days).where(rng.random(len(sales)) < 0.3)

    months = rng.choice([0, 3, 12, np.nan], len(sales))
    sales = sales.assign(
        cover_start=days_later(-9, 90), cover_end=days_later(0, 400), cover_months=months
    )
    terms = TERMS | {"warranty": wg.Warranty.by("plant", {"Lyon": LONG}, default=SHORT)}
    check_choices(both(sales, fleet[1], form, by=["plant"], **terms), sales, fleet[1], **terms)
