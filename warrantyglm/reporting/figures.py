"""Pictures for the page, drawn without pyplot so that a user's own figures are not disturbed."""

import base64
import io
import warnings
from dataclasses import dataclass

from warrantyglm.reporting.document import Drawing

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
            encoded = base64.b64encode(svg.getvalue()).decode()
            addresses.append(f"data:image/svg+xml;base64,{encoded}")
    return Picture(*addresses)
