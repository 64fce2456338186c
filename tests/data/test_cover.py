"""Cover by unit or by column, and the window of the claims, against fleets loaded one at a time."""

import warnings

import numpy as np
import pandas as pd
import pytest

import warrantyglm as wg
from warrantyglm.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::warrantyglm.WarrantyWarning")
AS_OF, RATE, MONTHS = "2024-12-31", 0.6, {"short": 12, "long": 60}
TERMS = {name: wg.Warranty(months=months) for name, months in MONTHS.items()}
same = pd.testing.assert_frame_equal


def last_day(starts, months):
    ends = [start + pd.DateOffset(months=int(n)) for start, n in zip(starts, months, strict=True)]
    return pd.DatetimeIndex(ends) - pd.Timedelta(days=1)


@pytest.fixture(scope="module")
def fleet():
    """Three years of sales, with every failure of their first six years, at a constant rate."""
    rng, size = np.random.default_rng(0), 4000
    sold = pd.Timestamp("2022-01-01") + pd.to_timedelta(rng.integers(0, 1096, size), "D")
    line = rng.choice(list(MONTHS), size)
    sales = pd.DataFrame({"unit_id": np.arange(size), "sale_date": sold, "line": line})
    unit = np.repeat(np.arange(size), rng.poisson(6 * RATE, size))
    day = sold[unit] + pd.to_timedelta(rng.integers(0, 2191, len(unit)), "D")
    system = rng.choice(list(MONTHS), len(unit), p=[0.7, 0.3])
    part = np.char.add(system, rng.choice(["1", "2"], len(unit)))
    claims = {"unit_id": unit, "claim_date": day, "system": system, "part": part, "cost": 100.0}
    return sales, pd.DataFrame(claims)


@pytest.fixture(scope="module")
def ends(fleet):
    return last_day(fleet[0]["sale_date"], fleet[0]["line"].map(MONTHS))


def load(sales, claims, warranty=None, monthly=False, **options):
    if monthly:
        sales, claims = (
            frame.assign(
                **{n: frame[n].dt.strftime("%Y-%m") for n in frame.select_dtypes("datetime")}
            )
            for frame in (sales, claims)
        )
    return wg.load(sales, claims, as_of=AS_OF, warranty=warranty, **options)


def cells(data, by=None, value=None):
    frame = wg.tabulate(data, by=by).to_frame()
    frame = frame[frame[by] == value] if by else frame
    return frame[["age", "sale", "exposure", "claims"]].reset_index(drop=True)


def cautions(data):
    return " ".join(wg.tabulate(data).notes)


@pytest.mark.parametrize("monthly", [False, True])
@pytest.mark.parametrize("way", ["by", "Warranty Months", "Warranty End Date"])
def test_each_line_has_the_table_that_it_would_have_alone(fleet, ends, way, monthly):
    sales, claims = fleet
    if (
        way == "Warranty End Date" and monthly
    ):  # cover that begins on the 1st would end a month sooner
        ends = ends + pd.Timedelta(days=1)
    stated = {"Warranty Months": sales["line"].map(MONTHS), "Warranty End Date": ends}
    if way == "by":
        data = load(sales, claims, wg.Warranty.by("line", TERMS), monthly)
    else:
        data = load(sales.assign(**{way: stated[way]}), claims, wg.Warranty(months=36), monthly)
    for line, terms in TERMS.items():
        alone = load(sales[sales["line"] == line], claims, terms, monthly)
        same(cells(data, "line", line), cells(alone))
        assert data.select(line=line).warranty == terms


def test_two_lines_give_the_right_reserve_and_future_sales(fleet, ends):
    sales, claims = fleet
    table = wg.tabulate(load(sales.assign(cover_end=ends), claims))
    left = (ends - pd.Timestamp(AS_OF)).days.to_numpy().clip(0).sum() / 365.25
    reserve = wg.reserve(wg.claim_rates(table))
    assert reserve.total["lower"] < 100 * RATE * left < reserve.total["upper"]
    assert not any("left service" in note for note in reserve.notes)
    fit = wg.glm("claims ~ 1", table).fit()
    parts = wg.forecast(fit, future_sales=[1000]).by_part["expected"]
    rate = 12 * np.exp(fit.params.iloc[0])
    assert parts["units sold"] == pytest.approx(rate * left)
    assert parts["future sales"] == pytest.approx(1000 * rate * 3, rel=0.06)


