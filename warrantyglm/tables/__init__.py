"""Reporting delay, exposure and the long table of counts."""

from warrantyglm.tables.delay_estimate import reporting_delay
from warrantyglm.tables.reporting_delay import ReportingDelay
from warrantyglm.tables.table import ClaimTable
from warrantyglm.tables.tabulate import tabulate

__all__ = ["ClaimTable", "ReportingDelay", "reporting_delay", "tabulate"]
