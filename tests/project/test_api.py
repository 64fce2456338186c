"""docs/api.md pins the public surface. Add to it; never change or remove what it lists."""

import doctest
import inspect
import pickle
import re
from functools import cache
from operator import attrgetter
from pathlib import Path

import pandas as pd
import pytest
from matplotlib.figure import Figure

import warrantyglm as wg

pytestmark = pytest.mark.filterwarnings("ignore::warrantyglm.WarrantyWarning")
PAGE = (Path(__file__).parents[2] / "docs" / "api.md").read_text(encoding="utf-8")
CALLS = dict(re.findall(r"^- `([\w.]+)(\(.*\))`$", PAGE, re.MULTILINE))
RESULTS = {
    source: re.findall(r"`(\w+)`", members)
    for source, members in re.findall(r"^\| `([\w.]+)` \| (`.*) \|$", PAGE, re.MULTILINE)
}


def signature(call):
    whole = inspect.signature(call)
    bare = [each.replace(annotation=each.empty) for each in whole.parameters.values()]
    return str(whole.replace(parameters=bare, return_annotation=whole.empty)).replace("'", '"')


def test_every_call_has_the_signature_on_the_page():
    assert {name: signature(attrgetter(name)(wg)) for name in CALLS} == CALLS


def test_nothing_is_public_that_the_page_leaves_out():
    parts = ("survival", "usage", "sales_delay")
    public = {*wg.__all__, *(f"{p}.{name}" for p in parts for name in getattr(wg, p).__all__)}
    assert public - {*parts, *re.findall(r"`([\w.]+)[`(]", PAGE)} == set()


DEMO = cache(wg.demo_fleet)


@pytest.mark.parametrize("name", CALLS)
def test_help_has_every_parameter_and_an_example_that_runs(name, tmp_path, monkeypatch):
    call = attrgetter(name)(wg)
    text = inspect.getdoc(call)
    assert re.findall(r"^(\w+) : ", text, re.MULTILINE) == list(inspect.signature(call).parameters)
    assert "\nReturns\n-------\n" in text
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(wg, "demo_fleet", DEMO)
    example = doctest.DocTestParser().get_doctest(text, {}, name, None, None)
    assert example.examples[-1].want
    assert doctest.DocTestRunner().run(example).failed == 0


def test_every_result_has_its_members_and_its_forms(results):
    assert set(results) == set(RESULTS)
    for source, result in results.items():
        assert [name for name in RESULTS[source] if not hasattr(result, name)] == [], source
        assert " at 0x" not in repr(result), source
        assert "<table" in result._repr_html_(), source
        again = pickle.loads(pickle.dumps(result))
        pd.testing.assert_frame_equal(again.to_frame(), result.to_frame())
        if "plot" in RESULTS[source]:
            ax = Figure().add_subplot()
            assert result.plot(ax=ax) is ax, source
            assert ax.has_data(), source


def test_a_report_takes_each_of_them(results, tmp_path):
    # The default model's own words would be taken for the label "forecast".
    model = results["default_model"]
    others = {source: result for source, result in results.items() if result is not model}
    written = wg.report(others, tmp_path / "all.json").read_text(encoding="utf-8")
    # These three take their usual places; the rest appear under their labels.
    placed = [source for source in others if source not in written]
    assert placed == ["compare_periods", "forecast", "monitor"]
    assert model.formula in wg.report(model, tmp_path / "one.json").read_text(encoding="utf-8")
