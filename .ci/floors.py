"""Print the lowest version of each library that setup.cfg allows, as constraints for pip."""

import re
from pathlib import Path

setup = (Path(__file__).parents[1] / "setup.cfg").read_text(encoding="utf-8")
for name, version in re.findall(r"(?m)^ +([\w-]+)>=([\d.]+)$", setup):
    print(f"{name}=={version}")
