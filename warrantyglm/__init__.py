"""Warranty claim rates, regressions, forecasts and early warning.

Names are imported on first use, so that `import warrantyglm` and `warrantyglm --help` are instant.
"""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

_SUBPACKAGES = ("sales_delay", "survival", "usage")
_NAMES = {
    "data": (
        "Warranty",
        "WarrantyData",
        "demo_fleet",
        "from_histories",
        "load",
        "read_nevada",
        "simulate_fleet",
    ),
    "errors": (
        "DataError",
        "DataWarning",
        "ModelError",
        "ModelWarning",
        "OptionError",
        "WarrantyError",
        "WarrantyWarning",
    ),
    "monitoring": ("monitor",),
    "prediction": ("backtest", "forecast", "reserve"),
    "rates": ("claim_rates", "claims_per_thousand", "cost_rates"),
    "regression": ("compare_periods", "glm", "named_model", "named_models"),
    "reporting": ("report",),
    "tables": ("ClaimTable", "ReportingDelay", "reporting_delay", "tabulate"),
}
_HOME = {name: module for module, names in _NAMES.items() for name in names}


def __getattr__(name: str) -> Any:
    if name in _SUBPACKAGES:
        return import_module(f"{__name__}.{name}")
    if name in _HOME:
        return getattr(import_module(f"{__name__}.{_HOME[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
