"""Warranty claim rates, regressions, forecasts and early warning.

Names are imported on first use, so that `import warrantyglm` and `warrantyglm --help` are instant.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from warrantyglm import sales_delay, survival, usage
    from warrantyglm.data import (
        Warranty,
        WarrantyData,
        demo_fleet,
        from_histories,
        load,
        read_nevada,
        simulate_fleet,
    )
    from warrantyglm.errors import (
        DataError,
        DataWarning,
        ModelError,
        ModelWarning,
        OptionError,
        WarrantyError,
        WarrantyWarning,
    )
    from warrantyglm.monitoring import monitor
    from warrantyglm.prediction import (
        backtest,
        default_model,
        forecast,
        reserve,
        reserve_movement,
        severity,
    )
    from warrantyglm.rates import claim_rates, claims_per_thousand, cost_rates
    from warrantyglm.regression import check_fix, compare_periods, glm, named_model, named_models
    from warrantyglm.reporting import report
    from warrantyglm.tables import ClaimTable, ReportingDelay, reporting_delay, tabulate

__version__ = "0.2.0"
__all__ = [
    "ClaimTable",
    "DataError",
    "DataWarning",
    "ModelError",
    "ModelWarning",
    "OptionError",
    "ReportingDelay",
    "Warranty",
    "WarrantyData",
    "WarrantyError",
    "WarrantyWarning",
    "backtest",
    "check_fix",
    "claim_rates",
    "claims_per_thousand",
    "compare_periods",
    "cost_rates",
    "default_model",
    "demo_fleet",
    "forecast",
    "from_histories",
    "glm",
    "load",
    "monitor",
    "named_model",
    "named_models",
    "read_nevada",
    "report",
    "reporting_delay",
    "reserve",
    "reserve_movement",
    "sales_delay",
    "severity",
    "simulate_fleet",
    "survival",
    "tabulate",
    "usage",
]

_SUBPACKAGES = ("sales_delay", "survival", "usage")
# Each imports only those before it, so the search loads no more than the name needs.
_HOMES = (
    "errors",
    "data",
    "tables",
    "rates",
    "regression",
    "monitoring",
    "prediction",
    "reporting",
)


def __getattr__(name: str) -> Any:
    if name in _SUBPACKAGES:
        return import_module(f"{__name__}.{name}")
    if name in __all__:
        for home in _HOMES:
            module = import_module(f"{__name__}.{home}")
            if name in getattr(module, "__all__", vars(module)):
                globals()[name] = getattr(module, name)
                return globals()[name]
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
