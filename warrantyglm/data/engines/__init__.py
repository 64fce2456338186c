"""Engines that validate, join and count large tables where they are: DuckDB, Polars and Spark."""

from warrantyglm.data.engines.choice import EngineName, read_tables
from warrantyglm.data.engines.ids import link

__all__ = ["EngineName", "link", "read_tables"]
