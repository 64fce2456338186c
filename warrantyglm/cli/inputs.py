"""From the flags to audited data, tables and fitted models."""

from argparse import Namespace
from collections.abc import Iterable
from keyword import iskeyword
from pathlib import Path
from typing import Any

from warrantyglm.cli.arguments import CHART_OPTIONS, FILE_OPTIONS, TABLE_OPTIONS, flag
from warrantyglm.data import Warranty, WarrantyData, load, read_nevada
from warrantyglm.data.nevada import is_nevada
from warrantyglm.errors import OptionError
from warrantyglm.formula.design import columns_used
from warrantyglm.regression import RegressionFit, glm, named_model
from warrantyglm.regression.catalogue import Answer
from warrantyglm.regression.model import table_by
from warrantyglm.regression.solver.variables import Variables
from warrantyglm.reporting.study import with_few_periods
from warrantyglm.sales_delay import estimate_sales
from warrantyglm.tables import ClaimTable, tabulate


def input_paths(options: Namespace) -> list[Path]:
    """Every file that the command reads."""
    names = (options.sales, options.claims, *getattr(options, "model", ()))
    return [Path(name).expanduser() for name in names if name]


def read(options: Namespace) -> WarrantyData:
    """Load two files, one file, or a Nevada chart."""
    if options.sales is None:
        raise OptionError(
            "Name the sales and claims files: warrantyglm fit SALES CLAIMS --as-of DATE"
        )
    warranty = Warranty(
        months=options.warranty_months,
        days=options.warranty_days,
        usage=options.warranty_usage,
        renewing=options.renewing,
    )
    general, of_tables, of_chart = (
        _given(options, names) for names in (FILE_OPTIONS, TABLE_OPTIONS, CHART_OPTIONS)
    )
    columns = _given(options, ("sales_column", "claims_column"))
    how = _given(options, ("sheet", "encoding", "delimiter"))
    if options.claims is None and is_nevada(options.sales, **how):
        _refuse({**of_tables, **columns}, f"{options.sales} is a Nevada chart")
        return read_nevada(
            options.sales, as_of=options.as_of, warranty=warranty, **general, **of_chart
        )
    _refuse(of_chart, f"{options.sales} is not read as a Nevada chart")
    if options.as_of is None:
        raise OptionError("Give the last day that the files cover, such as --as-of 2024-12-31.")
    data = load(
        options.sales,
        options.claims,
        as_of=options.as_of,
        warranty=warranty,
        sales_columns=dict(options.sales_column),
        claims_columns=dict(options.claims_column),
        **general,
        **of_tables,
    )
    if options.production_months is not None:
        return data.with_production_period(months=options.production_months)
    return data if options.command == "check" else with_few_periods(data)


def table_of(data: WarrantyData, options: Namespace) -> ClaimTable:
    """The counts by the `--by` columns. Unknown sale dates are estimated."""
    return tabulate(
        data,
        options.period,
        options.by,
        None if options.delay == "none" else "auto",
        clock=getattr(options, "clock", "calendar"),
        sales=estimate_sales(data) if options.undated == "unknown" else None,
        exact_age=getattr(options, "exact_age", False),
    )


def models(table: ClaimTable, options: Namespace) -> list[RegressionFit | Answer]:
    """A fit for each `--model` and `--formula`; with neither, one for the `--by` columns."""
    if options.group is not None and not options.model:
        raise OptionError("--group goes with --model. Use --by, or name the column in --formula.")
    method = {"variance": options.variance, "dispersion": options.dispersion}
    formulas = options.formula
    if options.by and not formulas and not options.model:
        formulas = [" + ".join(["claims ~ C(age)", *map(_factor, options.by)])]
    named = [named_model(name) for name in options.model]
    # Models that share one table can be ranked.
    table = _with_columns(table, formulas)
    groups = [options.group if "group" in m.by or len(named) == 1 else None for m in named]
    return [
        *(m.run(table, group=group, **method) for m, group in zip(named, groups, strict=True)),
        *(glm(formula, table).fit(**method) for formula in formulas),
    ]


def _factor(heading: str) -> str:
    """A formula's term for the levels of a column, with its heading quoted as text."""
    plain = heading.isidentifier() and heading.isascii() and heading not in ("C", "Q")
    return f"C({heading})" if plain and not iskeyword(heading) else f"C(Q({heading!r}))"


def _with_columns(table: ClaimTable, formulas: list[str]) -> ClaimTable:
    assert table.data is not None
    offered = [*table.data.covariates, *table.data.claim_attributes]
    known = [*Variables(table).names, *offered]
    used = (name for formula in formulas for name in columns_used(formula, known))
    return table_by(table, list(dict.fromkeys(name for name in used if name in offered)), None)


def _given(options: Namespace, names: Iterable[str]) -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(options, name)) not in (None, [])}


def _refuse(given: dict[str, Any], reason: str) -> None:
    if given:
        raise OptionError(f"{flag(next(iter(given)))} does not apply: {reason}.")
