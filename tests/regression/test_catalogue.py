"""Every named model finds its own effect, and none where there is none."""

import numpy as np
import pytest

import warrantyglm as wg

NAMES = wg.named_models()["name"].tolist()
AGEING = {"rate": lambda age: 0.3 + age / 200}
LATE = {"unit_effect": lambda sales: 1 + (sales["production_date"] > "2023-07-01")}
EFFECTS = {
    "age_effect": AGEING,
    "power_law": AGEING,
    "smooth_age": AGEING,
    "production_period": LATE,
    "sale_period": LATE,
    "calendar_effect": {"calendar_effect": lambda days: 1 + (days.month == 9)},
    "season": {"calendar_effect": lambda days: 1 + days.month.isin([12, 1, 2])},
    "trend": {"calendar_effect": lambda days: 1 + np.arange(len(days)) / 200},
    "group_effect": {"unit_effect": lambda sales: 1 + (sales["plant"] == "B")},
    "storage": {"unit_effect": lambda s: 1 + (s["sale_date"] - s["production_date"]).dt.days / 20},
    "group_ageing": {},
    "claim_types": {},
    "dealers": {"unit_effect": lambda sales: 1 + (sales["plant"] == "B")},
    "batches": {"unit_effect": lambda sales: 1 + (sales["plant"] == "B")},
    "fix": {"unit_effect": lambda sales: 1 + (sales["production_date"] < "2023-07-01")},
}


def simulate(**effect):
    options = {"rate": 1, "sales_delay": np.ones(30), "covariates": {"plant": ["A", "B"]}}
    return wg.simulate_fleet(3000, **options | effect, types={"engine": 1, "body": 1})


def pvalue(name, data):
    model = wg.named_model(name)
    data = data.with_production_period(breaks="2023-07-01") if name == "fix" else data
    answer = model.run(data, "month", group="plant" if "group" in model.by else None)
    assert model.question in str(answer)
    return answer.test.pvalue


@pytest.fixture(scope="module")
def plain():
    return simulate().load("2024-06-30")


@pytest.mark.parametrize("name", NAMES)
def test_a_named_model_answers_its_question(name, plain):
    fleet = simulate(**EFFECTS[name])
    claims = fleet.claims.merge(fleet.sales)
    young = (claims["claim_date"] - claims["sale_date"]).dt.days < 90
    spared = {"group_ageing": claims["plant"] == "B", "claim_types": claims["type"] == "body"}
    kept = fleet.claims[~(young & spared.get(name, False)).to_numpy()]
    data = wg.load(fleet.sales, kept, as_of="2024-06-30", warranty=fleet.warranty)
    assert pvalue(name, data) < 1e-3 < pvalue(name, plain)


def test_a_file_of_ones_own(tmp_path, data):
    path = tmp_path / "mine.toml"
    lines = ['question = "Size?"', 'formula = "claims ~ C(age) + size"', 'test = "size"']
    path.write_text("\n".join([*lines, 'by = ["size"]']))
    expected = (
        wg.glm("claims ~ C(age) + size", wg.tabulate(data, by="size").for_comparison)
        .fit()
        .test("size")
    )
    assert wg.named_model(path).run(data).test == expected
    for text, message in (
        ("\n".join(lines[:2]), 'no "test"'),
        ("tets = 1", '"test"'),
        ("=", "TOML"),
    ):
        path.write_text(text)
        with pytest.raises(wg.DataError, match=message):
            wg.named_model(path)


def test_wrong_names_and_missing_groups(data):
    with pytest.raises(wg.OptionError, match='Did you mean "trend"'):
        wg.named_model("trends")
    with pytest.raises(wg.OptionError, match=r'needs a group.*"plant"'):
        wg.named_model("group_effect").run(data)


def test_a_group_is_shown_by_its_own_name(data):
    answer = wg.named_model("group_ageing").run(data, group="plant")
    assert answer.fit.formula == "claims ~ C(plant) * log(mid_age)"
    assert answer.test.hypothesis == "no effect of C(plant):log(mid_age)"
