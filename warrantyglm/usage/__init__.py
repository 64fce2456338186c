"""Claims under a warranty limited by both age and usage (Lawless, Crowder & Lee)."""

from warrantyglm.usage.given_process import UsageProcess
from warrantyglm.usage.model import UsageModel
from warrantyglm.usage.results import UsageFit

__all__ = ["UsageFit", "UsageModel", "UsageProcess"]
