"""The audit of the files, and every setting."""

from collections.abc import Iterator
from dataclasses import replace
from importlib.metadata import version

import pandas as pd

from warrantyglm import __version__
from warrantyglm.data.dataset import WarrantyData
from warrantyglm.reporting.document import Exhibit
from warrantyglm.reporting.study import ReportSection, Study
from warrantyglm.tables.table import ClaimTable

_EXCLUDED_ROWS = 10_000


def _inputs(study: Study) -> Iterator[Exhibit]:
    settings: dict[str, object] = {}
    if (data := study.data) is not None:
        audit = Exhibit.of(data.audit, facts={}, notes=())
        yield replace(audit, lead="Every input row is kept, or excluded for one reason.")
        lines = data.audit.to_frame()
        if 0 < lines.loc[lines["outcome"] == "excluded", "rows"].sum() <= _EXCLUDED_ROWS:
            yield Exhibit("Excluded rows", data.audit.rows(), shown=pd.DataFrame())
        settings |= {**data.audit.describe().facts, "as of": data.as_of_text}
        settings |= {"warranty": data.warranty, **data.read_with}
        if selections := data.inputs.selections:
            settings["left out"] = "; ".join(map(str, selections))
    if (table := study.source) is not None:
        settings |= table.facts("age", "exposure", "reporting delay")
        settings["by"] = ", ".join(table.by) or "nothing"
    for label, fit in study.models.items():
        settings[f"formula ({label})"] = f"{fit.formula}, {fit.variance} variance"
    libraries = (f"{name} {version(name)}" for name in ("numpy", "scipy", "pandas", "patsy"))
    settings |= {"level": study.level, "seed": study.seed} | (
        {"command": study.command} if study.command else {}
    )
    settings["versions"] = ", ".join([f"warrantyglm {__version__}", *libraries])
    rows = [(name, str(value)) for name, value in settings.items()]
    yield Exhibit("Settings", pd.DataFrame(rows, columns=["setting", "value"]))


INPUTS = ReportSection("Data and settings", _inputs, shows=(ClaimTable, WarrantyData))
