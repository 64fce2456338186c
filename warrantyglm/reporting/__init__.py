"""Reports as HTML, Excel and JSON. They present results and estimate nothing themselves."""

from warrantyglm.reporting.report import report

__all__ = ["report"]
