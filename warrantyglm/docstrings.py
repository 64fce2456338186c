"""Parameters that several public calls share, described once."""

import inspect
import re
from typing import Any, TypeVar

Documented = TypeVar("Documented")

_SHARED = """
as_of : date or number
    The last day, or number, that the files cover.
by : str or list of str, optional
    Columns to keep apart: covariates of the units or, in a table, attributes of the claims, such
    as the part that failed. `"type"` is the type of claim.
calendar : {"auto", "formula", "recent", "last"}
    Future calendar effects follow the formula, the recent year or the last period. `"auto"` takes
    the formula where it has an answer, and otherwise the recent year.
data : WarrantyData
    The result of `load`, `read_nevada` or `from_histories`.
dayfirst : bool, optional
    Whether 03/04 is 3 April, where no date in the column settles it.
date_format : str, optional
    A `strptime` pattern, such as "%y%m%d", for dates that are not recognised.
decimal : {".", ","}, optional
    The decimal mark, where no number in the column settles it.
delay : ReportingDelay, "auto" or None
    The reporting delay. `"auto"` estimates it if there are report dates; None ignores it.
delimiter, encoding : str, optional
    Those of a text file, where they are not recognised.
dispersion : {"fletcher", "pearson", "ratio", "unit"}, optional
    The estimator of σ², by default Fletcher's. Given alone, it implies `variance="quasi"`.
exact_labels : bool
    Keep apart labels that differ only in case or spaces.
family : {"weibull", "lognormal", "exponential", "gamma", "loglogistic"}
    The distribution of lifetimes.
horizon : int, optional
    The periods after `as_of`. By default, to the end of cover or of a triangle.
level : float
    The confidence level of the limits, such as 0.95.
life : scipy distribution
    The life in use, frozen, such as `scipy.stats.weibull_min(1.5, scale=40)`.
period : {"day", "week", "month", "quarter", "year"} or float, optional
    The length of a period, or a width in the data's own unit. By default a month, or 1 when the
    dates are numbers.
renewing : bool
    Whether cover starts again at each covered claim.
sales_columns, claims_columns : dict, optional
    The heading of each role that is not recognised, such as {"sale_date": "WSD"}. None says that
    no column has the role.
sales_sheet, claims_sheet, sheet : str or int, optional
    The sheet of a workbook.
seed : int
    Fixes whatever is simulated.
storage_aging : float
    ν: the pace at which a stored unit ages, as a share of that in use.
storage_rate : float
    λ: the failure rate of a stored unit, as a share of that of a used one of its age.
table : ClaimTable
    The result of `tabulate` or `ClaimTable.from_counts`.
tail : {"auto", "flat", "power", "formula"} or claim rates
    The rate at ages not yet observed: flat, a power of age, the formula carried on, or that of an
    earlier product. `"auto"` takes the formula where it has an answer, and is otherwise flat.
tail_from : int, optional
    An earlier age at which the tail starts.
time_unit : {"day", "week", "month", "quarter", "year"}, optional
    What plain numbers count, whether they are dates or ages.
timezone : str, optional
    The zone whose calendar days count, for times that carry one.
units : float
    The number of units.
variance : {"robust", "cohort", "mixed", "quasi", "poisson"}, optional
    A sandwich by unit or by sale period, unit frailty, quasi-Poisson or Poisson. The default is
    the first of them that the data allow.
warranty : Warranty, optional
    The cover. By default it has no limit.
"""
_PARAMETERS = "Parameters\n----------\n"


def _entries(text: str) -> dict[str, str]:
    """Each parameter's entry, by its name. Those that share an entry get one each."""
    found = re.findall(r"^([\w, ]+?) : (.*(?:\n    .*)+)", text, re.MULTILINE)
    return {name: f"{name} : {entry}" for names, entry in found for name in names.split(", ")}


def documented(call: Documented) -> Documented:
    """Complete a numpydoc docstring with the shared parameters that it does not describe itself."""
    target: Any = call
    if not target.__doc__:  # python -OO
        return call
    before, returns, after = inspect.cleandoc(target.__doc__).partition("Returns\n-------\n")
    summary, _, own = before.partition(_PARAMETERS)
    entries = _entries(_SHARED) | _entries(own)
    names = [name for name in inspect.signature(target).parameters if name in entries]
    listed = "\n".join(entries[name] for name in names)
    examples = after.replace("--------\n>>>", "--------\n>>> import warrantyglm as wg\n>>>", 1)
    section = f"{_PARAMETERS}{listed}\n\n" if names else ""
    target.__doc__ = summary + section + returns + examples
    return call
