"""Lifetimes from field data: censored, truncated and mixed with defects."""

from warrantyglm.survival.door import FirstClaims, first_claims
from warrantyglm.survival.hazards import ProportionalHazardsFitter
from warrantyglm.survival.independence import quasi_independence_test
from warrantyglm.survival.parametric import (
    DefectMixtureFitter,
    LimitedFailureFitter,
    ParametricFitter,
)
from warrantyglm.survival.product_limit import ProductLimitFitter

__all__ = [
    "DefectMixtureFitter",
    "FirstClaims",
    "LimitedFailureFitter",
    "ParametricFitter",
    "ProductLimitFitter",
    "ProportionalHazardsFitter",
    "first_claims",
    "quasi_independence_test",
]
