"""Early warning: periods with more claims than chance explains."""

from warrantyglm.monitoring.monitor import monitor
from warrantyglm.monitoring.results import EarlyWarning

__all__ = ["EarlyWarning", "monitor"]
