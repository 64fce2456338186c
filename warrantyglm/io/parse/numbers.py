"""Numbers as people write them: 1,027 and 1.027,50, currency signs, credits in brackets."""

import re
import unicodedata
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from warrantyglm.io.options import Mark
from warrantyglm.io.parse.cells import (
    MISSING,
    BadValue,
    Clues,
    DistinctValues,
    distinct,
    floats,
    is_numeric,
    to_numpy,
)
from warrantyglm.numerics.arrays import FloatArray

Quantity = Literal["number", "count", "money", "usage", "age"]

_SIGNS = {
    "$": "USD",
    "us$": "USD",
    "€": "EUR",
    "euro": "EUR",
    "£": "GBP",
    "¥": "JPY",
    "円": "JPY",
    "₹": "INR",
    "rs": "INR",
    "₩": "KRW",
    "₽": "RUB",
    "₺": "TRY",
    "元": "CNY",
    "rmb": "CNY",
    "c$": "CAD",
    "ca$": "CAD",
    "a$": "AUD",
    "au$": "AUD",
    "nz$": "NZD",
    "r$": "BRL",
    "hk$": "HKD",
    "s$": "SGD",
    "mx$": "MXN",
    "zł": "PLN",
    "kč": "CZK",
    "fr": "CHF",
    "kr": "kr",
}
_CODES = re.findall(
    r"\w+",
    "AED ARS AUD BRL CAD CHF CLP CNY COP CZK DKK EGP EUR GBP HKD HUF IDR ILS INR JPY KRW KWD MXN "
    "MYR NGN NOK NZD PHP PKR PLN RON RUB SAR SEK SGD THB TRY TWD UAH USD VND ZAR",
)
CURRENCIES = _SIGNS | {code.lower(): code for code in _CODES}
# What may stand beside a number, and the unit it means.
UNITS: dict[Quantity, dict[str, str]] = {
    "number": {},
    "money": CURRENCIES,
    "count": dict.fromkeys(("pc", "pcs", "ea", "unit", "units", "stk"), "pieces"),
    "age": dict.fromkeys(("d", "day", "days"), "days"),
    "usage": {
        **dict.fromkeys(("km", "kms"), "km"),
        **dict.fromkeys(("mi", "mile", "miles"), "miles"),
        **dict.fromkeys(("h", "hr", "hrs", "hours"), "hours"),
        "cycles": "cycles",
    },
}

_EXPONENT = r"(?:[eE][-+]?\d{1,3})?"
_PLAIN = rf"-?(?:\d+\.?\d*|\.\d+){_EXPONENT}"
_EITHER = r"[1-9]\d{0,2}[.,]\d{3}"  # a thousand and something, or one and something
_PARTS = re.compile(rf"(\D*?)((?:\d[\d.,' ]*\d|\d|(?<![A-Za-z])[.,]\d+){_EXPONENT})(\D*)", re.ASCII)
_SEPARATORS: dict[Mark, str] = {".": ",", ",": "."}  # of thousands, for each decimal mark
_FORMS: dict[Mark, re.Pattern[str]] = {
    mark: re.compile(
        rf"(?:\d*|[1-9]\d{{0,2}}([{other}' ])(?:\d{{2}}\1)*\d{{3}}(?:\1\d{{3}})*)"
        rf"(?:[{mark}]\d+)?{_EXPONENT}"
    )
    for mark, other in _SEPARATORS.items()
}
_TYPOGRAPHY = str.maketrans("−–’", "--'")


class _Written(NamedTuple):
    sign: int
    digits: str
    unit: str
    marks: tuple[Mark, ...]  # the decimal marks under which the digits make sense


def parse_numbers(
    column: pd.Series,
    quantity: Quantity = "number",
    decimal: Mark | None = None,
    clues: Clues = Clues(),  # noqa: B008
) -> FloatArray:
    """Each value as a float, NaN where missing. The decimal mark is one for the whole column."""
    if is_numeric(column) or (quantity == "count" and column.dtype.kind == "b"):
        values = floats(column)
    elif column.dtype.kind == "m" and quantity == "age":
        values = floats(column / pd.Timedelta(days=1))
    else:
        cells = distinct(column)
        values = cells.spread(_parse(cells, quantity, decimal, clues))
    if (infinite := np.isinf(values)).any():
        at = int(infinite.argmax())
        raise BadValue(
            f'"{column.iloc[at]}" is not a finite number. Correct or empty it.', at, wrong_type=True
        )
    return values


def decimal_mark(column: pd.Series) -> Mark | None:
    """The decimal mark that a column of text shows, if it shows exactly one."""
    if is_numeric(column):
        return None
    cells = distinct(column)
    texts = cells.text.filter(~cells.typed).to_pylist()
    marks = {each.marks[0] for each in map(_split, texts) if each and len(each.marks) == 1}
    return marks.pop() if len(marks) == 1 else None


