"""One function for each command. It returns what is to be printed."""

import shlex
from argparse import Namespace
from dataclasses import dataclass, replace
from pathlib import Path

import pandas as pd

from warrantyglm import prediction
from warrantyglm.cli.arguments import in_flags, make_parser
from warrantyglm.cli.inputs import input_paths, models, read, table_of
from warrantyglm.cli.totals import forecast_totals
from warrantyglm.data.simulate import AS_OF, demo_fleet
from warrantyglm.errors import OptionError
from warrantyglm.prediction.default import covers_apart
from warrantyglm.projection.protocol import Forecastable
from warrantyglm.rates import claim_rates, cost_rates
from warrantyglm.regression import compare_periods, named_models
from warrantyglm.regression.catalogue import Answer
from warrantyglm.reporting.document import flat
from warrantyglm.reporting.report import FORMATS, labelled, report_target, write_report
from warrantyglm.reporting.study import Study, a_year, cover_ends, knows_production, watch
from warrantyglm.reporting.writers.files import check_target, csv_text, write_whole
from warrantyglm.results import Result, as_text, format_number
from warrantyglm.tables import ClaimTable
from warrantyglm.tables.cover import claims_column


@dataclass(frozen=True)
class Printed:
    """`text` goes to standard output, and `aside` to standard error."""

    text: str
    aside: str = ""


def demo(options: Namespace) -> Printed:
    """Write the simulated files, and run `report` on them."""
    out = Path(options.out).expanduser()
    page = out if out.suffix.lower() in FORMATS else out / "report.html"
    try:
        page.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise OptionError(f"The folder {page.parent} cannot be made: {error.strerror}.") from None
    fleet = demo_fleet()
    known = fleet.claims[fleet.claims["report_date"] <= AS_OF]
    files = page.with_name("simulated_sales.csv"), page.with_name("simulated_claims.csv")
    for path, frame in zip(files, (fleet.sales, known), strict=True):
        write_whole(check_target(path), csv_text(frame).encode())
    words = ["report", *map(str, files), "--as-of", AS_OF]
    words += ["--warranty-months", str(fleet.warranty.months), "--out", str(page)]
    words += ["--title", "Simulated cars: warranty report"]
    written = report(make_parser().parse_args(words, Namespace(words=words))).text
    made = f"Simulated {len(fleet.sales):,} cars and {len(known):,} claims, then ran"
    return Printed(f"{made}\n  {_command(words)}\n{written}")


def check(options: Namespace) -> Printed:
    """The audit."""
    target = _csv_target(options)
    data = read(options)
    return _printed([_text(data)], target, data.audit.rows() if target else pd.DataFrame())


def rates(options: Namespace) -> Printed:
    """The curve as CSV, and how it was made on standard error."""
    target = _csv_target(options)
    curves = (cost_rates if options.cost else claim_rates)(
        table_of(read(options), options),
        options.variance,
        options.dispersion,
        options.by,
        options.bins,
        options.level,
    )
    about = f"{_text(curves, rows=0)}\n"
    if target is not None:
        return replace(_printed([], target, curves.to_frame()), aside=about)
    return Printed(csv_text(curves.to_frame()), about)


def fit(options: Namespace) -> Printed:
    """Each model's summary and tests. With no model named, the comparison of periods."""
    if options.list_models:
        entries = named_models().itertuples()
        return Printed("".join(f"{m.name}: {m.question}\n    {m.formula}\n" for m in entries))
    target = _csv_target(options)
    table = table_of(read(options), options)
    results, parts = models(table, options), []
    if not results:
        assert table.data is not None
        by = "production_period" if knows_production(table.data) else "sale"
        method = {name: getattr(options, name) for name in ("variance", "dispersion", "level")}
        if by == "sale" and table.n_sale_periods < 2:
            options.formula = ["claims ~ C(age)"]
            results = models(table, options)
        else:
            periods = compare_periods(table, by, **method)
            results, parts = [periods.fit], [_text(periods)]
    fits = [result.fit if isinstance(result, Answer) else result for result in results]
    texts = []
    for result, one in zip(results, fits, strict=True):
        texts += [_text(one, rows=0), _table(one.tidy(options.level))]
        if isinstance(result, Answer):
            texts.append(f"{result.question}\n{_text(result.test)}")
        elif one.converged and len(tests := one.tests()):
            texts.append(f"Tests, each with the other terms kept\n{_table(tests)}")
    tidy = [flat(one.tidy(options.level)).assign(formula=one.formula) for one in fits]
    return _printed([*texts, *parts], target, pd.concat(tidy))


