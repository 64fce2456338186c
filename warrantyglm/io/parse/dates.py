"""Columns of dates. Whether the day or the month comes first is decided for a whole column."""

import datetime
import re
from dataclasses import replace
from decimal import Decimal
from numbers import Real
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from warrantyglm.errors import DataWarning, OptionError, warn
from warrantyglm.io.options import ReadOptions
from warrantyglm.io.parse.cells import (
    MISSING,
    BadValue,
    Clues,
    DistinctValues,
    distinct,
    plain,
    spell,
    to_numpy,
)
from warrantyglm.io.parse.numbers import parse_numbers
from warrantyglm.io.parse.periods import Span, full_year, read_span
from warrantyglm.numerics.arrays import FloatArray
from warrantyglm.time_axis import MONTH_NAMES, MONTHS_IN, TimeKind, first_day, month_of

_NEEDS_FISCAL_START = "is a fiscal period. Give its year's first month, as in fiscal_year_start=4."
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
CLOCK = r"(?:[01]?\d|2[0-4]):[0-5]\d(?::\d\d(?:[.,]\d+)?)?(?:[\s\x{202f}]*[AaPp]\.?[Mm]\.?)?"
_OFFSET = r"\s*(?:Z|(?:UTC|GMT)?\s*[+-]\d\d(?::?\d\d)?|UTC|GMT)"
_TIME = (
    rf"(?:T|:|,?\s+){CLOCK}(?:{_OFFSET})?(?:\s+(?:[A-Z]{{1,4}}T|Uhr))?|T\d{{4,6}}(?:{_OFFSET})?$"
    r"|[- ]\d\d\.\d\d\.\d\d\.\d{6,9}(?: [AP]M)?$"  # Db2 and Oracle
)
# A database's empty date, and a spreadsheet's 0 shown as 0 January 1900.
_ZERO_DATE = r"0+[-/.]0+[-/.]0+|(?:0?0[-/.](?:0?1|Jan)|0?1[-/.]0?0)[-/.](?:19)?00|1900-01-00"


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


def take_apart(text: str) -> Written | None:
    """The fields of a date that has no time of day, or None if it is not a date."""
    text = plain(text)
    if number := re.fullmatch(r"(\d{1,14})([.,]\d+)?", text, re.ASCII):
        fraction = number[2] or ""
        if not re.fullmatch(r"\d\d?\.[12]\d{3}|\d{4}\.(?!00)\d\d", text):  # 03.2024, 2024.03
            return _from_number(int(number[1]), whole=not fraction.strip(".,0"))
    if (week := re.fullmatch(r"(\d{4}-?w\d\d)-?([1-7])", text)) and (span := read_span(week[1])):
        date = span.first_date(None) + datetime.timedelta(int(week[2]) - 1)
        return Written("day", date.year, date.month, date.day)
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


class Times(NamedTuple):
    """Days since 1970 or the user's own numbers. `kind` is None when every value is missing."""

    values: FloatArray
    kind: TimeKind | None
    note: str = ""


def parse_times(column: pd.Series, options: ReadOptions, clues: Clues = Clues()) -> Times:  # noqa: B008
    """Each value as a whole number of days since 1970, NaN where missing."""
    if options.numeric_time:
        times = Times(_own_numbers(column, options, clues), "number")
    elif column.dtype.kind == "M":
        times = _from_timestamps(column, options.timezone)
    else:
        times = _from_cells(column, options, clues)
    if options.time_unit == "month" and times.kind == "day" and month_starts(times.values):
        times = times._replace(kind="month")
    return times._replace(kind=None) if np.isnan(times.values).all() else times


def month_starts(days: FloatArray) -> int:
    """The number of distinct days if each is the first of its month, and otherwise 0."""
    for part in (days[:50], days):
        known = np.unique(part[~np.isnan(part)])
        if (first_day(month_of(known)) != known).any():
            return 0
    return len(known)


def day_order(column: pd.Series) -> bool | None:
    """True if a column shows that days come first, False if months do, else None."""
    if column.dtype.kind in "Miuf":
        return None
    dates = map(take_apart, _without_times(distinct(column)).text.to_pylist())
    shown = _orders_shown({i: date for i, date in enumerate(dates) if date})
    return next(iter(shown)) if len(shown) == 1 else None


