"""Early warning: periods with more claims than chance explains."""

from warrantyglm.monitoring.results import EarlyWarning
from warrantyglm.monitoring.watch import monitor

__all__ = ["EarlyWarning", "monitor"]
