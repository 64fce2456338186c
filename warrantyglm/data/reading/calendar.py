"""One written date taken apart, without deciding what the rest of its column must decide."""

import datetime
import re
from typing import Literal, NamedTuple

from warrantyglm.data.reading.cells import plain

EPOCH = datetime.date(1970, 1, 1).toordinal()
# Spreadsheet serials from 1970 to 2099. Smaller numbers are more likely someone's own day count.
_SERIALS = range(25_569, 73_051)
_SERIAL_9999 = 2_958_465

# English, German, French, Spanish, Italian, Portuguese and Dutch.
_NAMES = (
    "january januar janner janvier enero gennaio janeiro januari",
    "february februar fevrier febrero febbraio fevereiro februari",
    "march marz maerz mrz mars marzo marco maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dicembre dezembro",
)
MONTH_NAMES = [names.split()[0].title() for names in _NAMES]
MONTHS = {
    name[:length]: month
    for month, names in enumerate(_NAMES, 1)
    for name in names.split()
    for length in range(3, len(name) + 1)
    if name[:length] != "jui"  # juin or juillet
}
_FILLER = re.compile(
    r"^(?:mon|tues?|wed(?:nes)?|thu(?:rs?)?|fri|sat(?:ur)?|sun)(?:day)?\b\.?"
    r"|(?<=\d)(?:st|nd|rd|th)\b|\b(?:of|de)\b|(?<=^\d{4})m(?=\d\d?$)|[年月日]"
)


class Written(NamedTuple):
    """A date's fields. In the "either" form, `month` and `day` are in the order written."""

    form: Literal["day", "month", "either", "placeholder"]
    year: int
    month: int
    day: int
    short: bool = False  # three fields of two digits, so the year might be the first


def day_number(year: int, month: int, day: int) -> int | None:
    """Days since 1970, or None if the calendar has no such day."""
    try:
        return datetime.date(year, month, day).toordinal() - EPOCH
    except (ValueError, OverflowError):
        return None


def full_year(digits: str) -> int:
    """Two-digit years run from 1969 to 2068, as in POSIX."""
    year = int(digits)
    return year if len(digits) > 2 else year + (1900 if year >= 69 else 2000)


def take_apart(text: str) -> Written | None:
    """The fields of a date that has no time of day, or None if it is not a date."""
    text = plain(text)
    if number := re.fullmatch(r"(\d{1,14})([.,]\d+)?", text, re.ASCII):
        fraction = number[2] or ""
        if not re.fullmatch(r"\d\d?\.[12]\d{3}|\d{4}\.(?!00)\d\d", text):  # 03.2024, 2024.03
            return _from_number(int(number[1]), whole=not fraction.strip(".,0"))
    text = _FILLER.sub(" ", text)
    if re.search(r"[^a-z0-9 ,./'’\-–]|\d{5}", text) or text.startswith("-"):
        return None
    fields = re.findall(r"[a-z]+|\d+", text)
    shape = "".join(
        "m" if field in MONTHS else "?" if field.isalpha() else " nn?y"[len(field)]
        for field in fields
    )
    numbers = [MONTHS.get(field) or (int(field) if field.isdigit() else 0) for field in fields]
    if shape in ("nny", "nnn") and len(fields[2]) > 1:
        short = shape == "nnn" and len(fields[0]) == 2
        return Written("either", full_year(fields[2]), numbers[0], numbers[1], short)
    if shape not in _ORDERS or len(fields[_ORDERS[shape][0]]) == 1:
        return None
    year, month, *day = _ORDERS[shape]
    if not day:
        return Written("month", full_year(fields[year]), numbers[month], 1)
    return Written("day", full_year(fields[year]), numbers[month], numbers[day[0]])


# Where the year, month and day stand, by shape: y is four digits, n one or two, m a month's name.
_ORDERS = {
    **dict.fromkeys(("ynn", "ymn"), (0, 1, 2)),
    **dict.fromkeys(("nmy", "nmn"), (2, 1, 0)),
    **dict.fromkeys(("mny", "mnn"), (2, 0, 1)),
    **dict.fromkeys(("yn", "ym"), (0, 1)),
    **dict.fromkeys(("ny", "my", "mn"), (1, 0)),
}


def _from_number(number: int, *, whole: bool) -> Written | None:
    """20240213, 202402, 20240213093000 or a spreadsheet's serial."""
    if number in _SERIALS or number == _SERIAL_9999:
        date = datetime.date.fromordinal(EPOCH + number - _SERIALS.start)
        return Written("day", date.year, date.month, date.day)
    if not whole:
        return None
    if number <= 2:  # what a spreadsheet or a database holds in place of no date
        return Written("placeholder", 1900, 1, number)
    digits = str(number)
    year = int(digits[:4])
    if len(digits) not in (6, 8, 14) or not (1899 <= year <= 2199 or year in (2999, 9999)):
        return None
    if len(digits) == 6:
        return Written("month", year, int(digits[4:]), 1)
    return Written("day", year, int(digits[4:6]), int(digits[6:8]))
