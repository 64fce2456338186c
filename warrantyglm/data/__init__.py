"""Reading, auditing and simulating sales and claims."""

from warrantyglm.data.dataset import WarrantyData
from warrantyglm.data.load import from_histories, load
from warrantyglm.data.nevada import read_nevada
from warrantyglm.data.simulate import demo_fleet, simulate_fleet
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
