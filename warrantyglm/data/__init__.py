"""Reading, auditing and simulating sales and claims."""

from warrantyglm.data.dataset import WarrantyData
from warrantyglm.data.demo import demo_fleet
from warrantyglm.data.histories import from_histories
from warrantyglm.data.load import load
from warrantyglm.data.nevada import read_nevada
from warrantyglm.data.simulate import simulate_fleet
from warrantyglm.data.warranty import Warranty

__all__ = [
    "Warranty",
    "WarrantyData",
    "demo_fleet",
    "from_histories",
    "load",
    "read_nevada",
    "simulate_fleet",
]
