"""A report as one offline HTML page."""

import base64
import io
import math
import re
import warnings
from dataclasses import dataclass
from importlib.resources import files
from typing import Any

import jinja2
import pandas as pd
from markupsafe import Markup, escape

from warrantyglm import __version__
from warrantyglm.plotting import NOT_XML
from warrantyglm.reporting.document import Document, Drawing, Exhibit, flat
from warrantyglm.results import format_number

_OPEN_ROWS = 26  # longer tables are folded
_MOST_ROWS = 2000
_LIMIT, _BESIDE = re.compile(r"(lower|upper)$"), re.compile(r"(^se|statistic|pvalue|lower|upper)$")
_DATE = re.compile(r"\b\d{4}-\d\d(-\d\d)?\b")
_WIDE, _NARROW = (8.0, 3.9), (4.4, 3.9)  # inches, for a page and for a phone
_NO_METADATA = {"Date": None, "Creator": None}
_STYLE = {
    "font.size": 10,
    "font.family": "sans-serif",
    "svg.fonttype": "none",  # the browser draws the text, in any script
    "svg.hashsalt": "warrantyglm",  # the same input gives the same bytes
    "text.usetex": False,
}


@dataclass(frozen=True)
class TextTable:
    """A table as text."""

    headings: list[str]
    numeric: list[bool]
    rows: list[tuple[str, ...]]
    length: int

    @property
    def folded(self) -> bool:
        """Whether the reader has to open it."""
        return self.length > _OPEN_ROWS


def to_html(document: Document) -> bytes:
    """The page, with its styles and pictures inside it. It runs no script and fetches nothing."""
    folder = files("warrantyglm.reporting.writers")
    environment = jinja2.Environment(
        autoescape=True, trim_blocks=True, lstrip_blocks=True, undefined=jinja2.StrictUndefined
    )
    page = environment.from_string((folder / "page.html").read_text(encoding="utf-8")).render(
        document=document,
        style=(folder / "page.css").read_text(encoding="utf-8"),
        version=__version__,
        grid=_grid,
        picture=picture,
        unbroken=_unbroken,
    )
    return page.encode("utf-8", errors="replace")


def _grid(exhibit: Exhibit) -> TextTable | None:
    table = exhibit.table if exhibit.shown is None else exhibit.shown
    if table is None or table.empty:
        return None
    shown = flat(table.head(_MOST_ROWS)).dropna(axis=1, how="all")
    columns = list(shown.items())
    # Limits take the decimals of the estimate that they follow.
    estimate, texts = None, []
    for name, column in columns:
        if column.dtype.kind == "f" and not _BESIDE.search(name):
            estimate = column
        like = estimate if estimate is not None and _LIMIT.search(name) else column
        texts.append(_texts(name, column, like))
    return TextTable(
        [name.replace("pvalue", "p\u2011value").replace("_", " ") for name, _ in columns],
        [column.dtype.kind in "iuf" for _, column in columns],
        list(zip(*texts, strict=True)),
        len(table),
    )


def _texts(name: str, column: pd.Series, like: pd.Series) -> list[str]:
    if column.dtype.kind == "f" and "pvalue" in name:
        return ["" if pd.isna(p) else "< 0.0001" if p < 1e-4 else f"{p:.2g}" for p in column]
    if column.dtype.kind == "f" and (decimals := _decimals(like, column)) is not None:
        return [_fixed(value, decimals) for value in column.to_numpy(float, na_value=math.nan)]
    if column.dtype.kind in "iu" and not name.endswith(("year", "sale", "calendar", "period")):
        return ["" if pd.isna(value) else f"{value:,}" for value in column]
    return [_text(value) for value in column]


def _decimals(like: pd.Series, column: pd.Series) -> int | None:
    """Enough for three digits of the middle value; None if no one number suits them all."""
    sizes = like.astype(float).abs()
    sizes = sizes[(sizes > 0) & (sizes < math.inf)]
    if sizes.empty or sizes.max() >= 1e15 or sizes.median() < max(1e-5, sizes.max() / 1e4):
        return None
    whole = (column.dropna() == column.dropna().round()).all()
    return 0 if whole else max(2 - math.floor(math.log10(sizes.median())), 0)


def _fixed(value: float, decimals: int) -> str:
    if not abs(value) < 1e15:
        return _text(value)
    least = 10.0**-decimals
    return f"< {least:.{decimals}f}" if 0 < value < least / 2 else f"{value:z,.{decimals}f}"


def _unbroken(text: str) -> Markup:
    """Escaped text whose dates are not split across lines."""
    return Markup(_DATE.sub(r"<time>\g<0></time>", str(escape(text))))


def _text(value: Any) -> str:
    if pd.api.types.is_scalar(value) and pd.isna(value):
        return ""
    if pd.api.types.is_bool(value):
        return "yes" if value else "no"
    if isinstance(value, float):
        return format_number(value).replace("inf", "∞")
    if isinstance(value, pd.Timestamp):
        return str(value).removesuffix(" 00:00:00")
    return str(value)


@dataclass(frozen=True)
class Picture:
    """One drawing at two widths, each as a data address."""

    wide: str
    narrow: str


def picture(drawing: Drawing) -> Picture:
    """Draw once, and lay the result out for each width."""
    from matplotlib import style
    from matplotlib.figure import Figure

    with style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|constrained_layout not applied")
        figure, addresses = Figure(layout="constrained"), []
        drawing(figure.add_subplot())
        for size, crop in ((_WIDE, None), (_NARROW, "tight")):  # long labels overhang a phone
            figure.set_size_inches(size)
            svg = io.BytesIO()
            figure.savefig(svg, format="svg", dpi=150, bbox_inches=crop, metadata=_NO_METADATA)
            encoded = base64.b64encode(
                NOT_XML.sub("\ufffd", svg.getvalue().decode()).encode()
            ).decode()
            addresses.append(f"data:image/svg+xml;base64,{encoded}")
    return Picture(*addresses)
