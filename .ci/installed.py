"""Run every named model with the installed command, on the demo's files in the given folder."""

import subprocess
import sys
from pathlib import Path

import warrantyglm as wg

checkout, folder = Path(__file__).parents[1], Path(sys.argv[1])
assert checkout not in Path(wg.__file__).parents, "the checkout was imported, not the installation"
assert (Path(wg.__file__).parent / "py.typed").is_file()
assert "is worse" in (folder / "report.html").read_text(encoding="utf-8")

names = wg.named_models()["name"].tolist()
assert names == sorted(path.stem for path in (checkout / "formulas").glob("*.toml"))
command = ["warrantyglm", "fit", folder / "simulated_sales.csv", folder / "simulated_claims.csv"]
command += ["--as-of", "2024-12-29", "--warranty-months", "12", "--group", "plant"]
command += [word for name in names for word in ("--model", name)]
printed = subprocess.run(command, check=True, capture_output=True, text=True).stdout
assert all(question in printed for question in wg.named_models()["question"])
print(f"{len(names)} named models ran.")
