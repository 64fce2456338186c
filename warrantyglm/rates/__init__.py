"""Claims and cost per unit by age."""

from warrantyglm.rates.estimators import claim_rates, cost_rates
from warrantyglm.rates.results import ClaimRates
from warrantyglm.rates.service import claims_per_thousand

__all__ = ["ClaimRates", "claim_rates", "claims_per_thousand", "cost_rates"]