def _parse(
    cells: DistinctValues, quantity: Quantity, decimal: Mark | None, clues: Clues
) -> FloatArray:
    values = np.full(len(cells.text), np.nan)
    filled, simple = ~cells.among(MISSING), cells.match(_PLAIN)
    ready = simple & cells.typed
    if decimal != "," and (simple | ~filled).all():
        doubtful = decimal is None and cells.match(_EITHER).any()
        if not doubtful or (simple & ~cells.match(rf"-?(?:\d+|{_EITHER})")).any():
            ready = simple
    values[ready] = to_numpy(cells.text.filter(ready).cast(pa.float64()))
    written: dict[int, _Written] = {}
    rest = filled & ~ready
    for index, text in zip(np.flatnonzero(rest), cells.text.filter(rest).to_pylist(), strict=True):
        each = _split(text)
        if each is None or not each.marks or (each.unit and each.unit not in UNITS[quantity]):
            raise cells.refuse(index, _not_a_number(text), wrong_type=True)
        written[int(index)] = each
    _check_one_unit(cells, written, quantity)
    mark = _choose_mark(cells, written, quantity, decimal, clues)
    table = str.maketrans({".": None, ",": None, "'": None, " ": None} | {mark: "."})
    values[rest] = [each.sign * float(each.digits.translate(table)) for each in written.values()]
    return values


def _split(text: str) -> _Written | None:
    """Take the sign and the unit off a number."""
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).translate(_TYPOGRAPHY)
    if ledger := re.fullmatch(r"(?i)([^-+()]*\d[^-+()]*?)(?<![a-z])([cd])r\.?", text):
        text = "-" * (ledger[2].lower() == "c") + ledger[1]  # 12.50 CR is a credit
    if re.fullmatch(r"[^-\d]+-|-[^-\d]+", text):  # an accountant's zero: $ -
        text = text.replace("-", "0")
    if not (parts := _PARTS.fullmatch(re.sub(r"(?<=\d)[.,]-+$", "", text))):  # 12,- is twelve
        return None
    before, digits, after = parts.groups()
    signs = re.sub(r"[^-+()]", "", before) + "0" + re.sub(r"[^-+()]", "", after)
    if signs not in ("0", "+0", "-0", "0-", "(0)"):
        return None
    unit = re.sub(r"[-+() ]", "", before + after).rstrip(".").lower()
    marks = tuple(mark for mark, form in _FORMS.items() if form.fullmatch(digits))
    return _Written(1 if signs in ("0", "+0") else -1, digits, unit, marks)


def _not_a_number(text: str) -> str:
    if text.startswith("="):
        return "is a formula with no saved result. Open the workbook and save it again."
    return "is not a number. Correct it, or empty the cell."


def _check_one_unit(
    cells: DistinctValues, written: dict[int, _Written], quantity: Quantity
) -> None:
    first: dict[str, int] = {}
    for index, each in written.items():
        if each.unit:
            first.setdefault(UNITS[quantity][each.unit], index)
    if len(first) > 1:
        (unit, index), (other_unit, other) = list(first.items())[:2]
        what = "currency" if quantity == "money" else "unit"
        raise cells.refuse(
            other,
            f"is in {other_unit} but {cells.quote(index)} is in {unit}. "
            f"Convert the column to one {what}.",
        )


def _choose_mark(
    cells: DistinctValues,
    written: dict[int, _Written],
    quantity: Quantity,
    given: Mark | None,
    clues: Clues,
) -> Mark:
    """The option decides; then any value that reads only one way; then the rest of the file."""
    shown = {each.marks[0]: i for i, each in reversed(written.items()) if len(each.marks) == 1}
    if given:
        for mark in shown.keys() - {given}:
            raise cells.refuse(
                shown[mark], f'is not a number with decimal="{given}".', wrong_type=True
            )
        return given
    if len(shown) == 2:
        raise cells.refuse(
            shown[","],
            f"has a decimal comma but {cells.quote(shown['.'])} has a decimal point. "
            "Write the whole column one way.",
        )
    if shown:
        return next(iter(shown))
    doubtful = {i: each.digits for i, each in written.items() if re.fullmatch(_EITHER, each.digits)}
    if not doubtful:
        return "."
    if elsewhere := clues.decimal():
        return elsewhere
    index, digits = next(iter(doubtful.items()))
    separators = {each[-4] for each in doubtful.values()}
    # Some systems write every quantity with three decimals: 1.000 is then one piece.
    padded = len(doubtful) == len(written) and all(d.endswith("000") for d in doubtful.values())
    fractions = quantity == "count" and not padded
    if len(separators) == 1:
        if fractions and clues.continental:
            return "," if separators == {"."} else "."
        # Costs and odometers seldom have three decimals, and often a point between thousands.
        grouped = fractions or quantity in ("money", "usage")
        if not clues.continental and not (grouped and separators == {"."}):
            return "."
    whole = int(digits[:-4] + digits[-3:])
    raise cells.refuse(
        index,
        f"could be {whole} or {whole / 1000:g}, and no row settles it. "
        'Pass decimal="." or decimal="," to name the decimal mark.',
    )
