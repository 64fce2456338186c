"""Forecasts, cost reserves and back-tests."""

from warrantyglm.prediction.backtesting import Backtest, backtest
from warrantyglm.prediction.costs import Severity, severity
from warrantyglm.prediction.default import default_model
from warrantyglm.prediction.forecasting import Forecast, forecast
from warrantyglm.prediction.reserving import Movement, Reserve, reserve, reserve_movement

__all__ = [
    "Backtest",
    "Forecast",
    "Movement",
    "Reserve",
    "Severity",
    "backtest",
    "default_model",
    "forecast",
    "reserve",
    "reserve_movement",
    "severity",
]
