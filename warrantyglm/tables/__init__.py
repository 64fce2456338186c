"""Reporting delay, exposure and the long table of counts."""

from warrantyglm.tables.build import tabulate
from warrantyglm.tables.delay import ReportingDelay, reporting_delay
from warrantyglm.tables.table import ClaimTable

__all__ = ["ClaimTable", "ReportingDelay", "reporting_delay", "tabulate"]
