"""The time between production and sale: what it does to units, and sales that are not known."""

from warrantyglm.sales_delay.delay import SalesDelay
from warrantyglm.sales_delay.delay_fit import estimate_delay
from warrantyglm.sales_delay.returns import ReturnsFit, compare_returns, fit_returns
from warrantyglm.sales_delay.sales import SalesEstimate, estimate_sales
from warrantyglm.sales_delay.shipments import load_shipments
from warrantyglm.sales_delay.storage import (
    expected_claims,
    failure_rate,
    multistate_claims,
    renewal_function,
    storage_sensitivity,
)
from warrantyglm.sales_delay.uncertain import sales_sensitivity, uncertain_sales

__all__ = [
    "ReturnsFit",
    "SalesDelay",
    "SalesEstimate",
    "compare_returns",
    "estimate_delay",
    "estimate_sales",
    "expected_claims",
    "failure_rate",
    "fit_returns",
    "load_shipments",
    "multistate_claims",
    "renewal_function",
    "sales_sensitivity",
    "storage_sensitivity",
    "uncertain_sales",
]