def forecast(options: Namespace) -> Printed:
    """The claims still to come or, with `--reserve`, their cost."""
    if totals := forecast_totals(options):
        return _printed([*map(_text, totals)], _csv_target(options), totals[-1].to_frame())
    target = _csv_target(options)
    money = {
        n: rate for n in ("inflation", "discount") if (rate := getattr(options, n)) is not None
    }
    if money and not options.reserve:
        raise OptionError("--inflation and --discount go with --reserve.")
    if options.reserve and options.future_sales:
        raise OptionError("A reserve is for the units already sold. Leave out --future-sales.")
    if len(options.formula) + len(options.model) > 1:
        raise OptionError("A forecast takes one --formula or one --model.")
    table = table_of(read(options), options)
    chosen = options.formula or options.model or options.variance or options.dispersion
    basis = _chosen_basis(table, options) if chosen or options.group else table
    shared = {name: getattr(options, name) for name in ("level", "seed", "tail", "cover")}
    if options.reserve:
        result = prediction.reserve(basis, horizon=options.horizon, **shared, **money)
        return _printed([_text(result)], target, result.to_frame())
    claims = prediction.forecast(basis, _horizon(table, options), options.future_sales, **shared)
    return _printed([_text(claims)], target, claims.to_frame())


def _chosen_basis(table: ClaimTable, options: Namespace) -> Forecastable:
    # Claims under different covers stop at different ages, so they are forecast apart.
    table = covers_apart(table)
    if claims_column(table.data) and not options.formula and not options.model:
        return claim_rates(table, options.variance, options.dispersion, list(table.by))
    fitted = [m.fit if isinstance(m, Answer) else m for m in models(table, options)]
    return fitted[0] if fitted else claim_rates(table, options.variance, options.dispersion)


def monitor(options: Namespace) -> Printed:
    """The alarms."""
    target = _csv_target(options)
    table = table_of(read(options), options)
    runs = watch(table, options.alpha, options.looks, options.by, options.variance)
    alarms = [run.alarms for run in runs[::-1]]
    frame = pd.concat([part for part in alarms if len(part)] or alarms[:1], ignore_index=True)
    return _printed([_text(run) for run in runs], target, frame)


def report(options: Namespace) -> Printed:
    """The report, on the named models or on the comparison of periods."""
    target = report_target(options.out, input_paths(options))
    table = table_of(read(options), options)
    results = models(table, options)
    if not results and (options.variance or options.dispersion):
        raise OptionError(
            "In a report, --variance and --dispersion go with a --formula or --model."
        )
    study = Study(
        labelled(results or [table]),
        options.level,
        options.seed,
        options.horizon,
        _command(options.words),
        by_default=not (options.formula or options.model or options.variance or options.dispersion),
    )
    write_report(study, target, options.title, in_flags)
    return Printed(f"Wrote {target}\n")


def _horizon(table: ClaimTable, options: Namespace) -> int | None:
    ends = options.cover is not None or cover_ends(table)
    return options.horizon if ends or options.horizon is not None else a_year(table)


def _command(words: list[str]) -> str:
    return shlex.join(["warrantyglm", *words])


def _text(result: Result, rows: int | None = None) -> str:
    lines = as_text(result, rows).split("\n")
    return "\n".join(in_flags(line) if line.startswith("Note: ") else line for line in lines)


def _table(frame: pd.DataFrame) -> str:
    return flat(frame).to_string(index=False, float_format=format_number, na_rep="")


def _csv_target(options: Namespace) -> Path | None:
    if options.out is None:
        return None
    target = check_target(options.out, input_paths(options))
    if target.suffix.lower() in FORMATS:
        raise OptionError(f"{options.command} writes CSV. For {target}, use warrantyglm report.")
    return target


def _printed(texts: list[str], target: Path | None, table: pd.DataFrame) -> Printed:
    if target is not None:
        write_whole(target, csv_text(table).encode())
        texts = [*texts, f"Wrote {target}"]
    return Printed("\n\n".join(texts) + "\n")
