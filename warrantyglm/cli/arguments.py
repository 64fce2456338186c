"""The commands' flags. Nothing heavy is imported here."""

import argparse
import math
import re
import shlex
from typing import Any

from warrantyglm import __version__

PERIODS = ("day", "week", "month", "quarter", "half-year", "year")
# The options of `load` and `read_nevada`, each of which is a flag of the same name.
FILE_OPTIONS = ("time_unit", "dayfirst", "decimal", "encoding", "delimiter", "fiscal_year_start")
TABLE_OPTIONS = (
    "date_format",
    "timezone",
    "exact_labels",
    "sales_sheet",
    "claims_sheet",
    "claims_from",
    "sales_period",
    "undated",
    "engine",
)
CHART_OPTIONS = ("layout", "cumulative", "blanks", "year", "sheet")
_VARIANCES = ("poisson", "quasi", "mixed", "robust", "cohort")
_OTHER_FLAGS = (
    "as_of",
    "period",
    "per",
    "variance",
    "dispersion",
    "horizon",
    "tail",
    "cover",
    "level",
)
_NAMED = "|".join((*FILE_OPTIONS, *TABLE_OPTIONS, *CHART_OPTIONS, *_OTHER_FLAGS))
_TRANSLATIONS: list[tuple[str, Any]] = [
    (r'\bdata\.(select|exclude)\(\{"(.+?)": \[(.+?)\]\}\)', lambda found: _choice(*found.groups())),
    (r'\btabulate with by=("[^"]+")', r"add --by \1"),
    (r'\btabulate with per="(\w+)"', r"use --per \1"),
    (r"\bTabulate with exact_age=True", "Add --exact-age"),
    (r'\b(sales|claims)_columns=\{"(\w+)": None\}', r"--\1-column \2="),
    (r'\b(sales|claims)_columns=\{"(\w+)": ([^{}]+)\}', r"--\1-column \2=\3"),
    (r"\b(sales|claims)_columns\b=?", r"--\1-column"),
    (r"\b(dayfirst|cumulative)=True or False", r"--\1 or --no-\1"),
    (r"\b(dayfirst|cumulative)=False", r"--no-\1"),
    (r"\b(dayfirst|cumulative|exact_labels)=True", lambda found: flag(found[1])),
    (
        rf"""(?<![\w(-])({_NAMED})=(["'])(\w[\w-]*)\2""",
        lambda found: f"{flag(found[1])} {found[3]}",
    ),
    (rf"(?<![\w(-])(?<!, )({_NAMED})=(?=[^\s,.)])", lambda found: f"{flag(found[1])} "),
    (rf"(?<![\w(-])({_NAMED})=(?=[\s,.]|$)", lambda found: flag(found[1])),
    (r"\bwarranty=(?=[\s,.])", "--warranty-months"),
    (r'pass cohort=("[^"]+")', r"run warrantyglm fit --model group_effect --group \1"),
    (r"Give the parts as a list,", "Name the files one by one,"),
    (r"Fit them with wg\.sales_delay\.fit_returns", "Run warrantyglm forecast on it"),
    (r"Read it with wg\.read_nevada", "Give it alone, and name any sheet with --sheet"),
    (r'(?<= )life="exponential"', 'In Python, fit_returns(life="exponential")'),
    (r"tabulate\(by=\.\.\.\)", "--by"),
    (r"data\.audit\.rows\(\)", "warrantyglm check --out FILE"),
]


def flag(name: str) -> str:
    """The flag for a Python option."""
    return f"--{name.replace('_', '-')}"


def _choice(call: str, column: str, values: str) -> str:
    name = "--only" if call == "select" else "--exclude"
    pairs = (f"{column}={value}" for value in values[1:-1].split('", "'))
    return " ".join(f"{name} {shlex.quote(pair)}" for pair in pairs)


def in_flags(message: str) -> str:
    """A message of the library, with the options that it names written as flags."""
    for pattern, replacement in _TRANSLATIONS:
        message = re.sub(pattern, replacement, message)
    return message


