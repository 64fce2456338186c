"""The options that settle what a file leaves open."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Literal
from zoneinfo import ZoneInfo

from warrantyglm.errors import OptionError
from warrantyglm.time_axis import PeriodName
from warrantyglm.validation import check_option

Mark = Literal[".", ","]
# A name, a position from 0, a pattern such as "2024-*", or a list of those.
Sheets = str | int | Sequence[str | int] | None


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """How to read a table. Whatever is None is found from the table itself."""

    dayfirst: bool | None = None
    date_format: str | None = None  # a strptime pattern, for the columns that it fits
    decimal: Mark | None = None
    encoding: str | None = None
    delimiter: str | None = None
    sheet: Sheets = None
    numeric_time: bool = False  # times are the user's own numbers rather than dates
    timezone: str | None = None  # the zone whose calendar dates timestamps with an offset take
    time_unit: PeriodName | None = None  # what ages count, where the heading does not say
    exact_labels: bool = False  # keep apart labels that differ only in case or spaces
    fiscal_year_start: int | None = None  # the month, from 1, in which FY24 and the like begin

    def __post_init__(self) -> None:
        check_option("dayfirst", self.dayfirst, Literal[True, False, None])
        check_option("decimal", self.decimal, Literal[".", ",", None])
        check_option("exact_labels", self.exact_labels, Literal[True, False])
        if self.delimiter in ("tab", "\\t"):
            object.__setattr__(self, "delimiter", "\t")
        if self.delimiter is not None and not _is_delimiter(self.delimiter):
            raise OptionError(f'delimiter={self.delimiter!r} must be one character, such as ";".')
        if self.date_format is not None and not re.search("%[yYG]", str(self.date_format)):
            raise OptionError(
                f'date_format={self.date_format!r} must be a pattern with a year, like "%y%m%d".'
            )
        listed = isinstance(self.sheet, list | tuple) and self.sheet
        for sheet in listed or [0 if self.sheet is None else self.sheet]:
            if isinstance(sheet, bool) or not isinstance(sheet, str | Integral):
                raise OptionError(
                    f"sheet={self.sheet!r} must be a name, or a position from 0, or a list of them."
                )
        if self.fiscal_year_start not in (None, *range(1, 13)):
            raise OptionError(
                f"fiscal_year_start={self.fiscal_year_start!r} must be a month's number, such as 4 "
                "for April."
            )
        for name, look_up, example in (
            ("encoding", "a".encode, "cp1252"),
            ("timezone", ZoneInfo, "Europe/Berlin"),
        ):
            if (value := getattr(self, name)) is not None:
                try:
                    look_up(value)
                except (LookupError, ValueError, TypeError, OSError):
                    message = f'{name}={value!r} is not known. Give a name such as "{example}".'
                    raise OptionError(message) from None


def _is_delimiter(text: object) -> bool:
    return isinstance(text, str) and len(text) == 1 and text.isascii() and text not in '"\r\n\0'
