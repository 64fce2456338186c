"""Inputs that are not two tables: Nevada charts, and one row per unit."""
