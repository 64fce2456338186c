"""From the flags to audited data, tables and fitted models."""

import warnings
from argparse import Namespace
from collections.abc import Iterable
from keyword import iskeyword
from pathlib import Path
from typing import Any

from warrantyglm.cli.arguments import CHART_OPTIONS, FILE_OPTIONS, TABLE_OPTIONS, flag
from warrantyglm.data import Warranty, WarrantyData, load, read_nevada
from warrantyglm.data.cautions import wording
from warrantyglm.data.labels import MISSING
from warrantyglm.data.nevada import is_nevada
from warrantyglm.errors import DataWarning, OptionError, WarrantyWarning, warn
from warrantyglm.formula.design import columns_used
from warrantyglm.io.files.opening import files_behind
from warrantyglm.regression import RegressionFit, glm, named_model
from warrantyglm.regression.catalogue import Answer
from warrantyglm.regression.model import table_by
from warrantyglm.regression.solver.variables import Variables
from warrantyglm.reporting.study import with_few_periods
from warrantyglm.sales_delay import estimate_sales
from warrantyglm.tables import ClaimTable, tabulate

_SHEETS = ("sales_sheet", "claims_sheet")


def input_paths(options: Namespace) -> list[Path]:
    """Every file that the command reads."""
    names = (options.sales, *options.more_sales, *options.claims, *getattr(options, "model", ()))
    return [path for name in names if name for path in files_behind(name)]


def read(options: Namespace) -> WarrantyData:
    """The rows that the flags choose. What is amiss only in the others is not warned of."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", WarrantyWarning)
        data = _load(options)
        noted = set(data.notes)
        if options.production_months is not None:
            data = data.with_production_period(months=options.production_months)
        for keeps, pairs in ((True, options.only), (False, options.exclude)):
            for column in dict(pairs):
                values = [value or MISSING for name, value in pairs if name == column]
                data = _choose(data, column, values, keeps=keeps)
                noted |= set(data.notes)
    for each in caught:
        if str(each.message) not in noted:
            warnings.warn(each.message, stacklevel=2)
    said = {wording(str(each.message)) for each in caught}
    for note in data.notes:
        if wording(note) in said:
            warn(note, DataWarning)
    as_given = options.command == "check" or options.production_months is not None
    return data if as_given or data.inputs.claims.chart else with_few_periods(data)


def _choose(data: WarrantyData, column: str, values: list[str], *, keeps: bool) -> WarrantyData:
    """Commas separate values, unless the text as a whole is one."""
    choose = data.select if keeps else data.exclude
    try:
        return choose({column: values})
    except OptionError:
        if not any("," in value for value in values):
            raise
        return choose({column: [part.strip() for value in values for part in value.split(",")]})


def _warranty(options: Namespace) -> Warranty:
    default = Warranty(
        months=options.warranty_months,
        days=options.warranty_days,
        usage=options.warranty_usage,
        renewing=options.renewing,
    )
    if not options.warranty_for:
        return default
    column, *others = dict.fromkeys(name for name, _, _ in options.warranty_for)
    if others:
        raise OptionError(
            f'--warranty-for takes one column, not both "{column}" and "{others[0]}".'
        )
    terms = {value: Warranty(**limits) for _, value, limits in options.warranty_for}
    return Warranty.by(column, terms, default=None if default == Warranty() else default)


def _load(options: Namespace) -> WarrantyData:
    """Two files, one file, or a Nevada chart."""
    if options.sales is None:
        raise OptionError(
            "Name the sales and claims files: warrantyglm fit SALES CLAIMS --as-of DATE"
        )
    warranty = _warranty(options)
    general, of_tables, of_chart = (
        _given(options, names) for names in (FILE_OPTIONS, TABLE_OPTIONS, CHART_OPTIONS)
    )
    columns = _given(options, ("sales_column", "claims_column"))
    how = _given(options, ("sheet", "encoding", "delimiter"))
    sheets: dict[str, Any] = {
        name: _one_or_all(of_tables[name]) for name in _SHEETS if name in of_tables
    }
    alone = not (options.claims or options.more_sales)
    if alone and not sheets and is_nevada(options.sales, **how):
        _refuse({**of_tables, **columns}, f"{options.sales} is a Nevada chart")
        return read_nevada(
            options.sales, as_of=options.as_of, warranty=warranty, **general, **of_chart
        )
    _refuse(of_chart, f"{options.sales} is not read as a Nevada chart")
    if options.as_of is None:
        raise OptionError("Give the last day that the files cover, such as --as-of 2024-12-31.")
    return load(
        _one_or_all([options.sales, *options.more_sales]),
        _one_or_all(options.claims) if options.claims else None,
        as_of=options.as_of,
        warranty=warranty,
        sales_columns=dict(options.sales_column),
        claims_columns=dict(options.claims_column),
        **general,
        **(of_tables | sheets),
    )


def _one_or_all(names: list[str]) -> str | list[str]:
    """A single file is not put in a list, which would keep a large one from its engine."""
    return names[0] if len(names) == 1 else names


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
        per=getattr(options, "per", "sold"),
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
    built_in = Variables(table).names
    offered = [
        *table.data.covariates,
        *(n for n in table.data.claim_attributes if n not in built_in),
    ]
    known = [*built_in, *offered]
    used = (name for formula in formulas for name in columns_used(formula, known))
    return table_by(table, list(dict.fromkeys(name for name in used if name in offered)), None)


def _given(options: Namespace, names: Iterable[str]) -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(options, name)) not in (None, [])}


def _refuse(given: dict[str, Any], reason: str) -> None:
    if given:
        raise OptionError(f"{flag(next(iter(given)))} does not apply: {reason}.")
