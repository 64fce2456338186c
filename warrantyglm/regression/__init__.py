"""Log-linear models for claim rates (Kalbfleisch & Lawless 1993, sections 7 and 8)."""

from warrantyglm.regression.catalogue import named_model, named_models
from warrantyglm.regression.fix import check_fix
from warrantyglm.regression.model import glm
from warrantyglm.regression.periods import compare_periods
from warrantyglm.regression.results import RegressionFit

__all__ = ["RegressionFit", "check_fix", "compare_periods", "glm", "named_model", "named_models"]
