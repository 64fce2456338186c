"""SAS data sets and transport files, through pyreadstat."""

import io
import re

import pandas as pd

from warrantyglm.errors import DataError

_DATA_SET = bytes(12) + bytes.fromhex("c2ea8160b31411cfbd92080009c7318c181f1011")
_TRANSPORT = rb"HEADER RECORD\*{7}LIB(?:RARY|V8  ) HEADER RECORD"


def is_sas(data: bytes) -> bool:
    """Whether a file is a sas7bdat or an xpt."""
    return data.startswith(_DATA_SET) or bool(re.match(_TRANSPORT, data))


def read_sas(data: bytes, name: str) -> pd.DataFrame:
    """The table under its variables' names. Their formats say which numbers are dates."""
    try:
        import pyreadstat
    except ImportError:
        raise DataError(
            f'{name} is a SAS file. To read it, run: pip install "warrantyglm[sas]"'
        ) from None
    read = pyreadstat.read_sas7bdat if data.startswith(_DATA_SET) else pyreadstat.read_xport
    try:
        frame, about = read(io.BytesIO(data), disable_datetime_conversion=True)
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, ValueError) as error:
        raise DataError(f"{name} cannot be read as a SAS file ({error}).") from None
    for column, form in about.original_variable_types.items():
        if frame[column].dtype.kind == "f" and (ticks_a_day := _ticks_a_day(form or "")):
            days = frame[column].to_numpy() // ticks_a_day - 3653  # SAS counts from 1960
            frame[column] = days.astype("datetime64[D]").astype("datetime64[s]")
    return frame


def _ticks_a_day(form: str) -> int | None:
    if re.match(r"(?i)datetime|dateampm|dt|mdyampm|nldatm|[ebi]s?8601d[nt]", form):
        return 86_400
    dates = r"date|ddmmyy|mmddyy|yymm|mmyy|monyy|yymon|yyq|year|word|weekda|nldate|[ebi]s?8601da"
    return 1 if re.match(f"(?i){dates}|julian|eurdfd[de]", form) else None
