"""The rules of the package's layout."""

import ast
import configparser
import graphlib
import subprocess
import sys
from collections import defaultdict
from functools import cache
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
PACKAGE = ROOT / "warrantyglm"
# A module may import its own subpackage, and those on later lines.
LAYERS = [
    {"__init__", "__main__"},
    {"cli"},
    {"reporting"},
    {"prediction", "monitoring"},
    {"regression"},
    {"rates"},
    {"usage", "sales_delay"},
    {"survival"},
    {"projection"},
    {"variance"},
    {"tables"},
    {"data"},
    {"io", "formula"},
    {"time_axis"},
    {"numerics"},
    {"results", "plotting"},
    {"validation"},
    {"errors", "docstrings", "__version__"},
]
DEPTH = {name: depth for depth, names in enumerate(LAYERS) for name in names}


@cache
def nodes(path):
    return list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))


def imports(path):
    for node in nodes(path):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_no_import_points_upward():
    upward = []
    for path in PACKAGE.rglob("*.py"):
        own = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        used = {name.split(".")[1] for name in imports(path) if name.startswith("warrantyglm.")}
        upward += [(path.name, own, name) for name in used - {own} if DEPTH[name] <= DEPTH[own]]
    assert upward == []


def module_name(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")


def imported_modules():
    """For each module, those that it imports anywhere: in functions and for type checking too."""
    paths = {module_name(path): path for path in PACKAGE.rglob("*.py")}
    del paths["warrantyglm"]  # it imports every public name on first use
    return {
        name: {n if n in paths else n.rpartition(".")[0] for n in imports(path)}
        & paths.keys() - {name}
        for name, path in paths.items()
    }


def test_there_is_no_import_circle():
    graph = imported_modules()
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(graph)


def test_the_solver_knows_nothing_of_the_statistics():
    solver = "warrantyglm.regression.solver"
    used = {n for name, ns in imported_modules().items() if name.startswith(solver) for n in ns}
    assert {n for n in used if ".regression" in n and not n.startswith(solver)} == set()


def test_nothing_private_is_used_across_packages():
    defined, used = defaultdict(set), set()
    for path in PACKAGE.rglob("*.py"):
        package = path.relative_to(PACKAGE).parts[0]
        used |= {("another", n.rpartition(".")[2]) for n in imports(path) if "._" in n}
        for node in nodes(path):
            if isinstance(node, ast.FunctionDef):
                defined[node.name].add(package)
            elif isinstance(node, ast.AnnAssign) and isinstance(node.target, ast.Name):
                defined[node.target.id].add(package)
            elif isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store):
                defined[node.attr].add(package)
            elif isinstance(node, ast.keyword) and node.arg:
                used.add((package, node.arg))
            elif isinstance(node, ast.Attribute) and getattr(node.value, "id", "") != "self":
                used.add((package, node.attr))
    private = {(p, name) for p, name in used if name[0] == "_" and not name.startswith("__")}
    foreign = {(p, n) for p, n in private if p == "another" or (defined[n] and p not in defined[n])}
    assert foreign == set()


def test_patsy_stays_behind_one_module():
    users = [p for p in PACKAGE.rglob("*.py") if any(n.startswith("patsy") for n in imports(p))]
    assert users == [PACKAGE / "formula" / "design.py"]


def test_every_subpackage_is_shipped():
    setup = configparser.ConfigParser()
    setup.read(ROOT / "setup.cfg")
    found = {".".join(path.parent.relative_to(ROOT).parts) for path in PACKAGE.rglob("__init__.py")}
    assert set(setup["options"]["packages"].split()) == found | {"warrantyglm.formulas"}


@pytest.mark.parametrize(
    "code",
    [
        "from warrantyglm.cli import main\ntry: main(['--help'])\nexcept SystemExit: pass",
        "from warrantyglm import *",
    ],
)
def test_importing_loads_no_heavy_library(code):
    heavy = "{'matplotlib', 'lifelines', 'statsmodels', 'duckdb', 'pyspark'}"
    script = f"{code}\nimport sys\nprint(sorted({heavy} & set(sys.modules)))"
    ran = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert ran.stdout.splitlines()[-1] == "[]"