def test_contracts_that_have_not_begun_stay_in_the_forecast(fleet):
    sales, claims = fleet
    start = pd.DatetimeIndex(sales["sale_date"] + pd.DateOffset(months=12))
    data = load(sales.assign(**{"Contract Start Date": start, "cover_months": 24}), claims)
    assert data.n_units == len(sales)
    assert data.claims()["age"].min() >= 365
    assert "before cover starts" in set(data.audit.to_frame()["reason"])
    fit = wg.glm("claims ~ 1", wg.tabulate(data)).fit()
    rate = 12 * np.exp(fit.params.iloc[0])
    assert rate == pytest.approx(RATE, rel=0.06)
    first = start.where(start > AS_OF, pd.Timestamp("2025-01-01"))
    left = ((last_day(start, [24] * len(start)) - first).days.to_numpy() + 1).clip(0).sum()
    parts = wg.forecast(fit, future_sales=[100]).by_part["expected"]
    assert parts["units sold"] == pytest.approx(rate * left / 365.25)
    assert parts["future sales"] == pytest.approx(100 * rate * 2, rel=0.01)


def test_a_blank_takes_the_stated_cover_and_one_cover_for_all_is_plain(fleet, ends):
    sales, claims = fleet
    blank = sales.assign(cover_end=ends.where(sales["line"] == "short"))
    same(
        cells(load(blank, claims, TERMS["long"])), cells(load(sales.assign(cover_end=ends), claims))
    )
    assert load(sales.assign(cover_months="12 months"), claims).warranty == TERMS["short"]


def test_cover_by_unit_on_numbered_times():
    sales = pd.DataFrame({"unit_id": [1, 2], "sale_date": [0, 1], "cover_end": [2.5, 8]})
    claims = pd.DataFrame({"unit_id": [1, 1, 2], "claim_date": [2.5, 2.6, 8]})
    data = wg.load(sales, claims, as_of=10)
    assert data.n_claims == 2
    assert data.cohorts()["follow_up"].tolist() == pytest.approx([2.5, 7])


@pytest.mark.parametrize("monthly", [False, True])
def test_each_system_has_the_table_that_it_would_have_alone(fleet, monthly):
    sales, claims = fleet
    warranty = wg.Warranty.by("system", {"long": TERMS["long"]}, default=TERMS["short"])
    data = load(sales, claims, warranty, monthly)
    for column, value in (("system", "short"), ("system", "long"), ("part", "short1")):
        terms = TERMS[value.rstrip("1")]
        alone = cells(load(sales, claims[claims[column] == value], terms, monthly))
        same(cells(data, column, value), alone)
        same(cells(data.select({column: value})), alone)
    assert cautions(data) == ""


def test_a_forecast_keeps_covers_apart_or_says_why_it_is_wrong(fleet):
    sales, claims = fleet
    table = wg.tabulate(load(sales, claims, wg.Warranty.by("system", TERMS)), by="system")
    sold = sales["sale_date"].to_numpy()[claims["unit_id"]]
    covered = claims["claim_date"] <= last_day(pd.DatetimeIndex(sold), claims["system"].map(MONTHS))
    truth = (covered & (claims["claim_date"] > AS_OF)).sum()
    by_part = table.retabulate(by="part")
    for basis in (
        wg.claim_rates(table, by="system"),
        wg.glm("claims ~ system", table).fit(),
        wg.glm("claims ~ part", by_part).fit(),
    ):
        with warnings.catch_warnings(action="error", category=wg.DataWarning):
            assert wg.forecast(basis).total["expected"] == pytest.approx(truth, rel=0.1)
            assert wg.reserve(basis, 100.0).total["expected"] == pytest.approx(100 * truth, rel=0.1)
    pooled = table.retabulate(by=None)
    for basis, horizon in ((wg.claim_rates(table), None), (wg.glm("claims ~ 1", pooled).fit(), 1)):
        with pytest.warns(wg.DataWarning, match='tabulate with by="system"'):
            wg.forecast(basis, horizon)


