"""Claims under a warranty limited by both age and usage (Lawless, Crowder & Lee)."""

from warrantyglm.usage.fit import UsageFit
from warrantyglm.usage.known import UsageProcess
from warrantyglm.usage.model import UsageModel

__all__ = ["UsageFit", "UsageModel", "UsageProcess"]
