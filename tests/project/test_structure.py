"""The rules of the package's layout."""

import ast
import configparser
import subprocess
import sys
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
    {"tables"},
    {"data"},
    {"numerics"},
    {"display"},
    {"errors", "__version__"},
]
DEPTH = {name: depth for depth, names in enumerate(LAYERS) for name in names}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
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


def test_patsy_stays_behind_one_module():
    users = [p for p in PACKAGE.rglob("*.py") if any(n.startswith("patsy") for n in imports(p))]
    assert users == [PACKAGE / "numerics" / "formula.py"]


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
