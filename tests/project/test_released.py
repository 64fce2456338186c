"""What has been released keeps working. The files in released/ are never edited."""

import argparse
import inspect
import json
from operator import attrgetter
from pathlib import Path

import pandas as pd
import pytest

import warrantyglm as wg
from warrantyglm.cli.arguments import make_parser

pytestmark = pytest.mark.filterwarnings("ignore::warrantyglm.WarrantyWarning")
RELEASED = Path(__file__).with_name("released")
SURFACE = json.loads((RELEASED / "surface-0.1.json").read_text(encoding="utf-8"))


def parameters(call):
    """Each parameter's name, whether it can be given by position, and its default."""
    return [
        [each.name, each.kind != each.KEYWORD_ONLY, repr(each.default)]
        for each in inspect.signature(call).parameters.values()
    ]


def assert_accepts(call, released, name):
    now = parameters(call)
    positional = [each for each in released if each[1]]
    assert now[: len(positional)] == positional, name
    defaults = {each[0]: each[2] for each in now}
    assert {each[0]: defaults.pop(each[0], None) for each in released} == {
        each[0]: each[2] for each in released
    }, name
    assert repr(inspect.Parameter.empty) not in defaults.values(), name


def flags():
    """For each command, the choices of each flag."""
    (commands,) = (a for a in make_parser()._actions if isinstance(a, argparse._SubParsersAction))
    return {
        name: {flag: list(a.choices or ()) for a in parser._actions for flag in a.option_strings}
        for name, parser in commands.choices.items()
    }


def json_keys(results, folder):
    """The keys of the report, of its findings and of its tables, and each table's columns."""
    report = json.loads(wg.report(results, folder / "report.json").read_text(encoding="utf-8"))
    return {
        "format": [report["format"]],
        "report": list(report),
        "facts": list(report["facts"]),
        "finding": list(report["findings"][0]),
        "table": list(report["tables"][0]),
        "sections": [table["section"] for table in report["tables"]],
        "columns": sorted({name for table in report["tables"] for name in table["columns"]}),
    }


def test_released_names_and_calls():
    for name in SURFACE["names"]:
        assert attrgetter(name)(wg) is not None
    for name, released in SURFACE["calls"].items():
        assert_accepts(attrgetter(name)(wg), released, name)


def test_released_members_of_results(results):
    for source, members in SURFACE["members"].items():
        for name, released in members.items():
            member = getattr(results[source], name)
            if released is not None:
                assert_accepts(member, released, f"{source}: {name}")


def test_released_flags():
    now = flags()
    for command, released in SURFACE["flags"].items():
        for flag, choices in released.items():
            assert set(choices) <= set(now[command][flag]), (command, flag)


def test_released_json_keys(results, tmp_path):
    now = json_keys(results["load"], tmp_path)
    for part, keys in SURFACE["json"].items():
        assert set(keys) <= set(now[part]), part


def test_a_released_model_file_runs(results):
    answer = wg.named_model(RELEASED / "model-0.1.toml").run(results["load"], group="plant")
    assert answer.fit.formula == "claims ~ C(age) + C(plant)"
    assert answer.test.df == 1


def test_a_released_chart_opens_whole():
    path = RELEASED / "nevada-0.1.csv"
    chart, data = pd.read_csv(path), wg.read_nevada(path)
    assert data.n_units == chart.iloc[:, 1].sum()
    assert data.n_claims == chart.iloc[:, 2:].sum().sum()
