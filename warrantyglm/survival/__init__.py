"""Lifetimes from field data: censored, truncated and mixed with defects."""

from warrantyglm.survival.cox import ProportionalHazardsFitter
from warrantyglm.survival.first_claims import FirstClaims, first_claims
from warrantyglm.survival.fitter import DefectMixtureFitter, LimitedFailureFitter, ParametricFitter
from warrantyglm.survival.product_limit import ProductLimitFitter, quasi_independence_test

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
