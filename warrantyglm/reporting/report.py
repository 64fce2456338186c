"""`report`."""

import os
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from warrantyglm.data.dataset import WarrantyData
from warrantyglm.docstrings import documented
from warrantyglm.errors import OptionError, quietly
from warrantyglm.regression import RegressionFit
from warrantyglm.regression.catalogue import Answer
from warrantyglm.regression.model import GLM
from warrantyglm.reporting.cautions import cautions
from warrantyglm.reporting.document import Document, Section
from warrantyglm.reporting.sections import SECTIONS
from warrantyglm.reporting.study import Study, table_of
from warrantyglm.reporting.writers.data import to_excel, to_json
from warrantyglm.reporting.writers.files import check_target, write_whole
from warrantyglm.reporting.writers.html import to_html
from warrantyglm.results import Result

FORMATS = {".html": to_html, ".htm": to_html, ".xlsx": to_excel, ".json": to_json}
Results = Result | Sequence[Result] | Mapping[str, Result]


@documented
def report(
    results: Results,
    path: str | os.PathLike[str] = "report.html",
    *,
    title: str = "Warranty report",
    horizon: int | None = None,
    level: float = 0.95,
    seed: int = 0,
) -> Path:
    """Write findings and their evidence to a file.

    From the data behind the first result the report adds what it was not given: claims per
    thousand, the comparison of periods, alarms, a forecast and a reserve.

    Parameters
    ----------
    results : result, list or dict
        Any results; a dict names them. Several regressions are set side by side.
    path : path
        An .html page, an .xlsx workbook or .json.
    title : str
        The heading.
    horizon : int, optional
        The periods to forecast; by default a year.

    Returns
    -------
    Path
        The file that was written.

    Examples
    --------
    >>> wg.report(wg.simulate_fleet(1000).load("2024-06-30"), "report.json").name
    'report.json'
    """
    study = Study(labelled(results), level, seed, horizon)
    target = report_target(path, _input_paths(study.given.values()))
    write_report(study, target, str(title))
    return target


def write_report(
    study: Study, target: Path, title: str, reword: Callable[[str], str] = str
) -> None:
    """Write every section that has something to show. `reword` suits cautions to the user."""
    study = replace(study, placed=tuple(kind for section in SECTIONS for kind in section.shows))
    with quietly():  # each caution is printed in the report instead
        made = (Section(section.title, [*section.exhibits(study)]) for section in SECTIONS)
        evidence = [section for section in made if section.exhibits]
        findings = [finding for section in SECTIONS for finding in section.findings(study)]
        doubts = {caution: reword(caution) for caution in cautions(study)}
        document = Document(title, _heading(study), findings, doubts, evidence)
        content = FORMATS[target.suffix.lower()](document)
    write_whole(target, content)


def report_target(path: str | os.PathLike[str], inputs: Iterable[Path]) -> Path:
    """The path, if a report can be written to it."""
    target = check_target(path, inputs)
    if target.suffix.lower() not in FORMATS:
        raise OptionError(f"{target}: a report's name ends in .html, .xlsx or .json.")
    return target


def labelled(results: Results) -> dict[str, Result]:
    """The results, each under a name of its own."""
    listed: Any = results.values() if isinstance(results, Mapping) else results
    items: list[Any] = list(listed) if isinstance(results, Mapping | list | tuple) else [results]
    if not items:
        raise OptionError("There is nothing to report. Give a fit, a table or loaded data.")
    for item in items:
        if not isinstance(item, Result):
            hint = " Call .fit() first." * isinstance(item, GLM)
            raise OptionError(f"report takes results, not a {type(item).__name__}.{hint}")
    if isinstance(results, Mapping):
        return {str(label): result for label, result in results.items()}
    names = [
        "Model" if isinstance(item, RegressionFit | Answer) else item.describe().title
        for item in items
    ]
    total, so_far, named = Counter(names), Counter[str](), {}
    for name, item in zip(names, items, strict=True):
        so_far[name] += 1
        named[f"{name} {so_far[name]}" if total[name] > 1 else name] = item
    return named


def _input_paths(results: Iterable[Result]) -> list[Path]:
    tables = (table_of(result) for result in results)
    behind = [*results, *(table.data for table in tables if table is not None)]
    sources = (
        source
        for data in behind
        if isinstance(data, WarrantyData)
        for source in (data.inputs.sales, data.inputs.claims)
    )
    return [path for source in sources for path in source.paths]


def _heading(study: Study) -> dict[str, str]:
    if (table := study.source) is None:
        return {}
    facts = table.describe().facts
    heading = {name: facts[name] for name in ("as of", "units", "claims") if name in facts}
    return heading | ({} if table.warranty is None else {"warranty": str(table.warranty)})
