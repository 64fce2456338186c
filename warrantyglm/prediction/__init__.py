"""Forecasts, cost reserves and back-tests."""

from warrantyglm.prediction.backtesting import Backtest, backtest
from warrantyglm.prediction.costs import Severity, severity
from warrantyglm.prediction.forecasting import forecast
from warrantyglm.prediction.movement import Movement, reserve_movement
from warrantyglm.prediction.reserving import Reserve, reserve
from warrantyglm.prediction.results import Forecast

__all__ = [
    "Backtest",
    "Forecast",
    "Movement",
    "Reserve",
    "Severity",
    "backtest",
    "forecast",
    "reserve",
    "reserve_movement",
    "severity",
]