def test_each_class_has_its_own_usage_limit():
    sales = pd.DataFrame({"unit_id": [1, 2], "sale_date": "2024-01-01", "line": ["a", "b"]})
    claims = pd.DataFrame({"unit_id": [1, 2, 2], "claim_date": AS_OF, "usage": [50, 50, 99]})
    claims["system"] = ["a", "b", "b"]
    terms = {"a": wg.Warranty(months=24, usage=40), "b": wg.Warranty(days=900, usage=60)}
    for column in ("line", "system"):
        warranty = wg.Warranty.by(column, terms)
        assert load(sales, claims, warranty).claims()["row"].tolist() == [1]
        assert warranty.of_rows(pd.DataFrame({column: ["b", "a"]})) == [terms["b"], terms["a"]]
        assert (warranty.usage, warranty.length_in_days) == (60, 900)


def test_cover_by_line_without_unit_ids(fleet):
    sales, claims = fleet
    totals = sales.groupby(["sale_date", "line"]).size().reset_index(name="units")
    dated = claims.merge(sales).drop(columns="unit_id")
    warranty = wg.Warranty.by("line", TERMS)
    same(*(cells(load(*t, warranty), "line", "short") for t in ((totals, dated), fleet)))


@pytest.mark.parametrize(
    ("column", "terms", "message"),
    [
        ("sytem", TERMS, 'Did you mean "system"'),
        ("system", {"lonng": TERMS["long"], "short": TERMS["short"]}, 'Did you mean "long"'),
        ("line", {"long": TERMS["long"]}, 'no terms for "short"'),
        ("line", {"long": 60}, "takes plain terms"),
    ],
)
def test_terms_that_do_not_fit_are_refused(fleet, column, terms, message):
    with pytest.raises(wg.OptionError, match=message):
        load(*fleet, wg.Warranty.by(column, terms))


def test_lifetimes_honour_each_units_cover_and_the_first_day_of_the_claims(fleet, ends):
    sales, claims = fleet
    data = load(sales.assign(cover_end=ends), claims, claims_from="2023-07")
    scale = wg.survival.first_claims(data, "year").fit("exponential").params_["scale"]
    assert scale == pytest.approx(1 / RATE, rel=0.06)


@pytest.mark.parametrize("strays", [0, 5])
def test_claims_that_start_late_are_named_and_the_advice_helps(fleet, strays):
    sales, claims = fleet
    kept = claims["claim_date"] >= "2024-01-01"
    kept[claims.index[claims["claim_date"].between("2023-12-01", "2023-12-31")][:strays]] = True
    assert "claims_from=" in cautions(load(sales, claims[kept], TERMS["long"]))
    data = load(sales, claims[kept], TERMS["long"], claims_from="2024-01-01")
    assert cautions(data) == ""
    same(cells(data), cells(load(sales.assign(entry_date="2024-01-01"), claims, TERMS["long"])))
    fit = wg.glm("claims ~ 1", wg.tabulate(data)).fit()
    assert 12 * np.exp(fit.params.iloc[0]) == pytest.approx(RATE, rel=0.05)


@pytest.mark.parametrize(
    ("day", "message"),
    [("2025-01-01", "after as_of"), ("soon", "first day"), ("2024-01-15", "inside a month")],
)
def test_a_bad_first_day_is_refused(fleet, day, message):
    with pytest.raises(wg.OptionError, match=message):
        load(*fleet, monthly=True, claims_from=day)


def test_claims_that_stop_short_of_the_cover_are_named_and_the_advice_helps(fleet):
    sales, claims = fleet
    age = (claims["claim_date"] - sales["sale_date"].to_numpy()[claims["unit_id"]]).dt.days
    assert "after an age of 12 months" in cautions(load(sales, claims[age < 365], TERMS["long"]))
    assert cautions(load(sales, claims[age < 365], TERMS["short"])) == ""
    fading = np.random.default_rng(1).random(len(age)) < np.exp(-age / 60)
    assert cautions(load(sales, claims[fading], TERMS["long"])) == ""