def make_parser() -> argparse.ArgumentParser:
    """Every command."""
    parser = argparse.ArgumentParser(
        prog="warrantyglm",
        description="Claim rates, regressions, forecasts and early warning from warranty files.",
        epilog="Start with `warrantyglm demo`. `warrantyglm COMMAND --help` lists its flags.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"warrantyglm {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str, out: str = "") -> argparse.ArgumentParser:
        usage = f"warrantyglm {name} SALES [CLAIMS ...] --as-of DATE [options]" if out else None
        made = commands.add_parser(
            name, help=purpose, description=purpose, usage=usage, allow_abbrev=False
        )
        if out:
            _inputs(made, needed=name != "fit")
            default = "report.html" if name == "report" else None
            made.add_argument("--out", metavar="FILE", default=default, help=out)
        return made

    demo = command("demo", "Write simulated sales and claims files, and the report on them.")
    demo.add_argument(
        "--out", default="demo", help="a folder, or the report's name (default: demo)"
    )

    command("check", "Audit the files: what is kept, and what is not.", "CSV of the excluded rows")

    rates = command("rates", "Print claims per unit by age, as CSV.", "write the CSV here instead")
    _estimation(rates)
    rates.add_argument("--clock", choices=("calendar", "elapsed"), default="calendar")
    rates.add_argument("--bins", type=int, metavar="WIDTH", help="pool ages by this width")
    rates.add_argument("--cost", action="store_true", help="cost per unit instead of claims")

    fit = command("fit", "Fit a regression and test its terms.", "CSV of the coefficients")
    _estimation(fit)
    _models(fit)
    fit.add_argument("--list-models", action="store_true", help="list the named models, and stop")

    forecast = command("forecast", "Forecast the claims still to come.", "CSV of the forecast")
    _estimation(forecast)
    _models(forecast)
    _horizon(forecast, "to the end of cover, or a year if cover has no end")
    forecast.add_argument(
        "--future-sales", type=_numbers, metavar="N,N,...", help="units to be sold in each period"
    )
    forecast.add_argument(
        "--tail",
        choices=("auto", "flat", "power", "formula"),
        default="auto",
        help="the rate at ages not yet observed",
    )
    forecast.add_argument("--cover", type=float, metavar="AGE", help="the last age that is covered")
    forecast.add_argument("--reserve", action="store_true", help="the cost still to be paid")
    for name in ("--inflation", "--discount"):
        forecast.add_argument(name, type=float, metavar="RATE", help="a year, for --reserve")

    monitor = command("monitor", "Find periods with too many claims.", "CSV of the alarms")
    _by(monitor, "watch each value apart (default: all claims, and each type)")
    monitor.add_argument("--variance", choices=_VARIANCES)
    monitor.add_argument(
        "--alpha", type=float, default=0.01, help="the chance of any false alarm (default: 0.01)"
    )
    monitor.add_argument(
        "--looks", type=int, default=12, help="the runs that share that chance (default: 12)"
    )

    report = command("report", "Write the report.", ".html, .xlsx or .json (default: report.html)")
    _estimation(report)
    _models(report)
    _horizon(report, "a year")
    report.add_argument("--title", default="Warranty report")
    return parser


def _inputs(parser: argparse.ArgumentParser, *, needed: bool) -> None:
    parser.add_argument(
        "sales",
        metavar="SALES",
        nargs=None if needed else "?",
        help="the sales file; alone, a Nevada chart, a row per unit, or a workbook with both",
    )
    parser.add_argument(
        "claims",
        metavar="CLAIMS",
        nargs="*",
        default=[],
        help="the claims files, oldest first; a folder or a quoted pattern may stand for any file",
    )
    parser.add_argument(
        "--more-sales",
        nargs="+",
        action="extend",
        default=[],
        metavar="FILE",
        help="further sales files",
    )
    parser.add_argument(
        "--as-of", type=_number_or_text, metavar="DATE", help="the last day included"
    )
    parser.add_argument(
        "--period",
        type=_number_or_text,
        metavar="P",
        help=f"{', '.join(PERIODS)}, or a fiscal one such as 'year from April' (default: month)",
    )
    for table in ("sales", "claims"):
        parser.add_argument(
            f"--{table}-column",
            type=_role,
            action="append",
            default=[],
            metavar="ROLE=HEADING",
            help=f"name a column of the {table} file; ROLE= says that there is none",
        )
    terms = parser.add_argument_group("the warranty and the fleet").add_argument
    terms("--warranty-months", type=int, metavar="N")
    terms("--warranty-days", type=int, metavar="N")
    terms("--warranty-usage", type=float, metavar="N", help="the limit on mileage or hours")
    terms(
        "--warranty-for",
        type=_terms,
        action="append",
        default=[],
        metavar="COLUMN=VALUE:LIMITS",
        help="other terms for some rows, such as System=Powertrain:months=60,usage=60000",
    )
    terms("--renewing", action="store_true", help="cover starts again at each claim")
    terms("--production-months", type=int, metavar="N", help="the width of a production period")
    terms("--delay", choices=("auto", "none"), default="auto", help="allow for reporting delay")
    terms("--sales-period", choices=PERIODS, help="each sales row is a whole period's total")
    terms("--undated", choices=("unsold", "unknown"), help="what units without a sale date are")
    rows = parser.add_argument_group("which rows count").add_argument
    for name, purpose in (("--only", "keep only"), ("--exclude", "leave out")):
        rows(
            name,
            type=_pair,
            action="append",
            default=[],
            metavar="COLUMN=VALUE",
            help=f"{purpose} the units or claims with this value; may be repeated",
        )
    rows("--claims-from", type=_number_or_text, metavar="DATE", help="the claims' first day")
    files = parser.add_argument_group(
        "ambiguous files (an error names the flag needed)"
    ).add_argument
    files("--dayfirst", action=argparse.BooleanOptionalAction, help="03/04 is 3 April, or is not")
    files("--date-format", metavar="PATTERN", help="such as %%y%%m%%d")
    files("--timezone", metavar="ZONE")
    files("--time-unit", choices=PERIODS, help="what plain numbers count")
    files("--decimal", choices=(".", ","), metavar="MARK", help='"." or ","')
    files("--delimiter", metavar="CHARACTER", help='or "tab"')
    files("--encoding", metavar="NAME")
    files("--exact-labels", action="store_const", const=True, help="keep North and NORTH apart")
    files("--fiscal-year-start", type=int, metavar="MONTH", help="4 if FY24 begins in April")
    for name in ("--sales-sheet", "--claims-sheet"):
        files(name, action="append", metavar="NAME", help="or a pattern; may be repeated")
    files("--engine", choices=("auto", "pandas"), help="pandas reads large files into memory")
    chart = parser.add_argument_group("Nevada charts").add_argument
    chart("--layout", choices=("calendar", "age"))
    chart("--cumulative", action=argparse.BooleanOptionalAction)
    chart("--blanks", choices=("unobserved", "zero"))
    chart("--year", type=int, help="of the first sale, for months that are only named")
    chart("--sheet", metavar="NAME")


def _by(parser: argparse.ArgumentParser, purpose: str) -> None:
    parser.add_argument("--by", action="append", default=[], metavar="COLUMN", help=purpose)


def _estimation(parser: argparse.ArgumentParser) -> None:
    _by(parser, "a column of either file, or production_period; may be repeated")
    parser.add_argument("--variance", choices=_VARIANCES)
    parser.add_argument("--dispersion", choices=("pearson", "ratio", "unit", "fletcher"))
    parser.add_argument(
        "--exact-age", action="store_true", help="allow for the rate's changing within a period"
    )
    parser.add_argument(
        "--per",
        choices=("sold", "covered"),
        default="sold",
        help="rates per unit sold (the default), or per unit still within its usage limit",
    )
    parser.add_argument("--level", type=float, default=0.95, help="of limits (default: 0.95)")


def _models(parser: argparse.ArgumentParser) -> None:
    repeated: dict[str, Any] = {"action": "append", "default": []}
    parser.add_argument("--formula", help='such as "claims ~ C(age) + C(plant)"', **repeated)
    parser.add_argument(
        "--model", metavar="NAME", help="a named model, or a .toml file", **repeated
    )
    parser.add_argument("--group", metavar="COLUMN", help="for a named model that compares groups")


def _horizon(parser: argparse.ArgumentParser, default: str) -> None:
    purpose = f"periods to forecast (default: {default})"
    parser.add_argument("--horizon", type=int, metavar="N", help=purpose)
    parser.add_argument("--seed", type=int, default=0)


def _role(text: str) -> tuple[str, str | None]:
    role, equals, heading = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f'"{text}" must be ROLE=HEADING, such as sale_date=WSD')
    return role.strip(), heading or None