def parse_as_of(value: Any, options: ReadOptions | None = None) -> tuple[float, TimeKind]:
    """The last day of the data as days since 1970, or a plain number as it is.

    A week, a month or a longer period stands for its last day.
    """
    if isinstance(value, Real | Decimal) and not isinstance(value, bool | np.timedelta64):
        if np.isfinite(float(value)):
            return float(value), "number"
    elif isinstance(value, pd.Period):
        value = value.asfreq("D", "end")
    if isinstance(value, str | datetime.date | np.datetime64 | pd.Period):
        settings = replace(options or ReadOptions(), numeric_time=False, date_format=None)
        text = spell(value).strip()
        if span := read_span(text):
            if span.fiscal and settings.fiscal_year_start is None:
                raise OptionError(f"as_of={value!r} {_NEEDS_FISCAL_START}")
            first = span.first_date(settings.fiscal_year_start).toordinal() - EPOCH
            if span.unit == "week":
                return float(first + 6), "day"
            return float(first_day(month_of(first) + MONTHS_IN[span.unit]) - 1), "day"
        try:
            if re.fullmatch(r"\d{1,5}(\.\d*)?", text):
                raise BadValue("A number must be given as a number, not as text.")
            times = parse_times(pd.Series([text]), settings)
        except BadValue as error:
            raise OptionError(
                f"as_of={error.ambiguity or repr(value) + ' is not a date'}. Write it as in "
                'as_of="2024-12-31", or as a plain number if the times are numbers.'
            ) from None
        if times.kind == "month":
            return float(first_day(month_of(times.values[0]) + 1) - 1), "day"
        if times.kind:
            return float(times.values[0]), "day"
    raise OptionError(
        f'as_of={value!r} must be the last day that the data cover, such as "2024-12-31", '
        "or a number if the times are numbers."
    )


def _own_numbers(column: pd.Series, options: ReadOptions, clues: Clues) -> FloatArray:
    try:
        numbers = parse_numbers(column, "number", options.decimal, clues)
    except BadValue as error:
        cells = _without_times(distinct(column.iloc[[error.position]]))
        if len(cells.text) and take_apart(cells.text[0].as_py()):
            problem = 'is a date, but as_of is a number. Give it as a date: as_of="2024-12-31".'
            raise BadValue(f"{cells.quote(0)} {problem}", error.position) from None
        raise
    # Differences of 20240213 and the like are not ages.
    if np.fmin.reduce(numbers, initial=np.inf) >= 195001 and len(
        known := pd.unique(numbers[numbers > 0])
    ):
        dates = (take_apart(spell(number)) for number in known)
        if all(d and d.year < 9999 and day_number(d.year, d.month, d.day) for d in dates):
            raise BadValue(
                f'"{spell(known[0])}" looks like a date, but as_of is a number. Give it as a '
                'date: as_of="2024-12-31".',
                int(np.argmax(numbers > 0)),
            )
    return numbers