def test_the_command_line_states_both_covers_and_chooses_rows(fleet, tmp_path, capsys):
    sales, claims = fleet
    claims = claims.assign(
        **{"Claim Type": np.resize(["Repair"] * 8 + ["Recall", "Goodwill"], len(claims))}
    )
    files = [str(tmp_path / name) for name in ("sales.csv", "claims.csv")]
    for frame, file in zip((sales, claims), files, strict=True):
        frame.to_csv(file, index=False)
    words = [*files, "--as-of", AS_OF, "--warranty-months", "12", "--claims-from", "2023-01"]
    words += ["--warranty-for", "system=long:months=60", "--only", "line=long"]
    assert main(["check", *words]) == 0
    advice = "--exclude 'Claim Type=Goodwill' --exclude 'Claim Type=Recall'"
    assert advice in capsys.readouterr().err
    out = str(tmp_path / "forecast.csv")
    assert main(["forecast", *words, "--exclude", "Claim Type=Recall,Goodwill", "--out", out]) == 0
    assert capsys.readouterr().err == ""
    data = load(sales, claims, wg.Warranty.by("system", TERMS), claims_from="2023-01-01")
    table = wg.tabulate(data.select(line="long", type="Repair"), by="system")
    expected = wg.forecast(table).total["expected"]
    apart = wg.forecast(wg.claim_rates(table, by="system")).total["expected"]
    assert expected == pytest.approx(apart, rel=0.03)
    assert pd.read_csv(out)["expected"].sum() == pytest.approx(expected)
    assert main(["rates", *words, "--only", "part=lonng1"]) == 2
    assert 'Did you mean "long1"' in capsys.readouterr().err


@pytest.mark.parametrize("monthly", [False, True])
def test_a_lifetime_forecast_stops_each_unit_at_its_own_end(fleet, monthly):
    data = load(*fleet, wg.Warranty.by("line", TERMS), monthly)
    life = wg.survival.first_claims(data, "month", by="line")
    fit, sales = life.fit("exponential"), fleet[0]
    assert 12 / fit.params_["scale"] == pytest.approx(RATE, rel=0.05)
    rows, alone = [], []
    for line, terms in TERMS.items():
        own = wg.survival.first_claims(data.select(line=line), "month")
        assert data.select(line=line).warranty == terms
        rows.append(own.to_frame())
        alone.append(wg.forecast(fit, survivors=own.survivors, cover=own.cover).total["expected"])
    assert wg.forecast(fit).total["expected"] == pytest.approx(sum(alone), rel=1e-3)
    served = [frame["units"] @ frame["lower"] for frame in (life.to_frame(), pd.concat(rows))]
    assert served[0] == pytest.approx(served[1], rel=1e-3)
    # Future sales have both covers, in the mix that is sold and not in that which survives.
    planned = wg.forecast(fit, future_sales=[1000]).total["expected"] - sum(alone)
    chances = 1 - np.exp(-sales["line"].map(MONTHS) / fit.params_["scale"])
    assert planned == pytest.approx(1000 * chances.mean(), rel=0.03)


def test_a_lifetime_forecast_waits_for_a_contract_to_begin(fleet):
    sales, claims = fleet
    start = sales["sale_date"] + pd.DateOffset(months=12)
    end = last_day(start, [12] * len(sales))
    data = load(sales.assign(cover_start=start, cover_end=end), claims)
    fit = wg.survival.first_claims(data, "year").fit("exponential")
    spared = ~sales["unit_id"].isin(data.claims()["unit"])
    left = (end - start.clip(lower=pd.Timestamp("2025-01-01")).to_numpy()).days + 1
    chances = 1 - np.exp(-left.to_numpy().clip(0) / 365.25 / fit.params_["scale"])
    assert wg.forecast(fit).total["expected"] == pytest.approx(chances[spared].sum(), rel=1e-3)


def test_first_claims_under_cover_by_system_ask_for_one_cover(fleet):
    sales, claims = fleet
    terms = wg.Warranty.by("system", TERMS)
    data = load(sales, claims.assign(type=claims["part"]), terms)
    with pytest.warns(wg.DataWarning, match=r'data.select\(\{"system": \["short"\]\}\)'):
        wg.survival.first_claims(data)
    advised = wg.survival.first_claims(data.select({"system": ["short"]}), "year")
    typed = wg.survival.first_claims(data, "year", claim_type=["short1", "short2"])
    same(advised.to_frame(), typed.to_frame())
    assert "one cover" not in repr(advised) + repr(typed)
    assert typed.cover == pytest.approx(1)
    assert 1 / advised.fit("exponential").params_["scale"] == pytest.approx(0.7 * RATE, rel=0.06)
