"""Named models: a question, the formula that answers it and the test to read."""

import re
import tomllib
from dataclasses import dataclass
from importlib import resources
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from warrantyglm.data.dataset import WarrantyData
from warrantyglm.docstrings import documented
from warrantyglm.errors import DataError, OptionError, suggest
from warrantyglm.formula.expression import QUOTED, spelt
from warrantyglm.numerics.inference import HypothesisTest
from warrantyglm.plotting import Axes
from warrantyglm.regression.model import glm, table_by
from warrantyglm.regression.results import RegressionFit
from warrantyglm.results import Description, Result, format_number
from warrantyglm.tables.table import ClaimTable
from warrantyglm.tables.usage_limit import without_usage_warning
from warrantyglm.time_axis import PeriodLength
from warrantyglm.variance.components import Dispersion, Variance

_GROUP = "group"  # in `by` and the formula, the column that the user chooses
_TEXTS, _LISTS = ("question", "formula"), ("test", "by")


@dataclass(frozen=True, eq=False, repr=False)
class Answer(Result):
    """A named model's `fit`, and the `test` that answers its question."""

    question: str
    fit: RegressionFit
    test: HypothesisTest

    def to_frame(self) -> pd.DataFrame:
        """The coefficients."""
        return self.fit.tidy()

    def describe(self) -> Description:
        """The question, the test and the fit."""
        about, test = self.fit.describe(), self.test
        verdict = f"p = {format_number(test.pvalue)} on {test.df:,} df ({test.method})"
        facts = {"formula": self.fit.formula, f"test of {test.hypothesis}": verdict, **about.facts}
        notes = dict.fromkeys([*self.fit.table.notes, *about.notes, *test.notes])
        return Description(self.question, facts, tuple(notes))

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the calendar effect if there is one, and otherwise the fit."""
        timed = self.fit.uses_calendar
        return (self.fit.calendar_effect() if timed else self.fit).plot(ax)

    def behind(self) -> Result:
        """The fit."""
        return self.fit

    def preview(self) -> pd.DataFrame:
        return self.fit.preview()


@dataclass(frozen=True)
class NamedModel:
    """`test` lists the terms whose absence is tested, and `by` the columns that must be kept."""

    name: str
    question: str
    formula: str
    test: tuple[str, ...]
    by: tuple[str, ...] = ()

    def run(
        self,
        data: WarrantyData | ClaimTable,
        period: PeriodLength | None = None,
        group: str | None = None,
        *,
        variance: Variance | None = None,
        dispersion: Dispersion | None = None,
    ) -> Answer:
        """Tabulate as needed, fit and test. `group` names the column that `group` stands for."""
        if group is not None and _GROUP not in self.by:
            raise OptionError(f'The model "{self.name}" compares no groups. Leave out the group.')
        offered = data.covariates if isinstance(data, WarrantyData) else getattr(data, "by", ())
        if group is None and _GROUP in self.by and _GROUP not in offered:
            raise OptionError(
                f'The model "{self.name}" needs a group to compare.{suggest("", offered)}'
            )
        by = [group if name == _GROUP and group else name for name in self.by]
        formula, *terms = (_about(group, text) for text in (self.formula, *self.test))
        with without_usage_warning():
            table = table_by(data, by, period).for_comparison
        fit = glm(formula, table).fit(variance, dispersion)
        return Answer(self.question, fit, fit.test(terms))


@documented
def named_models() -> pd.DataFrame:
    """The catalogue of named models.

    Returns
    -------
    DataFrame
        Each model's `name`, `question`, `formula`, `test` and `by`.

    Examples
    --------
    >>> "season" in wg.named_models()["name"].tolist()
    True
    """
    models = [named_model(name) for name in _entries()]
    rows = [(m.name, m.question, m.formula, " + ".join(m.test), ", ".join(m.by)) for m in models]
    return pd.DataFrame(rows, columns=["name", "question", "formula", "test", "by"])


@documented
def named_model(name: str | PathLike[str]) -> NamedModel:
    """A question, the formula that answers it and the test to read.

    A formula is Python code and is run: use only files that you trust.

    Parameters
    ----------
    name : str or path
        A name from `named_models`, or a TOML file of your own.

    Returns
    -------
    NamedModel
        Call its `run` on data or a table.

    Examples
    --------
    >>> wg.named_model("trend").formula
    'claims ~ C(age) + calendar'
    """
    entries = _entries()
    if isinstance(name, str) and name in entries:
        return _read(name, entries[name], f"{name}.toml")
    if not isinstance(name, str | PathLike) or not (Path(name).suffix or Path(name).is_file()):
        raise OptionError(f'There is no model named "{name}".{suggest(name, entries)}')
    return _read(Path(name).stem, Path(name), str(name))


def _about(group: str | None, text: str) -> str:
    """A formula with the user's column in place of the word `group`, outside quotation marks."""
    words = rf"{QUOTED}|\b{_GROUP}\b"
    return re.sub(words, lambda m: spelt(group) if group and m[0] == _GROUP else m[0], text)


def _entries() -> dict[str, Any]:
    files = sorted(resources.files("warrantyglm.formulas").iterdir(), key=lambda file: file.name)
    return {file.name.removesuffix(".toml"): file for file in files if file.name.endswith(".toml")}


def _read(name: str, file: Any, shown: str) -> NamedModel:
    try:
        entry = tomllib.loads(file.read_text(encoding="utf-8-sig"))
    except (OSError, ValueError) as error:
        raise DataError(f"{shown} cannot be read as a TOML file: {error}") from None
    for key, value in entry.items():
        if key not in (*_TEXTS, *_LISTS):
            raise DataError(f'{shown}: "{key}" is not a key.{suggest(key, (*_TEXTS, *_LISTS))}')
        parts = value if key in _LISTS and isinstance(value, list) else [value]
        if not all(isinstance(part, str) for part in parts):
            form = "text in quotes" + ", or a list of such" * (key in _LISTS)
            raise DataError(f'{shown}: "{key}" must be {form}.')
        entry[key] = tuple(parts) if key in _LISTS else value
    for key in (*_TEXTS, "test"):
        if not entry.get(key):
            raise DataError(f'{shown} has no "{key}". It needs a question, a formula and a test.')
    return NamedModel(name, **entry)