def _from_timestamps(column: pd.Series, timezone: str | None) -> Times:
    if isinstance(column.dtype, pd.ArrowDtype):
        column = pd.Series(pa.array(column).to_pandas(date_as_object=False))
    in_utc = not timezone and str(getattr(column.dtype, "tz", "")) in ("UTC", "Etc/UTC")
    if isinstance(column.dtype, pd.DatetimeTZDtype):
        column = (column.dt.tz_convert(timezone) if timezone else column).dt.tz_localize(None)
    stamps = column.to_numpy()
    ticks_a_day = np.timedelta64(1, "D").astype(stamps.dtype.str.replace("M", "m")).astype(np.int64)
    days = (stamps.view(np.int64) // ticks_a_day).astype(float)
    days[missing := np.isnat(stamps)] = np.nan
    if not in_utc:
        return Times(days, "day")
    minutes = np.unique(stamps[~missing].view(np.int64) % ticks_a_day // (ticks_a_day // 1440))
    # Midnight in one zone east of UTC is one time of the afternoon, or two with summer time.
    if len(minutes) and minutes[0] > 600 and minutes[-1] != 720 and np.ptp(minutes) in (0, 60):
        clock = f"{minutes[-1] // 60}:{minutes[-1] % 60:02}"
        note = (
            f"timestamps are at {clock} UTC, which is midnight further east. If they were local "
            'dates, each is read a day early. Pass timezone= with their zone, or timezone="UTC".'
        )
        warn(f"A column's {note}", DataWarning)
        return Times(days, "day", f"the {note}")
    return Times(days, "day", "timestamps are dated in UTC; pass timezone= for another zone.")


def _from_cells(column: pd.Series, options: ReadOptions, clues: Clues) -> Times:
    cells, note = distinct(column), ""
    if options.date_format and (times := _from_format(cells, options.date_format)):
        return times
    zoned = cells.match(rf".*\d(?:T|\s+){CLOCK}{_OFFSET}")
    if zoned.any() and options.timezone:
        cells = _in_zone(cells, zoned, options.timezone)
    elif zoned.any():
        note = "each timestamp keeps the date written; pass timezone= for the dates in one zone."
    cells = _without_times(cells)
    filled = ~(cells.among(MISSING) | cells.match(_ZERO_DATE))
    if clues.from_1904 and (serials := cells.typed & cells.match(r"\d{5}(?:\.\d+)?")).any():
        problem = "could count days from 1900 or, like this workbook, 1904. Format it as a date."
        raise cells.refuse(serials.argmax(), problem)
    if spans := _from_spans(cells, filled, options):
        return spans
    dates: dict[int, Written] = {}
    texts = cells.text.filter(filled).to_pylist()
    for index, text in zip(np.flatnonzero(filled).tolist(), texts, strict=True):
        if (date := take_apart(text)) is None:
            raise cells.refuse(index, _not_a_date(text), wrong_type=True)
        dates[index] = date
    kind = _kind(cells, dates)
    dayfirst, reason = _choose_order(cells, dates, options.dayfirst, clues)
    days = np.full(len(cells.text), np.nan)
    for index, (form, year, month, day, _) in dates.items():
        if form == "either" and dayfirst:
            month, day = day, month
        number = day_number(year, month, day)
        if number is None and form != "placeholder":
            raise cells.refuse(
                index, "is not a date in the calendar. Correct or empty it.", wrong_type=True
            )
        days[index] = np.nan if number is None else number
    return Times(cells.spread(days), kind, note or reason)


def _from_spans(cells: DistinctValues, filled: np.ndarray, options: ReadOptions) -> Times | None:
    """Read a column of weeks or longer periods, each as its start; None if it holds none."""
    places = np.flatnonzero(filled)
    if not len(places) or not (first := _span(cells.text[int(places[0])].as_py())):
        return None
    days = np.full(len(cells.text), np.nan)
    for index, text in zip(places, cells.text.filter(filled).to_pylist(), strict=True):
        if (span := _span(text)) is None or span.unit != first.unit:
            problem = f"is not a {first.unit} like {cells.quote(places[0])}."
            raise cells.refuse(index, f"{problem} Write the whole column one way.")
        if span.fiscal and options.fiscal_year_start is None:
            raise cells.refuse(index, _NEEDS_FISCAL_START)
        days[index] = span.first_date(options.fiscal_year_start).toordinal() - EPOCH
    if first.unit == "week":
        return Times(cells.spread(days), "day", "each week is read as its Monday, by ISO 8601.")
    if first.unit == "month":
        return Times(cells.spread(days), "month")
    period: str = first.unit
    if first.fiscal and (start := options.fiscal_year_start or 1) > 1:
        period += f" from {MONTH_NAMES[start - 1]}"
    return Times(cells.spread(days), "month", _coarse(cells.quote(places[0]), first.unit, period))


def _span(text: str) -> Span | None:
    if re.fullmatch(r"\d{4}-\d\d-\d\d/\d{4}-\d\d-\d\d", text):  # how pandas writes a week
        first, last = (day_number(*map(int, end.split("-"))) for end in text.split("/"))
        if first is not None and last == first + 6:
            middle = datetime.date.fromordinal(EPOCH + first + 3).isocalendar()
            return Span("week", middle.year, middle.week, False)
    return read_span(text)


def _coarse(example: str, unit: str, period: str) -> str:
    note = (
        f"each {unit}, such as {example}, is read as its first month. Ages hold only in whole "
        f'{unit}s, so tabulate with period="{period}", and end as_of with a {unit}.'
    )
    warn(note[0].upper() + note[1:], DataWarning)
    return note


def _without_times(cells: DistinctValues) -> DistinctValues:
    """Drop the time of day, which leaves far fewer distinct values."""
    dates = pc.replace_substring_regex(cells.text, _TIME, "").dictionary_encode()
    codes = to_numpy(dates.indices)
    typed = np.zeros(len(dates.dictionary), bool)
    typed[codes[cells.typed]] = True
    return DistinctValues(np.append(codes, -1)[cells.codes], dates.dictionary, typed)


def _in_zone(cells: DistinctValues, zoned: np.ndarray, timezone: str) -> DistinctValues:
    text = pd.Series(to_numpy(cells.text), dtype=object)
    iso = text[zoned].str.replace(r"\s*(UTC|GMT)\s*(?=[+-])", "", regex=True)
    iso = iso.str.replace(r"\s*(UTC|GMT)$", "Z", regex=True)
    stamps = pd.to_datetime(iso, format="ISO8601", utc=True, errors="coerce")
    # Year 9999 means "never" in any zone, and moving it would leave the calendar.
    far = ~iso.str.match(r"19[1-9]|2[01]") & iso.str.match(r"\d{4}-")
    if (bad := stamps.isna() & ~far).any():
        problem = "cannot be moved to another time zone. Write it as in 2024-02-13T09:30+01:00."
        raise cells.refuse(bad.idxmax(), problem)
    text.update(stamps[~far].dt.tz_convert(timezone).dt.strftime("%Y-%m-%d").astype(object))
    return replace(cells, text=pa.array(text, pa.string()))


def _from_format(cells: DistinctValues, pattern: str) -> Times | None:
    """Read a column by `date_format`, if any of it fits. Then all of it must."""
    days = np.full(len(cells.text), np.nan)
    filled = ~cells.among(MISSING)
    # A number has lost its leading zero, and strptime would then split it in the wrong place.
    width = len(datetime.date(2000, 10, 10).strftime(pattern))
    # strptime passes over a week's number unless it is told a day of that week.
    weekly = bool(re.search("%[UWV]", pattern)) and not re.search("%[djwuaA]", pattern)
    weekday = ("|Sun" if "%U" in pattern else "|Mon") * weekly
    full = (pattern.replace("%Y", "%G") if "%V" in pattern else pattern) + "|%a" * weekly
    for index, text in enumerate(cells.text.to_pylist()):
        if text.isdigit() and len(text) == width - 1:
            text = "0" + text
        try:
            date = datetime.datetime.strptime(text + weekday, full)
        except (ValueError, re.error):
            continue
        if not text.isdigit() or len(text) == width:
            days[index] = day_number(date.year, date.month, date.day)
    if np.isnan(days).all():
        return None
    if (bad := filled & np.isnan(days)).any():
        raise cells.refuse(bad.argmax(), f'does not fit date_format="{pattern}", as others do.')
    if weekly:
        return Times(cells.spread(days), "day", "each week is read as its first day.")
    if not re.search("%[mbBjUWV]", pattern):
        return Times(
            cells.spread(days), "month", _coarse(cells.quote(filled.argmax()), "year", "year")
        )
    return Times(cells.spread(days), "day" if re.search("%[djwuaA]", pattern) else "month")


def _not_a_date(text: str) -> str:
    if re.fullmatch(r"[-+]?[\d.,]+", text):
        return (
            "is a number, but not a date such as 20240213, 202402 or a spreadsheet's 45335. "
            "If the times are plain numbers, give as_of as a number too; otherwise pass "
            'date_format=, such as "%y%m%d".'
        )
    if span := _span(text):
        return f"is a {span.unit}, unlike the dates above it. Write the whole column one way."
    if re.fullmatch(r"(?i).*(\b|\d)[qw]\d.*", text):
        return "is not a week or a quarter of the calendar. Write it as in 2024-W07 or 2024Q1."
    if take_apart(f"{text} 2000"):
        return "has no year. Write dates in full, as in 2024-02-13."
    return "is not a date. Correct or empty it, or describe the column with date_format=."


def _kind(cells: DistinctValues, dates: dict[int, Written]) -> TimeKind:
    first = {date.form: index for index, date in reversed(dates.items())}
    if first.keys() == {"placeholder"} and any(date.day for date in dates.values()):
        raise cells.refuse(first["placeholder"], _not_a_date("1"))
    days = [i for i, date in dates.items() if date.form in ("day", "either")]
    real_days = [i for i in days if 1900 < dates[i].year < 2999]
    if "month" in first and real_days:
        raise cells.refuse(
            first["month"],
            f"is only a month, but {cells.quote(real_days[0])} is a full date. "
            "Write the whole column one way.",
        )
    return "month" if "month" in first else "day"


def _orders_shown(dates: dict[int, Written]) -> dict[bool, int]:
    """For day-first (True) and month-first, the first value that can only be read that way."""
    return {
        date.month > 12: index
        for index, date in reversed(dates.items())
        if date.form == "either"
        and min(date.month, date.day) <= 12 < max(date.month, date.day) < 32
    }


def _choose_order(
    cells: DistinctValues, dates: dict[int, Written], given: bool | None, clues: Clues
) -> tuple[bool, str]:
    """The option decides; then any value that reads only one way; then the other date columns."""
    either = {index: date for index, date in dates.items() if date.form == "either"}
    if not either:
        return False, ""
    _check_not_half_converted(cells, dates, either)
    if given is None:
        _check_year_is_last(cells, either)
    shown = _orders_shown(either)
    if len(shown) == 2:
        raise cells.refuse(
            shown[False],
            f"has the month first but {cells.quote(shown[True])} has the day first. "
            "Write the whole column one way.",
        )
    if given is not None and (not given) in shown:
        which = "month" if given else "day"
        raise cells.refuse(shown[not given], f"has the {which} first, but dayfirst={given}.")
    if given is not None:
        return given, ""
    # 13.03.2024 says nothing of 04/05/2024, which another system wrote.
    texts = cells.text.take(list(either)).to_pylist()
    marks = {index: re.sub(r"[\d\s]", "", text) for index, text in zip(either, texts, strict=True)}
    settled = {marks[index] for index, date in either.items() if max(date[2:4]) > 12}
    for index, date in either.items():
        if date.month != date.day and min(date[2:4]) >= 1 and marks[index] not in settled:
            if not shown and (elsewhere := clues.dayfirst()) is not None:
                which = "day" if elsewhere else "month"
                return elsewhere, f"read with the {which} first, like the table's other dates."
            readings = (
                f"could be {date.month} {MONTH_NAMES[date.day - 1]} or {date.day} "
                f"{MONTH_NAMES[date.month - 1]}"
            )
            raise cells.refuse(
                index,
                f"{readings}, and no row {'written that way ' * bool(shown)}settles it. "
                "Pass dayfirst=True or False.",
                ambiguity=readings,
            )
    return True in shown, ""


def _check_year_is_last(cells: DistinctValues, either: dict[int, Written]) -> None:
    """Refuse 24-03-15 when reading the year first works too and gives no more years."""
    dates = either.values()
    if all(d.short and day_number(2000 + d.month, d.day, d.year % 100) for d in dates):
        first, last = [d.month for d in dates], [d.year for d in dates]
        if max(first) > 12 and np.ptp(first) <= np.ptp(last):
            raise cells.refuse(
                next(iter(either)),
                "could have its year first or last. Pass dayfirst=True, or a date_format= such "
                'as "%y-%m-%d".',
            )


def _check_not_half_converted(
    cells: DistinctValues, dates: dict[int, Written], either: dict[int, Written]
) -> None:
    """A spreadsheet set to the other order converts days up to 12, wrongly, and leaves the rest."""
    real = {
        i: d for i, d in dates.items() if d.form == "day" and d.day != d.month and d.year < 2999
    }
    # Saved as text, the converted dates look like any others, so it takes more of them to tell.
    enough = cells.typed[list(real)].sum() >= 2 or len(real) >= 5
    left_as_text = all(max(date.month, date.day) > 12 for date in either.values())
    if enough and left_as_text and all(date.day <= 12 for date in real.values()):
        raise cells.refuse(
            next(iter(either)),
            "stands among dates that all fall on days 1 to 12: a spreadsheet has probably "
            "swapped their days and months. Read the original export, or retype the dates.",
        )