def _pair(text: str) -> tuple[str, str]:
    column, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f'"{text}" must be COLUMN=VALUE, such as plant=Ulm')
    return column.strip(), value


def _terms(text: str) -> tuple[str, str, dict[str, float]]:
    limit = r"\s*(months|days|usage)=(\d+(?:\.\d+)?)\s*"
    rows, _, limits = text.rpartition(":")
    if "=" not in rows or not re.fullmatch(f"{limit}(,{limit})*", limits):
        raise argparse.ArgumentTypeError(
            f'"{text}" must be like System=Powertrain:months=60,usage=60000 (or days=N)'
        )
    given = {name: float(n) if "." in n else int(n) for name, n in re.findall(limit, limits)}
    return (*_pair(rows), given)


def _number_or_text(text: str) -> float | str:
    """Eight digits are a date, such as 20241231."""
    if re.fullmatch(r"(19|20)\d{6}", text) or not re.fullmatch(r"-?\d+(\.\d+)?", text):
        return text
    return float(text) if "." in text else int(text)


def _numbers(text: str) -> list[float]:
    try:
        numbers = [float(part) for part in text.split(",")]
    except ValueError:
        numbers = [math.nan]
    if not all(map(math.isfinite, numbers)):
        raise argparse.ArgumentTypeError(f'"{text}" must be numbers with commas, such as 500,600')
    return numbers
